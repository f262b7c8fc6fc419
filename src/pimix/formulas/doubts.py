"""Signs that an expression or a formula does not say what was meant."""

import re

import pandas as pd

from pimix._errors import Note, collected, suggestion
from pimix.files.meanings import value_labels
from pimix.files.text import folded, spelt_numbers
from pimix.formulas.expressions import Expression
from pimix.formulas.syntax import Skeleton
from pimix.frames.columns import column, distinct

_SQUARE = re.compile(r"(f\d+_\(\))\s*(?:[*:]\s*\1|(?:\^|\*\*)\s*[2-9])")


def absent_labels(frame: pd.DataFrame, expression: Expression, subject: str) -> list[Note]:
    """Warn of a word or a code that a column of text lacks, which is mostly a misspelling."""
    notes = []
    for name, wanted in expression.labels.items():
        if (series := column(frame, name)).dtype.kind != "O":
            continue
        known = distinct(series)[1].tolist()
        named = set(map(folded, value_labels(series).values()))
        with collected():
            codes = [] if all(isinstance(x, str) for x in wanted) else spelt_numbers(known, name)
        for label in wanted:
            is_met = folded(label) in named if isinstance(label, str) else label in codes
            if label not in known and not is_met:
                hint = suggestion(str(label), known)
                notes.append(
                    Note(f"{subject} names {label!r}, which no row of {name!r} has. {hint}")
                )
    return notes


def lost_squares(skeleton: Skeleton) -> list[Note]:
    """Warn of a term that is crossed with itself, which leaves it as it was."""
    names = dict.fromkeys(skeleton.labelled(x) for x in _SQUARE.findall(skeleton.formula))
    return [
        Note(f"In a formula, {name} times itself is {name}. For its square, write I({name}^2).")
        for name in names
    ]
