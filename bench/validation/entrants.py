"""A joint model of people who enter at different ages, some of them with disease already."""

import numpy as np
import pandas as pd
from scipy.special import expit

import pimix
from bench.validation.tables import coefficient_rows, replicate, shown, summary

OUTCOMES = {
    "a": pimix.Intervals("La", "Ra", "Ca", entry="age"),
    "b": pimix.Intervals("Lb", "Rb", "Cb", entry="age"),
    "stroke": pimix.RightCensored("stroke_age", "stroke", entry="age"),
    "death": pimix.RightCensored("last_age", "died", entry="age"),
}
SLOPES, PREVALENCE = [0.5, -0.3, 0.4, 0.3], {"a": (-1.5, 0.6), "b": (-2.0, -0.4)}
TRUTH = [*SLOPES, *PREVALENCE["a"], *PREVALENCE["b"], 0.8, 0.6, 0.4, 0.4]
_VISITS = 5


def cohort(n: int, seed: int) -> pd.DataFrame:
    """Half are examined at entry. Each baseline is (age / scale)^1.5, from a person's entry on."""
    random = np.random.default_rng(seed)
    age, x = np.maximum(random.uniform(0, 4, n), 1), random.normal(size=n)
    b1, b2 = np.sqrt([[0.8], [0.6]]) * random.normal(size=(2, n))
    ratio = np.exp(np.outer(SLOPES, x) + np.array([b1, b1, 0.4 * b1 + b2, 0.4 * b1 + b2]))
    scale = np.array([[6], [7], [8], [12]])
    *onsets, stroke, death = scale * ((age / scale) ** 1.5 + random.exponential(1 / ratio)) ** (
        2 / 3
    )
    last, gaps = np.minimum(death, age + 5), random.uniform(0.5, 1.5, (_VISITS, n))
    table = {"age": age, "x": x, "last_age": last, "died": 1 * (death == last)}
    table |= {"stroke_age": np.minimum(stroke, last), "stroke": 1 * (stroke < last)}
    held = (visit := age + (gaps.cumsum(axis=0) - gaps[0])) < last
    held[0] = random.random(n) < 0.5
    for (name, (level, slope)), onset in zip(PREVALENCE.items(), onsets, strict=True):
        ill = (visit >= onset) | (random.random(n) < expit(level + slope * x))
        left = np.where(held & ~ill, visit, -1).max(axis=0)
        right = np.where(held & ill, visit, np.inf).min(axis=0)
        status = np.where(right == age, 1, np.where(left >= 0, 0, np.nan))
        table |= {f"C{name}": status, f"L{name}": np.maximum(left, age), f"R{name}": right}
    return pd.DataFrame(table)


def _replicate(seed: int) -> pd.DataFrame:
    fit = pimix.fit_joint(cohort(1000, seed), OUTCOMES, "x", terminal="death", n_jobs=1)
    return coefficient_rows(fit, TRUTH)


def study() -> pd.DataFrame:
    return shown(summary(replicate(_replicate, 600)), 3)
