"""Linear predictors on a standardised scale, so that no unit or origin troubles a solver."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pimix._errors import DataError, listing
from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort, Covariates
from pimix.formulas.matrix import INTERCEPT, Matrix
from pimix.models.curve import Label
from pimix.models.prior import Penalty
from pimix_core._rows import centre_and_spread, cross_products, place


@dataclass(frozen=True)
class Scaling:
    """The terms of one part of a model: term j enters as (x - centre[j]) / spread[j]."""

    names: tuple[str, ...]
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, matrix: Matrix, weight: Floats | None, workers: Workers) -> Self:
        """Standardise a matrix, centring it only if an intercept absorbs the shift."""
        centred = INTERCEPT in matrix.names
        moments = workers.map(
            lambda x: (0.0, 1.0) if x is None else centre_and_spread(x, weight, centred),
            matrix.columns,
            max(map(len, matrix.stored()), default=0),
        )
        centre, spread = np.array(moments).reshape(-1, 2).T
        for name, middle, width in zip(matrix.names, centre, spread, strict=True):
            if not np.isfinite(width):
                raise DataError(f"The term {name!r} is too large to square. Rescale it.")
            if width <= 1e-13 * abs(middle):
                raise DataError(
                    f"The term {name!r} is constant ({middle:g}) in the rows used, so its "
                    "effect cannot be estimated. Remove it from the formula."
                )
        return cls(matrix.names, centre.copy(), spread.copy())

    def without_intercept(self) -> Self:
        """Return the other terms, still centred."""
        kept = [j for j, name in enumerate(self.names) if name != INTERCEPT]
        return type(self)(tuple(self.names[j] for j in kept), self.centre[kept], self.spread[kept])

    def reporting(self) -> Floats:
        """Return the matrix that takes standardised coefficients to the user's scale."""
        matrix = np.diag(1 / self.spread)
        if INTERCEPT in self.names:
            matrix[self.names.index(INTERCEPT)] -= self.centre / self.spread
        return matrix

    def rows(self, matrix: Matrix, size: int) -> Floats:
        """Return the standardised matrix, with a row per term."""
        out = np.ones((len(self.names), size))
        columns = dict(zip(matrix.names, matrix.columns, strict=True))
        for j, name in enumerate(self.names):
            if (x := columns[name]) is not None:
                out[j] = (x - self.centre[j]) / self.spread[j]
        return out


