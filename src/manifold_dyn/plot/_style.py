"""The look of every figure. Colours are Okabe and Ito's, which all common kinds of colour vision tell apart."""

import io
import json
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from jaxtyping import Real
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from .._experiment.keywords import all_specs
from .._experiment.rate import Schedule
from .._settings import Number, Option, specs_of
from .._status import Label
from ..algorithms import Muon
from ..algorithms._named import BUILT_IN

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
DASHES = ("-", "--", "-.", ":")
ALGORITHM_COLOURS = {
    "gd": COLOURS[1],
    "gf": COLOURS[1],
    "specgd": COLOURS[0],
    "specgf": COLOURS[0],
    "muon": COLOURS[2],
}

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
    "warmup": "warm-up steps",
    "step": "step k",
    "time": "time t",
    "departure": "predicted departure step",
    "a": "signal a",
    "b": "spike b",
    "c": "bulk c",
    "mass": "mass r",
    "loss": "population loss",
}

_TITLE_LETTERS_PER_INCH = 12
_LABEL_LETTERS = 34  # on a line
_RC: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "figure.titlesize": 10,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.4,
    "hatch.linewidth": 0.6,
    "text.usetex": False,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "ps.fonttype": 42,
}


def styled() -> Any:
    """A context and a decorator."""
    return mpl.rc_context(_RC)


class PaperFigure(Figure):
    """Saves in our style, and shows in a notebook without pyplot."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with styled():
            super().savefig(*args, **kwargs)

    def suptitle(self, t: str, **kwargs: Any) -> Text:
        """A long list of settings is broken after a comma."""
        room, lines = int(self.get_figwidth() * _TITLE_LETTERS_PER_INCH), [""]
        for piece in re.split(r"(?<=[,;]) ", t):
            if lines[-1] and len(lines[-1].rpartition("\n")[2]) + len(piece) > room:
                lines.append("")
            lines[-1] = f"{lines[-1]} {piece}".strip()
        return super().suptitle("\n".join(lines), **kwargs)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=110)
        return picture.getvalue()


def panel_grid(rows: int, columns: int, width: float, height: float, **sharing: Any) -> tuple[Figure, np.ndarray]:
    figure = PaperFigure(figsize=(max(5.4, width * columns + 1.0), height * rows + 0.8), dpi=150, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def plain(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def label_of(name: str) -> str:
    return _LABELS.get(name, plain(name).replace("_", " "))


def variable_label(variable: xr.DataArray) -> str:
    """A target's says what it is."""
    if "condition" not in variable.attrs:
        return label_of(str(variable.name))
    return plain(textwrap.fill(variable.attrs["long_name"], _LABEL_LETTERS))


def describe(settings: Mapping[str, Any]) -> str:
    """Such as "SpecGD, d = 300, λ = 10"."""
    words = []
    for name, value in settings.items():
        if name == "algorithm":
            words.append(BUILT_IN[value]._title if value in BUILT_IN and not isinstance(value, Label) else value)
        elif name == "engine":
            words.append(_ENGINES.get(value, value))
        elif isinstance(spec := all_specs().get(name), Option) and (value in spec.options):
            words.append(
                f"{'with' if value else 'no'} {_symbol(name)}" if spec.is_switch else f"{_symbol(name)} {value}"
            )
        elif isinstance(value, str):
            words.append(f"{value} schedule" if name == "schedule" else value)
        else:
            whole = abs(value) < 1e6 and value == int(value)
            words.append(f"{_symbol(name)} = {int(value) if whole else f'{value:.3g}'}")
    return plain(", ".join(words))


def _symbol(name: str) -> str:
    return _SYMBOLS.get(name, name.replace("_", " "))


def caption(attrs: Mapping[str, Any], *skipped: str) -> str:
    """The settings that tell this result from others."""
    usual = {
        "overlap": 0,
        "rank": 1,
        "teacher_exponent": 0,
        "noise": 0,
        "weight_decay": 0,
        "perturbation": 0,
        "m": attrs.get("d"),
        "init": "stiefel",
        "schedule": "constant",
        "warmup": 0,
        "momentum": Muon.momentum,
        "ns_steps": Muon.ns_steps,
        "dtype": "float64",
    }
    names = (
        "d",
        "m",
        "lam",
        "exponent",
        "overlap",
        "rank",
        "teacher_exponent",
        "eta",
        "rho0",
        "batch",
        "noise",
        "weight_decay",
        "perturbation",
        "steps",
        *specs_of(Schedule),
        *specs_of(Muon),
        "power",
        "init",
    )
    asked = json.loads(attrs.get("settings", "{}"))
    # What is tied to an axis of the picture is shown as its formula.
    tied = (name for name, spec in all_specs().items() if isinstance(spec, Number) and isinstance(asked.get(name), str))
    attrs = {name: f"{_symbol(name)} = {asked[name]}" for name in tied} | dict(attrs)
    usual["step"] = attrs.get("steps")
    present = (
        name
        for name in (*names, *asked.get("axes", ()), "dtype", "step", "time")
        if name in attrs and name not in skipped
    )
    shown = {name: attrs[name] for name in present if attrs[name] != usual.get(name)}
    return describe(shown | ({"init": "Gaussian start"} if "init" in shown else {}))


def spread_scale(axes: Axes, values: Real[np.ndarray, "..."], which: str = "y") -> None:
    """Logarithmic if the values are positive, and far apart."""
    values = values[np.isfinite(values)]
    if values.size and 0 < 8 * values.min() < values.max():
        axes.set(**{f"{which}scale": "log"})


def set_scale(axes: Axes, which: str, values: Real[np.ndarray, " n"]) -> None:
    """Logarithmic if the sorted values are spread that way; a 0 among them gets a linear stretch."""
    setter = axes.set_xscale if which == "x" else axes.set_yscale
    positive = values[values > 0]
    even = len(values) > 2 and np.allclose(np.diff(values), values[1] - values[0], rtol=1e-3, atol=0)
    if even or len(positive) < 2 or values[0] < 0:
        return
    ratios = np.diff(np.log(positive))
    if positive[-1] < 8 * positive[0] and not (len(ratios) > 1 and np.allclose(ratios, ratios[0], rtol=1e-6)):
        return
    if values[0] > 0:
        setter("log")
    else:
        setter("symlog", linthresh=positive[0], linscale=0.5)
