"""A risk table in prose: what was estimated, how, after whom, and how to make it again."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from pimix.report.html import version
from pimix.report.words import Words, series

_PAPERS = {
    "cheung": "Cheung LC, Pan Q, Hyun N, Schiffman M, Fetterman B, Castle P, Lorey T, Katki HA. "
    "Mixture models for undiagnosed prevalent disease and interval-censored incident disease: "
    "applications to a cohort assembled from electronic health records. Statistics in Medicine "
    "2017. doi:10.1002/sim.7380",
    "hyun": "Hyun N, Cheung LC, Pan Q, Schiffman M, Katki HA. Flexible risk prediction models for "
    "left or interval-censored data from electronic health records. Annals of Applied Statistics "
    "2017. doi:10.1214/17-AOAS1036",
    "jackson": "Jackson CH. Multi-state models for panel data: the msm package for R. Journal of "
    "Statistical Software 2011;38(8):1-29.",
    "li": "Li Y, Panagiotou OA, Black A, Liao D, Wacholder S. Multivariate piecewise exponential "
    "survival modeling. Biometrics 2016;72(2):546-553. doi:10.1111/biom.12435",
    "witte": "Witte BI, Berkhof J, Jonker MA. An EM algorithm for nonparametric estimation of the "
    "cumulative incidence function from repeated imperfect test results. Statistics in Medicine "
    "2017. doi:10.1002/sim.7373",
}
_MODELS = {
    "weibull": ("a Weibull distribution", "cheung"),
    "exponential": ("an exponential distribution", "cheung"),
    "lognormal": ("a log-normal distribution", "cheung"),
    "loglogistic": ("a log-logistic distribution", "cheung"),
    "gengamma": ("a generalised gamma distribution", "cheung"),
    "spline": ("a spline for the cumulative hazard", "hyun"),
    "auto": ("a spline for the cumulative hazard", "hyun"),
    "semiparametric": ("a step function for the cumulative hazard", "hyun"),
    "clearance": ("progression against clearance, over a background rate", "cheung"),
    "states": ("a Markov process in continuous time, seen through imperfect tests", "jackson"),
    "npmle": ("a distribution of no assumed shape", "cheung"),
    "piecewise": ("a piecewise exponential distribution", "li"),
}
_DESIGNS = {
    "TwoPhase": "a two-phase stratified sample",
    "CaseCohort": "a case-cohort sample",
    "EstimatedWeights": "a sample whose weights were estimated",
    "Survey": "a survey sample",
}


def kind_of_risk(result: Any) -> str:
    """Say whose risks they are, and whether they allow for anything else that can come first."""
    if "start" not in result.settings:
        return _competing(result)
    start = result._words.span(result.settings["start"])
    return f"Risk is that of people who are disease-free at {start}. {_competing(result)}"


def _competing(result: Any) -> str:
    if result.settings.get("model") == "states":
        return "The risks allow for death only if it is one of the model's states."
    if "death" in result.settings:
        return "Risk is that of onset before death, which may have gone undiagnosed."
    if "cause" in result.settings:
        disease, cause = result.settings["disease"], result._words.column(result.settings["cause"])
        return f"Risk is the cumulative incidence of {disease} before any other event in {cause}."
    return "The risks make no allowance for death: they apply to people who live to each time."


def detection(result: Any) -> str:
    """Say what counts as disease."""
    if result.settings.get("model") == "states":
        return (
            "The risks are of having been in those states, whether or not that was found, with "
            "nobody treated on the way. They rest on the model's states being right."
        )
    if type(result.settings["outcome"]).__name__ == "RightCensored":
        return "The risks are of disease as it was recorded. Any that went unrecorded is left out."
    said = (
        "The risks are of disease as the examination detects it. Lesions that it misses count "
        "only once they are found, and those that regress first do not count."
    )
    if condition := result._words.about.get("disease_free_when"):
        said += f" Visits at which {condition} were taken as disease-free, so the same holds there."
    return said


def undecided(result: Any) -> list[str]:
    """Say what an undecided action is, if the table has one."""
    if "thresholds" not in result.settings:
        return []
    if not (result.table["action"].notna() & ~result.table["decided"]).any():
        return []
    return [
        f"Undecided: the estimate's action has a probability below {result.settings['certainty']:g}"
        ", so the strictest action that is not ruled out is shown."
    ]


def opening(result: Any) -> list[tuple[str, str]]:
    """Return what was estimated, in whom, and in which unit."""
    words, settings = result._words, result.settings
    times = series([words.when(time) for time in sorted(set(settings["times"]))])
    size = f"{result.counts['people']:,} " if "people" in result.counts else ""
    whom = size + ("screening rounds" if words.counted == "rounds" else "people")
    if len(result._fits) > 1:
        whom += f" in {len(result._fits):,} groups by {words.groups}"
    if "domain" in settings:
        whom += f", where {settings['domain']}"
    level = f"{100 * settings['level']:g}% confidence limits"
    facts = {
        "Estimated": f"Cumulative risk of {words.outcome} {times}, with {level}",
        "Kind of risk": f"{detection(result)} {kind_of_risk(result)}",
        "Population": words.given("population"),
        "Analysed": whom,
        "Unit of time": words.given("unit") or "That of the data, which was not named",
        "Source": words.given("source"),
    }
    return [(name, text) for name, text in facts.items() if text]


def rules(result: Any) -> list[tuple[str, str]]:
    """Return each threshold in words with its action, and last the action if none is met."""
    said = [
        (f"Risk {result._words.when(time)} of {100 * risk:g}% or more", str(action))
        for time, risk, action in result.settings.get("thresholds", ())
    ]
    return [*said, ("Otherwise", str(result.settings["otherwise"]))] if said else []


def suppression(least: int) -> str:
    """State the rule by which counts are hidden."""
    small = "of 1" if least == 2 else f"from 1 to {least - 1}"
    return (
        f"Counts {small} are hidden, and so are the other counts and the risks from which they "
        "could be worked out. A hidden count need not be small."
    )


def _rows(words: Words) -> list[str]:
    """Say how visits became intervals."""
    about, said = words.about, []
    if about.get("rounds"):
        results = series([words.column(name) for name in about["rounds"]], "or")
        said.append(f"Each screening round, a day with a result for {results}, was a new baseline.")
    elif about.get("after"):
        said.append("Baseline was the first treatment.")
    elif (baseline := about.get("baseline")) and baseline.lstrip("-")[0].isdigit():
        said.append(f"Baseline was {baseline} for everyone.")
    elif baseline:
        said.append(f"Baseline was the date in {baseline}.")
    elif "baseline" in about:
        said.append("Baseline was each person's first visit.")
    if about.get("after"):
        said.append(
            f"Results up to the day of treatment ({about['after']}) were ignored, so risk is that "
            "of disease which remained or came back."
        )
    if "gap" in about:
        unit = "days" if about.get("unit") else words.given("unit") or "units of time"
        said.append(
            "Only time while enrolled counted, and follow-up ended at the first break in enrolment"
            + f" of over {about['gap']:g} {unit}" * bool(about["gap"])
            + "."
        )
    kinds = {"diseased": "disease", "disease_free": "disease-free", "inconclusive": "inconclusive"}
    if read := [f"{series(about[k], 'or')} as {x}" for k, x in kinds.items() if about.get(k)]:
        said.append(f"Results were read as follows: {'; '.join(read)}.")
    for key in ("diseased", "disease_free"):
        if condition := about.get(f"{key}_when"):
            said.append(f"A visit at which {condition} counted as {kinds[key]}.")
    if window := about.get("window"):
        unit = "days" if about.get("unit") else words.given("unit") or "units of time"
        said.append(f"A diagnosis within {window:g} {unit} of baseline counted as prevalent.")
    if ends := [about[k] for k in ("end", "death", "closed") if about.get(k)]:
        said.append(f"Visits after the end of follow-up ({series(ends, 'or')}) were ignored.")
    return said


def _design(design: Any) -> str:
    """Say how the rows were sampled, and what the limits allow for."""
    kind = type(design).__name__
    if kind == "Frequency":
        return f"Each row stood for the number of people in {design.count}."
    parts = [
        f"{role} ({series([own] if isinstance(own, str) else list(own))})"
        for role in ("weights", "strata", "clusters")
        if (own := getattr(design, role, None))
    ]
    if kind == "Survey" and design.weights is None:
        return f"Variances were of the sandwich form{f', with {series(parts)}' * bool(parts)}."
    return (
        f"The data were {_DESIGNS[kind]}{f', with {series(parts)}' * bool(parts)}. The likelihood "
        "was weighted, and variances allowed for the design."
    )


def methods(result: Any) -> tuple[str, list[str]]:
    """Return a paragraph of methods, and the papers that it cites by number."""
    words, settings, papers = result._words, result.settings, list[str]()

    def cite(paper: str) -> str:
        papers.extend({paper} - set(papers))
        return f"[{papers.index(paper) + 1}]"

    shape, paper = _MODELS.get(settings["model"], (f"a {settings['model']} distribution", "cheung"))
    if "breaks" in settings:
        shape += f" with breaks at {series([f'{x:g}' for x in settings['breaks']])}"
    where = f", separately in each group by {words.groups}," if words.by else ""
    start = f"The cumulative risk of {words.outcome} was estimated{where} by maximum likelihood"
    said, outcome = _rows(words), type(settings["outcome"]).__name__
    if settings["model"] == "states":
        said.append(
            f"The cumulative risk of {words.outcome} came from {shape} {cite(paper)}, which was "
            "fitted to the whole cohort by maximum likelihood. A group's risk was the mean over "
            "its members' first rows. The counts are of disease that was proven."
        )
    elif result._fits[0].has_prevalence:
        said.append(
            f"{start} in a prevalence-incidence mixture model {cite('cheung')}, which allows for "
            "disease that was present but undiagnosed at baseline, and for onset that is known "
            f"only to lie between two visits. Time to incident disease had {shape}"
            f"{'' if paper == 'cheung' else f' {cite(paper)}'}."
        )
        if settings["outcome"].entry is not None:
            said.append("Baseline was each person's delayed entry.")
    else:
        seen = "right-censored" if outcome == "RightCensored" else "interval-censored"
        late = ", with delayed entry" if settings["outcome"].entry else ""
        said.append(f"{start} from {seen} times{late}. Time to onset had {shape} {cite(paper)}.")
    if "death" in settings:
        said.append(
            "Death before and after onset each had a hazard of that form too, in an illness-death "
            "model that allows for onset between the last visit and death."
        )
    elif "cause" in settings:
        said.append("The competing causes together had a cause-specific hazard of that form too.")
    if outcome == "Screens":
        accuracy = [
            f"its {k} " + (f"fixed at {settings[k]:g}" if k in settings else "estimated")
            for k in ("sensitivity", "specificity")
        ]
        said.append(f"The screening test could err {cite('witte')}, with {series(accuracy)}.")
    said += [_design(settings["design"])] if "design" in settings else []
    if words.counted == "rounds":
        design = settings.get("design")
        is_loose = design is None or (type(design).__name__ == "Survey" and not design.clusters)
        how = "were taken as independent" if is_loose else "were not taken as independent"
        said.append(f"A person's several rounds {how}.")
    said.append(f"Confidence limits are pointwise, at {100 * settings['level']:g}%.")
    if "bootstrap" in settings:
        said.append(f"Those of the model came from {settings['bootstrap']:,} bootstrap replicates.")
    used = set(result.table["method"])
    if used & {"few events", "blend", "profile"}:
        said.append("Where events were few, the limits came from the profile likelihood.")
    if used & {"few events", "blend"}:
        said.append(
            "Risks with few events behind them came, wholly or in part, from a Weibull curve whose "
            "shape was drawn towards that of the whole cohort."
        )
        if "cause" in settings or "death" in settings:
            said.append(
                "That curve took competing events as censoring, and was multiplied by the ratio of "
                "the group's Weibull risks with and without allowance for them."
            )
    if "weibull" in used:
        said.append(
            "Where a score test did not reject it, a Weibull distribution took the spline's place."
            if "death" in settings
            else "A group to which the spline could not be fitted had a Weibull distribution."
        )
    if any(fit.is_rejected for fit in result._fits):
        said.append(
            "In the groups that are marked, a score test against hazards that differ by period "
            "rejected the curve's shape at p < 0.001."
        )
    if "extended" in used:
        said.append("Past a group's follow-up, its estimate was continued along a Weibull curve.")
    if "thresholds" in settings:
        said.append(
            "Each group was given the action of the first threshold that its estimated risk "
            "reached, and the probability that its true risks give the same action was found by "
            "simulation from the uncertainty of the estimates. An action whose probability was "
            f"below {settings['certainty']:g} was marked as undecided, and shown as the strictest "
            f"whose chance, with that of any stricter, was over {1 - settings['certainty']:.3g}."
        )
    said += [suppression(settings["suppress"])] if "suppress" in settings else []
    said.append(f"The analysis used pimix {version()}.")
    return " ".join(said), [_PAPERS[name] for name in papers]


def _code(value: Any) -> str:
    """Write an argument as Python."""
    if is_dataclass(value) and not isinstance(value, type):
        given = [f.name for f in fields(value) if getattr(value, f.name) != f.default]
        inside = ", ".join(f"{name}={_code(getattr(value, name))}" for name in given)
        return f"pimix.{type(value).__name__}({inside})"
    if isinstance(value, np.ndarray | np.generic):
        return _code(value.tolist())
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_code(k)}: {_code(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        inside = ", ".join(map(_code, value))
        return f"({inside})" if isinstance(value, tuple) and len(value) > 1 else f"[{inside}]"
    if isinstance(value, float) and not np.isfinite(value):
        return f"float('{value}')"
    if isinstance(value, float):
        return repr(float(f"{value:.15g}"))
    return repr(value if isinstance(value, str | int | None) else str(value))


def reproduction(result: Any, reference: Any, kind: str) -> str:
    """Return the commands that made the table, or else the call."""
    if result._words.commands:
        return "\n".join(result._words.commands)
    settings = result.settings | {"by": result.settings["by"] or None}
    lines = [
        "risks = pimix.risk_table(",
        f"    {'people' if 'id' in result._words.about else 'data'},",
    ]
    codes = {name: _code(value) for name, value in settings.items()}
    codes |= {"model": "fit"} if settings["model"] == "states" else {}
    lines += [f"    {name}={code}," for name, code in codes.items()]
    more = [] if reference is None else [f"risks.contrasts({_code(reference)}, {kind!r})"]
    return "\n".join([*lines, ")", *more])
