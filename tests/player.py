"""Plays samples over the Lab Streaming Layer to `neurofm.stream`, which runs in a thread."""

import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from mne_lsl import lsl

import neurofm


class Player:
    def __init__(self, model, channels, sfreq, unit="microvolts", **arguments):
        self.name, self.channels, self.sfreq, self.unit = uuid.uuid4().hex, channels, sfreq, unit
        self.clock, self.outlet = lsl.local_clock(), None
        arguments = {"source": self.name, "name": f"{self.name}-out", "timeout": 20, **arguments}
        self.task = ThreadPoolExecutor(1).submit(neurofm.stream, model, **arguments)
        while not (found := lsl.resolve_streams(0.2, name=arguments["name"])):
            assert not self.task.done(), self.task.result()
        self.inlet = lsl.StreamInlet(found[0])
        self.inlet.open_stream(10)
        self.classes = self.inlet.get_sinfo().get_channel_names()

    def start(self):
        """A source that was playing is stopped first."""
        self.outlet = None
        info = lsl.StreamInfo(
            self.name, "EEG", len(self.channels), self.sfreq, "float32", uuid.uuid4().hex
        )
        info.set_channel_names(list(self.channels))
        info.set_channel_units(self.unit)
        self.outlet = lsl.StreamOutlet(info)
        assert self.outlet.wait_for_consumers(20), self.task.result(0)
        time.sleep(0.6)  # mne-lsl's inlet waits this long after it opens
        return self

    def play(self, samples, size):
        """(channel, time), as fast as it goes, with time stamps as if it were live."""
        for at in range(0, samples.shape[1], size):
            chunk = np.ascontiguousarray(samples[:, at : at + size].T, np.float32)
            stamps = self.clock + np.arange(len(chunk)) / self.sfreq
            self.clock += len(chunk) / self.sfreq
            if len(chunk) == 1:
                self.outlet.push_sample(chunk[0], stamps[0])
            else:
                self.outlet.push_chunk(chunk, stamps)

    def take(self, count):
        """The next probabilities, and their time stamps."""
        found = [
            (np.array(each), stamp)
            for each, stamp in (self.inlet.pull_sample(20) for _ in range(count))
        ]
        return tuple(map(np.array, zip(*found, strict=True)))
