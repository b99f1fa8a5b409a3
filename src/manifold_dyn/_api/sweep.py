"""A grid of runs, in memory or into a store."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._files.destination import is_zarr
from .._files.formats import RESUMABLE, check_result_destination, open_result, write_result
from .._files.text import as_path
from .._status import Status
from .._sweeps.devices import host_memory
from .._sweeps.grid import block_shape
from .._sweeps.hosts import missing_blocks, own_share, work_order
from .._sweeps.runner import progress_bar
from .parameters import CHUNK_CELLS
from .plan import Plan
from .request import read_request
from .results import dims_of, frame, label, settings_of, warn_of_failures
from .values import read_flag, read_number

_CHUNK_SECONDS = (0.25, 60.0)  # long enough to outweigh its files, short enough to lose without regret
_CHUNK_BYTES = 1 << 25
_CHUNKS_WANTED = 64
_CELLS_SHARING_A_DRAW = 16


def sweep(
    algorithm: Any,
    *,
    stages: bool = False,
    every: int | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    shard: tuple[int, int] | None = None,
    chunk_cells: int | None = None,
    progress: bool = True,
    **settings: Any,
) -> xr.Dataset:
    """Run every combination of the settings that are given as sequences, and return the final values.

    Args:
        algorithm: as in `simulate`; or a list of those, or a dict from labels to optax optimizers.
        stages: add the stage times `t1a`, `t1`, `t2a` and `t2`.
        every: keep each cell's history at every n-th step, over a dimension `step`.
        output: a path ending in .zarr, .nc or .csv. A Zarr store is written chunk by chunk, and
            the same call again computes only what it lacks. The result then reads from the store.
        overwrite: replace what is at `output`, and start afresh.
        shard: (index, count), counted from 0: compute only this share of a Zarr store.
        chunk_cells: the most cells in a chunk of a new store.
        progress: show a bar on standard error once the sweep proves long.
        **settings: those of `simulate`. Each number may be a sequence, which becomes a dimension
            of that name. A sequence of `times` becomes the dimension `time`.

    Example:
        >>> grid = md.sweep(["gd", "specgd"], d=300, lam=[1, 10, 100], eta=[1e-3, 1e-2], steps=1000)
        >>> dict(grid.sizes)
        {'algorithm': 2, 'lam': 3, 'eta': 2}
    """
    plan = Plan(read_request(algorithm, settings, stages=stages, every=every, grid=True))
    overwrite, shard = read_flag("overwrite", overwrite), _read_shard(shard)
    chunk = chunk_shape(plan, chunk_cells)
    path = None if output is None else as_path("output", output)
    if path is not None and path.suffix.lower() == ".zarr":
        warn_of_failures(_fill_store(plan, path, chunk, overwrite, shard, progress), plan.grid.cells)
        return open_result(path)
    if shard is not None:
        raise ValueError(f"shard={shard} needs an output ending in .zarr, which all shards fill")
    if path is not None:
        check_result_destination(path, overwrite)
    arrays = plan.compute(progress)
    result = label(plan, "sweep", arrays)
    warn_of_failures(_failures(plan, arrays["status"]), plan.grid.cells)
    if path is not None:
        write_result(result, path, overwrite)
    return result


def chunk_shape(plan: Plan, chunk_cells: int | None) -> tuple[int, ...]:
    if chunk_cells is not None:
        return plan.grid.chunk_shape(int(read_number("chunk_cells", chunk_cells, CHUNK_CELLS)))
    machine, cells = plan.machine, plan.grid.cells
    speed = len(machine.devices) * machine.workers * machine.speed
    shortest, longest = (seconds * speed * cells / plan.seconds for seconds in _CHUNK_SECONDS)
    wanted = min(max(cells / _CHUNKS_WANTED, shortest), longest)
    if plan.request.has("batch"):
        wanted = max(wanted, _CELLS_SHARING_A_DRAW)
    room = min(_CHUNK_BYTES, host_memory() // 16, machine.memory // 16) / plan.cell_bytes
    return plan.grid.chunk_shape(int(min(wanted, room)))


def _read_shard(shard: Any) -> tuple[int, int] | None:
    if shard is None:
        return None
    pair = isinstance(shard, tuple | list) and len(shard) == 2
    if not (pair and all(isinstance(n, int | np.integer) for n in shard) and 0 <= shard[0] < shard[1]):
        raise ValueError(f"shard={shard!r} must be (index, count), whole numbers with 0 <= index < count")
    return int(shard[0]), int(shard[1])


def _failures(plan: Plan, status: np.ndarray) -> int:
    if not plan.request.is_flow:
        return 0
    return int(np.count_nonzero((status[..., -1] if plan.request.record_dim else status) == int(Status.FAILED)))


def _fill_store(
    plan: Plan,
    path: Path,
    chunk: tuple[int, ...],
    overwrite: bool,
    shard: tuple[int, int] | None,
    progress: bool,
) -> int:
    """Compute this process's missing chunks. Returns how many of their cells failed."""
    from .._sweeps.store import Store, create_store  # zarr is slow to import

    share, wanted = own_share(shard), frame(plan, "sweep")
    if overwrite and share.total > 1:
        raise ValueError("overwrite cannot go with shards or several hosts: each would erase the others' work")
    if overwrite or not is_zarr(path):
        try:
            check_result_destination(path, overwrite)
            create_store(path, wanted, plan.variables, dims_of(plan), chunk, overwrite)
        except (OSError, ValueError):
            if overwrite or not is_zarr(path):  # else another process has just made it
                raise
    check_same_sweep(path, wanted)
    if not os.access(path, os.W_OK):
        raise ValueError(f"cannot write {path}: Permission denied")
    store = Store(path, writable=True)
    store.drop_abandoned_files()
    own, failed = missing_blocks(store, share), 0
    with plan.runner(progress_bar(sum(math.prod(block_shape(block)) for block in own), progress)) as runner:
        for block, arrays in runner.stream(work_order(store, share, own)):
            store.write(block, arrays)
            failed += _failures(plan, arrays["status"])
    return failed


def check_same_sweep(path: Path, wanted: xr.Dataset) -> None:
    found = open_result(path)
    advice = "choose another name, or pass --overwrite (overwrite=True) to start afresh"
    if RESUMABLE not in found.attrs:
        raise ValueError(f"{path} exists already and is not a sweep that can be resumed; {advice}")
    stored, asked = (settings_of(result) | {"optimizers": result.attrs.get("optimizers")} for result in (found, wanted))
    differences = [
        _difference(name, stored.get(name), asked.get(name))
        for name in stored | asked
        if not _same(stored.get(name), asked.get(name))
    ]
    if differences:
        raise ValueError(f"{path} holds a different sweep: {'; '.join(differences)}. Use its settings, {advice}")


def _same(stored: Any, asked: Any) -> bool:
    if isinstance(stored, list) and isinstance(asked, list) and isinstance(stored[0], float):
        # The last digit of a log axis depends on the processor, and the nodes of a cluster differ.
        return len(stored) == len(asked) and np.allclose(stored, asked, rtol=1e-14, atol=0)
    return stored == asked


def _difference(name: str, stored: Any, asked: Any) -> str:
    def brief(value: Any) -> str:
        if isinstance(value, dict):
            return f"of {len(value['counts'])} distinct values"
        if isinstance(value, list) and len(value) > 4:
            return f"{len(value)} values from {value[0]} to {value[-1]}"
        return "not set" if value is None else str(value)

    if brief(stored) == brief(asked):
        return f"{name} has other values there"
    return f"{name} is {brief(stored)} there and {brief(asked)} here"
