import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neurofm.data.selection import select
from neurofm.data.store.reader import Store
from neurofm.errors import InputError
from neurofm.signal.electrodes import canonical, standard_positions
from neurofm.signal.headmodel import montage_map
from neurofm.signal.recipe import Recipe, load_recipe
from neurofm.signal.spatial import spatial_filter
from tests.corpora import BANANA
from tests.support import TEN_TWENTY

PLACES = standard_positions()
BCI_2A = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz".split()  # noqa: SIM905
FOR_TRIALS = load_recipe("neurogpt").replace(fill="head-model")


def matrix(recipe, channels, bads=()):
    plan = spatial_filter(recipe, channels, bads, {name: PLACES[name] for name in channels})
    return plan(np.eye(len(channels))), plan.notes


def test_the_map_for_2a_has_the_rank_and_row_sums_of_the_papers():
    weights, _ = matrix(FOR_TRIALS, BCI_2A)
    assert weights.shape == (22, 22)
    assert np.linalg.matrix_rank(weights, tol=1e-9) == 21
    np.testing.assert_allclose(weights.sum(axis=1), 0, atol=1e-9)


@settings(max_examples=5)
@given(st.lists(st.sampled_from(sorted(PLACES)[::3]), min_size=3, max_size=60, unique=True))
def test_any_layout_maps_whatever_its_order_and_reference(channels):
    weights, _ = matrix(FOR_TRIALS, channels)
    assert np.abs(weights).max() < 5
    np.testing.assert_allclose(weights.sum(axis=1), 0, atol=1e-9)
    np.testing.assert_allclose(matrix(FOR_TRIALS, channels[::-1])[0][:, ::-1], weights, atol=1e-6)


def test_it_predicts_real_electrodes_about_as_well_as_splines(physionet):
    item = select([Store(physionet)], ["S002"])[2]
    info, signal = item.info(), item.recording().read(0, 9600).astype(float)
    signal = mne.filter.filter_data(signal, 160, 8, 32, verbose="error")
    known = np.isin(info.channels, TEN_TWENTY)
    signal -= signal[known].mean(axis=0)
    places = np.array([PLACES[name] for name in info.channels])
    ours = (
        montage_map(list(map(tuple, places[known])), list(map(tuple, places[~known])))
        @ signal[known]
    )

    raw = mne.io.RawArray(signal, mne.create_info(info.channels, 160, "eeg"), verbose="error")
    raw.set_montage("colin27_1005").info["bads"] = np.array(info.channels)[~known].tolist()
    splines = raw.copy().interpolate_bads(verbose="error").get_data()[~known]
    unexplained = [
        np.var(guess - signal[~known]) / np.var(signal[~known]) for guess in (ours, splines)
    ]
    assert unexplained[0] < 1.1 * unexplained[1] < 1


def test_a_missing_channel_is_the_weighted_mean_of_neighbours_within_5_cm():
    channels = ["O1", "O2", "POz", "Cz"]
    weights, notes = matrix(Recipe(channels=["Oz"], fill="neighbours"), channels)
    distance = np.array([np.linalg.norm(np.subtract(PLACES[n], PLACES["Oz"])) for n in channels])
    assert (distance < 0.05).tolist() == [True, True, True, False]
    np.testing.assert_allclose(weights[0], [*(1 / distance[:3] / (1 / distance[:3]).sum()), 0])
    assert notes == ("estimated Oz from neighbours",)


def test_a_bad_channel_with_no_neighbour_comes_from_the_head_model():
    weights, notes = matrix(Recipe(channels=["C3", "Cz"], fill="neighbours"), TEN_TWENTY, ["Cz"])
    assert notes == ("estimated Cz from the head model",)
    assert weights[0].tolist() == [name == "C3" for name in TEN_TWENTY]
    assert weights[1, TEN_TWENTY.index("Cz")] == 0
    assert TEN_TWENTY[weights[1].argmax()] in ("Fz", "Pz", "C3", "C4")


def test_channels_without_positions_serve_only_where_none_is_needed():
    names = ["E1", "E2", "E3"]
    assert spatial_filter(Recipe(), names, (), {}).channels == tuple(names)
    with pytest.raises(InputError, match="known positions"):
        spatial_filter(FOR_TRIALS, names, (), {})


def test_a_referential_montage_is_estimated_from_real_pairs(physionet):
    recording = select([Store(physionet)])[0].recording()
    signal = recording.read(0, 9600)
    truth = dict(zip(recording.info.channels, signal, strict=True))
    pairs = [canonical(name) for name in BANANA]
    measured = np.array([truth[a] - truth[b] for a, b in (name.split("-") for name in pairs)])
    plan = spatial_filter(Recipe(channels=TEN_TWENTY, reference="average"), pairs, (), {})
    wanted = np.array([truth[name] for name in TEN_TWENTY])
    wanted -= wanted.mean(axis=0)
    estimate = dict(zip(TEN_TWENTY, plan(measured), strict=True))
    np.testing.assert_allclose(
        estimate["C3"] - estimate["P3"], truth["C3"] - truth["P3"], atol=0.01
    )
    assert np.square(plan(measured) - wanted).sum() < 0.2 * np.square(wanted).sum()
    assert "from its pairs" in plan.notes[0]
    with pytest.raises(InputError, match="takes 3 good electrodes"):
        spatial_filter(FOR_TRIALS, ["Fpz-Cz"], (), {})


def test_a_channel_that_was_stored_in_its_files_spelling_is_the_recipes():
    stored = ["C3A2", "C4:M1", "O1-LER"]
    plan = spatial_filter(Recipe(channels=stored[::-1]), stored, (), {})
    assert (plan(np.eye(3)).tolist(), plan.notes) == (np.eye(3)[::-1].tolist(), ())
