"""The piecewise exponential likelihood, the sum of weight * (event * log rate - hazard)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self

import numpy as np

from pimix._errors import DataError, listing
from pimix._threads import Workers
from pimix._types import Flags, Floats
from pimix.data.cohort import Cohort
from pimix.data.outcomes import ROUNDING, Kind
from pimix.data.varying import interval_names
from pimix.models.curve import Curve
from pimix.models.estimate import Estimate
from pimix.models.identification import invert, require_events, verdict
from pimix.models.piecewise.follow_up import TimeAtRisk
from pimix.models.piecewise.rates import PiecewiseCurve
from pimix.models.predictors import Predictors
from pimix.solvers.newton import Objective, Quadratic, maximise

Rate = Literal["loglinear", "additive"]
MOST_INTERVALS = 1_000


@dataclass(frozen=True)
class Piecewise:
    """A rate for each interval between `breaks`, and covariates that act alike in all.

    An interval with no events is refused, unless `lenient` lets its rate run to 0.
    """

    breaks: tuple[float, ...]
    rate: Rate
    lenient: bool = False

    @classmethod
    def checked(cls, breaks: Sequence[float] | Floats, rate: Rate) -> Self:
        """Validate what a user gave."""
        if rate not in ("loglinear", "additive"):
            raise ValueError(f"rate must be 'loglinear' or 'additive', not {rate!r}.")
        ends = np.asarray(breaks, dtype=float)
        if ends.ndim != 1 or not 2 <= len(ends) <= MOST_INTERVALS + 1:
            raise DataError(f"breaks must list the ends of 1 to {MOST_INTERVALS:,} intervals.")
        if not (ends[0] >= 0 and (ends[1:] > ends[:-1]).all()):
            raise DataError(f"breaks must increase from 0 or more, unlike {listing(ends, 12)}.")
        return cls(tuple(ends.tolist()), rate)

    def outside(self, cohort: Cohort) -> Flags:
        """Return which rows have follow-up outside the breaks."""
        onsets = cohort.onsets
        start = 0.0 if onsets.entry is None else onsets.entry
        return np.asarray(
            (start < self.breaks[0] * (1 - ROUNDING))
            | (onsets.left > self.breaks[-1] * (1 + ROUNDING))
        )

    def estimate(self, cohort: Cohort, workers: Workers, start: Curve | None = None) -> Estimate:
        """Maximise the likelihood, which is concave."""
        totals = cohort.onsets.totals(None)
        breaks = np.array(self.breaks)
        additive = self.rate == "additive"
        require_events(totals)
        if cohort.covariates.incidence.offset is not None:
            raise DataError("For an offset, use pimix.fit(model='piecewise', breaks=).")
        warm = start if isinstance(start, PiecewiseCurve) else None
        predictors = warm.predictors if warm else Predictors.of(cohort, workers, has_baseline=True)
        spells = TimeAtRisk(cohort, breaks, predictors, workers)
        metric = predictors.correlations(spells.design, workers)
        crude = _crude_rates(spells, self.lenient)
        unit = warm.unit if warm else float(spells.events.sum() / spells.exposure[:, 0].sum())
        theta = np.append(np.zeros(predictors.size), crude / unit if additive else np.log(crude))
        objective = (lambda x: spells.additive(x, unit)) if additive else spells.loglinear
        ascent = maximise(objective, warm.theta if warm else theta)
        if additive:
            spells.check_rates(ascent.x)
        curve = PiecewiseCurve(
            ascent.x, cohort.onsets.last_time(), predictors, breaks, additive, unit
        )
        uncertainty = invert(ascent.at.information, metric, np.ones(len(theta), bool), ascent.drift)
        converged, diagnostics, notes = verdict(
            curve, uncertainty, ascent.outcome, ascent.gap, totals
        )
        diagnostics["iterations"] = ascent.iterations
        return Estimate(
            curve,
            ascent.at.value,
            uncertainty,
            lambda: spells.scores(curve),
            converged,
            diagnostics,
            notes,
        )

    def likelihood(self, cohort: Cohort, curve: PiecewiseCurve) -> tuple[Objective, None]:
        """Return the log-likelihood in a curve's parameters of rows, or of `told` ones."""
        if not (cohort.onsets.kind == Kind.EXACT.value).any():
            return partial(_of_added_rows, curve, cohort), None
        spells = TimeAtRisk(cohort, curve.breaks, curve.predictors, Workers())
        return partial(
            spells.additive, unit=curve.unit
        ) if curve.additive else spells.loglinear, None


def _of_added_rows(curve: PiecewiseCurve, rows: Cohort, theta: Floats) -> Quadratic:
    """Return the log-likelihood of a few rows that are free at one time and diseased by another."""
    curve, size = curve.moved(theta), curve.predictors.size
    total = Quadratic(0.0, 0 * theta, np.outer(theta, 0 * theta))
    for j, (left, right) in enumerate(zip(rows.onsets.left, rows.onsets.right, strict=True)):
        person = rows.covariates.take(np.array([j]))
        terms = np.tile(curve.predictors.linear(theta, person)[1], len(theta) - size)
        rates = np.vstack([terms, np.eye(len(theta) - size)])  # the slopes of each log rate
        for stretch in [(left, 0.0)] + [(right, left)] * bool(right < np.inf):
            (hazard,), slopes = curve.since(person, *np.array(stretch)[:, None])
            gradient = slopes[:, 0]
            second = (rates * gradient[size:]) @ rates.T * (not curve.additive)
            term = Quadratic(-hazard, -gradient, second)
            if stretch[0] == right:
                slope = gradient / np.expm1(hazard)
                information = np.outer(slope, slope + gradient) - second / np.expm1(hazard)
                term = Quadratic(np.log(-np.expm1(-hazard)), slope, information)
            total = total.plus(term, rows.weights()[j])
    return total


def _crude_rates(spells: TimeAtRisk, lenient: bool) -> Floats:
    names = np.array(interval_names(spells.breaks))
    exposure = spells.exposure[:, 0]
    if lenient and not spells.events.all():
        return np.full(len(names), spells.events.sum() / exposure.sum())
    for empty, what in [
        (exposure <= 1e-12 * exposure.sum(), "time at risk"),
        (spells.events == 0, "events"),
    ]:
        if empty.any():
            raise DataError(
                f"There {'are' if what == 'events' else 'is'} no {what} in the interval "
                f"{listing(names[empty])}, so its rate cannot be estimated. Remove a break, to "
                "merge it with a neighbour."
            )
    return np.asarray(spells.events / exposure)
