"""A MATLAB file that holds one array of samples, with time along its longer axis."""

from pathlib import Path

import scipy.io

from neurofm.data.io.formats.contents import (
    Contents,
    FileOptions,
    array_reader,
    check_fits_in_memory,
)
from neurofm.data.recording import Origin
from neurofm.errors import InputError, joined

_NUMBERS = ("double", "single", "int16", "int32", "uint16", "uint32")


def read_matlab(path: Path, origin: Origin, options: FileOptions) -> Contents:
    if not options.sfreq or not options.channels:
        raise InputError("a .mat file needs its `sfreq` and its `channels`, in a manifest")
    try:
        held = scipy.io.whosmat(path)
        arrays = {n: shape for n, shape, kind in held if kind in _NUMBERS and min(shape) > 1}
        if [len(shape) for shape in arrays.values()] != [2]:
            names = joined(name for name, _, _ in held) or "nothing"
            raise InputError(f"it must hold one matrix of samples, but has {names}")
        ((name, shape),) = arrays.items()
        check_fits_in_memory(8 * shape[0] * shape[1])
        samples = scipy.io.loadmat(path, variable_names=[name])[name]
    except InputError:
        raise
    except Exception as error:  # SciPy's reader has many
        raise InputError(f"it is no .mat file of version 7 or below ({error})") from None
    if min(shape) != len(options.channels):
        raise InputError(f"it has {min(shape)} channels, but {len(options.channels)} are named")
    read = array_reader(samples.T if shape[0] > shape[1] else samples, options.scale or 1.0)
    return Contents(options.channels, options.sfreq, max(shape), read)
