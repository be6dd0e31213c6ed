"""Who is who. A person is a corpus and a subject's id, and may go by several of those."""

import logging
import re
from collections.abc import Iterable
from typing import Protocol

log = logging.getLogger(__name__)

Person = tuple[str, str]

# MOABB has a data set for each paradigm of these studies, and numbers their people alike.
_ONE_COHORT = re.compile(
    r"(Lee2019|Lee2021Mobile|ErpCore2021)_[A-Z]\w+|(Shin2017)[AB]|(MAMEM)[123]"
    r"|(Castillos)(?:Burst|C)VEP\d+"
)


class Identified(Protocol):
    """A stored recording, or its description."""

    @property
    def corpus(self) -> str: ...
    @property
    def subject(self) -> str: ...
    @property
    def fingerprint(self) -> str: ...


def cohort(corpus: str) -> str:
    """The name that a corpus shares with the others that were recorded from the same people."""
    match = _ONE_COHORT.fullmatch(corpus)
    return next(filter(None, match.groups())) if match else corpus


def people_of(recordings: Iterable[Identified]) -> list[Person]:
    """Each recording's person. Ids that share any recording's content are one person."""
    listed = [((cohort(each.corpus), each.subject), each.fingerprint) for each in recordings]
    alias: dict[Person, Person] = {}
    owners: dict[str, Person] = {}

    def first_id(person: Person) -> Person:
        while person in alias:
            person = alias[person]
        return person

    for person, fingerprint in (each for each in listed if each[1]):
        one, other = sorted(map(first_id, (person, owners.setdefault(fingerprint, person))))
        if one != other:
            alias[other] = one
    return [first_id(person) for person, _ in listed]


def warn_of_similar_ids(people: Iterable[Person]) -> None:
    """A spreadsheet turns `01` into `1` or `1.0`, and one person so becomes several."""
    spellings: dict[Person, list[str]] = {}
    for corpus, subject in sorted({(cohort(corpus), subject) for corpus, subject in people}):
        plain = re.sub(r"(?<![\d.])0+(?=\d)|(?<=\d)[.,]0+$", "", subject)
        spellings.setdefault((corpus, plain), []).append(subject)
    if alike := [(corpus, ids) for (corpus, _), ids in spellings.items() if len(ids) > 1]:
        log.warning(
            "In %s, the subjects %s count as different people%s. If they are one, give them one "
            "id, or they will be both trained and scored on.",
            alike[0][0],
            " and ".join(alike[0][1]),
            f", and so do {len(alike) - 1} more such ids" * (len(alike) > 1),
        )
