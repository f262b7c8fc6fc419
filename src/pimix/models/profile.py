"""Profile-likelihood limits of risk, from the counts on a grid that a fit keeps."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import rel_entr

from pimix._errors import DataError
from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort, Covariates
from pimix.data.digest import Cells
from pimix.models.covariance import Covariance
from pimix.models.curve import Asked, Curve
from pimix.solvers.newton import Objective, Quadratic, is_finite, maximise
from pimix.solvers.profile import CERTAIN, limit
from pimix_core.likelihood.few_events import critical_drop

# Where a step pools many candidates, the deviance tends to the law of Banerjee and Wellner (2001),
# whose quantiles are this share of chi-squared's.
_POOLED = 0.6


class Question(NamedTuple):
    """One person's risk by a time, from any start."""

    person: Covariates
    time: float
    start: float | None = None

    def hazard(self, curve: Curve) -> tuple[float, Floats]:
        """Return -log(1 - risk) under a curve, and its gradient."""
        start = None if self.start is None else np.array([self.start])
        hazard, gradient = curve.since(self.person, np.array([self.time]), start)
        return min(float(hazard[0]), CERTAIN), gradient[:, 0]


def _distinct(asked: Asked, owner: Floats | Indices) -> tuple[list[Any], Indices]:
    """Return the distinct owners, times and starts, and each risk's place among them."""
    start = np.full(len(asked.time), -1.0) if asked.start is None else asked.start
    keys, index = np.unique(
        np.column_stack([owner, asked.time, start]), axis=0, return_inverse=True
    )
    return [(int(j), t, None if s < 0 else s) for j, t, s in keys.tolist()], index.ravel()


def _shifted(ends: Floats, centre: Floats, estimate: Floats) -> Floats:
    """Carry limits about `centre` over to `estimate`, in roots, where a count's limits are even."""
    shift = np.sqrt(np.minimum(estimate, CERTAIN)) - np.sqrt(np.minimum(centre, CERTAIN))
    kept = np.isnan(shift) | (ends == 0) | (np.maximum(centre, estimate) > CERTAIN / 5)
    return np.asarray(np.maximum(np.sqrt(ends) + np.where(kept, 0.0, shift), 0.0) ** 2)


@dataclass(frozen=True)
class Profile:
    """A model with the counts to refit it on. `effects` are the design's, at `times`.

    A spline has the `score` of its rows at the maximum, which keeps that maximum in place.
    """

    model: Any
    counts: Cohort
    cells: Cells
    times: Floats
    effects: Floats
    score: Floats | None = None

    def limits(self, curve: Curve, uncertainty: Covariance, asked: Asked, level: float) -> Floats:
        """Return the lower and the upper limit of -log(1 - risk), by refits for each risk."""
        path = ProfilePath(self, curve, uncertainty, level)
        (first, owner) = asked.people.distinct()
        estimate = asked.hazard(curve)[0]
        (keys, index) = _distinct(asked, owner)

        @cache
        def at(person: int, time: float, start: float | None, side: int) -> tuple[float, float]:
            return path.reach(Question(asked.people.take(first[[person]]), time, start), side)[:2]

        def between(person: int, time: float, start: float | None, side: int) -> Floats:
            cell, share = divmod(self.cells.positions(np.array([time]))[side > 0][0], 1)
            ends = [(int(cell), 1 - share), (int(cell) + 1, share)][: 1 + bool(share)]
            limits = [(w, at(person, self.cells.centre[j], start, side)) for j, w in ends]
            risks = sum(w * -np.expm1(-np.array(hazards)) for w, hazards in limits)
            with np.errstate(divide="ignore"):
                return np.asarray(-np.log1p(-np.minimum(risks, 1.0)))

        find = between if curve.is_step else at
        limits = np.array([[find(j, t, s, side) for j, t, s in keys] for side in (-1, 1)])
        centre, ends = limits[:, index].transpose(2, 0, 1)
        if self.counts.covariates.keys() or not curve.is_step:  # the grid shifts the estimate
            ends = _shifted(ends, centre, estimate)
        return np.array([np.minimum(ends[0], estimate), np.maximum(ends[1], estimate)])

    def carried(self, curve: Curve, uncertainty: Covariance, asked: Asked, level: float) -> Floats:
        """Return the same from refits for the average case alone, once for each time."""
        path = ProfilePath(self, curve, uncertainty, level)
        limits = np.empty((2, len(asked.time)))
        stratum = asked.people.stratum
        keys, index = _distinct(asked, 0 * asked.time if stratum is None else stratum)
        for j, (code, time, start) in enumerate(keys):
            at_time = asked.take(rows := np.flatnonzero(index == j))
            gradient = at_time.hazard(curve)[1]
            with np.errstate(over="ignore", invalid="ignore"):
                variance = uncertainty.variance(gradient)
            measure = partial(lambda at_time, other: at_time.hazard(other)[0], at_time)
            limits[:, rows] = path.carry(time, start, measure, gradient, variance, code)
        return limits


