"""How many people a sampled case stands for, where there are too few cases to measure it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pimix._types import Flags, Floats


def typical_weight(weight: Floats) -> float:
    """Return the mean weight of the people represented: their total over Kish's effective size."""
    return float(weight @ weight / weight.sum())


@dataclass(frozen=True)
class CaseWeights:
    """How the weights of a sample's cases compare with everyone's.

    `chance` is that of all cases being so light if sampling took no account of the outcome.
    """

    typical: float
    ratio: float = 1.0
    lightest: float = 0.0
    heaviest: float = np.inf
    chance: float = 1.0

    @classmethod
    def of(cls, weight: Floats, case: Flags) -> Self:
        """Compare them."""
        typical, own = typical_weight(weight), weight[case]
        if not len(own):
            return cls(typical)
        chance = float(np.mean(weight <= own.max())) ** len(own)
        return cls(typical, typical_weight(own) / typical, own.min(), own.max(), chance)

    def among(self, typical: float | None) -> float:
        """Return the weight that a case would have had among people of some typical weight."""
        typical = self.typical if typical is None else typical
        if self.chance == 1:
            return typical * self.ratio
        seen = min(max(typical * self.ratio, self.lightest), self.heaviest)
        return self.chance * max(typical, seen) + (1 - self.chance) * seen


def case_weight(weight: Floats, case: Flags, typical: float | None = None) -> float:
    """Return the weight that one more case would have had."""
    return CaseWeights.of(weight, case).among(typical)
