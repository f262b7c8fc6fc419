"""Smooth fits to a Dask DataFrame: the same block sums, added over partitions where they lie."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note, listing
from pimix._threads import Workers
from pimix._types import Floats
from pimix.data.cohort import Cohort
from pimix.data.digest import digest
from pimix.data.outcomes import Onsets
from pimix.data.selection import Formulas, Variables, learn
from pimix.fitting.specification import Specification
from pimix.formulas.terms import categorical_values
from pimix.frames.categories import incomplete, suspect_codes
from pimix.frames.columns import column, subset
from pimix.models.curve import Curve
from pimix.models.identification import require_events
from pimix.models.mixture.knots import tally
from pimix.models.mixture.packed import Order, Packed
from pimix.models.mixture.parametric import Parametric, with_runaway_shape
from pimix.models.mixture.search import conclude
from pimix.models.mixture.spline import Spline, SplineCurve
from pimix.models.prior import Penalty, penalised, without_penalty
from pimix.models.profile import Profile
from pimix.results.fit import Fit
from pimix.sampling.frequency import Frequency
from pimix.sampling.recipe import Recipe, plan_of
from pimix.solvers.newton import Quadratic, maximise

_PILOT_ROWS = 200_000  # the most that gather in one place, besides a row for each category


@dataclass(frozen=True)
class _Rows:
    """A partition's usable rows."""

    frame: pd.DataFrame
    onsets: Onsets
    weight: Floats | None
    counts: Counter[str]

    @classmethod
    def of(cls, recipe: Recipe, frame: pd.DataFrame) -> "_Rows":
        wanted = recipe.variables
        _, onsets, missing, _ = wanted.outcome._observe(frame, [])
        weight = plan_of(recipe.design, frame, np.zeros(0, dtype=bool)).weight
        gaps = incomplete(frame, wanted.covariates()).values()
        reasons: dict[str, Any] = {
            "zero_count": [weight == 0],
            "missing_outcome": [missing],
            "no_time_at_risk": [onsets.never_at_risk()],
            "missing_covariate": gaps,
        }
        kept, counts = np.ones(len(frame), dtype=bool), Counter(rows_read=len(frame))
        for reason, masks in reasons.items():
            for mask in (m for m in masks if isinstance(m, np.ndarray)):
                counts[f"dropped_{reason}"] += int((mask & kept).sum())
                kept &= ~mask
        rows = np.flatnonzero(kept)
        onsets, weight = onsets.take(rows), None if weight is None else weight[rows]
        counts.update(
            rows_used=len(rows), people=len(rows) if weight is None else round(weight.sum())
        )
        counts.update(onsets.counts(weight))
        return cls(subset(frame, wanted.covariates()).take(rows), onsets, weight, counts)


def _survey(recipe: Recipe, share: int, frame: pd.DataFrame) -> dict[str, Any]:
    """Return a partition's counts, and a few rows that show every category."""
    rows, wanted = _Rows.of(recipe, frame), recipe.variables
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
    return {
        "counts": rows.counts,
        "totals": onsets.totals(rows.weight),
        "last": onsets.last_time(),
        "origin": 0.0 if onsets.entry is None else onsets.entry.min(initial=np.inf),
        "suspects": [note.message for note in suspect_codes(rows.frame, wanted.covariates())],
        "pilot": (
            rows.frame.take(picked),
            onsets.take(picked),
            weight[picked] * size / max(len(picked), 1),
        ),
    }


def _cohort(recipe: Recipe, formulas: Formulas, frame: pd.DataFrame) -> Cohort:
    rows = _Rows.of(recipe, frame)
    return Cohort(rows.onsets, formulas.covariates(rows.frame), rows.weight)


def _term_sums(recipe: Recipe, formulas: Formulas, frame: pd.DataFrame) -> Floats:
    cohort = _cohort(recipe, formulas, frame)
    if not len(cohort):
        return np.zeros(1)
    means = cohort.covariates.mean(cohort.weight).keys()
    return np.asarray(np.concatenate([np.zeros(0), *means]) * cohort.weights().sum())


def _pack(recipe: Recipe, formulas: Formulas, curve: Curve, frame: pd.DataFrame) -> Packed:
    model: Any = recipe.model
    cohort = _cohort(recipe, formulas, frame).collapsed()[0]
    packed: Packed = model.pack(cohort, Order.by_kind(cohort), curve, Workers())
    return packed


def _tally(
    recipe: Recipe, formulas: Formulas, origin: float, last: float, frame: pd.DataFrame
) -> Floats:
    return tally(_cohort(recipe, formulas, frame), origin, last)


def _digest(recipe: Recipe, formulas: Formulas, frame: pd.DataFrame) -> Cohort | None:
    cohort = _cohort(recipe, formulas, frame)
    return digest(cohort, np.zeros(0), False)[0] if len(cohort) else None


