"""Defines `RunSpec`, the serialisable description of a run or a sweep, and the one way to compare two of them.

A call yields a RunSpec through `SweepSpec.spec`, and a result yields one through `RunSpec.from_attrs`. Only this module
and `code_record.py` read and write the attributes that hold it. Resuming, `reuse`, `after` and `combine` decide by
`RunSpec.diff`, and `settings_of` is `RunSpec.to_keywords`.
"""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np

from .._errors import BadValue
from .._fields import ChoiceField, CompoundField, Field, NumberField, OptionField, Settings, fields_of
from .._formula import meaning_of, names_in, parse, rewritten
from .._model.schedules import CONSTANT
from .._status import SAMPLED_OBSERVABLES, Label, RecordedReduction
from ..algorithms._named import BUILT_IN
from .code_record import (
    COVARIANCE_KEY,
    OBSERVERS,
    OPTIMIZERS,
    REPLACEMENTS,
    SCHEDULES,
    CodeRecord,
    decode_code,
    encode_code,
)
from .keywords import all_fields, core_fields
from .settings import COVARIANCES, OPTIONAL_GROUPS, Observing, Schedule, Task, Teaching, schedule_defaults

AXIS_TOLERANCE = 1e-14  # the last digit of a logarithmic axis depends on its ends, and on the processor

# With another of these, the same call may compute other values, and the same code may trace differently.
_VERSION_ATTRS = (
    "numerics_revision",
    *(f"{name}_version" for name in ("manifold_dyn", "jax", "jaxlib", "optax", "diffrax", "numpy")),
)
_GROUP_OWNERS: dict[type[Settings], str] = {Teaching: "the teacher's", Schedule: "the schedule's"}  # for messages


class Formula(str):
    """A setting that is computed from others, or the condition of a target, as the user wrote it."""


@dataclass(frozen=True, eq=False)
class Axis:
    """The values of a setting that a sweep varies."""

    values: np.ndarray


# Lists and dicts hold the compound settings, such as `start`, `times` and `spectrum`. None means "not set".
Value = bool | int | float | str | Axis | list[Any] | dict[str, Any] | None
Attrs = Mapping[Any, Any]  # of a Dataset


class Difference(NamedTuple):
    """One way in which an earlier spec ("there") differs from another ("here")."""

    name: str
    message: str
    is_in_a_value: bool = False  # of a setting, and not in a target, in the meaning of a name or in the user's code
    involves_axis: bool = False  # so some cells may still agree
    is_in_code: bool = False

    @classmethod
    def of(cls, name: str, there: Value, here: Value) -> Self:
        """Return the difference between two values of a setting."""
        first, second = _brief(there), _brief(here)
        words = "has other values there" if first == second else f"is {first} there and {second} here"
        return cls(name, f"{name} {words}", True, isinstance(there, Axis) or isinstance(here, Axis))


