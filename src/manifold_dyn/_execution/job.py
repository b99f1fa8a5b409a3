"""A job is the cells of a sweep that share one compiled program. This module runs one batch of them.

`plan.py` makes the jobs, and `runner.py` calls `Job.run` on its threads. The job's backend plans the batches and their
calls. Between two calls, the state of a single run can be taken out of its batch as a checkpoint, and put back.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree, Real

from .._backends.base import Arrays, Backend, KernelSpec
from .._backends.batching import BatchPlan, Call, Cells, Index, Machine, Work
from .._backends.selection import backend_for, of_one_kind
from .._integrate.loop import Stepper
from .._integrate.program import Program, Values
from .._integrate.tail import Tail
from .._model.parameters import RunParams, SharedInputs
from .._status import TAIL_VARIABLES
from .devices import numerics

_OVERHEAD_STEPS = 20  # starting a run and recording it take about as long as so many steps
_TAIL_PASSES = 3  # a step of the tail is taken again and observed, which takes about as long as so many steps
_BRIEF_SECONDS = 180  # a sweep that a TPU ends sooner does not earn back the minutes of a fully optimised compilation


class Checkpoint(NamedTuple):
    """The state from which a single run can go on."""

    position: float  # a step, or a flow's time
    leaves: list[np.ndarray]  # of one cell's carry


class Progress(NamedTuple):
    """A view of a single run between two calls. It is valid only until the run goes on."""

    position: float
    records: int  # so many are filled
    values: Arrays  # over (cell, record)
    carry: PyTree  # of the batch
    lane: int  # that the run has in the batch


class Checkpointing(NamedTuple):
    """The hooks by which a single run is resumed and saved."""

    since: Checkpoint | None  # from which the run goes on
    on_progress: Callable[[Progress], None]  # called after each compiled call


def key_as_data(leaf: Array) -> Array:
    """Return the numbers of a random key, and any other array as it is."""
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def read_lane(carry: PyTree, lane: int, shapes: list[tuple[int, ...]]) -> list[np.ndarray]:
    """Copy the leaves of one lane out of a batch's carry, in these shapes, which lack what a backend has padded."""
    pairs = zip(jax.tree.leaves(carry), shapes, strict=True)
    return [np.array(np.asarray(key_as_data(leaf))[_lane_index(lane, shape)]) for leaf, shape in pairs]


def _write_lane(carry: PyTree, lane: int, leaves: list[np.ndarray]) -> PyTree:
    """Return a batch's carry with these leaves in one of its lanes."""

    def put(leaf: Array, saved: np.ndarray) -> Array | np.ndarray:
        array = np.array(key_as_data(leaf))
        array[_lane_index(lane, saved.shape)] = saved
        if _is_key(leaf):
            return jax.random.wrap_key_data(jax.numpy.asarray(array), impl=jax.random.key_impl(leaf))
        return array

    return jax.tree.map(put, carry, jax.tree.unflatten(jax.tree.structure(carry), leaves))


def _lane_index(lane: int, shape: tuple[int, ...]) -> tuple[int | slice, ...]:
    return lane, *map(slice, shape)


def _is_key(leaf: Array) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


