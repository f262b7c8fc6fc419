"""Delayed entry and prevalence in a joint model, against a plain transcription."""

import json
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

import pimix
from bench.calls import EVENTS
from bench.validation.entrants import OUTCOMES, cohort

TIMES = ["age", "La", "Ra", "Lb", "Rb", "stroke_age", "last_age"]
FINE, ROUGH = (np.polynomial.hermite_e.hermegauss(size) for size in (30, 12))


def fitted(people, outcomes=OUTCOMES, formula="x", **options):
    return pimix.fit_joint(people, outcomes, formula, terminal="death", **options)


@pytest.fixture(scope="module")
def people():
    """Times in whole units, so that there are few jumps."""
    table = cohort(300, 2)
    later = table[TIMES].gt(table["age"], axis="index")
    start = np.floor(table["age"])
    table[TIMES] = np.ceil(table[TIMES]).where(later, start, axis="index")
    for k in "ab":
        table.loc[table[f"L{k}"] == table[f"R{k}"], f"L{k}"] -= 1
        table[f"L{k}"] = table[f"L{k}"].clip(start)
    return table.assign(id=np.arange(len(table)))


@pytest.fixture(scope="module")
def fit(people):
    return fitted(people, ties="grouped")


def chances(people, theta, jumps, times, x, grouped=True, rule=FINE):
    """Return each subject's likelihood. `x` has the covariate at entry, and then at each time."""
    node, weight = rule
    b1, b2 = np.sqrt(theta[8]) * node[:, None, None], np.sqrt(theta[9]) * node[:, None]
    density = weight[:, None, None] / (2 * np.pi)
    for k, outcome in enumerate(OUTCOMES.values()):
        hazard = np.exp(theta[k] * x[:, 1:]) * jumps[k] * (times > people[["age"]].to_numpy())
        u = np.exp(b1 if k < 2 else theta[8 + k] * b1 + b2)

        def until(time, hazard=hazard):
            return (hazard * (times <= time.to_numpy()[:, None])).sum(axis=1)

        if k < 2:
            p, status = (
                expit(theta[4 + 2 * k] + theta[5 + 2 * k] * x[:, 0]),
                people[outcome.prevalent],
            )
            left, right = people[outcome.left], people[outcome.right]
            onset = (
                np.exp(-u * until(left)) - np.exp(-u * until(right)) * (right < np.inf).to_numpy()
            )
            density = density * (
                p * (status != 0).to_numpy() + (1 - p) * (status != 1).to_numpy() * onset
            )
        else:
            before, by = until(people[outcome.time] - 1e-9), until(people[outcome.time])
            event = (
                np.exp(-u * before) - np.exp(-u * by)
                if grouped
                else u * (by - before) * np.exp(-u * by)
            )
            density = density * np.where(people[outcome.event] == 1, event, np.exp(-u * by))
    return weight @ density.sum(axis=0)


def state(fit, times):
    level = fit.baseline(times)["cumulative_hazard"].fillna(np.inf).to_numpy().reshape(4, -1)
    return fit.coefficients["estimate"].to_numpy(), np.diff(level.clip(max=1e6), prepend=0)


