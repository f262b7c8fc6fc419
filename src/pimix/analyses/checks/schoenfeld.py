"""The partial likelihood's score and information for terms times time, at a Cox fit."""

import numpy as np

from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.episodes import as_rows
from pimix.data.outcomes import Kind
from pimix.models.predictors import Predictors


def _stratum(
    rows: Cohort, x: Floats, ratio: Floats, efron: bool, scale: Floats
) -> tuple[Floats, Floats]:
    """Return one baseline's score, and its information weighted by each power of time up to 2."""
    onsets = rows.onsets
    weight = rows.weights()
    case = np.flatnonzero(onsets.kind == Kind.EXACT.value)
    times, place = np.unique(onsets.left[case], return_inverse=True)
    end = np.searchsorted(times, onsets.left, "right")
    size = len(times)
    entry = 0 * end if onsets.entry is None else np.searchsorted(times, onsets.entry, "right")
    amounts = np.vstack([np.ones(len(rows)), x]) * (weight * ratio)

    def totals(index: Indices, values: Floats, length: int) -> Floats:
        return np.array([np.bincount(index, row, length) for row in values], dtype=float)

    change = totals(end, amounts, size + 1) - totals(entry, amounts, size + 1)
    events = np.bincount(place, weight[case], size)
    # Under Efron's rule each event of a tie has its own risk set, which lacks a share of the tie.
    heads = events.round().astype(np.intp) if efron else np.ones(size, np.intp)
    k = np.repeat(np.arange(size), heads)
    gone = (np.arange(len(k)) - (np.cumsum(heads) - heads)[k]) / heads[k]
    share = (events / heads)[k]
    at_risk = np.cumsum(change[:, :0:-1], axis=1)[:, ::-1][:, k]
    at_risk -= gone * totals(place, amounts[:, case], size)[:, k]
    mean = at_risk[1:] / at_risk[0]
    time = (times - scale[0]) / scale[1]
    information = []
    for power in range(3):
        factor = share * time[k] ** power
        levels = np.append(0.0, np.cumsum(np.bincount(k, factor / at_risk[0], size)))
        endured = levels[end] - levels[entry]
        endured[case] -= np.bincount(k, gone * factor / at_risk[0], size)[place]
        information.append((amounts[1:] * endured) @ x.T - (mean * factor) @ mean.T)
    score = x[:, case] @ (weight[case] * time[place]) - mean @ (share * time[k])
    return score, np.array(information)


def partial_moments(
    cohort: Cohort, predictors: Predictors, theta: Floats, efron: bool
) -> tuple[Floats, Floats]:
    """Return the score of every term times time, and its variance given the coefficients."""
    rows = as_rows(cohort)[0]
    linear, x = predictors.linear(theta, rows.covariates)
    times = rows.onsets.left[rows.onsets.kind == Kind.EXACT.value]
    scale = np.array([times.mean(), times.std() or 1.0])
    strata = [
        _stratum(rows.take(members), x[:, members], np.exp(linear[members]), efron, scale)
        for members in rows.covariates.by_stratum().values()
    ]
    score, (plain, mixed, squared) = (np.sum(part, axis=0) for part in zip(*strata, strict=True))
    return score, squared - mixed @ np.linalg.pinv(plain, hermitian=True) @ mixed
