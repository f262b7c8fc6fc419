"""Model matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from pimix._types import Floats

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Matrix:
    """A model matrix, stored by column. The intercept's column is None."""

    names: tuple[str, ...]
    columns: tuple[Floats | None, ...]

    def mapped(self, change: Callable[[Floats], Floats]) -> Self:
        """Return the matrix with `change` applied to each stored column."""
        return type(self)(self.names, tuple(x if x is None else change(x) for x in self.columns))

    def joined(self, other: Self) -> Self:
        """Return these rows and then the other's."""
        theirs = dict(zip(other.names, other.columns, strict=True))
        pairs = [(x, theirs[name]) for name, x in zip(self.names, self.columns, strict=True)]
        columns = (None if x is None or y is None else np.append(x, y) for x, y in pairs)
        return type(self)(self.names, tuple(columns))

    def stored(self) -> list[Floats]:
        """Return every column but the intercept."""
        return [x for x in self.columns if x is not None]
