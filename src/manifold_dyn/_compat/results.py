"""Knows how the results of earlier releases differ from today's, for the code in `_results` that builds on them.

Each numerics revision changed some runs:

2. Long float32 runs use compensated summation. In 0.1 they could stall.
3. `reduction="auto"` may take folded rows, which give a seed other minibatches. A result says so in its settings.
4. `t1` is right after an update with learning rate 0. Up to 0.2, such an update was taken for the one at which b stops
   growing. So `t1` was 0 after any warm-up, or fell where a schedule reached 0, and `t2` and `t2a` could be early too.
5. The reduced engine orders its operations otherwise. No value was wrong before, but a chaotic run takes another path.

A state that 0.2 saved has the paths of its private fields for keys, which `current_keys` translates.
"""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Bool, PyTree

from .._config.code_record import CodeRecord
from .._config.experiment import SweepSpec
from .._config.settings import AUTO_WITHOUT_FOLDING
from .._config.spec import RunSpec
from .._errors import BadValue
from .._execution.devices import numerics
from .._execution.digest import digest_of, holds_arrays
from .._execution.job import Arrays
from .._execution.plan import Plan
from .._execution.routing import Router, choose_route
from .._integrate.dynamics import needs_compensation
from .._status import FOLDED, NUMERICS_REVISION
from ..algorithms._optax import FromOptax

_COMPENSATED_SINCE = 2
_RECORDS_ALL_CODE_SINCE = 3
_RIGHT_T1_SINCE = 4
_REORDERED_SINCE = 5
OUTDATED = "it was begun by release 0.2 or earlier, whose t1, t2 and t2a are too early after an update of rate 0"
# The keys of 0.2's states.
# Each of these fields held a pytree. Its leaves now have numbers, in the order in which they were stored.
_TREES = {
    ".state.weights": "iterate",
    ".state.memory": "optimizer",
    ".state.lost": "compensation",
    ".y": "iterate",
    ".roots": "iterate",
    ".notes.brackets.state": "stages/iterate",
    ".notes.spells.first.state": "targets/first/iterate",
    ".notes.spells.last.state": "targets/last/iterate",
    "weights": "weights",
}
_ARRAYS = {
    ".state.mass": "mass",
    ".state.sample.loss": "minibatch/loss",
    ".state.sample.gradient": "minibatch/gradient",
    ".state.sample.key": "minibatch/key/0",
    ".status": "status",
    ".active": "active",
    ".notes.spells.now.margins": "targets/margins",
    ".notes.spells.now.slopes": "targets/slopes",
    ".notes.spells.held_at_0": "targets/held_at_start",
    ".notes.spells.has_turned": "targets/became_true",
}


def plan_as_begun(plan: Plan, open_earlier: Callable[[], xr.Dataset | None]) -> Plan:
    """Return a plan in which "auto" folds no minibatches, if it adds to a result that has no folded cell."""
    first = plan.sweep.first
    if first.numerics.reduction != "auto" or all(route.notes["reduction"] != FOLDED for route in plan.routes):
        return plan
    earlier = open_earlier()
    if earlier is None or "reduction" in RunSpec.from_attrs(earlier.attrs).settings:
        return plan
    with suppress(BadValue):  # only folded rows fit into memory
        return plan.with_sweep(replace(plan.sweep, first=first.with_values({"reduction": AUTO_WITHOUT_FOLDING})))
    return plan


def with_recorded_route(keywords: Mapping[str, object], always: bool = False) -> dict[str, object]:
    """Return a result's keywords with a `reduction` that keeps a rerun from folding cells that were not folded.

    Unless `always` is true, it is added only where these very keywords could fold.
    """
    may_choose = "auto" in np.atleast_1d(np.array(keywords.get("engine", "")))
    could_fold = may_choose and "batch" in keywords and keywords.get("init") == "gaussian"
    return {"reduction": AUTO_WITHOUT_FOLDING, **keywords} if always or could_fold else dict(keywords)


def router_of(stored: RunSpec) -> Router:
    """Return a router whose programs compute what the release of a stored result computed."""
    compensates = stored.numerics_revision >= _COMPENSATED_SINCE
    return lambda resolved: choose_route(resolved._replace(compensates=compensates))


def differs_only_in_rounding(stored: RunSpec, plan: Plan) -> bool:
    """Return whether stored cells with this plan's digests are known to be its cells, though rounded otherwise.

    Computing some again could then only mistake chaos for a difference. Runs that draw from the seed are left out, as
    the draws depend on the releases of NumPy and JAX.
    """
    # Only the step to the reordered revision is known to change nothing but rounding. The last comparison switches
    # this shortcut off when the revision is raised, as the next one may change values.
    is_known = _RECORDS_ALL_CODE_SINCE <= stored.numerics_revision < _REORDERED_SINCE == NUMERICS_REVISION
    return is_known and "mixed" not in stored.versions.values() and not any(route.has_sizes for route in plan.routes)


