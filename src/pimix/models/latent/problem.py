"""The marginal likelihood of a random-effects model, as a problem for support reduction."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from pimix._threads import Workers
from pimix._types import Codes, Flags, Floats, Indices
from pimix.data.outcomes import BEFORE_BASELINE
from pimix.data.processes import Process
from pimix.data.segments import Segments
from pimix.models.latent.effects import Structure
from pimix.models.latent.prevalence import Prevalence
from pimix.models.step.baselines import Steps
from pimix.models.step.candidates import Candidates, first_support
from pimix.solvers.krylov import inner
from pimix.solvers.quadratic import System
from pimix.solvers.support import Position
from pimix_core.frailty.products import Linearisation
from pimix_core.frailty.quadrature import Quadrature
from pimix_core.steps.information import Chain
from pimix_core.steps.passes import covered_mass, merge_rows, nodes

_SUBJECTS_PER_TASK = 256


@dataclass(frozen=True)
class Study:
    """Subjects' events and standardised terms, which have a row per term.

    `terms` has each type's, with a column per segment; `random` each effect's, by subject; and
    `prevalence` those of the leading types at entry.
    """

    processes: list[Process]
    segments: Segments
    terms: list[Floats]
    random: list[Floats]
    weight: Floats | None = None
    prevalence: list[Floats] = field(default_factory=list)

    prior: ClassVar[float] = 0.0
    case_weight: ClassVar[float] = 0.0

    def __len__(self) -> int:
        return len(self.segments.starts) - 1

    def take(self, subjects: Indices) -> Self:
        """Return the given subjects, who may repeat."""
        segments, rows = self.segments.take(subjects)
        processes = [process.take(subjects) for process in self.processes]
        return type(self)(
            processes,
            segments,
            [x[:, rows] for x in self.terms],
            [z[:, subjects] for z in self.random],
            None if self.weight is None else self.weight[subjects],
            [z[:, subjects] for z in self.prevalence],
        )

    # What `sampling` asks of a cohort.

    def weights(self) -> Floats:
        """Return the weights as an array."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def in_units(self, unit: float) -> Self:
        """Return the study with every weight divided by `unit`."""
        return replace(self, weight=self.weights() / unit)

    def reweighted(self, weight: Floats) -> Self:
        """Return the study under other weights, without the subjects whose weight is zero."""
        return replace(self, weight=weight).take(np.flatnonzero(weight))

    def collapsed(self) -> tuple[Self, None]:
        """Merge no subjects."""
        return self, None

    def canonical(self) -> Self:
        """Return the subjects as they are."""
        return self

    def events(self) -> tuple[Floats, NDArray[np.uint8]]:
        """Return, by subject and type, the events counted, and whether a window holds a first."""
        counts = [np.bincount(p.subject, p.count, len(self)) for p in self.processes]
        hits = [np.bincount(p.subject, p.count == 0, len(self)) for p in self.processes]
        return np.column_stack(counts).astype(float), np.column_stack(hits).astype(np.uint8)


class Posterior(NamedTuple):
    """Each subject's log integral, its derivatives in the local variables, and mean effects."""

    value: Floats
    score: Floats
    information: Floats
    effects: Floats


def integrate(
    rule: Quadrature,
    local: Floats,
    events: tuple[Floats, NDArray[np.uint8]],
    groups: int | None,
    workers: Workers,
) -> Posterior:
    """Integrate over every subject's random effects. Without `groups`, find the values alone."""
    size, width = local.shape
    rows = 0 if groups is None else size
    found = Posterior(
        np.empty(size),
        np.empty((rows, width)),
        np.empty((rows, width, width)),
        np.empty((rows, 1 + (groups or 0))),
    )
    outputs = found[:1] if groups is None else found
    workers.map(
        lambda a: rule.integrate(a, min(a + _SUBJECTS_PER_TASK, size), local, *events, *outputs),
        range(0, size, _SUBJECTS_PER_TASK),
    )
    return found


