"""Fits on several threads, in a forked child, and on a local Dask cluster."""

import multiprocessing
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose
from oracles import CLR, follow_up
from pandas.testing import assert_frame_equal

import pimix
from bench.validation import composed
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


DESIGNS = [
    pimix.Survey("weight"),
    pimix.Survey(clusters="ward"),
    pimix.Survey("weight", "layer", lonely="adjust"),
    pimix.Survey("weight", "layer", "ward", lonely="average"),
    pimix.Survey("weight", "layer", ["ward", "n"], ["wards", "beds"], lonely="certainty"),
    pimix.TwoPhase("weight", "layer", lonely="adjust"),
]


@pytest.fixture(scope="module")
def sample(data):
    layer = np.where(data.index == 777, 9, data.index // 7000)  # strata straddle the partitions
    weight = (2.0 + layer) * (data.index % 97 > 0)
    return data.assign(layer=layer, weight=weight, ward=data.index % 23, wards=60, beds=5)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("design", "model", "domain"),
    [(x, "weibull", domain) for x in DESIGNS for domain in (None, "x2 > 0.3 & layer != 1")]
    + [(DESIGNS[3], "spline", None), (None, "weibull", "layer > 2")],
)
def test_designs_add_up_over_partitions(sample, design, model, domain, monkeypatch):
    monkeypatch.setattr(partitions, "_PILOT_ROWS", 2000)
    apart, whole = (
        pimix.fit(table, CLR, "x1 + x2", model=model, design=design, domain=domain)
        for table in (dd.from_pandas(sample, npartitions=6), sample)
    )
    assert apart.counts == whole.counts
    assert (apart.log_likelihood, apart.aic) == pytest.approx((whole.log_likelihood, whole.aic))
    assert_frame_equal(apart.coefficients, whole.coefficients, rtol=1e-4, atol=1e-7)
    risks = (fit.risk([0, 5], {"x1": [1], "x2": [0.5]}) for fit in (apart, whole))
    assert_frame_equal(*risks, rtol=1e-5 if model == "weibull" else 0.03)


@pytest.mark.filterwarnings("ignore::pimix.DataWarning")
def test_a_risk_table_of_partitions(sample):
    apart, whole = (
        pimix.risk_table(table, CLR, ["site", "x2 > 0.5"], [0, 5], design=DESIGNS[3]).table
        for table in (dd.from_pandas(sample, npartitions=6), sample)
    )
    assert_frame_equal(apart.astype({"site": object}), whole.astype({"site": object}))


RESULTS = {"diseased": ["CIN3", "cancer"], "disease_free": ["negative", "CIN1"], "window": 90}
RESULTS["inconclusive"] = "unsatisfactory"


def reduced(visits, **options):
    return pimix.visits_to_intervals(visits, "id", "date", "result", **RESULTS, **options)


def assert_same_people(apart, whole):
    table = apart.table.compute().sort_values(["id", *whole.table.filter(["round"])])
    plain = (x.astype(object).where(x.notna(), None).to_numpy() for x in (table, whole.table))
    assert np.array_equal(*plain)
    assert apart.counts == whole.counts
    assert apart.excluded.to_numpy().tolist() == whole.excluded.to_numpy().tolist()


@pytest.mark.filterwarnings("ignore::pimix.DataWarning")
def test_visits_in_partitions_and_in_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("pimix.records.partitions._ROWS", 1800)
    visits = pimix.simulate.health_records(3000, seed=1)
    visits["sex"], visits["clinic"] = visits["id"] % 2, visits["id"] % 3 + (visits.index == 4000)
    visits["start"] = pd.Timestamp("2009-06-01") + pd.to_timedelta(visits["id"] % 500, "D")
    for k, part in visits.groupby(visits.index // 2500):
        part.to_parquet(tmp_path / f"{k}.parquet", row_group_size=1000)
    assert_same_people(apart := reduced(tmp_path), reduced(visits))
    assert apart.table.npartitions >= len(visits) / 1800
    # Only one partition has a day above 12, and in only one does clinic vary within a person.
    day = visits["date"].dt.day.where(visits.index == 10, visits["date"].dt.day % 12 + 1)
    visits["date"] = day.mask(visits.index == 10, 25).astype(str) + visits["date"].dt.strftime(
        "/%m/%Y"
    )
    visits["id"] = "p" + visits["id"].astype(str)
    for options in ({}, {"baseline": "start"}, {"rounds": "hpv", "previous": 1, "end": "start"}):
        apart = reduced(dd.from_pandas(visits, npartitions=5), **options)
        assert_same_people(apart, reduced(visits, **options))


def test_warnings_come_back_from_partitions():
    visits = pimix.simulate.health_records(300, seed=1).astype({"id": str})
    visits.loc[[5, 700], "id"] = ["a 1", "A1"]
    with pytest.warns(pimix.DataWarning, match="differ only in case"):
        reduced(dd.from_pandas(visits, npartitions=4))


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
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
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

    def test_a_worker_killed_after_the_visits_were_reduced(self, client):
        client.wait_for_workers(2)
        visits = pimix.simulate.health_records(5000, seed=2)
        apart = reduced(dd.from_pandas(visits, npartitions=6))
        victim = next(iter(client.run(os.getpid).values()))
        os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        assert_same_people(apart, reduced(visits))


@pytest.mark.parametrize(
    "options",
    [
        {"scale": "x"},
        {"formula": "x + offset(z / 4)", "model": "spline", "knots": [0, 4, 14]},
        {"model": "spline", "link": "odds", "knots": [0, 4, 14]},
        {"model": "piecewise", "breaks": [0, 4, 14]},
    ],
)
def test_partitions_take_entry_and_the_options_of_one_row(options):
    data = composed.cohort(1500, 1)
    apart, whole = (
        pimix.fit(table, composed.VISITS, **{"formula": "x + z"} | options)
        for table in (dd.from_pandas(data, 3), data)
    )
    assert apart.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-6)
    asked = [5], {"x": [1], "z": [0.2]}
    assert_allclose(apart.risk(*asked), whole.risk(*asked), rtol=5e-3)
