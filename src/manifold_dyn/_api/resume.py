"""A sweep into a store: its chunks, filling what is missing, and refusing another sweep."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._files.destination import is_zarr
from .._files.formats import EAGER_BYTES, check_result_destination, open_result, store_id
from .._sweeps.devices import host_memory
from .._sweeps.grid import Block, block_shape
from .._sweeps.hosts import missing_blocks, own_share, work_order
from .._sweeps.job import Arrays
from .._sweeps.runner import progress_bar
from .parameters import CHUNK_CELLS
from .plan import Plan
from .results import count_failures, dims_of, frame, label, settings_of
from .values import read_number

_CHUNK_SECONDS = (0.25, 60.0)  # long enough to outweigh its files, short enough to lose without regret
_CHUNK_BYTES = 1 << 25
_CHUNKS_WANTED = 64
_CELLS_SHARING_A_DRAW = 16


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


def fill_store(
    plan: Plan,
    path: Path,
    chunk: tuple[int, ...],
    overwrite: bool,
    shard: tuple[int, int] | None,
    progress: bool,
) -> tuple[xr.Dataset, int]:
    """Compute this process's missing chunks. Returns the result, and how many of these cells failed."""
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
    # A small result is returned in memory, where it cannot change when its store is replaced.
    small = plan.grid.cells * plan.cell_bytes <= EAGER_BYTES
    whole = {name: np.empty(plan.grid.shape + v.record, v.dtype) for name, v in plan.variables.items() if small}
    unseen = {str(block): block for block in store.blocks}
    with plan.runner(progress_bar(sum(math.prod(block_shape(block)) for block in own), progress)) as runner:
        for block, arrays in runner.stream(work_order(store, share, own)):
            store.write(block, arrays)
            failed += count_failures(plan, arrays["status"])
            _copy_in(whole, unseen.pop(str(block)), arrays)
    if small:
        with suppress(ValueError):  # another shard's chunk is damaged, and is for that shard to repair
            for block in unseen.values():
                _copy_in(whole, block, store.read(block))
            return label(plan, "sweep", whole), failed
    return open_result(path), failed


def _copy_in(whole: Arrays, block: Block, arrays: Arrays) -> None:
    for name, array in whole.items():
        array[block] = arrays[name]


def check_same_sweep(path: Path, wanted: xr.Dataset) -> None:
    found = open_result(path)
    advice = "choose another name, or pass --overwrite (overwrite=True) to start afresh"
    if not store_id(path):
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
