"""Questions of a hidden-state fit, each as a functional, so that it gets the usual limits.

A chance is one more row at the end of a path. With everything before it as a condition, that row's
likelihood is the chance of staying out of some states, so ``H = -log(likelihood)``, and the
kernel's score is the gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pimix._errors import DataError, ExtrapolationWarning, warn
from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.models.curve import Linearised
from pimix.models.states.curve import StatesCurve, choices_of
from pimix.models.states.likelihood import StatesLikelihood
from pimix.models.states.panel import Panel
from pimix.models.states.paths import ANY_STATE, GIVEN, Paths, bits
from pimix.results.limits.functional import Functional

_ROUNDING = 3e-11  # of the series for a gap; a smaller chance is 0
_CHUNK = 1_000_000  # rows at once


@dataclass(frozen=True)
class Outlook:
    """People whose future is asked about: their paths so far, and their covariates.

    Times are counted from each person's `zero`. `shown` has a row for each, to go beside answers.
    """

    paths: Paths
    table: pd.DataFrame
    zero: Floats
    shown: pd.DataFrame
    kinds: tuple[str, ...] = ()  # of the regressions whose covariates are given; none means all

    def take(self, people: Indices) -> Self:
        """Return some of the people, who may repeat."""
        return replace(self, paths=self.paths.take(people)[0], zero=self.zero[people])

    def free_at(self, start: Floats, event: tuple[int, ...], exact: tuple[int, ...]) -> Self:
        """Add the condition that at a time they are in no state of the event, nor any exact one."""
        if not (self.zero + start >= self.paths.last_times()).all():
            raise DataError("start is before the origin, or is missing.")
        mark = ANY_STATE & ~bits(event + exact) | GIVEN
        return replace(self, paths=self.paths.extended(self.zero + start, mark, bits(exact)))

    def distinct(self) -> tuple[Self, Indices]:
        """Merge people who are alike, if they have only a first row. Say where each went."""
        paths = self.paths
        if np.ptp(lengths := np.diff(paths.starts)):
            return self, np.arange(len(paths))
        columns: list[Any] = [paths.time, paths.mark, *paths.result]
        keys = [x.reshape(-1, lengths[0]).T for x in columns]
        covariates = self.table.take(paths.source[paths.starts[:-1]])
        place = np.zeros(len(paths), np.intp)
        for values in [*(x for key in keys for x in key), *(x for _, x in covariates.items())]:
            codes = pd.factorize(values)[0]
            place = pd.factorize(place * (codes.max() + 2) + codes)[0]
        return self.take(np.unique(place, return_index=True)[1]), place

    def warn_if_late(self, curve: StatesCurve, times: Floats) -> None:
        """Warn of times since baseline, or ages, that lie past all follow-up."""
        if len(times) and times.max() > curve.horizon * (1 + 1e-9):
            message = (
                f"Time {times.max():g} lies past the last time in the data, {curve.horizon:g}."
            )
            warn(f"{message} It is extrapolated.", ExtrapolationWarning)


@dataclass(frozen=True)
class StateChances(Functional):
    """The chance for each of some people of being in `states` at a time or, if `ever`, by then."""

    outlook: Outlook
    person: Indices
    time: Floats
    states: tuple[int, ...]
    ever: bool
    curve: StatesCurve

    def _likelihood(self, rows: Indices) -> StatesLikelihood:
        people = self.outlook.take(self.person[rows])
        paths = people.paths.as_given()
        now = paths.last_times()
        outside = ANY_STATE & ~bits(self.states)
        if self.ever:
            paths = paths.extended(now, outside, 0)
        until = np.maximum(people.zero + self.time[rows], now)
        paths = paths.extended(until, outside, bits(self.states) * self.ever)
        panel = Panel.of(self.curve, paths, people.table, *people.kinds)
        return StatesLikelihood(self.curve, panel, Workers())

    @cached_property
    def _likelihoods(self) -> list[StatesLikelihood]:
        chunks = 1 + np.diff(self.outlook.paths.starts)[self.person].sum() // _CHUNK
        parts = np.array_split(np.arange(len(self.person)), chunks)
        return [self._likelihood(rows) for rows in parts if len(rows)]

    def value(self, curve: Any) -> Floats:
        """Return -log(1 - chance)."""
        values = [x.by_person(curve.theta).value for x in self._likelihoods]
        hazard = -np.concatenate([np.zeros(0), *values])
        return np.where(hazard < _ROUNDING, 0.0, hazard)

    def linearise(self, curve: Any) -> Linearised:
        """Return that, and its gradient."""
        parts = [x.by_person(curve.theta, "score") for x in self._likelihoods]
        hazard = -np.concatenate([np.zeros(0), *(x.value for x in parts)])
        gradient = -np.hstack([np.zeros((len(curve.theta), 0)), *(x.score for x in parts)])
        hazard[hazard < _ROUNDING] = 0.0
        gradient[:, (hazard == 0) | (hazard == np.inf)] = 0.0
        return hazard, gradient


@dataclass(frozen=True)
class MeanChances(Functional):
    """Means of chances that are laid out by person and time. `shares` has a row for each mean."""

    chances: StateChances
    shares: Floats

    def _mean(self, values: Floats) -> Floats:
        by_time = values.reshape(*values.shape[:-1], self.shares.shape[1], -1)
        return np.asarray((self.shares @ by_time).reshape(*values.shape[:-1], -1))

    def _hazard(self, each: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(0.0 - np.log1p(np.maximum(self._mean(np.expm1(-each)), -1.0)))

    def value(self, curve: Any) -> Floats:
        """Return -log(1 - mean)."""
        return self._hazard(self.chances.value(curve))

    def linearise(self, curve: Any) -> Linearised:
        """Return that, and its gradient."""
        each, gradient = self.chances.linearise(curve)
        hazard = self._hazard(each)
        return hazard, self._mean(gradient * np.exp(-each)) * np.exp(np.minimum(hazard, 700))


@dataclass(frozen=True)
class Amounts(Functional):
    """Positive quantities that are cheap functions of `theta`, with limits on the log scale.

    If they `are_chances`, the limits are on the complementary log-log scale, as a risk's are.
    """

    of: Callable[[Floats], Floats]
    are_chances: bool = False

    def _at(self, theta: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return 0.0 - np.log1p(-self.of(theta)) if self.are_chances else self.of(theta)

    def value(self, curve: Any) -> Floats:
        """Return the quantities, or -log(1 - chance)."""
        return self._at(curve.theta)

    def linearise(self, curve: Any) -> Linearised:
        """Return that, and its gradient by central differences."""
        theta = curve.theta
        with np.errstate(invalid="ignore"):
            changes = [self._at(theta + x) - self._at(theta - x) for x in 1e-5 * np.eye(len(theta))]
        return self._at(theta), np.where(np.isfinite(changes), changes, 0.0) / 2e-5

    def reported(self, hazard: Floats) -> Floats:
        """Return what the user is shown."""
        return super().reported(hazard) if self.are_chances else hazard

    def slope_of_reported(self, hazard: Floats) -> Floats:
        """Return the derivative of that."""
        return np.exp(-hazard) if self.are_chances else np.ones(len(hazard))


def predictors(curve: StatesCurve, panel: Panel, theta: Floats, rows: Indices) -> Floats:
    """Return every predictor at some rows of a panel, by row and slot."""
    owner = np.searchsorted(panel.paths.starts, rows, "right") - 1
    columns = np.vstack([panel.by_person[:, owner], panel.by_row[:, rows], np.ones(len(rows))])
    slot, column, place = panel.terms.T
    slopes = np.zeros((len(columns), len(curve.bases())))
    np.add.at(slopes, (column, slot), np.append(theta, 1.0)[place])
    return np.asarray(curve.bases() + columns.T @ slopes)


def result_chances(curve: StatesCurve, values: Floats) -> Floats:
    """Turn the predictors of the tests' results, in the last axis, into their chances."""
    chances = values.copy()
    for choice in choices_of(curve.scheme):
        own = values[..., choice.slots]
        chances[..., choice.slots] = np.exp(own - np.logaddexp.reduce(own, -1, keepdims=True))
    return chances


