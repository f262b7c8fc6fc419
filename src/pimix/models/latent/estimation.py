"""The maximum of a random-effects model, and its profile-likelihood standard errors."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pimix._errors import DataError, Note, listing
from pimix._threads import Workers
from pimix._types import Flags, Floats
from pimix.models.curve import Curve, Label, Parameters
from pimix.models.estimate import Estimate
from pimix.models.identification import invert, name_of
from pimix.models.latent.effects import Structure
from pimix.models.latent.problem import LatentProblem, Study, Work
from pimix.models.predictors import Scaling
from pimix.models.step.baselines import Steps
from pimix.models.uncertainty import Uncertainty
from pimix.solvers.krylov import conjugate_gradients
from pimix.solvers.support import Position, Solution, reduce_support

_PILOT = 4000  # subjects
_ROUGH_NODES = 5
_NODES = (13, 21, 35, 61, 101)
_LARGEST_DEVIATION = 15.0  # of a random effect; a hazard ratio of three million


@dataclass(frozen=True)
class LatentCurve(Parameters):
    """Each type's slopes and baseline, and the random effects.

    `theta` holds the standardised slopes, the coefficients of prevalence, and then the effects as
    reported; `raw` holds the effects as the solver sees them.
    """

    names: tuple[str, ...]
    scalings: tuple[Scaling, ...]
    baselines: tuple[Steps, ...]
    structure: Structure
    raw: Floats
    nodes: int
    prevalence: dict[str, Scaling] | None = None

    @property
    def is_step(self) -> bool:
        """Whether this is a step estimate."""
        return True

    def slopes(self) -> list[Floats]:
        """Return each type's standardised slopes."""
        return np.split(self.theta, np.cumsum([len(s.names) for s in self.scalings]))[:-1]

    def fixed(self) -> Floats:
        """Return the standardised coefficients: the slopes, and then those of prevalence."""
        return self.theta[: len(self.theta) - len(self.raw)]

    def of_prevalence(self) -> Floats:
        """Return the standardised coefficients of prevalence."""
        return self.fixed()[sum(len(s.names) for s in self.scalings) :]

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        pairs = zip(self.names, self.scalings, strict=True)
        slopes = [Label(name, term) for name, scaling in pairs for term in scaling.names]
        for name, scaling in (self.prevalence or {}).items():
            slopes += [Label(f"prevalence[{name}]", term) for term in scaling.names]
        return slopes + [label for effect in self.structure.effects for label in effect.labels()]

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the user's scale."""
        matrix = np.eye(len(self.theta))
        first = 0
        for scaling in (*self.scalings, *(self.prevalence or {}).values()):
            place = slice(first, first := first + len(scaling.names))
            matrix[place, place] = scaling.reporting()
        return matrix

    def masses(self) -> dict[str, Any]:
        """Return the jumps of each baseline."""
        sizes = [len(steps.jump) for steps in self.baselines]
        return {
            "event": np.repeat(self.names, sizes),
            "left": np.concatenate([steps.left for steps in self.baselines]),
            "right": np.concatenate([steps.right for steps in self.baselines]),
            "hazard": np.concatenate([steps.jump for steps in self.baselines]),
        }

    def parameter_count(self) -> int:
        """Return the number of coefficients and finite jumps."""
        return len(self.theta) + sum(int(np.isfinite(s.jump).sum()) for s in self.baselines)


def _first_guess(
    study: Study, structure: Structure, workers: Workers, original: LatentCurve | None
) -> Floats:
    """Return coefficients to start from: the original fit's, or a large study's sample's."""
    plain = np.append(np.zeros(sum(map(len, study.terms + study.prevalence))), structure.start())
    if original and _is_safe(guess := np.append(original.fixed(), original.raw), plain):
        return guess
    if len(study) < 8 * _PILOT:
        return plain
    sample = study.take(np.linspace(0, len(study) - 1, _PILOT).astype(np.intp))
    if min(len(process.subject) for process in sample.processes) < 50:
        return plain
    pilot = _approach(LatentProblem(sample, structure, workers), plain)
    guess = pilot.at.coefficients
    return guess if pilot.outcome == "maximum" and _is_safe(guess, plain) else plain


def _is_safe(start: Floats, plain: Floats) -> bool:
    """Refuse a plateau, and an effect near zero, which stays there: the likelihood is even."""
    return bool((np.abs(start) >= 0.1 * np.abs(plain)).all() and np.abs(start).max(initial=0) < 4)


def _approach(problem: LatentProblem, start: Floats) -> Solution[Work]:
    """Return a point near the maximum, found with few nodes."""
    problem.rule = problem.structure.quadrature(_ROUGH_NODES)
    problem.tolerance = 0.05
    problem.noise = 1e-2
    solution = reduce_support(problem, problem.start(start), 40)
    problem.tolerance = LatentProblem.tolerance
    problem.noise = LatentProblem.noise
    return solution


