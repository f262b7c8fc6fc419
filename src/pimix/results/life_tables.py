"""Risk from any fit, where death at known rates can come first.

With F the fit's own risk and D the time of death, it is the mean of F at the earlier of D and the
time asked for. So it needs no hazard, and serves step curves too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, listing, warn
from pimix._types import Data, Floats, Indices
from pimix.data.cohort import Covariates
from pimix.frames.columns import column, find, numbers, positions, refuse, subset
from pimix.frames.sources import as_frame
from pimix.models.causes.nodes import between_cuts, panels
from pimix.models.curve import Curve
from pimix.results.competing import rate_table, require_cover, warn_of_rates
from pimix.results.population import subgroups
from pimix.sampling.recipe import Recipe

_OLDEST = 130.0
_MOST_CUTS = 1_000
_CHUNK = 50_000  # panels held at once
_QUANTILES = 3  # of the time of death, at which limits are read


def keys_of(table: pd.DataFrame, subjects: pd.DataFrame) -> list[str]:
    """Return the columns, such as sex, that pick each subject's rates."""
    own = {find(table, name) for name in ("start", "stop", "rate")}
    own |= {find(table, "age")} if is_by_age(table) else set()
    return [x for x in table.columns if x not in own and find(subjects, x) is not None]


def is_by_age(table: pd.DataFrame) -> bool:
    """Say whether a table's rates go by age, and not by the fit's own time."""
    return find(table, "start") is None and find(table, "age") is not None


def life_table(competing: Data, recipe: Recipe) -> pd.DataFrame:
    """Read a life table, and refuse one that does not go with the fit."""
    if not isinstance(getattr(recipe, "ending", ""), str):
        raise ValueError("This fit allows for death already: a life table would count it twice.")
    table = as_frame(competing)
    if is_by_age(table) and getattr(recipe.variables.outcome, "entry", None) is not None:
        raise DataError(
            "With delayed entry, time may be age itself. Give the life table the columns start "
            "and stop, on the fit's scale of time, in place of age."
        )
    return table


def _warn_of_units(ages: Floats, rates: Floats, subjects: Floats) -> None:
    """Warn of a table by age that is no human life table in the unit of the subjects' ages."""
    year = 365.25 if ages[-1] > 12 * _OLDEST else 12.0 if ages[-1] > _OLDEST else 1.0
    years, yearly = ages / year, rates * year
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
        keys, by_age, found = keys_of(table, subjects), is_by_age(table), []
        age, placed = np.zeros(len(subjects)), np.zeros(len(subjects), dtype=bool)
        if by_age:
            if find(subjects, "age") is None:
                raise DataError("The life table goes by age: give newdata the 'age' at time 0.")
            age = numbers(subjects, "age")
            refuse(subjects, ~np.isfinite(age), "Column 'age' is missing", "Fill it in.")
        for labels, rows in subgroups(table, keys or None):
            own, flags = table.take(rows), np.ones(len(subjects), dtype=bool)
            if by_age:
                own = own.take(np.argsort(numbers(own, "age")))
                ages = numbers(own, "age")
                if not (np.diff(ages) > 0).all():
                    raise DataError(
                        "The life table has an age missing, or twice. If a column such as sex "
                        "tells its rows apart, give newdata that column too."
                    )
                own = subset(own, ["rate"]).assign(start=ages, stop=np.append(ages[1:], np.inf))
                _warn_of_units(ages, numbers(own, "rate"), age)
            for name, label in labels.items():
                values = pd.Index(column(subjects, name).tolist())
                flags &= positions(pd.Index([label]), values) == 0
            placed |= flags
            found.append(cls(*rate_table(own), np.flatnonzero(flags), age[flags]))
        fault = f"The life table has no rates for the subject's {listing(map(repr, keys))}"
        refuse(subjects, ~placed, fault, "Use the table's own labels.")
        return [x for x in found if len(x.subjects)]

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


Own = Callable[[Covariates, Floats, Floats], Floats]
"""A fit's risk for some people, by each one's time, from each one's start."""


