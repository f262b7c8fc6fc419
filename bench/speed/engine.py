"""For every model and option: the share of a fit that kernels take, and its memory.

Also what one unusual person costs, and the depth of calls from `fit` to its kernel.
"""

import ctypes
import gc
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import FrameType

import numpy as np
import pandas as pd

import pimix
from bench.validation import aged, ended

PEOPLE = 100_000
BREAKS = [0, 2, 4, np.inf]
VISITS = pimix.Intervals("L", "R", "C")
LATE = pimix.Intervals("L", "R", "C", "entry")
DEATH = pimix.RightCensored("end", "died")


class _Clock:
    """The time spent in calls to pimix_core, and the last pass over a likelihood."""

    def __init__(self) -> None:
        self.seconds, self.frame = 0.0, None

    def timed(self, function: Callable) -> Callable:
        def call(*arguments: object, **options: object) -> object:
            if function.__name__ in ("accumulate", "slopes"):
                self.frame = sys._getframe()
            before, begun = self.seconds, time.perf_counter()
            try:
                return function(*arguments, **options)
            finally:  # a kernel may call another
                self.seconds = before + time.perf_counter() - begun

        return call


def _depth(frame: FrameType | None) -> int:
    """Count the named functions of pimix that lead to a frame."""
    depth = 0
    while frame is not None:
        depth += frame.f_globals["__name__"].startswith("pimix.") and frame.f_code.co_name[0] != "<"
        frame = frame.f_back
    return depth


@contextmanager
def _clocked() -> Iterator[_Clock]:
    """Time every function of pimix_core that pimix names, and every method of its classes.

    Constructors go uncounted. Compiled classes can be changed only through their own dictionaries.
    """
    clock, replaced, classes = _Clock(), [], set()
    for module in [x for name, x in sys.modules.items() if name.startswith("pimix.")]:
        for name, value in vars(module).items():
            if callable(value) and str(getattr(value, "__module__", "")).startswith("pimix_core"):
                if isinstance(value, type):
                    classes |= set(value.__mro__[:-1])
                else:
                    replaced.append((vars(module), name, value))
    for kind in classes:
        members = gc.get_referents(vars(kind))[0]
        replaced += [(members, k, x) for k, x in members.items() if k[0] != "_" and callable(x)]

    def install(change: Callable) -> None:
        for members, name, value in replaced:
            members[name] = change(value)
        for kind in classes:
            ctypes.pythonapi.PyType_Modified(ctypes.py_object(kind))

    install(clock.timed)
    try:
        yield clock
    finally:
        install(lambda value: value)


def _best(fit: Callable[[], object], budget: float = 1.0) -> tuple[float, float, int]:
    """Return the least time of several runs, the kernels' part of it, and the depth."""
    runs = []
    while len(runs) < 1 or (sum(x[0] for x in runs) < budget and len(runs) < 25):
        with _clocked() as clock:
            begun = time.perf_counter()
            fit()
            runs.append((time.perf_counter() - begun, clock.seconds, _depth(clock.frame)))
    return min(runs)


def _peak(fit: Callable[[], object]) -> float:
    """Return the most bytes that a fit holds at once, beyond its table."""
    tracemalloc.start()
    try:
        fit()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _model(name: str) -> dict[str, object]:
    return {"model": name, "n_jobs": 1} | ({"breaks": BREAKS} if name == "piecewise" else {})


