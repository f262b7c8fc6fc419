"""The marginal likelihood of a random-effects model, as a problem for support reduction."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from pimix._threads import Workers
from pimix._types import Codes, Flags, Floats, Indices
from pimix.data.outcomes import BEFORE_BASELINE
from pimix.data.processes import EventProcess
from pimix.data.spells import Spells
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

    `terms` has each type's, with a column per spell; `random` each effect's, by subject; and
    `prevalence` those of the leading types at entry.
    """

    processes: list[EventProcess]
    spells: Spells
    terms: list[Floats]
    random: list[Floats]
    weight: Floats | None = None
    prevalence: list[Floats] = field(default_factory=list)

    prior: ClassVar[float] = 0.0
    case_weight: ClassVar[float] = 0.0

    def __len__(self) -> int:
        return len(self.spells.starts) - 1

    def take(self, subjects: Indices) -> Self:
        """Return the given subjects, who may repeat."""
        spells, rows = self.spells.take(subjects)
        processes = [process.take(subjects) for process in self.processes]
        return type(self)(
            processes,
            spells,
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
    posterior = Posterior(
        np.empty(size),
        np.empty((rows, width)),
        np.empty((rows, width, width)),
        np.empty((rows, 1 + (groups or 0))),
    )
    outputs = posterior[:1] if groups is None else posterior
    workers.map(
        lambda a: rule.integrate(a, min(a + _SUBJECTS_PER_TASK, size), local, *events, *outputs),
        range(0, size, _SUBJECTS_PER_TASK),
    )
    return posterior


@dataclass(frozen=True)
class EventAxis:
    """Where one type's baseline can jump, and its process once certain windows are set aside."""

    candidates: Candidates
    process: EventProcess
    tail: float | None  # the time of an infinite jump, after all exposure
    horizon: float
    lost: float | None = None  # the last infinite jump before that, which is left out

    @classmethod
    def of(cls, process: EventProcess, covariates_vary: bool) -> Self:
        """Find the innermost intervals or, if covariates change inside them, every time seen."""
        exposed = process.followed.max()
        horizon = float(process.last_times().max())
        beyond = process.right > exposed
        tail = float(process.right[beyond].min()) if beyond.any() else None
        process = process.windows(np.flatnonzero(~beyond))
        lefts = np.append(process.left, process.followed)
        rights = process.right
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
        candidates = self.candidates
        p = self.process
        endured = self._covered(p.begins(), p.followed)
        endless = candidates.right[self._covered(p.left, p.right) & ~endured]
        low, high = np.searchsorted(endless, [p.left, p.right], "right")
        p = p.windows(np.flatnonzero(low == high))
        kept = self._covered(p.left, p.right)
        lost = float(endless[-1]) if len(endless) else None
        return replace(
            self,
            candidates=Candidates(candidates.left[kept], candidates.right[kept]),
            process=p,
            lost=lost,
        )

    def steps(self, support: Indices, jumps: Floats) -> Steps:
        """Return the baseline that has these jumps."""
        left, right = self.candidates.reported(support)
        if self.tail is not None:
            left = np.append(left, max(self.process.followed.max(), 0.0))
            right = np.append(right, self.tail)
            jumps = np.append(jumps, np.inf)
        return Steps(left, right, jumps, self.horizon)


class Work(NamedTuple):
    """What an evaluation leaves: by episode, by quantity, and by subject."""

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
        self.structure = structure
        self.workers = workers
        self.rule = structure.quadrature(1)
        self.axes = [EventAxis.of(process, study.spells.vary) for process in study.processes]
        self.study = study = replace(study, processes=[axis.process for axis in self.axes])
        self.starts = np.cumsum([0, *(len(axis.candidates) for axis in self.axes)])
        self.candidates = int(self.starts[-1])
        self.events = study.events()
        self.locals = len(study) * structure.width
        self.groups = structure.slots - len(self.axes)
        self.cuts = np.cumsum([0, *map(len, study.terms)])
        self.fixed = int(self.cuts[-1]) + sum(map(len, study.prevalence))
        self.prevalence = Prevalence.of(study.processes, study.prevalence)
        rows = len(study.spells.stop)
        self.terms = np.zeros((len(self.axes) * rows, max(map(len, study.terms))))
        for k, terms in enumerate(study.terms):
            self.terms[k * rows : (k + 1) * rows, : len(terms)] = terms.T
        self.offset = np.repeat(self.cuts[:-1], rows).astype(np.int32)
        self._lay_out(rows)

    def _lay_out(self, rows: int) -> None:
        """Give every exposure and window a quantity, and cut it into episodes."""
        size = len(self.study)
        width = self.structure.width
        types = len(self.axes)
        episodes = []
        windows = []
        following = self.locals
        for k, (axis, start) in enumerate(zip(self.axes, self.starts, strict=False)):
            p = axis.process
            counted = axis.process.count > 0
            place = np.where(
                counted, following + np.cumsum(counted) - 1, p.subject * width + types + k
            )
            following += int(counted.sum())
            source, row, *ends = self.study.spells.episodes(
                np.append(np.arange(size), p.subject),
                np.append(p.begins(), p.left),
                np.append(p.followed, p.right),
            )
            low, high = axis.candidates.before(ends, Workers())
            quantity = np.append(np.arange(size) * width + k, place)[source]
            episodes.append(
                np.array([quantity, row + k * rows, low + start, high + start])[:, low < high]
            )
            low, high = axis.candidates.before([p.left, p.right], Workers())
            windows.append(np.array([place, p.subject * width + k, low + start, high + start]))
        self.index: Codes = np.hstack(episodes).astype(np.int32, order="C")
        self.windows: Codes = np.hstack(windows).astype(np.int32, order="C")
        counts = np.concatenate([axis.process.count for axis in self.axes])
        counts, self.counted_by = counts[counts > 0], self.windows[1, counts > 0] // width
        weight = self.study.weights()[self.counted_by]
        self.count = weight * counts
        self.constant = -inner(weight, gammaln(counts + 1))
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
        study = self.study
        structure = self.structure
        node = nodes(support, self.candidates)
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
        heads = self.structure.heads
        first = len(self.axes) + self.structure.censored
        log_odds = self.prevalence.log_odds(coefficients)
        of_log_odds = self.prevalence.jacobian()
        local[:, first : first + heads] = self.prevalence.heads(log_odds)
        posterior = integrate(self.rule, local, self.events, self.groups, self.workers)
        self.prevalence.complete(log_odds, first, *posterior[:3])
        whole = np.pad(jacobian, [(0, 0), (heads, 0), (of_log_odds.shape[2], 0)])
        whole[:, :heads, : of_log_odds.shape[2]] = of_log_odds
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
        """Return each episode's posterior mean hazard per unit of jump, if it is exposure."""
        frailty = np.zeros_like(work.score)
        frailty[self.windows[0]] = -work.score[self.windows[1]] * (self.windows[0] < self.locals)
        by_episode = np.where(self.is_exposure, -work.score[self.quantity], frailty[self.quantity])
        return np.asarray(by_episode * work.relative)

    def em_step(self, at: Position[Work]) -> Floats:
        """Return the jumps after a step of the EM algorithm that imputes Poisson counts."""
        exposed = self._over_candidates(self._exposed(at.work))[at.support]
        gain = np.divide(
            self.derivative(at)[at.support], exposed, out=0 * exposed, where=exposed > 0
        )
        return np.asarray(at.jumps * np.maximum(1 + gain, 0.0))

    def linearise(self, at: Position[Work], support: Indices) -> Linearisation:
        """Return the derivatives on a support that holds every positive jump."""
        work = at.work
        index = self.index.copy()
        index[2:] = nodes(support, self.candidates)[index[2:]]
        curvature = work.score[self.locals :] ** 2 / self.count
        return Linearisation(
            index, np.array([work.relative, work.baseline]), self.terms, self.offset, work.score,
            work.posterior.information, curvature, work.jacobian, len(support), int(self.cuts[-1]),
        )  # fmt: skip

    def system(self, at: Position[Work], support: Indices) -> System:
        """Return the exact information as a product, and a cheap approximation to steer by."""
        work = at.work
        slots = at.work.jacobian.shape[1]
        linear = self.linearise(at, support)
        people = self.study.weights()
        exposed = self._exposed(work)
        size = len(support)
        slopes = int(self.cuts[-1])
        # Squared exposure outgrows the information, and a ridge that did would slow the last steps.
        share = 1e-9 * min(1.0, 2000 / people.sum())
        ridge = share * self._over_candidates(exposed)[support] ** 2 + 1e-12
        slot_score = work.posterior.score[:, -slots:]
        of_effects = self.structure.curvature(
            at.coefficients[self.fixed :], self.study.random, slot_score[:, self.structure.heads :]
        )
        if self.structure.heads:
            of_effects = np.pad(of_effects, (self.fixed - slopes, 0))

        def product(change: Floats, shift: Floats) -> tuple[Floats, Floats]:
            _, by_jump, by_coefficient = linear.apply(change, shift, True)
            by_coefficient[slopes:] -= of_effects @ shift[slopes:]
            return by_jump + ridge * change, by_coefficient

        # Each window acts as if its relative hazard were even, and the frailties known.
        place, of_windows, low, high = self.windows
        node = nodes(support, self.candidates)
        slope = work.score[place]
        weight = slope * (slope - work.score[of_windows] * (place < self.locals))
        weight[place >= self.locals] /= self.count
        weight[place < self.locals] /= people[
            of_windows[place < self.locals] // self.structure.width
        ]
        mass = covered_mass(node[low], node[high], at.on(support))
        # Only the window of a case that may be prevalent can be empty.
        weight *= np.divide(work.quantity[place], mass, out=np.ones_like(mass), where=mass > 0) ** 2
        links = np.arange(size + 1, dtype=np.int32)
        low, high, weight = merge_rows(low, high, weight, node, False)
        edges = np.append(low, links[:-1]), np.append(high, links[1:]), np.append(weight, ridge)
        # A whole factor halves the products, and is worth it while it costs about one of them.
        chain = Chain(*edges, size, exact=size**3 <= 300 * len(self.row))
        rows = len(self.study.spells.stop)
        hazard, of_score = (
            np.bincount(self.row, x * work.baseline, len(self.terms)).reshape(-1, rows)
            for x in (exposed, work.score[self.quantity] * work.relative)
        )
        corner = np.zeros((len(at.coefficients),) * 2)
        score = np.zeros(len(at.coefficients))
        for k, x in enumerate(self.study.terms):
            of_type = slice(*self.cuts[k : k + 2])
            corner[of_type, of_type] = np.einsum("in,jn->ij", x * hazard[k], x)
            score[of_type] = np.einsum("jn,n->j", x, of_score[k])
        by_subject = np.einsum("ns,nsj->nj", slot_score, work.jacobian)
        image = work.posterior.information[:, -slots:, -slots:] @ work.jacobian
        values, vectors = np.linalg.eigh(
            np.einsum("nsi,nsj->ij", work.jacobian, image) - of_effects
        )
        corner[slopes:, slopes:] = (vectors * np.abs(values)) @ vectors.T + 0.1 * (
            by_subject.T / people
        ) @ by_subject
        score[slopes:] = by_subject.sum(axis=0)
        return System(chain, np.zeros((0, size)), corner, score, product)
