"""The text in the plots: the labels of axes, the entries of legends, and titles that list a result's settings."""

import textwrap
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._config.experiment import Point
from .._config.keywords import all_fields
from .._config.settings import Schedule
from .._config.spec import RunSpec
from .._engines.view import BUILT_IN_OBSERVERS
from .._fields import OptionField, fields_of
from .._status import BY_DIRECTION, Label
from ..algorithms import Muon
from ..algorithms._named import BUILT_IN
from ._data import is_derived, subset, tail_statistic

# Both the heatmap and the plot of `best` have these entries in their legends.
BEYOND_EDGE = "beyond the edge, unperturbed"
AT_END_OF_AXIS = "the best is at an end of the axis"
GD_EDGE = "GD's edge"

_ENGINES = {"ambient": "full matrix"}
_SYMBOLS = {"lam": "λ", "eta": "η", "rho0": "ρ₀", "noise": "σ", "delta": "δ", "epsilon": "ε", "tau": "τ", "time": "t"}
_LABELS = {
    "lam": "spike strength λ",
    "eta": "learning rate η",
    "d": "dimension d",
    "m": "width m",
    "rho0": "initial mass ρ₀",
    "exponent": "power-law exponent",
    "overlap": "overlap v·w*",
    "samples": "training samples",
    "warmup": "warm-up steps",
    "step": "step k",
    "time": "time t",
    "departure": "predicted departure step",
    "a": "signal a",
    BY_DIRECTION: "signal of each direction",
    "b": "spike b",
    "c": "bulk c",
    "mass": "mass r",
    "loss": "population loss",
    "beyond_edge": "beyond GD's edge",
}
_STATISTICS = {"min": "least", "mean": "mean", "max": "greatest"}
_IN_TITLES = (
    *("d", "m", "lam", "exponent", "overlap", "rank", "teacher_exponent", "teacher_decay", "bins", "objective"),
    *("eta", "rho0", "batch", "samples", "noise"),
    *("weight_decay", "perturbation", "steps", *fields_of(Schedule), *fields_of(Muon), "power", "init"),
)
_LABEL_WIDTH = 34  # characters on a line


def label_of(name: str) -> str:
    """Return the label of an axis that shows the setting or variable of this name."""
    return _LABELS.get(name, escape(name).replace("_", " "))


def variable_label(variable: xr.DataArray, tail: object = None, width: int = _LABEL_WIDTH) -> str:
    """Return a variable's label: its `long_name` if it has one, as a target does, or else that of its name.

    A variable that was computed from one of ours is labelled as derived, unless the user has given it a `long_name`.
    `tail` is the number of last steps that a variable such as `loss_max` sums up, if it is known.
    """
    name = str(variable.name)
    long_name = variable.attrs.get("long_name")
    condition = variable.attrs.get("condition")
    named_by_us = long_name is None or (condition is not None and str(long_name).endswith(condition))
    named_by_us |= name in BUILT_IN_OBSERVERS and str(long_name).startswith(label_of(name))
    if named_by_us and is_derived(variable):
        return f"derived from {escape(name)}"
    if long_name is not None:
        return escape(textwrap.fill(str(long_name), width))
    observable, statistic = tail_statistic(variable)
    if statistic:
        steps = "steps" if tail is None else "step" if tail == 1 else f"{tail} steps"
        return f"{_STATISTICS[statistic]} {label_of(observable)}\nover the last {steps}"
    return label_of(name)


def describe(settings: Point) -> str:
    """Return settings as text, such as "SpecGD, d = 300, λ = 10"."""
    return escape(", ".join(_describe_setting(name, value) for name, value in settings.items()))


def caption(settings: Mapping[str, Any], omit: Collection[str] = ()) -> str:
    """Return as text the settings that tell a result from others, which leaves out those at their defaults."""
    fields = all_fields()
    recorded = RunSpec.from_attrs(settings)
    defaults = {name: field.default for name, field in fields.items() if name != "rho0"}
    defaults |= {"m": settings.get("d"), "step": settings.get("steps")}
    # A formula of the plot's axes has no single value, so it is shown as the formula.
    formulas = {name: f"{_symbol(name)} = {text}" for name, text in recorded.formulas.items() if name in fields}
    candidates = subset({**formulas, **settings}, *_IN_TITLES, *recorded.user_axes, "dtype", "step", "time")
    shown = {name: value for name, value in candidates.items() if name not in omit and value != defaults.get(name)}
    if "init" in shown:
        shown["init"] = "Gaussian start"
    if isinstance(recorded.settings.get("teacher_vector"), list):
        shown["teacher_vector"] = "given teacher"
    return describe(shown)


def title_of(settings: Mapping[str, Any], omit: Collection[str] = (), seeds: int = 0) -> str:
    """Return the `caption`, after the algorithm if there is only one, and before the number of seeds in a band."""
    title = join_nonempty(", ", describe(subset(settings, "algorithm")), caption(settings, omit))
    return join_nonempty("; ", title, f"median and range of {seeds} seeds" if seeds > 1 else "")


def brief(label: str) -> str:
    """Return a legend's entry for a small panel, where GD's edge goes without its formula."""
    return GD_EDGE if label.startswith(f"{GD_EDGE}, ") else label


def join_nonempty(separator: str, *parts: str) -> str:
    return separator.join(part for part in parts if part)


def _describe_setting(name: str, value: Any) -> str:
    if name == "algorithm":
        return BUILT_IN[value]._title if value in BUILT_IN and not isinstance(value, Label) else str(value)
    if name == "engine":
        return _ENGINES.get(value, value)
    field = all_fields().get(name)
    if isinstance(field, OptionField) and value in field.options:
        return f"{'with' if value else 'no'} {_symbol(name)}" if field.is_switch else f"{_symbol(name)} {value}"
    if isinstance(value, str):
        return f"{value} {name}" if name in ("schedule", "objective") else value
    if np.asarray(value).dtype.kind not in "fiu":
        return f"{_symbol(name)} = {value}"
    if abs(value) < 1e6 and value == int(value):
        return f"{_symbol(name)} = {int(value)}"
    return f"{_symbol(name)} = {value:.3g}"


def _symbol(name: str) -> str:
    return _SYMBOLS.get(name, name.replace("_", " "))


def escape(text: object) -> str:
    """Return text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")
