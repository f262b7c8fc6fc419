"""Screening rounds, ends of follow-up and separate tests, against a walk through each history."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pimix
from bench.validation import questions

NAN, INF, WINDOW = np.nan, np.inf, 2
OUTCOME = questions.OUTCOME


def histories(seed):
    random, visits, tests = np.random.default_rng(seed), [], []
    for who in range(150):
        end = random.choice([NAN, NAN, random.integers(0, 40)])
        for day in random.choice(40, random.integers(1, 8), replace=False):
            result = random.choice([0, 1, NAN], p=[0.55, 0.15, 0.3])
            visits.append((who, day, result, random.choice([0, 1, NAN]), end))
        tests += [(who, 5 * day, random.integers(2)) for day in random.choice(9, 3, replace=False)]
    return (
        pd.DataFrame(visits, columns=["id", "day", "result", "hpv", "left_on"]),
        pd.DataFrame(tests, columns=["id", "day", "lab"]),
    )


def status(visits, start, end):
    visits = visits[~(visits["day"] > end)]
    diagnosis = min(visits["day"][visits["result"] == 1], default=INF)
    clear = [x for x in visits["day"][visits["result"] == 0] if start <= x < diagnosis]
    if diagnosis < start or end < start or visits.empty:
        return None
    if diagnosis <= start + WINDOW:
        return [1, 0, 0, end - start]
    return [0 if clear else NAN, max(clear, default=start) - start, diagnosis - start, end - start]


def reduced(visits, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*excluded", pimix.DataWarning)
        return pimix.visits_to_intervals(
            visits, "id", "day", "result", window=WINDOW, end="left_on", **options
        )


@pytest.mark.parametrize("seed", range(4))
def test_rounds_in_the_visits(seed):
    visits, rows = histories(seed)[0], []
    for who, own in visits.sort_values("day").groupby("id"):
        past = [(NAN, NAN)] * 2
        for day, hpv in own.dropna(subset="hpv")[["day", "hpv"]].to_numpy():
            if found := status(own, day, own["left_on"].iloc[0]):
                earlier = [past[-1][1], past[-2][1], day - past[-1][0]]
                rows.append([who, len(past) - 1, *found, hpv, *earlier])
            past.append((day, hpv))
    people = reduced(visits, rounds="hpv", previous=2)
    assert list(people.table) == (
        "id round prevalent left right end hpv previous_hpv previous2_hpv since_previous".split()
    )
    assert_allclose(people.table.astype(float), rows)
    assert people.counts["rounds"] == len(rows)
    assert people.counts["people"] + len(people.excluded) == 150


@pytest.mark.parametrize("seed", range(4))
def test_a_baseline_takes_the_latest_test_or_one_just_after(seed):
    (visits, tests), rows = histories(seed), []
    for who, own in visits.groupby("id"):
        start, lab = (
            own["day"].min(),
            tests[tests["id"] == who].set_index("day")["lab"].sort_index(),
        )
        known = [*lab.loc[:start][::-1], *lab.loc[start : start + WINDOW], NAN]
        if found := status(own, start, own["left_on"].iloc[0]):
            rows.append([who, *found, known[0]])
    assert_allclose(reduced(visits.drop(columns="hpv"), tests=tests).table.astype(float), rows)


@pytest.mark.parametrize("seed", range(4))
def test_rounds_in_the_tests(seed):
    (visits, tests), rows = histories(seed), []
    for who, own in visits.groupby("id"):
        past = [NAN]
        for _, day, lab in tests[tests["id"] == who].sort_values("day").to_numpy():
            start = max((x for x in own["day"] if day - WINDOW <= x <= day), default=day)
            if found := status(own, start, own["left_on"].iloc[0]):
                rows.append([who, len(past), *found, lab, past[-1]])
            past.append(lab)
    table = reduced(visits.drop(columns="hpv"), tests=tests, rounds="lab", previous=1).table
    assert_allclose(table.drop(columns="since_previous").astype(float), rows)


def test_the_simulated_export():
    plain = pimix.simulate.health_records(3000, seed=1)
    whole = pimix.simulate.health_records(3000, rounds=True, ends=True, seed=1)
    visits, tests = pimix.simulate.health_records(3000, rounds=True, ends=True, tests=True, seed=1)
    first = plain["hpv"].notna()
    pd.testing.assert_frame_equal(whole.loc[first, plain.columns], plain[first])
    asked = {"diseased": ["CIN3", "cancer"], "disease_free": ["negative", "CIN1"], "window": 90}
    asked |= {"inconclusive": "unsatisfactory", "end": "end", "rounds": ["hpv", "cytology"]}
    one = pimix.visits_to_intervals(whole, "id", "date", "result", previous=1, **asked)
    two = pimix.visits_to_intervals(
        visits, "id", "date", "result", previous=1, tests=tests, **asked
    )
    pd.testing.assert_frame_equal(one.table, two.table, check_like=True)
    assert one.counts["visits_ignored:_after_end"] > 100
    positive = (one.table["hpv"] == "positive").groupby(one.table["previous_hpv"]).mean()
    assert positive["positive"] > 5 * positive["negative"]


def test_variance_clusters_on_the_person():
    data = questions.sample("rounds", 0.4, 1)
    with pytest.warns(pimix.DataWarning, match=r"Survey\(clusters='id'\)"):
        loose = pimix.fit(data, OUTCOME, "x")
    fit = pimix.fit(data, OUTCOME, "x", design=pimix.Survey(clusters="id"))
    assert_allclose(fit.coefficients["estimate"], loose.coefficients["estimate"], rtol=1e-5)
    assert (
        fit.marginal_risk(data, [3])["se"][0]
        > 1.15
        * pimix.fit(data.drop(columns="round"), OUTCOME, "x").marginal_risk(data, [3])["se"][0]
    )
    # Other designs sample people, and cluster unasked.
    data = data.assign(one=1, stratum=data["id"] % 2)
    for design in [pimix.Frequency("one"), pimix.TwoPhase("one", "stratum")]:
        other = pimix.fit(data, OUTCOME, "x", design=design)
        assert_allclose(other.coefficients["se"], fit.coefficients["se"], rtol=2e-3)
        risks = [x.marginal_risk(data, [3])[["risk", "se"]] for x in (other, fit)]
        assert_allclose(*risks, rtol=2e-3)
    pimix.fit(data[data["round"] == 2], OUTCOME, "x")  # one round each needs no warning
