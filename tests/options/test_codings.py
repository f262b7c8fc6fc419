"""Equivalent codings agree, and the options give R's values."""

import numpy as np
import pandas as pd
import pytest
from cohorts import RELAPSE
from numpy.testing import assert_allclose
from oracles import CLR, VISITS

import pimix
from bench.validation import aged

STUDY, LATE = aged.cohort(500, 2, entry=False, changes=False), aged.cohort(500, 2, changes=False)
ENTERED = pimix.Intervals("L", "R", "C", "entry")
MODELS = [
    {"model": "weibull"},
    {"model": "spline", "knots": [0, 3, 11]},
    {"model": "piecewise", "breaks": [0, 2, 4, np.inf]},
    {"model": "semiparametric"},
]
each_model = pytest.mark.parametrize("options", MODELS, ids=lambda x: x["model"])


def agree(one, other, terms=None):
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-6)
    tables = [x.coefficients.loc["incidence", ["estimate", "se"]] for x in (one, other)]
    assert_allclose(*(x[terms or slice(None)] for x in tables), rtol=2e-4)


def halves(data, values):
    cut = 0.3 + data["id"] % 40 / 10
    spans = [{"start": 0, "stop": cut}, {"start": cut, "stop": 99}]
    return pd.concat(data[["id"]].assign(**x, **y) for x, y in zip(spans, values, strict=True))


@each_model
def test_entry_at_zero_and_a_spell_cut_in_two(options):
    data = STUDY.people
    plain = pimix.fit(data, CLR, "x + z", **options)
    agree(plain, pimix.fit(data, ENTERED, "x + z", **options))
    spans = halves(data, [{"z": data["z"]}] * 2)
    cut = pimix.fit(data.drop(columns="z"), CLR, "x + z", id="id", covariates=spans, **options)
    agree(plain, cut)
    risks = [x.risk([0, 3], data[:2])[["risk", "se"]] for x in (plain, cut)]
    assert_allclose(*risks, rtol=0.1)
    assert_allclose(risks[0]["risk"], risks[1]["risk"], rtol=1e-4)


@each_model
def test_exact_times_as_intervals(options):
    data = LATE.people.assign(R=lambda d: d["time"].where(d["event"])).query("time > entry")
    outcomes = (
        pimix.Intervals("time", "R", entry="entry"),
        pimix.RightCensored("time", "event", "entry"),
    )
    agree(*(pimix.fit(data, x, "x + z", **options) for x in outcomes))


def test_a_later_clock_changes_no_semiparametric_fit():
    data, cox = STUDY.people, {"model": "semiparametric"}
    later = data.assign(entry=40, L=data["L"] + 40, R=data["R"] + 40)
    plain, aged_fit = pimix.fit(data, CLR, "x", **cox), pimix.fit(later, ENTERED, "x", **cox)
    agree(plain, aged_fit)
    found = aged_fit.risk([39, 43], {"x": [1], "entry": [40]})
    assert_allclose(found.iloc[:, -4:], plain.risk([0, 3], {"x": [1]}).iloc[:, -4:], rtol=0.06)
    assert_allclose(
        aged_fit.prevalent_probability(later), plain.prevalent_probability(data), atol=1e-5
    )
    assert pimix.fit_npmle(later, ENTERED).log_likelihood == pytest.approx(
        pimix.fit_npmle(data, CLR).log_likelihood
    )


def test_piecewise_rates_are_those_of_fit_piecewise():
    outcome, data = pimix.RightCensored("time", "event", "entry"), LATE.people.query("time > entry")
    fit = pimix.fit(data, outcome, "x + z", **MODELS[2])
    agree(fit, pimix.fit_piecewise(data, outcome, "x + z", breaks=MODELS[2]["breaks"]))
    table = pimix.risk_table(STUDY.people, CLR, None, [3], **MODELS[2]).table
    assert table["risk"][0] == pytest.approx(
        pimix.fit(STUDY.people, CLR, **MODELS[2]).risk([3])["risk"][0]
    )


@each_model
def test_an_offset_at_the_estimate_changes_nothing(options):
    fit = pimix.fit(STUDY.people, CLR, "x + z", **options)
    a, b = (fit.coefficients["estimate"][part, "z"] for part in ("prevalence", "incidence"))
    terms = {"formula": f"x + offset({b} * z)", "prevalence": f"x + offset({a} * z)"}
    other = pimix.fit(STUDY.people, CLR, **terms, **options)
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert_allclose(*(x.risk([0, 3], STUDY.people[:3])["risk"] for x in (fit, other)), rtol=1e-4)


