"""Runs the examples of the README and the manual, and holds their printed output to account.

Each page runs in an empty folder. Blocks of Python and R run, and so do shell blocks that begin
with `pimix` or `head`. A `text` block straight after one is its output. A picture that a page both
saves and shows is its plot.

As an extension of Sphinx, this warns of output that has changed, and gives the site fresh plots.
As a script, it writes the output and the plots of the pages named, or of all, into their files.
"""

import contextlib
import functools
import io
import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
import warnings
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

DOCS = Path(__file__).resolve().parent
README = DOCS.parent / "README.md"
EXAMPLE = re.compile(
    r"^```(?P<language>python|r|sh(?=\n(?:pimix|head) ))\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[+-]\d+)?)")
BREAK = "-- next example --\n"


class Unavailable(Exception):
    """A page needs a program that is not installed."""


def _process(command: list[str], script: str) -> str:
    folder = str(Path(sys.executable).parent)
    paths = {"PATH": folder + os.pathsep + os.environ["PATH"], "RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(
        command,
        input=script,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        env=os.environ | paths,
    )
    if done.returncode:
        raise RuntimeError(f"This example failed:\n{script}\n{done.stdout}")
    return done.stdout


@functools.cache
def has_r() -> bool:
    """Say whether R is installed, with a reticulate that can start this Python."""
    try:
        _process(["Rscript", "-"], 'reticulate::import("sys")')
    except (OSError, RuntimeError):
        return False
    return True


def _r(blocks: list[str]) -> list[str]:
    if not has_r():
        raise Unavailable("R, with a reticulate that can start this Python")
    for package in set(re.findall(r"library\((\w+)\)", "".join(blocks))):
        try:
            _process(["Rscript", "-"], f"library({package})")
        except RuntimeError:
            raise Unavailable(f"R's {package}") from None
    script = "options(warn = 1, width = 110)\n" + f'cat("{BREAK}")\n'.join(blocks)
    return _process(["Rscript", "-"], script).split(BREAK)


def _python(code: str, names: dict[str, Any], is_shown: bool) -> str:
    """Run a block. A warning is part of output that is shown, and is otherwise an error."""
    with (
        contextlib.redirect_stdout(io.StringIO()) as printed,
        pd.option_context("display.width", 110, "display.max_columns", 20),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("always" if is_shown else "error", UserWarning)
        warnings.showwarning = lambda message, kind, *_: print(
            textwrap.fill(f"{kind.__name__}: {message}", 100, break_on_hyphens=False)
        )
        exec(code, names)
    return printed.getvalue()


def run(text: str, folder: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Yield each of a page's examples whose output is shown, with what it prints now."""
    examples, names = list(EXAMPLE.finditer(text)), {}
    plt.switch_backend("agg")
    with contextlib.chdir(folder):
        in_r = [x["code"] for x in examples if x["language"] == "r"]
        from_r = iter(_r(in_r) if in_r else [])
        for example in examples:
            is_shown = example["output"] is not None
            if example["language"] == "python":
                printed = _python(example["code"], names, is_shown)
            elif example["language"] == "sh":
                printed = _process(["bash", "-e"], example["code"])
            else:
                printed = next(from_r)
            if is_shown:
                yield example, re.sub(r" +\n", "\n", printed)
    plt.close("all")


def agree(shown: str, printed: str) -> bool:
    """Compare output but for spacing, and for a last decimal, which machines may round apart."""
    old, new = (NUMBER.split(" ".join(text.split())) for text in (shown, printed))
    return old[::2] == new[::2] and all(
        abs(a - b) <= Decimal(1).scaleb(min(int(x.as_tuple().exponent) for x in (a, b)))
        for a, b in zip(map(Decimal, old[1::2]), map(Decimal, new[1::2]), strict=True)
    )


def _plots(text: str, folder: Path) -> list[Path]:
    return [folder / x for x in re.findall(r"\]\(([\w-]+\.png)\)", text) if (folder / x).exists()]


def update(page: Path) -> None:
    """Write a page's present output and plots into the source."""
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for example, printed in reversed(list(run(text, Path(folder)))):
            text = text[: example.start("output")] + printed + text[example.end("output") :]
        for plot in _plots(text, Path(folder)):
            shutil.copy(plot, page.parent)
    page.write_text(text, "utf-8")


def setup(app: Any) -> dict[str, bool]:
    """Check each page as Sphinx reads it."""
    from sphinx.util import logging

    log, fresh = logging.getLogger(__name__), Path(app.doctreedir) / "plots"
    fresh.mkdir(parents=True, exist_ok=True)

    def check(page: Path) -> None:
        text = page.read_text("utf-8")
        with tempfile.TemporaryDirectory() as folder:
            try:
                examples = list(run(text, Path(folder)))
            except Unavailable as missing:
                log.info(f"The examples of {page.name} were not run: they need {missing}.")
                return
            for plot in _plots(text, Path(folder)):
                shutil.copy(plot, fresh)
        for example, printed in examples:
            if not agree(example["output"], printed):
                line = text.count("\n", 0, example.start("output"))
                log.warning(f"This example now prints:\n{printed}", location=f"{page}:{line}")

    def publish(*_: object) -> None:
        shutil.copytree(fresh, Path(app.outdir) / "_images", dirs_exist_ok=True)

    app.connect("builder-inited", lambda _: check(README))
    app.connect("source-read", lambda _, name, __: check(DOCS / f"{name}.md"))
    app.connect("build-finished", publish)
    return {"parallel_read_safe": True}


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or [README, *sorted(DOCS.rglob("*.md"))]):
        try:
            update(path.resolve())
        except Unavailable as missing:
            print(f"{path} is unchanged: its examples need {missing}.")
