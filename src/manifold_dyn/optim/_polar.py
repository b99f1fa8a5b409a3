"""Computes the Moore–Penrose polar factor, and other functions that act on a matrix's singular values one by one.

The polar factor has two routes: an SVD, and matrix products alone, which are faster on accelerators. Both the
optimizers in this package and the reduced engine's dense blocks build on this module, so it does not import optax.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from .._errors import BadValue
from .._lapack import safe_batch_size

Matrix = Float[Array, "rows columns"]
Stack = Float[Array, "*stack rows columns"]
SingularMap = Callable[[Float[Array, "*values"]], ArrayLike]  # acts entry by entry, on values above 0
_Square = Float[Array, "columns columns"]
_Cut = float | Float[Array, ""]  # a singular value below this share of the largest counts as zero

_matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)

_LARGEST_CUT = 0.1
_THRESHOLD = math.sqrt(2 / 3)  # the repelling fixed point of the sharpening step
_STRETCH = 1.5  # below √3, where a Newton–Schulz step would send the largest singular value to 0
_UNSTRETCHED_STEPS = 3  # the last Newton–Schulz steps, which let the large singular values settle at 1
_SHARPEN_STEPS = 12


def polar(matrix: Stack, *, method: str = "auto", rcond: ArrayLike | None = None) -> Stack:
    """Return the polar factor A (AᵀA)^(-1/2), in which every singular value is 1, except that zeros stay zero.

    It works under `jit` and `vmap`. It can be differentiated, also where singular values are equal; at a deficient
    rank, the derivative holds the rank fixed.

    Args:
        matrix: A real matrix of any shape and rank, or a stack of them along the leading axes.
        method: "svd"; "matmul", which uses only matrix products, for accelerators, where the SVD is slow; or "auto",
            for the SVD on a CPU and matrix products elsewhere.
        rcond: Singular values below this share of the largest count as zero. It lies between 0 and 0.1. The default
            is 4·√max(rows, columns) machine epsilons, and one epsilon for a 16-bit matrix, which is factored in
            float32. "matmul" places the cut within a factor 2.

    Returns:
        The polar factor of each matrix, with the shape and the floating-point type of `matrix`. It is NaN for a matrix
        that is not finite, and for a traced `rcond` that is out of range.

    Raises:
        ValueError: If `matrix` is complex or has fewer than two axes, or if `method` or `rcond` is not as above.

    Example:
        >>> import jax.numpy as jnp
        >>> matrix = jnp.diag(jnp.array([5.0, -0.1, 0.0]))
        >>> md.optim.polar(matrix).diagonal().round().astype(int).tolist()
        [1, -1, 0]
        >>> md.optim.polar(matrix, rcond=0.05).diagonal().round().astype(int).tolist()
        [1, 0, 0]
    """
    if method not in ("auto", "svd", "matmul"):
        raise BadValue(f"method={method!r} is not one of 'auto', 'svd', 'matmul'")
    matrix = jnp.asarray(matrix)
    if matrix.ndim < 2 or jnp.iscomplexobj(matrix):
        raise BadValue(f"matrix must be real with 2 axes or more, got {matrix.dtype} of shape {matrix.shape}")
    result_type = jnp.result_type(matrix, 1.0)
    working_type = result_type if jnp.finfo(result_type).bits >= 32 else jnp.dtype("float32")
    cut = rounding_cut(matrix.shape[-2:], result_type) if rcond is None else _read_rcond(rcond, working_type)
    if not matrix.size:
        return matrix.astype(result_type)
    matrix = matrix.astype(working_type)
    if method != "matmul" and _could_deadlock(matrix.shape):
        return _factor_in_batches(matrix, cut, method).astype(result_type)
    factor = jnp.vectorize(partial(_factor, method=method, cut=cut), signature="(m,n)->(m,n)")
    return factor(matrix).astype(result_type)


def rounding_cut(shape: tuple[int, ...], dtype: DTypeLike) -> float:
    """Return the share of a matrix's largest singular value below which another is only rounding."""
    eps = float(jnp.finfo(dtype).eps)
    working_eps = min(eps, float(jnp.finfo("float32").eps))  # a 16-bit matrix is factored in float32
    return max(4 * math.sqrt(max(shape)) * working_eps, min(eps, _LARGEST_CUT))


