"""Gauss-Legendre rules for the time of an onset. The kernel makes their nodes as it needs them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from pimix._types import Floats
from pimix_core.histories.paths import OnsetRule

ORDERS = (3, 5, 8, 14, 24, 48, 96, 160)
"""The numbers of nodes in a panel that are tried in turn."""


@cache
def legendre(order: int) -> tuple[Floats, Floats]:
    """Return the nodes and the weights of a rule on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def _with_logs(order: int) -> Floats:
    nodes, weights = legendre(order)
    return np.array([nodes, np.log(weights)])


@dataclass(frozen=True)
class Rule:
    """The nodes in a panel, and by what power each hazard's are crowded at 0, if they are."""

    order: int
    powers: tuple[float, ...]

    @classmethod
    def of(cls, exponents: Sequence[float | None], order: int) -> Self:
        """Choose the powers, given the k for which each cumulative hazard grows like t^k from 0.

        With t = u^power, each grows like the fourth power of u, which a rule integrates well.
        """
        powers = [float(np.clip(4 / k, 1, 30)) for k in exponents if k is not None]
        return cls(order, tuple(powers))

    def kernel(self, knots: Floats) -> OnsetRule:
        """Return the rule for hazards that are smooth between some times."""
        early = _with_logs(2 * self.order + 1 if self.powers else 1)
        return OnsetRule(_with_logs(self.order), early, np.array(self.powers, float), knots)
