"""The `Backend` of native code. It traces a program's `init` and one interval, and has `kernel.py` compile each."""

import math
from collections.abc import Iterator
from functools import cache
from typing import ClassVar, Self, cast

import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from ..._integrate.lanes import Lanes
from ..._integrate.loop import Interval, LoopCarry, Stepper
from ..._integrate.program import Program, Values
from ..._model.parameters import RunParams, SharedInputs, Spectrum, Teacher
from ..base import Arrays, KernelSpec, trace
from ..batching import BatchPlan, Call, CpuPlan, Layout, SaveAt, Work, ceil_div, cut, workspace_beside_registers
from ..blocks import RegisterBlocks
from .kernel import Kernel
from .processors import host_processor

Tables = tuple[Spectrum | None, Teacher | None]  # all that native code reads of the `SharedInputs`

_BATCHES_PER_CORE = 4
# The least time of a batch, by our guess, that earns back what Python spends on it: on an idle core, and on a busy one.
_LEAST_SECONDS_PER_CORE = 0.002
_LEAST_SECONDS_TO_BALANCE = 0.04
_BATCH_CELLS = 1 << 17
_BATCH_NUMBERS = 1 << 20  # in the weights of a batch, so that long vectors of roots take little memory


class Native:
    """The `Backend` that runs machine code of its own. It raises Unsupported for what it cannot compile."""

    name: ClassVar[str] = "native"

    def __init__(self, spec: KernelSpec, program: Stepper[PyTree]) -> None:
        self._program = program
        classes = program.capabilities.vector_length
        vectors = host_processor().vectors(spec.dtype, classes)
        self.tile = vectors.cells
        # The emitter knows the axis of the lanes by its length, so that must be above 1 and unlike those of the roots
        # and the tables. Nothing else depends on it. A rule that makes an array of this length is left to XLA.
        lanes = Lanes(classes + 2, block_runner=RegisterBlocks())

        def init(fixed: tuple[RunParams, Array], tables: Tables, *_: PyTree) -> tuple[tuple[()], LoopCarry]:
            """Return the first carry as the record of a kernel that carries nothing."""
            return (), lanes.map(lambda params, active: program.init(params, _shared(tables), active, lanes))(*fixed)

        def run_interval(
            params: RunParams, tables: Tables, carry: LoopCarry, interval: Interval
        ) -> tuple[LoopCarry, Values]:
            return program.run_tile_interval(lanes, params, _shared(tables), carry, interval)

        params = spec.param_shapes(lanes.width)
        column = cast(Array, jax.ShapeDtypeStruct((classes,), spec.dtype))
        tables = self._tables(SharedInputs(Spectrum(column, column), teacher=Teacher(column, column, column)))
        inputs = params, jax.ShapeDtypeStruct((lanes.width,), bool)
        interval = (jax.ShapeDtypeStruct((), np.int32),) * 2
        self._init = Kernel(trace(init, inputs, tables, (), interval), inputs, tables, vectors)
        traced = trace(run_interval, params, tables, self._init.recorded, interval)
        # Where each tile has one schedule, its factor is worked out once for all lanes, and kept for later tiles.
        self._advance = Kernel(traced, params, tables, vectors, uniform=params.schedule_params)
        self._advance_mixed_schedules = cache(lambda: Kernel(traced, params, tables, vectors))

    def with_program(self, program: Program[PyTree]) -> Self:
        return self  # all is traced already, though a kernel may still be compiled later

    def batch_plan(self, work: Work) -> BatchPlan:
        return _NativePlan(work, self.tile, self._advance.workspace_bytes)

    def init(self, lanes: Lanes, params: RunParams, shared: SharedInputs, active: Bool[np.ndarray, " cells"]) -> PyTree:
        carry = self._init.empty_records(len(active))
        self._init((params, active), self._tables(shared), (), np.zeros(2, np.int32), carry)
        return carry

    def advance(
        self, lanes: Lanes, params: RunParams, shared: SharedInputs, carry: PyTree, call: Call, into: Arrays
    ) -> tuple[PyTree, Values, Values]:
        shape = np.size(params.d), len(call.save_at) - 1

        def output(name: str, dtype: np.dtype) -> np.ndarray:
            if name in into and into[name].shape == shape and into[name].flags.f_contiguous:
                return into[name]
            return np.empty(shape, dtype, order="F")

        values = {name: output(name, x.dtype) for name, x in self._advance.recorded.items()}
        swept = [column for column in jax.tree.leaves(params.schedule_params) if column.strides[0]]
        is_uniform = all((x == x[:, :1]).all() for x in (column.reshape(-1, self.tile) for column in swept))
        kernel = self._advance if is_uniform else self._advance_mixed_schedules()
        kernel(params, self._tables(shared), carry, call.save_at, values)
        return carry, cast(Values, values), self._program.event_times(carry)

    def _tables(self, shared: SharedInputs) -> Tables:
        """Return those of the shared arrays that the program reads."""
        config = self._program.dynamics.config
        return shared.spectrum if config.classes else None, shared.teacher if config.strengths else None


def _shared(tables: Tables) -> SharedInputs:
    return SharedInputs(spectrum=tables[0], teacher=tables[1])


class _NativePlan(CpuPlan):
    """Pads only to whole tiles, since one kernel takes any number of tiles and of save points."""

    def __init__(self, work: Work, tile: int, workspace_bytes: int) -> None:
        super().__init__(work)
        self._tile = tile
        self._workspace_bytes = workspace_bytes

    @property
    def devices(self) -> int:
        return 1  # the code runs on the thread that calls it

    def device_bytes(self) -> int:
        return super().device_bytes() + self._workspace_bytes

    def _choose_layout(self) -> Layout:
        work = self.work
        total, cores = work.cells.total, work.machine.cores
        seconds = total * work.cell_seconds
        # The sweep's other jobs and chunks fill their share of the cores.
        to_fill_cores = min(math.ceil(cores * total / work.sweep_cells), int(seconds / _LEAST_SECONDS_PER_CORE))
        # Cells that diverge or settle end early, so with one batch each, some cores would wait for the others.
        to_balance = min(_BATCHES_PER_CORE * cores, int(seconds / _LEAST_SECONDS_TO_BALANCE))
        batches = max(1, to_fill_cores, to_balance, math.ceil(total / self._most_cells()))
        cells = total / (batches if batches <= cores else ceil_div(batches, cores) * cores)
        return Layout(Lanes(self._tile), math.ceil(cells / self._tile), self._tile)

    @property
    def _largest_batch(self) -> int:
        return min(_BATCH_CELLS, ceil_div(_BATCH_NUMBERS, self._cost.numbers))

    def _cut(self, save_at: SaveAt) -> Iterator[Call]:
        return cut(save_at, self._most_steps(), self._most_slots(), padded=False)

    def _workspace(self) -> int:
        return workspace_beside_registers(self.work.program)
