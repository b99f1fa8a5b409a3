"""Refuses a sweep that cannot fit the machine, and warns of what its precision cannot hold.

`plan.py` makes these checks before anything is compiled. The memory that is free comes from `resource_limits.py`.
"""

import warnings

import numpy as np

from .._backends.batching import Machine, tile_bytes
from .._config.experiment import Experiment, SweepSpec
from .._config.settings import Steps
from .._errors import BadValue
from .._integrate.lanes import Lanes
from .._integrate.program import Cost
from .._status import FOLDED
from .devices import has_float64
from .resource_limits import host_memory

_TILE_RECORD_BYTES = 8000  # of a whole tile at one time of a flow
_HISTORY_RECORD_BYTES = 200  # of one step of a history, on the host
_FEW_CLASSES = 128  # no bins are suggested for so few
_FLOAT64_ROUNDING_UP_TO = 1e-14  # a smaller perturbation is taken to stand in for the rounding of float64


def require_memory(what: str, needed: float, free: int, advice: str) -> None:
    """Refuse `what` if it needs more bytes than are free."""
    if needed > free:
        raise BadValue(f"{what} needs about {needed / 1e9:.3g} GB of memory, but {free / 1e9:.3g} GB is free; {advice}")


def check_precision(dtype: str, machine: Machine, sweep: SweepSpec | None = None) -> None:
    """Refuse float64 on a machine that lacks it, and name the settings with which a sweep would run there."""
    if dtype != "float64" or has_float64(machine):
        return
    keywords, flags = "dtype='float32'", "--dtype float32"
    perturbations = np.empty(0) if sweep is None else sweep.values("perturbation")
    if ((perturbations > 0) & (perturbations < _FLOAT64_ROUNDING_UP_TO)).any():
        keywords += ", and perturbation=1e-7 to stand in for its rounding"
        flags += " --perturbation 1e-7"
    raise BadValue(
        f"dtype='float64' is not available on {machine.describe()}; pass {keywords} ({flags}), "
        "or set JAX_PLATFORMS=cpu to compute in float64 on the host"
    )


def check_result_fits(cells: int, size: int, machine: Machine | None = None) -> None:
    """Refuse a result that the host's memory cannot hold. A `machine` that is the host spares looking that up."""
    advice = "write it to a .zarr output, which is filled chunk by chunk"
    free = machine.memory * len(machine.devices) if machine and machine.platform == "cpu" else host_memory()
    require_memory(f"the result of {cells:,} cells", 1.2 * size, free, advice)


def check_history(experiment: Experiment, machine: Machine) -> None:
    """Refuse a run with more save points than memory holds."""
    clock = experiment.clock
    if not isinstance(clock, Steps):  # a flow's tile records all its times in one call
        count = len(clock.recorded)
        needed = _TILE_RECORD_BYTES * count * machine.workers
        require_memory(f"a flow recorded at {count:,} times", needed, machine.memory, "give fewer times")
    elif clock.every is not None:
        count = (clock.steps - int(experiment.recorded_from)) // clock.every + 1
        advice = "record fewer with every=n (--every)"
        require_memory(f"a history of {count:,} steps", _HISTORY_RECORD_BYTES * count, host_memory(), advice)


def check_workspace(experiment: Experiment, classes: int, engine: str, cost: Cost, machine: Machine) -> None:
    """Refuse a run whose smallest tile does not fit a device. `classes` counts the entries of its spectrum."""
    sizes, batch = experiment.sizes, experiment.batch
    remedies = []
    if batch and experiment.start.kind == "gaussian":
        remedies.append(f"reduction={FOLDED!r}, whose cost is free of d")
    if classes > _FEW_CLASSES and experiment.bins is None:
        remedies.append("engine='reduced' with few distinct eigenvalues, as bins=128 gives")
    other = ", or ".join(remedies) or "a setting that the reduced engine covers"
    drawn = f", batch={batch}" if batch else f", samples={experiment.samples}" if experiment.samples else ""
    require_memory(
        f"one run at d={sizes.d}, m={sizes.width}{drawn} on the {engine} engine",
        tile_bytes(cost, Lanes(2 if batch else 1), experiment.numerics.dtype),
        machine.memory,
        f"use smaller sizes, or {other}",
    )


def warn_of_lost_signal(spread: float, dtype: str) -> None:
    """Warn if Q's eigenvalues span too wide a ratio for the precision.

    A dense polar factor cannot tell a singular value near the rounding of the largest from zero.
    """
    if spread * np.finfo(dtype).eps > 0.005:
        warnings.warn(
            f"Q's largest eigenvalue is {spread:.0e} times one along the teacher, so in {dtype} the polar factor of "
            "a dense gradient can lose the signal to rounding, and a spectral rule then aligns too slowly or never",
            RuntimeWarning,
            stacklevel=2,
        )


def warn_of_lost_steps(label: str) -> None:
    """Warn that a user's rule bypasses the compensated sum."""
    warnings.warn(
        f"the rule of {label!r} adds its step to the weights itself, so in a long float32 run steps below 1e-7 of a "
        "weight are lost and the run can stall; use float64, or derive from md.algorithms.Algorithm",
        RuntimeWarning,
        stacklevel=2,
    )
