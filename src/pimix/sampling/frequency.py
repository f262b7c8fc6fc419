"""Rows that stand for several identical people."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pimix.data.outcomes import ColumnNames
from pimix.frames.columns import numbers, refuse
from pimix.sampling.plan import Independent


@dataclass(frozen=True)
class Frequency(ColumnNames):
    """Each row stands for `count` identical people.

    The fit, with its intervals and bootstrap replicates, is that of the expanded rows.

    Parameters
    ----------
    count
        Column of whole numbers, 0 or more.

    Examples
    --------
    >>> table = {"L": [0, 1, 2], "R": [1, 2, None], "n": [5, 15, 80]}
    >>> fit = pimix.fit_npmle(table, pimix.Intervals("L", "R"), design=pimix.Frequency("n"))
    >>> fit.risk([2])["risk"].round(3).tolist()
    [0.2]
    """

    count: str

    def _plan(self, frame: pd.DataFrame) -> Independent:
        count = numbers(frame, self.count)
        refuse(
            frame,
            ~((count >= 0) & (count < 2**53) & (count == np.floor(count))),
            f"The count in column {self.count!r} is negative, fractional or missing",
            "Frequency counts people. For sampling weights, use Survey or TwoPhase.",
        )
        return Independent(count, len(count))
