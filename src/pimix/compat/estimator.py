"""A scikit-learn estimator."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from pimix._errors import DataError
from pimix._types import Floats
from pimix.data.outcomes import Intervals, Kind
from pimix.fitting.onset import fit
from pimix.frames.columns import find, indicator, numbers
from pimix.frames.sources import as_frame
from pimix.models.hazards.spline import Knots
from pimix.sampling.survey import Survey

_LEAST_CHANCE = 1e-12  # keeps one unforeseen row from making a score infinite


def _outcome(y: Any) -> tuple[pd.DataFrame, Intervals]:
    """Return any accepted `y` as a table of intervals."""
    if y is None:
        raise DataError("RiskRegression requires y to be passed, but the target y is None.")
    if isinstance(y, Mapping) or hasattr(y, "schema"):  # a table, whose names count
        y = as_frame(y)
    if not isinstance(y, pd.DataFrame):
        y = np.asarray(y)
        if y.dtype.names is None and (y.ndim == 1 or y.shape[1:] == (1,)):
            y = np.column_stack(
                [check_array(column_or_1d(y, warn=True), ensure_2d=False, input_name="y")] * 2
            )
        if y.dtype.names is None and (y.ndim != 2 or y.shape[1] not in (2, 3)):
            raise DataError("y must have the columns left and right, and perhaps prevalent.")
        y = pd.DataFrame(y)
    if y.shape[1] == 2 and y.dtypes.iloc[0].kind == "b":  # scikit-survival's event and time
        happened, time = indicator(y, y.columns[0]), numbers(y, y.columns[1])
        if np.isnan(happened + time).any():
            raise DataError("y has missing events or times.")
        columns = {"left": time, "right": np.where(happened == 1, time, np.inf)}
        return pd.DataFrame(columns), Intervals("left", "right")
    roles = {"left": "L", "right": "R", "prevalent": "C"}
    named = {role: find(y, role) or find(y, short) for role, short in roles.items()}
    if all(isinstance(name, int) for name in y.columns):
        named = dict(zip(roles, y.columns, strict=False))
    elif None in (named["left"], named["right"]):
        raise DataError("y must have the columns left and right, or L and R, or a flag and a time.")
    table = pd.DataFrame({role: y[name].array for role, name in named.items() if name is not None})
    return table, Intervals(*table.columns)


class RiskRegression(BaseEstimator):  # type: ignore[misc]
    """`pimix.fit` with every column of X in both parts of the model.

    `y` is scikit-survival's array of events and times, an array with the columns left, right and
    perhaps prevalent, a table with those names or with L, R and C, or plain times, none censored.

    Parameters
    ----------
    model, knots, n_jobs
        As in `pimix.fit`.
    horizon
        The time of the risk that `predict` gives. By default, the median time in the fitted data.

    Attributes
    ----------
    fit_ : pimix.Fit
        The fit, whose terms are x0, x1 and so on.
    coef_ : ndarray
        The incidence coefficients of the columns of X.
    horizon_ : float
        The time of the risk that `predict` gives.

    Examples
    --------
    >>> cohort = pimix.simulate.cheung(2000, seed=1)
    >>> estimator = RiskRegression(horizon=5).fit(cohort[["x1", "x2"]], cohort[["C", "L", "R"]])
    >>> estimator.predict(cohort[["x1", "x2"]]).shape
    (2000,)
    """

    def __init__(
        self,
        model: str = "weibull",
        *,
        knots: Knots = "auto",
        horizon: float | None = None,
        n_jobs: int | None = 1,
    ) -> None:
        self.model, self.knots, self.horizon, self.n_jobs = model, knots, horizon, n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.positive_only = True
        return tags

    def _terms(self, X: Any, reset: bool = False) -> pd.DataFrame:
        if not reset:
            check_is_fitted(self)
        values = validate_data(self, X, reset=reset, dtype=np.float64, ensure_min_samples=1 + reset)
        return pd.DataFrame(values).add_prefix("x")

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model, and return the estimator.

        Parameters
        ----------
        X
            The covariates: numbers, with a row per sample.
        y
            The outcome, in any form that the class describes.
        sample_weight
            Sampling weights. Rows of weight 0 are left out.
        """
        terms, (table, outcome) = self._terms(X, reset=True), _outcome(y)
        check_consistent_length(terms, table, sample_weight)
        data, design = terms.join(table), None
        if sample_weight is not None:
            data = data.assign(weight=np.asarray(sample_weight, dtype=float))
            design = Survey("weight")
            if not len(data := data[data["weight"] != 0]):
                raise DataError("Every sample weight is zero.")
        formula = " + ".join(terms.columns)
        self.fit_ = fit(
            data,
            outcome,
            formula,
            model=self.model,
            design=design,
            knots=self.knots,
            n_jobs=self.n_jobs,
        )
        slopes: Any = self.fit_.coefficients["estimate"]["incidence"]
        self.coef_ = slopes[terms.columns].to_numpy()
        onsets = outcome._observe(data, []).onsets
        times = np.where(np.isfinite(onsets.right), onsets.right, onsets.left)
        self.horizon_ = float(np.median(times[times > 0])) if self.horizon is None else self.horizon
        return self

    def predict_risk(self, X: Any, times: ArrayLike) -> Floats:
        """Return the cumulative risk, with a row per sample and a column per time.

        Parameters
        ----------
        X
            The covariates, in the columns that were fitted.
        times
            Times since baseline.
        """
        terms = self._terms(X)
        # The limits are not wanted, and on a boundary each would need refits.
        fitted = replace(self.fit_, _risk_uncertainty=self.fit_._uncertainty)
        return np.asarray(fitted.risk(times, terms)["risk"], dtype=float).reshape(len(terms), -1)

    def predict(self, X: Any) -> Floats:
        """Return the cumulative risk by the horizon.

        Parameters
        ----------
        X
            The covariates, in the columns that were fitted.
        """
        check_is_fitted(self)
        return self.predict_risk(X, [self.horizon_])[:, 0]

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return the mean log-likelihood of the rows.

        A step baseline has no density, so the semiparametric model is scored with its cumulative
        hazard joined by straight lines between ten quantiles of its jump times.

        Parameters
        ----------
        X, y
            The covariates and the outcome, as in `RiskRegression.fit`.
        sample_weight
            The rows' weights in the mean.
        """
        terms, (table, outcome) = self._terms(X), _outcome(y)
        check_consistent_length(terms, table, sample_weight)
        onsets, curve = outcome._observe(table, []).onsets, self.fit_._curve
        people, jumps = self.fit_._formulas.covariates(terms), curve.masses()

        def survival(time: Floats) -> Floats:
            if jumps is None:
                return np.exp(-curve.hazard(people, time)[0])
            times = jumps["right"][np.isfinite(jumps["cumulative_hazard"])]
            grid = np.unique([0, *np.quantile(times, np.linspace(0.1, 1, 10))])
            j = np.clip(np.searchsorted(grid, time), 1, len(grid) - 1)
            low, high = (curve.hazard(people, grid[k])[0] for k in (j - 1, j))
            return np.asarray(
                np.exp(-low - (high - low) * (time - grid[j - 1]) / np.diff(grid)[j - 1])
            )

        exact, ended = onsets.kind == Kind.EXACT, np.isfinite(onsets.right)
        width = np.where(exact, 1e-6 * onsets.right + 1e-300, 0.0)
        open_start = (onsets.kind == Kind.PREVALENT) | (onsets.kind >= Kind.UNKNOWN)
        before = np.where(open_start, 1.0, survival(np.maximum(onsets.left - width / 2, 0.0)))
        after = survival(np.where(ended, onsets.right + width / 2, 0.0)) * ended
        chance = np.maximum((before - after) / np.where(exact, width, 1.0), _LEAST_CHANCE)
        weight = None if sample_weight is None else np.asarray(sample_weight, dtype=float)
        return float(np.average(np.log(chance), weights=weight))
