"""A design applied to a table: its weights, its variance formula and its replicates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol, get_args

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note, listing
from pimix._types import Flags, Floats, Indices
from pimix.data.frames import groups, numbers, refuse

Columns = str | Sequence[str]
Lonely = Literal["error", "certainty", "adjust", "average"]


class Plan(Protocol):
    """A design with its columns read. Every array has an element per row of the table."""

    @property
    def weight(self) -> Floats | None:
        """The weights, or None where all are 1."""

    def covariance(self, influence: Floats, model_based: Floats) -> Floats:
        """Return the covariance of estimates that are the weighted sums of `influence`'s rows.

        `model_based` is what it would be if the weights counted independent people. A row that
        the fit left out has zero influence, which is how a domain keeps the whole design.
        """

    def replicate(self, random: np.random.Generator) -> Floats:
        """Return the weights of one bootstrap replicate."""

    def notes(self) -> list[Note]:
        """Return warnings about the design."""


@dataclass(frozen=True)
class People:
    """Independent people: one in each row, or `weight` of them."""

    weight: Floats | None

    def covariance(self, influence: Floats, model_based: Floats) -> Floats:
        """Return the model-based covariance."""
        return model_based

    def replicate(self, random: np.random.Generator) -> Floats:
        """Draw as many people, with replacement."""
        assert self.weight is not None
        total = self.weight.sum()
        return random.multinomial(round(total), self.weight / total).astype(float)

    def notes(self) -> list[Note]:
        """Return no warnings."""
        return []


@dataclass(frozen=True)
class Partition:
    """Rows in groups, numbered from 0, and one row of each group."""

    code: Indices
    member: Indices

    @classmethod
    def whole(cls, rows: int) -> "Partition":
        """Return one group."""
        return cls(np.zeros(rows, dtype=np.intp), np.zeros(1, dtype=np.intp))

    def __len__(self) -> int:
        return len(self.member)

    def split(self, frame: pd.DataFrame, names: Columns | None) -> "Partition":
        """Divide each group by the values of columns."""
        if names is None:
            return self
        code = self.code
        for name in as_list(names):
            codes, labels = groups(frame, name)
            code = pd.factorize(code * len(labels) + codes, sort=True)[0]
        member = np.empty(code.max() + 1, dtype=np.intp)
        member[code] = np.arange(len(code))
        return Partition(code.astype(np.intp), member)

    def sums(self, values: Floats) -> Floats:
        """Add up each row of `values` within the groups."""
        sums = [np.bincount(self.code, row, len(self)) for row in values]
        return np.array(sums, dtype=float).reshape(len(values), len(self))

    def constant(self, frame: pd.DataFrame, name: str, values: Floats, remedy: str) -> Floats:
        """Return each group's value, refusing one that varies inside a group."""
        lowest = np.full(len(self), np.inf)
        np.minimum.at(lowest, self.code, values)
        varies = values > lowest[self.code] * (1 + 1e-6)
        refuse(frame, varies, f"Column {name!r} varies within a stratum,", remedy)
        return lowest

    def named(self, frame: pd.DataFrame, names: Columns | None, chosen: Flags) -> str:
        """Name some groups by their values in columns."""
        if names is None:
            return "the one stratum"
        rows = frame[as_list(names)].take(self.member[chosen]).to_dict("records")
        return listing(" and ".join(f"{k} = {v!r}" for k, v in row.items()) for row in rows)


def as_list(names: Columns | None) -> list[str]:
    """Return no, one or several column names as a list."""
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple) else [names]  # type: ignore[list-item]


def freeze(design: Any, *fields: str) -> None:
    """Store a declaration's lists of names as tuples, and check its policy for lonely units."""
    for name in fields:
        if isinstance(value := getattr(design, name), list):
            object.__setattr__(design, name, tuple(value))
    if getattr(design, "lonely", "error") not in get_args(Lonely):
        raise ValueError(f"lonely must be one of {listing(map(repr, get_args(Lonely)))}.")


def sampling_weights(frame: pd.DataFrame, name: str) -> Floats:
    """Return a column of positive, finite weights."""
    weight = numbers(frame, name)
    refuse(
        frame,
        ~((weight > 0) & (weight < np.inf)),
        f"The weight in column {name!r} is zero, negative, infinite or missing",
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
