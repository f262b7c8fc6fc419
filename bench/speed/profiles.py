"""Where the time goes in the work that is furthest from its rivals or its floor."""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pandas as pd

import pimix
from bench.calls import CLR, FOLLOW_UP, REDUCE
from bench.speed import designs, job, rivals, wide
from bench.speed.latent import common_examinations
from bench.speed.sampler import sampled


def _commands() -> Iterator[tuple[str, Counter[str]]]:
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    with tempfile.TemporaryDirectory() as folder:
        for name, arguments in job.COMMANDS.items():
            if arguments[:2] == job.PIMIX:
                command = [sys.executable, "-m", "bench.speed.sampler", *arguments[2:]]
                done = subprocess.run(
                    command, cwd=folder, env=environment, capture_output=True, check=True
                )
                yield name, Counter(json.loads(done.stdout.splitlines()[-1]))


def _calls() -> Iterator[tuple[str, Callable[[], object]]]:
    visits = pimix.simulate.health_records(1_400_000, rounds=True, seed=1)
    yield "rounds", partial(REDUCE, visits, window=90, rounds=["hpv", "cytology"], previous=1)
    table = partial(pimix.risk_table, designs.cohort(), CLR, "group", [0, 1, 3, 5], n_jobs=1)
    table = partial(table, model="weibull")
    for name in ("none", "Survey, clusters of two", "CaseCohort", "EstimatedWeights"):
        yield (
            f"risk table, {name.replace('none', 'no design')}",
            partial(table, design=designs.DESIGNS[name]),
        )
    times = rivals.follow_up(100_000)
    fit = partial(rivals.fit, times, FOLLOW_UP, "x1 + x2")
    yield "Weibull, 100,000 rows", fit
    yield "Cox, 100,000 rows", partial(fit, model="semiparametric")
    yield "Kaplan-Meier, 100,000 rows", partial(pimix.fit_npmle, times, FOLLOW_UP, n_jobs=1)
    yield (
        "piecewise, 100,000 rows",
        partial(pimix.fit_piecewise, *fit.args, breaks=[0, 5, 10, 15], n_jobs=1),
    )
    counts = common_examinations(33_334, 1), pimix.Counts("id", "time", "count")
    yield "panel, 100,002 rows", partial(pimix.fit_panel, *counts, "x1", n_jobs=1)
    for size in (10**6, 10**7):
        yield (
            f"NPMLE, {size:,} rows",
            partial(pimix.fit_npmle, pimix.simulate.cheung(size, seed=1), CLR, n_jobs=1),
        )
    terms = " + ".join(["x1", "x2", *wide.NUMBERS])
    yield "50 numeric terms", partial(rivals.fit, wide.cohort(500_000, 0), CLR, terms)


def _row(name: str, spent: Counter[str]) -> dict[str, str]:
    modules = Counter()
    for function, seconds in spent.items():
        modules[function.partition(":")[0]] += seconds / spent.total()
    shares = ", ".join(
        f"`{module}` {share:.0%}" for module, share in modules.most_common(6) if share >= 0.03
    )
    function, seconds = spent.most_common(1)[0]
    costliest = f"`{function.partition(':')[2] or function[:-1]}` {seconds / spent.total():.0%}"
    return {"work": name, "largest shares, by module": shares, "costliest function": costliest}


def shares() -> pd.DataFrame:
    rows = [_row(*found) for found in _commands()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pimix.DataWarning)
        for name, work in _calls():
            work()
            rows.append(_row(name, sampled(work, 2.0)))
    return pd.DataFrame(rows)
