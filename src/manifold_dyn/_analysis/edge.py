"""GD's edge of stability: the learning rate above which a full matrix cannot rest at the optimum.

Some reductions lack the mode that becomes unstable first, so beyond the edge they may converge where real training
does not. This module finds such cells, for a result's `caution` and `beyond_edge` and for the plots. It works from a
result's settings alone, so it serves stored results too. Weight decay is left out.

The edge is 2 over the largest eigenvalue of the loss's Hessian at the optimum, which has a closed form. Let direction
i have the eigenvalue q_i in Q and the strength κ_i in the teacher, which is 0 off the teacher. The Hessian in W then
splits into two kinds of mode:

- The entry of M between two directions i and j has curvature 8 q_i q_j (κ_i + κ_j).
- The lengths of the teacher's directions move together, under 16 diag(z²) + 8 z zᵀ, with z_j = q_j √κ_j.

For a teacher of one direction with the eigenvalue q*, these are 8 q_i and 24 q*.

The learning rates of the paper's theorems are here too, since the plots draw them beside the edge.
"""

import math
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, Shaped

from .._config.spec import RunSpec
from .._errors import BadValue
from .._model.covariance import Classes, beside_a_spike, classes_of, power_law
from .._status import BEYOND_EDGE, TEACHING, Status
from ..algorithms import GD

Floats = Float[np.ndarray, "..."]  # all arguments of this type broadcast against each other

# These reductions have no entry of M between w* and the spike, so they miss its instability.
_DIAGONAL_REDUCTIONS = ("three-coordinates", "spectrum", "strengths")
_EXACT_TERMS = 200  # a power law's trace adds up this many terms, and takes an integral for the rest
_ROUNDING = {"float64": "1e-16", "float32": "1e-7"}  # the perturbation that stands in for rounding


def gd_rate(lam: Floats | float) -> Floats:
    """Return the largest learning rate that the theorem for GD covers."""
    return np.asarray(1 / (16 * (1 + lam)))


def specgd_rate(d: Floats | float, lam: Floats | float, kappa: float) -> Floats:
    """Return the learning rate of the theorem for SpecGD, for its constant κ."""
    return kappa / np.sqrt(d + lam)


def gd_edge(settings: Mapping[str, Any]) -> Floats | None:
    """Return the edge for a result's attributes, in which arrays that broadcast may stand for the numbers.

    It is None if the settings do not determine the covariance. It is NaN where W has fewer columns than the teacher
    has directions, since the teacher is then not the optimum.
    """
    spectrum = RunSpec.from_attrs(settings).spectrum
    rank, teacher_exponent = _rank_and_exponent(settings)
    if "lam" in settings:
        overlap = np.clip(settings.get("overlap", 0.0), -1, 1)
        curvature = _spiked_curvature(settings["lam"], overlap, rank, teacher_exponent)
    elif not spectrum and not ("exponent" in settings and "d" in settings):
        return None
    elif spectrum or np.any(rank > 1):
        curvature = np.vectorize(partial(_spectrum_curvature, spectrum), [float])(
            settings.get("d", 0), settings.get("exponent", 0), settings.get("teacher", np.nan), rank, teacher_exponent
        )
    else:
        d = np.maximum(settings["d"], 3)
        curvature = _power_law_curvature(d, settings["exponent"], settings.get("teacher", -1))
    is_narrow = np.any(rank > 1) and np.round(settings.get("m", rank)) < rank
    return np.where(is_narrow, np.nan, 2 / curvature)


def has_simple_edge(settings: Mapping[str, Any]) -> bool:
    """Return whether the teacher is one eigenvector of Q in every cell, which gives the edge a short formula."""
    rank, _ = _rank_and_exponent(settings)
    return not (np.any(rank > 1) or np.any(settings.get("overlap", 0)))


def edge_formula(is_spiked: bool, is_simple: bool) -> str:
    """Return the edge in symbols, for a legend or a message. `is_simple` comes from `has_simple_edge`."""
    if not is_simple:
        return "2/curvature"
    return "min(1/12, 1/(4(1+λ)))" if is_spiked else "min(1/(12 q*), 1/(4 q_top))"


def has_teacher(settings: Mapping[str, object]) -> bool:
    """Return whether these attributes are a teacher's. A result has both, where a user may have one of either name."""
    return all(name in settings for name in TEACHING)


