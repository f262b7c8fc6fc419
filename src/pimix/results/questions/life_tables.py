"""Life tables: known rates of death, by age or by the fit's own time."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, listing, warn
from pimix._types import Data, Floats, Indices
from pimix.frames.columns import column, find, numbers, positions, refuse, subset
from pimix.frames.sources import as_frame
from pimix.inference.causes import CauseRecipe
from pimix.inference.recipe import Recipe
from pimix.results.questions.population import subgroups
from pimix.results.questions.rates import rate_table, require_cover, warn_of_rates

_OLDEST = 130.0


def keys_of(table: pd.DataFrame, subjects: pd.DataFrame) -> list[str]:
    """Return the columns, such as sex, that pick each subject's rates."""
    reserved = {find(table, name) for name in ("start", "stop", "rate")}
    reserved |= {find(table, "age")} if is_by_age(table) else set()
    return [x for x in table.columns if x not in reserved and find(subjects, x) is not None]


def is_by_age(table: pd.DataFrame) -> bool:
    """Say whether a table's rates go by age, and not by the fit's own time."""
    return find(table, "start") is None and find(table, "age") is not None


def life_table(competing: Data, recipe: Recipe) -> pd.DataFrame:
    """Read a life table, and refuse one that does not go with the fit."""
    if isinstance(recipe, CauseRecipe) and not isinstance(recipe.ending, str):
        raise ValueError("This fit allows for death already: a life table would count it twice.")
    table = as_frame(competing)
    if is_by_age(table) and recipe.variables.outcome.entry is not None:
        raise DataError(
            "With delayed entry, time may be age itself. Give the life table the columns start "
            "and stop, on the fit's scale of time, in place of age."
        )
    return table


def _warn_of_units(ages: Floats, rates: Floats, subjects: Floats) -> None:
    """Warn of a table by age that is no human life table in the unit of the subjects' ages."""
    year = 365.25 if ages[-1] > 12 * _OLDEST else 12.0 if ages[-1] > _OLDEST else 1.0
    years = ages / year
    yearly = rates * year
    if year > 1 and subjects.max(initial=0.0) <= _OLDEST:
        fault = f"ages up to {ages[-1]:g}, as if in days or months, but the subjects' are in years"
    elif (yearly > np.where((years >= 1) & (years < 70), 0.25, 3.0)).any():
        fault = f"rates of up to {rates.max():g}, as if per 1,000"
    elif years[-1] >= 60 and 0 < yearly.max() < 0.002:
        fault = f"rates of at most {rates.max():g}, as if per day"
    else:
        return
    warn(
        f"The life table has {fault}. It is taken as it stands: give ages in the fit's unit of "
        "time, and rates per person and per that unit.",
        DataWarning,
    )


@dataclass(frozen=True)
class Mortality:
    """Constant rates between breaks, for some subjects, whose clock is `age` ahead of the fit's."""

    breaks: Floats
    rates: Floats
    subjects: Indices
    age: Floats

    @classmethod
    def all_of(cls, table: pd.DataFrame, subjects: pd.DataFrame) -> list[Self]:
        """Read a life table, and give each subject the rates of that subject's kind."""
        keys = keys_of(table, subjects)
        by_age = is_by_age(table)
        tables = []
        age = np.zeros(len(subjects))
        placed = np.zeros(len(subjects), dtype=bool)
        if by_age:
            if find(subjects, "age") is None:
                raise DataError("The life table goes by age: give newdata the 'age' at time 0.")
            age = numbers(subjects, "age")
            refuse(subjects, ~np.isfinite(age), "Column 'age' is missing", "Fill it in.")
        for labels, rows in subgroups(table, keys or None):
            bands = table.take(rows)
            flags = np.ones(len(subjects), dtype=bool)
            if by_age:
                bands = bands.take(np.argsort(numbers(bands, "age")))
                ages = numbers(bands, "age")
                if not (np.diff(ages) > 0).all():
                    raise DataError(
                        "The life table has an age missing, or twice. If a column such as sex "
                        "tells its rows apart, give newdata that column too."
                    )
                bands = subset(bands, ["rate"]).assign(start=ages, stop=np.append(ages[1:], np.inf))
                _warn_of_units(ages, numbers(bands, "rate"), age)
            for name, label in labels.items():
                values = pd.Index(column(subjects, name).tolist())
                flags &= positions(pd.Index([label]), values) == 0
            placed |= flags
            tables.append(cls(*rate_table(bands), np.flatnonzero(flags), age[flags]))
        fault = f"The life table has no rates for the subject's {listing(map(repr, keys))}"
        refuse(subjects, ~placed, fault, "Use the table's own labels.")
        return [x for x in tables if len(x.subjects)]

    def _levels(self) -> Floats:
        return np.append(0.0, np.cumsum(self.rates[:-1] * np.diff(self.breaks[:-1])))

    def accumulated(self, clock: Floats) -> tuple[Floats, Floats]:
        """Return the cumulative hazard at some times on the table's clock, and the rate."""
        band = np.searchsorted(self.breaks[1:-1], clock, "right")
        return self._levels()[band] + self.rates[band] * (clock - self.breaks[band]), self.rates[
            band
        ]

    def reaching(self, level: Floats) -> Floats:
        """Return when the cumulative hazard reaches some levels."""
        band = np.searchsorted((levels := self._levels())[1:], level)
        return np.asarray(
            self.breaks[band] + (level - levels[band]) / np.maximum(self.rates[band], 1e-300)
        )

    def check(self, start: Floats, stop: Floats) -> None:
        """Refuse times on the table's clock that it does not cover, and warn of other units."""
        require_cover(self.breaks, start, stop)
        if not self.age.any():
            warn_of_rates(self.breaks, self.rates, start, stop)
        if self.age.any() and self.breaks[-2] <= _OLDEST < stop.max():
            message = f"Risk runs to age {stop.max():g}. Is the fit's time in the unit of the ages?"
            warn(message, DataWarning)
