"""Finding events in a run of discrete steps.

The time loop carries a `StepLog`, and calls a `StepMonitor` to keep it: `init` at the start, `update` after each step,
and `times` for the result. `flow_events.py` does the same for flows. Since the loop works in blocks, this
monitor also has `check` for the end of one and `skip` for skipped cycles. A kind of event that is off traces nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model.events import Events, Stage
from .._model.objective import Observables
from .._model.observers import observed_values
from .._model.parameters import RunParams, Step
from .dynamics import CellRun, Dynamics, Problem, State, recorded_values
from .lanes import trees_differ
from .program import Values


class HitTimes(NamedTuple):
    """The steps at which one target has held. Each is −1 if there is none."""

    first: Step
    since: Step  # it has held from here up to the latest step that was checked

    def update(self, index: Step, holds: Bool[Array, ""]) -> "HitTimes":
        """Take in whether the target holds at step `index`. Checking a step twice does no harm."""
        first, since = (jnp.where(holds & (at < 0), index, at) for at in self)
        return HitTimes(first, jnp.where(holds, since, -1))


class StepLog(NamedTuple):
    """The events of a run so far."""

    stages: dict[str, Step]  # the step of each, or −1
    targets: tuple[HitTimes, ...]


@dataclass(frozen=True)
class StepMonitor:
    """Finds the steps of `events`."""

    events: Events
    may_stand_still: bool = False  # the algorithm may make updates that change nothing, whatever the schedule says

    @property
    def checks_per_step(self) -> int:
        """The number of checks that `update` makes: one for each target, and one for all stages together."""
        return len(self.events.targets) + (1 if self.events.stages else 0)

    def init(self, run: CellRun[Problem], state: State) -> StepLog:
        """Return the log at step 0."""
        zero, never = jnp.int32(0), jnp.int32(-1)
        stages = {stage.name: never for stage in self.events.stages}
        if stages:
            stages = self._check_levels(run, stages, zero, run.dynamics.observe(run.problem, state), True)
        targets = tuple(HitTimes(never, never) for _ in self.events.targets)
        return StepLog(stages, self._check_targets(run, targets, zero, state))

    def update(self, run: CellRun[Problem], log: StepLog, index: Step, before: State, after: State) -> StepLog:
        """Log the events at step `index`, whose update takes the state from `before` to `after`."""
        targets = self._check_targets(run, log.targets, index, before)
        stages = log.stages
        if stages:
            now = run.observe(before)
            stages = self._check_peaks(run, stages, index, now, before, after)
            stages = self._check_levels(run, stages, index, now, run.is_alive(before))
        return StepLog(stages, targets)

    def check(self, run: CellRun[Problem], log: StepLog, index: Step, state: State) -> StepLog:
        """Log the events at step `index` that show in its state alone, as no update may follow."""
        stages = log.stages
        if stages:
            stages = self._check_levels(run, stages, index, run.observe(state), run.is_alive(state))
        return StepLog(stages, self._check_targets(run, log.targets, index, state))

    def progress(self, log: StepLog) -> dict[str, Step]:
        """Return the part of the log that a block must leave as it was before its repeats may be skipped."""
        return log.stages

    def skip(self, log: StepLog, start: Step, skipped: Step) -> StepLog:
        """Account for `skipped` steps that repeat the block from `start`.

        A target that failed within that block fails at the same place in the last repeat.
        """
        targets = (
            hits._replace(since=jnp.where(hits.since > start, hits.since + skipped, hits.since)) for hits in log.targets
        )
        return log._replace(targets=tuple(targets))

    def times(self, log: StepLog, state: State) -> Values:
        """Return the step of each event, or −1, under its name in a result."""
        since, first = [hits.since for hits in log.targets], [hits.first for hits in log.targets]
        reported = {event.name: event.value_in(state) for event in self.events.reported}
        return log.stages | self.events.target_variables(since, first) | reported

    def named_state(self, log: StepLog) -> Values:
        """Return every array of the log under the key that it has in a saved state."""
        named = {f"stages/{name}": step for name, step in log.stages.items()}
        for target, hits in zip(self.events.targets, log.targets, strict=True):
            named |= {f"targets/{target.name}/first": hits.first, f"targets/{target.name}/since": hits.since}
        return named

    def awaits_a_stage(self, log: StepLog) -> Bool[Array, ""]:
        """Return whether some stage is still to come. Once none is, only targets need every step."""
        return reduce(jnp.logical_or, (step < 0 for step in log.stages.values()), jnp.asarray(False))

    def targets_hold(
        self, dynamics: Dynamics[Problem], problem: Problem, state: State, params: RunParams
    ) -> Sequence[Bool[Array, ""]]:
        """Return whether each target holds in this state."""
        sides = self.events.sides(self.values_read(dynamics, problem, state), params)
        return self.events.targets_hold(self.events.compare(sides))

    def values_read(self, dynamics: Dynamics[Problem], problem: Problem, state: State) -> Values:
        """Return the values of a state that the targets may refer to."""
        observed = observed_values(self.events.observers, partial(dynamics.view, problem, state))
        return recorded_values(dynamics.observe(problem, state), state) | observed

    def _check_targets(
        self, run: CellRun[Problem], targets: tuple[HitTimes, ...], index: Step, state: State
    ) -> tuple[HitTimes, ...]:
        if not targets:
            return ()
        alive = run.is_alive(state)
        truths = run.lanes.call_if(alive, partial(self.targets_hold, run.dynamics), run.problem, state, run.params)
        return tuple(hits.update(index, holds & alive) for hits, holds in zip(targets, truths, strict=True))

    def _check_levels(
        self,
        run: CellRun[Problem],
        stages: dict[str, Step],
        index: Step,
        now: Observables,
        counts: Bool[Array, ""] | bool,
    ) -> dict[str, Step]:
        """Log the stages whose observable is at its level, if this step `counts`."""
        for stage in self.events.stages:
            if stage.level is not None:
                stages = _log_stage(stages, stage, index, (stage.value(now) >= stage.level(run.params)) & counts)
        return stages

    def _check_peaks(
        self, run: CellRun[Problem], stages: dict[str, Step], index: Step, now: Observables, before: State, after: State
    ) -> dict[str, Step]:
        """Log the stages whose observable stops rising in the update from `before`, observed as `now`, to `after`."""
        counts = run.is_alive(after)
        old, new = now, run.observe(after)
        gain = run.lanes.call_if(counts, partial(_compensated_gain, run.dynamics), run.problem, before, after)
        if gain is not None:
            old, new = jax.tree.map(jnp.zeros_like, gain), gain

        # An observable that stays the same has stopped rising, unless the update was too small to show in it.
        large_enough = []
        if (schedule_fn := run.dynamics.config.schedule_fn) is not None:
            assert run.params.schedule_params is not None
            factor = schedule_fn.factor(run.params.schedule_params, index)
            counts &= factor > 0  # an update of rate 0 tells nothing
            large_enough.append(factor >= 1)  # a slowed one may be lost in rounding
        if self.may_stand_still:
            large_enough.append(trees_differ((old.a, old.b, old.c), (new.a, new.b, new.c)))

        for stage in self.events.stages:
            if stage.level is not None:
                continue
            if large_enough:
                # No update, however large, moves an observable that is exactly 0.
                tie_is_a_stop = reduce(jnp.logical_and, large_enough) | (stage.value(now) == 0)
                falls = stage.value(new) < stage.value(old)
                stays = stage.value(new) == stage.value(old)
                stops = falls | (stays & tie_is_a_stop)
            else:
                stops = stage.value(new) <= stage.value(old)
            stages = _log_stage(stages, stage, index, stops & counts)
        return stages


def _log_stage(stages: dict[str, Step], stage: Stage, index: Step, holds: Bool[Array, ""]) -> dict[str, Step]:
    """Give the stage this step if its condition holds, it has none yet, and the stage that it waits for has one."""
    due = holds if stage.after is None else holds & (stages[stage.after] >= 0)
    return stages | {stage.name: jnp.where(due & (stages[stage.name] < 0), index, stages[stage.name])}


def _compensated_gain(dynamics: Dynamics[Problem], problem: Problem, before: State, after: State) -> Observables | None:
    """Return what the observables gain in a step of a compensated run, or None in any other run.

    Such a run's weights can stand still for many steps while they grow, so the observables of two states do not tell.
    """
    if not jax.tree.leaves(after.compensation):
        return None
    parts = before.weights, after.weights, before.compensation, after.compensation
    move = jax.tree.map(lambda old, new, old_rest, new_rest: (new - old) + (new_rest - old_rest), *parts)
    middle = jax.tree.map(lambda old, change: old + change / 2, before.weights, move)
    return jax.jvp(lambda weights: dynamics.observe(problem, after._replace(weights=weights)), (middle,), (move,))[1]
