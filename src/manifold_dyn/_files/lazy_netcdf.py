"""Opens netCDF files lazily for `formats.py`, and closes them again where an open file cannot be replaced: on Windows.

Elsewhere a lazy Dataset goes on reading the old file after a new one has taken its name. On Windows it would open the
new file in its place and give wrong values, so there it raises an error.
"""

import os
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import xarray as xr
from xarray.backends import CachingFileManager, H5NetCDFStore
from xarray.backends.locks import HDF5_LOCK

from .urls import Location, Url

_IS_WINDOWS = sys.platform == "win32"


class _Opener:
    """Opens the file of one lazy Dataset whenever xarray finds it closed, unless it is no longer the same."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._version = _version(path)

    def __call__(self, mode: str) -> Any:
        import h5netcdf

        if _version(self._path) != self._version:
            raise OSError(f"{self._path} has been replaced since this result was opened; open it again with md.load")
        return h5netcdf.File(self._path, mode, decode_vlen_strings=True)


_open_files: WeakKeyDictionary[CachingFileManager[Any], Path] = WeakKeyDictionary()
_open_files_lock = threading.Lock()


def open_netcdf(path: Location) -> xr.Dataset:
    """Open a file lazily. One behind a URL is downloaded first."""
    if isinstance(path, Url):
        copy: Any = path.open("rb")  # xarray takes any open file, but its annotation does not say so
        return xr.open_dataset(copy, engine="h5netcdf")
    path = path.absolute()  # which is never taken for a URL
    if not _IS_WINDOWS:
        return xr.open_dataset(path, engine="h5netcdf")
    file = CachingFileManager(_Opener(path), mode="r")
    with _open_files_lock:
        _open_files[file] = path
    result = xr.open_dataset(H5NetCDFStore(file, mode="r", lock=HDF5_LOCK), engine="store")
    result.encoding["source"] = str(path)
    return result


def close_before_replacing(path: Location, result: xr.Dataset | xr.DataArray) -> None:
    """On Windows, close the file that `result` is about to replace: for `result`, and wherever we have opened it.

    If `result` may still be reading from that file, it is loaded into memory first.
    """
    if not _IS_WINDOWS or isinstance(path, Url):
        return
    with _open_files_lock:
        files = [file for file, opened in _open_files.items() if _is_same_file(opened, path)]
    is_source = _is_same_file(result.encoding.get("source", ""), path)  # also if the user opened it with xarray
    if files or is_source:
        result.load()
    if is_source:
        result.close()
    with HDF5_LOCK:
        for file in files:
            file.close()


def _is_same_file(first: str | Path, second: Path) -> bool:
    with suppress(OSError):
        return os.path.samefile(first, second)
    return False


def _version(path: Path) -> tuple[int, int, int]:
    """Return what tells a file from a later one of the same name."""
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns
