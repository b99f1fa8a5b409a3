"""The package leaves its caller's process as it found it, and works whatever the caller has done to that process."""

import copy
import pickle
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import optax
import pytest
import threadpoolctl
import xarray as xr

import manifold_dyn as md
from manifold_dyn._execution.job import Job
from manifold_dyn._process import single_threaded_blas
from manifold_dyn.plot._style import styled

RUN = {"d": 9, "lam": 3, "eta": 0.011, "steps": 20}


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


def test_overlapping_calls_give_blas_its_threads_back(monkeypatch):
    md.simulate("adam", **RUN)
    if (before := blas_threads()) == {1}:
        pytest.skip("BLAS has one thread anyway")
    run, first_runs, second_runs, first_is_done, seen = Job.run, *(threading.Event() for _ in range(3)), []

    def overlapping(job, *arguments):
        """The call that starts first also ends first."""
        own, awaited = (second_runs, first_is_done) if first_runs.is_set() else (first_runs, second_runs)
        own.set()
        assert awaited.wait(60)
        seen.append(blas_threads())
        return run(job, *arguments)

    monkeypatch.setattr(Job, "run", overlapping)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(md.simulate, "adam", **RUN)
        assert first_runs.wait(60)
        second = pool.submit(md.simulate, "adam", **RUN)
        first.result()
        first_is_done.set()
        second.result()
        assert seen == [{1}, {1}] and blas_threads() == before


def test_a_call_within_the_users_own_limit_on_blas_is_limited_too():
    with threadpoolctl.threadpool_limits(3, "blas"):
        with single_threaded_blas():
            assert blas_threads() == {1}
        assert blas_threads() == {3}


def test_writing_in_threads_never_touches_the_warning_filters(tmp_path):
    def write(index):
        md.save(md.sweep("gd", **RUN, output=tmp_path / f"{index}.zarr"), tmp_path / f"copy {index}.zarr")

    write("first")  # libraries may add filters as they are imported
    before = warnings.filters[:]
    with ThreadPoolExecutor(4) as pool:
        writes = [pool.submit(write, index) for index in range(8)]
        while not all(each.done() for each in writes):
            assert not any("Consolidated" in str(entry[1]) for entry in warnings.filters)
            threading.Event().wait(0.002)
    assert [each.exception() for each in writes] == [None] * 8 and warnings.filters == before


def test_overlapping_plots_leave_matplotlibs_settings():
    first_draws, second_draws, first_is_done = (threading.Event() for _ in range(3))

    @styled
    def draw(started, awaited):
        started.set()
        awaited.wait(0.5)

    with matplotlib.rc_context(), ThreadPoolExecutor(2) as pool:
        before = matplotlib.rcParams["font.size"]
        first = pool.submit(draw, first_draws, second_draws)
        assert first_draws.wait(60)
        second = pool.submit(draw, second_draws, first_is_done)
        first.result()
        first_is_done.set()
        second.result()
        assert matplotlib.rcParams["font.size"] == before


