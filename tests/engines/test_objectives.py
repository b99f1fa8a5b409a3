"""The centred objective, a fixed training set, and a start that is a matrix, against autodiff of the plain formulas."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr
from helpers import backend_of, needs_native
from oracles import VALUES, observables_of_any_teacher
from scipy import stats

import manifold_dyn as md
from manifold_dyn._model.start import training_set

D, ETA, STEPS = 8, 4e-3, 30
SPIKED = {"d": D, "lam": 3}
RUN = {"eta": ETA, "steps": STEPS}
Q, TEACHER = np.r_[1, 4, np.ones(D - 2)], np.eye(D)[0]
W = np.random.default_rng(1).standard_normal((D, 3)) / 5


def descended(loss, w, optimizer=optax.sgd(ETA)):  # noqa: B008
    @jax.jit
    def step(w, state):
        change, state = optimizer.update(jax.grad(loss)(w), state, w)
        return w + change, state

    state = optimizer.init(w)
    for _ in range(STEPS):
        w, state = step(w, state)
    return np.asarray(w)


def factorisation_loss(w):
    """Return 2‖Q^½(M − M*)Q^½‖², the loss of weighted matrix factorisation."""
    return 2 * jnp.sum(np.outer(Q, Q) * (w @ w.T - np.outer(TEACHER, TEACHER)) ** 2)


@pytest.mark.parametrize("engine", ["reduced", "ambient"])
def test_the_centred_loss_is_matrix_factorisation(engine, x64):
    w = descended(factorisation_loss, np.eye(D) * (0.01 / Q.sum()) ** 0.5)
    expected = observables_of_any_teacher(Q, TEACHER, w, top=1, centred=True)
    grid = md.sweep("gd", **SPIKED, **RUN, objective=["plain", "Centered"], engine=engine)
    np.testing.assert_allclose([grid[x].sel(objective="centred") for x in VALUES], [expected[x] for x in VALUES], 1e-11)
    plain = md.sweep("gd", **SPIKED, **RUN, engine=engine)
    assert grid.loss.sel(objective="plain") == plain.loss != grid.loss.sel(objective="centred")


@pytest.mark.parametrize(
    ("algorithm", "settings", "reduction"),
    [
        ("specgd", SPIKED | RUN | {"overlap": 0.4}, "tilted-spike"),
        ("muon", SPIKED | RUN | {"rank": 3, "teacher_exponent": 1}, "strengths"),
        ("gf", {"d": D, "covariance": "power-law", "exponent": 1, "times": 0.3}, "spectrum"),
    ],
)
def test_the_centred_loss_reduces_as_the_plain_one(algorithm, settings, reduction):
    check = md.crosscheck(algorithm, **settings, objective="centred")
    assert check.agrees and check.reduction == reduction


@needs_native
def test_the_centred_loss_keeps_the_fast_kernel():
    assert backend_of("gd", **SPIKED, **RUN, objective="centred") == backend_of("gd", **SPIKED, **RUN)


def test_the_departure_of_a_centred_run_is_predicted():
    settings = {"d": 12, "lam": 10, "eta": 0.03, "rho0": 1e-12, "steps": 150, "objective": "centred"}
    measured = md.crosscheck("gd", **settings).departure
    assert abs(md.sweep("gd", **settings, departure=True).departure / measured - 1) < 0.15


def test_specgf_has_no_closed_form_for_the_centred_loss():
    with pytest.raises(ValueError, match="under the plain objective"):
        md.sweep("specgf", **SPIKED, times=0.5, objective="centred", engine="reduced")
    # Nothing couples the roots, so the signal's rises at speed 1 from the start.
    run = md.sweep("specgf", **SPIKED, times=0.5, objective="centred")
    assert run.a**0.5 == pytest.approx(0.5 + (0.01 / 11) ** 0.5, abs=run.flow_step)


def test_an_axis_of_objectives_may_change_the_engine():
    settings = {"d": [4, 6], "lam": 3, "times": 0.2}
    both = md.sweep("specgf", **settings, objective=["plain", "centred"])
    assert both.reduction.sel(d=6).values.tolist() == ["three-coordinates", "none"]
    np.testing.assert_allclose(both.loss[1], md.sweep("specgf", **settings, objective="centred").loss, rtol=1e-12)


@pytest.mark.parametrize("reduction", ["none", "sufficient-components", "folded-rows"])
def test_centred_minibatches_are_unbiased(reduction):
    """The sampled loss has the population's as its mean, and so has the change of a in one small step."""
    settings = SPIKED | {"m": 2, "init": "gaussian", "rho0": 3, "noise": 0.5, "eta": 1e-7, "steps": 1, "every": 1}
    settings |= {"objective": "centred", "seed": range(150)}
    sampled, population = md.sweep("gd", **settings, batch=2000, reduction=reduction), md.sweep("gd", **settings)
    for gap in ((sampled.sampled_loss - population.loss)[:, 0], (sampled.a - population.a)[:, 1]):
        assert stats.ttest_1samp(gap, 0).pvalue > 1e-3


