"""Timing pimix, and laying its time beside a rival's."""

from collections.abc import Callable

import numpy as np

import pimix
from bench.speed import peers
from bench.speed.peers import Timing


def ours(work: Callable[[], pimix.Fit], repeats: int = 9, name: str = "pimix") -> Timing:
    """Time a fit from the DataFrame to the table of standard errors."""

    def finish() -> float:
        fit = work()
        assert fit.converged
        assert fit.coefficients is not None
        return fit.log_likelihood

    finish()
    return peers.timed(name, finish, repeats)


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def race(work: str, mine: Timing, *rivals: Timing) -> list[dict[str, str]]:
    """Return a row for each rival. A peer that stops short of our maximum has a positive lead."""
    rows = []
    for rival in rivals:
        row = {"work": work, "pimix": seconds(mine.seconds), "peer": rival.name}
        if rival.seconds is None:
            rows.append(row | {"peer's time": "not installed, or failed"})
            continue
        lead = mine.log_likelihood - rival.log_likelihood
        assert not lead < -1e-9 * abs(mine.log_likelihood) - 1e-5, f"{rival.name} is higher"
        ratio = rival.seconds / mine.seconds
        row |= {"peer's time": seconds(rival.seconds), "ratio": f"{ratio:,.{int(ratio < 20)}f}"}
        rows.append(row | {"our lead in log-likelihood": "" if np.isnan(lead) else f"{lead:.1g}"})
    return rows


def beside_own(work: str, mine: Timing, simpler: Timing) -> dict[str, str]:
    """Return a row that compares a fit with a simpler one of ours."""
    times = {
        "pimix": seconds(mine.seconds),
        "peer": simpler.name,
        "peer's time": seconds(simpler.seconds),
    }
    return {"work": work, **times, "ratio": f"1 / {mine.seconds / simpler.seconds:.1f}"}
