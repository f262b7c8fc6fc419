"""How time and memory grow with the cohort."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import pimix
from bench.calls import CLR, FAMILIES, LR
from bench.speed.peers import timed


def rare_disease() -> pd.DataFrame:
    cohort, rows = pimix.simulate.rare_disease(seed=1), []
    for model in [*FAMILIES, "spline", "semiparametric"]:
        start = time.perf_counter()
        fit = pimix.fit(cohort, CLR, "hpv + age", model=model)
        elapsed = f"{time.perf_counter() - start:.2f}"
        row = {"converged": fit.converged, "log-likelihood": f"{fit.log_likelihood:.2f}"}
        rows.append({"model": model, **row, "seconds": elapsed})
    return pd.DataFrame(rows)


def exact_times(n: int, seed: int, share: float) -> pd.DataFrame:
    """Return distinct exact times, of which a share is replaced by wide intervals."""
    random = np.random.default_rng(seed)
    onset, wide = 10 * random.weibull(2, n), random.random(n) < share
    left = np.where(wide, np.maximum(onset - random.exponential(2, n), 0), onset)
    return pd.DataFrame({"L": left, "R": np.where(wide, onset + random.exponential(2, n), onset)})


def grown(
    work: str,
    make: Callable[..., pd.DataFrame],
    fit: Callable[..., pimix.Fit],
    size: int,
    repeats: int = 3,
) -> dict[str, str]:
    """Time a fit at `size` and at ten times that, and trace the larger one's memory."""

    def finish(data: pd.DataFrame) -> float:
        result = fit(data)
        assert result.converged
        return result.log_likelihood

    times = [timed(work, partial(finish, make(size, seed=1)), repeats + 2).seconds]
    data = make(10 * size, seed=1)
    tracemalloc.start()
    finish(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times.append(timed(work, partial(finish, data), repeats).seconds)
    return {
        "work": work,
        "size": f"{size:,} to {10 * size:,}",
        "seconds": f"{times[0]:.3g} to {times[1]:.3g}",
        "growth": f"{times[1] / times[0]:.1f}",
        "input, MB": f"{data.memory_usage(index=False).sum() / 1e6:,.0f}",
        "peak beyond it, MB": f"{peak / 1e6:,.0f}",
    }


def growth() -> pd.DataFrame:
    cheung, rare = pimix.simulate.cheung, pimix.simulate.rare_disease
    weibull, npmle = partial(pimix.fit, outcome=CLR), partial(pimix.fit_npmle, outcome=CLR)
    plain = partial(pimix.fit_npmle, outcome=LR)
    cases = [
        ("logistic-Weibull", cheung, partial(weibull, formula="x1 + x2"), 10**6),
        ("logistic-Weibull, rare disease", rare, partial(weibull, formula="hpv + age"), 10**6),
        ("NPMLE", cheung, npmle, 10**6),
        ("NPMLE, rare disease", rare, npmle, 10**6),
        ("NPMLE, exact times", partial(exact_times, share=0.0), plain, 10**5),
        ("NPMLE, 70% exact times", partial(exact_times, share=0.3), plain, 10**5),
    ]
    return pd.DataFrame([grown(*case) for case in cases])
