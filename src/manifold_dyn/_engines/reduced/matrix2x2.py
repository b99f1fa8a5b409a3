"""Linear algebra in closed form on a 2×2 matrix that is held as four scalars.

With no array axes and no calls of LAPACK, many runs can step such a matrix together in vector registers.
`PlaneBlock` in `system.py` builds on it.
"""

from functools import reduce
from itertools import combinations
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._model.parameters import ScalarLike
from ...optim._polar import SingularMap, as_odd, rounding_cut

Entry = Float[Array, "*matrices"]  # a scalar, or one entry of each of many matrices


class Matrix2x2(NamedTuple):
    """The matrix X = [[a, b], [c, d]]."""

    a: Entry
    b: Entry
    c: Entry
    d: Entry

    def times(self, other: "Matrix2x2") -> "Matrix2x2":
        """Return X times `other`."""
        return other.premultiplied(*self)

    def premultiplied(self, a: ScalarLike, b: ScalarLike, c: ScalarLike, d: ScalarLike) -> "Matrix2x2":
        """Return [[a, b], [c, d]] times X."""
        return Matrix2x2(
            a * self.a + b * self.c, a * self.b + b * self.d, c * self.a + d * self.c, c * self.b + d * self.d
        )

    @property
    def transposed(self) -> "Matrix2x2":
        return Matrix2x2(self.a, self.c, self.b, self.d)

    def determinant(self) -> Entry:
        return self.a * self.d - self.b * self.c

    def sqrt(self, determinant: Entry) -> "Matrix2x2":
        """Return the square root of a positive definite X, given the determinant of that root."""
        size = 1 / jnp.sqrt(self.a + self.d + 2 * determinant)
        return Matrix2x2(size * (self.a + determinant), size * self.b, size * self.b, size * (self.d + determinant))

    def gram(self) -> "Matrix2x2":
        """Return XXᵀ."""
        a, b, c, d = self
        across = a * c + b * d
        return Matrix2x2(a * a + b * b, across, across, c * c + d * d)

    def quadratic(self, constant: float, linear: float, square: float) -> "Matrix2x2":
        """Return constant·I + linear·X + square·X² for a symmetric X."""
        a, b, _, d = self
        first, second = linear + square * a, linear + square * d
        corner = constant + (square * b) * b
        across = b * (first + square * d)
        return Matrix2x2(corner + a * first, across, across, corner + d * second)

    def squares(self) -> Entry:
        """Return the squared Frobenius norm."""
        return self.a**2 + self.b**2 + self.c**2 + self.d**2

    def largest(self) -> Entry:
        """Return the largest absolute value of an entry, or 1 for a matrix of zeros."""
        largest = self._largest_or_zero()
        return jnp.where(largest > 0, largest, 1)

    def _largest_or_zero(self) -> Entry:
        # A NaN need not come through, and `jnp.maximum` takes three instructions to let it.
        return lax.stop_gradient(reduce(lambda x, y: jnp.where(x > y, x, y), map(jnp.abs, self)))

    def polar(self) -> "Matrix2x2":
        """Return the Moore–Penrose polar factor.

        X + sign(det X)·cofactors(X) has two equal singular values, and is a multiple of that factor. At rank one the
        sign is 0, which leaves X itself.
        """
        unit = _rough_reciprocal(self._largest_or_zero())
        a, b, c, d = scaled = Matrix2x2(*(entry * unit for entry in self))
        precision = jnp.finfo(a.dtype)
        determinant = scaled.determinant()
        squares = (float(precision.tiny) + a**2 + b**2) + (c**2 + d**2)  # at least 1, unless X is 0
        has_full_rank = jnp.abs(determinant) > rounding_cut((2, 2), a.dtype) * squares
        sign = jnp.where(has_full_rank, signs(determinant), 0)
        length = jnp.sqrt(squares + 2 * jnp.where(has_full_rank, jnp.abs(determinant), 0))
        # A diagonal matrix must give exactly ±1, as a singular value by itself does. So overshoot a little, and clip.
        size = (1 + 4 * float(precision.eps)) / length
        return Matrix2x2(
            _clipped(size * (a + sign * d)),
            size * (b - sign * c),
            size * (c - sign * b),
            _clipped(size * (d + sign * a)),
        )

    def singular_values(self) -> tuple[Entry, Entry]:
        """Return the larger and the smaller singular value, as `map_singular_values` explains them."""
        largest = self.largest()
        a, b, c, d = scaled = Matrix2x2(*(entry * (1 / largest) for entry in self))
        top = (_polar_coordinates(a + d, c - b)[2] + _polar_coordinates(a - d, c + b)[2]) / 2
        return top * largest, jnp.abs(scaled.determinant()) / jnp.maximum(top, 0.5) * largest

    def map_singular_values(self, function: SingularMap) -> "Matrix2x2":
        """Return U f(S) Vᵀ for X = U S Vᵀ.

        X is a multiple of a rotation plus a multiple of a reflection. The sum and the difference of the two multiples
        are its singular values.
        """
        largest = self.largest()
        scaled = Matrix2x2(*(entry * (1 / largest) for entry in self))
        a, b, c, d = scaled
        cos, sin, rotation = _polar_coordinates(a + d, c - b)
        along, across, reflection = _polar_coordinates(a - d, c + b)
        top = jnp.maximum((rotation + reflection) / 2, 0.5)  # at least 1, unless X is 0
        low = scaled.determinant() / top
        slope = as_odd(function, top * largest) / top
        # slope·X has the right top singular value, so the rest lies along the low one's vectors alone.
        rest = (as_odd(function, low * largest, rounding_cut((2, 2), a.dtype) * top * largest) - slope * low) / 2
        lower = cos - along, -sin - across, sin - across, cos + along
        return Matrix2x2(*(slope * entry + rest * share for entry, share in zip(scaled, lower, strict=True)))

    def accumulated(self, x: "Matrix2x2", floor: float) -> tuple["Matrix2x2", "Matrix2x2"]:
        """Return A = √(R² + XXᵀ) and A^(−1/2), where R is this symmetric matrix with a diagonal of at least `floor`."""
        root = self._replace(a=jnp.maximum(self.a, floor), d=jnp.maximum(self.d, floor))
        size = jnp.maximum(root.largest(), lax.stop_gradient(reduce(jnp.maximum, map(jnp.abs, x))))
        root, x = (Matrix2x2(*(entry * (1 / size) for entry in each)) for each in (root, x))
        # The determinant of R² + XXᵀ would cancel, so it is taken as a sum of squared minors (Cauchy–Binet).
        columns = [(each.a, each.c) for each in (root, x)] + [(each.b, each.d) for each in (root, x)]
        minors = [(p[0] * q[1] - p[1] * q[0]) ** 2 for p, q in combinations(columns, 2)]
        determinant = jnp.maximum(jnp.sqrt(sum(minors[1:], minors[0])), 0.5 * floor / size)
        root = Matrix2x2(*map(jnp.add, root.gram(), x.gram())).sqrt(determinant)
        a, b, _, d = root.sqrt(jnp.sqrt(determinant))
        unit = 1 / jnp.sqrt(determinant * size)
        return Matrix2x2(*(size * entry for entry in root)), Matrix2x2(*(unit * entry for entry in (d, -b, -b, a)))


