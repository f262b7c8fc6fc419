"""A cohort reduced to counts on a grid of times and covariates: all that a fit keeps of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort, Covariates
from pimix.data.outcomes import ROUNDING, Kind, Onsets
from pimix.data.screens import Histories
from pimix.data.thinning import FEW_ROWS
from pimix_core.rows.packing import systematic
from pimix_core.steps.passes import count_at_most

_MOST_COUNTS = 8_192
_GRIDS = ((128, 32), (64, 16), (32, 8))  # cells of time and of a covariate, finest first
_RUN = 65_536  # rows that stay in cache
_SAMPLE = 6_000  # values that settle where the cells lie


class Values(NamedTuple):
    """Distinct values in order, with their weights."""

    ordered: Floats
    weight: Floats

    @classmethod
    def of(cls, values: Floats, weight: Floats) -> Self:
        """Sort and merge."""
        ordered, index = np.unique(values, return_inverse=True)
        return cls(ordered, np.bincount(index, weight).astype(float))

    def spaced(self, count: int) -> Floats:
        """Return equally spaced quantiles, at shares that no whole count can tie with."""
        if not len(self.ordered):
            return self.ordered
        running = np.cumsum(self.weight)
        shares = (np.arange(count) + 1 / np.pi) / count
        return np.asarray(self.ordered[np.searchsorted(running, shares * running[-1])])


@dataclass(frozen=True)
class Cells:
    """Runs of the values seen: the first, the mean and the last of each."""

    first: Floats
    centre: Floats
    last: Floats

    @classmethod
    def of(cls, values: Values, cuts: Floats, most: int) -> Self:
        """Start a cell at each cut, or at each distinct value if there are at most `most`.

        A value at which two cuts fall is so common that it gets a cell of its own.
        """
        ordered, weight = values
        starts = np.arange(len(ordered))
        if len(starts) > most:
            places, repeats = np.unique(cuts, return_counts=True)
            after = np.searchsorted(ordered, places[repeats > 1], "right")
            starts = np.unique(np.concatenate([[0], np.searchsorted(ordered, places), after]))
            starts = starts[starts < len(ordered)]
        first, last = ordered[starts], ordered[np.append(starts[1:], len(ordered)) - 1]
        means = np.add.reduceat(ordered * weight, starts) / np.add.reduceat(weight, starts)
        return cls(first, np.clip(means, first, last), last)

    def index(self, values: Floats) -> Indices:
        """Return the cell of each value."""
        return np.asarray(count_at_most(self.first[1:], np.ascontiguousarray(values)), np.intp)

    def snapped(self, times: Floats) -> Floats:
        """Return each time as its cell's mean. Infinite and negative ones stay."""
        return np.where((times >= 0) & (times < np.inf), self.centre[self.index(times)], times)

    def following(self, times: Floats) -> Indices:
        """Return the first cell after time 0 whose mean is not before each time."""
        return np.clip(np.searchsorted(self.centre, times), 1, len(self.centre) - 1)

    def positions(self, times: Floats) -> tuple[Floats, Floats]:
        """Return, as fractional cells, the last time seen by each time and the first from it on."""
        cell, count = self.index(times * (1 + ROUNDING)), np.arange(len(self.centre))
        in_gap = times > self.last[cell] * (1 + ROUNDING)
        before = np.where(in_gap, self.last[cell], times)
        after = np.where(in_gap, np.append(self.first[1:], np.inf)[cell], times)
        return np.interp(before, self.centre, count), np.interp(after, self.centre, count)


