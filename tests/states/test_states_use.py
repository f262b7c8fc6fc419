"""Hidden states in use: reading, designs, questions, tables, checks and the command line."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.linalg import expm

import pimix
from bench.validation import hidden
from bench.validation.hidden import FOUR, VISITS

MODEL = FOUR.declaration()
ILL = ["late", "clinical"]


@pytest.fixture(scope="module")
def visits():
    return FOUR.visits(1500, 2)


@pytest.fixture(scope="module")
def fit(visits):
    return pimix.fit_states(visits, VISITS, **MODEL)


def refit(data, outcome=VISITS, **options):
    return pimix.fit_states(data, outcome, **MODEL | options)


def same(one, other, rtol=1e-4):
    assert_allclose(one.coefficients.iloc[:, :2], other.coefficients.iloc[:, :2], rtol, 1e-5)


def test_the_truth_is_found(fit):
    table = fit.coefficients
    assert (abs(table["estimate"] - FOUR.coefficients(fit)) < 3.3 * table["se"]).all()


def test_order_words_gaps_and_units_change_nothing(visits, fit):
    words = visits["marker"].astype(object).map({"r0": " R0", "r1": "R_1"})
    rows = visits.assign(marker=words, x=visits["x"].where(visits["time"] == 0))
    idle = visits[visits["time"] == 0].assign(marker="spoilt", grade="Inconclusive", x=np.nan)
    rows = pd.concat([rows, idle], ignore_index=True).sample(frac=1, random_state=1)
    rows = rows.sort_values("grade", key=lambda x: x == "Inconclusive", kind="stable")
    same(refit(rows, inconclusive="spoilt"), fit)
    scaled = refit(visits.assign(time=visits["time"] * 1e6, x=visits["x"] * 1e-5 + 1))
    assert_allclose(
        scaled.risk([3e6], {"x": 1}).iloc[:, 2:], fit.risk([3], {"x": 0}).iloc[:, 2:], 1e-4
    )


def test_dates_files_and_dask(visits, tmp_path):
    import dask.dataframe as dd

    days = (visits["time"] * 365.25).round()
    plain = refit(visits.assign(time=days / 365.25))
    dates = pd.Timestamp("2010-01-20") + pd.to_timedelta(days + visits["id"], "D")
    visits.assign(time=dates.dt.strftime("%d/%m/%Y")).to_csv(tmp_path / "visits.csv", index=False)
    same(refit(tmp_path / "visits.csv"), plain)
    same(refit(dd.from_pandas(visits.assign(time=dates, unused=1), 3)), plain)


def test_threads_and_the_pilot_change_nothing():
    many = FOUR.visits(17_000, 1, most=3)
    one, two = (refit(many, n_jobs=n) for n in (1, 2))
    assert_frame_equal(one.coefficients, two.coefficients, check_exact=True)
    assert (
        abs(one.coefficients["estimate"] - FOUR.coefficients(one)) < 4 * one.coefficients["se"]
    ).all()


def test_designs(visits, fit):
    rows = visits.assign(w=1 + visits["id"] % 2, half=visits["id"] % 2, big=7.0)
    twice = pd.concat([rows, rows[rows["w"] == 2].assign(id=lambda d: -d["id"])])
    counted = refit(rows, design=pimix.Frequency("w"))
    same(counted, expanded := refit(twice))
    assert counted.counts["test_results"] == expanded.counts["test_results"]
    same(refit(rows, domain="half == 1"), refit(rows[rows["half"] == 1]))
    survey = refit(rows, design=pimix.Survey("big"))
    assert_allclose(survey.coefficients["estimate"], fit.coefficients["estimate"], atol=1e-4)
    assert_allclose(survey.coefficients["se"], fit.coefficients["se"], rtol=0.25)  # a sandwich
    phased = refit(rows, design=pimix.TwoPhase("w", "half"))
    assert_allclose(
        phased.coefficients["se"], refit(rows, design=pimix.Survey("w")).coefficients["se"], 0.15
    )
    is_case = rows.groupby("id")["state"].transform("count") > 0
    sampled = rows.assign(taken=is_case | (rows["half"] == 1), case=is_case, w=2.0 - is_case)
    for data, design in [
        (sampled[sampled["taken"]], pimix.CaseCohort("half", "w")),
        (sampled.assign(taken=sampled["half"]), pimix.EstimatedWeights("taken", "x")),
    ]:
        table = refit(data, design=design).coefficients
        assert (abs(table["estimate"] - fit.coefficients["estimate"]) < 3 * table["se"]).all()


def test_an_outside_study_alone_gives_its_binomial_error(visits):
    tests = MODEL["tests"] | {"other": {"well, early, late": ["no", "yes"]}}
    options = {"tests": tests, "outside": {"other": {"well": {"no": 80, "yes": 20}}}}
    rows = visits[visits["id"] < 700].assign(other=None, w=5.0)
    for more, tolerance in [
        ({}, 1e-3),
        ({"design": pimix.Survey("w")}, 1e-3),
        ({"design": pimix.TwoPhase("w", "x")}, 1e-3),
        ({"bootstrap": 30, "seed": 1}, 0.45),
    ]:
        found = refit(rows, **options, **more).accuracy.iloc[-1]
        assert found["estimate"] == pytest.approx(0.2, abs=1e-5)
        assert found["se"] == pytest.approx(0.04, rel=tolerance)


def test_the_bootstrap(visits, fit):
    resampled = refit(visits, bootstrap=30, seed=1)
    risk = resampled.risk([4], {"x": 1})
    assert risk.attrs["limits"] == "bootstrap"
    assert risk["se"][0] == pytest.approx(fit.risk([4], {"x": 1})["se"][0], rel=0.45)


def test_saving(fit, visits, tmp_path):
    fit.save(tmp_path / "fit.json")
    for again in (pimix.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert again.summary() == fit.summary()
        assert_frame_equal(again.risk([2], history=visits[:99]), fit.risk([2], history=visits[:99]))


def generator(fit, x):
    q = np.zeros((4, 4))
    for move, rate in fit.rates({"x": x})[["move", "rate"]].to_numpy():
        q[tuple(map(FOUR.names.index, move.split(" -> ")))] = rate
    return q - np.diag(q.sum(1))


def test_risk_runs_from_the_last_row_of_a_history(fit, visits):
    history = visits[visits["id"] < 30].sort_values(["id", "time"])
    last = history.groupby("id").tail(1)
    now = fit.posterior(history).loc[last.index].to_numpy()
    risks = fit.risk([0, 3], history=history, event=ILL)
    states = fit.occupancy([3], history=history)["probability"].to_numpy().reshape(-1, 4)
    assert risks["id"].tolist() == last["id"].repeat(2).tolist()
    for j, x in enumerate(last["x"]):
        q = generator(fit, x)
        assert_allclose(states[j], now[j] @ expm(3 * q), atol=1e-9)
        q[2:] = 0
        expected = [now[j, 2:].sum(), (now[j] @ expm(3 * q))[2:].sum()]
        assert_allclose(risks["risk"][2 * j : 2 * j + 2], expected, atol=1e-9)
    apart = fit.risk([0, 3], last[["id", "x"]][::-1], history=history.drop(columns="x"), event=ILL)
    assert_frame_equal(apart.drop(columns="x"), risks, check_dtype=False)
    first = history[history["time"] == 0]
    assert_allclose(fit.risk([3], first)["upper"], fit.risk([3], history=first)["upper"])


def test_stays_and_rates_by_period(visits):
    fit = refit(visits, breaks={"well -> early": [2]})
    rates = fit.rates({"x": 0}).query("move == 'well -> early'")
    ratio = fit.hazard_ratios.loc[("well -> early", "period[T.from 2]"), "estimate"]
    assert rates["rate"].iloc[1] / rates["rate"].iloc[0] == pytest.approx(ratio)
    assert rates[["start", "stop"]].to_numpy().tolist() == [[0, 2], [2, np.inf]]
    grid = (np.arange(500) + 0.5) / 100
    chances = fit.occupancy(grid, {"x": 0}).groupby("state")["probability"].sum() / 100
    totals = fit.stays({"x": 0}, until=5).groupby("state")["total"].sum()
    assert_allclose(totals, chances[totals.index], atol=1e-4)


def test_conditioning_on_the_first_result(visits, fit):
    given = refit(visits, initial="marker")
    assert given.counts["test_results"] == fit.counts["test_results"] - 1500
    person = {"x": [1], "marker": ["r1"]}
    one, other = (x.risk([4], person, event=ILL).iloc[0] for x in (given, fit))
    assert one["risk"] == pytest.approx(other["risk"], abs=2 * one["se"])
    models = {"given": MODEL | {"initial": "marker"}, "plain": MODEL}
    with pytest.raises(pimix.DataError, match="explain different observations"):
        pimix.compare_models(visits, VISITS, models=models)


def test_rows_of_one_day_may_come_in_any_order(visits):
    later = visits[visits["id"] < 500]
    apart = pd.concat([later.assign(marker=None), later.assign(grade=None, state=None)])
    same(refit(apart, initial="marker"), refit(later, initial="marker"))
    rows = [(1, 0, None), (1, 0, "b"), (1, 1, "a"), (1, 2, "a"), (1, 3, "b"), (1, 4, "b")]
    rows += [(1, 5, "b"), (1, 6, "a"), (1, 7, "a"), (1, 8, "a")]
    rows = pd.DataFrame(rows, columns=["id", "time", "state"])
    same(*(pimix.fit_states(x, VISITS, ["a -> b", "b -> a"]) for x in (rows, rows[1:])))


POORER = MODEL | {"moves": {k: x for k, x in MODEL["moves"].items() if k != "early -> well"}}


@pytest.mark.filterwarnings("ignore::pimix.ConvergenceWarning")
def test_a_missing_move_is_seen_by_the_check_and_by_aic(visits, fit):
    check = pimix.check_fit(fit, visits)
    assert check.p > 0.005
    assert len(check.axes.collections) == 2
    totals = check.table.groupby(["column", "by"])[["observed", "expected"]].sum()
    assert_allclose(totals["observed"], totals["expected"], rtol=0.02)
    assert totals.loc[("marker", "time"), "observed"] == visits["marker"].count()
    poor = pimix.check_fit(pimix.fit_states(visits, VISITS, **POORER), visits)
    assert not poor.passed
    assert "observed and" in repr(poor)
    ranked = pimix.compare_models(visits, VISITS, models={"poor": POORER, "true": MODEL})
    assert ranked.index.tolist() == ["true", "poor"]
    assert ranked["aic"].iloc[0] == pytest.approx(fit.aic)


def test_a_table_comes_from_the_fit(visits, fit, tmp_path):
    options = {"model": fit, "event": ILL, "thresholds": [(4, 0.3, "refer")]}
    risks = pimix.risk_table(visits, VISITS, ["x", "marker"], [0, 4], **options)
    groups = risks.table[["x", "marker"]][::2]
    names = ["risk", "lower", "upper"]
    assert_allclose(risks.table[names], fit.risk([0, 4], groups, event=ILL)[names])
    assert risks.table["action"][::2].tolist() == ["routine", "refer"] * 2
    assert risks.table["people"][::2].sum() == 1500
    assert risks.table["incident"][::2].sum() == visits["state"].count()
    for by, domain in [("x", "marker == 'r1'"), (["x", "marker == 'r1'"], None)]:
        picked = pimix.risk_table(visits, VISITS, by, [0, 4], domain=domain, **options).table
        assert_allclose(picked[names][-2:], risks.table[names][-2:])
    mean = fit.marginal_risk(visits, [0, 4], by=["x", "marker == 'r1'"], event=ILL)
    assert_allclose(mean[names], risks.table[names])
    with pytest.warns(pimix.DataWarning, match="does not use 'site'"):
        pimix.risk_table(visits.assign(site=visits["id"] % 2), VISITS, "site", [4], **options)
    by_x = pimix.risk_table(visits, VISITS, "x", [4], model=fit, event=ILL)
    paired = fit.risk_contrasts(visits, [4], by="x", event=ILL)
    assert_allclose(by_x.contrasts(0)[["estimate", "se"]], paired[["estimate", "se"]], rtol=0.05)
    risks.save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Markov process" in page
    assert "model=fit," in page
    with pytest.raises(ValueError, match="go with model="):
        pimix.risk_table(visits, VISITS, "x", [4])


def test_validation(fit):
    other = FOUR.visits(3000, 3).sort_values("time")
    people = other[other["time"] == 0].set_index("id")[["x", "marker"]]
    last = other.groupby("id").tail(1).set_index("id")
    people = people.assign(end=last["time"], ill=last["state"].notna())
    people = people[people["end"] > 0]
    found = pimix.validate(fit, people, pimix.RightCensored("end", "ill"), 2, event="clinical")
    expected = fit.risk([2], people, event="clinical")["risk"].mean()
    assert found.table.loc["expected", "estimate"] == pytest.approx(expected)
    assert found.table.loc["auc", "lower"] > 0.6


def test_what_the_data_cannot_identify_is_named():
    random = np.random.default_rng(1)
    onset = random.exponential(5, 400)
    visits = pd.DataFrame([(i, t, t > x) for i, x in enumerate(onset) for t in range(4)])
    visits = visits.set_axis(["id", "time", "ill"], axis="columns")
    visits["state"] = visits["ill"].map({False: "well", True: "ill"})
    with pytest.warns(pimix.ConvergenceWarning, match="run to 0: the rate of ill -> well"):
        back = pimix.fit_states(visits, VISITS, ["well -> ill", "ill -> well"])
    assert 0.001 < back.rates()["upper"][1] < 1
    plain = pimix.fit_states(visits, VISITS, ["well -> ill"])
    assert back.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)
    tests = {"ill": {"well": {False: 1}, "a, b": {True: 1}}}
    with pytest.warns(pimix.ConvergenceWarning, match="identify the rate of well -> a; the rate"):
        ridge = pimix.fit_states(
            visits, pimix.States("id", "time"), ["well -> a", "well -> b"], tests=tests
        )
    assert_allclose(ridge.risk([3], event="a, b"), plain.risk([3]), rtol=1e-3)
    assert ridge.risk([3], event="a")["upper"][0] > 0.99
    visits["spared"] = (onset > 9)[visits["id"]] * 1
    with pytest.warns(
        pimix.ConvergenceWarning, match="effect of spared on the rate of well -> ill"
    ):
        pimix.fit_states(visits, VISITS, ["well -> ill"], "spared")
    assert pimix.fit_states(visits, VISITS, ["well -> ill"], "spared", prior="log-f").converged


ROWS = pd.DataFrame({"id": ["a", "a", "b", "b", "b"], "time": [0, 1, 0, 1, 2]})
SCREEN = {"screen": {"well": {"negative": 1}, "ill": ["positive", "negative"]}}


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {}, r"person 'b' .* row 4 \(time 2\) is in 'well'.* 'ill' in row 3.* 'ill -> well'"),
        ({"time": [0, 1, 0, 1, 1]}, {}, "with no time between"),
        (
            {"state": [None, "well", None, None, None], "screen": [None, "positive", *[None] * 3]},
            {"tests": SCREEN},
            "row 1 .* 'positive' in 'screen', which tests= allows only in 'ill'",
        ),
        ({"state": ["well", "Il", None, None, None]}, {}, "'Il' in row 1, but the model knows"),
        ({"screen": "odd"}, {"tests": SCREEN}, "'odd' .* under inconclusive"),
        ({"time": [0, 1, 0, np.nan, 2]}, {}, "missing or infinite for subject 'b'"),
        ({"time": 0, "state": "well"}, {}, "Nobody has rows at two times"),
        ({"state": None}, {}, "No state is known"),
        ({}, {"origin": 0.5}, "before the origin"),
        ({}, {"origin": 0, "initial": "1"}, "initial does not go with origin"),
        ({}, {"breaks": [0, 1]}, "nobody is followed in some period"),
        ({}, {"exact": ["dead"]}, "exact names 'dead', which is no state"),
        ({}, {"moves": ["well - ill"]}, "from one state to another"),
        ({}, {"moves": ["well -> ill", "Well -> dead"]}, "read alike"),
        ({}, {"moves": [f"{j} -> {j + 1}" for j in range(12)]}, "2 to 12 states"),
        ({}, {"tests": {"screen": {"ill": ["yes"]}}}, "what results can occur in well"),
        ({}, {"tests": {"screen": {"well": {"no": 0.9}}}}, "add up to 0.9"),
        ({}, {"tests": SCREEN, "outside": {"screen": {"well": {"negative": 5}}}}, "one list"),
        ({}, {"same": {"x": [["well -> ill", "ill -> well"]]}}, "which is no move"),
    ],
)
def test_errors_name_their_cause(columns, options, message):
    rows = ROWS.assign(state=["well", "well", "well", "ill", "well"]).assign(**columns)
    with pytest.raises(ValueError, match=message):
        pimix.fit_states(rows, VISITS, **{"moves": ["well -> ill"]} | options)


def test_plots(fit, visits):
    with pytest.raises(ValueError, match="breaks"):
        pimix.check_proportional(fit, visits)
    assert len(fit.plot().lines) == 4
    (line,) = fit.plot({"x": [1]}, event="late", times=[0, 3]).lines
    assert_allclose(line.get_ydata(), fit.risk([0, 3], {"x": 1}, event="late")["risk"])


TOML = """
title = "<b>Four</b> states"
state = "state"
exact = ["clinical"]
initial = "1"
event = ["late", "clinical"]

