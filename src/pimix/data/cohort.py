"""The validated arrays that a model is fitted to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pimix._types import Codes, Floats, Indices
from pimix.data.outcomes import Onsets
from pimix.data.screens import Histories
from pimix.data.spells import Spells
from pimix.data.varying import Varying
from pimix.formulas.matrix import INTERCEPT, Matrix
from pimix_core.rows.packing import refine_groups

_PROBE = 8_192  # rows that are tried first, to see whether collapsing pays


class ChangingCovariates(NamedTuple):
    """Covariates that change: when they do, and their values in each span."""

    spells: Spells
    values: "Covariates"


@dataclass(frozen=True)
class Covariates:
    """The model matrices of some people. `prevalence` is None where there is no such part.

    With `changing`, the matrices hold each person's first values.
    """

    size: int
    incidence: Matrix
    prevalence: Matrix | None
    stratum: Indices | None = None  # which baseline each person has
    ancillary: Matrix | None = None  # of a second predictor, such as the log scale
    varying: Varying | None = None
    changing: ChangingCovariates | None = None

    @classmethod
    def without_terms(cls, size: int, has_prevalence: bool) -> Self:
        """Return people who have only an intercept in every part."""
        matrix = Matrix((INTERCEPT,), (None,))
        return cls(size, matrix, matrix if has_prevalence else None, ancillary=matrix)

    @property
    def change(self) -> bool:
        """Whether any term's value depends on the time."""
        return self.varying is not None or self.changing is not None

    def in_spells(self) -> "Covariates":
        """Return the values in each spell. Those who never change have one spell."""
        return self if self.changing is None else self.changing.values

    def along(self, spells: Spells) -> Self:
        """Return the people whose spans these rows are."""
        first = self.take(spells.starts[:-1])
        return replace(first, changing=ChangingCovariates(spells, self)) if spells.vary else first

    def mapped(self, change: Callable[[Any], Any], size: int) -> Self:
        """Return the covariates with `change`, which gives `size` rows, applied to each array."""
        stratum = None if self.stratum is None else change(self.stratum)
        return self._each(lambda matrix: matrix.mapped(change), size, stratum)

    def _each(self, change: Callable[[Matrix], Matrix], size: int, stratum: Indices | None) -> Self:
        incidence = change(self.incidence)
        prevalence = self.prevalence and incidence
        if self.prevalence is not None and self.prevalence is not self.incidence:
            prevalence = change(self.prevalence)
        ancillary = self.ancillary and change(self.ancillary)
        return type(self)(size, incidence, prevalence, stratum, ancillary, self.varying)

    def dense(self) -> Self:
        """Return the covariates with every category's column written out."""
        return self._each(Matrix.dense, self.size, self.stratum)

    def take(self, rows: Indices) -> Self:
        """Return the given rows."""
        taken = self.mapped(lambda x: x[rows], len(rows))
        if self.changing is None:
            return taken
        spells, places = self.changing.spells.take(rows)
        return replace(
            taken, changing=ChangingCovariates(spells, self.changing.values.take(places))
        )

    def joined(self, other: Self) -> Self:
        """Return these people and then the others, none of whom have spans."""
        first, second = self.prevalence, other.prevalence
        strata = [x for x in (self.stratum, other.stratum) if x is not None]
        return type(self)(
            self.size + other.size,
            self.incidence.joined(other.incidence),
            None if first is None or second is None else first.joined(second),
            np.concatenate(strata) if strata else None,
            self.ancillary and other.ancillary and self.ancillary.joined(other.ancillary),
            self.varying,
        )

    def by_stratum(self) -> dict[int, Indices]:
        """Return the people of each baseline."""
        if self.stratum is None:
            return {0: np.arange(self.size)}
        order = np.argsort(self.stratum, kind="stable")
        codes, starts = np.unique(self.stratum[order], return_index=True)
        return dict(zip(codes.tolist(), np.split(order, starts[1:]), strict=False))

    def distinct(self) -> tuple[Indices, Indices]:
        """Return one person with each distinct set of covariates, and everyone's set."""
        table = np.column_stack([np.zeros(self.size), *self.keys()])
        _, first, owner = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return first, owner.ravel()

    def mean(self, weight: Floats | None) -> Self:
        """Return the mean of every term, as one person with no stratum."""
        return self._each(lambda matrix: matrix.mean(weight), 1, None)

    def keys(self) -> list[NDArray[Any]]:
        """Return every distinct array."""
        keys: list[NDArray[Any]] = list(self.incidence.stored())
        if self.prevalence is not None and self.prevalence is not self.incidence:
            keys += self.prevalence.stored()
        keys += self.ancillary.stored() if self.ancillary else []
        keys += [] if self.changing is None else [np.arange(self.size)]
        return keys if self.stratum is None else [*keys, self.stratum]


