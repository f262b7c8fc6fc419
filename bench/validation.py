"""Simulation studies with known truth: ``python -m bench.validation [names] [--write]``."""

from functools import partial

import numpy as np
import pandas as pd

import pimix
from bench import latent, pages
from bench.studies import coefficient_rows, replicate, risk_rows, summary

CLR, PERSON = pimix.Intervals("L", "R", "C"), {"x1": [1], "x2": [0.5]}
TERMS = [(part, term) for part in ("prevalence", "incidence") for term in ("Intercept", "x1", "x2")]
HYUN_TABLE_2 = {
    1: {0: 0.960, 1: 0.954, 3: 0.939, 5: 0.931, 7: 0.947, 10: 0.946},
    2: {0: 0.964, 1: 0.919, 3: 0.925, 5: 0.931, 7: 0.931},
}


def cheung_replicate(seed: int) -> pd.DataFrame:
    fit = pimix.fit(pimix.simulate.cheung(seed=seed), CLR, "x1 + x2", n_jobs=1)
    truth = dict(
        zip([*TERMS, ("baseline", "scale")], [-3.5, 0.5, 1, 3.5, -0.5, -0.5, 0.5], strict=True)
    )
    times = [0, 1, 3, 5, 10]
    risks = risk_rows(fit, times, PERSON, pimix.simulate.cheung_risk(times, 1, 0.5))
    return pd.concat([coefficient_rows(fit, truth), risks])


def hyun_replicate(scenario: int, seed: int) -> pd.DataFrame:
    sample, rows = pimix.simulate.hyun(scenario=scenario, seed=seed), []
    design, times = pimix.TwoPhase("weight", "stratum"), list(HYUN_TABLE_2[scenario])
    for model in ("weibull", "spline", "semiparametric"):
        fit = pimix.fit(sample, CLR, "x1 + x2", model=model, design=design, n_jobs=1)
        slope = -0.3 * scenario if model == "weibull" else 0.3  # the Weibull scale is 1 or 2
        truth = dict(zip(TERMS[:3] + TERMS[4:], [-3.5, 1, 1, slope, slope], strict=True))
        rows.append(coefficient_rows(fit, truth).assign(model=model))
        if model == "spline":
            true = pimix.simulate.hyun_risk(times, 1, 0.5, scenario=scenario)
            rows.append(risk_rows(fit, times, PERSON, true).assign(model=model))
    return pd.concat(rows)


def hyun(scenario: int) -> pd.DataFrame:
    table = summary(replicate(partial(hyun_replicate, scenario), 4000), ["model"])
    published = {f"risk at {t}": f"{value:.3f}" for t, value in HYUN_TABLE_2[scenario].items()}
    return table.assign(**{"published coverage": table["quantity"].map(published)})


def screening_replicate(seed: int) -> pd.DataFrame:
    visits, rows = pimix.simulate.screening_programme(seed=seed), []
    terms = [(part, term) for part in ("prevalence", "incidence") for term in ("Intercept", "x")]
    truth = dict(zip([*terms, ("baseline", "scale")], [-2.5, 0.8, 3, -0.5, 0.7], strict=True))
    times, outcome = np.array([0, 3, 8]), pimix.Screens("id", "time", "screen", "confirmed")
    risk = 1 - np.exp(-((times / np.exp(2.5)) ** (1 / 0.7))) / (1 + np.exp(-1.7))
    for name, sensitivity in [("estimated", None), ("known", 0.6), ("taken as 1", 1)]:
        fit = pimix.fit(visits, outcome, "x", sensitivity=sensitivity, n_jobs=1)
        test = {} if sensitivity else {("test", "sensitivity"): 0.6, ("test", "specificity"): 0.9}
        both = [coefficient_rows(fit, truth | test), risk_rows(fit, times, {"x": [1]}, risk)]
        rows.append(pd.concat(both).assign(sensitivity=name))
    return pd.concat(rows)


def li_replicate(design: str, clustered: bool, seed: int) -> pd.DataFrame:
    sample = pimix.simulate.li(design=design, clustered=clustered, seed=seed)
    outcome, rows = pimix.RightCensored("time", "event"), {}
    for clusters in ["cluster", None] if design == "two-stage" else [None]:
        declared = pimix.CaseCohort("subcohort", "weight", "stratum", clusters, 100_000)
        fit = pimix.fit_piecewise(
            sample, outcome, "x1 + x2", breaks=[0, 5, 10, 15], design=declared, n_jobs=1
        )
        rows["ignored" if rows else "own"] = fit.coefficients.droplevel("part")
    return rows["own"].assign(ignored=rows["ignored"]["se"] if len(rows) > 1 else np.nan)


def li() -> pd.DataFrame:
    truth, tables = np.log([5, 5, 450e-5, 750e-5, 1000e-5]), []
    designs = {name: (name, False) for name in ("simple", "pps", "stratified", "two-stage")}
    for name, design in (designs | {"two-stage, clustered": ("two-stage", True)}).items():
        results = replicate(partial(li_replicate, *design), 2000).groupby("term", sort=False)
        variance = results["estimate"].var()
        ratios = results[["se", "ignored"]].agg(lambda se: (se**2).mean()).div(variance, axis=0)
        table = {
            "bias": results["estimate"].mean() - truth,
            "variance x 1,000": 1000 * variance,
            "linearised / empirical": ratios["se"],
            "ignoring clusters": ratios["ignored"],
        }
        shown = pd.DataFrame(table).map("{:.3f}".format, na_action="ignore").reset_index()
        tables.append(shown.assign(design=name)[["design", *shown.columns]])
    return pd.concat(tables)


STUDIES = {
    "li": li,
    "joint": latent.joint_study,
    "calibration": latent.calibration,
    "panel": latent.panel_study,
    "screening": lambda: summary(replicate(screening_replicate, 1000), ["sensitivity"]),
    "cheung": lambda: summary(replicate(cheung_replicate, 1000), []),
    "hyun-1": partial(hyun, 1),
    "hyun-2": partial(hyun, 2),
}

if __name__ == "__main__":
    pages.main("validation.md", STUDIES)
