"""Checks the paths and URLs that users give, and reads text files as editors and spreadsheets save them.

The API and the command line call this before any work, so that an output that cannot be written is refused at once.
Light to import.
"""

import codecs
import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from .._errors import BadType, BadValue, RemoteError, exists_already, without_credentials
from . import buckets
from .atomic import link_target, recover
from .urls import Location, Url, read_url, scheme_of

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_path(name: str, value: object) -> Path:
    """Read the argument `name` as a local path, in which ~ is the home folder, or as a file:// URL."""
    if not isinstance(value, str | os.PathLike):
        raise BadType(f"{name}={value!r} must be a path")
    if scheme_of(value) == "file":
        value = _path_in_url(name, str(value))
    elif scheme_of(value):
        raise BadValue(f"{name} must be a local file, not {without_credentials(str(value))}")
    if "\0" in os.fspath(value):
        raise BadValue(f"{name}={value!r} is no path: it holds a null character")
    return Path(os.path.expanduser(value))


def _path_in_url(name: str, url: str) -> str:
    from urllib.request import url2pathname

    host, slash, path = url[len("file://") :].partition("/")
    if host.lower() not in ("", "localhost") or not slash:
        raise BadValue(
            f"{name}={without_credentials(url)!r} names a host; write file:///folder/name, with three slashes"
        )
    return url2pathname(f"/{path}")


def as_location(name: str, value: object) -> Location:
    """Read the argument `name` as a local path or as a URL."""
    if isinstance(value, Url):
        return value
    return as_path(name, value) if scheme_of(value) in (None, "file") else read_url(name, str(value))


def read_bytes(path: Location) -> bytes:
    """Read a user's file. A failure counts as bad input, unless it is a server's."""
    try:
        return path.read_bytes()
    except RemoteError:
        raise
    except OSError as error:
        raise BadValue(f"cannot read {path}: {error.strerror}") from None


def read_text(path: Location) -> str:
    """Read a user's text in UTF-8, UTF-16, UTF-32 or a Western code page, and make its line ends plain."""
    data = read_bytes(path)
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 without a byte order mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise BadValue(f"{path} starts as {encoding} text but is not: {error.reason}") from None
        # Our formats keep all but comments and file names in ASCII, so a wrong guess changes no number.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise BadValue(f"{path} is not a text file")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # a byte order mark, and the end-of-file mark of DOS
    return text.replace("\r\n", "\n").replace("\r", "\n")


def result_path(name: str, value: object) -> Location:
    """Read the argument `name` as a result to read, and return where it opens even if its writing was cut short."""
    path = as_location(name, value)
    if isinstance(path, Path):
        return recover(path)
    return buckets.readable(path) if is_store(path) else path


def prepared_output(value: object) -> Location:
    """Read the argument `output`, and finish any writing of it that was cut short."""
    path = as_location("output", value)
    if isinstance(path, Path):
        return recover(path)
    if is_store(path):
        buckets.finish(path)
    return path


def is_store(path: Location | None) -> bool:
    """Return whether the path is named like a Zarr store. It need not exist."""
    return path is not None and path.suffix.lower() == ".zarr"


def is_zarr(path: Location) -> bool:
    """Return whether there is a Zarr store at the path."""
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def check_destination(given: object, endings: Sequence[str], overwrite: bool) -> Location:
    """Return the path of an output, or refuse one that cannot or may not be written."""
    path = prepared_output(given)
    if path.suffix.lower() not in endings:
        raise BadValue(f"cannot tell the format of {str(path)!r}: end the name with {', '.join(endings)}")
    if isinstance(path, Url):
        buckets.check_destination(path, overwrite)
        return path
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


def check_writable(path: Location, will_replace: bool = False) -> None:
    """Refuse a store that this process may not write in. With `will_replace`, its parent must be writable too."""
    if isinstance(path, Url):
        buckets.check_writable(path)
        return
    for folder in (path, link_target(path).parent) if will_replace else (path,):
        if not os.access(folder, os.W_OK):
            raise BadValue(f"cannot write {path}, which is not finished: Permission denied in {folder}")


def size_of(path: Location) -> int | None:
    """Return the length of a file in bytes, or None if there is none."""
    if isinstance(path, Url):
        return path.size()
    try:
        return path.stat().st_size
    except (FileNotFoundError, NotADirectoryError):
        return None
