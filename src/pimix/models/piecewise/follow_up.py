"""The sums over spells of follow-up that a piecewise rate's likelihood needs."""

import numpy as np

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Floats, Indices, RowTerms
from pimix.data.cohort import Cohort
from pimix.data.outcomes import ROUNDING, Kind
from pimix.data.varying import interval_names
from pimix.models.piecewise.rates import PiecewiseCurve, time_in
from pimix.models.predictors import Predictors
from pimix.solvers.newton import Quadratic, mirrored
from pimix_core.likelihood.piecewise import Exposure
from pimix_core.steps.passes import count_at_most


class TimeAtRisk:
    """A cohort's follow-up, and the totals of it that no parameter changes."""

    def __init__(
        self, cohort: Cohort, breaks: Floats, predictors: Predictors, workers: Workers
    ) -> None:
        onsets = cohort.onsets
        rows = len(cohort)
        self.breaks = breaks
        self.workers = workers
        self.size = predictors.size
        self.weight = cohort.weights()
        self.time = (
            onsets.left[None] if onsets.entry is None else np.array([onsets.left, onsets.entry])
        )
        self.time = np.ascontiguousarray(self.time)
        # An interval is open on the left: a time on a break belongs to the interval before it.
        opens = np.nextafter(breaks[1:-1] * (1 + ROUNDING), np.inf)
        self.interval = np.array([count_at_most(opens, time) for time in self.time])
        self.design = predictors.pack(cohort.covariates.dense(), np.arange(rows), rows, 0, workers)
        self.columns = self.design.columns
        self.kernel = Exposure(self.columns, self.weight, self.time, self.interval, breaks)
        self.happened = onsets.kind == Kind.EXACT.value
        cases = np.flatnonzero(self.happened)
        self.case_weight = self.weight[cases]
        self.case_interval = self.interval[0, cases]
        self.case_columns = self.columns.take(cases, axis=1)
        self.events = self.by_interval(self.case_weight)
        self.case_totals = np.einsum("jn,n->j", self.case_columns, self.case_weight)
        self.exposure = self.sums(np.zeros(self.size), np.zeros(len(breaks) - 1))[0]

    def by_interval(self, values: Floats) -> Floats:
        """Add up the cases' values in each interval."""
        return np.bincount(self.case_interval, values, len(self.breaks) - 1).astype(float)

    def sums(self, beta: Floats, rate: Floats) -> tuple[Floats, Floats]:
        """Return the two parts of `Exposure.accumulate`."""
        cut = len(rate) * (1 + self.size)
        size = self.size
        sums = self.workers.block_sum(
            lambda a, b, out: self.kernel.accumulate(a, b, beta, rate, out),
            len(self.weight),
            cut + size**2,
        )
        lower = sums[cut:].reshape(size, size)
        return sums[:cut].reshape(-1, 1 + size), mirrored(lower)

    def loglinear(self, theta: Floats) -> Quadratic:
        """Return the log-likelihood of log-linear rates."""
        beta = theta[: self.size]
        alpha = theta[self.size :]
        with np.errstate(all="ignore"):
            exposure, squares = self.sums(beta, rate := np.exp(alpha))
            expected = rate * exposure[:, 0]
            moments = rate[:, None] * exposure[:, 1:]
            return Quadratic(
                float(self.case_totals @ beta + self.events @ alpha - expected.sum()),
                np.append(self.case_totals - moments.sum(axis=0), self.events - expected),
                _bordered(squares, moments, expected),
            )

    def additive(self, theta: Floats, unit: float) -> Quadratic:
        """Return the log-likelihood of additive rates, which are `unit` times the predictor."""
        x = self.case_columns
        exposure = unit * self.exposure
        rate = np.einsum("j,jn->n", theta[: self.size], x) + theta[self.size :][self.case_interval]
        linear = np.append(exposure[:, 1:].sum(axis=0), exposure[:, 0])
        with np.errstate(all="ignore"):
            slope = self.case_weight / rate
            weighted = x * (slope / rate)
            moments = np.array([self.by_interval(row) for row in weighted]).reshape(
                self.size, len(exposure)
            )
            return Quadratic(
                float(np.sum(self.case_weight * np.log(unit * rate)) - linear @ theta),
                np.append(np.einsum("jn,n->j", x, slope), self.by_interval(slope)) - linear,
                _bordered(
                    np.einsum("in,jn->ij", weighted, x), moments.T, self.by_interval(slope / rate)
                ),
            )

    def check_rates(self, theta: Floats) -> None:
        """Refuse an additive rate that is negative for anyone while at risk."""
        linear = np.einsum("j,jn->n", theta[: self.size], self.columns)
        start = self.time[1] if len(self.time) > 1 else self.breaks[0]
        for k in np.flatnonzero(theta[self.size :] + linear.min() < 1e-9):
            at_risk = time_in(self.breaks[k : k + 2], start, self.time[0])[0] > 0
            if theta[self.size + k] + linear[at_risk].min() < 1e-9:
                raise DataError(
                    "The additive rate would be negative, or zero, for some people at risk in "
                    f"{interval_names(self.breaks)[k]}. Use rate='loglinear', or group the "
                    "covariates' values."
                )

    def scores(self, curve: PiecewiseCurve) -> RowTerms:
        """Return the scores as a function of rows, so that no rows-by-intervals table is kept."""

        def of(rows: Indices) -> Floats:
            x = self.columns.take(rows, axis=1)
            time = self.time.take(rows, axis=1)
            linear = np.einsum("j,jn->n", curve.theta[: self.size], x)
            alpha = curve.theta[self.size :]
            out = np.empty((len(curve.theta), len(rows)))
            of_rates = out[self.size :]
            cases = np.flatnonzero(self.happened[rows])
            of_rates[:] = time_in(self.breaks, time[1] if len(time) > 1 else 0.0, time[0])
            of_rates *= -curve.unit if curve.additive else -np.outer(np.exp(alpha), np.exp(linear))
            k = self.interval[0, rows[cases]]
            of_rates[k, cases] += 1 / (alpha[k] + linear[cases]) if curve.additive else 1.0
            out[: self.size] = x * of_rates.sum(axis=0)
            return out

        return of


def _bordered(corner: Floats, border: Floats, diagonal: Floats) -> Floats:
    size = len(corner)
    whole = np.diag(np.append(np.zeros(size), diagonal))
    whole[:size, :size] = corner
    whole[size:, :size] = border
    whole[:size, size:] = border.T
    return whole
