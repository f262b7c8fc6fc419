"""The likelihood of a distribution, where each row covers a run of candidate masses."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from pimix._threads import Workers
from pimix._types import Codes, Floats, Indices
from pimix.models.step.candidates import first_support, locality_order, moved
from pimix.solvers.krylov import inner
from pimix.solvers.quadratic import System
from pimix.solvers.support import Position, reduce_support
from pimix_core.rows.packing import place
from pimix_core.simd.dispatch import vector_log
from pimix_core.steps.information import Chain
from pimix_core.steps.passes import (
    covered_mass,
    gather_slopes,
    merge_rows,
    nodes,
    scatter_slopes,
    self_consistent_step,
)

NOTHING = np.zeros(0)
_ROWS_PER_PART = 200_000
_MOST_PARTS = 2  # each part scatters into its own array over the candidates


@dataclass(frozen=True)
class MergedRows:
    """The rows as one support sees them: those that cover the same points are merged."""

    support: Indices
    node: Codes
    low: Codes
    high: Codes
    weight: Floats


class MassProblem:
    """The sum of weight * log(mass covered), less the total weight times the total mass.

    The second term makes the masses add up to 1 at the maximum, with no constraint. The largest
    derivative bounds the distance to the maximum.
    """

    def __init__(
        self, low: Codes, high: Codes, weight: Floats | None, candidates: int, workers: Workers
    ) -> None:
        self.candidates = candidates
        self.workers = workers
        self.total = float(len(low) if weight is None else weight.sum())
        self.tolerance = 1e-9 + 1e-12 * self.total * (1 + len(low) / 1e6)  # rounding's share
        # Rows that reach the last candidate differ only in where they begin, and are added up.
        open_ended = high == candidates
        position, (_, closed, _) = locality_order(open_ended.view(np.int8), 2, high, candidates)
        low, high = workers.map(lambda x: moved(x, position), [low, high], len(low))
        ordered = np.ones(len(low))
        if weight is not None:
            place(weight, position, 0.0, 1.0, ordered)
        self._open = np.bincount(low[closed:], ordered[closed:], candidates + 1).astype(float)
        self._rows = low[:closed], high[:closed], ordered[:closed]
        cuts = np.linspace(0, closed, min(_MOST_PARTS, 1 + closed // _ROWS_PER_PART) + 1, dtype=int)
        self._parts = [(low[a:b], high[a:b], ordered[a:b]) for a, b in pairwise(cuts)]
        self._slopes = np.empty((len(self._parts), candidates + 1))
        self._latest: MergedRows | None = None

    def _cells(self, support: Indices) -> MergedRows:
        if self._latest is None or not np.array_equal(self._latest.support, support):
            node = nodes(support, self.candidates)
            merged = self.workers.map(lambda rows: merge_rows(*rows, node, True), self._parts)
            open_weight = np.add.reduceat(self._open, np.append(0, support + 1))
            begins = np.flatnonzero(open_weight).astype(np.int32)
            merged.append((begins, np.full_like(begins, len(support)), open_weight[begins]))
            self._latest = MergedRows(
                support, node, *map(np.concatenate, zip(*merged, strict=True))
            )
        return self._latest

    def _scatter(self, at: Position[MergedRows], squared: bool) -> Floats:
        node = at.work.node
        self.workers.map(
            lambda j: scatter_slopes(*self._parts[j], node, at.jumps, squared, self._slopes[j]),
            range(len(self._parts)),
        )
        beyond = np.append(np.cumsum(at.jumps[::-1])[::-1], 1.0)
        tail = np.divide(1.0, beyond ** (1 + squared), out=beyond, where=beyond > 0)
        slopes = gather_slopes(self._slopes, self._open, node, tail)
        slopes[-1] += inner(tail[node], self._open) if squared else 0.0
        return slopes

    def evaluate(
        self, support: Indices, jumps: Floats, coefficients: Floats
    ) -> Position[MergedRows]:
        """Return the log-likelihood of the masses, scaled to add up to 1."""
        cells = self._cells(support)
        masses = jumps / max(jumps.sum(), 1e-300)
        covered = covered_mass(cells.low, cells.high, masses)
        vector_log(covered, covered)
        return Position(support, masses, coefficients, inner(cells.weight, covered), cells)

    def derivative(self, at: Position[MergedRows]) -> Floats:
        """Return the derivative at every candidate."""
        slopes = self._scatter(at, squared=False)[:-1]
        slopes[0] -= self.total
        return np.cumsum(slopes, out=slopes)

    def curvature(self, at: Position[MergedRows]) -> Floats:
        """Return the information's diagonal in the distribution function after every candidate."""
        return self._scatter(at, squared=True)[1:]

    def system(self, at: Position[MergedRows], support: Indices) -> System:
        """Return the information of the masses."""
        cells = self._cells(support)
        covered = covered_mass(cells.low, cells.high, at.on(support))
        chain = Chain(cells.low, cells.high, cells.weight / covered**2, len(support))
        return System(chain, np.zeros((0, len(support))), np.zeros((0, 0)), NOTHING)

    def em_step(self, at: Position[MergedRows]) -> Floats:
        """Return the masses after one step of Turnbull's algorithm."""
        return self_consistent_step(at.work.low, at.work.high, at.work.weight, at.jumps)

    def gap(self, derivative: Floats) -> float:
        """Return the most that any distribution could gain."""
        return max(float(derivative.max()), 0.0)

    def start(self) -> Position[MergedRows]:
        """Return a rough maximum on a small support, which the merged rows make cheap to find."""
        support = first_support(*self._rows[:2], self.candidates)
        if not len(support) or support[-1] != self.candidates - 1:
            support = np.append(support, self.candidates - 1)
        at = self.evaluate(support, np.ones(len(support)), NOTHING)
        for _ in range(10):
            at = replace(at, jumps=self.em_step(at))
        cells = at.work
        masses = at.jumps
        if 20 * len(cells.weight) < len(self._rows[0]):
            coarse = MassProblem(cells.low, cells.high, cells.weight, len(support), self.workers)
            coarse.tolerance = 1e-3 * self.total
            every = np.arange(len(support))
            masses = reduce_support(coarse, coarse.evaluate(every, masses, NOTHING)).at.on(every)
        return self.evaluate(support, masses, NOTHING)
