"""Cox regression with Efron's handling of ties, and a check of what Breslow's costs."""

from dataclasses import dataclass

import numpy as np

from pimix._errors import Note
from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.outcomes import Kind
from pimix.models.identification import name_of
from pimix.models.predictors import Predictors
from pimix.models.step.baselines import CoxCurve, Layout
from pimix.solvers.newton import Quadratic

_MOST_TERMS = 20_000  # of one time's sum over its tied events; more are evenly thinned
_NOTICEABLE = 0.25  # standard errors


@dataclass(frozen=True)
class Sums:
    """Efron's sums at one point.

    With f the share of a tie gone and S the risk set's total, `first[k]` adds f^k / S and
    `second[k]` adds f^k / S^2 over each time's events. `terms` holds the terms' totals over the
    risk set and over the tie.
    """

    value: float
    relative: Floats
    first: Floats
    second: Floats
    terms: Floats

    def fall(self, power: int = 0) -> Floats:
        """Return minus the derivative of `first[power]` in the coefficients."""
        return np.asarray(
            self.terms[0] * self.second[power] - self.terms[1] * self.second[power + 1]
        )


class EfronProblem:
    """The partial likelihood, plus the constant that makes it Breslow's full one without ties."""

    def __init__(self, cohort: Cohort, layout: Layout, predictors: Predictors) -> None:
        self.size, self.weight = layout.size, cohort.weights()
        self.x = predictors.incidence.rows(cohort.covariates.incidence, len(cohort))
        happened = layout.kind == Kind.EXACT.value
        self.cases, self.end = np.flatnonzero(happened), np.where(happened, layout.high, layout.low)
        self.entry = np.zeros_like(self.end) if layout.entry is None else layout.entry
        self.time = self.end[self.cases] - 1
        self.events = np.bincount(self.time, self.weight[self.cases], self.size)
        # Sampled rows are one person each, and share their time's weight evenly.
        heads = (
            np.bincount(self.time, None, self.size) if cohort.case_weight else self.events.round()
        )
        count = np.clip(heads, 1, _MOST_TERMS).astype(np.intp)
        self.owner = np.repeat(np.arange(self.size), count)
        rank = np.arange(len(self.owner)) - (np.cumsum(count) - count)[self.owner]
        self.gone = (rank + 0.5) / count[self.owner] - 0.5 / np.maximum(heads, 1)[self.owner]
        self.share = (self.events / count)[self.owner]
        self.constant = float(self.events @ (np.log(self.events) - 1))

    def _at_risk(self, values: Floats) -> Floats:
        ends, entries = (np.bincount(x, values, self.size + 1) for x in (self.end, self.entry))
        return np.asarray(np.cumsum((ends - entries)[:0:-1])[::-1], dtype=float)

    def _endured(self, whole: Floats, gone: Floats) -> Floats:
        """Return each row's total of the jumps while at risk, less the part after its event."""
        levels = np.append(0.0, np.cumsum(whole))
        total = levels[self.end] - levels[self.entry]
        total[self.cases] -= gone[self.time]
        return np.asarray(total)

    def sums(self, theta: Floats) -> Sums:
        """Return the sums at some coefficients."""
        predictor = np.einsum("j,jn->n", theta, self.x)
        relative = np.exp(predictor)
        rows = np.vstack([np.ones(len(relative)), self.x]) * (self.weight * relative)
        at_risk = np.array([self._at_risk(row) for row in rows])
        tied = np.array([np.bincount(self.time, row[self.cases], self.size) for row in rows])
        total = at_risk[0, self.owner] - self.gone * tied[0, self.owner]
        first, second = (
            np.array(
                [np.bincount(self.owner, self.share * self.gone**k / x) for k in range(3)], float
            )
            for x in (total, total**2)
        )
        value = np.sum((self.weight * predictor)[self.cases]) - np.sum(self.share * np.log(total))
        terms = np.array([at_risk[1:], tied[1:]])
        return Sums(float(value) + self.constant, relative, first, second, terms)

    def __call__(self, theta: Floats) -> Quadratic:
        """Return the log-likelihood."""
        with np.errstate(all="ignore"):
            at = self.sums(theta)
            expected = self.weight * at.relative * self._endured(*at.first[:2])
            residual = -expected
            residual[self.cases] += self.weight[self.cases]
            information = np.einsum("in,jn->ij", self.x * expected, self.x)
            information -= np.einsum("ik,jk->ij", at.fall(), at.terms[0])
            information += np.einsum("ik,jk->ij", at.fall(1), at.terms[1])
            return Quadratic(at.value, np.einsum("jn,n->j", self.x, residual), information)

    def scores(self, at: Sums) -> Floats:
        """Return each row's score residual, for a weight of 1."""
        scores = -self.x * self._endured(*at.first[:2])
        for score, whole, gone in zip(scores, at.fall(), at.fall(1), strict=True):
            score += self._endured(whole, gone)
        scores *= at.relative
        means = (at.terms[0] * at.first[0] - at.terms[1] * at.first[1]) / self.events
        scores[:, self.cases] += self.x[:, self.cases] - means[:, self.time]
        return np.asarray(scores)

    def influence(self, at: Sums, factors: Floats) -> tuple[Floats, float]:
        """Return each row's effect on a sum of the jumps, and that sum's variance."""
        rows = -at.relative * self._endured(*(factors * at.second[:2]))
        rows[self.cases] += (factors * at.first[0] / self.events)[self.time]
        return rows, float(factors**2 @ at.second[0])


def tie_notes(
    cohort: Cohort,
    layout: Layout,
    curve: CoxCurve,
    found: tuple[Indices, Floats, Floats],
    covariance: Floats,
) -> list[Note]:
    """Warn where Breslow's ties move a coefficient or a baseline by a noticeable part of its error.

    `found` is the support, its jumps, and their fall with the coefficients. To first order, the
    other forms add to each tied case's log-likelihood half its hazard at that time.
    """
    support, jumps, response = found
    cases, unit = np.flatnonzero(layout.kind == Kind.EXACT.value), cohort.case_weight or 1.0
    if not len(cases):
        return []
    time, weight = np.searchsorted(support, layout.high[cases] - 1), cohort.weights()[cases]
    events = np.bincount(time, weight, len(jumps))
    alone = weight if cohort.case_weight and events.max() <= weight.max() else unit
    if not (others := np.maximum(1 - alone / events[time], 0.0)).any():
        return []
    predictor, terms = curve.predictors.linear(curve.theta, cohort.covariates.take(cases))
    gain = weight * others * np.exp(np.minimum(predictor, 300)) / 2
    by_time = np.bincount(time, gain, len(jumps))
    score = -np.einsum("jk,k->j", response, by_time)
    score[curve.predictors.split :] += np.einsum("jn,n->j", terms, gain * jumps[time])
    shifts = np.abs(covariance @ score) / np.sqrt(np.maximum(covariance.diagonal() * unit, 1e-300))
    variance = np.divide(jumps**2, events, out=np.zeros(len(jumps)), where=events > 0)
    cuts = np.searchsorted(support, layout.starts[1:-1])
    baseline = max(
        (np.cumsum(v * gained) / np.sqrt(np.cumsum(v) * unit + 1e-300)).max(initial=0.0)
        for v, gained in zip(np.split(variance, cuts), np.split(by_time, cuts), strict=True)
    )
    names = [name_of(label) for label in curve.labels()] + ["the baseline risk"]
    shifts = np.append(shifts, baseline)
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
