"""Which system computes an experiment: the smallest exact reduction, or the full matrix."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

from .._ambient.dynamics import Ambient
from .._errors import BadValue
from .._experiment.covariances import Spiked
from .._experiment.experiment import Experiment
from .._experiment.keywords import number_spec
from .._experiment.parts import Steps, Times
from .._integrate.program import Program
from .._integrate.stepper import Stepper
from .._integrate.summation import needs_compensation
from .._model.cell import Form
from .._reduced.compressed import Compressed
from .._reduced.departure import Forecast, Linearised
from .._reduced.diagonal import AnySpectrum, ThreeCoordinates
from .._reduced.dynamics import Reduced
from .._reduced.minibatch import SufficientComponents
from .._reduced.planar import Planar, PlanarSpectrum, Tilted
from .._reduced.reduction import Reduction
from ..algorithms import Algorithm
from ..algorithms._bound import Bound
from ..algorithms._flow import Flow
from . import examination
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
    engine = shaped.experiment.numerics.engine
    if engine == "ambient":
        return ambient_route(shaped)
    reduction = smallest_reduction(shaped)
    if isinstance(reduction, str):
        if engine == "reduced":
            raise BadValue(f"engine='reduced' does not cover this run: {reduction}; use engine='auto'")
        return ambient_route(shaped)
    if engine == "auto" and shaped.form.batch and not _sampling_reduced_saves_time(shaped.form):
        return ambient_route(shaped)
    return reduced_route(shaped, reduction)


def smallest_reduction(shaped: Shaped) -> Reduction | str:
    """The reduction that covers this experiment, or the reason why none does."""
    experiment, form = shaped.experiment, shaped.form
    recursion = Bound(_recursion(experiment))
    if recursion.lacks_rule:
        return recursion.lacks_rule
    if form.batch:
        return SufficientComponents(form)
    sizeless = replace(form, d=0, m=0)
    dense = isinstance(experiment.algorithm, Flow) or recursion.traits.needs_blocks
    reduction: Reduction
    if form.init == "gaussian":
        if form.classes:
            return "a Gaussian start reduces only under the spiked covariance, whose bulk is isotropic"
        if form.m + 2 >= form.d:
            return f"a Gaussian start reduces only if m + 2 < d, but m={form.m} and d={form.d}"
        reduction = Compressed(replace(form, d=0))
    elif isinstance(experiment.covariance, Spiked) and experiment.covariance.overlap:
        reduction = Tilted(sizeless, dense)
    elif form.perturbs:
        reduction = (PlanarSpectrum if form.classes else Planar)(sizeless, dense)
    else:
        reduction = (AnySpectrum if form.classes else ThreeCoordinates)(sizeless)
    return (isinstance(experiment.algorithm, Flow) and experiment.algorithm.refusal(reduction)) or reduction


def reduced_route(shaped: Shaped, reduction: Reduction, small_step: float | None = None) -> Route:
    """With `small_step`, a flow is not solved but followed by its recursion."""
    experiment, algorithm = shaped.experiment, shaped.experiment.algorithm
    exactness = "in distribution" if reduction.form.batch else "path by path"
    notes: dict[str, Any] = {"engine": "reduced", "reduction": reduction.name, "exactness": exactness}
    rule = examination.for_reduction(_recursion(experiment), shaped, reduction)
    if isinstance(algorithm, Flow) and small_step is None:
        program, choices = algorithm.on_reduction(reduction, experiment.numerics.dtype)
        return Route(_watching(program, experiment), rule, reduction, reduction.random_inputs, notes | choices)
    reduction = replace(reduction, form=_stepped(reduction.form, shaped, small_step))
    program = _watching(Stepper(Reduced(rule, reduction)), experiment)
    return Route(program, rule, reduction, reduction.random_inputs, notes, small_step)


def forecast_route(shaped: Shaped) -> Route:
    """To the departure of the unperturbed run, whichever engine computes the run itself."""
    shaped = shaped._replace(form=replace(shaped.form, perturbs=False))
    reduction = smallest_reduction(shaped)
    if isinstance(reduction, Reduction) and not isinstance(reduction, ThreeCoordinates):
        reduction = "it needs the population gradient, a Stiefel or given start, and overlap 0"
    if isinstance(reduction, str):
        raise BadValue(f"departure is predicted on roots, which this run does not have: {reduction}")
    route = reduced_route(shaped, reduction)
    assert route.reduction is not None
    examination.for_forecast(route.reduction, route.recursion, shaped)
    return route._replace(program=Forecast(Linearised(Reduced(route.recursion, route.reduction))))


def ambient_route(shaped: Shaped) -> Route:
    experiment, algorithm = shaped.experiment, shaped.experiment.algorithm
    small_step = algorithm.small_step(shaped.trace) if isinstance(algorithm, Flow) else None
    optimizer = examination.for_matrix(_recursion(experiment), shaped)
    dynamics = ambient_dynamics(shaped, optimizer, small_step)
    notes: dict[str, Any] = {
        "engine": "ambient",
        "reduction": "none",
        "exactness": "to first order in flow_step" if small_step else "path by path",
        "basis": "random" if dynamics.rotated else "eigen",
    }
    program: Program = Stepper(dynamics)
    if small_step:
        notes["flow_step"] = small_step
    elif isinstance(algorithm, Flow):
        program, choices = algorithm.on_matrix(dynamics, experiment.numerics.dtype)
        notes |= choices
    return Route(_watching(program, experiment), optimizer, None, dynamics.random_inputs, notes, small_step)


def ambient_dynamics(shaped: Shaped, optimizer: Bound, small_step: float | None = None) -> Ambient:
    experiment, form = shaped.experiment, shaped.form
    basis = experiment.numerics.basis
    # Random directions are free for a spike, but cost d×d products for a whole spectrum.
    rotated = not form.classes or not optimizer.equivariant if basis == "auto" else basis == "random"
    return Ambient(optimizer, _stepped(form, shaped, small_step), rotated)


def _watching(program: Any, experiment: Experiment) -> Program:
    return replace(program, stages=experiment.stages, targets=experiment.goals.targets)


def _recursion(experiment: Experiment) -> Algorithm:
    algorithm = experiment.algorithm
    return algorithm.limit_of if isinstance(algorithm, Flow) else algorithm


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


def _sampling_reduced_saves_time(form: Form) -> bool:
    """By a count of operations in d, m and the batch alone, so that a cell takes the same route in every sweep.

    The answer sets the path of a seed, so these weights are not to be tuned.
    """
    d, m, n, k = form.d, form.m, form.batch, min(form.d, form.m + 1)
    either_way, draw = 200_000 + 100 * d * m, 200  # in multiplications
    reduced = 2 * d * m * min(d, m) + (3 * n + 14 * d) * k * k + draw * (n + d) * k
    direct = 2 * d * m * n + draw * n * d
    return either_way + reduced < 0.7 * (either_way + direct)
