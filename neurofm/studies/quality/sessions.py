"""The part of the page that is about a task: each session's response, in words and figures."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from neurofm.data.trials import Trials
from neurofm.errors import joined
from neurofm.reporting.item import Item, Section
from neurofm.reporting.responses import response_figure
from neurofm.results.responses import (
    LEVEL,
    NONE,
    OPPOSITE,
    STEADY,
    UNREPEATED,
    UNTESTED,
    Response,
    findings,
)
from neurofm.studies.quality.responses import LARGE_MICROVOLTS, responses

_OFTEN_LARGE = 1 / 3  # of a session's trials
_MOST_NAMED, _MOST_ROWS = 8, 500
_IN_WORDS = {
    OPPOSITE: "The response differs in sign from the other sessions' in {}.",
    NONE: "There is no steady response in {}.",
    UNREPEATED: "The classes differ in a way that no other session of the subject repeats in {}.",
    UNTESTED: "There is nothing to test, with one label to a recording or to a session, in {}.",
}


def task_section(trials: Trials) -> Section:
    found = list(responses(trials))
    kinds = findings(found)
    has_several = len({each.dataset for each in found}) > 1
    names = [
        f"{f'{each.dataset} ' * has_several}subject {each.subject} session {each.session}"
        for each in found
    ]
    table = pd.DataFrame(
        {
            "trials": [len(each.y) for each in found],
            "spoilt": [each.n_spoilt for each in found],
            f"over {LARGE_MICROVOLTS} µV": [f"{each.large_share:.0%}" for each in found],
            "p": [f"{each.p:.4f}".replace("nan", "") for each in found],
            "response": kinds,
        },
        names,
    )
    note = (
        "p is how often shuffled labels set the classes as far apart. A response is steady if "
        f"another session of the subject repeats it; or with one session, if p is under {LEVEL}. "
        "Sizes are from peak to peak in the task's band, on any channel as it was recorded."
    )
    items = [Item("Each session", table.head(_MOST_ROWS), note)]
    is_evoked = trials.task.kind.is_evoked
    for each, name, kind in zip(found, names, kinds, strict=True):
        if each.averages:
            row = _telling_channel(each, found)
            draw = partial(response_figure, each, trials.classes, row, is_evoked=is_evoked)
            items.append(Item(f"{name[0].upper()}{name[1:]}: {kind}", draw))
    n_drawn = len(items) - 1
    more = f"{n_drawn} of {len(found)} sessions are drawn. Choose others with --subjects."
    words = list(_in_words(found, names, kinds))
    return Section(f"Task {trials.task.name}", items, [more] * (n_drawn < len(found)), words)


def _in_words(found: Sequence[Response], names: list[str], kinds: list[str]) -> Iterator[str]:
    people: dict[tuple[str, str], list[str]] = {}
    for each, kind in zip(found, kinds, strict=True):
        people.setdefault((each.dataset, each.subject), []).append(kind)
    tested = [(f"subject {who}", set(own) - {UNTESTED}) for (_, who), own in people.items()]
    steady = [who for who, own in tested if own == {STEADY}]
    if set(kinds) - {UNTESTED}:
        who = f": {joined(steady, _MOST_NAMED)}" if steady else ""
        yield f"The response is steady in {len(steady)} of {len(people)} subjects{who}."
    if partly := [who for who, own in tested if own > {STEADY}]:
        yield f"It is steady in only some of the sessions of {joined(partly, _MOST_NAMED)}."
    for kind, words in _IN_WORDS.items():
        if own := [name for name, its in zip(names, kinds, strict=True) if its == kind]:
            yield words.format(joined(own, _MOST_NAMED))
    shares = sorted(zip((each.large_share for each in found), names, strict=True), reverse=True)
    if large := [f"{name} ({share:.0%})" for share, name in shares if share >= _OFTEN_LARGE]:
        yield f"Many trials pass {LARGE_MICROVOLTS} µV in {joined(large, _MOST_NAMED)}."


def _telling_channel(response: Response, found: Sequence[Response]) -> int:
    """The row in which a subject's classes differ most, so that their sessions can be compared."""
    apart = dict.fromkeys(response.montage.channels, 0.0)
    for each in found:
        if (each.dataset, each.subject) == (response.dataset, response.subject):
            sizes = np.square(each.contrasts).sum(axis=(0, 2))
            for name, size in zip(each.montage.channels, sizes, strict=True):
                apart[name] = apart.get(name, 0) + size
    return int(np.argmax([apart[name] for name in response.montage.channels]))
