"""GD's edge of stability: the learning rate above which a full matrix cannot rest at the optimum.

Some reductions lack the mode that becomes unstable first, so beyond the edge they may converge where real training
does not. This module finds such cells, for a result's `caution` and `beyond_edge` and for the plots. It works from a
result's settings alone, so it serves stored results too. Weight decay is left out.

The edge is 2 over the largest eigenvalue of the loss's Hessian at the optimum, which has a closed form. Let direction
i have the eigenvalue q_i in Q and the strength κ_i in the teacher, which is 0 off the teacher. The Hessian in W then
splits into two kinds of mode:

- The entry of M between two directions i and j has curvature 8 q_i q_j (κ_i + κ_j).
- The lengths of the teacher's directions move together, under 16 diag(z²) + 8 z zᵀ, with z_j = q_j √κ_j.

For a teacher along an eigenvector with the eigenvalue q*, these are 8 q_i and 24 q*. For a spread teacher, they are the
eigenvalues of 8 Q + 16 Q w* w*ᵀ Q. The centred loss lacks the term 8 z zᵀ, and so half of that 16.

`_spectrum_curvature` computes it from the eigenspaces, one cell at a time. Every sweep of GD asks for the edge of all
its cells, so the spike and the power law also have closed forms that take whole arrays.

The learning rates of the paper's theorems are here too, since the plots draw them beside the edge.
"""

import math
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Shaped

from .._config.settings import Task
from .._config.spec import RunSpec
from .._errors import BadValue
from .._fields import fields_of
from .._model.eigenspaces import Classes, TeacherSpec, classes_of, power_law, spiked
from .._status import BEYOND_EDGE, TEACHING, Status
from ..algorithms import GD

Floats = Float[np.ndarray, "..."]  # all arguments of this type broadcast against each other
Flags = Bool[np.ndarray, "..."] | bool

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

    It is None if the settings do not determine the covariance, or if the loss is that of a fixed training set. It is
    NaN where W has fewer columns than the teacher has directions, since the teacher is then not the optimum.
    """
    spec = RunSpec.from_attrs(settings)
    task = _task(spec, settings)
    rank, teacher_exponent = _rank_and_exponent(settings)
    has_mass_term = np.asarray(task.get("objective")) != "centred"
    is_power_law = "exponent" in settings and "d" in settings
    if "samples" in task or any(value is None for value in task.values()):
        return None
    if "lam" in settings:
        overlap = np.clip(settings.get("overlap", 0.0), -1, 1)
        curvature = _spiked_curvature(settings["lam"], overlap, rank, teacher_exponent, has_mass_term)
    elif not spec.spectrum and not is_power_law:
        return None
    elif spec.spectrum or np.any(rank > 1) or spec.has_spread_teacher:
        curvature = np.vectorize(partial(_spectrum_curvature, spec.spectrum, task.get("teacher_vector")), [float])(
            *(settings.get(name, np.nan) for name in ("d", "exponent", "teacher")),
            *(task.get(name, np.nan) for name in ("teacher_decay", "bins")),
            rank,
            teacher_exponent,
            has_mass_term,
        )
    else:
        d = np.maximum(settings["d"], 3)
        curvature = _power_law_curvature(d, settings["exponent"], settings.get("teacher", -1), has_mass_term)
    is_narrow = np.any(rank > 1) and np.round(settings.get("m", rank)) < rank
    return np.where(is_narrow, np.nan, 2 / curvature)


def has_simple_edge(settings: Mapping[str, Any]) -> bool:
    """Return whether in every cell the teacher is an eigenvector and the loss is plain, which gives a short formula."""
    rank, _ = _rank_and_exponent(settings)
    is_spread = RunSpec.from_attrs(settings).has_spread_teacher
    return not (np.any(rank > 1) or np.any(settings.get("overlap", 0)) or is_spread) and has_plain_loss(settings)


def has_plain_loss(settings: Mapping[str, Any]) -> bool:
    """Return whether every cell has the paper's objective, and no fixed training set."""
    task = _task(RunSpec.from_attrs(settings), settings)
    return "samples" not in task and bool(np.all(np.asarray(task.get("objective", "plain")) == "plain"))


