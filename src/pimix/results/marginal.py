"""Risk averaged over a population, with its linearised variance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pimix._types import Floats, Indices, RowTerms
from pimix.models.curve import Curve, Precision
from pimix.models.profile import Path
from pimix.results.coefficients import normal_quantile, percentiles
from pimix.results.population import Cell, Population
from pimix.results.risk import (
    COLUMNS,
    from_limits,
    past_the_data,
    risk_at,
    wald_interval,
    within_bounds,
)
from pimix.results.steps import Reach, log_limit


@dataclass(frozen=True)
class Averager:
    """Averages of functions of the parameters and the covariates, and their variance."""

    population: Population
    precision: Precision
    scores: RowTerms | None

    @classmethod
    def of(cls, population: Population, precision: Precision) -> "Averager":
        """Work out the rows' scores once, if the design needs them."""
        analysis = population.analysis
        needed = analysis is not None and analysis.sample.is_weighted
        return cls(population, precision, analysis.scores() if analysis and needed else None)

    def mean(self, values: Floats, rows: Indices) -> float:
        """Return the weighted mean of some rows' values."""
        return float(np.sum(self.share(rows) * values))

    def hazard(self, hazards: Floats, rows: Indices) -> tuple[float, Floats]:
        """Return -log(1 - mean risk), and by what share each row's survival is below the mean.

        Risk itself loses its digits as it nears 1, and its limits with them.
        """
        hazards = np.where(self.population.weight[rows] > 0, hazards, np.inf)
        least = float(hazards.min())
        if least == np.inf:
            return least, np.zeros(len(rows))
        mean = least - float(np.log1p(self.mean(np.expm1(least - hazards), rows)))
        return mean, -np.expm1(mean - hazards)

    def share(self, rows: Indices) -> Floats:
        """Return each row's share in a mean."""
        return np.asarray(self.population.weight[rows] / self.population.weight[rows].sum())

    def deviation(self, centred: Floats, rows: Indices) -> Floats:
        """Return a mean's derivative in every row's weight, given its values less itself."""
        deviation = np.zeros(len(self.population.weight))
        deviation[rows] = centred / self.population.weight[rows].sum()
        return deviation

    def variance(
        self, gradient: Floats, deviation: Floats, own: float = 0.0, pulls: Floats | None = None
    ) -> float:
        """Return the variance of an average, given its derivatives in parameters and weights.

        `own` is what step baselines add to it, and `pulls` are the rows' effects through them.
        """
        analysis, slope, scores = self.population.analysis, gradient[:, None], self.scores
        if analysis is None:
            return float(self.precision.variance(slope)[0]) + own
        along = analysis.model_based @ gradient
        variance = along @ gradient + np.sum(self.population.weight * deviation**2) + own
        if scores is not None:
            total = deviation if pulls is None else deviation + pulls
            spread = analysis.sample.spread(
                lambda rows: (np.einsum("i,in->n", along, scores(rows)) + total[rows])[None]
            )
            variance = spread[0, 0] + variance * analysis.sample.plan.adds_to_model
        return max(float(variance), 0.0) + float(self.precision.excess(slope)[0])


def marginal_table(
    curve: Curve,
    replicates: Sequence[Curve],
    averager: Averager,
    cells: list[Cell],
    times: Floats,
    level: float,
) -> pd.DataFrame:
    """Return a row for each group, setting and time."""
    keys = [(cell, time) for cell in cells for time in times]
    found = [_average(curve, replicates, averager, *key, level) for key in keys]
    labels = [f"{name}_data" if name in COLUMNS else name for name in cells[0].labels]
    table = pd.DataFrame([(*c.labels.values(), t) for c, t in keys], columns=[*labels, "time"])
    return table.assign(**dict(zip(COLUMNS[1:], np.reshape(found, (-1, 4)).T, strict=True)))


def _average(
    curve: Curve,
    replicates: Sequence[Curve],
    averager: Averager,
    cell: Cell,
    time: float,
    level: float,
) -> list[float]:
    """Return a mean risk, its error and its limits."""
    people, times = cell.people, np.full(len(cell.rows), time)
    if past_the_data(curve, people, times).any():
        return [np.nan] * 4
    precision = averager.precision
    if curve.is_step and precision.profile is not None and not people.keys():
        found = risk_at(curve, precision, replicates, people.take(np.arange(1)), times[:1], level)
        return [found[name][0] for name in COLUMNS[1:]]
    hazards, gradient = curve.hazard(people, times)
    hazard, centred = averager.hazard(hazards, cell.rows)
    risk, survival = -np.expm1(-hazard), np.exp(-hazard)
    deviation = averager.deviation(centred, cell.rows)
    shares = averager.share(cell.rows) * (1 - centred)
    if precision.profile is not None and precision.flat.size:
        slope = precision.slopes(curve, people, times) @ shares
        if precision.on_boundary(curve, slope[:, None])[0]:
            return [risk, *_on_boundary(curve, averager, cell, time, level)]
    if replicates:
        draws = np.array(
            [averager.hazard(other.hazard(people, times)[0], cell.rows)[0] for other in replicates]
        )
        risks, mixture = -np.expm1(-draws), averager.variance(np.zeros(len(curve.theta)), deviation)
        error = np.sqrt(np.nanvar(risks, ddof=1) + survival**2 * mixture)
        if curve.is_step and (error > 0 or precision.steps is None):
            return [risk, error, *_widened(risks, survival**2 * mixture, level)]
        if not curve.is_step:
            with np.errstate(invalid="ignore", over="ignore"):
                spread = np.sqrt(np.nanvar(draws, ddof=1) + mixture)
            return [risk, error, *_wald(hazard, spread, level)]
    if precision.steps is not None:
        return [risk, *_of_steps(curve, averager, cell, time, level)]
    slope = np.einsum("in,n->i", gradient, shares)
    if curve.is_step and (not len(slope) or np.isnan(slope).any()):
        return [risk, *[np.nan] * 3]
    factors = within_bounds(precision, slope[:, None], level).ravel()
    errors = {f: np.sqrt(averager.variance(f * slope, deviation)) for f in {1.0, *factors}}
    arms = None
    if precision.room is not None and errors[1.0] > 0:
        arms = np.array([[errors[f]] for f in factors]) / errors[1.0]
    return [risk, survival * errors[factors[0]], *_wald(hazard, errors[1.0], level, arms)]


