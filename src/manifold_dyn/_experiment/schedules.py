"""The `schedule` argument: names, and functions of the step."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._errors import BadType, BadValue
from .._model.schedules import CONSTANT, DECAYS
from .._status import Label
from .._values import read_choice, short, unwrapped
from .algorithms import check_label

_NAMES = (CONSTANT, *DECAYS)
_UNLABELLED = "custom"


def read_schedules(value: Any) -> tuple[str | np.ndarray, tuple[tuple[str, Callable[[Any], Any]], ...]]:
    """A label, or an axis of them; and the user's functions with theirs."""
    single = isinstance(value, str) or callable(value) or not isinstance(value, Iterable)
    entries = [value] if single else np.asarray(value, object).ravel() if hasattr(value, "__array__") else value
    pairs = value.items() if isinstance(value, Mapping) else [(None, unwrapped(entry)) for entry in entries]
    labels, functions = [], []
    for given, entry in pairs:
        if isinstance(entry, Label):
            raise BadValue(
                f"schedule {entry!r} is the label of a function of your own, which a result does not store; "
                "pass it again"
            )
        if isinstance(entry, str):
            label = read_choice("schedule", entry, _NAMES)
            if given not in (None, label):
                raise BadValue(f"schedule {entry!r} cannot be relabelled {given!r}; labels are for functions")
        elif callable(entry):
            label = check_label("schedule", _UNLABELLED if given is None else given)
            if label in _NAMES:
                raise BadValue(f"schedule label {label!r} is the name of a built-in one")
            functions.append((label, entry))
        else:
            raise BadType(f"schedule={short(entry)} must be one of {', '.join(_NAMES)}, or a function of the step")
        if label in labels:
            raise BadValue(f"schedule {label!r} is given twice; a dict gives functions their own labels")
        labels.append(label)
    if not labels:
        raise BadValue("schedule is empty; give at least one, such as 'cosine'")
    return labels[0] if single else np.array(labels, object), tuple(functions)
