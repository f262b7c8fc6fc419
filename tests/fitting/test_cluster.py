"""Fits on several threads, in a forked child, and on a local Dask cluster."""

import multiprocessing
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import joblib
import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_allclose
from oracles import CLR, follow_up
from pandas.testing import assert_frame_equal

import pimix
from pimix.fitting import partitions


@pytest.fixture(scope="module")
def data():
    cohort = pimix.simulate.cheung(40_000, seed=1).assign(n=lambda d: d.index % 3)
    # One category is in the last partition alone, and rare even there.
    return cohort.assign(
        site=np.where(cohort.index >= 39_700, "a", np.where(cohort.index % 2, "b", "c"))
    )


def coefficients(data, model="weibull"):
    return pimix.fit(
        data, CLR, "x1 + site * x2", prevalence="x1", model=model, n_jobs=2
    ).coefficients


def test_fits_on_several_threads_at_once(data):
    models = ["weibull", "spline", "semiparametric"] * 2
    with ThreadPoolExecutor(6) as pool:
        for model, found in zip(
            models, list(pool.map(coefficients, [data] * 6, models)), strict=True
        ):
            assert_frame_equal(found, coefficients(data, model), check_exact=True)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child(data):
    expected = coefficients(data)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert_frame_equal(
            pool.apply_async(coefficients, [data]).get(120), expected, check_exact=True
        )


@pytest.mark.parametrize("design", [None, pimix.Frequency("n")])
@pytest.mark.parametrize("model", ["weibull", "gengamma", "spline"])
def test_partitions_add_up_to_the_fit_in_memory(data, model, design, monkeypatch):
    monkeypatch.setattr(partitions, "_PILOT_ROWS", 2000)
    gapped = data.assign(x2=data["x2"].mask(data.index % 1000 == 1))
    with pytest.warns(pimix.DataWarning, match="Dropped"):
        apart, whole = (
            pimix.fit(table, CLR, "C(x1) + x2 + site", prevalence="x2", model=model, design=design)
            for table in (dd.from_pandas(gapped, npartitions=5), gapped)
        )
    assert apart.counts == whole.counts
    assert (apart.log_likelihood, apart.bic) == pytest.approx(
        (whole.log_likelihood, whole.bic), abs=1e-7
    )
    assert_allclose(
        apart.coefficients[["estimate", "se"]],
        whole.coefficients[["estimate", "se"]],
        rtol=1e-5,
        atol=1e-9,
    )
    assert_allclose(apart.plot().lines[0].get_ydata(), whole.plot().lines[0].get_ydata(), rtol=1e-6)


def test_delayed_entry_and_refusals(data):
    times, outcome = follow_up(), pimix.RightCensored("time", "event", "entry")
    fits = (
        pimix.fit(t, outcome, "x2", model="spline")
        for t in (dd.from_pandas(times, npartitions=3), times)
    )
    assert_allclose(*(fit.coefficients["estimate"] for fit in fits), atol=1e-7)
    table = dd.from_pandas(data, npartitions=2)
    for options in ({"model": "semiparametric"}, {"bootstrap": 5}, {"formula": "center(x2)"}):
        with pytest.raises(ValueError, match="ompute"):
            pimix.fit(table, CLR, **options)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with Client(n_workers=2, threads_per_worker=1, **options) as started:
        yield started


# Dask's own sockets and processes may be finalised late, after a worker is lost.
@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
class TestOnTwoWorkers:
    def test_replicates_and_groups_equal_the_local_ones(self, client, cohort):
        def work():
            fit = pimix.fit(cohort, CLR, "x1", bootstrap=12, seed=1)
            return fit.coefficients, pimix.risk_table(
                cohort, CLR, "x1", [5], bootstrap=3, seed=1
            ).table

        def executed():
            return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

        local, before = work(), executed()
        with joblib.parallel_config(backend="dask"):
            for there, here in zip(work(), local, strict=True):
                assert_frame_equal(there, here, check_exact=True)
        assert executed() > before

    def test_a_worker_killed_in_mid_fit(self, client, data, monkeypatch):
        victim, climb, calls = next(iter(client.run(os.getpid).values())), partitions.maximise, []

        def interrupted(objective, *arguments):
            def counted(theta):
                calls.append(theta)
                if len(calls) == 2:
                    os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
                return objective(theta)

            return climb(counted, *arguments)

        monkeypatch.setattr(partitions, "_PILOT_ROWS", 2000)
        monkeypatch.setattr(partitions, "maximise", interrupted)
        found = coefficients(dd.from_pandas(data, npartitions=6))
        assert len(calls) > 2
        assert_allclose(
            found[["estimate", "se"]], coefficients(data)[["estimate", "se"]], rtol=1e-6
        )
