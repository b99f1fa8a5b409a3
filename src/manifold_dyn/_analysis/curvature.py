"""The largest eigenvalue of the loss's Hessian at the optimum, in closed form.

Let direction i have the eigenvalue q_i in Q and the strength κ_i in the teacher, which is 0 off the teacher. The
Hessian in W then splits into two kinds of mode:

- The entry of M between two directions i and j has curvature 8 q_i q_j (κ_i + κ_j).
- The lengths of the teacher's directions move together, under 16 diag(z²) + 8 z zᵀ, with z_j = q_j √κ_j.

For one direction with the eigenvalue q*, these are 8 q_i and 24 q*.
"""

import numpy as np
from jaxtyping import Float

from .._model.spectra import Classes

Values = Float[np.ndarray, "..."]


def curvature_of_spike(lam: Values, overlap: Values) -> Values:
    """Return the largest curvature for one direction under a spike: that of 8 (w*ᵀQw*) Q + 16 Q w* w*ᵀ Q."""
    spike, mass = 1 + lam, 1 + lam * overlap**2
    along, across = mass * spike + 2 * (spike * overlap) ** 2, mass + 2 * (1 - overlap**2)
    mixed = 2 * spike * overlap * np.sqrt(1 - overlap**2)
    return 8 * ((along + across) / 2 + np.hypot((along - across) / 2, mixed))


def curvature_of_eigenvector(own: Values, top_other: Values) -> Values:
    """Return the largest curvature for a teacher along an eigenvector, from its eigenvalue and the top other one."""
    return np.maximum(24 * own, 8 * top_other)


def curvature_of_pairs(classes: Classes) -> float:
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


def curvature_of_lengths(classes: Classes) -> float:
    """Return the largest curvature of the teacher's lengths, as the root of its secular equation."""
    from scipy.optimize import brentq

    taught = classes.strengths > 0
    squares, counts = (classes.eigenvalues**2 * classes.strengths)[taught], classes.counts[taught]
    largest = squares.max()
    squares = squares / largest
    # In units of 8·largest, the root lies at least 1 and at most Σz² above the last pole, which is at 2.
    root = brentq(lambda x: np.sum(counts * squares / (x - 2 * squares)) - 1, 2.5, 3 + counts @ squares, xtol=1e-14)
    return float(8 * largest * root)
