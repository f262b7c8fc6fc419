"""A fit and a table brought together again, since a fit keeps no rows of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._threads import Workers
from pimix._types import Data
from pimix.data.selection import Formulas
from pimix.frames.categories import incomplete
from pimix.models.curve import Curve, Precision
from pimix.results.marginal import Averager
from pimix.results.population import (
    Cell,
    Population,
    as_standard,
    cells_of,
    check_groups,
    settings_of,
)
from pimix.sampling.analysis import Analysis
from pimix.sampling.partition import Columns
from pimix.sampling.recipe import Recipe


@dataclass(frozen=True)
class Reanalysis:
    """What a fit keeps. The rows that were fitted are known by `counts` and `log_likelihood`."""

    recipe: Recipe
    formulas: Formulas
    curve: Curve
    risk_precision: Precision
    counts: Mapping[str, int]
    log_likelihood: float

    def _table(self, data: Data, by: Columns | None = None) -> pd.DataFrame:
        return self.recipe.table(data, by, self.formulas.uses())

    def _as_fitted(
        self, frame: pd.DataFrame, by: Columns | None, spans: pd.DataFrame | None
    ) -> Population | None:
        """Return the population if the table gives the fit's own counts and log-likelihood."""
        try:
            sample = self.recipe.prepare(frame, by, spans)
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
        population = self._as_fitted(self._table(data), None, self.recipe.spans(covariates))
        if population is None or population.analysis is None:
            more = ", and their covariates" * (self.recipe.variables.spans_id is not None)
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
        spans = self.recipe.spans(covariates)
        population = self._as_fitted(frame, by, spans) if weights is None else None
        if population is None:
            given = [*fixed, *([] if spans is None else spans.columns)]
            needed = [name for name in self.formulas.columns() if name not in given]
            population, notes = as_standard(frame, self.recipe, needed, weights, by)
            for note in notes:
                note.issue()
        analysis, id = population.analysis, self.recipe.variables.spans_id
        population = replace(
            population, analysis=analysis and analysis.for_risk(), spans=spans, id=id
        )
        return Averager.of(population, self.risk_precision)

    def cells(
        self,
        data: Data,
        at: Mapping[str, Any] | None,
        by: Columns | None,
        weights: str | None,
        covariates: Data | None = None,
    ) -> tuple[Averager, list[Cell]]:
        """Return means over a population, and its groups under each setting."""
        settings = settings_of(at, self.formulas.columns())
        frame = self._table(data, by)
        check_groups(by, [x for x in self.formulas.columns() if x not in settings[0]], frame)
        averager = self.averager(frame, list(settings[0]), weights, by, covariates)
        return averager, cells_of(averager.population, self.formulas, settings, by)

    def prevalent_probability(self, data: Data, covariates: Data | None) -> "pd.Series[float]":
        """Return each row's probability of disease at baseline, given what was observed."""
        spans, wanted = self.recipe.spans(covariates), self.recipe.variables
        columns = [x for x in self.formulas.columns() if spans is None or x not in spans]
        frame, onsets, *_ = wanted.outcome._observe(self._table(data), columns)
        complete = np.ones(len(frame), dtype=bool)
        for missing in incomplete(frame, columns).values():
            complete &= ~missing
        rows, result = np.flatnonzero(complete), np.full(len(frame), np.nan)
        people = self.formulas.along(frame.take(rows), spans, wanted.spans_id)
        result[rows] = self.curve.prevalent_probability(people, onsets.take(rows))
        return pd.Series(result, frame.index, name="prevalent_probability")
