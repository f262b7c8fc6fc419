"""Where a step baseline can jump, and each time as a position among those candidates.

The likelihood gains if a jump moves out of a time that someone survived, or into a window that may
hold an onset. So the maximum jumps only on Turnbull's innermost intervals between two kinds of end:

    left ends     where a window opens, or where a stretch that was survived ends
    right ends    where a window closes, or where a stretch that was survived begins

A change of covariates is both. A jump that nobody survives is infinite.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pimix._errors import Note
from pimix._threads import Workers
from pimix._types import Codes, Flags, Floats, Indices, contiguous
from pimix.data.cohort import Cohort
from pimix.data.outcomes import ROUNDING, Kind
from pimix.data.screens import Histories
from pimix.models.step.baselines import Steps
from pimix.models.step.candidates import Candidates, first_support, moved
from pimix_core.rows.packing import sort_by_key
from pimix_core.steps.passes import count_at_most

_CASES_EACH, _MOST_VISITS = 2, 200  # which make visits regular
_NO_TIMES = np.zeros(0)


def _covered(low: Codes, high: Codes, size: int) -> Flags:
    """Say which candidates lie in some run from `low` to `high`."""
    change = np.bincount(low, minlength=size + 1) - np.bincount(high, minlength=size + 1)
    return np.asarray(np.cumsum(change)[:-1] > 0)


@dataclass(frozen=True)
class FollowedTimes:
    """What some people's follow-up says of the jumps.

    Person i survived (entry, survived]. Onset may lie in any window (opens, closes], of which the
    `closing` ones must hold a jump. `screens` are the further times survived, and `changes` those
    at which someone's covariates change.
    """

    entry: Floats | None
    survived: Floats
    opens: Floats
    closes: Floats
    closing: Flags
    screens: Floats
    changes: Floats

    @classmethod
    def of(cls, cohort: Cohort, grouped: bool, accuracy: Floats | None) -> Self:
        """Read it. An accuracy of 1 rules some windows out."""
        onsets = cohort.onsets
        entry = onsets.entry if onsets.entry is not None and onsets.entry.any() else None
        changes = _changes(cohort)
        if isinstance(onsets, Histories):
            assert accuracy is not None
            return cls(entry, *_of_screens(onsets, accuracy), changes)
        cases = np.flatnonzero((onsets.right < np.inf) & (onsets.kind > Kind.FREE.value))
        cases = cases[onsets.kind[cases] != Kind.SILENT.value]
        opens = onsets.left[cases]
        is_exact = onsets.kind[cases] == Kind.EXACT.value
        opens[is_exact] = np.nextafter(opens[is_exact], -np.inf)
        survived = onsets.left
        if grouped and is_exact.any():  # a window of that one time, whose jump is not survived
            survived = survived.copy()
            survived[cases] = opens
        closing = np.ones(len(cases), dtype=bool)
        return cls(entry, survived, opens, onsets.right[cases], closing, _NO_TIMES, changes)

    def candidates(self, odds: bool, workers: Workers) -> Candidates:
        """Return the innermost intervals.

        Under proportional odds, the baseline at the start of an episode counts too. With late
        starts, any time may then be an end of either kind.
        """
        lefts = [self.survived, self.opens, self.screens, self.changes]
        rights = [self.closes, self.changes]
        entered = _NO_TIMES
        if self.entry is not None:
            at_risk = np.flatnonzero(self.survived > self.entry)
            lefts[0] = self.survived[at_risk]
            entered = self.entry[at_risk]
            rights.append(entered[entered > 0])
        if odds and (entered.any() or len(self.changes)):
            rights.append(lefts[0][lefts[0] > 0])
            lefts.append(entered)
        return Candidates.between(np.concatenate(lefts), np.concatenate(rights), workers)


def _of_screens(
    histories: Histories, accuracy: Floats
) -> tuple[Floats, Floats, Floats, Flags, Floats]:
    """Return the members of `FollowedTimes` from `survived` to `screens`."""
    starts = histories.starts
    points = histories.points
    entry = histories.origins()
    times = np.maximum(points, np.repeat(entry, np.diff(starts)) if entry.any() else 0.0)
    is_possible = np.ones(len(points), dtype=bool)
    is_possible[starts[1:] - 1] = False
    if (accuracy == 1).any():
        is_possible = histories.chances(accuracy) > 0
    gaps = np.flatnonzero(is_possible[:-1] & (times[:-1] < times[1:]) & (times[1:] < np.inf))
    is_screen = ~is_possible  # any other time opens a window, or is the last survived
    is_screen[starts[1:] - 1] = False
    survived = times[starts[1:] - 2]
    return survived, times[gaps], times[gaps + 1], ~is_possible[gaps + 1], times[is_screen]


def _changes(cohort: Cohort) -> Floats:
    """Return the times at which covariates change within a stretch survived, or a window."""
    onsets = cohort.onsets
    people = cohort.covariates
    if not people.change:
        return _NO_TIMES
    first = onsets.origins()
    last = onsets.exits()
    opening = onsets.left
    if isinstance(onsets, Histories):
        opening = onsets.points[onsets.starts[1:] - 2]
    changes = []
    if people.changing is not None:
        spells = people.changing.spells
        inner = np.flatnonzero(spells.stop < np.inf)
        owner = np.searchsorted(spells.starts, inner, "right") - 1
        stop = spells.stop[inner]
        changes.append(
            stop[(first[owner] < stop) & (stop < last[owner]) & (stop != opening[owner])]
        )
    for cut in () if people.varying is None else people.varying.cuts:
        early = cut * (1 - ROUNDING)
        late = cut * (1 + ROUNDING)
        if ((first < early) & (late < last) & ((opening < early) | (late < opening))).any():
            changes.append(np.array([cut]))
    return np.concatenate([_NO_TIMES, *changes])


def regular_visits(cohort: Cohort) -> Floats | None:
    """Return the times of the visits, if many share each and covariates change between them.

    Only a gap's total hazard is then well seen. A free jump inside it would settle wherever chance
    put the covariates of the cases, at any of several maxima.
    """
    onsets = cohort.onsets
    if not cohort.covariates.change or len(np.unique(onsets.left[:5_000])) > _MOST_VISITS + 1:
        return None
    times = np.unique(np.concatenate([onsets.origins(), onsets.left, onsets.ragged()[1]]))
    times = times[(times >= 0) & (times < np.inf)]
    is_case = (onsets.right > 0) & (onsets.right < np.inf)
    cases = is_case.sum() if cohort.case_weight else cohort.weights() @ is_case
    if len(times) - 1 > min(cases / _CASES_EACH, _MOST_VISITS):
        return None
    return None if np.isin(_changes(cohort), times).all() else times


@dataclass(frozen=True)
class Grid:
    """One baseline's candidates for finite jumps.

    `endless` are the right ends of the infinite jumps. Someone whose last window holds one is sure
    to fall ill there, and so counts as censored. The first that nobody outlives is the `tail`, and
    any before it are `lost`. Each run from `low` to `high` must have a jump. If the grid `is_even`,
    its candidates are the gaps between regular visits, over which each jump is spread evenly.
    """

    candidates: Candidates
    endless: Floats
    tail: tuple[float, float] | None
    lost: Floats
    horizon: float
    low: Codes
    high: Codes
    is_even: bool

    @classmethod
    def of(
        cls,
        seen: FollowedTimes,
        horizon: float,
        odds: bool,
        visits: Floats | None,
        workers: Workers,
    ) -> Self:
        """Find the candidates, and keep those that a window holds and someone survives."""
        if visits is None:
            every = seen.candidates(odds, workers)
        else:
            every = Candidates(visits[:-1], visits[1:])
        size = len(every)
        low, high = every.before([seen.opens, seen.closes], workers)
        last = seen.survived.max(initial=-1.0)
        if seen.entry is not None:
            last = seen.survived[seen.survived > seen.entry].max(initial=-1.0)
        is_survived = every.right <= last
        if seen.entry is not None and not odds:
            entered, left = every.before([seen.entry, seen.survived], workers)
            is_survived = _covered(np.minimum(entered, left), left, size)
        is_possible = np.ones(size, dtype=bool)
        if seen.entry is not None or len(seen.changes) or visits is not None:
            is_possible = _covered(low, high, size) | (odds & is_survived)
        endless = np.flatnonzero(is_possible & ~is_survived)
        is_late = every.left[endless] >= last
        tail = None
        if is_late.any():
            tail = float(every.left[endless[is_late][0]]), float(every.right[endless[is_late][0]])
        is_certain = np.searchsorted(endless, low) < np.searchsorted(endless, high)
        needed = np.flatnonzero(seen.closing & ~is_certain)
        kept = is_possible & is_survived
        place = np.append(0, np.cumsum(kept)).astype(np.int32)
        return cls(
            Candidates(every.left[kept], every.right[kept]),
            every.right[endless],
            tail,
            every.right[endless[~is_late]],
            horizon,
            place[low[needed]],
            place[high[needed]],
            visits is not None,
        )

    def positions(self, times: Floats) -> NDArray[Any]:
        """Return the number of candidates passed by each time, with a share of one if `is_even`."""
        if not (self.is_even and len(self.candidates)):
            return count_at_most(self.candidates.right, contiguous(times))
        corners = np.column_stack([self.candidates.left, self.candidates.right]).ravel()
        return np.asarray(np.interp(times, corners, np.arange(1, len(corners) + 1) // 2))

    def is_certain(self, opens: Floats, closes: Floats) -> Flags:
        """Say which windows hold an infinite jump."""
        if not len(self.endless):
            return np.zeros(len(opens), dtype=bool)
        passed = [count_at_most(self.endless, contiguous(x)) for x in (opens, closes)]
        return np.asarray((passed[0] < passed[1]) & (closes < np.inf))

    def steps(self, support: Indices, jumps: Floats) -> Steps:
        """Return the baseline that has these jumps."""
        left, right = self.candidates.reported(support)
        if self.tail is not None:
            left = np.append(left, self.tail[0])
            right = np.append(right, self.tail[1])
            jumps = np.append(jumps, np.inf)
        return Steps(left, right, jumps, self.horizon, self.is_even)


@dataclass(frozen=True)
class JumpLayout:
    """The grids of all strata end to end. They begin at the positions `starts`."""

    grids: dict[int, Grid]
    starts: Indices
    grouped: bool

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        workers: Workers,
        grouped: bool = False,
        odds: bool = False,
        accuracy: Floats | None = None,
    ) -> Self:
        """Lay out a cohort's candidates. A `grouped` exact time is a window of that one time."""
        has_exact = (cohort.onsets.kind == Kind.EXACT.value).any()
        visits = None if odds or has_exact else regular_visits(cohort)
        grids = {}
        for code, rows in cohort.covariates.by_stratum().items():
            stratum = cohort if cohort.covariates.stratum is None else cohort.take(rows)
            seen = FollowedTimes.of(stratum, grouped, accuracy)
            grids[code] = Grid.of(seen, stratum.onsets.last_time(), odds, visits, workers)
        sizes = [len(grid.candidates) for grid in grids.values()]
        return cls(grids, np.cumsum([0, *sizes]), grouped)

    @property
    def size(self) -> int:
        """The number of candidates."""
        return int(self.starts[-1])

    def _by_stratum(
        self, stratum: Indices | None, size: int
    ) -> Iterator[tuple[Grid, int, Indices | slice]]:
        """Yield each grid with its first position and its rows."""
        if stratum is None:
            yield self.grids[0], 0, slice(size)
            return
        position, starts = sort_by_key(stratum.astype(np.int32), max(self.grids) + 1)
        order = moved(np.arange(size), position)
        for (code, grid), first in zip(self.grids.items(), self.starts.tolist(), strict=False):
            yield grid, first, order[starts[code] : starts[code + 1]]

    def positions(self, times: list[Floats], stratum: Indices | None) -> Floats:
        """Return a row of positions for each array of times, in the strata of their elements."""
        out = np.empty((len(times), len(times[0])))
        for grid, first, rows in self._by_stratum(stratum, len(times[0])):
            for row, values in zip(out, times, strict=True):
                row[rows] = grid.positions(values[rows]) + first
        return out

    def is_certain(self, opens: Floats, closes: Floats, stratum: Indices | None) -> Flags:
        """Say which windows hold an infinite jump."""
        out = np.empty(len(opens), dtype=bool)
        for grid, _, rows in self._by_stratum(stratum, len(opens)):
            out[rows] = grid.is_certain(opens[rows], closes[rows])
        return out

    def first_support(self) -> Indices:
        """Return a small support that gives everyone a positive likelihood."""
        pairs = list(zip(self.grids.values(), self.starts.tolist(), strict=False))
        low = np.concatenate([grid.low + first for grid, first in pairs])
        high = np.concatenate([grid.high + first for grid, first in pairs])
        return first_support(low, high, self.size)

    def notes(self) -> list[Note]:
        """Warn of infinite jumps before the last."""
        lost = np.concatenate([grid.lost for grid in self.grids.values()])
        if not len(lost):
            return []
        message = (
            f"Everyone under observation just before time {lost.max():.4g} fell ill about then, so "
            "the hazard there has no finite estimate and is left out. Ask for risk from a later "
            "time, with start=."
        )
        return [Note(message)]

    def smoothed(self, baselines: dict[int, Steps], support: Indices) -> Floats | None:
        """Return jumps on a support that follow a smoothed copy of a single baseline."""
        if len(self.grids) > 1 or set(baselines) != set(self.grids) or not len(support):
            return None
        (steps,) = baselines.values()
        (grid,) = self.grids.values()
        finite = np.isfinite(steps.jump)
        times = steps.right[finite]
        jumps = steps.jump[finite]
        halfway = np.cumsum(jumps) - jumps / 2
        ends = grid.candidates.right[support]
        cuts = np.append((ends[:-1] + ends[1:]) / 2, ends[-1])
        levels = np.interp(cuts, np.append(0, times), np.append(0, halfway))
        return np.asarray(np.diff(levels, prepend=0.0))

    def baselines(self, support: Indices, jumps: Floats) -> dict[int, Steps]:
        """Split jumps on the joint support into each stratum's baseline."""
        cuts = np.searchsorted(support, self.starts)
        return {
            code: grid.steps(support[a:b] - start, jumps[a:b])
            for (code, grid), start, a, b in zip(
                self.grids.items(), self.starts, cuts, cuts[1:], strict=False
            )
        }
