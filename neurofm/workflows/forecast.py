from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from pydantic import Field, NonNegativeFloat, PositiveInt

from neurofm.config.settings import checked
from neurofm.errors import InputError
from neurofm.workflows.arguments import Folders, Names, Overrides, Specs, absolute, locations

if TYPE_CHECKING:
    import pandas as pd


@checked
def forecast(
    *,
    models: Specs,
    data: Folders,
    out: str | Path,
    context: Annotated[int, Field(ge=8)] = 512,
    horizon: PositiveInt = 64,
    windows: PositiveInt = 100,
    subjects: Names | None = None,
    split: str | None = None,
    allow_seen: bool = False,
    seeds: PositiveInt = 1,
    keep_faults: bool = False,
    recording: str | None = None,
    at: NonNegativeFloat | None = None,
    wandb: str | None = None,
    overwrite: bool = False,
    overrides: Overrides = None,
) -> "pd.DataFrame":
    """Score forecasters on the same windows of unseen subjects, and write a report.

    Args:
        models: Run folders of a forecaster; naive, climatology, ar and ridge; and Chronos models,
            by their folder or their name on Hugging Face.
        data: Folders of raw shards, or of those made with the bfm recipe.
        out: The folder for the results.
        context: The samples that a model is given. The results say how many it used.
        horizon: The samples to forecast.
        windows: How many to score from each session.
        subjects: Only these subjects.
        split: Only this split. By default, eval or test in the data sets that have one.
        allow_seen: Score a model on subjects that it has seen, and mark those rows.
        seeds: How many times to sample each forecast, with seeds from 0.
        keep_faults: Forecast the channels that were found bad too, as the paper does.
        recording: Also write forecasts.csv, for every channel of the first recording whose path
            holds this text.
        at: The second of that recording to forecast from. By default, its end.
        wandb: Send the results to this Weights & Biases project; offline, if there is no login.
        overwrite: Replace the results in the folder.
        overrides: Changes to BFM's keys, such as `{"network.top_k": 50}`.

    Returns:
        The rows of results.csv.

    Example:
        >>> results = neurofm.forecast(models="ar", data="shards/study", windows=5, out="runs/ar")
    """
    from neurofm.data.selection import containing, for_testing
    from neurofm.data.store.reader import Store
    from neurofm.evaluation import folder as results_folder
    from neurofm.studies.forecasting import scoring as forecasting
    from neurofm.studies.forecasting.cases import cases_at, draw_cases
    from neurofm.studies.forecasting.forecasters import load_forecaster

    folder, lengths = Path(out), (context, horizon)
    results_folder.OUTPUTS.check(folder, overwrite=overwrite)
    destination = results_folder.ResultsFolder(folder, overwrite=overwrite)
    if at is not None and recording is None:
        raise InputError("--at needs --recording.")
    listed = [load_forecaster(spec, overrides or {}) for spec in models]
    rows, recipe = forecasting.named(listed), forecasting.common_recipe(listed)
    ours = {name: each.model for name, each in rows.items() if each.model}
    if overrides and not ours:
        raise InputError("A model's keys are for BFM, and --models names none.")
    stores = [Store(each, keep_faults=keep_faults) for each in locations(data)]
    items = for_testing(stores, subjects, split)
    after = forecasting.seen_shares(rows, items, allow_seen)
    single = (
        None if recording is None else cases_at(containing(items, recording), recipe, lengths, at)
    )

    cases = draw_cases(items, recipe, lengths, windows, after)
    tables = forecasting.forecast_tables(rows, items, cases, after, seeds)
    tables |= results_folder.pretraining_curves(ours)
    if single:
        tables["forecasts"] = forecasting.forecast_table(rows, single, cases)
    arguments = {
        "models": [each.spec for each in listed],
        "data": absolute(data),
        "out": str(folder.resolve()),
        "context": context,
        "horizon": horizon,
        "windows": windows,
        "subjects": subjects,
        "split": split,
        "allow_seen": allow_seen,
        "seeds": seeds,
        "keep_faults": keep_faults,
        "recording": recording,
        "at": at,
    }
    destination.write(tables, arguments)
    if wandb:
        results_folder.track(wandb, folder, "forecast", tables, arguments)
    return tables["results"]
