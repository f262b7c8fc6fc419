"""What the parametric and spline models share: likelihoods of packed rows, whole or in pieces."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Flags, Floats
from pimix.data.cohort import Cohort
from pimix.data.pieces import Cut, needs_cutting
from pimix.data.thinning import thinned
from pimix.data.varying import STEP
from pimix.models.curve import Curve, Estimate, Refitter
from pimix.models.identification import require_events, require_finite, rounding_notes
from pimix.models.mixture.composite import Composite
from pimix.models.mixture.packed import Order, Packed
from pimix.models.mixture.search import conclude, ranked
from pimix.models.screens.accuracy import PERFECT
from pimix.solvers.newton import (
    Bounds,
    Objective,
    is_firm,
    maximise,
    on_bounds,
    replicate_tolerance,
    tolerance_for,
)

_LARGE = 200_000


def _refit(
    packed: Packed, order: Order, curve: Curve, bounds: Bounds | None, weight: Floats
) -> Curve | None:
    objective = replace(packed, weight=order.apply(weight)).objective(Workers())
    ascent = maximise(objective, curve.theta, bounds, tolerance=replicate_tolerance(len(packed)))
    held = on_bounds(ascent.x, bounds)
    is_sound = is_firm(ascent, held) and not ascent.x[held].any()
    return replace(curve, theta=ascent.x) if is_sound else None


class Smooth(ABC):
    """A model whose likelihood is that of packed rows."""

    @property
    def takes_windows(self) -> bool:
        """Whether its kernel takes onset within an interval."""
        return True

    @abstractmethod
    def pack(self, cohort: Cohort, order: Order, curve: Curve, workers: Workers) -> Packed:
        """Lay out other rows for one of this model's curves."""

    @abstractmethod
    def bounds(self, curve: Curve) -> Bounds:
        """Return the bounds of a curve's parameters."""

    @abstractmethod
    def explore(self, cohort: Cohort, workers: Workers, start: Curve | None) -> Estimate:
        """Maximise over rows that are not composite, from several starts."""

    @abstractmethod
    def first_curve(self, cohort: Cohort, workers: Workers) -> Curve:
        """Return a start for a composite cohort, from `rough_curve`."""

    @abstractmethod
    def mild(self, cohort: Cohort, curve: Curve) -> Floats:
        """Return parameters with no effects and a gentle hazard, which rule no row out.

        They are the start of last resort, where a rough fit has run off to a boundary.
        """

    @abstractmethod
    def finished(self, estimate: Estimate) -> Estimate:
        """Add the model's own diagnostics."""

    def is_composite(self, cohort: Cohort) -> bool:
        """Say whether a cohort needs more than one kernel's rows and one baseline."""
        people = cohort.covariates
        has_several = people.scale is not None or people.stratum is not None
        return has_several or not self.takes_windows or needs_cutting(cohort)

    def composite(
        self, cohort: Cohort, curve: Curve, workers: Workers, test: tuple[Floats, Flags] = PERFECT
    ) -> Composite:
        """Return any cohort's log-likelihood in a curve's parameters."""
        pack = partial(self.pack, curve=curve, workers=workers)
        return Composite(cohort, pack, self.takes_windows, workers, test)

    def rough_curve(self, cohort: Cohort, workers: Workers) -> Curve:
        """Fit independent rows that resemble a cohort, under a prior that keeps all finite."""
        people = cohort.covariates
        plain = replace(cohort, prior=cohort.case_weight or 1.0)

        def fitted(some: Cohort) -> Curve:
            rows = Cut.of(some, rough=True).rows
            rows = replace(rows, covariates=replace(rows.covariates, scale=None, stratum=None))
            return self.explore(rows, workers, None).curve

        if not people.incidence.coded and not (people.prevalence and people.prevalence.coded):
            try:
                stride = np.arange(0, len(cohort), 1 + len(cohort) // _LARGE)
                return fitted(thinned(plain.take(stride) if len(cohort) > _LARGE else plain))
            except DataError:  # a rare term may be constant in the thinned copy
                pass
        return fitted(plain)

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Maximise the likelihood. A `start` is the same model's curve under other weights."""
        if not self.is_composite(cohort):
            estimate = self.explore(cohort, workers, start)
        else:
            require_events(totals := cohort.onsets.totals(cohort.weight))
            curve = start or self.first_curve(cohort, workers)
            likelihood, bounds = self.composite(cohort, curve, workers), self._finite(curve)
            climb = partial(
                maximise, likelihood, bounds=bounds, tolerance=tolerance_for(len(cohort))
            )
            curve = curve if start else self._nearer(cohort, curve, workers)
            found = [climb(curve.theta)] if start or len(cohort) > _LARGE else []
            if not found or found[0].outcome == "stuck":
                found = ranked([*found, climb(self.lifted(curve))])
            # A baseline's shape and its steps can trade places, which makes several maxima.
            has_steps = getattr(cohort.covariates.varying, "steps", False) and len(cohort) <= _LARGE
            if (found[0].outcome == "stuck" or has_steps) and not start:
                mild = self.mild(cohort, curve)
                steps = np.array([label.term.startswith(STEP) for label in curve.labels()])
                tilts = [0.0, *[-0.5, 0.5] * has_steps]
                found = ranked([*found, *(climb(mild + tilt * steps) for tilt in tilts)])
            require_finite(found[0].at.value)
            curve = replace(curve, theta=found[0].x, horizon=cohort.onsets.last_time())
            scores = partial(likelihood.scores, curve.theta)
            estimate = conclude(
                curve, found, bounds, totals, np.eye(0), scores, cohort.covariates.spans is not None
            )
        estimate.notes.extend(rounding_notes(cohort))
        return self.finished(estimate)

    def _nearer(self, cohort: Cohort, curve: Curve, workers: Workers) -> Curve:
        """Climb on a twentieth of a large cohort, which saves passes over all of it."""
        if len(cohort) <= _LARGE or cohort.covariates.incidence.coded:
            return curve
        some = replace(cohort.take(np.arange(0, len(cohort), 20)), prior=cohort.case_weight or 1.0)
        likelihood = self.composite(some, curve, workers)
        ascent = maximise(likelihood, self.lifted(curve), self._finite(curve), tolerance=0.05)
        return replace(curve, theta=ascent.x) if ascent.outcome == "maximum" else curve

    def lifted(self, curve: Curve) -> Floats:
        """Return a curve's parameters with any weights raised a little: 0 can rule a row out."""
        lower, upper = self.bounds(curve)
        weights = (lower == 0) & (upper > 0)
        rise = 0.01 * curve.theta[weights].mean() if weights.any() else 0.0
        return np.asarray(np.minimum(curve.theta + rise * weights, upper))

    def _finite(self, curve: Curve) -> Bounds | None:
        return bounds if np.isfinite(bounds := self.bounds(curve)).any() else None

    def refitter(self, cohort: Cohort, curve: Curve) -> Refitter | None:
        """Pack a cohort once, for climbs from its fit under other weights."""
        if self.is_composite(cohort):
            return None
        packed = self.pack(cohort, order := Order.by_kind(cohort), curve, Workers())
        return partial(_refit, packed, order, curve, self._finite(curve))

    def likelihood(self, cohort: Cohort, curve: Curve) -> tuple[Objective, Bounds | None]:
        """Return a cohort's log-likelihood in a curve's parameters, and their bounds."""
        if needs_cutting(cohort) or not self.takes_windows:
            return self.composite(cohort, curve, Workers()), self._finite(curve)
        packed = self.pack(cohort, Order.by_kind(cohort), curve, Workers())
        return packed.objective(Workers()), self._finite(curve)
