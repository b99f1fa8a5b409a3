"""Defines `explore`, which checks its arguments and starts the live page of `_explorer`."""

import numbers
import os
import socket
from contextlib import suppress
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Unpack

import xarray as xr

from .._config.keywords import Algorithms, Keywords, Numbers, documents_settings
from .._errors import BadValue, missing_extra
from .._results.metadata import spec_of
from .results import Result, as_result, settings_of

if TYPE_CHECKING:
    from .._explorer.server import Explorer

DEFAULT_PORT = 8765
RESULT_ENDINGS = (".zarr", ".nc", ".csv")
# These arguments of `sweep` say where it computes and writes. They are accepted, so that a call can be copied.
IGNORED = ("output", "overwrite", "reuse", "shard", "chunk_cells", "executor", "progress")


@documents_settings
def explore(
    algorithm: Algorithms | Result | None = None, *, port: int | None = None, **settings: Unpack[Keywords[Numbers]]
) -> "Explorer":
    """Open a live heatmap, which is computed again wherever you zoom or pan. It needs the extra `explore`.

    The page is served on this machine's loopback address only. A notebook shows it below the cell. A bad setting
    raises nothing here: its message appears on the page, where you can mend it.

    Args:
        algorithm: one algorithm or several, as in `sweep`; or a result or its path, whose settings are then taken.
            By default GD and SpecGD.
        port: the port to listen on. By default 8765 if that is free; 0 takes any free one.
        **settings: those of `sweep`, as listed below. Two sequences become the axes, and any others are fixed at their
            first value. What is left out is as in the README's picture. Nothing is written, whatever `output` says.

    Returns:
        The running explorer, with the page's address as `url`. Its method `wait` blocks, as a script must to keep the
        page open, and `stop` ends it.

    Raises:
        ValueError: if the extra is missing, the port is taken, or the result cannot be read.

    Example:
        >>> page = md.explore(["gd", "muon"], d=1000, steps=500, port=0)
        >>> page.url
        'http://localhost:.../'
        >>> page.stop()
    """
    if find_spec("bokeh") is None:
        raise missing_extra("the explorer", "explore")
    from .._explorer.page import Page
    from .._explorer.server import Explorer
    from .._explorer.view import View

    given = {name: value for name, value in settings.items() if name not in IGNORED and value is not None}
    if is_result(algorithm):
        result = as_result("the result", algorithm)
        if result.attrs.get("kind") not in ("run", "sweep", "crosscheck"):
            raise BadValue(
                "only a run, a sweep or a cross-check can be explored, with the attributes that it came with"
            )
        keywords = settings_of(result) | given
        view = View.of(keywords.pop("algorithm"), keywords)
        stored = None if given else _cells_in_view(result, {view.x.name, view.y.name})
    else:
        view, stored = View.of(["gd", "specgd"] if algorithm is None else algorithm, given), None
    return Explorer(_listener(port), partial(Page, view=view, stored=stored))


def is_result(argument: object) -> bool:
    """Return whether the first argument of `explore` is a result or its path, and no algorithm."""
    if isinstance(argument, str):
        return argument.lower().rstrip("/\\").endswith(RESULT_ENDINGS)
    return isinstance(argument, xr.Dataset | os.PathLike)


def _cells_in_view(result: xr.Dataset, axes: set[str]) -> xr.Dataset | None:
    """Return a sweep's final values over these two axes, at the first value of any other, or None if it lacks one."""
    if result.attrs["kind"] != "sweep" or "status" not in result or not axes <= set(result.dims):
        return None
    others = dict.fromkeys(set(spec_of(result).axes) - axes - {"algorithm"}, 0)
    return result.isel(others | {"step": -1, "time": -1}, missing_dims="ignore")


def _listener(port: object) -> socket.socket:
    """Return a socket that listens on loopback."""
    if port is None:
        with suppress(OSError):
            return socket.create_server(("127.0.0.1", DEFAULT_PORT))
        port = 0
    if not isinstance(port, numbers.Integral) or not 0 <= int(port) < 65536:
        raise BadValue(f"port={port!r} must be a whole number from 0 to 65535")
    try:
        return socket.create_server(("127.0.0.1", int(port)))
    except OSError as error:
        raise BadValue(f"cannot listen on port {port}: {os.strerror(error.errno or 0)}; choose another") from None
