"""Compares a fast kernel with XLA on a few cells, before `selection.py` trusts it on an untried kind of device.

The cells are the job's first, with learning rates, spikes and a spectrum of our own, so that some of them are stable
whatever the user sweeps.
"""

from dataclasses import replace
from typing import cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._integrate.lanes import Lanes
from .._integrate.loop import BLOCK_STEPS, Stepper
from .._model.parameters import SharedInputs, Spectrum, StaticConfig, Teacher
from .._status import Status
from .base import Arrays, Backend, KernelSpec, Unsupported
from .batching import Call
from .xla import Xla

# Seven, so that lanes which a kernel mixes up by a power of two hold different cells. None is a round number, at which
# a root could land on zero and rounding would decide its sign.
_RATES = np.geomspace(1.37e-6, 1.13e-2, 7)
_SPIKES = np.array([17.3, 1.1, 9.7, 0.3, 5.9, 2.3, 3.1])
# The second call goes on from the carry that the first returns. Both have one shape, and so one compilation.
_CALLS = np.array([[0, 0, 1], [1, 6, BLOCK_STEPS + 11]], np.int32)
_NUDGE = 16  # machine epsilons
_LANES = 2048  # on each device: several tiles of any kernel
_MOST_ROOTS_IN_ALL_LANES = 2048  # with more, a tile is a single cell, and each cell is run just once
_MOST_ROOTS = 1 << 17  # with more, the check could take more memory than the sweep


class ValuesDiffer(ArithmeticError):
    """A kernel's values are not XLA's."""


def compare_with_xla(backend: Backend, spec: KernelSpec) -> None:
    """Run the same cells on a backend and on XLA, and raise ValuesDiffer if they differ by more than rounding."""
    roots = spec.program.capabilities.vector_length
    if roots > _MOST_ROOTS:
        raise Unsupported(f"a self-check of over {_MOST_ROOTS:,} roots")
    eps = float(np.finfo(spec.dtype).eps)
    tolerance = float(np.sqrt(eps))
    reference = Xla(replace(spec, devices=spec.devices[:1]))
    both = _run(reference, spec, np.r_[_RATES, _RATES * (1 + _NUDGE * eps)], np.tile(_SPIKES, 2), devices=1)
    expected = {name: values[: len(_RATES)] for name, values in both.items()}

    # A cell in which a nudge of the rate grows will amplify rounding too, and cannot be compared.
    is_steady = np.ones(len(_RATES), bool)
    for name, values in both.items():
        is_steady &= _agree(values[len(_RATES) :], expected[name], tolerance / 2, eps)
    if not (is_steady & (expected["status"][:, -1] == int(Status.FINISHED))).any():
        raise Unsupported("a run that diverges or amplifies rounding at all of the self-check's rates")

    lanes = _LANES if roots <= _MOST_ROOTS_IN_ALL_LANES else len(_RATES)
    cell_in_lane = np.arange(lanes * len(spec.devices)) % len(_RATES)
    for name, values in _run(backend, spec, _RATES[cell_in_lane], _SPIKES[cell_in_lane], len(spec.devices)).items():
        wanted = expected[name][cell_in_lane]
        is_wrong = is_steady[cell_in_lane] & ~_agree(values, wanted, tolerance, eps)
        if is_wrong.any():
            lane = np.argmax(is_wrong)
            raise ValuesDiffer(f"{name} is {values[lane].tolist()}, and under XLA {wanted[lane].tolist()}")


def _run(
    backend: Backend, spec: KernelSpec, eta: Float[np.ndarray, " cells"], lam: Float[np.ndarray, " cells"], devices: int
) -> Arrays:
    """Return the values and event times of the example cell with these settings, over (cell, save point)."""
    cells = len(eta)
    params = jax.tree.map(lambda x: np.broadcast_to(x, cells), spec.example)
    params = params._replace(eta=eta.astype(spec.dtype), lam=lam.astype(spec.dtype))
    if params.last_step is not None:
        params = params._replace(last_step=np.full(cells, BLOCK_STEPS + 5, np.int32))
    shared = _made_up_inputs(cast(Stepper[PyTree], spec.program).dynamics.config, spec.dtype)
    lanes = Lanes(cells // devices)
    carry = backend.init(lanes, params, shared, np.ones(cells, bool))
    records = []
    for save_at in _CALLS:
        carry, values, event_times = backend.advance(lanes, params, shared, carry, Call(save_at, len(save_at) - 1), {})
        records.append(values)
    found = {name: np.hstack([call[name] for call in records]) for name in values}
    return found | {name: np.asarray(time).reshape(cells, 1) for name, time in event_times.items()}


def _made_up_inputs(config: StaticConfig, dtype: str) -> SharedInputs:
    """Return a spectrum and a teacher of the lengths that the program takes, with a different entry for each class."""
    falling = cast(Array, 1 / np.arange(1, config.roots + 1, dtype=dtype))
    counts = cast(Array, 1 + (np.arange(config.roots) > 1).astype(dtype))
    return SharedInputs(
        Spectrum(falling, counts) if config.classes else None,
        teacher=Teacher(falling**2, falling**2, counts) if config.strengths else None,
    )


def _agree(
    values: Float[np.ndarray, "cells saves"], wanted: Float[np.ndarray, "cells saves"], tolerance: float, eps: float
) -> Bool[np.ndarray, " cells"]:
    """Return for each cell whether its values agree. One that falls far below its start keeps the start's rounding."""
    rounding = 1000 * eps * np.abs(np.nan_to_num(wanted[:, :1]))
    return np.isclose(values, wanted, rtol=tolerance, atol=rounding, equal_nan=True).all(axis=1)
