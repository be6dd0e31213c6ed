"""Who is who. A person is a corpus and a subject's id, and may go by several of those."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Protocol

from neurofm.data.marks import sharing_pairs
from neurofm.errors import InputError, joined, warn_once
from neurofm.signal import Array
from neurofm.signal.recording import GUESSED, RecordingInfo

Person = tuple[str, str]

# MOABB has a data set for each paradigm of these studies, and numbers their people alike.
_ONE_COHORT = re.compile(
    r"(Lee2019|Lee2021Mobile|ErpCore2021)_[A-Z]\w+|(Shin2017)[AB]|(MAMEM)[123]"
    r"|(Castillos)(?:Burst|C)VEP\d+"
)
_SUBJECT_PREFIX = re.compile(r"^sub(j|ject)?([-_ ]|(?=\d))")
_REPETITION = re.compile(
    r"[-_ .]?(?<![a-z])(run|session|sess|ses|day|night|visit|block|trial)[-_ ]?\d+"
    r"|[-_ .](part|rec|recording)[-_ ]?\d+"  # at the start, these may number the people
)
_WORD = re.compile(r"\d+|[^\W\d_]+")
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")
_NUMBERED_PERSON = re.compile(r"(control|patient|healthy|participant|case|volunteer)[-_ ]?\d+")
_CONDITIONS = {"rest", "task", "baseline", "pre", "post", "train", "test", "open", "closed"}
_IDLE_ZEROS = re.compile(r"(?<![\d.])0+(?=\d)|(?<=\d)[.,]0+$")  # as in 01, and 1.0


class Identified(Protocol):
    """A stored recording. `person` is what a manifest says, if it has that column."""

    @property
    def corpus(self) -> str: ...
    @property
    def subject(self) -> str: ...
    @property
    def person(self) -> str | None: ...
    @property
    def fingerprint(self) -> str: ...
    def marks(self) -> Array: ...


def cohort(corpus: str) -> str:
    """The name that a corpus shares with the others that were recorded from the same people."""
    match = _ONE_COHORT.fullmatch(corpus)
    return next(filter(None, match.groups())) if match else corpus


def plain_id(subject: str) -> str:
    """An id without what a spreadsheet or a file's name may change or add.

    `01`, `1.0` and `sub-01` are all `1`, and `Alice_run2` is `alice`.
    """
    name = _SUBJECT_PREFIX.sub("", subject.casefold())
    return _IDLE_ZEROS.sub("", _REPETITION.sub("", name).strip("-_ ."))


def people_of(recordings: Iterable[Identified]) -> list[Person]:
    """Each recording's person, by the first of their ids.

    Ids are one person if they share any signal, if a manifest gives them the same `person`, or if
    they have the same `plain_id` and no manifest tells them apart.
    """
    listed = list(recordings)
    ids = [(cohort(each.corpus), each.subject) for each in listed]
    spelled_alike = _links_by_name(listed)
    links = [
        *spelled_alike,
        *_links([each.fingerprint for each in listed]),
        *_links([each.person and (cohort(each.corpus), each.person) for each in listed]),
        *sharing_pairs([each.marks() for each in listed]),
    ]
    if differing := [(ids[a][1], ids[b][1]) for a, b in spelled_alike if ids[a] != ids[b]]:
        warn_once(
            f"Ids such as {' and '.join(differing[0])} count as one person. If they are not, give "
            "each their own `person` in a manifest."
        )
    alias: dict[Person, Person] = {}

    def first_id(person: Person) -> Person:
        while person in alias:
            person = alias[person]
        return person

    for a, b in links:
        one, other = sorted([first_id(ids[a]), first_id(ids[b])])
        if one != other:
            alias[other] = one
    return [first_id(each) for each in ids]


def _links(keys: Sequence[Hashable]) -> list[tuple[int, int]]:
    """For each key that is not empty, the first place that has it, and its own place."""
    first: dict[Hashable, int] = {}
    return [(first.setdefault(key, place), place) for place, key in enumerate(keys) if key]


def _links_by_name(recordings: Sequence[Identified]) -> list[tuple[int, int]]:
    names = [(cohort(each.corpus), plain_id(each.subject)) for each in recordings]
    stated = [bool(each.person) for each in recordings]
    unstated = {name for name, is_stated in zip(names, stated, strict=True) if not is_stated}
    return _links([name if name in unstated else None for name in names])


def check_guessed_ids(infos: Iterable[RecordingInfo]) -> None:
    """Refuse ids from files' names that may be one person's, as `alice_rest` and `alice_task`."""
    guessed = {plain_id(info.subject): info.subject for info in infos if info.meta.get(GUESSED)}
    words = {subject: _words(subject) for subject in guessed.values()}
    counts = Counter(word for own in words.values() for word in own)
    # A word that every id has, such as `eeg`, says nothing of who is who, unless only conditions
    # stand beside it.
    common = {word for word, count in counts.items() if count == len(words)}
    shared = {word for word, count in counts.items() if count > 1}
    if shared := shared if counts.keys() - common <= _CONDITIONS else shared - common:
        word = max(sorted(shared), key=lambda word: (word not in _CONDITIONS, len(word)))
        alike = [subject for subject, own in words.items() if word in own]
        raise InputError(
            f"its subjects come from the files' names, and {joined(alike, 3)} may be one person. "
            "List the files in a manifest.csv, with path and subject, and prepare them again"
        )


def _words(subject: str) -> set[str]:
    plain = plain_id(_CAMEL_CASE.sub("_", subject))
    return {plain} if _NUMBERED_PERSON.fullmatch(plain) else set(_WORD.findall(plain))
