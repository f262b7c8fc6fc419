"""A group's risks: its model's where events are ample, and passing smoothly to others where not."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pimix._types import Flags, Floats, Indices
from pimix.analyses.groups.sparse import SparseEstimate
from pimix.data.cohort import Covariates
from pimix.models.curve import Asked, Curve
from pimix.models.reference import normal_quantile
from pimix.models.thin import Thin
from pimix.models.uncertainty import Uncertainty
from pimix.results.limits.choice import limits
from pimix.results.limits.functional import Fitted
from pimix.results.limits.risks import Risks
from pimix.results.questions.risk import COLUMNS

FEW = 15
AMPLE = 30
"""The model's share of a figure rises from nothing to all between these numbers of events."""

_VANISHED = 1e-10  # a risk that runs to 0 stops wherever the climb did

METHODS = {
    "model": "The group had ample events, and the model was fitted to it with its usual limits.",
    "profile": "The model was fitted to the group, but few cases or none lie behind this risk, so "
    "its limits come from the profile likelihood.",
    "few events": "Too few events lie behind this risk for the usual limits. It is that of a "
    "Weibull curve whose shape leans on the whole cohort's, and its limits come from the profile "
    "likelihood. With no events, the upper one is the exact binomial limit.",
    "blend": f"Between {FEW} and {AMPLE} events, the figures pass smoothly from those for few "
    "events to the model's own.",
    "weibull": "The group's curve is a Weibull's, because a flexible one could not be fitted or, "
    "with death, was not called for.",
    "extended": "The time is past the group's follow-up, where a flexible curve or a step estimate "
    "says nothing. It is continued along a Weibull curve.",
    "states": "The risk comes from one model of hidden states for the whole cohort, averaged over "
    "the group's first rows. Its limits hold only if those states are right.",
    "none": "Nobody in the group has a result, so it has no risk and no action.",
}
REJECTED = (
    "The records do not follow the shape of the curve that was used, so these risks may be off by "
    "more than their confidence limits show."
)
NOBODY_AT_BASELINE = "Nobody was examined at baseline, so the prevalence rests on the model."
NO_CASE_AT_BASELINE = "No case was found at baseline, so the prevalence rests on the model."


def ample(events: float) -> float:
    """Return the share of a figure that so many events earn for the model."""
    return min(max((events - FEW) / (AMPLE - FEW), 0.0), 1.0)


@dataclass(frozen=True)
class ModelFit:
    """The model's own fit to a group.

    `share` is what its incident events earn it. `diagnoses` are the times of the earliest cases,
    and `prevalence_share` is what the prevalent ones earn its usual limits.
    """

    curve: Curve
    uncertainty: Uncertainty
    is_weibull: bool  # so that the few-events estimate is its own profile likelihood
    converged: bool
    share: float
    diagnoses: Floats
    prevalence_share: float = 1.0
    replicates: tuple[Curve, ...] = ()

    @property
    def leans_on_sparse(self) -> bool:
        """Whether the few-events estimate has a part in any figure within follow-up."""
        return self.share < 1 or (self.is_weibull and self.prevalence_share < 1)

    @property
    def has_wald_limits(self) -> bool:
        """Whether its usual limits are symmetric on the complementary log-log scale."""
        others = self.uncertainty.profile, self.uncertainty.to_bound, self.uncertainty.steps
        return not self.replicates and all(x is None for x in others)

    def usual_shares(self, times: Floats, hazard: Floats, error: Floats) -> Floats:
        """Return the share that the events behind each cumulative hazard earn the usual limits.

        They are as many as would give its relative error. Those beyond the cases diagnosed by then
        are borrowed through the model's shape, where normal limits hold less well.
        """
        with np.errstate(all="ignore"):
            events = np.nan_to_num((hazard / error) ** 2, posinf=0.0) * self.converged
        seen = np.searchsorted(self.diagnoses, times, "right")
        return np.array([ample(x) for x in np.minimum(events, seen + events / 3).tolist()])

    def figures(self, asked: Asked, level: float, profiled: bool) -> Floats:
        """Return rows of risks, errors, and lower and upper limits."""
        replicates = () if profiled else self.replicates
        fitted = Fitted(self.curve, self.uncertainty, replicates)
        risk, se, lower, upper = limits(Risks(asked), fitted, level, profiled).figures
        risk[risk < _VANISHED] = 0.0
        return np.array([risk, se, np.minimum(lower, risk), upper])


class Figures(NamedTuple):
    """Rows of risks, errors, and lower and upper limits; and each one's name in `METHODS`."""

    values: Floats
    method: list[str]

    def at(self, places: Indices) -> "Figures":
        """Return some of the times."""
        return Figures(self.values[:, places], [self.method[j] for j in places])

    def columns(self) -> dict[str, Any]:
        """Return the columns of a table."""
        return dict(zip(COLUMNS[1:], self.values, strict=True))


