"""The default table: its curve, its safe actions, its cautions, and its validation."""

import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pimix
from bench.calls import CLR
from bench.validation import programme

TIMED = pimix.RightCensored("time", "event")
RULES = [(0, 0.04, "refer"), (5, 0.0055, "1 year")]


def heard(call, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return call(*arguments, **options), " ".join(str(x.message) for x in caught)


@pytest.fixture(scope="module")
def levelling():
    """A tenth fall ill, most of them early. Nobody leaves before 6."""
    random = np.random.default_rng(1)
    onset = np.where(random.random(8000) < 0.1, random.gamma(3, 0.5, 8000), np.inf)
    leaves = random.uniform(6, 12, 8000)
    return pd.DataFrame({"time": np.minimum(onset, leaves), "event": onset < leaves})


def test_the_default_follows_a_risk_that_levels_off(levelling):
    table = pimix.risk_table(levelling, TIMED, None, [1, 3, 5]).table
    shares = [(levelling["time"] <= time).mean() for time in (1, 3, 5)]
    assert_allclose(table["risk"], shares, rtol=0.04)
    assert_allclose(table["se"], np.sqrt(table["risk"] * (1 - table["risk"]) / 8000), rtol=0.1)


@pytest.mark.parametrize("options", [{}, {"model": "piecewise", "breaks": [0, 7, np.inf]}])
def test_a_rejected_shape_is_named_and_marked(levelling, options, tmp_path):
    with pytest.warns(
        pimix.DataWarning, match="do not follow the shape of the (weibull|piecewise)"
    ):
        risks = pimix.risk_table(levelling, TIMED, None, [1], **{"model": "weibull"} | options)
    risks.save(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "%†" in page
    assert "does not fit the records" in page
    assert ")†" in repr(risks)


def test_the_shape_test_is_the_same_on_merged_rows():
    data = pimix.simulate.cheung(20_000, seed=1).round(0).query("L < R or R == 0")
    merged = pimix.check_fit(pimix.fit(data, CLR), data, plot=False).p
    jittered = data.assign(L=data["L"] * (1 + 1e-9 * np.random.default_rng(1).random(len(data))))
    assert merged == pytest.approx(
        pimix.check_fit(pimix.fit(jittered, CLR), jittered, plot=False).p, rel=1e-3
    )


def test_past_follow_up_the_default_keeps_rising(levelling):
    with pytest.warns(pimix.ExtrapolationWarning):
        table = pimix.risk_table(levelling, TIMED, None, [10, 20]).table
    assert table["method"].tolist() == ["model", "extended"]
    assert table["risk"][1] > 1.1 * table["risk"][0]


@pytest.mark.parametrize("model", ["auto", "npmle"])
def test_a_table_is_validated_past_its_own_follow_up(levelling, model):
    risks = pimix.risk_table(levelling, TIMED, None, [5], model=model)
    found, _ = heard(pimix.validate, risks, levelling.assign(time=levelling["time"] * 2), TIMED, 20)
    later, _ = heard(pimix.risk_table, levelling, TIMED, None, [20], model=model)
    assert found.table.loc["expected", "estimate"] == pytest.approx(later.table["risk"][0])


def test_with_death_a_rejected_weibull_gives_way_to_the_spline(levelling):
    people, death = levelling[:2500], pimix.RightCensored("end", "died")
    dies = np.random.default_rng(2).exponential(30, 2500)
    people = people.assign(event=people["event"] & (people["time"] < dies), died=dies < 12)
    people = people.assign(time=np.minimum(people["time"], dies), end=np.minimum(dies, 12))
    row = pimix.risk_table(people, TIMED, None, [3], death=death).table.iloc[0]
    assert row["method"] == "model"
    assert row["risk"] == pytest.approx((people["event"] & (people["time"] <= 3)).mean(), rel=0.05)


def test_no_knot_is_lost_between_visits():
    """With no visit before 3, a knot there would leave the likelihood flat."""
    random = np.random.default_rng(1)
    onset, first = random.exponential(5, 20_000), random.uniform(3, 3.5, 20_000)
    visits = np.ceil(np.maximum(onset - first, 0))
    data = {"L": np.where(visits, first + np.minimum(visits, 6) - 1, 0)}
    data["R"] = np.where(visits < 6, first + visits, np.inf)
    fit = pimix.fit(data, pimix.Intervals("L", "R"), model="spline")
    assert fit.converged
    assert fit.diagnostics["knots"][1] > 3


def test_a_programme_gives_each_large_group_its_true_risk_and_action():
    people = programme.people_of(pimix.simulate.programme(100_000, seed=1))
    table = heard(programme.risks_of, people)[0].query("time == 5 and people > 3000")
    assert (abs(table["risk"] - table["truth"]) < 3.5 * table["se"]).all()
    assert table["action"].tolist() == ["3 years", "1 year", "refer"]
    assert table["decided"].all()


def at_baseline(cases, people):
    status = np.arange(people) < cases
    return pd.DataFrame({"C": status, "L": 9.0 * ~status, "R": np.where(status, 0, np.inf)})


@pytest.mark.parametrize(("cases", "people"), [(0, 15), (0, 200), (2, 100), (3, 200), (9, 100)])
@pytest.mark.parametrize("certainty", [0.6, 0.8, 0.95])
def test_the_strictest_action_is_that_of_a_one_sided_limit(cases, people, certainty):
    asked = {"thresholds": RULES[:1], "certainty": certainty}
    row = pimix.risk_table(at_baseline(cases, people), CLR, None, [0], **asked).table.iloc[0]
    high = row["probability"] if row["action"] == "refer" else 1 - row["probability"]
    bounds = stats.beta.sf(
        0.04, [max(cases, 1e-9), cases + 1], [people - cases + 1, people - cases]
    )
    assert bounds[0] - 0.02 < high < bounds[1] + 0.02
    assert row["decided"] == (row["probability"] >= certainty)
    assert row["strictest"] == ("refer" if high > 1 - certainty else "routine")


def test_an_undecided_row_is_shown_as_such_everywhere(run, tmp_path):
    groups = [at_baseline(0, 15).assign(g="few"), at_baseline(0, 3000).assign(g="many")]
    pd.concat(groups).to_csv("people.csv", index=False)
    rules = "--threshold 0:4%:refer --threshold 5:0.55%:soon --otherwise late"
    printed = run(f"table people.csv --by g --times 0,5 {rules} -o r.html -o r.xlsx -o r.csv")
    assert "undecided, up to refer" in printed.splitlines()[1]
    assert "late" not in printed.splitlines()[1]
    page = (tmp_path / "r.html").read_text("utf-8")
    assert '<span class="action a0 undecided">undecided, up to refer</span>' in page
    assert "as the examination detects it" in page
    book = openpyxl.load_workbook("r.xlsx")
    assert "undecided, up to refer" in [cell.value for cell in book["summary"][2]]
    assert "0.0055" in dict(book["settings"].values)["thresholds"]
    assert not any("0.00550000" in str(x) for sheet in book for row in sheet.values for x in row)
    table = pd.read_csv("r.csv").query("time == 0")
    assert table[["action", "decided", "strictest"]].to_numpy().tolist() == [
        ["late", False, "refer"],
        ["late", True, "late"],
    ]
    assert "certainty is from" in run(f"table people.csv --times 0 {rules} --certainty 80", 2)


def test_rules_that_can_never_be_reached(cohort, levelling):
    with pytest.warns(pimix.DataWarning, match="'refer' .4% by time 0. can never be reached"):
        pimix.risk_table(cohort, CLR, None, [5], thresholds=RULES[::-1])
    with pytest.warns(pimix.DataWarning, match="no status at baseline"):
        pimix.risk_table(levelling, TIMED, None, [5], thresholds=RULES)
    pimix.risk_table(cohort, CLR, None, [5], thresholds=[(5, 0.3, "a"), (0, 0.04, "b")])


@pytest.mark.parametrize(
    ("in_cases", "in_others", "expected"),
    [(0.98, 0.55, "too high"), (0.5, 0.9, "too low"), (0.7, 0.7, None)],
)
def test_gaps_in_a_group_that_go_with_the_outcome(in_cases, in_others, expected):
    data = pimix.simulate.cheung(4000, seed=1)
    chance = np.where(data["R"] < np.inf, in_cases, in_others)
    data["type"] = data["x1"].where(np.random.default_rng(1).random(4000) < chance)
    risks, said = heard(pimix.risk_table, data, CLR, "type", [5])
    _, again = heard(pimix.validate, risks, data, CLR, 5)
    for text in (said, again):
        assert expected in text if expected else not text
    if expected:
        data = data.assign(typed=data["type"].notna(), case=data["R"] < np.inf)
        design = pimix.EstimatedWeights("typed", "case")
        mended = pimix.risk_table(data, CLR, "type", [5], design=design).table
        assert_allclose(mended["risk"], pimix.risk_table(data, CLR, "x1", [5]).table["risk"], 0.15)


def test_validation_of_a_predictor_whose_effect_fades():
    found = pimix.validate("risk", programme.fading(30_000, 1), TIMED, 5).table
    for name, truth in programme.fading_measures().items():
        assert abs(found.loc[name, "estimate"] - truth) < 3 * found.loc[name, "se"]


def test_validation_at_several_times(run, cohort, tmp_path):
    risks = pimix.risk_table(cohort, CLR, "x1", [2, 5])
    both, single = (pimix.validate(risks, cohort, CLR, x) for x in ([5, 2], 5))
    pd.testing.assert_frame_equal(both.table.loc[5.0], single.table, check_names=False)
    last = both.calibration.query("time == 5").drop(columns="time").reset_index(drop=True)
    pd.testing.assert_frame_equal(last, single.calibration)
    assert repr(both).endswith(repr(single))
    assert f"Observed over expected  {single.table['estimate'].iloc[2]:.2f} (" in repr(single)
    assert len(both.plot().get_legend().get_texts()) == 2
    cohort.assign(a=0.1 + cohort["x1"] / 10, b=0.15 + cohort["x1"] / 10).to_csv("c.csv")
    printed = run("validate c.csv --risk a,b --times 2,5 --format csv -o v.html -o v.xlsx")
    assert pd.read_csv(io.StringIO(printed))["time"].tolist() == [2] * 5 + [5] * 5
    assert (tmp_path / "v.html").read_text("utf-8").count("<h3>Calibration") == 2
    run("validate c.csv --risk b,a --times 2,5", warning="run backwards in time")
    assert "for each time: 2, not 1" in run("validate c.csv --risk a --times 2,5", status=2)


def test_chances_of_staying_well_run_backwards():
    data = programme.fading(2000, 1)
    with pytest.warns(pimix.DataWarning, match="The predictions run backwards"):
        pimix.validate("risk", data.assign(risk=1 - data["risk"]), TIMED, 5)
