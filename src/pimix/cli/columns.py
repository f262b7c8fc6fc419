"""The command that shows how a file is read."""

import textwrap
from pathlib import Path
from typing import Any

import click

from pimix.cli import options as flags


@click.command()
@click.argument("file", type=flags.INPUT)
@flags.date_order
def columns(file: Path, date_order: Any) -> None:
    """Show how each column of a file is read: its type, missing values, range and any doubt."""
    from pimix._errors import collected, counted
    from pimix.cli.reading import read
    from pimix.files.roles import unknown
    from pimix.frames.summary import described

    with collected() as said:
        frame = read(file, unknown)
    table = described(frame, said, date_order)
    doubts = dict.fromkeys([*(text for own in table["doubts"] for text in own), *said])
    table["read as"] += ["?" * bool(own) for own in table.pop("doubts")]
    rows = [list(table.columns), *table.astype(str).to_numpy().tolist()]
    widths = [max(len(row[j]) for row in rows) for j in range(3)]
    click.echo(counted(len(frame), "rows"))
    for name, kind, missing, values in rows:
        click.echo(f"{name:{widths[0]}}  {kind:{widths[1]}}  {missing:>{widths[2]}}  {values}")
    for text in doubts:
        click.echo(textwrap.fill(f"? {text}", 100, subsequent_indent="  ", break_on_hyphens=False))
