"""Effects that change over time, as further terms whose values change at given times."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from pimix._errors import DataError, listing
from pimix._types import Floats, Indices
from pimix.data.outcomes import Onsets
from pimix.formulas.matrix import Matrix

_PERIODS, _MOST_TERMS = 12, 200
STEP = "step in "
"""Begins the name of a term by which the baseline changes."""


def _require_few(terms: int) -> None:
    if terms > _MOST_TERMS:
        raise DataError(f"varying would add over {_MOST_TERMS} terms. Give fewer, or fewer breaks.")


def interval_names(breaks: Floats) -> list[str]:
    """Return names such as "(0, 5]"."""
    return [f"({a:.10g}, {b:.10g}{']' if b < np.inf else ')'}" for a, b in pairwise(breaks)]


def event_cuts(onsets: Onsets, weight: Floats | None, periods: int) -> Floats:
    """Return times that cut follow-up into periods with about as many diagnoses each."""
    cases = np.flatnonzero((onsets.right > 0) & (onsets.right < np.inf))
    if not len(cases):
        return np.zeros(0)
    times, weights = onsets.right[cases], None if weight is None else weight[cases]
    shares = np.arange(1, periods) / periods + 1e-9
    cuts = np.unique(np.quantile(times, shares, weights=weights, method="inverted_cdf"))
    return np.asarray(cuts[cuts < times.max()])


@dataclass(frozen=True)
class Varying:
    """Terms, less their means, times functions of the period between `cuts`.

    `basis` has a row for each function, which `suffixes` names, and a column for each period.
    With `steps`, the functions are terms too, by which the baseline changes. Another centre then
    moves only those, and no risk.
    """

    names: tuple[str, ...]
    centre: Floats
    cuts: Floats
    basis: Floats
    suffixes: tuple[str, ...]
    steps: bool = False

    @classmethod
    def of(
        cls,
        names: Sequence[str],
        means: Matrix,
        breaks: Sequence[float] | None,
        onsets: Onsets,
        weight: Floats | None,
        steps: bool,
    ) -> Self:
        """Return a step at each break, or without breaks a parabola in the rank of the period."""
        if not names:
            raise DataError("varying has no terms.")
        if lacking := [name for name in names if name not in means.names]:
            raise DataError(f"varying has {listing(map(repr, lacking))}, which the formula lacks.")
        if breaks is None:
            cuts = event_cuts(onsets, weight, _PERIODS)
            rank = np.linspace(-1, 1, len(cuts) + 1)
            basis = np.array([rank, rank**2 - np.mean(rank**2)])[: len(cuts)]
            suffixes = ["time", "time^2"][: len(cuts)]
        else:
            first = 0.0 if onsets.entry is None else onsets.entry.min()
            cuts = np.array(breaks)
            cuts = cuts[(first < cuts) & (cuts < onsets.last_time())]
            _require_few(len(names) * len(cuts))
            basis = np.eye(len(cuts) + 1)[1:]
            suffixes = [f"time{x}" for x in interval_names(np.append(cuts, np.inf))]
        if not len(cuts):
            raise DataError(
                "An effect cannot be seen to vary: "
                + ("the diagnoses are at one time." if breaks is None else "")
                + ("no break lies inside the follow-up." if breaks is not None else "")
            )
        _require_few(len(names) * len(basis))
        centre = np.ravel([means.columns[means.names.index(name)] for name in names])
        return cls(tuple(names), centre, cuts, basis, tuple(suffixes), steps)

    def added(self, name: str) -> list[str]:
        """Name the terms that one term gains."""
        return [f"{name}:{suffix}" for suffix in self.suffixes]

    def terms(self) -> list[str]:
        """Name all the further terms."""
        gained = [term for name in self.names for term in self.added(name)]
        return gained + [STEP + suffix for suffix in self.suffixes if self.steps]

    def multiplied(self, matrix: Matrix, factors: Floats) -> Matrix:
        """Return a matrix with the further terms, given each function's value in each row."""
        columns = list(matrix.columns)
        for name, centre in zip(self.names, self.centre, strict=True):
            columns += list((matrix.column(name) - centre) * factors)
        if self.steps:
            columns += list(factors)
        return replace(matrix, names=(*matrix.names, *self.terms()), columns=tuple(columns))

    def widened(self, matrix: Matrix, period: Indices) -> Matrix:
        """Return the same, given each row's period."""
        return self.multiplied(matrix, self.basis.take(period, axis=1))
