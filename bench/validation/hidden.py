"""Hidden states: simulated paths, random models, and the cervical programme."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import expm

import pimix
from bench.validation.tables import estimates, replicate, shown, summary
from pimix._threads import Workers
from pimix.models.states.likelihood import StatesLikelihood
from pimix.models.states.search import climb

VISITS = pimix.States("id", "time", "state")


@dataclass(frozen=True)
class World:
    """A process with its tests. Rates are multiplied by exp(effects * x), and the last is exact."""

    names: list[str]
    rates: np.ndarray
    effects: np.ndarray
    first: np.ndarray
    tests: dict[str, np.ndarray]  # the chance of each result, a column each, in each living state

    def declaration(self) -> dict[str, Any]:
        moves = {
            f"{self.names[a]} -> {self.names[b]}": "x" if self.effects[a, b] else "1"
            for a, b in sorted(np.argwhere(self.rates).tolist(), key=max)
        }
        tests = {
            test: {
                name: [f"r{j}" for j in np.argsort(-row) if row[j]]
                for name, row in zip(self.names, chances, strict=False)
            }
            for test, chances in self.tests.items()
        }
        initial = "1" if self.first[0] < 1 else None
        return {"moves": moves, "exact": self.names[-1:], "tests": tests, "initial": initial}

    def coefficients(self, fit: pimix.StatesFit) -> np.ndarray:
        """Return the true value of each of a fit's coefficients."""
        truth = []
        for part, term in fit.coefficients.index:
            if " -> " in part:
                move = tuple(map(self.names.index, part.split(" -> ")))
                truth.append(self.effects[move] if term == "x" else np.log(self.rates[move]))
            elif part == "initial":
                truth.append(
                    np.log(self.first[self.names.index(term.split(":")[0])] / self.first[0])
                )
            else:
                result, state = term.split(":")[0].split(" in ")
                chances = self.tests[part][self.names.index(state)]
                truth.append(np.log(chances[int(result[1:])] / chances.max()))
        return np.array(truth)

    def risk(self, time: float, x: float, event: list[int]) -> float:
        rates = self.rates * np.exp(self.effects * x)
        rates[event] = 0.0
        return float((self.first @ expm((rates - np.diag(rates.sum(1))) * time))[event].sum())

    def visits(self, n: int, seed: int, most: int = 6, continuous: bool = False) -> pd.DataFrame:
        """Visits come about yearly, and sooner after any result but the first."""
        random = np.random.default_rng(seed)
        x = random.normal(size=n) if continuous else random.integers(0, 2, n).astype(float)
        end = random.uniform(0.5, 1.0, n) * most
        last = len(self.names) - 1
        person, time = np.arange(n), np.zeros(n)
        state = _drawn(random, np.tile(self.first, (n, 1)))
        rows = []
        while len(person):
            is_ended = state == last
            row = {"id": person, "time": time, "x": x[person], "state": np.where(is_ended, 0, -1)}
            wait = random.uniform(0.7, 1.5, len(person))
            for test, chances in self.tests.items():
                result = _drawn(random, chances[np.minimum(state, last - 1)])
                row[test] = np.where(is_ended, -1, result)
                wait *= np.where(result > 0, 0.8, 1.0)
            rows.append(pd.DataFrame(row))
            stays = ~is_ended & (time + wait < end[person])
            person, time, state, wait = (v[stays] for v in (person, time, state, wait))
            state, passed = self._advanced(random, state, x[person], wait)
            time = time + np.where(state == last, passed, wait)
        table = pd.concat(rows, ignore_index=True)
        words = {k: [f"r{j}" for j in range(v.shape[1])] for k, v in self.tests.items()}
        words["state"] = self.names[-1:]
        return table.assign(**{k: pd.Categorical.from_codes(table[k], v) for k, v in words.items()})

    def _advanced(self, random, state, x, wait):
        state, passed, moving = state.copy(), np.zeros(len(state)), np.arange(len(state))
        while len(moving):
            rates = self.rates[state[moving]] * np.exp(
                self.effects[state[moving]] * x[moving, None]
            )
            time = passed[moving] + random.exponential(size=len(moving)) / (rates.sum(1) + 1e-100)
            is_due = time < wait[moving]
            moving = moving[is_due]
            passed[moving] = time[is_due]
            state[moving] = _drawn(random, rates[is_due])
        return state, passed


def _drawn(random, chances):
    totals = chances.cumsum(axis=1)
    return (random.random((len(totals), 1)) * totals[:, -1:] > totals).sum(axis=1)


