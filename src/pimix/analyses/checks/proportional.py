"""Score tests of proportional hazards, against ratios whose logs are linear in time."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, warn
from pimix._types import Data, Floats
from pimix.analyses.checks.schoenfeld import partial_moments
from pimix.data.cohort import Cohort
from pimix.data.episodes import at_start
from pimix.data.outcomes import Kind
from pimix.data.varying import event_cuts
from pimix.inference.analysis import Analysis
from pimix.models.causes.smooth_curve import HazardsCurve
from pimix.models.causes.steps_curve import JumpsCurve
from pimix.models.engine.process import Hazard
from pimix.models.engine.starts import alone
from pimix.models.martingales import hazard_names, hazard_scores
from pimix.models.piecewise.rates import PiecewiseCurve
from pimix.models.reference import NORMAL, Reference
from pimix.models.step.baselines import CoxCurve
from pimix.results.fit import Fit
from pimix.results.latent import LatentFit
from pimix.results.questions.varying import draw_ratios
from pimix.results.questions.wald import quadratic_form
from pimix.results.states import StatesFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PERIODS = 20
_SHOWN = 5
_CASES_EACH = 8
_FEW_CASES = 30


def check_proportional(
    fit: Fit, data: Data, *, covariates: Data | None = None, ax: "Axes | None" = None
) -> pd.DataFrame:
    """Test whether each term's hazard ratio changes with time.

    Parameters
    ----------
    fit
        A fit that has hazard ratios.
    data, covariates
        The tables that were fitted.
    ax
        Axes on which to draw each hazard ratio by period, with its confidence limits.

    Returns
    -------
    DataFrame
        A row for each term, and last the overall test: statistic, df and p. With several
        hazards, each has such rows, and the index is by part and term.

    Examples
    --------
    >>> cohort = pimix.simulate.cheung(5000, seed=1)
    >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2", model="spline")
    >>> pimix.check_proportional(fit, cohort)["df"].to_dict()
    {'x1': 1, 'x2': 1, 'overall': 2}
    """
    if isinstance(fit, LatentFit):
        raise ValueError(
            "A joint or panel fit has ratios at fixed random effects, which the cohort's residuals "
            "do not test. Check each event's own fit."
        )
    if isinstance(fit, StatesFit):
        raise ValueError(
            "To test that a rate ratio of hidden states is constant, fit with breaks and a term "
            "such as 'x * period', and use test."
        )
    if (ratios := fit._curve.log_hazard_ratios()) is None:
        raise ValueError("check_proportional takes a fit that has hazard ratios.")
    varying = fit._formulas.varying
    changing = [] if varying is None else [*varying.names, *varying.terms()]
    constant = [j for j, term in enumerate(ratios.terms) if term not in changing]
    if not constant:
        raise ValueError("The fit has no term whose hazard ratio is taken as constant.")
    fit._warn_if_unsettled()
    analysis = fit._reanalysis.analysis(data, covariates, "check_proportional")
    names = hazard_names(fit._curve)
    tables = {}
    by_period = []
    for index, name in enumerate(names or [""]):
        chosen = [j for j in constant if not names or ratios.labels[j].part == name]
        if not chosen:
            continue
        hazard = _Tested.of(analysis, index, [ratios.terms[j] for j in chosen], fit._ties)
        tables[name] = _table(hazard.terms, *hazard.moments())
        if ax is not None:
            table = _by_period(hazard, ratios.values[chosen])
            by_period.append(table.assign(part=name) if names else table)
    if ax is not None:
        draw_ratios(pd.concat(by_period), ax)
    return pd.concat(tables, names=["part"]) if names else tables[""]


def _table(names: list[str], score: Floats, variance: Floats, reference: Reference) -> pd.DataFrame:
    """Test the columns of each term together, and then all of them."""
    terms = np.array([re.sub(r"\[[^]\[]*\](?=:|$)", "", name) for name in names])
    chosen = {str(x): terms == x for x in dict.fromkeys(terms)} | {"overall": terms == terms}
    least = 1e-9 * variance.diagonal().max()
    rows = []
    for columns in chosen.values():
        statistic, df = quadratic_form(score[columns], variance[columns][:, columns], least)
        rows.append(
            (statistic, df, reference.joint_p(statistic, df)) if df else (np.nan, 0, np.nan)
        )
    return pd.DataFrame(rows, pd.Index(list(chosen), name="term"), ["statistic", "df", "p"])


@dataclass(frozen=True)
class _Tested:
    """Some `terms` of one hazard, with the `rows` of that hazard alone, and its curve."""

    analysis: Analysis
    index: int
    terms: list[str]
    ties: str | None
    rows: Cohort
    curve: CoxCurve | Hazard | PiecewiseCurve

    @classmethod
    def of(cls, analysis: Analysis, index: int, terms: list[str], ties: str | None) -> Self:
        """Pick the hazard out."""
        curve: Any = analysis.estimate.curve.untested()
        if isinstance(curve, HazardsCurve):
            curve = curve.current()[index]
        elif isinstance(curve, JumpsCurve):
            curve = curve.of_cause(index)
        return cls(
            analysis, index, terms, ties, alone(analysis.sample.selection.cohort, index), curve
        )

    @property
    def places(self) -> list[int]:
        """The places of the terms among the hazard's."""
        return [self.curve.predictors.incidence.names.index(term) for term in self.terms]

    def moments(self) -> tuple[Floats, Floats, Reference]:
        """Return the scores of the slopes in time, less what the model explains, and their law."""
        sample = self.analysis.sample
        totals = self.rows.onsets.totals(None if sample.is_weighted else self.rows.weight)
        if (cases := totals[Kind.FIRST : Kind.SILENT].sum()) < _FEW_CASES:
            warn(f"With only {cases:.0f} cases, the p-values are rough.", DataWarning)
        is_cox = self.curve.is_step and self.rows.onsets.are_exact() and self.ties != "grouped"
        if is_cox and not sample.is_weighted:
            score, variance = partial_moments(
                self.rows, self.curve.predictors, self.curve.theta, self.ties == "efron"
            )
            return score[self.places], variance[np.ix_(self.places, self.places)], NORMAL
        periods = _Periods(self, int(np.clip(cases // _CASES_EACH, 2, _PERIODS)))
        times = (periods.times - periods.times.mean()) / periods.times.std()
        scores = np.sum([time * periods.of_terms(k) for k, time in enumerate(times)], axis=0)
        residuals = self.analysis.unexplained(
            scores, periods.scores if self.curve.is_step else None
        )
        reference = sample.reference(lambda rows: residuals[:, rows])
        return residuals @ self.rows.weights(), sample.variance(residuals), reference


class _Periods:
    """Each row's score for a factor on one hazard in each period, and the periods' mean times."""

    def __init__(self, hazard: _Tested, count: int) -> None:
        self.hazard = hazard
        onsets = hazard.rows.onsets
        if not len(cuts := event_cuts(onsets, hazard.rows.weight, count)):
            raise DataError("All the diagnoses are at one time, so no change can be seen.")
        self.edges = np.concatenate([[0.0], cuts, [np.inf]])
        cohort = hazard.analysis.sample.selection.cohort
        curve = hazard.analysis.estimate.curve
        scores = hazard_scores(
            cohort, curve, self.edges[1:], hazard.ties == "grouped", halves=False
        )
        self.scores = np.diff(scores[hazard.index], axis=0, prepend=0.0)
        cases = np.flatnonzero((onsets.right > 0) & (onsets.right < np.inf))
        period = np.searchsorted(cuts, onsets.right[cases])
        weight = cohort.weights()[cases]
        self.times = np.bincount(period, weight * onsets.right[cases]) / np.bincount(period, weight)

    def of_terms(self, k: int) -> Floats:
        """Return the rows' scores for the tested coefficients within one period."""
        cohort = self.hazard.rows
        curve = self.hazard.curve
        onsets = cohort.onsets
        start, stop = self.edges[k : k + 2]
        people = at_start(cohort.covariates, np.maximum(onsets.origins(), start))
        x = curve.predictors.incidence.rows(people.incidence, people.size)[self.hazard.places]
        if curve.is_step:  # the baseline takes up the mean of those at risk
            weight = cohort.weights() * ((onsets.exits() > start) & (onsets.origins() < stop))
            weight *= curve.predictors.relative(curve.theta, people)
            for rows in people.by_stratum().values():
                x[:, rows] -= (x[:, rows] @ weight[rows] / max(weight[rows].sum(), 1e-300))[:, None]
        return np.asarray(x * self.scores[k])


def _by_period(hazard: _Tested, slopes: Floats) -> pd.DataFrame:
    """Return the hazard ratios that one Newton step from the fit gives in a few periods."""
    periods = _Periods(hazard, _SHOWN)
    weight = hazard.rows.weights()
    spread = hazard.curve.predictors.incidence.spread[hazard.places]
    edges = np.minimum(periods.edges, hazard.curve.horizon)
    tables = []
    for k in range(len(periods.scores)):
        scores = periods.of_terms(k)
        information = np.maximum(scores**2 @ weight, 1e-300) * spread
        centre = slopes + scores @ weight / information
        half_width = (
            1.96 * np.sqrt(hazard.analysis.sample.variance(scores).diagonal()) / information
        )
        ratios = np.exp(np.clip([centre, centre - half_width, centre + half_width], -10, 10))
        table = pd.DataFrame(ratios.T, columns=["estimate", "lower", "upper"])
        tables.append(table.assign(term=hazard.terms, start=edges[k], stop=edges[k + 1]))
    return pd.concat(tables)
