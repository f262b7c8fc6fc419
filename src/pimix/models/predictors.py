"""Linear predictors on a standardised scale, so that no unit or origin troubles a solver."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pimix._errors import DataError, listing
from pimix._threads import Workers
from pimix._types import Floats, Indices
from pimix.data.cohort import Cohort, Covariates
from pimix.data.episodes import at_start
from pimix.data.varying import STEP, Varying
from pimix.formulas.matrix import INTERCEPT, Coded, Matrix
from pimix.models.curve import HazardRatios, Label
from pimix.models.design import OFFSET, Categories, Design, Term
from pimix_core.rows.packing import centre_and_spread, place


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
        for part in matrix.coded:
            centre[part.places], spread[part.places] = _moments(part, weight, centred)
        for name, middle, width in zip(matrix.names, centre, spread, strict=True):
            if not np.isfinite(width):
                raise DataError(f"The term {name!r} is too large to square. Rescale it.")
            if width <= 1e-13 * abs(middle):
                raise DataError(
                    f"The term {name!r} is constant ({middle:g}) in the rows used, so its "
                    "effect cannot be estimated. Remove it from the formula."
                )
        return cls(matrix.names, centre.copy(), spread.copy())

    def widened(self, varying: Varying) -> Self:
        """Return these terms and then those of effects that vary, which are centred already."""
        spreads = [self.spread[self.names.index(name)] for name in varying.names]
        spreads += [1.0] * varying.steps
        added = np.outer(spreads, np.abs(varying.basis).max(axis=1) / 2).ravel()
        centre = np.append(self.centre, np.zeros(len(added)))
        return type(self)((*self.names, *varying.terms()), centre, np.append(self.spread, added))

    def without_intercept(self) -> Self:
        """Return the other terms, still centred."""
        return self.only([j for j, name in enumerate(self.names) if name != INTERCEPT])

    def only(self, kept: list[int]) -> Self:
        """Return some of the terms."""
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
        for part, places in self.coded(matrix):
            out[places] = -(self.centre / self.spread)[places, None]
            inside = np.flatnonzero(part.code < len(places))
            terms = places[part.code[inside]]
            out[terms, inside] += (1.0 if part.value is None else part.value[inside]) / self.spread[
                terms
            ]
        return out

    def times(self, theta: Floats, matrix: Matrix, size: int) -> Floats:
        """Return the predictor, without forming the matrix."""
        slopes = theta / self.spread
        columns = dict(zip(matrix.names, matrix.columns, strict=True))
        out = np.full(size, slopes[self.names.index(INTERCEPT)] if INTERCEPT in self.names else 0.0)
        for j, name in enumerate(self.names):
            if (x := columns[name]) is not None:
                out += slopes[j] * (x - self.centre[j])
        for part, places in self.coded(matrix):
            picked = np.append(slopes[places], 0.0)[part.code]
            out += (
                picked * (1.0 if part.value is None else part.value)
                - slopes[places] @ self.centre[places]
            )
        return _shifted(out, matrix)

    def coded(self, matrix: Matrix) -> list[tuple[Coded, Indices]]:
        """Return a matrix's coded parts, each with its places among these terms."""
        place = {name: j for j, name in enumerate(self.names)} if matrix.coded else {}
        parts = [x for x in matrix.coded if matrix.names[x.places[0]] in place]
        return [(x, np.array([place[matrix.names[j]] for j in x.places])) for x in parts]


def _shifted(predictor: Floats, matrix: Matrix) -> Floats:
    return predictor if matrix.offset is None else predictor + matrix.offset


def _moments(part: Coded, weight: Floats | None, centred: bool) -> tuple[Floats, Floats]:
    """Return what `centre_and_spread` would for each of some coded columns."""
    centre = part.means(weight) * centred
    inside = part.totals(weight)
    outside = (len(part.code) if weight is None else weight.sum()) - inside
    if part.value is None:
        sums = [inside * (1 - centre) ** power for power in (1, 2)]
    else:
        deviation = np.abs(part.value - np.append(centre, 0.0)[part.code])
        sums = [
            part.totals(deviation**power * (1 if weight is None else weight)) for power in (1, 2)
        ]
    absolute = sums[0] + outside * np.abs(centre)
    squares = sums[1] + outside * centre**2
    return centre, np.divide(squares, absolute, out=0 * absolute, where=absolute > 0)


