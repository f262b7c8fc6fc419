"""The general kernel: against the plain ones, and against numerical derivatives."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import CLR, SMOOTH, mixed_cohort

import pimix
from bench.validation.combinations import drawn
from pimix._threads import Workers
from pimix.models.engine.general import General
from pimix.models.engine.likelihood import likelihood_of
from pimix.models.engine.process import process_of
from pimix.models.step import likelihood as of_steps
from pimix_core.histories.paths import Observations

pytestmark = pytest.mark.filterwarnings(
    "ignore::pimix.DataWarning", "ignore::pimix.ConvergenceWarning"
)
STEPS = ("semiparametric", "npmle", None)
SEEDS = [
    seed
    for seed in range(70)
    if (case := drawn(seed)).function != "risk_table" and case.options.get("model") not in STEPS
]


@pytest.mark.parametrize("model", SMOOTH)
def test_plain_rows_have_one_likelihood_in_either_kernel(model, instruction_set):
    data = mixed_cohort()
    fit = pimix.fit(data, CLR, "x1 + x2", model=model)
    cohort, theta = fit._recipe.prepare(data).selection.cohort, fit._curve.theta + 0.02
    plain = likelihood_of(fit._curve, cohort, Workers())
    assert plain.general is None
    general = General(process_of(fit._curve), cohort)
    for found, expected in zip(general.total(theta, None, Workers()), plain(theta), strict=True):
        assert_allclose(found, expected, rtol=1e-6, atol=1e-6)
    assert_allclose(general.rows(theta, Workers())[1], plain.scores(theta), rtol=1e-6, atol=1e-7)


def test_a_step_baseline_has_one_maximum_in_either_kernel(cohort, monkeypatch):
    plain = pimix.fit(cohort, CLR, "x1 + x2", model="semiparametric")
    monkeypatch.setattr(of_steps, "needs_general_kernel", lambda x, **_: np.arange(len(x)) % 2 == 0)
    mixed = pimix.fit(cohort, CLR, "x1 + x2", model="semiparametric")
    assert mixed.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    assert_allclose(mixed.coefficients, plain.coefficients, rtol=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_score_and_the_information_are_the_derivatives(seed):
    case = drawn(seed)
    options = case.options | ({} if case.spans is None else {"covariates": case.spans})
    fit = getattr(pimix, case.function)(case.data, case.outcome, **options)
    cohort = fit._recipe.prepare(case.data, spell_table=case.spans).selection.cohort
    likelihood = likelihood_of(fit._curve, replace(cohort, prior=0.0), Workers())
    theta = np.clip(fit._curve.theta, -3, 3) * 0.95 + 0.02
    step = 1e-6 * np.random.default_rng(1).normal(size=len(theta))
    at, up, down = (likelihood(theta + x * step) for x in (0, 1, -1))
    scale = np.abs(at.gradient * step).sum()
    assert (up.value - down.value) / 2 == pytest.approx(at.gradient @ step, abs=1e-4 * scale)
    change = at.information @ step
    assert_allclose((down.gradient - up.gradient) / 2, change, atol=1e-4 * np.abs(change).max())
    scores = likelihood.scores(theta)
    scores = scores(np.arange(len(cohort))) if callable(scores) else scores
    assert_allclose(scores @ cohort.weights(), at.gradient, rtol=1e-6, atol=1e-6)


def test_one_unusual_person_goes_to_the_general_kernel_alone(cohort):
    data = cohort.assign(entry=0.0)
    person = int(np.flatnonzero(data["C"].isna() & (data["R"] < np.inf))[0])
    data.loc[person, "entry"] = 1e-9
    fit = pimix.fit(data, pimix.Intervals("L", "R", "C", "entry"), "x1")
    rows = fit._recipe.prepare(data).selection.cohort
    assert likelihood_of(fit._curve, rows, Workers()).others.tolist() == [person]
    assert_allclose(fit.coefficients, pimix.fit(cohort, CLR, "x1").coefficients, rtol=1e-5)


def test_arrays_that_do_not_agree_are_refused():
    starts, points, cuts = np.array([0, 2]), np.array([0.0, 1.0]), np.zeros((1, 0))
    with pytest.raises(ValueError, match="do not agree"):
        Observations(np.zeros(2), starts, points, np.zeros(2, np.uint8), None, None, cuts)
