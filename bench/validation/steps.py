"""The limits of step estimates, of fits on a boundary, and under the log-F prior."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import pimix
from bench.calls import CLR, VISITS
from bench.validation.cheung import marginal_truth
from bench.validation.coverage import Rows, samples
from bench.validation.tables import estimates, replicate, risk_rows, summary

TIMES = np.array([1.0, 3.0, 5.0])


def truth(x: float, times: np.ndarray = TIMES) -> np.ndarray:
    return 1 - expit(3 - 0.5 * x) * np.exp(-np.exp(0.7 * x) * 0.3 * (times / 5) ** 1.2)


def onsets(x: np.ndarray, random: np.random.Generator) -> np.ndarray:
    onset = 5 * (random.exponential(size=len(x)) / 0.3 / np.exp(0.7 * x)) ** (1 / 1.2)
    return np.where(random.random(len(x)) < expit(-3 + 0.5 * x), 0.0, onset)


def visit_times(size: int, on_grid: bool, random: np.random.Generator) -> np.ndarray:
    """Return a baseline visit for half of the people, and up to seven more. Others are NaN."""
    if on_grid:
        later = np.where(random.random((size, 7)) < 0.7, np.arange(1.0, 8), np.nan)
    else:
        later = np.cumsum(random.gamma(2, 0.75, (size, 7)), axis=1)
        later[later > 7] = np.nan
    return np.column_stack([np.where(random.random(size) < 0.5, 0.0, np.nan), later])


def intervals(onset: np.ndarray, visits: np.ndarray) -> pd.DataFrame:
    free, diseased = visits < onset[:, None], visits >= onset[:, None]
    left, right = np.where(free, visits, 0).max(1), np.where(diseased, visits, np.inf).min(1)
    status = np.where(free.any(axis=1), 0, np.where(right == 0, 1, np.nan))
    return pd.DataFrame({"C": status, "L": left, "R": right})


def npmle(size: int, on_grid: bool, seed: int) -> Rows:
    random = np.random.default_rng(seed)
    data = intervals(onsets(np.zeros(size), random), visit_times(size, on_grid, random))
    fit = pimix.fit_npmle(data, CLR, n_jobs=1)
    yield "NPMLE", risk_rows(fit, fit.risk(TIMES), truth(0))


def current_status(size: int, on_grid: bool, seed: int) -> Rows:
    random = np.random.default_rng(seed)
    visit = random.uniform(0, 7, (size, 1))
    data = intervals(onsets(np.zeros(size), random), np.ceil(visit) if on_grid else visit)
    fit = pimix.fit_npmle(data, CLR, n_jobs=1)
    yield "NPMLE, one visit each", risk_rows(fit, fit.risk(TIMES), truth(0))


def semiparametric(size: int, on_grid: bool, seed: int) -> Rows:
    random = np.random.default_rng(seed)
    x = random.integers(0, 2, size)
    data = intervals(onsets(x, random), visit_times(size, on_grid, random)).assign(x=x)
    fit = pimix.fit(data, CLR, "x", model="semiparametric", n_jobs=1)
    yield "semiparametric", risk_rows(fit, fit.risk(TIMES, {"x": [1]}), truth(1))
    table = fit.marginal_risk(data, TIMES)
    yield "semiparametric, marginal", risk_rows(fit, table, (truth(0) + truth(1)) / 2)


def screens(size: int, on_grid: bool, seed: int) -> Rows:
    """A test of known sensitivity 0.8 and specificity 0.95."""
    random = np.random.default_rng(seed)
    onset, visits = onsets(np.zeros(size), random), visit_times(size, on_grid, random)
    diseased, held = visits >= onset[:, None], ~np.isnan(visits)
    positive = held & (random.random(visits.shape) < np.where(diseased, 0.8, 0.05))
    held &= np.cumsum(positive & diseased, axis=1) - (positive & diseased) == 0
    data = {"id": np.nonzero(held)[0], "time": visits[held], "screen": positive[held]}
    data["confirmed"] = np.where(positive, diseased, np.nan)[held]
    fit = pimix.fit_npmle(data, VISITS, sensitivity=0.8, specificity=0.95, n_jobs=1)
    yield "NPMLE on screens", risk_rows(fit, fit.risk(TIMES), truth(0))


def _stacked(study: object, seed: int) -> pd.DataFrame:
    return pd.concat(rows.assign(interval=label) for label, rows in study(seed))


def _rows(study: object, count: int, **about: str) -> list[dict]:
    found = replicate(partial(_stacked, study), count)
    found = found.assign(width=found["upper"] - found["lower"])
    return [
        {"limits of": label, **about, "cohorts": f"{count:,}"}
        | {"coverage": ", ".join(f"{x:.3f}" for x in summary(part)["coverage"])}
        | {
            "width": ", ".join(
                f"{x:.2g}" for x in part.groupby("quantity", sort=False)["width"].median()
            )
        }
        for label, part in found.groupby("interval", sort=False)
    ]


def table(
    studies: tuple = (npmle, current_status, screens, semiparametric), count: int = 1000
) -> pd.DataFrame:
    rows = []
    for study in studies:
        for size in (500, 5000):
            for on_grid in (True, False):
                about = {"people": f"{size:,}", "visits": "yearly" if on_grid else "continuous"}
                rows += _rows(partial(study, size, on_grid), count, **about)
    return pd.DataFrame(rows)


def under_designs(seed: int) -> Rows:
    """Cheung's design, at the times 3, 5 and 10."""
    times = [3, 5, 10]
    for sample, design in samples(seed):
        name, options = type(design).__name__, {"design": design, "n_jobs": 1}
        fit = pimix.fit_npmle(sample, CLR, **options)
        yield f"NPMLE, {name}", risk_rows(fit, fit.risk(times), marginal_truth(times))
        fit = pimix.fit(sample, CLR, "x1 + x2", model="semiparametric", **options)
        table = fit.risk(times, {"x1": [1], "x2": [0.5]})
        yield (
            f"semiparametric, {name}",
            risk_rows(fit, table, pimix.simulate.cheung_risk(times, 1, 0.5)),
        )


