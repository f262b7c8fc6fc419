"""Step baselines under proportional hazards: where they can jump, and the curves they give."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pimix._threads import Workers
from pimix._types import Codes, Floats, Indices
from pimix.data.cohort import Cohort, Covariates
from pimix.data.outcomes import ROUNDING, Kind, Onsets
from pimix.models.curve import Curve, Label, along_spans
from pimix.models.predictors import Predictors
from pimix.models.step.candidates import Candidates, open_left_ends
from pimix.models.step.errors import BaselineErrors, level_variances, quiet_stretch
from pimix_core.steps.information import Chain

# A step that pools many candidates is not normal about the truth. Given the steps, its 95% arms
# are 2.11 standard errors long (Deng, Han and Zhang 2021).
_STRETCH = 2.11 / 1.96 - 1


@dataclass(frozen=True)
class Steps:
    """One baseline: a jump in cumulative hazard at the right end of each interval.

    If it `is_even`, each finite jump is instead spread evenly over its interval.
    """

    left: Floats
    right: Floats
    jump: Floats  # the last may be infinite
    horizon: float
    is_even: bool = False

    def at(self, time: Floats, ahead: bool = False) -> Floats:
        """Return the cumulative hazard; if `ahead`, with a jump whose interval has begun."""
        passed = np.searchsorted(self.right, time, side="right")
        if ahead:
            passed = np.maximum(passed, np.searchsorted(self.left, time))
        level = np.append(0.0, np.cumsum(self.jump))[passed]
        if self.is_even and not ahead and len(self.jump):
            gap = np.minimum(passed, len(self.jump) - 1)
            width = self.right[gap] - self.left[gap]
            share = (time - self.left[gap]) / np.where(width > 0, width, np.inf)
            inside = (share > 2 * ROUNDING) & (share < 1) & np.isfinite(self.jump[gap])
            level[inside] += share[inside] * self.jump[gap[inside]]
        return np.asarray(level)

    def from_odds(self) -> Self:
        """Return the jumps in cumulative hazard, where these are in the odds of onset."""
        return replace(self, jump=np.diff(np.log1p(np.cumsum(self.jump)), prepend=0.0))

    def masses(self) -> dict[str, Floats]:
        """Return the distribution of onset, with what is left over on a last, open interval."""
        hazard = np.append(np.cumsum(self.jump), np.inf)
        survival = np.exp(-np.append(0.0, hazard[:-1]))
        table = {
            "left": np.append(self.left, self.horizon),
            "right": np.append(self.right, np.inf),
            "mass": survival * -np.expm1(-np.append(self.jump, np.inf)),
            "cumulative_hazard": hazard,
        }
        return {name: values[survival > 0] for name, values in table.items()}


@dataclass(frozen=True)
class Grid:
    """One baseline's candidate jumps, and each row as indices into them.

    Past the last left end the maximum has an infinite jump, in the interval `tail`. A row that
    covers it is then certain of its onset, and counts as censored.
    """

    candidates: Candidates
    tail: tuple[float, float] | None
    horizon: float
    kind: NDArray[np.int8]
    entry: Codes | None
    low: Codes
    high: Codes
    is_even: bool = False

    @classmethod
    def of(cls, onsets: Onsets, workers: Workers, grouped: bool) -> Self:
        """Index the rows of one stratum. A `grouped` exact time is an interval of that one time."""
        kind, left = onsets.kind.copy(), open_left_ends(onsets, with_atom=False)
        if grouped:
            kind[kind == Kind.EXACT.value] = Kind.INTERVAL
        exact = kind == Kind.EXACT.value
        right = onsets.right  # a prevalent row's (0, 0] closes no interval and covers none
        # An exact time is survived as well as hit, so it also acts as a left end.
        lefts = np.append(left, right[exact]) if exact.any() else left
        found = Candidates.between(lefts, right, workers)
        size = int(np.searchsorted(found.right, np.inf))
        tail = None
        if size and found.right[size - 1] > lefts.max():
            size -= 1
            tail = float(found.left[size]), float(found.right[size])
            certain = np.flatnonzero((right >= tail[1]) & (right < np.inf))
            unknown = kind[certain] == Kind.UNKNOWN.value
            kind[certain] = np.where(unknown, Kind.SILENT, Kind.CENSORED)
        if size and found.right[0] == 0:  # those censored at time 0 outlived its events
            kind[kind == Kind.FREE.value] = Kind.CENSORED
        candidates = Candidates(found.left[:size], found.right[:size])
        low, high = candidates.before([left, right], workers)
        entry = None if onsets.entry is None else candidates.before([onsets.entry], workers)[0]
        return cls(candidates, tail, onsets.last_time(), kind, entry, low, high)

    def steps(self, support: Indices, jumps: Floats) -> Steps:
        """Return the baseline that has these jumps."""
        left, right = self.candidates.reported(support)
        if self.tail is not None:
            left, right = np.append(left, self.tail[0]), np.append(right, self.tail[1])
            jumps = np.append(jumps, np.inf)
        return Steps(left, right, jumps, self.horizon, self.is_even)


@dataclass(frozen=True)
class Layout:
    """The grids of all strata end to end. A row enters where its stratum's candidates begin."""

    grids: dict[int, Grid]
    starts: Indices
    kind: NDArray[np.int8]
    entry: Codes | None
    low: Codes
    high: Codes

    @classmethod
    def of(
        cls, onsets: Onsets, stratum: Indices | None, workers: Workers, grouped: bool = False
    ) -> Self:
        """Index every row."""
        if stratum is None:
            grid = Grid.of(onsets, workers, grouped)
            starts = np.array([0, len(grid.candidates)])
            return cls({0: grid}, starts, grid.kind, grid.entry, grid.low, grid.high)
        kind = np.empty_like(onsets.kind)
        entry, low, high = np.empty((3, len(onsets)), dtype=np.int32)
        order, sizes = np.argsort(stratum, kind="stable"), np.bincount(stratum)
        grids, ends = {}, [0]
        for code, rows in enumerate(np.split(order, np.cumsum(sizes)[:-1])):
            if len(rows):
                grids[code] = grid = Grid.of(onsets.take(rows), workers, grouped)
                kind[rows] = grid.kind
                low[rows] = grid.low + ends[-1]
                high[rows] = grid.high + ends[-1]
                entry[rows] = ends[-1] + (0 if grid.entry is None else grid.entry)
                ends.append(ends[-1] + len(grid.candidates))
        return cls(grids, np.array(ends), kind, entry, low, high)

    @property
    def size(self) -> int:
        """The number of candidates."""
        return int(self.starts[-1])

    def smoothed(self, baselines: dict[int, Steps], support: Indices) -> Floats | None:
        """Return jumps on a support that follow a smoothed copy of a single baseline."""
        if len(self.grids) > 1 or set(baselines) != set(self.grids) or not len(support):
            return None
        (steps,), (grid,) = baselines.values(), self.grids.values()
        finite = np.isfinite(steps.jump)
        times, jumps = steps.right[finite], steps.jump[finite]
        halfway = np.cumsum(jumps) - jumps / 2
        ends = grid.candidates.right[support]
        cuts = np.append((ends[:-1] + ends[1:]) / 2, ends[-1])
        levels = np.interp(cuts, np.append(0, times), np.append(0, halfway))
        return np.asarray(np.diff(levels, prepend=0.0))

    def baselines(self, support: Indices, jumps: Floats) -> dict[int, Steps]:
        """Split jumps on the joint support into each stratum's baseline."""
        cuts = np.searchsorted(support, self.starts)
        return {
            code: grid.steps(support[a:b] - start, jumps[a:b])
            for (code, grid), start, a, b in zip(
                self.grids.items(), self.starts, cuts, cuts[1:], strict=False
            )
        }


