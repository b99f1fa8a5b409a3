"""Minibatches at a cost free of d: the law of direct sampling, and which calls take them."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import dense_observables
from scipy import stats

import manifold_dyn as md
from manifold_dyn._backends import selection
from manifold_dyn._config.keywords import all_fields
from manifold_dyn._config.parse import parse_sweep
from manifold_dyn._engines.reduced import folded
from manifold_dyn._engines.reduced.folded import CHI_NORMALS, chi
from manifold_dyn._execution import job
from manifold_dyn._execution.plan import Plan
from manifold_dyn._execution.select_reduction import FOLDED_ROWS, REDUCTIONS
from manifold_dyn._model.parameters import RunParams, StaticConfig
from manifold_dyn._model.start import Layout

FOLDED, SEEDS, LEVEL = "folded-rows", 1600, 1e-3
NOISY = {"d": 40, "m": 3, "lam": 2, "overlap": 0.3, "noise": 2, "rho0": 0.5, "init": "gaussian", "steps": 80}
# Batch 5 takes no factor of its samples, and 24 a Cholesky factor. Muon's block is too large to go side by side.
KINDS = {"gd": (0.006, 24), "specgd": (0.04, 5), "momentum-gd": (0.0005, 8), "muon": (0.04, 24)}
SMALL = {"d": 100, "m": 2, "lam": 2, "batch": 4, "eta": 1e-3, "init": "gaussian", "steps": 20}


def muon_step(average, gradient, k):
    average[:] = 0.8 * average + 0.2 * gradient
    x = 0.8 * average / (1 - 0.8 ** (k + 2)) + 0.2 * gradient / (1 - 0.8 ** (k + 1))
    x = x / np.linalg.norm(x, axis=(1, 2), keepdims=True)
    for _ in range(5):
        gram = x.mT @ x
        x = 3.4445 * x + x @ (-4.775 * gram + 2.0315 * gram @ gram)
    return x


STEPS = {
    "gd": lambda _, gradient, k: gradient,
    "specgd": lambda _, gradient, k: np.matmul(*np.linalg.svd(gradient, full_matrices=False)[::2]),
    "momentum-gd": lambda average, gradient, k: np.add(0.8 * average, gradient, out=average),
    "muon": muon_step,
}


@functools.cache
def sampled_directly(algorithm):
    (eta, n), generator, (d, m) = KINDS[algorithm], np.random.default_rng(0), (NOISY["d"], NOISY["m"])
    v = np.r_[0.3, 0.91**0.5, np.zeros(d - 2)]
    q = np.eye(d) + 2 * np.outer(v, v)
    w = generator.standard_normal((SEEDS, d, m)) * (0.5 / (d * m)) ** 0.5
    memory, root = np.zeros_like(w), np.linalg.cholesky(q).T
    for k in range(NOISY["steps"]):
        x = generator.standard_normal((SEEDS, n, d)) @ root
        residual = ((x @ w) ** 2).sum(-1) - x[..., 0] ** 2 - 2 * generator.standard_normal((SEEDS, n))
        w -= eta * STEPS[algorithm](memory, 4 / n * x.mT @ (residual[..., None] * (x @ w)), k)
    found = [dense_observables(q, np.eye(d)[0], each) for each in w]
    return {
        name: np.array([each[name] + 4 * (name == "loss") for each in found])
        for name in ("alignment", "mass", "loss", "c")
    }


def least_p_value(algorithm, runs):
    return min(stats.ks_2samp(runs[name], direct).pvalue for name, direct in sampled_directly(algorithm).items())


def noisy_runs(algorithm, **more):
    eta, batch = KINDS[algorithm]
    momentum = {"momentum": 0.8} if algorithm in ("muon", "momentum-gd") else {}
    return md.sweep(algorithm, **NOISY, eta=eta, batch=batch, seed=range(SEEDS), reduction=FOLDED, **momentum, **more)


@pytest.mark.parametrize("algorithm", KINDS)
def test_runs_have_the_law_of_direct_sampling(algorithm):
    runs = noisy_runs(algorithm)
    assert runs.attrs["exactness"] == "in distribution" and least_p_value(algorithm, runs) > LEVEL


@pytest.mark.parametrize("algorithm", ["specgd", "momentum-gd"])  # without a memory, and with one
def test_that_test_notices_wrong_noise_from_outside_the_span(algorithm, monkeypatch):
    mixing = folded.FoldedBulk._mixing

    def scaled(self, cell, drawn):  # by a number that these runs do not use otherwise
        rows = mixing(self, cell, drawn)
        return rows.at[-rows.shape[1] :].multiply(2 * cell.epsilon)

    monkeypatch.setattr(folded.FoldedBulk, "_mixing", scaled)
    monkeypatch.setattr(job, "backend_for", functools.cache(selection.backend_for.__wrapped__))
    runs = noisy_runs(algorithm, epsilon=[0, 0.55])
    assert max(least_p_value(algorithm, runs.isel(epsilon=at)) for at in (0, 1)) < LEVEL


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("d", [9, 10, 12, 50])
def test_the_rows_that_w_does_not_fill_get_one_unit_of_noise_each(d):
    """With a teacher of rank 2, W fills six rows, and its momentum three more."""
    reduction = folded.FoldedBulk.of(StaticConfig(m=3, batch=3, rank=2), 2, Layout.isotropic(d, head=3))
    mixing = jax.vmap(lambda key: reduction._mixing(RunParams(d, bulk=d - 3.0), reduction.draw(key)))
    rows = jax.jit(mixing)(jax.random.split(jax.random.key(0), 20_000))
    np.testing.assert_allclose((rows.mT @ rows).mean(0), (d - 6) * np.eye(3), atol=0.05 * d**0.5)


def test_the_law_holds_for_a_teacher_of_higher_rank():
    settings = {"d": 10, "m": 3, "rank": 2, "teacher_exponent": 1, "lam": 1, "batch": 3, "noise": 1, "rho0": 0.5}
    settings |= {"init": "gaussian", "eta": 1e-3, "momentum": 0.8, "steps": 30}
    ours = md.sweep("momentum-gd", **settings, seed=range(600), reduction=FOLDED)
    direct = md.sweep("momentum-gd", **settings, seed=range(600, 1200), engine="ambient")
    assert min(stats.ks_2samp(ours[name], direct[name], nan_policy="omit").pvalue for name in "abc") > LEVEL


def test_the_mean_tends_to_the_population_run_as_the_batch_grows():
    settings = {"d": 200, "m": 2, "lam": 3, "eta": 0.01, "steps": 60, "init": "gaussian", "seed": range(8)}
    settings |= {"schedule": "linear", "floor": 0.5, "targets": {"heavy": "mass > 0.3"}}
    population, runs = md.sweep("gd", **settings), md.sweep("gd", **settings, batch=[300, 10_000], reduction=FOLDED)
    assert (abs(runs.heavy[-1] - population.heavy) <= 1).all()
    errors = (runs[["c", "mass", "loss"]] / population[["c", "mass", "loss"]] - 1).to_array()
    few, many = abs(errors).mean(["seed", "variable"])
    assert abs(errors.mean("seed")[:, -1]).max() < 0.01 and many < few / 3


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("freedom", [1, 2, 7, 1e9])
def test_chi_variables(freedom):
    normals = np.random.default_rng(1).standard_normal((CHI_NORMALS, 100_000))
    assert stats.kstest(chi(jnp.full(100_000, float(freedom)), normals), stats.chi(freedom).cdf).pvalue > LEVEL


@pytest.mark.usefixtures("x64")
def test_a_fold_keeps_every_inner_product_of_columns():
    stack = np.random.default_rng(2).standard_normal((13, 10))
    stack[:, 1], stack[:, 3], stack[:, 0] = 0, 2 * stack[:, 2], 1e-170 * stack[:, 0]
    triangle = np.asarray(folded._triangle(jnp.asarray(stack), ())[0])
    assert not np.tril(triangle, -1).any()
    np.testing.assert_allclose(triangle.T @ triangle, stack.T @ stack, atol=1e-13)


def test_float32_keeps_noise_that_is_below_its_rounding():
    """Each step adds 4e-8 of the bulk's mass, and takes none."""
    settings = {"d": 1e12, "m": 1, "lam": 0, "batch": 1, "noise": 1, "rho0": 1, "init": "gaussian"}
    run = md.simulate("specgd", **settings, eta=2e-4, steps=50_000, every=50_000, dtype="float32")
    assert float(run.mass[-1] - run.mass[0]) == pytest.approx(50_000 * 2e-4**2, rel=0.02)


