"""The backend for any program on any device: `jax.jit` of the program, mapped over lanes, tiles and local devices.

`selection.py` falls back on it wherever no faster backend applies, and `pallas/` builds on it.
"""

import itertools
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cache, partial
from typing import ClassVar, Literal, Self

import jax
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun
from jax.sharding import Mesh, PartitionSpec
from jax.stages import Wrapped
from jaxtyping import Array, Bool, PyTree

from .._integrate.lanes import Lanes
from .._integrate.program import Capabilities, Cost, Program, Values
from .._lapack import call_in_small_batches, call_with_large_matrices_in_turn
from .._model.parameters import RunParams, SharedInputs
from .._process import require_xla
from .base import Arrays, KernelSpec, trace
from .batching import (
    AcceleratorPlan,
    BatchPlan,
    Call,
    Cells,
    CpuPlan,
    Layout,
    Machine,
    SaveAt,
    Work,
    ceil_div,
    cut,
    cut_evenly,
    even_part,
    power_of_two,
    tile_bytes,
    widest_gap,
)
from .blocks import FixedBlocks, VariableBlocks

# A method of a program, over a batch. It takes its arguments in three groups: those with an entry for each cell, the
# shared inputs, and those that are the same for the whole batch.
Batched = Callable[[tuple[PyTree, ...], SharedInputs, tuple[PyTree, ...]], PyTree]
Method = Literal["init", "advance"]

_OPTIONS: dict[str, dict[str, int | bool]] = {
    # XLA stops at 256 bits unless asked; a processor without wider vectors ignores this.
    "cpu": {"xla_cpu_prefer_vector_width": 512},
    # Leaves products to cuBLAS. XLA's own fail to compile for some of our shapes.
    "gpu": {"xla_gpu_enable_triton_gemm": False},
    # This is the effort level O1, for a brief sweep on matrices. At its default the compiler unrolls each product at
    # full precision into code that takes eight times as long to compile, and by its own count 2/3 as long to run.
    "tpu": {"optimization_level": 19},
}
_ONE_KERNEL = {"xla_cpu_small_call": "true", "inlineable": "false"}

_SCALAR_LANES = 64  # eight AVX-512 registers an array: enough to hide latency, and all in L1
_SMALL_LANES = 16
_SMALL_STATE = 64  # numbers; above this one cell's own arrays fill the vector units
_SHARING_LANES = 64  # the most that share a minibatch
_WORTH_SHARING = 4  # the fewest cells of one seed that do
_UNROLLED_SECONDS = 40e-9  # on an accelerator: 40 steps of GD. Compile time grows faster than this.
_TPU_UNROLLED_SECONDS = 10e-9  # a TPU loops by itself, so unrolling has no launches to save there
_TPU_LEAST_WORKSPACE = 8 * 8 * 128  # numbers. A TPU pads a small matrix to 8×128, and a step holds about eight.


class Xla:
    """The `Backend` that leaves everything to XLA. It compiles each shape of batch on first use."""

    name: ClassVar[str] = "xla"

    def __init__(self, spec: KernelSpec) -> None:
        require_xla()
        self.spec = spec
        self._options = _compiler_options(spec)
        self._as_one_kernel = spec.platform == "cpu" and spec.program.capabilities.scalar and _makes_one_kernel()
        self._jitted: dict[tuple[Method, Lanes], Wrapped] = {}

    def with_program(self, program: Program[PyTree]) -> Self:
        require_xla()  # a forked process has inherited this backend, and is refused here, before any batch starts
        backend = copy(self)
        backend.spec = replace(self.spec, program=program)
        return backend

    def batch_plan(self, work: Work) -> BatchPlan:
        return _XlaCpuPlan(work) if self.spec.platform == "cpu" else _XlaAcceleratorPlan(work)

    def init(self, lanes: Lanes, params: RunParams, shared: SharedInputs, active: Bool[np.ndarray, " cells"]) -> PyTree:
        return self._call(self.jitted("init", lanes), (params, active), shared, ())

    def advance(
        self, lanes: Lanes, params: RunParams, shared: SharedInputs, carry: PyTree, call: Call, into: Arrays
    ) -> tuple[PyTree, Values, Values]:
        advance = self.jitted("advance", replace(lanes, block_runner=call.block_runner))
        return self._call(advance, (params, carry), shared, (call.save_at,))

    def jitted(self, method: Method, lanes: Lanes) -> Wrapped:
        """Return a method of the program as a jitted `Batched` function, which can also be lowered.

        Its static argument `program` is the one to trace if the shapes are new.
        """
        if (method, lanes) not in self._jitted:
            with_runner = replace(lanes, block_runner=lanes.block_runner or VariableBlocks())

            def run(
                own: PyTree, shared: SharedInputs, common: PyTree, program: Program[PyTree] = self.spec.program
            ) -> PyTree:
                backend = self.with_program(program)
                on_device = backend._advance_on_device if method == "advance" else backend._init_on_device
                return self._on_all_devices(on_device(with_runner), lanes)(own, shared, common)

            jitted = jax.jit(run, static_argnames="program", compiler_options=self._options)
            self._jitted.setdefault((method, lanes), jitted)
        return self._jitted[method, lanes]

    def _call(self, function: Wrapped, *arguments: PyTree) -> PyTree:
        results = jax.block_until_ready(function(*arguments, program=self.spec.program))
        return results[0] if self._as_one_kernel else results

    def _on_all_devices(self, run: Batched, lanes: Lanes) -> Batched:
        devices = self.spec.devices
        if self.spec.platform == "tpu" and not self.spec.program.capabilities.is_elementwise:
            run = partial(call_with_large_matrices_in_turn, run)
        if self._as_one_kernel:
            run = partial(_as_one_kernel, run)
        elif devices[0].platform == "cpu":
            run = partial(call_in_small_batches, run)
        if len(devices) == 1:
            return run
        split, replicated = PartitionSpec("cells"), PartitionSpec()
        specs = split, split if lanes.seeds else replicated, replicated
        mesh = Mesh(np.array(devices), ("cells",))
        return jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)

    def _init_on_device(self, lanes: Lanes) -> Batched:
        program = self.spec.program
        return _over_tiles(lambda shared, params, active: program.init(params, shared, active, lanes), lanes)

    def _advance_on_device(self, lanes: Lanes) -> Batched:
        program = self.spec.program
        return _over_tiles(
            lambda shared, params, carry, save_at: program.advance(params, shared, carry, save_at, lanes), lanes
        )


