"""The result of every fitting function."""

import os
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import ConvergenceWarning, DataError, Note, listing, warn
from pimix._types import Data, Floats
from pimix.data.cohort import Covariates
from pimix.data.selection import Formulas
from pimix.formulas.matrix import INTERCEPT
from pimix.formulas.terms import Terms
from pimix.formulas.uses import Uses
from pimix.frames.categories import incomplete
from pimix.frames.columns import find, numbers, refuse, subset
from pimix.frames.sources import as_frame
from pimix.models.curve import Curve, Limits, Precision
from pimix.results import marginal, plots, summary
from pimix.results.coefficients import Inference, View, coefficient_view, label_index
from pimix.results.life_tables import Mortality, is_by_age, outliving
from pimix.results.population import as_fitted, as_standard, cells_of, settings_of
from pimix.results.questions import crossing_columns, own_risk, split_columns
from pimix.results.recovery import Contrast
from pimix.results.residuals import check_residuals, residuals
from pimix.results.risk import beside, checked_times, risk_columns
from pimix.results.risk_contrasts import risk_contrast_table
from pimix.results.varying import draw_ratios, ratios_by_period
from pimix.results.wald import wald_tests
from pimix.sampling.analysis import Analysis
from pimix.sampling.partition import Columns
from pimix.sampling.recipe import Recipe
from pimix.saving import files as saving

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Part = Literal["total", "incident"]


