"""Tied times: what Breslow's handling costs, and what Efron's does to expected counts."""

from collections.abc import Callable

import numpy as np

from pimix._errors import Note
from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.episodes import as_rows
from pimix.data.outcomes import Kind
from pimix.data.subjects import by_owner, ranks_in_runs
from pimix.models.identification import name_of
from pimix.models.step.baselines import CoxCurve
from pimix_core.likelihood.partial import running_sums

_NOTICEABLE = 0.25  # standard errors


def tie_notes(
    cohort: Cohort,
    curve: CoxCurve,
    covariance: Floats,
    exact: tuple[Indices, Indices],
    baseline: tuple[Floats, Floats, Indices, Callable[[Floats], Floats]],
) -> list[Note]:
    """Warn where Breslow's ties move a coefficient or a baseline by a noticeable part of its error.

    `exact` is the rows with an exact time, or at least the tied ones, and the jump of each.
    `baseline` is the jumps, their events, where each stratum's start, and how a sum of them falls
    with the coefficients. To first order, the other forms add to each tied case's log-likelihood
    half its hazard at that time.
    """
    (cases, time) = exact
    (jumps, events, starts, fall) = baseline
    unit = cohort.case_weight or 1.0
    if not len(cases):
        return []
    weight = np.ones(len(cases)) if cohort.weight is None else cohort.weight[cases]
    alone = weight if cohort.case_weight and events.max() <= weight.max() else unit
    if not len(tied := np.flatnonzero((others := 1 - alone / events[time]) > 0)):
        return []
    time = time[tied]
    people = cohort.covariates.take(cases[tied])
    predictor, terms = curve.predictors.linear(curve.theta, people)
    gain = (weight * others)[tied] * np.exp(np.minimum(predictor, 300)) / 2
    if np.sum(gain * jumps[time]) < 0.01 * _NOTICEABLE * unit:  # a bound on every shift
        return []
    by_time = np.asarray(np.bincount(time, gain, len(jumps)), float)
    score = -fall(by_time)
    score[curve.predictors.split :] += np.einsum("jn,n->j", terms, gain * jumps[time])
    shifts = np.abs(covariance @ score) / np.sqrt(np.maximum(covariance.diagonal() * unit, 1e-300))
    variance = jumps**2 / np.where(events > 0, events, np.inf)
    moved, spread = (running_sums(x, starts, False) for x in (variance * by_time, variance))
    names = [name_of(label) for label in curve.labels()] + ["the baseline risk"]
    shifts = np.append(shifts, (moved / np.sqrt(spread * unit + 1e-300)).max())
    worst = int(
        shifts[:-1].argmax() if shifts[:-1].max(initial=0) > _NOTICEABLE else len(names) - 1
    )
    if not shifts[worst] > _NOTICEABLE:
        return []
    return [
        Note(
            f"Many event times are tied, and Breslow's handling of ties moves {names[worst]} by "
            f"about {shifts[worst]:.1f} standard errors. If the times were rounded, use "
            "ties='grouped' or ties='efron' in pimix.fit, or the NPMLE."
        )
    ]


def efron_credits(cohort: Cohort, curve: CoxCurve) -> Floats:
    """Return what each person's expected count falls short of the baseline's, under Efron's rule.

    The k-th of d tied events has a risk set that lacks k / d of each. With R the total of weight
    times hazard ratio at risk, D that of the tie and W its weight, a tied case's expected count is
    less by its ratio times the sum over k of ``(k / d) (W / d) / (R - D k / d)``.
    """
    rows, owner = as_rows(cohort)
    ratio = curve.predictors.relative(curve.theta, rows.covariates)
    credits = np.zeros(len(rows))
    for members in rows.covariates.by_stratum().values():
        onsets = rows.onsets.take(members)
        weight = rows.weights()[members]
        case = np.flatnonzero(onsets.kind == Kind.EXACT.value)
        times, tie = np.unique(onsets.left[case], return_inverse=True)
        amount = weight * ratio[members]
        size = len(times) + 1
        change = np.bincount(np.searchsorted(times, onsets.left, "right"), amount, size)
        if onsets.entry is not None:
            change -= np.bincount(np.searchsorted(times, onsets.entry, "right"), amount, size)
        at_risk = np.cumsum(change[:0:-1])[::-1]
        events = np.bincount(tie, weight[case])
        heads = np.bincount(tie) if cohort.case_weight else events.round().astype(np.intp)
        time, rank = ranks_in_runs(heads)
        gone = rank / heads[time]
        left = at_risk[time] - gone * np.bincount(tie, amount[case])[time]
        spared = np.bincount(time, gone * (events / heads)[time] / left, len(times))
        credits[members[case]] = ratio[members[case]] * spared[tie]
    return np.asarray(by_owner(credits[None], owner, len(cohort))[0])
