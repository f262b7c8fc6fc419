"""Formulas: from a table to the columns of a model matrix, in fitting and again in prediction."""

import re
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError, Note
from pimix._types import Floats
from pimix.files.meanings import value_labels, with_labels
from pimix.formulas.doubts import absent_labels, lost_squares
from pimix.formulas.expansion import Category, assembled, check_width, expand, term_columns
from pimix.formulas.expressions import State
from pimix.formulas.grammar import TEXT
from pimix.formulas.matrix import INTERCEPT, Matrix
from pimix.formulas.operators import is_text
from pimix.formulas.syntax import SUM_OF_NAMES, Skeleton, skeleton_of, variables
from pimix.frames.categories import (
    categories_of,
    category_codes,
    check_category_count,
    incomplete,
    numbers_as_text,
)
from pimix.frames.columns import column, numbers, refuse

KnownCategories = tuple[Any, ...]
_LONE_OFFSET = "An offset stands alone in a formula, as in 'age + offset(log(n))'."


def categorical_values(formulas: list[str], frame: pd.DataFrame) -> list[Any]:
    """Return the values of every column or expression that the formulas treat as categories."""
    found = []
    for formula in formulas if len(frame) else ():
        terms = Terms.of(formula, frame)
        found += [column(frame, name) for name in terms.categorical()]
        if not SUM_OF_NAMES.fullmatch(formula):
            found += [
                x for x in map(_categorised, terms._values(frame, {}).values()) if x is not None
            ]
    return found


@dataclass(frozen=True)
class Terms:
    """A formula, with what it learnt from the data: categories and the state of transforms.

    `whole` has the kind of each column that held flags, integers or ranks. It is None in fits
    saved in format 1, whose operators have Python's meaning.
    """

    formula: str
    names: tuple[str, ...]
    columns: dict[str, KnownCategories | None]  # categories, or None for a numeric column
    levels: dict[str, KnownCategories] = field(default_factory=dict)  # by factor
    state: State = field(default_factory=dict)
    whole: dict[str, str] | None = None
    labels: dict[str, tuple[tuple[Any, str], ...]] | None = None  # of codes that meet a word

    @property
    def skeleton(self) -> Skeleton:
        """The formula as it was read."""
        return skeleton_of(self.formula, self.whole is None)

    def categorical(self) -> list[str]:
        """Return the columns that held categories."""
        return [name for name, categories in self.columns.items() if categories is not None]

    def offsets(self) -> list[str]:
        """Return the factors that have no coefficient."""
        factors = self.skeleton.factors
        if any("offset(" in x.removeprefix("offset(") and x not in self.columns for x in factors):
            raise DataError(_LONE_OFFSET)
        return [x for x in factors if x.startswith("offset(") and x not in self.columns]

    @classmethod
    def of(cls, formula: str, frame: pd.DataFrame) -> "Terms":
        """Return terms that know no more than the columns' types."""
        columns = {name: categories_of(frame, name) for name in variables(formula)}
        kinds = {name: _kind(column(frame, name)) for name in columns}
        whole = {k: v for k, v in kinds.items() if v != "f"}
        labels = {name: tuple(value_labels(column(frame, name)).items()) for name in columns}
        labels = {k: x for k, x in labels.items() if x and re.search(TEXT, formula)}
        return cls(formula, (), columns, whole=whole, labels=labels or None)

    @classmethod
    def learn(
        cls, formula: str, frame: pd.DataFrame, count: Floats | None = None
    ) -> tuple["Terms", Matrix]:
        """Return the terms and their matrix. Row i of the complete `frame` is count[i] people."""
        terms, state = cls.of(formula, frame), State()
        for name, categories in terms.columns.items():
            if categories is not None and len(categories) == 1:
                raise DataError(
                    f"{name!r} is {categories[0]!r} in every row used. Remove it from the formula."
                )
        if SUM_OF_NAMES.fullmatch(formula):
            matrix = _sum_of_names(frame, terms.columns)
            return replace(terms, names=matrix.names), matrix
        values = terms._values(frame, state)
        if count is not None and state:
            people = np.repeat(np.arange(len(frame)), count.astype(np.intp))
            terms._values(frame.take(people), state := State())
            values = terms._values(frame, state)
        levels = {k: _levels(k, x) for k, x in values.items() if _categorised(x) is not None}
        matrix = (terms := replace(terms, levels=levels, state=state))._expanded(frame, values)
        return replace(terms, names=matrix.names), matrix

    def doubts(self, frame: pd.DataFrame) -> list[Note]:
        """Return the signs, in the rows that were fitted, that the formula says another thing."""
        notes = numbers_as_text(self.columns, self.formula) + lost_squares(self.skeleton)
        for factor in self.skeleton.factors.values():
            notes += absent_labels(frame, factor, "The formula")
        return notes

    def matrix(self, frame: pd.DataFrame) -> Matrix:
        """Return the model matrix of other rows."""
        for name, missing in incomplete(frame, list(self.columns)).items():
            refuse(frame, missing, f"Column {name!r} is missing", "Fill in or remove those rows.")
        if SUM_OF_NAMES.fullmatch(self.formula):
            return _sum_of_names(frame, self.columns)
        if not len(frame):
            columns = tuple(None if x == INTERCEPT else np.zeros(0) for x in self.names)
            return Matrix(self.names, columns, (), np.zeros(0) if self.offsets() else None)
        matrix = self._expanded(frame, self._values(frame, deepcopy(self.state)))
        if matrix.names != self.names:
            raise DataError(f"The formula gives {matrix.names} here, but {self.names} in the fit.")
        return matrix

    def _values(self, frame: pd.DataFrame, state: State) -> dict[str, Any]:
        """Return the value of each factor."""
        table = {name: self._labelled(frame, name) for name in self.columns}
        values = {k: factor.evaluate(table, state) for k, factor in self.skeleton.factors.items()}
        for label, value in values.items():
            if not self.skeleton.factors[label].columns:
                raise DataError(f"The term {label!r} reads no column.")
            if is_text(value) and not hasattr(value, "__formulaic_metadata__"):
                values[label] = pd.Series(value).astype("category")
        return values

    def _labelled(self, frame: pd.DataFrame, name: str) -> "pd.Series[Any]":
        """Return a column with its value labels from fitting, which may stand for its codes."""
        if not (labels := dict((self.labels or {}).get(name, ()))):
            return self._typed(frame, name)
        codes, series = {label: code for code, label in labels.items()}, column(frame, name)
        if is_text(series):
            frame = series.astype(object).map(lambda x: codes.get(x, x)).to_frame(name)
        return with_labels(self._typed(frame, name), labels)

    def _typed(self, frame: pd.DataFrame, name: str) -> "pd.Series[Any]":
        """Return a column in the type that it had in fitting."""
        series, categories = column(frame, name), self.columns[name]
        if categories is not None:
            codes = category_codes(frame, name, series, categories)
            is_ranked = self.whole is None or self.whole.get(name) == "o"
            ranks = pd.CategoricalDtype(list(categories), ordered=is_ranked)
            return pd.Series(pd.Categorical.from_codes(codes, dtype=ranks))
        kind = _kind(series) if self.whole is None else self.whole.get(name)
        if kind == _kind(series) and kind in (
            "b",
            "i",
        ):  # C(x) then labels its categories 1, 2 and not 1.0, 2.0
            return pd.Series(series.to_numpy(dtype=bool if kind == "b" else np.int64))
        values = numbers(frame, name, flags=kind == "b")
        if kind == "b" and np.isin(values, (0, 1)).all():
            return pd.Series(values == 1)
        is_whole = kind == "i" and np.isfinite(values).all() and not (values % 1).any()
        return pd.Series(values.astype(np.int64) if is_whole else values)

    def _expanded(self, frame: pd.DataFrame, values: dict[str, Any]) -> Matrix:
        """Return the columns that the terms make of the factors' values."""
        _check_names(self.columns)
        for label, known in self.levels.items():
            codes = category_codes(frame, label, _categorised(values[label]), known)
            about = getattr(values[label], "__formulaic_metadata__", None)
            values[label] = Category(codes, known, about)
        matrix = _finite(frame, expand(self.skeleton, values))
        if not (offsets := self.offsets()):
            return matrix
        if any(x in name for x in offsets for name in matrix.names if name not in offsets):
            raise DataError(_LONE_OFFSET)
        return matrix.with_offsets(offsets)


