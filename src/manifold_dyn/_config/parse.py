"""Turns the arguments of an entry point into a `SweepSpec`. The command line turns flags and TOML into keywords first.

There are three steps. `_parse` reads each keyword by its field, `_resolve` fills in the defaults and evaluates the
formulas, and `validate.py` refuses settings that do not go together.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from .._errors import BadType, BadValue, unknown
from .._fields import NumberField, Settings, fields_of, with_values
from .._files.arrays import parts_by_eigenspace
from .._model.observers import ObserverFunction
from .._status import BEYOND_EDGE, BY_DIRECTION, DIRECTION, OBSERVABLES, SAMPLED_OBSERVABLES, TAIL_VARIABLES
from .._values import is_formula, read_choice, read_flag, unwrapped
from ..algorithms import Algorithm
from ..algorithms._flow import Flow
from ..algorithms._named import BUILT_IN
from .algorithms import in_words, read_algorithms, read_observers, read_schedules
from .experiment import Experiment, SweepSpec
from .formulas import DerivedParams, check_no_shared_dimension, read_goals, read_user_axes
from .keywords import Namespace, covariance_kinds
from .settings import (
    GROUPS_WITH_FREE_NAMES,
    OPTIONAL_GROUPS,
    Covariance,
    DistinctEigenvalues,
    DrawnStart,
    Ending,
    GivenStart,
    Levels,
    Numerics,
    Observing,
    Randomness,
    Schedule,
    Sizes,
    Spectral,
    Spiked,
    Steps,
    Teaching,
    Times,
    UserSchedule,
    UserSpectrum,
)
from .spec import Value
from .validate import check_cell_count, validate
from .variables import DERIVED_NAMES, OUTPUTS, RESERVED_NAMES

_WRONG_ENTRY_POINT = {
    "after": "after is for one run, from simulate",
    "executor": "executor is for sweep",
    "keep_state": "keep_state is for one run, from simulate",
    "reuse": "reuse is for sweep",
}
Argument = TypeVar("Argument")


@dataclass
class _Parsed:
    """The keywords of a call, each read by itself."""

    algorithms: dict[str, Algorithm | Flow]  # by label, and not yet given the keywords' values
    defaults: dict[str, dict[str, Value]]
    namespace: Namespace
    groups: dict[str, type[Settings]]  # the class of each group, by its attribute in `Experiment`
    taken_names: list[str]  # which the user's axes and targets cannot have
    values: dict[str, Any] = field(default_factory=dict)  # for an axis, its first value
    axes: dict[str, np.ndarray] = field(default_factory=dict)
    formulas: dict[str, tuple[str, list[NumberField]]] = field(default_factory=dict)  # with the ranges to keep
    user_axes: dict[str, np.ndarray] = field(default_factory=dict)
    user_schedules: tuple[tuple[str, UserSchedule], ...] = ()
    observers: dict[str, ObserverFunction | None] = field(default_factory=dict)  # None for one of ours
    targets: object = None


def parse_sweep(
    algorithm: object, settings: Mapping[str, object], *, stages: bool, every: object, grid: bool | None
) -> SweepSpec:
    """Return the valid sweep that these arguments ask for, or raise an error that names the cause.

    Args:
        algorithm: the entry point's first argument.
        settings: its `**settings`. None stands for "not given".
        stages: whether to find the stage times.
        every: the steps between two records, or None.
        grid: True makes sequences axes. False refuses them, and records a history. None allows both.
    """
    parsed = _parse(algorithm, settings, every)
    if grid is False and parsed.axes:
        name, values = next(iter(parsed.axes.items()))
        raise BadType(f"{name} has {len(values)} values; one run takes one, and sweep takes a sequence")
    sweep = _resolve(parsed, read_flag("stages", stages), is_one_run=not (grid or parsed.axes))
    validate(sweep)
    return sweep


def split_argument(
    algorithm: object, settings: Mapping[str, object], name: str, value: Argument
) -> tuple[Mapping[str, object], Argument | None]:
    """Return the settings and an entry point's argument. If a user's setting has its name, the value goes to that."""
    if value is None or algorithm is None:
        return settings, value
    if name not in Namespace(read_algorithms(algorithm).algorithms.values()).fields:
        return settings, value
    return {**settings, name: value}, None


def _parse(algorithm: object, settings: Mapping[str, object], every: object) -> _Parsed:
    given = {name: unwrapped(value) for name, value in {**settings, "every": every}.items() if value is not None}
    algorithms, defaults, is_axis = read_algorithms(algorithm, given)
    namespace = Namespace(algorithms.values())
    _check_names(settings, algorithms, namespace)
    groups = _choose_groups(given, algorithms, namespace)
    parsed = _Parsed(algorithms, defaults, namespace, groups, _taken_names(given, algorithms, namespace, groups))

    given.pop("covariance", None)
    if "targets" not in namespace.shadowed:
        parsed.targets = given.pop("targets", None)
    user_axes = given.pop("axes", None)
    parsed.user_axes = read_user_axes(user_axes, parsed.taken_names)
    check_no_shared_dimension(given | dict(user_axes or {}))

    if is_axis:
        parsed.axes["algorithm"] = np.array(list(map(str, algorithms)), object)
    for name in namespace.fields:
        if name in given:
            _parse_setting(parsed, name, given[name])
    parsed.axes |= {name: array for name, array in parsed.user_axes.items() if array.ndim}
    check_cell_count(parsed.axes)
    return parsed


def _parse_setting(parsed: _Parsed, name: str, given: Any) -> None:
    """Add one keyword to `parsed`, as a value, an axis or a formula. Each field that it reaches must accept it."""
    declared = [*map(fields_of, parsed.groups.values()), *map(parsed.namespace.fields_in, parsed.algorithms.values())]
    owners = [fields[name] for fields in declared if name in fields]
    if not owners and not parsed.namespace.fields[name].is_neutral(name, given):
        raise BadValue(f"{name} does not apply: {_why_not(name, parsed)}")
    for owner in owners:
        if isinstance(owner, NumberField) and is_formula(given):
            parsed.formulas.setdefault(name, (given, []))[1].append(owner)
            continue
        value: object
        if owner is fields_of(Schedule)["schedule"]:  # like `algorithm`, it may hold the user's code
            value, parsed.user_schedules = read_schedules(given)
        elif owner is fields_of(Observing)["observe"]:  # and so may this
            parsed.observers = read_observers(given, [*parsed.taken_names, *parsed.user_axes, *OUTPUTS, BEYOND_EDGE])
            value = tuple(sorted(parsed.observers))  # so that their order does not tell two sweeps apart
        else:
            value = owner.parse(name, given)
        if isinstance(value, np.ndarray):
            parsed.axes[name] = value
            value = value.item(0)
        parsed.values[name] = value


def _check_names(settings: Collection[str], algorithms: Mapping[str, Algorithm | Flow], namespace: Namespace) -> None:
    for algorithm in algorithms.values():
        for name in fields_of(algorithm):
            if name not in namespace.fields_in(algorithm) and getattr(algorithm, name) is not None:
                raise BadValue(f"the option {name} cannot go with your own setting of that name")
    for name in settings:
        if name not in namespace.fields:
            raise BadType(_WRONG_ENTRY_POINT.get(name) or unknown("setting", name, namespace.fields))


def _choose_groups(
    given: Mapping[str, object], algorithms: Mapping[str, Algorithm | Flow], namespace: Namespace
) -> dict[str, type[Settings]]:
    is_flow = isinstance(next(iter(algorithms.values())), Flow)
    groups: dict[str, type[Settings]] = {
        "sizes": Sizes,
        "covariance": _covariance_kind(given),
        "start": GivenStart if "start" in given else DrawnStart,
        "randomness": Randomness,
        "clock": Times if is_flow else Steps,
        "levels": Levels,
        "numerics": Numerics,
    }
    for attribute, group in OPTIONAL_GROUPS.items():
        users = [name for name in fields_of(group) if name in namespace.shadowed]
        asked = [name for name in fields_of(group) if name in given and name not in users]
        if asked and users:
            raise BadValue(
                f"{asked[0]} cannot go with your own setting {users[0]!r}, since ours of that name comes with it"
            )
        if asked and not (is_flow and group in (Schedule, Ending)):
            groups[attribute] = group
    if "task" in groups:
        _check_task_applies(given, groups)
    if "teaching" in groups and "rank" not in given:
        exponent = fields_of(Teaching)["teacher_exponent"]
        if not exponent.is_neutral("teacher_exponent", given.get("teacher_exponent", 0)):
            raise BadValue("teacher_exponent does not apply to a teacher of one direction; give a rank")
    return groups


def _check_task_applies(given: Mapping[str, object], groups: Mapping[str, type[Settings]]) -> None:
    """Refuse those settings of `Task` that another group has no use for, or would contradict."""
    placing = [name for name in ("teacher_vector", "teacher_decay") if name in given]
    if groups["covariance"] is Spiked:
        if placing:
            raise BadValue(
                f"{placing[0]} needs a spectrum, or covariance='power-law'; under the spike, overlap places the teacher"
            )
        if "bins" in given:
            raise BadValue("bins does not apply: the spiked covariance has only two distinct eigenvalues")
    if "teacher" in given:
        placing.append("teacher")
    if len(placing) > 1:
        raise BadValue(f"{' and '.join(placing)} each say where the teacher lies; give one of them")
    if "samples" in given and groups["clock"] is Times:
        raise BadValue("samples does not apply to a flow, which takes the population gradient; use small steps of gd")
    if "samples" in given and "batch" in given:
        raise BadValue("samples cannot go with batch: each step takes the whole training set, or else fresh samples")


def _covariance_kind(given: Mapping[str, object]) -> type[Covariance]:
    name = given.get("covariance", UserSpectrum.name if "spectrum" in given else Spiked.name)
    if not isinstance(name, str):
        raise BadType("covariance must be a name; your own eigenvalues go in spectrum=")
    kinds = covariance_kinds()
    return kinds[read_choice("covariance", name, kinds)]


def _taken_names(
    given: Collection[str],
    algorithms: Mapping[str, Algorithm | Flow],
    namespace: Namespace,
    groups: Mapping[str, type[Settings]],
) -> list[str]:
    """Return the names that mean something in this call. An algorithm or a group that takes no part frees its own."""
    in_use = {*given, *(name for group in (*algorithms.values(), *groups.values()) for name in fields_of(group))}
    free = {name for group in (*BUILT_IN.values(), *GROUPS_WITH_FREE_NAMES) for name in fields_of(group)} - in_use
    taken = [*(name for name in namespace.fields if name not in free), *RESERVED_NAMES, *DERIVED_NAMES]
    if "teaching" in groups:
        taken += [BY_DIRECTION, DIRECTION]
    if "ending" in groups:
        taken += TAIL_VARIABLES
    return taken


def _why_not(name: str, parsed: _Parsed) -> str:
    """Return why a setting of ours applies to nothing in this call."""
    label, algorithm = next(iter(parsed.algorithms.items()))
    if name in fields_of(Schedule) and isinstance(algorithm, Flow):
        return f"{label} is a flow, which has no rate to schedule"
    if name in fields_of(Ending):
        return f"{label} is a flow, which has no steps to oscillate between"
    if name in fields_of(Steps):
        return f"{label} is a flow, which takes times and the population gradient"
    if name in fields_of(Times):
        flows = [flow for flow, entry in BUILT_IN.items() if isinstance(entry, Flow)]
        return f"{label} takes eta and steps; the flows are {' and '.join(flows)}"
    if name in fields_of(DrawnStart):
        return "start gives the initial state"
    if name in fields_of(Spectral):
        return "under the spiked covariance, overlap places the teacher"
    for kind in covariance_kinds().values():
        if name in fields_of(kind):
            return f"it belongs to covariance={kind.name!r}, not {vars(parsed.groups['covariance'])['name']!r}"
    return f"it is a setting of {', '.join(key for key, entry in BUILT_IN.items() if name in fields_of(entry))}"


def _resolve(parsed: _Parsed, stages: bool, is_one_run: bool) -> SweepSpec:
    values = dict(parsed.values)
    if is_one_run:  # it always has a history
        values.setdefault("every", 1)
        if isinstance(values.get("times"), float):
            values["times"] = (values["times"],)
    for name, size in _sizes_of_arrays(values).items():
        if name not in parsed.formulas:
            values.setdefault(name, size)
    _check_required(parsed, {*values, *parsed.formulas})

    derived = _derived_params(parsed, values)
    tables = {name: derived.of(name) for name in parsed.formulas}
    sampling = {"batch", "samples"} if "task" in parsed.groups else {"batch"}
    observables = (*(SAMPLED_OBSERVABLES if sampling & {*values, *tables} else OBSERVABLES), *parsed.observers)
    taken_names = [*parsed.taken_names, *parsed.user_axes, *parsed.observers]
    goals, levels = read_goals(parsed.targets, observables, derived, taken_names)
    for name in parsed.user_axes:
        if name not in derived.read:
            raise BadValue(f'axis {name!r} would have no effect: no formula reads it, as eta="{name}/sqrt(d)" would')
    values |= {name: table.values.item(0) for name, table in tables.items()}
    tied = {name: table for name, table in (tables | levels).items() if table.ndim}
    values |= _matched_to_eigenspaces(values, has_task="task" in parsed.groups)

    varying = [*parsed.axes, *tied]
    algorithms = {label: _with_keywords(parsed, label, values, varying) for label in parsed.algorithms}
    groups: dict[str, Any] = {
        attribute: kind(**{name: values[name] for name in fields_of(kind) if name in values})
        for attribute, kind in parsed.groups.items()
    }
    if parsed.user_schedules:
        groups["schedule"] = replace(groups["schedule"], functions=parsed.user_schedules)
    if parsed.observers:
        functions = tuple((name, function) for name, function in parsed.observers.items() if function is not None)
        groups["observing"] = replace(groups["observing"], functions=functions)
    return SweepSpec(
        first=Experiment(next(iter(algorithms.values())), **groups, stages=stages, goals=goals),
        algorithms=algorithms,
        axes=parsed.axes,
        tied=tied,
        formulas={name: text for name, (text, _) in parsed.formulas.items()},
        user_axes={name: None if array.ndim else array.item() for name, array in parsed.user_axes.items()},
        defaults=parsed.defaults,
    )


def _sizes_of_arrays(values: Mapping[str, Any]) -> dict[str, int]:
    """Return the d and the m that a spectrum or a starting matrix implies."""
    start = values.get("start")
    sizes = {"d": len(start), "m": len(start[0])} if isinstance(start, list) else {}
    return sizes | ({"d": sum(values["spectrum"].counts)} if "spectrum" in values else {})


def _matched_to_eigenspaces(values: Mapping[str, Any], has_task: bool) -> dict[str, object]:
    """Return the spectrum and the teacher's components with one entry for each distinct eigenvalue, largest first."""
    matched: dict[str, object] = {}
    if (spectrum := values.get("spectrum")) is not None:
        matched["spectrum"] = DistinctEigenvalues(spectrum.eigenvalues, spectrum.counts)
    if has_task and "teacher_vector" in values:
        places = int(values["d"]) if spectrum is None else spectrum.places
        matched["teacher_vector"] = parts_by_eigenspace(values["teacher_vector"], places)
    return matched


