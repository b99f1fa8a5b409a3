"""How the work of a job is cut up for a machine: its cells into batches, and their run into calls."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Real

from .._backends.backend import Backend
from .._integrate.lanes import Lanes
from .._integrate.program import Program
from .._integrate.stepper import BURST
from .._status import OBSERVABLES
from . import calls, layout
from .calls import Call, Marks
from .devices import Machine, tile_bytes
from .layout import Cells, Layout, power_of_two

_CALL_SECONDS = 0.5
_CPU_BATCH = 1 << 15  # cells
_MARKS_PER_CALL = 1 << 12
_CPU_RECORDS = 1 << 20  # of one call
_ACCELERATOR_RECORD_BYTES = 1 << 31  # of one call, which the host has to take
# On an accelerator, the fewest steps of a call: each ends in a wait for the host.
_FEWEST_STEPS = {True: 10 * BURST, False: BURST}  # by whether the state is roots
_UNROLLED_SECONDS = 40e-9  # under XLA on an accelerator: 40 steps of GD. Compile time grows faster than this.


@dataclass(frozen=True)
class Sizing:
    program: Program
    dtype: str
    marks: Real[np.ndarray, " records"]
    seconds: float  # a guess at one cell on one CPU core
    machine: Machine
    backend: Backend

    def layout(self, cells: Cells) -> Layout:
        cost, tile = self.program.cost, self.backend.tile
        if self.machine.platform != "cpu":
            # A batch is narrow enough for its shortest call to keep to its time and its memory.
            steps = self._fewest_steps if self.program.discrete else 1
            slots = min(len(self.marks), -(-steps // max(1, self._gap)) if self.program.discrete else np.inf)
            longest = max(_CALL_SECONDS / steps, cost.latency)

            def fits(lanes: Lanes) -> bool:
                in_time = self.machine.seconds(cost, lanes.width * len(self.machine.devices)) <= longest
                return in_time and self._most_slots(lanes) >= slots

            return layout.on_accelerator(cost, cells, self.machine, tile, fits)
        # A scalar batch is sized by its cache footprint, so that under XLA all long sweeps share one compilation.
        in_time = _CPU_BATCH if cost.scalar else _CALL_SECONDS / self.seconds
        in_memory = self.machine.memory / (4 * self.machine.workers * tile_bytes(cost, Lanes(), self.dtype))
        records = self._cpu_records / min(len(self.marks), _MARKS_PER_CALL if self.program.discrete else np.inf)
        most = min(in_time, in_memory, records, _CPU_BATCH)
        if tile:
            return Layout(Lanes(tile), int(np.ceil(min(cells.total / self.machine.cores, most) / tile)), tile)
        budget = self.machine.memory // (2 * self.machine.workers)
        return layout.on_cpu(
            cost, cells, self.machine, most, lambda lanes: tile_bytes(cost, lanes, self.dtype) <= budget
        )

    def calls(self, layout: Layout, position: float = 0) -> Iterator[Call]:
        """To the marks from this position on."""
        marks = self.marks[self.marks >= position] if position else self.marks
        if not self.program.discrete:
            return iter([Call(np.r_[position, marks].astype(self.dtype), len(marks))])
        cut = self._cut(marks - int(position), layout)
        return (call._replace(marks=call.marks + int(position)) for call in cut)

    def _cut(self, marks: Marks, layout: Layout) -> Iterator[Call]:
        cost, tile = self.program.cost, self.backend.tile
        if self.machine.platform != "cpu":
            span = max(self._fewest_steps, int(_CALL_SECONDS / self.machine.seconds(cost, layout.cells)))
            most = max(1, self._most_slots(layout.lanes))
            if tile:
                return calls.cut_evenly(marks, span, most)
            unroll = max(2, round(_UNROLLED_SECONDS / cost.seconds)) if cost.scalar else 1
            return calls.cut_at_pace(marks, span, most, self._fewest_steps, unroll)
        devices = 1 if tile else len(self.machine.devices)
        span = power_of_two(max(8, _CALL_SECONDS * devices / (cost.seconds * layout.cells)))
        most = max(1, min(_MARKS_PER_CALL, self._cpu_records * devices // layout.cells))
        if tile:
            return calls.cut(marks, span, most, padded=False)
        slots = power_of_two(min(len(marks) * min(1, span / max(marks[-1], 1)), most))
        if cost.scalar and slots > 1:
            slots = max(slots, min(power_of_two(most), 256))  # idle marks cost less than a compilation
        return calls.cut(marks, span, slots)

    def batch_bytes(self, layout: Layout) -> int:
        """On each device, at the peak of a call."""
        slots = max(len(call.marks) - 1 for call, _ in zip(self.calls(layout), range(2), strict=False))
        each = self._state_bytes(layout.lanes) + slots * layout.lanes.width * self._record_bytes
        return each * -(-layout.tiles // self.devices)

    @cached_property
    def _gap(self) -> int:
        return calls.widest_gap(self.marks)

    @property
    def _fewest_steps(self) -> int:
        return _FEWEST_STEPS[bool(self.program.cost.scalar or self.program.cost.classes)]

    @property
    def devices(self) -> int:
        """Over which a batch is spread. Native code runs on the thread that calls it."""
        return 1 if self.machine.platform == "cpu" and self.backend.tile else len(self.machine.devices)

    def _state_bytes(self, lanes: Lanes) -> int:
        cost = self.program.cost
        if self.backend.tile:  # a step's own numbers stay in registers
            cost = cost._replace(workspace=4 * (cost.numbers + cost.classes) + 8)
        return tile_bytes(cost, lanes, self.dtype)

    @property
    def _cpu_records(self) -> int:
        return max(1, _CPU_RECORDS * len(OBSERVABLES) // (len(OBSERVABLES) + self.program.cost.recorded))

    @property
    def _record_bytes(self) -> int:
        return (len(OBSERVABLES) + self.program.cost.recorded) * np.dtype(self.dtype).itemsize + 1

    def _most_slots(self, lanes: Lanes) -> int:
        """Of a call on an accelerator. The other half of its memory is for the error of this estimate."""
        room = min(self.machine.memory // 2 - self._state_bytes(lanes), _ACCELERATOR_RECORD_BYTES)
        return room // (lanes.width * self._record_bytes)
