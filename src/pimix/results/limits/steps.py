"""Wald limits for the risk from a step baseline: Greenwood's, and their kin under regression.

H is linear, to first order, in the coefficients and in the baseline's level at a few times. Its
variance adds those of both and their covariance, which the fit's `BaselineErrors` hold.
"""

from typing import NamedTuple, Self

import numpy as np

from pimix._types import Floats, Indices
from pimix.data.episodes import Episodes, at_start
from pimix.models.curve import Asked, Curve, at_level, levelled, with_prevalence
from pimix.models.reference import NORMAL
from pimix.models.step.distribution import StepCurve
from pimix.models.step.errors import BaselineErrors
from pimix.results.limits.functional import Fitted
from pimix.results.limits.wald import log_limit


class Reach(NamedTuple):
    """The levels of a baseline from which the lower and the upper limit are laid off.

    The upper one includes the next jump where that may already have come: inside its interval, and
    before a first one that is interval-censored. `at_risk` is the number who showed no onset before
    a first exact one, 0 from an infinite jump on, and otherwise infinite.
    """

    levels: Floats
    bases: Floats  # the same at the starts
    at_risk: Floats
    stretch: Floats

    @classmethod
    def of(
        cls, curve: Curve, errors: BaselineErrors, code: int, time: Floats, start: Floats | None
    ) -> Self:
        """Read a baseline at some times, and at the starts."""
        steps = levelled(curve).in_steps()
        levels, bases = np.zeros((2, 2, len(time)))
        for side in (0, 1):
            levels[side] = steps.levels(code, time, ahead=side == 1, start=start)
            if start is not None:
                bases[side] = steps.levels(code, start, ahead=side == 0, start=start)
        has_length = time > (0 if start is None else start)
        is_quiet = (levels[1] <= bases[1]) & has_length
        at_risk = np.full(len(time), np.inf)
        if len(errors.at_risk):
            is_before_first = is_quiet & (levels[1] == 0)
            places = np.searchsorted(errors.quiet_times, time[is_before_first])
            at_risk[is_before_first] = np.append(errors.at_risk, 0.0)[places]
            is_quiet &= ~is_before_first
        following = np.searchsorted(errors.level, levels[1, is_quiet] * (1 + 1e-9), "right")
        levels[1, is_quiet] = np.append(errors.level, np.inf)[following]
        at_risk[np.isinf(levels[1])] = 0.0
        if isinstance(steps, StepCurve) and steps.jumps is not None:
            levels[0, np.isinf(levels[0])] = 0.0  # it ran to 1 among a few, before others came
        levels = np.minimum(levels, errors.level[-1])
        stretch = np.where(has_length, errors.stretch, 1.0)
        return cls(levels, np.minimum(bases, levels), at_risk, stretch)

    def beyond(self, level: float) -> Floats:
        """Return what the upper limit of the baseline gains where it has no error of its own.

        That is the exact limit of a Poisson count of 0, over the number at risk.
        """
        with np.errstate(divide="ignore"):
            return NORMAL.drops(level)[1] / self.at_risk


class InLevels(NamedTuple):
    """Cumulative hazards and their gradients, with their slopes in one step baseline.

    The hazard of `owner[j]` has the slope `factor[j]` in the baseline where that is at `level[j]`.
    `last` is each one's slope in the level at its own time.
    """

    hazard: Floats
    gradient: Floats
    owner: Indices
    level: Floats
    factor: Floats
    last: Floats

    @classmethod
    def of(cls, curve: Curve, code: int, asked: Asked, top: Floats, base: Floats) -> Self:
        """Return those of one stratum's people, given the levels at their times and any starts."""
        people, time, start, part = asked
        everyone = np.arange(people.size)
        if not people.change and start is None:
            hazard, gradient, factor = at_level(curve, people, top)
            return cls(hazard, gradient, everyone, top, factor, factor)
        episodes = Episodes.of(people, everyone, 0 * time if start is None else start, time)
        rows = episodes.covariates(people)
        owner = episodes.person
        is_first = episodes.is_first()
        inner = np.clip(levelled(curve).levels(code, episodes.ends), base[owner], top[owner])
        high = np.where(episodes.is_last(), top[owner], inner)
        low = np.where(is_first, base[owner], np.roll(high, 1))
        after = at_level(curve, rows, high)
        before = at_level(curve, rows, low)
        is_rise = ~is_first | (start is not None)
        runs = np.flatnonzero(is_first)
        hazard = np.add.reduceat(after[0] - is_rise * before[0], runs)
        gradient = np.add.reduceat(after[1] - is_rise * before[1], runs, axis=1)
        slope = np.ones(people.size)
        if start is not None and part != "free":
            prevalent = at_level(curve, at_start(people, start), np.zeros(people.size))
            hazard, gradient, slope = with_prevalence((hazard, gradient), prevalent[:2], part)
        factor = np.append(after[2], -before[2]) * np.tile(slope[owner], 2)
        last = slope * after[2][episodes.is_last()]
        return cls(hazard, gradient, np.tile(owner, 2), np.append(high, low), factor, last)


@np.errstate(all="ignore")
def step_limits(fitted: Fitted, asked: Asked, level: float) -> tuple[Floats, Floats]:
    """Return the standard error of each person's H, and its lower and upper limit."""
    curve, uncertainty, _ = fitted
    assert uncertainty.steps is not None
    radius = uncertainty.reference.radius(level)
    error = np.full(len(asked.time), np.nan)
    ends = np.full((2, len(asked.time)), np.nan)
    for code, rows in asked.people.by_stratum().items():
        errors = uncertainty.steps[code]
        some = asked.take(rows)
        reach = Reach.of(curve, errors, code, some.time, some.start)
        for side, sign in [(1, 1), (0, -1)]:  # the lower limit's error is the one reported
            top = reach.levels[side]
            base = reach.bases[side]
            linear = InLevels.of(curve, code, some, top, base)
            if some.people.change or errors.correlation is not None:
                of_level, slope, cross = errors.combined(*linear[2:5], len(rows))
            else:
                rise = errors.at(top) if some.start is None else errors.between(base, top)
                of_level = linear.last**2 * rise[0]
                slope = linear.last * rise[1]
                cross = linear.last * rise[2]
            gradient = linear.gradient + slope
            variance = uncertainty.variance(gradient) + of_level
            variance += 2 * np.einsum("in,in->n", gradient, cross)
            error[rows] = np.sqrt(np.maximum(variance, 0.0))
            ends[side, rows] = log_limit(linear.hazard, error[rows], sign * radius * reach.stretch)
            if sign > 0:
                ends[side, rows] += linear.last * reach.beyond(level)
    return error, ends
