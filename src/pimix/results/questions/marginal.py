"""Risks averaged over a population, and their differences and ratios, as tables."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from pimix._errors import DataWarning, warn
from pimix._types import Floats
from pimix.models.curve import Asked
from pimix.models.thin import unit_doubt
from pimix.results.limits.averages import Averager
from pimix.results.limits.choice import limits
from pimix.results.limits.contrasts import contrast
from pimix.results.limits.functional import Fitted, Limits, Method, with_methods
from pimix.results.limits.means import MeanRisk
from pimix.results.limits.recovery import COLUMNS, Contrast, check_kind
from pimix.results.questions.population import Cell, cell_table, paired
from pimix.results.questions.risk import past_the_data, warn_of_lag, warn_of_thin_times


@dataclass(frozen=True)
class Averages:
    """A fit's curves, and the groups of a population under each setting of its covariates.

    `starts` has an element for each row of the population. With `complement`, the answer is the
    chance that the curves' event does not come.
    """

    fitted: Fitted
    averager: Averager
    cells: list[Cell]
    starts: Floats | None = None
    complement: bool = False

    def _mean(self, cell: Cell, time: float) -> MeanRisk | None:
        """Return a group's mean risk by a time, or None where a step estimate says nothing."""
        times = np.full(len(cell.rows), time)
        if past_the_data(self.fitted.curve, cell.people, times).any():
            return None
        start = None if self.starts is None else self.starts[cell.rows]
        warn_of_thin_times(self.fitted.uncertainty, cell.people, times, start)
        return MeanRisk(Asked(cell.people, times, start), self.averager, cell.rows)

    def risks(self, times: Floats, level: float) -> pd.DataFrame:
        """Return a row for each group, setting and time."""
        for message in unit_doubt(self.fitted.uncertainty.early, times.max(initial=0.0)):
            warn(message, DataWarning)
        warn_of_lag(self.fitted.uncertainty, times)
        means = (self._mean(cell, time) for cell in self.cells for time in times)
        answers = Limits.joined(
            [Limits.blank(1) if x is None else limits(x, self.fitted, level) for x in means]
        )
        answers = answers.complement() if self.complement else answers
        return with_methods(cell_table(self.cells, times, answers.columns()), answers.method)

    def contrasts(self, times: Floats, kind: Contrast, level: float) -> pd.DataFrame:
        """Compare each setting, or else each group, with the first."""
        check_kind(kind)
        pairs = paired(self.cells)
        figures = np.full((len(pairs) * len(times), len(COLUMNS)), np.nan)
        method = np.full(len(figures), Method.NONE, dtype=object)
        for row, (pair, time) in enumerate(product(pairs, times)):
            top, bottom = (self._mean(cell, time) for cell in pair)
            if top is not None and bottom is not None:
                figures[row], method[row] = contrast(
                    (top, bottom), self.fitted, kind, level, self.complement
                )
        columns = dict(zip(COLUMNS, figures.T, strict=True))
        return with_methods(cell_table([cell for cell, _ in pairs], times, columns), method)
