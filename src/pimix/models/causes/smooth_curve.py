"""Cumulative incidence under smooth hazards.

For cause k it is the integral of ``S(u) h_k(u)``, where S is the chance of no event. That is the
likelihood of a row which says that the event came, so the general kernel gives it and its gradient.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pimix._errors import DataWarning, warn
from pimix._threads import Workers
from pimix._types import Flags, Floats
from pimix.data.cohort import Cohort, Covariates
from pimix.data.competing import CompetingOutcomes, of_hazard
from pimix.data.outcomes import Kind
from pimix.data.subjects import by_owner
from pimix.models.causes.curve import EventCurve
from pimix.models.curve import HazardRatios, Label, Linearised
from pimix.models.engine.general import General, prevalent_share
from pimix.models.engine.process import Hazard, Process, SmoothCurve
from pimix.models.engine.quadrature import ORDERS, Rule

_SETTLED, _ROUGH, _DOUBTFUL = 1e-8, 1e-6, 1e-4  # relative errors of a risk
_LEVELS = np.array([1e-12, 1e-9, 1e-6, 1e-4, 3e-3, 0.05, 0.4, 2.0, 8.0, 30.0])
_CHUNK = 250  # people whose integrals are cut up at once


def rule_for(hazards: Sequence[Hazard], order: int) -> Rule:
    """Return a rule of some order that suits the hazards' shapes at time 0."""
    return Rule.of([hazard.power_at_zero() for hazard in hazards], order)


