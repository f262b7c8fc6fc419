"""A screening programme laid over a natural history, and the export that it leaves."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, overload

import numpy as np
import pandas as pd

from pimix._types import Flags, Floats, Indices
from pimix.simulate import natural_history as history
from pimix.simulate.cohorts import Seed
from pimix.simulate.records import as_dates, as_words

_YEAR = 365.25
_ENROLMENT, _CLOSING = 1_461, 4_748  # days from the start of 2008: to those of 2012 and 2021
_RESULTS = ["negative", "CIN1", "CIN2", "CIN3", "cancer", "unsatisfactory"]
_CIN2, _CIN3, _CANCER = 2, 3, 4
_NONE = -1
_NEGATIVE_SCREEN = 0
_REFERRED = np.array([0.0, 0.11, 0.9, 0.45, 0.9, 0.9])  # the share biopsied, by screening result
_SCREENS = np.vstack([history.SCREENS, history.SCREENS[-1:]])  # with a row for every state
_FINDINGS = np.array(  # the chance of each result of a biopsy, with a row for each state
    [
        [0.93, 0.05, 0.0, 0.0, 0.0, 0.02],
        [0.48, 0.5, 0.0, 0.0, 0.0, 0.02],
        [0.28, 0.45, 0.25, 0.0, 0.0, 0.02],
        [0.0, 0.0, 0.0, 0.93, 0.05, 0.02],
        [0.0, 0.0, 0.0, 0.0, 1.0, 0.0],
    ]
)


class _Contacts(NamedTuple):
    """Rows of the export: whose each is, its day since their first, and its results as codes."""

    person: Indices
    day: Floats
    screen: Indices
    result: Indices


@dataclass(frozen=True)
class _Programme:
    """The switches of `programme`."""

    referral: bool
    missed: float
    regression: float
    recall: bool
    loss: bool
    symptoms: float
    treatment: bool

    def __post_init__(self) -> None:
        if not 0 <= self.missed <= 1:
            raise ValueError(f"missed is a share from 0 to 1, not {self.missed!r}.")
        if not (0 <= self.regression <= 100 and 0 <= self.symptoms <= 100):
            raise ValueError("regression and symptoms are yearly rates, from 0 to 100.")

    def _biopsy(self, random: np.random.Generator, state: Indices) -> Indices:
        """Return what biopsies find. A precancer that is missed looks like the infection."""
        is_missed = (state == history.PRECANCER) & (random.random(len(state)) < self.missed)
        return history.drawn(random, _FINDINGS, np.where(is_missed, history.PERSISTENT, state))

    def run(self, random: np.random.Generator, last_day: Floats) -> _Contacts:
        """Follow everyone from contact to contact, until they leave or are diagnosed."""
        size = len(last_day)
        rates = history.rates(self.regression, self.symptoms)
        exposure = history.drawn(random, history.CLASS_SHARES[None], np.zeros(size, np.intp))
        state = history.drawn(random, history.FIRST_STATES, exposure)
        guide = np.full(size, _NONE)  # the screen that sets the wait for the next
        person = np.arange(size)
        day = np.zeros(size)
        is_screen = np.ones(size, dtype=bool)
        contacts = []
        while len(person):
            screen = np.where(is_screen, history.drawn(random, _SCREENS, state), _NONE)
            is_biopsy = ~is_screen | (not self.referral)
            result = np.where(is_biopsy, self._biopsy(random, state), _NONE)
            contacts.append(_Contacts(person, day, screen, result))

            guides = is_screen & (self.recall | (guide[person] == _NONE))
            guide[person[guides]] = screen[guides]
            is_referred = is_screen & ~is_biopsy & (random.random(len(day)) < _REFERRED[screen])
            usual = np.where(guide[person] == _NEGATIVE_SCREEN, 2.5, 1.0) * _YEAR
            to_screen = usual * np.exp(0.25 * np.clip(random.normal(size=len(day)), -3, 3))
            to_biopsy = random.uniform(14, 70, len(day))
            due = day + np.where(is_referred, to_biopsy, to_screen).round()

            stays = (result != _CIN3) & (result != _CANCER)
            if self.treatment:
                state = np.where(_is_treated(result), _after_treatment(random, len(day)), state)
                stays[:] = True
            if self.loss:
                stays &= (screen != _NEGATIVE_SCREEN) | (random.random(len(day)) > 0.3)

            days = np.minimum(due, last_day[person]) - day
            state, moved = history.advance(random, rates, exposure[person], state, days / _YEAR)
            has_symptoms = state == history.SYMPTOMATIC
            day = np.where(has_symptoms, day + np.ceil(moved * _YEAR), due)
            is_screen = ~is_referred & ~has_symptoms
            stays &= day <= last_day[person]
            person, day, state, is_screen = (x[stays] for x in (person, day, state, is_screen))
        return _Contacts(*map(np.concatenate, zip(*contacts, strict=True)))


def _is_treated(result: Indices) -> Flags:
    return (result >= _CIN2) & (result <= _CANCER)


def _after_treatment(random: np.random.Generator, size: int) -> Indices:
    """Return states after excision, which leaves the infection in a fifth."""
    return np.where(random.random(size) < 0.2, history.PERSISTENT, history.CLEAR)


@overload
def programme(
    n: int = ...,
    *,
    referral: bool = ...,
    missed: float = ...,
    regression: float = ...,
    recall: bool = ...,
    loss: bool = ...,
    symptoms: float = ...,
    treatment: bool = ...,
    tests: Literal[False] = ...,
    seed: Seed = ...,
) -> pd.DataFrame: ...
@overload
def programme(
    n: int = ...,
    *,
    referral: bool = ...,
    missed: float = ...,
    regression: float = ...,
    recall: bool = ...,
    loss: bool = ...,
    symptoms: float = ...,
    treatment: bool = ...,
    tests: Literal[True],
    seed: Seed = ...,
) -> tuple[pd.DataFrame, pd.DataFrame]: ...
def programme(
    n: int = 100_000,
    *,
    referral: bool = True,
    missed: float = 0.0,
    regression: float = 0.0,
    recall: bool = False,
    loss: bool = False,
    symptoms: float = 0.0,
    treatment: bool = False,
    tests: bool = False,
    seed: Seed = None,
) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
    """Simulate a cervical screening programme from the natural history of infection.

    Infections come, clear, persist and progress to precancer, by none of the models that pimix
    fits. `programme_risk` gives the true risks. People enter from 2008 to 2011, leave at 10% a
    year, and are followed to the end of 2020. They return after about 2.5 years if their first
    screen was negative, and otherwise yearly. Each switch breaks one assumption of the models.

    Parameters
    ----------
    n
        The number of people.
    referral
        Only an abnormal screen leads to a biopsy, two to ten weeks later: 11% of low-grade
        cytology without HPV, 45% of HPV with normal cytology, and 90% of the rest. If false,
        everyone has a biopsy at every screen.
    missed
        The share of precancers that a biopsy misses.
    regression
        The yearly rate at which precancer goes back to a persistent infection.
    recall
        The wait for the next screen follows the latest result, and not the first.
    loss
        After each negative screen, a further 30% never return.
    symptoms
        The yearly rate at which precancer brings someone in, to be diagnosed at once.
    treatment
        CIN2 and worse are treated when found, which prevents some precancer, and screening goes
        on. The column ``treated`` has the date of a person's first treatment.
    tests
        Return the biopsies and the screens as two tables.
    seed
        The seed of the simulation.

    Returns
    -------
    DataFrame
        A row per visit, in order of date: id, date, hpv, cytology, the result of any biopsy
        (negative, CIN1, CIN2, CIN3, cancer or unsatisfactory), age and region. Precancer is CIN3
        or cancer. Age and region have no bearing on risk.

    Examples
    --------
    >>> list(pimix.simulate.programme(100, seed=1).columns)
    ['id', 'date', 'hpv', 'cytology', 'result', 'age', 'region']
    """
    switches = _Programme(referral, missed, regression, recall, loss, symptoms, treatment)
    if n < 1:
        raise ValueError(f"n is a number of people, not {n!r}.")
    random = np.random.default_rng(seed)
    entry = random.integers(0, _ENROLMENT, n)
    age = random.uniform(25, 60, n)
    region = random.integers(0, 2, n)
    last_day = np.minimum(random.exponential(10 * _YEAR, n), _CLOSING - 1 - entry)
    contacts = switches.run(random, last_day)
    date = (entry[contacts.person] + contacts.day).astype(np.int16)
    order = np.argsort(date, kind="stable")
    date = date[order]
    person, day, screen, result = _Contacts._make(x[order] for x in contacts)
    table = {
        "id": 100_001 + person,
        "date": as_dates(date),
        "hpv": as_words(np.repeat(history.HPV, 3).tolist(), screen),
        "cytology": as_words([*history.CYTOLOGY] * 2, screen),
        "result": as_words(_RESULTS, result),
        "age": (age[person] + day / _YEAR).astype(np.int64),
        "region": as_words(["north", "south"], region[person]),
    }
    if treatment:
        first = np.full(n, _CLOSING, dtype=np.int16)
        np.minimum.at(first, person[_is_treated(result)], date[_is_treated(result)])
        never = np.datetime64("NaT", "s")
        table["treated"] = np.where(first < _CLOSING, as_dates(first), never)[person]
    visits = pd.DataFrame(table, copy=False)
    if not tests:
        return visits
    biopsies = visits[result != _NONE].drop(columns=["hpv", "cytology", "age", "region"])
    screens = visits.loc[screen != _NONE, ["id", "date", "hpv", "cytology", "age", "region"]]
    return biopsies.reset_index(drop=True), screens.reset_index(drop=True)
