"""Refuses settings that are each in range, but do not go together. It is the last step of `parse.py`."""

import math
from collections.abc import Mapping, Sized
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._errors import BadValue
from .._fields import CompoundField, NumberField, values_of
from .._model.schedules import DECAYS
from .._status import RecordedReduction
from ..algorithms import Algorithm
from .experiment import SweepSpec
from .formulas import first_flagged_cell
from .keywords import all_fields
from .settings import GivenStart, Spiked, UserSpectrum, schedule_defaults
from .variables import OUTPUTS

_MOST_DIRECTIONS = 1_000_000
_MOST_CELLS = 10**12


def check_cell_count(axes: Mapping[str, Sized]) -> None:
    """Refuse a grid that is too large, before any formula is evaluated over it."""
    if (cells := math.prod(map(len, axes.values()))) > _MOST_CELLS:
        sizes = " x ".join(f"{len(values):,} {name}" for name, values in axes.items())
        raise BadValue(f"the sweep has {cells:.3g} cells ({sizes}), and one takes at most {_MOST_CELLS:.0e}")


def validate(sweep: SweepSpec) -> None:
    """Raise `BadValue` if any cell of the sweep has settings that contradict each other."""
    _check_output_names(sweep)
    _check_algorithms(sweep)
    _check_start_and_sizes(sweep)
    if sweep.first.record_dim == "step" and sweep.table("steps").ndim:
        raise BadValue("every cannot go with several values of steps: record the longest run instead")
    _check_tail(sweep)
    _check_schedule(sweep)
    _check_teaching(sweep)
    _check_spread_teacher(sweep)
    _check_reduction(sweep)
    _check_float32(sweep)


class _Violation(NamedTuple):
    """A cell in which one number is below another."""

    smaller: int
    larger: int
    where: str  # words such as " at d=3", for a message


def _find_below(sweep: SweepSpec, first: xr.Variable, second: xr.Variable) -> _Violation | None:
    """Return a cell in which the first table is below the second, without building an array over all their axes."""
    first, second = first.min(set(first.dims) - set(second.dims)), second.max(set(second.dims) - set(first.dims))
    if not (flags := first < second).any():
        return None
    index, where = first_flagged_cell(flags, sweep.axes)
    return _Violation(int(first.isel(index, "ignore")), int(second.isel(index, "ignore")), where)


def _check_output_names(sweep: SweepSpec) -> None:
    """Refuse a user's setting, axis or target that has the name of a variable that this call asks for."""
    users = {*sweep.namespace.fields.keys() - all_fields().keys(), *sweep.user_axes, *dict(sweep.first.goals.texts)}
    for name, output in OUTPUTS.items():
        if name in users and output.is_present(sweep.first):
            raise BadValue(f"your own {name!r} needs another name, since this call returns a variable of that one")


def _check_algorithms(sweep: SweepSpec) -> None:
    first = sweep.first
    for label, algorithm in sweep.algorithms.items():
        if not isinstance(algorithm, Algorithm):
            continue
        traits = algorithm._traits()
        if not traits.takes_eta and (sweep.values("eta").size or sweep.values("weight_decay").any()):
            raise BadValue(
                f"algorithm {label!r} has its learning rate built in, so eta and weight_decay cannot reach it; "
                "pass a function of eta, such as optax.adam"
            )
        needs_square = traits.keeps_grams and first.predicts_departure
        if needs_square and first.sizes.m and _find_below(sweep, sweep.table("d"), sweep.table("m")):
            raise BadValue(
                f"the departure of {label!r} is predicted only at m = d: a wider W also strays from the rows of its "
                "start, which crosscheck measures"
            )


def _check_start_and_sizes(sweep: SweepSpec) -> None:
    first, d = sweep.first, sweep.table("d")
    if isinstance(first.start, GivenStart) and first.start.init != "stiefel":
        raise BadValue(f"start sets M₀ itself, so it cannot go with init={first.start.init!r}")
    if isinstance(first.covariance, UserSpectrum) and (d != (count := sum(first.covariance.spectrum.counts))).any():
        raise BadValue(f"d={sweep.values('d').tolist()} differs from the {count} eigenvalues of spectrum")
    if isinstance(first.start, GivenStart) and isinstance(rows := first.start.start, list):
        for name, size in (("d", len(rows)), ("m", len(rows[0]))):
            if (sweep.values(name) != size).any():
                given = np.unique(sweep.values(name)).tolist()
                raise BadValue(
                    f"start is a {len(rows)}×{len(rows[0])} matrix, but {name} is {', '.join(map(str, given))}"
                )
    elif first.start.init == "stiefel" and first.sizes.m and (found := _find_below(sweep, sweep.table("m"), d)):
        raise BadValue(
            f"m={found.smaller} is below d={found.larger}{found.where}: a Stiefel start needs m >= d; "
            "init='gaussian' takes any width"
        )
    if sweep.values("teacher").size:
        teacher = sweep.table("teacher")
        if found := _find_below(sweep, d - 1, teacher):
            raise BadValue(_teacher_outside(found.larger, found.smaller + 1, found.where))
        if found := _find_below(sweep, d, -teacher):
            raise BadValue(_teacher_outside(-found.larger, found.smaller, found.where))


