"""Defines `sweep`, which computes a grid of runs, and its companions `estimate` and `join_hosts`."""

import math
import os
import time
from concurrent.futures import Executor
from itertools import chain, islice
from typing import NamedTuple, Unpack

import jax
import numpy as np
import xarray as xr

from .._compat import results as earlier_releases
from .._config.experiment import SweepSpec
from .._config.keywords import Algorithms, Keywords, Numbers, documents_settings
from .._config.parse import parse_sweep, split_argument
from .._errors import BadType, BadValue
from .._execution.launchers import Rank, choose_gpus, given_rank, launched_task, pod_workers, take_gpus
from .._execution.plan import Plan
from .._execution.rendezvous import meet, share_stores_as
from .._execution.workload import check_chunks, chunk_shape, count_chunks, read_chunk_cells, trial_of
from .._files.formats import EAGER_BYTES, open_result, write_computed
from .._files.paths import as_location, is_store, prepared_output
from .._files.urls import Location
from .._results.backends import backends_of
from .._results.labelling import count_failures, label, warn_of_failures
from .._results.resume import check_new_output, check_output, fill_store, is_resumed
from .._results.reuse import Reuse
from .._values import read_flag
from .results import Result, as_result


@documents_settings
def sweep(
    algorithm: Algorithms,
    *,
    stages: bool = False,
    every: int | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    reuse: Result | None = None,
    shard: tuple[int, int] | None = None,
    chunk_cells: int | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **settings: Unpack[Keywords[Numbers]],
) -> xr.Dataset:
    """Run every combination of the settings that are given as sequences, and return the final values.

    Args:
        algorithm: a name such as "gd", "specgd" or "muon", or any other algorithm that `simulate` takes. A list of
            them, or a dict from labels to them, becomes the dimension `algorithm`.
        stages: add the stage times `t1a`, `t1`, `t2a` and `t2`.
        every: keep each cell's history at every n-th step, over a dimension `step`.
        output: a path or a URL, such as "s3://bucket/grid.zarr", ending in .zarr, .nc or .csv. A Zarr store is written
            chunk by chunk, and the same call again computes only what it lacks. A result of over 256 MB stays there,
            and is read as it is indexed.
        overwrite: replace what is at `output`, and start afresh.
        reuse: an earlier sweep, or its path. The cells that it shares with this one are not computed again.
        shard: (index, count), counted from 0, to compute only this share of a Zarr store.
        chunk_cells: the most cells in a chunk of a new store, or in a task of the executor.
        executor: a `concurrent.futures.Executor`, such as Dask's `client.get_executor()` or a pool of spawned
            processes. Its workers compute the chunks on their own devices, and this process collects and stores them.
        progress: show a bar on standard error once the sweep proves long.
        **settings: the problem and how to compute it, as listed below. Each number, `engine`, `schedule` and each
            option of an algorithm may be a sequence, which becomes a dimension of that name. A sequence of `times`
            becomes the dimension `time`. A number may also be a formula of the others and of axes of your own, as in
            `eta="kappa/sqrt(d)", axes={"kappa": [1, 2]}`.

    Returns:
        A Dataset with the signal `a`, the spike `b`, the bulk `c`, `mass`, `loss`, `alignment`, `diverged` and `status`
        of each cell. The settings that do not vary are its attributes.

    Raises:
        ValueError, TypeError: before anything is computed, for a setting that is unknown, out of range or of no effect,
            or for an `output` that holds something else.

    Example:
        >>> grid = md.sweep(["gd", "specgd"], d=300, lam=[1, 10, 100], eta=[1e-3, 1e-2], steps=1000)
        >>> dict(grid.sizes)
        {'algorithm': 2, 'lam': 3, 'eta': 2}
    """
    given, reuse = split_argument(algorithm, settings, "reuse", reuse)
    given, executor = split_argument(algorithm, given, "executor", executor)
    spec = parse_sweep(algorithm, given, stages=stages, every=every, grid=True)
    overwrite, shard = read_flag("overwrite", overwrite), _read_shard(shard)
    chunk_cells = read_chunk_cells(chunk_cells)
    path = None if output is None else prepared_output(output)
    if executor is not None and path is not None:  # the first worker may be long in coming
        check_new_output(path, overwrite)
    plan = Plan(spec) if executor is None else _remote_plan(spec, executor, chunk_cells)
    plan, reused = _with_earlier_results(plan, reuse, path, overwrite)
    if path is not None and is_store(path):
        result, failed = fill_store(plan, path, chunk_shape(plan, chunk_cells), overwrite, shard, progress, reused)
        warn_of_failures(failed, plan.grid.cells)
        return result
    if shard is not None:
        raise BadValue(f"shard={shard} needs an output ending in .zarr, which all shards fill")
    if path is not None:
        check_output(plan, path, overwrite)
    arrays = plan.compute(progress, reused.fill if reused else None)
    result = label(plan, "sweep", arrays)
    result.attrs |= reused.attrs if reused else {}
    warn_of_failures(count_failures(plan, arrays["status"]), plan.grid.cells)
    if path is not None:
        write_computed(result, path, overwrite)
    return result


