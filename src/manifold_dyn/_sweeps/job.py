"""Cells that share a program: how they are sized for a machine, and how one batch of them is run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Real

from .._backends.backend import Arrays, Backend, Target
from .._backends.choice import backend_for
from .._integrate.lanes import Lanes
from .._integrate.program import Program
from .._integrate.stepper import BURST
from .._model.cell import Cell, Shared
from .._status import OBSERVABLES
from . import calls, layout
from .calls import Call, Marks
from .devices import Machine, numerics, tile_bytes
from .layout import Cells, Index, Layout, power_of_two
from .pauses import Pauses, Reached, restored

_CALL_SECONDS = 0.5
_CPU_BATCH = 1 << 15  # cells
_MARKS_PER_CALL = 1 << 12
_CPU_RECORDS = 1 << 20  # of one call
_ACCELERATOR_RECORD_BYTES = 1 << 31  # of one call, which the host has to take
# On an accelerator, the fewest steps of a call: each ends in a wait for the host.
_FEWEST_STEPS = {True: 10 * BURST, False: BURST}  # by whether the state is roots
_UNROLLED_SECONDS = 40e-9  # under XLA on an accelerator: 40 steps of GD. Compile time grows faster than this.


@dataclass(frozen=True)
class Job:
    program: Program
    dtype: str
    varies: frozenset[str]  # the axes along which its cells differ
    numbers: Callable[[Arrays], Cell]  # from a column of each of those axes but the seed
    shared: Callable[[int], Shared]  # from a seed; built on use, since it can be large
    seed: int  # unless it varies
    marks: Real[np.ndarray, " records"]  # the steps or times to record
    stage_unit: float = 1.0  # the time that one step stands for
    companions: tuple["Job", ...] = ()  # compute further variables of the same cells, in batches of their own

    @property
    def with_companions(self) -> tuple["Job", ...]:
        return self, *self.companions

    @property
    def total_seconds(self) -> float:
        return sum(job.seconds for job in self.with_companions)

    @property
    def seconds(self) -> float:
        """A guess at one cell on one CPU core."""
        return self.program.cost.seconds * self._turns

    def duration(self, cells: float, machine: Machine) -> float:
        """A guess at so many cells on this machine, with the companions."""
        return sum(job._turns * machine.seconds(job.program.cost, cells) for job in self.with_companions)

    def backend(self, machine: Machine) -> Backend:
        where = machine.devices, machine.platform
        if where not in self._backends:
            with numerics(self.dtype, machine):
                target = Target(self.program, jax.tree.map(lambda x: x.dtype, self.cell({}, ())), self.dtype, *where)
                self._backends[where] = backend_for(target)
        return self._backends[where]

    def layout(self, cells: Cells, machine: Machine) -> Layout:
        cost, tile = self.program.cost, self.backend(machine).tile
        if machine.platform != "cpu":
            # A batch is narrow enough for its shortest call to keep to its time and its memory.
            steps = self._fewest_steps if self.program.discrete else 1
            slots = min(len(self.marks), -(-steps // max(1, self._gap)) if self.program.discrete else np.inf)
            longest = max(_CALL_SECONDS / steps, cost.latency)

            def fits(lanes: Lanes) -> bool:
                in_time = machine.seconds(cost, lanes.width * len(machine.devices)) <= longest
                return in_time and self._most_slots(lanes, machine) >= slots

            return layout.on_accelerator(cost, cells, machine, tile, fits)
        # A scalar batch is sized by its cache footprint, so that under XLA all long sweeps share one compilation.
        in_time = _CPU_BATCH if cost.scalar else _CALL_SECONDS / self.seconds
        in_memory = machine.memory / (4 * machine.workers * tile_bytes(cost, Lanes(), self.dtype))
        records = self._cpu_records / min(len(self.marks), _MARKS_PER_CALL if self.program.discrete else np.inf)
        most = min(in_time, in_memory, records, _CPU_BATCH)
        if tile:
            return Layout(Lanes(tile), int(np.ceil(min(cells.total / machine.cores, most) / tile)), tile)
        budget = machine.memory // (2 * machine.workers)
        return layout.on_cpu(cost, cells, machine, most, lambda lanes: tile_bytes(cost, lanes, self.dtype) <= budget)

    def calls(self, layout: Layout, machine: Machine, position: float = 0) -> Iterator[Call]:
        """To the marks from this position on."""
        marks = self.marks[self.marks >= position] if position else self.marks
        if not self.program.discrete:
            return iter([Call(np.r_[position, marks].astype(self.dtype), len(marks))])
        cut = self._cut(marks - int(position), layout, machine)
        return (call._replace(marks=call.marks + int(position)) for call in cut)

    def _cut(self, marks: Marks, layout: Layout, machine: Machine) -> Iterator[Call]:
        cost, tile = self.program.cost, self.backend(machine).tile
        if machine.platform != "cpu":
            span = max(self._fewest_steps, int(_CALL_SECONDS / machine.seconds(cost, layout.cells)))
            most = max(1, self._most_slots(layout.lanes, machine))
            if tile:
                return calls.cut_evenly(marks, span, most)
            unroll = max(2, round(_UNROLLED_SECONDS / cost.seconds)) if cost.scalar else 1
            return calls.cut_at_pace(marks, span, most, self._fewest_steps, unroll)
        devices = 1 if tile else len(machine.devices)
        span = power_of_two(max(8, _CALL_SECONDS * devices / (cost.seconds * layout.cells)))
        most = max(1, min(_MARKS_PER_CALL, self._cpu_records * devices // layout.cells))
        if tile:
            return calls.cut(marks, span, most, padded=False)
        slots = power_of_two(min(len(marks) * min(1, span / max(marks[-1], 1)), most))
        if cost.scalar and slots > 1:
            slots = max(slots, min(power_of_two(most), 256))  # idle marks cost less than a compilation
        return calls.cut(marks, span, slots)

    def batch_bytes(self, layout: Layout, machine: Machine) -> int:
        """On each device, at the peak of a call."""
        slots = max(len(call.marks) - 1 for call, _ in zip(self.calls(layout, machine), range(2), strict=False))
        each = self._state_bytes(layout.lanes, machine) + slots * layout.lanes.width * self._record_bytes
        return each * -(-layout.tiles // self._devices(machine))

    def inputs(
        self, varying: Arrays, count: int, layout: Layout, machine: Machine
    ) -> tuple[Cell, Shared, Bool[np.ndarray, " lanes"], Index]:
        """The cell in each lane, what lanes share, which are active, and the lane of each cell."""
        devices, columns = self._devices(machine), dict(varying)
        seeds = columns.pop("seed", np.broadcast_to(self.seed, count))
        order, active, picked = layout.places(count, devices)
        cell = self.cell({name: column[order] for name, column in columns.items()}, (layout.cells,))
        if not layout.lanes.seeds:
            return cell, self.shared(self.seed), active, picked
        distinct, which = np.unique(seeds[order][:: layout.lanes.per_seed], return_inverse=True)
        drawn = [self.shared(int(seed)) for seed in distinct]
        return cell, jax.tree.map(lambda *each: np.stack(each)[which], *drawn), active, picked

    def cell(self, varying: Arrays, shape: tuple[int, ...]) -> Cell:
        """Every field is an array, swept or not, so that one compilation serves a run and any sweep.

        Counts of steps come as int32, and stay so. All else takes the precision of the run.
        """

        def spread(value: np.ndarray | float) -> np.ndarray:
            array = np.asarray(value, np.int32 if getattr(value, "dtype", None) == np.int32 else self.dtype)
            return array if array.ndim else np.ndarray(shape, array.dtype, array, strides=(0,) * len(shape))

        with np.errstate(over="ignore"):  # a target's level may lie beyond float32
            return jax.tree.map(spread, self.numbers(varying))

    def run(
        self, varying: Arrays, into: Arrays, layout: Layout, machine: Machine, pauses: Pauses | None = None
    ) -> Iterator[tuple[list[str], float]]:
        """Fills arrays over (cell, record), call by call. Yields the names written, and the share of the run done."""
        backend, since = self.backend(machine), pauses and pauses.since
        cell, shared, active, picked = self.inputs(varying, len(into["status"]), layout, machine)
        lane, position = 0 if isinstance(picked, slice) else int(picked[0]), since.position if since else 0
        with numerics(self.dtype, machine):
            carry = backend.begin(layout.lanes, cell, shared, active)
            carry = restored(carry, lane, since.state) if since else carry
        done = int(np.searchsorted(self.marks, position))
        if position:
            yield [], position / self.marks[-1]
        for marks, records, pace in self.calls(layout, machine, position):
            here = {name: array[:, done : done + records] for name, array in into.items()}
            with numerics(self.dtype, machine):
                lanes = replace(layout.lanes, pace=pace)
                carry, values, stages = backend.advance(lanes, cell, shared, carry, marks, here)
            for name, found in values.items() if records else ():
                if found is not here[name]:
                    _write(here[name], np.asarray(found)[picked, :records])
            done += records
            for name, found in stages.items() if done == len(self.marks) else ():
                time = np.asarray(found)[picked, None]
                into[name][:] = np.where(time < 0, np.nan, time * self.stage_unit)
            if pauses is not None:
                pauses.reached(Reached(marks[-1].item(), done, into, carry, lane))
            yield [*values, *stages], (marks[-1] - marks[0]) / self.marks[-1] if self.marks[-1] else 1

    @cached_property
    def _backends(self) -> dict[tuple, Backend]:
        return {}

    @cached_property
    def _gap(self) -> int:
        return calls.widest_gap(self.marks)

    @property
    def _turns(self) -> float:
        return self.marks[-1] + 20 if self.program.discrete else 1

    @property
    def _fewest_steps(self) -> int:
        return _FEWEST_STEPS[bool(self.program.cost.scalar or self.program.cost.classes)]

    def _devices(self, machine: Machine) -> int:
        """Over which a batch is spread. Native code runs on the thread that calls it."""
        return 1 if machine.platform == "cpu" and self.backend(machine).tile else len(machine.devices)

    def _state_bytes(self, lanes: Lanes, machine: Machine) -> int:
        cost = self.program.cost
        if self.backend(machine).tile:  # a step's own numbers stay in registers
            cost = cost._replace(workspace=4 * (cost.numbers + cost.classes) + 8)
        return tile_bytes(cost, lanes, self.dtype)

    @property
    def _cpu_records(self) -> int:
        return max(1, _CPU_RECORDS * len(OBSERVABLES) // (len(OBSERVABLES) + self.program.cost.recorded))

    @property
    def _record_bytes(self) -> int:
        return (len(OBSERVABLES) + self.program.cost.recorded) * np.dtype(self.dtype).itemsize + 1

    def _most_slots(self, lanes: Lanes, machine: Machine) -> int:
        """Of a call on an accelerator. The other half of its memory is for the error of this estimate."""
        room = min(machine.memory // 2 - self._state_bytes(lanes, machine), _ACCELERATOR_RECORD_BYTES)
        return room // (lanes.width * self._record_bytes)


def _write(into: np.ndarray, found: np.ndarray) -> None:
    """A vector that is shorter than those of other jobs ends in NaN."""
    if found.shape == into.shape:
        into[:] = found
    else:
        into[..., : found.shape[-1]], into[..., found.shape[-1] :] = found, np.nan
