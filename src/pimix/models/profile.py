"""Profile-likelihood limits of risk, from the counts on a grid that a fit keeps."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np
from scipy.special import rel_entr

from pimix._types import Floats
from pimix.data.cohort import Cohort, Covariates
from pimix.data.digest import Cells
from pimix.models.curve import Curve
from pimix.solvers.newton import maximise
from pimix.solvers.profile import CERTAIN, limit
from pimix_core._sparse import critical_drop

# Where a step pools many candidates, the deviance tends to the law of Banerjee and Wellner (2001),
# whose quantiles are this share of chi-squared's.
_POOLED = 0.6


def drops(level: float) -> tuple[float, float]:
    """Return the fall in log-likelihood at a limit: with many events, and exactly with none."""
    return NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2, -float(np.log((1 - level) / 2))


@dataclass(frozen=True)
class Profile:
    """A model with the counts to refit it on. `effects` are the design's, at `times`."""

    model: Any
    counts: Cohort
    cells: Cells
    times: Floats
    effects: Floats

    def limits(self, curve: Curve, people: Covariates, time: Floats, level: float) -> Floats:
        """Return the lower and the upper limit of -log(1 - risk), for each person's time."""
        path = Path(self, curve, level)
        estimate = curve.hazard(people, time)[0]
        first, owner = people.distinct()
        pairs, index = np.unique(np.column_stack([owner, time]), axis=0, return_inverse=True)

        @cache
        def at(person: int, moment: float, side: int) -> tuple[float, float]:
            return path.reach(people.take(first[[person]]), moment, side)[:2]

        def between(person: int, position: float, side: int) -> Floats:
            cell, share = int(position), position % 1
            ends = [(cell, 1 - share), (cell + 1, share)][: 1 + (share > 0)]
            centre = self.cells.centre
            risks = sum(w * -np.expm1(-np.array(at(person, centre[j], side))) for j, w in ends)
            with np.errstate(divide="ignore"):
                return np.asarray(-np.log1p(-np.minimum(risks, 1.0)))

        found = np.empty((2, len(pairs), 2))
        for j, side in enumerate((-1, 1)):
            places = self.cells.positions(pairs[:, 1])[j] if curve.is_step else pairs[:, 1]
            find = between if curve.is_step else at
            found[j] = [find(int(p), x, side) for p, x in zip(pairs[:, 0], places, strict=True)]
        centre, ends = found[:, index.ravel()].transpose(2, 0, 1)
        if len(self.counts.covariates.keys()) or not curve.is_step:
            # The grid shifts the estimate a little. Arms carry over on a count's own scale.
            shift = np.sqrt(np.minimum(estimate, CERTAIN)) - np.sqrt(np.minimum(centre, CERTAIN))
            shift[np.isnan(shift) | (ends == 0) | (np.maximum(centre, estimate) > CERTAIN / 5)] = (
                0.0
            )
            ends = np.maximum(np.sqrt(ends) + shift, 0.0) ** 2
        return np.array([np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)])


