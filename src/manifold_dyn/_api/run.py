"""Defines `simulate`, which computes one run, and `weights`, which returns the matrix at its end."""

import os
from typing import Any, Unpack

import numpy as np
import xarray as xr
from jaxtyping import Float

from .._config.keywords import Keywords, OneAlgorithm, OneNumber, core_fields, documents_settings
from .._config.parse import parse_sweep, split_argument
from .._config.settings import Task
from .._engines.reduced.reductions import Compressed, Planar, TeacherBlock
from .._errors import BadType, BadValue
from .._execution.devices import host_machine, numerics
from .._execution.limits import require_memory
from .._execution.plan import Plan
from .._execution.resource_limits import host_memory
from .._fields import fields_of
from .._files.paths import as_location, prepared_output
from .._model import start
from .._process import require_xla
from .._results.checkpoints import UNFINISHED, read_state
from .._results.labelling import warn_of_failures
from .._results.metadata import spec_of
from .._results.single_run import compute_run, plan_after
from .._status import TEACHING, Status
from .._values import read_flag
from ..algorithms import GD
from .results import Result, as_result


@documents_settings
def simulate(
    algorithm: OneAlgorithm | None = None,
    *,
    every: int | None = None,
    keep_state: bool | None = None,
    after: Result | None = None,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    stages: bool = True,
    **settings: Unpack[Keywords[OneNumber]],
) -> xr.Dataset:
    """Train once, and return the trajectory.

    Args:
        algorithm: "gd", "specgd", "muon", "muon-torch", "polar-express", "spectral-power", "shampoo", "momentum-gd",
            "adam" or "signgd", which take `eta` and `steps`; the flow "gf" or "specgf", which takes `times`; a value
            from `md.algorithms`; an optax optimizer; or a function from eta to one.
        every: record every n-th step only, and the last. Stage times and targets still see every step.
        keep_state: add the variable `state`, for `after` and `md.weights`. By default it is kept only with `after`.
        after: a run that kept its state, or its path, to go on with for `steps` more or to later `times`. All other
            settings are taken from there, but an optimizer or a schedule of your own must be passed again.
        output: a path or a URL ending in .zarr, .nc or .csv. Into Zarr a long run is checkpointed, and the same call
            again goes on from there.
        overwrite: replace what is at `output`, and start afresh.
        progress: show a bar on standard error once the run proves long.
        stages: has no effect, since a run always has its stage times. It lets you pass `md.settings_of` of one cell of
            a sweep.
        **settings: the problem and how to compute it, as listed below. `d` is required, and under the default
            covariance `lam`. A number may be a formula of the others, such as `lam="sqrt(d)"`.

    Returns:
        A Dataset over `step`, or over `time` for a flow. It has the signal `a`, the spike `b`, the bulk `c`, `mass`,
        `loss`, `alignment`, `diverged` and `status`, and the stage times `t1a`, `t1`, `t2a` and `t2`, which are NaN if
        they are not reached. Exact SpecGF adds its changes of regime over the dimension `event`.

    Raises:
        ValueError, TypeError: before anything is computed, for a setting that is unknown, out of range or of no effect.

    Example:
        >>> run = md.simulate("specgd", d=300, lam=10, eta=1e-3, steps=1000)
        >>> int(run.t1), int(run.t2)
        (50, 218)
    """
    read_flag("stages", stages)
    given, after = split_argument(algorithm, settings, "after", after)
    if after is not None:
        plan, since = plan_after(as_result("after", after), algorithm, given, every)
    elif algorithm is None:
        raise BadType("missing algorithm: name one, such as 'gd', or go on with a saved run by after=")
    else:
        plan, since = Plan(parse_sweep(algorithm, given, stages=True, every=every, grid=False)), None
    keep_state = after is not None if keep_state is None else read_flag("keep_state", keep_state)
    path = None if output is None else prepared_output(output)
    if path and isinstance(after, str | os.PathLike) and path.resolve() == as_location("after", after).resolve():
        raise BadValue(f"after and output are both {path}; what follows the saved run needs a name of its own")
    run = compute_run(plan, since, keep_state, path, read_flag("overwrite", overwrite), progress)
    warn_of_failures(int(run.status[-1] == int(Status.FAILED)), 1)
    return run


_BYTES_AN_ENTRY = 48  # with the random factor and its QR


def weights(run: Result) -> Float[np.ndarray, "d m"]:
    """Return the d×m matrix W at the end of a run, from either engine.

    Row 0 is along the teacher w*, and row 1 along the direction that b measures: the spike, or what is left of it
    beside w*. The further directions of a teacher come next. Under a spectrum the other rows follow by falling
    eigenvalue. For `teacher_vector` or `teacher_decay`, the first rows lie instead along the teacher's part in each
    eigenspace in which it has one, by falling eigenvalue.

    Args:
        run: a result of `simulate` with `keep_state=True`, or its path.

    Returns:
        A NumPy array. A reduced run gives the matrix that the ambient engine would reach from the same `seed`; on
        minibatches, one of the same distribution.

    Raises:
        ValueError: if the run has no state, has not finished or has diverged, or if W does not fit into memory.

    Example:
        >>> w = md.weights(md.simulate("gd", d=30, lam=10, eta=1e-2, steps=100, keep_state=True))
        >>> w.shape
        (30, 30)
    """
    result = as_result("run", run)
    kept = read_state(result, "run").weights
    if UNFINISHED in result.attrs:
        raise BadValue("the run has not finished, so it has no final weights; the same call again goes on with it")
    if np.isin(result["status"], (Status.DIVERGED, Status.FAILED)).any():
        raise BadValue("the run diverged or failed, so it has no final weights")
    if result.attrs["engine"] == "ambient":
        return kept[0]

    require_xla()
    # Any algorithm with a rule has the same reduction, and the user's own is not at hand.
    spec = spec_of(result)
    names = [
        *core_fields(),
        *(TEACHING if spec.has_teacher else ()),
        *(fields_of(Task) if spec.has_group(Task) else ()),
    ]
    # The attributes of a run have the values of its formulas.
    settings = {name: result.attrs.get(name, x) for name, x in spec.to_keywords().items() if name in names}
    settings |= {"times": None, "every": None, "departure": None, "eta": 1, "steps": 0}
    plan = Plan(parse_sweep(GD(), settings, stages=False, every=None, grid=True), machine=host_machine())
    _, experiment, _, route, job = plan.planned[0]
    reduction = route.reduction
    d, m, seed = experiment.sizes.d, experiment.sizes.width, experiment.randomness.seed
    advice = "the run's a, b and c describe it at any d"
    require_memory(f"a {d:,}×{m:,} matrix", _BYTES_AN_ENTRY * d * m, host_memory(), advice)
    assert reduction is not None
    if isinstance(reduction, Compressed):
        return start.expanded(seed, plan.spectra.layout(experiment), m, kept[0])
    if isinstance(reduction, Planar) and kept[0].ndim == 2:
        reduction = TeacherBlock(reduction.config)
    with numerics(plan.dtype, plan.machine):
        shared: Any = job.shared(seed)
        w = np.array(reduction.lift(shared, reduction.system(job.params({}, ()), shared), kept, d))  # type: ignore[arg-type]
    # Roots leave out the start's factor on the right, which no step changes.
    return w if route.has_sizes else w @ start.haar(seed, "start", m, d).T.astype(w.dtype)
