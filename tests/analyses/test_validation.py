"""Predicted risks against another cohort."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from cohorts import DELAYED, RELAPSE, delayed
from numpy.testing import assert_allclose
from oracles import CLR
from scipy.stats import mannwhitneyu

import pimix
from bench.validation import questions


def test_complete_data_give_the_usual_measures():
    random = np.random.default_rng(1)
    risk = random.uniform(0.02, 0.5, 2000).round(2)
    onset = random.exponential(-3 / np.log1p(-risk * 1.3))
    data = pd.DataFrame({"t": np.minimum(onset, 4), "e": onset < 4, "risk": risk})
    found, case = pimix.validate("risk", data, pimix.RightCensored("t", "e"), 3), onset <= 3
    auc = mannwhitneyu(risk[case], risk[~case]).statistic / case.sum() / (~case).sum()
    loss = (case - risk) ** 2
    expected = [case.mean(), risk.mean(), case.mean() / risk.mean(), auc, loss.mean()]
    assert_allclose(found.table["estimate"], expected)
    errors = np.std([case, risk, loss], axis=1) / np.sqrt(2000)
    assert_allclose(found.table["se"][["observed", "expected", "brier"]], errors)
    bands = found.calibration
    assert bands["people"].sum() == 2000
    assert np.average(bands["expected"], weights=bands["people"]) == pytest.approx(risk.mean())


def test_hidden_onsets_give_the_truth_of_the_complete_data():
    data = questions.population(40_000, "independent", 0.4, 1)
    found = pimix.validate("predicted", data, questions.OUTCOME, 3).table["estimate"]
    data = data.assign(t=data["onset"].clip(1e-3, 4), e=data["onset"] < 4)
    true = pimix.validate("predicted", data, pimix.RightCensored("t", "e"), 3).table["estimate"]
    assert_allclose(found, true, rtol=0.025)


def test_observed_risk_on_real_data_is_kaplan_meiers(reference):
    data = reference("nwtco")
    fit = pimix.fit(data[::2], RELAPSE, "unfavourable + age + C(stage)", model="semiparametric")
    found = pimix.validate(fit, data[1::2], RELAPSE, 1000).table
    step = pimix.fit_npmle(data[1::2], RELAPSE).risk([1000])
    assert found["estimate"]["observed"] == pytest.approx(step["risk"][0], rel=0.01)
    assert found["se"]["observed"] == pytest.approx(step["se"][0], rel=0.05)
    assert found["lower"]["observed_over_expected"] < 1 < found["upper"]["observed_over_expected"]


def test_every_source_gives_the_same(cohort, tmp_path):
    new, by = pimix.simulate.cheung(1500, ascertained=0.5, seed=8), ["x1", "cut(x2, [0.5])"]
    table = pimix.risk_table(cohort, CLR, by, [0, 5])
    found = pimix.validate(table, new, CLR, 5)
    own = pimix.risk_table(new, CLR, by, [5], model="spline").table
    assert_allclose(found.calibration["observed"], own["risk"], rtol=1e-4)
    assert_allclose(found.calibration["expected"], table.table["risk"][1::2])
    for name in ("table.csv", "table.xlsx"):
        table.save(tmp_path / name)
        assert_allclose(pimix.validate(tmp_path / name, new, CLR, 5).table, found.table, rtol=1e-4)
    with pytest.raises(pimix.DataError, match="no risk at time 3. Its times are 0"):
        pimix.validate(tmp_path / "table.csv", new, CLR, 3)
    fit = pimix.fit(cohort, CLR, "x1 + x2")
    new["mine"] = fit.risk([5], new[["x1", "x2"]])["risk"]
    both = [pimix.validate(x, new, CLR, 5).table["estimate"] for x in (fit, "mine")]
    assert_allclose(*both, rtol=0.02)


def test_few_cases_and_none():
    data = pd.DataFrame({"C": 0.0, "L": 6.0, "R": np.inf, "risk": np.linspace(0.01, 0.03, 100)})
    with pytest.warns(pimix.DataWarning, match="Cases are few"):
        found = pimix.validate("risk", data, CLR, 5).table
    assert found.loc["observed", ["estimate", "lower"]].tolist() == [0, 0]
    assert found["upper"]["observed"] == pytest.approx(1 - 0.025 ** (1 / 100), rel=0.1)
    assert np.isnan(found["estimate"]["auc"])
    data.loc[[60, 80, 99], ["L", "R"]] = [[1, 2], [2, 4], [4, 6]]
    with pytest.warns(pimix.DataWarning, match="Cases are few"):
        found = pimix.validate("risk", data, CLR, 5).table
    assert 0.02 < found["estimate"]["observed"] < 0.03
    assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all()


def test_screens():
    visits = pimix.simulate.witte(1500, seed=1)
    visits["risk"] = 0.1 + visits["id"] % 3 / 10
    outcome, time = pimix.Screens("id", "time", "screen", "confirmed"), visits["time"].median()
    found = pimix.validate("risk", visits, outcome, time).table
    own = pimix.fit(visits, outcome, model="spline").risk([time])
    assert found["estimate"]["observed"] == pytest.approx(own["risk"][0], rel=0.02)
    assert found["se"]["observed"] == pytest.approx(own["se"][0], rel=0.2)
    assert found["lower"]["auc"] < 0.5 < found["upper"]["auc"]


def test_files_and_bad_input(cohort, tmp_path):
    data = cohort.assign(risk=(0.1 + 0.1 * cohort["x1"]).mask(cohort.index < 7))
    with pytest.warns(pimix.DataWarning, match="Dropped 7 of 1,500"):
        found = pimix.validate("risk", data, CLR, 5)
    for suffix in ("csv", "xlsx", "html"):
        found.save(tmp_path / f"v.{suffix}")
    assert_allclose(pd.read_csv(tmp_path / "v.csv", index_col=0), found.table)
    assert openpyxl.load_workbook(tmp_path / "v.xlsx").sheetnames[1] == "calibration"
    assert f"{found.table['estimate']['auc']:.3f}" in (tmp_path / "v.html").read_text()
    points = found.plot().collections[1].get_offsets()
    assert_allclose(points, found.calibration[["expected", "observed"]])
    with pytest.raises(pimix.DataError, match="0.04 for 4%"):
        pimix.validate("risk", cohort.assign(risk=4), CLR, 5)
    with pytest.raises(pimix.DataError, match="start must be"):
        pimix.validate("risk", delayed().assign(risk=0.1), DELAYED, 2, start=3)
