"""The common form of every reduction: a block-diagonal W whose blocks interact only through the mass.

A `System` is a tuple of *parts*, one for each block. There are three kinds:

    Roots         singular values of W (square roots of M's eigenvalues), with multiplicities
    DenseBlock    a small dense matrix
    PlaneBlock    a 2×2 matrix, held as four scalars

A part holds only constants. The `Weights` of a system are a flat tuple with one array for each part, or four for a
`PlaneBlock`. Every kind of part has the same matrix operations, which `System` documents and applies part by part. The
reductions build systems, and an algorithm's rule reaches them through `Update`.

In all of them `teacher_scale` multiplies M*. It is 1 unless the weights are held in other units. A `mass` of None
leaves the term Tr(QE) out of a gradient, as the centred loss does.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import islice
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._model.covariance import Geometry
from ..._model.objective import Moments, Observables, matrix_moments, observables, safe_scale
from ..._model.parameters import LossKind, RunParams, Scalar, ScalarLike, class_of_each
from ...optim._polar import SingularMap, as_odd, map_singular_values, polar, safe_svd, singular_values
from .matrix2x2 import Matrix2x2, signs

Singular = Float[Array, "*classes"]
Dense = Float[Array, "rows columns"]
Weights = tuple[Float[Array, "..."], ...]


class SingularValues(NamedTuple):
    """Some singular values of a matrix, and how often each occurs."""

    values: Singular
    multiplicity: ScalarLike = 1.0  # it is 0 for a root that only pads a kernel's vector


class Roots(NamedTuple):
    """Signed singular values s of W along eigenvectors of Q, each of which stands for `multiplicity` directions.

    The fields are scalars, or vectors over classes.
    """

    eigenvalue: ScalarLike  # q
    multiplicity: ScalarLike
    share: ScalarLike = 0.0  # qκ, the part of the teacher's mass along one of these directions
    is_spike: float = 0.0  # 1 for the root that b measures
    teacher_mass: ScalarLike = 1.0  # Tr(QM*)
    unit_strength: ScalarLike | None = None  # κ / ‖M*‖_F; None if no direction is the teacher's

    def mass(self, s: Singular) -> Scalar:
        return jnp.sum(self.multiplicity * self.eigenvalue * s**2)

    def tension(self, x: Singular, mass: Scalar | None, teacher_scale: ScalarLike = 1.0) -> Singular:
        """Return g / 4q at x = s², which is positive where the gradient shrinks the root."""
        if mass is None:
            return 2 * self.eigenvalue * x - 2 * self.share * teacher_scale
        # The two large terms cancel first. Adding the mass last would be faster, but would round a small x away.
        return mass - (self.teacher_mass + 2 * self.share) * teacher_scale + 2 * self.eigenvalue * x

    def gain(self, x: Singular, mass: Scalar | None) -> Singular:
        """Return g at x = s². The gradient is GW, and g is the eigenvalue of G along these directions."""
        return 4 * self.eigenvalue * self.tension(x, mass)

    def gradient(
        self, s: Singular, mass: Scalar | None, teacher_scale: ScalarLike, scale: ScalarLike = 1.0
    ) -> Singular:
        # The constants come first, so that their product is lifted out of the time loop. The tension comes last, as it
        # waits for the mass.
        return (4 * scale * self.eigenvalue * s) * self.tension(s**2, mass, teacher_scale)

    def polar(self, s: Singular, method: str) -> Singular:
        return signs(s)

    def map_singular_values(self, function: SingularMap, s: Singular) -> Singular:
        return as_odd(function, s)

    def whitened(self, s: Singular, left: Singular, right: Singular, floor: float) -> tuple[Singular, ...]:
        root = jnp.sqrt(jnp.maximum(left, floor) ** 2 + s**2)
        return s / root, root, root

    def squares(self, s: Singular) -> Scalar:
        return jnp.sum(self.multiplicity * s**2)

    def inner(self, s: Singular, other: Singular) -> Scalar:
        return jnp.sum(self.multiplicity * s * other)

    def singular_values(self, s: Singular) -> list[SingularValues]:
        return [SingularValues(jnp.abs(s), self.multiplicity)]

    def gram_times(self, s: Singular, other: Singular) -> Singular:
        return s**2 * other

    def quintic(self, s: Singular, linear: float, cubic: float, quintic: float) -> Singular:
        x = s**2
        return s * (linear + x * (cubic + quintic * x))

    def moments(self, s: Singular, scale: ScalarLike) -> Moments:
        x = s**2
        moments = Moments(
            mass=self.mass(s),
            teacher_mass=self.teacher_mass,
            misfit=jnp.sum(self.multiplicity * (self.eigenvalue * x - self.share) ** 2),
            norm2=jnp.sum(self.multiplicity * (x * (1 / scale)) ** 2),
        )
        if self.unit_strength is None:
            return moments._replace(spike=jnp.sum(x)) if self.is_spike else moments._replace(bulk=self.squares(s))
        weight = self.multiplicity * self.unit_strength
        eigenvalue = self.eigenvalue
        if jnp.ndim(self.unit_strength):  # a vector of roots has the bulk's too, whose eigenvalues may be 0
            eigenvalue = jnp.where(self.share > 0, eigenvalue, 1)
            moments = moments._replace(bulk=self.squares(jnp.where(self.share > 0, 0, s)))
        teacher_norm = jnp.sum(weight * self.share / eigenvalue)
        return moments._replace(signal=jnp.sum(weight * x), teacher_norm=teacher_norm)


class Folds(NamedTuple):
    """The classes of a dense block that have fewer rows in it than directions, for `folded.py`."""

    rows: Int[Array, "classes depth"]
    counts: Float[Array, " classes"]  # their directions


class DenseBlock(NamedTuple):
    """Some rows B of W, in canonical coordinates. The first are the teacher's and the spike's."""

    geometry: Geometry
    folds: Folds | None = None

    def mass(self, block: Dense) -> Scalar:
        return jnp.sum(self.geometry.covariance.root().times(block) ** 2)

    def gradient(self, block: Dense, mass: Scalar | None, teacher_scale: ScalarLike, scale: ScalarLike = 1.0) -> Dense:
        """Return `scale` times 4 Q (2EQ + Tr(QE)) B, with E = BBᵀ − teacher_scale·M*."""
        times_q = self.geometry.covariance.times
        teacher = self.geometry.teacher
        q_block = times_q(block)
        if self.geometry.rank == 1:
            taught = teacher_scale * teacher * jnp.sum(teacher * q_block, axis=0)
        else:
            taught = teacher_scale * teacher @ (teacher.T @ q_block)
        e_q_block = block @ (block.T @ q_block) - taught
        excess = 0.0 if mass is None else mass - teacher_scale * self.mass(teacher)
        return 4 * scale * times_q(2 * e_q_block + excess * block)

    def polar(self, block: Dense, method: str) -> Dense:
        return polar(block, method=method)

    def map_singular_values(self, function: SingularMap, block: Dense) -> Dense:
        return map_singular_values(function, block)

    def whitened(self, block: Dense, left: Dense, right: Dense, floor: float) -> tuple[Dense, ...]:
        def accumulated(root: Dense, x: Dense) -> tuple[Dense, Dense]:
            """Return A = √(root² + XXᵀ) and A^(−1/2)."""
            basis, singular, _ = safe_svd(jnp.hstack([root, x]))
            singular = jnp.where(root.any(), jnp.maximum(singular, floor), jnp.hypot(singular, floor))
            return (basis * singular) @ basis.T, (basis / jnp.sqrt(singular)) @ basis.T

        left, left_factor = accumulated(left, block)
        right, right_factor = accumulated(right, block.T)
        return left_factor @ block @ right_factor, left, right

    def squares(self, block: Dense) -> Scalar:
        return jnp.sum(block**2)

    def inner(self, block: Dense, other: Dense) -> Scalar:
        return jnp.sum(block * other)

    def singular_values(self, block: Dense) -> list[SingularValues]:
        return [SingularValues(singular_values(block))]

    def gram_times(self, block: Dense, other: Dense) -> Dense:
        return block @ (block.T @ other)

    def quintic(self, block: Dense, linear: float, cubic: float, quintic: float) -> Dense:
        gram = block.T @ block
        return linear * block + block @ (cubic * gram + quintic * (gram @ gram))

    def swapped(self, block: Dense) -> Dense:
        plane = self.geometry.plane
        return plane[:, ::-1] @ (plane.T @ block)

    def moments(self, block: Dense, scale: ScalarLike) -> Moments:
        return matrix_moments(self.geometry, block, scale)


class PlaneBlock(NamedTuple):
    """The 2×2 block X of W on the plane of the teacher and the spike.

    Its rows lie along eigenvectors of Q, where the gradient takes the fewest operations.
    """

    first: ScalarLike  # the eigenvalue of Q along the first row
    second: ScalarLike  # and along the second
    strength: ScalarLike  # κ of the teacher's direction in this plane
    teacher_mass: ScalarLike = 1.0  # Tr(QM*)
    tilt: tuple[ScalarLike, ScalarLike] | None = None  # the direction of w*, unless it is the first eigenvector
    unit_strength: ScalarLike = 1.0  # κ / ‖M*‖_F

    def matrix(self, *entries: Array) -> Matrix2x2:
        """Return four entries of `Weights` as this block's matrix."""
        return Matrix2x2(*entries)

    def from_canonical(self, x: Matrix2x2) -> Matrix2x2:
        if self.tilt is None:
            return x
        cos, sin = self.tilt
        return x.premultiplied(cos, -sin, sin, cos)

    def to_canonical(self, x: Matrix2x2) -> Matrix2x2:
        if self.tilt is None:
            return x
        cos, sin = self.tilt
        return x.premultiplied(cos, sin, -sin, cos)

    def mass(self, x: Matrix2x2) -> Scalar:
        gram = x.gram()
        return self.first * gram.a + self.second * gram.d

    def gradient(
        self, x: Matrix2x2, mass: Scalar | None, teacher_scale: ScalarLike, scale: ScalarLike = 1.0
    ) -> Matrix2x2:
        """Return `scale` times (8 QEQ + 4 Tr(QE) Q) X."""
        first, second = self.first, self.second
        error = self._error(x, teacher_scale)
        excess = 0.0 if mass is None else mass - self.teacher_mass * teacher_scale
        # The constants are grouped so that XLA lifts their products out of the time loop.
        across = (8 * scale * first * second) * error.b
        return Matrix2x2(
            (4 * scale * first) * (excess + (2 * first) * error.a),
            across,
            across,
            (4 * scale * second) * (excess + (2 * second) * error.d),
        ).times(x)

    def polar(self, x: Matrix2x2, method: str) -> Matrix2x2:
        return x.polar()

    def map_singular_values(self, function: SingularMap, x: Matrix2x2) -> Matrix2x2:
        return x.map_singular_values(function)

    def whitened(self, x: Matrix2x2, left: Matrix2x2, right: Matrix2x2, floor: float) -> tuple[Matrix2x2, ...]:
        left, left_factor = left.accumulated(x, floor)
        right, right_factor = right.accumulated(x.transposed, floor)
        return left_factor.times(x).times(right_factor), left, right

    def squares(self, x: Matrix2x2) -> Scalar:
        return x.squares()

    def inner(self, x: Matrix2x2, other: Matrix2x2) -> Scalar:
        return x.a * other.a + x.b * other.b + x.c * other.c + x.d * other.d

    def singular_values(self, x: Matrix2x2) -> list[SingularValues]:
        return [SingularValues(value) for value in x.singular_values()]

    def gram_times(self, x: Matrix2x2, other: Matrix2x2) -> Matrix2x2:
        return x.gram().times(other)

    def quintic(self, x: Matrix2x2, linear: float, cubic: float, quintic: float) -> Matrix2x2:
        return x.gram().quadratic(linear, cubic, quintic).times(x)

    def swapped(self, x: Matrix2x2) -> Matrix2x2:
        if self.tilt is None:
            return Matrix2x2(x.c, x.d, x.a, x.b)
        cos, sin = self.tilt
        return x.premultiplied(-2 * cos * sin, cos**2 - sin**2, cos**2 - sin**2, 2 * cos * sin)

    def moments(self, x: Matrix2x2, scale: ScalarLike) -> Moments:
        gram = self.to_canonical(x).gram()
        error = self._error(x, 1.0)
        first, second, unit = self.first, self.second, 1 / scale
        return Moments(
            signal=self.unit_strength * gram.a,
            spike=gram.d,
            mass=self.mass(x),
            teacher_mass=self.teacher_mass,
            teacher_norm=self.unit_strength * self.strength,
            misfit=(first * error.a) ** 2 + (second * error.d) ** 2 + 2 * first * second * error.b**2,
            norm2=(gram.a * unit) ** 2 + (gram.d * unit) ** 2 + 2 * (gram.b * unit) ** 2,
        )

    def _error(self, x: Matrix2x2, teacher_scale: ScalarLike) -> Matrix2x2:
        """Return E = XXᵀ − teacher_scale·w*w*ᵀ."""
        gram = x.gram()
        size = teacher_scale * self.strength
        if self.tilt is None:
            return gram._replace(a=gram.a - size)
        cos, sin = self.tilt
        across = gram.b - size * cos * sin
        return Matrix2x2(gram.a - size * cos**2, across, across, gram.d - size * sin**2)


