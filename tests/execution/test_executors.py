"""Sweeps on the workers of an executor: threads, a spawned pool, and a real Dask cluster on loopback."""

import importlib
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import distributed
import jax
import numpy as np
import optax
import pytest
import xarray as xr
from helpers import machine_as

import manifold_dyn as md
from manifold_dyn._execution import plan, remote, workers
from manifold_dyn._execution.job import Job
from manifold_dyn._results.store import Store

SWEEP = {"d": 30, "lam": [1, 10, 100], "eta": [1e-3, 3e-3, 1e-2, 1e-1], "steps": 50}
# Each of its 24 chunks takes some tenths of a second.
SLOW = {"d": 30, "lam": range(1, 25), "eta": 1e-3, "steps": 5e6, "chunk_cells": 1}
SLOW_LINE = "sweep specgd --d 30 --lam lin:1:24:24 --eta 1e-3 --steps 5e6 --chunk-cells 1 -o slow.zarr --dask"
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "worker_dashboard_address": "127.0.0.1:0", **LOOPBACK}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def expected():
    return md.sweep("gd", **SWEEP)


@pytest.fixture(scope="module")
def expected_slow():
    return md.sweep("specgd", **SLOW)


@pytest.fixture
def nothing_runs_here(monkeypatch):
    monkeypatch.setattr(Job, "run", None)


class InTurn(Executor):
    """An executor that tells nothing of its size, and runs each task as it is submitted."""

    def __init__(self):
        self.submitted = 0

    def submit(self, task):
        self.submitted += 1
        future = Future()
        try:
            future.set_result(task())
        except Exception as error:
            future.set_exception(error)
        return future


def after_chunks(count, action, monkeypatch):
    """Have `action` called once so many chunks are stored, and return the list of all that are."""
    stored, write = [], Store.write

    def write_and_act(store, region, values):
        write(store, region, values)
        stored.append(region)
        if len(stored) == count:
            action()

    monkeypatch.setattr(Store, "write", write_and_act)
    return stored


CASES = {
    "roots": (["gd", "muon"], SWEEP | {"stages": True, "tail": 10, "targets": {"near": "alignment > 0.5"}}),
    "histories": ("specgd", SWEEP | {"eta": "k/sqrt(d)", "axes": {"k": [0.01, 0.1]}, "every": 20, "d": [30, 1e6]}),
    "matrices": ("adam", SWEEP | {"d": 20, "m": 16, "init": "gaussian", "batch": 8, "seed": [0, 1], "lam": 3}),
    "flow": ("specgf", {"d": 30, "lam": [1, 10, 30], "rho0": [0.01, 0.1], "times": [0.1, 1]}),
    "one cell": ("gd", {"spectrum": [3, 2, 1, 1], "teacher_vector": [1, 0, 1, 2], "eta": 1e-3, "steps": 9}),
}


@pytest.mark.parametrize("case", CASES)
def test_dask_gives_the_bits_and_attributes_of_a_local_sweep(case, client, monkeypatch, as_shipped):
    algorithm, settings = CASES[case]
    local = md.sweep(algorithm, **settings)
    monkeypatch.setattr(Job, "run", None)
    xr.testing.assert_identical(md.sweep(algorithm, **settings, chunk_cells=5, executor=client.get_executor()), local)


def test_a_task_of_one_cell_on_the_full_matrix_rounds_as_many_do():
    settings = {"d": 20, "lam": range(1, 9), "eta": 1e-3, "steps": 50, "engine": "ambient"}
    whole = md.sweep("gd", **settings)
    xr.testing.assert_identical(md.sweep("gd", **settings, chunk_cells=1, executor=InTurn()), whole)
    assert md.simulate("gd", **settings | {"lam": 3}, every=50).loss[-1] == whole.loss.sel(lam=3)


@pytest.mark.parametrize("kind", ["dask", "spawn"])
def test_the_users_code_travels(kind, request, as_shipped):
    executor = request.getfixturevalue("client").get_executor() if kind == "dask" else request.getfixturevalue("pool")
    floor = 0.25

    class Damped(md.algorithms.Algorithm):
        name = "damped"
        damping: float = md.algorithms.setting("A factor on the step.", 0, 1, default=0.5)

        def optimizer(self, eta):
            return optax.sgd(self.damping * eta)

        def rule(self, update, memory):
            return update.gradient(self.damping * update.eta), memory

    algorithms = {
        "class": Damped(),
        "rule": md.algorithms.spectral(lambda sigma, norm: sigma**floor),
        "optax": lambda x: optax.sgd(x),
    }
    settings = {"d": 4, "lam": [1, 3], "eta": 1e-2, "steps": 20, "damping": [0.3, 0.6]}
    settings |= {
        "schedule": lambda step: floor + 1 / (1 + step),
        "observe": {"top": lambda s: s.spectral_norm(s.weights)},
    }
    xr.testing.assert_identical(md.sweep(algorithms, **settings, executor=executor), md.sweep(algorithms, **settings))


