"""Tests of each reduction against a dense run, and of the choice among them."""

import jax
import numpy as np
import optax
import pytest
import xarray as xr
from oracles import VALUES, dense_gradient, dense_observables

import manifold_dyn as md
from manifold_dyn._model import objective, start
from manifold_dyn._model.parameters import StaticConfig, random_key

RUN = {"eta": 2e-3, "steps": 50}


def trained(q, teacher, optimizer, steps=50):
    """Return a dense NumPy run from M₀ = θ²I."""
    w = np.eye(len(q)) * (0.01 / np.trace(q)) ** 0.5
    with jax.enable_x64(True):
        state, update = optimizer.init(w), jax.jit(optimizer.update)
        for _ in range(steps):
            change, state = update(dense_gradient(q, teacher, w), state, w)
            w = w + np.asarray(change)
    return dense_observables(q, teacher, w)


def assert_final(result, expected):
    np.testing.assert_allclose([result[name] for name in VALUES], [expected[name] for name in VALUES], rtol=1e-10)


def test_power_law_conventions():
    values = np.arange(1.0, 13) ** -1.5
    q = np.diag(np.roll(12 * values / values.sum(), 1))
    found = md.sweep("gd", d=12, covariance="power-law", exponent=1.5, **RUN)
    assert_final(found, trained(q, np.eye(12)[0] / q[0, 0] ** 0.5, optax.sgd(2e-3)))


def test_own_spectrum_with_repeats_zeros_and_a_chosen_teacher():
    q = np.diag([2.0, 5, 2, 2, 0.5, 0, 5])
    for engine in ("reduced", "ambient"):
        found = md.sweep("gd", spectrum=np.diag(q), teacher=2, engine=engine, **RUN)
        assert_final(found, trained(q, np.eye(7)[0] / 2**0.5, optax.sgd(2e-3)))


def test_tilted_spike_and_weight_decay_against_optax_muon():
    v = np.r_[0.6, 0.8, np.zeros(10)]
    optimizer = optax.contrib.muon(2e-3, beta=0.8, ns_steps=3, weight_decay=0.5)
    found = md.sweep("muon", d=12, lam=4, overlap=0.6, momentum=0.8, ns_steps=3, weight_decay=0.5, **RUN)
    assert_final(found, trained(np.eye(12) + 4 * np.outer(v, v), np.eye(12)[0], optimizer))


@pytest.mark.parametrize("algorithm", ["gd", "specgd"])
def test_general_forms_give_the_three_coordinates(algorithm):
    run = {"eta": 1.1e-4, "steps": 3000}
    three = md.sweep(algorithm, d=1e6, lam=10, **run)
    listed = md.sweep(algorithm, spectrum={"eigenvalues": [1, 11], "counts": [999_999, 1]}, **run)
    tilted = md.sweep(algorithm, d=1e6, lam=10, overlap=[0, 1e-300], **run)
    assert tilted.reduction.values.tolist() == ["three-coordinates", "tilted-spike"]
    assert listed.reduction == "spectrum"
    for other in (listed, tilted.isel(overlap=0), tilted.isel(overlap=1)):
        assert_final(other, three)


def test_gaussian_start_has_no_array_of_size_d():
    grid = md.sweep("gd", d=[1e3, 1e9], m=4, lam=1, init="gaussian", eta=1e-3, steps=0, seed=range(40))
    assert grid.reduction == "compressed-rows"
    np.testing.assert_allclose(grid.c.mean("seed") * grid.d, 0.01, rtol=0.02)
    np.testing.assert_allclose(grid.a.mean("seed") * grid.d, 0.01, rtol=0.4)


@pytest.mark.parametrize(
    ("algorithm", "settings", "reason"),
    [
        ("adam", {"lam": 1, **RUN}, "depends on the basis"),
        (optax.sgd, {"lam": 1, **RUN}, "optimizer of your own"),
        ("specgf", {"lam": 1, "overlap": 0.5, "times": 0.1}, "solved exactly only"),
    ],
)
def test_what_no_reduction_covers(algorithm, settings, reason):
    with pytest.raises(ValueError, match=reason):
        md.sweep(algorithm, d=12, **settings, engine="reduced")
    result = md.sweep(algorithm, d=12, **settings)
    assert result.engine == "ambient" and np.isfinite(result.loss)


@pytest.mark.parametrize("m", [3, 10, 14])
def test_the_spike_is_a_spectrum_of_two_eigenvalues_at_any_width(m):
    settings = {"init": "gaussian", "m": m, "seed": 3, "keep_state": True, **RUN}
    full = md.simulate("muon", d=12, lam=4, engine="ambient", **settings)
    spiked = md.simulate("muon", d=12, lam=4, engine="reduced", **settings)
    listed = md.simulate("muon", spectrum=[5] + 11 * [1], engine="reduced", **settings)
    for run in (spiked, listed):
        assert run.reduction == "compressed-rows"
        np.testing.assert_allclose(md.weights(run), md.weights(full), atol=1e-9)
        np.testing.assert_allclose(run.c, full.c, rtol=1e-8)
    assert md.sweep("gd", d=12, lam=4, init="gaussian", m=m, **RUN).engine == ("reduced" if m < 10 else "ambient")


