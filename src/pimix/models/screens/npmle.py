"""The nonparametric estimate from screening histories, and profile limits for the accuracies."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from pimix._errors import DataError, Note
from pimix._threads import Workers
from pimix._types import Flags, Floats
from pimix.data.cohort import Cohort
from pimix.data.outcomes import Kind
from pimix.models.curve import Curve, Estimate, Limits, Precision
from pimix.models.identification import baseline_notes, invert
from pimix.models.screens.accuracy import (
    NAMES,
    ScreenedCurve,
    Test,
    histories_of,
    sensitivity_notes,
)
from pimix.models.screens.masses import ScreenProblem, Work
from pimix.models.step.distribution import StepCurve
from pimix.models.step.npmle import certificate, prevalence_gradient
from pimix.solvers.krylov import inner
from pimix.solvers.support import Position, Solution, reduce_support

_CRITICAL = 1.959963984540054  # of the signed root of the deviance, for 95% limits
_FEW_EVENTS = 200
_EDGE = 1e-7  # an accuracy this near 1 is 1


class _Found(NamedTuple):
    problem: ScreenProblem
    solution: Solution[Work]

    @property
    def at(self) -> Position[Work]:
        return self.solution.at

    @property
    def accuracy(self) -> Floats:
        return self.at.work.accuracy


class _Profiler:
    """Maxima over the masses and some of the accuracies, each started from an earlier one."""

    def __init__(self, cohort: Cohort, workers: Workers) -> None:
        self.histories, self.weight, self.workers = histories_of(cohort), cohort.weights(), workers
        self.known = self.histories.known_screens(cohort.weight)
        self._problems: dict[bool, ScreenProblem] = {}

    def _problem(self, accuracy: Floats) -> ScreenProblem:
        better = bool(accuracy.sum() >= 1)
        if better not in self._problems:
            self._problems[better] = ScreenProblem(
                self.histories, self.weight, better, self.workers
            )
        return self._problems[better]

    def solve(
        self, accuracy: Floats, free: Flags, near: _Found | None, tolerance: float = 1e-13
    ) -> _Found:
        """Climb from `accuracy`. A free accuracy that runs to 1 is held there."""
        for _ in range(4):
            free, whole = free & (accuracy < 1), self._problem(accuracy)
            problem = whole.holding(accuracy, free, tolerance)
            masses = near and (near.problem.grid.right[near.at.support], near.at.jumps)
            near = _Found(problem, reduce_support(problem, problem.start(masses)))
            certain = free & (near.accuracy > 1 - _EDGE) & (self.known[1::2] == 0)
            if not certain.any() and self._problem(near.accuracy) is whole:
                break
            accuracy = np.where(certain, 1.0, near.accuracy)
        assert near is not None
        return near

    def scan(self, best: _Found, free: Flags) -> tuple[_Found, bool]:
        """Return the highest maximum along the sensitivity, and whether it is the only one so high.

        The profile can have several maxima, or a plateau, when events are few.
        """
        few = np.isfinite(self.histories.right).sum() < _FEW_EVENTS
        values = [0.05, 0.2, 0.4, 0.6, 0.8, 0.95] if few else []
        values += [1.0] if not self.known[1] and (few or best.accuracy[0] > 0.9) else []
        near, tried = best, []
        for value in values:
            near = self.solve(
                np.array([value, best.accuracy[1]]), free & [False, True], near, 1e-10
            )
            tried.append(near)
        highest = max(tried, key=lambda found: found.at.value, default=best)
        if highest.at.value > best.at.value - 1e-9:
            best = self.solve(highest.accuracy, free, highest)
        level = [f.accuracy[0] for f in tried if f.at.value > best.at.value - 1e-8]
        return best, all(abs(value - best.accuracy[0]) < 0.01 for value in level)

    def limit(
        self, best: _Found, free: Flags, index: int, side: int, error: float, goal: float
    ) -> float:
        """Return where the profile of one accuracy has fallen by goal^2 / 2, on one side."""
        centre = best.accuracy[index]
        if side > 0 and centre == 1:
            return 1.0
        others = free & (np.arange(2) != index)
        origin = min(logit(centre), 16.0)
        # Bracket the root in the distance from the maximum on the logit scale.
        inside, outside, near = (0.0, 0.0), None, best
        distance = min(goal * error / (centre * (1 - centre)), 3.0) if 0 < error < 1 else 0.0
        distance = distance or (origin - logit(0.9) if centre > 0.99 and side < 0 else 1.0)
        for _ in range(30):
            accuracy = np.where(others & (self.known[1::2] > 0), best.accuracy, near.accuracy)
            accuracy[index] = value = expit(origin + side * distance)
            if not _EDGE < value < 1 - _EDGE and outside is None:
                return float(side > 0)
            near = self.solve(accuracy, others, near, 1e-5 * self.weight.mean())
            root = np.sqrt(2 * max(best.at.value - near.at.value, 0.0))
            previous = inside if outside is None or root > goal else outside
            if root < goal:
                inside = distance, root
            else:
                outside = distance, root
            slope = (root - previous[1]) / (distance - previous[0])
            guess = distance + (goal - root) / slope if slope > 0 else np.inf
            if abs(root - goal) < 2e-3 * goal and slope > 0:
                return float(expit(origin + side * guess))
            if outside is None:
                distance = min(guess, distance + 3)
            else:
                width = outside[0] - inside[0]
                distance = np.clip(guess, inside[0] + 0.002 * width, outside[0] - 0.002 * width)
                distance = distance if abs(root - goal) < 0.5 * goal else inside[0] + width / 2
        return float(value)


@dataclass(frozen=True)
class ScreenedNpmle:
    """The maximum of Witte (2) over all distributions."""

    test: Test

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Maximise over the masses and the accuracies together."""
        totals, free = cohort.onsets.totals(cohort.weight), self.test.free
        profiler = _Profiler(cohort, workers)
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
        if best.solution.outcome == "stuck" or not is_unique or estimate.precision.flat.size:
            message = (
                "The likelihood has no unique maximum in the test's accuracy. Give it a value."
            )
            estimate = replace(
                estimate, converged=False, notes=[Note(message, True), *estimate.notes]
            )
        errors = np.zeros(2)
        errors[free] = np.sqrt(estimate.precision.covariance.diagonal())[
            len(estimate.curve.theta) - free.sum() :
        ]

        def profile(inflation: Floats) -> tuple[Limits, list[Note]]:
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


