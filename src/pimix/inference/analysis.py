"""A model under a design: the estimate, and the variance that the design calls for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import Note
from pimix._threads import Workers
from pimix._types import Codes, Flags, Floats, Indices, RowTerms
from pimix.data.cohort import Cohort
from pimix.data.selection import Selection
from pimix.models.curve import Curve, levelled
from pimix.models.estimate import Estimate, Model, ProfileLimits
from pimix.models.prior import Penalty
from pimix.models.reference import Reference
from pimix.models.step.errors import Ends
from pimix.models.step.semiparametric import Semiparametric
from pimix.models.uncertainty import Uncertainty
from pimix.sampling.clusters import reference_of
from pimix.sampling.plan import Plan
from pimix.sampling.spells import SubjectRows
from pimix.sampling.totals import kept, times


def merged(model: Model, cohort: Cohort) -> tuple[Cohort, Codes | None]:
    """Merge identical rows, unless the model counts the sampled rows in a tie."""
    counts_rows = cohort.case_weight and isinstance(model, Semiparametric) and model.ties == "efron"
    return (cohort, None) if counts_rows else cohort.collapsed()


@dataclass(frozen=True)
class Sample:
    """A table's usable rows, under their design."""

    plan: Plan
    selection: Selection
    frame: pd.DataFrame

    def used(self, rows: Any) -> Any:
        """Return the part of the table, or of its index, that was fitted."""
        return rows if self.selection.rows is None else rows.take(self.selection.rows)

    def part(self, rows: Indices) -> "Sample":
        """Return some of the rows used as a domain."""
        selection = self.selection
        places = rows if selection.rows is None else selection.rows[rows]
        return replace(
            self, selection=replace(selection, cohort=selection.cohort.take(rows), rows=places)
        )

    def with_cohort(self, cohort: Cohort) -> "Sample":
        """Return the same people, with other outcomes or other terms."""
        return replace(self, selection=replace(self.selection, cohort=cohort))

    @property
    def is_weighted(self) -> bool:
        """Whether the weights are sampling weights, not counts of people."""
        return not self.plan.counts_people

    @property
    def unit(self) -> float:
        """The mean sampling weight. Solvers see weights divided by it, so its size is idle."""
        return float(self.selection.cohort.weights().mean()) if self.is_weighted else 1.0

    def first_rows(self) -> Flags:
        """Return which of the rows used is its subject's earliest."""
        cohort = self.selection.cohort
        if type(self.plan) is not SubjectRows:
            return np.ones(len(cohort), dtype=bool)
        owner = self.used(self.plan.owner)
        earliest = np.full(len(self.plan.subjects), np.inf)
        np.minimum.at(earliest, owner, cohort.onsets.left)
        return np.asarray(cohort.onsets.left == earliest[owner])

    def count_subjects(self) -> None:
        """Make the counts of people refer to subjects, where those have several rows."""
        counts = self.selection.counts
        first = self.first_rows()
        people = first.sum() if self.is_weighted else self.selection.cohort.weights()[first].sum()
        counts["people"] = round(people)
        counts.update(
            right_censored=counts["people"] - counts["exact"], baseline_only=0, uninformative=0
        )

    def spread(self, terms: RowTerms) -> Floats:
        """Return the design's covariance of weighted totals, given the terms of the rows used."""
        return self.plan.spread(terms, self.selection.rows)

    def variance(self, terms: Floats) -> Floats:
        """Return the whole covariance of the weighted totals of terms whose mean is 0."""
        variance = self.plan.adds_to_model * (terms * self.selection.cohort.weights()) @ terms.T
        return variance + (self.spread(lambda rows: terms[:, rows]) if self.is_weighted else 0.0)

    def reference(self, terms: RowTerms, influence: Floats | None = None) -> Reference:
        """Return the law of estimates, given the rows' influences or the terms behind those."""
        weighted = times(terms, self.selection.cohort.weights())
        return reference_of(self.plan.clusters(self.selection.rows), weighted, influence)

    def analyse(self, model: Model, workers: Workers, start: Curve | None = None) -> "Analysis":
        """Maximise the weighted likelihood."""
        cohort = self.selection.cohort
        unit = self.unit
        if self.is_weighted:
            cohort = cohort.in_units(unit)
        cohort, group = merged(model, cohort)
        estimate = model.estimate(cohort, workers, start).without_penalty(cohort.prior)
        return Analysis(self, cohort, estimate, group, unit)


