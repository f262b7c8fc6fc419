"""The default risk table, its guard and its validation, on the simulated screening programme."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd

import pimix
from bench.validation.tables import replicate
from pimix.simulate import natural_history, programme, programme_risk

PEOPLE, TIMES, BY = 100_000, [0.0, 3.0, 5.0], ["hpv", "cytology"]
OUTCOME = pimix.Intervals("left", "right", "prevalent")
RESULTS = {
    "diseased": ["CIN3", "cancer"],
    "disease_free": ["negative", "CIN1", "CIN2"],
    "inconclusive": "unsatisfactory",
}
NEGATIVE_SCREEN = "hpv == 'negative' & cytology == 'normal'"
RULES = [(0, 0.04, "refer"), (5, 0.0055, "1 year"), (5, 0.0015, "3 years")]
ACTIONS = ["refer", "1 year", "3 years", "routine"]
ORDER = {"cytology": list(natural_history.CYTOLOGY)}
FEATURES = {
    "everyone biopsied": ({"referral": False}, {"window": 0, "disease_free_when": None}),
    "referral, negative screens inconclusive": ({}, {"disease_free_when": None}),
    "referral, negative screens disease-free": ({}, {}),
    "and biopsies miss 30%": ({"missed": 0.3}, {}),
    "and precancer regresses at 0.1 a year": ({"regression": 0.1}, {}),
    "and return follows the latest result": ({"recall": True}, {}),
    "and loss follows the latest result": ({"loss": True}, {}),
    "and symptoms come at 0.5 a year": ({"symptoms": 0.5}, {}),
    "and CIN2 is treated": ({"treatment": True}, {}),
    "the same, censored at treatment": ({"treatment": True}, {"end": "treated"}),
}


def people_of(visits: pd.DataFrame, **changes: object) -> pimix.People:
    options = RESULTS | {"window": 90, "disease_free_when": NEGATIVE_SCREEN} | changes
    return pimix.visits_to_intervals(visits, "id", "date", "result", **options)


def risks_of(people: pimix.People, **options: object) -> pd.DataFrame:
    options |= {"order": ORDER, "thresholds": RULES, "n_jobs": 1, "progress": False}
    table = pimix.risk_table(people, OUTCOME, BY, TIMES, **options).table
    truth = programme_risk(table["time"], table["hpv"], table["cytology"])
    return table.assign(
        group=table["hpv"] + ", " + table["cytology"],
        truth=truth,
        ratio=table["risk"] / truth,
        covered=(table["lower"] <= truth) & (truth <= table["upper"]),
    )


def is_guarded(visits: pd.DataFrame, **changes: object) -> bool:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        people_of(visits, **changes)
    return any("disease_free_when" in str(x.message) for x in caught)


def _joined(values: pd.Series, digits: int) -> str:
    return ", ".join(f"{x:.{digits}f}" for x in values)


def _by_group(results: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for name, part in results.groupby("group", sort=False):
        means = part.groupby("time")[["people", "truth", "ratio", "covered"]].mean()
        rows.append(
            {
                "HPV, cytology": name,
                "people": f"{means['people'].iloc[0]:,.0f}",
                "true risk at 0, 3, 5, %": ", ".join(f"{100 * x:.3g}" for x in means["truth"]),
                "estimate over truth": _joined(means["ratio"], 2),
                "coverage": _joined(means["covered"], 3),
            }
        )
    return pd.DataFrame(rows)


def _referred(seed: int) -> pd.DataFrame:
    return risks_of(people_of(programme(PEOPLE, seed=seed)))


def referral() -> pd.DataFrame:
    """Give the default table's bias where only an abnormal screen leads to a biopsy."""
    return _by_group(replicate(_referred, 200))


def _ideal_people(seed: int) -> pimix.People:
    visits = programme(PEOPLE, referral=False, seed=seed)
    return people_of(visits, window=0, disease_free_when=None)


def _ideal(seed: int) -> pd.DataFrame:
    people = _ideal_people(seed)
    return pd.concat(risks_of(people, model=x).assign(model=x) for x in ("auto", "weibull"))


def ideal() -> pd.DataFrame:
    """Give coverage where everyone is biopsied at every screen, and hazards are not Weibull."""
    results = replicate(_ideal, 1000)
    table, weibull = (_by_group(results[results["model"] == x]) for x in ("auto", "weibull"))
    named = results[(results["model"] == "weibull") & (results["time"] == 0)]
    warned = named["note"].str.contains("do not follow").groupby(named["group"], sort=False).mean()
    return table.assign(
        **{"the Weibull's": weibull["coverage"], "warned": [f"{x:.3f}" for x in warned]}
    )


def _true_measures(time: float) -> dict[str, float]:
    """Return the exact measures of the true table, from the groups' shares and risks."""
    states = natural_history.CLASS_SHARES @ natural_history.FIRST_STATES
    share = states @ natural_history.SCREENS
    risk = programme_risk(time, np.repeat(natural_history.HPV, 3), natural_history.CYTOLOGY * 2)
    cases, controls = share * risk, share * (1 - risk)
    concordant = (np.sign(risk[:, None] - risk) + 1) / 2
    return {
        "observed": cases.sum(),
        "auc": cases @ concordant @ controls / (cases.sum() * controls.sum()),
        "brier": cases @ (1 - risk),
    }


def _beside(table: pd.DataFrame, truths: dict[float, dict[str, float]]) -> pd.DataFrame:
    truth = {(t, name): x for t, own in truths.items() for name, x in own.items()}
    return table.loc[list(truth)].assign(truth=list(truth.values())).reset_index()


