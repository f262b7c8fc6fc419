"""Random combinations of model, outcome, design and options, on awkward simulated data.

Each is fitted again after changes to the data that must change no answer, and beside a bootstrap.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

import pimix
import pimix_core
from bench.validation.tables import replicate

FAMILIES = ["exponential", "weibull", "lognormal", "loglogistic", "gamma", "gengamma"]
SMOOTH = ["weibull", "weibull", *FAMILIES, *["spline"] * 4, *["piecewise"] * 2]
MODELS = {
    "fit": [*SMOOTH, *["semiparametric"] * 5, "clearance"],
    "fit_npmle": ["npmle"],
    "fit_competing": [*SMOOTH, "semiparametric", "npmle"],
    "fit_illness_death": ["exponential", "weibull", "spline", "piecewise"],
    "risk_table": ["auto", "auto", "auto", "weibull", "npmle"],
}
CLOCKS = ["L", "R", "time", "entry", "end", "start", "stop"]
TIMES = np.array([0.0, 0.4, 2.5, 4.0])
LAST = 7.0


@dataclass(frozen=True)
class Case:
    """A call, and the person whose risks are asked for. Times are in `unit` to the year."""

    function: str
    data: pd.DataFrame
    outcome: object
    options: dict
    spans: pd.DataFrame | None = None
    person: dict = field(default_factory=lambda: {"x": 1, "z": 0.3, "v": 0, "site": 0})
    unit: float = 1.0
    instructions: str | None = None

    def __str__(self) -> str:
        spans = ", covariates" * (self.spans is not None)
        return f"{self.function}({self.outcome}, {self.options}{spans})"


def _world(random: np.random.Generator, has_entry: bool, has_prevalence: bool) -> pd.DataFrame:
    """Return people's true onsets. In some cohorts none comes early, or risk levels off."""
    size = int(random.choice([250, 500]))
    x, z = random.integers(0, 2, size), random.normal(size=size)
    entry = np.maximum(random.uniform(-2, 2, size), 0) * has_entry
    wait = 6 * (random.exponential(size=size) / np.exp(0.5 * x + 0.3 * z)) ** random.uniform(
        0.6, 1.3
    )
    wait += random.choice([0.0, 0.8])
    wait[random.random(size) < random.choice([0.0, 0.4])] = np.inf
    onset = np.where(has_prevalence & (random.random(size) < 0.1 + 0.08 * x), 0.0, wait)
    return pd.DataFrame(
        {
            "id": np.arange(size),
            "x": x,
            "z": z,
            "site": random.integers(0, 2, size),
            "dose": random.uniform(0, 0.5, size),
            "entry": entry,
            "onset": entry + onset,
            "other": entry + random.choice([0.0, 0.8]) + random.exponential(10, size),
            "leaves": np.minimum(entry + random.uniform(1.5, 12, size), LAST),
        }
    )


def _visits(random: np.random.Generator, people: pd.DataFrame, grain: str) -> np.ndarray:
    """Return a row of times for each visit, the first at entry."""
    gaps = (
        np.ones((8, len(people)))
        if grain == "years"
        else random.uniform(0.5, 1.5, (8, len(people)))
    )
    times = people["entry"].to_numpy() + np.cumsum(gaps, axis=0) - gaps[0]
    times[1:] = np.ceil(12 * times[1:]) / 12 if grain == "months" else times[1:]
    return times


