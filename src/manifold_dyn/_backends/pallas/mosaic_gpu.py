"""The GPU backend from JAX 0.12 on. Each tile is one thread block of 128 threads, which Mosaic calls a warpgroup."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.pallas import mosaic_gpu as _mosaic_gpu
from jaxtyping import Array, Int32, PyTree

from ..._integrate.loop import Stepper
from ..base import KernelSpec
from ..batching import ceil_div, power_of_two
from ..elementary import ELEMENTARY
from .backend import Body, PallasBackend, Ref, require_compute_capability
from .rewrite import Rewriter, TileLayout, stored_as

mosaic_gpu: Any = _mosaic_gpu  # the type checker may see an older JAX, which lacks much of it

_WARP = 32
_THREADS = 4 * _WARP
_ROOTS_A_THREAD = 8  # unless a whole warp is too few for a cell


def _floor(x: Array) -> Array:
    nearest = lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)
    return jnp.where(nearest > x, nearest - 1, nearest)


_SUBSTITUTES: dict[str, Callable[..., Array]] = {
    "floor": _floor,
    "ceil": lambda x: -_floor(-x),
    "sign": lambda x: jnp.where(x > 0, 1, jnp.where(x < 0, -1, x)),  # Mosaic's own loses a NaN
    "not": lambda x: x.astype(jnp.int32) == 0 if x.dtype == bool else -1 - x,  # Mosaic's own fails on truth values
    "is_finite": lambda x: jnp.abs(x) < jnp.inf,
    "pow": lambda x, y: ELEMENTARY["pow"](x, y.astype(x.dtype)),
}


def _call_reduction(reduction: Callable[..., Array], x: Array, **options: int) -> Array:
    """Reduce in 64 bits, except for a sum of floats.

    In 32 bits Mosaic takes instructions that a T4 lacks, at which LLVM aborts the process.
    """
    if reduction is jnp.sum and x.dtype.kind == "f":
        return reduction(x, **options)
    with jax.enable_x64(True):
        return reduction(x.astype(f"{x.dtype.kind}8"), **options).astype(x.dtype)


class MosaicGpu(PallasBackend):
    """Launches the kernel through Mosaic GPU. A cell has one thread, or up to a warp if it has a vector of roots."""

    most_roots: ClassVar[int] = 2048

    def __init__(self, spec: KernelSpec, program: Stepper[PyTree]) -> None:
        # An instruction that the card lacks would abort the process, and the kernel was compiled for no older one.
        require_compute_capability(spec.devices[0], (7, 5))
        super().__init__(spec, program)

    def _tile_shape(self, roots: int) -> tuple[int, int]:
        if not roots:
            return _THREADS, 0
        threads_a_cell = min(max(2, power_of_two(roots / _ROOTS_A_THREAD)), _WARP)
        cells, padded = _THREADS // threads_a_cell, threads_a_cell * ceil_div(roots, threads_a_cell)
        return cells, padded + threads_a_cell * (padded == cells)

    def _launch(
        self, body: Body, constants: list[Array], carry: list[Array], save_at: Int32[Array, " saves+1"]
    ) -> tuple[list[Array], list[Array]]:
        layout = TileLayout((self.tile,), (self.tile, self.roots) if self.roots else (), root_axis=1)
        evaluate = Rewriter(layout, _SUBSTITUTES, _call_reduction).run_on_stored
        tiles, intervals = len(carry[0]), len(save_at) - 1

        def kernel(save_at: Ref, fixed: list[Ref], before: list[Ref], after: list[Ref], records: list[Ref]) -> None:
            tile = lax.axis_index("tiles")

            def load(ref: Ref) -> Array:
                return mosaic_gpu.load(ref.at[tile], layout=self._registers(ref.ndim - 1), optimized=False)

            def record(index: Array, values: Sequence[Array]) -> None:
                for ref, value in zip(records, values, strict=True):
                    mosaic_gpu.store(ref.at[index, tile], value, optimized=False)

            last = body.run_intervals(evaluate, list(map(load, fixed)), list(map(load, before)), save_at, record)
            for ref, value in zip(after, last, strict=True):
                mosaic_gpu.store(ref.at[tile], value, optimized=False)

        fixed, before = jax.tree.map(layout.to_kernel, (constants, carry))
        carried = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in before]
        recorded = [jax.ShapeDtypeStruct((intervals, tiles, self.tile), stored_as(x.dtype)) for x in body.recorded]
        after, records = mosaic_gpu.kernel(
            kernel,
            out_type=(carried, recorded),
            grid=(tiles,),
            grid_names=("tiles",),
            interpret=mosaic_gpu.InterpretGPUParams() if self.is_interpreted else None,
        )(save_at, fixed, before)
        records = [jnp.moveaxis(x, 0, 2).astype(like.dtype) for x, like in zip(records, body.recorded, strict=True)]
        return list(map(layout.from_kernel, after, carry)), records

    def _registers(self, axes: int) -> object:
        """Return the way in which the threads share an array over the cells, or over (cell, root)."""
        if not self.roots:
            return mosaic_gpu.Layout.WG_STRIDED((self.tile,), vec_size=1)
        threads_a_cell = _THREADS // self.tile
        of_all_warps, of_a_warp = (self.tile, threads_a_cell), (_WARP // threads_a_cell, threads_a_cell)
        if threads_a_cell < _WARP:
            tiling = mosaic_gpu.Tiling((of_all_warps, of_a_warp, (1,)))
            of_roots = mosaic_gpu.Layout.TILED(tiling, warp_dims=(-5,), lane_dims=(-3, -2), vector_dim=-1)
        else:  # the same without its axes of size 1, which Mosaic refuses
            tiling = mosaic_gpu.Tiling((of_all_warps, (1,)))
            of_roots = mosaic_gpu.Layout.TILED(tiling, warp_dims=(-3,), lane_dims=(-2,), vector_dim=-1)
        return of_roots if axes == 2 else of_roots.reduce(1)
