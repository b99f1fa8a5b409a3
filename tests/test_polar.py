from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import log_uniform

import manifold_dyn as md

polar = partial(jax.jit, static_argnames="method")(md.optim.polar)
methods = pytest.mark.parametrize("method", ["svd", "matmul"])


@pytest.mark.parametrize(("dtype", "shape", "worst"), [("float64", (30, 12), 1e12), ("float32", (12, 30), 1e4)])
@given(seed=st.integers(0, 1000), rank=st.integers(0, 12), spread=st.floats(0, 1), scale=log_uniform(1e-25, 1e25))
def test_both_routes_give_the_moore_penrose_factor(dtype, shape, worst, seed, rank, spread, scale):
    generator, condition = np.random.default_rng(seed), worst**spread
    left, right = (np.linalg.qr(generator.standard_normal((size, 12)))[0][:, :rank] for size in shape)
    matrix = (scale * left * np.geomspace(1, 1 / condition, rank) @ right.T).astype(dtype)
    with jax.enable_x64(True):
        by_svd, by_matmul = (np.asarray(polar(matrix, method=method)) for method in ("svd", "matmul"))
    eps = np.finfo(dtype).eps
    assert by_svd.dtype == by_matmul.dtype == dtype
    # The factor itself moves by the condition number times the rounding of the matrix.
    for found in (by_svd, by_matmul):
        np.testing.assert_allclose(found, left @ right.T, atol=20 * eps * condition)
        np.testing.assert_allclose(np.linalg.svd(found)[1], np.arange(12) < rank, atol=100 * eps)
    np.testing.assert_allclose(by_matmul, by_svd, atol=20 * eps * condition)


@methods
def test_non_finite_matrix_gives_nan_in_silence(method, capfd):
    matrix = np.ones((12, 30), "float32")
    matrix[0, 0] = np.inf
    assert np.isnan(polar(matrix, method=method)).all()
    assert capfd.readouterr() == ("", "")


@methods
def test_rcond_sets_the_cut(method):
    found = md.optim.polar(jnp.diag(jnp.array([1.0, -3e-2, 3e-3])), method=method, rcond=1e-2)
    np.testing.assert_allclose(found, np.diag([1, -1, 0]), atol=1e-5)


def test_specgd_is_an_optax_optimizer_on_any_tree():
    parameters = {"matrix": jnp.array([[2.0, 0], [0, -5]]), "vector": jnp.array([3.0, 4]), "cube": jnp.ones((2, 2, 1))}
    optimizer = optax.chain(md.optim.specgd(optax.constant_schedule(0.1)))
    update, _ = jax.jit(optimizer.update)(parameters, optimizer.init(parameters))
    np.testing.assert_allclose(update["matrix"], [[-0.1, 0], [0, 0.1]], atol=1e-7)
    np.testing.assert_allclose(update["vector"], [-0.06, -0.08], rtol=1e-6)
    np.testing.assert_allclose(update["cube"], np.full((2, 2, 1), -0.05), rtol=1e-6)


def test_bad_arguments():
    with pytest.raises(ValueError, match="method='qr'"):
        md.optim.polar(np.eye(2), method="qr")
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        md.optim.polar(np.ones(3))
