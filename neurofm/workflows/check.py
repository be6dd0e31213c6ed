import logging
from pathlib import Path
from typing import TYPE_CHECKING

from neurofm.config.settings import Spec, checked
from neurofm.outputs import Outputs
from neurofm.workflows.arguments import Folders, Names, locations

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

TABLE, PAGE = "quality.csv", "quality.html"
_OUTPUTS = Outputs("check", (TABLE, PAGE))
_MOST_DRAWN = 12


@checked
def check(
    shards: Folders,
    *,
    out: str | Path,
    task: Spec | None = None,
    subjects: Names | None = None,
    split: str | None = None,
    recording: str | None = None,
    overwrite: bool = False,
) -> "pd.DataFrame":
    """Show what is wrong with some recordings, in quality.csv and quality.html.

    Args:
        shards: Folders or URLs of shards.
        out: The folder for the table and the page.
        task: A preset or a YAML file. The page then shows each session's response to it.
        subjects: Only these subjects.
        split: Only this split.
        recording: Beside the worst recordings, draw the first whose path holds this text.
        overwrite: Replace the table and the page.

    Returns:
        The rows of quality.csv: one for each recording and channel, worst recording first.

    Example:
        >>> channels = neurofm.check("shards/study", subjects="sim01", out="runs/sim01")
        >>> faulty = channels[channels["fault"] != ""]
    """
    from neurofm.signal.tasks import load_task

    folder, goal = Path(out), load_task(task) if task else None
    _OUTPUTS.check(folder, overwrite=overwrite)

    # These take seconds to import, so a wrong setting is refused first.
    from neurofm.data.selection import containing, select
    from neurofm.data.spoilt import with_quality
    from neurofm.data.store.reader import Store
    from neurofm.data.trials import find_trials
    from neurofm.reporting.page import write_page
    from neurofm.results.tables import write_csv
    from neurofm.studies.quality.recordings import fault_section, survey
    from neurofm.studies.quality.sessions import task_section

    items = select([Store(each) for each in locations(shards)], subjects, split)
    trials = with_quality(find_trials(items, goal)) if goal else None
    found = survey(items)
    drawn = list(range(min(_MOST_DRAWN, len(found.items))))
    if recording:
        drawn = list(dict.fromkeys([found.items.index(containing(found.items, recording)), *drawn]))

    summary = f"Of {len(found.items)} recordings: {found.tally.in_words()}."
    sections = [fault_section(found.items[place], found.listed[place]) for place in drawn]
    sections[:0] = [task_section(trials)] if trials else []
    numbers = {place: len(sections) - len(drawn) + n for n, place in enumerate(drawn, start=1)}
    rows = [[*each, numbers.get(place, 0)] for place, each in enumerate(found.listed)]
    with _OUTPUTS.claim(folder, overwrite=overwrite):
        write_csv(found.channels, folder / TABLE)
        write_page(sections, folder / PAGE, "quality.html", summary=summary, rows=rows)
    for line in (summary, *sections[0].verdict, f"Page: {folder / PAGE}"):
        log.info("%s", line)
    return found.channels