def _sums(theta: Floats, packed: Packed) -> list[Any]:
    return list(replace(packed).objective(Workers())(theta))  # a copy: the original stays picklable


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
) -> tuple[Formulas, Cohort]:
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
    formulas, covariates = learn(_joined(frames, known), wanted, onsets.has_prevalence, None)
    if formulas.incidence.state or (formulas.prevalence and formulas.prevalence.state):
        raise ValueError(
            "Transforms that learn from the data, such as center, poly and bs, cannot be used "
            "across partitions. Compute those columns first."
        )
    return formulas, Cohort(onsets, covariates, weight / weight.mean())


def fit_partitions(asked: Specification, data: Any) -> Fit:
    """Start from a thinned sample, and climb on sums over all partitions."""
    recipe, effort = asked.recipe, asked.effort
    model, dask = recipe.model, import_module("dask")
    if (
        not isinstance(model, Parametric | Spline)
        or not isinstance(recipe.design, Frequency | None)
        or (effort.bootstrap or recipe.variables.domain)
    ):
        raise ValueError(
            "A Dask DataFrame takes the parametric and spline models on Intervals or "
            "RightCensored, with no design but Frequency, no domain and no bootstrap. "
            "Otherwise, compute() it first."
        )
    given, recipe = recipe, replace(recipe, variables=recipe.variables.quoting(data._meta))
    parts = data.to_delayed()

    def each(task: Callable[..., Any], items: Any) -> list[Any]:
        return [dask.delayed(task, pure=False)(item) for item in items]

    found = dask.compute(*each(partial(_survey, recipe, 1 + _PILOT_ROWS // len(parts)), parts))
    counts: Counter[str] = Counter()
    for part in found:
        counts.update(part["counts"])
    totals = np.sum([part["totals"] for part in found], axis=0)
    last = max(part["last"] for part in found)
    if not counts["rows_used"]:
        raise DataError("No rows are left to fit.")
    require_events(totals)
    formulas, pilot = _pilot(recipe.variables, list(found), data._meta)
    if isinstance(model, Spline):
        origin = float(min(part["origin"] for part in found))
        tables = each(partial(_tally, recipe, formulas, origin, last), parts)
        knots = model.within(origin, last, lambda: dask.delayed(sum)(tables).compute())
        model = Spline(tuple(knots.tolist()))
    term_sums = dask.compute(*each(partial(_term_sums, recipe, formulas), parts))
    sums = iter(sum(term_sums, np.zeros(1)) / counts["people"])
    average = pilot.covariates.mean(None)
    means = {id(x): np.array([next(sums)]) for x in average.keys()}  # noqa: SIM118
    average = average.mapped(lambda x: means[id(x)], 1)
    with Workers(effort.n_jobs) as workers:
        curve = _start(model, pilot, average, workers)
    packed = dask.persist(*each(partial(_pack, recipe, formulas, curve), parts))

    def objective(theta: Floats) -> Quadratic:
        with np.errstate(invalid="ignore", over="ignore"):
            by_part = zip(*dask.compute(*each(partial(_sums, theta), packed)), strict=True)
            value, gradient, information = (np.sum(terms, axis=0) for terms in by_part)
        return Quadratic(float(value), gradient, information)

    prior = float(recipe.prior is not None)
    target = penalised(objective, Penalty.of(curve.labels(), curve.reporting(), prior))
    ascent = maximise(target, curve.theta, bounds := model.bounds(curve))
    if not np.isfinite(ascent.at.value):
        raise DataError("The likelihood cannot be evaluated: look for codes that stand for times.")
    curve = replace(curve, theta=ascent.x, horizon=last)
    estimate = with_runaway_shape(
        conclude(curve, [ascent], bounds, totals, np.eye(0), lambda: np.zeros(0))
    )
    estimate = without_penalty(estimate, prior)
    for_risk = estimate.released or estimate.precision
    if for_risk.flat.size or estimate.score is not None:
        digests = dask.compute(*each(partial(_digest, recipe, formulas), parts))
        pooled = replace(reduce(Cohort.joined, filter(None, digests)), prior=prior)
        summary = digest(pooled, curve.edges(), False)
        profile = Profile(model, *summary, np.zeros(1), np.ones(1), estimate.score)
        for_risk = replace(for_risk, profile=profile)
    if isinstance(curve, SplineCurve):
        estimate.diagnostics["knots"] = curve.knots.tolist()
    counts["rows_dropped"] = counts["rows_read"] - counts["rows_used"]
    lost = [
        f"{n:,} rows with {'a ' * ('missing' in k)}{k[8:].replace('_', ' ')}"
        for k, n in counts.items()
        if n and ("missing" in k or "no_time" in k)
    ]
    notes = [Note(f"Dropped {listing(lost)}.")] if lost else []
    notes += [Note(text) for part in found for text in part["suspects"]][:1]
    aic, bic = estimate.criteria(counts["people"])
    return Fit(
        model=asked.model,
        log_likelihood=estimate.log_likelihood,
        aic=aic,
        bic=bic,
        converged=estimate.converged,
        _curve=curve,
        _precision=estimate.precision,
        _risk_precision=for_risk,
        _formulas=formulas,
        _recipe=given,
        _average=average,
        _counts={key: n for key, n in counts.items() if n or not key.startswith("dropped")},
        _diagnostics=estimate.diagnostics,
        _notes=(*notes, *estimate.notes),
    )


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
