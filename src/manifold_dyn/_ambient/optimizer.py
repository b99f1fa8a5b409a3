"""Calling an optax optimizer, whatever it asks for beside the gradient."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from .._model.cell import Cell, Form, Scalar
from .._model.geometry import Matrix
from .._traits import Traits

if TYPE_CHECKING:
    from optax import GradientTransformation

# optax has no way to ask an optimizer for its extra arguments, and some refuse those that they do not know.
# These sets are tried in order.
EXTRA_ARGUMENTS = (
    ("value", "grad", "value_fn"),  # line searches, Polyak's step, MoMo, and all that need none
    ("grad_fn",),  # SAM
    ("value", "grad", "value_fn", "grad_fn", "obj_fn"),  # Sophia, and chains of several
    ("obj_fn",),
    ("value",),
    (),
)


class Optimizer(Protocol):
    """A hashable algorithm in its optax form."""

    @property
    def traits(self) -> Traits: ...

    @property
    def extra_arguments(self) -> tuple[str, ...]: ...

    @property
    def reads_eta(self) -> bool:
        """Whether an update takes the η that it was built with. If not, a schedule scales the update."""

    def build(self, cell: Cell, form: Form) -> "GradientTransformation": ...


class Objective(NamedTuple):
    """The loss of one step, on its minibatch if it has one."""

    loss: Scalar
    gradient: Matrix
    elsewhere: Callable[[Matrix], tuple[Scalar, Matrix]]  # both, at other weights

    @classmethod
    def stand_in(cls, w: Matrix) -> "Objective":
        """For tracing an optimizer by itself."""
        return cls(jnp.sum(w**2), 2 * w, lambda w: (jnp.sum(w**2), 2 * w))


def propose(
    optimizer: Optimizer, cell: Cell, form: Form, w: Matrix, memory: Any, objective: Objective
) -> tuple[Matrix, Any]:
    """What to add to W, and the new memory."""
    import optax

    def loss_at(w: Matrix) -> Scalar:
        return objective.elsewhere(w)[0]

    offered = {
        "value": objective.loss,
        "grad": objective.gradient,
        "value_fn": loss_at,
        "obj_fn": loss_at,
        "grad_fn": lambda w, _: objective.elsewhere(w)[1],
    }
    built = optax.with_extra_args_support(optimizer.build(cell, form))
    return built.update(objective.gradient, memory, w, **{name: offered[name] for name in optimizer.extra_arguments})


def fresh_memory(optimizer: Optimizer, cell: Cell, form: Form, w: Matrix) -> Any:
    """With the types that it has after an update, since those of a compiled loop cannot change."""
    memory = optimizer.build(cell, form).init(w)
    if not jax.tree.leaves(memory):
        return memory
    later = jax.eval_shape(lambda: propose(optimizer, cell, form, w, memory, Objective.stand_in(w))[1])

    def like(leaf: Any, wanted: jax.ShapeDtypeStruct) -> Any:
        return jnp.broadcast_to(jnp.asarray(leaf, wanted.dtype), wanted.shape)

    return jax.tree.map(like, memory, later)
