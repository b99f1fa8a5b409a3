"""Computes regions of a grid, batch by batch, on a pool of threads.

`plan.py` makes a `Runner`, which `_results` feeds with the whole grid or with the chunks of a store. `grid.py` says
which cells share a job, and `job.py` runs each batch.
"""

import math
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from itertools import islice
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .._backends.batching import BatchPlan, Machine, plan_threads
from .._config.variables import Variable
from .._process import single_threaded_blas
from .._status import Status
from .._waiting import result_of
from .devices import numerics
from .grid import Grid, Group, Region, region_shape
from .job import Arrays, Checkpointing

_HUGE_PAGE = 1 << 21  # bytes

# Copies the results that exist already into the arrays of a region, and returns a mask of the cells still to compute.
Prefill = Callable[[Region, Arrays], np.ndarray]


class PendingRegion(NamedTuple):
    """A region whose batches have been submitted."""

    region: Region
    arrays: Arrays
    batches: list[Future[None]]

    def result(self) -> Arrays:
        """Wait for the batches, and return the values of the region."""
        for batch in self.batches:
            result_of(batch)
        return self.arrays | {"diverged": self.arrays["status"] == int(Status.DIVERGED)}


def progress_bar(total: float, shown: bool, label: str = "") -> tqdm:
    """Return a bar that appears only once the work has proved long, and writes seldom into a log file."""
    return tqdm(
        total=total,
        desc=label,
        disable=not shown,
        delay=3,
        mininterval=0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10,
        bar_format="{l_bar}{bar}| {elapsed}, {remaining} left",
    )


class Runner:
    """The pool of threads that computes regions of a grid.

    Use it as a context manager: leaving it, also by an interrupt, drops all work not yet done.
    """

    def __init__(
        self, grid: Grid, variables: Mapping[str, Variable], machine: Machine, bar: tqdm, prefill: Prefill | None = None
    ) -> None:
        self._grid = grid
        self._variables = variables
        self._machine = machine
        self._bar = bar
        self._prefill = prefill
        self._cancelled = threading.Event()
        self._bar_lock = threading.Lock()
        self._exit = ExitStack()
        jobs = [job for group in grid.groups(grid.whole) for job in group.job.with_companions]
        self._threads = plan_threads([job.program for job in jobs], jobs[0].dtype, machine)

    def __enter__(self) -> "Runner":
        self._pool = ThreadPoolExecutor(self._threads.workers, thread_name_prefix="manifold-dyn")
        if self._threads.call_blas:
            self._exit.enter_context(single_threaded_blas())
        return self

    def __exit__(self, *_: object) -> None:
        self._cancelled.set()
        self._pool.shutdown(wait=False, cancel_futures=True)
        self._exit.close()
        self._bar.close()

    def start(self, region: Region, checkpointing: Checkpointing | None = None) -> PendingRegion:
        """Submit the batches of a region, and return at once. `checkpointing` is for a region of one cell."""
        arrays = {
            name: _empty(region_shape(region) + variable.record, variable.dtype)
            for name, variable in self._variables.items()
            if name != "diverged"
        }
        groups = list(self._grid.groups(region))
        if self._prefill is not None:
            left = self._prefill(region, arrays)
            groups = [part for group in groups for part in group.among(left)]
            self._report(left.size - int(left.sum()))
        futures = []
        for group in groups:
            for task in group.tasks:
                plan = task.job.batch_plan(task.by_seed, self._machine)
                hooks = checkpointing if task.job is group.job else None
                for cells in plan.batches():
                    futures.append(self._pool.submit(self._run_batch, arrays, region, task, cells, plan, hooks))
        return PendingRegion(region, arrays, futures)

    def stream(self, regions: Iterable[Region]) -> Iterator[tuple[Region, Arrays]]:
        """Yield each region with its values, in order. The next ones compute while the caller stores one."""
        waiting: deque[PendingRegion] = deque()
        for region in regions:
            waiting.append(self.start(region))
            while sum(max(1, len(later.batches)) for later in islice(waiting, 1, None)) >= self._threads.workers:
                yield waiting[0].region, waiting.popleft().result()
        while waiting:
            yield waiting[0].region, waiting.popleft().result()

    def _run_batch(
        self,
        arrays: Arrays,
        region: Region,
        group: Group,
        cells: range,
        plan: BatchPlan,
        checkpointing: Checkpointing | None,
    ) -> None:
        """Compute these cells of a group into the arrays of their region."""
        shape, count = region_shape(region), len(cells)
        by_cell = {name: self._variables[name].by_cell(array, math.prod(shape)) for name, array in arrays.items()}
        # In the common case the batch is consecutive in those arrays, and is written straight into them.
        in_place = cells.step == 1 and group.is_contiguous(shape)
        if in_place:
            first = group.first_flat_index(shape) + cells.start
            into = {name: array[first : first + count] for name, array in by_cell.items()}
        else:
            into = {name: np.empty_like(array[:count]) for name, array in by_cell.items()}
        varying = self._grid.varying_columns(region, group, cells)
        written: set[str] = set()
        with numerics(group.job.dtype, self._machine):
            for names, progress in group.job.run(varying, into, plan, checkpointing):
                if self._cancelled.is_set():
                    return
                written.update(names)
                self._report(count * progress * group.work_fraction)
        if not in_place:
            indices = group.flat_indices(shape, cells)
            for name in written:
                by_cell[name][indices] = into[name]

    def _report(self, cells: float) -> None:
        with self._bar_lock:
            if not self._cancelled.is_set() and not self._bar.disable:
                self._bar.update(min(cells, self._bar.total - self._bar.n))


def _empty(shape: tuple[int, ...], dtype: str) -> np.ndarray:
    """Allocate an array, aligned to huge pages if it fills one.

    NumPy asks for such pages only from twice that size, and does not align.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _HUGE_PAGE:
        return np.empty(shape, dtype)
    raw = np.empty(size + _HUGE_PAGE, np.uint8)
    return raw[-raw.ctypes.data % _HUGE_PAGE :][:size].view(dtype).reshape(shape)
