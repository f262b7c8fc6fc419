"""From flags to the declarations of the Python interface."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import click
import pandas as pd

import pimix
from pimix._errors import listing
from pimix.cli.lists import rejoined
from pimix.cli.options import Options, pick, refuse, require
from pimix.cli.reading import read
from pimix.data.selection import Outcome
from pimix.files.roles import Role
from pimix.files.text import FLAGS
from pimix.formulas.uses import Uses
from pimix.frames.columns import column, find
from pimix.records.rounds import ROUND
from pimix.sampling.designs import Design
from pimix.sampling.rounds import person_of

_USUAL = {"prevalent": ("C", "prevalent"), "left": ("L", "left"), "right": ("R", "right")}
_USUAL_SCREENS = ("id", "time", "screen", "confirmed")


def table(
    path: Path, options: Options, narrow: bool = True, more: Uses | None = None
) -> pd.DataFrame:
    """Read the table that a command fits, and mend lists that split a name at its comma.

    If `narrow`, only the columns that the usual flags name are read, and those of `more`.
    """

    def given(names: str) -> list[Any]:
        return [options.get(name) for name in names.split()]

    def roles(columns: Sequence[str]) -> list[Role]:
        for name in "by within strata clusters fpc baseline_strata markers count".split():
            if options.get(name):
                options[name] = rejoined(options[name], columns)
        formulas = given(
            "formula prevalence scale clearance varying sampling_formula random shared"
        )
        formulas += [text.partition("=")[2] for text in options.get("formula_for", ())]
        outcome = given("prevalent left right time event entry screen confirmed markers end died")
        uses = Uses(
            ids=options.get("id") or "id",
            labels=given("strata clusters baseline_strata type cause"),
            groups=given("by within"),
            formulas=formulas,
            conditions=options.get("domain"),
            numbers=(outcome, _USUAL, given("weights sampled subcohort fpc")),
            perhaps=(
                _USUAL,
                _USUAL_SCREENS,
                "event",
                ROUND,
                columns[:1] if ROUND in columns else None,
            ),
            only=[text.partition("=")[0] for text in options.get("at", ())] if narrow else None,
        )
        return (uses if more is None else uses | more)(columns)

    return read(path, roles, compact=True)


def _column(frame: pd.DataFrame, options: Options, role: str) -> str | None:
    if options[role] is not None:
        return str(options[role])
    return next((name for name in _USUAL[role] if find(frame, name) is not None), None)


def screens(options: Options) -> "pimix.Screens":
    """Return the visit columns, which by default have the names of their flags."""
    id, time, screen, confirmed = (options[name] or name for name in _USUAL_SCREENS)
    if options["unconfirmed"]:
        refuse(options, "confirmed", "does not go with --unconfirmed")
    proof = None if options["unconfirmed"] else confirmed
    return pimix.Screens(id, time, screen, proof, options.get("entry"))


def outcome(frame: pd.DataFrame, options: Options) -> Outcome:
    """Return the outcome that the flags, or the usual column names, declare."""
    flagged = any(options[name] for name in ("screen", "confirmed", "unconfirmed"))
    flagged |= options["id"] is not None and options.get("covariates") is None
    others = any(options.get(name) is not None for name in ("left", "right", "prevalent", "event"))
    if flagged or (not others and find(frame, "screen") and find(frame, "confirmed")):
        refuse(options, "left right prevalent event no_prevalence", "does not go with screens")
        return screens(options)
    if any(options[name] is not None for name in ("time", "event")):
        require(options, "time event", "Right-censored data")
        refuse(options, "left right prevalent", "does not go with --time and --event")
        return pimix.RightCensored(options["time"], options["event"], options["entry"])
    left, right = _column(frame, options, "left"), _column(frame, options, "right")
    if left is None or right is None:
        raise pimix.DataError(
            f"Found no columns L and R among {listing(map(repr, frame.columns), 12)}. Name the "
            "interval with --left and --right, or exact follow-up with --time and --event."
        )
    if options["no_prevalence"]:
        refuse(options, "prevalent", "does not go with --no-prevalence")
        return pimix.Intervals(left, right, entry=options["entry"])
    return pimix.Intervals(left, right, _column(frame, options, "prevalent"), options["entry"])


def death(options: Options) -> "pimix.RightCensored | None":
    """Return the outcome of death, if the flags declare one."""
    if options["end"] is None and options["died"] is None:
        return None
    require(options, "end died", "Risk before death")
    return pimix.RightCensored(options["end"], options["died"])


def design(
    frame: pd.DataFrame, options: Options, declared: object = None
) -> tuple[pd.DataFrame, Design | None]:
    """Return the rows to fit, and the design that the flags declare."""
    name, subject = options["design"], getattr(declared, "id", options.get("id"))
    # The commands that pass no outcome fit subjects, and not rounds.
    person = person_of(frame) if declared is not None and subject is None else None
    lonely: Any = options["lonely"] or "error"
    if name is None and options["sampled"] is not None:
        name = "two-phase" if options["sampling_formula"] is None else "estimated"
    elif name is None and options["subcohort"] is not None:
        name = "case-cohort"
    elif name is None and (options["weights"] or options["clusters"] or person):
        name = "survey"
    takes = {
        None: "",
        "frequency": "weights",
        "survey": "weights strata clusters fpc lonely",
        "two-phase": "weights strata lonely sampled",
        "case-cohort": "subcohort weights strata clusters cohort_size lonely",
        "estimated": "sampled sampling_formula",
    }
    others = sorted(set(" ".join(takes.values()).split()) - set(takes[name].split()))
    refuse(
        options,
        " ".join(others),
        f"does not go with --design {name}" if name else "needs --weights",
    )
    if name is None:
        return frame, None
    if name == "estimated":
        require(options, takes[name], "--design estimated")
        return frame, pimix.EstimatedWeights(options["sampled"], options["sampling_formula"])
    weights, strata = options["weights"], options["strata"]
    if name == "two-phase":
        require(options, "strata", "--design two-phase")
        if options["sampled"] is not None:
            refuse(options, "weights", "does not go with --sampled, from which weights are derived")
            weights = "derived_weight"
            frame = pimix.derive_weights(
                frame, options["sampled"], strata, id=subject or person, name=weights
            )
    if name == "survey" and (clusters := options["clusters"] or person):
        return frame, pimix.Survey(weights, strata, clusters, options["fpc"], lonely=lonely)
    require({"weights": weights}, "weights", f"--design {name}")
    if name == "case-cohort":
        require(options, "subcohort", "--design case-cohort")
        chosen = pick(options, "subcohort weights strata clusters cohort_size")
        return frame, pimix.CaseCohort(**chosen, lonely=lonely)
    if name == "frequency":
        return frame, pimix.Frequency(weights)
    if name == "two-phase":
        return frame, pimix.TwoPhase(weights, strata, lonely=lonely)
    return frame, pimix.Survey(weights, strata, None, options["fpc"], lonely=lonely)


def cohort(
    path: Path, options: Options, more: Uses | None = None
) -> tuple[pd.DataFrame, Outcome, Design | None]:
    """Return the rows to fit, with the outcome and the design that the flags declare."""
    declared = outcome(frame := table(path, options, more=more), options)
    frame, sampling = design(frame, options, declared)
    return frame, declared, sampling


def accounted(frame: pd.DataFrame, path: Path | None) -> tuple[Any, list[str]]:
    """Return a table with any account of pimix intervals, and the command that wrote that."""
    if path is None:
        return frame, []
    with suppress(ValueError, LookupError, TypeError, AttributeError):
        account = json.loads(path.read_text(encoding="utf-8"))
        counts, about, command = account["counts"], account["about"], account["command"]
        is_whole = "people" in counts and all(type(n) is int and n >= 0 for n in counts.values())
        if is_whole and isinstance(about, dict) and isinstance(command, str):
            return pimix.People(frame, counts, frame.iloc[:0, :0], about), [command]
    raise click.UsageError(f"{path} is not an account that pimix intervals --account wrote.")


def settings(frame: pd.DataFrame, given: tuple[str, ...]) -> dict[str, list[Any]]:
    """Read options such as ``--at age=30,50``."""
    at: dict[str, list[Any]] = {}
    for text in given:
        name, equals, values = text.partition("=")
        if not equals or "=" in values or name in at:
            raise click.UsageError(f"--at takes NAME=VALUE,... once for each name, not {text!r}.")
        known = pd.Series(dtype=object) if find(frame, name) is None else column(frame, name)
        items = [item.strip() for item in values.split(",")]
        if known.dtype.kind in "biuf":
            at[name] = [float(FLAGS.get(item.lower(), item)) for item in items]
        else:
            at[name] = rejoined(items, known.unique())
    return at
