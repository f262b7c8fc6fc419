"""A risk table as a file."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from pimix._files import replacing
from pimix.files.writing import write_tables
from pimix.report import methods
from pimix.report.page import page
from pimix.report.text import for_reading
from pimix.report.words import CAUTION, COMPETING, COUNTS, HIDDEN, START, setting

_PERCENT = "0.000%"
_FIGURES = ("se", "lower", "upper")


def _methods(result: Any, reference: Any, kind: str) -> pd.DataFrame:
    paragraph, papers = methods.methods(result)
    rows = [
        ("Title", result.settings.get("title", result._words.title)),
        *methods.opening(result),
        *(("Rule", f"{rule}: {action}") for rule, action in methods.rules(result)),
        *(("Undecided", text) for text in methods.undecided(result)),
        *(("Warning", text) for text in result.warnings),
        ("Methods", paragraph),
        *((f"Reference {j}", paper) for j, paper in enumerate(papers, 1)),
        ("To reproduce", methods.reproduction(result, reference, kind)),
    ]
    if reference is not None:
        against = result._names()[result._place(reference)]
        rows.insert(-1, ("Contrasts", f"The {kind} of each group's risk and that of {against}"))
    return pd.DataFrame(rows, columns=["name", "value"])


def _risks(result: Any) -> pd.DataFrame:
    """Return the table, with its start, what competes and any caution, for `validate`."""
    settings, table = result.settings, result.table
    own = {name: settings.get(name) for name in ("cause", "disease")}
    if "death" in settings:
        own |= {"end": settings["death"].time, "died": settings["death"].event}
    added = {COMPETING + name: x for name, x in own.items() if x is not None}
    if "start" in settings:
        added[START] = settings["start"]
    if cautions := result._words.about.get("cautions"):
        added[CAUTION] = " ".join(cautions)
    return pd.concat([table, pd.DataFrame(added, table.index)], axis=1) if added else table


def _workbook(result: Any, path: Path, reference: Any, kind: str) -> None:
    about = [
        *result.settings.items(),
        *result.counts.items(),
        *((f"method: {name}", words) for name, words in result._methods().items()),
        *(("warning", w) for w in result.warnings),
    ]
    flow = [(HIDDEN if x.count is None else x.count, x.text, x.role) for x in result._flow]
    tables = {
        "risk": _risks(result),
        "summary": for_reading(result),
        "settings": pd.DataFrame([(k, setting(v)) for k, v in about], columns=["name", "value"]),
        "methods": _methods(result, reference, kind),
        "flow": pd.DataFrame(flow, columns=["count", "what", "role"]),
    }
    counts = dict.fromkeys(COUNTS, "#,##0")
    risks = dict.fromkeys(["risk", *_FIGURES], _PERCENT) | {"probability": "0.00"}
    risks["decided"] = '"TRUE";;"FALSE"'
    formats = {"risk": counts | risks, "summary": counts, "flow": {"count": "#,##0"}}
    if reference is not None:
        tables["contrasts"] = result.contrasts(reference, kind)
        style = "0.00" if kind == "ratio" else _PERCENT
        formats["contrasts"] = dict.fromkeys(["estimate", *_FIGURES], style) | {"p": "0.0000"}
    labels = dict.fromkeys(["risk", "summary", "contrasts"], len(result.settings["by"]))
    write_tables(tables, path, formats, labels)


def save(result: Any, path: str | os.PathLike[str], reference: Any, kind: str) -> None:
    """Write a `RiskTable` in the form that the path's suffix names."""
    suffix = Path(path).suffix.lower()
    if suffix in (".html", ".htm"):
        text = page(result, reference, kind)
        with replacing(path) as temporary:
            temporary.write_text(text, encoding="utf-8")
    elif suffix == ".xlsx":
        _workbook(result, Path(path), reference, kind)
    else:
        write_tables({"risk": _risks(result)}, path)
