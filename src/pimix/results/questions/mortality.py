"""Risk from any fit, where death at known rates can come first.

With F the fit's own risk and D the time of death, it is the mean of ``F(min(D, t))``:

    P(D > t) F(t) + integral of F(u) over the density of D, from the start to t

So it needs no hazard, and serves step curves too.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from pimix._errors import DataWarning, warn
from pimix._types import Floats, Indices
from pimix.data.subjects import by_owner
from pimix.models.curve import Asked, Curve, Linearised
from pimix.models.engine.quadrature import legendre
from pimix.results.limits.functional import Fitted, Functional, Limits, Recovery
from pimix.results.limits.risks import Risks
from pimix.results.questions.life_tables import Mortality
from pimix.results.questions.panels import between_cuts, panels

_MOST_CUTS = 1_000
_CHUNK = 50_000  # panels held at once
_QUANTILES = 3  # of the time of death, at which limits are read


def _cuts(curve: Curve) -> Floats:
    """Return times between which a curve is smooth, and changes little in log time."""
    edges = np.unique(np.append(curve.edges(), curve.first_time()))
    edges = edges[edges < np.inf][:: 1 + len(edges) // _MOST_CUTS]
    return np.union1d(edges, curve.horizon * 2.0 ** np.arange(-12, 6))


@dataclass(frozen=True)
class BeforeDeath(Functional):
    """The risks `asked`, before death. Each is of a subject with a life `table` and an `age`."""

    asked: Asked
    tables: Sequence[Mortality]
    table: Indices
    age: Floats

    @classmethod
    def of(cls, tables: Sequence[Mortality], curve: Curve, asked: Asked, subject: Indices) -> Self:
        """Give each risk the rates of its subject, and refuse times that those do not cover."""
        size = sum(len(x.subjects) for x in tables)
        table = np.zeros(size, np.intp)
        age = np.zeros(size)
        for number, deaths in enumerate(tables):
            table[deaths.subjects] = number
            age[deaths.subjects] = deaths.age
        if asked.start is None and curve.first_time():
            start = np.full(len(subject), curve.first_time())
            asked = asked._replace(start=start, time=np.maximum(asked.time, start))
        risks = cls(asked, tables, table[subject], age[subject])
        for deaths, rows in risks._by_table():
            deaths.check(risks.start[rows] + risks.age[rows], asked.time[rows] + risks.age[rows])
        return risks

    @property
    def start(self) -> Floats:
        """The time from which each risk runs."""
        return 0 * self.asked.time if self.asked.start is None else self.asked.start

    def _by_table(self) -> Iterator[tuple[Mortality, Indices]]:
        for number in np.unique(self.table):
            yield self.tables[number], np.flatnonzero(self.table == number)

    def _dying(self) -> tuple[Floats, Floats]:
        """Return the chance of death by each time, and a few of its quantiles before then."""
        dying = np.zeros(len(self.age))
        quantiles = np.zeros((_QUANTILES, len(self.age)))
        for deaths, rows in self._by_table():
            age = self.age[rows]
            level = deaths.accumulated(self.start[rows] + age)[0]
            dying[rows] = -np.expm1(level - deaths.accumulated(self.asked.time[rows] + age)[0])
            goals = level - np.log1p(-np.outer(legendre(_QUANTILES)[0], dying[rows]))
            quantiles[:, rows] = deaths.reaching(goals) - age
        return dying, np.clip(quantiles, self.start, self.asked.time)

    def _own_risk(self, curve: Curve, rows: Indices, time: Floats) -> Floats:
        """Return F at some times, above 1 less it, which keeps its digits, and its gradient."""
        hazard, gradient = self.asked.take(rows)._replace(time=time).hazard(curve)
        survival = np.exp(-hazard)
        with np.errstate(invalid="ignore"):
            gradient = np.where(survival > 0, survival * gradient, 0.0)
        return np.vstack([-np.expm1(-hazard), survival, gradient])

    def _of_the_dead(self, curve: Curve, order: int) -> Floats:
        """Return the integrals of `_own_risk`, by a rule with so many nodes in each panel."""
        cuts = _cuts(curve)
        totals = np.zeros((2 + len(curve.theta), len(self.age)))
        for deaths, members in self._by_table():
            step = 1 + _CHUNK // (len(cuts) + len(deaths.breaks))
            for rows in np.split(members, np.arange(step, len(members), step)):
                start = self.start[rows]
                stop = self.asked.time[rows]
                age = self.age[rows]
                first, low, high = panels(start, stop, cuts)
                second, clock, weight = between_cuts(
                    low + age[first], high + age[first], order, deaths.breaks
                )
                level, rate = deaths.accumulated(clock)
                weight *= rate * np.exp(deaths.accumulated(start + age)[0][first[second]] - level)
                owner = np.tile(first[second], order)
                time = np.clip(clock.ravel() - age[owner], start[owner], stop[owner])
                terms = weight.ravel() * self._own_risk(curve, rows[owner], time)
                totals[:, rows] = by_owner(terms, owner, len(rows))
        return totals

    def linearise(self, curve: Curve) -> Linearised:
        """Return H and its gradient."""
        dead = self._of_the_dead(curve, 6)
        at_time = self._own_risk(curve, np.arange(len(self.age)), self.asked.time)
        risk, spared, *gradient = (1 - self._dying()[0]) * at_time + dead
        error = np.abs(dead[0] - self._of_the_dead(curve, 4)[0])
        if (is_off := error > 1e-3 * risk + 1e-12).any():
            message = f"The integral over deaths may be off by {error[is_off].max():.2g} in risk."
            warn(message, DataWarning)
        spared = np.maximum(spared, 1e-300)
        hazard = np.where(risk < 0.5, -np.log1p(-np.minimum(risk, 0.5)), -np.log(spared))
        return hazard, np.reshape(gradient, (-1, len(risk))) / spared

    def parts(self, fitted: Fitted) -> Recovery | None:
        """Return a way to the limits, unless the fit's own are plain Wald limits."""
        curve, uncertainty, replicates = fitted
        others = uncertainty.profile, uncertainty.to_bound
        if curve.is_step or replicates or any(x is not None for x in others):
            return partial(self._from_own_limits, curve)
        return None

    def _from_own_limits(self, curve: Curve, limits_of: Callable[[Functional], Limits]) -> Limits:
        """Take the same mean of the fit's own errors and limits.

        That is as if its errors at all times were one, which can only lengthen them.
        """
        dying, quantiles = self._dying()
        times = np.vstack([self.asked.time, quantiles])
        shares = np.vstack([1 - dying, np.outer(legendre(_QUANTILES)[1], dying)])
        repeated = self.asked.take(np.tile(np.arange(len(dying)), len(times)))
        answers = limits_of(Risks(repeated._replace(time=times.ravel())))
        figures = answers.figures.reshape(4, *times.shape)
        mean, se, lower, upper = np.where(shares > 0, shares * figures, 0.0).sum(axis=1)
        risk = self.reported(self.value(curve))
        lower, upper = np.clip(risk + np.array([lower, upper]) - mean, 0.0, 1.0)
        return Limits(risk, se, lower, upper, answers.method[: len(risk)])