def test_code_that_has_no_digest_is_not_taken_for_other_code():
    def halved(step):
        return jax.pure_callback(lambda: np.float64(0.5), jax.ShapeDtypeStruct((), float), vmap_method="sequential")

    settings = {"d": 4, "lam": 1, "steps": 3}
    result = md.sweep("gd", **settings, eta=2e-2, schedule=halved, executor=InTurn())
    assert result.loss == pytest.approx(md.sweep("gd", **settings, eta=1e-2).loss.item())


def test_a_file_of_the_users_goes_along_and_an_outdated_copy_is_refused(pool, tmp_path, monkeypatch):
    pool.submit(int).result()  # so the worker has started without this folder
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "my_schedules.py").write_text("def falling(step):\n    return 1 / (1 + step)\n")
    module = importlib.import_module("my_schedules")
    monkeypatch.setitem(sys.modules, "my_schedules", sys.modules.pop("my_schedules"))
    settings = SWEEP | {"schedule": module.falling}
    xr.testing.assert_identical(md.sweep("gd", **settings, executor=pool), md.sweep("gd", **settings))

    monkeypatch.setattr(remote, "is_users_module", lambda name: False)
    with pytest.raises(ValueError, match=r"\(process \d+\) cannot import 'my_schedules'"):
        md.sweep("gd", **settings, executor=pool)

    (tmp_path / "old").mkdir()
    (tmp_path / "old" / "my_schedules.py").write_text("def falling(step):\n    return 2 / (2 + step)\n")
    pool.submit(exec, f"import sys; sys.path.append({str(tmp_path / 'old')!r})").result()
    with pytest.raises(ValueError, match="has other code for your optimizer, rule, schedule or observer"):
        md.sweep("gd", **settings, executor=pool)
    exec("def rising(step):\n    return 1.0 + step", vars(module))
    with pytest.raises(ValueError, match="cannot load your code: AttributeError"):
        md.sweep("gd", **SWEEP, schedule=module.rising, executor=pool)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("__version__ = '0.2.0'", f"has manifold-dyn 0.2.0, but this is {md.__version__}"),
        ("import gone", "cannot import"),
    ],
)
def test_a_worker_with_another_release_is_refused_by_name(source, message, tmp_path):
    """Its package has nothing of ours, so it could not even unpickle a task that named one of our functions."""
    (tmp_path / "manifold_dyn.py").write_text(source)
    first = f"import sys; sys.path.insert(0, {str(tmp_path)!r})"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), exec, (first,)) as pool:
        name = rf"the worker on {socket.gethostname()} \(process {pool.submit(os.getpid).result()}\)"
        with pytest.raises(ValueError, match=f"{name} {message}"):
            md.sweep("gd", **SWEEP, executor=pool, output=tmp_path / "grid.zarr")
    assert not (tmp_path / "grid.zarr").exists()


def test_each_task_checks_the_version(tmp_path, monkeypatch):
    after_chunks(1, lambda: monkeypatch.setattr(md, "__version__", "9.9"), monkeypatch)
    with pytest.raises(ValueError, match="has manifold-dyn 9.9"):
        md.sweep("gd", **SWEEP, executor=InTurn(), chunk_cells=1, output=tmp_path / "grid.zarr")


def test_the_result_describes_the_workers_devices(monkeypatch):
    machine = machine_as("tpu")._replace(device_kind="TPU v5 lite")
    monkeypatch.setattr(plan, "local_machine", lambda: machine)  # which only the worker's plan asks for
    with pytest.raises(ValueError, match="float64' is not available on 1 x TPU v5 lite"):
        md.sweep("gd", **SWEEP, executor=InTurn())
    machine = machine._replace(platform="cpu", device_kind="another CPU")
    assert md.sweep("gd", **SWEEP, executor=InTurn()).attrs["device"] == "1 x another CPU"


