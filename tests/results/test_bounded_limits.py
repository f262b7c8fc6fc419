"""Risk limits of a spline, whose weights cannot be negative."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import CLR, farthest_by_search

import pimix
from pimix.results.limits.wald import moved
from pimix.solvers.ellipsoid import farthest

PERSON = {"x1": [1], "x2": [0.5]}


def test_a_circle_cut_by_one_bound():
    gradients = np.array([[-1, -1, 1, 0], [0, 1, 1, 0]], dtype=float)
    found = farthest(np.eye(2), np.array([0.6, np.inf]), gradients, 1.0)
    assert_allclose(found, [0.6, 0.6 + 0.8, 2**0.5, 0], atol=1e-9)


@pytest.mark.parametrize("seed", range(30))
def test_against_a_general_optimiser(seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(8, rank := random.choice([4, 8, 8]))) * random.lognormal(size=rank)
    room = np.append([np.inf] * 2, random.choice([0, 0, 0.3, 3], 6))
    gradients = random.normal(size=(8, 4))
    expected = farthest_by_search(root, room, gradients, 2.0)
    assert_allclose(farthest(root @ root.T, room, gradients, 2.0), expected, atol=1e-4)


@pytest.fixture(scope="module")
def sparse_visits():
    sample = pimix.simulate.hyun(scenario=2, seed=1)
    design = pimix.TwoPhase("weight", "stratum")
    fit = pimix.fit(sample, CLR, "x1 + x2", model="spline", design=design)
    assert fit.diagnostics["on_bound"]
    return sample, fit


def test_limits_before_the_first_visits_respect_those_after(sparse_visits):
    table = sparse_visits[1].risk([0, 1, 3], PERSON)
    assert table["lower"].is_monotonic_increasing
    assert table["upper"].is_monotonic_increasing


def test_the_error_does_not_depend_on_the_level(sparse_visits):
    narrow, wide = (sparse_visits[1].risk([1, 5], PERSON, level=x) for x in (0.5, 0.99))
    assert_allclose(narrow["se"], wide["se"])
    assert ((wide["lower"] < narrow["lower"]) & (narrow["upper"] < wide["upper"])).all()


def test_a_population_of_one_has_that_person_s_limits(sparse_visits):
    fit, columns = sparse_visits[1], ["risk", "se", "lower", "upper"]
    marginal, own = (
        fit.marginal_risk(PERSON, [1, 5], level=0.9),
        fit.risk([1, 5], PERSON, level=0.9),
    )
    assert_allclose(marginal[columns], own[columns])


def test_a_hazard_near_zero_has_limits_near_zero():
    onset = 10 * np.random.default_rng(1).weibull(2.5, 1000)
    data = {"time": np.minimum(onset, 10), "event": onset < 10, "group": [1] * 1000}
    outcome, times = pimix.RightCensored("time", "event"), [0.1, 0.5, 1, 2]
    assert onset.min() > 0.5
    fit = pimix.fit(data, outcome, model="spline")
    for table in (fit.risk(times), fit.marginal_risk(data, times)):
        assert table["upper"].is_monotonic_increasing
        assert table["upper"][1] < 0.02  # no event in 1,000 gives an exact limit of 0.004
    rules = [(0.5, 0.02, "refer")]
    actions = pimix.risk_table(data, outcome, "group", [1], model="spline", thresholds=rules)
    assert actions.table["probability"][0] > 0.97


def test_a_step_up_is_at_most_doubled_unless_the_coefficients_reach_further():
    # Hazards of 1 and errors of 10: exp(10) on the log scale. The bounds leave 0.1 or 0.3 of a
    # step down, which reaches 0 or passes it by twice the hazard.
    shares = np.array([[0.1, 0.3], [1.0, 1.0]])
    upper = moved(np.ones(2), np.full((1, 2), 10.0), shares)
    assert_allclose(upper.ravel(), [21, 21 * np.exp(2)], rtol=1e-4)
