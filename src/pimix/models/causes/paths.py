"""A likelihood that adds up the paths which each person may have taken.

A path is one way through the states, with any onset at one node of a quadrature rule. Its chance
is a product over the hazards, each of which sees an ordinary row: censored, exact or prevalent.
So the kernels of one hazard serve, for every family and for splines.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from pimix._threads import Workers
from pimix._types import Flags, Floats, Indices
from pimix.data.cohort import Cohort, Covariates
from pimix.data.endings import Endings, of_hazard
from pimix.data.outcomes import Kind, Onsets
from pimix.models.causes.nodes import Nodes, between_cuts, crowded
from pimix.models.design import Design
from pimix.models.mixture.families import FAMILIES, SCALE, ParametricCurve
from pimix.models.mixture.packed import Order, Packed
from pimix.models.mixture.parametric import Parametric
from pimix.models.mixture.smooth import Smooth
from pimix.models.mixture.spline import Spline
from pimix.models.mixture.spline_curve import SplineCurve
from pimix.solvers.newton import Quadratic
from pimix_core.likelihood.design import Given
from pimix_core.simd.dispatch import vector_exp

Hazard = ParametricCurve | SplineCurve
_BLOCK = 100_000  # people times the order of the rule; it fixes the order of addition
_LEAST_WEIGHT = 1e-10  # of a spline: a path with no chance has no score, though it has a slope


def model_of(hazard: Hazard) -> Smooth:
    """Return a model that can lay out rows for a curve."""
    return Parametric(hazard.family) if isinstance(hazard, ParametricCurve) else Spline("auto")


def spans_of(hazards: Sequence[Hazard]) -> list[slice]:
    """Return the places of each hazard's parameters."""
    ends = np.cumsum([len(x.theta) for x in hazards]).tolist()
    return [slice(end - len(x.theta), end) for x, end in zip(hazards, ends, strict=True)]


@dataclass(frozen=True)
class Rule:
    """The nodes in a panel, and by what power each hazard's are crowded at 0, if they are."""

    order: int
    powers: tuple[float, ...]

    @classmethod
    def of(cls, hazards: Sequence[Hazard], order: int) -> Self:
        """Choose powers under which a cumulative hazard starts like a fourth power."""
        powers = []
        for hazard in hazards:
            if isinstance(hazard, ParametricCurve) and (own := FAMILIES[hazard.family].baseline):
                logged = hazard.theta[-len(own)] * (1 if own[0] == SCALE else -1)
                powers.append(float(np.exp(np.clip(logged + np.log(4), 0.0, np.log(30)))))
        return cls(order, tuple(powers))

    def nodes(
        self, hazards: Sequence[Hazard], cause: int, left: Floats, right: Floats
    ) -> list[Nodes]:
        """Return the nodes for onsets of one cause."""
        if self.powers:
            return crowded(left, right, self.order, self.powers[cause])
        cuts = np.unique(np.concatenate([getattr(x, "knots", [0.0]) for x in hazards]))
        return [between_cuts(left, right, self.order, cuts)]


class _Leg(NamedTuple):
    """One hazard's rows. `order` is None where they are all of one kind."""

    span: slice
    packed: Packed
    order: Order | None

    def terms(self, theta: Floats) -> tuple[Floats, Floats]:
        value, score = self.packed.row_terms(theta[self.span], Workers())
        if self.order is None:
            return value, score
        return value[self.order.position], score.take(self.order.position, axis=1)

    def add(self, theta: Floats, weight: Floats | None, to: Quadratic) -> float:
        """Add the weighted score and information, and return the value."""
        if weight is not None and self.order is not None:
            weight = self.order.apply(weight)
        own = replace(self.packed, weight=weight).objective(Workers())(theta[self.span])
        to.gradient[self.span] += own.gradient
        to.information[self.span, self.span] += own.information
        return own.value


