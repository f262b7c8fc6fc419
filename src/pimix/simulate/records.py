"""An export of visits, as a health plan's database would give it."""

import copy
from typing import Any, Literal, overload

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from pimix._types import Codes, Flags, Floats, Indices
from pimix.simulate.cohorts import Seed

_RESULTS = ["negative", "CIN1", "CIN3", "cancer", "unsatisfactory"]
_HPV, _CYTOLOGY = ["negative", "positive"], ["normal", "low-grade", "high-grade"]
_OPENING = 13_879  # 2008-01-01, in days since 1970
_MOST_VISITS = 9
# For each kind of screen, which is hpv + 2 * grade: the prevalence, and the Weibull scale in days.
_PREVALENCE = 1 / (1 + np.exp(6.6 - np.add.outer([0, 1.2, 3.7], [0, 2.6]).ravel()))
_SCALE = 365.25 * np.exp(8.4 - np.add.outer([0, 0.6, 1.2], [0, 3.4]).ravel())


@overload
def health_records(
    n: int = ...,
    *,
    rounds: bool = ...,
    tests: Literal[False] = ...,
    ends: bool = ...,
    seed: Seed = ...,
) -> pd.DataFrame: ...
@overload
def health_records(
    n: int = ..., *, rounds: bool = ..., tests: Literal[True], ends: bool = ..., seed: Seed = ...
) -> tuple[pd.DataFrame, pd.DataFrame]: ...
def health_records(
    n: int = 50_000,
    *,
    rounds: bool = False,
    tests: bool = False,
    ends: bool = False,
    seed: Seed = None,
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate visits of a cervical screening programme, with dates and results as words.

    Prevalence and Weibull incidence depend on the HPV and cytology results at the first visit.
    People with an abnormal screen are usually biopsied within three months, and return sooner.
    Some never get a conclusive result.

    Parameters
    ----------
    rounds
        Give age, hpv and cytology at every screen, and a region, north or south, with the same
        risks. An infection tends to persist, and is the likelier the nearer disease is.
    tests
        Return hpv and cytology as a second table, dated up to ten days after their visits.
    ends
        Add ``end``, the date on which a tenth of people left follow-up. Their later visits stay.

    Returns
    -------
    DataFrame
        A row per visit, in order of date: id, date, result (negative, CIN1, CIN3, cancer or
        unsatisfactory), and at the first visit age, hpv and cytology.

    Examples
    --------
    >>> list(pimix.simulate.health_records(100, seed=1).columns)
    ['id', 'date', 'result', 'age', 'hpv', 'cytology']
    """
    random = np.random.default_rng(seed)
    hpv = random.random(n) < 0.15
    grade = _grades(random, hpv)
    kind = hpv + 2 * grade
    prevalent = random.random(n) < _PREVALENCE[kind]
    onset = np.where(prevalent, 0.0, _SCALE[kind] * random.exponential(size=n) ** 1.1)
    abnormal = hpv | (grade > 0)
    who, day, first, result, referred = _visits(random, abnormal, onset)
    day += (joined := random.integers(0, 1460, n).astype(np.int32))[who]
    age = random.integers(25, 66, n)
    screened = np.where(first, kind.astype(np.int8)[who], np.int8(-1))
    # Each option draws from its own stream, so that it leaves the rest as it is.
    screening, laboratory, leaving = map(
        np.random.default_rng, copy.deepcopy(random).integers(2**62, size=3)
    )
    if rounds:
        _later_screens(screening, screened, who, onset[who] - (day - joined[who]), referred)
    order = np.argsort(day.astype(np.int16), kind="stable")
    who, day, screened = who[order], day[order], screened[order]
    ages = age[who] + (day - joined[who]) * 4 // 1461 if rounds else age[who]
    table = {
        "id": 100_001 + who,
        "date": as_dates(day),
        "result": as_words(_RESULTS, result[order]),
        "age": pd.arrays.IntegerArray(ages, screened < 0),
    }
    if not tests:
        table |= _results(screened)
    if rounds:
        table["region"] = as_words(["north", "south"], screening.integers(0, 2, n)[who])
    if ends:
        last = as_dates(joined + leaving.integers(30, 3650, n))
        table["end"] = np.where(leaving.random(n) < 0.1, last, np.datetime64("NaT", "s"))[who]
    visits = pd.DataFrame(table, copy=False)
    if not tests:
        return visits
    rows = np.flatnonzero(screened >= 0)
    dated = {
        "id": 100_001 + who[rows],
        "date": as_dates(day[rows] + laboratory.integers(0, 11, len(rows))),
    }
    return visits, pd.DataFrame(dated | _results(screened[rows]), copy=False)


def as_dates(days: NDArray[Any]) -> NDArray[np.datetime64]:
    """Return the dates of days counted from the start of 2008."""
    return np.asarray((days + _OPENING) * np.int64(86_400)).view("datetime64[s]")


def _results(kinds: NDArray[np.int8]) -> dict[str, Any]:
    cytology = np.repeat(_CYTOLOGY, 2).tolist()
    return {"hpv": as_words(_HPV * 3, kinds), "cytology": as_words(cytology, kinds)}


def _later_screens(
    random: np.random.Generator,
    kinds: NDArray[np.int8],
    who: Indices,
    wait: Floats,
    referred: Flags,
) -> None:
    """Fill in the kind of screen at each later visit but a referral, given the days to onset."""
    rows = np.flatnonzero(kinds >= 0)
    infected, following = kinds[rows] % 2 == 1, np.append(who[1:] == who[:-1], False)
    rows += referred[who[rows]] & following[rows]
    while len(rows := rows[stays := following[rows]] + 1):
        near = np.exp(-np.maximum(wait[rows], 0.0) / 2000)
        usual = np.where(infected[stays], 0.45, 0.04)
        infected = random.random(len(rows)) < usual + (0.95 - usual) * near
        worse = random.random(len(rows)) < 0.4 * near**4
        kinds[rows] = infected + 2 * np.where(worse, 2, _grades(random, infected))


def _grades(random: np.random.Generator, hpv: Flags) -> Indices:
    draw = random.random(len(hpv))
    return np.add(draw > np.where(hpv, 0.55, 0.95), draw > np.where(hpv, 0.9, 0.999), dtype=np.intp)


def as_words(words: list[str], codes: NDArray[Any]) -> Any:
    """Return text, which is missing at -1."""
    return pa.array(words, pa.large_string()).take(pa.array(codes, mask=codes < 0)).to_pandas()


def _visits(
    random: np.random.Generator, abnormal: Flags, onset: Floats
) -> tuple[Indices, Codes, Flags, NDArray[np.int8], Flags]:
    """Return each visit's person, day, whether it is the first and result; and who was referred."""
    n = len(onset)
    noise = random.standard_normal((n, _MOST_VISITS))
    referred = abnormal & (random.random(n) < 0.75)
    (referral := np.zeros(n))[referred] = random.uniform(14, 85, referred.sum())
    conclusive = np.concatenate(
        [random.random((len(x), _MOST_VISITS)) > 0.04 for x in np.array_split(onset, 1 + n // 9999)]
    )
    conclusive[:, 0] &= ~abnormal & (random.random(n) < 0.8)  # an abnormal screen proves nothing
    leaving, usual = random.uniform(0, 3650, n), np.where(abnormal, 400.0, 1000.0)
    who, elapsed, count, held = np.arange(n), np.zeros(n), np.zeros(n, np.intp), []
    for visit in range(_MOST_VISITS):
        if visit:
            gap = usual[who] * np.exp(0.3 * noise[:, visit][who])
            elapsed += np.where(referred[who], referral[who], gap) if visit == 1 else gap
            stays = np.flatnonzero(elapsed.round() <= leaving[who])
            who, elapsed = who[stays], elapsed[stays]
        day, certain = elapsed.round(), conclusive[:, visit][who]
        found = certain & (day >= onset[who])
        held.append((who, day, np.where(certain, found * np.int8(2), np.int8(4))))
        count[who] += 1
        who, elapsed = who[~found], elapsed[~found]
    starts, total = np.cumsum(count) - count, int(count.sum())
    days, results, first = (
        np.empty(total, np.int32),
        np.empty(total, np.int8),
        np.zeros(total, bool),
    )
    for visit, (who, day, result) in enumerate(held):
        days[rows := starts[who] + visit] = day
        results[rows] = result
    first[starts] = True
    results += (random.random(total) < 0.06) & (results < 4)
    return np.repeat(np.arange(n), count), days, first, results, referred
