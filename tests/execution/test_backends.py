"""The machine code of the CPU, and what takes over when a faster way is lost."""

import platform
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import HeavyBall, backend_of, needs_native
from jax import lax

import manifold_dyn as md
from manifold_dyn._backends import selection, xla
from manifold_dyn._backends.base import trace
from manifold_dyn._engines.reduced.matrix2x2 import signs
from manifold_dyn._execution import job

GRID = {"d": 40, "lam": np.geomspace(1, 30, 23), "eta": [1e-4, 2.1e-3, 4.1e-3, 1e7], "steps": 301}


@pytest.fixture
def uncached(monkeypatch):
    monkeypatch.setattr(job, "backend_for", selection.backend_for.__wrapped__)


def compiled(function, *columns, as_shipped=False):
    from manifold_dyn._backends.native.kernel import Kernel
    from manifold_dyn._backends.native.processors import host_processor

    tile = tuple(x[:8] for x in columns)
    vectors = host_processor().vectors(columns[0].dtype)
    vectors = vectors if as_shipped else vectors._replace(width=8, registers=2, register_bytes=16)
    interval = (jax.ShapeDtypeStruct((), np.int32),) * 2
    traced = trace(lambda fixed, tables, carry, interval: ((), function(*fixed)), tile, (), (), interval)
    kernel = Kernel(traced, tile, (), vectors)
    results = kernel.empty_records(len(columns[0]))
    kernel(columns, (), (), np.zeros(2), results)
    return results


def on_floats(x, y):
    relations = [x < y, x <= y, x == y, x != y, x > y, x >= y, ~(x < y) & (x > 0) | (y > 1), (x > 0) ^ (y > 0)]
    arithmetic = [x + y, x - y, 2 - x, x * y, x / y, -x, abs(x), x**3, jnp.square(x), jnp.sqrt(x), 3 - x * y, x * y - x]
    arithmetic += [x**-2, lax.integer_pow(x, 0)]
    choices = [jnp.maximum(x, y), jnp.minimum(x, y), jnp.sign(x), jnp.where(x < y, x, 7), (x < y) * x]
    choices += [jnp.maximum(x, 1), jnp.minimum(0.5, x), jnp.maximum(x, np.nan), signs(x)]
    choices += [jnp.where(x > 0, 1, jnp.where(y < 0, -1, jnp.zeros_like(x)))]  # it only looks like a sign
    rounded = [jnp.round(x), lax.round(x), jnp.floor(x), jnp.ceil(x), x.astype("float32"), x.astype("float64")]
    rounded += [x.astype("int32")]
    return *relations, *arithmetic, *choices, *rounded, x.astype(bool), lax.fori_loop(0, 3, lambda k, z: z + k * y, x)


def on_integers(x, y):
    arithmetic = [x + y, x - y, x * y, -x, ~x, lax.div(x, y), lax.rem(x, y), x // 3, x % 3, jnp.sign(x)]
    return *arithmetic, x < y, jnp.maximum(x, y), x.astype("int8"), x.astype("int64"), x.astype("float32")


@needs_native
@pytest.mark.parametrize("dtype", ["float64", "float32", "int32"])
def test_each_operation_means_what_it_does_in_xla(dtype, x64):
    floats = [np.nan, np.inf, -np.inf, 0, -1.5, 0.5, 2.5, 3]
    function, values = (
        (on_integers, [-(2**31), 2**31 - 1, -7, -1, 0, 1, 3, 300]) if dtype == "int32" else (on_floats, floats)
    )
    x, y = (column.ravel() for column in np.meshgrid(*[np.array(values, dtype)] * 2))
    for at, (found, expected) in enumerate(zip(compiled(function, x, y), jax.jit(function)(x, y), strict=True)):
        np.testing.assert_array_equal(found, expected, err_msg=f"result {at}", strict=True)


@needs_native
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_sign_in_this_processors_own_registers(dtype, x64):
    info = np.finfo(dtype)
    x = np.tile(np.array([np.nan, 0, info.tiny / 4, info.tiny, 0.5, 1, info.max, np.inf], dtype), 4)
    expected = np.tile([0, 0, 0, 1, 1, 1, 1, 1], 4)  # a subnormal number counts as 0
    np.testing.assert_array_equal(compiled(signs, np.r_[x, -x], as_shipped=True), np.r_[expected, -expected])


@needs_native
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_exp_log_and_pow_against_numpy(dtype, x64):
    info, random = np.finfo(dtype), np.random.default_rng(0)
    odd = np.array([np.nan, np.inf, -np.inf, 0, -1, 1, -2.5, 0.5, 2, 3, -3, -1e4, 1e4, 0.999, 7, 1e-30], dtype)
    sizes = np.exp(random.uniform(np.log(info.tiny), np.log(info.max), 4096) * random.choice([1, 1e-2, 1e-5], 4096))
    x, y = (
        np.r_[each.ravel(), more].astype(dtype)
        for each, more in zip(np.meshgrid(odd, odd), (sizes, random.random(4096)), strict=True)
    )
    with np.errstate(all="ignore"):
        z, wide = np.r_[y[:256], np.log(x[256:]) * 0.999], x.astype(np.longdouble)
        expected = np.exp(z.astype(np.longdouble)), np.log(wide), wide**y
        found = compiled(lambda x, y, z: (jnp.exp(z), jnp.log(x), x**y), x, y, z)
        units = 2, 2, 2 + 2 * np.nan_to_num(np.abs(np.log(np.abs(expected[2]))), posinf=0).astype(float)
        for name, ours, truth, most in zip(("exp", "log", "pow"), found, expected, units, strict=True):
            truth = np.where(abs(truth) < info.tiny, 0, truth).astype(dtype)
            good = np.isclose(ours, truth, rtol=most * info.eps, atol=0, equal_nan=True)
            assert good.all(), (name, x[~good], y[~good], ours[~good], truth[~good])


@needs_native
def test_subnormals_are_flushed_inside_and_only_there(x64):
    small = np.full(8, 1e-300)
    assert not compiled(lambda x: x * 1e-10, small).any() and (small * 1e-10 > 0).all()
    assert not compiled(lambda x: x * 1e10, small * 1e-10).any()


CASES = {
    "gd": ("gd", {"stages": True, "every": 7, "weight_decay": 0.1}),
    "specgd in the plane": ("specgd", {"overlap": 0.3, "perturbation": 1e-3, "eta": 1.1e-4, "stages": True}),
    "muon": ("muon", {"steps": 40}),
    "a user's rule": (HeavyBall(beta=0.3), {}),
    "a departure": ("gd", {"departure": True, "eta": [1e-3, 0.01, 0.03], "steps": 60}),
    "compensated": ("gd", {"dtype": "float32", "eta": 1e-5, "steps": 2500}),
}


@needs_native
@pytest.mark.parametrize("case", CASES)
def test_without_llvmlite_xla_gives_the_same_values(case, request, monkeypatch):
    algorithm, settings = CASES[case][0], GRID | CASES[case][1]
    assert backend_of(algorithm, **settings) == "native"
    native = md.sweep(algorithm, **settings)
    request.getfixturevalue("uncached")
    monkeypatch.setitem(sys.modules, "manifold_dyn._backends.native.backend", None)
    monkeypatch.setattr(selection, "_warned_of", set())
    with pytest.warns(RuntimeWarning, match="the native kernel failed"):
        fallback = md.sweep(algorithm, **settings)
    assert fallback.backend == "xla"
    xr.testing.assert_allclose(fallback, native, rtol=1e-5 if "dtype" in settings else 1e-10, atol=1e-14)


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="these processors are x86-64")
@pytest.mark.parametrize("processor", ["haswell", "znver2"])
def test_the_processor_changes_no_bit_even_of_a_chaotic_run(processor, request, monkeypatch):
    from llvmlite import binding

    settings = GRID | {"eta": np.geomspace(1e-3, 0.1, 9), "stages": True}
    here, features = md.sweep(["gd", "muon"], **settings), binding.get_host_cpu_features()
    narrow = type(features)({name: has and "avx512" not in name for name, has in features.items()})
    request.getfixturevalue("uncached")
    monkeypatch.setattr(binding, "get_host_cpu_features", lambda: narrow)
    monkeypatch.setattr(binding, "get_host_cpu_name", lambda: processor)
    xr.testing.assert_identical(md.sweep(["gd", "muon"], **settings), here)


