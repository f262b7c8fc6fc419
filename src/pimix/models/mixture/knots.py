"""Where a spline's knots go: where the events are, and as many as the data ask for.

The choice is made on a small table of counts by time, without covariates. The tables of a cohort's
partitions add up to the cohort's own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.digest import Cells, Values
from pimix.data.outcomes import Kind
from pimix.solvers.newton import Ascent, Quadratic, maximise
from pimix_core.rows.spline_basis import spline_basis

_LATTICE = 384  # points, evenly spaced in the square root of time
_CENSORED, _EXACT, _ENTRY = range(_LATTICE + 2, _LATTICE + 5)  # the rows after the left ends
_CELLS = 48
_SHARES = np.array([1, 5, 12, 25, 38, 50, 62, 75, 88, 95, 99]) / 100
_MOST_CHOSEN, _MOST_INNER = 5, 9
_EVENTS_EACH = 5
_PENALTY = 1.5  # in log-likelihood for a knot: Akaike's 1, and a half for choosing its place


def basis(knots: Floats, times: Floats, integrated: bool = True) -> Floats:
    """Return the integrated B-splines, or their slopes, with a row per function."""
    out = np.empty((len(knots) + 2, len(times)))
    spline_basis(np.array(knots, dtype=float), times.copy(), integrated, out)
    return out


def even_weights(knots: Floats) -> Floats:
    """Return the weights of a constant hazard that accumulates to 2 by the last knot."""
    padded = np.pad(knots, 3, mode="edge")
    return np.asarray((padded[4:] - padded[:-4]) / (2 * (knots[-1] - knots[0])))


def tally(cohort: Cohort, origin: float, last: float) -> Floats:
    """Return weights by left end and right end, then of censorings, exact onsets and entries.

    The first row is for onsets that may be prevalent.
    """
    onsets, weight, width = cohort.onsets, cohort.weights(), _LATTICE + 1

    def place(time: Floats) -> Indices:
        root = np.sqrt(np.clip((time - origin) / (last - origin), 0.0, 1.0))
        return np.asarray(np.maximum((root * _LATTICE + 0.49).astype(np.intp), root > 0))

    key, cases = _CENSORED * width + place(onsets.left), np.flatnonzero(onsets.right < np.inf)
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
class Counts:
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
        lattice, pairs = np.linspace(0, 1, _LATTICE + 1) ** 2, table[:_CENSORED]
        diagnosed = pairs.sum(axis=0) + table[_EXACT]
        seen = table.sum(axis=0) + pairs[1:].sum(axis=1) + 1e-9 * (lattice % 1 == 0)
        cuts = Values(lattice, diagnosed * (lattice > 0) + 1e-300).spaced(2 * _CELLS // 3)
        cuts = np.concatenate([cuts, np.linspace(0, 1, _CELLS // 3), [0.0]])
        cells = Cells.of(Values(lattice[seen > 0], seen[seen > 0]), cuts, _CELLS)
        cell, size = np.append(0, cells.index(lattice) + 1), len(cells.centre) + 1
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

    def events(self) -> Floats:
        """Return the incident events in each cell, after some steps of Turnbull's algorithm."""
        size, found = len(self.times), np.zeros(len(self.times))
        masses = np.append(0.0, np.diff(self.times, append=1.2) + 0.01)
        censored = np.maximum(
            self.survived - self.exact - np.bincount(self.low, self.weight, size), 0
        )
        for _ in range(25 if len(self.weight) else 0):
            below = np.cumsum(masses)
            slope = self.weight / np.maximum(below[self.high] - below[self.low], 1e-300)
            change = np.bincount(self.low + 1, slope, size + 1)
            change -= np.bincount(self.high + 1, slope, size + 1)
            found = (masses * np.maximum(np.cumsum(change), 0.0))[:size]
            later = np.append(
                0.0, np.cumsum(censored / np.maximum(below[-1] - below[:size], 1e-300))
            )
            masses = np.append(found + self.exact, 0.0) + masses * later + 1e-12 * below[-1]
        return np.asarray((found + self.exact)[2:])

    def quantiles(self, shares: Floats, even: float) -> Floats:
        """Return quantiles of the events, mixed with a share `even` of time itself."""
        events, times = self.events(), self.times[1:]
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
        levels = np.vstack([np.arange(len(self.times)) > 0, basis(knots, self.times)]).T
        rates = np.pad(basis(knots, self.times[self.exact > 0], False), [(1, 0), (0, 0)]).T
        windows, exact = levels[self.high] - levels[self.low], self.exact[self.exact > 0]
        linear = self.survived @ levels

        def objective(x: Floats) -> Quadratic:
            with np.errstate(all="ignore"):
                inside, rate = windows @ x, rates @ x
                odds = 1 / np.expm1(inside)
                value = self.weight @ np.log(-np.expm1(-inside)) + exact @ np.log(rate) - linear @ x
                return Quadratic(
                    float(value),
                    (self.weight * odds) @ windows + (exact / rate) @ rates - linear,
                    (windows.T * (self.weight * odds * (1 + odds))) @ windows
                    + (rates.T * (exact / rate**2)) @ rates,
                )

        even = np.append(0.2, even_weights(knots))
        total = self.weight.sum() + self.exact.sum()
        start = even * total / max(linear @ even, total)
        if near is not None:
            start = np.maximum(np.linalg.lstsq(levels, near)[0], 0.0) + 1e-4 * start
        has_atom = (self.low == 0).any()
        upper = np.append(np.inf if has_atom else 0.0, np.full(len(knots) + 2, np.inf))
        start, bounds = np.minimum(start, upper), (0 * start, upper)
        ascent = maximise(objective, start, bounds, tolerance=1e-3, most_iterations=steps)
        return ascent, levels @ ascent.x


