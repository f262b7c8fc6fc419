"""Sampling weights estimated from variables known for the whole cohort: Hyun, section 2.4."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note
from pimix._threads import Workers
from pimix._types import Flags, Floats, Indices, RowTerms
from pimix.data.cohort import distinct_rows
from pimix.data.outcomes import ColumnNames
from pimix.formulas.syntax import variables
from pimix.formulas.terms import Terms
from pimix.frames.categories import incomplete
from pimix.frames.columns import refuse
from pimix.models.design import cross_products
from pimix.models.predictors import Scaling
from pimix.sampling.totals import at, moments
from pimix.sampling.two_phase import sampled_rows
from pimix.solvers.newton import Quadratic, maximise


@dataclass(frozen=True)
class EstimatedWeights(ColumnNames):
    """A sample from a cohort, weighted by a logistic model of who was sampled.

    The data must hold the whole cohort. The model's own covariates are needed only in sampled
    rows. Standard errors allow for the estimation, which makes them smaller where the sampling
    model's variables predict the outcome.

    Parameters
    ----------
    sampled
        Column that is 1 for those in the sample and 0 for the rest.
    formula
        Terms known for everyone. They should include the sampling strata.

    Examples
    --------
    >>> cohort = pimix.simulate.hyun(seed=1, whole_cohort=True)
    >>> design = pimix.EstimatedWeights("sampled", "stratum + x1")
    >>> pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2", design=design).converged
    True
    """

    sampled: str
    formula: str

    def _plan(self, frame: pd.DataFrame) -> "SamplingModel":
        chosen = sampled_rows(frame, self.sampled)
        for name, missing in incomplete(frame, variables(self.formula)).items():
            remedy = "The sampling model may use only what is known for the whole cohort."
            refuse(frame, missing, f"Column {name!r} is missing", remedy)
        matrix = Terms.learn(self.formula, frame)[1]
        scaling, size = Scaling.of(matrix, None, Workers()), len(frame)
        alike = distinct_rows([chosen, *matrix.stored()], size // 4)  # the model sees each once
        kind = np.arange(size) if alike is None else alike.astype(np.intp)
        (member := np.empty(kind.max() + 1, np.intp))[kind] = np.arange(size)
        count = np.bincount(kind).astype(float)
        terms = scaling.rows(matrix.mapped(lambda x: x[member]), len(member))
        basis, strength, _ = np.linalg.svd(terms * count @ terms.T / size, hermitian=True)
        terms = basis[:, strength > 1e-11 * strength[0]].T @ terms  # only the span matters
        probability = _probabilities(terms, chosen[member], count)[kind]
        refuse(
            frame,
            probability < 1e-3 / len(frame),
            "The sampling model gives no chance of being sampled",
            "Nobody like those people was sampled: merge their category with another.",
        )
        return SamplingModel(chosen / probability, kind, terms, chosen[member])


def _probabilities(terms: Floats, chosen: Flags, count: Floats) -> Floats:
    """Fit the logistic model. Groups taken whole rightly run to a probability of 1."""

    def objective(alpha: Floats) -> Quadratic:
        log_odds = alpha @ terms
        total = np.logaddexp(0.0, log_odds)
        taken, left = np.exp(log_odds - total), np.exp(-total)
        return Quadratic(
            float(count @ (chosen * log_odds - total)),
            terms @ (count * np.where(chosen, left, -taken)),
            (terms * (count * taken * left)) @ terms.T,
        )

    ascent = maximise(objective, np.zeros(len(terms)))
    if ascent.gap > 1e-6:
        raise DataError("The model of who was sampled did not converge. Simplify its formula.")
    return np.asarray(np.exp(-np.logaddexp(0.0, -(ascent.x @ terms))))


@dataclass(frozen=True)
class SamplingModel:
    """Estimated weights, which are zero outside the sample, and each row's kind.

    The terms behind the weights, and whether it was sampled, are given for each kind.
    """

    weight: Floats
    kind: Indices
    terms: Floats
    chosen: Flags

    counts_people: ClassVar[bool] = False
    adds_to_model: ClassVar[bool] = True

    @cached_property
    def _explaining(self) -> tuple[Floats, Floats, Floats]:
        """Each kind's weight and terms times the root of its unsampled share, and an inverse."""
        (weight := np.empty(len(self.chosen)))[self.kind] = self.weight
        root = np.sqrt(1 - 1 / np.maximum(weight, 1.0))
        squares = cross_products(self.terms * (root * np.sqrt(np.bincount(self.kind))))
        inverse = np.asarray(np.linalg.pinv(squares, 1e-13, hermitian=True), float)
        return weight * root, self.terms * root, inverse

    def spread(self, terms: RowTerms, rows: Indices | None = None) -> Floats:
        """Return the variance of sampling, for what the sampling model's terms do not explain."""
        (factor, known, inverse), kind = self._explaining, at(self.kind, rows)

        def both(own: Indices) -> Floats:
            return np.vstack([known.take(kind[own], axis=1), terms(own) * factor[kind[own]]])

        squares, size = moments(both, np.zeros_like(kind), 1, np.ones(1))[0], len(inverse)
        across = squares[:size, size:]
        return np.asarray(squares[size:, size:] - across.T @ inverse @ across)

    def replicate(self, random: np.random.Generator) -> Floats:
        """Redraw the whole cohort, and estimate the weights again."""
        size = len(self.kind)
        count = np.bincount(random.integers(0, size, size), minlength=size).astype(float)
        kinds = np.bincount(self.kind, count).astype(float)
        probability = _probabilities(self.terms, self.chosen, kinds)
        return np.asarray(count * (self.chosen / np.maximum(probability, 1e-300))[self.kind])

    def clusters(self, rows: Indices | None) -> None:
        """Return no clusters."""

    def notes(self) -> list[Note]:
        """Return no warnings."""
        return []
