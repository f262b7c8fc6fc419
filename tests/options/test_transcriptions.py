"""Entry, changing covariates, links, offsets and imperfect tests, against plain likelihoods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import hessian, jacobian
from transcription import Transcription

import pimix
from bench.validation import aged

INTERVALS = pimix.Intervals("L", "R", "C", entry="entry")
EXACT = pimix.RightCensored("time", "event", "entry")
CONFIRMED = pimix.Screens("id", "time", "screen", "confirmed", entry="entry")
REPORTED = pimix.Screens("id", "time", "screen", entry="entry")
pytestmark = pytest.mark.filterwarnings(
    "ignore:The data say little about the sens", "ignore:.*step baseline (then exaggerates|bias)"
)
BREAKS = [0, 2, 4, np.inf]
STUDY = aged.cohort(400, 3)
STUDY.people["dose"] = STUDY.people["id"] % 5 / 5
STUDY.visits["dose"] = STUDY.visits["id"] % 5 / 5


def table_of(outcome):
    if outcome == CONFIRMED:
        return STUDY.visits[~STUDY.visits["after"]]
    return STUDY.visits if outcome == REPORTED else STUDY.people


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


def keywords(outcome, options):
    prevalence = None if outcome == EXACT else "x + offset(-dose)"
    terms = {"formula": "x + z + offset(dose)", "prevalence": prevalence}
    return terms | {"id": "id", "covariates": STUDY.spans} | options


def fitted(outcome, options):
    return pimix.fit(table_of(outcome), outcome, **keywords(outcome, options))


def transcribed(fit, outcome, options):
    return Transcription(fit, table_of(outcome), outcome, keywords(outcome, options))


def named(value):
    if isinstance(value, dict):
        return "-".join(x for x in map(str, value.values()) if x.isalpha())
    return {INTERVALS: "intervals", EXACT: "exact", CONFIRMED: "confirmed"}.get(value, "reported")


@pytest.mark.parametrize(("outcome", "options"), CASES, ids=named)
def test_the_maximum_and_its_errors(outcome, options):
    fit = fitted(outcome, options)
    rows, size = transcribed(fit, outcome, options), len(fit.coefficients)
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
    rows, size = transcribed(fit, outcome, options), len(fit.coefficients)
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
    rows.allow_jumps(np.linspace(0.05, rows.support["right"].max(), 25))
    moves = 1e-6 * np.eye(len(rows.x))[-25:]
    gains = [rows(rows.x + move).sum() - fit.log_likelihood for move in moves]
    assert max(gains) < 1e-8


@pytest.mark.parametrize(("outcome", "options"), CASES[1::2], ids=named)
def test_risk_along_a_path_and_saving(outcome, options, tmp_path):
    fitted(outcome, options).save(tmp_path / "fit.json")
    fit, people = pimix.load(tmp_path / "fit.json"), STUDY.people[:3].drop(columns="entry")
    rows = transcribed(fit, outcome, options)
    ends = [
        rows.hazard(rows.x, np.clip(t, rows.spans["start"], rows.spans["stop"])) for t in (1, 5)
    ]
    expected = -np.expm1(-np.bincount(rows.spans["who"], ends[1] - ends[0]))[:3]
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
