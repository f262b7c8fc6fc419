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
from pimix.fitting.specification import Specification
from pimix.frames.columns import column
from pimix.inference.analysis import Analysis, Sample
from pimix.inference.uncertainty import risk_uncertainty
from pimix.models.curve import Curve
from pimix.models.engine.process import process_of
from pimix.models.engine.verdict import conclude
from pimix.models.estimate import Estimate, Model
from pimix.models.hazards.parametric import Parametric
from pimix.models.hazards.spline import Spline
from pimix.models.hazards.spline_curve import SplineCurve
from pimix.models.identification import require_events, require_finite
from pimix.models.prior import Penalty, penalised
from pimix.models.reference import Reference
from pimix.models.uncertainty import Uncertainty
from pimix.results.fit import Fit
from pimix.sampling.cells import DesignCells
from pimix.sampling.dispersion import CaseWeights
from pimix.sampling.frequency import Frequency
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
    onsets = replace(parts[0], entry=entry, **joined)
    weight = np.concatenate(weights)
    if not onsets.has_prevalence and wanted.prevalence is not None:
        raise ValueError("A prevalence formula needs an outcome with a prevalent column.")
    frame = _joined(frames, known)
    formulas, covariates = learn(frame, wanted, onsets.has_prevalence, None)
    if any(terms.state for terms in formulas.parts()):
        raise ValueError(
            "Transforms that learn from the data, such as center, poly and bs, cannot be used "
            "across partitions. Compute those columns first."
        )
    doubts = dict.fromkeys(note for terms in formulas.parts() for note in terms.doubts(frame))
    return formulas, Cohort(onsets, covariates, weight), list(doubts)


def _case_weight(found: list[dict[str, Any]], pilot: Cohort) -> float:
    """Return the weight that one more case would have had."""
    (_, total, squares), (cases, *own) = np.sum([part["moments"] for part in found], axis=0)
    lightest = min(x["extremes"][0] for x in found)
    heaviest = max(x["extremes"][1] for x in found)
    typical = squares / total
    chance = float(np.mean(pilot.weights() <= heaviest)) ** cases
    return CaseWeights(typical, own[1] / own[0] / typical, lightest, heaviest, chance).among(None)