def _climb(problem: LatentProblem, start: Floats) -> tuple[Solution[Work], int, float]:
    """Return the maximum, the nodes that it took, and the error that more of them show."""
    solution = _approach(problem, start)
    iterations = solution.iterations
    allowed = 2e-4 * (1 + problem.study.weights().sum() / 2000)

    def again(count: int) -> Position[Work]:
        problem.rule = problem.structure.quadrature(count)
        at = solution.at
        return problem.evaluate(at.support, at.jumps, at.coefficients)

    at = again(_NODES[0])
    for count, finer in zip(_NODES, _NODES[1:], strict=False):  # noqa: RUF007
        solution = reduce_support(problem, at, 100)
        nodes = count
        iterations += solution.iterations
        at = again(finer)
        error = abs(at.value - solution.at.value)
        if error < allowed:
            break
    return replace(solution, iterations=iterations), nodes, error


def _profile_scores(problem: LatentProblem, at: Position[Work]) -> tuple[Floats, Floats]:
    """Return the information and each subject's score, as the jumps follow the coefficients."""
    at = at.trimmed()
    system = problem.system(at, at.support)
    linear = problem.linearise(at, at.support)
    product = system.product
    size = len(problem.study)
    still = 0 * at.coefficients
    assert product is not None
    system.chain.approximate(at.jumps)  # factorises it before the threads share it

    def score(unit: Floats) -> Floats:
        cross = product(0 * at.jumps, unit)[0]
        response = conjugate_gradients(
            lambda x: product(x, still)[0], system.chain.approximate, -cross, 1e-5
        )
        terms = linear.apply(response, unit, False)[0] * at.work.score
        counted = np.bincount(problem.counted_by, terms[problem.locals :], size)
        direct = terms[: problem.locals].reshape(size, -1).sum(axis=1) + counted
        return np.append(product(response, unit)[1], direct)

    rows = np.array(problem.workers.map(score, list(np.eye(len(still))), 8 * size))
    information, scores = np.hsplit(rows.reshape(len(still), len(still) + size), [len(still)])
    return (information + information.T) / 2, scores


def _for_overdispersion(model_based: Uncertainty, scores: Floats) -> Uncertainty:
    """Raise each error to the sandwich's where that is larger, as it is if counts vary more."""
    sandwich = np.square(model_based.covariance @ scores).sum(axis=1)
    variance = model_based.covariance.diagonal()
    factor = np.sqrt(np.divide(sandwich, variance, out=0 * variance, where=variance > 0).clip(1))
    return replace(model_based, covariance=model_based.covariance * np.outer(factor, factor))


def _tie_notes(problem: LatentProblem, at: Position[Work], names: tuple[str, ...]) -> list[Note]:
    """Warn of exact events whose ties matter: by about half the hazard at one time, in each."""
    heavy = []
    hazards = at.work.quantity[problem.locals :]
    first = 0
    for name, axis in zip(names, problem.axes, strict=True):
        times = axis.process.right[axis.process.count > 0]
        of_type = hazards[first : first + len(times)]
        first = first + len(times)
        _, index, ties = np.unique(times, return_inverse=True, return_counts=True)
        if np.sum(of_type * (1 - 1 / ties[index])) / 2 > 0.25 * np.sqrt(len(times)):
            heavy.append(repr(name))
    message = (
        f"Many times of {listing(heavy)} are tied. Breslow's handling of ties then shrinks hazard "
        "ratios and variances. If the times were rounded, use ties='grouped'."
    )
    return [Note(message)] if heavy else []


def _entry_notes(problem: LatentProblem, names: tuple[str, ...]) -> list[Note]:
    """Warn of jumps that were left out, and of a prevalence that no known case supports."""
    messages = []
    for name, axis in zip(names, problem.axes, strict=True):
        if axis.lost is not None:
            messages.append(
                f"Everyone under observation for {name!r} just before time {axis.lost:.4g} had it "
                "about then, so the hazard there has no finite estimate and is left out. Ask for "
                "risk from a later time, with landmark=."
            )
        if axis.process.status is not None and not len(axis.process.prevalent()):
            messages.append(
                f"No case of {name!r} is known to be prevalent, so the data can hardly tell "
                "prevalent from early incident disease. Consider leaving its prevalent column out."
            )
    return [Note(message) for message in messages]


