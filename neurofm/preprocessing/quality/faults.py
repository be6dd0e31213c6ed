"""Which measures count as a fault.

The limits are wide on purpose. A fault is what no head can produce, so blinks, seizures, spikes and
slow-wave sleep pass. They were chosen on the validation subjects that docs/quality.md names.
"""

from typing import NamedTuple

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
_NOISE_CREST, _WHITE_SHARE = 10, 0.7  # the range to the RMS; and the high band to the EEG's
_HUGE, _HUGE_RATIO = 100, 10  # to the quietest channel
_HISS_RATIO, _HISS_SHARE_OF_SIZE = 6, 0.3
_OWN_RATIO, _GROSS_OWN_RATIO, _GROSS_SIZE_RATIO = 4, 7, 3
_WANDER_RATIO = 10
_HUM, _HUM_RATIO, _HUM_SHARE_OF_RANGE = 200, 10, 0.15
_BRIDGE_RATIO, _LARGEST_EEG = 0.008, 50
_LOUD_RATIO = 5
_ODD_RATIO, _ODD_LEAD = 1.8, 1.3  # to its own usual measure; and then to every other channel
_CRACKLE, _CRACKLE_LEAD, _CRACKLE_CREST = 350, 2, 4  # the last is to the tick's own RMS
_OUTLIER_RATIO, _OUTLIER_SPREADS, _FEWEST_FOR_SPREAD = 2.5, 8, 8
_STRONG_HUM, _MARKED_HUM_RATIO = 100, 5
_MAD = 1.4826  # standard deviations in a median absolute deviation
# Correlations with a neighbour.
_NO_AGREEMENT, _CLOSE_AGREEMENT = 0.35, 0.75
# Shares of the ticks.
_OFTEN, _NEARLY_ALWAYS = 0.3, 0.7
_POOLED_FOR_SHAPE = 40  # ticks of all channels together
_TILT, _SCATTER = 0.15, 3.5  # the most that white noise's bands differ, as a logarithm


class _Now(NamedTuple):
    """The cap's typical measures, tick by tick."""

    range: Array
    size: Array
    high: Array
    own: Array


