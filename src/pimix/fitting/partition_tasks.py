"""What a fit to a Dask DataFrame asks of each partition, where it lies."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.digest import digest
from pimix.data.outcomes import Onsets
from pimix.data.selection import Formulas, reasons_to_leave
from pimix.formulas.terms import categorical_values
from pimix.frames.categories import suspect_codes
from pimix.frames.columns import subset
from pimix.models.curve import Curve
from pimix.models.mixture.knots import tally
from pimix.models.mixture.packed import Order, Packed
from pimix.sampling.cells import Sums, cells_of, sums_of
from pimix.sampling.recipe import Recipe, plan_of
from pimix.sampling.rounds import person_of
from pimix.sampling.survey import Survey
from pimix.sampling.two_phase import TwoPhase


@dataclass(frozen=True)
class Rows:
    """A partition's usable rows, and their places in it."""

    frame: pd.DataFrame
    onsets: Onsets
    weight: Floats | None
    places: Indices
    counts: Counter[str]

    @classmethod
    def of(cls, recipe: Recipe, frame: pd.DataFrame) -> Self:
        """Leave out the others, and count them."""
        wanted, design = recipe.variables, recipe.design
        observed = wanted.outcome._observe(frame, [])
        weight: Floats | None
        if is_sampled := isinstance(design, Survey | TwoPhase):
            weight = design._weights(frame)
        else:
            weight = plan_of(design, frame, np.zeros(0, dtype=bool)).weight
        kept, counts = np.ones(len(frame), dtype=bool), Counter(rows_read=len(frame))
        zero = "zero_weight" if is_sampled else "zero_count"
        for reason, mask in reasons_to_leave(observed, wanted, weight, zero)[0].items():
            if mask is not None:
                counts[f"dropped_{reason}"] += int((mask & kept).sum())
                kept &= ~mask
        rows = np.flatnonzero(kept)
        onsets, weight = observed.onsets.take(rows), None if weight is None else weight[rows]
        heads = None if is_sampled else weight
        counts.update(
            rows_used=len(rows), people=len(rows) if heads is None else round(heads.sum())
        )
        counts.update(onsets.counts(heads))
        return cls(subset(frame, wanted.covariates()).take(rows), onsets, weight, rows, counts)


def first_look(recipe: Recipe, share: int, frame: pd.DataFrame) -> dict[str, Any]:
    """Return a partition's counts and design, and a few rows that show every category."""
    rows, wanted = Rows.of(recipe, frame), recipe.variables
    size, onsets = len(rows.frame), rows.onsets
    keys = [
        onsets.kind,
        *categorical_values([wanted.formula, wanted.prevalence or "1"], rows.frame),
    ]
    chosen = np.zeros(size, dtype=bool)
    chosen[:: max(1, size // share)] = True
    for key in keys:  # a rare value is shown with every kind of row that it has
        chosen |= (
            ~pd.DataFrame({"key": np.asarray(key), "kind": onsets.kind}).duplicated().to_numpy()
        )
    picked = np.flatnonzero(chosen)
    weight = np.ones(size) if rows.weight is None else rows.weight
    found = {
        "counts": rows.counts,
        "totals": onsets.totals(rows.weight),
        "last": onsets.last_time(),
        "origin": 0.0 if onsets.entry is None else onsets.entry.min(initial=np.inf),
        "suspects": [note.message for note in suspect_codes(rows.frame, wanted.covariates())],
        "pilot": (rows.frame.take(picked), onsets.take(picked), weight[picked]),
        "person": person_of(frame),
        "thinning": np.full(len(picked), size / max(len(picked), 1)),
    }
    if isinstance(recipe.design, Survey | TwoPhase):
        table, cell = cells_of(recipe.design, frame)
        cases = weight[onsets.right < np.inf]
        found["cells"] = table, np.bincount(cell[cell >= 0], minlength=len(table))
        found["moments"] = [[len(x), x.sum(), x @ x] for x in (weight, cases)]
        found["extremes"] = cases.min(initial=np.inf), cases.max(initial=0.0)
    return found


@dataclass(frozen=True)
class Tasks:
    """The work on a partition once the terms are known. Weights are divided by `unit`."""

    recipe: Recipe
    formulas: Formulas
    unit: float

    def _cohort(self, rows: Rows) -> Cohort:
        cohort = Cohort(rows.onsets, self.formulas.covariates(rows.frame), rows.weight)
        return cohort if self.unit == 1 else cohort.in_units(self.unit)

    def cohort(self, frame: pd.DataFrame) -> Cohort:
        """Return the rows used."""
        return self._cohort(Rows.of(self.recipe, frame))

    def term_sums(self, frame: pd.DataFrame) -> Floats:
        """Return the weighted total of each term."""
        if not len(cohort := self.cohort(frame)):
            return np.zeros(1)
        means = cohort.covariates.mean(cohort.weight).keys()
        return np.asarray(np.concatenate([np.zeros(0), *means]) * cohort.weights().sum())

    def pack(self, curve: Curve, frame: pd.DataFrame) -> Packed:
        """Lay the rows out for the kernel."""
        model: Any = self.recipe.model
        cohort = self.cohort(frame).collapsed()[0]
        packed: Packed = model.pack(cohort, Order.by_kind(cohort), curve, Workers())
        return packed

    def tally(self, origin: float, last: float, frame: pd.DataFrame) -> Floats:
        """Return the table from which knots are chosen."""
        return tally(self.cohort(frame), origin, last)

    def digest(self, frame: pd.DataFrame) -> Cohort | None:
        """Return the counts that a profile likelihood needs."""
        cohort = self.cohort(frame)
        return digest(cohort, np.zeros(0), False)[0] if len(cohort) else None

    def scores(self, curve: Curve, factor: Floats | None, frame: pd.DataFrame) -> Sums:
        """Return the sums of the rows' scores that the design's variance needs."""
        model: Any = self.recipe.model
        design, rows = self.recipe.design, Rows.of(self.recipe, frame)
        assert isinstance(design, Survey | TwoPhase)
        order = Order.by_kind(cohort := self._cohort(rows))
        scores = model.pack(cohort, order, curve, Workers()).scores(curve.theta, order, Workers())
        terms = scores if callable(scores) else lambda own: scores.take(own, axis=1)
        cell = cells_of(design, frame)[1][rows.places]
        return sums_of(design, terms, cohort.weights() * self.unit, cell, factor)


def likelihood(theta: Floats, packed: Packed) -> list[Any]:
    """Return a partition's log-likelihood, score and information."""
    return list(replace(packed).objective(Workers())(theta))  # a copy: the original stays picklable
