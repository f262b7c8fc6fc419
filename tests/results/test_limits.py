"""Limits of step estimates and of fits on a boundary, and the log-F prior."""

import pickle

import numpy as np
import oracles
import pandas as pd
import pytest
from cohorts import DELAYED, RELAPSE, TIMED, delayed, goal, yearly
from numpy.testing import assert_allclose
from oracles import CLR, LR, MODELS, VISITS
from pandas.testing import assert_frame_equal
from scipy import optimize, stats

import pimix

INF = np.inf


# Exact times


def test_greenwood_on_paper():
    fit = pimix.fit_npmle({"time": [1, 2, 2, 3, 4, 5], "event": [1, 1, 0, 1, 0, 1]}, TIMED)
    table = fit.risk([0, 0.5, 3, 5])
    assert table["se"][2] == pytest.approx(4 / 9 * np.sqrt(1 / 30 + 1 / 20 + 1 / 6))
    assert_allclose(table["upper"][[0, 1, 3]], [0, 1 - 0.025 ** (1 / 6), 1])
    assert table["lower"][3] == pytest.approx(table["lower"][2])


def test_r_survival_on_the_wilms_cohort(reference):
    data = reference("nwtco")
    table = pimix.fit_npmle(data, RELAPSE).risk([30, 90, 365, 1825, 3650, 5000])
    errors = [0.0007029, 0.0017170, 0.0045290, 0.0057440, 0.0058217, 0.0059385]
    assert_allclose(table["se"], errors, rtol=1e-4)
    fit = pimix.fit(data, RELAPSE, "unfavourable + age", model="semiparametric")
    table = fit.risk([365, 1825], {"unfavourable": [1], "age": [3]})
    assert_allclose(table[["risk", "se"]], [[0.263659, 0.018227], [0.412022, 0.023477]], rtol=1e-4)


@pytest.mark.parametrize("model", ["npmle", "cox", "strata"])
def test_errors_under_a_design_are_those_of_numerical_derivatives(model):
    data, person = delayed().assign(g=lambda d: d["site"] % 2), {"x": [0.7], "g": [1]}

    def risks(weight):
        options = {"design": pimix.Survey("w", clusters="site")}
        if model == "npmle":
            return pimix.fit_npmle(data.assign(w=weight), DELAYED, **options).risk([1, 4])
        options |= {"baseline_strata": "g"} if model == "strata" else {}
        table = data.assign(w=weight)
        fit = pimix.fit(table, DELAYED, "x", model="semiparametric", **options)
        return pd.concat([fit.risk([1, 4], person), fit.marginal_risk(table, [4])])

    found = risks(data["w"])
    nudged = [risks(data["w"] * (1 + 1e-4 * (data["site"] == j)))["risk"] for j in range(30)]
    slopes = (np.array(nudged) - found["risk"].to_numpy()) / 1e-4
    assert_allclose(found["se"], np.sqrt(30 * slopes.var(axis=0, ddof=1)), rtol=2e-3)


def test_a_cox_stratum_with_no_events_has_the_exact_limit():
    data = delayed().assign(entry=0.0, g=0)
    data = pd.concat([data, data[:20].assign(g=1, time=9, event=False, x=1)], ignore_index=True)
    fit = pimix.fit(data, DELAYED, "x", model="semiparametric", baseline_strata="g")
    for table in (fit.risk([5], {"x": [1], "g": [1]}), fit.marginal_risk(data, [5], by="g")[1:]):
        assert_allclose(table[["risk", "lower", "upper"]], [[0, 0, 1 - 0.025**0.05]], rtol=1e-6)


def test_replicates_that_all_agree_give_way():
    data = {"time": [5] * 40, "event": [0] * 40, "L": [5] * 40, "R": [INF] * 40, "C": [0] * 40}
    for outcome in (TIMED, CLR):
        upper = pimix.fit_npmle(data, outcome, bootstrap=20, seed=1).risk([5])["upper"][0]
        assert upper == pytest.approx(1 - 0.025 ** (1 / 40), rel=1e-3)


# Intervals


def test_the_npmle_s_limits_invert_the_likelihood_ratio():
    data = yearly(400, 0.05, 0.06, 1)
    data.loc[(data["R"] == 3) & (data.index % 2 == 0), "L"] = 1  # missed visits
    status, left, right = data.to_numpy().T
    right, points = np.where(status == 1, 0, right), np.r_[0:7, INF]
    covers = (np.where(status == 0, left, -1)[:, None] < points) & (points <= right[:, None])
    fit = pimix.fit_npmle(data, CLR)

    def profile(risk):
        masses = np.ones(8)
        for _ in range(500):  # EM, with the masses up to time 2 held at their total
            masses[:3] *= risk / masses[:3].sum()
            masses[3:] *= (1 - risk) / masses[3:].sum()
            value = np.log(covers @ masses).sum()
            masses *= (1 / (covers @ masses)) @ covers
        return value

    risk, lower, upper = fit.risk([2]).loc[0, ["risk", "lower", "upper"]]
    for limit in (lower, upper):
        assert fit.log_likelihood - profile(limit) == pytest.approx(goal(risk, limit), rel=2e-3)


