"""Timings of the models of one event, and of risk tables."""

import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd

import pimix
from bench.calls import CLR, FOLLOW_UP, LR, REDUCE, VISITS, paper_knots
from bench.speed import peers, scale
from bench.speed.races import beside_own, ours, race, seconds
from bench.witte_em import witte_em


def disease_free(cohort: pd.DataFrame) -> pd.DataFrame:
    return cohort[cohort["C"] == 0].drop(columns="C").reset_index(drop=True)


def parametric() -> pd.DataFrame:
    free = disease_free(pimix.simulate.cheung(10**6, seed=1))
    cohort = pimix.simulate.cheung(10**5, seed=1)
    small = free[:300]
    return pd.DataFrame(
        race(
            f"Weibull, no prevalence part, {len(free):,} rows",
            ours(lambda: pimix.fit(free, LR, "x1 + x2")),
            peers.survreg(free),
            peers.lifelines_weibull(free),
        )
        + race(
            "Weibull, no prevalence part, 300 rows",
            ours(lambda: pimix.fit(small, LR, "x1 + x2"), 200),
            peers.survreg(small, 200),
        )
        + race(
            "logistic-Weibull, 100,000 rows",
            ours(lambda: pimix.fit(cohort, CLR, "x1 + x2"), 25),
            peers.pimixture(cohort, "logistic-Weibull"),
        )
    )


def npmle() -> pd.DataFrame:
    cohort = pimix.simulate.cheung(10**6, seed=1)
    # The peers have no atom at zero. Moving all other times up by 1 leaves (0, 1] for it.
    moved = cohort[["L", "R"]] + 1
    moved.loc[cohort["C"] != 0, "L"] = 0.0
    return pd.DataFrame(
        race(
            "NPMLE with prevalence, 1,000,000 rows",
            ours(lambda: pimix.fit_npmle(cohort, CLR)),
            peers.surpyval_npmle(moved),
            peers.icenreg_npmle(moved),
        )
    )


def logistic_cox() -> pd.DataFrame:
    free = disease_free(pimix.simulate.cheung(10**5, seed=1))
    cohort = pimix.simulate.cheung(10**4, seed=1)
    large = pimix.simulate.cheung(10**6, seed=1)
    weibull = ours(lambda: pimix.fit(large, CLR, "x1 + x2"), name="pimix's Weibull fit")
    step = ours(lambda: pimix.fit(large, CLR, "x1 + x2", model="semiparametric"))
    knots = paper_knots(cohort)
    own = beside_own("semiparametric logistic-Cox, 1,000,000 rows", step, weibull)
    return pd.DataFrame(
        race(
            f"semiparametric, no prevalence part, {len(free):,} rows",
            ours(lambda: pimix.fit(free, LR, "x1 + x2", model="semiparametric"), 25),
            peers.icenreg_cox(free),
        )
        + race(
            "spline logistic-Cox, 10,000 rows",
            ours(partial(pimix.fit, cohort, CLR, "x1 + x2", model="spline", knots=knots), 25),
            peers.pimixture(cohort, "weakly-parametric"),
        )
        + [own]
    )


FINE_GRID = np.arange(1, 2501) / 100


def screens() -> pd.DataFrame:
    visits, known = pimix.simulate.witte(1000, times=FINE_GRID, seed=1), (0.5, 0.9)
    fit = partial(pimix.fit_npmle, visits, VISITS, sensitivity=known[0], specificity=known[1])
    assert fit().diagnostics["gap"] < 1e-6
    fixed = ours(fit, 25, "pimix with both fixed")
    free = ours(lambda: pimix.fit_npmle(visits, VISITS))
    em = peers.timed("the paper's EM in NumPy", lambda: witte_em(visits, *known), 1)
    return pd.DataFrame(
        [
            *race("NPMLE, 1,000 subjects, 2,500 possible times", fixed, em),
            beside_own("both accuracies estimated, with profile limits", free, fixed),
        ]
    )


