"""The likelihood of hidden states against msm, a plain transcription, and pimix's other fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import pimix
from bench.speed.states import FORWARD, MISREAD, misread
from bench.validation import ended, hidden
from pimix._threads import Workers
from pimix.models.states.likelihood import StatesLikelihood

GRADES = pimix.States("id", "years", "grade")
MOVES = [
    *("well -> mild", "well -> dead", "mild -> well", "mild -> severe", "mild -> dead"),
    *("severe -> mild", "severe -> dead"),
]
STAGES = ["1 -> 2", "2 -> 3", "3 -> 4"]


def agrees(fit, log_likelihood, estimates, errors):
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-5)
    assert_allclose(fit.coefficients["estimate"][: len(estimates)], estimates, atol=5e-4)
    assert_allclose(fit.coefficients["se"][: len(errors)], errors, rtol=2e-3)


def test_transplants(reference):
    fit = pimix.fit_states(reference("cav_visits"), GRADES, MOVES, exact=["dead"])
    estimates = [-2.05671, -3.15861, -1.49121, -1.07122, -3.21204, -2.03543, -1.18269]
    agrees(fit, -1984.398939, estimates, [0.07056, 0.11212, 0.15069, 0.11554, 0.64689, 0.25325])
    chances = fit.occupancy([10]).set_index("state")["probability"]
    expected = {"well": 0.309425, "mild": 0.097503, "severe": 0.087873, "dead": 0.505199}
    assert chances.to_dict() == pytest.approx(expected, abs=1e-5)
    risks = [fit.risk([10], event=state)["risk"][0] for state in ("mild", "severe")]
    assert_allclose(risks, [0.613983, 0.356702], atol=1e-5)
    stays = fit.stays()
    assert_allclose(stays["total"], [8.8164, 2.2299, 1.7478], atol=3e-4)
    assert_allclose(stays["mean"], [5.8699, 1.6448, 2.2879], atol=2e-4)
    assert_allclose(stays["se"], [0.3308, 0.1288, 0.2744], atol=2e-4)


def test_transplants_with_covariates_and_with_breaks(reference):
    cav = reference("cav_visits")
    with pytest.warns(pimix.DataWarning, match="Dropped 8 of 622 subjects .* 'ihd'"):
        fit = pimix.fit_states(cav, GRADES, MOVES, "donor_age + ihd", exact=["dead"])
    assert fit.log_likelihood >= -1943.385147
    assert fit.counts["rows_dropped"] == 30
    effect = fit.coefficients.loc[("well -> mild", "ihd")]
    assert_allclose(effect[["estimate", "se"]], [0.45065, 0.14422], atol=3e-4)
    fit = pimix.fit_states(cav, GRADES, MOVES, exact=["dead"], breaks=[5])
    assert fit.log_likelihood >= -1960.011238


def test_misread_grades(reference):
    cav = misread(reference("cav_visits"))
    moves = [move for move in MOVES if move in FORWARD]
    outcome = pimix.States("id", "years", "state")
    fit = pimix.fit_states(cav, outcome, moves, exact="dead", tests={"grade": MISREAD})
    estimates = [-2.41209, -3.18545, -1.35213, -3.40329, -1.17888]
    agrees(fit, -1966.868950, estimates, [0.08579, 0.11149, 0.15335, 0.80386, 0.12073])
    errors = fit.accuracy["estimate"].iloc[[1, 3, 4, 6]]
    assert_allclose(errors, [0.026906, 0.174909, 0.063174, 0.115096], atol=2e-5)
    row = (cav["id"] == 100103) & (cav["years"].round(2) == 5.94)
    assert_allclose(
        fit.posterior(cav).loc[row, ["mild", "severe"]], [[0.33416, 0.66584]], atol=5e-4
    )


def test_arthritis(reference):
    psor, outcome = reference("psor"), pimix.States("id", "months", "state")
    fit = pimix.fit_states(psor, outcome, STAGES)
    agrees(fit, -623.007640, [-2.39420, -1.85049, -1.34776], [0.11205, 0.11526, 0.13024])
    same = {"effusions": [STAGES], "low_esr": [STAGES[:2]]}
    fit = pimix.fit_states(psor.dropna(), outcome, STAGES, "effusions + low_esr", same=same)
    estimates = [
        -2.25068,
        0.49834,
        -0.57059,
        -1.71263,
        0.49834,
        -0.57059,
        -1.60548,
        0.49834,
        0.49521,
    ]
    agrees(fit, -557.449731, estimates, [0.12618, 0.18370, 0.19542, 0.13628])
    assert fit.aic == pytest.approx(12 - 2 * fit.log_likelihood)
    assert fit.test()["df"].tolist() == [1, 1, 1, 1, 2]


@pytest.fixture(scope="module")
def people():
    return ended.cohort(800, 1, death=True, prevalent=False).rename_axis("id").reset_index()


def rows_of(people, *parts):
    tables = [people.assign(time=time, state=state)[kept] for time, state, kept in parts]
    return pd.concat(tables, ignore_index=True)


def test_two_states_are_the_exponential_model(people):
    ill = people["R"] < np.inf
    visits = rows_of(
        people,
        (0.0, "well", ill | True),
        (people["L"], "well", ill | True),
        (people["R"], "ill", ill),
    )
    fit = pimix.fit_states(visits, hidden.VISITS, ["well -> ill"], "x + z")
    plain = pimix.fit(people, pimix.Intervals("L", "R"), "x + z", model="exponential")
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-7)
    person = {"x": [1], "z": [0.5]}
    for ask in (
        lambda x: x.risk([0, 2, 6], person),
        lambda x: x.risk([6], person, start=2),
        lambda x: x.time_to_risk(0.2, person),
        lambda x: x.marginal_risk(people[:99], [4], by="x"),
        lambda x: x.risk_contrasts(people[:99], [4], at={"x": [0, 1]}, kind="ratio"),
        lambda x: x.hazard_ratios.iloc[:, :4],
    ):
        assert_allclose(ask(fit), ask(plain), rtol=3e-4, atol=1e-7)
    assert_allclose(fit.residuals(visits).iloc[:, 0], plain.residuals(people), atol=1e-5)
    assert_allclose(
        fit.residuals(visits, "dfbeta").abs(), plain.residuals(people, "dfbeta").abs(), atol=1e-5
    )


def test_a_state_that_nobody_leaves_may_be_prevalent():
    people = pimix.simulate.cheung(1500, seed=1).rename_axis("id").reset_index()
    first = people["C"].map({0: "well", 1: "ill"})
    later = people["C"] != 1
    visits = rows_of(
        people,
        (0.0, first, later | True),
        (people["L"], "well", later & (people["L"] > 0)),
        (people["R"], "ill", later & (people["R"] < np.inf)),
    )
    fit = pimix.fit_states(visits, hidden.VISITS, ["well -> ill"], "x1", initial="x1")
    plain = pimix.fit(people, pimix.Intervals("L", "R", "C"), "x1", model="exponential")
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-7)
    assert_allclose(fit.odds_ratios.iloc[:, :4], plain.odds_ratios.iloc[:, :4], rtol=1e-4)
    assert_allclose(
        fit.prevalent_probability(visits), plain.prevalent_probability(people), atol=1e-5
    )


def test_three_states_are_illness_and_death(people):
    everyone, ill = people["id"] >= 0, people["R"] < np.inf
    visits = rows_of(
        people,
        (0.0, "well", everyone),
        (people["L"], "well", everyone),
        (people["R"], "ill", ill),
        (people["end"], people["died"].map({1: "dead"}), everyone),
    )
    moves = ["well -> ill", "well -> dead", "ill -> dead"]
    fit = pimix.fit_states(visits, hidden.VISITS, moves, "z", exact=["dead"])
    outcomes = pimix.Intervals("L", "R"), pimix.RightCensored("end", "died")
    plain = pimix.fit_illness_death(people, *outcomes, "z", model="exponential")
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)
    for state, event in [("ill", "disease"), ("dead", "death")]:
        expected = plain.risk([5], {"z": [1]}, event=event)
        assert_allclose(fit.risk([5], {"z": [1]}, event=state), expected, rtol=3e-4)


EVERYTHING = {
    "moves": {
        "well -> early": "x + w",
        "early -> well": "1 + offset(w / 2)",
        "early -> late": "x",
        "late -> clinical": "1",
    },
    "exact": ["clinical"],
    "tests": {
        "marker": {"well": ["r0", "r1"], "early, late": ["r1", "r0"]},
        "grade": {
            "well": {"r0": 0.9, "r1": 0.1},
            "early": {"r0": 0.3, "r1": 0.6, "r2": 0.1},
            "late": {"r0": 0.1, "r1": 0.2, "r2": 0.7},
        },
    },
    "outside": {"marker": {"late": {"r1": 17, "r0": 3}}},
    "accuracy": "w",
    "origin": -1.0,
    "breaks": {"well -> early": [1.5]},
    "same": {"x": [["well -> early", "early -> late"]]},
}


def transcribed(b, visits):
    """The forward recursion of `EVERYTHING`, by matrix exponentials."""

    def generator(row, is_later):
        q = np.zeros((4, 4))
        q[0, 1] = np.exp(b[0] + b[1] * row.x + b[2] * row.w + b[3] * is_later)
        q[1, 0], q[1, 2], q[2, 3] = np.exp([b[4] + row.w / 2, b[5] + b[6] * row.x, b[7]])
        return q - np.diag(q.sum(1))

    def moved(a, row, start, stop):
        cut = np.clip(1.5, start, stop)
        for length, is_later in [(cut - start, 0), (stop - cut, 1)]:
            a = a @ expm(generator(row, is_later)[:3, :3] * length)
        return a

    def errors(w):
        return 1 / (1 + np.exp(-b[[8, 10, 10]] - b[[9, 11, 11]] * w))

    grades = np.array([[0.9, 0.1, 0], [0.3, 0.6, 0.1], [0.1, 0.2, 0.7]])
    total = 17 * np.log(1 - errors(visits["w"].mean())[2]) + 3 * np.log(
        errors(visits["w"].mean())[2]
    )
    for _, own in visits.groupby("id"):
        rows = list(own.sort_values("time").itertuples())
        a = moved(np.eye(3)[0], rows[0], -1.0, rows[0].time)
        a /= a.sum()
        for before, row in zip([rows[0], *rows], rows, strict=False):
            a = moved(a, before, before.time, row.time)
            if row.state == "clinical":
                a = a[2:] * np.exp(b[7])
                continue
            is_wrong = np.array([row.marker == "r1", row.marker == "r0", row.marker == "r0"])
            a = (
                a
                * np.where(is_wrong, errors(row.w), 1 - errors(row.w))
                * grades[:, int(row.grade[1])]
            )
        total += np.log(a.sum())
    return total


@pytest.mark.parametrize("speed", [0.0, 4.5, 9.0], ids=["usual", "long series", "squared"])
@pytest.mark.filterwarnings("ignore::pimix.ConvergenceWarning")
def test_value_and_score_equal_a_transcription(speed, instruction_set):
    visits = hidden.FOUR.visits(40, 3)
    visits["w"] = np.random.default_rng(1).normal(size=len(visits))
    visits.loc[visits["state"].notna(), "w"] = 0.0
    visits["w"] -= visits["w"].mean()
    fit = pimix.fit_states(visits, hidden.VISITS, **EVERYTHING, prior="log-f")
    panel = fit._outlooks.sample(visits).selection.cohort
    likelihood = StatesLikelihood(fit._curve, panel, Workers())
    likelihood.penalty = None
    reporting = fit._curve.reporting()
    random = np.random.default_rng(2)
    theta = random.normal(-0.5, 0.3, reporting.shape[1])
    theta[[0, 4]] += speed - 2 * (speed > 0)
    at = likelihood.outer(theta)
    likelihood.studies, studies = [], likelihood.studies
    # The outside study is at the mean of the terms, which counts the rows that the origin adds.
    shift = fit._curve.equations[-1].scaling.centre[1]

    def expected(theta):
        b = reporting @ theta
        chance = [1 / (1 + np.exp(-b[10] - b[11] * w)) for w in (0.0, shift)]
        outside = [17 * np.log(1 - p) + 3 * np.log(p) for p in chance]
        return transcribed(b, visits) - outside[0] + outside[1]

    assert len(studies) == 1
    assert at.value == pytest.approx(expected(theta), abs=1e-7)
    step = 1e-4 * random.normal(size=len(theta))
    change = (expected(theta + step) - expected(theta - step)) / 2
    assert at.gradient @ step == pytest.approx(change, rel=1e-4)


def test_a_long_history_does_not_underflow():
    random = np.random.default_rng(1)
    state = np.cumsum(random.random(4000) < 0.2) % 2
    visits = pd.DataFrame({"id": 1, "time": np.arange(4000.0), "state": state})
    fit = pimix.fit_states(visits, hidden.VISITS, ["0 -> 1", "1 -> 0"])
    counts = pd.crosstab(state[:-1], state[1:]).to_numpy()
    expected = (counts * np.log(counts / counts.sum(axis=1, keepdims=True))).sum()
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-6)


def test_an_exact_state_may_be_left_and_entered_again():
    rows = [
        (1, 0, "home"),
        (1, 2, "ward"),
        (1, 3, "home"),
        (1, 7, "ward"),
        (1, 8, "ward"),
        (1, 9, None),
    ]
    visits = pd.DataFrame(rows, columns=["id", "time", "state"])
    fit = pimix.fit_states(
        visits, hidden.VISITS, ["home -> ward", "ward -> home"], exact=["home", "ward"]
    )
    assert_allclose(fit.rates()["rate"], [2 / 6, 1 / 3], rtol=1e-4)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_random_models_reach_the_maximum_found_from_the_truth(seed):
    assert hidden.shortfall(seed)["short"][0] < 1e-3
