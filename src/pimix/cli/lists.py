"""Flags that list several things, and flags that are given twice."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

import click

_PIECE = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`|.""", re.DOTALL)


def _given(value: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else value or ()


def numbers(context: click.Context, option: click.Parameter, value: Any) -> list[float] | None:
    """Read a list such as 0,1,3,5."""
    text = ",".join(_given(value))
    try:
        return [float(item) for item in text.split(",")] if _given(value) else None
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers such as 0,1,3,5.") from None


def risk(text: str) -> float:
    """Read a risk such as 0.04 or 4%."""
    if not text.endswith("%"):
        return float(text)
    return float(Decimal(repr(float(text[:-1]))) / 100)  # 0.55 / 100 is not 0.0055


def risks(context: click.Context, option: click.Parameter, value: Any) -> list[float] | None:
    """Read a list such as 0.0055,4%."""
    items = [item.strip() for text in _given(value) for item in text.split(",")]
    try:
        return [risk(x) for x in items] or None
    except ValueError:
        raise click.BadParameter("write risks such as 0.04 or 4%.") from None


def names(context: click.Context, option: click.Parameter, value: Any) -> list[str] | None:
    """Read columns or expressions, such as region,site. A comma in brackets divides nothing."""
    found = []
    for text in _given(value):
        depth, item = 0, ""
        for piece in [*_PIECE.findall(text), None]:
            if piece is None or (piece == "," and depth <= 0):
                found.append(item.strip())
                item = ""
            else:
                depth, item = depth + (piece in "([") - (piece in ")]"), item + piece
    return found or None


def labels(context: click.Context, option: click.Parameter, value: Any) -> list[str] | None:
    """Read values, of which one with a comma may stand in double quotes."""
    rows = csv.reader(_given(value), skipinitialspace=True)
    return [item.strip() for row in rows for item in row or [""]] or None


def rejoined(items: list[str], known: Iterable[Any]) -> list[str]:
    """Join neighbours again where, with their commas, they make something in the data."""
    from pimix.files.text import folded

    whole, found, j = {folded(x): x for x in known if isinstance(x, str) and "," in x}, [], 0
    while j < len(items):
        runs = {stop: folded(",".join(items[j:stop])) for stop in range(j + 2, len(items) + 1)}
        stop = max((stop for stop, text in runs.items() if text in whole), default=j + 1)
        found.append(whole[runs[stop]] if stop in runs else items[j])
        j = stop
    return found


def named(text: str, names: list[str]) -> tuple[str | None, str]:
    """Split NAME=VALUE. A name among the groups may hold the sign itself, as age >= 30 does."""
    for name in sorted(names, key=len, reverse=True):
        if text.startswith(f"{name}="):
            return name, text[len(name) + 1 :]
    name, sign, value = text.partition("=")
    return (name.strip(), value) if sign and not name.endswith(("<", ">")) else (None, text)


def wording(given: Iterable[str], names: list[str]) -> dict[str, str]:
    """Read each KEY=TEXT of --label."""
    found = {}
    for text in given:
        name, words = named(text, names)
        if name is None or name in found:
            raise click.UsageError(f"--label takes KEY=TEXT once for each key, not {text!r}.")
        found[name] = words.strip()
    return found


def listed(flag: str, reader: Callable[..., Any], **settings: Any) -> Callable[[Any], Any]:
    """Return an option that takes a list, and adds to it if it is repeated."""
    return click.option(flag, multiple=True, callback=reader, **settings)


def refuse_repeats(command: click.Command, context: click.Context, arguments: list[str]) -> None:
    """Stop if a flag that takes one value is given twice, since one would be ignored."""
    order = command.make_parser(context).parse_args(list(arguments))[2]
    for option, count in Counter(order).items():
        if (
            count > 1
            and isinstance(option, click.Option)
            and not (option.multiple or option.is_flag)
        ):
            raise click.UsageError(
                f"{option.opts[0]} takes one value, but is given {count} times.", context
            )
