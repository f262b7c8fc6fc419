"""Risk tables and rankings of groups with few events. All cohorts are simulated."""

import warnings

import numpy as np
import oracles
import pandas as pd
import pytest
import tiny
from cohorts import TIMED, yearly
from numpy.testing import assert_allclose
from oracles import CLR, LR, MODELS, VISITS
from scipy import optimize, stats

import pimix
from pimix.models.sparse import Background, SparseCurve

INF = np.inf
RULES = [(0, 0.04, "refer"), (5, 0.0055, "return")]
FIGURES = ["risk", "se", "lower", "upper"]


def by_search(log_likelihood, time, centre):
    """Return a risk and its limits from the penalised likelihood, by a general optimiser."""

    def profile(hazard):
        def loss(x):
            at_baseline = hazard * x[0] if time else hazard
            incident = hazard * (1 - x[0]) / time ** np.exp(x[1]) if time else x[0]
            with np.errstate(all="ignore"):
                value = log_likelihood(
                    lambda t: np.exp(-at_baseline - incident * t ** np.exp(x[1]))
                )
            return np.nan_to_num((x[1] - centre) ** 2 / 0.5 - value, nan=1e9, posinf=1e9)

        options = {"bounds": [(0, 1), (-3, 3)], "method": "Nelder-Mead", "tol": 1e-8}
        return min(optimize.minimize(loss, [q, 0], **options).fun for q in (0.02, 0.7))

    best = optimize.minimize_scalar(profile, bounds=(0, 1), options={"xatol": 1e-8})

    def excess(hazard):
        ratio = (
            np.expm1(-best.x) / np.expm1(-hazard) if hazard > best.x else np.exp(hazard - best.x)
        )
        goal = 1.92073 + (np.log(40) - 1.92073) * (1 - ratio) ** 4
        return profile(hazard) - best.fun - goal

    lower = optimize.brentq(excess, 1e-9, best.x) if excess(1e-9) > 0 else 0.0
    return [best.x, lower, optimize.brentq(excess, best.x + 1e-7, 3)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("time", [0, 2.5])
def test_the_kernel_against_a_general_optimiser(seed, time):
    data = yearly(120, 0.03, 0.008, seed)
    data["L"] *= np.random.default_rng(seed).uniform(0.8, 1, len(data))
    status, left, right = data.to_numpy().T
    right = np.where(status == 1, 0, right)

    def log_likelihood(survival):
        return np.log(
            np.where(status == 0, survival(left), 1) - survival(right) * (right < INF)
        ).sum()

    def finite(survival):
        return log_likelihood(lambda t: survival(np.where(t < INF, t, 0)))

    curve = SparseCurve.of(CLR._observe(data, []).onsets, np.ones(120), Background(0.2))
    found = curve.hazards(np.array([time], float), 0.95, np.ones(1)).ravel()
    assert_allclose(found, by_search(finite, time, 0.2), rtol=2e-3, atol=1e-6)


def test_the_kernel_on_screens_against_a_general_optimiser():
    visits = pimix.simulate.screening_programme(30, seed=2)
    times = np.unique([0, *oracles.times_of(visits)])
    chances = oracles.given_onset(visits, times, 0.6, 0.9)

    def log_likelihood(survival):
        return np.log(chances @ -np.diff(np.r_[1, survival(times[:-1]), 0])).sum()

    curve = SparseCurve.of(
        VISITS._observe(visits, []).onsets, np.ones(30), Background(accuracy=np.array([0.6, 0.9]))
    )
    found = curve.hazards(np.array([2.0]), 0.95, np.ones(1)).ravel()
    assert_allclose(found, by_search(log_likelihood, 2.0, 0.0), rtol=2e-3)


def test_exact_times_with_entry_give_a_poisson_rate():
    data = {"time": [62, 64, 68, 70], "event": [1, 0, 1, 0], "entry": [60, 61, 60, 65]}
    outcome = pimix.RightCensored("time", "event", "entry")
    with pytest.warns(pimix.DataWarning, match="at risk"):
        row = pimix.risk_table(data, outcome, None, [10], model="exponential").table.iloc[0]
    assert row["note"] == "Nobody was at risk from 0 to 60."
    assert -np.log1p(-row["risk"]) == pytest.approx(10 * 2 / 18, rel=1e-4)


@pytest.mark.parametrize("model", [*MODELS, "npmle"])
@pytest.mark.parametrize("level", [0.9, 0.95])
def test_no_events_give_the_exact_binomial_limit(model, level):
    data = pd.DataFrame({"C": [0] * 40, "L": 5.0, "R": INF})
    options = {"model": model, "level": level, "thresholds": RULES[1:]}
    table = pimix.risk_table(data, CLR, None, [0, 5], **options).table
    assert_allclose(table[["risk", "lower"]], 0)
    assert_allclose(table["upper"], 1 - ((1 - level) / 2) ** (1 / 40), rtol=1e-4)
    assert table["probability"][0] == pytest.approx(1 - (1 - 0.0055) ** 40, abs=0.1)


def test_many_people_with_no_events_earn_a_low_risk():
    data, design = {"C": [0], "L": [5], "R": [INF], "n": [5000]}, pimix.Frequency("n")
    table = pimix.risk_table(data, CLR, None, [5], design=design, thresholds=RULES).table
    assert table["probability"][0] > 0.999


@pytest.mark.filterwarnings("ignore:.*shape of the exponential curve")
@pytest.mark.parametrize("model", ["auto", *MODELS, "npmle"])
def test_many_incident_cases_and_none_at_baseline(model):
    rows = [(0, k, k + 1) for k in range(5) for _ in range(8 + 6 * k)] + [(0, 5, INF)] * 900
    data = pd.DataFrame(rows, columns=["C", "L", "R"])
    table = pimix.risk_table(data, CLR, None, [0, 5], model=model, thresholds=RULES).table
    assert_allclose(table.loc[0, ["lower", "upper"]].astype(float), [0, 0.003682], atol=3e-5)
    exact = stats.binomtest(100, 1000).proportion_ci()
    assert_allclose(table.loc[1, ["lower", "upper"]].astype(float), exact, atol=0.003)
    assert (table["action"][0], table["probability"][0]) == ("return", 1)


@pytest.mark.parametrize("model", ["weibull", "lognormal", "npmle"])
@pytest.mark.parametrize("added", ["prevalent", "incident"])
def test_figures_do_not_jump_as_cases_are_added(model, added):
    """Each case moves the risk and its limits by about one case, from none to ample."""
    others = [(0, k % 5, k % 5 + 1) for k in range(60)] * (added == "prevalent")
    cases = [(1, 0, 0) if added == "prevalent" else (0, k % 5, k % 5 + 1) for k in range(40)]
    groups = [
        (k, *row, 1) for k in range(41) for row in others + cases[:k] + [(0, 5, INF)] * (40 - k)
    ]
    data = pd.DataFrame(groups + [(k, 0, 5, INF, 1900) for k in range(41)], columns=[*"kCLRn"])
    time, design = 0 if added == "prevalent" else 5, pimix.Frequency("n")
    options = {"model": model, "design": design, "thresholds": [(time, 0.011, "act")]}
    table = pimix.risk_table(data, CLR if others else LR, "k", [time], **options).table
    assert (table["method"].iloc[-1], "blend" in set(table["method"])) == ("model", True)
    steps = table[["risk", "lower", "upper"]].diff()[1:] * table["people"][0]
    assert steps["risk"].between(0.95, 1.05).all()
    assert steps["lower"].between(0, 1).all()
    assert steps["upper"].between(1, 1.7).all()
    acting = table["probability"].where(table["action"] == "act", 1 - table["probability"])
    assert acting.diff()[1:].between(0, 0.1).all()


def test_times_past_follow_up_and_an_unexamined_baseline_are_marked_in_the_row(tmp_path):
    short = yearly(300, 0.02, 0.01, 1, examined=1).query("R > 2").assign(L=2, R=INF)
    data = pd.concat(
        [short.assign(g="short"), yearly(300, 0.02, 0.01, 2, examined=0).assign(g="x")]
    )
    with pytest.warns(pimix.DataWarning), pytest.warns(pimix.ExtrapolationWarning):
        result = pimix.risk_table(data, CLR, "g", [0, 5])
    assert [note[:19] for note in result.table["note"]] == [
        "",
        "Follow-up ends at 2",
        "Nobody was examined",
        "",
    ]
    assert repr(result).count("*") == 2
    result.save(tmp_path / "report.html")
    assert "Weibull curve whose shape leans" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("model", ["npmle", "semiparametric"])
def test_a_step_estimate_is_continued_past_follow_up(model):
    with pytest.warns(pimix.ExtrapolationWarning):
        table = pimix.risk_table(yearly(4000, 0.05, 0.03, 1), CLR, None, [6, 9], model=model).table
    assert table["method"].tolist() == ["model", "extended"]
    assert table["lower"][1] < 1 - 0.95 * np.exp(-0.27) < table["upper"][1]


def test_a_piecewise_group_may_have_an_interval_with_no_events():
    onset = np.random.default_rng(1).exponential(10, 500)
    data = {"time": np.where(onset < 2, onset, 6), "event": onset < 2}
    row = pimix.risk_table(data, TIMED, None, [5], model="piecewise", breaks=[0, 2, 9]).table
    assert row["risk"][0] == pytest.approx(np.mean(onset < 2), abs=0.002)
    exact = stats.binomtest(int(sum(onset < 2)), 500).proportion_ci()
    assert_allclose(row[["lower", "upper"]].iloc[0], exact, atol=0.004)


def test_only_a_group_with_no_result_is_blank():
    data = pd.DataFrame({"g": [1, 1, 2], "C": [np.nan, np.nan, 1], "L": 0, "R": [INF, INF, 0]})
    with pytest.warns(pimix.DataWarning, match="1 of 2 groups"):
        table = pimix.risk_table(data, CLR, "g", [0], thresholds=RULES[:1]).table
    assert table["method"].tolist() == ["none", "few events"]
    assert table.loc[0, [*FIGURES, "action", "probability"]].isna().all()
    assert_allclose(table.loc[1, ["risk", "lower"]].astype(float), [1, 0.025], atol=0.002)


def test_the_limit_under_a_design_counts_the_people_behind_a_case():
    cohort = yearly(20_000, 0.01, 0.01, 1).assign(g=0, case=lambda d: d["R"] < INF)
    cohort.loc[cohort.index[~cohort["case"]][:2000], "g"] = 1
    cohort["taken"] = cohort["case"] | (cohort.index % 10 == 0)
    sample = pimix.derive_weights(cohort, "taken", "case")
    people = sample.query("g == 1")["weight"].sum()
    # Every case was taken, so all 2,000 are known to have had none.
    table = pimix.risk_table(sample, CLR, "g", [0], design=pimix.TwoPhase("weight", "case")).table
    assert table["upper"][1] == pytest.approx(3.689 / people, rel=0.01)
    # One in ten was taken, ill or well, so only 200 are.
    sample = cohort[::10].assign(weight=10)
    table = pimix.risk_table(sample, CLR, "g", [0], design=pimix.Survey("weight")).table
    assert table["upper"][1] == pytest.approx(3.689 / table["people"][1], rel=0.02)


def test_cases_that_share_a_cluster_count_as_fewer():
    data = pd.DataFrame({"C": [1] * 10 + [0] * 990, "L": 0, "R": [0] * 10 + [INF] * 990, "w": 3})
    widths = [
        pimix.risk_table(data.assign(c=c), CLR, None, [0], design=pimix.Survey("w", clusters="c"))
        .table["se"]
        .item()
        for c in (data.index % 200, data.index // 5)
    ]
    assert 1.8 < widths[1] / widths[0] < 2.6  # five at a time


def test_a_test_that_misses_cases_widens_the_limit():
    visits = pd.DataFrame({"id": range(200), "time": 0, "screen": 0, "confirmed": np.nan})
    table = pimix.risk_table(visits, VISITS, None, [0], sensitivity=0.5, specificity=1).table
    assert table["upper"][0] == pytest.approx((1 - 0.025 ** (1 / 200)) / 0.5, rel=1e-3)
    with pytest.warns(pimix.DataWarning):
        unknown = pimix.risk_table(visits, VISITS, None, [0]).table
    assert "cannot fix the sensitivity" in unknown["note"][0]
    assert unknown["upper"][0] > 1.3 * table["upper"][0]


def test_a_marker_is_ranked_by_its_risk_and_a_blank_one_not_at_all():
    high, low = yearly(150, 0, 0.05, 1, examined=1), yearly(3000, 0.004, 0.002, 2)
    silent = pd.DataFrame({"C": [np.nan], "L": 0, "R": INF})
    data = pd.concat([high.assign(a=1), low.assign(b=1), silent.assign(c=1)], ignore_index=True)
    data = data.fillna(dict.fromkeys("abc", 0))
    with pytest.warns(pimix.DataWarning, match="notes of c"):
        ranking = pimix.rank_markers(data, CLR, [*"cba"], 5, bands=[0.1])
    assert ranking.table["marker"].tolist() == [*"abc"]
    assert ranking.table[["rank", "band"]].fillna(0).to_numpy().tolist() == [[1, 1], [2, 2], [0, 0]]
    assert ranking.bands["markers"].tolist() == [*"ab"]
    assert ranking.assign(data)["band"].isna().sum() == 1


@pytest.mark.parametrize("model", ["weibull", "gengamma", "spline", "npmle", "semiparametric"])
def test_every_tiny_group_gets_sound_figures(model, request):
    for seed in range(60 * request.config.getoption("--tiny")):
        random, options = np.random.default_rng(seed), {"model": model}
        data, outcome = tiny.intervals(random), CLR
        if (kind := seed % 4) == 1:
            data, outcome = tiny.follow_up(random), pimix.RightCensored("time", "event", "entry")
            if model == "weibull" and seed % 8 == 1:
                options = {"model": "piecewise", "breaks": [0, data["time"].median(), INF]}
        elif kind == 2 and len(data) > 1:
            options["design"] = pimix.Survey("weight")
        elif kind == 3 and model != "semiparametric":
            data, outcome = tiny.screens(random), VISITS
        ends = data.filter(["L", "R", "time"]).to_numpy()
        times = np.linspace(0, 1.5, 4) * ends[np.isfinite(ends)].max()
        rules = [(times[1], 0.3, "a"), (times[2], 0.1, "b")]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                table = pimix.risk_table(
                    data, outcome, None, times, thresholds=rules, **options
                ).table
            except pimix.DataError as error:
                if "Nobody in the group" in str(error) or "No rows are left" in str(error):
                    continue
                raise
        assert table[[*FIGURES, "action", "probability"]].notna().all(axis=None), seed
        assert table["risk"].between(table["lower"] - 1e-9, table["upper"] + 1e-9).all(), seed
        assert table[["lower", "upper", "probability"]].stack().between(0, 1).all(), seed
        assert (table["risk"].diff()[1:] > -1e-9).all(), seed
        assert (table["upper"] > table["lower"])[1:].any() or table["risk"].max() in (0, 1), seed
