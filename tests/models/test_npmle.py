"""The nonparametric estimate, against paper, Kaplan-Meier and its optimality conditions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import CLR, LR, coverage_matrix, follow_up, hessian, mixed_cohort, npmle_certificate
from scipy import special, stats

import pimix


def test_exact_times_inside_an_interval():
    data = {"L": [2] + [3] * 5 + [1] * 5, "R": [2] + [3] * 10}
    fit = pimix.fit_npmle(data, LR)
    assert_allclose(fit.risk([1.9, 2, 2.5, 3])["risk"], [0, 1 / 6, 1 / 6, 1], atol=1e-10)
    assert_allclose(fit.support, [[2, 2, 1 / 6], [3, 3, 5 / 6]])


def test_all_intervals_overlap():
    fit = pimix.fit_npmle({"L": [0, 1, 2, np.nan], "R": [5, 4, 3, np.inf]}, LR)
    assert fit.support.to_numpy().tolist() == [[2, 3, 1]]
    assert fit.log_likelihood == 0


def test_a_regular_grid_gives_the_proportions():
    left = np.repeat([0, 1, 2, 3], [1, 2, 3, 4])
    fit = pimix.fit_npmle({"L": left, "R": np.where(left < 3, left + 1, np.inf)}, LR)
    assert_allclose(fit.support, [[0, 1, 0.1], [1, 2, 0.2], [2, 3, 0.3], [3, np.inf, 0.4]])


@pytest.mark.parametrize("coding", ["time and event", "intervals", "with prevalence"])
def test_right_censored_data_give_kaplan_meier(coding):
    data = follow_up(decimals=1).assign(C=0)
    outcome = {
        "time and event": pimix.RightCensored("time", "event"),
        "intervals": LR,
        "with prevalence": CLR,
    }[coding]
    expected = stats.ecdf(stats.CensoredData.right_censored(data["time"], data["event"] == 0)).cdf
    risk = pimix.fit_npmle(data, outcome).risk(expected.quantiles)["risk"]
    assert_allclose(risk, expected.probabilities, atol=1e-11)


def test_delayed_entry_on_paper():
    # One of three at risk fails at time 2, before the entrant at 2 counts, and again at time 4.
    data = {"entry": [0, 0, 1, 2, 3], "time": [2, 3, 4, 6, 5], "event": [1, 0, 1, 0, 0]}
    fit = pimix.fit_npmle(data, pimix.RightCensored("time", "event", "entry"))
    assert_allclose(fit.risk([2, 4, 6])["risk"], [1 / 3, 5 / 9, 5 / 9])
    assert fit.log_likelihood == pytest.approx(2 * np.log(4 / 27))


def test_a_risk_set_that_empties_early_is_reported():
    data = {"entry": [0, 2, 2], "time": [1, 3, 4], "event": [1, 1, 0]}
    with pytest.warns(pimix.DataWarning, match="Everyone at risk at time 1"):
        pimix.fit_npmle(data, pimix.RightCensored("time", "event", "entry"))


@pytest.mark.parametrize("n", [40, 600, 2500])
def test_the_gap_certifies_the_maximum(n, instruction_set):
    data = mixed_cohort(n, seed=11)
    data.loc[11, ["C", "L", "R"]] = 1, 0, 0
    fit = pimix.fit_npmle(data, CLR)
    value, gap = npmle_certificate(fit, data)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(value, abs=1e-9)
    assert max(gap, fit.diagnostics["gap"]) < 1e-7
    assert fit.support["mass"].sum() == pytest.approx(1)


def test_a_large_cohort_is_certified_by_prefix_sums():
    data = pimix.simulate.cheung(60_000, seed=4)
    fit = pimix.fit_npmle(data, CLR)
    left, right = data["L"].where(data["C"] == 0, -1), data["R"]
    curve = np.append(0, fit.support["mass"].cumsum())
    low, high = (curve[np.searchsorted(fit.support["right"], t, "right")] for t in (left, right))
    slope = 1 / (high - low)
    changes = pd.concat([pd.Series(slope, left), pd.Series(-slope, right)])
    assert changes.groupby(level=0).sum().cumsum().max() - len(data) < 1e-5
    assert fit.log_likelihood == pytest.approx(-np.log(slope).sum())


def test_the_prevalence_has_a_wald_interval_and_later_times_another():
    data = pimix.simulate.cheung(300, ascertained=0.5, seed=1)
    data = data.assign(L=np.floor(data["L"] / 5) * 5, R=np.ceil(data["R"] / 5) * 5)
    fit = pimix.fit_npmle(data, CLR)
    covers, mass = (
        coverage_matrix(data, fit.support["right"].to_numpy()),
        fit.support["mass"].to_numpy(),
    )

    def total(x):
        rest = special.softmax(np.append(0, x[1:])) * special.expit(-x[0])
        return np.log(covers @ np.append(special.expit(x[0]), rest)).sum()

    at = np.append(special.logit(mass[0]), np.log(mass[2:] / mass[1]))
    error = np.sqrt(np.linalg.inv(-hessian(total, at, 1e-3))[0, 0])
    assert fit.coefficients["se"].item() == pytest.approx(error, rel=1e-4)
    risk = fit.risk([0, 5])
    assert risk["se"][0] == pytest.approx(error * mass[0] * (1 - mass[0]), rel=1e-4)
    assert risk["lower"][1] < risk["risk"][1] < risk["upper"][1]


def test_past_the_data_steps_are_nan_and_smooth_curves_warn(cohort):
    with pytest.warns(pimix.ExtrapolationWarning, match="NaN"):
        assert pimix.fit_npmle(cohort, CLR).risk([5, 25])["risk"].isna().tolist() == [False, True]
    with pytest.warns(pimix.ExtrapolationWarning, match="extrapolated"):
        assert pimix.fit(cohort, CLR).risk([25])["risk"].notna().all()
