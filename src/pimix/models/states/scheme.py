"""What the user declares: the states, the moves between them, and what each test can show."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np

from pimix._errors import listing, suggestion
from pimix._types import Flags, Floats
from pimix.data.states import place_among
from pimix.files.text import tidy

MOST_STATES = 12
MOST_RESULTS = 100
INITIAL = "initial"

Results = Mapping[str, Mapping[Any, Any]]
"""For each test's column and each state, or states with commas between them, its results."""


@dataclass(frozen=True)
class Reading:
    """The results that one test can give in some states, which share their chances.

    Those are `fixed`, or else are estimated against the first result, with any `outside` counts.
    """

    states: tuple[int, ...]
    results: tuple[int, ...]
    fixed: tuple[float, ...] | None = None
    outside: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Assay:
    """A test: its column, all its results, and how it reads in each state."""

    name: str
    results: tuple[str, ...]
    readings: tuple[Reading, ...]

    def possible(self, states: int) -> Flags:
        """Say which result, a column each, can occur in which state."""
        table = np.zeros((states, len(self.results)), dtype=bool)
        for reading in self.readings:
            table[np.ix_(reading.states, reading.results)] = True
        return table


@dataclass(frozen=True)
class Scheme:
    """A graph of states with its tests. `opening` has the states that an initial formula allows."""

    states: tuple[str, ...]
    moves: tuple[tuple[int, int], ...]
    exact: tuple[int, ...] = ()
    tests: tuple[Assay, ...] = ()
    origin: float | None = None
    opening: tuple[int, ...] = ()

    @classmethod
    def of(
        cls,
        moves: Iterable[str],
        exact: Any,
        tests: Results | None,
        outside: Results | None,
        origin: float | None,
    ) -> Self:
        """Validate the arguments of `fit_states`."""
        pairs = [_ends(move) for move in moves]
        states = tuple(dict.fromkeys(state for pair in pairs for state in pair))
        if not pairs or len(states) > MOST_STATES:
            raise ValueError(f"moves must join 2 to {MOST_STATES} states, not {len(states)}.")
        for j, state in enumerate(states):
            if (twin := place_among(state, states[:j])) is not None:
                raise ValueError(f"The states {states[twin]!r} and {state!r} read alike.")
        if repeated := [" -> ".join(x) for j, x in enumerate(pairs) if x in pairs[:j]]:
            raise ValueError(f"moves has {repeated[0]!r} twice.")
        if origin is not None and not (isinstance(origin, Real) and np.isfinite(origin)):
            raise ValueError(f"origin is one time on the data's scale, such as 40, not {origin!r}.")
        graph = cls(states, tuple((states.index(a), states.index(b)) for a, b in pairs))
        graph = replace(graph, exact=graph.places(exact, "exact"))
        if strangers := set(outside or {}) - set(tests or {}):
            raise ValueError(f"outside names {min(strangers)!r}, which is not among the tests.")
        assays = [_assay(graph, k, x, (outside or {}).get(k, {})) for k, x in (tests or {}).items()]
        return replace(graph, tests=tuple(assays), origin=None if origin is None else float(origin))

    def places(self, named: Any, argument: str) -> tuple[int, ...]:
        """Return the states of a list, or of text with commas between them."""
        if isinstance(named, str) and place_among(named, self.states) is None:
            named = named.split(",")
        places = []
        for name in named if isinstance(named, list | tuple | set | np.ndarray) else [named]:
            if (place := place_among(name, self.states)) is None:
                raise ValueError(
                    f"{argument} names {tidy(name)!r}, which is no state. "
                    f"{suggestion(tidy(name), self.states)}"
                )
            places.append(place)
        return tuple(dict.fromkeys(places))

    def move(self, name: str, argument: str) -> int:
        """Return the place of a move that is written as ``"a -> b"``."""
        ends = tuple(place_among(state, self.states) for state in _ends(name))
        if ends not in self.moves:
            raise ValueError(
                f"{argument} names {name!r}, which is no move. {suggestion(name, self.move_names)}"
            )
        return self.moves.index(ends)

    @cached_property
    def move_names(self) -> list[str]:
        """The moves, as ``"a -> b"``."""
        return [f"{self.states[a]} -> {self.states[b]}" for a, b in self.moves]

    @cached_property
    def absorbing(self) -> list[int]:
        """The states that nobody leaves."""
        left = {source for source, _ in self.moves}
        return [state for state in range(len(self.states)) if state not in left]

    def named(self, states: Iterable[int]) -> str:
        """Write some states."""
        return ", ".join(self.states[state] for state in states)

    def distances(self, barred: Sequence[int] = ()) -> Floats:
        """Return the fewest moves from each state to each other, entering none that is barred."""
        steps = np.where(np.eye(len(self.states)), 0.0, np.inf)
        for source, target in self.moves:
            steps[source, target] = np.inf if target in barred else 1.0
        for via in range(len(steps)):
            steps = np.minimum(steps, steps[:, via, None] + steps[via])
        return steps

    @cached_property
    def depth(self) -> int:
        """The most moves that it can take to reach one state from another."""
        steps = np.append(self.distances(), self.distances(self.exact))
        return int(steps[steps < np.inf].max())

    @cached_property
    def assays(self) -> tuple[Assay, ...]:
        """The first state, as a test whose results are the states, and then the tests."""
        readings = (Reading((), self.opening),) if self.opening else ()
        return (Assay(INITIAL, self.states, readings), *self.tests)


