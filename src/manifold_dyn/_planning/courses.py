"""What a schedule adds to a program. A user's own is tried before anything is computed."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import BadValue, cause_of
from .._experiment.experiment import Experiment, Study
from .._model.schedules import Course
from .._process import require_xla
from .._sweeps.devices import numerics
from .digest import identity_of, is_arithmetic

_STEPS_TRIED = 256
_ROUNDING = 1e-6  # by which a factor that is meant to be 0 may miss it


def own_courses(study: Study) -> dict[Hashable, Any]:
    """Of the user's functions, by label."""
    if not (schedule := study.first.schedule) or not schedule.functions:
        return {}
    require_xla()
    steps = int(study.values("steps").max())
    with numerics(study.first.numerics.dtype):
        return {label: _tried(label, function, steps) for label, function in schedule.functions}


def course_of(experiment: Experiment, own: Mapping[Hashable, Any]) -> Course | None:
    schedule = experiment.schedule
    if schedule is None or experiment.cell().ramp is None:
        return None
    return own[schedule.schedule] if schedule.function else Course(schedule.decay)


def _tried(label: str, function: Callable[[Any], Any], steps: int) -> Course:
    def factor(index: jax.Array) -> jax.Array:  # a new function, since JAX keeps the trace of one that it has seen
        return jnp.asarray(function(index))

    indices = np.linspace(0, max(steps - 1, 0), _STEPS_TRIED).astype(jnp.result_type(int))
    try:
        traced = jax.make_jaxpr(factor)(indices[0])
        factors = np.asarray(jax.jit(lambda indices: jax.lax.map(factor, indices))(indices))
    except Exception as error:
        raise BadValue(
            f"schedule {label!r} cannot be traced; write it with jax.numpy, as optax's are: {cause_of(error)}"
        ) from error
    if factors.ndim > 1 or factors.dtype.kind not in "fiub":
        raise BadValue(
            f"schedule {label!r} must give one real number, not {factors.dtype} of shape {factors.shape[1:]}"
        )
    for at in np.flatnonzero(~(np.isfinite(factors) & (factors >= -_ROUNDING)))[:1]:
        raise BadValue(f"schedule {label!r} gives {factors[at]:g} at step {indices[at]}; a factor must be 0 or more")
    return Course(None, function, identity_of(traced), is_arithmetic(traced))
