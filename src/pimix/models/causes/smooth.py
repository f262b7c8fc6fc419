"""Smooth hazards of competing causes, or of illness and death."""

from dataclasses import dataclass, replace

import numpy as np

from pimix._errors import DataError, Note, listing
from pimix._threads import Workers
from pimix.data.cohort import Cohort
from pimix.data.competing import competing_outcomes
from pimix.models.causes.smooth_curve import HazardsCurve, rule_for
from pimix.models.engine.driver import SmoothModel, naming_hazard
from pimix.models.engine.process import Hazard
from pimix.models.engine.quadrature import ORDERS
from pimix.models.engine.starts import alone
from pimix.models.estimate import Estimate
from pimix.models.hazards.knots import tally
from pimix.models.hazards.spline import Spline, steps_of
from pimix.models.identification import EVENTS


@dataclass(frozen=True)
class Hazards(SmoothModel):
    """A model of one kind for every hazard of some `CompetingOutcomes`."""

    base: SmoothModel

    def _blank_hazard(self, cohort: Cohort, index: int, workers: Workers) -> Hazard:
        rows = alone(cohort, index)
        if not isinstance(self.base, Spline):
            hazard = self.base.blank(rows, workers)
            assert isinstance(hazard, Hazard)
            return hazard
        ends = float(cohort.onsets.origins().min()), cohort.onsets.last_time()  # of all follow-up
        unit = cohort.case_weight or 1.0
        knots = self.base.within(*ends, lambda: tally(rows, *ends) / unit, steps_of(cohort))
        return self.base.blank_over(rows, knots, cohort, workers)

    def blank(self, cohort: Cohort, workers: Workers) -> HazardsCurve:
        """Return a curve for a cohort, whose parameters are all 0."""
        outcomes = competing_outcomes(cohort)
        hazards = []
        for index in range(len(outcomes.names)):
            with naming_hazard(cohort, index):
                hazards.append(self._blank_hazard(cohort, index, workers))
        return HazardsCurve(
            np.concatenate([hazard.theta for hazard in hazards]),
            outcomes.last_time(),
            events=outcomes.names if outcomes.end is None else ("disease", "death"),
            names=outcomes.names,
            hazards=tuple(hazards),
            rule=rule_for(hazards, ORDERS[0 if len(cohort) >= 50_000 else 1]),
        )

    def check(self, cohort: Cohort) -> None:
        """Refuse a cohort in which some hazard has no event."""
        require_each(cohort)

    def judged(self, estimate: Estimate, cohort: Cohort) -> Estimate:
        """Say where the knots are, and name the coefficients that the data do not determine."""
        curve = estimate.curve.untested()
        assert isinstance(curve, HazardsCurve)
        diagnostics = estimate.diagnostics
        if isinstance(self.base, Spline) and not self.base.stepped:
            knots = [hazard.knots_in_time().tolist() for hazard in curve.hazards]
            diagnostics["knots"] = dict(zip(curve.names, knots, strict=True))
        runaway = [name for name in diagnostics["on_bound"] if name.endswith("shape")]
        if not (lost := diagnostics["undetermined"] + runaway):
            return estimate
        notes = [lost_note(lost), *(x for x in estimate.notes if not x.about_convergence)]
        return replace(estimate, notes=notes, converged=False)


def require_each(cohort: Cohort) -> None:
    """Refuse a cohort in which some hazard has no event."""
    onsets = competing_outcomes(cohort)
    after = (onsets.kind >= min(EVENTS).value) & (onsets.cause >= 0)
    seen = np.bincount(onsets.cause[after], minlength=len(onsets.names))
    if onsets.died is not None:
        seen[1:] = np.bincount(onsets.cause[onsets.died] + 1, minlength=2)
    if lacking := [repr(name) for name, n in zip(onsets.names, seen, strict=True) if not n]:
        raise DataError(
            f"The data have no events after baseline for {listing(lacking)}, so that hazard has no "
            "finite coefficients. Use a model without it."
        )


def lost_note(names: list[str]) -> Note:
    """Return the warning of coefficients that the data do not determine."""
    return Note(
        f"The likelihood has no finite, unique maximum in {listing(names, 8)}: there are too few "
        "events of that kind, overall or in a category. Give that part fewer terms, or use a "
        "simpler model. Those estimates are arbitrary.",
        about_convergence=True,
    )
