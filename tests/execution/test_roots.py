"""Native code on a vector of roots, whose lanes hold cells if it is short, and roots if it is long."""

import platform

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import needs_native, planned
from jax import lax

import manifold_dyn as md
from manifold_dyn._backends import batching, selection
from manifold_dyn._execution import job, resolve

pytestmark = needs_native

POWER_LAW = {"covariance": "power-law", "exponent": 0.5}
SHORT, LONG = 150, 601  # with two partial sums; and with a last group of roots that does not fill the lanes


def numpy_run(algorithm, d, eta, steps):
    """Train the d singular values of a diagonal W under the power law, and return its a, c, loss and alignment."""
    q = np.arange(1, d + 1) ** -0.5
    q *= d / q.sum()
    teacher = np.r_[np.zeros(d - 1), 1 / q[-1]]
    s, mean = np.full(d, (0.01 / d) ** 0.5), 0
    for count in range(1, steps + 1):
        error = s**2 - teacher
        step = gradient = (8 * q * error + 4 * q @ error) * q * s
        if algorithm == "specgd":
            step = np.sign(gradient)
        if algorithm == "muon":
            mean = 0.95 * mean + 0.05 * gradient
            step = 0.95 * mean / (1 - 0.95 ** (count + 1)) + 0.05 * gradient / (1 - 0.95**count)
            step /= np.linalg.norm(step) + 1e-8
            for _ in range(5):
                step = 3.4445 * step - 4.7750 * step**3 + 2.0315 * step**5
        s = s - eta * step
    x, error = s**2, q * (s**2 - teacher)
    return x[-1] / teacher[-1], x[1:-1].mean(), 2 * error @ error + error.sum() ** 2, x[-1] / np.linalg.norm(x)


@pytest.mark.parametrize(
    ("algorithm", "d"),
    [
        *(("gd", d) for d in (3, 4, SHORT, 546, 5000)),
        *((name, d) for name in ("specgd", "muon") for d in (SHORT, LONG)),
    ],
)
def test_each_length_follows_the_recursion_in_numpy(algorithm, d):
    etas = [1.3e-4, 7e-4]
    found = md.sweep(algorithm, **POWER_LAW, d=d, eta=etas, steps=70)
    assert found.backend == "native"
    expected = np.transpose([numpy_run(algorithm, d, eta, 70) for eta in etas])
    np.testing.assert_allclose([found.a, found.c, found.loss, found.alignment], expected, rtol=1e-9)


@pytest.mark.parametrize("d", [SHORT, LONG])
def test_a_chaotic_cell_keeps_its_bits_whatever_runs_beside_it(d, tmp_path, monkeypatch):
    etas = np.geomspace(0.01, 0.1, 37)
    settings = POWER_LAW | {"algorithm": "muon", "d": d, "steps": 400}
    grid = md.sweep(**settings, eta=etas)
    assert (abs(md.sweep(**settings, eta=etas * (1 + 1e-15)).a.values - grid.a.values) > 1e-3).any()
    xr.testing.assert_equal(md.sweep(**settings, eta=etas[::-5]), grid.isel(eta=slice(None, None, -5)))
    xr.testing.assert_equal(md.sweep(**settings, eta=etas, output=tmp_path / "s.zarr", chunk_cells=7), grid)

    # A single run has stage times and a history, and this one is cut into two runs of many calls.
    monkeypatch.setattr(batching, "_CALL_SECONDS", 1e-9)
    begun = md.simulate(**settings | {"steps": 133}, eta=etas[-1], keep_state=True)
    assert md.simulate(after=begun, steps=267).loss[-1] == grid.loss[-1]


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="this processor is x86-64")
@pytest.mark.parametrize("d", [SHORT, LONG])
def test_the_width_of_the_registers_changes_no_bit_of_a_sum(d, monkeypatch):
    from llvmlite import binding

    settings = POWER_LAW | {"algorithm": "muon", "d": d, "steps": 400, "eta": np.geomspace(0.01, 0.1, 9)}
    here, features = md.sweep(**settings), binding.get_host_cpu_features()
    narrow = type(features)({name: has and "avx512" not in name for name, has in features.items()})
    monkeypatch.setattr(job, "backend_for", selection.backend_for.__wrapped__)
    monkeypatch.setattr(binding, "get_host_cpu_features", lambda: narrow)
    monkeypatch.setattr(binding, "get_host_cpu_name", lambda: "haswell")
    xr.testing.assert_identical(md.sweep(**settings), here)


