"""Which columns, and which parameters, make up each of a model's coordinates."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from pimix._threads import Workers
from pimix._types import Codes, Floats, Indices, aligned
from pimix.models.curve import Linearised
from pimix.solvers.newton import Quadratic
from pimix_core.likelihood.cholesky import mirror
from pimix_core.likelihood.design import Given

_DENSE_FOLD = 64  # the most parameters for which the map to the kernel's is a dense matrix
OFFSET = -2
"""In place of a term's parameter: it is held at 1."""


class Term(NamedTuple):
    """A parameter times a row of the columns, or times 1 if `source` is -1."""

    coordinate: int
    source: int
    parameter: int


class Categories(NamedTuple):
    """A parameter for each code but the last, whose column enters as (x - centre) / spread."""

    coordinate: int
    source: int
    code: int
    parameters: Indices
    centre: Floats
    spread: Floats


class RowSums(Protocol):
    """A compiled likelihood: a sum over rows, or over people."""

    @property
    def size(self) -> int:
        """The number of its parameters."""

    def accumulate(self, start: int, stop: int, theta: Floats, sums: Floats) -> None:
        """Add the value, the score and perhaps the information of some rows to `sums`."""

    def row_scores(self, start: int, stop: int, theta: Floats, out: Floats) -> None:
        """Write each row's weighted value and score into a column of `out`."""


class ParameterMap(ABC):
    """A linear map A from a model's parameters to a kernel's, and the chain rule back.

    If the kernel has the score u and the information J, the model has ``A' u`` and ``A' J A``.
    """

    @property
    @abstractmethod
    def rows(self) -> int:
        """The number of rows that the kernel adds up."""

    @abstractmethod
    def spread(self, theta: Floats) -> Floats:
        """Return the kernel's parameters."""

    @abstractmethod
    def gathered(self, derivatives: Floats) -> Floats:
        """Return derivatives in the model's parameters, given a row for each of the kernel's."""

    def total(
        self, kernel: RowSums, theta: Floats, workers: Workers, information: Floats | None = None
    ) -> Quadratic:
        """Return a kernel's sum over the rows. A rough information is taken as given."""
        at = self.spread(theta)
        sums = workers.block_sum(
            lambda start, stop, out: kernel.accumulate(start, stop, at, out),
            self.rows,
            1 + kernel.size + kernel.size**2 * (information is None),
        )
        if information is not None:
            return Quadratic(float(sums[0]), self.gathered(sums[1:]), information)
        return self.quadratic(sums, kernel.size)

    def quadratic(self, sums: Floats, size: int) -> Quadratic:
        """Unpack the sums of a kernel with `size` parameters."""
        information = mirror(sums[1 + size :].reshape(size, size))
        information = self.gathered(self.gathered(information).T)
        return Quadratic(float(sums[0]), self.gathered(sums[1 : 1 + size]), information)

    def row_terms(self, kernel: RowSums, theta: Floats, workers: Workers) -> Linearised:
        """Return each row's weighted log-likelihood, and its weighted score as a column."""
        at = self.spread(theta)
        out = np.empty((1 + kernel.size, self.rows))
        workers.each_block(lambda start, stop: kernel.row_scores(start, stop, at, out), self.rows)
        return out[0], self.gathered(out[1:])


