"""Smooth fits to a Dask DataFrame: the same block sums, added over partitions where they lie."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note, listing
from pimix._threads import Workers
from pimix._types import Floats
from pimix.data.cohort import Cohort, Covariates
from pimix.data.selection import Formulas, Selection, Variables, learn
from pimix.fitting.partition_tasks import Tasks, first_look, likelihood
from pimix.fitting.pipeline import fitted
from pimix.fitting.specification import Specification, is_classical
from pimix.frames.columns import column
from pimix.models.curve import Curve, Estimate, Model, Precision
from pimix.models.identification import require_events
from pimix.models.mixture.parametric import Parametric, with_runaway_shape
from pimix.models.mixture.search import conclude
from pimix.models.mixture.spline import Spline
from pimix.models.mixture.spline_curve import SplineCurve
from pimix.models.prior import Penalty, penalised, without_penalty
from pimix.models.reference import Reference
from pimix.results.fit import Fit
from pimix.sampling.analysis import Analysis, Sample
from pimix.sampling.cells import Cells
from pimix.sampling.dispersion import CaseWeights
from pimix.sampling.frequency import Frequency
from pimix.sampling.limits import risk_precision
from pimix.sampling.plan import Independent
from pimix.sampling.rounds import forgotten
from pimix.sampling.survey import Survey
from pimix.sampling.two_phase import TwoPhase
from pimix.solvers.newton import Quadratic, maximise

_PILOT_ROWS = 200_000  # the most that gather in one place, besides a row for each category


def _each(task: Callable[..., Any], *items: Sequence[Any]) -> list[Any]:
    delayed = import_module("dask").delayed
    return [delayed(task, pure=False)(*own) for own in zip(*items, strict=True)]


def _computed(task: Callable[..., Any], *items: Sequence[Any]) -> list[Any]:
    return list(import_module("dask").compute(*_each(task, *items)))


def _joined(frames: Sequence[pd.DataFrame], known: pd.DataFrame) -> pd.DataFrame:
    """Stack rows. A column stays categories even if each partition has its own."""
    table = pd.concat(frames)
    for name in table.columns:
        kinds = [column(x, name).dtype for x in (known, *frames)]
        if any(isinstance(kind, pd.CategoricalDtype) for kind in kinds):
            table[name] = table[name].astype("category")
    return table


def _pilot(
    wanted: Variables, found: list[dict[str, Any]], known: pd.DataFrame
) -> tuple[Formulas, Cohort, list[Note]]:
    frames, parts, weights = zip(
        *(part["pilot"] for part in found if part["counts"]["rows_used"]), strict=True
    )
    joined = {
        k: np.concatenate([getattr(part, k) for part in parts]) for k in ("kind", "left", "right")
    }
    entry = None if parts[0].entry is None else np.concatenate([part.entry for part in parts])
    onsets, weight = replace(parts[0], entry=entry, **joined), np.concatenate(weights)
    if not onsets.has_prevalence and wanted.prevalence is not None:
        raise ValueError("A prevalence formula needs an outcome with a prevalent column.")
    frame = _joined(frames, known)
    formulas, covariates = learn(frame, wanted, onsets.has_prevalence, None)
    if formulas.incidence.state or (formulas.prevalence and formulas.prevalence.state):
        raise ValueError(
            "Transforms that learn from the data, such as center, poly and bs, cannot be used "
            "across partitions. Compute those columns first."
        )
    doubts = dict.fromkeys(note for terms in formulas.parts() for note in terms.doubts(frame))
    return formulas, Cohort(onsets, covariates, weight), list(doubts)


def _case_weight(found: list[dict[str, Any]], pilot: Cohort) -> float:
    """Return the weight that one more case would have had."""
    (_, total, squares), (cases, *own) = np.sum([part["moments"] for part in found], axis=0)
    lightest, heaviest = min(x["extremes"][0] for x in found), max(x["extremes"][1] for x in found)
    typical, chance = squares / total, float(np.mean(pilot.weights() <= heaviest)) ** cases
    return CaseWeights(typical, own[1] / own[0] / typical, lightest, heaviest, chance).among(None)


@dataclass(frozen=True)
class _Scattered(Sample):
    """A sample whose rows lie in partitions. Its selection's cohort is only a thinned copy."""

    tasks: Tasks
    parts: list[Any]
    found: list[dict[str, Any]]
    cells: Cells | None

    @property
    def unit(self) -> float:
        return self.tasks.unit

    @cached_property
    def totals(self) -> Floats:
        return np.asarray(np.sum([part["totals"] for part in self.found], axis=0) / self.unit)

    @cached_property
    def average(self) -> Covariates:
        total = sum(_computed(self.tasks.term_sums, self.parts), np.zeros(1))
        sums, average = iter(total / self.totals.sum()), self.selection.cohort.covariates.mean(None)
        means = {id(x): np.array([next(sums)]) for x in average.keys()}  # noqa: SIM118
        return average.mapped(lambda x: means[id(x)], 1)

    def analyse(self, model: Model, workers: Workers, start: Curve | None = None) -> Analysis:
        """Start from the thinned copy, and climb on sums over all partitions."""
        assert isinstance(model, Parametric | Spline)
        dask, pilot = import_module("dask"), self.selection.cohort.in_units(self.unit)
        last = max(part["last"] for part in self.found)
        if isinstance(model, Spline):
            origin = float(min(part["origin"] for part in self.found))
            table = dask.delayed(sum)(_each(partial(self.tasks.tally, origin, last), self.parts))
            knots = model.within(origin, last, lambda: table.compute() / (pilot.case_weight or 1))
            model = Spline(tuple(knots.tolist()))
        weight = pilot.weights() * np.concatenate([part["thinning"] for part in self.found])
        rough = Cohort(pilot.onsets, pilot.covariates, weight / weight.mean())
        curve = _start(model, rough, self.average, workers)
        estimate = self._climb(model, replace(curve, horizon=last), pilot.prior)
        if (estimate.released or estimate.precision).flat.size or estimate.score is not None:
            pooled = reduce(Cohort.joined, filter(None, _computed(self.tasks.digest, self.parts)))
            pilot = replace(pooled, prior=pilot.prior, case_weight=pilot.case_weight)
        return _Summed(self, pilot, estimate, None, self.unit)

    def _climb(self, model: Parametric | Spline, curve: Curve, prior: float) -> Estimate:
        packed = import_module("dask").persist(*_each(partial(self.tasks.pack, curve), self.parts))

        def objective(theta: Floats) -> Quadratic:
            with np.errstate(invalid="ignore", over="ignore"):
                by_part = zip(*_computed(partial(likelihood, theta), packed), strict=True)
                value, gradient, information = (np.sum(terms, axis=0) for terms in by_part)
            return Quadratic(float(value), gradient, information)

        target = penalised(objective, Penalty.of(curve.labels(), curve.reporting(), prior))
        ascent = maximise(target, curve.theta, bounds := model.bounds(curve))
        if not np.isfinite(ascent.at.value):
            raise DataError(
                "The likelihood cannot be evaluated: look for codes that stand for times."
            )
        curve = replace(curve, theta=ascent.x)
        estimate = conclude(curve, [ascent], bounds, self.totals, np.eye(0), lambda: np.zeros(0))
        if isinstance(curve, SplineCurve):
            estimate.diagnostics["knots"] = curve.knots.tolist()
        return without_penalty(with_runaway_shape(estimate), prior)