def known_faults(stored: RunSpec, plan: Plan, read_chunks: Callable[[], Iterable[Arrays]]) -> Iterator[str]:
    """Yield words for each fault of an earlier release that the stored chunks may have, reading them only if needed."""
    if stored.numerics_revision < _COMPENSATED_SINCE and _is_compensated(plan) and any(read_chunks()):
        yield "it was begun by release 0.1, in which long float32 runs lost their smallest steps"
    chunks = read_chunks() if _may_have_wrong_t1(stored, plan.sweep) else ()
    if any(is_outdated(stored, plan.sweep, chunk.get).any() for chunk in chunks):
        yield OUTDATED


def is_outdated(
    stored: RunSpec, sweep: SweepSpec, read: Callable[[str], np.ndarray | None]
) -> Bool[np.ndarray, "*#cells"]:
    """Flag the stored cells whose values an earlier release may have got wrong, so that they are computed again.

    These have a `t1` at which the sweep's rate can be 0. A rate that is built into a user's optimizer cannot be seen,
    and is taken to be 0 at the first update only. `read` returns a variable by name, or None if there is none.
    """
    t1 = read("t1") if _may_have_wrong_t1(stored, sweep) else None
    if t1 is None:
        return np.asarray(False)
    suspects = [0]
    if (schedule := sweep.first.schedule) is not None:
        suspects += sweep.values("decay_steps").tolist()
        steps = np.unique(t1[t1 >= 0]).astype(int)
        for _, function in schedule.functions:
            with numerics(sweep.first.numerics.dtype):
                suspects += steps[np.asarray(jax.lax.map(function, steps)) <= 0].tolist()
    return np.isin(t1, suspects)


def has_digest_of_0_1(plan: Plan, label: str, there: CodeRecord, here: CodeRecord) -> bool:
    """Return whether the stored digest is the one that 0.1 would make of this optimizer, and can be trusted.

    That release hashed the printed trace, so it missed the contents of arrays.
    """
    import optax

    algorithm, sizes = plan.sweep.algorithms[label], plan.sweep.first.sizes
    if not isinstance(algorithm, FromOptax) or here.digest is None:
        return False

    def update(w: jax.Array, eta: jax.Array) -> PyTree:
        built = optax.with_extra_args_support(algorithm.optimizer(eta))
        return built.update(w, built.init(w), w, value=eta, grad=w, value_fn=jnp.sum)

    try:
        with jax.enable_x64(True):
            traced = jax.make_jaxpr(update)(jax.ShapeDtypeStruct((sizes.d, sizes.width), float), 1.0)
    except Exception:  # then 0.1 could not run it
        return False
    text = re.sub(r"0x[0-9a-f]+", "", f"{traced}{traced.consts}")
    matches = hashlib.sha256(text.encode()).hexdigest()[:16] == there.digest
    return matches and digest_of(traced) is not None and not holds_arrays(traced)


def _may_have_wrong_t1(stored: RunSpec, sweep: SweepSpec) -> bool:
    can_have_rate_0 = "schedule" in stored.settings or bool(stored.code)
    return sweep.first.stages and stored.numerics_revision < _RIGHT_T1_SINCE and can_have_rate_0


def _is_compensated(plan: Plan) -> bool:
    jobs = (entry.job for entry in plan.planned if entry.job.program.discrete)
    return any(needs_compensation(job.dtype, job.save_at[-1]) for job in jobs)


def current_keys(keys: Sequence[str], targets: Sequence[str]) -> list[str]:
    """Return today's key for each of a state's keys, given the names of the run's targets in their stored order."""
    if "weights[0]" not in keys:  # every state of 0.2 has it, and no later one does
        return list(keys)
    translated: list[str] = []
    for key in keys:
        if tree := next((new for old, new in _TREES.items() if re.match(re.escape(old) + r"($|[.\[])", key)), None):
            count = sum(earlier.startswith(f"{tree}/") for earlier in translated)
            translated.append(f"{tree}/{count}")
        else:
            translated.append(_array_key(key, targets))
    return translated


def _array_key(key: str, targets: Sequence[str]) -> str:
    if match := re.fullmatch(r"\.stages\['(\w+)'\]|\.notes\.brackets\.(\w+)", key):
        return f"stages/{match[1] or match[2]}"
    if match := re.fullmatch(r"\.spells\[(\d+)\]\.(first|since)", key):
        return f"targets/{targets[int(match[1])]}/{match[2]}"
    if match := re.fullmatch(r"\.notes\.spells\.((first|last)\..+)", key):
        return "targets/" + match[1].replace(".", "/")
    return _ARRAYS[key]
