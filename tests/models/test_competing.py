"""Competing causes: against R, a transcription, and the truth of a simulation."""

import json

import numpy as np
import pandas as pd
import paths
import pytest
from numpy.testing import assert_allclose

import pimix
from bench.validation import ended
from pimix._threads import Workers
from pimix.models.causes import steps, steps_curve
from pimix.models.engine.likelihood import likelihood_of

VISITS, EXACT = pimix.Intervals("L", "R", "C"), pimix.RightCensored("time", "ended")
ONE = {"x": [1], "z": [0.0]}


@pytest.fixture(scope="module")
def people():
    return ended.cohort(1500, 1)


@pytest.fixture(scope="module")
def timed():
    return ended.cohort(600, 2, prevalent=False)


@pytest.fixture(scope="module")
def fit(people):
    return pimix.fit_competing(people, VISITS, "cause", "x", disease="disease")


def test_mgus2(reference):
    rows = reference("mgus2").assign(ended=lambda x: x["event"].isin(["death", "progression"]))
    given = rows, pimix.RightCensored("months", "ended"), "event"
    plain = pimix.fit_competing(*given, model="npmle")
    risk = plain.risk([60, 120, 240], event="progression")
    assert_allclose(risk["risk"], [0.0341037, 0.0637222, 0.0998137], atol=1e-7)
    assert_allclose(risk["se"], [0.0048893, 0.0067968, 0.0097848], rtol=1e-3)
    death = plain.risk([60, 120, 240], event="death")["risk"]
    assert_allclose(death, [0.3203670, 0.5318177, 0.7240280], atol=1e-7)
    cox = pimix.fit_competing(*given, "age + male", model="semiparametric").coefficients
    assert_allclose(cox["estimate"], [0.064544, 0.391576, 0.013038, -0.025137], atol=2e-6)
    assert_allclose(cox["se"], [0.003617, 0.069698, 0.008259, 0.188454], rtol=1e-3)
    weibull = pimix.fit_competing(*given, "age + male")
    assert weibull.log_likelihood == pytest.approx(-5905.619977, abs=1e-5)


def test_intccr(reference):
    given = reference("intccr"), pimix.Intervals("left", "right"), "cause", "z1 + z2"
    constant = pimix.fit_competing(*given, model="exponential")
    assert constant.log_likelihood == pytest.approx(-472.640600, abs=1e-5)
    rates = [-1.18904, 0.31561, -0.01078, -0.76229, -0.20825, 0.28293]
    assert_allclose(-constant.coefficients["estimate"], rates, atol=2e-5)
    assert pimix.fit_competing(*given).log_likelihood == pytest.approx(-472.301497, abs=1e-5)


@pytest.mark.parametrize("entry", [False, True])
@pytest.mark.parametrize("breaks", [None, [0, 2, 5, np.inf]])
def test_likelihood_is_the_transcription(entry, breaks):
    rows = ended.cohort(300, 3, entry=entry)
    rows.loc[:5, ["C", "L", "R"]] = np.nan, 0, np.inf
    exact = (rows.index % 5 == 0) & (rows["C"] == 0) & (rows["R"] < np.inf)
    exact &= rows["time"] > rows["entry"]
    rows.loc[exact, "L"] = rows.loc[exact, "R"] = rows["time"]
    fit = pimix.fit_competing(
        rows,
        pimix.Intervals("L", "R", "C", "entry"),
        "cause",
        {"disease": "x + z", "other": "z"},
        disease="disease",
        prevalence="x",
        model="piecewise" if breaks else "weibull",
        breaks=breaks,
    )
    assert fit.counts["prevalent_or_incident"] * fit.counts["uninformative"] > 0
    assert fit.diagnostics["quadrature_error"] < 1e-6
    expected = paths.log_likelihood(paths.competing, fit, rows, breaks)
    assert fit.log_likelihood == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("model", ["lognormal", "loglogistic", "gamma", "spline"])
def test_derivatives_and_risk_of_every_kind_of_hazard(model, people):
    fit = pimix.fit_competing(people, VISITS, "cause", "x", disease="disease", model=model)
    curve, cohort = fit._curve, fit._recipe.prepare(people).selection.cohort
    likelihood, theta = likelihood_of(curve, cohort, Workers()), curve.theta + 0.05
    step = 1e-5 * np.random.default_rng(1).normal(size=len(theta))
    at, up, down = (likelihood(theta + x * step) for x in (0, 1, -1))
    assert (up.value - down.value) / 2 == pytest.approx(at.gradient @ step, rel=1e-5)
    assert_allclose((down.gradient - up.gradient) / 2, at.information @ step, atol=1e-8)
    assert_allclose(likelihood.scores(theta).sum(axis=1), at.gradient, atol=1e-8)
    asked = cohort.covariates.take(np.arange(2)), np.array([0.5, 7.0])
    slope = curve.moved(theta).hazard(*asked)[1]
    up, down = (curve.moved(theta + x * step).hazard(*asked)[0] for x in (1, -1))
    assert_allclose((up - down) / 2, step @ slope, rtol=1e-4)
    risk = fit.risk([5], ONE).iloc[0]
    assert abs(risk["risk"] - ended.truth(5, 1)) < 3 * risk["se"] < 0.07


