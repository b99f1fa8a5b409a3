"""Computes a sweep into a Zarr store: creates the store or checks the one that is there, and fills what it lacks."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from .._analysis.edge import beyond_edge, has_beyond_edge
from .._config.variables import BEYOND_EDGE_VARIABLE
from .._errors import BadValue
from .._execution.grid import Region, region_shape
from .._execution.job import Arrays
from .._execution.plan import Plan
from .._execution.rendezvous import Share, own_share
from .._execution.runner import progress_bar
from .._execution.workload import check_chunks
from .._files.formats import EAGER_BYTES, check_result_destination, copy_backends_to_attrs, open_result, store_backends
from .._files.paths import check_writable, is_store, is_zarr, prepared_output
from .._files.urls import Location
from .._status import BEYOND_EDGE
from .backends import can_record_backends
from .compatibility import ADVICE, Wording, check_same_sweep, check_same_values
from .labelling import count_failures, frame, label
from .metadata import spec_of
from .reuse import Reuse

if TYPE_CHECKING:
    from .store import Store  # zarr is slow to import


def is_resumed(path: Location | None, overwrite: bool) -> bool:
    """Return whether an output is a store that exists already, and is to be kept."""
    return path is not None and is_store(path) and is_zarr(path) and not overwrite


def check_new_output(path: Location, overwrite: bool) -> None:
    """Refuse an output that could not be created. A store that exists passes, even if it has only just appeared."""
    with _unless_store_appears(path, overwrite):
        if not is_resumed(path, overwrite):
            check_result_destination(path, overwrite)


@contextmanager
def _unless_store_appears(path: Location, overwrite: bool) -> Iterator[None]:
    """Drop the error of a block if another process has created the store meanwhile, or has begun to."""
    try:
        yield
    except (OSError, ValueError):
        if not is_resumed(prepared_output(path), overwrite):
            raise


def check_output(plan: Plan, path: Location, overwrite: bool) -> None:
    """Make the refusals of a sweep's output that need no computing, and write nothing."""
    if not is_store(path):
        plan.check_fits_in_memory()
    if is_resumed(path, overwrite):
        check_same_sweep(path, spec_of(frame(plan, "sweep")))
    else:
        check_result_destination(path, overwrite)


def fill_store(
    plan: Plan,
    path: Location,
    chunk: tuple[int, ...],
    overwrite: bool,
    shard: tuple[int, int] | None,
    progress: bool,
    reuse: Reuse | None,
) -> tuple[xr.Dataset, int]:
    """Compute this process's missing chunks. Return the result, and how many of the new cells failed."""
    from .store import Store

    share = own_share(shard)
    reuse_attrs = reuse.attrs if reuse else {}
    empty = frame(plan, "sweep").assign_attrs(reuse_attrs)
    if overwrite and share.total > 1:
        raise BadValue(
            f"overwrite cannot go with shards or several hosts: each of the {share.total} would erase the others' "
            "work. Delete the store first; or, if it is this process's alone, give --shard 0/1 (shard=(0, 1))"
        )
    if not is_resumed(path, overwrite):
        _create(plan, path, empty, chunk, overwrite)
    wanted = spec_of(empty)
    found = check_same_sweep(path, wanted)
    store = Store(path, writable=True)
    if lost := [name for name in plan.variables if name not in found]:
        raise BadValue(f"{path} is damaged: it has lost its variable {lost[0]!r}; {ADVICE}")
    check_same_values(plan, store, spec_of(found), wanted, Wording())
    store.drop_abandoned_files()

    copy = _MemoryCopy(plan, store)
    missing = _missing_regions(store, share, copy.keep)
    if missing or any(True for _ in _work_order(store, share, [])):  # a finished store may be read-only
        check_writable(path)
    # Each is read again, as another process may just have written it.
    store.discard([region for region in missing if store.is_written(region) and store.read_intact(region) is None])
    failed, records_backends = 0, can_record_backends(empty)
    bar = progress_bar(sum(math.prod(region_shape(region)) for region in missing), progress)
    with closing(plan.stream(_work_order(store, share, missing), bar, reuse.fill if reuse else None)) as chunks:
        for region, arrays in chunks:
            if records_backends:
                store.add_backends(plan.backends_in_use)
            store.write(region, _with_beyond_edge(plan, empty, region, arrays))
            failed += count_failures(plan, arrays["status"])
            copy.keep(region, arrays)
    if store.is_complete():  # so that the metadata does not change under other writers
        copy_backends_to_attrs(path)
    if (whole := copy.complete()) is None:
        return open_result(path), failed
    plan.earlier_backends = store_backends(path)
    result = label(plan, "sweep", whole).assign_attrs(reuse_attrs)
    if BEYOND_EDGE not in found:  # a store that an earlier release began lacks it, and the result matches the store
        result = result.drop_vars(BEYOND_EDGE, errors="ignore")
    return result, failed


