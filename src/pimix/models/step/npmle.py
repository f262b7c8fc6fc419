"""The nonparametric maximum likelihood estimate, with an atom at zero for prevalent disease."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pimix._errors import DataError, Note
from pimix._threads import Workers
from pimix._types import Codes, Floats
from pimix.data.cohort import Cohort
from pimix.data.outcomes import Kind
from pimix.models.curve import Curve, Estimate, Precision
from pimix.models.identification import baseline_notes
from pimix.models.step.candidates import (
    Candidates,
    open_left_ends,
)
from pimix.models.step.distribution import StepCurve
from pimix.models.step.masses import NOTHING, Cells, MassProblem
from pimix.models.step.product_limit import product_limit
from pimix.solvers.support import Solution, inner, reduce_support
from pimix_core._steps import covered_mass, nodes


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
        problem = MassProblem(low, high, cohort.weight, len(candidates), workers)
        solution = reduce_support(problem, problem.start())

        def row_slopes(masses: Floats, direction: Floats, node: Codes) -> Floats:
            ends = node[low], node[high]
            return covered_mass(*ends, direction) / covered_mass(*ends, masses)

        estimate = conclude(problem, solution, candidates, cohort, row_slopes)
        return replace(estimate, notes=estimate.notes + baseline_notes(totals))


def conclude(
    problem: MassProblem,
    solution: Solution[Cells],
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
        return np.asarray((slopes - direction.sum()) / variance[:, None])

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
