"""Tests of the 2×2 block of w* and the spike: the perturbation, its kernel, and whether a full matrix diverges."""

import jax
import numpy as np
import numpy_training
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import VALUES, dense_gradient, dense_observables, log_uniform
from scipy import linalg

import manifold_dyn as md
from manifold_dyn._engines.reduced.matrix2x2 import Matrix2x2

POWER_LAW = {"covariance": "power-law", "exponent": 1}
TILTED = np.r_[0.6, 0.8, np.zeros(10)]
PROBLEMS = {
    "perturbed-plane": ({"lam": 4}, np.diag(numpy_training.spiked(12, 4))),
    "perturbed-spectrum": (POWER_LAW, np.diag(numpy_training.power_law(12, 1))),
    "tilted-spike": ({"lam": 4, "overlap": 0.6}, np.eye(12) + 4 * np.outer(TILTED, TILTED)),
}


@pytest.mark.parametrize("reduction", PROBLEMS)
def test_the_kick_is_as_defined(reduction):
    fixed, q = PROBLEMS[reduction]
    teacher = np.eye(12)[0] / (q[0, 0] ** 0.5 if "exponent" in fixed else 1)
    w = np.eye(12) * (0.01 / np.trace(q)) ** 0.5
    for step in range(51):
        w = w - 2e-3 * dense_gradient(q, teacher, w)
        w[:2] += (-1) ** step * 0.05 * w[1::-1]
    found = md.sweep("gd", d=12, **fixed, eta=2e-3, steps=51, perturbation=0.05)
    assert found.reduction == reduction
    np.testing.assert_allclose(
        found[VALUES].to_dataarray(), list(dense_observables(q, teacher, w).values()), rtol=1e-10
    )


CASES = {
    "specgd in the plane": ("specgd", {"lam": 9}),
    "muon under a spectrum": ("muon", POWER_LAW),
    "gd, tilted": ("gd", {"lam": 9, "overlap": -0.4}),
    "gd, compressed": ("gd", {"lam": 9, "init": "gaussian", "m": 4}),
}


@pytest.mark.parametrize("case", CASES)
@settings(max_examples=8)
@given(eta=log_uniform(1e-3, 5e-2), size=st.one_of(st.just(1e-16), log_uniform(1e-8, 0.1)), seed=st.integers(0, 99))
def test_the_cross_check_covers_it(case, eta, size, seed):
    algorithm, fixed = CASES[case]
    check = md.crosscheck(algorithm, d=12, **fixed, eta=eta, steps=250, perturbation=size, seed=seed)
    assert check.agrees and check.error[:2].max() < 1e-9, check.summary


def test_beyond_the_edge_a_kick_and_rounding_part_the_engines_for_a_named_cause():
    check = md.crosscheck("gd", d=12, lam=9, overlap=-0.4e-16, eta=0.035, steps=250, perturbation=1e-16)
    assert check.agrees and check.departure_cause == "sensitive" and check.diverged[:, -1].all(), check.summary


def test_minibatches_are_kicked_on_both_engines():
    settings = {"d": 12, "m": 4, "init": "gaussian", "lam": 2, "eta": 1e-9, "steps": 1}
    kicked = md.sweep("gd", **settings, perturbation=0.3, batch=8, engine=["reduced", "ambient"])
    expected = md.sweep("gd", **settings, perturbation=[0, 0.3]).a
    assert abs(expected[1] / expected[0] - 1) > 0.01
    np.testing.assert_allclose(kicked.a, expected[1].item(), rtol=1e-6)


@pytest.mark.parametrize(
    ("fixed", "name", "values", "eigenvalues"),
    [
        ({}, "lam", np.geomspace(1, 300, 15), numpy_training.spiked),
        ({"covariance": "power-law"}, "exponent", np.linspace(0.2, 2, 15), numpy_training.power_law),
    ],
)
def test_perturbed_gd_has_the_fate_of_a_numpy_matrix(fixed, name, values, eigenvalues):
    etas = np.geomspace(1e-3, 0.1, 20)
    full = np.isnan(
        [[numpy_training.final_alignment("gd", eigenvalues(12, x), eta, 1000) for eta in etas] for x in values]
    )
    grid = md.sweep("gd", **fixed, **{name: values}, d=12, eta=etas, steps=1000, perturbation=[0, 1e-16])
    plain, perturbed = (grid.diverged == full[..., None]).mean([name, "eta"])
    assert plain < 0.95 and perturbed >= 0.995


