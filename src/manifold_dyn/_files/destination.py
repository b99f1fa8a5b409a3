"""The paths of results and other outputs, and the checks that are made on them before any work."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from .._errors import BadValue
from .atomic import exists_already, link_target, recover
from .text import as_path


def result_path(name: str, value: object) -> Path:
    """Read the argument `name` as the path of a result, and finish any replacement of it that was cut short."""
    return recover(as_path(name, value))


def is_store(path: Path | None) -> bool:
    """Return whether the path is named like a Zarr store. It need not exist."""
    return path is not None and path.suffix.lower() == ".zarr"


def is_zarr(path: Path) -> bool:
    """Return whether there is a Zarr store at the path."""
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def check_destination(given: object, endings: Sequence[str], overwrite: bool) -> Path:
    """Return the path of an output, or refuse one that cannot or may not be written."""
    path = result_path("output", given)
    if path.suffix.lower() not in endings:
        raise BadValue(f"cannot tell the format of {str(path)!r}: end the name with {', '.join(endings)}")
    try:
        target = link_target(path) if path.is_symlink() else path
        if target.is_symlink():
            raise BadValue(f"cannot write {path}: its symbolic links form a loop")
        if target.suffix.lower() in endings and target.suffix.lower() != path.suffix.lower():
            raise BadValue(f"cannot write {path}: it is a link to {target}, whose ending names another format")
        if not target.parent.is_dir():
            raise BadValue(f"cannot write {path}: there is no folder {target.parent}")
        if path.is_dir() and not (is_store(path) and is_zarr(path)):
            raise BadValue(f"cannot write {path}: it is a folder that holds no result")
        if path.exists() and not (path.is_dir() or path.is_file()):
            raise BadValue(f"cannot write {path}: it is a device or a pipe, not a file")
        if path.exists() and not overwrite:
            raise exists_already(path)
        with tempfile.TemporaryFile(dir=target.parent, buffering=0) as probe:
            probe.write(b"0")
    except OSError as error:
        raise BadValue(f"cannot write {path}: {error.strerror}") from None
    return path


def check_writable(path: Path, folder: Path) -> None:
    """Refuse to go on with the store at `path` unless this process may write in `folder`."""
    if not os.access(folder, os.W_OK):
        raise BadValue(f"cannot write {path}, which is not finished: Permission denied in {folder}")