def _has_negatives(profiler: _Profiler) -> bool:
    return bool(profiler.known[2:].any() or profiler.histories.most_screens())


def _conclude(
    problem: ScreenProblem, at: Position[Work], free: Flags, cohort: Cohort, held: Solution[Work]
) -> Estimate:
    """Reduce the information to the log odds of prevalence and the estimated accuracies."""
    accuracy, masses, system = at.work.accuracy, at.jumps, problem.system(at, at.support)
    left, right = problem.grid.reported(at.support)
    theta, gradients = prevalence_gradient(cohort, right, masses)
    slope = (accuracy * (1 - accuracy))[problem.free]
    border = system.border / slope[:, None]
    along, response = np.split(
        system.chain.solve(np.vstack([gradients, border]), 1e-8), [len(theta)]
    )
    variance = np.array([inner(g, d) for g, d in zip(gradients, along, strict=True)])
    # Holding the prevalence ties it to the accuracies through `coupling`.
    coupling = np.vstack([np.eye(len(theta)), response @ gradients.T])
    information = (coupling / variance) @ coupling.T
    own = at.work.in_accuracy.information[problem.free][:, problem.free]
    information[len(theta) :, len(theta) :] += own - border @ response.T
    varied = np.append(np.ones(len(theta), dtype=bool), problem.free[free])
    whole = np.zeros((len(varied), len(varied)))
    whole[np.ix_(varied, varied)] = (information + information.T) / 2
    precision: Precision = invert(whole, np.eye(0), varied, None)

    def scores() -> Floats:
        moved = np.array([problem.mass_scores(at, d) for d in [*along, *response]])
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
    return Estimate(curve, at.value, precision, scores, converged, diagnostics, notes)
