"""The public array-level interface."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import CLR, FAMILIES, mixed_cohort
from scipy import integrate, optimize, stats

import pimix
import pimix_core as core


def test_it_imports_without_pandas():
    code = "import sys, pimix_core; print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_isotonic_regression_and_the_minorant():
    y, weight = np.random.default_rng(0).random((2, 99))
    assert_allclose(
        core.isotonic_regression(y[::2], weight[::2]),
        optimize.isotonic_regression(y[::2], weights=weight[::2]).x,
    )
    assert_allclose(core.greatest_convex_minorant([0, 1, 3, 4], [0, 2, 0, 5]), [0, 0, 0, 5])
    assert len(core.isotonic_regression([])) == 0


def test_em_update_on_paper():
    masses, value = core.em_update([0, 0], [1, 2], [0.5, 0.5])
    assert_allclose([*masses, value], [0.75, 0.25, np.log(0.5)])


@pytest.mark.parametrize("family", FAMILIES)
def test_the_mixture_likelihood_is_that_of_a_fit(family):
    data = mixed_cohort()
    fit, x = pimix.fit(data, CLR, "x1", model=family), data[["x1"]].assign(one=1)[["one", "x1"]]
    theta = fit.coefficients["estimate"].to_numpy(copy=True)
    theta[4:5] = np.log(theta[4:5])
    value, gradient, information = core.mixture_likelihood(
        family, theta, data["L"], data["R"], x, data["C"], x
    )
    assert value == pytest.approx(fit.log_likelihood)
    assert_allclose(gradient, 0, atol=1e-7)
    assert_allclose(
        np.diag(np.linalg.inv(information))[:4], fit.coefficients["se"][:4] ** 2, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("count", "exposure", "window"), [(0, 0.5, 0), (0, 0.5, 0.3), (200, 90, 0)]
)
def test_frailty_quadrature(count, exposure, window):
    def density(b, power=0):
        u, found = np.exp(b), 1 - np.exp(-np.exp(b) * window) if window else 1
        return stats.norm.pdf(b, 0, 0.9) * np.exp((count + power) * b - u * exposure) * found

    mass, mean = (integrate.quad(density, -8, 8, (k,), epsabs=0, points=[0.8])[0] for k in (0, 1))
    assert_allclose(
        np.ravel(core.frailty_quadrature([count], [exposure], [window], 0.9)[:2]),
        [np.log(mass), mean / mass],
        rtol=1e-7,
    )


def test_poisson_expectations_on_paper():
    events, exposure = core.poisson_expectations([1, 3], [3, 3], [0.1, 0.2, 0.3], [2, 1])
    assert_allclose(events, np.array([0, 0.4, 0.6]) / (1 - np.exp(-1)))
    assert_allclose(exposure, [3, 3, 3])


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (core.isotonic_regression, ([1, 2], [1])),
        (core.isotonic_regression, ([1, np.nan],)),
        (core.isotonic_regression, ([[1, 2]],)),
        (core.greatest_convex_minorant, ([1, 1], [0, 0])),
        (core.em_update, ([0], [3], [0.5, 0.5])),
        (core.em_update, ([-1], [1], [0.5, 0.5])),
        (core.em_update, ([0.5], [1], [0.5, 0.5])),
        (core.em_update, ([1], [1], [0.5, 0.5])),
        (core.mixture_likelihood, ("weibull", [0], [1], [2], [[1]])),
        (core.mixture_likelihood, ("weibull", [0, 0], [1, 2], [2], [[1], [1]])),
        (core.mixture_likelihood, ("weibull", [0, 0], [3], [2], [[1]])),
        (core.frailty_quadrature, ([1], [1, 2], [0], 1)),
        (core.poisson_expectations, ([0], [9], [0.1], [1])),
    ],
)
def test_bad_arguments_are_refused(function, arguments):
    with pytest.raises(ValueError, match="must|differ|impossible"):
        function(*arguments)
