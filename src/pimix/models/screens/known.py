"""The binomial likelihood of the screens whose truth a definitive test has shown."""

import numpy as np
from scipy.special import xlog1py, xlogy

from pimix._types import Floats
from pimix.models.curve import TestAccuracy
from pimix.solvers.newton import Quadratic


def known_scores(tallies: Floats, accuracy: Floats) -> Floats:
    """Return the scores for both accuracies of screens whose truth is known, column by column."""
    right = tallies[0::2]
    wrong = tallies[1::2]
    value = accuracy[:, None]
    return right / value - np.divide(wrong, 1 - value, out=np.zeros(wrong.shape), where=wrong > 0)


def known_terms(known: Floats, accuracy: Floats) -> Quadratic:
    """Return the binomial log-likelihood of the screens whose truth is known."""
    right = known[0::2]
    wrong = known[1::2]
    with np.errstate(divide="ignore", invalid="ignore"):
        curvature = right / accuracy**2 + np.where(wrong > 0, wrong / (1 - accuracy) ** 2, 0.0)
        return Quadratic(
            float((xlogy(right, accuracy) + xlog1py(wrong, -accuracy)).sum()),
            known_scores(known[:, None], accuracy)[:, 0],
            np.diag(curvature),
        )


def known_screens_in(theta: Floats, known: Floats, test: TestAccuracy) -> Quadratic:
    """Return the same as a function of parameters that end with the estimated accuracies."""
    value, score, information = known_terms(known, test.at(theta))
    before = len(theta) - test.free.sum(), 0
    information = np.pad(information[test.free][:, test.free], before)
    return Quadratic(value, np.pad(score[test.free], before), information)