def test_a_worker_with_other_libraries_or_reductions_is_named(monkeypatch):
    describe = workers.describe
    monkeypatch.setattr(workers, "describe", lambda plan: describe(plan)._replace(libraries="JAX 9"))
    with pytest.warns(RuntimeWarning, match=r"\(process \d+\) has JAX 9"):
        md.sweep("gd", **SWEEP, executor=InTurn())
    monkeypatch.setattr(workers, "describe", lambda plan: describe(plan)._replace(libraries="JAX 9", code=("other",)))
    with pytest.raises(ValueError, match="has other code .* or JAX 9 trace it otherwise"):
        md.sweep("gd", **SWEEP, executor=InTurn())
    monkeypatch.setattr(workers, "describe", lambda plan: describe(plan)._replace(reductions=("none",)))
    with pytest.raises(ValueError, match="would compute on none, and others on three-coordinates"):
        md.sweep("gd", **SWEEP, executor=InTurn())


def test_reuse_and_resuming_send_only_what_is_missing(expected, tmp_path, monkeypatch):
    earlier = md.sweep("gd", **SWEEP | {"lam": [10], "eta": [1e-3, 3e-3, 1e-1]})
    counts, run = [], Job.run
    monkeypatch.setattr(
        Job, "run", lambda job, x, into, *more: counts.append(len(into["a"])) or run(job, x, into, *more)
    )
    settings = SWEEP | {"reuse": earlier, "chunk_cells": 2, "output": tmp_path / "grid.zarr"}
    md.sweep("gd", **settings, shard=(1, 2), executor=(first := InTurn()))
    result = md.sweep("gd", **settings, executor=(second := InTurn()))
    xr.testing.assert_equal(result, expected)
    assert (first.submitted, second.submitted, sum(counts)) == (1 + 3, 1 + 2, 12 - 3)


def test_few_chunks_are_in_flight_and_an_interrupt_cancels_them(expected, tmp_path, monkeypatch):
    futures, free = [], threading.Semaphore(1 + 3)

    class Held(ThreadPoolExecutor):
        def submit(self, task):
            futures.append(super().submit(lambda: free.acquire() and task()))
            return futures[-1]

    def interrupt():
        raise KeyboardInterrupt

    after_chunks(3, interrupt, monkeypatch)
    with Held(1) as executor:
        with pytest.raises(KeyboardInterrupt):
            md.sweep("gd", **SWEEP, executor=executor, chunk_cells=1, output=tmp_path / "grid.zarr")
        free.release(99)
        assert len(futures) <= 1 + 3 + 2 and md.status(tmp_path / "grid.zarr")["pending"] == 9
        xr.testing.assert_identical(md.sweep("gd", **SWEEP, executor=executor, output=tmp_path / "grid.zarr"), expected)


def test_tasks_that_wait_are_cancelled_when_one_fails():
    futures = []

    class Stuck(InTurn):
        _max_workers = 3

        def submit(self, task):
            futures.append(Future() if futures else super().submit(task))
            if len(futures) == 2:
                futures[-1].set_exception(MemoryError("of the worker"))
            return futures[-1]

    with pytest.raises(MemoryError, match="of the worker"):
        md.sweep("gd", **SWEEP, executor=Stuck(), chunk_cells=1)
    assert [future.cancelled() for future in futures[2:]] == [True] * 5


def test_a_task_that_the_executor_drops_ends_the_sweep():
    class ShutDown(InTurn):
        def submit(self, task):
            if not self.submitted:
                return super().submit(task)
            future = Future()
            future.cancel()
            return future

    with pytest.raises(ConnectionError, match="has cancelled a task"):
        md.sweep("gd", **SWEEP, executor=ShutDown())


def test_a_bad_output_is_refused_without_waiting_for_a_worker(tmp_path):
    with pytest.raises(ValueError, match="there is no folder"):
        md.sweep("gd", **SWEEP, executor=(executor := InTurn()), output=tmp_path / "missing" / "grid.zarr")
    assert not executor.submitted


def test_progress_counts_every_cell(monkeypatch):
    bars, make = [], remote.progress_bar
    monkeypatch.setattr(remote, "progress_bar", lambda *given: bars.append(make(*given)) or bars[-1])
    md.sweep("gd", **SWEEP, executor=InTurn(), chunk_cells=2)
    assert [(bar.n, bar.total) for bar in bars] == [(12, 12)]


