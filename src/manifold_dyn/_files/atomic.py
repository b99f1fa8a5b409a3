"""Replaces a file or a folder atomically, so that the old one or the new one is whole at every moment.

The new one is written as a draft, in a hidden folder beside its destination. A file then takes its name by one rename,
and a folder swaps names with the old one. Where the file system cannot swap, as NFS and Windows cannot, the old folder
is first moved beside the draft. A process that dies just then leaves both there, and `recover` finishes its work.

Every result, checkpoint and picture is first written through `staged`, which leaves URLs to `buckets.py`.
Light to import.
"""

import ctypes
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path

from .._errors import exists_already
from . import buckets
from .retries import retry
from .urls import Location, Url

_HIDDEN = ".manifold-dyn-"  # starts the name of the folder that holds a draft
_REPLACED = "replaced"  # the name of the old folder while it waits beside the draft
_AT_FDCWD = -100  # from Linux's headers
_RENAME_EXCHANGE = 2  # likewise; macOS has the same value for RENAME_SWAP


def link_target(path: Path) -> Path:
    """Return the absolute path that `path` stands for, through any symbolic links. Nothing need exist there."""
    return Path(os.path.realpath(path))


def staged(path: Location, overwrite: bool) -> AbstractContextManager[Path]:
    """Return a context that yields the path of a draft, which takes the place of `path` if no error ends it."""
    return buckets.staged(path, overwrite) if isinstance(path, Url) else _staged_beside(path, overwrite)


@contextmanager
def _staged_beside(path: Path, overwrite: bool) -> Iterator[Path]:
    target = link_target(path)
    hidden = Path(tempfile.mkdtemp(prefix=_HIDDEN, dir=target.parent))
    # `recover` finds a store's draft by the target's name. A file's draft needs the ending that tells its format.
    draft = hidden / (target.name if path.suffix.lower() == ".zarr" else path.name)
    try:
        yield draft
        if not target.exists():
            _rename(draft, target)
        elif overwrite:
            _replace(draft, target)
        else:
            raise exists_already(path)
    finally:
        _clean_up(draft, target)


def recover(path: Path) -> Path:
    """Finish a replacement of `path` that was cut short, and return the path at which the result now opens."""
    target = link_target(path)
    if os.path.lexists(target):
        return path
    drafts: list[Path] = []
    with suppress(OSError):
        drafts = [hidden / target.name for hidden in target.parent.glob(_HIDDEN + "*")]
    for draft in drafts:
        if _is_stranded(draft, target):
            _clean_up(draft, target)
            return path if target.exists() else draft  # a read-only folder allows no rename
    return path


def _replace(draft: Path, target: Path) -> None:
    """Put the draft in the place of a target that exists."""
    _flush(draft)
    if not (draft.is_dir() or target.is_dir()):
        _rename(draft, target)
    elif not _swap(draft, target):
        _rename(target, draft.with_name(_REPLACED))
        with suppress(FileNotFoundError):  # another process has found the name missing, and recovered the draft
            _rename(draft, target)


def _rename(source: Path, destination: Path) -> None:
    retry(lambda: os.replace(source, destination))


def _flush(draft: Path) -> None:
    """Write the draft to the disk before the old result goes. A network file system may only now report an error."""
    for file in [draft, *draft.rglob("*")]:
        if file.is_file():
            with retry(partial(file.open, "r+b")) as opened:
                os.fsync(opened.fileno())


def _swap(first: Path, second: Path) -> bool:
    """Exchange two names in one step, and return whether the system could."""
    names = os.fsencode(first), os.fsencode(second)
    with suppress(AttributeError):  # an older C library lacks the function
        if sys.platform == "linux":
            return ctypes.CDLL(None).renameat2(_AT_FDCWD, names[0], _AT_FDCWD, names[1], _RENAME_EXCHANGE) == 0
        if sys.platform == "darwin":
            return ctypes.CDLL(None).renamex_np(*names, _RENAME_EXCHANGE) == 0
    return False


def _is_stranded(draft: Path, target: Path) -> bool:
    """Return whether the old folder has left its name and the draft has not yet taken it."""
    return os.path.exists(draft) and os.path.exists(draft.with_name(_REPLACED)) and not os.path.exists(target)


def _clean_up(draft: Path, target: Path) -> None:
    """Delete the draft's hidden folder, but only once a result has the target's name again."""
    for candidate in (draft, draft.with_name(_REPLACED)):  # the new result if it can be moved, and else the old
        if _is_stranded(draft, target):
            with suppress(OSError):
                _rename(candidate, target)
    if not _is_stranded(draft, target):
        shutil.rmtree(draft.parent, ignore_errors=True)
