"""The fastest compiled rivals, on every model that they share with us, and on one thread."""

import os
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import pimix
from bench.calls import FOLLOW_UP, LR
from bench.speed.latent import common_examinations
from bench.speed.onset import disease_free
from bench.speed.peers import Timing, in_python, in_r, survreg
from bench.speed.races import ours, race

# The rivals read these when they are first imported.
os.environ.update(OMP_NUM_THREADS="1", RAYON_NUM_THREADS="1")

SIZES = (100_000, 1_000_000)
FAMILIES = ("weibull", "exponential", "lognormal", "loglogistic")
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


def interval_coding(data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two times and the status of R's `Surv(type = "interval")`."""
    left, right = data["L"].to_numpy(), data["R"].to_numpy()
    status = np.select([right == np.inf, left == right, left == 0], [0, 1, 2], 3).astype(np.int32)
    return np.where(status == 2, right, left), np.where(status == 3, right, 1.0), status


def rust_survreg(data: pd.DataFrame, family: str) -> Timing:
    """Time its bare fit to arrays, which is faster than its formula interface."""
    first, second, status = interval_coding(data)
    first, second = np.log(np.maximum(first, 1e-300)), np.log(second)
    law = {"lognormal": "gaussian", "loglogistic": "logistic"}.get(family, "extreme")

    def work() -> float:
        from survival.regression import SurvregData, SurvregDistribution, survreg_fit_raw

        given = SurvregData(first, status, matrix(data, "", True), second)
        found = survreg_fit_raw(given, SurvregDistribution(law), scale=family == "exponential")
        return found.loglik[1] - first[status == 1].sum()

    return in_python("survival", work)


def rust_turnbull(data: pd.DataFrame) -> Timing:
    given, curves = interval_coding(data), []

    def work() -> float:
        from survival.interval import turnbull

        curves.extend(turnbull(*given, se_fit=False).curves)
        return np.nan

    if (timing := in_python("survival", work, 1)).seconds is None:
        return timing
    survival = np.append(1.0, curves[0].surv)
    before, after = (survival[np.searchsorted(curves[0].time, data[x], "right")] for x in "LR")
    return timing._replace(log_likelihood=np.log(before - after * np.isfinite(data["R"])).sum())


def rust_cox(data: pd.DataFrame, formula: str, strata: bool, ties: str) -> Timing:
    """Time its bare fit to arrays, which is faster than its formula interface."""

    def work() -> float:
        from survival.regression import coxph_fit_raw

        given = data["time"].to_numpy(), data["event"].to_numpy(np.int32), matrix(data, formula)
        sites = data["site"].to_numpy(np.int32) if strata else None
        entry = data["entry"].to_numpy() if "entry" in data else None
        return coxph_fit_raw(*given, entry, strata=sites, method=ties, resid=False).loglik[1]

    return in_python("survival", work)


def rust_survfit(data: pd.DataFrame) -> Timing:
    def work() -> float:
        from survival.surv_analysis import survfitkm

        survfitkm(data["time"].to_numpy(), data["event"].to_numpy(np.int32))
        return np.nan

    return in_python("survival", work)


def edi_piecewise(data: pd.DataFrame, breaks: np.ndarray) -> Timing:
    """Time its Poisson regression on rows that are already split, with a fixed term as offset."""
    spent = np.minimum(data["time"].to_numpy()[:, None], breaks[1:]) - breaks[:-1]
    who, piece = np.nonzero(spent > 0)
    seen = data["event"].to_numpy(float)[who] * (data["time"].to_numpy()[who] <= breaks[piece + 1])
    offset = np.log(spent[who, piece])
    terms = np.asfortranarray(np.c_[offset, np.eye(len(breaks) - 1)[piece], matrix(data, "")[who]])
    fitted = []

    def work() -> float:
        from edi_kernels import fast_poisson_regression as poisson

        fitted.append(poisson(terms, seen, fixed_idx=np.ones(1, np.int32), fixed_values=np.ones(1)))
        return np.nan

    if (timing := in_python("edi_kernels", work)).seconds is None:
        return timing
    linear = terms @ fitted[0]["b"]
    return timing._replace(log_likelihood=seen @ (linear - offset) - np.exp(linear).sum())


def edi_panel(data: pd.DataFrame) -> Timing:
    """Time its mixed model, and then value its estimate with a finer rule than its own."""
    terms = np.asfortranarray(pd.get_dummies(data[["time", "x1"]], columns=["time"]), float)
    counts, who, fitted = data["count"].to_numpy(float), data["id"].to_numpy(np.int32), []

    def work() -> float:
        from edi_kernels import fast_poisson_glmm

        fitted.append(fast_poisson_glmm(terms, counts, who, 0))
        return np.nan

    if (timing := in_python("edi_kernels", work)).seconds is None:
        return timing
    linear, nodes = terms @ fitted[0]["b"], np.linspace(-8, 8, 321)
    effect = nodes * np.exp(fitted[0]["log_sigma"])
    seen, expected = (np.bincount(who, x)[:, None] for x in (counts, np.exp(linear)))
    logs = seen * effect - expected * np.exp(effect) + stats.norm.logpdf(nodes)
    total = special.logsumexp(logs, axis=1, b=nodes[1] - nodes[0]).sum()
    return timing._replace(
        log_likelihood=total + counts @ linear - special.gammaln(counts + 1).sum()
    )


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
            for family in FAMILIES[: 4 if size == SIZES[0] else 1]:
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
            rivals += [rust_cox(data, formula, strata, ties)]
            rivals += [r_coxph(data, formula, strata, ties)] if size == SIZES[0] else []
            work = f"Cox, {name}, {size:,} rows"
            rows += race(work, on_partial_scale(mine, data, strata), *rivals)
        late = data.assign(entry=np.floor(data["time"] * (data.index % 3) * 1e4 / 4) / 1e4 + 5e-7)
        entered = pimix.RightCensored("time", "event", "entry")
        mine = ours(partial(fit, late, entered, "x1 + x2", model="semiparametric"))
        rival = rust_cox(late, "x1 + x2", False, "breslow")
        rows += race(
            f"Cox, delayed entry, {size:,} rows", on_partial_scale(mine, late, False), rival
        )
    return pd.DataFrame(rows)


def others() -> pd.DataFrame:
    rows, npmle, breaks = [], partial(pimix.fit_npmle, n_jobs=1), np.linspace(0, 15, 4)
    for size in SIZES:
        data = follow_up(size)
        rivals, call = [rust_survfit(data)], "survfit(Surv(time, event) ~ 1, d)"
        rivals += (
            [in_r("survival", "survfit", data, "0", call, "NaN", 3)] if size == SIZES[0] else []
        )
        rows += race(f"Kaplan-Meier, {size:,} rows", ours(partial(npmle, data, FOLLOW_UP)), *rivals)
        mine = ours(
            partial(pimix.fit_piecewise, data, FOLLOW_UP, "x1 + x2", breaks=breaks, n_jobs=1)
        )
        rows += race(f"piecewise, 3 intervals, {size:,} rows", mine, edi_piecewise(data, breaks))
    seen = disease_free(pimix.simulate.cheung(SIZES[0] + SIZES[0] // 9, seed=1))[: SIZES[0]]
    yearly = seen.assign(L=np.floor(seen["L"]), R=np.ceil(seen["R"]))
    for name, data in [("distinct times", seen[:3000]), ("whole years", yearly)]:
        work = f"Turnbull, {name}, {len(data):,} rows"
        rows += race(work, ours(partial(npmle, data, LR)), rust_turnbull(data))
    visits, counts = common_examinations(SIZES[0] // 3 + 1, 1), pimix.Counts("id", "time", "count")
    mine = ours(partial(pimix.fit_panel, visits, counts, "x1", n_jobs=1), 3)
    rows += race(f"panel, common examinations, {len(visits):,} rows", mine, edi_panel(visits))
    return pd.DataFrame(rows)
