"""The page's widgets that choose the algorithms, the variable, the two axes and the other numbers of a `View`."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Real

from bokeh.layouts import column, row
from bokeh.models import Checkbox, CheckboxGroup, Select, TextInput

from .view import FLOWS, MOST_VALUES, RANGES, RESOLUTION, STAGE_TIMES, Axis, BadView, View

_RECURSIONS = (
    *("gd", "specgd", "muon", "muon-torch", "polar-express"),
    *("spectral-power", "shampoo", "momentum-gd", "adam", "signgd"),
)
_VARIABLES = ("alignment", "loss", "a", "b", "c", "mass", "status", *STAGE_TIMES)
# These settings hold a name and no number. The first three always have a field.
_NAMES_OFFERED = ("init", "engine", "schedule")
_NAMES = (*_NAMES_OFFERED, "covariance", "reduction", "dtype", "polar", "basis", "objective", "shape_scale")
_FILES = ("spectrum", "teacher_vector", "start")  # these get no field, so that the page can read no file
_NOT_FOR_FLOWS = ("eta", "steps", "momentum", "perturbation", "weight_decay", "batch", "schedule")
_REQUIRED = ("d", "steps", "lam", "eta", "times")
_FIELD_WIDTH = 96  # pixels


class _AxisControls:
    """The setting, the range and the scale of one axis."""

    def __init__(self, name: str, settings: list[str]) -> None:
        self.setting = Select(title=f"{name} axis", options=settings, width=_FIELD_WIDTH, name=f"{name}-setting")
        self.low = TextInput(title="from", width=_FIELD_WIDTH, name=f"{name}-from")
        self.high = TextInput(title="to", width=_FIELD_WIDTH, name=f"{name}-to")
        self.is_log = Checkbox(label="log", align="end", name=f"{name}-log")

    def show(self, axis: Axis) -> None:
        self.setting.value, self.is_log.active = axis.name, axis.is_log
        self.low.value, self.high.value = _as_text(axis.values[0]), _as_text(axis.values[-1])

    def read(self, count: int) -> Axis:
        name, low, high = self.setting.value, _parsed(self.low.value), _parsed(self.high.value)
        if isinstance(low, str) or isinstance(high, str) or not -1e300 < low < high < 1e300:
            raise BadView(f"the range of {name} must be two numbers, the smaller first")
        if self.is_log.active and low <= 0:
            raise BadView(f"a log axis cannot show {name} = {low:g}")
        return Axis.over(name, low, high, count, self.is_log.active)


class Controls:
    """Holds the widgets, and calls `on_change` when the user edits one.

    `on_change` gets a function that returns the new view, or raises `BadView`.
    """

    def __init__(self, view: View, on_change: Callable[[Callable[[], View]], None]) -> None:
        self._view, self._on_change, self._is_showing = view, on_change, False
        is_flow = bool(set(view.algorithms) & set(FLOWS))
        built_in = FLOWS if is_flow else _RECURSIONS
        offered = () if view.has_own_labels else built_in
        self._algorithms = {name: name for name in offered} | {**view.algorithms}
        usual = [name for name in (*RANGES, *_NAMES_OFFERED) if not (is_flow and name in _NOT_FOR_FLOWS)]
        names = dict.fromkeys([*usual, *view.fixed, view.x.name, view.y.name])
        settings = [name for name in names if name not in _FILES and isinstance(view.fixed.get(name, 0), Real | str)]
        numbers = [x for x in settings if x not in (*_NAMES, "times") and not isinstance(view.fixed.get(x), bool)]
        self._chosen = CheckboxGroup(labels=list(self._algorithms), name="algorithms")
        self._chosen.stylesheets = [
            ".bk-input-group { display: grid; grid-template-columns: auto auto auto; gap: 2px 10px; }"
        ]
        self._variable = Select(title="variable", options=list(_VARIABLES), width=202, name="variable")
        self._resolution = TextInput(title="resolution", value=str(RESOLUTION), width=_FIELD_WIDTH, name="resolution")
        self._axes = [_AxisControls(name, numbers) for name in ("x", "y")]
        self._fields = {name: TextInput(title=name, width=_FIELD_WIDTH, name=f"set-{name}") for name in settings}
        self.show(view)

        self._chosen.on_change("active", self._changes(self._with_algorithms))
        self._variable.on_change("value", self._changes(lambda: replace(self._view, variable=self._variable.value)))
        self._resolution.on_change("value", self._changes(partial(self._with_ranges, *self._axes)))
        for axis in self._axes:
            axis.setting.on_change("value", self._changes(self._with_other_axes))
            axis.is_log.on_change("active", self._changes(partial(self._with_ranges, axis)))
            for end in (axis.low, axis.high):
                end.on_change("value", self._changes(partial(self._with_ranges, axis)))
        for field in self._fields.values():
            field.on_change("value", self._changes(self._with_numbers))
        axes = (row(axis.setting, axis.low, axis.high, axis.is_log) for axis in self._axes)
        fields = list(self._fields.values())
        rows = (row(fields[at : at + 3]) for at in range(0, len(fields), 3))
        self.layout = column(self._chosen, row(self._variable, self._resolution), *axes, *rows, width=362)

    def show(self, view: View) -> None:
        """Set every widget to a view."""
        self._view = view
        with self._showing():
            self._chosen.active = [at for at, label in enumerate(self._algorithms) if label in view.algorithms]
            self._variable.value = view.variable
            for controls, axis in zip(self._axes, (view.x, view.y), strict=True):
                controls.show(axis)
            for name, field in self._fields.items():
                field.disabled = name in (view.x.name, view.y.name)
                field.placeholder = "an axis" if field.disabled else "" if name in _REQUIRED else "default"
                field.value = "" if field.disabled else _as_text(view.fixed.get(name, ""))

    def offer_variables(self, names: Iterable[str]) -> None:
        """Offer these variables too, such as the targets of a result."""
        self._variable.options = list(dict.fromkeys([*_VARIABLES, *names, self._view.variable]))

    def resolution(self) -> int:
        """Return how many values a new axis gets."""
        text = self._resolution.value.strip()
        if not (text.isdecimal() and 2 <= int(text[:9]) <= MOST_VALUES):
            raise BadView(f"resolution must be a whole number from 2 to {MOST_VALUES:,}, not {text!r}")
        return int(text)

    def _changes(self, new_view: Callable[[], View]) -> Callable[[str, object, object], None]:
        return lambda attr, old, new: None if self._is_showing else self._on_change(new_view)

    @contextmanager
    def _showing(self) -> Iterator[None]:
        self._is_showing = True
        try:
            yield
        finally:
            self._is_showing = False

    def _with_algorithms(self) -> View:
        labels = [self._chosen.labels[at] for at in sorted(self._chosen.active)]
        if not labels:
            raise BadView("choose an algorithm")
        return replace(self._view, algorithms={label: self._algorithms[label] for label in labels})

    def _with_ranges(self, *changed: _AxisControls) -> View:
        pairs = zip(self._axes, (self._view.x, self._view.y), strict=True)
        x, y = (controls.read(self.resolution()) if controls in changed else axis for controls, axis in pairs)
        return replace(self._view, x=x, y=y)

    def _with_other_axes(self) -> View:
        view, known = self._view, {axis.name: axis for axis in (self._view.x, self._view.y)}
        names = [axis.setting.value for axis in self._axes]
        if names[0] == names[1]:  # one has taken the other's setting, so they swap
            names = [view.y.name, view.x.name]
        x, y = (known.get(name) or Axis.usual(name, view.fixed.get(name), self.resolution()) for name in names)
        return replace(view, x=x, y=y)

    def _with_numbers(self) -> View:
        typed = {name: field.value.strip() for name, field in self._fields.items() if not field.disabled}
        kept = {name: value for name, value in self._view.fixed.items() if typed.get(name) != ""}
        return replace(self._view, fixed=kept | {name: _parsed(text) for name, text in typed.items() if text})


def _as_text(value: object) -> str:
    if isinstance(value, float) and float(f"{value:g}") == value:
        return f"{value:g}"
    return str(value)


def _parsed(text: str) -> float | str:
    """Return a field's number or truth value. Any other text is a formula or a name, for `md.sweep` to check."""
    try:
        return float(text)
    except ValueError:
        return {"true": True, "false": False}.get(text.lower(), text)
