"""The backends' ways to run a block of steps of the time loop.

Each gives the results of the plain `BlockRunner` in `_integrate/loop.py`, written as one compiler likes best:

- `VariableBlocks`, for XLA on a CPU and for Pallas: loops are as long as they need to be.
- `FixedBlocks`, for XLA on an accelerator: loops have a length that is known when they are compiled.
- `RegisterBlocks`, for native code: as few numbers and instructions as possible.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._integrate.dynamics import CellRun, HasShortcuts, Problem, State
from .._integrate.loop import BlockRunner, LoopCarry, Position, TimeLoop
from .._integrate.step_events import HitTimes
from .._model.events import Events
from .._model.parameters import RunParams, Scalar, Step

_DOUBT = 32  # machine epsilons: more than the exact and the squared test of the alignment can differ by
# These stand in the place of a count of steps within one block.
_IN_DOUBT = -1.0
_NOT_YET = 1e6


@dataclass(frozen=True)
class VariableBlocks(BlockRunner):
    """Takes single steps while some cell has an event to find, and otherwise the whole block in one inner loop."""

    def run_steps(self, loop: TimeLoop[Problem], start: Step, length: Step, carry: LoopCarry) -> LoopCarry:
        run, monitor = loop.run, loop.monitor
        if not monitor.checks_per_step:
            return loop.step(start, carry, length)
        has_events_to_find = monitor.awaits_a_stage(carry.log) | bool(monitor.events.targets)
        # Every step goes through the same inner loop, or a run with events could round unlike one without.
        count = jnp.where(run.lanes.any(run.is_alive(carry.state) & has_events_to_find), 1, length)
        return lax.fori_loop(0, length // count, lambda k, carry: loop.step(start + k, carry, count), carry)

    def single_step(self, run: CellRun[Problem], index: Step, current: tuple[State, Scalar]) -> tuple[State, Scalar]:
        return lax.fori_loop(index, index + 1, run.step, current)  # the loop keeps XLA from fusing it with other work


@dataclass(frozen=True)
class FixedBlocks(BlockRunner):
    """Always computes `steps` steps, and drops those past the end of the block.

    A GPU runs a loop of known length by itself, but asks the host at each iteration of any other.
    """

    spans_interval: bool = False  # one block reaches from any save point to the next
    unroll: int = 1

    def run_interval(self, loop: TimeLoop[Problem], start: Step, stop: Step, carry: LoopCarry) -> LoopCarry:
        if self.spans_interval:
            return loop.next_block(Position(start, stop, carry)).carry
        return loop.run_blocks(start, stop, carry)

    def run_block(self, loop: TimeLoop[Problem], start: Step, length: Step, carry: LoopCarry) -> tuple[Step, LoopCarry]:
        last = loop.run.params.last_step
        # Inside the loop, this sum would be a kernel launch.
        end = start + length if last is None else jnp.minimum(start + length, last)

        def masked_step(current: tuple[Step, LoopCarry], _: None) -> tuple[tuple[Step, LoopCarry], None]:
            index, carry = current
            carry = jax.tree.map(partial(jnp.where, index < end), loop.step(index, carry), carry)
            return (index + 1, carry), None

        # This adds a zero for each lane, so that XLA keeps a counter in each. A shared one costs a launch a step.
        first = start + (carry.state.mass < 0) if self.unroll > 1 else start
        (_, carry), _ = lax.scan(masked_step, (first, carry), length=self.steps, unroll=self.unroll)
        return length, carry


@dataclass(frozen=True)
class RegisterBlocks(BlockRunner):
    """Has a loop of its own for each situation, and runs those that do not apply for zero steps.

    That needs every compiled copy of a step to give the same bits, which only native code promises.
    """

    def run_interval(self, loop: TimeLoop[Problem], start: Step, stop: Step, carry: LoopCarry) -> LoopCarry:
        run = loop.run
        simplified = run.dynamics.simplified(run.problem) if isinstance(run.dynamics, HasShortcuts) else None
        if simplified is None:
            return loop.run_blocks(start, stop, carry)
        is_the_same, problem = simplified
        switch = jnp.where(run.lanes.any(~is_the_same), stop, start)
        carry = loop.run_blocks(start, switch, carry)
        return replace(loop, run=replace(run, problem=problem)).run_blocks(switch, stop, carry)

    def run_steps(self, loop: TimeLoop[Problem], start: Step, length: Step, carry: LoopCarry) -> LoopCarry:
        run, monitor = loop.run, loop.monitor
        if not monitor.events.stages:
            return _run_in_registers(loop, start, length, carry)
        awaits_a_stage = run.lanes.any(run.is_alive(carry.state) & monitor.awaits_a_stage(carry.log))
        switch = jnp.where(awaits_a_stage, start + length, start)
        carry = lax.fori_loop(start, switch, loop.step, carry)
        return _run_in_registers(loop, switch, start + length - switch, carry)


class _BlockHitTimes(NamedTuple):
    """`HitTimes` within one block, counted from its start in floats, which take the fewest instructions."""

    first: Scalar
    since: Scalar  # 0 if the target has not failed

    def update(self, count: Scalar, holds: Bool[Array, ""], in_doubt: Bool[Array, ""] | None) -> "_BlockHitTimes":
        first = jnp.where(holds & (count < self.first), count, self.first)
        first = first if in_doubt is None else jnp.where(in_doubt, _IN_DOUBT, first)
        return _BlockHitTimes(first, jnp.where(holds, self.since, count + 1))

    def appended_to(self, earlier: HitTimes, start: Step, length: Step) -> HitTimes:
        """Return the hit times of the whole run, given those before this block."""
        first, since = (count.astype(jnp.int32) for count in self)
        first = jnp.where((earlier.first < 0) & (first < length), start + first, earlier.first)
        since = jnp.where((since == 0) & (earlier.since >= 0), earlier.since, start + since)
        return HitTimes(first, since)


class _Registers(NamedTuple):
    """What the innermost loop of native code carries."""

    # On scalars its mass is 0: a step that computes the mass anew shares its squares, and saves registers. On a vector
    # of roots it is carried, as the step adds it up in the same loop that updates them.
    state: State
    peak: Scalar  # of the mass
    targets: tuple[_BlockHitTimes, ...]


def _run_in_registers(loop: TimeLoop[Problem], start: Step, length: Step, carry: LoopCarry) -> LoopCarry:
    """Run steps in which no stage is due, and check the targets at each."""
    run, monitor = loop.run, loop.monitor
    dynamics, problem = run.dynamics, run.problem
    on_scalars = dynamics.capabilities.scalar

    def with_mass(state: State) -> State:
        return state._replace(mass=dynamics.mass(problem, state.weights)) if on_scalars else state

    def without_mass(state: State) -> State:
        return state._replace(mass=jnp.zeros(())) if on_scalars else state

    def step(by_squares: bool, index: Step, registers: _Registers) -> _Registers:
        before = with_mass(registers.state)
        after, peak = run.step(index, (before, registers.peak))
        if not registers.targets:
            return _Registers(without_mass(after), peak, ())
        alive = run.is_alive(before) & (peak <= run.mass_limit)
        count = (index - start).astype(before.mass.dtype)
        if by_squares:
            assert isinstance(dynamics, HasShortcuts)
            now = monitor.values_read(dynamics, problem, before)
            squared = dynamics.squared_alignment(problem, before)
            truths, unclear = _targets_hold_by_squares(monitor.events, now, run.params, *squared)
            in_doubt = unclear & alive
        else:
            truths = monitor.targets_hold(dynamics, problem, before, run.params)
            in_doubt = None
        pairs = zip(registers.targets, truths, strict=True)
        targets = tuple(hits.update(count, holds & alive, in_doubt) for hits, holds in pairs)
        return _Registers(without_mass(after), peak, targets)

    mass = carry.state.mass
    no_hits = _BlockHitTimes(jnp.full_like(mass, _NOT_YET), jnp.zeros_like(mass))
    first = _Registers(without_mass(carry.state), mass, (no_hits,) * len(carry.log.targets))
    by_squares = any("alignment" in node.arguments for node in monitor.events.comparisons)
    state, peak, in_block = lax.fori_loop(start, start + length, partial(step, by_squares), first)
    state = with_mass(state)
    if by_squares:  # where rounding left a target in doubt, the tile repeats the block with the exact alignment
        repeats = run.lanes.any(in_block[0].first == _IN_DOUBT)
        exact = lax.fori_loop(start, start + repeats * length, partial(step, False), first).targets
        in_block = jax.tree.map(partial(jnp.where, repeats), exact, in_block)
    pairs = zip(in_block, carry.log.targets, strict=True)
    targets = tuple(hits.appended_to(earlier, start, length) for hits, earlier in pairs)
    return LoopCarry(run.mark_diverged(state, peak), carry.log._replace(targets=targets))


def _targets_hold_by_squares(
    events: Events, now: Mapping[str, Scalar], params: RunParams, top: Scalar, bottom: Scalar
) -> tuple[Sequence[Bool[Array, ""]], Bool[Array, ""]]:
    """Return whether each target holds, and whether rounding leaves that in doubt.

    The alignment is √(top / bottom). Its divisions and root take five times as long as a step, so a comparison of it
    with a level is made between `top` and level² · `bottom`.
    """
    sides = events.sides(now, params)
    precision = jnp.finfo(top.dtype)
    doubts = []
    for index, node in enumerate(events.comparisons):
        if "alignment" in node.arguments:
            side = node.arguments.index("alignment")
            level = sides[index][1 - side]
            excess = top - (level * jnp.abs(level)) * bottom
            sides[index] = (jnp.zeros(()), excess) if side else (excess, jnp.zeros(()))
            doubts.append(~(jnp.abs(excess) > _DOUBT * precision.eps * bottom + precision.tiny**0.5))
    return events.targets_hold(events.compare(sides)), reduce(jnp.logical_or, doubts)
