"""What an analysis uses each column of a file for."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from pimix.files.roles import Role
from pimix.files.text import folded
from pimix.formulas.conditions import expression_on, is_expression
from pimix.formulas.syntax import quoted, skeleton_of


def _names(given: Any) -> list[str]:
    """Return the text in any nesting of lists and mappings."""
    if isinstance(given, str):
        return [given]
    items = given.values() if isinstance(given, dict) else given
    return [x for item in items for x in _names(item)] if isinstance(items, Iterable) else []


@dataclass(frozen=True)
class Uses:
    """Columns and expressions by their use, each of which may be None, a string or a list.

    A column that is also used as a number stays one. `others` is the role of all the rest.
    If `only` is given, no column is needed but those named there or in a use. One in `perhaps`
    is read if the file has it, and so is any if the file `is_part` of several.
    """

    ids: Any = None
    labels: Any = None
    groups: Any = None
    formulas: Any = None
    conditions: Any = None
    numbers: Any = None
    perhaps: Any = None
    only: Any = None
    is_part: bool = False
    others: Role = Role.VALUE

    def __or__(self, other: Self) -> Self:
        names = [x.name for x in fields(self)[:-2]]
        both: dict[str, Any] = {x: (getattr(self, x), getattr(other, x)) for x in names}
        if self.only is None and other.only is None:
            del both["only"]
        return type(self)(**both, others=other.others)

    def __call__(self, columns: Sequence[str]) -> list[Role]:
        """Return the role of each of a file's columns."""
        known, groups = set(map(folded, columns)), _names(self.groups)
        conditions = _names(self.conditions)
        conditions += [x for x in groups if is_expression(x) and folded(x) not in known]
        expressions = [expression_on(columns, source) for source in conditions]
        tested = [name for expression in expressions for name in expression.columns]
        labels = _names(self.labels)
        for formula in _names(self.formulas):
            factors = skeleton_of(quoted(formula, columns)).factors.values()
            expressions += factors
            labels += [name for factor in factors for name in factor.columns]
        numbers = _names(self.numbers) + [name for x in expressions for name in x.numeric]
        roles: dict[str, Role] = {}
        for names, role in [
            (tested, Role.LABEL),
            (groups, Role.GROUP),
            (labels, Role.LABEL),
            (numbers, Role.VALUE),
            (_names(self.ids), Role.ID),
        ]:
            roles |= dict.fromkeys(map(folded, names), role)
        named = {*roles, *map(folded, _names(self.only))} - {
            folded(x) for x in conditions if x in groups
        }
        optional = set(map(folded, _names(self.perhaps)))
        # If a name is wrong, the error lists the whole file's columns.
        is_complete = self.is_part or named - optional <= known
        rest = Role.UNUSED if self.only is not None and is_complete else self.others
        wanted = dict.fromkeys(named | optional, self.others) | roles
        return [wanted.get(folded(name), rest) for name in columns]
