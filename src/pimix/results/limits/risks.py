"""The risks of individual people, as a functional."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pimix._types import Flags, Floats, Indices
from pimix.data.episodes import at_start
from pimix.data.outcomes import ROUNDING
from pimix.models.curve import Asked, Curve, Linearised
from pimix.results.limits.functional import Fitted, Functional, Limits, Recovery, RiskOfPeople
from pimix.results.limits.recovery import product_limits
from pimix.results.limits.steps import step_limits


@dataclass(frozen=True)
class Risks(RiskOfPeople):
    """Each person's risk by that person's time."""

    asked: Asked

    def linearise(self, curve: Curve) -> Linearised:
        """Return H and its gradient."""
        return self.asked.hazard(curve)

    def simplest(self) -> "Risks":
        """Return the total risk from an entry at 0 as the plain risk that it is."""
        people, time, start, part = self.asked
        if start is not None and part == "total" and not start.any():
            return Risks(Asked(people, time))
        return self

    def take(self, rows: Indices) -> "Risks":
        """Return some of the people."""
        return self if len(rows) == len(self.asked.time) else Risks(self.asked.take(rows))

    def slopes(self, fitted: Fitted) -> Floats:
        """Return the gradient of H, in which step baselines follow the parameters."""
        return fitted.uncertainty.slopes(fitted.curve, self.asked.people, self.asked.time)

    def is_within_data(self, curve: Curve) -> Flags:
        """Say which are asked for by the last time that the data speak of."""
        return np.asarray(self.asked.time <= curve.last_times(self.asked.people) * (1 + ROUNDING))

    def by_steps(self, fitted: Fitted, level: float) -> tuple[Floats, Floats]:
        """Return the standard error of H and its two limits, from a step baseline's errors."""
        return step_limits(fitted, self.asked, level)

    def by_profile(self, fitted: Fitted, level: float) -> Floats:
        """Return the limits of H from its own profile likelihood."""
        assert fitted.uncertainty.profile is not None
        return fitted.uncertainty.profile.limits(*fitted[:2], self.asked, level)

    def by_average_case(self, fitted: Fitted, level: float) -> Floats:
        """Return the limits of H that the average case's profile likelihood carries over."""
        assert fitted.uncertainty.profile is not None
        return fitted.uncertainty.profile.carried(*fitted[:2], self.asked, level)

    def parts(self, fitted: Fitted) -> Recovery | None:
        """Return a way to a risk from entry, which has no profile likelihood of its own."""
        has_parts = self.asked.start is not None and self.asked.part != "free"
        if has_parts and fitted.uncertainty.profile is not None:
            return partial(self._from_parts, fitted)
        return None

    def _from_parts(self, fitted: Fitted, limits_of: Callable[[Functional], Limits]) -> Limits:
        """Combine the prevalence p with the risk r of the disease-free.

        The incident risk is the product ``(1 - p) r``, and the total is 1 less ``(1 - p) (1 - r)``.
        """
        people, time, entry, part = self.asked
        at_entry = Risks(Asked(at_start(people, entry), np.zeros(people.size)))
        free = limits_of(at_entry).complement()
        later = limits_of(Risks(Asked(people, time, entry)))
        correlation = self._correlation(fitted, at_entry, later)
        if part == "incident":
            return _product(free, later, -correlation)
        return _product(free, later.complement(), correlation).complement()

    @np.errstate(all="ignore")
    def _correlation(self, fitted: Fitted, at_entry: "Risks", later: Limits) -> Floats:
        """Return that between the estimates of p and of r."""
        curve, uncertainty, _ = fitted
        people, time, entry, _ = self.asked
        assert entry is not None
        of_p = at_entry.linearise(curve)[1]
        of_r = uncertainty.slopes(curve, people, time) - uncertainty.slopes(curve, people, entry)
        variance = uncertainty.variance(of_r)
        if uncertainty.steps is not None:
            variance = (later.se / (1 - later.estimate)) ** 2
        covariance = np.einsum("in,in->n", uncertainty.covariance @ of_p, of_r)
        correlation = covariance / np.sqrt(uncertainty.variance(of_p) * variance)
        return np.asarray(np.clip(np.nan_to_num(correlation, posinf=0), -1, 1))


def _product(first: Limits, second: Limits, correlation: Floats) -> Limits:
    """Return the limits of a product of two shares."""
    by_first = first.se * second.estimate
    by_second = second.se * first.estimate
    error = np.sqrt(by_first**2 + by_second**2 + 2 * correlation * by_first * by_second)
    lower, upper = product_limits(first.figures[[0, 2, 3]], second.figures[[0, 2, 3]], correlation)
    is_zero = (first.estimate == 0) & ~np.isnan(second.se)
    product = np.where(is_zero, 0.0, first.estimate * second.estimate)
    return Limits(product, error, lower, upper, second.method)
