"""A risk table as a file."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pimix._files import replacing
from pimix.files.writing import write_tables
from pimix.report.page import page


def percent(risk: float, lower: float, upper: float) -> str:
    """Write a risk and its limits as percentages."""
    if np.isnan(risk):
        return ""
    digits = 1 if risk >= 0.1 or risk == 0 else 2 if risk >= 0.001 else 3
    limits = "" if np.isnan(lower) else f" ({100 * lower:.{digits}f} to {100 * upper:.{digits}f})"
    return f"{100 * risk:.{digits}f}{limits}"


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a `RiskTable` in the form that the path's suffix names."""
    if Path(path).suffix.lower() in (".html", ".htm"):
        with replacing(path) as temporary:
            temporary.write_text(page(result), encoding="utf-8")
        return
    about = [
        *result.settings.items(),
        *result.counts.items(),
        *((f"method: {name}", words) for name, words in result._methods().items()),
        *(("warning", w) for w in result.warnings),
    ]
    settings = pd.DataFrame(
        [(name, str(value)) for name, value in about], columns=["name", "value"]
    )
    write_tables({"risk": result.table, "summary": result.wide(), "settings": settings}, path)
