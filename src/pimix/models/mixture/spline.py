"""The logistic-Cox model with a monotone spline for the baseline cumulative hazard: Hyun (2.6)."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self

import numpy as np

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Floats, aligned
from pimix.data.cohort import Cohort, Covariates
from pimix.data.outcomes import Kind, Onsets
from pimix.models.curve import Curve, Estimate, Label
from pimix.models.design import Term
from pimix.models.identification import require_events, rounding_notes
from pimix.models.mixture.families import PROPORTIONAL
from pimix.models.mixture.knots import basis, chosen, even_weights, placed, tally
from pimix.models.mixture.packed import Order, Packed, Smooth
from pimix.models.mixture.search import Climber, conclude, crude_rates, search
from pimix.models.predictors import Predictors
from pimix.solvers.newton import Bounds
from pimix_core.rows.spline_basis import spline_basis

MOST_KNOTS = 100
_NO_TIMES = "A spline needs times after baseline, and the data have none."
Knots = int | Sequence[float] | Literal["auto"]


def is_default(knots: Knots) -> bool:
    """Say whether `knots` was left as it is, which other models allow. 5 once was the default."""
    return knots == "auto" if isinstance(knots, str) else bool(np.array_equal(knots, 5))


class PaperCount(int):
    """A number of knots that go at equally spaced quantiles of the distinct times, as Hyun's do."""


@dataclass(frozen=True)
class SplineCurve(Curve):
    """Proportional hazards over a spline. Its weights are `unit` times the end of `theta`."""

    predictors: Predictors
    knots: Floats
    unit: float

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        weights = [
            Label("baseline", f"weight[{j + 1}]", "weight") for j in range(len(self.knots) + 2)
        ]
        return [*self.predictors.labels(), *weights]

    def reporting(self) -> Floats:
        """Return the matrix to the user's scale. The weights stay those of mean covariates."""
        matrix = self.predictors.reporting(len(self.theta))
        matrix[self.predictors.size :] *= self.unit
        return matrix

    def hazard(self, people: Covariates, time: Floats) -> tuple[Floats, Floats]:
        """Return -log(1 - risk) and its gradient."""
        split, size = self.predictors.split, self.predictors.size
        total, gradient = self.predictors.at_baseline(self.theta, people)
        predictor, terms = self.predictors.linear(self.theta, people)
        gradient[size:] = basis(self.knots, time) * self.unit * np.exp(np.minimum(predictor, 300))
        incident = self.theta[size:] @ gradient[size:]
        gradient[split:size] = terms * incident
        return total + incident, gradient

    def edges(self) -> Floats:
        """Return the knots."""
        return self.knots

    def log_hazard_ratios(self) -> tuple[list[str], Floats, Floats]:
        """Return the incidence coefficients."""
        return self.predictors.log_hazard_ratios(self.theta)


