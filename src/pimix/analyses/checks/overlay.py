"""The check of fit: a smooth model's curve and band over the step estimate."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Data, Flags, Floats
from pimix.analyses.checks.shape import shape_test
from pimix.analyses.checks.states import FAR, draw_cells, observed_and_expected
from pimix.data.cohort import Cohort, Covariates
from pimix.data.competing import competing_outcomes
from pimix.data.outcomes import ROUNDING, Kind, Onsets
from pimix.fitting.pipeline import run
from pimix.fitting.specification import Specification, npmle_for
from pimix.inference.analysis import Sample
from pimix.models.causes.curve import events_of
from pimix.models.causes.npmle import CauseNpmle
from pimix.models.causes.smooth_curve import HazardsCurve
from pimix.models.curve import Curve
from pimix.models.hazards.spline_curve import SplineCurve
from pimix.models.screens.accuracy import Test
from pimix.models.step.product_limit import product_limit
from pimix.models.step.semiparametric import Semiparametric
from pimix.results import plots
from pimix.results.fit import Fit
from pimix.results.limits.averages import Averager
from pimix.results.questions.marginal import Averages
from pimix.results.questions.population import cells_of
from pimix.results.states import StatesFit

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


class StatesCheck(FitCheck):
    """The check of hidden states. `table` has the cells, and `outside` those that stand out."""

    def __repr__(self) -> str:
        if np.isnan(self.p):
            verdict = "The data are too few to test the model."
        else:
            verdict = f"The model {'fits' if self.passed else 'does not fit'} (p = {self.p:.2g})."
        return verdict + "".join(
            f"\n  {row.column} {row.result}, where the {row.by} is {row.group}: "
            f"{row.observed:,.0f} observed and {row.expected:,.1f} expected"
            for row in self.outside[:6].itertuples()
        )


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
    event: object = None,
) -> FitCheck:
    """Test a smooth model's shape in time, and show where the step estimate leaves its band.

    The verdict is a score test against hazards that differ from the model's by period. The band
    is pointwise and holds the model's uncertainty alone, so exits count only if the test fails.

    Parameters
    ----------
    fit
        A parametric or spline fit. For a `StatesFit`, the table has the observed and expected
        counts of each result instead, by the previous result and by time.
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
    event
        In a fit of several hazards, the risk that is shown; the test is of all the hazards. The
        step estimate is the whole cohort's NPMLE of the causes, or its Kaplan-Meier curve of death.
        Onset before death has none, since it may never have been seen.

    Examples
    --------
    >>> cohort = pimix.simulate.cheung(5000, seed=1)
    >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), model="exponential")
    >>> bool(pimix.check_fit(fit, cohort, plot=False).table["outside"].mean() > 0.5)
    True
    """
    if isinstance(fit, StatesFit):
        if naive or any(x is not None for x in (newdata, covariates, event)):
            raise ValueError("The check of hidden states is of all the fitted rows and results.")
        counts, p = observed_and_expected(fit, data)
        far = counts[counts["z"].abs() > FAR].sort_values("z", key=abs, ascending=False)
        return StatesCheck(
            counts, far, draw_cells(counts, ax) if plot else None, p, not p < 1 - level
        )
    if fit._curve.is_step:
        raise ValueError("check_fit takes a parametric or spline fit, not a step estimate.")
    if naive and newdata is not None:
        raise ValueError("The naive curve is the whole cohort's, so it does not go with newdata.")
    if naive and events_of(fit._curve):
        raise ValueError("The naive curve is of one event, and this fit has several.")
    frame = fit._recipe.table(data)
    averager = fit._reanalysis.averager(frame, [], None, covariates=covariates)
    if (analysis := averager.population.analysis) is None:
        raise DataError("check_fit needs the very table that was fitted, and this one differs.")
    if newdata is not None and len(fit._subjects(newdata)[0]) != 1:
        raise DataError("newdata must have exactly one row: check one profile at a time.")
    fitted, complement = fit._fitted(event)
    if complement:
        raise ValueError("check_fit shows the risk of an event: give event='any'.")
    times = np.linspace(0, fit._curve.horizon, _POINTS)
    if events_of(fit._curve):
        curves = {} if newdata is not None else _of_several(fitted.curve, analysis.sample)
    else:
        curves = _of_one(fit, frame, newdata, averager)
    for step in curves.values():
        times = np.unique(determined(step.curve, times))
    if newdata is None:
        cells = cells_of(averager.population, fit._formulas, [{}], None)
        table = Averages(fitted._replace(replicates=()), averager, cells).risks(times, level)
    else:
        table = fit.risk(times, newdata, level=level, event=event)
    verdict = shape_test(analysis)
    passed = verdict.p > 1 - level
    table = table[["time", "risk", "lower", "upper"]].assign(step=np.nan)
    for step in curves.values():
        table["step"] = step.risks(times)
    is_outside = (table["step"] < table["lower"]) | (table["step"] > table["upper"])
    table["outside"] = is_outside & (not passed)
    if naive:
        curve = _naive(analysis.sample)
        curves["naive Kaplan-Meier"] = StepEstimate.of(curve)
        table["naive"] = curves["naive Kaplan-Meier"].risks(times)
    axes = _draw(plots.new_axes(ax), fit, table, curves) if plot else None
    return FitCheck(table, _stretches(table), axes, verdict.p if verdict.df else np.nan, passed)


class StepEstimate(NamedTuple):
    """A step curve, and the way to its risks at some times."""

    curve: Curve
    risks: Callable[[Floats], Floats]

    @classmethod
    def of(cls, curve: Curve, person: Covariates | None = None) -> Self:
        """Return that of one person, who by default has no terms."""

        def risks(times: Floats) -> Floats:
            people = (person or Covariates.without_terms(1, True)).take(
                np.zeros(len(times), np.intp)
            )
            return np.asarray(-np.expm1(-curve.hazard(people, times)[0]))

        return cls(curve, risks)


def _of_several(curve: Curve, sample: Sample) -> dict[str, StepEstimate]:
    """Return the step estimate of a curve's event, by its name, if there is one."""
    smooth = curve.untested()
    assert isinstance(smooth, HazardsCurve)
    cohort = sample.selection.cohort
    outcomes = competing_outcomes(cohort)
    cohort = replace(
        cohort, covariates=Covariates.without_terms(len(cohort), outcomes.has_prevalence)
    )
    if outcomes.end is not None and outcomes.died is not None:
        if not smooth.is_of_death:
            return {}
        deaths = _kaplan_meier(cohort, outcomes.end, outcomes.died)
        return {"Kaplan-Meier": StepEstimate.of(deaths)}
    try:
        step = sample.with_cohort(cohort).analyse(CauseNpmle(), Workers()).estimate.curve
    except DataError:  # it is too unsteady with late entry, or has too many masses
        return {}
    return {"NPMLE": StepEstimate.of(step.changed(partial(replace, event=smooth.event)))}


