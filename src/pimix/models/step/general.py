"""People with any history under a step baseline; see `pimix_core.histories.jumps`."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from pimix._threads import Workers
from pimix._types import Codes, Floats, contiguous
from pimix.data.cohort import Cohort
from pimix.data.outcomes import BEFORE_BASELINE, ROUNDING, Kind
from pimix.data.screens import Histories
from pimix.models.curve import TestAccuracy
from pimix.models.engine.general import Stacked, flags, period_ends
from pimix.models.engine.spells import SpellTerms
from pimix.models.predictors import Predictors
from pimix.models.step.layout import JumpLayout
from pimix.solvers.newton import Quadratic
from pimix_core.histories.jumps import StepLikelihood, StepMove
from pimix_core.histories.paths import Observations
from pimix_core.likelihood.cox import StepBaseline

_PEOPLE_PER_PART, _MOST_PARTS = 40_000, 4  # each part has its own sums over the candidates


class GeneralSteps:
    """Some people's histories, with their times as positions among the candidates.

    Parameters are the coefficients and then the estimated accuracies, on their own scale.
    """

    def __init__(
        self,
        cohort: Cohort,
        layout: JumpLayout,
        predictors: Predictors,
        odds: bool,
        test: TestAccuracy | None,
        workers: Workers,
    ) -> None:
        people = cohort.covariates
        self.workers = workers
        self.candidates = layout.size
        self.weight = cohort.weights()
        terms = SpellTerms.of(replace(predictors, prevalence=None), people, 2)
        origin = np.zeros(0, np.int32)
        if odds:
            spells = people.in_spells()
            before = np.full(spells.size, BEFORE_BASELINE)
            origin = layout.positions([before], spells.stratum)[0].astype(np.int32)
        hazard = terms.design, StepMove(*terms.arguments(), origin, odds)
        self.map, moves = Stacked.of(predictors.prevalence, [hazard], test, people)
        weight = None if cohort.weight is None else contiguous(cohort.weight)
        self.kernel = StepLikelihood(
            _observations(cohort, layout), moves, weight, test is not None, layout.size
        )
        count = min(_MOST_PARTS, 1 + len(cohort) // _PEOPLE_PER_PART)
        self._parts = list(pairwise(np.linspace(0, len(cohort), count + 1, dtype=int).tolist()))

    def _each_part(self, task: Callable[[int, int], Any]) -> list[Any]:
        return self.workers.map(lambda part: task(*part), self._parts)

    def slopes(self, baseline: StepBaseline, theta: Floats, rows: int = 1) -> tuple[float, Floats]:
        """Return the value, and the derivative at every candidate.

        With three `rows`, its positive part follows, and the information's diagonal in the levels.
        """
        self.kernel.use(baseline)
        at = self.map.spread(theta)

        def task(start: int, stop: int) -> tuple[float, Floats]:
            out = np.zeros((rows, self.candidates + 1))
            return self.kernel.slopes(start, stop, at, out), out

        values, parts = zip(*self._each_part(task), strict=True)
        sums = reduce(operator.iadd, parts)[:, 1:]
        for row in sums[:2, ::-1]:  # as in `_from_the_end`, but in place
            np.cumsum(row, out=row)
        return float(sum(values)), sums

    def information(
        self, baseline: StepBaseline, theta: Floats, node: Codes, concave: bool
    ) -> tuple[Quadratic, Floats, list[tuple[Codes, Codes, Floats]]]:
        """Return the parameters' derivatives, their border with a support's jumps, and edges."""
        self.kernel.use(baseline)
        at = self.map.spread(theta)
        parts = self._each_part(
            lambda start, stop: self.kernel.system(start, stop, at, node, concave)
        )
        sums, borders, edges = zip(*parts, strict=True)
        total = self.map.quadratic(np.sum(sums, axis=0), self.kernel.size)
        return total, _from_the_end(self.map.gathered(np.sum(borders, axis=0)[1:].T)), list(edges)

    def scores(self, baseline: StepBaseline, theta: Floats) -> Floats:
        """Return each person's score for the parameters, for a weight of 1."""
        self.kernel.use(baseline)
        return np.asarray(self.map.row_terms(self.kernel, theta, self.workers)[1] / self.weight)

    def along(self, baseline: StepBaseline, theta: Floats, directions: Floats) -> Floats:
        """Return each person's derivative along each direction of the jumps, for a weight of 1."""
        self.kernel.use(baseline)
        at = self.map.spread(theta)
        levels = np.pad(np.cumsum(directions, axis=1), [(0, 0), (1, 0)])
        levels = np.ascontiguousarray(levels)
        out = np.zeros((len(directions), len(self.weight)))
        self._each_part(lambda start, stop: self.kernel.along(start, stop, at, levels, out))
        return np.asarray(out / self.weight)


def _from_the_end(differences: Floats) -> Floats:
    """Return totals from the last column back, where few are at risk and sums are small."""
    return np.ascontiguousarray(np.cumsum(differences[:, ::-1], axis=1)[:, ::-1])


def _observations(cohort: Cohort, layout: JumpLayout) -> Observations:
    """Return the histories with every time as a position."""
    onsets = cohort.onsets
    people = cohort.covariates
    stratum = people.stratum
    starts, times = onsets.ragged()
    times = times.copy()
    is_exact = onsets.kind == Kind.EXACT.value
    if layout.grouped:
        times[starts[:-1][is_exact]] = np.nextafter(onsets.left[is_exact], 0.0)
        is_exact[:] = False
    last = starts[1:] - 1
    opens = np.maximum(times[last - 1], onsets.origins())
    times[last[layout.is_certain(opens, times[last], stratum)]] = np.inf
    of_points = None if stratum is None else np.repeat(stratum, np.diff(starts))
    points = layout.positions([times], of_points)[0]
    points = np.where((times < 0) | (times == np.inf), times, points)
    spells = None
    if people.changing is not None:
        stops = layout.positions([people.changing.spells.stop], people.in_spells().stratum)[0]
        spells = people.changing.spells.starts, stops
    cuts = np.zeros((max(layout.grids) + 1, len(ends := period_ends(people))))
    for (code, grid), first in zip(layout.grids.items(), layout.starts, strict=False):
        cuts[code] = first + grid.positions(ends / (1 + ROUNDING) if grid.is_even else ends)
    return Observations(
        layout.positions([onsets.origins()], stratum)[0],
        np.ascontiguousarray(starts),
        points,
        flags(is_exact),
        flags(onsets.positive if isinstance(onsets, Histories) else None),
        spells,
        cuts,
        None if stratum is None else np.ascontiguousarray(stratum, np.intp),
    )
