"""Plain rows under proportional hazards over a step baseline, in their own fast kernel."""

import numpy as np
from numpy.typing import NDArray

from pimix._threads import Workers
from pimix._types import Codes, Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.outcomes import BEFORE_BASELINE, Kind
from pimix.models.engine.plain import Order
from pimix.models.predictors import Predictors
from pimix.models.step.candidates import locality_order, moved, open_left_ends
from pimix.models.step.layout import JumpLayout
from pimix.solvers.newton import Quadratic
from pimix_core.likelihood.cox import StepBaseline, StepMixture
from pimix_core.steps.information import Edges
from pimix_core.steps.passes import covered_mass, merge_rows

_SLOPE, _CURVATURE, _EXPOSURE, _ROW_TERMS = 0, 1, 2, 5  # rows of the kernel's `terms`


class PlainSteps:
    """All but the `others`. A row survives `entry` to `low`, and has onset by `high`."""

    def __init__(
        self,
        cohort: Cohort,
        others: Indices,
        layout: JumpLayout,
        predictors: Predictors,
        workers: Workers,
    ) -> None:
        self.workers = workers
        self.candidates = layout.size
        self.kind, entry, low, high = _positions(cohort, layout)
        self.kind[others] = Kind.SILENT
        self.ends = high
        place = np.where(self.kind < Kind.FIRST.value, low, high)
        position, starts = locality_order(self.kind, len(Kind), place, layout.size)
        self.order = order = Order.of(position, starts[:-1], cohort.weight)
        self.low = moved(low, position)[: order.rows]
        self.high = moved(high, position)[: order.rows]
        self.entry = None if entry is None else moved(entry, position)[: order.rows]
        self.design = predictors.pack(cohort.covariates, position, order.rows, 0, workers)
        self.kernel = StepMixture(
            *self.design.arguments(),
            order.weight,
            order.bounds,
            self.entry,
            self.low,
            self.high,
            layout.size,
        )
        self.events = slice(order.bounds[Kind.FIRST], None)
        self.terms = np.zeros((_ROW_TERMS, order.rows))  # each row's derivatives at the last total

    def total(self, baseline: StepBaseline, coefficients: Floats) -> Quadratic:
        """Return the value, and the coefficients' derivatives. The rest is then of this point."""
        self.kernel.use(baseline, self.terms)
        return self.design.total(self.kernel, coefficients, self.workers)

    def derivative(self) -> Floats:
        """Return the derivative at every candidate."""
        return self.kernel.jump_sums(self.terms, 1.0, -1.0, 0.0)

    def curvature(self) -> Floats:
        """Return the information's diagonal in the level after every candidate."""
        weight = self.terms[_CURVATURE, self.events]
        edges = Edges(self.low[self.events], self.high[self.events], weight, self.candidates)
        return edges.degrees()[1:]

    def information(self, node: Codes) -> tuple[tuple[Codes, Codes, Floats], Floats]:
        """Return the edges between a support's nodes, and the border with the coefficients."""
        events = self.events
        weight = self.terms[_CURVATURE, events]
        return self.workers.run(
            lambda: merge_rows(self.low[events], self.high[events], weight, node, False),
            lambda: self.design.gathered(self.kernel.border(self.terms, node)),
            self.order.rows,
        )

    def expected_events(self) -> Floats:
        """Return, at every candidate, the Poisson counts that EM imputes, over the jump."""
        return self.kernel.jump_sums(self.terms, 1.0, 0.0, 1.0)

    def exposed(self) -> Floats:
        """Return the total hazard ratio of those who may be at risk of each candidate."""
        return self.kernel.jump_sums(self.terms, 0.0, 1.0, 1.0)

    def scores(self, coefficients: Floats) -> Floats:
        """Return each person's score for the coefficients, for a weight of 1."""
        return self.order.restore(self.design.row_terms(self.kernel, coefficients, self.workers)[1])

    def along(self, node: Codes, directions: Floats) -> Floats:
        """Return each person's derivative along each direction of the jumps, for a weight of 1."""
        low = node[self.low]
        high = node[self.high]
        entry: Codes = np.zeros_like(low) if self.entry is None else node[self.entry]
        exact = slice(*self.order.bounds[Kind.EXACT : Kind.EXACT + 2])
        survived = low.copy()
        survived[exact] = high[exact]
        slopes = np.empty((len(directions), len(low)))
        for slope, direction in zip(slopes, directions, strict=True):
            slope[:] = self.terms[_SLOPE] * covered_mass(low, high, direction)
            slope -= self.terms[_EXPOSURE] * covered_mass(entry, survived, direction)
        return self.order.restore(slopes)


def _positions(
    cohort: Cohort, layout: JumpLayout
) -> tuple[NDArray[np.int8], Codes | None, Codes, Codes]:
    """Return each row's kind, and its entry and its two ends among the candidates."""
    onsets = cohort.onsets
    stratum = cohort.covariates.stratum
    kind = onsets.kind.copy()
    left = open_left_ends(onsets, with_atom=False)
    if layout.grouped:
        kind[kind == Kind.EXACT.value] = Kind.INTERVAL
    certain = np.flatnonzero(layout.is_certain(left, onsets.right, stratum))
    kind[certain] = np.where(kind[certain] >= Kind.UNKNOWN.value, Kind.SILENT, Kind.CENSORED)
    if has_jump_at_zero(layout):  # those censored at time 0 outlived its events
        kind[kind == Kind.FREE.value] = Kind.CENSORED
    low, high = layout.positions([left, onsets.right], stratum).astype(np.int32)
    entry = None
    if onsets.entry is not None or stratum is not None:
        before = np.full(len(onsets), BEFORE_BASELINE) if onsets.entry is None else onsets.entry
        entry = np.minimum(layout.positions([before], stratum)[0].astype(np.int32), low)
    return kind, entry if entry is not None and entry.any() else None, low, high


def has_jump_at_zero(layout: JumpLayout) -> bool:
    """Say whether some event is at time 0 exactly."""
    return any((grid.candidates.right[:1] == 0).any() for grid in layout.grids.values())
