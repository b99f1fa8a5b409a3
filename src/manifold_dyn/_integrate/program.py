"""The interface between an integrator and the backends that compile it.

A `Program` simulates one cell, as `init` and `advance` over a carry. `_execution/routing.py` builds one from an engine,
and `_backends` map it over batches of cells. A program also states its `Capabilities` and estimates its `Cost`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int8, PyTree, Real, Shaped

from .._model.observers import Observer
from .._model.parameters import RandomInputs, RunParams, SharedInputs
from .._model.start import Layout
from .._status import Status
from .lanes import Lanes

Carry = TypeVar("Carry")
Problem_contra = TypeVar("Problem_contra", contravariant=True)

Values = dict[str, Shaped[Array, "..."]]  # by the name of the result's variable, or by the key in a saved state
Recorder = Callable[[PyTree, Real[Array, ""], PyTree], tuple[Values, PyTree]]  # (state, time, aux) -> (values, aux)

LAUNCH_SECONDS = 5e-6  # a guess at launching one kernel on a GPU
SOLVE_SECONDS = 0.2  # a guess at all the launches and waits of an adaptive solve there


class Capabilities(NamedTuple):
    """Exact facts about a program, which decide the backends that can compile it and how its cells may be batched."""

    scalar: bool = False  # the state is a few scalars, and a step is elementwise arithmetic
    vector_length: int = 0  # if not 0, a step is elementwise arithmetic on a vector of so many roots, and sums over it
    vectorisable: bool = True  # several cells may run under one vmap; a step that calls back to the host may not
    has_long_step: bool = False  # of hundreds of operations, on which Pallas's compilers take minutes or fail

    @property
    def is_elementwise(self) -> bool:
        """Whether a step is elementwise arithmetic, on scalars or on a vector, and so holds no matrix."""
        return self.scalar or self.vector_length > 0

    def with_observers(self, observers: Sequence[Observer]) -> "Capabilities":
        """Return what is left of these capabilities in a program that also evaluates the observers."""
        if all(observer.is_arithmetic for observer in observers):
            return self
        return Capabilities(vectorisable=self.vectorisable and not any(observer.calls_out for observer in observers))


class Cost(NamedTuple):
    """Estimates of the time and memory of one cell. They size batches and chunks, and never enter a result."""

    seconds: float  # on one CPU core, for a step or for a whole flow
    numbers: int  # in the state
    workspace: int  # numbers held at the peak of a step
    shared: int = 0  # numbers in a minibatch, which a tile holds once
    latency: float = 30 * LAUNCH_SECONDS  # the least time of that step or flow on an accelerator, however few the cells
    recorded: int = 0  # numbers at each save point, beside the observables

    def with_observers(self, observers: Sequence[Observer]) -> "Cost":
        """Return the cost of a program that also records the observers."""
        return self._replace(recorded=self.recorded + len(observers))


class Program(Protocol[Carry]):
    """An integrator for one cell. It is hashable, and equal programs share their compiled code."""

    @property
    def capabilities(self) -> Capabilities: ...

    @property
    def cost(self) -> Cost: ...

    @property
    def discrete(self) -> bool:
        """True if the save points are steps, after any of which a run can resume; False if they are a flow's times."""

    def __hash__(self) -> int: ...

    def init(self, params: RunParams, shared: SharedInputs, active: Bool[Array, ""], lanes: Lanes) -> Carry:
        """Return the carry at step 0. A cell that is not active only pads its tile."""

    def advance(
        self, params: RunParams, shared: SharedInputs, carry: Carry, save_at: Real[Array, " saves+1"], lanes: Lanes
    ) -> tuple[Carry, Values, Values]:
        """Integrate from `save_at[0]`, where the carry stands, through the other save points.

        Return the last carry, the values at each of those points, and the times of the events so far. An event that has
        not happened has a negative time, or NaN.
        """

    def weights(self, params: RunParams, shared: SharedInputs, carry: Carry) -> tuple[Array, ...]:
        """Return the weights in a carry, in the engine's coordinates and in the units of W."""

    def named_state(self, carry: Carry) -> Values:
        """Return every array of the carry under the key that it has in a saved state."""


class Probe(Protocol[Problem_contra]):
    """A hashable recorder of further values at each save point, such as a cross-check's errors."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the values that it records."""

    @property
    def capabilities(self) -> Capabilities:
        """The capabilities of a run with this probe."""

    @property
    def cost(self) -> Cost:
        """The cost of a run with this probe."""

    def random_inputs(self, seed: int, layout: Layout) -> RandomInputs:
        """Draw the fields of `SharedInputs` that the probe needs."""

    def init_aux(self, problem: Problem_contra, shared: SharedInputs, state: PyTree) -> PyTree:
        """Return the first `aux`, which the probe carries from one save point to the next."""

    def bind(self, problem: Problem_contra, shared: SharedInputs) -> Recorder:
        """Return the function that records the values of one cell."""


def numbered(prefix: str, tree: PyTree) -> Values:
    """Return the leaves of a tree under the keys "prefix/0", "prefix/1" and so on, for a saved state."""
    return {f"{prefix}/{index}": leaf for index, leaf in enumerate(jax.tree.leaves(tree))}


def with_status(values: Values, status: Int8[Array, "..."]) -> Values:
    """Add the status to the values, and replace them by NaN unless it is FINISHED."""
    masked = {name: jnp.where(status == int(Status.FINISHED), x, jnp.nan) for name, x in values.items()}
    return masked | {"status": status.astype(jnp.int8)}


def matrix_seconds(multiplications: float, entries: float) -> float:
    """Estimate the CPU time of a step that makes some matrix products and a few passes over a matrix."""
    return 1e-5 + multiplications * 5e-11 + entries * 5e-9


def matrix_latency(products: float) -> float:
    """Estimate an accelerator's latency for a step whose update takes so many matrix products."""
    return LAUNCH_SECONDS * (15 + 6 * products)


def gram_cost(cost: Cost, rows: int, columns: int) -> Cost:
    """Add to a cost the two square matrices that Shampoo keeps and factors."""
    squares = rows**2 + columns**2
    cubes = rows**3 + columns**3
    return cost._replace(seconds=cost.seconds + matrix_seconds(25 * cubes, 0), workspace=cost.workspace + 4 * squares)


def matrix_copies(memory: float) -> float:
    """Estimate the copies of W that a step holds if its optimizer keeps `memory` of them, as XLA allots on a GPU."""
    return 6 + 3 * memory
