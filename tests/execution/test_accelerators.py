"""What can be shown of GPUs and TPUs without one."""

import re
from dataclasses import replace

import jax
import numpy as np
import optax
import pytest
import xarray as xr
from helpers import HeavyBall, machine_as, planned

import manifold_dyn as md
from manifold_dyn._execution.devices import numerics

SPIKED, POWER_LAW = {"lam": [1, 2, 3]}, {"covariance": "power-law", "exponent": 1}
GAUSSIAN = SPIKED | {"init": "gaussian", "m": 4}
SYSTEMS = {
    "three": SPIKED,
    "spectrum": POWER_LAW,
    "tilted": SPIKED | {"overlap": 0.5},
    "perturbed": POWER_LAW | {"perturbation": 1e-7},
    "watched": SPIKED | {"schedule": "cosine", "warmup": 9, "targets": {"up": "alignment > 0.9"}},
    "forecast": SPIKED | {"departure": True},
    "compressed": GAUSSIAN,
    "ambient": SPIKED | {"engine": "ambient"},
    "sufficient": GAUSSIAN | {"batch": 64, "engine": "reduced"},
    "folded": GAUSSIAN | {"batch": 64, "rank": 2, "directions": True, "reduction": "folded-rows"},
    "sampled": POWER_LAW | {"batch": 64, "engine": "ambient", "basis": "random"},
}
# SpecGD, whose polar factor differs on an accelerator, on every system; the others where they bring new code.
KERNELS = [("specgd", system) for system in SYSTEMS]
KERNELS += [("gd", "three"), ("muon", "compressed"), ("muon", "ambient"), ("adam", "ambient"), ("specgf", "three")]
KERNELS += [("shampoo", "compressed"), ("shampoo", "ambient"), ("spectral-power", "tilted")]
KERNELS += [("gf", system) for system in ("spectrum", "tilted", "ambient")]


@pytest.mark.parametrize(("algorithm", "system"), KERNELS)
def test_every_kernel_of_xlas_lowers_for_cuda_and_tpu(algorithm, system, only_xla):
    clock = {"times": [0.5, 1]} if algorithm.endswith("f") else {"eta": 1e-3, "steps": 9999, "weight_decay": 0.1}
    machine = machine_as("tpu")
    task = planned(algorithm, machine, True, **SYSTEMS[system], **clock, d=12, dtype="float32").groups[0].tasks[-1]
    job, batches = task.job, task.job.batch_plan(task.by_seed, machine)
    call, cell, shared = next(batches.calls()), job.params({}, (batches.layout.total_lanes,)), job.shared(0)
    init = job.backend(machine).jitted("init", batches.layout.lanes)
    advance = job.backend(machine).jitted("advance", replace(batches.layout.lanes, block_runner=call.block_runner))
    with numerics("float32"):
        first = jax.export.export(init, platforms=["cuda", "tpu"])((cell, cell.d > 0), shared, ())
        carry = init.eval_shape((cell, cell.d > 0), shared, ())
        later = jax.export.export(advance, platforms=["cuda", "tpu"])((cell, carry), shared, (call.save_at,))
    text = first.mlir_module() + later.mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(
        r"custom_call @\S*(callback|lapack|triton)|stablehlo.(infeed|outfeed|send|recv)|[x<]f64>", text
    )
    assert all(
        "precision = [HIGHEST, HIGHEST]" in line for line in text.splitlines() if "stablehlo.dot_general" in line
    )


def test_public_kernels_lower_too():
    def everything(lam, w):
        steps = [kernel(300, lam, 1e-3, 5).a for kernel in (md.kernels.gd, md.kernels.specgd, md.kernels.muon)]
        flows = [kernel(300, lam, 1.0).a for kernel in (md.kernels.gf, md.kernels.specgf)]
        return steps, flows, md.optim.polar(md.kernels.gradient(w, w[:, 0], w[:, 1], lam))

    text = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])(1.0, np.ones((5, 3), "f4")).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


