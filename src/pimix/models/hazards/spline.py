"""The logistic-Cox model with a monotone spline for the baseline cumulative hazard: Hyun (2.6)."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Floats
from pimix.data.cohort import Cohort
from pimix.data.outcomes import ROUNDING, Kind, Onsets
from pimix.models.crude import crude_rates
from pimix.models.curve import Curve
from pimix.models.engine.driver import SmoothModel
from pimix.models.estimate import Estimate
from pimix.models.hazards.knots import chosen, placed, tally
from pimix.models.hazards.spline_curve import SplineCurve
from pimix.models.predictors import Predictors, mean_offset

MOST_KNOTS = 100
_MOST_WEIGHTS = 1_000
_NO_TIMES = "A spline needs times after baseline, and the data have none."
Knots = int | Sequence[float] | Literal["auto"]


def is_default(knots: Knots) -> bool:
    """Say whether `knots` was left as it is, which other models allow. 5 once was the default."""
    return knots == "auto" if isinstance(knots, str) else bool(np.array_equal(knots, 5))


class PaperCount(int):
    """A number of knots that go at equally spaced quantiles of the distinct times, as Hyun's do."""


@dataclass(frozen=True)
class Spline(SmoothModel):
    """The spline model, with a number of knots, their positions, or "auto"."""

    knots: int | tuple[float, ...] | str
    by_events: bool = False  # or else a number of knots follows the paper's rule
    link: str = "hazards"
    stepped: bool = False  # whether the rate is constant between knots

    @classmethod
    def checked(cls, knots: Knots | Floats) -> Self:
        """Validate what a user gave as `knots`."""
        if isinstance(knots, str):
            if knots != "auto":
                raise DataError(f"knots must be 'auto', a number or positions, not {knots!r}.")
            return cls(knots, True)
        if isinstance(knots, numbers.Integral):
            if not 2 <= int(knots) <= MOST_KNOTS:
                raise DataError(f"knots counts both ends: give 2 to {MOST_KNOTS}, not {knots}.")
            return cls(int(knots), not isinstance(knots, PaperCount))
        places = np.asarray(knots, dtype=float)
        if places.ndim != 1 or not 2 <= len(places) <= MOST_KNOTS:
            raise DataError(f"knots must be a whole number, or 2 to {MOST_KNOTS} positions.")
        if not np.isfinite(places).all() or places.min() < 0:
            raise DataError(f"knots must be finite and not negative, not {places.tolist()}.")
        places = np.sort(places)
        if (tied := places[1:][np.diff(places) == 0]).size:
            raise DataError(f"The knots are tied at {tied[0]:g}. Give each position once.")
        return cls(tuple(places.tolist()))

    def positions(self, cohort: Cohort) -> Floats:
        """Return the knots for a cohort."""
        onsets = cohort.onsets
        origin = 0.0 if onsets.entry is None else float(onsets.entry.min())
        if isinstance(self.knots, int) and not self.by_events:
            return _of_distinct_times(onsets, origin, self.knots)
        last = onsets.last_time()
        unit = cohort.case_weight or 1.0
        return self.within(
            origin, last, lambda: tally(cohort, origin, last) / unit, steps_of(cohort)
        )

    def within(
        self, origin: float, last: float, table: Callable[[], Floats], steps: int = 0
    ) -> Floats:
        """Return the knots between two times, given a way to tally, and the baseline's steps."""
        if isinstance(self.knots, tuple):
            if self.stepped and not (
                self.knots[0] <= origin and self.knots[-2] < last <= self.knots[-1] * (1 + ROUNDING)
            ):
                raise DataError(
                    f"The breaks must run from time {origin:g} to {last:g} or beyond, with some "
                    "follow-up in each interval. The last may be inf."
                )
            if self.knots[0] > origin or self.knots[-2] >= last:
                raise DataError(
                    f"The knots must start by time {origin:g}, and all but the last must come "
                    f"before the last time in the data, {last:g}. Include both ends."
                )
            return np.array(self.knots)
        if last <= origin:
            raise DataError(_NO_TIMES)
        if isinstance(self.knots, int):
            shares = placed(table(), self.knots)
        else:
            shares = chosen(table(), steps)
        return np.append(origin + (last - origin) * shares[:-1], last)

    def blank(self, cohort: Cohort, workers: Workers) -> SplineCurve:
        """Return a curve for a cohort, whose parameters are all 0."""
        return self.blank_over(cohort, self.positions(cohort), cohort, workers)

    def blank_over(
        self, cohort: Cohort, knots: Floats, followed: Cohort, workers: Workers
    ) -> SplineCurve:
        """Return the same with given knots. The strata's times are those of people `followed`."""
        predictors = Predictors.of(cohort, workers, has_baseline=True)
        unit = crude_rates(cohort.onsets.totals(cohort.weight), 0.5, 1.0)[1]
        if self.stepped:
            unit /= (followed.onsets.last_time() - knots[0]) / 2
        unit /= np.exp(mean_offset(cohort.covariates.incidence))
        ends = _ends_of_strata(followed)
        curve = SplineCurve(
            np.zeros(0), 0.0, predictors, knots, unit, self.link, self.stepped, ends
        )
        if ends is not None and (size := ends.shape[1] * curve.count) > _MOST_WEIGHTS:
            raise DataError(
                f"{ends.shape[1]:,} baselines need {size:,} weights, and the limit is "
                f"{_MOST_WEIGHTS:,}. Use fewer knots, or the semiparametric model."
            )
        return curve.moved(np.zeros(len(curve.labels())))

    def is_profiled(self, curve: Curve, cohort: Cohort) -> bool:
        """Say whether the limits of all risks are to come from the profile likelihood.

        Weights near their bound of 0 spoil Wald's limits. But constant rates of exact times have a
        Poisson likelihood, for which those serve; and people with spells have no counts to keep.
        """
        if cohort.covariates.changing is not None:
            return False
        has_every_rate = bool(curve.theta[curve.baseline_weights()].all())
        return not (self.stepped and has_every_rate and cohort.onsets.are_exact())

    def judged(self, estimate: Estimate, cohort: Cohort) -> Estimate:
        """Say where the knots are."""
        curve = estimate.curve.untested()
        assert isinstance(curve, SplineCurve)
        if not self.stepped:
            estimate.diagnostics["knots"] = curve.knots.tolist()
        return estimate


def _of_distinct_times(onsets: Onsets, origin: float, count: int) -> Floats:
    said = onsets.kind != Kind.SILENT.value
    times = np.unique(np.concatenate([[origin], onsets.left[said], onsets.right[said]]))
    times = times[np.isfinite(times)]
    if len(times) < 2:
        raise DataError(_NO_TIMES)
    return np.asarray(
        np.interp(np.linspace(0, len(times) - 1, count), np.arange(len(times)), times)
    )


def _ends_of_strata(cohort: Cohort) -> Floats | None:
    """Return a column for each stratum, with its first and its last time."""
    if cohort.covariates.stratum is None:
        return None
    first = cohort.onsets.origins()
    last = cohort.onsets.last_times()
    members = cohort.covariates.by_stratum().values()
    return np.array([(first[rows].min(), last[rows].max()) for rows in members]).T


def steps_of(cohort: Cohort) -> int:
    """Return the number of terms by which the baseline steps where effects vary."""
    varying = cohort.covariates.varying
    return len(varying.basis) if varying is not None and varying.steps else 0
