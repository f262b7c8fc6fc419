"""A design applied to a table: its weights, its variance formula and its replicates."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol, get_args

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note, listing
from pimix._types import Floats, Indices, RowTerms
from pimix.frames.columns import numbers, refuse
from pimix.sampling.clusters import Clusters
from pimix.sampling.totals import Lonely, at, part_of


class Plan(Protocol):
    """A design with its columns read. Every array has an element per row of the table."""

    @property
    def weight(self) -> Floats | None:
        """The weights, or None where all are 1."""

    @property
    def counts_people(self) -> bool:
        """Whether the weights count independent people, so that the model's variance is all."""

    @property
    def adds_to_model(self) -> bool:
        """Whether `spread` comes on top of the model-based covariance, or replaces it."""

    def spread(self, terms: RowTerms, rows: Indices | None = None) -> Floats:
        """Return the covariance that sampling gives the weighted totals of `terms`.

        They are those of `rows`, or of all. Any other row has zeros, which is how a domain keeps
        the whole design.
        """

    def replicate(self, random: np.random.Generator) -> Floats:
        """Return the weights of one bootstrap replicate."""

    def clusters(self, rows: Indices | None) -> Clusters | None:
        """Return the first-stage clusters of these rows, if the design has any."""

    def notes(self) -> list[Note]:
        """Return warnings about the design."""


@dataclass(frozen=True)
class Independent:
    """Independent people: one in each row, or `weight` of them."""

    weight: Floats | None
    size: int

    counts_people: ClassVar[bool] = True
    adds_to_model: ClassVar[bool] = True

    def spread(self, terms: RowTerms, rows: Indices | None = None) -> Floats:
        """Return no variance beyond the model's."""
        return np.zeros((1, 1))

    def replicate(self, random: np.random.Generator) -> Floats:
        """Draw as many people, with replacement."""
        count = np.ones(self.size) if self.weight is None else self.weight
        people = round(count.sum())
        if self.size < 50_000 or people > 4 * self.size:
            return random.multinomial(people, count / count.sum()).astype(float)
        drawn = np.bincount(random.integers(0, people, people), minlength=people)
        if people > self.size or not count.all():
            drawn = np.diff(np.append(0, np.cumsum(drawn))[np.cumsum(count).astype(int)], prepend=0)
        return drawn.astype(float)

    def clusters(self, rows: Indices | None) -> None:
        """Return no clusters."""

    def notes(self) -> list[Note]:
        """Return no warnings."""
        return []


class Drawn(Independent):
    """Independent people, whose replicates depend on the order of the rows."""

    def replicate(self, random: np.random.Generator) -> Floats:
        """Draw as many people, with replacement."""
        return np.bincount(random.integers(0, self.size, self.size), None, self.size).astype(float)


def freeze(design: Any, *fields: str) -> None:
    """Store a declaration's lists of names as tuples, and check its policy for lonely units."""
    for name in fields:
        if isinstance(value := getattr(design, name), list):
            object.__setattr__(design, name, tuple(value))
    if getattr(design, "lonely", "error") not in get_args(Lonely):
        raise ValueError(f"lonely must be one of {listing(map(repr, get_args(Lonely)))}.")


def sampling_weights(frame: pd.DataFrame, name: str) -> Floats:
    """Return a column of finite weights that are not negative."""
    weight = numbers(frame, name)
    refuse(
        frame,
        ~((weight >= 0) & (weight < np.inf)),
        f"The weight in column {name!r} is negative, infinite or missing",
        "A weight is 1 over the probability of being sampled. Remove rows that were not sampled, "
        "and use domain= for a subgroup.",
    )
    return weight


def lonely_error(strata: str) -> DataError:
    """Return the error for strata whose variance one sampled unit cannot show."""
    return DataError(
        f"Only one unit was sampled in the stratum with {strata}, so its variance cannot be "
        "estimated. Merge it with a similar stratum, or set lonely= to 'certainty' (it adds no "
        "variance), 'adjust' (it is compared with the overall mean; conservative) or 'average' "
        "(it adds the average of the other strata)."
    )


def redraw(random: np.random.Generator, group: Indices, draws: Indices) -> Floats:
    """Return how often each unit comes up in draws[g] draws, with replacement, from group g."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group, minlength=len(draws))
    source = np.repeat(np.arange(len(draws)), draws)
    picked = (np.cumsum(sizes) - sizes)[source] + random.integers(0, sizes[source])
    return np.bincount(order[picked], minlength=len(group)).astype(float)


@dataclass(frozen=True)
class PlanForSome:
    """A plan for some of a table's `size` rows. The others have a weight of 0."""

    plan: Plan
    rows: Indices
    size: int

    counts_people: ClassVar[bool] = False

    def _whole(self, values: Any, fill: float = 0.0) -> Any:
        whole = np.full(self.size, fill, dtype=values.dtype)
        whole[self.rows] = values
        return whole

    @cached_property
    def _place(self) -> Indices:
        return np.asarray(self._whole(np.arange(len(self.rows)), -1))

    @property
    def weight(self) -> Floats | None:
        """The weights."""
        return None if self.plan.weight is None else self._whole(self.plan.weight)

    @property
    def adds_to_model(self) -> bool:
        """Whether `spread` comes on top of the model-based covariance."""
        return self.plan.adds_to_model

    def spread(self, terms: RowTerms, rows: Indices | None = None) -> Floats:
        """Return the design's covariance."""
        inside = np.flatnonzero((place := at(self._place, rows)) >= 0)
        return self.plan.spread(part_of(terms, inside), place[inside])

    def replicate(self, random: np.random.Generator) -> Floats:
        """Return the weights of one replicate."""
        return np.asarray(self._whole(self.plan.replicate(random)))

    def clusters(self, rows: Indices | None) -> Clusters | None:
        """Return the design's clusters."""
        found = self.plan.clusters(np.maximum(place := at(self._place, rows), 0))
        return found and found._replace(code=np.where(place < 0, -1, found.code))

    def notes(self) -> list[Note]:
        """Return the design's warnings."""
        return self.plan.notes()
