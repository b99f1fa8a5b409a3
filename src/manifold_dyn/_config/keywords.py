"""Lists all settings as keywords: with their static types, by name, and in the help of the entry points.

The fields are declared in `settings.py` and by the algorithms. `Namespace` decides whose setting a name is when a
user's algorithm declares one of ours. The module is light to import, since `--help` reads it.
"""

import inspect
import os
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, Literal, Protocol, SupportsFloat, TypedDict, TypeVar

from .._compat import extensions_0_1
from .._fields import ChoiceField, CompoundField, Field, NumberField, OptionField, Settings, fields_of
from ..algorithms import Algorithm, View
from ..algorithms._named import BUILT_IN
from .settings import (
    CORE_GROUPS,
    COVARIANCES,
    OPTIONAL_GROUPS,
    Basis,
    Covariance,
    Engine,
    Init,
    ObjectiveName,
    PolarMethod,
    Precision,
    ReductionName,
    ScheduleName,
)

if TYPE_CHECKING:
    import numpy as np


class _ArrayLike(Protocol):
    def __array__(self) -> object: ...


class _Transformation(Protocol):
    """An optax optimizer, described without importing optax."""

    @property
    def init(self) -> Callable[..., object]: ...
    @property
    def update(self) -> Callable[..., object]: ...


OneAlgorithm = str | Algorithm | _Transformation | Callable[[Any], _Transformation]
Algorithms = OneAlgorithm | Iterable[OneAlgorithm] | Mapping[str, OneAlgorithm]
OneSchedule = ScheduleName | Callable[[Any], object]
OneObserver = str | Callable[[View], object]
OneNumber = SupportsFloat | str  # a text is a number or a formula
Numbers = OneNumber | Sequence[SupportsFloat] | _ArrayLike
ShapeScale = Literal["width", "rms", "none"]
N = TypeVar("N")  # OneNumber for a run, and Numbers for a sweep


class Keywords(TypedDict, Generic[N], total=False):
    """The settings as keyword arguments, for editors and type checkers. A sweep's dimensions come in this order."""

    engine: Engine | Sequence[Engine] | None
    schedule: OneSchedule | Sequence[OneSchedule] | Mapping[str, OneSchedule] | None
    warmup: N | None
    floor: N | None
    decay_steps: N | None
    cooldown: N | None
    objective: ObjectiveName | Literal["centered"] | Sequence[ObjectiveName] | None
    d: N | None
    lam: N | None
    exponent: N | None
    eta: N | None
    steps: N | None
    rho0: N | None
    m: N | None
    overlap: N | None
    teacher: N | None
    rank: N | None
    teacher_exponent: N | None
    teacher_decay: N | None
    bins: N | None
    batch: N | None
    samples: N | None
    noise: N | None
    momentum: N | None
    ns_steps: N | None
    nesterov: bool | Sequence[bool] | None
    bias_correction: bool | Sequence[bool] | None
    coefficients: str | Sequence[str] | Sequence[float] | Sequence[Sequence[float]] | _ArrayLike | None
    shape_scale: ShapeScale | Sequence[ShapeScale] | None
    power: N | None
    weight_decay: N | None
    perturbation: N | None
    tail: N | None
    period_tolerance: N | None
    seed: N | None
    delta: N | None
    epsilon: N | None
    rtol: N | None
    atol: N | None
    max_steps: N | None
    flow_step: N | None
    init: Init | None
    dtype: "Precision | type | np.dtype | None"
    polar: PolarMethod | None
    basis: Basis | None
    covariance: Literal["spiked", "power-law", "spectrum"] | None
    spectrum: Sequence[SupportsFloat] | _ArrayLike | Mapping[str, Numbers] | str | os.PathLike[str] | None
    teacher_vector: Sequence[SupportsFloat] | _ArrayLike | str | os.PathLike[str] | None
    times: Numbers | None
    departure: bool | None
    directions: bool | None
    observe: OneObserver | Sequence[OneObserver] | Mapping[str, OneObserver] | None
    reduction: ReductionName | None
    start: Sequence[SupportsFloat] | Sequence[Sequence[SupportsFloat]] | _ArrayLike | str | os.PathLike[str] | None
    axes: Mapping[str, N] | None
    targets: Mapping[str, str] | None


# `parse.py` reads these three itself, since they decide which groups and names there are.
_COVARIANCE = CompoundField("spiked, which takes lam, or power-law, which takes exponent. [default: spiked]", "NAME")
_AXES = CompoundField("Axes of your own, by name, for formulas to read.", "NAME=X", by_name=True)
_TARGETS = CompoundField("Conditions, by name: find the step from which each holds.", "NAME=CONDITION", by_name=True)

