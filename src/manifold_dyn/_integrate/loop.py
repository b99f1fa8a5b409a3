"""The time loop of every discrete algorithm, on every engine and backend.

    carry = init()
    for each save point:
        until it is reached, or no cell of the tile is running:
            run a block of steps
            check the events
            if the block ended where it began, skip the whole cycles that are left
        record

`Stepper` is that loop as a `Program`. An engine supplies the step (`Dynamics`), a `StepMonitor` finds the events, and a
backend may replace the plain `BlockRunner` by one that suits its compiler (`_backends/blocks.py`).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, PyTree

from .._model.events import NO_EVENTS, Events
from .._model.observers import Observer
from .._model.parameters import RunParams, Scalar, SharedInputs, Step
from .._status import Status
from .dynamics import CellRun, Dynamics, Problem, State, recorded_values
from .lanes import Lanes, trees_differ
from .program import Capabilities, Cost, Probe, Values, numbered, with_status
from .step_events import StepLog, StepMonitor

# This number has many divisors, so one comparison of a block's two ends finds any cycle of period 1 to 6.
# It is even, so a perturbation comes back with the same sign.
BLOCK_STEPS = 60


class LoopCarry(NamedTuple):
    """All that a run needs in order to go on."""

    state: State
    log: StepLog  # of the events so far
    aux: PyTree = ()  # of the probe


Interval = tuple[Step, Step]  # from one save point to the next


@dataclass(frozen=True)
class Stepper(Generic[Problem]):
    """The `Program` that runs a `Dynamics` through the time loop."""

    dynamics: Dynamics[Problem]
    events: Events = NO_EVENTS
    probe: Probe[Problem] | None = None
    may_stand_still: bool = False  # the algorithm is a user's, which may have a warm-up of its own or skip updates
    observers: tuple[Observer, ...] = ()
    discrete: ClassVar[bool] = True

    @property
    def monitor(self) -> StepMonitor:
        return StepMonitor(self.events, self.may_stand_still)

    @cached_property
    def capabilities(self) -> Capabilities:
        capabilities = self.dynamics.capabilities if self.probe is None else self.probe.capabilities
        return capabilities.with_observers(self.observers)

    @cached_property
    def cost(self) -> Cost:
        cost = (self.dynamics.cost if self.probe is None else self.probe.cost).with_observers(self.observers)
        if not self.capabilities.is_elementwise:
            return cost
        # A check takes about as long as an elementwise step, and is negligible beside any other.
        return cost._replace(seconds=cost.seconds * (1 + self.monitor.checks_per_step))

    def init(self, params: RunParams, shared: SharedInputs, active: Bool[Array, ""], lanes: Lanes) -> LoopCarry:
        run = CellRun.prepare(self.dynamics, params, shared, active, lanes)
        state = lanes.call_if(active, self.dynamics.start, run.problem, shared, run.minibatch(0))
        log = self.monitor.init(run, state)
        aux = () if self.probe is None else self.probe.init_aux(run.problem, shared, state)
        return LoopCarry(state._replace(mass=jnp.where(active, state.mass, jnp.nan)), log, aux)

    def advance(
        self, params: RunParams, shared: SharedInputs, carry: LoopCarry, save_at: Int32[Array, " saves+1"], lanes: Lanes
    ) -> tuple[LoopCarry, Values, Values]:
        run_interval = self._build_interval(params, shared, carry, lanes)
        carry, values = lax.scan(run_interval, carry, (save_at[:-1], save_at[1:]))
        return carry, values, self.event_times(carry)

    def _build_interval(
        self, params: RunParams, shared: SharedInputs, carry: LoopCarry, lanes: Lanes
    ) -> Callable[[LoopCarry, Interval], tuple[LoopCarry, Values]]:
        """Return the function that takes a carry to the next save point, and records the values there."""
        run = CellRun.prepare(self.dynamics, params, shared, ~jnp.isnan(carry.state.mass), lanes)
        loop = TimeLoop(run, self.monitor, lanes.block_runner or BlockRunner())
        probe = None if self.probe is None else self.probe.bind(run.problem, shared)

        def run_interval(carry: LoopCarry, interval: Interval) -> tuple[LoopCarry, Values]:
            start, stop = interval
            aux = carry.aux
            state, log, _ = loop.block_runner.run_interval(loop, start, stop, carry._replace(aux=()))
            values = recorded_values(run.observe(state), state) | run.observed_values(self.observers, state)
            if probe is not None:
                probed, aux = probe(state, stop, aux)
                values |= probed
            status = jnp.where(run.is_alive(state), int(Status.FINISHED), int(Status.DIVERGED))
            return LoopCarry(state, log, aux), with_status(values, status)

        return run_interval

    def run_tile_interval(
        self, lanes: Lanes, params: RunParams, shared: SharedInputs, carry: LoopCarry, interval: Interval
    ) -> tuple[LoopCarry, Values]:
        """Take all cells of a tile to the next save point, for a backend that loops over the save points itself."""

        def of_one_cell(params: RunParams, carry: LoopCarry) -> tuple[LoopCarry, Values]:
            return self._build_interval(params, shared, carry, lanes)(carry, interval)

        return lanes.map(of_one_cell)(params, carry)

    def event_times(self, carry: LoopCarry) -> Values:
        """Return the step of each event so far, or −1."""
        return self.monitor.times(carry.log, carry.state)

    def weights(self, params: RunParams, shared: SharedInputs, carry: LoopCarry) -> tuple[Array, ...]:
        return self.dynamics.weights(self.dynamics.prepare(params, shared), carry.state)

    def named_state(self, carry: LoopCarry) -> Values:
        state = carry.state
        named = numbered("iterate", state.weights) | {"mass": state.mass}
        named |= numbered("optimizer", state.memory) | numbered("compensation", state.compensation)
        if state.sample is not None:
            named |= {"minibatch/loss": state.sample.loss, "minibatch/gradient": state.sample.gradient}
            named |= numbered("minibatch/key", state.sample.key)
        return named | self.monitor.named_state(carry.log)


class Position(NamedTuple):
    """Where a tile stands between two blocks."""

    step: Step
    stop: Step  # the next save point
    carry: LoopCarry


@dataclass(frozen=True)
class TimeLoop(Generic[Problem]):
    """The loop between two save points, for one cell of a tile."""

    run: CellRun[Problem]
    monitor: StepMonitor
    block_runner: "BlockRunner"

    def run_blocks(self, start: Step, stop: Step, carry: LoopCarry) -> LoopCarry:
        """Run blocks from step `start` until `stop`, or until no cell of the tile is running."""

        def is_unfinished(at: Position) -> Bool[Array, ""]:
            return (at.step < at.stop) & self.run.lanes.any(self.run.is_running(at.carry.state, at.step))

        return lax.while_loop(is_unfinished, self.next_block, Position(start, stop, carry)).carry

    def next_block(self, at: Position) -> Position:
        """Run one block of steps, check the events at its end, and skip whole cycles."""
        run, monitor = self.run, self.monitor
        start, stop, before = at

        length, after = self.block_runner.run_block(
            self, start, jnp.minimum(self.block_runner.steps, stop - start), before
        )
        end = start + length

        own_end = end if run.params.last_step is None else jnp.minimum(end, run.params.last_step)
        after = after._replace(log=monitor.check(run, after.log, own_end, after.state))

        if run.dynamics.config.batch:  # with fresh minibatches nothing repeats
            return Position(end, stop, after)
        running = run.is_running(after.state, end)
        skipped = self._steps_in_whole_cycles(at, end, after, running)
        return Position(end + skipped, stop, after._replace(log=monitor.skip(after.log, start, skipped * running)))

    def step(self, index: Step, carry: LoopCarry, count: Step | None = None) -> LoopCarry:
        """Take update `index` and show it to the monitor.

        With a `count`, take so many updates in an inner loop. The monitor sees them as one, so a count above 1 is right
        only while it has nothing to find.
        """
        run = self.run
        current = carry.state, carry.state.mass
        current = run.step(index, current) if count is None else lax.fori_loop(index, index + count, run.step, current)
        state = run.mark_diverged(*current)
        return LoopCarry(state, self.monitor.update(run, carry.log, index, carry.state, state))

    def _steps_in_whole_cycles(self, began: Position, end: Step, after: LoopCarry, running: Bool[Array, ""]) -> Step:
        """Count the steps that need not be taken: at a steady rate, a state that has come back keeps coming back."""
        run, period = self.run, self.block_runner.steps
        start, horizon, before = began
        changed = trees_differ(
            (before.state, self.monitor.progress(before.log)), (after.state, self.monitor.progress(after.log))
        )
        any_changed = run.lanes.any(running & changed)
        if (schedule_fn := run.dynamics.config.schedule_fn) is not None:
            assert run.params.schedule_params is not None
            steady_until = schedule_fn.steady_until(run.params.schedule_params, start)
            horizon = jnp.minimum(horizon, run.earliest(steady_until, running))
        if run.params.last_step is not None:
            horizon = jnp.minimum(horizon, run.earliest(run.params.last_step, running))
        left = jnp.where(any_changed | (end - start < period), end, jnp.maximum(horizon, end)) - end
        return left - left % max(1, period)


@dataclass(frozen=True)
class BlockRunner:
    """The plain way to run a block of steps, against which the tests check the others.

    Each backend overrides whichever level its compiler needs done otherwise.
    """

    steps: int = BLOCK_STEPS  # in a whole block

    def run_interval(self, loop: TimeLoop[Problem], start: Step, stop: Step, carry: LoopCarry) -> LoopCarry:
        """Take the carry from one save point to the next."""
        return loop.run_blocks(start, stop, carry)

    def run_block(self, loop: TimeLoop[Problem], start: Step, length: Step, carry: LoopCarry) -> tuple[Step, LoopCarry]:
        """Run at most `length` steps, and no cell past its own last one. Return the steps run and the new carry."""
        run, last = loop.run, loop.run.params.last_step
        if last is None:
            return length, self.run_steps(loop, start, length, carry)
        # The block stops where the next cell ends, and the cells that have ended keep their carry.
        length = jnp.minimum(length, run.earliest(last, run.is_running(carry.state, start)) - start)
        return length, jax.tree.map(partial(jnp.where, start < last), self.run_steps(loop, start, length, carry), carry)

    def run_steps(self, loop: TimeLoop[Problem], start: Step, length: Step, carry: LoopCarry) -> LoopCarry:
        """Run exactly `length` steps in every lane."""
        return lax.fori_loop(start, start + length, loop.step, carry)

    def single_step(self, run: CellRun[Problem], index: Step, current: tuple[State, Scalar]) -> tuple[State, Scalar]:
        """Take one step outside any block, so that it rounds as it would within one."""
        return run.step(index, current)
