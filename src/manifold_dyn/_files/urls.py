"""Reaches the objects in a bucket, or behind any other URL that fsspec knows, as if they were files.

A `Url` has the methods of a `Path` that results need, so most of `_files` serves both. Every request goes through
`Url.request`, which translates the provider's errors and keeps credentials out of them. `buckets.py` replaces whole
results without a rename. Light to import.
"""

import errno
import hashlib
import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import partial
from io import BufferedRandom
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Literal, Self, TypeVar

from .._errors import BadValue, RemoteError, Unreachable, cause_of, missing_extra, without_credentials
from .._waiting import result_of

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_SCHEME = re.compile(r"([a-z][a-z0-9+.-]+)://", re.IGNORECASE)  # one letter would be a drive
_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}
_SCHEMES_WITH_ACCOUNTS = ("abfs", "abfss", "az")  # these write container@account
_PATIENCE_SECONDS = 120  # for a server that has answered before
_LONGEST_PAUSE_SECONDS = 5
_PARALLEL_REQUESTS = 8
# Each provider's library has classes of its own for a failed connection, but they are named alike.
_TRANSIENT_ERRORS = re.compile(r"Connect|Timeout|Incomplete|Payload|HTTPClient|Proxy|gaierror")
_TRANSIENT_STATUS = (408, 409, 429, 500, 502, 503, 504)


@dataclass
class _Server:
    """The client for one call's requests to a provider."""

    client: "AbstractFileSystem"
    has_answered: bool = False


@dataclass(frozen=True)
class Url:
    """An object, or the objects under a prefix, which count as a folder. Two are equal if they name the same."""

    key: str  # as fsspec writes it, with the bucket first
    text: str = field(compare=False)
    server: _Server = field(compare=False, repr=False)

    def __str__(self) -> str:
        return self.text

    def __truediv__(self, name: str) -> Self:
        return replace(self, key=f"{self.key}/{name}", text=f"{self.text}/{name}")

    @property
    def name(self) -> str:
        return self.key.rpartition("/")[2]

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    def with_name(self, name: str) -> Self:
        return replace(self, key=self.key.removesuffix(self.name) + name, text=self.text.removesuffix(self.name) + name)

    def resolve(self) -> Self:
        return self

    def exists(self) -> bool:
        return bool(self._info())

    def is_file(self) -> bool:
        return self.size() is not None

    def size(self) -> int | None:
        """Return the object's length in bytes, or None if there is no such object."""
        info = self._info()
        return int(info["size"] or 0) if info.get("type") == "file" else None  # type: ignore[call-overload]

    def sizes(self) -> dict[str, int]:
        """Return the length of every object in this folder and below it, by its path from here."""
        found = self._read(partial(self.server.client.find, self.key, detail=True))
        # A provider's console marks an empty folder with an object whose name ends in a slash.
        keys = (key for key in found if key.startswith(f"{self.key}/") and not key.endswith("/"))
        return {key.removeprefix(f"{self.key}/"): found[key]["size"] for key in keys}

    def children(self) -> list[str]:
        """Return the names of the objects and folders in this folder."""
        entries = []
        with suppress(FileNotFoundError):
            entries = self._read(partial(self.server.client.ls, self.key, detail=True))
        keys = (entry["name"].rstrip("/") for entry in entries)
        return [key.rpartition("/")[2] for key in keys if key != self.key]

    def glob(self, pattern: str) -> Iterator[Self]:
        return (self / name for name in self.children() if fnmatchcase(name, pattern))

    def read_bytes(self) -> bytes:
        return self._read(partial(self.server.client.cat_file, self.key))

    def open(self, mode: Literal["rb"]) -> BufferedRandom:
        """Download the object into a temporary file, which vanishes when it is closed."""

        def download() -> BufferedRandom:
            copy = tempfile.TemporaryFile()  # noqa: SIM115  (the caller closes it)
            with self.server.client.open(self.key, mode) as source:
                shutil.copyfileobj(source, copy)
            copy.seek(0)
            return copy

        return self._read(download)

    def write_bytes(self, data: bytes) -> None:
        self._write(partial(self.server.client.pipe_file, self.key, data))

    def upload(self, file: Path, overwrite: bool) -> None:
        """Copy a file here in one step. Without `overwrite`, the server refuses it if the object exists."""
        try:
            mode = "overwrite" if overwrite else "create"
            self._write(partial(self.server.client.put_file, str(file), self.key, mode=mode))
        except Unreachable:
            raise
        except (FileExistsError, RemoteError):  # not every server words this refusal alike
            if overwrite or not self.is_file():
                raise
            if not self._has_content_of(file):  # else it is our own upload, whose reply was lost
                raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), self.text) from None

    def _has_content_of(self, file: Path) -> bool:
        if self.size() != file.stat().st_size:
            return False
        with suppress(FileNotFoundError), self.open("rb") as theirs, file.open("rb") as ours:
            return hashlib.file_digest(theirs, "sha256").digest() == hashlib.file_digest(ours, "sha256").digest()
        return False

    def unlink(self, missing_ok: Literal[True]) -> None:
        with suppress(FileNotFoundError):
            # `rm` would take * and [ for wildcards.
            self._write(partial(self.server.client.rm_file, self.key), "delete")

    def missing_bucket(self) -> str | None:
        """Return the name of the bucket if the server says that there is none."""
        bucket = self.key.partition("/")[0]
        try:
            self.request("read", partial(self.server.client.info, bucket))
        except FileNotFoundError:
            return bucket
        except RemoteError:  # credentials that are good for one prefix alone cannot tell
            pass
        return None

    def request(self, verb: str, operation: Callable[[], _Result]) -> _Result:
        """Make one attempt at a request for this object, and raise its failure as an error of ours.

        A refusal of the very first request is bad input, such as a wrong name or missing credentials.
        """
        try:
            result = operation()
        except (FileNotFoundError, FileExistsError) as error:
            self.server.has_answered = True
            number = errno.ENOENT if isinstance(error, FileNotFoundError) else errno.EEXIST
            failure: Exception = OSError(number, os.strerror(number), self.text)
        except Exception as error:
            kind = Unreachable if _is_transient(error) else RemoteError if self.server.has_answered else BadValue
            failure = kind(f"cannot {verb} {self}: {_described(error)}")
        else:
            self.server.has_answered = True
            return result
        raise failure  # outside the handler, so that no traceback shows the provider's own error

    def _info(self) -> dict[str, object]:
        with suppress(FileNotFoundError):
            return self._read(partial(self.server.client.info, self.key))
        return {}

    def _read(self, operation: Callable[[], _Result]) -> _Result:
        return patiently(self, partial(self.request, "read", operation))

    def _write(self, operation: Callable[[], object], verb: str = "write") -> None:
        """Make one attempt. A caller repeats a write itself, since it may first have to check the store."""
        self.request(verb, operation)


