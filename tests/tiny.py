"""Tiny random tables, full of ties, empty groups, constant columns and extreme scales."""

import numpy as np
import pandas as pd


def _size(random):
    return int(
        random.choice([1, 2, 3, 5, 8, 13, 30, 60], p=np.array([1, 1, 1, 2, 3, 4, 5, 3]) / 20)
    )


def _times(random, shape):
    """Return positive times in a random unit: tied, spread, or over many orders of magnitude."""
    kinds = [
        random.integers(1, 4, shape),
        random.integers(1, 12, shape),
        random.uniform(0.1, 5, shape),
        np.exp(random.normal(0, 3, shape)),
    ]
    return kinds[random.integers(4)] * random.choice([1, 1, 1, 365.25, 1e-6, 1e9])


def _flags(random, shape):
    """Return flags that are often all alike, or nearly so."""
    return random.random(shape) < random.choice([0, 0.1, 0.3, 0.5, 0.5, 0.7, 0.9, 1])


def _people(random, n):
    x = _flags(random, n) if random.random() < 0.5 else random.normal(size=n) ** 3
    x = x * random.choice([1.0, 1.0, 1e-5, 1e5])
    return pd.DataFrame({"id": np.arange(n), "x": x, "weight": 1 + random.exponential(3, n)})


def formula(random):
    return str(random.choice(["1", "x"]))


def intervals(random):
    """Columns C, L and R, with every kind of row."""
    n = _size(random)
    left, right = np.sort(_times(random, (2, n)), axis=0)
    left = np.where(_flags(random, n) & (random.random(n) < 0.6), 0.0, left)
    right = np.where(_flags(random, n) & (random.random(n) < 0.8), np.inf, right)
    status = np.where(_flags(random, n) & (left == 0), np.nan, 0.0)
    status[_flags(random, n) & (random.random(n) < 0.4)] = 1.0
    left[status == 1] = right[status == 1] = 0.0
    return _people(random, n).assign(C=status, L=left, R=right)


def follow_up(random):
    """Exact or right-censored times with delayed entry, in both codings."""
    n = _size(random)
    entry, time = np.sort(_times(random, (2, n)), axis=0)
    entry, event = np.where(_flags(random, n) & (entry < time), entry, 0.0), _flags(random, n)
    table = _people(random, n).assign(entry=entry, time=time, event=event.astype(int))
    return table.assign(L=time, R=np.where(event, time, np.inf))


def _examinations(random):
    people = _people(random, _size(random))
    visits = people.loc[people.index.repeat(random.integers(1, 5, len(people)))]
    visits = visits.assign(time=_times(random, len(visits)).astype(float))
    return visits.drop_duplicates(["id", "time"]).sort_values(["id", "time"], ignore_index=True)


def screens(random):
    """Visits up to each subject's diagnosis."""
    visits = _examinations(random)
    n, first = len(visits), ~visits["id"].duplicated()
    visits["time"] *= ~(first & _flags(random, n))
    positive, diseased = _flags(random, n), _flags(random, n)
    confirmed = np.where(positive | (random.random(n) < 0.1), diseased, np.nan)
    visits = visits.assign(screen=positive.astype(int), confirmed=confirmed)
    found = visits["confirmed"].fillna(0)
    return visits[found.groupby(visits["id"]).cumsum() == found]


def counts(random):
    """Counts of two types, in the columns a and b."""
    visits = _examinations(random)
    frailty = np.exp(random.normal(0, random.choice([0, 1, 2]), len(visits)))[visits["id"]]
    a, b = random.poisson(random.choice([0.1, 1, 1, 20], (2, 1)) * frailty)
    return visits.assign(a=a, b=b)


def events(random):
    """An interval-censored event, and a right-censored one that ends follow-up."""
    n = _size(random)
    left, right, end = np.sort(_times(random, (3, n)), axis=0)
    left = np.where(_flags(random, n), 0.0, left)
    right = np.where(_flags(random, n), np.inf, right)
    return _people(random, n).assign(L=left, R=right, time=end, event=_flags(random, n).astype(int))
