"""Maximum likelihood for the parametric prevalence-incidence models."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pimix._errors import DataError, Note
from pimix._threads import Workers
from pimix._types import Floats
from pimix.data.cohort import Cohort
from pimix.data.outcomes import Kind
from pimix.formulas.matrix import INTERCEPT
from pimix.models.curve import Curve, Estimate, Precision
from pimix.models.design import Term
from pimix.models.identification import require_events
from pimix.models.mixture.families import FAMILIES, Family, ParametricCurve
from pimix.models.mixture.packed import Order, Packed
from pimix.models.mixture.search import Climber, conclude, crude_rates, ranked, search
from pimix.models.mixture.smooth import Smooth
from pimix.models.predictors import Predictors, Scaling, mean_offset
from pimix.solvers.newton import Ascent, Bounds, maximise
from pimix_core.simd.dispatch import vector_log

AT_ZERO = (
    "An event is at time 0 exactly",
    "A parametric density is 0 or infinite there. Mark such cases in a prevalent column, or give "
    "each an interval from 0 to a small time.",
)
_LARGEST_SHAPE = 100.0  # of the generalised gamma, which is then all but its limiting law


@dataclass(frozen=True)
class Parametric(Smooth):
    """One of the families in `FAMILIES`."""

    family: str

    def explore(self, cohort: Cohort, workers: Workers, start: Curve | None) -> Estimate:
        """Maximise Cheung (2)."""
        order = Order.by_kind(cohort)
        require_events(order.totals())
        if isinstance(start, ParametricCurve):
            predictors = start.predictors
        else:
            predictors = Predictors.of(cohort, workers, has_baseline=False)
        packed = _pack(cohort, order, predictors, FAMILIES[self.family], workers)
        metric = predictors.correlations(packed.design, workers)
        bounds = _shape_bounds(packed.design.size) if self.family == "gengamma" else None
        climber = Climber(packed, bounds, workers)
        people = cohort.covariates
        offsets = mean_offset(people.prevalence), mean_offset(people.incidence)
        explorer = _Explorer(FAMILIES[self.family], order.totals(), *offsets)
        explore = explorer.generalised if self.family == "gengamma" else explorer.extremes
        found = search(climber, explore, None if start is None else start.theta)
        curve = ParametricCurve(found[0].x, cohort.onsets.last_time(), self.family, predictors)
        scores = partial(packed.scores, curve.theta, order, workers)
        return conclude(curve, found, bounds, order.totals(), metric, scores)

    def first_curve(self, cohort: Cohort, workers: Workers) -> Curve:
        """Return a start for a composite cohort, in which the scale is everyone's."""
        curve, people = self.rough_curve(cohort, workers), cohort.covariates
        assert isinstance(curve, ParametricCurve)
        theta = curve.theta.copy()
        theta[-1] = np.clip(theta[-1], -5, 5) if self.family == "gengamma" else theta[-1]
        rows = people if people.spans is None else people.spans.values
        if rows.scale is None or len(rows.scale.names) < 2:
            return replace(curve, theta=theta)
        scaling = Scaling.of(rows.scale, None, workers).without_intercept()
        theta = np.insert(theta, curve.predictors.size, np.zeros(len(scaling.names)))
        return replace(curve, theta=theta, scaling=scaling)

    def mild(self, cohort: Cohort, curve: Curve) -> Floats:
        """Return the parameters of a standard law, whose unit is the length of follow-up."""
        assert isinstance(curve, ParametricCurve)
        theta, people = np.zeros(len(curve.theta)), cohort.covariates
        theta[: curve.predictors.size] = curve.predictors.flat_start(-1.0, people)
        is_level = np.array([x[:2] == ("incidence", INTERCEPT) for x in curve.labels()])
        theta[is_level] = np.log(cohort.onsets.last_time()) - mean_offset(people.incidence)
        return theta

    def finished(self, estimate: Estimate) -> Estimate:
        """Warn of a shape that runs away."""
        return with_runaway_shape(estimate)

    def pack(self, cohort: Cohort, order: Order, curve: Curve, workers: Workers) -> Packed:
        """Lay out other rows for one of this model's curves."""
        assert isinstance(curve, ParametricCurve)
        return _pack(cohort, order, curve.predictors, FAMILIES[self.family], workers, curve.scaling)

    def bounds(self, curve: Curve) -> Bounds:
        """Return the bounds of a curve's parameters."""
        limit = _LARGEST_SHAPE if self.family == "gengamma" else np.inf
        return _shape_bounds(len(curve.theta), -limit, limit)