def _validated(seed: int) -> pd.DataFrame:
    rows = [(h, c, t) for h in natural_history.HPV for c in natural_history.CYTOLOGY for t in TIMES]
    table = pd.DataFrame(rows, columns=[*BY, "time"])
    table["risk"] = programme_risk(table["time"], table["hpv"], table["cytology"])
    found = pimix.validate(table, _ideal_people(seed), OUTCOME, TIMES).table
    return _beside(found, {t: _true_measures(t) for t in TIMES}).assign(cohort="the programme")


def fading(size: int, seed: int) -> pd.DataFrame:
    """Return exact times under a predictor that acts up to time 2, and not after."""
    random = np.random.default_rng(seed)
    early = 0.04 * np.exp(1.2 * random.normal(size=size))
    draw, leaves = random.exponential(size=size), random.uniform(0, 8, size)
    onset = np.where(draw < 2 * early, draw / early, 2 + (draw - 2 * early) / 0.04)
    risk = -np.expm1(-2 * early - 0.12)
    return pd.DataFrame({"time": np.minimum(onset, leaves), "event": onset <= leaves, "risk": risk})


@cache
def fading_measures() -> dict[str, float]:
    """Return the same by quadrature over the predictor."""
    from scipy.special import ndtri

    risk = -np.expm1(-0.08 * np.exp(1.2 * ndtri((np.arange(10**6) + 0.5) / 10**6)) - 0.12)
    below = np.cumsum(1 - risk) - (1 - risk) / 2
    auc = risk @ below / (risk.sum() * (1 - risk).sum())
    return {"observed": risk.mean(), "auc": auc, "brier": np.mean(risk * (1 - risk))}


def _faded(seed: int) -> pd.DataFrame:
    found = pimix.validate("risk", fading(5_000, seed), pimix.RightCensored("time", "event"), [5])
    return _beside(found.table, {5.0: fading_measures()}).assign(cohort="a fading effect")


def validation() -> pd.DataFrame:
    """Give the bias and the coverage of `validate`, for true predictions."""
    results = pd.concat([replicate(_validated, 500), replicate(_faded, 500)])
    results["covered"] = results["truth"].between(results["lower"], results["upper"])
    groups = results.groupby(["cohort", "time", "measure"], sort=False)
    means = groups[["truth", "estimate", "se", "covered"]].mean()
    table = means[["truth", "estimate"]].assign(spread=groups["estimate"].std(), se=means["se"])
    table = table.map("{:.4g}".format).assign(coverage=means["covered"].map("{:.3f}".format))
    return table.reset_index().assign(time=lambda x: x["time"].map("{:g}".format))


def _guard(size: int, seed: int) -> pd.DataFrame:
    visits = programme(size, seed=seed)
    biopsies, screens = programme(size, tests=True, seed=seed)
    row = {
        "negative screens inconclusive": is_guarded(visits, disease_free_when=None),
        "the same, in two tables": "Caution"
        in repr(people_of(biopsies, tests=screens, disease_free_when=None)),
        "negative screens disease-free": is_guarded(visits),
        "everyone biopsied": is_guarded(
            programme(size, referral=False, seed=seed), disease_free_when=None
        ),
    }
    return pd.DataFrame([row])


def guard() -> pd.DataFrame:
    """Give the share of cohorts in which the warning about examination is given."""
    shares = {
        f"{size:,}": replicate(partial(_guard, size), 200).drop(columns="seed").mean()
        for size in (300, 3_000, PEOPLE)
    }
    return pd.DataFrame(shares).T.map("{:.3f}".format).reset_index(names="people")


def _small(size: int, seed: int) -> pd.DataFrame:
    table = risks_of(people_of(programme(size, seed=seed)))
    truth = table.pivot(index="group", columns="time", values="truth")
    met = np.column_stack([*(truth[t] >= cut for t, cut, _ in RULES), np.ones(len(truth))])
    right = pd.Series(met.argmax(axis=1), truth.index)
    table = table[(table["time"] == 5) & (table["method"] == "few events")]
    return table.assign(right=table["group"].map(right))


def mildness(table: pd.DataFrame) -> dict[str, str]:
    """Compare actions with the `right` one's place among the `ACTIONS`."""
    estimated, strictest = (table[x].map(ACTIONS.index) for x in ("action", "strictest"))
    shown = estimated.where(table["decided"], strictest)
    return {
        "groups": f"{len(table):,}",
        "the estimate's action too mild": f"{(estimated > table['right']).mean():.1%}",
        "undecided": f"{(~table['decided']).mean():.1%}",
        "shown too mild": f"{(shown > table['right']).mean():.1%}",
        "decided and too strict": f"{(table['decided'] & (shown < table['right'])).mean():.1%}",
    }


def actions() -> pd.DataFrame:
    """Give how often a group with few events is shown too mild an action."""
    sizes = (1_000, 5_000, 25_000)
    return pd.DataFrame(
        {"people": f"{size:,}", **mildness(replicate(partial(_small, size), 500))} for size in sizes
    )


def _featured(seed: int) -> pd.DataFrame:
    return pd.concat(
        risks_of(people_of(programme(10 * PEOPLE, **switches, seed=seed), **coding)).assign(
            feature=name
        )
        for name, (switches, coding) in FEATURES.items()
    )


def features() -> pd.DataFrame:
    """Give estimates over the truth, at 0 and 5, with one feature switched on at a time."""
    results = replicate(_featured, 4)
    groups = ["negative, normal", "positive, normal", "positive, low-grade", "positive, high-grade"]
    results = results[results["group"].isin(groups) & (results["time"] != 3)]
    means = results.groupby(["feature", "group", "time"], sort=False)["ratio"].mean()
    cells = means.groupby(["feature", "group"], sort=False).agg(_joined, 2).unstack(sort=False)
    return cells.reset_index().rename(columns={"feature": "records"})
