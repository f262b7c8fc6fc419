"""Newton's method with bounds, damping and a line search."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from pimix._types import Flags, Floats
from pimix_core.likelihood.cholesky import (
    bounded_step,
    mirror,
    positive_solve,
    reflected_solve,
    within_bounds,
)

Outcome = Literal["maximum", "drifting", "stuck"]

WIDE = 48
"""With more parameters than this, one of them must not hold up all the others."""


class Quadratic(NamedTuple):
    """A function's value, its gradient, and minus its Hessian."""

    value: float
    gradient: Floats
    information: Floats

    def plus(self, other: "Quadratic", weight: float = 1.0) -> "Quadratic":
        """Add a multiple of another function."""
        with np.errstate(invalid="ignore", over="ignore"):
            return Quadratic(
                self.value + weight * other.value,
                self.gradient + weight * other.gradient,
                self.information + weight * other.information,
            )

    def padded(self, size: int) -> "Quadratic":
        """Return the same function of more variables, on which it does not depend."""
        more = size - len(self.gradient)
        if not more:
            return self
        gradient = np.pad(self.gradient, (0, more))
        return Quadratic(self.value, gradient, np.pad(self.information, (0, more)))

    def damped(self, ridge: float) -> "Quadratic":
        """Add curvature, so that directions with less to gain than that take no step."""
        return self._replace(information=self.information + ridge * np.eye(len(self.gradient)))


Objective = Callable[[Floats], Quadratic]
Bounds = tuple[Floats, Floats]


@dataclass(frozen=True)
class Ascent:
    """Where an ascent ended. `gap` is the gain that one more step promises."""

    x: Floats
    at: Quadratic
    gap: float
    iterations: int
    outcome: Outcome
    step: Floats

    def stepped(self, bounds: Bounds | None) -> Floats:
        """Return where a short step that was left untaken leads."""
        is_due = self.outcome == "stuck" and np.abs(self.step).max() < 0.1
        return _moved(self.x, self.step, bounds) if is_due else self.x

    def completed(self) -> "Ascent":
        """Return a maximum with the gain of the last step, which was taken unseen, in its value."""
        if self.outcome != "maximum":
            return self
        return replace(self, at=self.at._replace(value=self.at.value + self.gap))

    @property
    def drift(self) -> Floats | None:
        """The direction in which the maximum lies at infinity, if it does."""
        return self.step if self.outcome == "drifting" else None


def mirrored(lower: Floats) -> Floats:
    """Return the symmetric matrix of which a kernel filled in the lower triangle."""
    return mirror(lower.copy())


def damped_solve(information: Floats, gradient: Floats) -> Floats:
    """Solve for an uphill step, reflecting any curvature that has the wrong sign."""
    solve = reflected_solve if len(gradient) > WIDE else positive_solve
    if (step := solve(information, gradient)) is not None:
        return step
    if not np.isfinite(information).all():  # no step, which a line search then rejects
        return np.full(len(gradient), np.nan)
    diagonal = np.abs(np.diag(information))
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-8 * diagonal.max() + 1e-100))
    values, vectors = np.linalg.eigh(information * scale[:, None] * scale)
    vectors = vectors * scale[:, None]
    return np.asarray(vectors @ (gradient @ vectors / np.maximum(np.abs(values), 1e-10)))


def is_finite(at: Quadratic) -> bool:
    """Say whether a point can be stood on."""
    return bool(abs(at.value) < 1e100 and np.abs(at.information).max(initial=0.0) < 1e150)


def rounding_noise(value: float) -> float:
    """Return a change in a log-likelihood that rounding alone could cause."""
    return 1e-11 + 2e-13 * abs(value)


class Drift:
    """Tells a supremum at infinity from a maximum: the gain vanishes but the steps do not."""

    def __init__(self) -> None:
        self._previous = np.inf
        self._run = 0
        self._step: Floats | None = None

    def paced(self, step: Floats, gradient: Floats, gap: float, radius: float) -> Floats | None:
        """Return factors that make a better step for a wide model, if there are any.

        A category with no events takes equal steps for ever, each leaving 1/e of the gain: it gets
        those that remain at once. One that asks for a very long step is held back alone.
        """
        before, self._step, size = self._step, step, np.abs(step)
        if len(step) <= WIDE:
            return None
        if size.max() > radius:
            factors = radius / np.maximum(size, radius)
            return factors if gradient @ (factors * step) > 0 else None
        if before is None or gap < 1e-8:
            return None
        steady = np.abs(step - before) < 0.2 * size
        running = steady & (size > 0.1) & (size > 0.98 * np.abs(before))
        if not running.any():
            return None
        self._step = None
        return np.where(running | (steady & (size < 0.1)), min(np.log(gap / 1e-9), 26.0), 1.0)

    def seen(self, gap: float, length: float) -> bool:
        """Record an iteration, and say whether the iterates are drifting."""
        slow = gap < 1e-8 and length > max(1e-5, 0.6 * self._previous)
        self._run = self._run + 1 if slow else 0
        self._previous = length
        return self._run >= 3


