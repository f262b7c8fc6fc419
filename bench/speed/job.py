"""The tutorial's commands as whole processes, beside a bare Polars script."""

import importlib.util
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import pimix
from bench.speed.races import seconds

PEOPLE, REPEATS = 1_050_000, 5
PIMIX = ["-m", "pimix"]
RESULTS = "--diseased CIN3,cancer --disease-free negative,CIN1,CIN2 --inconclusive unsatisfactory"
SCREENS = ["--disease-free-when", "hpv == 'negative' & cytology == 'normal'"]
RULES = "--threshold 0:4%:refer --threshold 5:0.55%:return --otherwise routine"
TABLE = f"table p.csv --by hpv,cytology --times 0,1,3,5 {RULES} -o report.html"
COMMANDS = {
    "`pimix simulate`": [*PIMIX, *f"simulate programme -n {PEOPLE} -o visits.csv".split()],
    "`pimix.read` of that": ["-c", "import pimix; pimix.read('visits.csv')"],
    "Polars script": [str(Path(__file__).with_name("polars_script.py")), "visits.csv", "bare.csv"],
    "`pimix intervals`": [
        *PIMIX,
        *f"intervals visits.csv {RESULTS} --window 90 -o p.csv".split(),
        *SCREENS,
    ],
    "`pimix table --model weibull`": [*PIMIX, *TABLE.split(), "--model", "weibull"],
    "`pimix table`, with the report": [*PIMIX, *TABLE.split()],
}


# A child's peak starts from its parent's, so a small process stands between.
LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], capture_output=True, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def process(arguments: list[str], folder: str) -> tuple[float, float]:
    """Return a process's seconds and its peak resident memory in MB."""
    command = [sys.executable, "-c", LAUNCHER, sys.executable, *arguments]
    elapsed, peak = map(float, subprocess.check_output(command, cwd=folder).split())
    return elapsed, peak * 1024 / 1e6


def whole_job() -> pd.DataFrame:
    if importlib.util.find_spec("polars") is None:
        return pd.DataFrame([{"process": "Polars is not installed"}])
    with tempfile.TemporaryDirectory() as folder:
        runs = [[process(x, folder) for x in COMMANDS.values()] for _ in range(REPEATS)]
        size = Path(folder, "visits.csv").stat().st_size / 1e6
        ours, bare = (pd.read_csv(Path(folder, name)) for name in ("p.csv", "bare.csv"))
    pd.testing.assert_frame_equal(ours, bare.fillna({"right": np.inf}), check_dtype=False)
    found = dict(zip(COMMANDS, np.median(runs, axis=0), strict=True))
    reducing, _, tabulating = list(found.values())[-3:]
    found["from the export to the report"] = (
        reducing[0] + tabulating[0],
        max(reducing[1], tabulating[1]),
    )
    return pd.DataFrame(
        {
            "process": name,
            "time": seconds(elapsed),
            "times the script": f"{elapsed / found['Polars script'][0]:.2f}",
            "peak, MB": f"{peak:,.0f}",
            f"times the file of {size:.0f} MB": f"{peak / size:.1f}",
        }
        for name, (elapsed, peak) in found.items()
    )


def _write_layouts(folder: str) -> None:
    from pimix.files.writing import write_table

    visits = pimix.simulate.programme(PEOPLE, seed=1)
    people = visits.groupby("id", as_index=False)[["date", "age", "region"]].first()
    stop = (people["date"] + pd.Timedelta(days=2500)).where(people["id"] % 5 == 0)
    spells = people[["id"]].assign(start=people["date"], stop=stop)
    tables = {x: visits[["id", "date", x]].dropna() for x in ("result", "hpv", "cytology")}
    tables |= {"people": people.drop(columns="date"), "spells": spells}
    tables["one"] = visits.merge(spells[["id", "stop"]])
    for name, table in tables.items():
        write_table(table, Path(folder, f"{name}.csv"))


def several_tables() -> pd.DataFrame:
    five = "result.csv --tests hpv.csv --tests cytology.csv --people people.csv"
    layouts = {"one": "one.csv --end stop", "five": f"{five} --enrolment spells.csv"}
    commands = [
        [*PIMIX, *f"intervals {x} {RESULTS} --window 90 -o from-{name}.csv".split(), *SCREENS]
        for name, x in layouts.items()
    ]
    with tempfile.TemporaryDirectory() as folder:
        _write_layouts(folder)
        found = np.median([[process(x, folder) for x in commands] for _ in range(3)], axis=0)
        made = (pd.read_csv(Path(folder, f"from-{name}.csv")) for name in layouts)
        pd.testing.assert_frame_equal(*made, check_like=True)
    return pd.DataFrame(
        {
            "tables": name,
            "time": seconds(elapsed),
            "ratio": f"{elapsed / found[0, 0]:.2f}",
            "peak, MB": f"{peak:,.0f}",
        }
        for name, (elapsed, peak) in zip(layouts, found, strict=True)
    )
