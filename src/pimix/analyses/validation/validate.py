"""Predicted risks against what happened in another cohort."""

import operator
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, ExtrapolationWarning, counted, warn
from pimix._types import Data, Floats
from pimix.analyses.groups.causes import checked_start, fitter_of, recipe_with
from pimix.analyses.groups.cautions import MOSTLY_UNSEEN, missing_by_outcome
from pimix.analyses.groups.figures import AMPLE, GroupFit
from pimix.analyses.tables.provenance import words_of
from pimix.analyses.validation.accuracy import MEASURES, measures
from pimix.analyses.validation.calibration import Groups, cases_of
from pimix.analyses.validation.cases import Cases
from pimix.analyses.validation.predictions import Predictor
from pimix.data.outcomes import RightCensored
from pimix.data.selection import Outcome
from pimix.fitting.specification import Specification
from pimix.frames.columns import subset
from pimix.inference.analysis import Sample
from pimix.models.reference import normal_quantile
from pimix.models.thin import early_time, unit_doubt
from pimix.records.visits import cautions_of
from pimix.report import validation as report
from pimix.report.words import Words
from pimix.results.questions.risk import checked_times
from pimix.sampling.designs import Design

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OF_COHORT = "The observed risks come from records with this caution. "


@dataclass(frozen=True, repr=False)
class Validation:
    """The result of `validate`.

    Attributes
    ----------
    table
        observed, expected, observed_over_expected, auc and brier, each with its estimate, se,
        lower and upper. For a list of times, it is indexed by time and measure.
    calibration
        A row for each group of a table, or else for each band of predicted risk: people, cases,
        expected, observed with its confidence limits, observed_over_expected with its own,
        and the method and note of `risk_table`. For a list of times, the first column is the time.
    counts
        The account of the rows.
    settings
        The options used.
    warnings
        What was warned of.
    """

    table: pd.DataFrame
    calibration: pd.DataFrame
    counts: dict[str, int]
    settings: dict[str, Any]
    warnings: list[str]
    _words: Words = field(default_factory=lambda: Words(()))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw observed against expected risk, with the line on which they agree.

        Parameters
        ----------
        ax
            The matplotlib axes to draw on. By default, those of a new figure.
        """
        return report.draw(self, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the measures as .csv, or everything as .xlsx or as one .html file.

        Parameters
        ----------
        path
            The file, whose suffix chooses the form.
        """
        report.save(self, Path(path))

    def _parts(self) -> list[tuple[float, pd.DataFrame, pd.DataFrame]]:
        """Return each time with its measures and its calibration."""
        times = self.settings["time"]
        if not isinstance(times, list):
            return [(times, self.table, self.calibration)]
        at = self.calibration.iloc[:, 0]
        return [
            (time, pd.DataFrame(self.table.xs(time)), self.calibration[at == time].iloc[:, 1:])
            for time in times
        ]

    def __repr__(self) -> str:
        return report.printed(self)


