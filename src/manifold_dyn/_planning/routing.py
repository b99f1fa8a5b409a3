"""The program that computes an experiment, on a reduction or on the full matrix."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from .._ambient.dynamics import Ambient
from .._analysis.directions import Directions
from .._errors import BadValue
from .._experiment.experiment import Experiment
from .._experiment.keywords import number_spec
from .._experiment.parts import Steps, Times
from .._integrate.program import Program
from .._integrate.stepper import Stepper
from .._integrate.summation import needs_compensation
from .._model.cell import Form
from .._reduced.departure import Forecast, Linearised
from .._reduced.diagonal import OnRoots
from .._reduced.dynamics import Reduced
from .._reduced.reduction import Reduction
from .._status import AS_FIRST_RELEASED, Recorded
from ..algorithms._bound import Bound
from ..algorithms._flow import Flow
from . import examination
from .coverage import fastest_reduction, named_reduction, smallest_reduction
from .shaping import Shaped


class Route(NamedTuple):
    program: Program
    recursion: Bound  # for a flow, the one that tends to it
    reduction: Reduction | None
    random_inputs: Callable[[int, int], dict[str, Any]]  # from a seed and d, fields of Shared
    notes: dict[str, Any]  # choices made here, for the result's attributes
    small_step: float | None = None  # the η at which the recursion stands in for its flow

    @property
    def engine(self) -> str:
        return "ambient" if self.reduction is None else "reduced"

    @property
    def is_dense(self) -> bool:
        return self.reduction is None or self.reduction.size.rows > 0 or self.reduction.size.has_plane

    @property
    def has_sizes(self) -> bool:
        """Whether d and m give the shapes of arrays, which the seed fills."""
        return self.reduction is None or not self.reduction.size.roots

    def describe(self) -> str:
        return self.engine + (f" ({self.reduction.name})" if self.reduction else "")


Router = Callable[[Shaped], Route]


def choose_route(shaped: Shaped) -> Route:
    engine, name = shaped.experiment.numerics.engine, shaped.experiment.numerics.reduction
    if engine == "ambient" or name == "none":
        return ambient_route(shaped)
    if name not in ("auto", AS_FIRST_RELEASED):
        named = named_reduction(shaped, name)
        if isinstance(named, Reduction):
            return reduced_route(shaped, named)
        if not isinstance(name, Recorded):
            raise BadValue(f"reduction={name!r} does not cover this run: {named}")
    if engine == "auto":
        reduction = fastest_reduction(shaped, may_fold=name != AS_FIRST_RELEASED)
        return ambient_route(shaped) if reduction is None else reduced_route(shaped, reduction)
    if isinstance(smallest := smallest_reduction(shaped), str):
        raise BadValue(f"engine='reduced' does not cover this run: {smallest}; use engine='auto'")
    return reduced_route(shaped, smallest)


def reduced_route(shaped: Shaped, reduction: Reduction, small_step: float | None = None) -> Route:
    """With `small_step`, a flow is not solved but followed by its recursion."""
    experiment, algorithm = shaped.experiment, shaped.experiment.algorithm
    exactness = "in distribution" if reduction.form.batch else "path by path"
    notes: dict[str, Any] = {"engine": "reduced", "reduction": reduction.name, "exactness": exactness}
    notes |= _of_the_teacher(shaped)
    rule = examination.for_reduction(experiment.recursion, shaped, reduction)
    if isinstance(algorithm, Flow) and small_step is None:
        program, choices = algorithm.on_reduction(reduction, experiment.numerics.dtype)
        return Route(
            _watching(program, experiment, reduction), rule, reduction, reduction.random_inputs, notes | choices
        )
    reduction = replace(reduction, form=_stepped(reduction.form, shaped, small_step))
    program = _watching(Stepper(Reduced(rule, reduction), may_stand_still=rule.is_user_defined), experiment, reduction)
    return Route(program, rule, reduction, reduction.random_inputs, notes, small_step)


def forecast_route(shaped: Shaped) -> Route:
    """To the departure of the unperturbed run, whichever engine computes the run itself."""
    shaped = shaped._replace(form=replace(shaped.form, perturbs=False))
    reduction = smallest_reduction(shaped)
    if isinstance(reduction, Reduction) and (not isinstance(reduction, OnRoots) or shaped.form.rank > 1):
        reduction = "it needs the population gradient, a Stiefel or given start, overlap 0 and rank 1"
    if isinstance(reduction, str):
        raise BadValue(f"departure is predicted on roots, which this run does not have: {reduction}")
    route = reduced_route(shaped, reduction)
    assert route.reduction is not None
    rule = examination.for_forecast(route.reduction, route.recursion, shaped)
    return route._replace(program=Forecast(Linearised(Reduced(rule, route.reduction))))


def ambient_route(shaped: Shaped) -> Route:
    experiment, algorithm = shaped.experiment, shaped.experiment.algorithm
    small_step = algorithm.small_step(shaped.trace) if isinstance(algorithm, Flow) else None
    optimizer = examination.for_matrix(experiment.recursion, shaped)
    dynamics = ambient_dynamics(shaped, optimizer, small_step)
    notes: dict[str, Any] = {
        "engine": "ambient",
        "reduction": "none",
        "exactness": "to first order in flow_step" if small_step else "path by path",
        "basis": "random" if dynamics.rotated else "eigen",
    } | _of_the_teacher(shaped)
    program: Program = Stepper(dynamics, may_stand_still=optimizer.is_user_defined)
    if small_step:
        notes["flow_step"] = small_step
    elif isinstance(algorithm, Flow):
        program, choices = algorithm.on_matrix(dynamics, experiment.numerics.dtype)
        notes |= choices
    return Route(_watching(program, experiment, None), optimizer, None, dynamics.random_inputs, notes, small_step)


def ambient_dynamics(shaped: Shaped, optimizer: Bound, small_step: float | None = None) -> Ambient:
    experiment, form = shaped.experiment, shaped.form
    basis = experiment.numerics.basis
    # Random directions are free for a spike, but cost d×d products for a whole spectrum.
    rotated = not form.classes or not optimizer.equivariant if basis == "auto" else basis == "random"
    return Ambient(optimizer, _stepped(form, shaped, small_step), rotated)


def _of_the_teacher(shaped: Shaped) -> dict[str, float]:
    return {} if shaped.teacher_eigenvalue is None else {"teacher_eigenvalue": shaped.teacher_eigenvalue}


def _watching(program: Any, experiment: Experiment, reduction: Reduction | None) -> Program:
    if experiment.records_directions:
        engine = program.dynamics if program.discrete else program.flow
        program = replace(program, probe=Directions(engine, reduction, experiment.rank))
    return replace(program, stages=experiment.stages, targets=experiment.goals.targets)


def _stepped(form: Form, shaped: Shaped, small_step: float | None) -> Form:
    """The form for as many steps as the experiment takes."""
    clock, dtype = shaped.experiment.clock, shaped.experiment.numerics.dtype
    steps = clock.steps if isinstance(clock, Steps) else 0
    if isinstance(clock, Times) and small_step:
        steps = round(clock.recorded[-1] / small_step)
        if steps > number_spec("steps").high:
            raise BadValue(
                f"times up to {clock.recorded[-1]:g} need over 2e9 steps of flow_step={small_step:g} on the full matrix"
            )
    return replace(form, compensated=shaped.compensates and needs_compensation(dtype, steps))
