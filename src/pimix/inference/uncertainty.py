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
from pimix.inference.analysis import Analysis
from pimix.models.causes.curve import events_of
from pimix.models.curve import levelled
from pimix.models.engine.driver import ShapedModel
from pimix.models.estimate import Model, innermost
from pimix.models.piecewise.likelihood import Piecewise
from pimix.models.profile import Profile
from pimix.models.reference import Reference
from pimix.models.step.errors import BaselineErrors, Response, spread_nodes
from pimix.models.step.npmle import Npmle
from pimix.models.step.semiparametric import Semiparametric
from pimix.models.thin import Thin, thin_times, unvisited
from pimix.models.uncertainty import Uncertainty
from pimix.sampling.dispersion import case_weight, typical_weight

_ELEMENTS = 2_000_000  # rows times jumps up to which every jump gets the design's own variance
_FEW_NODES = 12
_CHUNK = 24


def risk_uncertainty(
    model: Model, analysis: Analysis, uncertainty: Uncertainty | None = None, profiled: bool = False
) -> Uncertainty:
    """Return the uncertainty behind risk limits, given that of the coefficients if it is known.

    It has counts for a profile likelihood where Wald's limits fail, or if `profiled` asks.
    """
    if _is_npmle_in_effect(model, analysis):
        plain = risk_uncertainty(Npmle(), analysis.sample.analyse(Npmle(), Workers()))
        return replace(
            uncertainty or analysis.uncertainty(), profile=plain.profile, reference=plain.reference
        )
    loose = analysis.for_risk()
    response = analysis.estimate.response
    if uncertainty is None or loose is not analysis:
        uncertainty = loose.uncertainty()
    weighted = analysis.sample.is_weighted
    times = np.zeros(1)
    effects = np.ones(1)
    if weighted and response is not None and not len(uncertainty.covariance):
        uncertainty = replace(uncertainty, reference=_reference(analysis, response))
    if response is not None and response.errors is not None:
        errors = response.errors()
        if weighted:
            errors = {code: _under_design(analysis, response, code, errors) for code in errors}
        uncertainty = replace(uncertainty, steps=errors)
        if isinstance(model, Semiparametric) and len(uncertainty.covariance):
            uncertainty = replace(
                uncertainty, unvisited=unvisited(analysis.sample.selection.cohort)
            )
    estimate = analysis.estimate
    cohort = analysis.sample.selection.cohort
    uncertainty = replace(uncertainty, thin=thin_of(model, cohort))
    if cohort.covariates.changing is not None or events_of(estimate.curve):  # they have no digest
        is_weight = estimate.curve.baseline_weights()
        if not is_weight.any():
            return uncertainty
        return replace(uncertainty, to_bound=np.where(is_weight, estimate.curve.theta, np.inf))
    is_npmle = response is not None and response.errors is None
    if not (is_npmle or profiled or uncertainty.flat.size or estimate.score is not None):
        return uncertainty
    if weighted and response is not None and is_npmle and len(response.times[0]):
        times = response.times[0][spread_nodes(len(response.times[0]), _FEW_NODES)]
        effects = _design_effects(analysis, response, 0, times)[0]
    elif weighted and estimate.score is not None and not uncertainty.flat.size:
        effects = np.array([_event_weight(analysis)])
    elif weighted:
        effects = np.array([_boundary_effect(loose, uncertainty)])
    curve = estimate.curve
    rows = analysis.cohort
    if (
        is_informative := rows.onsets.are_informative()
    ).any() and not is_informative.all():  # they would move the grid
        rows = rows.take(np.flatnonzero(is_informative))
    if estimate.score is not None and not uncertainty.flat.size and rows.covariates.keys():
        rows = thinned(rows)
    counts, cells = digest(rows, curve.edges(), curve.is_step)
    return replace(
        uncertainty, profile=Profile(model, counts, cells, times, effects, estimate.score)
    )


def thin_of(model: Model, cohort: Cohort, origin: float | None = None) -> tuple[Thin, ...]:
    """Return the times with too few at risk, from when the model's risks begin or an `origin`."""
    if isinstance(model, Piecewise):
        return thin_times(cohort, model.breaks[0], events=False)
    is_parametric = isinstance(innermost(model), ShapedModel)
    return thin_times(cohort, 0.0 if is_parametric else origin, events=not is_parametric)


