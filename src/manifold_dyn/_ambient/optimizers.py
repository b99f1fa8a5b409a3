"""The optimizers of the ambient engine. Each is optax's own, imported on use."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from .._model.cell import Cell, Form
from ..optim import specgd

if TYPE_CHECKING:
    from optax import GradientTransformation


class Optimizer(NamedTuple):
    build: Callable[[Cell, Form], "GradientTransformation"]
    equivariant: bool  # rotating the problem rotates the run, so Q's eigenbasis may stand for any basis
    products: float = 0.0  # the cost of an update, in products of a d×m by an m×m matrix
    takes_eta: bool = True


def _gd(cell: Cell, form: Form) -> "GradientTransformation":
    import optax

    return optax.sgd(cell.eta)


def _specgd(cell: Cell, form: Form) -> "GradientTransformation":
    return specgd(cell.eta, method=form.polar)


def _muon(cell: Cell, form: Form) -> "GradientTransformation":
    import optax.contrib

    return optax.contrib.muon(cell.eta, beta=cell.momentum, ns_steps=form.ns_steps)


def _adam(cell: Cell, form: Form) -> "GradientTransformation":
    import optax

    return optax.adam(cell.eta)


def _signgd(cell: Cell, form: Form) -> "GradientTransformation":
    import optax

    return optax.sign_sgd(cell.eta)


OPTIMIZERS = {
    "gd": Optimizer(_gd, equivariant=True),
    "specgd": Optimizer(_specgd, equivariant=True, products=25),
    "muon": Optimizer(_muon, equivariant=True, products=15),
    "adam": Optimizer(_adam, equivariant=False),
    "signgd": Optimizer(_signgd, equivariant=False),
}
