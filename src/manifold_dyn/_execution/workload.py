"""Cuts a planned sweep into pieces of a suitable duration, for `_api/sweep.py` and for resuming.

The pieces are the chunks of a new store, and the small trial that `estimate` times in order to predict the whole.
"""

import math
from dataclasses import replace

import numpy as np

from .._backends.batching import ceil_div
from .._config.settings import CHUNK_CELLS, Steps
from .._errors import BadValue
from .._values import read_number
from .plan import Plan
from .resource_limits import host_memory

_CHUNK_SECONDS = (0.25, 60.0)  # long enough to outweigh its files, short enough to lose without regret
_CHUNK_BYTES = 1 << 25
_CHUNKS_WANTED = 64
_CHUNKS_PER_PROCESS = 4  # so that the workers of a large cluster finish together
_MOST_CHUNKS = 1_000_000
_CELLS_SHARING_A_DRAW = 16
_TRIAL_SECONDS = 1.0
_TRIAL_BYTES = 1 << 27


def read_chunk_cells(given: object) -> int | None:
    return None if given is None else int(read_number("chunk_cells", given, CHUNK_CELLS))


def chunk_shape(plan: Plan, chunk_cells: int | None) -> tuple[int, ...]:
    """Return the shape of a new store's chunks, which have at most `chunk_cells` cells if that is given."""
    return plan.grid.chunk_shape(_default_chunk_cells(plan) if chunk_cells is None else chunk_cells)


def count_chunks(plan: Plan, chunk: tuple[int, ...]) -> int:
    return math.prod(ceil_div(size, step) for size, step in zip(plan.grid.shape, chunk, strict=True))


def check_chunks(plan: Plan, chunk: tuple[int, ...]) -> None:
    """Refuse too many chunks: each has a file for every variable, and every process looks at them all."""
    if (count := count_chunks(plan, chunk)) > _MOST_CHUNKS:
        raise BadValue(
            f"the store would have {count:,} chunks of {math.prod(chunk):,} cells, and one takes at most "
            f"{_MOST_CHUNKS:,}; raise chunk_cells (--chunk-cells), or split the sweep"
        )


def _default_chunk_cells(plan: Plan) -> int:
    machine, cells = plan.machine, plan.grid.cells
    shortest, longest = (_cells_within(plan, seconds) for seconds in _CHUNK_SECONDS)
    wanted = min(max(cells / max(_CHUNKS_WANTED, _CHUNKS_PER_PROCESS * plan.processes), shortest), longest)
    if plan.sweep.first.batch:
        wanted = max(wanted, _CELLS_SHARING_A_DRAW)
    room = min(_CHUNK_BYTES, host_memory() // 16, machine.memory // 16) / plan.cell_bytes
    return int(min(wanted, room))


def _cells_within(plan: Plan, seconds: float) -> float:
    """Return how many cells can be computed in so many seconds.

    A run is never split. So if one cell takes longer, return how many take no longer than one.
    """
    largest = max(plan.groups, key=lambda group: group.job.duration(group.cells, plan.machine))
    if (whole := largest.job.duration(largest.cells, plan.machine)) <= seconds:
        return plan.grid.cells * seconds / plan.duration
    # A chunk lies within one job, whose time is flat up to the width that fills the machine.
    seconds = max(seconds, largest.job.duration(1, plan.machine))
    return largest.cells * seconds / whole


def trial_of(plan: Plan) -> Plan:
    """Return the plan of the same sweep on thinned axes, and with fewer steps if that is still too long."""
    sweep, machine = plan.sweep, plan.machine
    widest = max(group.job.batch_plan(group.by_seed, machine).layout.lanes.width for group in plan.groups)
    cells = max(widest * machine.cores, plan.grid.cells * _TRIAL_SECONDS / plan.duration)
    cells = min(cells, _TRIAL_BYTES / plan.cell_bytes) / len(sweep.algorithms)

    sizes = {name: len(values) for name, values in sweep.axes.items() if name != "algorithm"}
    while math.prod(sizes.values()) > max(1, 2 * cells):
        # Thin the axes that split jobs first, then the leading ones: neighbours in a tile stay neighbours.
        name = next(n for n in sorted(sizes, key=lambda n: n not in plan.grid.split_axes) if sizes[n] > 1)
        roomy = [n for n in sizes if sizes[n] > 8]
        name = name if name in plan.grid.split_axes or not roomy else roomy[0]
        sizes[name] = ceil_div(sizes[name], 2)
    sweep = sweep.part({n: ((np.arange(k) + 0.5) * len(sweep.axes[n]) / k).astype(int) for n, k in sizes.items()})
    trial = Plan(sweep, machine=machine)
    if not isinstance(sweep.first.clock, Steps) or trial.duration <= 3 * _TRIAL_SECONDS:
        return trial
    longest = int(sweep.values("steps").max())
    steps = min(longest, max(10, int(longest * _TRIAL_SECONDS / trial.duration)))
    # Steps that vary become one number, and what is tied to their axis takes its first value.
    axes = {name: values for name, values in sweep.axes.items() if name != "steps"}
    tied = {name: table.isel({"steps": 0}, "ignore") for name, table in sweep.tied.items() if name != "steps"}
    first = replace(sweep.first, clock=replace(sweep.first.clock, steps=steps))
    tied = {name: table for name, table in tied.items() if table.ndim}
    return Plan(replace(sweep, axes=axes, tied=tied, first=first), machine=machine)