class _Path(NamedTuple):
    """A path of each person in `owner`, or a column of them with the logs of their weights."""

    owner: Indices
    constant: Floats | float
    legs: list[_Leg]

    def terms(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the values, with a row per node; and the scores, with a row per parameter."""
        value, score = np.ravel(self.constant), np.empty((len(theta), len(self.legs[0].packed)))
        unused = np.ones(len(theta), dtype=bool)
        for leg in self.legs:
            own, score[leg.span] = leg.terms(theta)
            value, unused[leg.span] = value + own, False
        score[unused] = 0.0
        return value.reshape(-1, len(self.owner)), score


def _products(scores: Floats, weight: Floats) -> Floats:
    """Return the weighted sums of the products of some rows."""
    given, design = np.zeros((3, len(weight))), Design.of(scores)
    given[2] = weight
    kernel = Given(*design.arguments(), 1, given)
    return design.total(kernel, np.zeros(len(scores)), Workers()).information


@dataclass(frozen=True)
class _Builder:
    """Lists the paths of some people."""

    onsets: Endings
    people: Covariates
    hazards: Sequence[Hazard]
    rule: Rule

    def _leg(
        self, index: int, people: Covariates, time: Floats, entry: Floats | None, kind: Kind | Flags
    ) -> _Leg:
        """Return rows of one kind, or else censored but for those flagged as exact."""
        kinds = np.where(time > 0, np.int8(Kind.CENSORED), np.int8(Kind.FREE))
        if not isinstance(kind, Kind):
            kinds[kind] = Kind.EXACT
        elif kind != Kind.CENSORED:
            kinds[:] = kind
        own, hazard = of_hazard(people, index), self.hazards[index]
        rows = Cohort(Onsets(kinds, time, time, entry, own.prevalence is not None), own, None)
        order = Order.by_kind(rows)
        packed = model_of(hazard).pack(rows, order, hazard, Workers())
        is_mixed = np.diff(order.bounds).max() < len(time)
        return _Leg(spans_of(self.hazards)[index], packed, order if is_mixed else None)

    def _ill(self, who: Indices, people: Covariates, since: Floats | None) -> list[_Leg]:
        """Return the leg from onset to the end of follow-up, if the model has one."""
        end, died = self.onsets.end, self.onsets.died
        if end is None or died is None:
            return []
        return [self._leg(2, people, end[who], since, died[who])]

    def _entry(self, who: Indices) -> Floats | None:
        return None if self.onsets.entry is None else self.onsets.entry[who]

    def _prevalent(self, who: Indices) -> _Path:
        people, entry = self.people.take(who), self._entry(who)
        first = self._leg(0, people, np.zeros(len(who)), None, Kind.PREVALENT)
        return _Path(who, 0.0, [first, *self._ill(who, people, entry)])

    def _leaving(self, who: Indices, time: Floats, cause: int, constant: Floats | float) -> _Path:
        """Return the path of an onset at a time or, for a cause of -1, of none by then."""
        owner, who, time = who, np.tile(who, time.size // len(who)), time.ravel()
        people, entry, died = self.people.take(who), self._entry(who), self.onsets.died
        kinds: list[Kind | Flags] = [
            Kind.EXACT if k == cause else Kind.CENSORED
            for k in range(len(self.hazards) - (died is not None))
        ]
        if died is not None and cause < 0:
            kinds[1] = died[who]
        legs = [self._leg(k, people, time, entry, kind) for k, kind in enumerate(kinds)]
        return _Path(owner, constant, legs + (self._ill(who, people, time) if cause == 0 else []))

    def paths(self) -> Iterator[tuple[bool, _Path]]:
        """Yield the paths, each with whether it is the only one of its people."""
        onsets, kind, end = self.onsets, self.onsets.kind, self.onsets.end
        left, right, cause = np.maximum(onsets.left, onsets.origins()), onsets.right, onsets.cause
        well, silent = cause < 0, kind == Kind.SILENT.value
        hidden, doubted = (kind > Kind.CENSORED.value) & (kind != Kind.EXACT.value) & ~well, False
        if end is None:
            well &= ~silent
        else:  # an onset may have come unseen, after the last visit
            doubted = well & silent & onsets.has_prevalence
            hidden, right = hidden | (well & (end > left)), np.where(well, end, right)
        for is_sole, flags in [
            (True, kind == Kind.PREVALENT.value),
            (False, (kind == Kind.UNKNOWN.value) | doubted),
        ]:
            if len(who := np.flatnonzero(flags)):
                yield is_sole, self._prevalent(who)
        for is_sole in (True, False):
            if len(who := np.flatnonzero(well & ((hidden | doubted) != is_sole))):
                yield is_sole, self._leaving(who, (left if end is None else end)[who], -1, 0.0)
        for k in range(len(self.hazards) if end is None else 1):
            if len(who := np.flatnonzero((cause == k) & (kind == Kind.EXACT.value))):
                yield True, self._leaving(who, right[who], k, 0.0)
            if len(who := np.flatnonzero(hidden & (np.maximum(cause, 0) == k))):
                for owner, time, weight in self.rule.nodes(self.hazards, k, left[who], right[who]):
                    if len(owner):
                        logs = np.log(np.maximum(weight, 1e-320))
                        yield False, self._leaving(who[owner], time, k, logs)


class _Block:
    """The paths of a run of people."""

    def __init__(self, builder: _Builder) -> None:
        paths, self.size = list(builder.paths()), builder.people.size
        self.sole = [path for is_sole, path in paths if is_sole]
        several, flags = [path for is_sole, path in paths if not is_sole], np.zeros(self.size, bool)
        for path in several:
            flags[path.owner] = True
        self.mixed, place = np.flatnonzero(flags), np.cumsum(flags) - 1
        self.several = [path._replace(owner=place[path.owner]) for path in several]

    def _mixture(self, theta: Floats) -> tuple[Floats, Floats, list[tuple[Floats, Floats]]]:
        """Return the values and scores of people with several paths; and each path's share."""
        size, found = len(self.mixed), [path.terms(theta) for path in self.several]
        top, total, mean = np.full(size, -1e300), np.zeros(size), np.zeros((len(theta), size))
        for path, (value, _) in zip(self.several, found, strict=True):
            np.maximum.at(top, path.owner, value.max(axis=0))
        for path, (value, _) in zip(self.several, found, strict=True):
            value -= top[path.owner]
            vector_exp(value.ravel(), value.ravel())
            total += np.bincount(path.owner, value.sum(axis=0), size)
        for path, (share, score) in zip(self.several, found, strict=True):
            share /= np.maximum(total[path.owner], 1e-300)
            if not share.all():
                score[:, share.ravel() == 0] = 0.0
            sums = np.einsum("pkm,km->pm", score.reshape(-1, *share.shape), share)
            for own, row in zip(mean, sums, strict=True):
                own += np.bincount(path.owner, row, size)
        return top + np.log(total), mean, found

    def total(self, theta: Floats, weight: Floats | None) -> Quadratic:
        """Return the sum. The information is the paths' mean, less the variance of their scores."""
        sums = Quadratic(0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta))))
        with np.errstate(all="ignore"):
            values, mean, found = self._mixture(theta)
            own = np.ones(len(values)) if weight is None else weight[self.mixed]
            value = float(np.sum(own * values))
            sums.information[:] = _products(mean, own)
            for path, (share, score) in zip(self.several, found, strict=True):
                share *= 1.0 if weight is None else own[path.owner]
                sums.information[:] -= _products(score, share.ravel())
                for leg in path.legs:
                    leg.add(theta, share.ravel(), sums)
            for path in self.sole:
                owned = None if weight is None else weight[path.owner]
                value += sum(leg.add(theta, owned, sums) for leg in path.legs)
        return sums._replace(value=value)

    def rows(self, theta: Floats) -> Floats:
        """Return each person's value, above the score."""
        out = np.zeros((1 + len(theta), self.size))
        with np.errstate(all="ignore"):
            out[0, self.mixed], out[1:, self.mixed], _ = self._mixture(theta)
            for path in self.sole:
                out[0, path.owner], out[1:, path.owner] = path.terms(theta)
        return out


