"""Reductions for fresh minibatches, which are exact in distribution rather than path by path.

`Sampled` is what `dynamics.py` needs of such a reduction, and `folded.py` has others. The one here draws only the
m + rank components of each input x that the residuals depend on.

Write Q^½[W, w*] = U R with orthonormal U, and a whitened input as z = Uζ + z⊥. The residuals depend on ζ alone. Given
ζ, the part of the gradient along z⊥ is a sum of independent Gaussians, which is drawn in one piece. The gradient has
the same distribution as a directly sampled one.
"""

from abc import abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._integrate.dynamics import Sample, State
from ..._integrate.program import Cost
from ..._model.covariance import Geometry
from ..._model.objective import mean_loss_and_gradient, residuals
from ..._model.parameters import Matrix, RandomInputs, RunParams, Scalar, ScalarLike, SharedInputs, StaticConfig
from ..._model.start import Layout, start_matrix, unscaled_start
from .reductions import Reduction, Size, geometry_of
from .system import DenseBlock, System, Weights

Draw = TypeVar("Draw")


class Sampled(Reduction, Generic[Draw]):
    """A reduction to one dense block, whose gradient has the distribution of that on a fresh minibatch."""

    is_drawn: ClassVar[bool] = True

    @property
    @abstractmethod
    def components(self) -> int:
        """Return how many components of each input are drawn."""

    @abstractmethod
    def draw(self, key: PRNGKeyArray) -> Draw:
        """Draw the standard normals for one step. Runs with any settings can share them."""

    @abstractmethod
    def sampled(self, params: RunParams, system: System, state: State, drawn: Draw) -> State:
        """Return the state with the sampled loss and gradient at its weights filled in."""

    def adjusted(self, cost: Cost) -> Cost:
        """Correct the general estimate of a step's cost for this reduction."""
        return cost


class Components(NamedTuple):
    """The standard normals behind one minibatch."""

    inside: Float[Array, "k n"]  # ζ, with k = min(d, m + rank)
    outside: Float[Array, "d min(n,k)"]  # for the part of the gradient along z⊥
    label_noise: Float[Array, " n"]


def draw_components(key: PRNGKeyArray, config: StaticConfig) -> Components:
    k = min(config.d, config.m + config.rank)
    shapes = (k, config.batch), (config.d, min(config.batch, k)), (config.batch,)
    return Components(*map(jax.random.normal, jax.random.split(key, 3), shapes))


def loss_and_gradient(geometry: Geometry, w: Matrix, drawn: Components, noise: ScalarLike) -> tuple[Scalar, Matrix]:
    """Return the loss and the gradient on the minibatch that `drawn` stands for."""
    root = geometry.covariance.root()
    span, triangle = jnp.linalg.qr(root.times(jnp.hstack([w, geometry.teacher])))
    residual = residuals(geometry, w, triangle.T @ drawn.inside, noise * drawn.label_noise)
    weighted = drawn.inside * residual
    outside = drawn.outside @ gram_factor(weighted)
    whitened = outside + span @ (drawn.inside @ weighted.T - span.T @ outside)
    return mean_loss_and_gradient(geometry, w, residual, whitened @ triangle[:, : w.shape[1]])


def gram_factor(x: Float[Array, "k n"]) -> Float[Array, "min(n,k) k"]:
    """Return an upper triangular R with RᵀR = XXᵀ."""
    if x.shape[1] < 4 * len(x):  # so few samples can be ill-conditioned
        return jnp.linalg.qr(x.T, mode="r")
    # Cholesky is several times faster. The shift, one rounding error of the trace, keeps it defined
    # when few samples carry the residual; the scale keeps the squares within range.
    precision = jnp.finfo(x.dtype)
    scale = jnp.maximum(jnp.max(jnp.abs(x)), precision.tiny)
    gram = (x / scale) @ (x / scale).T
    shift = precision.eps * jnp.maximum(jnp.trace(gram), 1)
    return scale * jnp.linalg.cholesky(gram + shift * jnp.eye(len(gram)), upper=True)


class SufficientComponents(Sampled[Components]):
    """The reduction that shrinks the minibatch. The state stays d×m, since noise fills every direction."""

    @property
    def size(self) -> Size:
        return Size(rows=self.config.d, columns=self.config.m)

    @property
    def components(self) -> int:
        return min(self.config.d, self.config.m + self.config.rank)

    def draw(self, key: PRNGKeyArray) -> Components:
        return draw_components(key, self.config)

    def sampled(self, params: RunParams, system: System, state: State, drawn: Components) -> State:
        loss, gradient = loss_and_gradient(geometry_of(system), state.weights[0], drawn, params.noise)
        return state._replace(sample=Sample(loss, gradient))

    def random_inputs(self, seed: int, layout: Layout) -> RandomInputs:
        return {"start": unscaled_start(seed, self.config, layout)}

    def system(self, params: RunParams, shared: SharedInputs) -> System:
        return self._system_of(DenseBlock(self._geometry(params, shared)))

    def start(self, params: RunParams, shared: SharedInputs, system: System) -> Weights:
        return (start_matrix(params, self.config, geometry_of(system), shared.start),)

    def lift(self, shared: SharedInputs, system: System, weights: Weights, d: int) -> Matrix:
        return weights[0]

    def project(self, shared: SharedInputs, system: System, w: Matrix) -> Weights:
        return (w,)