def tolerance_for(rows: int) -> float:
    """Return the gain below which a climb takes its last step unseen.

    In a large cohort that step is under 0.0001 standard errors, and a pass to confirm it is dear.
    """
    return 1e-14 if rows < 50_000 else 2e-9


def replicate_tolerance(rows: int) -> float:
    """Return the same for a bootstrap replicate, of which only the place of the maximum is kept."""
    return 1e-10 if rows < 50_000 else 1e-3


def is_firm(ascent: Ascent, held: Flags | None = None) -> bool:
    """Say whether a climb ended at a maximum that is curved in every direction but those held."""
    if ascent.outcome != "maximum":
        return False
    information = ascent.at.information if held is None else ascent.at.information[~held][:, ~held]
    try:
        np.linalg.cholesky(information - 1e-4 * np.eye(len(information)))
    except np.linalg.LinAlgError:
        return False
    return True


def maximise(
    objective: Objective,
    start: Floats,
    bounds: Bounds | None = None,
    *,
    tolerance: float = 1e-14,
    most_iterations: int = 200,
    flat_ends: bool = False,
) -> Ascent:
    """Climb from `start`, whose coordinates should have a scale near 1, to a local maximum.

    With `flat_ends`, it is enough that nothing more can be gained, however long the step.
    """
    x, at = start, objective(start)
    if not is_finite(at):
        return Ascent(x, at._replace(value=-np.inf), np.inf, 0, "stuck", np.zeros_like(x))
    radius, drift = 2.0, Drift()
    for iteration in range(most_iterations + 1):
        model = at.damped(tolerance) if flat_ends else at
        if bounds is None:
            step = damped_solve(model.information, model.gradient)
        else:
            step = bounded_step(
                model.information, model.gradient, bounds[0] - x, bounds[1] - x, damped_solve, WIDE
            )
        slope, length = float(at.gradient @ step), float(np.abs(step).max(initial=0.0))
        if slope / 2 <= tolerance and length < max(1e-4, tolerance):
            return Ascent(_moved(x, step, bounds), at, slope / 2, iteration, "maximum", step)
        if drift.seen(slope / 2, length) or (flat_ends and slope / 2 <= tolerance):
            return Ascent(x, at, slope / 2, iteration, "drifting", step)
        if iteration == most_iterations:
            break
        noise = rounding_noise(at.value)
        if (paced := drift.paced(step, at.gradient, slope / 2, radius)) is not None:
            trial = _moved(x, paced * step, bounds)
            if bounds is not None:  # a baseline's weights follow a coefficient by a ratio
                weights = (bounds[0] == 0) & (x > 0) & (paced > 1)
                trial[weights] = x[weights] * (1 + step[weights] / x[weights]) ** paced[weights]
            there = objective(trial)
            if is_finite(there) and there.value >= at.value - noise:
                x, at = trial, there
                continue
        first = fraction = min(1.0, radius / length)
        for _ in range(30):
            trial = _moved(x, fraction * step, bounds)
            there = objective(trial)
            if is_finite(there) and there.value >= at.value + 1e-4 * fraction * slope - noise:
                break
            fraction *= 0.35
        else:
            break
        radius = max(2 * fraction * length, radius if fraction == first else 0.05)
        x, at = trial, there
    outcome: Outcome = "maximum" if slope / 2 <= 1e-9 and length < 1e-4 else "stuck"
    return Ascent(x, at, slope / 2, iteration, outcome, step)


def _moved(x: Floats, step: Floats, bounds: Bounds | None) -> Floats:
    """Take a step, landing exactly on any bound that it reaches but for rounding."""
    return x + step if bounds is None else within_bounds(x, step, *bounds)


def on_bounds(x: Floats, bounds: Bounds | None) -> Flags:
    """Return which variables sit on a bound."""
    if bounds is None:
        return np.zeros(len(x), dtype=bool)
    return np.asarray((x <= bounds[0]) | (x >= bounds[1]))
