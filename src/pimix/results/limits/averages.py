"""Averages over a population, and their linearised variance.

If the population is the fitted sample, an average m of values f_i has the influence
``g' V u_i + (f_i - m) / N`` from person i, with g its gradient, V the inverse information, u_i the
person's score and N the total weight. The design gives the variance of their weighted total.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pimix._types import Floats, Indices, RowTerms
from pimix.inference.analysis import Analysis
from pimix.models.step.errors import Ends
from pimix.models.uncertainty import Uncertainty


@dataclass(frozen=True)
class Population:
    """Rows to average over. `analysis` is set if they are the very rows that were fitted."""

    frame: pd.DataFrame
    weight: Floats
    analysis: Analysis | None
    spell_table: pd.DataFrame | None = None  # covariates that change
    id: str | None = None


@dataclass(frozen=True)
class Averager:
    """A population, with the rows' scores if the design needs them."""

    population: Population
    uncertainty: Uncertainty
    scores: RowTerms | None

    @classmethod
    def of(cls, population: Population, uncertainty: Uncertainty) -> "Averager":
        """Work out the scores once."""
        analysis = population.analysis
        is_sampled = analysis is not None and analysis.sample.is_weighted
        return cls(population, uncertainty, analysis.scores() if analysis and is_sampled else None)

    def share(self, rows: Indices) -> Floats:
        """Return each row's share in a mean."""
        return np.asarray(self.population.weight[rows] / self.population.weight[rows].sum())

    def mean(self, values: Floats, rows: Indices) -> float:
        """Return the weighted mean of some rows' values."""
        return float(np.sum(self.share(rows) * values))

    def hazard(self, hazards: Floats, rows: Indices) -> tuple[float, Floats]:
        """Return -log(1 - mean risk), and by what share each row's survival is below the mean.

        Risk itself loses its digits as it nears 1, and its limits with them.
        """
        hazards = np.where(self.population.weight[rows] > 0, hazards, np.inf)
        least = float(hazards.min())
        if least == np.inf:
            return least, np.zeros(len(rows))
        mean = least - float(np.log1p(self.mean(np.expm1(least - hazards), rows)))
        return mean, -np.expm1(mean - hazards)

    def deviation(self, centred: Floats, rows: Indices) -> Floats:
        """Return a mean's derivative in every row's weight, given its values less itself."""
        deviation = np.zeros(len(self.population.weight))
        deviation[rows] = centred / self.population.weight[rows].sum()
        return deviation

    def variance(self, gradient: Floats, deviation: Floats, ends: Ends | None = None) -> float:
        """Return an average's variance, given its derivatives in the parameters and the weights.

        `ends` has the levels of any step baselines, and its slopes in those.
        """
        analysis = self.population.analysis
        of_steps = 0.0
        influence = deviation
        if ends is not None:
            gradient, of_steps = self._through_steps(gradient, ends)
            if analysis is not None and self.scores is not None:
                through_baselines, of_steps = analysis.through_baselines(ends)
                influence = deviation + through_baselines
        if analysis is None:
            return float(self.uncertainty.variance(gradient[:, None])[0]) + of_steps
        along = analysis.model_based @ gradient
        variance = along @ gradient + np.sum(self.population.weight * deviation**2) + of_steps
        if (scores := self.scores) is not None:
            spread = analysis.sample.spread(
                lambda rows: (np.einsum("i,in->n", along, scores(rows)) + influence[rows])[None]
            )
            variance = spread[0, 0] + variance * analysis.sample.plan.adds_to_model
        return max(float(variance), 0.0) + float(self.uncertainty.excess(gradient[:, None])[0])

    def _through_steps(self, gradient: Floats, ends: Ends) -> tuple[Floats, float]:
        """Return the gradient with baselines that follow the parameters, and what else they add."""
        assert self.uncertainty.steps is not None
        variance = 0.0
        cross = 0.0 * gradient
        for code, (level, factor) in ends.items():
            one_sum = np.zeros(len(level), np.intp)
            of_level, slope, covariance = self.uncertainty.steps[code].combined(
                one_sum, level, factor, 1
            )
            gradient = gradient + slope[:, 0]
            cross = cross + covariance[:, 0]
            variance += of_level[0]
        return gradient, variance + 2 * float(gradient @ cross)
