"""Writes and opens whole results, in the format that the path's ending names: Zarr, netCDF or CSV.

`md.save`, `md.load` and the argument `output` all come here. A write packs the result (`packing`), hands it to its
format (here, or in `csv`), and gives it its name only once it is complete (`atomic`).

For Zarr and netCDF, xarray does most of the work. This module guards against what it and its backends get wrong: paths
that look like URLs, and failed writes. `_results` also uses it for the stores that it fills piece by piece.
"""

import io
import json
import os
import shutil
import uuid
from collections.abc import Callable, Hashable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from .._errors import BadValue, RemoteError, cause_of
from .._status import BACKEND, FORMAT_VERSION, list_backends
from .._waiting import result_of
from .atomic import staged
from .csv import companion, has_companion_without_table, read_table, staged_table, write_table
from .lazy_netcdf import close_before_replacing, open_netcdf
from .packing import packed, unpacked
from .paths import check_destination, is_zarr
from .retries import retry
from .urls import Location, Url, patiently

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer, WriteableBuffer

EAGER_BYTES = 1 << 28  # a larger result stays on disk
STORE_ID = "store_id"  # the attribute of a store that a sweep fills chunk by chunk
_METADATA = "zarr.json"
_BACKEND_FILES = "status/backends"  # within an array, where Zarr takes no notice of other files
_MOST_KEPT_BYTES = 1 << 20  # HDF5 reads its own small records back, but never an array's values


def check_result_destination(target: object, overwrite: bool) -> Location:
    """Return the path for a new result, or refuse it if it or a table's companion cannot or may not be written."""
    path = check_destination(target, list(_WRITERS), overwrite)
    if path.suffix.lower() == ".csv":
        check_destination(companion(path), (".json",), overwrite or has_companion_without_table(path))
    return path


def write_result(result: xr.Dataset | xr.DataArray, path: Location, overwrite: bool, checked: bool = False) -> None:
    """Write a result atomically.

    With `checked`, read the draft back first, and refuse a result that the format would change. That is for results
    that a user may have edited.
    """
    ending = path.suffix.lower()
    stage = staged_table if ending == ".csv" else staged
    with stage(path, overwrite) as draft:
        try:
            plain = packed(result)
            plain.attrs.pop(STORE_ID, None)
            _WRITERS[ending](plain, draft)
            if checked:
                _check_comes_back(result, draft)
        except (TypeError, ValueError, NotImplementedError) as error:
            if not checked:
                raise
            raise BadValue(f"{path} cannot hold this result, and was not written: {cause_of(error)}") from error
        if ending == ".nc" and overwrite:
            close_before_replacing(path, result)


def write_computed(result: xr.Dataset, path: Location, overwrite: bool) -> None:
    """Write a result that the caller has not yet received. If that fails, the error carries the result."""
    try:
        write_result(result, path, overwrite)
    except OSError as error:
        error.result = result  # type: ignore[attr-defined]
        error.add_note("The computed Dataset is this error's attribute `result`; md.save can write it elsewhere.")
        raise


def _check_comes_back(result: xr.Dataset | xr.DataArray, path: Path) -> None:
    """Refuse a file that does not read back as `result`. Only the coordinates of a large result are compared."""
    with open_result(path) as stored:
        found = unpacked(stored)
        if result.nbytes > EAGER_BYTES:
            found, result = found.coords.to_dataset(), result.coords.to_dataset()
        if not found.equals(result):  # type: ignore[arg-type]  # both are Datasets, or both DataArrays
            raise BadValue("it would come back changed")


def store_attrs(path: Location) -> dict[str, Any]:
    """Return the attributes that a store has now, or none if it is gone or unreadable."""
    try:
        return dict(json.loads(_metadata_of(path))["attributes"])
    except (ValueError, KeyError):
        return {}


def _metadata_of(path: Location) -> bytes:
    """Return the metadata of a store or an array, or no bytes if it has none. A server's failure is raised."""
    try:
        return retry((path / _METADATA).read_bytes)
    except RemoteError:
        raise
    except OSError:
        return b""


def store_id(path: Location) -> str | None:
    """Return the ID of a store that a sweep fills chunk by chunk, or None for anything else.

    The ID tells such a store from a later one at the same path.
    """
    return store_attrs(path).get(STORE_ID) if b'"crc32c"' in _metadata_of(path / "status") else None


def add_store_backends(path: Location, names: Iterable[str]) -> None:
    """Record that these backends write to a sweep's store.

    Each gets an empty file, since processes that share no lock cannot all edit one attribute.
    """
    if isinstance(path, Url):
        for name in names:
            (path / _BACKEND_FILES / name).write_bytes(b"")
        return
    (path / _BACKEND_FILES).mkdir(exist_ok=True)
    for name in names:
        with suppress(FileExistsError):  # it may be another user's, and so not ours to open
            (path / _BACKEND_FILES / name).touch(exist_ok=False)


def store_backends(path: Location) -> set[str]:
    """Return the backends that have written to a sweep's store."""
    return {file.name for file in (path / _BACKEND_FILES).glob("[a-z]*")}  # and no hidden file


