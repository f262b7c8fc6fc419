"""Uno's concordance index."""

import numpy as np

from pimix._errors import DataError
from pimix._types import Flags, Floats


def uno(score: Floats, time: Floats, happened: Flags, horizon: float) -> float:
    """Return the concordance under inverse probability of censoring weights; ties count half."""
    order = np.lexsort([~happened, time])
    score = score[order]
    time = time[order]
    happened = happened[order]
    uncensored = np.cumprod(1 - ~happened / np.arange(len(time), 0, -1))
    first_later = np.where(happened, time, np.nextafter(time, np.inf))
    agreeing = pairs = 0.0
    for case in np.flatnonzero(happened & (time <= horizon)):
        others = score[np.searchsorted(first_later, time[case], "right") :]
        weight = uncensored[case] ** -2.0
        agreeing += weight * (np.sum(others < score[case]) + np.sum(others == score[case]) / 2)
        pairs += weight * len(others)
    if not pairs:
        raise DataError("No event after the landmark has anyone followed for longer.")
    return float(agreeing / pairs)