WIDE = {"d": 40, "lam": np.geomspace(1, 30, 23), "eta": [1e-4, 2.1e-3, 4.1e-3, 1e7]}
SMALL = {"d": 12, "lam": [1, 2, 3], "eta": [1e-3, 1e7]}
STEEP = {"d": 13, "eta": [1.1e-3, 5.1e-3, 1e7]} | POWER_LAW
SAMPLED = SMALL | GAUSSIAN | {"batch": 64, "engine": "ambient"}
QUESTIONS = SMALL | {"eta": np.linspace(0.0101, 0.0113, 5), "steps": "33/eta", "schedule": "wsd", "floor": 0.5}
QUESTIONS |= {"warmup": "5*lam", "cooldown": 0.01, "targets": {"up": "alignment > 0.9", "over": "a > 1"}}
TAIL = {"steps": 300, "tail": 20}
IN_PALLAS = {
    "gd": ("gd", WIDE | {"steps": 1301, "stages": True}),
    "specgd's cycles": ("specgd", WIDE | {"steps": 30_001, "every": 7001, "stages": True}),
    "muon's plane": ("muon", SMALL | {"steps": 140, "every": 1, "overlap": 0.3, "perturbation": 1e-3}),
    "a padded spectrum": ("specgd", STEEP | {"steps": 150, "every": 40, "stages": True}),
    "a padded teacher": ("gd", SMALL | {"steps": 99, "rank": 5, "teacher_exponent": 1}),
    "a user's rule": (HeavyBall(), STEEP | {"steps": 99, "perturbation": 1e-3}),
    "compensated": ("gd", SMALL | {"steps": 2500, "eta": 1e-5, "dtype": "float32", "stages": True}),
    "schedules, targets and own ends": ("specgd", QUESTIONS),
    "a user's schedule": ("gd", SMALL | {"steps": 99, "schedule": optax.cosine_decay_schedule(1, 80)}),
    "a tail": ("gd", {"d": 12, "lam": 0, "eta": [1e-3, 0.07, 0.09, 0.105, 1e7], "start": (0.5, 0, 0)} | TAIL),
    "a padded spectrum's tail and norms": ("specgd", STEEP | TAIL | {"observe": ["gradient_norm", "nuclear_rank"]}),
}
UNDER_XLA = {
    "schedules, targets and own ends unrolled": ("tpu", "specgd", QUESTIONS),
    "gd unrolled": ("gpu", "gd", WIDE | {"steps": 1301, "every": 501, "stages": True, "perturbation": 1e-3}),
    "specgd's cycles unrolled": ("tpu", "specgd", SMALL | {"steps": 30_001, "eta": 0.011}),
    "a tail after fixed blocks": ("gpu", "specgd", SMALL | TAIL | {"eta": 0.011, "every": 95}),
    "a departure in fixed blocks": ("gpu", "gd", SMALL | {"steps": 250, "eta": [0.01, 0.08], "departure": True}),
    "matrices in fixed blocks": (
        "gpu",
        "gd",
        SMALL | {"steps": 287, "every": 131, "engine": "ambient", "stages": True},
    ),
    "minibatches of several seeds": ("gpu", "specgd", SAMPLED | {"steps": 30, "every": 4, "seed": [5, 2, 7]}),
}


def assert_cpu_values(found, expected):
    xr.testing.assert_allclose(found, expected, rtol=1e-5 if found.a.dtype == "float32" else 1e-9, atol=1e-14)


@pytest.mark.parametrize("path", IN_PALLAS)
def test_the_pallas_kernels_give_the_cpu_values_in_the_interpreter(path, pretend):
    algorithm, settings = IN_PALLAS[path]
    expected = md.sweep(algorithm, **settings)
    for platform in ("gpu", "tpu"):
        pretend(platform)
        found = md.sweep(algorithm, **settings)
        assert found.backend == "pallas"
        assert_cpu_values(found, expected)


@pytest.mark.parametrize("path", UNDER_XLA)
def test_xlas_paths_on_an_accelerator_give_the_cpu_values(path, pretend, request):
    platform, algorithm, settings = UNDER_XLA[path]
    expected = md.sweep(algorithm, **settings)
    request.getfixturevalue("only_xla")
    pretend(platform)
    found = md.sweep(algorithm, **settings)
    assert found.backend == "xla"
    assert_cpu_values(found, expected)


@pytest.mark.parametrize("platform", ["gpu", "tpu"])
def test_on_an_accelerator_the_forecast_is_left_to_xla(platform, pretend):
    pretend(platform)
    plan = planned("gd", **SMALL, steps=9, departure=True)
    assert [task.job.backend(plan.machine).name for task in plan.groups[0].tasks] == ["pallas", "xla"]


def test_a_state_goes_on_on_another_kind_of_device(pretend):
    settings = STEEP | {"eta": 1.1e-3, "algorithm": "muon"}
    whole, on_the_cpu = md.simulate(**settings, steps=60), md.simulate(**settings, steps=20, keep_state=True)
    pretend("gpu")
    padded = md.simulate(after=on_the_cpu, steps=20)
    pretend("cpu")
    np.testing.assert_allclose(md.simulate(after=padded, steps=20).loss, whole.loss[40:], rtol=1e-9)


def test_a_small_device_gets_several_batches_and_calls_with_the_same_values(pretend):
    settings = WIDE | {"steps": 1301, "every": 1, "stages": True}
    expected = md.sweep("gd", **settings)
    pretend("gpu", memory=4_000_000)
    whole = planned("gd", **settings)
    (group,), machine = whole.groups, whole.machine
    batches = group.job.batch_plan(group.by_seed, machine)
    assert len(list(batches.batches())) == 2 and len(list(batches.calls())) == 3
    assert batches.device_bytes() <= machine.memory / 2
    xr.testing.assert_allclose(md.sweep("gd", **settings), expected, rtol=1e-9, atol=1e-14)


def test_a_flow_with_many_times_is_batched_by_the_devices_memory():
    machine = machine_as("gpu", memory=10**9)
    (group,) = planned("specgf", machine, d=300, lam=np.arange(10**5), times=np.linspace(0, 1, 1000)).groups
    layout = group.job.batch_plan(group.by_seed, machine).layout
    assert machine.memory / 4 < layout.total_lanes * 1000 * 49 < machine.memory / 2


def test_the_estimate_counts_a_tpus_padding_of_small_matrices():
    settings = {"d": 1e9, "m": 4, "batch": 1, "init": "gaussian", "dtype": "float32", "lam": 1, "steps": 1000}
    machine = machine_as("tpu", memory=16 * 10**9)
    (group,) = planned("muon", machine, **settings, eta=np.geomspace(1e-4, 0.1, 100), seed=range(64)).groups
    compiled_for_a_v5e = 226.9e6  # the case muon-folded-online of scripts/compile_for_tpu.py
    assert group.job.batch_plan(group.by_seed, machine).device_bytes() == pytest.approx(compiled_for_a_v5e, rel=0.2)
