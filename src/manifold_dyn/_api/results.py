"""Defines the functions that save, load and inspect results. The file formats themselves are in `_files`."""

import os
import warnings
from typing import Any

import xarray as xr

from .._compat import results as earlier_releases
from .._errors import BadType, BadValue, RemoteError
from .._files.formats import EAGER_BYTES, check_result_destination, open_result, store_id, write_result
from .._files.packing import unpacked
from .._files.paths import result_path
from .._files.urls import Location, patiently
from .._results.metadata import dims_of_cells, joined_along, spec_of
from .._status import Status, count_status, last_record

Result = xr.Dataset | str | os.PathLike[str]


def save(result: xr.Dataset | xr.DataArray, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a result to a file.

    The file is read back first. What `load` would not return is refused, and nothing is written.

    Args:
        result: a result, or what you have made of one, such as one of its arrays or a stacked grid.
        path: a path or a URL, such as "s3://bucket/grid.zarr". The ending picks the format: .zarr, .nc or .csv. A
            CSV table gets a companion NAME.csv.json with its settings, which `load` needs.
        overwrite: replace what is at `path`.

    Raises:
        ValueError: if `path` is taken, or the format cannot hold the result.
        OSError: if the write fails. What was at `path`, or else the new result, is then whole.

    Example:
        >>> md.save(md.sweep("gd", d=300, lam=[1, 10], eta=1e-3, steps=100), "grid.nc")
        >>> md.load("grid.nc").lam.values
        array([ 1., 10.])
    """
    if not isinstance(result, xr.Dataset | xr.DataArray):
        raise BadType(f"result must be a Dataset or a DataArray, not {type(result).__name__}")
    write_result(result, check_result_destination(path, overwrite), overwrite, checked=True)


def load(path: str | os.PathLike[str]) -> xr.Dataset | Any:
    """Open a stored result, of this release or of any earlier one.

    Args:
        path: a path or a URL ending in .zarr, .nc or .csv.

    Returns:
        The Dataset, or the DataArray if one was saved. One of over 256 MB stays on disk, and is read as it is indexed.
        In a store that is partly filled, the cells that are still to compute are NaN and have status 3.

    Raises:
        ValueError: if there is no result at `path`, or if it is damaged.

    Example:
        >>> grid = md.sweep("gd", d=300, lam=[1, 10], eta=1e-3, steps=100, output="grid.csv")
        >>> md.load("grid.csv").equals(grid)
        True
    """
    return _load(result_path("path", path))


def _load(path: Location) -> xr.Dataset | xr.DataArray:
    result = open_result(path)
    if store_id(path):
        from .._results.store import Store

        store = Store(path)
        if any(store.is_written(region) and not store.is_whole(region) for region in store.regions):
            raise _damaged(path, "a chunk file is missing or cut short")
    if result.nbytes > EAGER_BYTES:
        return unpacked(result)
    try:
        with result:
            return unpacked(patiently(path, result.load))
    except RemoteError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise _damaged(path, str(error)) from None


def as_result(name: str, given: object) -> xr.Dataset:
    """Return an argument that is a result, or the path of one, as a Dataset."""
    if isinstance(given, xr.Dataset):
        if empty := [dim for dim, size in given.sizes.items() if not size and dim != "event"]:
            raise BadValue(f"{name} is empty: no value of {empty[0]} is left in it")
        return given
    if not isinstance(given, str | os.PathLike):
        raise BadType(f"{name} must be a Dataset from manifold-dyn, or its path, not {type(given).__name__}")
    found = _load(result_path(name, given))
    return found.to_dataset(name=found.name or "values") if isinstance(found, xr.DataArray) else found


def _damaged(path: Location, cause: str) -> BadValue:
    return BadValue(f"{path} is damaged: {cause}. If a sweep wrote it, the same sweep again repairs it")


def status(path: str | os.PathLike[str]) -> dict[str, int]:
    """Count the cells of a stored result by their status. This reads every chunk of a store, to check it.

    Args:
        path: the path or the URL of a stored run or sweep.

    Returns:
        How many cells are "finished", "diverged", "failed", "pending" and "damaged".

    Example:
        >>> half = md.sweep("gd", d=300, lam=[1, 10], eta=1e-3, steps=100, output="a.zarr", chunk_cells=1, shard=(0, 2))
        >>> md.status("a.zarr")
        {'finished': 1, 'diverged': 0, 'failed': 0, 'pending': 1, 'damaged': 0}
    """
    found = result_path("path", path)
    result = open_result(found)
    counts = dict.fromkeys([*(code.name.lower() for code in Status), "damaged"], 0)
    if store_id(found):
        from .._results.store import Store

        return counts | Store(found).census()
    if "status" not in result:
        raise BadValue(f"{found} holds no runs, so it has no status")
    with result:
        last = last_record(result["status"])
        return counts | count_status(last.fillna(int(Status.PENDING)).values)


def settings_of(result: xr.Dataset) -> dict[str, Any]:
    """Return the keywords that compute a result again, or the cells that you have selected from it.

    A setting that applies to none of the selected algorithms or schedules is left out. An optimizer or a schedule of
    your own is stored by its label only, which is refused as a name: pass it again.

    Args:
        result: a Dataset that this package returned or stored, or a selection from one.

    Returns:
        The keywords for `md.sweep`, or for whichever function made the result. Those of one cell suit `md.simulate`.

    Raises:
        ValueError: if xarray has joined it with others along a dimension that has no values of a setting. After any
            other join it warns, since only the first part has kept its settings. `md.combine` keeps those of all.

    Example:
        >>> grid = md.sweep("gd", d=300, lam=[1, 10], eta=1e-3, steps=100)
        >>> md.settings_of(grid)["lam"]
        [1.0, 10.0]
        >>> md.simulate(**md.settings_of(grid.sel(lam=10))).sizes["step"]
        101
    """
    spec = spec_of(result)
    if joined := joined_along(result, dims_of_cells(result)):
        if bare := [x for x in joined if x in result.dims and (x not in result.coords or x not in spec.settings)]:
            raise BadValue(
                f"result was joined along {bare[0]!r}, which has no values of a setting, so nothing tells the settings "
                "of its parts; join them with md.combine"
            )
        warnings.warn(
            f"result was joined or relabelled along {' and '.join(joined)}; its other settings are those of its "
            "first part. md.combine checks those of all",
            RuntimeWarning,
            stacklevel=2,
        )
    return earlier_releases.with_recorded_route(spec.to_keywords())
