"""What was asked of an export of visits, and the reading of its ids and dates."""

import numbers as numeric
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, listing, warn
from pimix._types import Flags, Floats, Indices
from pimix.data.subjects import Subjects
from pimix.files.roles import Role
from pimix.files.text import folded, number
from pimix.formulas.conditions import expression_on
from pimix.formulas.uses import Uses
from pimix.frames.columns import column, find, labelled_groups, numbers, positions
from pimix.frames.dates import DateOrder, days
from pimix.records.doubts import warn_of_similar_ids, without_duplicates
from pimix.records.results import Labels
from pimix.records.timeline import Timeline
from pimix_core.rows.ragged import group_rows

_DAYS = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


def _listed(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


@dataclass(frozen=True)
class Request:
    """The arguments of `visits_to_intervals`.

    For a part of an export, `elsewhere` has values that some columns take in the whole, and
    `constant` the columns that describe people there, so that all parts are read alike.
    """

    id: str
    time: str
    result: str
    diseased: Labels
    disease_free: Labels
    inconclusive: Labels
    baseline: str | None
    window: float
    unit: str | None
    covariates: str | Sequence[str] | None
    date_order: DateOrder | None
    rounds: str | Sequence[str] | None
    previous: int
    end: str | None
    death: str | None
    closed: Any
    diseased_when: str | None = None
    disease_free_when: str | None = None
    elsewhere: Mapping[str, Any] = field(default_factory=dict)
    constant: frozenset[str] | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.window < np.inf or self.unit not in (None, *_DAYS):
            raise ValueError(f"window must be 0 or more, and unit one of {listing(_DAYS)}.")
        if not isinstance(self.previous, numeric.Integral) or not 0 <= self.previous <= 50:
            raise ValueError(f"previous is a number of rounds, not {self.previous!r}.")
        if self.previous and not self.screens:
            raise ValueError("previous goes with rounds, which names the screening results.")
        for name, condition in self.conditions.items():
            if not isinstance(condition, str):
                raise TypeError(f"{name} is a condition in text, such as 'size >= 55'.")

    @property
    def conditions(self) -> dict[str, str]:
        """The conditions that were given, by the name of their argument."""
        given = {"diseased_when": self.diseased_when, "disease_free_when": self.disease_free_when}
        return {name: condition for name, condition in given.items() if condition is not None}

    @property
    def tests_are_visits(self) -> bool:
        """Whether a test can be a baseline, and show the status."""
        return bool(self.conditions)

    @property
    def is_whole(self) -> bool:
        """Whether the rows are a whole export, and not a partition."""
        return not self.elsewhere

    def measures_result(self, frame: pd.DataFrame) -> bool:
        """Say whether a condition reads the column of results."""
        expressions = [expression_on(frame.columns, x) for x in self.conditions.values()]
        return folded(self.result) in {folded(name) for x in expressions for name in x.columns}

    @property
    def screens(self) -> list[str]:
        """The columns whose values start a round."""
        return _listed(self.rounds)

    @property
    def reach(self) -> float:
        """The window, with room for rounding: 1.1 - 0.6 is just above 0.5."""
        return self.window * (1 + 1e-10)

    @property
    def clocks(self) -> list[str]:
        """The columns of dates or times."""
        return [self.time, *_listed(self.baseline), *_listed(self.end), *_listed(self.death)]

    def uses(self, carried: Role = Role.UNKNOWN) -> Uses:
        """Return what each column of a file is read for. `carried` is the role of a covariate."""
        return Uses(
            ids=self.id,
            labels=self.result,
            conditions=self.conditions,
            numbers=self.clocks,
            only=None if self.covariates is None else [*self.screens, *_listed(self.covariates)],
            others=carried,
        )

    def carried(self, tables: Sequence[pd.DataFrame]) -> list[list[str]]:
        """Return the columns to carry over from the visits, and from any tests."""
        found: list[list[str]] = [[] for _ in tables]
        if self.covariates is None:
            for own, table in zip(found, tables, strict=True):
                roles = [self.id, *self.clocks] + [self.result] * (table is tables[0])
                used = {find(table, name) for name in [*roles, *self.screens]}
                own += [name for name in table.columns if name not in used]
        for name in dict.fromkeys([*_listed(self.covariates), *self.screens]):
            homes = [j for j, table in enumerate(tables) if find(table, name) is not None]
            for j in homes or [0]:
                found[j].append(name)
        if len(found) > 1 and (both := set(map(folded, found[0])) & set(map(folded, found[1]))):
            name = next(x for x in found[1] if folded(x) in both)
            raise DataError(f"The visits and the tests both have a column {name!r}. Rename one.")
        return found

    def clock(self, frame: pd.DataFrame, name: str) -> tuple[Floats, bool]:
        """Return a column's days or plain times, and whether they were dates."""
        dates = days(column(frame, name), self.date_order, self.elsewhere.get(name))
        return (numbers(frame, name), False) if dates is None else (dates, True)

    def same_clock(self, frame: pd.DataFrame, name: str, is_date: bool, what: str = "") -> Floats:
        """Return another column of times, which must be of the visits' kind."""
        times, is_also_date = self.clock(frame, name)
        if is_also_date != is_date and not np.isnan(times).all():
            raise DataError(
                f"Columns {self.time!r} and {name!r}{what} must both be dates, or both numbers."
            )
        return times

    def closing(self, is_date: bool) -> float:
        """Return `closed` on the visits' clock, or NaN if it was not given."""
        if self.closed is None:
            return np.nan
        time, is_also_date = self.clock(pd.DataFrame({"closed": [self._closed()]}), "closed")
        if is_also_date != is_date or np.isnan(time[0]):
            kind = "a date, such as 2020-12-31" if is_date else "a number, as the visits' times are"
            raise DataError(f"closed must be {kind}, not {self.closed!r}.")
        return float(time[0])

    def _closed(self) -> Any:
        is_number = isinstance(self.closed, str) and number(self.closed) is not None
        return number(self.closed) if is_number else self.closed

    def scale(self, is_date: bool) -> float:
        """Return the length of the output's unit of time, in the input's."""
        return _DAYS[self.unit or "years"] if is_date else 1.0

    def about(self, is_date: bool) -> dict[str, Any]:
        """Return what a report says of how the rows were made, as plain values."""
        lists = {k: getattr(self, k) for k in ("diseased", "disease_free", "inconclusive")}
        about: dict[str, Any] = {
            k: [str(x) for x in np.ravel(np.array(own, dtype=object))]
            for k, own in lists.items()
            if own is not None
        }
        about |= {k: getattr(self, k) for k in ("id", "result", "window", "baseline", "end")}
        about |= {k: str(x) for k in ("death", "closed") if (x := getattr(self, k)) is not None}
        about |= self.conditions
        about |= {"rounds": self.screens, "previous": int(self.previous)}
        return about | {"unit": (self.unit or "years") if is_date else None}

    def has_id(self, frame: pd.DataFrame) -> Flags:
        """Say which rows have an id. R and databases leave empty text where there is none."""
        ids = column(frame, self.id)
        missing = ids.isna() | ids.isin(["", " "]) if ids.dtype.kind == "O" else ids.isna()
        return ~missing.to_numpy(bool)

    def visits(self, frame: pd.DataFrame) -> tuple[Timeline, bool]:
        """Return the distinct visits that have an id, and whether their times are dates."""
        known = self.has_id(frame)
        frame = frame if known.all() else frame[known]
        moment, is_date = self.clock(frame, self.time)
        if not is_date and (self.unit or self.date_order) and not np.isnan(moment).all():
            raise ValueError(
                f"unit and date_order apply to dates, but column {self.time!r} holds numbers."
            )
        if not is_date and "date" in folded(self.time) and np.nanmin(moment, initial=np.inf) > 1e4:
            warn(
                f"Column {self.time!r} holds numbers, such as a spreadsheet's serial days, so "
                "times keep that unit. For years, give --date-order serial (date_order= in "
                "Python).",
                DataWarning,
            )
        subjects = Subjects.of(frame, self.id, moment)
        warn_of_similar_ids(subjects.labels, self.id)
        if (kept := without_duplicates(frame, subjects)) is not None:
            subjects = Subjects.of(frame := frame[kept], self.id, moment[kept])
        return Timeline(frame, subjects), is_date

    def tests(
        self, frame: pd.DataFrame, visits: Timeline, is_date: bool
    ) -> tuple[Timeline, Timeline]:
        """Return the visits, and the tests that have an id, as those of everyone in either."""
        known = self.has_id(frame)
        frame = frame if known.all() else frame[known]
        codes, found = labelled_groups(frame, self.id)
        people = visits.subjects.labels
        person = positions(people, found)
        if (is_new := person < 0).any():
            people, places = _joined(people, found[is_new])
            warn_of_similar_ids(people, self.id)
            count = len(visits.subjects)
            person[is_new] = count + np.arange(is_new.sum())
            person = places[person]
            visits = Timeline(visits.frame, visits.subjects.among(people, places[:count]))
        moment = self.same_clock(frame, self.time, is_date, " of the tests")
        ordered = group_rows(person[codes].astype(np.int32), len(people), moment)
        return visits, Timeline(frame, Subjects(people, *ordered))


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
