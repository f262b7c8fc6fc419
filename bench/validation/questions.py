"""A committee's questions: how often tests reject a true null, and how often limits cover.

The truth is read off 2,000,000 simulated people whose onsets are all known.
"""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import rankdata

import pimix
from bench.validation.tables import replicate

OUTCOME = pimix.Intervals("left", "right", "prevalent")
DESIGNS = {
    "independent": None,
    "rounds": pimix.Survey(clusters="id"),
    "survey": pimix.Survey("weight", "stratum", "site"),
    "two-phase": pimix.TwoPhase("weight", "stratum"),
}
_PEOPLE = {"independent": 3000, "rounds": 2000, "survey": 6000, "two-phase": 8000}
_VISITS, _SITE, _TIME, _THRESHOLD = 8, 30, 3.0, 0.15


def population(n: int, design: str, effect: float, seed: int) -> pd.DataFrame:
    """Return a row per baseline, with the true time to onset and a prediction that is too low.

    Three groups are unequal in size. A third of visits are inconclusive. In the survey, people at
    a site share their risk and, in part, their group.
    """
    random, site = np.random.default_rng(seed), np.arange(n) // _SITE
    shared = random.normal(size=(2, site[-1] + 1))[:, site] * (design == "survey")
    group = np.digitize(random.normal(size=n) + 0.7 * shared[0], [0.0, 0.9])
    x = random.normal(size=n)
    score = 0.5 * x + effect * group + 0.3 * shared[1]
    onset = random.exponential(30 * np.exp(-score)) * (random.random(n) > expit(score - 3))
    gaps = random.uniform(0.7, 1.8, (n, _VISITS)) * (np.arange(_VISITS) > 0)
    time, stays = gaps.cumsum(axis=1), np.arange(_VISITS) < random.geometric(0.15, (n, 1))
    result = np.where(random.random(time.shape) < 2 / 3, time >= onset[:, None], np.nan)
    visits = pd.DataFrame(
        {"id": np.nonzero(stays)[0], "time": time[stays], "result": result[stays]}
    )
    visits["screened"] = visits["time"].where(visits["time"] < (3 if design == "rounds" else 0.1))
    table = pimix.visits_to_intervals(visits, "id", "time", "result", rounds="screened").table
    who = table["id"].to_numpy()
    return table.assign(
        group=np.array(list("abc"))[group[who]],
        x=x[who],
        site=site[who],
        onset=np.maximum(onset[who] - table["screened"], 0.0),
        predicted=expit(-2.3 + 0.7 * x + 0.2 * group)[who],
    )


def sample(design: str, effect: float, seed: int) -> pd.DataFrame:
    table, random = (
        population(_PEOPLE[design], design, effect, seed),
        np.random.default_rng([seed, 1]),
    )
    if design == "two-phase":
        stratum = 2 * (table["right"] < np.inf) + (table["x"] > 0)
        chosen = random.random(len(table)) < np.array([0.15, 0.3, 1.0, 0.6])[stratum]
        return pimix.derive_weights(table.assign(stratum=stratum, c=chosen), "c", "stratum")
    if design == "survey":
        chance = np.where(table["right"] < np.inf, 0.9, np.where(table["x"] > 0, 0.6, 0.3))
        table = table.assign(weight=1 / chance, stratum=table["site"] % 4)
        return table[random.random(len(table)) < chance]
    return table


def _p_values(design: str, seed: int) -> pd.DataFrame:
    data, asked = sample(design, 0.0, seed), {"design": DESIGNS[design]}
    found = {
        f"compare_curves, {weight}": pimix.compare_curves(
            data, OUTCOME, "group", weight=weight, **asked
        )["p"].iloc[-1]
        for weight in ("logrank", "sun", "wilcoxon")
    }
    fit = pimix.fit(data, OUTCOME, "group + x", **asked)
    found |= {f"Fit.test, {part}": p for (_, part), p in fit.test("group")["p"].items()}
    found["Fit.risk_contrasts"] = fit.risk_contrasts(data, [_TIME], at={"group": ["a", "c"]}).p[0]
    table = pimix.risk_table(data, OUTCOME, "group", [_TIME], **asked)
    found["RiskTable.contrasts"] = table.contrasts("a")["p"].iloc[-1]
    return pd.DataFrame({"test": list(found), "held": ~(np.array(list(found.values())) >= 0.05)})


@cache
def truth(design: str) -> dict[str, float]:
    everyone = population(2_000_000, design, 0.4, 0)
    case, risk = everyone["onset"] <= _TIME, everyone["predicted"]
    by_group, onsets = case.groupby(everyone["group"]).mean(), everyone["onset"]
    difference, ratio = by_group["c"] - by_group["a"], by_group["c"] / by_group["a"]
    return {
        "RiskTable.contrasts, difference": difference,
        "RiskTable.contrasts, ratio": ratio,
        "Fit.risk_contrasts, difference": difference,
        "Fit.risk_contrasts, ratio": ratio,
        "incident risk": (case & (onsets > 0)).mean(),
        "time_to_risk": onsets.quantile(_THRESHOLD),
        "validate, observed": case.mean(),
        "validate, expected": risk.mean(),
        "validate, observed_over_expected": case.mean() / risk.mean(),
        "validate, auc": (rankdata(risk)[case].mean() - (case.sum() + 1) / 2) / (~case).sum(),
        "validate, brier": ((case - risk) ** 2).mean(),
    }


def _covered(design: str, true: dict[str, float], seed: int) -> pd.DataFrame:
    data, asked = sample(design, 0.4, seed), {"design": DESIGNS[design]}
    table, found = pimix.risk_table(data, OUTCOME, "group", [_TIME], **asked), {}
    fit = pimix.fit(data, OUTCOME, "group + x", **asked)
    for kind in ("difference", "ratio"):
        found[f"RiskTable.contrasts, {kind}"] = table.contrasts("a", kind)
        found[f"Fit.risk_contrasts, {kind}"] = fit.risk_contrasts(
            data, [_TIME], by="group", kind=kind
        )
    plain = pimix.fit(data, OUTCOME, **asked)
    found["incident risk"] = plain.risk([_TIME], part="incident")
    found["time_to_risk"] = plain.time_to_risk(_THRESHOLD)
    measures = pimix.validate("predicted", data, OUTCOME, _TIME, **asked).table
    found |= {f"validate, {name}": measures.loc[[name]] for name in measures.index}
    held = [found[k]["lower"].iloc[-1] <= x <= found[k]["upper"].iloc[-1] for k, x in true.items()]
    return pd.DataFrame({"limits": list(true), "held": held})


def _shares(tasks: dict, count: int, name: str) -> pd.DataFrame:
    shares = {
        design: replicate(task, count).groupby(name, sort=False)["held"].mean()
        for design, task in tasks.items()
    }
    return pd.DataFrame(shares).map("{:.3f}".format).reset_index()


def nulls(count: int = 2000) -> pd.DataFrame:
    return _shares({x: partial(_p_values, x) for x in DESIGNS}, count, "test")


def coverage(count: int = 1000) -> pd.DataFrame:
    return _shares({x: partial(_covered, x, truth(x)) for x in DESIGNS}, count, "limits")
