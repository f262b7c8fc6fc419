"""Reading an expression, with R's operators and their precedence, into Python's syntax tree."""

import ast
import re

TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_TOKEN = re.compile(
    rf"\s*(?:(?P<text>[ru]?(?:{TEXT}))"
    r"|(?P<number>0x[\da-fA-F]+|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)L?"
    r"|`(?P<quoted>[^`]*)`|(?P<name>[^\W\d]\w*)"
    r"|(?P<sign>%in%|%/%|%%|\*\*|//|&&|\|\||<<|>>|[<>=!]=|[-+*/%^&|~!<>=()\[\],.:]))"
)
_CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "None": None}
_NOT, _COMPARISON, _SIGN = 3, 4, 10
# Each operator's rank, from the loosest, and its node.
_INFIX: dict[str, tuple[int, ast.AST]] = {
    sign: (rank, node)
    for signs, rank, node in [
        ("| || or", 1, ast.BitOr()),
        ("& && and", 2, ast.BitAnd()),
        *[("==", 4, ast.Eq()), ("!=", 4, ast.NotEq()), ("in", 4, ast.In())],
        *[("<", 4, ast.Lt()), ("<=", 4, ast.LtE()), (">", 4, ast.Gt()), (">=", 4, ast.GtE())],
        *[("<<", 5, ast.LShift()), (">>", 5, ast.RShift())],
        *[("+", 6, ast.Add()), ("-", 6, ast.Sub())],
        *[("*", 7, ast.Mult()), ("/", 7, ast.Div())],
        *[("//", 7, ast.FloorDiv()), ("%", 7, ast.Mod())],
        *[("%/%", 8, ast.FloorDiv()), ("%%", 8, ast.Mod()), ("%in%", 8, ast.In())],
        (":", 9, ast.Slice()),
        ("**", 11, ast.Pow()),
        ("^", 11, ast.BitXor()),
    ]
    for sign in signs.split()
}
_PREFIX = {
    "!": (_NOT, ast.Invert()),
    "not": (_NOT, ast.Invert()),
    "~": (_SIGN, ast.Invert()),
    "-": (_SIGN, ast.USub()),
    "+": (_SIGN, ast.UAdd()),
}
_LONGEST_RANGE = 10_000


def tree_of(source: str) -> ast.expr:
    """Return the tree, in which a name may be any text. Raise SyntaxError if there is none."""
    reader = _Reader(source)
    tree = reader.expression(0)
    reader.expect("")
    return tree


class _Reader:
    def __init__(self, source: str) -> None:
        self.tokens: list[tuple[str, str]] = []
        place, source = 0, source.rstrip()
        while place < len(source):
            if (match := _TOKEN.match(source, place)) is None:
                raise SyntaxError(f"{source[place:].lstrip()[0]!r} is not allowed")
            kind, place = str(match.lastgroup), match.end()
            is_sign = kind == "name" and match[kind] in ("and", "or", "not", "in")
            self.tokens.append(("sign" if is_sign else kind, match[kind]))
        self.tokens = [("sign", ""), *reversed(self.tokens)]

    def sign(self) -> str | None:
        kind, text = self.tokens[-1]
        return text if kind == "sign" else None

    def accept(self, sign: str) -> bool:
        return self.sign() == sign and bool(self.tokens.pop())

    def expect(self, sign: str) -> None:
        if not self.accept(sign):
            text = self.tokens[-1][1]
            hint = ": compare with ==" * (text == "=")
            raise SyntaxError(f"{text!r} is not allowed there{hint}" if text else "it ends early")

    def expression(self, loosest: int) -> ast.expr:
        """Read on through every operator of at least that rank."""
        if (sign := self.sign()) in _PREFIX:
            self.tokens.pop()
            left: ast.expr = ast.UnaryOp(_PREFIX[sign][1], self.expression(_PREFIX[sign][0]))
        else:
            left = self.operand()
        compared: ast.expr | None = None
        while (sign := self.sign()) in _INFIX and _INFIX[sign][0] >= loosest:
            rank, node = _INFIX[self.tokens.pop()[1]]
            right = self.expression(_SIGN if rank > _SIGN else rank + 1)
            if isinstance(node, ast.cmpop):
                test = ast.Compare(left if compared is None else compared, [node], [right])
                left = test if compared is None else ast.BinOp(left, ast.BitAnd(), test)
            else:
                left = (
                    ast.BinOp(left, node, right)
                    if isinstance(node, ast.operator)
                    else _range(left, right)
                )
            compared = right if rank == _COMPARISON else None  # as in 30 <= age < 50
        return left

    def operand(self) -> ast.expr:
        kind, text = self.tokens[-1]
        node: ast.expr
        if self.accept("("):
            node = self.expression(0)
            if self.accept(","):
                node = ast.Tuple([node, *self.items(")")[0]])
            else:
                self.expect(")")
        elif self.accept("["):
            node = ast.List(self.items("]")[0])
        elif kind == "sign":
            raise SyntaxError(f"{text!r} is not allowed there" if text else "it ends early")
        else:
            self.tokens.pop()
            if kind in ("text", "number"):
                node = ast.Constant(int(text) if text.isdecimal() else ast.literal_eval(text))
            elif kind == "name" and text in _CONSTANTS:
                node = ast.Constant(_CONSTANTS[text])
            else:
                node = ast.Name(text)
        while self.sign() in (".", "("):
            if self.tokens.pop()[1] == "(":
                node = ast.Call(node, *self.items(")", named=True))
            elif self.tokens[-1][0] == "name":
                node = ast.Attribute(node, self.tokens.pop()[1])
            else:
                raise SyntaxError("'.' is not allowed there")
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "c" and not node.keywords:
            parts = (item.elts if isinstance(item, ast.List) else [item] for item in node.args)
            return ast.List([item for part in parts for item in part])  # as in c(3, 1:2)
        return node

    def items(self, closing: str, named: bool = False) -> tuple[list[ast.expr], list[ast.keyword]]:
        values, keywords = [], []
        while not self.accept(closing):
            if named and self.tokens[-1][0] == "name" and self.tokens[-2] == ("sign", "="):
                name, _ = self.tokens.pop()[1], self.tokens.pop()
                keywords.append(ast.keyword(name, self.expression(0)))
            else:
                values.append(self.expression(0))
            if not self.accept(","):
                self.expect(closing)
                break
        return values, keywords


def _range(first: ast.expr, last: ast.expr) -> ast.expr:
    """Return R's 2:4 or 4:2 as a list."""
    try:
        start, end = map(ast.literal_eval, (first, last))
        step = 1 if start <= end else -1
        if len(whole := range(start, end + step, step)) <= _LONGEST_RANGE:
            return ast.List([ast.Constant(x) for x in whole])
    except (TypeError, ValueError):
        pass
    raise SyntaxError("':' is not allowed but between small whole numbers")
