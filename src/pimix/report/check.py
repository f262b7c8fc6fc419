"""The check of fit: a smooth model's curve and band over the step estimate."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Data, Floats
from pimix.data.cohort import Covariates
from pimix.data.frames import as_frame
from pimix.data.outcomes import Kind, Onsets
from pimix.fitting.pipeline import run
from pimix.models.screens.accuracy import ScreenedCurve, Test
from pimix.models.screens.npmle import ScreenedNpmle
from pimix.models.step.npmle import Npmle
from pimix.models.step.product_limit import product_limit
from pimix.models.step.semiparametric import Semiparametric
from pimix.results import marginal, plots
from pimix.results.fit import Fit
from pimix.results.population import cells_of
from pimix.sampling.analysis import Sample
from pimix.sampling.bootstrap import Effort

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS = 41


@dataclass(frozen=True, repr=False)
class FitCheck:
    """The result of `check_fit`.

    Attributes
    ----------
    table
        At each time, the model's risk and limits, the step estimate, and whether it is outside.
    outside
        The stretches of time in which the step estimate is outside the band: start, end, side,
        and the largest distance from the band.
    axes
        The plot, or None if none was drawn.
    """

    table: pd.DataFrame
    outside: pd.DataFrame
    axes: "Axes | None"

    def __repr__(self) -> str:
        if self.outside.empty:
            return "The step estimate stays inside the model's band."
        stretches = [
            f"{row.side} it from {row.start:.4g} to {row.end:.4g}, by up to {row.distance:.2g}"
            for row in self.outside.itertuples()
        ]
        share = self.table["outside"].mean()
        return (
            f"The step estimate is outside the model's band at {share:.0%} of the times checked:"
            + "".join(f"\n  {stretch}" for stretch in stretches)
        )


def check_fit(
    fit: Fit,
    data: Data,
    newdata: Data | None = None,
    *,
    naive: bool = False,
    level: float = 0.95,
    plot: bool = True,
    ax: "Axes | None" = None,
) -> FitCheck:
    """Compare a smooth model with the step estimate, and say where the step leaves its band.

    The band is pointwise and holds the model's uncertainty alone, while the step estimate is
    noisy too. So brief exits are usual, and a long run on one side is the sign of a poor fit.

    Parameters
    ----------
    fit
        A parametric or spline fit.
    data
        The table that was fitted.
    newdata
        One row of covariates, at which the model is compared with the semiparametric fit. By
        default the model's risk is averaged over the cohort and compared with the NPMLE.
    naive
        Add the cohort's Kaplan-Meier curve that takes each diagnosis as the time of onset.
    level
        The coverage of the band.
    plot, ax
        Whether to draw, and on which axes.

    Examples
    --------
    >>> cohort = pimix.simulate.cheung(5000, seed=1)
    >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), model="exponential")
    >>> bool(pimix.check_fit(fit, cohort, plot=False).table["outside"].mean() > 0.5)
    True
    """
    if fit._curve.is_step:
        raise ValueError("check_fit takes a parametric or spline fit, not a step estimate.")
    if naive and newdata is not None:
        raise ValueError("The naive curve is the whole cohort's, so it does not go with newdata.")
    if newdata is not None and isinstance(fit._curve, ScreenedCurve):
        raise ValueError("Screens have no semiparametric fit to compare with: leave out newdata.")
    frame = as_frame(data)
    averager = fit._averager(frame, [], None)
    if (analysis := averager.population.analysis) is None:
        raise DataError("check_fit needs the very table that was fitted, and this one differs.")
    times = np.linspace(0, fit._curve.horizon, _POINTS)
    if newdata is None:
        accuracy = getattr(fit._curve, "accuracy", None)
        step, people, name = step_curve(accuracy, analysis.sample), None, "NPMLE"
        cells = cells_of(averager.population, fit._formulas, [{}], None)
        table = marginal.marginal_table(fit._curve, (), averager, cells, times, level)
    else:
        if len(as_frame(newdata)) != 1:
            raise DataError("newdata must have exactly one row: check one profile at a time.")
        variables = replace(fit._recipe.variables, has_baseline=True)
        recipe = replace(fit._recipe, model=Semiparametric(), variables=variables)
        other = run("semiparametric", recipe, frame, Effort(0, None, None, False))
        other._warn_if_unsettled()
        step, people, name = other._curve, other._subjects(newdata)[1], "semiparametric"
        table = fit.risk(times, newdata, level=level)
    table = table[["time", "risk", "lower", "upper"]].assign(step=_risk(step, people, times))
    table["outside"] = (table["step"] < table["lower"]) | (table["step"] > table["upper"])
    curves = {name: step} | ({"naive Kaplan-Meier": _naive(analysis.sample)} if naive else {})
    if naive:
        table["naive"] = _risk(curves["naive Kaplan-Meier"], None, times)
    axes = _draw(plots.new_axes(ax), fit, table, curves, people) if plot else None
    return FitCheck(table, _stretches(table), axes)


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
    side = pd.Series(np.where(over > 0, "above", np.where(under > 0, "below", "")))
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


def _draw(
    ax: "Axes", fit: Fit, table: pd.DataFrame, curves: dict[str, Any], person: Covariates | None
) -> "Axes":
    plots.draw(ax, table, fit.model, step=False)
    for (label, curve), dashes in zip(curves.items(), ["-", ":"], strict=False):
        times = plots.time_grid(curve, fit._curve.horizon)
        risks = {"time": times, "risk": _risk(curve, person, times)}
        plots.draw(ax, risks, label, step=True, color="0.15", linewidth=1, linestyle=dashes)
    if (outside := table[table["outside"]]).size:
        ax.plot(outside["time"], outside["step"], ".", color="tab:red", label="outside the band")
    return plots.finish(ax)
