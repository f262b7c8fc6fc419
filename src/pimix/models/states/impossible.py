"""Why a history cannot happen under a model."""

from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, listing
from pimix._threads import Workers
from pimix._types import Flags
from pimix.models.states.curve import StatesCurve
from pimix.models.states.likelihood import StatesLikelihood
from pimix.models.states.panel import Panel
from pimix.models.states.paths import ENTERS, Paths
from pimix.models.states.scheme import Scheme


def refuse_impossible(curve: StatesCurve, paths: Paths, people: pd.Index, rows: pd.Index) -> None:
    """Raise an error that names the first person whose history has no chance, and the reason."""
    # With rates so low, nothing that can happen is lost to underflow.
    slow = -np.log(paths.gaps().max() or 1.0)
    terms = np.array([(slot, -1, 0) for slot in range(len(curve.scheme.moves))], np.intp)
    panel = Panel(paths, terms, np.empty((0, len(paths))), np.empty((0, len(paths.time))))
    probe = StatesCurve(np.array([slow]), 0.0, curve.scheme, (), (), slow + 1)
    chances = StatesLikelihood(probe, panel, Workers()).by_person(probe.theta).value
    suspects = np.flatnonzero(chances == -np.inf)
    for person in suspects:
        if (reason := _reason(curve.scheme, paths, int(person), rows)) is not None:
            others = people[suspects[suspects > person]].tolist()
            more = f" So are those of {listing(map(repr, others))}." if others else ""
            who = people[person : person + 1].tolist()[0]
            raise DataError(f"The history of person {who!r} is impossible: {reason}{more}")


def _reason(scheme: Scheme, paths: Paths, person: int, labels: pd.Index) -> str | None:
    """Follow the states that a person can be in, until none is left."""
    size = len(scheme.states)
    reaches = scheme.distances(scheme.exact) < np.inf
    first = paths.starts[person]
    possible = np.ones(size, dtype=bool)
    if scheme.opening:
        possible = np.isin(np.arange(size), scheme.opening)
    before = "at the start"

    def either(flags: Flags) -> str:
        return " or ".join(repr(scheme.states[s]) for s in np.flatnonzero(flags))

    for row in range(first, paths.starts[person + 1]):
        here = f"row {labels[paths.source[row]]} (time {paths.time[row]:g})"
        named = (int(paths.mark[row]) >> np.arange(size) & 1).astype(bool)
        is_later = row > first and paths.time[row] > paths.time[row - 1]
        reached: Any = reaches[possible].any(axis=0) if is_later else possible
        if paths.mark[row] & ENTERS:
            entered = [target for source, target in scheme.moves if reached[source]]
            reached = np.isin(np.arange(size), entered)
        was = f"The person can only have been in {either(possible)} {before}"
        if not (reached & named).any():
            if row == first:
                return f"{here} is in {either(named)}, in which nobody can start under initial=."
            if not is_later and not paths.mark[row] & ENTERS:
                return f"{here} is in {either(named)}. {was}, with no time between."
            lacking = f"{scheme.states[np.flatnonzero(possible)[-1]]} -> {either(named)[1:-1]}"
            return (
                f"{here} is in {either(named)}. {was}, and no moves lead there unseen. Add one "
                f"such as {lacking!r}, declare the column as a test that can err, or mend the rows."
            )
        reached = reached & named
        for test, result in zip(scheme.tests, paths.result[1:, row], strict=True):
            fits = test.possible(size)[:, result - 1] if result else reached
            if not (reached & fits).any():
                start = " With no initial=, everyone starts in the first state." * bool(
                    row == first and not scheme.opening
                )
                earlier = f"{was}. " * bool(row > first)
                return (
                    f"{here} has {test.results[result - 1]!r} in {test.name!r}, which tests= "
                    f"allows only in {either(fits)}. {earlier}The state there can only be "
                    f"{either(reached)}.{start} Add the result, add a move, or mend the rows."
                )
            reached = reached & fits
        possible = reached
        if not paths.is_added[row]:
            before = f"in {here}"
    return None
