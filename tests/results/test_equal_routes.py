"""One quantity has one estimate, one pair of limits and one method, however it is asked for."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pimix
from bench.validation.combinations import drawn

FIGURES = ["risk", "se", "lower", "upper"]
TIME = 2.5
SEEDS = [seed for seed in range(48) if drawn(seed).function != "risk_table"]


def assert_same(table, expected, rtol=1e-6):
    assert_allclose(table[FIGURES], expected[FIGURES], rtol=rtol, atol=1e-9)
    assert table.attrs["limits"] == expected.attrs["limits"]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_route_to_a_risk_gives_the_same_limits(seed, tmp_path):
    case = drawn(seed)
    options = case.options | {"n_jobs": 1}
    options |= {} if case.spans is None else {"covariates": case.spans}
    if seed % 3 == 0 and "prior" not in options:
        options |= {"bootstrap": 8, "seed": 1}
    person = pd.DataFrame([case.person | {"dose": 0.2}])
    twins = pd.concat([person, person], ignore_index=True).assign(share=[1, 3])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = getattr(pimix, case.function)(case.data, case.outcome, **options)
        fit.save(tmp_path / "fit.json")
        for start in (None, 1.0):
            risk = fit.risk(TIME, person, start=start)
            assert_same(fit.marginal_risk(twins, TIME, weights="share", start=start), risk)
            assert_same(pimix.load(tmp_path / "fit.json").risk(TIME, person, start=start), risk)
            several = fit.risk([1.5, TIME], twins, start=start)
            assert_allclose(several[FIGURES][3:], risk[FIGURES], rtol=1e-3)
        risk = fit.risk(TIME, person)
        if case.outcome.entry is not None:
            assert_same(fit.risk(TIME, person.assign(entry=0.0)), risk)
        if "prevalence" not in fit.coefficients.index and case.function != "fit_npmle":
            assert_same(fit.risk(TIME, person, start=0), risk, rtol=1e-3)
            assert_same(fit.risk(TIME, person, part="incident"), risk)
        some, none = (fit.risk(TIME, person, event=x).iloc[0] for x in ("any", "none"))
        assert_allclose(
            [none.risk, none.lower, none.upper], 1 - some[["risk", "upper", "lower"]].astype(float)
        )


@pytest.mark.parametrize("bootstrap", [0, 50])
@pytest.mark.parametrize("seed", range(3))
def test_constant_rates_have_the_same_limits_from_either_function(seed, bootstrap):
    random = np.random.default_rng(seed)
    x = random.normal(size=300)
    onset, leaves = random.exponential(15 * np.exp(-0.5 * x)), random.uniform(1, 10, 300)
    data = pd.DataFrame({"t": np.minimum(onset, leaves), "event": onset < leaves, "x": x})
    options = {"breaks": [0, 3, 10], "bootstrap": bootstrap, "seed": 1}
    outcome, person = pimix.RightCensored("t", "event"), pd.DataFrame({"x": [1.0]})
    rates = pimix.fit_piecewise(data, outcome, "x", **options)
    common = pimix.fit(data, outcome, "x", model="piecewise", **options)
    risk = rates.risk(3, person)
    assert_same(common.risk(3, person), risk, rtol=1e-4)
    assert_same(common.marginal_risk(data, 3), rates.marginal_risk(data, 3), rtol=1e-4)
    margin = rates.margins(person, measure="probability").rename(columns={"probability": "risk"})
    assert_same(margin[:1], risk)
    nobody_dies = {"start": [0], "stop": [10], "rate": [0.0]}
    assert_allclose(rates.risk(3, person, competing=nobody_dies)[FIGURES], risk[FIGURES])
    crossing = rates.time_to_risk(risk["upper"], person)
    assert crossing["lower"][0] == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "Wald"),
        ({"bootstrap": 10, "seed": 1}, "bootstrap"),
        ({"model": "spline"}, "profile likelihood of the average case"),
        ({"model": "semiparametric"}, "Wald with a step baseline"),
    ],
)
def test_a_table_names_its_method(cohort, options, method):
    fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1", **options)
    assert fit.risk([3], {"x1": [1]}).attrs["limits"] == method
    assert fit.marginal_risk(cohort, [3]).attrs["limits"] == method