def check_part(part: str) -> str:
    """Refuse an unknown part of the risk."""
    if part not in ("total", "incident"):
        raise ValueError(f"part must be 'total' or 'incident', not {part!r}.")
    return part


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
    aic, bic
        Under a sampling design, `aic` is the design-based criterion and `bic` is NaN.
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
    _precision: Precision
    _risk_precision: Precision
    _formulas: Formulas
    _recipe: Recipe
    _average: Covariates  # the mean of every term, once for each baseline
    _counts: dict[str, int]
    _diagnostics: dict[str, Any]
    _notes: tuple[Note, ...] = ()
    _replicates: tuple[Curve, ...] = ()
    _profile_limits: Limits = field(default_factory=dict)

    def _inference(self, view: View = coefficient_view) -> Inference:
        return Inference.of(view, self._curve, self._precision, self._replicates)

    @property
    def coefficients(self) -> pd.DataFrame:
        """Estimates, standard errors, 95% limits and p-values, indexed by part and term."""
        labels = self._curve.labels()
        table = self._inference().table([label.link for label in labels], label_index(labels))
        for term, limits in self._profile_limits.items():
            table.loc[("test", term), ["lower", "upper"]] = limits
        return table

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        labels, inference = self._curve.labels(), self._inference()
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
        index = pd.Index([labels[j].term for j in rows], name="term")
        inference = self._inference(lambda c: (coefficient_view(c)[0][rows], c.reporting()[rows]))
        return inference.table(["log"] * len(rows), index)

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
        return inference.table(["log"] * len(ratios[0]), pd.Index(ratios[0], name="term"))

    @property
    def varying_ratios(self) -> pd.DataFrame:
        """The hazard ratios of the `varying` terms in each period: term, start, stop and limits."""
        if self._formulas.varying is None:
            raise AttributeError(
                "No effect varies over time in this fit: see varying= in pimix.fit."
            )
        return ratios_by_period(self._formulas.varying, self._curve, self._inference)

    def plot_varying(self, ax: "Axes | None" = None) -> "Axes":
        """Draw `varying_ratios` with their limits against time, and return the axes."""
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
        spans, id = self._recipe.spans(covariates), self._recipe.variables.spans_id
        if newdata is None and spans is not None:
            newdata = subset(spans, [str(id)]).drop_duplicates()
        if newdata is None and (needed := self._formulas.columns()):
            raise DataError(f"Risk depends on {listing(map(repr, needed))}: give them in newdata.")
        frame = pd.DataFrame(index=range(1)) if newdata is None else as_frame(newdata, self._uses())
        return frame, self._formulas.along(frame, spans, id)

    def _uses(self) -> Uses:
        """Return what a prediction reads each column of a file for."""
        return Uses(self._recipe.variables.spans_id) | self._formulas.uses()

    def _table(self, data: Data, by: Columns | None = None) -> pd.DataFrame:
        return self._recipe.table(data, by, self._formulas.uses())

    def _warn_if_unsettled(self) -> None:
        if not self.converged:
            causes = " ".join(note.message for note in self._notes if note.about_convergence)
            warn(f"This fit did not converge. {causes}", ConvergenceWarning)

    def _curves(self, interpolate: bool) -> tuple[Curve, Precision, tuple[Curve, ...]]:
        curves = (self._curve, *self._replicates)
        if interpolate:
            curves = tuple(curve.interpolated() for curve in curves)
        return curves[0], self._risk_precision, curves[1:]

    def risk(
        self,
        times: ArrayLike,
        newdata: Data | None = None,
        *,
        level: float = 0.95,
        interpolate: bool = False,
        start: float | str | None = None,
        part: Part = "total",
        covariates: Data | None = None,
        competing: Data | None = None,
    ) -> pd.DataFrame:
        """Return the cumulative risk of disease, prevalent or incident, by each time.

        Parameters
        ----------
        times
            Times since baseline. Risk at time 0 is the prevalence.
        newdata
            A row of covariates per subject. A model without covariates needs none.
        level
            The coverage of the limits: percentiles after a bootstrap, and otherwise Wald limits
            from the complementary log-log scale. On a boundary, for the spline and for the NPMLE of
            interval-censored times, they come from the profile likelihood.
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
            The first and the last span reach on. Without it, `newdata` holds constant values.
        competing
            A life table of known death rates, so that risk is that of disease before death. Beside
            ``rate`` it has ``start`` and ``stop`` on the fit's scale of time; or else the ``age``
            at which each band begins, and `newdata` has the age at time 0. Any other column that
            `newdata` has too, such as sex, picks each subject's rates.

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
        moments, (frame, people) = checked_times(times), self._subjects(newdata, covariates)
        entry, is_incident = self._entry(frame), check_part(part) == "incident"
        curves, starts = self._curves(interpolate), None
        if start is not None:
            named = isinstance(start, str)
            starts = numbers(frame, str(start)) if named else np.full(len(frame), float(start))
            if not ((starts >= 0) & (starts <= moments.min(initial=np.inf))).all():
                raise DataError("start must lie between 0 and every time.")
        is_split = start is None and people.prevalence is not None

        def columns_at(at: Floats) -> dict[str, Floats]:
            if is_split and (is_incident or entry is not None):
                return split_columns(curves, people, at, level, entry, is_incident)
            return risk_columns(*curves, people, at, level, starts)

        if competing is None:
            return beside(frame, len(moments), columns_at(moments))
        tables = Mortality.all_of(self._life_table(competing), frame)
        own = partial(
            own_risk, curves[0], part if is_split else "total" if start is None else "free"
        )
        begun = next((x for x in (starts, entry) if x is not None), np.zeros(len(frame)))
        columns = outliving(columns_at, own, curves[0], people, moments, begun, tables)
        return beside(frame, len(moments), columns)

    def _life_table(self, competing: Data) -> pd.DataFrame:
        if isinstance(competing, Fit):
            raise TypeError(
                "competing is a table of known rates. To estimate them too, use fit_competing or "
                "fit_illness_death."
            )
        if not isinstance(getattr(self._recipe, "ending", ""), str):
            raise ValueError(
                "This fit allows for death already: a life table would count it twice."
            )
        table = as_frame(competing)
        if is_by_age(table) and getattr(self._recipe.variables.outcome, "entry", None) is not None:
            raise DataError(
                "With delayed entry, time may be age itself. Give the life table the columns start "
                "and stop, on the fit's scale of time, in place of age."
            )
        return table

    def _entry(self, frame: pd.DataFrame) -> Floats | None:
        """Return the subjects' times of entry, if they have them and prevalence is at entry."""
        name = getattr(self._recipe.variables.outcome, "entry", None)
        if name is None or self._formulas.prevalence is None or find(frame, name) is None:
            return None
        entry = numbers(frame, name)
        refuse(frame, ~((entry >= 0) & (entry < np.inf)), f"Column {name!r} is not a time", "")
        return entry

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
            The coverage of the limits.
        covariates
            The population's covariates that change, as in `risk`.

        Examples
        --------
        >>> cohort = pimix.simulate.cheung(5000, seed=1)
        >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
        >>> list(fit.marginal_risk(cohort, [5], at={"x1": [0, 1]}).columns)
        ['x1', 'time', 'risk', 'se', 'lower', 'upper']
        """
        moments, settings = checked_times(times), settings_of(at, self._formulas.columns())
        averager = self._averager(self._table(data, by), list(settings[0]), weights, by, covariates)
        cells = cells_of(averager.population, self._formulas, settings, by)
        return marginal.marginal_table(
            self._curve, self._replicates, averager, cells, moments, level
        )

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
    ) -> pd.DataFrame:
        """Return the differences, or the ratios, of `marginal_risk`: estimate, se, limits and p.

        Each setting in `at` is compared with the first, within each group. With one setting or
        none, each group in `by` is compared with the first group.

        Examples
        --------
        >>> cohort = pimix.simulate.cheung(5000, seed=1)
        >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
        >>> list(fit.risk_contrasts(cohort, [5], at={"x1": [0, 1]}).columns)
        ['x1', 'time', 'estimate', 'se', 'lower', 'upper', 'p']
        """
        if not self._formulas.columns():
            raise ValueError("This fit gives everyone one risk. Use risk_table, and its contrasts.")
        moments, settings = checked_times(times), settings_of(at, self._formulas.columns())
        averager = self._averager(self._table(data, by), list(settings[0]), weights, by, covariates)
        cells, curves = (
            cells_of(averager.population, self._formulas, settings, by),
            self._replicates,
        )
        return risk_contrast_table((self._curve, *curves), averager, cells, moments, kind, level)

    def time_to_risk(
        self,
        risk: ArrayLike,
        newdata: Data | None = None,
        *,
        level: float = 0.95,
        interpolate: bool = False,
        covariates: Data | None = None,
    ) -> pd.DataFrame:
        """Return when risk first reaches one threshold, or each of several: time, lower and upper.

        The limits are the times at which those of `risk` reach it. A time is 0 if the prevalence
        does, and infinite if a step estimate never does within its follow-up.

        Examples
        --------
        >>> cohort = pimix.simulate.cheung(5000, seed=1)
        >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
        >>> fit.time_to_risk(0.2, {"x1": [1], "x2": [0.5]})["time"].round().tolist()
        [6.0]
        """
        (frame, people), risks = (
            self._subjects(newdata, covariates),
            np.array(risk, dtype=float, ndmin=1),
        )
        if self._entry(frame) is not None:
            raise ValueError("time_to_risk counts from time 0: leave entry out of newdata.")
        columns = crossing_columns(self._curves(interpolate), people, risks, level, interpolate)
        return beside(frame, len(risks), columns)

    def _terms(self) -> list[Terms]:
        return self._formulas.parts()

    def test(self, terms: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Return joint Wald tests, indexed by term and part: statistic, df and p.

        Each is made in each part of the model and in all together. By default the terms are the
        variables, each with all its categories, transforms and interactions. One may also be an
        interaction such as ``"hpv:age"``, a coefficient, or a sum such as ``"hpv + age"``.

        Examples
        --------
        >>> cohort = pimix.simulate.cheung(5000, seed=1)
        >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
        >>> fit.test("x1")["df"].tolist()
        [1, 1, 2]
        """
        return wald_tests(self._inference(), self._curve.labels(), self._terms(), terms)

    def _averager(
        self,
        frame: pd.DataFrame,
        fixed: list[str],
        weights: str | None,
        by: Columns | None = None,
        covariates: Data | None = None,
    ) -> marginal.Averager:
        population, spans = None, self._recipe.spans(covariates)
        if weights is None:
            fitted = self._recipe, self._curve, self._counts, self.log_likelihood
            population = as_fitted(frame, *fitted, by, spans)
        if population is None:
            given = [*fixed, *([] if spans is None else spans.columns)]
            needed = [name for name in self._formulas.columns() if name not in given]
            population, notes = as_standard(frame, self._recipe, needed, weights, by)
            for note in notes:
                note.issue()
        analysis, id = population.analysis, self._recipe.variables.spans_id
        population = replace(
            population, analysis=analysis and analysis.for_risk(), spans=spans, id=id
        )
        return marginal.Averager.of(population, self._risk_precision)

    def _analysis(self, data: Data, covariates: Data | None, name: str) -> Analysis:
        """Return this fit's analysis again, from the tables that were fitted."""
        fitted, spans = (
            (self._curve, self._counts, self.log_likelihood),
            self._recipe.spans(covariates),
        )
        population = as_fitted(self._table(data), self._recipe, *fitted, None, spans)
        if population is None or population.analysis is None:
            more = ", and their covariates" * (self._recipe.variables.spans_id is not None)
            raise DataError(f"{name} needs the very rows that were fitted{more}, and these differ.")
        return population.analysis

    @property
    def _is_grouped(self) -> bool:
        """Whether an exact time stands for a window with one jump of the baseline."""
        options = (getattr(self._recipe.model, name, None) for name in ("ties", "link"))
        return self._curve.is_step and bool({"grouped", "odds"} & set(options))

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
        kind
            ``"martingale"`` is observed less expected incident disease, whose mean is 0, and
            ``"cox-snell"`` is 1 less that. ``"score"`` has a column for each coefficient, and so
            has ``"dfbeta"``, which is about how much each would fall without the row.

        Examples
        --------
        >>> cohort = pimix.simulate.cheung(5000, seed=1)
        >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
        >>> float(abs(fit.residuals(cohort).mean()).round(6))
        0.0
        """
        check_residuals(kind)
        analysis = self._analysis(data, covariates, "residuals")
        return residuals(analysis, self._inference(), kind, self._is_grouped)

    def prevalent_probability(
        self, data: Data, *, covariates: Data | None = None
    ) -> "pd.Series[float]":
        """Return each row's probability of having had disease at baseline: Cheung (4).

        It is 1 or 0 where that is known, and NaN where a covariate is missing. With `Screens`
        there is a value for each subject.

        Examples
        --------
        >>> cohort = pimix.simulate.cheung(5000, seed=1)
        >>> fit = pimix.fit(cohort, pimix.Intervals("L", "R", "C"), "x1 + x2")
        >>> bool(fit.prevalent_probability(cohort).between(0, 1).all())
        True
        """
        if self._formulas.prevalence is None:
            raise ValueError("This model has no prevalence part.")
        spans, wanted = self._recipe.spans(covariates), self._recipe.variables
        columns = [x for x in self._formulas.columns() if spans is None or x not in spans]
        frame, onsets, *_ = wanted.outcome._observe(self._table(data), columns)
        complete = np.ones(len(frame), dtype=bool)
        for missing in incomplete(frame, columns).values():
            complete &= ~missing
        rows, result = np.flatnonzero(complete), np.full(len(frame), np.nan)
        people = self._formulas.along(frame.take(rows), spans, wanted.spans_id)
        result[rows] = self._curve.prevalent_probability(people, onsets.take(rows))
        return pd.Series(result, frame.index, name="prevalent_probability")

    def _describe(self) -> list[str]:
        return summary.describe(self)

    def _ratios_title(self) -> str:
        return "Hazard ratios for incident disease"

    def summary(self) -> summary.Summary:
        """Return a readable account of the fit, which also shows as tables in a notebook."""
        return summary.summarise(self)

    def plot(
        self,
        newdata: Data | None = None,
        *,
        times: ArrayLike | None = None,
        level: float = 0.95,
        interpolate: bool = False,
        ax: "Axes | None" = None,
        covariates: Data | None = None,
    ) -> "Axes":
        """Draw risk against time with its pointwise band, and return the matplotlib axes.

        There is a curve for each row of `newdata`, or by default one at the mean of every term.
        """
        if newdata is None and covariates is None:
            people, labels = self._average, plots.average_labels(self._formulas)
        else:
            frame, people = self._subjects(newdata, covariates)
            shown = [self._recipe.variables.spans_id, *self._formulas.columns()]
            labels = plots.row_labels(frame, [x for x in shown if x and find(frame, x) is not None])
        grid = None if times is None else np.sort(checked_times(times))
        return plots.risk_curves(*self._curves(interpolate), people, labels, grid, level, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as versioned JSON, which `pimix.load` opens in every later release."""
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