@pytest.mark.parametrize("formula", [None, "x"])
def test_between_visits_the_limits_span_both(formula):
    data = yearly(3000, 0.05, 0.06, 1).assign(x=lambda d: d.index % 2)
    fit = pimix.fit_npmle(data, CLR)
    if formula:
        fit = pimix.fit(data, CLR, formula, model="semiparametric")
    table = fit.risk([2, 2.5, 3], {"x": [1]})
    assert_allclose([table["lower"][1], table["upper"][1]], [table["lower"][0], table["upper"][2]])


def test_semiparametric_errors_on_a_grid_are_the_inverse_information():
    data = yearly(2000, 0, 0.1, 1).assign(x=lambda d: (d.index % 3 == 0) | (d["R"] == 2))
    fit, x = pimix.fit(data, LR, "x", model="semiparametric"), data["x"].to_numpy()
    left, right = data["L"].astype(int), data["R"].clip(upper=7).astype(int)

    def value(theta):
        levels = np.r_[0, theta[1:], INF]
        relative = np.exp(theta[0] * (x - 1))
        return np.log(np.exp(-levels[left] * relative) - np.exp(-levels[right] * relative)).sum()

    table = fit.risk(np.arange(1, 7), {"x": [True]})
    theta, steps = np.r_[fit.coefficients["estimate"], -np.log1p(-table["risk"])], 1e-4 * np.eye(7)
    second = [
        [sum(s * t * value(theta + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.linalg.inv(np.array(second) / -4e-8).diagonal()[1:])
    assert_allclose(table["se"], errors * (1 - table["risk"]), rtol=1e-3)


def test_one_screen_each_gives_binomial_limits_over_the_sensitivity():
    found = np.arange(1000) < 100
    visits = {"id": range(1000), "time": [1] * 1000, "screen": found}
    visits["confirmed"] = np.where(found, 1, np.nan)
    row = pimix.fit_npmle(visits, VISITS, sensitivity=0.8, specificity=1).risk([1]).iloc[0]
    exact = stats.binomtest(100, 1000).proportion_ci()
    assert_allclose(0.8 * row[["lower", "upper"]], exact, atol=7e-4)


def test_a_design_scales_the_likelihood_ratio():
    data = yearly(1500, 0.05, 0.06, 1).assign(w=7.0, pair=range(1500))
    twice = pimix.fit_npmle(pd.concat([data] * 2), CLR, design=pimix.Survey("w", clusters="pair"))
    found, expected = twice.risk([2, 5]), pimix.fit_npmle(data, CLR).risk([2, 5])
    assert_allclose(found[["risk", "se"]], expected[["risk", "se"]], rtol=3e-3)


def test_a_step_estimate_keeps_counts_and_not_rows():
    fits = [pimix.fit_npmle(pimix.simulate.cheung(n, seed=1), CLR) for n in (30_000, 300_000)]
    assert len(pickle.dumps(fits[1])) < 2 * len(pickle.dumps(fits[0])) < 300_000
    counts = fits[1]._risk_uncertainty.profile.counts
    assert counts.weight.sum() == 300_000
    assert len(np.union1d(counts.onsets.left, counts.onsets.right)) < 200


# On a boundary


def with_quiet_site(n=1500):
    data = pimix.simulate.cheung(n, ascertained=0.5, seed=7).assign(site="a")
    quiet = pd.DataFrame({"C": [0] * 50, "L": 6.0, "R": INF, "x1": 0.0, "x2": 0.5, "site": "quiet"})
    return pd.concat([data, quiet], ignore_index=True)


@pytest.mark.parametrize("model", MODELS)
def test_a_category_with_no_cases_has_the_exact_limit(model, tmp_path):
    data, person = with_quiet_site(), {"x1": [0], "site": ["quiet"]}
    with pytest.warns(pimix.ConvergenceWarning, match="prior='log-f'"):
        fit = pimix.fit(data, CLR, "x1 + site", model=model)
    for table in (fit.risk([0, 3], person), fit.marginal_risk(data, [0, 3], by="site")[2:]):
        assert_allclose(table[["risk", "lower"]], 0, atol=1e-7)
        assert_allclose(table["upper"], 1 - 0.025 ** (1 / 50), rtol=0.01)
    fit.save(tmp_path / "fit.json")
    with pytest.warns(pimix.ConvergenceWarning):
        again = pimix.load(tmp_path / "fit.json")
    assert_frame_equal(again.risk([3], person), fit.risk([3], person))


def test_a_risk_with_one_part_on_the_boundary_against_a_general_optimiser():
    data = yearly(400, 0.1, 0.02, 1).assign(x=0)
    rows = {"C": [1] * 3 + [0] * 37, "L": [0] * 3 + [2] * 37, "R": [0] * 3 + [INF] * 37, "x": 1}
    with pytest.warns(pimix.ConvergenceWarning):
        fit = pimix.fit(pd.concat([data, pd.DataFrame(rows)]), CLR, "x", model="exponential")
    risk, lower, upper = fit.risk([5], {"x": [1]}).loc[0, ["risk", "lower", "upper"]]

    def value(prevalence, limit):
        rate = np.log((1 - prevalence) / (1 - limit)) / 5
        return 3 * np.log(prevalence) + 37 * (np.log1p(-prevalence) - 2 * rate)

    for limit in (lower, upper):
        best = optimize.minimize_scalar(lambda p, r=limit: -value(p, r), bounds=(0, limit))
        assert value(3 / 40, 3 / 40) + best.fun == pytest.approx(goal(risk, limit), rel=5e-3)


def test_piecewise_and_screened_fits_on_a_boundary():
    data = delayed().assign(entry=0.0, g=0)
    data = pd.concat([data, data[:20].assign(g=1, time=3, event=False)], ignore_index=True)
    with pytest.warns(pimix.ConvergenceWarning):
        fit = pimix.fit_piecewise(data, TIMED, "g", breaks=[0, 2, INF])
    assert fit.risk([3], {"g": [1]})["upper"][0] == pytest.approx(1 - 0.025**0.05, rel=0.02)
    visits = pimix.simulate.screening_programme(400, seed=1).assign(g=0)
    quiet = pd.DataFrame({"id": range(9000, 9100), "time": 0.0, "screen": 0, "g": 1})
    with pytest.warns(pimix.ConvergenceWarning):
        fit = pimix.fit(pd.concat([visits, quiet]), VISITS, "g", sensitivity=0.5, specificity=0.9)
    upper = (1 - 0.025**0.01) / (1 - 0.5 / 0.9)
    assert fit.risk([0], {"g": [1]})["upper"][0] == pytest.approx(upper, rel=0.01)


def test_a_large_wide_cohort_on_a_boundary_keeps_a_bounded_summary():
    data = with_quiet_site(60_000)
    noise = np.random.default_rng(1).normal(size=(3, len(data)))
    data = data.assign(**dict(zip("abc", noise, strict=True)))
    with pytest.warns(pimix.ConvergenceWarning):
        fit = pimix.fit(data, CLR, "x1 + x2 + a + b + c + site")
    assert len(fit._risk_uncertainty.profile.counts) < 8_300
    assert fit.risk([0], data[-1:])["upper"][0] == pytest.approx(1 - 0.025 ** (1 / 50), rel=0.05)


# The prior


@pytest.mark.parametrize("model", ["weibull", "lognormal", "spline"])
def test_the_prior_s_maximum(model):
    data = with_quiet_site().assign(x=lambda d: 1.0 * (d["site"] == "quiet"))
    fit = pimix.fit(data, CLR, "x", model=model, prior="log-f")
    table = fit.coefficients
    theta, slopes = table["estimate"].to_numpy(), table.index.get_level_values("term") == "x"

    def value(x):
        return oracles.row_log_likelihood(fit, x, data=data, centre={"x": data["x"].mean()}).sum()

    def penalised(x):
        return value(x) + (x / 2 - np.logaddexp(0, x))[slopes].sum()

    assert fit.converged
    assert fit.log_likelihood == pytest.approx(value(theta))
    for step in 1e-4 * np.eye(len(theta))[slopes]:
        assert abs(penalised(theta + step) - penalised(theta - step)) < 1e-8


@pytest.mark.parametrize("model", ["weibull", "semiparametric"])
def test_the_prior_under_designs(model):
    data = with_quiet_site().assign(w=40.0, one=1)
    plain, *others = (
        pimix.fit(data, CLR, "x1 + site", model=model, prior="log-f", design=design).coefficients
        for design in (None, pimix.Survey("w"), pimix.TwoPhase("w", "one"))
    )
    assert plain.loc[("prevalence", "site[T.quiet]"), "se"] == pytest.approx(1.6, abs=0.25)
    for table in others:
        assert_allclose(table["estimate"], plain["estimate"], rtol=1e-5)
        assert_allclose(table["se"], plain["se"], rtol=0.35)  # a sandwich on half an event


def test_the_prior_on_screens_on_the_command_line_and_its_refusals(run):
    visits = pimix.simulate.screening_programme(400, seed=1)
    visits["g"] = visits.groupby("id")["confirmed"].transform("max").ne(1) & (visits["id"] < 20)
    assert pimix.fit(visits, VISITS, "g", sensitivity=0.6, prior="log-f").converged
    with_quiet_site().to_csv("cohort.csv", index=False)
    assert "Prior: log-F" in run("fit cohort.csv --formula site --prior log-f --save fit.json")
    assert "Prior: log-F" in pimix.load("fit.json").summary()
    assert "too narrow" in run("fit cohort.csv --prior log-f --bootstrap 9", status=2)
    with pytest.raises(ValueError, match="log-f"):
        pimix.fit(visits, VISITS, prior="firth")
