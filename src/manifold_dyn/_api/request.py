"""A validated request. Everything below the entry points may trust it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Shaped

from .._files.spectrum import read_spectrum
from .._model.spectra import FAMILIES
from .algorithms import Algorithms, read_algorithms
from .parameters import CHOICES, EVERY, FLOWS, NUMBERS, START, TIMES, setting_names, unknown
from .values import read_axis, read_choice, read_flag, read_number, read_numbers


@dataclass(frozen=True)
class Request:
    algorithms: Algorithms
    fixed: Mapping[str, Any]  # with the defaults filled in, and without what does not apply
    axes: Mapping[str, Shaped[np.ndarray, " _"]]
    stages: bool

    @property
    def is_flow(self) -> bool:
        return "times" in self.fixed

    @property
    def record_dim(self) -> str | None:
        """The dimension of one cell's values, if it has more than its final ones."""
        if "every" in self.fixed:
            return "step"
        return "time" if isinstance(self.fixed.get("times"), list) else None

    def has(self, name: str) -> bool:
        return name in self.fixed or name in self.axes

    def values(self, name: str) -> np.ndarray:
        return self.axes[name] if name in self.axes else np.atleast_1d(self.fixed[name])


def read_request(algorithm: Any, settings: Mapping[str, Any], *, stages: bool, every: Any, grid: bool) -> Request:
    """With `grid`, sequences become axes; without, the run is recorded all along."""
    for name in settings.keys() - set(setting_names()):
        raise TypeError(unknown("setting", name, setting_names()))
    given = {name: value for name, value in settings.items() if value is not None}
    algorithms, several = read_algorithms(algorithm)
    labels = list(algorithms)
    axes: dict[str, np.ndarray] = {"algorithm": np.array(labels, object)} if several else {}
    fixed: dict[str, Any] = {} if several else {"algorithm": labels[0]}
    for name, choice in CHOICES.items():
        fixed[name] = read_choice(name, given.get(name, choice.options[0]), choice.options)
    fixed |= _read_covariance(given)
    if "start" in given:
        fixed["start"] = _read_start(given["start"], fixed["init"])

    scopes = _scopes(algorithms, fixed)
    for name, spec in NUMBERS.items():
        value = given.get(name, fixed.get(name, spec.default))
        if value is None:
            continue
        array = read_axis(name, value, spec)
        if scopes[spec.scope]:
            # A value that changes nothing may stand, so that one set of keywords serves several calls.
            if array.ndim or array != (0 if name == "lam" else spec.default):
                raise ValueError(f"{name} does not apply: {scopes[spec.scope]}")
        elif array.ndim:
            axes[name] = array
        else:
            fixed[name] = array.item()
    for name, values in axes.items():
        if not grid:
            raise TypeError(f"{name} has {len(values)} values; one run takes one, and sweep takes a sequence")

    for name, value, spec in (("times", given.get("times"), TIMES), ("every", every, EVERY)):
        if value is not None and scopes[spec.scope]:
            raise ValueError(f"{name} does not apply: {scopes[spec.scope]}")
    if "times" in given:
        fixed["times"] = _read_times(given["times"], grid)
    if not scopes["discrete"] and (every is not None or not grid):
        fixed["every"] = read_number("every", 1 if every is None else every, EVERY)
    request = Request(algorithms, fixed, axes, read_flag("stages", stages))
    _check_required(request)
    _check_together(request)
    return request


def _read_covariance(given: Mapping[str, Any]) -> dict[str, Any]:
    name = given.get("covariance", "spectrum" if "spectrum" in given else "spiked")
    if not isinstance(name, str):
        raise TypeError("covariance must be a name; your own eigenvalues go in spectrum=")
    covariance = read_choice("covariance", name, ("spiked", *FAMILIES))
    if "spectrum" not in given:
        return {"covariance": covariance}
    if covariance != "spectrum":
        raise ValueError(f"spectrum does not apply: covariance={covariance!r} has its own eigenvalues")
    spectrum = read_spectrum(given["spectrum"])
    return {"covariance": covariance, "spectrum": spectrum, "d": sum(spectrum["counts"])}


