"""Disease at entry: logistic in the terms there, and independent of the random effects.

A known status is a factor outside the integral. A case of unknown status contributes
p + (1 - p)(1 - exp(-hazard)), which is 1 - exp(-hazard - head) for the head start -log(1 - p).
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit

from pimix._types import Flags, Floats
from pimix.data.processes import EventProcess


@dataclass(frozen=True)
class Prevalence:
    """The leading types' standardised terms, and flags by subject and type.

    A type with no prevalence has no terms, and no flag set.
    """

    terms: list[Floats]
    is_prevalent: Flags
    known: Flags
    doubtful: Flags  # cases that are prevalent or incident

    @classmethod
    def of(cls, processes: list[EventProcess], terms: list[Floats]) -> Self:
        """Read the statuses."""
        is_prevalent, known, doubtful = np.zeros(
            (3, len(processes[0].followed), len(terms)), dtype=bool
        )
        for k, process in enumerate(processes[: len(terms)]):
            if process.status is not None:
                is_prevalent[:, k] = process.status == 1
                known[:, k] = ~np.isnan(process.status)
                doubtful[process.subject, k] = ~known[process.subject, k]
        return cls(terms, is_prevalent, known, doubtful)

    def jacobian(self) -> Floats:
        """Return the matrices that take all the coefficients to each subject's log odds."""
        cuts = np.cumsum([0, *map(len, self.terms)])
        out = np.zeros((*self.known.shape, cuts[-1]))
        for k, terms in enumerate(self.terms):
            out[:, k, cuts[k] : cuts[k + 1]] = terms.T
        return out

    def log_odds(self, coefficients: Floats) -> Floats:
        """Return the log odds by subject and type."""
        parts = np.split(coefficients, np.cumsum([len(x) for x in self.terms]))
        return np.column_stack(
            [np.einsum("j,jn->n", b, x) for b, x in zip(parts, self.terms, strict=False)]
        )

    def heads(self, log_odds: Floats) -> Floats:
        """Return the head starts."""
        return np.where(self.doubtful, np.logaddexp(0.0, log_odds), 0.0)

    def complete(
        self, log_odds: Floats, first: int, value: Floats, score: Floats, information: Floats
    ) -> None:
        """Add the known statuses to integrals, and take their derivatives to the log odds.

        The head starts are the local variables from `first` on.
        """
        chance = expit(log_odds)
        diagonal = np.arange(first, first + len(self.terms))
        heads = slice(first, first + len(diagonal))
        slope = chance * self.doubtful
        value += (self.known * (self.is_prevalent * log_odds - np.logaddexp(0.0, log_odds))).sum(
            axis=1
        )
        score[:, heads] *= slope
        information[:, heads] *= slope[:, :, None]
        information[:, :, heads] *= slope[:, None]
        information[:, diagonal, diagonal] += (1 - chance) * (self.known * chance - score[:, heads])
        score[:, heads] += self.known * (self.is_prevalent - chance)
