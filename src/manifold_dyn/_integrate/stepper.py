"""The one time loop of every discrete algorithm on every engine."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int32, PRNGKeyArray

from .._model.cell import Cell, Number, Scalar, Shared, random_key
from .._model.observables import Observables
from .._status import STAGES, Status
from .lanes import Lanes
from .program import Cost, Probe, Values, with_status

Step = Int32[Array, ""]

# Steps between looks at a tile. Its many divisors let one comparison find any cycle of period 1 to 6.
_BURST = 60


class State(NamedTuple):
    weights: Any
    mass: Scalar  # carried so that XLA updates the weights in place; NaN after a divergence
    memory: Any = ()  # of the optimizer
    sample: Any = ()  # the loss and the gradient at these weights, on their minibatch


class Dynamics(Protocol):
    """A hashable step rule. `problem` is whatever `prepare` makes of a cell."""

    @property
    def cost(self) -> Cost: ...

    def prepare(self, cell: Cell, shared: Shared) -> Any: ...

    def mass_limit(self, problem: Any) -> Number:
        """The mass of divergence, in the units of State.mass."""

    def draw(self, key: PRNGKeyArray) -> Any:
        """A minibatch, or None for the population gradient."""

    def start(self, problem: Any, shared: Shared, minibatch: Any) -> State: ...

    def step(self, problem: Any, state: State, minibatch: Any) -> State:
        """One update. The minibatch is the one for the weights that it arrives at."""

    def observe(self, problem: Any, state: State) -> Observables: ...


class _Carry(NamedTuple):
    state: State
    stages: dict[str, Step]  # −1 until reached


@dataclass(frozen=True)
class Stepper:
    dynamics: Dynamics
    stages: bool = False
    probe: Probe | None = None
    discrete: ClassVar[bool] = True

    @property
    def cost(self) -> Cost:
        cost = self.dynamics.cost if self.probe is None else self.probe.cost
        return cost._replace(seconds=cost.seconds * (4 if self.stages and cost.scalar else 1))

    def begin(self, cell: Cell, shared: Shared, active: Bool[Array, ""], lanes: Lanes) -> _Carry:
        problem = lanes.heavy(self.dynamics.prepare)(active, cell, shared)
        state = lanes.heavy(self.dynamics.start)(active, problem, shared, self._minibatch(shared, 0))
        stages = {name: jnp.int32(-1) for name in STAGES if self.stages}
        if self.stages:
            now = self.dynamics.observe(problem, state)
            stages["t1a"] = jnp.where(now.mass >= cell.delta, 0, stages["t1a"])
        return _Carry(state._replace(mass=jnp.where(active, state.mass, jnp.nan)), stages)

    def advance(
        self, cell: Cell, shared: Shared, carry: _Carry, marks: Int32[Array, " marks+1"], lanes: Lanes
    ) -> tuple[_Carry, Values, Values]:
        dynamics = self.dynamics
        problem = lanes.heavy(dynamics.prepare)(~jnp.isnan(carry.state.mass), cell, shared)
        limit = dynamics.mass_limit(problem)
        probe = None if self.probe is None else self.probe.bind(problem, shared)

        def alive(state: State) -> Bool[Array, ""]:
            return state.mass <= limit

        def observe(state: State) -> Observables:
            return lanes.heavy(dynamics.observe)(alive(state), problem, state)

        def step(index: Step, state: State) -> State:
            after = lanes.heavy(dynamics.step)(alive(state), problem, state, self._minibatch(shared, index + 1))
            return after._replace(mass=jnp.where(alive(state), after.mass, jnp.nan))

        def stride(index: Step, length: Step, carry: _Carry) -> _Carry:
            # Every path steps through this one loop, so a run and a sweep round alike.
            state, stages = lax.fori_loop(index, index + length, step, carry.state), carry.stages
            if stages:
                stages = _note_stages(stages, cell, index, observe(carry.state), observe(state), alive(state))
            return _Carry(state, stages)

        def burst(loop: tuple[Step, Step, _Carry]) -> tuple[Step, Step, _Carry]:
            start, mark, before = loop
            length = jnp.minimum(_BURST, mark - start)
            if before.stages:
                unfound = reduce(jnp.logical_or, (at < 0 for at in before.stages.values()))
                size = jnp.where(lanes.any(alive(before.state) & unfound), 1, length)
                after = lax.fori_loop(0, length // size, lambda k, carry: stride(start + k, size, carry), before)
            else:
                after = stride(start, length, before)
            index = start + length
            if not dynamics.cost.shared:
                # Without minibatches a state that has come back keeps coming back: skip the whole laps.
                moving = lanes.any(alive(after.state) & _differs(before, after))
                index = jnp.where(moving, index, mark - (mark - index) % length)
            return index, mark, after

        def unfinished(loop: tuple[Step, Step, _Carry]) -> Bool[Array, ""]:
            return (loop[0] < loop[1]) & lanes.any(alive(loop[2].state))

        def visit(carry: _Carry, leg: tuple[Step, Step]) -> tuple[_Carry, Values]:
            carry = lax.while_loop(unfinished, burst, (*leg, carry))[2]
            state = carry.state
            values = observe(state)._asdict()
            if state.sample:
                values["sampled_loss"] = state.sample[0]
            if probe is not None:
                values |= probe(state, leg[1])
            status = jnp.where(alive(state), int(Status.FINISHED), int(Status.DIVERGED))
            return carry, with_status(values, status)

        carry, values = lax.scan(visit, carry, (marks[:-1], marks[1:]))
        return carry, values, carry.stages

    def _minibatch(self, shared: Shared, index: Step | int) -> Any:
        if not self.dynamics.cost.shared:
            return None
        return self.dynamics.draw(jax.random.fold_in(random_key(shared.seed), index))


def _differs(before: _Carry, after: _Carry) -> Bool[Array, ""]:
    pairs = zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True)
    return reduce(jnp.logical_or, (jnp.any(old != new) for old, new in pairs))


def _note_stages(
    stages: dict[str, Step], cell: Cell, index: Step, now: Observables, then: Observables, ok: Bool[Array, ""]
) -> dict[str, Step]:
    """Take in the step from `index` to `index + 1`; `ok` says that it did not diverge."""

    def first(name: str, holds_now: Bool[Array, ""] | bool, holds_then: Bool[Array, ""] | bool) -> Step:
        found = jnp.where(holds_now, index, jnp.where(holds_then, index + 1, -1))
        return jnp.where((stages[name] < 0) & ok, found, stages[name])

    t1 = first("t1", then.b <= now.b, False)
    turned, band = t1 >= 0, 1 - cell.epsilon
    return {
        "t1a": first("t1a", False, then.mass >= cell.delta),
        "t1": t1,
        "t2a": first("t2a", turned & (now.mass >= band), turned & (then.mass >= band)),
        "t2": first("t2", turned & (now.a >= cell.delta), turned & (then.a >= cell.delta)),
    }
