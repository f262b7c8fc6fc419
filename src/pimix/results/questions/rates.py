"""Absolute risk of one cause, where another can come first. Both rates are piecewise constant."""

from dataclasses import dataclass

import numpy as np

from pimix._errors import DataError, DataWarning, warn
from pimix._types import Data, Floats
from pimix.data.cohort import Covariates
from pimix.frames.columns import numbers, refuse
from pimix.frames.sources import as_frame
from pimix.models.curve import Asked, Curve, Linearised
from pimix.models.piecewise.rates import PiecewiseCurve, time_in
from pimix.models.uncertainty import Uncertainty
from pimix.results.limits.functional import Fitted, Functional


def rate_table(table: Data) -> tuple[Floats, Floats]:
    """Return the breaks and the rates of a table with the columns start, stop and rate."""
    frame = as_frame(table)
    start, stop, rate = (numbers(frame, name) for name in ("start", "stop", "rate"))
    bad = ~((rate >= 0) & (rate < np.inf) & (start < stop))
    refuse(frame, bad, "The competing rate or its interval is impossible", "Correct it.")
    order = np.argsort(start)
    if not len(order) or (start[order][1:] != stop[order][:-1]).any():
        raise DataError("The competing rates' intervals must follow on with no gap or overlap.")
    return np.append(start[order], stop[order][-1]), rate[order]


def require_cover(breaks: Floats, start: Floats, stop: Floats) -> None:
    """Refuse times that the competing rates do not cover."""
    if stop.size and (start.min() < breaks[0] or stop.max() > breaks[-1]):
        raise DataError(
            f"The competing rates cover {breaks[0]:g} to {breaks[-1]:g}, but risk was asked for "
            f"from {start.min():g} to {stop.max():g}."
        )


def warn_of_rates(breaks: Floats, rates: Floats, start: Floats, stop: Floats) -> None:
    """Warn of known rates that seem to be in another unit than the times asked for."""
    if not stop.size:
        return
    ends = np.array([start.min()]), np.array([stop.max()])
    hazard = float(rates @ time_in(breaks, *ends)[:, 0])
    first = breaks[1] - breaks[0]
    if hazard > 20:
        fault = f"leave nobody alive by time {ends[1][0]:g}, as if they were per 1,000"
    elif len(rates) > 1 and first > 30 * ends[1][0] > 0 and first >= 365:
        fault = f"first change at {breaks[1]:g}, as if their times were in days"
    else:
        return
    warn(
        f"The competing rates {fault}. Give times in the fit's unit, and rates per person and per "
        "that unit.",
        DataWarning,
    )


def cumulative_incidence(
    breaks: tuple[Floats, Floats], rates: tuple[Floats, Floats], start: Floats, stop: Floats
) -> tuple[Floats, list[Floats]]:
    """Return the chance that the first cause comes first in (start, stop], and its derivatives.

    Each cause's rates, and the derivatives in them, have a row per interval of its own.
    """
    grid = np.union1d(np.append(breaks[0][:-1], breaks[1][:-1]), [np.inf])
    within = [np.maximum(np.searchsorted(ends[:-1], grid[:-1], "right") - 1, 0) for ends in breaks]
    length = time_in(grid, start, stop)
    first = rates[0][within[0]] * length
    total = first + rates[1][within[1]] * length
    reached = np.exp(total - np.cumsum(total, axis=0))
    safe = np.maximum(total, 1e-6)
    share = np.where(total < 1e-6, 1 - total / 2, -np.expm1(-safe) / safe)
    by_share = np.where(total < 1e-6, -0.5, (np.exp(-safe) - share) / safe)
    chances = reached * first * share
    later = chances.sum(axis=0) - np.cumsum(chances, axis=0)
    by_total = length * (reached * first * by_share - later)
    slopes = [np.zeros((len(table), len(stop))) for table in rates]
    np.add.at(slopes[0], within[0], by_total + length * reached * share)
    np.add.at(slopes[1], within[1], by_total)
    return chances.sum(axis=0), slopes


@dataclass(frozen=True)
class BeforeOtherCause(Functional):
    """The risks `asked`, before a cause that has its own fit. Its errors count as independent."""

    asked: Asked
    other: PiecewiseCurve
    other_uncertainty: Uncertainty
    others: Covariates  # the same people, in the other fit's terms

    def _linear(self, curve: Curve) -> tuple[Floats, Floats, Floats]:
        """Return H, and its gradients in the parameters of each fit."""
        assert isinstance(curve, PiecewiseCurve)
        people, stop, start, _ = self.asked
        start = np.minimum(curve.first_time(), stop) if start is None else start
        require_cover(self.other.breaks, start, stop)
        rates = curve.rates(people), self.other.rates(self.others)
        risk, slopes = cumulative_incidence((curve.breaks, self.other.breaks), rates, start, stop)
        risk = np.minimum(risk, 1 - 1e-16)
        gradient = curve.chain(people, rates[0], slopes[0]) / (1 - risk)
        return (
            -np.log1p(-risk),
            gradient,
            self.other.chain(self.others, rates[1], slopes[1]) / (1 - risk),
        )

    def linearise(self, curve: Curve) -> Linearised:
        """Return H and its gradient."""
        return self._linear(curve)[:2]

    def variance(self, fitted: Fitted, gradient: Floats) -> Floats:
        """Return the variance of H from both fits."""
        of_other = self.other_uncertainty.variance(self._linear(fitted.curve)[2])
        return fitted.uncertainty.variance(gradient) + of_other

    def inflation(self, fitted: Fitted, gradient: Floats) -> Floats:
        """Return the ratio of that error to the first fit's own."""
        alone = fitted.uncertainty.variance(gradient)
        ratio = np.divide(
            self.variance(fitted, gradient), alone, np.ones(len(alone)), where=alone > 0
        )
        return np.asarray(np.sqrt(ratio))
