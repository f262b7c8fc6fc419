"""The joint model, against brute-force integration, Gao, Zeng and Lin's EM, and Cox fits."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import profile_error
from pandas.testing import assert_frame_equal

import pimix
from bench.calls import EVENTS, JOINT
from bench.latent_em import Em, joint_kinds
from pimix.results.questions.concordance import uno


@pytest.fixture(scope="module")
def small():
    people, spans = pimix.simulate.joint(120, seed=3)
    people[["L1", "R1", "L2", "R2"]] = (
        people[["L1", "R1", "L2", "R2"]]
        .apply(lambda x: (np.floor if x.name[0] == "L" else np.ceil)(x))
        .where(lambda d: d < 4, np.inf)
    )
    for k in "12":
        people.loc[people[f"R{k}"] > people["time5"], f"R{k}"] = np.inf
    return people, spans, JOINT(people, covariates=spans)


def state(fit, kinds):
    """Return a fit's parameters as the EM holds them."""
    jumps = [
        np.diff(
            np.minimum(fit.baseline(kind.times).query("event == @k")["cumulative_hazard"], 1e9),
            prepend=0,
        )
        for k, kind in zip(EVENTS, kinds, strict=True)
    ]
    return fit.coefficients["estimate"].to_numpy(), jumps


def test_the_likelihood_by_brute_force(small):
    people, spans, fit = small
    kinds = joint_kinds(people, spans)
    theta, jumps = state(fit, kinds)
    z = np.linspace(-7, 7, 141)
    b1, b2 = np.sqrt(theta[10]) * z[:, None, None], np.sqrt(theta[11]) * z[:, None]
    density = np.exp(-(z[:, None, None] ** 2 + z[:, None] ** 2) / 2) * 0.01 / (2 * np.pi)
    for k, kind in enumerate(kinds):
        hazard = np.exp(kind.x @ theta[2 * k : 2 * k + 2]) * jumps[k]
        before, inside = (
            (hazard * kind.exposed).sum(axis=1),
            (hazard * (kind.window == 0)).sum(axis=1),
        )
        u = np.exp(b1 if k < 2 else theta[10 + k] * b1 + b2)
        density = (
            density
            * np.exp(-u * before)
            * np.where(inside == 0, 1, 1 - np.exp(-u * inside) if k < 2 else u * inside)
        )
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(np.log(density.sum(axis=(0, 1))).sum(), abs=3e-4)


def test_the_published_em_reaches_the_same_maximum_and_errors(small):
    people, spans, fit = small
    em = Em(joint_kinds(people, spans), 30)
    assert em.fit(1e-5) == pytest.approx(fit.log_likelihood, abs=2e-3)
    assert_allclose(em.theta, fit.coefficients["estimate"], atol=5e-3)
    errors = [profile_error(em, fit.covariance.to_numpy(), j) for j in (0, 5, 10, 11, 13)]
    assert_allclose(errors, fit.coefficients["se"].iloc[[0, 5, 10, 11, 13]], rtol=0.01)
    row = fit.coefficients.loc[("random", "var(b1)")]
    assert row["lower"] * row["upper"] == pytest.approx(row["estimate"] ** 2)


def test_without_random_effects_it_is_the_separate_cox_fits():
    people, _ = pimix.simulate.joint(300, seed=1)
    people.loc[:9, ["time3", "event3", "L1", "R1"]] = np.nan  # no information on these events
    joint, total = JOINT(people, formula="x1", random=None), 0
    for name, outcome in EVENTS.items():
        rows = people[10:] if name == "3" else people
        alone = pimix.fit(rows, outcome, "x1", model="semiparametric")
        total += alone.log_likelihood
        assert_allclose(
            joint.coefficients.loc[name, "estimate"], alone.coefficients["estimate"], atol=1e-5
        )
    assert joint.log_likelihood == pytest.approx(total, abs=1e-7)
    assert_allclose(
        joint.risk([2], {"x1": [1]}, event="5")["risk"],
        alone.risk([2], {"x1": [1]})["risk"],
        rtol=1e-5,
    )


@pytest.mark.parametrize(("names", "kept"), [("12", ["var(b1)"]), ("345", ["var(b2)"]), ("4", [])])
def test_one_kind_of_event(small, names, kept):
    with pytest.warns(pimix.DataWarning, match="not identified"):
        fit = pimix.fit_joint(small[0], {k: EVENTS[k] for k in names}, dict.fromkeys(names, "x1"))
    assert fit.converged
    assert [term for part, term in fit.coefficients.index if part == "random"] == kept


@pytest.mark.parametrize("event", ["1", "3", "5"])
def test_prediction_by_brute_force(small, event):
    fit, person = small[2], {"x1": [0.3], "x2": [1.0]}
    history = {"L2": [0], "R2": [1], "time4": [0.5], "event4": [1], "time3": [1], "event3": [0]}
    table, z = fit.coefficients["estimate"], np.linspace(-7, 7, 101)
    b1, b2 = (
        np.sqrt(table["random", "var(b1)"]) * z[:, None],
        np.sqrt(table["random", "var(b2)"]) * z,
    )
    effect = {
        k: 0 * b2 + (b1 if k in "12" else table["random", f"gamma[{k}]"] * b1 + b2) for k in EVENTS
    }
    linear = {k: table[k] @ [0.3, 1] + effect[k] for k in EVENTS}

    def survival(k, t):
        return np.exp(
            -np.exp(linear[k]) * fit.baseline([t]).set_index("event")["cumulative_hazard"][k]
        )

    posterior = (
        np.exp(-(z[:, None] ** 2 + z**2) / 2)
        * (1 - survival("2", 1))
        * np.exp(effect["4"])
        * survival("4", 0.5)
    )
    for k in {"3", "5", event}:
        posterior = posterior * survival(k, 1)
    posterior /= posterior.sum()
    jumps = fit.baseline().query("event == @event and 1 < time <= 2.5")["time"]
    incidence = sum(
        (survival(event, t - 1e-9) - survival(event, t))
        * (1 if event == "5" else survival("5", t - 1e-9) / survival("5", 1))
        for t in jumps
    ) / np.maximum(survival(event, 1), 1e-300)
    risk = fit.risk([0.5, 2.5], person, event=event, history=history)["risk"]
    assert_allclose(risk, [0, np.nansum(posterior * incidence)], atol=1e-5)
    score = fit.risk_score(history, person, event=event).item()
    assert score == pytest.approx((posterior * linear[event]).sum(), abs=1e-4)


