"""Cox's partial likelihood for exact times, with Breslow's or Efron's handling of ties."""

from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pimix._threads import Workers
from pimix._types import Codes, Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.subjects import ranks_in_runs
from pimix.models.predictors import Predictors
from pimix.models.step.baselines import Steps
from pimix.models.step.candidates import moved
from pimix.models.step.errors import BaselineErrors, error_nodes, quiet_stretch
from pimix.models.step.risk_sets import Places, falling
from pimix.solvers.krylov import inner
from pimix.solvers.newton import Quadratic
from pimix_core.likelihood.partial import RiskSets, running_sums, swept, times_levels
from pimix_core.rows.packing import sort_by_key
from pimix_core.simd.dispatch import vector_log

_MOST_TERMS = 20_000  # of one time's sum over its tied events; more are evenly thinned


@dataclass(frozen=True)
class Sums:
    """The sums at one point, for each place.

    With S the risk set's total, less the share f of a tie that is gone, `jumps` adds 1 / S and
    `squares` 1 / S^2 over the events. At Efron's ties, `gone` has the same sums of f / S, f / S^2
    and f^2 / S^2.
    """

    log_totals: float
    exposure: Floats
    amounts: Floats  # of the moves
    total: Floats
    jumps: Floats
    squares: Floats
    gone: Floats


