"""A risk table: for each group of a cohort, its counts, its risks and its action."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pimix._types import Flags, Floats, Indices
from pimix.analyses.groups.figures import METHODS, GroupFit
from pimix.analyses.groups.fitter import GroupFitter
from pimix.analyses.tables.contrasts import group_contrasts, place_of
from pimix.analyses.tables.curves import GroupCurve
from pimix.analyses.tables.entries import Entry
from pimix.analyses.tables.flow import Step
from pimix.analyses.tables.ordering import ranks_of
from pimix.report import export, figure, text
from pimix.report.words import HIDDEN, Words
from pimix.results.limits.recovery import COLUMNS, Contrast

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HIDDEN = {HIDDEN: "The risk is not shown, because a small count could be worked out from it."}


@dataclass(frozen=True, repr=False)
class RiskTable:
    """The result of `risk_table`. It keeps the cohort, for the report's check of fit.

    Attributes
    ----------
    table
        A row per group and time: the group's columns; people, informative, prevalent, incident and
        undetermined; time, risk, se, lower and upper; action, probability, decided and strictest,
        if there are thresholds; the method; and a note. A cell that `suppress` hides is missing.
    counts
        The account of the rows. One that `suppress` hides is left out.
    settings
        The options used.
    warnings
        What was warned of.
    """

    table: pd.DataFrame
    counts: dict[str, int]
    settings: dict[str, Any]
    warnings: list[str]
    _entries: Sequence[Entry]
    _rows: list[Indices]
    _fitter: GroupFitter
    _words: Words
    _flow: list[Step]

    @property
    def _fits(self) -> list[GroupFit]:
        return [entry.fit for entry in self._entries]

    def _per_group(self) -> pd.DataFrame:
        return self.table[:: len(self.settings["times"])].reset_index(drop=True)

    def _key_columns(self) -> pd.DataFrame:
        return self._per_group().iloc[:, : len(self.settings["by"])]

    def _keys(self) -> list[tuple[Any, ...]]:
        return list(self._key_columns().itertuples(index=False, name=None)) or [()]

    def _names(self) -> list[str]:
        return [self._words.name(values) for values in self._keys()]

    def _ranks(self, name: str) -> Indices:
        """Return each group's place among the categories of one column."""
        keys = self._key_columns().set_axis(self.settings["by"], axis="columns")
        return ranks_of(keys, name, self.settings.get("order", {}).get(name, ()))[0]

    def _place(self, reference: Any) -> int:
        return place_of(self._key_columns(), reference)

    def _at(self, time: float) -> tuple[Floats, Flags]:
        """Return each group's risk and limits at a time asked for, and whether they are hidden."""
        j = int(np.searchsorted(self._entries[0].times, time))
        figures = np.array([entry.values[[0, 2, 3], j] for entry in self._entries])
        return figures, np.array([entry.hidden[j] for entry in self._entries])

    def _hides(self, time: float) -> Flags:
        """Say which groups' risks `suppress` hides at a time, which need not be the table's."""
        hidden = np.zeros(len(self._entries), dtype=bool)
        if least := self.settings.get("suppress"):
            for j, (entry, rows) in enumerate(zip(self._entries, self._rows, strict=True)):
                hidden[j] = not entry.fit.is_blank and entry.hides(
                    time, self._fitter.subset(rows), least
                )
        return hidden

    def wide(self) -> pd.DataFrame:
        """Return a row per group, with risks and their confidence limits written as percentages."""
        return text.wide(self)

    def _methods(self) -> dict[str, str]:
        """Return the methods that the table uses, in words."""
        used = set(self.table["method"])
        return {name: words for name, words in (METHODS | _HIDDEN).items() if name in used}

    def _curves(self, most: int) -> dict[int, GroupCurve]:
        """Return the curves of the largest groups that have one, and no hidden risk."""
        curves: dict[int, GroupCurve] = {}
        level = self.settings["level"]
        least = self.settings.get("suppress", 0)
        for j, entry in sorted(enumerate(self._entries), key=lambda x: -x[1].fit.counts["people"]):
            if len(curves) < most and entry.has_curve:
                sample = self._fitter.subset(self._rows[j])
                curve = GroupCurve(entry.fit, self._fitter, sample, level, least, entry.points())
                curves |= {j: curve} if curve.has_length else {}
        return dict(sorted(curves.items()))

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
            and p. The confidence limits come from each risk's own, so they hold for groups with few
            events, and p is 1 less the level at which one of them would touch no difference.
            A contrast with a hidden risk is missing.
        """
        keys = self._key_columns()
        times = np.array(self.settings["times"])
        level = self.settings["level"]
        table = group_contrasts(
            self._fitter, self._fits, self._rows, keys, reference, times, kind, level
        )
        hidden = np.column_stack([self._at(time)[1] for time in times])
        first = self._place(reference)
        rows = np.delete(hidden | hidden[first], first, axis=0).ravel()
        table.loc[rows, list(COLUMNS)] = np.nan
        return table

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the curves and bands of the largest groups, twelve at most.

        A curve ends where fewer than ten people remain. Below are the numbers under observation.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default, those of a new figure.
        """
        return figure.draw(self, ax)

    def save(
        self, path: str | os.PathLike[str], *, contrasts: Any = None, kind: Contrast = "difference"
    ) -> None:
        """Write the table as .csv, a workbook as .xlsx, or the whole report as one .html file.

        Parameters
        ----------
        path
            The file, whose suffix chooses the form.
        contrasts
            A reference group, as in `RiskTable.contrasts`. The workbook and the report then compare
            each group with it.
        kind
            ``"difference"`` or ``"ratio"``, for those comparisons.
        """
        export.save(self, path, contrasts, kind)

    def __repr__(self) -> str:
        return text.printed(self)

    def _repr_html_(self) -> str:
        return text.in_notebook(self)