def _check_required(parsed: _Parsed, given: Collection[str]) -> None:
    needed = {name for kind in parsed.groups.values() for name, entry in fields_of(kind).items() if entry.required}
    if any(isinstance(entry, Algorithm) and entry._traits().takes_eta for entry in parsed.algorithms.values()):
        needed.add("eta")
    ordered = [name for name in parsed.namespace.fields if name in needed]
    if missing := [name for name in ordered if name not in given]:
        raise BadType(f"missing {' and '.join(missing)}: this run needs {', '.join(ordered)}")


def _derived_params(parsed: _Parsed, values: Mapping[str, object]) -> DerivedParams:
    """Return the evaluator of the formulas. They read the numbers that are given, and the defaults of the others."""
    formulas = dict(parsed.formulas)
    if "seed" in formulas:
        raise BadValue(f"seed={formulas['seed'][0]!r} cannot be a formula")
    constants: dict[str, object] = {name: array for name, array in parsed.user_axes.items() if not array.ndim}
    unreadable = {"seed": "cells of different seeds must have the same settings"}
    for owner in (*parsed.groups.values(), *parsed.algorithms.values()):
        for name, declared in fields_of(owner).items():
            if not isinstance(declared, NumberField):
                continue
            own = declared.default if isinstance(owner, type) else getattr(owner, name)
            value = values.get(name, own) if own == declared.default else own
            if value is not None:
                if constants.setdefault(name, value) != value:
                    unreadable[name] = "the algorithms differ in it"
            elif declared.follows:
                formulas.setdefault(name, (declared.follows, []))
            elif name not in formulas:
                unreadable[name] = "it is not given"
    # A group that is not asked for has its defaults, unless the user has given one of its names another meaning.
    in_use = {name.lower() for name in (*parsed.namespace.shadowed, *parsed.user_axes)}
    for group in OPTIONAL_GROUPS.values():
        for name, declared in fields_of(group).items():
            if isinstance(declared, NumberField) and declared.default is not None and name not in in_use:
                constants.setdefault(name, declared.default)
    return DerivedParams(formulas, constants, parsed.axes, unreadable)


def _with_keywords(
    parsed: _Parsed, label: str, values: Mapping[str, object], varying: Collection[str]
) -> Algorithm | Flow:
    """Return an algorithm with the keywords' values for the settings that it has left at their defaults."""
    algorithm = parsed.algorithms[label]
    changes = {}
    for name, declared in parsed.namespace.fields_in(algorithm).items():
        own = getattr(algorithm, name)
        if own == declared.default:
            changes[name] = values.get(name, own)
        elif name in varying or values.get(name, own) != own:
            raise BadValue(f"{name} is given twice: as a keyword, and as {in_words(own)} in algorithm {label!r}")
    return with_values(algorithm, changes)