# Our settings whose names a user's algorithm may take for itself.
_OVERRIDABLE: dict[str, Field] = {
    name: field for group in (*BUILT_IN.values(), *OPTIONAL_GROUPS.values()) for name, field in fields_of(group).items()
} | {"axes": _AXES, "targets": _TARGETS}

# The axes whose values are names or truth values.
TEXT_AXES = (
    "algorithm",
    *(name for group in CORE_GROUPS for name, x in fields_of(group).items() if getattr(x, "can_be_axis", False)),
    *(name for name, field in _OVERRIDABLE.items() if isinstance(field, ChoiceField | OptionField)),
)


def covariance_kinds() -> dict[str, type[Covariance]]:
    """Return the class of each covariance, by the name that the setting `covariance` gives it."""
    return COVARIANCES | extensions_0_1.covariances()


def core_fields() -> dict[str, Field]:
    """Return the settings that belong to no algorithm and to no optional group."""
    groups = *CORE_GROUPS, *covariance_kinds().values()
    return {name: field for group in groups for name, field in fields_of(group).items()} | {"covariance": _COVARIANCE}


class Namespace:
    """The settings that a call with certain algorithms knows, and which of them are the user's.

    A user's setting keeps its meaning even if a built-in algorithm or an optional group has one of the same name. So
    a release can add a setting there without breaking a program.

    Attributes:
        fields: every setting by name, in the order of a sweep's dimensions.
        shadowed: the names of our settings that a user's own has replaced.
    """

    def __init__(self, algorithms: Iterable[Settings] = ()) -> None:
        declared = (item for algorithm in algorithms for item in fields_of(algorithm).items())
        first = {name: field for name, field in declared if field != _OVERRIDABLE.get(name)} | core_fields()
        self.shadowed = frozenset(first.keys() & _OVERRIDABLE.keys())
        # A user's setting comes after ours, and not in the place of the one that it replaces.
        moved = self.shadowed - extensions_0_1.ALGORITHM_SETTINGS
        known = _OVERRIDABLE | first
        self.fields = {name: known[name] for name in Keywords.__annotations__ if name not in moved} | first

    def fields_in(self, algorithm: Settings) -> dict[str, Field]:
        """Return the algorithm's settings that keywords reach. A keyword for a user's number reaches no option."""
        own = fields_of(algorithm)
        return {name: x for name, x in own.items() if not (isinstance(x, OptionField) and name in self.shadowed)}


def all_fields() -> dict[str, Field]:
    """Return every setting of ours, in the order of a sweep's dimensions."""
    return Namespace().fields


def number_field(name: str) -> NumberField:
    """Return the field of one of our settings that is a number."""
    field = all_fields()[name]
    assert isinstance(field, NumberField)
    return field


class _ShortSignature(inspect.Signature):
    """A signature that has a parameter for each setting, for completion in notebooks, but prints `**settings`."""

    def __str__(self) -> str:
        shown = [p for p in self.parameters.values() if p.name not in Keywords.__annotations__]
        return str(inspect.Signature([parameter.replace(annotation=parameter.empty) for parameter in shown]))

    def format(self, **_: object) -> str:  # what `help` calls from Python 3.13 on
        return str(self)


Function = TypeVar("Function", bound=Callable[..., object])


def documents_settings(function: Function) -> Function:
    """Add every setting to the signature and the docstring of an entry point that takes `**settings`."""
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    fields = {name: field for name, field in all_fields().items() if name in Keywords.__annotations__}
    added = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=x.default) for name, x in fields.items()]
    short = _ShortSignature([*named, *added, rest], return_annotation=signature.return_annotation)
    function.__signature__ = short  # type: ignore[attr-defined]
    if function.__doc__:  # `python -OO` drops it
        entries = "\n".join(_help_entry(name, field) for name, field in fields.items())
        function.__doc__ = f"{inspect.cleandoc(function.__doc__)}\n\nSettings:\n{entries}\n"
    return function


def _help_entry(name: str, field: Field) -> str:
    text = f"{name}: {field.description}"
    if isinstance(field, ChoiceField | OptionField):
        text += f" One of {', '.join(map(repr, field.options))}."
    return textwrap.fill(text, 110, initial_indent=" " * 4, subsequent_indent=" " * 8, break_on_hyphens=False)