FORKING = """
import multiprocessing, manifold_dyn as md

RUN = {"d": 9, "lam": 3, "eta": 0.011, "steps": 20}
CALLS = {
    "adam": lambda: md.simulate("adam", **RUN),
    "a dense block": lambda: md.simulate("gd", **RUN, init="gaussian", m=2),
    "a state": lambda: md.simulate("gd", **RUN, keep_state=True),
    "a schedule": lambda: md.simulate("gd", **RUN, schedule=lambda k: 1 / (1 + k)),
    "a rule": lambda: md.simulate(md.algorithms.spectral(lambda sigma, norm: sigma), **RUN),
    "weights": lambda: md.weights(saved),
}

def call(name):
    return float(CALLS.get(name, lambda: md.simulate("gd", **RUN))().a[-1])

def in_a_fork(name):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(call, [name]).get(60)
        except RuntimeError as error:
            return str(error)

early = in_a_fork("a dense block")  # JAX has not started yet
assert early == call("a dense block")
saved = md.simulate("gd", **RUN, keep_state=True)
for name in CALLS:
    assert "'spawn'" in in_a_fork(name), name
assert in_a_fork("native code, which needs no threads of XLA's") == float(saved.a[-1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Windows has no fork, and that of macOS is unsafe")
def test_a_forked_worker_is_told_to_spawn_where_it_would_hang():
    done = subprocess.run([sys.executable, "-c", FORKING], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr


OPTIONS = {
    "jax_random_seed_offset": 5,
    "jax_default_prng_impl": "rbg",
    "jax_threefry_partitionable": False,
    "jax_legacy_prng_key": "error",
    "jax_transfer_guard": "disallow",
    "jax_disable_jit": True,
    "jax_no_tracing": True,
    "jax_no_execution": True,
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_error_checking_behavior_nan": "raise",
    "jax_error_checking_behavior_divide": "raise",
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_default_matmul_precision": "bfloat16",
}


def test_the_users_jax_options_change_nothing_and_stay():
    traces = []

    def halving(step):
        traces.append(step)
        return jnp.where(step < 10, 1, 0.5)

    def compute():
        rule = md.algorithms.spectral(lambda sigma, norm: sigma / norm)
        sampled = md.simulate("adam", **RUN, batch=8, seed=3, schedule=halving, keep_state=True)
        reduced = md.simulate(rule, **RUN, keep_state=True)
        diverged = md.sweep("gd", **RUN | {"eta": 9}, engine="ambient")
        later = md.simulate(rule, after=reduced, steps=3)
        return [sampled, later, diverged, xr.DataArray(md.weights(reduced))]

    expected, before = compute(), {name: jax.config.values[name] for name in OPTIONS}
    try:
        for name, value in OPTIONS.items():
            jax.config.update(name, value)
        jax.clear_caches()
        found = compute()
        assert {name: jax.config.values[name] for name in OPTIONS} == OPTIONS
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
    for new, old in zip(found, expected, strict=True):
        xr.testing.assert_identical(new, old)
    assert all(isinstance(step, jax.core.Tracer) for step in traces), "the run was not compiled"


def soft_sign(sigma, norm, tau=0.1):
    return sigma / (sigma + tau * norm)


def test_a_spectral_rule_pickles_with_its_settings():
    rule = md.algorithms.spectral(soft_sign, tau=0.3, momentum=0.5, nesterov=True)
    expected = md.simulate(rule, **RUN)
    for other in (pickle.loads(pickle.dumps(rule)), copy.deepcopy(rule)):
        assert (other.tau, other.momentum, other.nesterov) == (0.3, 0.5, True)
        xr.testing.assert_identical(md.simulate(other, **RUN), expected)


@pytest.fixture
def compilations():
    """Counts the programs that XLA compiles, or takes from its cache on disk."""
    events = []

    def note(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield events
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.parametrize(
    "build", [lambda: (optax.adam(1.3e-3), None), lambda: (lambda eta: optax.adam(eta, b1=0.7), 1e-3)]
)
def test_an_optimizer_that_is_built_anew_compiles_once(build, compilations):
    def run():
        optimizer, eta = build()
        return md.simulate(optimizer, **RUN | {"eta": eta}, keep_state=True)

    first, count = run(), len(compilations)
    xr.testing.assert_identical(run(), first)
    assert len(compilations) == count > 0


def test_shared_code_never_runs_an_earlier_function_that_has_changed():
    momentum, floor = 0.5, 0.5
    md.sweep(lambda eta: optax.sgd(eta, momentum), **RUN, schedule=lambda k: floor + 0 * k)
    momentum, floor = 0.9, 0.9
    grid = RUN | {"lam": np.arange(1, 40), "every": 5}  # new shapes are traced anew
    found = md.sweep(lambda eta: optax.sgd(eta, 0.5), **grid, schedule=lambda k: 0.5 + 0 * k)
    np.testing.assert_allclose(found.a, md.sweep("momentum-gd", **grid | {"eta": 0.0055}, momentum=0.5).a, rtol=1e-10)


def test_optimizers_that_look_alike_at_their_first_update_are_told_apart():
    def reading(counter):
        def update(gradient, state, _):
            return -1e-3 * state[counter] * gradient, (state[0] + 1, state[1] + 2)

        return optax.GradientTransformation(lambda _: (0.0, 0.0), update)

    first, second = (md.simulate(reading(counter), **RUN | {"eta": None}) for counter in (0, 1))
    assert second.a[-1] > 2 * first.a[-1]


def test_each_optimizer_keeps_its_own_callback():
    def logging_to(log):
        def update(gradient, _):
            jax.debug.callback(lambda: log.append(1))
            return -1e-3 * gradient

        return optax.stateless(update)

    logs = [], []
    for log in logs:
        md.simulate(logging_to(log), **RUN | {"eta": None})
    jax.effects_barrier()
    assert len(logs[0]) == len(logs[1]) > 0
