"""Coverage on data that are less kind than the papers': splines, ties, small clusters, and more."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import pimix
from bench.calls import CLR, FOLLOW_UP
from bench.validation.coverage import Rows
from bench.validation.steps import intervals, onsets, visit_times
from bench.validation.tables import coefficient_rows, estimates, replicate, risk_rows

QUIET = {"n_jobs": 1, "progress": False}


def followed(onset: np.ndarray, end: np.ndarray | float, **columns: object) -> pd.DataFrame:
    return pd.DataFrame({"time": np.minimum(onset, end), "event": onset <= end, **columns})


def splines(seed: int) -> Rows:
    random = np.random.default_rng(seed)
    law, times = stats.lognorm(0.8, scale=0.8), np.array([0.25, 1, 5, 12])
    onset = np.where(random.random(4000) < 0.15, law.rvs(4000, random_state=random), np.inf)
    fit = pimix.fit(
        followed(onset, random.uniform(1, 16, 4000)), FOLLOW_UP, model="spline", **QUIET
    )
    yield "early events, late censoring", risk_rows(fit, fit.risk(times), 0.15 * law.cdf(times))
    law, times = stats.norm(8, 0.4), np.array([7.5, 8, 8.5, 9.5])
    onset = np.where(random.random(2000) < 0.4, law.rvs(2000, random_state=random), np.inf)
    visits = np.cumsum(random.uniform(0.5, 1.5, (2000, 14)), axis=1)
    data = intervals(onset, np.where(visits < 10, visits, np.nan))
    fit = pimix.fit(data, pimix.Intervals("L", "R"), model="spline", **QUIET)
    yield (
        "a narrow late window, seen at visits",
        risk_rows(fit, fit.risk(times), 0.4 * law.cdf(times)),
    )
    onset, times = (
        random.exponential(1000, 1500) * (random.random(1500) > 0.002),
        np.array([0, 1, 5]),
    )
    fit = pimix.fit(
        intervals(onset, visit_times(1500, False, random)), CLR, model="spline", **QUIET
    )
    yield "ten events", risk_rows(fit, fit.risk(times), 1 - 0.998 * np.exp(-times / 1000))


def whole_years(seed: int) -> Rows:
    random = np.random.default_rng(seed)
    x = random.integers(0, 2, 1000)
    data = followed(np.ceil(random.exponential(10 / np.exp(x))), 6, x=x)
    for ties in ("breslow", "efron", "grouped"):
        fit = pimix.fit(data, FOLLOW_UP, "x", model="semiparametric", ties=ties, **QUIET)
        risk = risk_rows(fit, fit.risk([3], {"x": [1]}), [-np.expm1(-0.3 * np.e)])
        yield (
            f"whole years, {ties}: log hazard ratio, risk",
            pd.concat([coefficient_rows(fit, [1]), risk]),
        )


def joint_years(seed: int) -> Rows:
    random = np.random.default_rng(seed)
    x, frailty = random.integers(0, 2, 600), random.normal(size=600)
    years = np.ceil(random.exponential(size=(3, 600)) * 8 / np.exp(x + frailty))
    data = {f"time{k}": np.minimum(t, 6) for k, t in enumerate(years)} | {"x": x}
    data |= {f"event{k}": t <= 6 for k, t in enumerate(years)}
    events = {str(k): pimix.RightCensored(f"time{k}", f"event{k}") for k in range(3)}
    fit = pimix.fit_joint(data, events, "x", random=["b2"], ties="grouped", **QUIET)
    yield "joint, whole years, grouped: three slopes, var(b2)", coefficient_rows(fit, [1, 1, 1, 1])


def overdispersed(seed: int) -> Rows:
    """Counts that come in bursts, which no random effect of the subject explains."""
    random = np.random.default_rng(seed)
    x, frailty = np.arange(200) % 2, random.gamma(2, 0.5, 200)
    means = (frailty * np.exp(0.5 * x))[:, None] * random.gamma(0.5, 2, (200, 4))
    data = {"id": np.repeat(np.arange(200), 4), "time": np.tile([1, 2, 3, 4], 200)}
    data |= {"x": np.repeat(x, 4), "count": random.poisson(means).ravel()}
    for name, terms in [("no random effect", None), ("a random effect", "1")]:
        fit = pimix.fit_panel(data, pimix.Counts("id", "time", "count"), "x", random=terms, **QUIET)
        yield f"overdispersed counts, {name}: slope", coefficient_rows(fit, [0.5])


def common_outcome(bootstrap: int, seed: int) -> Rows:
    """A risk of 28% by time 5, in a case-cohort sample of half of 2,000 people."""
    random = np.random.default_rng(seed)
    cohort = followed(random.exponential(15, 2000), 6, stratum=np.arange(2000) % 2)
    cohort["cluster"], truth = np.arange(2000) // 2 % 100, [-np.expm1(-1 / 3)]
    draw = pd.Series(random.random(2000)).groupby(cohort["stratum"]).rank(pct=True)
    share = np.where(cohort["stratum"], 0.75, 0.25)
    for name, member, weight, options in [
        ("", random.permutation(2000) < 1000, 2, {}),
        (", strata", draw <= share, 1 / share, {"strata": "stratum"}),
        (", clusters", random.permutation(100)[cohort["cluster"]] < 50, 2, {"clusters": "cluster"}),
    ]:
        sample = cohort.assign(member=member, weight=np.where(cohort["event"], 1, weight))
        design = pimix.CaseCohort("member", "weight", cohort_size=2000, **options)
        fit = pimix.fit(
            sample[member | cohort["event"]], FOLLOW_UP, model="exponential", design=design,
            bootstrap=bootstrap, seed=seed, **QUIET,
        )  # fmt: skip
        yield (
            f"CaseCohort{name}{', bootstrap' * bool(bootstrap)}",
            risk_rows(fit, fit.risk([5]), truth),
        )


def few_clusters(seed: int) -> Rows:
    """Domains of a survey of 60 clinics of 30 to 90 people, whose risks vary."""
    random = np.random.default_rng(seed)
    clinic = np.repeat(np.arange(60), random.integers(30, 91, 60))
    draw = random.random(len(clinic)) / random.uniform(0.5, 1.5, 60)[clinic]
    data = followed(-15 * np.log1p(-np.minimum(draw, 1 - 1e-12)), 6, clinic=clinic, weight=10)
    options, truth = (
        {"design": pimix.Survey("weight", clusters="clinic"), **QUIET},
        -np.expm1(-1 / 3),
    )
    for count in (4, 6, 12, 60):
        options["domain"] = f"clinic < {count}"
        fits = [pimix.fit(data, FOLLOW_UP, **options), pimix.fit_npmle(data, FOLLOW_UP, **options)]
        table = pd.concat([fit.risk([5]) for fit in fits])
        yield (
            f"{count} clusters: Weibull, Kaplan-Meier",
            estimates(fits[0], table, "ab", [truth] * 2),
        )


def case_control(seed: int) -> Rows:
    random = np.random.default_rng(seed)
    x = random.normal(size=10_000)
    cohort = followed(random.exponential(100 / np.exp(1.2 * x)), 5, x=x)
    place = cohort.assign(u=random.random(len(x))).groupby("event")["u"].rank(pct=True)
    sample = pimix.derive_weights(cohort.assign(s=cohort["event"] | (place < 0.05)), "s", "event")
    design = pimix.TwoPhase("weight", "event")
    fit = pimix.fit(sample, FOLLOW_UP, "x", design=design, bootstrap=39, seed=seed, **QUIET)
    truth = stats.norm.expect(lambda z: -np.expm1(-0.05 * np.exp(1.2 * z)), lb=-8, ub=8)
    yield (
        "case-control, bootstrap marginal risk",
        risk_rows(fit, fit.marginal_risk(sample, [5]), [truth]),
    )


def from_a_start(seed: int) -> Rows:
    """Risk from time 4 to 6, where nobody was at risk from 2 to 4; and from 1 to 5 at visits."""
    random = np.random.default_rng(seed)
    entry, x = np.repeat([0.0, 4.0], 400), random.integers(0, 2, 800)
    data = followed(entry + random.exponential(10, 800), entry + 2, entry=entry, x=x)
    visits = intervals(onsets(0 * x, random), visit_times(800, False, random)).assign(x=x)
    for name, table, outcome, start, time, truth in [
        ("after a gap", data, pimix.RightCensored("time", "event", "entry"), 4, 5.9, 0.19),
        ("at visits", visits, CLR, 1, 5, 0.3 - 0.3 / 5**1.2),
    ]:
        fits = [pimix.fit_npmle(table, outcome, **QUIET)]
        fits += [
            pimix.fit(table, outcome, "x", model=m, **QUIET) for m in ("semiparametric", "spline")
        ]
        rows = pd.concat([fit.risk([time], {"x": [1]}, start=start) for fit in fits])
        label = f"risk(start=) {name}: NPMLE, semiparametric, spline"
        yield label, estimates(fits[0], rows, "abc", [-np.expm1(-truth)] * 3)


STUDIES = [
    (splines, 3000),
    (whole_years, 1000),
    (joint_years, 2000),
    (overdispersed, 1000),
    (partial(common_outcome, 0), 2000),
    (partial(common_outcome, 39), 1000),
    (few_clusters, 1000),
    (case_control, 2000),
    (from_a_start, 1000),
]


def _verdicts(seed: int) -> pd.DataFrame:
    random, rows = np.random.default_rng(seed), {}
    x = random.integers(0, 2, 1500)
    for on_grid, name in [(True, "yearly visits"), (False, "continuous visits")]:
        visits = visit_times(1500, on_grid, random)
        visits[:, 0] = np.where(random.random(1500) < np.where(x, 0.9, 0.05), 0.0, np.nan)
        data = intervals(onsets(x, random), visits).assign(x=x)
        rows[f"true Weibull, {name}"] = data, CLR, {}
    rows["spline, continuous visits"] = data, CLR, {"model": "spline"}
    sample = data.assign(weight=np.where(x, 3, 1))[random.random(1500) < np.where(x, 1 / 3, 1)]
    rows["true Weibull, under a survey"] = sample, CLR, {"design": pimix.Survey("weight")}
    onset = 10 * random.weibull(1.2, 1500) / np.exp(0.5 * x)
    rows["true Weibull, exact times"] = followed(onset, 7, x=x), FOLLOW_UP, {}
    rows["exponential, where the shape is 1.2"] = (
        followed(onset, 7, x=x),
        FOLLOW_UP,
        {"model": "exponential"},
    )
    onset = np.exp(2 - 0.5 * x + 0.7 * random.normal(size=1500)) * (random.random(1500) > expit(-3))
    rows["Weibull, where onset is lognormal"] = intervals(onset, visits).assign(x=x), CLR, {}
    passed = [
        pimix.check_fit(
            pimix.fit(table, outcome, "x", **options, **QUIET), table, plot=False
        ).passed
        for table, outcome, options in rows.values()
    ]
    return pd.DataFrame({"model and data": list(rows), "passed": passed})


def verdicts(count: int = 1000) -> pd.DataFrame:
    """Give the share of cohorts in which `check_fit` rejects the model."""
    passed = replicate(_verdicts, count).groupby("model and data", sort=False)["passed"].mean()
    return (1 - passed).map("{:.3f}".format).rename("rejected").reset_index().assign(cohorts=count)
