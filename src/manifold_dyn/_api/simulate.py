"""One run."""

from functools import cache
from typing import Any

import jax
import numpy as np
import xarray as xr

from .._reduced.filippov import Regime
from .._reduced.spectral_flow import SpectralFlow
from .._status import Status
from .._sweeps.devices import numerics
from .plan import Plan
from .request import read_request
from .results import label, warn_of_failures


def simulate(algorithm: Any, *, every: int | None = None, progress: bool = True, **settings: Any) -> xr.Dataset:
    """Train once, and return a, b, c, mass, loss and alignment over `step`, or over `time` for a flow.

    Args:
        algorithm: "gd", "specgd", "muon", "adam" or "signgd", with `eta` and `steps`; "gf" or
            "specgf", with `times`; an optax optimizer; or a function from eta to one.
        every: record every n-th step only, and the last. Stage times still see every step.
        progress: show a bar on standard error once the run proves long.
        **settings: `d`, `lam`, `eta`, `steps`, `times`, `rho0=0.01`, `m=d`, `init="stiefel"`,
            `start`, `covariance="spiked"`, `exponent`, `spectrum`, `overlap=0`, `batch=None`,
            `noise=0`, `momentum=0.95`, `ns_steps=5`, `weight_decay=0`, `seed=0`,
            `dtype="float64"`, `engine="auto"`, and the rest of docs/reference.md.

    Returns:
        Also `diverged`, `status`, and the stage times `t1a`, `t1`, `t2a` and `t2`, which are NaN
        if not reached. Exact SpecGF adds its events over the dimension `event`.

    Example:
        >>> run = md.simulate("specgd", d=300, lam=10, eta=1e-3, steps=1000)
        >>> int(run.t1), int(run.t2)
        (50, 218)
    """
    plan = Plan(read_request(algorithm, settings, stages=True, every=every, grid=False))
    run = label(plan, "run", plan.compute(progress))
    warn_of_failures(int(run.status[-1] == int(Status.FAILED)), 1)
    if isinstance(plan.groups[0].job.program, SpectralFlow):
        run = run.assign(_events(plan))
    return run


@cache
def _compiled_pieces(flow: SpectralFlow) -> Any:
    return jax.jit(flow.pieces)


def _events(plan: Plan) -> dict[str, xr.Variable]:
    """Each change of regime after the start. A regime that lasts no longer than rounding is none."""
    job = plan.groups[0].job
    with numerics(job.dtype):
        starts, regimes = map(np.asarray, _compiled_pieces(job.program)(job.cell({}, np.array(0))))
    lasting = np.diff(starts, append=np.inf) > 64 * np.finfo(starts.dtype).eps * starts.clip(1)
    starts, regimes = starts[lasting], regimes[lasting]
    piece, root = np.nonzero((regimes[1:] != regimes[:-1]) & (starts[1:, None] <= job.marks[-1]))
    names = np.array([regime.name.lower() for regime in Regime], object)
    return {
        "event_time": xr.Variable("event", starts[piece + 1]),
        "event_coordinate": xr.Variable("event", np.array(["a", "b", "c"], object)[root]),
        "event_regime": xr.Variable("event", names[regimes[piece + 1, root]]),
    }