def _of_steps(
    curve: Curve, averager: Averager, cell: Cell, time: float, level: float
) -> list[float]:
    """Return the error and the limits of a mean risk from step baselines."""
    steps, analysis, people = averager.precision.steps, averager.population.analysis, cell.people
    assert steps is not None
    members = people.by_stratum()
    reaches = {code: Reach.of(curve, steps[code], code, np.array([time])) for code in members}
    stretch, found = max(reach.stretch[0] for reach in reaches.values()), []
    for side, sign in enumerate((-1, 1)):
        levels = np.empty(people.size)
        for code, rows in members.items():
            levels[rows] = reaches[code].levels[side, 0]
        hazards, gradient, relative = curve.at_level(people, levels)
        hazard, centred = averager.hazard(hazards, cell.rows)
        shares = averager.share(cell.rows) * (1 - centred)
        factors = {code: float(shares[rows] @ relative[rows]) for code, rows in members.items()}
        slope, own, cross, pulls = gradient @ shares, 0.0, 0.0 * curve.theta, None
        for code, factor in factors.items():
            variance, response, covariance = steps[code].at(reaches[code].levels[side])
            slope, cross = slope + factor * response[:, 0], cross + factor * covariance[:, 0]
            own += factor**2 * variance[0]
        own += 2 * float(slope @ cross)
        if analysis is not None and averager.scores is not None:
            levels_at = {code: (reaches[code].levels[side, 0], f) for code, f in factors.items()}
            pulls, own = analysis.through_baselines(levels_at)
        error = np.sqrt(
            averager.variance(slope, averager.deviation(centred, cell.rows), own, pulls)
        )
        found += [np.exp(-hazard) * error] if sign < 0 else []
        end = float(log_limit(np.array(hazard), np.array(error), sign * stretch, level))
        if sign > 0:
            end += sum(f * reaches[code].beyond(level)[0] for code, f in factors.items() if f > 0)
        found.append(-np.expm1(-end))
    return found


def _on_boundary(
    curve: Curve, averager: Averager, cell: Cell, time: float, level: float
) -> list[float]:
    """Return the error and limits of a mean risk: its values at the average person's limits."""
    people, profile = cell.people, averager.precision.profile
    assert profile is not None
    person, times = people.mean(averager.share(cell.rows)), np.full(people.size, time)
    if people.stratum is not None:
        person = replace(person, stratum=np.array([np.bincount(people.stratum).argmax()]))
    path, hazards = Path(profile, curve, level), []
    estimate, centred = averager.hazard(curve.hazard(people, times)[0], cell.rows)
    centre = averager.hazard(path.curve.hazard(people, times)[0], cell.rows)[0]
    mixture = averager.variance(0.0 * curve.theta, averager.deviation(centred, cell.rows))
    for side in (-1, 1):
        _, end, there = path.reach(person, time, side)
        if 0 < end < np.inf:
            own = there.hazard(person, times[:1])[0][0]
            end *= averager.hazard(there.hazard(people, times)[0], cell.rows)[0] / own
            arm = np.hypot(end - centre, normal_quantile(level) * np.sqrt(mixture))
            end = max(estimate + side * arm, 0.0)
        hazards.append([end])
    return [float(x[0]) for x in from_limits(np.array(hazards), level).values()]


def _wald(hazard: float, error: float, level: float, shares: Floats | None = None) -> list[float]:
    limits = wald_interval(np.array([hazard]), np.array([error]), level, shares)
    return [limits["lower"][0], limits["upper"][0]]


def _widened(draws: Floats, variance: float, level: float) -> Floats:
    """Return percentile limits, lengthened for a further variance.

    A step estimate is not normal, and its replicates lean towards the truth. Limits about the
    estimate itself would cover too seldom.
    """
    limits = percentiles(draws[:, None], level).ravel()
    half = np.sqrt(np.ptp(limits) ** 2 / 4 + normal_quantile(level) ** 2 * variance)
    return np.asarray(np.clip(limits.mean() + half * np.array([-1, 1]), 0.0, 1.0))
