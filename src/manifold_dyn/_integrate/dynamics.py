"""What the time loop needs of an engine."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._model.cell import Cell, Form, Number, Scalar, Shared, Step
from .._model.observables import Observables
from .program import Cost


class Sample(NamedTuple):
    """At the weights of a state, on their minibatch."""

    loss: Scalar
    gradient: Float[Array, "rows columns"]
    key: Any = ()


class State(NamedTuple):
    weights: Any
    mass: Scalar  # carried so that XLA updates the weights in place; NaN after a divergence
    memory: Any = ()  # of the optimizer
    sample: Sample | None = None
    lost: Any = ()  # in a compensated run, what rounding has taken from the weights


class Dynamics(Protocol):
    """A hashable step rule. `problem` is whatever `prepare` makes of a cell."""

    @property
    def cost(self) -> Cost: ...

    @property
    def form(self) -> Form: ...

    def prepare(self, cell: Cell, shared: Shared) -> Any: ...

    def mass(self, problem: Any, weights: Any) -> Scalar:
        """As State.mass holds it."""

    def mass_limit(self, problem: Any) -> Number:
        """The mass of divergence, in the units of State.mass."""

    def draw(self, key: PRNGKeyArray) -> Any:
        """A minibatch."""

    def start(self, problem: Any, shared: Shared, minibatch: Any) -> State: ...

    def step(self, problem: Any, state: State, minibatch: Any, index: Step) -> State:
        """One update, counted from 0. The minibatch is the one for the weights that it arrives at."""

    def observe(self, problem: Any, state: State) -> Observables: ...


@runtime_checkable
class HasShortcuts(Protocol):
    """For native code, in which a step's every instruction counts."""

    def simplified(self, problem: Any) -> tuple[Bool[Array, ""], Any] | None:
        """Whether a simpler problem takes the very same steps, and that problem."""

    def squared_alignment(self, problem: Any, state: State) -> tuple[Scalar, Scalar]:
        """As a numerator and a denominator, which may overflow or vanish."""
