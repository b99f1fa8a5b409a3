"""Computes a sweep on the workers of a `concurrent.futures.Executor`, with one task for each chunk.

`RemotePlan` stands in for a `Plan`, so the caller labels and stores the chunks as it does its own. The executor decides
where each task runs, and whether it runs again if its worker dies. `workers.py` has what is sent and what answers it.
"""

import math
import sys
import time
import warnings
from collections.abc import Generator, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import closing, suppress
from itertools import islice
from typing import Self

import numpy as np
from tqdm import tqdm

from .._backends.batching import Machine
from .._config.experiment import SweepSpec
from .._errors import BadValue
from .._waiting import SLICE_SECONDS, wait_for
from . import limits
from .devices import host_machine, local_machine
from .grid import Region, region_shape, regions
from .job import Arrays, Checkpointing
from .plan import Plan
from .runner import Prefill, progress_bar
from .workers import MissingModule, PickledSweep, Reply, Worker, describe, is_users_module
from .workload import chunk_shape

_TASKS_PER_WORKER = 2  # in flight, so that it has the next while the caller stores the last
_COUNT_SECONDS = 5  # between two looks at the number of workers
_SILENT_SECONDS = 20  # after this long, the caller says that no worker has answered yet


class RemotePlan(Plan):
    """A sweep that an executor computes. It is planned here too, for the devices of the first worker to answer."""

    def __init__(self, sweep: SweepSpec, executor: Executor, chunk_cells: int | None) -> None:
        self._executor = executor
        self._chunk_cells = chunk_cells
        self._pickled, self._first = _first_contact(sweep, executor)
        super().__init__(sweep, machine=_stand_in(self._first))
        self.processes, self._counted = _count_workers(executor), time.monotonic()
        self._seen: set[str] = set()
        self._backends: set[str] = set()
        self._accept(self._first)

    def with_sweep(self, sweep: SweepSpec) -> Self:
        return type(self)(sweep, self._executor, self._chunk_cells)

    @property
    def backends_in_use(self) -> set[str]:
        return self.earlier_backends | self._backends

    def check_fits_in_memory(self) -> None:
        limits.check_result_fits(self.grid.cells, self.grid.cells * self.cell_bytes)

    def stream(
        self, chunks: Iterable[Region], bar: tqdm, prefill: Prefill | None = None
    ) -> Generator[tuple[Region, Arrays], None, None]:
        """Yield each chunk with its values as it arrives. Closing the generator cancels those in flight."""
        waiting = iter(chunks)
        in_flight: dict[Future[Reply | str], Region] = {}
        try:
            while True:
                for region in islice(waiting, max(0, self._most_in_flight() - len(in_flight))):
                    in_flight[self._submit(region, prefill)] = region
                if not in_flight:
                    return
                wait(in_flight, SLICE_SECONDS, FIRST_COMPLETED)
                done = [future for future in in_flight if future.done()]  # `wait` misses those that a shutdown cancels
                for future in sorted(done, key=_has_failed):  # so that a failure loses no chunk that has arrived
                    region = in_flight.pop(future)
                    arrays = self._values_of(_reply_of(future))
                    if prefill is not None:
                        prefill(region, arrays)
                    bar.update(math.prod(region_shape(region)))
                    yield region, arrays
        finally:
            for future in in_flight:
                future.cancel()
            bar.close()

    def compute(
        self, progress: bool, prefill: Prefill | None = None, checkpointing: Checkpointing | None = None
    ) -> Arrays:
        self.check_fits_in_memory()
        whole = self._empty(self.grid.whole)
        chunks = regions(self.grid.shape, chunk_shape(self, self._chunk_cells))
        with closing(self.stream(chunks, progress_bar(self.grid.cells, progress), prefill)) as stream:
            for region, arrays in stream:
                for name, array in whole.items():
                    array[region] = arrays[name]
        return whole

    def _most_in_flight(self) -> int:
        """Return how many tasks may be out. An executor that does not tell its size gets more as workers answer."""
        if time.monotonic() > self._counted + _COUNT_SECONDS:
            self.processes, self._counted = _count_workers(self._executor), time.monotonic()
        return _TASKS_PER_WORKER * (self.processes or len(self._seen) + 1)

    def _submit(self, region: Region, prefill: Prefill | None) -> Future[Reply | str]:
        """Start the task for those cells of a chunk that `prefill` lacks. The future holds any failure to do so."""
        wanted = None if prefill is None else prefill(region, {})
        settled: Future[Reply | str] = Future()
        if wanted is not None and not wanted.any():
            settled.set_result(Reply(self._first, self._empty(region), set()))
            return settled
        try:
            return self._executor.submit(self._pickled.task(region, wanted))
        except Exception as error:  # as from a pool that has broken, whose finished chunks are still to be stored
            settled.set_exception(error)
            return settled

    def _empty(self, region: Region) -> Arrays:
        return {name: np.empty(region_shape(region) + x.record, x.dtype) for name, x in self.variables.items()}

    def _values_of(self, reply: Reply) -> Arrays:
        self._accept(reply.worker)
        self._backends |= reply.backends
        return {name: np.require(array, requirements="W") for name, array in reply.arrays.items()}

    def _accept(self, worker: Worker) -> None:
        """Refuse a worker whose cells would not be those that the result says it has."""
        if worker.name in self._seen:
            return
        own = describe(self)  # this process's libraries and code, planned for the first worker's devices
        if worker.reductions != own.reductions:
            raise BadValue(
                f"{worker.name} would compute on {', '.join(worker.reductions)}, and others on "
                f"{', '.join(own.reductions)}, since their memory differs; choose for all with engine= or reduction="
            )
        if worker.code != own.code:
            cause = "" if worker.libraries == own.libraries else f", or {worker.libraries} trace it otherwise"
            raise BadValue(
                f"{worker.name} has other code for your optimizer, rule, schedule or observer{cause}. "
                f"Give it your current files and {own.libraries}, and start it again"
            )
        if worker.libraries != own.libraries:
            message = f"{worker.name} has {worker.libraries}, but the result records those here, {own.libraries}"
            warnings.warn(f"{message}. Rounding and a seed's draws may differ", RuntimeWarning, stacklevel=2)
        self._seen.add(worker.name)


