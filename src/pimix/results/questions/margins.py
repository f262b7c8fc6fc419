"""Predictive margins of a piecewise rate, Li and others (2016), (5), and their contrasts."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from pimix._types import Floats
from pimix.models.curve import Asked, Curve
from pimix.models.piecewise.rates import PiecewiseCurve
from pimix.results.limits.averages import Averager
from pimix.results.limits.choice import limits
from pimix.results.limits.contrasts import contrast
from pimix.results.limits.functional import Fitted, Functional, Limits, with_methods
from pimix.results.limits.means import LinearMean, MeanRisk
from pimix.results.limits.recovery import Contrast, check_kind
from pimix.results.questions.population import Cell, paired

Measure = Literal["rate", "probability"]


@dataclass(frozen=True)
class MeanProbability(MeanRisk):
    """The mean risk across one `interval`, which needs no other interval's rate."""

    interval: int

    def _from_rates(self, rates: Floats) -> tuple[float, Floats, Floats]:
        """Return the mean, and its slopes in each person's rate and in each row's weight."""
        assert self.asked.start is not None
        width = self.asked.time[0] - self.asked.start[0]
        hazard, shares, deviation = self._mean(rates * width)
        return hazard, shares * width, deviation

    def linear(self, curve: Curve) -> LinearMean:
        """Return the mean and its derivatives."""
        assert isinstance(curve, PiecewiseCurve)
        alone = curve.interval(self.interval)
        rates = alone.rates(self.asked.people)
        value, slopes, deviation = self._from_rates(rates[0])
        gradient = np.zeros(len(curve.theta))
        places = np.append(np.arange(curve.predictors.size), curve.predictors.size + self.interval)
        gradient[places] = alone.chain(self.asked.people, rates, slopes[None]).sum(axis=1)
        return LinearMean(value, gradient, deviation)

    def simplest(self) -> Functional:
        """Return the same: an additive rate may be negative in another interval."""
        return self


@dataclass(frozen=True)
class MeanRate(MeanProbability):
    """The mean rate in one interval. It stands in the place of H, and is reported as it is."""

    def _from_rates(self, rates: Floats) -> tuple[float, Floats, Floats]:
        mean = self.averager.mean(rates, self.rows)
        return (
            mean,
            self.averager.share(self.rows),
            self.averager.deviation(rates - mean, self.rows),
        )

    def reported(self, hazard: Floats) -> Floats:
        """Return the rate."""
        return hazard

    def slope_of_reported(self, hazard: Floats) -> Floats:
        """Return ones."""
        return np.ones_like(hazard)


@dataclass(frozen=True)
class Margins:
    """A piecewise fit's curves, a population, and what is averaged over it."""

    fitted: Fitted
    breaks: Floats
    averager: Averager
    measure: Measure

    def _intervals(self) -> list[int]:
        if self.measure not in ("rate", "probability"):
            raise ValueError(f"measure must be 'rate' or 'probability', not {self.measure!r}.")
        ends = enumerate(self.breaks[1:])
        return [k for k, end in ends if end < np.inf or self.measure == "rate"]

    def _mean(self, cell: Cell, interval: int) -> MeanRisk:
        start, stop = self.breaks[interval : interval + 2]
        stop = stop if stop < np.inf else max(self.fitted.curve.horizon, 2 * start)
        asked = Asked(cell.people, np.full(len(cell.rows), stop), np.full(len(cell.rows), start))
        kind = MeanRate if self.measure == "rate" else MeanProbability
        return kind(asked, self.averager, cell.rows, interval)

    def _table(self, cells: list[Cell], columns: dict[str, Floats]) -> pd.DataFrame:
        ends = [{"start": self.breaks[k], "stop": self.breaks[k + 1]} for k in self._intervals()]
        return pd.DataFrame([cell.labels | x for cell in cells for x in ends]).assign(**columns)

    def means(self, cells: list[Cell], level: float) -> pd.DataFrame:
        """Return a row for each group, setting and interval."""
        means = [self._mean(cell, k) for cell in cells for k in self._intervals()]
        answers = Limits.joined([limits(mean, self.fitted, level) for mean in means])
        return with_methods(self._table(cells, answers.columns(self.measure)), answers.method)

    def contrasts(self, cells: list[Cell], kind: Contrast, level: float) -> pd.DataFrame:
        """Compare each setting, or else each group, with the first."""
        check_kind(kind)
        pairs = paired(cells)
        answers = [
            contrast((self._mean(top, k), self._mean(bottom, k)), self.fitted, kind, level)
            for top, bottom in pairs
            for k in self._intervals()
        ]
        figures = np.reshape([x[:4] for x, _ in answers], (-1, 4)).T
        names = f"{self.measure}_{kind}", "se", "lower", "upper"
        table = self._table([top for top, _ in pairs], dict(zip(names, figures, strict=True)))
        return with_methods(table, np.array([method for _, method in answers], dtype=object))
