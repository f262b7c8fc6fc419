"""Shares of processor time by function of pimix, which include the compiled code that it calls.

python -m bench.speed.sampler intervals visits.csv ...
"""

import json
import runpy
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from types import FrameType


def _owner(frame: FrameType | None) -> str:
    """Return the innermost function of pimix, as module:name."""
    while frame is not None:
        module, name = frame.f_globals.get("__name__", ""), frame.f_code.co_qualname
        if "importlib._bootstrap" in frame.f_code.co_filename:
            return "imports:"
        if module.startswith("pimix.") and not module.startswith("pimix._"):
            return f"{module.removeprefix('pimix.')}:{name.partition('.<')[0]}"
        frame = frame.f_back
    return "other:"


def sampled(work: Callable[[], object], least: float = 0.0) -> Counter[str]:
    """Return the seconds of each function, repeating the work for at least some seconds."""
    spent, last = Counter(), time.process_time()

    def note(_: int, frame: FrameType | None) -> None:
        nonlocal last  # a signal waits for compiled code to return, so each has its own weight
        before, last = last, time.process_time()
        spent[_owner(frame)] += last - before

    previous = signal.signal(signal.SIGPROF, note)
    signal.setitimer(signal.ITIMER_PROF, 0.001, 0.001)
    try:
        while spent.total() <= least:
            work()
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
    return spent


def _command() -> None:
    with suppress(SystemExit):
        runpy.run_module("pimix", run_name="__main__")


if __name__ == "__main__":
    json.dump(sampled(_command), sys.stdout)
