"""A design applied to a table: its weights, its variance formula and its replicates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol, get_args

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note, listing
from pimix._threads import BLOCK
from pimix._types import Flags, Floats, Indices, RowTerms
from pimix.data.frames import groups, numbers, refuse, subset
from pimix.data.subjects import starts_of, take_runs
from pimix_core._rows import cross_products

Columns = str | Sequence[str]
Lonely = Literal["error", "certainty", "adjust", "average"]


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

    def spread(self, terms: RowTerms) -> Floats:
        """Return the covariance that sampling gives the weighted totals of `terms`.

        A row that the fit left out has zeros, which is how a domain keeps the whole design.
        """

    def replicate(self, random: np.random.Generator) -> Floats:
        """Return the weights of one bootstrap replicate."""

    def notes(self) -> list[Note]:
        """Return warnings about the design."""


@dataclass(frozen=True)
class People:
    """Independent people: one in each row, or `weight` of them."""

    weight: Floats | None
    size: int

    counts_people: ClassVar[bool] = True
    adds_to_model: ClassVar[bool] = True

    def spread(self, terms: RowTerms) -> Floats:
        """Return no variance beyond the model's."""
        return np.zeros((1, 1))

    def replicate(self, random: np.random.Generator) -> Floats:
        """Draw as many people, with replacement."""
        count = np.ones(self.size) if self.weight is None else self.weight
        return random.multinomial(round(count.sum()), count / count.sum()).astype(float)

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

    def split(
        self, frame: pd.DataFrame, names: Columns | None, complete: bool = True
    ) -> "Partition":
        """Divide each group by the values of columns."""
        if names is None:
            return self
        code = self.code
        for name in as_list(names):
            codes, labels = groups(frame, name, complete)
            joint = code * len(labels) + codes
            code = (groups(pd.DataFrame({name: joint}), name)[0] if code.any() else joint).astype(
                np.intp
            )
        member = np.empty(code.max() + 1, dtype=np.intp)
        member[code] = np.arange(len(code))
        return Partition(code.astype(np.intp), member)

    def totals(self, terms: RowTerms) -> RowTerms:
        """Return the groups' totals of the rows' terms."""
        order = np.argsort(self.code, kind="stable")
        return totals_of(terms, order, starts_of(np.bincount(self.code)))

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
        rows = subset(frame, as_list(names)).take(self.member[chosen]).to_dict("records")
        return listing(" and ".join(f"{k} = {v!r}" for k, v in row.items()) for row in rows)


def totals_of(terms: RowTerms, order: Indices, starts: Indices) -> RowTerms:
    """Return the totals of units, where unit i has the rows order[starts[i]:starts[i + 1]]."""

    def totals(units: Indices) -> Floats:
        bounds, places = take_runs(starts, units)
        out = np.zeros((len(terms(places[:0])), len(units)))
        owner = np.repeat(np.arange(len(units)), np.diff(bounds))
        for start in range(0, len(places), BLOCK):
            _add_by(out, owner[start : start + BLOCK], terms(order[places[start : start + BLOCK]]))
        return out

    return totals


def _add_by(sums: Floats, group: Indices, values: Floats) -> None:
    low = group.min()
    for total, row in zip(sums, values, strict=True):
        added = np.bincount(group - low, row)
        total[low : low + len(added)] += added


def moments(terms: RowTerms, group: Indices, factor: Floats) -> tuple[Floats, Floats]:
    """Return the sum of factor[group] times the terms' squares, and each group's sum of terms."""
    size, root = len(terms(group[:0])), np.sqrt(factor)
    squares, sums = np.zeros((size, size)), np.zeros((size, len(factor)))
    for start in range(0, len(group), BLOCK):
        own = group[start : start + BLOCK]
        values = terms(np.arange(start, start + len(own)))
        _add_by(sums, own, values)
        squares += cross_products(np.ascontiguousarray(values * root[own]), np.arange(size))
    return squares, sums


def within_groups(
    terms: RowTerms, group: Indices, factor: Floats, adjusted: Flags, weight: Floats
) -> Floats:
    """Return the sum over groups of factor times the squares of terms about the group's mean.

    The `adjusted` groups, of one unit each, are centred on the mean of all, weighted by group.
    """
    squares, sums = moments(terms, group, factor)
    sizes = np.bincount(group, minlength=len(factor))
    means = sums / sizes
    shift = (means - (sums @ weight / (sizes @ weight))[:, None])[:, adjusted]
    return np.asarray(
        squares
        - np.einsum("ig,jg->ij", sums * factor, means)
        + (shift * factor[adjusted]) @ shift.T
    )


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
