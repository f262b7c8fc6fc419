"""What a column is read for, which settles whether its digits are a number or a name."""

from collections.abc import Callable, Sequence
from enum import Enum


class Role(Enum):
    """The last five keep their text."""

    UNKNOWN = "unknown"  # a number if it looks like one, with a warning if two codes become one
    VALUE = "value"  # the same, with no warning
    NUMBER = "number"  # the same, as the user declared
    UNUSED = "unused"  # the same, but a reader may leave it out
    LABEL = "label"
    COPIED = "copied"  # a label that only passes to another text file
    GROUP = "group"  # a label, which takes the file's value labels
    ID = "id"  # a label, of which no two spellings are merged
    TEXT = "text"  # declared by the user: never a number, and it takes the file's value labels

    @property
    def is_text(self) -> bool:
        """Whether the column keeps its text."""
        return self not in (Role.UNKNOWN, Role.VALUE, Role.NUMBER, Role.UNUSED)


Roles = Callable[[Sequence[str]], Sequence[Role]]
"""From a file's column names to the role of each."""


def unknown(names: Sequence[str]) -> list[Role]:
    """Give no column a role."""
    return [Role.UNKNOWN] * len(names)


def used(roles: Roles, names: Sequence[str]) -> list[str] | None:
    """Return the columns to read, or None for all."""
    kept = [x for x, role in zip(names, roles(names), strict=True) if role is not Role.UNUSED]
    return kept if 0 < len(kept) < len(names) and len(set(names)) == len(names) else None
