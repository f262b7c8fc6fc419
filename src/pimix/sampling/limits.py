"""What the limits of a fit's risks rest on, beyond the covariance of its parameters."""

from dataclasses import replace
from functools import partial

import numpy as np

from pimix._threads import Workers
from pimix._types import Floats, Indices, RowTerms
from pimix.data.cohort import Cohort
from pimix.data.digest import digest
from pimix.data.outcomes import Kind
from pimix.data.thinning import thinned
from pimix.models.curve import Model, Precision
from pimix.models.mixture.parametric import Parametric
from pimix.models.piecewise.likelihood import Piecewise
from pimix.models.profile import Profile
from pimix.models.reference import Reference
from pimix.models.step.errors import BaselineErrors, Response, spread_nodes
from pimix.models.step.npmle import Npmle
from pimix.models.step.semiparametric import Semiparametric
from pimix.models.thin import Thin, thin_times, unvisited
from pimix.sampling.analysis import Analysis
from pimix.sampling.dispersion import case_weight, typical_weight

_ELEMENTS = 2_000_000  # rows times jumps up to which every jump gets the design's own variance
_FEW_NODES = 12
_CHUNK = 24


def risk_precision(
    model: Model, analysis: Analysis, precision: Precision | None = None, profiled: bool = False
) -> Precision:
    """Return the precision behind risk limits, given that of the coefficients if it is known.

    It has counts for a profile likelihood where Wald's limits fail, or if `profiled` asks.
    """
    if _is_npmle_in_effect(model, analysis):
        plain = risk_precision(Npmle(), analysis.sample.analyse(Npmle(), Workers()))
        return replace(
            precision or analysis.precision(), profile=plain.profile, reference=plain.reference
        )
    loose, response = analysis.for_risk(), analysis.estimate.response
    if precision is None or loose is not analysis:
        precision = loose.precision()
    weighted, times, effects = analysis.sample.is_weighted, np.zeros(1), np.ones(1)
    if weighted and response is not None and not len(precision.covariance):
        precision = replace(precision, reference=_reference(analysis, response))
    if response is not None and response.errors is not None:
        errors = response.errors()
        if weighted:
            errors = {code: _under_design(analysis, response, code, errors) for code in errors}
        precision = replace(precision, steps=errors)
        if isinstance(model, Semiparametric) and len(precision.covariance):
            precision = replace(precision, unvisited=unvisited(analysis.sample.selection.cohort))
    estimate, cohort = analysis.estimate, analysis.sample.selection.cohort
    precision = replace(precision, thin=thin_of(model, cohort))
    is_npmle = response is not None and response.errors is None
    if not (is_npmle or profiled or precision.flat.size or estimate.score is not None):
        return precision
    if cohort.covariates.spans is not None:  # they have no grid, so a spline has Wald's arms
        weights = np.array([label.link == "weight" for label in estimate.curve.labels()])
        room = np.where(weights, estimate.curve.theta, np.inf)
        return replace(precision, room=room if weights.any() else None)
    if weighted and response is not None and is_npmle and len(response.times[0]):
        times = response.times[0][spread_nodes(len(response.times[0]), _FEW_NODES)]
        effects = _design_effects(analysis, response, 0, times)[0]
    elif weighted and estimate.score is not None and not precision.flat.size:
        effects = np.array([_event_weight(analysis)])
    elif weighted:
        effects = np.array([_boundary_effect(loose, precision)])
    curve, rows = estimate.curve, analysis.cohort
    if (told := rows.onsets.are_informative()).any() and not told.all():  # they would move the grid
        rows = rows.take(np.flatnonzero(told))
    if estimate.score is not None and not precision.flat.size and rows.covariates.keys():
        rows = thinned(rows)
    counts, cells = digest(rows, curve.edges(), curve.is_step)
    return replace(precision, profile=Profile(model, counts, cells, times, effects, estimate.score))


def thin_of(model: Model, cohort: Cohort) -> tuple[Thin, ...]:
    """Return the times with too few at risk, from the time at which the model's risks begin."""
    if isinstance(model, Piecewise):
        return thin_times(cohort, model.breaks[0], events=False)
    is_parametric = isinstance(model, Parametric)
    return thin_times(cohort, 0.0 if is_parametric else None, events=not is_parametric)


