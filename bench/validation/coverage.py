"""The coverage of every kind of interval, beyond those in the papers' studies."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import pimix
from bench.calls import CLR, FAMILIES, FOLLOW_UP, JOINT, PANEL, PERSON, VISITS
from bench.validation import cheung, li, screening
from bench.validation.tables import coefficient_rows, estimates, replicate, risk_rows, summary

Rows = Iterator[tuple[str, pd.DataFrame]]
TIMES = [0, 1, 3, 5, 10]

# The 95% limits of 39 replicates are their extremes, which enclose a further draw 95% of the time.
BOOTSTRAP = {"bootstrap": 39, "n_jobs": 1, "progress": False}

# The law of onset, over its scale, and the family's baseline coefficients.
LAWS = {
    "exponential": (stats.expon(), []),
    "weibull": (stats.weibull_min(1 / 0.7), [0.7]),
    "lognormal": (stats.lognorm(0.7), [0.7]),
    "loglogistic": (stats.fisk(1 / 0.7), [0.7]),
    "gamma": (stats.gamma(1.5), [1.5]),
    "gengamma": (stats.gengamma(4, 0.5 / 0.7, scale=0.25 ** (0.7 / 0.5)), [0.7, 0.5]),
}


def examined(onset: np.ndarray, random: np.random.Generator) -> pd.DataFrame:
    """Return what five visits show, with half of the people examined at baseline too."""
    visits = np.cumsum(random.gamma(3, size=(len(onset), 5)), axis=1)
    before, known = visits < onset[:, None], random.random(len(onset)) < 0.5
    left, right = np.where(before, visits, 0).max(1), np.where(before, np.inf, visits).min(1)
    status = np.where(known | (left > 0), onset == 0, np.nan)
    return pd.DataFrame({"C": status, "L": left, "R": np.where(status == 1, 0, right)})


def families(seed: int) -> Rows:
    random = np.random.default_rng(seed)
    for family in FAMILIES:
        (law, baseline), x = LAWS[family], random.integers(0, 2, 3000)
        onset = np.exp(2.5 - 0.5 * x) * law.rvs(len(x), random_state=random)
        onset[random.random(len(x)) < expit(-2.5 + 0.5 * x)] = 0
        fit = pimix.fit(examined(onset, random).assign(x=x), CLR, "x", model=family, n_jobs=1)
        yield f"{family}: coefficients", coefficient_rows(fit, [-2.5, 0.5, 2.5, -0.5, *baseline])
        truth = 1 - expit(2) * law.sf(np.divide(TIMES, np.exp(2)))
        yield f"{family}: risk", risk_rows(fit, fit.risk(TIMES, {"x": [1]}), truth)


def one_event(label: str, fit: pimix.Fit, cohort: pd.DataFrame, *kinds: str) -> Rows:
    """Yield intervals from a fit to Cheung's first design."""
    if "ratios" in kinds:
        table = pd.concat([fit.odds_ratios, fit.hazard_ratios])
        names = ["odds x1", "odds x2", "hazard x1", "hazard x2"]
        yield f"{label}: ratios", estimates(fit, table, names, np.exp([0.5, 1, 1, 1]))
    if "risk" in kinds:
        truth = pimix.simulate.cheung_risk(TIMES, 1, 0.5)
        yield f"{label}: risk", risk_rows(fit, fit.risk(TIMES, PERSON), truth)
    if "marginal" in kinds:
        table = fit.marginal_risk(cohort, TIMES)
        yield f"{label}: marginal risk", risk_rows(fit, table, cheung.marginal_truth(TIMES))


def regressions(seed: int) -> Rows:
    cohort = pimix.simulate.cheung(3000, ascertained=0.5, seed=seed)
    fit = partial(pimix.fit, cohort, CLR, "x1 + x2", n_jobs=1)
    yield from one_event("Weibull", fit(), cohort, "ratios", "marginal")
    yield from one_event("spline", fit(model="spline"), cohort, "ratios", "risk", "marginal")
    yield from one_event("semiparametric", step := fit(model="semiparametric"), cohort, "ratios")
    truth = pimix.simulate.cheung_risk([0], 1, 0.5)
    yield "semiparametric: prevalence", risk_rows(step, step.risk([0], PERSON), truth)
    step = pimix.fit_npmle(cohort, CLR, n_jobs=1)
    yield "NPMLE: prevalence", risk_rows(step, step.risk([0]), cheung.marginal_truth([0]))


def rising_hazard(seed: int) -> Rows:
    """A hazard that starts at 0, where 0.1, 2.5 and 10 events are expected by the first times."""
    onset, times = 10 * np.random.default_rng(seed).weibull(2, 1000), np.array([0.1, 0.5, 1, 3, 9])
    data = {"time": np.minimum(onset, 10), "event": onset < 10}
    fit, truth = pimix.fit(data, FOLLOW_UP, model="spline", n_jobs=1), -np.expm1(-(times**2) / 100)
    yield "spline, hazard rising from 0: risk", risk_rows(fit, fit.risk(times), truth)