@dataclass(frozen=True)
class RunSpec:
    """All that decides the values of a run, or of a grid of runs, as plain data.

    Attributes:
        settings: the recorded value of `algorithm`, of each setting and of each of the user's axes. The `Axis` values
            come in the order of the dimensions. `resolved` adds the defaults that are not recorded.
        user_axes: the names that the keyword `axes` introduced.
        targets: the condition of each target.
        code: the user's code, by the attribute that holds its digest and by its label.
        versions: the releases of this package and of its libraries.
    """

    settings: Mapping[str, Value]
    user_axes: tuple[str, ...] = ()
    targets: Mapping[str, Formula] = field(default_factory=dict)
    code: Mapping[tuple[str, str], CodeRecord] = field(default_factory=dict)
    versions: Mapping[str, str | int | None] = field(default_factory=dict)

    @classmethod
    def from_attrs(cls, attrs: Attrs) -> Self:
        """Decode the attributes of a result, any of which may be missing.

        The axes come out empty, since their values are coordinates. `_results.metadata.spec_of` fills them in.
        """
        recorded = json.loads(attrs.get("settings", "{}"))
        user_axes = recorded.pop("axes", {})
        targets = recorded.pop("targets") if isinstance(recorded.get("targets"), dict) else {}
        settings: dict[str, Value] = {name: Axis(np.empty(0)) for name in json.loads(attrs.get("axes", "[]"))}
        fields = all_fields()
        for name, value in recorded.items():
            settings[name] = Formula(value) if _is_formula(name, value, fields.get(name)) else value
        settings |= {name: value for name, value in user_axes.items() if value is not None}
        conditions = {name: Formula(text) for name, text in targets.items()}
        versions = {name: attrs.get(name) for name in _VERSION_ATTRS}
        return cls(settings, tuple(user_axes), conditions, decode_code(attrs), versions)

    def to_attrs(self) -> dict[str, str]:
        """Encode the spec as attributes. The values of its axes are stored as coordinates, and not here."""
        recorded: dict[str, object] = {
            name: value for name, value in self.settings.items() if name not in (*self.axes, *self.user_axes)
        }
        if self.user_axes:
            recorded["axes"] = {name: None if name in self.axes else self.settings[name] for name in self.user_axes}
        if self.targets:
            recorded["targets"] = dict(self.targets)
        return {"settings": json.dumps(recorded), "axes": json.dumps(list(self.axes))} | encode_code(self.code)

    def to_keywords(self) -> dict[str, Any]:
        """Return the keywords that compute the same cells.

        After a selection, a setting may apply to none of the algorithms or schedules that are left. It is then left
        out, unless a formula reads it: a value becomes an axis of the user's, and a formula is written into its reader.
        """
        applying = {name for pair in self.variants for name in self._defaults(*pair) if name not in self._taken_names}
        applying |= {name for label in self.labels("algorithm") for name in self.algorithm_defaults(label)}
        applying -= set(self.user_axes)
        only_read = (self.inputs_of(applying) & self.settings.keys()) - applying
        fields = all_fields()
        keywords: dict[str, Any] = {}
        user_axes: dict[str, object] = {}
        for name, value in self.settings.items():
            if name in only_read:
                if not isinstance(value, Formula):
                    user_axes[_as_user_axis(name)] = _as_keyword(value)
            elif name in applying:
                keywords[name] = self._without(only_read, value) if isinstance(value, Formula) else _as_keyword(value)
            elif name in fields and not self.is_users_setting(name) and value == fields[name].default:
                keywords[name] = value
        for name, attribute in (("algorithm", OPTIMIZERS), ("schedule", SCHEDULES)):
            if any(kind == attribute for kind, _ in self.code):
                marked = [self.mark_label(text, attribute) for text in self.labels(name)]
                keywords[name] = marked if name in self.axes else marked[0]
        if self.observed:
            keywords["observe"] = [self.mark_label(name, OBSERVERS) for name in self.observed]
        if isinstance(keywords.get("reduction"), str):
            keywords["reduction"] = RecordedReduction(keywords["reduction"])
        if user_axes:
            keywords["axes"] = user_axes
        if self.targets:
            keywords["targets"] = {name: self._without(only_read, text) for name, text in self.targets.items()}
        return keywords

    def with_settings(self, changes: Mapping[str, Value]) -> Self:
        return replace(self, settings={**self.settings, **changes})

    @cached_property
    def axes(self) -> dict[str, np.ndarray]:
        return {name: value.values for name, value in self.settings.items() if isinstance(value, Axis)}

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        return {name: value for name, value in self.settings.items() if isinstance(value, Formula)}

    def inputs_of(self, names: Iterable[str]) -> set[str]:
        """Return the settings that the targets, and the formulas of these settings, read directly or through others."""
        to_visit = [name for text in self.targets.values() for name in self._names_read(text, is_condition=True)]
        to_visit += [name for reader in names for name in self._names_read(self.settings.get(reader))]
        inputs = set()
        while to_visit:
            if (name := to_visit.pop()) not in inputs and name in self._readable:
                inputs.add(name)
                to_visit += self._names_read(self.settings.get(name))
        return inputs

    def labels(self, name: str) -> list[str]:
        """Return the values of "algorithm" or of "schedule", as a list even if there is one."""
        if name == "schedule" and not self.has_group(Schedule):
            return [CONSTANT]
        value = self.settings.get(name, [])
        return [str(label) for label in np.atleast_1d(value.values if isinstance(value, Axis) else np.array(value))]

    @property
    def variants(self) -> list[tuple[str, str]]:
        """Return each pair of an algorithm and a schedule. Within one, all cells have the same defaults."""
        return list(product(self.labels("algorithm"), self.labels("schedule")))

    @property
    def spectrum(self) -> dict[str, list[float]] | None:
        """Return the "eigenvalues" and the "counts" of the user's own spectrum, if there is one."""
        value = self.settings.get("spectrum")
        return value if isinstance(value, dict) else None

    @property
    def observed(self) -> list[str]:
        """Return the names of the variables that `observe` has added."""
        names = self.settings.get("observe")
        return names if isinstance(names, list) and self.has_group(Observing) else []

    def is_users_label(self, text: str, attribute: str = OPTIMIZERS) -> bool:
        """Return whether a value of `algorithm`, or of `schedule`, stands for the user's code."""
        return (attribute, text) in self.code

    def is_users_setting(self, name: str) -> bool:
        """Return whether a name that we use too stands here for an axis or a number of the user's."""
        replaces_an_option = isinstance(all_fields().get(name), OptionField) and _is_numeric(self.settings.get(name))
        return replaces_an_option or name in self.user_axes or name in self._taken_names

    def mark_label(self, text: str, attribute: str = OPTIMIZERS) -> str:
        """Return a value of `algorithm`, or of `schedule`, as a `Label` if it stands for the user's code."""
        return Label(text) if self.is_users_label(text, attribute) else text

    def has_group(self, group: type[Settings]) -> bool:
        """Return whether the names of an optional group are our settings here, and not absent or the user's own."""
        recorded = {name for name in fields_of(group) if name in self.settings and name not in self._declared_by_user}
        # Not every result records what the user has declared, but a number is never a compound value, nor a choice.
        for name, entry in fields_of(group).items():
            value = self.settings.get(name)
            is_unread = isinstance(value, Axis) and not value.values.size  # as `from_attrs` leaves an axis
            cannot_be_number = isinstance(entry, CompoundField) or (isinstance(entry, ChoiceField) and not is_unread)
            if cannot_be_number and _is_numeric(value):
                recorded.discard(name)
        always_recorded = {name for name, entry in fields_of(group).items() if entry.default is not None}
        return bool(recorded) and recorded >= always_recorded

    @property
    def has_teacher(self) -> bool:
        """Return whether `rank` and `teacher_exponent` are those of a teacher."""
        return self.has_group(Teaching)

    @property
    def has_spread_teacher(self) -> bool:
        return self.has_group(Task) and not self.settings.keys().isdisjoint(("teacher_vector", "teacher_decay"))

    def code_of(self, algorithm: str) -> CodeRecord | None:
        """Return the record of an algorithm, or None if it is a built-in."""
        return self.code.get((OPTIMIZERS, algorithm), self.code.get((REPLACEMENTS, algorithm)))

    @cached_property
    def code_in_use(self) -> dict[tuple[str, str], CodeRecord]:
        """Return the records without those of the algorithms and schedules that a selection has dropped."""
        used = {(SCHEDULES, label) for label in self.labels("schedule")} | {COVARIANCE_KEY}
        used |= set(product((OPTIMIZERS, REPLACEMENTS), self.labels("algorithm")))
        used |= {(OBSERVERS, name) for name in self.observed}
        return {key: record for key, record in self.code.items() if key in used}

    @property
    def numerics_revision(self) -> int:
        return int(self.versions.get("numerics_revision") or 1)

    def is_same_release(self, other: Self) -> bool:
        """Return whether both were computed by the same versions, so that their digests can be compared."""
        return self.versions == other.versions and "mixed" not in self.versions.values()

    def resolved(self, algorithm: str, schedule: str) -> dict[str, Value]:
        """Return every setting on which the cells of one algorithm and schedule depend, with its default if not set."""
        values = self._defaults(algorithm, schedule)
        own = self.algorithm_defaults(algorithm)
        for name, value in self.settings.items():
            if name in self.user_axes:
                reaches = False  # but through a formula
            elif name in own:
                reaches = not (_is_numeric(value) and isinstance(own[name], bool | str))  # a user's number, our option
            else:
                reaches = name in values and name not in self._taken_names
            if reaches:
                values[name] = value
        reaching = [name for name, value in values.items() if isinstance(value, Formula)]
        values |= {name: self._readable[name] for name in sorted(self.inputs_of(reaching))}
        for name, followed in _followers().items():
            if name in values and values[name] is None and isinstance(values[followed], int):
                values[name] = values[followed]
        return values

    def with_defaults_of(self, other: Self) -> Self:
        """Where an algorithm's defaults are not recorded, take them from the algorithm of that label in `other`."""
        code = dict(self.code)
        for key, record in self.code.items():
            if record.defaults is None and key in other.code:
                code[key] = record._replace(defaults=other.code[key].defaults)
        return replace(self, code=code)

    def paired(self, other: Self, algorithm: str, schedule: str) -> dict[str, tuple[Value, Value]]:
        """Return the two values of each setting on which these cells depend in both specs."""
        there = self.with_defaults_of(other).resolved(algorithm, schedule)
        here = other.with_defaults_of(self).resolved(algorithm, schedule)
        # A setting that follows another in both is covered by that one.
        skipped = {name for name in _followers() if name not in self.settings and name not in other.settings}
        return {name: (there[name], here[name]) for name in there if name in here and name not in skipped}

    def diff(
        self, other: Self, variants: Iterable[tuple[str, str]] | None = None, *, by_digest: bool = False
    ) -> list[Difference]:
        """Return the ways in which this spec's cells are known to differ from those that `other` describes.

        A setting that is left out counts as its default, and one on which no cell depends does not count.

        Args:
            other: the later spec, which messages call "here".
            variants: the pairs of algorithm and schedule to compare; by default all of `other`.
            by_digest: compare the digests of the user's code too, if nothing else differs. That is right only if
                both specs describe a whole call, and no selection or combination.
        """
        variants = other.variants if variants is None else list(variants)
        found = self._name_clashes(other)
        for algorithm, schedule in variants:
            for name, (there, here) in self.paired(other, algorithm, schedule).items():
                if not same_value(there, here):
                    found.append(Difference.of(name, there, here))
                else:
                    found += self._other_meanings(other, name, here)
        for name in {**self.targets, **other.targets}:
            there, here = self.targets.get(name), other.targets.get(name)
            if not same_value(there, here):
                found.append(Difference.of(f"target {name}", there, here)._replace(is_in_a_value=False))
            else:
                found += self._other_meanings(other, f"target {name}", here, is_condition=True)
        found += self._code_differences(other, by_digest and not found)
        return list(dict.fromkeys(found))

    def _defaults(self, algorithm: str, schedule: str) -> dict[str, Value]:
        """Return the settings that apply to one algorithm and schedule, with their defaults."""
        applying = {*core_fields(), *(name for group in OPTIONAL_GROUPS.values() for name in fields_of(group))}
        applying -= fields_of(Schedule).keys()  # these depend on the schedule
        defaults: dict[str, Value] = {"algorithm": None, "stages": None, **schedule_defaults(schedule)}
        defaults |= {name: entry.default for name, entry in all_fields().items() if name in applying}
        if self.settings.get("covariance") not in COVARIANCES or COVARIANCE_KEY in self.code:
            defaults |= dict.fromkeys(self._other_names.keys() - defaults.keys())  # any may be the covariance's
        return {**defaults, **self.algorithm_defaults(algorithm)}

    def algorithm_defaults(self, algorithm: str) -> Mapping[str, Value]:
        """Return an algorithm's settings with their defaults. If they are not recorded, any name may be one."""
        if algorithm not in self.labels("algorithm"):
            return {}
        record = self.code_of(algorithm)
        if record is None and algorithm in BUILT_IN:
            return defaults_of(BUILT_IN[algorithm])
        return self._other_names if record is None or record.defaults is None else record.defaults

    @cached_property
    def _other_names(self) -> dict[str, Value]:
        """Return the recorded settings that belong to no group of ours, each with None for its default."""
        groups = [group for group in OPTIONAL_GROUPS.values() if self.has_group(group)]
        ours = {"algorithm", "stages", *core_fields(), *(name for group in groups for name in fields_of(group))}
        return {name: None for name in self.settings if name not in ours and name not in self.user_axes}

    @cached_property
    def _declared_by_user(self) -> set[str]:
        return {*self.user_axes, *(name for record in self.code.values() for name in record.defaults or ())}

    @cached_property
    def _taken_names(self) -> set[str]:
        """Return the names of optional settings of ours that mean something of the user's here."""
        absent = (group for group in OPTIONAL_GROUPS.values() if not self.has_group(group))
        return {name for group in absent for name in fields_of(group) if name in self.settings}

    @cached_property
    def _readable(self) -> dict[str, Value]:
        """Return the numbers that a formula can read: those that are recorded, and the defaults of our others."""
        hidden = {name.lower() for name in self.user_axes}
        groups = (fields_of(group) for group in OPTIONAL_GROUPS.values())
        ours = {name: x for fields in (core_fields(), *groups) for name, x in fields.items() if name not in hidden}
        defaults = {name: x.default for name, x in ours.items() if isinstance(x, NumberField)}
        return defaults | {name: value for name, value in self.settings.items() if _is_numeric(value)}

    def _names_read(self, value: Value, is_condition: bool = False) -> list[str]:
        """Return the settings and the observables that the words of a formula stand for. Other values read none."""
        if not isinstance(value, Formula):
            return []
        known = [*SAMPLED_OBSERVABLES, *self.observed, *self._readable] if is_condition else [*self._readable]
        try:
            return [meaning_of(word, known) for word in names_in(parse(value, "", is_condition))]
        except BadValue:  # an edited attribute
            return []

    def _other_meanings(self, other: Self, name: str, value: Value, is_condition: bool = False) -> list[Difference]:
        """Return the words of a formula that both have, but that stand for another setting in each."""
        meanings = zip(self._names_read(value, is_condition), other._names_read(value, is_condition), strict=True)
        return [
            Difference(name, f"{name}={value!r} reads {there} there and {here} here")
            for there, here in meanings
            if there != here
        ]

    def _without(self, dropped: set[str], formula: Formula) -> str:
        """Return a formula's text for a call that cannot take these settings, as `to_keywords` describes."""

        def text_for(word: str) -> str:
            name = meaning_of(word, [*SAMPLED_OBSERVABLES, *self.observed, *self._readable])
            if name not in dropped:
                return word
            if name not in self.formulas:
                return word if name == _as_user_axis(name) else _as_user_axis(name)
            text = self._without(dropped, self.formulas[name])
            return f"round({text})" if self._is_whole(name) else f"({text})"

        return rewritten(str(formula), text_for)

    def _is_whole(self, name: str) -> bool:
        """Return whether a setting takes whole numbers, to which the values of its formula are rounded."""
        declared = all_fields().get(name)
        if isinstance(declared, NumberField) and name not in self._declared_by_user:
            return declared.whole
        return any(type((record.defaults or {}).get(name)) is int for record in self.code.values())

    def _name_clashes(self, other: Self) -> list[Difference]:
        """Return the names that belong to a group of ours in one spec, and are the user's own in the other."""
        return [
            Difference(name, f"{name} is {_GROUP_OWNERS.get(group, 'our setting')} in only one of them")
            for group in OPTIONAL_GROUPS.values()
            if self.has_group(group) != other.has_group(group)
            for name in fields_of(group)
            if name in self._taken_names or name in other._taken_names
        ]

    def _code_differences(self, other: Self, by_digest: bool) -> list[Difference]:
        shared = [label for label in self.labels("algorithm") if label in other.labels("algorithm")]
        there, here = (sorted(filter(spec.is_users_label, shared)) or None for spec in (self, other))
        if there != here:  # a label of the user's is the name of a built-in in the other
            return [Difference.of(OPTIMIZERS, there, here)._replace(is_in_a_value=False, is_in_code=True)]
        if not self.is_same_release(other):
            return []
        changed: dict[str, list[str]] = {}
        for key in {**self.code, **other.code}:
            first, second = self.code.get(key), other.code.get(key)
            if first is None or second is None:
                differs = by_digest and (first or second or CodeRecord(None)).digest is not None
            elif by_digest and first.digest and second.digest:
                differs = first.digest != second.digest
            else:
                is_used = key in self.code_in_use and key in other.code_in_use
                differs = is_used and first.compare_fingerprints(second) is False
            if differs:
                changed.setdefault(key[0], []).append(repr(key[1]))
        return [_changed_code(attribute, labels) for attribute, labels in changed.items()]


