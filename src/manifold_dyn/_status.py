"""Defines the names and codes that results use, for every layer. It is light to import."""

from collections.abc import Iterable
from enum import IntEnum
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

_Labelled = TypeVar("_Labelled", "xr.Dataset", "xr.DataArray")

FORMAT_VERSION = 1
# Raised by each change to the values that a call computes. `_compat/results.py` says what each one changed.
NUMERICS_REVISION = 5
DIVERGENCE_MASS = 1e12
OFF_MANIFOLD = {"float64": 1e-8, "float32": 1e-3}  # the share of M at which a full matrix has departed
OBSERVABLES = ("a", "b", "c", "mass", "loss", "alignment")  # the fields of `Observables`; a test ties the two
SAMPLED_OBSERVABLES = (*OBSERVABLES, "sampled_loss")  # those of a run on minibatches
TAIL_OBSERVABLES = ("loss", "alignment", "a")  # those that the setting `tail` summarises
TAIL_STATISTICS = {f"{name}_{kind}": name for name in TAIL_OBSERVABLES for kind in ("min", "mean", "max")}
PERIOD = "period"  # a variable
TAIL_VARIABLES = (*TAIL_STATISTICS, PERIOD)
BEYOND_EDGE = "beyond_edge"  # a variable
BY_DIRECTION = "a_by_direction"  # a variable
DIRECTION = "direction"  # its last dimension
TEACHING = ("rank", "teacher_exponent")
FOLDED = "folded-rows"  # the reduction that gives a seed other minibatches than `engine="reduced"` does
BINNED = "approximate: the spectrum is binned"  # a value of the attribute `exactness`
BACKEND = "backend"  # an attribute
UNKNOWN_BACKEND = "unknown"  # stands for the backends of an earlier result that does not record them


class Status(IntEnum):
    """The outcome of a run. Results store these codes, so none ever changes its meaning."""

    FINISHED = 0
    DIVERGED = 1
    FAILED = 2
    PENDING = 3


class Pair(IntEnum):
    """The directions between which a full matrix leaves the manifold. Results store these codes too."""

    NONE = 0
    SIGNAL_SPIKE = 1
    SIGNAL_BULK = 2
    SPIKE_BULK = 3
    BULK_BULK = 4
    ALONG_THE_MANIFOLD = 5  # no pair: the run is chaotic, and the roots themselves drift apart


class Label(str):
    """What a result calls a user's own optimizer or schedule. It is never taken for the name of a built-in one."""


class RecordedReduction(str):
    """The `reduction` from a result's settings. It is a preference, and gives way if it does not cover the run."""


def last_record(result: _Labelled, drop: bool = False) -> _Labelled:
    """Return the final values of a result or of one of its arrays, whether or not it has a history."""
    return result.isel(step=-1, time=-1, missing_dims="ignore", drop=drop)


def list_backends(names: Iterable[str]) -> str:
    """Return the attribute `backend` for these backends, such as "native, xla"."""
    return ", ".join(sorted(set(names)))


def count_status(status: "np.ndarray") -> dict[str, int]:
    """Return how many entries have each status, by its name."""
    return {code.name.lower(): int((status == int(code)).sum()) for code in Status}
