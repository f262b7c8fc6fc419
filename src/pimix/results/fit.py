"""The result of every fitting function."""

import os
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import ConvergenceWarning, DataError, Note, listing, warn
from pimix._types import Data, Floats, Indices
from pimix.data.cohort import Covariates
from pimix.data.selection import Formulas
from pimix.formulas.matrix import INTERCEPT
from pimix.formulas.terms import Terms
from pimix.formulas.uses import Uses
from pimix.frames.columns import find, subset
from pimix.frames.sources import as_frame
from pimix.inference.recipe import Recipe
from pimix.models.curve import Asked, Curve, Label
from pimix.models.estimate import ProfileLimits
from pimix.models.step.distribution import StepCurve
from pimix.models.step.semiparametric import Semiparametric
from pimix.models.uncertainty import Uncertainty
from pimix.results import plots
from pimix.results.coefficients import Inference, View, coefficient_view, label_index
from pimix.results.limits.averages import Averager
from pimix.results.limits.functional import Fitted, Functional
from pimix.results.limits.recovery import Contrast
from pimix.results.questions.life_tables import Mortality, life_table
from pimix.results.questions.marginal import Averages
from pimix.results.questions.mortality import BeforeDeath
from pimix.results.questions.population import Cell
from pimix.results.questions.prediction import Prediction, ReportedPart
from pimix.results.questions.reanalysis import Reanalysis
from pimix.results.questions.residuals import check_residuals, residuals
from pimix.results.questions.risk import checked_starts, checked_times
from pimix.results.questions.varying import draw_ratios, ratios_by_period
from pimix.results.questions.wald import wald_tests
from pimix.results.summary import Summary, describe, summarise
from pimix.sampling.partition import Columns
from pimix.saving import files as saving

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ANY = "any"
NONE = "none"
"""In place of an event: the risk of whichever comes first, and the chance of none."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A fitted model. It is immutable, can be pickled or saved, and holds no rows of the data.

    Fitting functions and `pimix.load` create it.

    Attributes
    ----------
    model
        The model's name.
    log_likelihood
        The maximum, with every constant included. Under a sampling design it is weighted.
    aic
        Akaike's criterion. Under a sampling design it is the design-based one.
    bic
        Schwarz's criterion. Under a sampling design it is NaN.
    converged
        Whether a finite, unique maximum was reached.

    Examples
    --------
    >>> cohort = pimix.simulate.cheung(5000, seed=1)
    >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
    >>> list(fit.coefficients.columns)
    ['estimate', 'se', 'lower', 'upper', 'p']
    """

    model: str
    log_likelihood: float
    aic: float
    bic: float
    converged: bool
    _curve: Curve
    _uncertainty: Uncertainty
    _risk_uncertainty: Uncertainty
    _formulas: Formulas
    _recipe: Recipe
    _average: Covariates  # the mean of every term, once for each baseline
    _counts: dict[str, int]
    _diagnostics: dict[str, Any]
    _notes: tuple[Note, ...] = ()
    _replicates: tuple[Curve, ...] = ()
    _profile_limits: ProfileLimits = field(default_factory=dict)

    def _inference(self, view: View = coefficient_view) -> Inference:
        return Inference.of(view, self._curve, self._uncertainty, self._replicates)

    def _exponentiated(self, rows: list[int], index: pd.Index) -> pd.DataFrame:
        """Return the table of ratios whose logs are some of the coefficients."""
        inference = self._inference(lambda c: (coefficient_view(c)[0][rows], c.reporting()[rows]))
        return inference.table(["log"] * len(rows), index)

    @property
    def coefficients(self) -> pd.DataFrame:
        """Estimates, standard errors, 95% confidence limits and p-values, by part and term."""
        labels = self._curve.labels()
        table = self._inference().table([label.link for label in labels], label_index(labels))
        for term, limits in self._profile_limits.items():
            table.loc[("test", term), ["lower", "upper"]] = limits
        return table

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        labels = self._curve.labels()
        inference = self._inference()
        slope = inference.natural([label.link for label in labels])[1]
        index = label_index(labels)
        return pd.DataFrame(inference.covariance * np.outer(slope, slope), index, index)

    @property
    def odds_ratios(self) -> pd.DataFrame:
        """Odds ratios for prevalent disease, by term."""
        labels = self._curve.labels()
        if self._formulas.prevalence is None:
            raise AttributeError("This model has no prevalence part, and so no odds ratios.")
        rows = [j for j, x in enumerate(labels) if x.part == "prevalence" and x.term != INTERCEPT]
        return self._exponentiated(rows, pd.Index([labels[j].term for j in rows], name="term"))

    @property
    def hazard_ratios(self) -> pd.DataFrame:
        """Hazard ratios for incident disease, by term."""
        ratios = self._curve.log_hazard_ratios()
        if ratios is None:
            raise AttributeError(
                f"This {self.model} model has no hazard ratios. The exponential, Weibull, spline, "
                "piecewise and semiparametric models have them, without scale or link='odds'."
            )
        inference = self._inference(lambda curve: (curve.log_hazard_ratios() or ratios)[1:])
        return inference.table(["log"] * len(ratios.labels), self._index_of(ratios.labels))

    def _index_of(self, labels: list[Label]) -> pd.Index:
        """Return the index of a table of ratios: with one event, their terms."""
        return pd.Index([label.term for label in labels], name="term")

    @property
    def varying_ratios(self) -> pd.DataFrame:
        """The hazard ratio of each `varying` term in each period, from start to stop."""
        if self._formulas.varying is None:
            raise AttributeError(
                "No effect varies over time in this fit: see varying= in pimix.fit."
            )
        return ratios_by_period(self._formulas.varying, self._curve, self._inference)

    def plot_varying(self, ax: "Axes | None" = None) -> "Axes":
        """Draw `varying_ratios` with their confidence limits against time, and return the axes.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default, those of a new figure.
        """
        return draw_ratios(self.varying_ratios, ax)

    @property
    def support(self) -> pd.DataFrame:
        """The intervals (left, right] on which a step estimate puts mass."""
        masses = self._curve.masses()
        if masses is None:
            raise AttributeError(f"The {self.model} model is smooth, and has no support points.")
        table = pd.DataFrame(masses)
        if self._formulas.strata is None:
            return table.drop(columns="stratum", errors="ignore")
        return table.assign(stratum=[self._formulas.stratum_labels[j] for j in table["stratum"]])

    @property
    def counts(self) -> dict[str, int]:
        """Rows read, used and dropped, with the reason, and people by kind of observation."""
        return dict(self._counts)

    @property
    def diagnostics(self) -> dict[str, Any]:
        """Iterations, the optimality gap, parameters on a bound, and the fit's warnings."""
        warnings = [note.message for note in self._notes]
        return {"on_bound": [], **deepcopy(self._diagnostics), "warnings": warnings}

    def _subjects(
        self, newdata: Data | None, covariates: Data | None = None
    ) -> tuple[pd.DataFrame, Covariates]:
        spell_table = self._recipe.spell_table(covariates)
        id = self._recipe.variables.spells_id
        if newdata is None and spell_table is not None:
            newdata = subset(spell_table, [str(id)]).drop_duplicates()
        if newdata is None and (needed := self._formulas.columns()):
            raise DataError(f"Risk depends on {listing(map(repr, needed))}: give them in newdata.")
        frame = pd.DataFrame(index=range(1)) if newdata is None else as_frame(newdata, self._uses())
        return frame, self._formulas.along(frame, spell_table, id)

    def _uses(self) -> Uses:
        """Return what a prediction reads each column of a file for."""
        return Uses(self._recipe.variables.spells_id) | self._formulas.uses()

    def _warn_if_unsettled(self) -> None:
        if not self.converged:
            causes = " ".join(note.message for note in self._notes if note.about_convergence)
            warn(f"This fit did not converge. {causes}", ConvergenceWarning)

    def _fitted(self, event: object = None, interpolate: bool = False) -> tuple[Fitted, bool]:
        """Return the curves of an event, and whether it is their complement that is wanted."""
        fitted = Fitted(self._curve, self._risk_uncertainty, self._replicates)
        if interpolate:
            if not isinstance(self._curve.untested(), StepCurve):
                raise ValueError("interpolate applies to the nonparametric estimate only.")
            fitted = fitted.changed(StepCurve.interpolated)
        return self._about(fitted, event)

    def _about(self, fitted: Fitted, event: object) -> tuple[Fitted, bool]:
        if event not in (None, "disease", ANY, NONE):
            raise ValueError(
                f"This fit has one event, and no {event!r}. For several, use fit_competing or "
                "fit_illness_death."
            )
        return fitted, event == NONE

    def _averages(
        self,
        population: tuple[Averager, list[Cell]],
        times: Floats,
        event: object,
        start: float | str | None,
    ) -> Averages:
        fitted, complement = self._fitted(event)
        averager, cells = population
        starts = checked_starts(averager.population.frame, start, self._curve, times)
        return Averages(fitted, averager, cells, starts, complement)

    def _competing(
        self, competing: Any, frame: pd.DataFrame
    ) -> Callable[[Asked, Indices], Functional]:
        """Return the way to some subjects' risks before another cause."""
        if isinstance(competing, Fit):
            raise TypeError(
                "competing is a table of known rates. To estimate them too, use fit_competing or "
                "fit_illness_death."
            )
        tables = Mortality.all_of(life_table(competing, self._recipe), frame)
        return partial(BeforeDeath.of, tables, self._curve)

    def _prediction(
        self, newdata: Data | None, covariates: Data | None, event: object, interpolate: bool
    ) -> Prediction:
        fitted, complement = self._fitted(event, interpolate)
        return Prediction(fitted, complement, self._recipe, *self._subjects(newdata, covariates))

    @property
    def _reanalysis(self) -> Reanalysis:
        return Reanalysis(
            self._recipe,
            self._formulas,
            self._curve,
            self._risk_uncertainty,
            self._counts,
            self.log_likelihood,
        )

    def risk(
        self,
        times: ArrayLike,
        newdata: Data | None = None,
        *,
        level: float = 0.95,
        interpolate: bool = False,
        start: float | str | None = None,
        part: ReportedPart = "total",
        covariates: Data | None = None,
        competing: Data | None = None,
        event: object = None,
    ) -> pd.DataFrame:
        """Return the cumulative risk of disease, prevalent or incident, by each time.

        Parameters
        ----------
        times
            Times since baseline. Risk at time 0 is the prevalence.
        newdata
            A row of covariates per subject. A model without covariates needs none.
        level
            The coverage of the confidence limits. The table's ``attrs["limits"]`` names their
            method, as it does for every question about risk.
        interpolate
            Spread each of the NPMLE's masses evenly over its interval, for a curve with no steps.
        start
            A time, or a column of `newdata` that holds one. Risk is then that of someone who is
            disease-free at that time.
        part
            ``"incident"`` is the risk less the prevalence: that of new disease after baseline. For
            the risk among those known to be disease-free at baseline, give ``start=0``.
        covariates
            For a fit whose covariates change: the subjects' paths, as a table like the fitted one.
            The first and the last spell reach on. Without it, `newdata` holds constant values.
        competing
            A life table of known death rates, so that risk is that of disease before death. Beside
            ``rate`` it has ``start`` and ``stop`` on the fit's scale of time; or else the ``age``
            at which each band begins, and `newdata` has the age at time 0. Any other column that
            `newdata` has too, such as sex, picks each subject's rates.
        event
            In a fit of several, the label of a cause or, for illness and death, ``"disease"`` or
            ``"death"``. By default it is the disease. ``"any"`` is whichever comes first, and
            ``"none"`` gives the chance of no event. At a `start`, the person has had none.

        Returns
        -------
        DataFrame
            A row per subject and time: `newdata`'s columns, then time, risk, se, lower, upper.

        Examples
        --------
        >>> cohort = pimix.simulate.cheung(5000, seed=1)
        >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
        >>> fit.risk([0, 5], {"x1": [1], "x2": [0.5]})["risk"].round(1).tolist()
        [0.1, 0.2]
        """
        moments = checked_times(times)
        prediction = self._prediction(newdata, covariates, event, interpolate)
        if competing is not None and prediction.complement:
            raise ValueError("A life table gives the risk of an event before death, not of none.")
        other = None if competing is None else self._competing(competing, prediction.frame)
        return prediction.risks(moments, level, start, part, other)

    def marginal_risk(
        self,
        data: Data,
        times: ArrayLike,
        *,
        at: Mapping[str, Any] | None = None,
        by: Columns | None = None,
        weights: str | None = None,
        level: float = 0.95,
        covariates: Data | None = None,
        start: float | str | None = None,
        event: object = None,
    ) -> pd.DataFrame:
        """Return the risk averaged over a population.

        Parameters
        ----------
        data
            The population. If it is the table that was fitted, it is weighted by the design, and
            the variance includes the sampling of its covariates. Any other table is a fixed
            standard population, weighted by the design's weight column if it has that.
        times
            Times since baseline.
        at
            Covariates to set for everyone, each to a value or to each of a list of values.
        by
            A column, or columns, whose groups are averaged separately.
        weights
            A column of weights that makes `data` a fixed standard population.
        level
            The coverage of the confidence limits.
        covariates
            The population's covariates that change, as in `risk`.
        start, event
            As in `risk`. With a start, everyone in the population is taken as disease-free then.

        Returns
        -------
        DataFrame
            A row per group, setting and time: the columns of `by` and `at`, then time, risk, se,
            lower and upper.

        Examples
        --------
        >>> cohort = pimix.simulate.cheung(5000, seed=1)
        >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
        >>> list(fit.marginal_risk(cohort, [5], at={"x1": [0, 1]}).columns)
        ['x1', 'time', 'risk', 'se', 'lower', 'upper']
        """
        moments = checked_times(times)
        population = self._reanalysis.cells(data, at, by, weights, covariates, start)
        return self._averages(population, moments, event, start).risks(moments, level)

    def risk_contrasts(
        self,
        data: Data,
        times: ArrayLike,
        *,
        at: Mapping[str, Any] | None = None,
        by: Columns | None = None,
        kind: Contrast = "difference",
        weights: str | None = None,
        level: float = 0.95,
        covariates: Data | None = None,
        start: float | str | None = None,
        event: object = None,
    ) -> pd.DataFrame:
        """Return the differences, or the ratios, of `marginal_risk`.

        Each setting in `at` is compared with the first, within each group. With one setting or
        none, each group in `by` is compared with the first group.

        Parameters
        ----------
        data, times, at, by
            As in `marginal_risk`.
        kind
            ``"difference"`` or ``"ratio"``.
        weights, level, covariates, start, event
            As in `marginal_risk`.

        Returns
        -------
        DataFrame
            A row per comparison and time: the columns of `by` and `at`, then time, estimate, se,
            lower, upper and p. Where a risk lies on the boundary, the confidence limits and p are
            found as in `RiskTable.contrasts`.

        Examples
        --------
        >>> cohort = pimix.simulate.cheung(5000, seed=1)
        >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
        >>> list(fit.risk_contrasts(cohort, [5], at={"x1": [0, 1]}).columns)
        ['x1', 'time', 'estimate', 'se', 'lower', 'upper', 'p']
        """
        if not self._formulas.columns():
            raise ValueError("This fit gives everyone one risk. Use risk_table, and its contrasts.")
        moments = checked_times(times)
        population = self._reanalysis.cells(data, at, by, weights, covariates, start)
        return self._averages(population, moments, event, start).contrasts(moments, kind, level)

    def time_to_risk(
        self,
        risk: ArrayLike,
        newdata: Data | None = None,
        *,
        level: float = 0.95,
        interpolate: bool = False,
        covariates: Data | None = None,
        start: float | str | None = None,
        event: object = None,
    ) -> pd.DataFrame:
        """Return when risk first reaches one threshold, or each of several.

        The confidence limits are the times at which those of `risk` reach it. A time is 0 if the
        prevalence does, and infinite if the risk, or a step estimate in its follow-up, never does.
        Times are on the fit's scale, whatever the start.

        Parameters
        ----------
        risk
            The threshold, or thresholds, such as 0.04 for 4%.
        newdata, level, interpolate, covariates, start, event
            As in `Fit.risk`.

        Returns
        -------
        DataFrame
            A row per subject and threshold: the columns of `newdata`, then risk, time, lower and
            upper.

        Examples
        --------
        >>> cohort = pimix.simulate.cheung(5000, seed=1)
        >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
        >>> fit.time_to_risk(0.2, {"x1": [1], "x2": [0.5]})["time"].round().tolist()
        [6.0]
        """
        prediction = self._prediction(newdata, covariates, event, interpolate)
        return prediction.crossings(np.array(risk, dtype=float, ndmin=1), level, start, interpolate)

    def _terms(self) -> list[Terms]:
        return self._formulas.parts()

    def test(self, terms: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Return joint Wald tests, indexed by term and part: statistic, df and p.

        Each is made in each part of the model and in all together.

        Parameters
        ----------
        terms
            What to test. By default the variables, each with all its categories, transforms and
            interactions. One may also be an interaction such as ``"hpv:age"``, a coefficient, or a
            sum such as ``"hpv + age"``.

        Examples
        --------
        >>> cohort = pimix.simulate.cheung(5000, seed=1)
        >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
        >>> fit.test("x1")["df"].tolist()
        [1, 1, 2]
        """
        return wald_tests(self._inference(), self._curve.labels(), self._terms(), terms)

    @property
    def _ties(self) -> str | None:
        """How a step baseline takes exact times. A "grouped" one is a window with one jump."""
        model = self._recipe.model
        if not isinstance(model, Semiparametric):
            return None
        return "grouped" if model.is_grouped else model.ties

    def residuals(
        self,
        data: Data,
        kind: Literal["martingale", "cox-snell", "score", "dfbeta"] = "martingale",
        *,
        covariates: Data | None = None,
    ) -> "pd.Series[float] | pd.DataFrame":
        """Return a residual for each row of the fitted table, or each subject of `Screens`.

        Parameters
        ----------
        data, covariates
            The tables that were fitted.
        kind
            ``"martingale"`` is observed less expected incident disease, whose mean is 0, and
            ``"cox-snell"`` is 1 less that. ``"score"`` has a column for each coefficient, and so
            has ``"dfbeta"``, which is about how much each would fall without the row. With
            several hazards, the first two kinds have a column for each.

        Examples
        --------
        >>> cohort = pimix.simulate.cheung(5000, seed=1)
        >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
        >>> float(abs(fit.residuals(cohort).mean()).round(6))
        0.0
        """
        check_residuals(kind)
        analysis = self._reanalysis.analysis(data, covariates, "residuals")
        return residuals(analysis, self._inference(), kind, self._ties)

    def prevalent_probability(
        self, data: Data, *, covariates: Data | None = None
    ) -> "pd.Series[float]":
        """Return each row's probability of having had disease at baseline.

        This is equation (4) of Cheung and others (2017). It is 1 or 0 where that is known, and NaN
        where a covariate is missing. With `Screens` there is a value for each subject.

        Parameters
        ----------
        data
            A table with the fit's outcome and covariates. It need not be the one that was fitted.
        covariates
            Its covariates that change, as in `risk`.

        Examples
        --------
        >>> cohort = pimix.simulate.cheung(5000, seed=1)
        >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
        >>> bool(fit.prevalent_probability(cohort).between(0, 1).all())
        True
        """
        if self._formulas.prevalence is None:
            raise ValueError("This model has no prevalence part.")
        return self._reanalysis.prevalent_probability(data, covariates)

    def _describe(self) -> list[str]:
        return describe(self)

    def _ratios_title(self) -> str:
        return "Hazard ratios for incident disease"

    def summary(self) -> Summary:
        """Return a readable account of the fit, which also shows as tables in a notebook."""
        return summarise(self)

    def plot(
        self,
        newdata: Data | None = None,
        *,
        times: ArrayLike | None = None,
        level: float = 0.95,
        interpolate: bool = False,
        ax: "Axes | None" = None,
        covariates: Data | None = None,
        event: object = None,
    ) -> "Axes":
        """Draw risk against time with its pointwise band, and return the matplotlib axes.

        There is a curve for each row of `newdata`, or by default one at the mean of every term.

        Parameters
        ----------
        newdata
            As in `risk`.
        times
            The times at which the curves are worked out. By default, a fine grid over follow-up.
        ax
            The matplotlib axes to draw on. By default, those of a new figure.
        level, interpolate, covariates, event
            As in `risk`.
        """
        if newdata is None and covariates is None:
            people = self._average
            labels = plots.average_labels(self._formulas)
        else:
            frame, people = self._subjects(newdata, covariates)
            shown = [self._recipe.variables.spells_id, *self._formulas.columns()]
            labels = plots.row_labels(frame, [x for x in shown if x and find(frame, x) is not None])
        grid = None if times is None else np.sort(checked_times(times))
        return plots.risk_curves(*self._fitted(event, interpolate), people, labels, grid, level, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as versioned JSON, which `pimix.load` opens in every later release.

        Parameters
        ----------
        path
            The file. Any that is there is replaced only once the new one is whole.
        """
        saving.write(self, path)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return (
            f"<pimix.Fit: {self.model}, {self._counts['people']:,} people, "
            f"log-likelihood {self.log_likelihood:.3f}{state}>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote. No code from the file is run.

    Parameters
    ----------
    path
        The file, from this release or any earlier one.

    Examples
    --------
    >>> cohort = pimix.simulate.cheung(1000, seed=1)
    >>> pimix.fit(cohort, pimix.Intervals("L", "R", "C")).save("fit.json")
    >>> pimix.load("fit.json").model
    'weibull'
    """
    fit = saving.read(path, Fit)
    fit._warn_if_unsettled()
    return fit
