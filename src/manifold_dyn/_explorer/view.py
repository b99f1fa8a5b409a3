"""What the explorer shows: the settings of a sweep over two axes, and the Python call and the command that give it."""

import math
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

RESOLUTION = 256  # values along each axis
MOST_VALUES = 1024  # `md.plot.heatmap` thins a longer axis
STAGE_TIMES = ("t1a", "t1", "t2a", "t2")
FLOWS = ("gf", "specgf")
# The numbers that the page always offers, each with the range that it has when it becomes an axis.
RANGES: dict[str, tuple[float, float]] = {
    "d": (10, 1e6),
    "steps": (10, 1000),
    "lam": (1, 300),
    "eta": (1e-4, 0.1),
    "rho0": (1e-4, 1),
    "perturbation": (1e-16, 1e-2),
    "weight_decay": (1e-3, 1),
    "overlap": (0, 0.99),
    "momentum": (0, 0.99),
    "noise": (0, 1),
    "m": (1, 8),
    "batch": (1, 8),
    "rank": (1, 16),
    "seed": (0, 15),
}
_WHOLE = ("d", "steps", "m", "batch", "rank", "seed", "samples", "bins", "teacher", "ns_steps", "warmup", "decay_steps")
_SIGNED = ("overlap", "teacher", "teacher_decay")
_NEVER_AXES = ("spectrum", "teacher_vector", "start", "coefficients", "observe", "targets", "times")
_LONGEST_SHOWN = 2000  # characters of one value in the Python call


class Axis(NamedTuple):
    """A setting that varies, with its values in ascending order."""

    name: str
    values: tuple[float, ...]
    is_log: bool

    @classmethod
    def over(cls, name: str, low: float, high: float, count: int, is_log: bool) -> Self:
        """Return `count` values that are evenly spread over a range, or fewer if they must be whole numbers."""
        values = np.geomspace(low, high, count) if is_log else np.linspace(low, high, count)
        return cls(name, tuple(np.unique(values.round() if name in _WHOLE else values).tolist()), is_log)

    @classmethod
    def of(cls, name: str, given: Any) -> Self:
        """Return the axis with the user's own values, on the scale on which they are more evenly spread."""
        values = np.unique(np.asarray(given, float))
        is_log = values[0] > 0 and np.diff(np.log(values)).std() / np.log(values[-1] / values[0]) <= (
            np.diff(values).std() / np.ptp(values)
        )
        return cls(name, tuple(values.tolist()), bool(is_log))

    @classmethod
    def usual(cls, name: str, value: object, count: int = RESOLUTION) -> Self:
        """Return an axis for a setting that was fixed at `value`."""
        middle = float(value) if isinstance(value, int | float) and value > 0 else 0
        low, high = RANGES.get(name, (middle / 10, middle * 10) if middle else (0, 1))
        return cls.over(name, low, high, count, is_log=0 < 100 * low <= high)

    def within(self, low: float, high: float, count: int) -> Self:
        """Return the axis for a range that the user has zoomed to, with its ends rounded so that they read well."""
        low = low if self.name in _SIGNED or self.values[0] < 0 else max(low, 0)
        high = max(high, low + 1) if self.name in _WHOLE else high
        digits = 4 + max(0, math.ceil(math.log10(max(abs(low), abs(high)) / (abs(high - low) or 1e-12) or 1)))
        return self.over(self.name, float(f"{low:.{digits}g}"), float(f"{high:.{digits}g}"), count, self.is_log)

    def thinned(self, count: int) -> Self:
        """Return the axis with at most `count` of its values, the ends among them."""
        chosen = np.unique(np.linspace(0, len(self.values) - 1, count).round().astype(int))
        return self._replace(values=tuple(self.values[at] for at in chosen))

    @property
    def limits(self) -> tuple[float, float]:
        """The outer edges of its first and its last cell."""
        first, second, before_last, last = (self.values[at] for at in (0, 1, -2, -1))
        if self.is_log:
            return first * math.sqrt(first / second), last * math.sqrt(last / before_last)
        return first - (second - first) / 2, last + (last - before_last) / 2

    def nearest(self, position: float) -> float:
        """Return the value of the cell at a position."""
        scaled = np.log if self.is_log else np.asarray
        return self.values[int(np.abs(scaled(self.values) - scaled(position)).argmin())]

    def spellings(self) -> tuple[str, str]:
        """Return the values as Python and as the text of a flag."""
        low, high, count = _plain(self.values[0]), _plain(self.values[-1]), len(self.values)
        if count < 4 or self != self.over(self.name, low, high, count, self.is_log):
            listed = list(map(_plain, self.values))
            return str(listed), ",".join(map(str, listed))
        code = f"np.{'geomspace' if self.is_log else 'linspace'}({low}, {high}, {count})"
        flag = f"{'log' if self.is_log else 'lin'}:{low}:{high}:{count}"
        return f"{code}.round()" if self.name in _WHOLE else code, flag


