"""Evaluates the jaxpr of one tile with only the shapes and operations that Mosaic compiles, on a GPU or a TPU.

`vmap` leaves arrays of many shapes, such as (cells, 1) and (roots,), and relies on implicit broadcasting. Here every
value has one of three shapes, and each broadcast is explicit. Calls are inlined, and truth values cross a loop's
boundary as integers.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array

from ..base import CALLS, IDENTITIES, Unsupported, aval_of, interpret

Shape = tuple[int, ...]

_REDUCTIONS = {"reduce_sum": jnp.sum, "reduce_max": jnp.max, "reduce_min": jnp.min}
_NOT_ELEMENTWISE = {"slice", "concatenate", "iota"}


class Extent(IntEnum):
    """What a value has one entry for."""

    TILE = 0
    CELL = 1
    ROOT = 2  # each root of each cell


@dataclass(frozen=True)
class TileLayout:
    """The shapes in which a kernel holds the values of a tile. The numbers of its cells and roots must differ."""

    cell_shape: Shape
    root_shape: Shape = ()  # if a cell has a vector of roots
    root_axis: int = 0

    @property
    def cells(self) -> int:
        return int(np.prod(self.cell_shape))

    @property
    def roots(self) -> int:
        return self.root_shape[self.root_axis] if self.root_shape else 0

    def shape(self, extent: Extent) -> Shape:
        return ((), self.cell_shape, self.root_shape)[extent]

    def extent_in_trace(self, shape: Shape) -> Extent:
        """Return the extent of a value that has this shape in the jaxpr."""
        axes = tuple(size for size in shape if size != 1)
        if self.roots and axes in ((self.roots,), (self.cells, self.roots)):
            return Extent.ROOT
        if axes not in ((), (self.cells,)):
            raise Unsupported(f"an array of shape {shape} within a tile")
        return Extent.CELL if axes else Extent.TILE

    def extent(self, x: Array) -> Extent:
        """Return the extent of a value in the kernel."""
        return Extent(((), self.cell_shape, self.root_shape).index(x.shape))

    def to_kernel(self, x: Array) -> Array:
        """Lay out an array over (tile, *shape in the jaxpr) for a kernel to load, with an entry for each cell."""
        tiles = len(x)
        x = x.astype(stored_as(x.dtype))
        if self.extent_in_trace(x.shape[1:]) < Extent.ROOT:
            return jnp.broadcast_to(x.reshape(tiles, -1), (tiles, self.cells)).reshape(tiles, *self.cell_shape)
        x = jnp.broadcast_to(x.reshape(tiles, -1, self.roots), (tiles, self.cells, self.roots))
        return jnp.moveaxis(x, 2, 1 + self.root_axis)

    def from_kernel(self, x: Array, like: Array) -> Array:
        """Undo `to_kernel` for a leaf of the carry."""
        if x.shape[1:] == self.root_shape:
            x = jnp.moveaxis(x, 1 + self.root_axis, 2)
        return x.reshape(like.shape).astype(like.dtype)


def stored_as(dtype: DTypeLike) -> np.dtype:
    """Return the type in which a kernel loads and stores numbers of this type: one of at least 32 bits."""
    return np.dtype(dtype if np.dtype(dtype).itemsize >= 4 else np.int32)


@dataclass(frozen=True)
class Rewriter:
    """Evaluates jaxprs within a kernel. It raises Unsupported for arrays that a user's rule makes."""

    layout: TileLayout
    substitutes: Mapping[str, Callable[..., Array]]  # for the elementwise primitives that the compiler lacks
    call_reduction: Callable[..., Array] = operator.call  # takes `jnp.sum` or the like, and then its arguments

    def run_on_stored(self, closed: ClosedJaxpr, inputs: list[Array]) -> list[Array]:
        """Evaluate a jaxpr whose inputs and outputs are laid out as by `TileLayout.to_kernel`."""
        outputs = self._run(closed, self._unpacked(inputs, closed.jaxpr.invars))
        return self._packed(outputs, closed.jaxpr.outvars, at_least=Extent.CELL)

    def _run(self, closed: ClosedJaxpr, inputs: Sequence[Array]) -> list[Array]:
        return interpret(closed, inputs, _constant, self._apply)

    def _apply(self, equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        name = equation.primitive.name
        for var in equation.outvars:
            self._extent_of(var)  # refuses any other shape
        if name in CALLS:
            return self._run(equation.params[CALLS[name]], inputs)
        if name in ("while", "scan"):
            return self._loop(equation, inputs)
        if name in IDENTITIES:
            return inputs
        if name in _REDUCTIONS:
            return [self._reduce(equation, *inputs)]
        if name in _NOT_ELEMENTWISE:
            raise Unsupported(f"{name} within a step")
        return [self._elementwise(equation, inputs)]

    def _elementwise(self, equation: JaxprEqn, inputs: list[Array]) -> Array:
        name, dtype = equation.primitive.name, aval_of(equation.outvars[0]).dtype
        extent = max(map(self.layout.extent, inputs))
        if "f" in (dtype.kind, inputs[0].dtype.kind):  # Mosaic lacks many functions of a single float
            extent = max(extent, Extent.CELL)
        inputs = [self._with_extent(x, extent) for x in inputs]
        if name == "convert_element_type":
            return _convert(inputs[0], dtype)
        if name == "select_n" and dtype.kind == "b":
            choice, if_false, if_true = inputs
            negated = self._substitute("not", [choice]) if "not" in self.substitutes else ~choice
            return (choice & if_true) | (negated & if_false)
        if name in ("eq", "ne") and inputs[0].dtype == bool:
            inputs = [_convert(x, np.int32) for x in inputs]
        if name == "integer_pow":
            return _power(inputs[0], equation.params["y"])
        if name in self.substitutes:
            return self._substitute(name, inputs)
        return equation.primitive.bind(*inputs, **equation.params)

    def _substitute(self, name: str, inputs: list[Array]) -> Array:
        scalars = [jax.ShapeDtypeStruct((), x.dtype) for x in inputs]
        return self._run(jax.make_jaxpr(self.substitutes[name])(*scalars), inputs)[0]

    def _reduce(self, equation: JaxprEqn, x: Array) -> Array:
        reduction = partial(self.call_reduction, _REDUCTIONS[equation.primitive.name])
        shape, layout = aval_of(equation.invars[0]).shape, self.layout
        sizes = [shape[axis] for axis in equation.params["axes"]]
        if layout.roots in sizes:
            keepdims = len(layout.cell_shape) == len(layout.root_shape)
            x = reduction(self._with_extent(x, Extent.ROOT), axis=layout.root_axis, keepdims=keepdims)
        if layout.cells in sizes:
            if self._extent_of(equation.outvars[0]) == Extent.ROOT:
                raise Unsupported("a reduction over the cells for each root")
            x = reduction(self._with_extent(x, Extent.CELL))
        return x

    def _loop(self, equation: JaxprEqn, inputs: list[Array]) -> list[Array]:
        params, carried = equation.params, equation.outvars
        fixed, first = inputs[: -len(carried)], self._packed(inputs[-len(carried) :], carried)

        def iterate(body: ClosedJaxpr, fixed: list[Array], carry: list[Array]) -> list[Array]:
            return self._packed(self._run(body, fixed + self._unpacked(carry, carried)), carried)

        if equation.primitive.name == "scan":
            body = params["jaxpr"]
            if [x.shape for x in body.out_avals] != [aval_of(var).shape for var in carried]:
                raise Unsupported("a scan that stacks its outputs")
            step = partial(iterate, body, fixed)
            last = lax.fori_loop(np.int32(0), np.int32(params["length"]), lambda _, carry: step(carry), first)
            return self._unpacked(last, carried)

        condition, split = params["cond_jaxpr"], params["cond_nconsts"]
        if condition.out_avals[0].shape:
            raise Unsupported("a loop whose length differs between cells")

        def goes_on(carry: list[Array]) -> Array:
            (flag,) = self._run(condition, fixed[:split] + self._unpacked(carry, carried))
            return self._with_extent(flag, Extent.TILE)

        last = lax.while_loop(goes_on, partial(iterate, params["body_jaxpr"], fixed[split:]), first)
        return self._unpacked(last, carried)

    def _packed(
        self, values: Sequence[Array], variables: Sequence[Var | Literal], at_least: Extent = Extent.TILE
    ) -> list[Array]:
        """Give values the extents of their variables, and the types in which they are stored."""
        return [
            self._with_extent(_convert(x, stored_as(x.dtype)), max(at_least, self._extent_of(var)))
            for x, var in zip(values, variables, strict=True)
        ]

    def _unpacked(self, values: Sequence[Array], variables: Sequence[Var]) -> list[Array]:
        """Undo `_packed`."""
        return [
            _convert(self._with_extent(x, self._extent_of(var)), aval_of(var).dtype)
            for x, var in zip(values, variables, strict=True)
        ]

    def _extent_of(self, var: Var | Literal) -> Extent:
        return self.layout.extent_in_trace(aval_of(var).shape)

    def _with_extent(self, x: Array, extent: Extent) -> Array:
        """Broadcast a value, or undo a broadcast over the cells."""
        layout = self.layout
        if layout.extent(x) == extent:
            return x
        if x.dtype == bool:
            return _convert(self._with_extent(_convert(x, np.int32), extent), bool)
        if extent == Extent.TILE:
            return self.call_reduction(jnp.max, x)
        axes = [axis for axis in range(len(layout.shape(extent))) if axis != layout.root_axis or x.ndim > 1]
        return lax.broadcast_in_dim(x, layout.shape(extent), axes if x.ndim else ())


def _convert(x: Array, dtype: DTypeLike) -> Array:
    """Convert a value. Mosaic has few of the conversions to and from truth values."""
    if x.dtype == dtype:
        return x
    if np.dtype(dtype) == bool:
        return x != jnp.zeros(x.shape, x.dtype)
    if x.dtype == bool:
        return lax.select(x, jnp.ones(x.shape, dtype), jnp.zeros(x.shape, dtype))
    return lax.convert_element_type(x, dtype)


def _power(x: Array, exponent: int) -> Array:
    """Raise a value to a whole power. Mosaic has only those from 2 on."""
    if exponent < 0:
        return 1 / _power(x, -exponent)
    if exponent == 0:
        return jnp.ones(x.shape, x.dtype)
    return x if exponent == 1 else lax.integer_pow(x, exponent)


def _constant(value: ArrayLike, dtype: np.dtype) -> Array:
    return cast(Array, np.asarray(value, dtype)[()])
