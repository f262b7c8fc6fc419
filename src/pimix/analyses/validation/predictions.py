"""The risks that a fit, a risk table or a column predicts for the rows of another cohort."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from pimix._errors import DataError, listing
from pimix._types import Floats, Indices
from pimix.analyses.tables.result import RiskTable
from pimix.data.outcomes import RightCensored
from pimix.files.reading import load
from pimix.files.roles import Role
from pimix.files.source import Source as File
from pimix.files.text import folded, number, tidy
from pimix.formulas.uses import Uses
from pimix.frames.categories import incomplete
from pimix.frames.columns import column, find, numbers, refuse
from pimix.frames.sources import as_frame
from pimix.report.words import CAUTION, COMPETING, START, Words
from pimix.results.causes import CausesFit
from pimix.results.fit import Fit
from pimix.results.latent import LatentFit
from pimix.results.questions.risk import past_the_data
from pimix.results.states import StatesFit
from pimix.sampling.partition import Partition

_OF_SOURCE = "The table was made from records with this caution. "


def _roles(names: Sequence[str]) -> list[Role]:
    """Keep the text of a saved table's groups, which come before its counts or its times."""
    last = next((j for j, name in enumerate(names) if name == "people"), None)
    last = last or next((j for j, name in enumerate(names) if folded(name) == "time"), 0)
    return [Role.ID if j < last else Role.UNKNOWN for j in range(len(names))]


def _written(label: Any) -> str:
    """Return a label as a file would give it back."""
    return re.sub(r"[ T]00:00:00(\.0*)?$", "", tidy(label))


def _places(labels: list[Any], values: list[Any]) -> Indices:
    """Return each value's place among a table's labels, or -1.

    A value finds itself, or else the one label that is written alike or is the same number.
    """
    places = np.full(len(values), -1)
    keys: list[Any] = [lambda x: x, _written, lambda x: number(_written(x))]
    for key in keys:
        known = pd.Series(range(len(labels)), [key(x) for x in labels], dtype=np.intp)
        single = known[known.index.notna() & ~known.index.duplicated(keep=False)].to_dict()
        taken = set(places.tolist())
        for j in np.flatnonzero(places < 0):
            if (place := single.get(key(values[j]), -1)) not in taken or key is _written:
                places[j] = place
    return places


