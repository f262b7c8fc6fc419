"""The illness-death model: against R, a transcription, and the truth of a simulation."""

import json

import numpy as np
import pandas as pd
import paths
import pytest
from numpy.testing import assert_allclose

import pimix
from bench.validation import ended

VISITS, DEATH = pimix.Intervals("L", "R", "C"), pimix.RightCensored("end", "died")
ONE = {"x": [1]}


@pytest.fixture(scope="module")
def people():
    return ended.cohort(1200, 1, death=True)


@pytest.fixture(scope="module")
def fit(people):
    return pimix.fit_illness_death(people, VISITS, DEATH, "x")


def test_cav(reference):
    given = reference("cav"), pimix.Intervals("left", "right"), DEATH
    plain = pimix.fit_illness_death(*given, model="exponential")
    assert plain.log_likelihood == pytest.approx(-1529.270368, abs=1e-5)
    assert_allclose(plain.coefficients["estimate"], [2.276815, 3.316332, 1.896209], atol=1e-5)
    assert_allclose(plain.coefficients["se"], [0.06634, 0.12062, 0.08785], rtol=1e-3)
    aged = pimix.fit_illness_death(*given, "donor_age", model="exponential")
    assert aged.log_likelihood == pytest.approx(-1513.381781, abs=1e-5)
    ratios = np.log(aged.hazard_ratios["estimate"])
    assert_allclose(ratios, [0.018571, 0.036258, -0.016710], atol=1e-5)
    weibull = pimix.fit_illness_death(*given)
    assert weibull.log_likelihood == pytest.approx(-1473.98704, abs=1e-5)
    scales = weibull.coefficients["estimate"].xs("scale", level="term")
    assert_allclose(-np.log(scales), [0.31415, -0.72791, 0.68290], atol=1e-4)


@pytest.mark.parametrize("entry", [False, True])
@pytest.mark.parametrize("breaks", [None, [0, 2, 5, np.inf]])
def test_likelihood_is_the_transcription(entry, breaks):
    rows = ended.cohort(300, 3, death=True, entry=entry)
    exact = (rows.index % 5 == 0) & (rows["C"] == 0) & (rows["R"] < np.inf)
    rows.loc[exact, "L"] = rows.loc[exact, "R"] = rows["time"]
    last = (rows.index % 7 == 0) & (rows["R"] < np.inf) & (rows["C"] != 1)
    rows.loc[last, "end"] = rows["R"]  # found at death, or at the last visit
    fit = pimix.fit_illness_death(
        rows,
        pimix.Intervals("L", "R", "C", "entry"),
        DEATH,
        {"incidence": "x", "death": "z", "death_after": "x + z"},
        model="piecewise" if breaks else "weibull",
        breaks=breaks,
    )
    assert fit.counts["prevalent_or_incident"] * fit.counts["uninformative"] > 0
    expected = paths.log_likelihood(paths.illness_death, fit, rows, breaks)
    assert fit.log_likelihood == pytest.approx(expected, abs=2e-6)


def test_risks_are_those_of_the_coefficients(fit, monkeypatch):
    table = fit.coefficients["estimate"]
    for name, part in [("ONSET", "incidence"), ("OTHER", "death"), ("AFTER", "death_after")]:
        intercept, x, scale = table[part]
        monkeypatch.setattr(ended, name, (np.exp(intercept), 1 / scale, -x / scale))
    monkeypatch.setattr(ended, "prevalence", lambda x: paths.expit(table["prevalence"].sum()))
    for event in ("disease", "death"):
        expected = [ended.truth(t, 1, event) for t in (0.5, 9)]
        assert_allclose(fit.risk([0.5, 9], ONE, event=event)["risk"], expected, rtol=1e-7)
        well = fit.risk([9], ONE, event=event, start=0)["risk"][0]
        assert well == pytest.approx(ended.truth(9, 1, event, prevalent=False))


