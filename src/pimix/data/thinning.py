"""Small copies of a large cohort, whose weights stand for all of its rows."""

from dataclasses import replace

import numpy as np

from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort
from pimix_core.rows.packing import systematic

FEW_ROWS = 12_000
"""A cohort of no more rows is not worth thinning."""

_CASES, _OTHERS, _PREVALENT = 2_048, 2_048, 512  # about how many rows of each are kept


def evenly(size: int, weight: Floats | None, most: int) -> tuple[Indices, Floats]:
    """Return at most so many of `size` rows, and weights that add up to those of all."""
    rows = np.linspace(0, size - 1, min(most, size)).round().astype(np.intp)
    own = np.ones(len(rows)) if weight is None else weight[rows]
    return rows, own * ((size if weight is None else weight.sum()) / own.sum())


def thinned_by_outcome(cohort: Cohort, most: int) -> Cohort:
    """Return at most so many rows with each kind of outcome, which carry that kind's weight."""
    group = cohort.onsets.categories()
    rows, weights = [], []
    for code in np.flatnonzero(np.bincount(group)):
        members = np.flatnonzero(group == code)
        weight = None if cohort.weight is None else cohort.weight[members]
        some, weight = evenly(len(members), weight, most)
        rows.append(members[some])
        weights.append(weight)
    return replace(cohort.take(np.concatenate(rows)), weight=np.concatenate(weights))


def thinned(cohort: Cohort) -> Cohort:
    """Return a large cohort evenly thinned, but for its first and last cases."""
    if len(cohort) <= FEW_ROWS:
        return cohort
    right = cohort.onsets.right
    ill = np.flatnonzero(right < np.inf)
    prevalent = ill[right[ill] == 0]
    cases = ill[right[ill] > 0]
    cases = cases[np.argsort(right[cases])]
    chance = np.full(len(cohort), min(_OTHERS / len(cohort), 1.0))
    chance[prevalent] = min(_PREVALENT / max(len(prevalent), 1), 1.0)
    chance[cases] = 0.0
    rank = np.minimum(np.arange(1.0, len(cases) + 1), np.arange(len(cases), 0.0, -1))
    of_cases = np.minimum(_CASES / max(len(cases), 1) + 50 / rank, 1.0)
    others = systematic(chance)
    picked = systematic(of_cases)
    kept = cohort.take(np.append(others, cases[picked]))
    return replace(kept, weight=kept.weights() / np.append(chance[others], of_cases[picked]))
