"""The result of a panel count fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import DataError
from pimix._types import Data
from pimix.data.processes import EventProcess, blank_processes, by_subject
from pimix.data.subjects import Subjects
from pimix.frames.columns import column, positions
from pimix.results.latent import LatentFit
from pimix.results.questions.forecasts import Landmark
from pimix.results.questions.risk import checked_times


@dataclass(frozen=True, eq=False, repr=False)
class PanelFit(LatentFit):
    """The result of `fit_panel`.

    A history is a table of examinations like the fitted one. `risk` is the chance of at least one
    new event after the landmark.
    """

    def _population(self, frame: pd.DataFrame, others: list[str]) -> pd.DataFrame:
        id = self._recipe.outcome.id
        if id not in frame:
            return frame
        terms = [name for name in self._recipe.columns() if name in frame and name != id]
        return Subjects.of(frame, id).table(frame, terms + others).rename_axis(id).reset_index()

    def _histories(
        self, newdata: Data | None, history: Data | None
    ) -> tuple[pd.DataFrame, pd.DataFrame, list[EventProcess]]:
        outcome = self._recipe.outcome
        names = self._curve.names
        past = None if history is None else self._table(history)
        if newdata is not None:
            frame = self._table(newdata)
        else:
            frame = pd.DataFrame(index=range(1)) if past is None else self._population(past, [])
        people = by_subject(frame, outcome.id if outcome.id in frame else None)
        if past is None or not len(past):
            return frame, people, blank_processes(len(names), len(frame))
        subjects, by_type, notes = outcome._processes(past)
        for note in notes:
            note.issue()
        if strangers := set(by_type) - set(names):
            raise DataError(
                f"The history has the type {strangers.pop()!r}, which the fit never saw."
            )
        if outcome.id not in frame and len(frame) == 1:  # the same covariates under each history
            frame = frame.take(np.zeros(len(subjects), np.intp)).assign(
                **{outcome.id: subjects.labels}
            )
            people = by_subject(frame, outcome.id)
        place = positions(subjects.labels, pd.Index(column(frame, outcome.id)))
        if len(subjects) and (place < 0).all():
            raise DataError(f"No subject of newdata is in the history, by column {outcome.id!r}.")
        blank = blank_processes(1, len(subjects))[0]
        processes = []
        for p in (
            by_type.get(name, blank) for name in names
        ):  # a last subject stands for the absent
            padded = EventProcess(np.append(p.followed, -1.0), p.subject, p.left, p.right, p.count)
            processes.append(padded.take(place % (len(subjects) + 1)))
        return frame, people, processes

    def expected_count(
        self,
        times: ArrayLike,
        newdata: Data | None = None,
        *,
        event: str | None = None,
        history: Data | None = None,
        landmark: Landmark = None,
        covariates: Data | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the expected number of new events after the landmark and by each time.

        With no history it is the mean function.

        Parameters
        ----------
        times, newdata, event, history, landmark, covariates, level
            As in `risk`.
        """
        k = self._type(event)
        moments = checked_times(times)
        request = self._request(newdata, history, landmark, covariates, k)
        draws = request.draws(k, moments, lambda f: f.expected(k, request.landmark, moments))
        return request.table(moments, draws, "count", level)
