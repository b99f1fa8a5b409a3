"""Picks the fastest backend that can compile a program, for `_execution/job.py`. XLA can compile them all.

XLA takes over in silence where a fast backend has a known limit, and with a warning where one fails.
"""

import logging
import platform
import sys
import warnings
from collections.abc import Sequence
from functools import lru_cache
from importlib import import_module

import jax
from jaxtyping import PyTree

from .._errors import cause_of
from .._integrate.loop import Stepper
from .._integrate.program import Program
from .base import Backend, KernelSpec, Unsupported
from .self_check import compare_with_xla
from .xla import Xla

# The module and the class of each fast backend, by its name in messages.
# They are imported on use, as each rests on parts of JAX that may go.
_FAST_BACKENDS = {
    "native": (".native.backend", "Native"),
    "Mosaic GPU": (".pallas.mosaic_gpu", "MosaicGpu"),
    "Triton": (".pallas.triton", "Triton"),
    "Pallas TPU": (".pallas.mosaic_tpu", "MosaicTpu"),
}
_FIRST_JAX_FOR_MOSAIC_GPU = (0, 12)

_log = logging.getLogger("manifold_dyn")
_warned_of: set[tuple[str, type[Exception]]] = set()


@lru_cache(maxsize=64)
def backend_for(spec: KernelSpec) -> Backend:
    """Return the backend of a program, with the code that it has compiled so far. Call this within `numerics`."""
    name = fast_backend(spec.program, spec.platform)
    if name is None:
        return Xla(spec)
    module, class_name = _FAST_BACKENDS[name]
    try:
        backend = getattr(import_module(module, __package__), class_name)(spec, spec.program)
        if _needs_a_check(name, spec):
            compare_with_xla(backend, spec)
    except Unsupported as limit:
        _log.info("XLA takes the place of the %s kernel, which has no support for: %s", name, limit)
        return Xla(spec)
    except Exception as error:
        fallback = Xla(spec)  # first, since what stops XLA too is no fault of the kernel
        _warn_once(name, spec, error)
        return fallback
    return backend


def of_one_kind(backends: list[Backend], specs: Sequence[KernelSpec]) -> list[Backend]:
    """Return the backends of programs that share a carry, or XLA's if they differ, as each kind has its own layout."""
    return backends if len(set(map(type, backends))) == 1 else [_xla_for(spec) for spec in specs]


@lru_cache(maxsize=64)
def _xla_for(spec: KernelSpec) -> Backend:
    return Xla(spec)


def fast_backend(program: Program[PyTree], device_platform: str) -> str | None:
    """Return the name of the fast backend for this kind of program on this platform, if there is one."""
    capabilities = program.capabilities
    if not isinstance(program, Stepper) or not capabilities.is_elementwise:
        return None
    if device_platform != "cpu" and capabilities.has_long_step:
        return None
    by_platform = {
        "cpu": "native",
        "gpu": "Mosaic GPU" if jax.__version_info__ >= _FIRST_JAX_FOR_MOSAIC_GPU else "Triton",
        "tpu": "Pallas TPU",
    }
    return by_platform.get(device_platform)


def _needs_a_check(name: str, spec: KernelSpec) -> bool:
    """Return whether the kernel is about to run on a kind of device on which the project's tests have not."""
    if spec.devices[0].client.runtime_type == "compile_only_runtime":  # an absent device, described to the compiler
        return False
    return (name, sys.platform, platform.machine()) != ("native", "linux", "x86_64")


def _warn_once(name: str, spec: KernelSpec, error: Exception) -> None:
    _log.info("the %s kernel failed", name, exc_info=error)
    if (name, type(error)) in _warned_of:
        return
    warnings.warn(
        f"the {name} kernel failed on {spec.devices[0].device_kind} with JAX {jax.__version__} ({cause_of(error)}), so "
        "XLA takes its place, which is slower. Please report this, with the output of: manifold-dyn doctor --json",
        RuntimeWarning,
        stacklevel=2,
    )
    _warned_of.add((name, type(error)))
