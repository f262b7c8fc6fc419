"""The result of `fit_states`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import DataError, listing
from pimix._threads import Workers
from pimix._types import Data, Floats, Indices
from pimix.formulas.matrix import INTERCEPT
from pimix.formulas.uses import Uses
from pimix.inference.states import StatesRecipe
from pimix.models.states.curve import StatesCurve, choices_of
from pimix.models.states.likelihood import StatesLikelihood
from pimix.models.states.panel import Panel
from pimix.models.states.scheme import INITIAL
from pimix.results import plots
from pimix.results.coefficients import label_index
from pimix.results.fit import Fit
from pimix.results.limits.choice import limits
from pimix.results.limits.contrasts import paired_contrasts
from pimix.results.limits.functional import Fitted, Functional, Limits, Method, with_methods
from pimix.results.limits.recovery import Contrast, check_kind
from pimix.results.questions.crossings import first_step
from pimix.results.questions.outlooks import Outlooks
from pimix.results.questions.population import cell_table, paired
from pimix.results.questions.prediction import checked_risks
from pimix.results.questions.residuals import check_residuals
from pimix.results.questions.risk import beside, checked_times
from pimix.results.questions.states import (
    Amounts,
    Outlook,
    PeriodRates,
    StateChances,
    posterior_of,
    result_chances,
)
from pimix.results.questions.wald import wald_tests
from pimix.results.summary import describe_design
from pimix.sampling.partition import Columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Event = str | Sequence[str] | None
_SEARCHED = 2**24  # times, evenly spaced in their log, among which a crossing is found


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StatesFit(Fit):
    """A fitted hidden Markov process. `fit_states` and `pimix.load` create it.

    The parts of `coefficients` are the moves, on the log rate; ``initial``; and the tests, on the
    log odds of each result against the first listed.

    A question is about people at their first row, which is at the origin or else at time 0. Each is
    a row of `newdata`, which beside the covariates may hold that row's state and results.

    Examples
    --------
    >>> visits = pimix.simulate.witte(2000, seed=1)
    >>> visits["state"] = visits["confirmed"].map({0: "well", 1: "ill"})
    >>> tests = {"screen": {"well": [0, 1], "ill": [1, 0]}}
    >>> outcome = pimix.States("id", "time", "state")
    >>> fit = pimix.fit_states(visits, outcome, ["well -> ill"], tests=tests, origin=0)
    >>> list(fit.rates().columns)
    ['move', 'rate', 'se', 'lower', 'upper']
    """

    _curve: StatesCurve  # type: ignore[assignment]
    _recipe: StatesRecipe  # type: ignore[assignment]

    @property
    def _outlooks(self) -> Outlooks:
        return Outlooks(self._recipe, self._curve)

    def _uses(self) -> Uses:
        return self._outlooks.uses()

    @property
    def _whole(self) -> Fitted:
        curve: Any = self._curve
        return Fitted(curve, self._risk_uncertainty, self._replicates)

    def _limits(self, functional: Functional, level: float) -> Limits:
        """Return the usual limits. What has run to 0 has no log, and gets them on its own scale."""
        found = limits(functional, self._whole, level)
        is_zero = (found.estimate < 1e-3 * found.se) & (found.method == Method.WALD)
        reach = found.estimate + self._uncertainty.reference.radius(level) * found.se
        upper = np.where(is_zero, np.minimum(reach, found.upper), found.upper)
        return found._replace(upper=upper)

    def _describe(self) -> list[str]:
        scheme = self._curve.scheme
        lines = [f"Model: Markov process in continuous time, on {', '.join(scheme.states)}"]
        lines += [f"Entered at a known time: {scheme.named(scheme.exact)}"] * bool(scheme.exact)
        lines += [f"Tests: {', '.join(x.name for x in scheme.tests)}"] * bool(scheme.tests)
        if scheme.origin is not None:
            lines.append(f"Origin: everyone is in {scheme.states[0]} at time {scheme.origin:g}")
        if self._recipe.prior is not None:
            lines.append("Prior: log-F(1, 1) on every coefficient but the intercepts")
        return lines + describe_design(self._recipe.design, self._recipe.domain, self._uncertainty)

    def _ratios_title(self) -> str:
        return "Rate ratios"

    def _ratios(self, parts: Sequence[str]) -> pd.DataFrame:
        labels = self._curve.labels()
        pairs = enumerate(zip(labels, self._curve.term_names(), strict=True))
        rows = [j for j, (label, term) in pairs if label.part in parts and term != INTERCEPT]
        return self._exponentiated(rows, label_index([labels[j] for j in rows]))

    @property
    def hazard_ratios(self) -> pd.DataFrame:
        """Rate ratios, by move and term."""
        return self._ratios(self._curve.scheme.move_names)

    @property
    def odds_ratios(self) -> pd.DataFrame:
        """Odds ratios of each state at the first row, against the first state."""
        if not self._curve.scheme.opening:
            raise AttributeError("This model has no initial formula, and so no odds ratios.")
        return self._ratios([INITIAL])

    @property
    def accuracy(self) -> pd.DataFrame:
        """The chance of each result with its 95% limits, by test, state and result.

        With an `accuracy` formula, they are at the mean of its terms.
        """
        curve = self._curve
        places = {
            (assay.name, curve.scheme.states[state], assay.results[result]): slot
            for test, assay, reading, slots in choices_of(curve.scheme)
            for state in (reading.states if test else ())
            for result, slot in zip(reading.results, slots, strict=True)
        }
        tests = [test.name for test in curve.scheme.tests]
        states = list(curve.scheme.states)
        places = dict(
            sorted(places.items(), key=lambda x: (tests.index(x[0][0]), states.index(x[0][1])))
        )
        at_means = curve.at_means()
        bases = curve.bases()

        def chances(theta: Floats) -> Floats:
            return result_chances(curve, at_means @ theta + bases)[[*places.values()]]

        answers = self._limits(Amounts(chances, are_chances=True), 0.95)
        levels = [tests, states, list(dict.fromkeys(key[2] for key in places))]
        codes = [[level.index(key[j]) for key in places] for j, level in enumerate(levels)]
        index = pd.MultiIndex(levels, codes, names=["test", "state", "result"])
        table = pd.DataFrame(answers.columns("estimate"), index)
        return with_methods(table, answers.method)

    def _event(self, event: object) -> tuple[int, ...]:
        scheme = self._curve.scheme
        if event is not None and (states := scheme.places(event, "event")):
            return states
        if event is None and len(scheme.absorbing) == 1:
            return tuple(scheme.absorbing)
        raise ValueError(
            f"event must name a state, or a list of them: {listing(map(repr, scheme.states), 12)}."
        )

    def _outlook(
        self, newdata: Data | None, history: Data | None, start: Any, event: tuple[int, ...]
    ) -> Outlook:
        outlooks = self._outlooks
        people = outlooks.at_first(newdata) if history is None else outlooks.after(history, newdata)
        return outlooks.starting(people, start, event)

    def _times(self, times: ArrayLike, outlook: Outlook) -> Floats:
        moments = checked_times(times)
        if (moments[:, None] < (outlook.paths.last_times() - outlook.zero)[None] - 1e-9).any():
            raise DataError("times must not be before the origin, or before start.")
        outlook.warn_if_late(self._curve, moments)
        return moments

    def risk(  # type: ignore[override]
        self,
        times: ArrayLike,
        newdata: Data | None = None,
        *,
        event: Event = None,
        history: Data | None = None,
        start: float | str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the chance of having been in some states by each time.

        It includes the chance of being there already, and nobody is treated on the way.

        Parameters
        ----------
        times
            Times on the data's scale. With `history`, they are times since each person's last row.
        newdata
            A row per person. With `history`, it may add covariates that do not change.
        event
            A state, or a list of them. By default the absorbing state, if there is just one.
        history
            Rows as in the data. Risk then runs from each person's last, given all their results.
        start
            A time, or a column of `newdata` that holds one. Risk is then that of someone who at
            that time is in none of those states, and in no exact one.
        level
            The coverage of the confidence limits.

        Returns
        -------
        DataFrame
            A row per person and time: `newdata`'s columns or the id; time, risk, se, lower, upper.
        """
        states = self._event(event)
        outlook = self._outlook(newdata, history, start, states)
        moments = self._times(times, outlook)
        chances = self._outlooks.chances(outlook, moments, states, ever=True)
        answers = self._limits(chances, level)
        columns = {"time": chances.time, **answers.columns()}
        return with_methods(beside(outlook.shown, len(moments), columns), answers.method)

    def occupancy(
        self,
        times: ArrayLike,
        newdata: Data | None = None,
        *,
        history: Data | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the chance of being in each state at each time.

        Parameters
        ----------
        times, newdata, history, level
            As in `risk`.

        Returns
        -------
        DataFrame
            A row per person, time and state: time, state, probability, se, lower and upper.
        """
        names = self._curve.scheme.states
        outlook = self._outlook(newdata, history, None, ())
        moments = self._times(times, outlook)
        each = [self._outlooks.chances(outlook, moments, (s,), False) for s in range(len(names))]
        by_state = [self._limits(chances, level) for chances in each]
        answers = Limits(*(np.column_stack(x).ravel() for x in zip(*by_state, strict=True)))
        keys = {"time": each[0].time.repeat(len(names)), "state": list(names) * len(each[0].time)}
        table = beside(
            outlook.shown, len(moments) * len(names), keys | answers.columns("probability")
        )
        return with_methods(table, answers.method)

    def _by_period(
        self, rates: PeriodRates, shown: pd.DataFrame, key: str, names: list[str], columns: Any
    ) -> pd.DataFrame:
        """Return a row for each person, period and name. With no breaks, periods are not shown."""
        edges = np.array([*rates.starts, np.inf])
        keys: dict[str, Any] = (
            {"start": edges[:-1], "stop": edges[1:]} if self._curve.breaks else {}
        )
        keys = {name: np.tile(x.repeat(len(names)), len(shown)) for name, x in keys.items()}
        keys[key] = names * (len(shown) * len(rates.starts))
        return beside(shown, len(rates.starts) * len(names), keys | columns)

    def rates(self, newdata: Data | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return the rate of each move.

        Parameters
        ----------
        newdata, level
            As in `risk`.

        Returns
        -------
        DataFrame
            A row per person and move: move, rate, se, lower and upper. With breaks there is one
            for each period too, from its start to its stop.
        """
        outlook = self._outlooks.at_first(newdata, "rate")
        rates = PeriodRates.of(self._curve, outlook)
        answers = self._limits(Amounts(lambda theta: rates.rates(theta).ravel()), level)
        names = self._curve.scheme.move_names
        table = self._by_period(rates, outlook.shown, "move", names, answers.columns("rate"))
        return with_methods(table, answers.method)

    def stays(
        self, newdata: Data | None = None, *, until: float = np.inf, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the mean length of one stay in each state, and the total time expected there.

        Absorbing states are left out. The total is infinite in a state that people return to for
        ever. With breaks, the mean is that at a period's rates, and the total that within it.

        Parameters
        ----------
        newdata, level
            As in `risk`.
        until
            The time up to which the total is counted.

        Returns
        -------
        DataFrame
            A row per person and state: state; mean, se, lower and upper; and total, total_se,
            total_lower and total_upper.
        """
        scheme = self._curve.scheme
        kept = [s for s in range(len(scheme.states)) if s not in scheme.absorbing]
        outlook = self._outlooks.at_first(newdata)
        rates = PeriodRates.of(self._curve, outlook)
        mean = self._limits(Amounts(lambda x: rates.mean_stays(x)[..., kept].ravel()), level)
        total = self._limits(
            Amounts(lambda x: rates.total_times(x, until)[..., kept].ravel()), level
        )
        totals = zip(("total", "total_se", "total_lower", "total_upper"), total[:4], strict=True)
        columns = mean.columns("mean") | dict(totals)
        names = [scheme.states[s] for s in kept]
        return with_methods(
            self._by_period(rates, outlook.shown, "state", names, columns), mean.method
        )

    def posterior(self, data: Data) -> pd.DataFrame:
        """Return the chance of each state at each row, given all of the person's rows.

        Parameters
        ----------
        data
            Rows as in the fitted table. It need not be that one.

        Returns
        -------
        DataFrame
            A column for each state, with the index of `data`. Someone who lacks a covariate has
            missing values.
        """
        curve = self._curve
        frame = self._outlooks.table(data)
        rows = self._recipe.rows(frame, curve.scheme, curve.columns())
        everyone = replace(self._recipe, design=None, domain=None)
        panel: Any = everyone.with_panel(everyone.sample(frame, rows), curve, rows).selection.cohort
        own = ~panel.paths.is_added
        chances = np.full((len(frame), len(curve.scheme.states)), np.nan)
        chances[panel.paths.source[own]] = posterior_of(curve, panel, curve.theta)[own]
        return pd.DataFrame(chances, frame.index, list(curve.scheme.states))

    def prevalent_probability(  # type: ignore[override]
        self, data: Data, *, event: Event = None
    ) -> "pd.Series[float]":
        """Return each person's chance of having been in some states at their first row.

        Parameters
        ----------
        data
            As in `posterior`.
        event
            As in `risk`.
        """
        frame = self._outlooks.table(data)
        subjects = self._recipe.subjects(frame, self._curve.scheme)
        first = self.posterior(frame).to_numpy()[subjects.order[subjects.starts[:-1]]]
        chances: pd.Series[float] = pd.Series(first[:, self._event(event)].sum(1), subjects.labels)
        return chances.rename("prevalent_probability")

    def marginal_risk(  # type: ignore[override]
        self,
        data: Data,
        times: ArrayLike,
        *,
        event: Event = None,
        at: Mapping[str, Any] | None = None,
        by: Columns | None = None,
        weights: str | None = None,
        start: float | str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return `risk` averaged over people's first rows, which count as a fixed population.

        Parameters
        ----------
        data, times, at, by, weights, level
            As in `Fit.marginal_risk`.
        event, start
            As in `risk`.
        """
        moments = checked_times(times)
        cells, means = self._outlooks.means(
            data, moments, at, by, weights, start, self._event(event)
        )
        self._times(moments, means.chances.outlook)
        answers = self._limits(means, level)
        return with_methods(cell_table(cells, moments, answers.columns()), answers.method)

    def risk_contrasts(  # type: ignore[override]
        self,
        data: Data,
        times: ArrayLike,
        *,
        event: Event = None,
        at: Mapping[str, Any] | None = None,
        by: Columns | None = None,
        kind: Contrast = "difference",
        weights: str | None = None,
        start: float | str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the differences, or the ratios, of `marginal_risk`.

        Parameters
        ----------
        data, times, at, by, kind, weights, level
            As in `Fit.risk_contrasts`.
        event, start
            As in `risk`.
        """
        check_kind(kind)
        moments = checked_times(times)
        cells, means = self._outlooks.means(
            data, moments, at, by, weights, start, self._event(event)
        )
        self._times(moments, means.chances.outlook)
        places = np.arange(len(cells) * len(moments)).reshape(len(cells), -1)
        of_cell = dict(zip(map(id, cells), places, strict=True))
        pairs = paired(cells)
        top, bottom = (
            np.concatenate([of_cell[id(x)] for x in side]) for side in zip(*pairs, strict=True)
        )
        columns, method = paired_contrasts(means, self._whole, top, bottom, kind, level)
        table = cell_table([cell for cell, _ in pairs], moments, columns)
        return with_methods(table, np.full(len(table), method, dtype=object))

    def time_to_risk(  # type: ignore[override]
        self,
        risk: ArrayLike,
        newdata: Data | None = None,
        *,
        event: Event = None,
        history: Data | None = None,
        start: float | str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return when `risk` first reaches one threshold, or each of several.

        The confidence limits are the times at which those of `risk` reach it.

        Parameters
        ----------
        risk
            The threshold, or thresholds, such as 0.04 for 4%.
        newdata, event, history, start, level
            As in `risk`.
        """
        thresholds = checked_risks(np.array(risk, dtype=float, ndmin=1))
        states = self._event(event)
        outlook = self._outlook(newdata, history, start, states)
        person = np.repeat(np.arange(len(outlook.zero)), len(thresholds))
        goals = np.tile(thresholds, len(outlook.zero))
        first = (outlook.paths.last_times() - outlook.zero)[person]
        longest = 1e3 * (self._curve.horizon - (self._curve.scheme.origin or 0.0))

        def time_at(rows: Indices, step: Indices) -> Floats:
            return np.asarray(first[rows] + (step > 0) * longest * 1e-9 ** (1 - step / _SEARCHED))

        def reached(figure: int) -> Floats:
            def is_reached(rows: Indices, step: Indices) -> Any:
                time = time_at(rows, step)
                chances = StateChances(outlook, person[rows], time, states, True, self._curve)
                return self._limits(chances, level).figures[figure] >= goals[rows]

            step = first_step(is_reached, len(goals), _SEARCHED)
            return np.where(step < _SEARCHED, time_at(np.arange(len(goals)), step), np.inf)

        columns = {"risk": goals, "time": reached(0), "lower": reached(3), "upper": reached(2)}
        usual = self._limits(self._outlooks.chances(outlook, first[:1] + 1, states, True), level)
        table = beside(outlook.shown, len(thresholds), columns)
        return with_methods(table, usual.method.repeat(len(thresholds)))

    def test(self, terms: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Return joint Wald tests, as `Fit.test` does. A shared coefficient counts once.

        Parameters
        ----------
        terms
            As in `Fit.test`.
        """
        curve = self._curve
        rows = np.flatnonzero(curve.firsts())
        matrix = curve.reporting()[rows]
        pairs = list(zip(curve.labels(), curve.term_names(), strict=True))
        labels = [pairs[j][0]._replace(term=pairs[j][1]) for j in rows]
        inference = self._inference(lambda own: (matrix @ own.theta, matrix))
        return wald_tests(inference, labels, [x.terms for x in curve.regressions], terms)

    def residuals(  # type: ignore[override]
        self,
        data: Data,
        kind: Literal["martingale", "cox-snell", "score", "dfbeta"] = "martingale",
    ) -> pd.DataFrame:
        """Return residuals for each person.

        Parameters
        ----------
        data
            The table that was fitted.
        kind
            As in `Fit.residuals`. ``"martingale"`` has a column for each move: the number of such
            moves less the number expected, each as far as the person's rows show.
        """
        check_residuals(kind)
        sample = self._outlooks.sample(data)
        curve, panel = self._outlooks.with_shifts(sample)
        scores = StatesLikelihood(curve, panel, Workers()).by_person(curve.theta, "score").score
        size = len(self._curve.theta)
        people = sample.used(sample.frame.index)
        if kind in ("martingale", "cox-snell"):
            values = scores[size:] if kind == "martingale" else 1 - scores[size:]
            return pd.DataFrame(values.T, people, curve.scheme.move_names)
        rows = np.flatnonzero(self._curve.firsts())
        matrix = self._curve.reporting()[rows]
        if kind == "score":
            values = np.linalg.solve(matrix.T, scores[:size])
        else:
            plain: Panel = sample.selection.cohort  # type: ignore[assignment]
            likelihood = StatesLikelihood(self._curve, plain, Workers())
            inverse = np.linalg.pinv(likelihood.observed(self._curve.theta).information, 1e-10)
            values = (
                matrix @ inverse @ scores[:size] * (plain.weights() if sample.is_weighted else 1)
            )
        return pd.DataFrame(values.T, people, self.coefficients.index[rows])

    def plot(  # type: ignore[override]
        self,
        newdata: Data | None = None,
        *,
        event: Event = None,
        history: Data | None = None,
        times: ArrayLike | None = None,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw each person's risk of an event or, with none, their chance of being in each state.

        Parameters
        ----------
        newdata, event, history, level
            As in `risk`. Without `newdata` or `history`, the terms are at their means.
        times
            The times at which the curves are worked out. By default, a fine grid over follow-up.
        ax
            The matplotlib axes to draw on. By default, those of a new figure.
        """
        scheme = self._curve.scheme
        outlooks = self._outlooks
        is_timed = any(x.breaks and x.columns() for x in self._curve.regressions)
        if newdata is None and history is None and not is_timed:
            outlook = outlooks.at_first(None, "none")
        else:
            outlook = self._outlook(newdata, history, None, ())
        first = (scheme.origin or 0.0) * (history is None)
        grid = np.linspace(first, self._curve.horizon, 101) if times is None else times
        grid = np.sort(checked_times(grid))
        shown = [self._recipe.outcome.id, *outlooks.informative()]
        people = plots.row_labels(outlook.shown, [x for x in shown if x in outlook.shown])
        curves: dict[str, tuple[int, ...]] = {name: (s,) for s, name in enumerate(scheme.states)}
        curves = curves if event is None else {"": self._event(event)}
        ax = plots.new_axes(ax)
        for name, states in curves.items():
            answers = self._limits(
                outlooks.chances(outlook, grid, states, event is not None), level
            )
            for j, person in enumerate(people):
                table = {k: x.reshape(len(people), -1)[j] for k, x in answers.columns().items()}
                plots.draw(
                    ax, {"time": grid, **table}, ", ".join(filter(None, [name, person])), False
                )
        clock = "Time" if history is None else "Time since the last row"
        return plots.finish(
            ax, clock, "Cumulative risk" if event else "Chance of being in the state"
        )
