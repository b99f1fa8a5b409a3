"""Creates and replaces results behind a URL, where one object changes atomically but nothing can be renamed.

`atomic.py` and `paths.py` hand URLs on to here. A result is first written to a temporary folder. A file is then one
upload. A Zarr store is many objects, so it goes through a *journal*, a zip file of the whole store:

1. The journal is uploaded into the store's folder. From then on it is the result, and readers take it from there.
2. The objects of an older result are deleted, its `zarr.json` first.
3. The store's objects are uploaded, `zarr.json` last, and the journal is deleted.

Any writer that finds a journal does steps 2 and 3 before its own work. The server accepts only one journal for a new
store, so shards that start together all fill the same store. Light to import.
"""

import atexit
import json
import re
import shutil
import tempfile
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

from .._errors import BadValue, RemoteError, Unreachable, exists_already
from .urls import Url, for_each, patiently

_METADATA = "zarr.json"
_HIDDEN = ".manifold-dyn-"  # starts the name of each object of ours that is no part of a result
_CREATING = f"{_HIDDEN}creating.zip"  # it counts only while the store has no metadata
_REPLACING = f"{_HIDDEN}replacing.zip"
_PART_OF_AN_ARRAY = re.compile(r"([^/]+)/(zarr\.json|c(/\d+)*|backends/[a-z]+)")


def check_destination(url: Url, overwrite: bool) -> None:
    """Refuse a URL at which a new result cannot or may not be written."""
    if url.suffix.lower() != ".zarr":
        is_taken = url.is_file()
    else:
        names = url.children()
        is_taken = _METADATA in names
        if is_taken and "format_version" not in _metadata(url).get("attributes", {}):
            raise BadValue(
                f"cannot write {url}: its {_METADATA} is damaged, or shows that it is no manifold-dyn result; "
                "choose another name, or delete the folder yourself"
            )
        if not is_taken and any(not name.startswith(_HIDDEN) for name in names):
            raise BadValue(f"cannot write {url}: it is a folder that holds no result")
    if is_taken and not overwrite:
        raise exists_already(url)
    check_writable(url)


def check_writable(url: Url) -> None:
    """Create and delete an empty object at a URL, and refuse the URL if either fails."""
    name = f"{_HIDDEN}{uuid.uuid4().hex}"
    probe = url / name if url.suffix.lower() == ".zarr" else url.with_name(name)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            Path(scratch, name).touch()
            patiently(url, partial(probe.upload, Path(scratch, name), overwrite=False))
        patiently(url, partial(probe.unlink, missing_ok=True))
    except FileNotFoundError:
        raise BadValue(f"cannot write {url}: there is no bucket {url.key.partition('/')[0]!r}") from None
    except (RemoteError, BadValue) as error:
        kind = Unreachable if isinstance(error, Unreachable) else BadValue
        raise kind(str(error).replace(f"write {probe}", f"write {url}")) from None


@contextmanager
def staged(url: Url, overwrite: bool) -> Iterator[Path]:
    """Yield the path of a local draft, which is uploaded to `url` if the block ends without an error."""
    with tempfile.TemporaryDirectory(prefix="manifold-dyn-") as scratch:
        draft = Path(scratch, url.name)
        yield draft
        try:
            if draft.is_dir():
                _publish(draft, url, overwrite)
            else:
                patiently(url, partial(url.upload, draft, overwrite))
        except FileExistsError:
            raise exists_already(url) from None


def finish(url: Url) -> None:
    """Finish the writing of a store that another process has begun, whether or not that one is still alive."""
    with tempfile.TemporaryDirectory(prefix="manifold-dyn-") as scratch:
        if (journal := _fetch_journal(url, Path(scratch))) is not None:
            _apply(journal, Path(scratch), url)