def _teacher_outside(teacher: int, d: int, where: str) -> str:
    return f"teacher={teacher} must lie from {-d} to {d - 1}, since d={d}{where}"


def _check_tail(sweep: SweepSpec) -> None:
    if sweep.first.ending is not None and (found := _find_below(sweep, sweep.table("steps"), sweep.table("tail"))):
        raise BadValue(f"tail={found.larger} is longer than the run, which has steps={found.smaller}{found.where}")


def _check_schedule(sweep: SweepSpec) -> None:
    if (schedule := sweep.first.schedule) is None:
        return
    labels = sweep.values("schedule").tolist()
    for name in values_of(schedule):
        if not any(name in schedule_defaults(label) for label in labels):
            readers = ", ".join(label for label in DECAYS if name in schedule_defaults(label))
            raise BadValue(f"{name} does not apply to schedule {' or '.join(map(repr, labels))}; it is for {readers}")
    end = "steps" if schedule.decay_steps is None else "decay_steps"
    for label in labels:
        if label not in DECAYS:
            continue
        if found := _find_below(sweep, sweep.table(end), sweep.table("warmup")):
            raise BadValue(
                f"warmup={found.larger} outlasts {end}={found.smaller}{found.where}, where the {label} decay ends"
            )
        least = DECAYS[label].least_floor
        if schedule.floor is not None and (floor := sweep.values("floor").min()) < least:
            raise BadValue(f"floor={floor:g} is never reached by the {label} decay, which needs floor >= {least:g}")


def _check_teaching(sweep: SweepSpec) -> None:
    if sweep.first.teaching is None:
        return
    rank = sweep.table("rank")
    if found := _find_below(sweep, sweep.table("d") - 2, rank):
        raise BadValue(
            f"rank={found.larger} has no room in d={found.smaller + 2}{found.where}: b and c each need a direction of "
            "their own, so rank is at most d - 2"
        )
    if isinstance(sweep.first.covariance, Spiked) and ((rank > 1) & (sweep.table("overlap") != 0)).any():
        raise BadValue("overlap is for a teacher of rank 1; several directions are all orthogonal to the spike")
    if sweep.first.records_directions and rank.max() > _MOST_DIRECTIONS:
        raise BadValue(f"directions records at most {_MOST_DIRECTIONS:,} of them, but rank={int(rank.max())}")


def _check_spread_teacher(sweep: SweepSpec) -> None:
    first = sweep.first
    if not first.teacher.is_spread:
        return
    if first.teaching is not None and (rank := sweep.values("rank").max()) > 1:
        raise BadValue(f"teacher_vector and teacher_decay give a teacher of one direction, but rank={rank:.0f}")
    if first.teacher.vector is not None and len(np.unique(sweep.values("d"))) > 1:
        raise BadValue("teacher_vector suits one d alone; for several, give teacher_decay")


def _check_reduction(sweep: SweepSpec) -> None:
    """Refuse a reduction that contradicts the engine. Beside an axis of engines, it is that of the reduced one."""
    numerics, engines = sweep.first.numerics, sweep.values("engine").tolist()
    if not numerics.names_a_reduction or isinstance(numerics.reduction, RecordedReduction):
        return
    if numerics.reduction == "none":
        engine, contradicts = "reduced", "reduced" in engines
    else:
        engine, contradicts = "ambient", engines == ["ambient"]
    if contradicts:
        raise BadValue(f"reduction={numerics.reduction!r} cannot go with engine={engine!r}; either one is enough")


def _check_float32(sweep: SweepSpec) -> None:
    if sweep.first.numerics.dtype != "float32":
        return
    for name, field in sweep.namespace.fields.items():
        entries = field.entries if isinstance(field, CompoundField) else field
        if not isinstance(entries, NumberField) or not (least := entries.least_in_float32):
            continue
        if name == "start" and sweep.first.start.kind == "matrix":  # a small entry is not a small start
            continue
        values = sweep.values(name)
        too_small = values[(values > 0) & (values < least)]
        if too_small.size:
            where = first_flagged_cell(sweep.tied[name] == too_small[0], sweep.axes)[1] if name in sweep.tied else ""
            raise BadValue(
                f"{name}={too_small[0]:g}{where} is lost in the rounding of dtype='float32', "
                f"which needs {name} >= {least:g}"
            )
