"""A recording's traces and spectrum, to look at before trusting it."""

from collections.abc import Collection, Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy.signal import welch

from neurofm.reporting.style import plain_log_axis
from neurofm.signal import Array

_TRACE_SAMPLES, _MOST_TRACES = 2500, 64


def recording_figure(
    signal: Array,
    sfreq: float,
    channels: Sequence[str],
    bads: Collection[str],
    title: str,
    unit: str,
) -> Figure:
    """The start of `signal` (channel, time) beside its whole spectrum. Bad channels are red."""
    shown = np.unique(np.linspace(0, len(channels) - 1, _MOST_TRACES).round().astype(int))
    figure = Figure(figsize=(13, max(4, 1.5 + 0.16 * len(shown))), layout="constrained")
    traces, spectrum = figure.subplots(1, 2, width_ratios=(2, 1))
    colours = ["#c62828" if name in bads else "#1f5fa8" for name in channels]
    signal = np.nan_to_num(signal, posinf=0, neginf=0)

    start = signal[:, : max(_TRACE_SAMPLES, round(5 * sfreq))]
    start = start - start.mean(axis=1, keepdims=True)
    spacing = float(f"{5 * np.median(start.std(axis=1)):.1g}") or 1.0
    time = np.arange(start.shape[1]) / sfreq
    for place, row in enumerate(shown):
        traces.plot(time, start[row] / spacing - place, color=colours[row], linewidth=0.5)
    names = [channels[row] for row in shown]
    traces.set_yticks(-np.arange(len(shown)), names, fontsize=7, parse_math=False)
    traces.set(xlabel=f"time (s); traces are {spacing:g} {unit} apart", ylim=(-len(shown), 1))
    traces.margins(x=0)

    hertz, power = welch(signal, sfreq, nperseg=min(signal.shape[1], max(64, round(2 * sfreq))))
    for row in np.flatnonzero(power.any(axis=1)):
        spectrum.plot(hertz[1:], power[row, 1:], color=colours[row], linewidth=0.5, alpha=0.5)
    spectrum.set(xlabel="frequency (Hz)", ylabel=f"power (({unit})²/Hz)")
    plain_log_axis(spectrum)
    spectrum.margins(x=0)
    figure.suptitle(title, parse_math=False)
    return figure
