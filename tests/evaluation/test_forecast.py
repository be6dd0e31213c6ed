import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import neurofm
from neurofm.data.windows import Series
from neurofm.errors import InputError
from neurofm.results.tables import read_table
from neurofm.signal.recipe import load_recipe
from neurofm.studies.forecasting.baselines import LEVELS, SIMPLE, burg, deciles, forecast_scores
from neurofm.studies.forecasting.cases import cases_at, draw_cases
from neurofm.studies.forecasting.forecasters import load_forecaster
from tests.support import SMALL_BFM, SMALL_PATCH, assert_same_run, noise, recording, store_of

BFM = load_recipe("bfm")


@pytest.fixture(scope="module")
def run(simulated, tmp_path_factory):
    out = tmp_path_factory.mktemp("bfm")
    neurofm.pretrain(model=SMALL_BFM, data=simulated, subjects="sim01,sim02", out=out)
    return out


def test_crps_matches_the_closed_form_for_gaussian_forecasts():
    """Nine deciles overstate a continuous CRPS by a factor that is known too."""
    truth, spread = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000, scale=2), 2
    found = forecast_scores(np.tile(stats.norm.ppf(LEVELS, scale=spread), (len(truth), 1)), truth)
    size = np.abs(truth).mean()
    assert found["crps"] * size == pytest.approx(
        2 * spread * stats.norm.pdf(stats.norm.ppf(LEVELS)).mean(), rel=1e-3
    )
    assert found["crps"] * size == pytest.approx(spread / np.sqrt(np.pi), rel=0.1)
    assert (found["median_error"], found["coverage"]) == pytest.approx((1, 0.8), abs=1e-3)


def test_the_interval_of_twenty_perfect_paths_covers_80_percent():
    draws = np.random.default_rng(0).normal(size=(5000, 21))
    assert forecast_scores(deciles(draws[:, 1:], 1), draws[:, 0])["coverage"] == pytest.approx(
        0.8, abs=0.02
    )


def test_the_autoregression_finds_its_process_and_is_calibrated():
    series = lfilter([1], [1, -1.6, 0.9], np.random.default_rng(0).normal(size=(200, 700)))[:, 180:]
    np.testing.assert_allclose(burg(series.ravel()[:512], 2)[0], [1, -1.6, 0.9], atol=0.05)
    scores = {
        name: forecast_scores(each(series[:, :512], 8), series[:, 512:])
        for name, each in SIMPLE.items()
    }
    assert scores["ar"]["coverage"] == pytest.approx(0.8, abs=0.05)
    assert scores["ar"]["crps"] < scores["climatology"]["crps"] < scores["naive"]["crps"]


@pytest.mark.slow
def test_no_sample_after_the_context_reaches_a_forecast(run, simulated, tmp_path):
    samples, tables = noise(2, 2000) + 5000, []
    patches = neurofm.pretrain(model=SMALL_PATCH, data=simulated, out=tmp_path / "patches")
    for name, factor in (("a", 1), ("b", -100)):
        changed = np.hstack([samples[:, :1500], factor * samples[:, 1500:]])
        store_of(tmp_path / name, recording(changed))
        arguments = {"recording": "a.edf", "at": 15, "horizon": 20, "windows": 2}
        neurofm.forecast(
            models=[run, patches, *SIMPLE],
            data=tmp_path / name,
            out=tmp_path / f"{name}-out",
            **arguments,
        )
        tables.append(read_table(tmp_path / f"{name}-out/forecasts.csv"))
    pd.testing.assert_frame_equal(*(table.drop(columns="truth") for table in tables))
    first = tables[0].query("model == 'climatology'")
    assert (len(first), first["time"].iloc[0]) == (40, 15)
    width = (first["q90"] - first["q10"]).mean()  # microvolts, with no offset
    assert 0.5 < width / (2.56 * noise(2, 2000).std()) < 1.2


def test_a_recipe_that_looks_ahead_is_refused(tmp_path):
    (item,) = store_of(tmp_path, recording(noise(2, 2000)))
    with pytest.raises(InputError, match="needs a causal recipe"):
        cases_at(item, BFM.replace(filter="iir"), (8, 8), None)


def test_flat_channels_gaps_and_short_series(tmp_path, caplog):
    samples = noise(3, 3000)
    samples[0], samples[1, 1400:1600] = 7, np.nan
    items = store_of(tmp_path, recording(samples), recording(noise(2, 40, 1), path="short.edf"))
    cases = draw_cases(items, BFM, (512, 64), 50, {})
    assert np.isfinite(np.hstack([cases.contexts, cases.truth])).all()
    assert {*cases.table["channel"]} == {"Fp2", "F7"}
    assert "too short to forecast: short.edf" in caplog.text
    with pytest.raises(InputError, match="Every recording is too short"):
        draw_cases(items[1:], BFM, (512, 64), 50, {})


def test_any_mix_of_montages_rates_and_modalities_trains_and_reruns(
    physionet, bursts, real_trials, tmp_path, cli
):
    data = [real_trials("kalunga2016")[0], bursts, real_trials("fmri")[0]]
    neurofm.pretrain(
        model=SMALL_BFM, data=data, weights=[1, 1, 1], out=tmp_path / "a", val_subjects="sim01"
    )
    assert pd.read_csv(tmp_path / "a/metrics.csv")[["loss", "val_loss"]].count().tolist() == [6, 1]
    cli("pretrain", "--config", tmp_path / "a/config.yaml", "--out", tmp_path / "b")
    assert_same_run(tmp_path / "a", tmp_path / "b")


