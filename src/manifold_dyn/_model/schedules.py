"""Schedules: the factor on η at update k = 0, 1, ... Light to import, since `--help` reads their names.

The curves are plain arithmetic, so that lanes with schedules of their own stay in vector registers.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from .cell import Number, Scalar, Step

CONSTANT = "constant"
FACTOR = "_factor"  # the name of the call in a trace, by which native code knows what it may keep
FOR_EVER = 2**31 - 1  # a step that no run reaches

_SINE = [(-1) ** n * (math.pi / 2) ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(10)]  # of sin(πx/2)
_SQUARINGS = 6  # bring the logarithm of the lowest floor within reach of the series below
_EXPONENTIAL = [2.0 ** (-_SQUARINGS * n) / math.factorial(n) for n in range(14)]


class Ramp(NamedTuple):
    """The traced numbers of a schedule. It rises up to update `warmup`, and decays from `begin` to `end`."""

    warmup: Number
    begin: Number
    end: Number
    floor: Number
    log_floor: Number


class Decay(NamedTuple):
    curve: Callable[[Scalar, Ramp], Scalar]  # of the share of the decay that is over; exactly 1 at 0
    usual_floor: float = 0.0
    least_floor: float = 0.0
    is_late: bool = False  # it takes the last `cooldown` of the schedule, and not all that follows the warm-up


def series(coefficients: Sequence[Number], x: Scalar) -> Scalar:
    """By Estrin's scheme, whose products do not wait for each other as Horner's do."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[::2], coefficients[1::2], strict=False)
        coefficients, x = [*(low + high * x for low, high in pairs), *coefficients[len(coefficients) // 2 * 2 :]], x * x
    return coefficients[0]


def _linear(over: Scalar, ramp: Ramp) -> Scalar:
    return 1 - (1 - ramp.floor) * over


def _cosine(over: Scalar, ramp: Ramp) -> Scalar:
    return _linear((over * series(_SINE, over**2)) ** 2, ramp)


def _exponential(over: Scalar, ramp: Ramp) -> Scalar:
    return reduce(lambda x, _: x * x, range(_SQUARINGS), series(_EXPONENTIAL, over * ramp.log_floor))


DECAYS = {
    "linear": Decay(_linear),
    "cosine": Decay(_cosine),
    "exponential": Decay(_exponential, usual_floor=0.01, least_floor=1e-12),
    "wsd": Decay(_linear, is_late=True),
}


@dataclass(frozen=True)
class Course:
    """What a schedule adds to a compiled program: a warm-up, and a named decay or a function of the user's."""

    decay: Decay | None = None
    function: Callable[[Step], Scalar] | None = field(default=None, compare=False)
    identity: str = ""  # of that function; an equal one that is built anew compiles nothing
    is_arithmetic: bool = True  # as in Traits

    def factor(self, ramp: Ramp, index: Step) -> Scalar:
        import jax

        return jax.jit(self._factor)(index, ramp)

    def _factor(self, index: Step, ramp: Ramp) -> Scalar:
        import jax.numpy as jnp

        dtype = ramp.floor.dtype

        def share(steps: Step, of: Step) -> Scalar:
            return steps.astype(dtype) * (1 / jnp.maximum(of, 1).astype(dtype))

        later = jnp.ones_like(ramp.floor)
        if self.decay is not None:
            over = share(jnp.maximum(index - ramp.begin, 0), ramp.end - ramp.begin)
            later = jnp.where(index < ramp.end, self.decay.curve(over, ramp), ramp.floor)
        factor = jnp.where(index < ramp.warmup, share(index, ramp.warmup), later)
        if self.function is None:
            return factor
        # In 64 bits where JAX has them: a quotient of int32 is float32, whatever the precision of the run.
        return factor * jnp.asarray(self.function(index.astype(int))).astype(dtype)

    def steady_until(self, ramp: Ramp, index: Step) -> Step:
        """The updates from `index` to before this one are known to have one factor."""
        import jax.numpy as jnp

        if self.function is not None:
            return index
        until = jnp.full_like(ramp.end, FOR_EVER)
        if self.decay is not None:
            until = jnp.where(index < ramp.end, jnp.maximum(ramp.begin, index), until)
        return jnp.where(index < ramp.warmup, index, until)
