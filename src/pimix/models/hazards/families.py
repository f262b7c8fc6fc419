"""The parametric families of incidence.

Each is a model of accelerated time: log T = predictor + scale * W, with W from a standard law.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from pimix._types import Floats
from pimix.models.curve import Label
from pimix_core.likelihood.mixture import standard_hazard
from pimix_core.simd.dispatch import families

SCALE = Label("baseline", "scale", "log")


class Family(NamedTuple):
    """A law of the kernels, and its parameters other than the predictor. A scale left out is 1."""

    law: int
    baseline: tuple[Label, ...]
    has_hazard_ratios: bool

    def coordinates(self) -> list[int]:
        """Return the kernel's coordinate for each baseline parameter."""
        return [2 if label == SCALE else 3 for label in self.baseline]

    def depth(self, hazard: float) -> float:
        """Return the W at which the law, with a shape of 0, has a cumulative hazard."""
        return float(np.interp(np.log(hazard), _log_hazards(self.law), _DEPTHS))


_DEPTHS = np.linspace(-30, 5, 141)


@cache
def _log_hazards(law: int) -> Floats:
    standard_hazard(law, 0.0, _DEPTHS, standard := np.empty((3, len(_DEPTHS))))
    return np.asarray(np.log(standard[0]))


FAMILIES = {
    name: Family(law, tuple(Label("baseline", *x) for x in links.items()), has_hazard_ratios)
    for name, (law, links, has_hazard_ratios) in families().items()
}
"""Those that the files in pimix_core/families declare."""