@dataclass(frozen=True)
class _Scattered(Sample):
    """A sample whose rows lie in partitions. Its selection's cohort is only a thinned copy."""

    tasks: Tasks
    parts: list[Any]
    found: list[dict[str, Any]]
    cells: DesignCells | None

    @property
    def unit(self) -> float:
        return self.tasks.unit

    @cached_property
    def totals(self) -> Floats:
        return np.asarray(np.sum([part["totals"] for part in self.found], axis=0) / self.unit)

    @cached_property
    def average(self) -> Covariates:
        total = sum(_computed(self.tasks.term_sums, self.parts), np.zeros(1))
        sums = iter(total / self.totals.sum())
        average = self.selection.cohort.covariates.mean(None)
        means = {id(x): np.array([next(sums)]) for x in average.keys()}  # noqa: SIM118
        return average.mapped(lambda x: means[id(x)], 1)

    def analyse(self, model: Model, workers: Workers, start: Curve | None = None) -> Analysis:
        """Start from the thinned copy, and climb on sums over all partitions."""
        assert isinstance(model, Parametric | Spline)
        dask = import_module("dask")
        pilot = self.selection.cohort.in_units(self.unit)
        last = max(part["last"] for part in self.found)
        if isinstance(model, Spline):
            origin = float(min(part["origin"] for part in self.found))
            table = dask.delayed(sum)(_each(partial(self.tasks.tally, origin, last), self.parts))
            knots = model.within(origin, last, lambda: table.compute() / (pilot.case_weight or 1))
            model = replace(model, knots=tuple(knots.tolist()))
        weight = pilot.weights() * np.concatenate([part["thinning"] for part in self.found])
        rough = Cohort(pilot.onsets, pilot.covariates, weight / weight.mean())
        curve = _start(model, rough, self.average, workers)
        estimate = self._climb(model, curve.until(last), pilot)
        if (estimate.released or estimate.uncertainty).flat.size or estimate.score is not None:
            pooled = reduce(Cohort.joined, filter(None, _computed(self.tasks.digest, self.parts)))
            pilot = replace(pooled, prior=pilot.prior, case_weight=pilot.case_weight)
        return _Summed(self, pilot, estimate, None, self.unit)

    def _climb(self, model: Parametric | Spline, curve: Curve, pilot: Cohort) -> Estimate:
        packed = import_module("dask").persist(*_each(partial(self.tasks.pack, curve), self.parts))

        def objective(theta: Floats) -> Quadratic:
            with np.errstate(invalid="ignore", over="ignore"):
                by_part = zip(*_computed(partial(likelihood, theta), packed), strict=True)
                value, gradient, information = (np.sum(terms, axis=0) for terms in by_part)
            return Quadratic(float(value), gradient, information)

        target = penalised(objective, Penalty.of(curve, pilot.prior))
        bounds = process_of(curve).bounds()
        ascent = maximise(target, curve.theta, bounds)
        require_finite(ascent.at.value)
        curve = replace(curve, theta=ascent.x)
        no_scores = partial(np.zeros, 0)  # they stay with the partitions
        is_profiled = model.is_profiled(curve, pilot)
        estimate = conclude(curve, [ascent], bounds, self.totals, np.eye(0), no_scores, is_profiled)
        return model.judged(estimate, pilot).without_penalty(pilot.prior)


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
    model = asked.recipe.model
    design = asked.recipe.design
    if (
        not isinstance(model, Parametric | Spline)
        or not isinstance(design, Frequency | Survey | TwoPhase | None)
        or asked.run_options.bootstrap
    ):
        raise ValueError(
            "A Dask DataFrame takes the parametric and spline models on Intervals or "
            "RightCensored, with no design but Frequency, Survey or TwoPhase, and no bootstrap. "
            "Otherwise, compute() it first."
        )
    if asked.varying or asked.id or asked.baseline_strata:
        raise ValueError(
            "A Dask DataFrame takes no varying, covariates or baseline_strata, which are laid out "
            "over the whole cohort. For those, compute() it first."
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
    cells = None
    unit = 1.0
    if isinstance(design, Survey | TwoPhase):
        cells = DesignCells.of(design, *zip(*(part["cells"] for part in found), strict=True))
        pilot = replace(pilot, case_weight=_case_weight(found, pilot))
        unit = totals.sum() / counts["rows_used"]
    if recipe.prior is not None:
        pilot = replace(pilot, prior=pilot.case_weight or 1.0)
    plan = Independent(None, 0) if cells is None else cells.plan
    selection = Selection(pilot, formulas, None, counts, notes)
    tasks = Tasks(recipe, formulas, unit)
    sample = _Scattered(plan, selection, data._meta, tasks, parts, found, cells)

    def for_risk(analysis: Analysis, uncertainty: Uncertainty) -> dict[str, Any]:
        risks = replace(risk_uncertainty(model, analysis, uncertainty), thin=())
        return {"_risk_uncertainty": risks, "_average": sample.average}

    result = partial(Fit, model=asked.model, _recipe=asked.recipe)
    return fitted(result, model, sample, asked.run_options, for_risk)


def _start(model: Parametric | Spline, pilot: Cohort, average: Any, workers: Workers) -> Curve:
    """Return the pilot's fit, pulled back from any plateau, in the whole cohort's terms."""
    rough = model.estimate(pilot, workers)
    curve: Any = rough.curve
    lost = rough.uncertainty.undetermined(np.eye(len(curve.theta)))
    slopes = curve.effects()
    theta = np.where(lost & slopes, 0.0, curve.theta)
    if isinstance(curve, SplineCurve):
        # The weights are those of mean covariates; and a zero could make some row impossible.
        terms = curve.predictors.incidence
        centred = replace(
            terms,
            centre=np.concatenate([np.zeros(0), *average.incidence.stored()])[: len(terms.names)],
        )
        curve = replace(curve, predictors=replace(curve.predictors, incidence=centred))
        theta[curve.predictors.size :] += 1e-3 * theta[curve.predictors.size :].mean()
    start: Curve = replace(curve, theta=theta)
    return start
