"""Screening histories: visits with an imperfect test, and a definitive one behind it."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._errors import DataError, DataWarning, counted, warn
from pimix._types import Flags, Floats, Indices
from pimix.data.outcomes import (
    BEFORE_BASELINE,
    ROUNDING,
    ColumnNames,
    Kind,
    Observed,
    Onsets,
    entered,
)
from pimix.data.subjects import Subjects, starts_of, take_runs
from pimix.formulas.conditions import flags_of
from pimix.frames.columns import column, numbers
from pimix.frames.dates import days, holds_dates
from pimix_core.rows.packing import classify, largest_finite

TALLIES = ("true_positives", "false_negatives", "true_negatives", "false_positives")


@dataclass(frozen=True)
class Histories(Onsets):
    """A row per subject. The fields of `Onsets` take every negative screen as true.

    Subject i has the times points[starts[i]:starts[i + 1]]: the last definitive negative result,
    the negative screens since then, and the diagnosis or infinity. `tallies` counts the screens
    whose truth is known, in the order of `TALLIES`. With no definitive test, every screen is a
    point, `positive` says which were, and `Onsets` takes the first of those as the diagnosis.
    Beside a definitive test, a positive screen that it never settled is such a point too.
    """

    starts: Indices
    points: Floats
    tallies: Floats
    positive: Flags | None = None

    collapses: ClassVar[bool] = False

    def take(self, rows: Indices) -> Self:
        """Return the given subjects."""
        starts, places = take_runs(self.starts, rows)
        points, tallies = self.points[places], self.tallies[:, rows]
        taken = replace(super().take(rows), starts=starts, points=points, tallies=tallies)
        return taken if self.positive is None else replace(taken, positive=self.positive[places])

    @property
    def are_unconfirmed(self) -> bool:
        """Whether no result is certain."""
        is_proven = self.tallies.any() or (self.points[self.starts[1:] - 1] < np.inf).any()
        return self.positive is not None and not is_proven

    def chances(self, accuracy: Floats) -> Floats:
        """Return the chance of a subject's doubtful screens, given onset after each point."""
        rates = np.array([accuracy[0], 1 - accuracy[0], accuracy[1], 1 - accuracy[1]])
        chances = np.prod(rates[:, None] ** self.results(), axis=0)
        chances[self.starts[1:] - 1] = 0.0
        return np.asarray(chances)

    @property
    def has_doubtful_positives(self) -> bool:
        """Whether a positive screen may have been left with no definitive result."""
        return self.positive is not None

    def doubtful_screens(self) -> Flags:
        """Say who has screens whose truth is unknown."""
        return np.asarray(np.diff(self.starts) > 2)

    def ragged(self) -> tuple[Indices, Floats]:
        """Return `starts` and `points`."""
        return self.starts, self.points

    def are_informative(self) -> Flags:
        """Say which subjects add to the likelihood: all, since each was screened."""
        return np.ones(len(self), dtype=bool)

    def exits(self) -> Floats:
        """Return the last time that each subject speaks of."""
        return np.maximum(super().exits(), self.points[self.starts[1:] - 2])

    def last_time(self) -> float:
        """Return the last time that the data speak of."""
        return largest_finite(self.points)

    def results(self) -> Indices:
        """Return, for onset after each point, the doubtful screens in the order of `TALLIES`."""
        owner = np.repeat(np.arange(len(self)), np.diff(self.starts))
        first, last = self.starts[owner], self.starts[owner + 1] - 2
        place = np.minimum(np.arange(len(owner)), last)
        alarms = np.cumsum(np.zeros(len(owner), bool) if self.positive is None else self.positive)
        before, after = alarms[place] - alarms[first], alarms[last] - alarms[place]
        return np.array([after, last - place - after, place - first - before, before])

    def one_result(self, time: float, diseased: bool, start: float | None = None) -> Self:
        """Return one subject with a definitive result at a time, and no screens."""
        origin = BEFORE_BASELINE if self.has_prevalence else 0.0
        points = np.array(
            [origin if start is None else start, time] if diseased else [time, np.inf]
        )
        row = super().one_result(time, diseased, start)
        row = row if self.positive is None else replace(row, positive=np.zeros(2, dtype=bool))
        return replace(row, starts=np.array([0, 2]), points=points, tallies=np.zeros((4, 1)))

    def joined(self, other: Self) -> Self:
        """Return these subjects and then the other's."""
        flags = [x for x in (self.positive, other.positive) if x is not None]
        return replace(
            super().joined(other),
            positive=np.concatenate(flags) if flags else None,
            starts=np.append(self.starts, self.starts[-1] + other.starts[1:]),
            points=np.append(self.points, other.points),
            tallies=np.hstack([self.tallies, other.tallies]),
        )

    def keys(self) -> list[NDArray[Any]]:
        """Return arrays that tell histories apart, through a 64-bit hash of their times."""
        mixed = (self.points + 0.0).view(np.uint64)
        mixed = mixed if self.positive is None else mixed + self.positive
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0x9E3779B97F4A7C15):
            mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(factor)
        hashed = np.add.reduceat(mixed, self.starts[:-1])  # to which a time of 0 adds nothing
        return [np.diff(self.starts), hashed, *self.tallies, *super().keys()]

    def counts(self, weight: Floats | None) -> dict[str, int]:
        """Return people by kind, and the screens that the definitive test proved right or wrong."""
        if self.are_unconfirmed:
            return super().counts(weight)
        screens = self.known_screens(weight).round().astype(int).tolist()
        return super().counts(weight) | dict(zip(TALLIES, screens, strict=True))

    def known_screens(self, weight: Floats | None) -> Floats:
        """Return the weighted totals of `tallies`."""
        return np.asarray((self.tallies if weight is None else self.tallies * weight).sum(axis=1))

    def most_screens(self) -> int:
        """Return the largest number of negative screens whose truth is unknown."""
        return int(np.diff(self.starts).max()) - 2