@needs_native
@pytest.mark.parametrize("algorithm", ["gd", "specgd", "muon"])
def test_stage_times_keep_the_backend_and_so_the_bits_of_a_long_float32_run(algorithm):
    settings = {"d": 40, "lam": 0.5, "eta": 1e-3, "steps": 2777, "dtype": "float32", "weight_decay": 0.1}
    settings |= {"overlap": 0.3, "perturbation": 1e-6} if algorithm == "gd" else {}
    assert backend_of(algorithm, stages=True, **settings) == "native"
    assert md.simulate(algorithm, **settings).loss[-1] == md.sweep(algorithm, **settings).loss


def test_kernels_can_be_made_on_several_threads_and_dropped():
    program = """
import gc, manifold_dyn as md
from concurrent.futures import ThreadPoolExecutor
from manifold_dyn._backends.selection import backend_for
for _ in range(2):
    with ThreadPoolExecutor(3) as pool:
        assert len(set(pool.map(lambda _: md.sweep("gd", d=12, lam=1, eta=1e-3, steps=9).a.item(), range(6)))) == 1
    backend_for.cache_clear()
    gc.collect()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


class Saturating(md.algorithms.Algorithm):
    name = "saturating"

    def rule(self, update, memory):
        gradient = update.gradient()
        norm = update.norm(gradient)
        return tuple(update.eta * jnp.tanh(norm) / norm * g for g in gradient), memory

    def optimizer(self, eta):
        import optax

        return optax.stateless(lambda g, _: -eta * jnp.tanh(jnp.linalg.norm(g)) / jnp.linalg.norm(g) * g)


def test_a_rule_with_another_operation_runs_under_xla(caplog):
    settings = {"d": 12, "lam": 3, "eta": 1e-2, "steps": 30}
    with caplog.at_level("INFO", "manifold_dyn"):
        assert backend_of(Saturating(), **settings) == "xla" and "XLA takes the place" in caplog.text
    both = md.sweep(Saturating(), **settings, engine=["reduced", "ambient"])
    np.testing.assert_allclose(*both.loss, rtol=1e-10)


@pytest.mark.parametrize("lost", ["option", "attribute"])
def test_if_xla_loses_what_we_tune_it_with_all_still_runs(lost, as_shipped, monkeypatch):
    if lost == "option":
        monkeypatch.setitem(xla._OPTIONS, "cpu", {"xla_cpu_no_such_option": 512})
    else:
        monkeypatch.delattr("jax.experimental.xla_metadata.set_xla_metadata")
    for probe in ("_takes_options", "_makes_one_kernel"):
        monkeypatch.setattr(xla, probe, getattr(xla, probe).__wrapped__)
    assert (xla._takes_options("cpu"), xla._makes_one_kernel()) == (lost != "option", lost != "attribute")
    # All roots grow at speed 1 at first.
    assert md.sweep("specgf", d=300, lam=10, times=0.01).a == pytest.approx(((0.01 / 310) ** 0.5 + 0.01) ** 2)
