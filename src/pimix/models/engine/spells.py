"""The terms of one move, laid out by spell for the general kernel."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pimix._threads import Workers
from pimix._types import Codes, Floats, Indices
from pimix.data.cohort import Covariates
from pimix.data.varying import Varying
from pimix.models.design import Design, Term
from pimix.models.predictors import Predictors, Scaling


@dataclass(frozen=True)
class SpellTerms:
    """A design whose rows the kernel makes as it goes, from `values` and `codes` in each spell.

    The design's columns are some that depend on time, and then one for each row of `values`. Column
    j is multiplied by the factor ``by_period[changing[j], period, 0]`` and gains the shift beside
    it, unless ``changing[j]`` is -1.
    """

    design: Design
    values: Floats
    codes: Codes | None
    changing: Indices
    by_period: Floats

    @classmethod
    def of(
        cls,
        predictors: Predictors,
        people: Covariates,
        leading: int,
        ancillary: Scaling | None = None,
    ) -> Self:
        """Lay out some people's terms, after `leading` columns that depend on time."""
        spells = people.in_spells()
        varying = people.varying
        if varying is not None:
            ones = np.ones((len(varying.basis), spells.size))
            spells = replace(spells, incidence=varying.multiplied(spells.incidence, ones))
        size = spells.size
        packed = predictors.pack(spells, np.arange(size), size, 0, Workers(), ancillary)
        changing, by_period = _factors(packed, predictors.incidence, varying)

        def shifted(term: Any) -> Any:
            return term._replace(source=term.source + leading) if term.source >= 0 else term

        design = Design(
            np.empty((leading + len(packed.columns), 0)),
            None,
            tuple(map(shifted, packed.terms)),
            tuple(map(shifted, packed.categories)),
        )
        return cls(design, packed.columns, packed.codes, changing, by_period)

    def with_terms(self, terms: list[Term]) -> Self:
        """Return the same with further terms, of the leading columns or of none."""
        return replace(self, design=self.design.with_terms(terms))

    def in_periods(self, period: Indices) -> Self:
        """Return the same over finer periods, given the one in which each lies."""
        return replace(self, by_period=np.ascontiguousarray(self.by_period[:, period]))

    def arguments(self) -> tuple[Floats, Codes | None, Indices, Indices, Floats]:
        """Return the first arguments of a `Move`."""
        return self.values, self.codes, self.design.arguments()[2], self.changing, self.by_period


def _factors(design: Design, terms: Scaling, varying: Varying | None) -> tuple[Indices, Floats]:
    """Return `changing` and `by_period`.

    A column holds ``(x - centre) / spread``. With the function's value f it is to hold
    ``(f x - centre) / spread``, which is f times that, plus ``(f - 1) centre / spread``.
    """
    changing = np.full(len(design.columns), -1, dtype=np.intp)
    if varying is None:
        return changing, np.zeros((0, 1, 2))
    sources = {term.parameter: term.source for term in design.terms}
    places = [terms.names.index(name) for name in varying.terms()]
    changing[[sources[j] for j in places]] = np.arange(len(places))
    factors = np.tile(varying.basis, (len(places) // len(varying.basis), 1))
    shifts = (factors - 1) * (terms.centre / terms.spread)[places, None]
    return changing, np.stack([factors, shifts], axis=2)
