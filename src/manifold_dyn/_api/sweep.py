"""A grid of runs, in memory or into a store."""

import os
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr

from .._errors import BadValue
from .._experiment.keywords import Algorithms, Axis, Keywords, shows_settings
from .._experiment.reading import read_study, reclaim
from .._files.destination import is_store, result_path
from .._files.formats import EAGER_BYTES, write_computed
from .._files.text import as_path
from .._planning.chunks import chunk_shape, read_chunk_cells
from .._planning.plan import Plan
from .._results.labelling import count_failures, label, warn_of_failures
from .._results.resume import check_output, fill_store
from .._results.reuse import Reuse
from .._results.sameness import as_begun
from .._values import read_flag
from .storage import Result, as_result


@shows_settings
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
    progress: bool = True,
    **settings: Unpack[Keywords[Axis]],
) -> xr.Dataset:
    """Run every combination of the settings that are given as sequences, and return the final values.

    Args:
        algorithm: as in `simulate`; or a list of those, or a dict from labels to them.
        stages: add the stage times `t1a`, `t1`, `t2a` and `t2`.
        every: keep each cell's history at every n-th step, over a dimension `step`.
        output: a path ending in .zarr, .nc or .csv. A Zarr store is written chunk by chunk, and
            the same call again computes only what it lacks. A result of over 256 MB stays there.
        overwrite: replace what is at `output`, and start afresh.
        reuse: an earlier sweep, or its path. The cells that it shares with this one are not computed again.
        shard: (index, count), counted from 0: compute only this share of a Zarr store.
        chunk_cells: the most cells in a chunk of a new store.
        progress: show a bar on standard error once the sweep proves long.
        **settings: those of `simulate`. Each number, `engine` and `schedule` may be a sequence, which
            becomes a dimension of that name. A sequence of `times` becomes the dimension `time`. `axes` adds
            dimensions of your own for formulas to read, as in `eta="kappa/sqrt(d)", axes={"kappa": [1, 2]}`.

    Example:
        >>> grid = md.sweep(["gd", "specgd"], d=300, lam=[1, 10, 100], eta=[1e-3, 1e-2], steps=1000)
        >>> dict(grid.sizes)
        {'algorithm': 2, 'lam': 3, 'eta': 2}
    """
    given, reuse = reclaim(algorithm, settings, "reuse", reuse)
    plan = Plan(read_study(algorithm, given, stages=stages, every=every, grid=True))
    overwrite, shard = read_flag("overwrite", overwrite), _read_shard(shard)
    chunk_cells = read_chunk_cells(chunk_cells)
    path = None if output is None else result_path("output", output)
    plan, reused = with_earlier(plan, reuse, path, overwrite)
    if path is not None and is_store(path):
        result, failed = fill_store(plan, path, chunk_shape(plan, chunk_cells), overwrite, shard, progress, reused)
        warn_of_failures(failed, plan.grid.cells)
        return result
    if shard is not None:
        raise BadValue(f"shard={shard} needs an output ending in .zarr, which all shards fill")
    check_output(plan, path, overwrite)
    arrays = plan.compute(progress, reused.fill if reused else None)
    result = label(plan, "sweep", arrays)
    result.attrs |= reused.attrs if reused else {}
    warn_of_failures(count_failures(plan, arrays["status"]), plan.grid.cells)
    if path is not None:
        write_computed(result, path, overwrite)
    return result


def with_earlier(plan: Plan, reuse: Result | None, output: Path | None, overwrite: bool) -> tuple[Plan, Reuse | None]:
    """The plan that goes with what was computed before, and the cells to take from `reuse`."""
    if reuse is None:
        return as_begun(plan, output, overwrite), None
    earlier = as_result("reuse", reuse)
    source = reuse if not isinstance(reuse, xr.Dataset) else None
    # A large result is read from its file as the sweep goes.
    if isinstance(reuse, xr.Dataset) and reuse.nbytes > EAGER_BYTES:
        source = reuse.encoding.get("source")
    if source and output is not None and as_path("reuse", source).resolve() == output.resolve():
        raise BadValue(f"reuse and output are both {source}; the wider grid needs a name of its own")
    plan = as_begun(plan, output, overwrite, earlier)
    return plan, Reuse(plan, earlier, "the earlier result" if isinstance(reuse, xr.Dataset) else str(reuse))


def _read_shard(shard: Any) -> tuple[int, int] | None:
    if shard is None:
        return None
    pair = isinstance(shard, tuple | list) and len(shard) == 2
    if pair:
        shard = tuple(int(n) if isinstance(n, str) and n.strip().isdecimal() else n for n in shard)
    if not (pair and all(isinstance(n, int | np.integer) for n in shard) and 0 <= shard[0] < shard[1]):
        raise BadValue(f"shard={shard!r} must be (index, count), whole numbers with 0 <= index < count")
    return int(shard[0]), int(shard[1])
