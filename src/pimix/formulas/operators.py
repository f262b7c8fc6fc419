"""What operators mean for numbers, flags and text."""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, DataWarning, listing, suggestion, warn
from pimix.files.doubts import declaration
from pimix.files.meanings import value_labels
from pimix.files.statistical import as_dates
from pimix.files.text import FLAGS, folded, number, spelt_numbers
from pimix.frames.dates import days, holds_dates, is_written_date

PYTHON: dict[type, Any] = {
    getattr(ast, node): getattr(operator, function)
    for node, function in zip(
        "Add Sub Mult Div FloorDiv Mod Pow LShift RShift BitAnd BitOr BitXor MatMult USub UAdd "
        "Invert Not Eq NotEq Lt LtE Gt GtE".split(),
        "add sub mul truediv floordiv mod pow lshift rshift and_ or_ xor matmul neg pos "
        "invert not_ eq ne lt le gt ge".split(),
        strict=True,
    )
}
_MIRRORED: dict[type, Any] = {ast.Lt: ast.Gt, ast.Gt: ast.Lt, ast.LtE: ast.GtE, ast.GtE: ast.LtE}
_BOUND = re.compile(r"\s*([<>]=?|[≤≥])\s*(\S+)\s*")
_BARE_DATE = re.compile(r"(19|20)\d\d( [-/] )1?\d\2[123]?\d|[123]?\d( [-/] )[123]?\d\3(19|20)\d\d")


def is_text(value: Any) -> bool:
    """Say whether a value is text or categories."""
    return isinstance(value, str) or _kind(value) in ("O", "U")


def _is_flag(value: Any) -> bool:
    return not is_text(value) and np.asarray(value).dtype == bool


def _kind(value: Any) -> str:
    return str(getattr(getattr(value, "dtype", None), "kind", ""))


def as_numbers(value: Any, source: str, lenient: bool = False) -> Any:
    """Return flags as 0 and 1, and text as the numbers or flags that it spells."""
    if _is_flag(value):
        return np.asarray(value, dtype=np.int64)
    if not is_text(value):
        return value
    codes, labels = pd.factorize(pd.Series([value] if isinstance(value, str) else value))
    found = spelt_numbers(labels.tolist(), source)
    if None in found and not lenient:
        word, hint = labels[found.index(None)], ""
        if isinstance(value, str):
            hint = " If that is a column, put backticks around it, not quotes."
        elif _BOUND.fullmatch(str(word)):
            hint = " Such a result can be compared with a number, or banded by cut()."
        raise DataError(f"{source} must hold numbers, but has {word!r}.{hint}")
    values = np.array([*found, None], dtype=float)[codes]
    return values[0] if isinstance(value, str) else values


def _span(text: str) -> tuple[float, float] | None:
    """Return the least and the most that a number can be, or a laboratory's result such as <10."""
    bound = _BOUND.fullmatch(text)
    if (value := FLAGS.get(folded(text), number(bound[2] if bound else text))) is None:
        return None
    if not bound:
        return value, value
    far = -np.inf if bound[1][0] in "<≤" else np.inf
    near = float(np.nextafter(value, far)) if bound[1] in ("<", ">") else value
    return min(near, far), max(near, far)


def _has_bounds(value: Any) -> bool:
    """Say whether a column holds such results. Other text, such as codes, sorts as text."""
    is_column = is_text(value) and np.ndim(value) > 0
    return is_column and any(
        _BOUND.fullmatch(str(x)) and _span(str(x)) for x in pd.Series(value).unique()
    )


def decided(value: Any, source: str, decide: Callable[[Any], Any]) -> Any:
    """Apply a step function to numbers. A result such as <10 must lie wholly within one step."""
    if not is_text(value) or isinstance(value, str):
        return decide(as_numbers(value, source))
    codes, labels = pd.factorize(pd.Series(value))
    spans = [_span(str(x)) for x in labels]
    if None in spans:
        raise DataError(f"{source} must hold numbers, but has {labels[spans.index(None)]!r}.")
    low, high = (decide(x[codes]) for x in np.array([*spans, (np.nan, np.nan)]).T)
    if (doubtful := np.asarray(low != high)).any():
        raise DataError(
            f"{source} has {labels[codes[doubtful][0]]!r}, which may lie on either side of a "
            "value that it is compared with. Compare at that bound or beyond it."
        )
    return low


def as_flags(value: Any, source: str) -> Any:
    """Return 0 and 1, or yes and no, as flags. A missing value is false."""
    if _is_flag(value):
        return np.asarray(value)
    values = np.asarray(as_numbers(value, source), dtype=float)
    if (stray := (values != 0) & (values != 1) & ~np.isnan(values)).any():
        raise DataError(
            f"{source} must be true or false, but is {values[stray].flat[0]:g}. Compare it with "
            "something, as in 'age > 50 & hpv'."
        )
    return values == 1


