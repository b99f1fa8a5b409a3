"""Fresh minibatches at a cost free of d, from a Gaussian start. Each eigenspace of Q is isotropic.

Within one, the rows of W, and of each matrix in the rule's memory, are held in a basis of their joint span. The
residuals depend only on a sample's components along W's rows. Given those, the gradient's other rows are independent
Gaussians, and up to a rotation that nothing observes, all rows outside the span are a few: a Bartlett factor times the
root of their covariance. After the update, a rotation folds these fresh rows back into the span.

`Folded` extends `Compressed` of `reductions.py` by these rows, and samples as `minibatch.py` describes. It has two
draws. That of `FoldedEigenspaces` serves any spectrum. That of `FoldedBulk` is for the one bulk of the spike, whose
size is traced, and needs no QR decomposition.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ..._integrate.dynamics import Sample, State, add
from ..._integrate.program import Cost, matrix_seconds
from ..._model.objective import mean_loss_and_gradient, residuals
from ..._model.parameters import RunParams, ScalarLike, SharedInputs, StaticConfig
from ..._model.start import Layout
from .minibatch import Components, Draw, Sampled, draw_components, gram_factor, loss_and_gradient
from .reductions import Compressed, geometry_of
from .system import DenseBlock, Folds, System, Weights

Stack = Float[Array, "rows columns"]

# Up to these sizes, each run draws for itself and runs advance side by side. That beats taking turns on a shared draw.
_FEW_NORMALS = 1000
_FEW_NUMBERS = 64
_UNROLLED_COLUMNS = 8  # a QR decomposition of up to so many columns is unrolled
_VECTOR = 16  # a multiple of so many normals is drawn faster than a few less
_CANDIDATES = 8  # for `chi`. Each fails with a chance below 2.8%, less at more degrees of freedom; all with 4e-13.
CHI_NORMALS = _CANDIDATES + 4  # that `chi` needs for one variable


@dataclass(frozen=True)
class Folded(Compressed, Sampled[Draw]):
    """One dense block with `depth` rows for each class that is folded: m for each matrix, then the fresh ones."""

    matrices: int  # counts W and the matrices in the rule's memory

    @classmethod
    @abstractmethod
    def of(cls, config: StaticConfig, matrices: int, layout: Layout) -> Self:
        """Return the reduction for a run with this layout."""

    @classmethod
    @abstractmethod
    def least_count(cls, config: StaticConfig, matrices: int) -> int:
        """Return the number of directions that a class needs in order to be folded."""

    @staticmethod
    @abstractmethod
    def _components(config: StaticConfig) -> int:
        """Return how many components of each input are drawn."""

    @classmethod
    def _depth(cls, config: StaticConfig, matrices: int) -> int:
        return matrices * config.m + min(config.batch, cls._components(config))

    @property
    def components(self) -> int:
        return self._components(self.config)

    @property
    def depth(self) -> int:
        return self._depth(self.config, self.matrices)

    @property
    def kept(self) -> int:
        """Return the number of rows of a class that are left after folding."""
        return self.matrices * self.config.m

    @property
    def fresh(self) -> int:
        """Return the number of rows that one gradient adds outside the span, in each class."""
        return self.depth - self.kept


class BulkDraw(NamedTuple):
    """The standard normals behind one minibatch of `FoldedBulk`. W fills the first `seen` rows of the block."""

    components: Float[Array, "seen n"]  # of each input, along the rows that W fills
    label_noise: Float[Array, " n"]
    elsewhere: Float[Array, "rows-seen fresh"]  # for the gradient's other rows
    lengths: Float[Array, "CHI_NORMALS fresh"]  # for the diagonal of the Bartlett factor


@dataclass(frozen=True)
class FoldedBulk(Folded[BulkDraw]):
    """Folded rows whose number is the same at every d, even where the bulk has too few directions to fill them."""

    @classmethod
    def of(cls, config: StaticConfig, matrices: int, layout: Layout) -> Self:
        return cls(config, config.head + cls._depth(config, matrices), matrices)

    @classmethod
    def least_count(cls, config: StaticConfig, matrices: int) -> int:
        return max(matrices * config.m, config.m + 1)

    @staticmethod
    def _components(config: StaticConfig) -> int:
        return config.head + config.m

    def adjusted(self, cost: Cost) -> Cost:
        if not self.is_small:
            return cost
        seconds = 1e-8 * self.normals + 0.2 * (cost.seconds - 1e-5) + 5e-7
        return cost._replace(seconds=seconds, workspace=cost.workspace + 2 * self.normals, shared=0)

    def start(self, params: RunParams, shared: SharedInputs, system: System) -> Weights:
        (w,) = super().start(params, shared, system)
        return (jnp.pad(w, ((0, self.size.rows - len(w)), (0, 0))),)

    def draw(self, key: PRNGKeyArray) -> BulkDraw:
        # Philox takes half the time of JAX's usual generator, and drawing is most of a step.
        key = jax.random.wrap_key_data(jax.random.key_data(key), impl="philox4x32")
        # The draw is in a loop, or XLA would compute each normal again for every product that it enters.
        half = _VECTOR * math.ceil(self.normals / (2 * _VECTOR))
        halves = lax.map(lambda key: jax.random.normal(key, (half,)), jax.random.split(key))
        normals = halves.ravel()
        parts = []
        for shape in self._shapes:
            own, normals = jnp.split(normals, [math.prod(shape)])
            parts.append(own.reshape(shape))
        return BulkDraw(*parts)

    def sampled(self, params: RunParams, system: System, state: State, drawn: BulkDraw) -> State:
        state = _folded(state, slice(self.config.head, None), by_rotations=self.is_small)
        (w,) = state.weights
        geometry = geometry_of(system)
        root = geometry.covariance.root()
        seen, n = drawn.components.shape
        times = _summed_products if self.is_small else jnp.matmul
        both = root.times(jnp.hstack([w, geometry.teacher]))[:seen]
        residual = residuals(geometry, w, times(both.T, drawn.components), params.noise * drawn.label_noise)
        weighted = drawn.components * residual
        outside = times(self._mixing(params, drawn), gram_factor(weighted) if n > seen else weighted.T)
        # W comes in last, so that the gradient has no direction that W lacks, whatever the rounding.
        whitened = times(jnp.vstack([times(drawn.components, weighted.T), outside]), both[:, : self.config.m])
        return state._replace(sample=Sample(*mean_loss_and_gradient(geometry, w, residual, whitened)))

    @property
    def _shapes(self) -> tuple[tuple[int, ...], ...]:
        """Return the shapes of the fields of a `BulkDraw`."""
        n, seen, fresh = self.config.batch, self.components, self.fresh
        return (seen, n), (n,), (self.size.rows - seen, fresh), (CHI_NORMALS, fresh)

    @property
    def normals(self) -> int:
        """Return how many normals one step draws."""
        return sum(map(math.prod, self._shapes))

    @property
    def is_small(self) -> bool:
        """Return whether a step is so small that fused arithmetic beats calls of BLAS and LAPACK."""
        return self.normals <= _FEW_NORMALS and self.size.numbers <= _FEW_NUMBERS

    def _mixing(self, params: RunParams, drawn: BulkDraw) -> Float[Array, "rows-seen fresh"]:
        """Return the matrix that turns a root of the noise's covariance into the gradient's rows outside W's.

        It has normals for the rows that only the memory fills, and below them a Bartlett factor for all rows outside
        the span.
        """
        spanned, normals = jnp.split(drawn.elsewhere, [len(drawn.elsewhere) - self.fresh])
        outside = params.bulk_size - self.kept
        return jnp.vstack([spanned, _bartlett_factor(outside, normals, drawn.lengths)])


class EigenspacesDraw(NamedTuple):
    """The standard normals behind one minibatch of `FoldedEigenspaces`."""

    components: Components
    lengths: Float[Array, "classes CHI_NORMALS fresh"]  # for the diagonals of the Bartlett factors


@dataclass(frozen=True)
class FoldedEigenspaces(Folded[EigenspacesDraw]):
    """Folded rows in each class of over `depth` directions. The head and each smaller class keep all their rows."""

    folds: int  # the classes that are folded

    @classmethod
    def of(cls, config: StaticConfig, matrices: int, layout: Layout) -> Self:
        depth = cls._depth(config, matrices)
        return cls(config, layout.rows(depth), matrices, int((layout.counts > depth).sum()))

    @classmethod
    def least_count(cls, config: StaticConfig, matrices: int) -> int:
        return cls._depth(config, matrices) + 1

    @staticmethod
    def _components(config: StaticConfig) -> int:
        return config.m + config.rank

    @property
    def folding_products(self) -> int:
        """Count the multiplications that fold all classes once."""
        return 4 * self.folds * self.depth * self.kept**2

    def adjusted(self, cost: Cost) -> Cost:
        seconds = cost.seconds + matrix_seconds(self.folding_products, self.size.numbers)
        return cost._replace(seconds=seconds, workspace=cost.workspace + 3 * self.matrices * self.size.numbers)

    def system(self, params: RunParams, shared: SharedInputs) -> System:
        assert shared.spectrum is not None
        rows = self._rows_by_class(shared.spectrum)
        (folded,) = jnp.nonzero(rows < shared.spectrum.counts, size=self.folds)
        ends = jnp.cumsum(rows.astype(jnp.int32))[folded]
        folds = Folds(ends[:, None] + jnp.arange(-self.depth, 0), shared.spectrum.counts[folded])
        return self._system_of(DenseBlock(geometry_of(super().system(params, shared)), folds))

    def draw(self, key: PRNGKeyArray) -> EigenspacesDraw:
        first, second = jax.random.split(key)
        lengths = jax.random.normal(second, (self.folds, CHI_NORMALS, self.fresh))
        return EigenspacesDraw(draw_components(first, replace(self.config, d=self.rows)), lengths)

    def sampled(self, params: RunParams, system: System, state: State, drawn: EigenspacesDraw) -> State:
        (block,) = system.parts
        assert isinstance(block, DenseBlock) and block.folds is not None
        rows, counts = block.folds
        kept = self.kept
        state = _folded(state, rows, by_rotations=kept <= _UNROLLED_COLUMNS)
        # The fresh rows of a class stand for all its directions outside the span.
        outside, fresh = drawn.components.outside, rows[:, kept:]
        outside = outside.at[fresh].set(jax.vmap(_bartlett_factor)(counts - kept, outside[fresh], drawn.lengths))
        components = drawn.components._replace(outside=outside)
        sample = Sample(*loss_and_gradient(block.geometry, state.weights[0], components, params.noise))
        return state._replace(sample=sample)


def _bartlett_factor(
    directions: ScalarLike, normals: Float[Array, "k k"], lengths: Float[Array, "CHI_NORMALS k"]
) -> Float[Array, "k k"]:
    """Draw the R of the QR decomposition of a `directions`×k matrix of standard normals, without that matrix."""
    freedom = directions - jnp.arange(len(normals))
    factor = jnp.triu(normals, 1) + jnp.diag(chi(jnp.maximum(freedom, 1), lengths))
    return jnp.where(freedom[:, None] > 0, factor, 0)


def _folded(state: State, rows: slice | Int[Array, "classes depth"], by_rotations: bool) -> State:
    """Rotate these rows of W and of the memory together, class by class, so that the fresh rows become zero."""

    def by_lapack(stack: Stack, compensation: PyTree) -> tuple[Stack, PyTree]:
        return jnp.pad(jnp.linalg.qr(stack, mode="r"), ((0, len(stack) - stack.shape[1]), (0, 0))), compensation

    (w,) = state.weights
    m = w.shape[1]
    leaves, structure = jax.tree.flatten(state.memory)
    stack = jnp.hstack([w, *(leaf for leaf in leaves if leaf.ndim)])
    compensation = jnp.pad(state.compensation[0], ((0, 0), (0, stack.shape[1] - m))) if state.compensation else ()
    triangle = _triangle if by_rotations or state.compensation else by_lapack
    rotate = triangle if isinstance(rows, slice) else jax.vmap(triangle)
    rotated = rotate(*jax.tree.map(lambda x: x[rows], (stack, compensation)))
    stack, compensation = jax.tree.map(lambda x, part: x.at[rows].set(part), (stack, compensation), rotated)
    w, *others = jnp.split(stack, stack.shape[1] // m, axis=1)
    memory = jax.tree.unflatten(structure, [others.pop(0) if leaf.ndim else leaf for leaf in leaves])
    return state._replace(
        weights=(w,), memory=memory, compensation=(compensation[:, :m],) if state.compensation else ()
    )


def matrices_in(memory: PyTree, like: jax.ShapeDtypeStruct) -> int | None:
    """Count the arrays in a rule's memory that are like W. Return None if one is neither that nor a scalar."""
    arrays = [leaf for leaf in jax.tree.leaves(memory) if leaf.ndim]
    return len(arrays) if all((x.shape, x.dtype) == (like.shape, like.dtype) for x in arrays) else None


