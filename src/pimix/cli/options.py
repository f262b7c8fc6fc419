"""Options that several commands share."""

import inspect
import shlex
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar

import click

from pimix._families import NAMES
from pimix.cli import lists

Command = TypeVar("Command", bound=Callable[..., Any])
Options = dict[str, Any]
Decorator = Callable[[Any], Any]

INPUT = click.Path(exists=True, path_type=Path)
OUTPUT = click.Path(dir_okay=False, path_type=Path)
# As in fitting/specification.py, whose import would slow down --help.
WITHOUT_BREAKS = [*NAMES, "spline"]
SMOOTH = [*WITHOUT_BREAKS, "piecewise"]
MODELS = [*SMOOTH, "semiparametric"]


def combine(*decorators: Decorator) -> Callable[[Command], Command]:
    """Return one decorator that applies several, listed in the order of the help text."""

    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _knots(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text is None or text == "auto":
        return text
    given = lists.numbers(context, option, text) or []
    return int(given[0]) if len(given) == 1 and given[0].is_integer() else given


knots = click.option(
    "--knots", callback=_knots, help="A spline's count of knots, or positions.  [default: auto]"
)


def column(flag: str, text: str) -> Decorator:
    """Return an option that names a column."""
    return click.option(flag, metavar="COLUMN", help=text)


def columns(flag: str, text: str) -> Decorator:
    """Return an option that names one column or several."""
    return lists.listed(flag, lists.names, metavar="COLUMNS", help=text)


follow_up = combine(
    column("--time", "Time of the event or of censoring, or of the visit."),
    column("--event", "1 for an event, 0 for censoring."),
    column("--entry", "Time of delayed entry."),
)
screens = combine(
    column("--id", "The subject, in a file with a row per visit or in --covariates."),
    column("--screen", "Screening result at the visit: 1 or 0."),
    column("--confirmed", "Definitive result at the visit: 1, 0, or empty if not done."),
    click.option("--unconfirmed", is_flag=True, help="No definitive test was ever done."),
    click.option(
        "--specificity", type=float, help="Fix the screen's specificity.  [default: estimate it]"
    ),
)
interpolate = click.option("--interpolate", is_flag=True, help="Join the NPMLE's steps by lines.")
outcome = combine(
    column("--prevalent", "Status at baseline: 1, 0, or empty or -999 for unknown.  [default: C]"),
    column("--left", "Last time disease-free.  [default: L]"),
    column("--right", "First time diseased; empty or Inf if never.  [default: R]"),
    click.option("--no-prevalence", is_flag=True, help="Do not take a column C as the status."),
    follow_up,
    screens,
    click.option(
        "--sensitivity", type=float, help="Fix the screen's sensitivity.  [default: estimate it]"
    ),
)
ending = combine(
    column("--cause", "The label of each event's cause, where others compete with --disease."),
    click.option("--disease", metavar="LABEL", help="The cause whose risk is wanted."),
    column("--end", "Time of death, or last known alive: gives risk before death."),
    column("--died", "1 for a death at that time."),
)
design = combine(
    click.option(
        "--design",
        type=click.Choice(["frequency", "two-phase", "survey", "estimated", "case-cohort"]),
        help="How the rows were sampled.  [default with --weights: survey]",
    ),
    column("--weights", "Sampling weights, or counts under --design frequency."),
    columns("--strata", "Sampling strata."),
    columns("--clusters", "Sampling units of a survey, one column per stage."),
    columns("--fpc", "Population sizes or sampling fractions, one column per stage."),
    click.option(
        "--lonely",
        type=click.Choice(["error", "certainty", "adjust", "average"]),
        help="What a stratum with one sampled unit adds to the variance.",
    ),
    column("--subcohort", "1 for members of a case-cohort sample's subcohort."),
    click.option(
        "--cohort-size", type=int, help="People in the cohort behind a case-cohort sample."
    ),
    column("--sampled", "In a whole cohort, 1 for the sampled rows: weights are then derived."),
    click.option("--sampling-formula", help="Terms that predict sampling, for estimated weights."),
    click.option("--domain", help="Fit a subgroup, such as 'age >= 30', within the design."),
)
run_options = combine(
    click.option(
        "--bootstrap", default=0, metavar="N", help="Take confidence limits from N replicates."
    ),
    click.option("--seed", type=click.IntRange(0), help="Seed of the replicates."),
    click.option("--n-jobs", "--jobs", type=int, help="Threads.  [default: all cores]"),
)
times = lists.listed("--times", lists.numbers, metavar="T,T,...", help="Times of the risk table.")
start = click.option("--start", type=float, help="Give risk for those disease-free at this time.")
level = click.option(
    "--level", default=0.95, show_default=True, help="Coverage of the confidence limits."
)
layout = click.option(
    "--format",
    "layout",
    type=click.Choice(["table", "csv", "json"]),
    default="table",
    show_default=True,
    help="csv prints one table: the one that was asked for, and otherwise the estimates.",
)
subjects = combine(
    click.option("--newdata", type=INPUT, help="Covariates at which to give risk, a row each."),
    click.option(
        "--at", multiple=True, metavar="NAME=VALUE,...", help="Average with a covariate set."
    ),
    columns("--by", "Average risk within these groups: columns or expressions."),
)
output = combine(
    times,
    start,
    level,
    layout,
    click.option("--save", type=OUTPUT, help="Write the fit as JSON, for pimix predict."),
    click.option("--plot", type=OUTPUT, help="Draw the risk curve into an image file."),
)
reports = click.option(
    "--output", "-o", type=OUTPUT, multiple=True, help="A .csv, .xlsx or .html file."
)
risk_questions = combine(
    click.option("--competing", type=INPUT, help="A life table: give risk before death."),
    click.option(
        "--part", type=click.Choice(["total", "incident"]), help="incident leaves prevalence out."
    ),
    lists.listed(
        "--time-to-risk", lists.risks, metavar="RISK,...", help="Say when risk reaches these."
    ),
)
hazard_options = combine(
    columns("--baseline-strata", "Groups that each get their own baseline."),
    lists.listed(
        "--breaks",
        lists.numbers,
        help="The ends of the piecewise model's intervals, or where --varying changes.",
    ),
    click.option("--link", type=click.Choice(["hazards", "odds"]), help="What is proportional."),
    click.option("--scale", metavar="TERMS", help="Terms for a parametric family's log scale."),
    click.option("--varying", metavar="TERMS", help="Terms whose hazard ratios change with time."),
    click.option("--covariates", type=INPUT, help="File with the id, start, stop and values."),
    click.option("--prior", type=click.Choice(["log-f"]), help="Keep sparse categories finite."),
)
checks = combine(
    click.option("--check", is_flag=True, help="Compare the curve with the step estimate."),
    click.option(
        "--check-proportional", is_flag=True, help="Test that hazard ratios are constant."
    ),
    click.option("--plot-ratios", type=OUTPUT, help="Draw the hazard ratios over time."),
    click.option("--residuals", type=OUTPUT, help="Write a residual for each row."),
    click.option(
        "--residual-kind",
        type=click.Choice(["martingale", "cox-snell", "score", "dfbeta"]),
        help="What --residuals writes.  [default: martingale]",
    ),
)
test = click.option("--test", is_flag=True, help="Test each variable as a whole, in each part.")
regression_questions = combine(
    risk_questions,
    test,
    click.option(
        "--contrast",
        type=click.Choice(["difference", "ratio"]),
        help="Compare the risks of --at, or else of --by, with the first.",
    ),
)


def _remember(context: click.Context, option: click.Parameter, value: Any) -> None:
    if value is not None:
        value = "\t" if option.name == "delimiter" and value in ("tab", "\\t") else value
        context.meta.setdefault("reading", {})[option.name] = value


def _declare(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> None:
    types: dict[str, Any] = context.meta.setdefault("types", {})
    for text in given:
        name, equals, kind = text.partition("=")
        if not equals or name in types:
            raise click.BadParameter(f"write COLUMN=TYPE once for each column, not {text!r}.")
        types[name] = lists.labels(context, option, kind) if "," in kind else kind


def with_reading(command: click.Command) -> click.Command:
    """Give a command that reads a table the options that settle how."""
    if not any(option.name in ("file", "newdata") for option in command.params):
        return command
    for flag, kind, text in [
        ("--encoding", str, "The main file's text encoding, such as cp1250."),
        ("--delimiter", str, "The main file's field separator, or tab."),
        ("--decimal", click.Choice([".", ","]), "The main file's decimal mark."),
        ("--skip", click.IntRange(0), "The number of lines above the main file's header."),
        ("--sheet", str, "The main file's sheet, or its table in an R workspace."),
    ]:
        option = click.Option([flag], type=kind, help=text, expose_value=False, callback=_remember)
        command.params.append(option)
    types = click.Option(
        ["--types"],
        multiple=True,
        metavar="COLUMN=TYPE",
        help="A column's type: text, number, date, or its labels in order, as in low,mid,high.",
        expose_value=False,
        callback=_declare,
    )
    command.params.append(types)
    return command


date_order = click.option(
    "--date-order",
    type=click.Choice(["day-first", "month-first", "year-first", "serial"]),
    help="How to read 03/04/10, or serial for a spreadsheet's day numbers.",
)
account = click.option("--account", type=INPUT, help="What pimix intervals --account wrote.")
label = click.option(
    "--label",
    multiple=True,
    metavar="KEY=TEXT",
    help="Words for a column, or for outcome, unit, population or source.",
)


def call(function: Callable[..., Any], options: Options, *arguments: Any, **changes: Any) -> Any:
    """Call a function with every option given that is one of its further parameters."""
    names = list(inspect.signature(function).parameters)[len(arguments) :]
    given = {name: options[name] for name in names if options.get(name) is not None}
    return function(*arguments, **given | changes)


def command_line() -> str:
    """Return the running command as it was given, quoted for a shell."""

    def quoted(text: str) -> str:
        is_plain = "'" in text and not set(text) & set('"$`\\!')
        return f'"{text}"' if is_plain else shlex.quote(text)

    return " ".join(["pimix", *map(quoted, click.get_current_context().meta["arguments"])])


def pick(options: Options, wanted: str) -> Options:
    """Return some of the options, named in a string."""
    return {name: options[name] for name in wanted.split()}


def refuse(options: Options, unwanted: str, reason: str) -> None:
    """Stop if any of the options, named in a string, was given."""
    for name in unwanted.split():
        if (value := options.get(name)) is not None and value is not False and value != ():
            raise click.UsageError(f"--{name.replace('_', '-')} {reason}.")


def require(options: Options, needed: str, subject: str) -> None:
    """Stop unless all of the options, named in a string, were given."""
    for name in needed.split():
        if options.get(name) is None:
            raise click.UsageError(f"{subject} needs --{name.replace('_', '-')}.")


def require_suffix(paths: tuple[Path, ...], *suffixes: str) -> None:
    """Stop unless each --output is of a kind that the command writes."""
    if any(path.suffix.lower() not in suffixes for path in paths):
        raise click.UsageError(f"--output takes a name that ends in {' or '.join(suffixes)}.")


def protected(command: click.Command) -> click.Command:
    """Make a command check its files, the parameters of type `INPUT` and `OUTPUT`, first."""
    callback = command.callback
    assert callback is not None

    @wraps(callback)
    def checked(**options: Any) -> Any:
        def paths(kind: click.Path) -> list[Path]:
            given = [options[str(x.name)] for x in command.params if x.type is kind]
            return [path for x in given if x for path in (x if isinstance(x, tuple) else [x])]

        _protect(paths(INPUT), paths(OUTPUT))
        tables = [x for x in paths(INPUT) if x.suffix.lower() != ".json"]
        click.get_current_context().meta["unread"] = len(tables)
        return callback(**options)

    command.callback = checked
    return command


def _protect(used: list[Path], outputs: list[Path]) -> None:
    """Stop if an output would replace another file in use, or cannot be written."""
    for path in outputs:
        for other in used:
            if (
                path.resolve() == other.resolve()
                or (path.exists() and other.exists() and path.samefile(other))
                or (other.is_dir() and path.resolve().is_relative_to(other.resolve()))
            ):
                raise click.UsageError(f"Writing {path} would overwrite a file this command uses.")
        if not path.parent.is_dir():
            raise click.UsageError(f"Cannot write {path}: its folder does not exist.")
        if path.is_file() and not path.stat().st_mode & 0o222:
            raise click.UsageError(f"Cannot write {path}: it is read-only.")
        used.append(path)
