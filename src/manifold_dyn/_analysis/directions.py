"""How far each direction of the teacher is learned, recorded inside the time loop."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp

from .._integrate.program import Cost, Recorder, Values
from .._model.cell import Shared
from .._model.teacher import teacher_rows
from .._reduced.reduction import Reduction
from .._status import BY_DIRECTION


@dataclass(frozen=True)
class Directions:
    """w_jᵀM w_j / κ_j, which is 1 at the optimum."""

    engine: Any  # Dynamics or a Flow
    reduction: Reduction | None
    rank: int
    names: ClassVar[tuple[str, ...]] = (BY_DIRECTION,)

    @property
    def cost(self) -> Cost:
        # The kernels for scalars and for roots record no vectors.
        return self.engine.cost._replace(scalar=False, classes=0, recorded=self.rank)

    def random_inputs(self, seed: int, d: int) -> dict[str, Any]:
        return {}

    def first_notes(self, problem: Any, shared: Shared, state: Any) -> Any:
        return ()

    def bind(self, problem: Any, shared: Shared) -> Recorder:
        def record(state: Any, _: Any, notes: Any) -> tuple[Values, Any]:
            if shared.teacher is None:
                return {BY_DIRECTION: self.engine.observe(problem, state).a[None]}, notes
            weights = self.engine.weights(problem, state)
            if self.reduction is None:
                diagonal = jnp.sum(weights[0][: self.rank + 1] ** 2, axis=1)
            else:
                diagonal = self.reduction.diagonal(problem.system, weights, self.rank + 1)
            strengths = shared.teacher.by_direction(self.rank).strengths
            return {BY_DIRECTION: teacher_rows(diagonal, self.rank) / strengths}, notes

        return record
