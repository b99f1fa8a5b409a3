"""Traces and checks the functions of `observe` before anything is computed.

`routing.py` calls `observers_for` once for each job. A result knows a user's function by its `fingerprints`.
"""

from collections.abc import Callable, Iterable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array, Float

from .._config.experiment import Experiment
from .._config.settings import Times
from .._engines.reduced.reductions import Size, ThreeCoordinates
from .._engines.reduced.system import DenseBlock, System
from .._engines.view import BUILT_IN_OBSERVERS, StateView
from .._errors import BadValue, cause_of
from .._model import start
from .._model.covariance import place
from .._model.observers import Observer, ObserverFunction
from .._model.parameters import RunParams, Scalar, SharedInputs, StaticConfig
from .._process import require_xla
from .devices import host_machine, numerics
from .digest import UNKNOWN, digest_of, identity_of, is_arithmetic
from .resolve import ResolvedSpec
from .tracing import abstract_params, stand_in_system

# A function is tried on both engines at this state. Nothing is round, so that no wrong sum comes out right.
_TRIAL_PARAMS = RunParams(d=7.0, m=7.0, lam=1.3)
_TRIAL_ROOTS = (0.83, 0.47, 0.29)
_TRIAL_TOLERANCE = 1e-6
_alike_on_both_engines: set[str] = set()  # the digests of the functions that have passed


def observers_for(resolved: ResolvedSpec, size: Size | None) -> tuple[Observer, ...]:
    """Return the observers of a run whose reduction has this size, or which is on the full matrix."""
    observing = resolved.experiment.observing
    if observing is None:
        return ()
    functions, cache = dict(observing.functions), resolved.cache.observers
    for name in observing.observe:
        if (key := (name, size, resolved.config)) not in cache:
            is_users = name in functions
            cache[key] = _checked(name, functions[name], resolved, size) if is_users else _built_in(name)
    return tuple(cache[name, size, resolved.config] for name in observing.observe)


def fingerprints(function: ObserverFunction, matrix_shapes: Iterable[tuple[int, int]]) -> dict[str, str]:
    """Return digests of a function that other calls can be compared by. One that calls out of JAX has none.

    There is one at a standard size. A function may read the entries of a full matrix, and two that differ only beyond
    that size would then look alike, so there is one more for each shape of W in the call. Results store them, so what
    is traced here must not change.
    """
    digests = {"any size": _standard_digest(function)}
    digests |= {f"{d} by {m}": _digest(partial(_on_stand_in, function, d, m)) for d, m in sorted(set(matrix_shapes))}
    return {size: digest for size, digest in digests.items() if digest is not None}


def _standard_digest(function: ObserverFunction) -> str | None:
    # A function may be written for the full matrix alone.
    return _digest(partial(_on_roots, function)) or _digest(partial(_on_matrix, function))


def _digest(of_trial_roots: Callable[[Float[Array, " 3"]], Array]) -> str | None:
    try:
        with numerics("float64", host_machine()):
            return digest_of(jax.make_jaxpr(of_trial_roots)(np.array(_TRIAL_ROOTS)))
    except Exception:  # the user's code may raise anything at a size that it was not written for
        return None


def _built_in(name: str) -> Observer:
    return Observer(name, BUILT_IN_OBSERVERS[name])


def _checked(name: str, function: ObserverFunction, resolved: ResolvedSpec, size: Size | None) -> Observer:
    """Return the observer of a user's function, or refuse one that this run cannot compute rightly."""
    require_xla()
    try:
        traced = _trace(function, resolved, size, differentiated=_is_differentiated(name, resolved.experiment))
    except Exception as error:
        raise BadValue(
            f"observe {name!r} cannot be traced; write it with jax.numpy and the methods of its argument, a "
            f"md.algorithms.View: {cause_of(error)}"
        ) from error
    value = traced.out_avals[0]
    if value.shape or value.dtype.kind not in "fiub":
        raise BadValue(
            f"observe {name!r} must give one real number, not {value.dtype} of shape {value.shape}; give each entry "
            "of an array a name of its own"
        )
    identity = identity_of(traced)
    if size is not None and not traced.effects:
        _require_alike_on_both_engines(name, function)
    # A digest does not tell what an effect, such as a debug callback, calls.
    key = (identity, id(function)) if traced.effects else identity
    return Observer(name, function, key, is_arithmetic(traced), identity.startswith(UNKNOWN))


