"""Logistic prevalence with parametric incidence: Cheung (1).

Incident onset has ``log T = x'b + sigma W``. So its cumulative hazard is ``G(z)``, where G is that
of the standard law W, and ``z = (log t - x'b) / sigma``.
"""

from dataclasses import dataclass, replace

import numpy as np

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Floats
from pimix.data.cohort import Cohort, Covariates
from pimix.data.outcomes import Kind
from pimix.formulas.matrix import INTERCEPT
from pimix.models.crude import crude_rates
from pimix.models.curve import HazardRatios, Label, Linearised, along_spells
from pimix.models.design import Design, Term
from pimix.models.engine.extremes import Climber, PlainHazard, ranked
from pimix.models.engine.plain import Order, Packed
from pimix.models.engine.spells import SpellTerms
from pimix.models.hazards.families import FAMILIES, SCALE, Family
from pimix.models.predictors import Scaling, mean_offset
from pimix.solvers.newton import Ascent, Bounds, maximise
from pimix_core.histories.moves import Move
from pimix_core.likelihood.mixture import standard_hazard
from pimix_core.simd.dispatch import vector_log

AT_ZERO = (
    "An event is at time 0 exactly",
    "A parametric density is 0 or infinite there. Mark such cases in a prevalent column, or give "
    "each an interval from 0 to a small time.",
)
_LARGEST_SHAPE = 100.0  # of the generalised gamma, which is then all but its limiting law


@dataclass(frozen=True)
class ParametricCurve(PlainHazard):
    """A family's curve. Any terms of ``log sigma``, in `scaling`, come before the baseline's."""

    family: str
    scaling: Scaling | None = None

    @property
    def law(self) -> Family:
        """The family."""
        return FAMILIES[self.family]

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        of_scale = [Label("scale", name) for name in self.scaling.names] if self.scaling else []
        return [*self.predictors.labels(), *of_scale, *self.law.baseline]

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the user's scale."""
        matrix = self.predictors.reporting(len(self.theta))
        if self.scaling is not None:
            terms = slice(self.predictors.size, self.predictors.size + len(self.scaling.names))
            matrix[terms, terms] = self.scaling.reporting()
            matrix[terms.stop, terms] = -self.scaling.centre / self.scaling.spread
        return matrix

    @along_spells
    def hazard(self, people: Covariates, time: Floats) -> Linearised:
        """Return -log(1 - risk) and its gradient."""
        split = self.predictors.split
        size = self.predictors.size
        first = len(self.theta) - len(self.law.baseline)
        prevalent, gradient = self.predictors.at_baseline(self.theta, people)
        predictor, terms = self.predictors.linear(self.theta, people)
        scale_terms = np.zeros((0, people.size))
        if self.scaling is not None and people.ancillary is not None:
            scale_terms = self.scaling.rows(people.ancillary, people.size)
        shared = dict(zip(self.law.coordinates(), self.theta[first:], strict=True))
        scale = np.exp(shared.get(2, 0.0) + self.theta[size:first] @ scale_terms)
        has_begun = time > 0
        z = (np.log(np.where(has_begun, time, 1.0)) - predictor) / scale
        standard = np.empty((3, len(z)))
        standard_hazard(self.law.law, shared.get(3, 0.0), z, standard)
        incident, by_z, by_shape = np.where(has_begun, standard, 0.0)
        gradient[split:size] = terms * (-by_z / scale)
        gradient[size:first] = scale_terms * (-z * by_z)
        for row, coordinate in enumerate(self.law.coordinates(), first):
            gradient[row] = -z * by_z if coordinate == 2 else by_shape
        return prevalent + incident, gradient

    def log_hazard_ratios(self) -> HazardRatios | None:
        """Return ``-b / sigma``, in the two families where hazards are proportional."""
        if not self.law.has_hazard_ratios or self.scaling is not None:
            return None
        labels, values, jacobian = self.predictors.log_hazard_ratios(self.theta)
        if not self.law.baseline:
            return HazardRatios(labels, -values, -jacobian)
        factor = -np.exp(-self.theta[-1])
        jacobian[:, -1] = -values
        return HazardRatios(labels, factor * values, factor * jacobian)

    def bounds(self) -> Bounds:
        """Return the bounds of `theta`."""
        largest = _LARGEST_SHAPE if self.family == "gengamma" else np.inf
        return _last_between(len(self.theta), -largest, largest)

    def power_at_zero(self) -> float | None:
        """Return ``1 / sigma``, or the gamma's shape."""
        if not self.law.baseline:
            return None
        logged = np.clip(self.theta[-len(self.law.baseline)], -30, 30)
        return float(np.exp(-logged if self.law.baseline[0] == SCALE else logged))

    def spell_terms(self, people: Covariates) -> SpellTerms:
        """Lay out the terms, after the logs of each row's times."""
        terms = SpellTerms.of(self.predictors, people, 3, self.scaling)
        return replace(terms, design=_with_baseline(terms.design, self.law))

    def move(self, terms: SpellTerms) -> Move:
        """Return the kernel of its rows."""
        return Move(*terms.arguments(), self.law.law, 3)

    def pack(self, cohort: Cohort, order: Order, workers: Workers) -> Packed:
        """Lay out plain rows, after the logs of their times."""
        onsets = cohort.onsets
        times = [onsets.left, onsets.right]
        if onsets.entry is not None and order.apply(onsets.entry).any():
            times.append(onsets.entry)
        design = self.predictors.pack(
            cohort.covariates, order.position, order.rows, len(times), workers, self.scaling
        )
        columns = design.columns
        workers.map(
            lambda j: vector_log(order.apply(times[j], columns[j]), columns[j]),
            range(len(times)),
            order.rows,
        )
        if np.isinf(columns[0, order.bounds[Kind.EXACT] : order.bounds[Kind.EXACT + 1]]).any():
            raise DataError(f"{AT_ZERO[0]}. {AT_ZERO[1]}")
        design = _with_baseline(design, self.law)
        return Packed(self.law.law, design, order.weight, order.bounds, len(times) > 2)

    def explore(self, climber: Climber, cohort: Cohort) -> list[Ascent]:
        """Climb from Cheung's two starts or, for the generalised gamma, from its special cases."""
        if self.family != "gengamma":
            return _from_extremes(self.law, climber, cohort)
        ascents = []
        distant = []
        for name, shape, far in [("weibull", 1.0, (3.0, 8.0)), ("lognormal", 0.0, (-3.0, -8.0))]:
            family = FAMILIES[name]
            design = climber.packed.design
            design = replace(design, terms=tuple(x for x in design.terms if x.coordinate < 3))
            rows = replace(climber.packed, law=family.law, design=design)
            if rows.penalty is not None:
                rows = replace(rows, penalty=replace(rows.penalty, rows=rows.penalty.rows[:, :-1]))
            maxima = ranked(_from_extremes(family, Climber(rows, None, climber.workers), cohort))
            starts = [np.append(ascent.x, shape) for ascent in maxima]
            ascents += [climber.newton(start) for start in starts]
            distant.append(_along_shapes(climber, starts[0], far))
        height = ranked(ascents)[0].at.value
        return ascents + [climber.newton(x.x) for x in distant if x.at.value > height + 1e-6]

    def starts(self, rows: Cohort) -> list[Floats]:
        """Return the maximum of the rows, with any shape brought back from its bound."""
        (start,) = super().starts(rows)
        if self.family == "gengamma":
            start[-1] = np.clip(start[-1], -5, 5)
        return [start]

    def mild(self, cohort: Cohort) -> Floats:
        """Return the parameters of a standard law, whose unit is the length of follow-up."""
        people = cohort.covariates
        theta = np.zeros(len(self.theta))
        theta[: self.predictors.size] = self.predictors.flat_start(-1.0, people)
        is_level = np.array([x[:2] == ("incidence", INTERCEPT) for x in self.labels()])
        theta[is_level] = np.log(cohort.onsets.last_time()) - mean_offset(people.incidence)
        return theta