def _ends(move: object) -> tuple[str, str]:
    ends = [tidy(x) for x in str(move).replace("\u2192", "->").split("->")]
    if len(ends) != 2 or not all(ends) or ends[0] == ends[1] or ends[0].endswith("<"):
        raise ValueError(f"A move is from one state to another, as in 'well -> ill', not {move!r}.")
    return ends[0], ends[1]


def _assay(graph: Scheme, name: str, declared: Any, outside: Mapping[Any, Any]) -> Assay:
    """Read one test's entry in `tests`, and in `outside`."""
    if not isinstance(declared, Mapping) or name == INITIAL:
        raise ValueError(
            f"tests[{name!r}] must map each state to its results, and no test is called 'initial'."
        )
    words: list[str] = []
    readings: list[Reading] = []
    for key, given in declared.items():
        listed = list(given) if isinstance(given, Mapping | list | tuple) else [given]
        for word in listed:
            words += [tidy(word)] * (place_among(word, words) is None)
        results = tuple(place_among(word, words) or 0 for word in listed)
        if not results or len(set(results)) < len(results) or len(words) > MOST_RESULTS:
            raise ValueError(
                f"tests[{name!r}][{key!r}] must list each result once, of {MOST_RESULTS} at most."
            )
        reading = Reading(graph.places(key, f"tests[{name!r}]"), results)
        if isinstance(given, Mapping):
            reading = _fixed(reading, list(given.values()), f"tests[{name!r}][{key!r}]")
        readings.append(reading)
    listed_states = [state for reading in readings for state in reading.states]
    if twice := {state for state in listed_states if listed_states.count(state) > 1}:
        raise ValueError(f"tests[{name!r}] has the state {graph.named(twice)} twice.")
    if absent := set(range(len(graph.states))) - {*listed_states, *graph.exact, *graph.absorbing}:
        raise ValueError(
            f"tests[{name!r}] does not say what results can occur in {graph.named(sorted(absent))}."
        )
    for key, counts in outside.items():
        states = set(graph.places(key, f"outside[{name!r}]"))
        homes = [j for j, x in enumerate(readings) if states <= set(x.states) and x.fixed is None]
        if not homes:
            raise ValueError(
                f"outside[{name!r}][{key!r}] must name states that share one list of results."
            )
        where = f"outside[{name!r}][{key!r}]"
        readings[homes[0]] = _with_counts(readings[homes[0]], counts, words, where)
    return Assay(str(name), tuple(words), tuple(readings))


def _amounts(values: list[Any], where: str) -> Floats:
    if not all(isinstance(x, Real) and 0 <= float(x) < np.inf for x in values):
        raise ValueError(f"{where} must hold numbers that are not negative, unlike {values}.")
    return np.array(values, dtype=float)


def _fixed(reading: Reading, values: list[Any], where: str) -> Reading:
    chances = _amounts(values, where)
    if abs(chances.sum() - 1) > 1e-6:
        raise ValueError(f"The chances in {where} add up to {chances.sum():g}, and not to 1.")
    results = tuple(np.array(reading.results)[chances > 0].tolist())
    return replace(reading, results=results, fixed=tuple(chances[chances > 0].tolist()))


def _with_counts(reading: Reading, counts: Any, words: list[str], where: str) -> Reading:
    known = [words[result] for result in reading.results]
    if isinstance(counts, list | tuple) and len(counts) == len(known):
        counts = dict(zip(known, counts, strict=True))
    if not isinstance(counts, Mapping) or any(place_among(x, known) is None for x in counts):
        raise ValueError(f"{where} must give counts of {listing(map(repr, known), 12)}.")
    totals = np.array(reading.outside or [0.0] * len(known))
    totals[[place_among(x, known) or 0 for x in counts]] += _amounts([*counts.values()], where)
    return replace(reading, outside=tuple(totals.tolist()))
