"""Risk averaged over a population, with its linearised variance."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note, suggestion
from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.data.cohort import Covariates
from pimix.data.formulas import incomplete
from pimix.data.frames import column, numbers, refuse
from pimix.data.selection import Formulas, leave_out, members
from pimix.data.subjects import Subjects
from pimix.models.curve import Curve, Precision
from pimix.results.risk import past_the_data, wald_interval
from pimix.sampling.analysis import Analysis, Recipe
from pimix.sampling.plan import Columns, Partition, as_list


@dataclass(frozen=True)
class Population:
    """Rows to average over. `analysis` is set if they are the very rows that were fitted."""

    frame: pd.DataFrame
    weight: Floats
    analysis: Analysis | None


def as_fitted(
    frame: pd.DataFrame,
    recipe: Recipe,
    curve: Curve,
    counts: Mapping[str, int],
    value: float,
    by: Columns | None,
) -> Population | None:
    """Return the population if the table gives the fit's own counts and log-likelihood."""
    try:
        sample = recipe.prepare(frame, by)
        if sample.selection.counts["people"] != counts["people"]:
            return None
        with Workers(None) as workers:
            analysis = sample.analyse(recipe.model, workers, curve)
    except (ValueError, KeyError):
        return None
    if not np.isclose(analysis.estimate.log_likelihood * analysis.unit, value, rtol=1e-8):
        return None
    weight = sample.selection.cohort.weights()
    return Population(sample.used(sample.frame), weight, analysis.for_risk())


def as_standard(
    frame: pd.DataFrame, recipe: Recipe, needed: list[str], weights: str | None, by: Columns | None
) -> tuple[Population, list[Note]]:
    """Return a fixed population, weighted by `weights`, or else by the design's column if there."""
    if weights is None:
        own = getattr(recipe.design, "weights", getattr(recipe.design, "count", None))
        weights = own if own in frame.columns else None
    subject = getattr(recipe.variables.outcome, "id", None)
    if subject in frame.columns:  # a table of visits
        own_columns = [name for name in recipe.variables.columns(frame) if name in frame.columns]
        kept = [*needed, *as_list(weights), *as_list(by), *own_columns]
        frame = Subjects.of(frame, str(subject)).table(frame, kept)
    weight = np.ones(len(frame)) if weights is None else numbers(frame, weights)
    bad = ~((weight >= 0) & (weight < np.inf))
    refuse(frame, bad, f"The weight in {weights!r} is negative or missing", "Correct it.")
    gaps, domain, outside = incomplete(frame, needed), recipe.variables.domain, None
    if domain is not None:
        try:
            outside = ~members(frame, domain, weight)
        except DataError:  # a standard population need not have the domain's columns
            outside = None
    reasons = {
        "zero_weight": weight == 0,
        "outside_domain": outside,
        "missing_covariate": np.logical_or.reduce(list(gaps.values())) if gaps else None,
    }
    rows, _, notes = leave_out(frame, reasons, list(gaps))
    if rows is not None:
        frame, weight = frame.take(rows), weight[rows]
    return Population(frame, weight, None), notes


def settings(at: Mapping[str, Any] | None, known: list[str]) -> list[dict[str, Any]]:
    """Return every combination of the values at which covariates are to be set."""
    for name in at or {}:
        if name not in known:
            raise DataError(
                f"at names {name!r}, which the model does not use. {suggestion(name, known)}"
            )
    choices = {name: [v] if np.ndim(v) == 0 else list(v) for name, v in (at or {}).items()}
    return [dict(zip(choices, row, strict=True)) for row in itertools.product(*choices.values())]


def subgroups(frame: pd.DataFrame, by: Columns | None) -> Iterator[tuple[dict[str, Any], Indices]]:
    """Yield each group's values in the `by` columns, and its rows."""
    partition = Partition.whole(len(frame)).split(frame, by)
    order = np.argsort(partition.code, kind="stable")
    for rows in np.split(order, np.cumsum(np.bincount(partition.code))[:-1]):
        yield {name: column(frame, name).iloc[rows[0]] for name in as_list(by)}, rows


