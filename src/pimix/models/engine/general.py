"""People's histories in the layout of the general kernel; see `pimix_core.histories`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise, starmap
from typing import Any, Self

import numpy as np

from pimix._threads import Workers
from pimix._types import Flags, Floats, contiguous
from pimix.data.cohort import Cohort, Covariates
from pimix.data.competing import CompetingOutcomes, competing_outcomes, of_hazard
from pimix.data.outcomes import ROUNDING, Kind, Onsets
from pimix.data.screens import Histories
from pimix.formulas.matrix import INTERCEPT, Matrix
from pimix.models.curve import Curve, Linearised, TestAccuracy
from pimix.models.design import Design, ParameterMap
from pimix.models.engine.plain import PROPORTIONAL
from pimix.models.engine.process import Process, process_of
from pimix.models.engine.spells import SpellTerms
from pimix.models.predictors import Predictors, Scaling
from pimix.solvers.newton import Quadratic
from pimix_core.histories.moves import Move
from pimix_core.histories.paths import Observations
from pimix_core.histories.sums import PathLikelihood

_NO_CUTS = np.zeros(0)


def period_ends(people: Covariates) -> Floats:
    """Return the times at which effects change. One on a cut, but for rounding, is before it."""
    return _NO_CUTS if people.varying is None else people.varying.cuts * (1 + ROUNDING)


def flags(values: Flags | None) -> Any:
    """Return flags as the bytes that a kernel reads."""
    return None if values is None else np.ascontiguousarray(values).view(np.uint8)


def prevalence_terms(scaling: Scaling, people: Covariates) -> tuple[Design, Move]:
    """Return the design and the kernel of the prevalence, which has a row for each person."""
    at_entry = Covariates(people.size, Matrix((), ()), people.prevalence)
    terms = SpellTerms.of(Predictors(scaling, scaling.only([])), at_entry, 0)
    return terms.design, Move(*terms.arguments(), PROPORTIONAL, 0)


def _consecutive(sizes: Iterable[int]) -> Iterator[slice]:
    return starmap(slice, pairwise(accumulate(sizes, initial=0)))


@dataclass(frozen=True)
class Stacked(ParameterMap):
    """The designs of several moves, one after another, and then both accuracies of any test."""

    designs: Sequence[Design]
    widths: Sequence[int]  # the numbers of the kernel's parameters
    test: TestAccuracy | None
    people: int

    @property
    def rows(self) -> int:
        """The number of people."""
        return self.people

    def spread(self, theta: Floats) -> Floats:
        """Return the kernel's parameters."""
        places = _consecutive(design.size for design in self.designs)
        spread = [design.spread(theta[x]) for design, x in zip(self.designs, places, strict=True)]
        return np.concatenate(spread if self.test is None else [*spread, self.test.at(theta)])

    def gathered(self, derivatives: Floats) -> Floats:
        """Return derivatives in the model's parameters, given a row for each of the kernel's."""
        pairs = zip(self.designs, _consecutive(self.widths), strict=True)
        gathered = [design.gathered(derivatives[place]) for design, place in pairs]
        if self.test is not None:
            gathered.append(derivatives[-2:][self.test.free])
        return np.concatenate(gathered)

    @classmethod
    def of(
        cls,
        prevalence: Scaling | None,
        moves: list[tuple[Design, Move]],
        test: TestAccuracy | None,
        people: Covariates,
    ) -> tuple[Self, tuple[Move | None, ...]]:
        """Put any prevalence before some moves, and return the map and all the kernels."""
        if prevalence is not None:
            moves = [prevalence_terms(prevalence, people), *moves]
        designs, kernels = zip(*moves, strict=True)
        stacked = cls(designs, [kernel.size for kernel in kernels], test, people.size)
        return stacked, kernels if prevalence is not None else (None, *kernels)


