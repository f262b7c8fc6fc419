"""Risk tables, rankings and validation, where a competing cause or death can come first."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pimix
from bench.validation import ended
from pimix.analyses.groups.fitter import GroupFitter
from pimix.models.causes.cases import free_chances, onset_chances

VISITS, DEATH = pimix.Intervals("L", "R", "C"), pimix.RightCensored("end", "died")
ENDINGS = {"cause": {"cause": "cause", "disease": "disease"}, "death": {"death": DEATH}}


@pytest.fixture(scope="module", params=ENDINGS)
def case(request):
    """A cohort, the keywords that declare its ending, and a function that fits such a cohort."""
    is_death = request.param == "death"

    def fit(rows, formula="1", **options):
        if is_death:
            return pimix.fit_illness_death(rows, VISITS, DEATH, formula, **options)
        return pimix.fit_competing(rows, VISITS, "cause", formula, disease="disease", **options)

    return ended.cohort(2000, 1, is_death), ENDINGS[request.param], fit


@pytest.mark.parametrize(
    ("model", "design"), [("auto", None), ("weibull", pimix.TwoPhase("weight", "stratum"))]
)
def test_an_ample_group_has_its_own_fit(case, model, design, tmp_path):
    people, ending, fit = case
    people = people if design is None else ended.two_phase(people, 1)
    risks = pimix.risk_table(people, VISITS, "x", [0, 8], model=model, design=design, **ending)
    model = model.replace("auto", "weibull" if "death" in ending else "spline")
    own, names = (
        fit(people, domain="x == 1", model=model, design=design).risk([0, 8]),
        ["risk", "lower", "upper"],
    )
    assert_allclose(risks.table[names][2:], own[names], rtol=1e-6)
    assert risks.contrasts(0)["estimate"][1] == pytest.approx(np.diff(risks.table["risk"][1::2])[0])
    risks.save(tmp_path / "report.html")
    words = "before death" if "death" in ending else "before any other event"
    assert words in (tmp_path / "report.html").read_text("utf-8")
    assert words in repr(risks)


@pytest.mark.filterwarnings("ignore::pimix.DataWarning", "ignore::pimix.ExtrapolationWarning")
def test_small_groups(case):
    people, ending, _ = case
    well = people[people["R"] == np.inf]
    groups = {"none": well[:30], "one": well[30:31], "x": people}
    groups["rare"] = ended.cohort(500, 1, "death" in ending, rarity=20)
    people = pd.concat([rows.assign(group=name) for name, rows in groups.items()])
    table = pimix.risk_table(people, VISITS, "group", [8], **ending).table.set_index("group")
    assert table["method"].tolist() == ["few events"] * 3 + [
        "weibull" if "death" in ending else "model"
    ]
    assert table.eval("0 <= lower <= risk <= upper <= 1 and lower < upper").all()
    assert table["risk"]["none"] == 0
    own = case[2](people, domain="group == 'rare'", model="exponential").risk([8]).iloc[0]
    assert table["risk"]["rare"] == pytest.approx(own["risk"], abs=own["se"])


def test_markers_are_ranked_by_the_same_risk(case):
    people, ending, fit = case
    ranked = pimix.rank_markers(people.assign(y=1), VISITS, ["y", "x"], 8, **ending).table
    assert ranked["marker"].tolist() == ["x", "y"]
    assert ranked["risk"][0] == pytest.approx(fit(people, domain="x == 1").risk([8])["risk"][0])


@pytest.mark.parametrize(("start", "time"), [(None, 0), (None, 7), (3, 7)])
def test_chances_of_being_a_case_average_to_the_risk_and_have_their_slopes(case, start, time):
    people, _, fit = case
    curve = (own := fit(people, "x"))._curve
    cohort = own._recipe.prepare(people).selection.cohort
    case_of = partial(onset_chances, cohort, start=start, time=time)
    free_of = partial(free_chances, cohort, time=start or 0)
    at_risk = np.ones(len(people)) if start is None else free_of(curve).value
    risks = own.risk([time], people, start=start)["risk"]
    # The fit matches the total closely, and a part of it to about two standard errors.
    noise = 0.005 if start is None else 0.015
    assert case_of(curve).value.mean() == pytest.approx((at_risk * risks).mean(), abs=noise)
    if start is not None:
        early, whole = (onset_chances(cohort, curve, None, x).value for x in (start, time))
        assert_allclose(case_of(curve).value, whole - early, atol=1e-6)
    expected = own.marginal_risk(people, [start or 0], event="none")["risk"][0]
    assert free_of(curve).value.mean() == pytest.approx(expected, abs=noise)
    random = np.random.default_rng(1)
    step, slopes = 1e-5 * random.normal(size=len(curve.theta)), random.normal(size=(3, len(people)))
    for chances in (case_of, free_of):
        up, down = (chances(curve.moved(curve.theta + x * step)).value for x in (1, -1))
        assert_allclose(slopes @ (up - down) / 2, chances(curve).carried(slopes) @ step, atol=1e-9)


def test_validation_takes_the_ending_from_the_fit(case):
    people, ending, fit = case
    other = ended.cohort(1200, 2, "death" in ending)
    found = pimix.validate(fit(people, "x"), other, VISITS, 8)
    observed, true = found.table.loc["observed"], (ended.truth(8, 0) + ended.truth(8, 1)) / 2
    assert abs(observed["estimate"] - true) < 3 * observed["se"] < 0.07
    assert observed["se"] == pytest.approx(fit(other).risk([8])["se"][0], rel=0.2)
    assert_allclose(found.calibration["observed_over_expected"], 1, atol=0.2)
    assert found.settings.items() >= ending.items()


def test_what_cannot_be_done_is_refused(case):
    people, ending, _ = case
    for options, message in [
        (ending | {"model": "npmle"}, "must be smooth|converges too slowly"),
        ({"cause": "cause"}, "goes with disease"),
        ({"disease": "disease"}, "cause= names"),
    ]:
        with pytest.raises(ValueError, match=message):
            pimix.risk_table(people, VISITS, "x", [5], **options)


def test_command_line(run, case):
    people, ending, fit = case
    people.to_csv("people.csv", index=False)
    flags = "--end end --died died" if "death" in ending else "--cause cause --disease disease"
    flags += " --model weibull"
    table = pd.read_csv(io.StringIO(run(f"table people.csv --times 8 {flags} --format csv")))
    own = fit(people)
    assert table["risk"][0] == pytest.approx(own.risk([8])["risk"][0])
    own.save("fit.json")
    found = pd.read_csv(
        io.StringIO(run("validate people.csv --fit fit.json --times 8 --format csv"))
    )
    assert found["estimate"][2] == pytest.approx(1, abs=0.05)


def test_a_group_with_no_incident_case_does_not_flatten_a_validation():
    parts = [ended.cohort(2500, k, death=True, rarity=k) for k in (1, 3, 10)]
    parts.append(ended.cohort(60, 2, death=True).query("cause == 'other'"))
    people = pd.concat(
        [x.assign(risk=p) for x, p in zip(parts, [0.25, 0.1, 0.03, 0.3], strict=True)]
    )
    found = pimix.validate("risk", people.reset_index(drop=True), VISITS, 4, death=DEATH).table
    truths = ended.measures(people.reset_index(drop=True), 4)
    assert_allclose(found.loc["auc", "estimate"], truths["auc"], atol=0.02)
    assert_allclose(found.loc["observed", "estimate"], truths["observed"], atol=0.008)


def test_undetermined_cases_count_towards_the_models_share(case, monkeypatch):
    people, ending, _ = case
    counted, count = [], GroupFitter._likely_incident
    monkeypatch.setattr(
        GroupFitter, "_likely_incident", lambda *x: counted.append(count(*x)) or counted[-1]
    )
    few = people[: 240 if "death" in ending else 110]
    row = pimix.risk_table(few, VISITS, None, [5], model="weibull", **ending).table.iloc[0]
    assert row["lower"] < row["risk"] < row["upper"]
    assert 0 < counted[0] < row["undetermined"]