@dataclass(frozen=True)
class Predictor:
    """One of: a fit; a table with the groups `by`, and their risks at a time and at 0; a column."""

    time: float
    fit: Fit | None = None
    by: tuple[str, ...] = ()
    keys: pd.DataFrame | None = None
    risks: Floats | None = None
    name: str | None = None
    ending: dict[str, Any] = field(default_factory=dict)  # the source's cause, disease and death
    notes: tuple[str, ...] = ()
    words: Words | None = None
    start: float | None = None
    event: Any = None  # of a fit of hidden states
    results: tuple[str, ...] = ()  # the columns of its tests that the new cohort has

    @classmethod
    def of(cls, source: Any, time: float) -> Self:
        """Tell which it is."""
        if isinstance(source, cls):
            return source
        if isinstance(source, LatentFit):
            raise TypeError("A joint or panel fit has several risks: validate a column of one.")
        if isinstance(source, Fit):
            source._warn_if_unsettled()
            return cls(time, fit=source)
        if isinstance(source, str):
            return cls(time, name=source)
        if isinstance(source, RiskTable):
            return cls._of_risk_table(source, time)
        if isinstance(source, os.PathLike) and Path(source).suffix.lower() == ".xlsx":
            with suppress(DataError):  # the workbook that `RiskTable.save` writes
                source = load(File(Path(source), _roles, sheet="risk"))
        return cls._of_table(as_frame(source, _roles), time)

    @classmethod
    def at_each(cls, source: Any, times: Floats) -> list[Self]:
        """Return the source at each time. Columns of predictions are one for each."""
        given = list(source) if isinstance(source, list | tuple) else [source]
        if len(given) == 1 and not isinstance(given[0], str | cls):
            given *= len(times)
        if len(given) != len(times):
            raise ValueError(
                f"Give a column of predicted risks for each time: {len(times)}, not {len(given)}."
            )
        return [cls.of(x, time) for x, time in zip(given, times.tolist(), strict=True)]

    @classmethod
    def _of_risk_table(cls, table: RiskTable, time: float) -> Self:
        """Take the risks at any time. One that `suppress` hides is missing, as in a saved table."""
        by = table.settings["by"]
        start = table.settings.get("start")
        times = np.array([time, start or 0.0])
        notes: list[str] = []
        pairs = zip(table._fits, table._rows, strict=True)
        fits = [x if x.is_blank else table._fitter.reaching(x, rows, time) for x, rows in pairs]
        risks = np.array([fit.figures(times, 0.95).values[0] for fit in fits]).T
        notes += [_OF_SOURCE + text for text in table._words.about.get("cautions", ())]
        risks[:, hidden := table._hides(time)] = np.nan
        if least := table.settings.get("suppress"):
            if hidden.any() and np.isnan(risks[0]).all():
                raise DataError(
                    f"suppress={least} hides every risk of the table at time {time:g}, and a "
                    "validation would show them. Validate a table made without it."
                )
            left_out = (
                f" Groups whose risk it hides are left out: {hidden.sum():,} of {len(hidden):,}."
            )
            notes.append(
                f"The table's suppress={least} protects its own cohort alone: small counts of the "
                f"cohort in which it is validated are shown.{left_out if hidden.any() else ''}"
            )
        ending = {k: table.settings.get(k) for k in ("cause", "disease", "death")}
        keys = table._key_columns().set_axis(by, axis="columns")
        predictor = cls(time, by=tuple(by), keys=keys, risks=risks, ending=ending)
        return replace(predictor, notes=tuple(notes), words=table._words, start=start)

    @classmethod
    def _of_table(cls, table: pd.DataFrame, time: float) -> Self:
        """Read a table whose columns are the groups', perhaps their counts, and time and risk."""
        times = numbers(table, "time")
        risks = numbers(table, "risk")
        names = list(table.columns)
        by = names[: names.index("people" if "people" in names else str(find(table, "time")))]
        groups = Partition.whole(len(table)).split(table, by or None, complete=False)
        by_group = np.full((2, len(groups)), np.nan)
        for at_time, moment in zip(by_group, (time, 0.0), strict=True):
            rows = np.flatnonzero(np.isclose(times, moment, rtol=1e-9, atol=0))
            if len(np.unique(groups.code[rows])) < len(rows):
                raise DataError(f"The table has two risks for one group at time {moment:g}.")
            at_time[groups.code[rows]] = risks[rows]
        if np.isnan(by_group[0]).all():
            known = listing(f"{x:g}" for x in np.unique(times))
            raise DataError(f"The table has no risk at time {time:g}. Its times are {known}.")
        first = table.iloc[0, len(by) :]
        ending = {name: first.get(COMPETING + name) for name in ("cause", "disease")}
        if COMPETING + "end" in first:
            ending["death"] = RightCensored(first[COMPETING + "end"], first[COMPETING + "died"])
        keys = table[by].take(groups.member)
        notes = (_OF_SOURCE + first[CAUTION],) if isinstance(first.get(CAUTION), str) else ()
        start = float(first[START]) if START in first else None
        return cls(time, None, tuple(by), keys, by_group, ending=ending, notes=notes, start=start)

    def since(self, start: float | None) -> Self:
        """Return the source of risks from a start. A table's run from its own, if it has one."""
        if start is None:
            return self
        if self.risks is not None and start != self.start:
            origin = "baseline" if self.start is None else f"time {self.start:g}"
            raise DataError(f"The table's risks run from {origin}. Make one with start={start:g}.")
        return replace(self, start=start)

    def about(self, event: Any) -> Self:
        """Return the source of the risk of some hidden states."""
        if event is not None and not isinstance(self.fit, StatesFit):
            raise ValueError("event goes with the result of fit_states.")
        return replace(self, event=event)

    def reading(self, frame: pd.DataFrame) -> Self:
        """Return the source, told which of its tests a cohort has results of at baseline."""
        if not isinstance(self.fit, StatesFit):
            return self
        names = (test.name for test in self.fit._curve.scheme.tests)
        return replace(self, results=tuple(x for x in names if find(frame, x) is not None))

    def _source_ending(self) -> dict[str, Any]:
        if not isinstance(self.fit, CausesFit):
            return self.ending
        ending = self.fit._recipe.ending
        disease = self.fit._recipe.disease
        return (
            {"cause": ending, "disease": disease} if isinstance(ending, str) else {"death": ending}
        )

    def under(self, **given: Any) -> tuple[Self, dict[str, Any]]:
        """Return the source of one event's risks, and the cause, disease and death in force."""
        of_source = self._source_ending()
        if given["cause"] is None and given["death"] is None:
            given = given | of_source | {k: x for k, x in given.items() if x is not None}
        elif given["cause"] is not None and given["disease"] is None:
            given["disease"] = of_source.get("disease")
        fit = self.fit
        if isinstance(fit, CausesFit):
            curve = fit._fitted(given["disease"] if "cause" in of_source else None)[0].curve
            fit = replace(fit, _curve=curve)
        return replace(self, fit=fit), given

    def uses(self) -> Uses:
        """Return what each column of the new cohort is read for."""
        ending = self._source_ending()
        more = Uses(
            labels=ending.get("cause"), numbers=ending.get("death") and vars(ending["death"])
        )
        if isinstance(self.fit, StatesFit):
            tests = [test.name for test in self.fit._curve.scheme.tests]
            labels = [x.terms.categorical() for x in self.fit._curve.regressions]
            return more | Uses(labels=(tests, labels), perhaps=tests)
        return more | (Uses(numbers=self.name) if self.fit is None else self.fit._formulas.uses())

    def columns(self) -> list[str]:
        """Return the columns that predictions read."""
        if isinstance(self.fit, StatesFit):
            kinds = () if self.results else ("rate", "first")
            return list(dict.fromkeys([*self.fit._curve.columns(*kinds), *self.results]))
        if self.fit is not None:
            return self.fit._formulas.columns()
        return list(self.by) if self.name is None else [self.name]

    def predict(self, frame: pd.DataFrame) -> Floats:
        """Return each row's risk at the time and at baseline, or NaN where there is none."""
        predicted = np.full((2, len(frame)), np.nan)
        if isinstance(self.fit, StatesFit):
            outlooks = self.fit._outlooks
            event = self.fit._event(self.event)
            known = outlooks.known_of(
                frame.reset_index(drop=True), np.ones(len(frame)), list(self.results)
            )[0]
            outlook, place = outlooks.starting(
                outlooks.at_first(known), self.start, event
            ).distinct()
            chances = outlooks.chances(outlook, np.array([self.time, 0.0]), event, ever=True)
            risks = chances.reported(chances.value(self.fit._curve)).reshape(-1, 2)
            predicted[:, known.index] = risks[place].T
        elif self.fit is not None:
            gaps = list(incomplete(frame, self.columns()).values())
            rows = np.flatnonzero(~np.any([np.zeros(len(frame), bool), *gaps], axis=0))
            people = self.fit._formulas.covariates(frame.take(rows))
            curve = self.fit._curve
            if past_the_data(curve, people, np.full(len(rows), self.time)).any():
                raise DataError(f"The fit says nothing of time {self.time:g}.")
            for at_time, time in zip(predicted, (self.time, 0.0), strict=True):
                times = np.full(len(rows), max(time, self.start or 0.0))
                start = None if self.start is None else np.full(len(rows), self.start)
                at_time[rows] = -np.expm1(-curve.since(people, times, start)[0])
        elif self.name is not None:
            predicted[0] = numbers(frame, self.name)
        else:
            assert self.risks is not None
            predicted = np.column_stack([self.risks, [np.nan] * 2])[:, self.groups(frame)]
        refuse(
            frame,
            (predicted[0] < 0) | (predicted[0] > 1),
            "A predicted risk is not between 0 and 1",
            "Give risks as shares, such as 0.04 for 4%.",
        )
        return predicted

    def groups(self, frame: pd.DataFrame) -> Any:
        """Return each row's group in the table, or -1."""
        assert self.keys is not None
        if not self.by:
            return np.zeros(len(frame), np.intp)
        known = []
        of_rows = []
        for name in self.by:
            listed, labels = pd.factorize(column(self.keys, name))
            codes, values = pd.factorize(column(frame, name))
            places = _places(labels.tolist(), values.tolist())
            known.append(listed)
            of_rows.append(np.append(np.where(places < 0, -2, places), -1)[codes])
        return pd.MultiIndex.from_arrays(known).get_indexer(pd.MultiIndex.from_arrays(of_rows))