def _read_rcond(rcond: ArrayLike, dtype: DTypeLike) -> _Cut:
    if jnp.ndim(rcond):
        raise BadValue(f"rcond has shape {jnp.shape(rcond)}; it must be one number")
    if isinstance(rcond, jax.core.Tracer):
        return lax.stop_gradient(jnp.asarray(rcond, dtype))
    cut = np.asarray(rcond, float).item()
    if not 0 < cut < _LARGEST_CUT:
        raise BadValue(f"rcond={rcond} must lie between 0 and {_LARGEST_CUT}")
    return cut


def _could_deadlock(shape: tuple[int, ...]) -> bool:
    """Return whether the SVD of this stack is a large batch on a lone CPU. A loop would undo a stack's sharding."""
    is_large = math.prod(shape[:-2]) > safe_batch_size("svd", [shape[-2:]])
    return is_large and [device.platform for device in jax.devices()] == ["cpu"]


@partial(jax.jit, static_argnames="method")
def _factor_in_batches(stack: Stack, cut: _Cut, method: str) -> Stack:
    """Factor a stack in batches that cannot deadlock XLA's thread pool; see `_lapack`.

    `call_in_small_batches` would not do here. It rewrites the LAPACK calls that are in a trace now, but a user may
    differentiate this later, which adds others. A loop around the whole factor keeps those small too.
    """
    shape = stack.shape[-2:]
    factor = partial(_factor, method=method, cut=cut)
    return lax.map(factor, stack.reshape(-1, *shape), batch_size=safe_batch_size("svd", [shape])).reshape(stack.shape)


def _factor(matrix: Matrix, method: str, cut: _Cut) -> Matrix:
    """Return the polar factor of one matrix, after scaling its largest entry to 1."""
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
def _by_svd(x: Matrix, cut: _Cut) -> Matrix:
    left, singular, right = jnp.linalg.svd(x, full_matrices=False)
    return _matmul(left * (singular > cut * singular[0]), right)


@_by_svd.defjvp
def _by_svd_jvp(primals: tuple[Matrix, _Cut], tangents: tuple[Matrix, _Cut]) -> tuple[Matrix, Matrix]:
    """Differentiate the factor itself, since singular vectors have no derivative where singular values are equal."""
    x, cut = primals
    factor = _by_svd(x, cut)
    if x.shape[0] < x.shape[1]:
        return factor, _factor_change(x.T, factor.T, tangents[0].T).T
    return factor, _factor_change(x, factor, tangents[0])


def _factor_change(x: Matrix, factor: Matrix, change: Matrix) -> Matrix:
    """Return the change of P for a change of a tall X = PH, with H symmetric, at a fixed rank.

    Within its range P turns by the skew Ω that solves HΩ + ΩH = PᵀdX − dXᵀP. That divides by sums of singular
    values, never by differences. The parts of dX outside the range, on either side, are divided by H.
    The solve is a `custom_linear_solve`, so that this has derivatives of its own.
    """
    with jax.default_matmul_precision("highest"):
        inside = factor.T @ factor  # the projector onto the range of H
        outside = jnp.eye(len(inside), dtype=x.dtype) - inside
        h = factor.T @ x
        invertible = (h + h.T) / 2 + outside
        values, vectors = jnp.linalg.eigh(lax.stop_gradient(invertible))

        def solve(_: object, right_side: _Square) -> _Square:
            return vectors @ (vectors.T @ right_side @ vectors / (values[:, None] + values)) @ vectors.T

        along = factor.T @ change
        turn = lax.custom_linear_solve(
            lambda omega: invertible @ omega + omega @ invertible,
            along @ inside - inside @ along.T,
            solve,
            symmetric=True,
        )
        inverse = inside @ jnp.linalg.inv(invertible)
        return factor @ (turn + inverse @ along @ outside) + (change - factor @ along) @ inverse


