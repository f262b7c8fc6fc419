"""The compiled kernels against NumPy and SciPy."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import jacobian
from scipy import special
from scipy.interpolate import BSpline
from scipy.optimize import isotonic_regression

import pimix_core
from pimix.models.hazards.families import FAMILIES
from pimix.models.hazards.knots import basis
from pimix_core.likelihood import mixture as _mixture
from pimix_core.likelihood.cholesky import positive_solve
from pimix_core.rows import packing as _rows
from pimix_core.simd import dispatch as _dispatch
from pimix_core.steps import information as _chain
from pimix_core.steps import isotonic as _isotonic
from pimix_core.steps import passes as _steps


@pytest.fixture
def random():
    return np.random.default_rng(0)


def applied(function, x):
    out = np.empty(len(x))
    function(np.array(x, dtype=float), out)
    return out


def test_exp_and_log(instruction_set, random):
    x = np.concatenate([random.uniform(-700, 700, 5000), random.normal(0, 1e-3, 1001)])
    assert_allclose(applied(_dispatch.vector_exp, x), np.exp(x), rtol=5e-16)
    y = np.append(np.exp(x), 1e-320)
    assert_allclose(applied(_dispatch.vector_log, y), np.log(y), rtol=6e-16)
    edges = [np.inf, -np.inf, np.nan, 0.0, 800.0, -800.0]
    assert_array_equal(applied(_dispatch.vector_exp, edges), [np.inf, 0, np.nan, 1, np.inf, 0])
    assert_array_equal(
        applied(_dispatch.vector_log, [np.inf, np.nan, 0, -1, 1]),
        [np.inf, np.nan, -np.inf, np.nan, 0],
    )


def hazard(law, shape, z):
    out = np.empty((3, len(z)))
    _mixture.standard_hazard(FAMILIES[law].law, shape, z, out)
    return out


def test_normal_hazard_far_into_both_tails(instruction_set):
    z = np.linspace(-30, 200, 2000)
    assert_allclose(hazard("lognormal", 0, z)[0], -special.log_ndtr(-z), rtol=1e-12)


@pytest.mark.parametrize("q", [-30, -4, -1, -0.19, -0.18, -0.02, 0.01, 0.1, 0.2, 0.7, 1, 3, 30])
def test_log_gamma_hazard(instruction_set, q):
    w = np.linspace(-9, 9, 361) / max(1, abs(q))
    tails = (
        special.gammainc(q**-2, np.exp(q * w) / q**2),
        special.gammaincc(q**-2, np.exp(q * w) / q**2),
    )
    risk, survival = tails if q > 0 else tails[::-1]
    usable = np.minimum(risk, survival) > 1e-250
    w, risk, survival = w[usable], risk[usable], survival[usable]
    value, by_w, by_q = hazard("gengamma", q, w)
    assert_allclose(
        value,
        np.where(risk < 0.5, -np.log1p(-np.minimum(risk, 0.5)), -np.log(survival)),
        rtol=2e-10,
    )
    steps = np.array([1e-4 * max(1, abs(q)), 1e-4 / max(1, abs(q))])
    slopes = jacobian(
        lambda d: np.log(hazard("gengamma", q + d[0], w + d[1])[0]), np.zeros(2), steps
    )
    assert_allclose([by_q / value, by_w / value], slopes, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("count", [1, 15, 16, 17, 1003])
@pytest.mark.parametrize("shape", [0.02, 0.4, 1, 2.5, 29.9, 30.1, 900])
def test_incomplete_gamma_in_lanes_of_unlike_rows(instruction_set, random, shape, count):
    # Neighbours need series of very different lengths, or quadrature instead.
    tail, is_upper = 10 ** random.uniform(-4, 0, count) / 2, random.random(count) < 0.5
    x = np.where(is_upper, special.gammainccinv(shape, tail), special.gammaincinv(shape, tail))
    below, above = special.gammainc(shape, x), special.gammaincc(shape, x)
    found = hazard("gamma", np.log(shape), np.log(x))
    assert_allclose(found[0], np.where(is_upper, -np.log(above), -np.log1p(-below)), rtol=1e-10)
    density = np.exp(shape * np.log(x) - x - special.gammaln(shape))
    assert_allclose(found[1], density / above, rtol=1e-9)
    alone = [hazard("gamma", np.log(shape), np.log(x[j : j + 1])) for j in range(min(count, 20))]
    assert_allclose(np.hstack(alone), found[:, :20], rtol=1e-11)


def test_log_gamma_is_normal_at_shape_zero():
    z = np.linspace(-12, 12, 97)
    assert_allclose(hazard("gengamma", 0.0, z)[:2], hazard("lognormal", 0.0, z)[:2], rtol=1e-11)


def test_spline_basis():
    knots, t = np.array([0, 1, 2.5, 7]), np.linspace(0, 7, 57)
    padded = np.pad(knots, 3, mode="edge")
    spline = BSpline(padded, np.diag(4 / (padded[4:] - padded[:-4])), 3)
    assert_allclose(basis(knots, t, integrated=False).T, spline(t), atol=1e-14)
    assert_allclose(basis(knots, t).T, spline.antiderivative()(t), atol=1e-14)
    assert_allclose(basis(knots, np.array([9.0]))[:, 0], 1 + 2 * spline(7.0))


def test_convex_minorant_step_is_weighted_isotonic_regression(random):
    jumps, derivative, weight = (
        random.random(200) / 9,
        random.normal(size=200),
        random.random(200) + 0.1,
    )
    target = np.cumsum(jumps) - np.diff(derivative, append=0) / weight
    expected = np.maximum(isotonic_regression(target, weights=weight).x, 0)
    assert_allclose(np.cumsum(_isotonic.convex_minorant_step(jumps, derivative, weight)), expected)


def edges(random, size, count):
    high = np.append(np.arange(1, size + 1), random.integers(1, size + 1, count)).astype(np.int32)
    low = random.integers(0, high).astype(np.int32)
    covers = (low[:, None] <= np.arange(size)) & (np.arange(size) < high[:, None])
    return low, high, random.random(len(low)) + 0.1, covers.astype(float)


def test_em_step(random):
    low, high, weight, covers = edges(random, 30, 100)
    masses = random.dirichlet(np.ones(30))
    expected = masses * ((weight / (covers @ masses)) @ covers) / weight.sum()
    assert_allclose(_steps.self_consistent_step(low, high, weight, masses), expected)


@pytest.mark.parametrize(("size", "count"), [(20, 50), (500, 900), (400, 20_000)])
def test_chain_against_the_dense_matrix(random, size, count):
    low, high, weight, covers = edges(random, size, count)
    chain, dense = _chain.Chain(low, high, weight, size), (covers.T * weight) @ covers
    for _ in range(3):
        x = random.normal(size=chain.size)
        assert_allclose(chain.times(x), dense @ x, atol=1e-7)
        assert_allclose(chain.solve((dense @ x)[None], 1e-11)[0], x, atol=1e-6)
        keep = random.random(chain.size) < 0.7
        chain, dense = chain.restrict(keep), dense[keep][:, keep]


@pytest.mark.parametrize("size", [0, 1, 2, 5, 3000])
def test_guided_search(random, size):
    ends = np.sort(np.append(random.lognormal(0, 3, size), [np.inf] * (size % 2)))
    x = np.concatenate([ends, random.lognormal(0, 4, 999), [-1, 0, np.inf]])
    assert_array_equal(_steps.count_at_most(ends, x), np.searchsorted(ends, x, "right"))


def test_a_tiny_jump_keeps_its_precision_after_large_ones():
    index = np.arange(4, dtype=np.int32)
    jumps = np.array([0.7, 1e-19, 0.3])
    assert_allclose(_steps.covered_mass(index[:-1], index[1:], jumps), jumps, rtol=1e-12)


def test_grouping_identical_rows(random):
    x, y = random.integers(0, 9, (2, 500)).astype(float)
    group = np.zeros(500, dtype=np.int32)
    counts = [_rows.refine_groups(group, key, 100) for key in (x, y)]
    assert counts == [9, len(set(zip(x, y, strict=True)))]
    assert len(set(zip(group, x, y, strict=True))) == counts[1]
    assert _rows.refine_groups(group, random.random(500), 100) == -1


def test_bad_indices_are_refused():
    index = np.array([0, 9], dtype=np.int32)
    with pytest.raises(ValueError, match="out of range"):
        _steps.covered_mass(index, index, np.ones(3))
    with pytest.raises(ValueError, match="out of range"):
        _rows.sort_by_key(index, 3)


def test_the_instruction_set_is_the_widest_unless_chosen():
    def chosen(name):
        code = "import pimix_core; print(pimix_core.instruction_set())"
        environment = os.environ | {"PIMIX_INSTRUCTION_SET": name}
        return subprocess.check_output(
            [sys.executable, "-c", code], env=environment, text=True
        ).strip()

    assert chosen("") == pimix_core.instruction_sets()[-1]
    assert chosen("portable") == "portable"
    with pytest.raises(ValueError, match="not available"):
        pimix_core.use_instruction_set("mmx")


@pytest.mark.parametrize("size", [0, 1, 2, 9, 70])
def test_positive_solve(size):
    root, target = np.split(np.random.default_rng(size).normal(size=(size + 4, size)), [size + 3])
    matrix = root.T @ root
    assert_allclose(positive_solve(matrix, target[0]), np.linalg.solve(matrix, target[0]))
    if size:
        matrix[-1, -1] = 0.0
        assert positive_solve(matrix, target[0]) is None
