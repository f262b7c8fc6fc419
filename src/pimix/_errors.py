"""Errors and warnings, and the wording they share."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType


class DataError(ValueError):
    """The data cannot be used as given. The message names the cause and the remedy."""

    __module__ = "pimix"


class ConvergenceWarning(UserWarning):
    """A fit did not reach a finite, unique maximum."""

    __module__ = "pimix"


class DataWarning(UserWarning):
    """Rows were left out, or the data say less than a result might suggest."""

    __module__ = "pimix"


class ExtrapolationWarning(UserWarning):
    """Risk was requested past the last time in the data."""

    __module__ = "pimix"


_COLLECTING: ContextVar[list[str] | None] = ContextVar("collecting", default=None)


@contextmanager
def collected() -> Iterator[list[str]]:
    """Keep this thread's warnings as text, for work that runs far from the user."""
    kept: list[str] = []
    token = _COLLECTING.set(kept)
    try:
        yield kept
    finally:
        _COLLECTING.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside the package."""
    if (kept := _COLLECTING.get()) is not None:
        kept.append(message)
        return
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@dataclass(frozen=True)
class Note:
    """A warning kept as a value, so that replicates stay quiet and saved fits remember it."""

    message: str
    about_convergence: bool = False

    def issue(self) -> None:
        """Raise the note as a Python warning."""
        warn(self.message, ConvergenceWarning if self.about_convergence else DataWarning)


def listing(items: Iterable[object], most: int = 5, joint: str = ", ") -> str:
    """Join the first few items, and say how many more there are."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return joint.join(names[:most]) + rest


def counted(count: int, plural: str) -> str:
    """Return a count with its noun, which may lead a phrase: 1 person excluded, 2,000 visits."""
    noun, space, rest = plural.partition(" ")
    if count == 1:
        noun = "person" if noun == "people" else noun.removesuffix("s")
    return f"{count:,} {noun}{space}{rest}"


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the closest of the known names, or else lists them."""
    names = {str(item).casefold(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).casefold(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"Choose from {listing(names.values(), 12)}."