@pytest.mark.filterwarnings("ignore:Many times")
@pytest.mark.parametrize(("ties", "changes"), [("grouped", False), ("breslow", True)])
def test_value_score_and_errors_by_brute_force(people, ties, changes):
    times, spans, table = np.arange(1.0, 10), None, people
    x = np.repeat(people[["x"]].to_numpy(), 1 + len(times), axis=1)
    if changes:
        first = people[["id", "x"]].assign(start=people["age"], stop=people["age"] + 2)
        spans = pd.concat([first, first.assign(start=first["stop"], stop=99, x=first["x"] / 2)])
        x[:, 1:] /= 1 + (times > first[["stop"]].to_numpy())
        table = people.drop(columns="x")
    fit = fitted(table, id="id", covariates=spans, ties=ties)
    point = np.append(*state(fit, times))

    def value(at, rule=FINE):
        return np.log(
            chances(people, at[:12], at[12:].reshape(4, -1), times, x, ties == "grouped", rule)
        ).sum()

    assert fit.converged
    assert people["Ca"][people["Ra"] < np.inf].isna().sum() > 20
    assert fit.log_likelihood == pytest.approx(value(point), abs=1e-3)
    free = np.flatnonzero((point != 0) & (point < 1e5))
    steps, middle = 1e-4 * np.eye(len(point)), value(point)
    assert_allclose(
        [(value(point + h) - value(point - h)) / 2e-4 for h in steps[free]], 0, atol=0.03
    )
    assert all(value(point + h) < middle + 1e-7 for h in steps[point == 0])
    # Along the direction that a covariance gives, the profile's curvature is one.
    rough, jumps = partial(value, rule=ROUGH), free[free >= 12]
    mix = np.zeros(12)
    mix[[0, 4, 7, 8]] = 1 / fit.coefficients["se"].iloc[[0, 4, 7, 8]]
    along = fit.covariance.to_numpy() @ mix
    shift = np.pad(0.05 * along / np.sqrt(mix @ along), (0, len(point) - 12))
    up, down = (
        [rough(at + h) - rough(at - h) for h in steps[jumps]]
        for at in (point + shift, point - shift)
    )
    pull = np.subtract(up, down) / 4e-4
    drop = 2 * rough(point) - rough(point + shift) - rough(point - shift)
    drop -= pull @ np.linalg.solve(jump_information(rough, point, jumps), pull)
    assert drop / 0.05**2 == pytest.approx(1, abs=0.02)


def jump_information(value, point, jumps):
    steps, middle = 1e-3 * (np.eye(len(point)) * point)[jumps], value(point)
    alone = np.array([value(point + h) + value(point - h) - 2 * middle for h in steps])
    out = np.diag(-alone)
    for i, j in zip(*np.tril_indices(len(jumps), -1), strict=True):
        both = value(point + steps[i] + steps[j]) + value(point - steps[i] - steps[j]) - 2 * middle
        out[i, j] = out[j, i] = (alone[i] + alone[j] - both) / 2
    return out / np.outer(*[1e-3 * point[jumps]] * 2)


def test_without_random_effects_it_is_the_separate_fits():
    table = cohort(400, 1)
    joint, total = fitted(table, random=None), 0
    for name, outcome in OUTCOMES.items():
        alone = pimix.fit(table, outcome, "x", model="semiparametric")
        total += alone.log_likelihood
        assert_allclose(
            joint.hazard_ratios.loc[name, "estimate"], alone.hazard_ratios["estimate"], rtol=1e-4
        )
        if name in "ab":
            assert_allclose(
                joint.odds_ratios.loc[name, "estimate"], alone.odds_ratios["estimate"], rtol=1e-4
            )
    assert joint.log_likelihood == pytest.approx(total, abs=1e-6)


@pytest.mark.parametrize("shift", [0, 40])
def test_a_common_entry_is_no_entry(shift):
    table, spans = pimix.simulate.joint(200, seed=1)
    options = {"id": "id", "terminal": "5"}
    plain = pimix.fit_joint(table, EVENTS, "x1 + x2", covariates=spans, **options)
    table[[name for name in table if name[0] in "LRt"]] += shift
    spans[["start", "stop"]] += shift
    outcomes = {name: replace(outcome, entry="age") for name, outcome in EVENTS.items()}
    late = pimix.fit_joint(
        table.assign(age=shift), outcomes, "x1 + x2", covariates=spans, **options
    )
    assert late.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)
    assert_frame_equal(late.coefficients, plain.coefficients, rtol=1e-3, atol=1e-5)
    risks = [
        f.risk([t], {"x1": [0], "x2": [1]}, event="1")["risk"]
        for f, t in [(plain, 2), (late, 2 + shift)]
    ]
    assert_allclose(*risks, rtol=1e-4)


def test_only_a_later_event_has_prevalence(people):
    outcomes = OUTCOMES | {"a": pimix.Intervals("La", "Ra", entry="age")}
    table, options = people[people["Ca"] != 1], {"ties": "grouped", "prevalence": {"b": "1"}}
    one, other = (
        fitted(table, {k: outcomes[k] for k in [*order, "death"]}, **options)
        for order in ("ab", "ba")
    )
    assert_frame_equal(
        one.coefficients.sort_index(),
        other.coefficients.loc[one.coefficients.sort_index().index],
        rtol=1e-3,
        atol=1e-5,
    )
    assert "Odds ratios" not in one.summary()
    chance = expit(one.coefficients["estimate"]["prevalence[b]", "Intercept"])
    assert one.risk([1], {"x": [0]}, event="b")["risk"].item() == pytest.approx(chance)


