"""What a sweep would cost."""

import math
import os
import time
from typing import NamedTuple, Unpack

from .._experiment.keywords import Algorithms, Axis, Keywords, shows_settings
from .._experiment.reading import read_study, reclaim
from .._files.destination import is_store, is_zarr, result_path
from .._planning.chunks import check_chunks, chunk_shape, count_chunks, read_chunk_cells
from .._planning.plan import Plan
from .._planning.trial import trial_of
from .._results.resume import check_output
from .._values import read_flag
from .storage import Result
from .sweep import with_earlier

_CHUNKS_IN_FLIGHT = 3


class _Figures(NamedTuple):
    cells: int
    engines: tuple[str, ...]  # such as "reduced (three-coordinates)"
    device: str
    chunks: int  # of a new Zarr store
    result_bytes: int  # in memory, or in a store
    working_bytes: int  # of arrays while a store is filled, beside what JAX itself takes
    seconds: float  # of computing in one process, without compiling and writing
    sampled_share: float  # of the whole work, that was timed


class Estimate(_Figures):
    """These are no entries of the tuple, which programs unpack."""

    device_bytes: int  # of the largest batch, on each device
    reused_cells: int  # which `seconds` leaves out


@shows_settings
def estimate(
    algorithm: Algorithms,
    *,
    stages: bool = False,
    every: int | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    reuse: Result | None = None,
    chunk_cells: int | None = None,
    **settings: Unpack[Keywords[Axis]],
) -> Estimate:
    """Validate a sweep, and time an evenly spread sample of its cells. The arguments are those of `sweep`.

    An `output` is checked, and not written. Runs too long to sample are cut short, so cells that
    would diverge or settle later count in full.
    """
    given, reuse = reclaim(algorithm, settings, "reuse", reuse)
    plan = Plan(read_study(algorithm, given, stages=stages, every=every, grid=True))
    path, overwrite = None if output is None else result_path("output", output), read_flag("overwrite", overwrite)
    plan, reused = with_earlier(plan, reuse, path, overwrite)
    if path is not None:
        check_output(plan, path, overwrite)
    reused_cells = reused.cells if reused else 0
    machine, chunk = plan.machine, chunk_shape(plan, read_chunk_cells(chunk_cells))
    if path and is_store(path) and (overwrite or not is_zarr(path)):
        check_chunks(plan, chunk)
    trial = trial_of(plan)
    trial.compute(False)
    started = time.perf_counter()
    trial.compute(False)
    elapsed = time.perf_counter() - started

    batch = max(
        task.job.on(machine).batch_bytes(task.job.on(machine).layout(task.by_seed))
        for group in plan.groups
        for task in group.tasks
    )
    figures = Estimate(
        cells=plan.grid.cells,
        engines=tuple(dict.fromkeys(route.describe() for route in plan.routes)),
        device=machine.describe(),
        chunks=count_chunks(plan, chunk),
        result_bytes=plan.grid.cells * plan.cell_bytes,
        working_bytes=machine.cores * batch + _CHUNKS_IN_FLIGHT * math.prod(chunk) * plan.cell_bytes,
        seconds=float(elapsed * plan.duration / trial.duration * (1 - reused_cells / plan.grid.cells)),
        sampled_share=float(trial.seconds / plan.seconds),
    )
    figures.device_bytes, figures.reused_cells = machine.workers * batch, reused_cells
    return figures
