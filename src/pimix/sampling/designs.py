"""The designs that a fit may be given, and how each reads a table."""

import numpy as np
import pandas as pd

from pimix._types import Flags
from pimix.formulas.syntax import variables
from pimix.formulas.uses import Uses
from pimix.sampling.case_cohort import CaseCohort
from pimix.sampling.estimated import EstimatedWeights
from pimix.sampling.frequency import Frequency
from pimix.sampling.partition import as_list
from pimix.sampling.plan import Independent, Plan, PlanForSome, sampling_weights
from pimix.sampling.survey import Survey
from pimix.sampling.two_phase import TwoPhase

Design = Frequency | TwoPhase | Survey | EstimatedWeights | CaseCohort


def plan_of(design: Design | None, frame: pd.DataFrame, case: Flags) -> Plan:
    """Read a design's columns from a table with a row per person."""
    if design is None:
        return Independent(None, len(frame))
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a declaration such as pimix.Survey('weight'), not {design!r}."
        )
    if isinstance(design, TwoPhase | CaseCohort):  # a row of no weight was never in the sample
        rows = np.flatnonzero(sampling_weights(frame, design.weights))
        if 0 < len(rows) < len(frame):
            return PlanForSome(plan_of(design, frame.take(rows), case[rows]), rows, len(frame))
    return design._plan(frame, case) if isinstance(design, CaseCohort) else design._plan(frame)


def design_columns(design: Design | None) -> list[str]:
    """Return the columns that a design reads."""
    if isinstance(design, EstimatedWeights):
        return [design.sampled, *variables(design.formula)]
    roles = ["count", "weights", "strata", "clusters", "fpc", "subcohort"]
    return [name for role in roles for name in as_list(getattr(design, role, None))]


def design_uses(design: Design | None) -> Uses:
    """Return what a design reads each column of a file for."""
    labels = [getattr(design, role, None) for role in ("strata", "clusters")]
    return Uses(labels=labels, formulas=getattr(design, "formula", None))


def zero_reason(design: Design | None, plan: Plan) -> str:
    """Return what a weight of zero means."""
    if isinstance(design, EstimatedWeights):
        return "not_sampled"
    return "zero_count" if plan.counts_people else "zero_weight"