def _changed_code(attribute: str, labels: list[str]) -> Difference:
    """Return the difference that the user's code under these labels is not the same."""
    name = "observe" if attribute == OBSERVERS else attribute
    message = f"{name} is not the same: {', '.join(labels)} computes something else there"
    return Difference(name, message, is_in_code=True)


def value_of(array: np.ndarray) -> Value:
    """Return the value of a setting whose coordinate is this array: an `Axis`, or one value after a selection."""
    return Axis(array) if array.ndim else array.item()


def json_value(value: object) -> Any:
    """Return the value of a field in the types of JSON."""
    if hasattr(value, "_asdict"):
        return value._asdict()
    return list(map(json_value, value)) if isinstance(value, tuple) else value


def defaults_of(algorithm: Settings) -> dict[str, Value]:
    """Return the value that each of an algorithm's settings has when no keyword reaches it."""
    options = getattr(algorithm, "_option_defaults", {})
    values = {name: json_value(getattr(algorithm, name)) for name in fields_of(algorithm)}
    return {name: options.get(name) if value is None else value for name, value in values.items()}


def same_value(there: Value, here: Value) -> bool:
    """Return whether two values of a setting are the same, but for rounding in a sequence or spelling in a formula."""
    if isinstance(there, Axis) and isinstance(here, Axis):
        return _same_sequence(there.values, here.values)
    if isinstance(there, list) and isinstance(here, list):
        return _same_sequence(np.array(there), np.array(here))
    if isinstance(there, Formula) and isinstance(here, Formula) and there != here:
        for is_condition in (False, True):
            with suppress(BadValue):
                return parse(there, "", is_condition) == parse(here, "", is_condition)
    return there == here


