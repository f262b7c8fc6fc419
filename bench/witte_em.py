"""Witte's EM algorithm in vectorised NumPy, as the rival where no package exists."""

import numpy as np
import pandas as pd


def witte_em(visits: pd.DataFrame, sensitivity: float, specificity: float) -> float:
    """Run Witte's EM with prefix sums, from equal masses until the gain is below 1e-9."""
    visits = visits.sort_values(["id", "time"])
    cleared = visits["time"].where(visits["confirmed"] == 0).groupby(visits["id"]).transform("max")
    settled, found = visits["time"] <= cleared, visits["confirmed"] == 1
    alarms = (visits["confirmed"] == 0).sum()
    constant = alarms * np.log(1 - specificity) + (settled.sum() - alarms) * np.log(specificity)
    constant += found.sum() * np.log(sensitivity)
    # A row for each gap in which onset may lie, named by its right end.
    unfound = np.setdiff1d(visits["id"], visits["id"][found])
    gaps = pd.concat(
        [
            visits[["id", "time"]].assign(open=~settled),
            pd.DataFrame({"id": unfound, "time": np.inf, "open": True}),
        ]
    ).sort_values(["id", "time"], ignore_index=True)
    gaps = gaps.assign(start=gaps.groupby("id")["time"].shift(fill_value=0.0)).query("open")
    before, after = (gaps.groupby("id").cumcount(ascending=a).to_numpy() for a in (True, False))
    chance, subject = specificity**before * (1 - sensitivity) ** after, pd.factorize(gaps["id"])[0]
    points = np.setdiff1d(gaps[["start", "time"]], 0)
    low, high = (np.searchsorted(points, gaps[end], "right") for end in ("start", "time"))
    size, mass, previous = len(points) + 1, np.full(len(points), 1 / len(points)), -np.inf
    while True:
        curve = np.append(0, np.cumsum(mass))
        likelihood = np.bincount(subject, chance * (curve[high] - curve[low]))
        if (value := np.log(likelihood).sum()) - previous < 1e-9:
            return value + constant
        slope, previous = chance / likelihood[subject], value
        change = np.bincount(low, slope, size) - np.bincount(high, slope, size)
        mass = mass * np.cumsum(change)[:-1] / len(likelihood)
