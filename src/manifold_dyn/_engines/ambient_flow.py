"""Gradient flow on the full matrix, as the equation that `_integrate/ode.py` solves.

It is apart from `ambient.py` because it imports diffrax, which is slow to import.
"""

from dataclasses import dataclass
from typing import ClassVar

import diffrax

from .._integrate.ode import MATRIX_TOLERANCES
from .._integrate.program import SOLVE_SECONDS, Capabilities, Cost
from .._model.objective import Observables, observe_matrix, population_gradient
from .._model.parameters import Matrix, RunParams, SharedInputs
from .ambient import Ambient, AmbientProblem
from .view import StateView


@dataclass(frozen=True)
class AmbientGradientFlow:
    """The equation Ẇ = −∇L."""

    descent: Ambient  # GD, which has the same problem and the same start
    tolerances: ClassVar = MATRIX_TOLERANCES
    in_logs: ClassVar[bool] = False

    @property
    def capabilities(self) -> Capabilities:
        return self.descent.capabilities

    @property
    def cost(self) -> Cost:
        cost = self.descent.cost
        workspace = cost.workspace + 10 * cost.numbers
        return cost._replace(seconds=3000 * cost.seconds, workspace=workspace, latency=SOLVE_SECONDS)

    def solver(self) -> diffrax.AbstractSolver:
        # An explicit solver needs more steps as λ grows, but a stiff one's Jacobian would have (d·m)² entries.
        return diffrax.Tsit5()

    def prepare(self, params: RunParams, shared: SharedInputs) -> AmbientProblem:
        return self.descent.prepare(params, shared)

    def start(self, problem: AmbientProblem, shared: SharedInputs) -> Matrix:
        return self.descent.start(problem, shared, None).weights

    def velocity(self, problem: AmbientProblem, y: Matrix) -> Matrix:
        return -population_gradient(problem.geometry, y)

    def weights(self, problem: AmbientProblem, y: Matrix) -> tuple[Matrix]:
        """Return W in canonical coordinates."""
        return (problem.geometry.frame.to_canonical(y),)

    def observe(self, problem: AmbientProblem, y: Matrix) -> Observables:
        return observe_matrix(problem.geometry, y, problem.params)

    def view(self, problem: AmbientProblem, y: Matrix) -> StateView:
        return self.descent.view_of(problem, y)
