"""One run."""

import os
from typing import Unpack

import xarray as xr

from .._errors import BadType, BadValue
from .._experiment.keywords import Keywords, OneAlgorithm, Scalar, shows_settings
from .._experiment.reading import read_study, reclaim
from .._files.destination import result_path
from .._files.text import as_path
from .._planning.plan import Plan
from .._results.labelling import warn_of_failures
from .._results.sequel import plan_after
from .._results.single_run import compute_run
from .._status import Status
from .._values import read_flag
from .storage import Result, as_result


@shows_settings
def simulate(
    algorithm: OneAlgorithm | None = None,
    *,
    every: int | None = None,
    keep_state: bool | None = None,
    after: Result | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **settings: Unpack[Keywords[Scalar]],
) -> xr.Dataset:
    """Train once, and return a, b, c, mass, loss and alignment over `step`, or over `time` for a flow.

    Args:
        algorithm: "gd", "specgd", "muon", "muon-torch", "polar-express", "spectral-power", "shampoo",
            "momentum-gd", "adam" or "signgd", with `eta` and `steps`; "gf" or "specgf", with `times`;
            a value from `md.algorithms`; an optax optimizer; or a function from eta to one.
        every: record every n-th step only, and the last. Stage times and targets still see every step.
        keep_state: add the variable `state`, for `after` and `md.weights`. By default only with `after`.
        after: a run that kept its state, or its path: go on with it for `steps` more, or to later
            `times`. All else is taken from there, but for an optimizer or a schedule of your own.
        output: a path ending in .zarr, .nc or .csv. Into Zarr a long recursion is checkpointed, and
            the same call again goes on from there.
        overwrite: replace what is at `output`, and start afresh.
        progress: show a bar on standard error once the run proves long.
        **settings: `d`, `lam`, `eta`, `steps`, `times`, `rho0=0.01`, `m=d`, `init="stiefel"`,
            `start`, `covariance="spiked"`, `exponent`, `spectrum`, `overlap=0`, `batch=None`,
            `noise=0`, `momentum=0.95`, `ns_steps=5`, `weight_decay=0`, `perturbation=0`,
            `schedule="constant"`, `warmup=0`, `targets`, `departure=False`, `seed=0`,
            `dtype="float64"`, `engine="auto"`, and the rest of docs/reference.md. A number may be a
            formula of the others, such as `lam="sqrt(d)"`.

    Returns:
        Also `diverged`, `status`, and the stage times `t1a`, `t1`, `t2a` and `t2`, which are NaN
        if not reached. Exact SpecGF adds its events over the dimension `event`.

    Example:
        >>> run = md.simulate("specgd", d=300, lam=10, eta=1e-3, steps=1000)
        >>> int(run.t1), int(run.t2)
        (50, 218)
    """
    given, after = reclaim(algorithm, settings, "after", after)
    if after is not None:
        plan, since = plan_after(as_result("after", after), algorithm, given, every)
    elif algorithm is None:
        raise BadType("missing algorithm: name one, such as 'gd', or go on with a saved run by after=")
    else:
        plan, since = Plan(read_study(algorithm, given, stages=True, every=every, grid=False)), None
    keep_state = after is not None if keep_state is None else read_flag("keep_state", keep_state)
    path = None if output is None else result_path("output", output)
    if path and isinstance(after, str | os.PathLike) and path.resolve() == as_path("after", after).resolve():
        raise BadValue(f"after and output are both {path}; what follows the saved run needs a name of its own")
    run = compute_run(plan, since, keep_state, path, read_flag("overwrite", overwrite), progress)
    warn_of_failures(int(run.status[-1] == int(Status.FAILED)), 1)
    return run
