"""Formulas: from a table to the columns of a model matrix, in fitting and again in prediction."""

from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix._types import Floats
from pimix.formulas.expressions import State
from pimix.formulas.matrix import INTERCEPT, Matrix
from pimix.formulas.operators import is_text
from pimix.formulas.syntax import MOST_COLUMNS, SUM_OF_NAMES, Skeleton, skeleton_of, variables
from pimix.frames.categories import categories_of, category_codes, check_category_count, incomplete
from pimix.frames.columns import column, numbers, refuse

Categories = tuple[Any, ...]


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

    `whole` has the kind of each column that held flags or integers. It is None in fits saved in
    format 1, whose operators have Python's meaning.
    """

    formula: str
    names: tuple[str, ...]
    columns: dict[str, Categories | None]  # categories, or None for a numeric column
    levels: dict[str, Categories] = field(default_factory=dict)  # by factor
    state: State = field(default_factory=dict)
    whole: dict[str, str] | None = None

    @property
    def skeleton(self) -> Skeleton:
        """The formula as it was read."""
        return skeleton_of(self.formula, self.whole is None)

    def categorical(self) -> list[str]:
        """Return the columns that held categories."""
        return [name for name, categories in self.columns.items() if categories is not None]

    @classmethod
    def of(cls, formula: str, frame: pd.DataFrame) -> "Terms":
        """Return terms that know no more than the columns' types."""
        columns = {name: categories_of(frame, name) for name in variables(formula)}
        kinds = {name: _kind(column(frame, name)) for name in columns}
        return cls(formula, (), columns, whole={k: v for k, v in kinds.items() if v in "bi"})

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
        _check_size(terms.skeleton, values)
        levels, matrix = terms._expanded(frame, values)
        return replace(terms, names=matrix.names, levels=levels, state=state), matrix

    def matrix(self, frame: pd.DataFrame) -> Matrix:
        """Return the model matrix of other rows."""
        for name, missing in incomplete(frame, list(self.columns)).items():
            refuse(frame, missing, f"Column {name!r} is missing", "Fill in or remove those rows.")
        if SUM_OF_NAMES.fullmatch(self.formula):
            return _sum_of_names(frame, self.columns)
        if not len(frame):
            return Matrix(
                self.names, tuple(None if x == INTERCEPT else np.zeros(0) for x in self.names)
            )
        matrix = self._expanded(frame, self._values(frame, deepcopy(self.state)))[1]
        if matrix.names != self.names:
            raise DataError(f"The formula gives {matrix.names} here, but {self.names} in the fit.")
        return matrix

    def _values(self, frame: pd.DataFrame, state: State) -> dict[str, Any]:
        """Return the value of each factor."""
        table = {name: self._typed(frame, name) for name in self.columns}
        values = {k: factor.evaluate(table, state) for k, factor in self.skeleton.factors.items()}
        for label, value in values.items():
            if not self.skeleton.factors[label].columns:
                raise DataError(f"The term {label!r} reads no column.")
            if is_text(value) and not hasattr(value, "__formulaic_metadata__"):
                values[label] = pd.Series(value).astype("category")
        return values

    def _typed(self, frame: pd.DataFrame, name: str) -> "pd.Series[Any]":
        """Return a column in the type that it had in fitting."""
        series, categories = column(frame, name), self.columns[name]
        if categories is not None:
            codes = category_codes(frame, name, series, categories)
            return _from_codes(codes, categories)
        kind = _kind(series) if self.whole is None else self.whole.get(name)
        if kind == _kind(series) != "f":  # C(x) then labels its categories 1, 2 and not 1.0, 2.0
            return pd.Series(series.to_numpy(dtype=bool if kind == "b" else np.int64))
        values = numbers(frame, name, flags=kind == "b")
        if kind == "b" and np.isin(values, (0, 1)).all():
            return pd.Series(values == 1)
        is_whole = kind == "i" and np.isfinite(values).all() and not (values % 1).any()
        return pd.Series(values.astype(np.int64) if is_whole else values)

    def _expanded(
        self, frame: pd.DataFrame, values: dict[str, Any]
    ) -> tuple[dict[str, Categories], Matrix]:
        """Return the categories of each factor, and the columns that the terms make of them."""
        from formulaic import ModelSpec
        from formulaic.materializers import FactorValues
        from formulaic.parser.types import Factor

        skeleton, encoders, values = self.skeleton, {}, dict(values)
        for label, known in self.levels.items():
            codes = category_codes(frame, label, _categorised(values[label]), known)
            own = _from_codes(codes, known)
            about = getattr(values[label], "__formulaic_metadata__", None)
            values[label] = own if about is None else FactorValues(own, about)
            name = f"{skeleton.placeholders[label]}()"
            encoders[name] = Factor.Kind.CATEGORICAL, {"categories": list(known)}
        context = {skeleton.placeholders[k]: (lambda x=x: x) for k, x in values.items()}
        spec = ModelSpec(
            formula=skeleton.formula, na_action="ignore", output="numpy", encoder_state=encoders
        )
        try:
            with np.errstate(all="ignore"):
                built = spec.get_model_matrix(
                    pd.DataFrame(index=range(len(frame))), context=context
                )
                table = np.asarray(built, dtype=np.float64, order="F")
        except MemoryError:
            raise
        except Exception as error:
            reason = skeleton.labelled(str(error))
            raise DataError(f"Cannot evaluate the formula {self.formula!r}: {reason}") from None
        names = tuple(map(skeleton.labelled, built.model_spec.column_names))
        _check_width(len(names))
        _check_names(self.columns)
        columns = [
            None if name == INTERCEPT else _finite(frame, name, table[:, j])
            for j, name in enumerate(names)
        ]
        levels = {
            skeleton.labelled(factor): tuple(pd.Index(state["categories"]).tolist())
            for factor, (_, state) in built.model_spec.encoder_state.items()
            if "categories" in state
        }
        return levels, Matrix(names, tuple(columns))