class Path:
    """The maximum on a profile's counts, and the maxima to which one more person pulls it.

    A climb that fails would make a limit too near, so it gives the bound of 0 or 1 instead.
    """

    def __init__(self, profile: Profile, curve: Curve, level: float) -> None:
        self.profile, self.model, self.counts = profile, profile.model, profile.counts
        self.drops, self.is_step, self.curve = drops(level), curve.is_step, curve
        self.tolerance = 1e-6 * float(profile.effects.min())
        if not self.is_step:
            self.objective, self.bounds = self.model.likelihood(self.counts, curve)
            # On the grid, a spline's weight of 0 could make some row impossible.
            weights = np.array([label.link == "weight" for label in curve.labels()])
            curve = curve.moved(curve.theta + 1e-3 * weights * curve.theta[weights].sum())
        self.curve, self.highest = self._climb(None, curve)

    def _climb(self, extra: Cohort | None, start: Curve) -> tuple[Curve, float]:
        """Return the maximum with some more rows, and its value, which is NaN if none is found."""
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            if self.is_step:
                rows = self.counts if extra is None else self.counts.joined(extra)
                found: tuple[Curve, float] = self.model.climb(rows, start, self.tolerance)
                return found
            term = None if extra is None else self.model.likelihood(extra, start)[0]
            ascent = maximise(
                self.objective if term is None else lambda x: self.objective(x).plus(term(x)),
                start.theta,
                self.bounds,
                tolerance=self.tolerance,
                most_iterations=80,
                flat_ends=True,
            )
            if ascent.gap < 1e4 * self.tolerance:
                return start.moved(ascent.x), ascent.at.value
        return start, np.nan

    def _told(self, person: Covariates, time: float, diseased: bool, weight: float) -> Cohort:
        return Cohort(self.counts.onsets.told(time, diseased), person, np.array([weight]))

    def _lifted(self, person: Covariates, time: float) -> Curve:
        """Return a start off the boundary: a part of the risk that has vanished has no slope."""
        is_concave = self.is_step and not self.counts.covariates.keys()
        if is_concave or time == 0 or not self.counts.onsets.has_prevalence:
            return self.curve
        weight = 0.05 * float(self.profile.effects.min())
        later = replace(self.counts.onsets, has_prevalence=False).told(time, diseased=True)
        rows = self._told(person, 0.0, True, weight).joined(self._told(person, time, False, weight))
        return self._climb(rows.joined(Cohort(later, person, np.array([weight]))), self.curve)[0]

    def _unpooled(self, time: float) -> float:
        """Return the share of the candidates around a time that are steps of an NPMLE."""
        if not self.is_step or time == 0 or self.counts.covariates.keys():
            return 1.0
        right, steps = self.counts.onsets.right, np.unique(self.curve.edges())
        place = int(np.searchsorted(steps := steps[steps > 0], time))
        if len(steps := steps[max(place - 4, 0) : place + 4]) < 2:
            return 1.0
        candidates = len(np.unique(right[(right > steps[0]) & (right <= steps[-1])]))
        return min((len(steps) - 1) / max(candidates, 1), 1.0)

    def _goal(self, time: float, estimate: float, side: int) -> Callable[[float], float]:
        """Return the fall in log-likelihood that would make a hazard the limit.

        It is chi-squared's where every candidate is a step, or where the limits are as near as if
        everyone had been examined at that time. It moves to the pooled law as neither holds.
        """
        effect = float(np.interp(time, self.profile.times, self.profile.effects))
        usual, exact = effect * self.drops[0], effect * self.drops[1]
        unpooled, risk = self._unpooled(time) ** 2, -np.expm1(-estimate)
        people = self.counts.weights().sum()

        def goal(hazard: float) -> float:
            other = -np.expm1(-hazard)
            binomial = people * (rel_entr(risk, other) + rel_entr(1 - risk, 1 - other))
            regular = max(unpooled, np.sqrt(usual / max(binomial, usual)))
            ratio = risk / max(other, 1e-300) if side > 0 else np.exp(min(hazard - estimate, 0.0))
            return critical_drop(usual * (_POOLED + (1 - _POOLED) * regular), exact, ratio)

        return goal

    def reach(self, person: Covariates, time: float, side: int) -> tuple[float, float, Curve]:
        """Return one person's hazard on the counts, its limit, and the curve there."""
        moment, latest = np.array([time]), self.curve
        estimate = min(float(self.curve.hazard(person, moment)[0][0]), CERTAIN)
        if time == 0 and not self.counts.onsets.has_prevalence and estimate == 0:
            return 0.0, 0.0, latest
        if np.isnan(self.highest) or (estimate < 1e-8 if side < 0 else estimate > CERTAIN / 2):
            return estimate, 0.0 if side < 0 else np.inf, latest
        lifted = self._lifted(person, time)

        def pull(weight: float) -> tuple[float, float]:
            nonlocal latest
            start = latest if lifted is self.curve else lifted
            latest, value = self._climb(self._told(person, time, side > 0, weight), start)
            hazard = float(latest.hazard(person, moment)[0][0])
            own = np.log(max(-np.expm1(-hazard), 1e-300)) if side > 0 else -hazard
            return hazard, self.highest - (value - weight * own)

        goal = self._goal(time, estimate, side)
        risk = max(-np.expm1(-estimate), 1e-8)
        spared, events = max(1 - risk, 0.01), risk * self.counts.weights().sum() / 4
        weight = np.sqrt(goal(estimate) * (events / spared + 4 * goal(estimate))) * (
            1.0 if side > 0 else spared / risk
        )
        return estimate, limit(pull, estimate, side, weight, goal), latest
