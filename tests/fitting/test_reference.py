"""Outside data sets, and the values that R or a separate maximisation gives on them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pimix
from pimix.models.hazards.spline import PaperCount

HPV = pimix.Intervals("L_CIN3PLUS", "R_CIN3PLUS", "C_CIN3PLUS")
CLR = pimix.Intervals("L", "R", "C")
OUTCOMES = {
    "bcos": pimix.Intervals("left", "right"),
    "miceData": pimix.Intervals("l", "u"),
    "IR_diabetes": pimix.Intervals("left", "right"),
    "PIdata1": HPV,
}


def check(fit, log_likelihood, estimates=(), errors=()):
    """Reach the log-likelihood to 1e-5, estimates to 1% of an error, and errors to 1%."""
    assert fit.converged
    if log_likelihood is not None:
        assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-5)
    table = fit.coefficients
    for row, value in zip(table.itertuples(), estimates, strict=False):
        assert value is None or abs(row.estimate - value) < 0.01 * row.se, row
    assert_allclose(table["se"][: len(errors)], errors, rtol=0.01)


@pytest.mark.parametrize(
    ("model", "log_likelihood", "estimates", "errors"),
    [
        (
            "exponential",
            -114.903203,
            [-2.4093, 1.5095, 7.7039, -1.029],
            [0.2483, 0.42, 0.5733, 1.1463],
        ),
        (
            "weibull",
            -114.751205,
            [-2.4216, 1.5094, 9.02, -1.46, 1.3687],
            [0.2525, 0.425, 3.023, 1.835, 0.818],
        ),
        ("lognormal", -114.474418, [-2.4157, 1.4853, 10.322, -2.105, 3.183], []),
        ("loglogistic", -114.728693, [-2.4213, 1.507, 8.953, -1.538, 1.354], []),
        ("gamma", -114.764435, [-2.4213, 1.5107, None, -1.401, 0.7324], []),
        ("spline", -114.559435, [-2.4227, 1.5092, 1.0679], [0.2529, 0.4256, 1.1408]),
        ("semiparametric", -112.238367, [-2.4375, 1.5115, 1.064], [0.2638, 0.4313, 1.1329]),
    ],
)
def test_pidata1(reference, instruction_set, model, log_likelihood, estimates, errors):
    knots = PaperCount(5) if model == "spline" else "auto"
    check(
        pimix.fit(reference("PIdata1"), HPV, "RES_HPV16", model=model, knots=knots),
        log_likelihood,
        estimates,
        errors,
    )


def test_pidata1_generalised_gamma_runs_away(reference):
    with pytest.warns(pimix.ConvergenceWarning, match="shape"):
        fit = pimix.fit(reference("PIdata1"), HPV, "RES_HPV16", model="gengamma")
    assert not fit.converged
    assert fit.log_likelihood > -112.6
    assert np.isnan(fit.coefficients.loc[("baseline", "shape"), "se"])


def test_pidata1_risk_and_counts(reference):
    fit = pimix.fit(reference("PIdata1"), HPV, "RES_HPV16")
    risk = fit.risk([0, 36], {"RES_HPV16": [1]})[["risk", "se", "lower", "upper"]]
    expected = [[0.28656, 0.07023, 0.1736, 0.45], [0.32457, 0.07215, 0.2056, 0.4878]]
    assert_allclose(risk, expected, atol=2e-4)
    kinds = "prevalent interval_censored prevalent_or_incident "
    kinds += "right_censored baseline_only uninformative"
    assert [fit.counts[kind] for kind in kinds.split()] == [20, 4, 12, 188, 43, 33]


def test_pidata1_knots_and_zero_weights(reference):
    fit = pimix.fit(reference("PIdata1"), HPV, "RES_HPV16", model="spline", knots=PaperCount(5))
    assert_allclose(fit.diagnostics["knots"], [0, 26.258333, 47.116667, 62.066667, 94.8], atol=1e-5)
    assert (fit.coefficients.loc["baseline", "estimate"] == 0).sum() == 3
    assert len(fit.diagnostics["on_bound"]) == 3


@pytest.mark.parametrize(
    ("name", "log_likelihood"),
    [
        ("PIdata1", -118.78055),
        ("bcos", -136.963804),
        ("miceData", -77.835133),
        ("IR_diabetes", -1966.546883),
    ],
)
def test_npmle(reference, name, log_likelihood):
    fit = pimix.fit_npmle(reference(name), OUTCOMES[name])
    check(fit, log_likelihood)
    assert fit.diagnostics["gap"] < 1e-7
    assert fit.risk([0])["risk"][0] == pytest.approx(0.1143 * (name == "PIdata1"), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "term", "model", "log_likelihood", "estimates", "errors"),
    [
        (
            "bcos",
            "treatment",
            "weibull",
            -143.320827,
            [3.89928, -0.56755, np.exp(-0.4791)],
            [0.14053, 0.17573],
        ),
        ("bcos", "treatment", "semiparametric", -133.034249, [0.79743], [0.28986]),
        ("miceData", "grp", "semiparametric", -76.568941, [0.67847], [0.42398]),
        (
            "IR_diabetes",
            "gender",
            "weibull",
            -2027.196333,
            [2.90798, 0.04576, np.exp(-1.03896)],
            [0.02234, 0.0275],
        ),
    ],
)
def test_no_prevalence_part(reference, name, term, model, log_likelihood, estimates, errors):
    check(
        pimix.fit(reference(name), OUTCOMES[name], term, model=model),
        log_likelihood,
        estimates,
        errors,
    )


PIDATA2 = {
    "spline": (
        -4200.150883,
        [-3.4812, 0.815, 1.0394, 0.0148, 0.2174],
        {
            pimix.Survey: [0.06749, 0.12361, 0.05783, 0.22676, 0.10419],
            pimix.TwoPhase: [0.08047, 0.12362, 0.05834, 0.22661, 0.10314],
        },
    ),
    "weibull": (
        -4212.870779,
        [-3.4821, 0.8174, 1.0395, 6.2488, -0.024, -0.458, 2.0929],
        {
            pimix.Survey: [0.06743, 0.1239, 0.05782, 1.2415, 0.47388, 0.26923, 0.63058],
            pimix.TwoPhase: [0.08043, 0.12391, 0.05833, 1.263, 0.47366, 0.26722, 0.64199],
        },
    ),
    "semiparametric": (-4187.731269, [-3.4808, 0.8148, 1.0396, 0.0151, 0.2164], {}),
}


@pytest.mark.parametrize("design", [pimix.Survey, pimix.TwoPhase])
@pytest.mark.parametrize("model", PIDATA2)
def test_pidata2(reference, model, design):
    fit = pimix.fit(
        reference("PIdata2"),
        CLR,
        "X1 + X2",
        model=model,
        design=design("samp.weight", "strata"),
        knots=PaperCount(7) if model == "spline" else "auto",
    )
    log_likelihood, estimates, errors = PIDATA2[model]
    check(fit, log_likelihood, estimates, errors.get(design, []))


def test_wilms_cox(reference):
    fit = pimix.fit(
        reference("wilms"),
        pimix.RightCensored("years", "relapse"),
        "unfavourable + late_stage + age",
        model="semiparametric",
        design=pimix.Survey("weight"),
    )
    assert_allclose(fit.coefficients["estimate"], [1.419603, 0.488196, 0.055329], atol=1e-6)
    assert_allclose(fit.coefficients["se"], [0.14594, 0.12526, 0.02345], atol=1e-5)
