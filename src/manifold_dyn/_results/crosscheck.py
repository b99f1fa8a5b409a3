"""The computation behind `md.crosscheck`, which runs the same settings on both engines and compares them.

`compare_engines` checks one run along its whole length, with the probes of `_analysis/probes.py` in the time loops, and
has `_analysis/agreement.py` judge what they record. `compare_grid` compares the final values of a sweep, cell by cell.
"""

import math
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._analysis import agreement
from .._analysis.agreement import ENGINES, Evidence, Series, Tolerances, compare_cells, describe_cells
from .._analysis.probes import OffManifold, OneStep, SameVelocity
from .._config.experiment import Experiment, SweepSpec
from .._config.settings import Spiked, Steps, Times
from .._engines.ambient import Ambient
from .._engines.reduced.dynamics import Reduced
from .._engines.reduced.reductions import Reduction
from .._errors import BadValue
from .._execution.plan import Plan
from .._execution.resolve import ResolvedSpec
from .._execution.routing import Route, ambient_dynamics, ambient_route, reduced_route, with_probe
from .._execution.runner import progress_bar
from .._execution.select_reduction import NoReduction, smallest_reduction
from .._integrate.program import Probe
from .._model.parameters import RandomInputs
from .._model.start import MOST_ENTRIES_FACTORED, Layout
from .._status import Status
from .backends import backends_of, record_backends
from .labelling import count_failures, label, warn_of_failures

_MOST_FINE_STEPS = 1e7  # that `_limit_error` takes


class _Runs(NamedTuple):
    """The runs of one cross-check, and the tolerances that suit them."""

    reduced: xr.Dataset
    full: xr.Dataset
    stepped: xr.Dataset  # the run that has `one_step_error`; usually it is `reduced` itself
    tolerances: Tolerances
    small_step: float | None  # the η at which the full matrix approximates a flow, if it does


def compare_engines(asked: SweepSpec, progress: bool) -> xr.Dataset:
    """Run one experiment on both engines, and return both runs, their differences and the verdict."""
    sweep = replace(asked, first=_recording_every_step(asked.first))
    clock = asked.first.clock
    reduced, full, stepped, tolerances, small_step = _run_both(sweep, progress)
    dim = "step" if isinstance(clock, Steps) else "time"
    error = _mass_error(sweep.first, reduced, full) if small_step else agreement.run_error(reduced, full)
    evidence = Evidence(
        error,
        full["off_manifold"].values,
        stepped["one_step_error"].values,
        stepped["undecided"].values if dim == "step" else np.zeros_like(error),
        agreement.unmeasured(full, "off_manifold") | agreement.unmeasured(stepped, "one_step_error"),
    )
    verdict = agreement.judge(evidence, partial(_sensitivity, sweep, reduced), tolerances)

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
        check["limit_error"], refinement = _limit_error(sweep, reduced, small_step)
        tolerances = tolerances._replace(limit=tolerances.run / refinement)
        check["agrees"] &= ~(check["limit_error"] > tolerances.limit)
    check.attrs = full.attrs | reduced.attrs
    record_backends(check, backends_of(full) | backends_of(reduced) | backends_of(stepped))
    check.attrs |= {"engine": "both", "tolerance": tolerances.run} | asked.spec.to_attrs()
    check.attrs |= {
        "departure_cause": verdict.cause or "none",
        "summary": agreement.describe(verdict, check, dim, tolerances, velocities=dim == "time" and not small_step),
    }
    warn_of_failures(failed, 2)
    if isinstance(clock, Steps):
        check.attrs["every"] = clock.every
        check = check.isel(step=((check.step % clock.every == 0) | (check.step == check.step[-1])).values)
    return check


def _recording_every_step(experiment: Experiment) -> Experiment:
    """Return the experiment as it is run. Every step is checked; `every` only thins what is returned."""
    clock = experiment.clock
    return replace(_in_random_basis(experiment), clock=replace(clock, every=1) if isinstance(clock, Steps) else clock)