def _observed(
    random: np.random.Generator, function: str, kind: str, has_entry: bool
) -> tuple[pd.DataFrame, object]:
    has_prevalence = kind in ("prevalent", "screens", "unconfirmed")
    people = _world(random, has_entry, has_prevalence)
    grain = random.choice(["days", "months", "months" if kind == "exact" else "years"])
    if grain != "days":
        per_year = 12 if grain == "months" else 1
        shift = np.round(people["entry"] * per_year) / per_year - people["entry"]
        people[["entry", "onset", "other"]] = people[["entry", "onset", "other"]].add(shift, axis=0)
    first, leaves, entry = people["onset"], people["leaves"], "entry" if has_entry else None
    if function == "fit_competing":
        people["cause"] = np.where(people["other"] < first, "other", "disease")
        first = np.minimum(first, people["other"])
    if function == "fit_illness_death":
        dies = np.where(
            first < people["other"], first + random.exponential(4, len(first)), people["other"]
        )
        people["died"] = dies < leaves
        people["end"] = leaves = np.minimum(dies, leaves)
    if kind == "exact":
        people["time"], people["event"] = np.minimum(first, leaves), first < leaves
        if grain == "months":
            for name in {"time", "end"} & set(people):
                people[name] = np.ceil(12 * people[name]) / 12
        return people, pimix.RightCensored("time", "event", entry)
    times, first = _visits(random, people, grain), first.to_numpy()
    held, ill = times <= leaves.to_numpy(), times >= first
    held[0] = (random.random(len(people)) < 0.6) | (not has_prevalence)
    if kind in ("screens", "unconfirmed"):
        screen = random.random(times.shape) < np.where(ill, 0.8, 0.05)
        found = screen & ill & held
        held &= (found.cumsum(axis=0) == found) | (kind == "unconfirmed")
        visits = people.take(np.nonzero(held)[1]).reset_index(drop=True)
        visits["time"], visits["screen"] = times[held], 1 * screen[held]
        visits["confirmed"] = np.where(screen, ill, np.nan)[held]
        proof = "confirmed" if kind == "screens" else None
        return visits, pimix.Screens("id", "time", "screen", proof, entry)
    left = np.where(held & ~ill, times, -1).max(axis=0)
    people["R"] = np.where(held & ill, times, np.inf).min(axis=0)
    people["C"] = np.where(people["R"] == people["entry"], 1, np.where(left >= 0, 0, np.nan))
    people["L"] = np.maximum(left, people["entry"])
    return people, pimix.Intervals("L", "R", "C" if has_prevalence else None, entry)


def _designed(random: np.random.Generator, data: pd.DataFrame) -> tuple[pd.DataFrame, object]:
    person = data["id"].to_numpy()
    data = data.assign(w=random.integers(1, 4, 500)[person], clinic=person % 40)
    data["share"] = 2.0 + data["x"]
    designs = [None, None, pimix.Frequency("w"), pimix.Survey("w", clusters="clinic")]
    designs.append(pimix.TwoPhase("share", "x"))
    return data, designs[random.integers(len(designs))]


def _spans(random: np.random.Generator, data: pd.DataFrame) -> pd.DataFrame:
    ids = data["id"].unique()
    cuts = np.sort(random.uniform(0, 8, (len(ids), 2)), axis=1)
    edges = np.column_stack([np.zeros(len(ids)), cuts, np.full(len(ids), 10.0)])
    ends = {"start": edges[:, :-1].ravel(), "stop": edges[:, 1:].ravel()}
    return pd.DataFrame({"id": np.repeat(ids, 3), **ends, "v": random.integers(0, 2, 3 * len(ids))})


def drawn(seed: int) -> Case:
    """Return a combination that pimix takes."""
    random = np.random.default_rng(seed)

    def now_and_then(share: float = 0.25) -> bool:
        return bool(random.random() < share)

    function = str(random.choice(list(MODELS), p=[0.6, 0.06, 0.14, 0.08, 0.12]))
    model = str(random.choice(MODELS[function]))
    kinds = ["exact", "intervals", "prevalent", "prevalent"]
    if function in ("fit", "fit_npmle", "risk_table") and model != "clearance":
        kinds += ["screens"] + ["unconfirmed"] * (function != "risk_table")
    kind = str(random.choice(kinds))
    is_step = function == "fit_competing" and model in ("semiparametric", "npmle")
    kind = "exact" if is_step else kind
    has_entry = now_and_then() and model != "clearance" and function != "risk_table"
    data, outcome = _observed(random, function, kind, has_entry)
    data, design = _designed(random, data)
    options = {"design": design} | ({} if function == "fit_npmle" else {"model": model})
    if model == "piecewise":
        options["breaks"] = [0.0, float(random.choice([0.75, 2.0])), 4.0, np.inf]
    if function != "risk_table" and model != "npmle":
        options["formula"] = "x + z" + " + offset(dose)" * now_and_then(0.15)
    if function == "fit_competing":
        options |= {"cause": "cause", "disease": "disease"}
    if function == "fit_illness_death":
        options["death"] = pimix.RightCensored("end", "died")
    if function != "fit" or model == "clearance":
        return Case(function, data, outcome, options)
    is_free, spans = model in ("spline", "piecewise", "semiparametric"), None
    if now_and_then(0.3):
        spans = _spans(random, data)
        options |= {"id": "id", "formula": options["formula"] + " + v"}
    if now_and_then() and (is_free or model in ("exponential", "weibull")):
        options["varying"] = "x" if spans is None else "v"
        options |= {"breaks": [3.0]} if model != "piecewise" and now_and_then(0.7) else {}
    elif now_and_then() and model in ("spline", "semiparametric"):
        options["link"] = "odds"
    elif now_and_then() and model in ("weibull", "lognormal", "loglogistic"):
        options["scale"] = "x"
    elif now_and_then(0.6) and model == "semiparametric" and kind == "exact":
        options["ties"] = str(random.choice(["efron", "grouped"]))
    options |= {"baseline_strata": "site"} if is_free and now_and_then(0.15) else {}
    options |= {"prior": "log-f"} if now_and_then(0.12) else {}
    return Case(function, data, outcome, options, spans)