def screens_growth() -> pd.DataFrame:
    fine = partial(pimix.simulate.witte, times=FINE_GRID)
    npmle = partial(pimix.fit_npmle, outcome=VISITS, sensitivity=0.5, specificity=0.9)
    weibull = partial(pimix.fit, outcome=VISITS, formula="x")
    cases = [
        ("NPMLE, fixed accuracies", fine, npmle, 10**5),
        (
            "logistic-Weibull, estimated accuracies",
            pimix.simulate.screening_programme,
            weibull,
            10**5,
        ),
    ]
    return pd.DataFrame([scale.grown(*case) for case in cases])


def stratified(n: int, seed: int) -> pd.DataFrame:
    random = np.random.default_rng(seed)
    x1, x2, stratum = random.integers(0, 2, n), random.normal(size=n), random.integers(0, 10, n)
    onset, end = random.exponential(50 * np.exp(-0.5 * x1 - 0.3 * x2)), random.uniform(5, 15, n)
    columns = {"time": np.minimum(onset, end), "event": (onset <= end).astype(int), "x1": x1}
    return pd.DataFrame(columns | {"x2": x2, "stratum": stratum, "weight": 1.0 + stratum})


PIECEWISE = partial(
    pimix.fit_piecewise,
    outcome=FOLLOW_UP,
    formula="x1 + x2",
    design=pimix.Survey("weight", "stratum"),
)


def piecewise() -> pd.DataFrame:
    data = stratified(10**5, seed=1)
    mine = ours(lambda: PIECEWISE(data, breaks=[0, 5, 10, 15]), 25)
    return pd.DataFrame(race("100,000 stratified subjects, 3 intervals", mine, peers.svyglm(data)))


def piecewise_growth() -> pd.DataFrame:
    fits = {k: partial(PIECEWISE, breaks=np.linspace(0, 15, k + 1)) for k in (3, 20)}
    rows = [scale.grown(f"{k} intervals, stratified", stratified, fits[k], 10**6) for k in fits]
    return pd.DataFrame(rows)


def records() -> pd.DataFrame:
    rows, rare = [], pimix.simulate.rare_disease(seed=1)
    for name, cohort, groups, year in [
        ("Cheung's design", pimix.simulate.cheung(1_400_000, seed=1), 200, 1),
        ("rare disease", rare, 200, 365),
        ("rare disease", rare, 1000, 365),
    ]:
        cohort["group"] = np.random.default_rng(1).integers(0, groups, len(cohort))
        terms, rules = " + ".join(cohort.columns[3:5]), [(0, 0.04, "a"), (5 * year, 0.0055, "b")]
        whole = ours(partial(pimix.fit, cohort, CLR, terms), name="one fit of the cohort")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pimix.DataWarning)
            times = np.multiply([0, 1, 3, 5], year)
            table = partial(pimix.risk_table, cohort, CLR, "group", times, thresholds=rules)
            table = partial(table, model="weibull")
            work = f"{groups:,} groups of 1,400,000, {name}"
            rows.append(beside_own(work, peers.timed("", table, 5), whole))
    visits = pimix.simulate.health_records(4_000_000, seed=1)
    timing = peers.timed("", partial(REDUCE, visits), 1)
    return pd.DataFrame(
        [*rows, {"work": f"{len(visits):,} visits to intervals", "pimix": seconds(timing.seconds)}]
    )


def rounds(people: int = 1_400_000) -> pd.DataFrame:
    visits, rows = pimix.simulate.health_records(people, rounds=True, seed=1), []
    for name, options in [
        ("one baseline", {}),
        ("every round, with the one before", {"rounds": ["hpv", "cytology"], "previous": 1}),
    ]:
        work = partial(REDUCE, visits, window=90, **options)
        tracemalloc.start()
        made = len(work().table)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append((name, made, peers.timed("", work, 5).seconds, peak))
    return pd.DataFrame(
        {
            f"from {len(visits):,} visits": name,
            "rows made": f"{made:,}",
            "time": seconds(elapsed),
            "ratio": f"{elapsed / rows[0][2]:.1f}",
            "peak, MB": f"{peak / 1e6:,.0f}",
        }
        for name, made, elapsed, peak in rows
    )