def _with_beyond_edge(plan: Plan, empty: xr.Dataset, region: Region, arrays: Arrays) -> Arrays:
    """Add the variable `beyond_edge` to a region's arrays. A store that an earlier release began ignores it."""
    if not has_beyond_edge(plan.sweep.spec):
        return arrays
    axes = plan.sweep.axes
    status = xr.Variable(plan.variables["status"].dims(axes, plan.sweep.first.record_dim), arrays["status"])
    return arrays | {BEYOND_EDGE: beyond_edge(empty.isel(dict(zip(axes, region, strict=True))), status).values}


class _MemoryCopy:
    """The values of a small store. They are returned from memory, so that they stay if the store is replaced."""

    def __init__(self, plan: Plan, store: "Store") -> None:
        self._store = store
        self._unseen = {str(region): region for region in store.regions}
        self._pending = {name: np.asarray(x.pending, x.dtype) for name, x in plan.variables.items()}
        self._arrays: Arrays = {}
        if plan.grid.cells * plan.cell_bytes <= EAGER_BYTES:
            self._arrays = {name: np.empty(plan.grid.shape + x.record, x.dtype) for name, x in plan.variables.items()}

    def keep(self, region: Region, arrays: Arrays) -> None:
        self._unseen.pop(str(region))
        for name, array in self._arrays.items():
            array[region] = arrays[name]

    def complete(self) -> Arrays | None:
        """Read the other processes' chunks, and return all values. Return None for a store that is too large."""
        if self._arrays:
            with suppress(ValueError):  # another shard's chunk is damaged, and is for that shard to repair
                for region in list(self._unseen.values()):
                    self.keep(region, self._store.read(region) if self._store.is_written(region) else self._pending)
                return self._arrays
        return None


def _create(plan: Plan, path: Location, empty: xr.Dataset, chunk: tuple[int, ...], overwrite: bool) -> None:
    from .store import create_store

    check_chunks(plan, chunk)
    variables = plan.variables | ({BEYOND_EDGE: BEYOND_EDGE_VARIABLE} if has_beyond_edge(plan.sweep.spec) else {})
    with _unless_store_appears(path, overwrite):
        check_result_destination(path, overwrite)
        create_store(path, empty, variables, list(plan.sweep.axes), plan.sweep.first.record_dim, chunk, overwrite)


def _missing_regions(store: "Store", share: Share, keep: Callable[[Region, Arrays], None]) -> list[Region]:
    """Return this process's own chunks that are pending or damaged, and hand each of its others to `keep`."""
    missing = []
    for region in store.regions[share.own :: share.total]:
        if store.is_written(region) and (arrays := store.read_intact(region)) is not None:
            keep(region, arrays)
        else:
            missing.append(region)
    return missing


def _work_order(store: "Store", share: Share, own: list[Region]) -> Iterator[Region]:
    """Yield the process's own chunks, and then those that the others have not reached, from the far end of each share.

    So hosts finish together, and the sweep outlives one that dies.
    """
    regions = list(own)
    if share.helps_others:
        for offset in range(1, share.total):
            regions += reversed(store.regions[(share.own + offset) % share.total :: share.total])
    return (region for region in regions if not store.is_written(region))
