"""The nonparametric maximum likelihood estimate, with an atom at zero for prevalent disease."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from pimix._errors import DataError, Note
from pimix._threads import Workers
from pimix._types import Codes, Floats
from pimix.data.cohort import Cohort
from pimix.data.outcomes import Kind
from pimix.models.curve import Curve
from pimix.models.estimate import Estimate
from pimix.models.identification import baseline_notes
from pimix.models.step.candidates import (
    Candidates,
    open_left_ends,
)
from pimix.models.step.distribution import StepCurve
from pimix.models.step.errors import Response
from pimix.models.step.masses import NOTHING, MassProblem
from pimix.models.step.product_limit import product_limit
from pimix.models.uncertainty import Uncertainty
from pimix.solvers.krylov import inner
from pimix.solvers.support import Solution, reduce_support
from pimix_core.steps.information import Chain
from pimix_core.steps.passes import covered_mass, nodes


@dataclass(frozen=True)
class Npmle:
    """Turnbull's estimate, which is Kaplan and Meier's where every onset is exact."""

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Maximise the likelihood over all distributions."""
        onsets = cohort.onsets
        totals = cohort.onsets.totals(None)
        if not totals[: Kind.SILENT].any():
            raise DataError("No row says anything: nobody has a test result or any follow-up.")
        if not onsets.has_prevalence and not totals[[Kind.FIRST, Kind.INTERVAL]].any():
            return product_limit(cohort)
        candidates, (low, high), problem = _problem(cohort, workers)
        solution = reduce_support(problem, problem.start())

        at = solution.at.trimmed()
        ends = candidates.reported(at.support)
        chain = cache(lambda: problem.system(solution.at, at.support).chain)

        def influence_of(direction: Floats) -> Floats:
            node = nodes(at.support, len(candidates))
            covered = node[low], node[high]
            slopes = covered_mass(*covered, direction) / covered_mass(*covered, at.jumps)
            return np.asarray(slopes - direction.sum())

        theta, gradients = prevalence_gradient(cohort, ends[1], at.jumps)
        direction = np.zeros(len(at.jumps))
        variance = NOTHING
        if len(theta):
            direction = chain().solve(gradients, 1e-8)[0]
            variance = np.array([inner(gradients[0], direction)])
        converged, diagnostics, notes = certificate(solution, len(candidates))
        return Estimate(
            StepCurve(theta, onsets.last_time(), *ends, at.jumps),
            at.value,
            Uncertainty(np.diag(variance), np.zeros((len(theta), 0))),
            lambda: influence_of(direction) / variance[:, None],
            converged,
            diagnostics,
            notes + baseline_notes(totals),
            response=mass_response(ends[1], at.jumps, chain, influence_of),
        )

    def climb(self, cohort: Cohort, start: Curve, tolerance: float) -> tuple[Curve, float]:
        """Return the maximum near another, and its log-likelihood or NaN."""
        candidates, _, problem = _problem(cohort, Workers())
        problem.tolerance = max(problem.tolerance, tolerance**0.5)  # a bound on the slopes
        near = None
        if isinstance(start, StepCurve):
            near = problem.evaluate(*candidates.nearest(start.right, start.mass), NOTHING)
        solution = reduce_support(
            problem, near if near and near.value > -np.inf else problem.start()
        )
        at = solution.at.trimmed()
        curve = StepCurve(NOTHING, start.horizon, *candidates.reported(at.support), at.jumps)
        return curve, solution.reached(tolerance)


def _problem(cohort: Cohort, workers: Workers) -> tuple[Candidates, list[Codes], MassProblem]:
    onsets = cohort.onsets
    left = open_left_ends(onsets, onsets.has_prevalence)
    candidates = Candidates.between(left, onsets.right, workers)
    low, high = candidates.before([left, onsets.right], workers)
    return candidates, [low, high], MassProblem(low, high, cohort.weight, len(candidates), workers)


def mass_response(
    right: Floats,
    masses: Floats,
    chain: Callable[[], Chain],
    influence_of: Callable[[Floats], Floats],
) -> Response:
    """Return how the masses but the last, which is the rest, answer to the rows."""

    def influence(factors: Floats) -> tuple[Floats, float]:
        centred = np.append(factors, 0.0) - inner(factors, masses[:-1])
        direction = chain().solve(centred[None], 1e-4)[0]
        return influence_of(direction), inner(centred, direction)

    return Response({0: right[:-1]}, influence)


def prevalence_gradient(cohort: Cohort, right: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Return the log odds of prevalence and its gradient in the masses, or nothing if infinite."""
    if not (cohort.onsets.has_prevalence and right[0] == 0 and len(masses) > 1):
        return NOTHING, np.zeros((0, len(masses)))
    rest = masses[1:].sum()
    gradient = np.append(1 / masses[0], np.full(len(masses) - 1, -1 / rest))
    return np.log([masses[0] / rest]), gradient[None]


def certificate(
    solution: Solution[Any], candidates: int
) -> tuple[bool, dict[str, Any], list[Note]]:
    """Return whether masses are at their maximum, the diagnostics, and any warning."""
    diagnostics = {"gap": solution.gap, "iterations": solution.iterations, "candidates": candidates}
    if solution.outcome == "maximum":
        return True, diagnostics, []
    message = f"The masses may be up to {solution.gap:.2g} in log-likelihood from the maximum."
    return False, diagnostics, [Note(message, about_convergence=True)]
