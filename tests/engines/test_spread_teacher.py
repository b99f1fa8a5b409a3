"""A teacher that is no eigenvector, on both engines, against NumPy in the coordinates in which it was given."""

import functools

import jax
import numpy as np
import optax
import pytest
import xarray as xr
from helpers import planned
from oracles import VALUES, dense_gradient, observables_of_any_teacher, polar_factor
from scipy import stats
from scipy.integrate import solve_ivp

import manifold_dyn as md
from manifold_dyn._backends import selection
from manifold_dyn._engines.reduced import folded
from manifold_dyn._execution import job
from manifold_dyn._model.parameters import StaticConfig
from manifold_dyn._model.start import Layout, unscaled_start

# In no order, with repeats, an eigenspace without a part of the teacher, and a part along a zero eigenvalue.
Q = np.array([1, 0.3, 4, 1, 1, 2, 0.3, 0, 1, 2, 0.3, 1, 0.3])
VECTOR = np.array([1, 0, -0.7, -2, 0, 0.5, 0, 0.4, 1, 1.5, 0, 0, 0])
GIVEN = {"spectrum": Q, "teacher_vector": VECTOR}
# The same in the coordinates of `md.weights`.
ROWS_Q = np.array([4, 2, 1, 0, 2, 1, 1, 1, 1, 0.3, 0.3, 0.3, 0.3])
ROWS_VECTOR = np.r_[-0.7, 2.5**0.5, 6**0.5, 0.4, np.zeros(9)]
RUN = {"eta": 3e-3, "steps": 40}
OPTIMIZERS = {
    "gd": optax.sgd(3e-3),
    "specgd": optax.stateless(lambda gradient, _: -3e-3 * polar_of_any_rank(gradient)),
    "muon": optax.contrib.muon(3e-3),
}


def polar_of_any_rank(x):
    left, singular, right = np.linalg.svd(x, full_matrices=False)
    return left * (singular > 1e-13 * singular[0]) @ right


def scaled(q, vector):
    return vector / (q @ vector**2) ** 0.5


def trained(algorithm, q, vector, w, steps=40):
    optimizer = OPTIMIZERS[algorithm]
    with jax.enable_x64(True):
        state = optimizer.init(w)
        update = jax.jit(optimizer.update) if algorithm == "muon" else optimizer.update
        for _ in range(steps):
            change, state = update(dense_gradient(np.diag(q), scaled(q, vector), w), state, w)
            w = w + np.asarray(change)
    return w


def assert_values(result, q, vector, w, rtol=1e-9, top=None):
    expected = observables_of_any_teacher(q, scaled(q, vector), w, np.argmax(q) if top is None else top)
    np.testing.assert_allclose([result[name] for name in VALUES], [expected[name] for name in VALUES], rtol=rtol)


def stiefel(q):
    return np.eye(len(q)) * (0.01 / q.sum()) ** 0.5


@pytest.mark.parametrize("algorithm", OPTIMIZERS)
def test_from_a_stiefel_start(algorithm):
    grid = md.sweep(algorithm, **GIVEN, **RUN, engine=["reduced", "ambient"])
    assert grid.reduction.values.tolist() == ["teacher-block", "none"]
    for engine in grid.engine.values:
        assert_values(grid.sel(engine=engine), Q, VECTOR, trained(algorithm, Q, VECTOR, stiefel(Q)))


@pytest.mark.parametrize("algorithm", OPTIMIZERS)
def test_from_a_gaussian_start(algorithm):
    settings = GIVEN | {"init": "gaussian", "m": 2, "rho0": 0.5, "seed": 3, "eta": 3e-3, "keep_state": True}
    start = md.weights(md.simulate("gd", **settings, steps=0, engine="ambient"))
    expected = trained(algorithm, ROWS_Q, ROWS_VECTOR, start)
    run = md.simulate(algorithm, **settings, steps=40)
    assert (run.reduction, run.exactness) == ("compressed-rows", "path by path")
    assert_values(run.isel(step=-1), ROWS_Q, ROWS_VECTOR, expected)
    np.testing.assert_allclose(md.weights(run), expected, atol=1e-11)


