"""A group's risks: its model's where events are ample, and passing smoothly to others where not."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pimix._types import Flags, Floats, Indices
from pimix.analyses.sparse import SparseEstimate
from pimix.data.cohort import Covariates
from pimix.formulas.matrix import INTERCEPT, Matrix
from pimix.models.curve import Asked, Curve, Precision
from pimix.models.reference import normal_quantile
from pimix.models.thin import Thin
from pimix.results.risk import COLUMNS, risk_at

FEW, AMPLE = 15, 30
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
    precision: Precision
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
        others = self.precision.profile, self.precision.room, self.precision.steps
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

    def figures(self, people: Covariates, times: Floats, level: float, profiled: bool) -> Floats:
        """Return rows of risks, errors, and lower and upper limits."""
        replicates = () if profiled else self.replicates
        found = risk_at(
            self.curve, self.precision, replicates, Asked(people, times), level, profiled
        )
        found["risk"][found["risk"] < _VANISHED] = 0.0
        found["lower"] = np.minimum(found["lower"], found["risk"])
        return np.array([found[name] for name in COLUMNS[1:]])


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
    own: ModelFit | None = None
    sparse: SparseEstimate | None = None
    thin: tuple[Thin, ...] = ()
    ends: bool = False
    is_fallback: bool = False  # a Weibull curve, where a flexible one was wanted
    is_rejected: bool = False  # whether the data reject the shape of the model's curve

    @property
    def is_blank(self) -> bool:
        """Whether the group says nothing."""
        return self.own is None and self.sparse is None

    def people(self, size: int) -> Covariates:
        """Return so many people without covariates."""
        matrix = Matrix((INTERCEPT,), (None,))
        return Covariates(size, matrix, matrix if self.has_prevalence else None)

    def caveats(self, time: float) -> list[str]:
        """Return what must be said of the risk at one time."""
        said = [f"Follow-up ends at {self.horizon:.3g}."] if time > self.horizon else []
        if self.unexamined is not None and time < self.unexamined[0]:
            said.append(self.unexamined[1])
        return said + [thin.fault() for thin in self.thin if thin.touches(0.0, time)]

    def _few(self, times: Floats, level: float) -> Floats:
        assert self.sparse is not None
        risk, lower, upper = -np.expm1(-self.sparse.hazards(times, level))
        return np.array([risk, (upper - lower) / (2 * normal_quantile(level)), lower, upper])

    def figures(self, times: Floats, level: float) -> Figures:
        """Return the group's risks."""
        own = self.own
        if self.is_blank:
            return Figures(np.full((4, len(times)), np.nan), ["none"] * len(times))
        if own is None:
            return Figures(self._few(times, level), ["few events"] * len(times))
        late = (times > self.horizon) & self.ends
        within = np.where(late, self.horizon, times)
        found = own.figures(self.people(len(times)), within, level, profiled=False)
        usual = np.full(len(times), own.prevalence_share)
        if own.converged and own.prevalence_share < 1:
            with np.errstate(all="ignore"):
                hazards = -np.log1p(-found[0]), found[1] / (1 - found[0])
            usual = np.maximum(usual, own.usual_shares(within, *hazards))
        # A spline's usual limits are the profile likelihood's already.
        is_profiled = own.precision.profile is not None and own.precision.profile.score is not None
        if is_profiled and not own.replicates:
            usual[:] = own.converged
        if own.converged and not own.is_weibull and len(rows := np.flatnonzero(usual < 1)):
            careful = own.figures(self.people(len(rows)), within[rows], level, profiled=True)
            found[:, rows] += (1 - usual[rows]) * (careful - found[:, rows])
        if late.any():
            found[:, late] = self._extended(found[:, late], times[late], level)
        share = own.share * (usual if own.is_weibull else np.ones(len(times)))
        if len(rows := np.flatnonzero(share < 1)):
            found[:, rows] = share[rows] * found[:, rows]
            found[:, rows] += (1 - share[rows]) * self._few(times[rows], level)
        method = np.select(
            [late, share == 0, (share == 1) & (usual == 1), (share == 1) & (usual == 0)],
            ["extended", "few events", "model", "profile"],
            "blend",
        )
        found = _rising(found, times, method != "model")
        if self.is_fallback:
            method = np.where(method == "model", "weibull", method)
        return Figures(found, method.tolist())

    def _extended(self, last: Floats, times: Floats, level: float) -> Floats:
        """Carry on from the figures at the horizon, as the few-events curve does."""
        few = self._few(np.append(self.horizon, times), level)
        spared = np.divide(1 - few[:, 1:], 1 - few[:, :1], where=few[:, :1] < 1, out=0 * last)
        risk, _, lower, upper = 1 - (1 - last) * np.minimum(spared, 1.0)
        lower, upper = np.minimum(lower, risk), np.maximum(upper, risk)
        return np.array([risk, (upper - lower) / (2 * normal_quantile(level)), lower, upper])


def _rising(found: Floats, times: Floats, movable: Flags) -> Floats:
    """Lower any blended risk that the change of method left above a later one."""
    order = np.argsort(times)[::-1]
    ceiling = np.empty(len(times))
    ceiling[order] = np.minimum.accumulate(found[0, order])
    found[0] = np.where(movable, ceiling, found[0])
    found[2] = np.where(movable, np.minimum(found[2], found[0]), found[2])
    return found
