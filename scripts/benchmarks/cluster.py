"""Time a sweep on two Dask workers of one core each against the same sweep in one process on both cores.

`dask` is a section of run.py. It needs Linux and the extra `dask`, and all that it starts listens on loopback.
"""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr
from measure import best_times, report

import manifold_dyn as md

_SECONDS = 60
_LOOPBACK = "127.0.0.1"


def dask() -> None:
    """Time both sweeps into a store, with as many steps as the local one takes in about a minute."""
    if sys.platform != "linux" or find_spec("distributed") is None or len(os.sched_getaffinity(0)) != 2:
        print("not run: this needs Linux, the extra dask, and two cores, as `taskset -c 0,1` gives")
        return
    import distributed

    with ExitStack() as stack:
        scheduler = distributed.LocalCluster(n_workers=0, host=_LOOPBACK, dashboard_address=f"{_LOOPBACK}:0")
        client = stack.enter_context(distributed.Client(stack.enter_context(scheduler)))
        for core in os.sched_getaffinity(0):
            stack.callback(_start_worker(scheduler.scheduler_address, core).kill)
        client.wait_for_workers(2)

        store = Path(stack.enter_context(tempfile.TemporaryDirectory()), "grid.zarr")
        axes = {"lam": np.geomspace(1, 300, 1024), "eta": np.geomspace(1e-4, 0.1, 1024)}
        # A run that settles into a cycle is cut short. Muon's do not, so their time follows the steps.
        sweep = partial(md.sweep, "muon", d=300, **axes, progress=False)
        trial_steps = 2000
        steps = round(trial_steps * _SECONDS / best_times({"": partial(sweep, steps=trial_steps)})[""].seconds, -3)
        local = partial(sweep, steps=steps, output=store, overwrite=True)
        # Nothing is warmed, so the first round includes each worker's imports and its compilation.
        for label in ("cold", "warm"):
            contenders = {"dask": partial(local, executor=client.get_executor()), "local": local}
            times = best_times(contenders, rounds=1, warm=False)
            xr.testing.assert_equal(times["dask"].result, times["local"].result)
            ours, theirs = times["dask"].seconds, times["local"].seconds
            detail = f"{ours:.1f} against {theirs:.1f} s for 1024 x 1024 cells of {steps:,.0f} steps"
            report(f"two {label} Dask workers, speed over a local sweep's", theirs / ours, detail, at_least=0.85)


def _start_worker(scheduler: str, core: int) -> subprocess.Popen[bytes]:
    options = f"--nthreads 1 --no-nanny --host {_LOOPBACK} --no-dashboard --dashboard-address {_LOOPBACK}:0"
    command = ["taskset", "-c", str(core), sys.executable, "-m", "dask", "worker", scheduler, *options.split()]
    return subprocess.Popen(command, stderr=subprocess.DEVNULL)