@dataclass(frozen=True, kw_only=True)
class HazardsCurve(EventCurve, SmoothCurve):
    """A smooth curve for each of the hazards that `names` lists, and the fit's rule.

    If there is one more hazard than there are events, it is that of death after onset.
    """

    names: tuple[str, ...]
    hazards: tuple[Hazard, ...]
    rule: Rule

    @cached_property
    def _places(self) -> list[slice]:
        return Process(self.hazards).places()

    def current(self) -> list[Hazard]:
        """Return the hazards at `theta`."""
        pairs = zip(self.hazards, self._places, strict=True)
        return [hazard.moved(self.theta[place]).until(self.horizon) for hazard, place in pairs]

    def process(self) -> Process:
        """Return the process."""
        return Process(tuple(self.current()), rule=self.rule)

    def with_finer_rule(self) -> Self:
        """Return the curve with the next rule, made to suit its parameters."""
        order = next(order for order in ORDERS if order > self.rule.order)
        return replace(self, rule=rule_for(self.current(), order))

    def labels(self) -> list[Label]:
        """Name the coefficients: a part for each hazard, and one for any terms of its scale."""
        labels = []
        for name, hazard in zip(self.names, self.hazards, strict=True):
            parts = {"prevalence": "prevalence", "scale": f"scale[{name}]"}
            labels += [x._replace(part=parts.get(x.part, name)) for x in hazard.labels()]
        return labels

    def effects(self) -> Flags:
        """Say which coefficients are the effects of terms."""
        return np.concatenate([hazard.effects() for hazard in self.hazards])

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the user's scale."""
        matrix = np.zeros((len(self.theta), len(self.theta)))
        for hazard, place in zip(self.hazards, self._places, strict=True):
            matrix[place, place] = hazard.reporting()
        return matrix

    def log_hazard_ratios(self) -> HazardRatios | None:
        """Return those of every hazard, if all are proportional."""
        labels = []
        values = []
        jacobians = []
        for name, hazard, place in zip(self.names, self.current(), self._places, strict=True):
            ratios = hazard.log_hazard_ratios()
            if ratios is None:
                return None
            labels += [Label(name, term) for term in ratios.terms]
            values.append(ratios.values)
            padding = [(0, 0), (place.start, len(self.theta) - place.stop)]
            jacobians.append(np.pad(ratios.jacobian, padding))
        return HazardRatios(labels, np.concatenate(values), np.vstack(jacobians))

    def last_times(self, people: Covariates) -> Floats:
        """Return the last time in each person's stratum."""
        return self.current()[0].last_times(people)

    def edges(self) -> Floats:
        """Return the times at which any hazard changes its form."""
        return np.unique(np.concatenate([hazard.edges() for hazard in self.hazards]))

    def prevalent_probability(self, people: Covariates, onsets: Any) -> Floats:
        """Return the chance of disease at baseline, given how follow-up ended."""
        return prevalent_share(self, people, onsets)

    def _accumulated(
        self, index: int, people: Covariates, time: Floats, start: Floats | None
    ) -> Linearised:
        """Return one cumulative hazard, with the prevalence if there is no start."""
        hazard, slopes = self.current()[index].since(of_hazard(people, index), time, start)
        gradient = np.zeros((len(self.theta), people.size))
        gradient[self._places[index]] = slopes
        return hazard, gradient

    def prevalence(self, people: Covariates) -> Linearised:
        """Return the chance of disease at baseline."""
        return _as_chance(*self._accumulated(0, people, np.zeros(people.size), None))

    @property
    def is_of_death(self) -> bool:
        """Whether the event is death in the illness-death model, with or without the disease."""
        return len(self.hazards) > len(self.events) and self.event == 1

    def of_prevalent(self, people: Covariates, time: Floats, start: Floats | None) -> Linearised:
        """Return the chance of the event by a time, for those with the disease at `start`."""
        if not self.is_of_death:
            return super().of_prevalent(people, time, start)
        return _as_chance(*self._accumulated(2, people, time, start))

    def of_any(self, people: Covariates, time: Floats, start: Floats | None) -> Linearised:
        """Return the chance of any event, ``1 - exp(-sum_k H_k)``, which needs no integral."""
        start = np.zeros(people.size) if start is None else start
        each = [self._accumulated(k, people, time, start) for k in range(len(self.events))]
        hazards, gradients = zip(*each, strict=True)
        return _as_chance(np.sum(hazards, axis=0), np.sum(gradients, axis=0))

    def _integral(
        self, people: Covariates, ends: Floats, cause: int, order: int, alive: bool = False
    ) -> Linearised:
        """Return the chance of a first event of one cause and, if `alive`, of no death after it.

        `ends` has a row of starts, any rows of times at which to cut the integral, and the times.
        """
        panel, owner = np.nonzero(ends[1:] > ends[:-1])
        size = len(owner)
        rows = CompetingOutcomes(
            np.full(size, Kind.INTERVAL),
            ends[panel, owner],
            ends[panel + 1, owner],
            ends[0, owner],
            False,
            names=self.names,
            cause=np.full(size, cause, np.int32),
            end=ends[-1, owner] if alive else None,
            died=np.zeros(size, bool) if alive else None,
        )
        first, *others = self.current()[: len(self.events) + alive]
        hazards = (first.without_prevalence(), *others)
        theta = np.concatenate([hazard.theta for hazard in hazards])
        process = Process(hazards, rule=rule_for(hazards, order))
        value, score = General(process, Cohort(rows, people.take(owner), None)).rows(
            theta, Workers()
        )
        chance = np.where(value > -np.inf, np.exp(value), 0.0)
        gradient = np.zeros((len(self.theta), people.size))
        used = slice(first.predictors.split, first.predictors.split + len(theta))
        gradient[used] = by_owner(np.where(chance > 0, score * chance, 0.0), owner, people.size)
        return np.bincount(owner, chance, people.size).astype(float), gradient

    def _by_rule(
        self, people: Covariates, ends: Floats, order: int
    ) -> tuple[Floats, Floats, Floats]:
        """Return the chance of the event, its gradient, and the share of onsets missed.

        The causes' chances are scaled to their known sum, which so cannot pass 1.
        """
        causes = [self._integral(people, ends, k, order) for k in range(len(self.events))]
        whole, by_whole = self.of_any(people, ends[-1], ends[0])
        total = np.sum([chance for chance, _ in causes], axis=0)
        missed = np.abs(whole - total) / (whole + 1e-6)
        if self.is_of_death:
            living, by_living = self._integral(people, ends, 0, order, alive=True)
            return whole - living, by_whole - by_living, missed
        chance, gradient = causes[self.event]
        factor = whole / np.maximum(total, 1e-300)
        return chance * factor, gradient * factor, missed

    def _settled(self, people: Covariates, ends: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the same with its relative error, by finer rules until two of them agree."""
        risk, error = np.zeros((2, people.size))
        gradient = np.zeros((len(self.theta), people.size))
        rows = np.arange(people.size)
        for order in ORDERS[1:-1]:
            before = risk[rows]
            risk[rows], gradient[:, rows], missed = self._by_rule(
                people.take(rows), ends[:, rows], order
            )
            change = np.abs(risk[rows] - before) / (np.abs(risk[rows]) + 1e-6)
            error[rows] = np.maximum(change, missed)
            if order > ORDERS[1]:
                rows = rows[~(change <= _SETTLED)]
            if not len(rows):
                break
        return risk, gradient, error

    def _cut(self, people: Covariates, start: Floats, time: Floats) -> Floats:
        """Return `ends` between which no hazard is steep: where each passes `_LEVELS`.

        Death after onset counts back from the end, since that is what an onset must survive.
        """
        owner = np.tile(np.arange(people.size), len(_LEVELS))
        rise = np.repeat(_LEVELS, people.size)
        first = start[owner]
        last = time[owner]
        cuts = [start, time]
        for index, hazard in enumerate(self.current()):
            terms = of_hazard(people.take(owner), index)
            if index == len(self.events):
                level = hazard.hazard(terms, last)[0] - rise
            else:
                level = hazard.hazard(terms, first)[0] + rise
            low, high = np.log([np.maximum(first, 1e-200 * last), last])
            for _ in range(45):
                middle = (low + high) / 2
                is_past = hazard.hazard(terms, np.exp(middle))[0] > level
                low = np.where(is_past, low, middle)
                high = np.where(is_past, middle, high)
            cuts += list(np.clip(np.exp(high), first, last).reshape(len(_LEVELS), -1))
        return np.sort(cuts, axis=0)

    @np.errstate(over="ignore", invalid="ignore")
    def of_free(self, people: Covariates, time: Floats, start: Floats | None) -> Linearised:
        """Return the chance of the event. Where no rule settles it, the integral is cut up."""
        start = np.zeros(people.size) if start is None else start
        risk, error = np.zeros((2, people.size))
        gradient = np.zeros((len(self.theta), people.size))
        if len(rows := np.flatnonzero(time > start)):
            ends = np.array([start[rows], time[rows]])
            risk[rows], gradient[:, rows], error[rows] = self._settled(people.take(rows), ends)
        unsettled = np.flatnonzero(~(error <= _ROUGH))
        for first in range(0, len(unsettled), _CHUNK):
            rows = unsettled[first : first + _CHUNK]
            some = people.take(rows)
            ends = self._cut(some, start[rows], time[rows])
            risk[rows], gradient[:, rows], error[rows] = self._settled(some, ends)
        if not (worst := error.max(initial=0.0)) <= _DOUBTFUL:
            warn(
                f"The integral behind a risk may be off by {np.fmin(worst, 1):.2%} of it: a hazard "
                "is extreme there.",
                DataWarning,
            )
        return risk, gradient


def _as_chance(hazard: Floats, gradient: Floats) -> Linearised:
    """Return ``1 - exp(-hazard)`` and its gradient."""
    survival = np.exp(-hazard)
    return -np.expm1(-hazard), np.where(survival > 0, gradient * survival, 0.0)
