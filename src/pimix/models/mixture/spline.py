"""The logistic-Cox model with a monotone spline for the baseline cumulative hazard: Hyun (2.6)."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Self

import numpy as np

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Floats, Indices, aligned
from pimix.data.cohort import Cohort
from pimix.data.outcomes import ROUNDING, Kind, Onsets
from pimix.models.curve import Curve, Estimate
from pimix.models.design import Categories, Design, Term
from pimix.models.identification import require_events
from pimix.models.mixture.families import ODDS, PROPORTIONAL
from pimix.models.mixture.knots import chosen, even_weights, placed, tally
from pimix.models.mixture.packed import Order, Packed
from pimix.models.mixture.search import Climber, conclude, crude_rates, search
from pimix.models.mixture.smooth import Smooth
from pimix.models.mixture.spline_curve import SplineCurve
from pimix.models.predictors import Predictors, mean_offset
from pimix.solvers.newton import Bounds
from pimix_core.rows.spline_basis import spline_basis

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
class Spline(Smooth):
    """The spline model, with a number of knots, their positions, or "auto"."""

    knots: int | tuple[float, ...] | str
    by_events: bool = False  # or else a number of knots follows the paper's rule
    link: str = "hazards"
    stepped: bool = False  # whether the rate is constant between knots

    @property
    def takes_windows(self) -> bool:
        """Whether its kernel takes onset within an interval."""
        return self.link == "hazards"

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
        last, unit = onsets.last_time(), cohort.case_weight or 1.0
        varying = cohort.covariates.varying
        steps = len(varying.basis) if varying is not None and varying.steps else 0
        return self.within(origin, last, lambda: tally(cohort, origin, last) / unit, steps)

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

    def explore(self, cohort: Cohort, workers: Workers, start: Curve | None) -> Estimate:
        """Maximise the likelihood over coefficients and non-negative weights."""
        order = Order.by_kind(cohort)
        require_events(totals := order.totals())
        curve = start if isinstance(start, SplineCurve) else self._blank(cohort, totals, workers)
        packed, bounds = self.pack(cohort, order, curve, workers), self.bounds(curve)
        metric, even = curve.predictors.correlations(packed.design, workers), _even(curve)

        def crude(rows: Packed, share: float) -> Floats:
            log_odds, risk = crude_rates(totals, share, 1.0)
            theta = (log_odds - mean_offset(cohort.covariates.prevalence)) * rows.unit(0)
            theta[-curve.count :] = even * risk / crude_rates(totals, 0.5, 1.0)[1]
            return theta

        found = search(
            Climber(packed, bounds, workers),
            lambda c: c.from_extremes(partial(crude, c.packed)),
            start.theta if start else None,
        )
        curve = replace(curve, theta=found[0].x, horizon=cohort.onsets.last_time())
        scores = partial(packed.scores, curve.theta, order, workers)
        return conclude(curve, found, bounds, totals, metric, scores)

    def _blank(self, cohort: Cohort, totals: Floats, workers: Workers) -> SplineCurve:
        """Return a curve that lacks only its parameters."""
        predictors = Predictors.of(cohort, workers, has_baseline=True)
        knots, unit = self.positions(cohort), crude_rates(totals, 0.5, 1.0)[1]
        if self.stepped:
            unit /= (cohort.onsets.last_time() - knots[0]) / 2
        unit /= np.exp(mean_offset(cohort.covariates.incidence))
        return SplineCurve(np.zeros(0), 0.0, predictors, knots, unit, stepped=self.stepped)

    def first_curve(self, cohort: Cohort, workers: Workers) -> Curve:
        """Return a start for a composite cohort: proportional hazards over one baseline."""
        plain = replace(self, knots=tuple(self.positions(cohort).tolist()), link="hazards")
        curve = plain.rough_curve(cohort, workers)
        assert isinstance(curve, SplineCurve)
        curve = replace(curve, link=self.link)
        if cohort.covariates.stratum is None:
            return curve
        members = cohort.covariates.by_stratum().values()
        if (size := len(members) * curve.count) > _MOST_WEIGHTS:
            raise DataError(
                f"{len(members):,} baselines need {size:,} weights, and the limit is "
                f"{_MOST_WEIGHTS:,}. Use fewer knots, or the semiparametric model."
            )
        first, last = cohort.onsets.origins(), cohort.onsets.exits()
        curve = replace(curve, ends=np.array([(first[x].min(), last[x].max()) for x in members]).T)
        slopes, weights = np.split(curve.theta, [curve.predictors.size])
        return replace(
            curve, theta=np.append(slopes, np.tile(weights, len(members)) * curve.seen())
        )

    def mild(self, cohort: Cohort, curve: Curve) -> Floats:
        """Return the parameters of a constant hazard, in every stratum."""
        assert isinstance(curve, SplineCurve)
        weights = np.resize(_even(curve), len(seen := curve.seen())) * seen
        return np.append(curve.predictors.flat_start(-1.0, cohort.covariates), weights)

    def finished(self, estimate: Estimate) -> Estimate:
        """Say where the knots are."""
        curve = getattr(estimate.curve, "base", estimate.curve)
        assert isinstance(curve, SplineCurve)
        estimate.diagnostics.update({} if self.stepped else {"knots": curve.knots.tolist()})
        return estimate

    def pack(self, cohort: Cohort, order: Order, curve: Curve, workers: Workers) -> Packed:
        """Lay out other rows for one of this model's curves."""
        assert isinstance(curve, SplineCurve)
        return _pack(cohort, order, curve, workers)

    def bounds(self, curve: Curve) -> Bounds:
        """Return the bounds of a curve's parameters. A weight that no row feels is held at 0."""
        assert isinstance(curve, SplineCurve)
        free, seen = np.full(curve.predictors.size, np.inf), curve.seen()
        return np.append(-free, 0.0 * seen), np.append(free, np.where(seen, np.inf, 0.0))


