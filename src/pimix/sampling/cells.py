"""A design over partitions, read from the distinct values that its columns take in each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from pimix._types import Floats, Indices, RowTerms
from pimix.frames.columns import subset
from pimix.models.reference import NORMAL, Reference
from pimix.sampling.clusters import reference_of
from pimix.sampling.partition import Partition, as_list
from pimix.sampling.survey import Stages, Survey
from pimix.sampling.totals import Strata, moments, sums_by, times
from pimix.sampling.two_phase import Phases, TwoPhase


def cells_of(design: Survey | TwoPhase, frame: pd.DataFrame) -> tuple[pd.DataFrame, Indices]:
    """Return the distinct values of a design's columns, and each row's among them or -1."""
    cell, rows, names = np.full(len(frame), -1), np.arange(len(frame)), as_list(design.strata)
    if isinstance(design, TwoPhase):  # a row of no weight was never in the sample
        rows = np.flatnonzero(design._weights(frame))
        names += [design.weights]
    else:
        names += as_list(design.clusters) + as_list(design.fpc)
    own = subset(frame, names).take(rows)
    if not len(rows):
        return own, cell
    partition = Partition.whole(len(rows)).split(own, names)
    cell[rows] = partition.code
    return own.take(partition.member), cell


class CellSums(NamedTuple):
    """A partition's cells that hold a row used, their totals, and any squares of its rows."""

    held: Indices
    totals: Floats
    squares: Floats


def sums_of(
    design: Survey | TwoPhase, terms: RowTerms, weight: Floats, cell: Indices, factor: Floats | None
) -> CellSums:
    """Return them for the rows used. Each cell has a `factor` where the rows are the units."""
    held, own = np.unique(cell, return_inverse=True)
    terms = times(terms, weight) if isinstance(design, Survey) else terms
    squares, totals = moments(terms, own, len(held), None if factor is None else factor[held])
    return CellSums(held, totals, squares)


@dataclass(frozen=True)
class DesignCells:
    """A plan whose rows are the partitions' cells, of which partition k's start at starts[k]."""

    plan: Stages | Phases
    starts: Indices

    @classmethod
    def of(
        cls, design: Survey | TwoPhase, tables: Sequence[pd.DataFrame], counts: Sequence[Indices]
    ) -> Self:
        """Read the design from each partition's cells, and their numbers of rows."""
        frame, count = pd.concat([x for x in tables if len(x)]), np.concatenate(counts)
        starts = np.cumsum([0, *map(len, tables)])
        if isinstance(design, TwoPhase):
            return cls(design._plan(frame, count), starts)
        return cls(Stages(np.ones(len(frame)), design._stages(frame, count)), starts)

    def _strata(self) -> tuple[Strata, Indices] | None:
        """Return the strata and each cell's, where the rows are the units."""
        if isinstance(self.plan, Phases):
            return self.plan.strata, self.plan.stratum
        first = self.plan.stages[0]
        return (first.strata, first.group) if first.unit is None else None

    def factors(self) -> Sequence[Floats | None]:
        """Return the `factor` of each partition's sums."""
        if (found := self._strata()) is None:
            return [None] * (len(self.starts) - 1)
        return np.split(found[0].factor[found[1]], self.starts[1:-1])

    def spread(self, parts: Sequence[CellSums], influence: Floats) -> tuple[Floats, Reference]:
        """Return the design's covariance of the totals, and the law of the estimates."""
        held = np.concatenate([x.held + at for x, at in zip(parts, self.starts, strict=False)])
        totals = np.hstack([x.totals for x in parts])

        def terms(rows: Indices) -> Floats:
            return totals.take(rows, axis=1)

        if (found := self._strata()) is None:
            law = reference_of(self.plan.clusters(held), terms, influence)
            return self.plan.spread(terms, held), law
        strata, stratum = found[0], found[1][held]
        squares = np.sum([x.squares for x in parts], axis=0)
        return strata.of_moments(
            squares, sums_by(terms, stratum, len(strata.sizes)), stratum
        ), NORMAL
