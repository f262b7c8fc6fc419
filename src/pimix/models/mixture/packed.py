"""A cohort in the kernel's layout: rows sorted by kind, columns standardised."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pimix._threads import Workers
from pimix._types import Floats, Indices, aligned
from pimix.data.cohort import Cohort
from pimix.data.outcomes import Kind
from pimix.models.curve import Curve
from pimix.models.prior import Penalty, penalised
from pimix.solvers.newton import Bounds, Objective, Quadratic
from pimix_core._mixture import Mixture
from pimix_core._rows import place, sort_by_key

_PILOT_ROWS_PER_KIND = 1_000


@dataclass(frozen=True)
class Order:
    """Where each row goes when sorted by kind. Rows that say nothing go past the end."""

    position: Indices
    bounds: Indices
    weight: Floats | None

    @classmethod
    def by_kind(cls, cohort: Cohort) -> Self:
        """Sort a cohort's rows."""
        position, starts = sort_by_key(cohort.onsets.kind, len(Kind))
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

    def totals(self) -> Floats:
        """Return the weight of each kind."""
        if self.weight is None:
            return np.diff(self.bounds).astype(float)
        return np.array([part.sum() for part in np.split(self.weight, self.bounds[1:-1])])

    def restore(self, weighted: Floats) -> Floats:
        """Return weighted per-row results for a weight of 1, in the cohort's order."""
        out = np.zeros((len(weighted), len(self.position)))
        out[:, : self.rows] = weighted if self.weight is None else weighted / self.weight
        return out.take(self.position, axis=1)


@dataclass(frozen=True)
class Packed:
    """The arguments of the likelihood kernel; see `pimix_core._mixture.Mixture`.

    Kernel parameter j is theta[parameter[j]], so one parameter may act in two coordinates.
    """

    law: int
    columns: Floats
    weight: Floats | None
    bounds: Indices
    coordinate: Indices
    source: Indices
    has_entry: bool = False
    parameter: Indices | None = None
    penalty: Penalty | None = None

    def __len__(self) -> int:
        return int(self.bounds[-1])

    @cached_property
    def _kernel(self) -> Mixture:
        return Mixture(
            self.law,
            aligned(self.columns),
            None if self.weight is None else aligned(self.weight),
            self.bounds.copy(),
            self.coordinate.copy(),
            self.source.copy(),
            self.has_entry,
        )

    @cached_property
    def _folding(self) -> Floats | None:
        if self.parameter is None:
            return None
        return np.asarray(np.eye(self.parameter.max() + 1)[self.parameter])

    def _spread(self, theta: Floats) -> Floats:
        return aligned(theta) if self.parameter is None else theta[self.parameter]

    def objective(self, workers: Workers) -> Objective:
        """Return the log-likelihood as a function of the parameters."""
        kernel, size, rows, fold = self._kernel, len(self.source), len(self), self._folding

        def evaluate(theta: Floats) -> Quadratic:
            spread = self._spread(theta)
            sums = workers.block_sum(
                lambda start, stop, out: kernel.accumulate(start, stop, spread, out),
                rows,
                1 + size + size * size,
            )
            gradient, information = sums[1 : 1 + size], sums[1 + size :].reshape(size, size)
            if fold is not None:
                with np.errstate(invalid="ignore", over="ignore"):
                    gradient, information = gradient @ fold, fold.T @ information @ fold
            return Quadratic(float(sums[0]), gradient, information)

        return penalised(evaluate, self.penalty)

    def row_terms(self, theta: Floats, workers: Workers) -> tuple[Floats, Floats]:
        """Return each row's weighted log-likelihood, and its weighted score as a column."""
        spread, out = self._spread(theta), np.empty((1 + len(self.source), len(self)))
        workers.each_block(
            lambda start, stop: self._kernel.row_scores(start, stop, spread, out), len(self)
        )
        return out[0], out[1:] if self._folding is None else self._folding.T @ out[1:]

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
            columns=self.columns.take(np.concatenate([rows for rows, _ in ordered]), axis=1),
            weight=np.concatenate([weight for _, weight in ordered]),
            bounds=np.cumsum([0, *sizes], dtype=np.intp),
        )

    def pilot(self) -> Self:
        """Return an evenly thinned copy, with the same weight in each kind, if this is large."""
        most = max(_PILOT_ROWS_PER_KIND, 50 * len(self.source))
        if len(self) < 12 * most:
            return self
        groups = {}
        for kind in list(Kind)[:-1]:
            start, stop = self.bounds[kind : kind + 2].tolist()
            if stop > start:
                rows = np.linspace(start, stop - 1, min(most, stop - start)).round().astype(np.intp)
                weight = np.ones(len(rows)) if self.weight is None else self.weight[rows]
                total = stop - start if self.weight is None else self.weight[start:stop].sum()
                groups[kind] = rows, weight * (total / weight.sum())
        return self.regrouped(groups)


class Smooth(ABC):
    """A model whose likelihood is that of packed rows."""

    @abstractmethod
    def pack(self, cohort: Cohort, order: Order, curve: Curve, workers: Workers) -> Packed:
        """Lay out other rows for one of this model's curves."""

    @abstractmethod
    def bounds(self, curve: Curve) -> Bounds:
        """Return the bounds of a curve's parameters."""

    def likelihood(self, cohort: Cohort, curve: Curve) -> tuple[Objective, Bounds | None]:
        """Return a cohort's log-likelihood in a curve's parameters, and their bounds."""
        packed = self.pack(cohort, Order.by_kind(cohort), curve, Workers())
        bounds = self.bounds(curve)
        return packed.objective(Workers()), bounds if np.isfinite(bounds).any() else None
