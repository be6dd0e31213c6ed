"""A recipe: the preprocessing that a model expects."""

from math import inf
from typing import Any, Literal, Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from neurofm.config.settings import Options, Settings, Spec, describe, resolve
from neurofm.errors import InputError
from neurofm.signal import Array
from neurofm.signal.electrodes import canonical

Band = tuple[PositiveFloat | None, PositiveFloat | None]


class StepSettings(Settings):
    """One of a recipe's `steps`: a built-in one's name or an import path, and its arguments."""

    type: str
    options: Options

    def __hash__(self) -> int:
        return hash(self.type)


class Recipe(Settings):
    """Preprocessing steps, in the order in which they run. The defaults change nothing.

    Attributes:
        channels: The channels to give, in order. By default, all the good ones. A bipolar one such
            as `Fp1-F7` is derived from its two electrodes, unless it was recorded.
        fill: How a missing or bad one of `channels` is estimated. With `none`, it is left out.
        reference: `average` subtracts the mean over `channels`.
        eog: Append the EOG channels.
        notch: Remove the mains frequency.
        band: The pass band's edges in Hz. Either may be null.
        bank: Several pass bands, in place of `band`, for trials. Each gives all the channels.
        filter: `fir` is a zero-phase windowed sinc. `iir` is a 4th-order Butterworth, run forward
            and backward, and `causal` is the same run forward only, with resampling that
            also looks only back.
        sfreq: The rate to resample to, in Hz.
        steps: More steps on the filtered signal, each a name, a `module:Class`, or a `type` with
            `options`.
        detrend: Subtract each channel's straight line.
        zscore: Give each channel zero mean and unit variance: over the recording for
            pretraining, and over the trial for a task.
        scale: Multiply by this, such as 0.01 for a network that expects units of 100 microvolts.
        clip: Limit each value to this size, either way.
    """

    channels: tuple[str, ...] | None = Field(None, min_length=1)
    fill: Literal["neighbours", "head-model", "none"] = "head-model"
    reference: Literal["average"] | None = None
    eog: bool = False
    notch: bool = False
    band: Band | None = None
    bank: tuple[Band, ...] | None = Field(None, min_length=1)
    filter: Literal["fir", "iir", "causal"] = "fir"
    sfreq: PositiveFloat | None = None
    steps: tuple[StepSettings, ...] = ()
    detrend: bool = False
    zscore: bool = False
    scale: PositiveFloat = 1.0
    clip: PositiveFloat | None = None

    @field_validator("channels")
    @classmethod
    def _canonical_names(cls, labels: tuple[str, ...] | None) -> tuple[str, ...] | None:
        names = tuple(canonical(label) for label in labels or ())
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"{repeated[0]} is listed twice.")
        return names or None

    @field_validator("steps", mode="before")
    @classmethod
    def _named_steps(cls, steps: Any) -> Any:
        listed = steps if isinstance(steps, list | tuple) else filter(None, [steps])
        return [{"type": each} if isinstance(each, str) else each for each in listed]

    @model_validator(mode="after")
    def _ordered_band(self) -> Self:
        for low, high in self.bands:
            if low and high and low >= high:
                raise ValueError(f"band must go from low to high, but is [{low:g}, {high:g}].")
        if self.band and self.bank:
            raise ValueError("band and bank exclude each other. Set one of them to null.")
        return self

    @property
    def bands(self) -> tuple[Band, ...]:
        return self.bank or (self.band or (None, None),)

    @property
    def is_raw(self) -> bool:
        return self == Recipe()

    @property
    def keeps_montage(self) -> bool:
        """Whether each recording keeps its own channels, rather than all getting the same."""
        return self.channels is None or self.fill == "none"

    def scaled(self, signal: Array) -> Array:
        """The last two steps."""
        signal = signal if self.scale == 1 else signal * self.scale
        return signal if self.clip is None else signal.clip(-self.clip, self.clip)

    def check_practical(self, where: object) -> None:
        """Refuse a band or a rate whose filter could not be built, or would leave no signal."""
        if self.sfreq and not 1e-3 <= self.sfreq <= 50_000:
            raise InputError(f"{where}: sfreq must be from 0.001 to 50,000 Hz, not {self.sfreq:g}.")
        for low, high in self.bands:
            if min(low or 1, (high or inf) - (low or 0)) < 1e-3:
                raise InputError(f"{where}: a band's edges and width must be at least 0.001 Hz.")
            if low and self.sfreq and low >= self.sfreq / 2:
                raise InputError(
                    f"{where}: a rate of {self.sfreq:g} Hz holds nothing above {low:g} Hz, where "
                    "its band starts."
                )

    def limited_to(self, limit: Band) -> "Recipe | None":
        """The recipe with no frequency outside `limit`, or None if that would leave none."""
        bands = []
        for band in self.bands:
            low = max(filter(None, (band[0], limit[0])), default=None)
            high = min(filter(None, (band[1], limit[1])), default=None)
            if (low or 0) < (high or inf):
                bands.append((low, high))
        if not bands:
            return None
        if self.bank:
            return self.replace(bank=tuple(dict.fromkeys(bands)))
        return self.replace(band=bands[0]) if any(bands[0]) else self

    def difference(self, other: "Recipe") -> str:
        """The steps in which the two differ, as `key: mine, not theirs`."""
        mine, theirs = self.model_dump(mode="json"), other.model_dump(mode="json")
        return "; ".join(f"{k}: {v}, not {theirs[k]}" for k, v in mine.items() if v != theirs[k])


def load_recipe(spec: Spec | Recipe) -> Recipe:
    """A recipe from a preset's name, a YAML file or a mapping."""
    if isinstance(spec, Recipe):
        return Recipe.model_construct(**dict(spec))  # a plain one, if it is a model's
    recipe = Recipe.build(resolve("recipe", spec), where := describe("recipe", spec))
    recipe.check_practical(where)
    return recipe
