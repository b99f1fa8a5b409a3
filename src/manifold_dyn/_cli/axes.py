"""Numbers and axes as they are typed: 5, 1,10,100, lin:START:STOP:N or log:START:STOP:N."""

import math
import re
from collections.abc import Sequence

from .._errors import BadValue

_FORMS = "write 5, 1,10,100, lin:START:STOP:N or log:START:STOP:N"
_MOST_VALUES = 10_000_000


def is_formula(text: str) -> bool:
    """Whether it is meant as one: no range, no list, and no number, even with a slip in it."""
    if ":" in text or "," in text and "(" not in text:
        return False
    return not re.fullmatch(r"\s*[+-]?([\d.][\w.]*((?<=e)[+-]\w*)?|inf|infinity|nan|)\s*", text, re.IGNORECASE)


def parse_axis(name: str, text: str, whole: bool) -> float | list[float]:
    """A range of whole numbers is rounded, and values that then coincide are merged."""
    kind, *fields = (field.strip() for field in text.split(":"))
    if not fields:
        if "," not in text:
            return _number(name, text, text)
        if re.search(r",0\d\d(,|$)", text):
            raise BadValue(f"{name} {text!r} has a thousands separator, but a comma separates the values of an axis")
        return [_number(name, text, field) for field in text.strip().removesuffix(",").split(",")]
    if kind.lower() not in ("lin", "log") or len(fields) != 3:
        raise BadValue(f"{name} {text!r} is not an axis; {_FORMS}")
    start, stop, count = (_number(name, text, field) for field in fields)
    if not (1 <= count <= _MOST_VALUES and count == int(count)):
        raise BadValue(f"{name} {text!r} must have a whole number of values, from 1 to {_MOST_VALUES:,}")
    if not (math.isfinite(start) and math.isfinite(stop)):
        raise BadValue(f"{name} {text!r} must have finite ends")
    if kind.lower() == "log" and min(start, stop) <= 0:
        raise BadValue(f"{name} {text!r} is a log axis through 0; both its ends must be positive")
    import numpy as np

    values = (np.geomspace if kind.lower() == "log" else np.linspace)(start, stop, int(count))
    return list(dict.fromkeys(np.round(values).tolist())) if whole else values.tolist()


def parse_table(name: str, text: str) -> list[list[float]]:
    try:
        return [[float(field) for field in row.split(",")] for row in text.strip().removesuffix(";").split(";")]
    except ValueError:
        raise BadValue(f"{name} {text!r} is not a table; write its rows as in 3.4,-4.8,2;1.5,-0.5,0") from None


def _number(name: str, text: str, field: str) -> float:
    try:
        return float(field)
    except ValueError:
        raise BadValue(f"{name} {text!r} is not a number or an axis; {_FORMS}") from None


def axis_text(values: Sequence[float], whole: bool) -> str | None:
    """The range that gives exactly these values, if one does and is shorter."""
    if len(values) < 5:
        return None
    for kind in ("lin", "log") if min(values) > 0 else ("lin",):
        text = f"{kind}:{values[0]!r}:{values[-1]!r}:{len(values)}"
        if parse_axis("", text, whole) == list(values):
            return text
    return None
