"""The several tables of an export, brought to one list of people."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import union_categoricals

from pimix._errors import DataError
from pimix._types import Codes, Indices
from pimix.data.subjects import Subjects, starts_of
from pimix.files.cells import Marks, interpret
from pimix.files.meanings import labelled, value_labels, with_labels_of
from pimix.files.roles import Role
from pimix.files.text import folded, number
from pimix.frames.columns import column, distinct, find, labelled_groups, positions, subset
from pimix.records.doubts import warn_of_similar_ids
from pimix.records.request import Request
from pimix.records.timeline import Timeline, taken
from pimix_core.rows.ragged import group_rows

Kind = Literal["visits", "tests", "people", "enrolment"]
_MOST_TESTS = 500  # that a long table may spread into columns


@dataclass(frozen=True)
class Table:
    """One table, with the request under its own names for the id and the date."""

    kind: Kind
    frame: pd.DataFrame
    asked: Request

    @classmethod
    def of(cls, kind: Kind, frame: pd.DataFrame, asked: Request) -> Self:
        """Find those names."""

        def own(names: Sequence[str]) -> str:
            found = [name for name in names if find(frame, name) is not None]
            if not found and (kind != "visits" or len(names) > 1):
                raise DataError(
                    f"A table of {kind} has no column {' or '.join(map(repr, names))}, but "
                    f"{', '.join(map(str, frame.columns[:12]))}. Give id and time as lists of the "
                    "names that the tables use."
                )
            return (found or names)[0]

        time = own(asked.times) if kind in ("visits", "tests") else asked.time
        return cls(kind, frame, replace(asked, id=own(asked.ids), time=time))

    @property
    def is_long(self) -> bool:
        """Whether it has a row for each result, with the test's name in a column."""
        names = self.asked.long or ()
        return self.kind == "tests" and any(names) and all(find(self.frame, x) for x in names)

    def identified(self) -> Self:
        """Return the rows that have an id."""
        known = self.asked.has_id(self.frame)
        return self if known.all() else replace(self, frame=self.frame[known])

    def long_tests(self) -> dict[str, bool]:
        """Return the name of each test in a long table, and whether all its values are numbers."""
        name, value = (column(self.frame, x) for x in self.asked.long or ())
        if value.dtype.kind != "O":
            return dict.fromkeys(map(_heading, distinct(_named(name))[1].tolist()), True)
        codes, values = distinct(value)
        is_word = [number(str(x)) is None and number(str(x), ",") is None for x in values.tolist()]
        tests, names = distinct(_named(name))
        words = np.bincount(tests + 1, np.append(is_word, False)[codes], len(names) + 1)[1:]
        return dict(zip(map(_heading, names.tolist()), (words == 0).tolist(), strict=True))

    def values(self) -> pd.DataFrame:
        """Return all but the id and any date. Each test of a long table gets a column."""
        own = [self.asked.id, *[self.asked.time] * (self.kind == "tests")]
        own += list(self.asked.long or ()) * self.is_long
        frame = self.frame.drop(columns=[find(self.frame, name) for name in own])
        return frame.assign(**self._spread()) if self.is_long else frame

    def _spread(self) -> dict[str, Any]:
        name, value = (column(self.frame, x) for x in self.asked.long or ())
        tests = self.asked.long_tests or self.long_tests()
        if (needed := self.asked.needed(list(tests))) is not None:
            tests = {k: x for k, x in tests.items() if folded(k) in needed}
        if len(tests) > _MOST_TESTS:
            raise DataError(
                f"Column {name.name!r} names {len(tests):,} tests, and the limit is {_MOST_TESTS}. "
                "List those to keep in covariates."
            )
        codes, names = distinct(_named(name))
        place = {_heading(x): j for j, x in enumerate(names.tolist())}
        columns = {}
        for test, is_numeric in tests.items():
            rows = np.flatnonzero(codes == place.get(test, -2))
            own, places = _named(value.iloc[rows]), np.full(len(codes), -1)
            if is_numeric and own.dtype.kind == "O":
                text = pa.array(own.astype("string"), pa.large_string())
                own = interpret(text, test, Role.VALUE, Marks()).astype(float)
            elif isinstance(own.dtype, pd.CategoricalDtype):
                own = own.cat.remove_unused_categories()
            places[rows] = np.arange(len(rows))
            columns[test] = taken(own, places)
        return columns


def _named(series: "pd.Series[Any]") -> "pd.Series[Any]":
    return labelled(series, labels) if (labels := value_labels(series)) else series


def _heading(name: Any) -> str:
    return re.sub(r"^(\d+)\.0$", r"\1", str(name))


