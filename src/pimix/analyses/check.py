"""The check of fit: a smooth model's curve and band over the step estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Data, Floats
from pimix.analyses.shape import shape_test
from pimix.data.cohort import Covariates
from pimix.data.outcomes import ROUNDING, Kind, Onsets
from pimix.fitting.pipeline import run
from pimix.fitting.specification import Specification, has_unchecked, is_classical
from pimix.models.curve import Curve
from pimix.models.screens.accuracy import Test
from pimix.models.screens.npmle import ScreenedNpmle
from pimix.models.step.npmle import Npmle
from pimix.models.step.product_limit import product_limit
from pimix.models.step.semiparametric import Semiparametric
from pimix.results import marginal, plots
from pimix.results.causes import require_one_event
from pimix.results.fit import Fit
from pimix.results.population import cells_of
from pimix.sampling.analysis import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_AVERAGED = 200_000  # the most people over whom a step estimate is averaged
_POINTS = 41


@dataclass(frozen=True, repr=False)
class FitCheck:
    """The result of `check_fit`.

    Attributes
    ----------
    table
        At each time where the step estimate is determined, the model's risk and confidence limits,
        that estimate, and whether it is outside. It never is if the model passes the test.
    outside
        The stretches of time in which the step estimate is outside the band: start, end, side,
        and the largest distance from the band.
    axes
        The plot, or None if none was drawn.
    p
        The p-value of the test of the model's shape.
    passed
        Whether that is above 1 less the level.
    """

    table: pd.DataFrame
    outside: pd.DataFrame
    axes: "Axes | None"
    p: float = np.nan
    passed: bool = True

    def _verdict(self) -> pd.DataFrame:
        return pd.DataFrame({"p": [self.p], "passed": [self.passed]})

    def __repr__(self) -> str:
        if np.isnan(self.p):
            return "The data are too few, or at too few times, to test the model's shape."
        if self.passed:
            return f"The model's shape fits the data (p = {self.p:.2g})."
        stretches = [
            f"\n  the step estimate is {row.side} its band "
            + (f"from {row.start:.4g} to " if row.start != row.end else "at ")
            + f"{row.end:.4g}, by up to {row.distance:.2g}"
            for row in self.outside.itertuples()
        ]
        return f"The model's shape does not fit the data (p = {self.p:.2g})." + "".join(stretches)


def check_fit(
    fit: Fit,
    data: Data,
    newdata: Data | None = None,
    *,
    covariates: Data | None = None,
    naive: bool = False,
    level: float = 0.95,
    plot: bool = True,
    ax: "Axes | None" = None,
) -> FitCheck:
    """Test a smooth model's shape in time, and show where the step estimate leaves its band.

    The verdict is a score test against hazards that differ from the model's by period. The band
    is pointwise and holds the model's uncertainty alone, so exits count only if the test fails.

    Parameters
    ----------
    fit
        A parametric or spline fit.
    data, covariates
        The tables that were fitted.
    newdata
        One row of covariates, at which the model is compared with the semiparametric fit. By
        default both are averaged over the cohort; with no covariates, or averaged on `Screens`,
        the step estimate is the NPMLE.
    naive
        Add the cohort's Kaplan-Meier curve that takes each diagnosis as the time of onset.
    level
        The coverage of the band, and the share of true models that pass.
    plot, ax
        Whether to draw, and on which axes.

    Examples
    --------
    >>> cohort = pimix.simulate.cheung(5000, seed=1)
    >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), model="exponential")
    >>> bool(pimix.check_fit(fit, cohort, plot=False).table["outside"].mean() > 0.5)
    True
    """
    require_one_event(fit, "check_fit")
    if fit._curve.is_step:
        raise ValueError("check_fit takes a parametric or spline fit, not a step estimate.")
    if naive and newdata is not None:
        raise ValueError("The naive curve is the whole cohort's, so it does not go with newdata.")
    frame = fit._recipe.table(data)
    averager = fit._reanalysis.averager(frame, [], None, covariates=covariates)
    if (analysis := averager.population.analysis) is None:
        raise DataError("check_fit needs the very table that was fitted, and this one differs.")
    if newdata is not None and len(fit._subjects(newdata)[0]) != 1:
        raise DataError("newdata must have exactly one row: check one profile at a time.")
    name, step, risks = _step_estimate(fit, frame, newdata, averager)
    times = np.unique(determined(step, np.linspace(0, fit._curve.horizon, _POINTS)))
    if newdata is None:
        cells = cells_of(averager.population, fit._formulas, [{}], None)
        table = marginal.marginal_table(fit._curve, (), averager, cells, times, level)
    else:
        table = fit.risk(times, newdata, level=level)
    verdict = shape_test(analysis)
    passed = verdict.p > 1 - level
    table = table[["time", "risk", "lower", "upper"]].assign(step=risks(times))
    table["outside"] = ~table["step"].between(table["lower"], table["upper"]) & (not passed)
    curves = {name: (step, risks)}
    if naive:
        curve = _naive(analysis.sample)
        curves["naive Kaplan-Meier"] = curve, partial(_risk, curve, None)
        table["naive"] = _risk(curve, None, times)
    axes = _draw(plots.new_axes(ax), fit, table, curves) if plot else None
    return FitCheck(table, _stretches(table), axes, verdict.p if verdict.df else np.nan, passed)


def _step_estimate(
    fit: Fit, frame: pd.DataFrame, newdata: Data | None, averager: marginal.Averager
) -> tuple[str, Curve, Callable[[Floats], Floats]]:
    """Return the name, the curve and the risks of a step estimate with the fit's covariates."""
    analysis, accuracy = averager.population.analysis, getattr(fit._curve, "accuracy", None)
    assert analysis is not None
    variables, spans = fit._recipe.variables, averager.population.spans
    is_plain = not fit._formulas.columns() or (accuracy is not None and newdata is None)
    is_plain &= not has_unchecked(analysis.sample.selection.cohort.onsets)
    if is_plain and is_classical(variables.outcome) and spans is None:
        curve = step_curve(accuracy, analysis.sample)
        return "NPMLE", curve, partial(_risk, curve, None)
    link, test = getattr(getattr(fit._curve, "base", fit._curve), "link", "hazards"), None
    if accuracy is not None:
        test = Test(*accuracy)
    variables = replace(variables, has_baseline=True, scale=None, baseline_steps=False)
    recipe = replace(fit._recipe, model=Semiparametric("grouped", link, test), variables=variables)
    asked = Specification(outcome=variables.outcome, model="semiparametric")
    other = run(asked, frame, recipe, spans)
    if fit.converged:
        other._warn_if_unsettled()
    curve, weight = other._curve, averager.population.weight
    if newdata is not None:
        return "semiparametric", curve, partial(_risk, curve, other._subjects(newdata)[1])
    (cell,) = cells_of(averager.population, other._formulas, [{}], None)
    some = np.arange(0, cell.people.size, 1 + cell.people.size // _AVERAGED)
    people, weight = cell.people.take(some), weight[cell.rows[some]]

    def risks(times: Floats) -> Floats:
        passed = np.searchsorted(np.sort(curve.edges()), times * (1 + ROUNDING), "right")
        _, first, index = np.unique(passed, return_index=True, return_inverse=True)
        hazards = (curve.hazard(people, np.full(people.size, time))[0] for time in times[first])
        return np.array([np.average(-np.expm1(-x), weights=weight) for x in hazards])[index]

    return "semiparametric", curve, risks


def determined(step: Curve, times: Floats) -> Floats:
    """Move each time that lies inside the interval of a step's mass to that interval's end."""
    masses = step.masses()
    assert masses is not None
    order = np.argsort(masses["right"], kind="stable")  # of several strata
    place = order[np.minimum(np.searchsorted(masses["right"][order], times), len(order) - 1)]
    left, right = masses["left"][place], masses["right"][place]
    return np.where((left < times) & (times < right), np.where(right < np.inf, right, left), times)


def step_curve(accuracy: Floats | None, sample: Sample) -> Any:
    """Return the NPMLE, under a test's sensitivity and specificity if there is a test."""
    model = Npmle() if accuracy is None else ScreenedNpmle(Test(*accuracy))
    with Workers(None) as workers:
        return sample.analyse(model, workers).estimate.curve


def _naive(sample: Sample) -> Any:
    cohort = sample.selection.cohort
    onsets = cohort.onsets
    diagnosed = np.isfinite(onsets.right)
    kind = np.where(diagnosed, Kind.EXACT, Kind.CENSORED).astype(np.int8)
    time = np.where(diagnosed, onsets.right, onsets.left)
    as_exact = Onsets(kind, time, onsets.right, onsets.entry, has_prevalence=False)
    return product_limit(replace(cohort, onsets=as_exact)).curve


def _risk(curve: Any, person: Covariates | None, times: Floats) -> Floats:
    people = person and person.take(np.zeros(len(times), dtype=np.intp))
    return np.asarray(-np.expm1(-curve.hazard(people, times)[0]))


def _stretches(table: pd.DataFrame) -> pd.DataFrame:
    over, under = table["step"] - table["upper"], table["lower"] - table["step"]
    side = pd.Series(np.where(over > 0, "above", "below")).where(table["outside"], "")
    runs = table.assign(side=side, distance=np.maximum(over, under))[side != ""]
    return (
        runs.groupby((side != side.shift()).cumsum())
        .agg(
            start=("time", "min"),
            end=("time", "max"),
            side=("side", "first"),
            distance=("distance", "max"),
        )
        .reset_index(drop=True)
    )


def _draw(ax: "Axes", fit: Fit, table: pd.DataFrame, curves: dict[str, Any]) -> "Axes":
    plots.draw(ax, table, fit.model, step=False)
    for (label, (curve, risk)), dashes in zip(curves.items(), ["-", ":"], strict=False):
        times = plots.time_grid(curve, fit._curve.horizon)
        risks = {"time": times, "risk": risk(times)}
        plots.draw(ax, risks, label, step=True, color="0.15", linewidth=1, linestyle=dashes)
    if (outside := table[table["outside"]]).size:
        ax.plot(outside["time"], outside["step"], ".", color="tab:red", label="outside the band")
    return plots.finish(ax)