@dataclass(frozen=True)
class Screens(ColumnNames):
    """Visits with an imperfect screening test, one row each, in any order.

    A visit at time 0 is the baseline screen. If there are any, the model has a prevalence part.
    Covariates and design columns must have one value for each subject, in any of its rows.

    Parameters
    ----------
    id
        Column that identifies the subject.
    time
        Column of the time of the visit since baseline. Dates become years since the first visit.
    screen
        Column of the screening result: 1 for positive, 0 for negative, missing if not done.
        This and `confirmed` may be conditions, such as ``"cytology != 'normal'"``.
    confirmed
        Column of the definitive result: 1 for diseased, 0 for disease-free, missing if not done.
        It counts whatever the screen said, and a positive screen may lack one. Without this column
        no result is certain, as with self-reports, and visits may go on after a positive one.
    entry
        Column of the time at which follow-up began, such as an age. It is then the baseline.

    Examples
    --------
    >>> visits = pimix.simulate.witte(1000, seed=1)
    >>> outcome = pimix.Screens("id", "time", "screen", "confirmed")
    >>> pimix.fit_npmle(visits, outcome, sensitivity=0.5).converged
    True
    """

    id: str
    time: str
    screen: str
    confirmed: str | None = None
    entry: str | None = None

    def __repr__(self) -> str:
        shown = (f"{k}={v!r}" for k, v in vars(self).items() if k != "entry" or v is not None)
        return f"Screens({', '.join(shown)})"

    def _observe(self, frame: pd.DataFrame, keep: list[str]) -> Observed:
        """Return a row per subject, with the columns in `keep`."""
        subjects = self._subjects(frame)
        screen, confirmed = self._results(frame, subjects)
        time, tested = subjects.time, ~(np.isnan(screen) & np.isnan(confirmed))
        diagnosis = subjects.latest(confirmed == 1, -np.inf)
        diagnosis[diagnosis < 0] = np.inf
        entry, missing = self._entry(frame, subjects), subjects.count(tested) == 0
        missing, entry = missing | np.isnan(entry), np.nan_to_num(entry)
        at_entry = time <= entry[subjects.owner] * (1 + ROUNDING)
        time = np.where(at_entry, entry[subjects.owner], time)
        has_prevalence = bool((tested & at_entry).any())
        origin = subjects.latest(confirmed == 0, BEFORE_BASELINE)
        origin = np.where((origin < 0) & has_prevalence, origin, np.maximum(origin, entry))
        diagnosis = np.where(diagnosis <= entry * (1 + ROUNDING), entry, diagnosis)
        negative, settled = screen == 0, time <= origin[subjects.owner]
        doubtful = tested if self.confirmed is None else tested & ~settled & (confirmed != 1)
        starts = starts_of(subjects.count(doubtful) + 2)
        points, inner = np.empty(starts[-1]), np.ones(starts[-1], dtype=bool)
        inner[starts[:-1]] = inner[starts[1:] - 1] = False
        points[starts[:-1]], points[inner], points[starts[1:] - 1] = (
            origin,
            time[doubtful],
            diagnosis,
        )
        known = [screen == 1, negative, negative, screen == 1]
        truth = [confirmed == 1, confirmed == 1, settled, settled]
        tallies = np.array(
            [subjects.count(a & b) for a, b in zip(known, truth, strict=True)], float
        )
        positive, clear = None, points[starts[1:] - 2]
        if self.confirmed is None or (screen[doubtful] == 1).any():
            (positive := np.zeros(len(points), dtype=bool))[inner] = screen[doubtful] == 1
            diagnosis = subjects.earliest(screen == 1) if self.confirmed is None else diagnosis
            clear = np.fmax(
                origin,
                subjects.latest(negative & (subjects.time < diagnosis[subjects.owner]), -1.0),
            )
        rows = (
            *_naive(clear, diagnosis, entry, has_prevalence),
            None if self.entry is None else entry,
        )
        histories = Histories(*rows, has_prevalence, starts, points, tallies, positive)
        table = subjects.table(frame, keep)
        return Observed(table, entered(histories), missing, np.diff(subjects.starts))

    def _entry(self, frame: pd.DataFrame, subjects: Subjects) -> Floats:
        if self.entry is None:
            return np.zeros(len(subjects))
        entry = numbers(subjects.table(frame, [self.entry]), self.entry)
        own = entry[subjects.owner]
        subjects.refuse(
            (own < 0) | (subjects.time < own * (1 - ROUNDING)),
            f"Column {self.entry!r} is negative, or after a visit,",
            "Follow-up begins at entry: remove earlier visits.",
        )
        return entry

    def _subjects(self, frame: pd.DataFrame) -> Subjects:
        """Put the visits in order. Dates become years since each subject's first."""
        if not holds_dates(when := column(frame, self.time)):
            subjects = Subjects.of(frame, self.id, numbers(frame, self.time))
        elif self.entry is not None:
            raise DataError(f"With entry, column {self.time!r} must hold times, such as ages.")
        else:
            dated = Subjects.of(frame, self.id, days(when, None))
            first = np.nan_to_num(dated.time[dated.starts[:-1]], posinf=0.0)
            subjects = replace(dated, time=(dated.time - first[dated.owner]) / 365.25)
        subjects.refuse(
            ~((subjects.time >= 0) & (subjects.time < np.inf)),
            f"Column {self.time!r} is negative, infinite or missing",
            "Give each visit its date, or its time since baseline.",
        )
        return subjects

    def _results(self, frame: pd.DataFrame, subjects: Subjects) -> Floats:
        """Return the screens and the definitive results, each visit's in its first row."""
        results = np.full((2, len(frame)), np.nan)
        for row, source in zip(results, (self.screen, self.confirmed), strict=True):
            row[:] = np.nan if source is None else flags_of(frame, source)[subjects.order]
        if (is_repeat := subjects.is_repeat()).any():
            first = np.flatnonzero(~is_repeat)
            highest, lowest = (x.reduceat(results, first, axis=1) for x in (np.fmax, np.fmin))
            subjects.refuse(
                np.logical_or(*(highest > lowest))[np.cumsum(~is_repeat) - 1],
                "There are two rows for one visit, whose results differ,",
                "Merge them into one.",
            )
            results[:, first], results[:, is_repeat] = highest, np.nan
        is_late = subjects.time > subjects.earliest(results[1] == 1)[subjects.owner]
        if count := int(np.sum(is_late & ~np.isnan(results).all(axis=0))):
            message = f"Follow-up ends at the first diagnosis. Ignored {counted(count, 'visits')}"
            warn(f"{message} after it.", DataWarning)
        return np.where(is_late, np.nan, results)


def _naive(
    last_negative: Floats, diagnosis: Floats, entry: Floats, has_prevalence: bool
) -> tuple[NDArray[np.int8], Floats, Floats]:
    status = np.where(last_negative < 0, np.nan, 0.0) if has_prevalence else None
    kind, (left, right) = np.empty(len(diagnosis), np.int8), np.empty((2, len(diagnosis)))
    ends = (np.where(x <= entry * (1 + ROUNDING), 0.0, x) for x in (last_negative, diagnosis))
    classify(status, next(ends), next(ends), kind, left, right)
    kind[kind == Kind.EXACT.value] = Kind.INTERVAL
    return kind, left, right
