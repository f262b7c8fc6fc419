"""What each visit's result says of disease."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pimix._errors import DataError, DataWarning, listing, warn
from pimix.files.meanings import ValueLabels, value_labels
from pimix.files.text import FLAGS, MISSING, folded, number, spelt_numbers
from pimix.frames.columns import column, distinct, refuse_cell_errors

Labels = Sequence[Any] | str | None
DISEASED, DISEASE_FREE, INCONCLUSIVE = 1, 0, -1
_USUAL = {
    1.0: ["1", "diseased", *(word for word, value in FLAGS.items() if value)],
    0.0: ["0", "disease-free", "diseasefree", *(word for word, x in FLAGS.items() if not x)],
    -1.0: ["inconclusive", "unknown"],
}


def _value(text: str) -> float | str:
    return text if (value := number(text)) is None or np.isnan(value) else value


def _by_label(
    results: list[Any],
    labels: ValueLabels,
    listed: list[tuple[str, float]],
    usual: dict[str, float],
    name: str,
) -> list[str]:
    """Return each code's label if that is listed or a usual word, unless the code is listed."""
    found = []
    for result in results:
        code, label = folded(result), folded(labels.get(result, result))
        is_listed = _value(code) in [_value(x) for x, _ in listed]
        found.append(label if not is_listed and label in dict(listed) | usual else code)
        if found[-1] in usual and not listed and usual[found[-1]] == 1 and result == 0:
            warn(f"Column {name!r} is read by its labels: 0 is {labels[0]!r}.", DataWarning)
    return found


def status_of(
    frame: pd.DataFrame,
    name: str,
    *given: Labels,
    known: Any = None,
    needs_listing: bool = True,
    is_measured: bool = False,
) -> NDArray[np.int8]:
    """Return 1 for diseased, 0 for disease-free, and -1 for inconclusive or missing.

    A listed number finds the same number in another spelling, unless its own is there too, or
    among those `known` from the rest of the table. Unless a result `needs_listing`, one that is
    not listed is inconclusive. The usual words then count only in a column that has no others, and
    that no condition reads as a measurement, in which 1 would be a size.
    """
    if is_measured and not needs_listing and all(labels is None for labels in given):
        return np.full(len(column(frame, name)), INCONCLUSIVE, dtype=np.int8)
    lists = dict(zip(_USUAL, given, strict=True))
    own = [
        (folded(label), code)
        for code, labels in lists.items()
        if labels is not None
        for label in np.ravel(np.array(labels, dtype=object)).tolist()
    ]
    if len(set(own)) > len(dict(own)):
        raise ValueError("A result is listed under two of diseased, disease_free and inconclusive.")
    codes, values = distinct(series := column(frame, name))
    refuse_cell_errors(frame, name, values)
    written = values.tolist() + ([] if known is None else known.tolist())
    found = [folded(label) for label in written]
    meaning = dict.fromkeys(map(folded, MISSING), -1.0)
    meaning |= {x: code for code, labels in _USUAL.items() if lists[code] is None for x in labels}
    if "-" in found and "-" not in dict(own) and lists[0.0] is None:
        dash = spelt_numbers(list(dict.fromkeys(found)), f"Column {name!r}")
        meaning["-"] = 0.0 if dash[list(dict.fromkeys(found)).index("-")] == 0 else -1.0
    found = _by_label(written, value_labels(series), own, meaning, name)
    alike: dict[float | str, float | None] = {_value(x): code for x, code in meaning.items()}
    alike |= {_value(x): None for x, _ in own if x in found}
    for label, code in own:
        if label not in found:
            agreed = all(
                other == code for x, other in own if _value(x) == _value(label) and x not in found
            )
            alike[_value(label)] = code if agreed else None
    exact = dict(own)
    status = [exact.get(x, alike.get(_value(x), meaning.get(x))) for x in found]
    if strangers := {x: 0 for x, code in zip(written, status, strict=True) if code is None}:
        shown = [repr(value_labels(series).get(x, x)) for x in strangers]
        unlisted = f"Column {name!r} has the result {listing(shown, 12)}"
        if needs_listing:
            raise DataError(
                f"{unlisted}. List each under --diseased, --disease-free or --inconclusive (the "
                "same names in Python)."
            )
        if own and not is_measured:
            warn(f"{unlisted}. What is not listed counts only through the conditions.", DataWarning)
    if not needs_listing and (strangers or is_measured):
        listed = {_value(label) for label, _ in own}
        pairs = zip(found, status, strict=True)
        status = [code if _value(x) in listed and code is not None else -1 for x, code in pairs]
    return np.asarray(np.array([*status, exact.get("", -1)], dtype=np.int8)[codes])
