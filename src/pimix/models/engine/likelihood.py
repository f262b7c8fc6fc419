"""The log-likelihood of any smooth model: the one choice of kernel, made for each person."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from pimix._threads import Workers
from pimix._types import Flags, Floats, Indices, RowTerms
from pimix.data.cohort import Cohort, histories_of
from pimix.data.outcomes import Kind
from pimix.models.curve import Curve
from pimix.models.engine.extremes import PlainHazard
from pimix.models.engine.general import General
from pimix.models.engine.plain import Order, Packed
from pimix.models.engine.process import Process, process_of
from pimix.models.prior import Penalty
from pimix.models.screens.known import known_scores, known_screens_in
from pimix.solvers.newton import Ascent, Bounds, Quadratic, maximise, tolerance_for


def needs_general_kernel(cohort: Cohort, takes_late_unknown: bool) -> Flags:
    """Say whose likelihood is more than that of one plain row.

    They have covariates or effects that change, or screens that may be wrong. Some plain kernels
    also do not take a late entrant whose status at entry is unknown.
    """
    onsets = cohort.onsets
    people = cohort.covariates
    is_unusual = np.full(len(cohort), people.varying is not None)
    if people.changing is not None:
        is_unusual |= np.diff(people.changing.spells.starts) > 1
    if (doubtful := onsets.doubtful_screens()) is not None:
        is_unusual |= doubtful
    if onsets.entry is not None and not takes_late_unknown:
        is_unusual |= (onsets.kind == Kind.UNKNOWN.value) & (onsets.entry > 0)
    return is_unusual


@dataclass(frozen=True)
class Likelihood:
    """A penalised log-likelihood in a curve's parameters, as a sum of up to four parts.

    They are the `plain` rows in their `order`, the people `others` in the `general` kernel, the
    screens whose truth is `known`, and the `penalty`.
    """

    curve: Curve
    cohort: Cohort
    workers: Workers
    plain: Packed | None
    order: Order | None
    general: General | None
    others: Indices

    @cached_property
    def process(self) -> Process:
        """The curve's process."""
        return process_of(self.curve)

    @cached_property
    def bounds(self) -> Bounds | None:
        """The bounds of the parameters, if they have any."""
        return self.process.bounds()

    @cached_property
    def penalty(self) -> Penalty | None:
        """The prior."""
        return Penalty.of(self.curve, self.cohort.prior)

    @cached_property
    def known(self) -> Floats:
        """The weighted counts of the screens whose truth is known."""
        return histories_of(self.cohort).known_screens(self.cohort.weight)

    @cached_property
    def _weight_of_others(self) -> Floats | None:
        return None if self.cohort.weight is None else self.cohort.weight[self.others]

    def __call__(self, theta: Floats) -> Quadratic:
        """Return the value, the score and the information."""
        test = self.process.test
        parts = []
        if self.plain is not None:
            rows = self.plain.total(theta[: self.plain.design.size], self.workers)
            parts.append(rows.padded(len(theta)))
        if self.general is not None:
            parts.append(self.general.total(theta, self._weight_of_others, self.workers))
        if test is not None:
            parts.append(known_screens_in(theta, self.known, test))
        if self.penalty is not None:
            parts.append(self.penalty.at(theta))
        return reduce(Quadratic.plus, parts or [Quadratic(0.0, 0 * theta, np.diag(0 * theta))])

    def climb(self, start: Floats, tolerance: float | None = None) -> Ascent:
        """Take Newton's steps to a maximum."""
        tolerance = tolerance or tolerance_for(len(self.cohort))
        return maximise(self, start, self.bounds, tolerance=tolerance)

    def scores(self, theta: Floats) -> Floats | RowTerms:
        """Return each person's score, for a weight of 1."""
        test = self.process.test
        scores = np.zeros((len(theta), len(self.cohort)))
        if self.plain is not None and self.order is not None:
            size = self.plain.design.size
            of_rows = self.plain.scores(theta[:size], self.order, self.workers)
            if self.general is None and test is None:
                return of_rows
            scores[:size] = of_rows(np.arange(len(self.cohort))) if callable(of_rows) else of_rows
        if self.general is not None:
            scores[:, self.others] = self.general.rows(theta, self.workers)[1]
        if test is not None:
            known = known_scores(histories_of(self.cohort).tallies, test.at(theta))
            scores[len(theta) - test.free.sum() :] += known[test.free]
        return scores

    def reweighted(self, weight: Floats) -> Self:
        """Return the likelihood under other weights, some of which may be 0."""
        plain = self.plain
        if plain is not None and self.order is not None:
            plain = replace(plain, weight=self.order.apply(weight))
        return replace(self, cohort=replace(self.cohort, weight=weight), plain=plain)


def likelihood_of(curve: Curve, cohort: Cohort, workers: Workers) -> Likelihood:
    """Return a cohort's likelihood under a curve's model.

    A person who is one plain row goes to the fastest kernel, if the model has such a kernel.
    """
    process = process_of(curve)
    hazard = process.hazards[0]
    plain = order = general = None
    if isinstance(hazard, PlainHazard) and hazard.has_plain_kernel and process.rule is None:
        others = np.flatnonzero(needs_general_kernel(cohort, hazard.takes_late_unknown))
        if len(others) < len(cohort):
            order = Order.by_kind(cohort, without=others)
            plain = hazard.pack(cohort, order, workers)
    else:
        others = np.arange(len(cohort))
    if len(others):
        general = General(process, cohort if plain is None else cohort.take(others))
    return Likelihood(curve, cohort, workers, plain, order, general, others)
