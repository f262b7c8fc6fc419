"""Times that differ only by rounding error, as exit age less entry age does, are one time."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pimix._types import Floats
from pimix.data.outcomes import ROUNDING, Onsets
from pimix.data.screens import Histories

_PROBE = 40_000


def _ordered(times: Sequence[Floats]) -> Floats:
    return np.sort(np.concatenate([x[(x > 0) & (x < np.inf)] for x in times]))


def tying(*times: Floats) -> Callable[[Floats], Floats] | None:
    """Return a function that moves each of these times to the first of its ties, if any moves."""
    if (stride := sum(map(len, times)) // _PROBE) > 2:
        # Rounded times repeat, so a sample shows them. Among millions, a chance pair is no matter.
        sample = _ordered([x[::stride] for x in times])
        if not (((gaps := np.diff(sample)) > 0) & (gaps <= 1e-2 * ROUNDING * sample[1:])).any():
            return None
    gaps = np.diff(ordered := _ordered(times))
    near = gaps <= ROUNDING * ordered[1:]
    if not (near & (gaps > 0)).any():
        return None
    runs = np.flatnonzero(np.append(True, ~near))
    first, last = ordered[runs], ordered[np.append(runs[1:], len(ordered)) - 1]
    first, last = first[first < last], last[first < last]

    def tie(values: Floats) -> Floats:
        run = np.minimum(np.searchsorted(last, values), len(last) - 1)
        return np.where((first[run] <= values) & (values <= last[run]), first[run], values)

    return tie


def tied(onsets: Onsets) -> Onsets:
    """Return the rows with their times tied."""
    names = ["left", "right"] + ["entry"] * (onsets.entry is not None)
    names += ["points"] * isinstance(onsets, Histories)
    arrays = {name: getattr(onsets, name) for name in names}
    if (tie := tying(*arrays.values())) is None:
        return onsets
    moved = replace(onsets, **{name: tie(x) for name, x in arrays.items()})  # type: ignore[arg-type]
    # A chain of near ties must not close an interval, nor a row's time at risk.
    ends = [(moved.left, onsets.left, moved.right, onsets.right)]
    if moved.entry is not None and onsets.entry is not None:
        ends.append((moved.entry, onsets.entry, moved.left, onsets.left))
    for start, old_start, stop, old_stop in ends:
        closed = (start == stop) & (old_start < old_stop)
        start[closed] = stop[closed] * (1 - ROUNDING)
    return moved
