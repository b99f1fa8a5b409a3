"""Saves and restores the state of a run, and writes the checkpoints of a long one, for `single_run.py`.

The variable `state` holds the run's weights and all that it needs to go on. It is one vector of float64, which every
format holds exactly. The first entry is the step or time; the attribute `layout` gives the key, type and shape of each
array that follows. Each program names its arrays in `named_state`, and docs/results.md lists the keys. They are part of
the file format, so they never change.

A store with a checkpoint is a result like any other, whose later steps are pending. Each checkpoint adds the new
records, and then replaces `state`, which is one file. So a kill at any moment leaves a state that no record is missing
for.
"""

import json
import math
import time
import uuid
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import PyTree

from .._compat.results import current_keys
from .._config.spec import RunSpec
from .._errors import BadValue, RemoteError
from .._execution.devices import numerics
from .._execution.grid import Region
from .._execution.job import Arrays, Checkpoint, Progress, key_as_data, read_lane
from .._execution.plan import Plan
from .._files.atomic import staged
from .._files.formats import store_attrs, write_zarr
from .._files.urls import Location, patiently
from .._integrate.lanes import Lanes
from .._integrate.program import Program, numbered
from .._model.parameters import RunParams, SharedInputs
from .._process import require_xla
from .._status import Status
from .backends import backends_of
from .compatibility import ADVICE
from .labelling import label

STATE = "state"
_WEIGHTS = "weights"  # begins the keys of the final weights, which are no part of the carry
UNFINISHED = "unfinished"  # the attribute of such a store; its value tells it from a later one in its place
_SECONDS = 5.0  # between two checkpoints, at least
_SHARE = 0.05  # of the run's time that they may take
_RECORDS_IN_A_CHUNK = 1 << 16


class SavedState(NamedTuple):
    """The contents of the variable `state`."""

    position: float  # a step, or a flow's time
    arrays: Arrays  # by key

    @property
    def weights(self) -> tuple[np.ndarray, ...]:
        """Return W as its engine holds it, in the units of W; a full matrix is in canonical coordinates."""
        return tuple(x for key, x in self.arrays.items() if key.startswith(_WEIGHTS))


class StateCodec:
    """Converts between the carry of a plan's one run and the variable `state`."""

    def __init__(self, plan: Plan) -> None:
        self._job = plan.groups[0].job
        self._machine = plan.machine
        self._program = self._job.program

    def variable(self, reached: Progress) -> xr.Variable:
        """Return the state of the run where it has paused."""
        require_xla()
        with numerics(self._job.dtype, self._machine):
            leaves = read_lane(reached.carry, reached.lane, [x.shape for x in jax.tree.leaves(self._shapes)])
            carry = jax.tree.unflatten(jax.tree.structure(self._shapes), leaves)
            weights = _final_weights(self._program, *self._inputs, carry)
            arrays = dict(zip(self._keys, leaves, strict=True))
            arrays |= {key: np.asarray(x) for key, x in numbered(_WEIGHTS, weights).items()}
        layout = [[key, x.dtype.name, x.shape] for key, x in arrays.items()]
        entries = np.concatenate([[reached.position], *(_as_floats(x) for x in arrays.values())])
        return xr.Variable("state_entry", entries, {"layout": json.dumps(layout)})

    def checkpoint_of(self, saved: SavedState) -> Checkpoint | None:
        """Return the checkpoint that a saved state stands for, or None if that state does not fit this run."""
        wanted = zip(self._keys, jax.tree.leaves(self._shapes), strict=True)
        found = {key: (x.shape, x.dtype) for key, x in saved.arrays.items() if not key.startswith(_WEIGHTS)}
        if found != {key: (x.shape, x.dtype) for key, x in wanted}:
            return None
        return Checkpoint(saved.position, [saved.arrays[key] for key in self._keys])

    @cached_property
    def _keys(self) -> list[str]:
        """Return the key of each leaf of the carry, found by naming a carry whose leaves are their own positions."""
        leaves, structure = jax.tree.flatten(self._shapes)
        positions = self._program.named_state(jax.tree.unflatten(structure, range(len(leaves))))
        return sorted(positions, key=lambda name: int(positions[name]))

    @cached_property
    def _inputs(self) -> tuple[RunParams, SharedInputs]:
        return self._job.params({}, ()), self._job.shared(self._job.seed)

    @cached_property
    def _shapes(self) -> PyTree:
        """Return the shapes of one cell's carry."""

        def init(params: RunParams, shared: SharedInputs) -> PyTree:
            return jax.tree.map(key_as_data, self._program.init(params, shared, jax.numpy.asarray(True), Lanes()))

        with numerics(self._job.dtype, self._machine):
            return jax.eval_shape(init, *self._inputs)


@partial(jax.jit, static_argnums=0)
def _final_weights(
    program: Program[PyTree], params: RunParams, shared: SharedInputs, carry: PyTree
) -> tuple[jax.Array, ...]:
    return program.weights(params, shared, carry)


def _is_too_wide(dtype: np.dtype) -> bool:
    """Return whether a float64 cannot hold the type. It is stored as the 32-bit words of its little-endian form."""
    return dtype.kind == "c" or dtype.kind in "iu" and dtype.itemsize == 8


