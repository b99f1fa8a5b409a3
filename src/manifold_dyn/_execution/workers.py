"""Sends a sweep to the workers of a `concurrent.futures.Executor`, and answers there. `remote.py` is the caller's side.

Each task carries the whole `SweepSpec`, pickled with the user's functions, so any worker can take any chunk. A worker
plans it once for its own devices, and keeps that plan for later tasks. Nothing but the chunk's arrays comes back.
"""

import os
import pickle
import socket
import sys
import sysconfig
import threading
import uuid
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import cloudpickle
import jax
import numpy as np
from jaxtyping import Bool

from .._config.experiment import SweepSpec
from .._errors import BadValue, cause_of
from .._version import __version__
from .digest import UNKNOWN
from .grid import Region
from .job import Arrays
from .plan import Plan
from .runner import progress_bar

_PLANS_KEPT = 2  # by a worker, so that two sweeps can share it
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))

_one_at_a_time = threading.Lock()  # a chunk is planned to fill the worker's cores and memory by itself
_pickling = threading.Lock()  # cloudpickle's list of the modules to pickle by value is global


class Worker(NamedTuple):
    """A worker's description of itself, and of its plan for one sweep."""

    name: str
    platform: str
    device_kind: str
    devices: int
    threads: int
    memory: int
    libraries: str  # the versions on which its values depend
    reductions: tuple[str, ...]  # of each job
    code: tuple[str, ...]  # the digests of the user's functions


class Reply(NamedTuple):
    """What a worker returns for one task."""

    worker: Worker
    arrays: Arrays
    backends: set[str]


class MissingModule(BadValue):
    """A worker cannot import a module that holds some of the user's code."""

    module: str


@dataclass(frozen=True)
class PickledSweep:
    """A `SweepSpec` as the bytes that each task carries."""

    token: str  # new for each call, so that a worker never reuses the plan of an earlier one
    content: bytes

    @classmethod
    def of(cls, sweep: SweepSpec, by_value: Iterable[str] = ()) -> "PickledSweep":
        """Pickle a sweep. Code from `__main__` and from the modules `by_value` is included, and other code is named."""
        with _pickling, ExitStack() as stack:
            for name in set(by_value) - cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
            try:
                return cls(uuid.uuid4().hex, cloudpickle.dumps(replace(sweep)))  # the copy has nothing cached
            except Exception as error:
                raise BadValue(
                    f"your optimizer, rule, schedule or observer cannot be sent to the workers: {cause_of(error)}"
                ) from error

    def task(self, region: Region | None = None, wanted: Bool[np.ndarray, "*region"] | None = None) -> "_Task":
        """Return the task that computes the wanted cells of a region. Without a region, a worker only plans."""
        return _Task(partial(_entry_point(), __version__, pickle.dumps((self, region, wanted))))


class _Task:
    """A function without arguments that any executor can send by value to a process that may lack this package."""

    def __init__(self, function: Callable[[], Reply | str]) -> None:
        self._function = function

    def __call__(self) -> Reply | str:
        return self._function()

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        return pickle.loads, (cloudpickle.dumps(self._function),)


def _entry_point() -> Callable[[str, bytes], Reply | str]:
    """Return the function with which each task begins. It returns the reason if the worker cannot take the task.

    cloudpickle sends a nested function by value. So it runs under any release, and may use no global name of this
    module, not even `_own_name`.
    """

    def manifold_dyn_chunk(version: str, request: bytes) -> "Reply | str":
        import os
        import socket
        from importlib import import_module

        worker = f"the worker on {socket.gethostname()} (process {os.getpid()})"
        try:
            found = import_module("manifold_dyn").__version__
        except ImportError as error:
            return f"{worker} cannot import manifold-dyn ({error}); install version {version} there"
        if found != version:
            return f"{worker} has manifold-dyn {found}, but this is {version}; install the same version on both"
        return import_module("manifold_dyn._execution.workers").answer(request)

    return manifold_dyn_chunk


def is_users_module(module: str) -> bool:
    """Return whether a module is a Python file of the user's own, and no part of an installed library."""
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return file.endswith(".py") and not file.startswith(_LIBRARY_FOLDERS)


def answer(request: bytes) -> Reply:
    """Carry out one task, on a worker."""
    pickled, region, wanted = pickle.loads(request)
    with _one_at_a_time:
        plan = _plan_of(pickled)
        arrays: Arrays = {}
        if region is not None:
            with plan.runner(progress_bar(0, shown=False), None if wanted is None else lambda *_: wanted) as runner:
                arrays = runner.start(region).result()
        return Reply(describe(plan), arrays, plan.backends_in_use)


def describe(plan: Plan) -> Worker:
    """Describe this process and its plan."""
    machine = plan.machine
    return Worker(
        name=_own_name(),
        platform=machine.platform,
        device_kind=machine.kind,
        devices=len(machine.devices),
        threads=machine.workers,
        memory=machine.memory,
        libraries=f"JAX {jax.__version__} and NumPy {np.__version__}",
        reductions=tuple(str(route.notes["reduction"]) for route in plan.routes),
        code=_digests_of_code(plan),
    )


def _digests_of_code(plan: Plan) -> tuple[str, ...]:
    """Return the digests of the user's optimizers, rules, schedules and observers, as far as they have any."""
    observers = (observer for route in plan.routes for observer in getattr(route.program, "observers", ()))
    identities = [
        *(route.recursion.identity for route in plan.routes),
        *plan.schedule_identities.values(),
        *(observer.identity for observer in observers),
    ]
    return tuple(text for text in identities if isinstance(text, str) and not text.startswith(UNKNOWN))


def _own_name() -> str:
    return f"the worker on {socket.gethostname()} (process {os.getpid()})"


@lru_cache(maxsize=_PLANS_KEPT)
def _plan_of(pickled: PickledSweep) -> Plan:
    try:
        sweep = pickle.loads(pickled.content)
    except ModuleNotFoundError as error:
        missing = MissingModule(f"{_own_name()} cannot import {error.name!r}, which your code needs; install it there")
        missing.module = str(error.name)
        raise missing from None
    except (AttributeError, ImportError) as error:
        advice = "give it your current files and libraries, and start it again"
        raise BadValue(f"{_own_name()} cannot load your code: {cause_of(error)}; {advice}") from None
    return Plan(sweep)
