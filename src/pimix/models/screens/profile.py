"""The NPMLE's profile likelihood in a test's sensitivity and specificity."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from pimix._threads import Workers
from pimix._types import Flags, Floats
from pimix.data.cohort import Cohort, histories_of
from pimix.models.screens.masses import ScreenProblem, ScreenWork
from pimix.solvers.support import Position, Solution, reduce_support

_FEW_EVENTS = 200
_EDGE = 1e-7  # an accuracy this near 1 is 1


class Found(NamedTuple):
    """A maximum, and the problem that it solves."""

    problem: ScreenProblem
    solution: Solution[ScreenWork]

    @property
    def at(self) -> Position[ScreenWork]:
        """The position."""
        return self.solution.at

    @property
    def accuracy(self) -> Floats:
        """The sensitivity and the specificity."""
        return self.at.work.accuracy


class Profiler:
    """Maxima over the masses and some of the accuracies, each started from an earlier one."""

    def __init__(self, cohort: Cohort, workers: Workers) -> None:
        self.histories = histories_of(cohort)
        self.weight = cohort.weights()
        self.workers = workers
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
        self,
        accuracy: Floats,
        free: Flags,
        near: Found | None,
        tolerance: float = 1e-13,
        masses: tuple[Floats, Floats] | None = None,
    ) -> Found:
        """Climb from `accuracy`, and from a maximum's masses or from given times and masses.

        A free accuracy that runs to 1 is held there.
        """
        for _ in range(4):
            free = free & (accuracy < 1)
            whole = self._problem(accuracy)
            problem = whole.holding(accuracy, free, tolerance)
            if near is not None:
                masses = near.problem.grid.right[near.at.support], near.at.jumps
            near = Found(problem, reduce_support(problem, problem.start(masses)))
            certain = free & (near.accuracy > 1 - _EDGE) & (self.known[1::2] == 0)
            if not certain.any() and self._problem(near.accuracy) is whole:
                break
            accuracy = np.where(certain, 1.0, near.accuracy)
        assert near is not None
        return near

    def scan(self, best: Found, free: Flags) -> tuple[Found, bool]:
        """Return the highest maximum along the sensitivity, and whether it is the only one so high.

        The profile can have several maxima, or a plateau, when events are few.
        """
        few = np.isfinite(self.histories.right).sum() < _FEW_EVENTS
        values = [0.05, 0.2, 0.4, 0.6, 0.8, 0.95] if few else []
        values += [1.0] if not self.known[1] and (few or best.accuracy[0] > 0.9) else []
        near = best
        tried = []
        for value in values:
            near = self.solve(
                np.array([value, best.accuracy[1]]), free & [False, True], near, 1e-10
            )
            tried.append(near)
        highest = max(tried, key=lambda solution: solution.at.value, default=best)
        if highest.at.value > best.at.value - 1e-9:
            best = self.solve(highest.accuracy, free, highest)
        level = [f.accuracy[0] for f in tried if f.at.value > best.at.value - 1e-8]
        return best, all(abs(value - best.accuracy[0]) < 0.01 for value in level)

    def limit(
        self, best: Found, free: Flags, index: int, side: int, error: float, goal: float
    ) -> float:
        """Return where the profile of one accuracy has fallen by goal^2 / 2, on one side."""
        centre = best.accuracy[index]
        if side > 0 and centre == 1:
            return 1.0
        others = free & (np.arange(2) != index)
        origin = min(logit(centre), 16.0)
        # Bracket the root in the distance from the maximum on the logit scale.
        inside = (0.0, 0.0)
        outside = None
        near = best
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