@dataclass(frozen=True)
class Job:
    """A program, and the way to make its inputs for any of the cells that share it."""

    program: Program[PyTree]
    dtype: str
    varies: frozenset[str]  # the axes along which its cells differ
    numbers: Callable[[Arrays], RunParams]  # from a column of each of those axes but the seed
    shared: Callable[[int], SharedInputs]  # from a seed; built on use, since it can be large
    seed: int  # unless it varies
    save_at: Real[np.ndarray, " records"]  # the steps or times to record
    stage_unit: float = 1.0  # the time that one step stands for
    sweep_cells: int = 1  # in the whole grid, so that all its chunks and hosts compile alike
    companions: tuple["Job", ...] = ()  # compute further variables of the same cells, in batches of their own
    only_events: bool = False  # its records are dropped, as they are another job's to write
    tail: int = 0  # the last steps, which a second program summarises

    @property
    def with_companions(self) -> tuple["Job", ...]:
        return self, *self.companions

    @property
    def tail_call(self) -> Call | None:
        """The one call of the tail's program, if there is a tail. The run pauses where it starts."""
        return Call(np.array([self.save_at[-1] - self.tail, self.save_at[-1]], np.int32), 1) if self.tail else None

    @cached_property
    def seconds(self) -> float:
        """A guess at the run of one cell on one CPU core."""
        return self.program.cost.seconds * self._cost_multiple

    @property
    def total_seconds(self) -> float:
        """The `seconds` of this job and its companions."""
        return sum(job.seconds for job in self.with_companions)

    def duration(self, cells: float, machine: Machine) -> float:
        """Estimate the time of so many cells on this machine, with the companions."""
        jobs = self.with_companions
        return sum(job._cost_multiple * machine.seconds(job.program.cost, cells, job.dtype) for job in jobs)

    def backend(self, machine: Machine) -> Backend:
        """Return the backend that runs this job on the machine."""
        return self.backends(machine)[0]

    def backends(self, machine: Machine) -> list[Backend]:
        """Return the backend of the program, and then that of its tail if it has one."""
        where = machine.devices, machine.platform
        if where not in self._backends:
            programs = [self.program, Tail.of(cast(Stepper[PyTree], self.program))] if self.tail else [self.program]
            with numerics(self.dtype, machine):
                example = self.params({}, ())
                dtypes = jax.tree.map(lambda x: x.dtype, example)
                is_brief = self._prefers_quick_compile(machine)
                specs = [KernelSpec(program, dtypes, self.dtype, *where, example, is_brief) for program in programs]
                pairs = zip(of_one_kind([backend_for(spec) for spec in specs], specs), programs, strict=True)
                self._backends[where] = [backend.with_program(program) for backend, program in pairs]
        return self._backends[where]

    def _prefers_quick_compile(self, machine: Machine) -> bool:
        """Return whether this is a brief sweep on matrices on a TPU, whose compiler takes seconds for each product."""
        has_products = not self.program.capabilities.is_elementwise
        return machine.platform == "tpu" and has_products and self.duration(self.sweep_cells, machine) < _BRIEF_SECONDS

    @property
    def backends_in_use(self) -> set[str]:
        """The names of the backends that this job and its companions have been given so far. This compiles nothing."""
        return {backends[0].name for job in self.with_companions for backends in list(job._backends.values())}

    def batch_plan(self, cells: Cells, machine: Machine) -> BatchPlan:
        """Ask the backend how it will run these cells."""
        work = Work(self.program, self.dtype, self.save_at, cells, self.seconds, machine, self.sweep_cells)
        return self.backend(machine).batch_plan(work)

    def params(self, varying: Arrays, shape: tuple[int, ...]) -> RunParams:
        """Return the parameters of cells, given a column for each axis along which they vary.

        Every field is an array of this shape, swept or not, so that one compilation serves a run and any sweep.
        Counts of steps come as int32, and stay so. All else takes the precision of the run.
        """

        def spread(value: np.ndarray | float) -> np.ndarray:
            array = np.asarray(value, np.int32 if getattr(value, "dtype", None) == np.int32 else self.dtype)
            return array if array.ndim else np.ndarray(shape, array.dtype, array, strides=(0,) * len(shape))

        with np.errstate(over="ignore"):  # a target's level may lie beyond float32
            return jax.tree.map(spread, self.numbers(varying))

    def run(
        self, varying: Arrays, into: Arrays, plan: BatchPlan, checkpointing: Checkpointing | None = None
    ) -> Iterator[tuple[list[str], float]]:
        """Compute one batch into arrays over (cell, record).

        After each call, yield the names of the variables written and the share of the run that the call has done.
        Iterate within `numerics`.
        """
        lanes, backend = plan.layout.lanes, self.backend(plan.work.machine)
        params, shared, active, lane_of_cell = self._inputs(varying, len(into["status"]), plan)
        first_lane = 0 if isinstance(lane_of_cell, slice) else int(lane_of_cell[0])
        checkpoint = None if checkpointing is None else checkpointing.since

        carry = backend.init(lanes, params, shared, active)
        if checkpoint is not None:
            carry = _write_lane(carry, first_lane, checkpoint.leaves)
        position = 0 if checkpoint is None else checkpoint.position
        done = int(np.searchsorted(self.save_at, position))
        if position:
            yield [], position / self.save_at[-1]

        def advance(backend: Backend, carry: PyTree, call: Call, outputs: Arrays) -> tuple[PyTree, list[str], Values]:
            """Make a call, and write those of its records that have an array in `outputs`."""
            new_carry, values, event_times = backend.advance(lanes, params, shared, carry, call, outputs)
            written = [name for name in values if name in outputs]
            for name in written:
                if call.records and values[name] is not outputs[name]:
                    _write(outputs[name], np.asarray(values[name])[lane_of_cell, : call.records])
            return new_carry, written, event_times

        last_step, tail_call = self.save_at[-1], self.tail_call
        tail_start = None if tail_call is None else int(tail_call.save_at[0])
        records = {} if self.only_events else into
        for call in plan.calls(position, pause=tail_start):
            if tail_call is not None and call.save_at[0] == tail_start:
                outputs = {name: into[name] for name in TAIL_VARIABLES}
                carry, written, _ = advance(self.backends(plan.work.machine)[1], carry, tail_call, outputs)
                tail_call = None
                yield written, 0
            outputs = {name: array[:, done : done + call.records] for name, array in records.items()}
            carry, written, event_times = advance(backend, carry, call, outputs)
            done += call.records
            if done == len(self.save_at):
                for name, value in event_times.items():
                    time = np.asarray(value)[lane_of_cell, None]
                    into[name][:] = np.where(time < 0, np.nan, time * self.stage_unit)
            start, stop = call.save_at[0], call.save_at[-1]
            # From a checkpoint within the tail, its start could not be reached again.
            is_within_tail = tail_start is not None and tail_start < stop < last_step
            if checkpointing is not None and not is_within_tail:
                checkpointing.on_progress(Progress(stop.item(), done, into, carry, first_lane))
            yield [*written, *event_times], (stop - start) / last_step if last_step else 1

    def _inputs(
        self, varying: Arrays, count: int, plan: BatchPlan
    ) -> tuple[RunParams, SharedInputs, Bool[np.ndarray, " lanes"], Index]:
        """Return each lane's parameters, what the lanes share, which of them are active, and the lane of each cell."""
        layout = plan.layout
        columns = dict(varying)
        seeds = columns.pop("seed", np.broadcast_to(self.seed, count))
        cell_in_lane, active, lane_of_cell = layout.places(count, plan.devices)
        params = self.params({name: column[cell_in_lane] for name, column in columns.items()}, (layout.total_lanes,))
        if not layout.lanes.seeds:
            return params, self.shared(self.seed), active, lane_of_cell
        distinct, which = np.unique(seeds[cell_in_lane][:: layout.lanes.per_seed], return_inverse=True)
        drawn = [self.shared(int(seed)) for seed in distinct]
        return params, jax.tree.map(lambda *each: np.stack(each)[which], *drawn), active, lane_of_cell

    @cached_property
    def _backends(self) -> dict[tuple[tuple[jax.Device, ...], str], list[Backend]]:
        return {}

    @property
    def _cost_multiple(self) -> float:
        """The length of a run in the unit of the program's cost, which is one step or a whole flow."""
        return self.save_at[-1] + _OVERHEAD_STEPS + _TAIL_PASSES * self.tail if self.program.discrete else 1


def _write(into: np.ndarray, values: np.ndarray) -> None:
    """Copy values. If they are vectors, and shorter than those of other jobs, fill the rest with NaN."""
    if values.shape == into.shape:
        into[:] = values
    else:
        into[..., : values.shape[-1]] = values
        into[..., values.shape[-1] :] = np.nan