def placed(table: Floats, count: int) -> Floats:
    """Return so many knots from 0 to 1. Some must mark where events begin and die away."""
    inner = Counts.of(table).quantiles(np.linspace(0, 1, count)[1:-1], 0.25)
    return np.concatenate([[0.0], inner, [1.0]])


def chosen(table: Floats, others: int = 0) -> Floats:
    """Add the best knot while it repays its penalty, and then divide the spans with most events.

    The knots that the criterion asks for give the best curve, but limits that take them as given
    are too narrow. The further ones restore the doubt. Weights must count a case once. The
    baseline has so many `others` among its parameters.
    """
    counts = Counts.of(table)
    candidates = counts.quantiles(_SHARES, 0.01).round(6)
    candidates = np.unique(candidates[(candidates > 0) & (candidates < 1)])
    # Every weight needs a time that speaks of it, and a few events.
    events = counts.events()
    room = min(
        _MOST_INNER, counts.distinct_times() - 4 - 2 * others, int(events.sum() / _EVENTS_EACH)
    )
    knots = np.array([0.0, 1.0])
    best, hazard = counts.fit(knots, None, 50)
    while len(knots) - 2 < min(room, _MOST_CHOSEN):
        trials = [np.union1d(knots, [x]) for x in np.setdiff1d(candidates, knots)]
        if not (trials := [trial for trial in trials if counts.are_seen(trial, 1)]):
            break
        rough = [counts.fit(trial, hazard, 1)[0] for trial in trials]
        promise = np.nan_to_num([a.at.value + min(a.gap, 1e3) for a in rough], nan=-np.inf)
        found = counts.fit(trial := trials[int(promise.argmax())], hazard, 50)
        if not found[0].at.value > best.at.value + _PENALTY:
            break
        knots, (best, hazard) = trial, found
    # Spans are measured in the angle of their share of events, on which its error is even.
    shares = np.append(0.0, np.cumsum(events)) / max(events.sum(), 1e-300)
    angles = np.arcsin(np.sqrt(np.minimum(np.interp(knots, counts.times[1:], shares), 1.0)))
    parts = np.ones(len(knots) - 1, dtype=int)
    for _ in range(min(len(parts) + 2, room + 2 - len(knots))):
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