FOUR = World(
    ["well", "early", "late", "clinical"],
    np.array([[0, 0.12, 0, 0], [0.25, 0, 0.2, 0], [0, 0, 0, 0.3], [0, 0, 0, 0]]),
    np.array([[0, 0.5, 0, 0], [0, 0, -0.3, 0], [0, 0, 0, 0], [0, 0, 0, 0]]),
    np.array([0.8, 0.15, 0.05, 0.0]),
    {
        "marker": np.array([[0.92, 0.08], [0.2, 0.8], [0.1, 0.9]]),
        "grade": np.array([[0.93, 0.07, 0], [0.25, 0.65, 0.1], [0.08, 0.17, 0.75]]),
    },
)


def two_phase(visits: pd.DataFrame, seed: int) -> pd.DataFrame:
    """Keep all who became clinical, half of those with a positive first marker, and a fifth."""
    first = visits[visits["time"] == 0].set_index("id")
    is_case = visits.groupby("id")["state"].count() > 0
    stratum = (first["marker"] == "r1").astype(int).mask(is_case, 2)
    shares = {0: 0.2, 1: 0.5, 2: 1.0}
    taken = [x.sample(frac=shares[k], random_state=seed) for k, x in stratum.groupby(stratum)]
    people = pd.concat(taken).rename("stratum").to_frame()
    people["weight"] = people["stratum"].map(
        stratum.value_counts() / people["stratum"].value_counts()
    )
    return visits.join(people, "id", "inner")


def _covered(is_sampled: bool, seed: int) -> pd.DataFrame:
    visits = FOUR.visits(8000 if is_sampled else 3000, seed)
    visits = two_phase(visits, seed) if is_sampled else visits
    design = pimix.TwoPhase("weight", "stratum") if is_sampled else None
    fit = pimix.fit_states(visits, VISITS, **FOUR.declaration(), design=design, n_jobs=1)
    table = fit.coefficients
    kept = [" -> " in part or part == "marker" for part in table.index.get_level_values(0)]
    names = [f"{a} {b}".replace(": Intercept", "") for a, b in table.index[kept]]
    risks = fit.risk([0, 5], {"x": [1]}, event="late")
    truth = [FOUR.risk(time, 1, [2]) for time in (0, 5)]
    return pd.concat(
        [
            estimates(fit, table[kept], names, FOUR.coefficients(fit)[kept]),
            estimates(fit, risks, ["risk of late at 0", "risk of late by 5"], truth),
        ]
    ).assign(p=pimix.check_fit(fit, visits, plot=False).p)


def coverage(replicates: int = 1000) -> pd.DataFrame:
    tables = []
    for name, is_sampled in {"whole cohort": False, "two-phase": True}.items():
        results = replicate(partial(_covered, is_sampled), replicates)
        table = shown(summary(results), 3).drop(columns="not converged", errors="ignore")
        passed = f"{(results['p'] > 0.05).mean():.3f}"
        table.loc[len(table), ["quantity", "coverage"]] = "check_fit passes", passed
        tables.append(table.set_index("quantity")[["bias", "coverage"]].add_prefix(f"{name}, "))
    return pd.concat(tables, axis="columns").reset_index()


def random_world(seed: int) -> World:
    """A chain of 2 to 5 living states with moves back, skips and exits, and one or two tests."""
    random = np.random.default_rng([seed, 1])
    living = int(random.integers(2, 6))
    present = np.eye(living + 1, k=1, dtype=bool)
    present |= np.eye(living + 1, k=-1, dtype=bool) & (random.random(present.shape) < 0.5)
    present |= np.eye(living + 1, k=2, dtype=bool) & (random.random(present.shape) < 0.2)
    present[:living, -1] |= random.random(living) < 0.4
    present[-1] = False
    rates = present * np.exp(random.uniform(np.log(0.05), np.log(0.7), present.shape))
    effects = present * random.normal(0, 0.4, present.shape) * (random.random(present.shape) < 0.3)
    first = np.append(random.dirichlet(np.full(living, 3.0)), 0.0)
    first = first if random.random() < 0.6 else np.eye(living + 1)[0]
    near = np.abs(np.subtract.outer(*[np.arange(living)] * 2))
    grade = np.where(near == 0, 1.0, (near == 1) * random.uniform(0.03, 0.4, near.shape))
    tests = {"grade": grade / grade.sum(axis=1, keepdims=True)}
    if random.random() < 0.5:
        positive = np.sort(random.uniform(0.05, 0.95, living))
        tests["marker"] = np.column_stack([1 - positive, positive])
    return World([*"abcde"[:living], "end"], rates, effects, first, tests)


