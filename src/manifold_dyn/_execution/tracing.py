"""Tracing a user's algorithm before anything is computed, to learn if it can run, how to call it, and what it does.

`routing.py` calls `for_matrix`, `for_reduction` or `for_forecast`. Each returns an `OptimizerAdapter` that carries the
digest of the traced step as its identity. Built-in algorithms need none, and are not traced.

Results store these digests. So the operations that `_optax_step` and `_rule_step` trace, and their order, must not
change.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._backends.base import Traced, trace
from .._config.experiment import Experiment
from .._config.settings import Steps
from .._engines.ambient import EXTRA_ARGUMENTS, Objective, fresh_memory, propose
from .._engines.reduced.departure import Linearised
from .._engines.reduced.dynamics import Reduced
from .._engines.reduced.folded import matrices_in
from .._engines.reduced.matrix2x2 import Matrix2x2
from .._engines.reduced.reductions import Reduction, Size
from .._engines.reduced.system import DenseBlock, Part, PlaneBlock, Roots, System, Weights, joined
from .._engines.reduced.update import Update
from .._errors import BadValue, cause_of
from .._integrate.dynamics import State
from .._model.covariance import place
from .._model.parameters import Matrix, RunParams, Scalar, ScalarLike, SharedInputs, Spectrum, StaticConfig
from ..algorithms import Algorithm
from ..algorithms._adapter import OptimizerAdapter
from ..algorithms._named import BUILT_IN
from .devices import numerics
from .digest import UNKNOWN, digest_of, identity_of, is_arithmetic
from .resolve import ResolvedSpec


def for_matrix(algorithm: Algorithm, resolved: ResolvedSpec) -> OptimizerAdapter:
    """Return the algorithm, adapted to the ambient engine.

    Every way to call its optimizer is tried: each set of extra arguments with a traced η, and then with a plain float.
    """
    adapter = OptimizerAdapter.of(algorithm)
    if _is_built_in(algorithm):
        return adapter
    config = resolved.config
    clock = resolved.experiment.clock
    eta = clock.eta if isinstance(clock, Steps) else None
    plain_etas = [None] if eta is None else [None, eta]
    cache = resolved.cache.algorithms
    for plain_eta in plain_etas:
        if (adapter, config, plain_eta) in cache:
            return cache[adapter, config, plain_eta]

    failures: dict[float | None, Exception] = {}
    for plain_eta, extra_arguments in product(plain_etas, EXTRA_ARGUMENTS):
        candidate = replace(adapter, extra_arguments=extra_arguments, plain_eta=plain_eta)
        step = partial(_optax_step, candidate, config)
        try:
            candidate = _identified(candidate, resolved.experiment, step, (config.d, config.m))
        except Exception as error:
            failures.setdefault(plain_eta, error)
            continue
        update = _trace_update(candidate, config, resolved.experiment)
        # Some optimizers take their rate from their state, where they put it at the start.
        reads_eta = config.schedule_fn is None or update.used[0]
        # The identity covers only the first update, whose state is constants. This digest is of one from any state.
        update_digest = (tuple(update.used), digest_of(update.jaxpr))
        candidate = replace(candidate, reads_eta=reads_eta, update_digest=update_digest)
        return cache.setdefault((adapter, config, plain_eta), candidate)
    failure = failures[eta]
    raise _refusal(resolved, f"optimizer cannot train one {config.d}×{config.m} matrix", failure) from failure


def for_reduction(algorithm: Algorithm, resolved: ResolvedSpec, reduction: Reduction) -> OptimizerAdapter:
    """Return the algorithm, adapted to the reduced engine on this reduction."""
    adapter = OptimizerAdapter.of(algorithm)
    if _is_built_in(algorithm):
        return adapter
    cache = resolved.cache.algorithms
    if (adapter, reduction) not in cache:
        try:
            found = _identified(adapter, resolved.experiment, partial(_rule_step, adapter, reduction), ())
        except Exception as error:
            raise _refusal(resolved, "rule cannot take a step", error) from error
        cache[adapter, reduction] = found
    return cache[adapter, reduction]


def for_forecast(reduction: Reduction, adapter: OptimizerAdapter, resolved: ResolvedSpec) -> OptimizerAdapter:
    """Return the rule with an identity that covers its derivative too, which the forecast of a departure takes."""
    if _is_built_in(adapter.algorithm):
        return adapter
    dynamics = Linearised(Reduced(adapter, replace(reduction, config=replace(reduction.config, schedule_fn=None))))
    cache = resolved.cache.algorithms
    key = (adapter.algorithm, dynamics)
    if key in cache:
        return cache[key]

    def step(params: RunParams, column: Float[Array, " classes"]) -> State:
        shared = SharedInputs(Spectrum(column, column) if resolved.config.classes else None)
        problem = dynamics.prepare(params, shared)
        return dynamics.step(problem, dynamics.start(problem, shared, None), None, jnp.int32(0))

    try:
        found = _identified(adapter, resolved.experiment, step, (resolved.config.classes,))
    except Exception as error:
        raise _refusal(
            resolved, "rule cannot be differentiated on a 2×2 block, which departure needs", error
        ) from error
    return cache.setdefault(key, replace(adapter, key=found.key, identity=found.identity))


def matrices_kept(algorithm: Algorithm, resolved: ResolvedSpec) -> int | None:
    """Count the matrices like W in the memory of an algorithm's rule. Return None if it has other arrays too."""
    adapter = OptimizerAdapter.of(algorithm)
    dtype = resolved.experiment.numerics.dtype
    cache = resolved.cache.matrices_kept
    key = (adapter, resolved.config.m)
    if key not in cache:
        w = jax.ShapeDtypeStruct((resolved.config.m + 2, resolved.config.m), dtype)
        try:
            with numerics(dtype):
                memory = jax.eval_shape(adapter.fresh_memory, abstract_params(resolved.experiment), (w,))
        except Exception as error:
            raise _refusal(resolved, "rule cannot take a step", error) from error
        cache[key] = matrices_in(memory, w)
    return cache[key]


