"""The nonparametric maximum likelihood estimate, with an atom at zero for prevalent disease."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pimix._errors import DataError, Note
from pimix._threads import Workers
from pimix._types import Codes, Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.outcomes import Kind
from pimix.models.curve import Curve, Estimate, Precision
from pimix.models.identification import baseline_notes
from pimix.models.step.candidates import (
    Candidates,
    first_support,
    locality_order,
    moved,
    open_left_ends,
)
from pimix.models.step.distribution import StepCurve
from pimix.models.step.product_limit import product_limit
from pimix.solvers.support import Position, Solution, System, inner, nodes, reduce_support
from pimix_core._chain import Chain
from pimix_core._dispatch import vector_log
from pimix_core._rows import place
from pimix_core._steps import covered_mass, mass_derivative, merge_rows, self_consistent_step

NOTHING = np.zeros(0)


@dataclass(frozen=True)
class _Cells:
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

    def __init__(self, low: Codes, high: Codes, weight: Floats, candidates: int) -> None:
        self.low, self.high, self.weight, self.candidates = low, high, weight, candidates
        self.total = float(weight.sum())
        self.tolerance = 1e-9 + 1e-12 * self.total
        self._latest: _Cells | None = None

    def _cells(self, support: Indices) -> _Cells:
        if self._latest is None or not np.array_equal(self._latest.support, support):
            node = nodes(support, self.candidates)
            merged = merge_rows(self.low, self.high, self.weight, node, True)
            self._latest = _Cells(support, node, *merged)
        return self._latest

    def evaluate(self, support: Indices, jumps: Floats, coefficients: Floats) -> Position[_Cells]:
        """Return the log-likelihood of the masses, scaled to add up to 1."""
        cells, masses = self._cells(support), jumps / max(jumps.sum(), 1e-300)
        covered = covered_mass(cells.low, cells.high, masses)
        vector_log(covered, covered)
        return Position(support, masses, coefficients, inner(cells.weight, covered), cells)

    def derivative(self, at: Position[_Cells]) -> Floats:
        """Return the derivative at every candidate."""
        slopes = mass_derivative(self.low, self.high, self.weight, at.work.node, at.jumps)
        slopes -= self.total
        return slopes

    def system(self, at: Position[_Cells], support: Indices) -> System:
        """Return the information of the masses."""
        cells = self._cells(support)
        covered = covered_mass(cells.low, cells.high, on_support(at, support))
        chain = Chain(cells.low, cells.high, cells.weight / covered**2, len(support))
        return System(chain, np.zeros((0, len(support))), np.zeros((0, 0)), NOTHING)

    def em_step(self, at: Position[_Cells]) -> Floats:
        """Return the masses after one step of Turnbull's algorithm."""
        return self_consistent_step(at.work.low, at.work.high, at.work.weight, at.jumps)

    def gap(self, derivative: Floats) -> float:
        """Return the most that any distribution could gain."""
        return max(float(derivative.max()), 0.0)

    def start(self, support: Indices) -> Position[_Cells]:
        """Return a few EM steps from equal masses."""
        at = self.evaluate(support, np.ones(len(support)), NOTHING)
        masses = at.jumps
        for _ in range(10):
            masses = self.em_step(replace(at, jumps=masses))
        return self.evaluate(support, masses, NOTHING)


def on_support(at: Position[object], support: Indices) -> Floats:
    """Return a position's jumps on another support, which holds every positive one."""
    positive = at.jumps > 0
    jumps = np.zeros(len(support))
    jumps[np.searchsorted(support, at.support[positive])] = at.jumps[positive]
    return jumps


@dataclass(frozen=True)
class Npmle:
    """Turnbull's estimate, which is Kaplan and Meier's where every onset is exact."""

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Maximise the likelihood over all distributions."""
        onsets, totals = cohort.onsets, cohort.onsets.totals(None)
        if not totals[: Kind.SILENT].any():
            raise DataError("No row says anything: nobody has a test result or any follow-up.")
        if not onsets.has_prevalence and not totals[[Kind.FIRST, Kind.INTERVAL]].any():
            return product_limit(cohort)
        left = open_left_ends(onsets, onsets.has_prevalence)
        candidates = Candidates.between(left, onsets.right, workers)
        low, high = candidates.before([left, onsets.right], workers)
        problem = _sorted_problem(low, high, cohort.weight, len(candidates), workers)
        support = first_support(problem.low, problem.high, len(candidates))
        solution = reduce_support(problem, problem.start(support))

        def row_slopes(masses: Floats, direction: Floats, node: Codes) -> Floats:
            ends = node[low], node[high]
            return covered_mass(*ends, direction) / covered_mass(*ends, masses)

        estimate = conclude(problem, solution, candidates, cohort, row_slopes)
        return replace(estimate, notes=estimate.notes + baseline_notes(totals))


def _sorted_problem(
    low: Codes, high: Codes, weight: Floats | None, candidates: int, workers: Workers
) -> MassProblem:
    censored = high == candidates
    index = np.where(censored, low, high)
    position, _ = locality_order(censored.view(np.int8), 2, index, candidates)
    low, high = workers.map(lambda x: moved(x, position), [low, high], len(low))
    ordered = np.ones(len(low))
    if weight is not None:
        place(weight, position, 0.0, 1.0, ordered)
    return MassProblem(low, high, ordered, candidates)


def conclude(
    problem: MassProblem,
    solution: Solution[_Cells],
    candidates: Candidates,
    cohort: Cohort,
    row_slopes: Callable[[Floats, Floats, Codes], Floats],
) -> Estimate:
    """Turn a solution into an estimate, with a standard error for the prevalence."""
    at = solution.at.trimmed()
    support, masses = at.support, at.jumps
    left, right = candidates.reported(support)
    theta, variance, direction = NOTHING, NOTHING, np.zeros(len(support))
    if cohort.onsets.has_prevalence and right[0] == 0 and len(masses) > 1:
        rest = masses[1:].sum()
        gradient = np.append(1 / masses[0], np.full(len(masses) - 1, -1 / rest))
        direction = problem.system(at, support).chain.solve(gradient[None], 1e-8)[0]
        theta, variance = np.log([masses[0] / rest]), np.array([inner(gradient, direction)])

    def scores() -> Floats:
        slopes = row_slopes(masses, direction, nodes(support, len(candidates)))
        return (slopes - direction.sum()) / variance[:, None]

    converged, notes = solution.outcome == "maximum", []
    if not converged:
        message = f"The masses may be up to {solution.gap:.2g} in log-likelihood from the maximum."
        notes = [Note(message, about_convergence=True)]
    return Estimate(
        StepCurve(theta, cohort.onsets.last_time(), left, right, masses),
        at.value,
        Precision(np.diag(variance), np.zeros((len(theta), 0))),
        scores,
        converged,
        {"gap": solution.gap, "iterations": solution.iterations, "candidates": len(candidates)},
        notes,
    )
