"""Predictions of a joint or panel fit, for subjects with a history up to a landmark."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pimix._errors import ExtrapolationWarning, warn
from pimix._threads import Workers
from pimix._types import Flags, Floats
from pimix.data.processes import EventProcess
from pimix.frames.columns import refuse
from pimix.models.latent.estimation import LatentCurve
from pimix.models.latent.layout import Layout
from pimix.models.latent.prediction import Forecast
from pimix.models.latent.problem import Study
from pimix.models.reference import NORMAL, normal_quantile
from pimix.results import plots
from pimix.results.limits.choice import resampled_limits
from pimix.results.limits.functional import Method, with_methods
from pimix.results.limits.recovery import COLUMNS, Contrast
from pimix.results.questions.prediction import ReportedPart
from pimix.results.questions.risk import beside, each_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Landmark = float | str | None


def landmarks(
    curve: LatentCurve,
    people: pd.DataFrame,
    processes: list[EventProcess],
    landmark: Landmark,
    k: int | None,
) -> tuple[Floats, Flags]:
    """Return the time of each prediction of type k, and who is `Prognosis.unscreened` then."""
    latest = np.maximum(np.max([p.last_times() for p in processes], axis=0), 0.0)
    entry = np.zeros(len(people)) if k is None else processes[k].origins()
    status = None if k is None or landmark is not None else processes[k].status
    unscreened = (latest <= entry) & (status is not None and np.isnan(status))
    if landmark is not None:
        given = each_time(people, landmark)
        refuse(people, ~(given >= latest), "The history runs past the landmark", "Cut it there.")
        refuse(people, given < entry, "The landmark is before entry", "Use a later one.")
        latest = given
    for name, process, steps in zip(curve.names, processes, curve.baselines, strict=True):
        refuse(
            people,
            steps.at(process.followed) == np.inf,
            f"The history is free of {name!r} later than anyone in the fitted data",
            "The fit gives that no chance: use an earlier landmark.",
        )
    return np.maximum(latest, entry), unscreened


@dataclass(frozen=True)
class Prognosis:
    """A fit, and the subjects of a prediction: as the user sees them, and as arrays.

    Those who are `unscreened` stand at entry, and may have the event already.
    """

    curve: LatentCurve
    replicates: Sequence[Any]
    layout: Layout
    frame: pd.DataFrame
    study: Study
    landmark: Floats
    unscreened: Flags

    def draws(self, k: int, times: Floats, measure: Callable[[Forecast], Floats]) -> Floats:
        """Return a measure of type k under the fit and then each replicate, by subject and time."""
        horizon = self.curve.baselines[k].horizon
        if (times > horizon).any():
            warn(
                f"Time {times.max():g} lies past the last time in the data, {horizon:g}. "
                "A step estimate says nothing there: NaN.",
                ExtrapolationWarning,
            )
        with Workers(None) as workers:
            curves = self.curve, *self.replicates
            draws = np.array([measure(Forecast(c, self.study, workers)) for c in curves])
        return np.where(np.tile(times > horizon, len(self.landmark)), np.nan, draws)

    def risks(self, k: int, times: Floats, part: ReportedPart = "total") -> Floats:
        """Return the `draws` of risk."""
        end = None if self.layout.terminal is None else self.curve.names.index(self.layout.terminal)

        def measure(forecast: Forecast) -> Floats:
            risk = forecast.risk(k, end, self.landmark, times)
            if not self.unscreened.any():
                return risk
            chance = (forecast.prevalence(k) * self.unscreened)[:, None]
            counted = (times >= self.landmark[:, None]) & (part == "total")
            return np.ravel(chance * counted + (1 - chance) * risk.reshape(counted.shape))

        return self.draws(k, times, measure)

    def table(self, times: Floats, draws: Floats, name: str, level: float) -> pd.DataFrame:
        """Return a row per subject and time."""
        columns = {"time": np.tile(times, len(self.frame)), **summarised(draws, name, level)}
        return with_latent_method(beside(self.frame, len(times), columns), len(draws))

    def crossings(self, k: int, goals: Floats, level: float) -> pd.DataFrame:
        """Return when each subject's risk of type k, and its limits, first reach each goal."""
        steps = self.curve.baselines[k]
        times = np.unique(np.concatenate([[0.0], steps.right, self.landmark]))
        times = times[times <= steps.horizon]
        draws = self.risks(k, times)
        figures = summarised(draws, "time", level)
        columns = {"risk": np.tile(goals, len(self.frame))}
        for name, source in [("time", "time"), ("lower", "upper"), ("upper", "lower")]:
            risks = figures[source].reshape(len(self.frame), 1, -1)
            is_reached = risks >= goals[:, None]
            first = np.where(is_reached.any(axis=2), times[is_reached.argmax(axis=2)], np.inf)
            columns[name] = np.where(np.isnan(risks).all(axis=2), np.nan, first).ravel()
        return with_latent_method(beside(self.frame, len(goals), columns), len(draws))

    def plot(self, k: int, times: Floats | None, level: float, ax: "Axes | None") -> "Axes":
        """Draw each subject's risk from the landmark on."""
        shown = [self.layout.id] if self.layout.id in self.frame else list(self.frame.columns[:3])
        labels = plots.row_labels(self.frame, [str(name) for name in shown])
        if len(set(labels)) < len(labels):
            labels = [f"history {j}" for j in range(1, len(labels) + 1)]
        grid = np.linspace(0, self.curve.baselines[k].horizon, 201) if times is None else times
        grid = np.union1d(grid, self.landmark[self.landmark <= grid.max()])
        ax = plots.new_axes(ax)
        for row, label in enumerate(labels):
            one = replace(
                self,
                study=self.study.take(np.array([row])),
                landmark=self.landmark[[row]],
                unscreened=self.unscreened[[row]],
            )
            ahead = grid[grid >= one.landmark[0]]
            columns = summarised(one.risks(k, ahead), "risk", level)
            plots.draw(ax, {"time": ahead, **columns}, label, step=True)
        return plots.finish(ax, y=f"Cumulative risk of {plots.plain(self.curve.names[k])}")


def summarised(draws: Floats, name: str, level: float) -> dict[str, Floats]:
    """Return an estimate in the first row, with an error and limits from the other rows."""
    normal_quantile(level)
    error, lower, upper = np.full((3, draws.shape[1]), np.nan)
    if len(draws) > 1:
        error, lower, upper = resampled_limits(draws[1:], level)
    return {name: draws[0], "se": error, "lower": lower, "upper": upper}


@np.errstate(divide="ignore", invalid="ignore")
def compared(top: Floats, bottom: Floats, kind: Contrast, level: float) -> dict[str, Floats]:
    """Return the columns of a contrast of draws, with Wald limits: a ratio's on the log scale."""
    draws = top - bottom if kind == "difference" else np.log(top / bottom)
    value = draws[0]
    error = pd.DataFrame(np.where(np.isfinite(draws[1:]), draws[1:], np.nan)).std().to_numpy()
    lower, upper = value + normal_quantile(level) * np.array([[-1], [1]]) * error
    figures = [value, error, lower, upper]
    if kind == "ratio":
        figures = [np.exp(value), np.exp(value) * error, np.exp(lower), np.exp(upper)]
    return dict(zip(COLUMNS, [*figures, NORMAL.p(value / error)], strict=True))


def with_latent_method(table: pd.DataFrame, draws: int) -> pd.DataFrame:
    """Name the method of a table's limits, which need draws besides the fit's own."""
    method = Method.BOOTSTRAP if draws > 1 else Method.NONE
    return with_methods(table, np.full(len(table), method, dtype=object))
