"""Text as people and programs write it: names, numbers, missing values and flags."""

import re
import unicodedata
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pimix._errors import DataWarning, warn

MISSING = ["", *". NA N/A n/a na #N/A NaN nan NAN NULL null #NULL! <NA> \\N (null)".split()]
MISSING += [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]  # Stata's, among labels too
FLAGS = dict.fromkeys("yes y true t positive pos +".split(), 1.0)
FLAGS |= dict.fromkeys("no n false f negative neg -".split(), 0.0)
CELL_ERRORS = frozenset("#VALUE! #DIV/0! #REF! #NAME? #NUM! #SPILL! #CALC! #UNCALCULATED!".split())
"""What a spreadsheet shows for a formula that failed. The last is ours, for one never run."""

# Text that a spreadsheet would run, or that would be read back as missing or without its mark.
GUARDED = rf"'*(?:[=@\t\r].*|[+-][0-9.]*[^0-9.].*|{'|'.join(map(re.escape, MISSING[1:]))})"
_GUARDED = re.compile(GUARDED, re.DOTALL)


def tidy(text: object) -> str:
    """Return text in one Unicode form, with single spaces inside and none around it."""
    return " ".join(
        unicodedata.normalize("NFC", str(text)).replace("\u200b", "").replace("\ufeff", "").split()
    )


def folded(name: object) -> str:
    """Return a name without its letter case, spaces and underscores."""
    return re.sub(r"[ _]", "", tidy(name).casefold())


def guarded(text: str) -> str:
    """Put an apostrophe before text that a CSV file would not keep as text."""
    return f"'{text}" if _GUARDED.fullmatch(text) else text


def unguarded(text: str) -> str:
    """Undo `guarded`."""
    return text[1:] if text.startswith("'") and _GUARDED.fullmatch(text[1:]) else text


def number(text: str, decimal: str = ".") -> float | None:
    """Return the number that is written, NaN for a missing one, and None for anything else."""
    if text in MISSING or re.fullmatch(r"\.[A-Za-z_]", text):  # SAS and Stata have .a to .z
        return np.nan
    if unguarded(text) != text:
        return None
    text = text.replace("\u2212", "-").replace("\u221e", "inf").removeprefix("'")
    groups = " '" + ("." if decimal == "," else ",")
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{groups}]\d{{3}})+({re.escape(decimal)}\d*)?", text):
        text = re.sub(f"[{groups}]", "", text)
    elif decimal == "," and "." in text:
        return None
    try:
        return None if "_" in text else float(text.replace(decimal, "."))
    except ValueError:
        return None


def spelt_numbers(labels: list[Any], source: str) -> list[float | None]:
    """Return the number or the flag that each of a column's labels spells, or None.

    A letter is a flag only among flags, since F may be a sex. A dash is no beside a plus, and is
    missing beside another way to say no or beside numbers.
    """
    words = [folded(x) for x in labels]
    values = [FLAGS.get(word, number(str(x))) for word, x in zip(words, labels, strict=True)]
    if any(x is None and word != "unknown" for word, x in zip(words, values, strict=True)):
        values = [None if x in tuple("tfyn") else v for x, v in zip(words, values, strict=True)]
    others = {x for word, x in zip(words, values, strict=True) if word != "-" and x is not None}
    others = {x for x in others if not np.isnan(x)}
    if "-" in words and "+" not in words and others:
        values[words.index("-")] = 0.0 if others == {1} else np.nan
        warn(
            f"{source} has '-', which is read as {'no' if others == {1} else 'missing'}. Write 0 "
            "for no, and nothing for a missing value.",
            DataWarning,
        )
    return values


def decimal_mark(cells: list[str]) -> str | None:
    """Return the decimal mark that some cells prove, or None if they show none for certain."""
    votes = {
        mark: sum(
            bool(re.fullmatch(rf"[+-]?[\d{other} ]*\{mark}\d+([eE][+-]?\d+)?", cell))
            and not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}\{mark}\d{{3}}", cell)
            and number(cell, mark) is not None
            for cell in cells
        )
        for mark, other in [(".", ","), (",", ".")]
    }
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def is_rounded(values: NDArray[Any]) -> bool:
    """Return whether floats are so large that neighbouring whole numbers become one."""
    if values.dtype.kind != "f":
        return False
    size = np.abs(values)
    return bool(((size >= 2.0 ** (np.finfo(values.dtype).nmant + 1)) & (size < np.inf)).any())
