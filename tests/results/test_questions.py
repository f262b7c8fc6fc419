"""Tests of terms, contrasts of risks, new disease, and the time to a risk."""

import numpy as np
import pandas as pd
import pytest
from cohorts import TIMED, delayed, yearly
from numpy.testing import assert_allclose
from oracles import CLR
from scipy.stats import binomtest, chi2

import pimix

PEOPLE = {"x1": [0, 1], "x2": [0.5, 0.1]}
MODELS = ["weibull", "lognormal", "spline", "semiparametric"]


def test_a_category_is_tested_as_a_whole(cohort):
    data = cohort.assign(band=pd.cut(cohort["x2"], [0, 0.3, 0.6, 1], labels=list("abc")))
    fit = pimix.fit(data, CLR, "band * x1", prevalence="band")
    tests, index = fit.test(), fit.coefficients.index
    assert tests["df"].to_dict() == {
        ("band", "prevalence"): 2,
        ("band", "incidence"): 4,
        ("band", "all"): 6,
        ("x1", "incidence"): 3,
        ("x1", "all"): 3,
    }
    own = index.get_level_values(1).str.contains("band")
    estimate = fit.coefficients["estimate"].to_numpy()[own]
    statistic = estimate @ np.linalg.solve(fit.covariance.to_numpy()[own][:, own], estimate)
    assert_allclose(tests.loc["band", "all"], [statistic, 6, chi2.sf(statistic, 6)])
    assert fit.test("band:x1")["df"].tolist() == [2, 2]
    # Another reference category gives the same test.
    data["band"] = data["band"].cat.reorder_categories(list("cab"))
    other = pimix.fit(data, CLR, "band * x1", prevalence="band").test("band")
    assert_allclose(other["statistic"], tests.loc["band", "statistic"], rtol=1e-3)
    with pytest.raises(pimix.DataError, match="no term 'bend'.*band"):
        fit.test("bend")


def test_terms_of_a_panel_fit():
    visits = pimix.simulate.panel(150, seed=1)
    outcome = pimix.Counts("id", "time", "count", "type")
    fit = pimix.fit_panel(visits, outcome, "x2")
    tests = fit.test().loc["x2"]
    own = fit.coefficients.xs("x2", level=1)
    assert_allclose(tests["statistic"][:2], (own["estimate"] / own["se"]) ** 2)
    with pytest.raises(ValueError, match="one of the fit's events"):
        fit.time_to_risk(0.1)


@pytest.mark.parametrize("model", MODELS)
def test_new_disease_and_the_time_to_a_risk(cohort, model, tmp_path):
    pimix.fit(cohort, CLR, "x1 + x2", model=model).save(tmp_path / "fit.json")
    fit = pimix.load(tmp_path / "fit.json")
    total, new = (fit.risk([0, 2, 6], PEOPLE, part=x) for x in ("total", "incident"))
    assert_allclose(
        new["risk"], total["risk"] - np.repeat(total["risk"][::3], 3).to_numpy(), atol=1e-12
    )
    later = new[new["time"] > 0]
    assert ((later["lower"] < later["risk"]) & (later["risk"] < later["upper"])).all()
    person = {"x1": [1], "x2": [0.5]}
    found = fit.time_to_risk([0.001, 0.17], person)
    assert found.loc[0, ["time", "lower", "upper"]].tolist() == [0, 0, 0]
    for name, side in [("time", "risk"), ("lower", "upper"), ("upper", "lower")]:
        before, after = fit.risk(found.loc[1, name] * np.array([0.999, 1.00001]), person)[side]
        assert before < 0.17 <= after


def test_an_exponential_fit_on_paper():
    data = delayed()
    fit, events = pimix.fit(data, TIMED, model="exponential"), data["event"].sum()
    time = -np.log(0.7) * data["time"].sum() / events
    expected = time * np.exp(np.array([0, -1, 1]) * 1.959964 / np.sqrt(events))
    assert_allclose(fit.time_to_risk(0.3)[["time", "lower", "upper"]].iloc[0], expected, rtol=1e-4)
    pd.testing.assert_frame_equal(fit.risk([1], part="incident"), fit.risk([1]))
    with pytest.warns(pimix.ExtrapolationWarning, match="extrapolated"):
        assert data["time"].max() < fit.time_to_risk(0.999)["time"][0] < np.inf
    with pytest.raises(pimix.DataError, match="between 0 and 1"):
        fit.time_to_risk(4)
    with pytest.raises(ValueError, match="'total' or 'incident'"):
        fit.risk([1], part="new")


