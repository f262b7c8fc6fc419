"""The step baseline under proportional hazards, against dense transcriptions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import CLR, LR, follow_up, hessian, jacobian, mixed_cohort
from scipy.special import expit

import pimix


def partial_likelihood(beta, data, strata):
    """Cox's partial likelihood with Breslow's ties."""
    predictor, time = data[["x1", "x2"]].to_numpy()[:, -len(beta) :] @ beta, data["time"].to_numpy()
    at_risk = (
        (data["entry"].to_numpy() < time[:, None])
        & (time[:, None] <= time)
        & (strata[:, None] == strata)
    )
    return data["event"].to_numpy() @ (predictor - np.log(at_risk @ np.exp(predictor)))


@pytest.mark.filterwarnings("ignore:Many event times are tied")
@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("decimals", [0, 6])
def test_right_censored_data_give_cox_regression(decimals, stratified):
    data = follow_up(decimals=decimals)
    fit = pimix.fit(
        data,
        pimix.RightCensored("time", "event", "entry"),
        "x2" if stratified else "x1 + x2",
        model="semiparametric",
        baseline_strata="x1" if stratified else None,
    )
    strata, beta = data["x1"].to_numpy() * stratified, fit.coefficients["estimate"].to_numpy()
    assert_allclose(
        jacobian(lambda b: partial_likelihood(b, data, strata), beta, 1e-4), 0, atol=1e-5
    )
    information = -hessian(lambda b: partial_likelihood(b, data, strata), beta, 1e-4)
    assert_allclose(fit.covariance, np.linalg.inv(information), rtol=1e-4, atol=1e-8)
    ties = data[data["event"] == 1].groupby([strata[data["event"] == 1], "time"]).size()
    constant = (ties * np.log(ties) - ties).sum()
    assert fit.log_likelihood == pytest.approx(partial_likelihood(beta, data, strata) + constant)


def test_breslow_on_paper():
    # The partial likelihood of the ratio r is r/(3r+3) * r/(r+3)^2, largest at r^2 - 3r - 6 = 0.
    data = {"t": [9, 1, 1, 6, 6, 8], "d": [1, 1, 0, 1, 1, 0], "x": [0, 1, 1, 1, 0, 0]}
    fit = pimix.fit(data, pimix.RightCensored("t", "d"), "x", model="semiparametric")
    r = (3 + 33**0.5) / 2
    assert fit.hazard_ratios["estimate"].item() == pytest.approx(r)
    hazard = np.cumsum([1 / (3 * r + 3), 2 / (r + 3), 1])
    assert_allclose(fit.risk([1, 6, 9], {"x": [0]})["risk"], 1 - np.exp(-hazard))


def test_people_censored_at_time_zero_were_at_risk_then():
    data = {"t": [0, 0, 1, 2], "d": [1, 0, 1, 0]}
    fit = pimix.fit(data, pimix.RightCensored("t", "d"), model="semiparametric")
    assert_allclose(fit.risk([0, 1])["risk"], 1 - np.exp(-np.array([1 / 4, 3 / 4])))


def rows(data, coefficients, points, jumps):
    """Hyun (2.5), with Breslow's term for exact times."""
    x = data[["x1", "x2"]].to_numpy()
    prevalence = expit(coefficients[0] + x @ coefficients[1:3])
    relative = np.exp((x - x.mean(axis=0)) @ coefficients[3:])
    left, right, status = (data[name].to_numpy() for name in "LRC")
    before, after = (np.exp(-relative * ((points <= t[:, None]) @ jumps)) for t in (left, right))
    exact = relative * ((points == right[:, None]) @ jumps) * after
    incident = np.where(left == right, exact, before - after * np.isfinite(right))
    return np.log(
        np.where(
            status == 1, prevalence, (1 - prevalence) * incident + prevalence * np.isnan(status)
        )
    )


def baseline(fit):
    finite = fit.support[np.isfinite(fit.support["right"])]
    return finite["right"].to_numpy(), np.diff(
        np.minimum(finite["cumulative_hazard"], 1e4), prepend=0
    )


def test_the_joint_maximum_and_its_information(instruction_set):
    data = mixed_cohort(250, seed=5)
    fit = pimix.fit(data, CLR, "x1 + x2", model="semiparametric")
    (points, jumps), beta = baseline(fit), fit.coefficients["estimate"].to_numpy()
    free = jumps < 1e3

    def total(x):
        return rows(data, x[:5], points, np.append(np.exp(x[5:]), jumps[~free])).sum()

    at = np.append(beta, np.log(jumps[free]))
    assert fit.log_likelihood == pytest.approx(total(at))
    assert_allclose(jacobian(total, at, 1e-4), 0, atol=1e-5)
    assert_allclose(
        fit.covariance, np.linalg.inv(-hessian(total, at, 4e-3))[:5, :5], rtol=1e-3, atol=1e-6
    )
    for time in np.unique(data["R"])[1:-1]:
        assert (
            rows(data, beta, np.append(points, time), np.append(jumps, 1e-6)).sum()
            < total(at) + 1e-10
        )


