import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import neurofm
from neurofm.data.batch import Sample
from neurofm.errors import InputError
from neurofm.objectives.forecast import ForecastDeciles
from neurofm.studies.forecasting.baselines import autoregression, forecast_scores
from tests.support import SMALL_PATCH

SERIES = 40 + lfilter([1], [1, -1.6, 0.9], np.random.default_rng(0).normal(size=(4, 576)))
RATES = torch.full((4,), 250.0)


@pytest.fixture
def trained():
    """As if it were: its corrections are not zero."""
    torch.manual_seed(0)
    network = neurofm.create_model("bfm-patch-tiny").module.eval()
    torch.nn.init.normal_(network.corrections.weight, std=0.1)
    return network


def batch_of(series, rates):
    pairs = zip(series.astype(np.float32), rates, strict=True)
    return neurofm.collate([Sample(x[None], np.zeros((1, 3)), len(x), rate) for x, rate in pairs])


def test_untrained_it_is_the_autoregression_for_any_context_and_horizon():
    contexts = SERIES[:, :512].copy()
    contexts[1, :400], contexts[2, :500], contexts[3] = np.nan, np.nan, 7
    found = neurofm.create_model("bfm-patch-tiny").module.deciles(torch.tensor(contexts), RATES, 80)
    np.testing.assert_allclose(found.detach(), autoregression(contexts, 80), atol=2e-3)


@torch.no_grad()
def test_its_deciles_are_in_order_follow_the_units_and_depend_on_the_rate(trained):
    found = trained.deciles(contexts := torch.tensor(SERIES[:, :512]), RATES, 64)
    assert (found.diff(dim=2) > 0).all()
    moved = trained.deciles(1000 * contexts - 5, RATES, 64)
    torch.testing.assert_close(moved, 1000 * found - 5, rtol=1e-3, atol=0)
    assert not torch.allclose(trained.deciles(contexts, 2 * RATES, 64), found, atol=0.01)
    longer = trained.deciles(torch.tensor(SERIES[:, :530]), RATES, 9)
    torch.testing.assert_close(longer, trained.deciles(torch.tensor(SERIES[:, 18:530]), RATES, 9))


@torch.no_grad()
def test_its_loss_is_crps_and_each_series_has_its_own_rate(trained):
    objective, rates = ForecastDeciles(trained).eval(), [160.0, 500.0]
    losses = [objective(batch_of(SERIES[[n]], [rate]))["loss"] for n, rate in enumerate(rates)]
    assert objective(batch_of(SERIES[:2], rates))["loss"] == pytest.approx(np.mean(losses), 1e-4)
    context, truth = SERIES[:1, :512], SERIES[:1, 512:]
    found = trained.deciles(torch.tensor(context), torch.tensor(rates[:1]), 64).numpy()
    crps = forecast_scores(found, truth)["crps"] * np.abs(truth).mean()
    assert losses[0] == pytest.approx(crps / np.abs(context - context.mean()).mean(), 1e-3)


def test_a_flat_series_leaves_the_gradients_finite(trained):
    series = SERIES.copy()
    series[0], series[1, :512] = 0, 3
    ForecastDeciles(trained)(batch_of(series, [250.0] * 4))["loss"].backward()
    assert all(each.grad.isfinite().all() for each in trained.parameters())


def test_it_has_no_chronos_form(simulated, tmp_path):
    model = neurofm.pretrain(model=SMALL_PATCH, data=simulated, out=tmp_path / "run", steps=1)
    with pytest.raises(InputError, match="no Chronos-T5 model"):
        neurofm.export(model, out=tmp_path / "chronos")