@dataclass(frozen=True)
class CoxCurve(Curve):
    """Logistic prevalence, and proportional hazards or odds over each stratum's step baseline."""

    predictors: Predictors
    baselines: dict[int, Steps]
    link: str = "hazards"

    @property
    def is_step(self) -> bool:
        """Whether this is a step estimate."""
        return True

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        return self.predictors.labels()

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the user's scale."""
        return self.predictors.reporting(len(self.theta))

    @along_spans
    def hazard(self, people: Covariates, time: Floats) -> tuple[Floats, Floats]:
        """Return -log(1 - risk), with a gradient at time 0 alone."""
        baseline = np.full(people.size, np.nan)
        for code in self.baselines:
            rows = slice(None) if people.stratum is None else people.stratum == code
            baseline[rows] = self.levels(code, time[rows])
        hazard, gradient, _ = self.at_level(people, baseline)
        gradient[:, (time > 0) | (baseline > 0)] = np.nan
        return hazard, gradient

    def levels(
        self, code: int, time: Floats, ahead: bool = False, start: Floats | None = None
    ) -> Floats:
        """Return one baseline's cumulative hazard, whose only infinite jump is the last."""
        steps = self.baselines[code]
        level = steps.at(time * (1 + ROUNDING))
        return np.maximum(level, steps.at(time * (1 - ROUNDING), ahead)) if ahead else level

    def in_steps(self) -> Self:
        """Return the curve with each jump at its interval's end, from which limits are laid off."""
        if not any(steps.is_even for steps in self.baselines.values()):
            return self
        baselines = {code: replace(x, is_even=False) for code, x in self.baselines.items()}
        return replace(self, baselines=baselines)

    def at_level(self, people: Covariates, level: Floats) -> tuple[Floats, Floats, Floats]:
        """Return -log(1 - risk) at a baseline's level, and its slopes in `theta` and that."""
        total, gradient = self.predictors.at_baseline(self.theta, people)
        predictor, terms = self.predictors.linear(self.theta, people)
        relative = np.exp(np.clip(predictor, -300, 300))
        incident = relative * level
        with np.errstate(invalid="ignore"):
            if self.link == "odds":
                relative, incident = relative / (1 + incident), np.log1p(incident)
            gradient[self.predictors.split :] = terms * (relative * level)
        return total + incident, gradient, relative

    def last_times(self, people: Covariates) -> Floats:
        """Return the last time in each person's stratum."""
        if people.stratum is None:
            return super().last_times(people)
        return np.array([steps.horizon for steps in self.baselines.values()])[people.stratum]

    def log_hazard_ratios(self) -> tuple[list[str], Floats, Floats] | None:
        """Return the incidence coefficients, if hazards are proportional."""
        return None if self.link == "odds" else self.predictors.log_hazard_ratios(self.theta)

    def masses(self) -> dict[str, Any]:
        """Return the distribution of incident onset at mean covariates, in each stratum."""
        tables = [
            {"stratum": np.full(len((table := steps.masses())["mass"]), code), **table}
            for code, own in self.baselines.items()
            for steps in [own.from_odds() if self.link == "odds" else own]
        ]
        return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}

    def parameter_count(self) -> int:
        """Return the number of coefficients and finite jumps."""
        jumps = sum(int(np.isfinite(steps.jump).sum()) for steps in self.baselines.values())
        return len(self.theta) + jumps