def states_of(measures: Measures, usual: Measures, is_trusted: Array) -> Array:
    """The `State` of each (channel, tick), for ticks that follow one another.

    Args:
        is_trusted: For each channel, whether the others may be compared with it.
    """
    is_flat = _is_flat(measures, usual)
    is_live = is_trusted & (is_flat.mean(axis=1) <= 0.5)
    rows = _fit_to_compare(usual, is_live if is_live.any() else np.ones_like(is_live))
    cap = Measures(*(_typical(each[rows]) for each in usual))
    now = _Now(*(_typical(getattr(measures, name)[rows]) for name in _Now._fields))
    swing = measures.range - usual.range
    # Where several apply, the last one names the state.
    found = {
        State.ODD: _is_odd(measures, usual, rows),
        State.UNLIKE_NEIGHBOURS: _is_unlike_neighbours(usual, cap),
        State.HISSING: _is_hissing(measures, usual, now) | _stands_out(usual.high, rows),
        State.CRACKLING: _is_crackling(measures, swing, rows),
        State.LOUD: measures.fast > _LOUD_RATIO * np.maximum(usual.fast, cap.fast),
        State.WHITE_NOISE: _is_white(measures, rows),
        State.NOISY: _is_noisy(measures, cap, now),
        State.MAINS: usual.mains > np.maximum(_HUM, _HUM_RATIO * cap.mains),
        State.CLIPPED: measures.clipped >= _CLIPPED_SHARE,
        State.POPS: _is_pop(measures, usual, cap, swing),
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


def _fit_to_compare(usual: Measures, is_live: Array) -> Array:
    """The live channels but for any huge, unrelated ones, which may well be the majority."""
    size, is_apart = usual.size[:, 0], usual.agreement[:, 0] < _CLOSE_AGREEMENT
    is_huge = size > max(_HUGE, _HUGE_RATIO * size[is_live].min())
    return is_live & ~(is_huge & is_apart)


def _is_pop(measures: Measures, usual: Measures, cap: Measures, swing: Array) -> Array:
    """A huge swing, unless it is only the peaks of noise that fills the tick."""
    is_huge = swing > np.maximum(np.maximum(_POP, _POP_RATIO * cap.size), usual.range)
    is_steady = measures.range < _NOISE_CREST * np.hypot(measures.size, measures.high)
    is_noise = is_steady & _is_burst(measures, cap) & (measures.high > _WHITE_SHARE * measures.size)
    return is_huge & ~is_noise


def _is_burst(measures: Measures, cap: Measures) -> Array:
    return _is_broad(measures) & (measures.high > np.maximum(_BURST, _BURST_RATIO * cap.high))


def _is_flat(measures: Measures, usual: Measures) -> Array:
    is_dead = usual.size < min(_DEAD, _DEAD_RATIO * float(np.median(usual.size)))
    has_faded = measures.size < np.minimum(_DEAD, _FADED_RATIO * usual.size)
    return measures.is_flat | is_dead | has_faded


def _is_odd(measures: Measures, usual: Measures, rows: Array) -> Array:
    is_odd = np.zeros(measures.size.shape, bool)
    for name in ("range", "high", "own"):
        ratio = getattr(measures, name) / (getattr(usual, name) + TINY)
        is_odd |= (ratio > _ODD_RATIO) & _is_alone(ratio, rows, _ODD_LEAD)
    return is_odd


def _is_crackling(measures: Measures, swing: Array, rows: Array) -> Array:
    is_brief = swing > np.maximum(_CRACKLE, _CRACKLE_CREST * measures.size)
    return is_brief & _is_alone(swing, rows, _CRACKLE_LEAD)


def _is_alone(values: Array, rows: Array, lead: float) -> Array:
    """Whether a value is so many times that of every other channel. A blink's never is."""
    if rows.sum() < 3:
        return np.zeros(values.shape, bool)
    return values > lead * np.sort(values[rows], axis=0)[-2]


def _is_unlike_neighbours(usual: Measures, cap: Measures) -> Array:
    """A channel beside the reference agrees with none either, but it is small."""
    is_alone = (usual.agreement < _NO_AGREEMENT) & (cap.agreement > _CLOSE_AGREEMENT)
    return is_alone & (usual.size > cap.size / 2)


def _is_hissing(measures: Measures, usual: Measures, now: _Now) -> Array:
    """Noise that is broad, or that hardly ever stops. A focal seizure is neither."""
    is_own = measures.own > _OWN_RATIO * now.own
    hisses = _is_broad(measures) & is_own & (measures.high > _HISS_RATIO * now.high)
    is_apart = usual.agreement < _CLOSE_AGREEMENT
    return _lasts(hisses, _OFTEN) | (_lasts(is_own, _NEARLY_ALWAYS) & is_apart)


def _stands_out(usual: Array, rows: Array) -> Array:
    """For each channel, whether a measure lies far above the spread of a cap with many."""
    logs = np.log(usual + TINY)
    lead = logs - np.median(logs[rows])
    limit = max(np.log(_OUTLIER_RATIO), _OUTLIER_SPREADS * _MAD * np.median(np.abs(lead[rows])))
    return (lead > limit) & (rows.sum() >= _FEWEST_FOR_SPREAD)


def _is_noisy(measures: Measures, cap: Measures, now: _Now) -> Array:
    """Noise that drowns the channel, as when an electrode is loose."""
    is_large = measures.size > _GROSS_SIZE_RATIO * now.size
    drowns = is_large & (measures.own > _GROSS_OWN_RATIO * now.own)
    is_apart = measures.agreement < _CLOSE_AGREEMENT
    hums = measures.mains > _HUM_SHARE_OF_RANGE * measures.range
    wanders = (measures.range > _WANDER_RATIO * now.range) & is_apart & ~hums
    hisses = drowns & _is_broad(measures)
    is_often = hisses & _lasts(hisses, _OFTEN)
    return is_often | _lasts(drowns | wanders, _NEARLY_ALWAYS) | _is_burst(measures, cap)


def _is_broad(measures: Measures) -> Array:
    return measures.high > _HISS_SHARE_OF_SIZE * measures.size


def _lasts(applies: Array, share: float) -> Array:
    """For each channel, as (channel, 1), whether something holds in over a share of the ticks."""
    return applies.mean(axis=1, keepdims=True) > share


def _is_white(measures: Measures, rows: Array) -> Array:
    """For each tick, whether the cap has as much power in every band.

    Its channels must also be unrelated, as with no head at all; or huge, as with a loose reference.
    """
    n_channels, n_ticks = measures.size[rows].shape
    width = min(n_ticks, max(3, -(-_POOLED_FOR_SHAPE // n_channels)))
    agreement = uniform_filter1d(measures.agreement[rows].mean(axis=0), width)
    may_be = (agreement < _NO_AGREEMENT) | (measures.size[rows].min(axis=0) > _HUGE)
    if not may_be.any():
        return np.zeros(n_ticks, bool)
    shape = measures.shape[rows] / (measures.shape[rows].sum(axis=2, keepdims=True) + TINY)
    bands = uniform_filter1d(shape.mean(axis=0), width, axis=0)
    n_unrelated = np.where(agreement < _NO_AGREEMENT, n_channels, 1)
    is_white = may_be & _is_level(bands, n_unrelated * width)
    # Over all of those ticks, a rhythm in even one channel shows that there is more than noise.
    if is_white.any() and not _is_level(shape[:, is_white].mean(axis=1), is_white.sum()).all():
        is_white[:] = False
    return is_white


def _is_level(bands: Array, n_ticks: int | Array) -> Array:
    """Whether the powers (..., band), each a mean of so many ticks, differ only by chance."""
    by_chance = np.exp(_TILT + _SCATTER / np.sqrt(n_ticks))
    return bands.max(axis=-1) < by_chance * bands.min(axis=-1)
