"""The arrays of a network as matrices."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._errors import BadValue

Stack = Float[Array, "*stack rows columns"]


def map_matrices(function: Callable[[Stack], Stack], tree: Any, weight_dimension_numbers: Any = None) -> Any:
    """As `scale_by_polar` describes."""

    def of_leaf(numbers: Any, leaf: Float[Array, "..."]) -> Float[Array, "..."]:
        leaf = jnp.asarray(leaf)
        groups = _stack_rows_columns(numbers, leaf.shape)
        order = [axis for group in groups for axis in group]
        arranged = leaf.transpose(order)
        matrices = arranged.reshape([math.prod(leaf.shape[axis] for axis in group) for group in groups])
        mapped = function(matrices if groups[0] else matrices[0])
        return mapped.reshape(arranged.shape).transpose(np.argsort(order).tolist())

    def is_leaf(node: object) -> bool:
        return node is None or hasattr(node, "reduction_axis")

    given = weight_dimension_numbers(tree) if callable(weight_dimension_numbers) else weight_dimension_numbers
    return jax.tree.map(
        lambda numbers, part: jax.tree.map(partial(of_leaf, numbers), part), given, tree, is_leaf=is_leaf
    )


def _stack_rows_columns(numbers: Any, shape: tuple[int, ...]) -> tuple[list[int], list[int], list[int]]:
    axes = list(range(len(shape)))
    if numbers is None:
        return ([], axes[:-1], axes[-1:]) if len(shape) > 1 else ([], axes, [])
    if not hasattr(numbers, "reduction_axis"):
        raise BadValue(
            f"weight_dimension_numbers holds {numbers!r}; it takes optax.contrib.MuonDimensionNumbers or None"
        )
    rows, columns = (np.atleast_1d(named).tolist() for named in (numbers.reduction_axis, numbers.output_axis))
    chosen = [axes[axis] for axis in rows + columns if -len(axes) <= axis < len(axes)]
    if len(set(chosen)) < len(rows + columns):
        raise BadValue(f"{numbers} must name different axes of an array of shape {shape}")
    return [axis for axis in axes if axis not in chosen], chosen[: len(rows)], chosen[len(rows) :]
