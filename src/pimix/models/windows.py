"""The spans of time in which each row's onset may lie, and the chance that it came by a time."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from pimix._types import Flags, Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.outcomes import BEFORE_BASELINE, ROUNDING, Kind, Onsets
from pimix.data.pieces import at_start
from pimix.data.screens import Histories
from pimix.models.curve import Curve

Hazard = Callable[[Indices, Floats], tuple[Floats, Floats]]
"""From some rows, and a time for each, to -log(1 - risk) and its gradient."""


class Windows(NamedTuple):
    """Each span's row, its ends, and its relative chance. A left end below 0 takes in baseline."""

    owner: Indices
    left: Floats
    right: Floats
    chance: Floats
    exact: Flags

    @classmethod
    def of(cls, onsets: Onsets, accuracy: Floats | None) -> Self:
        """Return them. Screens have several to a row, and need the test's accuracy."""
        if not isinstance(onsets, Histories):
            unknown = (onsets.kind == Kind.PREVALENT.value) | (onsets.kind >= Kind.UNKNOWN.value)
            left, size = np.where(unknown, BEFORE_BASELINE, onsets.left), len(onsets)
            exact = onsets.kind == Kind.EXACT.value
            return cls(np.arange(size), left, onsets.right, np.ones(size), exact)
        assert accuracy is not None
        owner = np.repeat(np.arange(len(onsets)), np.diff(onsets.starts))
        spans = np.flatnonzero(np.arange(len(owner)) < onsets.starts[owner + 1] - 1)
        ends = onsets.points[spans], onsets.points[spans + 1]
        return cls(owner[spans], *ends, onsets.chances(accuracy)[spans], np.zeros(len(spans), bool))

    def case_chances(self, hazard: Hazard, time: float) -> tuple[Floats, Indices, Floats]:
        """Return each row's chance of onset by a time, the rows in doubt, and their gradients."""
        by_then, size = self.right <= time * (1 + ROUNDING), int(self.owner[-1]) + 1
        early = np.bincount(
            self.owner, by_then | (self.left < time * (1 - ROUNDING)) | (self.left < 0), size
        )
        late = np.bincount(self.owner, ~by_then, size)
        chances, doubtful = (late == 0) * 1.0, (early > 0) & (late > 0)
        rows, own = np.flatnonzero(doubtful), np.flatnonzero(doubtful[self.owner])
        owner, left, right = self.owner[own], self.left[own], self.right[own]
        place = (np.cumsum(doubtful) - 1)[owner]

        def survival(at: Floats) -> Floats:
            """Return it in the first row, and its gradient below."""
            inside = (at >= 0) & (at < np.inf)
            total, gradient = hazard(owner, np.where(inside, at, 0.0))
            value = np.where(inside, np.exp(-total), at < 0)
            return np.vstack([value, np.where(inside & (value > 0), -value * gradient, 0.0)])

        start = survival(left)
        before, whole = (
            np.array([np.bincount(place, x, len(rows)) for x in self.chance[own] * (start - end)])
            for end in (survival(np.clip(time, left, right)), survival(right))
        )
        # Where the curve gives an interval no chance, onset is spread evenly over it.
        even = np.bincount(place, np.clip((time - left) / (right - left), 0, 1), len(rows))
        is_possible = whole[0] > 1e-14
        total = np.where(is_possible, whole[0], 1.0)
        chances[rows] = np.clip(np.where(is_possible, before[0] / total, even), 0.0, 1.0)
        return chances, rows, (before[1:] - chances[rows] * whole[1:]) / total * is_possible


def period_scores(
    cohort: Cohort, curve: Curve, cuts: Floats, grouped: bool = False, halves: bool = True
) -> Floats:
    """Return each row's score for a factor on the incident hazard up to each cut.

    An exact time that is `grouped` is a window. With `halves`, one at a cut counts half, as it does
    for a smooth hazard.
    """
    owner, left, right, chance, exact = Windows.of(cohort.onsets, getattr(curve, "accuracy", None))
    people, ended = cohort.covariates.take(owner), right < np.inf
    entry = cohort.onsets.origins()[owner]
    if grouped:
        left, exact = np.where(exact, left * (1 - 3 * ROUNDING), left), exact & False
    start, stop = np.maximum(left, entry), np.where(ended, np.maximum(right, entry), entry)

    def hazard(time: Floats) -> Floats:
        return np.minimum(curve.hazard(people, time)[0], 1e6)

    prevalent = curve.hazard(at_start(people, entry), 0 * entry)[0] * cohort.onsets.has_prevalence
    entered = hazard(entry) * (cohort.onsets.has_prevalence | (entry > 0))
    low, high = hazard(start), hazard(stop)
    before = np.where(left < 0, 0.0, prevalent + low - entered)
    inside = np.where(ended & ~exact, high - low + prevalent * (left < 0), np.inf)
    weight = chance * (1.0 if len(owner) == len(cohort) else np.exp(-before))
    total, scores = np.bincount(owner, weight * -np.expm1(-inside)), []
    for cut in cuts:
        top = hazard(np.full(len(owner), cut)) if cut < np.inf else np.inf
        survived = np.minimum(low, top) - np.minimum(entered, top)
        window = np.where(ended, np.minimum(high, top) - np.minimum(low, top), 0.0)
        counted = np.where(np.isclose(right, cut, ROUNDING, 0), 1 - halves / 2, right < cut)
        own = survived * np.expm1(-inside) + window * np.exp(-inside) + exact * counted
        scores.append(np.bincount(owner, weight * own) / np.maximum(total, 1e-300))
    return np.array(scores)
