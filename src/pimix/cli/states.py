"""The command that fits hidden states, from a model in a TOML file."""

import inspect
import tomllib
from pathlib import Path
from typing import Any

import click

import pimix
from pimix._errors import suggestion
from pimix.cli import options as flags

_OF_FLAGS = "data outcome design domain bootstrap seed n_jobs progress date_order".split()
_OWN = ["id", "time", "state", "event", "title"]


def _declaration(path: Path) -> tuple[dict[str, Any], dict[str, Any], str]:
    """Return the file's arguments for `fit_states`, its other keys, and its text."""
    try:
        given = tomllib.loads(text := path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise pimix.DataError(f"{path} is not a TOML file in UTF-8: {error}") from None
    known = [x for x in inspect.signature(pimix.fit_states).parameters if x not in _OF_FLAGS]
    for key in given:
        if key not in known + _OWN:
            raise pimix.DataError(
                f"{path} has the unknown key {key!r}. {suggestion(key, known + _OWN)}"
            )
    if "moves" not in given:
        raise pimix.DataError(f'{path} needs moves, such as moves = ["well -> ill"].')
    for key in [*_OWN[:3], "formula", "accuracy", "initial", "title"]:
        if not isinstance(given.get(key, ""), str):
            raise pimix.DataError(f"In {path}, {key} must be text in quotes.")
    for key in ("tests", "outside", "same"):
        if not isinstance(given.get(key, {}), dict):
            raise pimix.DataError(f"In {path}, {key} must be a table, under the heading [{key}].")
    return {k: x for k, x in given.items() if k in known}, {k: given.get(k) for k in _OWN}, text


def _risks(fit: Any, frame: Any, options: flags.Options) -> Any:
    """Return the risks of the rows of --newdata or --history, or else the cohort's."""
    from pimix.cli import inputs, output

    times = options["times"] or output.round_times(fit, options["start"])
    if options["newdata"] is None and options["history"] is None:
        at = inputs.settings(frame, options["at"])
        return flags.call(fit.marginal_risk, options | {"weights": None}, frame, times, at=at)
    flags.refuse(options, "at by", "averages over the cohort, and takes no rows of its own")
    return flags.call(fit.risk, options, times, options["newdata"])


@click.command()
@click.argument("file", type=flags.INPUT)
@click.argument("model", type=flags.INPUT)
@click.option("--event", metavar="STATES", help="Give the risk of having been in these states.")
@flags.subjects
@click.option("--history", type=flags.INPUT, help="Rows like the data's: give risk after the last.")
@flags.date_order
@flags.design
@flags.run_options
@flags.output
@click.option("--output", "-o", type=flags.OUTPUT, help="Write the report, as one .html file.")
def states(file: Path, model: Path, **options: Any) -> None:
    """Fit the hidden states of the TOML file MODEL to the contacts in FILE."""
    from pimix._files import replacing
    from pimix.cli import inputs, output
    from pimix.formulas.uses import Uses
    from pimix.report.states import states_page, typical_rates

    flags.require_suffix((options["output"],) if options["output"] else (), ".html")
    arguments, own, text = _declaration(model)
    outcome = pimix.States(own["id"] or "id", own["time"] or "time", own["state"])
    moves = arguments.pop("moves")
    formulas = [arguments.get(key) for key in ("formula", "accuracy", "initial")]
    formulas += list(moves.values()) if isinstance(moves, dict) else []
    uses = Uses(labels=(outcome.state, list(arguments.get("tests", {}))), formulas=formulas)
    frame = inputs.table(file, options | {"id": outcome.id, "event": None}, False, uses)
    frame, design = inputs.design(frame, options, outcome)
    fit = flags.call(pimix.fit_states, options, frame, outcome, moves, design=design, **arguments)
    if options["save"] is not None:
        fit.save(options["save"])
    options["event"] = options["event"] or own["event"]
    level = options["level"]
    asks = any(options[name] for name in "event times newdata history at by".split())
    tables = {}
    if asks or len(fit._curve.scheme.absorbing) == 1:
        tables["risk"] = _risks(fit, frame, options)
    if fit._curve.scheme.tests:
        tables["accuracy"] = fit.accuracy.reset_index()
    if not fit._curve.columns("rate", "first"):
        tables["stays"] = fit.stays(level=level)
    check = pimix.check_fit(fit, frame, plot=False)
    if options["plot"] is not None:
        axes = flags.call(fit.plot, options | {"times": None}, ax=output.blank_axes())
        output.save_figure(axes, options["plot"])
    if options["output"] is not None:
        titled = {name.capitalize(): table for name, table in tables.items()}
        if "risk" in tables:
            event = fit._curve.scheme.named(fit._event(options["event"]))
            titled = {f"Risk of {event}": titled.pop("Risk")} | titled
        titled |= {"Coefficients": fit.coefficients.reset_index(), "Check of fit": check.table}
        command = f"{flags.command_line()}\n\n# {model.name}\n{text}"
        verdict = repr(check).partition("\n")[0]
        page = states_page(fit, titled, verdict, level, own["title"] or "Hidden states", command)
        with replacing(options["output"]) as temporary:
            temporary.write_text(page, encoding="utf-8")
    tables = {"rates": typical_rates(fit, level)} | tables
    if options["layout"] == "json":
        click.echo(output.as_document(fit, **tables, check=check.table))
    elif options["layout"] == "csv":
        output.echo_table(tables["risk"] if asks else fit.coefficients.reset_index(), "csv")
    else:
        click.echo(f"{fit.summary()}\n{output.titled(tables)}\n\n{check!r}")
