"""Steps below the rounding of a float32 weight still add up."""

import numpy as np
import pytest
from oracles import abc

import manifold_dyn as md

FAINT = {"spectrum": [1, 1, 1, 1e-5], "eta": 1e-4, "steps": 200_000, "start": (0.3, 1e-3, 1e-3)}


@pytest.mark.parametrize(
    ("algorithm", "settings"),
    [
        ("gd", {"d": 300, "lam": 10, "eta": 1e-7, "steps": 1e7}),
        ("gd", FAINT),
        ("gd", FAINT | {"engine": "ambient"}),
        ("specgd", FAINT | {"eta": 1e-6}),
        ("muon", {"d": 300, "lam": 10, "eta": 1e-7, "steps": 1e6, "start": (9, 1e-2, 1e-4)}),
    ],
)
def test_small_steps_are_not_lost(algorithm, settings):
    single, double = (md.sweep(algorithm, **settings, dtype=dtype, progress=False) for dtype in ("float32", "float64"))
    assert abs(double.a - settings.get("start", [0])[0]) > 1e-3 * double.a
    np.testing.assert_allclose(single.a, double.a, rtol=1e-5)


def test_a_small_weight_decay_is_not_lost():
    run = md.sweep("gd", spectrum=[1, 0, 0], eta=1e-3, weight_decay=1e-5, steps=1e6, rho0=1, dtype="float32")
    np.testing.assert_allclose(run.c, (1 - 1e-8) ** 2e6, rtol=1e-5)  # no data moves these directions


def test_stage_times_see_a_spike_that_grows_by_less_than_its_rounding():
    settings = {"d": 300, "lam": 10, "eta": 1e-7, "steps": 2e6, "stages": True, "progress": False}
    single, double = (md.sweep("gd", **settings, dtype=dtype) for dtype in ("float32", "float64"))
    np.testing.assert_allclose([single.t1a, single.t1], [double.t1a, double.t1], rtol=1e-3)


def test_the_public_kernels_lose_none_either():
    single = md.kernels.gd(300, 10, 1e-7, 10**7)
    double = md.sweep("gd", d=300, lam=10, eta=1e-7, steps=1e7, progress=False)
    assert single.a.dtype == "float32"
    np.testing.assert_allclose(single.a, abc(double)[0], rtol=1e-5)


def test_specgd_keeps_the_pull_of_a_small_root_beside_a_large_mass():
    settings = {"d": 1e9, "lam": np.geomspace(1, 300, 32), "eta": np.geomspace(0.01, 0.4, 32) / 1e9**0.5}
    single, double = (md.sweep("specgd", **settings, steps=10_000, dtype=dtype) for dtype in ("float32", "float64"))
    error = np.maximum(abs(single.a - double.a), abs(single.alignment - double.alignment))
    assert np.quantile(error, 0.99) < 1e-6
