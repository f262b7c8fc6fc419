"""The natural history behind the simulated programme, and the exact risks that follow from it.

It is a Markov process in continuous time, and none of the models that pimix fits:

    clear <-> transient infection -> persistent infection -> precancer
      ^--------------------------------------'

People belong for life to one of two hidden classes, which differ in their rate of infection. Given
the state, the HPV test and cytology are independent. The figures are invented, to resemble
cervical screening.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._types import Floats, Indices

CLEAR, TRANSIENT, PERSISTENT, PRECANCER, SYMPTOMATIC = range(5)
HPV = ("negative", "positive")
CYTOLOGY = ("normal", "low-grade", "high-grade")

CLASS_SHARES = np.array([0.8, 0.2])
FIRST_STATES = np.array([[0.955, 0.02, 0.021, 0.004], [0.68, 0.17, 0.125, 0.025]])
"""The chance of each state at the first screen, with a row for each class."""

_INFECTION = (0.02, 0.2)  # a year, in each class
_POSITIVE = np.array([0.02, 0.9, 0.97, 0.97])  # the chance of a positive HPV test in each state
_GRADES = np.array(
    [[0.974, 0.025, 0.001], [0.65, 0.33, 0.02], [0.55, 0.38, 0.07], [0.17, 0.4, 0.43]]
)
SCREENS = np.hstack([(1 - _POSITIVE)[:, None] * _GRADES, _POSITIVE[:, None] * _GRADES])
"""The chance of each screening result, 3 * hpv + cytology, with a row for each state."""


def rates(regression: float = 0.0, symptoms: float = 0.0) -> Floats:
    """Return the yearly rates by class, state left and state entered. The diagonal is 0."""
    table = np.zeros((2, 5, 5))
    table[:, CLEAR, TRANSIENT] = _INFECTION
    table[:, TRANSIENT, CLEAR] = 0.8
    table[:, TRANSIENT, PERSISTENT] = 0.12
    table[:, PERSISTENT, CLEAR] = 0.25
    table[:, PERSISTENT, PRECANCER] = 0.06
    table[:, PRECANCER, PERSISTENT] = regression
    table[:, PRECANCER, SYMPTOMATIC] = symptoms
    return table


def drawn(random: np.random.Generator, chances: Floats, rows: Indices) -> Indices:
    """Draw a column for each of some rows of a table, in proportion to the row's entries."""
    totals = np.cumsum(chances, axis=1)
    draw = random.random(len(rows)) * totals[rows, -1]
    column = np.zeros(len(rows), dtype=np.intp)
    for total in totals.T[:-1]:
        column += draw >= total[rows]
    return column


def advance(
    random: np.random.Generator, table: Floats, exposure: Indices, state: Indices, years: Floats
) -> tuple[Indices, Floats]:
    """Return each person's state after some years, and the time of their last move."""
    moves = table.reshape(-1, 5)
    exits = moves.sum(axis=1)
    state = state.copy()
    elapsed = np.zeros(len(state))
    moving = np.arange(len(state))
    while len(moving):
        row = 5 * exposure[moving] + state[moving]
        with np.errstate(divide="ignore"):
            time = elapsed[moving] + random.exponential(size=len(moving)) / exits[row]
        is_due = time < years[moving]
        moving = moving[is_due]
        elapsed[moving] = time[is_due]
        state[moving] = drawn(random, moves, row[is_due])
    return state, elapsed


def _codes(name: str, values: ArrayLike, known: tuple[str, ...]) -> Indices:
    labels = np.asarray(values, dtype=object)
    codes = pd.Index(known).get_indexer(pd.Index(labels.ravel()))
    if (codes < 0).any():
        stranger = labels.ravel()[codes < 0][0]
        raise ValueError(f"{name} is one of {', '.join(known)}, not {stranger!r}.")
    return codes.reshape(labels.shape)


def programme_risk(time: ArrayLike, hpv: ArrayLike, cytology: ArrayLike) -> Floats:
    """Return the true risk in `programme` of having had precancer by a time, if left untreated.

    With p(c, s) the chance of class c and state s given the first screen's results, and Q_c the
    rates of that class with precancer made absorbing, it is the sum of
    ``p(c, s) * expm(Q_c * time)[s, precancer]``. No switch of the programme changes it.

    Parameters
    ----------
    time
        Years since the first screen.
    hpv, cytology
        Its results, as in the export. The three arguments are broadcast together.

    Examples
    --------
    >>> pimix.simulate.programme_risk([0, 5], "positive", "normal").round(3).tolist()
    [0.019, 0.077]
    """
    from scipy.linalg import expm

    screen = 3 * _codes("hpv", hpv, HPV) + _codes("cytology", cytology, CYTOLOGY)
    years, screen = np.broadcast_arrays(np.asarray(time, dtype=float), screen)
    if not ((years >= 0) & (years < np.inf)).all():
        raise ValueError("time must be finite, and not negative.")
    joint = (CLASS_SHARES[:, None] * FIRST_STATES)[:, :, None] * SCREENS
    posterior = joint / joint.sum(axis=(0, 1))
    generator = rates()[:, :SYMPTOMATIC, :SYMPTOMATIC]
    generator -= generator.sum(axis=2, keepdims=True) * np.eye(SYMPTOMATIC)
    distinct, place = np.unique(years, return_inverse=True)
    reached = expm(distinct[:, None, None, None] * generator)[..., PRECANCER]
    risks = np.einsum("tcs,csr->tr", reached, posterior)
    return np.asarray(risks[place.reshape(years.shape), screen])
