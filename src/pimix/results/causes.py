"""The result of a fit to competing causes, or to illness and death."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import DataError, listing, suggestion
from pimix._types import Data
from pimix.data.competing import label_of
from pimix.inference.causes import CauseRecipe
from pimix.models.causes.curve import ANY_EVENT, EventCurve
from pimix.models.curve import Label
from pimix.results import plots
from pimix.results.coefficients import label_index
from pimix.results.fit import ANY, NONE, Fit
from pimix.results.limits.functional import Fitted
from pimix.results.questions.risk import checked_times, risks_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class CausesFit(Fit):
    """A `Fit` of several events, whose questions about risk take ``event=``.

    By default that is the disease, if the fit has one. Ratios are indexed by part and term.
    """

    _recipe: CauseRecipe

    @property
    def _events(self) -> tuple[str, ...]:
        curve = self._curve.untested()
        assert isinstance(curve, EventCurve)
        return curve.events

    def _about(self, fitted: Fitted, event: object) -> tuple[Fitted, bool]:
        """Return the curves of one event. A cause's own label comes before "any" and "none"."""
        events = self._events
        if event is None and self._recipe.disease is None:
            raise ValueError(f"Say which risk with event=: {listing(map(repr, events), 12)}.")
        name = events[0] if event is None else label_of(event)
        if name not in (*events, ANY, NONE):
            raise ValueError(
                f"There is no event {name!r}. {suggestion(name, [*events, ANY, NONE])}"
            )
        number = events.index(name) if name in events else ANY_EVENT
        return fitted.changed(partial(replace, event=number)), number == ANY_EVENT and name == NONE

    def _index_of(self, labels: list[Label]) -> pd.Index:
        return label_index(labels)

    def plot(self, newdata: Data | None = None, *, event: object = None, **options: Any) -> "Axes":
        """Draw the risk of an `event` as `Fit.plot` does.

        With none, competing causes are stacked, for one row of `newdata` or the mean of every term.

        Parameters
        ----------
        newdata, event
            As in `Fit.plot`.
        **options
            The other keywords of `Fit.plot`. A stacked plot takes only `times` and `ax`.
        """
        if event is not None or not isinstance(self._recipe.ending, str):
            return super().plot(newdata, event=event, **options)
        return self._stacked(newdata, **options)

    def _stacked(
        self, newdata: Data | None, times: ArrayLike | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        people = self._average if newdata is None else self._subjects(newdata)[1]
        if people.size != 1:
            raise DataError("A stacked plot is of one row of newdata. For several, give event=.")
        grid = plots.time_grid(self._curve, self._curve.horizon)
        grid = grid if times is None else np.sort(checked_times(times))
        quick = Fitted(self._curve, replace(self._risk_uncertainty, to_bound=None))
        risks = [
            risks_of(self._about(quick, x)[0], people, grid, 0.95).estimate for x in self._events
        ]
        ax = plots.new_axes(ax)
        labels = [plots.plain(name) for name in self._events]
        step: Any = "post" if self._curve.is_step else None
        ax.stackplot(grid, risks, labels=labels, step=step, alpha=0.8)
        return plots.finish(ax)

    def _describe(self) -> list[str]:
        first, *others = super()._describe()
        kind = "illness-death"
        if isinstance(self._recipe.ending, str):
            kind = f"competing causes ({', '.join(self._events)})"
        return [f"{first}; {kind}", *others]

    def _ratios_title(self) -> str:
        return "Hazard ratios"