def _remote_plan(spec: SweepSpec, executor: Executor, chunk_cells: int | None) -> Plan:
    from .._execution.remote import RemotePlan

    if not isinstance(executor, Executor):
        hint = "; pass client.get_executor()" if hasattr(executor, "get_executor") else ""
        raise BadType(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}{hint}")
    return RemotePlan(spec, executor, chunk_cells)


def _with_earlier_results(
    plan: Plan, reuse: Result | None, output: Location | None, overwrite: bool
) -> tuple[Plan, Reuse | None]:
    """Return the plan that goes with what was computed before, and the cells to take from `reuse`."""
    earlier = None if reuse is None else as_result("reuse", reuse)
    source = reuse
    if isinstance(reuse, xr.Dataset):  # a large one is read from its file as the sweep goes
        source = reuse.encoding.get("source") if reuse.nbytes > EAGER_BYTES else None
    if source and output is not None and as_location("reuse", source).resolve() == output.resolve():
        raise BadValue(f"reuse and output are both {source}; the wider grid needs a name of its own")
    store = output if is_resumed(output, overwrite) else None
    plan = earlier_releases.plan_as_begun(plan, lambda: open_result(store) if store else earlier)
    if earlier is None:
        return plan, None
    reused = Reuse(plan, earlier, "the earlier result" if isinstance(reuse, xr.Dataset) else str(reuse))
    if reused.cells:
        plan.earlier_backends |= backends_of(earlier)
    return plan, reused


def _read_shard(shard: object) -> tuple[int, int] | None:
    if shard is None:
        return None
    if isinstance(shard, tuple | list) and len(shard) == 2:
        index, count = (int(n) if isinstance(n, str) and n.strip().isdecimal() else n for n in shard)
        if isinstance(index, int | np.integer) and isinstance(count, int | np.integer) and 0 <= index < count:
            return int(index), int(count)
        shard = index, count
    raise BadValue(f"shard={shard!r} must be (index, count), whole numbers with 0 <= index < count")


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
    """What a sweep would cost.

    `backends`, `device_bytes` and `reused_cells` are attributes only, so that unpacking the tuple keeps working.
    """

    backends: tuple[str, ...]  # that would compile its jobs, such as "native"
    device_bytes: int  # of the largest batch, on each device
    reused_cells: int  # which `seconds` leaves out


