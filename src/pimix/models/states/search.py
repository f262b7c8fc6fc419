"""The search for the highest maximum: several starts on a sample, and the best on everyone."""

from collections import deque
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from pimix._types import Floats
from pimix.models.states.likelihood import StatesLikelihood
from pimix.models.states.starts import crude_start, pilot_of, scattered
from pimix.solvers.newton import Ascent, Objective, Quadratic, is_finite, maximise

PILOT = 2_000  # people, and more for a model of many parameters
_MEMORY = 8  # steps
_ROUGH = 5e-3  # a gain in log-likelihood that a search leaves untaken


class Secant:
    """A likelihood whose information is the scores' outer product, corrected by the last steps.

    The outer product (BHHH) is the information only at a true model's maximum. Each step s changed
    the score by -y, and a BFGS update makes the information B agree with that: B s = y. The size of
    the score is added to the diagonal, which is the curvature of a rate that runs to 0.
    """

    def __init__(self, outer: Objective) -> None:
        self._outer = outer
        self._last: tuple[Floats, Floats] | None = None
        self._steps: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)

    def __call__(self, theta: Floats) -> Quadratic:
        """Evaluate it, and remember the step."""
        at = self._outer(theta)
        if not is_finite(at):
            return at
        if self._last is not None:
            self._steps.append((theta - self._last[0], self._last[1] - at.gradient))
        self._last = theta, at.gradient
        information = at.information + np.diag(np.abs(at.gradient) + 1e-9)
        for step, change in self._steps:
            expected = information @ step
            curvature, seen = step @ expected, step @ change
            if curvature <= 1e-14:
                continue
            if seen < 0.1 * curvature:  # Powell's damping keeps it positive definite
                share = 0.9 * curvature / (curvature - seen)
                change, seen = share * change + (1 - share) * expected, 0.1 * curvature
            information += change[:, None] * (change / seen)
            information -= expected[:, None] * (expected / curvature)
        return at._replace(information=information)


def climb(likelihood: StatesLikelihood, start: Floats, tolerance: float) -> Ascent:
    """Climb until less than the tolerance is to be gained."""
    people = len(likelihood.panel)
    # The outer product of a few long histories' scores says little of their information.
    are_few_and_long = (
        people < 20 + 2 * len(start) and len(likelihood.panel.paths.time) > 30 * people
    )
    reached = -np.inf
    iterations = 0
    for _ in range(10):  # in legs, since rounding may hide the end of a rate's run to infinity
        objective = likelihood.observed if are_few_and_long else Secant(likelihood.outer)
        ascent = maximise(objective, start, tolerance=tolerance, most_iterations=30, flat_ends=True)
        iterations += ascent.iterations
        if ascent.outcome != "stuck" or not ascent.at.value > reached + max(tolerance, 1e-4):
            break
        start = ascent.x
        reached = ascent.at.value
    return replace(ascent, iterations=iterations)


def _is_same(one: Ascent, other: Ascent, unit: float) -> bool:
    """Say whether two climbs ended on one peak, or on two of the same height."""
    step = one.x - other.x
    distance = min(step @ ascent.at.information @ step for ascent in (one, other))
    return bool(distance < unit or abs(one.at.value - other.at.value) < 4 * _ROUGH * unit)


def _peaks(likelihood: StatesLikelihood, unit: float) -> tuple[list[Ascent], int]:
    """Return the distinct maxima, best first, and the starts that it took.

    The search ends once three starts agree, or two where no state is hidden. Each other peak that
    it meets calls for more. `unit` is a typical weight.
    """
    curve = likelihood.curve
    crude = crude_start(curve, likelihood.panel)
    peaks: list[Ascent] = []
    starts = 0
    for start in islice(chain([crude], scattered(curve, crude)), 16):
        starts += 1
        ascent = climb(likelihood, start, _ROUGH * unit)
        twins = [j for j, peak in enumerate(peaks) if _is_same(peak, ascent, unit)]
        if not twins and np.isfinite(ascent.at.value):
            peaks.append(ascent)
        elif twins and ascent.at.value > peaks[twins[0]].at.value + 4 * _ROUGH * unit:
            peaks[twins[0]] = ascent
        if peaks and starts >= (3 if curve.scheme.tests else 2) + 4 * (len(peaks) - 1):
            break
    return sorted(peaks, key=lambda peak: -peak.at.value), starts


def search(likelihood: StatesLikelihood, tolerance: float) -> tuple[list[Ascent], int]:
    """Return the maxima that could be the highest, best first, and the number of starts."""
    curve = likelihood.curve
    panel = likelihood.panel
    size = max(PILOT, 60 * len(curve.theta))
    samples = [pilot_of(panel, n) for n in (size, 25 * size) if 2 * n < len(panel)]
    stages = [*(StatesLikelihood(curve, x, likelihood.workers) for x in samples), likelihood]
    units = [len(panel) / len(stage.panel) for stage in stages]
    peaks, starts = _peaks(stages[0], units[0])
    for stage, unit, coarser in zip(stages[1:], units[1:], units, strict=False):
        rivals = [x for x in peaks[:4] if x.at.value > peaks[0].at.value - 4 * coarser]
        peaks = []
        for rival in rivals:
            ascent = climb(stage, _off_the_edge(rival, stages[0]), _ROUGH * unit)
            peaks += [ascent] * (not any(_is_same(x, ascent, unit) for x in peaks))
        peaks.sort(key=lambda peak: -peak.at.value)
    close = [x for x in peaks[:3] if x.at.value > peaks[0].at.value - 2]
    finished = [climb(likelihood, x.x, tolerance) for x in close]
    return sorted(finished, key=lambda peak: -peak.at.value), starts


def _off_the_edge(ascent: Ascent, pilot: StatesLikelihood) -> Floats:
    """Bring back towards its crude value whatever ran off in a sample, since it may not in all."""
    crude = crude_start(pilot.curve, pilot.panel)
    errors = np.linalg.pinv(ascent.at.information, hermitian=True).diagonal()
    is_loose = errors * pilot.weight.mean() > 4
    return np.where(is_loose, np.clip(ascent.x, crude - 4, crude + 4), ascent.x)
