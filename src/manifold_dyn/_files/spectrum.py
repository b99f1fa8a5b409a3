"""A user's own eigenvalues, from an array, a mapping, or a text or .npy file."""

import io
import math
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import BadValue
from .._values import from_text
from .columns import Entry, read_columns
from .text import as_path, read_bytes, read_text

Column = Float[np.ndarray, " n"]

_WANTED = "eigenvalues must be finite numbers, 0 or more"
_FEW = 5  # rounding errors can lie within a factor 10 by chance
_GAP = 1e3  # between rounding and the next eigenvalue, which shows it for what it is


def read_spectrum(source: Any) -> dict[str, list]:
    """The distinct eigenvalues, largest first, and how often each occurs. Those of a mapping are taken exactly."""
    name, counts, lines = "spectrum", None, None
    if isinstance(source, Mapping):
        if set(source) != {"eigenvalues", "counts"}:
            raise BadValue(f"spectrum has the keys {list(source)}; a mapping needs 'eigenvalues' and 'counts'")
        source, counts = from_text(source["eigenvalues"]), from_text(source["counts"])
    elif isinstance(source, str | os.PathLike):
        path = as_path("spectrum", source)
        name = f"spectrum file {path}"
        source, counts, lines = (
            (_from_npy(path), None, None) if path.suffix.lower() == ".npy" else _from_text_file(path, name)
        )
    else:
        source = from_text(source)

    def place(index: int) -> str:
        return f"{name}, entry {index + 1}" if lines is None else f"{name}, line {lines[index]}"

    given = _column(name, source)
    values = _checked(given.astype(float) if counts is not None else _without_rounding(given), place)
    counts = np.ones_like(values) if counts is None else _column("spectrum counts", counts).astype(float)
    if counts.shape != values.shape or not np.all((counts >= 1) & (counts <= 1e15) & (np.floor(counts) == counts)):
        raise BadValue("spectrum counts must be whole numbers from 1 on, one for each eigenvalue")
    if counts.sum() < 3:
        raise BadValue(f"{name} has {counts.sum():.0f} eigenvalues; it needs one for each of d >= 3 dimensions")
    if not values.any():
        raise BadValue(f"{name} is all zeros; at least one eigenvalue must be positive")
    distinct, kind = np.unique(values, return_inverse=True)
    return {"eigenvalues": distinct[::-1].tolist(), "counts": np.bincount(kind, counts)[::-1].astype(int).tolist()}


def _column(name: str, source: object) -> np.ndarray:
    try:
        values = np.asarray(source)
    except ValueError:
        raise BadValue(f"{name} must be one column of numbers") from None
    if values.dtype.kind == "c" and abs(values.imag).max() <= 1e3 * np.finfo(values.dtype).eps * abs(values).max():
        values = values.real  # from `eig` of a symmetric matrix
    if values.dtype.kind not in "fiu":
        raise BadValue(f"{name} has non-numeric entries (of type {values.dtype}); {_WANTED}")
    if values.ndim == 0 or values.size != max(values.shape):
        raise BadValue(f"{name} has shape {values.shape}; it must be one column of numbers")
    return values.ravel()


def _without_rounding(given: np.ndarray) -> Column:
    """An eigensolver leaves up to 4√n machine epsilons of the largest eigenvalue where there should be zeros.

    Real eigenvalues can be as small, above all in float32. So something must mark the others: negative values, zeros,
    or a gap above them. Many that lie close together are a bulk under a strong spike.
    """
    values = given.astype(float)
    if given.dtype.kind != "f" or not np.isfinite(values).all() or not (values > 0).any():
        return values
    lowest, single = values.min(), 4 * values.max() * float(np.finfo("float32").eps)
    bound = 4 * math.sqrt(values.size) * values.max() * float(np.finfo(given.dtype).eps)
    if lowest < -max(bound, single):
        return values
    is_double = given.dtype.itemsize >= 8 and lowest >= -bound  # or else computed in float32, however it is stored
    cut = bound if is_double else single
    small = values[(values > 0) & (values <= cut)]
    has_gap = small.size and values[values > cut].min(initial=np.inf) > _GAP * small.max()
    is_bulk = lowest >= 0 and small.size > 1 and small.min() >= small.max() / (10 if small.size > _FEW else 1)
    is_marked = (has_gap or is_double and lowest <= 0) and not is_bulk
    return np.where(values <= max(-2 * lowest, cut if is_marked else 0), 0, values)


def _checked(values: Column, place: Callable[[int], str]) -> Column:
    for index in np.flatnonzero(~np.isfinite(values) | (values < 0))[:1]:
        raise BadValue(
            f"{place(index)}: {values[index]:g} is {'negative' if values[index] < 0 else 'not finite'}; {_WANTED}"
        )
    return values


def _from_npy(path: Path) -> np.ndarray:
    data = io.BytesIO(read_bytes(path))
    try:
        return np.lib.format.read_array(data, allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise BadValue(f"spectrum file {path} is not a whole .npy array of numbers: {error}") from None


def _from_text_file(path: Path, name: str) -> tuple[list[float], list[float] | None, list[int]]:
    """The values, their counts if it has any, and their lines."""

    def number(entry: Entry) -> float:
        try:
            return float(entry.text)
        except ValueError:
            raise BadValue(f"{name}, line {entry.line}: {entry.text[:40]!r} is not a number") from None

    values, counts = read_columns(read_text(path), name)
    for entry in (entry for entry in counts or () if re.fullmatch(r"\d+\.\d{3}", entry.text)):
        raise BadValue(f"{name}, line {entry.line}: the count {entry.text!r} has a thousands separator")
    return list(map(number, values)), list(map(number, counts)) if counts else None, [entry.line for entry in values]
