"""From tables to the arrays of a random-effects model, in fitting and again in prediction."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pimix._types import Floats
from pimix.data.processes import EventProcess
from pimix.data.spells import Spells
from pimix.formulas.terms import Terms
from pimix.formulas.uses import Uses
from pimix.frames.columns import refuse
from pimix.models.latent.problem import Study
from pimix.models.predictors import Scaling


@dataclass(frozen=True)
class Layout:
    """How a joint or panel fit reads tables: each type's terms, and each random effect's."""

    outcome: Any
    id: str | None
    terms: tuple[Terms, ...]
    random: tuple[Terms, ...]
    terminal: str | None = None
    grouped: bool = False
    design: Any = None
    domain: str | None = None
    prevalence: dict[str, Terms] | None = None

    def formulas(self) -> tuple[Terms, ...]:
        """Return the terms of every part."""
        return (*self.terms, *self.random, *(self.prevalence or {}).values())

    def columns(self) -> list[str]:
        """Return the columns that the terms read."""
        return list({name: None for terms in self.formulas() for name in terms.columns})

    def uses(self) -> Uses:
        """Return what each column of a file is read for."""
        labels = [terms.categorical() for terms in self.formulas()]
        numbers = set(self.columns()).difference(*labels)
        return Uses(
            self.id,
            (labels, getattr(self.outcome, "type", None)),
            conditions=self.domain,
            numbers=numbers,
        )

    def study(
        self,
        processes: list[EventProcess],
        spells: Spells,
        table: pd.DataFrame,
        scalings: tuple[Scaling, ...],
        random_scalings: list[Scaling],
        names: tuple[str, ...],
        prevalence: dict[str, Scaling] | None,
    ) -> Study:
        """Return subjects as arrays, given a table with a row per spell."""
        matrices = {
            id(terms): terms.matrix(table)
            for terms in {id(t): t for t in self.terms + self.random}.values()
        }
        pairs = zip(self.terms + self.random, (*scalings, *random_scalings), strict=True)
        rows = [scaling.rows(matrices[id(terms)], len(table)) for terms, scaling in pairs]
        first = spells.starts[:-1]
        for z in rows[len(scalings) :]:
            refuse(
                table,
                (z != z[:, first[spells.owner()]]).any(axis=0),
                "A term with a random slope changes over time",
                "Random slopes need terms that are constant within a subject.",
            )
        random = [z[:, first] for z in rows[len(scalings) :]]
        opening: list[Floats] = []
        for name, terms in (self.prevalence or {}).items():
            assert prevalence is not None
            k = names.index(name)
            opening += [np.zeros((0, len(first)))] * (k - len(opening))
            matrix = terms.matrix(at_entry(table, spells, processes[k]))
            opening.append(prevalence[name].rows(matrix, len(first)))
        return Study(processes, spells, rows[: len(scalings)], random, None, opening)


def at_entry(table: pd.DataFrame, spells: Spells, process: EventProcess) -> pd.DataFrame:
    """Return each subject's row that holds just after entry, given a row per spell."""
    origins = process.origins()
    return table.take(spells.episodes(np.arange(len(origins)), origins, origins)[1])
