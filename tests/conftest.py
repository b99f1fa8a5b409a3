import functools
import gc
import os
import shutil
import tempfile
from importlib import metadata

import pytest
from hypothesis import HealthCheck, Phase, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Compiling is most of the suite's time, so its workers and subprocesses share one cache."""
    gc.set_threshold(200_000, 20, 100)  # tracing makes many objects that live long
    os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # no client may look for a cloud's metadata address
    os.environ["XLA_FLAGS"] = "--xla_cpu_parallel_codegen_split_count=1"  # the workers fill the cores already
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="manifold-dyn-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


def pytest_report_header():
    return f"JAX {metadata.version('jax')}"


@pytest.fixture(autouse=True, scope="session")
def shipped_options():
    """Matrices of under 250 entries take far longer to optimise than to run. All else compiles as shipped."""
    import jax

    from manifold_dyn._backends import xla

    shipped = xla._compiler_options
    quick = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0, compiler_options=quick).lower().compile()
    except jax.errors.JaxRuntimeError:  # newer XLA has no other emitters
        del quick["xla_cpu_use_fusion_emitters"]

    def options(spec):
        program = getattr(getattr(spec.program, "probe", None), "ambient", spec.program)
        return quick if 3 < program.cost.numbers < 250 and not program.capabilities.scalar else shipped(spec)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(xla, "_compiler_options", options)
        yield shipped


@pytest.fixture
def as_shipped(shipped_options, monkeypatch):
    """Compiles everything as it does for a user, and reuses no kernel that was compiled otherwise."""
    from manifold_dyn._backends import selection, xla
    from manifold_dyn._execution import job

    monkeypatch.setattr(xla, "_compiler_options", shipped_options)
    monkeypatch.setattr(job, "backend_for", functools.cache(selection.backend_for.__wrapped__))


@pytest.fixture
def only_xla(monkeypatch):
    """Takes the fast kernels away."""
    from manifold_dyn._backends.xla import Xla
    from manifold_dyn._execution import job

    monkeypatch.setattr(job, "backend_for", functools.cache(Xla))


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture
def pretend(monkeypatch):
    """Makes plans take the CPU for another kind of device, with float64. No kernel checks itself there."""
    import jax
    from helpers import GPU_BACKEND_CLASS, machine_as

    from manifold_dyn._backends import selection
    from manifold_dyn._execution import plan

    def use(platform, **changes):
        monkeypatch.setattr(plan, "local_machine", lambda: machine_as(platform, **changes))
        monkeypatch.setattr(plan.limits, "has_float64", lambda machine: True)
        monkeypatch.setattr(selection, "_needs_a_check", lambda name, spec: False)
        if (platform, GPU_BACKEND_CLASS) == ("gpu", "MosaicGpu"):
            jax.config.update("jax_enable_x64", True)  # its interpreter's threads see only the global setting

    had_x64 = jax.config.jax_enable_x64
    yield use
    jax.config.update("jax_enable_x64", had_x64)


@pytest.fixture
def calls(monkeypatch):
    """Short calls, each with a checkpoint. Lists where they begin, and kills the run after `most` of them."""
    from manifold_dyn._backends import batching
    from manifold_dyn._results import checkpoints

    begun, cut = type("Begun", (list,), {"most": None})(), batching.BatchPlan.calls

    def counted(*arguments, **options):
        for call in cut(*arguments, **options):
            if len(begun) == begun.most:
                raise InterruptedError
            begun.append(int(call.save_at[0]))
            yield call

    monkeypatch.setattr(batching.BatchPlan, "calls", counted)
    monkeypatch.setattr(batching, "_CALL_SECONDS", 1e-9)
    monkeypatch.setattr(checkpoints, "_SECONDS", 0)
    monkeypatch.setattr(checkpoints, "_SHARE", 1e9)
    return begun


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command line in this process, in an empty folder, and returns (status, stdout, stderr)."""
    from manifold_dyn._cli.main import execute

    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        status = execute([*line.split(), *more])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="module")
def s3_server():
    from s3_server import S3Server

    with S3Server() as server:
        yield server


@pytest.fixture
def bucket(s3_server, monkeypatch):
    """A new bucket on a server on loopback, to which the environment sends every client, with dummy credentials."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    for name, value in s3_server.environment.items():
        monkeypatch.setenv(name, value)
    yield s3_server.new_bucket()
    s3_server.come_back()


@pytest.fixture
def drawn(monkeypatch):
    """Lists the figures that the command line draws, and saves none."""
    from manifold_dyn._cli import pictures

    figures = []
    monkeypatch.setattr(pictures, "write_picture", lambda figure, *_: figures.append(figure))
    return figures