def _same_sequence(there: np.ndarray, here: np.ndarray) -> bool:
    if there.dtype.kind == "f" and here.dtype.kind in "fiu" and there.shape == here.shape:
        return np.allclose(there, here, rtol=AXIS_TOLERANCE, atol=0)
    return there.tolist() == here.tolist()


def _is_numeric(value: Value) -> bool:
    if isinstance(value, Axis):
        return value.values.dtype.kind in "fiu"
    return isinstance(value, Formula | int | float) and not isinstance(value, bool)


def _is_formula(name: str, value: object, declared: Field | None) -> bool:
    if not isinstance(value, str) or name in ("algorithm", "schedule", "covariance"):
        return False
    return not (isinstance(declared, ChoiceField | OptionField) and value in declared.options)


def _followers() -> dict[str, str]:
    """Return the settings whose default is the value of another, as that of `m` is `d`."""
    return {name: x.follows for name, x in all_fields().items() if isinstance(x, NumberField) and x.follows}


def _as_user_axis(name: str) -> str:
    """Return the name under which a setting can be given in `axes`, where those of a schedule are never free."""
    return f"{name}_value" if name in fields_of(Schedule) else name


def _as_keyword(value: Value) -> object:
    if isinstance(value, Axis):
        return value.values.tolist()
    return str(value) if isinstance(value, Formula) else value


def _brief(value: Value) -> str:
    plain = _as_keyword(value)
    if isinstance(plain, dict) and isinstance(plain.get("counts"), list):
        return f"of {len(plain['counts'])} distinct values"
    if isinstance(plain, list) and plain and isinstance(plain[0], list) and len(plain[0]) * len(plain) > 9:
        return f"a {len(plain)}×{len(plain[0])} table"
    if isinstance(plain, list) and len(plain) > 4:
        return f"{len(plain)} values from {plain[0]} to {plain[-1]}"
    return "not set" if plain is None else str(plain)