@pytest.mark.parametrize(
    "options", [{"scale": "x"}, *({**x, "baseline_strata": "x"} for x in MODELS[1:3])]
)
def test_a_curve_for_each_group_is_a_fit_of_each(options):
    data, formula = STUDY.people, "x" if "scale" in options else "1"
    fit = pimix.fit(data, CLR, formula, prevalence="x", **options)
    rest = {k: v for k, v in options.items() if v != "x"}
    own = [pimix.fit(rows, CLR, **rest) for _, rows in data.groupby("x")]
    assert fit.log_likelihood == pytest.approx(sum(x.log_likelihood for x in own), abs=1e-6)
    assert_allclose(
        fit.risk([3], {"x": [0, 1]}).iloc[:, 1:], pd.concat(x.risk([3]) for x in own), rtol=0.03
    )


@each_model
@pytest.mark.filterwarnings(
    "ignore:.*step baseline (then exaggerates|bias)", "ignore:.*second maximum"
)
def test_varying_is_a_covariate_that_changes(options):
    # In a small cohort, a spline and its steps have several maxima.
    size = 5000 if options["model"] == "spline" else 500
    data = aged.cohort(size, 2, entry=False, changes=False).people
    fit = pimix.fit(data, CLR, "z", varying="x", **{"breaks": [0, 2, 4]} | options)
    centred = data["x"] - data["x"].mean()
    spans = pd.concat(
        data[["id"]].assign(start=a, stop=b, two=1 * (a == 2), four=1 * (a == 4))
        for a, b in [(0, 2), (2, 4), (4, 99)]
    )
    spans = spans.assign(second=np.tile(centred, 3) * spans["two"])
    spans = spans.assign(third=np.tile(centred, 3) * spans["four"])
    steps = " + two + four" * (options["model"] in ("weibull", "spline"))
    terms = {"formula": "z + x + second + third" + steps, "prevalence": "z + x"}
    other = pimix.fit(data, CLR, **terms, id="id", covariates=spans, **options)
    agree(fit, other, slice(4))
    ratios = other.hazard_ratios["estimate"]
    expected = ratios["x"] * np.array([1, ratios["second"], ratios["third"]])
    assert_allclose(fit.varying_ratios["estimate"], expected, rtol=1e-4)
    assert_allclose(fit.plot_varying().lines[0].get_ydata()[:3], expected, rtol=1e-4)
    assert_allclose(
        fit.risk([5], data[:3])["risk"],
        other.risk([5], data[:3], covariates=spans)["risk"],
        rtol=1e-4,
    )
    assert fit.test("x").loc[("x", "incidence"), "df"] == 3


@pytest.mark.parametrize("model", ["weibull", "npmle", "semiparametric"])
def test_perfect_reports_are_intervals(model):
    visits = STUDY.visits.assign(screen=lambda d: d.groupby("id")["screen"].cummax())
    people = STUDY.people.set_index("id").assign(
        L=visits.query("screen == 0").groupby("id")["time"].max(),
        R=visits.query("screen == 1").groupby("id")["time"].min(),
    )
    people["C"] = np.where(people["L"].notna(), 0, np.nan)
    fit = (
        pimix.fit_npmle
        if model == "npmle"
        else lambda *x, **y: pimix.fit(*x, "x", model=model, **y)
    )
    found = fit(visits, pimix.Screens("id", "time", "screen"), sensitivity=1, specificity=1)
    assert found.log_likelihood == pytest.approx(fit(people, CLR).log_likelihood, abs=1e-6)


def test_the_semiparametric_model_with_no_terms_is_wittes_npmle():
    visits = pimix.simulate.witte(1500, seed=1)
    options = {"sensitivity": 0.6}
    fit, step = (
        pimix.fit(visits, VISITS, model="semiparametric", **options),
        pimix.fit_npmle(visits, VISITS, **options),
    )
    assert fit.log_likelihood == pytest.approx(step.log_likelihood, abs=1e-5)


def test_values_from_r(reference):
    bcos, wilms = reference("bcos"), reference("nwtco")
    odds = pimix.fit(
        bcos, pimix.Intervals("left", "right"), "treatment", model="semiparametric", link="odds"
    )
    assert odds.log_likelihood == pytest.approx(-134.444604, abs=1e-5)
    assert odds.coefficients["estimate"].iloc[0] == pytest.approx(0.901809, abs=1e-4)
    assert not hasattr(odds, "hazard_ratios")
    cox = pimix.fit(wilms, RELAPSE, "unfavourable + offset(0.1 * age)", model="semiparametric")
    assert_allclose(cox.coefficients.iloc[0, :2], [1.602828, 0.088465], atol=1e-6)
    fit = pimix.fit(wilms, RELAPSE, "unfavourable + age", scale="unfavourable")
    *slopes, more, scale = fit.coefficients["estimate"]
    expected = [12.753004, -2.894892, -0.216751, 0.645673, 0.814396]
    assert_allclose([*slopes, np.log(scale), np.log(scale) + more], expected, atol=2e-6)
    assert fit.log_likelihood == pytest.approx(-5686.117123, abs=1e-5)
    efron = pimix.fit(wilms, RELAPSE, "unfavourable + age", model="semiparametric", ties="efron")
    assert_allclose(
        pimix.check_proportional(efron, wilms)["statistic"], [10.2572, 10.0199, 21.3514], atol=1e-4
    )