def baseline_errors(
    cohort: Cohort,
    layout: Layout,
    curve: CoxCurve,
    chain: Chain,
    response: Floats,
    exposed: Callable[[], Floats] | None = None,
) -> dict[int, BaselineErrors]:
    """Return each baseline's errors, given the jumps' information and their fall with `theta`.

    `exposed` gives the total hazard ratio at risk of each jump, where some onsets are in intervals.
    """
    at_risk = None if exposed is None else np.maximum(exposed(), 1e-300)
    edges, people, errors, start = chain.edge_list(), cohort.covariates, {}, 0
    members = cache(people.by_stratum)
    if len(curve.baselines) > 1:
        order = np.argsort(edges[1], kind="stable")
        edges = edges[0][order], edges[1][order], edges[2][order]
    for code, steps in curve.baselines.items():
        jumps, grid = steps.jump[np.isfinite(steps.jump)], layout.grids[code]
        stop, part = start + len(jumps), slice(None)
        if len(curve.baselines) > 1:
            part = slice(*np.searchsorted(edges[1], [start, stop], "right"))
        variances = level_variances(
            chain, (edges[0][part], edges[1][part], edges[2][part]), start, stop
        )
        quiet = np.zeros(0), np.zeros(0)
        if not len(jumps) or (steps.left == steps.right).all():
            until = steps.right[0] if len(steps.right) else steps.horizon
            own = cohort if people.stratum is None else cohort.take(members()[code])
            exposure = own.weights() * curve.predictors.relative(curve.theta, own.covariates)
            quiet = quiet_stretch(own.onsets, exposure, until)
        pooled = 1 - len(jumps) / max(len(grid.candidates), 1) if len(jumps) else 0.0
        errors[code] = BaselineErrors.of(
            jumps,
            *variances,
            -response[:, start:stop],
            1 + _STRETCH * pooled,
            quiet,
            None if at_risk is None else jumps / at_risk[start:stop],
        )
        start = stop
    return errors