def validate(
    source: Any,
    data: Data,
    outcome: Outcome,
    time: float | Sequence[float],
    *,
    start: float | None = None,
    design: Design | None = None,
    cause: str | None = None,
    disease: object = None,
    death: RightCensored | None = None,
    domain: str | None = None,
    sensitivity: float | None = None,
    specificity: float | None = None,
    level: float = 0.95,
    labels: Mapping[str, str] | None = None,
    event: str | Sequence[str] | None = None,
) -> Validation:
    """Compare predicted risks with a cohort, allowing for undiagnosed disease and for intervals.

    The predictions are taken as fixed, so the cohort should not be the one that made them.

    Parameters
    ----------
    source
        A `Fit`, a `RiskTable`, a table like ``RiskTable.table``, or the name of a column of `data`
        that holds each row's predicted risk, or a list with one for each time. A group whose risk
        a table's `suppress` hides has no prediction, and is left out. The new cohort's own small
        counts are shown, with a warning.
    data, outcome
        The new cohort, and what was observed in it.
    time
        The time by which the risks are predicted, or a list of times.
    start
        A time at which people are disease-free, from which the risks run. By default it is a
        table's own. A cohort that is all entered after time 0 needs one. For someone who entered
        after it, the cohort's own curve fills in the time before.
    cause, disease, death
        As in `risk_table`: the observed risk then allows for a competing cause, or for death. By
        default they are the source's own.
    level
        The coverage of the confidence limits.
    labels
        Words for the page, as in `risk_table`. By default they are a `RiskTable`'s own.
    event
        For a `StatesFit`, the states whose risk is predicted, from each row's covariates and any
        results at baseline. The observed risk is still that of disease as the outcome records it.
    design, domain, sensitivity, specificity
        As in `fit`.

    Examples
    --------
    >>> outcome = pimix.Intervals("L", "R", "C")
    >>> fit = pimix.fit(pimix.simulate.cheung(5000, seed=1), outcome, "x1 + x2")
    >>> found = pimix.validate(fit, pimix.simulate.cheung(5000, seed=2), outcome, 5)
    >>> float(found.table.loc["observed_over_expected", "estimate"].round(1))
    1.0
    """
    asked = Specification.of(locals(), model="spline")
    times = np.unique(listed := checked_times(time))
    if not 0 < len(times) == len(listed):
        raise ValueError("Give at least one time, and each of them once.")
    sources = []
    for predictor in sorted(Predictor.at_each(source, listed), key=lambda x: x.time):
        predictor, ending = predictor.about(event).under(cause=cause, disease=disease, death=death)
        sources.append(predictor.since(checked_start(start, times)))
    recipe = recipe_with(asked, **ending)
    given = sources[0]
    normal_quantile(level)
    start = checked_start(given.start, times)
    by = list(given.by) or None
    uses = reduce(operator.or_, [x.uses() for x in sources])
    frame = recipe.table(data, by, uses)
    sources = [x.reading(frame) for x in sources]
    columns = list(dict.fromkeys(name for x in sources for name in x.columns()))
    sample = recipe.prepare(frame, columns)
    if (first := sample.selection.cohort.onsets.origins().min()) > (start or 0.0):
        raise DataError(
            f"Nobody entered before time {first:g}, so the cohort shows nothing of the risk until "
            "then. Give that time, or a later one, as start=."
        )
    words = words_of(data, list(given.by), labels, "people")
    if given.words is not None:
        known = {k: x for k, x in given.words.labels.items() if k not in ("population", "source")}
        words = replace(words, labels={**known, **words.labels})
    said = [_OF_COHORT + text for text in cautions_of(data)]
    said += missing_by_outcome(sample.used(subset(sample.frame, columns)), sample)
    sample, predictions, more = _predicted(sample, sources, columns)
    said += more + unit_doubt(early_time(sample.selection.cohort), times[-1])
    fitter = fitter_of(asked, recipe, sample, times[-1], start, is_auto=True)
    whole = fitter(np.arange(predictions.shape[2]))
    if whole.is_blank:
        raise DataError("Nobody in the cohort has a result.")
    tables = []
    calibrations = []
    groups = None
    for moment, predicted in zip(times.tolist(), predictions, strict=True):
        if groups is None or by is None:
            groups = Groups.of(fitter, given, predicted[0], cases_of(whole))
        cases = Cases.of(fitter, groups.rows, predicted, moment)
        figures, more = _measured(fitter.sample, whole, cases, predicted[0], moment, level)
        at_risk = fitter.sample.selection.cohort.weights() * cases.at_risk
        tables.append(pd.DataFrame(figures, list(MEASURES), ["estimate", "se", "lower", "upper"]))
        calibrations.append(groups.calibration(at_risk, predicted[0], moment, level))
        said += more
        if unseen := sum(MOSTLY_UNSEEN in fit.notes for fit in groups.fits):
            said.append(
                f"In {counted(unseen, 'groups')} most people have no result. The observed risks "
                "are too high if the rest were examined because disease was suspected."
            )
    warnings: list[tuple[str, type[Warning]]] = [(x, DataWarning) for x in dict.fromkeys(said)]
    if times[-1] > whole.horizon:
        message = (
            f"Time {times[-1]:g} lies past the cohort's follow-up, which ends at {whole.horizon:g}."
        )
        warnings.append((message, ExtrapolationWarning))
    for message, category in warnings:
        warn(message, category)
    table = tables[0]
    calibration = calibrations[0]
    if is_list := np.ndim(time) > 0:
        table = pd.concat(tables, keys=times.tolist(), names=["time", "measure"])
        calibration = pd.concat(calibrations, ignore_index=True)
        calibration.insert(0, "time", np.repeat(times, list(map(len, calibrations))), True)
    settings = {
        "outcome": outcome,
        "time": times.tolist() if is_list else float(times[0]),
        "start": start,
        "by": by,
        "design": design,
        "domain": domain,
    }
    settings |= {"sensitivity": sensitivity, "specificity": specificity, "level": level} | ending
    return Validation(
        table,
        calibration,
        sample.selection.counts,
        {name: value for name, value in settings.items() if value is not None},
        [message for message, _ in warnings],
        words,
    )