def copy_backends_to_attrs(path: Location) -> None:
    """Give a sweep's store the attribute `backend`, for other programs. `open_result` does not depend on it."""
    listed = list_backends(store_backends(path))
    with suppress(OSError):  # as in a read-only store
        root = json.loads(retry((path / _METADATA).read_bytes))
        if not listed or root["attributes"].get(BACKEND) == listed:
            return
        root["attributes"][BACKEND] = listed
        content = json.dumps(root, indent=2).encode()
        if isinstance(path, Url):
            (path / _METADATA).write_bytes(content)
        else:
            _replace_metadata(path, content, root["attributes"].get(STORE_ID))


def _replace_metadata(path: Path, content: bytes, own_id: str | None) -> None:
    # If the store is replaced meanwhile, the draft goes with it, so the rename cannot harm the new one.
    draft = path / _BACKEND_FILES / f".{uuid.uuid4().hex}.partial"
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        shutil.copymode(path / _METADATA, draft)
        if store_id(path) == own_id:
            retry(lambda: os.replace(draft, path / _METADATA))
    finally:
        draft.unlink(missing_ok=True)


def open_result(path: Location) -> xr.Dataset:
    """Open a result, still packed, and check its format version. Zarr and netCDF are opened lazily."""
    if not path.exists():
        bucket = path.missing_bucket() if isinstance(path, Url) else None
        raise BadValue(f"there is no result at {path}" + (f": there is no bucket {bucket!r}" if bucket else ""))
    ending, has_zarr = path.suffix.lower(), is_zarr(path)
    if not (has_zarr or (path.is_file() and ending in (".nc", ".csv"))):
        raise BadValue(f"{path} is not a result: expected a Zarr store, or a file ending in .nc or .csv")
    try:
        if has_zarr:
            result = patiently(path, partial(open_zarr, path))
        elif ending == ".csv":
            result = read_table(path)
        else:
            result = open_netcdf(path)
    except RemoteError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise BadValue(f"cannot read {path}: {error}") from None
    version = result.attrs.get("format_version")
    if version is None:
        raise BadValue(f"{path} is not a manifold-dyn result: it has no format_version attribute")
    if version != FORMAT_VERSION:
        raise BadValue(f"{path} has format version {version}; this release reads {FORMAT_VERSION}, so upgrade it")
    is_sweep_store = result.attrs.pop(STORE_ID, None)  # it describes the store, not a copy that the user makes
    if is_sweep_store and (backends := store_backends(path)):
        result.attrs[BACKEND] = list_backends(backends)
    return result


def open_zarr(path: Location) -> xr.Dataset:
    """Open a store lazily."""
    from .local_store import zarr_store

    store: Any = zarr_store(path, writable=False)  # xarray takes a store, but its annotation does not say so
    result = xr.open_dataset(store, engine="zarr", consolidated=False, cache=False)
    result.encoding["source"] = str(path if isinstance(path, Url) else path.absolute())
    return result


def write_zarr(result: xr.Dataset, path: Path, encoding: Mapping[Hashable, Mapping[str, object]] | None = None) -> None:
    """Write a new store."""
    from .local_store import zarr_store

    result.to_zarr(zarr_store(path, writable=True), zarr_format=3, consolidated=False, encoding=encoding)
    consolidate(path)


def consolidate(path: Path) -> None:
    """Copy the metadata of a store's arrays into its root, without which `xarray.open_zarr` warns.

    zarr's own function warns too, and no filter can hide a warning from one thread alone.
    """
    root = json.loads((path / _METADATA).read_bytes())
    arrays = {file.parent.name: json.loads(file.read_bytes()) for file in sorted(path.glob(f"*/{_METADATA}"))}
    root["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": arrays}
    (path / _METADATA).write_text(json.dumps(root, indent=2), encoding="utf-8")


def write_netcdf(result: xr.Dataset, path: Path) -> None:
    """Write a new file, and raise any OSError only after HDF5 has closed it.

    HDF5 must never see a write fail: it would keep half-closed objects, and crash the interpreter when they are freed.
    """
    # Ctrl-C within one of the file's methods would be a failed write too. It reaches only the main thread.
    with _DeferredErrors(path) as file, ThreadPoolExecutor(1) as thread:
        write: Callable[[], object] = partial(result.to_netcdf, file, engine="h5netcdf")
        with suppress(RuntimeError):  # no thread starts in an `atexit` handler
            write = partial(result_of, thread.submit(write))
        write()
    if file.error is not None:
        raise file.error


class _DeferredErrors(io.FileIO):
    """A file whose writes all seem to succeed. It keeps the first error, and small later writes in memory."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: "ReadableBuffer") -> int:
        view = memoryview(data).cast("B")
        start = self.tell()
        try:
            while self.error is None and self.tell() < start + len(view):
                super().write(view[self.tell() - start :])
        except OSError as error:
            self.error = error.with_traceback(None)  # the traceback would keep HDF5's buffer in reach
        if self.error is not None:
            if len(view) <= _MOST_KEPT_BYTES:
                self._unwritten.append((start, bytes(view)))
            self.seek(start + len(view), os.SEEK_SET)
        return len(view)

    def readinto(self, buffer: "WriteableBuffer") -> int:
        """Read what the file would hold if every write had succeeded, with zeros for what was not kept."""
        view = memoryview(buffer).cast("B")
        start = self.tell()
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for offset, data in self._unwritten:
            low, high = max(start, offset), min(start + len(view), offset + len(data))
            if low < high:
                view[low - start : high - start] = data[low - offset : high - offset]
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


_WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {
    ".zarr": write_zarr,
    ".nc": write_netcdf,
    ".csv": write_table,
}
