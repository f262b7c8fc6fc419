"""Every model and option on R's real data sets, beside a bootstrap and a nonparametric estimate.

The sets are read from R's packages survival, KMsurv and MASS, where those are installed.
"""

import io
import shutil
import subprocess
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import pimix
from bench.validation.combinations import FAMILIES

# Columns: time and event; x, a flag; entry; cause, with 1 the disease; end and died, for death
# before or after it; switch, when a covariate turns on; L and R, for onset between visits.
SETS = {
    "survival::aml": "time, event = status, x = x == 'Maintained'",
    "survival::colon": "time = time[etype == 1], event = status[etype == 1], "
    "x = node4[etype == 1], end = time[etype == 2], died = status[etype == 2]",
    "survival::diabetic": "time, event = status, x = trt",
    "survival::flchain": "time = futime + 1, event = death, x = sex == 'M', "
    "cause = 1 + (chapter != 'Circulatory')",
    "survival::gbsg": "time = rfstime, event = status, x = hormon",
    "survival::jasa": "time = futime + 1, event = fustat, x = surgery, switch = wait.time + 0.5",
    "survival::kidney": "time, event = status, x = sex == 2",
    "survival::lung": "time, event = status == 2, x = sex == 1",
    "survival::mgus2": "time = ptime, event = pstat | death, x = sex == 'M', cause = 2 - pstat",
    "survival::myeloid": "time = futime, event = death, x = trt == 'B', switch = txtime",
    "survival::myeloma": "time = futime, event = death, x = year > 80, entry",
    "survival::nwtco": "time = edrel, event = rel, x = histol == 2",
    "survival::ovarian": "time = futime, event = fustat, x = rx == 1",
    "survival::pbc": "time, event = status > 0, x = edema == 0, cause = 3 - status",
    "survival::rats": "time, event = status, x = rx",
    "survival::rotterdam": "time = rtime, event = recur, x = nodes > 0, end = dtime, died = death",
    "survival::transplant": "time = futime + 1, x = abo == 'O', cause = 1 + (event != 'ltx'), "
    "event = event != 'censored'",
    "survival::veteran": "time, event = status, x = trt == 2",
    "KMsurv::bcdeter": "L = lower, R = ifelse(is.na(upper), Inf, upper), x = treat == 2",
    "KMsurv::bfeed": "time = duration, event = delta, x = smoke",
    "KMsurv::bmt": "time = t2, event = d3, x = z8, cause = 2 - d2, "
    "switch = ifelse(dp, tp + 0.5, NA)",
    "KMsurv::channing": "time = age, event = death, x = gender == 2, entry = ageentry",
    "KMsurv::larynx": "time, event = delta, x = stage > 2",
    "KMsurv::std": "time, event = rinfct, x = race == 'B'",
    "KMsurv::tongue": "time, event = delta, x = type == 1",
    "MASS::Melanoma": "time, event = status != 2, x = ulcer, cause = (status + 1) / 2",
    "MASS::gehan": "time, event = cens, x = treat == '6-MP'",
    "MASS::leuk": "time, event = TRUE, x = ag == 'present'",
}
PERSON = {"id": [1], "x": [1], "v": [0]}
REPLICATES = 50
Fitter = Callable[..., pimix.Fit]


def read(name: str) -> pd.DataFrame | None:
    """Return a set under the columns above, or None if it is not installed."""
    package, own = name.split("::")
    script = (
        f"suppressWarnings(data({own}, package = '{package}')); library({package}); "
        f"write.csv(1 * with({own}, data.frame({SETS[name]})), row.names = FALSE)"
    )
    if not shutil.which("Rscript"):
        return None
    done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if done.returncode:
        return None
    data = pd.read_csv(io.StringIO(done.stdout))
    data = data[data["entry"] < data["time"]] if "entry" in data else data
    return data.assign(id=np.arange(len(data)))


def _regressions(breaks: list[float], is_exact: bool) -> Iterator[tuple[str, dict]]:
    models = {x: {"model": x} for x in (*FAMILIES, "spline", "piecewise", "semiparametric")}
    models["piecewise"]["breaks"] = breaks
    options = [
        ("", {}, " ".join(models)),
        ("offset", {"formula": "x + offset(x / 2)"}, "weibull spline semiparametric"),
        ("prior", {"prior": "log-f"}, "weibull spline semiparametric"),
        ("varying", {"varying": "x"}, "weibull spline piecewise semiparametric"),
        ("varying", {"varying": "x", "breaks": breaks[2:3]}, "exponential weibull spline"),
        ("scale", {"scale": "x"}, "weibull lognormal"),
        ("odds", {"link": "odds"}, "spline semiparametric"),
        ("strata", {"formula": "1", "baseline_strata": "x"}, "spline piecewise semiparametric"),
        ("efron", {"ties": "efron"}, "semiparametric" * is_exact),
        ("grouped", {"ties": "grouped"}, "semiparametric" * is_exact),
    ]
    for name, more, takers in options:
        for model in takers.split():
            yield f"{model} {name}".strip(), {"formula": "x"} | models[model] | more


def _spans(data: pd.DataFrame) -> pd.DataFrame:
    before = data[["id"]].assign(start=0.0, stop=data["switch"].fillna(np.inf), v=0)
    after = before[before["stop"] < np.inf]
    return pd.concat([before, after.assign(start=after["stop"], stop=np.inf, v=1)])


def _tabled(data: pd.DataFrame, outcome: object, **options: object) -> SimpleNamespace:
    """Return the default table's second group, as a fit would give it."""
    table = partial(pimix.risk_table, data, outcome, "x", **options)
    return SimpleNamespace(risk=lambda times, _: table(times).table[1:])