def shortfall(seed: int) -> pd.DataFrame:
    """Return how far a fit's log-likelihood is below that of a climb from the truth."""
    world = random_world(seed)
    visits = world.visits(int(np.random.default_rng(seed).choice([500, 1500, 6000])), seed, 8)
    fit = pimix.fit_states(visits, VISITS, **world.declaration(), n_jobs=1)
    panel = fit._outlooks.sample(visits).selection.cohort
    truth = np.linalg.solve(fit._curve.reporting(), world.coefficients(fit))
    best = climb(StatesLikelihood(fit._curve, panel, Workers()), truth, 1e-8).at.value
    return pd.DataFrame({"short": [best - fit.log_likelihood], "converged": fit.converged})


def maxima(replicates: int = 200) -> pd.DataFrame:
    results = replicate(shortfall, replicates)
    row = {
        "models": replicates,
        "within 0.001 of the maximum from the truth, or above it": (results["short"] < 1e-3).sum(),
        "above it by over 0.001": (results["short"] < -1e-3).sum(),
        "largest shortfall": f"{results['short'].max():.2g}",
        "with a rate or a chance on a bound": (~results["converged"]).sum(),
    }
    return pd.DataFrame([row])


EVERY_FEATURE = {"missed": 0.3, "regression": 0.1, "symptoms": 0.5}
EVERY_FEATURE |= dict.fromkeys(["recall", "loss", "treatment"], True)
CERVICAL = {
    "moves": [
        "clear -> transient",
        "transient -> clear",
        "transient -> persistent",
        "persistent -> clear",
        "persistent -> precancer",
        "precancer -> persistent",
        "precancer -> symptomatic",
    ],
    "exact": ["symptomatic"],
    "tests": {
        "hpv": {
            "clear": ["negative", "positive"],
            "transient": ["positive", "negative"],
            "persistent, precancer": ["positive", "negative"],
        },
        "cytology": {
            "clear": ["normal", "low-grade", "high-grade"],
            "transient": ["normal", "low-grade", "high-grade"],
            "persistent": ["normal", "low-grade", "high-grade"],
            "precancer": ["high-grade", "low-grade", "normal"],
        },
        "biopsy": {
            "clear": ["negative", "CIN1"],
            "transient": ["CIN1", "negative"],
            "persistent": ["CIN1", "negative", "CIN2"],
            "precancer": ["CIN3", "CIN1", "negative", "CIN2"],
        },
    },
    "initial": "1",
    "inconclusive": ["unsatisfactory"],
}
EXPORT = pimix.States("id", "date", "state")


def contacts(n: int, seed: int, by_wait: bool = False, **features: Any) -> pd.DataFrame:
    """Return the export, up to any treatment. It does not say who came with symptoms.

    Every cancer is taken so or, `by_wait`, every one that came too soon or late for a referral.
    """
    visits = pimix.simulate.programme(n, seed=seed, **EVERY_FEATURE | features)
    if "treated" in visits:
        visits = visits[~(visits["date"] > visits["treated"])]
    waited = visits.groupby("id")["date"].diff().dt.days
    is_symptomatic = (visits["result"] == "cancer") & ~(waited.between(14, 70) & by_wait)
    biopsy = visits["result"].astype(object).replace({"cancer": "CIN3"})
    return visits.assign(biopsy=biopsy, state=np.where(is_symptomatic, "symptomatic", None))


def _ratios(n: int, features: dict[str, Any], seed: int) -> pd.DataFrame:
    visits = contacts(n, seed, **features)
    fit = pimix.fit_states(visits, EXPORT, **CERVICAL, n_jobs=1)
    event = ["precancer", "symptomatic"]
    table = pimix.risk_table(visits, EXPORT, ["hpv", "cytology"], [5], model=fit, event=event).table
    truth = pimix.simulate.programme_risk(5, table["hpv"], table["cytology"])
    return table.assign(truth=truth, ratio=table["risk"] / truth)


def programme(replicates: int = 50, n: int = 30_000) -> pd.DataFrame:
    results = replicate(partial(_ratios, n, {}), replicates)
    results["by wait"] = replicate(partial(_ratios, n, {"by_wait": True}), replicates)[
        "ratio"
    ].array
    groups = results.groupby(["hpv", "cytology"], sort=False, observed=True)
    table = {
        "people": groups["people"].mean().map("{:,.0f}".format),
        "true risk": groups["truth"].first().map("{:.4f}".format),
        "mean ratio to it": groups["ratio"].mean().map("{:.2f}".format),
        "spread": groups["ratio"].std().map("{:.2f}".format),
        "mean ratio, symptoms judged by the wait": groups["by wait"].mean().map("{:.2f}".format),
    }
    return pd.DataFrame(table).reset_index()
