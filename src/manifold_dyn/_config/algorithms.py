"""Reads the arguments that can hold the user's code: `algorithm`, `schedule` and `observe`.

Each is a name, a value, or several of these. `parse.py` gets them back by label, which is what a result stores.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from .._compat import extensions_0_1
from .._engines.view import BUILT_IN_OBSERVERS
from .._errors import BadType, BadValue, cause_of
from .._fields import NumberField, OptionField, fields_of, with_values
from .._model.observers import ObserverFunction
from .._model.schedules import CONSTANT, DECAYS
from .._status import Label
from .._values import read_choice, read_number, short, unwrapped
from ..algorithms import Algorithm
from ..algorithms._flow import Flow
from ..algorithms._named import BUILT_IN
from ..algorithms._optax import FromOptax, is_transformation
from .formulas import read_name
from .keywords import core_fields
from .settings import UserSchedule
from .spec import Value, defaults_of
from .variables import RESERVED_NAMES

# A label is written into plots and tables, where it must not read as a formula.
_LABEL = re.compile(r"[^\W\d_][\w .,=()+-]{0,59}")
_SCHEDULE_NAMES = (CONSTANT, *DECAYS)
_UNLABELLED_SCHEDULE = "custom"
_MOST_OBSERVERS = 64


def named_algorithms(requested: Collection[str] = ()) -> dict[str, Algorithm | Flow]:
    """Return every algorithm that can be asked for by name, for a call that asks for the `requested` ones."""
    return {**BUILT_IN, **extensions_0_1.algorithms(requested)}


class Requested(NamedTuple):
    """The algorithms that a call asks for."""

    algorithms: dict[str, Algorithm | Flow]  # by label
    defaults: dict[str, dict[str, Value]]  # by label, the value that each setting would have without any keyword
    is_axis: bool  # they were given as a collection


def read_algorithms(value: object, keywords: Mapping[str, object] = MappingProxyType({})) -> Requested:
    """Read the first argument of an entry point."""
    value = unwrapped(value)
    is_single = isinstance(value, str | Algorithm) or callable(value) or is_transformation(value)
    if not is_single and not isinstance(value, Iterable):
        raise BadType(f"algorithm={short(value)} must be a name, an optax optimizer, or several of these")
    pairs = _labelled_entries(value, is_single)
    named = named_algorithms([_read_name(entry) for _, entry in pairs if isinstance(entry, str)])
    algorithms: dict[str, Algorithm | Flow] = {}
    defaults = {}
    for given_label, entry in pairs:
        if isinstance(entry, str):
            label = _read_name(entry)
            algorithm = as_given = named[label]
            if given_label not in (None, label):
                raise BadValue(
                    f"algorithm {entry!r} cannot be relabelled {given_label!r}; labels are for optax optimizers, "
                    "and for values such as md.algorithms.GD()"
                )
        else:
            as_given = _read_value(entry)
            algorithm = _yield_to_keywords(as_given, keywords)
            label = _check_label("algorithm", _default_label(algorithm) if given_label is None else given_label)
            if algorithm != named_algorithms().get(label):
                label = Label(label)
        if label in algorithms:
            raise BadValue(f"algorithm {label!r} is given twice; a dict gives optimizers labels of their own")
        algorithms[label], defaults[label] = algorithm, defaults_of(as_given)
    if not algorithms:
        raise BadValue("algorithm is empty; give at least one, such as 'gd'")
    if len({isinstance(algorithm, Flow) for algorithm in algorithms.values()}) > 1:
        raise BadValue(f"algorithm={list(algorithms)} mixes flows, over times, with recursions, over steps")
    return Requested(algorithms, defaults, is_axis=not is_single)


def read_schedules(value: object) -> tuple[str | np.ndarray, tuple[tuple[str, UserSchedule], ...]]:
    """Return the schedule's label, or an axis of labels, and the user's functions with theirs."""
    is_single = isinstance(value, str) or callable(value) or not isinstance(value, Iterable)
    if not is_single and hasattr(value, "__array__"):
        value = np.asarray(value, object).ravel()
    labels: list[str] = []
    functions: list[tuple[str, UserSchedule]] = []
    for given_label, entry in _labelled_entries(value, is_single):
        if isinstance(entry, Label):
            raise BadValue(
                f"schedule {entry!r} is the label of a function of your own, which a result does not store; "
                "pass it again"
            )
        if isinstance(entry, str):
            label = read_choice("schedule", entry, _SCHEDULE_NAMES)
            if given_label not in (None, label):
                raise BadValue(f"schedule {entry!r} cannot be relabelled {given_label!r}; labels are for functions")
        elif callable(entry):
            label = _check_label("schedule", _UNLABELLED_SCHEDULE if given_label is None else given_label)
            if label in _SCHEDULE_NAMES:
                raise BadValue(f"schedule label {label!r} is the name of a built-in one")
            functions.append((label, entry))
        else:
            names = ", ".join(_SCHEDULE_NAMES)
            raise BadType(f"schedule={short(entry)} must be one of {names}, or a function of the step")
        if label in labels:
            raise BadValue(f"schedule {label!r} is given twice; a dict gives functions their own labels")
        labels.append(label)
    if not labels:
        raise BadValue("schedule is empty; give at least one, such as 'cosine'")
    return labels[0] if is_single else np.array(labels, object), tuple(functions)


def read_observers(value: object, taken: Collection[str]) -> dict[str, ObserverFunction | None]:
    """Return the user's function for each name that `observe` asks for, or None for one of ours."""
    if isinstance(value, str) and not isinstance(value, Label):
        value = [name for name in value.split(",") if name.strip()]
    observers: dict[str, ObserverFunction | None] = {}
    for given_name, entry in _labelled_entries(value, callable(value) or isinstance(value, Label)):
        name = _observer_name(given_name, entry)
        if name in observers:
            raise BadValue(f"observe has {name!r} twice; a dict gives functions their own names")
        if callable(entry):
            observers[read_name("observe", name, [*taken, *BUILT_IN_OBSERVERS, *observers])] = entry
        else:
            observers[read_name("observe", name, taken)] = None
    if not observers:
        raise BadValue(f"observe is empty; give a function, or one of {', '.join(BUILT_IN_OBSERVERS)}")
    if len(observers) > _MOST_OBSERVERS:
        raise BadValue(f"observe has {len(observers)} entries; at most {_MOST_OBSERVERS} are recorded")
    return observers


