"""Reads the setting `spectrum`: a user's own eigenvalues, from an array, a mapping, or a text or .npy file.

`_config` calls `read_entries`, which checks them. `arrays.py` loads them.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

from .._errors import BadValue
from .._values import from_text
from .arrays import SPECTRUM_TITLES, Source, as_column, load

_WANTED = "eigenvalues must be finite numbers, 0 or more"
_FEW = 5  # so many rounding errors can lie within a factor 10 by chance
_GAP = 1e3  # a ratio to the next larger eigenvalue that shows the smaller ones to be rounding
_TITLES = (*SPECTRUM_TITLES, "value", "values")


class Entries(NamedTuple):
    """A spectrum in which equal eigenvalues are merged."""

    eigenvalues: list[float]  # the distinct ones, largest first
    counts: list[int]
    places: Int[np.ndarray, " entries"]  # where each entry as it was given has gone


def read_entries(source: object) -> Entries:
    """Read and check a spectrum.

    Eigenvalues that come with counts are taken exactly. In a plain list, an eigensolver's rounding is set to zero.
    """
    given = _load(source)
    column = as_column(given.name, given.values, _WANTED)
    values = _without_rounding(column) if given.counts is None else column.astype(float)
    _check_values(values, given)
    counts = np.ones_like(values)
    if given.counts is not None:
        counts = as_column("spectrum counts", given.counts, _WANTED).astype(float)
    if counts.shape != values.shape or not np.all((counts >= 1) & (counts <= 1e15) & (np.floor(counts) == counts)):
        raise BadValue("spectrum counts must be whole numbers from 1 on, one for each eigenvalue")
    if counts.sum() < 3:
        raise BadValue(f"{given.name} has {counts.sum():.0f} eigenvalues; it needs one for each of d >= 3 dimensions")
    if not values.any():
        raise BadValue(f"{given.name} is all zeros; at least one eigenvalue must be positive")
    negated, places = np.unique(-values, return_inverse=True)
    return Entries((-negated).tolist(), np.bincount(places, counts).astype(int).tolist(), places)


def _load(source: object) -> Source:
    if not isinstance(source, Mapping):
        return load("spectrum", source, _TITLES)
    if set(source) != {"eigenvalues", "counts"}:
        raise BadValue(f"spectrum has the keys {list(source)}; a mapping needs 'eigenvalues' and 'counts'")
    return Source("spectrum", from_text(source["eigenvalues"]), from_text(source["counts"]))


def _without_rounding(given: Real[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Set to zero the eigenvalues that are only an eigensolver's rounding.

    A solver leaves up to 4√n machine epsilons of the largest eigenvalue where there should be zeros. True eigenvalues
    can be as small, above all in float32. So rounding must give itself away: by negative values, by zeros, or by a gap
    above it. Many small values that lie close together are a bulk under a strong spike, and stay.
    """
    values = given.astype(float)
    if given.dtype.kind != "f" or not np.isfinite(values).all() or not (values > 0).any():
        return values
    lowest = values.min()
    float32_error = 4 * values.max() * float(np.finfo("float32").eps)
    solver_error = 4 * math.sqrt(values.size) * values.max() * float(np.finfo(given.dtype).eps)
    if lowest < -max(solver_error, float32_error):
        return values
    # A larger negative value shows that they were computed in float32, however they are stored.
    is_float64 = given.dtype.itemsize >= 8 and lowest >= -solver_error
    cut = solver_error if is_float64 else float32_error
    small = values[(values > 0) & (values <= cut)]
    has_gap = small.size > 0 and values[values > cut].min(initial=np.inf) > _GAP * small.max()
    is_bulk = lowest >= 0 and small.size > 1 and small.min() >= small.max() / (10 if small.size > _FEW else 1)
    is_rounding = (has_gap or (is_float64 and lowest <= 0)) and not is_bulk
    return np.where(values <= max(-2 * lowest, cut if is_rounding else 0), 0, values)


def _check_values(values: Float[np.ndarray, " n"], given: Source) -> None:
    """Refuse the first eigenvalue that is negative or not finite, and say where it stands."""
    wrong = np.flatnonzero(~np.isfinite(values) | (values < 0))
    if wrong.size:
        index = wrong[0]
        fault = "negative" if values[index] < 0 else "not finite"
        raise BadValue(f"{given.place(index)}: {values[index]:g} is {fault}; {_WANTED}")
