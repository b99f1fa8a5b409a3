"""Defines Muon in three variants: as optax has it, as PyTorch has it, and with the coefficients of Polar Express.

They differ only in the defaults of their options and in how they normalise the momentum. The optax form is optax's own
wherever that can express the variant, and is otherwise chained from `optim._transforms`. Light to import.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple

from .._fields import option
from .._traits import Traits
from ._algorithm import Algorithm, scaled, setting
from ._gd import Momentum, momentum_setting, nesterov_option

if TYPE_CHECKING:
    from jaxtyping import Array, Int
    from optax import GradientTransformation, OptState, ScalarOrSchedule

    from .._engines.reduced.system import Weights
    from .._engines.reduced.update import Update
    from .._model.parameters import Matrix, Scalar, ScalarLike

_Triple = tuple[float, ...]  # the a, b and c of one Newton–Schulz round

_RMS = 0.2  # the root mean square of an update of AdamW, which the scale "rms" matches
_SAFETY = 1.01  # Polar Express's margin against rounding
# Amsel, Persson, Musco and Gower, "The Polar Express", Algorithm 1.
_POLAR_EXPRESS = (
    (8.28721201814563, -23.595886519098837, 17.300387312530933),
    (4.107059111542203, -2.9478499167379106, 0.5448431082926601),
    (3.9486908534822946, -2.908902115962949, 0.5518191394370137),
    (3.3184196573706015, -2.488488024314874, 0.51004894012372),
    (2.300652019954817, -1.6689039845747493, 0.4188073119525673),
    (1.891301407787398, -1.2679958271945868, 0.37680408948524835),
    (1.8750014808534479, -1.2500016453999487, 0.3750001645474248),
)
_TABLES: dict[str, tuple[_Triple, ...]] = {
    "jordan": ((3.4445, -4.7750, 2.0315),),
    "polar-express": (
        *((a / _SAFETY, b / _SAFETY**3, c / _SAFETY**5) for a, b, c in _POLAR_EXPRESS),
        (1.875, -1.25, 0.375),
    ),
}


class _Divisor(NamedTuple):
    """What a variant divides its momentum by, given the Frobenius norm: max(factor·norm + added, least)."""

    factor: float = 1.0
    added: float = 0.0
    least: float = 0.0

    def of(self, norm: Scalar) -> Scalar:
        import jax.numpy as jnp

        divisor = self.factor * norm + self.added
        return jnp.maximum(divisor, self.least) if self.least else divisor


class _Options(NamedTuple):
    """A Muon's options, with the defaults of its variant filled in."""

    nesterov: bool
    bias_correction: bool
    rounds: tuple[_Triple, ...]  # one triple for each of `ns_steps`
    shape_scale: str


class Muon(Algorithm):
    """Muon, as `optax.contrib.muon`: W ← W − η √max(1, m/d) NS(N / (‖N‖_F + 1e-8)). Its name is "muon".

    With G the gradient, V ← βV + (1−β)G, and N = βV + (1−β)G is Nesterov's momentum, with Adam's bias correction.
    NS is `ns_steps` Newton–Schulz rounds X ← aX + b(XXᵀ)X + c(XXᵀ)²X, which bring the singular values near 1.

    Args:
        momentum: The factor β, from 0 to 0.999999.
        ns_steps: The number of Newton–Schulz rounds, from 0 to 30.
        nesterov: Whether N is Nesterov's momentum; if not, it is V. None means True.
        bias_correction: Whether to correct the momentum for its start at 0. None means True.
        coefficients: The triples (a, b, c). They are "jordan", which is (3.4445, −4.7750, 2.0315) in every round;
            "polar-express"; one triple; or up to 30, one for each round, of which the last repeats. None means
            "jordan".
        shape_scale: The factor of the step: "width" for √max(1, m/d), "rms" for 0.2·√max(d, m), or "none" for 1.
            None means "width".

    Example:
        >>> variants = {"usual": md.algorithms.Muon(), "short memory": md.algorithms.Muon(momentum=0.5)}
        >>> grid = md.sweep(variants, d=1e6, lam=10, eta=1e-2, steps=100)
        >>> grid.algorithm.values.tolist()
        ['usual', 'short memory']
    """

    name = "muon"
    equivariant = True
    _title = "Muon"
    _divisor: ClassVar[_Divisor] = _Divisor(added=1e-8)
    _option_defaults = {"nesterov": True, "bias_correction": True, "coefficients": "jordan", "shape_scale": "width"}

    momentum: float = momentum_setting()
    ns_steps: int = setting("A Muon's Newton–Schulz steps.", 0, 30, default=5, whole=True)
    nesterov: bool | None = nesterov_option()
    bias_correction: bool | None = option(
        "Correct a Muon's momentum for its start at 0, as Adam does. [default: only for muon]", (True, False)
    )
    coefficients: str | Sequence[float] | Sequence[Sequence[float]] | None = option(
        "A Muon's table, or your own as a,b,c;a,b,c with a triple for each round. [default: by algorithm]",
        tuple(_TABLES),
        columns=3,
    )
    shape_scale: str | None = option(
        "A Muon's step is times √max(1, m/d), 0.2·√max(d, m), or 1. [default: width]", ("width", "rms", "none")
    )

    def optimizer(self, eta: ScalarOrSchedule) -> GradientTransformation:
        import optax.contrib

        from ..optim._transforms import orthogonalise, scale_by_momentum

        options = self._resolved_options()
        # optax's Muon has one divisor, and always corrects the bias.
        if self._divisor != Muon._divisor or not options.bias_correction:
            return optax.chain(
                scale_by_momentum(self.momentum, options.nesterov, options.bias_correction),
                orthogonalise(self._divisor.of, options.rounds, partial(_shape_factor, options.shape_scale)),
                optax.scale_by_learning_rate(eta),
            )
        # optax takes a table, or one triple for all rounds, which it needs even if there are none.
        rounds = options.rounds or _TABLES["jordan"]
        coefficients = rounds if len(set(rounds)) > 1 else rounds[0]
        shared = {"ns_steps": self.ns_steps, "beta": self.momentum, "nesterov": options.nesterov}
        if options.shape_scale == "none":
            return optax.chain(optax.contrib.scale_by_muon(coefficients, **shared), optax.scale_by_learning_rate(eta))
        rms = _RMS if options.shape_scale == "rms" else None
        return optax.contrib.muon(eta, coefficients, **shared, consistent_rms=rms)

    def fresh_memory(self, weights: Weights) -> Momentum:
        return Momentum.fresh(weights, self._resolved_options().bias_correction)

    def rule(self, update: Update, memory: Momentum) -> tuple[Weights, Momentum]:
        options = self._resolved_options()
        direction, memory = memory.advanced(update.gradient(1 - self.momentum), self.momentum, 1.0, options.nesterov)
        x = scaled(1 / self._divisor.of(update.norm(direction)), direction)
        for triple in options.rounds:
            x = update._system.quintic(x, *triple)
        return scaled(update.eta * _shape_factor(options.shape_scale, *update.shape), x), memory

    def lift_memory(
        self, memory: Momentum, lift: Callable[[Weights], Matrix], count: Int[Array, ""], fresh: OptState
    ) -> OptState:
        from jax import tree
        from optax.contrib import MuonState

        from ..optim._transforms import MomentumState

        def is_momentum(node: object) -> bool:
            return isinstance(node, MuonState | MomentumState)

        def filled(node: OptState) -> OptState:
            return node._replace(mu=lift(memory.average), count=count) if is_momentum(node) else node

        return tree.map(filled, fresh, is_leaf=is_momentum)

    def _resolved_options(self) -> _Options:
        coefficients = self._option("coefficients")
        table = _TABLES[coefficients] if isinstance(coefficients, str) else coefficients
        return _Options(
            rounds=tuple(table[min(index, len(table) - 1)] for index in range(self.ns_steps)),
            bias_correction=self._option("bias_correction"),
            nesterov=self._option("nesterov"),
            shape_scale=self._option("shape_scale"),
        )

    def _traits(self) -> Traits:
        return Traits(work=20, memory=1, reduced_products=20, ambient_products=15)