def _joint(data: pd.DataFrame, outcomes: dict, **options: object) -> SimpleNamespace:
    fit = pimix.fit_joint(data, outcomes, "x", terminal="death", **options)
    return SimpleNamespace(risk=partial(fit.risk, event="disease"))


def fitters(data: pd.DataFrame) -> Iterator[tuple[str, str, Fitter, Fitter | None]]:
    """Yield the kind of each fit that suits a set, its name, the fit, and its NPMLE for x = 1."""
    is_exact, own = "time" in data, data[data["x"] == 1]
    entry = "entry" if "entry" in data else None
    outcome = pimix.RightCensored("time", "event", entry) if is_exact else pimix.Intervals("L", "R")
    breaks = [0.0, *event_times(data).quantile([0.25, 0.5, 0.75]).unique(), np.inf]
    npmle = partial(pimix.fit_npmle, own, outcome)
    yield "NPMLE", "npmle", npmle, None
    for name, options in _regressions(breaks, is_exact):
        kind = "parametric" if options["model"] in FAMILIES else "flexible"
        yield kind, name, partial(pimix.fit, data, outcome, **options), npmle
    if is_exact:
        rates = partial(pimix.fit_piecewise, data, outcome, "x", breaks=breaks)
        yield "flexible", "fit_piecewise", rates, npmle
    if entry is None:
        cleared = partial(pimix.fit, data, outcome, "x", model="clearance")
        yield "parametric", "clearance", cleared, npmle
        yield "flexible", "risk_table", partial(_tabled, data, outcome), npmle
    smooth = [{"model": x} for x in ("weibull", "spline")]
    smooth.append({"model": "piecewise", "breaks": breaks})
    for options in [*smooth, {"model": "semiparametric"}] * ("switch" in data):
        changing = partial(pimix.fit, data, outcome, "x + v", id="id", covariates=_spans(data))
        yield "changing covariates", options["model"], partial(changing, **options), None
    for options in [*smooth, {"model": "semiparametric"}] * ("cause" in data):
        causes = partial(pimix.fit_competing, outcome=outcome, cause="cause", disease=1)
        fit = partial(causes, data, formula="x", **options)
        yield "competing", options["model"], fit, partial(causes, own, model="npmle")
    if "died" not in data:
        return
    death = pimix.RightCensored("end", "died")
    first = own.assign(cause=2 - own["event"], event=own["event"] | own["died"])
    first["time"] = own["time"].where(own["event"] == 1, own["end"])
    npmle = partial(pimix.fit_competing, first, outcome, "cause", disease=1, model="npmle")
    for options in smooth:
        fit = partial(pimix.fit_illness_death, data, outcome, death, "x", **options)
        yield "illness-death", options["model"], fit, npmle
    yield "joint", "joint", partial(_joint, data, {"disease": outcome, "death": death}), npmle


def event_times(data: pd.DataFrame) -> pd.Series:
    return data["time"][data["event"] == 1] if "time" in data else data["R"][data["R"] < np.inf]


def _risk(fitter: Fitter, data: pd.DataFrame, **more: int) -> tuple[pd.Series, bool]:
    """Return the risk at the median event for x = 1, and whether the fit gave any warning."""
    start = {"start": data["entry"].quantile(0.25)} if "entry" in data else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fitter(n_jobs=1, **more)
        return fit.risk([event_times(data).median()], PERSON, **start).iloc[0], bool(caught)


def compared(name: str) -> pd.DataFrame:
    """Return each fit's se over the bootstrap's, and how many se it lies from the NPMLE."""
    if (data := read(name)) is None:
        print(f"{name} is not installed", flush=True)
        return pd.DataFrame()
    rows = []
    for kind, model, fitter, npmle in fitters(data):
        try:
            own, warned = _risk(fitter, data)
            count = 0 if "prior" in model or kind == "joint" else REPLICATES
            resampled = _risk(fitter, data, bootstrap=count, seed=1)[0]["se"] if count else np.nan
        except pimix.DataError as error:
            print(f"{name}, {kind} {model}, is refused: {error}", flush=True)
            continue
        free = own * np.nan if npmle is None else _risk(npmle, data)[0]
        distance = (own["risk"] - free["risk"]) / ((free["upper"] - free["lower"]) / 3.92)
        rows.append((name, kind, model, own["se"] / resampled, distance, warned))
    return pd.DataFrame(rows, columns=["data", "kind", "model", "ratio", "distance", "warned"])


def table() -> pd.DataFrame:
    """Sum up by kind of fit, and print each one that disagrees."""
    fits = pd.concat(Parallel(-1)(delayed(compared)(name) for name in SETS))
    if fits.empty:
        return pd.DataFrame({"fits": ["R's data sets are not installed"]})
    fits["is_off"] = fits["ratio"].notna() & ~fits["ratio"].between(0.5, 2)
    fits["is_far"] = fits["distance"].abs() > 3
    print(fits[fits["is_off"] | fits["is_far"]].round(2).to_string(), flush=True)
    return pd.DataFrame(
        {
            "fits": kind,
            "data sets": own["data"].nunique(),
            "number": len(own),
            "se over the bootstrap's": "{:.2f} to {:.2f}".format(*own["ratio"].agg(["min", "max"]))
            * bool(own["ratio"].any()),
            "beyond a factor of 2": own["is_off"].sum(),
            "over 3 se from the NPMLE": own["is_far"].sum() if own["distance"].any() else "",
        }
        for kind, own in fits.groupby("kind", sort=False)
    )