def readable(url: Url) -> Url | Path:
    """Return where to read a store. That is its URL, or a local copy of its journal while it has one."""
    scratch = Path(tempfile.gettempdir(), f"manifold-dyn-{uuid.uuid4().hex}")
    if _fetch_journal(url, scratch / url.name) is None:
        return url
    atexit.register(shutil.rmtree, scratch, ignore_errors=True)  # a large result is read as it is indexed
    return scratch / url.name


def _publish(draft: Path, url: Url, overwrite: bool) -> None:
    """Put a local store at a URL. Raises FileExistsError if another is there and may not be replaced."""
    packed = draft.with_name("journal.zip")
    with zipfile.ZipFile(packed, "w", strict_timestamps=False) as archive:
        for key in _keys_in(draft):
            archive.write(draft / key, key)
    replaces = (url / _METADATA).is_file()
    if replaces and not overwrite:
        raise FileExistsError
    journal = url / (_REPLACING if replaces else _CREATING)
    patiently(url, partial(journal.upload, packed, overwrite=replaces))
    # Another process may have made its store, and deleted its journal, since we looked.
    if not replaces and _metadata(url) not in ({}, json.loads((draft / _METADATA).read_bytes())):
        patiently(url, partial(journal.unlink, missing_ok=True))
        raise FileExistsError
    _apply(journal, draft, url)


def _fetch_journal(url: Url, folder: Path) -> Url | None:
    """Unpack a store's journal into a folder and return the journal's URL, or None if it has none that counts."""
    names = url.children()
    if _REPLACING not in names and (_CREATING not in names or _METADATA in names):
        return None
    journal = url / (_REPLACING if _REPLACING in names else _CREATING)
    try:
        with journal.open("rb") as file, zipfile.ZipFile(file) as archive:
            if journal.name == _CREATING and (url / _METADATA).is_file():  # it may be that of a process that came late
                return None
            archive.extractall(folder)
    except FileNotFoundError:  # its writer has just finished
        return None
    except zipfile.BadZipFile as error:
        raise BadValue(f"{journal} is damaged ({error}); delete it, and write {url} again") from None
    return journal


def _apply(journal: Url, draft: Path, url: Url) -> None:
    """Make the store at a URL equal to the draft that its journal holds, and delete the journal."""

    def delete(key: str) -> None:
        (url / key).unlink(missing_ok=True)

    def upload(key: str) -> None:
        (url / key).upload(draft / key, overwrite=True)

    keys = [key for key in _keys_in(draft) if key != _METADATA]
    if journal.name == _REPLACING:
        patiently(url, partial(for_each, url, delete, [_CREATING, _METADATA]))
        old = _keys_of_arrays(url, {key.partition("/")[0] for key in keys})
        # An array's metadata goes last, since it shows whoever goes on after a kill that the chunks are ours.
        for of_metadata in (False, True):
            chosen = [key for key in old if key.endswith(_METADATA) == of_metadata]
            patiently(url, partial(for_each, url, delete, chosen))
    patiently(url, partial(for_each, url, upload, keys))
    patiently(url, partial(upload, _METADATA))
    patiently(url, partial(delete, journal.name))


def _keys_of_arrays(url: Url, new_arrays: set[str]) -> list[str]:
    """Return the metadata and the chunks of a store's arrays, without anything else that lies among them.

    Chunks under the name of a new array count even if their metadata is lost, since they would pass for its own.
    """
    matches = [match for key in url.sizes() if (match := _PART_OF_AN_ARRAY.fullmatch(key))]
    described = [match[1] for match in matches if match[2] == _METADATA]
    arrays = {name for name in described if _metadata(url / name).get("node_type") == "array"}
    return [match[0] for match in matches if match[1] in arrays | new_arrays]


def _keys_in(folder: Path) -> list[str]:
    return sorted(file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file())


def _metadata(url: Url) -> dict[str, dict[str, object]]:
    """Return the metadata of a store or an array, or nothing if it has none that can be read."""
    content = None
    with suppress(FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError):
        content = json.loads((url / _METADATA).read_bytes())
    return content if isinstance(content, dict) else {}