def _first_contact(sweep: SweepSpec, executor: Executor) -> tuple[PickledSweep, Worker]:
    """Have one worker plan the sweep, and return the pickle that it could load, with the worker's description.

    If the worker cannot import a module of the user's, the sweep is sent again with that module pickled by value.
    """
    by_value: set[str] = set()
    while True:
        pickled = PickledSweep.of(sweep, by_value)
        future = executor.submit(pickled.task())
        try:
            if not wait_for(future, _SILENT_SECONDS):
                print("waiting for a worker of the executor to answer", file=sys.stderr, flush=True)
                wait_for(future)
            return pickled, _reply_of(future).worker
        except MissingModule as error:
            if error.module in by_value or not is_users_module(error.module):
                raise
            by_value.add(error.module)
        finally:
            future.cancel()


def _has_failed(future: Future[Reply | str]) -> bool:
    return future.cancelled() or future.exception() is not None or isinstance(future.result(), str)


def _reply_of(future: Future[Reply | str]) -> Reply:
    """Return the reply to a task that is done, or raise the error of the worker or the executor."""
    if future.cancelled():
        raise ConnectionError("the executor has cancelled a task, as it does when it is shut down or loses its cluster")
    reply = future.result()
    if isinstance(reply, str):
        raise BadValue(reply)
    return reply


def _stand_in(worker: Worker) -> Machine:
    """Return a machine with the worker's sizes, on whose local device the sweep is traced and never run."""
    device = (host_machine() or local_machine()).devices[0]
    devices = (device,) * worker.devices
    return Machine(devices, worker.platform, worker.threads, worker.memory, device_kind=worker.device_kind)


def _count_workers(executor: Executor) -> int:
    """Return how many workers an executor has now, or 0 if it does not tell. The interface has no such question."""
    with suppress(Exception):  # a cluster that is gone shows in the tasks
        client = getattr(executor, "_client", None)  # Dask's
        return int(getattr(executor, "_max_workers", 0) if client is None else len(client.nthreads()))
    return 0