def test_one_program_serves_every_d():
    plan = Plan(parse_sweep("muon", SMALL | {"d": [1e3, 1e6, 1e12]}, stages=False, every=None, grid=True))
    assert len({route.program for route in plan.routes}) == 1 and plan.routes[0].reduction.size.numbers == 20


class Stacked(md.algorithms.GD):
    def fresh_memory(self, weights):
        return jnp.stack([weights[0]] * 2)


def routes(algorithm, **changes):
    plan = Plan(parse_sweep(algorithm, SMALL | changes, stages=False, every=None, grid=True))
    return {route.notes["reduction"] for route in plan.routes}


def test_which_calls_fold():
    own = md.algorithms.spectral(lambda sigma, norm: sigma / norm, momentum=0.9)
    assert routes(["gd", "specgd", "polar-express", own], d=1e9) == {FOLDED}
    assert routes("gd", engine="reduced") == {"sufficient-components"}
    assert routes("gd", reduction="none") == routes("gd", engine="ambient") == {"none"}
    assert routes("gd", engine=["reduced", "ambient"], reduction=FOLDED) == {FOLDED, "none"}
    for algorithm, changes, reason in [
        ("shampoo", {}, "not made of matrices like W"),
        (Stacked(), {}, "not made of matrices like W"),
        ("adam", {}, "no reduced rule"),
        ("muon", {"d": 5}, "an eigenvalue that occurs 4 times .* at d=5 none occurs over 3"),
        ("gd", {"batch": None}, "for minibatches"),
        ("gd", {"lam": None, "covariance": "power-law", "exponent": 1}, "an eigenvalue that occurs 6 times"),
    ]:
        assert FOLDED not in routes(algorithm, **changes)
        with pytest.raises(ValueError, match=reason):
            routes(algorithm, **changes, reduction=FOLDED)
    with pytest.raises(ValueError, match="its reduction is 'sufficient-components'"):
        routes("gd", reduction="spectrum")
    with pytest.raises(ValueError, match="cannot go with engine='ambient'"):
        routes("gd", reduction=FOLDED, engine="ambient")
    with pytest.raises(ValueError, match="reduction='folded-rows', whose cost is free of d"):
        routes("gd", d=1e11, engine="reduced")


