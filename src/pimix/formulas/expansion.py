"""From the values of a formula's factors to the columns of its terms.

formulaic sees one row, from which it names the columns and says how each category is coded.
"""

from functools import lru_cache, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._types import Floats, Indices
from pimix.formulas.matrix import INTERCEPT, LEAST_CODED, Coded, Matrix
from pimix.formulas.syntax import MOST_COLUMNS, Skeleton


class Category(NamedTuple):
    """A categorical factor: each row's place among its levels, and formulaic's notes on it."""

    code: Indices
    levels: tuple[Any, ...]
    about: Any = None


def check_width(width: int) -> None:
    """Refuse too many columns."""
    if width > MOST_COLUMNS:
        raise DataError(
            f"The formula gives at least {width:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "Group categories or remove interactions."
        )


def _first_row(value: Any) -> Any:
    from formulaic.materializers import FactorValues

    about = getattr(value, "__formulaic_metadata__", None)
    if isinstance(value, Category):
        kind, about = pd.CategoricalDtype(list(value.levels)), value.about
        row: Any = pd.Series(pd.Categorical.from_codes(value.code[:1], dtype=kind))
    elif isinstance(value := getattr(value, "__wrapped__", value), dict):
        row = {key: np.asarray(x)[:1] for key, x in value.items()}
    else:
        row = np.asarray(value)[:1]
    return row if about is None else FactorValues(row, about)


@lru_cache(maxsize=256)
def _parsed(skeleton: str) -> Any:
    from formulaic import Formula

    return Formula(skeleton)


def _specification(skeleton: Skeleton, values: dict[str, Any]) -> Any:
    from formulaic import ModelSpec

    formula = _parsed(skeleton.formula)
    sizes = {k: len(x.levels) - 1 for k, x in values.items() if isinstance(x, Category)}
    widths = [[sizes.get(skeleton.labelled(x.expr), 1.0) for x in term.factors] for term in formula]
    check_width(int(sum(map(np.prod, widths))))
    context = {skeleton.placeholders[k]: (lambda x=x: _first_row(x)) for k, x in values.items()}
    try:
        spec = ModelSpec(formula=formula, na_action="ignore", output="numpy")
        return spec.get_model_matrix(pd.DataFrame(index=range(1)), context=context).model_spec
    except Exception as error:
        reason = skeleton.labelled(str(error))
        raise DataError(
            f"Cannot evaluate {skeleton.labelled(skeleton.formula)!r}: {reason}"
        ) from None


def _numbers(value: Any, reduced: bool) -> list[Floats]:
    """Return a numeric factor's columns."""
    about = getattr(value, "__formulaic_metadata__", None)
    if isinstance(value := getattr(value, "__wrapped__", value), dict):
        dropped = (
            about.drop_field if about is not None and reduced and about.spans_intercept else None
        )
        return [np.asarray(x, dtype=float) for key, x in value.items() if key != dropped]
    return list(np.asarray(value, dtype=float).reshape(len(value), -1).T)


def term_columns(factors: list[Any], first: int, scale: float = 1.0) -> list[Floats | Coded]:
    """Return a product's columns, in which the first factor varies fastest.

    A factor is a list of columns, or a category's codes with a row of contrasts for each level.
    The columns' places start at `first`.
    """
    sizes = [len(x) if isinstance(x, list) else x[1].shape[1] for x in factors]
    chosen = [
        j
        for j, x in enumerate(factors)
        if not isinstance(x, list) and np.isin(x[1], (0, 1)).all() and x[1].sum(axis=1).max() <= 1
    ]
    if np.prod([sizes[j] for j in chosen]) < LEAST_CODED:
        chosen = []
    others = [
        x if isinstance(x, list) else [contrast[x[0]] for contrast in x[1].T]
        for j, x in enumerate(factors)
        if j not in chosen
    ] + [[scale]] * (scale != 1)
    values = [reduce(np.multiply, row) if row else None for row in product(*others[::-1])]
    if not chosen:
        return values  # type: ignore[return-value]
    code, absent, count = 0, False, 1
    for j in chosen:
        rows, contrasts = factors[j]
        code = code + (count * contrasts.argmax(axis=1))[rows]
        absent, count = absent | ~contrasts.any(axis=1)[rows], count * sizes[j]
    codes = np.where(absent, count, code).astype(np.int32)
    places = np.arange(first, first + np.prod(sizes)).reshape(sizes, order="F")
    places = np.moveaxis(places, chosen, range(len(chosen))).reshape(count, -1, order="F")
    return [
        Coded(own, codes, None if x is None else np.broadcast_to(x, len(codes)).copy())
        for own, x in zip(places.T, values, strict=True)
    ]


def assembled(names: list[str], parts: list[Floats | Coded]) -> Matrix:
    """Return the matrix whose columns, but for the intercept and coded ones, are in order."""
    coded = tuple(x for x in parts if isinstance(x, Coded))
    taken = {place for x in coded for place in x.places.tolist()}
    plain = (x for x in parts if not isinstance(x, Coded))
    columns = (None if j in taken or x == INTERCEPT else next(plain) for j, x in enumerate(names))
    return Matrix(tuple(names), tuple(columns), coded)


def expand(skeleton: Skeleton, values: dict[str, Any]) -> Matrix:
    """Return the model matrix, given each factor's values or `Category`."""
    spec, parts, first = _specification(skeleton, values), [], 0
    check_width(len(spec.column_names))
    for term in (scoped for row in spec.structure for scoped in row.scoped_terms):
        factors: list[Any] = []
        for factor in term.factors:
            value = values[skeleton.labelled(name := factor.factor.expr)]
            if isinstance(value, Category):
                contrasts = spec.encoder_state[name][1]["contrasts"]
                factors.append(
                    (value.code, np.asarray(contrasts.get_coding_matrix(factor.reduced)))
                )
            else:
                factors.append(_numbers(value, factor.reduced))
        with np.errstate(all="ignore"):
            parts += term_columns(factors, first, term.scale) if factors else []
        first += int(np.prod([len(x) if isinstance(x, list) else x[1].shape[1] for x in factors]))
    return assembled([skeleton.labelled(name) for name in spec.column_names], parts)
