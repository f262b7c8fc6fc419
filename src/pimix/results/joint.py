"""The result of a joint fit: dynamic prediction, risk scores and their concordance."""

from dataclasses import astuple, dataclass, replace

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, warn
from pimix._threads import Workers
from pimix._types import Data, Floats
from pimix.data.outcomes import BEFORE_BASELINE, RightCensored
from pimix.data.processes import EventProcess, blank_processes, by_subject, event_processes
from pimix.frames.columns import coded, find, numbers, positions, refuse
from pimix.models.latent.prediction import Forecast
from pimix.results.latent import LatentFit
from pimix.results.questions.concordance import uno
from pimix.results.questions.forecasts import Landmark


@dataclass(frozen=True, eq=False, repr=False)
class JointFit(LatentFit):
    """The result of `fit_joint`.

    A history has a row per subject, with the outcome columns as they stood at the landmark. An
    event whose columns are absent or empty has no information. `risk` is for a subject who is alive
    and free of the event at the landmark, with the terminal event as a competing cause. With no
    landmark and no history it runs from entry, and includes any prevalence.
    """

    def _histories(
        self, newdata: Data | None, history: Data | None
    ) -> tuple[pd.DataFrame, pd.DataFrame, list[EventProcess]]:
        layout = self._recipe
        given = [self._table(t) for t in (newdata, history) if t is not None]
        frame = given[0] if given else pd.DataFrame(index=range(1))
        past = given[-1] if given else None
        if history is None or past is None:
            people = by_subject(frame, layout.id if layout.id in frame else None)
            return frame, people, [self._blank(name, people) for name in self._curve.names]
        if layout.id in frame and layout.id in past:
            place = positions(by_subject(past, layout.id).index, pd.Index(frame[layout.id]))
            refuse(by_subject(frame, layout.id), place < 0, "There is no history", "Add a row.")
            past = past.take(place)
        elif len(frame) == 1:
            frame = frame.take(np.zeros(len(past), dtype=np.intp)).set_axis(past.index)
        elif len(frame) != len(past):
            raise DataError("history must have a row for each row of newdata.")
        both = frame.assign(**{str(name): values.array for name, values in past.items()})
        outcomes = layout.outcome.values()
        pairs = [[name for name in astuple(replace(x, entry=None)) if name] for x in outcomes]
        absent = {n: np.nan for pair in pairs if not past.columns.isin(pair).any() for n in pair}
        if len(absent) == len({name for pair in pairs for name in pair}):
            raise DataError("history has none of the outcome columns of the fitted data.")
        for outcome, pair in zip(outcomes, pairs, strict=True):
            if (
                len(pair) > 2 and past.columns.isin(pair).any()
            ):  # a status or the ends may be absent
                lacking = pair[2:] if past.columns.isin(pair[:2]).any() else pair[:2]
                absent |= {name: np.nan for name in lacking if find(past, name) is None}
            if outcome.entry and find(both, outcome.entry) is None:
                if past.columns.isin(pair).any():
                    raise DataError(
                        f"A history runs from entry, so it needs the column {outcome.entry!r}."
                    )
                absent[outcome.entry] = np.nan
        people = by_subject(both.assign(**absent), layout.id if layout.id in both else None)
        if layout.id in both and layout.id not in frame:
            frame = both[[layout.id]].join(frame) if frame.index.is_unique else frame
        processes = event_processes(people, layout.outcome, layout.terminal, layout.grouped)
        return frame, people, [processes[name] for name in self._curve.names]

    def _blank(self, name: str, people: pd.DataFrame) -> EventProcess:
        """Return an event of which nothing is known but, perhaps, the times of entry."""
        column = self._recipe.outcome[name].entry
        entry = None
        if column is not None and find(people, column) is None:
            entry = np.full(len(people), BEFORE_BASELINE)
        elif column is not None:
            entry = coded(numbers(people, column))
            refuse(people, (entry < 0) | (entry == np.inf), f"Column {column!r} is not a time", "")
        status = np.full(len(people), np.nan) if name in (self._curve.prevalence or {}) else None
        return replace(blank_processes(1, len(people))[0], entry=entry, status=status)

    def _condition(
        self, processes: list[EventProcess], k: int, people: pd.DataFrame, landmark: Floats
    ) -> None:
        for j, name in enumerate(self._curve.names):
            if j == k or name == self._recipe.terminal:
                process = processes[j]
                column = self._recipe.outcome[name].entry
                if process.entry is not None:
                    fault = f"Column {column!r} is missing"
                    refuse(people, np.isnan(process.entry), fault, f"{name!r} runs from entry.")
                cases = np.append(process.subject, process.prevalent())
                happened = np.isin(np.arange(len(people)), cases)
                refuse(
                    people,
                    happened,
                    f"The history already holds {name!r}",
                    "Leave those subjects out.",
                )
                followed = np.where(landmark > process.origins(), landmark, process.followed)
                processes[j] = replace(process, followed=followed)

    def history_at(self, data: Data, landmark: float, event: str | None = None) -> pd.DataFrame:
        """Return follow-up as it stood at a time, for those still followed and free of `event`.

        An interval-censored event that was found later counts as unseen since the last negative
        examination, or since the landmark if that examination came after it. There is no
        information on an event before entry, so those yet to enter for `event` are left out.

        Parameters
        ----------
        data
            A table like the fitted one, with whole follow-up.
        landmark
            The time at which follow-up is cut.
        event
            The event that is to be predicted. With None, only the terminal event leaves anyone out.
        """
        frame = self._table(data)
        history = frame.copy()
        keep = np.ones(len(frame), dtype=bool)
        ends = {
            self._recipe.terminal,
            None if event is None else self._curve.names[self._type(event)],
        }
        for name, outcome in self._recipe.outcome.items():
            onsets = outcome._observe(frame, []).onsets
            seen, first, second = onsets.right <= landmark, *astuple(outcome)[:2]
            history[first] = np.minimum(onsets.left, landmark)
            is_exact = isinstance(outcome, RightCensored)
            unknown = np.isnan(numbers(frame, second))
            history[second] = (
                np.where(unknown, np.nan, seen)
                if is_exact
                else np.where(seen, onsets.right, np.inf)
            )
            if outcome.entry is not None:
                entered = coded(numbers(frame, outcome.entry)) <= landmark
                for column in filter(None, astuple(replace(outcome, entry=None))):
                    history[column] = history[column].where(entered)
                keep &= entered | (name not in ends)
            if name in ends:
                keep &= ~seen & ((onsets.left > landmark) | (not is_exact))
        return history[keep]

    def risk_score(
        self,
        history: Data,
        newdata: Data | None = None,
        *,
        event: str | None = None,
        landmark: Landmark = None,
        covariates: Data | None = None,
    ) -> "pd.Series[float]":
        """Return an event's terms at the landmark, plus its random effects' posterior mean.

        Parameters
        ----------
        history, newdata, event, landmark, covariates
            As in `risk`.
        """
        k = self._type(event)
        request = self._request(newdata, history, landmark, covariates, k)
        with Workers(None) as workers:
            forecast = Forecast(self._curve, request.study, workers)
            effects = forecast.effects()
        ends = np.nextafter(request.landmark, -np.inf), request.landmark
        rows = request.study.spells.episodes(np.arange(len(effects)), *ends)[1]
        terms = self._curve.scalings[k]
        group = self._curve.structure.group[k]
        score = forecast.predictor(k)[rows] + self._curve.slopes()[k] @ (
            terms.centre / terms.spread
        )
        score += effects[:, k] + (effects[:, len(self._curve.names) + group] if group >= 0 else 0.0)
        return pd.Series(score, request.frame.index, name="risk_score")

    def concordance(
        self,
        data: Data,
        *,
        event: str,
        landmark: float = 0.0,
        horizon: float | None = None,
        covariates: Data | None = None,
    ) -> float:
        """Return Uno's concordance of the risk score at a landmark with later, exact event times.

        Pairs are weighted by the inverse chance of both being uncensored.

        Parameters
        ----------
        data
            Whole follow-up, ideally of subjects who were not fitted.
        event
            The name of a right-censored event.
        landmark
            The time of the risk score.
        horizon
            The last time at which an event counts. By default, all do.
        covariates
            As in `risk`.
        """
        outcome = self._recipe.outcome[self._curve.names[self._type(event)]]
        if not isinstance(outcome, RightCensored):
            raise ValueError("Concordance needs a right-censored event, whose times are exact.")
        if self._recipe.design is not None:
            warn(
                "Concordance counts each row of data once, whatever the fit's design.", DataWarning
            )
        frame = self._table(data).reset_index(drop=True)
        history = self.history_at(frame, landmark, event).dropna(subset=[outcome.event])
        if outcome.entry is not None and not len(history):
            raise DataError(f"Nobody is at risk at time {landmark:g}. Give a landmark after entry.")
        score = self.risk_score(history, event=event, landmark=landmark, covariates=covariates)
        later = frame.loc[history.index]
        time = numbers(later, outcome.time)
        happened = numbers(later, outcome.event) == 1
        return uno(
            np.asarray(score, dtype=float), time, happened, np.inf if horizon is None else horizon
        )