def _reference(analysis: Analysis, response: Response) -> Reference:
    """Return the design's law for an estimate with no coefficients, from its middle jump."""
    ends = {code: (float(np.median(x)), 1.0) for code, x in response.times.items() if len(x)}
    if not ends:
        return analysis.sample.reference(lambda rows: np.zeros((0, len(rows))))
    influence = response.influence(response.up_to(ends))[0]
    return analysis.sample.reference(analysis.per_row(influence[None]))


def _is_npmle_in_effect(model: Model, analysis: Analysis) -> bool:
    """Say whether a semiparametric model has no terms, and only interval-censored onsets."""
    cohort = analysis.cohort
    if (
        not isinstance(model, Semiparametric)
        or cohort.covariates.keys()
        or not model.is_plain(cohort)
    ):
        return False
    totals = cohort.onsets.totals(None)
    return not totals[Kind.EXACT] and bool(totals[Kind.FIRST : Kind.SILENT].any())


def _design_effects(
    analysis: Analysis, response: Response, code: int, times: Floats
) -> tuple[Floats, Floats]:
    """Return a baseline's design effects at some times, and its covariances with coefficients."""
    sample = analysis.sample
    effects = []
    crosses = []
    size = 0 if response.errors is None else len(analysis.estimate.curve.theta)
    scores = analysis.scores() if size else None
    for chunk in np.array_split(times, -(-len(times) // _CHUNK)):
        responses = [response.influence(response.up_to({code: (time, 1.0)})) for time in chunk]
        model_based = np.array([variance for _, variance in responses])
        influence = analysis.per_row(np.array([rows for rows, _ in responses]) / analysis.unit)

        spread = sample.spread(
            influence if scores is None else partial(_stacked, scores, influence)
        )
        ratio = np.divide(
            spread.diagonal()[size:],
            model_based,
            out=np.ones_like(model_based),
            where=model_based > 0,
        )
        effects.append(np.maximum(ratio, 1e-12) + sample.plan.adds_to_model / analysis.unit)
        crosses.append(analysis.model_based[:size, :size] @ spread[:size, size:])
    return np.concatenate(effects), np.hstack(crosses)


def _stacked(first: RowTerms, second: RowTerms, rows: Indices) -> Floats:
    return np.vstack([first(rows), second(rows)])


def _under_design(
    analysis: Analysis, response: Response, code: int, every: dict[int, BaselineErrors]
) -> BaselineErrors:
    """Scale a baseline's variances by the design's effect, which varies slowly between nodes."""
    errors = every[code]
    times = response.times[code]
    if not len(times):
        return replace(errors, at_risk=errors.at_risk / _event_weight(analysis))
    most = max(_FEW_NODES, _ELEMENTS // (len(analysis.sample.frame) * len(every)))
    nodes = spread_nodes(len(times), most if len(errors.at_risk) else _FEW_NODES)
    effects, cross = _design_effects(analysis, response, code, times[nodes])
    level = levelled(analysis.estimate.curve).levels(code, times[nodes], start=times[nodes])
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


def _boundary_effect(analysis: Analysis, uncertainty: Uncertainty) -> float:
    """Return a design effect for risks that rest on few events or none.

    It is the weight that a case would have had among the people whose risk is on the boundary, or
    the coefficients' mean design effect if that is larger.
    """
    cohort = analysis.sample.selection.cohort
    estimate = analysis.estimate
    weight = cohort.weights()
    case = cohort.onsets.right < np.inf
    rows = np.arange(0, len(cohort), 1 + len(cohort) // 50_000)
    people = cohort.covariates.take(rows)
    time = np.full(len(rows), estimate.curve.horizon / 2)
    touched = uncertainty.on_boundary(
        estimate.curve, uncertainty.slopes(estimate.curve, people, time)
    )
    typical = typical_weight(weight[rows[touched]]) if touched.any() else None
    model_based = estimate.uncertainty.covariance
    rank = np.linalg.matrix_rank(model_based, hermitian=True) if model_based.size else 0
    mean = (
        (np.linalg.pinv(model_based, hermitian=True) * uncertainty.covariance).sum() / rank
        if rank
        else 0
    )
    return max(case_weight(weight, case, typical) / analysis.unit, float(mean))
