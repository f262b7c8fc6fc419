"""Progression against clearance: against a transcription, and the truth of a simulation."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import pimix
from bench.validation import ended

VISITS, MODEL = pimix.Intervals("L", "R", "C"), {"model": "clearance", "clearance": "x"}
ONE = {"x": [1]}


@pytest.fixture(scope="module")
def people():
    rows = ended.clearing(1500, 1)
    exact = (rows.index % 4 == 0) & (rows["C"] == 0) & (rows["R"] < np.inf)
    times = rows["R"] - np.random.default_rng(1).random(1500)
    rows = rows.assign(L=rows["L"].mask(exact, times), R=rows["R"].mask(exact, times))
    rows.loc[:3, ["C", "L", "R"]] = np.nan, 0, np.inf
    return rows


@pytest.fixture(scope="module")
def fit(people):
    return pimix.fit(people, VISITS, "x", **MODEL)


def free(values, x, t):
    a, b = np.exp(values[2] + values[3] * x), np.exp(values[4] + values[5] * x)
    return np.exp(-values[6] * t) * (1 - a / (a + b) * (1 - np.exp(-(a + b) * t)))


def transcribed(values, rows):
    x, status, left, right = rows[["x", "C", "L", "R"]].to_numpy().T
    p, density = expit(values[0] + values[1] * x), -free(values, x, left + 1e-20j).imag * 1e20
    onset = np.where(left == right, density, free(values, x, left) - free(values, x, right))
    return np.log(np.where(status == 1, p, (1 - p) * onset + p * np.isnan(status))).sum()


def test_value_maximum_errors_and_risk_are_the_transcriptions(fit, people):
    values, se = fit.coefficients[["estimate", "se"]].to_numpy().T
    assert fit.log_likelihood == pytest.approx(transcribed(values, people), abs=1e-8)
    steps = 1e-3 * np.diag(se)

    def slopes(f, at):
        return np.array([(f(at + x) - f(at - x)) / 2e-3 for x in steps])

    def score(at):
        return slopes(lambda x: transcribed(x, people), at)

    def risk(at):
        return 1 - (1 - expit(at[0] + at[1])) * free(at, 1, 4.0)

    assert_allclose(score(values), 0, atol=1e-4)
    covariance = np.linalg.inv(-slopes(score, values))
    assert_allclose(covariance.diagonal(), 1, rtol=1e-3)
    found, slope = fit.risk([4], ONE).iloc[0], slopes(risk, values)
    assert found["risk"] == pytest.approx(risk(values))
    assert found["se"] == pytest.approx(np.sqrt(slope @ covariance @ slope), rel=1e-3)


def test_no_background_and_no_prevalence():
    rows = ended.clearing(4000, 2, background=0.0).query("C == 0 or L > 0")
    fit = pimix.fit(rows, pimix.Intervals("L", "R"), "x", **MODEL)
    assert fit.coefficients.loc[("background", "rate"), "estimate"] < 1e-3
    true = 1 - (1 - ended.clearing_truth(8, 1, 0.0)) / (1 - ended.prevalence(1))
    risk = fit.risk([8], ONE).iloc[0]
    assert abs(risk["risk"] - true) < 4 * risk["se"] < 0.08


def test_a_rising_hazard_warns_and_keeps_limits():
    rows = pimix.simulate.cheung(600, seed=1).round(0).query("R > L or C == 1")
    with pytest.warns(pimix.ConvergenceWarning, match="cannot tell progression"):
        fit = pimix.fit(rows, VISITS, model="clearance")
    assert fit.risk([3]).eval("0 < lower < risk < upper < 0.3").all()


def test_design_bootstrap_and_saving(tmp_path):
    given = ended.two_phase(ended.clearing(4000, 1), 1), VISITS, "x"
    options = MODEL | {"design": pimix.TwoPhase("weight", "stratum")}
    linear = pimix.fit(*given, **options).marginal_risk(given[0], [5], at=ONE).iloc[0]
    assert abs(linear["risk"] - ended.clearing_truth(5, 1)) < 3 * linear["se"] < 0.05
    fit = pimix.fit(*given, **options, bootstrap=30, seed=1)
    fit.save(tmp_path / "fit.json")
    again = pimix.load(tmp_path / "fit.json").risk([5], ONE)
    pd.testing.assert_frame_equal(again, fit.risk([5], ONE))
    assert again["se"][0] == pytest.approx(linear["se"], rel=0.4)


def test_what_cannot_be_done_is_refused(people):
    for outcome, options, message in [
        (VISITS, {"clearance": "x"}, "clearance applies"),
        (VISITS, MODEL | {"scale": "x"}, "scale applies"),
    ]:
        with pytest.raises(ValueError, match=message):
            pimix.fit(people, outcome, **options)


def test_entry_divides_by_the_chance_of_no_disease_by_then(people):
    late = people.query("C == 0 and 1 < L < R").assign(entry=1.0)
    fit = pimix.fit(late, pimix.Intervals("L", "R", entry="entry"), model="clearance")
    log_a, log_b, background = fit.coefficients["estimate"]
    a, b = np.exp([log_a, log_b])

    def survival(t):
        return np.exp(-background * t) * (1 + a / (a + b) * np.expm1(-(a + b) * t))

    right = late["R"].fillna(np.inf)
    chance = survival(late["L"]) - np.where(right < np.inf, survival(right.clip(upper=99)), 0)
    assert fit.log_likelihood == pytest.approx(np.log(chance / survival(1.0)).sum(), abs=1e-6)


def test_perfect_screens_are_intervals(people):
    known = people.query("C == 0 and L < R").reset_index(drop=True).rename_axis("id").reset_index()
    free = known[known["L"] > 0].assign(time=lambda d: d["L"], screen=0, proof=np.nan)
    ill = known[known["R"] < np.inf].assign(time=lambda d: d["R"], screen=1, proof=1)
    screens = pimix.Screens("id", "time", "screen", "proof")
    options = MODEL | {"prior": "log-f"}
    fit = pimix.fit(pd.concat([free, ill]), screens, "x", sensitivity=1, specificity=1, **options)
    plain = pimix.fit(known, pimix.Intervals("L", "R"), "x", **options)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)


def test_command_line(run, people, fit):
    people.to_csv("people.csv", index=False)
    found = run("fit people.csv --formula x --model clearance --clearance x --format json")
    assert json.loads(found)["log_likelihood"] == pytest.approx(fit.log_likelihood)
