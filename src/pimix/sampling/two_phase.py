"""Samples drawn from a cohort: the variance of the cohort, plus that of sampling from it."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note
from pimix._types import Data, Flags, Floats, Indices, RowTerms
from pimix.data.outcomes import ColumnNames
from pimix.data.subjects import Subjects
from pimix.files.roles import Role
from pimix.formulas.uses import Uses
from pimix.frames.columns import column, indicator, refuse
from pimix.frames.sources import as_frame
from pimix.sampling.partition import Columns, Partition, as_list
from pimix.sampling.plan import freeze, lonely_error, redraw, sampling_weights
from pimix.sampling.totals import Lonely, Strata, at


@dataclass(frozen=True)
class TwoPhase(ColumnNames):
    """A stratified simple random sample from a cohort: Hyun (2.9) and (2.10).

    Parameters
    ----------
    weights
        Column of the stratum's size in the cohort over its size in the sample.
    strata
        Column, or columns, that define the sampling strata.
    lonely
        The policy for a stratum with one sampled row and a weight above 1, as in `Survey`.

    Examples
    --------
    >>> sample = pimix.simulate.hyun(seed=1)
    >>> design = pimix.TwoPhase("weight", "stratum")
    >>> pimix.fit(sample, pimix.Intervals("L", "R", "C"), "x1 + x2", design=design).converged
    True
    """

    weights: str
    strata: Columns
    _: KW_ONLY
    lonely: Lonely = "error"

    def __post_init__(self) -> None:
        super().__post_init__()
        freeze(self, "strata")

    def _weights(self, frame: pd.DataFrame) -> Floats:
        return sampling_weights(frame, self.weights)

    def _plan(self, frame: pd.DataFrame, count: Indices | None = None) -> "Phases":
        """Read the strata. A row may stand for `count` rows that agree in the design's columns."""
        weight = self._weights(frame)
        remedy = (
            "A TwoPhase weight is the stratum's size in the cohort over its size in the sample. "
            "For other weights, use Survey."
        )
        refuse(frame, weight < 1 - 1e-9, f"The weight in {self.weights!r} is below 1", remedy)
        strata = Partition.whole(len(frame)).split(frame, self.strata)
        inverse = np.maximum(strata.constant(frame, self.weights, weight, remedy), 1.0)
        sizes = np.bincount(strata.code, count).astype(np.intp)
        alone = (sizes == 1) & (inverse > 1 + 1e-9)
        if alone.any() and (self.lonely == "error" or alone.all()):
            raise lonely_error(strata.named(frame, self.strata, alone))
        return Phases(
            weight, strata.code, Strata(sizes, inverse * (inverse - 1), inverse, alone, self.lonely)
        )


@dataclass(frozen=True)
class Phases:
    """A two-phase design, read from a table."""

    weight: Floats
    stratum: Indices
    strata: Strata

    counts_people: ClassVar[bool] = False
    adds_to_model: ClassVar[bool] = True

    def spread(self, terms: RowTerms, rows: Indices | None = None) -> Floats:
        """Return the sum over strata of N (1 - p) / p times the terms' covariance."""
        return self.strata.spread(terms, at(self.stratum, rows))

    def replicate(self, random: np.random.Generator) -> Floats:
        """Redraw the cohort's stratum sizes, and the sample within each stratum."""
        code, strata = self.stratum, self.strata
        if strata.lonely == "average" and strata.alone.any():
            raise DataError("lonely='average' has no bootstrap. Use 'adjust' or 'certainty'.")
        sizes = strata.sizes * strata.weight
        cohort = random.multinomial(round(sizes.sum()), sizes / sizes.sum()).astype(float)
        if strata.lonely == "adjust":
            swing = random.choice([-1.0, 1.0], len(sizes)) * np.sqrt(1 - 1 / strata.weight)
            cohort = np.where(strata.alone, sizes * (1 + swing), cohort)
        return np.asarray(redraw(random, code, strata.sizes) * (cohort / strata.sizes)[code])

    def clusters(self, rows: Indices | None) -> None:
        """Return no clusters."""

    def notes(self) -> list[Note]:
        """Return no warnings."""
        return []


def sampled_rows(frame: pd.DataFrame, name: str) -> Flags:
    """Return a complete column that says who was sampled."""
    flag = indicator(frame, name)
    refuse(frame, np.isnan(flag), f"Column {name!r} is missing", "Code everyone as 1 or 0.")
    if not flag.any():
        raise DataError(f"Column {name!r} marks nobody as sampled.")
    return np.asarray(flag == 1)


def derive_weights(
    cohort: Data, sampled: str, strata: Columns, *, id: str | None = None, name: str = "weight"
) -> pd.DataFrame:
    """Return the sampled rows of a full cohort, with their weights for `TwoPhase`.

    Parameters
    ----------
    cohort
        A table with a row for everyone in the cohort.
    sampled
        Column that is 1 for those in the sample and 0 for the rest.
    strata
        Column, or columns, that define the sampling strata.
    id
        Column that identifies the subject, if subjects have several rows.
    name
        The name of the new column.

    Examples
    --------
    >>> cohort = {"case": [1, 1, 0, 0, 0, 0], "typed": [1, 1, 1, 1, 0, 0]}
    >>> pimix.derive_weights(cohort, "typed", "case")["weight"].tolist()
    [1.0, 1.0, 2.0, 2.0]
    """
    frame = as_frame(cohort, Uses(id, others=Role.UNKNOWN))
    if name in frame.columns:
        raise DataError(f"The cohort already has a column {name!r}. Choose another with name=.")
    if id is not None:
        people = Subjects.of(frame, id).table(frame, [sampled, *as_list(strata)])
        weights = column(frame, id).map(derive_weights(people, sampled, strata, name=name)[name])
        return frame.assign(**{name: weights.astype(float)})[weights.notna().to_numpy()]
    chosen = sampled_rows(frame, sampled)
    partition = Partition.whole(len(frame)).split(frame, strata)
    taken = np.bincount(partition.code, chosen)
    if not taken.all():
        raise DataError(
            f"Nobody was sampled in the stratum with {partition.named(frame, strata, taken == 0)}, "
            "so no weights can represent it. Merge it with a similar stratum."
        )
    weight = (np.bincount(partition.code) / taken)[partition.code]
    return frame[chosen].assign(**{name: weight[chosen]})
