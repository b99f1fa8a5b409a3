"""The Moore–Penrose polar factor, by SVD or by matrix products alone."""

import math
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Matrix = Float[Array, "rows columns"]

_matmul = partial(jnp.matmul, precision=lax.Precision.HIGHEST)

_STRETCH = 1.5  # below √3, where a Newton–Schulz step would send the largest singular value to 0
_WATERSHED = math.sqrt(2 / 3)  # the repelling fixed point of the sharpening step
_POLISH_STEPS = 3
_SHARPEN_STEPS = 12


def polar(matrix: Matrix, *, method: str = "auto", rcond: float | None = None) -> Matrix:
    """A (AᵀA)^(-1/2): every singular value becomes 1, except that those at zero stay there.

    Args:
        matrix: a real matrix of any shape and rank. One that is not finite gives NaN.
        method: "svd", "matmul" (for accelerators, where the SVD is slow), or "auto" for the
            SVD on a CPU and matrix products elsewhere.
        rcond: singular values below this share of the largest count as zero. The default is
            4·√max(rows, columns) machine epsilons. "matmul" places the cut within a factor 2.
    """
    if method not in ("auto", "svd", "matmul"):
        raise ValueError(f"method={method!r} is not one of 'auto', 'svd', 'matmul'")
    matrix = jnp.asarray(matrix)
    if matrix.ndim != 2 or jnp.iscomplexobj(matrix):
        raise ValueError(f"matrix must be real with 2 axes, got {matrix.dtype} of shape {matrix.shape}")
    if rcond is not None and not 0 < rcond < 0.1:
        raise ValueError(f"rcond={rcond} must lie between 0 and 0.1")
    result_type = jnp.result_type(matrix, 1.0)
    matrix = matrix.astype(jnp.promote_types(result_type, jnp.float32))
    cut = rcond or 4 * math.sqrt(max(matrix.shape)) * float(jnp.finfo(matrix.dtype).eps)

    largest = jnp.max(jnp.abs(matrix))
    finite = jnp.all(jnp.isfinite(matrix))
    # LAPACK prints errors when it is given a non-finite matrix.
    scaled = jnp.where(finite & (largest > 0), matrix / jnp.where(largest > 0, largest, 1), 0)
    routes = {"svd": partial(_by_svd, cut=cut), "matmul": partial(_by_matmul, cut=cut)}
    if method == "auto":
        factor = lax.platform_dependent(scaled, cpu=routes["svd"], default=routes["matmul"])
    else:
        factor = routes[method](scaled)
    return jnp.where(finite, factor, jnp.nan).astype(result_type)


def _by_svd(x: Matrix, cut: float) -> Matrix:
    left, singular, right = jnp.linalg.svd(x, full_matrices=False)
    return _matmul(left * (singular > cut * singular[0]), right)


def _by_matmul(x: Matrix, cut: float) -> Matrix:
    """Odd polynomials of X act on each singular value alone; these compose to a step at `cut`.

    Newton–Schulz steps grow the small values until `cut` sits on the watershed of
    (5σ³ − 3σ⁵)/2, which then drives all below it to 0 and all above it to 1.
    """
    if x.shape[0] < x.shape[1]:
        return _by_matmul(x.T, cut).T
    x = x / _norm_bound(x)
    stretches = jnp.asarray(_stretches(cut), x.dtype)

    def grow(x: Matrix, stretch: Float[Array, ""]) -> tuple[Matrix, None]:
        x = stretch * x
        return 1.5 * x - 0.5 * _matmul(x, _matmul(x.T, x)), None

    def sharpen(_: int, x: Matrix) -> Matrix:
        gram = _matmul(x.T, x)
        return _matmul(x, 2.5 * gram - 1.5 * _matmul(gram, gram))

    return lax.fori_loop(0, _SHARPEN_STEPS, sharpen, lax.scan(grow, x, stretches)[0])


def _norm_bound(x: Matrix) -> Float[Array, ""]:
    """The Schatten 16-norm: at least the largest singular value, and at most rank^(1/16) times it."""
    power, bound = _matmul(x.T, x), jnp.ones((), x.dtype)
    for exponent in (2, 4, 8):
        size = jnp.maximum(jnp.linalg.norm(power), jnp.finfo(x.dtype).tiny ** 0.25)
        bound *= size ** (1 / exponent)
        power = _matmul(power / size, power / size) if exponent < 8 else power
    return bound


def _stretches(cut: float) -> list[float]:
    """The factor before each growing step, chosen so that the steps carry `cut` to the watershed."""

    def before_step(value: float) -> float:
        return 2 * math.sin(math.asin(value) / 3)  # inverts (3σ − σ³)/2

    target, stretches = _WATERSHED, [1.0] * _POLISH_STEPS
    for _ in stretches:
        target = before_step(target)
    while before_step(target) > cut:
        stretches.append(_STRETCH)
        target = before_step(target) / _STRETCH
    if target > cut:
        stretches.append(before_step(target) / cut)
    else:
        stretches[-1] *= target / cut
    return stretches[::-1]