Part = Roots | DenseBlock | PlaneBlock


class System(NamedTuple):
    """The diagonal blocks of W. Each method acts on the full matrix that its `Weights` stand for."""

    parts: tuple[Part, ...]
    loss: LossKind = LossKind.PLAIN

    @property
    def roots(self) -> tuple[Roots, ...]:
        """Return the parts that are `Roots`."""
        return tuple(part for part in self.parts if isinstance(part, Roots))

    def each(self, *arrays: Weights) -> list[tuple[Any, ...]]:
        """Return a tuple for each part: the part, and then its array (or `Matrix2x2`) from every argument."""
        return list(zip(self.parts, *map(self._split, arrays), strict=True))

    def _split(self, weights: Weights) -> list[Array | Matrix2x2]:
        entries = iter(weights)
        return [
            part.matrix(*islice(entries, 4)) if isinstance(part, PlaneBlock) else next(entries) for part in self.parts
        ]

    def mass(self, weights: Weights) -> Scalar:
        """Return Tr(WWᵀQ)."""
        return _total([part.mass(w) for part, w in self.each(weights)])

    def coupling(self, mass: Scalar) -> Scalar | None:
        """Return the mass as the gradients of the parts take it. Under the centred loss it couples nothing."""
        return None if self.loss is LossKind.CENTRED else mass

    def squares(self, weights: Weights) -> Scalar:
        """Return the squared Frobenius norm."""
        return _total([part.squares(w) for part, w in self.each(weights)])

    def inner(self, x: Weights, other: Weights) -> Scalar:
        """Return Tr(Xᵀ other)."""
        return _total([part.inner(left, right) for part, left, right in self.each(x, other)])

    def nuclear_norm(self, x: Weights) -> Scalar:
        """Return the sum of the singular values."""
        return _total([jnp.sum(multiplicity * values) for values, multiplicity in self._singular_values(x)])

    def spectral_norm(self, x: Weights) -> Scalar:
        """Return the largest singular value."""
        occurring = (jnp.where(multiplicity > 0, values, 0) for values, multiplicity in self._singular_values(x))
        return reduce(jnp.maximum, map(jnp.max, occurring))

    def largest_singular_values(self, x: Weights, k: int) -> Float[Array, " k"]:
        """Return the k largest singular values in descending order, with zeros after the last."""
        groups = [*self._singular_values(x), SingularValues(jnp.zeros((), x[0].dtype), k)]
        values = jnp.concatenate([jnp.ravel(values) for values, _ in groups])
        counts = jnp.concatenate([jnp.broadcast_to(count, values.shape).ravel() for values, count in groups])
        order = jnp.argsort(values, descending=True)
        return values[order][class_of_each(counts[order], k)]

    def _singular_values(self, x: Weights) -> list[SingularValues]:
        return [group for part, entry in self.each(x) for group in part.singular_values(entry)]

    def gradient(
        self, weights: Weights, mass: Scalar, teacher_scale: ScalarLike = 1.0, scale: ScalarLike = 1.0
    ) -> Weights:
        """Return `scale` times the population gradient."""
        return joined(part.gradient(w, self.coupling(mass), teacher_scale, scale) for part, w in self.each(weights))

    def polar(self, x: Weights, method: str) -> Weights:
        """Return the Moore–Penrose polar factor."""
        return joined(part.polar(entry, method) for part, entry in self.each(x))

    def map_singular_values(self, function: SingularMap, x: Weights) -> Weights:
        """Return U f(S) Vᵀ for X = U S Vᵀ."""
        return joined(part.map_singular_values(function, entry) for part, entry in self.each(x))

    def whitened(self, x: Weights, left: Weights, right: Weights, floor: float) -> tuple[Weights, ...]:
        """Precondition X as Shampoo does, and return A^(−1/2) X B^(−1/2), A and B.

        Here A = √(left² + XXᵀ) and B = √(right² + XᵀX). A `left` or `right` of zeros stands for floor·I.
        """
        by_part = [part.whitened(*entries, floor) for part, *entries in self.each(x, left, right)]
        return tuple(map(joined, zip(*by_part, strict=True)))

    def gram_times(self, x: Weights, other: Weights) -> Weights:
        """Return XXᵀ times `other`."""
        return joined(part.gram_times(left, right) for part, left, right in self.each(x, other))

    def quintic(self, x: Weights, linear: float, cubic: float, quintic: float) -> Weights:
        """Return linear·X + cubic·(XXᵀ)X + quintic·(XXᵀ)²X, which is one Newton–Schulz round."""
        return joined(part.quintic(entry, linear, cubic, quintic) for part, entry in self.each(x))

    def swapped(self, weights: Weights) -> Weights:
        """Return (w̄uᵀ + uw̄ᵀ) W, which swaps the rows along the teacher w̄ and the spike u, and zeroes the rest.

        The first part holds both rows, so the result has only that part's arrays.
        """
        part, block = self.each(weights)[0]
        return joined([part.swapped(block)])

    def moments(self, weights: Weights, scale: ScalarLike) -> Moments:
        """Return the moments of M, with its norm taken of M / `scale`."""
        by_part = [part.moments(w, scale) for part, w in self.each(weights)]
        return Moments(*map(_total, zip(*by_part, strict=True)))._replace(teacher_mass=by_part[0].teacher_mass)

    def observe(self, weights: Weights, params: RunParams) -> Observables:
        scale = safe_scale(lax.stop_gradient(self.squares(weights)))  # it cancels in every observable
        return observables(self.moments(weights, scale), scale, params, self.loss)


def joined(by_part: Iterable[Array | Matrix2x2]) -> Weights:
    """Return one array or `Matrix2x2` for each part as the flat tuple that `Weights` are."""
    return tuple(entry for share in by_part for entry in (share if isinstance(share, Matrix2x2) else (share,)))


def _total(terms: Sequence[Scalar]) -> Scalar:
    """Add up the terms without the leading 0 of `sum`, which would be traced."""
    return sum(terms[1:], terms[0])