def test_dask_outlives_a_worker_that_is_killed(client, expected_slow, bucket, nothing_runs_here, monkeypatch):
    before = set(client.run(os.getpid).values())
    stored = after_chunks(4, lambda: os.kill(min(before), signal.SIGKILL), monkeypatch)
    md.sweep("specgd", **SLOW, executor=client.get_executor(), output=bucket / "grid.zarr")
    assert len(stored) == 24
    xr.testing.assert_identical(md.load(bucket / "grid.zarr"), expected_slow)
    client.wait_for_workers(2)
    assert min(before) not in client.run(os.getpid).values()


def test_a_pool_that_breaks_keeps_every_finished_chunk(expected_slow, tmp_path, monkeypatch):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        worker = pool.submit(os.getpid).result()

        def kill_when_idle():
            pool.submit(int).result()  # which waits behind the one further chunk that is in flight
            os.kill(worker, signal.SIGKILL)
            assert pool.submit(time.sleep, 60).exception()

        after_chunks(2, kill_when_idle, monkeypatch)
        with pytest.raises(BrokenProcessPool):
            md.sweep("specgd", **SLOW, executor=pool, output=tmp_path / "grid.zarr")
    assert md.status(tmp_path / "grid.zarr")["finished"] == 3
    xr.testing.assert_identical(md.sweep("specgd", **SLOW, output=tmp_path / "grid.zarr"), expected_slow)


def start_slow_sweep(address, folder):
    """Start the command, and return its process once it has stored some chunks."""
    command = [sys.executable, "-m", "manifold_dyn", *SLOW_LINE.split(), address]
    process = subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True)
    while len(list(folder.glob("slow.zarr/status/c/*"))) < 2:
        assert process.poll() is None, process.communicate()
        time.sleep(0.01)
    return process


def test_the_command_stops_on_ctrl_c_and_goes_on(client, expected_slow, cli, tmp_path, nothing_runs_here):
    process = start_slow_sweep(client.scheduler.address, tmp_path)
    process.send_signal(signal.SIGINT)
    assert f"--dask {client.scheduler.address}" in process.communicate()[1] and process.returncode == 130
    assert 0 < md.status("slow.zarr")["pending"] <= 22
    assert cli(SLOW_LINE, client.scheduler.address)[0] == 0
    xr.testing.assert_identical(md.load("slow.zarr"), expected_slow)


def test_the_command_reports_a_cluster_that_is_lost(tmp_path):
    options = {"n_workers": 1, "threads_per_worker": 1, "worker_dashboard_address": "127.0.0.1:0", **LOOPBACK}
    with distributed.LocalCluster(**options, processes=False, protocol="tcp") as cluster:
        process = start_slow_sweep(cluster.scheduler_address, tmp_path)
    error = process.communicate()[1]
    assert process.returncode == 3 and "Finished chunks are kept" in error, error


def test_bad_input(client, cli, monkeypatch):
    with pytest.raises(TypeError, match=r"not Client; pass client.get_executor\(\)"):
        md.sweep("gd", **SWEEP, executor=client)
    with pytest.raises(TypeError, match="executor is for sweep"):
        md.simulate("gd", d=3, lam=1, eta=1, steps=1, executor=InTurn())
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be sent to the workers"):
        md.sweep("gd", **SWEEP, schedule=lambda step: 1.0 + lock.locked(), executor=InTurn())

    monkeypatch.setattr("manifold_dyn._cli.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        status, _, error = cli(SLOW_LINE, f"tcp://127.0.0.1:{unused.getsockname()[1]}")
    assert status == 3 and "no Dask scheduler answers" in error
    for address in ("", "scheduler", "tcp://me:hunter2@127.0.0.1:1", "http://127.0.0.1:1", "127.0.0.1:port"):
        status, _, error = cli(SLOW_LINE, address)
        assert status == 2 and "address of a scheduler" in error and "hunter2" not in error
    assert "--device cannot go with --dask" in cli(SLOW_LINE, client.scheduler.address, "--device", "cpu")[2]
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert 'pip install ".[dask]"' in cli(SLOW_LINE, client.scheduler.address)[2]


def test_a_setting_of_the_users_may_be_called_executor():
    class Own(md.algorithms.Algorithm):
        name = "own"
        executor: float = md.algorithms.setting("A factor on the step.", 0, 1, default=1)

        def optimizer(self, eta):
            return optax.sgd(self.executor * eta)

    settings = {"d": 4, "lam": 1, "steps": 3}
    halved = md.sweep(Own(), **settings, eta=2e-2, executor=0.5)
    assert halved.loss == pytest.approx(md.sweep("gd", **settings, eta=1e-2).loss.item())