@dataclass(frozen=True)
class Cohort:
    """Outcomes, covariates and positive weights. A weight of None is 1 in every row.

    `prior` is the weight of the pseudo-observations that stand for a prior on the coefficients.
    Under sampling weights, `case_weight` is that of a typical case; it is 0 if they count people.
    """

    onsets: Onsets
    covariates: Covariates
    weight: Floats | None
    prior: float = 0.0
    case_weight: float = 0.0

    def __len__(self) -> int:
        return len(self.onsets)

    def weights(self) -> Floats:
        """Return the weights as an array."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def take(self, rows: Indices) -> Self:
        """Return the given rows."""
        weight = None if self.weight is None else self.weight[rows]
        onsets, people = self.onsets.take(rows), self.covariates.take(rows)
        return type(self)(onsets, people, weight, self.prior, self.case_weight)

    def spell_rows(self) -> tuple[Covariates, Floats | None]:
        """Return the covariates in each spell, and the weight of its person."""
        changing = self.covariates.changing
        if changing is None:
            return self.covariates, self.weight
        weight = None if self.weight is None else self.weight[changing.spells.owner()]
        return changing.values, weight

    def in_units(self, unit: float) -> Self:
        """Return the cohort with every weight divided by `unit`."""
        weights = self.weights() / unit, self.prior / unit, self.case_weight / unit
        return type(self)(self.onsets, self.covariates, *weights)

    def joined(self, other: Self) -> Self:
        """Return these rows and then the other's."""
        onsets, people = self.onsets.joined(other.onsets), self.covariates.joined(other.covariates)
        weight = np.append(self.weights(), other.weights())
        return type(self)(onsets, people, weight, self.prior, self.case_weight)

    def reweighted(self, weight: Floats) -> Self:
        """Return the cohort under other weights, without the rows whose weight is zero."""
        return replace(self, weight=weight).take(np.flatnonzero(weight))

    def collapsed(self) -> tuple[Self, Codes | None]:
        """Merge identical rows if that leaves at most a quarter, and say where each row went."""
        size = len(self)
        if size < _PROBE // 4 or not self.onsets.collapses:
            return self, None
        keys = [*self.covariates.keys(), *self.onsets.keys()]
        probe = [key[:: max(1, size // _PROBE)] for key in keys]
        # Among m equally common rows, a sample of s repeats itself about s^2 / 2m times.
        repeats = min(len(probe[0]) ** 2 // size, len(probe[0]) // 4)
        if distinct_rows(probe, len(probe[0]) - repeats - 1) is None:
            return self, None
        group = distinct_rows(keys, size // 4)
        return (self, None) if group is None else (self._merged(group), group)

    def counted(self, most: int) -> Self | None:
        """Return the distinct rows with their weights, unless there are more than `most`."""
        group = distinct_rows([*self.covariates.keys(), *self.onsets.keys()], most)
        return None if group is None else self._merged(group)

    def canonical(self) -> Self:
        """Return the distinct rows in sorted order: the same for any order or grouping of rows."""
        keys = [*self.covariates.keys(), *self.onsets.keys()]
        order = np.lexsort(keys)
        fresh = np.zeros(len(self), dtype=bool)
        fresh[0] = True
        for key in keys:
            fresh[1:] |= key[order[1:]] != key[order[:-1]]
        group = np.empty(len(self), dtype=np.int32)
        group[order] = np.cumsum(fresh) - 1
        return self._merged(group)

    def _merged(self, group: Codes) -> Self:
        member = np.empty(group.max() + 1, dtype=np.intp)
        member[group] = np.arange(len(self))
        return replace(self.take(member), weight=np.bincount(group, self.weight).astype(float))


def distinct_rows(keys: list[NDArray[Any]], limit: int) -> Codes | None:
    """Return a code for each distinct row, or None if there are more than `limit`."""
    group = np.zeros(len(keys[0]), dtype=np.int32)
    for key in keys:
        if refine_groups(group, np.asarray(key, dtype=np.float64), limit) < 0:
            return None
    return group


def histories_of(cohort: Cohort) -> Histories:
    """Return a cohort's screening histories."""
    assert isinstance(cohort.onsets, Histories)
    return cohort.onsets