class _InvalidStep(Exception):
    """Raised for a step that can be traced, but whose shapes or types do not fit the loop."""


def _refusal(resolved: ResolvedSpec, what: str, error: Exception) -> BadValue:
    """Return the error that tells the user why their algorithm cannot run."""
    cause = str(error) if isinstance(error, _InvalidStep) else cause_of(error)
    return BadValue(f"algorithm {resolved.label!r} cannot run here, since its {what}: {cause}")


def _is_built_in(algorithm: Algorithm) -> bool:
    return type(algorithm) in map(type, BUILT_IN.values())


def abstract_params(experiment: Experiment) -> RunParams:
    """Return the shapes of a run's numbers, less those that no algorithm sees and no digest may cover."""
    params = experiment.params()._replace(schedule_params=None, levels=(), rank=None, bulk=None, period_tolerance=None)
    return jax.tree.map(lambda _: jax.ShapeDtypeStruct((), experiment.numerics.dtype), params)


def _trace_update(adapter: OptimizerAdapter, config: StaticConfig, experiment: Experiment) -> Traced:
    """Trace one update of the full matrix from any state of the optimizer. Its first input is η."""
    params = abstract_params(experiment)
    w = jax.ShapeDtypeStruct((config.d, config.m), experiment.numerics.dtype)

    def update(eta: Scalar, params: RunParams, w: Matrix, memory: PyTree) -> tuple[Matrix, PyTree]:
        return propose(adapter, params._replace(eta=eta), config, w, memory, Objective.stand_in(w))

    with numerics(experiment.numerics.dtype):
        memory = jax.eval_shape(lambda params, w: fresh_memory(adapter, params, config, w), params, w)
        try:
            return trace(update, params.eta, params, w, memory)
        except ImportError:  # JAX no longer offers its elimination of dead code
            return _trace_with_dead_code(update, params.eta, params, w, memory)


