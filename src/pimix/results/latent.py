"""What joint and panel fits share: baselines, random effects, and prediction given a history."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import DataError, suggestion
from pimix._threads import Workers
from pimix._types import Data, Floats
from pimix.data.cohort import Covariates
from pimix.data.outcomes import BEFORE_BASELINE
from pimix.data.processes import EventProcess, first_entries
from pimix.data.spells import spells_of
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
from pimix.results.limits.functional import Method
from pimix.results.limits.recovery import Contrast, check_kind
from pimix.results.questions.forecasts import (
    Landmark,
    Prognosis,
    compared,
    landmarks,
    summarised,
    with_latent_method,
)
from pimix.results.questions.population import (
    Cell,
    cell_table,
    check_groups,
    paired,
    settings_of,
    standard_subjects,
    subgroups,
)
from pimix.results.questions.prediction import ReportedPart, check_part, checked_risks
from pimix.results.questions.risk import beside, checked_times
from pimix.results.summary import describe_design
from pimix.sampling.partition import Columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _refuse_interpolation(interpolate: bool) -> None:
    if interpolate:
        raise ValueError("interpolate applies to the nonparametric estimate only.")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LatentFit(Fit):
    """A fit with several kinds of event, each with its own step baseline."""

    _curve: LatentCurve  # type: ignore[assignment]
    _recipe: Layout  # type: ignore[assignment]

    def _describe(self) -> list[str]:
        terminal = f"; {self._recipe.terminal} is terminal" if self._recipe.terminal else ""
        lines = [f"Model: {self.model}, for {', '.join(self._curve.names)}{terminal}"]
        return lines + describe_design(self._recipe.design, self._recipe.domain, self._uncertainty)

    @abstractmethod
    def _histories(
        self, newdata: Data | None, history: Data | None
    ) -> tuple[pd.DataFrame, pd.DataFrame, list[EventProcess]]:
        """Return the subjects to show, the same indexed by id, and their processes."""

    def _condition(
        self, processes: list[EventProcess], k: int, people: pd.DataFrame, landmark: Floats
    ) -> None:
        """Add what a prediction of type k assumes at the landmark."""

    def _type(self, event: object) -> int:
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
    ) -> Prognosis:
        frame, people, processes = self._histories(newdata, history)
        since = first_entries(processes)
        if from_earliest:
            earliest = np.full(len(people), BEFORE_BASELINE)
            processes = [p if p.entry is None else replace(p, entry=earliest) for p in processes]
        latest, unscreened = landmarks(self._curve, people, processes, landmark, k)
        if k is not None:
            self._condition(processes, k, people, latest)
        layout = self._recipe
        curve = self._curve
        covariates = None if covariates is None else self._table(covariates)
        spells, table = spells_of(people, covariates, layout.id, layout.columns(), latest, since)
        random = [effect.terms for effect in curve.structure.effects]
        study = layout.study(
            processes, spells, table, curve.scalings, random, curve.names, curve.prevalence
        )
        return Prognosis(curve, self._replicates, layout, frame, study, latest, unscreened)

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
        event: object = None,
        history: Data | None = None,
        landmark: Landmark = None,
        covariates: Data | None = None,
        start: Landmark = None,
        part: ReportedPart = "total",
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
        _refuse_interpolation(interpolate)
        k = self._type(event)
        moments = checked_times(times)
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
        event: object = None,
        covariates: Data | None = None,
        start: Landmark = None,
    ) -> pd.DataFrame:
        """Return risk from baseline, averaged over subjects who count as a fixed population.

        It includes any prevalence and, with delayed entry, runs from the earliest entry.
        Confidence limits need a fit with `bootstrap`.

        Parameters
        ----------
        data, times, at, by, weights, level
            As in `Fit.marginal_risk`.
        event, covariates, start
            As in `risk`.
        """
        moments = checked_times(times)
        cells, draws = self._averaged(data, moments, at, by, weights, event, covariates, start)
        columns = summarised(np.hstack(list(draws)), "risk", level)
        return with_latent_method(cell_table(cells, moments, columns), draws.shape[1])

    def _averaged(
        self,
        data: Data,
        times: Floats,
        at: Mapping[str, Any] | None,
        by: Columns | None,
        weights: str | None,
        event: object,
        covariates: Data | None,
        start: Landmark,
    ) -> tuple[list[Cell], Floats]:
        """Return each group under each setting, and its mean risk by draw and by time."""
        k = self._type(event)
        settings = settings_of(at, self._recipe.columns())
        frame = self._table(data, by)
        check_groups(by, [x for x in self._recipe.columns() if x not in settings[0]], frame)
        people, weight = standard_subjects(frame, self._recipe, self._population, by, weights)
        groups = subgroups(people, by)
        means = []
        for setting in settings:
            request = self._request(people.assign(**setting), None, start, covariates, k, True)
            draws = request.risks(k, times).reshape(-1, len(people), len(times))
            means.append([np.average(draws[:, rows], 1, weight[rows]) for _, rows in groups])
        cells = [
            Cell(labels | setting, j, rows, Covariates.without_terms(len(rows), False))
            for labels, rows in groups
            for j, setting in enumerate(settings)
        ]
        return cells, np.concatenate(np.swapaxes(means, 0, 1))

    def risk_contrasts(
        self,
        data: Data,
        times: ArrayLike,
        *,
        at: Mapping[str, Any] | None = None,
        by: Columns | None = None,
        kind: Contrast = "difference",
        weights: str | None = None,
        level: float = 0.95,
        covariates: Data | None = None,
        start: Landmark = None,
        event: object = None,
    ) -> pd.DataFrame:
        """Return the differences, or the ratios, of `marginal_risk`.

        Confidence limits and p-values need a fit with `bootstrap`.

        Parameters
        ----------
        data, times, at, by, kind, weights, level
            As in `Fit.risk_contrasts`.
        covariates, start, event
            As in `risk`.
        """
        check_kind(kind)
        moments = checked_times(times)
        cells, draws = self._averaged(data, moments, at, by, weights, event, covariates, start)
        of_cell = dict(zip(map(id, cells), draws, strict=True))
        pairs = paired(cells)
        tops, bottoms = (
            np.hstack([of_cell[id(x)] for x in side]) for side in zip(*pairs, strict=True)
        )
        table = cell_table([top for top, _ in pairs], moments, compared(tops, bottoms, kind, level))
        table.attrs["limits"] = str(Method.BOOTSTRAP_ERROR if self._replicates else Method.NONE)
        return table

    def time_to_risk(
        self,
        risk: ArrayLike,
        newdata: Data | None = None,
        *,
        level: float = 0.95,
        interpolate: bool = False,
        covariates: Data | None = None,
        start: Landmark = None,
        event: object = None,
        history: Data | None = None,
    ) -> pd.DataFrame:
        """Return when `risk` first reaches one threshold, or each of several.

        The time is infinite if it does not within the data. Confidence limits need `bootstrap`.

        Parameters
        ----------
        risk
            The threshold, or thresholds, such as 0.04 for 4%.
        newdata, level, interpolate, covariates, start, event, history
            As in `risk`.
        """
        _refuse_interpolation(interpolate)
        k = self._type(event)
        request = self._request(newdata, history, start, covariates, k)
        return request.crossings(k, checked_risks(np.array(risk, float, ndmin=1)), level)

    def _forecast(self, data: Data, covariates: Data | None) -> tuple[pd.Index, Forecast]:
        """Return the subjects of a table, and the model given their histories."""
        request = self._request(None, data, None, covariates, None)
        id = self._recipe.id
        index = pd.Index(request.frame[id]) if id in request.frame else request.frame.index
        return index, Forecast(self._curve, request.study, Workers())

    def residuals(
        self,
        data: Data,
        kind: Literal["martingale", "cox-snell", "score", "dfbeta"] = "martingale",
        *,
        covariates: Data | None = None,
    ) -> pd.DataFrame:
        """Return each subject's events less those expected, given all of them, for each event.

        Parameters
        ----------
        data, covariates
            Tables like those that were fitted.
        kind
            ``"martingale"``, or ``"cox-snell"`` for 1 less that.
        """
        if kind not in ("martingale", "cox-snell"):
            raise ValueError(f"kind is 'martingale' or 'cox-snell' for this fit, not {kind!r}.")
        index, forecast = self._forecast(data, covariates)
        values = forecast.residuals()
        values = values if kind == "martingale" else 1 - values
        return pd.DataFrame(values, index, list(self._curve.names))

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

    def prevalent_probability(  # type: ignore[override]
        self, data: Data, *, covariates: Data | None = None
    ) -> pd.DataFrame:
        """Return each subject's chance of each disease at entry, given all that was observed.

        Parameters
        ----------
        data, covariates
            Tables like those that were fitted.
        """
        if self._curve.prevalence is None:
            raise ValueError("This model has no prevalence part.")
        index, forecast = self._forecast(data, covariates)
        chances = dict(zip(self._curve.names, forecast.prevalent_chances().T, strict=False))
        return pd.DataFrame({name: chances[name] for name in self._curve.prevalence}, index)

    @property
    def support(self) -> pd.DataFrame:
        """The intervals (left, right] on which each `baseline` jumps, at the mean of every term."""
        return pd.DataFrame(self._curve.masses())

    def baseline(self, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return each event's baseline cumulative hazard, at its jumps or at the given times.

        It is that of covariates and random effects of zero.

        Parameters
        ----------
        times
            Times since baseline. By default, those of each event's jumps.
        """
        curve = self._curve
        tables = []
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
        event: object = None,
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
        _refuse_interpolation(interpolate)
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
