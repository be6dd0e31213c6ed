import numpy as np
import pytest

from neurofm.inference.inputs import open_recordings
from tests import faults
from tests.support import recording, store_of, whole

FIVE = {
    "loose": "noisy",
    "white": "white noise",
    "mains": "mains",
    "pops": "pops",
    "same": "bridged",
}


class Real:
    """A real recording, whose copies can be changed."""

    def __init__(self, file):
        (source,) = open_recordings(file, keep_faults=True)
        self.info, self._signal = source.info, whole(source)
        self.row, self.sfreq = source.info.channels.index, source.info.sfreq

    def signal(self):
        return self._signal.copy()

    def of(self, signal, **fields):
        facts = {"channels": self.info.channels, "events": self.info.events}
        return recording(signal.astype(np.float32), self.sfreq, **facts | fields)

    def with_fault(self, kind, **fields):
        signal, rng = self.signal(), np.random.default_rng(0)
        if kind == "loose":
            signal[self.row("C3")] += rng.normal(0, 1000, signal.shape[1])
        elif kind == "white":
            signal = np.random.default_rng(1).normal(0, 30, signal.shape)
        elif kind == "mains":
            faults.mains(signal, slice(None), self.sfreq, rng, 2000)
        elif kind == "pops":
            for second in (22, 47, 80):
                faults.pop(signal, self.row("Pz"), self.sfreq, round(second * self.sfreq), 20_000)
        elif kind == "same":
            signal[:] = signal[0]
        return self.of(signal, **{"path": kind, "subject": kind} | fields)


@pytest.fixture(scope="session")
def imagery(real_data):
    return Real(real_data / "eegmmidb/S001/S001R04.edf")


@pytest.fixture(scope="session")
def rest(real_data):
    return Real(real_data / "eegmat/Subject01_1.edf")


@pytest.fixture(scope="session")
def five(imagery, tmp_path_factory):
    """Shards of one recording as it is, and with each of five faults."""
    folder = tmp_path_factory.mktemp("five")
    store_of(folder, *(imagery.with_fault(kind) for kind in ("clean", *FIVE)))
    return folder


@pytest.fixture(scope="session")
def five_people(real_data, tmp_path_factory):
    """As `five`, but no two share a signal, and so each counts as a person."""
    folder = tmp_path_factory.mktemp("five-people")
    files = [f"S00{n}/S00{n}R{run:02}.edf" for n in (1, 3) for run in (4, 8, 12)]
    kinds = zip(files, ("clean", *FIVE), strict=True)
    store_of(folder, *(Real(real_data / "eegmmidb" / f).with_fault(kind) for f, kind in kinds))
    return folder