def _task(spec: RunSpec, settings: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the settings of the group `Task` that a result has. One whose values are not among `settings` is None."""
    if not spec.has_group(Task):
        return {}
    task = {name: settings.get(name) for name in fields_of(Task) if name in spec.settings}
    if "teacher_vector" in task:  # a vector has no attribute of its own
        task["teacher_vector"] = spec.settings["teacher_vector"]
    return task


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
    """Return the edge of each cell that ran GD on a reduction that misses it, and infinity for all other cells."""
    known = result.attrs | dict(result.coords.variables)
    no_edge = xr.Variable((), np.inf)
    spec = RunSpec.from_attrs(result.attrs)
    if spec.is_users_label(GD.name) or not {"eta", "algorithm", "reduction"} <= known.keys():
        return no_edge
    covariance_names = ("lam", "overlap") if "lam" in known else ("d", "exponent", "teacher")
    task = _task(spec, known)
    task_names = ("perturbation", *task) if task else ()
    names = [name for name in ("algorithm", "reduction", *covariance_names, *TEACHING, *task_names) if name in known]
    # Every sweep comes through here, and broadcasting by xarray would cost as much as all its other labelling.
    dims = tuple(dict.fromkeys(dim for name in names for dim in getattr(known[name], "dims", ())))
    arrays = {name: _broadcastable(known[name], dims) for name in names}
    is_gd = arrays.pop("algorithm") == GD.name
    reduction = arrays.pop("reduction")
    is_uncoupled = np.isin(reduction, _DIAGONAL_REDUCTIONS)
    if "teacher_vector" in task and _lacks_top_eigenvector(task["teacher_vector"]):
        is_uncoupled = is_uncoupled | (reduction == "teacher-block") & (arrays["perturbation"] == 0)
    misses_edge = is_gd & is_uncoupled
    edge = gd_edge(result.attrs | arrays) if misses_edge.any() and arrays else None
    if edge is None:
        return no_edge
    return xr.Variable(dims, np.broadcast_to(np.where(misses_edge, edge, np.inf), [result.sizes[dim] for dim in dims]))


def _lacks_top_eigenvector(teacher_vector: list[float]) -> bool:
    """Return whether the teacher's part along the top eigenvector, which comes first, is smaller than rounding."""
    parts = np.abs(teacher_vector)
    return bool(parts[0] < np.finfo(float).eps * parts.max())


def _broadcastable(setting: object, dims: tuple[Hashable, ...]) -> Shaped[np.ndarray, "..."]:
    """Return an attribute or a coordinate as an array that broadcasts over `dims`, in their order."""
    if not isinstance(setting, xr.Variable):
        return np.asarray(setting)
    ordered = setting.values.transpose([setting.dims.index(dim) for dim in dims if dim in setting.dims])
    return ordered.reshape([setting.sizes.get(dim, 1) for dim in dims])


def _spiked_curvature(
    lam: Floats, overlap: Floats, rank: Floats, teacher_exponent: Floats, has_mass_term: Flags
) -> Floats:
    """Return the largest curvature under the spiked covariance, for a teacher of any rank."""

    def teacher_terms(rank: float, exponent: float, has_mass_term: bool) -> tuple[float, float]:
        # These terms depend on neither d nor λ, so they are not worked out again for each cell.
        classes = classes_of(spiked(int(rank) + 2, lam=0), TeacherSpec(None, int(rank), exponent))
        return classes.strengths[0], _length_curvature(classes, has_mass_term)

    rank_1_curvature = _rank_1_spiked_curvature(lam, overlap, has_mass_term)
    if np.all(rank == 1):
        return rank_1_curvature
    # The stiffest pair of directions is the spike with the teacher's strongest.
    strongest, length_curvature = np.vectorize(teacher_terms, [float, float])(rank, teacher_exponent, has_mass_term)
    return np.where(rank == 1, rank_1_curvature, np.maximum(8 * (1 + lam) * strongest, length_curvature))


def _rank_1_spiked_curvature(lam: Floats, overlap: Floats, has_mass_term: Flags) -> Floats:
    """Return the largest eigenvalue of 8 (w*ᵀQw*) Q + 16 Q w* w*ᵀ Q, from its 2×2 block in the plane of v and w*."""
    spike, weight = 1 + lam, 1 + has_mass_term
    mass = 1 + lam * overlap**2
    along = mass * spike + weight * (spike * overlap) ** 2
    across = mass + weight * (1 - overlap**2)
    mixed = weight * spike * overlap * np.sqrt(1 - overlap**2)
    return 8 * ((along + across) / 2 + np.hypot((along - across) / 2, mixed))


def _power_law_curvature(d: Floats, exponent: Floats, teacher: Floats, has_mass_term: Flags) -> Floats:
    """Return the largest curvature for a teacher of rank 1 under a power law, without listing the eigenvalues."""
    d = np.round(d)
    top = d / _power_sum(d, exponent)
    position = np.round(teacher) % d + 1  # counted from the top, which is 1
    top_other = top * np.where(position == 1, 2.0**-exponent, 1)
    return _eigenvector_curvature(top * (1 / position) ** exponent, top_other, has_mass_term)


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
    teacher_vector: list[float] | None,
    d: float,
    exponent: float,
    position: float,
    teacher_decay: float,
    bins: float,
    rank: float,
    teacher_exponent: float,
    has_mass_term: bool,
) -> float:
    """Return the largest curvature of one cell, under the user's spectrum or else a power law. NaN means not set."""
    teacher = TeacherSpec(
        None if np.isnan(position) else round(position),
        int(rank),
        teacher_exponent,
        teacher_vector,
        None if np.isnan(teacher_decay) else teacher_decay,
    )
    groups = None if np.isnan(bins) else max(3, round(bins))
    try:
        if spectrum:
            eigenvalues = np.array(spectrum["eigenvalues"], float), np.array(spectrum["counts"], float)
        else:
            eigenvalues = power_law(max(3, round(d)), exponent, teacher, groups)
        classes = classes_of(eigenvalues, teacher, groups)
    except (BadValue, IndexError):  # a plot asks for values beyond the ends of its axes
        return np.nan
    if classes.spread is not None:
        return _spread_curvature(classes, has_mass_term)
    if rank == 1:
        return float(_eigenvector_curvature(classes.eigenvalues[0], classes.eigenvalues[1], has_mass_term))
    return max(_pair_curvature(classes), _length_curvature(classes, has_mass_term))


