"""An export's tables as those of one list of people."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from pimix._errors import DataError, listing
from pimix._types import Flags
from pimix.records.enrolment import Enrolment
from pimix.records.tables import Table, everyone, timeline
from pimix.records.timeline import Timeline

_ROWS = {"tests": "tests", "people": "rows_of_people", "enrolment": "spells"}


class Export(NamedTuple):
    """The tables as those of one list of people, and the count of their rows."""

    visits: Timeline
    tests: Timeline | None
    people: Timeline | None
    enrolment: Enrolment | None
    is_listed: Flags | None  # whether each person is in the first table of people
    is_date: bool
    counts: dict[str, int]

    @classmethod
    def of(cls, tables: Sequence[Table]) -> Self:
        """Join the visits, which come first, and the rest."""
        asked, frame = tables[0].asked, tables[0].frame
        visits, is_date = asked.visits(frame)
        known = len(frame) if len(visits.frame) == len(frame) else int(asked.has_id(frame).sum())
        counts = {"visits_read": len(frame), "visits_dropped:_no_id": len(frame) - known}
        counts["visits_dropped:_duplicate"] = known - len(visits.frame)
        others = [x.identified() for x in tables[1:]]
        visits, persons = everyone(visits, others)
        labels = visits.subjects.labels
        own: dict[str, Any] = {kind: ([], []) for kind in ("tests", "people", "enrolment")}
        for whole, table, person in zip(tables[1:], others, persons, strict=True):
            own[table.kind][0].append(table)
            own[table.kind][1].append(person)
            lost = {f"{_ROWS[table.kind]}_dropped:_no_id": len(whole.frame) - len(table.frame)}
            read = {"tests_read": len(whole.frame)} if table.kind == "tests" else {}
            counts |= {key: counts.get(key, 0) + n for key, n in (read | lost).items()}
        if asked.long is not None and not any(x.is_long for x in others):
            raise DataError(f"No table of tests has both columns {listing(map(repr, asked.long))}.")
        tests, people = (
            timeline(own[k][0], own[k][1], labels, is_date) for k in ("tests", "people")
        )
        enrolment = is_listed = None
        if "enrolment" in asked.others:
            enrolment = Enrolment.of(
                own["enrolment"][0][0], own["enrolment"][1][0], labels, is_date
            )
        if people is not None:
            is_listed = np.bincount(own["people"][1][0], minlength=len(labels)) > 0
        return cls(visits, tests, people, enrolment, is_listed, is_date, counts)
