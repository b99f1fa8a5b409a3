"""What a sweep would cost."""

import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._sweeps.devices import tile_bytes
from .._sweeps.grid import blocks
from .plan import Plan
from .request import read_request
from .resume import chunk_shape

_TRIAL_SECONDS = 1.0
_CHUNKS_IN_FLIGHT = 3


class Estimate(NamedTuple):
    cells: int
    engines: tuple[str, ...]  # such as "reduced (three-coordinates)"
    device: str
    chunks: int  # of a new Zarr store
    result_bytes: int  # in memory, or in a store
    working_bytes: int  # of arrays while a store is filled, beside what JAX itself takes
    seconds: float  # of computing in one process, without compiling and writing
    sampled_share: float  # of the whole work, that was timed


def estimate(
    algorithm: Any,
    *,
    stages: bool = False,
    every: int | None = None,
    chunk_cells: int | None = None,
    **settings: Any,
) -> Estimate:
    """Validate a sweep, and time an evenly spread sample of its cells. The arguments are those of `sweep`.

    Runs too long to sample are cut short, so cells that would diverge or settle later count in full.
    """
    plan = Plan(read_request(algorithm, settings, stages=stages, every=every, grid=True))
    machine, chunk = plan.machine, chunk_shape(plan, chunk_cells)
    trial = _trial(plan)
    trial.compute(False)
    started = time.perf_counter()
    trial.compute(False)
    elapsed = time.perf_counter() - started

    def batch_bytes(job: Any, cells: int) -> int:
        layout = job.layout(cells, machine)
        return tile_bytes(job.program.cost, layout.cells, plan.dtype)

    batch = max(batch_bytes(group.job, min(group.cells, math.prod(chunk))) for group in plan.groups)
    return Estimate(
        cells=plan.grid.cells,
        engines=tuple(dict.fromkeys(route.describe() for route in plan.routes)),
        device=machine.describe(),
        chunks=len(blocks(plan.grid.shape, chunk)),
        result_bytes=plan.grid.cells * plan.cell_bytes,
        working_bytes=machine.workers * batch + _CHUNKS_IN_FLIGHT * math.prod(chunk) * plan.cell_bytes,
        seconds=float(elapsed * plan.seconds / trial.seconds),
        sampled_share=float(trial.seconds / plan.seconds),
    )


def _trial(plan: Plan) -> Plan:
    """The same request on thinned axes, and with fewer steps if that is still too long."""
    request, machine = plan.request, plan.machine
    budget = _TRIAL_SECONDS * machine.workers * len(machine.devices) * machine.speed
    widest = max(group.job.layout(group.cells, machine).lanes.width for group in plan.groups)
    cells = max(widest * machine.workers * len(machine.devices), plan.grid.cells * budget / plan.seconds)
    cells = min(cells, (1 << 27) / plan.cell_bytes) / len(request.algorithms)

    sizes = {name: len(values) for name, values in request.axes.items() if name != "algorithm"}
    while math.prod(sizes.values()) > max(1, 2 * cells):
        # Thin the axes that split jobs first, then the leading ones: neighbours in a tile stay neighbours.
        name = next(n for n in sorted(sizes, key=lambda n: n not in plan.grid.labels) if sizes[n] > 1)
        roomy = [n for n in sizes if sizes[n] > 8]
        name = name if name in plan.grid.labels or not roomy else roomy[0]
        sizes[name] = -(-sizes[name] // 2)
    axes = dict(request.axes)
    for name, size in sizes.items():
        axes[name] = axes[name][((np.arange(size) + 0.5) * len(axes[name]) / size).astype(int)]
    trial = Plan(replace(request, axes=axes))
    if request.is_flow or trial.seconds <= 3 * budget:
        return trial
    longest = int(request.values("steps").max())
    steps = min(longest, max(10, int(longest * budget / trial.seconds)))
    axes.pop("steps", None)
    return Plan(replace(request, axes=axes, fixed={**request.fixed, "steps": steps}))
