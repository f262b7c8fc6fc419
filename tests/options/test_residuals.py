"""Residuals, and the test of proportional hazards."""

import json

import numpy as np
import pandas as pd
import pytest
from cohorts import DELAYED, delayed
from numpy.testing import assert_allclose
from oracles import CLR, LR

import pimix
from bench.validation import aged


def test_farringtons_residuals(cohort):
    data = cohort[cohort["C"] != 1].assign(x2=lambda d: d["x2"].mask(d.index < 3))
    with pytest.warns(pimix.DataWarning, match="Dropped"):
        fit = pimix.fit(data, LR, "x1 + x2")
    beta = fit.coefficients["estimate"].to_numpy()
    scale = np.exp(beta[0] + data[["x1", "x2"]] @ beta[1:3])
    low, high = ((data[x].clip(upper=1e3) / scale) ** (1 / beta[3]) for x in "LR")
    expected = (high * np.exp(-high) - low * np.exp(-low)) / (np.exp(-low) - np.exp(-high))
    pd.testing.assert_series_equal(fit.residuals(data), expected.rename("martingale"))
    assert fit.residuals(data, "cox-snell").mean() == pytest.approx(1)
    with pytest.raises(pimix.DataError, match="the very rows"):
        fit.residuals(data[10:])
    with pytest.raises(ValueError, match="'martingale', 'cox-snell'"):
        fit.residuals(data, "deviance")


@pytest.mark.parametrize("model", ["weibull", "spline", "semiparametric"])
def test_residuals_show_a_wrong_form_and_an_influential_row(model):
    data = aged.cohort(1500, 1, aged.Law(slope=1.0), changes=False).people
    outcome = pimix.Intervals("L", "R", "C", "entry")
    fit = pimix.fit(data := data.assign(u=np.exp(data["z"])), outcome, "u", model=model)
    residuals = fit.residuals(data)
    assert residuals.sum() == pytest.approx(0, abs=1e-4)
    assert (
        residuals[data["z"] < -0.5].mean()
        < -0.05
        < 0.05
        < residuals[data["z"].between(0.5, 1.5)].mean()
    )
    dfbeta = fit.residuals(data, "dfbeta")["incidence", "u"]
    knots = {"knots": fit.diagnostics["knots"]} if model == "spline" else {}
    row = dfbeta.abs().nlargest(5).index[-1]
    without = pimix.fit(data.drop(index=row), outcome, "u", model=model, **knots)
    change = (fit.coefficients - without.coefficients).loc[("incidence", "u"), "estimate"]
    assert dfbeta[row] == pytest.approx(change, rel=0.3)


def test_cox_residuals_on_paper():
    data = delayed().assign(time=lambda d: d["time"] + np.arange(len(d)) / 1e5)
    fit = pimix.fit(data, DELAYED, "x", model="semiparametric")
    x, cases = data["x"].to_numpy(), data["event"].to_numpy()
    times = data["time"].to_numpy()[cases, None]
    share = (data["entry"].to_numpy() < times) & (times <= data["time"].to_numpy())
    share = share * np.exp(fit.coefficients["estimate"].iloc[0] * x)
    share /= share.sum(axis=1, keepdims=True)
    martingales = np.eye(len(x))[cases] - share
    assert_allclose(fit.residuals(data), martingales.sum(axis=0), atol=1e-8)
    centred = x - (share @ x)[:, None]
    assert_allclose(
        fit.residuals(data, "score").iloc[:, 0], (centred * martingales).sum(axis=0), atol=1e-7
    )
    score, variances, t = (
        (centred * martingales).sum(axis=1),
        (share * centred**2).sum(axis=1),
        times[:, 0],
    )
    expected = (t @ score) ** 2 / (t**2 @ variances - (t @ variances) ** 2 / variances.sum())
    assert_allclose(pimix.check_proportional(fit, data)["statistic"], expected, rtol=1e-6)


@pytest.mark.parametrize("model", ["weibull", "spline", "semiparametric"])
@pytest.mark.filterwarnings("ignore:.*step baseline (then exaggerates|bias)")
def test_only_the_term_that_changes_is_rejected(model):
    study = aged.cohort(3000, 2, aged.Law(late=-0.9))
    outcome, spans = pimix.Intervals("L", "R", "C", "entry"), {"covariates": study.spans}
    options = {"model": model, "id": "id", **spans}
    fit = pimix.fit(study.people, outcome, "x + z + C(site)", **options)
    axes = pimix.results.plots.new_axes(None)
    tests = pimix.check_proportional(fit, study.people, ax=axes, **spans)
    assert tests["df"].to_dict() == {"x": 1, "z": 1, "C(site)": 2, "overall": 4}
    assert tests["p"]["x"] < 1e-3 < 0.02 < tests["p"][1:3].min()
    assert axes.lines[0].get_ydata()[0] > 1.4 > 1 > axes.lines[0].get_ydata()[-1]
    ratios = pimix.fit(study.people, outcome, "z", varying="x", **options).varying_ratios
    assert ratios["lower"].iloc[0] > 1 > ratios["estimate"].iloc[-1]


def test_from_the_command_line(run, cohort):
    cohort.to_csv("c.csv", index=False)
    fit, command = pimix.fit(cohort, CLR, "x1 + x2"), "fit c.csv --formula 'x1 + x2' --format json"
    flags = "--check-proportional --plot-ratios r.png --residuals r.csv --residual-kind dfbeta"
    tests = pd.DataFrame(json.loads(run(f"{command} {flags}"))["proportional_hazards"])
    assert_allclose(tests["p"], pimix.check_proportional(fit, cohort)["p"], rtol=1e-5)
    written = pd.read_csv("r.csv", index_col="row")
    assert_allclose(
        written["incidence x1"], fit.residuals(cohort, "dfbeta")["incidence", "x1"], atol=1e-8
    )
    assert written.index[0] == 1
    found = json.loads(run(f"{command} --varying x1 --breaks 4 --plot-ratios r.png"))
    assert [x["start"] for x in found["varying_ratios"]] == [0, 4]
    with pytest.raises(ValueError, match="has hazard ratios"):
        pimix.check_proportional(pimix.fit(cohort, CLR, "x1", model="lognormal"), cohort)
