"""Seeded replicates, and the summaries of bias and coverage that the studies share."""

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pimix


def _quietly(task: Callable[[int], pd.DataFrame], seed: int) -> pd.DataFrame:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return task(seed).assign(seed=seed)


def replicate(task: Callable[[int], pd.DataFrame], count: int) -> pd.DataFrame:
    """Stack the tables of `task(seed)` for the seeds 1 to `count`."""
    return pd.concat(Parallel(-1)(delayed(_quietly)(task, s) for s in range(1, count + 1)))


def coefficient_rows(fit: pimix.Fit, truth: dict[tuple[str, str], float]) -> pd.DataFrame:
    rows = fit.coefficients.loc[list(truth)].reset_index()
    quantity = rows["part"] + " " + rows["term"]
    return rows.assign(quantity=quantity, truth=list(truth.values()), converged=fit.converged)


def risk_rows(fit: pimix.Fit, times: list[float], person: dict, truth: np.ndarray) -> pd.DataFrame:
    rows = fit.risk(times, person).rename(columns={"risk": "estimate"})
    return rows.assign(
        quantity=[f"risk at {t:g}" for t in times], truth=truth, converged=fit.converged
    )


def summary(results: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Return bias, spread and coverage. An interval that is missing counts as a miss."""
    covered = results["truth"].between(results["lower"], results["upper"])
    groups = results.assign(covered=covered).groupby([*by, "quantity"], sort=False)
    spread, count = groups["estimate"].std(), groups.size()
    table = {
        "truth": groups["truth"].first().map("{:.3f}".format),
        "bias": (groups["estimate"].mean() - groups["truth"].first()).map("{:.4f}".format),
        "its error": (spread / np.sqrt(count)).map("{:.4f}".format),
        "spread": spread.map("{:.4f}".format),
        "mean se": groups["se"].mean().map("{:.4f}".format),
        "coverage": groups["covered"].mean().map("{:.3f}".format),
    }
    if not results["converged"].all():
        table["not converged"] = count - groups["converged"].sum()
    return pd.DataFrame(table).reset_index()