@dataclass(frozen=True)
class Predictors:
    """The prevalence terms, of which there may be none, and the incidence terms."""

    prevalence: Scaling | None
    incidence: Scaling

    @classmethod
    def of(cls, cohort: Cohort, workers: Workers, has_baseline: bool) -> Self:
        """Standardise both parts. A free baseline hazard takes the incidence intercept's place."""
        people = cohort.covariates
        spells, weight = cohort.spell_rows()
        incidence = Scaling.of(spells.incidence, weight, workers)
        prevalence = None
        if people.prevalence is spells.incidence:
            prevalence = incidence
        elif people.prevalence is not None:
            prevalence = Scaling.of(people.prevalence, cohort.weight, workers)
        if (prevalence and not prevalence.names) or not incidence.names:
            raise DataError("A formula has no terms. Use '1' for a model without covariates.")
        if people.varying is not None:
            incidence = incidence.widened(people.varying)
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

    def without_codes(self, people: Covariates) -> tuple[Self, Indices]:
        """Return the terms that are not coded, and their places among the coefficients."""
        parts = {}
        places = []
        for name, scaling in self.parts().items():
            coded = {
                j for _, columns in scaling.coded(getattr(people, name)) for j in columns.tolist()
            }
            kept = [j for j in range(len(scaling.names)) if j not in coded]
            parts[name] = scaling.only(kept)
            places += [j + self.split * (name == "incidence") for j in kept]
        return replace(self, **parts), np.array(places, dtype=np.intp)

    def labels(self) -> list[Label]:
        """Name the coefficients."""
        return [
            Label("baseline" if name.startswith(f"{STEP}time") else part, name)
            for part, terms in self.parts().items()
            for name in terms.names
        ]

    def reporting(self, size: int) -> Floats:
        """Return the matrix to the user's scale, for `size` parameters that start with these."""
        matrix = np.eye(size)
        split = self.split
        if self.prevalence:
            matrix[:split, :split] = self.prevalence.reporting()
        matrix[split : self.size, split : self.size] = self.incidence.reporting()
        return matrix

    def flat_start(self, log_odds: float, people: Covariates) -> Floats:
        """Return coefficients that are zero but for an intercept, which gives these log odds."""
        start = np.zeros(self.size)
        if self.prevalence and INTERCEPT in self.prevalence.names:
            start[self.prevalence.names.index(INTERCEPT)] = log_odds - mean_offset(
                people.prevalence
            )
        return start

    def at_baseline(self, theta: Floats, people: Covariates) -> tuple[Floats, Floats]:
        """Return -log(1 - prevalence), and its gradient in all of `theta`."""
        gradient = np.zeros((len(theta), people.size))
        if self.prevalence is None or people.prevalence is None:
            return np.zeros(people.size), gradient
        rows = self.prevalence.rows(people.prevalence, people.size)
        hazard = np.logaddexp(0.0, _shifted(theta[: self.split] @ rows, people.prevalence))
        gradient[: self.split] = rows * -np.expm1(-hazard)
        return hazard, gradient

    def linear(self, theta: Floats, people: Covariates) -> tuple[Floats, Floats]:
        """Return the incidence predictor, and the standardised terms behind it."""
        rows = self.incidence.rows(people.incidence, people.size)
        return _shifted(theta[self.split : self.size] @ rows, people.incidence), rows

    def relative(self, theta: Floats, people: Covariates) -> Floats:
        """Return exp of the incidence predictor, within what a float holds."""
        people = at_start(people)
        predictor = self.incidence.times(
            theta[self.split : self.size], people.incidence, people.size
        )
        return np.exp(np.clip(predictor, -300, 300))

    def log_hazard_ratios(self, theta: Floats) -> HazardRatios:
        """Return the incidence coefficients other than an intercept."""
        labels = self.labels()
        rows = [j for j, x in enumerate(labels) if x.part == "incidence" and x.term != INTERCEPT]
        jacobian = self.reporting(len(theta))[rows]
        return HazardRatios([labels[j] for j in rows], jacobian @ theta, jacobian)

    def pack(
        self,
        people: Covariates,
        position: Indices,
        rows: int,
        spare: int,
        workers: Workers,
        ancillary: Scaling | None = None,
    ) -> Design:
        """Return the design of coordinates 0 and 1, whose columns start with `spare` empty ones.

        Person i goes to place position[i], or nowhere if that is `rows` or more. An array that
        both parts share is stored once. Any `ancillary` terms make up coordinate 2.
        """
        jobs: dict[tuple[int, float], tuple[Floats, float, float, int]] = {}
        codes: dict[int, tuple[Any, int]] = {}
        terms = []
        categories = []

        def source(x: Floats | None, centre: float = 0.0, spread: float = 1.0) -> int:
            if x is None:
                return -1
            return jobs.setdefault((id(x), centre), (x, centre, spread, spare + len(jobs)))[3]

        parts = [
            (self.prevalence, people.prevalence, 0),
            (self.incidence, people.incidence, self.split),
            (ancillary, people.ancillary, self.size),
        ]
        for at, (scaling, matrix, first) in enumerate(parts):
            if scaling is None or matrix is None:
                continue
            terms += [] if matrix.offset is None else [Term(at, source(matrix.offset), OFFSET)]
            stored = dict(zip(matrix.names, matrix.columns, strict=True))
            for j, name in enumerate(scaling.names):
                if stored[name] is not None or name == INTERCEPT:
                    column = source(stored[name], scaling.centre[j], scaling.spread[j])
                    terms.append(Term(at, column, first + j))
            for part, places in scaling.coded(matrix):
                code = codes.setdefault(id(part.code), (part.code, len(codes)))[1]
                moments = scaling.centre[places], scaling.spread[places]
                categories.append(
                    Categories(at, source(part.value), code, first + places, *moments)
                )
        columns = np.empty((spare + len(jobs), rows))
        workers.map(
            lambda job: place(job[0], position, job[1], job[2], columns[job[3]]),
            list(jobs.values()),
            rows,
        )
        moved = np.empty((len(codes), len(position)), dtype=np.int32)
        for code, row in codes.values():
            moved[row, position] = code
        packed = np.ascontiguousarray(moved[:, :rows]) if codes else None
        return Design(columns, packed, tuple(terms), tuple(categories))

    def correlations(self, design: Design, workers: Workers) -> Floats:
        """Return the correlations of the packed terms within each part; refuse collinear ones."""
        whole = np.zeros((self.size, self.size))
        first = 0
        known = None
        for part, scaling in self.parts().items():
            places = np.arange(first, first := first + len(scaling.names))
            if known is not None and self._has_one_formula():
                kept = slice(len(known) - len(places), None)
                known = known[kept, kept]
            elif len(places):
                known = _correlations(design.keeping(places, 0), part, scaling.names, workers)
            if len(places):
                whole[places[0] : first, places[0] : first] = known
        return whole

    def _has_one_formula(self) -> bool:
        """Say whether the incidence terms are the last of the prevalence terms."""
        size = len(self.incidence.names)
        first = self.prevalence
        return (
            first is not None
            and first.names[len(first.names) - size :] == self.incidence.names
            and np.array_equal(first.centre[len(first.names) - size :], self.incidence.centre)
        )


