"""What a Lightning module must know of its data sets: whether they suit it, and whom they hold."""

from collections.abc import Collection, Sequence
from typing import Any

from neurofm.checkpoints.spec import recipe_difference
from neurofm.data.trial_dataset import CutTrials, TrialDataset
from neurofm.data.window_dataset import WindowDataset
from neurofm.errors import InputError
from neurofm.models.metadata import SeenData
from neurofm.models.model import Model
from neurofm.preprocessing.channels import check_positions, trial_channels
from neurofm.preprocessing.input_spec import with_band
from neurofm.signal.recipe import Recipe

_FIX = "Make the data set with `model=`."


def whole(dataset: Any) -> Any:
    """The data set that a `Subset` is a part of."""
    return whole(dataset.dataset) if hasattr(dataset, "dataset") else dataset


def with_datasets(seen: SeenData, datasets: Sequence[Any]) -> SeenData:
    """What has been seen, with these data sets. The people of a foreign one are unknown."""
    for dataset in map(whole, datasets):
        if isinstance(dataset, TrialDataset | WindowDataset):
            share = dataset.share if isinstance(dataset, WindowDataset) else None
            seen = seen.including(dataset.recordings, share)
        elif not isinstance(dataset, CutTrials):  # whoever cut those has recorded their people
            seen = seen.replace(unnamed=True)
    return seen


def check_sides(train: Sequence[Any], val: Sequence[Any], trained_on: Collection[str] = ()) -> None:
    """Refuse validation data of another input than the training data's, or that is among it.

    Args:
        trained_on: The corpora that are validated on their training data on purpose.
    """
    for kind in (TrialDataset, WindowDataset):
        own, held = ([each for each in side if isinstance(each, kind)] for side in (train, val))
        if not own or not held:
            continue
        trained = set().union(*(_samples(each, trained_on) for each in own))
        for dataset in held:
            differences = [_difference(each, dataset) for each in own]
            if all(differences):
                raise InputError(
                    f"The training data has {differences[0]} as the validation data has. Make both "
                    "with the same task and `model=`."
                )
            if n_shared := len(trained & _samples(dataset, trained_on)):
                what = "trials" if kind is TrialDataset else "recordings"
                raise InputError(
                    f"{n_shared} {what} are in both the training and the validation data. Give the "
                    "two data sets different `subjects`."
                )


def _difference(one: Any, other: Any) -> str:
    if isinstance(one, TrialDataset):
        return one.input.difference(other.input)
    if one.alignment != other.alignment:
        return f"the alignment {one.alignment}, not {other.alignment}"
    return one.recipe.difference(other.recipe.replace(channels=one.recipe.channels))


def _samples(dataset: Any, but: Collection[str]) -> set[tuple[str, int]]:
    """Each trial by its recording's content and its onset, or each recording of windows."""
    if isinstance(dataset, TrialDataset):
        places = dataset.places
    else:
        places = [(item, 0) for item in dataset.recordings]
    return {(item.fingerprint, onset) for item, onset in places if item.dataset not in but}


def suited_recipe(model: Model, dataset: TrialDataset | WindowDataset) -> Recipe:
    """A data set's recipe as a model's own, once it is sure that the network can take it."""
    recipe, own = dataset.recipe, model.config.recipe
    if own.sfreq and own.sfreq != recipe.sfreq:
        raise InputError(
            f"The network takes {own.sfreq:g} Hz, and the data set has {recipe.sfreq:g}. {_FIX}"
        )
    infos = [item.info() for item in dataset.recordings]
    if model.config.takes_positions:
        check_positions(infos, recipe)
        return recipe.replace(fill="none") if recipe.channels else recipe
    if model.montage == "own":
        return recipe
    caps = {trial_channels(info, recipe.replace(eog=False)) for info in infos}
    is_other_cap = model.montage == "fixed" and own.channels and caps != {own.channels}
    if len(caps) > 1 or is_other_cap:
        raise InputError(
            "The network has a fixed montage, and the data set gives other channels, or several "
            f"caps. {_FIX}"
        )
    return recipe.replace(channels=recipe.channels or caps.pop())


def check_as_trained(model: Model, dataset: TrialDataset | WindowDataset) -> None:
    """Refuse to give trained weights another signal than they have learned from."""
    config = model.config
    if model.seen == SeenData() or not config.recipe.sfreq:
        return
    is_labelled = isinstance(dataset, TrialDataset)
    if isinstance(dataset, TrialDataset):
        task = dataset.input.task
        config = config.replace(recipe=with_band(config, task, model.model_input.head_for(task)))
    if difference := recipe_difference(config, suited_recipe(model, dataset)):
        raise InputError(f"The model needs {difference} as the data set has. {_FIX}")
    is_aligned = is_labelled or model.model_input.aligns_windows
    needs_alignment = config.alignment.maps_signals and is_aligned
    if needs_alignment and not dataset.alignment.maps_signals:
        raise InputError(f"The model needs aligned sessions, and the data set's are not. {_FIX}")
