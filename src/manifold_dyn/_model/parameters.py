"""The inputs of a compiled run, and the array types that all numerical code shares.

The inputs are split by what it costs to change one. `RunParams` holds the traced numbers of one run, `SharedInputs`
the traced arrays that all runs of a batch share, and `StaticConfig` the choices that need another compilation.
`_execution` builds all three from the settings, and the engines read them.

The model is written in *canonical coordinates*. The teacher is M* = Σ κ_j w_j w_jᵀ, with strengths κ_j. Axis 0 is w_1,
axis 1 is the direction that b measures (the spike), the further w_j follow, and all other axes are the *bulk*.
A *class* is a set of axes that share both an eigenvalue of the covariance Q and a strength. The axes before the bulk
are the *head*.

A *spread* teacher has parts in several eigenspaces of Q, so that it is no eigenvector. The head then has an axis along
each part, in place of w_1, and `Spread` says where w* and the direction that b measures lie among these axes.
"""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Int32, PRNGKeyArray, UInt32

from .schedules import ScheduleFn, ScheduleParams

Scalar = Float[Array, ""]
ScalarLike = Scalar | float  # a traced number, or a Python constant that XLA folds away
Step = Int32[Array, ""]  # the index of an update, from 0
Matrix = Float[Array, "d m"]
Seed = UInt32[Array, ""] | np.uint32 | int

GENERATOR = "threefry2x32"


class RunParams(NamedTuple):
    """The traced numbers of one run, most of them named as their settings. A batch holds one array of each."""

    d: ScalarLike
    lam: ScalarLike = 0.0
    eta: ScalarLike = 1.0
    rho0: ScalarLike = 0.01
    m: ScalarLike = 1.0
    overlap: ScalarLike = 0.0
    noise: ScalarLike = 0.0
    weight_decay: ScalarLike = 0.0
    perturbation: ScalarLike = 0.0
    delta: ScalarLike = 0.05
    epsilon: ScalarLike = 0.25
    a0: ScalarLike = 0.0
    b0: ScalarLike = 0.0
    c0: ScalarLike = 0.0
    own: tuple[ScalarLike, ...] = ()  # the algorithm's own traced settings, in the order of its fields
    schedule_params: ScheduleParams | None = None  # if the run has a schedule
    levels: tuple[ScalarLike, ...] = ()  # the numbers that appear in the run's targets
    last_step: Step | np.ndarray | None = None  # given if the runs of a job end at different steps
    rank: ScalarLike | None = None  # the teacher's rank, given if it is above 1
    bulk: ScalarLike | None = None  # d − rank − 1, given with `rank` because float32 could not work it out
    period_tolerance: ScalarLike | None = None  # given if the run has a `tail`

    @property
    def bulk_size(self) -> ScalarLike:
        """Return the number of directions in the bulk, over which c is the mean."""
        return self.d - 2 if self.bulk is None else self.bulk


@jax.tree_util.register_static
class LossKind(Enum):
    """The value of the setting `objective`. In a pytree it is part of the structure, and never traced."""

    PLAIN = "plain"
    CENTRED = "centred"  # prediction and label each less their mean, so that the loss lacks the term Tr(QE)²


@dataclass(frozen=True)
class StaticConfig:
    """The choices that shape a compiled program. A size is 0 if no array has it, so that it can vary in a batch."""

    d: int = 0
    m: int = 0
    batch: int = 0  # samples in a minibatch; 0 for the population gradient
    classes: int = 0  # entries of the `Spectrum`; 0 for the spiked covariance
    init: str = "stiefel"  # or "gaussian", "given" for the user's (a0, b0, c0), or "matrix" for the user's W
    decays: bool = False  # weight_decay is not 0
    perturbs: bool = False  # perturbation is not 0
    compensated: bool = False  # steps are added to the weights by Kahan summation
    polar: str = "svd"  # the method of the polar factor
    schedule_fn: ScheduleFn | None = None
    rank: int = 1  # the teacher's rank
    strengths: int = 0  # entries of the `Teacher`; 0 at rank 1
    spread: int = 0  # rows of the `Spread`; 0 unless the teacher is spread
    loss: LossKind = LossKind.PLAIN
    samples: int = 0  # in the one training set; 0 if there is none

    @property
    def head(self) -> int:
        """Return the number of rows of W that are not in the bulk: the teacher's and the spike's."""
        return self.spread or self.rank + 1

    @property
    def roots(self) -> int:
        """Return the number of classes, if a reduction holds one singular value for each in a vector, and else 0."""
        return self.classes or self.strengths

    def classes_after(self, head: int) -> int:
        """Count the classes after the first `head`. Where no array lists them, the bulk is the only one."""
        return self.roots - head if self.roots else 1


class Spectrum(NamedTuple):
    """The eigenvalues of Q and their multiplicities, with one entry for each class, in canonical order."""

    eigenvalues: Float[Array, " classes"]
    counts: Float[Array, " classes"]