def test_a_jump_that_nobody_survives(people):
    early = people[:1].assign(age=0.0, Ca=0, La=0.0, Ra=0.5, Cb=np.nan, Lb=np.nan, Rb=np.inf)
    with pytest.warns(pimix.DataWarning, match="for 'a' just before time 0.5"):
        found = fitted(pd.concat([people, early]), ties="grouped")
    certain = fitted(pd.concat([people, early.assign(Ra=np.inf)]), ties="grouped")
    assert found.converged
    assert found.log_likelihood == pytest.approx(certain.log_likelihood, abs=1e-6)


def test_prediction_by_brute_force(fit):
    times = np.arange(1.0, 10)
    theta, jumps = state(fit, times)

    def chance(**seen):
        row = {"age": 2, "Ca": np.nan, "La": 2, "Ra": np.inf, "Cb": np.nan, "Lb": 2, "Rb": np.inf}
        row |= {"stroke_age": 2, "stroke": 0, "last_age": 2, "died": 0} | seen
        return chances(pd.DataFrame([row]), theta, jumps, times, np.full((1, 10), 0.5)).item()

    def risk(times, **options):
        return fit.risk(times, {"x": [0.5], "age": [2]}, event="a", **options)["risk"]

    p = chance(Ca=1)
    new = chance(Ca=0, Ra=3) + chance(Ca=0, La=3, Ra=4, last_age=3)
    assert_allclose(risk([1, 2, 4]), [0, p, p + new], atol=1e-5)
    assert_allclose(risk([2, 4], part="incident"), [0, new], atol=1e-5)
    assert_allclose(risk([4], landmark=2), new / (1 - p), atol=1e-5)
    assert_allclose(risk([4], history={"Ca": [0]}), new / (1 - p), atol=1e-5)
    assert_allclose(risk([4], history={"Cb": [1]}), p + new, atol=1e-5)
    for status in (0, np.nan):
        seen = {"Cb": status, "Rb": 3, "Ca": 0, "La": 3, "last_age": 3}
        history = {"Cb": [status], "Lb": [2], "Rb": [3]}
        assert_allclose(
            risk([4], history=history), chance(**seen, Ra=4) / chance(**seen), atol=1e-5
        )


def test_marginal_risk_and_histories_at_a_landmark(people, fit):
    each = fit.risk([1, 4], people[["x"]], event="a").groupby("time")["risk"].mean()
    assert_allclose(fit.marginal_risk(people, [1, 4], event="a")["risk"], each)
    history = fit.history_at(people, 2, "a")
    assert (history["age"] <= 2).all()
    assert (history["Ca"] != 1).all()
    assert fit.risk([4], history=history, event="a", landmark=2)["risk"].between(0, 1).all()
    assert fit.concordance(people, event="death", landmark=3) > 0.5
    assert_allclose(fit.random_effects(people)[["b1", "b2"]].mean(), 0, atol=1e-3)
    assert ("x", "prevalence[a]") in fit.test().index


def test_designs_bootstrap_and_saving(people, tmp_path):
    counted = people.assign(n=1 + people["id"] % 2)
    weighted = fitted(counted, ties="grouped", design=pimix.Frequency("n"), bootstrap=4, seed=1)
    repeated = fitted(counted.loc[counted.index.repeat(counted["n"])], ties="grouped")
    assert_allclose(weighted.coefficients["estimate"], repeated.coefficients["estimate"], atol=1e-4)
    assert weighted.counts["prevalent_a"] == counted["n"][counted["Ca"] == 1].sum()
    survey = fitted(counted.assign(n=3), ties="grouped", design=pimix.Survey("n"))
    assert_allclose(
        survey.odds_ratios["se"], fitted(people, ties="grouped").odds_ratios["se"], rtol=0.25
    )
    weighted.save(tmp_path / "fit.json")
    again, person = pimix.load(tmp_path / "fit.json"), {"x": [1], "age": [2]}
    risk = weighted.risk([2, 4], person, event="b")
    assert (risk["se"] > 0).all()
    assert_frame_equal(again.risk([2, 4], person, event="b"), risk)
    assert again.summary() == weighted.summary()


