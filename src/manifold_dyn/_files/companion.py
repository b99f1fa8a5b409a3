"""The JSON file beside a CSV table, which describes it, and how the two are replaced as one.

Two files cannot change in one step. So the companion first gets the descriptions of both tables, the old and the new,
each under the SHA-256 of its table. Then the table is replaced, and last the companion drops the other description.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .._errors import BadValue
from .atomic import link_target, staged
from .text import read_text

Description = dict[str, Any]

_BY_DIGEST = "by_digest"


def companion(table: Path) -> Path:
    """Return the path of a table's companion. For a symbolic link, that is usually beside its target."""
    if not table.is_symlink():
        return _beside(table)
    usual = _beside(link_target(table))
    # git-annex and DVC link each of the two files by itself, to targets of unrelated names.
    return _beside(table) if table.exists() and _beside(table).exists() and not usual.exists() else usual


def read_description(table: Path) -> Description:
    """Read what the companion says of the table as it is now."""
    path = companion(table)
    if not path.exists():
        raise BadValue(f"{table} needs {path} beside it, which holds its axes and settings")
    content = json.loads(read_text(path))
    if _BY_DIGEST not in content:
        return content
    if (digest := _digest(table)) not in content[_BY_DIGEST]:
        raise BadValue(f"it was edited after a write was cut short, so {path} cannot tell which result it is")
    return content[_BY_DIGEST][digest]


def has_companion_without_table(table: Path) -> bool:
    """Return whether a write that was cut short has left a companion and no table."""
    with suppress(ValueError, TypeError):
        return not table.exists() and _BY_DIGEST in json.loads(read_text(companion(table)))
    return False


@contextmanager
def staged_table(table: Path, overwrite: bool) -> Iterator[Path]:
    """Yield the path of a draft, which with its companion takes the place of `table` and its companion."""
    descriptions: dict[str, Description] = {}
    try:
        with staged(table, overwrite) as draft:
            yield draft
            if overwrite and table.exists():
                with suppress(ValueError, TypeError):  # the old table may have no readable companion
                    descriptions[_digest(table)] = read_description(table)
            descriptions[_digest(draft)] = read_description(draft)
            _write(companion(table), {_BY_DIGEST: descriptions}, overwrite or has_companion_without_table(table))
    finally:
        if descriptions and table.exists() and (digest := _digest(table)) in descriptions:
            _write(companion(table), descriptions[digest], overwrite=True)


def _beside(table: Path) -> Path:
    return table.with_name(table.name + ".json")


def _digest(table: Path) -> str:
    with table.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write(path: Path, content: Description, overwrite: bool) -> None:
    with staged(path, overwrite) as draft:
        draft.write_text(json.dumps(content), encoding="utf-8")
