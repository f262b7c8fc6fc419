"""What a fit to a Dask DataFrame asks of each partition, where it lies."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pimix._threads import Workers
from pimix._types import Floats, Indices, RowTerms
from pimix.data.cohort import Cohort
from pimix.data.digest import digest
from pimix.data.outcomes import Onsets
from pimix.data.selection import Formulas, reasons_to_leave
from pimix.formulas.terms import categorical_values
from pimix.frames.categories import suspect_codes
from pimix.frames.columns import subset
from pimix.inference.recipe import Recipe
from pimix.models.curve import Curve
from pimix.models.engine.likelihood import Likelihood, likelihood_of
from pimix.models.hazards.knots import tally
from pimix.sampling.cells import CellSums, cells_of, sums_of
from pimix.sampling.designs import plan_of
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
        wanted = recipe.variables
        design = recipe.design
        observed = wanted.outcome._observe(frame, [])
        weight: Floats | None
        if is_sampled := isinstance(design, Survey | TwoPhase):
            weight = design._weights(frame)
        else:
            weight = plan_of(design, frame, np.zeros(0, dtype=bool)).weight
        kept = np.ones(len(frame), dtype=bool)
        counts = Counter(rows_read=len(frame))
        zero = "zero_weight" if is_sampled else "zero_count"
        for reason, mask in reasons_to_leave(observed, wanted, weight, zero)[0].items():
            if mask is not None:
                counts[f"dropped_{reason}"] += int((mask & kept).sum())
                kept &= ~mask
        rows = np.flatnonzero(kept)
        onsets = observed.onsets.take(rows)
        weight = None if weight is None else weight[rows]
        heads = None if is_sampled else weight
        counts.update(
            rows_used=len(rows), people=len(rows) if heads is None else round(heads.sum())
        )
        counts.update(onsets.counts(heads))
        return cls(subset(frame, wanted.covariates()).take(rows), onsets, weight, rows, counts)


def first_look(recipe: Recipe, share: int, frame: pd.DataFrame) -> dict[str, Any]:
    """Return a partition's counts and design, and a few rows that show every category."""
    rows = Rows.of(recipe, frame)
    wanted = recipe.variables
    size = len(rows.frame)
    onsets = rows.onsets
    keys = [
        onsets.kind,
        *categorical_values(
            [wanted.formula, wanted.prevalence or "1", wanted.scale or "1"], rows.frame
        ),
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

    def pack(self, curve: Curve, frame: pd.DataFrame) -> Likelihood:
        """Lay the rows out for the kernels."""
        return likelihood_of(curve, self.cohort(frame).collapsed()[0], Workers())

    def tally(self, origin: float, last: float, frame: pd.DataFrame) -> Floats:
        """Return the table from which knots are chosen."""
        return tally(self.cohort(frame), origin, last)

    def digest(self, frame: pd.DataFrame) -> Cohort | None:
        """Return the counts that a profile likelihood needs."""
        cohort = self.cohort(frame)
        return digest(cohort, np.zeros(0), False)[0] if len(cohort) else None

    def scores(self, curve: Curve, factor: Floats | None, frame: pd.DataFrame) -> CellSums:
        """Return the sums of the rows' scores that the design's variance needs."""
        design = self.recipe.design
        rows = Rows.of(self.recipe, frame)
        assert isinstance(design, Survey | TwoPhase)
        cohort = self._cohort(rows)
        scores = likelihood_of(curve, cohort, Workers()).scores(curve.theta)
        terms: RowTerms = scores if callable(scores) else lambda rows: scores[:, rows]
        cell = cells_of(design, frame)[1][rows.places]
        return sums_of(design, terms, cohort.weights() * self.unit, cell, factor)


def likelihood(theta: Floats, of_partition: Likelihood) -> list[Any]:
    """Return a partition's log-likelihood, score and information."""
    return list(of_partition(theta))
