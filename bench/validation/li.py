"""Li and others (2016), Tables 1 and 2."""

from functools import partial

import numpy as np
import pandas as pd

import pimix
from bench.calls import FOLLOW_UP
from bench.validation.tables import coefficient_rows, replicate, with_error

COHORTS, BREAKS = 2000, [0, 5, 10, 15]
TRUTH = np.log([5, 5, 450e-5, 750e-5, 1000e-5])

# For x1, x2 and the three intervals: the variance times 1,000, the linearised variance over it,
# and that ratio when clusters are ignored.
TABLE_1 = {
    "simple": [[6.278, 1.438, 2.808, 2.639, 6.957], [0.931, 0.957, 0.892, 0.933, 0.930]],
    "pps": [[7.913, 1.797, 3.431, 3.312, 9.645], [0.928, 0.933, 0.938, 0.976, 0.920]],
    "stratified": [[4.940, 1.173, 2.403, 2.228, 5.815], [1.015, 1.087, 0.971, 1.009, 1.019]],
}
TABLE_2 = {
    "unlike": [
        [5.266, 1.121, 2.494, 2.490, 5.795],
        [0.960, 1.028, 0.949, 0.961, 1.055],
        [0.953, 1.149, 0.937, 0.916, 1.029],
    ],
    "alike in x1": [
        [36.986, 1.661, 5.212, 4.493, 7.776],
        [1.053, 1.028, 1.063, 1.065, 1.038],
        [0.132, 0.768, 0.443, 0.509, 0.766],
    ],
}


def li_replicate(name: str, seed: int) -> pd.DataFrame:
    design, clusters = (name, None) if name in TABLE_1 else ("two-stage", "cluster")
    sample = pimix.simulate.li(design=design, clustered=name != "unlike", seed=seed)

    def fitted(clusters: str | None) -> pd.DataFrame:
        declared = pimix.CaseCohort("subcohort", "weight", "stratum", clusters, 100_000)
        fit = pimix.fit_piecewise(
            sample, FOLLOW_UP, "x1 + x2", breaks=BREAKS, design=declared, n_jobs=1
        )
        return coefficient_rows(fit, TRUTH)

    return fitted(clusters).assign(ignored=fitted(None)["se"] if clusters else np.nan)


def study(label: str, published: dict[str, list[list[float]]]) -> pd.DataFrame:
    tables = []
    for name, figures in published.items():
        results = replicate(partial(li_replicate, name), COHORTS)
        covered = results["truth"].between(results["lower"], results["upper"])
        terms = results.assign(covered=covered).groupby("quantity", sort=False)
        variance, coverage = terms["estimate"].var(), terms["covered"].mean()
        ratios = terms[["se", "ignored"]].agg(lambda se: (se**2).mean()).div(variance, axis=0)
        ours = {
            "variance x 1,000": 1000 * variance,
            "linearised / empirical": ratios["se"],
            "ignoring clusters": ratios["ignored"],
        }
        first = {
            label: name,
            "term": variance.index.str.partition(" ").get_level_values(2),
            "bias": with_error(terms["estimate"].mean() - TRUTH, (variance / COHORTS) ** 0.5, 3),
            "coverage": with_error(coverage, (coverage * (1 - coverage) / COHORTS) ** 0.5, 3),
        }
        pairs = [
            pd.DataFrame({k: with_error(x, x * (2 / COHORTS) ** 0.5, 2), "paper": np.round(row, 2)})
            for (k, x), row in zip(ours.items(), figures, strict=False)
        ]
        tables.append(pd.concat([pd.DataFrame(first), *pairs], axis="columns"))
    return pd.concat(tables)
