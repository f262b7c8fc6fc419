"""From visits to intervals, risk tables, ranked markers and the report."""

import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import CLR, follow_up
from scipy.stats import norm

import pimix

NAN, INF = np.nan, np.inf


def test_every_kind_of_history_on_paper():
    histories = {
        "prevalent": [(0, "?"), (2, "yes"), (9, "no")],
        "incident": [(3, "no"), (8, "no"), (9, "?"), (13, "no"), (13, "yes"), (20, "yes")],
        "either": [(0, None), (7, "yes")],
        "censored": [(0, "?"), (6, "no"), (8, "?")],
        "once": [(5, "no")],
        "nothing": [(5, "?")],
        "undated": [(0, "no"), (None, "yes")],
        None: [(1, "no")],
    }
    rows = [
        (who, t, result, j)
        for who, visits in histories.items()
        for j, (t, result) in enumerate(visits)
    ]
    visits = pd.DataFrame(rows, columns=["id", "t", "result", "x"]).sample(frac=1, random_state=1)
    with pytest.warns(pimix.DataWarning, match="1 visit dropped: no id.*1 person excluded"):
        people = pimix.visits_to_intervals(visits, "id", "t", "result", inconclusive="?", window=2)
    expected = [[1, 0, 0], [0, 5, 10], [NAN, 0, 7], [0, 6, INF], [0, 0, INF], [NAN, 0, INF]]
    table = people.table.set_index("id").loc[list(histories)[:6]]
    assert_allclose(table[["prevalent", "left", "right"]], expected)
    assert (table["x"] == 0).all()
    assert people.excluded.to_numpy().tolist() == [["undated", "diagnosis with no date"]]
    assert (people.counts["visits_ignored:_after_diagnosis"], people.counts["people"]) == (2, 6)


@pytest.mark.parametrize(
    "layout",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y 08:30", "%d%b%Y", "%Y%m%d", "%B %d, %Y", None],
)
def test_dates_with_a_baseline(layout):
    dates = pd.to_datetime(
        ["2010-03-04", "2010-05-20", "2011-03-04", "2010-01-01", "2010-03-14", "2010-03-14"]
    )
    written = list(dates.strftime(layout)) if layout else list(dates)
    visits = {
        "id": [1, 1, 1, 2],
        "day": written[:4],
        "found": [0, 0, 1, 1],
        "entered": written[4:] * 2,
    }
    with pytest.warns(pimix.DataWarning, match="diagnosed before baseline"):
        people = pimix.visits_to_intervals(
            visits, "id", "day", "found", baseline="entered", unit="days"
        )
    assert people.table.to_numpy().tolist() == [[1, 0, 67, 355]]


def test_ambiguous_dates_and_unlisted_results():
    visits = {"id": [1, 1], "date": ["03/04/2010", "03/05/2010"], "result": ["neg", "pos"]}
    with pytest.raises(pimix.DataError, match="'03/04/2010'.*--date-order"):
        pimix.visits_to_intervals(visits, "id", "date", "result")
    for order, days in [("day-first", 30), ("month-first", 1)]:
        people = pimix.visits_to_intervals(
            visits, "id", "date", "result", date_order=order, unit="days"
        )
        assert people.table["right"][0] == days
    with pytest.raises(pimix.DataError, match="result 'pos'. List each"):
        pimix.visits_to_intervals(
            visits, "id", "date", "result", diseased="CIN3", date_order="day-first"
        )


@pytest.mark.parametrize("model", ["weibull", "spline", "semiparametric", "npmle"])
def test_each_group_is_a_domain_of_the_design(model):
    sample, design = pimix.simulate.hyun(5000, seed=1), pimix.TwoPhase("weight", "stratum")
    table = pimix.risk_table(sample, CLR, "x1", [0, 5], model=model, design=design).table
    for x1, rows in table.groupby("x1"):
        options = {"design": design, "domain": f"x1 == {x1}"}
        fit = (
            pimix.fit_npmle(sample, CLR, **options)
            if model == "npmle"
            else pimix.fit(sample, CLR, model=model, **options)
        )
        assert_allclose(rows.loc[:, "time":"upper"], fit.risk([0, 5]), rtol=1e-6)
        assert rows["undetermined"].iloc[0] == fit.counts["prevalent_or_incident"]


def test_large_cohorts_other_outcomes_and_piecewise_rates():
    cohort = pimix.simulate.cheung(120_000, seed=1)
    table = pimix.risk_table(cohort, CLR, "x1", [5], model="weibull").table
    assert_allclose(
        table.loc[1:, "time":"upper"],
        pimix.fit(cohort[cohort["x1"] == 1], CLR).risk([5]),
        rtol=1e-6,
    )
    data, outcome = follow_up(), pimix.RightCensored("time", "event")
    with pytest.warns(pimix.DataWarning, match="shape of the piecewise curve"):
        rates = pimix.risk_table(data, outcome, None, [5], model="piecewise", breaks=[0, 3, INF])
    assert_allclose(
        rates.table.loc[:, "time":"upper"],
        pimix.fit_piecewise(data, outcome, breaks=[0, 3, INF]).risk([5]),
    )
    visits, screens = (
        pimix.simulate.screening_programme(2000, seed=1),
        pimix.Screens("id", "time", "screen", "confirmed"),
    )
    assert (
        pimix.risk_table(visits, screens, "x", [3], sensitivity=0.6).table["people"].sum() == 2000
    )