def _of_one(
    fit: Fit, frame: pd.DataFrame, newdata: Data | None, averager: Averager
) -> dict[str, StepEstimate]:
    """Return the step estimate with the fit's covariates, by its name."""
    analysis = averager.population.analysis
    assert analysis is not None
    accuracy = fit._curve.test_accuracy()
    variables = fit._recipe.variables
    spell_table = averager.population.spell_table
    test = None if accuracy is None else Test(*accuracy)
    is_plain = not fit._formulas.columns() or (accuracy is not None and newdata is None)
    is_general = isinstance(npmle_for(analysis.cohort.onsets, test), Semiparametric)
    if is_plain and not is_general and spell_table is None:
        return {"NPMLE": StepEstimate.of(step_curve(accuracy, analysis.sample))}
    smooth = fit._curve.untested()
    link = smooth.link if isinstance(smooth, SplineCurve) else "hazards"
    variables = replace(variables, has_baseline=True, scale=None, baseline_steps=False)
    recipe = replace(fit._recipe, model=Semiparametric("grouped", link, test), variables=variables)
    asked = Specification(outcome=variables.outcome, model="semiparametric")
    other = run(asked, frame, recipe, spell_table)
    if fit.converged:
        other._warn_if_unsettled()
    curve = other._curve
    weight = averager.population.weight
    if newdata is not None:
        return {"semiparametric": StepEstimate.of(curve, other._subjects(newdata)[1])}
    (cell,) = cells_of(averager.population, other._formulas, [{}], None)
    some = np.arange(0, cell.people.size, 1 + cell.people.size // _AVERAGED)
    people = cell.people.take(some)
    weight = weight[cell.rows[some]]

    def risks(times: Floats) -> Floats:
        passed = np.searchsorted(np.sort(curve.edges()), times * (1 + ROUNDING), "right")
        _, first, index = np.unique(passed, return_index=True, return_inverse=True)
        hazards = (curve.hazard(people, np.full(people.size, time))[0] for time in times[first])
        return np.array([np.average(-np.expm1(-x), weights=weight) for x in hazards])[index]

    return {"semiparametric": StepEstimate(curve, risks)}


def determined(step: Curve, times: Floats) -> Floats:
    """Move each time that lies inside the interval of a step's mass to that interval's end."""
    masses = step.masses()
    assert masses is not None
    order = np.argsort(masses["right"], kind="stable")  # of several strata
    place = order[np.minimum(np.searchsorted(masses["right"][order], times), len(order) - 1)]
    left = masses["left"][place]
    right = masses["right"][place]
    return np.where((left < times) & (times < right), np.where(right < np.inf, right, left), times)


def step_curve(accuracy: Floats | None, sample: Sample) -> Any:
    """Return the NPMLE, under a test's sensitivity and specificity if there is a test."""
    model = npmle_for(sample.selection.cohort.onsets, None if accuracy is None else Test(*accuracy))
    with Workers(None) as workers:
        return sample.analyse(model, workers).estimate.curve


def _naive(sample: Sample) -> Curve:
    cohort = sample.selection.cohort
    onsets = cohort.onsets
    is_diagnosed = np.isfinite(onsets.right)
    return _kaplan_meier(cohort, np.where(is_diagnosed, onsets.right, onsets.left), is_diagnosed)


def _kaplan_meier(cohort: Cohort, time: Floats, happened: Flags) -> Curve:
    kind = np.where(happened, Kind.EXACT, Kind.CENSORED)
    as_exact = Onsets(kind, time, np.where(happened, time, np.inf), cohort.onsets.entry, False)
    return product_limit(replace(cohort, onsets=as_exact)).curve


def _stretches(table: pd.DataFrame) -> pd.DataFrame:
    over = table["step"] - table["upper"]
    under = table["lower"] - table["step"]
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
