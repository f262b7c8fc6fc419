"""Fitting piecewise constant rates."""

from collections.abc import Sequence

from pimix._types import Data, Progress
from pimix.data.outcomes import RightCensored
from pimix.fitting.pipeline import announced, run_as
from pimix.fitting.specification import Specification
from pimix.inference.bootstrap import Seed
from pimix.models.piecewise.likelihood import Rate
from pimix.results.piecewise import PiecewiseFit
from pimix.sampling.designs import Design


def fit_piecewise(
    data: Data,
    outcome: RightCensored,
    formula: str = "1",
    *,
    breaks: Sequence[float],
    design: Design | None = None,
    rate: Rate = "loglinear",
    id: str | None = None,
    domain: str | None = None,
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> PiecewiseFit:
    """Fit a rate that is constant between breaks: Li and others (2016).

    Parameters
    ----------
    data
        As in `fit`.
    outcome
        `RightCensored`. Its `entry` allows any time scale, such as age.
    breaks
        The ends of the intervals, which must cover all follow-up. The last may be infinite. An
        event on a break belongs to the interval that ends there.
    rate
        ``"loglinear"`` is ``exp(intercept + terms)`` and ``"additive"`` is ``intercept + terms``,
        with an intercept for each interval.
    id
        Column that identifies the subject, where covariates change over time and so a subject has
        several rows.
    formula, design, domain, bootstrap, seed, n_jobs, progress
        As in `fit`.

    Examples
    --------
    >>> cohort = {"time": [2, 4, 8, 10], "event": [1, 0, 1, 0]}
    >>> outcome = pimix.RightCensored("time", "event")
    >>> fit = pimix.fit_piecewise(cohort, outcome, breaks=[0, 5, 10])
    >>> fit.margins(cohort)["rate"].round(4).tolist()
    [0.0625, 0.125]
    """
    if not isinstance(outcome, RightCensored):
        raise TypeError("fit_piecewise needs a RightCensored outcome.")
    return announced(run_as(PiecewiseFit, Specification.of(locals(), model="piecewise"), data))
