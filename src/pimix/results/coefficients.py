"""Tables of coefficients and ratios."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
import pandas as pd

from pimix._types import Flags, Floats
from pimix.models.curve import Curve, Label
from pimix.models.reference import NORMAL, Reference
from pimix.models.uncertainty import Uncertainty

View = Callable[[Curve], tuple[Floats, Floats]]
"""Some functions of a curve's parameters, and their Jacobian."""

_COLUMNS = pd.Index(["estimate", "se", "lower", "upper", "p"])


def percentiles(draws: Floats, level: float, reference: Reference = NORMAL) -> Floats:
    """Return the percentile limits of each column, passing over replicates that have no value.

    Where the replicates rest on few clusters, the limits move apart as t's do from the normal's.
    """
    ends = [(1 - level) / 2, 0.5, (1 + level) / 2]
    limits = np.full((3, draws.shape[1]), np.nan)
    if not np.isnan(draws).any():
        limits = np.quantile(draws, ends, axis=0, method="weibull")
    elif (known := ~np.isnan(draws).all(axis=0)).any():
        limits[:, known] = np.nanquantile(draws[:, known], ends, axis=0, method="weibull")
    if reference == NORMAL:
        return limits[::2]
    return np.asarray(limits[1] + reference.stretch(level) * (limits[::2] - limits[1]))


@dataclass(frozen=True)
class Inference:
    """Estimates on their link scales, with a covariance and perhaps bootstrap draws."""

    estimate: Floats
    covariance: Floats
    draws: Floats | None
    reference: Reference

    @classmethod
    def of(
        cls, view: View, curve: Curve, uncertainty: Uncertainty, replicates: Sequence[Curve]
    ) -> Self:
        """Carry the uncertainty of a curve over to functions of its parameters."""
        estimate, jacobian = view(curve)
        covariance = jacobian @ uncertainty.covariance @ jacobian.T
        draws = None
        if replicates and all(len(other.theta) == len(curve.theta) for other in replicates):
            draws = np.array([view(other)[0] for other in replicates])
            centred = draws - draws.mean(axis=0)
            covariance = centred.T @ centred / (len(draws) - 1)
        lost = uncertainty.undetermined(jacobian.T)
        covariance = (covariance + covariance.T) / 2
        covariance[lost] = covariance[:, lost] = np.nan
        return cls(estimate, covariance, draws, uncertainty.reference)

    def natural(self, links: Sequence[str]) -> tuple[Floats, Floats]:
        """Return the estimates on their own scales, and the slope of that change."""
        value = _inverse(self.estimate, links)
        return value, np.where(_is(links, "log"), value, 1.0)

    def table(self, links: Sequence[str], index: pd.Index, level: float = 0.95) -> pd.DataFrame:
        """Return estimates, standard errors, limits, and p-values for zero on the link scale."""
        error = np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))
        reach = np.array([[-1], [1]]) * self.reference.radius(level)
        value, slope = self.natural(links)
        bounded = _is(links, "proportion", "weight", "variance")
        error[(bounded | np.isnan(value)) & (error == 0)] = np.nan  # held on its bound
        with np.errstate(all="ignore"):
            p = self.reference.p(self.estimate / error)
            if self.draws is not None:
                limits = np.where(
                    np.isnan(error), np.nan, percentiles(self.draws, level, self.reference)
                )
            else:
                limits = _wald_limits(self.estimate, reach * error, links)
            lower, upper = _inverse(limits, links)
            lower[bounded] = np.maximum(lower[bounded], 0.0)
            p[bounded] = np.nan
            columns = np.array([value, slope * error, lower, upper, p])
        return pd.DataFrame(columns.T, index, _COLUMNS.copy(), copy=False)


def _wald_limits(estimate: Floats, reach: Floats, links: Sequence[str]) -> Floats:
    """Add the half-widths: to a proportion's logit, to a variance's log, or else as they are."""
    limits = estimate + reach
    if "proportion" in links:
        odds = estimate / (1 - estimate) * np.exp(reach / (estimate * (1 - estimate)))
        limits = np.where(_is(links, "proportion"), 1 / (1 + 1 / odds), limits)
    if "variance" in links:
        limits = np.where(_is(links, "variance"), estimate * np.exp(reach / estimate), limits)
    return limits


def _is(links: Sequence[str], *names: str) -> Flags:
    return np.array([link in names for link in links], dtype=bool)


def _inverse(values: Floats, links: Sequence[str]) -> Floats:
    with np.errstate(over="ignore"):
        return np.where(_is(links, "log"), np.exp(values), values)


def coefficient_view(curve: Curve) -> tuple[Floats, Floats]:
    """Return the coefficients on their link scales."""
    matrix = curve.reporting()
    finite = np.isfinite(curve.theta)
    if finite.all():
        return matrix @ curve.theta, matrix
    named = slice(len(matrix))  # any further parameters are those of step baselines
    values = matrix @ np.where(finite, curve.theta, 0.0)
    return np.where(finite[named], values, curve.theta[named]), matrix


def label_index(labels: Sequence[Label]) -> pd.MultiIndex:
    """Return the (part, term) index. Its levels keep their order, so look-ups see it as sorted."""
    return _label_index(tuple(labels)).copy()


@lru_cache(maxsize=32)
def _label_index(labels: tuple[Label, ...]) -> pd.MultiIndex:
    parts = list(dict.fromkeys(label.part for label in labels))
    terms = list(dict.fromkeys(label.term for label in labels))
    codes = [
        [parts.index(label.part) for label in labels],
        [terms.index(label.term) for label in labels],
    ]
    return pd.MultiIndex([parts, terms], codes, names=["part", "term"], verify_integrity=False)
