"""Tables, rankings, comparisons and validations with entry, a start, and unconfirmed screens."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import pimix
from bench.validation import composed, ended
from bench.validation.composed import ENDINGS, REPORTS, SETTINGS, START, TIME, VISITS, cohort, truth
from pimix.models.sparse import Background, SparseCurve

FIGURES = ["risk", "lower", "upper"]
pytestmark = pytest.mark.filterwarnings("ignore::pimix.DataWarning")


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("start", [None, START])
def test_a_group_with_ample_events_has_its_own_fit(setting, start):
    outcome, ending = SETTINGS[setting]
    data, options = cohort(4000, 1, outcome, ending), ENDINGS[ending]
    table = pimix.risk_table(
        data, outcome, "x", TIME, start=start, model="weibull", **options
    ).table
    function = {None: pimix.fit, "cause": pimix.fit_competing, "death": pimix.fit_illness_death}
    fit = function[ending](data, outcome, domain="x == 1", **options)
    assert table["method"][1] == "model"
    assert_allclose(table[FIGURES][1:], fit.risk(TIME, start=start)[FIGURES], rtol=1e-3)
    assert abs(table["risk"][1] - truth(1, start, bool(ending))) < 3.5 * table["se"][1]


@pytest.mark.parametrize("model", ["clearance", "spline", "npmle", "semiparametric", "piecewise"])
@pytest.mark.parametrize("outcome", [VISITS, REPORTS])
def test_every_model_makes_a_table_and_its_report(model, outcome, tmp_path):
    data = cohort(1500, 2, outcome)
    options = {"model": model, "breaks": [0, 3, 14] if model == "piecewise" else None}
    rules = [(TIME, 0.3, "refer")]
    result = pimix.risk_table(data, outcome, "x", TIME, start=START, thresholds=rules, **options)
    table = result.table
    assert (abs(table["risk"] - [truth(0), truth(1)]) < 0.02 + 3.5 * table["se"]).all()
    assert table["probability"].between(0, 1).all()
    assert result.contrasts(0)["estimate"][0] == pytest.approx(table["risk"].diff()[1])
    result.save(tmp_path / "a.html")
    assert "disease-free at time 2" in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_a_step_table_of_causes_needs_exact_times():
    data = ended.cohort(1500, 1, prevalent=False, entry=True)
    outcome, options = pimix.RightCensored("time", "ended", "entry"), ENDINGS["cause"]
    table = pimix.risk_table(data, outcome, "x", [2.01, 7], start=2, model="npmle", **options).table
    fit = pimix.fit_competing(data, outcome, model="npmle", domain="x == 1", **options)
    assert_allclose(table[FIGURES][3:], fit.risk(7, start=2)[FIGURES])
    assert (table["upper"] > table["risk"]).all()
    with pytest.raises(pimix.DataError, match="converges too slowly"):
        pimix.risk_table(cohort(300, 1, ending="cause"), VISITS, "x", 5, model="npmle", **options)


@pytest.mark.parametrize("outcome", [VISITS, REPORTS])
def test_few_events_from_a_start_against_a_general_optimiser(outcome):
    data = cohort(120, 3, outcome, rarity=3)
    onsets, accuracy = outcome._observe(data, []).onsets, np.array([0.8, 0.95])
    rows = data.groupby("id")

    def log_likelihood(a, h, shape):
        def survival(time, entry):
            return np.exp(-a - h * (time**shape - entry**shape))

        if outcome is VISITS:
            left, right, entry, status = data[["L", "R", "entry", "C"]].to_numpy().T
            before = np.where(status == 0, survival(left, entry), 1.0)
            return np.log(before - survival(right, entry)).sum()
        total = 0.0
        for time, screen, entry in histories:
            masses = -np.diff(np.r_[1, survival(time, entry[0]), 0])
            is_ill = np.arange(len(time)) >= np.arange(len(masses))[:, None]
            positive = np.where(is_ill, 0.8, 0.05)
            total += np.log(masses @ np.where(screen == 1, positive, 1 - positive).prod(axis=1))
        return total

    if outcome is REPORTS:
        histories = [x[["time", "screen", "entry"]].to_numpy().T for _, x in rows]

    def profile(hazard):
        def loss(x):
            shape = np.exp(x[1])
            value = log_likelihood(x[0] ** 2, hazard / (TIME**shape - START**shape), shape)
            return x[1] ** 2 / 0.5 - value

        return optimize.minimize(loss, [0.2, 0.0]).fun

    curve = SparseCurve.of(onsets, np.ones(len(onsets)), Background(accuracy=accuracy, start=START))
    hazard, lower, upper = curve.hazards(np.array([TIME]), 0.95, np.ones(1)).ravel()
    top = profile(hazard)
    assert min(profile(0.98 * hazard), profile(1.02 * hazard)) > top
    for end, ratio in [
        (lower, np.exp(lower - hazard)),
        (upper, np.expm1(-hazard) / np.expm1(-upper)),
    ]:
        goal = 1.92073 + (np.log(40) - 1.92073) * (1 - ratio) ** 4
        assert profile(end) - top == pytest.approx(goal, abs=0.02)


def test_no_events_after_a_start_give_the_exact_limit():
    data = {"time": [9] * 50, "event": [0] * 50, "entry": [1] * 50}
    outcome = pimix.RightCensored("time", "event", "entry")
    row = pimix.risk_table(data, outcome, None, 6, start=2, model="exponential").table.iloc[0]
    assert row["risk"] == 0
    assert -np.log1p(-row["upper"]) == pytest.approx(4 * np.log(40) / 400, rel=1e-2)


def test_markers_are_ranked_from_a_start():
    data = cohort(1500, 1).assign(low=lambda d: d["x"] == 0)
    ranking = pimix.rank_markers(data, VISITS, ["low", "x"], TIME, start=START).table
    table = pimix.risk_table(data, VISITS, "x", TIME, start=START, model="weibull").table
    assert ranking["marker"].tolist() == ["x", "low"]
    assert_allclose(ranking[FIGURES], table[FIGURES][::-1])
    with pytest.raises(pimix.DataError, match="start must be"):
        pimix.rank_markers(data, VISITS, ["x"], 1, start=2)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("start", [None, START])
def test_true_risks_validate(setting, start):
    outcome, ending = SETTINGS[setting]
    data = cohort(3000, 4, outcome, ending)
    data["risk"] = np.array([truth(x, start, bool(ending)) for x in (0, 1)])[data["x"]]
    options = ENDINGS[ending] | ({"sensitivity": 0.8} if setting == "screens, death" else {})
    result = pimix.validate("risk", data, outcome, TIME, start=start, **options)
    ratio = result.table.loc["observed_over_expected"]
    assert abs(ratio["estimate"] - 1) < 3 * ratio["se"] < 0.3
    assert result.table.loc["auc", "lower"] > 0.5
    assert (result.calibration["observed_over_expected"] - 1).abs().max() < 0.25


def test_whole_follow_up_from_a_start_validates_as_counted_on_paper():
    random = np.random.default_rng(1)
    risk = random.uniform(0.1, 0.5, 800)
    onset = random.exponential(4 / risk)
    data = pd.DataFrame({"time": np.minimum(onset, 9), "event": onset < 9, "risk": risk})
    table = pimix.validate("risk", data, pimix.RightCensored("time", "event"), 6, start=2).table
    case, risk = onset[onset > 2] <= 6, risk[onset > 2]
    auc = (risk[case][:, None] > risk[~case]).mean()
    expected = [
        case.mean(),
        risk.mean(),
        case.mean() / risk.mean(),
        auc,
        ((case - risk) ** 2).mean(),
    ]
    assert_allclose(table["estimate"], expected)
    assert table["se"].iloc[0] == pytest.approx(case.std() / len(case) ** 0.5)


def test_a_table_brings_its_start_to_its_validation(run):
    for name, seed in [("a", 1), ("b", 2)]:
        cohort(1500, seed).to_csv(f"{name}.csv", index=False)
    run("table a.csv --entry entry --by x --times 6 --start 2 -o t.csv", warning="")
    assert "Risk from time 2" in run(
        "validate b.csv --entry entry --table t.csv --times 6", warning=""
    )
    assert "start=3" in run("validate b.csv --entry entry --table t.csv --times 6 --start 3", 2)
    fit = pimix.fit(cohort(1500, 1), VISITS, "x")
    late = cohort(1500, 2).query("entry > 1")
    with pytest.raises(pimix.DataError, match="Nobody entered before time 1"):
        pimix.validate(fit, late, VISITS, TIME)
    expected = pimix.validate(fit, late, VISITS, TIME, start=START).calibration["expected"]
    assert_allclose(expected, fit.risk(TIME, {"x": [0, 1]}, start=START)["risk"])


@pytest.mark.parametrize("weight", ["logrank", "wilcoxon"])
def test_the_test_over_a_spline_is_near_that_over_the_npmle(weight):
    data = pimix.simulate.cheung(2000, ascertained=0.5, seed=1).assign(entry=0.0)
    data.loc[data["L"].idxmax(), "entry"] = 1e-9
    late, usual = (
        pimix.compare_curves(data, pimix.Intervals("L", "R", "C", x), "x1", weight=weight)
        for x in ("entry", None)
    )
    assert_allclose(late["statistic"], usual["statistic"], rtol=0.1)


@pytest.mark.parametrize("outcome", [VISITS, composed.SCREENS, REPORTS])
@pytest.mark.parametrize("start", [None, START])
def test_curves_differ_only_where_they_do(outcome, start):
    differing, alike = (
        pimix.compare_curves(cohort(2000, 1, outcome, effect=x), outcome, "x", start=start)
        for x in (1.0, 0.0)
    )
    assert differing["score"].iloc[1] > 0
    assert differing["p"].iloc[-1] < 1e-4 < 0.01 < alike["p"].iloc[-1]


def test_what_came_before_the_start_is_no_difference():
    random = np.random.default_rng(1)
    x = random.integers(0, 2, 3000)
    early = random.exponential(12 / (1 + 3 * x))
    onset = np.where(early < 2, early, 2 + random.exponential(10, 3000))
    data = pd.DataFrame({"x": x, "time": np.minimum(onset, 8), "event": onset < 8})
    data = data.assign(L=np.floor(data["time"]), R=np.where(onset < 8, np.ceil(onset), np.inf))
    exact = pimix.RightCensored("time", "event")
    for outcome in (exact, pimix.Intervals("L", "R")):
        assert pimix.compare_curves(data, outcome, "x")["p"].iloc[-1] < 1e-6
        assert pimix.compare_curves(data, outcome, "x", start=2)["p"].iloc[-1] > 0.01
    assert_allclose(
        pimix.compare_curves(data, exact, "x", start=2),
        pimix.compare_curves(data[onset > 2], exact, "x"),
    )