def _reference(analysis: Analysis, response: Response) -> Reference:
    """Return the design's law for an estimate with no coefficients, from its middle jump."""
    ends = {code: (float(np.median(x)), 1.0) for code, x in response.times.items() if len(x)}
    if not ends:
        return analysis.sample.reference(lambda rows: np.zeros((0, len(rows))))
    pulls = response.influence(response.up_to(ends))[0]
    return analysis.sample.reference(analysis.per_row(pulls[None]))


def _is_npmle_in_effect(model: Model, analysis: Analysis) -> bool:
    """Say whether a semiparametric model has no terms, and only interval-censored onsets."""
    cohort = analysis.cohort
    if not isinstance(model, Semiparametric) or cohort.covariates.keys() or model.pieced(cohort):
        return False
    totals = cohort.onsets.totals(None)
    return not totals[Kind.EXACT] and bool(totals[Kind.FIRST : Kind.SILENT].any())


def _design_effects(
    analysis: Analysis, response: Response, code: int, times: Floats
) -> tuple[Floats, Floats]:
    """Return a baseline's design effects at some times, and its covariances with coefficients."""
    sample, effects, crosses = analysis.sample, [], []
    size = 0 if response.errors is None else len(analysis.estimate.curve.theta)
    scores = analysis.scores() if size else None
    for chunk in np.array_split(times, -(-len(times) // _CHUNK)):
        found = [response.influence(response.up_to({code: (time, 1.0)})) for time in chunk]
        own = np.array([variance for _, variance in found])
        pulls = analysis.per_row(np.array([rows for rows, _ in found]) / analysis.unit)

        spread = sample.spread(pulls if scores is None else partial(_stacked, scores, pulls))
        ratio = np.divide(spread.diagonal()[size:], own, out=np.ones_like(own), where=own > 0)
        effects.append(np.maximum(ratio, 1e-12) + sample.plan.adds_to_model / analysis.unit)
        crosses.append(analysis.model_based[:size, :size] @ spread[:size, size:])
    return np.concatenate(effects), np.hstack(crosses)


def _stacked(first: RowTerms, second: RowTerms, rows: Indices) -> Floats:
    return np.vstack([first(rows), second(rows)])


def _under_design(
    analysis: Analysis, response: Response, code: int, every: dict[int, BaselineErrors]
) -> BaselineErrors:
    """Scale a baseline's variances by the design's effect, which varies slowly between nodes."""
    errors, times = every[code], response.times[code]
    if not len(times):
        return replace(errors, at_risk=errors.at_risk / _event_weight(analysis))
    most = max(_FEW_NODES, _ELEMENTS // (len(analysis.sample.frame) * len(every)))
    nodes = spread_nodes(len(times), most if len(errors.at_risk) else _FEW_NODES)
    effects, cross = _design_effects(analysis, response, code, times[nodes])
    level = analysis.estimate.curve.levels(code, times[nodes], start=times[nodes])
    return replace(
        errors,
        variance=errors.variance * np.interp(errors.level, level, effects),
        cross=errors.level
        * np.reshape(
            [np.interp(errors.level, level, row / level) for row in cross], errors.cross.shape
        ),
        at_risk=errors.at_risk / _event_weight(analysis),
    )


def _event_weight(analysis: Analysis) -> float:
    """Return the weight that a case would have had, in the solver's units."""
    cohort = analysis.sample.selection.cohort
    return case_weight(cohort.weights(), cohort.onsets.right < np.inf) / analysis.unit


def _boundary_effect(analysis: Analysis, precision: Precision) -> float:
    """Return a design effect for risks that rest on few events or none.

    It is the weight that a case would have had among the people whose risk is on the boundary, or
    the coefficients' mean design effect if that is larger.
    """
    cohort, estimate = analysis.sample.selection.cohort, analysis.estimate
    weight, case = cohort.weights(), cohort.onsets.right < np.inf
    rows = np.arange(0, len(cohort), 1 + len(cohort) // 50_000)
    people, time = cohort.covariates.take(rows), np.full(len(rows), estimate.curve.horizon / 2)
    touched = precision.on_boundary(estimate.curve, precision.slopes(estimate.curve, people, time))
    typical = typical_weight(weight[rows[touched]]) if touched.any() else None
    own = estimate.precision.covariance
    rank = np.linalg.matrix_rank(own, hermitian=True) if own.size else 0
    mean = (np.linalg.pinv(own, hermitian=True) * precision.covariance).sum() / rank if rank else 0
    return max(case_weight(weight, case, typical) / analysis.unit, float(mean))
