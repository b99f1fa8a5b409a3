"""The Moore–Penrose polar factor, by SVD or by matrix products alone."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from .._errors import BadValue
from .._lapack import safe_batch_size
from ._leaves import Stack
from ._polar_derivative import factor_change

Matrix = Float[Array, "rows columns"]
Cut = float | Float[Array, ""]

_matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)

_LARGEST_CUT = 0.1
_STRETCH = 1.5  # below √3, where a Newton–Schulz step would send the largest singular value to 0
_WATERSHED = math.sqrt(2 / 3)  # the repelling fixed point of the sharpening step
_POLISH_STEPS = 3
_SHARPEN_STEPS = 12


def polar(
    matrix: Float[Array, "*stack rows columns"], *, method: str = "auto", rcond: ArrayLike | None = None
) -> Float[Array, "*stack rows columns"]:
    """A (AᵀA)^(-1/2): every singular value becomes 1, except that those at zero stay there.

    It can be differentiated, also where singular values are equal; at a deficient rank, the rank is held fixed.

    Args:
        matrix: a real matrix of any shape and rank, or a stack of them along the leading axes. One that is not
            finite gives NaN.
        method: "svd", "matmul" (for accelerators, where the SVD is slow), or "auto" for the
            SVD on a CPU and matrix products elsewhere.
        rcond: singular values below this share of the largest count as zero. The default is
            4·√max(rows, columns) machine epsilons, and one epsilon for a 16-bit matrix, which is factored in
            float32. "matmul" places the cut within a factor 2. A traced value out of range gives NaN.
    """
    if method not in ("auto", "svd", "matmul"):
        raise BadValue(f"method={method!r} is not one of 'auto', 'svd', 'matmul'")
    matrix = jnp.asarray(matrix)
    if matrix.ndim < 2 or jnp.iscomplexobj(matrix):
        raise BadValue(f"matrix must be real with 2 axes or more, got {matrix.dtype} of shape {matrix.shape}")
    result_type = jnp.result_type(matrix, 1.0)
    working_type = result_type if jnp.finfo(result_type).bits >= 32 else jnp.dtype("float32")
    cut: Cut
    if rcond is None:
        cut = rounding_cut(matrix.shape[-2:], result_type)
    elif jnp.ndim(rcond):
        raise BadValue(f"rcond has shape {jnp.shape(rcond)}; it must be one number")
    elif isinstance(rcond, jax.core.Tracer):
        cut = lax.stop_gradient(jnp.asarray(rcond, working_type))
    elif not 0 < (cut := np.asarray(rcond, float).item()) < _LARGEST_CUT:
        raise BadValue(f"rcond={rcond} must lie between 0 and {_LARGEST_CUT}")
    if not matrix.size:
        return matrix.astype(result_type)
    matrix = matrix.astype(working_type)
    if method != "matmul" and _could_deadlock(matrix.shape):
        return _in_small_batches(matrix, cut, method).astype(result_type)
    factor = jnp.vectorize(partial(_factor, method=method, cut=cut), signature="(m,n)->(m,n)")
    return factor(matrix).astype(result_type)


def _could_deadlock(shape: tuple[int, ...]) -> bool:
    """Return whether the SVD of this stack is a large batch on a lone CPU. A loop would undo a stack's sharding."""
    is_large = math.prod(shape[:-2]) > safe_batch_size("svd", [shape[-2:]])
    return is_large and [device.platform for device in jax.devices()] == ["cpu"]


@partial(jax.jit, static_argnames="method")
def _in_small_batches(stack: Stack, cut: Cut, method: str) -> Stack:
    shape, factor = stack.shape[-2:], partial(_factor, method=method, cut=cut)
    return lax.map(factor, stack.reshape(-1, *shape), batch_size=safe_batch_size("svd", [shape])).reshape(stack.shape)


def rounding_cut(shape: tuple[int, ...], dtype: DTypeLike) -> float:
    """The share of the largest singular value below which another is rounding."""
    given, single = (float(jnp.finfo(each).eps) for each in (dtype, "float32"))
    return max(4 * math.sqrt(max(shape)) * min(given, single), min(given, _LARGEST_CUT))


