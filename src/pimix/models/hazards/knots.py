"""Where a spline's knots go: where the events are, and as many as the data ask for.

The choice is made on a small table of counts by time, without covariates. The tables of a cohort's
partitions add up to the cohort's own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.digest import Cells, Values
from pimix.data.outcomes import Kind
from pimix.solvers.newton import Ascent, Quadratic, maximise
from pimix_core.likelihood.tally import CellCounts
from pimix_core.rows.spline_basis import spline_basis

_LATTICE = 384  # points, evenly spaced in the square root of time
_CENSORED, _EXACT, _ENTRY = range(_LATTICE + 2, _LATTICE + 5)  # the rows after the left ends
_CELLS = 48
_SHARES = np.array([1, 5, 12, 25, 38, 50, 62, 75, 88, 95, 99]) / 100
_MOST_CHOSEN = 5
_MOST_INNER = 9
_EVENTS_EACH = 5
_PENALTY = 1.5  # in log-likelihood for a knot: Akaike's 1, and a half for choosing its place


def basis(knots: Floats, times: Floats, integrated: bool = True) -> Floats:
    """Return the integrated B-splines, or their slopes, with a row per function."""
    out = np.empty((len(knots) + 2, len(times)))
    spline_basis(np.array(knots, dtype=float), times.copy(), integrated, out)
    return out


def even_weights(knots: Floats) -> Floats:
    """Return the weights of a constant hazard that accumulates to 2 by the last knot."""
    padded = np.concatenate([[knots[0]] * 3, knots, [knots[-1]] * 3])
    return np.asarray((padded[4:] - padded[:-4]) / (2 * (knots[-1] - knots[0])))


def tally(cohort: Cohort, origin: float, last: float) -> Floats:
    """Return weights by left end and right end, then of censorings, exact onsets and entries.

    The first row is for onsets that may be prevalent.
    """
    onsets = cohort.onsets
    weight = cohort.weights()
    width = _LATTICE + 1

    def place(time: Floats) -> Indices:
        root = np.sqrt(np.clip((time - origin) / (last - origin), 0.0, 1.0))
        return np.asarray(np.maximum((root * _LATTICE + 0.49).astype(np.intp), root > 0))

    key = _CENSORED * width + place(onsets.left)
    cases = np.flatnonzero(onsets.right < np.inf)
    kind = onsets.kind[cases]
    row = np.where(kind == Kind.EXACT.value, _EXACT, place(onsets.left[cases]) + 1)
    if onsets.entry is None:
        row[(kind == Kind.PREVALENT.value) | (kind == Kind.UNKNOWN.value)] = 0
    else:  # prevalence is then at no one time, and is left out
        weight = weight * (
            (onsets.kind != Kind.PREVALENT.value) & (onsets.kind != Kind.SILENT.value)
        )
    if onsets.entry is not None or not onsets.has_prevalence:  # who left at once says nothing
        weight = weight * ((onsets.left > onsets.origins()) | (onsets.right < np.inf))
    key[cases] = row * width + place(onsets.right[cases])
    table = np.bincount(key, weight * (onsets.kind != Kind.SILENT.value), (_ENTRY + 1) * width)
    if onsets.entry is not None:
        table[-width:] = np.bincount(place(onsets.entry), weight, width)
    return table.reshape(-1, width).astype(float)


@dataclass(frozen=True)
class Tally:
    """A tally in a few cells, at `times` from 0 to 1. Cell 0 is before baseline, and 1 is at it.

    `survived` is the weight last known free in each cell, less that which entered there.
    `visits` are the times that bound an onset, unless most onsets are exact.
    """

    times: Floats
    survived: Floats
    exact: Floats
    low: Indices
    high: Indices
    weight: Floats
    visits: Floats | None

    @classmethod
    def of(cls, table: Floats) -> Self:
        """Merge the lattice's points, evenly in the diagnoses and in time."""
        lattice = np.linspace(0, 1, _LATTICE + 1) ** 2
        pairs = table[:_CENSORED]
        diagnosed = pairs.sum(axis=0) + table[_EXACT]
        seen = table.sum(axis=0) + pairs[1:].sum(axis=1) + 1e-9 * (lattice % 1 == 0)
        cuts = Values(lattice, diagnosed * (lattice > 0) + 1e-300).spaced(2 * _CELLS // 3)
        cuts = np.concatenate([cuts, np.linspace(0, 1, _CELLS // 3), [0.0]])
        cells = Cells.of(Values(lattice[seen > 0], seen[seen > 0]), cuts, _CELLS)
        cell = np.append(0, cells.index(lattice) + 1)
        size = len(cells.centre) + 1
        left, right = np.nonzero(pairs)
        keys = cell[left] * size + cell[right + 1]
        merged = np.bincount(keys, pairs[left, right], size**2).reshape(size, size).astype(float)
        censored, exact, entered = (
            np.bincount(cell[1:], row, size).astype(float) for row in table[_CENSORED:]
        )
        survived = censored + exact + merged.sum(axis=1) - entered
        exact = exact + merged.diagonal()  # an interval inside one cell
        low, high = np.nonzero(np.triu(merged, 1))
        visits = None
        if pairs[:, 1:].sum() > table[_EXACT].sum():
            visits = lattice[(diagnosed + pairs[1:].sum(axis=1) > 0) & (lattice > 0)]
        times = np.append(0, cells.centre)
        return cls(times, survived, exact, low, high, merged[low, high], visits)

    @cached_property
    def _kernel(self) -> CellCounts:
        low, high = np.array([self.low, self.high])
        return CellCounts(self.survived, self.exact, low, high, self.weight)

    @cached_property
    def events(self) -> Floats:
        """The incident events in each cell, after some steps of Turnbull's algorithm."""
        masses = np.append(0.0, np.diff(self.times, append=1.2) + 0.01)
        return self._kernel.events(masses, 25)[2:]

    def quantiles(self, shares: Floats, even: float) -> Floats:
        """Return quantiles of the events, mixed with a share `even` of time itself."""
        events = self.events
        times = self.times[1:]
        reached = np.append(0.0, np.cumsum(events)) / max(events.sum(), 1e-300)
        reached = (1 - even) * reached + even * times / times[-1]
        return np.asarray(np.interp(shares, reached / reached[-1], times))

    def distinct_times(self) -> int:
        """Return the number of times after baseline at which the cumulative hazard is seen."""
        return min(len(self.times) - 2, _LATTICE if self.visits is None else len(self.visits))

    def are_seen(self, knots: Floats, least: int) -> bool:
        """Say whether each span between knots holds so many of the times that bound an onset.

        Between two visits only the hazard's total is seen. Knots there leave the curve free to
        wander, and the likelihood flat. Exact onsets show the hazard at all times.
        """
        if self.visits is None:
            return True
        passed = np.searchsorted(self.visits, knots + 1e-6, "right")
        return bool(np.diff(passed).min() >= least)

    def fit(self, knots: Floats, near: Floats | None, steps: int) -> tuple[Ascent, Floats]:
        """Climb in the prevalent hazard and the weights; return the hazard at `times` too."""
        levels, rates = np.zeros((2, len(self.times), len(knots) + 3))
        levels[1:, 0] = 1.0
        levels[:, 1:] = basis(knots, self.times).T
        rates[:, 1:] = basis(knots, self.times, False).T
        even = np.concatenate([[0.2], even_weights(knots)])
        total = self.weight.sum() + self.exact.sum()
        start = even * total / max(self.survived @ levels @ even, total)
        if near is not None:
            start = np.maximum(np.linalg.lstsq(levels, near)[0], 0.0) + 1e-4 * start
        upper = np.full(len(start), np.inf)
        upper[0] = np.inf if (self.low == 0).any() else 0.0
        ascent = maximise(
            lambda x: Quadratic(*self._kernel.quadratic(levels, rates, x)),
            np.minimum(start, upper),
            (0 * start, upper),
            tolerance=1e-3,
            most_iterations=steps,
        )
        return ascent, levels @ ascent.x


def placed(table: Floats, count: int) -> Floats:
    """Return so many knots from 0 to 1. Some must mark where events begin and die away."""
    inner = Tally.of(table).quantiles(np.linspace(0, 1, count)[1:-1], 0.25)
    return np.concatenate([[0.0], inner, [1.0]])


def chosen(table: Floats, others: int = 0) -> Floats:
    """Add the best knot while it repays its penalty, and then divide the spans with most events.

    The knots that the criterion asks for give the best curve, but limits that take them as given
    are too narrow. The further ones restore the doubt. Weights must count a case once. The
    baseline has so many `others` among its parameters.
    """
    counts = Tally.of(table)
    candidates = counts.quantiles(_SHARES, 0.01).round(6)
    candidates = np.unique(candidates[(candidates > 0) & (candidates < 1)])
    # Every weight needs a time that speaks of it, and a few events.
    events = counts.events
    most = min(
        _MOST_INNER, counts.distinct_times() - 4 - 2 * others, int(events.sum() / _EVENTS_EACH)
    )
    knots = np.array([0.0, 1.0])
    best, hazard = counts.fit(knots, None, 50)
    while len(knots) - 2 < min(most, _MOST_CHOSEN):
        trials = [np.array(sorted([*knots, x])) for x in candidates.tolist() if x not in knots]
        if not (trials := [trial for trial in trials if counts.are_seen(trial, 1)]):
            break
        rough = [counts.fit(trial, hazard, 1)[0] for trial in trials]
        promise = np.nan_to_num([a.at.value + min(a.gap, 1e3) for a in rough], nan=-np.inf)
        climbed = counts.fit(trial := trials[int(promise.argmax())], hazard, 50)
        if not climbed[0].at.value > best.at.value + _PENALTY:
            break
        knots = trial
        (best, hazard) = climbed
    # Spans are measured in the angle of their share of events, on which its error is even.
    shares = np.append(0.0, np.cumsum(events)) / max(events.sum(), 1e-300)
    angles = np.arcsin(np.sqrt(np.minimum(np.interp(knots, counts.times[1:], shares), 1.0)))
    parts = np.ones(len(knots) - 1, dtype=int)
    for _ in range(min(len(parts) + 2, most + 2 - len(knots))):
        parts[(np.diff(angles) / parts).round(9).argmax()] += 1
    cuts = [
        np.linspace(a, b, n + 1)[1:-1] for a, b, n in zip(angles, angles[1:], parts, strict=False)
    ]
    for extra in counts.quantiles(np.sin(np.concatenate(cuts)) ** 2, 1e-9).round(6):
        place = int(np.searchsorted(knots, extra))
        if 0 < place < len(knots) and counts.are_seen(
            np.insert(knots[place - 1 :][:2], 1, extra), 2
        ):
            knots = np.union1d(knots, [extra])
    return knots
