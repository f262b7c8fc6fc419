"""Predictive margins of a piecewise rate, Li and others (2016), (5), and their contrasts."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from pimix._types import Floats, Indices
from pimix.data.cohort import Covariates
from pimix.models.piecewise.rates import PiecewiseCurve
from pimix.results.marginal import Averager
from pimix.results.population import Cell, paired
from pimix.results.recovery import Contrast, check_kind
from pimix.results.risk import wald_interval

Measure = Literal["rate", "probability"]


@dataclass(frozen=True)
class Margin:
    """An average, its gradient, and a function for its derivatives in the rows' weights."""

    value: float
    gradient: Floats
    deviation: Callable[[], Floats]

    def as_probability(self) -> "Margin":
        """Turn a cumulative hazard into a probability."""
        slope = np.exp(-self.value)
        return Margin(
            -np.expm1(-self.value), slope * self.gradient, lambda: slope * self.deviation()
        )


def _margin(
    curve: PiecewiseCurve,
    averager: Averager,
    people: Covariates,
    rows: Indices,
    k: int,
    measure: Measure,
) -> Margin:
    """Return a mean rate, or the cumulative hazard of a mean probability."""
    size, width = curve.predictors.size, curve.breaks[k + 1] - curve.breaks[k]
    alone = curve.interval(k)
    rates, slopes = alone.rates(people)[0], averager.share(rows)
    if measure == "probability":
        value, centred = averager.hazard(rates * width, rows)
        slopes = slopes * width * (1 - centred)
    else:
        value = averager.mean(rates, rows)
        centred = rates - value
    own = alone.chain(people, rates[None], slopes[None]).sum(axis=1)
    gradient = 0 * curve.theta
    gradient[:size], gradient[size + k] = own[:size], own[size]
    return Margin(value, gradient, partial(averager.deviation, centred, rows))


def _intervals(curve: PiecewiseCurve, measure: Measure) -> list[int]:
    if measure not in ("rate", "probability"):
        raise ValueError(f"measure must be 'rate' or 'probability', not {measure!r}.")
    return [k for k, end in enumerate(curve.breaks[1:]) if end < np.inf or measure == "rate"]


def _record(curve: PiecewiseCurve, cell: Cell, k: int) -> dict[str, Any]:
    return {**cell.labels, "start": curve.breaks[k], "stop": curve.breaks[k + 1]}


def _log_limits(value: float, error: float, radius: float) -> dict[str, float]:
    reach = np.exp(min(radius * error / value, 700.0))
    return {"se": error, "lower": value / reach, "upper": value * reach}


def margin_table(
    curve: PiecewiseCurve, averager: Averager, cells: list[Cell], measure: Measure, level: float
) -> pd.DataFrame:
    """Return a row for each group, setting and interval."""
    records, radius = [], averager.precision.reference.radius(level)
    for cell in cells:
        for k in _intervals(curve, measure):
            margin = _margin(curve, averager, cell.people, cell.rows, k, measure)
            value = margin.value
            error = np.sqrt(averager.variance(margin.gradient, margin.deviation()))
            if measure == "probability":
                found = wald_interval(np.array([value]), np.array([error]), radius)
                limits = {name: column[0] for name, column in found.items()}
                value = limits.pop("risk")
            else:
                limits = _log_limits(value, error, radius)
            records.append({**_record(curve, cell, k), measure: value, **limits})
    return pd.DataFrame(records)


def contrast_table(
    curve: PiecewiseCurve,
    averager: Averager,
    cells: list[Cell],
    measure: Measure,
    kind: Contrast,
    level: float,
) -> pd.DataFrame:
    """Compare each setting, or else each group, with the first."""
    check_kind(kind)
    records, radius = [], averager.precision.reference.radius(level)
    for cell, reference in paired(cells):
        for k in _intervals(curve, measure):
            top, bottom = (
                _margin(curve, averager, c.people, c.rows, k, measure) for c in (cell, reference)
            )
            if measure == "probability":
                top, bottom = top.as_probability(), bottom.as_probability()
            value = top.value - bottom.value if kind == "difference" else top.value / bottom.value
            a, b = (1.0, 1.0) if kind == "difference" else (1 / bottom.value, value / bottom.value)
            deviation = a * top.deviation() - b * bottom.deviation()
            error = np.sqrt(averager.variance(a * top.gradient - b * bottom.gradient, deviation))
            reach = radius * error
            limits = {"se": error, "lower": value - reach, "upper": value + reach}
            limits = limits if kind == "difference" else _log_limits(value, error, radius)
            records.append({**_record(curve, cell, k), f"{measure}_{kind}": value, **limits})
    return pd.DataFrame(records)
