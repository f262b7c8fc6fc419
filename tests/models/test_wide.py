"""Coded categories and blocked products give what dense columns and plain sums do."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose

import pimix
from bench.calls import CLR, FOLLOW_UP, VISITS
from pimix.formulas import expansion
from pimix.formulas.terms import Terms
from pimix.models import identification
from pimix.models.engine import extremes
from pimix.solvers import newton, quadratic
from pimix_core.likelihood.cholesky import mirror, reflected_solve
from pimix_core.likelihood.design import Given


def sited(n, sites, **options):
    data, random = pimix.simulate.cheung(n, seed=1, **options), np.random.default_rng(2)
    site = random.integers(0, sites, n)
    return data.assign(
        site=np.char.add("s", site.astype(str)),
        arm=random.choice(list("abcd"), n),
        w=random.uniform(1, 3, n),
        time=np.minimum(onset := random.exponential(9, n) / (1 + site % 3), 6).round(1) + 0.1,
        event=onset < 6,
    )


@pytest.fixture
def plainly(monkeypatch):
    """Run a function with dense columns and the solvers of narrow models."""

    def run(work):
        with monkeypatch.context() as patch:
            patch.setattr(expansion, "LEAST_CODED", np.inf)
            for module in (identification, newton, quadratic, extremes):
                patch.setattr(module, "WIDE", 10**9)
            return work()

    return run


@pytest.mark.parametrize("coordinates", [1, 3, 7])
def test_any_number_of_coordinates(coordinates, instruction_set):
    random, n = np.random.default_rng(coordinates), 701
    columns, codes = random.normal(size=(20, n)), random.integers(0, 5, (2, n), np.int32)
    terms = [[a, j, -1, 1] for a in range(coordinates) for j in range(-1, 19 - 3 * a)]
    terms += [[a, 19 if a % 2 else -1, a % 2, 5] for a in range(coordinates)]
    lower = np.tril_indices(coordinates)
    given = random.normal(size=(1 + coordinates + len(lower[0]), n))
    x, at = [], []
    for a, source, code, size in terms:
        values = np.ones(n) if source < 0 else columns[source]
        x += [values * (code < 0 or codes[code] == k) for k in range(size)]
        at += [a] * size
    x, bend = np.array(x), np.zeros((coordinates, coordinates, n))
    bend[lower] = bend[lower[::-1]] = given[1 + coordinates :]
    kernel, sums = (
        Given(columns, codes, np.array(terms), coordinates, given),
        np.zeros(1 + len(x) * (1 + len(x))),
    )
    kernel.accumulate(0, n, np.zeros(len(x)), sums)
    kernel.row_scores(0, n, np.zeros(len(x)), rows := np.empty((1 + len(x), n)))
    assert_allclose(rows, np.vstack([given[0], x * given[1:][at]]))
    assert_allclose(sums[: 1 + len(x)], rows.sum(axis=1), atol=1e-10)
    expected = np.einsum("in,jn,ijn->ij", x, x, bend[np.ix_(at, at)])
    assert_allclose(mirror(sums[1 + len(x) :].reshape(len(x), -1)), expected, atol=1e-10)
    with pytest.raises(ValueError, match="out of range"):
        Given(columns, codes + 1, np.array(terms), coordinates, given)


@pytest.mark.parametrize("size", [1, 25, 300])
def test_the_blocked_factor(size, instruction_set):
    random = np.random.default_rng(size)
    root, target = random.normal(size=(size, 2 * size)), random.normal(size=size)
    assert_allclose(reflected_solve(root @ root.T, target), np.linalg.solve(root @ root.T, target))
    assert reflected_solve(root @ root.T - 0.3 * size * np.eye(size), target) @ target > 0


@pytest.mark.parametrize(
    "formula",
    ["site", "0 + site * x2", "site * arm", "poly(x2, 2):site + 2:x1", "arm:x2:site",
     "C(site, Sum) * x2", "C(site, contr.treatment('s3')) * bs(x2, df=3)"],
)  # fmt: skip
def test_the_coded_matrix_is_formulaics(formula):
    data = sited(400, 10).drop(columns="C")
    matrix, expected = Terms.learn(formula, data)[1], model_matrix(formula, data)
    assert bool(matrix.coded) != ("Sum" in formula)
    assert matrix.names == tuple(expected.columns)
    built = [np.ones(400) if x is None else x for x in matrix.dense().columns]
    assert_allclose(np.transpose(built), expected, atol=1e-12)


@pytest.mark.filterwarnings("ignore:.*(tied|ties)")
@pytest.mark.parametrize("model", ["weibull", "gamma", "spline", "semiparametric"])
@pytest.mark.parametrize(
    ("outcome", "formula", "options"),
    [
        (CLR, "x1 + x2 + site", {}),
        (CLR, "0 + site + x2", {"design": pimix.Survey("w", clusters="time"), "domain": "w > 1.1"}),
        (CLR, "site * x2", {"prevalence": "x1", "prior": "log-f"}),
        (FOLLOW_UP, "site + arm", {"design": pimix.Survey("w")}),
    ],
)
def test_a_fit_is_that_of_dense_columns(model, outcome, formula, options, plainly, tmp_path):
    data = sited(20_000, 26, ascertained=0.5)

    def work():
        pimix.fit(data, outcome, formula, model=model, **options).save(tmp_path / "fit.json")
        fit = pimix.load(tmp_path / "fit.json")
        return fit.coefficients, fit.risk([0, 4], data[:2]), fit.marginal_risk(data, [4])

    coded, dense = work(), plainly(work)
    assert_allclose(coded[0], dense[0], rtol=1e-4, atol=1e-6)
    for ours, theirs in zip(coded[1:], dense[1:], strict=True):
        assert_allclose(ours["risk"], theirs["risk"], rtol=1e-6)
        # A spline's limits come from a sample of counts.
        assert_allclose(ours["se"], theirs["se"], rtol=0.05 if model == "spline" else 1e-4)


def test_screens_piecewise_rates_efron_and_the_bootstrap(plainly):
    data, visits = sited(4000, 9, ascertained=1), pimix.simulate.screening_programme(4000, seed=1)
    visits["site"] = (visits["id"] % 9).astype("category")
    for work in (
        lambda: pimix.fit(visits, VISITS, "site", sensitivity=0.6),
        lambda: pimix.fit_piecewise(data, FOLLOW_UP, "site + x2", breaks=[0, 2, 7]),
        lambda: pimix.fit(data, FOLLOW_UP, "site", model="semiparametric", ties="efron"),
    ):
        assert_allclose(work().coefficients, plainly(work).coefficients, rtol=1e-5, atol=1e-8)
    usual, resampled = (pimix.fit(data, CLR, "site", bootstrap=n, seed=1) for n in (0, 100))
    assert_allclose(resampled.coefficients["se"], usual.coefficients["se"], rtol=0.3)


@pytest.mark.filterwarnings("ignore::pimix.ConvergenceWarning")
@pytest.mark.parametrize("model", ["weibull", "spline", "semiparametric"])
@pytest.mark.parametrize("empty", [("s7", "s21"), ("s0",)])
def test_categories_on_the_boundary_do_not_drag_out_the_iteration(model, empty, plainly):
    data = sited(70_000, 30, ascertained=1)
    data = data[~(data["site"].isin(empty) & (data["C"] == 1))]
    data = data[~((data["site"] == "s9") & (data["C"] == 0) & (data["R"] < np.inf))]

    def work():
        return pimix.fit(data, CLR, "x1 + site", model=model)

    fit, slow = work(), plainly(work)
    assert fit.log_likelihood == pytest.approx(slow.log_likelihood, abs=1e-6)
    lost = [[x for x in y.diagnostics["undetermined"] if "prevalence" in x] for y in (fit, slow)]
    assert lost[0] == lost[1] != []
    assert "incidence site[T.s9]" in fit.diagnostics["undetermined"]
    assert fit.diagnostics["iterations"] <= 14 < slow.diagnostics["iterations"]
    known = fit.coefficients["se"].notna() & slow.coefficients["se"].notna()
    assert_allclose(fit.coefficients[known], slow.coefficients[known], rtol=1e-3, atol=1e-6)
    ours, theirs = (x.risk([0, 4], {"x1": [1], "site": empty[:1]}) for x in (fit, slow))
    assert ours["upper"][0] == pytest.approx(theirs["upper"][0], rel=0.15)
    assert ours["risk"][1] < ours["upper"][1] < 2 * ours["risk"][1]


def test_many_numeric_terms(plainly):
    data, names = sited(70_000, 2), [f"z{j}" for j in range(28)]
    data = data.join(
        pd.DataFrame(np.random.default_rng(3).normal(size=(70_000, 28)), columns=names)
    )

    def work(**options):
        return pimix.fit(data, CLR, " + ".join(names), **options)

    fit, plain = work(), plainly(work)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    assert_allclose(fit.coefficients["estimate"], plain.coefficients["estimate"], atol=1e-6)
    assert_allclose(fit.coefficients["se"], plain.coefficients["se"], rtol=2e-4)
    assert fit.coefficients.equals(work(n_jobs=1).coefficients)


def test_memory_does_not_grow_with_rows_times_categories():
    data = sited(200_000, 200, ascertained=1)
    pimix.fit(data[:20_000], CLR, "x1")
    tracemalloc.start()
    pimix.fit(data, CLR, "x1 + site")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.2 * 200_000 * 200 * 8
