"""A progress bar on standard error, for work that takes a while."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from pimix._types import Progress

Item = TypeVar("Item")


def shown(
    items: Iterable[Item], label: str, total: int, progress: Progress = "auto"
) -> Iterable[Item]:
    """Return the items with a bar. ``"auto"`` draws it on a terminal, after a second."""
    is_auto = progress == "auto"
    if not (getattr(sys.stderr, "isatty", bool)() if is_auto else progress):
        return items
    from tqdm import tqdm

    return tqdm(items, label, total, leave=False, delay=1.0 if is_auto else 0.0)
