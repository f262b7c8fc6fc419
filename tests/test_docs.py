"""The examples in docstrings, and the Python examples in the README and the manual, run."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import pimix

ROOT = Path(__file__).parents[1]
MODULES = [
    m.name for m in pkgutil.walk_packages(pimix.__path__, "pimix.") if "__main__" not in m.name
]
PAGES = [
    p
    for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in p.read_text(encoding="utf-8")
]


def test_docstring_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = [
        doctest.testmod(importlib.import_module(name), extraglobs={"pimix": pimix})
        for name in MODULES
    ]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 30


def test_every_public_name_is_there_and_documented():
    assert [name for name in pimix.__all__ if not getattr(pimix, name).__doc__] == []


def test_the_manual_lists_every_public_name():
    listed = set(re.findall(r"`(?:pimix\.)?(\w+)", (ROOT / "docs/api.md").read_text("utf-8")))
    assert {*pimix.__all__, *pimix.simulate.__all__, *pimix.compat.__all__} <= listed


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\]\(([\w/-]+\.md)#?([\w-]*)\)", page.read_text("utf-8")):
            headings = re.findall(r"^#+ (.*)", (page.parent / name).read_text("utf-8"), re.M)
            assert anchor in ["", *(text.lower().replace(" ", "-") for text in headings)], page


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_manual_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
    assert names["pimix"] is pimix