def fits(n: int = PEOPLE) -> Iterator[tuple[str, Callable[[], object]]]:
    """Yield a name and a call for each model and option."""
    plain = aged.cohort(n, 1, entry=False, changes=False)
    late, changing = aged.cohort(n, 1, changes=False), aged.cohort(n, 1, entry=False)
    screens = pimix.Screens("id", "time", "screen", "confirmed")
    checked = plain.visits[~plain.visits["after"]]
    for name in ("weibull", "spline", "piecewise", "semiparametric"):
        fit = partial(pimix.fit, formula="x + z", **_model(name))
        yield name, partial(fit, plain.people, VISITS)
        yield f"{name}, entry", partial(fit, late.people, LATE)
        spells = {"id": "id", "covariates": changing.spans}
        yield f"{name}, three spells", partial(fit, changing.people, VISITS, **spells)
        yield f"{name}, varying", partial(fit, plain.people, VISITS, varying="x")
        yield f"{name}, screens", partial(fit, checked, screens)
        unconfirmed = pimix.Screens("id", "time", "screen")
        yield f"{name}, unconfirmed screens", partial(fit, plain.visits, unconfirmed)
        if name in ("spline", "semiparametric"):
            yield f"{name}, odds", partial(fit, plain.people, VISITS, link="odds")
            yield f"{name}, strata", partial(fit, plain.people, VISITS, baseline_strata="site")
    for name in ("exponential", "lognormal", "loglogistic", "gamma", "gengamma"):
        yield name, partial(pimix.fit, plain.people, VISITS, "x + z", **_model(name))
    yield "weibull, scale", partial(pimix.fit, plain.people, VISITS, "x + z", scale="x", n_jobs=1)
    clearing = ended.clearing(n, 1).assign(z=plain.people["z"])
    yield "clearance", partial(pimix.fit, clearing, VISITS, "x + z", **_model("clearance"))
    exact = plain.people, pimix.RightCensored("time", "event")
    yield "Cox", partial(pimix.fit, *exact, "x + z", **_model("semiparametric"))
    yield "fit_piecewise", partial(pimix.fit_piecewise, *exact, "x + z", breaks=BREAKS, n_jobs=1)
    yield "NPMLE", partial(pimix.fit_npmle, plain.people, VISITS, n_jobs=1)
    causes, deaths = ended.cohort(n, 1), ended.cohort(n, 1, death=True)
    for name in ("weibull", "spline", "piecewise"):
        competing = partial(pimix.fit_competing, causes, VISITS, "cause", "x + z", **_model(name))
        yield f"{name}, two causes", partial(competing, disease="disease")
        illness = partial(pimix.fit_illness_death, deaths, VISITS, DEATH, "x + z", **_model(name))
        yield f"{name}, illness-death", illness


def kernel_shares(only: str = "") -> pd.DataFrame:
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for name, fit in fits():
            if only not in name:
                continue
            memory = _peak(fit) / PEOPLE
            seconds, in_kernels, depth = _best(fit, 0.4)
            rows.append(
                {
                    "fit": name,
                    "time": f"{1000 * seconds:,.0f} ms",
                    "in kernels": f"{in_kernels / seconds:.0%}",
                    "bytes a person": f"{memory:,.0f}",
                    "depth of calls": depth or "",
                }
            )
    return pd.DataFrame(rows)


def one_unusual_person() -> pd.DataFrame:
    """Time a cohort in which one case of unknown status enters at 1e-9, or has two spells.

    The plain fit is given the same arguments, in which that person is like the others.
    """
    people, rows = aged.cohort(PEOPLE, 1, entry=False, changes=False).people, []
    case = people.index[people["C"].isna() & (people["R"] < np.inf)][0]
    late = people.assign(entry=1e-9 * (people.index == case))
    spells = people[["id", "z"]].assign(start=0.0, stop=99.0)
    change = people.loc[case, "R"] / 2
    cut = pd.concat([spells, spells.loc[[case]].assign(start=change, z=0.0)], ignore_index=True)
    cut.loc[case, "stop"] = change
    cut = cut.sort_values(["id", "start"])
    for name in ("weibull", "spline", "piecewise", "semiparametric"):
        fit = partial(pimix.fit, formula="x + z", **_model(name))
        fixed = partial(fit, people.drop(columns="z"), VISITS, id="id")
        pairs = {
            "enters late": (partial(fit, people, LATE), partial(fit, late, LATE)),
            "has two spells": (partial(fixed, covariates=spells), partial(fixed, covariates=cut)),
        }
        row = {"model": name}
        for title, calls in pairs.items():
            usual, unusual = (_best(call)[0] for call in calls)
            row[title] = f"{unusual / usual:.2f} times {1000 * usual:.0f} ms"
        rows.append(row)
    return pd.DataFrame(rows)
