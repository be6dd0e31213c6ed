"""What a source can say about a file, beyond what the file says itself."""

from pathlib import Path

from pydantic import Field, PositiveFloat, field_validator

from neurofm.settings import Settings
from neurofm.signal.positions import montage_positions

_MICROVOLTS = {"v": 1e6, "mv": 1e3, "uv": 1.0, "nv": 1e-3, "none": 1.0}
_SPELLINGS = {"milli": "m", "micro": "u", "nano": "n", "volts": "v", "volt": "v", "\u03bc": "u"}


def microvolts_in(unit: str) -> float | None:
    """How many microvolts one `unit` is, or None if it is no unit of voltage."""
    name = unit.strip().casefold()  # this also makes the micro sign a Greek mu
    for long, short in _SPELLINGS.items():
        name = name.replace(long, short)
    return _MICROVOLTS.get(name)


class FileOptions(Settings):
    """A manifest's columns about one file. docs/data.md describes them."""

    sfreq: PositiveFloat | None = None
    unit: str | None = None
    channels: tuple[str, ...] | None = None
    bads: tuple[str, ...] = ()
    reference: str | None = None
    montage: str | None = None
    events: Path | None = Field(None, exclude=True)  # where it lies does not change what it says
    types: dict[str, str] = Field(default_factory=dict)  # MNE's, by label
    event_names: dict[str, str] = Field(default_factory=dict)  # from the file's name to ours

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str | None) -> str | None:
        if unit is not None and microvolts_in(unit) is None:
            raise ValueError(f"'{unit}' is not one of V, mV, uV, nV and none.")
        return unit

    @field_validator("montage")
    @classmethod
    def _known_montage(cls, montage: str | None) -> str | None:
        if montage is not None:
            montage_positions(montage)
        return montage

    @property
    def scale(self) -> float | None:
        """Microvolts per stored number, if the unit is given."""
        return microvolts_in(self.unit) if self.unit else None
