"""Simulated cohorts, and outcomes, that several files of tests share."""

import numpy as np
import pandas as pd

import pimix

RELAPSE = pimix.RightCensored("days", "relapse")
DELAYED = pimix.RightCensored("time", "event", "entry")
TIMED = pimix.RightCensored("time", "event")


def goal(estimate, limit):
    """The fall in log-likelihood at a limit of risk."""
    ratio = estimate / limit if limit > estimate else (1 - estimate) / (1 - limit)
    return 1.92073 + (np.log(40) - 1.92073) * (1 - ratio) ** 4


def delayed(n=300):
    random = np.random.default_rng(1)
    entry, x = np.maximum(random.uniform(-1, 2, n), 0), random.normal(size=n)
    onset, end = entry + random.exponential(4 / np.exp(x / 2)), entry + random.uniform(1, 6, n)
    table = {"entry": entry, "time": np.minimum(onset, end).round(1) + 0.1, "event": onset < end}
    return pd.DataFrame(table).assign(x=x, w=random.uniform(1, 4, n), site=np.arange(n) % 30)


def yearly(n, prevalence, rate, seed, examined=0.5):
    random = np.random.default_rng(seed)
    prevalent = random.random(n) < prevalence
    right = np.where(prevalent, 1, np.ceil(random.exponential(1 / rate, n)))
    left = np.minimum(right - 1, 6)
    known = (random.random(n) < examined) | (left > 0)
    status = np.where(known, prevalent, np.nan)
    return pd.DataFrame({"C": status, "L": left, "R": np.where(right > 6, np.inf, right)})