def test_survey_errors_use_the_scores_of_the_jumps_too():
    data = mixed_cohort(200, seed=5).assign(w=1.0)
    fit = pimix.fit(data, CLR, "x1 + x2", model="semiparametric", design=pimix.Survey("w"))
    points, jumps = baseline(fit)
    free = jumps < 1e3

    def each(x):
        return rows(data, x[:5], points, np.append(np.exp(x[5:]), jumps[~free]))

    at = np.append(fit.coefficients["estimate"], np.log(jumps[free]))
    influence = np.linalg.solve(
        -hessian(lambda x: each(x).sum(), at, 1e-3), jacobian(each, at, 1e-4)
    )
    assert_allclose(fit.covariance, np.cov(influence[:5]) * len(data), rtol=1e-3, atol=1e-6)


def test_without_covariates_it_is_the_npmle(cohort):
    step, free = pimix.fit(cohort, CLR, model="semiparametric"), pimix.fit_npmle(cohort, CLR)
    assert step.log_likelihood == pytest.approx(free.log_likelihood, abs=1e-8)
    assert_allclose(step.risk([0, 4, 9]), free.risk([0, 4, 9]), rtol=1e-6)


def test_an_infinite_last_jump_is_exact():
    data = pd.DataFrame(
        {"L": [0, 1, 0, 2, 1, 2, 0], "R": [1, 2, 2, 5, 6, 7, 1], "x": [0, 1, 0, 1, 0, 0, 1]}
    )
    fit = pimix.fit(data, LR, "x", model="semiparametric")
    censored = pimix.fit(
        data.assign(R=data["R"].mask(data["R"] > 2)), LR, "x", model="semiparametric"
    )
    assert fit.log_likelihood == pytest.approx(censored.log_likelihood)
    assert fit.risk([5], {"x": [0]})["risk"][0] == 1
    assert fit.support.iloc[-1][["left", "right"]].tolist() == [2, 5]


def test_strata_without_covariates_are_separate_fits(cohort):
    data = cohort[cohort["C"] == 0].assign(site=lambda d: np.where(d["x1"] == 1, "b", "a"))
    fit = pimix.fit(data, LR, model="semiparametric", baseline_strata="site")
    apart = [pimix.fit_npmle(part, LR) for _, part in data.groupby("site")]
    assert fit.log_likelihood == pytest.approx(sum(one.log_likelihood for one in apart))
    assert_allclose(
        fit.risk([8], {"site": ["a", "b"]})["risk"],
        [one.risk([8])["risk"][0] for one in apart],
        rtol=1e-6,
    )
    assert_allclose(fit.support.groupby("stratum")["mass"].sum(), 1)
    with pytest.raises(pimix.DataError, match="'c'.*never saw"):
        fit.risk([8], {"site": ["c"]})
    with pytest.warns(pimix.ConvergenceWarning, match="incidence x1"):
        pimix.fit(data, LR, "x1", model="semiparametric", baseline_strata="site")


@pytest.mark.parametrize(
    ("knots", "message"),
    [
        ([0, 5, 5, 20], "tied at 5"),
        (1, "counts both ends"),
        (500, "2 to 100"),
        ([3, 9, 20], "start by time 0"),
        ([0, 30, 40], "before the last time"),
    ],
)
def test_bad_knots(cohort, knots, message):
    with pytest.raises(pimix.DataError, match=message):
        pimix.fit(cohort, CLR, model="spline", knots=knots)


@pytest.mark.parametrize("seed", [1660, 2323])
def test_a_step_that_zeroes_a_needed_spline_weight_is_no_trap(seed):
    sample, design = pimix.simulate.hyun(scenario=2, seed=seed), pimix.TwoPhase("weight", "stratum")
    assert pimix.fit(sample, CLR, "x1 + x2", model="spline", design=design).converged


def test_knots_by_position(cohort):
    counted = pimix.fit(cohort, CLR, model="spline", knots=4)
    placed = pimix.fit(cohort, CLR, model="spline", knots=counted.diagnostics["knots"])
    assert placed.log_likelihood == counted.log_likelihood
