"""Declares settings as dataclass fields, each of which knows its help text, default and range, and parses its values.

Keywords, flags, TOML keys, sweep axes and `help()` all follow from these fields. The groups in `_config/settings.py`
and the algorithms declare them. The module imports NumPy only to parse, since `--help` reads it.
"""

import dataclasses
import inspect
from collections.abc import Callable, Hashable, Iterable, Mapping
from enum import Enum, auto
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, TypeVar, dataclass_transform, get_args


class Role(Enum):
    """What another value of a number does to the compiled program."""

    TRACED = auto()  # nothing, since it is an input
    SWITCHES = auto()  # it is an input, but 0 has a program of its own, which leaves the feature out
    SHAPES = auto()  # each value is compiled by itself


class NumberField(NamedTuple):
    """A number within a range. In a sweep, a sequence of them is an axis."""

    help: str
    low: float
    high: float
    default: float | None = None
    whole: bool = False
    role: Role = Role.TRACED
    required: bool = False
    neutral: float | None = None  # beside the default, a value that may be given where the setting does not apply
    least_in_float32: float = 0.0
    follows: str | None = None  # the setting whose value it takes when it is not given

    @property
    def description(self) -> str:
        return self.help if self.default is None else f"{self.help} [default: {self.default:g}]"

    def parse(self, name: str, value: object) -> object:
        """Return a Python number, or an array for an axis."""
        from ._values import read_axis

        array = read_axis(name, value, self)
        return array if array.ndim else array.item()

    def is_neutral(self, name: str, value: object) -> bool:
        """Return whether the value may be given where the setting does not apply."""
        from ._values import is_formula

        if is_formula(value):
            return False
        parsed = self.parse(name, value)
        return isinstance(parsed, int | float) and parsed in (self.default, self.neutral)


class ChoiceField(NamedTuple):
    """One of several names, of which the first is the default."""

    help: str
    options: tuple[str, ...]
    can_be_axis: bool = False
    required: bool = False

    @property
    def default(self) -> str:
        return self.options[0]

    @property
    def description(self) -> str:
        return f"{self.help} [default: {self.default}]"

    def parse(self, name: str, value: object) -> object:
        """Return a name, or an array of names for an axis."""
        from ._status import RecordedReduction
        from ._values import read_choice, read_choices

        if isinstance(value, RecordedReduction):  # which `read_choice` would turn into a plain string
            return value
        if self.can_be_axis and isinstance(value, Iterable) and not isinstance(value, str):
            return read_choices(name, value, self.options)
        return read_choice(name, value, self.options)

    def is_neutral(self, name: str, value: object) -> bool:
        return isinstance(value, str) and value.lower() == self.default


class FlagField(NamedTuple):
    """A feature that is off unless it is asked for. Off is held as None, so that results do not record it."""

    help: str
    default: None = None
    required: bool = False

    @property
    def description(self) -> str:
        return self.help

    def parse(self, name: str, value: object) -> object:
        from ._values import read_flag

        return read_flag(name, value) or None

    def is_neutral(self, name: str, value: object) -> bool:
        return self.parse(name, value) is None


class OptionField(NamedTuple):
    """A choice whose default depends on the algorithm, and is held as None. In a sweep, several are an axis."""

    help: str
    options: tuple[str | bool, ...]
    columns: int = 0  # above 0, the value may also be a table of numbers with this many columns
    default: None = None
    required: bool = False

    @property
    def is_switch(self) -> bool:
        return isinstance(self.options[0], bool)

    @property
    def description(self) -> str:
        return self.help

    def parse(self, name: str, value: object) -> object:
        """Return a name or a truth value, a table as a tuple of rows, or an array for an axis."""
        from ._values import read_option

        return read_option(name, value, self)

    def is_neutral(self, name: str, value: object) -> bool:
        return False


