"""Defines the algorithms that give each singular value of the gradient, or of its momentum, a new value.

`SpectralRule` derives both the optax form and the reduced rule from one such function. `SpectralPower` is built in, and
`spectral` makes a subclass from a user's function, after checking that a reduction can follow it. Light to import.
"""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Collection
from functools import cache, partial
from typing import TYPE_CHECKING, Any, ClassVar

from .._errors import BadType, BadValue, cause_of
from .._process import pinned_jax_options, require_xla
from .._traits import Traits
from ._algorithm import Algorithm, scaled, setting
from ._gd import Momentum, momentum_setting, nesterov_option

if TYPE_CHECKING:
    from jax.typing import ArrayLike
    from jaxtyping import Array, Float, PyTree
    from optax import GradientTransformation, ScalarOrSchedule

    from .._engines.reduced.system import Weights
    from .._engines.reduced.update import Update
    from .._model.parameters import Scalar, ScalarLike

    Deferred = Callable[[], Scalar]  # a number that is traced only if it is asked for

_NUCLEAR_NORM = "nuclear_norm"  # a user's function asks for it by a parameter of this name without a default
_NO_LIMIT = 1e300  # on the settings of a user's function
_TRIAL_VALUES = (1e4, 2.0, 0.3, 1e-4, 1e-12)  # the singular values on which a user's function is checked


class SpectralRule(Algorithm):
    """The step W ← W − η U f(S, ‖S‖) Vᵀ, where U S Vᵀ is the gradient or its momentum. A subclass supplies f."""

    equivariant = True
    _has_momentum: ClassVar[bool] = False  # if so, the subclass has the fields `momentum` and `nesterov`
    _option_defaults = {"nesterov": False}
    _keyword_wins = ("nesterov",)  # `spectral` sets it on the value, whose label shows it, but it is only a default

    def _singular_values(self, sigma: Float[Array, "*values"], norm: Scalar, nuclear_norm: Deferred) -> ArrayLike:
        """Return f: the singular values of the step, from those of the direction and from its norms."""
        raise NotImplementedError

    def optimizer(self, eta: ScalarOrSchedule) -> GradientTransformation:
        import optax

        from ..optim._transforms import scale_by_momentum, scale_singular_values

        momentum = [scale_by_momentum(*self._momentum(), bias_correction=False)] if self._has_momentum else []
        return optax.chain(*momentum, scale_singular_values(self._singular_values), optax.scale_by_learning_rate(eta))

    def fresh_memory(self, weights: Weights) -> PyTree:
        return Momentum.fresh(weights) if self._has_momentum else ()

    def rule(self, update: Update, memory: PyTree) -> tuple[Weights, PyTree]:
        direction, memory = self._direction(update, memory)
        norm = update.norm(direction)
        nuclear_norm = cache(partial(update.nuclear_norm, direction))
        step = update.map_singular_values(lambda sigma: self._singular_values(sigma, norm, nuclear_norm), direction)
        return scaled(update.eta, step), memory

    def _direction(self, update: Update, memory: PyTree) -> tuple[Weights, PyTree]:
        """Return the reduced matrix whose singular values are mapped, and the new memory."""
        gradient = update.gradient(update._unit**3)  # f needs its true size, also if the weights are in units of η
        if not self._has_momentum:
            return gradient, memory
        beta, nesterov = self._momentum()
        return memory.advanced(gradient, beta, 1 - beta, nesterov)

    def _momentum(self) -> tuple[ScalarLike, bool]:
        """Return β, and whether the momentum is Nesterov's."""
        return vars(self)["momentum"], self._option("nesterov")

    def _traits(self) -> Traits:
        # Holding the weights in units of η is right for this rule alone, not for one that a subclass puts in its place.
        is_ours = type(self).rule is SpectralRule.rule
        memory = 1 if self._has_momentum else 0
        return Traits(in_units_of_eta=is_ours, work=4, memory=memory, reduced_products=25, ambient_products=25)