def _in_random_basis(experiment: Experiment) -> Experiment:
    """Return the experiment with a random basis, unless it asks for another."""
    numerics = experiment.numerics
    return replace(experiment, numerics=replace(numerics, basis="random")) if numerics.basis == "auto" else experiment


def _run_both(sweep: SweepSpec, progress: bool) -> _Runs:
    """Run both engines at the same time, each with the probe that suits the algorithm."""
    experiment = sweep.first
    tolerances = agreement.TOLERANCES[sweep.first.numerics.dtype]
    ambient = Plan(sweep, _full_with_distance, OffManifold.names)
    full = ambient.routes[0]
    if full.small_step:
        # SpecGF has no velocity on the full matrix. The small step that stands in for it is checked instead.
        plans = [Plan(sweep, _reduced), ambient, Plan(sweep, partial(_reduced_with_steps, tolerances), OneStep.names)]
        bound = agreement.SMALL_STEP_CONSTANT * full.small_step * math.sqrt(experiment.sizes.d + _lam(experiment))
        tolerances = tolerances._replace(departure=math.inf, run=bound)  # the bound holds off the manifold too
    elif isinstance(experiment.clock, Times):
        plans = [Plan(sweep, _reduced_with_velocities, SameVelocity.names), ambient]
        solver_error = 100 * max(float(plan.routes[0].notes[name]) for plan in plans for name in ("rtol", "atol"))
        tolerances = tolerances._replace(departure=max(tolerances.departure, solver_error), run=max(1e-6, solver_error))
    else:
        plans = [Plan(sweep, partial(_reduced_with_steps, tolerances), OneStep.names), ambient]

    bar = progress_bar(len(plans), progress)
    with ExitStack() as stack:
        underway = [stack.enter_context(plan.runner(bar)).start(plan.grid.whole) for plan in plans]
        runs = [label(plan, "crosscheck", work.result()) for plan, work in zip(plans, underway, strict=True)]
    return _Runs(runs[0], runs[1], runs[2] if full.small_step else runs[0], tolerances, full.small_step)


def _reduction_to_check(resolved: ResolvedSpec) -> Reduction:
    if not resolved.engines_share_a_start:
        raise BadValue(
            f"with over {MOST_ENTRIES_FACTORED:,} entries in W, the two engines draw different Gaussian starts under "
            "this spectrum, which cannot be compared; check a smaller d or m"
        )
    try:
        return smallest_reduction(resolved)
    except NoReduction as reason:
        raise BadValue(f"there is no reduced run to check: {reason}") from None


def _reduced(resolved: ResolvedSpec, small_step: float | None = None) -> Route:
    return reduced_route(resolved, _reduction_to_check(resolved), small_step)


def _full(resolved: ResolvedSpec) -> tuple[Route, Ambient]:
    """Return the route on the full matrix, and its dynamics for a probe to use."""
    route = ambient_route(resolved)
    return route, ambient_dynamics(resolved, route.recursion, route.small_step)


def _full_with_distance(resolved: ResolvedSpec) -> Route:
    """Return the route on the full matrix that records its distance from the reduction's states."""
    reduction = _reduction_to_check(resolved)
    route, dynamics = _full(resolved)
    return _probed(route, OffManifold(dynamics, reduction))


def _reduced_with_steps(tolerances: Tolerances, resolved: ResolvedSpec) -> Route:
    """Return the reduced route that compares each of its steps with one on the full matrix."""
    full, dynamics = _full(resolved)
    route = _reduced(resolved, full.small_step)
    assert route.reduction is not None
    reduced = Reduced(route.recursion, route.reduction)
    return _probed(route, OneStep(dynamics, reduced, route.recursion, tolerances.step))


def _reduced_with_velocities(resolved: ResolvedSpec) -> Route:
    """Return the reduced route of gradient flow that compares its velocity with the full matrix's."""
    from .._engines.reduced.gradient_flow import gradient_flow  # imports diffrax, which is slow

    route = _reduced(resolved)
    assert route.reduction is not None
    return _probed(route, SameVelocity(_full(resolved)[1], gradient_flow(route.reduction)))


