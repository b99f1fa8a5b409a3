"""The vocabulary of results, shared by every layer. Light to import."""

import json
from collections.abc import Container, Mapping
from enum import IntEnum
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

_Labelled = TypeVar("_Labelled", "xr.Dataset", "xr.DataArray")

FORMAT_VERSION = 1
# Raised by each change to the values that a call computes; `_results/continuity.py` says what each one changed.
NUMERICS_REVISION = 4
DIVERGENCE_MASS = 1e12
OFF_MANIFOLD = {"float64": 1e-8, "float32": 1e-3}  # the share of M at which a full matrix has departed
OBSERVABLES = ("a", "b", "c", "mass", "loss", "alignment")
BY_DIRECTION, DIRECTION = "a_by_direction", "direction"  # a variable, and its last dimension
TEACHING = ("rank", "teacher_exponent")
FOLDED = "folded-rows"  # a reduction that `auto` takes, but not as release 0.1 chose
AS_FIRST_RELEASED = "auto-0.1"


class Status(IntEnum):
    """Stored in results: a code never changes its meaning."""

    FINISHED = 0
    DIVERGED = 1
    FAILED = 2
    PENDING = 3


class Pair(IntEnum):
    """The directions between which a full matrix leaves the manifold. Stored, as Status is."""

    NONE = 0
    SIGNAL_SPIKE = 1
    SIGNAL_BULK = 2
    SPIKE_BULK = 3
    BULK_BULK = 4
    ALONG_THE_MANIFOLD = 5  # none: the run is chaotic, and the roots themselves part


def flag_attrs(codes: type[IntEnum]) -> dict[str, Any]:
    """As the CF conventions describe a variable of codes."""
    return {"flag_values": list(map(int, codes)), "flag_meanings": " ".join(code.name.lower() for code in codes)}


class Label(str):
    """What a result calls a user's own optimizer or schedule. It is never the name of a built-in one."""


class Recorded(str):
    """The `reduction` in a result's settings. It gives way where a changed setting puts the run beyond it."""


def has_teacher(names: Container[Any]) -> bool:
    """Whether these settings are a teacher's. A result records both, where a user may have one of either name."""
    return all(name in names for name in TEACHING)


def as_label(text: str, attrs: Mapping[str, Any], digests: str = "optimizers") -> str:
    """A value of `algorithm`, or of `schedule`, in a result with these attributes, as a Label if it is one."""
    return Label(text) if text in json.loads(attrs.get(digests, "{}")) else text


def last_record(result: _Labelled, drop: bool = False) -> _Labelled:
    """Of a result or one of its arrays, if it has a history."""
    return result.isel(step=-1, time=-1, missing_dims="ignore", drop=drop)


def count_status(status: "np.ndarray") -> dict[str, int]:
    return {code.name.lower(): int((status == int(code)).sum()) for code in Status}
