"""Batch sizing: how the cells of a job are cut into batches, and the run of a batch into compiled calls.

A batch is a number of tiles, and a tile a number of lanes, with one cell in each. A call advances a batch for about
half a second, so that progress can be shown, a checkpoint written and an interrupt served in between.

A backend answers a `Work` with a `BatchPlan`, which `_execution` follows. It derives its plan from `CpuPlan` or
`AcceleratorPlan`, which hold the limits of time and memory on each kind of machine. No choice here changes a result.
"""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int, PyTree, Real

from .._integrate.lanes import Lanes
from .._integrate.loop import BLOCK_STEPS, BlockRunner
from .._integrate.program import Cost, Program
from .._status import OBSERVABLES

Index = slice | Int[np.ndarray, " _"]
SaveAt = Int[np.ndarray, " records"]

_CALL_SECONDS = 0.5
_CPU_BATCH = 1 << 15  # cells
_CPU_SAVES = 1 << 12  # save points in one call
_CPU_RECORDS = 1 << 20  # of all cells in one call
_ACCELERATOR_SPEED = 100  # a guess at one busy device against one CPU core
# The compute capabilities of cards with 2 or 4 float64 units in a multiprocessor, where an A100 has 32: the T4, L4,
# A10, L40 and B300, GeForce and Jetson. AMD's Radeons are alike. A card that is not listed counts as a fast one.
_SLOW_FLOAT64 = re.compile(r"5\.\d|6\.[12]|7\.[25]|8\.[679]|10\.3|1[12]\.\d|gfx1(0|1|20)")
_SLOW_FLOAT64_SPEED = _ACCELERATOR_SPEED / 16
_ACCELERATOR_LANES = 1 << 20
_ACCELERATOR_RECORD_BYTES = 1 << 31  # of one call, which the host has to take


class Machine(NamedTuple):
    """The devices that a sweep computes on, as `_execution/devices.py` finds them."""

    devices: tuple[jax.Device, ...]
    platform: str
    workers: int  # threads that launch batches
    memory: int  # bytes free on each device
    is_picked: bool = False  # by the user
    device_kind: str = ""  # of a worker's devices, if the local ones only stand in for them

    @property
    def cores(self) -> int:
        """The number of CPU cores, or of accelerators."""
        return self.workers * len(self.devices)

    @property
    def has_slow_float64(self) -> bool:
        """Whether any of the devices computes in float64 at 1/16 of its rate in float32, or less."""
        return any(_SLOW_FLOAT64.match(str(getattr(device, "compute_capability", ""))) for device in self.devices)

    def seconds(self, cost: Cost, cells: float, dtype: str) -> float:
        """Estimate the time of one step, or of a whole flow, for so many cells."""
        if self.platform == "cpu":
            return cost.seconds * max(1, cells / self.cores)
        speed = _SLOW_FLOAT64_SPEED if dtype == "float64" and self.has_slow_float64 else _ACCELERATOR_SPEED
        return max(cost.latency, cost.seconds * max(1, cells / self.cores) / speed)

    @property
    def kind(self) -> str:
        """The name of the devices' model, such as "cpu" or "TPU v5 lite"."""
        return self.device_kind or self.devices[0].device_kind

    def describe(self) -> str:
        return f"{len(self.devices)} x {self.kind}"


def tile_bytes(cost: Cost, lanes: Lanes, dtype: str) -> int:
    """Estimate the memory of one tile at the peak of a step."""
    # A draw needs its random bits beside the normals.
    return np.dtype(dtype).itemsize * (lanes.width * cost.workspace + 2 * cost.shared * max(1, lanes.seeds))


class Threads(NamedTuple):
    """The pool of threads that launches batches."""

    workers: int
    call_blas: bool  # the kernels use the host's BLAS and LAPACK, which should then start no threads of their own


