"""What entry and changing covariates cost, and proportional odds beside icenReg."""

from functools import partial

import numpy as np
import pandas as pd

import pimix
from bench.speed import peers
from bench.speed.races import ours, race, seconds
from bench.validation import aged

_MODELS = {
    "weibull": {},
    "spline": {},
    "piecewise": {"breaks": [0, 2, 4, np.inf]},
    "semiparametric": {},
}


def _halved(spans: pd.DataFrame) -> pd.DataFrame:
    """Return twice the spans, by cutting each in two."""
    middle = np.minimum((spans["start"] + spans["stop"]) / 2, spans["start"] + 1)
    both = pd.concat([spans.assign(stop=middle), spans.assign(start=middle)])
    return both.sort_values(["id", "start"])


def spans(n: int = 1_000_000) -> pd.DataFrame:
    plain, study, rows = aged.cohort(n, 1, entry=False, changes=False), aged.cohort(n, 1), []
    tables = {"three spans": study.spans, "six spans": _halved(study.spans)}
    for model, options in _MODELS.items():
        fit = partial(pimix.fit, formula="x + z", model=model, **options)
        base = ours(partial(fit, plain.people, pimix.Intervals("L", "R", "C")), 5).seconds
        row = {"model": model, "plain fit": seconds(base)}
        for name, table in tables.items():
            outcome = pimix.Intervals("L", "R", "C", "entry")
            own = ours(partial(fit, study.people, outcome, id="id", covariates=table), 2).seconds
            row[name] = f"{seconds(own)} ({own / base:.1f} times)"
        rows.append(row)
    return pd.DataFrame(rows)


def odds(n: int = 100_000) -> pd.DataFrame:
    people = aged.cohort(n + n // 4, 1, aged.Law(odds=True), entry=False, changes=False).people
    data = people.query("C == 0 and (L > 0 or R < inf)")[["L", "R", "x", "z"]][:n]
    fit = partial(
        pimix.fit, data, pimix.Intervals("L", "R"), "x + z", model="semiparametric", link="odds"
    )
    return pd.DataFrame(
        race(f"proportional odds, {len(data):,} rows", ours(fit), peers.icenreg_odds(data))
    )