def test_a_step_estimate_that_never_reaches_the_risk():
    fit = pimix.fit_npmle(yearly(400, 0.05, 0.05, seed=1), CLR)
    with pytest.warns(pimix.ExtrapolationWarning, match="infinite"):
        assert fit.time_to_risk(0.9)["time"][0] == np.inf


@pytest.mark.parametrize("model", MODELS)
def test_contrasts_of_a_fit(cohort, model):
    fit = pimix.fit(cohort, CLR, "x1 + x2", model=model)
    risks = fit.marginal_risk(cohort, [5], at={"x1": [0, 1]})
    difference, ratio = (
        fit.risk_contrasts(cohort, [5], at={"x1": [0, 1]}, kind=x).iloc[0]
        for x in ("difference", "ratio")
    )
    assert difference["estimate"] == pytest.approx(risks["risk"].diff()[1])
    assert ratio["estimate"] == pytest.approx(risks["risk"][1] / risks["risk"][0])
    assert 0.8 < difference["se"] / np.hypot(*risks["se"]) < 1.2
    assert (difference["lower"] > 0) == (difference["p"] < 0.05) == (ratio["lower"] > 1)


@pytest.mark.filterwarnings("ignore:.*shape of the exponential curve")
def test_a_contrast_of_separate_exponential_rates_on_paper():
    data = delayed().assign(high=lambda d: d["x"] > 0)
    sums = data.groupby("high")[["event", "time"]].sum()
    hazard = (2 * sums["event"] / sums["time"]).to_numpy()
    error = np.hypot(*(np.exp(-hazard) * hazard / np.sqrt(sums["event"])))
    expected = [-np.diff(np.exp(-hazard))[0], error]
    for fit in [
        pimix.fit(data, TIMED, "high", model="exponential"),
        pimix.fit_piecewise(data, TIMED, breaks=[0, np.inf], formula="high"),
    ]:
        found = fit.risk_contrasts(data, [2], by="high")
        assert_allclose(found[["estimate", "se"]].iloc[0], expected, rtol=2e-3)
    table = pimix.risk_table(data, TIMED, "high", [2], model="exponential").contrasts(False)
    assert_allclose(table[["estimate", "se"]].iloc[0], expected, rtol=0.01)


def test_contrasts_of_a_table_with_a_group_without_cases(cohort):
    none = pd.DataFrame({"C": [0.0] * 40, "L": 6.0, "R": np.inf, "g": "none"})
    data = pd.concat([cohort.assign(g=np.where(cohort["x1"], "b", "a")), none])
    table = pimix.risk_table(data, CLR, "g", [5])
    risk = table.table.set_index("g")
    difference, ratio = (table.contrasts("a", x).set_index("g") for x in ("difference", "ratio"))
    assert_allclose(difference["estimate"], (risk["risk"] - risk["risk"]["a"])[1:])
    exact = binomtest(0, 40).proportion_ci().high
    assert difference.loc["none", "upper"] == pytest.approx(exact - risk["risk"]["a"], abs=0.01)
    assert ratio.loc["none", ["estimate", "lower"]].tolist() == [0, 0]
    assert ratio.loc["none", "upper"] == pytest.approx(exact / risk["risk"]["a"], rel=0.15)
    assert (table.contrasts({"g": "none"}, "ratio")["upper"] == np.inf).all()
    with pytest.raises(pimix.DataError, match="The groups are 'a', 'b'"):
        table.contrasts("c")


def test_groups_that_share_their_people_are_compared_in_pairs(cohort):
    data = cohort.assign(id=np.arange(len(cohort)))
    pairs = pd.concat([data.assign(g=0), data.assign(g=1)])
    table = pimix.risk_table(pairs, CLR, "g", [5], design=pimix.Survey(clusters="id"))
    assert table.contrasts(0)["se"][0] < 0.35 * table.table["se"][0]


def test_cut(cohort):
    data = cohort.assign(age=np.arange(len(cohort)) % 40 + 20)
    fit = pimix.fit(data, CLR, "cut(age, [30, 50])")
    plain = pimix.fit(data.assign(band=np.digitize(data["age"], [30, 50])), CLR, "C(band)")
    assert_allclose(
        fit.risk([3], {"age": [5, 30, 49.9, 50, 99]})["risk"],
        plain.risk([3], {"band": [0, 1, 1, 2, 2]})["risk"],
        rtol=1e-5,
    )
    table = pimix.risk_table(data, CLR, "cut(age, [30, 50])", [3]).table
    assert table.iloc[:, 0].tolist() == ["<30", "30 to <50", ">=50"]
    assert table["people"].tolist() == np.bincount(np.digitize(data["age"], [30, 50])).tolist()
    with pytest.raises(pimix.DataError, match="rising breaks"):
        pimix.fit(data, CLR, "cut(age, [50, 30])")
