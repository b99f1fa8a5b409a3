"""The matrix at the end of a run."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import BadValue
from .._experiment.keywords import model_specs
from .._experiment.reading import read_study
from .._model import draws
from .._planning.limits import require_memory
from .._planning.plan import Plan
from .._process import require_xla
from .._reduced.planar import Planar
from .._results.checkpoints import UNFINISHED
from .._results.claims import recorded_settings
from .._results.state import read_state
from .._status import TEACHING, Status, has_teacher
from .._sweeps.allowance import host_memory
from .._sweeps.devices import host_machine, numerics
from ..algorithms import GD
from .storage import Result, as_result

_BYTES_AN_ENTRY = 48  # with the random factor and its QR


def weights(run: Result) -> Float[np.ndarray, "d m"]:
    """The d×m matrix W at the end of a run that kept its state, from either engine.

    Row 0 is along the teacher w*, and row 1 along the direction that b measures: the spike, or
    what is left of it beside w*. The further directions of a teacher come next. Under a spectrum
    the other rows follow by falling eigenvalue. A reduced run gives the matrix that the ambient
    engine would reach from the same `seed`; on minibatches, one of the same distribution.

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
    saved = recorded_settings(result)
    names = *model_specs(), *(TEACHING if has_teacher(saved) else ())
    settings = {name: result.attrs.get(name, x) for name, x in saved.items() if name in names}
    settings |= {"times": None, "every": None, "departure": None, "eta": 1, "steps": 0}
    plan = Plan(read_study(GD(), settings, stages=False, every=None, grid=True), machine=host_machine())
    (_, experiment, route, job), reduction = plan.planned[0], plan.routes[0].reduction
    d, m, seed = experiment.sizes.d, experiment.sizes.width, experiment.randomness.seed
    advice = "the run's a, b and c describe it at any d"
    require_memory(f"a {d:,}×{m:,} matrix", _BYTES_AN_ENTRY * d * m, host_memory(), advice)
    assert reduction is not None
    if isinstance(reduction, Planar):
        reduction = replace(reduction, dense=kept[0].ndim == 2)
    span = draws.bulk_span(seed, d, reduction.form) if route.has_sizes else None
    with numerics(plan.dtype, plan.machine):
        shared: Any = job.shared(seed)._replace(span=None if span is None else span.astype(plan.dtype))
        w = np.array(reduction.lift(shared, reduction.system(job.cell({}, ()), shared), kept, d))  # type: ignore[arg-type]
    # Roots leave out the start's factor on the right, which no step changes.
    return w if route.has_sizes else w @ draws.haar(seed, "start", m, d).T.astype(w.dtype)
