"""A committee's questions from the command line, against the same from Python."""

import io
import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pimix
from bench.validation import questions

OUTCOME, ROUNDS = questions.OUTCOME, pimix.Survey(clusters="id")


@pytest.fixture
def data(run):
    table = questions.sample("rounds", 0.4, 1)
    table.to_csv("rounds.csv", index=False)
    return table


def same(text, expected):
    numbers = expected.select_dtypes("number")
    assert_allclose(pd.read_csv(io.StringIO(text))[numbers.columns], numbers, rtol=1e-5)


def test_fit_and_predict(run, data):
    fit = pimix.fit(data, OUTCOME, "group", design=ROUNDS)
    command, person = (
        "fit rounds.csv --formula group --format csv --save fit.json",
        {"group": ["b"]},
    )
    pd.DataFrame(person).to_csv("new.csv", index=False)
    same(run(f"{command} --test"), fit.test())
    same(
        run(f"{command} --times 3 --at group=a,c --contrast ratio"),
        fit.risk_contrasts(data, [3], at={"group": ["a", "c"]}, kind="ratio"),
    )
    for start in (f"{command} --newdata new.csv", "predict fit.json new.csv --format csv"):
        same(run(f"{start} --time-to-risk 15%,0.2"), fit.time_to_risk([0.15, 0.2], person))
        same(run(f"{start} --times 3 --part incident"), fit.risk([3], person, part="incident"))
    same(run("predict fit.json --test --format csv"), fit.test())
    assert "Time to risk" in run("predict fit.json new.csv --time-to-risk 15%")
    assert "takes one of" in run(f"{command} --test --by group --contrast ratio", 2)
    assert "--part needs --newdata" in run(f"{command} --part incident", 2)
    assert "--contrast compares" in run("fit rounds.csv --contrast ratio", 2)
    found = json.loads(run("npmle rounds.csv --time-to-risk 15% --format json"))["time_to_risk"]
    step = pimix.fit_npmle(data, OUTCOME, design=ROUNDS)
    assert found[0]["time"] == pytest.approx(step.time_to_risk(0.15)["time"][0])


def test_curves(run, data):
    expected = pimix.compare_curves(
        data, OUTCOME, "group", strata="x > 0", design=ROUNDS, weight="wilcoxon"
    )
    same(
        run("curves rounds.csv --by group --within 'x > 0' --scores wilcoxon --format csv"),
        expected,
    )
    assert "needs --by" in run("curves rounds.csv", 2)


def test_validate(run, data, tmp_path):
    run("fit rounds.csv --formula x --save fit.json")
    run("table rounds.csv --by 'group,cut(x, [0])' --times 0,3 -o table.csv")
    for flags, source in [
        ("--risk predicted", "predicted"),
        ("--fit fit.json", pimix.load("fit.json")),
        ("--table table.csv", tmp_path / "table.csv"),
    ]:
        printed = run(f"validate rounds.csv {flags} --times 3 --format csv -o v.html --plot v.png")
        same(printed, pimix.validate(source, data, OUTCOME, 3, design=ROUNDS).table)
    assert "one of --fit" in run("validate rounds.csv --times 3", 2)
    assert "overwrite" in run("validate rounds.csv --table table.csv --times 3 -o table.csv", 2)


def test_weights_are_derived_by_person(run, data):
    data = data.assign(typed=data["id"] % 3 > 0, stratum=data["x"] > 0)
    data.to_csv("rounds.csv", index=False)
    sample = pimix.derive_weights(data, "typed", "stratum", id="id")
    fit = pimix.fit(sample, OUTCOME, design=pimix.TwoPhase("weight", "stratum"))
    same(
        run("fit rounds.csv --sampled typed --strata stratum --times 3 --format csv"), fit.risk([3])
    )