class CompoundField(NamedTuple):
    """A value with a structure and a parser of its own, such as a spectrum. It is never an axis."""

    help: str
    metavar: str
    entries: NumberField | None = None  # the range of its numbers, if the command line is to read it as numbers
    parser: Callable[[object], object] | None = None  # None hands the value on as it is
    by_name: bool = False  # the value is a dict
    is_list: bool = False  # the value is a list of names, to which a repeated flag adds
    default: None = None
    required: bool = False

    @property
    def description(self) -> str:
        return self.help

    def parse(self, name: str, value: object) -> object:
        return value if self.parser is None else self.parser(value)

    def is_neutral(self, name: str, value: object) -> bool:
        return False


Field = NumberField | ChoiceField | FlagField | OptionField | CompoundField

# The functions below stand in for `dataclasses.field`, and return Any for the same reason as it does.


def number(help: str, low: float, high: float, *, default: object = dataclasses.MISSING, **more: Any) -> Any:
    """Declare a `NumberField`, which is required unless it has a default. `more` gives its other entries."""
    if isinstance(default, int) and not more.get("whole"):
        default = float(default)
    shown = default if isinstance(default, int | float) else None
    return _declare(NumberField(help, low, high, shown, required=default is dataclasses.MISSING, **more), default)


def choice(help: str, options: object, *, default: str, can_be_axis: bool = False) -> Any:
    """Declare a `ChoiceField`, whose options are the values of a `Literal` type."""
    others = (option for option in get_args(options) if option != default)
    return _declare(ChoiceField(help, (default, *others), can_be_axis), default)


def option(help: str, options: tuple[str | bool, ...], columns: int = 0) -> Any:
    """Declare an `OptionField`."""
    return _declare(OptionField(help, options, columns), None)


def flag(help: str, *, default: None) -> Any:
    """Declare a `FlagField`."""
    return _declare(FlagField(help), default)


def compound(field: CompoundField, *, default: object = dataclasses.MISSING) -> Any:
    """Declare a `CompoundField`, which is required unless it has a default."""
    return _declare(field._replace(required=default is dataclasses.MISSING), default)


def _declare(field: Field, default: object) -> object:
    return dataclasses.field(default=default, metadata={"setting": field})


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(number, choice, compound, flag))
class Settings:
    """A group of settings. Each subclass becomes a frozen dataclass, which is hashable even if it holds an array."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]

    def __init_subclass__(cls) -> None:
        # A subclass that gives a field another value without repeating its type would be ignored in silence.
        inherited = getattr(cls, "__dataclass_fields__", {}).values()
        overridden = {entry.name: entry.type for entry in inherited if entry.name in vars(cls)}
        cls.__annotations__ = overridden | inspect.get_annotations(cls)
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Settings) and _key(self) == _key(other)

    def __hash__(self) -> int:
        return hash(_key(self))


Group = TypeVar("Group", bound=Settings)


def _key(group: Settings) -> Hashable:
    def hashable(value: object) -> object:
        try:
            hash(value)
        except TypeError:
            return id(value)
        return value

    return type(group), *(hashable(getattr(group, entry.name)) for entry in dataclasses.fields(group))


def fields_of(group: Settings | type[Settings]) -> Mapping[str, Field]:
    """Return the settings that a group or its class declares, by name."""
    kind: type = group if isinstance(group, type) else type(group)
    return _declared(kind)


@lru_cache(maxsize=256)
def _declared(kind: type[Settings]) -> Mapping[str, Field]:
    return {entry.name: entry.metadata["setting"] for entry in dataclasses.fields(kind) if "setting" in entry.metadata}


def values_of(group: Settings) -> dict[str, object]:
    """Return the group's settings that are not None."""
    return {name: getattr(group, name) for name in fields_of(group) if getattr(group, name) is not None}


def traced_names(group: Settings) -> list[str]:
    """Return the names of the group's numbers that are inputs of the compiled program."""
    numbers = {name: field for name, field in fields_of(group).items() if isinstance(field, NumberField)}
    return [name for name, field in numbers.items() if field.role != Role.SHAPES]


def with_values(group: Group, values: Mapping[str, object]) -> Group:
    """Return the group with those of the values that are settings of it. The others are ignored."""
    own = {name: values[name] for name in fields_of(group) if name in values}
    return dataclasses.replace(group, **own) if own else group