Location = Path | Url


def scheme_of(value: object) -> str | None:
    """Return the scheme of a URL in small letters, or None for anything that is no URL."""
    match = _SCHEME.match(value) if isinstance(value, str) else None
    return match[1].lower() if match else None


def read_url(name: str, text: str) -> Url:
    """Read the argument `name` as a URL, and make a client with the provider's usual credentials."""
    scheme = scheme_of(text) or ""
    rest = text.removeprefix(text[: len(scheme)] + "://").rstrip("/")
    has_user = "@" in rest.partition("/")[0] and scheme not in _SCHEMES_WITH_ACCOUNTS
    if has_user or "?" in rest or re.match(r"[^/]*:(?!\d+/).*@", rest):
        raise BadValue(
            f"{name} is a URL with a user, a password or a query, which may be credentials. Leave them out, and give "
            "them as the provider's own tools take them, such as in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        )
    text = f"{scheme}://{rest}"
    if "::" in rest or {"", ".", ".."} & set(rest.split("/")) or not rest.isprintable():
        raise BadValue(f"{name}={text!r} must be a plain URL such as s3://bucket/grid.zarr, without //, .. or ::")
    if scheme in _EXTRAS and "/" not in rest:
        raise BadValue(f"{name}={text!r} needs both a bucket and a name, as in {scheme}://bucket/grid.zarr")
    try:
        import fsspec

        # Other processes write too, so nothing may be remembered; and each call reads the credentials anew.
        client, key = fsspec.url_to_fs(text, skip_instance_cache=True, use_listings_cache=False)
    except ImportError as error:
        if scheme in _EXTRAS:
            raise missing_extra(text, _EXTRAS[scheme]) from None
        raise BadValue(f"{text} needs fsspec and its package for {scheme}:// ({error})") from None
    except Exception as error:
        raise BadValue(f"cannot open {text}: {_described(error)}") from None
    return Url(key.rstrip("/"), text, _Server(client))


def patiently(location: Location, operation: Callable[[], _Result]) -> _Result:
    """Return the result of an operation, which is begun again while the server at `location` is away for a while."""
    if isinstance(location, Path) or not location.server.has_answered:
        return operation()
    deadline, pause = None, 0.25
    while True:
        try:
            return operation()
        except Unreachable as error:
            if deadline is None:
                deadline = time.monotonic() + _PATIENCE_SECONDS
                print(f"{error}; trying again for up to {_PATIENCE_SECONDS} s", file=sys.stderr, flush=True)
            if time.monotonic() > deadline:
                raise RemoteError(f"{error}; gave up after {_PATIENCE_SECONDS} s") from None
        time.sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)


def for_each(location: Location, function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Apply a function that reads or writes at `location` to each item: several at once where requests are slow."""
    if isinstance(location, Path):
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(_PARALLEL_REQUESTS, thread_name_prefix="manifold-dyn-requests")
    try:
        return [result_of(future) for future in [pool.submit(function, item) for item in items]]
    finally:
        pool.shutdown(cancel_futures=True)  # no request may outlive the call, and write into a later store


def _is_transient(error: BaseException) -> bool:
    """Return whether an error is that of a network or a busy server, and no refusal."""
    if any(_TRANSIENT_ERRORS.search(kind.__name__) for kind in type(error).__mro__):
        return "Certificate" not in type(error).__name__
    response = getattr(error, "response", None)
    of_s3 = response.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(response, dict) else None
    if (of_s3 or getattr(error, "status", None) or getattr(error, "code", None)) in _TRANSIENT_STATUS:
        return True
    return error.__cause__ is not None and _is_transient(error.__cause__)


def _described(error: Exception) -> str:
    """Describe a provider's error in one line, without any secret of the environment that it may quote."""
    text = str(error)
    for name, secret in os.environ.items():
        if re.search(r"SECRET|TOKEN|PASSWORD|KEY", name):
            for part in re.findall(r"\S{8,}", secret):
                text = text.replace(part, "***")
    return cause_of(error, without_credentials(" ".join(text.split())))
