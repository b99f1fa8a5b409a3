"""Finding events in a flow: keep the solver step in which each happens, and bisect that step at the end.

The ODE driver carries a `FlowLog`, and calls a `FlowMonitor` to keep it: `init` at the start, `update` after each
solver step, and `times` for the result. `step_events.py` does the same for discrete steps.

A stage happens once, so the first solver step at whose end it holds is kept. A target can come and go. Its comparisons
are taken to turn round at most once within a solver step, and the steps in which it first and last becomes true are
kept. A step is bisected at once only if its ends do not tell: if a comparison turns round near its level, or if two
change in opposite ways. SpecGF, which has no solver, feeds the `TargetTracker` with segments of its closed forms.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Int8, PyTree

from .._model.events import Events, Stage
from .._model.objective import Observables
from .._model.observers import Observer
from .._model.parameters import RunParams, Scalar
from .._status import Status
from .program import Values, numbered


class Trajectory(Protocol):
    """What a monitor needs of the flow of one cell."""

    @property
    def params(self) -> RunParams: ...

    def observe(self, y: PyTree) -> tuple[Observables, Observables]:
        """Return the observables of a state, and their time derivatives."""

    def values_read(self, observers: Sequence[Observer], y: PyTree) -> tuple[Values, Values]:
        """Return the observables and these observers' values by name, and their time derivatives."""

    def evolve(self, y: PyTree, duration: Scalar) -> PyTree:
        """Return the state that one solver step of this length arrives at."""


class StageBrackets(NamedTuple):
    """The first solver step at whose end each stage holds."""

    found: Bool[Array, " stages"]
    time: Float[Array, " stages"]
    length: Float[Array, " stages"]
    state: PyTree  # at the start of the step, with a leading axis over stages


class Margins(NamedTuple):
    """How far each comparison of the targets is from changing, at one time."""

    values: Float[Array, " comparisons"]  # the side that should be greater, less the other
    slopes: Float[Array, " comparisons"]  # their time derivatives


class Segment(NamedTuple):
    """A part of a flow within which each comparison turns round at most once."""

    time: Scalar
    length: Scalar
    state: PyTree  # at its start
    start: Margins
    end: Margins


class TargetBrackets(NamedTuple):
    """The segments in which each target first and last became true."""

    now: Margins
    held_at_start: Bool[Array, " targets"]
    became_true: Bool[Array, " targets"]  # after time 0
    first: Segment  # this and the next have a leading axis over the targets
    last: Segment


class FlowLog(NamedTuple):
    """The events of a flow so far. A kind of event that is not watched has None."""

    stages: StageBrackets | None
    targets: TargetBrackets | None


@dataclass(frozen=True)
class FlowMonitor:
    """Finds the times of `events`."""

    events: Events

    def init(self, run: Trajectory, y: PyTree, is_alive: Bool[Array, ""]) -> FlowLog:
        """Return the log at time 0."""
        stages = targets = None
        if self.events.stages:
            stages = _StageTracker(self.events.stages, run).init(y, is_alive)
        if self.events.targets:
            tracker = self._target_tracker(run)
            targets = tracker.init(y, tracker.margins(*run.values_read(self.events.observers, y)))
        return FlowLog(stages, targets)

    def update(self, run: Trajectory, log: FlowLog, time: Scalar, length: Scalar, y0: PyTree, y1: PyTree) -> FlowLog:
        """Log the events within a solver step, which starts at `time` and takes `y0` to `y1`."""
        stages, targets = log
        if stages is not None:
            stages = _StageTracker(self.events.stages, run).update(stages, time, length, y0, y1)
        if targets is not None:
            tracker = self._target_tracker(run)
            end = tracker.margins(*run.values_read(self.events.observers, y1))
            targets = tracker.update(targets, Segment(time, length, y0, targets.now, end))
        return FlowLog(stages, targets)

    def times(self, run: Trajectory, log: FlowLog, status: Int8[Array, ""]) -> Values:
        """Return the time of each event, or NaN, under its name in a result."""
        times = {} if log.stages is None else _StageTracker(self.events.stages, run).times(log.stages)
        if log.targets is not None:
            began, finished = status != int(Status.DIVERGED), status == int(Status.FINISHED)
            times |= self._target_tracker(run).times(log.targets, began, finished)
        return times

    def named_state(self, log: FlowLog) -> Values:
        """Return every array of the log under the key that it has in a saved state."""
        stages, targets = log
        named: Values = {}
        if stages is not None:
            named |= {"stages/found": stages.found, "stages/time": stages.time, "stages/length": stages.length}
            named |= numbered("stages/iterate", stages.state)
        if targets is not None:
            named |= {"targets/held_at_start": targets.held_at_start, "targets/became_true": targets.became_true}
            margins = {"targets": targets.now}
            for prefix, segment in (("targets/first", targets.first), ("targets/last", targets.last)):
                named |= {f"{prefix}/time": segment.time, f"{prefix}/length": segment.length}
                named |= numbered(f"{prefix}/iterate", segment.state)
                margins |= {f"{prefix}/start": segment.start, f"{prefix}/end": segment.end}
            for prefix, each in margins.items():
                named |= {f"{prefix}/margins": each.values, f"{prefix}/slopes": each.slopes}
        return named

    def _target_tracker(self, run: Trajectory) -> "TargetTracker":
        def observe_after(y: PyTree, duration: Scalar) -> tuple[Values, Values]:
            return run.values_read(self.events.observers, run.evolve(y, duration))

        return TargetTracker(self.events, run.params, observe_after)


