"""The windows of time in which each row's onset may lie, and the chance that it came by a time."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from pimix._types import Flags, Floats, Indices
from pimix.data.outcomes import BEFORE_BASELINE, ROUNDING, Kind, Onsets
from pimix.data.screens import Histories
from pimix.models.chances import Chances

HazardOfRows = Callable[[Indices, Floats], tuple[Floats, Floats]]
"""From some rows, and a time for each, to -log(1 - risk) and its gradient."""


class Windows(NamedTuple):
    """Each window's row, its ends, and relative chance. A left end below 0 takes in baseline."""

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
            left = np.where(unknown, BEFORE_BASELINE, onsets.left)
            size = len(onsets)
            exact = onsets.kind == Kind.EXACT.value
            return cls(np.arange(size), left, onsets.right, np.ones(size), exact)
        assert accuracy is not None
        owner = np.repeat(np.arange(len(onsets)), np.diff(onsets.starts))
        opens = np.flatnonzero(np.arange(len(owner)) < onsets.starts[owner + 1] - 1)
        ends = onsets.points[opens], onsets.points[opens + 1]
        return cls(owner[opens], *ends, onsets.chances(accuracy)[opens], np.zeros(len(opens), bool))

    def case_chances(self, hazard: HazardOfRows, time: float) -> Chances:
        """Return each row's chance of onset by a time."""
        by_then = self.right <= time * (1 + ROUNDING)
        size = int(self.owner[-1]) + 1
        early = np.bincount(
            self.owner, by_then | (self.left < time * (1 - ROUNDING)) | (self.left < 0), size
        )
        late = np.bincount(self.owner, ~by_then, size)
        chances = (late == 0) * 1.0
        doubtful = (early > 0) & (late > 0)
        rows = np.flatnonzero(doubtful)
        chosen = np.flatnonzero(doubtful[self.owner])
        owner = self.owner[chosen]
        left = self.left[chosen]
        right = self.right[chosen]
        place = (np.cumsum(doubtful) - 1)[owner]

        def survival(at: Floats) -> Floats:
            """Return it in the first row, and its gradient below."""
            inside = (at >= 0) & (at < np.inf)
            total, gradient = hazard(owner, np.where(inside, at, 0.0))
            value = np.where(inside, np.exp(-total), at < 0)
            return np.vstack([value, np.where(inside & (value > 0), -value * gradient, 0.0)])

        start = survival(left)
        before, whole = (
            np.array(
                [np.bincount(place, x, len(rows)) for x in self.chance[chosen] * (start - end)]
            )
            for end in (survival(np.clip(time, left, right)), survival(right))
        )
        # Where the curve gives an interval no chance, onset is spread evenly over it.
        even = np.bincount(place, np.clip((time - left) / (right - left), 0, 1), len(rows))
        is_possible = whole[0] > 1e-14
        total = np.where(is_possible, whole[0], 1.0)
        chances[rows] = np.clip(np.where(is_possible, before[0] / total, even), 0.0, 1.0)
        gradient = (before[1:] - chances[rows] * whole[1:]) / total * is_possible
        return Chances(chances, ((rows, gradient),))
