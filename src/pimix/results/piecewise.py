"""The result of a piecewise exponential fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._types import Data, Indices
from pimix.models.curve import Asked
from pimix.models.piecewise.rates import PiecewiseCurve
from pimix.models.uncertainty import Uncertainty
from pimix.results.fit import Fit
from pimix.results.limits.functional import Functional
from pimix.results.limits.recovery import Contrast
from pimix.results.questions.margins import Margins, Measure
from pimix.results.questions.prediction import ReportedPart
from pimix.results.questions.rates import (
    BeforeOtherCause,
)
from pimix.sampling.partition import Columns


@dataclass(frozen=True, eq=False, repr=False)
class PiecewiseFit(Fit):
    """A `Fit` with predictive margins, and risk in the presence of a competing cause."""

    _curve: PiecewiseCurve

    def _theta_uncertainty(self) -> Uncertainty:
        if not self._replicates:
            return self._uncertainty
        draws = np.array([curve.theta for curve in self._replicates])
        return replace(self._uncertainty, covariance=np.atleast_2d(np.cov(draws.T)))

    def risk(
        self,
        times: ArrayLike,
        newdata: Data | None = None,
        *,
        level: float = 0.95,
        interpolate: bool = False,
        start: float | str | None = None,
        competing: "PiecewiseFit | Data | None" = None,
        part: ReportedPart = "total",
        covariates: Data | None = None,
        event: object = None,
    ) -> pd.DataFrame:
        """Return the probability of the event by each time, for those without it at `start`.

        Parameters
        ----------
        times, newdata, level, interpolate, part, covariates, event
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
        return super().risk(
            times,
            newdata,
            level=level,
            interpolate=interpolate,
            start=start,
            part=part,
            covariates=covariates,
            competing=competing,
            event=event,
        )

    def _competing(
        self, competing: Any, frame: pd.DataFrame
    ) -> Callable[[Asked, Indices], Functional]:
        if not isinstance(competing, Fit):
            return super()._competing(competing, frame)
        if not isinstance(competing, PiecewiseFit):
            raise TypeError("The competing cause must be fitted by fit_piecewise too.")
        competing._warn_if_unsettled()
        other = competing._curve, competing._theta_uncertainty()
        people = competing._formulas.covariates(frame)
        return lambda asked, subject: BeforeOtherCause(asked, *other, people.take(subject))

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
        return Margins(self._fitted()[0], self._curve.breaks, averager, measure).means(cells, level)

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
        margins = Margins(self._fitted()[0], self._curve.breaks, averager, measure)
        return margins.contrasts(cells, kind, level)
