"""The inputs of a compiled run, split by whether changing one needs another compilation."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int32, PRNGKeyArray, UInt32

from .frame import CANONICAL, Frame
from .schedules import Course
from .teacher import Teacher

Scalar = Float[Array, ""]
Step = Int32[Array, ""]
Number = Any  # a Scalar, or a Python constant that XLA folds away
Drawn = Any  # a matrix from the seed, or None in a run that does not use it

GENERATOR = "threefry2x32"


class Cell(NamedTuple):
    """The traced numbers of one run. A batch holds one array of each."""

    d: Number
    lam: Number = 0.0
    eta: Number = 1.0
    rho0: Number = 0.01
    m: Number = 1.0
    overlap: Number = 0.0
    noise: Number = 0.0
    weight_decay: Number = 0.0
    perturbation: Number = 0.0
    delta: Number = 0.05
    epsilon: Number = 0.25
    a0: Number = 0.0
    b0: Number = 0.0
    c0: Number = 0.0
    own: tuple[Number, ...] = ()  # the traced settings of the algorithm, in the order of its fields
    ramp: Any = None  # the Ramp of its schedule, if it has one
    levels: tuple[Number, ...] = ()  # the numbers in its targets
    last_step: Number = None  # if the cells of its job end at different steps
    rank: Number = None  # of the teacher, if it is above 1
    bulk: Number = None  # then d − rank − 1, which float32 could not work out

    @property
    def bulk_size(self) -> Number:
        """The directions that c is the mean over."""
        return self.d - 2 if self.bulk is None else self.bulk


class Spectrum(NamedTuple):
    """Eigenvalues of Q: w*'s, the largest off the teacher, those of the further w_j, then the distinct others."""

    eigenvalues: Float[Array, " classes"]
    counts: Float[Array, " classes"]


class Shared(NamedTuple):
    """What the cells of a batch have in common."""

    spectrum: Spectrum | None = None  # None for the spiked covariance
    seed: UInt32[Array, ""] | np.uint32 | int = 0  # of the minibatches
    start: Drawn = None  # the random matrix that the start scales
    frame: Frame = CANONICAL
    # For a cross-check: the span of a Gaussian start's bulk, and the rotation that makes a lifted W dense.
    span: Drawn = None  # (d − head, m)
    turn: Drawn = None  # (min(d, m), m)
    teacher: Teacher | None = None  # None at rank 1


@dataclass(frozen=True)
class Form:
    """The choices that shape the compiled program. A size is 0 where no array has it."""

    d: int = 0
    m: int = 0
    batch: int = 0  # 0 for the population gradient
    classes: int = 0  # entries of the Spectrum; 0 for the spiked covariance
    init: str = "stiefel"  # or "gaussian", or "given" for the user's (a0, b0, c0)
    decays: bool = False
    perturbs: bool = False
    compensated: bool = False  # what rounding takes from a step is kept, and added to the next
    polar: str = "svd"
    course: Course | None = None  # of its schedule
    rank: int = 1  # of the teacher
    strengths: int = 0  # entries of the Teacher; 0 at rank 1

    @property
    def head(self) -> int:
        """The rows of W along the teacher and the spike. Under the spiked covariance all others are alike."""
        return self.rank + 1

    @property
    def roots(self) -> int:
        """Of a reduction whose bulk is a vector, and else 0."""
        return self.classes or self.strengths


def scheduled(cell: Cell, form: Form, index: Step) -> tuple[Cell, Number]:
    """The cell with the rate of this update for its η, and the factor between the two."""
    if form.course is None:
        return cell, 1.0
    factor = form.course.factor(cell.ramp, index)
    return cell._replace(eta=cell.eta * factor), factor


def kick(cell: Cell, index: Step) -> Scalar:
    """(−1)^k p, after update k. A constant sign would leave a mode that flips at every step almost unexcited."""
    return jnp.where(index % 2 == 0, cell.perturbation, -cell.perturbation)


def random_key(seed: UInt32[Array, ""] | np.uint32 | int) -> PRNGKeyArray:
    """Return the key of a seed, whatever generator the user has made the default."""
    return jax.random.key(seed, impl=GENERATOR)