def _read_start(value: Any, init: str) -> list[float]:
    start = read_numbers("start", value, START)
    if start.shape != (3,):
        raise ValueError(f"start={start.tolist()} must be three numbers (a0, b0, c0)")
    if init != "stiefel":
        raise ValueError(f"start sets M₀ itself, so it cannot go with init={init!r}")
    return start.tolist()


def _read_times(value: Any, grid: bool) -> float | list[float]:
    times = read_numbers("times", value, TIMES)
    for index in np.flatnonzero(np.diff(np.atleast_1d(times)) <= 0)[:1]:
        raise ValueError(f"times must be sorted and increasing, but {times[index + 1]:g} follows {times[index]:g}")
    return times.tolist() if grid else np.atleast_1d(times).tolist()


def _scopes(algorithms: Algorithms, fixed: Mapping[str, Any]) -> dict[str, str]:
    """For each scope of a setting, why this request lies outside it; empty if it lies inside."""
    first, covariance = next(iter(algorithms)), fixed["covariance"]
    scopes = {
        "any": "",
        "discrete": f"{first} is a flow, which takes times and the population gradient" if first in FLOWS else "",
        "flow": "" if first in FLOWS else f"{first} takes eta and steps; the flows are {' and '.join(FLOWS)}",
        "drawn": "start gives the initial state" if "start" in fixed else "",
        "eigenvalues": "under the spiked covariance, overlap places the teacher" if covariance == "spiked" else "",
    }
    for name in ("spiked", *FAMILIES):
        scopes[name] = "" if name == covariance else f"it belongs to covariance={name!r}, not {covariance!r}"
    for scope in {spec.scope for spec in NUMBERS.values()} - scopes.keys():
        scopes[scope] = "" if scope in algorithms else f"it is a setting of {scope}"
    return scopes


def _check_required(request: Request) -> None:
    covariance = request.fixed["covariance"]
    needed = ["lam" if covariance == "spiked" else FAMILIES[covariance].parameter, "d"]
    own_rate = [label for label, entry in request.algorithms.items() if not getattr(entry, "takes_eta", True)]
    if next(iter(request.algorithms)) in FLOWS:
        needed += ["times"]
    else:
        needed += ["steps"] if len(own_rate) == len(request.algorithms) else ["eta", "steps"]
    missing = [name for name in needed if not request.has(name)]
    if missing:
        raise TypeError(f"missing {' and '.join(missing)}: this run needs {', '.join(needed)}")
    if own_rate and (request.has("eta") or request.values("weight_decay").any()):
        raise ValueError(
            f"algorithm {own_rate[0]!r} has its learning rate built in, so eta and weight_decay cannot reach it; "
            "pass a function of eta, such as optax.adam"
        )


def _check_together(request: Request) -> None:
    fixed, d = request.fixed, request.values("d")
    if "spectrum" in fixed and np.any(d != sum(fixed["spectrum"]["counts"])):
        raise ValueError(f"d={d.tolist()} differs from the {sum(fixed['spectrum']['counts'])} eigenvalues of spectrum")
    if fixed["init"] == "stiefel" and request.has("m") and request.values("m").min() < d.max():
        raise ValueError(
            f"m={request.values('m').min()} is below d={d.max()}: a Stiefel start needs m >= d; "
            "init='gaussian' takes any width"
        )
    if request.has("teacher"):
        teacher = request.values("teacher")
        if teacher.min() < -d.min() or teacher.max() >= d.min():
            raise ValueError(f"teacher={teacher.tolist()} must lie from {-d.min()} to {d.min() - 1} at d={d.min()}")
    if "every" in fixed and "steps" in request.axes:
        raise ValueError("every cannot go with several values of steps: record the longest run instead")
    if fixed["dtype"] == "float32":
        for name, least in (("eta", 1e-7), ("flow_step", 1e-7), ("rho0", 1e-20), ("start", 1e-32)):
            values = request.values(name) if request.has(name) else np.empty(0)
            for value in values[(values > 0) & (values < least)][:1]:
                raise ValueError(
                    f"{name}={value:g} is lost in the rounding of dtype='float32', which needs {name} >= {least:g}"
                )
