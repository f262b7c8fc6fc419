"""The log-likelihood of a regression on a step baseline, with a kernel chosen for each person."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Codes, Floats, Indices
from pimix.data.cohort import Cohort, histories_of
from pimix.models.curve import TestAccuracy
from pimix.models.engine.likelihood import needs_general_kernel
from pimix.models.predictors import Predictors
from pimix.models.prior import Penalty
from pimix.models.screens.known import known_scores, known_screens_in
from pimix.models.step.baselines import CoxCurve
from pimix.models.step.general import GeneralSteps
from pimix.models.step.layout import JumpLayout
from pimix.models.step.plain import PlainSteps, has_jump_at_zero
from pimix.solvers.krylov import inner
from pimix.solvers.laplacians import is_definite, merged
from pimix.solvers.newton import Quadratic, is_finite
from pimix.solvers.quadratic import System
from pimix.solvers.support import Position
from pimix_core.likelihood.cox import StepBaseline
from pimix_core.steps.information import Chain
from pimix_core.steps.passes import nodes

_EXACT_FACTOR = 1_500  # the most jumps whose information is factorised whole, in general


class StepWork(NamedTuple):
    """What an evaluation leaves.

    `rest` has the derivatives in the parameters of all but the general kernel's people, and
    `derivative` has theirs at every candidate. `theta` has the accuracies on their own scale.
    """

    baseline: StepBaseline
    theta: Floats
    rest: Quadratic
    derivative: Floats


class StepProblem:
    """The log-likelihood in the jumps, the coefficients and the logits of the free accuracies."""

    def __init__(
        self,
        cohort: Cohort,
        layout: JumpLayout,
        predictors: Predictors,
        workers: Workers,
        odds: bool = False,
        test: TestAccuracy | None = None,
    ) -> None:
        self.cohort = cohort
        self.layout = layout
        self.predictors = predictors
        self.test = test
        self.penalty = Penalty.of(
            CoxCurve(np.zeros(predictors.size), 0, predictors, {}), cohort.prior
        )
        self.others = np.flatnonzero(needs_general_kernel(cohort, takes_late_unknown=True) | odds)
        self.plain = self.general = None
        if len(self.others) < len(cohort):
            self.plain = PlainSteps(cohort, self.others, layout, predictors, workers)
        if len(self.others):
            if has_jump_at_zero(layout):
                raise DataError(
                    "With these options no event can be at time 0. Mark it as prevalent."
                )
            others = cohort if self.plain is None else cohort.take(self.others)
            self.general = GeneralSteps(others, layout, predictors, odds, test, workers)
        self.is_nearly_plain = 100 * len(self.others) <= len(cohort) and test is None
        self.known = None if test is None else histories_of(cohort).known_screens(cohort.weight)
        self.is_concave = test is None and not odds  # in the jumps
        self.tolerance = 1e-13 if len(self.others) < 20_000 else 1e-9
        self._latest: StepWork | None = None  # of which the plain rows hold their derivatives

    def evaluate(self, support: Indices, jumps: Floats, coefficients: Floats) -> Position[StepWork]:
        """Return the position."""
        size = self.predictors.size
        baseline = StepBaseline(nodes(support, self.layout.size), jumps)
        theta = np.append(coefficients[:size], logistic(coefficients[size:]))
        rest = Quadratic(0.0, np.zeros(0), np.eye(0))
        if self.plain is not None:
            rest = self.plain.total(baseline, theta[:size])
        rest = rest.padded(len(theta))
        if self.penalty is not None:
            rest = rest.plus(self.penalty.at(theta))
        if self.test is not None and self.known is not None:
            rest = rest.plus(known_screens_in(theta, self.known, self.test))
        value = 0.0
        derivative = np.zeros((1, 1))
        if self.general is not None:
            value, derivative = self.general.slopes(baseline, theta)
        can_stand = is_finite(rest) and value > -1e100 and np.abs(derivative).max(initial=0) < 1e100
        self._latest = StepWork(baseline, theta, rest, derivative[0])
        value = rest.value + value if can_stand else -np.inf
        return Position(support, jumps, coefficients, value, self._latest)

    def _plain_at(self, at: Position[StepWork]) -> list[PlainSteps]:
        """Return the plain rows, if there are any, with their derivatives at a position."""
        if self.plain is None:
            return []
        if at.work is not self._latest:
            self.plain.total(at.work.baseline, at.work.theta[: self.predictors.size])
            self._latest = at.work
        return [self.plain]

    def derivative(self, at: Position[StepWork]) -> Floats:
        """Return the derivative at every candidate."""
        parts = [plain.derivative() for plain in self._plain_at(at)]
        return reduce(np.add, parts + [at.work.derivative] * (self.general is not None))

    def curvature(self, at: Position[StepWork]) -> Floats:
        """Return roughly the information's diagonal in the level after every candidate."""
        parts = [plain.curvature() for plain in self._plain_at(at)]
        if self.general is not None:
            parts.append(self.general.slopes(at.work.baseline, at.work.theta, 3)[1][2])
        return reduce(np.add, parts)

    def gap(self, derivative: Floats) -> None:
        """Return no bound: the likelihood is not concave in the coefficients."""

    def em_step(self, at: Position[StepWork]) -> Floats:
        """Take a multiplicative step, ``jump * g+ / g-``, where the score in a jump is ``g+ - g-``.

        For plain rows that is the EM step which imputes Poisson counts. The general kernel's split
        has no such guarantee, so where it takes part the step is damped to the ratio's square root.
        """
        gains, losses = np.zeros((2, len(at.support)))
        for plain in self._plain_at(at):
            gains += plain.expected_events()[at.support]
            losses += plain.exposed()[at.support]
        if self.general is None:
            ratio = np.divide(gains, losses, out=np.ones_like(losses), where=losses > 0)
            return np.asarray(at.jumps * np.maximum(ratio, 0.0))
        score, positive, _ = self.general.slopes(at.work.baseline, at.work.theta, 3)[1]
        gains = np.abs(gains + positive[at.support])
        losses = np.abs(losses + (positive - score)[at.support])
        ratio = gains / np.maximum(losses, gains / 100 + 1e-300)
        return np.asarray(at.jumps * np.sqrt(np.maximum(ratio, 0.01)))

    def _information(
        self, at: Position[StepWork], support: Indices, concave: bool = False
    ) -> tuple[Quadratic, Floats, tuple[Codes, Codes, Floats]]:
        """Return the parameters' derivatives, their border with the jumps, and the jumps' edges."""
        node = nodes(support, self.layout.size)
        total = at.work.rest
        border = np.zeros((len(at.work.theta), len(support)))
        edges = []
        for plain in self._plain_at(at):
            of_rows, border[: self.predictors.size] = plain.information(node)
            edges.append(of_rows)
        if self.general is None:
            return total, border, edges[0]
        more = self.general.information(at.work.baseline, at.work.theta, node, concave)
        return total.plus(more[0]), border + more[1], merged(edges + more[2], len(support))

    def _chain(self, edges: tuple[Codes, Codes, Floats], support: Indices) -> Chain:
        """Return the jumps' information. No edge joins two strata, so each has its own factor."""
        if not self.is_nearly_plain:
            return Chain(*edges, len(support), len(support) <= _EXACT_FACTOR)
        sizes = np.diff(np.searchsorted(support, self.layout.starts)).astype(float)
        return Chain(
            *edges, len(support), len(sizes) > 1 and sum(sizes**3) < 3e3 * len(self.cohort)
        )

    def system(self, at: Position[StepWork], support: Indices) -> System:
        """Return the joint information, with that of the jumps made definite."""
        (_, score, information), border, edges = self._information(at, support)
        if not self.is_concave and not is_definite(edges, len(support)):
            exact = edges
            safe = self._information(at, support, concave=True)[2]
            for share in (0.02, 0.1, 0.3, 1.0):
                parts = [(*exact[:2], exact[2] * (1 - share)), (*safe[:2], safe[2] * share)]
                if is_definite(edges := merged(parts, len(support)), len(support)):
                    break
        size = self.predictors.size
        accuracy = at.work.theta[size:]
        slope = np.append(np.ones(size), accuracy * (1 - accuracy))  # of each, in its logit
        score = score * slope
        information = information * np.outer(slope, slope)
        information[size:, size:] -= np.diag(score[size:] * (1 - 2 * accuracy))
        return System(self._chain(edges, support), border * slope[:, None], information, score)

    def final_system(self, at: Position[StepWork]) -> System:
        """Return the information on a position's own support, undamped and in `theta`."""
        (_, score, information), border, edges = self._information(at, at.support)
        return System(self._chain(edges, at.support), border, information, score)

    def along(self, at: Position[StepWork], directions: Floats) -> Floats:
        """Return each person's derivative along each direction of the jumps, for a weight of 1."""
        node = nodes(at.support, self.layout.size)
        slopes = np.zeros((len(directions), len(self.cohort)))
        for plain in self._plain_at(at):
            slopes = plain.along(node, directions)
        if self.general is not None:
            baseline = StepBaseline(node, at.jumps)
            slopes[:, self.others] = self.general.along(baseline, at.work.theta, directions)
        return slopes

    def influence(
        self, at: Position[StepWork], chain: Chain, factors: Floats
    ) -> tuple[Floats, float]:
        """Return each person's effect on a sum of the jumps, and that sum's variance."""
        direction = chain.solve(factors[None], 1e-6)
        return self.along(at, direction)[0], inner(factors, direction[0])

    def efficient_scores(self, at: Position[StepWork], response: Floats) -> Floats:
        """Return each person's score for the parameters, less what the baseline absorbs."""
        theta = at.work.theta
        size = self.predictors.size
        scores = np.zeros((len(theta), len(self.cohort)))
        for plain in self._plain_at(at):
            scores[:size] = plain.scores(theta[:size])
        if self.general is not None:
            scores[:, self.others] = self.general.scores(at.work.baseline, theta)
        if self.test is not None:
            known = known_scores(histories_of(self.cohort).tallies, self.test.at(theta))
            scores[size:] += known[self.test.free]
        return scores - self.along(at, response)

    def exposed(self, at: Position[StepWork]) -> Floats:
        """Return the total hazard ratio of the plain rows that may be at risk of each jump."""
        return self._plain_at(at)[0].exposed()[at.support]


def logistic(log_odds: Floats) -> Floats:
    """Return the probabilities."""
    return np.asarray(np.exp(-np.logaddexp(0.0, -log_odds)))


def log_odds(probability: Floats) -> Floats:
    """Return the logits."""
    return np.asarray(np.log(probability) - np.log1p(-probability))
