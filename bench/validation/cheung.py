"""Cheung and others (2017), Tables II to IV."""

from functools import partial

import numpy as np
import pandas as pd

import pimix
from bench.calls import CLR, PERSON
from bench.validation.tables import (
    coefficient_rows,
    replicate,
    risk_rows,
    shown,
    summary,
    with_error,
)

TIMES, COHORTS = [0, 1, 3, 5, 10], 1000
TRUTH = [-3.5, 0.5, 1, 3.5, -0.5, -0.5, 0.5]
DROPOUT = 0.05  # censors the 66% that the paper reports

# The paper gives bias in percent, of the truth's size.
TABLE_2 = {
    "percent": [-0.25, 0.86, 0.26, 0.06, 0.08, -0.11, 0.38, -0.12, 0.02, 0.19, 0.17, -0.08],
    "mean_se": [
        0.13,
        0.1,
        0.18,
        0.028,
        0.021,
        0.034,
        0.0082,
        0.0049,
        0.0048,
        0.0045,
        0.005,
        0.0069,
    ],
    "spread": [0.13, 0.1, 0.18, 0.028, 0.022, 0.034, 0.01, 0.0048, 0.0047, 0.0046, 0.0051, 0.0069],
    "coverage": np.array([952, 943, 952, 951, 942, 960, 956, 954, 952, 949, 946, 949]) / 1000,
}
TABLE_3 = {
    "percent": [-0.9, 0.7, 4.8, 6.7, 3.8, -8.3, -5.9, 0.5, 4.5, 3.9],
    "mean_se": np.array([39, 39, 39, 41, 51, 45, 45, 43, 44, 53]) / 10_000,
    "spread": np.array([38, 38, 39, 40, 49, 44, 43, 42, 42, 51]) / 10_000,
    "coverage": np.array([952, 949, 815, 563, 748, 726, 830, 963, 812, 748]) / 1000,
}
TABLE_4 = {
    0.9: [0.08, 0.05, 0.11, 0.03, -0.06],
    0.5: [-0.03, -0.11, 0.03, 0.15, -0.05],
    0.1: [-0.55, -0.1, 0.01, 0.12, 0.05],
}


def weibull_replicate(seed: int, misspecified: bool = False, **design: float) -> pd.DataFrame:
    cohort = pimix.simulate.cheung(seed=seed, misspecified=misspecified, **design)
    fit = pimix.fit(cohort, CLR, "x1 + x2", n_jobs=1)
    truth = pimix.simulate.cheung_risk(TIMES, 1, 0.5, misspecified=misspecified)
    risks = risk_rows(fit, fit.risk(TIMES, PERSON), truth)
    return risks if misspecified else pd.concat([coefficient_rows(fit, TRUTH), risks])


def beside(table: pd.DataFrame, published: dict) -> pd.DataFrame:
    bias = (table["truth"].abs() * published["percent"] / 100).round(4)
    return shown(table, bias=bias, **published)


def as_printed() -> pd.DataFrame:
    return shown(summary(replicate(weibull_replicate, COHORTS)))


def table_2() -> pd.DataFrame:
    return beside(summary(replicate(partial(weibull_replicate, dropout=DROPOUT), COHORTS)), TABLE_2)


def table_3() -> pd.DataFrame:
    task = partial(weibull_replicate, misspecified=True, dropout=DROPOUT)
    results = [
        replicate(partial(task, ascertained=share), COHORTS).assign(ascertained=share)
        for share in (0.9, 0.1)
    ]
    return beside(summary(pd.concat(results), ["ascertained"]), TABLE_3)


def marginal_truth(times: list[float]) -> np.ndarray:
    x1, x2 = np.array([[[0]], [[1]]]), (np.arange(1000)[:, None] + 0.5) / 1000
    return pimix.simulate.cheung_risk(times, x1, x2).mean(axis=(0, 1))


def npmle_replicate(ascertained: float, seed: int) -> pd.DataFrame:
    cohort = pimix.simulate.cheung(ascertained=ascertained, dropout=DROPOUT, seed=seed)
    fit = pimix.fit_npmle(cohort, CLR, n_jobs=1)
    return risk_rows(fit, fit.risk(TIMES), marginal_truth(TIMES))


def table_4() -> pd.DataFrame:
    columns = []
    for share, published in TABLE_4.items():
        table = summary(replicate(partial(npmle_replicate, share), COHORTS))
        percent = 100 * table[["bias", "spread"]].div(table["truth"], axis="index")
        ours = with_error(percent["bias"], percent["spread"] / np.sqrt(COHORTS), 2)
        columns.append(pd.DataFrame({f"{share:.0%} ascertained": ours, "paper": published}))
    return pd.concat([table[["quantity", "truth"]].round(3), *columns], axis="columns")
