"""A group's entry in a risk table: its figures and action, less whatever must be hidden."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pimix._types import Flags, Floats, Indices
from pimix.analyses.groups.figures import Figures, GroupFit
from pimix.analyses.groups.fitter import GroupFitter
from pimix.analyses.tables import suppression
from pimix.analyses.tables.actions import Decision, Rules
from pimix.inference.analysis import Sample
from pimix.report.words import COUNTS, HIDDEN


@dataclass(frozen=True)
class Entry:
    """`values` are risks, errors and limits at `times`: those of the table and of the thresholds.

    They are missing where `hidden`. `columns` are the group's part of the table, from the risk on.
    """

    fit: GroupFit
    times: Floats
    values: Floats
    hidden: Flags
    columns: dict[str, Any]
    has_curve: bool

    @classmethod
    def of(
        cls,
        fitter: GroupFitter,
        times: Floats,
        level: float,
        rules: Rules,
        least: int,
        rows: Indices,
    ) -> Self:
        """Fit a group. `least` is the least count that may be shown, or 0."""
        fit = fitter(rows)
        deciding = [rule.time for rule in rules.thresholds]
        every, place = np.unique(np.append(times, deciding), return_inverse=True)
        figures = fit.figures(every, level)
        hidden = every < 0
        has_curve = not fit.is_blank
        if least and has_curve:
            sample = fitter.subset(rows)
            hidden = suppression.hidden_risks(fit, sample, every, least)
            ends = suppression.hidden_risks(fit, sample, np.array([0.0, fit.horizon]), least)
            has_curve = not (hidden.any() or ends.any())
        values = np.where(hidden, np.nan, figures.values)
        method = [HIDDEN if gone else x for x, gone in zip(figures.method, hidden, strict=True)]
        shown = Figures(values, method).at(place[: len(times)])
        columns = shown.columns()
        is_tiny = suppression.is_tiny(fit, least)
        if deciding:
            figures = figures if level == 0.95 else fit.figures(every, 0.95)
            decision = rules.decide(fit, figures.at(place[len(times) :]))
            if is_tiny:
                decision = Decision()
            elif hidden[place[len(times) :]].any():
                decision = decision._replace(probability=np.nan)
            for name, value in decision._asdict().items():
                kind = type(value) if name in ("probability", "decided") else object
                columns[name] = np.full(len(times), value, dtype=kind)
        caveats = [fit.caveats(time) for time in times]
        # One that bears on the action alone goes in every row, as the action does.
        unshown = [x for t in deciding for x in fit.caveats(t) if not any(x in c for c in caveats)]
        notes = [" ".join(dict.fromkeys([*fit.notes, *at_time, *unshown])) for at_time in caveats]
        if least:
            is_mute = is_tiny and not fit.is_blank
            notes = ["" if is_mute else suppression.without_counts(note) for note in notes]
        columns |= {"method": shown.method, "note": notes}
        return cls(fit, every, values, hidden, columns, has_curve)

    def hides(self, time: float, sample: Sample, least: int) -> bool:
        """Say whether the risk at any time gives a small count, alone or beside those shown."""
        every = np.union1d(self.times, [time])
        hidden = suppression.hidden_risks(self.fit, sample, every, least)
        shown = np.isin(every, self.times[~self.hidden])
        return bool(hidden[shown | (every == time)].any())

    def points(self) -> dict[str, Floats]:
        """Return the times with their figures."""
        return {"time": self.times, **Figures(self.values, []).columns()}


def columns_of(entries: Sequence[Entry], times: Floats, least: int) -> dict[str, Any]:
    """Return a table's columns from the counts on, with a row per group and time."""
    counts = np.array([[entry.fit.counts[name] for name in COUNTS] for entry in entries])
    columns: dict[str, Any] = dict(zip(COUNTS, np.repeat(counts.T, len(times), 1), strict=True))
    if least:
        hidden = np.repeat(suppression.hidden_counts(counts, least).T, len(times), 1)
        for name, mask in zip(COUNTS, hidden, strict=True):
            columns[name] = pd.arrays.IntegerArray(np.where(mask, 0, columns[name]), mask)
    columns["time"] = np.tile(times, len(entries))
    names = entries[0].columns
    return columns | {k: np.concatenate([entry.columns[k] for entry in entries]) for k in names}
