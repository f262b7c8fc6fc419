"""Expressions on a table's columns, as formulas, domains and groups hold them.

A formula may come from a saved file, so nothing is run as code: a checked tree is walked.
"""

import ast
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from pimix._errors import DataError
from pimix.formulas import operators
from pimix.formulas.functions import CATEGORIES, CONTRASTS, FUNCTIONS, SIZED, transform
from pimix.formulas.grammar import TEXT, tree_of

State = dict[str, Any]

_CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf}
_TYPES = {"int": int, "float": float, "str": str}
_BY_ROW = {"test", "yes", "no", "lower", "upper", "left", "right", "a_min", "a_max", "min", "max"}
_LARGEST_OPTION = 500  # bounds options such as df and degree, which set the number of columns
_DEEPEST = 200  # levels of operators, well within Python's limit on recursion
_TOO_DEEP = (
    f"it is too involved, and the limit is {_DEEPEST} operators in a row. Test for many values "
    "with x in [...], or compute a column first"
)


@dataclass(frozen=True)
class Expression:
    """A checked expression. In fits saved in format 1, operators have Python's meaning."""

    tree: ast.expr
    source: str
    is_python: bool = False

    @cached_property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return list(dict.fromkeys(name for name, _ in self._reads(self.tree)))

    @cached_property
    def numeric(self) -> set[str]:
        """Those whose values matter, and not only which of them are the same."""
        return {name for name, as_label in self._reads(self.tree) if not as_label}

    @cached_property
    def labels(self) -> dict[str, list[Any]]:
        """The words and the numbers that each column is tested for."""
        found: dict[str, list[Any]] = {}
        for node in ast.walk(self.tree):
            match node:
                case ast.Compare(ops=[ast.Eq() | ast.NotEq() | ast.In()]):
                    sides = [node.left, *node.comparators]
                case ast.Call(func=ast.Attribute(attr="isin")):
                    sides = _called(node)[1]
                case _:
                    continue
            texts = [x for side in sides for x in _constants(side)]
            for side in (x for x in sides if isinstance(x, ast.Name)):
                found.setdefault(side.id, []).extend(texts)
        return found

    def _reads(self, node: ast.AST, as_label: bool = False) -> Iterator[tuple[str, bool]]:
        """Yield each use of a column, and refuse whatever is not allowed."""
        if isinstance(node, ast.Name):
            yield node.id, as_label
        elif isinstance(node, ast.Call):
            yield from self._reads_in_call(node)
        elif isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            is_equality = isinstance(node.ops[0], ast.Eq | ast.NotEq | ast.In)
            if isinstance(node.ops[0], ast.In):
                self._constant(sides[1])
            for side in sides:
                yield from self._reads(side, is_equality and any(map(_has_text, sides)))
        elif isinstance(node, ast.List | ast.Tuple):
            for item in node.elts:
                yield from self._constant(item)
        elif isinstance(node, ast.BinOp) and not _is_unbounded(node):
            yield from [*self._reads(node.left), *self._reads(node.right)]
        elif isinstance(node, ast.UnaryOp):
            yield from self._reads(node.operand)
        elif not isinstance(node, ast.Constant) and ast.unparse(node) not in _CONSTANTS:
            raise self._refusal(node)

    def _constant(self, node: ast.AST) -> list[tuple[str, bool]]:
        if (found := list(self._reads(node))) and not self.is_python:
            raise DataError(
                f"The column {found[0][0]!r} is not allowed at that place in {self.source!r}, "
                "which takes constants. Put text in quotes."
            )
        return found

    def _reads_in_call(self, call: ast.Call) -> Iterator[tuple[str, bool]]:
        name, arguments = _called(call)
        if name == "Q" and len(arguments) == 1 and isinstance(arguments[0], ast.Constant):
            yield str(arguments[0].value), False
            return
        keywords = {keyword.arg or "_": keyword.value for keyword in call.keywords}
        if name not in FUNCTIONS:
            raise self._refusal(call.func)
        function = FUNCTIONS[name]
        if len(arguments) > function.most or any(k == "out" or k[0] == "_" for k in keywords):
            raise self._refusal(call)
        sizes = [*arguments[1:2], *(keywords[k] for k in ("df", "degree") if k in keywords)]
        if name in SIZED and not all(
            getattr(x, "value", -1) in range(_LARGEST_OPTION) for x in sizes
        ):
            raise DataError(
                f"The size in {self.source!r} must be a number below {_LARGEST_OPTION}."
            )
        as_label = name in CATEGORIES or ("isin" in name and any(map(_has_text, arguments)))
        for place, node in [*enumerate(arguments), *keywords.items()]:
            if place in _BY_ROW or place in range(function.rows):
                yield from self._reads(node, as_label)
            elif not _is_option(name, node):
                yield from self._constant(node)

    def _refusal(self, node: ast.AST) -> DataError:
        plain = sorted(k for k in FUNCTIONS if "." not in k and k not in CONTRASTS)
        return DataError(
            f"{ast.unparse(node)!r} is not allowed in {self.source!r}. An expression may use "
            f"arithmetic, comparisons, {', '.join(plain)} and NumPy's elementwise functions. "
            "Compute anything else as a column first, and put backticks around a column name "
            "that has dots or spaces."
        )

    def evaluate(self, values: Mapping[str, Any], state: State) -> Any:
        """Return its value. Transforms recall from `state` what they learnt, or leave it there."""
        try:
            with np.errstate(all="ignore"):  # values that are not finite are reported by row
                return self._value(self.tree, values, state)
        except (MemoryError, Warning):
            raise
        except Exception as error:
            raise DataError(f"Cannot evaluate {self.source!r}: {error}") from None

    def _value(self, node: ast.expr, values: Mapping[str, Any], state: State) -> Any:
        def of(part: ast.expr) -> Any:
            return self._value(part, values, state)

        match node:
            case ast.Name():
                return values[node.id]
            case ast.Constant():
                return node.value
            case ast.List() | ast.Tuple():
                return [of(item) for item in node.elts]
            case ast.UnaryOp() if self.is_python:
                return operators.PYTHON[type(node.op)](of(node.operand))
            case ast.BinOp() if self.is_python:
                return operators.PYTHON[type(node.op)](of(node.left), of(node.right))
            case ast.Compare() if self.is_python:
                return operators.PYTHON[type(node.ops[0])](of(node.left), of(node.comparators[0]))
            case ast.UnaryOp():
                return operators.unary(node, of(node.operand))
            case ast.BinOp():
                return operators.binary(node, of(node.left), of(node.right))
            case ast.Compare():
                return operators.compare(node, of(node.left), of(node.comparators[0]))
            case ast.Call():
                name, arguments = _called(node)
                if name == "Q":
                    return values[str(of(arguments[0]))]

                def argument(part: ast.expr) -> Any:
                    if part in arguments[:1] or not _is_option(name, part):
                        return of(part)
                    return _TYPES.get(text := ast.unparse(part)) or transform(text)

                options = {str(k.arg): argument(k.value) for k in node.keywords}
                if FUNCTIONS[name].learns:
                    options["_state"] = state.setdefault(self._key(node, state), {})
                return FUNCTIONS[name].action(*map(argument, arguments), **options)
        return _CONSTANTS[ast.unparse(node)]

    def _key(self, call: ast.Call, state: State) -> str:
        """Return the name under which a transform keeps what it learnt."""
        if not self.is_python:
            return ast.dump(call)
        # Format 1 has formulaic's: other characters as underscores, and perhaps a random suffix.
        text = ast.unparse(call)
        names = sorted((x for x in self.columns if not x.isidentifier()), key=len, reverse=True)
        pieces = re.split(f"({'|'.join(map(re.escape, names))})", text) if names else [text]
        pattern = "".join(
            "_" * piece[0].isdigit() + re.sub(r"\W", "_", piece) + "(_[a-z]{10})?"
            if j % 2
            else re.escape(piece).replace('"', r'\\*"')
            for j, piece in enumerate(pieces)
        )
        return max((key for key in state if re.fullmatch(pattern, key)), key=len, default=text)


