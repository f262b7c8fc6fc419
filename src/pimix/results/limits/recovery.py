"""Limits for a difference, a ratio or a product, recovered from those of its two parts.

Each part's variance is read off the half-width on the side of the limit sought, so the result
keeps the lopsided shape that few events give.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from pimix._types import Flags, Floats, Indices
from pimix.models.reference import NORMAL, Reference

Contrast = Literal["difference", "ratio"]
COLUMNS = ("estimate", "se", "lower", "upper", "p")

# The levels between which a p-value is interpolated, about evenly spaced in normal quantiles.
_LADDER = np.sort([0.95, *(1 - NORMAL.p(np.array([0.02, 0.6, 1.25, 2.7, 3.6, 5.0, 7.0])))])


def check_kind(kind: str) -> None:
    """Refuse an unknown kind of contrast."""
    if kind not in ("difference", "ratio"):
        raise ValueError(f"kind must be 'difference' or 'ratio', not {kind!r}.")


@dataclass(frozen=True)
class RisksAtLevels:
    """Some risks, whose confidence limits can be had at any level.

    `values` has rows of the risks and of their two limits at `level`, and `find` gives the limits
    of some of them at another. Those that are `scaled` do without it: their widths on the
    complementary log-log scale grow with the radius of `reference`. That is exact for Wald limits,
    and carries a bootstrap's percentiles on past its last replicate.
    """

    values: Floats
    level: float
    reference: Reference
    scaled: Flags
    find: Callable[[float, Indices], Floats]
    _known: dict[float, Floats] = field(default_factory=dict)

    def complement(self) -> "RisksAtLevels":
        """Return 1 less each risk."""

        def find(level: float, places: Indices) -> Floats:
            return 1 - self.at(level, places)[[2, 1]]

        unscaled = np.zeros_like(self.scaled)
        return RisksAtLevels(1 - self.values[[0, 2, 1]], self.level, self.reference, unscaled, find)

    def at(self, level: float, places: Indices) -> Floats:
        """Return the rows of `values` for some of the risks, at any level."""
        if level == self.level:
            return self.values[:, places]
        known = self._known.setdefault(level, np.full(self.values.shape, np.nan))
        new = places[np.isnan(known[0, places])]
        known[:, new] = self.values[:, new]
        scaled = self.scaled[new] & (known[1, new] > 0) & (known[2, new] < 1)
        if scaled.any():
            logs = np.log(-np.log1p(-known[:, new[scaled]]))
            factor = self.reference.radius(level) / self.reference.radius(self.level)
            ends = np.minimum(logs[0] + factor * (logs[1:] - logs[0]), 100.0)
            known[1:, new[scaled]] = -np.expm1(-np.exp(ends))
        if len(others := new[~scaled]):
            known[1:, others] = self.find(level, others)
        return known[:, places]


def _joined(a: Floats, b: Floats, correlation: Floats) -> Floats:
    return np.asarray(np.sqrt(np.maximum(a**2 + b**2 - 2 * correlation * a * b, 0.0)))


def _lowest_ratio(top: Floats, bottom: Floats, correlation: Floats) -> Floats:
    """Return the factor on `bottom` at which the lower limit of the difference is 0."""
    down = top[0] - top[1]
    up = bottom[2] - bottom[0]
    half = top[0] * bottom[0] - correlation * down * up
    constant = top[0] ** 2 - down**2
    root = np.sqrt(np.maximum(half**2 - (bottom[0] ** 2 - up**2) * constant, 0.0))
    return np.asarray(np.where(constant > 0, constant / (half + root), 0.0 * constant))


def _half_widths(top: Floats, bottom: Floats, correlation: Floats) -> tuple[Floats, Floats]:
    """Return how far the lower and the upper limit of a difference lie from it."""
    return (
        _joined(top[0] - top[1], bottom[2] - bottom[0], correlation),
        _joined(top[2] - top[0], bottom[0] - bottom[1], correlation),
    )


def _crossing(x: Floats, y: Floats) -> float:
    """Return where the parabola through three points rises through 0, between the first two."""
    slope = (y[1] - y[0]) / (x[1] - x[0])
    curvature = ((y[2] - y[1]) / (x[2] - x[1]) - slope) / (x[2] - x[0])
    rise = slope - curvature * (x[1] - x[0])
    step = -2 * y[0] / (rise + np.sqrt(max(rise**2 - 4 * curvature * y[0], 0.0)))
    return float(x[0] + (min(step, x[1] - x[0]) if step > 0 else 0.0))


def _p_values(
    top: RisksAtLevels, bottom: RisksAtLevels, correlation: Floats, reference: Reference
) -> Floats:
    """Return 1 less the level at which a limit of the difference touches 0, and of the ratio 1.

    The search walks the ladder away from the risks' own level, so it always agrees with the limits
    there. Past either end of the ladder, a half-width is taken to grow with the radius.
    """
    difference = top.values[0] - bottom.values[0]
    usual = top.level
    levels = np.sort([usual, *_LADDER[np.abs(_LADDER - usual) > 0.01 * (1 - usual)]])
    start = int(np.searchsorted(levels, usual))
    radii = np.array([*map(reference.radius, levels)])
    reach = np.full((len(levels), len(difference)), np.nan)  # of the limit, as a share of the gap

    def measure(rung: int, places: Indices) -> Floats:
        level = float(levels[rung])
        down, up = _half_widths(
            top.at(level, places), bottom.at(level, places), correlation[places]
        )
        reach[rung, places] = np.where(difference[places] > 0, down, -up) / difference[places]
        return np.asarray(reach[rung, places])

    radius = np.where(difference == 0, 0.0, np.nan)
    places = np.flatnonzero(difference != 0)
    first = measure(start, places)
    for step, going in [(1, places[first < 1]), (-1, places[first >= 1])]:
        rung = start
        while len(going) and 0 <= rung + step < len(levels):
            rung += step
            passed = (measure(rung, going) < 1) != (step > 0)
            ended = going[passed]
            going = going[~passed]
            third = rung - 2 * step if 0 <= rung - 2 * step < len(levels) else rung + step
            if len(ended) and rung == start + step:
                measure(third, ended)
            three = [*sorted([rung, rung - step]), third]
            radius[ended] = [_crossing(radii[three], reach[three, j] - 1) for j in ended]
        radius[going] = radii[rung] / reach[rung, going]
    return reference.p(radius)


def recovered(
    top: RisksAtLevels,
    bottom: RisksAtLevels,
    correlation: Floats,
    kind: Contrast,
    reference: Reference,
) -> dict[str, Floats]:
    """Return the `COLUMNS` of each risk in `top` against its like in `bottom`."""
    a = top.values
    b = bottom.values
    width = 2 * reference.radius(top.level)
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "difference":
            estimate = a[0] - b[0]
            (down, up) = _half_widths(a, b, correlation)
            lower = estimate - down
            upper = estimate + up
            error = (down + up) / width
        else:
            estimate = a[0] / b[0]
            lower = _lowest_ratio(a, b, correlation)
            upper = 1 / _lowest_ratio(b, a, correlation)
            error = estimate * np.log(upper / lower) / width
        p = _p_values(top, bottom, correlation, reference)
    return dict(zip(COLUMNS, (estimate, error, lower, upper, p), strict=True))


def product_limits(first: Floats, second: Floats, correlation: Floats) -> Floats:
    """Return the limits of a product of two shares, given rows of each and its two limits."""
    limits = []
    with np.errstate(divide="ignore", invalid="ignore"):
        for side, sign in [(1, -1), (2, 1)]:
            half_widths = [np.abs(np.log(x[side] / x[0])) for x in (first, second)]
            limit = (
                first[0]
                * second[0]
                * np.exp(sign * _joined(half_widths[0], half_widths[1], -correlation))
            )
            extreme = first[side] * second[side]  # which stands where an estimate or a limit is 0
            limits.append((np.fmax if sign < 0 else np.fmin)(limit, extreme))
    return np.array(limits)
