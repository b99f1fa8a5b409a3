"""The chunks of a new store."""

from .._experiment.parts import CHUNK_CELLS
from .._sweeps.allowance import host_memory
from .._values import read_number
from .plan import Plan

_CHUNK_SECONDS = (0.25, 60.0)  # long enough to outweigh its files, short enough to lose without regret
_CHUNK_BYTES = 1 << 25
_CHUNKS_WANTED = 64
_CELLS_SHARING_A_DRAW = 16


def read_chunk_cells(given: object) -> int | None:
    return None if given is None else int(read_number("chunk_cells", given, CHUNK_CELLS))


def chunk_shape(plan: Plan, chunk_cells: int | None) -> tuple[int, ...]:
    if chunk_cells is not None:
        return plan.grid.chunk_shape(chunk_cells)
    machine, cells = plan.machine, plan.grid.cells
    shortest, longest = (_cells_within(plan, seconds) for seconds in _CHUNK_SECONDS)
    wanted = min(max(cells / _CHUNKS_WANTED, shortest), longest)
    if plan.study.first.batch:
        wanted = max(wanted, _CELLS_SHARING_A_DRAW)
    room = min(_CHUNK_BYTES, host_memory() // 16, machine.memory // 16) / plan.cell_bytes
    return plan.grid.chunk_shape(int(min(wanted, room)))


def _cells_within(plan: Plan, seconds: float) -> float:
    """Or as many as take no longer than one, where one takes longer: a run is never split."""
    largest = max(plan.groups, key=lambda group: group.job.duration(group.cells, plan.machine))
    if (whole := largest.job.duration(largest.cells, plan.machine)) <= seconds:
        return plan.grid.cells * seconds / plan.duration
    # A chunk lies within one job, whose time is flat up to the width that fills the machine.
    seconds = max(seconds, largest.job.duration(1, plan.machine))
    return largest.cells * seconds / whole
