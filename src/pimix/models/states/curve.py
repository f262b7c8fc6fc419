"""The parameters of a hidden-state model: a linear predictor for each log rate and each log odds.

    log q[r, s] = x' b[r, s]        log P(result j | state) / P(first result | state) = z' c[j]

The first state is like a test's result. The predictors that have coefficients are `Equation`s.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pimix._errors import DataError, suggestion
from pimix._types import Flags, Floats, Indices
from pimix.formulas.matrix import INTERCEPT
from pimix.formulas.terms import Terms
from pimix.models.curve import Label, Parameters
from pimix.models.predictors import Scaling
from pimix.models.states.scheme import Assay, Reading, Scheme

PERIOD = "period"


class Choice(NamedTuple):
    """A test's results in some states, with their predictors. Test 0 is the first state."""

    test: int
    assay: Assay
    reading: Reading
    slots: range


def choices_of(scheme: Scheme) -> Iterator[Choice]:
    """Yield each set of chances that add up to 1. The moves' predictors come before theirs."""
    first = len(scheme.moves)
    for test, assay in enumerate(scheme.assays):
        for reading in assay.readings:
            yield Choice(test, assay, reading, range(first, first := first + len(reading.results)))


@dataclass(frozen=True)
class Regression:
    """A formula's terms, which are those of a "rate", of the "first" state or of a "result"."""

    terms: Terms
    kind: str
    breaks: tuple[float, ...] = ()

    def columns(self) -> list[str]:
        """Return the user's columns that it reads."""
        return [name for name in self.terms.columns if name != PERIOD or not self.breaks]


def periods(breaks: Sequence[float], time: Floats) -> Any:
    """Return the period that begins at or before each time."""
    names = [f"{start:g} to {stop:g}" for start, stop in pairwise(breaks)]
    names = [f"before {breaks[0]:g}", *names, f"from {breaks[-1]:g}"]
    codes = np.searchsorted(breaks, time, "right")
    return pd.Categorical.from_codes(codes, pd.Index(names))


@dataclass(frozen=True)
class Equation:
    """The predictor in one slot. The coefficient of its term j is theta[places[j]]."""

    slot: int
    part: str
    prefix: str  # of its terms' names, where a part has several predictors
    regression: int
    scaling: Scaling
    places: Indices

    def intercept(self) -> int | None:
        """Return its intercept's place in `theta`."""
        names = self.scaling.names
        return int(self.places[names.index(INTERCEPT)]) if INTERCEPT in names else None


@dataclass(frozen=True)
class StatesCurve(Parameters):
    """`theta` has the standardised coefficients. No log rate rises above the `ceiling`."""

    scheme: Scheme
    regressions: tuple[Regression, ...]
    equations: tuple[Equation, ...]
    ceiling: float

    def labels(self) -> list[Label]:
        """Name the coefficients. One that moves share is listed under each."""
        return [Label(x.part, x.prefix + name) for x in self.equations for name in x.scaling.names]

    def reporting(self) -> Floats:
        """Return the matrix that takes `theta` to the user's scale."""
        unit = np.eye(len(self.theta))
        return np.vstack([x.scaling.reporting() @ unit[x.places] for x in self.equations])

    def firsts(self) -> Flags:
        """Say which coefficients are not the repeat of a shared one."""
        places = pd.Index(np.concatenate([x.places for x in self.equations]))
        return np.asarray(~places.duplicated())

    def term_names(self) -> list[str]:
        """Return each coefficient's term, without any prefix."""
        return [name for x in self.equations for name in x.scaling.names]

    def effects(self) -> Flags:
        """Say which coefficients are the effects of terms, each of them once."""
        return np.asarray(self.firsts() & (np.array(self.term_names()) != INTERCEPT))

    @cached_property
    def breaks(self) -> list[float]:
        """All the times at which any rate changes."""
        return sorted({time for x in self.regressions for time in x.breaks})

    def columns(self, *kinds: str) -> list[str]:
        """Return the columns that the regressions of some kinds, or of all, read."""
        chosen = [x for x in self.regressions if not kinds or x.kind in kinds]
        return list(dict.fromkeys(name for x in chosen for name in x.columns()))

    def bases(self) -> Floats:
        """Return what each predictor is without its equation: the log of any fixed chance."""
        bases = [0.0] * len(self.scheme.moves)
        for choice in choices_of(self.scheme):
            bases += np.log(choice.reading.fixed or [1.0] * len(choice.slots)).tolist()
        return np.array(bases)

    def at_means(self) -> Floats:
        """Return the matrix that takes `theta` to each predictor at the mean of its terms."""
        matrix = np.zeros((len(self.bases()), len(self.theta)))
        for equation in self.equations:
            if (place := equation.intercept()) is not None:
                matrix[equation.slot, place] = 1.0
        return matrix