class MuonTorch(Muon):
    """Muon as `torch.optim.Muon` on Wᵀ, without its bfloat16 and its default weight decay. Its name is "muon-torch".

    Unlike `Muon` it has no bias correction, and divides the momentum N by max(‖N‖_F, 1e-7).

    Args:
        momentum: The factor β, from 0 to 0.999999.
        ns_steps: The number of Newton–Schulz rounds, from 0 to 30.
        nesterov: Whether to use Nesterov's momentum. None means True.
        bias_correction: Whether to correct the momentum for its start at 0. None means False.
        coefficients: The triples of the rounds, as in `Muon`. None means "jordan".
        shape_scale: The factor of the step, as in `Muon`. None means "width"; "rms" is PyTorch's "match_rms_adamw".

    Example:
        >>> muon = md.algorithms.MuonTorch(shape_scale="rms")
        >>> md.sweep(muon, d=300, lam=10, eta=1e-3, steps=100, momentum=[0.9, 0.95]).loss.dims
        ('momentum',)
    """

    name = "muon-torch"
    _title = "Muon (PyTorch)"
    _divisor = _Divisor(least=1e-7)
    _option_defaults = {**Muon._option_defaults, "bias_correction": False}


class PolarExpress(MuonTorch):
    """`MuonTorch` with the triples of Polar Express, on N / (1.01‖N‖_F + 1e-7). Its name is "polar-express".

    Each round has a triple of its own, with which the singular values converge to 1. Muon's only come near it.

    Args:
        momentum: The factor β, from 0 to 0.999999.
        ns_steps: The number of Newton–Schulz rounds, from 0 to 30. From the eighth on, all have the same triple.
        nesterov: Whether to use Nesterov's momentum. None means True.
        bias_correction: Whether to correct the momentum for its start at 0. None means False.
        coefficients: The triples of the rounds, as in `Muon`. None means "polar-express".
        shape_scale: The factor of the step, as in `Muon`. None means "width".

    Example:
        >>> import jax.numpy as jnp
        >>> optimizer = md.algorithms.PolarExpress(ns_steps=8).optimizer(1.0)
        >>> gradient = jnp.diag(jnp.array([10.0, 0.1]))
        >>> updates, state = optimizer.update(gradient, optimizer.init(gradient))
        >>> [round(entry, 3) for entry in updates.diagonal().tolist()]
        [-1.0, -1.0]

    References:
        Amsel, Persson, Musco and Gower, "The Polar Express", Algorithm 1.
    """

    name = "polar-express"
    _title = "Polar Express"
    _divisor = _Divisor(_SAFETY, 1e-7)
    _option_defaults = {**MuonTorch._option_defaults, "coefficients": "polar-express"}


def _shape_factor(shape_scale: str, d: ScalarLike, m: ScalarLike) -> ScalarLike:
    """Return the factor of the step on a d×m matrix."""
    import jax.numpy as jnp

    if shape_scale == "rms":
        return _RMS * jnp.sqrt(jnp.maximum(d, m))
    if shape_scale == "width":
        return jnp.sqrt(jnp.maximum(1, m / d))
    return 1.0
