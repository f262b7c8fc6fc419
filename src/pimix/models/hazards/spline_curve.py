"""Curves whose baseline is a sum of rising functions with weights that are not negative.

With ``B(t) = sum_j weight_j b_j(t)`` and ``r = exp(x'b)``, the incident cumulative hazard is
``r B(t)`` under proportional hazards, and ``log(1 + r B(t))`` under proportional odds: Hyun (2.6).
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pimix._threads import Workers
from pimix._types import Flags, Floats, contiguous
from pimix.data.cohort import Cohort, Covariates
from pimix.data.outcomes import ROUNDING, Kind
from pimix.data.varying import interval_names
from pimix.models.crude import crude_rates
from pimix.models.curve import HazardRatios, Label, Linearised, along_spells
from pimix.models.design import Categories, Design, Term
from pimix.models.engine.extremes import Climber, PlainHazard
from pimix.models.engine.plain import PROPORTIONAL, Order, Packed
from pimix.models.engine.spells import SpellTerms
from pimix.models.hazards.basis import basis_of
from pimix.models.hazards.knots import even_weights
from pimix.models.predictors import mean_offset
from pimix.solvers.newton import Ascent, Bounds
from pimix_core.histories.moves import BasisMove, Move
from pimix_core.rows.baseline_basis import Basis


@dataclass(frozen=True)
class SplineCurve(PlainHazard):
    """Proportional hazards or odds over a spline. Its weights are `unit` times the end of `theta`.

    A `stepped` spline has a constant rate between knots. With strata, each has its own weights, and
    a column of `ends` with its first and its last time.
    """

    knots: Floats
    unit: float
    link: str = "hazards"
    stepped: bool = False
    ends: Floats | None = None

    @property
    def count(self) -> int:
        """The number of weights in one baseline."""
        return len(self.knots) + (-1 if self.stepped else 2)

    @property
    def basis(self) -> Basis:
        """The functions, times `unit`."""
        return basis_of(tuple(self.knots.tolist()), self.stepped, self.unit)

    def rises(self, time: Floats) -> Floats:
        """Return their values at some times, with a row for each."""
        out = np.empty((self.count, len(time)))
        self.basis.rises(None, contiguous(time), out)
        return out

    def seen(self) -> Flags:
        """Say which weights' functions rise within their stratum's follow-up."""
        if self.ends is None:
            return np.ones(self.count, dtype=bool)
        rises = self.rises(self.ends[1]) - self.rises(self.ends[0])
        return np.asarray(rises.T.ravel() > 1e-9 * self.unit)

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        names = [f"weight[{j + 1}]" for j in range(self.count)]
        names = [f"rate{x}" for x in interval_names(self.knots)] if self.stepped else names
        if self.ends is not None:
            names = [f"{x}, stratum {k + 1}" for k in range(self.ends.shape[1]) for x in names]
        return [*self.predictors.labels(), *(Label("baseline", x, "weight") for x in names)]

    def reporting(self) -> Floats:
        """Return the matrix to the user's scale. The weights stay those of mean covariates."""
        matrix = self.predictors.reporting(len(self.theta))
        matrix[self.predictors.size :] *= self.unit
        return matrix

    @along_spells
    def hazard(self, people: Covariates, time: Floats) -> Linearised:
        """Return -log(1 - risk) and its gradient."""
        split = self.predictors.split
        size = self.predictors.size
        total, gradient = self.predictors.at_baseline(self.theta, people)
        predictor, terms = self.predictors.linear(self.theta, people)
        values = self.rises(time) * np.exp(np.minimum(predictor, 300))
        if people.stratum is None:
            gradient[size : size + self.count] = values
        else:
            rows = size + people.stratum * self.count + np.arange(self.count)[:, None]
            gradient[rows, np.arange(people.size)] = values
        incident = self.theta[size:] @ gradient[size:]
        gradient[split:size] = terms * incident
        if self.link == "odds":
            gradient[split:] /= 1 + incident
            incident = np.log1p(incident)
        return total + incident, gradient

    def last_times(self, people: Covariates) -> Floats:
        """Return the last time in each person's stratum."""
        if self.ends is None or people.stratum is None:
            return super().last_times(people)
        return np.asarray(self.ends[1, people.stratum])

    def edges(self) -> Floats:
        """Return the knots, or the first time in each interval of a constant rate."""
        opening = np.nextafter(self.knots[:-1] * (1 + ROUNDING), np.inf)
        return opening if self.stepped else self.knots

    def log_hazard_ratios(self) -> HazardRatios | None:
        """Return the incidence coefficients, if hazards are proportional."""
        return None if self.link == "odds" else self.predictors.log_hazard_ratios(self.theta)

    def knots_in_time(self) -> Floats:
        """Return the knots."""
        return self.knots

    def bounds(self) -> Bounds:
        """Return the bounds of `theta`. A weight that no row feels is held at 0."""
        free = np.full(self.predictors.size, np.inf)
        is_seen = self.seen()
        return np.append(-free, 0.0 * is_seen), np.append(free, np.where(is_seen, np.inf, 0.0))

    @property
    def has_plain_kernel(self) -> bool:
        """Whether hazards are proportional."""
        return self.link == "hazards"

    @property
    def takes_late_unknown(self) -> bool:
        """Whether the plain kernel takes a late entrant of unknown status: it sees only rises."""
        return True

    def spell_terms(self, people: Covariates) -> SpellTerms:
        """Lay out the terms, after the basis twice."""
        terms = SpellTerms.of(self.predictors, people, 2 * self.count)
        design = replace(terms.design, codes=terms.codes)
        design = self._with_weights(design, people.in_spells().stratum)
        return replace(terms, design=replace(design, codes=None), codes=design.codes)

    def move(self, terms: SpellTerms) -> Move:
        """Return the kernel of its rows."""
        return BasisMove(*terms.arguments(), self.basis, self.link == "odds")

    def pack(self, cohort: Cohort, order: Order, workers: Workers) -> Packed:
        """Lay out the basis twice: its rise up to each row's left end, and across its window."""
        onsets = cohort.onsets
        people = cohort.covariates
        basis = self.basis
        design = self.predictors.pack(people, order.position, order.rows, 2 * self.count, workers)
        survived = design.columns[: self.count]
        window = design.columns[self.count : 2 * self.count]
        left = order.apply(onsets.left)
        right = order.apply(onsets.right)
        entry = None if onsets.entry is None else order.apply(onsets.entry)

        def fill(start: int, stop: int) -> None:
            rows = slice(start, stop)
            basis.rises(None if entry is None else entry[rows], left[rows], survived[:, rows])
            cases = slice(min(max(start, order.bounds[Kind.FIRST]), stop), stop)
            window[:, start : cases.start] = 0.0
            basis.rises(left[cases], right[cases], window[:, cases])

        workers.each_block(fill, order.rows)
        exact = slice(*order.bounds[Kind.EXACT : Kind.EXACT + 2])
        basis.slopes(left[exact], window[:, exact])
        stratum = None if people.stratum is None else order.apply(people.stratum.astype(float))
        return Packed(PROPORTIONAL, self._with_weights(design, stratum), order.weight, order.bounds)

    def _with_weights(self, design: Design, stratum: NDArray[Any] | None) -> Design:
        """Add the terms of the basis, in coordinates 2 and 3. With strata, each is a category."""
        count = self.count
        first = self.predictors.size
        terms = [Term(2 + j // count, j, first + j % count) for j in range(2 * count)]
        if self.ends is None or stratum is None:
            return design.with_terms(terms)
        codes = stratum.astype(np.int32)[None]
        codes = codes if design.codes is None else np.vstack([design.codes, codes])
        strata = np.arange(self.ends.shape[1])
        unscaled = np.zeros(len(strata)), np.ones(len(strata))
        categories = [
            Categories(at, source, len(codes) - 1, parameter + count * strata, *unscaled)
            for at, source, parameter in terms
        ]
        return replace(design, codes=codes, categories=(*design.categories, *categories))

    def _even(self) -> Floats:
        """Return the weights of a constant hazard, in every stratum."""
        weights = np.ones(self.count) if self.stepped else even_weights(self.knots)
        return np.asarray(np.resize(weights, len(self.seen())) * self.seen())

    def explore(self, climber: Climber, cohort: Cohort) -> list[Ascent]:
        """Climb from constant hazards, at Cheung's two extremes."""
        totals = climber.packed.totals()
        even = self._even()

        def crude(share: float) -> Floats:
            log_odds, risk = crude_rates(totals, share, 1.0)
            theta = (log_odds - mean_offset(cohort.covariates.prevalence)) * climber.packed.unit(0)
            theta[-len(even) :] = even * risk / crude_rates(totals, 0.5, 1.0)[1]
            return theta

        return climber.from_extremes(crude)

    def mild(self, cohort: Cohort) -> Floats:
        """Return the parameters of a constant hazard."""
        return np.append(self.predictors.flat_start(-1.0, cohort.covariates), self._even())