@pytest.mark.filterwarnings("ignore::pimix.ExtrapolationWarning")
def test_the_parts_of_risk_agree(fit):
    def risk(times, event, **options):
        return fit.risk(times, ONE, event=event, **options)["risk"].to_numpy()

    ill, other = (risk([0, 2, 6, 1e4], x) for x in ("disease", "other"))
    assert other[0] == 0 < ill[0]
    assert 1 - 1e-9 < ill[3] + other[3] <= 1 + 1e-14
    assert risk([6], "disease", part="incident") == pytest.approx(ill[2] - ill[0])
    assert risk([6], "other", start=2) == pytest.approx(
        (other[2] - other[1]) / (1 - ill[1] - other[1])
    )
    assert fit.time_to_risk(ill[1], ONE)["time"][0] == pytest.approx(2)


def test_questions(fit, people):
    means = fit.marginal_risk(people, [5], at={"x": [0, 1]}, event="other")["risk"]
    contrast = fit.risk_contrasts(people, [5], at={"x": [0, 1]}, event="other")
    assert contrast["estimate"][0] == pytest.approx(means[1] - means[0])
    assert list(fit.hazard_ratios.index) == [("disease", "x"), ("other", "x")]
    assert list(fit.test().loc["x"].index) == ["prevalence", "disease", "other", "all"]
    assert_allclose(fit.residuals(people, "score").sum(), 0, atol=1e-4)
    assert "competing causes (disease, other)" in fit.summary()
    assert (len(fit.plot().collections), len(fit.plot(event="other").lines)) == (2, 1)


@pytest.mark.parametrize("model", ["semiparametric", "npmle"])
def test_step_errors_are_the_influence_of_each_row(model):
    rows = ended.cohort(50, 4, prevalent=False, entry=True).assign(w=1.0)
    rows["time"] = np.ceil(rows["time"])
    outcome, formula = (
        pimix.RightCensored("time", "ended", "entry"),
        "1" if model == "npmle" else "z",
    )

    def risk(weight):
        fit = pimix.fit_competing(
            rows.assign(w=weight), outcome, "cause", formula, model=model, design=pimix.Survey("w")
        )
        return fit.risk([7], {"z": [1.0]}, event="disease").iloc[0]

    at = risk(1.0)
    pulls = [(risk(1 + 1e-5 * row)["risk"] - at["risk"]) / 1e-5 for row in np.eye(50)]
    assert at["se"] == pytest.approx(np.sqrt(np.sum(np.square(pulls)) * 50 / 49), rel=1e-3)


@pytest.mark.parametrize("model", ["semiparametric", "npmle"])
def test_stretches_and_merged_jumps_change_little(model, timed, monkeypatch):
    def risk():
        formula = "1" if model == "npmle" else "x"
        fit = pimix.fit_competing(timed, EXACT, "cause", formula, model=model)
        return fit.risk([1, 4, 8], ONE, event="other")

    exact = risk()
    monkeypatch.setattr(steps, "_STRETCHES", 100)
    monkeypatch.setattr(steps_curve, "_CELLS", 50)
    assert_allclose(risk()["risk"], exact["risk"], rtol=2e-3)
    assert_allclose(risk()["se"], exact["se"], rtol=0.02)


def test_npmle_at_visits_is_the_limit_of_em(people):
    rows = people[:400].assign(L=lambda x: np.floor(x["L"]), R=lambda x: np.ceil(x["R"]))
    rows.loc[(rows["L"] == 0) & (rows["cause"] == "other"), "C"] = 0
    fit = pimix.fit_competing(rows, VISITS, "cause", disease="disease", model="npmle")
    time, ill = np.append(np.tile(np.arange(1, 14), 2), 0), np.arange(27) // 13 != 1
    left = np.where(rows["C"] == 0, rows["L"], -1)[:, None]
    right, own = rows[["R"]].to_numpy(), (rows[["cause"]] == "disease").to_numpy()
    holds = (time > left) & (time <= right) & ((own == ill) | (right == np.inf))
    mass = np.full(27, 1 / 27)
    for _ in range(3000):
        mass *= (1 / (holds @ mass)) @ holds / 400
    assert 0 <= fit.log_likelihood - np.log(holds @ mass).sum() + 1e-7 < 1e-3
    expected = [mass[ill & (time <= t)].sum() for t in (0, 5)]
    assert_allclose(fit.risk([0, 5])["risk"], expected, atol=2e-3)


def test_npmle_of_exact_times_is_aalen_johansen_by_either_route(timed):
    rows = timed.assign(L=np.ceil(timed["time"]), C=0)
    rows["R"] = np.where(rows["ended"], rows["L"], np.inf)
    fits = [
        pimix.fit_competing(rows, outcome, "cause", disease="disease", model="npmle")
        for outcome in (VISITS, pimix.Intervals("L", "R"))
    ]
    assert_allclose(*(x.risk([2, 9], event="other")["risk"] for x in fits), atol=1e-6)
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood)