def _is_differentiated(name: str, experiment: Experiment) -> bool:
    """Return whether a flow's target reads this observer, since it then needs its rate of change."""
    return isinstance(experiment.clock, Times) and name in experiment.goals.targets.names_read


def _trace(function: ObserverFunction, resolved: ResolvedSpec, size: Size | None, differentiated: bool) -> ClosedJaxpr:
    """Trace a function on a view that has the shapes of the run's."""
    config, dtype = resolved.config, resolved.experiment.numerics.dtype
    size = Size(rows=config.d, columns=config.m) if size is None else size

    def observe(params: RunParams, x: Scalar) -> Array:
        system, weights = stand_in_system(size, config.roots, params, x)
        return jnp.asarray(function(StateView.of_system(system, weights, params, config)))

    def with_rate(params: RunParams, x: Scalar) -> tuple[Array, Array]:
        return jax.jvp(partial(observe, params), (x,), (x,))

    with numerics(dtype):
        arguments = abstract_params(resolved.experiment), jax.ShapeDtypeStruct((), dtype)
        return jax.make_jaxpr(with_rate if differentiated else observe)(*arguments)


def _require_alike_on_both_engines(name: str, function: ObserverFunction) -> None:
    """Refuse a function that reads the entries of a reduced matrix as if they were those of the full one."""
    known_as = _standard_digest(function)
    if known_as in _alike_on_both_engines:
        return
    advice = "use the view's inner, norm, nuclear_norm, spectral_norm and singular_values, or engine='ambient'"

    def on_both(roots: Float[Array, " 3"]) -> tuple[Array, Array]:
        return _on_roots(function, roots), _on_matrix(function, roots)

    try:
        with numerics("float64", host_machine()):
            reduced, full = np.array(jax.jit(on_both)(np.array(_TRIAL_ROOTS)), float)
    except Exception as error:
        raise BadValue(f"observe {name!r} depends on how W is held ({cause_of(error)}); {advice}") from error
    if not np.isclose(reduced, full, rtol=_TRIAL_TOLERANCE, atol=_TRIAL_TOLERANCE**2, equal_nan=True):
        raise BadValue(
            f"observe {name!r} gives {reduced:.6g} for a reduced W, but {full:.6g} for the matrix that it stands for. "
            f"One entry of a reduced matrix can stand for many directions; {advice}"
        )
    if known_as is not None:
        _alike_on_both_engines.add(known_as)


def _on_roots(function: ObserverFunction, roots: Float[Array, " 3"]) -> Array:
    """Evaluate a function at the trial state, which is held as three roots."""
    params, config = _trial_params(), StaticConfig()
    system = ThreeCoordinates(config).system(params, SharedInputs())
    return jnp.asarray(function(StateView.of_system(system, tuple(roots), params, config)))


def _on_matrix(function: ObserverFunction, roots: Float[Array, " 3"]) -> Array:
    """Evaluate a function at the trial state, which is held as a full matrix with a rotation from the right."""
    params, d = _trial_params(), int(_TRIAL_PARAMS.d)
    w = roots[np.minimum(np.arange(d), 2), None] * start.haar(0, "lift", d, d)
    system = System((DenseBlock(place(params, SharedInputs(), d)),))
    return jnp.asarray(function(StateView.of_system(system, (w,), params, StaticConfig(d=d, m=d))))


def _on_stand_in(function: ObserverFunction, d: int, m: int, roots: Float[Array, " 3"]) -> Array:
    """Evaluate a function on a d×m matrix whose entries mean nothing, for the sake of its trace."""
    params = _trial_params()
    system, weights = stand_in_system(Size(rows=d, columns=m), 0, params, roots[0])
    return jnp.asarray(function(StateView.of_system(system, weights, params, StaticConfig(d=d, m=m))))


def _trial_params() -> RunParams:
    return jax.tree.map(jnp.asarray, _TRIAL_PARAMS)
