"""Every network's preset. The classical ones have the same test in tests/baselines."""

import sys
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

import neurofm
from neurofm.checkpoints.spec import load_spec
from neurofm.errors import InputError
from tests.support import EIGHT, TEN_TWENTY, classifier

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")
LARGE = ["bendr", "neurogpt", "bfm-mini", "bfm-small", "bfm-base", "bfm-large"]
LARGE += ["anycap-base", "patch-mae-base", "bfm-patch-base"]
PUBLISHED = ["labram", "cbramod", "reve"]  # in test_published.py
FITTED = [name for name in neurofm.list_models() if name not in LARGE + PUBLISHED]
MONTAGES = [(EIGHT[2:6], 160), (TEN_TWENTY[2:12], 256)]
QUICK = {"finetuning": {"steps": 1, "batch_size": 4}}


def trials(channels, sfreq, seconds=3):
    return 20 * np.random.default_rng(0).normal(
        size=(6, len(channels), round(seconds * sfreq))
    ), np.arange(6) % 2


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "sfreq"), MONTAGES)
@pytest.mark.parametrize("name", FITTED)
def test_it_fits_predicts_saves_and_loads(name, channels, sfreq, tmp_path, pinned):
    X, y = trials(channels, sfreq, 0.5 if name.startswith("bfm") else 3)
    paradigm = "cvep" if name == "cvep-cnn" else "motor-imagery"
    model = neurofm.Classifier(
        name, paradigm=paradigm, sfreq=sfreq, channels=channels, overrides=QUICK
    ).fit(X, y)
    chances = model.predict_proba(X)
    assert chances.shape == (6, 2)
    pinned(chances[:, 0])
    assert np.ptp(model.embed(X), axis=0).any()
    loaded = neurofm.Classifier.load(model.save(tmp_path / "model")).set_params(
        sfreq=sfreq, channels=channels
    )
    np.testing.assert_array_equal(loaded.predict_proba(X), chances)


@pytest.mark.parametrize(("channels", "sfreq"), MONTAGES)
@pytest.mark.parametrize("name", LARGE)
def test_a_large_one_is_built(name, channels, sfreq):
    with nullcontext() if name.startswith(("anycap", "patch")) else torch.device("meta"):
        network = classifier(load_spec(name).config.network, channels, 4 * sfreq, 2, sfreq=sfreq)
    assert (2,) in [each.shape for each in network.head.parameters()]


def test_a_window_that_is_too_short_says_how_long_it_must_be():
    def fit(n_times):
        X, y = trials(EIGHT, 250, n_times / 250)
        return neurofm.Classifier("shallowconvnet", sfreq=250, overrides=QUICK).fit(X, y)

    with pytest.raises(InputError, match=r"needs at least 99 samples, or 0\.396 s, and gets 40"):
        fit(40)
    assert fit(99).classes_.tolist() == [0, 1]


def test_without_the_extra_the_message_says_how_to_add_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "braindecode.models.util", None)
    with pytest.raises(InputError, match=r"pip install '\.\[braindecode\]'"):
        neurofm.Classifier("eegnet", sfreq=128).fit(*trials(EIGHT, 128))


@pytest.mark.parametrize(
    ("name", "options"),
    [("CBraMod", {"n_layer": 1}), ("Labram", {"num_layers": 1})],
)
def test_any_braindecode_model_joins_with_published_weights(name, options, tmp_path):
    """The weights are made here, in the layout of a Hub folder."""
    network = {"type": "braindecode", "name": name, "options": options}
    settings = {
        "network": network,
        "recipe": {"sfreq": 200},
        "finetuning": {"strategy": "linear", "steps": 1},
    }
    source = classifier(network, EIGHT, 400, 3, sfreq=200)
    source.eval()(torch.zeros(1, 8, 400))
    save_file(
        {key: each.contiguous() for key, each in source.backbone.state_dict().items()},
        tmp_path / "model.safetensors",
    )
    network["weights"] = str(tmp_path)
    X, y = trials(EIGHT, 200, 2)
    model = neurofm.Classifier(settings, sfreq=200, channels=EIGHT).fit(X, y)
    with torch.no_grad():
        np.testing.assert_allclose(model.embed(X), source.embed(torch.tensor(X).float()), atol=1e-4)
    network["options"] = dict.fromkeys(options, 2)
    with pytest.raises(InputError, match="does not fit the network"):
        neurofm.Classifier(settings, sfreq=200, channels=EIGHT).fit(X, y)


def test_a_network_is_not_shrunk_to_fit_a_short_window():
    with pytest.raises(InputError, match="deepconvnet needs at least 441 samples"):
        neurofm.Classifier("deepconvnet", sfreq=250, overrides=QUICK).fit(*trials(EIGHT, 250, 1))
