"""Every dated contact with a person, from visits and from tests, and what each says of disease."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._errors import DataError
from pimix._types import Flags, Floats, Indices
from pimix.data.subjects import Subjects
from pimix.files.meanings import value_labels, with_labels_of
from pimix.files.text import folded
from pimix.formulas.conditions import expression_on, holds, warn_of_absent_labels
from pimix.frames.columns import column, find
from pimix.frames.dates import months_end
from pimix.records.covariates import filled_in, of_each
from pimix.records.request import Request
from pimix.records.results import DISEASE_FREE, DISEASED, INCONCLUSIVE, status_of
from pimix.records.timeline import Timeline
from pimix_core.rows.ragged import group_rows


@dataclass(frozen=True)
class Contacts:
    """The visits, and the tests that count as visits, in one order of person and time.

    `visit` and `test` are each contact's sorted row in those tables, or -1. Both are None where
    the contacts are the visits alone.
    """

    asked: Request
    visits: Timeline
    tests: Timeline | None
    timeline: Timeline
    visit: Indices | None = None
    test: Indices | None = None
    people: Timeline | None = None

    @classmethod
    def of(
        cls, asked: Request, visits: Timeline, tests: Timeline | None, people: Timeline | None
    ) -> Self:
        """Take every test if tests are visits, and otherwise those of people who have no visit."""
        alone = cls(asked, visits, tests, visits, people=people)
        if tests is None:
            return alone
        has_no_visit = np.diff(visits.subjects.starts) == 0
        taken = np.flatnonzero(has_no_visit[tests.subjects.owner] | asked.tests_are_visits)
        if not len(taken):
            return alone
        person = np.append(visits.subjects.owner, tests.subjects.owner[taken]).astype(np.int32)
        time = np.append(visits.subjects.time, tests.subjects.time[taken])
        labels = visits.subjects.labels
        subjects = Subjects(labels, *group_rows(person, len(labels), time))
        count = len(visits.frame)
        visit = np.where(subjects.order < count, subjects.order, -1)
        test = np.append(np.full(count, -1), taken)[subjects.order]
        timeline = Timeline(pd.DataFrame(index=pd.RangeIndex(len(time))), subjects)
        return replace(alone, timeline=timeline, visit=visit, test=test)

    @cached_property
    def only_tested(self) -> Flags:
        """Whether each person has tests and no visit."""
        has_any = np.diff(self.timeline.subjects.starts) > 0
        return np.asarray(has_any & (np.diff(self.visits.subjects.starts) == 0))

    @cached_property
    def is_echo(self) -> Flags | None:
        """Whether each contact is a test on the day of an earlier row, and so no further visit."""
        return None if self.visit is None else self.timeline.subjects.is_repeat() & (self.visit < 0)

    def homes(self, name: str) -> list[Timeline]:
        """Return the tables that have a column, of the visits, the tests and the people."""
        tables = self.visits, self.tests, self.people
        return [x for x in tables if x is not None and find(x.frame, name) is not None]

    def end_of_each(self, name: str, is_date: bool) -> Floats:
        """Return a date on which follow-up ended. A bare month runs to its last contact."""
        dates, everyone = self.date_of_each(name, is_date), self.timeline.of()
        given = dates[~np.isnan(dates)]
        time = self.timeline.subjects.time
        if np.array_equal(np.unique(given), [0, 1]) and (time[time < np.inf] > 1).any():
            raise DataError(
                f"Column {name!r} holds only 0 and 1, like a flag. Give the date or time itself, "
                "and leave it empty for the others."
            )
        if not is_date or all(column(x.frame, name).dtype.kind == "M" for x in self.homes(name)):
            return dates
        row = self.timeline.past(everyone, self.date_of_each(name, is_date, latest=True)) - 1
        seen = self.timeline.times(np.where(row < everyone.low, -1, row), -np.inf)
        return np.maximum(dates, seen)

    def date_of_each(self, name: str, is_date: bool, latest: bool = False) -> Floats:
        """Return a date that describes people, from the people, or else the visits or the tests.

        A month with no day is its middle or, if `latest`, its end. Of the dates of treatment, which
        may be several, the first is taken.
        """
        dates = np.full(len(self.visits.subjects), np.nan)
        homes = sorted(self.homes(name) or [self.visits], key=lambda x: x is not self.people)
        for table in homes:
            asked = replace(self.asked, elsewhere=table.elsewhere)
            times = asked.same_clock(table.frame, name, is_date)
            times = months_end(column(table.frame, name), times) if latest else times
            if name == self.asked.after:
                np.fmin.at(dates, table.subjects.owner, times[table.subjects.order])
                continue
            own = replace(table, frame=pd.DataFrame({name: times}, copy=False))
            found = np.asarray(of_each(own, [name], np.arange(len(dates)))[name], float)
            is_open = np.isnan(dates)
            if table is self.tests and any(x is self.visits for x in homes):
                is_open &= self.only_tested
            dates[is_open] = found[is_open]
        return dates

    @cached_property
    def _same_day(self) -> tuple[Indices, Indices]:
        """The contacts that share a person's day with another, and the number of that day."""
        repeats = self.timeline.subjects.is_repeat()
        rows = np.flatnonzero(repeats | np.roll(repeats, -1))
        return rows, np.cumsum(~repeats[rows]) - 1

    def _values(self, name: str) -> Any:
        """Return a column at each contact, from whichever table has a value."""
        homes = self.homes(name) or [self.visits]
        homes = homes[:1] if folded(name) == folded(self.asked.result) else homes
        labels = [value_labels(column(x.frame, name)) for x in homes]
        if any(x != labels[0] for x in labels):
            raise DataError(f"The tables give the codes of {name!r} different labels. Rename one.")
        return reduce(filled_in, (self._values_in(table, name) for table in homes))

    def _values_in(self, table: Timeline, name: str) -> Any:
        """Return one table's column at each contact. A gap takes the day's first value."""
        if table is self.people:
            return of_each(table, [name], self.timeline.subjects.owner)[name]
        rows = self.visit if table is self.visits else self.test
        series = column(table.frame, name)
        size = len(self.timeline.frame)
        if rows is None:
            rows = np.arange(size) if table is self.visits else np.full(size, -1)
        shared, day = self._same_day
        if len(shared):
            is_filled = np.append(table.filled(series), False)[rows[shared]]
            first = np.full(day[-1] + 1, -1)
            first[day[is_filled][::-1]] = rows[shared][is_filled][::-1]
            rows = rows.copy()
            rows[shared] = np.where(is_filled, rows[shared], first[day])
        return table.values(series, rows)

    def _meeting(self, argument: str, condition: str) -> Flags:
        """Say which contacts meet a condition."""
        tables = [x.frame for x in (self.visits, self.tests, self.people) if x is not None]
        names = expression_on([x for t in tables for x in t.columns], condition).columns
        frame = pd.DataFrame({name: self._values(name) for name in names}, copy=False)
        frame = with_labels_of(frame, *tables)
        if self.asked.is_whole:
            warn_of_absent_labels(frame, condition, argument)
        return holds(frame, condition, argument)

    def status(self) -> tuple[NDArray[np.int8], dict[str, int]]:
        """Return what each contact says, and how many a condition settled.

        A contact is diseased if its result is listed so or `diseased_when` holds; else it is
        disease-free likewise; else it is inconclusive.
        """
        asked, frame = self.asked, self.visits.frame
        lists = asked.diseased, asked.disease_free, asked.inconclusive
        status = status_of(
            frame,
            asked.result,
            *lists,
            known=asked.elsewhere.get(asked.result),
            needs_listing=len(asked.conditions) < 2,
            is_measured=asked.measures_result(frame),
        )[self.visits.subjects.order]
        if self.visit is not None:
            status = np.append(status, np.int8(INCONCLUSIVE))[self.visit]
        listed, counts = status.copy(), {}
        if asked.disease_free_when is not None:
            is_free = self._meeting("disease_free_when", asked.disease_free_when)
            status[is_free & (status == INCONCLUSIVE)] = DISEASE_FREE
        if asked.diseased_when is not None:
            status[self._meeting("diseased_when", asked.diseased_when)] = DISEASED
        for name, code in [("diseased", DISEASED), ("disease_free", DISEASE_FREE)]:
            if f"{name}_when" in asked.conditions:
                is_settled = (status == code) & (listed != code)
                is_settled &= True if self.is_echo is None else ~self.is_echo
                counts[f"visits_{name}:_by_condition"] = int(is_settled.sum())
        return status, counts
