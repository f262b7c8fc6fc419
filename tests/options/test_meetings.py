"""Options that meet each other, or awkward data. The cohorts are simulated or worked by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import CLR, LR

import pimix
from bench.validation import real

EXACT, DEATH = pimix.RightCensored("t", "event"), pimix.RightCensored("end", "died")
FLEXIBLE = [{"model": "spline"}, {"model": "piecewise", "breaks": [0, 15, 40, np.inf]}]


@pytest.fixture(scope="module")
def quiet_start():
    """Nothing happens for 20 days, and nobody leaves before day 150."""
    random = np.random.default_rng(3)
    onset, other, after = random.exponential([[40], [100], [50]], (3, 800))
    t = np.minimum(20 + np.minimum(onset, other), 150)
    cause = np.where(t < 150, np.where(onset < other, 1, 2), 0)
    end = np.minimum(t + after * (cause == 1), 150)
    columns = {"t": t, "event": cause > 0, "cause": cause, "end": end, "died": end < 150}
    return pd.DataFrame(columns).assign(id=range(800))


@pytest.mark.filterwarnings("ignore:.*maximum in death_after rate")  # nobody is ill by day 15
@pytest.mark.parametrize("options", FLEXIBLE, ids=lambda x: x["model"])
@pytest.mark.parametrize("kind", ["causes", "death", "spans"])
def test_a_hazard_of_zero_leaves_binomial_errors(quiet_start, kind, options):
    data = quiet_start
    if kind == "causes":
        fit = pimix.fit_competing(data, EXACT, "cause", disease=1, **options)
    elif kind == "death":
        fit = pimix.fit_illness_death(
            data.assign(event=data["cause"] == 1), EXACT, DEATH, **options
        )
    else:
        before = data[["id"]].assign(start=0.0, stop=140 + data["id"] / 100, z=0)
        spans = pd.concat([before, before.assign(start=before["stop"], stop=np.inf, z=1)])
        data = data.assign(cause=1 * data["event"])
        fit = pimix.fit(data, EXACT, "z", id="id", covariates=spans, **options)
    share = ((data["t"] <= 60) & (data["cause"] == 1)).mean()
    row = fit.risk([60], {"z": [0]}).iloc[0]
    assert row["lower"] < share < row["upper"]
    assert row["se"] == pytest.approx(np.sqrt(share * (1 - share) / 800), rel=0.25)


@pytest.mark.parametrize("model", ["exponential", "weibull", "spline"])
def test_an_effect_that_steps_leaves_the_unexposed_alone(model):
    random = np.random.default_rng(4)
    z, load = random.integers(0, 2, 30_000), random.exponential(5, 30_000)
    onset = np.where((z == 1) & (load > 2), 2 + (load - 2) / 4, load)
    data = {"z": z, "t": np.minimum(onset, 6), "event": onset < 6}
    fit = pimix.fit(data, EXACT, varying="z", breaks=[2], model=model)
    risk = fit.risk([2, 4], {"z": [0, 1]})["risk"]
    assert_allclose(risk, -np.expm1(-np.array([2, 4, 2, 10]) / 5), atol=0.012)
    assert_allclose(fit.varying_ratios["estimate"], [1, 4], rtol=0.06)


def exposed(size, gaps):
    """Visits at these gaps, a rate of 0.2, and an exposure of no effect that starts on any day."""
    random = np.random.default_rng(5)
    onset, visits = random.exponential(5, size), np.cumsum(gaps * np.ones((6, size)), axis=0)
    left = np.where(visits < onset, visits, 0).max(axis=0)
    right = np.where(visits < onset, np.inf, visits).min(axis=0)
    people = pd.DataFrame({"id": range(size), "L": left, "R": right})
    before = people[["id"]].assign(start=0.0, stop=random.uniform(0, 7, size), v=0)
    return people, pd.concat([before, before.assign(start=before["stop"], stop=np.inf, v=1)])


def test_between_regular_visits_a_step_hazard_is_even_and_its_limits_span_the_gap():
    people, spans = exposed(3000, 1.0)
    asked = {"formula": "v", "id": "id", "covariates": spans}
    steps = pimix.fit(people, LR, model="semiparametric", **asked)
    rates = pimix.fit(people, LR, model="piecewise", breaks=range(7), **asked)
    assert steps.log_likelihood == pytest.approx(rates.log_likelihood, abs=1e-5)
    risk = steps.risk([2, 2.5, 3], {"v": [0]})
    assert_allclose(risk["risk"], rates.risk([2, 2.5, 3], {"v": [0]})["risk"], rtol=1e-3)
    assert (
        risk["lower"][1] < risk["risk"][0] < 1 - np.exp(-0.5) < risk["risk"][2] < risk["upper"][1]
    )


def test_a_step_baseline_names_the_model_to_use_where_it_is_known_to_err():
    people, spans = exposed(300, np.random.default_rng(1).uniform(0.5, 1.5, (6, 300)))
    with pytest.warns(pimix.DataWarning, match="exaggerates.*model='spline'"):
        pimix.fit(people, LR, "v", model="semiparametric", id="id", covariates=spans)
    fit = pimix.fit(pimix.simulate.hyun(seed=1), CLR, "x1", model="semiparametric")
    fit.risk([0, 5], {"x1": [0]})
    with pytest.warns(pimix.DataWarning, match="near time 0.5.*model='spline'"):
        fit.risk([0.5], {"x1": [0]})


@pytest.mark.parametrize(("start", "stop", "drug"), [(3, 3, "a"), (3, 9, "c"), (-2, 0, "c")])
def test_a_span_with_no_time_at_risk_changes_nothing(start, stop, drug):
    people = pd.DataFrame({"id": range(4), "t": [3, 4, 5, 6], "event": [1, 1, 0, 1]})
    spans = people[["id"]].assign(start=0, stop=people["t"], drug=[*"baab"])
    spans.loc[4] = [0, start, stop, drug]
    fit = pimix.fit(people, EXACT, "drug", model="exponential", id="id", covariates=spans)
    assert fit.hazard_ratios["estimate"].tolist() == pytest.approx([(2 / 9) / (1 / 9)])


def test_groups_that_the_model_lacks(cohort):
    with pytest.raises(pimix.DataError, match="every group of 'x1' the pooled risk"):
        pimix.fit(cohort, CLR).marginal_risk(cohort, [3], by="x1")
    fit = pimix.fit(cohort, CLR, "x2")
    with pytest.warns(pimix.DataWarning, match="does not use 'x1'"):
        fit.marginal_risk(cohort, [3], by="x1")
    assert len(fit.marginal_risk(cohort, [3], by="x2 > 0.5")) == 2


def test_the_prior_takes_in_the_terms_of_scale(cohort):
    fit = pimix.fit(cohort, CLR, "1", scale="x1", prior="log-f")
    slope = fit.coefficients.loc[("scale", "x1"), "estimate"]
    assert fit.diagnostics["log_prior"] == pytest.approx(slope / 2 - np.logaddexp(0, slope))


def test_martingale_residuals_under_efrons_ties():
    data = {"t": [1, 1, 2, 2, 2, 3, 4], "event": [1, 1, 1, 1, 0, 1, 0], "x": [1, 0, 1, 1, 0, 0, 1]}
    data = pd.DataFrame(data)
    fit = pimix.fit(data, EXACT, "x", model="semiparametric", ties="efron")
    ratio = fit.hazard_ratios["estimate"].iloc[0] ** data["x"]
    hazard = np.zeros(7)
    for time in (1, 2, 3):
        tied, at_risk = (data["t"] == time) & (data["event"] == 1), data["t"] >= time
        for gone in np.arange(tied.sum()) / tied.sum():
            present = ratio * (at_risk - gone * tied)
            hazard += present / present.sum()
    assert_allclose(fit.residuals(data), data["event"] - hazard, atol=1e-7)


def test_an_event_at_time_0_stops_no_table(quiet_start):
    data = quiet_start.copy()
    data.loc[(data["cause"] == 2).idxmax(), "t"] = 0.0
    table = pimix.risk_table(data, EXACT, None, [60], cause="cause", disease=1).table
    assert table["lower"][0] < ((data["t"] <= 60) & (data["cause"] == 1)).mean() < table["upper"][0]


def risk_of_relapse(causes):
    data = pd.DataFrame({"t": range(1, 9), "event": 1, "cause": causes * 2})
    fit = pimix.fit_competing(data, EXACT, "cause", disease="relapse", model="npmle")
    return fit.risk([7])["risk"][0]


@pytest.mark.parametrize(
    ("label", "message", "cases"),
    [
        ("Relapse", "read 'Relapse' as 'relapse'", 4),
        ("relapse.", "read 'relapse.' as 'relapse'", 4),
        ("relaspe", "count as different causes", 2),
        ("-9", "a cause of its own", 2),
    ],
)
def test_a_cause_spelt_twice(label, message, cases):
    with pytest.warns(pimix.DataWarning, match=message):
        assert risk_of_relapse(["relapse", label, "death", "death"]) == pytest.approx(cases / 8)


def test_a_code_for_a_missing_value_is_no_cause():
    with pytest.raises(pimix.DataError, match="'cause'"):
        risk_of_relapse(["relapse", -999, "death", "death"])


@pytest.mark.parametrize(
    ("ages", "rates", "message"),
    [(365.25, 1 / 365.25, "in days or months"), (1, 1000, "per 1,000"), (1, 1 / 365.25, "per day")],
)
def test_a_life_table_in_other_units(cohort, ages, rates, message):
    table = pd.DataFrame({"age": [0.0, 50, 70, 90], "rate": [0.001, 0.01, 0.05, 0.3]})
    fit = pimix.fit(cohort, CLR)
    assert fit.risk([5], {"age": [70]}, competing=table)["risk"][0] < fit.risk([5])["risk"][0]
    with pytest.warns(pimix.DataWarning, match=message):
        fit.risk([5], {"age": [70]}, competing=table * [ages, rates])


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    "labels", [["01", "1"], ["a ", "b"], [True, False], list(pd.to_datetime(["2020", "2021"]))]
)
def test_a_saved_table_finds_its_groups(cohort, labels, suffix, tmp_path):
    data = cohort.assign(group=[labels[int(x)] for x in cohort["x1"]])
    table = pimix.risk_table(data, CLR, "group", [5], model="weibull")
    table.save(path := tmp_path / f"risks.{suffix}")
    found, own = (pimix.validate(x, data, CLR, 5).table["estimate"] for x in (path, table))
    assert found["expected"] == pytest.approx(own["expected"])


def test_limits_where_late_entry_leaves_the_level_of_the_odds_open():
    if (data := real.read("KMsurv::channing")) is None:
        pytest.skip("R's package KMsurv is not installed")
    outcome = pimix.RightCensored("time", "event", "entry")
    fits = [pimix.fit(data, outcome, "x", model="spline", link=x) for x in ("odds", "hazards")]
    odds, hazards = (x.risk([991], {"x": [1]}, start=854)[["lower", "upper"]] for x in fits)
    assert_allclose(odds, hazards, atol=0.04)
