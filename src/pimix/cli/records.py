"""The commands that simulate health records, and reduce them to intervals."""

import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

import pimix
from pimix._files import replacing, require_format
from pimix.cli import lists, memory
from pimix.cli import options as flags

_SIMULATIONS = "health-records programme cheung hyun rare-disease witte screening-programme".split()
_SIMULATIONS += ["li", "joint", "panel"]
_SWITCHES = "missed regression symptoms recall loss treatment"
_destination = click.option(
    "--output", "-o", type=flags.OUTPUT, help="The file to write.  [default: standard output]"
)


def _write(table: Any, path: Path | None) -> None:
    from pimix.files.writing import as_csv, write_table

    if path is None:
        click.echo(as_csv(table), nl=False)
    else:
        write_table(table, path)


@click.command()
@click.argument("design", type=click.Choice(_SIMULATIONS), default="health-records")
@click.option("--n", "-n", type=click.IntRange(1), help="People.  [default: the design's own]")
@click.option(
    "--seed", type=click.IntRange(0), default=1, show_default=True, help="Seed of the simulation."
)
@_destination
@click.option("--covariates", type=flags.OUTPUT, help="Where joint writes its time-varying ones.")
@click.option("--rounds", is_flag=True, help="Health records: results at every screen.")
@click.option("--tests", type=flags.OUTPUT, help="Write the screening results apart, here.")
@click.option("--ends", is_flag=True, help="Health records: dates on which follow-up ended.")
@click.option(
    "--no-referral", is_flag=True, help="Programme: biopsy everyone, whatever the screen."
)
@click.option("--missed", type=float, help="Programme: the share of lesions that a biopsy misses.")
@click.option("--regression", type=float, help="Programme: the yearly rate at which they regress.")
@click.option("--symptoms", type=float, help="Programme: the yearly rate at which they surface.")
@click.option("--recall", is_flag=True, help="Programme: the latest result sets the next visit.")
@click.option("--loss", is_flag=True, help="Programme: more leave after a negative screen.")
@click.option("--treatment", is_flag=True, help="Programme: lesser lesions are treated too.")
def simulate(design: str, n: int | None, seed: int, output: Path | None, **options: Any) -> None:
    """Write simulated data: by default, a health plan's export of visits.

    In the design programme, only an abnormal screen leads to a biopsy, as in a real one.
    """
    if (design == "joint") != (options["covariates"] is not None):
        raise click.UsageError("--covariates FILE goes with the joint design, which needs it.")
    if design != "health-records":
        flags.refuse(options, "rounds ends", "goes with health-records")
    if design not in ("health-records", "programme"):
        flags.refuse(options, "tests", "goes with health-records or programme")
    if design != "programme":
        flags.refuse(options, f"no_referral {_SWITCHES}", "goes with programme")
    asked = {name: options[name] for name in f"rounds ends {_SWITCHES}".split() if options[name]}
    asked |= {"tests": True} if options["tests"] else {}
    asked |= {"referral": False} if options["no_referral"] else {}
    simulation = partial(getattr(pimix.simulate, design.replace("-", "_")), **asked)
    memory.require(simulation, n)
    table = simulation(*[n] * bool(n), seed=seed)
    if second := options["covariates"] or options["tests"]:
        table, other = table
        _write(other, second)
    _write(table, output)


