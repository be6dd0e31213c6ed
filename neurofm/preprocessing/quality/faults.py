"""Which measures count as a fault.

The limits are wide on purpose. A fault is what no head can produce, so blinks, seizures, spikes and
slow-wave sleep pass. They were chosen on the validation subjects that docs/quality.md names.
"""

import numpy as np
from scipy.ndimage import uniform_filter1d

from neurofm.preprocessing.quality.measures import TINY, Measures
from neurofm.signal import Array
from neurofm.signal.quality import State

# Sizes in microvolts. A ratio is to the cap's typical channel, unless it says otherwise.
_DEAD, _DEAD_RATIO = 0.5, 0.1
_FADED_RATIO = 0.02  # to the channel's own usual size
_CLIPPED_SHARE = 0.25
_POP, _POP_RATIO = 3000, 100  # from peak to peak, above the usual. The ratio is to the RMS
_BURST, _BURST_RATIO = 200, 10
_HISS_RATIO, _HISS_OWN_RATIO, _HISS_SHARE_OF_SIZE = 5, 3, 0.3
_OWN_RATIO, _GROSS_OWN_RATIO = 4, 10
_HUM, _HUM_RATIO = 200, 10
_BRIDGE_RATIO, _LARGEST_EEG = 0.008, 50
_LOUD_RATIO = 5
_LONE_RATIO = 4  # to the largest swing in any other channel
_STRONG_HUM, _MARKED_HUM_RATIO = 100, 5
# Correlations with a neighbour.
_NO_AGREEMENT, _WEAK_AGREEMENT, _CLOSE_AGREEMENT = 0.35, 0.6, 0.75
# Shares of the ticks.
_OFTEN, _NEARLY_ALWAYS = 0.3, 0.7
_POOLED_FOR_SHAPE = 40  # ticks of all channels together


def states_of(measures: Measures, is_trusted: Array) -> Array:
    """The `State` of each (channel, tick), for ticks that follow one another.

    Args:
        is_trusted: For each channel, whether the others may be compared with it.
    """
    usual = Measures(*(np.median(each, axis=1, keepdims=True) for each in measures))
    is_flat = _is_flat(measures, usual)
    is_live = is_trusted & (is_flat.mean(axis=1) <= 0.5)
    rows = is_live if is_live.any() else np.ones_like(is_live)
    cap = Measures(*(_typical(each[rows]) for each in usual))
    swing = measures.range - usual.range
    # Where several apply, the last one names the state.
    found = {
        State.LOUD: _is_loud(measures, usual, cap, swing * rows[:, None]),
        State.UNLIKE_NEIGHBOURS: _is_unlike_neighbours(usual, cap),
        State.NOISY: _is_noisy(measures, usual, cap, rows),
        State.MAINS: usual.mains > np.maximum(_HUM, _HUM_RATIO * cap.mains),
        State.CLIPPED: measures.clipped >= _CLIPPED_SHARE,
        State.POPS: swing > np.maximum(np.maximum(_POP, _POP_RATIO * cap.size), usual.range),
        State.WHITE_NOISE: _is_white(measures, rows),
        State.BRIDGED: measures.bridge < _BRIDGE_RATIO * np.minimum(measures.size, _LARGEST_EEG),
        State.FLAT: is_flat,
    }
    states = np.zeros(measures.size.shape, np.uint8)
    for state, applies in found.items():
        states[np.broadcast_to(applies, states.shape)] = state
    return states


def hums(mains: Array, size: Array) -> Array:
    """For each channel's usual measures, whether its mains is worth naming. A filter removes it."""
    stands_out = mains > np.maximum(_MARKED_HUM_RATIO * _typical(mains), size)
    return stands_out | (mains > np.maximum(_STRONG_HUM, size))


def _typical(values: Array) -> Array:
    """The lower median over the channels, which holds even if half of them are noisy."""
    return np.sort(values, axis=0)[(len(values) - 1) // 2]


def _is_flat(measures: Measures, usual: Measures) -> Array:
    is_dead = usual.size < min(_DEAD, _DEAD_RATIO * float(np.median(usual.size)))
    has_faded = measures.size < np.minimum(_DEAD, _FADED_RATIO * usual.size)
    return measures.is_flat | is_dead | has_faded


def _is_loud(measures: Measures, usual: Measures, cap: Measures, swing: Array) -> Array:
    """Large where blinks are small; or a swing that no other channel shares, as a blink's is."""
    is_large = measures.fast > _LOUD_RATIO * np.maximum(usual.fast, cap.fast)
    if len(swing) < 3:
        return is_large
    second = np.partition(swing, -2, axis=0)[-2]
    limit = _LONE_RATIO * np.maximum(second, np.maximum(usual.range, cap.range))
    return is_large | (swing > limit)


def _is_unlike_neighbours(usual: Measures, cap: Measures) -> Array:
    """A channel beside the reference agrees with none either, but it is small."""
    is_alone = (usual.agreement < _NO_AGREEMENT) & (cap.agreement > _CLOSE_AGREEMENT)
    return is_alone & (usual.size > cap.size / 2)


def _is_noisy(measures: Measures, usual: Measures, cap: Measures, rows: Array) -> Array:
    """Noise that is broad, or that hardly ever stops. A focal seizure is neither."""
    own = measures.own / (_typical(measures.own[rows]) + TINY)
    high = measures.high / (_typical(measures.high[rows]) + TINY)
    is_broad = measures.high > _HISS_SHARE_OF_SIZE * measures.size
    hisses = is_broad & (high > _HISS_RATIO) & (own > _HISS_OWN_RATIO)
    limit = np.where(usual.agreement < _WEAK_AGREEMENT, _OWN_RATIO, _GROSS_OWN_RATIO)
    stands_out = (own > limit) & (measures.size > 2 * cap.size)
    lasts = (hisses.mean(axis=1) > _OFTEN) | (stands_out.mean(axis=1) > _NEARLY_ALWAYS)
    bursts = is_broad & (measures.high > np.maximum(_BURST, _BURST_RATIO * cap.high))
    return lasts[:, None] | bursts


def _is_white(measures: Measures, rows: Array) -> Array:
    """For each tick, whether the cap has as much power in every band, and no two channels agree."""
    shape = measures.shape[rows] / (measures.shape[rows].sum(axis=2, keepdims=True) + TINY)
    n_channels, n_ticks, _ = shape.shape
    width = min(n_ticks, max(3, -(-_POOLED_FOR_SHAPE // n_channels)))
    bands = uniform_filter1d(shape.mean(axis=0), width, axis=0)
    # White noise stays within this factor in all but one of a thousand ticks.
    by_chance = np.exp(0.15 + 3 / np.sqrt(n_channels * width))
    agreement = uniform_filter1d(measures.agreement[rows].mean(axis=0), width)
    return (bands.max(axis=1) < by_chance * bands.min(axis=1)) & (agreement < _NO_AGREEMENT)
