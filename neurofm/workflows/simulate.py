import logging
from pathlib import Path
from typing import Literal

from pydantic import NonNegativeInt, PositiveInt

from neurofm.config.settings import checked
from neurofm.errors import InputError

log = logging.getLogger(__name__)


@checked
def simulate(
    *,
    out: str | Path,
    paradigm: Literal["motor-imagery", "p300", "cvep"] = "motor-imagery",
    n_subjects: PositiveInt = 6,
    n_sessions: PositiveInt = 2,
    n_trials: PositiveInt = 40,
    seed: NonNegativeInt = 0,
) -> Path:
    """Write simulated recordings, to try neurofm with no data.

    Args:
        out: A new folder for them.
        paradigm: motor-imagery, for the task left-right; p300, a speller; or cvep, with four
            burst codes.
        n_subjects: People, who differ in their sources and rhythms.
        n_sessions: Recordings of each.
        n_trials: Trials in each recording. For p300 these are the targets, among six times as many
            flashes.
        seed: Decides everything.

    Returns:
        The folder, as a source for prepare.

    Example:
        >>> folder = neurofm.simulate(out="simulated", n_subjects=2, n_trials=4)
    """
    from neurofm.data.io.simulator.cvep import simulate_cvep
    from neurofm.data.io.simulator.imagery import simulate_imagery
    from neurofm.data.io.simulator.p300 import simulate_p300

    folder = Path(out).resolve()
    if folder.is_file() or any(folder.glob("*")):
        raise InputError(f"{out} is not empty. Choose another --out.")
    writers = {"motor-imagery": simulate_imagery, "p300": simulate_p300, "cvep": simulate_cvep}
    writers[paradigm](folder, n_subjects, n_sessions, n_trials, seed)
    log.info("Wrote %d simulated recordings to %s.", n_subjects * n_sessions, out)
    return Path(out)
