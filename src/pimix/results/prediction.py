"""Some subjects' risks: from a start or from entry, in whole or in part, and before death."""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._types import Data, Floats
from pimix.data.cohort import Covariates
from pimix.frames.columns import find, numbers, refuse
from pimix.results.life_tables import Mortality, life_table, outliving
from pimix.results.questions import Curves, crossing_columns, own_risk, split_columns
from pimix.results.risk import beside, risk_columns
from pimix.results.steps import warn_of_lag
from pimix.sampling.recipe import Recipe

Part = Literal["total", "incident"]


def check_part(part: str) -> None:
    """Refuse an unknown part of the risk."""
    if part not in ("total", "incident"):
        raise ValueError(f"part must be 'total' or 'incident', not {part!r}.")


def each_time(frame: pd.DataFrame, time: float | str) -> Floats:
    """Return each subject's time, given one for all or the column that holds them."""
    return numbers(frame, time) if isinstance(time, str) else np.full(len(frame), float(time))


@dataclass(frozen=True)
class Prediction:
    """A fit's curves, and the subjects: as the user gave them, and as terms."""

    curves: Curves
    recipe: Recipe
    frame: pd.DataFrame
    people: Covariates

    def _entry(self) -> Floats | None:
        """Return the subjects' times of entry, if they have them and prevalence is at entry."""
        name, frame = getattr(self.recipe.variables.outcome, "entry", None), self.frame
        if name is None or self.people.prevalence is None or find(frame, name) is None:
            return None
        entry = numbers(frame, name)
        refuse(frame, ~((entry >= 0) & (entry < np.inf)), f"Column {name!r} is not a time", "")
        return entry

    def risks(
        self,
        times: Floats,
        level: float,
        start: float | str | None,
        part: Part,
        competing: Data | None,
    ) -> pd.DataFrame:
        """Return the table of `Fit.risk`."""
        check_part(part)
        curves, frame, people, entry = self.curves, self.frame, self.people, self._entry()
        starts = None if start is None else each_time(frame, start)
        if starts is not None and not ((starts >= 0) & (starts <= times.min(initial=np.inf))).all():
            raise DataError("start must lie between 0 and every time.")
        warn_of_lag(curves[1], times)
        is_split = start is None and people.prevalence is not None

        def columns_at(at: Floats) -> dict[str, Floats]:
            if is_split and (part == "incident" or entry is not None):
                return split_columns(curves, people, at, level, entry, part == "incident")
            return risk_columns(*curves, people, at, level, starts)

        if competing is None:
            return beside(frame, len(times), columns_at(times))
        tables = Mortality.all_of(life_table(competing, self.recipe), frame)
        own = partial(
            own_risk, curves[0], part if is_split else "total" if start is None else "free"
        )
        begun = next((x for x in (starts, entry) if x is not None), np.zeros(len(frame)))
        columns = outliving(columns_at, own, curves[0], people, times, begun, tables)
        return beside(frame, len(times), columns)

    def crossings(self, risks: Floats, level: float, interpolate: bool) -> pd.DataFrame:
        """Return the table of `Fit.time_to_risk`."""
        if self._entry() is not None:
            raise ValueError("time_to_risk counts from time 0: leave entry out of newdata.")
        columns = crossing_columns(self.curves, self.people, risks, level, interpolate)
        return beside(self.frame, len(risks), columns)
