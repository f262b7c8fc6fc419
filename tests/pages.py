"""Cohorts with known counts, and readers of a report."""

import html
import re
import warnings

import numpy as np
import pandas as pd

import pimix

CLR = pimix.Intervals("L", "R", "C")
RULES = [(0, 0.04, "refer"), (5, 0.02, "return in 1 year")]


def quiet_table(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pimix.DataWarning)
        warnings.simplefilter("ignore", pimix.ExtrapolationWarning)
        return pimix.risk_table(*arguments, **options)


def cohort_of(groups, seed=0):
    """Make groups of so many with no result, prevalent, incident, undetermined and spared."""
    random, parts = np.random.default_rng(seed), []
    for name, sizes in groups.items():
        kind = np.repeat(np.arange(5), sizes)
        time = random.uniform(0.5, 7, len(kind)).round(2)
        columns = {
            "C": np.array([np.nan, 1, 0, np.nan, 0])[kind],
            "L": np.where(np.isin(kind, [2, 4]), time, 0),
            "R": np.choose(kind, [np.inf, 0, time + 1, time, np.inf]),
        }
        parts.append(pd.DataFrame({"g": name, **columns}))
    return pd.concat(parts, ignore_index=True)


def page_of(result, folder, **options):
    result.save(folder / "report.html", **options)
    return (folder / "report.html").read_text(encoding="utf-8")


def text_of(page):
    bare = re.sub(r"(?s)<(style|script)>.*?</\1>|<[^>]*>", " ", page)
    return " ".join(html.unescape(bare).split())


def flow_of(page):
    lines = re.findall(r'<li class="(\w+)"><span>(.*?)</span><span>(.*?)</span>', page)
    return [
        (role, None if n == "hidden" else int(re.sub(r"\D", "", n)), text)
        for role, n, text in lines
    ]
