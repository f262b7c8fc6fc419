"""Risk curves on matplotlib axes."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._types import Floats
from pimix.data.cohort import Covariates
from pimix.data.selection import Formulas
from pimix.frames.columns import subset
from pimix.models.curve import Curve
from pimix.models.step.distribution import StepCurve
from pimix.results.limits.functional import Fitted, Limits
from pimix.results.questions.risk import risks_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 30
_MOST_POINTS = 2_000
_BAND_POINTS = 31


def plain(label: object) -> str:
    """Return a label that matplotlib shows as it is: not as mathematics, and not hidden."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def row_labels(frame: pd.DataFrame, columns: list[str]) -> list[str]:
    """Name each row by its covariates."""
    if len(frame) > _MOST_CURVES:
        raise DataError(
            f"newdata has {len(frame):,} rows, and a plot takes at most {_MOST_CURVES}. "
            "Give one row for each curve."
        )
    rows = subset(frame, columns).to_dict("records") if columns else [{}] * len(frame)
    return [
        ", ".join(f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}" for k, v in row.items())
        for row in rows
    ]


def average_labels(formulas: Formulas) -> list[str]:
    """Name the curves at mean covariates."""
    if formulas.strata is not None:
        return formulas.stratum_names()
    return ["mean covariates" if formulas.columns() else ""]


def time_grid(curve: Curve | None, last: float) -> Floats:
    """Return times that show a curve's shape up to `last`, every jump of a step curve included."""
    first = 0.0 if curve is None else curve.first_time()
    grid: Floats = np.minimum(first + np.linspace(0, 1, 201) ** 1.5 * (last - first), last)
    if curve is None or (masses := curve.masses()) is None:
        return grid
    jumps = np.unique(masses["right"][masses["right"] <= last])
    return np.union1d(grid, jumps[:: 1 + len(jumps) // _MOST_POINTS])


def band_times(grid: Floats) -> Floats:
    """Return a few of a curve's times, for limits that each need refits."""
    return np.unique(grid[np.linspace(0, len(grid) - 1, _BAND_POINTS).round().astype(np.intp)])


def new_axes(ax: "Axes | None") -> "Axes":
    """Return the given axes, or new ones."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]


def draw(ax: "Axes", table: Any, label: str, step: bool, **style: Any) -> None:
    """Draw one curve, and its band if it has one after time 0."""
    shape = "steps-post" if step else "default"
    (line,) = ax.plot(table["time"], table["risk"], drawstyle=shape, label=plain(label), **style)
    if "lower" in table and np.isfinite(np.asarray(table["lower"])[1:]).any():
        ax.fill_between(
            table["time"],
            table["lower"],
            table["upper"],
            step="post" if step else None,
            color=line.get_color(),
            alpha=0.18,
            linewidth=0,
        )


def finish(ax: "Axes", x: str = "Time since baseline", y: str = "Cumulative risk") -> "Axes":
    """Label the axes, start risk at zero, and add a legend if any curve has a name."""
    from matplotlib.ticker import PercentFormatter

    ax.set(xlabel=x, ylabel=y)
    ax.autoscale()
    ax.margins(x=0)
    ax.set_ylim(bottom=0)
    if "risk" in y.lower():
        ax.set_ylim(top=min(ax.get_ylim()[1], 1.02))
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[1]:
        ax.legend(frameon=False)
    return ax


def risk_curves(
    fitted: Fitted,
    complement: bool,
    people: Covariates,
    labels: list[str],
    times: Floats | None,
    level: float,
    ax: "Axes | None",
) -> "Axes":
    """Draw a curve for each person or, with `complement`, 1 less it."""
    curve = fitted.curve.untested()
    tables = []
    for row, last in enumerate(curve.last_times(people)):
        grid = time_grid(curve, last) if times is None else times
        person = people.take(np.array([row]))
        if fitted.uncertainty.profile is None or times is not None:
            answers = risks_of(fitted, person, grid, level)
        else:
            answers = _with_sparse_band(fitted, person, grid, level)
        tables.append({"time": grid, **(answers.complement() if complement else answers).columns()})
    ax = new_axes(ax)
    is_interpolated = isinstance(curve, StepCurve) and curve.linear
    for table, label in zip(tables, labels, strict=True):
        draw(ax, table, label, curve.is_step and not is_interpolated)
    return finish(ax, y="Chance of no event") if complement else finish(ax)


def _with_sparse_band(fitted: Fitted, person: Covariates, grid: Floats, level: float) -> Limits:
    """Return the risks on a grid, with limits that are worked out at a few of its times."""
    quick = Fitted(fitted.curve, replace(fitted.uncertainty, profile=None, thin=()))
    answers = risks_of(quick, person, grid, level)
    few = band_times(grid)
    band = risks_of(fitted, person, few, level)
    lower = np.minimum(np.interp(grid, few, band.lower), answers.estimate)
    upper = np.maximum(np.interp(grid, few, band.upper), answers.estimate)
    return answers._replace(lower=lower, upper=upper)