@dataclass(frozen=True)
class Averager:
    """Averages of functions of the parameters and the covariates, and their covariance."""

    population: Population
    precision: Precision
    influence: Floats | None

    @classmethod
    def of(cls, population: Population, precision: Precision) -> "Averager":
        """Work out the rows' influence once, if the design needs it."""
        analysis = population.analysis
        needed = analysis is not None and analysis.sample.is_weighted
        return cls(population, precision, analysis.influence() if analysis and needed else None)

    def variance(self, gradient: Floats, deviation: Floats) -> float:
        """Return the variance of an average.

        `gradient` is its derivative in the parameters, and `deviation` that in each row's weight.
        """
        analysis, slope = self.population.analysis, gradient[:, None]
        if analysis is None:
            return float(self.precision.variance(slope)[0])
        model_based = gradient @ analysis.model_based @ gradient
        model_based += np.sum(self.population.weight * deviation**2)
        if self.influence is not None:
            influence = np.einsum("i,in->n", gradient, self.influence) + deviation
            model_based = analysis.sample.covariance(influence[None], np.array([[model_based]]))[
                0, 0
            ]
        return float(model_based + self.precision.excess(slope)[0])


def marginal_table(
    curve: Curve,
    replicates: Sequence[Curve],
    formulas: Formulas,
    averager: Averager,
    times: Floats,
    at: list[dict[str, Any]],
    by: Columns | None,
    level: float,
) -> pd.DataFrame:
    """Return a row for each group, setting and time."""
    frame, records = averager.population.frame, []
    groups = list(subgroups(frame, by))
    if clash := set(as_list(by)) & set(at[0]):
        raise DataError(f"{clash.pop()!r} is in both at and by. Copy the column to group by it.")
    everyone = [formulas.covariates(frame.assign(**setting)) for setting in at]
    for (group, rows), (setting, people) in itertools.product(
        groups, zip(at, everyone, strict=True)
    ):
        members_ = people.take(rows)
        for time in times:
            risk, error = _average(curve, replicates, averager, members_, rows, time)
            records.append({**group, **setting, "time": time, "risk": risk, "se": error})
    table = pd.DataFrame(records, columns=[*as_list(by), *at[0], "time", "risk", "se"])
    risks, errors = table["risk"].to_numpy(float), table["se"].to_numpy(float)
    with np.errstate(divide="ignore", invalid="ignore"):
        limits = wald_interval(-np.log1p(-risks), errors / (1 - risks), level)
    return table.assign(lower=limits["lower"], upper=limits["upper"])


def _average(
    curve: Curve,
    replicates: Sequence[Curve],
    averager: Averager,
    people: Covariates,
    rows: Indices,
    time: float,
) -> tuple[float, float]:
    weight = averager.population.weight
    share, times = weight[rows] / weight[rows].sum(), np.full(len(rows), time)
    if past_the_data(curve, people, times).any():
        return np.nan, np.nan
    hazard, gradient = curve.hazard(people, times)
    risks = -np.expm1(-hazard)
    risk = min(float(np.sum(share * risks)), 1.0)
    deviation = np.zeros(len(weight))
    deviation[rows] = (risks - risk) / weight[rows].sum()
    if replicates:
        draws = [np.sum(share * np.expm1(-other.hazard(people, times)[0])) for other in replicates]
        mixture = averager.variance(np.zeros(len(curve.theta)), deviation)
        return risk, float(np.sqrt(np.nanvar(draws, ddof=1) + mixture))
    if curve.is_step and (time > 0 or not len(curve.theta)):
        return risk, np.nan
    slope = np.einsum("in,n->i", gradient, share * np.exp(-hazard))
    return risk, float(np.sqrt(averager.variance(slope, deviation)))
