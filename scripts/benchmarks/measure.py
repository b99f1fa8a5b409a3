"""Time functions side by side and print the ratios, for every section of the benchmark."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

_PAUSE_SECONDS = 0.03  # before each call, since after a call of C the threads of OpenMP keep their cores for a while


class Timed(NamedTuple):
    """The time that a call took, and what it returned."""

    seconds: float
    result: Any  # a Dataset, an array or a number, as each contender returns


def best_times(contenders: Mapping[str, Callable[[], object]], rounds: int = 3, warm: bool = True) -> dict[str, Timed]:
    """Return each contender's best time, after one untimed call if `warm`.

    They take turns, so that a slow period of the machine affects them all.
    """
    if warm:
        for run in contenders.values():
            run()
    best: dict[str, Timed] = {}
    for _ in range(rounds):
        for name, run in contenders.items():
            time.sleep(_PAUSE_SECONDS)
            started = time.perf_counter()
            result = run()
            timed = Timed(time.perf_counter() - started, result)
            if name not in best or timed.seconds < best[name].seconds:
                best[name] = timed
    return best


def against_best_c(times: dict[str, Timed], builds: Iterable[str]) -> dict[str, Timed]:
    """Print the time of each C build, and return ours and the fastest of them."""
    print("   C:", "; ".join(f"{name}: {1e3 * times[name].seconds:,.0f} ms" for name in builds))
    return {"ours": times["ours"], "the best C": min((times[name] for name in builds), key=lambda x: x.seconds)}


def report(what: str, value: float, detail: str, at_least: float | None = None, at_most: float | None = None) -> None:
    """Print one line of the benchmark, and whether `value` meets its target, if it has one."""
    target = ""
    if at_least is not None:
        target = f"target >= {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    elif at_most is not None:
        target = f"target <= {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    print(f"{what:<58} {float(f'{value:.3g}'):>8g}  {target:<24} {detail}", flush=True)


def in_new_process(setup: str, timed: str) -> tuple[float, float]:
    """Run both pieces of code in a new Python, and return the seconds of `timed` and the peak memory in GB.

    The memory is read as Linux and macOS report it; Windows has no module `resource`.
    """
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