def _even(curve: SplineCurve) -> Floats:
    return np.ones(curve.count) if curve.stepped else even_weights(curve.knots)


def _of_distinct_times(onsets: Onsets, origin: float, count: int) -> Floats:
    said = onsets.kind != Kind.SILENT.value
    times = np.unique(np.concatenate([[origin], onsets.left[said], onsets.right[said]]))
    times = times[np.isfinite(times)]
    if len(times) < 2:
        raise DataError(_NO_TIMES)
    return np.asarray(
        np.interp(np.linspace(0, len(times) - 1, count), np.arange(len(times)), times)
    )


def _pack(cohort: Cohort, order: Order, curve: SplineCurve, workers: Workers) -> Packed:
    """Lay out the basis twice: up to each row's left end, and across its interval.

    Under proportional odds the second is up to its entry.
    """
    onsets, knots, count, unit = cohort.onsets, aligned(curve.knots), curve.count, curve.unit
    predictors, odds = curve.predictors, curve.link == "odds"
    design = predictors.pack(cohort.covariates, order.position, order.rows, 2 * count, workers)
    survived, window = design.columns[:count], design.columns[count : 2 * count]
    left, right = order.apply(onsets.left), order.apply(onsets.right)
    entry = None if onsets.entry is None else order.apply(onsets.entry)

    def write(times: Floats, out: Floats) -> Floats:
        if curve.stepped:
            out[:] = curve.basis(times)
        else:
            spline_basis(knots, times, True, out)
        return out

    def fill(start: int, stop: int) -> None:
        before, inside = write(left[start:stop], survived[:, start:stop]), window[:, start:stop]
        if entry is not None:
            write(entry[start:stop], inside)
        if not odds:
            # Rounding must not give an impossible interval a chance.
            begun = min(max(start, order.bounds[Kind.FIRST]), stop) - start
            ended = write(right[start + begun : stop], np.empty((count, stop - start - begun)))
            ended -= before[:, begun:]
            if entry is not None:
                before -= inside
                before[before < 1e-15] = 0.0
            inside[:, :begun], inside[:, begun:] = 0.0, np.where(ended < 1e-15, 0.0, ended)
        before *= unit
        inside *= unit

    workers.each_block(fill, order.rows)
    exact = slice(*order.bounds[Kind.EXACT : Kind.EXACT + 2])
    window[:, exact] = unit * curve.basis(left[exact], integrated=False)
    penalty = predictors.penalty(cohort.prior)
    design = _with_weights(design, curve, cohort.covariates.stratum, order)
    return Packed(
        ODDS if odds else PROPORTIONAL, design, order.weight, order.bounds, False, penalty
    )


def _with_weights(
    design: Design, curve: SplineCurve, stratum: Indices | None, order: Order
) -> Design:
    """Add the terms of the basis. With strata, each is a category."""
    count, first = curve.count, curve.predictors.size
    places = [(2 + j // count, j, first + j % count) for j in range(2 * count)]
    if curve.ends is None or stratum is None:
        return design.with_terms([Term(*place) for place in places])
    strata, own = (
        np.arange(curve.ends.shape[1]),
        order.apply(stratum.astype(float)).astype(np.int32)[None],
    )
    codes = own if design.codes is None else np.vstack([design.codes, own])
    categories = [
        Categories(
            at,
            source,
            len(codes) - 1,
            j + count * strata,
            np.zeros(len(strata)),
            np.ones(len(strata)),
        )
        for at, source, j in places
    ]
    return replace(design, codes=codes, categories=(*design.categories, *categories))
