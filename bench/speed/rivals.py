"""The fastest compiled rivals, on every model that they share with us, and on one thread."""

import os
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import pimix
from bench.calls import FOLLOW_UP, LR
from bench.speed.onset import disease_free
from bench.speed.peers import Timing, in_python, in_r, survreg
from bench.speed.races import ours, race

# The rivals read these when they are first imported.
os.environ.update(OMP_NUM_THREADS="1", RAYON_NUM_THREADS="1")

SIZES = (100_000, 1_000_000)
fit = partial(pimix.fit, n_jobs=1)


def follow_up(n: int) -> pd.DataFrame:
    """Return right-censored Weibull times, about a third of them events, at 100 sites."""
    random = np.random.default_rng(1)
    x1, x2, site = random.integers(0, 2, n), random.normal(size=n), random.integers(0, 100, n)
    risk = np.exp(0.5 * x1 + 0.3 * x2 + random.normal(0, 0.2, 100)[site])
    onset, end = 25 * (random.exponential(size=n) / risk) ** 0.8, random.uniform(5, 15, n)
    # R and its port merge times that differ by under 1.5e-8, so none here does.
    columns = {"time": np.minimum(onset, end).round(6) + 1e-6, "event": (onset <= end).astype(int)}
    return pd.DataFrame(columns | {"x1": x1.astype(float), "x2": x2, "site": site})


def matrix(data: pd.DataFrame, formula: str, intercept: bool = False) -> np.ndarray:
    columns = [np.ones(len(data))] * intercept + [data["x1"], data["x2"]]
    if "site" in formula:
        columns += [data["site"] == k for k in range(1, 100)]
    return np.array(columns, dtype=float).T


def edi_weibull(data: pd.DataFrame) -> Timing:
    def work() -> float:
        from edi_kernels import fast_weibull_regression_general as weibull

        exact = data["R"].to_numpy() == data["L"].to_numpy()
        ends = [np.where(exact, np.nan, data[name]) for name in "LR"]
        return weibull(matrix(data, "", True), np.where(exact, data["L"], np.nan), *ends)["loglik"]

    return in_python("edi_kernels", work)


def edi_cox(data: pd.DataFrame, formula: str, strata: bool) -> Timing:
    def work() -> float:
        import edi_kernels

        given = [matrix(data, formula), data["time"].to_numpy(), data["event"].to_numpy(float)]
        if strata:
            sites = data["site"].to_numpy(np.int32)
            return -edi_kernels.fast_stratified_coxph_regression(*given, sites)["neg_ll"]
        return -edi_kernels.fast_coxph_regression(*given)["neg_ll"]

    return in_python("edi_kernels", work)


def rust_survreg(data: pd.DataFrame, family: str) -> Timing:
    ends = data.assign(L=data["L"].mask(data["L"] == 0), R=data["R"].mask(data["R"] == np.inf))

    def work() -> float:
        import survival

        model = "Surv(L, R, type='interval2') ~ x1 + x2"
        return survival.survreg(model, ends, dist=family).loglik[1]

    return in_python("survival", work)


def rust_cox(data: pd.DataFrame, formula: str, strata: bool, ties: str) -> Timing:
    """Time its bare fit to arrays, which is faster than its formula interface."""

    def work() -> float:
        from survival.regression import coxph_fit_raw

        given = data["time"].to_numpy(), data["event"].to_numpy(np.int32), matrix(data, formula)
        sites = data["site"].to_numpy(np.int32) if strata else None
        return coxph_fit_raw(*given, strata=sites, method=ties, resid=False).loglik[1]

    return in_python("survival", work)


def rust_survfit(data: pd.DataFrame, response: str) -> Timing:
    def work() -> float:
        import survival

        survival.survfit(f"Surv({response}) ~ 1", data)
        return np.nan

    return in_python("survival", work)


def r_coxph(data: pd.DataFrame, formula: str, strata: bool, ties: str) -> Timing:
    terms = formula.replace("C(", "factor(") + " + strata(site)" * strata
    call = f"coxph(Surv(time, event) ~ {terms}, d, ties = '{ties}')"
    return in_r("survival", "coxph", data, "0", call, "m$loglik[2]", 3)


def on_partial_scale(timing: Timing, data: pd.DataFrame, strata: bool) -> Timing:
    """Take from our full log-likelihood the constant by which it exceeds the partial one."""
    tied = data[data["event"] == 1].groupby(["time", "site"][: 1 + strata]).size().to_numpy()
    return timing._replace(log_likelihood=timing.log_likelihood - tied @ (np.log(tied) - 1))


def parametric() -> pd.DataFrame:
    rows = []
    for size in SIZES:
        seen, times = disease_free(pimix.simulate.cheung(size + size // 9, seed=1)), follow_up(size)
        exact = times.assign(L=times["time"], R=times["time"].where(times["event"] == 1, np.inf))
        for name, data in [("intervals", seen[:size]), ("right-censored", exact)]:
            for family in ("weibull", "lognormal", "loglogistic"):
                rivals = [edi_weibull(data)] if family == "weibull" else []
                rivals += [rust_survreg(data, family)]
                rivals += [survreg(data)] if family == "weibull" and size == SIZES[0] else []
                mine = ours(partial(fit, data, LR, "x1 + x2", model=family))
                rows += race(f"{family}, {name}, {size:,} rows", mine, *rivals)
    return pd.DataFrame(rows)


def cox() -> pd.DataFrame:
    rows = []
    for size in SIZES:
        data = follow_up(size)
        for name, formula, strata, ties in [
            ("Breslow's ties", "x1 + x2", False, "breslow"),
            ("Efron's ties", "x1 + x2", False, "efron"),
            ("100 strata", "x1 + x2", True, "breslow"),
            ("100 categories", "x1 + x2 + C(site)", False, "breslow"),
        ][: 4 if size == SIZES[0] else 3]:
            options = {"ties": ties, "baseline_strata": "site" if strata else None}
            mine = ours(partial(fit, data, FOLLOW_UP, formula, model="semiparametric", **options))
            rivals = [edi_cox(data, formula, strata)] if ties == "breslow" else []
            rivals += [rust_cox(data, formula, strata, ties), r_coxph(data, formula, strata, ties)]
            work = f"Cox, {name}, {size:,} rows"
            rows += race(work, on_partial_scale(mine, data, strata), *rivals)
        curve: Callable[[], pimix.Fit] = partial(pimix.fit_npmle, data, FOLLOW_UP, n_jobs=1)
        in_r_too = in_r(
            "survival", "survfit", data, "0", "survfit(Surv(time, event) ~ 1, d)", "NaN", 3
        )
        rivals = [rust_survfit(data, "time, event"), in_r_too]
        rows += race(f"Kaplan-Meier, {size:,} rows", ours(curve), *rivals)
    return pd.DataFrame(rows)