def mean_offset(matrix: Matrix | None) -> float:
    """Return the level of a part's offset, which a start must take back."""
    if matrix is None or matrix.offset is None:
        return 0.0
    return float(np.clip(matrix.offset.mean(), -300, 300))


def _correlations(design: Design, part: str, names: tuple[str, ...], workers: Workers) -> Floats:
    if names == (INTERCEPT,):
        return np.ones((1, 1))

    def of(some: Design, least: float) -> tuple[Floats, bool]:
        gram = some.moments(workers).information
        scale = 1 / np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        gram *= scale[:, None] * scale
        try:
            return gram, np.linalg.cholesky(gram - least * np.eye(len(gram))) is not None
        except np.linalg.LinAlgError:
            return gram, False

    rows = design.columns.shape[1]
    wanted = 200 * design.size
    if len(design.terms) > 16 and rows > 4 * wanted:  # a sample may show them far from collinear
        gram, apart = of(design.take(np.arange(0, rows, rows // wanted)), 0.01)
        if apart:
            return gram
    gram, apart = of(design, 1e-12)
    if not apart:
        loads = np.linalg.eigh(gram)[1][:, 0]
        named = [repr(name) for name, load in zip(names, loads, strict=True) if abs(load) > 1e-5]
        raise DataError(
            f"The {part} terms {listing(named, 12)} are collinear in the rows that carry "
            "information: one is a combination of the others. Remove one."
        )
    return gram
