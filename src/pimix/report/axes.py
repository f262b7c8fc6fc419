"""Axes for the templates' charts. A place is a percentage of the axis, so charts stretch."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

_MOST_LOG_TICKS = 6


@dataclass(frozen=True)
class Axis:
    """A linear or logarithmic range, and its ticks. Shares are written as percentages."""

    low: float
    high: float
    ticks: tuple[float, ...]
    is_log: bool = False
    is_share: bool = False

    @classmethod
    def linear(cls, high: float, is_share: bool = False, steps: int = 5) -> "Axis":
        """Return an axis from 0 to `high`, with about so many round steps at most."""
        high = float(high) if 0 < high < math.inf else 1.0
        unit = 10.0 ** math.floor(math.log10(high / steps))
        step = next(unit * k for k in (1, 2, 5, 10) if high / (unit * k) < steps + 1)
        ticks = tuple(round(step * k, 12) for k in range(int(high / step + 1e-9) + 1))
        return cls(0.0, high, ticks, False, is_share)

    @classmethod
    def log(cls, values: Iterable[float], is_share: bool = False) -> "Axis":
        """Return an axis that holds every positive value, with room to spare at the low end."""
        held = [float(x) for x in values if 0 < x < math.inf] or [0.01, 1.0]
        low, high = min(held) / 1.5, max(held) * 1.25
        low, high = max(min(low, high / 5), high * 1e-7), min(high, 1.0) if is_share else high
        powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        for factors in [(1, 2, 5), (1, 3), (1,)]:
            ticks = [x for p in powers for k in factors if low <= (x := float(f"{k}e{p}")) <= high]
            if len(ticks) < _MOST_LOG_TICKS:
                break
        return cls(low, high, tuple(ticks[:: -1 - len(ticks) // _MOST_LOG_TICKS]), True, is_share)

    def at(self, value: float) -> float:
        """Return a value's place, from 0 to 100. One beyond an end is put at that end."""
        value = min(max(value, self.low), self.high)
        if self.is_log:
            return round(100 * math.log(value / self.low) / math.log(self.high / self.low), 2)
        return round(100 * (value - self.low) / (self.high - self.low), 2)

    def up(self, value: float) -> float:
        """Return a value's place on a vertical axis, measured from the top."""
        return round(100 - self.at(value), 2)

    def text(self, value: float) -> str:
        """Write a tick."""
        shown = float(f"{100 * value if self.is_share else value:.6g}")
        return np.format_float_positional(shown, trim="-") + "%" * self.is_share


def points(x: Axis, y: Axis, xs: ArrayLike, ys: ArrayLike, step: bool = False) -> list[str]:
    """Return the corners of a line as SVG writes them, without those that add nothing."""
    across, heights = np.asarray(xs, dtype=float), np.asarray(ys, dtype=float)
    known = ~np.isnan(across + heights)
    across, heights = across[known], heights[known]
    if step:
        across, heights = np.repeat(across, 2)[1:], np.repeat(heights, 2)[:-1]
    pairs = zip(across.tolist(), heights.tolist(), strict=True)
    return list(dict.fromkeys(f"{x.at(a):.1f},{y.up(b):.1f}" for a, b in pairs))