def signs(x: Entry) -> Entry:
    """Return the polar factor of 1×1 matrices, which is 0 for NaN too."""
    return jnp.where(x > 0, 1, jnp.where(x < 0, -1, jnp.zeros_like(x)))


def _rough_reciprocal(x: Entry) -> Entry:
    """Return from 1 to 9/8 times 1/x for a positive x, and a finite number for 0, without a division.

    The bits of a float, read as an integer, are nearly a linear function of its logarithm.
    """
    integer = np.dtype(f"int{jnp.finfo(x.dtype).bits}")
    bits_of_one = np.ones((), x.dtype).view(integer)[()]
    return lax.bitcast_convert_type(2 * bits_of_one - lax.bitcast_convert_type(x, integer), x.dtype)


def _clipped(x: Entry) -> Entry:
    """Limit a number to ±1. `jnp.clip` takes three times the instructions."""
    x = jnp.where(x > 1, 1, x)
    return jnp.where(x < -1, -1, x)


def _polar_coordinates(x: Entry, y: Entry) -> tuple[Entry, Entry, Entry]:
    """Return the cosine and the sine of a vector's angle, which are 0 for the zero vector, and its length."""
    length = jnp.sqrt(x**2 + y**2)
    divisor = jnp.where(length > 0, length, jnp.ones_like(length))
    return x / divisor, y / divisor, length
