"""The kinds of experiment, as a table. Code asks a row what it needs, and never tests a name."""

from typing import Annotated, NamedTuple

from pydantic import AfterValidator

from neurofm.errors import suggestion
from neurofm.signal.recipe import Band


class Region(NamedTuple):
    """A part of the brain, and the electrodes above it."""

    name: str
    sites: tuple[str, ...]


class Paradigm(NamedTuple):
    """A kind of experiment.

    Attributes:
        window: The usual seconds from an event.
        band: The usual pass band, in Hz.
        baseline: The preset of its strongest classical pipeline.
        few_trials_rivals: Those of the strongest from a person's first few trials.
        is_evoked: The class shows in a waveform that is locked to the event.
        has_frequencies: The classes are named by the frequency of a flicker.
        has_codes: The classes may be sequences of flashes, which are decoded frame by frame.
        labels_recordings: A label belongs to a whole recording.
        labels_intervals: A label belongs to a stretch of time.
        unit: What has one label, in the plural.
        region: Where its signal comes from, if a cap that lies elsewhere has none of it.
    """

    window: tuple[float, float]
    band: Band
    baseline: str = "ts-lr-cv"
    few_trials_rivals: tuple[str, ...] = ("ts-lr",)
    is_evoked: bool = False
    has_frequencies: bool = False
    has_codes: bool = False
    labels_recordings: bool = False
    labels_intervals: bool = False
    unit: str = "trials"
    region: Region | None = None


_MOTOR_CORTEX = Region("motor cortex", ("C3", "Cz", "C4"))
PARADIGMS = {
    "motor-imagery": Paradigm(
        (0.0, 4.0), (8, 32), "ts-lr-cv", ("fb-ts-lr", "ts-lr"), region=_MOTOR_CORTEX
    ),
    "p300": Paradigm(
        (0.0, 0.8), (1, 24), "xdawncov-ts-svm", ("xdawncov-ts-lr", "toeplitz-lda"), is_evoked=True
    ),
    "ssvep": Paradigm(
        (0.0, 2.0), (7, 45), "ssvep-ts-lr", ("fbcca", "ssvep-ts-lr"), has_frequencies=True
    ),
    "cvep": Paradigm(
        (0.0, 2.0), (1, 25), "cvep-lda", ("cvep-lda",), is_evoked=True, has_codes=True
    ),
    "recording": Paradigm((0.0, 10.0), (1, 40), labels_recordings=True, unit="recordings"),
    "intervals": Paradigm((0.0, 10.0), (0.5, 40), labels_intervals=True, unit="intervals"),
}
DEFAULT_PARADIGM = "motor-imagery"
EVOKED = tuple(name for name, row in PARADIGMS.items() if row.is_evoked)
FLICKERING = tuple(name for name, row in PARADIGMS.items() if row.has_frequencies)
ONGOING = tuple(name for name in PARADIGMS if name not in EVOKED + FLICKERING)


def known_paradigm(name: str) -> str:
    if name not in PARADIGMS:
        raise ValueError(f"unknown paradigm '{name}'. {suggestion(name, PARADIGMS)}")
    return name


ParadigmName = Annotated[str, AfterValidator(known_paradigm)]
