"""A fit and a table brought together again, since a fit keeps no rows of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Data
from pimix.data.competing import CompetingOutcomes
from pimix.data.selection import Formulas
from pimix.frames.categories import incomplete
from pimix.inference.analysis import Analysis
from pimix.inference.recipe import Recipe
from pimix.models.causes.curve import events_of
from pimix.models.curve import Curve
from pimix.models.uncertainty import Uncertainty
from pimix.results.limits.averages import Averager, Population
from pimix.results.questions.population import (
    Cell,
    as_standard,
    cells_of,
    check_groups,
    settings_of,
)
from pimix.sampling.partition import Columns, as_list


@dataclass(frozen=True)
class Reanalysis:
    """What a fit keeps. The rows that were fitted are known by `counts` and `log_likelihood`."""

    recipe: Recipe
    formulas: Formulas
    curve: Curve
    risk_uncertainty: Uncertainty
    counts: Mapping[str, int]
    log_likelihood: float

    def _table(self, data: Data, by: Columns | None = None) -> pd.DataFrame:
        return self.recipe.table(data, by, self.formulas.uses())

    def _as_fitted(
        self, frame: pd.DataFrame, by: Columns | None, spell_table: pd.DataFrame | None
    ) -> Population | None:
        """Return the population if the table gives the fit's own counts and log-likelihood."""
        try:
            sample = self.recipe.prepare(frame, by, spell_table)
            if sample.selection.counts["people"] != self.counts["people"]:
                return None
            if self.formulas.varying is not None:  # its centre is the fit's own
                cohort = sample.selection.cohort
                people = replace(cohort.covariates, varying=self.formulas.varying)
                selection = replace(sample.selection, cohort=replace(cohort, covariates=people))
                sample = replace(sample, selection=selection)
            with Workers(None) as workers:
                analysis = sample.analyse(self.recipe.model, workers, self.curve)
        except (ValueError, KeyError):
            return None
        value = analysis.estimate.log_likelihood * analysis.unit
        if not np.isclose(value, self.log_likelihood, rtol=1e-8):
            return None
        weight = sample.selection.cohort.weights() * sample.first_rows()
        return Population(sample.used(sample.frame), weight, analysis)

    def analysis(self, data: Data, covariates: Data | None, name: str) -> Analysis:
        """Return the fit's analysis, for the function `name`, from the tables that were fitted."""
        population = self._as_fitted(self._table(data), None, self.recipe.spell_table(covariates))
        if population is None or population.analysis is None:
            more = ", and their covariates" * (self.recipe.variables.spells_id is not None)
            raise DataError(f"{name} needs the very rows that were fitted{more}, and these differ.")
        return population.analysis

    def averager(
        self,
        frame: pd.DataFrame,
        fixed: list[str],
        weights: str | None,
        by: Columns | None = None,
        covariates: Data | None = None,
    ) -> Averager:
        """Return means over the fitted rows, or a standard population that may lack `fixed`."""
        spell_table = self.recipe.spell_table(covariates)
        population = self._as_fitted(frame, by, spell_table) if weights is None else None
        if population is None:
            given = [*fixed, *([] if spell_table is None else spell_table.columns)]
            needed = [name for name in self.formulas.columns() if name not in given]
            population, notes = as_standard(frame, self.recipe, needed, weights, by)
            for note in notes:
                note.issue()
        analysis = population.analysis
        id = self.recipe.variables.spells_id
        population = replace(
            population, analysis=analysis and analysis.for_risk(), spell_table=spell_table, id=id
        )
        return Averager.of(population, self.risk_uncertainty)

    def cells(
        self,
        data: Data,
        at: Mapping[str, Any] | None,
        by: Columns | None,
        weights: str | None,
        covariates: Data | None = None,
        start: float | str | None = None,
    ) -> tuple[Averager, list[Cell]]:
        """Return means over a population, and its groups under each setting."""
        settings = settings_of(at, self.formulas.columns())
        frame = self._table(data, by)
        check_groups(by, [x for x in self.formulas.columns() if x not in settings[0]], frame)
        kept = [*as_list(by), *([start] if isinstance(start, str) else [])]
        averager = self.averager(frame, list(settings[0]), weights, kept or None, covariates)
        return averager, cells_of(averager.population, self.formulas, settings, by)

    def prevalent_probability(self, data: Data, covariates: Data | None) -> "pd.Series[float]":
        """Return each row's probability of disease at baseline, given what was observed."""
        spell_table = self.recipe.spell_table(covariates)
        wanted = self.recipe.variables
        columns = [
            x for x in self.formulas.columns() if spell_table is None or x not in spell_table
        ]
        frame, onsets, missing, _ = self.recipe.observe(self._table(data), columns)
        complete = np.ones(len(frame), dtype=bool)
        if isinstance(onsets, CompetingOutcomes) and missing is not None:
            complete &= ~missing
        for is_missing in incomplete(frame, columns).values():
            complete &= ~is_missing
        rows = np.flatnonzero(complete)
        result = np.full(len(frame), np.nan)
        people = self.formulas.along(frame.take(rows), spell_table, wanted.spells_id)
        onsets = onsets.take(rows)
        if isinstance(onsets, CompetingOutcomes) and onsets.end is None:
            onsets = onsets.numbered_as(events_of(self.curve))
        result[rows] = self.curve.prevalent_probability(people, onsets)
        return pd.Series(result, frame.index, name="prevalent_probability")