def test_the_error_of_death_is_its_slope(fit):
    curve, asked = fit._fitted("death")[0].curve, (fit._subjects(ONE)[1], np.array([6.0]))
    step = 1e-5 * np.random.default_rng(1).normal(size=len(curve.theta))
    up, down = (curve.moved(curve.theta + x * step).hazard(*asked)[0] for x in (1, -1))
    assert_allclose((up - down) / 2, step @ curve.hazard(*asked)[1], rtol=1e-4)


def test_risk_from_entry_has_the_prevalence_then():
    rows, outcome = ended.cohort(800, 2, True, entry=True), pimix.Intervals("L", "R", "C", "entry")
    fit = pimix.fit_illness_death(rows, outcome, DEATH)
    (p, total), later = fit.risk([2, 7], {"entry": [2]})["risk"], fit.risk([7], start=2)["risk"][0]
    assert total == pytest.approx(p + (1 - p) * later)
    assert fit.risk([2], {"entry": [2]}, event="death")["risk"][0] == 0


def test_spline_design_bootstrap_and_saving(people, tmp_path):
    given = ended.two_phase(people, 1), VISITS, DEATH, "x"
    options = {"model": "spline", "knots": 2, "design": pimix.TwoPhase("weight", "stratum")}
    linear = pimix.fit_illness_death(*given, **options).risk([5], ONE).iloc[0]
    assert abs(linear["risk"] - ended.truth(5, 1)) < 3 * linear["se"] < 0.12
    fit = pimix.fit_illness_death(*given, **options, bootstrap=20, seed=1)
    fit.save(tmp_path / "fit.json")
    again = pimix.load(tmp_path / "fit.json").risk([5], ONE)
    pd.testing.assert_frame_equal(again, fit.risk([5], ONE))
    assert again["se"][0] == pytest.approx(linear["se"], rel=0.5)


def test_what_cannot_be_done_is_refused(people, fit):
    def refused(message, rows=people, death=DEATH, **options):
        with pytest.raises(ValueError, match=message):
            pimix.fit_illness_death(rows, VISITS, death, **options)

    refused("after column 'end'", people.assign(end=1.0))
    refused("'death_after'", people.assign(died=people["died"] * (people["R"] == np.inf)))
    refused("last time known alive", people.assign(end=people["end"].where(people["died"] == 1)))
    refused("enters once", death=pimix.RightCensored("end", "died", "entry"))
    refused("no model 'npmle'", model="npmle")
    with pytest.raises(ValueError, match="new disease"):
        fit.risk([5], ONE, event="death", part="incident")
    with pytest.warns(pimix.DataWarning, match="Dropped 1 of"):
        pimix.fit_illness_death(
            people.assign(died=people["died"].mask(people.index == 3)), VISITS, DEATH
        )


def test_from_an_export_of_visits(people):
    rows, outcome = people[people["C"] == 0].rename_axis("id").reset_index(), ("id", "t", "found")
    visits = pd.concat(
        [rows.assign(t=0, found=0), rows.assign(t=rows["L"], found=0)[rows["L"] > 0]]
    )
    visits = pd.concat([visits, rows.assign(t=rows["R"], found=1)[rows["R"] < np.inf]])
    table = pimix.visits_to_intervals(visits, *outcome, end="end", covariates=["died"]).table
    found = pimix.fit_illness_death(table, pimix.Intervals("left", "right"), DEATH)
    direct = pimix.fit_illness_death(rows, pimix.Intervals("L", "R"), DEATH)
    assert found.log_likelihood == pytest.approx(direct.log_likelihood)


def test_command_line(run, people, fit):
    people.to_csv("people.csv", index=False)
    flags = "--formula x --at x=1 --times 5 --format json --plot f.png"
    found = json.loads(run(f"illness-death people.csv {flags}"))["risk"]
    for row in found:
        assert row["risk"] == pytest.approx(fit.risk([5], ONE, event=row["event"])["risk"][0])
    assert len(found) == 2
