"""The choice of an engine for a run, and the assembly of the program that computes it.

`plan.py` calls a `Router` once for each job, by default `choose_route`. A `Route` joins an engine's equations, the
algorithm as `tracing.py` found it, and an integrator. The cross-check builds its own routers from the functions here.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, cast

from .._analysis.probes import Directions, HasWeights
from .._config.keywords import number_field
from .._config.settings import Steps, Times
from .._engines.ambient import Ambient
from .._engines.reduced.departure import forecast
from .._engines.reduced.dynamics import Reduced
from .._engines.reduced.reductions import Diagonal, Reduction
from .._errors import BadValue
from .._integrate.dynamics import needs_compensation
from .._integrate.loop import Stepper
from .._integrate.program import Probe, Program
from .._model.parameters import RandomInputs, StaticConfig
from .._model.start import Layout
from .._status import BINNED, RecordedReduction
from ..algorithms._adapter import OptimizerAdapter
from ..algorithms._flow import Flow
from . import tracing
from .observers import observers_for
from .resolve import ResolvedSpec
from .select_reduction import NoReduction, fastest_reduction, named_reduction, smallest_reduction

if TYPE_CHECKING:
    from .._engines.reduced.spectral_flow import SpectralFlow
    from .._integrate.ode import OdeSolve

Notes = dict[str, str | float]


class Route(NamedTuple):
    """The way in which a run is computed."""

    program: Program
    recursion: OptimizerAdapter  # the algorithm; for a flow, the discrete one that tends to it as η → 0
    reduction: Reduction | None  # None on the full matrix
    random_inputs: Callable[[int, Layout], RandomInputs]  # draws them from a seed
    notes: Notes  # the choices that were made here, for the result's attributes
    small_step: float | None = None  # if a flow is approximated by its recursion, the η of that

    @property
    def engine(self) -> str:
        return "ambient" if self.reduction is None else "reduced"

    @property
    def is_dense(self) -> bool:
        """Return whether the state has entries off the diagonal, in which rounding errors can grow."""
        return self.reduction is None or self.reduction.size.rows > 0 or self.reduction.size.has_plane

    @property
    def has_sizes(self) -> bool:
        """Return whether d and m give the shapes of arrays, which are then filled from the seed."""
        return self.reduction is None or self.reduction.is_drawn

    def describe(self) -> str:
        """Return the engine and the reduction, for a person to read."""
        return self.engine + (f" ({self.reduction.name})" if self.reduction else "")


Router = Callable[[ResolvedSpec], Route]


def choose_route(resolved: ResolvedSpec) -> Route:
    """Return the route that the settings `engine` and `reduction` ask for."""
    numerics = resolved.experiment.numerics
    if numerics.engine == "ambient" or numerics.reduction == "none":
        return ambient_route(resolved)
    if numerics.names_a_reduction:
        try:
            return reduced_route(resolved, named_reduction(resolved, numerics.reduction))
        except NoReduction as reason:
            # A name that comes from a stored result gives way if a changed setting puts the run beyond it.
            if not isinstance(numerics.reduction, RecordedReduction):
                raise BadValue(f"reduction={numerics.reduction!r} does not cover this run: {reason}") from None
    if numerics.engine == "auto":
        reduction = fastest_reduction(resolved, may_fold=numerics.may_fold)
        return ambient_route(resolved) if reduction is None else reduced_route(resolved, reduction)
    try:
        return reduced_route(resolved, smallest_reduction(resolved))
    except NoReduction as reason:
        raise BadValue(f"engine='reduced' does not cover this run: {reason}; use engine='auto'") from None


def reduced_route(resolved: ResolvedSpec, reduction: Reduction, small_step: float | None = None) -> Route:
    """Return the route on a reduction. Given `small_step`, a flow is approximated by its recursion at that η."""
    experiment = resolved.experiment
    is_same_path = not reduction.config.batch and resolved.engines_share_a_start
    notes: Notes = {
        "engine": "reduced",
        "reduction": reduction.name,
        "exactness": "path by path" if is_same_path else "in distribution",
        **_data_notes(resolved),
    }
    rule = tracing.for_reduction(experiment.recursion, resolved, reduction)
    if isinstance(experiment.algorithm, Flow) and small_step is None:
        program, choices = experiment.algorithm.on_reduction(reduction, experiment.numerics.dtype)
        notes.update(choices)
    else:
        reduction = replace(reduction, config=_with_compensation(reduction.config, resolved, small_step))
        program = Stepper(Reduced(rule, reduction), may_stand_still=rule.is_user_defined)
    program = _with_records(program, resolved, reduction)
    return Route(program, rule, reduction, reduction.random_inputs, notes, small_step)


def forecast_route(resolved: ResolvedSpec) -> Route:
    """Return the route that predicts the departure of the unperturbed run, whichever engine computes the run itself."""
    resolved = resolved._replace(config=replace(resolved.config, perturbs=False))
    refusal = "departure is predicted on roots, which this run does not have"
    try:
        reduction = smallest_reduction(resolved)
    except NoReduction as reason:
        raise BadValue(f"{refusal}: {reason}") from None
    if not isinstance(reduction, Diagonal) or resolved.config.rank > 1:
        raise BadValue(
            f"{refusal}: it needs the population gradient, a Stiefel or given start, overlap 0 and rank 1, with the "
            "teacher along an eigenvector"
        )
    route = reduced_route(resolved, reduction)
    assert route.reduction is not None
    rule = tracing.for_forecast(route.reduction, route.recursion, resolved)
    return route._replace(program=forecast(Reduced(rule, route.reduction)))


def ambient_route(resolved: ResolvedSpec) -> Route:
    """Return the route on the full matrix."""
    experiment = resolved.experiment
    algorithm = experiment.algorithm
    small_step = algorithm.small_step(resolved.covariance_trace) if isinstance(algorithm, Flow) else None
    optimizer = tracing.for_matrix(experiment.recursion, resolved)
    dynamics = ambient_dynamics(resolved, optimizer, small_step)
    notes: Notes = {
        "engine": "ambient",
        "reduction": "none",
        "exactness": "to first order in flow_step" if small_step else "path by path",
        "basis": "random" if dynamics.rotated else "eigen",
        **_data_notes(resolved),
    }
    program: Program = Stepper(dynamics, may_stand_still=optimizer.is_user_defined)
    if small_step:
        notes["flow_step"] = small_step
    elif isinstance(algorithm, Flow):
        program, choices = algorithm.on_matrix(dynamics, experiment.numerics.dtype)
        notes.update(choices)
    return Route(_with_records(program, resolved, None), optimizer, None, dynamics.random_inputs, notes, small_step)


def ambient_dynamics(resolved: ResolvedSpec, optimizer: OptimizerAdapter, small_step: float | None = None) -> Ambient:
    """Return the dynamics on the full matrix, in the basis that the setting `basis` asks for."""
    config = resolved.config
    basis = resolved.experiment.numerics.basis
    rotated = basis == "random"
    if basis == "auto":
        # Random directions are free for a spike, but cost d×d products for a whole spectrum.
        rotated = not config.classes or not optimizer.equivariant
    return Ambient(optimizer, _with_compensation(config, resolved, small_step), rotated)


def with_probe(program: Program, probe: Probe) -> Program:
    """Return a program that also records the values of a probe. SpecGF's closed form takes none."""
    return replace(cast("Stepper | OdeSolve", program), probe=probe)


