import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from pydantic import Field, PositiveFloat, PositiveInt

from neurofm.config.settings import Spec, checked
from neurofm.errors import InputError
from neurofm.outputs import Outputs
from neurofm.workflows.arguments import Names, Overrides, Seed
from neurofm.workflows.benchmark import benchmark

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

_OUTPUTS = Outputs("avalanches", ("edges.csv", "nodes.csv", "subjects.csv", "avalanches.html"))


@checked
def avalanches(
    *,
    data: str | Path,
    task: Spec,
    out: str | Path,
    threshold: PositiveFloat = 2.0,
    duration: Annotated[int, Field(ge=2)] = 2,
    permutations: PositiveInt = 10_000,
    splits: PositiveInt = 10,
    performance: str | Path | None = None,
    subjects: Names | None = None,
    seed: Seed = 42,
    jobs: PositiveInt = 1,
    overwrite: bool = False,
    overrides: Overrides = None,
) -> "pd.DataFrame":
    """Find the transitions of neuronal avalanches that tell two classes apart.

    It also benchmarks atm-svm against csp-svm on random splits, and draws the edges on a head.

    Args:
        data: A folder of raw shards, of sensors or of source regions.
        task: A preset or a YAML file, with two classes.
        out: The folder for the tables and pages.
        threshold: For the edges' tests, the z-score past which a channel is active.
        duration: For the edges' tests, the fewest samples in an avalanche.
        permutations: Shuffles of the labels, for each subject.
        splits: Random splits for the benchmark.
        performance: A table with the columns subject and score, such as their success in a BCI.
            By default, their accuracy under atm-svm.
        subjects: Only these subjects.
        seed: Decides the splits and the shuffles.
        jobs: Processes that fit models.
        overwrite: Replace the analysis in the folder.
        overrides: Changes to the two models' keys, such as `{"recipe.band": [8, 13]}`.

    Returns:
        The rows of edges.csv.

    Example:
        >>> edges = neurofm.avalanches(
        ...     data="shards/study", task="left-right", out="runs/edges", splits=2, permutations=100
        ... )
    """
    from neurofm.baselines.avalanches import Avalanches
    from neurofm.data.selection import select
    from neurofm.data.store.reader import Store
    from neurofm.data.trials import find_trials
    from neurofm.evaluation.candidates import load_models
    from neurofm.reporting.page import write_page
    from neurofm.results.tables import read_table, write_csv
    from neurofm.signal.tasks import load_task
    from neurofm.studies.avalanches.edges import (
        MODELS,
        edge_sections,
        edge_tables,
        find_edges,
        read_performance,
    )

    folder = Path(out)
    _OUTPUTS.check(folder, overwrite=overwrite, inputs=[performance] if performance else [])
    trials = find_trials(select([Store(data)], subjects), load_task(task))
    if len(trials.classes) != 2 or trials.table["dataset"].nunique() > 1:
        raise InputError(
            "The analysis of avalanches needs one data set, and a task with two classes."
        )
    skills = read_performance(Path(performance), trials) if performance else None
    models = load_models(MODELS, overrides or {}, trust_code=False)
    metadata = models[0].metadata(trials.task, trials.infos, trials.closed)
    same_band = models[1].with_config(recipe=models[0].config.recipe)
    results = benchmark(
        models=[models[0].spec(), same_band.spec()],
        data=data,
        task=task,
        out=folder,
        protocol=f"random-splits:{splits}",
        subjects=subjects,
        fold_seed=seed,
        jobs=jobs,
        overwrite=overwrite,
    )
    if errors := results["error"][results["error"] != ""].tolist():
        raise InputError(errors[0])
    edges = find_edges(
        trials, metadata, Avalanches(threshold=threshold, duration=duration), permutations, seed
    )
    tables = edge_tables(
        edges, metadata.input.channels, read_table(folder / "predictions.csv"), skills
    )
    with _OUTPUTS.claim(folder, overwrite=overwrite):
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv")
        write_page(
            edge_sections(tables, trials, metadata.input.channels), folder / _OUTPUTS.names[-1]
        )
    log.info("Wrote %s, and the benchmark's report.html beside it.", folder / _OUTPUTS.names[-1])
    return tables["edges"]
