"""Checks and converts single arguments, for the fields in `_fields.py` and for the entry points.

Each error names the argument, its value and what is allowed. Arguments arrive as whatever the user passed.
"""

import numbers
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
from jaxtyping import Real, Shaped

from ._errors import BadType, BadValue, unknown


class HasRange(Protocol):
    """The numbers that an argument may take. A `NumberField` is one."""

    @property
    def low(self) -> float: ...
    @property
    def high(self) -> float: ...
    @property
    def whole(self) -> bool: ...


class HasOptions(Protocol):
    """The values that an `OptionField` may take."""

    @property
    def options(self) -> tuple[str | bool, ...]: ...
    @property
    def columns(self) -> int: ...
    @property
    def is_switch(self) -> bool: ...


class Range(NamedTuple):
    """The range of an argument that is no setting."""

    low: float
    high: float
    whole: bool = False


_TABLE_ENTRY = Range(-1e6, 1e6)
_MOST_ROWS = 30
_FLOAT32_SLIP = 1e-6  # what a range that is computed in float32 misses a round value by
_COMPARE_TABLES = "compare your own as a dict of values, such as md.algorithms.Muon(coefficients=table)"


def describe_range(allowed: HasRange) -> str:
    """Return words such as "a whole number from 1 to 30"."""
    return f"{'a whole number' if allowed.whole else 'a number'} from {allowed.low:.10g} to {allowed.high:.10g}"


def read_numbers(name: str, value: object, allowed: HasRange) -> Real[np.ndarray, "*axis"]:
    """Return one number as an array without axes, or a sequence of them as an array with one."""

    def wrong_type() -> BadType:
        return BadType(f"{name}={short(given)} must be {describe_range(allowed)}")

    given, value = value, from_text(value)
    kinds = set(map(type, value)) if isinstance(value, list | tuple) else {type(value)}
    if bool in kinds:
        raise wrong_type()
    try:
        if isinstance(value, list | tuple) and np.float32 in kinds:
            value = [_to_float64(np.asarray(entry)) for entry in value]
        is_python = isinstance(value, numbers.Real) and not isinstance(value, np.generic)
        array = np.asarray(float(cast(numbers.Real, value)) if is_python else value)
    except (ValueError, OverflowError):
        raise wrong_type() from None
    if array.dtype.kind not in "fiu":
        raise wrong_type()
    if array.ndim > 1:
        raise BadValue(f"{name} has shape {array.shape}; give one number or a flat sequence")
    if array.size == 0:
        raise BadValue(f"{name} is empty; give at least one value, {describe_range(allowed)}")
    array = _to_float64(array)
    # An evenly spaced sequence, or an array of values from 10 on, is rounded if whole numbers are wanted.
    rounds = (
        allowed.whole and array.size > 1 and (_is_a_range(array) or hasattr(value, "__array__") and array.min() >= 10)
    )
    with np.errstate(invalid="ignore"):
        judged = np.round(array) if rounds else array
        good = (judged >= allowed.low) & (judged <= allowed.high)
        if allowed.whole and not rounds:
            # Forgives the rounding of a geometric range, whose 1000 may be 999.9999999999999.
            good &= np.abs(array - np.round(array)) <= 1e-14 * np.abs(array)
    if not good.all():
        bad = array[~good].flat[0]
        raise BadValue(f"{name}{' contains ' if array.ndim else '='}{bad:.12g}; it must be {describe_range(allowed)}")
    if not allowed.whole:
        return array
    whole = np.asarray(np.round(array), np.int64)
    if rounds and (whole != array).any():  # values that then coincide are merged, as on the command line
        return whole[np.sort(np.unique(whole, return_index=True)[1])]
    return whole


def from_text(value: Any) -> Any:
    """Return the value with each number that is written as text, as YAML hands over 1e-3, turned into a float."""
    if isinstance(value, str):
        with suppress(ValueError):
            return float(value)
    elif isinstance(value, list | tuple) and not {str, np.str_, list, tuple}.isdisjoint(map(type, value)):
        return [from_text(entry) for entry in value]
    elif hasattr(value, "__array__") and getattr(getattr(value, "dtype", None), "kind", "f") in "OUT":
        return from_text(np.asarray(value).tolist())
    return value


def is_formula(value: object) -> bool:
    """Return True for a formula. A number written as text, such as '0.1', is not one."""
    return isinstance(value, str) and isinstance(from_text(value), str)


def _to_float64(array: Real[np.ndarray, "*axis"]) -> Real[np.ndarray, "*axis"]:
    """Convert to float64. A float32 becomes the short decimal within its rounding, which `sel` will be given."""
    if array.dtype.kind != "f" or array.dtype.itemsize >= 8:
        return array.astype(float)
    shortest, short = array.astype(str).astype(float), np.char.mod("%.4g", array).astype(float)
    with np.errstate(invalid="ignore"):
        meant = np.where(abs(short - shortest) <= _FLOAT32_SLIP * abs(short), short, shortest)
    return meant if len(np.unique(meant)) == len(np.unique(array)) else shortest


