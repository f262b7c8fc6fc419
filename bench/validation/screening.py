"""Regression behind a test that misses disease."""

import numpy as np
import pandas as pd

import pimix
from bench.calls import VISITS
from bench.validation.tables import coefficient_rows, replicate, risk_rows, shown, summary

TIMES, TRUTH = np.array([0, 3, 8]), [-2.5, 0.8, 3, -0.5, 0.7]


def true_risk(x: float) -> np.ndarray:
    survival = np.exp(-((TIMES / np.exp(3 - 0.5 * x)) ** (1 / 0.7)))
    return 1 - survival / (1 + np.exp(-2.5 + 0.8 * x))


def screening_replicate(seed: int) -> pd.DataFrame:
    visits, rows = pimix.simulate.screening_programme(seed=seed), []
    for name, sensitivity in [("estimated", None), ("known", 0.6), ("taken as 1", 1)]:
        fit = pimix.fit(visits, VISITS, "x", sensitivity=sensitivity, n_jobs=1)
        both = [
            coefficient_rows(fit, TRUTH if sensitivity else [*TRUTH, 0.6, 0.9]),
            risk_rows(fit, fit.risk(TIMES, {"x": [1]}), true_risk(1)),
        ]
        rows.append(pd.concat(both).assign(sensitivity=name))
    return pd.concat(rows)


def study() -> pd.DataFrame:
    return shown(summary(replicate(screening_replicate, 1000), ["sensitivity"]))
