"""The order of a table's groups."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, suggestion, warn
from pimix._types import Indices
from pimix.files.text import folded, number
from pimix.frames.columns import find, labelled_groups

CategoryOrder = Mapping[str, Sequence[Any]] | Sequence[Any]


def checked_order(order: CategoryOrder | None, by: list[str]) -> dict[str, list[Any]]:
    """Return the categories listed for each column, under its name in `by`."""
    if order is None:
        return {}
    if not isinstance(order, Mapping):
        if len(by) != 1:
            raise ValueError(
                "A plain list as order needs one column in by. Name the column, as in "
                "{'cytology': ['normal', 'LSIL']}, or --order cytology=normal,LSIL."
            )
        order = {by[0]: order}
    listed: dict[Any, list[Any]] = {}
    columns = pd.DataFrame(columns=by)
    for name, values in order.items():
        if (column := find(columns, name)) is None:
            hint = suggestion(name, by) if by else "The table has no groups."
            raise DataError(f"order names {name!r}, which is not in by. {hint}")
        if isinstance(values, str | set) or not np.iterable(values):
            raise TypeError(f"The order of {name!r} must be a list, not {values!r}.")
        listed[column] = [x.item() if isinstance(x, np.generic) else x for x in values]
    return listed


def _codes_of(wanted: Any, labels: list[Any]) -> list[int]:
    """Return the categories that a value names, perhaps as text. The missing one comes last."""
    if pd.isna(wanted) or wanted == "":
        return [*(j for j, x in enumerate(labels) if x == ""), len(labels)]
    return [j for j, x in enumerate(labels) if x == wanted] or [
        j for j, x in enumerate(labels) if folded(x) == folded(wanted) or x == number(str(wanted))
    ]


def ranks_of(keys: pd.DataFrame, name: str, listed: Sequence[Any]) -> tuple[Indices, list[str]]:
    """Return each row's place among a column's categories, and doubts about those listed."""
    codes, index = labelled_groups(keys, name, complete=False)
    labels = index.tolist()
    first = list[int]()
    doubts = []
    for value in listed:
        if not (matches := _codes_of(value, labels)):
            hint = suggestion(value, labels)
            doubts.append(f"order lists {value!r}, which no group has as its {name}. {hint}")
        elif matches[0] in first:
            raise ValueError(f"The order of {name!r} lists {value!r} twice.")
        first += matches
    return np.argsort(list(dict.fromkeys([*first, *range(len(labels) + 1)])))[codes], doubts


def arranged(keys: pd.DataFrame, order: dict[str, list[Any]]) -> Indices:
    """Return the places of the groups, a row of `keys` each, with listed categories first."""
    if not order:
        return np.arange(len(keys))
    ranks, doubts = zip(*(ranks_of(keys, x, order.get(x, ())) for x in keys.columns), strict=True)
    for doubt in chain(*doubts):
        warn(doubt, DataWarning)
    return np.lexsort(ranks[::-1])