@click.command()
@click.argument("file", type=flags.INPUT)
@flags.columns("--id", "The person, under each name that the tables use.  [default: id]")
@click.option(
    "--date",
    "--time",
    "time",
    metavar="COLUMN,...",
    multiple=True,
    callback=lists.names,
    help="When the visit was, likewise.  [default: date, or else time]",
)
@click.option("--result", default="result", show_default=True, help="Column of the result.")
@lists.listed("--diseased", lists.labels, help="Results that mean disease.")
@lists.listed("--disease-free", lists.labels, help="Results that mean no disease.")
@lists.listed("--inconclusive", lists.labels, help="Results that mean neither.")
@click.option("--diseased-when", metavar="CONDITION", help="Other visits that mean disease.")
@click.option(
    "--disease-free-when",
    metavar="CONDITION",
    help="Other visits that mean no disease, such as \"hpv == 'negative'\".",
)
@flags.column(
    "--baseline", "Each person's baseline date, or one for all.  [default: the first visit]"
)
@click.option("--window", default=0.0, help="Days after baseline in which disease is prevalent.")
@click.option(
    "--unit",
    type=click.Choice(["days", "weeks", "months", "years"]),
    help="The unit of times made from dates.  [default: years]",
)
@flags.date_order
@flags.columns(
    "--covariates", "Columns to keep from the baseline visit.  [default: all but its date]"
)
@flags.columns("--rounds", "Screening results: each day with one starts a new row.")
@click.option("--previous", type=click.IntRange(0), default=0, help="Earlier rounds to add.")
@flags.columns("--end", "Dates on which follow-up ended, of which the earliest counts.")
@flags.column("--death", "The date of death. The table gains end and died.")
@click.option("--closed", metavar="DATE", help="The date up to which the records are complete.")
@flags.column("--after", "The date of treatment, from which risk is that of recurrence.")
@click.option(
    "--tests", type=flags.INPUT, multiple=True, help="Results dated apart from the visits."
)
@flags.columns("--long", "For tests with a row per result: the name, and the value.")
@click.option(
    "--people",
    type=flags.INPUT,
    multiple=True,
    help="A row per person. The first says who belongs, and others add columns.",
)
@click.option("--enrolment", type=flags.INPUT, help="A table of id, start and stop.")
@click.option("--gap", default=0.0, help="Days of a break in enrolment that do not end follow-up.")
@_destination
@click.option("--excluded", type=flags.OUTPUT, help="Write the people left out, with the reason.")
@click.option("--account", type=flags.OUTPUT, help="Write the account as JSON, for pimix table.")
def intervals(
    file: Path, output: Path | None, excluded: Path | None, account: Path | None, **options: Any
) -> None:
    """Turn a row per visit into a row per person, with prevalent, left and right.

    The account of visits and people goes to standard error.
    """
    from pimix.cli.reading import read, release
    from pimix.files.roles import Role
    from pimix.files.writing import require_table_format
    from pimix.frames.columns import column, distinct
    from pimix.records.request import Request

    for path in filter(None, (output, excluded)):
        require_table_format(path)
    if account is not None:
        require_format(account, ".json", "The account is JSON: end its name in .json.")
    # A column that only passes from text to text keeps its spelling.
    is_text = output is None or output.suffix.lower() in (".csv", ".tsv", ".txt", ".gz", ".bz2")
    options |= {"id": options["id"] or ["id"], "time": options["time"] or ["date", "time"]}
    options |= {name: options[name] or None for name in ("tests", "people")}

    def table(path: Path, kind: str) -> Any:
        def roles(columns: Sequence[str]) -> list[Role]:
            for name in ("id", "time", "end", "covariates", "rounds"):
                options[name] = options[name] and lists.rejoined(options[name], columns)
            carried = Role.COPIED if is_text else Role.UNKNOWN
            return Request.of(options).uses(carried, kind)(columns)

        return read(path, roles, compact=is_text)

    frame = table(file, "visits")
    for kind in ("tests", "people"):
        options[kind] = options[kind] and [table(path, kind) for path in options[kind]]
    if options["enrolment"] is not None:
        options["enrolment"] = table(options["enrolment"], "enrolment")
    results = distinct(column(frame, options["result"]))[1]
    for name in ("diseased", "disease_free", "inconclusive"):
        options[name] = options[name] and lists.rejoined(options[name], results)
    people = pimix.visits_to_intervals(frame, **options)
    frame = None
    options.clear()
    release()
    _write(people.table, output)
    if excluded is not None:
        _write(people.excluded, excluded)
    if account is not None:
        about = people._about | {"source": file.name}
        document = {"counts": people.counts, "about": about, "command": flags.command_line()}
        with replacing(account) as temporary:
            temporary.write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")
    click.echo(repr(people), err=True)


COMMANDS = [simulate, intervals]
