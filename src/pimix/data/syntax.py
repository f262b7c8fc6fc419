"""Reading a formula: its factors, and the columns that it needs."""

import re
from collections.abc import Iterable
from functools import lru_cache

from pimix._errors import DataError
from pimix.data import expressions

MOST_COLUMNS = 1_000
_LONGEST_FORMULA = 50_000
_NAME = r"(?:[^\W\d]\w*|1)"
SUM_OF_NAMES = re.compile(rf"\s*{_NAME}\s*(?:\+\s*{_NAME}\s*)*")


def _expands_too_far(formula: str) -> bool:
    """Say whether crossing terms would take too long even to parse."""
    outer = re.sub(r"\w\([^()]*\)|`[^`]*`", "x", formula)
    terms, powers = outer.count("+") + 1, re.findall(r"\)\s*(?:\*\*|\^)\s*(\d+)", outer)
    crossings = max(part.replace("**", "").count("*") for part in outer.split("+"))
    return crossings > 10 or any(terms ** min(int(power), 20) > 100_000 for power in powers)


@lru_cache(maxsize=256)
def factors(formula: str) -> dict[str, expressions.Expression | None]:
    """Return a formula's factors: checked expressions, or None for the name of a column."""
    if len(formula) > _LONGEST_FORMULA or _expands_too_far(formula):
        raise DataError(f"The formula is too large: the limit is {MOST_COLUMNS:,} columns.")
    if SUM_OF_NAMES.fullmatch(formula):
        return dict.fromkeys(name for name in re.findall(_NAME, formula) if name != "1")
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()[0]
        raise DataError(f"Cannot read the formula {formula!r}: {reason}") from None
    if type(parsed).__name__ != "SimpleFormula":
        raise DataError(
            f"The formula {formula!r} must be one right-hand side, such as 'x1 + x2'. "
            "The outcome is a separate argument."
        )
    return {
        factor.expr: expressions.parse(factor.expr)
        if factor.eval_method.value == "python"
        else None
        for term in parsed
        for factor in term.factors
        if factor.eval_method.value != "literal"
    }


def variables(formula: str) -> list[str]:
    """Return the columns that a formula reads."""
    if not isinstance(formula, str):
        raise TypeError(f"A formula is a string such as 'x1 + x2', not {formula!r}.")
    names: list[str] = []
    for source, expression in factors(formula).items():
        names += [source] if expression is None else expression.columns.values()
    return list(dict.fromkeys(names))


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
