"""What a column is read for, which settles whether its digits are a number or a name."""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum
from typing import Any

import pandas as pd


class Role(Enum):
    """The last four keep their text."""

    UNKNOWN = "unknown"  # a number if it looks like one, with a warning if two codes become one
    VALUE = "value"  # the same, with no warning
    UNUSED = "unused"  # the same, but a reader may leave it out
    LABEL = "label"
    COPIED = "copied"  # a label that only passes to another text file
    GROUP = "group"  # a label, which takes the file's value labels
    ID = "id"  # a label, of which no two spellings are merged

    @property
    def is_text(self) -> bool:
        """Whether the column keeps its text."""
        return self not in (Role.UNKNOWN, Role.VALUE, Role.UNUSED)


Roles = Callable[[Sequence[str]], Sequence[Role]]
"""From a file's column names to the role of each."""


def unknown(names: Sequence[str]) -> list[Role]:
    """Give no column a role."""
    return [Role.UNKNOWN] * len(names)


def used(roles: Roles, names: Sequence[str]) -> list[str] | None:
    """Return the columns to read, or None for all."""
    kept = [x for x, role in zip(names, roles(names), strict=True) if role is not Role.UNUSED]
    return kept if 0 < len(kept) < len(names) and len(set(names)) == len(names) else None


def labelled(codes: "pd.Series[Any]", labels: Mapping[Any, str]) -> "pd.Series[Any]":
    """Return codes as categories named by their value labels, in the order of the codes."""
    index, found = pd.factorize(codes, sort=True)
    plain = [f"{x:.15g}" if isinstance(x, float) else str(x) for x in found.tolist()]
    names = [labels.get(x) or own for x, own in zip(found.tolist(), plain, strict=True)]
    shared = pd.Index(names).duplicated(keep=False)  # two codes with one label stay apart
    names = [f"{a} ({b})" if twice else a for a, b, twice in zip(names, plain, shared, strict=True)]
    return pd.Series(
        pd.Categorical.from_codes(index, dtype=pd.CategoricalDtype(names)), codes.index
    )
