"""Progression against clearance, over a background rate, after Kroon and others.

An infection that is present at time 0 progresses at the rate a, and clears at the rate b. Other
disease comes at the background rate g. So those not prevalent stay disease-free with the chance

    S(t) = exp(-g t) (1 - a / (a + b) (1 - exp(-(a + b) t)))
"""

from dataclasses import dataclass

import numpy as np

from pimix._threads import Workers
from pimix._types import Floats
from pimix.data.cohort import Cohort, Covariates
from pimix.models.crude import crude_rates
from pimix.models.curve import Label
from pimix.models.design import Term
from pimix.models.engine.driver import ShapedModel
from pimix.models.engine.spells import SpellTerms
from pimix.models.hazards.ancillary import AncillaryHazard
from pimix.models.predictors import Predictors, Scaling, mean_offset
from pimix_core.histories.clearance import ClearanceMove
from pimix_core.histories.moves import Move


@dataclass(frozen=True)
class ClearanceCurve(AncillaryHazard):
    """The incidence predictor is log a, and the ancillary one log b. g is `unit` times the last."""

    unit: float
    PART = "clearance"
    BASELINE = (Label("background", "rate", "weight"),)

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the user's scale."""
        matrix = super().reporting()
        matrix[-1, -1] = self.unit
        return matrix

    def spell_terms(self, people: Covariates) -> SpellTerms:
        """Lay out the terms, after each row's begin and end, and `unit`."""
        terms = SpellTerms.of(self.predictors, people, 3, self.ancillary)
        return terms.with_terms([Term(3, 2, terms.design.size)])

    def move(self, terms: SpellTerms) -> Move:
        """Return the kernel of its rows."""
        return ClearanceMove(*terms.arguments(), self.unit)

    def starts(self, rows: Cohort) -> list[Floats]:
        """Return crude curves with slow, middling and fast clearance."""
        people = rows.covariates
        follow_up, log_odds, rate = _crude(rows)
        flat = np.zeros(len(self.theta))
        flat[: self.predictors.size] = self.predictors.flat_start(log_odds, people)
        flat[-1] = 0.3
        # From rates that an offset puts far off, rounding would decide where a climb ends.
        log_rate = np.log(rate) - mean_offset(people.incidence)
        return [
            flat
            + self.intercepts("incidence") * (log_rate + np.log1p(speed))
            + self.intercepts(self.PART) * np.log(speed / follow_up)
            for speed in (0.5, 2.0, 8.0)
        ]


def _crude(cohort: Cohort) -> tuple[float, float, float]:
    """Return the mean time of exit, a rough log odds of prevalence, and a rough incidence rate."""
    time = float(np.average(cohort.onsets.exits(), weights=cohort.weight))
    return time, *crude_rates(cohort.onsets.totals(cohort.weight), 0.5, time)


@dataclass(frozen=True)
class Clearance(ShapedModel):
    """The clearance model."""

    def blank(self, cohort: Cohort, workers: Workers) -> ClearanceCurve:
        """Return a curve for a cohort, whose parameters are all 0."""
        spells, weight = cohort.spell_rows()
        assert spells.ancillary is not None
        predictors = Predictors.of(cohort, workers, has_baseline=False)
        clearance = Scaling.of(spells.ancillary, weight, workers)
        theta = np.zeros(predictors.size + len(clearance.names) + 1)
        return ClearanceCurve(theta, 0.0, predictors, clearance, _crude(cohort)[2])