def _is_a_range(array: Real[np.ndarray, " axis"]) -> bool:
    """Return whether the values are evenly spaced, on a linear or a logarithmic scale."""
    if len(array) < 3 or not np.isfinite(array).all():
        return False
    spacings = np.diff(array), np.diff(np.log(array)) if array.min() > 0 else np.diff(array)
    return any(np.allclose(gaps, gaps[0], rtol=1e-5, atol=0) for gaps in spacings)


def read_axis(name: str, value: object, allowed: HasRange) -> Real[np.ndarray, "*axis"]:
    """Return the array that `read_numbers` gives, but refuse a value that occurs twice."""
    array = read_numbers(name, value, allowed)
    if array.ndim and not (np.diff(array) > 0).all() and len(np.unique(array)) < array.size:
        raise BadValue(f"{name} has a value twice; the values of an axis must differ")
    return array


def unwrapped(value: Any) -> Any:
    """Turn a name or a truth value that was picked out of a result, such as `grid.algorithm[0]`, into a plain one."""
    is_array = hasattr(value, "__array__") and getattr(value, "ndim", None) == 0
    return value.item() if is_array and value.dtype.kind in "OUTb" else value


def read_number(name: str, value: object, allowed: HasRange) -> float:
    array = read_numbers(name, value, allowed)
    if array.ndim:
        raise BadType(f"{name}={short(value)} must be one number here")
    return array.item()


def read_choice(name: str, value: object, options: Iterable[str]) -> str:
    """Return the option that the value names, in whatever letter case and with `_` and `-` alike."""
    if name == "dtype" and not isinstance(value, str):
        value = getattr(value, "__name__", str(value))
    if not isinstance(value, str):
        raise BadType(f"{name}={short(value)} must be one of {', '.join(options)}")
    word = value.strip().lower().replace("centered", "centred")  # the American spelling is accepted too
    for spelling in (word.replace("_", "-"), word.replace("-", "_")):
        if spelling in options:
            return spelling
    raise BadValue(unknown(name, value, options))


def read_choices(name: str, value: Any, options: Iterable[str]) -> Shaped[np.ndarray, " axis"]:
    """Return several distinct options as an axis."""
    entries = np.asarray(value, object).ravel().tolist() if hasattr(value, "__array__") else list(value)
    words = [read_choice(name, unwrapped(entry), options) for entry in entries]
    if not words or len(set(words)) < len(words):
        raise BadValue(f"{name}={short(value)} must name at least one of {', '.join(options)}, and each only once")
    return np.array(words, object)


def read_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise BadType(f"{name}={short(value)} must be True or False")
    return bool(value)


def read_option(name: str, value: Any, allowed: HasOptions, can_be_axis: bool = True) -> Any:
    """Return a plain value, a table as a tuple of rows, or an array for an axis."""
    if isinstance(value, str) or not isinstance(value, Iterable) or not np.ndim(np.asarray(value, object)):
        value = np.asarray(value, object).item()
        return (
            read_flag(name, value) if allowed.is_switch else read_choice(name, value, list(map(str, allowed.options)))
        )
    entries = np.asarray(from_text(value) if allowed.columns else value, object).tolist()
    if allowed.columns and not any(isinstance(entry, str) for entry in entries):
        return _read_table(name, entries, allowed.columns)
    if not can_be_axis:
        raise BadType(f"{name}={short(value)} must be one value here; sweep it as a keyword")
    if allowed.columns and not all(isinstance(entry, str) for entry in entries):
        raise BadValue(f"{name}={short(value)} mixes names and numbers; {_COMPARE_TABLES}")
    values = [read_option(name, entry, allowed, can_be_axis=False) for entry in entries]
    if not values or len(set(values)) < len(values):
        raise BadValue(f"{name}={short(value)} must have at least one of {allowed.options}, and each only once")
    return np.array(values, bool if allowed.is_switch else object)


def _read_table(name: str, entries: list[object], columns: int) -> tuple[tuple[float, ...], ...]:
    rows = entries if entries and isinstance(entries[0], Iterable) else [entries]
    if np.ndim(np.asarray(rows[0], object)) > 1:
        raise BadValue(f"{name}={short(entries)} holds several tables; {_COMPARE_TABLES}")
    table = [read_numbers(name, row, _TABLE_ENTRY) for row in rows]
    if len(table) > _MOST_ROWS or any(row.shape != (columns,) for row in table):
        raise BadValue(f"{name}={short(entries)} must be {columns} numbers, or up to {_MOST_ROWS} rows of {columns}")
    return tuple(tuple(row.tolist()) for row in table)


def short(value: object) -> str:
    """Return the value's repr on one line, cut to fit into a message."""
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."
