"""A program written against release 42db107, whose interface released.json holds, still runs."""

import hashlib
import json
from pathlib import Path

import pytest
from interface import interface

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())
CORRECTED = {("knots", "5"): "'auto'"}  # five knots at the censoring times gave wrong risks
CORRECTED_IN = {("pimix.risk_table", "model"): "'auto'"}  # and so did a Weibull for every group


@pytest.fixture(scope="module")
def today():
    return interface()


def test_every_name_and_flag_remains(today):
    assert not RELEASED.keys() - today.keys()


def test_every_call_keeps_its_meaning(today):
    for name, released in RELEASED.items():
        now = {x[0]: x for x in today[name]}
        for place, (parameter, kind, default) in enumerate(released):
            expected = CORRECTED.get((parameter, default), default)
            expected = CORRECTED_IN.get((name, parameter), expected)
            assert now[parameter][1] == kind, name
            assert expected in (now[parameter][2], "required"), name  # it may gain a default
            assert kind != "POSITIONAL_OR_KEYWORD" or today[name][place][0] == parameter, name
        added = now.keys() - {x[0] for x in released}
        assert not released or all(now[x][2] != "required" for x in added), name


def test_the_public_header_is_unchanged():
    header = (Path(__file__).parents[1] / "pimix_core" / "kernels.pxd").read_text()
    assert hashlib.sha256(header.encode()).hexdigest().startswith("715d160303100e33")