def end_to_end(parts: Sequence["pd.Series[Any]"]) -> "pd.Series[Any]":
    """Stack the parts of a column. Codes whose labels differ between them give way to those."""
    parts = [x for x in parts if len(x)] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    if any(value_labels(x) != value_labels(parts[0]) for x in parts):
        parts = [_named(x) for x in parts]
    kinds = [x.dtype.categories.dtype for x in parts if isinstance(x.dtype, pd.CategoricalDtype)]
    if len(kinds) == len(parts) and len(set(kinds)) == 1 and len({x.dtype for x in parts}) > 1:
        return pd.Series(union_categoricals([*parts], sort_categories=True, ignore_order=True))
    return pd.concat(parts, ignore_index=True)


def _stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Lay tables end to end. A column is missing in the rows of those that lack it."""
    if len(frames) == 1:
        return frames[0]
    starts = starts_of(np.array([len(x) for x in frames]))
    columns: dict[str, Any] = {}
    for name in {folded(x): x for frame in frames[::-1] for x in frame.columns[::-1]}.values():
        homes = [j for j, frame in enumerate(frames) if find(frame, name) is not None]
        values = end_to_end([frames[j][find(frames[j], name)] for j in homes])
        places, filled = np.full(starts[-1], -1), 0
        for j in homes:
            places[starts[j] : starts[j + 1]] = np.arange(filled, filled := filled + len(frames[j]))
        columns[name] = taken(values, places)
    order = dict.fromkeys(x for frame in frames for x in frame.columns if x in columns)
    table = pd.DataFrame({x: columns[x] for x in order}, pd.RangeIndex(starts[-1]), copy=False)
    return with_labels_of(table, *frames)


def _joined(known: pd.Index, new: pd.Index) -> tuple[pd.Index, Indices]:
    """Return two sets of ids as one in order, and where each went. New ones take the known type."""
    if known.dtype.kind == "O" and new.dtype.kind != "O":
        new = pd.Index([f"{x:.0f}" if x % 1 == 0 else str(x) for x in new.tolist()])
    elif known.dtype.kind != "O" and new.dtype.kind == "O":
        spelt = pd.Index(pd.to_numeric(new.to_numpy(object), errors="coerce"))
        new = spelt if spelt.is_unique and not spelt.hasnans else new
    both = known.append(new) if len(known) else new
    places, labels = labelled_groups(pd.DataFrame({"id": both}), "id")
    return labels.rename(known.name), places.astype(np.intp)


def everyone(visits: Timeline, others: Sequence[Table]) -> tuple[Timeline, list[Codes]]:
    """Return the visits as those of everyone in any table, and each other row's person."""
    people, persons = visits.subjects.labels, [np.arange(len(visits.subjects))]
    rows = []
    for table in others:
        codes, found = labelled_groups(table.frame, table.asked.id)
        person = positions(people, found)
        if (is_new := person < 0).any():
            person[is_new] = len(people) + np.arange(is_new.sum())
            people, places = _joined(people, found[is_new])
            persons, person = [places[x] for x in persons], places[person]
        persons.append(person)
        rows.append(codes)
    if len(people) > len(visits.subjects):
        warn_of_similar_ids(people, others[0].asked.id)
        visits = replace(visits, subjects=visits.subjects.among(people, persons[0]))
    return visits, [x.astype(np.int32)[codes] for x, codes in zip(persons[1:], rows, strict=True)]


def timeline(
    tables: Sequence[Table], persons: Sequence[Codes], labels: pd.Index, is_date: bool
) -> Timeline | None:
    """Return all the tables of tests, or all those of people, as one."""
    if not tables:
        return None
    time = None
    if tables[0].kind == "tests":
        clocks = [
            x.asked.same_clock(x.frame, x.asked.time, is_date, " of the tests") for x in tables
        ]
        time = np.concatenate(clocks)
    subjects = Subjects(labels, *group_rows(np.concatenate(persons), len(labels), time))
    elsewhere = {k: x for table in tables[::-1] for k, x in table.asked.elsewhere.items()}
    return Timeline(_stacked([x.values() for x in tables]), subjects, elsewhere)


def pooled(first: Timeline, second: Timeline, names: Sequence[str]) -> Timeline:
    """Return the columns that two dated tables share, as those of one."""
    parts = [first.subjects, second.subjects]
    frames = [subset(x.frame, list(names)).take(x.subjects.order) for x in (first, second)]
    person = np.concatenate([x.owner for x in parts]).astype(np.int32)
    rows = group_rows(person, len(parts[0]), np.concatenate([x.time for x in parts]))
    return Timeline(_stacked(frames), Subjects(parts[0].labels, *rows))
