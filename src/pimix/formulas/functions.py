"""The functions that an expression may call.

Each acts on a row alone or remembers what it learnt in fitting, so a prediction never depends on
the other rows that it is made with.
"""

import ast
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pimix._errors import DataError, listing
from pimix.formulas.operators import among, as_flags, as_numbers, compare, decided, is_text


class Function(NamedTuple):
    """`rows` leading arguments may vary by row, of at most `most`. The rest must be constants."""

    action: Callable[..., Any]
    rows: int = 1
    most: int = 9
    learns: bool = False


def transform(name: str, *arguments: Any, **options: Any) -> Any:
    """Call one of formulaic's transforms, or one of its contrasts."""
    from formulaic.transforms import TRANSFORMS

    owner, _, member = name.rpartition(".")
    function = getattr(TRANSFORMS[owner], member) if owner else TRANSFORMS[name]
    return function(*arguments, **options)


def _on_numbers(function: Function, name: str) -> Callable[..., Any]:
    """Make numbers of the arguments that vary by row. The TRUE of scale(x, TRUE) stays a flag."""
    return lambda *values, **options: function.action(
        *(as_numbers(x, f"The argument of {name}") for x in values[: function.rows]),
        *values[function.rows :],
        **options,
    )


def _round(x: Any, digits: int = 0, decimals: int = 0) -> Any:
    return np.round(x, digits or decimals)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _ifelse(test: Any, yes: Any, no: Any) -> Any:
    if is_text(yes) or is_text(no):
        yes, no = (np.asarray(x, dtype=object) for x in (yes, no))
    return np.where(test if _is_number(test) else as_flags(test, "The condition"), yes, no)


def _is_number(value: Any) -> bool:
    return not is_text(value) and not pd.isna(value).any() if np.ndim(value) else False


def _category(x: Any, *arguments: Any, **options: Any) -> Any:
    if options.get("levels") is not None and pd.Series(x).dtype.kind in "iuf":
        options["levels"] = [  # R's levels are text, even those of numbers
            pd.to_numeric(level) if isinstance(level, str) else level for level in options["levels"]
        ]
    if options.get("levels") is not None and not (known := among(x, options["levels"])).all():
        stray = pd.Series(x)[~known].unique().tolist()
        raise DataError(f"The levels of a category leave out {listing(map(repr, stray))}.")
    return transform("C", x, *arguments, **options)


def _factor(x: Any, levels: Any = None) -> Any:
    return _category(x, levels=levels)


def _cut(x: Any, breaks: Any, labels: Any = None, right: bool = False) -> Any:
    """Return ordered bands, closed on the left or the `right`, with an open one at each extreme."""
    cuts = np.array(breaks, dtype=float, ndmin=1)
    if np.ndim(breaks) != 1 or not len(cuts) or not (np.diff(cuts) > 0).all():
        raise DataError("cut needs a list of rising breaks, such as cut(age, [30, 40, 50]).")
    ends = [f"{cut:.12g}" for cut in cuts[np.isfinite(cuts)]]
    first, inner, last = ("<={}", ">{} to {}", ">{}") if right else ("<{}", "{} to <{}", ">={}")
    names = [first.format(ends[0]), *(inner.format(*x) for x in pairwise(ends))]
    names.append(last.format(ends[-1]))
    if labels is not None and len(set(labels)) != len(names):
        raise DataError(f"cut makes {len(names)} bands here, and needs a label for each.")

    def band(values: Any) -> Any:
        values = np.asarray(values, float)
        places = np.searchsorted(cuts[np.isfinite(cuts)], values, "left" if right else "right")
        return np.where(np.isnan(values), -1, places)

    codes = decided(x, "The argument of cut", band)
    bands = pd.CategoricalDtype(names if labels is None else list(labels), ordered=True)
    return pd.Series(pd.Categorical.from_codes(codes, dtype=bands))


def _between(x: Any, left: Any, right: Any, inclusive: str = "both") -> Any:
    """Compare with both ends, as the operators do."""
    name = ast.Name(str(getattr(x, "name", None) or "the column"))
    above = ast.GtE() if inclusive in ("both", "left") else ast.Gt()
    below = ast.LtE() if inclusive in ("both", "right") else ast.Lt()
    low, high = (
        compare(ast.Compare(name, [sign], [ast.Name("its end")]), x, end)
        for sign, end in [(above, left), (below, right)]
    )
    return pd.Series(low & high)


