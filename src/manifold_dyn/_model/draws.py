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


def gaussian_factor(seed: int, d: int, form: Form) -> Float[np.ndarray, "head+m m"]:
    """The head of a d×m matrix of standard normals, over the QR factor of its other rows (Bartlett)."""
    generator, head, m = _generator(seed, "start"), form.head, form.m
    normal = generator.standard_normal((head + m, m))
    diagonal = np.sqrt(generator.chisquare(d - head - np.arange(m)))
    return np.vstack([normal[:head], np.triu(normal[head:], 1) + np.diag(diagonal)])


def bulk_span(seed: int, d: int, form: Form) -> Float[np.ndarray, "d-head m"] | None:
    """The orthonormal columns that complete `gaussian_factor` to a matrix of standard normals, if d has room."""
    return haar(seed, "bulk", d - form.head, form.m) if form.head + form.m < d else None


def unscaled_start(seed: int, form: Form) -> Float[np.ndarray, "d m"]:
    """Orthonormal rows, or standard normals."""
    d, m, head = form.d, form.m, form.head
    if form.init != "gaussian":
        return haar(seed, "start", m, d).T
    if d <= head + m:
        return _generator(seed, "start").standard_normal((d, m))
    # Drawn through its factor, so that a seed gives the same run on the full and the compressed matrix.
    factor = gaussian_factor(seed, d, form)
    return np.vstack([factor[:head], bulk_span(seed, d, form) @ factor[head:]])


def random_frame(seed: int, form: Form) -> Frame:
    if form.classes:
        return Frame(rotation=haar(seed, "frame", form.d, form.d))
    # Under a spike only the teacher and v matter, so a reflection for each does it, at a cost linear in d. Each
    # sends one axis in a uniformly random direction and keeps the axes before it.
    normals = np.triu(_generator(seed, "frame").standard_normal((form.head, form.d)))
    normals = normals / np.linalg.norm(normals, axis=1, keepdims=True) - np.eye(form.head, form.d)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    if form.rank == 1:
        return Frame(mirrors=tuple(normals))
    # Their product in one piece, as in a blocked QR.
    inverse = np.triu(normals @ normals.T, 1) + np.eye(form.head) / 2
    return Frame(change=(normals.T, np.linalg.solve(inverse, normals)))
