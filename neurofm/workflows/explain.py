import logging
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import NonNegativeInt

from neurofm.config.settings import Spec, checked
from neurofm.outputs import EXPLANATIONS, OutputFile
from neurofm.workflows.arguments import Folders, Names, locations

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)


@checked
def explain(
    model: str | Path,
    *,
    data: Folders,
    task: Spec | None = None,
    out: str | Path | None = None,
    subjects: Names | None = None,
    split: str | None = None,
    seed: NonNegativeInt = 0,
    device: str = "auto",
    trust_code: bool = False,
    overwrite: bool = False,
) -> "pd.DataFrame":
    """Measure what hiding each channel, band and stretch of time costs a fitted model.

    Args:
        model: anycap-v1, or the folder of a trained network or classical pipeline.
        data: Folders of raw shards.
        task: One of the model's heads, or a preset or a YAML file whose classes a head has. By
            default, its first.
        out: A .png, .pdf, .svg or .html file for the figure, or a .csv file for the costs.
        subjects: Only these subjects.
        split: Only this split.
        seed: Decides which trials are swapped.
        device: For a network: cpu, cuda, cuda:NUMBER or mps. auto is CUDA if there is a GPU.
        trust_code: Follow import paths in the model.
        overwrite: Replace the file.

    Returns:
        A row for each part: its `kind` and `name`, and the `cost` of hiding it from the `score`.

    Example:
        >>> costs = neurofm.explain("runs/conv", data="shards/study", subjects="sim03")
    """
    from neurofm.checkpoints.spec import saved_checkpoint
    from neurofm.data.selection import select
    from neurofm.data.store.reader import Store
    from neurofm.data.trials import find_trials
    from neurofm.estimators.factory import load_estimator
    from neurofm.inference.loading import as_classifier
    from neurofm.inference.occlusion import occlusion_costs
    from neurofm.parallel import one_blas_thread
    from neurofm.preprocessing.input_spec import find_head, named_task
    from neurofm.reporting.headmap import costs_figure
    from neurofm.reporting.item import Item, Section
    from neurofm.reporting.page import write_page
    from neurofm.reporting.style import save_figure
    from neurofm.results.tables import write_csv

    file = OutputFile(out, EXPLANATIONS, overwrite=overwrite) if out else None
    checkpoint = saved_checkpoint(model, trust_code)
    heads = checkpoint.metadata.heads
    goal = named_task(heads, task) if task else None
    number = find_head(heads, goal, asked_for=True) if goal and goal.classes else None
    name = None if number is None else heads[number].task.name
    estimator = load_estimator(as_classifier(checkpoint, name), device)
    metadata, own = estimator.metadata, estimator.input.task
    goal = goal.replace(window=goal.window or own.window) if goal else own
    trials = find_trials(select([Store(each) for each in locations(data)], subjects, split), goal)
    if metadata.seen.among(trials.items):
        log.warning("The model has seen some of these subjects. --subjects can name others.")
    with one_blas_thread():
        costs = occlusion_costs(estimator, trials, seed)
    title = f"{metadata.model.name} scores {costs['score'][0]:.3f} on {goal.name}"
    worst = costs.loc[costs.groupby("kind", sort=False)["cost"].idxmax()]
    finding = ", ".join(f"{row.name} ({row.cost:.3f})" for row in worst.itertuples())
    log.info("%s. It loses most by hiding %s.", title, finding)
    montage = trials.infos[0].montage(costs["name"][costs["kind"] == "channel"].tolist())
    places = {name: at for name, at in zip(*montage, strict=True) if at}
    draw = partial(costs_figure, costs, places, title)
    if not file:
        return costs
    with file.writing() as path:
        if path.suffix.lower() == ".csv":
            write_csv(costs, path)
        elif path.suffix.lower() == ".html":
            items = [Item("The cost of hiding each part", draw)]
            write_page([Section(title, items, [], [f"It loses most by hiding {finding}."])], path)
        else:
            save_figure(draw(), path)
    return costs
