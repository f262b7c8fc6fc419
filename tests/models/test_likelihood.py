"""Smooth fits against a SciPy transcription of the likelihood and its numerical derivatives."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import (
    CLR,
    FAMILIES,
    SMOOTH,
    follow_up,
    hessian,
    jacobian,
    mixed_cohort,
    parts,
    row_log_likelihood,
)

import pimix
from pimix._threads import Workers
from pimix.data.selection import Variables, select
from pimix.models.engine.extremes import Climber
from pimix.models.engine.plain import Order


def assert_is_the_maximum(fit, data):
    table = fit.coefficients
    theta, free = table["estimate"].to_numpy(), table["se"].notna().to_numpy()
    errors = table["se"].to_numpy()[free]

    def total(x):
        whole = theta.copy()
        whole[free] = x
        return row_log_likelihood(fit, whole, data).sum()

    assert fit.converged
    assert fit.log_likelihood == pytest.approx(total(theta[free]), abs=1e-8)
    assert np.abs(jacobian(total, theta[free], 1e-3 * errors) * errors).max() < 1e-6
    covariance = np.linalg.inv(-hessian(total, theta[free], 1e-3 * errors))
    scale = np.outer(errors, errors)
    assert_allclose(fit.covariance.to_numpy()[free][:, free] / scale, covariance / scale, atol=2e-3)


@pytest.mark.parametrize("model", SMOOTH)
def test_every_kind_of_row(model, instruction_set):
    data = mixed_cohort()
    assert_is_the_maximum(pimix.fit(data, CLR, "x1 + x2", prevalence="x2", model=model), data)


@pytest.mark.parametrize("model", SMOOTH)
def test_delayed_entry(model):
    data = follow_up()
    fit = pimix.fit(data, pimix.RightCensored("time", "event", "entry"), "x1 + x2", model=model)
    assert_is_the_maximum(fit, data)
    assert "prevalence" not in fit.coefficients.index


@pytest.mark.parametrize("shape", [-1.5, -0.3, -0.05, 0.12, 0.5, 2.5])
def test_generalised_gamma_across_shapes(shape):
    random = np.random.default_rng(2)
    onset = np.exp(1 + 0.6 * np.log(random.gamma(shape**-2, shape**2, 3000)) / shape)
    data = pd.DataFrame({"L": np.floor(onset), "R": np.floor(onset) + 1})
    data.loc[::3, "L"] = data.loc[::3, "R"] = onset[::3]
    data.loc[onset > 12, ["L", "R"]] = 12, np.inf
    fit = pimix.fit(data, pimix.Intervals("L", "R"), model="gengamma")
    assert_is_the_maximum(fit, data)
    row = fit.coefficients.iloc[-1]
    assert abs(row["estimate"] - shape) < 3.5 * row["se"]


def test_exponential_on_paper():
    # Three events in 20 units at risk: the rate is 3/20, and its log has variance 1/3.
    data = {"time": [7, 2, 4, 5, 3, None], "event": [0, 1, 1, 1, 0, 1], "in": [1, 0, 0, 0, 0, 0]}
    with pytest.warns(pimix.DataWarning, match="Dropped 1 of 6 rows"):
        fit = pimix.fit(data, pimix.RightCensored("time", "event", "in"), model="exponential")
    assert_allclose(fit.coefficients[["estimate", "se"]], [[np.log(20 / 3), 3**-0.5]])
    assert fit.log_likelihood == pytest.approx(3 * np.log(3 / 20) - 3)
    assert fit.aic == pytest.approx(-2 * fit.log_likelihood + 2)
    assert fit.bic == pytest.approx(-2 * fit.log_likelihood + np.log(5))


@pytest.mark.parametrize("model", [model for model in SMOOTH if model != "spline"])
def test_risk_and_its_limits_by_the_delta_method(model, cohort):
    fit = pimix.fit(cohort, CLR, "x1 + x2", model=model, knots=5)  # which other models allow
    table = fit.risk([0, 2.5, 11], {"x1": [1, 0], "x2": [0.5, 0.9]}, level=0.9)
    assert list(table.columns) == ["x1", "x2", "time", "risk", "se", "lower", "upper"]
    assert table["time"].tolist() == [0, 2.5, 11] * 2

    def cloglog(theta):
        prevalence, onset = parts(fit, theta, table, cohort.mean())
        return np.log(-np.log((1 - prevalence) * onset.sf(table["time"].to_numpy())))

    theta = fit.coefficients["estimate"].to_numpy()
    centre, gradient = cloglog(theta), jacobian(cloglog, theta, 1e-5)
    error = np.sqrt(np.einsum("in,ij,jn->n", gradient, fit.covariance, gradient))
    arms, tolerance = np.outer([-1.6448536, 1.6448536], error), 1e-6
    expected = 1 - np.exp(-np.exp([centre, *(centre + arms)]))
    assert_allclose(table[["risk", "lower", "upper"]].T, expected, rtol=tolerance)
    assert_allclose(table["se"], error * np.exp(centre - np.exp(centre)), rtol=tolerance)


def test_odds_and_hazard_ratios(cohort):
    fit = pimix.fit(cohort, CLR, "x1 + x2")
    table, columns = fit.coefficients, ["estimate", "lower", "upper"]
    assert_allclose(fit.odds_ratios[columns], np.exp(table.loc["prevalence"][columns][1:]))

    def log_ratios(theta):
        return -theta[4:6] / theta[6]

    theta = table["estimate"].to_numpy()
    gradient = jacobian(log_ratios, theta, 1e-5)
    error = np.sqrt(np.diag(gradient.T @ fit.covariance.to_numpy() @ gradient))
    expected = np.exp(log_ratios(theta)[:, None] + np.outer(error, [0, -1.959964, 1.959964]))
    assert_allclose(fit.hazard_ratios[columns], expected, rtol=1e-6)
    assert not hasattr(pimix.fit(cohort, CLR, "x1", model="lognormal"), "hazard_ratios")
    assert not hasattr(pimix.fit(cohort.query("C == 0"), pimix.Intervals("L", "R")), "odds_ratios")


def test_probability_of_having_been_prevalent():
    data = mixed_cohort()
    fit = pimix.fit(data, CLR, "x1 + x2")
    prevalence, onset = parts(fit, fit.coefficients["estimate"], data)
    posterior = prevalence / (prevalence + (1 - prevalence) * onset.cdf(data["R"]))
    assert_allclose(fit.prevalent_probability(data), data["C"].fillna(pd.Series(posterior)))


def test_em_reaches_newtons_maximum_from_both_extremes(cohort):
    rows = select(CLR._observe(cohort, []), Variables(CLR, "x1"), None, True).cohort
    fit, order = pimix.fit(cohort, CLR, "x1"), Order.by_kind(rows)
    packed = fit._curve.pack(rows, order, Workers())
    climber = Climber(packed, None, Workers())
    for share in (0.99, 0.01):
        start = climber.m_step(np.array([-2.0, 0, 3, 0, 0]), share)
        heights = [packed.objective(Workers())(climber.em(start, k)).value for k in (0, 1, 2, 40)]
        assert heights == sorted(heights)
        assert heights[-1] == pytest.approx(fit.log_likelihood, abs=1e-6)


@pytest.mark.parametrize("model", FAMILIES)
def test_rare_disease_converges_from_default_starts(model):
    data = pimix.simulate.rare_disease(200_000, seed=1)
    fit = pimix.fit(data, CLR, "hpv + age", model=model)
    assert fit.converged
    total = row_log_likelihood(fit, fit.coefficients["estimate"], data).sum()
    assert fit.log_likelihood == pytest.approx(total, abs=1e-5)


def test_a_large_cohort_recovers_the_truth():
    fit = pimix.fit(pimix.simulate.cheung(100_000, seed=2), CLR, "x1 + x2")
    z = (fit.coefficients["estimate"] - [-3.5, 0.5, 1, 3.5, -0.5, -0.5, 0.5]) / fit.coefficients[
        "se"
    ]
    assert z.abs().max() < 3
