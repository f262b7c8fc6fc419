"""Bias and coverage under each option of a regression, and the test of proportional hazards."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import pimix
from bench.validation import aged
from bench.validation.tables import replicate, summary

_PEOPLE, _TIMES, _START = 1500, np.array([3.0, 5.0]), 1.0
ENTERED = pimix.Intervals("L", "R", "C", "entry")
REPORTED = pimix.Screens("id", "time", "screen", entry="entry")
_PATH = pd.DataFrame({"id": 1, "start": [0, 2.5], "stop": [2.5, 9], "z": [-0.5, 0.5]})
_SPLINE, _COX = {"model": "spline"}, {"model": "semiparametric"}
_STEPS = {"varying": "x", "breaks": [3]}


class Setting(NamedTuple):
    options: dict
    law: aged.Law = aged.Law()
    outcome: object = ENTERED
    changes: bool = False
    sampled: bool = False


SETTINGS = {
    "entry: Weibull": Setting({}),
    "entry, spans: Weibull": Setting({}, changes=True),
    "entry, spans: spline": Setting(_SPLINE, changes=True),
    "entry, spans: semiparametric": Setting(_COX, changes=True),
    "the same, two-phase": Setting(_COX, changes=True, sampled=True),
    "piecewise, strata, offset": Setting(
        {
            "model": "piecewise",
            "breaks": [0, 2, 4, np.inf],
            "baseline_strata": "site",
            "formula": "x + offset(0.4 * z)",
        },
        aged.Law(shape=1.0),
    ),
    "scale: Weibull": Setting({"scale": "x"}, aged.Law(scale=0.3)),
    "varying: semiparametric": Setting(_COX | _STEPS, aged.Law(late=-0.6)),
    "odds: spline": Setting(_SPLINE | {"link": "odds"}, aged.Law(odds=True)),
    "odds: semiparametric": Setting(_COX | {"link": "odds"}, aged.Law(odds=True)),
    "unconfirmed: Weibull": Setting({}, outcome=REPORTED),
    "unconfirmed: semiparametric": Setting(_COX, outcome=REPORTED),
}


def _fitted(setting: Setting, seed: int) -> tuple[pimix.Fit, pd.DataFrame, dict]:
    study = aged.cohort(_PEOPLE * (1 + setting.sampled), seed, setting.law, changes=setting.changes)
    data = study.visits if setting.outcome == REPORTED else study.people
    spans, options = {"covariates": study.spans} if setting.changes else {}, {}
    if setting.sampled:
        data = data.assign(case=data["R"] < np.inf)
        data = pimix.derive_weights(
            data.assign(c=data["case"] | (data["id"] % 4 == 0)), "c", "case"
        )
        options["design"] = pimix.TwoPhase("weight", "case")
    options |= {"formula": "x + z", "prevalence": "x", "id": "id" if spans else None}
    return pimix.fit(data, setting.outcome, **options | spans | setting.options), data, spans


def _estimates(setting: Setting, seed: int) -> pd.DataFrame:
    fit, law = _fitted(setting, seed)[0], setting.law
    factor = -1 / law.shape if fit.model == "weibull" else 1.0
    truth = {("prevalence", "Intercept"): -2, ("prevalence", "x"): 0.5, ("scale", "x"): law.scale}
    truth |= {("incidence", "x"): 0.6 * factor, ("incidence", "z"): law.slope * factor}
    truth |= {("incidence", "x:time(3, inf)"): law.late}
    truth |= {("test", "sensitivity"): 0.8, ("test", "specificity"): 0.95}
    table = fit.coefficients[fit.coefficients.index.isin(truth)]
    table = table.assign(truth=table.index.map(truth), quantity=table.index.map(" ".join))
    person, z, edges = {"id": [1], "x": [1], "site": [0], "entry": [_START]}, [0.2], [0, 9]
    if setting.changes:
        risk, z, edges = fit.risk(_TIMES, person, covariates=_PATH), _PATH["z"], [0, 2.5, 9]
    else:
        risk = fit.risk(_TIMES, person | {"z": z})
    hazard = law.along(_TIMES, 1, z, edges) - law.along(_START, 1, z, edges)
    risk = risk.assign(estimate=risk["risk"], quantity=risk["time"].map("risk at {:g}".format))
    risk["truth"] = 1 - (1 - aged.prevalence(1)) * np.exp(-hazard)
    return pd.concat([table, risk], ignore_index=True).assign(converged=fit.converged)


def coverage(count: int = 1000) -> pd.DataFrame:
    rows = []
    for name, setting in SETTINGS.items():
        found = summary(replicate(partial(_estimates, setting), count)).set_index("quantity")
        covered, is_risk = found["coverage"], found.index.str.startswith("risk")
        outside = covered[~covered.between(0.93, 0.97)]
        rows.append(
            {
                "option": name,
                "cohorts": f"{count:,}",
                "largest bias": f"{(found['bias'] / found['spread']).abs().max():.2f}",
                "coefficients": "{:.3f} to {:.3f}".format(*covered[~is_risk].agg(["min", "max"])),
                "risks": ", ".join(covered[is_risk].map("{:.3f}".format)),
                "outside 0.93 to 0.97": "; ".join(outside.index),
            }
        )
    return pd.DataFrame(rows)


_TESTED = {
    "Weibull": Setting({}),
    "spline": Setting(_SPLINE),
    "semiparametric": Setting(_COX),
    "semiparametric, spans, two-phase": Setting(_COX, changes=True, sampled=True),
    "Cox, exact times": Setting(
        _COX | {"prevalence": None}, outcome=pimix.RightCensored("time", "event", "entry")
    ),
}


def _rejects(setting: Setting, seed: int) -> pd.DataFrame:
    fit, data, spans = _fitted(setting, seed)
    return pimix.check_proportional(fit, data, **spans)[["p"]].T.lt(0.05)


def proportional(count: int = 1500) -> pd.DataFrame:
    rows = []
    for name, setting in _TESTED.items():
        null = replicate(partial(_rejects, setting), count).mean()
        other = setting._replace(law=aged.Law(late=-0.6))
        power = replicate(partial(_rejects, other), count // 10)["x"].mean()
        shares = {"true model: x": null["x"], "overall": null["overall"], "power: x": power}
        rows.append(
            {"model": name, "cohorts": f"{count:,}"} | {k: f"{v:.3f}" for k, v in shares.items()}
        )
    return pd.DataFrame(rows)
