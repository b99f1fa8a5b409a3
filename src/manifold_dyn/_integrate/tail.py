"""The summary of how a run ends, for the setting `tail`: the range and the mean of some observables, and the period.

`Tail` is a second program beside a run's `Stepper`, with the same carry. `_execution/job.py` pauses the run where its
tail begins, and has this program look ahead from there. So the time loop knows nothing of it, no history is kept, and
no step of the tail is lost to a skipped cycle.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import reduce
from typing import Generic, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from .._model.objective import Observables, error_scales
from .._model.parameters import RunParams, Scalar, SharedInputs, Step
from .._status import PERIOD, TAIL_OBSERVABLES, Status
from .dynamics import CellRun, Problem, State, add
from .lanes import Lanes, trees_differ
from .loop import BlockRunner, Interval, LoopCarry, Stepper
from .program import Values, with_status

_REPEATING = ("a", "b", "c", "loss")  # the observables that must repeat in a period
_LEAST_TOLERANCE = 100  # machine epsilons, below which rounding alone would hide a period

_Current = tuple[State, Scalar]  # a state and the peak of the mass so far, as `CellRun.step` takes them
_Pair = tuple[Step, _Current, _Current, Bool[Array, ""]]  # a step, its state, a later one, and if all were alike so far


@dataclass(frozen=True)
class Tail(Stepper[Problem]):
    """The `Program` that summarises the states after each update of an interval, and leaves the carry as it was."""

    @classmethod
    def of(cls, stepper: Stepper[Problem]) -> Self:
        """Return the program with all the fields of a run's `Stepper`, so that it can take that one's carry."""
        return cls(**{field.name: getattr(stepper, field.name) for field in fields(stepper)})

    def event_times(self, carry: LoopCarry) -> Values:
        return {}

    def _build_interval(
        self, params: RunParams, shared: SharedInputs, carry: LoopCarry, lanes: Lanes
    ) -> Callable[[LoopCarry, Interval], tuple[LoopCarry, Values]]:
        run = CellRun.prepare(self.dynamics, params, shared, ~jnp.isnan(carry.state.mass), lanes)
        block_runner = lanes.block_runner or BlockRunner()

        def summarise(carry: LoopCarry, interval: Interval) -> tuple[LoopCarry, Values]:
            start, stop = interval
            first = block_runner.single_step(run, start, (carry.state, carry.state.mass))
            return carry, _Window(run, block_runner, first, run.observe(first[0]), start + 1, stop).summary()

        return summarise


class _Statistics(NamedTuple):
    """What is known of the states so far. Each tuple has an entry for each of `TAIL_OBSERVABLES`."""

    least: tuple[Scalar, ...]
    greatest: tuple[Scalar, ...]
    total: tuple[Scalar, ...]
    compensation: PyTree  # of the totals, in float32
    nearest_return: Scalar  # the least distance of a later a from the first

    @classmethod
    def of(cls, first: Observables) -> Self:
        values = tuple(getattr(first, name) for name in TAIL_OBSERVABLES)
        compensation = tuple(map(jnp.zeros_like, values)) if first.a.dtype == jnp.float32 else ()
        return cls(values, values, values, compensation, jnp.full_like(first.a, jnp.finfo(first.a.dtype).max))

    def with_state(self, now: Observables, first: Observables) -> "_Statistics":
        values = tuple(getattr(now, name) for name in TAIL_OBSERVABLES)
        return _Statistics(
            tuple(map(_lesser, values, self.least)),
            tuple(map(_greater, values, self.greatest)),
            *add(self.total, values, self.compensation),
            _lesser(jnp.abs(now.a - first.a), self.nearest_return),
        )

    def variables(self, count: Step, first: Observables, alternates: Bool[Array, ""]) -> Values:
        """Return the statistics of so many states by name. A cell that `alternates` need not have seen them all."""
        values: Values = {}
        pairs, unpaired = (x.astype(first.a.dtype) for x in (count >> 1, count & 1))
        for name, least, greatest, total in zip(TAIL_OBSERVABLES, self.least, self.greatest, self.total, strict=True):
            total = jnp.where(alternates, pairs * (least + greatest) + unpaired * getattr(first, name), total)
            mean = total / jnp.maximum(count, 1).astype(total.dtype)
            mean = _greater(_lesser(mean, greatest), least)  # rounding can put the mean of equal numbers beside them
            values |= {f"{name}_min": least, f"{name}_mean": mean, f"{name}_max": greatest}
        return values


class _Pass(NamedTuple):
    """How far the pass that gathers the statistics has come."""

    step: Step
    current: _Current
    statistics: _Statistics
    alternates: Bool[Array, ""]  # the third state is exactly the first, so the first two are all that there are


class _Search(NamedTuple):
    """How far the search for a period has come."""

    shift: Step  # the latest period that was tried
    shifted: _Current  # the state so many steps after the first
    is_open: Bool[Array, ""]  # the cell may still turn out to have a period
    period: Step  # 0 until one is found


@dataclass(frozen=True)
class _Window(Generic[Problem]):
    """The states of one cell from step `first_step` to `last_step`, which are computed anew for each pass over them."""

    run: CellRun[Problem]
    block_runner: BlockRunner
    first: _Current
    first_values: Observables
    first_step: Step
    last_step: Step

    def summary(self) -> Values:
        """Return the tail's variables and a status. They are NaN for a cell that diverges."""
        run = self.run
        _, last, statistics, alternates = self._gather_statistics()
        is_alive = run.is_alive(run.mark_diverged(*last))
        # Most runs that have no period never come back to their first a, and need no search.
        period = self._period(is_alive & (statistics.nearest_return <= self._allowed(self.first_values).a))
        values = statistics.variables(self._length, self.first_values, alternates)
        values[PERIOD] = jnp.where(period > 0, period.astype(statistics.nearest_return.dtype), jnp.nan)
        return with_status(values, jnp.where(is_alive, int(Status.FINISHED), int(Status.DIVERGED)))

    @property
    def _length(self) -> Step:
        return self.last_step - self.first_step + 1

    def _step(self, index: Step, current: _Current) -> _Current:
        return self.block_runner.single_step(self.run, index, current)

    def _gather_statistics(self) -> _Pass:
        """Take two steps, and then the rest, unless every cell of the tile has diverged or alternates."""
        run, third_step = self.run, self.first_step + 2

        def include_next(index: Step, so_far: tuple[_Current, _Statistics]) -> tuple[_Current, _Statistics]:
            current = self._step(index, so_far[0])
            return current, so_far[1].with_state(run.observe(current[0]), self.first_values)

        def goes_on(at: _Pass) -> Bool[Array, ""]:
            return (at.step < self.last_step) & run.lanes.any(run.is_alive(at.current[0]) & ~at.alternates)

        def take_steps(at: _Pass) -> _Pass:
            end = jnp.where(at.step < third_step, jnp.minimum(third_step, self.last_step), self.last_step)
            current, statistics = lax.fori_loop(at.step, end, include_next, (at.current, at.statistics))
            alternates = at.alternates | (end == third_step) & self._is_exact_cycle(2, current[0])
            return _Pass(end, current, statistics, alternates)

        nowhere = self.first[1] < 0  # Pallas takes no constant truth values
        return lax.while_loop(
            goes_on, take_steps, _Pass(self.first_step, self.first, _Statistics.of(self.first_values), nowhere)
        )

    def _period(self, may_have_one: Bool[Array, ""]) -> Step:
        """Return the least shift, up to half the length, under which all states repeat; 0 if there is none."""
        lanes = self.run.lanes

        def goes_on(search: _Search) -> Bool[Array, ""]:
            return (2 * (search.shift + 1) <= self._length) & lanes.any(search.is_open)

        def try_next_shift(search: _Search) -> _Search:
            shift, shifted = search.shift + 1, self._step(self.first_step + search.shift, search.shifted)
            returns = search.is_open & self._are_alike(self.first_values, self.run.observe(shifted[0]))
            is_certain = returns & self._is_exact_cycle(shift, shifted[0])
            is_period = is_certain | self._later_states_repeat(shift, shifted, returns & ~is_certain)
            return _Search(shift, shifted, search.is_open & ~is_period, jnp.where(is_period, shift, search.period))

        zero = jnp.zeros_like(self.first_step)
        return lax.while_loop(goes_on, try_next_shift, _Search(zero, self.first, may_have_one, zero)).period

    def _is_exact_cycle(self, shift: Step | int, shifted: State) -> Bool[Array, ""] | bool:
        """Return whether the whole state is the first again, and all later steps are bound to repeat."""
        config = self.run.dynamics.config
        if config.batch or config.schedule_fn is not None:
            return False
        is_the_same = ~trees_differ(self.first[0], shifted)
        return is_the_same & (shift % 2 == 0) if config.perturbs else is_the_same  # a perturbation alternates

    def _later_states_repeat(self, shift: Step, shifted: _Current, wanted: Bool[Array, ""]) -> Bool[Array, ""]:
        """Step two copies of the run, `shift` steps apart. Return whether a `wanted` cell's stay alike to the end."""
        run = self.run

        def goes_on(pair: _Pair) -> Bool[Array, ""]:
            index, _, _, are_alike = pair
            return (index + shift < self.last_step) & run.lanes.any(are_alike)

        def compare_next(pair: _Pair) -> _Pair:
            index, earlier, later, are_alike = pair
            earlier, later = self._step(index, earlier), self._step(index + shift, later)
            return (
                index + 1,
                earlier,
                later,
                are_alike & self._are_alike(run.observe(earlier[0]), run.observe(later[0])),
            )

        return lax.while_loop(goes_on, compare_next, (self.first_step, self.first, shifted, wanted))[-1]

    def _are_alike(self, earlier: Observables, later: Observables) -> Bool[Array, ""]:
        allowed = self._allowed(earlier)
        each = (jnp.abs(getattr(later, x) - getattr(earlier, x)) <= getattr(allowed, x) for x in _REPEATING)
        return reduce(jnp.logical_and, each)

    def _allowed(self, values: Observables) -> Observables:
        """Return by how much each observable of a later state may differ from these."""
        assert self.run.params.period_tolerance is not None
        tolerance = jnp.maximum(self.run.params.period_tolerance, _LEAST_TOLERANCE * jnp.finfo(values.a.dtype).eps)
        return Observables._make(tolerance * scale for scale in error_scales(values, jnp))


def _lesser(x: Scalar, y: Scalar) -> Scalar:
    """Return the minimum in one instruction. `jnp.minimum` takes three, to let a NaN through."""
    return jnp.where(x < y, x, y)


def _greater(x: Scalar, y: Scalar) -> Scalar:
    return jnp.where(x > y, x, y)
