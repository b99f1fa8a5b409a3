"""Where output goes: checked before the work, and put in place whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from .._errors import BadValue
from .text import as_path


def is_store(path: Path | None) -> bool:
    """By its name alone: it need not exist."""
    return path is not None and path.suffix.lower() == ".zarr"


def is_zarr(path: Path) -> bool:
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def check_destination(target: object, endings: Sequence[str], overwrite: bool) -> Path:
    path = as_path("output", target)
    if path.suffix.lower() not in endings:
        raise BadValue(f"cannot tell the format of {str(path)!r}: end the name with {', '.join(endings)}")
    try:
        if not path.parent.is_dir():
            raise BadValue(f"cannot write {path}: there is no folder {path.parent}")
        if path.is_dir() and not (is_store(path) and is_zarr(path)):
            raise BadValue(f"cannot write {path}: it is a folder that holds no result")
        if path.exists() and not overwrite:
            raise _taken(path)
        with tempfile.TemporaryFile(dir=path.parent) as probe:
            probe.write(b"0")
            probe.flush()
    except OSError as error:
        raise BadValue(f"cannot write {path}: {error.strerror}") from None
    return path


def _taken(path: Path) -> BadValue:
    return BadValue(f"{path} exists already; choose another name, or pass --overwrite (overwrite=True)")


@contextmanager
def staged(path: Path, overwrite: bool) -> Iterator[Path]:
    """A place to write a file or a folder, which takes the name `path` if the block ends well."""
    with tempfile.TemporaryDirectory(prefix=".manifold-dyn-", dir=path.parent, ignore_cleanup_errors=True) as scratch:
        draft = Path(scratch, path.name)
        yield draft
        if path.exists() and not overwrite:
            raise _taken(path)
        if overwrite and path.exists() and (path.is_dir() or draft.is_dir()):
            shutil.move(path, Path(scratch, "replaced"))
        os.replace(draft, path)
