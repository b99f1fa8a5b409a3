"""Checks of single arguments. Each error names the argument, its value and what is allowed."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Real, Shaped

from ._errors import BadType, BadValue, unknown
from ._settings import Number, Option

_TABLE_ENTRY = Number("", -1e6, 1e6)
_MOST_ROWS = 30
_COMPARE_TABLES = "compare your own as a dict of values, such as md.algorithms.Muon(coefficients=table)"


def read_numbers(name: str, value: object, spec: Number) -> Real[np.ndarray, "*axis"]:
    """One number as an array without axes, or a sequence of them as an array with one."""

    def wrong_type() -> BadType:
        return BadType(f"{name}={short(value)} must be {spec.allowed}")

    if isinstance(value, list | tuple) and any(isinstance(entry, bool) for entry in value):
        raise wrong_type()
    try:
        array = np.asarray(float(value) if isinstance(value, numbers.Real) and type(value) is not bool else value)
    except (ValueError, OverflowError):
        raise wrong_type() from None
    if array.dtype.kind not in "fiu":
        raise wrong_type()
    if array.ndim > 1:
        raise BadValue(f"{name} has shape {array.shape}; give one number or a flat sequence")
    if array.size == 0:
        raise BadValue(f"{name} is empty; give at least one value, {spec.allowed}")
    array = array.astype(float)
    with np.errstate(invalid="ignore"):
        good = (array >= spec.low) & (array <= spec.high)
        if spec.whole:
            # Forgives the rounding of a geometric range, whose 1000 may be 999.9999999999999.
            good &= np.abs(array - np.round(array)) <= 1e-14 * np.abs(array)
    if not good.all():
        bad = array[~good].flat[0]
        raise BadValue(f"{name}{' contains ' if array.ndim else '='}{bad:.12g}; it must be {spec.allowed}")
    return np.asarray(np.round(array), np.int64) if spec.whole else array


def read_axis(name: str, value: object, spec: Number) -> Real[np.ndarray, "*axis"]:
    array = read_numbers(name, value, spec)
    if len(np.unique(array)) < array.size:
        raise BadValue(f"{name} has a value twice; the values of an axis must differ")
    return array


def read_number(name: str, value: object, spec: Number) -> float:
    array = read_numbers(name, value, spec)
    if array.ndim:
        raise BadType(f"{name}={short(value)} must be one number here")
    return array.item()


def read_choice(name: str, value: object, options: Iterable[str]) -> str:
    if name == "dtype" and not isinstance(value, str):
        value = getattr(value, "__name__", str(value))
    if not isinstance(value, str):
        raise BadType(f"{name}={short(value)} must be one of {', '.join(options)}")
    word = value.strip().lower().replace("_", "-")
    if word not in options:
        raise BadValue(unknown(name, value, options))
    return word


def read_choices(name: str, value: Any, options: Iterable[str]) -> Shaped[np.ndarray, " axis"]:
    entries = np.asarray(value, object).ravel().tolist() if hasattr(value, "__array__") else list(value)
    words = [read_choice(name, entry, options) for entry in entries]
    if not words or len(set(words)) < len(words):
        raise BadValue(f"{name}={short(value)} must name at least one of {', '.join(options)}, and each only once")
    return np.array(words, object)


def read_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise BadType(f"{name}={short(value)} must be True or False")
    return bool(value)


def read_option(name: str, value: Any, spec: Option, can_be_axis: bool = True) -> Any:
    """A plain value, a table as a tuple of rows, or an array for an axis."""
    if isinstance(value, str) or not isinstance(value, Iterable) or not np.ndim(np.asarray(value, object)):
        value = np.asarray(value, object).item()
        return read_flag(name, value) if spec.is_switch else read_choice(name, value, list(map(str, spec.options)))
    entries = np.asarray(value, object).tolist()
    if spec.columns and not any(isinstance(entry, str) for entry in entries):
        return _read_table(name, entries, spec.columns)
    if not can_be_axis:
        raise BadType(f"{name}={short(value)} must be one value here; sweep it as a keyword")
    if spec.columns and not all(isinstance(entry, str) for entry in entries):
        raise BadValue(f"{name}={short(value)} mixes names and numbers; {_COMPARE_TABLES}")
    values = [read_option(name, entry, spec, can_be_axis=False) for entry in entries]
    if not values or len(set(values)) < len(values):
        raise BadValue(f"{name}={short(value)} must have at least one of {spec.options}, and each only once")
    return np.array(values, bool if spec.is_switch else object)


def _read_table(name: str, entries: list[Any], columns: int) -> tuple[tuple[float, ...], ...]:
    rows = entries if entries and isinstance(entries[0], Iterable) else [entries]
    if np.ndim(np.asarray(rows[0], object)) > 1:
        raise BadValue(f"{name}={short(entries)} holds several tables; {_COMPARE_TABLES}")
    table = [read_numbers(name, row, _TABLE_ENTRY) for row in rows]
    if len(table) > _MOST_ROWS or any(row.shape != (columns,) for row in table):
        raise BadValue(f"{name}={short(entries)} must be {columns} numbers, or up to {_MOST_ROWS} rows of {columns}")
    return tuple(tuple(row.tolist()) for row in table)


def short(value: object) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."
