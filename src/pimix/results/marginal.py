"""Risk averaged over a population, with its linearised variance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pimix._errors import DataWarning, warn
from pimix._types import Floats, Indices, RowTerms
from pimix.data.cohort import Covariates
from pimix.models.curve import Asked, Curve, Precision
from pimix.models.profile import Path, Question
from pimix.models.reference import Reference
from pimix.models.step.errors import Ends
from pimix.models.thin import unit_doubt
from pimix.results.coefficients import percentiles
from pimix.results.population import Cell, Population, cell_table
from pimix.results.risk import (
    COLUMNS,
    from_limits,
    past_the_data,
    risk_at,
    wald_interval,
    warn_of_thin_times,
    within_bounds,
)
from pimix.results.steps import Linear, Reach, log_limit, warn_of_lag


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
    for message in unit_doubt(averager.precision.early, times.max(initial=0.0)):
        warn(message, DataWarning)
    warn_of_lag(averager.precision, times)
    found = [average(curve, replicates, averager, x, time, level) for x in cells for time in times]
    return cell_table(cells, times, COLUMNS[1:], found)


def average(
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
    precision, profile = averager.precision, averager.precision.profile
    warn_of_thin_times(precision, people, times, None)
    if curve.is_step and profile is not None and not people.keys():
        found = risk_at(
            curve, precision, replicates, Asked(people, times).take(np.arange(1)), level
        )
        return [found[name][0] for name in COLUMNS[1:]]
    hazards, gradient = curve.hazard(people, times)
    hazard, centred = averager.hazard(hazards, cell.rows)
    risk, survival = -np.expm1(-hazard), np.exp(-hazard)
    deviation = averager.deviation(centred, cell.rows)
    shares = averager.share(cell.rows) * (1 - centred)
    slope, radius = np.einsum("in,n->i", gradient, shares), precision.reference.radius(level)

    def listed(limits: Callable[[float], Floats]) -> list[float]:
        return [risk, *(x[0] for x in from_limits(limits, level, precision.reference).values())]

    def mean_under(other: Curve) -> Floats:
        return np.array(averager.hazard(other.hazard(people, times)[0], cell.rows)[:1])

    if profile is not None and precision.flat.size:
        mean_slope = precision.slopes(curve, people, times) @ shares
        if precision.on_boundary(curve, mean_slope[:, None])[0]:
            return listed(partial(_on_boundary, curve, averager, cell, time))
    if replicates:
        draws = np.concatenate([mean_under(other) for other in replicates])
        if precision.steps is not None:
            errors = [_of_steps(curve, averager, cell, time, level, x)[0] for x in (True, False)]
        else:
            errors = [np.sqrt(averager.variance(slope, x * deviation)) for x in (1, 0)]
        mixture = averager.variance(0.0 * curve.theta, deviation)
        resampled = _resampled(curve, hazard, draws, errors, mixture, level, precision.reference)
        if resampled[0] > 0 or (precision.steps is None and profile is None):
            return [risk, *resampled]
    if precision.steps is not None:
        return [risk, *_of_steps(curve, averager, cell, time, level)]
    if curve.is_step and (not len(slope) or np.isnan(slope).any()):
        return [risk, *[np.nan] * 3]
    if profile is not None and profile.score is not None:
        about = mean_under, slope[:, None], np.array([averager.variance(slope, deviation)])
        paths = partial(Path, profile, curve, precision)
        return listed(lambda x: paths(x).carry(time, None, *about, _commonest(people)))
    factors = within_bounds(precision, slope[:, None], level).ravel()
    spreads = {f: np.sqrt(averager.variance(f * slope, deviation)) for f in {1.0, *factors}}
    arms = None
    if precision.room is not None and spreads[1.0] > 0:
        arms = np.array([[spreads[f]] for f in factors]) / spreads[1.0]
    return [risk, survival * spreads[factors[0]], *_wald(hazard, spreads[1.0], radius, arms)]


def _resampled(
    curve: Curve,
    hazard: float,
    draws: Floats,
    errors: list[float],
    mixture: float,
    level: float,
    reference: Reference,
) -> list[float]:
    """Return the error and the limits of a mean risk, from its replicates' cumulative hazards.

    Each replicate averages over the sample's own covariates. Sampling those adds to the variance
    or, with case-control weights, takes from it. So the spread is scaled by the ratio of the
    linearised `errors` with and without that, or failing those gains the variance `mixture`.
    """
    risks, factor = -np.expm1(-draws), 1.0
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        error, spread = np.nanstd(risks, ddof=1), np.nanstd(draws, ddof=1)
        if errors[0] > 0 and errors[1] > 0:
            factor = errors[0] / errors[1]
        elif error > 0:
            factor = np.sqrt(1 + mixture * (np.exp(-hazard) / error) ** 2)
    if not curve.is_step:  # the spread of few replicates is itself uncertain
        reference = Reference(min(reference.freedom, max(len(draws) - 1, 1)), reference.inflation)
        return [factor * error, *_wald(hazard, factor * spread, reference.radius(level))]
    # A step estimate is not normal, and its replicates lean towards the truth. Limits about the
    # estimate itself would cover too seldom.
    limits = percentiles(risks[:, None], level, reference).ravel()
    return [factor * error, *np.clip(limits.mean() + factor * (limits - limits.mean()), 0.0, 1.0)]


def through_steps(averager: Averager, slope: Floats, deviation: Floats, ends: Ends) -> float:
    """Return an average's variance, given also baselines' levels and its slopes in those."""
    steps, analysis = averager.precision.steps, averager.population.analysis
    assert steps is not None
    own, cross, pulls = 0.0, 0.0 * slope, None
    for code, (level, factor) in ends.items():
        variance, response, covariance = steps[code].combined(
            np.zeros(len(level), np.intp), level, factor, 1
        )
        slope, cross, own = slope + response[:, 0], cross + covariance[:, 0], own + variance[0]
    own += 2 * float(slope @ cross)
    if analysis is not None and averager.scores is not None:
        pulls, own = analysis.through_baselines(ends)
    return averager.variance(slope, deviation, own, pulls)


def _of_steps(
    curve: Curve, averager: Averager, cell: Cell, time: float, level: float, mixed: bool = True
) -> list[float]:
    """Return the error and limits of a mean risk from step baselines, `mixed` with its sampling."""
    steps, people = averager.precision.steps, cell.people
    assert steps is not None
    members = people.by_stratum()
    reaches = {code: Reach.of(curve, steps[code], code, np.array([time])) for code in members}
    stretch, found = max(reach.stretch[0] for reach in reaches.values()), []
    radius = averager.precision.reference.radius(level)
    for side, sign in enumerate((-1, 1)):
        tops = {code: reach.levels[side, 0] for code, reach in reaches.items()}
        hazards, gradient, ends_of = Linear.by_stratum(curve, people, time, tops)
        hazard, centred = averager.hazard(hazards, cell.rows)
        ends = ends_of(shares := averager.share(cell.rows) * (1 - centred))
        factors = {code: float(x[at == tops[code]].clip(0).sum()) for code, (at, x) in ends.items()}
        deviation = averager.deviation(centred * mixed, cell.rows)
        error = np.sqrt(through_steps(averager, gradient @ shares, deviation, ends))
        found += [np.exp(-hazard) * error] if sign < 0 else []
        end = float(log_limit(np.array(hazard), np.array(error), sign * stretch * radius))
        if sign > 0:
            end += sum(f * reaches[code].beyond(level)[0] for code, f in factors.items() if f > 0)
        found.append(-np.expm1(-end))
    return found


def _on_boundary(curve: Curve, averager: Averager, cell: Cell, time: float, level: float) -> Floats:
    """Return the limits of a mean risk's hazard: its values at the average person's limits."""
    people, precision = cell.people, averager.precision
    assert precision.profile is not None
    person, times = people.mean(averager.share(cell.rows)), np.full(people.size, time)
    if people.stratum is not None:
        person = replace(person, stratum=np.array([_commonest(people)]))
    path, question = Path(precision.profile, curve, precision, level), Question(person, time)
    estimate, centred = averager.hazard(curve.hazard(people, times)[0], cell.rows)
    centre = averager.hazard(path.curve.hazard(people, times)[0], cell.rows)[0]
    mixture = averager.variance(0.0 * curve.theta, averager.deviation(centred, cell.rows))
    hazards = []
    for side in (-1, 1):
        _, end, there = path.reach(question, side)
        if 0 < end < np.inf:
            end *= averager.hazard(there.hazard(people, times)[0], cell.rows)[0]
            end /= question.hazard(there)[0]
            arm = np.hypot(end - centre, precision.reference.radius(level) * np.sqrt(mixture))
            end = max(estimate + side * arm, 0.0)
        hazards.append([end])
    return np.array(hazards)


def _commonest(people: Covariates) -> int:
    return 0 if people.stratum is None else int(np.bincount(people.stratum).argmax())


def _wald(hazard: float, error: float, radius: float, shares: Floats | None = None) -> list[float]:
    limits = wald_interval(np.array([hazard]), np.array([error]), radius, shares)
    return [limits["lower"][0], limits["upper"][0]]
