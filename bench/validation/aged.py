"""A simulated cohort with delayed entry, a covariate that changes, and three ways to be seen."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

_VISITS = 6


@dataclass(frozen=True)
class Law:
    """The baseline is (t / 10)^shape, and the log ratios are 0.6 for x and `slope` for z.

    `scale` is what x adds to the log scale, and `late` what its log ratio gains from time 3 on.
    """

    odds: bool = False
    slope: float = 0.4
    scale: float = 0.0
    late: float = 0.0
    shape: float = 1.5

    def hazard(self, time, x, z):
        if self.scale:
            power = self.shape * np.exp(-self.scale * x)
            return (time / 10 * np.exp((0.6 * x + self.slope * z) / self.shape)) ** power
        early, whole = ((t / 10) ** self.shape for t in (np.minimum(time, 3), time))
        value = (early + (whole - early) * np.exp(self.late * x)) * np.exp(0.6 * x + self.slope * z)
        return np.log1p(value) if self.odds else value

    def along(self, time, x, z, edges):
        """Return the hazard up to a time, where z[k] holds from edges[k] to edges[k + 1]."""
        ends = [np.minimum(edge, time) for edge in edges]
        return sum(
            self.hazard(ends[k + 1], x, z[k]) - self.hazard(ends[k], x, z[k]) for k in range(len(z))
        )


def prevalence(x):
    return expit(-2 + 0.5 * x)


@dataclass(frozen=True)
class Aged:
    """`people` has intervals and exact times, `spans` has z, and `visits` the imperfect screens."""

    people: pd.DataFrame
    spans: pd.DataFrame
    visits: pd.DataFrame


def cohort(n: int, seed: int, law: Law = Law(), entry: bool = True, changes: bool = True) -> Aged:
    """A third enter at time 0. The screen's sensitivity is 0.8 and its specificity 0.95."""
    random = np.random.default_rng(seed)
    begun = np.maximum(random.uniform(-1.5, 3, n), 0) * entry
    x, z = random.integers(0, 2, n), random.normal(size=(3 if changes else 1, n))
    edges = [0 * begun, *(begun + np.sort(random.uniform(0, 4, (len(z) - 1, n)), 0)), begun + 99]
    goal, low, high = law.along(begun, x, z, edges) + random.exponential(size=n), begun, begun + 12
    for _ in range(36):
        passed = law.along(middle := (low + high) / 2, x, z, edges) > goal
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    prevalent = random.random(n) < prevalence(x)
    onset, gaps = np.where(prevalent, begun, high), random.uniform(0.5, 1.5, (_VISITS, n))
    time = begun + (gaps.cumsum(axis=0) - gaps[0])
    held = np.arange(_VISITS)[:, None] < random.integers(2, 2 * _VISITS, n)
    held[0] = random.random(n) < 0.6
    ill, last = time >= onset, np.where(held, time, 0).max(axis=0)
    left = np.where(held & ~ill, time, -1).max(axis=0)
    right = np.where(held & ill, time, np.inf).min(axis=0)
    people = pd.DataFrame({"id": np.arange(n), "entry": begun, "x": x, "site": np.arange(n) % 3})
    people = people.assign(
        C=np.where(right == begun, 1, np.where(left >= 0, 0, np.nan)),
        L=np.maximum(left, begun),
        R=right,
        time=np.minimum(high, last),
        event=high <= last,
        **{} if changes else {"z": z[0]},
    )
    spans = {"id": np.tile(people["id"], len(z)), "start": np.ravel(edges[:-1]), "z": z.ravel()}
    screen = random.random(time.shape) < np.where(ill, 0.8, 0.05)
    found = screen & ill & held
    who = np.nonzero(held)[1]
    visits = people[["id", "entry", "x", "site"] + ["z"] * (not changes)].take(who)
    visits = visits.assign(
        time=time[held],
        screen=1 * screen[held],
        confirmed=np.where(screen, ill, np.nan)[held],
        after=(found.cumsum(axis=0) - found > 0)[held],  # than a proven diagnosis
    )
    spans = pd.DataFrame(spans).assign(stop=np.ravel(edges[1:])).sort_values(["id", "start"])
    return Aged(people, spans, visits.reset_index(drop=True))
