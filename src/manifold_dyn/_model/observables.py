"""What a result reports of M = W Wᵀ."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from .cell import Cell, Number, Scalar
from .geometry import Geometry, Matrix
from .objective import gram_norm2, mass, misfit, population_loss
from .teacher import teacher_rows


class Observables(NamedTuple):
    """Signal a, spike b, bulk c, the mass Tr(MQ), the population loss and the alignment."""

    a: Scalar
    b: Scalar
    c: Scalar
    mass: Scalar
    loss: Scalar
    alignment: Scalar


def error_scales(values: Observables, xp: Any) -> Observables:
    """Errors count relative to the largest of a, b and c, and in the others to their size or 1. For np or jnp."""
    size = xp.maximum(xp.maximum(values.a, values.b), xp.maximum(values.c, xp.finfo(values.a.dtype).tiny))
    return Observables(size, size, size, *(xp.maximum(x, 1) for x in values[3:]))


class Moments(NamedTuple):
    """Quantities that add up over the diagonal blocks of M."""

    signal: Number = 0.0  # ⟨M, M*⟩ / ‖M*‖_F: at rank 1, M along w*
    spike: Number = 0.0
    bulk: Number = 0.0  # the trace of M over the other directions
    mass: Number = 0.0
    teacher_mass: Number = 0.0  # Tr(QM*), of which each block knows the whole
    teacher_norm2: Number = 0.0  # ‖M*‖_F
    misfit: Number = 0.0  # Tr((QE)²)
    norm2: Number = 0.0  # ‖M / scale‖²_F, scaled because the fourth power of a small start underflows


def safe_scale(trace: Scalar) -> Scalar:
    return jnp.where(trace > 0, trace, 1)


def matrix_moments(geometry: Geometry, w: Matrix, scale: Scalar) -> Moments:
    diagonal = jnp.sum(geometry.frame.to_canonical(w) ** 2, axis=1)
    return Moments(
        signal=jnp.sum(geometry.leans * teacher_rows(diagonal, geometry.rank)),
        spike=diagonal[1],
        bulk=diagonal[geometry.rank + 1 :].sum(),
        mass=mass(geometry, w),
        teacher_mass=mass(geometry, geometry.teacher),
        teacher_norm2=jnp.sum(geometry.leans * geometry.teacher**2),
        misfit=misfit(geometry, w),
        norm2=gram_norm2(w / jnp.sqrt(scale)),
    )


def observables(moments: Moments, scale: Scalar, cell: Cell) -> Observables:
    return Observables(
        a=moments.signal / moments.teacher_norm2,
        b=moments.spike,
        c=moments.bulk / cell.bulk_size,
        mass=moments.mass,
        loss=population_loss(moments.misfit, moments.mass - moments.teacher_mass, cell.noise),
        alignment=moments.signal / scale / jnp.sqrt(safe_scale(moments.norm2)),
    )


def observe_matrix(geometry: Geometry, w: Matrix, cell: Cell) -> Observables:
    scale = safe_scale(jnp.sum(w**2))
    return observables(matrix_moments(geometry, w, scale), scale, cell)
