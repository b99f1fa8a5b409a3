"""The variable `state` of a run: all that it needs to go on, and its weights.

It is one vector of float64, which every format holds exactly. The first entry is the step or time; the attribute
`layout` gives the path, type and shape of each array that follows.
"""

import json
import math
from functools import cached_property
from typing import Any, cast

import jax
import numpy as np
import xarray as xr

from .._errors import BadValue
from .._integrate.lanes import Lanes
from .._planning.plan import Plan
from .._sweeps.devices import numerics
from .._sweeps.pauses import Pause, Reached, as_plain, by_path, taken

STATE = "state"
_WEIGHTS = "weights"  # begins the path of those arrays that are no part of the carry


class Keeper:
    """Of the state of a plan's one run."""

    def __init__(self, plan: Plan) -> None:
        self._job, self._machine = plan.groups[0].job, plan.machine
        self._program: Any = self._job.program
        self._weights = jax.jit(cast(Any, self._program).weights)

    def variable(self, reached: Reached) -> xr.Variable:
        arrays = taken(reached.carry, reached.lane, by_path(self._shapes))
        with numerics(self._job.dtype, self._machine):
            carry = jax.tree.unflatten(jax.tree.structure(self._shapes), arrays.values())
            weights = self._weights(*self._inputs, carry)
        arrays |= {_WEIGHTS + path: np.asarray(x) for path, x in by_path(weights).items()}
        layout = [[path, x.dtype.name, x.shape] for path, x in arrays.items()]
        entries = np.concatenate([[reached.position], *(_as_floats(x) for x in arrays.values())])
        return xr.Variable("state_entry", entries, {"layout": json.dumps(layout)})

    def fits(self, pause: Pause) -> bool:
        def described(arrays: dict[str, Any]) -> dict[str, Any]:
            return {path: (x.shape, x.dtype) for path, x in arrays.items() if not path.startswith(_WEIGHTS)}

        return described(pause.state) == described(by_path(self._shapes))

    @cached_property
    def _inputs(self) -> tuple[Any, Any]:
        return self._job.cell({}, ()), self._job.shared(self._job.seed)

    @cached_property
    def _shapes(self) -> Any:
        def begin(*inputs: Any) -> Any:
            return jax.tree.map(as_plain, self._program.begin(*inputs, jax.numpy.asarray(True), Lanes()))

        with numerics(self._job.dtype, self._machine):
            return jax.eval_shape(begin, *self._inputs)


def _is_too_wide(dtype: np.dtype) -> bool:
    """For a float64. Such an array is stored as the 32-bit words of its little-endian form."""
    return dtype.kind == "c" or dtype.kind in "iu" and dtype.itemsize == 8


def _as_floats(array: np.ndarray) -> np.ndarray:
    flat = array.ravel()
    return (flat.astype(flat.dtype.newbyteorder("<")).view("<u4") if _is_too_wide(flat.dtype) else flat).astype(float)


def pause_of(run: object, what: str) -> Pause:
    if not isinstance(run, xr.Dataset) or STATE not in run:
        raise BadValue(f"{what} has no state; it takes a run from md.simulate(..., keep_state=True) (--keep-state)")
    try:
        (position,), rest = np.split(run[STATE].values, [1])
        arrays = {}
        for path, name, shape in json.loads(run[STATE].attrs["layout"]):
            dtype = jax.numpy.dtype(name)
            words = dtype.itemsize // 4 if _is_too_wide(dtype) else 1
            own, rest = np.split(rest, [math.prod(shape) * words])
            arrays[path] = (own.astype("<u4").view(dtype.newbyteorder("<")) if words > 1 else own).astype(dtype)
            arrays[path] = arrays[path].reshape(shape)
    except (KeyError, TypeError, ValueError, RuntimeError, OSError) as error:
        raise BadValue(f"the state of {what} is damaged: {error!r}") from None
    return Pause(float(position), arrays)


def weights_in(pause: Pause) -> tuple[np.ndarray, ...]:
    """As its engine holds them, in the units of W; a full matrix in canonical coordinates."""
    return tuple(x for path, x in pause.state.items() if path.startswith(_WEIGHTS))
