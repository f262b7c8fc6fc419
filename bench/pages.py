"""Running named studies, and writing their tables into the manual."""

import argparse
import platform
import re
from collections.abc import Callable
from pathlib import Path

import joblib
import pandas as pd

import pimix_core

DOCS = Path(__file__).parents[1] / "docs"
Study = Callable[[], pd.DataFrame]


def markdown(table: pd.DataFrame) -> str:
    rows = [table.columns, ["---"] * table.shape[1], *table.fillna("").to_numpy()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def hardware() -> pd.DataFrame:
    info, processor = Path("/proc/cpuinfo"), platform.processor()
    if info.exists() and (named := re.search(r"model name\s*: (.*)", info.read_text())):
        processor = named[1]
    row = {
        "processor": processor,
        "cores": joblib.cpu_count(),
        "instruction set": pimix_core.instruction_set(),
        "system": f"{platform.system()}, Python {platform.python_version()}",
    }
    return pd.DataFrame([row])


def main(page: str, studies: dict[str, Study]) -> None:
    """Run the studies named on the command line, or all of them."""
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(studies)}")
    parser.add_argument("--write", action="store_true", help=f"replace the tables in docs/{page}")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(studies):
        parser.error(f"unknown: {', '.join(unknown)}")
    for name in arguments.names or studies:
        table = markdown(studies[name]())
        print(f"{name}\n{table}\n", flush=True)
        if arguments.write:
            before, opening, rest = (DOCS / page).read_text().partition(f"<!-- {name} -->\n")
            _, closing, after = rest.partition("<!-- end -->")
            if not closing:
                parser.error(f"docs/{page} has no place for the table {name}")
            (DOCS / page).write_text(f"{before}{opening}{table}\n{closing}{after}")