_Located = tuple[Float[Array, " stages"], Bool[Array, "stages stages"]]  # each stage's time, and which held then


@dataclass(frozen=True)
class _StageTracker:
    """The part of a `FlowMonitor` that finds stages."""

    stages: Sequence[Stage]
    run: Trajectory

    def init(self, y: PyTree, is_alive: Bool[Array, ""]) -> StageBrackets:
        holds = self._conditions(y) & is_alive
        zeros = jnp.zeros(len(self.stages))
        states = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(self.stages), *leaf.shape)), y)
        return StageBrackets(self._newly_reached(jnp.zeros_like(holds), holds), zeros, zeros, states)

    def update(self, brackets: StageBrackets, time: Scalar, length: Scalar, y0: PyTree, y1: PyTree) -> StageBrackets:
        is_new = self._newly_reached(brackets.found, self._conditions(y1))
        return jax.tree.map(
            lambda new, old: jnp.where(is_new.reshape(-1, *[1] * (old.ndim - 1)), new, old),
            StageBrackets(is_new, time, length, y0),
            brackets,
        )

    def times(self, brackets: StageBrackets) -> Values:
        count = len(self.stages)
        none_yet = jnp.zeros(count), jnp.zeros((count, count), bool)
        (times, _), _ = lax.scan(self._locate, none_yet, (jnp.arange(count), jnp.array(self._awaited), brackets))
        return {stage.name: time for stage, time in zip(self.stages, times, strict=True)}

    @property
    def _awaited(self) -> list[int]:
        """The index of the stage that each stage waits for, or −1."""
        names = [stage.name for stage in self.stages]
        return [-1 if stage.after is None else names.index(stage.after) for stage in self.stages]

    def _conditions(self, y: PyTree) -> Bool[Array, " stages"]:
        now, rates = self.run.observe(y)
        return jnp.stack(
            [
                stage.value(rates) <= 0 if stage.level is None else stage.value(now) >= stage.level(self.run.params)
                for stage in self.stages
            ]
        )

    def _newly_reached(self, found: Bool[Array, " stages"], holds: Bool[Array, " stages"]) -> Bool[Array, " stages"]:
        reached: list[Bool[Array, ""]] = []
        for index, awaited in enumerate(self._awaited):
            is_due = True if awaited < 0 else reached[awaited]
            reached.append(found[index] | (holds[index] & is_due))
        return jnp.stack(reached) & ~found

    def _locate(
        self, located: _Located, stage: tuple[Int[Array, ""], Int[Array, ""], StageBrackets]
    ) -> tuple[_Located, None]:
        """Find the time of one stage, by repeating its solver step at shorter lengths."""
        times, held_at = located
        index, awaited, bracket = stage
        waits = awaited >= 0
        since, held_then = times[awaited], held_at[awaited]

        def halve(count: Array, bounds: tuple[Scalar, Scalar, Array]) -> tuple[Scalar, Scalar, Array]:
            low, high, held = bounds
            middle = jnp.where(count == 0, high, (low + high) / 2)  # first see what holds at the end
            holds = self._conditions(self.run.evolve(bracket.state, middle))
            passed = holds[index] | (count == 0)
            return jnp.where(passed, low, middle), jnp.where(passed, middle, high), jnp.where(passed, holds, held)

        low = jnp.where(waits, jnp.clip(since - bracket.time, 0, bracket.length), 0)
        halvings = jnp.finfo(low.dtype).nmant - 8
        _, high, held = lax.fori_loop(0, halvings, halve, (low, bracket.length, held_then))
        at_once = waits & held_then[index]
        time = jnp.where(at_once, since, jnp.where(bracket.found, bracket.time + high, jnp.nan))
        held = jnp.where(at_once, held_then, held & bracket.found)
        return (times.at[index].set(time), held_at.at[index].set(held)), None