def samples(seed: int) -> Iterator[tuple[pd.DataFrame, object]]:
    """Yield a cohort sampled by outcome, in two ways, and one of 60 clusters alike in x2."""
    random = np.random.default_rng([seed, 1])
    cohort = pimix.simulate.cheung(6000, ascertained=0.5, seed=seed)
    cohort["early"] = cohort["R"] < 5
    chance = np.where(cohort["early"], 0.8, 0.2)
    place = cohort.assign(draw=random.random(len(cohort))).groupby("early")["draw"].rank(pct=True)
    sample = pimix.derive_weights(cohort.assign(taken=place <= chance), "taken", strata="early")
    yield sample, pimix.TwoPhase("weight", "early")
    cohort["taken"] = random.random(len(cohort)) < expit(-1.5 + 2 * cohort["early"] + cohort["x2"])
    yield cohort, pimix.EstimatedWeights("taken", "early + x2")
    people = pimix.simulate.cheung(30_000, ascertained=0.5, seed=seed)
    people = people.iloc[np.argsort(people["x2"] + random.normal(0, 0.2, len(people)))]
    chosen = random.choice(len(people) // 50, 60)
    sample = people.iloc[(50 * chosen[:, None] + np.arange(50)).ravel()]
    sample = sample.assign(
        cluster=np.arange(len(sample)) // 50, weight=np.where(sample["x1"], 2, 1)
    )
    yield (
        sample[random.random(len(sample)) < 1 / sample["weight"]],
        pimix.Survey("weight", None, "cluster"),
    )


def designs(seed: int, **options: object) -> Rows:
    for sample, design in samples(seed):
        fit = pimix.fit(sample, CLR, "x1 + x2", design=design, seed=seed, **{"n_jobs": 1} | options)
        yield from one_event(
            f"Weibull, {type(design).__name__}", fit, sample, "ratios", "risk", "marginal"
        )


def bootstraps(seed: int) -> Rows:
    cohort = pimix.simulate.cheung(1500, ascertained=0.5, seed=seed)
    options = BOOTSTRAP | {"seed": seed}
    for model in ("weibull", "spline", "semiparametric"):
        fit = pimix.fit(cohort, CLR, "x1 + x2", model=model, **options)
        yield from one_event(model.replace("w", "W"), fit, cohort, "ratios", "risk", "marginal")
    fit, truth = pimix.fit_npmle(cohort, CLR, **options), cheung.marginal_truth(TIMES)
    yield "NPMLE: risk", risk_rows(fit, fit.risk(TIMES), truth)
    yield "NPMLE: interpolated risk", risk_rows(fit, fit.risk(TIMES, interpolate=True), truth)
    onset, end = np.random.default_rng(seed).exponential([[10], [15]], (2, 500))
    fit = pimix.fit_npmle(
        {"time": np.minimum(onset, end), "event": onset <= end}, FOLLOW_UP, **options
    )
    yield (
        "Kaplan-Meier: risk",
        risk_rows(fit, fit.risk(TIMES[1:]), stats.expon.cdf(TIMES[1:], scale=10)),
    )
    sample = pimix.simulate.li(20_000, seed=seed)
    design = pimix.CaseCohort("subcohort", "weight", cohort_size=20_000)
    fit = pimix.fit_piecewise(
        sample, FOLLOW_UP, "x1 + x2", breaks=li.BREAKS, design=design, **options
    )
    yield "piecewise, CaseCohort: coefficients", coefficient_rows(fit, li.TRUTH)


def accuracies(seed: int) -> Rows:
    fit = pimix.fit_npmle(pimix.simulate.witte(seed=seed), VISITS, n_jobs=1)
    table = fit.coefficients.loc["test"]
    yield "NPMLE on screens: accuracies, by profile", estimates(fit, table, table.index, [0.5, 0.9])
    fit = pimix.fit(
        pimix.simulate.screening_programme(2000, seed=seed), VISITS, "x", model="spline", n_jobs=1
    )
    table, times = fit.coefficients.loc["test"], screening.TIMES
    yield "spline on screens: accuracies", estimates(fit, table, table.index, [0.6, 0.9])
    yield (
        "spline on screens: risk",
        risk_rows(fit, fit.risk(times, {"x": [1]}), screening.true_risk(1)),
    )


def screened_steps(seed: int) -> Rows:
    visits, times = pimix.simulate.witte(500, seed=seed), [1, 2, 5, 10, 20]
    fit = pimix.fit_npmle(visits, VISITS, sensitivity=0.5, specificity=0.9, seed=seed, **BOOTSTRAP)
    yield (
        "NPMLE on screens: risk",
        risk_rows(fit, fit.risk(times), stats.expon.cdf(times, scale=10)),
    )


def piecewise(seed: int) -> Rows:
    """Rates of 0.03 + 0.02 x, and a competing rate of 0.05, with every case and a subcohort."""
    random, breaks = np.random.default_rng(seed), [0, 4, 10]
    x, rates = random.integers(0, 2, 4000), np.array([0.03, 0.05])
    onset, death = random.exponential(1 / rates[x]), random.exponential(20, len(x))
    time, member = np.minimum(np.minimum(onset, death), 10), random.permutation(len(x)) < 800
    cohort = pd.DataFrame({"time": time, "event": onset == time, "died": death == time, "x": x})
    sample = cohort.assign(member=member, weight=np.where(onset == time, 1, 5))[
        member | (onset == time)
    ]
    design = pimix.CaseCohort("member", "weight", cohort_size=len(x))
    fitter = partial(pimix.fit_piecewise, breaks=breaks, n_jobs=1)
    fit = fitter(sample, FOLLOW_UP, "x", rate="additive", design=design)
    yield "additive rates, CaseCohort: coefficients", coefficient_rows(fit, [0.02, 0.03, 0.03])
    fit = fitter(sample, FOLLOW_UP, "x", design=design)
    at = {"x": [0, 1]}
    names = ["(0, 4]", "(4, 10]"]
    for measure, truth in [
        ("rate", np.outer(rates, [1, 1])),
        ("probability", -np.expm1(-np.outer(rates, [4, 6]))),
    ]:
        table = fit.margins(sample, measure=measure)
        yield (
            "piecewise, CaseCohort: margins",
            estimates(fit, table, [f"{measure} {k}" for k in names], truth.mean(axis=0)),
        )
        for kind, value in [("difference", truth[1] - truth[0]), ("ratio", truth[1] / truth[0])]:
            table = fit.contrasts(sample, at=at, measure=measure, kind=kind)
            labels = [f"{measure} {kind} {k}" for k in names]
            yield "piecewise, CaseCohort: contrasts", estimates(fit, table, labels, value)
    times, person = np.array([3, 10]), {"x": [1]}
    yield (
        "piecewise, CaseCohort: risk",
        risk_rows(fit, fit.risk(times, person), -np.expm1(-0.05 * times)),
    )
    fit, other = fitter(cohort, FOLLOW_UP, "x"), fitter(cohort, pimix.RightCensored("time", "died"))
    table = fit.risk(times, person, start=1, competing=other)
    yield (
        "piecewise: risk with a competing fit",
        risk_rows(fit, table, -np.expm1(-0.1 * (times - 1)) / 2),
    )


NODES, MASSES = np.polynomial.hermite_e.hermegauss(40)


def over_normal(function: object, variance: float) -> np.ndarray:
    """Average a function of exp(effect) over a normal effect."""
    return MASSES @ function(np.exp(variance**0.5 * NODES)[:, None]) / MASSES.sum()


def random_effects(seed: int) -> Rows:
    times, options = np.array([1, 2]), BOOTSTRAP | {"seed": seed}
    fit = PANEL(pimix.simulate.panel(200, seed=seed), **options)
    mean = np.log1p(0.7 * times) * np.exp(0.25)
    truth = over_normal(lambda frailty: -np.expm1(-mean * frailty), 0.75)
    yield "panel: risk", risk_rows(fit, fit.risk(times, PERSON, event="first"), truth)
    table = fit.expected_count(times, PERSON, event="first")
    yield "panel: expected count", estimates(fit, table, ["by 1", "by 2"], mean * np.exp(0.75 / 2))
    people, spans = pimix.simulate.joint(200, seed=seed)
    fit = JOINT(people, covariates=spans, **options)
    hazard = np.log1p(times / 4) * np.exp(0.15 - 0.2)
    truth = over_normal(lambda frailty: -np.expm1(-hazard * frailty), 1 + 0.25**2)
    yield "joint: risk", risk_rows(fit, fit.risk(times, {"x1": [0.5], "x2": [1]}, event="5"), truth)


WALD = [
    (families, 1000),
    (regressions, 1000),
    (rising_hazard, 1000),
    (designs, 1000),
    (accuracies, 1000),
    (piecewise, 1000),
]
RESAMPLED = [(bootstraps, 2000), (partial(designs, **BOOTSTRAP), 1000), (screened_steps, 500)]
PREDICTIONS = [(random_effects, 200)]


def _stacked(study: object, seed: int) -> pd.DataFrame:
    return pd.concat(rows.assign(interval=label) for label, rows in study(seed))


def table(studies: list) -> pd.DataFrame:
    """Give the range of each interval's coverage, and name what falls outside 0.93 to 0.97."""
    rows = []
    for study, count in studies:
        found = summary(replicate(partial(_stacked, study), count), ["interval"])
        for label, part in found.groupby("interval", sort=False):
            outside = part[~part["coverage"].round(3).between(0.93, 0.97)]
            span = dict.fromkeys(f"{x:.3f}" for x in part["coverage"].agg(["min", "max"]))
            named = [f"{row.quantity}: {row.coverage:.3f}" for row in outside.itertuples()]
            rows.append([label, f"{count:,}", " to ".join(span), "; ".join(named)])
    return pd.DataFrame(rows, columns=["interval", "cohorts", "coverage", "outside 0.93 to 0.97"])
