"""A program compiled for a batch: tiles of lanes, spread over the local devices."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Real

from .._integrate.lanes import Lanes
from .._integrate.program import Program
from .._model.cell import Cell, Shared


class Kernels(NamedTuple):
    """Each takes two tuples: arrays that lead with the axes (tiles, lanes), and what all cells share."""

    begin: Callable[..., Any]  # (cell, active), (shared,)
    advance: Callable[..., Any]  # (cell, carry), (shared, marks)


@lru_cache(maxsize=64)
def compile_program(program: Program, lanes: Lanes, devices: tuple[jax.Device, ...], platform: str) -> Kernels:
    def begin(cell: Cell, active: Bool[Array, ""], shared: Shared) -> Any:
        return program.begin(cell, shared, active, lanes)

    def advance(cell: Cell, carry: Any, shared: Shared, marks: Real[Array, " marks+1"]) -> Any:
        return program.advance(cell, shared, carry, marks, lanes)

    def batched(function: Callable[..., Any]) -> Callable[..., Any]:
        def over_tiles(own: tuple[Any, ...], common: tuple[Any, ...]) -> Any:
            over_lanes = lanes.map(lambda *arguments: function(*arguments, *common))
            return lax.map(lambda tile: over_lanes(*tile), own)

        run: Callable[..., Any] = (
            partial(_as_one_kernel, over_tiles) if platform == "cpu" and program.cost.scalar else over_tiles
        )
        if len(devices) > 1:
            tiles = PartitionSpec("tiles")
            mesh = Mesh(np.array(devices), ("tiles",))
            run = jax.shard_map(run, mesh=mesh, in_specs=(tiles, PartitionSpec()), out_specs=tiles, check_vma=False)
        return jax.jit(run, compiler_options=_compiler_options(program, platform))

    return Kernels(batched(begin), batched(advance))


def _compiler_options(program: Program, platform: str) -> dict[str, Any]:
    # XLA stops at 256 bits unless asked; a processor without wider vectors ignores this.
    return {"xla_cpu_prefer_vector_width": 512} if platform == "cpu" else {}


def _as_one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """Have XLA's CPU backend emit the call as one native function, loops included.

    Otherwise its runtime dispatches each operation of each step on its own, which costs more than
    the arithmetic of a tile. XLA does this unasked only for loops of under a kilobyte, and that
    threshold is a process-wide flag, which a library must not set.
    """
    return set_xla_metadata(jax.jit(function)(*arguments), xla_cpu_small_call="true", inlineable="false")
