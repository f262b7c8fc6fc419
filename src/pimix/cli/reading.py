"""Reading a command's files, with no import of the models."""

from dataclasses import replace
from pathlib import Path

import click
import pandas as pd
import pyarrow as pa

from pimix._errors import DataError, suggestion
from pimix.files.roles import Roles
from pimix.files.source import Source
from pimix.frames.columns import find
from pimix.frames.reading import load_as


def read(path: Path, roles: Roles, compact: bool = False) -> pd.DataFrame:
    """Read a table as the command's options say."""
    pa.set_memory_pool(pa.system_memory_pool())  # so that NumPy can reuse what Arrow frees
    context = click.get_current_context()
    meta, order = context.meta, context.params.get("date_order")
    source, types = Source(path, roles, **meta.get("reading", {})), meta.get("types", {})
    frame = load_as(replace(source, compact=compact), types, order)
    meta["unread"] = meta.get("unread", 1) - 1
    meta["unmet"] = [x for x in meta.get("unmet", types) if find(frame, x) is None]
    if meta["unmet"] and (meta["unread"] <= 0 or context.command.name != "intervals"):
        name = meta["unmet"][0]
        raise DataError(f"--types names {name!r}, which is no column. {suggestion(name, frame)}")
    return frame


def release() -> None:
    """Give the system back the memory of tables that are gone."""
    pa.system_memory_pool().release_unused()
