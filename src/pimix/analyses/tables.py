"""Risk tables: for each group of a cohort, its counts, its risks and its action."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import DataError, DataWarning, ExtrapolationWarning, warn
from pimix._types import Data, Floats, Indices, Progress
from pimix.analyses.actions import Threshold, checked_thresholds, decide
from pimix.analyses.check import determined, step_curve
from pimix.analyses.contrasts import Contrast, group_contrasts
from pimix.analyses.figures import METHODS, GroupFit
from pimix.analyses.groups import GroupFitter
from pimix.data.selection import Outcome
from pimix.fitting.specification import Specification
from pimix.frames.columns import subset
from pimix.models.mixture.spline import Knots
from pimix.models.reference import normal_quantile
from pimix.models.thin import early_time, unit_doubt
from pimix.report import export
from pimix.results import plots
from pimix.results.population import subgroups
from pimix.results.risk import beside, checked_times
from pimix.sampling.analysis import Sample
from pimix.sampling.bootstrap import Seed
from pimix.sampling.partition import Columns, as_list
from pimix.sampling.recipe import Design

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_GROUPS = 5_000
_MOST_CURVES = 12


@dataclass(frozen=True, repr=False)
class RiskTable:
    """The result of `risk_table`. It keeps the cohort, for the report's check of fit.

    Attributes
    ----------
    table
        A row per group and time: the group's columns; people, informative, prevalent, incident and
        undetermined; time, risk, se, lower and upper; action and probability, if there are
        thresholds; the method; and a note.
    counts, settings, warnings
        The account of the rows, the options used, and what was warned of.
    """

    table: pd.DataFrame
    counts: dict[str, int]
    settings: dict[str, Any]
    warnings: list[str]
    _fits: Sequence[GroupFit]
    _rows: list[Indices]
    _fitter: GroupFitter

    def _per_group(self) -> pd.DataFrame:
        return self.table[:: len(self.settings["times"])].reset_index(drop=True)

    def _names(self) -> list[str]:
        keys = self._per_group().iloc[:, : len(self.settings["by"])]
        return [
            ", ".join(f"{k} {v}" for k, v in row.items()) for row in keys.to_dict("records")
        ] or ["everyone"]

    def wide(self) -> pd.DataFrame:
        """Return a row per group, with risks and their limits written as percentages."""
        groups, times = self._per_group(), self.settings["times"]
        table = groups.iloc[:, : groups.columns.get_loc("time")].copy()
        for j, time in enumerate(times):
            rows = self.table[j :: len(times)][["risk", "lower", "upper"]].to_numpy()
            table[f"risk at {time:g}, %"] = [export.percent(*row) for row in rows]
        if "action" in groups:
            table["action"] = groups["action"].fillna("")
            table["probability"] = [
                "" if np.isnan(p) else f"{p:.2f}" for p in groups["probability"]
            ]
        for name, joint in [("method", ", "), ("note", " ")]:
            texts = self.table[name].to_numpy().reshape(len(groups), -1)
            parts = [[x for text in row for x in re.split(r"(?<=\.) ", text)] for row in texts]
            table[name] = [joint.join(filter(None, dict.fromkeys(row))) for row in parts]
        return table if table["note"].any() else table.drop(columns="note")

    def _shown(self) -> tuple[pd.DataFrame, list[tuple[str, str]]]:
        """Return the wide table with a star on each risk that has a caveat, and its notes apart."""
        wide = self.wide()
        for time in dict.fromkeys(self.settings["times"]):
            stars = ["*" * bool(fit.caveats(time)) for fit in self._fits]
            wide[f"risk at {time:g}, %"] += stars
        notes = zip(self._names(), wide.get("note", ()), strict=False)
        return wide.drop(columns="note", errors="ignore"), [pair for pair in notes if pair[1]]

    def _methods(self) -> dict[str, str]:
        """Return the methods that the table uses, in words."""
        return {name: words for name, words in METHODS.items() if name in set(self.table["method"])}

    def _largest(self, most: int) -> list[int]:
        fitted = [j for j, fit in enumerate(self._fits) if not fit.is_blank]
        return sorted(sorted(fitted, key=lambda j: -self._fits[j].counts["people"])[:most])

    def _is_step(self, j: int) -> bool:
        return (own := self._fits[j].own) is not None and own.curve.is_step

    def _curve(self, j: int) -> dict[str, Floats]:
        fit, level = self._fits[j], self.settings["level"]
        grid = plots.time_grid(fit.own.curve if fit.own else None, fit.horizon)
        if fit.own is not None and fit.own.precision.profile is not None:
            grid = plots.band_times(grid)
        return {"time": grid, **fit.figures(grid, level).columns()}

    def _step(self, j: int, times: Floats) -> tuple[Floats, Floats]:
        """Return a group's nonparametric risks at some times and where it is next determined."""
        fit = self._fits[j]
        accuracy = getattr(fit.own and fit.own.curve, "accuracy", self._fitter.pooled.accuracy[0])
        step = step_curve(accuracy, self._fitter.subset(self._rows[j]))
        both = np.append(times, determined(step, times))
        return -np.expm1(-step.hazard(fit.people(len(both)), both)[0]).reshape(2, -1), both[
            len(times) :
        ]

    def contrasts(self, reference: Any, kind: Contrast = "difference") -> pd.DataFrame:
        """Compare each group's risks with those of one group.

        Parameters
        ----------
        reference
            That group's value in `by`, or its values as a tuple or as a mapping by column.
        kind
            ``"difference"`` or ``"ratio"``.

        Returns
        -------
        DataFrame
            A row per other group and time: the group's columns, time, estimate, se, lower, upper
            and p. The limits come from each risk's own, so they hold for groups with few events.
        """
        keys = self._per_group().iloc[:, : len(self.settings["by"])]
        times, level = np.array(self.settings["times"]), self.settings["level"]
        return group_contrasts(
            self._fitter, self._fits, self._rows, keys, reference, times, kind, level
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves and bands of the largest groups, twelve at most."""
        ax, names = plots.new_axes(ax), self._names()
        for j in self._largest(_MOST_CURVES):
            plots.draw(ax, self._curve(j), names[j], self._is_step(j))
        return plots.finish(ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as .csv or .xlsx, or the whole report as one .html file."""
        export.save(self, path)

    def __repr__(self) -> str:
        wide, notes = self._shown()
        return "\n".join([wide.to_string(index=False), *(f"{k}. {note}" for k, note in notes)])

    def _repr_html_(self) -> str:
        return self.wide().to_html(index=False)


def risk_table(
    data: Data,
    outcome: Outcome,
    by: Columns | None,
    times: ArrayLike,
    *,
    model: str = "weibull",
    design: Design | None = None,
    thresholds: Sequence[tuple[float, float, str]] = (),
    otherwise: str = "routine",
    knots: Knots = "auto",
    breaks: Sequence[float] | None = None,
    sensitivity: float | None = None,
    specificity: float | None = None,
    domain: str | None = None,
    level: float = 0.95,
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> RiskTable:
    """Fit each group of a cohort on its own, and tabulate its risk.

    A group with few events gets limits that allow for that, and the column ``method`` says so.
    Only one in which nobody has a result is blank.

    Parameters
    ----------
    by
        The column, or columns, that define the groups. Empty values form a group of their own.
    times
        The times of the risks.
    model
        Any model of `fit`, ``"npmle"``, or ``"piecewise"`` with `breaks`.
    thresholds
        Rules (time, risk, action), tried in order. A group gets the first action whose risk it
        reaches by that time, or else `otherwise`. The other parameters are those of `fit`.

    Examples
    --------
    >>> cohort = pimix.simulate.cheung(5000, seed=1)
    >>> outcome = pimix.Intervals("L", "R", "C")
    >>> rules = [(5, 0.12, "refer")]
    >>> pimix.risk_table(cohort, outcome, "x1", [5], thresholds=rules).table["action"].tolist()
    ['routine', 'refer']
    """
    asked, moments = Specification.of(locals()), checked_times(times)
    rules = checked_thresholds(thresholds)
    recipe, effort = asked.recipe, asked.effort
    if not len(moments) or not normal_quantile(level):
        raise ValueError("Give at least one time.")
    sample = recipe.prepare(recipe.narrow_table(data, by), by)
    keys = sample.used(subset(sample.frame, as_list(by)))
    groups = subgroups(keys, by, missing_is_a_group=True, most=MOST_GROUPS)
    latest = max([moments.max(), *(rule.time for rule in rules)])
    fitter = GroupFitter.of(recipe.model, sample, effort, latest)
    rows = [members for _, members in groups]
    task = partial(_tabulated, fitter, moments, level, rules, otherwise)
    fits, entries = zip(*effort.map(task, rows, len(keys) // len(rows), "groups"), strict=True)
    if len(fits) == 1 and fits[0].is_blank:
        raise DataError(fits[0].notes[0])
    columns: dict[str, Any] = {
        k: np.repeat([fit.counts[k] for fit in fits], len(moments)) for k in fits[0].counts
    }
    columns["time"] = np.tile(moments, len(fits))
    columns |= {name: np.concatenate([entry[name] for entry in entries]) for name in entries[0]}
    table = beside(keys.take([members[0] for members in rows]), len(moments), columns)
    warnings = _warnings(sample, fits, min([moments.min(), *(r.time for r in rules)]), latest)
    for message, category in warnings:
        warn(message, category)
    settings = {
        "outcome": outcome,
        "by": as_list(by),
        "times": moments.tolist(),
        "model": model,
        "design": design,
        "domain": domain,
        "level": level,
    }
    settings |= {"knots": knots} if model == "spline" else {}
    settings |= {"breaks": breaks, "sensitivity": sensitivity, "specificity": specificity}
    settings |= (
        {"thresholds": [tuple(rule) for rule in rules], "otherwise": otherwise} if rules else {}
    )
    settings |= {"bootstrap": bootstrap, "seed": fitter.effort.seed} if bootstrap else {}
    given = {name: value for name, value in settings.items() if value is not None}
    return RiskTable(
        table, sample.selection.counts, given, [text for text, _ in warnings], fits, rows, fitter
    )


def _tabulated(
    fitter: GroupFitter,
    times: Floats,
    level: float,
    rules: list[Threshold],
    otherwise: str,
    rows: Indices,
) -> tuple[GroupFit, dict[str, Any]]:
    """Fit a group, and return it with its rows of the table."""
    fit, deciding = fitter(rows), [rule.time for rule in rules]
    every, place = np.unique(np.append(times, deciding), return_inverse=True)
    figures = fit.figures(every, level)
    shown = figures.at(place[: len(times)])
    entry = shown.columns()
    if rules:
        figures = figures if level == 0.95 else fit.figures(every, 0.95)
        action, chance = decide(fit, figures.at(place[len(times) :]), rules, otherwise)
        entry["action"] = np.full(len(times), action, dtype=object)
        entry["probability"] = np.full(len(times), chance)
    caveats = [fit.caveats(time) for time in times]
    # One that bears on the action alone goes in every row, as the action does.
    unshown = [x for t in deciding for x in fit.caveats(t) if not any(x in c for c in caveats)]
    notes = [" ".join(dict.fromkeys([*fit.notes, *own, *unshown])) for own in caveats]
    return fit, entry | {"method": shown.method, "note": notes}


def _warnings(
    sample: Sample, fits: Sequence[GroupFit], earliest: float, latest: float
) -> list[tuple[str, type[Warning]]]:
    said = [note.message for note in [*sample.selection.notes, *sample.plan.notes()]]
    said += unit_doubt(early_time(sample.selection.cohort), latest)
    if blank := sum(fit.is_blank for fit in fits):
        said.append(f"In {blank:,} of {len(fits):,} groups nobody has a result, so they are blank.")
    if unexamined := sum(x.unexamined is not None and earliest < x.unexamined[0] for x in fits):
        said.append(f"The prevalence of {unexamined:,} groups rests on the model: see their notes.")
    if thin := sum(any(x.touches(0.0, latest) for x in fit.thin) for fit in fits):
        said.append(f"In {thin:,} groups few or none were at risk at some time: see their notes.")
    if doubtful := sum(bool(fit.notes) and not fit.is_blank for fit in fits):
        said.append(f"{doubtful:,} fitted groups have a warning in their notes.")
    warnings: list[tuple[str, type[Warning]]] = [(message, DataWarning) for message in said]
    if late := sum(latest > fit.horizon for fit in fits):
        message = f"Time {latest:g} lies past the follow-up of {late:,} groups."
        warnings.append((message, ExtrapolationWarning))
    return warnings