def exact_times(seed: int) -> Rows:
    """Delayed entry, and every case with a third of the rest."""
    random = np.random.default_rng(seed)
    x, entry = random.integers(0, 2, 1500), np.maximum(random.uniform(-2, 2, 1500), 0)
    onset, end = (
        entry + random.exponential(20 / np.exp(0.7 * x)),
        entry + random.uniform(2, 8, 1500),
    )
    cohort = pd.DataFrame({"time": np.minimum(onset, end), "event": onset < end, "entry": entry})
    place = cohort.assign(u=random.random(1500)).groupby("event")["u"].rank(pct=True)
    cohort = cohort.assign(x=x, taken=cohort["event"] | (place <= 1 / 3))
    sample, outcome = (
        pimix.derive_weights(cohort, "taken", "event"),
        pimix.RightCensored("time", "event", "entry"),
    )
    risks = -np.expm1(-np.exp(0.7) * TIMES / 20)
    for name, data, design in [
        ("", cohort, None),
        (", TwoPhase", sample, pimix.TwoPhase("weight", "event")),
    ]:
        fit = pimix.fit_npmle(data, outcome, design=design, domain="x == 1", n_jobs=1)
        yield f"Kaplan-Meier{name}", risk_rows(fit, fit.risk(TIMES), risks)
        fit = pimix.fit(data, outcome, "x", model="semiparametric", design=design, n_jobs=1)
        yield f"Cox{name}", risk_rows(fit, fit.risk(TIMES, {"x": [1]}), risks)


CARRIERS = np.array([1500, 600, 400, 300, 200, 150, 100, 80, 60, 40, 30, 20, 15])
ODDS = np.exp([0, 1.5, 0.5, 1, -0.5, 0, -1, 0.5, -1.5, 1, -0.5, 0, 0.5])


def sparse_categories(seed: int) -> Rows:
    """Thirteen types. Those of 100, 40 and 15 people expect 0.7, 2 and 0.5 prevalent cases."""
    random, kind = np.random.default_rng(seed), np.repeat(np.arange(13), CARRIERS)
    prevalence, rate = expit(-4 + np.log(ODDS)), 0.005 * ODDS
    onset = random.exponential(1 / rate[kind]) * (random.random(len(kind)) > prevalence[kind])
    data = intervals(onset, visit_times(len(kind), False, random)).assign(type=kind)
    shown = np.array([6, 9, 12])
    people, names = {"type": shown}, [f"type {k}" for k in shown]
    for prior in (None, "log-f"):
        fit, label = pimix.fit(data, CLR, "C(type)", prior=prior, n_jobs=1), prior or "no prior"
        for time in (0, 5):
            risks = 1 - ((1 - prevalence) * np.exp(-rate * time))[shown]
            yield f"{label}: risk at {time}", estimates(fit, fit.risk([time], people), names, risks)
    for part, table in [("odds", fit.odds_ratios), ("hazard", fit.hazard_ratios)]:
        yield f"log-f: {part} ratio", estimates(fit, table.iloc[shown - 1], names, ODDS[shown])


def other(study: object, count: int = 1000) -> pd.DataFrame:
    return pd.DataFrame(_rows(study, count))


def several(studies: list) -> pd.DataFrame:
    return pd.concat([other(*study) for study in studies], ignore_index=True)
