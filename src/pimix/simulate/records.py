"""An export of visits, as a health plan's database would give it."""

import numpy as np
import pandas as pd
from scipy.special import expit

from pimix.simulate.cohorts import Seed

_CYTOLOGY = np.array(["normal", "low-grade", "high-grade"])


def health_records(n: int = 50_000, *, seed: Seed = None) -> pd.DataFrame:
    """Simulate visits of a cervical screening programme, with dates and results as words.

    Prevalence and Weibull incidence depend on the HPV and cytology results at the first visit.
    People with an abnormal screen are usually biopsied within three months, and return sooner.
    Some never get a conclusive result.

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
    grade = (random.random((n, 1)) > np.where(hpv[:, None], [0.55, 0.9], [0.95, 0.999])).sum(axis=1)
    prevalent = random.random(n) < expit(-6.6 + 2.6 * hpv + np.array([0, 1.2, 3.7])[grade])
    scale = 365.25 * np.exp(8.4 - 3.4 * hpv - 0.6 * grade)
    onset = np.where(prevalent, 0.0, scale * random.exponential(size=n) ** 1.1)
    abnormal = hpv | (grade > 0)
    gaps = np.where(abnormal, 400.0, 1000.0)[:, None] * random.lognormal(0, 0.3, (n, 9))
    referred = abnormal & (random.random(n) < 0.75)
    gaps[:, 0], gaps[referred, 1] = 0.0, random.uniform(14, 85, referred.sum())
    day = np.cumsum(gaps, axis=1).round()
    conclusive = random.random(day.shape) > 0.04
    conclusive[:, 0] &= ~abnormal & (random.random(n) < 0.8)  # an abnormal screen proves nothing
    diseased = day >= onset[:, None]
    found = diseased & conclusive
    held = (day <= random.uniform(0, 3650, (n, 1))) & (np.cumsum(found, axis=1) - found == 0)
    who, visit = np.nonzero(held)
    words = np.array(["negative", "CIN1", "CIN3", "cancer", "unsatisfactory"], dtype=object)
    result = np.where(conclusive[held], 2 * diseased[held] + (random.random(len(who)) < 0.06), 4)
    dates = np.datetime64("2008-01-01") + (random.integers(0, 1460, n)[who] + day[held]).astype(int)
    first = visit == 0
    table = {
        "id": 100_001 + who,
        "date": dates,
        "result": words[result],
        "age": pd.Series(random.integers(25, 66, n)[who], dtype="Int64").where(first),
        "hpv": np.where(
            first, np.array(["negative", "positive"], dtype=object)[hpv[who] * 1], None
        ),
        "cytology": np.where(first, _CYTOLOGY.astype(object)[grade[who]], None),
    }
    return pd.DataFrame(table).sort_values("date", kind="stable", ignore_index=True)
