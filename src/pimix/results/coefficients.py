"""Tables of coefficients and ratios."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import erfc
from statistics import NormalDist
from typing import Self

import numpy as np
import pandas as pd

from pimix._types import Flags, Floats
from pimix.models.curve import Curve, Label, Precision

View = Callable[[Curve], tuple[Floats, Floats]]
"""Some functions of a curve's parameters, and their Jacobian."""


def normal_quantile(level: float) -> float:
    """Return the half-width, in standard errors, of a two-sided interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def percentiles(draws: Floats, level: float) -> Floats:
    """Return the percentile limits of each column, passing over replicates that have no value."""
    ends = [(1 - level) / 2, (1 + level) / 2]
    if not np.isnan(draws).any():
        return np.asarray(np.quantile(draws, ends, axis=0, method="weibull"))
    limits = np.full((2, draws.shape[1]), np.nan)
    known = ~np.isnan(draws).all(axis=0)
    limits[:, known] = np.nanquantile(draws[:, known], ends, axis=0, method="weibull")
    return limits


@dataclass(frozen=True)
class Inference:
    """Estimates on their link scales, with a covariance and perhaps bootstrap draws."""

    estimate: Floats
    covariance: Floats
    draws: Floats | None

    @classmethod
    def of(
        cls, view: View, curve: Curve, precision: Precision, replicates: Sequence[Curve]
    ) -> Self:
        """Carry the uncertainty of a curve over to functions of its parameters."""
        estimate, jacobian = view(curve)
        covariance, draws = jacobian @ precision.covariance @ jacobian.T, None
        if replicates and all(len(other.theta) == len(curve.theta) for other in replicates):
            draws = np.array([view(other)[0] for other in replicates])
            centred = draws - draws.mean(axis=0)
            covariance = centred.T @ centred / (len(draws) - 1)
        lost = precision.undetermined(jacobian.T)
        covariance = (covariance + covariance.T) / 2
        covariance[lost] = covariance[:, lost] = np.nan
        return cls(estimate, covariance, draws)

    def natural(self, links: Sequence[str]) -> tuple[Floats, Floats]:
        """Return the estimates on their own scales, and the slope of that change."""
        value = _inverse(self.estimate, links)
        return value, np.where(_is(links, "log"), value, 1.0)

    def table(self, links: Sequence[str], index: pd.Index, level: float = 0.95) -> pd.DataFrame:
        """Return estimates, standard errors, limits, and p-values for zero on the link scale."""
        error = np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))
        proportions = _is(links, "proportion")
        bounded = proportions | _is(links, "weight") | _is(links, "variance")
        error = np.where(
            (bounded | np.isnan(self.estimate)) & (error == 0), np.nan, error
        )  # held on its bound
        value, slope = self.natural(links)
        reach = np.outer([-1, 1], normal_quantile(level) * error)
        with np.errstate(all="ignore"):
            p = np.array([erfc(abs(z) / 2**0.5) for z in self.estimate / error])
            by_logit = 1 / (1 + (1 - value) / value * np.exp(-reach / (value * (1 - value))))
            limits = np.where(proportions, by_logit, self.estimate + reach)
            limits = np.where(_is(links, "variance"), value * np.exp(reach / value), limits)
            if self.draws is not None:
                limits = np.where(np.isnan(error), np.nan, percentiles(self.draws, level))
            lower, upper = _inverse(limits, links)
            columns = {
                "estimate": value,
                "se": slope * error,
                "lower": np.where(bounded, np.maximum(lower, 0.0), lower),
                "upper": upper,
                "p": np.where(bounded, np.nan, p),
            }
        return pd.DataFrame(columns, index=index)


def _is(links: Sequence[str], name: str) -> Flags:
    return np.array([link == name for link in links], dtype=bool)


def _inverse(values: Floats, links: Sequence[str]) -> Floats:
    with np.errstate(over="ignore"):
        return np.where(_is(links, "log"), np.exp(values), values)


def coefficient_view(curve: Curve) -> tuple[Floats, Floats]:
    """Return the coefficients on their link scales."""
    matrix = curve.reporting()
    return np.where(
        np.isfinite(curve.theta), matrix @ np.nan_to_num(curve.theta), curve.theta
    ), matrix


def label_index(labels: Sequence[Label]) -> pd.MultiIndex:
    """Return the (part, term) index. Its levels keep their order, so look-ups see it as sorted."""
    parts = list(dict.fromkeys(label.part for label in labels))
    terms = list(dict.fromkeys(label.term for label in labels))
    codes = [
        [parts.index(label.part) for label in labels],
        [terms.index(label.term) for label in labels],
    ]
    return pd.MultiIndex([parts, terms], codes, names=["part", "term"], verify_integrity=False)
