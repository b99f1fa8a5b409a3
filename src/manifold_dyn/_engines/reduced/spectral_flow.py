"""SpecGF as a `Program`, with no ODE solver.

The flow is a sequence of pieces, each of which has a closed form in `filippov.py`. This module walks along them to the
save points. Stage times have closed forms too. Targets are bisected, by the tracker that smooth flows use.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int32

from ..._integrate.flow_events import Segment, TargetBrackets, TargetTracker
from ..._integrate.lanes import Lanes
from ..._integrate.program import Capabilities, Cost, Values, numbered, with_status
from ..._model.events import NO_EVENTS, Events, Stage, StageObservables
from ..._model.observers import Observer, observed_values
from ..._model.parameters import RunParams, Scalar, ScalarLike, SharedInputs, StaticConfig
from ..._status import DIVERGENCE_MASS, Status
from ..view import StateView
from . import filippov
from .filippov import SLIDING, Motion, Piece
from .reductions import ThreeCoordinates
from .system import System, Weights

MAX_PIECES = 32  # about twice the most that random starts need; a cell that needs more has failed
_SEGMENTS = 4  # of a piece. Its masses turn at most once, but its alignment can turn more often.


class _Carry(NamedTuple):
    """The little that a run keeps. Each call walks from time 0 again, which costs next to nothing."""

    active: Bool[Array, ""]
    roots: Weights  # at the latest save point


class _Walk(NamedTuple):
    """How far along the pieces a cell has come."""

    piece: Piece
    passed: Int32[Array, ""]  # pieces before this one
    more: Bool[Array, ""]  # the next piece may start before the time asked for


@dataclass(frozen=True)
class SpectralFlow:
    """The exact limit of SpecGD as η → 0, on the three coordinates."""

    reduction: ThreeCoordinates
    events: Events = NO_EVENTS
    observers: tuple[Observer, ...] = ()
    discrete: ClassVar[bool] = False

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(scalar=True).with_observers(self.observers)

    @property
    def cost(self) -> Cost:
        searches = (1 if self.events.stages else 0) + 2 * len(self.events.targets)
        return Cost(5e-7 + 2.5e-6 * searches, numbers=3, workspace=60).with_observers(self.observers)

    def init(self, params: RunParams, shared: SharedInputs, active: Bool[Array, ""], lanes: Lanes) -> _Carry:
        return _Carry(active, self._first(params)[1].roots)

    def advance(
        self, params: RunParams, shared: SharedInputs, carry: _Carry, save_at: Float[Array, " saves+1"], lanes: Lanes
    ) -> tuple[_Carry, Values, Values]:
        system, first = self._first(params)
        bounded = system.mass(first.roots) <= DIVERGENCE_MASS

        def run_to(walk: _Walk, time: Scalar) -> tuple[_Walk, Values]:
            def next_piece(walk: _Walk) -> _Walk:
                length, after = filippov.following(system, walk.piece, filippov.motion(system, walk.piece))
                more = (walk.piece.time + length <= time) & (walk.passed < MAX_PIECES)
                piece = jax.tree.map(lambda new, old: jnp.where(more, new, old), after, walk.piece)
                return _Walk(piece, walk.passed + more, more)

            walk = lax.while_loop(lambda walk: lanes.any(walk.more), next_piece, walk._replace(more=carry.active))
            values = _values(self.observers, system, params, walk.piece, time - walk.piece.time)
            solved = (walk.passed < MAX_PIECES) & jnp.isfinite(values["loss"])
            status = jnp.where(solved, int(Status.FINISHED), int(Status.FAILED))
            return walk, with_status(values, jnp.where(bounded, status, int(Status.DIVERGED)))

        walk, values = lax.scan(run_to, _Walk(first, jnp.int32(0), carry.active), save_at[1:])
        stages = _stage_times(self.events.stages, system, first, params) if self.events.stages else {}
        times = {name: jnp.where(bounded & (at <= save_at[-1]), at, jnp.nan) for name, at in stages.items()}
        if self.events.targets:
            tracker, brackets = _track_targets(self.events, system, first, params, save_at[-1], lanes)
            times |= tracker.times(brackets, bounded, values["status"][-1] == int(Status.FINISHED))
        return carry._replace(roots=_roots(system, walk.piece, save_at[-1] - walk.piece.time)), values, times

    def weights(self, params: RunParams, shared: SharedInputs, carry: _Carry) -> Weights:
        return carry.roots

    def named_state(self, carry: _Carry) -> Values:
        return numbered("iterate", carry.roots) | {"active": carry.active}

    def pieces(self, params: RunParams) -> tuple[Float[Array, " pieces"], Int32[Array, "pieces 3"]]:
        """Return the time at which each piece starts, and its regimes. The last piece repeats to fill the table."""
        system, first = self._first(params)

        def record(piece: Piece, _: None) -> tuple[Piece, tuple[Scalar, Int32[Array, " 3"]]]:
            after = filippov.following(system, piece, filippov.motion(system, piece))[1]
            return after, (piece.time, jnp.stack(piece.regimes))

        return lax.scan(record, first, length=MAX_PIECES)[1]

    def _first(self, params: RunParams) -> tuple[System, Piece]:
        """Return the cell's system, and the piece that starts at time 0."""
        system = self.reduction.system(params, SharedInputs())
        return system, filippov.first_piece(system, self.reduction.start(params, SharedInputs(), system))


def _roots(system: System, piece: Piece, elapsed: Scalar) -> Weights:
    return filippov.roots_after(system, piece, filippov.motion(system, piece), elapsed)


