"""The filters along time, against their plain forms."""

import numpy as np
import pytest
from scipy.signal import sosfiltfilt

from neurofm.signal.recipe import Recipe
from neurofm.signal.temporal import temporal_filter


@pytest.mark.parametrize("n_times", [2, 100, 5000])
def test_the_recursive_filter_is_scipys(n_times):
    plan = temporal_filter(Recipe(band=(0.5, 45), notch=True, filter="iir"), 160, None)
    signal = np.random.default_rng(0).normal(3000, 20, (3, n_times)).astype(np.float32)
    expected = sosfiltfilt(plan.sos, signal.astype(float), padlen=min(plan.ringing, n_times - 1))
    found = plan(lambda first, last: signal[:, first:last], n_times, 0, n_times)
    np.testing.assert_allclose(found, expected, atol=1e-4)
