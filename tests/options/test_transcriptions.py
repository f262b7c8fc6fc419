"""Entry, changing covariates, links, offsets and imperfect tests, against plain likelihoods."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import SplineLaw, hessian, jacobian, law
from scipy.special import expit

import pimix
from bench.validation import aged

INTERVALS = pimix.Intervals("L", "R", "C", entry="entry")
EXACT = pimix.RightCensored("time", "event", "entry")
CONFIRMED = pimix.Screens("id", "time", "screen", "confirmed", entry="entry")
REPORTED = pimix.Screens("id", "time", "screen", entry="entry")
pytestmark = pytest.mark.filterwarnings("ignore:The data say little about the sens")
BREAKS = [0, 2, 4, np.inf]
STUDY = aged.cohort(400, 3)
STUDY.people["dose"] = STUDY.people["id"] % 5 / 5
STUDY.visits["dose"] = STUDY.visits["id"] % 5 / 5
SPANS = STUDY.spans.merge(STUDY.people[["id", "x", "site", "dose", "entry"]])


def table_of(outcome):
    if outcome == CONFIRMED:
        return STUDY.visits[~STUDY.visits["after"]]
    return STUDY.visits if outcome == REPORTED else STUDY.people


@cache
def results_of(outcome):
    """Return the times, the screens and their proofs, with a row for each visit."""
    visits = table_of(outcome).assign(k=lambda d: d.groupby("id").cumcount())
    wide = visits.pivot(index="id", columns="k")
    proof = wide["confirmed"].to_numpy().T + (0 if outcome == CONFIRMED else np.nan)
    return wide["time"].fillna(np.inf).to_numpy().T, wide["screen"].to_numpy().T, proof


class Transcription:
    """Each person's log-likelihood, in the coefficients and then a step baseline's jumps."""

    def __init__(self, fit, outcome, options):
        self.fit, self.outcome, self.options = fit, outcome, options
        self.odds, self.estimate = options.get("link") == "odds", fit.coefficients["estimate"]
        self.x, self.support = self.estimate.to_numpy(), getattr(fit, "support", None)
        # A free baseline is that of the mean covariates, and the transcription's that of zeros.
        if fit.model in ("spline", "piecewise", "semiparametric"):
            terms = getattr(fit._curve, "base", fit._curve).predictors.incidence
            self.centre = terms.centre @ self.estimate["incidence"].to_numpy()
            self.centres = terms.centre
        if self.support is not None:
            self.support = self.support[self.support["right"] < np.inf]
            self.stratum = self.support.get("stratum", 0 * self.support["mass"])
            level = self.support["cumulative_hazard"]
            level = (np.expm1(level) if self.odds else level).clip(upper=1e9)
            self.jumps = level.groupby(self.stratum).diff().fillna(level).to_numpy()
            self.x = np.append(self.x, self.jumps)

    def hazard(self, x, time, slope=False):
        """Return each span's cumulative hazard at a time, or the hazard itself."""
        theta, model = pd.Series(x[: len(self.estimate)], self.estimate.index), self.fit.model
        beta = theta["incidence"]
        linear = beta["x"] * SPANS["x"].to_numpy() + beta["z"] * SPANS["z"].to_numpy()
        linear = linear + SPANS["dose"].to_numpy()
        if "Intercept" in beta:
            shape = list(theta["baseline"]) if "baseline" in theta else []
            if "scale" in self.options:
                shape[0] = shape[0] * np.exp(theta["scale", "x"] * SPANS["x"].to_numpy())
            own = law(model, linear + beta["Intercept"], shape)
            return np.exp(own.logpdf(time) - own.logsf(time)) if slope else -own.logsf(time)
        ratio = np.exp(linear - self.centres @ beta.to_numpy())
        site = SPANS["site"].to_numpy() * ("baseline_strata" in self.options)
        level, rate = np.zeros((2, len(time)))
        for code in np.unique(site):
            t = time[own := site == code]
            if model == "semiparametric":
                jumps = x[len(theta) :] * (self.stratum == code).to_numpy()
                right = self.support["right"].to_numpy()
                level[own], rate[own] = (right <= t[:, None]) @ jumps, (right == t[:, None]) @ jumps
                continue
            weights = theta["baseline"].to_numpy().reshape(site.max() + 1, -1)[code]
            if model == "piecewise":
                level[own] = (np.clip(t[:, None], BREAKS[:-1], BREAKS[1:]) - BREAKS[:-1]) @ weights
                rate[own] = weights[np.searchsorted(BREAKS[1:], t)]
            else:
                spline = SplineLaw(self.options["knots"], weights, 0).hazard
                level[own], rate[own] = spline.antiderivative()(t), spline(t)
        if slope:
            return ratio * rate / (1 + self.odds * ratio * level)
        return np.log1p(ratio * level) if self.odds else ratio * level

    def __call__(self, x):
        theta, people = pd.Series(x[: len(self.estimate)], self.estimate.index), STUDY.people
        who, start, stop = SPANS["id"].to_numpy(), *SPANS[["start", "stop"]].to_numpy().T
        start = np.maximum(start, SPANS["entry"].to_numpy())

        def survival(time):
            time = np.asarray(time)
            end = np.where(np.isfinite(time), time, 0)[who]
            added = self.hazard(x, np.clip(end, None, stop)) - self.hazard(
                x, np.minimum(start, end)
            )
            return np.exp(-np.bincount(who, added * (end > start))) * np.isfinite(time)

        if self.outcome == EXACT:
            time = people["time"].to_numpy()
            rate = self.hazard(x, time[who], True) * ((start < time[who]) & (time[who] <= stop))
            density = np.bincount(who, rate) * survival(time)
            if self.odds and self.support is not None:
                density = survival(time - 1e-9) - survival(time)
            return np.log(np.where(people["event"], density, survival(time)))
        own = theta["prevalence"]
        p = expit(own["Intercept"] + own["x"] * people["x"] - people["dose"]).to_numpy()
        if self.outcome == INTERVALS:
            inside = (1 - p) * (survival(people["L"]) - survival(people["R"]))
            return np.log(np.select([people["C"] == 1, people["C"] == 0], [p, inside], p + inside))
        a, b = (theta.get(("test", k), self.options.get(k)) for k in ("sensitivity", "specificity"))
        time, screen, proof = results_of(self.outcome)
        ill = np.select([screen == 1, screen == 0], [a, 1 - a], 1) * (proof != 0)
        well = np.select([screen == 1, screen == 0], [1 - b, b], 1) * (proof != 1)
        free = [1 + 0 * p, *((1 - p) * survival(t) for t in time), 0 * p]
        return np.log(
            sum(
                (free[k] - free[k + 1]) * well[:k].prod(axis=0) * ill[k:].prod(axis=0)
                for k in range(len(time) + 1)
            )
        )


