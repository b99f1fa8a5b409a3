"""The initial weights, and the other random parts of a problem.

The random parts are drawn once, on the host and in float64. So a seed means the same on every device and in both
precisions, and no kernel has to compile a random generator for them. The engines receive them in `SharedInputs`, and
scale them to the initial weights with the traced functions at the end of this file.

A Gaussian start has a *compressed* form, whose size is free of d. The rows of the head are kept as they are, and so are
those of a class with up to m directions. A *large* class has more, and is held as the m×m factor R of their QR
decomposition. The full matrix is made from the same factors, so that a seed gives one run on both engines.

The *depth* of a form is the most rows that it holds for one class. That is m for the compressed form, more where
minibatches need spare rows, and d for the full matrix.
"""

from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .covariance import Geometry
from .parameters import Frame, Matrix, RunParams, Scalar, ScalarLike, StaticConfig, TrainingSet

Rows = Float[np.ndarray, "rows columns"]

# Independent streams of one seed. Their order fixes what it draws.
_STREAMS = ("start", "bulk", "frame", "lift", "samples")
MOST_ENTRIES_FACTORED = 1_000_000  # of a start that is drawn in full only to be compressed
_ROWS_AT_ONCE = 2**14


class Layout(NamedTuple):
    """How the d rows of W fall into the head and the classes of the bulk.

    Usually a seed draws one R for each class, and both forms are made from those. A *pooled* layout is the exception.
    There the seed draws the full matrix as if its bulk were one class, and that R says nothing about the true classes.
    A small matrix is then drawn in full and compressed. For a large one, other factors of the same law are drawn.

    Attributes:
        head: the number of its rows.
        counts: the directions in each class of the bulk.
        is_pooled: true for several classes, a teacher along eigenvectors, and no bins.
        mixtures: as in `Classes`.
    """

    head: int
    counts: Int[np.ndarray, " classes"]
    is_pooled: bool = False
    mixtures: tuple[Float[np.ndarray, " axes"], ...] = ()

    @classmethod
    def isotropic(cls, d: int, head: int) -> "Layout":
        """Return the layout whose bulk is one class, as under the spike."""
        return cls(head, np.array([d - head]))

    @property
    def d(self) -> int:
        return self.head + int(self.counts.sum())

    @property
    def as_drawn(self) -> "Layout":
        """Return the layout in which the full matrix is drawn."""
        return Layout.isotropic(self.d, self.head) if self.is_pooled else self

    def rows(self, depth: int) -> int:
        """Count the rows of a form that holds at most `depth` of them for each class."""
        return self.head + int(np.minimum(self.counts, depth).sum())

    def depth_of(self, rows: int, m: int) -> int:
        """Return the depth of the form that has so many rows. That of the full matrix is d."""
        return self.d if rows >= self.d else next(depth for depth in count(m) if self.rows(depth) >= rows)

    def large_classes(self, m: int, depth: int) -> list[slice]:
        """Return the rows of each large class, in the form of this depth."""
        sizes = np.minimum(self.counts, depth)
        ends, is_large = self.head + np.cumsum(sizes), self.counts > m
        return list(map(slice, (ends - sizes)[is_large], ends[is_large]))

    def is_kept(self, m: int, depth: int) -> Bool[np.ndarray, " rows"]:
        """Mark the rows that belong to no large class, in the form of this depth."""
        return np.r_[np.ones(self.head, bool), np.repeat(self.counts <= m, np.minimum(self.counts, depth))]

    def factors_the_full_start(self, m: int) -> bool:
        """Return whether the compressed start is made by drawing the full matrix first."""
        return self.is_pooled and self.d * m <= MOST_ENTRIES_FACTORED

    def has_the_full_start(self, m: int) -> bool:
        """Return whether a seed's compressed start is that of the full matrix, and not only of the same law."""
        return not self.is_pooled or self.factors_the_full_start(m)


def _generator(seed: int, stream: str) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64([seed, _STREAMS.index(stream)]))


def haar(seed: int, stream: str, rows: int, columns: int) -> Rows:
    """Draw orthonormal columns from the uniform (Haar) distribution."""
    return _haar(_generator(seed, stream), rows, columns)


def _haar(generator: np.random.Generator, rows: int, columns: int) -> Rows:
    orthonormal, triangle = np.linalg.qr(generator.standard_normal((rows, columns)))
    return orthonormal * np.where(np.diagonal(triangle) < 0, -1, 1)


def unscaled_start(seed: int, config: StaticConfig, layout: Layout | None = None) -> Float[np.ndarray, "d m"]:
    """Draw the matrix that `start_matrix` scales: standard normals, or else orthonormal rows."""
    if config.init != "gaussian":
        return haar(seed, "start", config.m, config.d).T
    return _full_gaussian(seed, layout or Layout.isotropic(config.d, config.head), config.m)


def _full_gaussian(seed: int, layout: Layout, m: int) -> Float[np.ndarray, "d m"]:
    return expanded(seed, layout.as_drawn, m, _drawn_factors(seed, layout.as_drawn, m))


def compressed_start(seed: int, layout: Layout, m: int, depth: int) -> Rows:
    """Draw a d×m matrix of standard normals in compressed form, with each R padded with zeros to `depth` rows."""
    if layout.factors_the_full_start(m):
        return _converted(_full_gaussian(seed, layout, m), layout, m, depth, _triangle)
    return _converted(_drawn_factors(seed, layout, m), layout, m, depth, lambda factor: factor)


def _triangle(rows: Rows) -> Rows:
    return np.asarray(np.linalg.qr(rows, mode="r"))


