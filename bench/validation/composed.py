"""Tables, validations and tests on simulated cohorts with late entry, screens and deaths."""

from functools import partial

import numpy as np
import pandas as pd
from scipy.integrate import quad

import pimix
from bench.validation.ended import AFTER, ONSET, OTHER, cumulative, prevalence
from bench.validation.tables import replicate

START, TIME = 2.0, 6.0
VISITS = pimix.Intervals("L", "R", "C", "entry")
SCREENS = pimix.Screens("id", "time", "screen", "confirmed", "entry")
REPORTS = pimix.Screens("id", "time", "screen", None, "entry")
DEATH = pimix.RightCensored("end", "died")
SENSITIVITY, SPECIFICITY = 0.8, 0.95


def truth(x, start=START, has_other=False, rarity=1):
    """Return the risk by `TIME`: from a start, or with none from 0 and with the prevalence."""
    first = start or 0.0

    def density(t):
        endured = (cumulative(ONSET, t, x) - cumulative(ONSET, first, x)) / rarity
        endured += has_other * (cumulative(OTHER, t, x) - cumulative(OTHER, first, x))
        return ONSET[1] / t * cumulative(ONSET, t, x) / rarity * np.exp(-endured)

    p = prevalence(x) / rarity * (start is None)
    return p + (1 - p) * quad(density, first, TIME)[0]


def cohort(n, seed, outcome=VISITS, ending=None, rarity=1, effect=1.0):
    """A quarter enter at 0, and the rest by 3. `ending` is None, "cause" or "death".

    With an `effect` of 0 the groups have one risk, but x = 1 enters later and is seen less.
    """
    random = np.random.default_rng(seed)
    group = random.integers(0, 2, n)
    x = effect * group
    entry = np.maximum(random.uniform(-1, 2.5, n) + 0.5 * group, 0)

    def drawn(law, since, rarity=1):
        goal = cumulative(law, since, x) + rarity * random.exponential(size=n)
        return law[0] * (goal * np.exp(-law[2] * x)) ** (1 / law[1])

    onset = np.where(random.random(n) < prevalence(x) / rarity, entry, drawn(ONSET, entry, rarity))
    other = drawn(OTHER, entry) if ending else np.full(n, np.inf)
    is_ill, closed = onset < other, entry + random.uniform(4, 10, n)
    dies = np.where(is_ill, drawn(AFTER, onset), other) if ending == "death" else np.inf
    people = pd.DataFrame({"id": np.arange(n), "x": group, "z": random.normal(size=n)})
    people = people.assign(entry=entry, end=np.minimum(dies, closed), died=1 * (dies <= closed))
    gaps = random.uniform(0.7, 2 + group, (12, n))
    times = entry + (np.cumsum(gaps, axis=0) - gaps[0])
    is_held = times < people["end"].to_numpy()
    is_held[0] = (random.random(n) < 0.6) | isinstance(outcome, pimix.Screens)
    has_come = times >= np.minimum(onset, other if ending == "cause" else np.inf)
    if isinstance(outcome, pimix.Screens):
        screen = random.random(times.shape) < np.where(has_come, SENSITIVITY, 1 - SPECIFICITY)
        is_found = screen & has_come & is_held
        is_held &= (is_found.cumsum(axis=0) == is_found) | (outcome.confirmed is None)
        visits = people.take(np.nonzero(is_held)[1]).reset_index(drop=True)
        confirmed = np.where(screen, has_come, np.nan)[is_held]
        return visits.assign(time=times[is_held], screen=1 * screen[is_held], confirmed=confirmed)
    left = np.where(is_held & ~has_come, times, -1).max(axis=0)
    right = np.where(is_held & has_come, times, np.inf).min(axis=0)
    is_free = (left >= 0) | (~is_ill & (right < np.inf))
    status = np.where(right == entry, 1, np.where(is_free, 0, np.nan))
    cause = np.where(is_ill, "disease", "other")
    return people.assign(L=np.maximum(left, entry), R=right, C=status, cause=cause)


ENDINGS = {None: {}, "cause": {"cause": "cause", "disease": "disease"}, "death": {"death": DEATH}}
SETTINGS = {
    "visits": (VISITS, None),
    "screens": (SCREENS, None),
    "unconfirmed screens": (REPORTS, None),
    "visits, another cause": (VISITS, "cause"),
    "visits, death": (VISITS, "death"),
    "screens, death": (SCREENS, "death"),
}


def _replicate(setting, seed):
    outcome, ending = SETTINGS[setting]
    options, row = ENDINGS[ending], {}
    for name, size, rarity in [("table", 1500, 1), ("few events", 600, 12)]:
        data = cohort(size, seed, outcome, ending, rarity)
        for start in (START, None) if rarity == 1 else (START,):
            table = pimix.risk_table(
                data, outcome, "x", TIME, start=start, n_jobs=1, **options
            ).table
            true = np.array([truth(x, start, bool(ending), rarity) for x in (0, 1)])
            covered = (table["lower"] <= true) & (true <= table["upper"])
            row[name + ", from 0" * (start is None)] = covered.mean()
    data = cohort(1500, seed, outcome, ending)
    data["risk"] = np.array([truth(x, START, bool(ending)) for x in (0, 1)])[data["x"]]
    check = pimix.validate("risk", data, outcome, TIME, start=START, **options).table
    row["observed over expected"] = check.iloc[2]["lower"] <= 1 <= check.iloc[2]["upper"]
    if ending is None:
        alike = cohort(800, seed, outcome, effect=0.0)
        for name, start in [("curves", None), ("curves from the start", START)]:
            row[name] = pimix.compare_curves(alike, outcome, "x", start=start)["p"].iloc[-1] > 0.05
    else:
        function = pimix.fit_competing if ending == "cause" else pimix.fit_illness_death
        fit = function(data, outcome, formula="x + z", n_jobs=1, **options)
        row["shape"] = pimix.check_fit(fit, data, plot=False).passed
        row["proportional"] = (
            pimix.check_proportional(fit, data).xs("overall", level=1)["p"] > 0.05
        ).mean()
    return pd.DataFrame([row], dtype=float)


def study(replicates: int = 100) -> pd.DataFrame:
    """Return the coverage of each limit, and the share of true hypotheses that each test keeps."""
    rows = {name: replicate(partial(_replicate, name), replicates).mean() for name in SETTINGS}
    order = ["table", "table, from 0", "few events", "observed over expected", "curves"]
    order += ["curves from the start", "shape", "proportional"]
    table = pd.DataFrame(rows).T.rename_axis("records")[order]
    return table.map("{:.3f}".format, na_action="ignore").reset_index()
