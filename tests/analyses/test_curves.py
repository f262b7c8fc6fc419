"""Tests that groups have one curve."""

import numpy as np
import pandas as pd
import pytest
from cohorts import DELAYED, RELAPSE, delayed
from numpy.testing import assert_allclose
from oracles import CLR
from scipy.stats import CensoredData, chi2_contingency, logrank

import pimix

WEIGHTS = ["logrank", "sun", "wilcoxon"]


def overall(*arguments, **options):
    return pimix.compare_curves(*arguments, **options).iloc[-1]


def test_values_from_r(reference):
    stage = overall(reference("nwtco"), RELAPSE, "stage")
    assert (stage["statistic"], stage["df"]) == (pytest.approx(121.2042, abs=1e-4), 3)
    outcome = pimix.Intervals("left", "right")
    found = [overall(reference("bcos"), outcome, "treatment", weight=x) for x in WEIGHTS]
    assert_allclose([x["statistic"] for x in found], [7.874941, 7.617737, 4.949724], rtol=1e-6)
    assert found[0]["p"] == pytest.approx(0.0050124, rel=1e-4)


def test_exact_times_against_scipy():
    data = delayed().assign(high=lambda d: d["x"] > 0)
    samples = [CensoredData.right_censored(x["time"], ~x["event"]) for _, x in data.groupby("high")]
    found = overall(data, pimix.RightCensored("time", "event"), "high")
    assert found["p"] == pytest.approx(logrank(*samples).pvalue)


def test_late_entry_and_strata_against_a_count_of_risk_sets():
    data = delayed().assign(high=lambda d: d["x"] > 0, half=lambda d: d["site"] < 15)
    score = variance = 0.0
    for _, rows in data.groupby("half"):
        for time in rows.loc[rows["event"], "time"].unique():
            held = rows[(rows["entry"] < time - 1e-9) & (rows["time"] >= time)]
            event, share, n = held["event"] & (held["time"] == time), held["high"].mean(), len(held)
            score += (event & held["high"]).sum() - (d := event.sum()) * share
            variance += d * share * (1 - share) * (n - d) / max(n - 1, 1)
    found = overall(data, DELAYED, "high", strata="half")
    assert found["statistic"] == pytest.approx(score**2 / variance)


@pytest.mark.parametrize("weight", ["sun", "wilcoxon"])
def test_prevalence_alone_gives_pearsons_test(weight):
    counts = np.array([[10, 90], [25, 95], [14, 36]])
    data = pd.DataFrame({"g": np.repeat([1, 2, 3], 2), "C": [1, 0] * 3, "n": counts.ravel()})
    data = data.assign(L=1.0 - data["C"], R=np.where(data["C"], 0, np.inf))
    found = overall(data, CLR, "g", weight=weight, design=pimix.Frequency("n"))
    assert found["statistic"] == pytest.approx(chi2_contingency(counts).statistic, rel=1e-5)


@pytest.mark.parametrize("weight", WEIGHTS)
def test_designs(cohort, weight):
    data = cohort.assign(id=np.arange(len(cohort)), w=7.0, x1=np.arange(len(cohort)) % 3)
    plain = overall(data, CLR, "x1", weight=weight)["statistic"]
    survey = overall(data, CLR, "x1", weight=weight, design=pimix.Survey("w"))
    assert survey["statistic"] == pytest.approx(plain, rel=0.02)
    # Three copies of each person tell nothing more.
    copies = overall(
        pd.concat([data] * 3), CLR, "x1", weight=weight, design=pimix.Survey(clusters="id")
    )
    assert copies["statistic"] == pytest.approx(survey["statistic"], rel=1e-4)


def test_a_group_that_happens_to_have_no_cases_under_a_survey(cohort):
    well = cohort.index[cohort["R"] == np.inf][:25]
    data = cohort.assign(small=cohort.index.isin(well), w=3.0)
    with pytest.warns(pimix.DataWarning, match="p-values are rough"):
        overall(data.assign(small=data.index.isin(well[:5])), CLR, "small")
    plain = overall(data, CLR, "small")["statistic"]
    assert overall(data, CLR, "small", design=pimix.Survey("w"))["statistic"] == pytest.approx(
        plain, rel=0.03
    )


def test_a_perfect_screen_is_an_interval():
    visits = pimix.simulate.witte(600, seed=1)
    visits = visits.assign(odd=visits["id"] % 2, screen=visits["confirmed"].fillna(0))
    screens = pimix.Screens("id", "time", "screen", "confirmed")
    visits["confirmed"] = visits["screen"].where(visits["screen"] == 1)
    found = overall(visits, screens, "odd", sensitivity=1, specificity=1)
    last = visits[visits["screen"] == 0].groupby("id")["time"].max()
    first = visits[visits["screen"] == 1].groupby("id")["time"].min()
    people = pd.DataFrame({"L": last, "R": first}).reset_index()
    people = people.assign(odd=people["id"] % 2, C=np.where(people["L"].notna(), 0, np.nan))
    expected = overall(people.fillna({"L": 0, "R": np.inf}), CLR, "odd")
    assert found["statistic"] == pytest.approx(expected["statistic"], rel=1e-3)


def test_refusals(cohort):
    with pytest.raises(pimix.DataError, match="one group"):
        pimix.compare_curves(cohort.assign(g=1), CLR, "g")
    with pytest.raises(ValueError, match="'logrank', 'sun'"):
        pimix.compare_curves(cohort, CLR, "x1", weight="peto")
    with pytest.raises(pimix.DataError, match="No two groups"):
        pimix.compare_curves(cohort.assign(s=cohort["x1"]), CLR, "x1", strata="s")