@pytest.mark.parametrize("model", ["weibull", "semiparametric", "npmle", "visits"])
def test_designs_bootstrap_and_saving(model, timed, tmp_path):
    sample, design = ended.two_phase(timed, 1), pimix.TwoPhase("weight", "stratum")
    formula = {"disease": "x", "other": "z"} if model not in ("npmle", "visits") else "1"
    given = sample, pimix.Intervals("L", "R") if model == "visits" else EXACT, "cause", formula
    options = {"model": model.replace("visits", "npmle"), "design": design}
    fits = [pimix.fit_competing(*given, **options, bootstrap=n, seed=1) for n in (0, 40)]
    linear, resampled = (x.risk([5], ONE, event="other") for x in fits)
    assert abs(linear["risk"][0] - ended.truth(5, 1, "other", False)) < 0.15
    if model == "visits":
        assert np.isnan(linear["se"][0])
        assert 0 < resampled["se"][0] < 0.15
    else:
        assert resampled["se"][0] == pytest.approx(linear["se"][0], rel=0.35)
    fits[1].save(tmp_path / "fit.json")
    again = pimix.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(again.risk([5], ONE, event="other"), resampled)
    assert again.summary() == fits[1].summary()
    assert again.marginal_risk(sample, [5], event="other")["se"][0] > 0


def test_counts_equal_repeated_rows_and_threads_change_nothing(people):
    given = VISITS, "cause", "x"
    counted = pimix.fit_competing(
        people.assign(n=40), *given, disease="disease", design=pimix.Frequency("n")
    )
    many = pd.concat([people] * 40).assign(R=lambda x: x["R"] * (1 + 1e-14 * np.arange(len(x))))
    one, two = (pimix.fit_competing(many, *given, disease="disease", n_jobs=n) for n in (1, 2))
    assert one.coefficients.equals(two.coefficients)
    assert_allclose(one.coefficients[["estimate", "se"]], counted.coefficients.iloc[:, :2], 1e-3)


def test_a_case_cohort_samples_the_disease_alone(people):
    case, member = (people["R"] < np.inf) & (people["cause"] == "disease"), people.index % 3 == 0
    rows = people.assign(member=member, w=np.where(case, 1.0, 3.0))[case | member]
    design = pimix.CaseCohort("member", "w")
    risk = pimix.fit_competing(rows, VISITS, "cause", "x", disease="disease", design=design).risk(
        [5], ONE, event="other"
    )
    assert abs(risk["risk"][0] - ended.truth(5, 1, "other")) < 3 * risk["se"][0] < 0.12


@pytest.mark.parametrize("model", ["weibull", "semiparametric"])
def test_a_category_without_one_cause_is_named(model, timed):
    rows = timed[~((timed["x"] == 1) & (timed["cause"] == "other"))]
    with pytest.warns(pimix.ConvergenceWarning, match="other x"):
        fit = pimix.fit_competing(rows, EXACT, "cause", "x", model=model)
    assert fit.coefficients["se"].isna()[[("other", "x"), ("disease", "x")]].tolist() == [1, 0]
    assert fit.risk([5], ONE, event="other")["risk"][0] < 1e-6


def test_what_cannot_be_done_is_refused(people, timed, fit):
    def refused(message, rows=people, outcome=VISITS, formula="1", disease="disease", **options):
        with pytest.raises(ValueError, match=message):
            pimix.fit_competing(rows, outcome, "cause", formula, disease=disease, **options)

    refused("disease=", disease=None)
    refused("Only the disease", disease="other")
    refused("missing for an event", people.assign(cause=None))
    refused("fewer than two", people.assign(cause="disease"))
    refused("No event has the cause", timed, EXACT, disease="cancer")
    refused("no events after baseline for 'disease'", people.query("C == 1 or cause == 'other'"))
    refused("needs terms for", formula={"disease": "x"})
    refused("takes no terms", formula="x", model="npmle")
    refused("needs exact times", model="semiparametric")
    refused("knots applies", knots=3)
    with pytest.raises(ValueError, match="event="):
        pimix.fit_competing(timed, EXACT, "cause").risk([1])


def test_command_line(run, people, fit):
    people.to_csv("people.csv", index=False)
    pd.DataFrame(ONE).to_csv("one.csv", index=False)
    flags = "--cause cause --disease disease --times 5 --format json"
    formulas = "--formula-for disease=x --formula-for other=x --at x=0,1 --contrast ratio --test"
    found = json.loads(run(f"competing people.csv {flags} {formulas} --save f.json --plot f.png"))
    assert [row["event"] for row in found["contrasts"]] == ["disease", "other"]
    expected = fit.risk([5], ONE, event="other")["risk"][0]
    assert found["risk"][3]["risk"] == pytest.approx(expected)
    again = json.loads(run("predict f.json one.csv --event other --times 5 --format json"))
    assert again["risk"][0]["risk"] == pytest.approx(expected)