class Paths:
    """The log-likelihood of a cohort's `Endings`, in the parameters of all hazards."""

    def __init__(
        self, cohort: Cohort, hazards: Sequence[Hazard], rule: Rule, workers: Workers
    ) -> None:
        onsets, step = cohort.onsets, _BLOCK // rule.order
        assert isinstance(onsets, Endings)
        self.weight, self.workers = cohort.weight, workers
        self.runs = [slice(start, start + step) for start in range(0, len(cohort), step)]
        weights = [label.link == "weight" for x in hazards for label in x.labels()]
        self.floor = np.where(weights, _LEAST_WEIGHT, -np.inf)

        def block(run: slice) -> _Block:
            rows = np.arange(*run.indices(len(cohort)))
            return _Block(_Builder(onsets.take(rows), cohort.covariates.take(rows), hazards, rule))

        self.blocks = workers.map(block, self.runs)

    def under(self, weight: Floats | None, theta: Floats) -> Quadratic:
        """Return the value, the score and the information under some weights."""

        def of(j: int) -> Quadratic:
            own = None if weight is None else weight[self.runs[j]]
            return self.blocks[j].total(np.maximum(theta, self.floor), own)

        total, *others = self.workers.map(of, range(len(self.blocks)))
        for other in others:
            total = total.plus(other)
        return total

    def __call__(self, theta: Floats) -> Quadratic:
        """Return the same under the cohort's own weights."""
        return self.under(self.weight, theta)

    def rows(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return each person's log-likelihood and score, for a weight of 1."""
        task = partial(_Block.rows, theta=np.maximum(theta, self.floor))
        out = np.hstack(self.workers.map(task, self.blocks))
        return out[0], out[1:]
