"""What a GPU needs of a step, tested with none: no mixed devices, no waits and few graphs."""

import lightning
import pytest
import torch

import neurofm
from neurofm.data import loaders, transforms
from neurofm.data.transforms import TRANSFORMS, BatchFacts, load_transform
from neurofm.devices import distances
from neurofm.objectives.choosing import call_objective
from neurofm.signal.electrodes import named_montage
from neurofm.training.throughput import without_values
from tests.models.test_contract import STEPS, step_of
from tests.stand_in_gpu import Waits, assert_runs_on_fake_cuda, fake_cuda
from tests.support import SMALL, SMALL_ANYCAP, SMALL_CONV, SMALL_MAE, TEN_TWENTY


@pytest.mark.parametrize(("name", "objective"), STEPS)
def test_a_step_runs_forward_and_backward_on_fake_cuda_tensors(name, objective):
    assert_runs_on_fake_cuda(*step_of(name, objective))


def test_the_fake_gpu_refuses_what_a_real_one_would():
    with fake_cuda(torch.nn.Linear(2, 2)) as layer:
        signal = torch.ones(3, 2).to("cuda")
        with pytest.raises(RuntimeError, match="device"):
            layer(signal) + torch.ones(2)
        with pytest.raises(RuntimeError, match="local_scalar"):
            layer(signal).sum().item()
        with torch.autocast("cuda", torch.bfloat16):
            assert layer(signal).dtype == torch.bfloat16


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_reads_no_value_and_leaves_none_to_be_read(name, monkeypatch):
    monkeypatch.delattr(torch.linalg, "eigh")  # on a GPU it waits, and may loop over the batch
    monkeypatch.delattr(torch, "cdist")
    _, batch = step_of("anycap", "supervised")
    batch.mixing = torch.eye(8).expand(4, -1, -1)
    always = {"share": 1} if name in ("sub-cap", "self-align", "crop") else {}
    transform = load_transform(
        {"type": name, **always, **({"seconds": 1} if name == "crop" else {})}
    )
    assert not transform(batch.to("meta"), BatchFacts(True, [("left", "right")])).is_padded


@pytest.mark.parametrize(
    ("name", "objective"), [("anycap", "masked-power"), ("fewshot", "planted")]
)
def test_a_padded_batch_is_split_by_what_the_host_knows(name, objective):
    module, batch = step_of(name, objective)
    batch = neurofm.EEGBatch(batch.signal, batch.positions, batch.channel_mask, batch.lengths, 100)
    module.objective.kinds = ["flicker"]  # for FewShot, one path is enough
    batch.channel_mask[0, -1], batch.lengths[1] = False, batch.lengths[1] - 50
    call_objective(without_values(module.objective), batch.to("meta"))["loss"].backward()


def test_a_batch_whose_positions_are_shared_can_be_pinned(monkeypatch):
    def pinned(tensor):
        return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype).copy_(tensor)

    monkeypatch.setattr(torch.Tensor, "pin_memory", pinned)
    batch = neurofm.EEGBatch.of(torch.randn(4, 3, 10), torch.randn(3, 3))
    assert batch.pin_memory().positions.equal(batch.positions)


class CountWaits(lightning.Callback):
    """Counts all that lies between two steps' starts: the loader, the step, and our callbacks."""

    def __init__(self, first, last):
        self.first, self.last, self.waits = first, last, Waits()

    def on_train_batch_start(self, trainer, module, batch, _):
        module.logs_steps = False  # as in a run with no callback of a user's
        if trainer.global_step == self.first:
            self.waits.mark(*module.parameters(), *module.buffers())
            self.waits.__enter__()
        elif trainer.global_step == self.last:
            self.waits.__exit__(None, None, None)


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (SMALL, {}),
        (SMALL_MAE, {"task": "left-right"}),
        (SMALL_ANYCAP, {}),
        (SMALL_CONV, {"task": "left-right"}),
    ],
    ids=["neurogpt", "patch-mae with labels", "anycap", "simpleconv's fine-tuning"],
)
def test_twenty_whole_steps_wait_for_the_device_once(
    model, arguments, simulated, tmp_path, monkeypatch
):
    """That is when the metrics of all twenty are read."""
    monkeypatch.setattr(transforms, "_whitened", transforms._whitened_by_products)
    counter = CountWaits(2, 22)
    command = neurofm.finetune if model is SMALL_CONV else neurofm.pretrain
    command(model=model, data=simulated, out=tmp_path, steps=23, callbacks=[counter], **arguments)
    assert +counter.waits.counts == {"tolist": 1}


@pytest.mark.slow
@pytest.mark.parametrize("model", [SMALL_MAE, SMALL_ANYCAP], ids=["patch-mae", "anycap"])
def test_a_hundred_compiled_steps_under_sub_cap_make_at_most_three_graphs(
    model, simulated, tmp_path
):
    graphs = []

    def only_count(graph, _):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    changes = {"pretraining.transforms": ["sub-cap"], "pretraining.batch_size": 2}
    arguments = {"steps": 100, "trainer": {"compile": True}, "overrides": changes}
    with torch.compiler.set_stance(force_backend=only_count):
        neurofm.pretrain(model=model, data=simulated, out=tmp_path, **arguments)
    assert 1 <= len(graphs) <= 3


@pytest.mark.parametrize("strategy", ["encoder", "probe", "lora"])
def test_a_backbone_that_is_on_a_device_already_gets_its_head_there(strategy):
    backbone = without_values(neurofm.create_model(SMALL_ANYCAP))
    module = neurofm.FinetuneModule(backbone, 2, strategy, pooling="attention")
    module.configure_optimizers()
    assert {each.device.type for each in module.parameters()} == {"meta"}


@pytest.mark.parametrize("n_chans", [3, 40, 128])
def test_whitening_by_products_is_that_by_eigenvalues(n_chans):
    torch.manual_seed(0)
    axes = torch.linalg.qr(torch.randn(4, n_chans, n_chans, dtype=torch.float64)).Q
    rows = 30 * axes * torch.logspace(0, -2.3, n_chans) @ torch.randn(4, n_chans, 400).double()
    rows -= rows.mean(1, keepdim=True)  # an average reference leaves one direction empty
    found = transforms._whitened_by_products(rows.float())
    torch.testing.assert_close(found, transforms._whitened(rows).float(), atol=2e-4, rtol=0)


def test_an_electrode_is_at_no_distance_from_itself_in_any_precision():
    positions = torch.tensor(named_montage(TEN_TWENTY * 2, None).array())[None]
    with torch.autocast("cpu", torch.bfloat16):
        found = distances(positions, positions)
    assert not found[0].diagonal().any()
    torch.testing.assert_close(found, torch.cdist(*[positions.double()] * 2).float())


def test_a_loader_has_only_as_many_workers_as_shared_memory_has_room_for(
    simulated, monkeypatch, caplog
):
    windows = neurofm.WindowDataset(simulated, seconds=4)
    data = neurofm.EEGDataModule(windows, batch_size=8, workers=2)
    assert data.train_dataloader().num_workers == 2
    monkeypatch.setattr(loaders, "free_shared_memory", lambda: 5 * 8 * windows[0].signal.nbytes)
    assert data.train_dataloader().num_workers == 1
    assert "--shm-size" in caplog.text
