"""Picks the part of a result that `plot --select` names, and computes the trajectory of a cell that has none."""

import itertools
import math
from collections.abc import Collection, Sequence
from typing import Any

import click
import numpy as np
import xarray as xr

import manifold_dyn as md

from .._config.code_record import OPTIMIZERS, SCHEDULES
from .._engines.view import BUILT_IN_OBSERVERS
from .._errors import BadType, BadValue
from .._results.metadata import spec_of
from .._status import SAMPLED_OBSERVABLES, Status, last_record
from ..plot._data import RECORD_DIMS, numeric_dims
from ..plot._skipped_steps import agree, fill_in, history_keywords, skips_steps

_END_SLACK = 1e-6  # relative; an axis holds 0.01 as 0.010000000000000004, or rounded to float32
_ROUNDING = 5e-3  # relative; titles give three digits
_MAX_TRAJECTORY_RECORDS = 1_000_000  # a longer run is computed again with `every`
_LEAST_STRIDE = 11
_FLOW_RECORDS = 401


def split_list(text: str, known: Collection[str]) -> list[str]:
    """Split a list at its commas, unless the whole text is a known name."""
    return [text] if text in known else [entry.strip() for entry in text.split(",")]


def axis_of(text: str) -> str:
    """Return the name of the axis in one --select."""
    return text.partition("=")[0].strip()


def select(result: xr.Dataset, text: str) -> xr.Dataset:
    """Apply one --select. It is AXIS=VALUE, AXIS=VALUE,VALUE or AXIS=LOW:HIGH; a number stands for the nearest."""
    name, _, wanted = (part.strip() for part in text.partition("="))
    if name not in result.indexes:
        axes = ", ".join(map(str, result.indexes))
        if name in RECORD_DIMS and not set(RECORD_DIMS) & set(result.coords):
            raise BadValue(f"--select {text!r}: only final values are stored; select one cell to draw its history")
        if not axes:
            raise BadValue(f"--select {text!r}: no axis is left to select from")
        raise BadValue(f"--select {text!r} must be AXIS=VALUE, with one of the axes {axes}")
    values = result[name].values
    is_numeric = values.dtype.kind in "fiu"
    if is_numeric and ":" in wanted:
        return result.isel({name: _within(values, wanted, text)})
    labels = [] if is_numeric else list(map(str, values))
    indices = []
    for entry in split_list(wanted, labels):
        try:
            indices.append(_nearest(values, float(entry)) if is_numeric else labels.index(entry))
        except ValueError:
            raise BadValue(f"--select {text!r}: {entry!r} is not a value of {name}") from None
        if is_numeric and not _is_as_typed(values[indices[-1]], float(entry)):
            click.echo(f"note: {name} has no value {entry}; the nearest is {values[indices[-1]]:g}", err=True)
    return result.isel({name: indices[0] if len(set(indices)) == 1 else list(dict.fromkeys(indices))})


def _nearest(values: np.ndarray, number: float) -> int:
    if not math.isfinite(number):
        raise BadValue(f"{number} is not finite")
    return int(abs(values - number).argmin())


def _is_as_typed(value: np.number, typed: float) -> bool:
    """Return whether a value of an axis is the number that was typed, but for rounding."""
    return bool(value == typed) if value.dtype.kind in "iu" else math.isclose(float(value), typed, rel_tol=_ROUNDING)


def _within(values: np.ndarray, wanted: str, text: str) -> int | list[int]:
    """Return the indices of the values from LOW to HIGH, either of which may be left out."""
    try:
        start, end = (part.strip() for part in wanted.split(":"))
        low, high = float(start or "-inf"), float(end or "inf")
    except ValueError:
        raise BadValue(f"--select {text!r} is not a range; write LOW:HIGH, LOW: or :HIGH") from None
    if low > high:
        raise BadValue(f"--select {text!r} leaves nothing, since its ends are reversed; write {end}:{start}")
    slack = _END_SLACK * abs(values) if values.dtype.kind == "f" else 0
    indices = np.flatnonzero((low <= values + slack) & (values - slack <= high)).tolist()
    if not indices:
        raise BadValue(f"--select {text!r} leaves nothing: the axis runs from {values.min():g} to {values.max():g}")
    return indices[0] if len(indices) == 1 else indices


def lacks_trajectory(result: xr.Dataset, variables: Sequence[str], pools_seeds: bool) -> bool:
    """Return whether a result has only the final values of one cell, or of one for each algorithm or the like.

    With `pools_seeds`, the seeds of a cell count as one, unless the user's code keeps it from being computed again.
    """
    is_grid = result.attrs.get("kind") in ("sweep", "crosscheck") and "status" in result
    has_histories = all(name in (*SAMPLED_OBSERVABLES, *BUILT_IN_OBSERVERS) and name in result for name in variables)
    if not (is_grid and has_histories) or set(RECORD_DIMS) & set(result.coords):
        return False
    axes = numeric_dims(result["status"])
    return not axes or (axes == ["seed"] and pools_seeds and not _ran_users_code(result))


def _ran_users_code(result: xr.Dataset) -> bool:
    return any(kind in (OPTIMIZERS, SCHEDULES) for kind, _ in spec_of(result).code_in_use)


def skips_steps_of_one_cell(result: xr.Dataset, variables: Sequence[str]) -> bool:
    """Return whether these variables are histories of one cell that leave out steps."""
    if not (variables and skips_steps(result) and all(name in result for name in ("a", *variables))):
        return False
    return all(set(numeric_dims(result[name])) - {"seed"} == {"step"} for name in variables)


def with_skipped_steps(cell: xr.Dataset, variables: Sequence[str]) -> xr.Dataset:
    """Return every step of a cell if its trajectory would show them, and otherwise its records."""
    history, incomplete = fill_in(cell.sortby("step"), variables)
    return cell if incomplete else history


def with_trajectory(cell: xr.Dataset) -> xr.Dataset:
    """Compute a cell of a sweep again with its history, and warn if it then ends otherwise."""
    refusal = "this cell has only its final values, and cannot be computed again"
    if _ran_users_code(cell):
        raise BadValue(f"{refusal}, since it ran your own code; sweep with every=n to keep the histories")
    try:
        keywords: dict[str, Any] = history_keywords(cell) | {"stages": True}
        if "engine" in cell.coords:  # a cross-check records none
            keywords["engine"] = cell["engine"].values.tolist()
        if "times" in keywords:
            keywords["times"] = np.linspace(0, keywords["times"], _FLOW_RECORDS)
        else:
            steps = int(np.max(cell.coords.get("steps", cell.attrs.get("steps", 0))))
            keywords["every"] = _stride(steps)
        run = md.sweep(**keywords)
    except (BadValue, BadType) as error:
        raise BadValue(f"{refusal}: {error}") from None
    if (cell["status"] != int(Status.PENDING)).all() and not agree(cell, last_record(run)):
        click.echo("warning: computed again, this run ends with other values than the stored ones", err=True)
    return run


def _stride(steps: int) -> int:
    """Return `every` for a run of so many steps. Unless it is 1 it is a prime, which meets each phase of a period."""
    if steps <= _MAX_TRAJECTORY_RECORDS:
        return 1
    candidates = itertools.count(max(math.ceil(steps / _MAX_TRAJECTORY_RECORDS), _LEAST_STRIDE))
    return next(n for n in candidates if all(n % factor for factor in range(2, math.isqrt(n) + 1)))
