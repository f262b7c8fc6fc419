"""What a sampling design, or a bootstrap replicate, costs beside the plain work."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import pimix
from bench.calls import CLR, FOLLOW_UP
from bench.speed.peers import timed
from bench.speed.races import seconds
from bench.speed.rivals import follow_up

PEOPLE, GROUPS = 1_400_000, 200
DESIGNS = {
    "none": None,
    "Frequency": pimix.Frequency("weight"),
    "Survey, stratified": pimix.Survey("weight", "stratum"),
    "Survey, 2,000 clusters": pimix.Survey("weight", "stratum", "site"),
    "Survey, clusters of two": pimix.Survey("weight", "stratum", "household"),
    "TwoPhase": pimix.TwoPhase("weight", "stratum"),
    "CaseCohort": pimix.CaseCohort("sampled", "weight"),
    "EstimatedWeights": pimix.EstimatedWeights("most", "C(weight)"),
}


def cohort() -> pd.DataFrame:
    random, household = np.random.default_rng(1), np.arange(PEOPLE) // 2
    site = random.integers(0, 2000, PEOPLE // 2)[household]
    return pimix.simulate.cheung(PEOPLE, seed=1).assign(
        group=random.integers(0, GROUPS, PEOPLE),
        household=household,
        site=site,
        stratum=site % 20,
        weight=1 + site % 4,
        sampled=1,
        most=(random.random(PEOPLE) < 0.95) * 1,
    )


def tables() -> pd.DataFrame:
    work = partial(pimix.risk_table, cohort(), CLR, "group", [0, 1, 3, 5], model="weibull")
    rules = [(0, 0.04, "refer"), (5, 0.0055, "return")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pimix.DataWarning)
        runs = [
            [
                timed("", partial(work, design=x, thresholds=rules), 1).seconds
                for x in DESIGNS.values()
            ]
            for _ in range(3)
        ]
    times = np.median(runs, axis=0)
    ratios = [f"{x:.2f}" for x in times / times[0]]
    return pd.DataFrame({"design": list(DESIGNS), "time": map(seconds, times), "ratio": ratios})


def replicates() -> pd.DataFrame:
    seen, times, rows = pimix.simulate.cheung(200_000, seed=1), follow_up(200_000), []
    survey = pimix.Survey("weight", clusters="site")
    seen = seen.assign(weight=1 + seen.index % 3, site=seen.index % 500)
    for name, data, outcome, options in [
        ("Weibull", seen, CLR, {}),
        ("Weibull, clustered Survey", seen, CLR, {"design": survey}),
        ("generalised gamma", seen, CLR, {"model": "gengamma"}),
        ("spline", seen, CLR, {"model": "spline"}),
        ("semiparametric", seen, CLR, {"model": "semiparametric"}),
        ("Cox, exact times", times, FOLLOW_UP, {"model": "semiparametric"}),
    ]:
        fit = partial(pimix.fit, data, outcome, "x1 + x2", n_jobs=1, seed=1, **options)
        alone, together = (
            timed("", partial(fit, bootstrap=b), 3 if b else 9).seconds for b in (0, 50)
        )
        each = (together - alone) / 50
        rows.append([name, seconds(alone), seconds(each), f"{each / alone:.2f}"])
    return pd.DataFrame(rows, columns=["model", "fit", "replicate", "ratio"])
