"""The mean risk of some people, as a functional."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from pimix._types import Flags, Floats, Indices
from pimix.models.curve import Asked, Curve, Linearised, levelled
from pimix.models.profile import ProfilePath, Question
from pimix.models.step.errors import Ends
from pimix.results.limits.averages import Averager
from pimix.results.limits.functional import Fitted, Functional, RiskOfPeople
from pimix.results.limits.risks import Risks
from pimix.results.limits.steps import InLevels, Reach
from pimix.results.limits.wald import log_limit


class LinearMean(NamedTuple):
    """A mean's H, and its derivatives: in the parameters, the rows' weights and step baselines."""

    hazard: float
    gradient: Floats
    deviation: Floats
    ends: Ends | None = None


@dataclass(frozen=True)
class MeanRisk(RiskOfPeople):
    """The weighted mean of the risks `asked`, which are those of some `rows` of a population."""

    asked: Asked
    averager: Averager
    rows: Indices

    def simplest(self) -> Functional:
        """Return the mean of equal risks as the risk of one person."""
        people, time, start, _ = self.asked
        arrays = [*people.keys(), time] + ([] if start is None else [start])
        if all((x == x[0]).all() for x in arrays):
            return Risks(self.asked.take(np.arange(1)))
        return self

    def take(self, rows: Indices) -> Self:
        """Return the one quantity."""
        return self

    def _mean(self, hazards: Floats) -> tuple[float, Floats, Floats]:
        """Return the mean's H, and its slopes in each person's H and in each row's weight."""
        hazard, centred = self.averager.hazard(hazards, self.rows)
        shares = self.averager.share(self.rows) * (1 - centred)
        return hazard, shares, self.averager.deviation(centred, self.rows)

    def linear(self, curve: Curve) -> LinearMean:
        """Return H and its derivatives, with any step baseline held."""
        hazards, gradient = self.asked.hazard(curve)
        hazard, shares, deviation = self._mean(hazards)
        return LinearMean(hazard, np.einsum("in,n->i", gradient, shares), deviation)

    def linearise(self, curve: Curve) -> Linearised:
        """Return H and its gradient."""
        linear = self.linear(curve)
        return np.array([linear.hazard]), linear.gradient[:, None]

    def variance(self, fitted: Fitted, gradient: Floats) -> Floats:
        """Return the variance of H, with the sampling of the people's covariates."""
        deviation = self.linear(fitted.curve).deviation
        return np.array([self.averager.variance(gradient[:, 0], deviation)])

    def inflation(self, fitted: Fitted, gradient: Floats) -> Floats:
        """Return the ratio of the errors with and without the sampling of the covariates.

        Replicates average over the sample's own. Sampling those adds to the variance or, with
        case-control weights, takes from it.
        """
        _, slopes, deviation, ends = self.whole(fitted)
        sampled = self.averager.variance(slopes, deviation, ends)
        fixed = self.averager.variance(slopes, 0 * deviation, ends)
        return np.array([np.sqrt(sampled / fixed) if sampled > 0 and fixed > 0 else 1.0])

    def slopes(self, fitted: Fitted) -> Floats:
        """Return the gradient of H, in which step baselines follow the parameters."""
        shares = self._mean(self.asked.hazard(fitted.curve)[0])[1]
        return np.asarray(Risks(self.asked).slopes(fitted) @ shares)[:, None]

    def is_within_data(self, curve: Curve) -> Flags:
        """Say whether everyone's risk is asked for by the last time that the data speak of."""
        return np.array([Risks(self.asked).is_within_data(curve).all()])

    def whole(self, fitted: Fitted) -> LinearMean:
        """Return H and all its derivatives, those in any step baseline too."""
        if fitted.uncertainty.steps is None:
            return self.linear(fitted.curve)
        steps = levelled(fitted.curve)

        def levels(code: int, time: Floats, start: Floats | None) -> tuple[Floats, Floats]:
            base = 0 * time if start is None else steps.levels(code, start, start=start)
            return steps.levels(code, time, start=start), base

        return self._in_levels(fitted.curve, levels)[0]

    def _in_levels(
        self, curve: Curve, levels: Callable[[int, Floats, Floats | None], tuple[Floats, Floats]]
    ) -> tuple[LinearMean, Floats]:
        """Linearise at given levels of the baselines. Also return the slope in each one's last."""
        people = self.asked.people
        hazards, last = np.empty((2, people.size))
        gradient = np.empty((len(curve.theta), people.size))
        strata = {}
        for code, rows in people.by_stratum().items():
            some = self.asked if people.stratum is None else self.asked.take(rows)
            linear = InLevels.of(curve, code, some, *levels(code, some.time, some.start))
            hazards[rows] = linear.hazard
            gradient[:, rows] = linear.gradient
            last[rows] = linear.last
            strata[code] = rows, linear
        hazard, shares, deviation = self._mean(hazards)
        ends = {
            code: _merged(linear.level, shares[rows[linear.owner]] * linear.factor)
            for code, (rows, linear) in strata.items()
        }
        return LinearMean(hazard, gradient @ shares, deviation, ends), shares * last

    def by_steps(self, fitted: Fitted, level: float) -> tuple[Floats, Floats]:
        """Return the standard error of H and its two limits, from the step baselines' errors."""
        curve, uncertainty, _ = fitted
        assert uncertainty.steps is not None
        members = self.asked.people.by_stratum()
        reaches = {}
        for code, rows in members.items():
            start = None if self.asked.start is None else self.asked.start[rows]
            reaches[code] = Reach.of(
                curve, uncertainty.steps[code], code, self.asked.time[rows], start
            )
        radius = uncertainty.reference.radius(level) * max(
            x.stretch.max() for x in reaches.values()
        )

        def at_side(side: int) -> tuple[Floats, Floats, Floats]:
            linear, last = self._in_levels(
                curve, lambda code, *_: (reaches[code].levels[side], reaches[code].bases[side])
            )
            error = np.sqrt([self.averager.variance(*linear[1:])])
            return log_limit(np.array([linear.hazard]), error, (2 * side - 1) * radius), error, last

        lower, error, _ = at_side(0)
        upper, _, last = at_side(1)
        for code, rows in members.items():
            counts = last[rows] > 0
            upper += last[rows][counts] @ reaches[code].beyond(level)[counts]
        return error, np.array([lower, upper])

    def _typical(self) -> tuple[float, float | None, int]:
        """Return the people's time and median start, and their commonest stratum."""
        people, time, start, _ = self.asked
        stratum = 0 if people.stratum is None else int(np.bincount(people.stratum).argmax())
        return float(time.max()), None if start is None else float(np.median(start)), stratum

    def by_profile(self, fitted: Fitted, level: float) -> Floats:
        """Return H under the curves at which the average person's risk is at its limits."""
        curve, uncertainty, _ = fitted
        assert uncertainty.profile is not None
        time, start, stratum = self._typical()
        person = self.asked.people.mean(self.averager.share(self.rows))
        if self.asked.people.stratum is not None:
            person = replace(person, stratum=np.array([stratum]))
        path = ProfilePath(uncertainty.profile, curve, uncertainty, level)
        question = Question(person, time, start)
        estimate, _, deviation, _ = self.linear(curve)
        centre = self.value(path.curve)[0]
        of_sampling = np.sqrt(self.averager.variance(0.0 * curve.theta, deviation))
        ends = []
        for side in (-1, 1):
            _, end, there = path.reach(question, side)
            if 0 < end < np.inf:
                end *= self.value(there)[0] / question.hazard(there)[0]
                half_width = np.hypot(
                    end - centre, uncertainty.reference.radius(level) * of_sampling
                )
                end = max(estimate + side * half_width, 0.0)
            ends.append([end])
        return np.array(ends)

    def by_average_case(self, fitted: Fitted, level: float) -> Floats:
        """Return the limits of H that the average case's profile likelihood carries over."""
        curve, uncertainty, _ = fitted
        assert uncertainty.profile is not None
        time, start, stratum = self._typical()
        gradient = self.linearise(curve)[1]
        path = ProfilePath(uncertainty.profile, curve, uncertainty, level)
        return path.carry(
            time, start, self.value, gradient, self.variance(fitted, gradient), stratum
        )


def _merged(level: Floats, factor: Floats) -> tuple[Floats, Floats]:
    """Add up the slopes in one level, if all are in that one."""
    return (level[:1], factor.sum(keepdims=True)) if (level == level[0]).all() else (level, factor)
