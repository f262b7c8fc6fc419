"""Risk tables: for each group of a cohort, its counts, its risks and its action."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import DataError, DataWarning, ExtrapolationWarning, warn
from pimix._types import Data, Floats, Indices, Progress
from pimix.data.frames import as_frame, subset
from pimix.data.selection import Outcome
from pimix.models.screens.accuracy import Test
from pimix.report import export
from pimix.report.actions import checked_thresholds, decide
from pimix.report.check import step_curve
from pimix.report.groups import GroupFit, GroupFitter, group_recipe
from pimix.results import plots
from pimix.results.coefficients import normal_quantile
from pimix.results.population import subgroups
from pimix.results.risk import COLUMNS, beside, checked_times
from pimix.sampling.bootstrap import Effort, Seed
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
        thresholds; and a note.
    counts, settings, warnings
        The account of the rows, the options used, and what was warned of.
    """

    table: pd.DataFrame
    counts: dict[str, int]
    settings: dict[str, Any]
    warnings: list[str]
    _fits: list[GroupFit]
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
        return table.assign(note=groups["note"]) if groups["note"].any() else table

    def _largest(self, most: int) -> list[int]:
        fitted = [j for j, fit in enumerate(self._fits) if fit.curve is not None]
        return sorted(sorted(fitted, key=lambda j: -self._fits[j].counts["people"])[:most])

    def _curve(self, j: int) -> dict[str, Floats]:
        curve = self._fits[j].curve
        assert curve is not None
        grid = plots.time_grid(curve, curve.horizon)
        return {"time": grid, **self._fits[j].risks(grid, self.settings["level"])}

    def _step(self, j: int, times: Floats) -> Floats:
        """Return a group's nonparametric risk."""
        fit = self._fits[j]
        step = step_curve(fit.curve, self._fitter.subset(self._rows[j]))
        return np.asarray(-np.expm1(-step.hazard(fit.people(len(times)), times)[0]))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves and bands of the largest groups, twelve at most."""
        ax, names = plots.new_axes(ax), self._names()
        for j in self._largest(_MOST_CURVES):
            plots.draw(
                ax, self._curve(j), names[j], self.settings["model"] in ("npmle", "semiparametric")
            )
        return plots.finish(ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table as .csv or .xlsx, or the whole report as one .html file."""
        export.save(self, path)

    def __repr__(self) -> str:
        wide = self.wide()
        notes = [
            f"{name}. {note}"
            for name, note in zip(self._names(), wide.get("note", ()), strict=False)
            if note
        ]
        return "\n".join(
            [wide.drop(columns="note", errors="ignore").to_string(index=False), *notes]
        )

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
    knots: int | Sequence[float] = 5,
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

    A group too sparse to fit has NaN for its risks, and the reason in its note.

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
    moments = checked_times(times)
    rules = checked_thresholds(thresholds)
    effort = Effort(bootstrap, seed, n_jobs, progress)
    if not len(moments) or not normal_quantile(level):
        raise ValueError("Give at least one time.")
    recipe = group_recipe(
        outcome, model, design, knots, breaks, Test(sensitivity, specificity), domain
    )
    sample = recipe.prepare(as_frame(data), by)
    keys = sample.used(subset(sample.frame, as_list(by)))
    groups = subgroups(keys, by, missing_is_a_group=True, most=MOST_GROUPS)
    fitter, rows = GroupFitter.of(recipe.model, sample, effort), [members for _, members in groups]
    fits = effort.map(fitter, rows, len(keys) // len(rows), "groups")
    latest = max([moments.max(), *(rule.time for rule in rules)])
    late = [fit.curve is not None and latest > fit.curve.horizon for fit in fits]
    risks = [fit.risks(moments, level) for fit in fits]
    columns: dict[str, Any] = {
        k: np.repeat([fit.counts[k] for fit in fits], len(moments)) for k in fits[0].counts
    }
    columns["time"] = np.tile(moments, len(fits))
    columns |= {name: np.concatenate([risk[name] for risk in risks]) for name in COLUMNS[1:]}
    if rules:
        actions, chances = zip(*(decide(fit, rules, otherwise) for fit in fits), strict=True)
        columns["action"] = np.repeat(np.array(actions, dtype=object), len(moments))
        columns["probability"] = np.repeat(chances, len(moments))
    notes = [
        " ".join(
            [*fit.notes, f"Follow-up ends at {fit.curve.horizon:.3g}."]
            if past and fit.curve
            else fit.notes
        )
        for fit, past in zip(fits, late, strict=True)
    ]
    labels = keys.take([members[0] for members in rows])
    table = beside(labels, len(moments), columns | {"note": np.repeat(notes, len(moments))})
    said = [(note.message, DataWarning) for note in [*sample.selection.notes, *sample.plan.notes()]]
    if (sparse := sum(fit.curve is None for fit in fits)) == len(fits) == 1:
        raise DataError(fits[0].notes[0])
    if sparse:
        said.append(
            (
                f"{sparse:,} of {len(fits):,} groups are too sparse to fit: see their notes.",
                DataWarning,
            )
        )
    if doubtful := sum(bool(fit.curve and fit.notes) for fit in fits):
        said.append((f"{doubtful:,} fitted groups have a warning in their notes.", DataWarning))
    warnings: list[tuple[str, type[Warning]]] = list(said)
    if any(late):
        warnings.append(
            (
                f"Time {latest:g} lies past the follow-up of {sum(late):,} groups.",
                ExtrapolationWarning,
            )
        )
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