@dataclass(frozen=True)
class PeriodRates:
    """People's rates in each period, from a path with a row at the start of each."""

    curve: StatesCurve
    panel: Panel
    first: float

    @classmethod
    def of(cls, curve: StatesCurve, outlook: Outlook) -> Self:
        """Lay out people who have one row each, at the first time."""
        first = float(outlook.paths.time[0])
        paths = outlook.paths.as_given()
        end = max([first, *curve.breaks]) + 1.0
        paths = paths.extended(np.full(len(paths), end), ANY_STATE | GIVEN, 0)
        return cls(curve, Panel.of(curve, paths, outlook.table, *outlook.kinds), first)

    @property
    def starts(self) -> list[float]:
        """The time at which each period starts."""
        return [self.first, *(x for x in self.curve.breaks if x > self.first)]

    def rates(self, theta: Floats) -> Floats:
        """Return the rates by person, period and move."""
        rows = self.panel.paths.starts[1:, None] - 1 - np.arange(len(self.starts), 0, -1)
        logs = predictors(self.curve, self.panel, theta, rows.ravel())
        logs = np.minimum(logs[:, : len(self.curve.scheme.moves)], self.curve.ceiling)
        return np.asarray(np.exp(logs).reshape(*rows.shape, -1))

    def generators(self, theta: Floats) -> Floats:
        """Return Q by person and period: the rates, with minus their sums on the diagonal."""
        rates = self.rates(theta)
        size = len(self.curve.scheme.states)
        matrices = np.zeros((*rates.shape[:2], size, size))
        matrices[..., *np.transpose(self.curve.scheme.moves)] = rates
        return np.asarray(matrices - matrices.sum(axis=-1, keepdims=True) * np.eye(size))

    def mean_stays(self, theta: Floats) -> Floats:
        """Return one over the rate of exit, by person, period and state."""
        with np.errstate(divide="ignore"):
            return np.asarray(1 / np.abs(self.generators(theta).diagonal(0, -2, -1)))

    def total_times(self, theta: Floats, until: float) -> Floats:
        """Return the expected time in each state, by person, period and state.

        Over a period it is the integral of ``p exp(Q t)``, which is a block of the exponential of
        [[Q, I], [0, 0]] t. Over all later time it is ``p (-Q)^-1`` among the transient states.
        """
        from scipy.linalg import expm

        chances = posterior_of(self.curve, self.panel, theta)[self.panel.paths.starts[:-1]]
        size = chances.shape[1]
        reaches = self.curve.scheme.distances() < np.inf
        is_transient = (reaches & ~reaches.T).any(axis=1)
        lengths = np.diff(np.minimum([*self.starts, np.inf], max(until, self.first)))
        totals = []
        for matrices, length in zip(self.generators(theta).swapaxes(0, 1), lengths, strict=True):
            if length == np.inf:
                total = np.where((chances > 0) @ reaches, np.inf, 0.0)
                leaving = -matrices[:, is_transient][:, :, is_transient].swapaxes(1, 2)
                total[:, is_transient] = np.linalg.solve(leaving, chances[:, is_transient, None])[
                    ..., 0
                ]
            else:
                blocks = np.zeros((len(matrices), 2 * size, 2 * size))
                blocks[:, :size, :size] = matrices * length
                blocks[:, :size, size:] = np.eye(size) * length
                both = np.einsum("nr,nrs->ns", chances, expm(blocks)[:, :size])
                chances, total = both[:, :size], both[:, size:]
            totals.append(np.maximum(total, 0.0))
        return np.stack(totals, axis=1)


def posterior_of(curve: StatesCurve, panel: Panel, theta: Floats) -> Floats:
    """Return the chance of each state at each row, given all of the person's rows."""
    paths = replace(panel.paths, mark=panel.paths.mark & np.uint16(GIVEN - 1))
    with Workers(None) as workers:
        likelihood = StatesLikelihood(curve, replace(panel, paths=paths), workers)
        return np.asarray(np.clip(likelihood.by_person(theta, "posterior").posterior, 0.0, 1.0))
