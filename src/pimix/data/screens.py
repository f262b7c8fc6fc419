"""Screening histories: visits with an imperfect test, and a definitive one behind it."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._types import Flags, Floats, Indices
from pimix.data.outcomes import BEFORE_BASELINE, ColumnNames, Kind, Observed, Onsets
from pimix.data.subjects import Subjects, starts_of, take_runs
from pimix.frames.columns import indicator, numbers
from pimix_core.rows.packing import classify

TALLIES = ("true_positives", "false_negatives", "true_negatives", "false_positives")


@dataclass(frozen=True)
class Histories(Onsets):
    """A row per subject. The fields of `Onsets` take every negative screen as true.

    Subject i has the times points[starts[i]:starts[i + 1]]: the last definitive negative result,
    the negative screens since then, and the diagnosis or infinity. `tallies` counts the screens
    whose truth is known, in the order of `TALLIES`.
    """

    starts: Indices
    points: Floats
    tallies: Floats

    collapses: ClassVar[bool] = False

    def take(self, rows: Indices) -> Self:
        """Return the given subjects."""
        starts, places = take_runs(self.starts, rows)
        points, tallies = self.points[places], self.tallies[:, rows]
        return replace(super().take(rows), starts=starts, points=points, tallies=tallies)

    def told(self, time: float, diseased: bool, start: float | None = None) -> Self:
        """Return one subject with a definitive result at a time, and no screens."""
        origin = BEFORE_BASELINE if self.has_prevalence else 0.0
        points = np.array(
            [origin if start is None else start, time] if diseased else [time, np.inf]
        )
        row = super().told(time, diseased, start)
        return replace(row, starts=np.array([0, 2]), points=points, tallies=np.zeros((4, 1)))

    def joined(self, other: Self) -> Self:
        """Return these subjects and then the other's."""
        return replace(
            super().joined(other),
            starts=np.append(self.starts, self.starts[-1] + other.starts[1:]),
            points=np.append(self.points, other.points),
            tallies=np.hstack([self.tallies, other.tallies]),
        )

    def keys(self) -> list[NDArray[Any]]:
        """Return arrays that tell histories apart, through a 64-bit hash of their times."""
        mixed = (self.points + 0.0).view(np.uint64)
        for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB, 0x9E3779B97F4A7C15):
            mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(factor)
        hashed = np.add.reduceat(mixed, self.starts[:-1])  # to which a time of 0 adds nothing
        return [np.diff(self.starts), hashed, *self.tallies, *super().keys()]

    def counts(self, weight: Floats | None) -> dict[str, int]:
        """Return people by kind, and the screens that the definitive test proved right or wrong."""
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
        Column of the time of the visit since baseline.
    screen
        Column of the screening result: 1 for positive, 0 for negative, missing if not done.
    confirmed
        Column of the definitive result: 1 for diseased, 0 for disease-free, missing if not done.
        Every positive screen needs one, and it counts whatever the screen said.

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
    confirmed: str

    def _observe(self, frame: pd.DataFrame, keep: list[str]) -> Observed:
        """Return a row per subject, with the columns in `keep`."""
        subjects = Subjects.of(frame, self.id, numbers(frame, self.time))
        screen = indicator(frame, self.screen)[subjects.order]
        confirmed = indicator(frame, self.confirmed)[subjects.order]
        time, tested = subjects.time, ~(np.isnan(screen) & np.isnan(confirmed))
        diagnosis = subjects.latest(confirmed == 1, -np.inf)
        diagnosis[diagnosis < 0] = np.inf
        self._check(subjects, screen, confirmed, tested)
        has_prevalence = bool((tested & (time == 0)).any())
        origin = subjects.latest(confirmed == 0, BEFORE_BASELINE if has_prevalence else 0.0)
        negative, settled = screen == 0, time <= origin[subjects.owner]
        doubtful = negative & ~settled & (confirmed != 1)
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
        kind, left, right = _naive(points[starts[1:] - 2], diagnosis, has_prevalence)
        histories = Histories(kind, left, right, None, has_prevalence, starts, points, tallies)
        return Observed(
            subjects.table(frame, keep),
            histories,
            subjects.count(tested) == 0,
            np.diff(subjects.starts),
        )

    def _check(self, subjects: Subjects, screen: Floats, confirmed: Floats, tested: Flags) -> None:
        time = subjects.time
        subjects.refuse(
            ~((time >= 0) & (time < np.inf)),
            f"Column {self.time!r} is negative, infinite or missing",
            "Give each visit its time since baseline.",
        )
        subjects.refuse(
            subjects.is_repeat(), "There are two rows for one visit", "Merge them into one."
        )
        subjects.refuse(
            (screen == 1) & np.isnan(confirmed),
            f"A positive screen has no result in column {self.confirmed!r}",
            "Enter the confirmatory result, or remove that visit and the subject's later ones.",
        )
        subjects.refuse(
            tested & (time > subjects.earliest(confirmed == 1)[subjects.owner]),
            "There are visits after a confirmed event",
            "Follow-up ends at the first diagnosis: remove the later rows.",
        )


def _naive(
    last_negative: Floats, diagnosis: Floats, has_prevalence: bool
) -> tuple[NDArray[np.int8], Floats, Floats]:
    status = np.where(last_negative < 0, np.nan, 0.0) if has_prevalence else None
    kind, (left, right) = np.empty(len(diagnosis), np.int8), np.empty((2, len(diagnosis)))
    classify(status, np.maximum(last_negative, 0.0), diagnosis, kind, left, right)
    kind[kind == Kind.EXACT.value] = Kind.INTERVAL
    return kind, left, right
