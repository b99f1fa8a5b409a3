"""Covariances that are given by their eigenvalues. These are built on the host, once for a batch."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import BadValue
from .._tables import FAMILIES, Family

# FAMILIES and Family: programs written for 0.1 import them from here.
__all__ = ["FAMILIES", "Classes", "Eigenvalues", "Family", "beside_a_spike", "classes_of", "power_law"]

Eigenvalues = tuple[Float[np.ndarray, " distinct"], Float[np.ndarray, " distinct"]]  # values, counts


def power_law(d: int, exponent: float) -> Eigenvalues:
    decay = np.arange(1.0, d + 1) ** -exponent
    return decay * (decay.size / decay.sum()), np.ones_like(decay)


class Classes(NamedTuple):
    """Of directions that have one eigenvalue and one strength in the teacher."""

    eigenvalues: Float[np.ndarray, " classes"]
    counts: Float[np.ndarray, " classes"]
    strengths: Float[np.ndarray, " classes"]


def classes_of(eigenvalues: Eigenvalues, teacher: int | None, rank: int = 1, exponent: float = 0) -> Classes:
    """The teacher's first direction and the top one off the teacher, each on its own; its others; then the rest.

    `teacher` counts directions from the largest eigenvalue, or from the smallest if negative.
    None takes the smallest positive eigenvalue. The further directions go upwards from there.
    """
    order = np.argsort(-eigenvalues[0], kind="stable")
    values, counts = eigenvalues[0][order], eigenvalues[1][order]
    ends, varying = np.cumsum(counts), counts[values > 0].sum()
    stop = varying if teacher is None else teacher % ends[-1] + 1
    if stop > varying:
        raise BadValue(f"teacher={teacher} picks a zero eigenvalue; the data must vary along the teacher")
    if stop < rank:
        where = "have variance" if teacher is None else f"lie from teacher={teacher} upwards"
        raise BadValue(f"rank={rank} has no room: only {stop:.0f} eigenvectors {where}")
    taken = np.diff(ends.clip(stop - rank, stop), prepend=stop - rank)
    counts, own = counts - taken, np.flatnonzero(taken)[::-1]
    further = taken[own] - (own == own[0])
    if exponent:
        own, sizes = np.repeat(own, taken[own].astype(int)), np.ones(rank)
    else:
        own, sizes = np.r_[own[0], own[further > 0]], np.r_[1.0, further[further > 0]]
    strengths = np.arange(1.0, len(own) + 1) ** -exponent
    strengths /= (sizes * strengths) @ values[own]
    top = np.flatnonzero(counts)[0]
    counts[top] -= 1
    left = counts > 0
    return Classes(
        np.r_[values[own[0]], values[top], values[own[1:]], values[left]],
        np.r_[1.0, 1.0, sizes[1:], counts[left]],
        np.r_[strengths[0], 0.0, strengths[1:], np.zeros(left.sum())],
    )


def beside_a_spike(rank: int) -> Eigenvalues:
    """With one direction for the bulk, and any top eigenvalue, since d and λ are traced."""
    return np.array([2.0, 1.0]), np.array([1.0, rank + 1])