def _called(call: ast.Call) -> tuple[str, list[ast.expr]]:
    """Return a function's name and its unnamed arguments, a method's owner first."""
    name, function = ast.unparse(call.func), call.func
    if isinstance(function, ast.Attribute) and not re.fullmatch(r"(np|contr|as)\.\w+", name):
        return f".{function.attr}", [function.value, *call.args]
    return name, call.args


def _is_option(function: str, node: ast.expr) -> bool:
    """Say whether an argument is the bare name of a contrast or of a type."""
    return ast.unparse(node) in {"C": CONTRASTS, ".astype": _TYPES}.get(function, ())


def _constants(node: ast.expr) -> list[Any]:
    items = node.elts if isinstance(node, ast.List | ast.Tuple) else [node]
    return [x.value for x in items if isinstance(x, ast.Constant)]


def _has_text(node: ast.expr) -> bool:
    return any(isinstance(x, str | bytes) for x in _constants(node))


def _is_unbounded(node: ast.BinOp) -> bool:
    """Say whether arithmetic on constants could take any amount of time or memory."""
    sides = [node.left, node.right]
    if any(isinstance(side, ast.List | ast.Tuple) or _has_text(side) for side in sides):
        return True
    if not isinstance(node.op, ast.Pow | ast.LShift):
        return False
    if any(isinstance(x, ast.Name) and x.id != "np" for x in ast.walk(node)):
        return False
    return not all(isinstance(x, ast.Constant) and abs(x.value) <= 100 for x in sides)  # type: ignore[arg-type]


def python_tree(source: str, quotes: str = "") -> ast.expr:
    """Return Python's own reading, in which backticks may quote a name."""
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        quoted[name := f"column_{len(quoted)}_"] = f"{quotes}{match[1]}{quotes}"
        return f" {name} "

    tree = ast.parse(re.sub(f"{TEXT}|`([^`]*)`", hide, source).strip(), mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def _depth(tree: ast.AST) -> int:
    """Return the number of levels in a tree, without recursion."""
    depth, level = 0, [tree]
    while level := [x for node in level for x in ast.iter_child_nodes(node)]:
        depth += 1
    return depth


@lru_cache(maxsize=1024)
def parse(source: str, is_python: bool = False) -> Expression:
    """Read an expression, and check it against what is allowed."""
    try:
        expression = Expression((python_tree if is_python else tree_of)(source), source, is_python)
        if _depth(expression.tree) > _DEEPEST:
            raise RecursionError
        _ = expression.columns
    except DataError:
        raise
    except (SyntaxError, ValueError, RecursionError) as error:
        reason = getattr(error, "msg", _TOO_DEEP)
        hint = " A column's name may need backticks around it." * ("not allowed" in reason)
        shown = source if len(source) < 200 else f"{source[:100]}..."
        raise DataError(f"Cannot read the expression {shown!r}: {reason}.{hint}") from None
    return expression
