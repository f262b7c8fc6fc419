"""The command line. It imports the numerical code only once a command runs."""

import atexit
import gc
import io
import sys
import warnings
from functools import partial
from typing import Any

import click

from pimix.cli import (
    causes,
    columns,
    latent,
    lists,
    onset,
    options,
    piecewise,
    questions,
    records,
    states,
    tables,
)


class _Commands(click.Group):
    """Reports bad input in a few lines with status 2, and warnings without a source line."""

    def main(self, *arguments: Any, **options: Any) -> Any:
        for stream in (sys.stdout, sys.stderr):  # on Windows a pipe is in a local code page
            if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
                stream.reconfigure(encoding="utf-8", errors="backslashreplace")
        # A formula's ~ and * are no home folder and no pattern of files.
        options["windows_expand_args"] = False
        return super().main(*arguments, **options)

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        ctx.meta["arguments"] = list(args)
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            lists.refuse_repeats(command, click.Context(command, ctx, name), rest)
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda text, *_, **__: click.echo(f"Warning: {text}", err=True)
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except (ValueError, OSError, ImportError) as error:
                click.echo(f"Error: {error}", err=True)
                ctx.exit(2)
            except (MemoryError, OverflowError) as error:
                click.echo(f"Error: This request is too large for the memory. {error}", err=True)
                ctx.exit(2)
            except KeyboardInterrupt:
                click.echo("Interrupted.", err=True)
                ctx.exit(130)


_ALL = [
    *onset.COMMANDS,
    piecewise.piecewise,
    *causes.COMMANDS,
    latent.joint,
    latent.panel,
    states.states,
    *records.COMMANDS,
    columns.columns,
    tables.table,
    *questions.COMMANDS,
]


@click.group(
    cls=_Commands,
    commands=[options.protected(options.with_reading(command)) for command in _ALL],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="pimix")
def main() -> None:
    """Absolute risk of disease from screening cohorts and health records."""
    # Searching the libraries' objects for cycles would take a tenth of a short command's time.
    click.get_current_context().call_on_close(partial(gc.set_threshold, *gc.get_threshold()))
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
