"""A Parquet cohort, and an export of visits, larger than the memory of Dask's workers."""

import logging
import os
import signal
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pimix
from bench.calls import CLR, REDUCE

PARTS, ROWS, MEMORY = 100, 500_000, 750e6
CLUSTER = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": MEMORY}
CLUSTER |= {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
# By default a shuffle may hold 1 GiB in each worker, which is more than these have.
BUFFERS = {"distributed.p2p.comm.buffer": "40 MiB", "distributed.p2p.storage.buffer": "40 MiB"}
PEOPLE, FILES = 8_500_000, 64
ONSET, SURVEY = (
    pimix.Intervals("left", "right", "prevalent"),
    pimix.Survey("weight", "region", "site"),
)


def write(folder: str, seed: int) -> None:
    pimix.simulate.cheung(ROWS, seed=seed).to_parquet(Path(folder, f"{seed:03}.parquet"))


def large_cohort() -> pd.DataFrame:
    try:
        import dask.dataframe as dd
        from distributed import Client
    except ImportError:
        return pd.DataFrame([{"work": "Dask is not installed"}])
    with tempfile.TemporaryDirectory() as folder, Client(**CLUSTER) as client:
        client.gather(client.map(write, [folder] * PARTS, range(1, PARTS + 1)))
        table = dd.concat(
            [dd.read_parquet(path) for path in sorted(Path(folder).glob("*.parquet"))]
        )
        start = time.perf_counter()
        fit = pimix.fit(table, CLR, "x1 + x2")
        elapsed, part = time.perf_counter() - start, table.partitions[:4]
        apart, together = (
            pimix.fit(rows, CLR, "x1 + x2").coefficients for rows in (part, part.compute())
        )
    z = (fit.coefficients["estimate"] - [-3.5, 0.5, 1, 3.5, -0.5, -0.5, 0.5]) / fit.coefficients[
        "se"
    ]
    row = {
        "rows": f"{fit.counts['rows_used']:,}",
        "data, MB": f"{PARTS * ROWS * 40 / 1e6:,.0f}",
        "memory limit, MB": f"2 workers of {MEMORY / 1e6:.0f}",
        "seconds": f"{elapsed:.0f}",
        "converged": fit.converged,
        "largest error, in se": f"{z.abs().max():.1f}",
        "difference from memory, 2,000,000 rows": f"{np.abs(apart - together).max(axis=None):.0e}",
    }
    return pd.DataFrame([row])


def write_export(folder: str) -> tuple[int, float]:
    """Write files in order of date, so that a person's visits lie apart. Return rows and bytes."""
    visits = pimix.simulate.health_records(PEOPLE, seed=1)
    for k, rows in enumerate(np.array_split(np.arange(len(visits)), FILES)):
        visits[rows[0] : rows[-1] + 1].to_parquet(Path(folder, f"{k:03}.parquet"), index=False)
    return len(visits), visits.memory_usage(index=False, deep=True).sum()


def as_survey(people: Any) -> Any:
    site = people["id"] % 2000
    return people.assign(site=site, region=site % 20, weight=1 + site % 4)


def clocked(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work(*arguments, **options)
    return time.perf_counter() - start, result


def analysed(reducing: float | None, people: pimix.People) -> tuple[list[float | None], list[Any]]:
    """Return the time and the result of each step from the export to the risk table."""
    given = as_survey(people.table), ONSET
    fitting, fit = clocked(pimix.fit, *given, "hpv + cytology + age", design=SURVEY)
    tabulating, risks = clocked(
        pimix.risk_table, *given, ["hpv", "cytology"], [0, 5], model="weibull", design=SURVEY
    )
    assert fit.converged
    found = [fit.coefficients[["estimate", "se"]], risks.table[["risk", "lower", "upper"]]]
    return [reducing, fitting, tabulating], [pd.Series(people.counts | fit.counts), *found]


def large_export() -> pd.DataFrame:
    try:
        import dask
        from distributed import Client
    except ImportError:
        return pd.DataFrame([{"work": "Dask is not installed"}])
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", pimix.DataWarning)  # some are never seen conclusively
        visits, size = write_export(folder)
        assert size > CLUSTER["n_workers"] * MEMORY
        local = analysed(*clocked(lambda: REDUCE(pimix.read(folder), window=90)))
        runs = {"in one process": local}
        with dask.config.set(BUFFERS), Client(**CLUSTER) as client:
            reducing, people = clocked(REDUCE, folder, window=90)
            runs[f"2 workers of {MEMORY / 1e6:.0f} MB"] = analysed(reducing, people)
            victim = next(iter(client.run(os.getpid).values()))
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            runs["again, after one is killed"] = analysed(None, people)
    rows = []
    for name, (times, found) in runs.items():
        pairs = zip(found, local[1], strict=True)
        gap = max(
            np.abs((a - b).to_numpy() / np.maximum(np.abs(b.to_numpy()), 1e-300)).max()
            for a, b in pairs
        )
        assert gap < 1e-4, name
        rows.append([name, *("" if x is None else f"{x:.1f}" for x in times), f"{gap:.0e}"])
    steps = [
        "`visits_to_intervals`, s",
        "`fit`, s",
        "`risk_table`, s",
        "largest relative difference",
    ]
    return pd.DataFrame(rows, columns=[f"{visits:,} visits, {size / 1e6:,.0f} MB", *steps])
