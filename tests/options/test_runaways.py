"""Starts and integrals that must hold where offsets are large, or a fit runs to a boundary."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import CLR, LR, jacobian

import pimix
from bench.validation import ended

pytestmark = pytest.mark.filterwarnings("ignore::pimix.DataWarning")
REPORTED = pimix.Screens("id", "time", "screen")


@pytest.mark.parametrize(
    "options",
    [
        {"model": "weibull"},
        {"model": "gamma"},
        {"model": "spline", "knots": 2},
        {"model": "semiparametric"},
        {"model": "semiparametric", "link": "odds"},
        {"model": "clearance"},
    ],
    ids=lambda x: "-".join(map(str, x.values())),
)
def test_the_level_of_an_offset_changes_no_fit(options, instruction_set):
    data = ended.clearing(400, 1).assign(dose=lambda d: d.index % 5 / 5)
    first, *others = (
        pimix.fit(data.assign(dose=data["dose"] + level), CLR, "x + offset(dose)", **options)
        for level in (0, 20, -20)
    )
    for fit in others:
        assert fit.converged
        assert fit.log_likelihood == pytest.approx(first.log_likelihood, abs=1e-6)
        if "link" not in options:  # from a start 20 off, rounding would decide where a climb ends
            assert fit.diagnostics["iterations"] <= first.diagnostics["iterations"] + 4


def test_a_rough_fit_that_rules_rows_out_is_no_start():
    data = {"x": [-1e5, 1e6, 1e4, -2e5], "C": [0, 0, 0, 0], "entry": [4000, 1000, 0, 0]}
    data |= {"L": [6000, 3000, 700, 3000], "R": [8000, 4000, np.inf, 3000]}
    outcome = pimix.Intervals("L", "R", "C", "entry")
    with pytest.warns(pimix.ConvergenceWarning):
        fit = pimix.fit(data, outcome, "x", varying="x", breaks=[3323.775])
    assert np.isfinite(fit.log_likelihood)


@pytest.mark.parametrize("model", ["weibull", "npmle", "semiparametric"])
def test_competing_causes_with_no_event_at_all(model):
    data, outcome = {"L": [1, 2], "R": [np.inf, np.inf], "why": ["a", "b"]}, LR
    with pytest.raises(pimix.DataError, match="fewer than two causes"):
        pimix.fit_competing(data, outcome, "why", model=model)
    with pytest.raises(pimix.DataError, match="The data have no events"):
        pimix.fit_competing(data, outcome, "why", disease="a", model=model)


@pytest.mark.parametrize("death", [False, True])
def test_risk_under_a_hazard_too_steep_for_any_one_rule(death):
    """Onset comes within a ten-thousandth of time 4, for all who are still well by then."""
    people = ended.cohort(300, 1, death=death, prevalent=False)
    if death:
        fit = pimix.fit_illness_death(people, LR, pimix.RightCensored("end", "died"))
    else:
        fit = pimix.fit_competing(people, LR, "cause", disease="disease")
    theta = np.array([np.log(4), np.log(1e-5), np.log(10), 0, np.log(5), 0])[: 4 + 2 * death]
    fit = replace(fit, _curve=fit._curve.moved(theta))
    assert_allclose(fit.risk([3, 9])["risk"], [0, np.exp(-0.4)], atol=1e-5)
    other = fit.risk([9], event="death" if death else "other")["risk"][0]
    assert other == pytest.approx(-np.expm1(-0.4 - death), abs=1e-5)
    curve, asked = replace(fit._curve, event=1), (fit._average, np.array([9.0]))
    slopes = jacobian(lambda x: curve.moved(x).hazard(*asked)[0], theta, 1e-3)
    assert_allclose(curve.hazard(*asked)[1], slopes, atol=1e-4)


def test_risk_of_causes_far_outside_the_covariates_range():
    people = ended.cohort(300, 1, prevalent=False)
    fit = pimix.fit_competing(people, LR, "cause", "x", model="piecewise", breaks=[0, np.inf])
    table = fit.coefficients["estimate"]
    rates = [
        table[k].iloc[1] * np.exp(table[k, "x"] * (60 - people["x"].mean()))
        for k in ("disease", "other")
    ]
    assert sum(rates) > 1e6
    found = fit.risk([5], {"x": [60]}, event="disease")["risk"][0]
    assert found == pytest.approx(rates[0] / sum(rates), rel=1e-6)


@pytest.mark.parametrize("model", ["weibull", "semiparametric"])
@pytest.mark.filterwarnings("ignore::pimix.ConvergenceWarning")
def test_screens_that_are_no_better_than_chance(model):
    """Nearly all screens are positive at first and negative later, which disease cannot explain."""
    visits = pd.DataFrame({"id": np.repeat(np.arange(30), 3), "time": [1, 2, 3] * 30})
    visits["screen"] = 1 * (visits["time"] < 2 + visits["id"] % 3)
    with pytest.warns(pimix.DataWarning, match="add up to no more than 1"):
        pimix.fit(visits, REPORTED, model=model, sensitivity=0.05)