def equations_of(
    scheme: Scheme, of_moves: list[int], others: dict[str, int], scalings: list[Scaling]
) -> list[Equation]:
    """Return an equation for each move and each chance that is estimated, with no sharing.

    `of_moves` and `others`, by kind, are places among the regressions.
    """
    heads = [(slot, name, "", of_moves[slot]) for slot, name in enumerate(scheme.move_names)]
    for test, assay, reading, slots in choices_of(scheme):
        if reading.fixed is None:
            for slot, result in list(zip(slots, reading.results, strict=True))[1:]:
                where = f" in {scheme.named(reading.states)}" if test else ""
                regression = others["result" if test else "first"]
                heads.append((slot, assay.name, f"{assay.results[result]}{where}: ", regression))
    equations = []
    first = 0
    for slot, part, prefix, regression in heads:
        scaling = scalings[regression]
        places = np.arange(first, first := first + len(scaling.names))
        equations.append(Equation(slot, part, prefix, regression, scaling, places))
    return equations


def with_sharing(
    equations: list[Equation], scheme: Scheme, same: Mapping[str, Sequence[Sequence[str]]]
) -> list[Equation]:
    """Give the moves of each set one coefficient for a term, and number the parameters anew."""
    equations = list(equations)
    for term, sets in same.items():
        is_flat = all(isinstance(x, str) for x in sets)
        for moves in [sets] if is_flat else sets:
            slots = [scheme.move(str(move), f"same[{term!r}]") for move in moves]
            _share(equations, slots, INTERCEPT if term == "1" else term)
    used = np.unique(np.concatenate([x.places for x in equations]))
    return [replace(x, places=np.searchsorted(used, x.places)) for x in equations]


def _share(equations: list[Equation], slots: list[int], term: str) -> None:
    """Make the columns of one term, such as a category's, alike in some moves."""
    if len(slots) < 2:
        raise ValueError(f"same[{term!r}] must list sets of two moves or more.")
    leader = equations[slots[0]]
    names = _columns_of(leader, term)
    for slot in slots:
        equation = equations[slot]
        if _columns_of(equation, term) != names:
            raise DataError(f"{leader.part!r} and {equation.part!r} differ in the term {term!r}.")
        spread = equation.scaling.spread.copy()
        for name in names:
            own = equation.scaling.names.index(name)
            led = leader.scaling.names.index(name)
            spread[own] = leader.scaling.spread[led]
            old, new = equations[slot].places[own], equations[slots[0]].places[led]
            equations[:] = [
                replace(x, places=np.where(x.places == old, new, x.places)) for x in equations
            ]
        centre = equation.scaling.centre * (term != INTERCEPT)  # a shared one can absorb no shift
        scaling = replace(equation.scaling, centre=centre, spread=spread)
        equations[slot] = replace(equations[slot], scaling=scaling)


def _columns_of(equation: Equation, term: str) -> list[str]:
    """Return a term's columns: itself, or one for each of its categories or its basis."""
    names = equation.scaling.names
    bare = {name: ":".join(x.partition("[")[0] for x in name.split(":")) for name in names}
    if not (own := [name for name in names if term in (name, bare[name])]):
        raise DataError(
            f"same names the term {term!r}, which {equation.part!r} does not have. "
            f"{suggestion(term, dict.fromkeys(bare.values()))}"
        )
    return own
