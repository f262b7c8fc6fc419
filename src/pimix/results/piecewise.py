"""The result of a piecewise exponential fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import DataError
from pimix._types import Data, Floats, Indices
from pimix.frames.sources import as_frame
from pimix.models.curve import Precision
from pimix.models.piecewise.rates import PiecewiseCurve
from pimix.results.competing import cumulative_incidence, rate_table, require_cover, warn_of_rates
from pimix.results.fit import Fit
from pimix.results.life_tables import is_by_age, keys_of
from pimix.results.margins import Measure, contrast_table, margin_table
from pimix.results.prediction import Part, check_part, each_time
from pimix.results.recovery import Contrast
from pimix.results.risk import (
    beside,
    checked_times,
    past_the_data,
    wald_interval,
    warn_of_thin_times,
)
from pimix.sampling.partition import Columns


@dataclass(frozen=True, eq=False, repr=False)
class PiecewiseFit(Fit):
    """A `Fit` with predictive margins, and risk in the presence of a competing cause."""

    _curve: PiecewiseCurve

    def _theta_precision(self) -> Precision:
        if not self._replicates:
            return self._precision
        draws = np.array([curve.theta for curve in self._replicates])
        return replace(self._precision, covariance=np.atleast_2d(np.cov(draws.T)))

    def risk(
        self,
        times: ArrayLike,
        newdata: Data | None = None,
        *,
        level: float = 0.95,
        interpolate: bool = False,
        start: float | str | None = None,
        competing: "PiecewiseFit | Data | None" = None,
        part: Part = "total",
        covariates: Data | None = None,
    ) -> pd.DataFrame:
        """Return the probability of the event by each time, for those without it at `start`.

        Parameters
        ----------
        times, newdata, level, interpolate, part, covariates
            As in `Fit.risk`. Times are on the scale of the breaks.
        start
            A time, or a column of `newdata` that holds one. By default, the first break.
        competing
            The rate of another cause that prevents the event: a piecewise fit, whose uncertainty
            is added as if independent, or a life table of known rates, as in `Fit.risk`. Without
            it, risk is that in a world with no other cause.

        Examples
        --------
        >>> cohort = {"age": [62, 64, 68, 70], "ill": [1, 0, 1, 0], "entered": [60] * 4}
        >>> outcome = pimix.RightCensored("age", "ill", entry="entered")
        >>> fit = pimix.fit_piecewise(cohort, outcome, breaks=[60, 70])
        >>> deaths = {"start": [60], "stop": [70], "rate": [0.02]}
        >>> fit.risk([70], start=65, competing=deaths)["risk"].round(3).tolist()
        [0.325]
        """
        check_part(part)
        self._recipe.spans(covariates)
        if competing is not None and not isinstance(competing, Fit):
            competing = as_frame(competing)
            if is_by_age(competing) or keys_of(competing, self._subjects(newdata)[0]):
                start = self._curve.breaks[0] if start is None else start
                return super().risk(
                    times,
                    newdata,
                    level=level,
                    interpolate=interpolate,
                    start=start,
                    competing=competing,
                )
        on_boundary = self._risk_precision.profile is not None
        if interpolate or (competing is None and (start is None or on_boundary)):
            return super().risk(times, newdata, level=level, interpolate=interpolate, start=start)
        moments, (frame, people), curve = checked_times(times), self._subjects(newdata), self._curve
        person, stop = np.repeat(np.arange(len(frame)), len(moments)), np.tile(moments, len(frame))
        begin = each_time(frame, curve.breaks[0] if start is None else start)[person]
        if not ((begin >= curve.breaks[0]) & (begin <= stop)).all():
            raise DataError(
                f"start must lie between the first break, {curve.breaks[0]:g}, and every time."
            )
        people = people.take(person)
        past_the_data(curve, people, stop)
        warn_of_thin_times(self._risk_precision, people, stop, begin)
        rates = curve.rates(people)
        breaks, others, variance_of = _competitor(competing, frame, person, begin, stop)
        risk, slopes = cumulative_incidence((curve.breaks, breaks), (rates, others), begin, stop)
        precision = self._theta_precision()
        variance = precision.variance(curve.chain(people, rates, slopes[0]))
        with np.errstate(divide="ignore", invalid="ignore"):
            hazard = -np.log1p(-risk)
            error = np.sqrt(variance + variance_of(slopes[1])) / (1 - risk)
        if (sure := risk > 1 - 1e-12).any():  # 1 - risk is rounding, and nothing competes
            exposure = curve.exposure(begin, stop)
            hazard[sure] = (rates * exposure).sum(axis=0)[sure]
            error[sure] = np.sqrt(precision.variance(curve.chain(people, rates, exposure)))[sure]
        columns = wald_interval(hazard, error, precision.reference.radius(level))
        return beside(frame, len(moments), {"time": stop, **columns})

    def margins(
        self,
        data: Data,
        *,
        at: Mapping[str, Any] | None = None,
        by: Columns | None = None,
        measure: Measure = "rate",
        weights: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return each interval's rate or probability, averaged over a population.

        Parameters
        ----------
        data, at, by, weights, level
            As in `Fit.marginal_risk`. A subject with several rows counts by the first.
        measure
            ``"rate"`` is per unit of time. ``"probability"`` is that of the event in a finite
            interval, for a person at risk at its start and with no competing cause.

        Examples
        --------
        >>> sample = pimix.simulate.li(20_000, seed=1)
        >>> design = pimix.CaseCohort("subcohort", "weight")
        >>> outcome = pimix.RightCensored("time", "event")
        >>> fit = pimix.fit_piecewise(sample, outcome, "x1", breaks=[0, 5, 15], design=design)
        >>> list(fit.margins(sample, by="x1").columns)
        ['x1', 'start', 'stop', 'rate', 'se', 'lower', 'upper']
        """
        averager, cells = self._reanalysis.cells(data, at, by, weights)
        return margin_table(self._curve, averager, cells, measure, level)

    def contrasts(
        self,
        data: Data,
        *,
        at: Mapping[str, Any] | None = None,
        by: Columns | None = None,
        measure: Measure = "rate",
        kind: Contrast = "difference",
        weights: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the difference or the ratio of `margins`, with its linearised variance.

        Each setting in `at` is compared with the first, within each group. With one setting or
        none, each group in `by` is compared with the first group.

        Parameters
        ----------
        data, at, by, measure
            As in `margins`.
        kind
            ``"difference"`` or ``"ratio"``.
        weights, level
            As in `margins`.
        """
        averager, cells = self._reanalysis.cells(data, at, by, weights)
        return contrast_table(self._curve, averager, cells, measure, kind, level)


def _competitor(
    competing: Any, frame: pd.DataFrame, person: Indices, begin: Floats, stop: Floats
) -> tuple[Floats, Floats, Any]:
    """Return the other cause's breaks and rates, and the variance that slopes in them bring."""
    if competing is None:
        return np.array([0.0, np.inf]), np.zeros((1, 1)), lambda _: 0.0
    if isinstance(competing, PiecewiseFit):
        competing._warn_if_unsettled()
        curve, people = competing._curve, competing._formulas.covariates(frame).take(person)
        breaks, rates = curve.breaks, curve.rates(people)

        def variance(slopes: Floats) -> Floats | float:
            return competing._theta_precision().variance(curve.chain(people, rates, slopes))

    elif isinstance(competing, Fit):
        raise TypeError("The competing cause must be fitted by fit_piecewise too.")
    else:
        breaks, known = rate_table(competing)
        warn_of_rates(breaks, known, begin, stop)
        rates = known[:, None]

        def variance(slopes: Floats) -> Floats | float:
            return 0.0

    require_cover(breaks, begin, stop)
    return breaks, rates, variance
