"""Stage times of a flow: note the solver step in which each is passed, then bisect that step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._model.cell import Scalar
from .._model.stages import STAGE_NAMES, STAGES
from .program import Values, numbered

Conditions = Callable[[PyTree], Bool[Array, " stages"]]  # in the order of STAGES

# For each stage, the one that it counts from, or −1.
_AFTER = tuple(-1 if stage.after is None else STAGE_NAMES.index(stage.after) for stage in STAGES)


class Brackets(NamedTuple):
    """For each stage, the first solver step at whose end it holds."""

    found: Bool[Array, " stages"]
    time: Float[Array, " stages"]
    length: Float[Array, " stages"]
    state: PyTree  # at the start of the step, with a leading axis over stages

    def named_state(self) -> Values:
        """Return every array under the key that it has in a saved state."""
        named = {"stages/found": self.found, "stages/time": self.time, "stages/length": self.length}
        return named | numbered("stages/iterate", self.state)


def _newly(found: Bool[Array, " stages"], holds: Bool[Array, " stages"]) -> Bool[Array, " stages"]:
    reached: list[Bool[Array, ""]] = []
    for index, after in enumerate(_AFTER):
        reached.append(found[index] | holds[index] & (after < 0 or reached[after]))
    return jnp.stack(reached) & ~found


def initial_brackets(holds: Bool[Array, " stages"], y0: PyTree) -> Brackets:
    zeros = jnp.zeros(len(STAGES))
    states = jax.tree.map(lambda y: jnp.broadcast_to(y, (len(STAGES), *y.shape)), y0)
    return Brackets(_newly(jnp.zeros_like(holds), holds), zeros, zeros, states)


def passed(brackets: Brackets, holds: Bool[Array, " stages"], time: Scalar, length: Scalar, y0: PyTree) -> Brackets:
    """After a solver step from `y0`, at whose end these conditions hold."""
    new = _newly(brackets.found, holds)
    return jax.tree.map(
        lambda now, before: jnp.where(new.reshape(-1, *[1] * (before.ndim - 1)), now, before),
        Brackets(new, time, length, y0),
        brackets,
    )


def locate(
    after_step: Callable[[PyTree, Scalar], PyTree], conditions: Conditions, brackets: Brackets
) -> dict[str, Scalar]:
    """Each stage time, by repeating its step at shorter lengths; NaN if it was not reached."""

    def locate_one(located: tuple[Array, Array], stage: tuple[Array, Array, Brackets]) -> tuple[Any, None]:
        (times, held_at), (index, after, bracket) = located, stage
        waits, since, held_then = after >= 0, times[after], held_at[after]

        def halve(count: Array, bounds: tuple[Scalar, Scalar, Array]) -> tuple[Scalar, Scalar, Array]:
            low, high, held = bounds
            middle = jnp.where(count == 0, high, (low + high) / 2)  # first see what holds at the end
            holds = conditions(after_step(bracket.state, middle))
            passed = holds[index] | (count == 0)
            return (
                jnp.where(passed, low, middle),
                jnp.where(passed, middle, high),
                jnp.where(passed, holds, held),
            )

        low = jnp.where(waits, jnp.clip(since - bracket.time, 0, bracket.length), 0)
        halvings = jnp.finfo(low.dtype).nmant - 8
        _, high, held = lax.fori_loop(0, halvings, halve, (low, bracket.length, held_then))
        at_once = waits & held_then[index]
        time = jnp.where(at_once, since, jnp.where(bracket.found, bracket.time + high, jnp.nan))
        held = jnp.where(at_once, held_then, held & bracket.found)
        return (times.at[index].set(time), held_at.at[index].set(held)), None

    count = len(STAGES)
    never = jnp.zeros(count), jnp.zeros((count, count), bool)
    (times, _), _ = lax.scan(locate_one, never, (jnp.arange(count), jnp.array(_AFTER), brackets))
    return dict(zip(STAGE_NAMES, times, strict=True))
