import numpy as np
import pytest
import torch

import neurofm
from neurofm.objectives.health import diversity, faults
from neurofm.objectives.next_token import Prediction, skill
from tests.support import SMALL, curves, recording, store_of

QUICK = {
    "base": "neurogpt-tiny",
    "recipe": {"base": "raw", "channels": ["Fp1", "Fp2", "F7", "F3"], "sfreq": 100, "zscore": True},
    "network": {"chunk_samples": 100, "overlap": 0, "kernel_samples": 5, "pool_samples": 96}
    | {
        "encoder_layers": 1,
        "encoder_width": 8,
        "gpt_width": 64,
        "gpt_layers": 2,
        "encoder_dropout": 0,
        "gpt_dropout": 0,
    },
    "pretraining": {"steps": 600, "lr": 3e-3, "val_share": 0.25},
}


def subjects(folder, drift):
    """White noise, in which each channel's loudness swells and fades, at a phase that drifts."""
    rng, people = np.random.default_rng(0), []
    for name in "abcdefgh":
        state = np.sin(np.cumsum(rng.normal(1.3, 0.2, (4, 300)), axis=1))
        samples = 20 * rng.normal(size=(4, 30_000)) * np.exp(drift * state).repeat(100, axis=1)
        people.append(recording(samples.astype(np.float32), subject=name, path=name))
    return store_of(folder, *people)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drift", "objective"), [(1, "next-token"), (1, "next-token-ema"), (0, "next-token")]
)
def test_skill_shows_on_unseen_subjects_only_if_there_is_a_state(
    tmp_path, caplog, drift, objective
):
    subjects(tmp_path / "s", drift)
    neurofm.pretrain(
        model=QUICK,
        data=tmp_path / "s",
        out=tmp_path / "run",
        overrides={"pretraining.objective": objective},
        keep_faults=True,  # white noise is one
    )
    last = curves(tmp_path / "run").iloc[-1]
    print(last[["val_skill_mean", "val_skill_previous", "val_effective_rank"]].to_dict())
    if drift:
        assert min(last["val_skill_mean"], last["val_skill_previous"]) > 0.2
    else:
        assert last["val_skill_mean"] < 0.02
    assert ("At step 600, the model has no skill" in caplog.text) == (not drift)


def test_skill_is_one_less_the_ratio_of_errors():
    tokens = torch.tensor([0.0, 1, 3, 99]).view(1, 4, 1)
    found = skill(
        Prediction(
            torch.tensor([1.0, 2, 0]).view(1, 3, 1), tokens, torch.tensor([[True, True, False]])
        )
    )
    assert found == pytest.approx({"loss": 0.5, "skill_mean": 0.5, "skill_previous": 0.8})


def test_the_effective_rank_counts_directions_and_collapse_is_named():
    torch.manual_seed(0)
    three = diversity(torch.randn(4000, 3) @ torch.eye(3, 20) + 5)
    assert three["effective_rank"] == pytest.approx(3, abs=0.01)
    assert faults(three, "") == {}
    for tokens in (
        torch.ones(50, 8),
        1 + 1e-5 * torch.randn(50, 8),
        torch.randn(50, 1).expand(50, 8),
    ):
        assert "the tokens have collapsed" in faults(diversity(tokens), "")["collapse"]


def test_the_probe_is_scored_at_each_validation_and_changes_no_weight(
    pretrained, simulated, tmp_path
):
    probe = {
        "probe_data": simulated,
        "probe_task": "left-right",
        "overrides": {"pretraining.val_every": 2},
    }
    neurofm.pretrain(model=SMALL, data=simulated, subjects="sim01", out=tmp_path, **probe)
    scores = curves(tmp_path).dropna()
    assert scores["step"].tolist() == [2, 4, 6]
    assert scores["probe_score"].between(0.2, 1).all()
    assert scores["probe_score"].nunique() > 1
    assert curves(tmp_path)["loss"].tolist() == curves(pretrained)["loss"].tolist()
