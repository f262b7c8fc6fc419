"""Splines on awkward shapes, variances under small designs, and data that say little."""

import numpy as np
import pandas as pd
import pytest
from cohorts import DELAYED, RELAPSE, TIMED, delayed, goal, yearly
from numpy.testing import assert_allclose
from oracles import CLR
from scipy import optimize, stats

import pimix
from pimix.models.hazards.knots import basis

INF = np.inf


def followed(onset, end, **columns):
    return pd.DataFrame({"time": np.minimum(onset, end), "event": onset <= end, **columns})


# The spline


@pytest.mark.parametrize("knots", ["auto", 7])
def test_knots_follow_early_events(reference, knots):
    data, times = reference("nwtco"), [90, 365, 3650, 5000]
    spline = pimix.fit(data, RELAPSE, model="spline", knots=knots).risk(times)
    step = pimix.fit_npmle(data, RELAPSE).risk(times)
    assert step["risk"].between(spline["lower"], spline["upper"]).all()
    assert_allclose(spline["se"], step["se"], rtol=0.25)


def test_knots_follow_a_narrow_late_window():
    random, law = np.random.default_rng(1), stats.norm(8, 0.3)
    onset = np.where(random.random(5000) < 0.5, law.rvs(5000, random_state=random), INF)
    times = np.array([5, 7.5, 8, 8.5, 9.5])
    risk = pimix.fit(followed(onset, random.uniform(0, 20, 5000)), TIMED, model="spline").risk(
        times
    )
    assert_allclose(risk["risk"], 0.5 * law.cdf(times), atol=0.02)


def test_the_number_of_knots_allows_for_the_design():
    data = followed(np.random.default_rng(1).lognormal(size=300), 4, n=500)
    plain, sampled, counted = (
        pimix.fit(data, TIMED, model="spline", design=design).diagnostics["knots"]
        for design in (None, pimix.Survey("n"), pimix.Frequency("n"))
    )
    assert_allclose(sampled, plain)
    assert len(counted) > len(plain)


@pytest.mark.parametrize("time", [0.3, 2, 8])
def test_spline_limits_against_a_general_optimiser(time):
    data = followed(np.ceil(50 * np.random.default_rng(1).weibull(2.5, 150)) / 10, 9)
    fit = pimix.fit(data, TIMED, model="spline", knots=[0, 4, 9])
    knots, times = np.array([0, 4, 9.0]), data["time"].to_numpy()
    exposure, rates = basis(knots, times).sum(axis=1), basis(knots, times[data["event"]], False)
    row, at = fit.risk([time]).iloc[0], basis(knots, np.array([time], float))[:, 0]
    for limit in row[["lower", "upper"]][row[["lower", "upper"]] > 0]:
        best = optimize.minimize(
            lambda w: exposure @ w - np.log(w @ rates + 1e-300).sum(),
            np.full(5, 0.1),
            bounds=[(0, None)] * 5,
            constraints={"type": "eq", "fun": lambda w, r=limit: at @ w + np.log1p(-r)},
            tol=1e-12,
        )
        assert fit.log_likelihood + best.fun == pytest.approx(goal(row["risk"], limit), rel=0.01)


def test_with_ample_events_a_person_s_spline_limits_are_wald_s():
    data = pimix.simulate.cheung(30_000, ascertained=0.5, seed=1)
    people = {"x1": [0, 1], "x2": [0.05, 3]}
    spline, weibull = (
        pimix.fit(data, CLR, "x1 + x2", model=m).risk([0, 10], people)
        for m in ("spline", "weibull")
    )
    assert_allclose(spline["se"], weibull["se"], rtol=0.15)


# Variance


@pytest.mark.parametrize("bootstrap", [0, 400])
@pytest.mark.parametrize("strata", [None, "long"])
def test_a_subcohort_that_is_the_whole_cohort_has_the_cohort_s_error(bootstrap, strata):
    random = np.random.default_rng(3)
    long = np.arange(3000) % 2
    data = followed(random.exponential(15, 3000), 1 + 11 * long, sub=1, w=1.0, long=long)
    options = {"design": pimix.CaseCohort("sub", "w", strata), "bootstrap": bootstrap, "seed": 1}
    plain, sampled = (pimix.fit(data, TIMED, model="exponential", **x) for x in ({}, options))
    assert_allclose(sampled.risk([5])["se"], plain.risk([5])["se"], rtol=0.1 if bootstrap else 0.03)


