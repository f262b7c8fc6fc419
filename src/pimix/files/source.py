"""A file, with what the user said about reading it."""

from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from pimix._errors import DataError, listing, suggestion
from pimix.files.roles import Roles, unknown

Table = TypeVar("Table")


@dataclass(frozen=True)
class Source:
    """The arguments of `pimix.read`. If `compact`, text that repeats may come as categories."""

    path: Path
    roles: Roles = unknown
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip: int | None = None
    sheet: str | None = None
    compact: bool = False

    def only(self, tables: dict[str, Table]) -> Table:
        """Return the one table of a workbook or workspace, or the one that was named."""
        if self.sheet is not None and self.sheet not in tables:
            raise DataError(
                f"{self.path} has no table {self.sheet!r}. {suggestion(self.sheet, tables)}"
            )
        if self.sheet is None and len(tables) != 1:
            raise DataError(
                f"{self.path} holds {len(tables)} tables ({listing(map(repr, tables))}). Name one "
                "with --sheet (sheet= in Python)."
            )
        return next(iter(tables.values())) if self.sheet is None else tables[self.sheet]