def _summed_products(x: Float[Array, "i j"], y: Float[Array, "j k"]) -> Float[Array, "i k"]:
    """Return XY in a form that XLA fuses with its neighbours. For `@`, a CPU calls a library once a run."""
    return jnp.sum(x[:, :, None] * y, axis=1)


def _triangle(stack: Stack, compensation: PyTree) -> tuple[Stack, PyTree]:
    """Return the R of a QR decomposition, in the shape of `stack`, and its compensation.

    It is found by rotations that are near the identity if the stack is nearly triangular. So each is a small change,
    whose rounding Kahan summation can keep. On small stacks this is also faster than LAPACK.
    """
    rows = jnp.arange(len(stack))[:, None]

    def clear(at: Array, carry: tuple[Stack, PyTree]) -> tuple[Stack, PyTree]:
        """Zero column `at` below the diagonal."""
        stack, compensation = carry
        column = jnp.where(rows >= at, lax.dynamic_slice_in_dim(stack, at, 1, 1), 0)
        largest = jnp.max(jnp.abs(column))
        column = jnp.where(largest > 0, column / jnp.where(largest > 0, largest, 1), rows == at)
        below = jnp.where(rows > at, column, 0)
        pivot = column[at, 0]
        top = stack[at]
        spill = jnp.sum(below**2)
        length = jnp.copysign(jnp.sqrt(pivot**2 + spill), pivot)
        rise = (jnp.sum(below * stack, axis=0) - spill / (length + pivot) * top) / length
        return add(stack, jnp.where(rows == at, rise, below * (-(2 * top + rise) / (length + pivot))), compensation)

    columns = stack.shape[1]
    cleared = lax.fori_loop(0, columns, clear, (stack, compensation), unroll=columns <= _UNROLLED_COLUMNS)
    return jax.tree.map(jnp.triu, cleared)


