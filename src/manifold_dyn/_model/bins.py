"""Approximates a long spectrum by fewer eigenspaces, for the setting `bins`. `eigenspaces.py` calls this on the host.

A bin is a run of neighbouring eigenvalues. It takes their mean, and keeps their count and their share of w*ᵀQw*. A
power law that is too long to list is first cut into pieces that are far narrower than any bin, and summed in closed
form. All eigenvalues here are in descending order.
"""

import numpy as np
from jaxtyping import Float, Int

Column = Float[np.ndarray, " eigenspaces"]
ByBin = Float[np.ndarray, " bins"]
Starts = Int[np.ndarray, " bins"]  # the first eigenspace of each bin

LONGEST_LISTED = 2**20  # under bins, a power law with more eigenvalues is cut into pieces
_PIECES = 2**16  # at d = 1e12, the ends of one then differ by 0.04%


def bin_starts(values: Column, counts: Column, bins: int) -> Starts:
    """Divide the eigenspaces into at most so many bins, whose ends grow geometrically in the index of the eigenvector.

    The top eigenspace is a bin by itself, and so are the zero eigenvalues.
    """
    if len(counts) <= bins:
        return np.arange(len(counts))
    positive = np.count_nonzero(values)
    null_space = [positive] if 0 < positive < len(values) else []
    ends = np.cumsum(counts[:positive])
    starts, following = [0], 1
    for bins_left in range(bins - len(null_space) - 1, 0, -1):
        if following >= positive:
            break
        starts.append(following)
        before = ends[following - 1]
        wanted_end = before * (ends[-1] / before) ** (1 / bins_left)
        following = max(following + 1, int(np.searchsorted(ends, wanted_end + 0.5)))
    return np.array(starts + null_space)


def mean_eigenvalues(values: Column, counts: Column, starts: Starts) -> tuple[ByBin, ByBin]:
    """Return the mean eigenvalue of each bin, and its number of directions."""
    sizes = np.add.reduceat(counts, starts)
    means = np.add.reduceat(values * counts, starts) / sizes
    return np.where(sizes == counts[starts], values[starts], means), sizes


def merged_parts(values: Column, parts: Column, starts: Starts, means: ByBin) -> tuple[ByBin, tuple[Column, ...]]:
    """Return the length of the teacher's part in each bin, which keeps its share of w*ᵀQw*.

    The second result has a unit vector for each bin in which the teacher has a part. It combines the axes of the
    teacher's parts in the bin's eigenspaces into the bin's axis.
    """
    lengths, mixtures = np.zeros(len(starts)), []
    by_bin = zip(np.split(values, starts[1:]), np.split(parts, starts[1:]), means, strict=True)
    for index, (own_values, own_parts, mean) in enumerate(by_bin):
        if len(own_parts) == 1 and own_parts[0]:  # it keeps its sign
            lengths[index] = own_parts[0]
            mixtures.append(np.ones(1))
        elif length := np.hypot.reduce(own_parts, initial=0):
            unit = own_parts / length
            lengths[index] = length * np.sqrt(own_values @ unit**2 / mean) if mean else length
            mixtures.append(unit[own_parts != 0])
    return lengths, tuple(mixtures)


def power_sums(counts: Column, exponent: float) -> Column:
    """Return the sums of i^−exponent over consecutive runs of i from 1 on, which have these lengths."""
    ends = np.cumsum(counts)
    if ends[-1] == len(ends):
        return ends**-exponent
    cuts = np.union1d(ends, _geometric_cuts(ends[-1]))
    sizes = np.diff(cuts, prepend=0)
    middle = cuts - (sizes - 1) / 2
    # The midpoint rule with its first correction. On pieces this narrow, the next is below 1e-12.
    sums = sizes * middle**-exponent * (1 + exponent * (exponent + 1) * (sizes**2 - 1) / (24 * middle**2))
    return np.add.reduceat(sums, np.r_[0, np.searchsorted(cuts, ends[:-1]) + 1])


def power_law_in_pieces(d: int, exponent: float, alone: range) -> tuple[Column, Column]:
    """Return the mean eigenvalue and the count of each narrow piece of a power law.

    Each eigenvector whose index is in `alone`, counted from 1, is a piece by itself.
    """
    own_cuts = np.arange(alone.start - 1.0, alone.stop).clip(1, d)
    counts = np.diff(np.union1d(_geometric_cuts(d), own_cuts), prepend=0)
    sums = power_sums(counts, exponent)
    # Neighbours deep in the tail differ by rounding alone, which must not change their order.
    return np.minimum.accumulate(sums / counts) * (d / sums.sum()), counts


def _geometric_cuts(last: float) -> Column:
    return np.unique(np.round(np.geomspace(1, last, _PIECES)))
