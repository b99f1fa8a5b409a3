"""GD's edge: the rate above which a full matrix cannot rest at the optimum, though roots alone can.

It is read off a result's settings, so it serves stored results too. Weight decay is left out.
"""

import json
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from .._errors import BadValue
from .._model.spectra import Eigenvalues, arrange, classes_of, power_law
from .._reduced.diagonal import AnySpectrum, Strengths, ThreeCoordinates
from .._status import TEACHING, Label, as_label, has_teacher
from ..algorithms import GD

Values = Float[np.ndarray, "..."]

_BLIND = (ThreeCoordinates.name, AnySpectrum.name, Strengths.name)  # they lack the entry between w* and the spike
_TERMS_ADDED = 200  # of a power law's trace; an integral stands for the others
_SPIKED, _SPECTRAL = "1/(4(1+λ))", "1/(4 q_top)"
_SPIKED_OF_RANK, _SPECTRAL_OF_RANK = "1/(4(1+λ)κ₁)", "1/(4 q_top max qκ)"
_ROUNDING = {"float64": "1e-16", "float32": "1e-7"}


def gd_edge(settings: Mapping[str, Any]) -> Values | None:
    """2 over the curvature at the optimum, for numbers that broadcast. None if the settings do not tell."""
    spectrum = json.loads(settings.get("settings", "{}")).get("spectrum")
    rank, decay = _teaching(settings)
    if "lam" in settings:
        top = _spiked(settings["lam"], np.clip(settings.get("overlap", 0.0), -1, 1)) / _power_sum(rank, decay)
    elif not spectrum and not ("exponent" in settings and "d" in settings):
        return None
    elif np.any(rank > 1):
        numbers = settings.get("d", 0), settings.get("exponent", 0), settings.get("teacher", np.nan), rank, decay
        top = np.vectorize(partial(_of_rank, spectrum), [float])(*numbers)
    elif spectrum:
        top = _listed(spectrum, settings.get("teacher"))
    else:
        top = _power_law(np.maximum(settings["d"], 3), settings["exponent"], settings.get("teacher", -1))
    with np.errstate(divide="ignore"):
        return 1 / (4 * np.asarray(top, float))


def edge_formula(settings: Mapping[str, Any]) -> str:
    if np.any(_teaching(settings)[0] > 1):
        return _SPIKED_OF_RANK if "lam" in settings else _SPECTRAL_OF_RANK
    if "lam" not in settings:
        return _SPECTRAL
    return "2/curvature" if np.any(settings.get("overlap", 0)) else _SPIKED


def _teaching(settings: Mapping[str, Any]) -> tuple[Any, Any]:
    if not has_teacher(settings):
        return 1, 0
    return np.maximum(np.round(settings["rank"]), 1), settings["teacher_exponent"]


def _spiked(lam: Values, overlap: Values) -> Values:
    """An eighth of the curvature. Under an overlap, the top eigenvalue of (w*ᵀQw*)Q + 2Qw*w*ᵀQ in the plane."""
    spike, mass = 1 + lam, 1 + lam * overlap**2
    along, across = mass * spike + 2 * (spike * overlap) ** 2, mass + 2 * (1 - overlap**2)
    mixed = 2 * spike * overlap * np.sqrt(1 - overlap**2)
    return np.where(overlap == 0, spike, (along + across) / 2 + np.hypot((along - across) / 2, mixed))


def _power_sum(count: Values, exponent: Values) -> Values:
    """Of i^-exponent, for i from 1 to the count."""
    if np.all(count == 1):
        return np.ones(())
    from scipy.special import boxcox

    added = np.minimum(count, _TERMS_ADDED)
    total = sum(np.where(index <= added, float(index) ** -exponent, 0) for index in range(1, _TERMS_ADDED + 1))
    return total + (added + 0.5) ** (1 - exponent) * boxcox((count + 0.5) / (added + 0.5), 1 - exponent)


def _power_law(d: Values, exponent: Values, teacher: Values) -> Values:
    d = np.round(d)
    return d / _power_sum(d, exponent) * np.where(np.round(teacher) % d == 0, 2.0**-exponent, 1)


def _of_rank(
    spectrum: Mapping[str, list[float]] | None, d: float, exponent: float, teacher: float, rank: float, decay: float
) -> float:
    """The top eigenvalue off the teacher, times the largest share of one direction in the teacher's mass."""
    eigenvalues = _eigenvalues(spectrum) if spectrum else power_law(max(3, round(d)), exponent)
    try:
        values, _, strengths = classes_of(eigenvalues, None if np.isnan(teacher) else round(teacher), int(rank), decay)
    except (BadValue, IndexError):  # a picture asks beyond the ends of its axes
        return np.nan
    return values[1] * (values * strengths).max()


