"""The reduced engine against the full matrix."""

import json
import math
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._analysis import agreement
from .._analysis.probes import OffManifold, OneStep, SameVelocity
from .._status import Status
from .._sweeps.runner import progress_bar
from .plan import Plan
from .request import Request, read_request
from .results import label, warn_of_failures

_MOST_FINE_STEPS = 1e7
_ENGINES = ("reduced", "ambient")


def crosscheck(algorithm: Any, *, every: int | None = None, progress: bool = True, **settings: Any) -> xr.Dataset:
    """Run both engines from the same start, with w* and v in random directions, and compare them.

    The free runs must agree up to the `departure`, where rounding takes the full matrix its own
    way. At every step, the reduced state is also lifted to a dense, randomly rotated W, and one
    step of each engine from there must agree. The arguments are those of `simulate`.

    Returns:
        The variables of `simulate` over a dimension `engine`; `error`, `off_manifold` and
        `one_step_error` over `step` or `time`; `departure`, NaN if there is none; `step_error`,
        the largest one-step error; and `agrees`. The attribute `summary` says it in words.
    """
    asked = read_request(algorithm, settings, stages=True, every=every, grid=False)
    if asked.fixed["engine"] != "auto":
        raise ValueError(f"engine={asked.fixed['engine']!r} does not apply: a cross-check runs both")
    if asked.has("batch"):
        raise ValueError(
            f"batch={asked.fixed['batch']} cannot be cross-checked: sampled runs agree in distribution, not "
            "path by path; compare sweeps over seed on the two engines"
        )
    # Every step is checked; `every` only thins what is returned.
    request = _with(
        asked, basis=asked.fixed["basis"].replace("auto", "random"), **({} if asked.is_flow else {"every": 1})
    )
    try:
        reduced = Plan(_with(request, engine="reduced"))
    except ValueError as refusal:
        reason = str(refusal).replace("engine='reduced' does not cover this run", "there is no reduced run to check")
        raise ValueError(reason.removesuffix("; use engine='auto'")) from None
    ambient = Plan(_with(request, engine="ambient"))
    runs, steps, tolerances = _run_both(reduced, ambient, progress)

    dim, name = "time" if request.is_flow else "step", request.fixed["algorithm"]
    off_manifold, step_errors = runs[1]["off_manifold"].values, steps["one_step_error"].values
    undecided = steps["undecided"].values if "undecided" in steps and dim == "step" else np.zeros_like(off_manifold)
    if name == "specgf":
        error = agreement.mass_error(runs[0], runs[1], request.fixed["d"], request.fixed["lam"])
    else:
        error = agreement.run_error(*runs)

    def sensitivity() -> np.ndarray:
        if request.is_flow:
            return np.zeros_like(error)
        nudge = 16 * np.finfo(request.fixed["dtype"]).eps.item()
        moved = agreement.run_error(runs[0], _compute(_with(reduced.request, eta=request.fixed["eta"] * (1 + nudge))))
        return np.where(moved > 100 * nudge, moved, 0)  # any run moves by some multiple of the nudge

    verdict = agreement.judge(error, off_manifold, step_errors, undecided, sensitivity, tolerances)
    shared = [name for name in runs[0] if name in runs[1]]
    check = xr.concat([run[shared] for run in runs], xr.Variable("engine", np.array(_ENGINES, object)), data_vars="all")
    check = check.assign(
        error=(dim, error),
        off_manifold=(dim, off_manifold),
        one_step_error=(dim, step_errors),
        departure=np.nan if verdict.departure is None else float(check[dim][verdict.departure]),
        step_error=agreement.largest(step_errors),
        agrees=verdict.agrees,
    )
    failed = int((check["status"].isel({dim: -1}) == int(Status.FAILED)).sum())
    check["agrees"] &= not failed
    if name == "specgf":
        check["limit_error"], refinement = _limit_error(reduced.request, runs[0], runs[1].attrs["flow_step"])
        tolerances = tolerances._replace(limit=tolerances.run / refinement)
        check["agrees"] &= check["limit_error"] <= tolerances.limit
    check.attrs = runs[1].attrs | runs[0].attrs
    check.attrs |= {"engine": "both", "settings": json.dumps(dict(asked.fixed)), "tolerance": tolerances.run}
    check.attrs |= {
        "departure_cause": verdict.cause or "none",
        "summary": agreement.describe(verdict, check, dim, tolerances),
    }
    warn_of_failures(failed, 2)
    if dim == "step":
        check.attrs["every"] = asked.fixed["every"]
        check = check.isel(step=((check.step % asked.fixed["every"] == 0) | (check.step == check.step[-1])).values)
    return check


