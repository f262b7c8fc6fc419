"""Formulas: from a table to the columns of a model matrix, in fitting and again in prediction."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._types import Floats
from pimix.data import expressions
from pimix.data.columns import (
    categories_of,
    category_codes,
    check_category_count,
    incomplete,
)
from pimix.data.frames import column, numbers, refuse
from pimix.data.matrix import INTERCEPT, Matrix
from pimix.data.syntax import MOST_COLUMNS, SUM_OF_NAMES, factors, variables


def categorical_values(formulas: list[str], frame: pd.DataFrame) -> list[Any]:
    """Return the values of every column or expression that the formulas treat as categories."""
    found = []
    for formula in formulas:
        found += [x for name in variables(formula) if (x := column(frame, name)).dtype.kind == "O"]
        for expression in factors(formula).values():
            if expression is not None and expression.categorised() is not expression.tree:
                found.append(
                    _guarded(formula, expression.evaluate, frame, expression.categorised())
                )
    return found


@dataclass(frozen=True)
class Terms:
    """A formula, with what it learnt from the data: categories and the state of transforms."""

    formula: str
    names: tuple[str, ...]
    columns: dict[str, tuple[Any, ...] | None]  # categories, or None for a numeric column
    levels: dict[str, tuple[Any, ...]] = field(default_factory=dict)  # by factor
    state: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def learn(
        cls, formula: str, frame: pd.DataFrame, count: Floats | None = None
    ) -> tuple["Terms", Matrix]:
        """Return the terms and their matrix. Row i of the complete `frame` is count[i] people."""
        columns = {name: categories_of(frame, name) for name in variables(formula)}
        for name, categories in columns.items():
            if categories is not None and len(categories) == 1:
                raise DataError(
                    f"{name!r} is {categories[0]!r} in every row used. Remove it from the formula."
                )
        if SUM_OF_NAMES.fullmatch(formula):
            matrix = _sum_of_names(frame, columns)
            return cls(formula, matrix.names, columns), matrix
        table = _typed(frame, columns)
        _check_size(formula, table, columns)
        spec, matrix = _materialise(formula, table, {}, {})
        if count is not None and spec.transform_state:
            people = table.take(np.repeat(np.arange(len(table)), count.astype(np.intp)))
            state = _materialise(formula, people, {}, {})[0].transform_state
            spec, matrix = _materialise(formula, table, {}, state)
        levels = {
            factor: tuple(pd.Index(state["categories"]).tolist())
            for factor, (_, state) in spec.encoder_state.items()
            if "categories" in state
        }
        return cls(formula, matrix.names, columns, levels, dict(spec.transform_state)), matrix

    def matrix(self, frame: pd.DataFrame) -> Matrix:
        """Return the model matrix of other rows."""
        for name, missing in incomplete(frame, list(self.columns)).items():
            refuse(frame, missing, f"Column {name!r} is missing", "Fill in or remove those rows.")
        if SUM_OF_NAMES.fullmatch(self.formula):
            return _sum_of_names(frame, self.columns)
        table = _typed(frame, self.columns)
        for factor, known in self.levels.items():
            expression = factors(self.formula)[factor]
            if expression is not None:
                values = expression.evaluate(table, expression.categorised())
                category_codes(frame, factor, values, known)
        matrix = _materialise(self.formula, table, self.levels, self.state)[1]
        if matrix.names != self.names:
            raise DataError(f"The formula gives {matrix.names} here, but {self.names} in the fit.")
        return matrix


def _finite(frame: pd.DataFrame, name: str, values: Floats) -> Floats:
    refuse(frame, ~np.isfinite(values), f"{name!r} is not finite", "Correct or remove those rows.")
    return values


def _sum_of_names(frame: pd.DataFrame, columns: dict[str, tuple[Any, ...] | None]) -> Matrix:
    """Build what formulaic would for a plain sum, without its import or its copies."""
    built: dict[str, Floats | None] = {INTERCEPT: None}
    for name, categories in columns.items():
        if name == INTERCEPT:
            raise DataError(f"Rename the column {INTERCEPT!r}: the model's own has that name.")
        if categories is None:
            built[name] = _finite(frame, name, numbers(frame, name))
            continue
        codes = category_codes(frame, name, column(frame, name), categories)
        _check_width(len(built) + len(categories) - 1)
        for code, category in enumerate(categories[1:], 1):
            built[f"{name}[T.{category}]"] = (codes == code).astype(np.float64)
    return Matrix(tuple(built), tuple(built.values()))


def _typed(frame: pd.DataFrame, columns: dict[str, tuple[Any, ...] | None]) -> pd.DataFrame:
    """Return the formula's columns alone, in the types that formulaic reads reliably."""
    table: dict[str, Any] = {}
    for name, categories in columns.items():
        series = column(frame, name)
        if categories is not None:
            codes = category_codes(frame, name, series, categories)
            table[name] = pd.Categorical.from_codes(codes, pd.Index(categories), ordered=True)
        elif series.dtype.kind in "biu":  # C(x) then labels its categories 1, 2 and not 1.0, 2.0
            table[name] = series.to_numpy(dtype=bool if series.dtype.kind == "b" else np.int64)
        else:
            table[name] = numbers(frame, name)
    return pd.DataFrame(table, index=frame.index, copy=False)


def _check_width(width: int) -> None:
    if width > MOST_COLUMNS:
        raise DataError(
            f"The formula gives at least {width:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "Group categories or remove interactions."
        )


def _check_size(formula: str, table: pd.DataFrame, columns: dict[str, Any]) -> None:
    """Refuse an oversized matrix before it is built."""
    from formulaic import Formula

    sizes = {name: len(categories) - 1 for name, categories in columns.items() if categories}
    for source, expression in factors(formula).items():
        if expression is not None and expression.categorised() is not expression.tree:
            values = _guarded(formula, expression.evaluate, table, expression.categorised())
            sizes[source] = pd.Series(values).nunique() - 1
            check_category_count(source, sizes[source] + 1)
    widths = [np.prod([sizes.get(f.expr, 1.0) for f in term.factors]) for term in Formula(formula)]
    _check_width(int(sum(widths)))


def _guarded(formula: str, action: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Run a formula's code, and report any failure as a fault of the formula."""
    try:
        with np.errstate(all="ignore"):  # values that are not finite are reported by row
            return action(*arguments, **options)
    except MemoryError:
        raise
    except Exception as error:
        raise DataError(f"Cannot evaluate the formula {formula!r}: {error}") from None


def _materialise(
    formula: str, table: pd.DataFrame, levels: dict[str, tuple[Any, ...]], state: dict[str, Any]
) -> tuple[Any, Matrix]:
    from formulaic import ModelSpec
    from formulaic.parser.types import Factor

    spec = ModelSpec(
        formula=formula,
        na_action="ignore",
        output="numpy",
        transform_state=deepcopy(state),
        encoder_state={
            factor: (Factor.Kind.CATEGORICAL, {"categories": list(known)})
            for factor, known in levels.items()
        },
    )
    plain = table.reset_index(drop=True)
    built = _guarded(formula, spec.get_model_matrix, plain, context=expressions.EXTRA_FUNCTIONS)
    names = tuple(built.model_spec.column_names)
    _check_width(len(names))
    values = _guarded(formula, np.asarray, built, dtype=np.float64, order="F")
    columns = [
        None if name == INTERCEPT else _finite(table, name, values[:, j])
        for j, name in enumerate(names)
    ]
    return built.model_spec, Matrix(names, tuple(columns))
