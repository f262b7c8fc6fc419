"""Stratified, clustered samples: variance by Taylor linearisation."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note
from pimix._types import Floats, Indices, RowTerms
from pimix.data.outcomes import ColumnNames
from pimix.frames.columns import numbers, refuse
from pimix.sampling.clusters import Clusters
from pimix.sampling.partition import Columns, Partition, as_list
from pimix.sampling.plan import freeze, lonely_error, redraw, sampling_weights
from pimix.sampling.totals import Lonely, Strata, at, by_unit, times


@dataclass(frozen=True)
class Survey(ColumnNames):
    """A probability sample, with standard errors as in R's survey package.

    Parameters
    ----------
    weights
        Column of sampling weights. Their scale does not matter. Without it, the design only allows
        for strata and clusters, such as a person's several rounds.
    strata
        Column, or columns, that define the first-stage strata.
    clusters
        Column of primary sampling units, or a column for each stage. Labels count within the
        stratum or unit above. By default each row is a unit.
    fpc
        Column, or a column for each stage, with the number of units in the population or, if no
        value exceeds 1, the fraction sampled. Without it, sampling is with replacement.
    lonely
        What a stratum with one sampled unit adds to the variance: ``"error"`` refuses it,
        ``"certainty"`` adds nothing, ``"adjust"`` compares it with the overall mean, and
        ``"average"`` adds the average of the other strata.

    Examples
    --------
    >>> sample = pimix.simulate.hyun(seed=1)
    >>> design = pimix.Survey("weight", strata="stratum")
    >>> pimix.fit(sample, pimix.Intervals("L", "R", "C"), "x1 + x2", design=design).converged
    True
    """

    weights: str | None = None
    strata: Columns | None = None
    clusters: Columns | None = None
    fpc: Columns | None = None
    _: KW_ONLY
    lonely: Lonely = "error"

    def __post_init__(self) -> None:
        super().__post_init__()
        freeze(self, "strata", "clusters", "fpc")
        if len(as_list(self.fpc)) > max(1, len(as_list(self.clusters))):
            raise ValueError("fpc has more columns than there are stages of clusters.")

    def _weights(self, frame: pd.DataFrame) -> Floats:
        return (
            np.ones(len(frame)) if self.weights is None else sampling_weights(frame, self.weights)
        )

    def _plan(self, frame: pd.DataFrame) -> "Stages":
        return Stages(self._weights(frame), self._stages(frame))

    def _stages(self, frame: pd.DataFrame, count: Indices | None = None) -> list["Stage"]:
        """Read the stages. A later one matters only as far as the earlier ones are exhausted.

        A row may stand for `count` rows that agree in the design's columns.
        """
        clusters, sizes = as_list(self.clusters), as_list(self.fpc)
        parents, names = Partition.whole(len(frame)).split(frame, self.strata), as_list(self.strata)
        reach, stages = np.ones(len(parents)), []
        for depth in range(max(1, len(sizes))):
            units = parents.split(frame, clusters[depth]) if clusters else None
            parent = parents.code if units is None else parents.code[units.member]
            sampled = np.bincount(parent, None if clusters else count).astype(np.intp)
            fraction = _fraction(frame, sizes[depth], parents, sampled) if sizes else 0.0 * reach
            alone = (sampled == 1) & (fraction < 1 - 1e-9)
            if alone.any() and (self.lonely == "error" or (alone.all() and depth == 0)):
                raise lonely_error(parents.named(frame, names or None, alone))
            share = reach * (1 - fraction)
            factor = share * sampled / np.maximum(sampled - 1, 1)
            strata = Strata(sampled, factor, np.ones(len(factor)), alone, self.lonely)
            stages.append(Stage(None if units is None else units.code, parent, share, strata))
            if units is not None:
                parents, reach, names = units, (reach * fraction)[parent], [*names, clusters[depth]]
        return stages


def _fraction(frame: pd.DataFrame, name: str, strata: Partition, sampled: Indices) -> Floats:
    values = numbers(frame, name)
    remedy = "Give the number of units in the stratum's population, or the fraction sampled."
    refuse(frame, ~(values > 0), f"Column {name!r} is zero, negative or missing", remedy)
    given = strata.constant(frame, name, values, remedy)
    fraction = given if given.max() <= 1 else sampled / given
    too_small = (fraction > 1 + 1e-9)[strata.code]
    refuse(frame, too_small, f"Column {name!r} is less than the number of units sampled", remedy)
    return np.asarray(np.minimum(fraction, 1.0))


@dataclass(frozen=True)
class Stage:
    """Units drawn within groups. `share` is the part of each group's variance that counts."""

    unit: Indices | None  # of each row; None where each row is a unit
    group: Indices
    share: Floats
    strata: Strata

    def spread(self, weighted: RowTerms, rows: Indices | None) -> Floats:
        """Return the variance of totals that drawing these units causes."""
        if self.unit is not None:
            weighted, rows = by_unit(weighted, at(self.unit, rows))
        return self.strata.spread(weighted, at(self.group, rows))

    def multipliers(self, random: np.random.Generator, earlier: Floats) -> tuple[Floats, Floats]:
        """Return Rao and Wu's rescaled multiplier for each row, and its mean square.

        `earlier` is the mean square of the stages above, which this one's spread must allow for.
        """
        sizes, lonely = self.strata.sizes, self.strata.lonely
        if lonely == "average" and self.strata.alone.any():
            raise DataError("lonely='average' has no bootstrap. Use 'adjust' or 'certainty'.")
        drawn = (
            redraw(random, self.group, sizes - 1) * (sizes / np.maximum(sizes - 1, 1))[self.group]
        )
        single = (sizes == 1)[self.group]
        drawn[single] = random.choice([0.0, 2.0], single.sum()) if lonely == "adjust" else 1.0
        share = np.where((sizes > 1) | (lonely == "adjust"), self.share, 0.0)[self.group]
        if self.unit is not None:
            drawn, share = drawn[self.unit], share[self.unit]
        return 1 + np.sqrt(share / earlier) * (drawn - 1), earlier + share


@dataclass(frozen=True)
class Stages:
    """A survey design, read from a table."""

    weight: Floats
    stages: list[Stage]

    counts_people: ClassVar[bool] = False
    adds_to_model: ClassVar[bool] = False

    def spread(self, terms: RowTerms, rows: Indices | None = None) -> Floats:
        """Return the linearised covariance."""
        weighted = times(terms, at(self.weight, rows))
        return np.asarray(sum(stage.spread(weighted, rows) for stage in self.stages))

    def replicate(self, random: np.random.Generator) -> Floats:
        """Redraw the units within their strata."""
        weight, square = self.weight, np.ones(len(self.weight))
        for stage in self.stages:
            multiplier, square = stage.multipliers(random, square)
            weight = weight * multiplier
        return weight

    def clusters(self, rows: Indices | None) -> Clusters | None:
        """Return the first stage's clusters."""
        if (first := self.stages[0]).unit is None:
            return None
        return Clusters(at(first.unit, rows), first.group, first.strata.sizes)

    def notes(self) -> list[Note]:
        """Warn where the variance rests on few clusters."""
        first = self.stages[0]
        freedom = len(first.group) - len(first.share)
        if first.unit is None or freedom >= 10:
            return []
        return [
            Note(
                f"The design has only {freedom} degrees of freedom (clusters less strata), so "
                "standard errors are unstable and limits wide."
            )
        ]
