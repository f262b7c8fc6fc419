"""One adapter for each rival. It times the fit alone, with the data already in memory."""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Timing(NamedTuple):
    name: str
    seconds: float | None  # None for a peer that is not installed, or would not run
    log_likelihood: float = np.nan


def timed(name: str, work: Callable[[], float], repeats: int) -> Timing:
    """Return the median time of `work`, which returns a log-likelihood."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        value = work()
        times.append(time.perf_counter() - start)
    return Timing(name, float(np.median(times)), value)


def in_r(
    package: str, label: str, data: pd.DataFrame, setup: str, fit: str, value: str, repeats: int = 1
) -> Timing:
    """Time R code. `fit` sees the data as `d`, and `value` sees the result as `m`."""
    probe = ["Rscript", "-e", f"cat(format(packageVersion('{package}')))"]
    found = shutil.which("Rscript") and subprocess.run(probe, capture_output=True, text=True)
    if not found or found.returncode:
        return Timing(f"R {package} {label}", None)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(Path(folder, "d.csv"), index=False)
        script = (
            f"suppressMessages(library({package})); d <- read.csv('d.csv'); {setup}; "
            f"s <- replicate({repeats}, {{ a <- Sys.time(); m <<- {fit}; "
            "as.numeric(Sys.time() - a, units = 'secs') }); "
            f"cat('\\n', median(s), sprintf('%.16g', {value}))"
        )
        done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, cwd=folder)
    if done.returncode:
        print(f"R {package} failed:\n{done.stderr}", file=sys.stderr)
        return Timing(f"R {package} {label}", None)
    seconds, result = done.stdout.split()[-2:]
    return Timing(f"R {package} {found.stdout} {label}".strip(), float(seconds), float(result))


def survreg(data: pd.DataFrame, repeats: int = 3) -> Timing:
    setup = "d$L[d$L == 0] <- NA; d$R[is.infinite(d$R)] <- NA"
    fit = "survreg(Surv(L, R, type = 'interval2') ~ x1 + x2, d, dist = 'weibull')"
    return in_r("survival", "survreg", data, setup, fit, "m$loglik[2]", repeats)


def pimixture(data: pd.DataFrame, model: str) -> Timing:
    setup = "d$L[d$C %in% 1] <- -999; d$R[d$C %in% 1] <- -999; d$C[is.na(d$C)] <- -999"
    fit = f"PIMixture(p.model = 'C+L+R~x1+x2', data = d, model = '{model}')"
    return in_r("PIMixture", "", data, setup, fit, "as.numeric(m$loglikelihood)")


def icenreg_npmle(data: pd.DataFrame) -> Timing:
    return in_r("icenReg", "ic_np", data, "0", "ic_np(cbind(L, R) ~ 0, data = d)", "m$llk", 3)


def icenreg_cox(data: pd.DataFrame) -> Timing:
    fit = "ic_sp(cbind(L, R) ~ x1 + x2, data = d, model = 'ph', bs_samples = 0)"
    return in_r("icenReg", "ic_sp", data, "0", fit, "m$llk")


def icenreg_odds(data: pd.DataFrame) -> Timing:
    fit = "ic_sp(cbind(L, R) ~ x + z, data = d, model = 'po', bs_samples = 0)"
    return in_r("icenReg", "ic_sp", data, "0", fit, "m$llk")


def svyglm(data: pd.DataFrame) -> Timing:
    fit = (
        "{ e <- survSplit(Surv(time, event) ~ ., d, cut = c(5, 10), episode = 'k'); "
        "svyglm(event ~ 0 + factor(k) + x1 + x2 + offset(log(time - tstart)), "
        "svydesign(~id, strata = ~stratum, weights = ~weight, data = e), family = quasipoisson) }"
    )
    value = "with(m$data, sum(weight * (event * log(fitted(m) / (time - tstart)) - fitted(m))))"
    return in_r("survey", "survSplit and svyglm", data, "d$id <- seq_len(nrow(d))", fit, value, 3)


def glmer(data: pd.DataFrame) -> Timing:
    fit = "glmer(count ~ 0 + factor(time) + x1 + (1 | id), d, poisson, nAGQ = 25)"
    saturated = "sum(dpois(d$count, d$count, log = TRUE))"  # glmer leaves it out when nAGQ > 1
    return in_r("lme4", "glmer", data, "0", fit, f"as.numeric(logLik(m)) + {saturated}", 3)


def in_python(package: str, work: Callable[[], float], repeats: int = 3) -> Timing:
    if importlib.util.find_spec(package) is None:
        return Timing(package, None)
    importlib.import_module(package)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return timed(f"{package} {version(package)}", work, repeats)


def lifelines_weibull(data: pd.DataFrame) -> Timing:
    table = data[["L", "R", "x1", "x2"]].assign(L=np.maximum(data["L"], 1e-12))  # it refuses 0

    def work() -> float:
        from lifelines import WeibullAFTFitter

        return WeibullAFTFitter().fit_interval_censoring(table, "L", "R").log_likelihood_

    return in_python("lifelines", work)


def surpyval_npmle(data: pd.DataFrame) -> Timing:
    left, right, fitted = data["L"].to_numpy(), data["R"].to_numpy(), []

    def work() -> float:
        from surpyval import Turnbull

        fitted.append(Turnbull.fit(xl=left, xr=right, turnbull_estimator="Kaplan-Meier"))
        return np.nan

    timing = in_python("surpyval", work)
    if timing.seconds is None:
        return timing
    survival = np.append(1.0, fitted[-1].R)
    before, after = (survival[np.searchsorted(fitted[-1].x, t, "right")] for t in (left, right))
    return timing._replace(log_likelihood=np.log(before - after * np.isfinite(right)).sum())
