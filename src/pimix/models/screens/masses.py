"""The likelihood of screening histories as a function of masses and the test's accuracy."""

from copy import copy
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from pimix._threads import Workers
from pimix._types import Codes, Flags, Floats, Indices
from pimix.data.screens import Histories
from pimix.models.screens.known import known_scores, known_terms
from pimix.models.step.candidates import Candidates, first_support
from pimix.solvers.krylov import inner
from pimix.solvers.newton import Quadratic
from pimix.solvers.quadratic import System
from pimix.solvers.support import Position
from pimix_core.likelihood.screens import Accuracy, ScreenedMasses
from pimix_core.steps.information import Chain
from pimix_core.steps.passes import nodes

_POINTS_PER_PART = 100_000
_MOST_PARTS = 4


class ScreenWork(NamedTuple):
    """What an evaluation leaves: each part's chances, and the derivatives in both accuracies."""

    accuracy: Floats
    powers: Accuracy
    chances: list[Floats]
    in_accuracy: Quadratic


class ScreenProblem:
    """Witte (2), less the total weight times the total mass. Coefficients are logits of accuracy.

    For a test better than chance, a negative screen favours later onset as a left end does, so
    only innermost intervals can hold mass. Otherwise every gap between visits is a candidate.
    """

    def __init__(
        self, histories: Histories, weight: Floats, better_than_chance: bool, workers: Workers
    ) -> None:
        self.histories = histories
        self.weight = weight
        self.workers = workers
        starts = histories.starts
        points = histories.points
        if better_than_chance:
            self.grid = Candidates.between(
                np.delete(points, starts[1:] - 1), histories.right, workers
            )
        else:
            self.grid = Candidates.between(points, points, workers)
        self.index: Codes = self.grid.before([points], workers)[0]
        count = min(_MOST_PARTS, 1 + len(points) // _POINTS_PER_PART)
        self._cuts = list(pairwise(np.linspace(0, len(weight), count + 1, dtype=int)))
        self._parts = [
            ScreenedMasses(starts[a : b + 1], self.index, weight[a:b], len(self.grid))
            for a, b in self._cuts
        ]
        self._known = histories.known_screens(weight)
        self._most = histories.most_screens()
        self.total = float(weight.sum())
        self.accuracy = np.ones(2)
        self.free = np.zeros(2, dtype=bool)
        self.tolerance = 1e-9 + 1e-12 * self.total * (1 + len(points) / 1e6)

    def holding(self, accuracy: Floats, free: Flags, tolerance: float = 1e-13) -> Self:
        """Return the problem in which the accuracies that are not free have these values."""
        problem = copy(self)
        problem.accuracy = accuracy
        problem.free = free
        problem.tolerance = tolerance if free.any() else max(tolerance, self.tolerance)
        return problem

    def start(self, near: tuple[Floats, Floats] | None) -> Position[ScreenWork]:
        """Return masses `near` given times and masses, or else a few EM steps from equal ones."""
        coefficients = logit(self.accuracy[self.free])
        if near is not None:
            at = self.evaluate(*self.grid.nearest(*near), coefficients)
            if np.isfinite(at.value):
                return at
        ends = self.histories.starts[1:]
        low = self.index[ends - 2 if self.accuracy[0] > 0.99 else self.histories.starts[:-1]]
        support = first_support(low, self.index[ends - 1], len(self.grid))
        at = self.evaluate(support, np.ones(len(support)), coefficients)
        for _ in range(3):
            at = self.evaluate(support, self.em_step(at), coefficients)
        return at

    def evaluate(
        self, support: Indices, jumps: Floats, coefficients: Floats
    ) -> Position[ScreenWork]:
        """Return the log-likelihood of the masses, scaled to add up to 1."""
        accuracy = self.accuracy.copy()
        masses = jumps / max(jumps.sum(), 1e-300)
        accuracy[self.free] = expit(coefficients)
        powers = Accuracy(accuracy[0], accuracy[1], self._most)
        node = nodes(support, len(self.grid))
        varies = bool(self.free.any())
        chances = self.workers.map(
            lambda part: part.chances(powers, node, masses, varies), self._parts
        )
        value, gradient, information = known_terms(self._known, accuracy)
        with np.errstate(all="ignore"):
            for chance, (a, b) in zip(chances, self._cuts, strict=True):
                weight = self.weight[a:b]
                ratios = chance[1:] / chance[0]
                value += inner(weight, np.log(chance[0]))
                if varies:
                    sums = np.einsum("jn,n->j", ratios, weight)
                    gradient += sums[:2]
                    information += np.einsum("in,jn->ij", ratios[:2] * weight, ratios[:2])
                    information -= sums[[[2, 3], [3, 4]]]
        work = ScreenWork(accuracy, powers, chances, Quadratic(value, gradient, information))
        return Position(support, masses, coefficients, value if value == value else -np.inf, work)

    def _scatter(self, at: Position[ScreenWork], squared: bool) -> Floats:
        pairs = list(zip(self._parts, at.work.chances, strict=True))
        parts = self.workers.map(lambda p: p[0].slopes(at.work.powers, p[1], squared), pairs)
        return np.asarray(sum(parts))

    def derivative(self, at: Position[ScreenWork]) -> Floats:
        """Return the derivative at every candidate."""
        return np.cumsum(self._scatter(at, squared=False)[:-1]) - self.total

    def curvature(self, at: Position[ScreenWork]) -> Floats:
        """Return the information's diagonal in the distribution function after every candidate."""
        return self._scatter(at, squared=True)[1:]

    def system(self, at: Position[ScreenWork], support: Indices) -> System:
        """Return the information of the masses and of the logits of the free accuracies."""
        node = nodes(support, len(self.grid))
        size = len(support)
        work = at.work
        pairs = list(zip(self._parts, work.chances, strict=True))
        parts = self.workers.map(lambda p: p[0].information(work.powers, p[1], node), pairs)
        lower, border = (np.asarray(sum(arrays)) for arrays in zip(*parts, strict=True))
        # A trace of curvature on each mass keeps the matrix definite where histories are few.
        off_diagonal = np.abs(lower).sum(axis=1)[1:]
        lower[np.arange(1, size + 1), np.arange(size)] -= 1e-11 * off_diagonal + 1e-14 * self.total
        high, low = np.nonzero(lower)
        chain = Chain(low.astype(np.int32), high.astype(np.int32), -lower[high, low], size, True)
        free = self.free
        (_, score, information) = work.in_accuracy
        value = work.accuracy[free]
        slope = value * (1 - value)
        of_logits = np.diag(score[free] * slope * (1 - 2 * value))
        return System(
            chain,
            np.cumsum(border[free], axis=1)[:, :-1] * slope[:, None],
            information[free][:, free] * np.outer(slope, slope) - of_logits,
            score[free] * slope,
        )

    def em_step(self, at: Position[ScreenWork]) -> Floats:
        """Return the masses after one step of Witte's EM algorithm."""
        node = nodes(at.support, len(self.grid))
        parts = self.workers.map(lambda p: p.em_step(at.work.powers, node, at.jumps), self._parts)
        return np.asarray(sum(parts) / self.total)

    def gap(self, derivative: Floats) -> float | None:
        """Return the most that any distribution could gain, if the accuracies are fixed."""
        return None if self.free.any() else max(float(derivative.max()), 0.0)

    def mass_scores(self, at: Position[ScreenWork], direction: Floats) -> Floats:
        """Return each subject's derivative along a direction of the masses."""
        node = nodes(at.support, len(self.grid))
        powers = at.work.powers
        along = np.hstack([part.chances(powers, node, direction, False) for part in self._parts])
        return np.asarray(along[0] / np.hstack(at.work.chances)[0] - direction.sum())

    def accuracy_scores(self, at: Position[ScreenWork]) -> Floats:
        """Return each subject's derivatives in the free accuracies."""
        if not self.free.any():
            return np.zeros((0, len(self.weight)))
        chances = np.hstack(at.work.chances)
        scores = chances[1:3] / chances[0] + known_scores(self.histories.tallies, at.work.accuracy)
        return np.asarray(scores[self.free])
