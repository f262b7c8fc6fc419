"""The nonparametric estimate from screening histories, and profile limits for the accuracies."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pimix._errors import DataError, Note
from pimix._threads import Workers
from pimix._types import Flags, Floats
from pimix.data.cohort import Cohort
from pimix.data.outcomes import Kind
from pimix.models.curve import Curve
from pimix.models.estimate import Estimate, ProfileLimits
from pimix.models.identification import baseline_notes, invert
from pimix.models.screens.accuracy import (
    NAMES,
    ScreenedCurve,
    Test,
    sensitivity_notes,
)
from pimix.models.screens.masses import ScreenProblem, ScreenWork
from pimix.models.screens.profile import Profiler
from pimix.models.step.distribution import StepCurve
from pimix.models.step.npmle import certificate, mass_response, prevalence_gradient
from pimix.models.uncertainty import Uncertainty
from pimix.solvers.krylov import inner
from pimix.solvers.support import Position, Solution

_CRITICAL = 1.959963984540054  # of the signed root of the deviance, for 95% limits


@dataclass(frozen=True)
class ScreenedNpmle:
    """The maximum of Witte (2) over all distributions."""

    test: Test

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Maximise over the masses and the accuracies together."""
        totals = cohort.onsets.totals(cohort.weight)
        free = self.test.free
        profiler = Profiler(cohort, workers)
        if not totals[: Kind.SILENT].any() or (free[1] and not _has_negatives(profiler)):
            raise DataError(
                "No screen was negative or a false alarm: give the specificity a value."
            )
        if free[0] and not np.isfinite(cohort.onsets.right).any():
            raise DataError("The data have no events, so give the sensitivity a value.")
        guess = start.accuracy[0] if isinstance(start, ScreenedCurve) else 0.7
        accuracy = self.test.start(cohort, float(np.clip(guess, 0.1, 0.95)))
        best = profiler.solve(accuracy, free, None)
        is_unique = True
        if free[0]:
            best, is_unique = profiler.scan(best, free)
        # With the accuracies held, the likelihood is concave and the gap is a true bound.
        held = (
            profiler.solve(best.accuracy, free & False, best) if best.problem.free.any() else best
        )
        final = held.at.trimmed()
        at = best.problem.evaluate(final.support, final.jumps, best.at.coefficients)
        estimate = _conclude(best.problem, at, free, cohort, held.solution)
        estimate.diagnostics["iterations"] = best.solution.iterations
        estimate.notes.extend(baseline_notes(totals))
        if best.solution.outcome == "stuck" or not is_unique or estimate.uncertainty.flat.size:
            message = (
                "The likelihood has no unique maximum in the test's accuracy. Give it a value."
            )
            estimate = replace(
                estimate, converged=False, notes=[Note(message, True), *estimate.notes]
            )
        errors = np.zeros(2)
        errors[free] = np.sqrt(estimate.uncertainty.covariance.diagonal())[
            len(estimate.curve.theta) - free.sum() :
        ]

        def profile(inflation: Floats) -> tuple[ProfileLimits, list[Note]]:
            goals = _CRITICAL * np.sqrt(inflation[len(inflation) - free.sum() :])
            limits = {
                NAMES[j]: (
                    profiler.limit(best, free, j, -1, errors[j], goal),
                    profiler.limit(best, free, j, +1, errors[j], goal),
                )
                for j, goal in zip(np.flatnonzero(free).tolist(), goals, strict=True)
            }
            return limits, sensitivity_notes(*limits[NAMES[0]]) if free[0] else []

        return replace(estimate, profile=profile)

    def climb(self, cohort: Cohort, start: ScreenedCurve, tolerance: float) -> tuple[Curve, float]:
        """Return the maximum near another, and its log-likelihood or NaN."""
        base = start.base
        free = self.test.free
        assert isinstance(base, StepCurve)
        goal = tolerance if free.any() else tolerance**0.5  # a gain, or a bound on the slopes
        # A sensitivity of 1 would stay there, though a higher risk may call for a lower one.
        accuracy = np.where(free & [True, False], np.minimum(start.accuracy, 0.99), start.accuracy)
        solution = Profiler(cohort, Workers()).solve(
            accuracy, free, None, goal, (base.right, base.mass)
        )
        at = solution.at.trimmed()
        left, right = solution.problem.grid.reported(at.support)
        base = replace(base, left=left, right=right, mass=at.jumps)
        return ScreenedCurve.of(base, solution.accuracy, free), solution.solution.reached(tolerance)


def _has_negatives(profiler: Profiler) -> bool:
    return bool(profiler.known[2:].any() or profiler.histories.most_screens())


def _conclude(
    problem: ScreenProblem,
    at: Position[ScreenWork],
    free: Flags,
    cohort: Cohort,
    held: Solution[ScreenWork],
) -> Estimate:
    """Reduce the information to the log odds of prevalence and the estimated accuracies."""
    accuracy = at.work.accuracy
    masses = at.jumps
    system = problem.system(at, at.support)
    left, right = problem.grid.reported(at.support)
    theta, gradients = prevalence_gradient(cohort, right, masses)
    slope = (accuracy * (1 - accuracy))[problem.free]
    border = system.border / slope[:, None]
    along, answer = np.split(system.chain.solve(np.vstack([gradients, border]), 1e-8), [len(theta)])
    variance = np.array([inner(g, d) for g, d in zip(gradients, along, strict=True)])
    # Holding the prevalence ties it to the accuracies through `coupling`.
    coupling = np.vstack([np.eye(len(theta)), answer @ gradients.T])
    information = (coupling / variance) @ coupling.T
    of_accuracy = at.work.in_accuracy.information[problem.free][:, problem.free]
    information[len(theta) :, len(theta) :] += of_accuracy - border @ answer.T
    varied = np.append(np.ones(len(theta), dtype=bool), problem.free[free])
    whole = np.zeros((len(varied), len(varied)))
    whole[np.ix_(varied, varied)] = (information + information.T) / 2
    uncertainty: Uncertainty = invert(whole, np.eye(0), varied, None)

    def scores() -> Floats:
        moved = np.array([problem.mass_scores(at, d) for d in [*along, *answer]])
        moved = moved.reshape(len(information), len(cohort))
        out = np.zeros((len(varied), len(cohort)))
        out[varied] = (coupling / variance) @ moved[: len(theta)]
        out[np.flatnonzero(varied)[len(theta) :]] += (
            problem.accuracy_scores(at) - moved[len(theta) :]
        )
        return out

    converged, diagnostics, notes = certificate(held, len(problem.grid))
    diagnostics |= dict(zip(NAMES, accuracy.tolist(), strict=True))
    diagnostics["on_bound"] = [f"test {NAMES[j]}" for j in np.flatnonzero(free & ~problem.free)]
    base = StepCurve(theta, cohort.onsets.last_time(), left, right, masses)
    curve = ScreenedCurve.of(base, accuracy, free)
    response = mass_response(right, masses, lambda: system.chain, partial(problem.mass_scores, at))
    return Estimate(
        curve, at.value, uncertainty, scores, converged, diagnostics, notes, response=response
    )