@contextmanager
def _instructions(name: str | None) -> Iterator[None]:
    before = pimix_core.instruction_set()
    pimix_core.use_instruction_set(name or before)
    try:
        yield
    finally:
        pimix_core.use_instruction_set(before)


def answers(case: Case, **more: object) -> tuple[bool, pd.DataFrame]:
    """Return whether the fit converged, and its risks and the coefficients of x."""
    options = case.options | {"n_jobs": 1, "progress": False} | more
    options |= {} if case.spans is None else {"covariates": case.spans}
    times, columns = TIMES * case.unit, ["estimate", "se", "lower", "upper"]
    with warnings.catch_warnings(), _instructions(case.instructions):
        warnings.simplefilter("ignore", UserWarning)
        if case.function == "risk_table":
            table = pimix.risk_table(case.data, case.outcome, "x", times, **options).table
            table.index = [f"risk at {t:g}, x = {x}" for x in (0, 1) for t in TIMES]
            return True, table.rename(columns={"risk": "estimate"})[columns]
        fit = getattr(pimix, case.function)(case.data, case.outcome, **options)
        risks = fit.risk(times, {name: [x] for name, x in case.person.items()} | {"dose": [0.2]})
    risks.index = [f"risk at {time:g}" for time in TIMES]
    terms = fit.coefficients[[term == "x" for _, term in fit.coefficients.index]]
    terms.index = [" ".join(name) for name in terms.index]
    return fit.converged, pd.concat([risks.rename(columns={"risk": "estimate"}), terms])[columns]


def _shuffled(case: Case) -> Case:
    spans = None if case.spans is None else case.spans.sample(frac=1, random_state=1)
    return replace(case, data=case.data.sample(frac=1, random_state=1), spans=spans)


