"""Cumulative incidence under step hazards of competing causes.

A fit keeps no rows, and a cumulative incidence draws on every jump before its time. So each
baseline is cut into stretches, and the log of a factor on each joins the coefficients in `theta`.
Those have scores and a covariance like any parameter, which gives every design's variance.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pimix._types import Floats, Indices
from pimix.data.cohort import Covariates
from pimix.data.competing import of_hazard
from pimix.data.episodes import Episodes
from pimix.data.outcomes import ROUNDING
from pimix.data.subjects import by_owner
from pimix.models.causes.curve import EventCurve
from pimix.models.curve import HazardRatios, Label, Linearised
from pimix.models.predictors import Predictors
from pimix.models.step.baselines import CoxCurve, Steps

_CELLS = 1_000  # beyond so many times, neighbouring jumps are taken together
_CHUNK = 1_000_000  # array elements held at once


@dataclass(frozen=True)
class Jumps:
    """One cause's baseline. Its stretches end at `cuts`, and have mean terms at risk `means`."""

    predictors: Predictors
    jump: Floats
    cuts: Floats
    means: Floats

    def stretch(self, times: Floats) -> Indices:
        """Return the stretch of each time."""
        return np.searchsorted(self.cuts[:-1], times)


@dataclass(frozen=True, kw_only=True)
class JumpsCurve(EventCurve):
    """Step hazards at `times`. If `is_product`, a jump is a probability, and not a hazard.

    Strata lie end to end on one axis of time, `stride` apart. `ends` are their last times.
    """

    times: Floats
    baselines: tuple[Jumps, ...]
    is_product: bool
    stride: float = 0.0
    ends: Floats | None = None

    @property
    def is_step(self) -> bool:
        """Whether this is a step estimate."""
        return True

    def _places(self) -> list[slice]:
        """Return the places of each cause's coefficients, and then of each one's stretches."""
        sizes = [x.predictors.size for x in self.baselines] + [len(x.cuts) for x in self.baselines]
        return [slice(b - a, b) for a, b in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]

    def labels(self) -> list[Label]:
        """Name the coefficients: a part for each cause."""
        pairs = zip(self.events, self.baselines, strict=True)
        return [Label(name, term) for name, x in pairs for term in x.predictors.incidence.names]

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the coefficients."""
        spread = np.concatenate([x.predictors.incidence.spread for x in self.baselines])
        return np.asarray(np.eye(len(spread), len(self.theta)) / spread[:, None])

    def log_hazard_ratios(self) -> HazardRatios | None:
        """Return those of every cause."""
        matrix = self.reporting()
        return None if self.is_product else HazardRatios(self.labels(), matrix @ self.theta, matrix)

    def parameter_count(self) -> int:
        """Return the number of coefficients and jumps."""
        return len(self.labels()) + sum(int(np.count_nonzero(x.jump)) for x in self.baselines)

    def masses(self) -> dict[str, Any]:
        """Return the times at which each baseline jumps."""
        jumps = np.array([x.jump for x in self.baselines])
        cause, place = np.nonzero(jumps)
        times = self.times[place]
        events = np.array(self.events)[cause]
        stratum, times = self._in_strata(times)
        columns = {"event": events, "left": times, "right": times, "hazard": jumps[cause, place]}
        return columns if self.ends is None else {"stratum": stratum, **columns}

    def _in_strata(self, times: Floats) -> tuple[Indices, Floats]:
        """Return the stratum of each time on the common axis, and the time within it."""
        stratum = (times // (self.stride or np.inf)).astype(np.intp)
        return stratum, times - stratum * self.stride

    def last_times(self, people: Covariates) -> Floats:
        """Return the last time in each person's stratum."""
        if self.ends is None or people.stratum is None:
            return super().last_times(people)
        return np.asarray(self.ends[people.stratum])

    def of_cause(self, index: int) -> CoxCurve:
        """Return the hazard of one cause, as if no other could come first."""
        jumps = self.baselines[index]
        stratum, times = self._in_strata(self.times)
        baselines = {}
        for code, last in enumerate([self.horizon] if self.ends is None else self.ends.tolist()):
            rows = (stratum == code) & (jumps.jump > 0)
            baselines[code] = Steps(times[rows], times[rows], jumps.jump[rows], last)
        theta = self.theta[self._places()[index]]
        return CoxCurve(theta, self.horizon, jumps.predictors, baselines)

    def _cells(self, asked: Floats) -> tuple[Floats, Floats]:
        """Return times and jumps, merged between the times asked for if they are very many."""
        jumps = np.array([x.jump for x in self.baselines])
        times = self.times
        if len(times) <= 2 * _CELLS:
            return times, jumps
        cuts = [times[:: len(times) // _CELLS], asked, *(x.cuts for x in self.baselines)]
        first = np.unique(np.append(0, np.searchsorted(times, np.concatenate(cuts), "right")))
        first = first[first < len(times)]
        merged = np.add.reduceat(jumps, first, axis=1)
        if self.is_product:
            leaving = 1 - np.multiply.reduceat(1 - jumps.sum(axis=0), first)
            merged *= leaving / merged.sum(axis=0)
        return times[np.append(first[1:], len(times)) - 1], merged

    def _chunk(
        self, people: Covariates, episodes: Episodes, times: Floats, jumps: Floats
    ) -> Linearised:
        """Return ``sum_j S(t_j-) a_j`` and its gradient, over each person's episodes.

        With the hazard increments h_kj and their total h_j, the event's chance a_j at t_j is h_kj
        in a product, and otherwise ``h_kj (1 - exp(-h_j)) / h_j``.
        """
        places = self._places()
        count = len(self.baselines)
        firsts = np.flatnonzero(episodes.is_first())
        is_inside = (times > episodes.begins[:, None]) & (times <= episodes.ends[:, None])
        hazards = []
        terms = []
        for k, baseline in enumerate(self.baselines):
            rows = episodes.covariates(of_hazard(people, k))
            predictor, of_rows = baseline.predictors.linear(self.theta[places[k]], rows)
            increments = np.exp(np.minimum(predictor, 300))[:, None] * jumps[k] * is_inside
            hazards.append(np.add.reduceat(increments, firsts) if people.change else increments)
            terms.append(of_rows)
        total = np.sum(hazards, axis=0)
        if self.is_product:
            staying = np.maximum(1 - total, 0.0)
            share = np.ones((1, 1))
            by_share = np.zeros((1, 1))
            fall = 1 / np.maximum(staying, 1e-12)
        else:
            positive = np.maximum(total, 1e-8)
            staying = np.exp(-total)
            share = np.where(total < 1e-8, 1.0, -np.expm1(-positive) / positive)
            by_share = np.where(total < 1e-5, -0.5, (staying - share) / positive)
            fall = np.ones((1, 1))
        reached = np.cumprod(np.column_stack([np.ones(people.size), staying[:, :-1]]), axis=1)
        chances = reached * hazards[self.event] * share
        later = np.cumsum(chances[:, ::-1], axis=1)[:, ::-1] - chances
        by_total = reached * hazards[self.event] * by_share - later * fall
        gradient = np.zeros((len(self.theta), people.size))
        for k, baseline in enumerate(self.baselines):
            by_log = hazards[k] * by_total + (chances if k == self.event else 0.0)
            stretches, first = np.unique(baseline.stretch(times), return_index=True)
            by_stretch = gradient[places[count + k]]
            by_stretch[stretches] = np.add.reduceat(by_log, first, axis=1).T
            by_episode = by_stretch.sum(axis=0)
            if people.change:
                by_episode = (by_log[episodes.person] * is_inside).sum(axis=1)
            direct = by_owner(terms[k] * by_episode, episodes.person, people.size)
            gradient[places[k]] = direct - baseline.means @ by_stretch
        return chances.sum(axis=1), gradient

    def _episodes(self, people: Covariates, time: Floats, start: Floats | None) -> Episodes:
        """Return the episodes from each start to each time, on the strata's common axis."""
        begin = np.zeros(people.size) if start is None else start
        episodes = Episodes.of(people, np.arange(people.size), begin, time)
        begins = episodes.begins * (1 + ROUNDING)
        ends = episodes.ends * (1 + ROUNDING)
        if start is None:  # an event at time 0 counts
            begins[episodes.is_first()] = -(self.stride / 4 or 1.0)
        if people.stratum is not None:
            offset = people.stratum[episodes.person] * self.stride
            begins, ends = offset + np.minimum([begins, ends], self.stride / 2)
        return episodes._replace(begins=begins, ends=ends)

    def of_free(self, people: Covariates, time: Floats, start: Floats | None) -> Linearised:
        """Return the chance of the event. Before the first of its kind there are no Wald limits."""
        every = self._episodes(people, time, start)
        cells = self._cells(np.append(every.ends, every.begins))
        risk = np.zeros(people.size)
        gradient = np.zeros((len(self.theta), people.size))
        step = max(_CHUNK * people.size // (len(cells[0]) * max(len(every.person), 1)), 1)
        for first in range(0, people.size, step):
            rows = np.arange(first, min(first + step, people.size))
            some = people.take(rows)
            episodes = self._episodes(some, time[rows], None if start is None else start[rows])
            risk[rows], gradient[:, rows] = self._chunk(some, episodes, *cells)
        gradient[:, (risk == 0) & (time > (0.0 if start is None else start * (1 + ROUNDING)))] = (
            np.nan
        )
        return risk, gradient
