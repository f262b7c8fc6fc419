"""Wald limits of a cumulative hazard, on the log scale: the complementary log-log of risk.

With the delta method's standard error s, they are ``H exp(-z s / H)`` and ``H exp(z s / H)``.
"""

import numpy as np

from pimix._types import Floats


def moved(hazard: Floats, step: Floats, shares: Floats | None = None) -> Floats:
    """Take a step on the log scale, given its first-order size.

    `shares` are what the bounds on a baseline's weights leave of a step down and of a step up. The
    hazard is linear in the weights and can be near 0 with a large error, where the log scale fails.
    So a step up is at most doubled, as in exact Poisson limits, and the bounds stop a step
    down on the hazard's own scale. The weights cannot take a hazard below 0. Any reach past that
    belongs to the coefficients, which do act on the log scale, and lifts the ceiling.
    """
    down, up = (step, step) if shares is None else step * shares[:, None]
    with np.errstate(all="ignore"):
        taken = np.where(step < 0, step, up)
        factor = np.exp(np.where(taken == 0, 0.0, taken / hazard))
        by_log = np.where(np.isinf(factor), np.inf, hazard * factor)
        if shares is None:
            return by_log
        beyond = np.fmax(down / (hazard + 1e-6 * up) - 1, 0.0)
        ceiling = (hazard + 2 * up) * np.exp(beyond)
    return np.where(step < 0, np.maximum(by_log, hazard + down), np.minimum(by_log, ceiling))


def log_limit(hazard: Floats, error: Floats, radius: Floats | float) -> Floats:
    """Return the limit `radius` errors off on the log scale. With no error, it is the hazard."""
    with np.errstate(all="ignore"):
        factor = np.exp(radius * np.where((error > 0) & (hazard > 0), error / hazard, 0.0))
        return np.asarray(np.where(np.isinf(factor), np.inf, hazard * factor))