class _Summed(Analysis):
    def of_scores(self) -> tuple[Floats, Reference]:
        sample = self.sample
        assert isinstance(sample, _Scattered)
        assert sample.cells is not None
        task = partial(sample.tasks.scores, self.estimate.curve)
        sums = _computed(task, sample.cells.factors(), sample.parts)
        return sample.cells.spread(sums, self.model_based)


def _account(found: list[dict[str, Any]]) -> tuple[dict[str, int], list[Note]]:
    counts: Counter[str] = Counter()
    for part in found:
        counts.update(part["counts"])
    if not counts["rows_used"]:
        raise DataError("No rows are left to fit.")
    counts["rows_dropped"] = counts["rows_read"] - counts["rows_used"]
    lost = [
        f"{n:,} rows with {'a ' * ('no_time' not in k)}{k[8:].replace('_', ' ')}"
        for k, n in counts.items()
        if n and any(word in k for word in ("missing", "no_time", "zero_weight"))
    ]
    notes = [Note(f"Dropped {listing(lost)}.")] if lost else []
    notes += [Note(text) for part in found for text in part["suspects"]][:1]
    return {key: n for key, n in counts.items() if n or not key.startswith("dropped")}, notes


def fit_partitions(asked: Specification, data: Any) -> Fit:
    """Fit a Dask DataFrame by the usual pipeline."""
    model, design = asked.recipe.model, asked.recipe.design
    if (
        not isinstance(model, Parametric | Spline)
        or not isinstance(design, Frequency | Survey | TwoPhase | None)
        or asked.effort.bootstrap
    ):
        raise ValueError(
            "A Dask DataFrame takes the parametric and spline models on Intervals or "
            "RightCensored, with no design but Frequency, Survey or TwoPhase, and no bootstrap. "
            "Otherwise, compute() it first."
        )
    options = asked.scale, asked.varying, asked.id, asked.baseline_strata, asked.breaks
    terms = f"{asked.formula} {asked.prevalence}"
    if (
        any(options)
        or asked.link == "odds"
        or "offset(" in terms
        or not is_classical(asked.outcome)
    ):
        raise ValueError(
            "A Dask DataFrame takes no scale, varying, covariates, baseline_strata, breaks, link "
            "or offset, and no entry with Intervals. For those, compute() it first."
        )
    recipe = replace(asked.recipe, variables=asked.recipe.variables.quoting(data._meta))
    parts = data.to_delayed()
    found = _computed(partial(first_look, recipe, 1 + _PILOT_ROWS // len(parts)), parts)
    counts, notes = _account(found)
    if person := next((part["person"] for part in found if part["person"]), None):
        if not isinstance(design, Survey | None):
            raise ValueError("Rounds in a Dask DataFrame need a Survey. Otherwise, compute() it.")
        notes += [] if design and design.clusters else [forgotten(person)]
    require_events(totals := np.sum([part["totals"] for part in found], axis=0))
    formulas, pilot, doubts = _pilot(recipe.variables, found, data._meta)
    notes += doubts
    cells, unit = None, 1.0
    if isinstance(design, Survey | TwoPhase):
        cells = Cells.of(design, *zip(*(part["cells"] for part in found), strict=True))
        pilot = replace(pilot, case_weight=_case_weight(found, pilot))
        unit = totals.sum() / counts["rows_used"]
    if recipe.prior is not None:
        pilot = replace(pilot, prior=pilot.case_weight or 1.0)
    plan = Independent(None, 0) if cells is None else cells.plan
    selection, tasks = (
        Selection(pilot, formulas, None, counts, notes),
        Tasks(recipe, formulas, unit),
    )
    sample = _Scattered(plan, selection, data._meta, tasks, parts, found, cells)

    def for_risk(analysis: Analysis, precision: Precision) -> dict[str, Any]:
        risks = replace(risk_precision(model, analysis, precision), thin=())
        return {"_risk_precision": risks, "_average": sample.average}

    result = partial(Fit, model=asked.model, _recipe=asked.recipe)
    return fitted(result, model, sample, asked.effort, for_risk)


def _start(model: Parametric | Spline, pilot: Cohort, average: Any, workers: Workers) -> Curve:
    """Return the pilot's fit, pulled back from any plateau, in the whole cohort's terms."""
    rough = model.estimate(pilot, workers)
    curve: Any = rough.curve
    lost = rough.precision.undetermined(np.eye(len(curve.theta)))
    slopes = np.array([x.term != "Intercept" and x.part != "baseline" for x in curve.labels()])
    theta = np.where(lost & slopes, 0.0, curve.theta)
    if isinstance(curve, SplineCurve):
        # The weights are those of mean covariates; and a zero could make some row impossible.
        terms = curve.predictors.incidence
        centred = replace(terms, centre=np.concatenate([np.zeros(0), *average.incidence.stored()]))
        curve = replace(curve, predictors=replace(curve.predictors, incidence=centred))
        theta[curve.predictors.size :] += 1e-3 * theta[curve.predictors.size :].mean()
    start: Curve = replace(curve, theta=theta)
    return start