@dataclass(frozen=True, eq=False)
class View:
    """A sweep over two axes, and the variable that is drawn.

    Attributes:
        algorithms: what `md.sweep` takes for each, by label.
        fixed: the other keywords, with the user's own axes among them.
        own_axes: the names that go into the keyword `axes`.
    """

    algorithms: Mapping[str, Any]
    x: Axis
    y: Axis
    fixed: Mapping[str, Any]
    own_axes: tuple[str, ...] = ()
    has_own_labels: bool = False
    variable: str = "alignment"

    @classmethod
    def of(cls, algorithm: Any, keywords: Mapping[str, Any]) -> Self:
        """Return the view of a call of `md.sweep`. Missing axes and numbers are filled in, and further axes fixed."""
        listed = algorithm if isinstance(algorithm, list | tuple) else [algorithm]
        algorithms = dict(algorithm) if isinstance(algorithm, Mapping) else {_label_of(x): x for x in listed}
        given = {name: value for name, value in keywords.items() if value is not None and name != "every"}
        own_axes = dict(given.pop("axes", {}))
        given |= own_axes
        is_flow = any(label in FLOWS for label in algorithms)
        usual: dict[str, float] = {"times": 1} if is_flow else {"steps": 1000}
        if "spectrum" not in given:
            usual |= {"d": 300} | ({"lam": 10} if given.get("covariance", "spiked") == "spiked" else {})
        if not is_flow and not any(hasattr(x, "update") for x in algorithms.values()):  # as optax's bring their rate
            usual["eta"] = 1e-3
        fixed = usual | given
        if _is_sequence(fixed.get("times")):
            fixed["times"] = float(np.max(fixed["times"]))
        varying = {name: x for name, x in fixed.items() if name not in _NEVER_AXES and _is_sequence(x)}
        fixed |= {name: np.asarray(x).tolist()[0] for name, x in varying.items()}
        axes = {name: Axis.of(name, x) for name, x in varying.items() if _has_numbers(x)}
        free = [name for name in ("lam", "eta") if name in usual and not isinstance(fixed[name], str)]
        ranked = sorted(axes, key=lambda name: {"lam": 0, "eta": 1, "seed": 3}.get(name, 2))
        names = list(dict.fromkeys([*ranked, *sorted(free, key=given.__contains__), "rho0", "d"]))[:2]
        x, y = (axes.get(name) or Axis.usual(name, None) for name in sorted(names, key="eta".__eq__))
        fixed |= {axis.name: usual.get(axis.name, axis.values[0]) for axis in (x, y) if axis.name in axes}
        return cls(algorithms, x, y, fixed, tuple(own_axes), isinstance(algorithm, Mapping))

    def thinned(self, count: int) -> Self:
        return replace(self, x=self.x.thinned(count), y=self.y.thinned(count))

    @property
    def cells(self) -> int:
        """The number of cells in one panel."""
        return len(self.x.values) * len(self.y.values)

    def keywords(self, x: object = None, y: object = None) -> dict[str, Any]:
        """Return the arguments of `md.sweep`. `x` and `y` stand in for the values of the axes, if they are given."""
        chosen = list(self.algorithms.values())
        algorithm = dict(self.algorithms) if self.has_own_labels else chosen[0] if len(chosen) == 1 else chosen
        keywords = {"algorithm": algorithm, **self.fixed}
        keywords |= {self.x.name: x or list(self.x.values), self.y.name: y or list(self.y.values)}
        if own := {name: keywords.pop(name) for name in self.own_axes if name in keywords}:
            keywords["axes"] = own
        return keywords | ({"stages": True} if self.variable in STAGE_TIMES else {})

    def as_python(self) -> str:
        """Return the code that computes and draws this view."""
        keywords = self.keywords(*(_Code(axis.spellings()[0]) for axis in (self.x, self.y)))
        arguments = [_as_code(keywords.pop("algorithm")), *(f"{name}={_as_code(x)}" for name, x in keywords.items())]
        drawn = f"{self.variable!r}, x={self.x.name!r}, y={self.y.name!r}"
        imports = "import numpy as np\nimport manifold_dyn as md"
        return f"{imports}\ngrid = md.sweep({', '.join(arguments)})\nmd.plot.heatmap(grid, {drawn})"

    def as_commands(self) -> str:
        """Return the commands that compute and draw this view, quoted for a POSIX shell."""
        keywords = self.keywords(self.x.spellings()[1], self.y.spellings()[1])
        algorithms = keywords.pop("algorithm")
        flags = [_as_flags(name, value) for name, value in keywords.items()]
        if None in flags or self.has_own_labels or not all(type(x) is str for x in self.algorithms.values()):
            return "# No flag can hold your own code or arrays. Use the Python call."
        sweep = ["sweep", *np.atleast_1d(algorithms), *(word for words in flags for word in words or ())]
        plot = ["plot", "view.zarr", "--variable", self.variable, "--x", self.x.name, "--y", self.y.name]
        lines = [*sweep, "-o", "view.zarr"], [*plot, "-o", "view.png"]
        return "\n".join(shlex.join(["manifold-dyn", *words]) for words in lines)