def _values(observers: Sequence[Observer], system: System, params: RunParams, piece: Piece, elapsed: Scalar) -> Values:
    """Return the observables and the observers' values, so long after the start of a piece."""
    roots = _roots(system, piece, elapsed)
    observed = observed_values(observers, partial(StateView.of_system, system, roots, params, StaticConfig()))
    return system.observe(roots, params)._asdict() | observed


_Tracking = tuple[Piece, Int32[Array, ""], TargetBrackets]  # a piece, the number of those before it, and their targets


def _track_targets(
    events: Events, system: System, first: Piece, params: RunParams, end: Scalar, lanes: Lanes
) -> tuple[TargetTracker, TargetBrackets]:
    """Show a tracker the flow up to time `end`. Its state is a piece, with the time elapsed in it."""

    def observe_after(state: tuple[Piece, Scalar], later: Scalar) -> tuple[Values, Values]:
        piece, elapsed = state
        return jax.jvp(partial(_values, events.observers, system, params, piece), (elapsed + later,), (1 + 0 * later,))

    tracker = TargetTracker(events, params, observe_after)
    zero = jnp.zeros_like(first.time)

    def track_piece(tracking: _Tracking) -> _Tracking:
        piece, count, brackets = tracking
        length, after = filippov.following(system, piece, filippov.motion(system, piece))
        part = jnp.clip(end - piece.time, 0, length) / _SEGMENTS

        def track_segment(index: Int32[Array, ""], brackets: TargetBrackets) -> TargetBrackets:
            state = piece, index * part
            # Margins go on from the piece before, so that no change is lost between the two; slopes jump there.
            start = tracker.margins(*observe_after(state, zero))._replace(values=brackets.now.values)
            stop = jax.tree.map(partial(jnp.where, part > 0), tracker.margins(*observe_after(state, part)), start)
            return tracker.update(brackets, Segment(piece.time + state[1], part, state, start, stop))

        after = after._replace(time=piece.time + length)
        return after, count + 1, lax.fori_loop(jnp.int32(0), jnp.int32(_SEGMENTS), track_segment, brackets)

    def is_unfinished(tracking: _Tracking) -> Bool[Array, ""]:
        piece, count, _ = tracking
        return lanes.any(piece.time < end) & (count < MAX_PIECES)

    brackets = tracker.init((first, zero), tracker.margins(*observe_after((first, zero), zero)))
    return tracker, lax.while_loop(is_unfinished, track_piece, (first, jnp.int32(0), brackets))[2]


def _stage_times(stages: Sequence[Stage], system: System, first: Piece, params: RunParams) -> dict[str, Scalar]:
    """Return the time of each stage in closed form; infinite if it is never reached."""

    def search(_: int, state: tuple[Piece, dict[str, Scalar]]) -> tuple[Piece, dict[str, Scalar]]:
        piece, found = state
        moving = filippov.motion(system, piece)
        length, after = filippov.following(system, piece, moving)
        values, slopes, curvatures = _quadratics(system, piece, moving)
        found = dict(found)
        for stage in stages:
            since = 0.0 if stage.after is None else jnp.maximum(found[stage.after] - piece.time, 0)
            along = Motion(stage.value(slopes), stage.value(curvatures))
            if stage.level is None:
                wait = _first_peak(along, since)
            else:
                wait = _first_at_level(stage.value(values), along, stage.level(params), since)
            time = jnp.where((length > 0) & (wait <= length), piece.time + wait, jnp.inf)
            found[stage.name] = jnp.minimum(found[stage.name], time)
        return after, found

    never = dict.fromkeys((stage.name for stage in stages), jnp.full_like(first.time, jnp.inf))
    return lax.fori_loop(0, MAX_PIECES, search, (first, never))[1]


def _quadratics(system: System, piece: Piece, moving: Motion) -> list[StageObservables]:
    """Return the values, slopes and curvatures of a, b, c and the mass, which are quadratics in time on a piece."""
    columns = []
    for part, root, regime in system.each(piece.roots, piece.regimes):
        slides, speed = regime == SLIDING, filippov.speed(regime)
        slope = jnp.where(slides, -moving.slope / (2 * part.eigenvalue), 2 * root * speed)
        columns.append((root**2, slope, jnp.where(slides, -moving.curvature / (2 * part.eigenvalue), speed**2)))
    return [StageObservables(*row) for row in zip(*columns, (system.mass(piece.roots), *moving), strict=True)]


def _first_peak(moving: Motion, since: ScalarLike) -> Scalar:
    """Return the first t ≥ since at which a quadratic does not rise."""
    slope = moving.slope + 2 * since * moving.curvature
    rises = (slope > 0) | (slope == 0) & (moving.curvature > 0)
    return since + jnp.where(rises, jnp.where(moving.curvature < 0, -slope / (2 * moving.curvature), jnp.inf), 0)


def _first_at_level(value: Scalar, moving: Motion, level: ScalarLike, since: ScalarLike) -> Scalar:
    """Return the first t ≥ since at which a quadratic is at least `level`."""
    gap = level - value - since * (moving.slope + since * moving.curvature)
    slope = moving.slope + 2 * since * moving.curvature
    bottom = slope + jnp.sqrt(slope**2 + 4 * moving.curvature * gap)  # NaN if a concave one falls short
    return since + jnp.where(gap <= 0, 0, jnp.where(bottom > 0, 2 * gap / bottom, jnp.inf))
