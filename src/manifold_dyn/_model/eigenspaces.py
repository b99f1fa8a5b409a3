"""Describes the data once, as the eigenspaces of Q with their counts and the teacher's part in each.

This runs on the host, once for a job. `classes_of` puts the directions into the canonical order of `parameters.py`,
and `covariance.py` builds the traced geometry from that. `bins.py` has the approximation by fewer eigenspaces.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._errors import BadValue
from .bins import LONGEST_LISTED, Column, bin_starts, mean_eigenvalues, merged_parts, power_law_in_pieces, power_sums
from .parameters import Spread

Eigenvalues = tuple[Column, Column]  # values, multiplicities


def spiked(d: int, lam: float) -> Eigenvalues:
    """Return the eigenvalues of Q = I + λvvᵀ. The spike stays an eigenspace of its own at λ = 0."""
    return np.array([1.0 + lam, 1.0]), np.array([1.0, d - 1.0])


class TeacherSpec(NamedTuple):
    """Where the teacher lies: along some eigenvectors, or spread over the eigenspaces by `vector` or `decay`.

    Attributes:
        position: that of its first eigenvector, counted from the largest eigenvalue, or from the smallest if
            negative. None takes the smallest positive eigenvalue.
        rank: the number of its eigenvectors. They go from the first towards larger eigenvalues.
        exponent: the strength of its direction j is proportional to j^−exponent.
        vector: the signed length of its part in each eigenspace.
        decay: its component along eigenvector i, counted from the top, is proportional to i^−decay.
    """

    position: int | None = None
    rank: int = 1
    exponent: float = 0
    vector: Sequence[float] | None = None
    decay: float | None = None

    @property
    def is_spread(self) -> bool:
        return self.vector is not None or self.decay is not None

    def first_eigenvector(self, d: float, positive: float) -> float:
        """Return the index of its first eigenvector, counted from 1, if `positive` of d eigenvalues are above 0."""
        return positive if self.position is None else self.position % d + 1


def power_law(d: int, exponent: float, teacher: TeacherSpec, bins: int | None) -> Eigenvalues:
    """Return `d` eigenvalues that are proportional to i^−exponent, and add up to `d`.

    If they are very many and will be binned, they come in narrow pieces, among which the teacher's stand alone.
    """
    if bins is not None and d > LONGEST_LISTED:
        first = int(teacher.first_eigenvector(d, positive=d))
        # The next smaller one stands alone too: b is measured along it if the teacher takes all those above.
        return power_law_in_pieces(d, exponent, alone=range(first - teacher.rank + 1, first + 2))
    decay = np.arange(1.0, d + 1) ** -exponent
    return decay * (decay.size / decay.sum()), np.ones_like(decay)


class Classes(NamedTuple):
    """The classes of directions that share an eigenvalue and a strength in the teacher, in canonical order."""

    eigenvalues: Float[np.ndarray, " classes"]
    counts: Float[np.ndarray, " classes"]
    strengths: Float[np.ndarray, " classes"]  # all 0 for a spread teacher
    spread: Spread | None = None
    # Under bins, each axis of a spread teacher is a unit combination of those that it has without bins.
    mixtures: tuple[Float[np.ndarray, " axes"], ...] = ()

    @property
    def teacher_eigenvalue(self) -> float:
        """Return the eigenvalue along the teacher's first direction; for a spread one, the variance along it."""
        return float(self.eigenvalues[0] if self.spread is None else self.spread.length**-2)

    def least_teacher_eigenvalue(self, m: int) -> float:
        """Return the least positive eigenvalue in which the teacher's first direction has a part.

        A spread teacher's gradient has its m singular values from the top m eigenvectors, so none below those counts.
        """
        if self.spread is None:
            return self.teacher_eigenvalue
        head = self.eigenvalues[: len(self.spread.plane)]
        order = np.argsort(-self.eigenvalues)
        at_m = self.eigenvalues[order][np.cumsum(self.counts[order]) - self.counts[order] < m].min()
        return float(max(at_m, head[(self.spread.plane[:, 0] != 0) & (head > 0)].min()))


def classes_of(eigenvalues: Eigenvalues, teacher: TeacherSpec, bins: int | None = None) -> Classes:
    """Place a teacher among the eigenvectors of Q, scale it to Tr(QM*) = 1, and group all directions into classes.

    The eigenvalues may come in any order. Given `bins`, neighbouring eigenspaces are merged into at most so many.
    """
    order = np.argsort(-eigenvalues[0], kind="stable")
    values, counts = eigenvalues[0][order], eigenvalues[1][order]
    if teacher.vector is not None:
        return _with_spread_teacher(values, counts, np.asarray(teacher.vector, float)[order], bins)
    if teacher.decay is not None:
        return _with_spread_teacher(values, counts, np.sqrt(power_sums(counts, 2 * teacher.decay)), bins)
    return _with_eigenvector_teacher(values, counts, teacher, bins)


