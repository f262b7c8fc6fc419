"""Model matrices, in which a term of many categories stays an array of codes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from pimix._types import Floats, Indices

INTERCEPT = "Intercept"
LEAST_CODED = 8
"""The fewest columns of indicators that are kept as codes."""


@dataclass(frozen=True)
class Coded:
    """Columns of which a row has at most one: `value`, or 1, in column places[code].

    The code len(places) stands for none, as in the reference category.
    """

    places: Indices
    code: NDArray[np.integer]
    value: Floats | None = None

    def totals(self, terms: Floats | None) -> Floats:
        """Return the sum of some terms, or the count, over the rows of each column."""
        return np.bincount(self.code, terms, len(self.places) + 1)[:-1].astype(float)

    def means(self, weight: Floats | None) -> Floats:
        """Return the mean of each column."""
        terms = weight if self.value is None else self.value * (1 if weight is None else weight)
        return self.totals(terms) / (len(self.code) if weight is None else weight.sum())


@dataclass(frozen=True)
class Matrix:
    """A model matrix, stored by column. The intercept's column is None, and so are coded ones.

    `offset` is added to the linear predictor as it is.
    """

    names: tuple[str, ...]
    columns: tuple[Floats | None, ...]
    coded: tuple[Coded, ...] = ()
    offset: Floats | None = None

    def column(self, name: str) -> Floats:
        """Return one term's values."""
        if (x := self.columns[place := self.names.index(name)]) is not None:
            return x
        part = next(x for x in self.coded if place in x.places)
        inside = part.code == part.places.tolist().index(place)
        return np.where(inside, 1.0 if part.value is None else part.value, 0.0)

    def with_offsets(self, names: list[str]) -> Self:
        """Return the matrix in which some columns are added up as the offset."""
        kept = [j for j, name in enumerate(self.names) if name not in names]
        return type(self)(
            tuple(self.names[j] for j in kept),
            tuple(self.columns[j] for j in kept),
            tuple(replace(x, places=np.searchsorted(kept, x.places)) for x in self.coded),
            np.sum([self.column(name) for name in names], axis=0),
        )

    def mapped(self, change: Callable[[Any], Any]) -> Self:
        """Return the matrix with `change` applied to each stored array."""
        columns = tuple(x if x is None else change(x) for x in self.columns)
        coded = tuple(
            Coded(x.places, change(x.code), None if x.value is None else change(x.value))
            for x in self.coded
        )
        offset = None if self.offset is None else change(self.offset)
        return type(self)(self.names, columns, coded, offset)

    def dense(self) -> Self:
        """Return the matrix with every column written out."""
        columns = list(self.columns)
        for part in self.coded:
            for code, place in enumerate(part.places):
                columns[place] = np.where(
                    part.code == code, 1.0 if part.value is None else part.value, 0.0
                )
        return type(self)(self.names, tuple(columns), (), self.offset)

    def mean(self, weight: Floats | None) -> Self:
        """Return the mean of every column, as one row."""
        means = [
            None if x is None else np.array([np.average(x, weights=weight)]) for x in self.columns
        ]
        for part in self.coded:
            for place, mean in zip(part.places, part.means(weight)[:, None], strict=True):
                means[place] = mean
        offset = (
            None if self.offset is None else np.array([np.average(self.offset, weights=weight)])
        )
        return type(self)(self.names, tuple(means), (), offset)

    def joined(self, other: Self) -> Self:
        """Return these rows and then the other's."""
        if self.coded and len(self.coded) == len(other.coded) and self.names == other.names:
            arrays = iter(other.stored())
            return self.mapped(lambda x: np.append(x, next(arrays)))
        theirs = dict(zip(other.names, other.dense().columns, strict=True))
        pairs = [
            (x, theirs[name]) for name, x in zip(self.names, self.dense().columns, strict=True)
        ]
        columns = (None if x is None or y is None else np.append(x, y) for x, y in pairs)
        offsets = [x for x in (self.offset, other.offset) if x is not None]
        return type(self)(
            self.names, tuple(columns), (), np.concatenate(offsets) if offsets else None
        )

    def stored(self) -> list[NDArray[Any]]:
        """Return every array that has a value for each row."""
        arrays = [*self.columns, *(x for part in self.coded for x in (part.code, part.value))]
        return [x for x in [*arrays, self.offset] if x is not None]
