"""Pure functions on JAX arrays, for use inside your own `jit`, `vmap` and `grad`.

They compute in JAX's default float type, so use `jax.enable_x64()` for float64. Their numbers may be
traced, so they are not validated. Each is for one cell of the spiked model with a Stiefel start.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ._integrate.lanes import Lanes
from ._integrate.program import Program
from ._integrate.stepper import State
from ._model import objective
from ._model.cell import Cell, Form, Shared
from ._model.frame import CANONICAL
from ._model.geometry import Geometry, Spiked
from ._model.observables import Observables, observe_matrix
from ._reduced.diagonal import ThreeCoordinates
from ._reduced.dynamics import Reduced
from ._reduced.rules import RULES
from ._reduced.spectral_flow import SpectralFlow

__all__ = ["Observables", "gd", "gf", "gradient", "loss", "muon", "specgd", "specgf"]


def gd(
    d: ArrayLike, lam: ArrayLike, eta: ArrayLike, steps: int, rho0: ArrayLike = 0.01, *, history: bool = False
) -> Observables:
    """x ← x(1 − ηg)² on (a, b, c). With `history`, each field has steps + 1 entries. NaN once diverged."""
    return _recursion("gd", Form(), _cell(d=d, lam=lam, eta=eta, rho0=rho0), _static(steps), history)


def specgd(
    d: ArrayLike, lam: ArrayLike, eta: ArrayLike, steps: int, rho0: ArrayLike = 0.01, *, history: bool = False
) -> Observables:
    """s ← |s − η sign(g s)| on the roots of (a, b, c); otherwise as `gd`."""
    return _recursion("specgd", Form(), _cell(d=d, lam=lam, eta=eta, rho0=rho0), _static(steps), history)


def muon(
    d: ArrayLike,
    lam: ArrayLike,
    eta: ArrayLike,
    steps: int,
    rho0: ArrayLike = 0.01,
    *,
    momentum: ArrayLike = 0.95,
    ns_steps: int = 5,
    history: bool = False,
) -> Observables:
    """`optax.contrib.muon` at m = d on the roots of (a, b, c); otherwise as `gd`."""
    cell = _cell(d=d, m=d, lam=lam, eta=eta, rho0=rho0, momentum=momentum)
    return _recursion("muon", Form(ns_steps=ns_steps), cell, _static(steps), history)


def gf(
    d: ArrayLike,
    lam: ArrayLike,
    times: ArrayLike,
    rho0: ArrayLike = 0.01,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int = 4096,
) -> Observables:
    """ẋ = −2gx on (a, b, c), at sorted `times`. NaN from where the solver needed over `max_steps`."""
    from ._integrate.ode import OdeSolve
    from ._reduced.gradient_flow import RootFlow

    flow = RootFlow(ThreeCoordinates(Form()))
    default = flow.tolerances[jnp.result_type(float).name]
    program = OdeSolve(flow, rtol or default[0], atol or default[1], max_steps)
    return _flow(program, _cell(d=d, lam=lam, rho0=rho0), jnp.asarray(times, float))


def specgf(d: ArrayLike, lam: ArrayLike, times: ArrayLike, rho0: ArrayLike = 0.01) -> Observables:
    """The exact limit of SpecGD as η → 0, at sorted `times`."""
    cell = _cell(d=d, lam=lam, rho0=rho0)
    return _specgf(jnp.stack([cell.d, cell.lam, cell.rho0]), jnp.asarray(times, float))


def loss(
    w: Float[Array, "d m"],
    teacher: Float[Array, " d"],
    spike: Float[Array, " d"],
    lam: ArrayLike,
    noise: ArrayLike = 0.0,
) -> Float[Array, ""]:
    """The population loss of W, for Q = I + lam·spike·spikeᵀ with a unit `spike`."""
    with jax.default_matmul_precision("highest"):
        return observe_matrix(_geometry(teacher, spike, lam), jnp.asarray(w), Cell(d=len(w), noise=noise)).loss


def gradient(
    w: Float[Array, "d m"], teacher: Float[Array, " d"], spike: Float[Array, " d"], lam: ArrayLike
) -> Float[Array, "d m"]:
    """The gradient of `loss` in W, in closed form."""
    with jax.default_matmul_precision("highest"):
        return objective.population_gradient(_geometry(teacher, spike, lam), jnp.asarray(w))


def _geometry(teacher: Float[Array, " d"], spike: Float[Array, " d"], lam: Any) -> Geometry:
    return Geometry(Spiked(lam, jnp.asarray(spike)), jnp.asarray(teacher)[:, None], CANONICAL)


def _cell(**numbers: ArrayLike) -> Cell:
    for name, value in numbers.items():
        if jnp.ndim(value):
            raise ValueError(f"{name} has shape {jnp.shape(value)}; a kernel takes scalars, and jax.vmap maps it")
    return Cell(**{name: jnp.asarray(value, float) for name, value in numbers.items()})


def _static(steps: Any) -> int:
    if isinstance(steps, jax.core.Tracer) or steps != int(steps) or steps < 0:
        raise ValueError(f"steps={steps!r} must be a Python integer, 0 or more; under jit, make it static")
    return int(steps)


@partial(jax.jit, static_argnums=(0, 1, 3, 4))
def _recursion(rule: str, form: Form, cell: Cell, steps: int, history: bool) -> Observables:
    """A scan of fixed length, since the sweeps' loop, which can stop early, has no reverse mode."""
    dynamics = Reduced(RULES[rule], ThreeCoordinates(form))
    problem = dynamics.prepare(cell, Shared())
    limit = dynamics.mass_limit(problem)

    def blanked(state: State) -> State:
        """Nothing is computed from a diverged state: it would send NaN into a gradient summed over cells."""
        return jax.tree.map(lambda x: jnp.where(state.mass <= limit, x, 0.5), state)

    def observe(state: State) -> Observables:
        values = dynamics.observe(problem, blanked(state))
        return Observables(*(jnp.where(state.mass <= limit, x, jnp.nan) for x in values))

    def step(state: State, _: None) -> tuple[State, Observables | None]:
        after = dynamics.step(problem, blanked(state), None)
        after = after._replace(mass=jnp.where(state.mass <= limit, after.mass, jnp.nan))
        return after, observe(state) if history else None

    state, past = lax.scan(step, dynamics.start(problem, Shared(), None), length=steps)
    return jax.tree.map(jnp.append, past, observe(state)) if history else observe(state)


@partial(jax.jit, static_argnums=0)
def _flow(program: Program, cell: Cell, times: Float[Array, "*times"]) -> Observables:
    values = program.advance(cell, Shared(), jnp.asarray(True), jnp.append(0.0, times), Lanes())[1]
    return Observables(*(values[name].reshape(times.shape) for name in Observables._fields))


def _solve_specgf(numbers: Float[Array, " 3"], times: Float[Array, "*times"]) -> Observables:
    return _flow(SpectralFlow(ThreeCoordinates(Form())), Cell(numbers[0], numbers[1], rho0=numbers[2]), times)


_specgf = jax.custom_jvp(_solve_specgf)


@_specgf.defjvp
def _specgf_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Observables, Observables]:
    """The loop over events has no reverse mode, so its small Jacobian is taken forwards and then applied."""
    numbers, times = primals
    values, rates = jax.jvp(partial(_solve_specgf, numbers), (times,), (jnp.ones_like(times),))
    slopes = jax.jacfwd(_solve_specgf)(numbers, times)
    return values, jax.tree.map(lambda slope, rate: (slope * tangents[0]).sum(-1) + rate * tangents[1], slopes, rates)
