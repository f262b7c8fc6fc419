"""The likelihood of a step baseline over atoms: any entry, spans of covariates, link and test."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from pimix._types import Flags, Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.screens import Histories
from pimix.data.subjects import ranks_in_runs
from pimix.models.predictors import Predictors
from pimix.models.screens.accuracy import known_scores, known_terms
from pimix.models.step.atoms import Atoms
from pimix.models.stories import Told
from pimix.solvers.krylov import inner
from pimix.solvers.laplacians import Edges, is_definite, merged
from pimix.solvers.quadratic import System
from pimix.solvers.support import Position
from pimix_core.steps.information import Chain
from pimix_core.steps.passes import nodes

_CERTAIN = 1e3  # a hazard that nobody survives
_EXACT_FACTOR = 1_500  # the most jumps whose information is factorised whole


class Work(NamedTuple):
    """For each atom: its ratio, its argument, and its function's two derivatives there.

    `pull` is minus the log-likelihood's slope in each row's hazard.
    """

    ratio: Floats
    argument: Floats
    first: Floats
    second: Floats
    chance: Floats  # of the prevalence that each opening row lacks, or of none if it has it
    pull: Floats
    told: Told
    accuracy: Floats


class PiecedProblem:
    """The log-likelihood in the jumps, the coefficients and the logits of the free accuracies."""

    def __init__(
        self,
        cohort: Cohort,
        atoms: Atoms,
        predictors: Predictors,
        odds: bool,
        test: tuple[Floats, Flags],
    ) -> None:
        self.cohort, self.atoms, self.predictors, self.odds = cohort, atoms, predictors, odds
        (self.fixed, self.free), self.stories = test, atoms.stories
        self.tolerance, self.size = 1e-13 if len(cohort) < 20_000 else 1e-9, atoms.layout.size
        self.penalty, people = predictors.penalty(cohort.prior), atoms.people
        self.x = predictors.incidence.rows(people.incidence, people.size).take(atoms.row, axis=1)
        self.offset = 0.0 if (x := people.incidence.offset) is None else x[atoms.row]
        self.z, self.prior_odds = np.zeros((0, len(atoms.opening))), np.zeros(len(atoms.opening))
        if predictors.prevalence and (matrix := people.take(atoms.opening).prevalence):
            self.z = predictors.prevalence.rows(matrix, len(atoms.opening))
            self.prior_odds += 0.0 if matrix.offset is None else matrix.offset
        self.side, self.plain = np.where(atoms.found, -1.0, 1.0), people.size - len(atoms.gap)
        self.weight = cohort.weights()[atoms.owner[: self.plain]]
        # The atoms and the openings that lie in stories, and their gaps.
        self.told, self.opened = (
            np.flatnonzero(x >= self.plain) for x in (atoms.row, atoms.opening)
        )
        self.gaps = atoms.gap[atoms.row[self.told] - self.plain]
        self.opened_gaps = atoms.gap[atoms.opening[self.opened] - self.plain]
        self.tallies = cohort.onsets.tallies if isinstance(cohort.onsets, Histories) else None
        self._latest: tuple[Indices, Indices, Indices] | None = None

    def _ends(self, support: Indices) -> tuple[Indices, Indices]:
        """Return the atoms' ends among a support's jumps. A search tries one support many times."""
        if self._latest is None or self._latest[0] is not support:
            node = nodes(support, self.size)
            ends = (node.take(x).astype(np.intp) for x in (self.atoms.low, self.atoms.high))
            self._latest = support, next(ends), next(ends)
        return self._latest[1:]

    def _rise(self, support: Indices, jumps: Floats) -> Floats:
        levels, (low, high) = np.append(0.0, np.cumsum(jumps)), self._ends(support)
        return np.asarray(levels.take(high) - levels.take(low))

    def _known(self, accuracy: Floats) -> Any:
        known = np.zeros(4) if self.tallies is None else self.tallies @ self.cohort.weights()
        return known_terms(known, accuracy)

    def evaluate(self, support: Indices, jumps: Floats, coefficients: Floats) -> Position[Work]:
        """Return the position."""
        atoms, split, size = self.atoms, self.predictors.split, self.predictors.size
        accuracy = self.fixed.copy()
        accuracy[self.free] = expit(coefficients[size:])
        with np.errstate(all="ignore"):
            ratio = np.exp(np.minimum(coefficients[split:size] @ self.x + self.offset, 300))
            ratio *= atoms.share
            argument = ratio * self._rise(support, jumps)
            first = atoms.sign / (1 + argument) if self.odds else atoms.sign.copy()
            values = atoms.sign * (np.log1p(argument) if self.odds else argument)
            values[atoms.exact] = -np.log(argument[atoms.exact])
            first[atoms.exact] /= argument[atoms.exact]
            second = -atoms.sign * first**2 if self.odds else np.zeros(len(first))
            second[atoms.exact] = first[atoms.exact] ** 2
            hazards = np.bincount(atoms.row, values, atoms.people.size).astype(float, copy=False)
            logits = self.side * (coefficients[:split] @ self.z + self.prior_odds)
            hazards[atoms.opening] += np.logaddexp(0.0, logits)
            within = np.bincount(atoms.gap, hazards[self.plain :], len(atoms.certain))
            told = self.stories.at(
                np.maximum(within, _CERTAIN * atoms.certain), accuracy, self.free
            )
            value = (
                told.value - inner(self.weight, hazards[: self.plain]) + self._known(accuracy).value
            )
            pull = np.append(self.weight, self.stories.pulls(told)[atoms.gap])
        value += 0.0 if self.penalty is None else self.penalty.at(coefficients).value
        work = Work(ratio, argument, first, second, expit(logits), pull, told, accuracy)
        is_finite = np.isfinite(value) and np.abs(pull).max(initial=0.0) < 1e100
        return Position(support, jumps, coefficients, value if is_finite else -np.inf, work)

    def _slopes(self, work: Work) -> Floats:
        """Return the log-likelihood's slope in each atom's rise."""
        return np.asarray(-work.pull.take(self.atoms.row) * work.first * work.ratio)

    def _spread(self, values: Floats, low: Any, high: Any, size: int) -> Floats:
        """Return at each jump the total of the atoms that cover it."""
        change = np.bincount(high, values, size + 1) - np.bincount(low, values, size + 1)
        return np.ascontiguousarray(np.cumsum(change[:0:-1])[::-1], dtype=float)

    def derivative(self, at: Position[Work]) -> Floats:
        """Return the derivative at every candidate."""
        return self._spread(self._slopes(at.work), self.atoms.low, self.atoms.high, self.size)

    def curvature(self, at: Position[Work]) -> Floats:
        """Return roughly the information's diagonal in the level after every candidate."""
        work, atoms = at.work, self.atoms
        own = (work.first * work.ratio)[self.told] ** 2
        own *= self.stories.between(work.told, self.gaps, self.gaps, concave=True)
        own = np.append(own, (work.second * work.ratio**2 * work.pull[atoms.row])[atoms.exact])
        chosen = np.append(self.told, atoms.exact)
        degrees = sum(np.bincount(x[chosen], own, self.size + 1) for x in (atoms.low, atoms.high))
        return np.asarray(degrees, dtype=float)[1:]

    def gap(self, derivative: Floats) -> None:
        """Return no bound: the likelihood is not concave."""

    def em_step(self, at: Position[Work]) -> Floats:
        """Return jumps that moved by the root of what draws them up over what holds them down."""
        slopes, ends = self._slopes(at.work), (*self._ends(at.support), len(at.support))
        up, down = (np.abs(self._spread(np.maximum(x, 0), *ends)) for x in (slopes, -slopes))
        return np.asarray(
            at.jumps * np.sqrt(np.maximum(up / np.maximum(down, up / 100 + 1e-300), 0.01))
        )

    def _within(self, work: Work) -> Floats:
        """Return the gradient in the coefficients of the hazard within each gap."""
        gaps, own = len(self.atoms.certain), (work.first * work.argument)[self.told]
        out = np.zeros((self.predictors.size, gaps))
        out[: len(self.z), self.opened_gaps] = self.z[:, self.opened] * work.chance[self.opened]
        for row, x in zip(out[len(self.z) :], self.x, strict=True):
            row[:] = np.bincount(self.gaps, x[self.told] * own, gaps)
        return out

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices]:
        """Every two atoms of one story, as places in `told`, the earlier gap's first."""
        order = np.argsort(self.gaps, kind="stable")
        story = self.stories.story[self.gaps[order]]
        later = np.searchsorted(story, story, "right") - np.arange(len(story)) - 1
        first, rank = ranks_in_runs(later)
        return order[first], order[first + 1 + rank]

    def _edges(self, work: Work, low: Indices, high: Indices, size: int, concave: bool) -> Edges:
        """Return the jumps' information, given the atoms' ends among them."""
        (a, b), told, gaps = self._pairs, self.told, self.gaps
        slope, between = (
            (work.first * work.ratio)[told],
            partial(self.stories.between, work.told, concave=concave),
        )
        own, both = slope**2 * between(gaps, gaps), slope[a] * slope[b] * between(gaps[a], gaps[b])
        curved = slice(None) if self.odds else self.atoms.exact
        bend = work.pull[self.atoms.row[curved]] * work.second[curved] * work.ratio[curved] ** 2
        begins, ends = low[told], high[told]
        parts = [
            (low[curved], high[curved], np.maximum(bend, 0) if concave else bend),
            (begins, ends, own),
        ]
        parts += [(begins[a], ends[b], both), (ends[a], begins[b], both)]
        parts += [(begins[a], begins[b], -both), (ends[a], ends[b], -both)]
        return merged(parts, size)

    def _chain(self, work: Work, low: Indices, high: Indices, size: int, damped: bool) -> Chain:
        """Return the jumps' information. If `damped`, it is moved as far as makes it definite."""
        edges = exact = self._edges(work, low, high, size, False)
        if damped and not is_definite(exact, size):
            safe = self._edges(work, low, high, size, True)
            for share in (0.02, 0.1, 0.3, 1.0):
                parts = [(*exact[:2], exact[2] * (1 - share)), (*safe[:2], safe[2] * share)]
                if is_definite(edges := merged(parts, size), size):
                    break
        return Chain(*edges, size, size <= _EXACT_FACTOR)

    def system(self, at: Position[Work], support: Indices, final: bool = False) -> System:
        """Return the joint information: if `final` undamped, and in the accuracies themselves."""
        atoms, work, stories = self.atoms, at.work, self.stories
        (low, high), size = self._ends(support), len(support)
        split, own, count = self.predictors.split, self.predictors.size, len(at.coefficients)
        pull, opened = work.pull.take(atoms.row), work.pull[atoms.opening] * work.chance
        mixed = pull * (work.first + work.second * work.argument)
        within = self._within(work)
        bent = stories.bent(work.told, stories.running(within))
        information, border = np.zeros((count, count)), np.zeros((count, size))
        information[:, :own] = bent @ within.T
        information[:split, :split] += (self.z * (opened * (1 - work.chance))) @ self.z.T
        information[split:own, split:own] += (self.x * (mixed * work.argument)) @ self.x.T
        slope, ends = (work.first * work.ratio)[self.told], (low[self.told], high[self.told], size)
        for row, by_gap in zip(border, bent, strict=True):
            row[:] = self._spread(by_gap[self.gaps] * slope, *ends)
        mixed *= work.ratio
        for row, x in zip(border[split:own], self.x, strict=True):
            row += self._spread(x * mixed, low, high, size)
        known = self._known(work.accuracy)
        information[:own, own:] = information[own:, :own].T
        information[own:, own:] = work.told.information + known.information[self.free][:, self.free]
        score = np.concatenate(
            [
                -self.z @ (opened * self.side),
                -self.x @ (pull * work.first * work.argument),
                work.told.scores @ stories.weight + known.gradient[self.free],
            ]
        )
        if self.penalty is not None:
            prior = self.penalty.at(at.coefficients)
            score, information = score + prior.gradient, information + prior.information
        if not final:
            value = work.accuracy[self.free]
            factor = np.append(np.ones(own), value * (1 - value))
            score, border = score * factor, border * factor[:, None]
            information *= np.outer(factor, factor)
            information[own:, own:] -= np.diag(score[own:] * (1 - 2 * value))
        chain = self._chain(work, low, high, size, not final)
        return System(chain, border, information, score)

    def _by_person(self, values: Floats, rows: Indices) -> Floats:
        totals = np.bincount(self.atoms.owner[rows], values, len(self.cohort))
        return np.asarray(totals / self.cohort.weights())

    def along(self, at: Position[Work], direction: Floats) -> Floats:
        """Return each person's derivative along a direction of the jumps, for a weight of 1."""
        return self._by_person(
            self._slopes(at.work) * self._rise(at.support, direction), self.atoms.row
        )

    def influence(self, at: Position[Work], chain: Chain, factors: Floats) -> tuple[Floats, float]:
        """Return each person's effect on a sum of the jumps, and that sum's variance."""
        direction = chain.solve(factors[None], 1e-6)[0]
        return self.along(at, direction), inner(factors, direction)

    def efficient_scores(self, at: Position[Work], response: Floats) -> Floats:
        """Return each person's score for the coefficients, less what the baseline absorbs."""
        atoms, work = self.atoms, at.work
        opened = -work.pull[atoms.opening] * work.chance * self.side
        incident = -work.pull[atoms.row] * work.first * work.argument
        test = np.zeros((self.free.sum(), len(self.cohort)))
        test[:, self.stories.person] = work.told.scores
        if self.tallies is not None:
            test += known_scores(self.tallies, work.accuracy)[self.free]
        scores = [self._by_person(z * opened, atoms.opening) for z in self.z]
        scores += [*(self._by_person(x * incident, atoms.row) for x in self.x), *test]
        left = [x - self.along(at, y) for x, y in zip(scores, response, strict=True)]
        return np.reshape(left, (len(left), len(self.cohort)))
