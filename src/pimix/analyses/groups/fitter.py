"""One model without covariates, fitted to many groups of a cohort as domains of its design."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.analyses.checks.shape import has_fixed_shape, shape_test
from pimix.analyses.groups.cautions import MOSTLY_UNSEEN, is_mostly_unseen
from pimix.analyses.groups.figures import (
    AMPLE,
    NO_CASE_AT_BASELINE,
    NOBODY_AT_BASELINE,
    REJECTED,
    GroupFit,
    ModelFit,
    ample,
)
from pimix.analyses.groups.sparse import Pooled, SparseEstimate, family_of
from pimix.data.outcomes import Kind
from pimix.inference.analysis import Analysis, Sample
from pimix.inference.bootstrap import RunOptions, replicates
from pimix.inference.uncertainty import risk_uncertainty, thin_of
from pimix.models.curve import Curve
from pimix.models.estimate import Model
from pimix.models.hazards.parametric import Parametric
from pimix.models.identification import baseline_notes
from pimix.models.uncertainty import Uncertainty

_PILOT_ROWS = 20_000
_REJECTING = 0.001  # the p-value that rejects a shape: a table has many groups


@dataclass(frozen=True)
class GroupFitter:
    """Fits subsets of a sample's rows. Parametric fits start from one to the whole cohort.

    `latest` is the last time at which a risk will be asked for. Under ``model="auto"``, the
    `fallback` has the Weibull curve, for a group to which the spline cannot be fitted.
    """

    model: Model
    sample: Sample
    run_options: RunOptions
    first_guess: Curve | None
    pooled: Pooled
    latest: float
    fallback: "GroupFitter | None" = field(default=None, kw_only=True)

    @classmethod
    def of(
        cls,
        model: Model,
        sample: Sample,
        run_options: RunOptions,
        latest: float,
        start: float | None,
    ) -> "GroupFitter":
        """Find the common first guess. Risks are to run from `start`, if there is one."""
        cohort = sample.selection.cohort
        first_guess = None
        if (
            isinstance(model, Parametric)
            and model.family != "gengamma"
            and len(cohort) > 5 * _PILOT_ROWS
        ):
            try:
                pooled = model.estimate(
                    cohort.take(np.arange(0, len(cohort), len(cohort) // _PILOT_ROWS)), Workers()
                )
                first_guess = pooled.curve if pooled.converged else None
            except DataError:
                first_guess = None
        quiet = replace(run_options, seed=run_options.entropy(), progress=False, n_jobs=1)
        return cls(model, sample, quiet, first_guess, Pooled(model, sample, start), latest)

    def subset(self, rows: Indices) -> Sample:
        """Return some of the rows used as a domain."""
        return self.sample.part(rows)

    def among(self, rows: Indices) -> Self:
        """Return the fitter of some of the rows."""
        return replace(self, sample=self.sample.part(rows))

    @staticmethod
    def _tallied(sample: Sample) -> tuple[dict[str, int], dict[str, int]]:
        """Return a group's counts as a table shows them, and its people by kind of observation."""
        cohort = sample.selection.cohort
        heads = None if sample.is_weighted else cohort.weight
        kinds = cohort.onsets.counts(heads)
        people = len(cohort) if heads is None else round(heads.sum())
        counts = {
            "people": people,
            "informative": people - kinds["uninformative"],
            "prevalent": kinds["prevalent"],
            "incident": kinds["interval_censored"] + kinds["exact"],
            "undetermined": kinds["prevalent_or_incident"],
        }
        return counts, kinds

    def shared_correlation(self, one: GroupFit, other: GroupFit, times: Floats) -> Floats | None:
        """Return the correlation of two groups' risks, if they come from one fit."""
        return None

    def __call__(self, rows: Indices) -> GroupFit:
        """Fit one group: by the model if it has the events for that, and otherwise as sparse."""
        sample = self.subset(rows)
        onsets = sample.selection.cohort.onsets
        counts, kinds = self._tallied(sample)
        people = counts["people"]
        if counts["informative"] == (0 if onsets.has_prevalence else kinds["baseline_only"]):
            reason = "Nobody in the group has a result." if people else "Nobody is in the group."
            return GroupFit(counts, [reason], onsets.has_prevalence)
        group = GroupFit(counts, [], onsets.has_prevalence, onsets.last_time())
        start = self.pooled.start
        origin = self.pooled.origin if start is None else min(start, self.pooled.origin)
        group = replace(
            group, thin=thin_of(self.model, sample.selection.cohort, origin), start=start
        )
        if counts["undetermined"] and not counts["prevalent"]:
            first = float(onsets.right[onsets.kind == Kind.UNKNOWN.value].min())
            examined = kinds["baseline_only"] > 0 or (onsets.kind == Kind.FIRST.value).any()
            examined |= ((onsets.left > 0) & (onsets.left < first / 2)).any()  # in the work-up
            caveat = NO_CASE_AT_BASELINE if examined else NOBODY_AT_BASELINE
            group = replace(group, unexamined=(first, caveat))
        if ample(counts["incident"] + counts["undetermined"]):
            group = self._with_any_model(group, rows)
        if is_mostly_unseen(people, counts["informative"]):
            group.notes.append(MOSTLY_UNSEEN)
        return self.reaching(group, rows, self.latest)

    def reaching(self, group: GroupFit, rows: Indices, time: float) -> GroupFit:
        """Return a fit with the few-events estimate, if any risk up to a time needs that."""
        is_enough = group.fitted is not None and not group.fitted.leans_on_sparse
        if group.sparse is not None or (is_enough and not (group.ends and time > group.horizon)):
            return group
        notes = [*group.notes, *self.pooled.accuracy[2]]
        return replace(group, notes=notes, sparse=self._sparse(rows))

    def _with_any_model(self, group: GroupFit, rows: Indices) -> GroupFit:
        """Add the model's fit, or else the fallback's, or else the reason that there is none."""
        try:
            fitted = self._with_model(group, rows)
        except DataError as error:
            fitted = replace(group, notes=[_reason(str(error))])
        if self.fallback is None or fitted.fitted is not None:
            return fitted
        return replace(self.fallback._with_any_model(group, rows), is_fallback=True)

    def _rejects_shape(self, analysis: Analysis) -> bool:
        """Say whether the data reject an assumed shape of the disease's own hazard."""
        return has_fixed_shape(self.model) and shape_test(analysis, 1).p < _REJECTING

    @property
    def has_step_estimate(self) -> bool:
        """Whether the NPMLE of one event estimates the same risk."""
        return True

    @property
    def _is_like_sparse(self) -> bool:
        """Whether the few-events estimate stands in for the model's profile likelihood."""
        return family_of(self.model) in ("exponential", "weibull")

    @property
    def _whole_model(self) -> Model:
        return self.model

    def _as_modelled(self, rows: Indices) -> Sample:
        """Return some rows with all the outcomes that the model has."""
        return self.subset(rows)

    def _likely_incident(self, curve: Curve, group: GroupFit, rows: Indices) -> float:
        """Return how many of the undetermined cases the model takes as incident."""
        kind = self.sample.selection.cohort.onsets.kind[rows]
        cases = self._as_modelled(rows[kind == Kind.UNKNOWN.value]).selection.cohort
        if not len(cases):
            return 0.0
        prevalent = curve.prevalent_probability(group.people(len(cases)), cases.onsets)
        incident = 1 - np.nan_to_num(prevalent)
        return float(incident.sum() if self.sample.is_weighted else incident @ cases.weights())

    def _analysis(self, rows: Indices) -> Analysis:
        return self.subset(rows).analyse(self.model, Workers(), self.first_guess)

    def _uncertainty(self, analysis: Analysis) -> Uncertainty:
        return risk_uncertainty(self._whole_model, analysis)

    def _sparse(self, rows: Indices) -> SparseEstimate:
        return SparseEstimate.of(self.subset(rows), self.pooled)

    def _with_model(self, group: GroupFit, rows: Indices) -> GroupFit:
        """Add the model's own fit, with the share of the figures that the events earn it."""
        sample = self.subset(rows)
        analysis = self._analysis(rows)
        estimate = analysis.estimate
        is_weibull = self._is_like_sparse
        curve = estimate.curve
        share = ample(group.counts["incident"])
        if share < 1:
            share = ample(group.counts["incident"] + self._likely_incident(curve, group, rows))
        if sample.selection.cohort.onsets.has_doubtful_positives and estimate.converged:
            share = min(share, ample(_effective_events(curve, analysis, group)))
        if not share:
            return group
        if is_weibull and not estimate.converged:  # the few-events curve is then its maximum
            is_rejected = self._rejects_shape(analysis)
            return replace(group, notes=[REJECTED] * is_rejected, is_rejected=is_rejected)
        if not estimate.converged and not estimate.uncertainty.flat.size:
            return replace(group, notes=[_reason(estimate.notes[0].message)])
        uncertainty = self._uncertainty(analysis)
        cohort = sample.selection.cohort
        is_later = group.start is None or cohort.onsets.right > group.start
        cases = np.flatnonzero((cohort.onsets.right < np.inf) & is_later)
        heads = 1 if sample.is_weighted else np.minimum(cohort.weights()[cases], AMPLE).astype(int)
        diagnoses = np.sort(np.repeat(cohort.onsets.right[cases], heads))[:AMPLE]
        fitted = ModelFit(curve, uncertainty, is_weibull, estimate.converged, share, diagnoses)
        if is_weibull if curve.is_step else group.start is not None:  # each risk earns its own
            fitted = replace(fitted, prevalence_share=0.0)
        elif (group.has_prevalence and group.start is None) or not estimate.converged:
            hazard, gradient = curve.hazard(group.people(1), np.zeros(1))
            error = np.sqrt(uncertainty.variance(gradient))
            fitted = replace(
                fitted, prevalence_share=fitted.usual_shares(np.zeros(1), hazard, error)[0]
            )
        if fitted.prevalence_share < 1 and uncertainty.profile is None and not is_weibull:
            uncertainty = risk_uncertainty(self.model, analysis, profiled=True)
        said = baseline_notes(cohort.onsets.totals(None)) if group.unexamined else []
        notes = [*estimate.notes, *analysis.for_risk().doubts(uncertainty)]
        notes = [note for note in notes if note not in said and not note.about_convergence]
        if self.run_options.bootstrap and estimate.converged:
            curves, _, about = replicates(self._whole_model, analysis, self.run_options)
            fitted = replace(fitted, replicates=curves)
            notes = notes + about
        fitted = replace(fitted, uncertainty=uncertainty)
        is_rejected = self._rejects_shape(analysis)
        return replace(
            group,
            fitted=fitted,
            notes=[*(note.message for note in notes), *[REJECTED] * is_rejected],
            ends=curve.is_step or self.fallback is not None,
            is_rejected=is_rejected,
        )


def _effective_events(curve: Curve, analysis: Analysis, group: GroupFit) -> float:
    """Return how many proven events would give the risk midway its relative error.

    False alarms make positive screens count for less. A step estimate has no such error to hand.
    """
    if curve.is_step:
        return AMPLE
    middle = (analysis.cohort.onsets.origins().min() + group.horizon) / 2
    hazard, gradient = curve.hazard(group.people(1), np.array([middle]))
    variance = analysis.for_risk().estimate.uncertainty.variance(gradient)[0]
    return float(hazard[0] ** 2 / max(variance, 1e-300))


def _reason(message: str) -> str:
    """Shorten a fit's complaint to its cause."""
    cause = message.split(". ")[0].split(", so ")[0].rstrip(".")
    return f"The model could not be fitted: {cause[:1].lower()}{cause[1:]}."
