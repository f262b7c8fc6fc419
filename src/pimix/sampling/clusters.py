"""The degrees of freedom that a domain's own clusters give its standard errors."""

import numpy as np

from pimix._threads import BLOCK
from pimix._types import Floats, Indices, RowTerms
from pimix.models.reference import NORMAL, Reference


def reference_of(
    cluster: Indices, stratum: Indices, weight: Floats, rows: Indices | None, terms: RowTerms
) -> Reference:
    """Return the t law for some rows, given every row's cluster (-1 for none) and their strata.

    `weight` and `terms` are those of the rows. The degrees of freedom are the clusters that hold
    any, less the strata that those fill. Unequal clusters count as fewer: as many equal ones as
    would give the variance estimate its own variance (Satterthwaite), judged from their totals.
    """
    own = cluster if rows is None else cluster[rows]
    inside = np.flatnonzero(own >= 0)
    if not len(inside):
        return NORMAL
    sizes = np.bincount(own[inside], weight[inside], len(stratum))
    totals = np.zeros((len(terms(inside[:0])), len(stratum)))
    for start in range(0, len(inside), BLOCK):
        part = inside[start : start + BLOCK]
        for total, values in zip(totals, terms(part) * weight[part], strict=True):
            total += np.bincount(own[part], values, len(stratum))
    count = float(np.count_nonzero(sizes))
    filled = int(np.count_nonzero(np.bincount(stratum, sizes > 0) == np.bincount(stratum)))
    effective = count
    if len(totals := totals[np.abs(totals).max(axis=1, initial=0.0) > 0]):
        squares = (totals / np.abs(totals).max(axis=1, keepdims=True)) ** 2
        effective = min(effective, 3 / np.mean((squares**2).sum(axis=1) / squares.sum(axis=1) ** 2))
    effective = max(effective, 2.0)
    freedom = max((count - max(filled, 1)) * (effective - 1) / max(count - 1, 1), 1.0)
    # Residuals about the domain's own mean lose a share of their variance, of which the design's
    # formula restores only that for all its clusters.
    inflation = effective / (effective - 1) * (len(stratum) - 1) / len(stratum)
    return Reference(float(freedom), float(np.sqrt(max(inflation, 1.0))))
