"""Climbs over plain rows: from Cheung's two extreme starts, with his EM algorithm behind them."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pimix._threads import Workers
from pimix._types import Floats
from pimix.data.cohort import Cohort
from pimix.data.outcomes import Kind
from pimix.models.engine.plain import Order, Packed
from pimix.models.engine.process import Hazard
from pimix.models.prior import Penalty
from pimix.solvers.newton import WIDE, Ascent, Bounds, maximise, tolerance_for

EXTREME_SHARES = (0.99, 0.01)
"""Shares of unknown cases taken as prevalent at the starts. From 1 or 0, EM could never leave."""

_SAME_HEIGHT = 1e-6


@dataclass(frozen=True)
class Climber:
    """A likelihood with its bounds, and the ways to climb it."""

    packed: Packed
    bounds: Bounds | None
    workers: Workers

    def newton(self, start: Floats) -> Ascent:
        """Climb the observed log-likelihood."""
        return maximise(self.packed.objective(self.workers), start, self.bounds)

    def refine(self, start: Floats) -> Ascent:
        """Climb from a pilot's maximum.

        With many numeric terms the information costs several times the score. A thinned copy's
        then steers the climb, and the exact one is worked out only at the top.
        """
        packed = self.packed
        size = len(self.packed.design.terms)
        if size <= WIDE or packed.design.categories or len(packed) < 1_000 * size:
            return self._refine_narrow(start)
        copy = replace(packed.thinned(200 * size), penalty=None).objective(self.workers)
        rough = maximise(copy, start, self.bounds, most_iterations=1)
        objective = packed.objective(self.workers, rough.at.information)
        near = maximise(objective, rough.stepped(self.bounds), self.bounds, most_iterations=3)
        top = maximise(
            packed.objective(self.workers), near.stepped(self.bounds), self.bounds, tolerance=1e-4
        )
        return top.completed()

    def _refine_narrow(self, start: Floats) -> Ascent:
        """Come nearer on a tenth of a very large cohort, which saves a pass over all of it."""
        packed = self.packed
        rows = len(self.packed)
        if rows > 300_000 and not packed.design.categories:
            tenth = packed.thinned(rows // 20).objective(self.workers)
            start = maximise(tenth, start, self.bounds, most_iterations=1).stepped(self.bounds)
        objective = packed.objective(self.workers)
        return maximise(objective, start, self.bounds, tolerance=tolerance_for(rows))

    def prevalent_shares(self, theta: Floats) -> Floats:
        """Return each unknown case's probability of having been prevalent: Cheung (4)."""
        rows = self.packed.rows_of(Kind.UNKNOWN)
        cases = rows, np.ones(len(rows))
        both = self.packed.regrouped({Kind.PREVALENT: cases, Kind.UNKNOWN: cases})
        prevalent, either = both.row_terms(theta, self.workers)[0].reshape(2, -1)
        return np.asarray(np.exp(np.minimum(prevalent - either, 0.0)))

    def m_step(self, theta: Floats, shares: Floats | float) -> Floats:
        """Fit the complete data, in which each unknown case is split by its prevalent share."""
        packed = self.packed
        weight = self.packed.weights()
        groups = {kind: (rows := packed.rows_of(kind), weight[rows]) for kind in list(Kind)[:-1]}
        cases, case_weight = groups.pop(Kind.UNKNOWN)
        for kind, share in [(Kind.PREVALENT, shares), (Kind.FIRST, 1 - shares)]:
            rows, known_weight = groups[kind]
            groups[kind] = np.append(rows, cases), np.append(known_weight, case_weight * share)
        objective = packed.regrouped(groups).objective(self.workers)
        tolerance = 0.05 * weight.mean()
        return maximise(objective, theta, self.bounds, tolerance=tolerance, most_iterations=8).x

    def em(self, theta: Floats, steps: int) -> Floats:
        """Run Cheung's EM algorithm."""
        for _ in range(steps):
            theta = self.m_step(theta, self.prevalent_shares(theta))
        return theta

    def from_extremes(self, crude: Callable[[float], Floats]) -> list[Ascent]:
        """Climb from both extreme starts. `crude` gives rough parameters for a prevalent share."""
        if not len(self.packed.rows_of(Kind.UNKNOWN)):
            return [self.newton(crude(0.0))]
        ascents = []
        for share in EXTREME_SHARES:
            start = self.m_step(crude(share), share)
            ascents.append(self.newton(start))
            if ascents[-1].outcome == "stuck" and np.isfinite(ascents[-1].at.value):
                ascents.append(self.newton(self.em(start, 25)))
        return ascents


def ranked(ascents: list[Ascent]) -> list[Ascent]:
    """Return the ascents that ended at different heights, highest first."""
    bonus = {"maximum": _SAME_HEIGHT / 10, "drifting": _SAME_HEIGHT / 20, "stuck": 0.0}
    kept: list[Ascent] = []
    for ascent in sorted(ascents, key=lambda a: -a.at.value - bonus[a.outcome]):
        if not kept or kept[-1].at.value - ascent.at.value > _SAME_HEIGHT:
            kept.append(ascent)
    return kept


@dataclass(frozen=True)
class PlainHazard(Hazard):
    """A hazard that has a kernel for plain rows, from which its starts come too."""

    @property
    def has_plain_kernel(self) -> bool:
        """Whether `pack` gives its own likelihood, and not only one that resembles it."""
        return True

    @property
    def takes_late_unknown(self) -> bool:
        """Whether that kernel takes a late entrant whose status at entry is unknown."""
        return False

    @abstractmethod
    def pack(self, cohort: Cohort, order: Order, workers: Workers) -> Packed:
        """Lay out plain rows."""

    @abstractmethod
    def explore(self, climber: Climber, cohort: Cohort) -> list[Ascent]:
        """Climb from several crude starts."""

    def starts(self, rows: Cohort) -> list[Floats]:
        """Return the maximum of the rows, under a prior that keeps every effect finite."""
        packed = self.pack(rows, Order.by_kind(rows), Workers())
        packed = replace(packed, penalty=Penalty.of(self, rows.case_weight or 1.0))
        bounds = self.process().bounds()
        return [ranked(self.explore(Climber(packed, bounds, Workers()), rows))[0].x]
