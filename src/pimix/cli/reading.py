"""Reading a command's files, with no import of the models."""

from pathlib import Path

import click
import pandas as pd
import pyarrow as pa

from pimix.files.reading import load
from pimix.files.roles import Roles
from pimix.files.source import Source


def read(path: Path, roles: Roles, compact: bool = False) -> pd.DataFrame:
    """Read a table as the command's options say."""
    pa.set_memory_pool(pa.system_memory_pool())  # so that NumPy can reuse what Arrow frees
    options = click.get_current_context().meta.get("reading", {})
    return load(Source(path, roles, **options, compact=compact))


def release() -> None:
    """Give the system back the memory of tables that are gone."""
    pa.system_memory_pool().release_unused()
