"""A profile-likelihood limit of a cumulative hazard, found by pulling on the likelihood.

Adding the weight w of one person diseased by a time, or of one free at it, moves the maximum along
the profile of the risk at that time. So a limit needs only unconstrained maxima.
"""

from collections.abc import Callable

import numpy as np

Pull = Callable[[float], tuple[float, float]]
"""From a weight to the hazard at the new maximum, and the fall in the data's log-likelihood."""

CERTAIN = 30.0  # a cumulative hazard at which risk is 1 to all intents


def limit(
    pull: Pull, estimate: float, side: int, weight: float, goal: Callable[[float], float]
) -> float:
    """Return the hazard at which the profile has fallen by `goal` of it, trying `weight` first."""
    inside, outside = (-np.inf, estimate, 0.0), (np.inf, np.nan, np.nan)
    x, before = float(np.log(weight)), None
    for count in range(25):
        hazard, fall = pull(np.exp(x))
        if np.isnan(hazard + fall):
            break
        excess = float(np.log(max(fall / goal(hazard), 1e-12)))
        if abs(excess) < 0.01 and 0 < hazard < CERTAIN:  # finish along the profile's tangent
            found, slope = hazard, np.exp(x) / np.expm1(hazard) if side > 0 else -np.exp(x)
            for _ in range(3):
                found = hazard + 2 * (np.sqrt(goal(found) * fall) - fall) / slope
            return max(float(found), 0.0)
        if excess > 0:
            outside = x, hazard, fall
        elif hazard >= CERTAIN / 3 + estimate if side > 0 else hazard <= 1e-6 * min(estimate, 1.0):
            return np.inf if side > 0 else 0.0
        else:
            inside = x, hazard, fall
        if outside[0] - inside[0] < 0.003:
            break
        rate = 1.5 if before is None else (excess - before[1]) / (x - before[0])
        before, x = (x, excess), x - float(np.clip(excess / max(rate, 0.1), -4.0, 4.0))
        if np.isfinite(width := outside[0] - inside[0]):
            x = x if count % 4 < 3 else inside[0] + width / 2
            x = float(np.clip(x, inside[0] + 0.02 * width, outside[0] - 0.02 * width))
    if np.isnan(outside[1]):
        return np.inf if side > 0 else 0.0
    if np.isnan(fall):
        return outside[1]
    # The maximum leaps over a straight or convex stretch of the profile.
    share = (goal(outside[1]) - inside[2]) / (outside[2] - inside[2])
    near, far = min(inside[1], CERTAIN), min(outside[1], CERTAIN)
    return float(near + np.clip(share, 0.0, 1.0) * (far - near))
