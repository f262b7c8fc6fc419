"""A model under a design: the estimate, and the variance that the design calls for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import Note
from pimix._threads import Workers
from pimix._types import Codes, Floats
from pimix.data.formulas import variables
from pimix.data.selection import Selection, Variables, select
from pimix.models.curve import Curve, Estimate, Limits, Model, Precision
from pimix.models.screens.accuracy import histories_of
from pimix.models.screens.npmle import ScreenedNpmle
from pimix.models.screens.regression import ScreenedRegression
from pimix.sampling.estimated import EstimatedWeights
from pimix.sampling.frequency import Frequency
from pimix.sampling.plan import Columns, People, Plan, as_list
from pimix.sampling.survey import Survey
from pimix.sampling.two_phase import TwoPhase

Design = Frequency | TwoPhase | Survey | EstimatedWeights


def plan_of(design: Design | None, frame: pd.DataFrame) -> Plan:
    """Read a design's columns."""
    if design is None:
        return People(None)
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a declaration such as pimix.Survey('weight'), not {design!r}."
        )
    return design._plan(frame)


@dataclass(frozen=True)
class Recipe:
    """Everything that defines a fit but the rows themselves."""

    model: Model
    variables: Variables
    design: Design | None

    def design_columns(self) -> list[str]:
        """Return the columns that the design reads."""
        if isinstance(self.design, EstimatedWeights):
            return [self.design.sampled, *variables(self.design.formula)]
        roles = ["count", "weights", "strata", "clusters", "fpc"]
        return [name for role in roles for name in as_list(getattr(self.design, role, None))]

    def prepare(self, frame: pd.DataFrame, others: Columns | None = None) -> "Sample":
        """Validate a table. The sample's table has a row per person, and the `others` columns."""
        observed = self.variables.observe(frame, self.design_columns() + as_list(others))
        plan = plan_of(self.design, observed.frame)
        selection = select(observed, self.variables, plan.weight, isinstance(plan, People))
        sample = Sample(plan, selection, observed.frame)
        if isinstance(self.model, ScreenedNpmle | ScreenedRegression):
            self.model.test.check(histories_of(selection.cohort), sample.used(observed.frame.index))
        return sample


@dataclass(frozen=True)
class Sample:
    """A table's usable rows, under their design."""

    plan: Plan
    selection: Selection
    frame: pd.DataFrame

    def used(self, rows: Any) -> Any:
        """Return the part of the table, or of its index, that was fitted."""
        return rows if self.selection.rows is None else rows.take(self.selection.rows)

    @property
    def is_weighted(self) -> bool:
        """Whether the weights are sampling weights, not counts of people."""
        return not isinstance(self.plan, People)

    @property
    def unit(self) -> float:
        """The mean sampling weight. Solvers see weights divided by it, so its size is idle."""
        return float(self.selection.cohort.weights().mean()) if self.is_weighted else 1.0

    def covariance(self, influence: Floats, model_based: Floats) -> Floats:
        """Return the design's covariance, given the influence of the rows used."""
        if self.selection.rows is not None:
            padded = np.zeros((len(influence), len(self.frame)))
            padded[:, self.selection.rows] = influence
            influence = padded
        return self.plan.covariance(influence, model_based)

    def analyse(self, model: Model, workers: Workers, start: Curve | None = None) -> "Analysis":
        """Maximise the weighted likelihood."""
        cohort, unit = self.selection.cohort, self.unit
        if self.is_weighted:
            cohort = replace(cohort, weight=cohort.weights() / unit)
        cohort, group = cohort.collapsed()
        return Analysis(self, model.estimate(cohort, workers, start), group, unit)


@dataclass(frozen=True)
class Analysis:
    """An estimate from weights divided by `unit`, and from rows merged as `group` says."""

    sample: Sample
    estimate: Estimate
    group: Codes | None
    unit: float

    @property
    def model_based(self) -> Floats:
        """The inverse of the weighted information."""
        return self.estimate.precision.covariance / self.unit

    def for_risk(self) -> "Analysis":
        """Return the analysis behind risk intervals, in which no parameter is held on a bound."""
        if self.estimate.released is None:
            return self
        return replace(self, estimate=replace(self.estimate, precision=self.estimate.released))

    def influence(self) -> Floats:
        """Return the change in the parameters per unit of weight on each row used."""
        influence = np.einsum("ij,jn->in", self.model_based, self.estimate.scores())
        return np.asarray(influence if self.group is None else influence.take(self.group, axis=1))

    def precision(self) -> Precision:
        """Return the precision under the design."""
        precision = self.estimate.precision
        if not self.sample.is_weighted or not len(precision.covariance):
            return precision
        return replace(
            precision, covariance=self.sample.covariance(self.influence(), self.model_based)
        )

    def profile_limits(self, precision: Precision) -> tuple[Limits, list[Note]]:
        """Return profile-likelihood limits, with the deviance divided by the design effect."""
        if self.estimate.profile is None:
            return {}, []
        own, design = self.estimate.precision.covariance.diagonal(), precision.covariance.diagonal()
        weight = self.sample.selection.cohort.weights() / self.unit
        kish = np.mean(weight**2) if self.sample.is_weighted else 1.0  # for values on a bound
        return self.estimate.profile(
            np.divide(design, own, out=np.full(len(own), kish), where=own > 0)
        )

    def criteria(self, precision: Precision) -> tuple[float, float]:
        """Return AIC and BIC. Under sampling weights, Lumley and Scott's AIC, and no BIC."""
        estimate = self.estimate
        deviance, size = -2 * estimate.log_likelihood, estimate.curve.parameter_count()
        if not self.sample.is_weighted:
            people = self.sample.selection.counts["people"]
            return deviance + 2 * size, deviance + size * float(np.log(people))
        if estimate.curve.is_step:
            return np.nan, np.nan
        information = np.linalg.pinv(estimate.precision.covariance, 1e-13, hermitian=True)
        held = size - np.count_nonzero(precision.covariance.diagonal())
        return deviance + 2 * (float((information * precision.covariance).sum()) + held), np.nan
