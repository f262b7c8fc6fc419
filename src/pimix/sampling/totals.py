"""Sums of rows' terms by unit, and their spread within strata.

Each costs time in the rows given, not in the table that they come from.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._threads import BLOCK
from pimix._types import Flags, Floats, Indices, RowTerms
from pimix.data.subjects import starts_of, take_runs
from pimix.models.design import cross_products

Lonely = Literal["error", "certainty", "adjust", "average"]

_KEPT_TOTALS = 8_000_000  # more numbers than this are worked out when they are asked for


def at(values: Any, rows: Indices | None) -> Any:
    """Return the values of some rows, or of all."""
    return values if rows is None else values[rows]


def part_of(terms: RowTerms, places: Indices) -> RowTerms:
    """Return the terms at some places, numbered afresh."""
    return lambda rows: terms(places[rows])


def kept(terms: RowTerms, rows: int) -> RowTerms:
    """Return terms that will be read more than once: all of a block's are worked out just once."""
    if rows > BLOCK:
        return terms
    every = np.arange(rows)
    values = terms(every)
    return lambda own: values if np.array_equal(own, every) else values.take(own, axis=1)


def times(terms: RowTerms, factor: Floats) -> RowTerms:
    """Return each row's terms times its factor."""
    return lambda rows: terms(rows) * factor[rows]


def by_unit(terms: RowTerms, unit: Indices) -> tuple[RowTerms, Indices]:
    """Return the totals of the units that hold a row, and which those are."""
    if unit.max(initial=0) < 8 * len(unit):
        held = np.bincount(unit) > 0
        present, own = np.flatnonzero(held), (np.cumsum(held) - 1)[unit]
    else:
        own, present = pd.factorize(unit)
    if len(terms(unit[:0])) * len(present) <= _KEPT_TOTALS:
        sums = sums_by(terms, own, len(present))
        return lambda units: sums.take(units, axis=1), present
    order, starts = np.argsort(own, kind="stable"), starts_of(np.bincount(own))

    def totals(units: Indices) -> Floats:
        bounds, places = take_runs(starts, units)
        owner = np.repeat(np.arange(len(units)), np.diff(bounds))
        return sums_by(part_of(terms, order[places]), owner, len(units))

    return totals, present


def blocks(rows: int) -> list[Indices]:
    """Divide rows into the runs whose terms are held at once."""
    return [np.arange(start, min(start + BLOCK, rows)) for start in range(0, rows, BLOCK)]


def sums_by(terms: RowTerms, group: Indices, groups: int) -> Floats:
    """Return each group's sum of terms."""
    return moments(terms, group, groups)[1]


def moments(
    terms: RowTerms, group: Indices, groups: int, factor: Floats | None = None
) -> tuple[Floats, Floats]:
    """Return the sum of the terms' squares times any factor[group], and each group's sum."""
    size = len(terms(group[:0]))
    squares, sums = np.zeros((size, size)), np.zeros((size, groups))
    for rows in blocks(len(group)):
        values, own = terms(rows), group[rows[0] : rows[-1] + 1]
        for total, row in zip(sums, values, strict=True):
            if groups == 1:
                total += row.sum()
            else:
                np.add.at(total, own, row)
        if factor is not None and size <= 8:
            squares += np.einsum("in,jn->ij", values * factor[own], values)
        elif factor is not None:
            squares += cross_products(np.ascontiguousarray(values * np.sqrt(factor[own])))
    return squares, sums


@dataclass(frozen=True)
class Strata:
    """Groups of `sizes` units, each of which adds `factor` times its squares about its mean.

    Those that are `alone` have one unit. The policy "adjust" centres that on the mean of all,
    in which a unit has its stratum's `weight`.
    """

    sizes: Indices
    factor: Floats
    weight: Floats
    alone: Flags
    lonely: Lonely

    def spread(self, terms: RowTerms, stratum: Indices) -> Floats:
        """Return the variance, given the terms and the strata of the units that have any."""
        return self.of_moments(*moments(terms, stratum, len(self.sizes), self.factor), stratum)

    def of_moments(self, squares: Floats, sums: Floats, held: Indices) -> Floats:
        """Return it from what `moments` gives, and the strata that hold a unit with terms."""
        means = sums / self.sizes
        spread = squares - np.einsum("ig,jg->ij", sums * self.factor, means)
        if self.lonely == "adjust":
            overall = sums @ self.weight / (self.sizes @ self.weight)
            shift = means[:, self.alone] - overall[:, None]
            spread += (shift * self.factor[self.alone]) @ shift.T
        elif self.lonely == "average" and not self.alone.all():
            alone = self.alone[np.bincount(held, minlength=len(self.alone)) > 0]
            if len(alone) and alone.all():
                raise DataError(
                    "Every stratum of these rows has one sampled unit, so lonely='average' has no "
                    "others to average. Use 'adjust'."
                )
            spread /= 1 - alone.sum() / max(len(alone), 1)
        return np.asarray(spread)
