"""Computes what the page asks for: a view, coarsely first if it is slow, and the runs behind one of its cells.

A sweep cannot be interrupted from another thread. So a slow one is cut into strips, and a request that is no longer
wanted stops between two of them.
"""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

import manifold_dyn as md

from .view import MOST_VALUES, View

_QUICK_SECONDS = 0.5  # work that takes no longer is done in one piece
_MOST_SECONDS = 600  # for a picture that refines a coarser one
_MOST_FIRST_SECONDS = 60  # for the coarsest picture, and for one run
_MOST_ESTIMATE_SECONDS = 30
_COARSE_SIZES = (4, 16, 64)  # values along each axis
_MOST_MATRIX_ENTRIES = 1_000_000
_MOST_RECORDS = 20_000
_STRIDES = (1, 11, 101, 1009, 10007, 100003)  # primes, so that the records meet each phase of a short period
_COSTLY_AXES = ("d", "m", "steps", "batch", "rank", "samples", "bins")


class TooSlow(ValueError):
    """The page will not compute something, since it would take too long."""


class Sweeper:
    """Computes the views of one page, and remembers how long a cell of the last one takes."""

    def __init__(self) -> None:
        self._timed: tuple[str, float] = ("", 0)

    def refine(self, view: View, is_wanted: Callable[[], bool]) -> Iterator[tuple[View, xr.Dataset]]:
        """Yield ever finer versions of a view, each with its sweep, for as long as they are wanted and affordable."""
        finest = view.thinned(MOST_VALUES)
        cell_seconds = self._cell_seconds(finest)
        levels = [*(view.thinned(size) for size in _COARSE_SIZES if view.thinned(size).cells < finest.cells), finest]
        quick = [level for level in levels if level.cells * cell_seconds <= _QUICK_SECONDS]
        levels = levels[max(0, len(quick) - 1) :]
        _require_at_most(levels[0].cells * cell_seconds, "even a coarse picture")
        for level in levels:
            if level.cells * cell_seconds > _MOST_SECONDS:
                raise TooSlow(f"a finer picture would take about {level.cells * cell_seconds:,.0f} s; run the command")
            count = min(len(level.y.values) // 2, math.ceil(level.cells * cell_seconds / _QUICK_SECONDS))
            strips = []
            for rows in np.array_split(level.y.values, max(1, count)):
                if not is_wanted():
                    return
                strips.append(md.sweep(**level.keywords(y=rows.tolist()), progress=False))
            yield level, strips[0] if len(strips) == 1 else md.combine(strips)

    def _cell_seconds(self, view: View) -> float:
        """Return the time of one cell. It is not measured again for a mere zoom, which would double that one's cost."""
        costly = [axis if axis.name in _COSTLY_AXES else axis.name for axis in (view.x, view.y)]
        key = repr((list(view.algorithms), replace(view, variable="").keywords(1, 1), costly))
        timed = self._timed
        if timed[0] != key:
            timed = self._timed = key, _estimated_seconds(view.keywords()) / view.cells
        return timed[1]


def run_keywords(view: View, cell: xr.Dataset, label: str) -> dict[str, Any]:
    """Return the arguments of `md.simulate` for one cell of a view, with as many records as a plot can use."""
    keywords = md.settings_of(cell) | {"algorithm": view.algorithms[label]}
    keywords |= {name: view.fixed[name] for name in ("schedule", "observe") if name in keywords and name in view.fixed}
    if "times" in keywords:
        return keywords | {"times": np.linspace(0, keywords["times"], 401)}
    steps = _number(cell, "steps")
    return keywords | {"every": next(stride for stride in _STRIDES if steps / stride <= _MOST_RECORDS)}


def has_affordable_matrix(run: xr.Dataset) -> bool:
    """Return whether a run was reduced, and its full matrix is small enough to be tried."""
    return run.attrs["engine"] == "reduced" and _number(run, "d") * _number(run, "m") <= _MOST_MATRIX_ENTRIES


def simulate(keywords: Mapping[str, Any], on_full_matrix: bool = False) -> xr.Dataset:
    """Compute one run, unless it would take too long."""
    if on_full_matrix:
        keywords = {**keywords, "engine": "ambient", "reduction": None}
    if on_full_matrix or keywords.get("engine") == "ambient" or keywords.get("every", 1) > 1:
        _require_at_most(_estimated_seconds({**keywords, "every": None}), "this run")
    return md.simulate(**keywords, progress=False)


def _number(result: xr.Dataset, name: str) -> float:
    """Return a setting of one run or cell. The width is d unless it is set."""
    value = result.coords[name] if name in result.coords else result.attrs.get(name)
    return _number(result, "d") if value is None else float(value)


def _estimated_seconds(keywords: Mapping[str, Any]) -> float:
    """Return the time that a sweep would take. If the estimate itself is too slow, stop waiting for it."""
    seconds: Future[float] = Future()

    def measure() -> None:
        try:
            seconds.set_result(md.estimate(**keywords).seconds)
        except Exception as error:
            seconds.set_exception(error)

    threading.Thread(target=measure, daemon=True).start()
    try:
        return seconds.result(_MOST_ESTIMATE_SECONDS)
    except TimeoutError:
        raise TooSlow(
            f"even a short trial takes over {_MOST_ESTIMATE_SECONDS} s; lower d, or run the command"
        ) from None


def _require_at_most(seconds: float, what: str) -> None:
    if seconds > _MOST_FIRST_SECONDS:
        raise TooSlow(f"{what} would take about {seconds:,.0f} s; lower steps or d, or run the command")
