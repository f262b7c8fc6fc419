"""Sums of rows' terms by group, and their spread within groups."""

import numpy as np

from pimix._threads import BLOCK
from pimix._types import Flags, Floats, Indices, RowTerms
from pimix.data.subjects import take_runs
from pimix.models.design import cross_products


def totals_of(terms: RowTerms, order: Indices, starts: Indices) -> RowTerms:
    """Return the totals of units, where unit i has the rows order[starts[i]:starts[i + 1]]."""

    def totals(units: Indices) -> Floats:
        bounds, places = take_runs(starts, units)
        out = np.zeros((len(terms(places[:0])), len(units)))
        owner = np.repeat(np.arange(len(units)), np.diff(bounds))
        for start in range(0, len(places), BLOCK):
            _add_by(out, owner[start : start + BLOCK], terms(order[places[start : start + BLOCK]]))
        return out

    return totals


def _add_by(sums: Floats, group: Indices, values: Floats) -> None:
    low = group.min()
    for total, row in zip(sums, values, strict=True):
        added = np.bincount(group - low, row)
        total[low : low + len(added)] += added


def moments(terms: RowTerms, group: Indices, factor: Floats) -> tuple[Floats, Floats]:
    """Return the sum of factor[group] times the terms' squares, and each group's sum of terms."""
    size, root = len(terms(group[:0])), np.sqrt(factor)
    squares, sums = np.zeros((size, size)), np.zeros((size, len(factor)))
    for start in range(0, len(group), BLOCK):
        own = group[start : start + BLOCK]
        values = terms(np.arange(start, start + len(own)))
        _add_by(sums, own, values)
        squares += cross_products(np.ascontiguousarray(values * root[own]))
    return squares, sums


def within_groups(
    terms: RowTerms, group: Indices, factor: Floats, adjusted: Flags, weight: Floats
) -> Floats:
    """Return the sum over groups of factor times the squares of terms about the group's mean.

    The `adjusted` groups, of one unit each, are centred on the mean of all, weighted by group.
    """
    squares, sums = moments(terms, group, factor)
    sizes = np.bincount(group, minlength=len(factor))
    means = sums / sizes
    shift = (means - (sums @ weight / (sizes @ weight))[:, None])[:, adjusted]
    return np.asarray(
        squares
        - np.einsum("ig,jg->ij", sums * factor, means)
        + (shift * factor[adjusted]) @ shift.T
    )
