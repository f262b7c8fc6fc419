"""The largest value of a linear function on a confidence ellipsoid that bounds cut."""

import numpy as np

from pimix._types import Floats, Indices

_CHUNK = 200_000  # array elements held at once


def farthest(covariance: Floats, room: Floats, gradients: Floats, radius: float) -> Floats:
    """Return, for each column g, the largest g'd with d' covariance^-1 d <= radius^2, d >= -room.

    The point that maximises s g'd - d' covariance^-1 d / 2 within the bounds moves along a broken
    line as s grows from 0. This follows it to the ellipsoid's surface, with a pivot at each corner.
    """
    bounded = np.flatnonzero(np.isfinite(room) & (covariance.diagonal() > 0))
    scale, moves = np.sqrt(covariance.diagonal()[bounded]), covariance @ gradients
    error = np.sqrt(np.maximum(np.einsum("in,in->n", moves, gradients), 0.0))
    with np.errstate(invalid="ignore", divide="ignore"):
        slopes = moves[bounded] / scale[:, None] / error
    # Distinct specks of room keep the corners apart where several parameters are on their bounds.
    slack = room[bounded] / scale + 1e-11 * np.sqrt(2 + np.arange(len(bounded)))
    cut = np.flatnonzero((slack[:, None] + radius * slopes < 0).any(axis=0))
    shared, reach = np.zeros((len(bounded) + 2,) * 2), radius * error
    shared[:-2, :-2] = covariance[np.ix_(bounded, bounded)] / scale / scale[:, None]
    shared[-2, -2], shared[:-2, -1], shared[-1, :-2] = 1.0, slack, slack
    step = 1 + _CHUNK // shared.size
    for start in range(0, len(cut), step):
        rows = cut[start : start + step]
        tables = np.tile(shared, (len(rows), 1, 1))
        tables[:, :-2, -2] = tables[:, -2, :-2] = slopes[:, rows].T
        reach[rows] = error[rows] * _follow(tables, radius)
    return np.asarray(reach)


def _follow(tables: Floats, radius: float) -> Floats:
    """Return the reach of each table, which takes (multipliers, s, 1) to (slacks, g'd, ...).

    Should rounding make a path cycle, the bounds are ignored, which errs on the wide side.
    """
    reach, open_rows = np.full(len(tables), radius), np.arange(len(tables))
    for _ in range(10 * tables.shape[1]):
        slope, slack = tables[:, :-2, -2], tables[:, :-2, -1]
        falling = (slope < -1e-12) & (np.einsum("njj->nj", tables)[:, :-2] > 1e-13)
        corners = np.divide(slack, -slope, out=np.full_like(slack, np.inf), where=falling)
        variance = np.maximum(tables[:, -2, -2], 1e-300)
        unspent = np.maximum(radius**2 + tables[:, -1, -1], 0.0)
        ends = np.sqrt(unspent / variance) <= corners.min(axis=1)
        reach[open_rows[ends]] = (np.sqrt(variance * unspent) + tables[:, -2, -1])[ends]
        if ends.all():
            break
        tables, open_rows = _pivot(tables[~ends], corners[~ends].argmin(axis=1)), open_rows[~ends]
    return np.asarray(np.clip(reach, 0.0, radius))


def _pivot(tables: Floats, j: Indices) -> Floats:
    """Exchange a bound's slack and its multiplier, in place."""
    each = np.arange(len(tables))
    pivot, row, column = tables[each, j, j, None], tables[each, j], tables[each, :, j]
    tables -= column[:, :, None] * (row / pivot)[:, None]
    tables[each, j], tables[each, :, j] = -row / pivot, column / pivot
    tables[each, j, j] = 1 / pivot[:, 0]
    return tables