def test_every_reduction_can_be_named():
    names = {entry.name for entry in (*REDUCTIONS, FOLDED_ROWS)}
    assert names | {"auto", "none", "auto-0.1"} == set(all_fields()["reduction"].options)


def test_stored_settings_give_the_same_paths_and_can_be_changed(cli):
    grid = md.sweep("gd", **SMALL, seed=range(3), output="grid.nc")
    settings = md.settings_of(md.load("grid.nc"))
    assert (settings["engine"], settings["reduction"]) == ("reduced", FOLDED)
    assert md.sweep(**settings).identical(grid)
    assert md.simulate("gd", **SMALL, seed=2).a[-1] == grid.a[2]
    plan = functools.partial(routes, settings.pop("algorithm"), **{"reduction": settings["reduction"]})
    assert plan(engine="ambient") == {"none"} and plan(engine="reduced", batch=None) == {"compressed-rows"}
    with open("again.toml", "w") as file:
        file.write(cli("config grid.nc")[1])
    assert "folded-rows, exact in distribution" in cli("sweep again.toml -o again.nc")[1]
    assert md.load("again.nc").equals(grid)


@pytest.mark.parametrize("reduction", ["auto-0.1", "auto"])
def test_a_store_goes_on_as_it_began(reduction, tmp_path):
    """Without folds, the smaller d takes the full matrix and the larger its sufficient components."""
    settings = SMALL | {"d": [4, 400], "batch": 32, "seed": [0, 1], "steps": 2}
    md.sweep("gd", **settings, reduction=reduction, output=tmp_path / "s.zarr", chunk_cells=1, shard=(0, 2))
    stored = json.loads(md.load(tmp_path / "s.zarr").attrs["settings"])
    assert stored["engine"] == "auto" and ("reduction" in stored) == (reduction == "auto")
    grid = md.sweep("gd", **settings, output=tmp_path / "s.zarr")
    assert grid.reduction.values.tolist() == ["none", FOLDED if reduction == "auto" else "sufficient-components"]
    assert md.sweep(**md.settings_of(grid)).equals(grid)
    assert md.sweep("gd", **settings, reuse=grid).attrs["reused_cells"] == 4


def test_a_run_goes_on_and_has_weights():
    whole = md.simulate("momentum-gd", **SMALL, keep_state=True)
    rest = md.simulate(after=md.simulate("momentum-gd", **SMALL | {"steps": 8}, keep_state=True), steps=12)
    assert rest.attrs["reduction"] == FOLDED and (rest.loss == whole.loss[8:]).all()
    found = dense_observables(np.diag(np.r_[1, 3, np.ones(98)]), np.eye(100)[0], md.weights(whole))
    assert jax.tree.map(float, found) == pytest.approx({name: float(whole[name][-1]) for name in found})