def _from_codes(codes: Any, categories: Categories) -> "pd.Series[Any]":
    kind = pd.CategoricalDtype(list(categories), ordered=True)
    return pd.Series(pd.Categorical.from_codes(codes, dtype=kind))


def _kind(series: "pd.Series[Any]") -> str:
    """Return b for flags, i for integers, and f for anything else."""
    if series.dtype == object and pd.api.types.infer_dtype(series) == "boolean":
        return "b"
    return {"b": "b", "i": "i", "u": "i"}.get(series.dtype.kind, "f")


def _categorised(value: Any) -> Any:
    """Return the values of a factor that is a category, and otherwise None."""
    if (about := getattr(value, "__formulaic_metadata__", None)) is not None:
        return value.__wrapped__ if about.kind.value == "categorical" else None
    return value if is_text(value) else None


def _finite(frame: pd.DataFrame, name: str, values: Floats) -> Floats:
    refuse(frame, ~np.isfinite(values), f"{name!r} is not finite", "Correct or remove those rows.")
    return values


def _sum_of_names(frame: pd.DataFrame, columns: dict[str, Categories | None]) -> Matrix:
    """Build what formulaic would for a plain sum, without its import or its copies."""
    built: dict[str, Floats | None] = {INTERCEPT: None}
    _check_names(columns)
    for name, categories in columns.items():
        if categories is None:
            built[name] = _finite(frame, name, numbers(frame, name))
            continue
        codes = category_codes(frame, name, column(frame, name), categories)
        _check_width(len(built) + len(categories) - 1)
        for code, category in enumerate(categories[1:], 1):
            built[f"{name}[T.{category}]"] = (codes == code).astype(np.float64)
    return Matrix(tuple(built), tuple(built.values()))


def _check_names(columns: dict[str, Any]) -> None:
    if INTERCEPT in columns:
        raise DataError(f"Rename the column {INTERCEPT!r}: the model's own has that name.")


def _check_width(width: int) -> None:
    if width > MOST_COLUMNS:
        raise DataError(
            f"The formula gives at least {width:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "Group categories or remove interactions."
        )


def _check_size(skeleton: Skeleton, values: dict[str, Any]) -> None:
    """Refuse an oversized matrix before it is built."""
    from formulaic import Formula

    sizes = {}
    for label, value in values.items():
        if (categorised := _categorised(value)) is not None:
            sizes[label] = pd.Series(categorised).nunique() - 1
            check_category_count(label, sizes[label] + 1)
    widths = [
        np.prod([sizes.get(skeleton.labelled(factor.expr), 1.0) for factor in term.factors])
        for term in Formula(skeleton.formula)
    ]
    _check_width(int(sum(widths)))