def _holds_dates(value: Any) -> bool:
    """Say whether a value is dates, or text that is mostly written as dates."""
    if isinstance(value, str):
        return is_written_date(value)
    return holds_dates(pd.Series(value)) if is_text(value) else _kind(value) == "M"


def _sorts_as_dates(value: Any) -> bool:
    """Say whether a value is all text with the year first, whose order is that of its dates."""
    found = [value] if isinstance(value, str) else pd.Series(value).dropna().unique()
    return is_text(value) and all(re.match(r"\d{4}-\d\d", str(x)) for x in found)


def _as_dates(value: Any, source: str) -> Any:
    """Return a column of text as the dates that it spells. pandas reads a lone date itself."""
    if isinstance(value, str):
        parts = re.match(r"\s*0?(\d\d?)[/.-]0?(\d\d?)[/.-]", value)
        if parts and parts[1] != parts[2] and max(map(int, parts.groups())) <= 12:
            warn(f"{value!r} is read with the month first. Write it as 2010-04-03.", DataWarning)
    elif is_text(value):
        found = days(pd.Series(value, name=source.strip("`")), None)
        return pd.Series(as_dates(found, "1970-01-01", "D"))
    return value


def unary(node: ast.UnaryOp, value: Any) -> Any:
    """Negate a number or a flag."""
    source = ast.unparse(node.operand)
    if isinstance(node.op, ast.Invert):
        return ~as_flags(value, source)
    return PYTHON[type(node.op)](as_numbers(value, source))


def binary(node: ast.BinOp, left: Any, right: Any) -> Any:
    """Do logic on flags, and arithmetic in which flags count and integers cannot overflow."""
    action, sources = PYTHON[type(node.op)], [ast.unparse(x) for x in (node.left, node.right)]
    if _BARE_DATE.fullmatch(written := ast.unparse(node)):
        raise DataError(f"{written} is arithmetic. Put a date in quotes, as in '2013-02-01'.")
    if isinstance(node.op, ast.BitAnd | ast.BitOr):
        return action(*map(as_flags, (left, right), sources))
    if action is operator.sub and _holds_dates(left) and _holds_dates(right):
        left, right = map(_as_dates, (left, right), sources)
        return np.asarray((left - right) / pd.Timedelta(days=1))
    if {_kind(left), _kind(right)} & {"M", "m"} and not {_kind(left), _kind(right)} <= {"M", "m"}:
        raise DataError(
            "A date or duration and a number share no unit. Subtract two dates for days."
        )
    if isinstance(node.op, ast.BitXor) and not (_is_flag(left) and _is_flag(right)):
        action = operator.pow
    elif isinstance(node.op, ast.BitXor):  # nobody raises a flag to the power of a flag
        return np.not_equal(left, right)
    left, right = (np.asarray(x) for x in map(as_numbers, (left, right), sources))
    if action not in (operator.pow, operator.mul) or {left.dtype.kind, right.dtype.kind} != {"i"}:
        return action(left, right)
    result = action(left.astype(float), right.astype(float))
    is_whole = np.all((np.abs(result) < 2**53) & (result % 1 == 0))
    return result.astype(np.int64) if is_whole else result


def compare(node: ast.Compare, left: Any, right: Any) -> Any:
    """Compare. Text beside a number stands for the number that it spells."""
    kind, sources = type(node.ops[0]), [ast.unparse(x) for x in (node.left, node.comparators[0])]
    if kind is ast.In:
        return among(left, right)
    if isinstance(left, str) and not isinstance(right, str):
        kind, left, right, sources = _MIRRORED.get(kind, kind), right, left, sources[::-1]
    if isinstance(right, str) and np.ndim(left) and _has_codes(left):
        if is_written_date(right) and (dates := days(pd.Series(left), None)) is not None:
            left = pd.Series(as_dates(dates, "1970-01-01", "D"))  # such as 20130201
        elif kind in (ast.Eq, ast.NotEq):
            return among(left, right) == (kind is ast.Eq)
        elif not is_text(left):
            right = (min if kind in (ast.Lt, ast.GtE) else max)(_codes_of(right, left))
    has_dates = any(_kind(x) in ("M", "m") for x in (left, right))
    is_order = kind not in (ast.Eq, ast.NotEq) and not _is_ranked(left, right)
    is_dated = (has_dates or is_order) and _holds_dates(left) and _holds_dates(right)
    if is_dated and not (_sorts_as_dates(left) and _sorts_as_dates(right)):
        left, right, has_dates = _as_dates(left, sources[0]), _as_dates(right, sources[1]), True
    if is_order and _has_bounds(left):
        other = as_numbers(right, sources[1])
        return decided(left, sources[0], lambda x: _compared(kind, x, other))
    if is_order and _has_bounds(right):
        other = as_numbers(left, sources[0])
        return decided(right, sources[1], lambda x: _compared(kind, other, x))
    if is_text(left) != is_text(right) and not has_dates and not _is_ranked(left, right):
        is_equality = kind in (ast.Eq, ast.NotEq)
        left, right = (
            as_numbers(x, source, is_equality and not isinstance(x, str))
            for x, source in zip((left, right), sources, strict=True)
        )
    elif kind in (ast.Eq, ast.NotEq) and is_text(left) and np.ndim(left) and np.ndim(right):
        left, right = (pd.Series(x).astype(object) for x in (left, right))
    elif is_order and is_text(left) and not has_dates:
        left, right = _as_ranks(left, right, sources[0])
    return _compared(kind, left, right)


