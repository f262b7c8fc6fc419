"""Nodes for an integral over the time of death, between the times at which anything changes."""

from typing import NamedTuple

import numpy as np

from pimix._types import Floats, Indices
from pimix.data.subjects import ranks_in_runs
from pimix.models.engine.quadrature import legendre


class Nodes(NamedTuple):
    """The interval of each panel, and a column with the times and the weights of its nodes."""

    owner: Indices
    time: Floats
    weight: Floats


def panels(left: Floats, right: Floats, cuts: Floats) -> tuple[Indices, Floats, Floats]:
    """Cut intervals at some times, and return each panel's interval and ends."""
    first = np.searchsorted(cuts, left, "right")
    owner, rank = ranks_in_runs(np.maximum(np.searchsorted(cuts, right) - first, 0) + 1)
    ends = np.concatenate([[-np.inf], cuts, [np.inf]])
    place = first[owner] + rank
    return owner, np.maximum(ends[place], left[owner]), np.minimum(ends[place + 1], right[owner])


def between_cuts(left: Floats, right: Floats, order: int, cuts: Floats) -> Nodes:
    """Return a rule for functions that are smooth between some times."""
    owner, low, high = panels(left, right, cuts)
    nodes, weights = legendre(order)
    return Nodes(owner, low + np.outer(nodes, high - low), np.outer(weights, high - low))
