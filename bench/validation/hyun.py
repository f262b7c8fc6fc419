"""Hyun and others (2017), Table 2."""

from functools import partial

import numpy as np
import pandas as pd

import pimix
from bench.calls import CLR, PERSON, paper_knots
from bench.validation.tables import coefficient_rows, replicate, risk_rows, shown, summary

COHORTS = 2000
TIMES = {1: [0, 1, 3, 5, 7, 10], 2: [0, 1, 3, 5, 7]}

# In thousandths: the five coefficients, and then the risks.
SPLINE = {
    1: {
        "bias": [-4, 1, 3, -4, 0, 0, 0, -1, -1, -1, -1],
        "spread": [99, 119, 58, 68, 33, 7, 21, 26, 23, 18, 14],
        "mean_se": [105, 120, 57, 65, 33, 7, 23, 26, 22, 18, 13],
        "coverage": [952, 950, 947, 938, 952, 960, 954, 939, 931, 947, 946],
    },
    2: {
        "bias": [-2, 0, 1, -1, 2, 0, 0, -2, -1, 1],
        "spread": [88, 102, 51, 139, 66, 6, 22, 22, 22, 20],
        "mean_se": [92, 103, 51, 138, 67, 6, 22, 23, 21, 19],
        "coverage": [957, 949, 943, 950, 950, 964, 919, 925, 931, 931],
    },
}
SEMIPARAMETRIC = {
    1: {
        "bias": [-7, 3, 4, -11, 2, 0, -2, -11, 4, 0, -1],
        "spread": [100, 119, 58, 74, 37, 7, 34, 44, 32, 23, 17],
    },
    2: {
        "bias": [-2, 1, 2, -20, 0, 0, -9, -7, 3, 4],
        "spread": [88, 102, 51, 286, 67, 6, 29, 29, 27, 26],
    },
}


def hyun_replicate(scenario: int, seed: int) -> pd.DataFrame:
    sample, times, rows = pimix.simulate.hyun(scenario=scenario, seed=seed), TIMES[scenario], []
    design = pimix.TwoPhase("weight", "stratum")
    truth = pimix.simulate.hyun_risk(times, 1, 0.5, scenario=scenario)
    for model in ("spline", "semiparametric", "weibull"):
        options = {"design": design, "knots": paper_knots(sample) if model == "spline" else "auto"}
        fit = pimix.fit(sample, CLR, "x1 + x2", model=model, n_jobs=1, **options)
        if model == "weibull":  # its scale is 1 or 2
            own = [coefficient_rows(fit, [-3.5, 1, 1, np.nan, *[-0.3 * scenario] * 2])]
        else:
            own = [coefficient_rows(fit, [-3.5, 1, 1, 0.3, 0.3])]
            own.append(risk_rows(fit, fit.risk(times, PERSON), truth))
        rows.append(pd.concat(own).assign(model=model))
    return pd.concat(rows)


def table_2(scenario: int) -> pd.DataFrame:
    table = summary(replicate(partial(hyun_replicate, scenario), COHORTS), ["model"])
    table.loc[table["mean se"].isna(), "coverage"] = np.nan  # a step has no Wald limits
    sources = [pd.DataFrame(model[scenario]) / 1000 for model in (SPLINE, SEMIPARAMETRIC)]
    return shown(table, 3, **pd.concat(sources, ignore_index=True))