def _trace_with_dead_code(function: Callable[..., PyTree], *arguments: PyTree) -> Traced:
    """Trace a function and keep all of it. An input counts as used if it reaches an output, or a call that does."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    needed = set(map(id, traced.jaxpr.outvars))
    for equation in reversed(traced.jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return Traced(traced, [id(variable) in needed for variable in traced.jaxpr.invars], shapes)


def _identified(
    adapter: OptimizerAdapter,
    experiment: Experiment,
    step: Callable[[RunParams, Array], PyTree],
    shape: tuple[int, ...],
) -> OptimizerAdapter:
    """Trace `step` on an array of this shape, and return the adapter with all that the trace shows.

    The result of `step` must begin with something of the size of the weights, and then the memory.
    """
    dtype = experiment.numerics.dtype
    with numerics(dtype):
        traced, after = jax.make_jaxpr(step, return_shape=True)(
            abstract_params(experiment), jax.ShapeDtypeStruct(shape, dtype)
        )
        identity = identity_of(traced)
    weights, memory = (sum(leaf.size for leaf in jax.tree.leaves(part)) for part in after[:2])
    # A digest does not tell what an effect, such as a debug callback, calls.
    is_known = adapter.algorithm._is_known_by_trace and not traced.effects
    return replace(
        adapter,
        key=jax.tree.structure(after) if is_known else adapter.algorithm,
        identity=identity,
        is_arithmetic=is_arithmetic(traced),
        calls_out=identity.startswith(UNKNOWN),
        memory=memory / weights,
    )


def _optax_step(adapter: OptimizerAdapter, config: StaticConfig, params: RunParams, w: Matrix) -> tuple[Matrix, PyTree]:
    """Take the first step of an optimizer on the full matrix, with a stand-in for the objective."""
    config = replace(config, polar="svd")  # the same identity on every device
    memory = fresh_memory(adapter, params, config, w)
    after = propose(adapter, params, config, w, memory, Objective.stand_in(w))
    _require_alike(w, memory, *after)
    return after


def _rule_step(adapter: OptimizerAdapter, reduction: Reduction, params: RunParams, x: Scalar) -> tuple[Weights, PyTree]:
    """Take the first step of a rule, on a system with the reduction's shapes but none of its equations."""
    config = reduction.config
    system, weights = stand_in_system(reduction.size, config.roots, params, x)

    def gradient(factor: ScalarLike) -> Weights:
        return tuple(factor * entry for entry in weights)

    memory = adapter.fresh_memory(params, weights)
    after = adapter.step(Update(weights, params.eta, gradient, system, params, replace(config, polar="svd")), memory)
    _require_alike(weights, memory, *after)
    return after


def stand_in_system(size: Size, classes: int, params: RunParams, x: Scalar) -> tuple[System, Weights]:
    """Return a system of this size, on which a user's code can be traced, and weights that are made from `x`."""
    parts: list[tuple[Part, Array | Matrix2x2]]
    if size.rows:
        parts = [(DenseBlock(place(params, SharedInputs(), size.rows)), jnp.full((size.rows, size.columns), x))]
    elif size.has_plane:
        parts = [(PlaneBlock(1.0, 1 + params.lam, 1.0), Matrix2x2(*(x + entry for entry in range(4))))]
    else:
        parts = [(Roots(1.0, 1.0, share=1.0), x + 1), (Roots(1 + params.lam, 1.0, is_spike=1.0), x + 2)]
    if size.roots:
        bulk = jnp.full((classes - 2,) if classes else (), x)
        parts.append((Roots(jnp.ones_like(bulk), jnp.ones_like(bulk)), bulk))
    return System(tuple(part for part, _ in parts)), joined(entry for _, entry in parts)


def _require_alike(weights: PyTree, memory: PyTree, step: PyTree, new_memory: PyTree) -> None:
    """Raise `_InvalidStep` unless a step fits the weights, and the memory keeps its shapes and types."""

    def shapes(tree: PyTree) -> PyTree:
        return jax.tree.map(jnp.shape, tree)

    if shapes(step) != shapes(weights):
        raise _InvalidStep(f"it gives a step of shape {shapes(step)} for weights of shape {shapes(weights)}")
    if shapes(new_memory) != shapes(memory):
        raise _InvalidStep(f"it changes the shape of its memory, from {shapes(memory)} to {shapes(new_memory)}")
    for old, new in zip(jax.tree.leaves(memory), jax.tree.leaves(new_memory), strict=True):
        if (before := jax.typeof(old).dtype) != (after := jax.typeof(new).dtype):
            raise _InvalidStep(f"it changes an entry of its memory from {before} to {after}")
    for old, new in zip(jax.tree.leaves(weights), jax.tree.leaves(step), strict=True):
        if jnp.result_type(old, new) != old.dtype:
            raise _InvalidStep(f"it gives a step of type {jnp.result_type(new)} for weights of type {old.dtype}")