@pytest.mark.parametrize(("algorithm", "objective"), [("gd", "plain"), ("gd", "centred"), ("adam", "plain")])
def test_a_fixed_training_set(algorithm, objective, x64):
    z, label_noise = training_set(5, D, 20)
    x = z.T * Q**0.5

    def training_loss(w):
        mean = (objective == "centred") * (jnp.sum(Q[:, None] * w**2) - 1)
        return jnp.mean((((x @ w) ** 2).sum(axis=1) - (x @ TEACHER) ** 2 - mean - 0.3 * label_noise) ** 2)

    w = descended(training_loss, W, {"gd": optax.sgd, "adam": optax.adam}[algorithm](ETA))
    settings = {"lam": 3, "start": W, "samples": 20, "noise": 0.3, "seed": 5, "objective": objective}
    run = md.simulate(algorithm, **settings, **RUN, keep_state=True, basis="eigen" if algorithm == "adam" else "auto")
    np.testing.assert_allclose(md.weights(run), w, atol=1e-11)
    population = observables_of_any_teacher(Q, TEACHER, w, 1, objective == "centred")["loss"] + 0.09
    np.testing.assert_allclose([run.sampled_loss[-1], run.loss[-1]], [training_loss(w), population], rtol=1e-10)


def test_a_training_set_is_normal_and_begins_with_every_smaller_one():
    small, large = training_set(1, 5, 10), training_set(1, 5, 4000)
    np.testing.assert_array_equal(np.vstack(small), np.vstack(large)[:, :10])
    assert abs(np.cov(np.vstack(large)) - np.eye(6)).max() < 0.08


def test_few_samples_are_fitted_without_learning_and_a_run_goes_on():
    settings = {"d": 10, "lam": 0, "eta": 5e-3, "targets": {"fitted": "sampled_loss < 1e-3"}}
    grid = md.sweep("gd", **settings, samples=[5, 200], steps=4000)
    assert grid.fitted.notnull().all() and (grid.loss < 0.01).values.tolist() == [False, True]
    first = md.simulate("gd", **settings, samples=5, steps=1000, every=1000, keep_state=True)
    assert md.simulate(after=first, steps=3000).loss[-1] == pytest.approx(grid.loss[0].item(), rel=1e-12)


@pytest.mark.parametrize("problem", [SPIKED | {"overlap": 0.5}, {"spectrum": Q, "teacher_decay": 1}])
def test_the_weights_of_a_run_start_its_continuation(problem):
    settings = problem | {"eta": ETA, "keep_state": True}
    first = md.simulate("specgd", **settings, steps=10)
    second = md.simulate("specgd", **settings, steps=20, start=md.weights(first), basis="random", seed=7)
    assert second.engine == "ambient"
    np.testing.assert_allclose(md.weights(second), md.weights(md.simulate(after=first, steps=20)), atol=1e-10)


@pytest.mark.parametrize("ending", ["nc", "csv", "zarr"])
def test_a_start_from_a_file_is_kept_with_the_result(ending, cli, tmp_path):
    np.save(tmp_path / "w.npy", W)
    assert cli(f"sweep gd --lam 3 --start w.npy --eta 1e-3,2e-3 --steps 5 -o grid.{ending}")[0] == 0
    grid = md.load(f"grid.{ending}")
    np.testing.assert_array_equal(md.settings_of(grid)["start"], W)
    (tmp_path / "again.toml").write_text(cli(f"config grid.{ending}")[1])
    assert cli("sweep again.toml -o again.nc")[0] == 0
    xr.testing.assert_equal(md.load("again.nc").loss, grid.loss)
    with pytest.raises(ValueError, match="start has other values"):
        md.sweep("gd", lam=3, start=2 * W, eta=[1e-3], steps=5, reuse=grid)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"samples": 9, "batch": 3}, "samples cannot go with batch"),
        ({"samples": 9, "engine": "reduced"}, "samples needs the full matrix"),
        ({"samples": 9, "algorithm": "gf", "eta": None, "steps": None, "times": 1}, "does not apply to a flow"),
        ({"samples": 1e9, "d": 1000}, "samples=1000000000 on the ambient engine needs about"),
        ({"objective": "centre"}, "did you mean 'centred'"),
        ({"start": W, "engine": "reduced"}, "needs the full matrix"),
        ({"start": W, "m": 4}, "8×3 matrix, but m is 4"),
        ({"start": W, "init": "gaussian"}, "cannot go with init"),
        ({"start": W * np.nan}, r"nan at \[0, 0\]"),
        ({"start": [[1, 2], [3], [4, 5]]}, "rows of different lengths"),
        ({"start": np.zeros((1001, 1000))}, "at most 1,000,000"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        md.sweep(**{"algorithm": "gd"} | SPIKED | RUN | settings)


def test_an_unknown_n_is_offered_both_meanings(cli):
    with pytest.raises(TypeError, match=r"'batch' \(fresh .*\) or 'samples' \(one fixed"):
        md.sweep("gd", **SPIKED, **RUN, n=100)
    assert "--batch (fresh samples at each step) or --samples" in cli("run gd --n 100")[2]


def test_a_call_without_these_settings_leaves_their_names_to_the_user():
    axes = {"samples": [1, 2], "bins": [3], "objective": [5], "teacher_decay": [7], "teacher_vector": [1]}
    grid = md.sweep("gd", **SPIKED, steps=3, eta="1e-5*samples*bins*objective*teacher_decay*teacher_vector", axes=axes)
    assert grid.reduction == "three-coordinates" and "sampled_loss" not in grid
    assert md.sweep(**md.settings_of(grid)).equals(grid)