[moves]
{}

[tests.marker]
well = ["r0", "r1"]
early = ["r1", "r0"]
late = ["r1", "r0"]

[tests.grade]
well = ["r0", "r1"]
early = ["r1", "r0", "r2"]
late = ["r2", "r1", "r0"]
""".format("\n".join(f'"{move}" = "{terms}"' for move, terms in MODEL["moves"].items()))


def test_the_command_line(run, visits, fit, tmp_path):
    visits.to_csv("visits.csv", index=False)
    visits[visits["id"] < 3].to_csv("some.csv", index=False)
    (tmp_path / "model.toml").write_text(TOML)
    printed = run("states visits.csv model.toml --by x --save fit.json -o report.html --plot a.png")
    assert repr(pimix.check_fit(fit, visits, plot=False)) in printed
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (page.count("<rect"), page.count("<polyline")) == (4, 4)
    assert "<b>Four" not in page
    document = json.loads(run("states visits.csv model.toml --times 2 --format json"))
    assert document["log_likelihood"] == pytest.approx(fit.log_likelihood)
    expected = fit.risk([2], history=visits[visits["id"] < 3], event=ILL)
    for command in ("states visits.csv model.toml", "predict fit.json --event late,clinical"):
        text = run(f"{command} --history some.csv --times 2 --format csv")
        assert_allclose(pd.read_csv(io.StringIO(text)), expected, rtol=1e-4)
    (tmp_path / "model.toml").write_text("move = 1")
    assert "unknown key 'move'" in run("states visits.csv model.toml", status=2)


@pytest.mark.filterwarnings("ignore:.*(run to 0|second maximum|cannot identify)")
def test_a_screening_programme_with_every_feature():
    table = hidden._ratios(12_000, {}, 1).query("people > 300")
    assert len(table) == 3
    assert (abs(table["risk"] - table["truth"]) < 0.15 * table["truth"] + 2 * table["se"]).all()
