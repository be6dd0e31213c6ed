"""Randomness as a pure function of a few integers.

NumPy's generators may change their streams between releases. These hashes cannot, so a seed
means the same samples for ever.
"""

import numpy as np
import xxhash

from neurofm.signal import Array


def key(*parts: int | str) -> int:
    """A 64-bit hash of the parts."""
    return xxhash.xxh3_64_intdigest("/".join(map(str, parts)).encode())


def draws(n: int, *parts: int | str) -> Array:
    """`n` random uint64 values: the SplitMix64 stream that starts at the parts' key."""
    steps = np.arange(1, n + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    return mixed(steps + np.uint64(key(*parts)))


def mixed(z: Array) -> Array:
    """A hash of each uint64 value: SplitMix64's last step."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def permutation(n: int, *parts: int | str) -> Array:
    """A random order of `range(n)`."""
    return np.argsort(draws(n, *parts), kind="stable")
