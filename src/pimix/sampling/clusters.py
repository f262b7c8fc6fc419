"""The degrees of freedom that a domain's own clusters give its standard errors."""

from typing import NamedTuple

import numpy as np

from pimix._types import Floats, Indices, RowTerms
from pimix.models.reference import NORMAL, Reference
from pimix.sampling.totals import blocks, by_unit, part_of


class Clusters(NamedTuple):
    """Each row's first-stage cluster, or -1; each cluster's stratum; and each stratum's count."""

    code: Indices
    stratum: Indices
    sizes: Indices


def reference_of(
    clusters: Clusters | None, weighted: RowTerms, influence: Floats | None = None
) -> Reference:
    """Return the t law for some rows, given their weighted terms, or those before `influence`.

    The degrees of freedom are the clusters that hold any of the rows, less the strata that those
    fill. Unequal clusters count as fewer: as many equal ones as would give the variance estimate
    its own variance (Satterthwaite), judged from their totals.
    """
    if clusters is None or not len(inside := np.flatnonzero(clusters.code >= 0)):
        return NORMAL
    if len(inside) < len(clusters.code):
        weighted = part_of(weighted, inside)
    totals, present = by_unit(weighted, clusters.code[inside])
    second, fourth = np.zeros((2, len(totals(inside[:0]) if influence is None else influence)))
    scale = None
    for units in blocks(len(present)):
        values = totals(units) if influence is None else influence @ totals(units)
        if scale is None:  # so that fourth powers stay within range
            scale = np.abs(values).max(axis=1, keepdims=True)
            scale[scale == 0] = 1.0
        squares = (values / scale) ** 2
        second += squares.sum(axis=1)
        fourth += (squares * squares).sum(axis=1)
    effective = count = float(len(present))
    if (seen := second > 0).any():
        effective = min(effective, 3 / np.mean(fourth[seen] / second[seen] ** 2))
    effective, every = max(effective, 2.0), len(clusters.stratum)
    held = np.bincount(clusters.stratum[present], minlength=len(clusters.sizes))
    filled = int(np.count_nonzero(held == clusters.sizes))
    freedom = max((count - max(filled, 1)) * (effective - 1) / max(count - 1, 1), 1.0)
    # Residuals about the domain's own mean lose a share of their variance, of which the design's
    # formula restores only that for all its clusters.
    inflation = effective / (effective - 1) * (every - 1) / every
    return Reference(float(freedom), float(np.sqrt(max(inflation, 1.0))))