class PartialProblem:
    """The partial likelihood, plus the constant that makes it Breslow's full one."""

    def __init__(
        self, cohort: Cohort, predictors: Predictors, efron: bool, workers: Workers
    ) -> None:
        self.cohort = cohort
        self.efron = efron
        self.workers = workers
        self.places = places = Places.of(cohort.onsets, cohort.covariates.stratum)
        self.size = len(places.times)
        position = places.position
        self.design = predictors.pack(
            cohort.covariates, position, len(position), 0, workers
        ).alone()
        self.kernel = RiskSets(*self.design.arguments())
        self.end = places.end
        self._empty = places.starts[:-1]
        # A move adds a row to the risk sets as time falls, or at its entry takes it out again.
        self.moves: Indices | None = None
        self.move_places = places.end
        self.mover = self.kernel
        if places.entry is not None:
            keys = np.append(
                falling(places.end, places.case, self.size),
                falling(places.entry, np.zeros(1, bool), self.size),
            )
            self.moves = np.empty(len(keys), np.intp)
            self.moves[sort_by_key(keys, 2 * self.size)[0]] = np.arange(len(keys))
            self.move_places = np.append(places.end, places.entry)[self.moves]
            self.mover = RiskSets(*self.design.take(self.moves % len(position)).arguments())
        self.runs = places.runs(self.move_places)
        self._weigh(cohort.weight)

    def reweighted(self, weight: Floats) -> Self:
        """Return the same rows under other weights, which may be 0."""
        other = copy(self)
        other.kernel = RiskSets(*self.design.arguments())
        other._weigh(weight)
        return other

    def _weigh(self, weight: Floats | None) -> None:
        places = self.places
        self.weight = None if weight is None else moved(weight, places.position)
        self.seen = places.case.astype(float)
        self.events = places.heads.astype(float)
        if self.weight is not None:
            self.seen *= self.weight
            self.events = np.bincount(self.end, self.seen, self.size).astype(float)
        self._idle = np.flatnonzero(self.events == 0)
        self.constant = inner(self.events, self._logs(self.events.copy()) - 1)
        self._share_ties()
        self.tied_moves = self.tied
        if self.moves is not None:
            self.tied_moves = np.flatnonzero(self.moves < len(self.end))[self.tied]

    def _logs(self, values: Floats) -> Floats:
        values[self._idle] = 1.0
        vector_log(values, values)
        return values

    def _share_ties(self) -> None:
        """Lay out Efron's sum over each tie. Sampled rows share their time's weight evenly."""
        heads: NDArray[Any] = np.zeros(0)
        if self.efron:
            is_sampled = self.cohort.case_weight
            heads = np.bincount(self.end, self.seen > 0) if is_sampled else self.events.round()
        self.ties = np.flatnonzero(heads > 1)
        heads = heads[self.ties]
        count = np.minimum(heads, _MOST_TERMS).astype(np.intp)
        self.owner, rank = ranks_in_runs(count)
        self.fraction = (rank + 0.5) / count[self.owner] - 0.5 / heads[self.owner]
        self.share = (self.events[self.ties] / count)[self.owner]
        self.tied, self.tie = np.zeros((2, 0), np.intp)
        if len(self.ties):
            self.tied = self.places.cases_at(self.ties)
            self.tie = np.searchsorted(self.ties, self.end[self.tied])
            self.tie_runs = np.flatnonzero(np.diff(self.tie, prepend=-1, append=-1))
            self.tie_kernel = RiskSets(*self.design.take(self.tied).arguments())

    def _endured(self, amount: Floats, steps: Floats, gone: Floats) -> Floats:
        """Return each row's amount times its total of steps at risk, less a tie's part gone."""
        levels = running_sums(steps, self.places.starts, False)
        if self.places.entry is None:
            total = times_levels(amount, levels, self.places.end)
        else:
            total = amount * (levels[self.places.end] - levels[self.places.entry])
        total[self.tied] -= amount[self.tied] * gone[self.tie]
        return total

    def _moved(self, at: Sums) -> Floats:
        """Return each move's amount times the total of the squares up to its place."""
        levels = running_sums(at.squares, self.places.starts, False)
        total = times_levels(at.amounts, levels, self.move_places)
        total[self.tied_moves] -= at.exposure[self.tied] * at.gone[1][self.tie]
        return total

    def sums(self, theta: Floats) -> Sums:
        """Return the sums at some coefficients."""
        amounts = exposure = self.kernel.relative(self.design.spread(theta))
        if self.weight is not None:
            exposure *= self.weight
        if self.moves is not None:
            amounts = np.append(exposure, -exposure)[self.moves]
        total = swept(amounts, self.move_places, self.runs, self.size)
        total[self._idle] = 1.0
        jumps = self.events / total
        squares = jumps / total
        logs = self._logs(total.copy())
        gone: Floats = np.zeros((3, 0))
        if len(self.ties):
            f = self.fraction
            tied = np.bincount(self.tie, exposure[self.tied])
            left = total[self.ties][self.owner] - f * tied[self.owner]
            terms = [np.log(left), 1 / left, left**-2, f / left, f / left**2, (f / left) ** 2]
            totals = np.array([np.bincount(self.owner, self.share * x) for x in terms], float)
            logs[self.ties] = totals[0] / self.events[self.ties]
            jumps[self.ties] = totals[1]
            squares[self.ties] = totals[2]
            gone = totals[3:]
        return Sums(inner(self.events, logs), exposure, amounts, total, jumps, squares, gone)

    def __call__(self, theta: Floats) -> Quadratic:
        """Return the log-likelihood."""
        with np.errstate(all="ignore"):
            at = self.sums(theta)
            self.kernel.use(self.seen, self._endured(at.exposure, at.jumps, at.gone[0]))
            value, score, information = self.design.total(self.kernel, theta, self.workers)
            means = self.mover.nested_products(at.amounts, self._moved(at), self.runs)
            if len(self.ties):
                of_ties = at.exposure[self.tied]
                scaled = of_ties * (at.gone[2] - at.gone[1])[self.tie]
                means += self.tie_kernel.nested_products(of_ties, scaled, self.tie_runs)
            information = information - self.design.gathered(self.design.gathered(means).T)
        return Quadratic(value - at.log_totals + self.constant, score, information)

    def by_stratum(self) -> dict[int, slice]:
        """Return the places of each stratum's events."""
        bounds = pairwise(self.places.starts.tolist())
        return {k: slice(a + 1, b) for k, (a, b) in zip(self.places.strata, bounds, strict=True)}

    def baselines(self, at: Sums) -> dict[int, Steps]:
        """Return each stratum's steps."""
        times = self.places.times
        steps = {}
        for (code, stratum), horizon in zip(
            self.by_stratum().items(), self.places.horizons, strict=True
        ):
            rising = (
                stratum
                if (rise := at.jumps[stratum] > 0).all()
                else stratum.start + np.flatnonzero(rise)
            )
            steps[code] = Steps(times[rising], times[rising], at.jumps[rising], horizon)
        return steps

    def on_places(self, values: Floats) -> Floats:
        """Return a value for each event time, with 0 at the empty places."""
        return np.insert(values, self._empty - np.arange(len(self._empty)), 0.0)

    def _by_bucket(self, kernel: RiskSets, amount: Floats, bucket: Codes, size: int) -> Floats:
        return self.design.gathered(kernel.by_bucket(amount, bucket, size))

    def fall(self, at: Sums, factors: Floats) -> Floats:
        """Return how a sum of the jumps, with a factor for each, falls with the coefficients."""
        exposure = self._endured(at.exposure, factors * at.squares, factors[self.ties] * at.gone[1])
        return self._by_bucket(self.kernel, exposure, np.zeros(len(exposure), np.int32), 1)[:, 0]

    def errors(self, at: Sums) -> dict[int, BaselineErrors]:
        """Return each baseline's errors."""
        strata = self.by_stratum()
        starts = self.places.starts
        nodes = [
            np.append(stratum.start - 1, stratum.start + error_nodes(stratum.stop - stratum.start))
            for stratum in strata.values()
        ]
        every = np.concatenate(nodes)
        bucket = np.repeat(np.arange(len(every), dtype=np.int32), np.diff(every, prepend=-1))
        whole, part = (
            self._by_bucket(self.mover, x, bucket[self.move_places], len(every))
            for x in (at.amounts, self._moved(at))
        )
        level, variance = (running_sums(x, starts, False)[every] for x in (at.jumps, at.squares))
        bounds = np.cumsum([0, *map(len, nodes)]).tolist()
        errors = {}
        for code, (a, b), quiet in zip(strata, pairwise(bounds), self._quiet(at), strict=True):
            # A move counts in full up to a node, and one beyond it as far as the node.
            slope = -np.cumsum(part[:, a:b], axis=1)
            slope[:, :-1] -= (
                np.cumsum(whole[:, b - 1 : a : -1], axis=1)[:, ::-1] * variance[a : b - 1]
            )
            errors[code] = BaselineErrors(level[a:b], variance[a:b], slope, 0 * slope, 1.0, *quiet)
        return errors

    def _quiet(self, at: Sums) -> list[tuple[Floats, Floats]]:
        """Return each stratum's exposure at times up to its first event."""
        places = self.places
        onsets = self.cohort.onsets
        stretches = []
        (first := np.zeros(self.size, bool))[self._empty] = True
        early = first.take(places.end if places.entry is None else places.entry)
        rows = np.flatnonzero(early.take(places.position))
        rows = rows[np.argsort(places.position[rows])]
        bounds = places.runs(places.end[places.position[rows]])[::-1].tolist()
        for (b, a), stratum, horizon in zip(
            pairwise(bounds), self.by_stratum().values(), places.horizons, strict=True
        ):
            has_events = stratum.stop > stratum.start
            until = places.times[stratum.start] if has_events else horizon
            exposure = at.exposure[places.position[rows[a:b]]]
            times, at_risk = quiet_stretch(onsets.take(rows[a:b]), exposure, until)
            lasting = at.total[stratum.start] if has_events and places.entry is None else 0.0
            stretches.append((times, at_risk + lasting))
        return stretches

    def scores(self, at: Sums) -> Floats:
        """Return each row's score residual, for a weight of 1, in the cohort's order."""
        places = self.places
        ties = self.ties
        rows = len(self.end)
        x = self._by_bucket(self.kernel, np.ones(rows), np.arange(rows, dtype=np.int32), rows)
        relative = at.exposure if self.weight is None else at.exposure / self.weight
        endured = self._endured(relative, at.jumps, at.gone[0])
        leaving = self._by_bucket(self.mover, at.amounts, self.move_places, self.size)
        for term, change in zip(x, leaving, strict=True):
            total = running_sums(np.ascontiguousarray(change), places.starts, True)
            tied = np.bincount(self.tie, (term * at.exposure)[self.tied], len(ties))
            fall = total * at.squares
            mean = total * at.jumps
            fall[ties] -= tied * at.gone[1]
            mean[ties] -= tied * at.gone[0]
            centred = term - (mean / np.where(self.events > 0, self.events, 1.0))[self.end]
            expected = self._endured(relative, fall, total[ties] * at.gone[1] - tied * at.gone[2])
            term[:] = places.case * centred + expected - term * endured
        return x.take(places.position, axis=1)

    def influence(self, at: Sums, factors: Floats) -> tuple[Floats, float]:
        """Return each row's effect on a sum of the jumps, and that sum's variance."""
        factors = self.on_places(factors)
        relative = at.exposure if self.weight is None else at.exposure / self.weight
        rows = -self._endured(relative, factors * at.squares, factors[self.ties] * at.gone[1])
        each = factors * at.jumps / np.where(self.events > 0, self.events, 1.0)
        rows += self.places.case * each[self.end]
        return rows[self.places.position], inner(factors**2, at.squares)
