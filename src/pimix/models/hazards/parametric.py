"""The parametric prevalence-incidence models."""

from dataclasses import dataclass, replace

import numpy as np

from pimix._errors import Note
from pimix._threads import Workers
from pimix.data.cohort import Cohort
from pimix.models.engine.driver import ShapedModel
from pimix.models.estimate import Estimate
from pimix.models.hazards.families import FAMILIES
from pimix.models.hazards.parametric_curve import ParametricCurve
from pimix.models.predictors import Predictors, Scaling
from pimix.models.uncertainty import Uncertainty


@dataclass(frozen=True)
class Parametric(ShapedModel):
    """One of the families in `FAMILIES`."""

    family: str

    def blank(self, cohort: Cohort, workers: Workers) -> ParametricCurve:
        """Return a curve for a cohort, whose parameters are all 0."""
        predictors = Predictors.of(cohort, workers, has_baseline=False)
        of_scale = cohort.covariates.in_spells().ancillary
        scaling = None
        if of_scale is not None and len(of_scale.names) > 1:
            scaling = Scaling.of(of_scale, None, workers).without_intercept()
        curve = ParametricCurve(np.zeros(0), 0.0, predictors, self.family, scaling)
        return curve.moved(np.zeros(len(curve.labels())))

    def judged(self, estimate: Estimate, cohort: Cohort) -> Estimate:
        """Warn of a shape that runs away."""
        return _with_runaway_shape(estimate)


def _with_runaway_shape(estimate: Estimate) -> Estimate:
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
    flat = np.column_stack([estimate.uncertainty.flat, 1e4 * np.eye(len(theta))[index]])
    undetermined = [*estimate.diagnostics["undetermined"], "baseline shape"]
    return replace(
        estimate,
        converged=False,
        released=None,
        notes=[note, *estimate.notes],
        uncertainty=Uncertainty(estimate.uncertainty.covariance, flat),
        diagnostics=estimate.diagnostics | {"undetermined": undetermined},
    )