def _bs(x: Any, *arguments: Any, _state: dict[str, Any], **options: Any) -> Any:
    low, high = (_state.get(k, options.get(k)) for k in ("lower_bound", "upper_bound"))
    low, high = np.min(x) if low is None else low, np.max(x) if high is None else high
    if options.get("extrapolation", "raise") == "raise" and np.any(
        beyond := (x < low) | (x > high)
    ):
        raise DataError(
            f"A bs term covers {low:g} to {high:g}, and says nothing at "
            f"{np.asarray(x)[beyond][0]:g}. Fit it with a wider lower_bound= and upper_bound=, or "
            "use cr, which goes on straight."
        )
    return transform("bs", x, *arguments, _state=_state, **options)


def _cubic(name: str, x: Any, *arguments: Any, **options: Any) -> Any:
    """Return a basis whose columns add up to 1, marked so that an intercept replaces the first."""
    from formulaic.materializers import FactorValues

    basis = transform(name, x, *arguments, **options)
    if options["_state"]["constraints"] is not None or options.get("extrapolation") == "zero":
        return basis
    return FactorValues(basis, spans_intercept=True, drop_field=1)


_ONE = "abs ceil cos exp exp2 expm1 floor log10 log1p log2 sign sin sqrt square tan tanh"
_ONE += " arcsin arccos arctan sinh cosh arcsinh arccosh arctanh cbrt rint trunc fabs"
_TWO = "maximum minimum power mod floor_divide hypot arctan2 logaddexp heaviside"
_LOGIC = {"logical_and": 2, "logical_or": 2, "logical_xor": 2, "logical_not": 1}
CONTRASTS = ["Treatment", "Sum", "Helmert", "Diff", "Poly"]
CONTRASTS += [f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")]
CATEGORIES = ("C", "factor", "as.factor")
SIZED = ("bs", "cc", "cr", "cs", "poly")

_NUMERIC = {f"np.{name}": Function(getattr(np, name), 1, 1) for name in _ONE.split()}
_NUMERIC |= {f"np.{name}": Function(getattr(np, name), 2, 2) for name in _TWO.split()}
_NUMERIC |= {f"np.{name}": Function(getattr(np, name), n, n) for name, n in _LOGIC.items()}
_NUMERIC |= {k: _NUMERIC[f"np.{k}"] for k in "abs exp exp2 floor log10 log1p log2 sqrt".split()}
_NUMERIC |= {
    "np.log": Function(np.log, 1, 1),
    "np.reciprocal": Function(lambda x: np.divide(1.0, x), 1, 1),  # NumPy's is 0 for integers
    "np.round": Function(np.round, 1, 2),
    "np.digitize": Function(np.digitize, 1, 3),
    "np.clip": Function(np.clip, 3, 3),
    "log": Function(_log, 1, 2),
    "round": Function(_round, 1, 2),
    "offset": Function(lambda x: np.asarray(x, dtype=float), 1, 1),
    "pmin": Function(np.minimum, 2, 2),
    "pmax": Function(np.maximum, 2, 2),
    "bs": Function(_bs, learns=True),
    ".clip": Function(lambda x, *ends, **named: pd.Series(x).clip(*ends, **named), 3, 3),
}
_NUMERIC |= {name: Function(partial(_cubic, name), learns=True) for name in ("cc", "cr", "cs")}
_NUMERIC |= {
    name: Function(partial(transform, name), learns=True)
    for name in ("center", "scale", "standardize", "poly")
}

FUNCTIONS = {k: f._replace(action=_on_numbers(f, k)) for k, f in _NUMERIC.items()}
"""By name. A method's starts with a dot, and its first argument is the value before that."""
FUNCTIONS |= {name: Function(partial(transform, name), 0) for name in CONTRASTS}
FUNCTIONS |= {
    "I": Function(lambda x: x, 1, 1),
    "cut": Function(_cut, 1, 3),
    "C": Function(_category),
    "factor": Function(_factor),
    "as.factor": Function(_factor),
    "ifelse": Function(_ifelse, 3, 3),
    "np.where": Function(_ifelse, 3, 3),
    "np.isin": Function(lambda x, listed, invert=False: among(x, listed) != invert),
    ".isin": Function(lambda x, values: among(x, values)),
    ".between": Function(_between, 3),
    ".astype": Function(lambda x, kind: pd.Series(x).astype(kind), 1, 2),
}
