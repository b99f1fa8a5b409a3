"""This module holds the helpers that several test modules share and that need the package itself.

`oracles` has those that do not.
"""

import os
import platform
import subprocess

import jax
import optax
import pytest
from oracles import ROOT

from manifold_dyn._config.parse import parse_sweep
from manifold_dyn._execution import devices
from manifold_dyn._execution.plan import Plan
from manifold_dyn._files.spectrum import read_entries
from manifold_dyn.algorithms import Algorithm, setting

needs_native = pytest.mark.skipif(
    platform.machine().lower() not in ("x86_64", "amd64", "aarch64", "arm64"),
    reason="machine code is made for x86-64 and aarch64",
)
GPU_BACKEND_CLASS = "MosaicGpu" if jax.__version_info__ >= (0, 12) else "Triton"


class HeavyBall(Algorithm):
    """An algorithm as a user would write it.

    Its memory is η times optax's, so any guess at how to lift it to the full matrix's optimizer would be wrong.
    """

    name = "heavy ball"
    equivariant = True
    beta: float = setting("Momentum.", 0, 1, default=0.9)

    def optimizer(self, eta):
        return optax.sgd(eta, momentum=self.beta)

    def fresh_memory(self, weights):
        return jax.tree.map(jax.numpy.zeros_like, weights)

    def rule(self, update, memory):
        velocity = jax.tree.map(lambda old, new: self.beta * old + new, memory, update.gradient(update.eta))
        return velocity, velocity


def read_spectrum(source):
    """Return a spectrum as a result records it."""
    eigenvalues, counts, _ = read_entries(source)
    return {"eigenvalues": eigenvalues, "counts": counts}


def backend_of(algorithm, stages=False, every=None, **settings):
    """Return the name of the backend that a sweep with these arguments would run on."""
    plan = Plan(parse_sweep(algorithm, settings, stages=stages, every=every, grid=True))
    return plan.groups[0].job.backend(plan.machine).name


def machine_as(platform, **changes):
    """The CPU, laid out as an accelerator: wide lanes, one thread, the polar factor by products."""
    return devices.local_machine()._replace(platform=platform, workers=1, **{"is_picked": True} | changes)


def planned(algorithm, machine=None, stages=False, every=None, **settings):
    """Return the plan of a sweep with these arguments."""
    return Plan(parse_sweep(algorithm, settings, stages=stages, every=every, grid=True), machine=machine)


def heatmap_arguments(extras, command="sweep"):
    """Return the arguments that the Makefile gives to manifold-dyn, for one of its commands."""
    alone = {name: value for name, value in os.environ.items() if name != "MAKEFLAGS"}
    make = ["make", "--dry-run", "--no-print-directory", "heatmap", f"EXTRAS={extras}"]
    printed = subprocess.run(make, cwd=ROOT, env=alone, check=True, capture_output=True, text=True).stdout
    lines = (line.partition("/manifold-dyn ")[2] for line in printed.replace("\\\n", "").splitlines())
    return next(line for line in lines if line.startswith(command))