def _time_cells(cohort: Cohort, edges: Floats, is_step: bool) -> Callable[[int], Cells]:
    """Cut time evenly in the diagnoses, in all visits and in itself, and at `edges` if few."""
    onsets, weight = cohort.onsets, cohort.weights()
    cases = np.flatnonzero(onsets.right < np.inf)
    cases, some = cases[:: 1 + len(cases) // _SAMPLE], slice(None, None, 1 + len(weight) // _SAMPLE)
    diagnoses = Values.of(onsets.right[cases], weight[cases])
    ends = np.array([0.0, onsets.last_time()]), np.full(2, 1e-9 * weight.min())
    parts = [ends, diagnoses]
    parts += [(x[some], weight[some]) for x in (onsets.left, onsets.entry) if x is not None]
    times = Values.of(*map(np.concatenate, zip(*parts, strict=True)))

    def cells(count: int) -> Cells:
        cuts = [diagnoses.spaced(count // 2), times.spaced(count // 4), np.zeros(2)]
        cuts += [np.linspace(0, ends[0][1], count // 4)] + [edges] * (2 * len(edges) <= count)
        if not is_step:  # a smooth hazard's ends rest on the first and the last few cases
            ranks = 2 ** np.arange(6)[2 ** np.arange(6) < len(found := diagnoses.ordered)]
            cuts += [np.setdiff1d(np.append(found[ranks], found[-ranks]), np.concatenate(cuts))]
        return Cells.of(times, np.concatenate(cuts), count)

    return cells


def _on_grid(onsets: Onsets, cells: Cells, is_step: bool) -> Onsets:
    """Move every time to the grid, and keep every row possible.

    A step's value at a cell is that at the cell's mean, so an exact onset goes to the next mean.
    """
    left, right = cells.snapped(onsets.left), cells.snapped(onsets.right)
    closed = np.flatnonzero((left == right) & (onsets.right > 0))
    cell = cells.following((onsets.left[closed] + onsets.right[closed]) / 2)
    exact = onsets.left[closed] == onsets.right[closed]
    if is_step:
        left[closed] = right[closed] = cells.centre[cell]
    left[closed[~exact]] = cells.centre[cell[~exact] - 1]
    right[closed[~exact]] = cells.centre[cell[~exact]]
    kind = onsets.kind.copy()
    kind[(kind == Kind.INTERVAL.value) & (left == 0)] = Kind.FIRST
    entry = None
    if onsets.entry is not None:
        entry = cells.snapped(onsets.entry)
        late = np.flatnonzero((entry >= right) & (right > 0))
        entry[late] = cells.centre[cells.index(right[late]) - 1]
        entry = np.where((kind == Kind.UNKNOWN.value) | (right > 0) & (entry > left), left, entry)
    moved = replace(onsets, kind=kind, left=left, right=right, entry=entry)
    if not isinstance(moved, Histories):
        return moved
    points = cells.snapped(moved.points)
    if not moved.are_unconfirmed:
        sizes = np.diff(moved.starts)
        is_later = moved.points > np.repeat(onsets.left, sizes)  # a positive screen, never settled
        is_later &= moved.positive is not None and moved.positive
        points = np.minimum(points, np.where(is_later, *np.repeat([right, left], sizes, axis=1)))
        points[moved.starts[1:] - 1] = right
    return replace(moved, points=points)


def _by_cell(cohort: Cohort, cells: Cells) -> Cohort:
    """Merge the plain intervals of a large cohort that start and end in the same two cells."""
    onsets, size = cohort.onsets, len(cells.first) + 1
    if (
        len(cohort) < FEW_ROWS
        or cohort.covariates.keys()
        or onsets.entry is not None
        or isinstance(onsets, Histories)
    ):
        return cohort
    member, totals = np.zeros(len(Kind) * size**2, dtype=np.intp), np.zeros(len(Kind) * size**2)
    parts = []
    for start in range(0, len(cohort), _RUN):
        own = slice(start, start + _RUN)
        low, high = (count_at_most(cells.first, x[own]) for x in (onsets.left, onsets.right))
        key = (onsets.kind[own].astype(np.intp) * size + low) * size + high
        right = onsets.right[own]
        inside = np.flatnonzero((low == high) & (right > 0) & (right < np.inf))
        key[inside] = 0  # where these go depends on their own times
        parts.append(start + inside)
        member[key] = np.arange(start, start + len(key))
        np.add.at(totals, key, 1.0 if cohort.weight is None else cohort.weight[own])
    narrow = np.concatenate(parts)
    found = np.flatnonzero(totals[1:]) + 1
    weight = np.ones(len(narrow)) if cohort.weight is None else cohort.weight[narrow]
    merged = cohort.take(np.append(member[found], narrow))
    return replace(merged, weight=np.append(totals[found], weight))


def _binned(cohort: Cohort, count: int) -> Covariates:
    def to_grid(x: Floats) -> Floats:
        if x.dtype.kind == "i":  # codes
            return x
        values = Values.of(x, cohort.weights())
        zeros = np.zeros(2 * (0 in values.ordered))  # as of a slope within a category: they stay
        cells = Cells.of(values, np.append(values.spaced(count), zeros), count)
        return cells.centre[cells.index(x)]

    people = cohort.covariates
    gridded = replace(people, stratum=None).mapped(to_grid, people.size)
    return replace(gridded, stratum=people.stratum)


def _sampled(cohort: Cohort) -> Cohort:
    """Thin sorted counts evenly, favouring rare kinds of row and unusual covariates."""
    weight, kind = cohort.weights(), cohort.onsets.kind
    size = np.ones(len(cohort))
    for x in cohort.covariates.keys():  # noqa: SIM118
        if x.dtype.kind == "i":  # the same for each category's indicator
            size += weight.sum() / np.bincount(x, weight)[x]
            continue
        squares = (x - np.average(x, weights=weight)) ** 2
        size += squares / max(np.average(squares, weights=weight), 1e-300)
    size *= weight
    size /= np.bincount(kind, size)[kind]
    chance = np.minimum(size * _MOST_COUNTS / size.sum(), 1.0)
    return replace(cohort, weight=weight / chance).take(systematic(chance))


def digest(cohort: Cohort, edges: Floats, is_step: bool) -> tuple[Cohort, Cells]:
    """Return the counts on the finest grid that keeps them few, and its cells of time."""
    onsets, time_cells = cohort.onsets, _time_cells(cohort, edges, is_step)

    def gridded(rows: Cohort, cells: Cells, values: int) -> Cohort:
        moved = _on_grid(rows.onsets, cells, is_step)
        if isinstance(moved, Histories):  # only their totals matter
            moved = replace(moved, tallies=np.zeros((0, len(rows))))
        return replace(rows, onsets=moved, covariates=_binned(rows, values))

    stride = len(cohort) // (4 * _MOST_COUNTS)
    probe = cohort.take(np.arange(0, len(cohort), stride)) if stride > 2 else None
    for times, values in _GRIDS:
        cells, is_last = time_cells(times), times == _GRIDS[-1][0]
        if not is_last and probe and not gridded(probe, cells, values).counted(_MOST_COUNTS):
            continue
        counts = gridded(_by_cell(cohort, cells), cells, values).counted(
            len(cohort) if is_last else _MOST_COUNTS
        )
        if counts is not None:
            break
    assert counts is not None
    if len(counts) > _MOST_COUNTS and counts.covariates.keys():
        counts = _sampled(counts.canonical())
    counts = counts.canonical()  # an order that tells nothing of the rows'
    if isinstance(onsets, Histories):
        assert isinstance(counts.onsets, Histories)
        shares = onsets.known_screens(cohort.weight)[:, None] / counts.weights().sum()
        counts = replace(
            counts, onsets=replace(counts.onsets, tallies=shares.repeat(len(counts), 1))
        )
    return counts, cells
