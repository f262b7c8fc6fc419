"""Step baselines, and the curves of proportional hazards or odds over them."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pimix._types import Floats
from pimix.data.cohort import Covariates
from pimix.data.outcomes import ROUNDING
from pimix.models.curve import HazardRatios, Label, LevelledCurve, along_spells
from pimix.models.predictors import Predictors


@dataclass(frozen=True)
class Steps:
    """One baseline: a jump in cumulative hazard at the right end of each interval.

    If it `is_even`, each finite jump is instead spread evenly over its interval.
    """

    left: Floats
    right: Floats
    jump: Floats  # the last may be infinite
    horizon: float
    is_even: bool = False

    def at(self, time: Floats, ahead: bool = False) -> Floats:
        """Return the cumulative hazard; if `ahead`, with a jump whose interval has begun."""
        passed = np.searchsorted(self.right, time, side="right")
        if ahead:
            passed = np.maximum(passed, np.searchsorted(self.left, time))
        level = np.append(0.0, np.cumsum(self.jump))[passed]
        if self.is_even and not ahead and len(self.jump):
            gap = np.minimum(passed, len(self.jump) - 1)
            width = self.right[gap] - self.left[gap]
            share = (time - self.left[gap]) / np.where(width > 0, width, np.inf)
            inside = (share > 2 * ROUNDING) & (share < 1) & np.isfinite(self.jump[gap])
            level[inside] += share[inside] * self.jump[gap[inside]]
        return np.asarray(level)

    def from_odds(self) -> Self:
        """Return the jumps in cumulative hazard, where these are in the odds of onset."""
        return replace(self, jump=np.diff(np.log1p(np.cumsum(self.jump)), prepend=0.0))

    def masses(self) -> dict[str, Floats]:
        """Return the distribution of onset, with what is left over on a last, open interval."""
        hazard = np.append(np.cumsum(self.jump), np.inf)
        survival = np.exp(-np.append(0.0, hazard[:-1]))
        table = {
            "left": np.append(self.left, self.horizon),
            "right": np.append(self.right, np.inf),
            "mass": survival * -np.expm1(-np.append(self.jump, np.inf)),
            "cumulative_hazard": hazard,
        }
        return {name: values[survival > 0] for name, values in table.items()}


@dataclass(frozen=True)
class CoxCurve(LevelledCurve):
    """Logistic prevalence, and proportional hazards or odds over each stratum's step baseline."""

    predictors: Predictors
    baselines: dict[int, Steps]
    link: str = "hazards"

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        return self.predictors.labels()

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the user's scale."""
        return self.predictors.reporting(len(self.theta))

    @along_spells
    def hazard(self, people: Covariates, time: Floats) -> tuple[Floats, Floats]:
        """Return -log(1 - risk), with a gradient at time 0 alone."""
        baseline = np.full(people.size, np.nan)
        for code in self.baselines:
            rows = slice(None) if people.stratum is None else people.stratum == code
            baseline[rows] = self.levels(code, time[rows])
        hazard, gradient, _ = self.at_level(people, baseline)
        gradient[:, (time > 0) | (baseline > 0)] = np.nan
        return hazard, gradient

    def levels(
        self, code: int, time: Floats, ahead: bool = False, start: Floats | None = None
    ) -> Floats:
        """Return one baseline's cumulative hazard, whose only infinite jump is the last."""
        steps = self.baselines[code]
        level = steps.at(time * (1 + ROUNDING))
        return np.maximum(level, steps.at(time * (1 - ROUNDING), ahead)) if ahead else level

    def in_steps(self) -> Self:
        """Return the curve with each jump at its interval's end, from which limits are laid off."""
        if not any(steps.is_even for steps in self.baselines.values()):
            return self
        baselines = {code: replace(x, is_even=False) for code, x in self.baselines.items()}
        return replace(self, baselines=baselines)

    def at_level(self, people: Covariates, level: Floats) -> tuple[Floats, Floats, Floats]:
        """Return -log(1 - risk) at a baseline's level, and its slopes in `theta` and that."""
        total, gradient = self.predictors.at_baseline(self.theta, people)
        predictor, terms = self.predictors.linear(self.theta, people)
        relative = np.exp(np.clip(predictor, -300, 300))
        incident = relative * level
        with np.errstate(invalid="ignore"):
            if self.link == "odds":
                relative = relative / (1 + incident)
                incident = np.log1p(incident)
            gradient[self.predictors.split :] = terms * (relative * level)
        return total + incident, gradient, relative

    def last_times(self, people: Covariates) -> Floats:
        """Return the last time in each person's stratum."""
        if people.stratum is None:
            return super().last_times(people)
        return np.array([steps.horizon for steps in self.baselines.values()])[people.stratum]

    def log_hazard_ratios(self) -> HazardRatios | None:
        """Return the incidence coefficients, if hazards are proportional."""
        return None if self.link == "odds" else self.predictors.log_hazard_ratios(self.theta)

    def masses(self) -> dict[str, Any]:
        """Return the distribution of incident onset at mean covariates, in each stratum."""
        tables = [
            {"stratum": np.full(len((table := steps.masses())["mass"]), code), **table}
            for code, baseline in self.baselines.items()
            for steps in [baseline.from_odds() if self.link == "odds" else baseline]
        ]
        return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}

    def parameter_count(self) -> int:
        """Return the number of coefficients and finite jumps."""
        jumps = sum(int(np.isfinite(steps.jump).sum()) for steps in self.baselines.values())
        return len(self.theta) + jumps
