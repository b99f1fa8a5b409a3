"""What a reduction supplies: when it is exact, its small state, and the maps to and from the full matrix."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._model.cell import Cell, Form, Shared
from .._model.geometry import Matrix
from .system import System, Weights


class Size(NamedTuple):
    roots: int = 0
    rows: int = 0  # of the dense block
    columns: int = 0
    has_plane: bool = False  # a 2×2 block as four scalars

    @property
    def numbers(self) -> int:
        return self.roots + self.rows * self.columns + 4 * self.has_plane


@dataclass(frozen=True)
class Reduction(ABC):
    form: Form
    name: ClassVar[str]

    @property
    @abstractmethod
    def size(self) -> Size: ...

    def random_inputs(self, seed: int, d: int) -> dict[str, Any]:
        """The fields of Shared that come from the seed."""
        return {}

    @abstractmethod
    def system(self, cell: Cell, shared: Shared) -> System: ...

    @abstractmethod
    def start(self, cell: Cell, shared: Shared, system: System) -> Weights: ...

    @abstractmethod
    def lift(self, shared: Shared, system: System, weights: Weights, d: int) -> Matrix:
        """A W with d rows, in canonical coordinates, that these weights stand for. Linear in them."""

    @abstractmethod
    def project(self, shared: Shared, system: System, w: Matrix) -> Weights:
        """The weights nearest to a W in canonical coordinates, whatever its rotation from the right."""

    def diagonal(self, system: System, weights: Weights, rows: int) -> Float[Array, " rows"]:
        """Of M, along the first canonical axes, which are the teacher's and the spike's."""
        return jnp.sum(weights[0][:rows] ** 2, axis=1)