def _predicted(
    sample: Sample, sources: Sequence[Predictor], columns: list[str]
) -> tuple[Sample, Floats, list[str]]:
    """Return the rows that have every prediction, those by time, and the warnings so far."""
    frame = sample.used(subset(sample.frame, columns))
    predicted = np.array([source.predict(frame) for source in sources])
    said = [note.message for note in [*sample.selection.notes, *sample.plan.notes()]]
    said += [note for source in sources for note in source.notes]
    if not len(rows := np.flatnonzero(~np.isnan(predicted[:, 0]).any(axis=0))):
        raise DataError("No row has a predicted risk. Do the groups have the table's own labels?")
    if lacking := len(frame) - len(rows):
        said.append(
            f"Dropped {lacking:,} of {len(frame):,} people with no predicted risk: a value is "
            "missing, or the table has no risk for their group."
        )
        sample.selection.counts["dropped_no_prediction"] = lacking
        sample = sample.part(rows)
        predicted = predicted[:, :, rows]
    if (falling := (np.diff(predicted[:, 0], axis=0) < -1e-6).any(axis=0)).any():
        said.append(
            f"The predictions run backwards in time: for {falling.mean():.0%} of people a later "
            "risk is below an earlier one. Are they chances of staying well, or in another order?"
        )
    return sample, predicted, said


def _measured(
    sample: Sample,
    whole: GroupFit,
    cases: Cases,
    risk: Floats,
    time: float,
    level: float,
) -> tuple[Floats, list[str]]:
    """Return the measures at one time, and what must be said of them."""
    figures = measures(sample, risk, cases, level)
    observed, expected, ratio, auc, _ = figures
    said = []
    if not cases.has_terms and np.isfinite(auc[0]):
        said.append(
            "The cohort's model could not take the predictions as terms, so the AUC may be too low "
            "and the Brier score too high."
        )
    if auc[3] < 0.5 - 1e-9:
        said.append(
            f"The predictions run backwards: the AUC by time {time:g} is {auc[0]:.2f}, so people "
            "with higher ones had less disease. Are they chances of staying well?"
        )
    events = observed[0] ** 2 / max(observed[1] ** 2, 1e-100) / max(1 - observed[0], 1e-9)
    is_certain = observed[0] > 1 - 1e-9
    if is_certain or not events >= AMPLE:
        limits = whole.figures(np.array([time]), level).values[2:, 0]
        observed[2:] = min(limits[0], observed[0]), max(limits[1], observed[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio[2:] = observed[2:] / expected[0]
        said.append(
            "Everyone is a case by then, so there is no AUC."
            if is_certain
            else "Cases are few, so the confidence limits of the AUC and the Brier score are rough."
        )
    return figures, said + [x for x in whole.caveats(time) if not x.startswith("Follow-up")]
