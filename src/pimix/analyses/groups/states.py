"""Groups whose risks all come from one hidden-state fit."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pimix._types import Data, Floats, Indices
from pimix.analyses.groups.figures import Figures, GroupFit, ModelFit
from pimix.analyses.groups.fitter import GroupFitter
from pimix.data.cohort import Covariates
from pimix.data.outcomes import Intervals
from pimix.formulas.conditions import expression_on
from pimix.models.curve import Curve, Label, Linearised
from pimix.models.states.paths import ANY_STATE, bits
from pimix.results.questions.outlooks import Outlooks, columns_read
from pimix.results.questions.population import check_groups
from pimix.results.questions.states import MeanChances, Outlook
from pimix.results.states import StatesFit
from pimix.sampling.designs import Design, design_columns
from pimix.sampling.partition import Columns, as_list

DIAGNOSED = Intervals("last_undiagnosed", "diagnosed", "diagnosed_at_first", "first_row")


@dataclass(frozen=True)
class MeanCurve(Curve):
    """The mean risk of an event among some people, who have these `shares` of their group."""

    outlooks: Outlooks
    outlook: Outlook
    shares: Floats
    event: tuple[int, ...]

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        return self.outlooks.curve.labels()

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the user's scale."""
        return self.outlooks.curve.reporting()

    def first_time(self) -> float:
        """Return the time from which risk runs."""
        return self.outlooks.curve.scheme.origin or 0.0

    def hazard(self, people: Covariates, time: Floats) -> Linearised:
        """Return -log(1 - risk) at each time, and its gradient."""
        chances = self.outlooks.chances(self.outlook, time, self.event, ever=True)
        return MeanChances(chances, self.shares[None]).linearise(self)


@dataclass(frozen=True)
class StatesGroup(GroupFit):
    """A group whose risks rest on the whole fit, however few its own events."""

    def figures(self, times: Floats, level: float) -> Figures:
        """Return the group's risks."""
        assert self.fitted is not None
        values = self.fitted.figures(self.asked(times), level, profiled=False)
        return Figures(values, ["states"] * len(times))


@dataclass(frozen=True)
class StatesFitter(GroupFitter):
    """Averages a fit's risks over each group's first rows. `named` columns pick the groups."""

    source: StatesFit
    event: tuple[int, ...]
    named: list[str]

    @classmethod
    def beside(
        cls, plain: GroupFitter, source: StatesFit, event: Any, by: list[str], domain: str | None
    ) -> Self:
        """Take the sample and the counts from another fitter."""
        frame = plain.sample.frame
        check_groups(by, source._outlooks.informative(), frame)
        named = columns_read(frame, [*by, *as_list(domain)])
        return cls(**vars(plain), source=source, event=source._event(event), named=named)

    @property
    def has_step_estimate(self) -> bool:
        """Whether the NPMLE of one event estimates the same risk."""
        return False

    def __call__(self, rows: Indices) -> GroupFit:
        """Return a group's counts, with its mean curve."""
        sample = self.subset(rows)
        counts = self._tallied(sample)[0]
        outlooks = self.source._outlooks
        people, weight = outlooks.known_of(
            sample.used(sample.frame), sample.selection.cohort.weights(), self.named
        )
        if not len(people):
            return GroupFit(counts, ["Everyone in the group lacks a covariate of the fit."], True)
        start = self.pooled.start
        outlook, place = outlooks.starting(outlooks.at_first(people), start, self.event).distinct()
        whole = self.source._curve
        shares = np.bincount(place, weight) / weight.sum()
        curve = MeanCurve(whole.theta, whole.horizon, outlooks, outlook, shares, self.event)
        replicates = tuple(curve.moved(x.theta) for x in self.source._replicates)
        uncertainty = self.source._risk_uncertainty
        fitted = ModelFit(curve, uncertainty, False, True, 1.0, np.zeros(0), 1.0, replicates)
        return StatesGroup(counts, [], True, whole.horizon, fitted=fitted, start=start)

    def reaching(self, group: GroupFit, rows: Indices, time: float) -> GroupFit:
        """Return the group, whose curve reaches any time."""
        return group

    def shared_correlation(self, one: GroupFit, other: GroupFit, times: Floats) -> Floats | None:
        """Return the correlation of two groups' risks, which have the same parameters."""
        if one.fitted is None or other.fitted is None:
            return None
        first, second = (
            x.hazard(one.people(len(times)), times)[1]
            for x in (one.fitted.curve, other.fitted.curve)
        )
        variance = self.source._risk_uncertainty.variance
        covariance = (variance(first + second) - variance(first - second)) / 4
        return np.asarray(
            covariance / np.sqrt(np.maximum(variance(first) * variance(second), 1e-300))
        )


def diagnoses(
    fit: StatesFit,
    data: Data,
    event: Any,
    by: Columns | None,
    design: Design | None,
    domain: str | None,
) -> tuple[pd.DataFrame, Intervals]:
    """Return each person's first row, with the interval in which the event was first proven.

    A row proves it if its state, or any of its results, is possible only in the event's states.
    The intervals give a table its counts, and have no part in its risks.
    """
    outlooks = fit._outlooks
    scheme = fit._curve.scheme
    frame = outlooks.table(data, by)
    rows = fit._recipe.rows(frame, scheme, [])
    paths = rows.paths
    allowed = paths.mark & np.uint16(ANY_STATE)
    for test, result in zip(scheme.tests, paths.result[1:], strict=True):
        of_results = [bits(np.flatnonzero(x)) for x in test.possible(len(scheme.states)).T]
        allowed &= np.array([ANY_STATE, *of_results], np.uint16)[result]
    own = ~paths.is_added
    is_proven = (allowed & (ANY_STATE ^ bits(fit._event(event))) == 0)[own]
    subjects = rows.subjects
    first = subjects.time[subjects.starts[:-1]]
    entry = 0 * first if scheme.origin is None else first
    subjects = replace(subjects, time=subjects.time - (first - entry)[subjects.owner])
    right = subjects.earliest(is_proven)
    left = np.maximum(subjects.latest(subjects.time < right[subjects.owner], -np.inf), entry)
    constant = design_columns(design)
    constant += [] if domain is None else expression_on(frame.columns, domain).columns
    people = outlooks.first_rows(frame, constant + as_list(by))
    columns = dict(zip(vars(DIAGNOSED).values(), (left, right, right == entry, entry), strict=True))
    outcome = replace(DIAGNOSED, entry=None) if scheme.origin is None else DIAGNOSED
    return people.assign(**columns).reset_index(drop=True), outcome
