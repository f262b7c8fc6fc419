"""Paths with their standardised terms and their weights: the cohort of a hidden-state model."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from pimix._types import Floats, Indices
from pimix.formulas.matrix import INTERCEPT
from pimix.frames.columns import column, subset
from pimix.models.states.curve import PERIOD, StatesCurve, periods
from pimix.models.states.paths import Paths


def rows_for(
    paths: Paths, table: pd.DataFrame, columns: list[str], kind: str, breaks: Sequence[float]
) -> tuple[pd.DataFrame, bool]:
    """Return the covariates of a regression, and whether they have a row for each person.

    Otherwise they have one for each row of the paths. No gap follows a last row, so for a rate it
    repeats the row before.
    """
    table = subset(table, columns)
    if kind == "first" or (not breaks and all(_is_constant(paths, table, x) for x in columns)):
        return table.take(paths.source[paths.starts[:-1]]), True
    rows = np.arange(len(paths.time))
    if kind == "rate":
        rows[paths.starts[1:] - 1] -= np.diff(paths.starts) > 1
    table = table.take(paths.source[rows])
    return table.assign(**{PERIOD: periods(breaks, paths.time[rows])}) if breaks else table, False


def _is_constant(paths: Paths, table: pd.DataFrame, name: str) -> bool:
    series = column(table, name)
    values = (series.to_numpy() if series.dtype == np.float64 else pd.factorize(series)[0])[
        paths.source
    ]
    changes = values[1:] != values[:-1]
    changes[paths.starts[1:-1] - 1] = False
    return not changes.any()


@dataclass(frozen=True)
class Panel:
    """People's paths, and the columns of their terms.

    Attributes
    ----------
    terms
        Rows of a predictor's slot, a column and a place in `theta`. Column -1 is the intercept, and
        those of `by_person` come before those of `by_row`. An offset's place is past the last.
    prior, case_weight
        The weights of the prior's observations and of a typical case, or 0 if there are none.
    redraw
        In a bootstrap replicate, the seed with which the counts of outside studies are redrawn.
    """

    paths: Paths
    terms: Indices
    by_person: Floats
    by_row: Floats
    weight: Floats | None = None
    prior: float = 0.0
    case_weight: float = 0.0
    redraw: int | None = None

    @classmethod
    def of(cls, curve: StatesCurve, paths: Paths, table: pd.DataFrame, *kinds: str) -> Self:
        """Work out the terms. Regressions of other kinds than those named are at their means."""
        paths = paths.cut_at(curve.breaks)
        matrices = {}
        for j, regression in enumerate(curve.regressions):
            is_wanted = not kinds or regression.kind in kinds or not regression.columns()
            if regression.terms.columns and is_wanted:
                columns = regression.columns()
                rows, is_fixed = rows_for(paths, table, columns, regression.kind, regression.breaks)
                matrices[j] = regression.terms.matrix(rows), is_fixed
        # Columns are told apart by whether they change, their regression, name, centre and spread.
        terms: list[tuple[int, tuple[bool, int, str, float, float] | None, int]] = []
        for x in curve.equations:
            scaling = x.scaling
            matrix, is_fixed = matrices.get(x.regression, (None, True))
            for name, centre, spread, place in zip(
                scaling.names, scaling.centre, scaling.spread, x.places.tolist(), strict=True
            ):
                if name == INTERCEPT:
                    terms.append((x.slot, None, place))
                elif matrix is not None:
                    terms.append(
                        (x.slot, (not is_fixed, x.regression, name, centre, spread), place)
                    )
            if matrix is not None and matrix.offset is not None:
                terms.append((x.slot, (not is_fixed, x.regression, "", 0.0, 1.0), len(curve.theta)))
        keys = sorted({key for _, key, _ in terms if key is not None})
        changing = sum(key[0] for key in keys)
        by_person = np.empty((len(keys) - changing, len(paths)))
        by_row = np.empty((changing, len(paths.time)))
        for out, (_, j, name, centre, spread) in zip([*by_person, *by_row], keys, strict=True):
            matrix = matrices[j][0]
            out[:] = matrix.column(name) if name else matrix.offset
            out -= centre
            out /= spread
        listed = [(slot, -1 if key is None else keys.index(key), at) for slot, key, at in terms]
        return cls(paths, np.array(listed, np.intp).reshape(-1, 3), by_person, by_row)

    def __len__(self) -> int:
        return len(self.paths)

    def take(self, people: Indices) -> Self:
        """Return some people."""
        paths, rows = self.paths.take(people)
        return replace(
            self,
            paths=paths,
            by_person=self.by_person.take(people, axis=1),
            by_row=self.by_row.take(rows, axis=1),
            weight=None if self.weight is None else self.weight[people],
        )

    # What `inference` asks of a cohort.

    def weights(self) -> Floats:
        """Return the weights as an array."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def in_units(self, unit: float) -> Self:
        """Return the panel with every weight divided by `unit`."""
        weight = self.weights() / unit
        return replace(
            self, weight=weight, prior=self.prior / unit, case_weight=self.case_weight / unit
        )

    def reweighted(self, weight: Floats) -> Self:
        """Return a replicate, without the people whose weight is zero."""
        redraw = zlib.crc32(weight.tobytes())
        return replace(self, weight=weight, redraw=redraw).take(np.flatnonzero(weight))

    def collapsed(self) -> tuple[Self, None]:
        """Merge nobody."""
        return self, None

    def canonical(self) -> Self:
        """Return the people as they are, which is in the order of their labels."""
        return self