def _rank_and_exponent(settings: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """Return the teacher's rank, as a whole number, and the exponent with which its strengths decay."""
    if not has_teacher(settings):
        return np.asarray(1), np.asarray(0)
    return np.maximum(np.round(settings["rank"]), 1), settings["teacher_exponent"]


def is_beyond(result: xr.Dataset) -> xr.Variable:
    """Return a mask of the cells that lie beyond an edge which their reduction misses.

    It has only the dimensions on which the answer depends.
    """
    return _missed_edges(result) < _learning_rates(result)


def beyond_edge(result: xr.Dataset, status: xr.Variable) -> xr.Variable:
    """Return the variable `beyond_edge` for cells with this `status`: those that finished, though `is_beyond`.

    A run that diverged on its reduction misleads nobody.
    """
    final = status.isel({"step": -1, "time": -1}, missing_dims="ignore")
    flags = np.zeros(final.shape, bool)
    if "caution" in result.attrs:
        flags |= _broadcastable(is_beyond(result), final.dims) & (final.values == int(Status.FINISHED))
    return xr.Variable(final.dims, flags)


def has_beyond_edge(spec: RunSpec) -> bool:
    """Return whether such a result gets the variable `beyond_edge`, which is unless the user has taken its name."""
    return BEYOND_EDGE not in {name.lower() for name in (*spec.settings, *spec.targets)}


def cells_beyond(result: xr.Dataset) -> int:
    """Count the cells that `is_beyond` marks, without building an array of the size of the grid."""
    edges = _missed_edges(result)
    if np.isinf(edges.values).all():
        return 0
    rates = _learning_rates(result)
    if "eta" in edges.dims:  # where each rate has a job of its own, `reduction` runs over it
        edges = edges.isel(eta=0)
    if set(rates.dims) & set(edges.dims):  # η is a formula of the settings that decide the edge
        above = (rates > edges).values
    else:
        above = rates.size - np.searchsorted(np.sort(rates.values, axis=None), edges.values, side="right")
    repeats = math.prod(size for dim, size in result.sizes.items() if dim not in (*edges.dims, *rates.dims, "step"))
    return int(above.sum()) * repeats


def caution(attrs: Mapping[str, Any], where: str = "") -> str:
    """Return the warning for a result with cells beyond the edge. `where` is a phrase that says which cells."""
    # A setting that varies between cells has no attribute. A rank that varies is at least 2 in some cell.
    varying = {"rank": 2, "teacher_exponent": 0} if RunSpec.from_attrs(attrs).has_teacher else {}
    is_simple = has_simple_edge({**varying, **attrs})
    is_spiked = attrs["covariance"] == "spiked"
    formula = edge_formula(is_spiked, is_simple)
    if attrs.get("weight_decay") != 0:
        formula += " of a run without weight decay"
    if is_simple or is_spiked:
        size = _ROUNDING[attrs.get("dtype", "float64")]
        remedy = f"perturbation={size} (--perturbation {size})"
    else:
        # A perturbation acts on the teacher's first direction, which under a spectrum need not have the lowest edge.
        remedy = "engine='ambient' (--engine ambient)"
    return (
        f"GD's rate is above the edge {formula}{where}, where a full matrix cannot rest at the optimum, "
        f"and may end unlike the reduced recursion; {remedy} gives the real outcome."
    )


def _learning_rates(result: xr.Dataset) -> xr.Variable:
    return result.variables["eta"] if "eta" in result.coords else xr.Variable((), result.attrs.get("eta", 0))


def _missed_edges(result: xr.Dataset) -> xr.Variable:
    """Return the edge of each cell that ran GD on a diagonal reduction, and infinity for all other cells."""
    known = result.attrs | dict(result.coords.variables)
    no_edge = xr.Variable((), np.inf)
    gd_is_users_label = RunSpec.from_attrs(result.attrs).is_users_label(GD.name)
    if gd_is_users_label or not {"eta", "algorithm", "reduction"} <= known.keys():
        return no_edge
    covariance_names = ("lam", "overlap") if "lam" in known else ("d", "exponent", "teacher")
    names = [name for name in ("algorithm", "reduction", *covariance_names, *TEACHING) if name in known]
    # Every sweep comes through here, and broadcasting by xarray would cost as much as all its other labelling.
    dims = tuple(dict.fromkeys(dim for name in names for dim in getattr(known[name], "dims", ())))
    arrays = {name: _broadcastable(known[name], dims) for name in names}
    is_gd = arrays.pop("algorithm") == GD.name
    misses_edge = is_gd & np.isin(arrays.pop("reduction"), _DIAGONAL_REDUCTIONS)
    edge = gd_edge(result.attrs | arrays) if misses_edge.any() and arrays else None
    if edge is None:
        return no_edge
    return xr.Variable(dims, np.broadcast_to(np.where(misses_edge, edge, np.inf), [result.sizes[dim] for dim in dims]))


def _broadcastable(setting: object, dims: tuple[Hashable, ...]) -> Shaped[np.ndarray, "..."]:
    """Return an attribute or a coordinate as an array that broadcasts over `dims`, in their order."""
    if not isinstance(setting, xr.Variable):
        return np.asarray(setting)
    ordered = setting.values.transpose([setting.dims.index(dim) for dim in dims if dim in setting.dims])
    return ordered.reshape([setting.sizes.get(dim, 1) for dim in dims])


def _spiked_curvature(lam: Floats, overlap: Floats, rank: Floats, teacher_exponent: Floats) -> Floats:
    """Return the largest curvature under the spiked covariance, for a teacher of any rank."""

    def teacher_terms(rank: float, exponent: float) -> tuple[float, float]:
        classes = classes_of(beside_a_spike(int(rank)), None, int(rank), exponent)
        return classes.strengths[0], _length_curvature(classes)

    rank_1_curvature = _rank_1_spiked_curvature(lam, overlap)
    if np.all(rank == 1):
        return rank_1_curvature
    # The stiffest pair of directions is the spike with the teacher's strongest.
    strongest, length_curvature = np.vectorize(teacher_terms, [float, float])(rank, teacher_exponent)
    return np.where(rank == 1, rank_1_curvature, np.maximum(8 * (1 + lam) * strongest, length_curvature))


def _rank_1_spiked_curvature(lam: Floats, overlap: Floats) -> Floats:
    """Return the largest eigenvalue of 8 (w*ᵀQw*) Q + 16 Q w* w*ᵀ Q, from its 2×2 block in the plane of v and w*."""
    spike = 1 + lam
    mass = 1 + lam * overlap**2
    along = mass * spike + 2 * (spike * overlap) ** 2
    across = mass + 2 * (1 - overlap**2)
    mixed = 2 * spike * overlap * np.sqrt(1 - overlap**2)
    return 8 * ((along + across) / 2 + np.hypot((along - across) / 2, mixed))


def _power_law_curvature(d: Floats, exponent: Floats, teacher: Floats) -> Floats:
    """Return the largest curvature for a teacher of rank 1 under a power law, without listing the eigenvalues."""
    d = np.round(d)
    top = d / _power_sum(d, exponent)
    position = np.round(teacher) % d + 1  # counted from the top, which is 1
    top_other = top * np.where(position == 1, 2.0**-exponent, 1)
    return _eigenvector_curvature(top * (1 / position) ** exponent, top_other)


def _power_sum(count: Floats, exponent: Floats) -> Floats:
    """Return the sum of i^-exponent for i from 1 to `count`."""
    if np.all(count == 1):
        return np.ones(())
    from scipy.special import boxcox

    added = np.minimum(count, _EXACT_TERMS)
    total = sum(np.where(index <= added, float(index) ** -exponent, 0) for index in range(1, _EXACT_TERMS + 1))
    return total + (added + 0.5) ** (1 - exponent) * boxcox((count + 0.5) / (added + 0.5), 1 - exponent)


def _spectrum_curvature(
    spectrum: Mapping[str, list[float]] | None,
    d: float,
    exponent: float,
    teacher: float,
    rank: float,
    teacher_exponent: float,
) -> float:
    """Return the largest curvature of one cell, under the user's spectrum or else a power law."""
    if spectrum:
        eigenvalues = np.array(spectrum["eigenvalues"], float), np.array(spectrum["counts"], float)
    else:
        eigenvalues = power_law(max(3, round(d)), exponent)
    try:
        classes = classes_of(eigenvalues, None if np.isnan(teacher) else round(teacher), int(rank), teacher_exponent)
    except (BadValue, IndexError):  # a plot asks for values beyond the ends of its axes
        return np.nan
    if rank == 1:
        return float(_eigenvector_curvature(*classes.eigenvalues[:2]))
    return max(_pair_curvature(classes), _length_curvature(classes))


def _eigenvector_curvature(own: Floats, top_other: Floats) -> Floats:
    """Return the largest curvature for a teacher along an eigenvector, from its eigenvalue and the top other one."""
    return np.maximum(24 * own, 8 * top_other)


def _pair_curvature(classes: Classes) -> float:
    """Return the largest curvature between two directions, without trying every pair."""
    from scipy.spatial import ConvexHull

    # With s = qκ it is 8 (q_i s_j + s_i q_j), which is linear in each point (q, s). So the best partner of any point
    # lies on the upper right of their convex hull, where the slope of the hull passes that of the level lines.
    # A direction paired with itself stays below the curvature of the lengths, and so does no harm.
    points = np.c_[classes.eigenvalues, classes.eigenvalues * classes.strengths]
    scales = points.max(axis=0)
    points = np.r_[[[0, 0], [1, 0], [0, 1]], points / scales]
    corners = ConvexHull(points).vertices  # anticlockwise
    q, s = points[np.roll(corners, -np.argmin(corners))[1:]].T  # from (1, 0) round to (0, 1)
    partner = np.searchsorted(np.arctan2(-np.diff(q), np.diff(s)), np.arctan2(q, s))
    return float(8 * scales.prod() * np.max(q * s[partner] + s * q[partner]))


def _length_curvature(classes: Classes) -> float:
    """Return the largest curvature of the teacher's lengths, as the root of its secular equation."""
    from scipy.optimize import brentq

    taught = classes.strengths > 0
    squares, counts = (classes.eigenvalues**2 * classes.strengths)[taught], classes.counts[taught]
    largest = squares.max()
    squares = squares / largest
    # In units of 8·largest, the root lies at least 1 and at most Σz² above the last pole, which is at 2.
    root = brentq(lambda x: np.sum(counts * squares / (x - 2 * squares)) - 1, 2.5, 3 + counts @ squares, xtol=1e-14)
    return float(8 * largest * root)