@dataclass(frozen=True)
class Latent:
    """A joint or panel model, as `sampling` takes one."""

    structure: Structure
    names: tuple[str, ...]
    scalings: tuple[Scaling, ...]
    recurrent: bool
    prevalence: dict[str, Scaling] | None = None

    cost: ClassVar[int] = 100  # of a subject, in rows of other models

    def estimate(self, cohort: Any, workers: Workers, start: Curve | None = None) -> Estimate:
        """Fit a `Study`. A bootstrap replicate has a `start`, and gets no standard errors."""
        for name, process in zip(self.names, cohort.processes, strict=True):
            if not len(process.subject):
                after = " after entry" if len(process.prevalent()) else ""
                raise DataError(
                    f"{name!r} never occurs{after}: it has no events, so it has no baseline. "
                    "Leave it out."
                )
        return _estimate(self, cohort, workers, start if isinstance(start, LatentCurve) else None)


def _estimate(
    model: Latent, study: Study, workers: Workers, original: LatentCurve | None
) -> Estimate:
    """Maximise over the baselines, the slopes and the random effects' parameters together."""
    structure = model.structure
    names = model.names
    weight = study.weights()
    problem = LatentProblem(study, structure, workers)
    slopes = problem.fixed
    solution, nodes, error = _climb(problem, _first_guess(study, structure, workers, original))
    at = solution.at.trimmed()
    zero = structure.at_zero(at.coefficients[slopes:])
    raw = np.where(zero, 0.0, at.coefficients[slopes:])
    reported, jacobian = structure.reported(raw)
    cuts = np.searchsorted(at.support, problem.starts)
    baselines = tuple(
        axis.steps(at.support[a:b] - start, at.jumps[a:b])
        for axis, start, a, b in zip(problem.axes, problem.starts, cuts, cuts[1:], strict=False)
    )
    theta = np.append(at.coefficients[:slopes], reported)
    horizon = max(s.horizon for s in baselines)
    curve = LatentCurve(
        theta, horizon, names, model.scalings, baselines, structure, raw, nodes, model.prevalence
    )
    free = np.append(np.ones(slopes, dtype=bool), ~zero)
    information = scores = rooted = np.eye(len(theta))
    if original is None:
        information, scores = _profile_scores(problem, solution.at)
        rooted = scores / np.sqrt(weight)
        scores = scores / weight
    # On a plateau the scores vanish sooner than the information, and so show it better.
    model_based = wider = invert(
        np.einsum("in,jn->ij", rooted, rooted), np.eye(0), free, solution.drift
    )
    if not model_based.flat.size:
        model_based = invert(information, np.eye(0), free, None)
        wider = _for_overdispersion(model_based, rooted) if model.recurrent else model_based
    change = np.eye(len(theta))
    change[slopes:, slopes:] = np.where(np.isfinite(jacobian), jacobian, 0.0)
    uncertainty = Uncertainty(change @ model_based.covariance @ change.T, change @ model_based.flat)
    lost = uncertainty.undetermined(np.eye(len(theta))) | (~np.isfinite(theta) & free)
    lost[slopes:] |= np.abs(raw) > _LARGEST_DEVIATION
    notes = _notes(curve, lost, solution, error / (1 + weight.sum() / 2000))
    diagnostics = {
        "gap": solution.gap,
        "iterations": solution.iterations,
        "quadrature_nodes": nodes,
        "quadrature_error": error,
        "on_bound": _named(curve, ~free),
        "undetermined": _named(curve, lost),
    }
    tied = [] if model.recurrent or original else _tie_notes(problem, at, names)
    return Estimate(
        curve,  # type: ignore[arg-type]  # its risks come from `prediction`
        at.value,
        uncertainty,
        lambda: np.linalg.pinv(change.T) @ scores,
        not notes,
        diagnostics,
        notes + tied + _entry_notes(problem, names),
        dispersed=change @ wider.covariance @ change.T,
    )


def _named(curve: Parameters, flags: Flags) -> list[str]:
    return [name_of(label) for label, flag in zip(curve.labels(), flags, strict=True) if flag]


def _notes(curve: Parameters, lost: Flags, solution: Solution[Work], error: float) -> list[Note]:
    messages = []
    if lost.any():
        messages.append(
            f"The likelihood has no finite, unique maximum in {listing(_named(curve, lost), 8)}. "
            "The likely cause is a category with no events, or too few events to fix the random "
            "effects: merge categories, or leave an effect out."
        )
    elif solution.outcome != "maximum":
        messages.append(
            f"The fit stopped before a maximum, with a gain of {solution.gap:.2g} still "
            "predicted. The likely cause is too few events to fix the random effects."
        )
    if error > 1e-2:
        messages.append(
            f"The quadrature may be off by {error:.2g} in log-likelihood even with the most nodes, "
            "because a random effect's variance is very large."
        )
    return [Note(message, about_convergence=True) for message in messages]
