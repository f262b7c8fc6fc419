"""Risk tables of groups with few events: coverage, width, and the probability of an action."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import beta, binom

import pimix
from bench.calls import CLR, LR
from bench.validation import programme
from bench.validation.tables import replicate

TIMES = np.array([0.0, 1.0, 5.0])
RULES = [(0, 0.04, "refer"), (5, 0.0055, "return in 1 year"), (5, 0.0015, "return in 3 years")]
DESIGNS = {
    "none": None,
    "TwoPhase": pimix.TwoPhase("weight", "case"),
    "Survey": pimix.Survey("weight", clusters="clinic"),
}
COHORTS, CLINICS = 1000, 150


class Setting(NamedTuple):
    people: int
    prevalence: float
    hazard: float  # cumulative, at time 5
    shape: float
    examined: float

    def risks(self, times: np.ndarray = TIMES) -> np.ndarray:
        return 1 - (1 - self.prevalence) * np.exp(-self.hazard * (times / 5) ** self.shape)

    @property
    def events(self) -> float:
        return self.people * self.risks()[-1]


SETTINGS = [
    Setting(*row)
    for row in [
        (100, 0.001, 0.002, 1.0, 0.5),
        (40, 0.0, 0.01, 1.5, 1.0),
        (500, 0.0005, 0.0007, 0.7, 0.05),
        (100, 0.005, 0.01, 1.0, 0.5),
        (15, 0.1, 0.05, 0.7, 1.0),
        (1000, 0.0, 0.003, 0.7, 0.3),
        (300, 0.004, 0.01, 1.0, 0.3),
        (1000, 0.001, 0.004, 1.3, 0.1),
        (50, 0.1, 0.02, 1.5, 0.05),
        (200, 0.03, 0.002, 1.0, 1.0),
        (3000, 0.0003, 0.003, 1.0, 0.05),
        (100, 0.0, 0.1, 1.5, 0.05),
        (1000, 0.004, 0.01, 0.7, 0.3),
        (60, 0.1, 0.2, 1.0, 0.5),
        (2000, 0.001, 0.008, 1.5, 1.0),
        (500, 0.03, 0.02, 0.7, 0.1),
        (300, 0.04, 0.06, 1.0, 0.7),
        (1000, 0.01, 0.02, 1.3, 0.5),
        (600, 0.0, 0.06, 0.7, 1.0),
        (400, 0.1, 0.01, 1.0, 0.3),
        (2000, 0.01, 0.015, 0.7, 1.0),
        (1000, 0.02, 0.04, 1.5, 0.05),
        (300, 0.1, 0.2, 1.3, 0.1),
        (2000, 0.015, 0.025, 1.0, 0.3),
        (500, 0.1, 0.12, 0.7, 0.05),
        (1000, 0.03, 0.075, 1.5, 1.0),
    ]
]


def screened(setting: Setting, random: np.random.Generator, frailty: np.ndarray) -> pd.DataFrame:
    """Return a group with about yearly visits, of whom 8% leave after each.

    `frailty` has a mean of 1 and scales the chance of onset by any time, so risks keep their mean.
    """
    size, clinic = setting.people, random.integers(0, len(frailty), setting.people)
    draw = np.minimum(random.random(size) / frailty[clinic], 1 - 1e-12)
    incident = np.maximum(np.log1p(-setting.prevalence) - np.log1p(-draw), 0.0)
    onset = 5 * (incident / setting.hazard) ** (1 / setting.shape)
    visits = np.arange(1, 7) + random.uniform(-0.3, 0.3, (size, 6))
    held = np.arange(6) < random.geometric(0.08, (size, 1))
    left = np.where(held & (visits < onset[:, None]), visits, 0).max(axis=1)
    right = np.where(held & (visits >= onset[:, None]), visits, np.inf).min(axis=1)
    status = np.where((random.random(size) < setting.examined) | (left > 0), onset == 0, np.nan)
    right[status == 1] = 0
    return pd.DataFrame({"C": status, "L": left, "R": right, "clinic": clinic})


def cohort(design: str, random: np.random.Generator) -> pd.DataFrame:
    """Return a group of every setting, so that no group's shape is the pooled one by design."""
    frailty = random.uniform(0.4, 1.6, CLINICS) if design == "Survey" else np.ones(1)
    groups = [screened(x, random, frailty).assign(setting=j) for j, x in enumerate(SETTINGS)]
    data = pd.concat(groups, ignore_index=True)
    if design == "Survey":
        return data.assign(weight=random.choice([1.0, 2.0, 4.0], len(data)))
    if design == "TwoPhase":  # every case, and two fifths of the rest
        data["case"] = data["R"] < np.inf
        place = data.assign(x=random.random(len(data))).groupby("case")["x"].rank(pct=True)
        return pimix.derive_weights(data.assign(s=data["case"] | (place <= 0.4)), "s", "case")
    return data