class SpectralPower(SpectralRule):
    """The step W ← W − η U Sᵖ Vᵀ for ∇L = U S Vᵀ, between SpecGD and GD. Its name is "spectral-power".

    Args:
        power: The power p of the singular values, from 0, which gives SpecGD, to 1, which gives GD.

    Example:
        >>> import jax.numpy as jnp
        >>> optimizer = md.algorithms.SpectralPower(power=0.5).optimizer(1.0)
        >>> gradient = jnp.diag(jnp.array([9.0, 4.0]))
        >>> updates, state = optimizer.update(gradient, optimizer.init(gradient))
        >>> [round(entry, 3) for entry in updates.diagonal().tolist()]
        [-3.0, -2.0]
    """

    name = "spectral-power"
    _title = "Spectral power"

    power: float = setting("The power of the singular values in spectral-power.", 0, 1, default=0.5)

    def _singular_values(self, sigma: Float[Array, "*values"], norm: Scalar, nuclear_norm: Deferred) -> ArrayLike:
        return sigma**self.power

    def _traits(self) -> Traits:
        return super()._traits()._replace(work=20)


def spectral(
    function: Callable[..., ArrayLike],
    *,
    momentum: float | None = None,
    nesterov: bool | None = None,
    **defaults: float,
) -> Algorithm:
    """Make an algorithm from a function of the singular values: W ← W − η U function(S, ‖S‖) Vᵀ, for ∇L = U S Vᵀ.

    It runs on every reduction and on the full matrix. Its `optimizer(eta)` is an optax transformation for any network.

    Args:
        function: A function from the singular values and their Frobenius norm to the singular values of the step. It
            is written with `jax.numpy`, and acts on each value by itself. A singular value of zero stays zero. Its
            further parameters that have a number for their default become settings, which can be axes. One that is
            called `nuclear_norm` and has no default is given the sum of the singular values.
        momentum: A factor β from 0 to below 1. If it is given, the singular values are those of V ← βV + (1−β)∇L, and
            `momentum` is a setting too.
        nesterov: Whether to take the singular values of βV + (1−β)∇L in the place of V's. It needs a momentum.
        **defaults: Defaults for the function's further parameters, where it has none or you want others.

    Returns:
        An `Algorithm` to pass to `md.simulate` or `md.sweep`. It has the function's name, or "spectral" for a lambda.

    Raises:
        TypeError: If the function does not take these arguments, or a default is not one number.
        ValueError: If the function cannot be traced, or does not act on each singular value by itself.

    Example:
        >>> soft = md.algorithms.spectral(lambda sigma, norm, tau=0.1: sigma / (sigma + tau * norm))
        >>> md.sweep(soft, d=1e9, lam=10, eta=1e-3, tau=[0.01, 0.1], steps=100).a.dims
        ('tau',)
        >>> polar_grad = md.algorithms.spectral(lambda sigma, norm, nuclear_norm: nuclear_norm)
    """
    from .._values import from_text

    own = _settings_of(function, {key: from_text(value) for key, value in defaults.items()})
    momentum = from_text(momentum)
    require_xla()
    with pinned_jax_options():
        _check_function(function, own)
    if momentum is None and nesterov is not None:
        raise BadValue("nesterov does not apply without a momentum")
    if momentum is not None and not (_is_number(momentum) and 0 <= momentum < 1):
        raise BadValue(f"momentum={momentum!r} must be one number from 0 to below 1; sweep it as a keyword")
    return _from_function(function, own, momentum, {} if nesterov is None else {"nesterov": nesterov})


def _from_function(
    function: Callable[..., ArrayLike], own: dict[str, float], momentum: float | None, values: dict[str, object]
) -> Algorithm:
    """Make the class whose settings are the function's parameters, and return its instance with these values.

    Pickles refer to this function by its name.
    """
    fields = {
        key: setting(f"{key} of your function.", -_NO_LIMIT, _NO_LIMIT, default=value) for key, value in own.items()
    }
    if momentum is not None:
        fields |= {"momentum": momentum_setting(float(momentum)), "nesterov": nesterov_option()}

    reads_nuclear_norm = _reads_nuclear_norm(function, own)

    def singular_values(self: Algorithm, sigma: Float[Array, "*values"], norm: Scalar, nuclear: Deferred) -> ArrayLike:
        further = {_NUCLEAR_NORM: nuclear()} if reads_nuclear_norm else {}
        return function(sigma, norm, **further, **{key: getattr(self, key) for key in own})

    def reduce(self: Algorithm) -> tuple[object, ...]:
        """Have pickle make the class again, since it cannot import it."""
        return _from_function, (function, own, momentum, vars(self))

    name = getattr(function, "__name__", "").strip("_")
    members = {
        "name": name if name.isidentifier() and len(name) < 50 else "spectral",
        "_has_momentum": momentum is not None,
        "_is_known_by_trace": True,
        "_singular_values": singular_values,
        "__reduce__": reduce,
    }
    kind = type("spectral", (SpectralRule,), {"__annotations__": dict.fromkeys(fields, float)} | fields | members)
    return kind(**values)


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def _reads_nuclear_norm(function: Callable[..., ArrayLike], settings: Collection[str]) -> bool:
    """Return whether the function asks for the nuclear norm. With a default, that name is the user's own."""
    further = list(inspect.signature(function).parameters.values())[2:]
    return _NUCLEAR_NORM not in settings and any(p.name == _NUCLEAR_NORM and p.default is p.empty for p in further)


