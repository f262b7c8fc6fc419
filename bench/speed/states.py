"""Hidden states, beside R's msm and beside a Weibull fit."""

import time
import tracemalloc
from functools import partial
from pathlib import Path

import pandas as pd

import pimix
from bench.calls import CLR
from bench.speed import peers, races
from bench.validation import hidden

CAV = Path(__file__).parents[3] / "shared" / "reference" / "cav_visits.csv"
FORWARD = ["well -> mild", "mild -> severe", "well -> dead", "mild -> dead", "severe -> dead"]
BOTH_WAYS = [*FORWARD, "mild -> well", "severe -> mild"]
MISREAD = {
    "well": ["well", "mild"],
    "mild": ["mild", "well", "severe"],
    "severe": ["severe", "mild"],
}
# The starts are those of msm's manual. Its tolerance is what it needs to reach the maximum.
_SETUP = (
    "d$s <- match(d$grade, c('well', 'mild', 'severe', 'dead')); "
    "Q <- rbind(c(0, .25, 0, .25), c(.166, 0, .166, .166), c(0, .25, 0, .25), 0); "
    "F <- rbind(c(0, .148, 0, .0171), c(0, 0, .202, .081), c(0, 0, 0, .126), 0); "
    "E <- rbind(c(0, .1, 0, 0), c(.1, 0, .1, 0), c(0, .1, 0, 0), 0); d$first <- d$years == 0"
)
_CONTROL = "control = list(fnscale = {}, reltol = 1e-10, maxit = 10000)"


def misread(cav: pd.DataFrame) -> pd.DataFrame:
    """Take the grade as true at the first row and at death, and as a test elsewhere."""
    state = cav["grade"].where((cav["years"] == 0) | (cav["grade"] == "dead"))
    return cav.assign(state=state, grade=cav["grade"].where(state.isna()))


def _msm(data: pd.DataFrame, setup: str, arguments: str, scale: int) -> peers.Timing:
    call = f"suppressWarnings(msm({arguments}, data = d, {_CONTROL.format(scale)}))"
    return peers.in_r("msm", "", data, setup, call, "-m$minus2loglik / 2")


def _transplants() -> list[dict[str, str]]:
    cav = pd.read_csv(CAV)
    whole = cav.dropna()
    fit = partial(pimix.fit_states, exact=["dead"], n_jobs=1)
    seen = pimix.States("id", "years", "grade")
    hidden_grade = misread(cav), pimix.States("id", "years", "state"), FORWARD
    works = {
        "seven moves": (partial(fit, cav, seen, BOTH_WAYS), cav, "Q"),
        "two covariates on each": (
            partial(fit, whole, seen, BOTH_WAYS, "donor_age + ihd"),
            whole,
            "Q, covariates = ~donor_age + ihd",
        ),
        "rates that change at 5 years": (
            partial(fit, cav, seen, BOTH_WAYS, breaks=[5]),
            cav,
            "Q, pci = 5",
        ),
        "misread grades": (
            partial(fit, *hidden_grade, tests={"grade": MISREAD}),
            cav,
            "F, ematrix = E, obstrue = first",
        ),
    }
    rows = []
    for name, (work, data, more) in works.items():
        theirs = _msm(data, _SETUP, f"s ~ years, id, deathexact = 4, qmatrix = {more}", 4000)
        rows += races.race(f"transplants, {name}", races.ours(work), theirs)
    return rows


def beside_msm() -> pd.DataFrame:
    """Race msm on one thread. The transplants are left out if their file is not there."""
    rows = _transplants() if CAV.exists() else []
    four = hidden.FOUR
    world = hidden.World(
        four.names,
        four.rates,
        four.effects,
        four.first * 0 + [1, 0, 0, 0],
        {"grade": four.tests["grade"]},
    )
    visits = world.visits(11_500, 1, continuous=True)
    visits = visits[visits["id"] <= visits["id"].sort_values().iloc[50_000]]
    visits = visits.sort_values(["id", "time"])
    visits["grade"] = visits["grade"].where(visits["time"] > 0)
    declared = world.declaration()
    declared["moves"] = dict.fromkeys(declared["moves"], "x")
    mine = races.ours(partial(pimix.fit_states, visits, hidden.VISITS, **declared, n_jobs=1))
    setup = (
        "d$s <- ifelse(d$state == 'clinical', 4, match(d$grade, c('r0', 'r1', 'r2'), 1)); "
        "Q <- rbind(c(0, .1, 0, 0), c(.2, 0, .2, 0), c(0, 0, 0, .3), 0); d$first <- d$time == 0; "
        "E <- rbind(c(0, .1, 0, 0), c(.2, 0, .1, 0), c(.1, .2, 0, 0), 0)"
    )
    arguments = "s ~ time, id, deathexact = 4, qmatrix = Q, ematrix = E, obstrue = first"
    theirs = _msm(visits, setup, f"{arguments}, covariates = ~x", 50_000)
    work = f"{len(visits):,} simulated visits, misread, with a continuous covariate"
    return pd.DataFrame(rows + races.race(work, mine, theirs))


def growth() -> pd.DataFrame:
    """Time four states and two tests, beside a Weibull fit to as many rows as there are visits."""
    rows = []
    for people in (100_000, 1_000_000):
        visits = hidden.FOUR.visits(people, 1, most=5)
        work = partial(
            pimix.fit_states, visits, hidden.VISITS, **hidden.FOUR.declaration(), n_jobs=1
        )
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        start = time.perf_counter()
        assert work().converged
        seconds = time.perf_counter() - start
        cohort = pimix.simulate.cheung(len(visits), seed=1)
        weibull = races.ours(partial(pimix.fit, cohort, CLR, "x1 + x2", n_jobs=1), 3).seconds
        rows.append(
            {
                "people": f"{people:,}",
                "visits": f"{len(visits):,}",
                "time": races.seconds(seconds),
                "the Weibull's": races.seconds(weibull),
                "ratio": f"{seconds / weibull:.0f}",
                "peak beyond the table, MB": f"{peak / 1e6:,.0f}",
            }
        )
    return pd.DataFrame(rows)
