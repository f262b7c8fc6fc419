"""The maximum of a hidden-state model, and what the data leave undetermined there."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from pimix._errors import Note, listing
from pimix._threads import Workers
from pimix._types import Floats
from pimix.models.curve import Curve
from pimix.models.estimate import Estimate
from pimix.models.identification import invert, require_finite
from pimix.models.states.curve import StatesCurve, choices_of
from pimix.models.states.likelihood import StatesLikelihood
from pimix.models.states.search import climb, search
from pimix.models.uncertainty import Uncertainty
from pimix.solvers.newton import Ascent, maximise

_SETTLED = 1e-3  # the most that may be left to gain


@dataclass(frozen=True)
class HiddenStates:
    """A hidden-state model, as `inference` takes one. `blank` has its terms, and no estimates."""

    blank: StatesCurve

    cost: ClassVar[int] = 100  # of a person, in rows of other models

    def estimate(self, cohort: Any, workers: Workers, start: Curve | None = None) -> Estimate:
        """Fit a `Panel`. A bootstrap replicate has a `start`, and gets no standard errors."""
        likelihood = StatesLikelihood(self.blank, cohort, workers)
        size = len(self.blank.theta)
        tolerance = 1e-9 * (1 + likelihood.weight.sum() / 500)
        if start is not None:
            ascent = climb(likelihood, start.theta, max(tolerance, 1e-6))
            curve: Any = self.blank.moved(ascent.x)
            unknown = Uncertainty(np.zeros((size, size)), np.zeros((size, 0)))
            is_settled = ascent.gap < _SETTLED
            return Estimate(curve, ascent.at.value, unknown, lambda: np.eye(0), is_settled, {})
        peaks, starts = search(likelihood, tolerance)
        require_finite(peaks[0].at.value if peaks else -np.inf)
        best = maximise(
            likelihood.observed,
            peaks[0].x,
            tolerance=1e3 * tolerance,
            most_iterations=12,
            flat_ends=True,
        )
        curve = self.blank.moved(best.x)
        uncertainty = _uncertainty(likelihood, best)
        released = _released(likelihood, best.x, uncertainty)
        notes = _undetermined(curve, uncertainty, best)
        lost = uncertainty.undetermined(curve.reporting().T)
        diagnostics = {
            "gap": max(best.gap, 0.0),
            "iterations": peaks[0].iterations + best.iterations,
            "starts": starts,
            "other_maxima": [float(x.at.value - best.at.value) for x in peaks[1:]],
            "undetermined": [
                f"{label.part} {label.term}"
                for label, is_lost in zip(curve.labels(), lost, strict=True)
                if is_lost
            ],
        }
        return Estimate(
            curve,
            best.completed().at.value,
            uncertainty,
            lambda: likelihood.by_person(best.x, "score").score,
            not notes,
            diagnostics,
            notes + _rivals(best, peaks[1:]),
            released,
            outside=likelihood.outside(best.x).information if likelihood.studies else None,
        )


def _uncertainty(likelihood: StatesLikelihood, best: Ascent) -> Uncertainty:
    """Invert the observed information, less the directions in which nobody's likelihood changes.

    The scores show those exactly, where the differences behind the information leave a little.
    """
    information = best.at.information
    size = len(information)
    values, vectors = np.linalg.eigh(likelihood.outer(best.x).information)
    curvatures = np.abs(np.einsum("ij,ij->j", vectors, information @ vectors))
    is_flat = values < max(1e-5, 1e-12 * values[-1])
    is_flat &= curvatures < 1e-2 + 1e-5 * np.abs(information).max()
    others = np.eye(size) - vectors[:, is_flat] @ vectors[:, is_flat].T
    inverse = invert(others @ information @ others, np.eye(0), np.ones(size, dtype=bool), None)
    return replace(inverse, flat=1e4 * inverse.flat / np.linalg.norm(inverse.flat, axis=0))


def _released(likelihood: StatesLikelihood, theta: Floats, held: Uncertainty) -> Uncertainty:
    """Return the uncertainty of risks, in which a rate or a chance that ran to 0 varies too.

    For such a rate q, a risk's gradient in log q is proportional to q, and the standard error of
    log q to 1 / q. So their product is what the delta method gives on the rate's own scale,
    wherever the climb stopped. On a ridge the scores are 0, and the error stays huge.
    """
    if not held.flat.size:
        return held
    values, vectors = np.linalg.eigh(likelihood.outer(theta).information)
    is_flat = values < max(1e-5, 1e-12 * values[-1])
    if is_flat.sum() != held.flat.shape[1]:  # the scores do not single out those directions
        return replace(held, flat=100 * held.flat)
    directions = vectors[:, : held.flat.shape[1]]
    along = directions.T @ likelihood.by_person(theta, "score").score * likelihood.weight**0.5
    turn, sizes, _ = np.linalg.svd(np.pad(along, ((0, 0), (0, len(along)))), full_matrices=False)
    errors = np.where(sizes > 3e-12 * values[-1] ** 0.5, 1 / np.maximum(sizes, 1e-300), 1e6)
    return replace(held, flat=directions @ turn * errors)


def _undetermined(curve: StatesCurve, uncertainty: Uncertainty, best: Ascent) -> list[Note]:
    """Say, in the user's words, which rates and chances run to a bound or cannot be told apart."""
    scheme = curve.scheme
    lost = uncertainty.undetermined(curve.reporting().T) if uncertainty.flat.size else None
    if lost is None or not lost.any():
        stopped = (
            f"The fit stopped before a maximum, with a gain of {best.gap:.2g} in log-likelihood "
            "still predicted. The model is probably too rich for these data: try fewer states."
        )
        return [Note(stopped, about_convergence=True)] * bool(best.gap > _SETTLED)
    predictors = curve.at_means() @ curve.theta + curve.bases()
    sizes: Floats = 1e6 * np.exp(np.minimum(predictors - curve.ceiling, 0))  # rate times usual gap
    names = [f"the rate of {name}" for name in scheme.move_names]
    for test, assay, reading, slots in choices_of(scheme):
        sizes[slots] = np.exp(predictors[slots] - np.logaddexp.reduce(predictors[slots]))
        for result in (assay.results[j] for j in reading.results):
            where = f"{assay.name} reads {result} in {scheme.named(reading.states)}"
            names.append(
                f"the chance that {where}" if test else f"the chance of starting in {result}"
            )
    vanishing, endless, effects, tangled = [], [], [], []
    ends = np.cumsum([len(x.places) for x in curve.equations])
    for equation, is_lost in zip(curve.equations, np.split(lost, ends[:-1]), strict=True):
        terms = [x for x, flag in zip(equation.scaling.names, is_lost, strict=True) if flag]
        if set(terms) - {"Intercept"}:
            shown = listing(x for x in terms if x != "Intercept")
            effects.append(f"{shown} on {names[equation.slot]}")
        elif terms and sizes[equation.slot] < 1e-6:
            vanishing.append(names[equation.slot])
        elif terms and sizes[equation.slot] > 50:
            endless.append(names[equation.slot])
        elif terms:
            own = [x.slots for x in choices_of(scheme) if equation.slot in x.slots]
            if own and sizes[own[0].start] < 1e-6:  # all its rivals rise against it
                vanishing.append(names[own[0].start])
            else:
                tangled.append(names[equation.slot])
    messages = {
        "These run to 0: {}. The data show no sign of them, so consider leaving them out of the "
        "model. They have no standard error, but the limits of risks allow for them.": vanishing,
        "These run to infinity: {}. The stay is too short for the visits to show, so consider "
        "merging the states.": endless,
        "The data cannot identify {}: other values fit as well. Fix a test's chances, add an "
        "outside study, share coefficients, or use fewer states.": tangled,
        "The data cannot identify the effect of {}. A category or a period may have no such "
        "events, or terms may be collinear. Use prior='log-f', or remove the term.": effects,
    }
    return [
        Note(text.format(listing(dict.fromkeys(found), 12, "; ")), about_convergence=True)
        for text, found in messages.items()
        if found
    ]


def _rivals(best: Ascent, others: list[Ascent]) -> list[Note]:
    """Warn of another maximum that the data cannot rule out."""
    for other in others:
        step = other.x - best.x
        lower = best.at.value - other.at.value
        if 1e-3 < lower < 2 and step @ best.at.information @ step > 4:
            message = (
                f"The likelihood has a second maximum, only {lower:.2g} lower, which the "
                "confidence limits do not allow for. Fix a test's chances, or use fewer states."
            )
            return [Note(message)]
    return []
