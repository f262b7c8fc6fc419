"""Absolute risk of disease from screening cohorts and health records.

The public interface is the names in `__all__`. They load on first use, so the import is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pimix._errors import ConvergenceWarning, DataError, DataWarning, ExtrapolationWarning

if TYPE_CHECKING:
    from pimix import compat, simulate
    from pimix.analyses.checks.overlay import FitCheck, check_fit
    from pimix.analyses.checks.proportional import check_proportional
    from pimix.analyses.comparisons.curves import compare_curves
    from pimix.analyses.comparisons.models import compare_models
    from pimix.analyses.comparisons.sensitivity import SensitivityAnalysis, sensitivity_analysis
    from pimix.analyses.tables.actions import Threshold
    from pimix.analyses.tables.markers import Ranking, rank_markers
    from pimix.analyses.tables.result import RiskTable
    from pimix.analyses.tables.tabulation import risk_table
    from pimix.analyses.validation.validate import Validation, validate
    from pimix.data.outcomes import Intervals, RightCensored
    from pimix.data.processes import Counts
    from pimix.data.screens import Screens
    from pimix.data.states import States
    from pimix.fitting.causes import fit_competing, fit_illness_death
    from pimix.fitting.joint import fit_joint
    from pimix.fitting.onset import fit, fit_npmle
    from pimix.fitting.panel import fit_panel
    from pimix.fitting.piecewise import fit_piecewise
    from pimix.fitting.states import fit_states
    from pimix.frames.reading import read
    from pimix.records.visits import People, visits_to_intervals
    from pimix.results.fit import Fit, load
    from pimix.results.joint import JointFit
    from pimix.results.panel import PanelFit
    from pimix.results.piecewise import PiecewiseFit
    from pimix.results.states import StatesFit
    from pimix.sampling.case_cohort import CaseCohort
    from pimix.sampling.estimated import EstimatedWeights
    from pimix.sampling.frequency import Frequency
    from pimix.sampling.survey import Survey
    from pimix.sampling.two_phase import TwoPhase, derive_weights

    __version__: str

_HOMES = {
    "data.outcomes": "Intervals RightCensored",
    "data.processes": "Counts",
    "frames.reading": "read",
    "data.screens": "Screens",
    "data.states": "States",
    "fitting.states": "fit_states",
    "results.states": "StatesFit",
    "records.visits": "People visits_to_intervals",
    "fitting.causes": "fit_competing fit_illness_death",
    "fitting.joint": "fit_joint",
    "fitting.onset": "fit fit_npmle",
    "fitting.panel": "fit_panel",
    "fitting.piecewise": "fit_piecewise",
    "analyses.tables.actions": "Threshold",
    "analyses.tables.markers": "Ranking rank_markers",
    "analyses.tables.result": "RiskTable",
    "analyses.tables.tabulation": "risk_table",
    "analyses.checks.overlay": "FitCheck check_fit",
    "analyses.comparisons.models": "compare_models",
    "analyses.checks.proportional": "check_proportional",
    "analyses.comparisons.curves": "compare_curves",
    "analyses.validation.validate": "Validation validate",
    "analyses.comparisons.sensitivity": "SensitivityAnalysis sensitivity_analysis",
    "results.fit": "Fit load",
    "results.joint": "JointFit",
    "results.panel": "PanelFit",
    "results.piecewise": "PiecewiseFit",
    "sampling.case_cohort": "CaseCohort",
    "sampling.estimated": "EstimatedWeights",
    "sampling.frequency": "Frequency",
    "sampling.survey": "Survey",
    "sampling.two_phase": "TwoPhase derive_weights",
}

__all__ = [
    "CaseCohort",
    "ConvergenceWarning",
    "Counts",
    "DataError",
    "DataWarning",
    "EstimatedWeights",
    "ExtrapolationWarning",
    "Fit",
    "FitCheck",
    "Frequency",
    "Intervals",
    "JointFit",
    "PanelFit",
    "People",
    "PiecewiseFit",
    "Ranking",
    "RightCensored",
    "RiskTable",
    "Screens",
    "SensitivityAnalysis",
    "States",
    "StatesFit",
    "Survey",
    "Threshold",
    "TwoPhase",
    "Validation",
    "check_fit",
    "check_proportional",
    "compare_curves",
    "compare_models",
    "compat",
    "derive_weights",
    "fit",
    "fit_competing",
    "fit_illness_death",
    "fit_joint",
    "fit_npmle",
    "fit_panel",
    "fit_piecewise",
    "fit_states",
    "load",
    "rank_markers",
    "read",
    "risk_table",
    "sensitivity_analysis",
    "simulate",
    "validate",
    "visits_to_intervals",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version("pimix")
        if name in ("compat", "simulate"):
            return import_module(f"pimix.{name}")
        for home, names in _HOMES.items():
            if name in names.split():
                globals()[name] = getattr(import_module(f"pimix.{home}"), name)
                return globals()[name]
        raise AttributeError(f"module 'pimix' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
