"""Seeded replicates, and the summaries of bias and coverage that the studies share."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pimix

Task = Callable[[int], pd.DataFrame]
MEASURES = ["bias", "spread", "mean se", "coverage"]


def _quietly(task: Task, seed: int) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return task(seed).assign(seed=seed)


def replicate(task: Task, count: int) -> pd.DataFrame:
    """Stack the tables of `task(seed)` for the seeds 1 to `count`."""
    return pd.concat(Parallel(-1)(delayed(_quietly)(task, s) for s in range(1, count + 1)))


def estimates(
    fit: pimix.Fit, table: pd.DataFrame, names: Sequence[str], truth: Sequence[float]
) -> pd.DataFrame:
    """Return a result's table, whose estimates stand before their errors, beside the truth."""
    at = table.columns.get_loc("se")
    values = pd.DataFrame(table.iloc[:, at - 1 : at + 3].to_numpy(float))
    values = values.set_axis(["estimate", "se", "lower", "upper"], axis="columns")
    return values.assign(quantity=list(names), truth=list(truth), converged=fit.converged)


def coefficient_rows(fit: pimix.Fit, truth: Sequence[float]) -> pd.DataFrame:
    """Return the leading coefficients, less those whose truth is given as NaN."""
    table = fit.coefficients[: len(truth)]
    return estimates(fit, table, table.index.map(" ".join), truth).dropna(subset="truth")


def risk_rows(fit: pimix.Fit, table: pd.DataFrame, truth: Sequence[float]) -> pd.DataFrame:
    return estimates(fit, table, table["time"].map("risk at {:g}".format), truth)


def summary(results: pd.DataFrame, by: Sequence[str] = ()) -> pd.DataFrame:
    """Return bias, spread and coverage. An interval that is missing counts as a miss."""
    covered = results["truth"].between(results["lower"], results["upper"])
    groups = results.assign(covered=covered).groupby([*by, "quantity"], sort=False)
    table = {
        "truth": groups["truth"].first(),
        "bias": groups["estimate"].mean() - groups["truth"].first(),
        "spread": groups["estimate"].std(),
        "mean se": groups["se"].mean(),
        "coverage": groups["covered"].mean(),
        "count": groups.size(),
        "not converged": groups.size() - groups["converged"].sum(),
    }
    return pd.DataFrame(table).reset_index()


def with_error(values: pd.Series, errors: pd.Series, digits: int) -> list[str]:
    """Write each value with its Monte Carlo error, in units of its last digit."""
    return [
        "" if np.isnan(x) else f"{x + 0.0:.{digits}f} ({max(1, round(e * 10**digits))})"
        for x, e in zip(values.round(digits), errors, strict=True)
    ]


def shown(table: pd.DataFrame, digits: int = 4, **published: Sequence[float]) -> pd.DataFrame:
    """Format a summary. A measure's published figures, under its name, follow it."""
    spread, count, coverage = table["spread"], table["count"], table["coverage"]
    ours = {
        "bias": with_error(table["bias"], spread / np.sqrt(count), digits),
        "spread": with_error(spread, spread / np.sqrt(2 * count), digits),
        "mean se": table["mean se"].map(f"{{:.{digits}f}}".format, na_action="ignore"),
        "coverage": with_error(coverage, np.sqrt(coverage * (1 - coverage) / count), 3),
    }
    columns = [table.loc[:, :"quantity"], table["truth"].map("{:.3f}".format)]
    for measure in MEASURES:
        columns.append(pd.Series(ours[measure], table.index, name=measure))
        if (figures := published.get(measure.replace(" ", "_"))) is not None:
            figures = pd.Series(figures, table.index, name="paper")
            columns.append(figures.map("{:.3g}".format, na_action="ignore"))
    if table["not converged"].any():
        columns.append(table["not converged"])
    return pd.concat(columns, axis="columns")
