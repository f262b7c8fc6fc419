"""Marginal risk, the check of fit, and the comparison of models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import CLR, MODELS
from pandas.testing import assert_frame_equal

import pimix

SURVEY = pimix.Survey("weight", "stratum")


@pytest.fixture(scope="module")
def sample():
    return pimix.simulate.hyun(4000, seed=2)


@pytest.mark.parametrize("model", MODELS)
def test_it_is_the_weighted_mean_of_risks(sample, model):
    fit = pimix.fit(sample, CLR, "x1 + x2", model=model, design=SURVEY)
    with pytest.warns(pimix.DataWarning, match="does not use 'stratum'"):
        table = fit.marginal_risk(sample, [0, 4], at={"x1": [0, 1]}, by="stratum")
    assert list(table.columns) == ["stratum", "x1", "time", "risk", "se", "lower", "upper"]
    for row in table.itertuples():
        people = sample[sample["stratum"] == row.stratum].assign(x1=row.x1)
        assert row.risk == pytest.approx(fit.risk([row.time], people)["risk"].mean())
    assert table["se"].notna().all()


@pytest.mark.parametrize(("model", "time"), [("weibull", 4), ("semiparametric", 0)])
def test_its_variance_is_that_of_a_jackknife_over_clusters(model, time):
    data = pimix.simulate.hyun(8000, seed=3)
    data["site"] = np.arange(len(data)) % 40

    def marginal(rows):
        design = pimix.Survey("weight", clusters="site")
        fit = pimix.fit(rows, CLR, "x1 + x2", model=model, design=design)
        return fit.marginal_risk(rows, [time]).iloc[0]

    left_out = [marginal(data[data["site"] != site])["risk"] for site in range(40)]
    assert marginal(data)["se"] == pytest.approx(np.sqrt(39 * np.var(left_out)), rel=0.02)


def test_a_proportion_on_paper():
    # With everyone ascertained, the marginal prevalence is the sample proportion.
    data = pimix.simulate.cheung(2000, ascertained=1, seed=1)
    row, p = pimix.fit(data, CLR, "x1 + x2").marginal_risk(data, [0]).iloc[0], data["C"].mean()
    assert (row["risk"], row["se"]) == pytest.approx((p, np.sqrt(p * (1 - p) / 2000)))


def test_a_standard_population_is_fixed(cohort, tmp_path):
    fit = pimix.fit(cohort, CLR, "x1 + x2")
    standard = pd.DataFrame({"x1": [1, 0], "x2": [0.5, 0.1], "share": [3.0, 0]})
    expected = fit.risk([5], standard[:1]).loc[:, "time":]
    assert_frame_equal(fit.marginal_risk(standard, [5], weights="share"), expected)
    fit.save(tmp_path / "fit.json")
    again = pimix.load(tmp_path / "fit.json").marginal_risk(cohort[::-1], [5])
    assert_frame_equal(again, fit.marginal_risk(cohort, [5]))
    with pytest.raises(pimix.DataError, match="does not use"):
        fit.marginal_risk(cohort, [5], at={"x3": 1})


def test_a_bootstrap_gives_step_estimates_marginal_limits(cohort):
    fit = pimix.fit(cohort, CLR, "x1", model="semiparametric", bootstrap=60, seed=1)
    step, smooth = (
        f.marginal_risk(cohort, [10]).iloc[0] for f in (fit, pimix.fit(cohort, CLR, "x1"))
    )
    assert step["lower"] < smooth["risk"] < step["upper"]
    assert smooth["se"] < step["se"] < 3 * smooth["se"]


@pytest.mark.parametrize("newdata", [None, {"x1": [1], "x2": [0.5]}])
def test_the_check_tells_a_wrong_family_from_the_right_one(newdata):
    data = pimix.simulate.cheung(5000, seed=1)
    right, wrong = (
        pimix.check_fit(pimix.fit(data, CLR, "x1 + x2", model=model), data, newdata)
        for model in ("weibull", "exponential")
    )
    assert wrong.table["outside"].mean() > 0.7
    assert wrong.table["outside"].mean() > right.table["outside"].mean() + 0.2
    assert set(wrong.outside["side"]) == {"above", "below"}
    assert "below its band from" in repr(wrong)
    assert (right.passed, wrong.passed, right.outside.empty) == (True, False, True)
    assert wrong.axes.get_legend() is not None


def test_the_naive_curve_and_refusals(cohort):
    fit = pimix.fit(cohort, CLR)
    table = pimix.check_fit(fit, cohort, naive=True).table
    assert table["naive"][0] == pytest.approx((cohort["C"] == 1).mean())
    assert_allclose(table["step"], pimix.fit_npmle(cohort, CLR).risk(table["time"])["risk"])
    with pytest.raises(pimix.DataError, match="very table"):
        pimix.check_fit(fit, cohort[1:])
    with pytest.raises(ValueError, match="step estimate"):
        pimix.check_fit(pimix.fit_npmle(cohort, CLR), cohort)


def test_comparison_ranks_by_aic(cohort):
    table = pimix.compare_models(cohort, CLR, "x1 + x2")
    assert table["aic"].is_monotonic_increasing
    assert table.index[-1] == "exponential"
    assert table.loc["gamma", "bic"] == pimix.fit(cohort, CLR, "x1 + x2", model="gamma").bic
    with pytest.raises(ValueError, match="smooth"):
        pimix.compare_models(cohort, CLR, models=["semiparametric"])


def test_comparison_under_a_design(cohort):
    models = ["weibull", "lognormal"]
    plain = pimix.compare_models(cohort, CLR, "x1", models=models)
    weighted = pimix.compare_models(
        cohort.assign(w=50.0), CLR, "x1", models=models, design=pimix.Survey("w")
    )
    assert "bic" not in weighted
    assert_allclose(weighted["aic"], plain["aic"], atol=1.5)


def test_a_step_estimate_keeps_its_percentile_limits():
    cohort = pimix.simulate.cheung(1000, ascertained=0.5, seed=1)
    fit = pimix.fit(cohort, CLR, "x1", model="semiparametric", bootstrap=19, seed=1)
    person, columns = {"x1": [1]}, ["risk", "se", "lower", "upper"]
    assert_allclose(fit.marginal_risk(person, [0, 5])[columns], fit.risk([0, 5], person)[columns])


@pytest.mark.parametrize("model", ["weibull", "semiparametric"])
def test_bootstrap_and_linearised_marginal_risk_agree_in_a_case_control_sample(model):
    random = np.random.default_rng(5)
    x = random.normal(size=8000)
    onset = random.exponential(100 / np.exp(1.2 * x))
    cohort = {"time": np.minimum(onset, 5), "event": onset < 5, "x": x}
    cohort["taken"] = (onset < 5) | (random.random(8000) < 0.04)
    sample, design = (
        pimix.derive_weights(cohort, "taken", "event"),
        pimix.TwoPhase("weight", "event"),
    )
    options = {"model": model, "design": design, "seed": 1}
    linear, resampled = (
        pimix.fit(sample, pimix.RightCensored("time", "event"), "x", bootstrap=count, **options)
        .marginal_risk(sample, [4])
        .eval("width = upper - lower")
        for count in (0, 200)
    )
    assert_allclose(resampled[["se", "width"]], linear[["se", "width"]], rtol=0.2)


@pytest.mark.filterwarnings("ignore::pimix.ExtrapolationWarning")
def test_limits_where_risk_rounds_to_one():
    # Two events in two years at risk: a rate of 1, whose log has a variance of 1/2.
    data, person = {"t": [0.5, 1.5], "e": [1, 1]}, {"x": [0]}
    outcome = pimix.RightCensored("t", "e")
    fit = pimix.fit_piecewise(data, outcome, breaks=[0, 40])
    never = {"start": [0], "stop": [40], "rate": [0.0]}
    tables = [
        fit.risk([40]),
        fit.risk([40], start=0),
        fit.risk([40], competing=never),
        fit.marginal_risk(person, [40]),
        fit.margins(person, measure="probability"),
    ]
    for table in tables:
        assert_allclose(-np.log1p(-table["lower"]), 40 * np.exp(-1.959964 / 2**0.5), rtol=1e-5)
        assert_allclose(table["se"], np.exp(-40) * 40 / 2**0.5, rtol=1e-4)
        assert table["upper"].item() == 1


@pytest.mark.parametrize("bootstrap", [0, 19])
def test_marginal_limits_far_past_the_data(bootstrap):
    cohort = pimix.simulate.cheung(1000, ascertained=0.5, seed=1)
    fit = pimix.fit(cohort, CLR, "x1", bootstrap=bootstrap, seed=1)
    with pytest.warns(pimix.ExtrapolationWarning):
        table = fit.marginal_risk(cohort, [1e3, 1e5])
    assert (table["risk"] == 1).all()
    assert table[["lower", "upper"]].stack().between(0.999, 1).sum() == 4


def test_a_row_of_no_weight_does_not_count_however_low_its_hazard():
    cohort = pimix.simulate.cheung(1000, ascertained=0.5, seed=1)
    fit = pimix.fit(cohort, CLR, "x2")
    people = pd.DataFrame({"x2": [-60.0, 60.0], "w": [0.0, 1.0]})
    found = fit.marginal_risk(people, [5], weights="w")
    assert_frame_equal(found, fit.marginal_risk(people[1:], [5]))
    assert found.notna().all().all()
