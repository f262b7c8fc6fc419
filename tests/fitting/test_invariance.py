"""Changes to the data, or to how a fit is run, that must not change its answer."""

import _thread
import signal
import threading

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from oracles import CLR, MODELS, mixed_cohort
from pandas.testing import assert_frame_equal

import pimix
import pimix_core

EVERY = [*MODELS, "npmle"]
PERSON = pd.DataFrame({"x1": [1.0], "x2": [0.5]})
TIMES = np.array([0, 3, 9.0])


def fit(data, model, formula="x1 + x2", **options):
    if model == "npmle":
        options.pop("knots", None)
        return pimix.fit_npmle(data, CLR, **options)
    return pimix.fit(data, CLR, formula, model=model, **options)


def risks(result, times=TIMES, person=PERSON):
    return result.risk(times, person)[["risk", "se", "lower", "upper"]]


@pytest.mark.parametrize("missing", [np.nan, -np.inf, None, -0.0])
def test_codings_of_the_ends(cohort, missing):
    recoded = cohort.assign(
        L=cohort["L"].astype(object).mask(cohort["L"] == 0, missing).mask(cohort["C"] == 1, -999),
        R=cohort["R"].replace(np.inf, np.nan).mask(cohort["C"] == 1, -999),
        C=cohort["C"].fillna(-999).mask(cohort["L"] > 0, -999),
    )
    for model in ("weibull", "npmle"):
        assert_frame_equal(risks(fit(recoded, model)), risks(fit(cohort, model)), check_exact=True)


@pytest.mark.parametrize("bootstrap", [0, 8])
@pytest.mark.parametrize("model", EVERY)
def test_frequency_weights_equal_the_expanded_rows(model, bootstrap):
    data = mixed_cohort(700).assign(n=np.random.default_rng(1).integers(0, 4, 700))
    expanded = data.loc[data.index.repeat(data["n"])].sample(frac=1, random_state=2)
    short = fit(data, model, design=pimix.Frequency("n"), bootstrap=bootstrap, seed=1)
    long = fit(expanded, model, bootstrap=bootstrap, seed=1)
    assert_allclose(short.coefficients, long.coefficients, rtol=1e-5, atol=1e-9)
    assert_allclose(risks(short), risks(long), rtol=1e-6)
    assert_allclose([short.aic, short.bic], [long.aic, long.bic])
    assert short.counts["people"] == long.counts["people"] == data["n"].sum()


def test_frequency_weights_shape_stateful_transforms(cohort):
    data = cohort.assign(n=1 + 3 * (cohort["x2"] > 0.7))
    short = fit(data, "weibull", "bs(x2, df=4)", design=pimix.Frequency("n"))
    long = fit(data.loc[data.index.repeat(data["n"])], "weibull", "bs(x2, df=4)")
    assert_allclose(short.coefficients, long.coefficients, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("model", ["weibull", "spline", "semiparametric", "npmle"])
def test_repeated_rows_are_collapsed_without_a_trace(cohort, model):
    once, often = fit(cohort, model, knots=5), fit(pd.concat([cohort] * 9), model, knots=5)
    assert often.log_likelihood == pytest.approx(9 * once.log_likelihood)
    assert_allclose(often.coefficients["se"] * 3, once.coefficients["se"], rtol=1e-6)


@pytest.mark.parametrize("model", ["weibull", "spline", "semiparametric", "npmle"])
def test_threads_and_instruction_sets_in_cohorts_that_take_a_pilot_fit(model):
    data = pimix.simulate.cheung(420_000 if model == "npmle" else 170_000, seed=3)
    first = fit(data, model, n_jobs=1)
    for n_jobs in (2, 5):
        other = fit(data, model, n_jobs=n_jobs)
        assert other.log_likelihood == first.log_likelihood
        assert_frame_equal(other.coefficients, first.coefficients, check_exact=True)
    before = pimix_core.instruction_set()
    try:
        pimix_core.use_instruction_set("portable")
        assert_allclose(risks(fit(data, model)), risks(first), rtol=1e-7)
    finally:
        pimix_core.use_instruction_set(before)


@pytest.mark.parametrize("model", ["weibull", "npmle"])
def test_the_bootstrap_is_seeded_and_the_same_for_any_jobs(model):
    data = pimix.simulate.cheung(25_000, seed=3)
    one, three, other = (
        risks(fit(data, model, bootstrap=6, seed=s, n_jobs=j)) for s, j in [(1, 1), (1, 3), (2, 1)]
    )
    assert_frame_equal(one, three, check_exact=True)
    assert (one["se"] != other["se"]).all()


def test_an_unseeded_bootstrap_records_its_seed(cohort):
    first = fit(cohort, "weibull", bootstrap=5)
    again = fit(cohort, "weibull", bootstrap=5, seed=first.diagnostics["seed"])
    assert_frame_equal(first.coefficients, again.coefficients, check_exact=True)


def test_bootstrap_errors_agree_with_the_information(cohort):
    wald, resampled = fit(cohort, "weibull"), fit(cohort, "weibull", bootstrap=400, seed=1)
    assert_allclose(resampled.coefficients["se"], wald.coefficients["se"], rtol=0.15)
    assert_allclose(risks(resampled), risks(wald), rtol=0.15)


@pytest.mark.parametrize("form", ["polars", "arrow", "mapping", "strided", "nullable", "path"])
def test_every_form_of_table(cohort, form, tmp_path):
    data = cohort.assign(group=np.where(cohort["x1"] == 1, "b", "a"))
    untouched = data.copy()
    data.to_csv(tmp_path / "cohort.csv", index=False)
    strided = {name: np.repeat(x.to_numpy(), 2)[::2] for name, x in data.items()}
    for array in strided.values():
        array.flags.writeable = False
    with np.errstate(invalid="ignore"):  # pandas 2 tries to cast the infinite ends to integers
        nullable = data.convert_dtypes()
    given = {
        "polars": pl.from_pandas(data),
        "arrow": pa.Table.from_pandas(data),
        "mapping": data.to_dict("list"),
        "strided": strided,
        "nullable": nullable,
        "path": tmp_path / "cohort.csv",
    }[form]
    for formula in ("group + x2", "group * x2"):
        assert_frame_equal(
            fit(given, "weibull", formula).coefficients, fit(data, "weibull", formula).coefficients
        )
    assert_frame_equal(data, untouched)


def test_ctrl_c_stops_a_long_fit_and_its_threads(request):
    # A shell starts its background jobs with the signal ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    data = pimix.simulate.cheung(100_000, seed=1)
    before, timer = set(threading.enumerate()), threading.Timer(0.5, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        [fit(data, "gengamma", n_jobs=2) for _ in range(1000)]
    timer.join()
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
    assert set(threading.enumerate()) <= before


def test_columns_at_odd_addresses(cohort):
    columns = {k: np.frombuffer(b"x" + x.to_numpy().tobytes(), offset=1) for k, x in cohort.items()}
    assert not columns["L"].flags.aligned
    assert (
        pimix.fit(columns, CLR, "x1").log_likelihood == pimix.fit(cohort, CLR, "x1").log_likelihood
    )
