"""The chunks of a new store."""

import math

from .._errors import BadValue
from .._experiment.parts import CHUNK_CELLS
from .._sweeps.allowance import host_memory
from .._values import read_number
from .plan import Plan

_CHUNK_SECONDS = (0.25, 60.0)  # long enough to outweigh its files, short enough to lose without regret
_CHUNK_BYTES = 1 << 25
_CHUNKS_WANTED = 64
_MOST_CHUNKS = 1_000_000
_CELLS_SHARING_A_DRAW = 16


def read_chunk_cells(given: object) -> int | None:
    return None if given is None else int(read_number("chunk_cells", given, CHUNK_CELLS))


def chunk_shape(plan: Plan, chunk_cells: int | None) -> tuple[int, ...]:
    return plan.grid.chunk_shape(_usual_cells(plan) if chunk_cells is None else chunk_cells)


def count_chunks(plan: Plan, chunk: tuple[int, ...]) -> int:
    return math.prod(-(-size // step) for size, step in zip(plan.grid.shape, chunk, strict=True))


def check_chunks(plan: Plan, chunk: tuple[int, ...]) -> None:
    """Each has a file for every variable, and every process looks at them all."""
    if (count := count_chunks(plan, chunk)) > _MOST_CHUNKS:
        raise BadValue(
            f"the store would have {count:,} chunks of {math.prod(chunk):,} cells, and one takes at most "
            f"{_MOST_CHUNKS:,}; raise chunk_cells (--chunk-cells), or split the sweep"
        )


def _usual_cells(plan: Plan) -> int:
    machine, cells = plan.machine, plan.grid.cells
    shortest, longest = (_cells_within(plan, seconds) for seconds in _CHUNK_SECONDS)
    wanted = min(max(cells / _CHUNKS_WANTED, shortest), longest)
    if plan.study.first.batch:
        wanted = max(wanted, _CELLS_SHARING_A_DRAW)
    room = min(_CHUNK_BYTES, host_memory() // 16, machine.memory // 16) / plan.cell_bytes
    return int(min(wanted, room))


def _cells_within(plan: Plan, seconds: float) -> float:
    """Or as many as take no longer than one, where one takes longer: a run is never split."""
    largest = max(plan.groups, key=lambda group: group.job.duration(group.cells, plan.machine))
    if (whole := largest.job.duration(largest.cells, plan.machine)) <= seconds:
        return plan.grid.cells * seconds / plan.duration
    # A chunk lies within one job, whose time is flat up to the width that fills the machine.
    seconds = max(seconds, largest.job.duration(1, plan.machine))
    return largest.cells * seconds / whole
