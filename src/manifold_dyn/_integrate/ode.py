"""The driver of every smooth flow, on diffrax.

An engine supplies the `Equation`, and `OdeSolve` is the `Program` that solves it. A `FlowMonitor` finds the events.
diffrax is slow to import, so other modules import this one only once a flow is asked for.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import ClassVar, Generic, NamedTuple, Protocol

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int8, PyTree

from .._model.events import NO_EVENTS, Events
from .._model.objective import Observables, safe_scale
from .._model.observers import Observer, observed_values
from .._model.parameters import RunParams, Scalar, SharedInputs
from .._status import DIVERGENCE_MASS, Status
from .dynamics import Problem
from .flow_events import FlowLog, FlowMonitor
from .lanes import Lanes
from .program import Capabilities, Cost, Probe, Values, numbered, with_status
from .rosenbrock import Time

# Default (rtol, atol) of a flow whose state is the entries of a matrix.
MATRIX_TOLERANCES = {"float64": (1e-10, 1e-14), "float32": (1e-5, 1e-6)}


class Equation(Protocol[Problem]):
    """An autonomous differential equation on an engine. It is hashable, as it is part of a program."""

    @property
    def capabilities(self) -> Capabilities: ...

    @property
    def cost(self) -> Cost: ...

    @property
    def in_logs(self) -> bool:
        """True if the state holds logarithms, whose absolute error is already a relative one."""

    def solver(self) -> diffrax.AbstractSolver: ...

    def prepare(self, params: RunParams, shared: SharedInputs) -> Problem:
        """Work out what stays the same throughout a cell's run."""

    def start(self, problem: Problem, shared: SharedInputs) -> PyTree:
        """Return the state at time 0."""

    def velocity(self, problem: Problem, y: PyTree) -> PyTree: ...

    def observe(self, problem: Problem, y: PyTree) -> Observables: ...

    def view(self, problem: Problem, y: PyTree) -> object:
        """Return the `View` of a state, for the functions of `observe`."""

    def weights(self, problem: Problem, y: PyTree) -> tuple[Array, ...]:
        """Return the weights of a state, in the units of W."""


class OdeCarry(NamedTuple):
    """All that a solve needs in order to go on."""

    y: PyTree
    status: Int8[Array, ""]
    log: FlowLog


@dataclass(frozen=True)
class OdeSolve:
    """The `Program` that solves an `Equation`, with one solve from each save point to the next.

    So every output is the end of a solver step and not an interpolation, and a failure costs a cell
    only its later times. diffrax's own list of output times would also put a host callback into the
    kernel, which could then not be exported.
    """

    flow: Equation[PyTree]
    rtol: float
    atol: float
    max_steps: int  # between two save points
    events: Events = NO_EVENTS
    probe: Probe[PyTree] | None = None
    has_jvp: bool = False  # it can be differentiated forwards, which diffrax cannot combine with events
    observers: tuple[Observer, ...] = ()
    discrete: ClassVar[bool] = False

    @property
    def monitor(self) -> FlowMonitor:
        return FlowMonitor(self.events)

    @property
    def capabilities(self) -> Capabilities:
        capabilities = self.flow.capabilities if self.probe is None else self.probe.capabilities
        return capabilities.with_observers(self.observers)

    @property
    def cost(self) -> Cost:
        return (self.flow.cost if self.probe is None else self.probe.cost).with_observers(self.observers)

    def init(self, params: RunParams, shared: SharedInputs, active: Bool[Array, ""], lanes: Lanes) -> OdeCarry:
        run = _CellFlow(self.flow, params, shared)
        y = self.flow.start(run.problem, shared)
        is_alive = active & (self.flow.observe(run.problem, y).mass <= DIVERGENCE_MASS)
        status = jnp.where(is_alive, jnp.int8(Status.FINISHED), jnp.int8(Status.DIVERGED))
        return OdeCarry(y, status, self.monitor.init(run, y, is_alive))

    def advance(
        self, params: RunParams, shared: SharedInputs, carry: OdeCarry, save_at: Float[Array, " saves+1"], lanes: Lanes
    ) -> tuple[OdeCarry, Values, Values]:
        carry, (_, values) = self.solve(params, shared, carry, save_at)
        return carry, values, self.monitor.times(_CellFlow(self.flow, params, shared), carry.log, carry.status)

    def solve(
        self, params: RunParams, shared: SharedInputs, carry: OdeCarry, save_at: Float[Array, " saves+1"]
    ) -> tuple[OdeCarry, tuple[PyTree, Values]]:
        """Return the last carry, and the states and the values at all save points but the first."""
        run = _CellFlow(self.flow, params, shared)
        probe = None if self.probe is None else self.probe.bind(run.problem, shared)
        controller = diffrax.PIDController if self.flow.in_logs else _ScaleFreeController

        def run_interval(carry: OdeCarry, interval: tuple[Scalar, Scalar]) -> tuple[OdeCarry, tuple[PyTree, Values]]:
            y, status, log = carry
            start, stop = interval
            running = status == int(Status.FINISHED)
            solver = run.solver
            if self.events:
                solver = _MonitoredSolver(solver, partial(self.monitor.update, run), log, start)
            solution = diffrax.diffeqsolve(
                run.term,
                solver,
                t0=jnp.zeros_like(stop),
                t1=jnp.where(running, stop - start, 0),
                dt0=None,
                y0=y,
                args=run.problem,
                saveat=diffrax.SaveAt(t1=True, solver_state=bool(self.events)),
                stepsize_controller=controller(self.rtol, self.atol, norm=_max_norm),
                max_steps=self.max_steps,
                throw=False,
                adjoint=diffrax.ForwardMode() if self.has_jvp else diffrax.RecursiveCheckpointAdjoint(),
            )
            if self.events:
                _, log = solution.solver_state
            arrived = jax.tree.map(lambda ys: ys[0], solution.ys)
            values = self.flow.observe(run.problem, arrived)._asdict()
            solved = (solution.result == diffrax.RESULTS.successful) & jnp.isfinite(values["loss"])
            status = jnp.where(running & ~solved, int(Status.FAILED), status)
            values |= observed_values(self.observers, partial(self.flow.view, run.problem, arrived))
            if probe is not None:
                values |= probe(arrived, stop, ())[0]
            y = jax.tree.map(lambda new, old: jnp.where(solved, new, old), arrived, y)
            return OdeCarry(y, status, log), (y, with_status(values, status))

        return lax.scan(run_interval, carry, (save_at[:-1], save_at[1:]))

    def weights(self, params: RunParams, shared: SharedInputs, carry: OdeCarry) -> tuple[Array, ...]:
        return self.flow.weights(self.flow.prepare(params, shared), carry.y)

    def named_state(self, carry: OdeCarry) -> Values:
        return numbered("iterate", carry.y) | {"status": carry.status} | self.monitor.named_state(carry.log)