def _with_eigenvector_teacher(values: Column, counts: Column, teacher: TeacherSpec, bins: int | None) -> Classes:
    """Return the classes for a teacher along eigenvectors, which no bin takes.

    The teacher's first direction and the top eigenvector outside the teacher each get a class of their own. The
    teacher's further directions follow, and then the bulk.
    """
    taken = _taken_by_teacher(values, counts, teacher)

    # Each of the teacher's classes has an index into `values`, and a size.
    spaces = np.flatnonzero(taken)[::-1]
    if teacher.exponent:
        spaces = np.repeat(spaces, taken[spaces].astype(int))
        sizes = np.ones(teacher.rank)
    else:
        further = taken[spaces]
        further[0] -= 1
        spaces = np.r_[spaces[0], spaces[further > 0]]
        sizes = np.r_[1.0, further[further > 0]]
    strengths = np.arange(1.0, len(spaces) + 1) ** -teacher.exponent
    strengths /= (sizes * strengths) @ values[spaces]

    others = _occupied(values, counts - taken)
    if bins is not None:
        others = mean_eigenvalues(*others, bin_starts(*others, bins))
    top, (bulk_values, bulk_counts) = _without_top_eigenvector(*others)
    return Classes(
        np.r_[values[spaces[0]], top, values[spaces[1:]], bulk_values],
        np.r_[1.0, 1.0, sizes[1:], bulk_counts],
        np.r_[strengths[0], 0.0, strengths[1:], np.zeros(len(bulk_counts))],
    )


def _taken_by_teacher(values: Column, counts: Column, teacher: TeacherSpec) -> Column:
    """Return how many directions the teacher takes from each eigenspace. The eigenvalues are in descending order."""
    ends, rank = np.cumsum(counts), teacher.rank
    positive = counts[values > 0].sum()
    stop = teacher.first_eigenvector(ends[-1], positive)
    if stop > positive:
        raise BadValue(f"teacher={teacher.position} picks a zero eigenvalue; the data must vary along the teacher")
    if stop < rank:
        where = "have variance" if teacher.position is None else f"lie from teacher={teacher.position} upwards"
        raise BadValue(f"rank={rank} has no room: only {stop:.0f} eigenvectors {where}")
    return np.diff(ends.clip(stop - rank, stop), prepend=stop - rank)


def _with_spread_teacher(values: Column, counts: Column, parts: Column, bins: int | None) -> Classes:
    """Return the classes for a teacher whose part in each eigenspace has this signed length.

    Each part that is not zero gets an axis, by falling eigenvalue. The direction that b measures lies among these
    axes, or else follows them as an axis of its own. The rest of each eigenspace is a class of the bulk.
    """
    parts = parts / abs(parts).max()
    if not (mass := values @ parts**2):
        raise BadValue("teacher_vector lies along zero eigenvalues alone; the data must vary along the teacher")
    parts = parts / np.sqrt(mass)
    mixtures: tuple[Column, ...] = ()
    if bins is not None and len(counts) > bins:
        starts = bin_starts(values, counts, bins)
        means, sizes = mean_eigenvalues(values, counts, starts)
        parts, mixtures = merged_parts(values, parts, starts, means)
        values, counts = means, sizes

    has_part = parts != 0
    head, bulk = values[has_part], _occupied(values, counts - has_part)
    length = np.hypot.reduce(parts)
    direction = parts[has_part] / length
    if has_part[0] and len(direction) > 1:
        # This is the top axis less its part along the teacher, in a form that does not cancel.
        rest = np.hypot.reduce(direction[1:], initial=0)
        spike = np.r_[rest, -direction[0] * (direction[1:] / rest)]
    else:
        top, bulk = _without_top_eigenvector(*bulk)
        head, spike, direction = np.r_[head, top], np.r_[np.zeros_like(direction), 1], np.r_[direction, 0]
    eigenvalues = np.r_[head, bulk[0]]
    spread = Spread(np.c_[direction, spike], length)
    return Classes(eigenvalues, np.r_[np.ones_like(head), bulk[1]], np.zeros_like(eigenvalues), spread, mixtures)


def _occupied(values: Column, counts: Column) -> Eigenvalues:
    """Return the eigenspaces that have any direction left."""
    return values[counts > 0], counts[counts > 0]


def _without_top_eigenvector(values: Column, counts: Column) -> tuple[float, Eigenvalues]:
    """Take one direction out of the first eigenspace, and return its eigenvalue and what is left."""
    return values[0], _occupied(values, np.r_[counts[0] - 1, counts[1:]])
