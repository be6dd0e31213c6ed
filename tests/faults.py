"""Faults to plant in microvolts (channel, time). Each changes one row in place."""

import numpy as np


def spread(row):
    """A channel's usual size, without its drift."""
    pieces = row[: len(row) // 100 * 100].reshape(-1, 100)
    return np.median(pieces.std(axis=1))


def hiss(signal, row, sfreq, rng, times):
    signal[row] += rng.normal(0, times * spread(signal[row]), signal.shape[1])


def loose(signal, row, sfreq, rng, times):
    """The electrode has lost the scalp, and gives slow noise of its own."""
    hertz = np.fft.rfftfreq(signal.shape[1], 1 / sfreq)
    white = np.fft.rfft(rng.normal(size=signal.shape[1]))
    noise = np.fft.irfft(white / np.maximum(hertz, 1), signal.shape[1])
    signal[row] = noise * times * spread(signal[row]) / spread(noise)


def fade(signal, row, sfreq, rng, times):
    signal[row] *= times


def mains(signal, row, sfreq, rng, microvolts):
    signal[row] += microvolts * np.sin(2 * np.pi * 50 * np.arange(signal.shape[1]) / sfreq)


def pop(signal, row, sfreq, at, microvolts):
    """A jump at a sample, which dies away in a tenth of a second or so."""
    tail = signal[row, at : at + round(sfreq / 2)]
    tail += microvolts * np.exp(-np.arange(tail.shape[-1]) / (0.1 * sfreq))


def pops(signal, row, sfreq, rng, microvolts):
    for second in range(2, int(signal.shape[1] / sfreq) - 2, 6):
        pop(signal, row, sfreq, round((second + rng.uniform()) * sfreq), microvolts)


def clip(signal, row, sfreq, rng, times):
    middle, limit = np.median(signal[row]), times * spread(signal[row])
    signal[row] = signal[row].clip(middle - limit, middle + limit)


def bridge(signal, row, sfreq, rng, _=None):
    signal[row] = signal[row - 1]