def _with_baseline(design: Design, family: Family) -> Design:
    coordinates = enumerate(family.coordinates(), design.size)
    return design.with_terms([Term(coordinate, -1, j) for j, coordinate in coordinates])


def _last_between(size: int, low: float, high: float) -> Bounds:
    free = np.full(size - 1, np.inf)
    return np.append(-free, low), np.append(free, high)


def _from_extremes(family: Family, climber: Climber, cohort: Cohort) -> list[Ascent]:
    """Climb from curves with no effects, which take back the mean offset of each part."""
    packed = climber.packed
    followed = slice(packed.bounds[Kind.CENSORED], None)
    left, right = packed.design.columns[:2, followed]
    log_times = np.where(np.isfinite(right), right, left)
    typical = float(np.average(log_times, weights=packed.weights()[followed]))
    scale = 1.0
    if SCALE in family.baseline:
        scale = max(1.0, np.abs(log_times - typical).max() / 15)

    def crude(share: float) -> Floats:
        log_odds, risk = crude_rates(packed.totals(), share, 1.0)
        log_odds -= mean_offset(cohort.covariates.prevalence)
        location = typical - family.depth(risk) * scale - mean_offset(cohort.covariates.incidence)
        return np.asarray(
            log_odds * packed.unit(0) + location * packed.unit(1) + np.log(scale) * packed.unit(2)
        )

    return climber.from_extremes(crude)


def _along_shapes(climber: Climber, theta: Floats, shapes: tuple[float, ...]) -> Ascent:
    """Follow the profile likelihood outwards through the given shapes."""
    objective = climber.packed.objective(climber.workers)
    for shape in shapes:
        theta = np.append(theta[:-1], shape)
        held = _last_between(len(theta), shape, shape)
        ascent = maximise(objective, theta, held, tolerance=1e-3, most_iterations=25)
        theta = ascent.x
    return ascent
