"""How variance parameters give each subject's loadings and scales, and how they are reported.

Given its terms z, a random effect with covariance L L' acts as one normal variable with standard
deviation |L'z|. The entries of L are free of bounds, so a variance of zero is an ordinary maximum.
"""

from dataclasses import dataclass, field
from functools import cache
from itertools import accumulate, pairwise

import numpy as np

from pimix._types import Flags, Floats, Indices
from pimix.formulas.matrix import INTERCEPT
from pimix.models.curve import Label
from pimix.models.predictors import Scaling
from pimix_core.frailty.quadrature import Quadrature

CONSTANT = Scaling((INTERCEPT,), np.zeros(1), np.ones(1))
_ZERO = 1e-4  # a standard deviation below this is zero


@cache
def _lower_triangle(size: int) -> tuple[Indices, Indices]:
    rows, columns = np.tril_indices(size)
    return rows, columns


@dataclass(frozen=True)
class Effect:
    """A random effect that sets some of a subject's slots: the loadings, and then the scales.

    A loading on the first effect is reported as a ratio to that effect's standard deviation.
    """

    name: str
    slots: tuple[int, ...]
    terms: Scaling = field(default_factory=lambda: CONSTANT)
    is_shared: bool = False
    is_loading: bool = False

    def pairs(self) -> tuple[Indices, Indices]:
        """Return the rows and columns of the entries of L."""
        return _lower_triangle(len(self.terms.names))

    def factor(self, entries: Floats) -> Floats:
        """Return L."""
        factor = np.zeros((len(self.terms.names),) * 2, dtype=entries.dtype)
        factor[self.pairs()] = entries
        return factor

    def labels(self) -> list[Label]:
        """Name the variances and covariances."""
        if self.is_loading:
            return [Label("random", f"gamma[{self.name}]")]
        names = [self.name if x == INTERCEPT else f"{self.name}:{x}" for x in self.terms.names]
        return [
            Label("random", f"var({names[i]})", "variance")
            if i == j
            else Label("random", f"cov({names[j]}, {names[i]})")
            for i, j in zip(*self.pairs(), strict=True)
        ]


@dataclass(frozen=True)
class Structure:
    """The random effects of types whose first `censored` are interval-censored.

    Only the first `heads` of those may have a prevalence.
    """

    group: Indices  # of each type, for its own effect; -1 for none
    censored: int
    effects: tuple[Effect, ...]
    heads: int = 0

    @property
    def slots(self) -> int:
        """The number of loadings and scales."""
        return len(self.group) + int(self.group.max()) + 1

    @property
    def width(self) -> int:
        """The number of a subject's local variables."""
        return len(self.group) + self.censored + self.heads + self.slots

    def quadrature(self, nodes: int) -> Quadrature:
        """Return rules of so many nodes."""
        shared = any(effect.is_shared for effect in self.effects)
        return Quadrature(self.group, self.censored, nodes if shared else 1, nodes, self.heads)

    def _places(self) -> list[tuple[Effect, slice]]:
        ends = accumulate((len(effect.pairs()[0]) for effect in self.effects), initial=0)
        return [(e, slice(a, b)) for e, (a, b) in zip(self.effects, pairwise(ends), strict=True)]

    def on_diagonal(self) -> Flags:
        """Return which parameters are standard deviations."""
        flags = [np.equal(*e.pairs()) & (not e.is_loading) for e in self.effects]
        return np.concatenate([np.zeros(0, dtype=bool), *flags])

    def start(self) -> Floats:
        """Return moderate variances, and weak loadings."""
        loadings = [e.is_loading for e in self.effects for _ in e.pairs()[0]]
        return np.where(self.on_diagonal(), 0.7, 0.2 * np.array(loadings, dtype=float))

    def at_zero(self, raw: Floats) -> Flags:
        """Return which parameters are standard deviations of zero, or loadings that vanish too."""
        zero = self.on_diagonal() & (np.abs(raw) < _ZERO)
        for effect, place in self._places():
            zero[place] |= effect.is_loading and zero[0] and abs(raw[place][0]) < _ZERO
        return zero

    def values(self, raw: Floats, terms: list[Floats], size: int) -> tuple[Floats, Floats]:
        """Return each subject's slots, and their Jacobian. `terms` has each effect's z by rows."""
        values = np.zeros((size, self.slots))
        jacobian = np.zeros((size, self.slots, len(raw)))
        for (effect, place), z in zip(self._places(), terms, strict=True):
            length, direction = _polar(effect.factor(raw[place]), z)
            rows, columns = effect.pairs()
            for slot in effect.slots:
                values[:, slot] = length
                jacobian[:, slot, place] = (z[rows] * direction[columns]).T
        return values, jacobian

    def curvature(self, raw: Floats, terms: list[Floats], score: Floats) -> Floats:
        """Return the sum of each slot's score times the slot's Hessian in the parameters."""
        out = np.zeros((len(raw), len(raw)))
        for (effect, place), z in zip(self._places(), terms, strict=True):
            if len(z) > 1:
                length, direction = _polar(effect.factor(raw[place]), z)
                rows, columns = effect.pairs()
                weight = score[:, effect.slots].sum(axis=1) / length
                along = z[rows] * direction[columns]
                flat = np.einsum("in,jn->ij", z[rows] * weight, z[rows])
                flat *= np.equal.outer(columns, columns)
                out[place, place] = flat - np.einsum("in,jn->ij", along * weight, along)
        return out

    def reported(self, raw: Floats) -> tuple[Floats, Floats]:
        """Return the variances, covariances and ratios on the user's scale, and their Jacobian."""

        def report(x: Floats) -> Floats:
            out = np.zeros_like(x)
            for effect, place in self._places():
                factor = effect.terms.reporting() @ effect.factor(x[place])
                out[place] = (
                    x[place] / x[0] if effect.is_loading else (factor @ factor.T)[effect.pairs()]
                )
            return out

        with np.errstate(all="ignore"):  # derivatives by a complex step, exact to rounding
            steps = [report(raw + 1e-30j * unit).imag * 1e30 for unit in np.eye(len(raw))]
            return report(raw), np.array(steps).reshape(len(raw), len(raw)).T


def _polar(factor: Floats, z: Floats) -> tuple[Floats, Floats]:
    """Return the length of L'z, signed if it is a scalar, and its direction."""
    vector = np.einsum("ij,in->jn", factor, z)
    if len(vector) == 1:
        return vector[0], np.ones_like(vector)
    length = np.sqrt(np.square(vector).sum(axis=0) + 1e-14)
    return length, vector / length