def _cuts(curve: Curve) -> Floats:
    """Return times between which a curve is smooth, and changes little in log time."""
    edges = [x.edges() for x in getattr(curve, "hazards", [getattr(curve, "base", curve)])]
    own = np.unique(np.concatenate([*edges, getattr(curve, "breaks", [0.0])]))
    own = own[own < np.inf][:: 1 + len(own) // _MOST_CUTS]
    return np.union1d(own, curve.horizon * 2.0 ** np.arange(-12, 6))


def _of_the_dead(
    own: Own, people: Covariates, ends: Floats, deaths: Mortality, cuts: Floats, order: int
) -> Floats:
    """Return the chance of the event and then death. `ends` has rows of starts, stops and ages."""
    start, stop, age = ends
    first, low, high = panels(start, stop, cuts)
    second, clock, weight = between_cuts(low + age[first], high + age[first], order, deaths.breaks)
    owner = first[second]
    level, rate = deaths.accumulated(clock)
    weight *= rate * np.exp(deaths.accumulated(start + age)[0][owner] - level)
    every = np.tile(owner, order)
    time = np.clip(clock.ravel() - age[every], start[every], stop[every])
    risks = weight.ravel() * own(people.take(every), time, start[every])
    return np.bincount(every, risks, len(start)).astype(float)


def outliving(
    columns_at: Callable[[Floats], dict[str, Floats]],
    own: Own,
    curve: Curve,
    people: Covariates,
    times: Floats,
    starts: Floats,
    tables: list[Mortality],
) -> dict[str, Floats]:
    """Return the table of risk. `columns_at` gives the fit's own, at a row of times per person.

    The error and the limits are the same mean of the fit's own, as if its errors at all times were
    one. That can only lengthen them.
    """
    stops = np.maximum(times, starts[:, None])
    places, weights = np.polynomial.legendre.leggauss(_QUANTILES)
    read, dying = np.repeat(stops[..., None], 1 + _QUANTILES, axis=2), np.zeros(stops.shape)
    dead, cuts = np.zeros((2, *stops.shape)), _cuts(curve)
    for deaths in tables if len(times) else ():
        who, age = deaths.subjects, deaths.age[:, None]
        begun = starts[who, None]
        deaths.check(begun + age, stops[who] + age)
        level = deaths.accumulated(begun + age)[0]
        dying[who] = -np.expm1(level - deaths.accumulated(stops[who] + age)[0])
        goals = level[..., None] - np.log1p(-dying[who, :, None] * (places + 1) / 2)
        quantiles = deaths.reaching(goals) - age[..., None]
        read[who, :, 1:] = np.clip(quantiles, begun[..., None], stops[who, :, None])
        for first in range(0, len(who), step := 1 + _CHUNK // (len(cuts) + len(deaths.breaks))):
            rows = who[(some := slice(first, first + step))]
            for j, k in np.ndindex(len(times), 2):
                ends = np.array([starts[rows], stops[rows, j], deaths.age[some]])
                dead[k, rows, j] = _of_the_dead(
                    own, people.take(rows), ends, deaths, cuts, 4 + 2 * k
                )
    found = {k: x.reshape(read.shape) for k, x in columns_at(read.reshape(len(starts), -1)).items()}
    shares = np.concatenate([1 - dying[..., None], dying[..., None] * weights / 2], axis=2)
    mean = {k: np.where(shares > 0, shares * x, 0.0).sum(axis=2) for k, x in found.items()}
    risk = (1 - dying) * found["risk"][..., 0] + dead[1]
    if (off := np.abs(dead[1] - dead[0]) > 1e-3 * risk + 1e-12).any():
        error = np.abs(dead[1] - dead[0])[off].max()
        warn(f"The integral over deaths may be off by {error:.2g} in risk.", DataWarning)
    limits = {k: np.clip(risk + mean[k] - mean["risk"], 0.0, 1.0) for k in ("lower", "upper")}
    columns = {"time": np.tile(times, len(starts)), "risk": risk, "se": mean["se"], **limits}
    return {name: values.ravel() for name, values in columns.items()}