@dataclass(frozen=True)
class GroupFit:
    """A group's people by kind, and its estimates, of which it has none only with no results.

    `unexamined` holds the time before which risk rests on the model alone, and the note for it.
    If the model's own curve `ends` at the horizon, the few-events curve carries it on.
    """

    counts: dict[str, int]
    notes: list[str]
    has_prevalence: bool
    horizon: float = np.inf
    unexamined: tuple[float, str] | None = None
    fitted: ModelFit | None = None
    sparse: SparseEstimate | None = None
    thin: tuple[Thin, ...] = ()
    ends: bool = False
    is_fallback: bool = False  # a Weibull curve, where a flexible one was wanted
    is_rejected: bool = False  # whether the data reject the shape of the model's curve
    start: float | None = None  # at which people are disease-free, and from which risk runs

    @property
    def is_blank(self) -> bool:
        """Whether the group says nothing."""
        return self.fitted is None and self.sparse is None

    def people(self, size: int) -> Covariates:
        """Return so many people without covariates."""
        return Covariates.without_terms(size, self.has_prevalence)

    def asked(self, times: Floats) -> Asked:
        """Return the question of the group's risk by some times."""
        if self.start is None:
            return Asked(self.people(len(times)), times)
        start = np.full(len(times), self.start)
        return Asked(self.people(len(times)), np.maximum(times, start), start)

    def caveats(self, time: float) -> list[str]:
        """Return what must be said of the risk at one time."""
        said = [f"Follow-up ends at {self.horizon:.3g}."] if time > self.horizon else []
        if self.start is None and self.unexamined is not None and time < self.unexamined[0]:
            said.append(self.unexamined[1])
        return said + [thin.fault() for thin in self.thin if thin.touches(self.start or 0.0, time)]

    def _few(self, times: Floats, level: float) -> Floats:
        assert self.sparse is not None
        risk, lower, upper = -np.expm1(-self.sparse.hazards(times, level))
        return np.array([risk, (upper - lower) / (2 * normal_quantile(level)), lower, upper])

    def figures(self, times: Floats, level: float) -> Figures:
        """Return the group's risks."""
        fitted = self.fitted
        if self.is_blank:
            return Figures(np.full((4, len(times)), np.nan), ["none"] * len(times))
        if fitted is None:
            return Figures(self._few(times, level), ["few events"] * len(times))
        late = (times > self.horizon) & self.ends
        within = np.where(late, self.horizon, times)
        values = fitted.figures(self.asked(within), level, profiled=False)
        usual = np.full(len(times), fitted.prevalence_share)
        if fitted.converged and fitted.prevalence_share < 1:
            with np.errstate(all="ignore"):
                hazards = -np.log1p(-values[0]), values[1] / (1 - values[0])
            usual = np.maximum(usual, fitted.usual_shares(within, *hazards))
        # A spline's usual limits are the profile likelihood's already.
        is_profiled = (
            fitted.uncertainty.profile is not None and fitted.uncertainty.profile.score is not None
        )
        if is_profiled and not fitted.replicates:
            usual[:] = fitted.converged
        if fitted.converged and not fitted.is_weibull and len(rows := np.flatnonzero(usual < 1)):
            careful = fitted.figures(self.asked(within[rows]), level, profiled=True)
            values[:, rows] += (1 - usual[rows]) * (careful - values[:, rows])
        if late.any():
            values[:, late] = self._extended(values[:, late], times[late], level)
        share = fitted.share * (usual if fitted.is_weibull else np.ones(len(times)))
        if len(rows := np.flatnonzero(share < 1)):
            values[:, rows] = np.where(share[rows] > 0, share[rows] * values[:, rows], 0.0)
            values[:, rows] += (1 - share[rows]) * self._few(times[rows], level)
        method = np.select(
            [late, share == 0, (share == 1) & (usual == 1), (share == 1) & (usual == 0)],
            ["extended", "few events", "model", "profile"],
            "blend",
        )
        values = _rising(values, times, method != "model")
        if self.is_fallback:
            method = np.where(method == "model", "weibull", method)
        return Figures(values, method.tolist())

    def _extended(self, last: Floats, times: Floats, level: float) -> Floats:
        """Carry on from the figures at the horizon, as the few-events curve does."""
        few = self._few(np.append(self.horizon, times), level)
        spared = np.divide(1 - few[:, 1:], 1 - few[:, :1], where=few[:, :1] < 1, out=0 * last)
        risk, _, lower, upper = 1 - (1 - last) * np.minimum(spared, 1.0)
        lower = np.minimum(lower, risk)
        upper = np.maximum(upper, risk)
        return np.array([risk, (upper - lower) / (2 * normal_quantile(level)), lower, upper])


def _rising(values: Floats, times: Floats, movable: Flags) -> Floats:
    """Lower any blended risk that the change of method left above a later one."""
    order = np.argsort(times)[::-1]
    ceiling = np.empty(len(times))
    ceiling[order] = np.minimum.accumulate(values[0, order])
    values[0] = np.where(movable, ceiling, values[0])
    values[2] = np.where(movable, np.minimum(values[2], values[0]), values[2])
    return values
