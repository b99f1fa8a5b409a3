"""On a kind of device that we have not run on, a fast kernel is compared with XLA, and gives way if it fails."""

import functools
import subprocess
import sys
import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import HeavyBall, needs_native

import manifold_dyn as md
from manifold_dyn._backends import selection
from manifold_dyn._backends.native.backend import Native
from manifold_dyn._execution import job

pytestmark = needs_native

RUN = {"d": 40, "lam": [1, 3], "eta": 1e-3, "steps": 50, "stages": True}
needs_a_check = selection._needs_a_check


@pytest.fixture
def untried(monkeypatch):
    """Makes this machine one on which the project has not run, in a process that has compiled nothing yet."""
    monkeypatch.setattr(selection, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(selection, "_warned_of", set())
    monkeypatch.setattr(job, "backend_for", functools.cache(selection.backend_for.__wrapped__))


def plant(monkeypatch, fault):
    """Pass the values and the event times of the native kernel through `fault`."""
    advance = Native.advance

    def faulty(*arguments):
        carry, values, times = advance(*arguments)
        return carry, *fault(dict(values), dict(times))

    monkeypatch.setattr(Native, "advance", faulty)


def illegal_instruction(values, times):
    raise RuntimeError("illegal instruction")


FAULTS = {
    "a is": lambda values, times: (values | {"a": values["a"] * (1 + 1e-6)}, times),
    "b is": lambda values, times: (values | {"b": np.roll(values["b"], 8, axis=0)}, times),
    r"loss is \[nan": lambda values, times: (values | {"loss": values["loss"] * np.nan}, times),
    "t1a is": lambda values, times: (values, times | {"t1a": times["t1a"] + 1}),
    "illegal instruction": illegal_instruction,
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_faulty_kernel_gives_way_with_one_warning(cause, monkeypatch, request):
    expected = md.sweep(["gd", "specgd"], **RUN)
    request.getfixturevalue("untried")
    plant(monkeypatch, FAULTS[cause])
    with pytest.warns(RuntimeWarning, match=f"the native kernel failed on cpu .*{cause}.*doctor --json") as caught:
        found = md.sweep(["gd", "specgd"], **RUN)
    assert len(caught) == 1 and found.backend == "xla"
    xr.testing.assert_allclose(found, expected, rtol=1e-12)


def test_a_kernel_that_returns_a_wrong_state_gives_way(untried, monkeypatch):
    advance = Native.advance

    def faulty(*arguments):
        carry, values, times = advance(*arguments)
        carry.state.weights[2][:] *= 1.001
        return carry, values, times

    monkeypatch.setattr(Native, "advance", faulty)
    with pytest.warns(RuntimeWarning, match="and under XLA"):
        assert md.sweep("gd", **RUN).backend == "xla"


def test_a_kernel_is_not_trusted_if_every_cell_of_the_check_diverges(untried):
    assert md.sweep("gd", **RUN, rho0=1e8).backend == "xla"


@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        ("gd", {"eta": 1e7}),
        ("specgd", {"dtype": "float32", "schedule": "cosine", "targets": {"up": "alignment > 0.5"}}),
        ("muon", {"perturbation": 1e-16}),
    ],
)
def test_a_sound_kernel_passes_and_is_checked_once(algorithm, settings, untried, monkeypatch):
    checked = []
    compare = selection.compare_with_xla
    monkeypatch.setattr(selection, "compare_with_xla", lambda *arguments: checked.append(compare(*arguments)))
    for lam in (2, 5):
        assert md.sweep(algorithm, **RUN | settings | {"lam": lam}).backend == "native"
    assert len(checked) == 1


@pytest.fixture
def untried_tpu(untried, pretend, monkeypatch):
    pretend("tpu")
    monkeypatch.setattr(selection, "_needs_a_check", needs_a_check)


def test_a_pallas_kernel_on_a_spectrum_passes(untried_tpu):
    assert md.sweep("gd", covariance="power-law", exponent=1, d=9, eta=1e-3, steps=9).backend == "pallas"


def test_a_pallas_kernel_that_counts_its_padding_gives_way(untried_tpu, monkeypatch):
    pad = jnp.pad
    monkeypatch.setattr(jnp, "pad", lambda x, widths, mode: pad(x, widths, "edge"))
    with pytest.warns(RuntimeWarning, match="the Pallas TPU kernel failed .* and under XLA"):
        assert md.sweep("gd", covariance="power-law", exponent=1, d=9, eta=1e-3, steps=9).backend == "xla"


def test_a_known_limit_is_no_failure(untried_tpu):
    class Stacking(HeavyBall):
        def rule(self, update, memory):
            step, memory = super().rule(update, memory)
            return jax.tree.map(lambda x: jnp.stack([x, 2 * x, 3 * x]).min(0), step), memory

    with warnings.catch_warnings(action="error"):
        assert md.sweep(Stacking(), covariance="power-law", exponent=1, d=9, eta=1e-3, steps=9).backend == "xla"


def test_a_part_of_jax_that_is_missing_is_named(untried_tpu, monkeypatch):
    monkeypatch.delitem(sys.modules, "manifold_dyn._backends.pallas.mosaic_tpu", raising=False)
    monkeypatch.setitem(sys.modules, "jax.experimental.pallas", None)
    with pytest.warns(RuntimeWarning, match="the Pallas TPU kernel failed .*jax.experimental.pallas"):
        assert md.sweep("gd", **RUN).backend == "xla"


def test_xla_needs_no_interface_that_jax_means_to_remove():
    program = """
import sys, warnings, optax, jax.interpreters.partial_eval
del jax.interpreters.partial_eval.dce_jaxpr
sys.modules["jax.experimental.pallas"] = sys.modules["jax.experimental.xla_metadata"] = None
import manifold_dyn as md
run = dict(d=9, lam=2, eta=0.01, steps=30, schedule="cosine")
optimizers = {"gd": "gd", "plain": optax.sgd, "injected": optax.inject_hyperparams(optax.sgd)}
with warnings.catch_warnings(record=True) as caught:
    grid = md.sweep(optimizers, **run)
print(grid.backend, *grid.loss.values, *(warning.message for warning in caught), sep="\\n")
"""
    done = subprocess.run([sys.executable, "-c", program], check=True, stdout=subprocess.PIPE, text=True)
    backend, *losses, warning = done.stdout.splitlines()
    assert backend == "xla" and "the native kernel failed" in warning and "dce_jaxpr" in warning
    expected = md.sweep("gd", d=9, lam=2, eta=0.01, steps=30, schedule="cosine").loss.item()
    np.testing.assert_allclose(np.array(losses, float), [expected] * 3, rtol=1e-10)


@pytest.mark.parametrize(("d", "backend", "lanes"), [(40, "native", 2048), (3000, "native", 7), (140_000, "xla", None)])
def test_long_vectors_of_roots_are_checked_in_few_cells_or_left_to_xla(d, backend, lanes, untried, monkeypatch):
    cells = []
    plant(monkeypatch, lambda values, times: cells.append(len(values["a"])) or (values, times))
    assert md.sweep("gd", covariance="power-law", exponent=0.5, d=d, eta=1e-5, steps=9).backend == backend
    assert (cells[0] if cells else None) == lanes


def test_the_forecast_passes_the_check(untried):
    assert md.sweep("gd", **RUN, departure=True).backend == "native"