KNOTS = {"model": "spline", "knots": [0, 3, 10.5]}
PIECEWISE = {"model": "piecewise", "breaks": BREAKS}
COX = {"model": "semiparametric"}
CASES = [
    *((INTERVALS, {"model": name}) for name in ("exponential", "weibull", "lognormal", "gamma")),
    (INTERVALS, {"model": "loglogistic", "scale": "x"}),
    (INTERVALS, {"model": "gengamma", "scale": "x"}),
    (EXACT, {"model": "weibull", "scale": "x"}),
    (EXACT, COX),
    (EXACT, KNOTS | {"link": "odds"}),
    (EXACT, COX | {"link": "odds"}),
    (EXACT, PIECEWISE | {"baseline_strata": "site"}),
    *((INTERVALS, x) for x in (KNOTS, PIECEWISE, COX)),
    *((INTERVALS, x | {"link": "odds"}) for x in (KNOTS, COX)),
    *((INTERVALS, x | {"baseline_strata": "site"}) for x in (KNOTS, COX)),
    *((outcome, x) for outcome in (CONFIRMED, REPORTED) for x in ({}, PIECEWISE, COX)),
    (REPORTED, COX | {"link": "odds", "sensitivity": 0.8, "specificity": 0.95}),
    (CONFIRMED, KNOTS | {"link": "odds", "sensitivity": 0.8}),
]


def fitted(outcome, options, data=None, **more):
    prevalence = None if outcome == EXACT else "x + offset(-dose)"
    asked = {"prevalence": prevalence, "id": "id", "covariates": STUDY.spans} | options | more
    data = table_of(outcome) if data is None else data
    return pimix.fit(data, outcome, "x + z + offset(dose)", **asked)


def named(value):
    if isinstance(value, dict):
        return "-".join(x for x in map(str, value.values()) if x.isalpha())
    return {INTERVALS: "intervals", EXACT: "exact", CONFIRMED: "confirmed"}.get(value, "reported")


