"""Expressions that pick a domain's rows or some visits, or that define groups."""

import ast
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._types import Flags, Floats
from pimix.files.meanings import as_typed, value_labels, with_labels
from pimix.formulas.doubts import absent_labels
from pimix.formulas.expressions import Expression, parse
from pimix.formulas.operators import as_flags
from pimix.formulas.syntax import quoted
from pimix.frames.categories import incomplete, suspect_codes
from pimix.frames.columns import column, find, indicator, numbers, refuse


def expression_on(columns: Iterable[Any], source: str) -> Expression:
    """Read a column's name, or an expression on the columns."""
    if not isinstance(source, str):
        raise TypeError("domain must be a column's name, or a condition such as 'age >= 30'.")
    columns = list(columns)
    return parse(f"`{source}`" if source in columns else quoted(source, columns))


def _value(expression: Expression, frame: pd.DataFrame) -> Any:
    table = {}
    for name in expression.columns:
        series = column(frame, name).reset_index(drop=True)
        labels = value_labels(series)
        if series.dtype == np.float32:
            series = pd.Series(as_typed(series.to_numpy()))
        if series.dtype.kind in "biuf" and not isinstance(series.dtype, np.dtype):
            plain = numbers(frame, name) if series.hasnans else series.tolist()
            series = pd.Series(plain)
        if series.dtype.kind in "iu" and series.dtype != np.int64 and series.max() < 2**63:
            series = series.astype(np.int64)  # Stata's bytes overflow, and unsigned counts wrap
        table[name] = with_labels(series, labels) if labels else series
    value = expression.evaluate(table, {})
    value = getattr(value, "__wrapped__", value)
    if not expression.columns or np.shape(value) != (len(frame),):
        raise DataError(f"{expression.source!r} must give one value for each row.")
    return value


def members(frame: pd.DataFrame, domain: str, weight: Floats | Flags | None) -> Flags:
    """Return which rows a column of flags, or a condition on columns, picks.

    A row with any weight must have every value. Any other that lacks one is left out.
    """
    expression = expression_on(frame.columns, domain)
    gaps = incomplete(frame, expression.columns)
    for name, missing in gaps.items():
        refuse(
            frame,
            missing if weight is None else missing & (weight > 0),
            f"Column {name!r}, which defines the domain, is missing",
            "Say for every row whether it belongs.",
        )
    picked = as_flags(_value(expression, frame), f"The domain {domain!r}")
    return np.asarray(picked & ~np.logical_or.reduce(list(gaps.values())) if gaps else picked)


def holds(frame: pd.DataFrame, condition: str, argument: str) -> Flags:
    """Return where a condition is known to be true, by the three-valued logic of R and SQL.

    A comparison with a missing value is unknown, and so is its negation. Unknown or true is true.
    """
    whole = expression_on(frame.columns, condition)

    def verdicts(node: ast.expr) -> tuple[Flags, Flags]:
        """Return where a part is true, and where it is false."""
        match node:
            case ast.UnaryOp(op=ast.Invert()):
                return verdicts(node.operand)[::-1]
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                left, right = verdicts(node.left), verdicts(node.right)
                if isinstance(node.op, ast.BitAnd):
                    return left[0] & right[0], left[1] | right[1]
                return left[0] | right[0], left[1] & right[1]
        part = replace(whole, tree=node)
        is_known = np.ones(len(frame), dtype=bool)
        for missing in incomplete(frame, part.columns).values():
            is_known &= ~missing
        if not is_known.any():
            return is_known, is_known
        is_true = as_flags(_value(part, frame), f"{argument}={condition!r}")
        return is_true & is_known, ~is_true & is_known

    return verdicts(whole.tree)[0]


def flags_of(frame: pd.DataFrame, source: str) -> Floats:
    """Return a column of flags, or a condition, as 1 and 0, with NaN where it is unknown."""
    if not is_expression(source) or find(frame, source) is not None:
        return indicator(frame, source)
    warn_of_absent_labels(frame, source, "The outcome")
    is_true, is_false = (holds(frame, x, "outcome") for x in (source, f"!({source})"))
    is_false = is_false & ~pd.isna(np.asarray(_value(expression_on(frame.columns, source), frame)))
    return np.select([is_true, is_false], [1.0, 0.0], np.nan)


def warn_of_absent_labels(
    frame: pd.DataFrame, condition: str | None, subject: str = "The domain"
) -> None:
    """Warn of a condition's labels that its columns lack, and of -999 among their numbers."""
    if condition is None:
        return
    expression = expression_on(frame.columns, condition)
    notes = absent_labels(frame, expression, subject)
    if "999" not in condition:
        notes += suspect_codes(frame, [x for x in expression.columns if x in expression.numeric])
    for note in notes:
        note.issue()


def is_expression(name: object) -> bool:
    """Say whether what names no column could be an expression, and not a misspelt name."""
    return isinstance(name, str) and any(sign in name for sign in "([<>=!&|%^*/+-~`")


def with_groups(frame: pd.DataFrame, by: str | Sequence[str] | None) -> pd.DataFrame:
    """Return the table with a column for each of `by` that is an expression."""
    for name in [by] if isinstance(by, str) else by or ():
        if is_expression(name) and find(frame, name) is None:
            expression = expression_on(frame.columns, name)
            warn_of_absent_labels(frame, name, "A group")
            values = pd.Series(_value(expression, frame))
            if gaps := list(incomplete(frame, expression.columns).values()):
                values = values.convert_dtypes().mask(np.logical_or.reduce(gaps))
            frame = frame.copy(deep=False)
            frame[name] = values.array
    return frame
