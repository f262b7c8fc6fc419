"""Design-based variance against the formulas written out, and against each other."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import CLR, MODELS, hessian, jacobian, npmle_certificate, row_log_likelihood

import pimix

PERSON = {"x1": [1], "x2": [0.5]}
TWO_PHASE = pimix.TwoPhase("weight", "stratum")


@pytest.fixture(scope="module")
def sample():
    data = pimix.simulate.hyun(4000, seed=2)
    site = np.random.default_rng(1).integers(0, 12, len(data))
    return data.assign(site=site, sites=40, person=data.index).assign(
        people=lambda d: 2 * d.groupby(["stratum", "site"])["person"].transform("size")
    )


def fit(data, design, model="weibull", **options):
    if model == "npmle":
        return pimix.fit_npmle(data, CLR, design=design, **options)
    return pimix.fit(data, CLR, "x1 + x2", model=model, design=design, **options)


def linearised(result, data, inside=1.0):
    """Return the inverse information, and each row's influence as a DataFrame."""
    theta, weight = result.coefficients["estimate"].to_numpy(), data["weight"].to_numpy()

    def each(x):
        return row_log_likelihood(result, x, data) * inside

    inverse = np.linalg.inv(-hessian(lambda x: weight @ each(x), theta, 3e-4))
    return inverse, pd.DataFrame(jacobian(each, theta, 1e-5).T @ inverse, data.index)


def test_two_phase_is_hyuns_formula(sample):
    result = fit(sample, TWO_PHASE)
    expected, influence = linearised(result, sample)
    for _, rows in sample.groupby("stratum"):
        weight = rows["weight"].iloc[0]
        expected = expected + len(rows) * weight * (weight - 1) * influence.loc[rows.index].cov(
            ddof=0
        )
    assert_allclose(result.covariance, expected, rtol=1e-4, atol=1e-8)


def test_strata_clusters_and_two_stages_in_a_domain(sample):
    inside = (sample["x2"] > -0.5).to_numpy()
    one = fit(sample, pimix.Survey("weight", "stratum", "site", "sites"), domain="x2 > -0.5")
    two = fit(
        sample,
        pimix.Survey("weight", "stratum", ["site", "person"], ["sites", "people"]),
        domain="x2 > -0.5",
    )
    weighted = linearised(one, sample, inside)[1].mul(sample["weight"], axis=0)
    clusters = weighted.groupby([sample["stratum"], sample["site"]])
    first = sum(12 * (1 - 12 / 40) * rows.cov() for _, rows in clusters.sum().groupby(level=0))
    second = sum(12 / 40 * len(rows) * (1 - 1 / 2) * rows.cov() for _, rows in clusters)
    assert_allclose(one.covariance, first, rtol=1e-4, atol=1e-8)
    assert_allclose(two.covariance, first + second, rtol=1e-4, atol=1e-8)
    assert one.counts["dropped_outside_domain"] == (~inside).sum()


@pytest.mark.parametrize("model", [*MODELS, "npmle"])
def test_the_scale_of_survey_weights_changes_nothing(sample, model):
    design = pimix.Survey("weight", "stratum", "site")
    first, second = (
        fit(sample.assign(weight=sample["weight"] * k), design, model) for k in (1, 1000)
    )
    assert_allclose(second.coefficients, first.coefficients, rtol=1e-6, atol=1e-12)
    assert_allclose(second.risk([0, 5], PERSON), first.risk([0, 5], PERSON), rtol=1e-6)
    assert second.log_likelihood == pytest.approx(1000 * first.log_likelihood)
    assert_allclose(second.aic, first.aic)
    assert np.isnan(first.bic)


def test_the_weighted_npmle(sample):
    result = fit(sample, TWO_PHASE, "npmle")
    value, gap = npmle_certificate(result, sample, sample["weight"].to_numpy())
    assert (result.log_likelihood, gap) == pytest.approx((value, 0), abs=1e-6)
    step = pimix.fit(sample, CLR, model="semiparametric", design=TWO_PHASE)
    assert_allclose(result.coefficients, step.coefficients, rtol=1e-5)


@pytest.mark.parametrize(
    "design",
    [
        TWO_PHASE,
        pimix.Survey("weight", "stratum"),
        pimix.Survey("weight", "stratum", "site", "sites"),
        pimix.Survey("weight", "stratum", ["site", "person"], ["sites", "people"]),
    ],
)
def test_replicate_weights_have_the_designs_variance(sample, design):
    plan, random = design._plan(sample), np.random.default_rng(0)
    y = sample["x2"].to_numpy() + np.sin(sample["site"].to_numpy()) / 5
    y = y - np.average(y, weights=sample["weight"])
    expected = plan.spread(lambda rows: y[None, rows])[0, 0]
    expected += plan.adds_to_model * (sample["weight"] @ y**2)
    assert np.var([plan.replicate(random) @ y for _ in range(3000)]) == pytest.approx(
        expected, rel=0.08
    )


@pytest.mark.parametrize("model", ["spline", "semiparametric"])
def test_the_bootstrap_agrees_with_linearisation(sample, model):
    wald = fit(sample, TWO_PHASE, model)
    resampled = fit(sample, TWO_PHASE, model, bootstrap=200, seed=1)
    assert_allclose(resampled.coefficients["se"][:5], wald.coefficients["se"][:5], rtol=0.2)
    risk, usual = (x.risk([5], PERSON).iloc[0] for x in (resampled, wald))
    if model == "spline":
        assert_allclose(risk[["lower", "upper"]], usual[["lower", "upper"]], atol=usual["se"])
    else:  # a step's replicates lean towards the truth
        assert risk["lower"] < pimix.simulate.hyun_risk(5, 1, 0.5) < risk["upper"]