@dataclass(frozen=True)
class Predictors:
    """The prevalence terms, of which there may be none, and the incidence terms."""

    prevalence: Scaling | None
    incidence: Scaling

    @classmethod
    def of(cls, cohort: Cohort, workers: Workers, has_baseline: bool) -> Self:
        """Standardise both parts. A free baseline hazard takes the incidence intercept's place."""
        people = cohort.covariates
        incidence = Scaling.of(people.incidence, cohort.weight, workers)
        prevalence = None
        if people.prevalence is people.incidence:
            prevalence = incidence
        elif people.prevalence is not None:
            prevalence = Scaling.of(people.prevalence, cohort.weight, workers)
        if (prevalence and not prevalence.names) or not incidence.names:
            raise DataError("A formula has no terms. Use '1' for a model without covariates.")
        return cls(prevalence, incidence.without_intercept() if has_baseline else incidence)

    @property
    def split(self) -> int:
        """The number of prevalence coefficients, which come first."""
        return len(self.prevalence.names) if self.prevalence else 0

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.split + len(self.incidence.names)

    def parts(self) -> dict[str, Scaling]:
        """Return the parts that the model has."""
        first = {"prevalence": self.prevalence} if self.prevalence else {}
        return first | {"incidence": self.incidence}

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        return [Label(part, name) for part, terms in self.parts().items() for name in terms.names]

    def reporting(self, size: int) -> Floats:
        """Return the matrix to the user's scale, for `size` parameters that start with these."""
        matrix, split = np.eye(size), self.split
        if self.prevalence:
            matrix[:split, :split] = self.prevalence.reporting()
        matrix[split : self.size, split : self.size] = self.incidence.reporting()
        return matrix

    def penalty(self, weight: float) -> Penalty | None:
        """Return the prior on the coefficients, if it has any weight."""
        return Penalty.of(self.labels(), self.reporting(self.size), weight) if weight else None

    def flat_start(self, log_odds: float) -> Floats:
        """Return coefficients that are zero but for the prevalence intercept."""
        start = np.zeros(self.size)
        if self.prevalence and INTERCEPT in self.prevalence.names:
            start[self.prevalence.names.index(INTERCEPT)] = log_odds
        return start

    def at_baseline(self, theta: Floats, people: Covariates) -> tuple[Floats, Floats]:
        """Return -log(1 - prevalence), and its gradient in all of `theta`."""
        gradient = np.zeros((len(theta), people.size))
        if self.prevalence is None or people.prevalence is None:
            return np.zeros(people.size), gradient
        rows = self.prevalence.rows(people.prevalence, people.size)
        hazard = np.logaddexp(0.0, theta[: self.split] @ rows)
        gradient[: self.split] = rows * -np.expm1(-hazard)
        return hazard, gradient

    def linear(self, theta: Floats, people: Covariates) -> tuple[Floats, Floats]:
        """Return the incidence predictor, and the standardised terms behind it."""
        rows = self.incidence.rows(people.incidence, people.size)
        return theta[self.split : self.size] @ rows, rows

    def log_hazard_ratios(self, theta: Floats) -> tuple[list[str], Floats, Floats]:
        """Return the incidence coefficients other than an intercept, and their Jacobian."""
        names = [name for name in self.incidence.names if name != INTERCEPT]
        rows = [self.split + self.incidence.names.index(name) for name in names]
        jacobian = self.reporting(len(theta))[rows]
        return names, jacobian @ theta, jacobian

    def pack(
        self, people: Covariates, position: Indices, rows: int, spare: int, workers: Workers
    ) -> tuple[Floats, Indices]:
        """Return `spare` empty columns and then the standardised ones, and each term's column.

        Person i goes to place position[i], or nowhere if that is `rows` or more. A column that
        both parts share is stored once, and the intercept's is -1.
        """
        jobs: dict[tuple[int, float], tuple[Floats, float, float, int]] = {}
        source = []
        for terms, matrix in [
            (self.prevalence, people.prevalence),
            (self.incidence, people.incidence),
        ]:
            if terms is None or matrix is None:
                continue
            stored = dict(zip(matrix.names, matrix.columns, strict=True))
            for name, centre, spread in zip(terms.names, terms.centre, terms.spread, strict=True):
                if (x := stored[name]) is None:
                    source.append(-1)
                else:
                    job = x, centre, spread, spare + len(jobs)
                    source.append(jobs.setdefault((id(x), centre), job)[3])
        columns = np.empty((spare + len(jobs), rows))
        workers.map(
            lambda job: place(job[0], position, job[1], job[2], columns[job[3]]),
            list(jobs.values()),
            rows,
        )
        return columns, np.array(source, dtype=np.intp)

    def correlations(self, columns: Floats, source: Indices) -> Floats:
        """Return the correlations of the packed terms within each part; refuse collinear ones."""
        distinct, index = np.unique(source, return_inverse=True)
        gram = cross_products(columns, distinct)[index][:, index]
        gram[: self.split, self.split :] = gram[self.split :, : self.split] = 0.0
        scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        gram *= scale[:, None] * scale
        values, vectors = np.linalg.eigh(gram)
        if len(values) and values[0] < 1e-12:
            vector = vectors[:, 0]
            in_first = np.abs(vector).argmax() < self.split
            labels = self.labels()[: self.split] if in_first else self.labels()[self.split :]
            loads = vector[: self.split] if in_first else vector[self.split :]
            names = [repr(x.term) for x, v in zip(labels, loads, strict=True) if abs(v) > 1e-5]
            raise DataError(
                f"The {labels[0].part} terms {listing(names, 12)} are collinear in the rows "
                "that carry information: one is a combination of the others. Remove one."
            )
        return gram
