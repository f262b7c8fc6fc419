"""The path that joint and panel fits share, from subjects and their events to a result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note, listing
from pimix._threads import Workers
from pimix._types import Indices
from pimix.data.cohort import Covariates
from pimix.data.processes import MOST_TYPES, Process
from pimix.data.segments import segments_of
from pimix.data.selection import Formulas, leave_out
from pimix.fitting.pipeline import announced
from pimix.formulas.matrix import INTERCEPT, Matrix
from pimix.formulas.syntax import quoted, variables
from pimix.formulas.terms import Terms
from pimix.frames.categories import incomplete, suspect_codes
from pimix.models.curve import Curve
from pimix.models.design import Design
from pimix.models.latent.effects import Structure
from pimix.models.latent.estimation import LatentCurve, estimate
from pimix.models.latent.layout import Layout
from pimix.models.latent.problem import Study
from pimix.models.predictors import Predictors, Scaling
from pimix.results.latent import LatentFit
from pimix.sampling.bootstrap import Effort, draw_replicates

Result = TypeVar("Result", bound=LatentFit)
Formula = str | Mapping[str, str]


def by_name(formula: Formula, names: list[str]) -> list[str]:
    """Return each event's formula."""
    if len(names) > MOST_TYPES or {"random", "shared"} & set(names):
        raise ValueError(f"There may be {MOST_TYPES} events at most, none named random or shared.")
    if isinstance(formula, Mapping) and set(formula) != set(names):
        raise ValueError(f"formula must have an entry for each of {listing(map(repr, names), 16)}.")
    return [formula[name] if isinstance(formula, Mapping) else formula for name in names]


@dataclass(frozen=True)
class Table:
    """Subjects, their events, and where their covariates are. Subject i stood on sizes[i] rows."""

    people: pd.DataFrame
    processes: dict[str, Process]
    covariates: pd.DataFrame | None
    sizes: Indices | None
    formulas: list[str]


def _learn(formula: str, frame: pd.DataFrame, has_baseline: bool) -> tuple[Terms, Scaling]:
    terms, matrix = Terms.learn(formula, frame)
    if has_baseline and INTERCEPT not in matrix.names:
        terms, matrix = Terms.learn(f"{formula} + 1", frame)
    if not matrix.names:
        raise DataError("A formula has no terms. Use '1', or None to leave a random effect out.")
    scaling = Scaling.of(matrix, None, Workers())
    rows = scaling.rows(matrix, len(frame))
    Predictors(None, scaling).correlations(Design.of(rows), Workers())
    return terms, scaling.without_intercept() if has_baseline else scaling


def run_latent(
    kind: type[Result],
    model: str,
    table: Table,
    layout: Layout,
    structure: Structure,
    random: list[str],
    effort: Effort,
    notes: list[Note],
) -> Result:
    """Fit a table, given a formula for each of the structure's effects in `random`."""
    names, processes = tuple(table.processes), list(table.processes.values())
    if not len(table.people):
        raise DataError("No rows are left to fit: the table is empty.")
    known = [*table.people.columns, *([] if table.covariates is None else table.covariates.columns)]
    table = replace(table, formulas=[quoted(terms, known) for terms in table.formulas])
    random = [quoted(terms, known) for terms in random]
    needed = list({name: 0 for terms in table.formulas + random for name in variables(terms)})
    until = np.max([process.last_times() for process in processes], axis=0)
    segments, frame = segments_of(table.people, table.covariates, layout.id, needed, until)
    gaps, lacking = incomplete(frame, needed), np.zeros(len(until), dtype=bool)
    for missing in gaps.values():
        lacking[segments.owner()[missing]] = True
    kept, counts, dropped = leave_out(
        table.people, {"missing_covariate": lacking}, list(gaps), table.sizes
    )
    if kept is not None:
        (segments, rows), processes = segments.take(kept), [p.take(kept) for p in processes]
        frame = frame.take(rows)
    counts["people"] = len(segments.starts) - 1
    for name, process in zip(names, processes, strict=True):
        if not len(process.subject):
            raise DataError(
                f"{name!r} never occurs: it has no events, so it has no baseline. Leave it out."
            )
        counts[f"events_{name}"] = int(np.maximum(process.count, 1).sum())
    fixed = {formula: _learn(formula, frame, True) for formula in set(table.formulas)}
    varied = {formula: _learn(formula, frame, False) for formula in set(random)}
    layout = replace(
        layout,
        terms=tuple(fixed[f][0] for f in table.formulas),
        random=tuple(varied[f][0] for f in random),
    )
    scalings = tuple(fixed[formula][1] for formula in table.formulas)
    effects = tuple(
        replace(e, terms=varied[f][1]) for e, f in zip(structure.effects, random, strict=True)
    )
    study = layout.study(processes, segments, frame, scalings, [effect.terms for effect in effects])
    with Workers(effort.n_jobs) as workers:
        structure = replace(structure, effects=effects)
        found = estimate(study, structure, names, scalings, workers, recurrent=model == "panel")
    assert isinstance(found.curve, LatentCurve)
    extra: tuple[tuple[Curve, ...], dict[str, Any], list[Note]] = (), {}, []
    if effort.bootstrap:
        extra = draw_replicates(_Task(study, found.curve), effort, 100 * len(study))
    aic, bic = found.criteria(len(study))
    return announced(
        kind(
            model=model,
            log_likelihood=found.log_likelihood,
            aic=aic,
            bic=bic,
            converged=found.converged,
            _curve=found.curve,
            _precision=found.precision,
            _risk_precision=found.precision,
            _formulas=Formulas(layout.terms[0], None),
            _recipe=layout,
            _average=Covariates(0, Matrix((), ()), None),
            _counts=counts,
            _diagnostics=found.diagnostics | extra[1],
            _notes=(*notes, *dropped, *suspect_codes(frame, needed), *found.notes, *extra[2]),
            _replicates=extra[0],
        )
    )


@dataclass(frozen=True)
class _Task:
    """Fits a bootstrap sample of the subjects."""

    study: Study
    original: LatentCurve

    def __call__(self, random: np.random.Generator) -> tuple[Curve, bool]:
        study = self.study.take(random.integers(0, len(self.study), len(self.study)))
        if not all(len(process.subject) for process in study.processes):
            raise DataError("An event never occurs.")
        curve = self.original
        found = estimate(study, curve.structure, curve.names, curve.scalings, Workers(), curve)
        return found.curve, found.converged
