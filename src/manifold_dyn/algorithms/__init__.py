"""Provides the optimizers as values that `md.simulate` and `md.sweep` take, and two ways to make your own.

A value can fix an optimizer's settings, as `Muon(momentum=0.5)` does. `spectral` makes an optimizer from a function of
the singular values, and a subclass of `Algorithm` can be any other.

Each optimizer is written twice. Its optax form trains the full d×m matrix, and its reduced rule takes the same step on
the few numbers that stand for that matrix in an exact reduction. The two share no equations, or `md.crosscheck` would
prove nothing. All import JAX only on use, since `--help` reads their settings.
"""

from .._engines.reduced.update import Update
from .._engines.view import View
from ._algorithm import Algorithm, setting
from ._gd import GD, MomentumGD
from ._muon import Muon, MuonTorch, PolarExpress
from ._optax import Adam, SignGD
from ._specgd import Shampoo, SpecGD
from ._spectral import SpectralPower, spectral

__all__ = [
    "GD",
    "Adam",
    "Algorithm",
    "MomentumGD",
    "Muon",
    "MuonTorch",
    "PolarExpress",
    "Shampoo",
    "SignGD",
    "SpecGD",
    "SpectralPower",
    "Update",
    "View",
    "setting",
    "spectral",
]