def test_no_perturbation_is_the_plain_run_and_its_kernel():
    settings = {"d": 300, "lam": [1, 10], "eta": [1e-3, 0.03], "steps": 300}
    plain = md.sweep(["gd", "specgd"], **settings)
    xr.testing.assert_identical(md.sweep(["gd", "specgd"], **settings, perturbation=0), plain)
    both = md.sweep(["gd", "specgd"], **settings, perturbation=[1e-16, 0]).sel(perturbation=0)
    assert (both.reduction == "three-coordinates").all()
    xr.testing.assert_equal(both.reset_coords(drop=True), plain)


def test_a_perturbed_cell_is_the_run_whatever_is_skipped():
    settings = {"d": 50, "lam": 40, "eta": 0.07, "steps": 1001, "perturbation": 1e-3}
    final = md.sweep("specgd", **settings)[VALUES]
    xr.testing.assert_equal(final, md.simulate("specgd", **settings)[VALUES].isel(step=-1, drop=True))


@pytest.mark.parametrize(("dtype", "largest"), [("float64", 1e200), ("float32", 1e30)])
def test_the_closed_polar_factor_is_the_moore_penrose_one(dtype, largest, x64):
    generator = np.random.default_rng(0)
    left, right = generator.standard_normal((2, 200, 2, 2))
    ranks = np.arange(200) % 3
    sizes = largest ** generator.uniform(-1, 1, (200, 1, 1))
    special = [np.diag([2, -2]), np.diag([0, -3]), [[0, 1], [1, 0]], [[0, 0], [5, 0]], [[1, 1], [1, 1]]]
    matrices = np.r_[sizes * left * (np.arange(2) < ranks[:, None, None]) @ right, special].astype(dtype)
    found = jax.jit(lambda x: Matrix2x2(*x).polar())(matrices.reshape(-1, 4).T)
    for matrix, rank, factor in zip(matrices, [*ranks, 2, 1, 2, 1, 1], np.transpose(found), strict=True):
        u, singular, v = linalg.svd(matrix.astype(float))
        condition = singular[0] / singular[rank - 1] if rank else 1
        np.testing.assert_allclose(factor, (u[:, :rank] @ v[:rank]).ravel(), atol=10 * np.finfo(dtype).eps * condition)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_closed_polar_factor_of_a_diagonal_matrix_is_exactly_its_signs(dtype, x64):
    generator, eps = np.random.default_rng(0), np.finfo(dtype).eps
    a = generator.standard_normal(20_000) * 1e20 ** generator.uniform(-1, 1, 20_000)
    ratios = generator.choice([-1, 1], 20_000) * (eps / 100) ** generator.random(20_000)
    found = jax.jit(lambda a, d: Matrix2x2(a, 0 * a, 0 * a, d).polar())(a.astype(dtype), (a * ratios).astype(dtype))
    np.testing.assert_array_equal(found.a, np.sign(a))
    has_full_rank = abs(ratios) > 8 * eps
    np.testing.assert_array_equal(found.d[has_full_rank], np.sign(a * ratios)[has_full_rank])


def test_a_root_that_starts_at_zero_stays_there_in_the_plane():
    run = md.simulate("specgd", d=12, lam=4, overlap=0.6, start=(0.01, 0, 0.02), eta=1e-2, steps=60)
    full = md.simulate("specgd", d=12, lam=4, overlap=0.6, start=(0.01, 0, 0.02), eta=1e-2, steps=5, engine="ambient")
    np.testing.assert_allclose(run.loss[:6], full.loss, rtol=1e-9)
    assert (run.b[1:] < run.a[1:]).all()
