"""Plain rows in the layout of the fastest kernel: sorted by kind, with columns standardised."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from pimix._threads import Workers
from pimix._types import Floats, Indices, RowTerms, aligned
from pimix.data.cohort import Cohort
from pimix.data.outcomes import Kind
from pimix.data.thinning import evenly
from pimix.models.design import Design
from pimix.models.prior import Penalty, penalised
from pimix.solvers.newton import Objective, Quadratic
from pimix_core.likelihood.mixture import Mixture
from pimix_core.rows.packing import place, sort_by_key

PROPORTIONAL = -1
"""In place of a family's number: proportional hazards over a baseline linear in parameters."""

_PILOT_ROWS_PER_KIND = 1_000


@dataclass(frozen=True)
class Order:
    """Where each row goes when sorted by kind. Rows that say nothing go past the end."""

    position: Indices
    bounds: Indices
    weight: Floats | None

    @classmethod
    def by_kind(cls, cohort: Cohort, without: Indices | None = None) -> Self:
        """Sort a cohort's rows, and put some past the end."""
        kind = cohort.onsets.kind
        if without is not None and len(without):
            kind = kind.copy()
            kind[without] = Kind.SILENT
        position, starts = sort_by_key(kind, len(Kind))
        return cls.of(position, starts[:-1], cohort.weight)

    @classmethod
    def of(cls, position: Indices, bounds: Indices, weight: Floats | None) -> Self:
        """Return an order, given the weights before sorting."""
        order = cls(position, bounds, None)
        return order if weight is None else replace(order, weight=order.apply(weight))

    @property
    def rows(self) -> int:
        """The number of rows that carry information."""
        return int(self.bounds[-1])

    def apply(self, values: Floats, out: Floats | None = None) -> Floats:
        """Return values in sorted order."""
        out = np.empty(self.rows) if out is None else out
        place(values, self.position, 0.0, 1.0, out)
        return out

    def restore(self, weighted: Floats) -> Floats:
        """Return weighted per-row results for a weight of 1, in the cohort's order."""
        out = np.zeros((len(weighted), len(self.position)))
        out[:, : self.rows] = weighted if self.weight is None else weighted / self.weight
        return out.take(self.position, axis=1)


@dataclass(frozen=True)
class Packed:
    """The arguments of the likelihood kernel; see `pimix_core.likelihood.mixture.Mixture`."""

    law: int
    design: Design
    weight: Floats | None
    bounds: Indices
    has_entry: bool = False
    penalty: Penalty | None = None

    def __len__(self) -> int:
        return int(self.bounds[-1])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kernel"}

    @cached_property
    def _kernel(self) -> Mixture:
        weight = None if self.weight is None else aligned(self.weight)
        return Mixture(
            *self.design.arguments(), self.law, weight, self.bounds.copy(), self.has_entry
        )

    def total(self, theta: Floats, workers: Workers) -> Quadratic:
        """Return the value, the score and the information, without the penalty."""
        return self.design.total(self._kernel, theta, workers)

    def objective(self, workers: Workers, information: Floats | None = None) -> Objective:
        """Return the log-likelihood as a function of the parameters, with any rough information."""
        total = partial(self.design.total, self._kernel, workers=workers, information=information)
        return penalised(total, self.penalty)

    def row_terms(self, theta: Floats, workers: Workers) -> tuple[Floats, Floats]:
        """Return each row's weighted log-likelihood, and its weighted score as a column."""
        return self.design.row_terms(self._kernel, theta, workers)

    def scores(self, theta: Floats, order: Order, workers: Workers) -> Floats | RowTerms:
        """Return the score of each row of the cohort, for a weight of 1.

        With categories they are worked out when asked for, so no table of rows by levels is kept.
        """
        if not self.design.categories:
            return order.restore(self.row_terms(theta, workers)[1])

        def of(rows: Indices) -> Floats:
            places, index = np.unique(order.position[rows], return_inverse=True)
            bounds = np.searchsorted(places, self.bounds)
            some = replace(
                self, design=self.design.take(places[: bounds[-1]]), weight=None, bounds=bounds
            )
            return Order(np.arange(len(places)), bounds, None).restore(
                some.row_terms(theta, Workers())[1]
            )[:, index]

        return of

    def unit(self, coordinate: int) -> Floats:
        """Return the parameters that make a coordinate as near 1 as its terms allow."""
        theta = np.zeros(self.design.size)
        parameters = self.design.parameters(coordinate)
        if ones := [x for x in self.design.terms if x[:2] == (coordinate, -1)]:
            theta[ones[0].parameter] = 1.0
        elif len(parameters):
            _, sums, products = self.design.keeping(parameters, 0).moments(Workers())
            theta[parameters] = np.linalg.lstsq(products, sums)[0]
        return theta

    def totals(self) -> Floats:
        """Return the weight of each kind."""
        if self.weight is None:
            return np.diff(self.bounds).astype(float)
        return np.array([part.sum() for part in np.split(self.weight, self.bounds[1:-1])])

    def rows_of(self, kind: Kind) -> Indices:
        """Return the rows of one kind."""
        return np.arange(self.bounds[kind], self.bounds[kind + 1])

    def weights(self) -> Floats:
        """Return the weights as an array."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def regrouped(self, groups: dict[Kind, tuple[Indices, Floats]]) -> Self:
        """Return a likelihood whose rows of each kind are the given rows and weights of this."""
        ordered = [groups[kind] for kind in sorted(groups)]
        sizes = [len(groups[kind][0]) if kind in groups else 0 for kind in list(Kind)[:-1]]
        return replace(
            self,
            design=self.design.take(np.concatenate([rows for rows, _ in ordered])),
            weight=np.concatenate([weight for _, weight in ordered]),
            bounds=np.cumsum([0, *sizes], dtype=np.intp),
        )

    def pilot(self) -> Self:
        """Return an evenly thinned copy, with the same weight in each kind, if this is large.

        It has no coded categories, since it would leave most of them with no events.
        """
        plain = self.design.parameters(coded=False)
        most = max(_PILOT_ROWS_PER_KIND, min(50 * len(plain), 1_500), 10 * len(plain))
        constant = {x.coordinate for x in self.design.terms if x.source < 0}
        constant |= {1} if self.law == PROPORTIONAL else set()  # where the baseline is the constant
        if len(self) < 12 * most or any(
            x.coordinate not in constant for x in self.design.categories
        ):
            return self
        if self.design.categories:
            return replace(self, design=self.design.keeping(plain), penalty=None).pilot()
        return self.thinned(most)

    def thinned(self, most: int) -> Self:
        """Return at most so many rows of each kind, which carry that kind's weight."""
        groups = {}
        for kind in list(Kind)[:-1]:
            start, stop = self.bounds[kind : kind + 2].tolist()
            if stop > start:
                of_kind = None if self.weight is None else self.weight[start:stop]
                rows, weight = evenly(stop - start, of_kind, most)
                groups[kind] = start + rows, weight
        return self.regrouped(groups)
