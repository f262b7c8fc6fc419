"""The Python expressions that a formula may hold.

formulaic evaluates them as code, and a formula may come from a saved file, so only arithmetic,
comparisons and a fixed set of transforms are let through. Each acts on a row alone or remembers
what it learnt in fitting, so a prediction never depends on the other rows it is made with.
"""

import ast
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pimix._errors import DataError
from pimix.data.frames import column

_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_FUNCTIONS = _CONTRASTS | set(
    "C I Q abs bs cc center cr cs exp exp2 log log10 log2 poly scale sqrt standardize".split()
)
_MEMBERS = {
    "np": set(
        "abs ceil clip cos digitize exp expm1 floor isin log log10 log1p log2 maximum minimum "
        "power round sign sin sqrt square tanh where".split()
    ),
    "contr": {"treatment", "sum", "helmert", "diff", "poly", "SAS"},
}
_METHODS = {"astype", "between", "clip", "isin"}
_CONSTANTS = {"np.pi", "np.e", "np.inf"}
_PLAIN = (
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.List,
    ast.Tuple,
    ast.keyword,
    ast.operator,
    ast.unaryop,
    ast.cmpop,
    ast.Load,
    ast.Constant,
)
_LARGEST_OPTION = 500  # bounds options such as df and degree, which set the number of columns

EXTRA_FUNCTIONS = {"sqrt": np.sqrt}
"""Allowed functions that formulaic does not bring itself."""


@dataclass(frozen=True)
class Expression:
    """A checked expression, and the columns it reads."""

    tree: ast.expr
    columns: dict[str, str]  # name in the tree -> column

    def evaluate(self, frame: pd.DataFrame, node: ast.expr | None = None) -> Any:
        """Return the value of the expression, or of a part of it."""
        from formulaic.transforms import TRANSFORMS

        values = {name: column(frame, label) for name, label in self.columns.items()}
        names = {**TRANSFORMS, **EXTRA_FUNCTIONS, "Q": frame.__getitem__, **values}
        code = compile(ast.Expression(node or self.tree), "<formula>", "eval")
        return eval(code, {}, names)

    def categorised(self) -> ast.expr:
        """Return the argument of ``C(...)``, or the whole expression if it is something else."""
        tree = self.tree
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C" and tree.args:
            return tree.args[0]
        return tree


def parse(source: str) -> Expression:
    """Check an expression against the allowed set. Backticks quote a column's name."""
    quoted: dict[str, str] = {}

    def unquote(match: re.Match[str]) -> str:
        return quoted.setdefault(match[1], f"column_{len(quoted)}_")

    try:
        tree = ast.parse(re.sub(r"`([^`]*)`", unquote, source).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise DataError(f"Cannot read the expression {source!r}.") from None
    labels = {name: label for label, name in quoted.items()}
    return Expression(tree, {name: labels.get(name, name) for name in _names(tree, source)})


def _names(node: ast.AST, source: str) -> list[str]:
    """Return the columns that a node reads, refusing whatever is not allowed."""
    if isinstance(node, ast.Name) and not node.id.startswith("__"):
        return [node.id]
    if isinstance(node, ast.Attribute) and ast.unparse(node) in _CONSTANTS:
        return []
    if _is_member(node, "contr"):
        return []
    if isinstance(node, ast.Call):
        return _names_in_call(node, source)
    if isinstance(node, _PLAIN):
        names = [name for child in ast.iter_child_nodes(node) for name in _names(child, source)]
        if not _is_unbounded(node, names):
            return names
    raise _refusal(node, source)


def _is_member(node: ast.AST, owner: str) -> bool:
    return (
        isinstance(node, ast.Attribute)
        and ast.unparse(node.value) == owner
        and node.attr in _MEMBERS[owner]
    )


def _is_unbounded(node: ast.AST, names: list[str]) -> bool:
    """Say whether arithmetic on constants could take any amount of time or memory."""
    if not isinstance(node, ast.BinOp):
        return False
    sides = [node.left, node.right]
    if any(isinstance(side, ast.List | ast.Tuple) for side in sides):
        return True
    if any(isinstance(s, ast.Constant) and isinstance(s.value, str | bytes) for s in sides):
        return True
    if names or not isinstance(node.op, ast.Pow | ast.LShift):
        return False
    return not all(isinstance(s, ast.Constant) and abs(s.value) <= 100 for s in sides)  # type: ignore[arg-type]


def _names_in_call(call: ast.Call, source: str) -> list[str]:
    function, name = call.func, ast.unparse(call.func)
    arguments: list[ast.AST] = [*call.args, *call.keywords]
    if any(keyword.arg in (None, "out") or keyword.arg[0] == "_" for keyword in call.keywords):
        raise _refusal(call, source)
    if name == "Q":
        if len(arguments) == 1 and isinstance(arguments[0], ast.Constant):
            return [str(arguments[0].value)]
        raise _refusal(call, source)
    if name == "C":
        arguments = [node for node in arguments if ast.unparse(node) not in _CONTRASTS]
    elif name in ("bs", "cc", "cr", "cs", "poly"):
        sizes = [*call.args[1:2], *(k.value for k in call.keywords if k.arg in ("df", "degree"))]
        for size in sizes:
            if not isinstance(size, ast.Constant) or size.value not in range(_LARGEST_OPTION):
                raise DataError(f"The size in {source!r} must be a number below {_LARGEST_OPTION}.")
    elif isinstance(function, ast.Attribute) and not any(_is_member(function, o) for o in _MEMBERS):
        if function.attr not in _METHODS:
            raise _refusal(function, source)
        if function.attr == "astype":
            if [ast.unparse(node) for node in arguments] not in (["int"], ["float"], ["str"]):
                raise _refusal(call, source)
            arguments = []
        arguments.append(function.value)
    elif not isinstance(function, ast.Attribute) and name not in _FUNCTIONS:
        raise _refusal(function, source)
    return [found for argument in arguments for found in _names(argument, source)]


def _refusal(node: ast.AST, source: str) -> DataError:
    return DataError(
        f"{ast.unparse(node)!r} is not allowed in the formula term {source!r}. A formula may use "
        f"arithmetic, comparisons, {', '.join(sorted(_FUNCTIONS - _CONTRASTS))} and NumPy's "
        "elementwise functions. Compute anything else as a column first, and put backticks "
        "around a column name that has dots or spaces."
    )
