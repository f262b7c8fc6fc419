"""Some subjects' risks: from a start or from entry, in whole or in part, and before death."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._types import Floats, Indices
from pimix.data.cohort import Covariates
from pimix.frames.columns import find, numbers, refuse
from pimix.inference.recipe import Recipe
from pimix.models.causes.smooth_curve import HazardsCurve
from pimix.models.curve import Asked, Part
from pimix.results.limits.functional import Fitted, Functional, with_methods
from pimix.results.limits.risks import Risks
from pimix.results.questions.crossings import crossings
from pimix.results.questions.risk import beside, checked_starts, risks_of, warn_of_lag

ReportedPart = Literal["total", "incident"]


def check_part(part: str) -> None:
    """Refuse an unknown part of the risk."""
    if part not in ("total", "incident"):
        raise ValueError(f"part must be 'total' or 'incident', not {part!r}.")


def checked_risks(risks: Floats) -> Floats:
    """Refuse thresholds that are no risks."""
    if risks.ndim != 1 or not ((risks > 0) & (risks < 1)).all():
        raise DataError("risk must lie between 0 and 1, such as 0.04 for 4%.")
    return risks


@dataclass(frozen=True)
class Prediction:
    """A fit's curves, and the subjects: as the user gave them, and as terms.

    With `complement`, the answer is the chance that the curves' event does not come.
    """

    fitted: Fitted
    complement: bool
    recipe: Recipe
    frame: pd.DataFrame
    people: Covariates

    def _entry(self) -> Floats | None:
        """Return the subjects' times of entry, if they have them and prevalence is at entry."""
        name = self.recipe.variables.outcome.entry
        if name is None or self.people.prevalence is None or find(self.frame, name) is None:
            return None
        entry = numbers(self.frame, name)
        refuse(self.frame, ~((entry >= 0) & (entry < np.inf)), f"Column {name!r} is not a time", "")
        return entry

    def _origins(
        self, start: float | str | None, part: ReportedPart, times: Floats
    ) -> tuple[Floats | None, Part]:
        """Return the time from which each risk runs, and what is counted from then."""
        check_part(part)
        entry = self._entry()
        starts = checked_starts(self.frame, start, self.fitted.curve, times)
        if starts is not None or self.people.prevalence is None:
            return starts, "free"
        if part == "total":
            return entry, part
        curve = self.fitted.curve.untested()
        if self.complement or (isinstance(curve, HazardsCurve) and curve.is_of_death):
            raise ValueError("part='incident' is new disease. For the well alone, give start=.")
        return np.zeros(self.people.size) if entry is None else entry, part

    def risks(
        self,
        times: Floats,
        level: float,
        start: float | str | None,
        part: ReportedPart,
        competing: Callable[[Asked, Indices], Functional] | None,
    ) -> pd.DataFrame:
        """Return the table of `Fit.risk`. `competing` allows for another cause in some risks."""
        starts, counted = self._origins(start, part, times)
        warn_of_lag(self.fitted.uncertainty, times)
        functional_of = competing or (lambda asked, _: Risks(asked))
        answers = risks_of(self.fitted, self.people, times, level, starts, counted, functional_of)
        answers = answers.complement() if self.complement else answers
        columns = {"time": np.tile(times, self.people.size), **answers.columns()}
        return with_methods(beside(self.frame, len(times), columns), answers.method)

    def crossings(
        self, risks: Floats, level: float, start: float | str | None, interpolate: bool
    ) -> pd.DataFrame:
        """Return the table of `Fit.time_to_risk`."""
        risks = checked_risks(risks)
        starts, counted = self._origins(start, "total", np.zeros(0))
        person = np.repeat(np.arange(self.people.size), len(risks))
        thresholds = np.tile(risks, self.people.size)
        start_of_each = None if starts is None else starts[person]
        asked = Asked(self.people.take(person), np.zeros(len(person)), start_of_each, counted)
        goals = 1 - thresholds if self.complement else thresholds
        columns, method = crossings(self.fitted, asked, goals, level, interpolate)
        return with_methods(beside(self.frame, len(risks), {"risk": thresholds, **columns}), method)
