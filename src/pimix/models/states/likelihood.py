"""The likelihood of a hidden Markov process in continuous time.

With Q the rates, less those into exact states, and e the chance of a row's results in each state,
a person's likelihood is the sum of the last forward vector:

    a <- (a exp(Q gap)) * e

On entry to an exact state k, the new vector is 0 but in k, where it is the product of the moved
vector with the rates into k. The kernel gives that and its score. An outside study of a test adds
the multinomial log-likelihood ``sum(n log p)`` of its counts.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pimix._threads import BLOCK, Workers
from pimix._types import Floats
from pimix.models.prior import Penalty
from pimix.models.states.curve import StatesCurve, choices_of
from pimix.models.states.panel import Panel
from pimix.solvers.newton import Quadratic, mirrored
from pimix_core.states._forward import Forward

_STEP = 1e-6  # of the differences between exact scores


class ByPerson(NamedTuple):
    """Each person's log-likelihood and score, and the chance of each state at each row.

    `ahead` is given the earlier rows, and lacks the chance that an exact state came first.
    `posterior` is given all rows.
    """

    value: Floats
    score: Any = None
    ahead: Any = None
    posterior: Any = None


def _kernel(curve: StatesCurve, panel: Panel) -> Forward:
    scheme = curve.scheme
    paths = panel.paths
    base = curve.bases()
    widest = max([1, *(len(test.results) for test in scheme.tests)])
    slots = np.full((len(scheme.assays), len(scheme.states), widest), -1, np.intp)
    choice_end = np.zeros(len(base), np.intp)
    sizes = np.zeros(len(scheme.assays), np.intp)
    for test, _, reading, own in choices_of(scheme):
        choice_end[own] = own.stop
        sizes[test] += len(own)
        if test:
            slots[test][np.ix_(np.array(reading.states), np.array(reading.results))] = own
        else:
            slots[0, reading.results, 0] = own
    blocks = np.cumsum([0, len(scheme.moves), *sizes])
    block_terms = np.searchsorted(panel.terms[:, 0], blocks)
    kinds = (panel.terms[:, 1] >= 0) + 1 * (panel.terms[:, 1] >= len(panel.by_person))
    varies = [own.max(initial=0) for own in np.split(kinds, block_terms[1:-1])]
    gap = paths.gaps()
    # People side by side should have as many rows, and gaps as long. A block's stay together.
    length = np.add.reduceat(gap, paths.starts[:-1])
    rank = np.diff(paths.starts) + length / (2 * length.max() or 1.0)
    order = np.argsort(np.arange(len(paths)) // BLOCK * (rank.max() + 1) + rank, kind="stable")
    source, target = np.array(scheme.moves, np.intp).T.copy()
    arrays = {
        "source": source,
        "target": target,
        "blocks": blocks,
        "choice_end": choice_end,
        "slots": slots,
        "base": base,
        "terms": panel.terms,
        "block_terms": block_terms,
        "varies": np.array(varies, np.uint8),
        "order": order,
        "starts": paths.starts,
        "gap": gap,
        "mark": paths.mark,
        "barred": paths.barred,
        "result": np.ascontiguousarray(paths.result),
        "by_person": panel.by_person,
        "by_row": panel.by_row,
    }
    return Forward(arrays, len(curve.theta), scheme.depth, curve.ceiling)


class StatesLikelihood:
    """A panel's weighted log-likelihood, with any outside studies and any prior."""

    def __init__(self, curve: StatesCurve, panel: Panel, workers: Workers) -> None:
        self.curve = curve
        self.panel = panel
        self.workers = workers
        self.kernel = _kernel(curve, panel)
        self.weight = panel.weights()
        self.penalty = Penalty.of(curve, panel.prior)
        self.studies: list[tuple[Floats, Floats]] = []  # from `theta` to log odds, and the counts
        for choice in choices_of(curve.scheme):
            if any(choice.reading.outside or ()):
                counts = np.array(choice.reading.outside)
                if panel.redraw is not None:
                    random = np.random.default_rng([panel.redraw, choice.slots.start])
                    counts = random.multinomial(round(counts.sum()), counts / counts.sum()) * 1.0
                self.studies.append((curve.at_means()[choice.slots], counts))

    def by_person(self, theta: Floats, *wanted: str) -> ByPerson:
        """Return the log-likelihoods for a weight of 1, with any other members that are wanted."""
        people = len(self.panel)
        by_state = len(self.panel.paths.time), len(self.curve.scheme.states)
        shapes = {"score": (len(theta), people), "ahead": by_state, "posterior": by_state}
        out = ByPerson(np.empty(people), **{name: np.empty(shapes[name]) for name in wanted})
        padded = np.append(theta, 1.0)
        self.workers.each_block(lambda a, b: self.kernel.each(padded, a, b, *out), people)
        return out

    def outside(self, theta: Floats) -> Quadratic:
        """Return the log-likelihood of the outside studies, whose terms are at their means."""
        total = Quadratic(0.0, np.zeros(0), np.eye(0)).padded(len(theta))
        for rows, counts in self.studies:
            logs = rows @ theta - np.logaddexp.reduce(rows @ theta)
            chances = np.exp(logs)
            centred = rows - chances @ rows
            information = counts.sum() * (centred.T * chances) @ centred
            total = total.plus(Quadratic(float(counts @ logs), counts @ centred, information))
        return total

    def _sums(self, theta: Floats, size: int) -> Floats:
        kernel = partial(self.kernel.total, np.append(theta, 1.0), self.weight)
        return self.workers.block_sum(kernel, len(self.weight), size)

    def _completed(self, of_people: Quadratic, theta: Floats) -> Quadratic:
        total = of_people.plus(self.outside(theta)) if self.studies else of_people
        return total if self.penalty is None else total.plus(self.penalty.at(theta))

    def outer(self, theta: Floats) -> Quadratic:
        """Return the value and the score, with the scores' outer product as the information."""
        size = len(theta)
        sums = self._sums(theta, 1 + size + size**2)
        information = mirrored(sums[1 + size :].reshape(size, size))
        return self._completed(Quadratic(sums[0], sums[1 : 1 + size], information), theta)

    def observed(self, theta: Floats) -> Quadratic:
        """Return the same with the observed information, from differences of the exact score."""
        size = len(theta)
        sums = self._sums(theta, 1 + size)
        moved = np.array([self._sums(theta + step, 1 + size) for step in _STEP * np.eye(size)])
        slopes = (sums[1:] - moved[:, 1:]) / _STEP
        return self._completed(Quadratic(sums[0], sums[1:], (slopes + slopes.T) / 2), theta)