def _observer_name(given_name: object, entry: object) -> object:
    """Return the name of an entry of `observe`: its key in a dict, or else its own."""
    if isinstance(entry, Label):
        raise BadValue(
            f"observe {entry!r} is the name of a function of your own, which a result does not store; "
            f"pass it again, as in observe={{{entry!r}: your_function}}"
        )
    if isinstance(entry, str):
        name = read_choice("observe", entry, BUILT_IN_OBSERVERS)
        if given_name not in (None, name):
            raise BadValue(f"observe {entry!r} cannot be renamed {given_name!r}; names are for functions")
        return name
    if not callable(entry):
        raise BadType(f"observe={short(entry)} must be one of {', '.join(BUILT_IN_OBSERVERS)}, or a function")
    if given_name is not None:
        return given_name
    if not (own_name := getattr(entry, "__name__", "")).isidentifier():
        raise BadValue("observe needs a name for this function; give a dict, as in observe={'top': lambda state: ...}")
    return own_name


def in_words(value: object) -> str:
    """Return a setting's value as a label or a message shows it. A table of the user's is "own"."""
    if isinstance(value, tuple):
        return "own"
    return str(value) if isinstance(value, str | bool) else f"{value:g}"


def _labelled_entries(value: object, is_single: bool) -> list[tuple[object, object]]:
    """Return each entry of an argument, with its key if the argument is a dict, and else with None."""
    if is_single or not isinstance(value, Iterable):
        return [(None, value)]
    return list(value.items()) if isinstance(value, Mapping) else [(None, unwrapped(entry)) for entry in value]


def _read_name(text: str) -> str:
    if isinstance(text, Label):
        raise BadValue(
            f"algorithm {text!r} is the label of an optimizer of your own, which a result does not store; "
            f"pass it again, as in algorithm={{{text!r}: your_optimizer}}"
        )
    return read_choice("algorithm", text, named_algorithms())


def _read_value(value: object) -> Algorithm:
    """Return an `Algorithm`, an optax optimizer, or a function from η to one, as a checked `Algorithm`."""
    if isinstance(value, type) and issubclass(value, Algorithm):
        raise BadType(f"algorithm={value.__name__} is a class; pass one of its values, as in {value.__name__}()")
    if isinstance(value, Algorithm):
        return _with_checked_settings(value)
    if not is_transformation(value):
        wanted = f"algorithm={short(value)} must be a name, an optax optimizer, or a function from eta to one"
        if not callable(value):
            raise BadType(wanted)
        try:
            built = value(1e-3)
        except Exception as error:
            raise BadType(f"{wanted}, but given eta=0.001 it raised {cause_of(error)}") from error
        if not is_transformation(built):
            raise BadType(wanted)
    return FromOptax(source=value)


def _with_checked_settings(algorithm: Algorithm) -> Algorithm:
    taken = {*RESERVED_NAMES, *core_fields()}
    values: dict[str, object] = {}
    for name, field in fields_of(algorithm).items():
        if name in taken:
            kind = type(algorithm).__name__
            raise BadValue(f"{kind} cannot call a setting {name!r}, which already means something else")
        if isinstance(field, NumberField):
            values[name] = read_number(name, getattr(algorithm, name), field)
        elif isinstance(field, OptionField) and getattr(algorithm, name) is not None:
            values[name] = algorithm._option(name)
    return with_values(algorithm, values)


def _yield_to_keywords(algorithm: Algorithm, keywords: Mapping[str, object]) -> Algorithm:
    """Unset the options that the algorithm holds only as defaults, where a keyword asks for another value."""
    asked = (name for name in algorithm._keyword_wins if isinstance(fields_of(algorithm).get(name), OptionField))
    overridden = [name for name in asked if name in keywords and not _is_just(keywords[name], getattr(algorithm, name))]
    return with_values(algorithm, dict.fromkeys(overridden))


def _is_just(given: object, value: object) -> bool:
    return isinstance(given, str | bool | np.bool_) and given == value


def _default_label(algorithm: Algorithm) -> str:
    """Return the algorithm's name, followed by its settings that are not at their defaults, if they fit."""
    if isinstance(algorithm, FromOptax):
        name = getattr(algorithm.source, "__name__", "")
        return f"optax.{name}" if name.isidentifier() and len(name) < 50 else "optax"
    name = algorithm.name or type(algorithm).__name__.lstrip("_")
    chosen = ", ".join(
        f"{key}={in_words(getattr(algorithm, key))}"
        for key, field in fields_of(algorithm).items()
        if getattr(algorithm, key) != field.default
    )
    return f"{name}({chosen})" if chosen and len(name + chosen) < 58 else name


def _check_label(kind: str, label: object) -> str:
    if not isinstance(label, str) or not _LABEL.fullmatch(label):
        raise BadValue(
            f"{kind} label {label!r} must start with a letter, and have at most 60 letters, digits, spaces "
            "or signs of _.,=()+-"
        )
    return str(label)
