"""What joint and panel fits share: baselines, random effects, and prediction given a history."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import DataError, suggestion
from pimix._threads import Workers
from pimix._types import Data, Floats
from pimix.data.outcomes import BEFORE_BASELINE
from pimix.data.processes import Process, first_entries
from pimix.data.segments import segments_of
from pimix.formulas.conditions import with_groups
from pimix.formulas.matrix import INTERCEPT
from pimix.formulas.terms import Terms
from pimix.formulas.uses import Uses
from pimix.frames.sources import as_frame
from pimix.models.curve import Label
from pimix.models.latent.estimation import LatentCurve
from pimix.models.latent.layout import Layout
from pimix.models.latent.prediction import Forecast
from pimix.results import plots
from pimix.results.coefficients import label_index
from pimix.results.fit import Fit
from pimix.results.forecasts import Landmark, Request, landmarks, summarised
from pimix.results.population import check_groups, settings_of, standard_subjects, subgroups
from pimix.results.prediction import Part, check_part
from pimix.results.risk import beside, checked_times
from pimix.results.summary import describe_design
from pimix.sampling.partition import Columns, as_list

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SEVERAL = "A joint or panel fit has a risk for each event and history, and no one curve."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatentFit(Fit):
    """A fit with several kinds of event, each with its own step baseline."""

    _curve: LatentCurve
    _recipe: Layout  # type: ignore[assignment]

    def _describe(self) -> list[str]:
        terminal = f"; {self._recipe.terminal} is terminal" if self._recipe.terminal else ""
        lines = [f"Model: {self.model}, for {', '.join(self._curve.names)}{terminal}"]
        return lines + describe_design(self._recipe.design, self._recipe.domain, self._precision)

    def _histories(
        self, newdata: Data | None, history: Data | None
    ) -> tuple[pd.DataFrame, pd.DataFrame, list[Process]]:
        """Return the subjects to show, the same indexed by id, and their processes."""
        raise NotImplementedError

    def _condition(
        self, processes: list[Process], k: int, people: pd.DataFrame, landmark: Floats
    ) -> None:
        """Add what a prediction of type k assumes at the landmark."""

    def _type(self, event: str | None) -> int:
        names = self._curve.names
        if event is None and len(names) == 1:
            return 0
        if str(event) not in names:
            raise ValueError(f"event must name one of the fit's events. {suggestion(event, names)}")
        return names.index(str(event))

    def _request(
        self,
        newdata: Data | None,
        history: Data | None,
        landmark: Landmark,
        covariates: Data | None,
        k: int | None,
        from_earliest: bool = False,
    ) -> Request:
        frame, people, processes = self._histories(newdata, history)
        since = first_entries(processes)
        if from_earliest:
            earliest = np.full(len(people), BEFORE_BASELINE)
            processes = [p if p.entry is None else replace(p, entry=earliest) for p in processes]
        latest, unscreened = landmarks(self._curve, people, processes, landmark, k)
        if k is not None:
            self._condition(processes, k, people, latest)
        layout, curve = self._recipe, self._curve
        covariates = None if covariates is None else self._table(covariates)
        segments, table = segments_of(
            people, covariates, layout.id, layout.columns(), latest, since
        )
        random = [effect.terms for effect in curve.structure.effects]
        study = layout.study(
            processes, segments, table, curve.scalings, random, curve.names, curve.prevalence
        )
        return Request(curve, self._replicates, layout, frame, study, latest, unscreened)

    def _table(self, data: Data, by: Columns | None = None) -> pd.DataFrame:
        uses = Uses(groups=by)
        return with_groups(as_frame(data, self._recipe.uses() | uses), by)

    def risk(
        self,
        times: ArrayLike,
        newdata: Data | None = None,
        *,
        level: float = 0.95,
        interpolate: bool = False,
        event: str | None = None,
        history: Data | None = None,
        landmark: Landmark = None,
        covariates: Data | None = None,
        start: Landmark = None,
        part: Part = "total",
        competing: Data | None = None,
    ) -> pd.DataFrame:
        """Return the chance of an event after the landmark and by each time, given a history.

        Parameters
        ----------
        times
            Times since baseline. Risk is 0 up to the landmark.
        newdata
            A row of covariates per subject. By default they are read from `history`.
        level, interpolate
            As in `Fit.risk`. Confidence limits need a fit with `bootstrap`.
        event
            The event, or the type of recurrent event, if there are several.
        history
            What has been observed so far, in the columns of the fitted data. With none, the
            random effects have their population distribution.
        landmark
            The time of the prediction, or a column that holds it. By default, the last time in
            each subject's history, or else entry. Without its column, that is the earliest entry.
        covariates
            Time-varying covariates up to the landmark at least. The last values carry on.
        start
            Another name for `landmark`, as in `Fit.risk`.
        part
            ``"incident"`` leaves out the prevalence. That is part of the risk only where no
            landmark is given, and the history holds neither the status at entry nor a later time.
        competing
            Refused. Fit death as the `terminal` event instead.
        """
        if competing is not None:
            raise ValueError("A joint or panel fit takes no life table. Fit death as terminal=.")
        check_part(part)
        if start is not None and landmark is not None:
            raise ValueError("start is another name for landmark: give one of them.")
        landmark = start if landmark is None else landmark
        self._curves(interpolate)
        k, moments = self._type(event), checked_times(times)
        request = self._request(newdata, history, landmark, covariates, k)
        return request.table(moments, request.risks(k, moments, part), "risk", level)

    def marginal_risk(
        self,
        data: Data,
        times: ArrayLike,
        *,
        at: Mapping[str, Any] | None = None,
        by: Columns | None = None,
        weights: str | None = None,
        level: float = 0.95,
        event: str | None = None,
        covariates: Data | None = None,
    ) -> pd.DataFrame:
        """Return risk from baseline, averaged over subjects who count as a fixed population.

        It includes any prevalence and, with delayed entry, runs from the earliest entry.
        Confidence limits need a fit with `bootstrap`.

        Parameters
        ----------
        data, times, at, by, weights, level
            As in `Fit.marginal_risk`.
        event, covariates
            As in `risk`.
        """
        k, moments, tables = self._type(event), checked_times(times), []
        settings = settings_of(at, self._recipe.columns())
        frame = self._table(data, by)
        check_groups(by, [x for x in self._recipe.columns() if x not in settings[0]], frame)
        people, weight = standard_subjects(frame, self._recipe, self._population, by, weights)
        for setting in settings:
            request = self._request(people.assign(**setting), None, None, covariates, k, True)
            draws = request.risks(k, moments).reshape(-1, len(people), len(moments))
            for labels, rows in subgroups(people, by):
                mean = np.average(draws[:, rows], axis=1, weights=weight[rows])
                tables.append(
                    pd.DataFrame(
                        {**labels, **setting, "time": moments, **summarised(mean, "risk", level)}
                    )
                )
        return pd.concat(tables).sort_values(as_list(by), kind="stable").reset_index(drop=True)

    def risk_contrasts(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """Not available: compare `hazard_ratios`, or `marginal_risk` with `at`."""
        raise ValueError(f"{_SEVERAL} Compare hazard_ratios, or marginal_risk with at=.")

    def time_to_risk(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """Not available: read it off `risk` at several times."""
        raise ValueError(f"{_SEVERAL} Ask risk for the times of interest.")

    def residuals(self, *arguments: Any, **options: Any) -> pd.DataFrame:
        """Not available: see `random_effects`."""
        raise ValueError("A joint or panel fit has no residuals. See its random_effects.")

    def _terms(self) -> list[Terms]:
        return [*self._recipe.terms, *(self._recipe.prevalence or {}).values()]

    def _population(self, frame: pd.DataFrame, others: list[str]) -> pd.DataFrame:
        """Return a row per subject of a table like the fitted one."""
        return frame

    def random_effects(
        self, history: Data, newdata: Data | None = None, *, covariates: Data | None = None
    ) -> pd.DataFrame:
        """Return each subject's posterior mean of each random effect, given a history.

        An effect with slopes is given as its sum over the subject's terms.

        Parameters
        ----------
        history, newdata, covariates
            As in `risk`.
        """
        request = self._request(newdata, history, None, covariates, None)
        with Workers(None) as workers:
            means = Forecast(self._curve, request.study, workers).effects()
        effects = [e for e in self._curve.structure.effects if not e.is_loading]
        ids = (
            request.frame[[self._recipe.id]]
            if self._recipe.id in request.frame
            else request.frame[[]]
        )
        return beside(ids, 1, {effect.name: means[:, effect.slots[0]] for effect in effects})

    @property
    def hazard_ratios(self) -> pd.DataFrame:
        """Hazard or rate ratios at fixed random effects, by event and term."""
        size = sum(map(len, self._curve.slopes()))
        return self._exponentiated(list(range(size)), self.coefficients.index[:size])

    @property
    def odds_ratios(self) -> pd.DataFrame:
        """Odds ratios for disease at entry, by event and term."""
        if (parts := self._curve.prevalence) is None:
            raise AttributeError("This model has no prevalence part, and so no odds ratios.")
        labels = [Label(name, term) for name, scaling in parts.items() for term in scaling.names]
        first = sum(map(len, self._curve.slopes()))
        rows = [j for j, label in enumerate(labels, first) if label.term != INTERCEPT]
        return self._exponentiated(rows, label_index([labels[j - first] for j in rows]))

    def prevalent_probability(
        self, data: Data, *, covariates: Data | None = None
    ) -> "pd.Series[float]":
        """Not available: `risk` at entry is an event's prevalence."""
        if self._curve.prevalence is None:
            raise ValueError("This model has no prevalence part.")
        raise ValueError("A joint fit has a prevalence for each event. Ask risk for it, at entry.")

    @property
    def support(self) -> pd.DataFrame:
        """Not available, since each event has its own `baseline`."""
        raise AttributeError("This fit has a baseline for each event: see baseline().")

    def baseline(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return each event's baseline cumulative hazard, at its jumps or at the given times.

        It is that of covariates and random effects of zero.

        Parameters
        ----------
        times
            Times since baseline. By default, those of each event's jumps.
        """
        curve, tables = self._curve, []
        for name, steps, slopes, terms in zip(
            curve.names, curve.baselines, curve.slopes(), curve.scalings, strict=True
        ):
            shift = float(slopes @ (terms.centre / terms.spread))
            if abs(shift) > 600:
                raise DataError("Covariates of zero are too far from the data. Centre them first.")
            moments = steps.right if times is None else checked_times(times)
            level = np.where(moments > steps.horizon, np.nan, steps.at(moments) * np.exp(-shift))
            tables.append(
                pd.DataFrame({"event": name, "time": moments, "cumulative_hazard": level})
            )
        return pd.concat(tables, ignore_index=True)

    def plot(
        self,
        newdata: Data | None = None,
        *,
        times: ArrayLike | None = None,
        level: float = 0.95,
        interpolate: bool = False,
        ax: "Axes | None" = None,
        event: str | None = None,
        history: Data | None = None,
        landmark: Landmark = None,
        covariates: Data | None = None,
    ) -> "Axes":
        """Draw each subject's predicted risk from the landmark on, and return the axes.

        With neither `newdata` nor `history`, draw the baselines.

        Parameters
        ----------
        newdata
            As in `risk`.
        times
            The times at which the curves are worked out. By default, all of follow-up.
        ax
            The matplotlib axes to draw on. By default, those of a new figure.
        level, interpolate, event, history, landmark, covariates
            As in `risk`.
        """
        self._curves(interpolate)
        if newdata is None and history is None:
            ax = plots.new_axes(ax)
            for name, rows in self.baseline(times).groupby("event", sort=False):
                if event in (None, name):
                    curve = {
                        "time": np.append(0, rows["time"]),
                        "risk": np.append(0, rows["cumulative_hazard"]),
                    }
                    plots.draw(ax, curve, str(name), step=True)
            return plots.finish(ax, y="Baseline cumulative hazard")
        k = self._type(event)
        request = self._request(newdata, history, landmark, covariates, k)
        return request.plot(k, None if times is None else checked_times(times), level, ax)
