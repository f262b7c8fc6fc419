"""The likelihood of a step baseline over atoms: any entry, spans of covariates, link and test."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from pimix._types import Flags, Floats, Indices
from pimix.data.cohort import Cohort
from pimix.data.screens import Histories
from pimix.models.predictors import Predictors
from pimix.models.screens.accuracy import known_scores, known_terms
from pimix.models.step.atoms import Atoms
from pimix.models.stories import Told
from pimix.solvers.krylov import inner
from pimix.solvers.quadratic import System
from pimix.solvers.support import Position
from pimix_core.steps.information import Chain
from pimix_core.steps.passes import merge_rows, nodes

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

    def _rise(self, support: Indices, jumps: Floats) -> Floats:
        levels = np.append(0.0, np.cumsum(jumps))[nodes(support, self.size)]
        return np.asarray(levels.take(self.atoms.high) - levels.take(self.atoms.low))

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

    def curvature(self, at: Position[Work]) -> None:
        """Return no diagonal: candidates are added one between each two jumps."""

    def gap(self, derivative: Floats) -> None:
        """Return no bound: the likelihood is not concave."""

    def em_step(self, at: Position[Work]) -> Floats:
        """Return jumps that moved by the root of what draws them up over what holds them down."""
        slopes, ends = self._slopes(at.work), (self.atoms.low, self.atoms.high, self.size)
        up, down = (self._spread(np.maximum(x, 0), *ends)[at.support] for x in (slopes, -slopes))
        return np.asarray(at.jumps * np.sqrt(np.clip(up / np.maximum(down, 1e-300), 0.01, 100)))

    def _reached(self, work: Work) -> Floats:
        """Return the gradient in the coefficients of the hazard up to the end of each gap."""
        gaps, own = len(self.atoms.certain), (work.first * work.argument)[self.told]
        out = np.zeros((self.predictors.size, gaps))
        out[: len(self.z), self.opened_gaps] = self.z[:, self.opened] * work.chance[self.opened]
        for row, x in zip(out[len(self.z) :], self.x, strict=True):
            row[:] = np.bincount(self.gaps, x[self.told] * own, gaps)
        return np.asarray(self.stories.running(out.T))

    def _chain(self, work: Work, node: Any, through: Any, bend: Floats, damped: bool) -> Chain:
        """Return the jumps' information. If `damped`, it is moved as far as makes it definite."""
        size, ends = int(node[-1]), (self.atoms.low, self.atoms.high)

        def edges(concave: bool) -> list[Any]:
            links = self.stories.information(work.told, through, through, concave).tocoo()
            kept = links.row < links.col
            own = np.flatnonzero(bend > 0 if concave else bend)
            merged: Any = merge_rows(ends[0][own], ends[1][own], bend[own], node, False)
            parts = links.row[kept], links.col[kept], -links.data[kept]
            return [np.append(a, b) for a, b in zip(merged, parts, strict=True)]

        low, high, weight = edges(False)
        if damped and weight.min(initial=0.0) < 0 and not _is_definite(low, high, weight, size):
            safe, count = edges(True), len(weight)
            low, high, both = (
                np.append(a, b) for a, b in zip((low, high, weight), safe, strict=True)
            )
            for share in (0.02, 0.1, 0.3, 1.0):
                weight = both * np.repeat([1 - share, share], [count, len(both) - count])
                if _is_definite(low, high, weight, size):
                    break
        # A trace of curvature on each jump keeps the matrix definite where rows are few.
        trace = 1e-12 * np.bincount(high, np.abs(weight), size + 1)[1:] + 1e-14
        low, high = np.append(low, np.arange(size)), np.append(high, np.arange(size) + 1)
        links = low.astype(np.int32), high.astype(np.int32), np.append(weight, trace)
        return Chain(*links, size, size <= _EXACT_FACTOR)

    def system(self, at: Position[Work], support: Indices, final: bool = False) -> System:
        """Return the joint information: if `final` undamped, and in the accuracies themselves."""
        from scipy.sparse import csr_array

        atoms, work, stories, node = self.atoms, at.work, self.stories, nodes(support, self.size)
        low, high, size = node.take(atoms.low), node.take(atoms.high), len(support)
        split, own, count = self.predictors.split, self.predictors.size, len(at.coefficients)
        pull, opened = work.pull.take(atoms.row), work.pull[atoms.opening] * work.chance
        mixed = pull * (work.first + work.second * work.argument)
        information, border = np.zeros((count, count)), np.zeros((count, size))
        information[:split, :split] = (self.z * (opened * (1 - work.chance))) @ self.z.T
        information[split:own, split:own] = (self.x * (mixed * work.argument)) @ self.x.T
        for row, x in zip(border[split:own], self.x, strict=True):
            row[:] = self._spread(x * mixed * work.ratio, low, high, size)
        slope, reached = (work.first * work.ratio)[self.told], self._reached(work)
        places = np.tile(self.gaps, 2), np.append(high[self.told], low[self.told])
        through = csr_array((np.append(slope, -slope), places), (len(atoms.certain), size + 1))
        through = stories.running(through)
        information[:own, :own] += stories.information(work.told, reached, reached)
        crossed = stories.information(work.told, through, reached).T
        crossed = np.vstack([crossed, stories.with_accuracy(work.told, through)])
        border += np.cumsum(crossed[:, :0:-1], axis=1)[:, ::-1]
        known = self._known(work.accuracy)
        information[own:, :own] = stories.with_accuracy(work.told, reached)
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
        chain = self._chain(work, node, through, pull * work.second * work.ratio**2, not final)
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


def _is_definite(low: Any, high: Any, weight: Floats, size: int) -> bool:
    """Say whether the Laplacian of some edges is positive definite, with node 0 held."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    places = np.concatenate([low, high, low, high]), np.concatenate([low, high, high, low])
    values = np.concatenate([weight, weight, -weight, -weight])
    matrix = csc_array((values, places), (size + 1, size + 1))[1:, 1:]
    try:
        if size <= _EXACT_FACTOR // 3:
            return np.linalg.cholesky(matrix.toarray()) is not None
        factor = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    return bool((factor.U.diagonal() > 0).all())