def _over_tiles(function: Callable[..., PyTree], lanes: Lanes) -> Batched:
    """Map `function(shared, *own, *common)` of one cell over the lanes of a tile, and loop over the tiles."""
    tile = (lanes.seeds, lanes.per_seed) if lanes.seeds else (lanes.width,)

    def run(own: tuple[PyTree, ...], shared: SharedInputs, common: tuple[PyTree, ...]) -> PyTree:
        def run_seed(shared: SharedInputs, cells: tuple[PyTree, ...]) -> PyTree:
            return lanes.map(lambda *cell: function(shared, *cell, *common))(*cells)

        tiles = len(jax.tree.leaves(own)[0]) // lanes.width
        own = jax.tree.map(lambda x: x.reshape(tiles, *tile, *x.shape[1:]), own)
        if lanes.seeds:
            shared = jax.tree.map(lambda x: x.reshape(tiles, lanes.seeds, *x.shape[1:]), shared)
            results = lax.map(lambda both: lanes.map_seeds(run_seed)(*both), (shared, own))
        else:
            results = lax.map(partial(run_seed, shared), own)
        return jax.tree.map(lambda x: x.reshape(tiles * lanes.width, *x.shape[1 + len(tile) :]), results)

    return run


class _XlaCpuPlan(CpuPlan):
    """Keeps to few shapes of batches and calls, since XLA compiles each anew."""

    def _choose_layout(self) -> Layout:
        work = self.work
        budget = work.machine.memory // (2 * work.machine.workers)

        def fits(lanes: Lanes) -> bool:
            return tile_bytes(self._cost, lanes, work.dtype) <= budget

        most = self._most_cells()
        layout = cpu_layout(self._cost, self._capabilities, work.cells, work.machine, most, fits)
        # XLA compiles a loop over one tile away, and then rounds otherwise. So if a batch of many such cells would
        # have several tiles, one of few gets an idle second tile.
        if most > layout.lanes.width and not layout.lanes.sequential:
            return layout._replace(tiles=max(layout.tiles, 2 * len(work.machine.devices)))
        return layout

    def _cut(self, save_at: SaveAt) -> Iterator[Call]:
        most_steps, most_slots = self._most_steps(), self._most_slots()
        slots = power_of_two(min(len(save_at) * min(1, most_steps / max(save_at[-1], 1)), most_slots))
        if self._capabilities.scalar and slots > 1:
            slots = max(slots, min(power_of_two(most_slots), 256))  # spare slots cost less than a compilation
        return cut(save_at, most_steps, slots)


def cpu_layout(
    cost: Cost, capabilities: Capabilities, cells: Cells, machine: Machine, most: float, fits: Callable[[Lanes], bool]
) -> Layout:
    """Lay out batches with at most about `most` cells on a device. The choice never changes a cell's arithmetic."""
    devices = len(machine.devices)
    per_core = ceil_div(cells.total, machine.cores)
    if cost.shared and capabilities.vectorisable:
        return _minibatch_layout(cells, machine, fits)
    if not capabilities.vectorisable or cost.numbers > _SMALL_STATE:
        lanes = Lanes(1, seeds=min(1, cells.seeds))
    else:
        width = _SCALAR_LANES if capabilities.scalar or cost.numbers <= 3 else _SMALL_LANES
        # Each lane gets its own copy of the draw, since XLA rounds a product differently if a factor is shared.
        lanes = Lanes(width, seeds=width if cells.are_drawn else 0)
    return Layout(lanes, devices * power_of_two(min(per_core, most) / lanes.width), lanes.per_seed)