def _drawn_factors(seed: int, layout: Layout, m: int) -> Rows:
    """Draw the compressed form directly, with each R by Bartlett's decomposition."""
    generator = _generator(seed, "start")
    # A bin's row is made from the rows that the seed has without bins, so that runs converge as `bins` grows.
    mixed = [_mixed_rows(generator, weights, m) for weights in layout.mixtures]
    normal = np.vstack([*mixed, generator.standard_normal((layout.rows(m) - len(mixed), m))])
    for rows, size in zip(layout.large_classes(m, m), layout.counts[layout.counts > m], strict=True):
        normal[rows] = np.triu(normal[rows], 1) + np.diag(np.sqrt(generator.chisquare(size - np.arange(m))))
    return normal


def _mixed_rows(generator: np.random.Generator, weights: Float[np.ndarray, " n"], m: int) -> Float[np.ndarray, " m"]:
    """Draw n rows of m standard normals, and return their weighted sum."""
    pieces = np.split(weights, range(_ROWS_AT_ONCE, len(weights), _ROWS_AT_ONCE))
    return np.sum([piece @ generator.standard_normal((len(piece), m)) for piece in pieces], axis=0)


def expanded(seed: int, layout: Layout, m: int, compressed: Rows) -> Float[np.ndarray, "d columns"]:
    """Return the d rows that a compressed form of any depth stands for. Each R is multiplied by its Q."""
    spans = _spans(seed, layout, m)

    def spanned(rows: Rows) -> Rows:
        return next(spans) @ (rows if len(rows) == m else _triangle(rows))

    return _converted(compressed, layout, m, layout.d, spanned)


def _spans(seed: int, layout: Layout, m: int) -> Iterator[Rows]:
    """Yield the Q that belongs to the R of each large class in `compressed_start`."""
    if layout.factors_the_full_start(m):
        full = _full_gaussian(seed, layout, m)
        return (np.linalg.qr(full[rows])[0] for rows in layout.large_classes(m, layout.d))
    generator = _generator(seed, "bulk")
    return (_haar(generator, size, m) for size in layout.counts[layout.counts > m])


def _converted(x: Rows, layout: Layout, m: int, depth: int, function: Callable[[Rows], Rows]) -> Rows:
    """Return a matrix in the form of another depth. `function` converts the rows of each large class in turn."""
    own_depth = layout.depth_of(len(x), m)
    result = np.zeros((layout.rows(depth), x.shape[1]), x.dtype)
    result[layout.is_kept(m, depth)] = x[np.flatnonzero(layout.is_kept(m, own_depth))]
    for source, target in zip(layout.large_classes(m, own_depth), layout.large_classes(m, depth), strict=True):
        rows = function(x[source])
        result[target][: len(rows)] = rows
    return result


def training_set(seed: int, d: int, n: int) -> TrainingSet:
    """Draw n samples, one after another, so that a larger set begins with the smaller."""
    normal = _generator(seed, "samples").standard_normal((n, d + 1))
    return TrainingSet(np.ascontiguousarray(normal[:, :d].T), normal[:, d])


def random_frame(seed: int, config: StaticConfig) -> Frame:
    """Draw a frame in which the teacher and the eigenvectors of Q point in uniformly random directions."""
    if config.classes:
        return Frame(rotation=haar(seed, "frame", config.d, config.d))
    # Under a spike only the teacher and v matter, so a reflection for each does it, at a cost linear in d. Each
    # sends one axis in a uniformly random direction and keeps the axes before it.
    normals = np.triu(_generator(seed, "frame").standard_normal((config.head, config.d)))
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True) - np.eye(config.head, config.d)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    if config.rank == 1:
        return Frame(reflections=tuple(normals))
    # Many reflections are multiplied into one low-rank update, as in a blocked QR decomposition.
    inverse = np.triu(normals @ normals.T, 1) + np.eye(config.head) / 2
    return Frame(low_rank=(normals.T, np.linalg.solve(inverse, normals)))


def start_roots(
    params: RunParams, config: StaticConfig, trace: ScalarLike, strength: ScalarLike = 1.0
) -> tuple[Scalar, ...]:
    """Return the initial singular values along the teacher, the spike and the bulk.

    This is for a Stiefel or a given start. `trace` is Tr Q, and `strength` is the teacher's κ.
    """
    if config.init == "given":
        return jnp.sqrt(params.a0 * strength), jnp.sqrt(params.b0), jnp.sqrt(params.c0)
    return (jnp.sqrt(params.rho0 / trace),) * 3


def gaussian_scale(params: RunParams) -> Scalar:
    """Return the standard deviation of the entries of a Gaussian start."""
    return jnp.sqrt(params.rho0 / (params.m * params.d))


def start_matrix(
    params: RunParams,
    config: StaticConfig,
    geometry: Geometry,
    unscaled: Matrix | None,
    trace: ScalarLike | None = None,
) -> Matrix:
    """Return the initial W in canonical coordinates, from the draw of `unscaled_start` or the user's own matrix.

    `trace` is Tr Q, which must be given if the geometry has only some of the run's directions.
    """
    assert unscaled is not None
    if config.init == "matrix":
        return unscaled
    if config.init == "gaussian":
        return gaussian_scale(params) * unscaled
    trace = geometry.covariance.trace() if trace is None else trace
    signal, spike, bulk = start_roots(params, config, trace, jnp.sum(geometry.teacher**2, axis=0))
    signal = jnp.broadcast_to(signal, geometry.rank)
    if geometry.spread_plane is not None:
        in_plane = jnp.r_[signal - bulk, spike - bulk][:, None] * (geometry.plane.T @ unscaled)
        return bulk * unscaled + geometry.plane @ in_plane
    others = jnp.full(len(unscaled) - geometry.rank - 1, bulk)
    return jnp.r_[signal[0], spike, signal[1:], others][:, None] * unscaled