def _one(design: str, seed: int) -> pd.DataFrame:
    data = cohort(design, np.random.default_rng(seed))
    options = {"design": DESIGNS[design], "thresholds": RULES, "n_jobs": 1, "progress": False}
    return pimix.risk_table(data, CLR, "setting", TIMES, **options).table.drop(columns="note")


def true_action(setting: Setting) -> str:
    met = [action for time, cut, action in RULES if setting.risks(np.array(time)) >= cut]
    return [*met, "routine"][0]


@cache
def results(design: str) -> pd.DataFrame:
    table = replicate(partial(_one, design), COHORTS).reset_index(drop=True)
    truth = np.array([x.risks() for x in SETTINGS])
    table["truth"] = truth[table["setting"], np.searchsorted(TIMES, table["time"])]
    table["covered"] = table["truth"].between(table["lower"], table["upper"])
    table["right"] = table["action"] == table["setting"].map(lambda j: true_action(SETTINGS[j]))
    return table.assign(width=table["upper"] - table["lower"])


def coverage(design: str) -> pd.DataFrame:
    """Give each setting's coverage, and its median width beside that of a fully observed cohort."""
    rows, table = [], results(design)
    for j, part in table.groupby("setting"):
        setting, by_time = SETTINGS[j], part.groupby("time")
        count = binom.median(setting.people, setting.risks())
        exact = beta.ppf(0.975, count + 1, setting.people - count)
        exact -= np.nan_to_num(beta.ppf(0.025, count, setting.people - count + 1))
        widths = by_time["width"].median()
        rows.append(
            {
                "events": f"{setting.events:.3g}",
                "people": f"{setting.people:,}",
                "prevalence": f"{setting.prevalence:g}",
                "shape": f"{setting.shape:g}",
                "examined": f"{setting.examined:.0%}",
                "blank": int(part["risk"].isna().sum()),
                "coverage at 0, 1, 5": ", ".join(f"{x:.3f}" for x in by_time["covered"].mean()),
                "width, %": ", ".join(f"{100 * x:.2g}" for x in widths),
                "over exact": ", ".join(f"{x:.2f}" for x in widths / exact),
            }
        )
    return pd.DataFrame(rows)


def actions() -> pd.DataFrame:
    """Give the share of actions that are right, by the probability stated."""
    edges, rows = [0, 0.5, 0.7, 0.9, 0.99, 1.01], []
    for design in DESIGNS:
        table = results(design).query("time == 0")
        bands = table.groupby(pd.cut(table["probability"], edges, right=False), observed=False)
        names = ["below 0.5", "0.5 to 0.7", "0.7 to 0.9", "0.9 to 0.99", "0.99 or more"]
        shares = [f"{x['right'].mean():.3f} of {len(x):,}" for _, x in bands]
        sure = table["right"][table["probability"] >= 0.9].mean()
        rows.append({"design": design, **dict(zip(names, shares, strict=True))})
        rows[-1]["0.9 or more"] = f"{sure:.3f}"
    return pd.DataFrame(rows)


def mildness() -> pd.DataFrame:
    """Give how often a group with few events is shown too mild an action."""
    rows = []
    for design in DESIGNS:
        table = results(design).query("time == 5 and method == 'few events'")
        table = table.replace({"return in 1 year": "1 year", "return in 3 years": "3 years"})
        truth = [true_action(x).removeprefix("return in ") for x in SETTINGS]
        right = table["setting"].map(lambda j, truth=truth: programme.ACTIONS.index(truth[j]))
        rows.append({"design": design, **programme.mildness(table.assign(right=right))})
    return pd.DataFrame(rows)


def added() -> pd.DataFrame:
    """Turn the people of one group into incident cases, one at a time."""
    counts, cases = [0, 1, 2, 14, 15, 16, 22, 23, 29, 30, 31], np.arange(31) % 5
    rows = [(k, j, j + 1, 1) for k in counts for j in cases[:k]]
    data = pd.DataFrame(rows + [(k, 5, np.inf, 1000 - k) for k in counts], columns=[*"kLRn"])
    table = pimix.risk_table(data, LR, "k", [5], design=pimix.Frequency("n")).table
    shown = (100 * table[["risk", "lower", "upper"]]).map("{:.2f}".format).add_suffix(", %")
    return pd.concat([table["k"].rename("cases"), shown, table["method"]], axis="columns")
