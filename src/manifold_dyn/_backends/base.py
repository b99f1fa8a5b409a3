"""The interface between `_execution/job.py` and a backend, and the tracing that backends share.

To add a backend, write a class that implements `Backend`, and give it a line in `selection.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Protocol, Self, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, PyTree, Shaped

from .._integrate.lanes import Lanes
from .._integrate.program import Program, Values
from .._model.parameters import RunParams, SharedInputs
from .batching import BatchPlan, Call, Work

Arrays = dict[str, Shaped[np.ndarray, "..."]]  # on the host, by the name of the result's variable
Operand = TypeVar("Operand")  # what stands for an array while a backend goes through a jaxpr

CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # primitives, and the parameter that holds the callee
# These change no number, only the shape that it has in the trace.
IDENTITIES = {"broadcast_in_dim", "reshape", "squeeze", "reshard", "copy", "stop_gradient"}


class Unsupported(NotImplementedError):
    """A program is beyond a known limit of a backend. The message names what it has that the backend lacks."""


@dataclass(frozen=True)
class KernelSpec:
    """A program, and all else that a backend has to know before it meets a batch. It is the key of compiled code."""

    program: Program[PyTree]
    params: RunParams  # with the dtype of each number in its place
    dtype: str
    devices: tuple[jax.Device, ...]
    platform: str  # that the kernels are shaped for; tests give a CPU an accelerator's
    example: RunParams = field(compare=False)  # of one cell, for `self_check.py`
    prefers_quick_compile: bool = False  # the compiler's full effort would cost more time than it saves

    def param_shapes(self, cells: int) -> RunParams:
        """Return the shapes and dtypes of the parameters of so many cells."""
        return jax.tree.map(lambda dtype: jax.ShapeDtypeStruct((cells,), dtype), self.params)


class Backend(Protocol):
    """A compiled program, which runs on batches.

    The first axis of all arrays is over the cells of a batch, and values are over (cell, save point).
    If the lanes have seeds of their own, the first axis of the arrays in `shared` is over the seeds of the batch.
    A parameter that is the same in all cells comes as an array with a stride of 0. NumPy must be able to read the
    leaves of a carry, and a restored carry comes back as NumPy arrays.

    The constructor takes a `KernelSpec` and its program. It declines one that is beyond a known limit by raising
    `Unsupported`, then or when it first traces. `selection.py` then takes XLA, as it does with a warning after any
    other error. On a CPU, flush subnormal numbers to zero as XLA does, or a decaying state will hide a cycle.
    """

    name: ClassVar[str]  # in the attribute `backend` of a result

    def with_program(self, program: Program[PyTree]) -> Self:
        """Return a backend that shares this one's compiled code, but traces `program` for whatever it still lacks.

        The two programs are equal, but a user's function in the earlier one may read a variable that has since changed.
        """

    def batch_plan(self, work: Work) -> BatchPlan:
        """Decide how the cells are cut into batches, and their run into calls."""

    def init(self, lanes: Lanes, params: RunParams, shared: SharedInputs, active: Bool[np.ndarray, " cells"]) -> PyTree:
        """Run `Program.init` on a batch."""

    def advance(
        self, lanes: Lanes, params: RunParams, shared: SharedInputs, carry: PyTree, call: Call, into: Arrays
    ) -> tuple[PyTree, Values, Values]:
        """Run `Program.advance` on a batch. This may overwrite the carry, and return values in the arrays of `into`."""


class Traced(NamedTuple):
    """The jaxpr of a function, without the operations and inputs that no output needs."""

    jaxpr: ClosedJaxpr
    used: list[bool]  # for each leaf of the arguments, whether the jaxpr takes it
    shapes: PyTree  # of the result

    def result(self, leaves: Sequence[Array]) -> PyTree:
        """Arrange the jaxpr's outputs as the function's result."""
        return jax.tree.unflatten(jax.tree.structure(self.shapes), leaves)


def trace(function: Callable[..., PyTree], *arguments: PyTree) -> Traced:
    """Trace a function, and remove its dead code."""
    # JAX means to deprecate this, so each caller has a way to do without.
    from jax.interpreters.partial_eval import dce_jaxpr

    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    jaxpr, used = dce_jaxpr(traced.jaxpr, [True] * len(traced.jaxpr.outvars))
    return Traced(ClosedJaxpr(jaxpr, traced.consts), used, shapes)


def interpret(
    closed: ClosedJaxpr,
    inputs: Sequence[Operand],
    constant: Callable[[ArrayLike, np.dtype], Operand],
    apply: Callable[[JaxprEqn, list[Operand]], Sequence[Operand]],
) -> list[Operand]:
    """Go through a jaxpr with a backend's own `constant` and `apply`, and return its outputs."""
    jaxpr = closed.jaxpr

    def of_number(number: ArrayLike, var: Var | Literal) -> Operand:
        if np.ndim(number):
            raise Unsupported("a table of constants")
        return constant(number, aval_of(var).dtype)

    def read(var: Var | Literal) -> Operand:
        return of_number(var.val, var) if isinstance(var, Literal) else values[var]

    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values |= {var: of_number(x, var) for var, x in zip(jaxpr.constvars, closed.consts, strict=True)}
    for equation in jaxpr.eqns:
        values |= zip(equation.outvars, apply(equation, list(map(read, equation.invars))), strict=True)
    return list(map(read, jaxpr.outvars))


def aval_of(var: Var | Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, var.aval)
