"""Action thresholds, and the probability that the action chosen is the right one."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pimix._types import Floats, Indices
from pimix.report.groups import GroupFit
from pimix.results.risk import moved, within_bounds

_DRAWS = 10_000


class Threshold(NamedTuple):
    """Take `action` if the risk by `time` is `risk` or more.

    Examples
    --------
    >>> pimix.Threshold(0, 0.04, "refer").action
    'refer'
    """

    time: float
    risk: float
    action: str


def checked_thresholds(given: Sequence[tuple[float, float, str]]) -> list[Threshold]:
    """Validate what a user gave."""
    thresholds = [Threshold(*rule) for rule in given]
    for rule in thresholds:
        if not (0 <= rule.time < np.inf and 0 < rule.risk < 1):
            raise ValueError(
                f"A threshold needs a time of 0 or more and a risk between 0 and 1, such as 0.04 "
                f"for 4%, unlike {tuple(rule)}."
            )
    return thresholds


@cache
def _normal_draws(size: int) -> Floats:
    half = np.random.default_rng(0).normal(size=(_DRAWS // 2, size))
    return np.vstack([half, -half])


def decide(
    group: GroupFit, thresholds: list[Threshold], otherwise: str
) -> tuple[str | None, float]:
    """Return the first action whose threshold is met, and the chance that the true risks give it.

    The chance is over bootstrap replicates, or a normal law on the complementary log-log scale.
    """
    curve, precision = group.curve, group.precision
    if curve is None or precision is None:
        return None, np.nan
    times, cuts = np.array([rule[:2] for rule in thresholds], dtype=float).T
    people, cuts = group.people(len(times)), -np.log1p(-cuts)
    actions = [*(rule.action for rule in thresholds), otherwise]
    same = np.array([actions.index(action) for action in actions])

    def choose(hazards: Floats) -> Indices:
        first = np.full(len(hazards), len(cuts))
        for j in range(len(cuts) - 1, -1, -1):
            first[hazards[:, j] >= cuts[j]] = j
        return first

    hazard, gradient = curve.hazard(people, times)
    chosen = int(choose(hazard[None])[0])
    if curve.is_step and (times[: chosen + 1] > curve.horizon).any():
        return None, np.nan
    if group.replicates:
        draws = np.array([other.hazard(people, times)[0] for other in group.replicates])
    elif curve.is_step:
        return actions[chosen], np.nan
    else:
        unit = np.where(hazard > 0, hazard, 1.0)
        slopes = gradient / unit
        flat = precision.flat.T @ slopes
        values, vectors = np.linalg.eigh(slopes.T @ precision.covariance @ slopes + flat.T @ flat)
        noise = np.einsum(
            "nj,ij->ni", _normal_draws(len(times)), vectors * np.sqrt(np.maximum(values, 0))
        )
        shares = None if precision.room is None else within_bounds(precision, slopes, 0.95)[1:]
        draws = moved(hazard, unit * noise, shares)
    return actions[chosen], float(np.mean(same[choose(draws)] == same[chosen]))
