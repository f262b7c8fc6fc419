"""The rising functions of a spline baseline, or of a constant rate, as polynomials by span."""

from functools import lru_cache

import numpy as np

from pimix._types import Floats
from pimix.data.outcomes import ROUNDING
from pimix_core.rows.baseline_basis import Basis


def _times_linear(polynomials: Floats, constant: Floats, slope: float) -> Floats:
    """Multiply each row of coefficients, in powers of u, by ``constant + slope * u``."""
    return np.asarray(constant[:, None] * polynomials + slope * np.roll(polynomials, 1, axis=1))


def _integrated_splines(knots: Floats) -> Floats:
    """Return the four integrated cubic B-splines that rise in each span, and past the last knot.

    The Cox-de Boor recurrence, run on coefficients, gives the quartic B-splines. An integral is the
    sum of those after it. Past the last knot, the last function goes on in a straight line.
    """
    span = np.arange(len(knots) - 1)
    below = [knots[span] - knots[np.maximum(span + 1 - k, 0)] for k in range(5)]
    above = [knots[np.minimum(span + k, len(knots) - 1)] - knots[span] for k in range(5)]
    splines = [np.tile(np.eye(5)[0], (len(span), 1))]
    for degree in range(1, 5):
        raised = np.zeros((degree + 1, len(span), 5))
        for j, spline in enumerate(splines):
            share = spline / (above[j + 1] + below[degree - j])[:, None]
            raised[j] += _times_linear(share, above[j + 1], -1.0)
            raised[j + 1] += _times_linear(share, below[degree - j], 1.0)
        splines = list(raised)
    beyond = np.tile(np.eye(5)[0], (1, 4, 1))
    beyond[0, -1, 1] = 4 / (knots[-1] - knots[-2])
    integrals = np.cumsum(splines[:0:-1], axis=0)[::-1].transpose(1, 0, 2)
    return np.ascontiguousarray(np.concatenate([integrals, beyond]))


@lru_cache(maxsize=64)
def basis_of(knots: tuple[float, ...], is_stepped: bool, unit: float) -> Basis:
    """Return `unit` times the integrated B-splines, or the time spent in each interval.

    An interval of constant rate is open on the left, and the last one has no end.
    """
    starts = np.array(knots)
    if not is_stepped:
        totals = np.full(len(knots) + 2, unit)
        return Basis(starts, starts, unit * _integrated_splines(starts), totals)
    lines = np.tile(unit * np.eye(5)[1], (len(knots) - 1, 1, 1))
    return Basis(starts[:-1], starts[:-1] * (1 + ROUNDING), lines, unit * np.diff(starts))