def test_a_gaussian_start_has_independent_normal_entries():
    layout = Layout(3, np.array([1, 5, 2, 4]), mixtures=(np.ones(1), np.array([0.6, -0.8])))
    config = StaticConfig(d=15, m=2, init="gaussian")
    draws = np.array([unscaled_start(seed, config, layout).ravel() for seed in range(2000)])
    assert abs(np.cov(draws.T) - np.eye(30)).max() < 0.13 and stats.kstest(draws.ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("engine", ["reduced", "ambient"])
def test_gradient_flow(engine):
    def velocity(_, w):
        return -dense_gradient(np.diag(Q), scaled(Q, VECTOR), w.reshape(13, 13)).ravel()

    w = solve_ivp(velocity, (0, 0.5), stiefel(Q).ravel(), rtol=1e-11, atol=1e-13).y[:, -1].reshape(13, 13)
    assert_values(md.sweep("gf", **GIVEN, times=0.5, engine=engine), Q, VECTOR, w, rtol=1e-6)


def test_a_decay_under_a_power_law_and_under_counts():
    index = np.arange(1.0, 11)
    q = 10 * index**-1.5 / (index**-1.5).sum()
    grid = md.sweep("gd", d=10, covariance="power-law", exponent=1.5, teacher_decay=[0, 0.8], **RUN)
    for decay in (0, 0.8):
        assert_values(grid.sel(teacher_decay=decay), q, index**-decay, trained("gd", q, index**-decay, stiefel(q)))
    q = np.repeat([3, 1, 0.2], [1, 4, 5])
    found = md.sweep("gd", spectrum={"eigenvalues": [1, 3, 0.2], "counts": [4, 1, 5]}, teacher_decay=0.8, **RUN)
    assert_values(found, q, index**-0.8, trained("gd", q, index**-0.8, stiefel(q)))


def test_the_spike_and_its_overlap_are_a_case_of_it():
    run = {"eta": 1e-5, "steps": 3000}
    spectrum = {"eigenvalues": [1, 11], "counts": [10**9 - 1, 1]}
    for algorithm in ("gd", "specgd"):
        # A teacher of unit length has the mass 1 + λ·overlap², where this one has 1.
        found = md.sweep(algorithm, spectrum=spectrum, teacher_vector=[1, 0], **run)
        np.testing.assert_allclose(
            found[VALUES].to_dataarray(), md.sweep(algorithm, d=1e9, lam=10, **run)[VALUES].to_dataarray(), rtol=1e-8
        )
    mass = 1 + 10 * 0.6**2
    tilted = md.sweep("gd", d=1e9, lam=10, overlap=0.6, rho0=0.01 * mass, eta=1e-3, steps=300)
    found = md.sweep("gd", spectrum=spectrum, teacher_vector=[0.8, 0.6], eta=1e-3 * mass, steps=300)
    np.testing.assert_allclose([found.a, found.alignment, found.b * mass], [tilted.a, tilted.alignment, tilted.b], 1e-9)


@pytest.mark.parametrize(("vector", "top"), [([0, 1, 1, 0], 0), ([2, 0, 0, 0], 1)])
def test_b_is_along_the_top_eigenvector_that_the_teacher_leaves(vector, top):
    q, vector = np.array([3, 2, 1, 0.5]), np.array(vector, float)
    found = md.sweep("gd", spectrum=q, teacher_vector=vector, **RUN)
    assert_values(found, q, vector, trained("gd", q, vector, stiefel(q)), top=top)


def test_a_given_start_has_its_a_b_and_c():
    grid = md.sweep("gd", **GIVEN, start=(0.3, 0.02, 0.001), eta=1e-3, steps=0, engine=["reduced", "ambient"])
    np.testing.assert_allclose(grid[["a", "b", "c"]].to_dataarray().T, [[0.3, 0.02, 0.001]] * 2, rtol=1e-12)


@pytest.mark.parametrize(
    ("algorithm", "more"),
    [
        ("shampoo", {"perturbation": 1e-3, "weight_decay": 0.1}),
        ("muon", {"init": "gaussian", "m": 2, "objective": "centred"}),
        ("gd", {"spectrum": [3, 2, 1, 0.5], "teacher_vector": [1, 1, -1, 2], "init": "gaussian", "m": 6}),
        ("gd", {"spectrum": [3, 2, 1, 0.5], "teacher_vector": [1, 1, -1, 2], "m": 6}),
        ("specgd", {"teacher_vector": None, "init": "gaussian", "m": 2, "rank": 2}),
    ],
)
def test_the_cross_check_agrees(algorithm, more):
    check = md.crosscheck(algorithm, **GIVEN | more, **RUN)
    assert check.agrees and check.error.max() < 1e-8


def test_a_stiefel_run_gives_its_weights_and_goes_on(tmp_path):
    md.simulate("specgd", **GIVEN, eta=3e-3, steps=15, keep_state=True, output=tmp_path / "run.nc")
    later = md.simulate(after=tmp_path / "run.nc", steps=25)
    w = md.weights(later)
    expected = trained("specgd", ROWS_Q, ROWS_VECTOR, stiefel(ROWS_Q))
    np.testing.assert_allclose(w @ w.T, expected @ expected.T, atol=1e-11)
    xr.testing.assert_allclose(md.simulate(**md.settings_of(later)).isel(step=-1).a, later.isel(step=-1).a)


def test_the_size_of_the_state_follows_the_distinct_eigenvalues():
    def sizes(count, **more):
        spectrum = {"eigenvalues": [3, 1, 0.1], "counts": [1, count, count]}
        plan = planned("muon", spectrum=spectrum, teacher_decay=0.5, eta=1e-3, steps=1, **more)
        return plan.routes[0].reduction.name, plan.routes[0].reduction.size.numbers

    gaussian = {"init": "gaussian", "m": 4}
    assert sizes(1000) == sizes(10**11) == ("teacher-block", 3 * 3 + 2)
    assert sizes(1000, **gaussian) == sizes(10**11, **gaussian) == ("compressed-rows", (3 + 2 * 4) * 4)
    assert sizes(10**11, **gaussian, batch=64) == ("folded-rows", (3 + 2 * (2 * 4 + 5)) * 4)


def test_each_width_of_a_sweep_is_its_own_run():
    settings = {"covariance": "power-law", "exponent": 1, "teacher_decay": 0, **RUN}
    grid = md.sweep("muon", d=[4, 6], m=[6, 12], **settings)
    assert grid.loss[1, 1] == pytest.approx(md.sweep("muon", d=6, m=12, **settings).loss.item(), rel=1e-9)


def test_a_single_column_takes_no_square_matrix():
    settings = {"covariance": "power-law", "exponent": 1.5, "teacher_decay": 0, "m": 1, "init": "gaussian"}
    run = md.sweep("specgd", d=300_000, **settings, eta=1e-4, steps=3)
    assert run.engine == "ambient" and run.status == 0  # d×d entries would take 720 GB


def test_specgd_warns_where_rounding_loses_the_weak_parts_of_the_teacher():
    """At first every singular value of W grows by η a step, so that a grows by ((θ + 200η)/θ)² = 9."""

    def growth(exponent, **more):
        power_law = {"d": 1e9, "covariance": "power-law", "exponent": exponent, "teacher_decay": 0, "bins": 16}
        run = md.simulate("specgd", **power_law, **more, eta=1e-3 / 1e9**0.5, steps=200)
        return run.a[-1] / run.a[0]

    assert growth(1.25) == pytest.approx(9, rel=1e-3)
    with pytest.warns(RuntimeWarning, match="can lose the signal to rounding"):
        assert growth(2.5) < 2
    assert growth(2.5, init="gaussian", m=2) > 0  # and no warning, since two columns see only the top


def test_a_seed_keeps_its_start_under_a_teacher_along_an_eigenvector():
    settings = {"spectrum": {"eigenvalues": [5, 2, 1], "counts": [1, 6, 30]}, "init": "gaussian", "m": 3, "seed": 4}
    settings |= {"eta": 2e-3, "steps": 25, "keep_state": True}
    usual, reduced = md.simulate("muon", **settings), md.simulate("muon", **settings, engine="reduced")
    assert (usual.engine, reduced.exactness) == ("ambient", "path by path")
    assert usual.b[-1] == pytest.approx(0.004176203033271808, rel=1e-10)  # as release 0.2.0 computes it
    np.testing.assert_allclose(md.weights(reduced), md.weights(usual), atol=1e-13)
    huge = md.sweep("gd", spectrum={"eigenvalues": [2, 1], "counts": [1e11, 1e11]}, init="gaussian", m=2, **RUN)
    assert (huge.reduction, huge.exactness) == ("compressed-rows", "in distribution")


# Minibatches. Two eigenspaces are folded, one is kept whole, and the top one is a single direction.
NOISY_Q, NOISY_COUNTS, NOISY_PARTS = np.array([3, 1.5, 1, 0.3]), [1, 4, 12, 20], np.array([0.5, 1, 2, 0])
SEEDS, LEVEL, SAMPLING = 1200, 1e-3, {"gd": (0.004, 12), "specgd": (0.04, 2), "momentum-gd": (0.0006, 16)}


@functools.cache
def sampled_directly(algorithm, objective):
    (eta, n), generator = SAMPLING[algorithm], np.random.default_rng(0)
    q = np.repeat(NOISY_Q, NOISY_COUNTS)
    teacher = scaled(q, np.repeat(NOISY_PARTS / np.sqrt(NOISY_COUNTS), NOISY_COUNTS))
    w = generator.standard_normal((SEEDS, 37, 2)) * (0.5 / 74) ** 0.5
    memory, is_centred = np.zeros_like(w), objective == "centred"
    for _ in range(60):
        x = generator.standard_normal((SEEDS, n, 37)) * q**0.5
        residual = ((x @ w) ** 2).sum(-1) - (x @ teacher) ** 2 - 2 * generator.standard_normal((SEEDS, n))
        residual -= is_centred * ((w**2).sum(-1) @ q - 1)[:, None]
        gradient = 4 / n * x.mT @ (residual[..., None] * (x @ w))
        gradient -= is_centred * 4 * residual.mean(-1)[:, None, None] * q[:, None] * w
        memory = 0.8 * memory + gradient
        w -= eta * {"gd": gradient, "momentum-gd": memory, "specgd": polar_factor(gradient)}[algorithm]
    found = [observables_of_any_teacher(q, teacher, each, 0, is_centred) for each in w]
    return {name: np.array([each[name] + 4 * (name == "loss") for each in found]) for name in VALUES}


def least_p_value(algorithm, objective="plain", reduction="folded-rows"):
    (eta, batch), spectrum = SAMPLING[algorithm], {"eigenvalues": NOISY_Q, "counts": NOISY_COUNTS}
    settings = {"m": 2, "noise": 2, "rho0": 0.5, "init": "gaussian", "steps": 60, "eta": eta, "batch": batch}
    settings |= {"momentum": 0.8} if algorithm == "momentum-gd" else {}
    settings |= {"spectrum": spectrum, "teacher_vector": NOISY_PARTS, "objective": objective, "reduction": reduction}
    runs = md.sweep(algorithm, **settings, seed=range(SEEDS))
    return min(stats.ks_2samp(runs[name], x).pvalue for name, x in sampled_directly(algorithm, objective).items())


@pytest.mark.parametrize("case", [("gd",), ("specgd",), ("momentum-gd", "centred")], ids=" ".join)
def test_folded_eigenspaces_have_the_law_of_direct_sampling(case):
    assert least_p_value(*case) > LEVEL


def test_that_test_notices_too_few_directions_outside_the_span(monkeypatch):
    factor = folded._bartlett_factor
    monkeypatch.setattr(folded, "_bartlett_factor", lambda directions, *more: factor(directions - 4, *more))
    monkeypatch.setattr(job, "backend_for", functools.cache(selection.backend_for.__wrapped__))
    assert least_p_value("gd") < LEVEL


def test_folded_eigenspaces_go_on_and_give_their_weights():
    spectrum = {"eigenvalues": NOISY_Q, "counts": [1, 4, 120, 200]}
    settings = {"spectrum": spectrum, "teacher_vector": NOISY_PARTS, "m": 2, "init": "gaussian", "batch": 8}
    settings |= {"eta": 1e-2, "keep_state": True, "reduction": "folded-rows"}
    whole = md.simulate("muon", **settings, steps=20)
    later = md.simulate(after=md.simulate("muon", **settings, steps=12), steps=8)
    assert later.loss[-1] == whole.loss[-1]
    q = np.r_[NOISY_Q[:3], np.repeat(NOISY_Q[1:], [3, 119, 200])]
    assert_values(whole.isel(step=-1), q, np.r_[NOISY_PARTS[:3], np.zeros(322)], md.weights(whole))


POWER_LAW = {"spectrum": None, "covariance": "power-law", "exponent": 1}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"teacher_vector": VECTOR[1:]}, "has 12 components, but the spectrum has 13 entries"),
        ({"teacher_vector": 8e307 * VECTOR}, "only their ratios matter"),
        ({"teacher_vector": 0 * VECTOR}, "all zeros"),
        ({"teacher_vector": np.where(VECTOR == 0.5, np.nan, VECTOR)}, "entry 6: nan is not finite"),
        ({"teacher_vector": 1.0 * (Q == 0)}, "along zero eigenvalues alone"),
        ({"teacher_vector": np.eye(13)}, "must be one column"),
        ({"teacher_decay": 1}, "teacher_vector and teacher_decay each say where"),
        ({"teacher": 0}, "teacher_vector and teacher each say where"),
        ({"rank": 2}, "one direction, but rank=2"),
        ({"spectrum": None, "d": 13, "lam": 1}, "needs a spectrum.*overlap places"),
        (POWER_LAW | {"d": [13, 14]}, "suits one d alone"),
        ({"departure": True}, "teacher along an eigenvector"),
        ({"algorithm": "specgf", "eta": None, "steps": None, "times": 1, "engine": "reduced"}, "only for the spiked"),
    ],
)
def test_a_bad_teacher_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        md.sweep(**{"algorithm": "gd"} | GIVEN | RUN | settings)


