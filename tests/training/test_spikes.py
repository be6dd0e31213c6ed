"""What a long run's log says of its steps: the gradient's norm, and spikes in the loss."""

import pandas as pd
import pytest
import torch

import neurofm
from neurofm.training.spikes import Spikes
from tests.support import SMALL, curves, noise, recording, stopped_at, store_of


class Power(torch.nn.Module):
    """Its loss is the power of the batch, and its gradient's norm is known."""

    def __init__(self, backbone):
        super().__init__()
        self.backbone = backbone

    def forward(self, batch):
        weight = next(each for each in self.backbone.parameters() if each.requires_grad).flatten()
        return batch.signal.square().mean() + 3 * (weight[0] - weight[0].detach())


def test_a_spike_names_its_recordings_once_even_if_the_run_is_resumed(tmp_path, caplog):
    quiet = [recording(noise(3, 12_000, n), path=f"{n}.edf") for n in range(4)]
    store_of(tmp_path / "shards", *quiet, recording(9 * noise(3, 400, 9), path="=loud.edf"))
    model = {"base": "anycap-tiny", "alignment": {"method": None}}
    model["pretraining"] = {"batch_size": 2, "transforms": [], "betas": [0.8, 0.95]}
    run = {"model": model, "data": tmp_path / "shards", "objective": f"{__name__}:Power"}
    run |= {"steps": 130, "out": tmp_path / "run", "keep_faults": True, "resume": True}
    with stopped_at(100):
        neurofm.pretrain(**run, trainer={"checkpoint_every": 100})
    neurofm.pretrain(**run)

    losses, spikes = curves(tmp_path / "run"), pd.read_csv(tmp_path / "run/spikes.csv")
    loud = losses["step"][(losses["loss"] > 5 * losses["loss"].median()) & (losses["step"] > 20)]
    first = spikes.groupby("step")["path"].first()
    assert first.to_dict() == dict.fromkeys(loud, "'=loud.edf") != {}
    assert "Its batch came from =loud.edf" in caplog.text
    assert losses["grad_norm"].tolist() == pytest.approx([3] * 130)
    state = torch.load(tmp_path / "run/last.ckpt", weights_only=True)
    assert tuple(state["optimizer_states"][0]["param_groups"][0]["betas"]) == (0.8, 0.95)


def test_the_usual_ups_and_downs_are_no_spikes_and_repeated_steps_are_forgotten(tmp_path):
    torch.manual_seed(0)
    losses = (1 + 0.3 * torch.randn(500).abs()) * torch.linspace(3, 1, 500)
    rows = [{"step": n + 1, "loss": loss} for n, loss in enumerate(losses.tolist())]
    (spikes := Spikes(tmp_path, [], lambda _: ["a.edf"])).check(rows)
    assert not list(tmp_path.iterdir())
    spikes.check([{"step": 501, "loss": 9}])
    assert len(pd.read_csv(tmp_path / "spikes.csv")) == 1
    Spikes(tmp_path, rows, list)
    assert pd.read_csv(tmp_path / "spikes.csv").empty


def test_the_norm_is_logged_with_no_clipping_and_under_accumulation(ready, tmp_path):
    changes = {"pretraining.clip": None}
    trainer = {"accumulate": 2}
    neurofm.pretrain(model=SMALL, data=ready, out=tmp_path, overrides=changes, trainer=trainer)
    assert (curves(tmp_path)["grad_norm"] > 0).tolist() == [True] * 6