@dataclass(frozen=True)
class Design(ParameterMap):
    """Packed columns and codes, with the terms that they serve.

    The kernel has a parameter for each term and each code, and sees categories unscaled, so that
    they stay sparse. `fold` takes the model's parameters to those.
    """

    columns: Floats
    codes: Codes | None
    terms: tuple[Term, ...]
    categories: tuple[Categories, ...] = ()

    @property
    def rows(self) -> int:
        """The number of rows."""
        return int(self.columns.shape[1])

    @cached_property
    def size(self) -> int:
        """The number of the model's parameters."""
        coded = {j for x in self.categories for j in x.parameters.tolist()}
        return len({x.parameter for x in self.terms} - {OFFSET}) + len(coded)

    @cached_property
    def _plain(self) -> list[Term]:
        """The plain terms, and a constant for the centres of each coordinate's categories."""
        constants = [Term(at, -1, -1) for at in {x.coordinate for x in self.categories}]
        return sorted([*self.terms, *constants], key=lambda term: term.coordinate)

    def arguments(self) -> tuple[Floats, Codes | None, Indices]:
        """Return the first arguments of a kernel."""
        rows = [(x.coordinate, x.source, -1, 1) for x in self._plain]
        rows += [(x.coordinate, x.source, x.code, len(x.centre) + 1) for x in self.categories]
        codes = None if self.codes is None else np.require(self.codes, requirements=["A", "C"])
        return aligned(self.columns), codes, np.array(rows, dtype=np.intp).reshape(-1, 4)

    @cached_property
    def fold(self) -> Any:
        """The kernel's parameters as a matrix times the model's, or None if they are the same."""
        if [x.parameter for x in self._plain] == list(range(self.size)):
            return None
        entries = [(j, x.parameter, 1.0) for j, x in enumerate(self._plain) if x.parameter >= 0]
        first = len(self._plain)
        for x in self.categories:
            constant = self._plain.index(Term(x.coordinate, -1, -1))
            entries += zip(
                range(first, first + len(x.centre)), x.parameters, 1 / x.spread, strict=True
            )
            entries += [
                (constant, *pair) for pair in zip(x.parameters, -x.centre / x.spread, strict=True)
            ]
            first += len(x.centre) + 1
        if not entries:
            return np.zeros((first, 0))
        rows, columns, values = map(np.array, zip(*entries, strict=True))
        if self.size > _DENSE_FOLD:
            from scipy.sparse import csr_array

            return csr_array((values, (rows, columns)), (first, self.size))
        matrix = np.zeros((first, self.size))
        matrix[rows, columns] = values
        return matrix

    def spread(self, theta: Floats) -> Floats:
        """Return the kernel's parameters."""
        if self.fold is None:
            return aligned(theta)
        spread = np.asarray(self.fold @ theta)
        spread[[j for j, x in enumerate(self._plain) if x.parameter == OFFSET]] = 1.0
        return spread

    def gathered(self, derivatives: Floats) -> Floats:
        """Return derivatives in the model's parameters, given a row for each of the kernel's."""
        if self.fold is None:
            return derivatives
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(self.fold.T @ derivatives)

    def moments(self, workers: Workers) -> Quadratic:
        """Return the sums and the products of the columns of a design in one coordinate."""
        kernel = Given(*self.arguments(), 1, np.ones((3, 1)))
        return self.total(kernel, np.zeros(self.size), workers)

    def take(self, rows: Indices) -> Self:
        """Return the given rows."""
        codes = None if self.codes is None else self.codes.take(rows, axis=1)
        return replace(self, columns=self.columns.take(rows, axis=1), codes=codes)

    def parameters(self, coordinate: int | None = None, coded: bool = True) -> Indices:
        """Return the parameters of one coordinate or of all, with or without the categories'."""
        plain = [x.parameter for x in self.terms if coordinate in (None, x.coordinate)]
        more = [x.parameters for x in self.categories * coded if coordinate in (None, x.coordinate)]
        return np.setdiff1d(np.concatenate([plain, *more]), [OFFSET]).astype(np.intp)

    def keeping(self, kept: Indices, coordinate: int | None = None) -> Self:
        """Return the design of some parameters, renumbered, and perhaps moved to one coordinate.

        If they are moved, offsets are left out.
        """
        place = {parameter: j for j, parameter in enumerate(kept.tolist())}
        place |= {OFFSET: OFFSET} if coordinate is None else {}

        def moved(term: Any, **numbers: Any) -> Any:
            at = term.coordinate if coordinate is None else coordinate
            return term._replace(coordinate=at, **numbers)

        terms = [moved(x, parameter=place[x.parameter]) for x in self.terms if x.parameter in place]
        categories = [
            moved(x, parameters=np.searchsorted(kept, x.parameters))
            for x in self.categories
            if x.parameters[0] in place
        ]
        return type(self)(
            self.columns, self.codes if categories else None, tuple(terms), tuple(categories)
        )

    def alone(self) -> Self:
        """Return a design of one coordinate with that as the first."""
        offsets = [x._replace(coordinate=0) for x in self.terms if x.parameter == OFFSET]
        return self.keeping(np.arange(self.size), 0).with_terms(offsets)

    def with_terms(self, terms: list[Term]) -> Self:
        """Return the design with further terms."""
        return replace(self, terms=(*self.terms, *terms))

    @classmethod
    def of(cls, columns: Floats) -> Self:
        """Return the design in which each column is a term of one coordinate."""
        return cls(columns, None, tuple(Term(0, j, j) for j in range(len(columns))))


def cross_products(columns: Floats) -> Floats:
    """Return the inner products of some rows, added in a fixed order."""
    return Design.of(columns).moments(Workers()).information
