"""How gradient descent and spectral gradient descent learn phase retrieval from anisotropic data.

The names in `__all__`, here and in the five public modules, are the supported interface. Importing
the package changes no JAX setting, and imports JAX only when one of these names is first used.
"""

import typing as _typing
from importlib import import_module as _import_module

from . import _process  # noqa: F401  (from here on it notices a fork)
from ._compat import tables_0_1 as _tables_0_1
from ._version import __version__

_tables_0_1.install_old_imports()

if _typing.TYPE_CHECKING:
    from . import algorithms, kernels, mnist, optim, plot
    from ._api.best import best
    from ._api.combine import combine
    from ._api.diagnostics import crosscheck, doctor
    from ._api.explore import explore
    from ._api.results import load, save, settings_of, status
    from ._api.run import simulate, weights
    from ._api.sweep import estimate, join_hosts, sweep
    from ._api.verify import verify

__all__ = [
    "__version__",
    "algorithms",
    "best",
    "combine",
    "crosscheck",
    "doctor",
    "estimate",
    "explore",
    "join_hosts",
    "kernels",
    "load",
    "mnist",
    "optim",
    "plot",
    "save",
    "settings_of",
    "simulate",
    "status",
    "sweep",
    "verify",
    "weights",
]

_MODULES = ("algorithms", "kernels", "mnist", "optim", "plot")
# The module in `_api` that defines each function.
_HOMES = {
    "best": "best",
    "combine": "combine",
    "crosscheck": "diagnostics",
    "doctor": "diagnostics",
    "estimate": "sweep",
    "explore": "explore",
    "join_hosts": "sweep",
    "load": "results",
    "save": "results",
    "settings_of": "results",
    "simulate": "run",
    "status": "results",
    "sweep": "sweep",
    "verify": "verify",
    "weights": "run",
}


def _find(name: str) -> object:
    """Import a public name when it is first used."""
    if name in _MODULES:
        return _import_module(f".{name}", __name__)
    if name in _HOMES:
        return getattr(_import_module(f"._api.{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}; it has {', '.join(__all__)}")


if not _typing.TYPE_CHECKING:  # a type checker would take it to mean that every name exists
    __getattr__ = _find


def __dir__() -> list[str]:
    return list(__all__)