def _has_codes(value: Any) -> bool:
    """Say whether a column holds numbers, or text for which a file has labels."""
    return _kind(value) in tuple("biuf") or bool(value_labels(value))


def _codes_of(word: str, column: Any) -> list[Any]:
    """Return the codes that a word stands for in a column: by their labels, or as a flag."""
    labels, flag = value_labels(column), FLAGS.get(folded(word))
    found = [code for code, label in labels.items() if folded(label) == folded(word)]
    if is_text(column):
        return [word, *found]
    if number(word) is not None:
        return [number(word)]
    if flag is not None:
        found = found or [code for code, x in labels.items() if FLAGS.get(folded(x)) == flag]
    values = pd.Series(column).dropna().unique()
    is_flags = np.isin(values, (0, 1, -999)).all()
    if found and is_flags and flag is not None and found != [flag]:
        warn(f"{word!r} is the file's label of the code {found[0]:g}.", DataWarning)
    if found or (flag is not None and is_flags):
        return found or [flag]
    if labels:
        raise DataError(f"no code has the label {word!r}. {suggestion(word, labels.values())}")
    raise DataError(
        f"{word!r} is compared with a column of numbers, such as "
        f"{listing([f'{x:g}' for x in np.sort(values)], 3)}. Write the number, or if that is a "
        "column, put backticks around it and not quotes."
    )


def _as_ranks(left: Any, right: Any, source: str) -> tuple[Any, Any]:
    """Return text that is compared by size, with a warning unless it sorts as it ranks."""
    sides = [pd.Series([x] if isinstance(x, str) else x) for x in (left, right)]
    labels = [str(x) for side in sides for x in side.dropna().unique()]
    # Dates with the year first, codes such as C53.9, and grades such as CIN2 sort as they rank.
    is_sound = all(re.match(r"\d{4}-\d\d|[A-Z]?\d[\w.]*$", x) for x in labels)
    is_sound &= not all(number(x) is not None for x in labels)  # 10 sorts before 9
    if not is_sound and len({re.sub(r"\d", "0", x) for x in labels}) > 1:
        warn(
            f"The labels of {source} have no order, and are compared by the alphabet: "
            f"{listing(sorted(set(labels)), 6)}. List those that you mean with 'in', or give their "
            f"order with {declaration(source, 'LOW,...,HIGH')}.",
            DataWarning,
        )
    left, right = (x if isinstance(x, str) else pd.Series(x).astype(str) for x in (left, right))
    return left, right


def _compared(kind: type, left: Any, right: Any) -> Any:
    return pd.Series(PYTHON[kind](left, right)).to_numpy(dtype=bool, na_value=False)


def _is_ranked(left: Any, right: Any) -> bool:
    """Say whether a constant is one of a column's ordered categories."""
    return any(
        getattr(getattr(a, "dtype", None), "ordered", False)
        and (b in a.dtype.categories if np.ndim(b) == 0 else a.dtype == b.dtype)
        for a, b in [(left, right), (right, left)]
    )


def among(value: Any, listed: Any) -> Any:
    """Return R's ``value %in% listed``."""
    items = list(listed) if isinstance(listed, list | tuple | np.ndarray) else [listed]
    items = [x for item in items for x in (item if isinstance(item, list | tuple) else [item])]
    series = pd.Series(value)
    if _has_codes(value):
        items = [y for x in items for y in (_codes_of(x, value) if isinstance(x, str) else [x])]
    if not is_text(value) and series.dtype.kind != "M":
        return np.isin(value, items)
    found = series.isin(items).to_numpy(bool)
    if numeric := [x for x in items if not isinstance(x, str)]:
        return found | np.isin(as_numbers(series, "", lenient=True), numeric)
    return found
