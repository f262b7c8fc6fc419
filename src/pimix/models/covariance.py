"""The covariance of a model's parameters, and the delta method."""

from dataclasses import dataclass, field

import numpy as np

from pimix._types import Flags, Floats
from pimix.models.curve import Curve
from pimix.models.reference import NORMAL, Reference


@dataclass(frozen=True)
class Covariance:
    """The covariance V of `theta`, kept apart from directions that the data do not determine.

    Those are the columns of `flat`, scaled to their huge standard errors. Added to the rest, they
    would swamp it in rounding error. `reference` is the law of an estimate over its standard error.
    """

    covariance: Floats
    flat: Floats
    reference: Reference = field(default=NORMAL, kw_only=True)

    def variance(self, gradient: Floats) -> Floats:
        """Return ``g' V g`` for each column g: the delta method."""
        determined = np.einsum("in,in->n", self.covariance @ gradient, gradient)
        return np.asarray(np.maximum(determined, 0.0) + self.excess(gradient))

    def excess(self, gradient: Floats) -> Floats:
        """Return the part of that variance which comes from undetermined directions."""
        return np.asarray(np.square(self.flat.T @ gradient).sum(axis=0))

    def undetermined(self, gradient: Floats) -> Flags:
        """Return which of those functions the data do not determine."""
        if not self.flat.size:
            return np.zeros(gradient.shape[1], dtype=bool)
        noticeable = np.maximum(0.5 * self.variance(gradient), 1e-6 * (gradient**2).sum(axis=0))
        return np.asarray(self.excess(gradient) > noticeable)

    def on_boundary(self, curve: Curve, gradient: Floats) -> Flags:
        """Return which risks have a prevalent or an incident part that the data do not determine.

        A part that runs to 0 takes its gradient with it, so each is judged at unit length.
        """
        touched = np.zeros(gradient.shape[1], dtype=bool)
        if not self.flat.size:
            return touched
        is_prevalence = np.zeros(len(gradient), dtype=bool)
        is_prevalence[: len(curve.labels())] = [x.part == "prevalence" for x in curve.labels()]
        for part in (is_prevalence, ~is_prevalence):
            slopes = np.where(part[:, None] & np.isfinite(gradient), gradient, 0.0)
            touched |= self.undetermined(slopes / np.maximum(np.abs(slopes).max(axis=0), 1e-300))
        return touched
