"""Fits with many categories, terms or baselines, beside the same fit with x1 + x2 alone."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd

import pimix
from bench.calls import CLR
from bench.speed import peers
from bench.speed.races import seconds

NUMBERS = [f"z{j}" for j in range(50)]
WORK = [
    *(
        (f"{model}, 100 categories", 300_000, 100, {"formula": "x1 + x2 + site", "model": model})
        for model in ("weibull", "spline", "semiparametric")
    ),
    *(
        (f"{model}, 500 categories", 500_000, 500, {"formula": "x1 + x2 + site", "model": model})
        for model in ("weibull", "spline", "semiparametric")
    ),
    ("weibull, 50 numeric terms", 500_000, 0, {"formula": " + ".join(["x1", "x2", *NUMBERS])}),
    (
        "semiparametric, 100 baseline strata",
        100_000,
        100,
        {"formula": "x1 + x2", "model": "semiparametric", "baseline_strata": "site"},
    ),
]


def cohort(rows: int, sites: int) -> pd.DataFrame:
    random, data = np.random.default_rng(2), pimix.simulate.cheung(rows, seed=1)
    if not sites:
        return data.assign(**{name: random.normal(size=rows) for name in NUMBERS})
    names = [f"site {j:03}" for j in range(sites)]
    return data.assign(site=pd.Categorical.from_codes(random.integers(0, sites, rows), names))


def _fit(data: pd.DataFrame, **options: str) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pimix.ConvergenceWarning)  # a site with no prevalent case
        fit = pimix.fit(data, CLR, **options)
    assert fit.diagnostics["gap"] < 1e-4
    assert fit.coefficients is not None
    return fit.log_likelihood


def wide() -> pd.DataFrame:
    rows = []
    for name, size, sites, options in WORK:
        data = cohort(size, sites)
        plain = partial(_fit, data, formula="x1 + x2", model=options.get("model", "weibull"))
        tracemalloc.start()
        _fit(data, **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        base, own = (peers.timed("", x, 5).seconds for x in (plain, partial(_fit, data, **options)))
        times = [seconds(own), seconds(base), f"{own / base:.1f}", f"{peak / 1e6:.0f} MB"]
        rows.append([name, f"{size:,}", *times])
    return pd.DataFrame(rows, columns=["work", "rows", "time", "x1 + x2", "ratio", "peak memory"])