def _eigenvector_curvature(own: Floats, top_other: Floats, has_mass_term: Flags) -> Floats:
    """Return the largest curvature for a teacher along an eigenvector, from its eigenvalue and the top other one."""
    return np.maximum((16 + 8 * has_mass_term) * own, 8 * top_other)


def _spread_curvature(classes: Classes, has_mass_term: bool) -> float:
    """Return the largest curvature for a spread teacher."""
    assert classes.spread is not None
    plane, length = classes.spread
    q = classes.eigenvalues[: len(plane)]  # the head has the top eigenvalue
    return 8 * _top_eigenvalue(q, (1 + has_mass_term) * np.asarray(q * length * plane[:, 0]) ** 2)


def _top_eigenvalue(diagonal: Float[np.ndarray, " n"], squares: Float[np.ndarray, " n"]) -> float:
    """Return the largest eigenvalue of diag(`diagonal`) + zzᵀ, given z², as the root of its secular equation."""
    from scipy.optimize import brentq

    top = diagonal.max()
    gaps, squares = 1 - diagonal / top, squares / top

    def excess(rise: float) -> float:
        return np.sum(squares / (gaps + rise)) - 1

    least = np.finfo(float).eps
    return float(top * (1 + brentq(excess, least, 2 * squares.sum(), xtol=least) if excess(least) > 0 else 1))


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


def _length_curvature(classes: Classes, has_mass_term: bool) -> float:
    """Return the largest curvature of the teacher's lengths."""
    squares = classes.eigenvalues**2 * classes.strengths
    return 8 * _top_eigenvalue(2 * squares, has_mass_term * classes.counts * squares)
