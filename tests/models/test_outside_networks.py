"""Networks from outside get true positions, and their real last layer as the head."""

import mne
import numpy as np
import pytest

import neurofm
from neurofm.errors import InputError
from neurofm.preprocessing.cleaning import preprocess
from neurofm.signal.electrodes import montage_positions, registered, standard_positions
from neurofm.signal.recipe import Recipe
from tests.support import TEN_TWENTY, noise, recording, weights, whole, write_edf

NETWORK = {"base": "eegnet", "finetuning": {"steps": 1, "patience": None}}
TASK = {"paradigm": "motor-imagery", "window": [0, 1]}
EVENTS = [(1 + 2 * n, "ab"[n % 2]) for n in range(4)]


@pytest.fixture
def given_positions(monkeypatch):
    """The positions that braindecode's network was last built with."""
    from neurofm.models.networks import braindecode

    found, call = {}, braindecode.call

    def spy(path, **arguments):
        found.update({each["ch_name"]: each["loc"][:3] for each in arguments["chs_info"]})
        return call(path, **arguments)

    monkeypatch.setattr(braindecode, "call", spy)
    return found


def digitised():
    """A cap in a frame of its own, whose Cz sits a centimetre too far back."""
    places = {name: np.add(standard_positions()[name], (0, 0, -0.04)) for name in TEN_TWENTY}
    places["Cz"] -= (0, 0.01, 0)
    info = mne.create_info(list(places), 100, "eeg")
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    raw = mne.io.RawArray(1e-6 * noise(19, 1000), info)
    return raw.set_annotations(
        mne.Annotations([at for at, _ in EVENTS], 0, [n for _, n in EVENTS])
    ), places


def assert_placed(found, places):
    assert found.keys() == places.keys()
    np.testing.assert_allclose(list(found.values()), [places[name] for name in found], atol=1e-6)


def test_a_cap_with_its_own_names(tmp_path, given_positions):
    places = montage_positions("biosemi128")
    write_edf(tmp_path / "a.edf", list(places), events=EVENTS)
    (tmp_path / "manifest.csv").write_text("path,subject,montage\na.edf,1,biosemi128")
    shards = neurofm.prepare(tmp_path, out=tmp_path / "s")
    saved = neurofm.finetune(model=NETWORK, data=shards, task=TASK, out=tmp_path / "run")
    given_positions.clear()
    neurofm.predict(saved, tmp_path / "a.edf")
    assert_placed(given_positions, places)


def test_digitised_positions_are_fitted_in_files_and_epochs(tmp_path, given_positions):
    raw, measured = digitised()
    places = registered({name: tuple(at) for name, at in measured.items()})
    moved = np.subtract(places["Cz"], standard_positions()["Cz"])
    np.testing.assert_allclose(moved, (0, -0.01, 0), atol=0.002)
    raw.save(tmp_path / "a_raw.fif")
    shards = neurofm.prepare(tmp_path / "a_raw.fif", out=tmp_path / "s")
    neurofm.finetune(model=NETWORK, data=shards, task=TASK, out=tmp_path / "run")
    assert_placed(given_positions, places)
    given_positions.clear()
    epochs = mne.Epochs(raw, tmin=0, tmax=1, baseline=None, preload=True)
    neurofm.Classifier(NETWORK).fit(epochs, epochs.events[:, 2])
    assert_placed(given_positions, places)


def test_a_files_own_origin_and_axes_change_no_estimate():
    names, recipe = [name for name in TEN_TWENTY if name != "Cz"], Recipe(channels=TEN_TWENTY)
    usual = {name: standard_positions()[name] for name in names}
    turned = {name: (0.9 * y, -0.9 * x, 0.9 * z - 0.04) for name, (x, y, z) in usual.items()}
    signal = noise(18, 100)
    one, other = (
        whole(preprocess(recording(signal, channels=names, positions=each), recipe))
        for each in (usual, turned)
    )
    np.testing.assert_allclose(one, other, atol=1e-2)


def own(name, strategy, steps=1):
    schedule = {"steps": steps, "strategy": strategy}
    return {"network": {"type": f"tests.own_model:{name}"}, "finetuning": schedule}


def test_the_head_is_the_layer_that_gives_the_logits(simulated, tmp_path):
    for steps in (1, 3):
        model, out = own("HeadFirst", "linear", steps), tmp_path / str(steps)
        neurofm.finetune(model=model, data=simulated, task="left-right", out=out)
    one, three = weights(tmp_path / "1"), weights(tmp_path / "3")
    trained = {name for name in one if not np.array_equal(one[name], three[name])}
    assert trained == {"backbone.classify.weight", "backbone.classify.bias"}
    assert neurofm.embed(out, simulated, trust_code=True).filter(regex=r"^e\d").shape[1] == 5


def test_a_network_with_no_head_trains_whole_and_only_whole(simulated, tmp_path):
    common = {"data": simulated, "task": "left-right"}
    saved = neurofm.finetune(model=own("Headless", "encoder"), **common, out=tmp_path / "whole")
    assert len(neurofm.predict(saved, simulated, trust_code=True)) == 72
    with pytest.raises(InputError, match="has no head"):
        neurofm.finetune(model=own("Headless", "linear"), **common, out=tmp_path / "linear")
