"""Smooth regression on screening histories: prevalence, covariates and missed cases together."""

from dataclasses import dataclass

from pimix._threads import Workers
from pimix.data.cohort import Cohort, histories_of
from pimix.models.curve import Curve
from pimix.models.engine.driver import SmoothModel
from pimix.models.estimate import Estimate
from pimix.models.screens.accuracy import ScreenedCurve, Test, accuracy_notes


@dataclass(frozen=True)
class ScreenedRegression(SmoothModel):
    """A smooth model behind an imperfect test."""

    base: SmoothModel
    test: Test

    def blank(self, cohort: Cohort, workers: Workers) -> ScreenedCurve:
        """Return a curve for a cohort, with a guess at the test's accuracy."""
        accuracy = self.test.start(cohort, 0.7)
        return ScreenedCurve.of(self.base.blank(cohort, workers), accuracy, self.test.free)

    def check(self, cohort: Cohort) -> None:
        """Refuse what the model itself does."""
        self.base.check(cohort)

    def is_profiled(self, curve: Curve, cohort: Cohort) -> bool:
        """Say what the model itself does."""
        return self.base.is_profiled(curve, cohort)

    def judged(self, estimate: Estimate, cohort: Cohort) -> Estimate:
        """Report the accuracies, and warn where they are poorly known."""
        curve = estimate.curve
        assert isinstance(curve, ScreenedCurve)
        estimate.diagnostics.update(sensitivity=curve.accuracy[0], specificity=curve.accuracy[1])
        uncertainty = estimate.released or estimate.uncertainty
        estimate.notes.extend(accuracy_notes(curve, uncertainty, histories_of(cohort)))
        return self.base.judged(estimate, cohort)
