"""The curve of a nonparametric fit: masses on disjoint intervals."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pimix._types import Floats
from pimix.data.cohort import Covariates
from pimix.data.outcomes import ROUNDING
from pimix.models.curve import Label, LevelledCurve, Linearised, Part


@dataclass(frozen=True)
class StepCurve(LevelledCurve):
    """Masses that add up to 1, each counted at the right end of its interval.

    `theta` is the log odds of prevalence, or empty where the model has none or it is 0 or 1.
    """

    left: Floats
    right: Floats
    mass: Floats
    linear: bool = False  # spread each mass evenly over its interval instead
    jumps: Floats | None = None  # every time and its hazard, if risk ran to 1 before some entered

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        return [Label("prevalence", "Intercept")][: len(self.theta)]

    def reporting(self) -> Floats:
        """Return the identity: nothing is standardised."""
        return np.eye(len(self.theta))

    def hazard(self, people: Covariates, time: Floats) -> tuple[Floats, Floats]:
        """Return -log(1 - risk), with a gradient at time 0 alone."""
        passed = np.searchsorted(self.right, time * (1 + ROUNDING), side="right")
        risk = np.append(0.0, np.cumsum(self.mass))[passed]
        rest = np.append(np.cumsum(self.mass[::-1])[::-1], 0.0)[passed]
        if self.linear:
            next_ = np.minimum(passed, len(self.mass) - 1)
            left = self.left[next_]
            right = self.right[next_]
            inside = (left < time) & (time < right)
            share = np.divide(time - left, right - left, out=np.zeros(len(time)), where=inside)
            risk = risk + share * self.mass[next_]
            rest = rest - share * self.mass[next_]
        with np.errstate(divide="ignore"):
            hazard = np.where(risk < 0.5, -np.log1p(-np.minimum(risk, 0.5)), -np.log(rest))
        gradient = np.tile(np.where(time == 0, risk, np.nan), (len(self.theta), 1))
        return hazard, gradient

    def since(
        self, people: Covariates, time: Floats, start: Floats | None, part: Part = "free"
    ) -> Linearised:
        """Return `hazard` from a start, which may lie past a time at which risk ran to 1."""
        if start is None or self.jumps is None:
            return super().since(people, time, start, part)
        rise = self.levels(0, time, start=start) - self.levels(0, start, start=start)
        return rise, np.zeros((0, len(time)))

    def levels(
        self, code: int, time: Floats, ahead: bool = False, start: Floats | None = None
    ) -> Floats:
        """Return -log(1 - risk). Only a product-limit estimate asks, so no jump is under way."""
        if start is None or self.jumps is None:
            return self.hazard(None, time)[0]  # type: ignore[arg-type]
        times, jumps = self.jumps
        early, late = (np.searchsorted(times, x * (1 + ROUNDING), "right") for x in (start, time))
        certain = np.append(0, np.cumsum(np.isinf(jumps)))
        levels = np.append(0.0, np.cumsum(np.where(np.isinf(jumps), 0.0, jumps)))
        return np.where(certain[late] > certain[early], np.inf, levels[late])

    def at_level(self, people: Covariates, level: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the level itself, which no coefficient changes."""
        return level, np.zeros((0, len(level))), np.ones(len(level))

    def masses(self) -> dict[str, Any]:
        """Return the intervals and their masses."""
        return {"left": self.left, "right": self.right, "mass": self.mass}

    def interpolated(self) -> Self:
        """Return the curve with each mass spread evenly over its interval."""
        return replace(self, linear=True)

    def parameter_count(self) -> int:
        """Return the number of free masses."""
        return len(self.mass) - 1
