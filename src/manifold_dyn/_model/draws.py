"""The random parts of a problem: its start and its directions.

They are drawn once, on the host and in float64, so a seed means the same on every device and in
both precisions, and no kernel has to compile a random generator for them.
"""

import numpy as np
from jaxtyping import Float

from .cell import Form
from .frame import Frame

_STREAMS = ("start", "bulk", "frame", "lift")


def _generator(seed: int, stream: str) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64([seed, _STREAMS.index(stream)]))


def haar(seed: int, stream: str, rows: int, columns: int) -> Float[np.ndarray, "rows columns"]:
    """Uniformly random orthonormal columns."""
    orthonormal, triangle = np.linalg.qr(_generator(seed, stream).standard_normal((rows, columns)))
    return orthonormal * np.where(np.diagonal(triangle) < 0, -1, 1)


def gaussian_factor(seed: int, d: int, m: int) -> Float[np.ndarray, "m+2 m"]:
    """Rows 0 and 1 of a d×m matrix of standard normals, over the QR factor of the others (Bartlett)."""
    generator = _generator(seed, "start")
    normal = generator.standard_normal((m + 2, m))
    diagonal = np.sqrt(generator.chisquare(d - 2 - np.arange(m)))
    return np.vstack([normal[:2], np.triu(normal[2:], 1) + np.diag(diagonal)])


def bulk_span(seed: int, d: int, m: int) -> Float[np.ndarray, "d-2 m"]:
    """The orthonormal columns that complete `gaussian_factor` to a matrix of standard normals."""
    return haar(seed, "bulk", d - 2, m)


def unscaled_start(seed: int, form: Form) -> Float[np.ndarray, "d m"]:
    """Orthonormal rows, or standard normals."""
    d, m = form.d, form.m
    if form.init != "gaussian":
        return haar(seed, "start", m, d).T
    if d <= m + 2:
        return _generator(seed, "start").standard_normal((d, m))
    # Drawn through its factor, so that a seed gives the same run on the full and the compressed matrix.
    factor = gaussian_factor(seed, d, m)
    return np.vstack([factor[:2], bulk_span(seed, d, m) @ factor[2:]])


def random_frame(seed: int, form: Form) -> Frame:
    if form.classes:
        return Frame(rotation=haar(seed, "frame", form.d, form.d))
    # Under a spike only w* and v matter, so two reflections do it, at a cost linear in d. Each sends
    # one axis in a uniformly random direction and keeps the axes before it.
    normals = np.triu(_generator(seed, "frame").standard_normal((2, form.d)))
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True) - np.eye(2, form.d)
    return Frame(mirrors=tuple(normals / np.linalg.norm(normals, axis=1, keepdims=True)))
