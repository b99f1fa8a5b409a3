"""One experiment on both engines, with probes in their time loops."""

import json
import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._ambient.dynamics import Ambient
from .._analysis import agreement
from .._analysis.agreement import Evidence, Series, Tolerances
from .._analysis.parting import ENGINES
from .._analysis.probes import OffManifold, OneStep, SameVelocity
from .._errors import BadValue
from .._experiment.covariances import Spiked
from .._experiment.experiment import Experiment, Study
from .._experiment.parts import Steps, Times
from .._integrate.program import Probe
from .._planning.coverage import smallest_reduction
from .._planning.plan import Plan
from .._planning.routing import Route, ambient_dynamics, ambient_route, reduced_route
from .._planning.shaping import Shaped
from .._reduced.reduction import Reduction
from .._status import Status
from .._sweeps.runner import progress_bar
from .labelling import label, warn_of_failures

_MOST_FINE_STEPS = 1e7


class _Runs(NamedTuple):
    reduced: xr.Dataset
    full: xr.Dataset
    stepped: xr.Dataset  # the one that has `one_step_error`
    tolerances: Tolerances
    small_step: float | None


def compare_engines(asked: Study, progress: bool) -> xr.Dataset:
    study = replace(asked, first=_for_checking(asked.first))
    clock, runs = asked.first.clock, _run_both(study, progress)
    reduced, full, stepped, tolerances, small_step = runs
    dim = "step" if isinstance(clock, Steps) else "time"
    error = _mass_error(study.first, reduced, full) if small_step else agreement.run_error(reduced, full)
    evidence = Evidence(
        error,
        full["off_manifold"].values,
        stepped["one_step_error"].values,
        stepped["undecided"].values if dim == "step" else np.zeros_like(error),
        agreement.unmeasured(full, "off_manifold") | agreement.unmeasured(stepped, "one_step_error"),
    )
    verdict = agreement.judge(evidence, partial(_sensitivity, study, reduced), tolerances)

    shared = [name for name in reduced if name in full]
    engines = xr.Variable("engine", np.array(ENGINES, object))
    check = xr.concat([reduced[shared], full[shared]], engines, data_vars="all")
    failed = int((check["status"].isel({dim: -1}) == int(Status.FAILED)).sum())
    check = check.assign(
        error=(dim, error),
        off_manifold=(dim, evidence.off_manifold),
        one_step_error=(dim, evidence.step_errors),
        departure=np.nan if verdict.departure is None else float(check[dim][verdict.departure]),
        step_error=agreement.largest(evidence.step_errors),
        agrees=verdict.agrees and not failed,
    )
    if small_step:
        check["limit_error"], refinement = _limit_error(study, reduced, small_step)
        tolerances = tolerances._replace(limit=tolerances.run / refinement)
        check["agrees"] &= ~(check["limit_error"] > tolerances.limit)
    check.attrs = full.attrs | reduced.attrs
    check.attrs |= {"engine": "both", "settings": json.dumps(asked.keywords()), "tolerance": tolerances.run}
    check.attrs |= {
        "departure_cause": verdict.cause or "none",
        "summary": agreement.describe(verdict, check, dim, tolerances, velocities=dim == "time" and not small_step),
    }
    warn_of_failures(failed, 2)
    if isinstance(clock, Steps):
        check.attrs["every"] = clock.every
        check = check.isel(step=((check.step % clock.every == 0) | (check.step == check.step[-1])).values)
    return check


def _for_checking(experiment: Experiment) -> Experiment:
    """Every step is checked; `every` only thins what is returned."""
    clock = experiment.clock
    return replace(in_random_basis(experiment), clock=replace(clock, every=1) if isinstance(clock, Steps) else clock)


def in_random_basis(experiment: Experiment) -> Experiment:
    """Unless another was asked for."""
    numerics = experiment.numerics
    return replace(experiment, numerics=replace(numerics, basis="random")) if numerics.basis == "auto" else experiment