@pytest.mark.parametrize(("outcome", "options"), CASES, ids=named)
def test_the_maximum_and_its_errors(outcome, options):
    fit = fitted(outcome, options)
    rows, size = Transcription(fit, outcome, options), len(fit.coefficients)
    assert rows(rows.x).sum() == pytest.approx(fit.log_likelihood, abs=1e-5)
    free = np.append(np.diag(fit.covariance) > 0, (rows.x[size:] > 0) & (rows.x[size:] < 1e8))
    x = rows.x[free]
    steps = (
        1e-3
        * np.where(np.arange(len(rows.x)) < size, np.minimum(abs(rows.x) + 0.01, 0.1), rows.x)[free]
    )

    def each(values):
        (whole := rows.x.copy())[free] = values
        return rows(whole)

    scores = jacobian(each, x, steps).T
    assert_allclose(scores.sum(axis=0) / np.sqrt((scores**2).sum(axis=0)), 0, atol=2e-4)
    if len(x) > 10:
        return
    inverse = np.linalg.inv(-hessian(lambda values: each(values).sum(), x, steps))
    assert_allclose(fit.coefficients["se"].dropna(), np.sqrt(inverse.diagonal()), rtol=3e-3)
    influence = fit.residuals(table_of(outcome), "dfbeta", covariates=STUDY.spans)
    assert_allclose(
        influence.loc[:, free], scores @ inverse, atol=3e-3 * abs(influence).max(axis=None)
    )


@pytest.mark.parametrize(
    ("outcome", "options"),
    [(INTERVALS, COX), (INTERVALS, COX | {"link": "odds"}), (REPORTED, COX)],
    ids=named,
)
def test_a_step_baseline_has_no_better_place_to_jump_and_the_right_errors(outcome, options):
    fit = fitted(outcome, options)
    rows, size = Transcription(fit, outcome, options), len(fit.coefficients)
    free = rows.x < 1e8
    steps = 1e-4 * np.where(np.arange(len(rows.x)) < size, 0.1, rows.x)[free]

    def each(values):
        (whole := rows.x.copy())[free] = values
        return rows(whole)

    # The information, from differences of the scores along the directions that the fit implies.
    influence = fit.residuals(table_of(outcome), "dfbeta", covariates=STUDY.spans).to_numpy()
    scores = jacobian(each, rows.x[free], steps).T
    directions = np.linalg.lstsq(scores, influence)[0]
    assert_allclose(scores @ directions, influence, atol=1e-5)
    assert_allclose(directions[:size], fit.covariance, atol=1e-5)
    for j in range(size):
        ahead, back = (each(rows.x[free] + s * directions[:, j]).sum() for s in (0.02, -0.02))
        bend = (2 * fit.log_likelihood - ahead - back) / 0.02**2
        assert bend == pytest.approx(fit.covariance.iloc[j, j], rel=0.01)
    times = np.linspace(0.05, rows.support["right"].max(), 25)
    rows.support = pd.DataFrame({"right": np.append(rows.support["right"], times)})
    rows.stratum = 0 * rows.support["right"]
    gains = [rows(np.append(rows.x, 1e-6 * x)).sum() - fit.log_likelihood for x in np.eye(25)]
    assert max(gains) < 1e-8


@pytest.mark.parametrize(("outcome", "options"), CASES[1::2], ids=named)
def test_risk_along_a_path_and_saving(outcome, options, tmp_path):
    fitted(outcome, options).save(tmp_path / "fit.json")
    fit, people = pimix.load(tmp_path / "fit.json"), STUDY.people[:3].drop(columns="entry")
    rows = Transcription(fit, outcome, options)
    ends = [
        rows.hazard(rows.x, np.clip(t, SPANS["start"], SPANS["stop"]).to_numpy()) for t in (1, 5)
    ]
    expected = -np.expm1(-np.bincount(SPANS["id"], ends[1] - ends[0]))[:3]
    found = fit.risk([5], people, covariates=STUDY.spans, start=1)
    assert_allclose(found["risk"], expected)
    assert ((found["lower"] < found["risk"]) & (found["risk"] < found["upper"])).all()
    # A path that stays where it is has the limits of constant covariates.
    still = STUDY.spans.assign(z=0.3)
    for start in (None, 1):
        one = fit.risk([3, 5], people, covariates=still, start=start).iloc[:, -4:]
        assert_allclose(
            one, fit.risk([3, 5], people.assign(z=0.3), start=start).iloc[:, -4:], rtol=1e-6
        )
    data = table_of(outcome)
    mean = fit.marginal_risk(data, [5], covariates=STUDY.spans)
    own = fit.risk([5], STUDY.people.drop(columns="entry"), covariates=STUDY.spans)
    assert mean["risk"][0] == pytest.approx(own["risk"].mean())
    assert 0 < mean["se"][0] < own["se"].mean() * 1.05
