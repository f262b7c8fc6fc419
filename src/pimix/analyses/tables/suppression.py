"""What a table must hide, so that no small count is shown or follows from what is."""

import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from pimix._types import Flags, Floats, Indices
from pimix.analyses.groups.figures import GroupFit
from pimix.inference.analysis import Sample

# Which of a table's counts a person adds to: people, informative, prevalent, incident and
# undetermined. The rows are kinds of people: with no result, prevalent, incident, undetermined,
# never diagnosed, and not in the group at all.
_ADDS = np.array(
    [[1, 0, 0, 0, 0], [1, 1, 1, 0, 0], [1, 1, 0, 1, 0], [1, 1, 0, 0, 1], [1, 1, 0, 0, 0], [0] * 5],
    dtype=bool,
)
_NO_RESULT = 0
_OUTSIDE = 5


def checked_least(suppress: Any) -> int:
    """Return the least count that may be shown, or 0 if all may."""
    if isinstance(suppress, bool) or not isinstance(suppress, Integral) or int(suppress) < 0:
        raise ValueError(f"suppress is the least count to show, such as 5, not {suppress!r}.")
    return int(suppress) if int(suppress) > 1 else 0


def is_small(count: Any, least: int) -> Any:
    """Say whether counts are above 0 and below the least that may be shown."""
    return (count > 0) & (count < least)


def hidden_counts(counts: Indices, least: int) -> Flags:
    """Return the cells to hide, of a row per group and a column for each of its counts.

    The totals of the columns are taken as known. For each small count, shown or left as a
    remainder, the hidden cells admit a second table: some people of its group change their kind,
    and as many in a partner group change back. The partner is the one that costs fewest cells.
    """
    people = counts[:, 0]
    informative = counts[:, 1]
    cases = counts[:, 2:]
    kinds = np.column_stack([people - informative, cases, informative - cases.sum(axis=1)])
    hidden: Flags = is_small(counts, least)
    hidden[hidden[:, 1], 1:] = True
    hidden[hidden[:, 0]] = True
    size = people / (1 + people.max())  # below the cost of a cell, so it only settles ties
    for group, kind in np.argwhere(is_small(kinds, least)):
        of_group = kinds[group]
        if people[group] < least:
            short = least - people[group]
            sources = [_OUTSIDE]
        elif kind != _NO_RESULT and informative[group] < least:
            short = least - informative[group]
            sources = [_NO_RESULT]
        else:
            short = least - of_group[kind]
            others = np.where(np.arange(len(of_group)) == kind, -1, of_group)
            sources = np.flatnonzero(others >= min(short, others.max())).tolist()
        spare = np.where(np.arange(len(kinds)) == group, -1, kinds[:, kind])
        partners = np.flatnonzero(spare >= min(short, spare.max()))  # itself, if it is alone
        changed = _ADDS[sources] ^ _ADDS[kind]
        cost = (~hidden[partners]).astype(float) @ changed.T + size[partners, None]
        cost += (changed & ~hidden[group]).sum(axis=1)
        partner, source = np.unravel_index(cost.argmin(), cost.shape)
        hidden[[group, partners[partner]]] |= changed[source]
    for column in np.flatnonzero(hidden.sum(axis=0) == 1):  # a lone 0 in a row that is all hidden
        hidden[np.where(hidden[:, column], np.inf, size).argmin(), column] = True
    return hidden


def is_tiny(fit: GroupFit, least: int) -> bool:
    """Say whether so few have a result that even the action would tell of individuals."""
    return bool(is_small(fit.counts["informative"], least))


def hidden_risks(fit: GroupFit, sample: Sample, times: Floats, least: int) -> Flags:
    """Say which of a group's risks, at rising times, give a small count when multiplied out."""
    counts = fit.counts
    first = counts["prevalent"]
    later = counts["incident"] + counts["undetermined"]
    if is_tiny(fit, least) or is_small(counts["informative"] - first - later, least):
        return np.ones(len(times), dtype=bool)
    at_baseline = is_small(first, least) or is_small(first + counts["undetermined"], least)
    hidden: Flags = np.where(times > 0, is_small(later or first, least), at_baseline)
    if fit.fitted is not None and fit.fitted.curve.is_step:  # each rise is then a count of its own
        cohort = sample.selection.cohort
        heads = np.ones(len(cohort)) if sample.is_weighted else cohort.weights()
        before = 0.0 if fit.start is None else heads[cohort.onsets.right <= fit.start].sum()
        for j, time in enumerate(times):
            diagnosed = heads[cohort.onsets.right <= time].sum()
            hidden[j] |= is_small(diagnosed - before, least)
            hidden[j] |= time > 0 and is_small(diagnosed - first, least)
            before = before if hidden[j] else diagnosed
    return hidden


def blurred(counts: Sequence[int], least: int) -> list[str]:
    """Write numbers under observation, rounded so that their differences are no small counts."""
    if not least:
        return [f"{n:,}" for n in counts]
    unit = 2 * least
    return [f"<{unit}" if n < unit else f"{(n + least) // unit * unit:,}" for n in counts]


def without_counts(text: str) -> str:
    """Reword a note or a warning that counts people, or names their rows."""
    text = re.sub(r"(?s)^Dropped [\d,]+ of [\d,]+ (\w+ with .*?): .*", r"Dropped some \1.", text)
    text = re.sub(r" \(\d+% against \d+%\)", "", text)
    return re.sub(r"The event at \S+ came among only \d+ at", "An event came among few at", text)
