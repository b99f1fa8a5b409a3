"""Writes exp, log and pow as arithmetic and operations on bits, so that a backend can emit them for vectors.

exp and log are within two units in the last place. pow adds one for each unit of the logarithm of its result.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._model.parameters import Scalar
from .._model.schedules import series

_LN2_HIGH = 0.693359375  # few bits, so that its multiples are exact
_LN2_LOW = -2.121944400546905827679e-4
_EXPONENTIAL = [1 / math.factorial(n) for n in range(2, 14)]
_ARCTANH = [2 / (2 * n + 1) for n in range(1, 11)]


def _exp(x: Scalar) -> Scalar:
    """Compute e^r·2^k, with |r| ≤ ln 2 / 2. What would be subnormal is 0, as it is everywhere in a kernel."""
    info = jnp.finfo(x.dtype)
    k = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    near_one = 1 + (r + r * r * series(_EXPONENTIAL[: 12 if info.bits == 64 else 6], r))
    # In the sum with this number, k stands in the lowest bits.
    exponent = lax.shift_left(_bits(k + 1.5 * 2.0**info.nmant), _bits(x).dtype.type(info.nmant))
    power = lax.bitcast_convert_type(_bits(near_one) + exponent, x.dtype)
    return jnp.where(x >= math.log(info.max), jnp.inf, jnp.where(x > math.log(info.tiny), power, jnp.maximum(x, 0)))


def _log(x: Scalar) -> Scalar:
    """Compute k·ln 2 + 2 artanh((m − 1)/(m + 1)), for x = m·2^k with m within √2 of 1."""
    info = jnp.finfo(x.dtype)
    bits = _bits(x)
    width = bits.dtype.type(info.nmant)
    whole = lax.shift_right_arithmetic(bits - _bits(jnp.asarray(0.5**0.5, x.dtype)), width)
    m = lax.bitcast_convert_type(bits - lax.shift_left(whole, width), x.dtype)
    k = whole.astype(x.dtype)
    s = (m - 1) / (m + 1)
    rest = s * (s * s * series(_ARCTANH[: 10 if info.bits == 64 else 4], s * s) - (m - 1))
    value = k * _LN2_HIGH + ((m - 1) + (rest + k * _LN2_LOW))
    return jnp.where(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, jnp.nan * x))


def _pow(x: Scalar, y: Scalar) -> Scalar:
    size = jnp.where((jnp.abs(x) == 1) | (y == 0), 1, _exp(y * _log(jnp.abs(x))))
    is_whole = jnp.floor(y) == y
    is_odd = is_whole & (jnp.floor(y / 2) != y / 2)
    return jnp.where(x < 0, jnp.where(is_odd, -size, jnp.where(is_whole | (x == -jnp.inf), size, jnp.nan)), size)


def _bits(x: Scalar) -> Array:
    return lax.bitcast_convert_type(x, f"int{jnp.finfo(x.dtype).bits}")


ELEMENTARY: dict[str, Callable[..., Scalar]] = {"exp": _exp, "log": _log, "pow": _pow}
