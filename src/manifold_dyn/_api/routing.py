"""Which system computes a cell: the smallest exact reduction, or the full matrix."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from .._ambient.dynamics import Ambient
from .._ambient.optimizers import OPTIMIZERS, Optimizer
from .._integrate.program import Cost, Program
from .._integrate.stepper import Stepper
from .._model.cell import Form
from .._reduced.compressed import Compressed
from .._reduced.diagonal import AnySpectrum, ThreeCoordinates
from .._reduced.dynamics import Reduced
from .._reduced.minibatch import SufficientComponents
from .._reduced.reduction import Reduction
from .._reduced.rules import RULES
from .._reduced.spectral_flow import SpectralFlow
from .._reduced.tilted import Tilted
from .parameters import FLOWS

_DRAW_SECONDS = 1e-8  # for one normal number
_RECURSION_OF = {"gf": "gd", "specgf": "specgd"}


class Route(NamedTuple):
    program: Program
    reduction: Reduction | None
    random_inputs: Callable[[int, int], dict[str, Any]]  # from a seed and d, fields of Shared
    notes: dict[str, Any]  # choices made here, for the result's attributes

    def describe(self) -> str:
        return self.notes["engine"] + (f" ({self.reduction.name})" if self.reduction else "")


def choose_route(algorithm: str | Optimizer, cell: Mapping[str, Any], form: Form, stages: bool) -> Route:
    """`cell` holds one value of every setting."""
    reduction = None if cell["engine"] == "ambient" else smallest_reduction(algorithm, cell, form)
    if isinstance(reduction, str):
        if cell["engine"] == "reduced":
            raise ValueError(f"engine='reduced' does not cover this run: {reduction}; use engine='auto'")
        reduction = None
    if isinstance(reduction, SufficientComponents) and cell["engine"] == "auto" and not _saves_time(reduction):
        reduction = None
    if reduction is None:
        return _ambient_route(algorithm, cell, form, stages)
    assert isinstance(algorithm, str)
    return _reduced_route(algorithm, reduction, cell, stages)


def smallest_reduction(algorithm: str | Optimizer, cell: Mapping[str, Any], form: Form) -> Reduction | str:
    """The reduction that covers this cell, or the reason why none does."""
    if not isinstance(algorithm, str):
        return "an optax optimizer of your own runs on the full matrix"
    if algorithm not in (*RULES, *FLOWS):
        return f"{algorithm} has no reduced rule" + (
            "" if OPTIMIZERS[algorithm].equivariant else ", since it acts entry by entry and so depends on the basis"
        )
    if form.batch:
        return SufficientComponents(form)
    sizeless = replace(form, d=0, m=0)
    reduction: Reduction
    if form.init == "gaussian":
        if form.classes:
            return "a Gaussian start reduces only under the spiked covariance, whose bulk is isotropic"
        if form.m + 2 >= form.d:
            return f"a Gaussian start reduces only if m + 2 < d, but m={form.m} and d={form.d}"
        reduction = Compressed(replace(form, d=0))
    elif form.classes:
        reduction = AnySpectrum(sizeless)
    else:
        reduction = Tilted(sizeless) if cell["overlap"] else ThreeCoordinates(sizeless)
    if algorithm == "specgf" and type(reduction) is not ThreeCoordinates:
        return "SpecGF is solved exactly only for the spiked covariance with overlap 0 and a Stiefel or given start"
    return reduction


def ambient_dynamics(algorithm: str | Optimizer, basis: str, form: Form) -> Ambient:
    """For a flow, the recursion that tends to it."""
    optimizer = OPTIMIZERS[_RECURSION_OF.get(algorithm, algorithm)] if isinstance(algorithm, str) else algorithm
    # Random directions are free for a spike, but cost d×d products for a whole spectrum.
    needed = not form.classes or not optimizer.equivariant
    return Ambient(optimizer, form, rotated=needed if basis == "auto" else basis == "random")


def _saves_time(reduction: SufficientComponents) -> bool:
    """Judged by d, m and batch alone, so that a cell takes the same route in every sweep."""

    def seconds(cost: Cost) -> float:
        return cost.seconds + _DRAW_SECONDS * cost.shared

    direct = Ambient(OPTIMIZERS["gd"], reduction.form, rotated=False)
    return seconds(Reduced(RULES["gd"], reduction).cost) < 0.7 * seconds(direct.cost)


def _ambient_route(algorithm: str | Optimizer, cell: Mapping[str, Any], form: Form, stages: bool) -> Route:
    dynamics = ambient_dynamics(algorithm, cell["basis"], form)
    notes = {
        "engine": "ambient",
        "reduction": "none",
        "exactness": "to first order in flow_step" if algorithm == "specgf" else "path by path",
        "basis": "random" if dynamics.rotated else "eigen",
    }
    program: Program = Stepper(dynamics, stages)
    if algorithm == "gf":
        from .._ambient.gradient_flow import AmbientGradientFlow  # diffrax is slow to import

        program = _solver(AmbientGradientFlow(dynamics), cell, stages, notes)
    return Route(program, None, dynamics.random_inputs, notes)


def _reduced_route(algorithm: str, reduction: Reduction, cell: Mapping[str, Any], stages: bool) -> Route:
    notes = {
        "engine": "reduced",
        "reduction": reduction.name,
        "exactness": "in distribution" if reduction.form.batch else "path by path",
    }
    if algorithm == "gf":
        from .._reduced.gradient_flow import gradient_flow

        program = _solver(gradient_flow(reduction), cell, stages, notes)
    elif algorithm == "specgf":
        assert isinstance(reduction, ThreeCoordinates)
        program = SpectralFlow(reduction, stages)
    else:
        program = Stepper(Reduced(RULES[algorithm], reduction), stages)
    return Route(program, reduction, reduction.random_inputs, notes)


def _solver(flow: Any, cell: Mapping[str, Any], stages: bool, notes: dict[str, Any]) -> Program:
    """Adds the tolerances to `notes`."""
    from .._integrate.ode import OdeSolve

    rtol, atol = flow.tolerances[cell["dtype"]]
    notes |= {"rtol": cell.get("rtol", rtol), "atol": cell.get("atol", atol)}
    return OdeSolve(flow, notes["rtol"], notes["atol"], cell["max_steps"], stages)
