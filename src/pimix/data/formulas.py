"""Formulas: from a table to the columns of a model matrix, in fitting and again in prediction."""

import re
from collections.abc import Callable, Iterable
from copy import deepcopy
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Self

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note, listing
from pimix._types import Flags, Floats, Indices
from pimix.data import expressions
from pimix.data.frames import column, numbers, refuse, rows_at

INTERCEPT = "Intercept"
MOST_COLUMNS = 1_000
MOST_CATEGORIES = 500
_LONGEST_FORMULA = 50_000
_NAME = r"(?:[^\W\d]\w*|1)"
_SUM_OF_NAMES = re.compile(rf"\s*{_NAME}\s*(?:\+\s*{_NAME}\s*)*")


@dataclass(frozen=True)
class Matrix:
    """A model matrix, stored by column. The intercept's column is None."""

    names: tuple[str, ...]
    columns: tuple[Floats | None, ...]

    def mapped(self, change: Callable[[Floats], Floats]) -> Self:
        """Return the matrix with `change` applied to each stored column."""
        return type(self)(self.names, tuple(x if x is None else change(x) for x in self.columns))

    def stored(self) -> list[Floats]:
        """Return every column but the intercept."""
        return [x for x in self.columns if x is not None]


def _expands_too_far(formula: str) -> bool:
    """Say whether crossing terms would take too long even to parse."""
    outer = re.sub(r"\w\([^()]*\)|`[^`]*`", "x", formula)
    terms, powers = outer.count("+") + 1, re.findall(r"\)\s*(?:\*\*|\^)\s*(\d+)", outer)
    crossings = max(part.replace("**", "").count("*") for part in outer.split("+"))
    return crossings > 10 or any(terms ** min(int(power), 20) > 100_000 for power in powers)


@lru_cache(maxsize=256)
def _factors(formula: str) -> dict[str, expressions.Expression | None]:
    """Return a formula's factors: checked expressions, or None for the name of a column."""
    if len(formula) > _LONGEST_FORMULA or _expands_too_far(formula):
        raise DataError(f"The formula is too large: the limit is {MOST_COLUMNS:,} columns.")
    if _SUM_OF_NAMES.fullmatch(formula):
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
    for source, expression in _factors(formula).items():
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


def suspect_codes(frame: pd.DataFrame, names: list[str]) -> list[Note]:
    """Warn of covariates that hold -999, which most likely stands for a missing value."""
    found = {name: column(frame, name) for name in names}
    hits = {name: numbers(frame, name) == -999 for name, x in found.items() if x.dtype.kind in "if"}
    return [
        Note(
            f"Column {name!r} is -999 in {rows_at(frame, hit)}, and is used as that number. If it "
            "means missing, leave it empty."
        )
        for name, hit in hits.items()
        if hit.any()
    ]


def categorical_values(formulas: list[str], frame: pd.DataFrame) -> list[Any]:
    """Return the values of every column or expression that the formulas treat as categories."""
    found = []
    for formula in formulas:
        found += [x for name in variables(formula) if (x := column(frame, name)).dtype.kind == "O"]
        for expression in _factors(formula).values():
            if expression is not None and expression.categorised() is not expression.tree:
                found.append(
                    _guarded(formula, expression.evaluate, frame, expression.categorised())
                )
    return found


def incomplete(frame: pd.DataFrame, names: list[str]) -> dict[str, Flags]:
    """Return, for each of the columns that has missing values, where they are."""
    found = {name: np.asarray(pd.isna(column(frame, name).array)) for name in names}
    return {name: missing for name, missing in found.items() if missing.any()}


def _categories(frame: pd.DataFrame, name: str) -> tuple[Any, ...] | None:
    """Return the categories that occur in a column, or None if it is numeric."""
    series = column(frame, name)
    if isinstance(series.dtype, pd.CategoricalDtype):
        found = series.cat.categories[np.unique(series.cat.codes.unique())].tolist()
    elif series.dtype.kind in "biufmMc":
        return None
    else:
        found = series.unique().tolist()
        if not any(isinstance(value, str) for value in found):
            return None
        numeric = pd.to_numeric(pd.Series(found), errors="coerce").notna().sum()
        if numeric > max(10, 0.8 * len(found)) and numeric < len(found):
            numbers(frame, name)  # names the stray text
        found.sort(key=str)
    _check_category_count(name, len(found))
    return tuple(value if isinstance(value, str | int | float) else str(value) for value in found)


def _check_category_count(name: str, count: int) -> None:
    if count > MOST_CATEGORIES:
        raise DataError(
            f"{name!r} has {count:,} categories, and the limit is {MOST_CATEGORIES}. If it is a "
            "measurement, store it as numbers; otherwise group its values."
        )


def category_codes(frame: pd.DataFrame, name: str, values: Any, known: tuple[Any, ...]) -> Indices:
    """Return each value's position among the known categories, refusing any other."""
    codes, labels = pd.factorize(pd.Series(values))
    place = {category: j for j, category in enumerate(known)}
    places = np.array([place.get(x, place.get(str(x), -1)) for x in labels.tolist()], dtype=np.intp)
    if (places < 0).any():
        unseen = listing(map(repr, labels[places < 0].tolist()))
        raise DataError(
            f"{name!r} has the category {unseen} in {rows_at(frame, places[codes] < 0)}, which "
            f"the fit never saw. Its categories are {listing(map(repr, known), 12)}."
        )
    return places[codes]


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
        columns = {name: _categories(frame, name) for name in variables(formula)}
        for name, categories in columns.items():
            if categories is not None and len(categories) == 1:
                raise DataError(
                    f"{name!r} is {categories[0]!r} in every row used. Remove it from the formula."
                )
        if _SUM_OF_NAMES.fullmatch(formula):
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
        if _SUM_OF_NAMES.fullmatch(self.formula):
            return _sum_of_names(frame, self.columns)
        table = _typed(frame, self.columns)
        for factor, known in self.levels.items():
            expression = _factors(self.formula)[factor]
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
    for source, expression in _factors(formula).items():
        if expression is not None and expression.categorised() is not expression.tree:
            values = _guarded(formula, expression.evaluate, table, expression.categorised())
            sizes[source] = pd.Series(values).nunique() - 1
            _check_category_count(source, sizes[source] + 1)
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
