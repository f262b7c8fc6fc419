"""How risk depends on the sensitivity that is assumed of the screening test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pimix._errors import Note
from pimix._types import Data, Progress
from pimix.data.screens import Screens
from pimix.fitting.pipeline import run
from pimix.fitting.specification import Specification
from pimix.inference.bootstrap import Seed
from pimix.models.screens.regression import ScreenedRegression
from pimix.models.step.npmle import Npmle
from pimix.results import plots
from pimix.results.summary import as_text
from pimix.sampling.designs import Design

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class SensitivityAnalysis:
    """The result of `sensitivity_analysis`.

    Attributes
    ----------
    table
        A row per sensitivity and time: the specificity and log-likelihood of that fit, risk with
        its error and confidence limits, and the naive risk, which takes every negative screen as
        true.
    """

    table: pd.DataFrame

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the risk at each time against sensitivity, with the naive estimate dotted.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default, those of a new figure.
        """
        ax = plots.new_axes(ax)
        for time, rows in self.table.groupby("time"):
            curve = rows.drop(columns="time").rename(columns={"sensitivity": "time"})
            plots.draw(ax, curve, f"by time {time:g}", step=False, marker=".")
            ax.axhline(rows["naive"].iloc[0], color=ax.lines[-1].get_color(), linestyle=":")
        ax.plot([], [], ":", color="0.3", label="naive")
        return plots.finish(ax, x="Assumed sensitivity")

    def __repr__(self) -> str:
        return as_text(self.table, index=False)


def sensitivity_analysis(
    data: Data,
    outcome: Screens,
    times: ArrayLike,
    *,
    sensitivities: Sequence[float] = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0),
    specificity: float | None = None,
    model: str | None = None,
    design: Design | None = None,
    domain: str | None = None,
    level: float = 0.95,
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> SensitivityAnalysis:
    """Estimate risk at chosen times under each of several test sensitivities.

    Parameters
    ----------
    data, outcome
        A table of visits, and its `Screens`.
    times
        The times of the risks.
    sensitivities
        The values to assume. A 1 is passed over if the data hold a proven false negative and
        other values are given.
    model
        A smooth model, which is fitted without covariates. By default, the NPMLE.
    level
        The coverage of the confidence limits.
    specificity, design, domain, bootstrap, seed, n_jobs, progress
        As in `fit`.

    Examples
    --------
    >>> visits = pimix.simulate.witte(1000, seed=1)
    >>> outcome = pimix.Screens("id", "time", "screen", "confirmed")
    >>> table = pimix.sensitivity_analysis(visits, outcome, [5], sensitivities=[0.5, 1]).table
    >>> (table["risk"] - table["naive"]).round(1).abs().tolist()
    [0.1, 0.0]
    """
    if not isinstance(outcome, Screens) or not len(sensitivities):
        raise ValueError("sensitivity_analysis needs a Screens outcome and some sensitivities.")
    asked = Specification.of(locals(), model=model or "npmle")
    asked = replace(
        asked, seed=asked.run_options.entropy()
    )  # the same replicates at every sensitivity
    recipes = {float(value): replace(asked, sensitivity=value) for value in sorted(sensitivities)}
    frame = asked.recipe.table(data)
    recipe = asked.recipe
    perfect = replace(
        recipe, model=recipe.model.base if isinstance(recipe.model, ScreenedRegression) else Npmle()
    )
    naive = run(replace(asked, bootstrap=0), frame, perfect)
    if naive.counts["false_negatives"] and len(recipes) > 1:
        recipes.pop(1.0, None)
    tables = []
    notes = dict.fromkeys(naive._notes)
    naive_risk = naive.risk(times)["risk"]
    for value, each in recipes.items():
        fit = run(each, frame)
        for note in fit._notes:
            prefix = f"At sensitivity {value:g}: " * note.about_convergence
            notes[Note(prefix + note.message, note.about_convergence)] = None
        about = {
            "sensitivity": np.full(len(naive_risk), value),
            "specificity": fit.diagnostics["specificity"],
            "log_likelihood": fit.log_likelihood,
        }
        tables.append(
            pd.DataFrame(about).join(fit.risk(times, level=level)).assign(naive=naive_risk)
        )
    for note in notes:
        note.issue()
    return SensitivityAnalysis(pd.concat(tables, ignore_index=True))
