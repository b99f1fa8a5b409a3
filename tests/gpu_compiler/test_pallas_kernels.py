"""Roots, the plane and spectra compile to one kernel a call on each card. Needs the extra `gpu-compiler`."""

import json
import subprocess
import sys

import pytest
from helpers import GPU_BACKEND_CLASS
from oracles import ROOT

CASES = {
    "A100": [
        "gd",
        "specgd",
        "muon",
        "specgd-every-1-stages",
        "specgd-cosine-target",
        "spectral-power-perturbed",
        "specgd-spectrum",
    ],
    "H100": ["gd-float32-long-stages", "specgd-tilted", "gd-tied-steps", "shampoo-spectrum-perturbed", "specgd-tail"],
    "T4": ["gd-float32-long-stages", "specgd-cosine-target", "muon-spectrum-perturbed"],
}


def compile_for(gpu, cases):
    command = [sys.executable, ROOT / "scripts" / "compile_for_gpu.py", "--json", "--gpu", gpu, *cases]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout, done.stderr
    return done, json.loads(done.stdout)


@pytest.mark.parametrize("gpu", CASES)
def test_each_card_gets_the_kernel(gpu):
    if (gpu, GPU_BACKEND_CLASS) == ("T4", "Triton"):
        pytest.skip("Triton does not compile for a T4")
    done, rows = compile_for(gpu, CASES[gpu])
    assert done.returncode == 0 and [row["name"] for row in rows] == CASES[gpu]
    for row in rows:
        assert (row["backend"], row["backend_class"]) == ("pallas", GPU_BACKEND_CLASS)
        assert 0.5 < row["estimated_bytes"] / row["device_bytes"] < 2, row
        assert 0 < row["launches_per_step"] <= 1 / 15 and 0 < row["syncs_per_step"] <= 1 / 250, row
    if gpu == "A100":
        # GD's step has 17 operations, of which 8 are a product and a sum; an A100 does 9.7e12 a second.
        assert rows[0]["arithmetic_seconds"] == pytest.approx(512**2 * 1000 * 25 / 9.7e12, rel=0.1)
        assert all(row["launches_per_step"] <= 1 / 100 and row["cells"] == 512**2 for row in rows[:3])


@pytest.mark.skipif(GPU_BACKEND_CLASS != "Triton", reason="no card of ours falls back on this JAX")
def test_a_fallback_fails_the_script():
    done, (row,) = compile_for("T4", ["gd"])
    assert (done.returncode, row["backend"]) == (1, "xla") and "of the Pallas kernel in: gd" in done.stderr
