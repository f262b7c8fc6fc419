"""Hierarchical ranking of markers that occur together: Hyun and others (2017), section 4."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, listing, warn
from pimix._types import Data, Flags, Floats, Indices, Progress
from pimix.analyses.groups.causes import AUTO, checked_start, fitter_of, recipe_with, specified
from pimix.analyses.groups.fitter import GroupFitter
from pimix.data.outcomes import RightCensored
from pimix.data.selection import Outcome
from pimix.frames.columns import indicator, refuse
from pimix.frames.sources import as_frame
from pimix.inference.bootstrap import Seed
from pimix.models.hazards.spline import Knots
from pimix.models.thin import early_time, unit_doubt
from pimix.records.visits import cautions_of
from pimix.results.questions.risk import checked_times
from pimix.results.summary import as_text
from pimix.sampling.designs import Design


@dataclass(frozen=True, repr=False)
class Ranking:
    """The result of `rank_markers`.

    Attributes
    ----------
    table
        The markers by rank. Counts and risk are of people with that marker and no higher one.
        A marker that none of them has a result for comes last, with no rank and no band.
    bands
        The same for each band of markers. Band 1 has the highest risk.
    """

    table: pd.DataFrame
    bands: pd.DataFrame

    def assign(self, data: Data) -> pd.DataFrame:
        """Return each row's highest marker and its band, which are missing if it has none.

        Parameters
        ----------
        data
            A table with a column of flags for each marker.
        """
        frame = as_frame(data)
        positive = np.array([_marker(frame, name) for name in self.table["marker"]])
        top = self.table[["marker", "band"]].take(positive.argmax(axis=0)).set_axis(frame.index)
        return top.where(pd.Series(positive.any(axis=0), frame.index), axis=0)

    def __repr__(self) -> str:
        return f"{as_text(self.table, False)}\n\nBands\n{as_text(self.bands, False)}"


def _marker(frame: pd.DataFrame, name: str) -> Flags:
    values = indicator(frame, name)
    refuse(
        frame, np.isnan(values), f"Marker {name!r} is missing", "Leave those rows out with domain=."
    )
    return np.asarray(values == 1)


def _record(fitter: GroupFitter, time: Floats, level: float, rows: Indices) -> dict[str, Any]:
    fit = fitter(rows)
    figures = fit.figures(time, level)
    note = " ".join([*fit.notes, *fit.caveats(time[0])])
    values = {name: column[0] for name, column in figures.columns().items()}
    return fit.counts | values | {"method": figures.method[0], "note": note}


def rank_markers(
    data: Data,
    outcome: Outcome,
    markers: Sequence[str],
    time: float,
    *,
    bands: Sequence[float] = (),
    start: float | None = None,
    model: str = "weibull",
    design: Design | None = None,
    cause: str | None = None,
    disease: object = None,
    death: RightCensored | None = None,
    knots: Knots = "auto",
    breaks: Sequence[float] | None = None,
    sensitivity: float | None = None,
    specificity: float | None = None,
    domain: str | None = None,
    level: float = 0.95,
    bootstrap: int = 0,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> Ranking:
    """Rank markers, such as HPV types, by the risk of those who have each and no higher one.

    The marker with the highest risk comes first. Its carriers are set aside, and the rest are
    ranked again. Confidence limits take the order as given, although the data chose it.

    Parameters
    ----------
    data, outcome
        As in `risk_table`.
    markers
        Columns of flags.
    time
        The time of the risk that ranks them.
    bands
        Risks at which one band ends and the next begins. A marker is never in a higher band than
        one ranked above it.
    model, design, cause, disease, death, knots, breaks, sensitivity, specificity, domain, level
        As in `risk_table`.
    start, bootstrap, seed, n_jobs, progress
        As in `risk_table`.

    Examples
    --------
    >>> cohort = pimix.simulate.cheung(5000, seed=1).assign(x3=lambda d: d["x2"] < 0.5)
    >>> outcome = pimix.Intervals("L", "R", "C")
    >>> pimix.rank_markers(cohort, outcome, ["x3", "x1"], 5).table["marker"].tolist()
    ['x1', 'x3']
    """
    names = list(dict.fromkeys(markers))
    moment = checked_times([time])
    if isinstance(markers, str) or not names or not all(0 < cut < 1 for cut in bands):
        raise ValueError("Give a list of markers, and bands as risks between 0 and 1.")
    asked = specified(locals())
    recipe = recipe_with(asked, cause, disease, death)
    run_options = asked.run_options
    sample = recipe.prepare(recipe.narrow_table(data, None, names), names)
    fitter = fitter_of(
        asked, recipe, sample, time, checked_start(start, moment), is_auto=model == AUTO
    )
    frame = sample.used(sample.frame)
    positive = {name: _marker(frame, name) for name in names}

    def records(groups: list[Flags], label: str) -> list[dict[str, Any]]:
        rows = [np.flatnonzero(members) for members in groups]
        task = partial(_record, fitter, moment, level)
        return run_options.map(task, rows, len(frame) // len(positive), label)

    ranked: list[dict[str, Any]] = []
    carriers: list[Flags] = []
    left = np.ones(len(frame), dtype=bool)
    while names:
        candidates = records([positive[name] & left for name in names], f"rank {len(ranked) + 1}")
        # Among equal risks, such as 0, the one that may be highest comes first.
        keys = np.nan_to_num([[x["risk"], x["upper"]] for x in candidates], nan=-1.0).tolist()
        name = names.pop(best := keys.index(max(keys)))
        ranked.append({"rank": len(carriers) + 1, "marker": name, **candidates[best]})
        carriers.append(positive[name] & left)
        left = left & ~positive[name]
    table = pd.DataFrame(ranked)
    below = (table["risk"].cummin().to_numpy()[:, None] < np.array(bands, dtype=float)).sum(axis=1)
    table.insert(2, "band", pd.factorize(below)[0] + 1)
    if (blank := table["risk"].isna()).any():
        table[["rank", "band"]] = table[["rank", "band"]].astype("Int64").mask(blank, axis=0)
    if blank.all():
        raise DataError("No carrier of any marker has a result.")
    members = table.groupby("band")["marker"].agg(lambda group: ", ".join(map(str, group)))
    pooled = [
        np.any([carriers[j] for j in rows.index], axis=0) for _, rows in table.groupby("band")
    ]
    for note in [*sample.selection.notes, *sample.plan.notes()]:
        note.issue()
    for message in [*cautions_of(data), *unit_doubt(early_time(sample.selection.cohort), time)]:
        warn(message, DataWarning)
    if table["note"].any():
        warn(f"See the notes of {listing(table['marker'][table['note'] != ''])}.", DataWarning)
    return Ranking(
        table, members.rename("markers").reset_index().join(pd.DataFrame(records(pooled, "bands")))
    )
