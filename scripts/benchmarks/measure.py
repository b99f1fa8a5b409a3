"""Timing side by side, and reporting."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple


class Timed(NamedTuple):
    seconds: float
    result: Any


def race(contenders: Mapping[str, Callable[[], Any]], rounds: int = 3, warm: bool = True) -> dict[str, Timed]:
    """The best time of each. They take turns, so that a slow spell of the machine meets them all."""
    best: dict[str, Timed] = {}
    for turn in range(rounds + warm):
        for name, run in contenders.items():
            started = time.perf_counter()
            result = run()
            timed = Timed(time.perf_counter() - started, result)
            if turn >= warm and (name not in best or timed.seconds < best[name].seconds):
                best[name] = timed
    return best


def report(what: str, value: float, detail: str, at_least: float | None = None, at_most: float | None = None) -> None:
    target = ""
    if at_least is not None:
        target = f"target >= {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    elif at_most is not None:
        target = f"target <= {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    print(f"{what:<58} {float(f'{value:.3g}'):>8g}  {target:<24} {detail}", flush=True)


def in_new_process(setup: str, timed: str) -> tuple[float, float]:
    """Seconds for the second piece of code, and the process's peak memory in GB."""
    program = f"""
import json, resource, sys, time
import numpy as np, manifold_dyn as md
{setup}
started = time.perf_counter()
{timed}
seconds = time.perf_counter() - started
try:  # ru_maxrss can be inherited from the parent
    peak = 1024 * int(next(line for line in open("/proc/self/status") if "VmHWM" in line).split()[1])
except OSError:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([seconds, peak / 1e9]))
"""
    return tuple(json.loads(subprocess.run([sys.executable, "-c", program], check=True, stdout=subprocess.PIPE).stdout))