def _probed(route: Route, probe: Probe) -> Route:
    def random_inputs(seed: int, layout: Layout) -> RandomInputs:
        return route.random_inputs(seed, layout) | probe.random_inputs(seed, layout)

    return route._replace(program=with_probe(route.program, probe), random_inputs=random_inputs)


def _reduced_run(sweep: SweepSpec, experiment: Experiment, small_step: float | None = None) -> xr.Dataset:
    plan = Plan(replace(sweep, first=experiment), partial(_reduced, small_step=small_step))
    return label(plan, "run", plan.compute(False))


def _sensitivity(sweep: SweepSpec, run: xr.Dataset) -> Series:
    """Return how far the reduced run moves if the last digits of η change.

    A run with a block on the teacher and the spike also gets a perturbation of that size.
    """
    clock = sweep.first.clock
    if isinstance(clock, Times) or clock.eta is None:
        return np.zeros(run["a"].shape)
    nudge = 16 * np.finfo(sweep.first.numerics.dtype).eps.item()
    clock = replace(clock, eta=clock.eta * (1 + nudge))
    if clock.perturbation or sweep.first.params().overlap or sweep.first.teacher.is_spread:
        clock = replace(clock, perturbation=clock.perturbation + nudge)
    moved = agreement.run_error(run, _reduced_run(sweep, replace(sweep.first, clock=clock)))
    return np.where(moved > 100 * nudge, moved, 0)  # any run moves by some multiple of the nudge


def _limit_error(sweep: SweepSpec, flow: xr.Dataset, step: float) -> tuple[float, float]:
    """Return the error of the recursion against its flow at a finer step, and how many times finer that is.

    The full matrix can afford only a coarse step. The reduced recursion, which matches it, can go nearer to the limit.
    """
    most = 1000 if sweep.first.numerics.dtype == "float64" else 10
    refinement = float(np.clip(_MOST_FINE_STEPS * step / max(float(flow["time"][-1]), step), 1, most))
    fine = _reduced_run(sweep, replace(sweep.first, stages=False), step / refinement)
    return agreement.largest(_mass_error(sweep.first, flow, fine)), refinement


def _mass_error(experiment: Experiment, first: xr.Dataset, second: xr.Dataset) -> Series:
    return agreement.mass_error(first, second, experiment.sizes.d, _lam(experiment))


def _lam(experiment: Experiment) -> float:
    assert isinstance(experiment.covariance, Spiked)  # the only covariance under which SpecGF reduces
    return experiment.covariance.lam


def compare_grid(asked: SweepSpec, progress: bool) -> xr.Dataset:
    """Run a sweep on both engines, and return it along an axis `engine`, with flags where the two differ."""
    leading = {name: values for name, values in asked.axes.items() if name == "algorithm"}
    axes = leading | {"engine": np.array(ENGINES, object)} | dict(asked.axes)
    first = replace(_in_random_basis(asked.first), stages=False)
    plan = Plan(replace(asked, first=first, axes=axes), _on_its_engine)
    if any(route.small_step for route in plan.routes):
        raise BadValue(
            "a grid of this flow cannot be cross-checked: the full matrix follows it only to first order in "
            "flow_step; check one run of it, or a grid of its recursion"
        )
    arrays = plan.compute(progress)
    grid = label(plan, "crosscheck", arrays)
    failed = count_failures(plan, arrays["status"])
    warn_of_failures(failed, plan.grid.cells)
    flags = compare_cells(grid)
    check = grid.assign(flags).assign(agrees=not failed and not any(flag.any() for flag in flags.values()))
    summary = "\n".join(filter(None, [describe_cells(grid), grid.attrs.get("caution")]))
    return check.assign_attrs(asked.spec.to_attrs(), engine="both", summary=summary)


def _on_its_engine(resolved: ResolvedSpec) -> Route:
    """Return the route for the cell's value of `engine`. A cell without a reduction is refused on both."""
    reduction = _reduction_to_check(resolved)
    if resolved.experiment.numerics.engine == "ambient":
        return ambient_route(resolved)
    return reduced_route(resolved, reduction)