@pytest.mark.parametrize(
    "text",
    [
        "0\n-1.5\n2\n0.25\n",
        "\ufeffTeacher\r\n0\r\n-1,5\r\n2\r\n0,25\r\n",
        "0\n0.0\n-1.5\n2.0\n0.25\n",
        "eigenvalue,teacher\n1.5,0\n4,-1.5\n3,2\n2.5,0.25\n",
        "0 -1.5 2 0.25",
    ],
    ids=["plain", "spreadsheet", "pandas", "beside the spectrum", "a row"],
)
def test_a_file_reads_like_the_array(text, cli, tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "w.csv").write_bytes(text.encode())
    (tmp_path / "folder" / "run.toml").write_text('spectrum = [1.5, 4, 3, 2.5]\nteacher_vector = "w.csv"')
    assert cli("sweep gd folder/run.toml --eta 0.01 --steps 1 -o out.nc")[0] == 0
    assert md.settings_of(md.load("out.nc"))["teacher_vector"] == [-1.5, 2, 0.25, 0]


@pytest.mark.parametrize("text", ["eigenvalue,teacher\n3.5,\n2,\n1.5,\n", "Eigenvalue\n3.5\n2\n1.5\n"])
def test_the_eigenvalues_in_a_file_are_not_taken_for_a_missing_teacher(text, tmp_path):
    (tmp_path / "data.csv").write_text(text)
    with pytest.raises(ValueError, match="none with numbers that is headed 'teacher'"):
        md.sweep("gd", spectrum=tmp_path / "data.csv", teacher_vector=tmp_path / "data.csv", **RUN)


def test_a_leading_zero_among_whole_numbers_is_a_component(tmp_path):
    (tmp_path / "w.txt").write_text("0\n1\n2\n3\n")
    with pytest.raises(ValueError, match="has 4 components, but the spectrum has 3"):
        md.sweep("gd", spectrum=[3, 2, 1], teacher_vector=tmp_path / "w.txt", **RUN)


def test_another_teacher_is_not_taken_for_the_same(tmp_path):
    md.sweep("gd", **GIVEN, eta=[1e-3], steps=1, output=tmp_path / "grid.zarr")
    for changed in ({"teacher_vector": VECTOR + 1}, {"teacher_vector": None}, {"objective": "centred"}, {"bins": 3}):
        with pytest.raises(ValueError, match=next(iter(changed))):
            md.sweep("gd", **GIVEN | changed, eta=[1e-3], steps=1, output=tmp_path / "grid.zarr")
