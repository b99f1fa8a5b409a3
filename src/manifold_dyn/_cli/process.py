"""What the command line does to its process, and a library must not do to its caller's.

`main` calls `prepare_process`, which sets up signals, warnings and JAX's allocator. The commands that compute call
`cache_compilations`, which turns on JAX's cache of compiled kernels. Only our own cache folder is ever repaired or
trimmed, never one that the user has named.
"""

import glob
import io
import math
import os
import re
import signal
import sys
import tempfile
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from types import FrameType
from typing import Any

import click

from .._errors import BadValue, without_credentials
from .._execution.launchers import allocate_on_demand
from .shell import command_line

_IS_WINDOWS = sys.platform == "win32"
_MAX_CACHE_BYTES = 1 << 27
_ENTRY_SUFFIX = "-cache"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_CACHE_WARNING = r"Error (?P<action>reading|writing) persistent compilation cache entry for '(?P<kernel>[^']*)'"

_advice = "Nothing was saved; a sweep or a run with -o NAME.zarr keeps what it has finished."


def prepare_process() -> None:
    """Set up the output streams, the signal handlers, the form of warnings and JAX's allocator."""
    _prepare_streams()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _exit_on_signal)
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    repair_cache_on_warning()
    allocate_on_demand()


def _prepare_streams() -> None:
    """Write UTF-8 into pipes and files on Windows too, unless the user has named an encoding.

    Python would take the system's code page there, which lacks λ. Elsewhere the locale says what the user wants.
    """
    is_named = bool(os.environ.get("PYTHONIOENCODING", "").partition(":")[0])
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8" if _IS_WINDOWS and not is_named else None, errors="replace")


def advice() -> str:
    """Return what to tell the user about their work if the command is stopped now."""
    return _advice


def advise(text: str) -> None:
    """Set the message that is printed if the command is stopped by a signal or a system error."""
    global _advice
    _advice = text


def advise_resuming(what_is_kept: str) -> None:
    """Have a command that is stopped print what it has kept, and the command line that resumes it."""
    words = (without_credentials(word) for word in sys.argv[1:] if word != "--overwrite")
    command = command_line(["manifold-dyn", *words])
    advise(f"{what_is_kept}. To go on, run:\n{command}")


def share_device_with_threads() -> None:
    """Make this thread's default device, as --device has set it, that of all threads."""
    import jax

    jax.config.update("jax_default_device", jax.config.jax_default_device)  # type: ignore[attr-defined]


def _exit_on_signal(number: int, _: FrameType | None) -> None:
    """Exit at once, without cleaning up. Every output survives a kill, and a compiled loop cannot be unwound."""
    # sys.stderr may be in the middle of a write. Unlike os.write, `open` knows how to give UTF-8 to Windows' console.
    with suppress(OSError), open(2, "wb", buffering=0, closefd=False) as stderr:
        stderr.write(f"\nStopped by {signal.Signals(number).name}. {advice()}\n".encode(errors="replace"))
    os._exit(128 + number)


def cache_compilations() -> None:
    """Keep compiled kernels in the user's cache folder, unless JAX_COMPILATION_CACHE_DIR names another."""
    max_bytes = _max_cache_bytes()
    import jax

    options = jax.config.values
    users_folder = options["jax_compilation_cache_dir"]
    if not options["jax_enable_compilation_cache"] or users_folder == "":
        return
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if users_folder is None:
        folder = _own_cache_folder()
        _trim_cache(folder, max_bytes)
        if max_bytes > 0 and _check_writable(folder):
            # JAX's own limit needs another package, and a lock for each look-up.
            jax.config.update("jax_compilation_cache_max_size", -1)
            jax.config.update("jax_compilation_cache_dir", str(folder))
    elif "://" not in users_folder and not _check_writable(Path(users_folder)):
        # The folder may have been filled beforehand, so go on reading it, but write nothing.
        jax.config.update("jax_persistent_cache_min_compile_time_secs", math.inf)


def repair_cache_on_warning() -> None:
    """Delete a damaged cache entry when JAX warns that it cannot read it.

    JAX compiles the kernel again, but stores it only if the old file is gone. The warning itself is not shown.
    """
    show = warnings.showwarning

    def intercept(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        match = re.match(_CACHE_WARNING, str(message))
        if match is None:
            show(message, *args, **kwargs)
        elif match["action"] == "reading":  # a failed write only costs one more compilation
            _remove_damaged(Path(sys.modules["jax"].config.values["jax_compilation_cache_dir"]), match["kernel"])

    warnings.showwarning = intercept
    warnings.filterwarnings("always", _CACHE_WARNING)


def _own_cache_folder() -> Path:
    from platformdirs import user_cache_dir

    return Path(user_cache_dir("manifold-dyn"), "jax")


def _max_cache_bytes() -> float:
    text = os.environ.get("JAX_COMPILATION_CACHE_MAX_SIZE", str(_MAX_CACHE_BYTES))
    if text == "-1":
        return math.inf
    if not text.isdecimal():
        raise BadValue(f"JAX_COMPILATION_CACHE_MAX_SIZE is {text!r}, but must be a number of bytes, or -1 for no bound")
    return int(text)


def _check_writable(folder: Path) -> bool:
    """Create a cache folder, and return whether it can be written to. Print a warning if it cannot."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(b"0")
    except OSError as error:
        hint = "JAX_COMPILATION_CACHE_DIR can name another folder"
        click.echo(f"warning: cannot keep compiled kernels in {folder}: {error.strerror}; {hint}", err=True)
        return False
    return True


def _trim_cache(folder: Path, max_bytes: float) -> None:
    """Delete the least recently used entries, as far as the file system records use, until the rest fit."""
    entries = []
    for path in folder.glob(f"*{_ENTRY_SUFFIX}"):
        with suppress(OSError):  # another process may be trimming too
            stat = path.stat()
            entries.append((max(stat.st_atime, stat.st_mtime), stat.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > max_bytes:
            with suppress(OSError):
                path.unlink()


def _remove_damaged(folder: Path, kernel: str) -> None:
    """Delete the damaged entries of a kernel, or only name them if the folder is the user's.

    All its entries are tried, since JAX's warning does not say which one it could not read.
    """
    for path in folder.glob(f"{glob.escape(kernel)}-*{_ENTRY_SUFFIX}"):
        with suppress(OSError):
            if not _is_damaged(path.read_bytes()):
                continue
            if folder == _own_cache_folder():
                path.unlink()
            else:
                click.echo(f"warning: {path} is damaged; delete it to have that kernel cached again", err=True)


def _is_damaged(entry: bytes) -> bool:
    """Return whether an entry fails to decompress. JAX uses zstd if either module for it is installed, else zlib."""
    for name in ("compression.zstd", "zstandard") if entry.startswith(_ZSTD_MAGIC) else ("zlib",):
        try:
            import_module(name).decompress(entry)
        except ImportError:
            continue
        except Exception:  # each module has an error class of its own
            return True
        return False
    return False  # no installed module can tell
