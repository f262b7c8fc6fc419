"""Witte and others (2017), sections 4.1 and 4.2: 54 settings, each fitted three ways."""

from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd

import pimix
from bench.calls import VISITS
from bench.validation.tables import replicate, with_error

COHORTS, TIMES = 100, np.array([1, 2, 5, 10, 20])
BY = ["n", "accuracy", "scale"]
SETTINGS = list(product([100, 1000], [(0.5, 0.5), (0.5, 0.9), (0.9, 0.9)], [2, 10, 100]))
SHAPES = [2 / 3, 1, 3 / 2]
QUARTILES = {
    ((0.5, 0.5), 3 / 2): "0.457 to 0.546",
    ((0.5, 0.9), 2 / 3): "0.884 to 0.932",
    ((0.5, 0.9), 3 / 2): "",
}


def witte_replicate(
    n: int, accuracy: tuple[float, float], scale: float, shape: float, ways: list[str], seed: int
) -> pd.DataFrame:
    test = dict(zip(["sensitivity", "specificity"], accuracy, strict=True))
    visits = pimix.simulate.witte(n, shape=shape, scale=scale / shape, seed=seed, **test)
    truth, rows = -np.expm1(-((TIMES * shape / scale) ** shape)), []
    for way in ways:
        given = {"known": {"sensitivity": accuracy[0]}, "naive": test | {"sensitivity": 1}}
        try:
            fit = pimix.fit_npmle(visits, VISITS, n_jobs=1, **given.get(way, {}))
        except pimix.DataError:  # no events, from which to estimate the sensitivity
            continue
        # Past the last visit, the paper carries the estimate on.
        risk = fit.risk(np.minimum(TIMES, visits["time"].max()))["risk"]
        found = {name: fit.diagnostics[name] for name in test}
        rows.append(pd.DataFrame({"way": way, "time": TIMES, "error": risk - truth, **found}))
    labels = {"n": n, "accuracy": "{}, {}".format(*accuracy), "scale": scale, "shape": shape}
    return pd.concat(rows).assign(**labels)


@cache
def results() -> pd.DataFrame:
    ways = ["known", "estimated", "naive"]
    tasks = [partial(witte_replicate, *s, shape, ways) for s in SETTINGS for shape in SHAPES]
    return pd.concat(replicate(task, COHORTS) for task in tasks)


def curves() -> pd.DataFrame:
    """The largest bias among the shapes and times, and the root mean square error over them."""
    columns = {}
    for way, rows in results().groupby("way", sort=False):
        cells = rows.groupby([*BY, "shape", "time"])["error"].agg(["mean", "sem"])
        worst = cells.loc[cells["mean"].abs().groupby(BY).idxmax()].droplevel(["shape", "time"])
        columns[f"bias, {way}"] = with_error(worst["mean"], worst["sem"], 3)
        squares = rows.assign(error=rows["error"] ** 2).groupby([*BY, "seed"])["error"].mean()
        mean, error = squares.groupby(BY).mean(), squares.groupby(BY).sem()
        columns[f"RMSE, {way}"] = with_error(mean**0.5, error / (2 * mean**0.5), 3)
    order = sorted(columns, key=lambda name: name.startswith("RMSE"))
    return pd.DataFrame(columns, worst.index)[order].reset_index()


def quartiles(values: pd.Series) -> str:
    return "{:.3f} ({:.3f} to {:.3f})".format(*values.quantile([0.5, 0.25, 0.75]))


def accuracies() -> pd.DataFrame:
    """Medians and quartiles over the three shapes."""
    rows = results().query("time == 1")
    known, estimated = (rows[rows["way"] == way].groupby(BY) for way in ("known", "estimated"))
    table = {
        "specificity, sensitivity known": known["specificity"].agg(quartiles),
        "specificity, both estimated": estimated["specificity"].agg(quartiles),
        "sensitivity, both estimated": estimated["sensitivity"].agg(quartiles),
    }
    return pd.DataFrame(table).reset_index()


def quoted() -> pd.DataFrame:
    """The settings whose quartiles the paper's text gives, with its 1,000 cohorts."""
    rows = []
    for (accuracy, shape), published in QUARTILES.items():
        found = replicate(partial(witte_replicate, 100, accuracy, 2, shape, ["known"]), 1000)
        ends = found["specificity"].quantile([0.25, 0.75])
        error = 1.01 * (ends[0.75] - ends[0.25]) / np.sqrt(1000)  # of a normal law's quartile
        rows.append(
            {
                "accuracy": found["accuracy"].iloc[0],
                "shape": f"{shape:.2f}",
                "quartiles of specificity": " to ".join(with_error(ends, [error] * 2, 3)),
                "paper": published,
            }
        )
    return pd.DataFrame(rows)
