"""The difference or the ratio of two means.

Where both are regular it has Wald limits, a ratio's on the log scale. A bootstrap then supplies the
variance. Where either lies on a boundary, the limits are recovered from each mean's own.
"""

import numpy as np

from pimix._types import Floats, Indices
from pimix.results.limits.averages import Averager
from pimix.results.limits.choice import limits
from pimix.results.limits.functional import Fitted, Functional, Method
from pimix.results.limits.means import LinearMean, MeanRisk
from pimix.results.limits.recovery import COLUMNS, Contrast, RisksAtLevels, recovered


def _is_regular(mean: MeanRisk, linear: LinearMean, fitted: Fitted) -> bool:
    if not (0 < linear.hazard < np.inf and np.isfinite(linear.gradient).all()):
        return False
    uncertainty = fitted.uncertainty
    return not (
        uncertainty.flat.size and uncertainty.on_boundary(fitted.curve, mean.slopes(fitted))
    )


def _variance(averager: Averager, terms: list[tuple[float, LinearMean]], sampled: bool) -> float:
    """Return the variance of a sum of multiples of means, with or without their `sampled` rows."""
    gradient = np.sum([factor * x.gradient for factor, x in terms], axis=0)
    deviation = np.sum([factor * sampled * x.deviation for factor, x in terms], axis=0)
    if averager.uncertainty.steps is None:
        return averager.variance(gradient, deviation)
    ends: dict[int, tuple[Floats, Floats]] = {}
    for factor, linear in terms:
        for code, (level, slope) in (linear.ends or {}).items():
            levels, slopes = ends.get(code, (level[:0], slope[:0]))
            ends[code] = np.append(levels, level), np.append(slopes, factor * slope)
    return averager.variance(gradient, deviation, ends)


def _at_levels(mean: MeanRisk, fitted: Fitted, level: float, is_regular: bool) -> RisksAtLevels:
    """Return one mean with its own limits."""

    def find(other: float, _: Indices) -> Floats:
        return limits(mean, fitted, other).figures[2:]

    values = limits(mean, fitted, level).figures[[0, 2, 3]]
    is_scaled = np.array([is_regular and bool(fitted.replicates)])
    return RisksAtLevels(values, level, fitted.uncertainty.reference, is_scaled, find)


def contrast(
    means: tuple[MeanRisk, MeanRisk],
    fitted: Fitted,
    kind: Contrast,
    level: float,
    complement: bool = False,
) -> tuple[list[float], Method]:
    """Compare the first mean with the second, or 1 less each: estimate, error, limits and p."""
    reference = fitted.uncertainty.reference
    linears = [mean.whole(fitted) for mean in means]
    regular = [_is_regular(*pair, fitted) for pair in zip(means, linears, strict=True)]
    if not all(regular):
        pairs = zip(means, regular, strict=True)
        top, bottom = (_at_levels(mean, fitted, level, is_regular) for mean, is_regular in pairs)
        if complement:
            top = top.complement()
            bottom = bottom.complement()
        columns = recovered(top, bottom, np.zeros(1), kind, reference)
        return [x[0] for x in columns.values()], Method.PARTS

    def reported(hazards: Floats) -> Floats:
        values = means[0].reported(hazards)
        return 1 - values if complement else values

    def compared(hazards: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            values = reported(hazards) if kind == "difference" else np.log(reported(hazards))
            return np.asarray(values[0] - values[1])

    hazards = np.array([linear.hazard for linear in linears])
    factors = means[0].slope_of_reported(hazards) * [1, -1]
    factors /= 1.0 if kind == "difference" else reported(hazards)
    terms = list(zip(factors.tolist(), linears, strict=True))
    variance = _variance(means[0].averager, terms, True)
    method = Method.WALD if fitted.uncertainty.steps is None else Method.STEPS
    if fitted.replicates and (fixed := _variance(means[0].averager, terms, False)) > 0:
        # Replicates average over the sample's own covariates, whose sampling is added back.
        draws = compared(np.array([[x.value(y)[0] for y in fitted.replicates] for x in means]))
        variance *= float(np.var(draws[np.isfinite(draws)], ddof=1)) / fixed
        method = Method.BOOTSTRAP_ERROR
    value = float(compared(hazards))
    error = float(np.sqrt(variance))
    ends = value + np.array([-1, 1]) * reference.radius(level) * error
    p = reference.p(np.array([value / error]))[0] if error > 0 else float(value == 0)
    if kind == "ratio":
        return [np.exp(value), np.exp(value) * error, *np.exp(np.minimum(ends, 700)), p], method
    ceiling = means[0].reported(np.array(np.inf))
    return [value, error, *np.clip(ends, -ceiling, ceiling), p], method


def paired_contrasts(
    functional: Functional,
    fitted: Fitted,
    top: Indices,
    bottom: Indices,
    kind: Contrast,
    level: float,
) -> tuple[dict[str, Floats], Method]:
    """Compare some of a functional's risks with others, in a population that is fixed."""

    def compared(hazard: Floats) -> Floats:
        values = functional.reported(hazard)
        values = values if kind == "difference" else np.log(values)
        return np.asarray(values[top] - values[bottom])

    reference = fitted.uncertainty.reference
    with np.errstate(all="ignore"):
        hazard, gradient = functional.linearise(fitted.curve)
        value = compared(hazard)
        slopes = gradient * functional.slope_of_reported(hazard)
        slopes /= 1.0 if kind == "difference" else functional.reported(hazard)
        error = np.sqrt(fitted.uncertainty.variance(slopes[:, top] - slopes[:, bottom]))
        if fitted.replicates:
            error = np.std([compared(functional.value(x)) for x in fitted.replicates], 0, ddof=1)
        ends = value + np.array([[-1], [1]]) * reference.radius(level) * error
        p = np.where(error == 0, value == 0, reference.p(value / error))
        if kind == "ratio":
            columns = [np.exp(value), np.exp(value) * error, *np.exp(ends), p]
        else:
            columns = [value, error, *np.clip(ends, -1.0, 1.0), p]
    method = Method.BOOTSTRAP_ERROR if fitted.replicates else Method.WALD
    return dict(zip(COLUMNS, columns, strict=True)), method
