"""The saved format is its schema, which the manual lists."""

import json
import re
from dataclasses import fields
from pathlib import Path

import pytest

import pimix
from pimix.saving import files, schema

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize("name", schema.RECORDS)
def test_a_record_holds_its_whole_class(name):
    own = {field.name for field in fields(schema.classes()[name])} - {"changing"}  # never kept
    assert set(schema.RECORDS[name].attributes().values()) == own


def test_the_manual_has_every_record_and_member():
    text = (ROOT / "docs/reference/format.md").read_text()
    rows = re.findall(r"^\| (`[A-Z].*?) \| (.*?) \|", text, re.MULTILINE)
    listed = {
        name: re.findall(r"\w+", members.replace("none", ""))
        for x, members in rows
        for name in re.findall(r"\w+", x)
    }
    assert listed == {name: list(record.attributes()) for name, record in schema.RECORDS.items()}


@pytest.mark.parametrize("path", sorted(ROOT.glob("tests/saved/*/*.json")), ids=str)
def test_nothing_in_a_file_is_lost(path, tmp_path):
    def holds(new, old):
        if isinstance(old, dict):
            return all(holds(new[key], item) for key, item in old.items())
        if isinstance(old, list):
            return all(holds(*pair) for pair in zip(new, old, strict=True))
        return new == old

    files.write(files.read(path, pimix.Fit), tmp_path / "again.json")
    new, old = (json.loads(x.read_text()) for x in (tmp_path / "again.json", path))
    assert holds(new["fit"], old["fit"])
    assert old["format_version"] < schema.VERSION or new["fit"] == old["fit"]