def test_concordance_on_paper_and_with_history():
    # The case at 1 outranks two of three. That at 3 outranks one of one, with weight 1 / (2/3)^2.
    found = uno(
        np.array([3.0, 4, 2, 1]),
        np.array([1.0, 2, 3, 4]),
        np.array([True, False, True, False]),
        np.inf,
    )
    assert found == pytest.approx((2 + 2.25) / (3 + 2.25))
    people, spans = pimix.simulate.joint(1500, seed=2)
    fit = JOINT(people, covariates=spans)
    early, late = (fit.concordance(people, event="5", landmark=s, covariates=spans) for s in (0, 1))
    assert 0.5 < early < late - 0.02
    means = fit.random_effects(people, covariates=spans)
    assert list(means.columns) == ["id", "b1", "b2"]
    assert_allclose(means[["b1", "b2"]].mean(), 0, atol=1e-3)
    assert_frame_equal(
        JOINT(people, covariates=spans[::-1], n_jobs=1).coefficients,
        fit.coefficients,
        check_exact=True,
    )


def test_saving_bootstrap_and_plots(tmp_path):
    people, spans = pimix.simulate.joint(300, seed=1)
    fit, person = JOINT(people, covariates=spans, bootstrap=4, seed=1), {"x1": [0.5], "x2": [1]}
    fit.save(tmp_path / "fit.json")
    again, histories = pimix.load(tmp_path / "fit.json"), {"time4": [1, 0.5], "event4": [0, 1]}
    risk = fit.risk([2], person, event="3", history=histories, landmark=1)
    assert_frame_equal(again.risk([2], person, event="3", history=histories, landmark=1), risk)
    assert again.summary() == fit.summary()
    assert (risk["se"] > 0).all()
    assert risk["risk"][0] < risk["risk"][1]
    assert (len(fit.plot(person, event="3", history=histories).lines), len(fit.plot().lines)) == (
        2,
        5,
    )


@pytest.mark.parametrize(
    ("table", "column", "value", "message"),
    [
        (0, "event4", None, "'4' never occurs"),
        (0, "time3", 99, "'3' is recorded.* after the terminal event '5' in subject 2"),
        (0, "id", 1, "second row in subject 1"),
        (1, "start", 0.001, "leave a gap for subject 1"),
        (1, "stop", 3.999, "overlap for subject 1"),
        (1, "stop", -1, "stop before they start for subject 1"),
    ],
)
def test_bad_input(column, value, table, message):
    tables = pimix.simulate.joint(60, seed=1)
    tables[0].loc[1, "event5"] = 1
    if value is None:
        tables[0][column] = 0
    else:
        tables[table].loc[1 - table, column] = value
    with pytest.raises(pimix.DataError, match=message):
        JOINT(tables[0], covariates=tables[1])


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        ({"time3": [0.5], "event3": [1]}, {}, "already holds '3' in subject 7"),
        ({"time5": [0.5], "event5": [1]}, {}, "already holds '5' in subject 7"),
        ({"L1": [2], "R1": [1]}, {}, "greater than column 'R1' in subject 7"),
        ({"time4": [2], "event4": [1]}, {"landmark": 1}, "past the landmark in subject 7"),
        ({"other": [2]}, {}, "none of the outcome columns"),
    ],
)
def test_a_history_that_contradicts_itself(small, history, options, message):
    with pytest.raises(pimix.DataError, match=message):
        small[2].risk(
            [3], event="3", history={"id": [7], "x1": [0], "x2": [0]} | history, **options
        )


def test_commands(run, small):
    people, spans, fit = small
    people.to_csv("people.csv", index=False)
    spans.to_csv("spans.csv", index=False)
    command = "joint people.csv --interval 1=L1,R1 --interval 2=L2,R2 --terminal 5 --id id "
    command += " ".join(f"--event {k}=time{k},event{k}" for k in "345")
    command += " --formula x1+x2 --covariates spans.csv --times 1,2 --save fit.json --plot a.png"
    assert json.loads(run(f"{command} --format json"))["log_likelihood"] == pytest.approx(
        fit.log_likelihood
    )
    pd.DataFrame({"x1": [0], "x2": [1], "time4": [1], "event4": [1]}).to_csv("new.csv", index=False)
    assert "risk" in run("predict fit.json --history new.csv --event 3 --times 2")


def test_a_start_from_a_pilot_sample_reaches_the_same_maximum(monkeypatch):
    people, spans = pimix.simulate.joint(2400, seed=3)
    plain = JOINT(people, covariates=spans)
    monkeypatch.setattr("pimix.models.latent.estimation._PILOT", 300)
    piloted = JOINT(people, covariates=spans)
    assert piloted.converged
    assert piloted.diagnostics["gap"] != plain.diagnostics["gap"]  # it took another path
    assert_allclose(piloted.log_likelihood, plain.log_likelihood, rtol=0, atol=1e-6)
    assert_frame_equal(piloted.coefficients, plain.coefficients, rtol=1e-3, atol=1e-5)
