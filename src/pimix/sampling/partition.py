"""Groups of rows that agree in some columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pimix._errors import listing
from pimix._types import Codes, Flags, Floats, Indices
from pimix.frames.columns import labelled_groups, refuse, subset
from pimix_core.rows.packing import sort_by_key

Columns = str | Sequence[str]


@dataclass(frozen=True)
class Partition:
    """Rows in groups, numbered from 0, and one row of each group."""

    code: Indices
    member: Indices

    @classmethod
    def whole(cls, rows: int) -> "Partition":
        """Return one group."""
        return cls(np.zeros(rows, dtype=np.intp), np.zeros(1, dtype=np.intp))

    def __len__(self) -> int:
        return len(self.member)

    def split(
        self, frame: pd.DataFrame, names: Columns | None, complete: bool = True
    ) -> "Partition":
        """Divide each group by the values of columns."""
        if names is None:
            return self
        code = self.code
        for name in as_list(names):
            codes, labels = labelled_groups(frame, name, complete)
            size = len(labels) + (not complete and bool((codes < 0).any()))
            code = _crossed(
                code, np.where(codes < 0, len(labels), codes) if size > len(labels) else codes, size
            )
        member = np.empty(code.max() + 1, dtype=np.intp)
        member[code] = np.arange(len(code))
        return Partition(code, member)

    def constant(self, frame: pd.DataFrame, name: str, values: Floats, remedy: str) -> Floats:
        """Return each group's value, refusing one that varies inside a group."""
        lowest = np.full(len(self), np.inf)
        np.minimum.at(lowest, self.code, values)
        varies = values > lowest[self.code] * (1 + 1e-6)
        refuse(frame, varies, f"Column {name!r} varies within a stratum,", remedy)
        return lowest

    def named(self, frame: pd.DataFrame, names: Columns | None, chosen: Flags) -> str:
        """Name some groups by their values in columns."""
        if names is None:
            return "the one stratum"
        rows = subset(frame, as_list(names)).take(self.member[chosen]).to_dict("records")
        return listing(" and ".join(f"{k} = {v!r}" for k, v in row.items()) for row in rows)


def _crossed(outer: Indices, inner: Codes, size: int) -> Indices:
    """Give a number to each pair of codes that occurs, in order."""
    if not outer.any():
        return inner.astype(np.intp)
    (parent := np.empty(size, np.int32))[inner] = outer
    if np.array_equal(parent[inner], outer):  # each label lies within one group
        return sort_by_key(parent, int(parent.max()) + 1)[0][inner]
    return labelled_groups(pd.DataFrame({"": outer * size + inner}), "")[0].astype(np.intp)


def as_list(names: Columns | None) -> list[str]:
    """Return no, one or several column names as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]  # type: ignore[list-item]
