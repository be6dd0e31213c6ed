import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import neurofm
from neurofm.baselines.avalanches import transition_matrices
from neurofm.studies.avalanches.statistics import (
    edge_test,
    rank_correlation,
    recurrence,
    resampled_t,
)
from tests.reference import plain_transitions
from tests.support import EIGHT, Fitting, trials_of


@given(st.integers(0, 1000), st.floats(0.5, 3), st.integers(2, 10))
def test_the_matrices_equal_their_definition(seed, threshold, duration):
    X = np.random.default_rng(seed).normal(size=(2, 4, 60)).cumsum(axis=2)
    expected = [plain_transitions(trial, threshold, duration) for trial in X]
    np.testing.assert_allclose(transition_matrices(X, threshold, duration), expected, atol=1e-12)


def test_they_do_so_on_real_trials(physionet):
    X = Fitting("atm-svm", trials_of(physionet, "left-right", "S002")).X[:3]
    np.testing.assert_allclose(
        transition_matrices(X, 2, 3), [plain_transitions(x, 2, 3) for x in X], atol=1e-12
    )


def test_a_trial_with_no_avalanche_gives_zeros():
    X = np.stack([np.full((3, 50), 0.1), np.tile([1.0, -1], (3, 25))])
    assert not transition_matrices(X, 1.5, 2).any()


def test_on_noise_the_false_discovery_rate_holds():
    rng, y, found = np.random.default_rng(0), np.arange(30) % 2, []
    for seed in range(100):
        edges = transition_matrices(rng.normal(size=(30, 4, 100)), 1.5, 2).reshape(30, -1)
        found.append((edge_test(edges, y, 0 * y, 1000, seed)[1] < 0.05).any())
    print(np.mean(found))
    assert np.mean(found) <= 0.1  # 100 runs at 0.05 pass this 99 times in 100


def test_labels_are_shuffled_only_within_a_session():
    sessions, y = np.arange(40) // 20, np.array([0] * 16 + [1] * 4 + [0] * 4 + [1] * 16)
    assert edge_test(sessions[:, None] * 1.0, y, sessions, 200, 0)[1] == 1


def test_the_statistics_across_subjects():
    significant = np.eye(6, 50, 1, dtype=bool) | (np.arange(50) == 0)
    q = recurrence(significant)
    assert (q < 0.05).tolist() == [True] + [False] * 49
    assert q[0] == pytest.approx(50 * 0.04**6)
    edges, skill = np.random.default_rng(0).normal(size=(8, 3)), np.arange(8.0)
    np.testing.assert_allclose(
        rank_correlation(edges, skill)[0], [stats.spearmanr(e, skill)[0] for e in edges.T]
    )
    plain = resampled_t(edges[:, 0], 0, 100)
    assert plain == pytest.approx(stats.ttest_1samp(edges[:, 0], 0).pvalue)
    assert resampled_t(edges[:, 0], 0.2, 100) > plain
    assert resampled_t(np.full(2, 1 / 9), 0.2, 9) > 0.1  # one trial more, twice, shows nothing


@pytest.mark.slow
@pytest.mark.parametrize("names", [EIGHT[:5], ("left", "right", "front", "back", "top")])
def test_the_analysis_finds_a_planted_edge_in_sensors_and_in_regions(tmp_path, names, cli):
    """In class b, a burst in channel 1 is followed by one in channel 3. In a, it is not."""
    rng, y, lines = np.random.default_rng(0), np.arange(40) % 2, ["path,subject,channels"]
    for subject in range(3):
        X, times = rng.normal(size=(40, 5, 400)), np.arange(20, 380, 20)
        X[:, 1, times] += 8
        X[np.arange(40)[:, None], 3, times + np.where(y, 1, 10)[:, None]] += 8
        np.savez(tmp_path / f"{subject}.npz", X=X, y=np.where(y, "b", "a"), fs=100)
        lines.append(f"{subject}.npz,{subject},{' '.join(names)}")
    (tmp_path / "manifest.csv").write_text("\n".join(lines))
    (tmp_path / "skill.csv").write_text("Subject;Score\n0;0,5\n1;0,6\n2;0,9\n")
    shards = neurofm.prepare(tmp_path / "manifest.csv", out=tmp_path.with_name(f"{tmp_path.name}s"))
    out = tmp_path / "out"
    cli(
        "avalanches",
        "--data",
        shards,
        "--task.paradigm",
        "motor-imagery",
        "--out",
        out,
        "--splits",
        3,
        "--permutations",
        2000,
        "--performance",
        tmp_path / "skill.csv",
        "--threshold",
        2.5,
        "--pipeline.avalanches",
        "{threshold: 2.5, duration: 2}",
        "--recipe.band",
        "[1, null]",
    )
    edges = pd.read_csv(out / "edges.csv").set_index(["from", "to"])
    planted = edges.loc[names[1], names[3]]
    assert edges["difference"].idxmax() == edges["weight"].idxmax() == (names[1], names[3])
    assert (planted["significant_in"], planted["both_in"], planted["recurrence_q"] < 0.05) == (
        3,
        3,
        True,
    )
    subjects = pd.read_csv(out / "subjects.csv")
    assert (subjects["atm-svm"] == 1).all()
    assert pd.read_csv(out / "nodes.csv").set_index("channel")["weight"].idxmax() in (
        names[1],
        names[3],
    )
    assert (out / "avalanches.html").read_text().count("<img") == 3