def _eigenvalues(spectrum: Mapping[str, list[float]]) -> Eigenvalues:
    return np.array(spectrum["eigenvalues"], float), np.array(spectrum["counts"], float)


def _listed(spectrum: Mapping[str, list[float]], teacher: Values | None) -> Values:
    values, counts = _eigenvalues(spectrum)
    if teacher is None:
        return arrange((values, counts), None)[0][1]
    return np.where(np.round(teacher) % counts.sum() == 0, arrange((values, counts), 0)[0][1], values.max())


def blind_edges(result: xr.Dataset) -> xr.Variable:
    """The edge of GD's cells that cannot see it, and infinity for all others, over the axes that matter."""
    known, nowhere = result.attrs | dict(result.coords.variables), xr.Variable((), np.inf)
    numeric = ("lam", "overlap") if "lam" in known else ("d", "exponent", "teacher")
    names = [name for name in ("algorithm", "reduction", *numeric, *TEACHING) if name in known]
    if (
        "eta" not in known
        or names[:2] != ["algorithm", "reduction"]
        or isinstance(as_label(GD.name, result.attrs), Label)
    ):
        return nowhere
    # Every sweep comes through here, and broadcasting by xarray would cost as much as all its other labelling.
    dims = tuple(dict.fromkeys(dim for name in names for dim in getattr(known[name], "dims", ())))
    algorithm, reduction, *numbers = (_over(dims, known[name]) for name in names)
    blind = (algorithm == GD.name) & np.isin(reduction, _BLIND)
    edge = gd_edge(result.attrs | dict(zip(names[2:], numbers, strict=True))) if blind.any() and numbers else None
    if edge is None:
        return nowhere
    return xr.Variable(dims, np.broadcast_to(np.where(blind, edge, np.inf), [result.sizes[dim] for dim in dims]))


def _over(dims: tuple[Hashable, ...], setting: Any) -> np.ndarray:
    if not isinstance(setting, xr.Variable):
        return np.asarray(setting)
    ordered = setting.values.transpose([setting.dims.index(dim) for dim in dims if dim in setting.dims])
    return ordered.reshape([setting.sizes.get(dim, 1) for dim in dims])


def is_beyond(result: xr.Dataset) -> xr.Variable:
    """Whether each cell lies above an edge that it cannot see, over the axes that matter."""
    return blind_edges(result) < (result.variables["eta"] if "eta" in result.coords else result.attrs.get("eta", 0))


def cells_beyond(result: xr.Dataset) -> int:
    """How many cells lie above an edge that they cannot see. Builds no array of the size of the grid."""
    edges = blind_edges(result)
    if np.isinf(edges.values).all():
        return 0
    rates = result.variables["eta"] if "eta" in result.coords else xr.Variable((), result.attrs["eta"])
    if "eta" in edges.dims:  # where each rate has a job of its own, `reduction` runs over it
        edges = edges.isel(eta=0)
    if set(rates.dims) & set(edges.dims):  # η is tied to them
        above = (rates > edges).values
    else:
        above = rates.size - np.searchsorted(np.sort(rates.values, axis=None), edges.values, side="right")
    others = (size for dim, size in result.sizes.items() if dim not in (*edges.dims, *rates.dims, "step"))
    return int(above.sum()) * int(np.prod(list(others)))


def caution(settings: Mapping[str, Any], where: str = "") -> str:
    size = _ROUNDING[settings.get("dtype", "float64")]
    is_spiked, remedy = settings["covariance"] == "spiked", f"perturbation={size} (--perturbation {size})"
    formula = _SPIKED if is_spiked else _SPECTRAL
    named = {*json.loads(settings.get("settings", "{}")), *json.loads(settings.get("axes", "[]"))}
    if has_teacher(named) and settings.get("rank") != 1:
        formula = _SPIKED_OF_RANK if is_spiked else _SPECTRAL_OF_RANK
        # A perturbation kicks the first direction, which under a spectrum need not have the lowest edge.
        remedy = remedy if is_spiked else "engine='ambient' (--engine ambient)"
    if settings.get("weight_decay") != 0:
        formula += " of a run without weight decay"
    return (
        f"GD's rate is above the edge {formula}{where}, where the reduced recursion can "
        f"stay aligned but a full matrix cannot rest at the optimum; {remedy} gives the real outcome."
    )