def plan_threads(programs: Sequence[Program[PyTree]], dtype: str, machine: Machine) -> Threads:
    """Choose the threads for a sweep of these programs. Nothing is compiled, as no cell may be left to compute."""
    on_cpu = machine.platform == "cpu"
    all_elementwise = all(program.capabilities.is_elementwise for program in programs)
    # Native code takes no notice of a CPU that is split into several devices.
    wanted = machine.cores if on_cpu and all_elementwise else machine.workers
    largest = max(tile_bytes(program.cost, Lanes(2), dtype) for program in programs)
    return Threads(max(1, min(wanted, machine.memory // (2 * largest))), on_cpu and not all_elementwise)


class Cells(NamedTuple):
    """The cells of one job, counted so that those of each seed are consecutive."""

    total: int
    seeds: int = 0  # 0 unless they differ in their seed
    are_drawn: bool = True  # something in them is drawn from the seed

    @property
    def per_seed(self) -> int:
        return self.total // max(1, self.seeds)


class Work(NamedTuple):
    """What a backend is asked to plan."""

    program: Program[PyTree]
    dtype: str
    save_at: Real[np.ndarray, " records"]
    cells: Cells
    cell_seconds: float  # a guess at the whole run of one cell on one CPU core
    machine: Machine
    sweep_cells: int  # in the whole grid, of which these cells may be a part


class Layout(NamedTuple):
    """The shape of a batch."""

    lanes: Lanes
    tiles: int  # over all devices
    filled: int  # so many of the lanes of one seed get a cell

    @property
    def total_lanes(self) -> int:
        """The number of lanes in a batch, the idle ones included."""
        return self.tiles * self.lanes.width

    def batches(self, cells: Cells) -> Iterator[range]:
        """Yield the cells of each batch."""
        size = self.total_lanes // self.lanes.per_seed * self.filled
        if self.lanes.sequential and not cells.seeds:
            # Neighbouring cells tend to diverge together and then cost nothing, so the cells are dealt out in turn.
            count = ceil_div(cells.total, size)
            yield from (range(first, cells.total, count) for first in range(count))
            return
        # A group of lanes that shares a draw must not hold cells of two seeds.
        run = cells.per_seed if cells.per_seed % self.filled else cells.total
        for first in range(0, cells.total, run):
            yield from (range(at, min(at + size, first + run)) for at in range(first, first + run, size))

    def places(self, count: int, devices: int) -> tuple[Index, Bool[np.ndarray, " lanes"], Index]:
        """Return the cell in each lane, whether a lane is active or only repeats a cell, and the lane of each cell."""
        if devices == 1 and count == self.total_lanes:
            return slice(None), np.broadcast_to(True, count), slice(None)
        lanes = np.arange(self.total_lanes)
        if devices == 1 and self.filled == self.lanes.per_seed:
            return np.minimum(lanes, count - 1), lanes < count, slice(count)
        # Tiles go to the devices in rotation, so that a short batch leaves no device idle while another has several.
        lanes = lanes.reshape(-1, devices, self.lanes.width).transpose(1, 0, 2).ravel()
        slot, lane = np.divmod(lanes, self.lanes.per_seed)
        order = slot * self.filled + np.minimum(lane, self.filled - 1)
        active = (order < count) & (lane < self.filled)
        return np.minimum(order, count - 1), active, np.flatnonzero(active)[np.argsort(order[active], kind="stable")]


class Call(NamedTuple):
    """One call of `Backend.advance`."""

    save_at: Real[np.ndarray, " slots+1"]  # where it starts, and then where it stops; spare slots repeat the last stop
    records: int  # how many of the stops, from the first, are save points to record
    block_runner: BlockRunner | None = None  # if the backend's choice depends on the call


class BatchPlan(ABC):
    """A backend's layout of the batches of some work, and its cut of their run into calls."""

    def __init__(self, work: Work) -> None:
        self.work = work
        self._cost = work.program.cost
        self._capabilities = work.program.capabilities

    @cached_property
    def layout(self) -> Layout:
        return self._choose_layout()

    @property
    def devices(self) -> int:
        """The number of devices over which a batch is spread."""
        return len(self.work.machine.devices)

    def batches(self) -> Iterator[range]:
        """Yield the cells of each batch."""
        return self.layout.batches(self.work.cells)

    def calls(self, position: float = 0, pause: int | None = None) -> Iterator[Call]:
        """Yield the calls that take a batch from this step or time through the remaining save points.

        If `pause` is given, some call starts at that step.
        """
        save_at = self.work.save_at
        if position:
            save_at = save_at[save_at >= position]
        if not self.work.program.discrete:
            yield Call(np.r_[position, save_at].astype(self.work.dtype), len(save_at))
            return
        start = int(position)
        if pause is not None and start < pause:
            for call in self._calls_through(start, np.r_[save_at[save_at < pause], pause]):
                yield call._replace(records=call.records - 1) if call.save_at[-1] == pause else call
            start, save_at = pause, save_at[save_at >= pause]
        yield from self._calls_through(start, save_at)

    def _calls_through(self, start: int, save_at: SaveAt) -> Iterator[Call]:
        return (call._replace(save_at=call.save_at + start) for call in self._cut(save_at - start))

    def device_bytes(self) -> int:
        """Estimate the memory of a batch on each device, at the peak of a call."""
        lanes = self.layout.lanes
        slots = max(len(call.save_at) - 1 for call in islice(self.calls(), 2))
        per_tile = self._state_bytes(lanes) + self._record_copies() * slots * lanes.width * self._record_bytes
        return per_tile * ceil_div(self.layout.tiles, self.devices)

    @abstractmethod
    def _choose_layout(self) -> Layout: ...

    @abstractmethod
    def _cut(self, save_at: SaveAt) -> Iterator[Call]:
        """Cut a run of discrete steps from step 0 into calls."""

    def _workspace(self) -> int:
        """Estimate the numbers of one cell that a call keeps in memory."""
        return self._cost.workspace

    def _record_copies(self) -> int:
        """Return how many copies of its records a call holds at its peak."""
        return 1

    def _state_bytes(self, lanes: Lanes) -> int:
        return tile_bytes(self._cost._replace(workspace=self._workspace()), lanes, self.work.dtype)

    @property
    def _record_bytes(self) -> int:
        """The size of one cell's values and status at one save point."""
        return (len(OBSERVABLES) + self._cost.recorded) * np.dtype(self.work.dtype).itemsize + 1


def workspace_beside_registers(program: Program[PyTree]) -> int:
    """Estimate the numbers of one cell in memory, for a kernel that keeps a step's own numbers in registers."""
    return 4 * (program.cost.numbers + program.capabilities.vector_length) + 8


class CpuPlan(BatchPlan):
    """The limits of a CPU, on which each core runs a batch of its own."""

    def _most_cells(self) -> float:
        """Return about how many cells of a batch one device may get."""
        work, machine = self.work, self.work.machine
        # A scalar batch is sized by its cache footprint, so that under XLA all long sweeps share one compilation.
        in_time = math.inf if self._capabilities.scalar else _CALL_SECONDS / work.cell_seconds
        in_memory = machine.memory / (4 * machine.workers * tile_bytes(self._cost, Lanes(), work.dtype))
        saves = min(len(work.save_at), _CPU_SAVES) if work.program.discrete else len(work.save_at)
        return min(in_time, in_memory, self._most_records / saves, self._largest_batch)

    @property
    def _largest_batch(self) -> int:
        """The most cells in a batch, however little time and memory they take."""
        return _CPU_BATCH

    def _most_steps(self) -> int:
        """Return how many steps one call may take."""
        return power_of_two(max(8, _CALL_SECONDS * self.devices / (self._cost.seconds * self.layout.total_lanes)))

    def _most_slots(self) -> int:
        """Return how many save points one call may have."""
        return max(1, min(_CPU_SAVES, self._most_records * self.devices // self.layout.total_lanes))

    @property
    def _most_records(self) -> int:
        return max(1, _CPU_RECORDS * len(OBSERVABLES) // (len(OBSERVABLES) + self._cost.recorded))


class AcceleratorPlan(BatchPlan):
    """The limits of GPUs and TPUs, which get one wide tile each."""

    def __init__(self, work: Work, width_unit: int = 1) -> None:
        """The width of a tile will be a multiple of `width_unit`, which is a power of two."""
        super().__init__(work)
        self._width_unit = width_unit

    def _choose_layout(self) -> Layout:
        """Make a batch narrow enough for its shortest call to keep to its time and its memory."""
        work = self.work
        steps, slots = 1, len(work.save_at)
        if work.program.discrete:
            steps = self._fewest_steps
            slots = min(slots, ceil_div(steps, max(1, widest_gap(work.save_at))))
        longest_step = max(_CALL_SECONDS / steps, self._cost.latency)

        def fits(lanes: Lanes) -> bool:
            if not self._capabilities.vectorisable:
                return False  # so the tile is as narrow as it can be
            in_time = work.machine.seconds(self._cost, lanes.width * self.devices, work.dtype) <= longest_step
            return in_time and self._slots_in_memory(lanes) >= slots

        return widest_layout(work.cells, self.devices, fits, self._width_unit)

    @property
    def _fewest_steps(self) -> int:
        """The least length of a call, each of which ends in a wait for the host."""
        return 10 * BLOCK_STEPS if self._capabilities.is_elementwise else BLOCK_STEPS

    def _most_steps(self) -> int:
        """Return how many steps one call may take."""
        step_seconds = self.work.machine.seconds(self._cost, self.layout.total_lanes, self.work.dtype)
        return max(self._fewest_steps, int(_CALL_SECONDS / step_seconds))

    def _most_slots(self) -> int:
        """Return how many save points one call may have."""
        return max(1, self._slots_in_memory(self.layout.lanes))

    def _slots_in_memory(self, lanes: Lanes) -> int:
        # The other half of the memory is for the error of this estimate.
        room = (self.work.machine.memory // 2 - self._state_bytes(lanes)) // self._record_copies()
        return min(room, _ACCELERATOR_RECORD_BYTES) // (lanes.width * self._record_bytes)


def widest_layout(cells: Cells, devices: int, fits: Callable[[Lanes], bool], width_unit: int = 1) -> Layout:
    """Give each device one tile, as wide as `fits` allows."""

    def widest(wanted: int, lanes: Callable[[int], Lanes], unit: int = 1) -> int:
        """Return the size that cuts `wanted` into the fewest even parts that fit."""
        most = _rounded_up(min(wanted, _ACCELERATOR_LANES), unit)
        while most > unit and not fits(lanes(most)):
            most = max(unit, most * 3 // 4 // unit * unit)
        return min(most, _rounded_up(even_part(wanted, most), unit))

    if not cells.seeds:
        width = widest(ceil_div(cells.total, devices), Lanes, width_unit)
        return Layout(Lanes(width), devices, width)
    on_one_device = ceil_div(cells.per_seed, max(1, devices // cells.seeds))
    per_seed = min(on_one_device, widest(on_one_device, lambda width: Lanes(width, seeds=1)))
    wanted_seeds = ceil_div(cells.seeds, devices) if per_seed == cells.per_seed else 1
    seeds = widest(wanted_seeds, lambda seeds: Lanes(seeds * per_seed, seeds=seeds))
    return Layout(Lanes(seeds * per_seed, seeds=seeds), devices, per_seed)


def cut(save_at: SaveAt, most_steps: int, slots: int, padded: bool = True) -> Iterator[Call]:
    """Cut a run into calls of at most so many steps and save points. If `padded`, all calls have one shape."""
    position = done = 0
    while done < len(save_at):
        ahead = save_at[done : done + slots]
        records = ahead[ahead <= position + most_steps]
        end = records[-1] if records.size else position + most_steps
        stops = np.full(1 + (slots if padded else max(1, records.size)), end, np.int32)
        stops[: records.size + 1] = position, *records
        yield Call(stops, records.size)
        position = int(end)
        done += records.size


def cut_evenly(save_at: SaveAt, most_steps: int, most_slots: int) -> Iterator[Call]:
    """Cut a run into calls with few spare slots. On an accelerator each costs memory, and in fixed blocks also time."""
    gap = widest_gap(save_at)
    if gap > most_steps:
        return cut(save_at, even_part(gap, most_steps), 1)
    most_slots = min(most_slots, most_steps // max(1, gap) + int(save_at[0] == 0))
    return cut(save_at, most_steps + gap, even_part(len(save_at), most_slots))


def widest_gap(save_at: SaveAt) -> int:
    """Return the most steps that lead up to any save point."""
    return int(np.diff(save_at, prepend=0).max())


def ceil_div(count: int, divisor: int) -> int:
    return -(-count // divisor)


def even_part(count: int, most: int) -> int:
    """Return the size of the fewest equal parts of `count` that have at most `most` each."""
    return ceil_div(count, ceil_div(count, most))


def power_of_two(count: float) -> int:
    """Return the least power of two that is at least `count`. Few distinct shapes mean few compilations."""
    return 1 << max(0, int(np.ceil(count)) - 1).bit_length()


def _rounded_up(count: int, unit: int) -> int:
    """Round up by at most a sixteenth, to one of few values, and to a multiple of `unit`, which is a power of two."""
    grain = max(unit, power_of_two(count) // 32)
    return ceil_div(count, grain) * grain
