"""Model matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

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

    def stored(self) -> list[Floats]:
        """Return every column but the intercept."""
        return [x for x in self.columns if x is not None]