@dataclass(frozen=True)
class General:
    """The likelihood of a process, for people with any history.

    The binomial terms of screens whose truth is known are not part of it. Residuals are by period
    between `cuts`.
    """

    process: Process
    cohort: Cohort
    cuts: Floats = field(default_factory=lambda: _NO_CUTS)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("process", "cohort", "cuts")}

    @cached_property
    def _period_ends(self) -> Floats:
        return np.union1d(period_ends(self.cohort.covariates), self.cuts)

    @cached_property
    def _moves(self) -> tuple[Stacked, tuple[Move | None, ...]]:
        people = self.cohort.covariates
        period = np.searchsorted(period_ends(people), np.append(self._period_ends, np.inf))
        moves = []
        for index, hazard in enumerate(self.process.hazards):
            hazard = hazard.without_prevalence()
            terms = hazard.spell_terms(of_hazard(people, index)).in_periods(period)
            moves.append((terms.design, hazard.move(terms)))
        prevalence = self.process.hazards[0].predictors.prevalence
        return Stacked.of(prevalence, moves, self.process.test, people)

    @cached_property
    def _histories(self) -> Observations:
        onsets = self.cohort.onsets
        changing = self.cohort.covariates.changing
        starts, points = onsets.ragged()
        several: dict[str, Any] = {}
        if self.process.rule is not None:
            several = _of_several(competing_outcomes(self.cohort), self.process)
        return Observations(
            contiguous(onsets.origins()),
            np.ascontiguousarray(starts),
            contiguous(points),
            flags(onsets.kind == Kind.EXACT.value),
            flags(onsets.positive if isinstance(onsets, Histories) else None),
            None if changing is None else (changing.spells.starts, changing.spells.stop),
            self._period_ends[None],
            **several,
        )

    @cached_property
    def _floor(self) -> Floats | float:
        """The least of each weight: a path with no chance has no score, though it has a slope."""
        if self.process.rule is None:
            return -np.inf
        is_weight = np.concatenate([x.baseline_weights() for x in self.process.hazards])
        estimated = 0 if self.process.test is None else self.process.test.free.sum()
        return np.where(np.pad(is_weight, (0, estimated)), 1e-10, -np.inf)

    def _kernel(self, weight: Floats | None) -> PathLikelihood:
        weight = None if weight is None else contiguous(weight)
        has_test = self.process.test is not None
        return PathLikelihood(self._histories, self._moves[1], weight, has_test)

    def total(self, theta: Floats, weight: Floats | None, workers: Workers) -> Quadratic:
        """Return the value, the score and the information under some weights."""
        return self._moves[0].total(self._kernel(weight), np.maximum(theta, self._floor), workers)

    def rows(self, theta: Floats, workers: Workers) -> Linearised:
        """Return each person's log-likelihood and score, for a weight of 1."""
        theta = np.maximum(theta, self._floor)
        return self._moves[0].row_terms(self._kernel(None), theta, workers)

    def residuals(self, theta: Floats) -> Floats:
        """Return each person's events less those expected, for each hazard, up to each cut."""
        size = len(self.cohort)
        out = np.zeros((len(self.process.hazards), len(self._period_ends) + 1, size))
        at = self._moves[0].spread(np.maximum(theta, self._floor))
        self._kernel(None).residuals(0, size, at, out)
        places = np.append(np.searchsorted(self._period_ends, self.cuts), -1)
        return np.asarray(np.cumsum(out, axis=1)[:, places])


def _of_several(outcomes: CompetingOutcomes, process: Process) -> dict[str, Any]:
    """Return the arguments of the kernel's histories that belong to several hazards."""
    assert process.rule is not None
    knots = np.unique(np.concatenate([hazard.knots_in_time() for hazard in process.hazards]))
    deaths = None
    if outcomes.end is not None:
        deaths = contiguous(outcomes.end), flags(outcomes.died)
    return {
        "exits": len(process.hazards) - (deaths is not None),
        "cause": np.ascontiguousarray(outcomes.cause, np.int32),
        "deaths": deaths,
        "quadrature": process.rule.kernel(knots),
    }


def prevalent_share(curve: Curve, people: Covariates, onsets: Onsets) -> Floats:
    """Return each person's chance of having been prevalent, given all that was observed.

    The score for the log odds of prevalence is that chance less the prevalence.
    """
    process = process_of(curve)
    first = process.hazards[0]
    scaling = first.predictors.prevalence
    assert scaling is not None
    assert people.prevalence is not None
    log_odds = scaling.times(first.theta[: first.predictors.split], people.prevalence, people.size)
    level = Scaling((INTERCEPT,), np.zeros(1), np.ones(1))
    theta = np.append(0.0, first.without_prevalence().theta)
    first = replace(first, theta=theta, predictors=replace(first.predictors, prevalence=level))
    people = replace(people, prevalence=Matrix((INTERCEPT,), (None,), (), log_odds))
    process = replace(process, hazards=(first, *process.hazards[1:]))
    theta = np.append(0.0, curve.theta[len(scaling.names) :])
    score = General(process, Cohort(onsets, people, None)).rows(theta, Workers())[1][0]
    return np.asarray(np.clip(score + 1 / (1 + np.exp(-log_odds)), 0.0, 1.0).round(14))
