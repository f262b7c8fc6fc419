"""A Parquet cohort larger than the workers' memory, fitted through Dask."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pimix
from bench.calls import CLR

PARTS, ROWS, MEMORY = 100, 500_000, 750e6


def write(folder: str, seed: int) -> None:
    pimix.simulate.cheung(ROWS, seed=seed).to_parquet(Path(folder, f"{seed:03}.parquet"))


def large_cohort() -> pd.DataFrame:
    try:
        import dask.dataframe as dd
        from distributed import Client
    except ImportError:
        return pd.DataFrame([{"work": "Dask is not installed"}])
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with tempfile.TemporaryDirectory() as folder, Client(memory_limit=MEMORY, **options) as client:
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
