"""The schedule of a recursion's rate. Light to import."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .._model.schedules import CONSTANT, DECAYS, Decay, Ramp
from .._settings import Role, Settings, choice, number

if TYPE_CHECKING:
    from .._model.cell import Number

_COOLDOWN = 0.2


class Schedule(Settings):
    """An experiment has one only if one of these is given."""

    schedule: str = choice(
        "How a factor on η decays after the warm-up. Several are an axis.",
        default=CONSTANT,
        others=tuple(DECAYS),
        can_be_axis=True,
    )
    warmup: int = number(
        "Updates over which the factor rises from 0 to 1.", 0, 2e9, default=0, whole=True, role=Role.SWITCHES
    )
    floor: float | None = number(
        "The factor at which a decay ends. [default: 0, but 0.01 for exponential]", 0, 1, default=None
    )
    decay_steps: int | None = number(
        "The update at which a decay ends, counted from the start. [default: steps]", 1, 2e9, default=None, whole=True
    )
    cooldown: float | None = number(
        f"The share of decay_steps, at their end, over which wsd decays. [default: {_COOLDOWN}]", 0, 1, default=None
    )
    functions: tuple[tuple[str, Callable[[Any], Any]], ...] = ()  # the user's, with their labels

    @property
    def decay(self) -> Decay | None:
        return DECAYS.get(self.schedule)

    @property
    def function(self) -> Callable[[Any], Any] | None:
        return dict(self.functions).get(self.schedule)

    def ramp(self, steps: Number) -> Ramp | None:
        """None if the rate is η throughout. Settings that hold columns give columns."""
        import numpy as np

        if self.schedule == CONSTANT and not np.any(self.warmup):
            return None
        warmup = np.asarray(self.warmup, np.int32)
        if self.decay is None:
            return Ramp(warmup, warmup, warmup, 1.0, 0.0)
        end = np.asarray(steps if self.decay_steps is None else self.decay_steps, np.int32)
        begin, floor = warmup, self.decay.usual_floor if self.floor is None else self.floor
        if self.decay.is_late:
            length = np.rint(end * (_COOLDOWN if self.cooldown is None else self.cooldown))
            begin = np.maximum(warmup, end - length.astype(np.int32))
        return Ramp(warmup, begin, end, floor, np.log(floor) if self.decay.least_floor else 0.0)


def usual_values(schedule: str) -> dict[str, float]:
    """The defaults that depend on the schedule."""
    return {"floor": DECAYS[schedule].usual_floor, "cooldown": _COOLDOWN} if schedule in DECAYS else {}


def settings_read_by(schedule: str) -> tuple[str, ...]:
    decay = DECAYS.get(schedule)
    return "schedule", "warmup", *(() if decay is None else ("floor", "decay_steps", *("cooldown",) * decay.is_late))
