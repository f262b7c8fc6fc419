"""The shape of the source: no import cycle, no name twice, and no member kept only to refuse."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "src"
TREES = {
    ".".join(path.relative_to(SOURCE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in SOURCE.rglob("*.py")
    if path.name != "__init__.py"
}
CLASSES = [x for tree in TREES.values() for x in ast.walk(tree) if isinstance(x, ast.ClassDef)]


def imports(tree):
    """Yield every module that one imports, in a function or for types too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_module_imports_itself_by_any_path():
    graph = {name: set(imports(tree)) & set(TREES) for name, tree in TREES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_two_classes_share_a_name():
    assert [name for name, n in Counter(x.name for x in CLASSES).items() if n > 1] == []


def test_no_method_only_raises():
    refusing = [
        f"{owner.name}.{method.name}"
        for owner in CLASSES
        for method in owner.body
        if isinstance(method, ast.FunctionDef)
        and isinstance(method.body[-1], ast.Raise)
        and not any(isinstance(x, ast.Return) for x in ast.walk(method))
    ]
    assert refusing == []