def _settings_of(function: Callable[..., ArrayLike], defaults: dict[str, Any]) -> dict[str, float]:
    """Return the function's further parameters that become settings, with their defaults."""
    wanted = "spectral takes a function of the singular values and their norm, as in lambda sigma, norm: sigma / norm"
    try:
        signature = inspect.signature(function)
        norms = {_NUCLEAR_NORM: 0} if _reads_nuclear_norm(function, defaults) else {}
        given = signature.bind(0, 0, **norms, **defaults).arguments
    except (TypeError, ValueError) as error:
        raise BadType(f"{wanted}, but {error}") from None
    further = (p for p in signature.parameters.values() if p.name not in given and p.kind != p.POSITIONAL_ONLY)
    own = {p.name: p.default for p in further if _is_number(p.default)} | defaults
    for key, value in own.items():
        if not _is_number(value):
            raise BadType(f"{key}={value!r} must be one number; to sweep it, give it to sweep as a keyword")
        if hasattr(SpectralRule, key) or key in ("momentum", "nesterov"):
            raise BadValue(f"the function cannot call a parameter {key!r}, which already means something else")
    return {key: float(value) for key, value in own.items()}


def _check_function(function: Callable[..., ArrayLike], own: dict[str, float]) -> None:
    """Refuse a function that cannot be traced, or that lets one singular value depend on another.

    It is tried on all singular values at once, as the full matrix has them, and on each alone, as a reduction has.
    """
    import jax
    import jax.numpy as jnp
    import numpy as np

    @jax.jit
    def together_and_alone(sigma: Float[Array, " n"], norm: Scalar, own: dict[str, Scalar]) -> tuple[Array, Array]:
        if _reads_nuclear_norm(function, own):
            own = own | {_NUCLEAR_NORM: sigma.sum()}
        together = jnp.asarray(function(sigma, norm, **own))
        if together.shape not in (sigma.shape, ()) or jnp.iscomplexobj(together):
            raise BadValue(
                f"the function must give a real number for each singular value, but for shape {sigma.shape} it gives "
                f"{together.dtype} of shape {together.shape}"
            )
        alone = jnp.stack([jnp.asarray(function(x, norm, **own)).reshape(()) for x in sigma])
        return jnp.broadcast_to(together, sigma.shape), alone

    sigma = np.array(_TRIAL_VALUES, "float32")
    moved = {key: 1.7 * value + 0.3 for key, value in own.items()}  # a default of 0 can hide a term
    try:
        trials = np.array([together_and_alone(sigma, np.linalg.norm(sigma), each) for each in (own, moved)], float)
    except BadValue:
        raise
    except Exception as error:
        hint = f". Its settings {list(own)} are traced too" if own else ""
        raise BadValue(
            "the function cannot be traced, on several singular values and on one alone; write it with jax.numpy, "
            f"and jnp.where for a choice{hint}: {cause_of(error)}"
        ) from error
    together, alone = trials[:, 0], trials[:, 1]
    if not np.allclose(together, alone, rtol=1e-4, atol=1e-6, equal_nan=True):
        raise BadValue(
            "the function must act on each singular value by itself, since a reduction holds one for many directions; "
            "of the others it may use only the norm and a parameter nuclear_norm"
        )
    if not np.isfinite(together[0]).any():
        raise BadValue(f"the function gives {together[0].tolist()} for the singular values {list(_TRIAL_VALUES)}")