def _minibatch_layout(cells: Cells, machine: Machine, fits: Callable[[Lanes], bool]) -> Layout:
    """Give each device one tile of sequential lanes, which share each minibatch if enough cells have its seed."""
    devices = len(machine.devices)
    shares = not cells.seeds or cells.per_seed >= _WORTH_SHARING

    def lanes(width: int) -> Lanes:
        return Lanes(width, sequential=True, seeds=min(1, cells.seeds) if shares else width)

    wanted = min(ceil_div(cells.total, machine.cores), _SHARING_LANES)
    # Idle lanes are skipped. With fewer than two lanes, XLA would compile the loop over them away.
    width = max(2, power_of_two(min(wanted, cells.per_seed) if shares else wanted))
    while width > 2 and not fits(lanes(width)):
        width //= 2
    if not shares:
        return Layout(lanes(width), devices, 1)
    equal_shares = devices if cells.seeds else machine.cores  # so that no worker gets more than another
    return Layout(lanes(width), devices, even_part(ceil_div(cells.per_seed, equal_shares), width))


class _XlaAcceleratorPlan(AcceleratorPlan):
    """Runs blocks of a fixed length, within which the device does not wait for the host."""

    def _cut(self, save_at: SaveAt) -> Iterator[Call]:
        unrolled_seconds = _TPU_UNROLLED_SECONDS if self.work.machine.platform == "tpu" else _UNROLLED_SECONDS
        unroll = max(2, round(unrolled_seconds / self._cost.seconds)) if self._capabilities.scalar else 1
        return cut_into_fixed_blocks(save_at, self._most_steps(), self._most_slots(), self._fewest_steps, unroll)

    def _workspace(self) -> int:
        has_matrices = self.work.program.discrete and not self._capabilities.is_elementwise
        is_padded = has_matrices and self.work.machine.platform == "tpu"
        return max(self._cost.workspace, _TPU_LEAST_WORKSPACE if is_padded else 0)


def cut_into_fixed_blocks(save_at: SaveAt, most_steps: int, most_slots: int, block: int, unroll: int) -> Iterator[Call]:
    """Cut a run into calls whose blocks have a fixed length of about `block` steps, which is even."""
    if save_at[0] == 0:
        yield Call(np.zeros(2, np.int32), 1, FixedBlocks(0, spans_interval=True))
        save_at = save_at[1:]
    if not save_at.size:
        return
    interval = even_part(widest_gap(save_at), most_steps)
    if interval <= 2 * block:
        block_runner = FixedBlocks(interval, spans_interval=True, unroll=unroll)
    elif interval >= 10 * block:  # all long intervals take one length, and so one compilation
        block_runner = FixedBlocks(block, unroll=unroll)
    else:  # the length stays even, for the sign of a perturbation
        block_runner = FixedBlocks(2 * ceil_div(even_part(interval, block), 2), unroll=unroll)
    for call in cut_evenly(save_at, most_steps, most_slots):
        yield call._replace(block_runner=block_runner)


def _compiler_options(spec: KernelSpec) -> dict[str, int | bool]:
    if spec.platform == "tpu" and not spec.prefers_quick_compile:
        return {}
    return _OPTIONS[spec.platform] if spec.platform in _OPTIONS and _takes_options(spec.platform) else {}


def _as_one_kernel(function: Callable[..., PyTree], *arguments: PyTree) -> tuple[PyTree, list[Array]]:
    """Have XLA's CPU backend emit the call as one fused function, loops included.

    Otherwise its runtime dispatches each operation of each step on its own, which costs more than
    the arithmetic of a tile. XLA does this unasked only for loops of under a kilobyte, and that
    threshold is a process-wide flag, which a library must not set.

    Return the function's result, and one entry of each input. Those must be outputs of the whole program too:
    XLA aborts the process if it finds an input of such a call unused.
    """
    from jax.experimental.xla_metadata import set_xla_metadata

    traced = trace(function, *arguments)

    def kernel(*inputs: Array) -> tuple[list[Array], list[Array]]:
        return jaxpr_as_fun(traced.jaxpr)(*inputs), [x.ravel()[:1] for x in inputs]

    inputs = itertools.compress(jax.tree.leaves(arguments), traced.used)
    outputs, entries = set_xla_metadata(jax.jit(kernel)(*inputs), **_ONE_KERNEL)
    return traced.result(outputs), entries


@cache
def _takes_options(platform: str) -> bool:
    return _still_works(partial(jax.jit, compiler_options=_OPTIONS[platform]))


@cache
def _makes_one_kernel() -> bool:
    return _still_works(lambda function: lambda *x: jax.jit(partial(_as_one_kernel, function))(*x)[0])


def _still_works(compiled: Callable[[Callable[..., Array]], Callable[..., Array]]) -> bool:
    """Try a way of compiling on a small loop. XLA promises none of ours, and everything runs without them."""
    try:
        with jax.default_device(None):
            loop = compiled(lambda x, count: lax.fori_loop(0, count, lambda _, y: 2 * y, x))
            return bool((np.asarray(loop(np.ones(2, np.float32), 3)) == 8).all())
    except Exception:
        return False