def _factor(matrix: Matrix, method: str, cut: Cut) -> Matrix:
    largest = lax.stop_gradient(jnp.max(jnp.abs(matrix)))
    valid = jnp.all(jnp.isfinite(matrix)) & (cut > 0) & (cut <= _LARGEST_CUT)
    # XLA divides by way of a reciprocal, and that of a number near the largest float is flushed to zero.
    shrink = jnp.where(largest > 1, 2.0**-8, jnp.ones_like(largest))
    # LAPACK prints errors when it is given a non-finite matrix.
    scaled = jnp.where(valid & (largest > 0), shrink * matrix / jnp.where(largest > 0, shrink * largest, 1), 0)
    routes = {"svd": lambda x: _by_svd(x, cut), "matmul": lambda x: _by_matmul(x, cut)}
    if method == "auto":
        factor = lax.platform_dependent(scaled, cpu=routes["svd"], default=routes["matmul"])
    else:
        factor = routes[method](scaled)
    return jnp.where(valid, factor, jnp.nan)


@jax.custom_jvp
def _by_svd(x: Matrix, cut: Cut) -> Matrix:
    left, singular, right = jnp.linalg.svd(x, full_matrices=False)
    return _matmul(left * (singular > cut * singular[0]), right)


@_by_svd.defjvp
def _by_svd_jvp(primals: tuple[Matrix, Cut], tangents: tuple[Matrix, Cut]) -> tuple[Matrix, Matrix]:
    """Singular vectors have no derivative where singular values are equal, but the factor has."""
    x, factor = primals[0], _by_svd(*primals)
    if x.shape[0] < x.shape[1]:
        return factor, factor_change(x.T, factor.T, tangents[0].T).T
    return factor, factor_change(x, factor, tangents[0])


def _by_matmul(x: Matrix, cut: Cut) -> Matrix:
    """Odd polynomials of X act on each singular value alone; these compose to a step at `cut`.

    Newton–Schulz steps grow the small values until `cut` sits on the watershed of
    (5σ³ − 3σ⁵)/2, which then drives all below it to 0 and all above it to 1.
    """
    if x.shape[0] < x.shape[1]:
        return _by_matmul(x.T, cut).T
    x = x / lax.stop_gradient(_norm_bound(x))
    # A traced cut gets the steps of the smallest one that can matter, and skips those that it does not need.
    floor = cut if isinstance(cut, float) else float(jnp.finfo(x.dtype).eps) ** 2

    def grow(x: Matrix, rung: Float[Array, " 3"]) -> tuple[Matrix, None]:
        entry, target, most = rung
        stretched = jnp.minimum(most, entry / cut) * x
        grown = 1.5 * stretched - 0.5 * _matmul(stretched, _matmul(stretched.T, stretched))
        return grown if isinstance(cut, float) else jnp.where(target > cut, grown, x), None

    def sharpen(_: int, x: Matrix) -> Matrix:
        gram = _matmul(x.T, x)
        return _matmul(x, 2.5 * gram - 1.5 * _matmul(gram, gram))

    return lax.fori_loop(0, _SHARPEN_STEPS, sharpen, lax.scan(grow, x, jnp.asarray(_rungs(floor), x.dtype))[0])


def _norm_bound(x: Matrix) -> Float[Array, ""]:
    """The Schatten 16-norm: at least the largest singular value, and at most rank^(1/16) times it."""
    power, bound = _matmul(x.T, x), jnp.ones((), x.dtype)
    for exponent in (2, 4, 8):
        size = jnp.maximum(jnp.linalg.norm(power), jnp.finfo(x.dtype).tiny ** 0.25)
        bound *= size ** (1 / exponent)
        power = _matmul(power / size, power / size) if exponent < 8 else power
    return bound


def _rungs(floor: float) -> list[tuple[float, float, float]]:
    """The growing steps that carry `floor` to the watershed: where each takes it from and to, and its most stretch."""
    rungs: list[tuple[float, float, float]] = []
    target = _WATERSHED
    while target > floor:
        entry = 2 * math.sin(math.asin(target) / 3)  # inverts (3σ − σ³)/2
        stretch = 1.0 if len(rungs) < _POLISH_STEPS else _STRETCH
        rungs.append((entry, target, stretch))
        target = entry / stretch
    return rungs[::-1]
