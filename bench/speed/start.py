"""The time of whole processes."""

import subprocess
import sys
from functools import partial

import pandas as pd

from bench.speed.peers import timed
from bench.speed.races import seconds

COMMANDS = {
    "Python alone": ["-c", "pass"],
    "`import pimix`": ["-c", "import pimix"],
    "`pimix --help`": ["-m", "pimix", "--help"],
    "`import pandas`": ["-c", "import pandas"],
    "`pimix demo`": ["-m", "pimix", "demo"],
}


def processes() -> pd.DataFrame:
    run = partial(subprocess.run, capture_output=True, check=True)
    times = {k: timed(k, partial(run, [sys.executable, *v]), 9) for k, v in COMMANDS.items()}
    return pd.DataFrame([{name: seconds(timing.seconds) for name, timing in times.items()}])
