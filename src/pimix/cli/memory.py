"""Refusing a simulation that the system would kill halfway."""

import os
import tracemalloc
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

_TRIAL = 20_000  # people


def _available() -> float:
    limits = [float("inf")]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's own
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limits)


def require(simulation: Callable[..., Any], people: int | None) -> None:
    """Raise MemoryError if a small trial shows that so many people cannot fit."""
    if people is None or people * 10_000 < (available := _available()):
        return
    tracemalloc.start()
    try:
        simulation(_TRIAL, seed=1)
        needed = tracemalloc.get_traced_memory()[1] * people / _TRIAL
    finally:
        tracemalloc.stop()
    if needed > available:
        raise MemoryError(
            f"{people:,} people need about {needed / 1e9:,.0f} GB, of {available / 1e9:,.0f}."
        )