# Within a segment a comparison can change twice: away from its truth at the start, and back. This holds the time of
# each change, infinite if there is none, and whether it is still to be bisected.
_Changes = tuple[Float[Array, "2 comparisons"], Bool[Array, "2 comparisons"]]


@dataclass(frozen=True)
class TargetTracker:
    """The part of a `FlowMonitor` that finds targets."""

    events: Events
    params: RunParams
    observe_after: Callable[[PyTree, Scalar], tuple[Values, Values]]  # values and rates, so long after a state

    def margins(self, now: Values, rates: Values) -> Margins:
        def differences(now: Values) -> Float[Array, " comparisons"]:
            return jnp.stack([greater - lesser for greater, lesser in self.events.sides(now, self.params)])

        return Margins(*jax.jvp(differences, (now,), (rates,)))

    def init(self, state: PyTree, now: Margins) -> TargetBrackets:
        held = self._targets_hold(self._truths(now))
        zero = jnp.zeros_like(now.values[0])
        blank = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(held), *x.shape)), Segment(zero, zero, state, now, now))
        return TargetBrackets(now, held, jnp.zeros_like(held), blank, blank)

    def update(self, brackets: TargetBrackets, segment: Segment) -> TargetBrackets:
        """Keep the segment for each target that becomes true within it."""
        before, after = self._truths(segment.start), self._truths(segment.end)
        rises, falls, grazes = (
            self._uses & flags for flags in (after & ~before, before & ~after, self._grazes(segment))
        )
        is_unclear = (grazes.any(1) | (rises.any(1) & falls.any(1))) & jnp.isfinite(segment.end.values).all()
        becomes_true = jnp.isfinite(self._onsets(segment, (self._uses & is_unclear[:, None]).any(0))[0])

        def kept(where: Bool[Array, " targets"], old: Segment) -> Segment:
            return jax.tree.map(lambda x, y: jnp.where(where.reshape(-1, *[1] * jnp.ndim(x)), x, y), segment, old)

        first = kept(becomes_true & ~brackets.became_true, brackets.first)
        last = kept(becomes_true, brackets.last)
        return TargetBrackets(segment.end, brackets.held_at_start, brackets.became_true | becomes_true, first, last)

    def times(self, brackets: TargetBrackets, began: Bool[Array, ""], finished: Bool[Array, ""]) -> Values:
        """Bisect the kept segments, and return each target's two times, or NaN."""
        count = len(self._uses)
        segments = jax.tree.map(lambda *both: jnp.concatenate(both), brackets.first, brackets.last)
        wanted = jnp.tile(self._uses & brackets.became_true[:, None], (2, 1))
        earliest, latest = lax.map(lambda pair: self._onsets(*pair), (segments, wanted))
        first = jnp.where(brackets.became_true, brackets.first.time + _diagonal(earliest[:count]), jnp.nan)
        since = jnp.where(brackets.became_true, brackets.last.time + _diagonal(latest[count:]), 0)
        return self.events.target_variables(
            list(jnp.where(finished & self._targets_hold(self._truths(brackets.now)), since, jnp.nan)),
            list(jnp.where(began, jnp.where(brackets.held_at_start, 0, first), jnp.nan)),
        )

    @property
    def _uses(self) -> Bool[np.ndarray, "targets comparisons"]:
        """The table of which target uses which comparison."""
        indices = range(len(self.events.comparisons))
        return np.array([[index in target.comparisons for index in indices] for target in self.events.targets])

    def _truths(self, margins: Margins) -> Bool[Array, " comparisons"]:
        return jnp.stack(self.events.compare([(margin, 0) for margin in margins.values]))

    def _targets_hold(self, truths: Bool[Array, "comparisons *times"]) -> Bool[Array, "targets *times"]:
        return jnp.stack(self.events.targets_hold(list(truths)))

    def _grazes(self, segment: Segment) -> Bool[Array, " comparisons"]:
        """Flag the comparisons that turn round in this segment, near enough to their level to have crossed it twice."""
        start, end = segment.start, segment.end
        before = self._truths(start)
        away = jnp.where(before, 1, -1)
        turns = (away * start.slopes < 0) & (away * end.slopes > 0) & (before == self._truths(end))
        return turns & (jnp.abs(start.values) < 2 * jnp.abs(start.slopes) * segment.length)

    def _onsets(
        self, segment: Segment, bisected: Bool[Array, " comparisons"]
    ) -> tuple[Float[Array, " targets"], Float[Array, " targets"]]:
        """Return how far into the segment each target first and last becomes true; infinite if it does not.

        A comparison that is not bisected is taken to change at the end.
        """
        before, grazes = self._truths(segment.start), self._grazes(segment)
        flips = before != self._truths(segment.end)
        changes = jnp.stack([jnp.where(flips, segment.length, jnp.inf), jnp.full_like(segment.end.values, jnp.inf)])
        pending = jnp.stack([flips | grazes, grazes]) & bisected
        changes, _ = lax.while_loop(lambda work: work[1].any(), partial(self._bisect, segment), (changes, pending))

        def holds(passed: Bool[Array, "2 comparisons times"]) -> Bool[Array, "targets times"]:
            return self._targets_hold(before[:, None] ^ passed[0] ^ passed[1])

        at = changes.ravel()
        is_onset = jnp.isfinite(at) & holds(changes[..., None] <= at) & ~holds(changes[..., None] < at)
        return jnp.where(is_onset, at, jnp.inf).min(1), jnp.where(is_onset, at, -jnp.inf).max(1)

    def _bisect(self, segment: Segment, work: _Changes) -> _Changes:
        """Find the time of the next pending change."""
        changes, pending = work
        # It is picked by masks, since an index would take operations that XLA lacks within one fused function.
        order = jnp.arange(pending.size).reshape(pending.shape)
        picked = order == jnp.where(pending, order, pending.size).min()

        def of_picked(flags: Bool[Array, " comparisons"]) -> Bool[Array, ""]:
            return (picked & flags).any()

        is_return = picked[1].any()
        before = of_picked(self._truths(segment.start))
        grazes = of_picked(self._grazes(segment))

        def halve(_: int, bounds: tuple[Scalar, Scalar, Array]) -> tuple[Scalar, Scalar, Array]:
            low, high, has_crossed = bounds
            middle = (low + high) / 2
            now = self.margins(*self.observe_after(segment.state, middle))
            differs = of_picked(self._truths(now)) != before
            recedes = grazes & of_picked(jnp.where(before, 1, -1) * now.slopes > 0)
            passed = jnp.where(is_return, recedes & ~differs, recedes | differs)
            return jnp.where(passed, low, middle), jnp.where(passed, middle, high), has_crossed | differs

        bounds = jnp.zeros_like(segment.length), segment.length, ~grazes
        _, at, has_crossed = lax.fori_loop(0, jnp.finfo(segment.length.dtype).nmant - 4, halve, bounds)
        return jnp.where(picked, jnp.where(has_crossed, at, jnp.inf), changes), pending & ~picked


def _diagonal(x: Float[Array, "targets targets"]) -> Float[Array, " targets"]:
    return jnp.stack([x[index, index] for index in range(len(x))])
