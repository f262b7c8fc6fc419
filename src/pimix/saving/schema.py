"""The records of the current format, and the classes that they fill.

The names of records and members are the format, and never change within a version. A class or an
attribute may be renamed or moved freely: change where its record points.
"""

from functools import cache
from importlib import import_module
from typing import NamedTuple

VERSION = 2


class Record(NamedTuple):
    """Where a record's class is, and its members, as name or name:attribute.

    An `optional` member is written only where it differs from the class's default.
    """

    place: str
    members: str
    optional: str = ""

    def optional_members(self) -> list[str]:
        """Return the names of the optional members."""
        return [x.partition(":")[0] for x in self.optional.split()]

    def attributes(self) -> dict[str, str]:
        """Return the attribute that each member fills."""
        return {
            x.partition(":")[0]: x.rpartition(":")[2]
            for x in f"{self.members} {self.optional}".split()
        }


_FIT = (
    "model log_likelihood aic bic converged curve:_curve precision:_uncertainty "
    "risk_precision:_risk_uncertainty formulas:_formulas recipe:_recipe average:_average "
    "counts:_counts diagnostics:_diagnostics notes:_notes replicates:_replicates "
    "profile_limits:_profile_limits "
)
RECORDS = {
    "Note": Record("_errors.Note", "message about_convergence"),
    "Cohort": Record("data.cohort.Cohort", "onsets covariates weight prior case_weight"),
    "Covariates": Record(
        "data.cohort.Covariates", "size incidence prevalence stratum", "scale:ancillary varying"
    ),
    "Cells": Record("data.digest.Cells", "first centre last"),
    "Terms": Record("formulas.terms.Terms", "formula names columns levels state whole", "labels"),
    "Coded": Record("formulas.matrix.Coded", "places code value"),
    "Matrix": Record("formulas.matrix.Matrix", "names columns coded", "offset"),
    "Intervals": Record("data.outcomes.Intervals", "left right prevalent", "entry"),
    "Onsets": Record("data.outcomes.Onsets", "kind left right entry has_prevalence"),
    "RightCensored": Record("data.outcomes.RightCensored", "time event entry"),
    "Counts": Record("data.processes.Counts", "id time count type"),
    "Histories": Record(
        "data.screens.Histories",
        "kind left right entry has_prevalence starts points tallies",
        "positive",
    ),
    "Screens": Record("data.screens.Screens", "id time screen confirmed", "entry"),
    "Formulas": Record(
        "data.selection.Formulas", "incidence prevalence strata stratum_labels", "scale varying"
    ),
    "Variables": Record(
        "data.selection.Variables",
        "outcome formula prevalence baseline_strata domain has_baseline id",
        "scale varying periods spans_id:spells_id baseline_steps",
    ),
    "Varying": Record("data.varying.Varying", "names centre cuts basis suffixes", "steps"),
    "Precision": Record(
        "models.uncertainty.Uncertainty",
        "covariance flat room:to_bound steps profile reference thin early",
        "unvisited",
    ),
    "Effect": Record("models.latent.effects.Effect", "name slots terms is_shared is_loading"),
    "Structure": Record("models.latent.effects.Structure", "group censored effects", "heads"),
    "LatentCurve": Record(
        "models.latent.estimation.LatentCurve",
        "theta horizon names scalings baselines structure raw nodes",
        "prevalence",
    ),
    "Layout": Record(
        "models.latent.layout.Layout",
        "outcome id terms random terminal grouped design domain",
        "prevalence",
    ),
    "Clearance": Record("models.hazards.clearance.Clearance", ""),
    "ClearanceCurve": Record(
        "models.hazards.clearance.ClearanceCurve",
        "theta horizon predictors clearance:ancillary unit",
    ),
    "ParametricCurve": Record(
        "models.hazards.parametric_curve.ParametricCurve",
        "theta horizon family predictors",
        "scaling",
    ),
    "Parametric": Record("models.hazards.parametric.Parametric", "family"),
    "Spline": Record("models.hazards.spline.Spline", "knots by_events", "link stepped"),
    "SplineCurve": Record(
        "models.hazards.spline_curve.SplineCurve",
        "theta horizon predictors knots unit",
        "link stepped ends",
    ),
    "Piecewise": Record("models.piecewise.likelihood.Piecewise", "breaks rate lenient"),
    "PiecewiseCurve": Record(
        "models.piecewise.rates.PiecewiseCurve", "theta horizon predictors breaks additive unit"
    ),
    "Predictors": Record("models.predictors.Predictors", "prevalence incidence"),
    "Scaling": Record("models.predictors.Scaling", "names centre spread"),
    "Profile": Record("models.profile.Profile", "model counts cells times effects score"),
    "Reference": Record("models.reference.Reference", "freedom inflation"),
    "ScreenedCurve": Record(
        "models.screens.accuracy.ScreenedCurve", "theta horizon base accuracy free"
    ),
    "Test": Record("models.screens.accuracy.Test", "sensitivity specificity"),
    "ScreenedNpmle": Record("models.screens.npmle.ScreenedNpmle", "test"),
    "ScreenedRegression": Record("models.screens.regression.ScreenedRegression", "base test"),
    "CoxCurve": Record(
        "models.step.baselines.CoxCurve", "theta horizon predictors baselines", "link"
    ),
    "Steps": Record("models.step.baselines.Steps", "left right jump horizon", "is_even"),
    "StepCurve": Record(
        "models.step.distribution.StepCurve", "theta horizon left right mass linear jumps"
    ),
    "BaselineErrors": Record(
        "models.step.errors.BaselineErrors",
        "level variance slope cross stretch quiet_times at_risk lasting",
        "grid correlation",
    ),
    "Npmle": Record("models.step.npmle.Npmle", ""),
    "Semiparametric": Record("models.step.semiparametric.Semiparametric", "ties", "link test"),
    "Thin": Record("models.thin.Thin", "stratum start stop people"),
    "CauseCovariates": Record(
        "data.competing.CauseCovariates",
        "size incidence prevalence stratum others",
        "scale:ancillary varying",
    ),
    "CauseFormulas": Record(
        "data.competing.CauseFormulas",
        "incidence prevalence strata stratum_labels others",
        "scale varying",
    ),
    "CauseRecipe": Record(
        "inference.causes.CauseRecipe",
        "model variables design prior ending disease formulas",
        "pools_others",
    ),
    "Hazards": Record("models.causes.smooth.Hazards", "base"),
    "StepHazards": Record("models.causes.steps.StepHazards", "is_product"),
    "CauseNpmle": Record("models.causes.npmle.CauseNpmle", ""),
    "HazardsCurve": Record(
        "models.causes.smooth_curve.HazardsCurve",
        "theta horizon events names hazards rule",
        "event",
    ),
    "Rule": Record("models.engine.quadrature.Rule", "order powers"),
    "JumpsCurve": Record(
        "models.causes.steps_curve.JumpsCurve",
        "theta horizon events times baselines is_product",
        "event stride ends",
    ),
    "Jumps": Record("models.causes.steps_curve.Jumps", "predictors jump cuts means"),
    "MassesCurve": Record(
        "models.causes.npmle.MassesCurve",
        "theta horizon events cause left right mass",
        "event",
    ),
    "States": Record("data.states.States", "id time state"),
    "Reading": Record("models.states.scheme.Reading", "states results fixed outside"),
    "Assay": Record("models.states.scheme.Assay", "name results readings"),
    "Scheme": Record("models.states.scheme.Scheme", "states moves exact tests origin opening"),
    "Regression": Record("models.states.curve.Regression", "terms kind breaks"),
    "Equation": Record(
        "models.states.curve.Equation", "slot part prefix regression scaling places"
    ),
    "StatesCurve": Record(
        "models.states.curve.StatesCurve", "theta horizon scheme regressions equations ceiling"
    ),
    "StatesRecipe": Record(
        "inference.states.StatesRecipe",
        "outcome design domain prior conditioned inconclusive date_order",
    ),
    "StatesFit": Record("results.states.StatesFit", _FIT),
    "CausesFit": Record("results.causes.CausesFit", _FIT),
    "Fit": Record("results.fit.Fit", _FIT),
    "JointFit": Record("results.joint.JointFit", _FIT),
    "PanelFit": Record("results.panel.PanelFit", _FIT),
    "PiecewiseFit": Record("results.piecewise.PiecewiseFit", _FIT),
    "CaseCohort": Record(
        "sampling.case_cohort.CaseCohort", "subcohort weights strata clusters cohort_size lonely"
    ),
    "EstimatedWeights": Record("sampling.estimated.EstimatedWeights", "sampled formula"),
    "Frequency": Record("sampling.frequency.Frequency", "count"),
    "Recipe": Record("inference.recipe.Recipe", "model variables design prior"),
    "Survey": Record("sampling.survey.Survey", "weights strata clusters fpc lonely"),
    "TwoPhase": Record("sampling.two_phase.TwoPhase", "weights strata lonely"),
}


@cache
def classes() -> dict[str, type]:
    """Return the only classes that a file can call into being, by their records' names."""
    places = {name: record.place.rpartition(".") for name, record in RECORDS.items()}
    return {k: getattr(import_module(f"pimix.{module}"), x) for k, (module, _, x) in places.items()}


@cache
def record_names() -> dict[type, str]:
    """Return the record of each class."""
    return {kind: name for name, kind in classes().items()}