@pytest.mark.slow
def test_one_subjects_fmri_is_split_by_time_and_says_so(real_trials, tmp_path, cli):
    shards, changes = real_trials("fmri")[0], {"network": {"context": 512, "horizon": 64}}
    neurofm.pretrain(model=SMALL_BFM, data=shards, out=tmp_path / "run", overrides=changes)
    printed = cli(
        "forecast",
        "--models",
        f"{tmp_path}/run,ar",
        "--data",
        shards,
        "--windows=5",
        "--out",
        tmp_path / "f",
    )
    assert "time-split" in printed
    assert "The split is by time" in (tmp_path / "f/report.html").read_text()
    forecast = read_table(tmp_path / "f/examples.csv").dropna(subset="median")
    assert forecast["time"].min() * 0.529101 >= 175


def test_a_split_by_time_trains_on_no_later_sample(tmp_path):
    items = store_of(
        tmp_path,
        recording(
            np.arange(1, 251, dtype=np.float32) * np.ones((2, 1), np.float32), modality="fmri"
        ),
    )
    windows = [Series(items, 576, 72, seed=0, share=0.7)[k] for k in range(300)]
    assert all(window.max() == n for window, n in windows)
    assert {min(n for _, n in windows), max(n for _, n in windows)} <= {72, 73, 174, 175}


@pytest.mark.slow
def test_only_forecast_reads_the_eval_split(two_labs, tmp_path, refused):
    run = neurofm.pretrain(model=SMALL_BFM, data=two_labs[0], out=tmp_path / "run")
    assert [*neurofm.inspect(run)["seen"]["subjects"].values()] == [["sim01", "sim02"]]
    results = neurofm.forecast(
        models=[run, "naive"], data=two_labs, windows=4, horizon=20, seeds=2, out=tmp_path / "f"
    )
    assert {*zip(results["dataset"], results["subject"], strict=True)} == {
        ("a", "sim03"),
        ("b", "sim01"),
        ("b", "sim02"),
    }
    assert results.groupby("model")["score"].nunique().tolist() == [12, 6]
    words = ["forecast", "--data", two_labs[0], "--out", tmp_path / "g", "--models"]
    assert "has seen sim01" in refused(*words, run, "--subjects=sim01")
    assert "not a pretrained forecaster" in refused(*words, "bfm-tiny")
    assert "Did you mean 'naive'" in refused(*words, "naiv")


@pytest.mark.slow
def test_the_reference_scores_with_chronos_bolt(hub, real_data, tmp_path):
    shards = neurofm.prepare(real_data / "eegmat/Subject04_1.edf", out=tmp_path / "s")
    results = neurofm.forecast(
        models=[*SIMPLE, hub("amazon/chronos-bolt-tiny")],
        data=shards,
        windows=300,
        out=tmp_path / "f",
    )
    print(scores := results["score"].tolist())
    assert scores == pytest.approx([0.97, 0.86, 0.61, 0.70], rel=0.1)  # those had other windows


def test_an_offset_that_would_hide_errors_is_named(real_trials, tmp_path, caplog):
    neurofm.forecast(models="naive", data=real_trials("fmri")[0], horizon=8, out=tmp_path)
    (warning,) = (text for text in caplog.messages if "offset" in text)
    assert all(name in warning for name in ("WM", "Vent", "Brain"))


def test_only_the_subject_who_was_split_by_time_is_labelled_so(simulated, tmp_path):
    run = neurofm.pretrain(model=SMALL_BFM, data=simulated, subjects="sim01", out=tmp_path / "run")
    results = neurofm.forecast(models=[run], data=simulated, windows=2, out=tmp_path / "f")
    assert {*zip(results["subject"], results["protocol"], strict=True)} == {
        ("sim01", "time-split"),
        ("sim02", "unseen-subjects"),
        ("sim03", "unseen-subjects"),
    }


def test_every_offset_is_named_and_the_report_says_that_it_flatters(real_trials, tmp_path, caplog):
    neurofm.forecast(models="naive", data=real_trials("fmri")[0], windows=30, out=tmp_path)
    assert "The offset of WM, Vent, Brain is" in caplog.text
    report = neurofm.report(tmp_path, out=tmp_path / "t.md")
    assert "CRPS looks too good" in report.read_text("utf-8")


def test_ridge_learns_from_other_subjects_alone(tmp_path):
    rhythm = lfilter([1], [1, -1.6, 0.9], np.random.default_rng(0).normal(size=(3, 2, 6000)))
    people = (recording(each, path=f"{n}.edf", subject=str(n)) for n, each in enumerate(rhythm))
    cases = draw_cases(store_of(tmp_path / "s", *people), BFM, (256, 8), 60, {})
    found = (predict := load_forecaster("ridge", {}).predict)(cases, 0, cases)
    ours, ar = (forecast_scores(q, cases.truth) for q in (found, SIMPLE["ar"](cases.contexts, 8)))
    assert ours["crps"] < ar["crps"]
    assert ours["coverage"] == pytest.approx(0.8, abs=0.05)
    own = (cases.table["subject"] == "0").to_numpy()
    spoiled = cases._replace(truth=np.where(own[:, None], 99, cases.truth))
    np.testing.assert_array_equal(predict(spoiled, 0, spoiled)[own], found[own])

    settings = {"models": "ridge,ar,naive", "data": tmp_path / "s", "windows": 20}
    rows = neurofm.forecast(out=tmp_path / "a", **settings).set_index("model")
    assert rows["context"].to_dict() == {"ridge": 64, "ar": 512, "naive": 1}
    with pytest.raises(InputError, match="ridge is fitted on other subjects"):
        neurofm.forecast(out=tmp_path / "b", subjects="0", **settings)
