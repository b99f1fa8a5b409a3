"""How gradient descent and spectral gradient descent learn phase retrieval from anisotropic data.

The names in `__all__`, here and in the five public modules, are the supported interface. Importing
the package changes no JAX setting, and imports JAX only when one of these names is first used.
"""

import typing as _typing
from importlib import import_module as _import_module

from . import _process  # noqa: F401  (from here on it notices a fork)
from ._version import __version__

if _typing.TYPE_CHECKING:
    from . import algorithms, kernels, mnist, optim, plot
    from ._api.best import best
    from ._api.combine import combine
    from ._api.crosscheck import crosscheck
    from ._api.doctor import doctor
    from ._api.estimate import estimate
    from ._api.join_hosts import join_hosts
    from ._api.simulate import simulate
    from ._api.storage import load, save, status
    from ._api.sweep import sweep
    from ._api.verify import verify
    from ._api.weights import weights
    from ._results.claims import settings_of

__all__ = [
    "__version__",
    "algorithms",
    "best",
    "combine",
    "crosscheck",
    "doctor",
    "estimate",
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
_HOMES = {"settings_of": "_results.claims"} | dict.fromkeys(("load", "save", "status"), "_api.storage")


def _find(name: str) -> object:
    if name in _MODULES:
        return _import_module(f".{name}", __name__)
    if name in __all__:
        return getattr(_import_module("." + _HOMES.get(name, f"_api.{name}"), __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}; it has {', '.join(__all__)}")


if not _typing.TYPE_CHECKING:  # a type checker would take it to mean that every name exists
    __getattr__ = _find


def __dir__() -> list[str]:
    return list(__all__)
