"""The one way in which a smooth model is fitted."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from pimix._errors import DataError, Note
from pimix._threads import Workers
from pimix._types import Floats
from pimix.data.cohort import Cohort
from pimix.data.competing import CompetingOutcomes
from pimix.models.curve import Curve
from pimix.models.engine.likelihood import Likelihood, likelihood_of
from pimix.models.engine.search import allowed_error, search
from pimix.models.engine.starts import alone, term_correlations
from pimix.models.engine.verdict import conclude
from pimix.models.estimate import Estimate, Refitter
from pimix.models.identification import require_events, rounding_notes
from pimix.solvers.newton import Bounds, Objective, is_firm, on_bounds, replicate_tolerance


class SmoothModel(ABC):
    """The declaration of a smooth model. It says what the curve is; the engine does the rest."""

    @abstractmethod
    def blank(self, cohort: Cohort, workers: Workers) -> Curve:
        """Return a curve for a cohort, with its scalings and knots, whose parameters are all 0."""

    def check(self, cohort: Cohort) -> None:
        """Refuse a cohort that says nothing of the hazard."""
        require_events(cohort.onsets.totals(None))

    def is_profiled(self, curve: Curve, cohort: Cohort) -> bool:
        """Say whether the limits of all risks are to come from the profile likelihood."""
        return False

    def judged(self, estimate: Estimate, cohort: Cohort) -> Estimate:
        """Add the model's own diagnostics and warnings."""
        return estimate

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Maximise the likelihood. A `start` is the same model's curve under other weights."""
        self.check(cohort)
        likelihood = likelihood_of(start or self.blank(cohort, workers), cohort, workers)
        metric = _metric(likelihood)
        allowed = 0.0 if likelihood.process.rule is None else allowed_error(cohort)
        likelihood, ascents, error = search(likelihood, start is not None, allowed)
        curve = likelihood.curve.moved(ascents[0].x).until(cohort.onsets.last_time())
        estimate = conclude(
            curve,
            ascents,
            likelihood.bounds,
            cohort.onsets.totals(cohort.weight),
            metric,
            partial(likelihood.scores, curve.theta),
            self.is_profiled(curve, cohort),
        )
        estimate.notes.extend(rounding_notes(cohort))
        if likelihood.process.rule is not None:
            estimate.diagnostics.update(nodes=likelihood.process.rule.order, quadrature_error=error)
            if error > max(allowed, 1e-3):
                estimate = _with_rough_integrals(estimate, error)
        return self.judged(estimate, cohort)

    def likelihood(self, cohort: Cohort, curve: Curve) -> tuple[Objective, Bounds | None]:
        """Return a cohort's log-likelihood in a curve's parameters, and their bounds."""
        likelihood = likelihood_of(curve, cohort, Workers())
        return likelihood, likelihood.bounds

    def refitter(self, cohort: Cohort, curve: Curve) -> Refitter:
        """Lay out a cohort once, for climbs from its fit under other weights."""
        return partial(_refit, likelihood_of(curve, cohort, Workers()))


class ShapedModel(SmoothModel):
    """A model whose hazard has an assumed shape, which runs from time 0 whenever people enter."""


def _refit(likelihood: Likelihood, weight: Floats) -> Curve | None:
    curve = likelihood.curve
    ascent = likelihood.reweighted(weight).climb(curve.theta, replicate_tolerance(len(weight)))
    held = on_bounds(ascent.x, likelihood.bounds)
    is_sound = is_firm(ascent, held) and not ascent.x[held].any()
    return curve.moved(ascent.x) if is_sound else None


def _metric(likelihood: Likelihood) -> Floats:
    """Return the correlations of each hazard's terms, and refuse collinear ones."""
    process = likelihood.process
    workers = likelihood.workers
    if likelihood.plain is not None and 100 * len(likelihood.others) <= len(likelihood.cohort):
        try:
            return process.hazards[0].predictors.correlations(likelihood.plain.design, workers)
        except DataError:
            if likelihood.general is None:
                raise
    metric = np.eye(len(likelihood.curve.theta))
    for index, (hazard, place) in enumerate(zip(process.hazards, process.places(), strict=True)):
        terms = slice(place.start, place.start + hazard.predictors.size)
        with naming_hazard(likelihood.cohort, index):
            rows = alone(likelihood.cohort, index)
            metric[terms, terms] = term_correlations(hazard.predictors, rows, workers)
    return metric


@contextmanager
def naming_hazard(cohort: Cohort, index: int) -> Iterator[None]:
    """Say which hazard an error is about, if there are several."""
    try:
        yield
    except DataError as error:
        if not isinstance(cohort.onsets, CompetingOutcomes):
            raise
        raise DataError(f"For {cohort.onsets.names[index]!r}: {error}") from None


def _with_rough_integrals(estimate: Estimate, error: float) -> Estimate:
    message = (
        f"The integrals are off by up to {error:.2g} in log-likelihood: a hazard is too steep "
        "within an interval. Try another model."
    )
    notes = [*estimate.notes, Note(message, about_convergence=True)]
    return replace(estimate, converged=False, notes=notes)
