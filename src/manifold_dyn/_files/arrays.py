"""Reads the settings that are arrays, from Python or from a file: `teacher_vector`, and a matrix as `start`.

It also loads a `spectrum`, which `spectrum.py` then checks. `columns.py` finds the numbers in a text file.
"""

import io
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

from .._errors import BadValue
from .._values import from_text
from .columns import Titles, read_column
from .paths import as_path, read_bytes, read_text

SPECTRUM_TITLES = ("eigenvalue", "eigenvalues", "eigval", "eigvals", "eig", "spectrum", "lambda", "λ")
_TEACHER_TITLES = ("teacher", "teacher_vector", "teacher-vector", "component", "components", "w", "w*", "omega", "ω")
_LARGEST_COMPONENT = 1e300  # so that the length of several is finite
MOST_START_ENTRIES = 1_000_000  # a result keeps its settings as text
_LARGEST_START_ENTRY = 1e6


class Source(NamedTuple):
    """Numbers as they were given, before any check."""

    name: str  # what a message calls them
    values: object
    counts: object = None
    lines: list[int] | None = None  # the line of each value in a text file
    may_start_with_title: bool = False  # this and the next are as in `columns.Numbers`
    title: str = ""

    def place(self, index: int) -> str:
        """Return words for where a value stands, such as "spectrum file q.txt, line 3"."""
        return f"{self.name}, {f'entry {index + 1}' if self.lines is None else f'line {self.lines[index]}'}"


def load(setting: str, given: object, titles: Titles, knows_length: bool = False) -> Source:
    """Return the numbers of a setting that is a sequence, or the path of a .npy or a text file."""
    if not isinstance(given, str | os.PathLike):
        return Source(setting, from_text(given))
    path = as_path(setting, given)
    name = f"{setting} file {path}"
    if path.suffix.lower() == ".npy":
        return Source(name, _load_npy(path, name))
    return Source(name, *read_column(read_text(path), name, titles, knows_length))


def _load_npy(path: Path, name: str) -> np.ndarray:
    data = io.BytesIO(read_bytes(path))
    try:
        return np.lib.format.read_array(data, allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise BadValue(f"{name} is not a whole .npy array of numbers: {error}") from None


def as_column(name: str, source: object, wanted: str) -> Real[np.ndarray, " n"]:
    """Return a row or a column of real numbers as a flat array, in the dtype that it has.

    `wanted` says what the entries must be, for a message.
    """
    try:
        values = np.asarray(source)
    except ValueError:
        raise BadValue(f"{name} must be one column of numbers") from None
    if values.dtype.kind == "c" and abs(values.imag).max() <= 1e3 * np.finfo(values.dtype).eps * abs(values).max():
        values = values.real  # from `eig` of a symmetric matrix
    if values.dtype.kind not in "fiu":
        raise BadValue(f"{name} has non-numeric entries (of type {values.dtype}); {wanted}")
    if values.ndim == 0 or values.size != max(values.shape):
        raise BadValue(f"{name} has shape {values.shape}; it must be one column of numbers")
    return values.ravel()


def read_components(given: object) -> Source:
    """Return the components of a teacher as they are given, once it is known that they are finite numbers."""
    wanted = "the components of w* must be finite numbers"
    source = load("teacher_vector", given, _TEACHER_TITLES, knows_length=True)
    if source.title in SPECTRUM_TITLES:
        raise BadValue(f"{source.name} has the column {source.title!r}, but none with numbers that is headed 'teacher'")
    components = as_column(source.name, source.values, wanted).astype(float)
    if (wrong := np.flatnonzero(~np.isfinite(components))).size:
        raise BadValue(f"{source.place(wrong[0])}: {components[wrong[0]]:g} is not finite; {wanted}")
    if abs(components).max(initial=0) > _LARGEST_COMPONENT:
        raise BadValue(f"{source.name} has a component above {_LARGEST_COMPONENT:g}; only their ratios matter")
    return source._replace(values=components)


def parts_by_eigenspace(source: Source, places: Int[np.ndarray, " entries"] | int) -> list[float]:
    """Return the signed length of the teacher's part in each distinct eigenspace of Q, from `read_components`.

    `places` has the eigenspace of each entry of the spectrum as it was given, or is d if no eigenvalue is merged.
    """
    components = np.asarray(source.values)
    length = places if isinstance(places, int) else len(places)
    if source.may_start_with_title and len(components) == length + 1:
        components = components[1:]
    if len(components) != length:
        raise BadValue(
            f"{source.name} has {len(components):,} components, but the spectrum has {length:,} entries; give one for "
            "each, in the same order"
        )
    if not components.any():
        raise BadValue(f"{source.name} is all zeros; the teacher needs a direction")
    if isinstance(places, int):
        return components.tolist()
    lengths = np.zeros(places.max() + 1)
    np.hypot.at(lengths, places, components)
    is_alone = np.bincount(places)[places] == 1
    lengths[places[is_alone]] = components[is_alone]
    return lengths.tolist()


def read_start_matrix(given: object) -> Float[np.ndarray, "d m"]:
    """Return the user's initial W, from a table of numbers or the path of a .npy file."""
    name = "start"
    if isinstance(given, str | os.PathLike):
        path = as_path(name, given)
        if path.suffix.lower() != ".npy":
            raise BadValue(f"start={str(given)!r} must be three numbers (a0, b0, c0), a d×m matrix, or its .npy file")
        name = f"start file {path}"
        given = _load_npy(path, name)
    try:
        matrix = np.asarray(from_text(given))
    except ValueError:
        raise BadValue(f"{name} has rows of different lengths; it must be a d×m matrix") from None
    if matrix.ndim != 2 or matrix.dtype.kind not in "fiu" or len(matrix) < 3 or not matrix.size:
        raise BadValue(
            f"{name} holds {matrix.dtype} of shape {matrix.shape}; it must be a d×m matrix of real numbers, with d >= 3"
        )
    if matrix.size > MOST_START_ENTRIES:
        raise BadValue(f"{name} has {matrix.size:,} entries, and a result can keep at most {MOST_START_ENTRIES:,}")
    if (wrong := np.argwhere(~(abs(matrix) <= _LARGEST_START_ENTRY))).size:
        row, column = wrong[0]
        raise BadValue(
            f"{name} has {matrix[row, column]:g} at [{row}, {column}]; its entries must be numbers of size at most "
            f"{_LARGEST_START_ENTRY:g}"
        )
    return matrix.astype(float)