def test_own_optimizers_run_in_a_random_basis():
    settings = {"d": 12, "lam": 4, "steps": 50}
    named = md.sweep(["gd", "adam"], **settings, eta=2e-3)
    own = md.sweep({"plain": optax.sgd(2e-3), "my adam": optax.adam(2e-3)}, **settings)
    np.testing.assert_allclose(own.loss, named.loss, rtol=1e-10)
    assert own.basis == "random" and named.reduction.values.tolist() == ["three-coordinates", "none"]


def test_signgd_is_not_run_in_the_eigenbasis_unasked():
    settings = {"d": 12, "covariance": "power-law", "exponent": 1, **RUN}
    default, eigen = md.sweep("signgd", **settings), md.sweep("signgd", **settings, basis="eigen")
    assert (default.basis, eigen.basis) == ("random", "eigen")
    assert abs(default.loss / eigen.loss - 1) > 1e-3


SAMPLED = {"d": 12, "m": 4, "batch": 64, "init": "gaussian", "dtype": "float32", "steps": 100}


@pytest.mark.parametrize("engine", ["ambient", "reduced"])
def test_a_seed_gives_the_same_sampled_run_however_it_is_chunked(engine, tmp_path):
    settings = SAMPLED | {
        "d": 40 if engine == "ambient" else 12,  # large enough to be compiled as shipped
        "m": 8,
        "engine": engine,
        "lam": [1, 30],
        "eta": [1e-3, 1e-2, 3e-2],
        "seed": [0, 1],
        "noise": 0.1,
    }
    whole = md.sweep("specgd", **settings)
    xr.testing.assert_equal(whole, md.sweep("specgd", **settings, chunk_cells=1, output=tmp_path / "s.zarr").load())
    assert (whole.a.diff("seed") != 0).all()
    assert whole.exactness == {"ambient": "path by path", "reduced": "in distribution"}[engine]


def test_sampled_loss_is_that_of_its_own_step_and_minibatch(x64):
    settings = SAMPLED | {"dtype": "float64", "steps": 5, "rho0": 1, "basis": "eigen", "engine": "ambient"}
    run = md.simulate("gd", **settings, lam=2, eta=1e-2, noise=0.5, seed=7)
    w, expected = start.unscaled_start(7, StaticConfig(12, 4, init="gaussian")) / 48**0.5, []
    for step in range(6):
        drawn = objective.draw_minibatch(jax.random.fold_in(random_key(7), step), 64, 12)
        x = np.asarray(drawn.whitened).T * np.r_[1, 3**0.5, np.ones(10)]
        residual = ((x @ w) ** 2).sum(1) - x[:, 0] ** 2 - 0.5 * np.asarray(drawn.label_noise)
        expected.append(np.mean(residual**2))
        w = w - 1e-2 * 4 / 64 * x.T @ (residual[:, None] * (x @ w))
    np.testing.assert_allclose(run.sampled_loss, expected, rtol=1e-12)


@pytest.mark.parametrize("algorithm", ["gd", "specgd"])
def test_reduced_minibatches_tend_to_the_population_run(algorithm):
    settings = {"d": 12, "m": 4, "init": "gaussian", "lam": 2, "eta": 1e-2, "steps": 40}
    population = md.simulate(algorithm, **settings)
    sampled = md.simulate(algorithm, **settings, batch=100_000, engine="reduced")
    assert sampled.reduction == "sufficient-components" and population.a[-1] > 50 * population.a[0]
    np.testing.assert_allclose(sampled.a, population.a, rtol=0.15)
    np.testing.assert_allclose(sampled.mass, population.mass, rtol=0.05)


def test_the_reduced_sampled_loss_is_that_of_its_own_step():
    run = md.simulate(
        "gd", d=12, m=4, init="gaussian", lam=2, eta=1e-2, steps=40, rho0=2, batch=30_000, engine="reduced"
    )
    assert run.loss[1] < 0.7 * run.loss[0]
    np.testing.assert_allclose(run.sampled_loss, run.loss, rtol=0.1)


def test_the_released_choice_takes_sufficient_components_only_where_they_are_cheaper():
    from manifold_dyn._config.parse import parse_sweep
    from manifold_dyn._execution.plan import Plan

    def route(**sizes):
        settings = {"lam": 1, "init": "gaussian", "reduction": "auto-0.1", **RUN, **sizes}
        return Plan(parse_sweep("gd", settings, stages=False, every=None, grid=True)).routes[0].describe()

    assert route(d=10_000, m=100, batch=5000) == "reduced (sufficient-components)"
    assert route(d=300, m=100, batch=100) == route(d=300, m=300, batch=5000) == "ambient"
    # The route sets a seed's path, so the batch at which it changes stays where release 0.1 had it.
    assert [route(d=300, m=100, batch=batch).split()[0] for batch in (1682, 1683)] == ["ambient", "reduced"]


def test_sampled_runs_in_kind():
    """This uses a smaller problem; scripts/checks/check_accuracy.py runs all at the paper's sizes."""
    sizes = {
        "d": 40,
        "m": 12,
        "batch": 600,
        "init": "gaussian",
        "steps": 1000,
        "eta": [1e-3, 1e-2],
        "engine": "ambient",
    }
    gd, specgd = md.sweep(["gd", "specgd"], lam=[10, 100], **sizes).alignment.values
    assert min(gd[0, 0], specgd[0, 0], specgd[1, 1]) > 0.99 and np.isnan(gd[1, 1])
    sizes |= {"batch": 100, "eta": 3e-2}
    gd, specgd = md.sweep(["gd", "specgd"], covariance="power-law", exponent=2, **sizes).alignment.values
    assert np.isnan(gd) and specgd > 0.9