@dataclass(frozen=True)
class Spline(Smooth):
    """The spline model, with a number of knots, their positions, or "auto"."""

    knots: int | tuple[float, ...] | str
    by_events: bool = False  # or else a number of knots follows the paper's rule

    @classmethod
    def checked(cls, knots: Knots | Floats) -> Self:
        """Validate what a user gave as `knots`."""
        if isinstance(knots, str):
            if knots != "auto":
                raise DataError(f"knots must be 'auto', a number or positions, not {knots!r}.")
            return cls(knots, True)
        if isinstance(knots, numbers.Integral):
            if not 2 <= int(knots) <= MOST_KNOTS:
                raise DataError(f"knots counts both ends: give 2 to {MOST_KNOTS}, not {knots}.")
            return cls(int(knots), not isinstance(knots, PaperCount))
        places = np.asarray(knots, dtype=float)
        if places.ndim != 1 or not 2 <= len(places) <= MOST_KNOTS:
            raise DataError(f"knots must be a whole number, or 2 to {MOST_KNOTS} positions.")
        if not np.isfinite(places).all() or places.min() < 0:
            raise DataError(f"knots must be finite and not negative, not {places.tolist()}.")
        places = np.sort(places)
        if (tied := places[1:][np.diff(places) == 0]).size:
            raise DataError(f"The knots are tied at {tied[0]:g}. Give each position once.")
        return cls(tuple(places.tolist()))

    def positions(self, cohort: Cohort) -> Floats:
        """Return the knots for a cohort."""
        onsets = cohort.onsets
        origin = 0.0 if onsets.entry is None else float(onsets.entry.min())
        if isinstance(self.knots, int) and not self.by_events:
            return _of_distinct_times(onsets, origin, self.knots)
        last, unit = onsets.last_time(), cohort.case_weight or 1.0
        return self.within(origin, last, lambda: tally(cohort, origin, last) / unit)

    def within(self, origin: float, last: float, table: Callable[[], Floats]) -> Floats:
        """Return the knots for follow-up between two times, given a way to tally it."""
        if isinstance(self.knots, tuple):
            if self.knots[0] > origin or self.knots[-2] >= last:
                raise DataError(
                    f"The knots must start by time {origin:g}, and all but the last must come "
                    f"before the last time in the data, {last:g}. Include both ends."
                )
            return np.array(self.knots)
        if last <= origin:
            raise DataError(_NO_TIMES)
        shares = placed(table(), self.knots) if isinstance(self.knots, int) else chosen(table())
        return np.append(origin + (last - origin) * shares[:-1], last)

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Maximise the likelihood over coefficients and non-negative weights."""
        order = Order.by_kind(cohort)
        totals = order.totals()
        require_events(totals)
        if isinstance(start, SplineCurve):
            predictors, knots, unit = start.predictors, start.knots, start.unit
        else:
            predictors = Predictors.of(cohort, workers, has_baseline=True)
            knots, unit = self.positions(cohort), crude_rates(totals, 0.5, 1.0)[1]
        packed = _pack(cohort, order, predictors, knots, unit, workers)
        metric = predictors.correlations(packed.design, workers)
        bounds = _bounds(predictors, knots)
        climber = Climber(packed, bounds, workers)

        def crude(rows: Packed, share: float) -> Floats:
            log_odds, risk = crude_rates(totals, share, 1.0)
            theta = log_odds * rows.unit(0)
            theta[-len(knots) - 2 :] = even_weights(knots) * risk / unit
            return theta

        found = search(
            climber,
            lambda c: c.from_extremes(partial(crude, c.packed)),
            start.theta if start else None,
        )
        curve = SplineCurve(found[0].x, cohort.onsets.last_time(), predictors, knots, unit)
        scores = partial(packed.scores, curve.theta, order, workers)
        estimate = conclude(curve, found, bounds, totals, metric, scores)
        estimate.diagnostics["knots"] = knots.tolist()
        estimate.notes.extend(rounding_notes(cohort))
        return estimate

    def pack(self, cohort: Cohort, order: Order, curve: Curve, workers: Workers) -> Packed:
        """Lay out other rows for one of this model's curves."""
        assert isinstance(curve, SplineCurve)
        return _pack(cohort, order, curve.predictors, curve.knots, curve.unit, workers)

    def bounds(self, curve: Curve) -> Bounds:
        """Return the bounds of a curve's parameters."""
        assert isinstance(curve, SplineCurve)
        return _bounds(curve.predictors, curve.knots)


def _of_distinct_times(onsets: Onsets, origin: float, count: int) -> Floats:
    said = onsets.kind != Kind.SILENT.value
    times = np.unique(np.concatenate([[origin], onsets.left[said], onsets.right[said]]))
    times = times[np.isfinite(times)]
    if len(times) < 2:
        raise DataError(_NO_TIMES)
    return np.asarray(
        np.interp(np.linspace(0, len(times) - 1, count), np.arange(len(times)), times)
    )


def _bounds(predictors: Predictors, knots: Floats) -> Bounds:
    lower = np.repeat([-np.inf, 0.0], [predictors.size, len(knots) + 2])
    return lower, np.full(len(lower), np.inf)


def _pack(
    cohort: Cohort,
    order: Order,
    predictors: Predictors,
    knots: Floats,
    unit: float,
    workers: Workers,
) -> Packed:
    """Lay out the basis twice: up to each row's left end, and across its interval."""
    onsets, knots, count = cohort.onsets, aligned(knots), len(knots) + 2
    design = predictors.pack(cohort.covariates, order.position, order.rows, 2 * count, workers)
    survived, window = design.columns[:count], design.columns[count : 2 * count]
    left, right = order.apply(onsets.left), order.apply(onsets.right)
    right[: order.bounds[Kind.FIRST]] = 0.0

    def fill(start: int, stop: int) -> None:
        before, inside = survived[:, start:stop], window[:, start:stop]
        spline_basis(knots, left[start:stop], True, before)
        spline_basis(knots, right[start:stop], True, inside)
        inside -= before
        inside[inside < 1e-15] = 0.0  # rounding must not give an impossible interval a chance
        before *= unit
        inside *= unit

    workers.each_block(fill, order.rows)
    exact = slice(*order.bounds[Kind.EXACT : Kind.EXACT + 2])
    window[:, exact] = unit * basis(knots, left[exact], integrated=False)
    if onsets.entry is not None:
        survived -= unit * basis(knots, order.apply(onsets.entry))
    weights = [Term(2 + j // count, j, predictors.size + j % count) for j in range(2 * count)]
    penalty = predictors.penalty(cohort.prior)
    return Packed(
        PROPORTIONAL, design.with_terms(weights), order.weight, order.bounds, False, penalty
    )
