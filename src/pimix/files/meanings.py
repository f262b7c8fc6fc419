"""What a file knew of its columns beyond their values: the labels of codes, and their precision.

Labels ride in a table's `attrs`, from which each of its columns inherits them. They are kept
as text, since pandas copies `attrs` in full at every step.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix.files.text import folded

_KEY = "pimix labels"
_MOST_CODES = 500  # with more, a column is a measurement

ValueLabels = dict[Any, str]


def remember(frame: pd.DataFrame, name: str, labels: Mapping[Any, str]) -> None:
    """Keep a column's value labels with its table. A code that has none is kept with ""."""
    codes = frame[name].dropna().unique().tolist()
    if labels and len(codes) <= _MOST_CODES:
        pairs = [
            [code, str(label)] for code, label in {**dict.fromkeys(codes, ""), **labels}.items()
        ]
        frame.attrs[_KEY] = frame.attrs.get(_KEY, {}) | {
            folded(name): json.dumps(pairs, default=str)
        }


def with_labels_of(frame: pd.DataFrame, *sources: pd.DataFrame) -> pd.DataFrame:
    """Give a new table the value labels of those from which its columns came."""
    if known := {k: x for source in sources[::-1] for k, x in source.attrs.get(_KEY, {}).items()}:
        frame.attrs[_KEY] = known
    return frame


def with_labels(series: "pd.Series[Any]", labels: ValueLabels) -> "pd.Series[Any]":
    """Return a column that has these value labels."""
    frame = series.to_frame("codes")
    remember(frame, "codes", labels)
    return frame["codes"]


def value_labels(series: Any) -> ValueLabels:
    """Return a column's labels by code. One that has since been recoded has none."""
    known = getattr(series, "attrs", {}).get(_KEY)
    labels = dict(json.loads(known.get(folded(series.name), "[]"))) if known else {}
    if not labels or not set(series.dropna().unique().tolist()) <= set(labels):
        return {}
    return {code: label for code, label in labels.items() if label}


def labelled(codes: "pd.Series[Any]", labels: Mapping[Any, str]) -> "pd.Series[Any]":
    """Return codes as categories named by their value labels, in the order of the codes."""
    index, found = pd.factorize(codes, sort=True)
    plain = [f"{x:.15g}" if isinstance(x, float) else str(x) for x in found.tolist()]
    names = [labels.get(x) or own for x, own in zip(found.tolist(), plain, strict=True)]
    shared = pd.Index(names).duplicated(keep=False)  # two codes with one label stay apart
    names = [f"{a} ({b})" if twice else a for a, b, twice in zip(names, plain, shared, strict=True)]
    return pd.Series(
        pd.Categorical.from_codes(index, dtype=pd.CategoricalDtype(names)), codes.index
    )


def as_typed(single: NDArray[Any]) -> NDArray[np.float64]:
    """Return numbers in single precision as the decimals that were typed: 0.2, not 0.200000003.

    A number that no decimal of seven digits stands for is only widened.
    """
    wide = single.astype(np.float64)
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(6 - np.floor(np.log10(np.abs(wide))), 0, 22)
        short = np.round(wide * scale) / scale
    return np.where(short.astype(np.float32) == single, short, wide)
