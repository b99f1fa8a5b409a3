"""How gradient descent and spectral gradient descent learn phase retrieval from anisotropic data.

The names in `__all__`, here and in the four public modules, are the supported interface. Importing
the package changes no JAX setting, and imports JAX only when one of these names is first used.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._version import __version__

if _TYPE_CHECKING:
    from . import kernels, mnist, optim, plot
    from ._api.crosscheck import crosscheck
    from ._api.doctor import doctor
    from ._api.estimate import estimate
    from ._api.results import settings_of
    from ._api.simulate import simulate
    from ._api.storage import load, save, status
    from ._api.sweep import sweep
    from ._api.verify import verify

__all__ = [
    "__version__",
    "crosscheck",
    "doctor",
    "estimate",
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
]

_MODULES = ("kernels", "mnist", "optim", "plot")
_HOMES = {"settings_of": "results", "load": "storage", "save": "storage", "status": "storage"}


def __getattr__(name: str) -> object:
    if name in _MODULES:
        return _import_module(f".{name}", __name__)
    if name in __all__:
        return getattr(_import_module(f"._api.{_HOMES.get(name, name)}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}; it has {', '.join(__all__)}")


def __dir__() -> list[str]:
    return list(__all__)