@dataclass(frozen=True)
class Analysis:
    """An estimate from `cohort`: weights divided by `unit`, and rows merged as `group` says."""

    sample: Sample
    cohort: Cohort
    estimate: Estimate
    group: Codes | None
    unit: float

    @property
    def model_based(self) -> Floats:
        """The inverse of the weighted information."""
        return self.estimate.uncertainty.covariance / self.unit

    def for_risk(self) -> "Analysis":
        """Return the analysis behind risk intervals, in which no parameter is held on a bound."""
        if self.estimate.released is None:
            return self
        return replace(self, estimate=replace(self.estimate, uncertainty=self.estimate.released))

    def scores(self) -> RowTerms:
        """Return the scores of the rows used, for a weight of 1."""
        return self.per_row(self.estimate.scores())

    def unexplained(self, terms: Floats, others: Floats | None = None) -> Floats:
        """Return the rows' terms less their regression on the free scores, and on any others."""
        weight = self.sample.selection.cohort.weights()
        scores = self.scores()(np.arange(len(weight)))[
            self.estimate.uncertainty.covariance.diagonal() > 0
        ]
        scores = scores if others is None else np.vstack([scores, others])
        scores /= np.sqrt(np.maximum(scores**2 @ weight, 1e-300))[:, None]
        slopes = np.linalg.lstsq((scores * weight) @ scores.T, (scores * weight) @ terms.T, 1e-10)[
            0
        ]
        return np.asarray(terms - slopes.T @ scores)

    def per_row(self, terms: Floats | RowTerms) -> RowTerms:
        """Return the merged rows' terms as those of the rows used."""
        group = self.group

        def of(rows: Indices) -> Floats:
            merged = rows if group is None else group[rows].astype(np.intp)
            return terms(merged) if callable(terms) else terms.take(merged, axis=1)

        return of

    def through_baselines(self, ends: Ends) -> tuple[Floats, float]:
        """Return each row's effect on a sum of step baselines, and the sum's model variance.

        `ends` gives some baselines' levels, and the factor of each in the sum.
        """
        response = self.estimate.response
        curve = self.estimate.curve
        times = {}
        assert response is not None
        for code, (level, factor) in ends.items():
            jump_times = response.times[code]
            passed = np.searchsorted(
                levelled(curve).levels(code, jump_times, start=jump_times),
                level * (1 + 1e-9),
                "right",
            )
            times[code] = np.append(-1.0, jump_times)[passed], factor
        influence, variance = response.influence(response.up_to(times))
        return (
            influence if self.group is None else influence[self.group]
        ) / self.unit, variance / self.unit

    def of_scores(self) -> tuple[Floats, Reference]:
        """Return the design's covariance of the total score, and the law of the estimates."""
        scores = kept(self.scores(), len(self.sample.selection.cohort))
        return self.sample.spread(scores), self.sample.reference(scores, self.model_based)

    def uncertainty(self) -> Uncertainty:
        """Return the uncertainty under the design."""
        uncertainty = self.estimate.uncertainty
        inverse = self.model_based
        if self.estimate.dispersed is not None:
            uncertainty = replace(uncertainty, covariance=self.estimate.dispersed)
        if not self.sample.is_weighted or not len(inverse):
            return uncertainty
        whole = uncertainty.covariance / self.unit
        (spread, reference) = self.of_scores()
        adds = self.sample.plan.adds_to_model
        curve = self.estimate.curve
        weight = self.sample.selection.cohort.prior
        if weight and (penalty := Penalty.of(curve, weight)):
            spread = spread + penalty.squared_scores(curve.theta) * max(1 - adds / weight, 0.0)
        if self.estimate.outside is not None:
            spread = spread + self.estimate.outside * self.unit * max(self.unit - adds, 0.0)
        return replace(
            uncertainty, covariance=inverse @ spread @ inverse + whole * adds, reference=reference
        )

    def doubts(self, uncertainty: Uncertainty) -> list[Note]:
        """Warn if the design leaves some combination of the parameters with no variance."""
        named = slice(len(self.estimate.curve.labels()))
        model_based = self.estimate.uncertainty.covariance[named, named]
        if not (self.sample.is_weighted and self.estimate.converged and model_based.any()):
            return []
        free = np.flatnonzero(model_based.diagonal())
        scale = model_based.diagonal()[free] ** -0.5
        block = np.ix_(free, free)
        values, vectors = np.linalg.eigh(model_based[block] * np.outer(scale, scale))
        kept = values > 1e-8
        unit = scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])
        design_effects = np.linalg.eigvalsh(unit.T @ uncertainty.covariance[block] @ unit)
        if not design_effects[0] < 1e-7:
            return []
        return [
            Note(
                "The design gives some combination of the estimates a standard error of 0. Unless "
                "the sample is a census, limits may be far too narrow: a term rests on one sampled "
                "unit, or there are fewer units than terms. Merge categories, or leave terms out."
            )
        ]

    def profile_limits(self, uncertainty: Uncertainty) -> tuple[ProfileLimits, list[Note]]:
        """Return profile-likelihood limits, with the deviance divided by the design effect."""
        if self.estimate.profile is None:
            return {}, []
        model_based = self.estimate.uncertainty.covariance.diagonal()
        design = uncertainty.covariance.diagonal()
        weight = self.sample.selection.cohort.weights() / self.unit
        kish = np.mean(weight**2) if self.sample.is_weighted else 1.0  # for values on a bound
        effects = np.divide(
            design, model_based, out=np.full(len(model_based), kish), where=model_based > 0
        )
        return self.estimate.profile(effects * uncertainty.reference.stretch(0.95) ** 2)

    def criteria(self, uncertainty: Uncertainty) -> tuple[float, float]:
        """Return AIC and BIC. Under sampling weights, Lumley and Scott's AIC, and no BIC."""
        estimate = self.estimate
        if not self.sample.is_weighted:
            return estimate.criteria(self.sample.selection.counts["people"])
        if estimate.curve.is_step:
            return np.nan, np.nan
        information = np.linalg.pinv(estimate.uncertainty.covariance, 1e-13, hermitian=True)
        held = estimate.curve.parameter_count() - np.count_nonzero(
            uncertainty.covariance.diagonal()
        )
        effective = float((information * uncertainty.covariance).sum()) + held
        return 2 * (effective - estimate.log_likelihood), np.nan
