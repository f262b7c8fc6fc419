"""Reading a formula: its factors, and the columns that it needs.

formulaic works out the terms from a skeleton, in which each factor is a numbered placeholder.
"""

import ast
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from pimix._errors import DataError
from pimix.formulas.expressions import Expression, parse, python_tree
from pimix.formulas.grammar import TEXT

MOST_COLUMNS = 1_000
_LONGEST_FORMULA = 50_000
_NAME = r"(?:[^\W\d]\w*|1)"
SUM_OF_NAMES = re.compile(rf"\s*{_NAME}\s*(?:\+\s*{_NAME}\s*)*")
_PIECE = re.compile(rf"{TEXT}|`[^`]*`|%in%|[\w.]+|.", re.DOTALL)
_CLOSING = {"(": ")", "[": "]", "{": "}"}


class Skeleton(NamedTuple):
    """A formula whose factors are f0_(), f1_() and so on, and the factors by their labels."""

    formula: str
    factors: dict[str, Expression]
    placeholders: dict[str, str]  # by label

    def labelled(self, text: str) -> str:
        """Return a column's name, or a message, with labels for the placeholders."""
        labels = {f"{name}()": label for label, name in self.placeholders.items()}
        return re.sub(r"f\d+_\(\)", lambda match: labels.get(match[0], match[0]), text)


def _expands_too_far(skeleton: str) -> bool:
    """Say whether crossing terms would take too long even to parse."""
    outer = skeleton.replace("_()", "")
    terms, powers = outer.count("+") + 1, re.findall(r"\)\s*(?:\*\*|\^)\s*(\d+)", outer)
    crossings = max(part.replace("**", "").count("*") for part in outer.split("+"))
    return crossings > 10 or any(terms ** min(int(power), 20) > 100_000 for power in powers)


def _closed(pieces: list[str], start: int) -> int:
    """Return the place after the bracket that closes the one at `start`."""
    depth = 0
    for j in range(start, len(pieces)):
        depth += (pieces[j] in _CLOSING) - (pieces[j] in _CLOSING.values())
        if not depth:
            return j + 1
    raise DataError(f"Cannot read the formula {''.join(pieces)!r}: a bracket is never closed.")


def _is_condition(pieces: list[str], start: int) -> bool:
    """Say whether plain brackets hold a condition, as in (age > 50), and not a sum of terms."""
    j, stop = start + 1, _closed(pieces, start)
    while j < stop and pieces[j] not in ("<", ">", "=", "!", "&"):
        if pieces[j] == "%in%" and re.match(
            r"""\s*(c\(|[\['"\d])""", "".join(pieces[j + 1 : stop])
        ):
            return True  # before a term, %in% nests
        j = _closed(pieces, j) if pieces[j] in _CLOSING else j + 1
    return j < stop


def _label(source: str) -> str:
    """Space an expression as Python does, where that can read it."""
    try:
        return ast.unparse(python_tree(source, quotes="`"))
    except (SyntaxError, ValueError, RecursionError):
        return " ".join(source.split())


def _next_factor(pieces: list[str], j: int, is_python: bool) -> tuple[int, str, Expression] | None:
    """Return the end, the label and the meaning of the factor that starts at a piece, if any."""
    piece, stop = pieces[j], j + 1
    if piece == "{" or (piece == "(" and _is_condition(pieces, j)):
        source = "".join(pieces[j + 1 : (stop := _closed(pieces, j)) - 1])
    elif piece[0] == "`" or (re.match(r"[\w.]", piece) and not re.fullmatch(r"[\d.]+", piece)):
        while stop < len(pieces) and re.match(r"[(\[]|\.\w", pieces[stop]):
            stop = _closed(pieces, stop) if pieces[stop] in _CLOSING else stop + 1
        if stop == j + 1:
            name = piece.strip("`")
            return stop, name, Expression(ast.Name(name), name)
        source = "".join(pieces[j:stop])
    else:
        return None
    return stop, _label(source), parse(source, is_python)


@lru_cache(maxsize=256)
def skeleton_of(formula: str, is_python: bool = False) -> Skeleton:
    """Read and check a formula."""
    too_large = DataError(f"The formula is too large: the limit is {MOST_COLUMNS:,} columns.")
    if len(formula) > _LONGEST_FORMULA:
        raise too_large
    pieces, j, text = _PIECE.findall(formula), 0, ""
    factors: dict[str, Expression] = {}
    names: dict[str, str] = {}
    while j < len(pieces):
        if (found := _next_factor(pieces, j, is_python)) is None:
            text, j = text + pieces[j], j + 1
            continue
        j, label, factors[label] = found
        text += f" {names.setdefault(label, f'f{len(names)}_')}() "
    skeleton = Skeleton(text, factors, names)
    if SUM_OF_NAMES.fullmatch(formula):
        return skeleton
    if _expands_too_far(text):
        raise too_large
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        reason = skeleton.labelled(re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()[0])
        hint = " Put a condition inside I(...)." * bool(re.search("[<>=!&]", text))
        raise DataError(f"Cannot read the formula {formula!r}: {reason}{hint}") from None
    if type(parsed).__name__ != "SimpleFormula":
        raise DataError(
            f"The formula {formula!r} must be one right-hand side, such as 'x1 + x2'. "
            "The outcome is a separate argument."
        )
    used = [x for term in parsed for x in term.factors if x.eval_method.value != "literal"]
    labels = dict.fromkeys(skeleton.labelled(factor.expr) for factor in used)
    return skeleton._replace(factors={label: factors[label] for label in labels})


def variables(formula: str) -> list[str]:
    """Return the columns that a formula reads."""
    if not isinstance(formula, str):
        raise TypeError(f"A formula is a string such as 'x1 + x2', not {formula!r}.")
    factors = skeleton_of(formula).factors.values()
    return list(dict.fromkeys(name for factor in factors for name in factor.columns))


def quoted(formula: str, columns: Iterable[object]) -> str:
    """Put backticks around the names in a formula of columns that have dots, spaces or dashes."""
    awkward = [
        name
        for name in columns
        if isinstance(name, str)
        and not name.isidentifier()
        and re.fullmatch(r"[\w][\w.\- ]*", name)
        and not re.fullmatch(r"[\d. -]*", name)
    ]
    if not awkward or not isinstance(formula, str):
        return formula
    names = "|".join(map(re.escape, sorted(awkward, key=len, reverse=True)))
    pattern = rf"""`[^`]*`|'[^']*'|"[^"]*"|(?<![\w.])({names})(?!\w)"""
    return re.sub(pattern, lambda match: f"`{match[1]}`" if match[1] else match[0], formula)