def _by_matmul(x: Matrix, cut: _Cut) -> Matrix:
    """Return the polar factor by odd polynomials of X, which act on each singular value alone.

    They compose to a step function at `cut`. Newton–Schulz steps grow the small values until `cut` sits on the
    repelling fixed point of (5σ³ − 3σ⁵)/2. That polynomial then drives all below it to 0, and all above it to 1.
    """
    if x.shape[0] < x.shape[1]:
        return _by_matmul(x.T, cut).T
    x = x / lax.stop_gradient(_norm_bound(x))
    # A traced cut gets the steps of the smallest one that can matter, and skips those that it does not need.
    floor = cut if isinstance(cut, float) else float(jnp.finfo(x.dtype).eps) ** 2

    def grow(x: Matrix, step: Float[Array, " 3"]) -> tuple[Matrix, None]:
        source, target, most_stretch = step
        stretched = jnp.minimum(most_stretch, source / cut) * x
        grown = 1.5 * stretched - 0.5 * _matmul(stretched, _matmul(stretched.T, stretched))
        return grown if isinstance(cut, float) else jnp.where(target > cut, grown, x), None

    def sharpen(_: int, x: Matrix) -> Matrix:
        gram = _matmul(x.T, x)
        return _matmul(x, 2.5 * gram - 1.5 * _matmul(gram, gram))

    x, _ = lax.scan(grow, x, jnp.asarray(_growth_steps(floor), x.dtype))
    return lax.fori_loop(0, _SHARPEN_STEPS, sharpen, x)


def _norm_bound(x: Matrix) -> Float[Array, ""]:
    """Return the Schatten 16-norm, which is from 1 to rank^(1/16) times the largest singular value."""
    power = _matmul(x.T, x)
    bound = jnp.ones((), x.dtype)
    for exponent in (2, 4, 8):
        size = jnp.maximum(jnp.linalg.norm(power), jnp.finfo(x.dtype).tiny ** 0.25)
        bound *= size ** (1 / exponent)
        if exponent < 8:
            power = _matmul(power / size, power / size)
    return bound


def _growth_steps(floor: float) -> list[tuple[float, float, float]]:
    """Return the Newton–Schulz steps that carry a singular value of `floor` up to the threshold.

    Each is three numbers: a source, the target to which the step takes that source, and the most by which the matrix
    may be stretched before it. They are found backwards from the threshold.
    """
    steps: list[tuple[float, float, float]] = []
    target = _THRESHOLD
    while target > floor:
        source = 2 * math.sin(math.asin(target) / 3)  # inverts (3σ − σ³)/2
        stretch = 1.0 if len(steps) < _UNSTRETCHED_STEPS else _STRETCH
        steps.append((source, target, stretch))
        target = source / stretch
    return steps[::-1]


# Any function of the singular values


def as_odd(function: SingularMap, x: Float[Array, "*values"], floor: ArrayLike = 0.0) -> Float[Array, "*values"]:
    """Apply the function to signed singular values, as f(−σ) = −f(σ). Any up to `floor` give 0, whatever f(0) is."""
    size = jnp.abs(x)
    value = jnp.asarray(function(jnp.where(size > floor, size, jnp.ones_like(x))), x.dtype)
    return jnp.where(x > floor, value, jnp.where(-x > floor, -value, jnp.zeros_like(x)))


def map_singular_values(function: SingularMap, matrix: Matrix) -> Matrix:
    """Return U f(S) Vᵀ, with the default cut of `polar`. A 16-bit matrix is factored in float32."""
    if not matrix.size:
        return matrix
    left, singular, right = safe_svd(matrix.astype(jnp.result_type(matrix, jnp.float32)))
    mapped = as_odd(function, singular, rounding_cut(matrix.shape, matrix.dtype) * singular[0])
    return jnp.matmul(left * mapped, right, precision=lax.Precision.HIGHEST).astype(matrix.dtype)


def singular_values(matrix: Matrix) -> Float[Array, " values"]:
    """Return the singular values. A matrix that is not finite, for which LAPACK would print errors, gets NaN."""
    finite = jnp.isfinite(matrix).all()
    return jnp.where(finite, jnp.linalg.svd(jnp.where(finite, matrix, 0), compute_uv=False), jnp.nan)


def safe_svd(matrix: Matrix) -> tuple[Matrix, Float[Array, " values"], Matrix]:
    """Return the thin SVD. A matrix that is not finite, for which LAPACK would print errors, gets a U of NaN."""
    finite = jnp.isfinite(matrix).all()
    left, singular, right = jnp.linalg.svd(jnp.where(finite, matrix, 0), full_matrices=False)
    return jnp.where(finite, left, jnp.nan), singular, right