def _data_notes(resolved: ResolvedSpec) -> Notes:
    """Return the notes that hold on either engine. Bins override what the engine says of its exactness."""
    notes: Notes = {} if resolved.teacher_eigenvalue is None else {"teacher_eigenvalue": resolved.teacher_eigenvalue}
    return notes if resolved.experiment.bins is None else notes | {"exactness": BINNED}


def _with_records(program: Program, resolved: ResolvedSpec, reduction: Reduction | None) -> Program:
    """Return a program that also records the directions, observers, stage times and targets that were asked for."""
    experiment = resolved.experiment
    if experiment.records_directions:
        equations = program.dynamics if isinstance(program, Stepper) else cast("OdeSolve", program).flow
        program = with_probe(program, Directions(cast(HasWeights, equations), reduction, experiment.rank))
    integrator = cast("Stepper | OdeSolve | SpectralFlow", program)
    observers = observers_for(resolved, None if reduction is None else reduction.size)
    targets = experiment.goals.targets.with_observers(observers)
    return replace(integrator, events=targets.with_stages() if experiment.stages else targets, observers=observers)


def _with_compensation(config: StaticConfig, resolved: ResolvedSpec, small_step: float | None) -> StaticConfig:
    """Return the config with Kahan summation switched on if the run takes enough steps to need it."""
    clock = resolved.experiment.clock
    dtype = resolved.experiment.numerics.dtype
    steps = clock.steps if isinstance(clock, Steps) else 0
    if isinstance(clock, Times) and small_step:
        steps = round(clock.recorded[-1] / small_step)
        if steps > number_field("steps").high:
            raise BadValue(
                f"times up to {clock.recorded[-1]:g} need over 2e9 steps of flow_step={small_step:g} on the full matrix"
            )
    return replace(config, compensated=resolved.compensates and needs_compensation(dtype, steps))
