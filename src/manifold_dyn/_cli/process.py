"""What the command line does to its process, and a library must not: signals, warnings, JAX's cache."""

import os
import signal
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from types import FrameType

_advice = ["Nothing was saved; a sweep with -o NAME.zarr keeps its finished chunks."]


def advise_on_stop(text: str) -> None:
    _advice[0] = text


def advice() -> str:
    return _advice[0]


def prepare_process() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    # An entry that a killed process left half written only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _stop(number: int, _: FrameType | None) -> None:
    """Leave at once. Every output survives a kill, and a compiled loop cannot be unwound."""
    os.write(2, f"\nStopped by {signal.Signals(number).name}. {advice()}\n".encode(errors="replace"))
    os._exit(128 + number)


def cache_compilations() -> None:
    """In the user's cache folder, unless JAX_COMPILATION_CACHE_DIR names another."""
    import jax
    from platformdirs import user_cache_dir

    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        with suppress(OSError):
            folder = Path(user_cache_dir("manifold-dyn"), "jax")
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