def _levels(label: str, value: Any) -> KnownCategories:
    """Return a factor's categories, in the order that C(...) gives them or else in their own."""
    own = pd.Series(_categorised(value)).astype("category").cat.remove_unused_categories()
    check_category_count(label, len(levels := own.cat.categories.tolist()))
    if (
        encoder := getattr(getattr(value, "__formulaic_metadata__", None), "encoder", None)
    ) is None:
        return tuple(levels)
    from formulaic import ModelSpec

    try:
        encoder(own[:1], False, [], state := State(), ModelSpec(formula=[], output="numpy"))
    except Exception as error:
        raise DataError(f"Cannot evaluate {label!r}: {error}") from None
    return tuple(pd.Index(state["categories"]).tolist())


def _kind(series: "pd.Series[Any]") -> str:
    """Return b for flags, i for integers, o for ranked categories, and f for anything else."""
    if isinstance(
        kind := series.dtype, pd.CategoricalDtype
    ):  # numbers rank by value unless ordered
        is_arranged = (
            kind.categories.dtype.kind == "O" and not kind.categories.is_monotonic_increasing
        )
        return "o" if kind.ordered or is_arranged else "f"
    if series.dtype == object and pd.api.types.infer_dtype(series) == "boolean":
        return "b"
    return {"b": "b", "i": "i", "u": "i"}.get(series.dtype.kind, "f")


def _categorised(value: Any) -> Any:
    """Return the values of a factor that is a category, and otherwise None."""
    if (about := getattr(value, "__formulaic_metadata__", None)) is not None:
        return value.__wrapped__ if about.kind.value == "categorical" else None
    return value if is_text(value) else None


def _finite(frame: pd.DataFrame, matrix: Matrix) -> Matrix:
    named = [*zip(matrix.names, matrix.columns, strict=True)]
    for name, x in named + [(matrix.names[x.places[0]], x.value) for x in matrix.coded]:
        with np.errstate(all="ignore"):
            is_suspect = x is not None and not np.isfinite(x.sum())
        if x is not None and is_suspect:
            refuse(
                frame, ~np.isfinite(x), f"{name!r} is not finite", "Correct or remove those rows."
            )
    return matrix


def _sum_of_names(frame: pd.DataFrame, columns: dict[str, KnownCategories | None]) -> Matrix:
    """Build what formulaic would for a plain sum, without its import."""
    names, parts = [INTERCEPT], list[Any]()
    _check_names(columns)
    for name, categories in columns.items():
        if categories is None:
            names, parts = [*names, name], [*parts, numbers(frame, name)]
            continue
        codes = category_codes(frame, name, column(frame, name), categories)
        check_width(len(names) + len(categories) - 1)
        parts += term_columns([(codes, np.eye(len(categories))[:, 1:])], len(names))
        names += [f"{name}[T.{category}]" for category in categories[1:]]
    return _finite(frame, assembled(names, parts))


def _check_names(columns: dict[str, Any]) -> None:
    if INTERCEPT in columns:
        raise DataError(f"Rename the column {INTERCEPT!r}: the model's own has that name.")