def _run_both(study: Study, progress: bool) -> _Runs:
    experiment, tolerances = study.first, agreement.TOLERANCES[study.first.numerics.dtype]
    ambient = Plan(study, _full_and_watched, OffManifold.names)
    full = ambient.routes[0]
    if full.small_step:
        # A slide has no velocity on the full matrix. Its small step is checked instead, at the same times.
        plans = [Plan(study, _reduced), ambient, Plan(study, partial(_stepwise, tolerances), OneStep.names)]
        bound = agreement.SMALL_STEP_CONSTANT * full.small_step * math.sqrt(experiment.sizes.d + _lam(experiment))
        tolerances = tolerances._replace(departure=math.inf, run=bound)  # the bound holds off the manifold too
    elif isinstance(experiment.clock, Times):
        plans = [Plan(study, _with_velocities, SameVelocity.names), ambient]
        solver_error = 100 * max(plan.routes[0].notes[name] for plan in plans for name in ("rtol", "atol"))
        tolerances = tolerances._replace(departure=max(tolerances.departure, solver_error), run=max(1e-6, solver_error))
    else:
        plans = [Plan(study, partial(_stepwise, tolerances), OneStep.names), ambient]

    bar = progress_bar(len(plans), progress)
    with ExitStack() as stack:
        underway = [stack.enter_context(plan.runner(bar)).start(plan.grid.whole) for plan in plans]
        runs = [label(plan, "crosscheck", work.result()) for plan, work in zip(plans, underway, strict=True)]
    return _Runs(runs[0], runs[1], runs[2] if runs[2:] else runs[0], tolerances, full.small_step)


def reduction_to_check(shaped: Shaped) -> Reduction:
    reduction = smallest_reduction(shaped)
    if isinstance(reduction, str):
        raise BadValue(f"there is no reduced run to check: {reduction}")
    return reduction


def _reduced(shaped: Shaped, small_step: float | None = None) -> Route:
    return reduced_route(shaped, reduction_to_check(shaped), small_step)


def _full(shaped: Shaped) -> tuple[Route, Ambient]:
    route = ambient_route(shaped)
    return route, ambient_dynamics(shaped, route.recursion, route.small_step)


def _full_and_watched(shaped: Shaped) -> Route:
    reduction, (route, dynamics) = reduction_to_check(shaped), _full(shaped)
    return _probed(route, OffManifold(dynamics, reduction))


def _stepwise(tolerances: Tolerances, shaped: Shaped) -> Route:
    full, dynamics = _full(shaped)
    route = _reduced(shaped, full.small_step)
    program: Any = route.program
    return _probed(route, OneStep(dynamics, program.dynamics, route.recursion, tolerances.step))


def _with_velocities(shaped: Shaped) -> Route:
    route = _reduced(shaped)
    program: Any = route.program
    return _probed(route, SameVelocity(_full(shaped)[1], program.flow))


def _probed(route: Route, probe: Probe) -> Route:
    def random_inputs(seed: int, d: int) -> dict[str, Any]:
        return route.random_inputs(seed, d) | probe.random_inputs(seed, d)

    return route._replace(program=replace(route.program, probe=probe), random_inputs=random_inputs)  # type: ignore[type-var]


def _reduced_run(study: Study, experiment: Experiment, small_step: float | None = None) -> xr.Dataset:
    plan = Plan(replace(study, first=experiment), partial(_reduced, small_step=small_step))
    return label(plan, "run", plan.compute(False))


def _sensitivity(study: Study, run: xr.Dataset) -> Series:
    """How far the reduced run moves with the last digits of η and, if it has a plane, under a kick of their size."""
    clock = study.first.clock
    if isinstance(clock, Times) or clock.eta is None:
        return np.zeros(run["a"].shape)
    nudge = 16 * np.finfo(study.first.numerics.dtype).eps.item()
    covariance = study.first.covariance
    has_plane = clock.perturbation or isinstance(covariance, Spiked) and covariance.overlap
    clock = replace(clock, eta=clock.eta * (1 + nudge), perturbation=clock.perturbation + nudge * bool(has_plane))
    moved = agreement.run_error(run, _reduced_run(study, replace(study.first, clock=clock)))
    return np.where(moved > 100 * nudge, moved, 0)  # any run moves by some multiple of the nudge


def _limit_error(study: Study, flow: xr.Dataset, step: float) -> tuple[float, float]:
    """The full matrix can afford only a coarse step. The reduced recursion, which matches it, can go to the limit."""
    most = 1000 if study.first.numerics.dtype == "float64" else 10
    refinement = float(np.clip(_MOST_FINE_STEPS * step / max(float(flow["time"][-1]), step), 1, most))
    fine = _reduced_run(study, replace(study.first, stages=False), step / refinement)
    return agreement.largest(_mass_error(study.first, flow, fine)), refinement


def _mass_error(experiment: Experiment, first: xr.Dataset, second: xr.Dataset) -> Series:
    return agreement.mass_error(first, second, experiment.sizes.d, _lam(experiment))


def _lam(experiment: Experiment) -> float:
    assert isinstance(experiment.covariance, Spiked)  # the only covariance under which SpecGF reduces
    return experiment.covariance.lam