def _in_days(case: Case) -> Case:
    def scaled(table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(**{name: table[name] * 365.25 for name in CLOCKS if name in table})

    breaks = {"breaks": [x * 365.25 for x in case.options.get("breaks", ())]}
    options = case.options | (breaks if "breaks" in case.options else {})
    spans = None if case.spans is None else scaled(case.spans)
    return replace(case, data=scaled(case.data), options=options, spans=spans, unit=365.25)


def _recoded(case: Case) -> Case | None:
    if "formula" not in case.options:
        return None
    factor = 1 if "prior" in case.options else 30  # a prior is on the user's scale
    data, person = (x | {"z": 2000 + factor * x["z"]} for x in (dict(case.data), case.person))
    spans = None if case.spans is None else case.spans.assign(v=case.spans["v"] + 5)
    return replace(case, data=pd.DataFrame(data), person=person | {"v": 5}, spans=spans)


def _cut(case: Case) -> Case | None:
    if case.spans is None:
        return None
    kept, exposed = (case.spans[case.spans["v"] == v] for v in (0, 1))
    middle = 0.3 * exposed["start"] + 0.7 * exposed["stop"]
    parts = [kept, exposed.assign(stop=middle), exposed.assign(start=middle)]
    return replace(case, spans=pd.concat(parts, ignore_index=True))


def _entered(case: Case) -> Case | None:
    takes_none = case.options.get("model") == "clearance" or case.function == "risk_table"
    if case.outcome.entry is not None or takes_none:
        return None
    return replace(case, outcome=replace(case.outcome, entry="entry"))


def _with_the_unseen(case: Case) -> Case | None:
    """Add people who left at once, or of whom nothing is known. They would count in a design."""
    is_sampled = not isinstance(case.options["design"], pimix.Frequency | None)
    if is_sampled or isinstance(case.outcome, pimix.Screens) or "end" in case.data:
        return None
    some = case.data[::9]
    unseen = some.assign(id=some["id"] + 1000, L=some["entry"], R=np.inf, C=np.nan)
    unseen = unseen.assign(time=some["entry"], event=False)[case.data.columns]
    spans = case.spans
    if spans is not None:
        spans = pd.concat([spans, spans.assign(id=spans["id"] + 1000)], ignore_index=True)
    return replace(case, data=pd.concat([case.data, unseen], ignore_index=True), spans=spans)


CHANGES: dict[str, Callable[[Case], Case | None]] = {
    "row order": _shuffled,
    "unit of time": _in_days,
    "a covariate's shift and scale": _recoded,
    "cutting of spells": _cut,
    "entry of 0": _entered,
    "people with no information": _with_the_unseen,
    "instruction set": lambda case: replace(case, instructions="portable"),
}
ESTIMATES, LIMITS = 0.002, 0.02
"""How far each may move, in widths of the confidence interval."""


def _difference(before: tuple[bool, pd.DataFrame], after: tuple[bool, pd.DataFrame]) -> str:
    """Say what changed. A fit with no unique maximum has said that its figures are arbitrary."""
    if before[0] != after[0]:
        return f"converged is {before[0]}, then {after[0]}"
    old, new = before[1], after[1]
    if not before[0]:
        return ""
    width = (old["upper"] - old["lower"]).fillna(0.05).clip(1e-6, 10)
    moved = (new - old).abs().div(width, axis="index").mask(new == old, 0.0)
    moved = moved.mask(old.isna() & new.isna(), 0.0).fillna(np.inf)
    if (excess := moved / [ESTIMATES, LIMITS, LIMITS, LIMITS]).max(axis=None) <= 1:
        return ""
    row, column = excess.stack().idxmax()
    return f"{column} of {row} is {old.loc[row, column]:.6g}, then {new.loc[row, column]:.6g}"


def broken(seed: int) -> dict[str, str]:
    """Return, for each change that applies to a combination, what it altered, if anything."""
    case = drawn(seed)
    before = answers(case)
    changed = {name: change(case) for name, change in CHANGES.items()}
    return {k: _difference(before, answers(x)) for k, x in changed.items() if x is not None}


def _invariance(seed: int) -> pd.DataFrame:
    found = broken(seed)
    for name, fault in found.items():
        if fault:
            print(f"seed {seed}, {name}: {fault}. {drawn(seed)}", flush=True)
    return pd.DataFrame({"change": list(found), "broken": list(map(bool, found.values()))})


def invariance(count: int = 2000) -> pd.DataFrame:
    """Count the combinations that each change was tried on, and those whose answers it altered."""
    groups = replicate(_invariance, count).groupby("change")["broken"]
    table = groups.agg(combinations="size", broken="sum").loc[list(CHANGES)]
    return table.map("{:,}".format).reset_index()


def error_ratios(seed: int, replicates: int = 60) -> pd.Series:
    """Return standard errors over the bootstrap's, at times 0 and 4, if the fit converged."""
    case = drawn(seed)
    converged, own = answers(case)
    if not converged or "prior" in case.options:
        return pd.Series(dtype=float)
    ratios = own["se"] / answers(case, bootstrap=replicates, seed=1)[1]["se"]
    return ratios[~ratios.index.str.startswith(("risk at 0.4", "risk at 2.5"))].dropna()


def _errors(seed: int) -> pd.DataFrame:
    ratios = error_ratios(seed)
    if len(outside := ratios[~ratios.between(0.5, 2)]):
        print(f"seed {seed}: {outside.round(2).to_dict()}. {drawn(seed)}", flush=True)
    return pd.DataFrame({"kind": [x.split()[0] == "risk" for x in ratios.index], "ratio": ratios})


def errors(count: int = 300) -> pd.DataFrame:
    """Give the range of standard errors over the bootstrap's."""
    rows = []
    for is_risk, ratios in replicate(_errors, count).groupby("kind")["ratio"]:
        points = ratios.quantile([0, 0.05, 0.5, 0.95, 1]).map("{:.2f}".format)
        rows.append(
            {"of": "risks" if is_risk else "coefficients", "errors": f"{len(ratios):,}"}
            | dict(zip(["least", "5%", "median", "95%", "most"], points, strict=True))
            | {"beyond a factor of 2": int((~ratios.between(0.5, 2)).sum())}
        )
    return pd.DataFrame(rows)