def _with(request: Request, **changes: Any) -> Request:
    return replace(request, fixed={**request.fixed, **changes})


def _compute(request: Request) -> xr.Dataset:
    plan = Plan(request)
    return label(plan, "run", plan.compute(False))


def _in_small_steps(request: Request, step: float) -> Request:
    """Reduced SpecGD, recorded at the times of a SpecGF request."""
    return _with(replace(request, algorithms={"specgd": "specgd"}), algorithm="specgd", flow_step=step)


def _limit_error(request: Request, flow: xr.Dataset, step: float) -> tuple[float, float]:
    """The full matrix can afford only a coarse step. Reduced SpecGD, which matches it, can go to the limit."""
    most = 1000 if request.fixed["dtype"] == "float64" else 10
    refinement = float(np.clip(_MOST_FINE_STEPS * step / max(request.fixed["times"][-1], step), 1, most))
    fine = _compute(replace(_in_small_steps(request, step / refinement), stages=False))
    return agreement.largest(agreement.mass_error(flow, fine, request.fixed["d"], request.fixed["lam"])), refinement


def _run_both(
    reduced: Plan, ambient: Plan, progress: bool
) -> tuple[list[xr.Dataset], xr.Dataset, agreement.Tolerances]:
    """The two free runs, the run that carries the one-step errors, and the tolerances that apply."""
    fixed, tolerances = reduced.request.fixed, agreement.TOLERANCES[reduced.dtype]
    (route,), (full_route,) = reduced.routes, ambient.routes
    program: Any = route.program
    full: Any = full_route.program
    dynamics = full.dynamics if full.discrete else full.flow.descent
    assert route.reduction is not None
    ambient.attach(OffManifold(dynamics, route.reduction))
    plans = [reduced, ambient]
    if fixed["algorithm"] == "gf":
        reduced.attach(SameVelocity(dynamics, program.flow))
        solver_error = 100 * max(program.rtol, program.atol, full.rtol, full.atol)
        tolerances = tolerances._replace(departure=max(tolerances.departure, solver_error), run=max(1e-6, solver_error))
    elif fixed["algorithm"] == "specgf":
        # A slide has no velocity on the full matrix. Its small step is checked instead, at the same times.
        step = full_route.notes["flow_step"]
        plans.append(Plan(_in_small_steps(reduced.request, step)))
        small_steps: Any = plans[2].routes[0].program
        plans[2].attach(OneStep(dynamics, small_steps.dynamics, tolerances.step))
        bound = agreement.SMALL_STEP_CONSTANT * step * math.sqrt(fixed["d"] + fixed["lam"])
        tolerances = tolerances._replace(departure=math.inf, run=bound)  # the bound holds off the manifold too
    else:
        reduced.attach(OneStep(dynamics, program.dynamics, tolerances.step))

    bar = progress_bar(len(plans), progress)
    with ExitStack() as stack:
        underway = [stack.enter_context(plan.runner(bar)).start(plan.grid.whole) for plan in plans]
        runs = [label(plan, "crosscheck", work.result()) for plan, work in zip(plans, underway, strict=True)]
    return runs[:2], runs[2] if runs[2:] else runs[0], tolerances