class _Code(str):
    """Text that stands in the Python call without quotes."""


def _label_of(algorithm: object) -> str:
    return algorithm if isinstance(algorithm, str) else str(getattr(algorithm, "name", "your optimizer"))


def _is_sequence(value: object) -> bool:
    return (isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1) and len(value) > 0  # type: ignore[arg-type]


def _has_numbers(values: Any) -> bool:
    """Return whether a sequence can be an axis of a heatmap."""
    array = np.asarray(values)
    return array.ndim == 1 and array.dtype.kind in "fiu" and np.isfinite(array).all() and len(np.unique(array)) > 1


def _plain(value: Any) -> Any:
    """Return an array as a list, and a whole number without its decimal point."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else value


def _as_code(value: Any) -> str:
    """Return a value as Python, with ... in the place of the user's code and of long arrays."""
    value = _plain(value)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{str(name)!r}: {_as_code(x)}" for name, x in value.items()) + "}"
    if isinstance(value, list | tuple):
        text = f"[{', '.join(map(_as_code, value))}]"
        return text if len(text) <= _LONGEST_SHOWN else "..."
    if isinstance(value, str):
        return value if isinstance(value, _Code) else repr(str(value))
    return repr(value) if isinstance(value, Real) else "..."


def _as_flags(name: str, value: Any) -> list[str] | None:
    """Return the words that give a keyword on the command line, or None if there are none."""
    flag, value = "--" + name.replace("_", "-"), _plain(value)
    if name in ("axes", "targets"):
        flag = "--axis" if name == "axes" else "--target"
        return [word for key, x in value.items() for word in (flag, f"{key}={_plain(x)}")]
    if isinstance(value, bool):
        return [flag if value else f"--no-{flag[2:]}"]
    if name in ("observe", "start") and isinstance(value, list | tuple) and all(map(np.isscalar, value)):
        return [flag, ",".join(map(str, value))]
    return [flag, str(value)] if isinstance(value, str | Real) else None
