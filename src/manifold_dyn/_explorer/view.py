"""What the explorer shows: the settings of a sweep over two axes, and the Python call and the command that give it."""

import math
import shlex
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

import manifold_dyn as md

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
# A zoom stops at these ends of a setting. Any other stops at 0, unless it has had negative values.
_ENDS = {"overlap": (-1, 1), "momentum": (0, 0.999), "d": (3, 1e12)} | dict.fromkeys(("m", "batch", "rank"), (1, 1e12))
_NARROWEST = 1e-11  # of a range, relative to its values; float64 can still tell its cells apart
_NEVER_AXES = ("spectrum", "teacher_vector", "start", "coefficients", "observe", "targets", "times")
_LONGEST_SHOWN = 2000  # characters of one value in the Python call


class BadView(ValueError):
    """A gesture or a field of the page asks for something that cannot be shown."""


class Axis(NamedTuple):
    """A setting that varies, with its values in ascending order."""

    name: str
    values: tuple[float, ...]
    is_log: bool

    @classmethod
    def over(cls, name: str, low: float, high: float, count: int, is_log: bool) -> Self:
        """Return `count` values that are evenly spread over a range, or fewer if they must be whole numbers."""
        values = np.geomspace(low, high, count) if is_log else np.linspace(low, high, count)
        distinct = np.unique(values.round() if name in _WHOLE else values)
        if len(distinct) < 2:
            raise BadView(f"an axis needs two values, and {name} has only one from {low:g} to {high:g}")
        return cls(name, tuple(distinct.tolist()), is_log)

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
        least, most = _ENDS.get(self.name, (0 if self.values[0] >= 0 else -math.inf, math.inf))
        low, high = max(low, least), min(high, most)
        if not (math.isfinite(high - low) and low < high and (low > 0 or not self.is_log)):
            raise BadView(f"{self.name} has no values in the visible range; go back to the whole range")
        if high - low < _NARROWEST * max(abs(low), abs(high)):
            raise BadView(f"the visible range of {self.name} is too narrow for float64; zoom out")
        high = max(high, low + 1) if self.name in _WHOLE else high
        low, high = (float(f"{end:.{4 + _shared_digits(low, high)}g}") for end in (low, high))
        return self.over(self.name, low, high, count, self.is_log)

    def describe(self, value: float) -> str:
        """Return one of its values as text, with enough digits to tell it from its neighbours."""
        return f"{self.name} = {value:.{5 + max(1, _shared_digits(self.values[0], self.values[-1]))}g}"

    def thinned(self, count: int) -> Self:
        """Return the axis with at most `count` of its values, the ends among them."""
        chosen = np.unique(np.linspace(0, len(self.values) - 1, count).round().astype(int))
        return self._replace(values=tuple(self.values[at] for at in chosen))

    @property
    def limits(self) -> tuple[float, float]:
        """Return the outer edges of the first and the last cell."""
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
        algorithms = dict(algorithm) if isinstance(algorithm, Mapping) else _by_label(algorithm)
        given = {name: value for name, value in keywords.items() if value is not None and name != "every"}
        own_axes = dict(given.pop("axes", {}))
        given |= own_axes
        usual = _usual_numbers(algorithms, given)
        sequences = {name: x for name, x in given.items() if name not in _NEVER_AXES and _is_sequence(x)}
        axes = {name: Axis.of(name, x) for name, x in sequences.items() if _has_numbers(x)}
        names = _names_of_axes(axes, usual, given)
        x, y = (axes.get(name) or Axis.usual(name, None) for name in names)

        # An axis has a fixed value too, for when the user picks another in its place.
        fixed = usual | given | {name: np.asarray(values).tolist()[0] for name, values in sequences.items()}
        fixed |= {name: usual[name] for name in names if name in axes and name in usual}
        if _is_sequence(fixed.get("times")):
            fixed["times"] = float(np.max(fixed["times"]))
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

    def plot_options(self) -> dict[str, Any]:
        """Return the axes and their scales, as `md.plot.heatmap` takes them."""
        xscale, yscale = ("log" if axis.is_log else "linear" for axis in (self.x, self.y))
        return {"x": self.x.name, "y": self.y.name, "xscale": xscale, "yscale": yscale}

    def as_python(self) -> str:
        """Return the code that computes and draws this view."""
        keywords = self.keywords(*(_Code(axis.spellings()[0]) for axis in (self.x, self.y)))
        arguments = [_as_code(keywords.pop("algorithm")), *(f"{name}={_as_code(x)}" for name, x in keywords.items())]
        drawn = ", ".join([repr(self.variable), *(f"{name}={x!r}" for name, x in self.plot_options().items())])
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
        plot = ["plot", "view.zarr", "--variable", self.variable]
        plot += [word for name, value in self.plot_options().items() for word in (f"--{name}", value)]
        lines = [*sweep, "-o", "view.zarr"], [*plot, "-o", "view.png"]
        return "\n".join(shlex.join(["manifold-dyn", *words]) for words in lines)


class _Code(str):
    """Text that stands in the Python call without quotes."""


def _usual_numbers(algorithms: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, float]:
    """Return a value for each setting that this sweep requires."""
    is_flow = any(label in FLOWS for label in algorithms)
    usual: dict[str, float] = {"times": 1} if is_flow else {"steps": 1000}
    if "spectrum" not in given:
        usual |= {"d": 300} | ({"lam": 10} if given.get("covariance", "spiked") == "spiked" else {})
    has_own_rate = any(hasattr(algorithm, "update") for algorithm in algorithms.values())  # as an optax optimizer has
    return usual if is_flow or has_own_rate else usual | {"eta": 1e-3}


def _names_of_axes(axes: Collection[str], required: Collection[str], given: Mapping[str, Any]) -> list[str]:
    """Return the settings for x and y. The user's axes come first, and η is always the vertical one."""
    users = sorted(axes, key=lambda name: {"lam": 0, "eta": 1, "seed": 3}.get(name, 2))
    spare = [name for name in ("lam", "eta") if name in required and not isinstance(given.get(name), str)]
    not_given = [name for name in spare if name not in given]
    first, second, *_ = dict.fromkeys([*users, *not_given, *spare, "rho0", "d"])
    return [second, first] if first == "eta" else [first, second]


def _by_label(given: Any) -> dict[str, Any]:
    """Return one algorithm or a list of them, each under a label of its own."""
    algorithms: dict[str, Any] = {}
    for algorithm in given if isinstance(given, list | tuple) else [given]:
        label = algorithm if isinstance(algorithm, str) else str(getattr(algorithm, "name", "your optimizer"))
        label += f"({options})" if (options := _options_of(algorithm)) else ""
        algorithms[f"{label} {len(algorithms) + 1}" if label in algorithms else label] = algorithm
    return algorithms


def _options_of(algorithm: object) -> str | None:
    """Return the arguments that make a value of one of `md.algorithms`, or None for anything else."""
    if not is_dataclass(algorithm) or type(algorithm) is not getattr(md.algorithms, type(algorithm).__name__, None):
        return None
    values = {field.name: (getattr(algorithm, field.name), field.default) for field in fields(algorithm)}
    return ", ".join(f"{name}={_as_code(value)}" for name, (value, default) in values.items() if value != default)


def _shared_digits(low: float, high: float) -> int:
    """Return about how many leading digits two numbers have in common."""
    return max(0, math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))))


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
    if (options := _options_of(value)) is not None:
        return f"md.algorithms.{type(value).__name__}({options})"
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