class _CellFlow(Generic[Problem]):
    """An `Equation` bound to the traced inputs of one cell. It is the monitor's `Trajectory`."""

    def __init__(self, flow: Equation[Problem], params: RunParams, shared: SharedInputs) -> None:
        self._flow = flow
        self.params = params
        self.problem = flow.prepare(params, shared)
        self.solver = flow.solver()
        self.term = diffrax.ODETerm(lambda t, y, problem: flow.velocity(problem, y))

    def observe(self, y: PyTree) -> tuple[Observables, Observables]:
        return jax.jvp(partial(self._flow.observe, self.problem), (y,), (self._flow.velocity(self.problem, y),))

    def values_read(self, observers: Sequence[Observer], y: PyTree) -> tuple[Values, Values]:
        def values(y: PyTree) -> Values:
            observed = observed_values(observers, partial(self._flow.view, self.problem, y))
            return self._flow.observe(self.problem, y)._asdict() | observed

        return jax.jvp(values, (y,), (self._flow.velocity(self.problem, y),))

    def evolve(self, y: PyTree, duration: Scalar) -> PyTree:
        arguments = self.term, jnp.zeros_like(duration), duration, y, self.problem
        return self.solver.step(*arguments, self.solver.init(*arguments), False)[0]


class _MonitoredSolver(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """A solver that keeps a monitor's log in its state, which diffrax rolls back when it rejects a step."""

    solver: diffrax.AbstractSolver  # type: ignore[misc]  # equinox declares it as an abstract class variable
    update: Callable[[FlowLog, Scalar, Scalar, PyTree, PyTree], FlowLog]
    log: FlowLog
    origin: Scalar  # the time that this solve calls 0
    term_structure: ClassVar = diffrax.ODETerm

    @property
    def interpolation_cls(self) -> Callable[..., diffrax.AbstractLocalInterpolation]:  # type: ignore[override]
        return self.solver.interpolation_cls

    def order(self, terms: PyTree) -> int | None:
        return self.solver.order(terms)

    def init(self, terms: PyTree, t0: Time, t1: Time, y0: PyTree, args: PyTree) -> tuple[PyTree, FlowLog]:
        return self.solver.init(terms, t0, t1, y0, args), self.log

    def func(self, terms: PyTree, t0: Time, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.func(terms, t0, y0, args)

    def step(
        self,
        terms: PyTree,
        t0: Time,
        t1: Time,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: PyTree,
    ) -> tuple[PyTree, PyTree, PyTree, tuple[PyTree, FlowLog], diffrax.RESULTS]:
        inner, log = solver_state
        y1, error, dense, inner, result = self.solver.step(terms, t0, t1, y0, args, inner, made_jump)
        return y1, error, dense, (inner, self.update(log, self.origin + t0, jnp.asarray(t1 - t0), y0, y1)), result


class _ScaleFreeController(diffrax.PIDController):
    """Takes atol relative to the largest entry. A start of 1e-40 would otherwise have no error control."""

    def adapt_step_size(
        self,
        t0: Time,
        t1: Time,
        y0: PyTree,
        y1_candidate: PyTree,
        args: PyTree,
        y_error: PyTree,
        error_order: Time,
        controller_state: PyTree,
    ) -> PyTree:
        size = safe_scale(_max_norm(y0))
        y0, y1_candidate, y_error = jax.tree.map(lambda y: y / size, (y0, y1_candidate, y_error))
        return super().adapt_step_size(t0, t1, y0, y1_candidate, args, y_error, error_order, controller_state)


def _max_norm(error: PyTree) -> Scalar:
    """Return the largest magnitude in a tree. A mean would let a million bulk roots hide the error of the signal."""
    return reduce(jnp.maximum, (jnp.max(jnp.abs(leaf)) for leaf in jax.tree.leaves(error)))