def _pack(
    cohort: Cohort,
    order: Order,
    predictors: Predictors,
    family: Family,
    workers: Workers,
    scale: Scaling | None = None,
) -> Packed:
    onsets = cohort.onsets
    times = [onsets.left, onsets.right, *([] if onsets.entry is None else [onsets.entry])]
    design = predictors.pack(
        cohort.covariates, order.position, order.rows, len(times), workers, scale
    )
    columns = design.columns
    workers.map(
        lambda j: vector_log(order.apply(times[j], columns[j]), columns[j]),
        range(len(times)),
        order.rows,
    )
    at_zero = np.isinf(columns[0, order.bounds[Kind.EXACT] : order.bounds[Kind.EXACT + 1]]).any()
    if at_zero:
        raise DataError(f"{AT_ZERO[0]}. {AT_ZERO[1]}")
    delayed, penalty = onsets.entry is not None, predictors.penalty(cohort.prior, scale)
    return _in_family(Packed(0, design, order.weight, order.bounds, delayed, penalty), family)


def _in_family(packed: Packed, family: Family) -> Packed:
    """Return the same rows under another family."""
    terms = tuple(x for x in packed.design.terms if x.coordinate < 2 or x.source >= 0)
    linear = replace(packed.design, terms=terms)
    own = [Term(at, -1, j) for j, at in enumerate(family.coordinates(), linear.size)]
    return replace(packed, law=family.law, design=linear.with_terms(own))


def _shape_bounds(size: int, low: float = -_LARGEST_SHAPE, high: float = _LARGEST_SHAPE) -> Bounds:
    free = np.full(size - 1, np.inf)
    return np.append(-free, low), np.append(free, high)


@dataclass(frozen=True)
class _Explorer:
    """Starting values, which take back the mean offset of each part, and climbs from them."""

    family: Family
    totals: Floats
    prevalence_offset: float
    incidence_offset: float

    def extremes(self, climber: Climber) -> list[Ascent]:
        """Climb from Cheung's two starts."""
        return climber.from_extremes(lambda share: self._crude(climber.packed, share))

    def generalised(self, climber: Climber) -> list[Ascent]:
        """Climb from the Weibull and lognormal maxima, then look for higher ground far out."""
        found, distant = [], []
        for family, shape, far in [("weibull", 1.0, (3.0, 8.0)), ("lognormal", 0.0, (-3.0, -8.0))]:
            nested = Climber(_in_family(climber.packed, FAMILIES[family]), None, climber.workers)
            maxima = ranked(replace(self, family=FAMILIES[family]).extremes(nested))
            starts = [np.append(ascent.x, shape) for ascent in maxima]
            found += [climber.newton(start) for start in starts]
            distant.append(_walk(climber, starts[0], far))
        height = ranked(found)[0].at.value
        return found + [climber.newton(a.x) for a in distant if a.at.value > height + 1e-6]

    def _crude(self, packed: Packed, share: float) -> Floats:
        left, right = packed.design.columns[:2, packed.bounds[Kind.CENSORED] :]
        ends = np.where(np.isfinite(right), right, left)
        log_time = float(np.average(ends, weights=packed.weights()[packed.bounds[Kind.CENSORED] :]))
        log_odds, risk = crude_rates(self.totals, share, 1.0)
        scale = (
            max(1.0, np.abs(ends - log_time).max() / 15) if 2 in self.family.coordinates() else 1
        )
        location = log_time - self.family.depth(risk) * scale - self.incidence_offset
        log_odds -= self.prevalence_offset
        return np.asarray(
            log_odds * packed.unit(0) + location * packed.unit(1) + np.log(scale) * packed.unit(2)
        )


def _walk(climber: Climber, theta: Floats, shapes: tuple[float, ...]) -> Ascent:
    """Follow the profile likelihood outwards through the given shapes."""
    objective = climber.packed.objective(climber.workers)
    for shape in shapes:
        theta = np.append(theta[:-1], shape)
        held = _shape_bounds(len(theta), shape, shape)
        ascent = maximise(objective, theta, held, tolerance=1e-3, most_iterations=25)
        theta = ascent.x
    return ascent


def with_runaway_shape(estimate: Estimate) -> Estimate:
    """Mark an estimate as not converged if the generalised gamma's shape is on its bound."""
    if "baseline shape" not in estimate.diagnostics["on_bound"]:
        return estimate
    index = estimate.curve.labels().index(FAMILIES["gengamma"].baseline[-1])
    theta = estimate.curve.theta
    side = "minus" if theta[index] < 0 else "plus"
    note = Note(
        f"The generalised gamma's baseline shape runs off to {side} infinity, and was stopped at "
        f"{theta[index]:g}: the likelihood has no finite maximum. These data cannot fix so "
        "flexible a family. Use the Weibull, lognormal or gamma.",
        about_convergence=True,
    )
    flat = np.column_stack([estimate.precision.flat, 1e4 * np.eye(len(theta))[index]])
    undetermined = [*estimate.diagnostics["undetermined"], "baseline shape"]
    return replace(
        estimate,
        converged=False,
        released=None,
        notes=[note, *estimate.notes],
        precision=Precision(estimate.precision.covariance, flat),
        diagnostics=estimate.diagnostics | {"undetermined": undetermined},
    )
