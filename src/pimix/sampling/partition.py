"""Groups of rows that agree in some columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pimix._errors import listing
from pimix._types import Flags, Floats, Indices
from pimix.frames.columns import groups, refuse, subset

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
            codes, labels = groups(frame, name, complete)
            joint = code * len(labels) + codes
            code = (groups(pd.DataFrame({name: joint}), name)[0] if code.any() else joint).astype(
                np.intp
            )
        member = np.empty(code.max() + 1, dtype=np.intp)
        member[code] = np.arange(len(code))
        return Partition(code.astype(np.intp), member)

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


def as_list(names: Columns | None) -> list[str]:
    """Return no, one or several column names as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]  # type: ignore[list-item]