def test_a_domain_s_limits_are_those_of_a_t_test_on_its_clusters():
    rates = np.tile([0.9, 1.1, 0.9, 1.1], 15)
    data = pd.DataFrame(
        {"time": np.repeat(rates, 50), "event": 1, "w": 10, "clinic": np.arange(3000) // 50}
    )
    options = {"design": pimix.Survey("w", clusters="clinic"), "domain": "clinic < 4"}
    data["time"] *= np.tile(np.linspace(0.1, 1.9, 50), 60)
    fit = pimix.fit(data, TIMED, model="exponential", **options)
    test, row = stats.ttest_1samp(rates[:4], 1), fit.coefficients.iloc[0]
    assert_allclose(1 + row[["lower", "upper"]], test.confidence_interval(), rtol=1e-6)
    assert "3.0 degrees of freedom" in fit.summary()
    assert_allclose(np.log(-np.log1p(-fit.risk([1])["upper"])), -row["lower"])


def test_lonely_strata_are_averaged_over_those_of_the_domain():
    data = delayed().assign(stratum=lambda d: np.where(d["site"] > 27, d["site"], d["site"] % 4))

    def variance(lonely):
        design = pimix.Survey("w", "stratum", "site", lonely=lonely)
        return pimix.fit(data, TIMED, design=design, domain="stratum > 1").covariance

    assert_allclose(variance("average"), variance("certainty") * 4 / 2)


def test_a_joint_fit_without_random_effects_has_cox_s_errors(reference):
    data = reference("mgus2").assign(ill=lambda d: d["event"] == "progression")
    fit = pimix.fit_joint(
        data, {"ill": pimix.RightCensored("months", "ill")}, "age + male", random=None
    )
    assert_allclose(fit.coefficients["se"], [0.008259, 0.188454], rtol=1e-3)


def test_overdispersed_counts_get_a_sandwich():
    random, x = np.random.default_rng(1), np.arange(300) % 2
    count = random.poisson(random.gamma(0.5, 8, 300))
    data = {"id": range(300), "time": [1] * 300, "count": count, "x": x}
    fit = pimix.fit_panel(data, pimix.Counts("id", "time", "count"), "x", random=None)
    variance = sum(count[x == k].var() / 150 / count[x == k].mean() ** 2 for k in (0, 1))
    assert fit.coefficients["se"].item() == pytest.approx(variance**0.5, rel=1e-4)


# Data that say less than the result suggests

FITS = {
    "npmle": lambda d, o: pimix.fit_npmle(d, o),
    "piecewise": lambda d, o: pimix.fit_piecewise(d, o, "x", breaks=[0, 3, 9]),
    **{
        model: lambda d, o, m=model: pimix.fit(d, o, "x", model=m)
        for model in ("weibull", "spline", "semiparametric")
    },
}


@pytest.mark.parametrize("model", FITS)
def test_a_gap_with_nobody_at_risk_is_named_and_a_start_avoids_it(model):
    random = np.random.default_rng(6)
    entry, person = np.repeat([0.0, 4.0], 1000), {"x": [1], "from": [4]}
    data = followed(
        entry + random.exponential(10, 2000), entry + 2, entry=entry, x=np.arange(2000) % 2
    )
    fit = FITS[model](data, DELAYED)
    fit.risk([1.9], person)
    with pytest.warns(pimix.DataWarning, match="Nobody was at risk from 2 to 4"):
        fit.risk([6], person)
    row = fit.risk([6], person, start="from").iloc[0]
    assert row["lower"] < -np.expm1(-0.2) < row["upper"] < row["lower"] + 0.075


@pytest.mark.filterwarnings("ignore:Everyone at risk")
@pytest.mark.parametrize("others", [0, 1])
def test_an_early_event_among_very_few_is_named_and_a_start_avoids_it(others):
    random = np.random.default_rng(7)
    entry = np.r_[0, [0] * others, random.uniform(0.55, 1, 500)]
    data = followed(
        np.r_[0.5, [9] * others, entry[-500:] + random.exponential(30, 500)], 6, entry=entry
    )
    fit = pimix.fit_npmle(data, DELAYED)
    with pytest.warns(pimix.DataWarning, match=f"at 0.5 came among only {1 + others} at risk"):
        assert fit.risk([5])["risk"][0] > 0.5
    later = pimix.fit_npmle(data[data["time"] > 1].assign(entry=0), DELAYED)
    assert_allclose(fit.risk([3, 5], start=1), later.risk([3, 5]), rtol=1e-8)


@pytest.mark.parametrize("model", ["npmle", "weibull", "spline", "semiparametric"])
def test_a_start_conditions_on_being_free_at_a_visit(model):
    data = yearly(4000, 0.1, 0.08, 1, examined=1).assign(x=lambda d: d.index % 2)
    row = FITS[model](data, CLR).risk([5], {"x": [1]}, start=2).iloc[0]
    free = data[data["L"] >= 2]
    exact = stats.binomtest(int((free["R"] <= 5).sum()), len(free)).proportion_ci()
    assert_allclose(row[["lower", "upper"]], exact, atol=0.001 if model == "npmle" else 0.02)


@pytest.mark.parametrize("term", ["site", "C(code)", "code"])
def test_a_category_in_which_nobody_was_examined_is_named(term):
    parts = [
        yearly(4000, 0.03, 0.01, 1, 0).assign(site="a", code=0),
        yearly(4000, 0.03, 0.01, 2).assign(site="b", code=1),
    ]
    with pytest.warns(pimix.DataWarning, match="at baseline where (site is 'a'|code is 0)\\."):
        pimix.fit(pd.concat(parts), CLR, term, model="exponential")


def test_check_fit_passes_a_true_model_when_examination_depends_on_a_covariate():
    parts = [
        yearly(20_000, 0.01, 0.1, 1, 0.02).assign(x=0),
        yearly(10_000, 0.3, 0.1, 2, 0.9).assign(x=1),
    ]
    data = pd.concat(parts, ignore_index=True)
    check = pimix.check_fit(pimix.fit(data, CLR, "x"), data, plot=False)
    assert check.passed
    assert check.table["time"].tolist() == list(range(7))
    assert_allclose(check.table["step"], check.table["risk"], atol=0.005)


def test_the_verdict_on_screens_and_with_entry():
    visits, screens = (
        pimix.simulate.witte(3000, seed=1),
        pimix.Screens("id", "time", "screen", "confirmed"),
    )
    data = delayed(3000)  # in tenths, whose ties are no misfit
    for table, outcome, options in [(visits, screens, {"sensitivity": 0.5}), (data, DELAYED, {})]:
        right, wrong = (
            pimix.check_fit(pimix.fit(table, outcome, model=model, **options), table, plot=False).p
            for model in ("weibull" if options else "spline", "lognormal")
        )
        assert wrong < 0.01 < right


# Ordinary requests


def test_baseline_strata_may_be_several_columns(tmp_path):
    data = delayed().assign(
        a=lambda d: d["site"] % 2, b=lambda d: np.where(d["site"] < 10, "x", "y")
    )
    data = data.query("a == 0 or b == 'x'").assign(both=lambda d: d["b"] + d["a"].astype(str))
    options = {"model": "semiparametric", "ties": "efron"}
    pimix.fit(data, TIMED, "x", baseline_strata=["a", "b"], **options).save(tmp_path / "fit.json")
    several, one = (
        pimix.load(tmp_path / "fit.json"),
        pimix.fit(data, TIMED, "x", baseline_strata="both", **options),
    )
    assert_allclose(several.risk([2], data[:20])["upper"], one.risk([2], data[:20])["upper"])
    assert several.plot().get_legend().texts[0].get_text() == "a = 0, b = x"
    with pytest.raises(pimix.DataError, match="combination of 'a', 'b' in row 0"):
        several.risk([2], {"x": [0], "a": [1], "b": ["y"]})


@pytest.mark.parametrize(
    "design", [pimix.Survey("w"), pimix.TwoPhase("w", "event"), pimix.CaseCohort("sub", "w")]
)
def test_rows_of_no_weight_are_left_out(design):
    data = delayed().assign(
        w=lambda d: (3 - 2 * d["event"]) * (d["site"] > 0), sub=lambda d: ~d["event"]
    )
    with pytest.warns(pimix.DataWarning, match="10 of 300 rows with a weight of zero: rows 0, 30"):
        fit = pimix.fit(data, TIMED, "x", design=design)
    kept = pimix.fit(data[data["w"] > 0], TIMED, "x", design=design)
    assert_allclose(fit.coefficients.iloc[:, :2], kept.coefficients.iloc[:, :2], rtol=1e-3)
    assert fit.counts["dropped_zero_weight"] == 10


def test_rows_with_no_time_at_risk_are_left_out():
    data = delayed()
    data.loc[:3, "entry"] = data["time"][:4]
    with pytest.warns(pimix.DataWarning, match="no time at risk: rows 0, 1, 2, 3"):
        fit = pimix.fit(data, DELAYED, "x")
    assert fit.log_likelihood == pytest.approx(pimix.fit(data[4:], DELAYED, "x").log_likelihood)
    with pytest.raises(pimix.DataError, match="time 0 exactly in row 1"):
        pimix.fit({"time": [1, 0, 2], "event": [1, 1, 0]}, TIMED)