class Tangled(md.algorithms.Algorithm):
    """A rule that needs three passes, reduces in every way, loops, and lets its two memories change places."""

    def fresh_memory(self, weights):
        return jax.tree.map(jnp.zeros_like, weights), weights, jnp.zeros((), bool)

    def rule(self, update, memory):
        older, old, was_rising = memory
        gradient = update.gradient()
        largest, least = jnp.max(jnp.abs(gradient[-1])), jnp.min(jnp.abs(gradient[-1]) + 1)
        scaled = [lax.fori_loop(0, 3, lambda _, x, g=g: (x + g) / 2, g / largest) for g in gradient]
        mean = jnp.mean(jnp.abs(scaled[-1]) + 1)  # padding would count here, since this ignores the multiplicities
        # These are the same in every cell.
        _, halves = lax.fori_loop(0, 2, lambda _, x: (x[0] / 2, x[1] + x[0].mean()), (jnp.ones_like(gradient[-1]), 0.0))
        is_steep = largest > 0.1
        first = lax.while_loop(lambda x: x[0] < 1, lambda x: (x[0] + 1, jnp.where(is_steep, x[1], 2)), (0, least))[1]
        weight = is_steep.astype(float)
        second = lax.while_loop(lambda x: x[0] < 2, lambda x: (x[0] + 1, 1 + weight * x[1] / 4), (0, first))[1]
        factor = update.eta * jnp.where(was_rising, least, second) / mean / halves
        step = tuple(factor * (x + 0.1 * y - 0.2 * z) for x, y, z in zip(scaled, older, old, strict=True))
        return step, (old, tuple(x + y for x, y in zip(older, step, strict=True)), jnp.max(gradient[-1]) < 0)


WATCHED = {"stages": True, "every": 9, "targets": {"up": "alignment > 0.2"}, "schedule": "cosine", "warmup": 5}
CASES = {
    "a user's rule": POWER_LAW | {"algorithm": Tangled(), "d": [SHORT, LONG]},
    "events and the plane": POWER_LAW | WATCHED | {"algorithm": "specgd", "d": [9, LONG], "perturbation": 1e-3},
    "strengths": {"algorithm": "gd", "d": [1e3, 1e9], "lam": 3, "rank": [9, LONG], "teacher_exponent": 0.5},
    "own ends": POWER_LAW | {"algorithm": "gd", "d": 9, "steps": "90 + 1e4*eta", "eta": [1.1e-3, 2.3e-3, 1]},
}


@pytest.mark.parametrize("case", CASES)
def test_xla_gives_the_same_values(case, request):
    settings = {"eta": [1.1e-4, 1.3e-3], "steps": 100} | CASES[case]
    native = md.sweep(**settings)
    request.getfixturevalue("only_xla")
    under_xla = md.sweep(**settings)
    assert (native.backend, under_xla.backend) == ("native", "xla")
    xr.testing.assert_allclose(native, under_xla, rtol=1e-9, atol=1e-14)


def test_a_million_roots_add_up_to_within_float32():
    start = md.sweep("gd", covariance="power-law", exponent=0.01, d=10**6, eta=1e-3, steps=0, dtype="float32")
    assert start.backend == "native"
    np.testing.assert_allclose([start.mass, start.c], [0.01, 1e-8], rtol=2e-6)


def test_a_batch_of_long_vectors_takes_little_memory():
    plan = planned("muon", **POWER_LAW, d=10**5, eta=np.geomspace(1e-5, 1e-3, 4096), steps=0)
    (group,) = plan.groups
    one_vector = 8 * 10**5
    assert 5 * one_vector < group.job.batch_plan(group.by_seed, plan.machine).device_bytes() < 150 * one_vector


@pytest.mark.parametrize(("classes_kept", "builds"), [(1000, 12), (10, 24)])
def test_short_spectra_are_built_once_and_long_ones_are_not_all_kept(classes_kept, builds, monkeypatch):
    built, build = [], resolve._build_classes
    monkeypatch.setattr(resolve, "_build_classes", lambda *arguments: built.append(1) or build(*arguments))
    monkeypatch.setattr(resolve, "_CLASSES_KEPT", classes_kept)
    md.sweep("gd", covariance="power-law", exponent=np.linspace(0.1, 1, 12), d=9, eta=1e-3, steps=0)
    assert len(built) == builds
