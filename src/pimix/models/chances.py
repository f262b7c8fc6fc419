"""Each person's chance of something, with its gradient in a model's parameters."""

from dataclasses import dataclass

import numpy as np

from pimix._types import Floats, Indices


@dataclass(frozen=True)
class Chances:
    """Most chances are certain, so the gradient is a sum of `terms` that each have a few people."""

    value: Floats
    terms: tuple[tuple[Indices, Floats], ...] = ()

    def _scaled(self, factor: Floats) -> tuple[tuple[Indices, Floats], ...]:
        return tuple((rows, gradient * factor[rows]) for rows, gradient in self.terms)

    def __add__(self, other: "Chances") -> "Chances":
        return Chances(self.value + other.value, self.terms + other.terms)

    def __sub__(self, other: "Chances") -> "Chances":
        negated = other._scaled(-np.ones(len(other.value)))
        return Chances(self.value - other.value, self.terms + negated)

    def __mul__(self, other: "Chances") -> "Chances":
        terms = self._scaled(other.value) + other._scaled(self.value)
        return Chances(self.value * other.value, terms)

    def complement(self) -> "Chances":
        """Return 1 less each."""
        return Chances(np.ones(len(self.value))) - self

    def carried(self, slopes: Floats) -> Floats | float:
        """Return the gradient of some statistics, given a row of slopes in the chances for each."""
        return sum((slopes[:, rows] @ gradient.T for rows, gradient in self.terms), 0.0)
