"""GD, SpecGD and Muon on the common form. Each serves every reduction."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._model.cell import Cell, Form, Number
from .system import System, Weights

Gradient = Callable[[Number], Weights]  # a factor -> the gradient times that factor

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)  # as in optax.contrib.muon
_MUON_EPS = 1e-8


class Update(NamedTuple):
    """What a rule is given. `weights` have already decayed, and `rate` is η in their units."""

    system: System
    weights: Weights
    gradient: Gradient
    memory: Any
    rate: Number
    cell: Cell
    form: Form


class Rule(NamedTuple):
    apply: Callable[[Update], tuple[Weights, Any]]
    fresh_memory: Callable[[Weights], Any] = lambda weights: ()
    on_lattice: bool = False  # roots move by exactly η, so they are best held in units of η
    work: float = 1.0  # on a root, relative to GD
    products: float = 0.0  # on a block, in matrix products


def _gd(update: Update) -> tuple[Weights, Any]:
    return jax.tree.map(jnp.subtract, update.weights, update.gradient(update.rate)), ()


def _specgd(update: Update) -> tuple[Weights, Any]:
    # Only directions matter, and a quarter cancels the gradient's factor 4 at compile time.
    parts = update.system.each(update.weights, update.gradient(0.25))
    return tuple(part.descend_polar(w, g, update.rate, update.form.polar) for part, w, g in parts), ()


class Momentum(NamedTuple):
    average: Weights
    faded: Number  # momentum ** steps, for the bias correction


def _muon(update: Update) -> tuple[Weights, Momentum]:
    """Nesterov momentum with bias correction, then Newton–Schulz after a Frobenius normalisation."""
    system, beta, gradient = update.system, update.cell.momentum, update.gradient(1.0)
    faded = update.memory.faded * beta
    average = jax.tree.map(lambda old, g: beta * old + (1 - beta) * g, update.memory.average, gradient)
    ahead, now = beta / (1 - faded * beta), (1 - beta) / (1 - faded)
    direction = jax.tree.map(lambda mean, g: ahead * mean + now * g, average, gradient)
    norm = jnp.sqrt(system.squares(direction)) + _MUON_EPS
    rate = update.rate * jnp.sqrt(jnp.maximum(1, update.cell.m / update.cell.d))
    linear, cubic, quintic = _NEWTON_SCHULZ
    weights = []
    for part, w, x in system.each(update.weights, direction):
        x = x / norm
        for _ in range(update.form.ns_steps):
            x = linear * x + part.gram_times(x, cubic * x + quintic * part.gram_times(x, x))
        weights.append(w - rate * x)
    # XLA flushes subnormal numbers, so `faded` reaches 0 and a cycle can still be recognised.
    return tuple(weights), Momentum(average, faded)


def _no_momentum(weights: Weights) -> Momentum:
    return Momentum(jax.tree.map(jnp.zeros_like, weights), jnp.ones((), weights[0].dtype))


RULES = {
    "gd": Rule(_gd),
    "specgd": Rule(_specgd, on_lattice=True, products=25),
    "muon": Rule(_muon, _no_momentum, work=20, products=20),
}
