"""Every dated contact with a person, from visits and from tests, and what each says of disease."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._errors import DataError
from pimix._types import Flags, Floats, Indices
from pimix.data.subjects import Subjects
from pimix.formulas.conditions import expression_on, holds, warn_of_absent_labels
from pimix.frames.columns import column, find
from pimix.frames.dates import months_end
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

    @classmethod
    def of(cls, asked: Request, visits: Timeline, tests: Timeline | None) -> Self:
        """Take every test if tests are visits, and otherwise those of people who have no visit."""
        if tests is None:
            return cls(asked, visits, tests, visits)
        has_no_visit = np.diff(visits.subjects.starts) == 0
        taken = np.flatnonzero(has_no_visit[tests.subjects.owner] | asked.tests_are_visits)
        if not len(taken):
            return cls(asked, visits, tests, visits)
        person = np.append(visits.subjects.owner, tests.subjects.owner[taken]).astype(np.int32)
        time = np.append(visits.subjects.time, tests.subjects.time[taken])
        labels = visits.subjects.labels
        subjects = Subjects(labels, *group_rows(person, len(labels), time))
        count = len(visits.frame)
        visit = np.where(subjects.order < count, subjects.order, -1)
        test = np.append(np.full(count, -1), taken)[subjects.order]
        timeline = Timeline(pd.DataFrame(index=pd.RangeIndex(len(time))), subjects)
        return cls(asked, visits, tests, timeline, visit, test)

    @cached_property
    def only_tested(self) -> Flags:
        """Whether each person is in the tests alone."""
        return np.asarray(np.diff(self.visits.subjects.starts) == 0)

    def tests_have(self, name: str) -> bool:
        """Say whether there is a table of tests with some column."""
        return self.tests is not None and find(self.tests.frame, name) is not None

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
        if not is_date or column(self.visits.frame, name).dtype.kind == "M":
            return dates
        row = self.timeline.past(everyone, self.date_of_each(name, is_date, latest=True)) - 1
        seen = self.timeline.times(np.where(row < everyone.low, -1, row), -np.inf)
        return np.maximum(dates, seen)

    def date_of_each(self, name: str, is_date: bool, latest: bool = False) -> Floats:
        """Return a date that describes people. The tests give it for those who have no visit.

        A month with no day is its middle or, if `latest`, its end.
        """

        def among(table: Timeline) -> Floats:
            times = self.asked.same_clock(table.frame, name, is_date)
            times = months_end(column(table.frame, name), times) if latest else times
            seen = table.subjects.with_rows()
            dates = np.full(len(table.subjects), np.nan)
            each = seen.table(pd.DataFrame({name: times}, copy=False), [name])
            dates[np.diff(table.subjects.starts) > 0] = each[name].to_numpy(float)
            return dates

        dates = among(self.visits)
        if self.tests is not None and self.only_tested.any() and self.tests_have(name):
            dates[self.only_tested] = among(self.tests)[self.only_tested]
        return dates

    @cached_property
    def _same_day(self) -> tuple[Indices, Indices]:
        """The contacts that share a person's day with another, and the number of that day."""
        repeats = self.timeline.subjects.is_repeat()
        rows = np.flatnonzero(repeats | np.roll(repeats, -1))
        return rows, np.cumsum(~repeats[rows]) - 1

    def _values(self, name: str) -> Any:
        """Return a column at each contact. A gap takes the first value of the same day."""
        table, rows = self.visits, self.visit
        if self.tests is not None and self.tests_have(name):
            if find(table.frame, name) is None:
                table, rows = self.tests, self.test
            elif find(table.frame, name) != find(table.frame, self.asked.result):
                raise DataError(
                    f"A condition reads {name!r}, which both the visits and the tests have. "
                    "Rename one."
                )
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
        tables = [x.frame for x in (self.visits, self.tests) if x is not None]
        names = expression_on([x for t in tables for x in t.columns], condition).columns
        frame = pd.DataFrame({name: self._values(name) for name in names}, copy=False)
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
                settled = np.count_nonzero((status == code) & (listed != code))
                counts[f"visits_{name}:_by_condition"] = int(settled)
        return status, counts