def chi(freedom: Float[Array, " n"], normals: Float[Array, "CHI_NORMALS n"]) -> Float[Array, " n"]:
    """Turn standard normals into χ variables with traced degrees of freedom, each of which is 1 or more.

    This is Marsaglia and Tsang's method with a fixed number of candidates. JAX's own sampler loops until one is
    accepted, and at each turn of such a loop a GPU waits for the host.
    """
    candidates, pairs = normals[:_CANDIDATES], normals[_CANDIDATES:]
    exponential, decider = (pairs[:2] ** 2 + pairs[2:] ** 2) / 2
    # A gamma variable of shape k/2 is one of shape k/2 + 1 times a uniform to the power 2/k.
    centre = freedom / 2 + 2 / 3
    y = candidates / jnp.sqrt(9 * centre)
    log_chance = 3 * centre * (jnp.log1p(y) - y + y**2 / 2 - y**3 / 3)
    # One uniform decides for all: a candidate is reached with the chance that those before it fail.
    uniform = jnp.exp(-decider)
    reach = jnp.ones_like(centre)
    chosen = jnp.zeros_like(centre)
    for candidate, failure in zip(y, jnp.where(y > -1, -jnp.expm1(log_chance), 1), strict=True):
        chosen = jnp.where(uniform <= reach, candidate, chosen)
        reach = reach * failure
    return jnp.sqrt(2 * centre * jnp.maximum(1 + chosen, 0) ** 3) * jnp.exp(-exponential / freedom)
