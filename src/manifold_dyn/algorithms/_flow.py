"""Defines the two flows, which are the limits of GD and of SpecGD as η → 0.

A flow holds its settings, and chooses the program that solves it. `_execution` asks it for that; the equations are in
`_engines`, which each method imports on use. Light to import.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from .._fields import Role, Settings, number
from ._algorithm import Algorithm
from ._gd import GD
from ._specgd import SpecGD

if TYPE_CHECKING:
    from .._engines.ambient import Ambient
    from .._engines.ambient_flow import AmbientGradientFlow
    from .._engines.reduced.gradient_flow import BlockFlow
    from .._engines.reduced.reductions import Reduction
    from .._integrate.program import Program

# SpecGF's default step, times √Tr Q. It is irrational, so that no round start is a multiple of the step, which would
# park a singular value at zero.
_SPECGF_STEP = 0.01 * (1 + math.sqrt(5)) / 2


class Solver(NamedTuple):
    """The program that solves a flow."""

    program: Program
    notes: dict[str, float]  # the choices that were made for it, for the result's attributes


class Flow(Settings):
    """The base class of the algorithms that run in continuous time.

    On the full matrix a flow either has an ODE to solve, by `on_matrix`, or is approximated with a `small_step`.
    """

    name: ClassVar[str]
    _title: ClassVar[str]  # its name in a figure
    limit_of: ClassVar[Algorithm]  # the algorithm that becomes this flow as η → 0

    def refusal(self, reduction: Reduction, has_teaching: bool) -> str:
        """Return the reason why the flow cannot be solved on this reduction, or "" if it can.

        `has_teaching` says that the teacher has a rank above 1, or that the run records each of its directions.
        """
        return ""

    def on_reduction(self, reduction: Reduction, dtype: str) -> Solver:
        """Return the solver for a reduction that the flow does not refuse."""
        raise NotImplementedError

    def small_step(self, trace: float) -> float | None:
        """Return the η at which `limit_of` stands in for the flow on the full matrix, given Tr Q, or None."""
        return None

    def on_matrix(self, descent: Ambient, dtype: str) -> Solver:
        """Return the solver for the full matrix. `descent` is `limit_of` on the same problem."""
        raise NotImplementedError


class GF(Flow):
    """Gradient flow, Ẇ = −∇L. diffrax solves it, and is imported only then."""

    name = "gf"
    _title = "GF"
    limit_of = GD()

    rtol: float | None = number(
        "GF's relative tolerance. [default: by engine and dtype]", 1e-14, 0.1, default=None, role=Role.SHAPES
    )
    atol: float | None = number(
        "GF's absolute tolerance. [default: by engine and dtype]", 1e-30, 0.1, default=None, role=Role.SHAPES
    )
    max_steps: int = number(
        "GF's solver steps allowed between two times.", 1, 1e9, default=50_000, whole=True, role=Role.SHAPES
    )

    def on_reduction(self, reduction: Reduction, dtype: str) -> Solver:
        from .._engines.reduced.gradient_flow import gradient_flow

        return self._solver(gradient_flow(reduction), dtype)

    def on_matrix(self, descent: Ambient, dtype: str) -> Solver:
        from .._engines.ambient_flow import AmbientGradientFlow

        return self._solver(AmbientGradientFlow(descent), dtype)

    def _solver(self, flow: BlockFlow | AmbientGradientFlow, dtype: str) -> Solver:
        from .._integrate.ode import OdeSolve

        usual_rtol, usual_atol = flow.tolerances[dtype]
        rtol = self.rtol or usual_rtol
        atol = self.atol or usual_atol
        return Solver(OdeSolve(flow, rtol, atol, self.max_steps), {"rtol": rtol, "atol": atol})


class SpecGF(Flow):
    """Spectral gradient flow: the Filippov solution of Ẇ = −polar(∇L).

    The velocity jumps, so no ODE solver can follow it. It is solved in closed form on three coordinates, and is
    otherwise approximated by SpecGD in small steps.
    """

    name = "specgf"
    _title = "SpecGF"
    limit_of = SpecGD()

    flow_step: float | None = number(
        "The SpecGD step that stands in for SpecGF on the full matrix. [default: 0.016/√Tr Q]",
        1e-12,
        1,
        default=None,
        role=Role.SHAPES,
        least_in_float32=1e-7,
    )

    def refusal(self, reduction: Reduction, has_teaching: bool) -> str:
        from .._engines.reduced.reductions import ThreeCoordinates
        from .._model.parameters import LossKind

        if type(reduction) is ThreeCoordinates and not has_teaching and reduction.config.loss is LossKind.PLAIN:
            return ""
        return (
            "SpecGF is solved exactly only for the spiked covariance with overlap 0, a Stiefel or given start, "
            "and rank 1 without directions, under the plain objective"
        )

    def on_reduction(self, reduction: Reduction, dtype: str) -> Solver:
        from .._engines.reduced.reductions import ThreeCoordinates
        from .._engines.reduced.spectral_flow import SpectralFlow

        assert isinstance(reduction, ThreeCoordinates)
        return Solver(SpectralFlow(reduction), {})

    def small_step(self, trace: float) -> float:
        return self.flow_step or _SPECGF_STEP / math.sqrt(trace)