def _as_floats(array: np.ndarray) -> np.ndarray:
    flat = array.ravel()
    return (flat.astype(flat.dtype.newbyteorder("<")).view("<u4") if _is_too_wide(flat.dtype) else flat).astype(float)


def read_state(run: object, what: str) -> SavedState:
    """Decode the state of a run, which messages call `what`."""
    if not isinstance(run, xr.Dataset) or STATE not in run:
        raise BadValue(f"{what} has no state; it takes a run from md.simulate(..., keep_state=True) (--keep-state)")
    try:
        (position,), rest = np.split(run[STATE].values, [1])
        keys, types, shapes = zip(*json.loads(run[STATE].attrs["layout"]), strict=True)
        targets = list(RunSpec.from_attrs(run.attrs).targets)
        arrays = {}
        for key, name, shape in zip(current_keys(keys, targets), types, shapes, strict=True):
            dtype = jax.numpy.dtype(name)
            words = dtype.itemsize // 4 if _is_too_wide(dtype) else 1
            own, rest = np.split(rest, [math.prod(shape) * words])
            arrays[key] = (own.astype("<u4").view(dtype.newbyteorder("<")) if words > 1 else own).astype(dtype)
            arrays[key] = arrays[key].reshape(shape)
    except RemoteError:
        raise
    except (LookupError, TypeError, ValueError, RuntimeError, OSError) as error:
        raise BadValue(f"the state of {what} is damaged: {error!r}") from None
    return SavedState(float(position), arrays)


class CheckpointWriter:
    """Saves a run's records and state now and then, between two compiled calls."""

    def __init__(self, plan: Plan, path: Location, overwrite: bool, begun: xr.Dataset | None) -> None:
        """Take in `begun` what the store holds of this run already, if anything."""
        self._plan = plan
        self._path = path
        self._overwrite = overwrite
        self._begun = begun
        self._id = None if begun is None else begun.attrs[UNFINISHED]
        self._state_attrs = None if begun is None else begun[STATE].attrs
        self._backends = set() if begun is None else backends_of(begun)
        self._due = time.monotonic() + _SECONDS
        self._written = 0  # records

    @property
    def has_store(self) -> bool:
        return self._id is not None

    def fill(self, _: Region, arrays: Arrays) -> np.ndarray:
        """Copy the stored records into `arrays`, and return True, since the one cell is still to compute."""
        for name, array in arrays.items():
            try:
                array[...] = self._plan.variables[name].pending if self._begun is None else self._begun[name].values
            except (KeyError, ValueError, RuntimeError) as error:
                raise BadValue(f"{self._path} is damaged: {error}; {ADVICE}") from None
        if self._begun is not None:
            self._written = int(np.searchsorted(self._begun["step"].values, self._begun[STATE].values[0]))
        return np.asarray(True)

    def offer(self, reached: Progress, state: Callable[[Progress], xr.Variable]) -> None:
        """Write a checkpoint if one is due. `state` encodes the run's state, which is done only then."""
        if (started := time.monotonic()) < self._due:
            return
        arrays = {name: x[0] if self._plan.variables[name].record else x[0, 0] for name, x in reached.values.items()}
        arrays["diverged"] = arrays["status"] == int(Status.DIVERGED)
        saved = state(reached)
        # There is no store yet, its state has another layout, or its attributes lack this machine's backend.
        if saved.attrs != self._state_attrs or self._plan.backends_in_use != self._backends:
            self._backends = self._plan.backends_in_use
            self._create(label(self._plan, "run", arrays).assign({STATE: saved}))
            started = time.monotonic()  # that paid for imports and a compilation too
        else:
            patiently(self._path, partial(self._update, arrays, slice(self._written, reached.records), saved))
        now = time.monotonic()
        self._due = now + max(_SECONDS, (now - started) / _SHARE)
        self._written = reached.records

    def check_is_ours(self) -> None:
        """Raise OSError if the store is no longer the one that this run began."""
        if store_attrs(self._path).get(UNFINISHED) != self._id:
            raise OSError(f"{self._path} was deleted, replaced or finished by another process during this run")

    def _create(self, run: xr.Dataset) -> None:
        from zarr.codecs import Crc32cCodec

        def chunks(variable: xr.DataArray) -> tuple[int, ...]:
            if variable.dims[0] != "step":
                return variable.shape
            records = max(1, _RECORDS_IN_A_CHUNK * len(variable) // variable.size)
            return min(len(variable), records), *variable.shape[1:]

        encoding = {name: {"chunks": chunks(x), "compressors": Crc32cCodec()} for name, x in run.items() if x.ndim}
        run.attrs[UNFINISHED] = uuid.uuid4().hex
        if self.has_store:
            self.check_is_ours()
        with staged(self._path, self._overwrite or self.has_store) as draft:
            write_zarr(run, draft, encoding)
        self._id, self._state_attrs = run.attrs[UNFINISHED], run[STATE].attrs

    def _update(self, arrays: Arrays, new: slice, state: xr.Variable) -> None:
        from .._files.local_store import open_group

        self.check_is_ours()
        stored = dict(open_group(self._path, writable=True).arrays())
        for name in sorted(arrays, key=lambda name: name == "status"):
            if arrays[name].ndim and new.start < new.stop:
                stored[name][new] = arrays[name][new]
        stored[STATE][:] = state.values
