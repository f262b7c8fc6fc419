"""One model without covariates, fitted to many groups of a cohort as domains of its design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pimix._errors import DataError, Note
from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.data.cohort import Covariates
from pimix.data.matrix import INTERCEPT, Matrix
from pimix.data.selection import Outcome, Variables
from pimix.fitting.onset import npmle_recipe, regression_recipe
from pimix.models.curve import Curve, Model, Precision
from pimix.models.mixture.parametric import Parametric
from pimix.models.piecewise.likelihood import Piecewise
from pimix.models.screens.accuracy import Test
from pimix.results.risk import COLUMNS, risk_at
from pimix.sampling.analysis import Sample
from pimix.sampling.bootstrap import Effort, replicates
from pimix.sampling.recipe import Design, Recipe

_PILOT_ROWS = 20_000


def group_recipe(
    outcome: Outcome,
    model: str,
    design: Design | None,
    knots: int | Sequence[float],
    breaks: Sequence[float] | None,
    test: Test,
    domain: str | None,
) -> Recipe:
    """Return the recipe of any one-event model, without covariates."""
    if (breaks is None) == (model == "piecewise"):
        raise ValueError("breaks goes with model='piecewise', which needs it.")
    if model not in ("npmle", "piecewise"):
        return regression_recipe(outcome, "1", None, model, design, knots, None, domain, test)
    if not np.array_equal(knots, 5):
        raise ValueError(f"knots applies to the spline model only, not to {model!r}.")
    recipe = npmle_recipe(outcome, design, domain, test)
    if breaks is None:
        return recipe
    if not hasattr(outcome, "event"):
        raise ValueError("The piecewise model needs a RightCensored outcome.")
    variables = Variables(outcome, domain=domain, has_baseline=True)
    return Recipe(Piecewise.checked(breaks, "loglinear"), variables, design)


@dataclass(frozen=True)
class GroupFit:
    """A group's people by kind, and its curve; or, if `curve` is None, why it has none."""

    counts: dict[str, int]
    notes: list[str]
    has_prevalence: bool
    curve: Curve | None = None
    precision: Precision | None = None
    replicates: tuple[Curve, ...] = ()

    def people(self, size: int) -> Covariates:
        """Return so many people without covariates."""
        matrix = Matrix((INTERCEPT,), (None,))
        return Covariates(size, matrix, matrix if self.has_prevalence else None)

    def risks(self, times: Floats, level: float) -> dict[str, Floats]:
        """Return risk, its error and its limits; NaN with no curve, or past a step's end."""
        if self.curve is None or self.precision is None:
            return {name: np.full(len(times), np.nan) for name in COLUMNS[1:]}
        found = risk_at(
            self.curve, self.precision, self.replicates, self.people(len(times)), times, level
        )
        silent = (times > self.curve.horizon) & self.curve.is_step
        return {name: np.where(silent, np.nan, values) for name, values in found.items()}


@dataclass(frozen=True)
class GroupFitter:
    """Fits subsets of a sample's rows. Parametric fits start from one to the whole cohort."""

    model: Model
    sample: Sample
    effort: Effort
    start: Curve | None

    @classmethod
    def of(cls, model: Model, sample: Sample, effort: Effort) -> "GroupFitter":
        """Find the common start."""
        cohort, start = sample.selection.cohort, None
        if (
            isinstance(model, Parametric)
            and model.family != "gengamma"
            and len(cohort) > 5 * _PILOT_ROWS
        ):
            try:
                pooled = model.estimate(
                    cohort.take(np.arange(0, len(cohort), len(cohort) // _PILOT_ROWS)), Workers()
                )
                start = pooled.curve if pooled.converged else None
            except DataError:
                start = None
        return cls(
            model, sample, replace(effort, seed=effort.entropy(), progress=False, n_jobs=1), start
        )

    def subset(self, rows: Indices) -> Sample:
        """Return some of the rows used as a domain."""
        selection = self.sample.selection
        places = rows if selection.rows is None else selection.rows[rows]
        return replace(
            self.sample,
            selection=replace(selection, cohort=selection.cohort.take(rows), rows=places),
        )

    def __call__(self, rows: Indices) -> GroupFit:
        """Fit one group. One that is too sparse comes back with the reason."""
        sample = self.subset(rows)
        onsets, weight = sample.selection.cohort.onsets, sample.selection.cohort.weight
        kinds = onsets.counts(None if sample.is_weighted else weight)
        people = len(rows) if sample.is_weighted or weight is None else round(weight.sum())
        counts = {
            "people": people,
            "informative": people - kinds["uninformative"],
            "prevalent": kinds["prevalent"],
            "incident": kinds["interval_censored"] + kinds["exact"],
            "undetermined": kinds["prevalent_or_incident"],
        }
        blank = GroupFit(counts, [], onsets.has_prevalence)
        extra: tuple[tuple[Curve, ...], dict[str, Any], list[Note]] = (), {}, []
        try:
            if not len(rows):
                raise DataError("Nobody is in the group.")
            analysis = sample.analyse(self.model, Workers(), self.start)
            estimate = analysis.estimate
            if not estimate.converged:
                return replace(blank, notes=[_reason(estimate.notes[0].message)])
            if self.effort.bootstrap:
                extra = replicates(self.model, analysis, self.effort)
        except DataError as error:
            return replace(blank, notes=[_reason(str(error))])
        precision = (loose := analysis.for_risk()).precision()
        notes = [note.message for note in [*estimate.notes, *extra[2], *loose.doubts(precision)]]
        return GroupFit(counts, notes, onsets.has_prevalence, estimate.curve, precision, extra[0])


def _reason(message: str) -> str:
    """Shorten a fit's complaint to its cause."""
    cause = message.partition(": ")[2] if message.startswith("The likelihood has no") else message
    cause = cause.split(". ")[0].split(", so ")[0].rstrip(".")
    return f"Not fitted: {cause[:1].lower()}{cause[1:]}."