@dataclass(frozen=True)
class Axis:
    """Where one type's baseline can jump, and its process once certain windows are set aside."""

    candidates: Candidates
    process: Process
    tail: float | None  # the time of an infinite jump, after all exposure
    horizon: float
    lost: float | None = None  # the last infinite jump before that, which is left out

    @classmethod
    def of(cls, process: Process, covariates_vary: bool) -> Self:
        """Find the innermost intervals or, if covariates change inside them, every time seen."""
        exposed, horizon = process.followed.max(), float(process.last_times().max())
        beyond = process.right > exposed
        tail = float(process.right[beyond].min()) if beyond.any() else None
        process = process.windows(np.flatnonzero(~beyond))
        lefts, rights = np.append(process.left, process.followed), process.right
        entries = process.begins()
        if len(entries := entries[entries > 0]):  # a jump just before one spares those who enter
            rights = np.append(rights, entries)
        if covariates_vary and (np.nextafter(process.left, np.inf) < process.right).any():
            lefts = rights = np.append(np.append(lefts, rights), BEFORE_BASELINE)
        axis = cls(Candidates.between(lefts, rights, Workers()), process, tail, horizon)
        return axis._without_gaps() if process.entry is not None else axis

    def _covered(self, left: Floats, right: Floats) -> Flags:
        size = len(self.candidates)
        low, high = (
            np.bincount(x, None, size + 1) for x in self.candidates.before([left, right], Workers())
        )
        return np.asarray(np.cumsum(low - high)[:-1] > 0)

    def _without_gaps(self) -> Self:
        """Set aside the jumps that nobody survives, and the windows that they make certain."""
        found, p = self.candidates, self.process
        endured = self._covered(p.begins(), p.followed)
        endless = found.right[self._covered(p.left, p.right) & ~endured]
        low, high = np.searchsorted(endless, [p.left, p.right], "right")
        p = p.windows(np.flatnonzero(low == high))
        kept, lost = self._covered(p.left, p.right), float(endless[-1]) if len(endless) else None
        return replace(
            self, candidates=Candidates(found.left[kept], found.right[kept]), process=p, lost=lost
        )

    def steps(self, support: Indices, jumps: Floats) -> Steps:
        """Return the baseline that has these jumps."""
        left, right = self.candidates.reported(support)
        if self.tail is not None:
            left = np.append(left, max(self.process.followed.max(), 0.0))
            right, jumps = np.append(right, self.tail), np.append(jumps, np.inf)
        return Steps(left, right, jumps, self.horizon)


class Work(NamedTuple):
    """What an evaluation leaves: by piece, by quantity, and by subject."""

    relative: Floats
    baseline: Floats
    quantity: Floats
    score: Floats
    posterior: Posterior
    jacobian: Floats