@documents_settings
def estimate(
    algorithm: Algorithms,
    *,
    stages: bool = False,
    every: int | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    reuse: Result | None = None,
    chunk_cells: int | None = None,
    **settings: Unpack[Keywords[Numbers]],
) -> Estimate:
    """Check a sweep, and estimate its time and memory from an evenly spread sample of its cells.

    Runs that are too long to sample are cut short, so cells that would diverge or settle later count in full.

    Args:
        algorithm: one algorithm or several, as in `sweep`.
        stages: whether the sweep would find the stage times.
        every: the steps between two records of each cell's history, if it would keep one.
        output: where it would write. The path is tried with an empty file, and no result is written.
        overwrite: whether it would replace what is at `output`.
        reuse: an earlier sweep, or its path, whose cells it would not compute again.
        chunk_cells: the most cells in a chunk of a new store.
        **settings: those of `sweep`, as listed below.

    Returns:
        A named tuple of `cells`, `engines`, `device`, `chunks`, `result_bytes`, `working_bytes`, `seconds` (without
        compiling and writing) and `sampled_share`. It also has the attributes `backends`, `device_bytes` and
        `reused_cells`.

    Example:
        >>> cost = md.estimate("gd", d=300, lam=[1, 10, 100], eta=[1e-3, 1e-2], steps=1000)
        >>> cost.cells, cost.engines
        (6, ('reduced (three-coordinates)',))
    """
    given, reuse = split_argument(algorithm, settings, "reuse", reuse)
    plan = Plan(parse_sweep(algorithm, given, stages=stages, every=every, grid=True))
    path, overwrite = None if output is None else prepared_output(output), read_flag("overwrite", overwrite)
    plan, reused = _with_earlier_results(plan, reuse, path, overwrite)
    if path is not None:
        check_output(plan, path, overwrite)
    reused_cells = reused.cells if reused else 0
    machine, chunk = plan.machine, chunk_shape(plan, read_chunk_cells(chunk_cells))
    if is_store(path) and not is_resumed(path, overwrite):
        check_chunks(plan, chunk)
    trial = trial_of(plan)
    trial.compute(False)
    started = time.perf_counter()
    trial.compute(False)
    elapsed = time.perf_counter() - started

    batch_plans = [task.job.batch_plan(task.by_seed, machine) for group in plan.groups for task in group.tasks]
    batch = max(each.device_bytes() for each in batch_plans)
    at_once = len(list(islice(chain.from_iterable(each.batches() for each in batch_plans), machine.workers)))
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
    figures.device_bytes, figures.reused_cells = at_once * batch, reused_cells
    figures.backends = tuple(sorted({task.job.backend(machine).name for group in plan.groups for task in group.tasks}))
    return figures


def join_hosts(
    coordinator: str | None = None, num_processes: int | None = None, process_id: int | None = None
) -> tuple[int, int]:
    """Share each later sweep to a .zarr output with the other processes of this `srun`, `mpirun` or TPU pod.

    Call it before JAX computes anything, in the place of `jax.distributed.initialize`. No connection stays open, so
    the others finish the store if one dies. For the whole process, it chooses this task's share of the host's GPUs
    and has JAX take their memory on demand. In a process that was started alone, it does neither.

    Args:
        coordinator: "HOST:PORT" of process 0, to meet through `jax.distributed` first. Without it nobody waits,
            except on a TPU pod.
        num_processes: how many there are, where no launcher says so.
        process_id: which this one is, counted from 0.

    Returns:
        This process's index, and the number of processes.

    Example:
        >>> md.join_hosts()
        (0, 1)
    """
    given = given_rank(coordinator, num_processes, process_id)
    if jax.distributed.is_initialized():  # the caller's own connection, and choice of devices
        rank = given or Rank(jax.process_index(), jax.process_count())
    else:
        task = launched_task(os.environ)
        rank = given or task.overall
        if max(rank.total, task.overall.total) > 1:
            take_gpus(choose_gpus(task.on_host, os.environ))
        if coordinator is not None or (given is None and pod_workers(os.environ)):
            rank = meet(coordinator, given)
    share_stores_as(rank)
    return rank.own, rank.total