class Teacher(NamedTuple):
    """A teacher of rank above 1, with one entry for each class, in canonical order."""

    strengths: Float[Array, " classes"]  # κ; 0 for a class outside the teacher
    unit_strengths: Float[Array, " classes"]  # κ / ‖M*‖_F
    counts: Float[Array, " classes"]  # where d is traced, the bulk's is only that of the job's first cell

    def by_direction(self, rank: int) -> "Teacher":
        """Return this teacher with one entry for each direction w_j."""
        classes = class_of_each(self.counts, rank + 1)
        return Teacher(*(teacher_rows(x[classes], rank) for x in self))


class Spread(NamedTuple):
    """A spread teacher, in the axes of the head."""

    plane: Float[Array | np.ndarray, "head 2"]  # the unit vectors along w* and along the direction that b measures
    length: ScalarLike  # ‖w*‖


class TrainingSet(NamedTuple):
    """The standard normals behind a fixed set of samples. Runs with different covariances can share one."""

    whitened: Float[Array | np.ndarray, "d n"]
    label_noise: Float[Array | np.ndarray, " n"]


def teacher_rows(x: Float[Array, "rows *rest"], rank: int) -> Float[Array, "rank *rest"]:
    """Return the rows along the teacher's directions, of an array in canonical coordinates."""
    return x[:1] if rank == 1 else jnp.concatenate([x[:1], x[2 : rank + 1]])


def class_of_each(counts: Float[Array, " classes"], directions: int) -> Int[Array, " directions"]:
    """Return the index of the class that each of the first `directions` axes belongs to."""
    repeats = jnp.minimum(counts, directions).astype(int)
    return jnp.repeat(jnp.arange(counts.size), repeats, total_repeat_length=directions)


class Frame(NamedTuple):
    """An orthogonal map from canonical coordinates to those that an optimizer sees.

    At most one of its three representations is given. With none, it is the identity.
    """

    rotation: Float[Array | np.ndarray, "d d"] | None = None
    reflections: tuple[Float[Array, " d"], ...] = ()  # the unit normals of Householder reflections
    low_rank: tuple[Float[Array | np.ndarray, "d k"], Float[Array | np.ndarray, "k d"]] | None = None  # I − XY

    def from_canonical(self, x: Matrix) -> Matrix:
        for normal in reversed(self.reflections):
            x = _reflect(normal, x)
        if self.low_rank is not None:
            left, right = self.low_rank
            x = x - left @ (right @ x)
        return x if self.rotation is None else self.rotation @ x

    def to_canonical(self, x: Matrix) -> Matrix:
        for normal in self.reflections:
            x = _reflect(normal, x)
        if self.low_rank is not None:
            left, right = self.low_rank
            x = x - right.T @ (left.T @ x)
        return x if self.rotation is None else self.rotation.T @ x


CANONICAL = Frame()


def _reflect(normal: Float[Array, " d"], x: Matrix) -> Matrix:
    return x - 2 * jnp.outer(normal, normal @ x)


class SharedInputs(NamedTuple):
    """The traced arrays that all runs of a batch share. A field is None in a run that does not use it."""

    spectrum: Spectrum | None = None  # None for the spiked covariance
    seed: Seed = 0  # seeds the minibatches
    start: Float[Array, "rows m"] | None = None  # the random matrix that is scaled to the initial weights
    frame: Frame = CANONICAL
    # These two turn a reduced state into a dense W, as a cross-check needs.
    span: Float[Array | np.ndarray, "d-head rows"] | None = None  # maps a Gaussian start's compressed bulk to its rows
    right_rotation: Float[Array, "min(d,m) m"] | None = None
    teacher: Teacher | None = None  # None at rank 1
    spread: Spread | None = None
    training_set: TrainingSet | None = None


RandomInputs = dict[str, object]  # the fields of `SharedInputs` that are drawn from the seed, by name


def scheduled(params: RunParams, config: StaticConfig, index: Step) -> tuple[RunParams, ScalarLike]:
    """Return `params` with the learning rate of update `index` as its η, and the schedule's factor there."""
    if config.schedule_fn is None:
        return params, 1.0
    assert params.schedule_params is not None
    factor = config.schedule_fn.factor(params.schedule_params, index)
    return params._replace(eta=params.eta * factor), factor


def signed_perturbation(params: RunParams, index: Step) -> Scalar:
    """Return (−1)^k p, the size of the perturbation after update k.

    A constant sign would hardly excite a mode that flips at every step.
    """
    return jnp.where(index % 2 == 0, params.perturbation, -params.perturbation)


def random_key(seed: Seed) -> PRNGKeyArray:
    """Return the key of a seed, whatever generator the user has made the default."""
    return jax.random.key(seed, impl=GENERATOR)