class LatentProblem:
    """All types' jumps laid end to end.

    The coefficients are the slopes, those of prevalence, and then the effects' own.
    """

    tolerance = 1e-10
    noise = 1e-5  # the nodes move with the parameters, and the quadrature's error with them

    def __init__(self, study: Study, structure: Structure, workers: Workers) -> None:
        self.structure, self.workers, self.rule = structure, workers, structure.quadrature(1)
        self.axes = [Axis.of(process, study.segments.vary) for process in study.processes]
        self.study = study = replace(study, processes=[axis.process for axis in self.axes])
        self.starts = np.cumsum([0, *(len(axis.candidates) for axis in self.axes)])
        self.candidates, self.events = int(self.starts[-1]), study.events()
        self.locals, self.groups = len(study) * structure.width, structure.slots - len(self.axes)
        self.cuts = np.cumsum([0, *map(len, study.terms)])
        self.fixed = int(self.cuts[-1]) + sum(map(len, study.prevalence))
        self.prevalence = Prevalence.of(study.processes, study.prevalence)
        rows = len(study.segments.stop)
        self.terms = np.zeros((len(self.axes) * rows, max(map(len, study.terms))))
        for k, terms in enumerate(study.terms):
            self.terms[k * rows : (k + 1) * rows, : len(terms)] = terms.T
        self.offset = np.repeat(self.cuts[:-1], rows).astype(np.int32)
        self._lay_out(rows)

    def _lay_out(self, rows: int) -> None:
        """Give every exposure and window a quantity, and cut it into pieces."""
        size, width, types = len(self.study), self.structure.width, len(self.axes)
        pieces, windows, following = [], [], self.locals
        for k, (axis, start) in enumerate(zip(self.axes, self.starts, strict=False)):
            p, counted = axis.process, axis.process.count > 0
            place = np.where(
                counted, following + np.cumsum(counted) - 1, p.subject * width + types + k
            )
            following += int(counted.sum())
            source, row, *ends = self.study.segments.pieces(
                np.append(np.arange(size), p.subject),
                np.append(p.begins(), p.left),
                np.append(p.followed, p.right),
            )
            low, high = axis.candidates.before(ends, Workers())
            quantity = np.append(np.arange(size) * width + k, place)[source]
            pieces.append(
                np.array([quantity, row + k * rows, low + start, high + start])[:, low < high]
            )
            low, high = axis.candidates.before([p.left, p.right], Workers())
            windows.append(np.array([place, p.subject * width + k, low + start, high + start]))
        self.index: Codes = np.hstack(pieces).astype(np.int32, order="C")
        self.windows: Codes = np.hstack(windows).astype(np.int32, order="C")
        counts = np.concatenate([axis.process.count for axis in self.axes])
        counts, self.counted_by = counts[counts > 0], self.windows[1, counts > 0] // width
        weight = self.study.weights()[self.counted_by]
        self.count, self.constant = weight * counts, -inner(weight, gammaln(counts + 1))
        self.quantity, self.row = self.index[:2].astype(np.intp)
        self.is_exposure = (self.quantity < self.locals) & (self.quantity % width < types)

    def start(self, coefficients: Floats) -> Position[Work]:
        """Return EM steps from even jumps on a small support."""
        support = first_support(self.windows[2], self.windows[3], self.candidates)
        kind = np.searchsorted(self.starts, support, "right") - 1
        means = (self.events[0] + self.events[1]).mean(axis=0) / np.maximum(np.diff(self.starts), 1)
        at = self.evaluate(support, np.diff(support, prepend=-1) * means[kind], coefficients)
        for _ in range(2):
            at = self.evaluate(support, self.em_step(at), coefficients)
        return at

    def evaluate(self, support: Indices, jumps: Floats, coefficients: Floats) -> Position[Work]:
        """Return the position, with the derivatives in every quantity."""
        study, structure, node = self.study, self.structure, nodes(support, self.candidates)
        slopes = np.split(coefficients, self.cuts[1:])
        with np.errstate(all="ignore"):
            predictors = [
                np.einsum("j,jn->n", b, x) for b, x in zip(slopes, study.terms, strict=False)
            ]
            relative = np.exp(np.concatenate(predictors))[self.row]
            baseline = covered_mass(node[self.index[2]], node[self.index[3]], jumps)
            total = self.locals + len(self.count)
            quantity = np.bincount(self.quantity, relative * baseline, total).astype(
                float, copy=False
            )
            local = quantity[: self.locals].reshape(len(study), -1)
            windows = quantity[self.locals :]
            local[:, -structure.slots :], jacobian = structure.values(
                coefficients[self.fixed :], study.random, len(study)
            )
            if structure.heads:
                posterior, jacobian = self._with_prevalence(local, slopes[-1], jacobian)
            else:
                posterior = integrate(self.rule, local, self.events, self.groups, self.workers)
            if study.weight is not None:
                for terms in posterior[:3]:
                    terms.T[...] *= study.weight
            value = posterior.value.sum() + inner(self.count, np.log(windows)) + self.constant
            score = np.append(posterior.score, self.count / windows)
        work = Work(relative, baseline, quantity, score, posterior, jacobian)
        usable = np.isfinite(value) and np.isfinite(score).all()
        return Position(support, jumps, coefficients, float(value) if usable else -np.inf, work)

    def _with_prevalence(
        self, local: Floats, coefficients: Floats, jacobian: Floats
    ) -> tuple[Posterior, Floats]:
        """Return the posterior and the Jacobian, with log odds in the head starts' places."""
        heads, first = self.structure.heads, len(self.axes) + self.structure.censored
        log_odds, own = self.prevalence.log_odds(coefficients), self.prevalence.jacobian()
        local[:, first : first + heads] = self.prevalence.heads(log_odds)
        posterior = integrate(self.rule, local, self.events, self.groups, self.workers)
        self.prevalence.complete(log_odds, first, *posterior[:3])
        whole = np.pad(jacobian, [(0, 0), (heads, 0), (own.shape[2], 0)])
        whole[:, :heads, : own.shape[2]] = own
        return posterior, whole

    def _over_candidates(self, by_piece: Floats) -> Floats:
        low, high = (np.bincount(end, by_piece, self.candidates + 1) for end in self.index[2:])
        return np.asarray(np.cumsum((high - low)[:0:-1])[::-1], dtype=float, order="C")

    def derivative(self, at: Position[Work]) -> Floats:
        """Return the derivative at every candidate."""
        return self._over_candidates(at.work.score[self.quantity] * at.work.relative)

    def curvature(self, at: Position[Work]) -> None:
        """Return no diagonal: subjects tie all the jumps together."""

    def gap(self, derivative: Floats) -> None:
        """Return no bound: the likelihood is not concave."""

    def _exposed(self, work: Work) -> Floats:
        """Return each piece's posterior mean hazard per unit of jump, if it is exposure."""
        frailty = np.zeros_like(work.score)
        frailty[self.windows[0]] = -work.score[self.windows[1]] * (self.windows[0] < self.locals)
        pieces = np.where(self.is_exposure, -work.score[self.quantity], frailty[self.quantity])
        return np.asarray(pieces * work.relative)

    def em_step(self, at: Position[Work]) -> Floats:
        """Return the jumps after a step of the EM algorithm that imputes Poisson counts."""
        exposed = self._over_candidates(self._exposed(at.work))[at.support]
        gain = np.divide(
            self.derivative(at)[at.support], exposed, out=0 * exposed, where=exposed > 0
        )
        return np.asarray(at.jumps * np.maximum(1 + gain, 0.0))

    def linearise(self, at: Position[Work], support: Indices) -> Linearisation:
        """Return the derivatives on a support that holds every positive jump."""
        work, index = at.work, self.index.copy()
        index[2:] = nodes(support, self.candidates)[index[2:]]
        curvature = work.score[self.locals :] ** 2 / self.count
        return Linearisation(
            index, np.array([work.relative, work.baseline]), self.terms, self.offset, work.score,
            work.posterior.information, curvature, work.jacobian, len(support), int(self.cuts[-1]),
        )  # fmt: skip

    def system(self, at: Position[Work], support: Indices) -> System:
        """Return the exact information as a product, and a cheap approximation to steer by."""
        work, slots, linear = at.work, at.work.jacobian.shape[1], self.linearise(at, support)
        people = self.study.weights()
        exposed, size, slopes = self._exposed(work), len(support), int(self.cuts[-1])
        # Squared exposure outgrows the information, and a ridge that did would slow the last steps.
        share = 1e-9 * min(1.0, 2000 / people.sum())
        ridge = share * self._over_candidates(exposed)[support] ** 2 + 1e-12
        slot_score = work.posterior.score[:, -slots:]
        bend = self.structure.bend(
            at.coefficients[self.fixed :], self.study.random, slot_score[:, self.structure.heads :]
        )
        if self.structure.heads:
            bend = np.pad(bend, (self.fixed - slopes, 0))

        def product(change: Floats, shift: Floats) -> tuple[Floats, Floats]:
            _, by_jump, by_coefficient = linear.apply(change, shift, True)
            by_coefficient[slopes:] -= bend @ shift[slopes:]
            return by_jump + ridge * change, by_coefficient

        # Each window acts as if its relative hazard were even, and the frailties known.
        place, own, low, high = self.windows
        node, slope = nodes(support, self.candidates), work.score[place]
        weight = slope * (slope - work.score[own] * (place < self.locals))
        weight[place >= self.locals] /= self.count
        weight[place < self.locals] /= people[own[place < self.locals] // self.structure.width]
        mass = covered_mass(node[low], node[high], at.on(support))
        # Only the window of a case that may be prevalent can be empty.
        weight *= np.divide(work.quantity[place], mass, out=np.ones_like(mass), where=mass > 0) ** 2
        links = np.arange(size + 1, dtype=np.int32)
        low, high, weight = merge_rows(low, high, weight, node, False)
        edges = np.append(low, links[:-1]), np.append(high, links[1:]), np.append(weight, ridge)
        # A whole factor halves the products, and is worth it while it costs about one of them.
        chain = Chain(*edges, size, exact=size**3 <= 300 * len(self.row))
        rows = len(self.study.segments.stop)
        hazard, pull = (
            np.bincount(self.row, x * work.baseline, len(self.terms)).reshape(-1, rows)
            for x in (exposed, work.score[self.quantity] * work.relative)
        )
        corner, score = np.zeros((len(at.coefficients),) * 2), np.zeros(len(at.coefficients))
        for k, x in enumerate(self.study.terms):
            span = slice(*self.cuts[k : k + 2])
            corner[span, span] = np.einsum("in,jn->ij", x * hazard[k], x)
            score[span] = np.einsum("jn,n->j", x, pull[k])
        by_subject = np.einsum("ns,nsj->nj", slot_score, work.jacobian)
        image = work.posterior.information[:, -slots:, -slots:] @ work.jacobian
        values, vectors = np.linalg.eigh(np.einsum("nsi,nsj->ij", work.jacobian, image) - bend)
        corner[slopes:, slopes:] = (vectors * np.abs(values)) @ vectors.T + 0.1 * (
            by_subject.T / people
        ) @ by_subject
        score[slopes:] = by_subject.sum(axis=0)
        return System(chain, np.zeros((0, size)), corner, score, product)