def test_a_stratum_with_one_unit(sample):
    data = sample.assign(
        stratum=sample["stratum"].mask(sample.index == sample["weight"].idxmax(), "alone")
    )
    for kind in (pimix.Survey, pimix.TwoPhase):
        with pytest.raises(pimix.DataError, match="stratum = 'alone'.*certainty.*adjust.*average"):
            fit(data, kind("weight", "stratum"))
    none, adjust, average = (
        fit(data, pimix.Survey("weight", "stratum", lonely=policy))
        for policy in ("certainty", "adjust", "average")
    )
    own = linearised(none, data)[1].loc[sample["weight"].idxmax()] * sample["weight"].max()
    assert_allclose(adjust.covariance - none.covariance, np.outer(own, own), rtol=1e-3, atol=1e-10)
    assert_allclose(average.covariance, none.covariance * 4 / 3)


def test_a_stratum_taken_whole_may_have_one_unit(sample):
    data = sample.assign(
        stratum=sample["stratum"].mask(sample.index == sample["weight"].idxmin(), "alone")
    )
    assert_allclose(fit(data, TWO_PHASE).covariance, fit(sample, TWO_PHASE).covariance)
    assert fit(
        data.assign(f=1 / data["weight"]), pimix.Survey("weight", "stratum", fpc="f")
    ).converged


@pytest.mark.parametrize("kind", [pimix.Survey, pimix.TwoPhase])
@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_bad_weights(sample, kind, value):
    with pytest.raises(pimix.DataError, match="'weight' is negative, infinite or missing in row 6"):
        fit(
            sample.assign(weight=sample["weight"].mask(sample.index == 6, value)),
            kind("weight", "stratum"),
        )


@pytest.mark.parametrize(
    ("column", "value", "design", "message"),
    [
        ("weight", 50, TWO_PHASE, "varies within a stratum, in row 6"),
        ("weight", 0.5, TWO_PHASE, "below 1 in row 6"),
        ("stratum", None, TWO_PHASE, "'stratum' is missing in row 6"),
        ("sites", 41, pimix.Survey("weight", "stratum", "site", "sites"), "varies"),
        ("sites", 40, pimix.Survey("weight", "stratum", fpc="sites"), "less than the number"),
    ],
)
def test_bad_designs(sample, column, value, design, message):
    with pytest.raises(pimix.DataError, match=message):
        fit(sample.assign(**{column: sample[column].mask(sample.index == 6, value)}), design)


@pytest.fixture(scope="module")
def whole():
    cohort = pimix.simulate.hyun(4000, whole_cohort=True, seed=2)
    return cohort.assign(proxy=cohort["x2"], x2=cohort["x2"].where(cohort["sampled"] == 1))


def test_derived_weights(whole, sample):
    assert_allclose(pimix.derive_weights(whole, "sampled", "stratum")["weight"], sample["weight"])
    with pytest.raises(pimix.DataError, match="Nobody was sampled in the stratum with sampled = 0"):
        pimix.derive_weights(whole, "sampled", ["sampled"])
    with pytest.raises(pimix.DataError, match="already has"):
        pimix.derive_weights(whole, "sampled", "stratum", name="x1")


def test_weights_estimated_by_stratum_are_two_phase(whole, sample):
    estimated, known = (
        fit(whole, pimix.EstimatedWeights("sampled", "stratum")),
        fit(sample, TWO_PHASE),
    )
    assert_allclose(
        estimated.coefficients[["estimate", "se"]],
        known.coefficients[["estimate", "se"]],
        rtol=1e-6,
    )


def test_estimated_weights_agree_with_their_bootstrap(whole):
    design = pimix.EstimatedWeights("sampled", "stratum + proxy + I(L > 6) * x1")
    wald, resampled = fit(whole, design), fit(whole, design, bootstrap=300, seed=1)
    assert_allclose(resampled.coefficients["se"], wald.coefficients["se"], rtol=0.15)


@pytest.mark.parametrize("domain", ["x1 > 5", "x2", "x1 == 1 and x2 > 0", "nothing"])
def test_bad_domains(sample, domain):
    with pytest.raises(pimix.DataError):
        fit(sample, TWO_PHASE, domain=domain)


def test_an_error_of_zero_from_too_few_units_is_named():
    one_case = {"C": [None, 1, 0], "L": [0, 0, 1.7], "R": [None, 0, 2.9], "w": [4, 1, 3]}
    with pytest.warns(pimix.DataWarning, match="standard error of 0"):
        fit = pimix.fit(one_case, CLR, model="exponential", design=pimix.Survey("w"))
    assert fit.coefficients["se"].iloc[1] < 1e-6
    data = pimix.simulate.cheung(2000, seed=1).assign(w=2.0, clinic=np.arange(2000) % 5)
    design = pimix.Survey("w", clusters="clinic")
    with pytest.warns(pimix.DataWarning):
        fits = [pimix.fit(data, CLR, formula, design=design) for formula in ("1", "x1 + x2")]
    assert ["fewer units" in str(fit.diagnostics["warnings"]) for fit in fits] == [False, True]
