"""The value of one keyword, read by its spec."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._errors import BadValue
from .._files.spectrum import read_spectrum
from .._settings import Choice, Flag, Number, Option, Spec
from .._status import Recorded
from .._values import read_axis, read_choice, read_choices, read_flag, read_number, read_numbers, read_option
from .covariances import Listing
from .parts import EVERY, START, TIMES
from .ties import is_formula


def read_setting(name: str, value: object, spec: Spec) -> Any:
    """An array for an axis, and else a plain value."""
    if isinstance(spec, Number):
        array = read_axis(name, value, spec)
        return array if array.ndim else array.item()
    if isinstance(value, Recorded):
        return value
    if isinstance(spec, Choice):
        several = spec.can_be_axis and isinstance(value, Iterable) and not isinstance(value, str)
        return read_choices(name, value, spec.options) if several else read_choice(name, value, spec.options)
    if isinstance(spec, Flag):
        return read_flag(name, value) or None
    if isinstance(spec, Option):
        return read_option(name, value, spec)
    readers = {
        "spectrum": lambda: Listing(**read_spectrum(value)),
        "start": lambda: _read_start(value),
        "times": lambda: _read_times(value),
        "every": lambda: read_number("every", value, EVERY),
    }
    return readers[name]()


def _read_start(value: object) -> tuple[float, ...]:
    start = read_numbers("start", value, START)
    if start.shape != (3,):
        raise BadValue(f"start={start.tolist()} must be three numbers (a0, b0, c0)")
    return tuple(start.tolist())


def _read_times(value: object) -> float | tuple[float, ...]:
    times = read_numbers("times", value, TIMES)
    for index in np.flatnonzero(np.diff(np.atleast_1d(times)) <= 0)[:1]:
        raise BadValue(f"times must be sorted and increasing, but {times[index + 1]:g} follows {times[index]:g}")
    return tuple(times.tolist()) if times.ndim else times.item()


def changes_nothing(name: str, value: object, spec: Spec) -> bool:
    """Such a value may stand where it does not apply, so that one set of keywords serves several calls."""
    if isinstance(value, str) and (isinstance(spec, Choice) or is_formula(value)):
        return value.lower() == spec.default
    if not isinstance(spec, Number):
        return isinstance(spec, Flag) and not read_flag(name, value)
    array = read_axis(name, value, spec)
    return not array.ndim and array.item() in (spec.default, spec.neutral)
