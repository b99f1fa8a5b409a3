"""The command that `make heatmap` runs works on each kind of device. The CPU stands in for the accelerators."""

import runpy
import shutil
import sys
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
from artists import mesh
from figure_tools import Options
from helpers import heatmap_arguments
from oracles import ROOT

import manifold_dyn as md
from manifold_dyn._execution import devices, plan

pytestmark = pytest.mark.skipif(not shutil.which("make"), reason="make is not installed")


@pytest.fixture
def add_tpu(monkeypatch):
    """Gives the host 24 cores, and a TPU that is JAX's default device."""

    def add():
        pick = jax.default_device
        monkeypatch.setattr(jax, "default_device", lambda device: pick("cpu" if device == "tpu" else device))
        monkeypatch.setattr(plan, "local_machine", lambda: devices.local_machine()._replace(platform="tpu", workers=1))
        monkeypatch.setattr(devices, "host_cores", lambda: 24)

    return add


def test_a_tpu_draws_in_float32_what_a_cpu_computes_in_float64(cli, add_tpu):
    Path("out").mkdir()
    axes = {"lam": np.geomspace(1, 300, 16), "eta": np.geomspace(1e-4, 0.1, 16)}
    expected = md.sweep(["gd", "specgd"], d=300, **axes, steps=1000, perturbation=1e-7)
    add_tpu()
    assert cli(heatmap_arguments("tpu").replace(":256", ":16"))[0] == 0
    assert cli(heatmap_arguments("tpu", "plot"))[0] == 0
    assert Path("out/heatmap.png").read_bytes().startswith(b"\x89PNG")
    found = md.load("out/heatmap.zarr")
    assert found.attrs["dtype"] == "float32" and found.perturbation == 1e-7
    assert expected.diverged.any()
    np.testing.assert_array_equal(found.diverged, expected.diverged)
    np.testing.assert_allclose(found.alignment, expected.alignment, atol=1e-3)


def test_the_command_draws_the_readmes_picture(cli, drawn, tmp_path, monkeypatch):
    Path("out").mkdir()
    assert cli(heatmap_arguments("").replace(":256", ":16"))[0] == cli(heatmap_arguments("", "plot"))[0] == 0
    script = ROOT / "scripts" / "figures" / "0_headline.py"
    monkeypatch.setattr(sys, "argv", [str(script), "--quick", "--folder", str(tmp_path)])
    monkeypatch.setattr(Options, "save", lambda _, figure: drawn.append(figure))
    with matplotlib.rc_context():
        runpy.run_path(str(script))
    for made, shown in zip(*(figure.axes for figure in drawn), strict=True):
        assert (made.get_title(), made.get_ylabel()) == (shown.get_title(), shown.get_ylabel())
        np.testing.assert_array_equal(mesh(made).get_array(), mesh(shown).get_array())


def test_a_tpu_refuses_the_cpus_command_and_names_the_flags_of_its_own(cli, add_tpu):
    Path("out").mkdir()
    add_tpu()
    status, _, error = cli(f"{heatmap_arguments('')} --device tpu")
    flags = error.partition("(")[2].partition(")")[0]
    assert status == 2 and flags.startswith("--dtype") and flags in heatmap_arguments("tpu")


@pytest.mark.parametrize("extras", ["cuda", "cuda13"])
def test_a_gpu_is_asked_for_and_keeps_float64(extras):
    words = heatmap_arguments(extras).split()
    at = words.index("--device")
    assert words[at + 1] == "gpu" and words[:at] + words[at + 2 :] == heatmap_arguments("").split()
