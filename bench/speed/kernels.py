"""One pass of each main kernel, beside the cost of its memory traffic and its exp and log calls."""

import sys
import timeit
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import pimix
import pimix_core
from bench.calls import CLR, FOLLOW_UP, VISITS
from bench.speed.onset import FINE_GRID, stratified
from pimix._threads import Workers
from pimix.data.cohort import Cohort, histories_of
from pimix.data.outcomes import Kind
from pimix.data.selection import Variables, select
from pimix.models.engine.plain import Order
from pimix.models.latent.problem import integrate
from pimix.models.piecewise.follow_up import TimeAtRisk
from pimix.models.predictors import Predictors
from pimix.models.screens.masses import ScreenProblem
from pimix.models.step.baselines import CoxCurve
from pimix.models.step.candidates import Candidates, open_left_ends
from pimix.models.step.layout import JumpLayout
from pimix.models.step.likelihood import StepProblem
from pimix.models.step.masses import MassProblem
from pimix.models.step.starts import first_position
from pimix_core.frailty.quadrature import Quadrature
from pimix_core.simd.dispatch import vector_exp, vector_log

ROWS = 1_000_000


class Pass(NamedTuple):
    """A pass over rows, and what it cannot do without for each."""

    name: str
    run: Callable[[], object]
    rows: int
    bytes: float
    exps: float
    logs: float


def nanoseconds(work: Callable[[], object], items: float, number: int = 1) -> float:
    return min(timeit.repeat(work, number=number, repeat=7)) / number / items * 1e9


@cache
def unit_costs() -> np.ndarray:
    """Return the time to read a byte from main memory, and of a vectorised exp and log in cache."""
    large, (x, out) = np.ones(40_000_000), np.random.default_rng(1).uniform(0.1, 5, (2, 16_384))
    calls = [nanoseconds(partial(f, x, out), len(x), 100) for f in (vector_exp, vector_log)]
    return np.array([nanoseconds(large.max, large.nbytes), *calls])


def cohort_of(frame: pd.DataFrame, outcome: object, formula: str = "1") -> Cohort:
    wanted = Variables(outcome, formula)
    return select(wanted.observe(frame, []), wanted, None, True).cohort


def onset_passes(workers: Workers) -> Iterator[Pass]:
    frame = pimix.simulate.cheung(ROWS, seed=1)
    cohort = cohort_of(frame, CLR, "x1 + x2")
    order = Order.by_kind(cohort)
    share = cohort.onsets.totals(None) / ROWS
    # Every row has a softplus. An event adds log(1 - exp(-x)), and each end a cumulative hazard.
    followed, common = share[Kind.CENSORED :].sum(), 1 + share[Kind.FIRST :].sum()
    ends = followed + share[Kind.INTERVAL]
    for model in ["weibull", "loglogistic", "lognormal", "gengamma", "spline"]:
        fit = pimix.fit(frame[:20_000], CLR, "x1 + x2", model=model, knots=5)
        packed = fit._curve.pack(cohort, order, workers)
        run = partial(packed.objective(workers), fit._curve.theta + 1e-6)
        exps = common + (followed if model == "spline" else ends)
        logs = common if model in ("weibull", "spline") else exps
        yield Pass(model, run, ROWS, 8 * len(packed.design.columns), exps, logs)
    layout = JumpLayout.of(cohort, workers, False, False, None)
    predictors = Predictors.of(cohort, workers, has_baseline=True)
    cox = StepProblem(cohort, layout, predictors, workers)
    start = first_position(cox, CoxCurve(np.zeros(predictors.size), 0, predictors, {}), np.zeros(0))
    run = partial(cox.evaluate, start.support, start.jumps, start.coefficients)
    yield Pass(
        "semiparametric",
        run,
        ROWS,
        24 + 8 * followed + 24 * (common - 1),
        common + followed,
        common,
    )
    left, right = open_left_ends(cohort.onsets, True), cohort.onsets.right
    grid = Candidates.between(left, right, workers)
    masses = MassProblem(*grid.before([left, right], workers), None, len(grid), workers)
    traffic = 16 * np.isfinite(right).mean() + 20 * len(grid) / ROWS
    yield Pass("NPMLE", partial(masses.derivative, masses.start()), ROWS, traffic, 0, 0)


def other_passes(workers: Workers) -> Iterator[Pass]:
    histories = histories_of(
        cohort_of(pimix.simulate.witte(200_000, times=FINE_GRID, seed=1), VISITS)
    )
    screens = ScreenProblem(histories, np.ones(200_000), True, workers)
    screens = screens.holding(np.array([0.5, 0.9]), np.zeros(2, dtype=bool))
    at, points = screens.start(None), len(histories.points) / 200_000
    run = partial(screens.evaluate, at.support, at.jumps, at.coefficients)
    yield Pass("NPMLE on screens", run, 200_000, 24 + 4 * points, 0, 1)
    cohort = cohort_of(stratified(ROWS, 1), FOLLOW_UP, "x1 + x2")
    spells = TimeAtRisk(
        cohort, np.linspace(0, 15, 4), Predictors.of(cohort, workers, True), workers
    )
    yield Pass("piecewise", partial(spells.sums, np.full(2, 0.3), np.ones(3)), ROWS, 36, 1, 0)
    random, nodes = np.random.default_rng(1), 13
    local = np.hstack([random.uniform(0.5, 2, (20_000, 2)), np.full((20_000, 4), 0.6)])
    events = random.poisson(local[:, :2]).astype(float), np.zeros((20_000, 2), np.uint8)
    run = partial(integrate, Quadrature(np.arange(2), 0, nodes, nodes), local, events, 2, workers)
    yield Pass(
        "two types of count, 13 by 13 nodes", run, 20_000, 434, nodes * (3 + 4 * nodes), 2 * nodes
    )


def floors() -> pd.DataFrame:
    names = ["byte from memory, ns", "exp, ns", "log, ns"]
    return pd.DataFrame([[f"{cost:.2g}" for cost in unit_costs()]], columns=names)


def passes() -> pd.DataFrame:
    widest, costs, rows = pimix_core.instruction_set(), unit_costs(), []
    for make in (onset_passes, other_passes):
        with Workers(2) as two:
            for alone, paired in zip(make(Workers()), make(two), strict=True):
                time, floor = nanoseconds(alone.run, alone.rows), costs @ alone[3:]
                pimix_core.use_instruction_set("portable")
                portable = nanoseconds(alone.run, alone.rows)
                pimix_core.use_instruction_set(widest)
                gains = portable / time, time / nanoseconds(paired.run, paired.rows)
                rows.append([alone.name, *(f"{x:,.1f}" for x in (time, floor, *gains))])
    columns = ["kernel", "ns a row", "floor", f"gain from {widest}", "gain from a second thread"]
    return pd.DataFrame(rows, columns=columns)


def repeat(name: str, duration: float = 10.0) -> None:
    """Run one pass again and again, for a profiler."""
    chosen = next(
        x
        for make in (onset_passes, other_passes)
        for x in make(Workers())
        if x.name.startswith(name)
    )
    end = timeit.default_timer() + duration
    while timeit.default_timer() < end:
        chosen.run()


if __name__ == "__main__":
    repeat(sys.argv[1])
