"""Limits for a difference, a ratio or a product, recovered from those of its two parts.

Each part's variance is read off the arm that points the way of the limit sought, so the result
keeps the lopsided shape that few events give.
"""

from typing import Literal

import numpy as np

from pimix._types import Floats
from pimix.models.reference import Reference

Contrast = Literal["difference", "ratio"]


def check_kind(kind: str) -> None:
    """Refuse an unknown kind of contrast."""
    if kind not in ("difference", "ratio"):
        raise ValueError(f"kind must be 'difference' or 'ratio', not {kind!r}.")


def _joined(a: Floats, b: Floats, correlation: Floats | float) -> Floats:
    return np.asarray(np.sqrt(np.maximum(a**2 + b**2 - 2 * correlation * a * b, 0.0)))


def _lowest_ratio(top: Floats, bottom: Floats, correlation: Floats | float) -> Floats:
    """Return the factor on `bottom` at which the lower limit of the difference is 0."""
    down, up = top[0] - top[1], bottom[2] - bottom[0]
    half, constant = top[0] * bottom[0] - correlation * down * up, top[0] ** 2 - down**2
    root = np.sqrt(np.maximum(half**2 - (bottom[0] ** 2 - up**2) * constant, 0.0))
    return np.asarray(np.where(constant > 0, constant / (half + root), 0.0 * constant))


def recovered(
    top: Floats,
    bottom: Floats,
    correlation: Floats | float,
    kind: Contrast,
    level: float,
    reference: Reference,
) -> dict[str, Floats]:
    """Return estimate, se, lower, upper and p, given rows of each risk and its two limits."""
    difference, radius = top[0] - bottom[0], reference.radius(level)
    down = _joined(top[0] - top[1], bottom[2] - bottom[0], correlation)
    up = _joined(top[2] - top[0], bottom[0] - bottom[1], correlation)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.where(difference == 0, 0.0, radius * difference / np.where(difference > 0, down, up))
        estimate, lower, upper = difference, difference - down, difference + up
        error = (down + up) / (2 * radius)
        if kind == "ratio":
            estimate, lower = top[0] / bottom[0], _lowest_ratio(top, bottom, correlation)
            upper = 1 / _lowest_ratio(bottom, top, correlation)
            error = estimate * np.log(upper / lower) / (2 * radius)
    return {"estimate": estimate, "se": error, "lower": lower, "upper": upper, "p": reference.p(z)}


def product_limits(first: Floats, second: Floats, correlation: Floats) -> Floats:
    """Return the limits of a product of two shares, given rows of each and its two limits."""
    limits = []
    with np.errstate(divide="ignore", invalid="ignore"):
        for side, sign in [(1, -1), (2, 1)]:
            arms = [np.abs(np.log(x[side] / x[0])) for x in (first, second)]
            found = first[0] * second[0] * np.exp(sign * _joined(arms[0], arms[1], -correlation))
            extreme = first[side] * second[side]  # which stands where an estimate or a limit is 0
            limits.append((np.fmax if sign < 0 else np.fmin)(found, extreme))
    return np.array(limits)