def test_commands(run, people):
    people.to_csv("people.csv", index=False)
    command = (
        "joint people.csv --interval a=La,Ra,Ca --interval b=Lb,Rb,Cb --entry age --formula x "
    )
    command += "--event stroke=stroke_age,stroke --event death=last_age,died --terminal death "
    found = json.loads(
        run(command + "--prevalence x+age --ties grouped --save fit.json --format json")
    )
    fit = fitted(people, ties="grouped", prevalence="x + age")
    assert found["log_likelihood"] == pytest.approx(fit.log_likelihood)
    assert len(found["odds_ratios"]) == 4
    pd.DataFrame({"x": [0], "age": [2], "Lb": [2], "Rb": [3]}).to_csv("new.csv", index=False)
    assert "risk" in run("predict fit.json --history new.csv --event a --times 4")


def test_refusals(people, fit):
    with pytest.raises(ValueError, match="prevalence names 'death'"):
        fitted(people, prevalence={"death": "x"})
    with pytest.raises(ValueError, match="prevalence needs an event"):
        fitted(people, {"death": OUTCOMES["death"]}, prevalence="x")
    with pytest.raises(pimix.DataError, match=r"prevalence of 'a'.*collinear"):
        fitted(people.assign(y=people["x"]), prevalence="x + y")
    with pytest.raises(pimix.DataError, match="Nobody is at risk at time 0"):
        fit.concordance(people, event="death")


def test_residuals_and_chances_of_prevalence_solve_the_score_equations(people, fit):
    residuals = fit.residuals(people)
    assert list(residuals) == list(OUTCOMES)
    assert_allclose([residuals.sum(), people["x"] @ residuals], 0, atol=2e-3)
    chances = fit.prevalent_probability(people)
    known = people["Ca"].notna()
    assert_allclose(chances["a"][known], people["Ca"][known], atol=1e-12)
    level, slope = fit.coefficients.loc["prevalence[a]", "estimate"]
    scores = chances["a"] - expit(level + slope * people["x"])
    assert_allclose([scores.sum(), scores @ people["x"]], 0, atol=2e-3)
    assert chances["a"][~known].between(0, 1).all()


def test_contrasts_crossings_and_support_follow_from_the_risks(people):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = fitted(people, ties="grouped", bootstrap=4, seed=1)
    asked = {"event": "stroke", "at": {"x": [0, 1]}}
    risks = fit.marginal_risk(people, [3, 5], **asked)["risk"].to_numpy()
    for kind, expected in [("difference", risks[2:] - risks[:2]), ("ratio", risks[2:] / risks[:2])]:
        table = fit.risk_contrasts(people, [3, 5], kind=kind, **asked)
        assert_allclose(table["estimate"], expected)
        assert (table["lower"] < table["estimate"]).all()
        assert table["p"].between(0, 1).all()
    person = {"x": [0.5]}
    crossing = fit.time_to_risk([0.3, 0.999], person, event="stroke")
    time = crossing["time"][0]
    before, then = fit.risk([time - 0.5, time], person, event="stroke")["risk"]
    assert before < 0.3 <= then
    assert crossing["lower"][0] <= time <= crossing["upper"][0]
    assert crossing["time"][1] == np.inf
    assert fit.support["right"].tolist() == fit.baseline()["time"].tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"history": {"age": [2], "Ca": [1]}}, "already holds 'a'"),
        ({"history": {"Lb": [2], "Rb": [3]}}, "needs the column 'age'"),
        ({"history": {"age": [np.nan], "Lb": [2], "Rb": [3]}}, "'age' is missing"),
        ({"history": {"age": [2], "Cb": [0]}, "landmark": 1}, "before entry"),
    ],
)
def test_a_history_that_cannot_be_used(fit, options, message):
    with pytest.raises(pimix.DataError, match=message):
        fit.risk([4], {"x": [0]}, event="a", **options)