def test_actions_and_their_probability(cohort):
    rules = [(0, 0.06, "refer"), (5, 0.01, "return")]
    asked = {"thresholds": rules, "model": "weibull"}
    table = pimix.risk_table(cohort, CLR, "x1", [0], **asked).table
    hazard = -np.log1p(-table["risk"])
    z = np.log(hazard / -np.log1p(-0.06)) / (table["se"] / (1 - table["risk"]) / hazard)
    assert table["action"].tolist() == ["return", "refer"]
    assert_allclose(table["probability"], norm.cdf(abs(z)), atol=0.012)
    resampled = pimix.risk_table(cohort, CLR, "x1", [0], **asked, bootstrap=200, seed=1)
    assert_allclose(resampled.table["probability"], table["probability"], atol=0.1)
    with pytest.raises(ValueError, match="0.04 for 4%"):
        pimix.risk_table(cohort, CLR, "x1", [0], thresholds=[(0, 4, "refer")])


def test_sparse_groups_and_labels_that_stay_text(cohort, tmp_path):
    labels = ["=SUM(A1:A9)", "<b>$x^$</b>"]
    data = cohort.assign(group=cohort["x1"].map(dict(enumerate(labels))))
    data.loc[data.index[np.isinf(data["R"])][:5], "group"] = None
    result = pimix.risk_table(data, CLR, "group", [5], thresholds=[(5, 0.1, "<i>refer")])
    assert result.table["method"].tolist() == ["model", "model", "few events"]
    assert result.table["risk"][2] == 0
    for suffix in ("html", "csv", "xlsx"):
        result.save(tmp_path / f"risks.{suffix}")
    page = (tmp_path / "risks.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;$x^$" in page
    assert not re.search(r"<b>\$|<i>|<script|(src|href)=\"(?!data:)", page)
    assert "\n'=SUM(A1:A9)," in (tmp_path / "risks.csv").read_text()
    cell = openpyxl.load_workbook(tmp_path / "risks.xlsx")["risk"]["A3"]
    assert (cell.value, cell.data_type) == (labels[0], "s")


def test_markers_are_ranked_among_those_with_no_higher_one(run):
    data = pimix.simulate.cheung(20_000, ascertained=0.5, seed=1)
    # "companion" mostly occurs with "strong", and looks riskier than "weak" until that is removed.
    data = data.assign(strong=data["x1"] == 1, weak=(data["x2"] > 0.7) & (data["x1"] == 0))
    data["companion"] = (data["strong"] & (data["x2"] < 0.8)) | (data["x2"] < 0.2)
    ranking = pimix.rank_markers(data, CLR, ["companion", "weak", "strong"], 10, bands=[0.3])
    assert ranking.table[["marker", "band"]].to_numpy().tolist() == [
        ["strong", 1],
        ["weak", 2],
        ["companion", 2],
    ]
    last = pimix.fit(data, CLR, domain="companion & ~strong & ~weak").risk([10])
    assert_allclose(ranking.table.loc[2:, "risk":"upper"], last.loc[:, "risk":])
    assert (
        ranking.assign(data)["band"].value_counts(sort=False).sort_index().tolist()
        == ranking.bands["people"].tolist()
    )
    data.to_csv("typed.csv", index=False)
    assert "weak, companion" in run(
        "table typed.csv --markers strong,weak,companion --times 10 --bands 30% -o a.xlsx"
    )


def test_from_rounds_to_a_validated_workbook(run):
    run("simulate --n 200000 --rounds --ends --tests tests.csv --output visits.csv")
    run(
        "intervals visits.csv --tests tests.csv --rounds hpv,cytology --previous 1 --end end "
        "--diseased CIN3,cancer --disease-free negative,CIN1 --inconclusive unsatisfactory "
        "--window 90 --output rounds.csv --account account.json",
        warning="200,000  people",
    )
    table = (
        """table rounds.csv --account account.json --domain "region == 'north'" --times 0,5 """
        "--by previous_hpv,hpv,cytology --threshold '5:0.55%:return in 1 year' "
        "--output report.html --output risks.xlsx"
    )
    assert "return in 1 year" in run(table, warning="")
    risks = pd.read_excel("risks.xlsx").query("hpv == 'positive' and cytology == 'normal'")
    first = risks[risks["previous_hpv"].isna()].iloc[-1]
    true = 1 - np.exp(-((5 / np.exp(5)) ** (1 / 1.1))) / (1 + np.exp(-4))
    assert first["lower"] < true < first["upper"]
    assert "Check of fit" in Path("report.html").read_text(encoding="utf-8")
    validate = """validate rounds.csv --table risks.xlsx --domain "region == 'south'" --times 5"""
    ratio, auc = json.loads(run(f"{validate} --format json"))["table"][2:4]
    assert 0.9 < ratio["lower"] < 1 < ratio["upper"] < 1.1
    assert 0.88 < auc["lower"] < 0.91 < auc["upper"] < 0.93


@pytest.mark.parametrize("design", ["cheung", "witte", "panel", "joint --covariates spans.csv"])
def test_simulate(run, design):
    assert len(run(f"simulate {design} --n 20").splitlines()) > 20
