"""Action thresholds, and the probability that the action chosen is the right one."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pimix._types import Flags, Floats
from pimix.analyses.groups.figures import Figures, GroupFit, ModelFit
from pimix.models.curve import Asked
from pimix.models.reference import NORMAL, normal_quantile
from pimix.results.limits.wald import moved

_DRAWS = 10_000
_MEDIAN_OF_NONE = np.log(2) / np.log(40)  # with no events, the median over the upper limit


class Threshold(NamedTuple):
    """Take `action` if the risk by `time` is `risk` or more.

    Parameters
    ----------
    time
        A time since baseline. At 0, the risk is the prevalence.
    risk
        A share, such as 0.04 for 4%.
    action
        The words to show in the table.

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
    return np.ascontiguousarray(np.vstack([half, -half]).T)


def checked_certainty(certainty: float) -> float:
    """Validate the probability at which an action counts as decided."""
    if not 0.5 <= certainty < 1:
        raise ValueError(f"certainty is from 0.5 to below 1, such as 0.8, not {certainty!r}.")
    return float(certainty)


def unreachable(
    thresholds: Sequence[Threshold], has_prevalence: bool, start: float | None
) -> list[str]:
    """Warn of each rule that no risk curve can be the first to meet. Risk never falls with time."""

    def named(rule: Threshold) -> str:
        return f"{rule.action!r} ({100 * rule.risk:g}% by time {rule.time:g})"

    said = []
    for place, rule in enumerate(thresholds):
        wider = [x for x in thresholds[:place] if x.time >= rule.time and x.risk <= rule.risk]
        if wider and wider[0].action != rule.action:
            said.append(
                f"The rule for {named(rule)} can never be reached: a group that meets it has met "
                f"the earlier one for {named(wider[0])}. Put the most urgent rule first."
            )
        elif rule.time == start:
            said.append(f"The rule for {named(rule)} can never be reached: risk at the start is 0.")
        elif rule.time == 0 and not has_prevalence:
            said.append(
                f"The rule for {named(rule)} can never be reached: the outcome has no status at "
                "baseline, so the risk then is 0."
            )
    return said


class Decision(NamedTuple):
    """A group's action, and how sure it is. The names are those of the table's columns."""

    action: str | None = None
    probability: float = np.nan
    decided: bool = False
    strictest: str | None = None


class Rules(NamedTuple):
    """Thresholds in order, the action if none is met, and the chance that settles an action."""

    thresholds: list[Threshold]
    otherwise: str
    certainty: float

    def _counts(self, met: Flags) -> dict[str, int]:
        """Return how many of the draws, a column each, lead to each action."""
        actions = [*(rule.action for rule in self.thresholds), self.otherwise]
        counts = dict.fromkeys(actions, 0)
        unmet = np.ones(met.shape[1], dtype=bool)
        for action, row in zip(actions, [*met, unmet], strict=True):
            counts[action] += int(np.count_nonzero(row & unmet))
            unmet = unmet & ~row
        return counts

    def _draws(self, group: GroupFit, figures: Figures) -> dict[str, int]:
        """Return the same for draws of a group's true risks."""
        times, risks = np.array([rule[:2] for rule in self.thresholds], dtype=float).T
        fitted = group.fitted
        cuts = -np.log1p(-risks)
        is_modelled = set(figures.method) <= {"model", "states"}
        if fitted and is_modelled and fitted.uncertainty.reference == NORMAL:
            asked = group.asked(times)
            if fitted.replicates:
                draws = np.array([asked.hazard(other)[0] for other in fitted.replicates])
                counts = self._counts(cuts[:, None] <= draws.T)
                if max(counts.values()) < len(draws):  # or else too few to tell
                    return counts
            elif not fitted.curve.is_step and fitted.has_wald_limits:
                return self._counts(cuts[:, None] <= _wald_draws(fitted, asked).T)
        return self._counts(_met_by_limits(figures.values, times, cuts))

    def decide(self, group: GroupFit, figures: Figures) -> Decision:
        """Return the first action whose threshold is met, and the chance that the truth gives it.

        The strictest is the first action whose chance, with that of those before it, exceeds
        ``1 - certainty``. `figures` are the group's at the thresholds' times, with 95% limits.
        """
        if group.is_blank:
            return Decision()
        pairs = zip(self.thresholds, figures.values[0], strict=True)
        action = next((rule.action for rule, risk in pairs if risk >= rule.risk), self.otherwise)
        counts = self._draws(group, figures)
        total = sum(counts.values())
        milder = total - np.cumsum(list(counts.values()))
        strictest = list(counts)[int(np.argmax(milder / total < self.certainty))]
        probability = counts[action] / total
        return Decision(action, probability, probability >= self.certainty, strictest)


def _wald_draws(fitted: ModelFit, asked: Asked) -> Floats:
    """Draw cumulative hazards from their normal law on the log scale."""
    hazard, gradient = asked.hazard(fitted.curve)
    uncertainty = fitted.uncertainty
    unit = np.where(hazard > 0, hazard, 1.0)
    slopes = gradient / unit
    flat = uncertainty.flat.T @ slopes
    values, vectors = np.linalg.eigh(slopes.T @ uncertainty.covariance @ slopes + flat.T @ flat)
    noise = (vectors * np.sqrt(np.maximum(values, 0))) @ _normal_draws(len(hazard))
    return moved(hazard, unit * noise.T)


def _met_by_limits(figures: Floats, times: Floats, cuts: Floats) -> Flags:
    """Return which thresholds each draw meets, from a law that has the given 95% limits.

    It is normal on each side of its median in the cube root of the hazard, as a count's law nearly
    is. Risk at a later time adds independent events to that at an earlier one.
    """
    hazard, lower, upper = -np.log1p(-np.minimum(figures[[0, 2, 3]], 1 - 1e-9))
    middle = np.cbrt(np.maximum(hazard, _MEDIAN_OF_NONE * upper))
    goal = np.cbrt(cuts)
    half_width = np.where(goal > middle, np.cbrt(upper) - middle, middle - np.cbrt(lower))
    needed = normal_quantile(0.95) * (goal - middle) / np.maximum(half_width, 1e-100)
    order = np.argsort(times, kind="stable")
    variance = np.maximum.accumulate(np.maximum(upper - lower, 1e-100)[order] ** 2)
    met = np.empty((len(times), _DRAWS), dtype=bool)
    walk = np.zeros(_DRAWS)
    before = 0.0
    for j, total, draws in zip(order, variance, _normal_draws(len(times)), strict=True):
        walk += draws * (total - before) ** 0.5
        met[j] = walk >= needed[j] * total**0.5
        before = total
    return met