class ProfilePath:
    """The maximum on a profile's counts, and the maxima to which one more person moves it.

    A climb that fails would make a limit too near, so it gives the bound of 0 or 1 instead.
    """

    def __init__(
        self, profile: Profile, curve: Curve, uncertainty: Covariance, level: float
    ) -> None:
        self.profile = profile
        self.model = profile.model
        self.counts = profile.counts
        self.fitted = curve
        self.uncertainty = uncertainty
        self.is_step = curve.is_step
        self.drops = uncertainty.reference.drops(level)
        self.tolerance = 1e-6 * profile.effects.min()
        self.tolerance *= 1.0 if profile.score is None or uncertainty.flat.size else 1e-4
        self.unperturbed: list[
            Objective
        ] = []  # an added person can make it rise without end along a flat ridge
        if not self.is_step:
            self.objective, self.bounds = self.model.likelihood(self.counts, curve)
            if profile.score is not None and is_finite(at := self.objective(curve.theta)):
                self.unperturbed = [self.objective]
                slope = profile.score - at.gradient
                self.objective = partial(_tilted, self.objective, slope, curve.theta)
                self.curve = curve
                self.highest = at.value
                return
            curve = _off_bounds(curve)
        self.curve, self.highest = self._climb(None, curve)

    @cached_property
    def _covariance(self) -> Floats:
        """The inverse of the counts' information, with parameters on a bound held there."""
        free = self.uncertainty.covariance.diagonal() > 0
        information = np.nan_to_num(self.objective(self.curve.theta).information)
        scale = free / np.sqrt(np.maximum(np.abs(information.diagonal()), 1e-300))
        scale = np.outer(scale, scale)
        return np.asarray(np.linalg.pinv(information * scale, 1e-12, hermitian=True) * scale)

    def carry(
        self,
        time: float,
        start: float | None,
        measure: Callable[[Curve], Floats],
        gradient: Floats,
        variance: Floats,
        stratum: int = 0,
    ) -> Floats:
        """Return the limits of some cumulative hazards, given their gradients and variances.

        They are the hazards' values at the average case's limits, lengthened on the log scale by
        the variance that does not move with that case's hazard.
        """
        cases = self.counts.take(np.flatnonzero(self.counts.onsets.right < np.inf))
        person = cases.covariates.mean(cases.weight)
        if cases.covariates.stratum is not None:
            person = replace(person, stratum=np.array([stratum]))
        question = Question(person, time, start)
        hazard, slope = question.hazard(self.curve)
        along = self._covariance @ slope
        effect = float(self.profile.effects[0])
        counted = float(along @ slope)
        designed = float(slope @ self.uncertainty.covariance @ slope)
        explained = np.zeros(len(variance))
        if counted > 0 and designed > 0:  # with few events, the design's own variance says little
            events = min(hazard**2 / designed, hazard**2 / counted / effect)
            effect = (events * designed / counted + 2 * effect) / (events + 2)
            explained = designed * (along @ gradient / counted) ** 2
        estimate = measure(self.fitted)
        centre = measure(self.curve)
        limits = []
        for side in (-1, 1):
            _, end, there = self.reach(question, side, effect, counted)
            reached = question.hazard(there)[0]
            ends = np.full(len(estimate), end)
            if 0 < end < np.inf and reached != hazard:  # the search stops just short of the limit
                ends = np.maximum(
                    centre + (measure(there) - centre) * (end - hazard) / (reached - hazard), 0
                )
                ends = _shifted(ends, centre, estimate)
            with np.errstate(all="ignore"):
                squared_width = np.log(ends / estimate) ** 2
                rest = 2 * self.drops[0] * (variance - explained) / estimate**2
                lengthened = estimate * np.exp(
                    side * np.sqrt(np.maximum(squared_width + rest, squared_width / 4))
                )
            limits.append(np.where(np.isfinite(squared_width + rest), lengthened, ends))
        return np.array([np.minimum(limits[0], estimate), np.maximum(limits[1], estimate)])

    def _climb(self, extra: Cohort | None, start: Curve) -> tuple[Curve, float]:
        """Return the maximum with some more rows, and its value, which is NaN if none is found."""
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError, DataError):
            if self.is_step:
                rows = self.counts if extra is None else self.counts.joined(extra)
                maximum: tuple[Curve, float] = self.model.climb(rows, start, self.tolerance)
                return maximum
            term = None if extra is None else self.model.likelihood(extra, start)[0]
            for objective in (self.objective, *self.unperturbed):
                ascent = maximise(
                    objective if term is None else partial(_summed, objective, term),
                    start.theta,
                    self.bounds,
                    tolerance=self.tolerance,
                    most_iterations=80,
                    flat_ends=True,
                )
                if ascent.gap < 0.01 * self.profile.effects.min():
                    return start.moved(ascent.x), ascent.at.value
        return start, np.nan

    def _with_result(self, question: Question, diseased: bool, weight: float) -> Cohort:
        """Return rows whose likelihood is the risk, or 1 less it, to the power `weight`."""
        (person, time, start) = question
        onsets = self.counts.onsets
        row = Cohort(onsets.one_result(time, diseased, start), person, np.array([weight]))
        if start is None:
            return row
        return row.joined(Cohort(onsets.one_result(start, False), person, np.array([-weight])))

    def _lifted(self, question: Question) -> Curve:
        """Return a start off the boundary: a part of the risk that has vanished has no slope."""
        person, time, start = question
        has_parts = time > 0 and start is None and self.counts.onsets.has_prevalence
        if not has_parts or not self.uncertainty.flat.size or (self.is_step and not person.keys()):
            return self.curve
        weight = 0.05 * float(self.profile.effects.min())
        rows = self._with_result(Question(person, 0.0), True, weight).joined(
            self._with_result(question, False, weight)
        )
        later = Cohort(self.counts.onsets.one_result(time, True, 0.0), person, np.array([weight]))
        return self._climb(rows.joined(later), self.curve)[0]

    def _unpooled(self, time: float) -> float:
        """Return the share of the candidates around a time that are steps of an NPMLE."""
        if not self.is_step or time == 0 or self.counts.covariates.keys():
            return 1.0
        right = self.counts.onsets.right
        steps = np.unique(self.curve.edges())
        place = int(np.searchsorted(steps := steps[steps > 0], time))
        if len(steps := steps[max(place - 4, 0) : place + 4]) < 2:
            return 1.0
        candidates = len(np.unique(right[(right > steps[0]) & (right <= steps[-1])]))
        return min((len(steps) - 1) / max(candidates, 1), 1.0)

    def _goal(
        self, time: float, estimate: float, side: int, effect: float
    ) -> Callable[[float], float]:
        """Return the fall in log-likelihood that would make a hazard the limit.

        It is chi-squared's where every candidate is a step, or where the limits are as near as if
        everyone had been examined at that time. It moves to the pooled law as neither holds.
        """
        usual = effect * self.drops[0]
        exact = effect * self.drops[1]
        unpooled = self._unpooled(time) ** 2
        risk = -np.expm1(-estimate)
        people = self.counts.weights().sum()

        def goal(hazard: float) -> float:
            other = -np.expm1(-hazard)
            binomial = people * (rel_entr(risk, other) + rel_entr(1 - risk, 1 - other))
            regular = max(unpooled, np.sqrt(usual / max(binomial, usual)))
            ratio = risk / max(other, 1e-300) if side > 0 else np.exp(min(hazard - estimate, 0.0))
            return critical_drop(usual * (_POOLED + (1 - _POOLED) * regular), exact, ratio)

        return goal

    def reach(
        self, question: Question, side: int, effect: float | None = None, variance: float = 0.0
    ) -> tuple[float, float, Curve]:
        """Return one person's hazard on the counts, its limit, and the curve there.

        The hazard's `variance` on the counts, if known, shortens the search.
        """
        (_, time, start) = question
        latest = self.curve
        estimate = question.hazard(self.curve)[0]
        is_empty = (
            time <= start
            if start is not None
            else time == 0 and not self.counts.onsets.has_prevalence
        )
        if is_empty and not estimate > 0:
            return 0.0, 0.0, latest
        failed = np.isnan(self.highest + estimate)
        if failed or (estimate < 1e-8 if side < 0 else estimate > CERTAIN / 2):
            return estimate, 0.0 if side < 0 else np.inf, latest
        lifted = self._lifted(question)

        def added(weight: float) -> tuple[float, float]:
            nonlocal latest
            near = latest if lifted is self.curve else lifted
            if side > 0 and not self.is_step and question.hazard(near)[0] == 0:
                near = _off_bounds(near)
            latest, value = self._climb(self._with_result(question, side > 0, weight), near)
            hazard = question.hazard(latest)[0]
            of_person = np.log(max(-np.expm1(-hazard), 1e-300)) if side > 0 else -hazard
            return hazard, self.highest - (value - weight * of_person)

        if effect is None:
            effect = float(np.interp(time, self.profile.times, self.profile.effects))
        goal = self._goal(time, estimate, side, effect)
        risk = max(-np.expm1(-estimate), 1e-8)
        fall = goal(estimate)
        spared = max(1 - risk, 0.01)
        events = risk * self.counts.weights().sum() / 2
        events = min(estimate**2 / variance * spared, 2 * events) if variance > 0 else events
        weight = np.sqrt(2 * fall * events / spared) + 1.3 * fall
        weight *= 1.0 if side > 0 else spared / risk
        return estimate, limit(added, estimate, side, weight, goal), latest


def _summed(first: Objective, second: Objective, theta: Floats) -> Quadratic:
    return first(theta).plus(second(theta))


def _tilted(objective: Objective, slope: Floats, pivot: Floats, theta: Floats) -> Quadratic:
    at = objective(theta)
    rise = float(slope @ (theta - pivot))
    return Quadratic(at.value + rise, at.gradient + slope, at.information)


def _off_bounds(curve: Curve) -> Curve:
    """Raise a spline's weights a little, since one of 0 can make a row impossible."""
    weights = np.array([label.link == "weight" for label in curve.labels()])
    return curve.moved(curve.theta + 1e-3 * weights * curve.theta[weights].sum())
