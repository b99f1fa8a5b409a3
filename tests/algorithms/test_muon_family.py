"""The optimizers beside GD, SpecGD and optax's Muon: against PyTorch's values, plain NumPy, and each other."""

import itertools
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr
from helpers import backend_of, needs_native
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import VALUES, abc, dense_gradient, dense_observables, log_uniform, references

import manifold_dyn as md
from manifold_dyn.algorithms import Muon, MuonTorch, setting, spectral

ENGINES = ["reduced", "ambient"]
RUN = {"d": 6, "m": 8, "lam": 3, "eta": 4.1e-3, "steps": 25}
SOFT = spectral(lambda sigma, norm, tau=0.1: sigma / (sigma + tau * norm), momentum=0.6, nesterov=True)
SIGN = spectral(lambda sigma, norm: jnp.ones_like(sigma))


@pytest.mark.parametrize("case", references("torch_muon")["cases"], ids=lambda case: str(case["args"]["d"]))
def test_pytorchs_muon(case):
    options = dict(case["torch_options"])
    options["shape_scale"] = {None: None, "match_rms_adamw": "rms"}[options.pop("adjust_lr_fn", None)]
    grid = md.sweep(["muon-torch", "muon"], **case["args"], **options, every=1, engine=ENGINES)
    at = grid.sel(step=[entry["step"] for entry in case["values"]])
    expected = np.array([[entry[name] for entry in case["values"]] for name in "abc"])
    for engine in ENGINES:
        np.testing.assert_allclose(abc(at.sel(algorithm="muon-torch", engine=engine)), expected, rtol=1e-9)
    # Without Nesterov, a bias correction is a factor that the normalisation removes.
    gap = np.abs(abc(at.sel(algorithm="muon", engine="ambient")) / expected - 1).max()
    assert 1e-4 < gap < 1e-1 if options.get("nesterov", True) else gap < 1e-5


def of_singular_values(function, x):
    left, sigma, right = np.linalg.svd(x, full_matrices=False)
    return left * function(sigma) @ right


def muon(beta, nesterov, corrects, divisor, table, scale):
    def step(g, memory, count):
        v = beta * memory.get("v", 0) + (1 - beta) * g
        memory["v"], (now, ahead) = v, 1 - corrects * beta ** np.array([count, count + 1])
        n = beta * v / ahead + (1 - beta) * g / now if nesterov else v / now
        n = n / divisor(np.linalg.norm(n))
        for a, b, c in table:
            n = of_singular_values(lambda s: a * s + b * s**3 + c * s**5, n)  # noqa: B023
        return scale * n

    return step


def heavy(nesterov):
    def step(g, memory, count):
        memory["v"] = 0.95 * memory.get("v", 0) + g
        return g + 0.95 * memory["v"] if nesterov else memory["v"]

    return step


def shampoo(g, memory, count):
    def inverse_root(name, square):
        memory[name] = memory.get(name, 0) + square
        values, vectors = np.linalg.eigh(memory[name])
        return vectors * (values.clip(0) + 1e-12) ** -0.25 @ vectors.T

    return inverse_root("left", g @ g.T) @ g @ inverse_root("right", g.T @ g)


def soft(g, memory, count):
    memory["v"] = 0.6 * memory.get("v", 0) + 0.4 * g
    n = 0.6 * memory["v"] + 0.4 * g
    return of_singular_values(lambda s: s / (s + 0.1 * np.linalg.norm(s)), n)


JORDAN, OWN, WIDTH = [(3.4445, -4.7750, 2.0315)] * 5, [(3.0, -3.2, 1.2), (1.5, -0.5, 0.0)], (8 / 6) ** 0.5
EXPRESS = np.array(
    [
        (8.28721201814563, -23.595886519098837, 17.300387312530933),
        (4.107059111542203, -2.9478499167379106, 0.5448431082926601),
        (3.9486908534822946, -2.908902115962949, 0.5518191394370137),
        (3.3184196573706015, -2.488488024314874, 0.51004894012372),
        (2.300652019954817, -1.6689039845747493, 0.4188073119525673),
        (1.891301407787398, -1.2679958271945868, 0.37680408948524835),
        (1.8750014808534479, -1.2500016453999487, 0.3750001645474248),
    ]
) / 1.01 ** np.array([1, 3, 5])
PLUS, AT_LEAST, SAFE = (lambda n: n + 1e-8), (lambda n: max(n, 1e-7)), (lambda n: 1.01 * n + 1e-7)
IN_NUMPY = {
    "polar-express": ("polar-express", {}, muon(0.95, True, False, SAFE, EXPRESS[:5], WIDTH)),
    "its last triple repeats": (
        "polar-express",
        {"ns_steps": 9, "bias_correction": True, "nesterov": False, "rho0": 1e-16},
        muon(0.95, False, True, SAFE, [*EXPRESS, *[(1.875, -1.25, 0.375)] * 2], WIDTH),
    ),
    "muon-torch below its floor": (
        "muon-torch",
        {"rho0": 1e-18, "bias_correction": True},
        muon(0.95, True, True, AT_LEAST, JORDAN, WIDTH),
    ),
    "muon, own table, rms": (
        "muon",
        {"coefficients": OWN, "ns_steps": 3, "shape_scale": "rms"},
        muon(0.95, True, True, PLUS, [*OWN, OWN[1]], 0.2 * 8**0.5),
    ),
    "muon, plain": (
        Muon(nesterov=False, shape_scale="none", coefficients="polar-express", momentum=0.5),
        {},
        muon(0.5, False, True, PLUS, EXPRESS[:5], 1),
    ),
    "muon, uncorrected": (
        "muon",
        {"bias_correction": False, "coefficients": np.array(OWN[0])},
        muon(0.95, True, False, PLUS, OWN[:1] * 5, WIDTH),
    ),
    "momentum-gd": ("momentum-gd", {}, heavy(False)),
    "with Nesterov": ("momentum-gd", {"nesterov": True}, heavy(True)),
    "spectral-power": ("spectral-power", {"power": 0.3}, lambda g, *_: of_singular_values(lambda s: s**0.3, g)),
    "shampoo": ("shampoo", {"m": 6}, shampoo),
    "shampoo near its epsilon": ("shampoo", {"m": 6, "rho0": 1e-14}, shampoo),
    "a user's rule": (SOFT, {}, soft),
}


@pytest.mark.parametrize("case", IN_NUMPY)
def test_against_a_matrix_in_numpy(case):
    algorithm, more, step = IN_NUMPY[case]
    q, teacher, memory = np.diag([1.0, 4, 1, 1, 1, 1]), np.eye(6)[0], {}
    w = np.eye(6, more.get("m", 8)) * (more.get("rho0", 0.01) / 9) ** 0.5
    for count in range(1, 26):
        w = w - 4.1e-3 * (1 - (count - 1) / 25) * (step(dense_gradient(q, teacher, w), memory, count) + 0.3 * w)
    grid = md.sweep(algorithm, **RUN | more, schedule="linear", weight_decay=0.3, engine=ENGINES)
    for name, expected in dense_observables(q, teacher, w).items():
        np.testing.assert_allclose(grid[name], expected, rtol=1e-9, err_msg=name)


FAMILY = ["muon-torch", "polar-express", "spectral-power", "shampoo", "momentum-gd", SOFT]
POWER_LAW = {"covariance": "power-law"}
REDUCTIONS = {
    "three-coordinates": {"m": 11},
    "spectrum": POWER_LAW,
    "tilted-spike": {"overlap": 0.6},
    "perturbed-plane": {"perturbation": 1e-3},
    "perturbed-spectrum": POWER_LAW | {"perturbation": 1e-3},
    "compressed-rows": {"init": "gaussian", "m": 3, "overlap": -0.3},
}

# A rule sees only the kind of block: roots, the plane, or a dense one. Each meets all kinds, in turn in each reduction.
ON_ROOTS = itertools.cycle(["three-coordinates", "spectrum"])
ON_THE_PLANE = itertools.cycle(["tilted-spike", "perturbed-plane", "perturbed-spectrum"])
PAIRS = [(rule, name) for rule in FAMILY for name in (next(ON_ROOTS), next(ON_THE_PLANE), "compressed-rows")]


@pytest.mark.parametrize(("algorithm", "reduction"), PAIRS, ids=lambda x: getattr(x, "name", x))
@settings(max_examples=5)
@given(st.floats(0, 1), st.floats(0, 0.99), log_uniform(3e-4, 3e-2), log_uniform(1e-3, 2), st.integers(0, 2**32 - 1))
def test_every_reduction_agrees(algorithm, reduction, strength, own, eta, rho0, seed):
    drawn = {"exponent": 0.1 + 2 * strength} if "spectrum" in reduction else {"lam": 30 * strength}
    drawn |= {} if algorithm == "shampoo" else {"power" if algorithm == "spectral-power" else "momentum": own}
    check = md.crosscheck(algorithm, d=8, steps=120, **REDUCTIONS[reduction], **drawn, eta=eta, rho0=rho0, seed=seed)
    assert check.reduction == reduction and check.agrees and check.step_error < 1e-9, check.summary
    assert check.error[:2].max() < 1e-9 and not check.departure < 2


@pytest.mark.parametrize("system", [{}, {"overlap": 0.4}, {"batch": 16, "engine": "reduced"}], ids=str)
def test_spectral_power_is_specgd_at_0_and_gd_at_1(system):
    run = RUN | system | {"steps": 90}
    grid = md.sweep("spectral-power", **run, power=[0, 1])[VALUES].reset_coords(drop=True)
    for power, algorithm in enumerate(["specgd", "gd"]):
        xr.testing.assert_allclose(grid.sel(power=power, drop=True), md.sweep(algorithm, **run)[VALUES], 1e-10, 0)


def test_a_rule_that_is_specgds_has_its_bits_even_where_a_root_lands_on_zero():
    run = {"d": 300, "lam": 100, "eta": 1e-3, "steps": 900}
    expected = md.simulate("specgd", **run)
    assert expected.b[-2:].max() == 0
    for algorithm, more in ((SIGN, {}), ("spectral-power", {"power": 0})):
        np.testing.assert_array_equal(abc(md.simulate(algorithm, **run, **more)), abc(expected))


@pytest.mark.parametrize("momentum", [None, 0.5])
def test_a_jump_at_zero_is_no_disagreement(momentum):
    """A root gets a full step where the full matrix takes its singular value for zero."""
    rule = spectral(lambda sigma, norm: jnp.sign(sigma), momentum=momentum)
    assert md.crosscheck(rule, d=8, lam=3, eta=0.011, steps=150, start=(1e-3, 1e-40, 1e-3)).agrees


def test_nor_is_what_shampoo_makes_of_a_steep_gradients_rounding():
    assert md.crosscheck("shampoo", d=12, steps=120, lam=1e4, rho0=1e-10, eta=0.01).agrees


@pytest.mark.parametrize(
    ("algorithm", "more"),
    [
        ("shampoo", {"eta": 0.1, "lam": 100}),
        ("spectral-power", {"eta": 0.03}),
        (SOFT, {"eta": 0.02}),
        ("momentum-gd", {"eta": 0.03, "momentum": 0.2}),
    ],
    ids=["shampoo", "spectral-power", "a user's rule", "momentum-gd"],
)
def test_the_departure_is_predicted(algorithm, more):
    run = {"d": 12, "lam": 10, "steps": 600} | more
    predicted, measured = md.sweep(algorithm, **run, departure=True), md.crosscheck(algorithm, **run)
    assert predicted.departure.item() == pytest.approx(measured.departure.item(), rel=0.25)


@pytest.mark.parametrize("diagonal", [(2.0, 0.3), (-0.7, 1.5), (0.8, 0.8), (0.8, -0.8)])
@pytest.mark.parametrize(
    ("operation", "function"),
    [
        (lambda x: x.map_singular_values(jnp.tanh), np.tanh),
        (lambda x: x.polar(), np.ones_like),
        (lambda x: x.gram().quadratic(3, -2, 0.7).times(x), lambda s: 3 * s - 2 * s**3 + 0.7 * s**5),
    ],
    ids=["any map", "polar", "quintic"],
)
def test_the_forecast_differentiates_a_map_of_singular_values_also_where_they_meet(operation, function, diagonal, x64):
    from manifold_dyn._engines.reduced.departure import _NearlyDiagonal

    x, change = np.diag(diagonal), np.array([[0, 1.0], [0.4, 0]])
    found = jax.jvp(lambda x: jnp.stack(operation(_NearlyDiagonal(*x.ravel()))), (x,), (change,))[1]
    ahead, behind = (of_singular_values(function, x + step * change) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(found, (ahead - behind).ravel() / 2e-5, atol=1e-9)


def test_on_minibatches_both_engines_tend_to_the_population_run():
    run = {"d": 5, "m": 2, "init": "gaussian", "lam": 3, "eta": 5e-3, "steps": 10}
    family = {"shampoo": "shampoo", "soft": SOFT}
    sampled, population = md.sweep(family, **run, batch=20_000, engine=ENGINES), md.sweep(family, **run)
    assert "sufficient-components" in sampled.reduction and 0 < abs(sampled.mass / population.mass - 1).max() < 0.03


@needs_native
@pytest.mark.parametrize("algorithm", FAMILY[1:], ids=lambda algorithm: getattr(algorithm, "name", algorithm))
def test_each_has_native_code_at_any_d(algorithm):
    run = RUN | {"d": 1e9, "m": None, "eta": 1e-6, "dtype": "float32"}
    assert backend_of(algorithm, **run, perturbation=1e-7) == "native"
    single, double = md.sweep(algorithm, **run, perturbation=1e-7), md.sweep(algorithm, **run | {"dtype": None})
    assert single.a.item() == pytest.approx(double.a.item(), rel=1e-4, abs=0)


@pytest.mark.parametrize("ending", ["zarr", "nc", "csv"])
def test_options_are_axes_flags_and_keys(ending, cli, tmp_path):
    line = "sweep muon-torch gd --d 6 --m 8 --lam 3 --eta 4.1e-3,5e-3 --steps 25 --no-nesterov --shape-scale rms,none"
    assert cli(f"{line} --coefficients 3,-3.2,1.2;1.5,-0.5,0 -o a.{ending}")[0] == 0
    grid, text = md.load(f"a.{ending}"), cli(f"config a.{ending}")[1]
    value = MuonTorch(nesterov=False, shape_scale="none", coefficients=OWN)
    assert grid.loss.sel(algorithm="muon-torch", shape_scale="none")[0] == md.sweep(value, **RUN).loss
    assert tomllib.loads(text)["coefficients"] == [list(row) for row in OWN]
    (tmp_path / "b.toml").write_text(text.replace("nesterov = false", "nesterov = [true, false]"))
    assert cli(f"sweep b.toml --reuse a.{ending} -o b.{ending} --plot b.png")[0] == 0
    both = md.load(f"b.{ending}")
    xr.testing.assert_equal(both.sel(nesterov=False, drop=True), grid)
    assert both.reused_cells == 12 and both.loss[0, 0, 0, 0] != both.loss[0, 0, 1, 0]
    assert "Muon (PyTorch), no nesterov, shape scale rms" in [
        line.get_label() for line in md.plot.curves(both).axes[0].lines
    ]


def test_momentum_reaches_only_what_has_one():
    names = ["gd", "specgd", "spectral-power", "shampoo", SIGN, "muon", "muon-torch", "momentum-gd", SOFT]
    named = {name if isinstance(name, str) else f"own {index}": name for index, name in enumerate(names)}
    loss = md.sweep(named, **RUN, momentum=[0.2, 0.7]).loss
    assert (loss[:, 0] != loss[:, 1]).values.tolist() == [False] * 5 + [True] * 4


class Mine(md.algorithms.GD):
    beta: float = setting("", 0, 9, default=1)
    power: float = setting("", 0, 9, default=1)
    nesterov: int = setting("", 0, 9, default=1, whole=True)

    def rule(self, update, memory):
        return update.gradient(update.eta * self.beta * self.power * self.nesterov), memory


def test_a_users_settings_keep_their_names_their_order_and_their_reach():
    grid = md.sweep([Mine(), "muon"], **RUN, nesterov=[0, 2], power=[2], beta=[0.25])
    assert grid.a.dims == ("algorithm", "beta", "power", "nesterov") and "tabled" not in grid.attrs
    assert grid.a[0, 0, 0, 1] == md.sweep("gd", **RUN).a and (grid.a[1] == md.sweep("muon", **RUN).a).all()
    assert md.sweep("gd", **RUN | {"lam": "d^power"}, axes={"power": [0, 1]}).lam.values.tolist() == [1, 6]


def test_a_rules_numbers_are_axes_and_a_store_knows_it(tmp_path):
    def shrunk(sigma, norm, tau=0.1, *, gain):
        return gain * sigma / (sigma + tau * norm)

    store = RUN | {"tau": [0.1, 0.3], "output": tmp_path / "a.zarr"}
    grid = md.sweep(spectral(shrunk, gain=2), **store)
    fixed = spectral(lambda sigma, norm: sigma / (sigma + 0.3 * norm))
    assert (grid.algorithm, grid.gain) == ("shrunk", 2)
    np.testing.assert_allclose(grid.loss[1], md.sweep(fixed, **RUN | {"eta": 2 * RUN["eta"]}).loss, rtol=1e-12)
    xr.testing.assert_identical(md.sweep(spectral(shrunk, gain=2), **store), grid)

    def shrunk(sigma, norm, tau=0.1, gain=2):
        return gain * sigma / (sigma + tau)

    with pytest.raises(ValueError, match="optimizers is not the same"):
        md.sweep(spectral(shrunk), **store)


def test_a_values_own_optimizer_reads_its_options_as_a_sweep_does():
    def step(value):
        optimizer, g = value.optimizer(1.0), jnp.arange(6.0).reshape(2, 3)
        return optimizer.update(g, optimizer.init(g), g)[0]

    expected = step(MuonTorch(shape_scale="none", coefficients=OWN)) * 0.2 * 3**0.5
    np.testing.assert_allclose(step(MuonTorch(shape_scale="RMS", coefficients=np.array(OWN))), expected, rtol=1e-6)
    with pytest.raises(TypeError, match="must be True or False"):
        step(Muon(nesterov="no"))


def test_shampoos_plane_holds_a_steep_gradient_in_float32():
    run = {"d": 12, "lam": 1e6, "overlap": 0.3, "eta": 1e-3, "steps": 20}
    with pytest.warns(RuntimeWarning, match="can lose the signal"):
        single = md.sweep("shampoo", **run, dtype="float32")
    np.testing.assert_allclose(single.loss, md.sweep("shampoo", **run).loss, rtol=1e-3)


def test_a_rule_trains_a_network():
    random = np.random.default_rng(0)
    shapes = {"kernel": (2, 3, 4), "bias": (4,), "rank one": (5, 3), "half": (3, 3)}
    gradients = {name: jnp.asarray(random.normal(size=shape), "float32") for name, shape in shapes.items()}
    gradients |= {
        "rank one": jnp.outer(gradients["rank one"][:, 0], jnp.arange(3.0)),
        "half": gradients["half"].astype("bfloat16"),
    }
    optimizer = spectral(lambda sigma, norm: 1 + sigma / norm, momentum=0.5).optimizer(optax.constant_schedule(0.1))
    steps, _ = jax.jit(optimizer.update)(gradients, optimizer.init(gradients))
    for name, g in gradients.items():
        matrix = np.asarray(g, float).reshape(-1, g.shape[-1])
        expected = -0.1 * of_singular_values(lambda s: (s > 1e-5) * (1 + s / np.linalg.norm(s)), matrix)
        assert steps[name].dtype == g.dtype
        np.testing.assert_allclose(
            np.asarray(steps[name], float), expected.reshape(g.shape), atol=2e-3 if name == "half" else 1e-6
        )


@pytest.mark.parametrize(
    ("function", "more", "message"),
    [
        (3, {}, "takes a function of the singular values and their norm"),
        (lambda sigma: sigma, {}, "too many positional arguments"),
        (lambda sigma, norm, tau: sigma, {}, "missing a required argument: 'tau'"),
        (lambda sigma, norm: sigma.sum(), {}, "each singular value by itself"),
        (lambda sigma, norm: sigma[:2], {}, r"of shape \(2,\)"),
        (lambda sigma, norm: 1j * sigma, {}, "must give a real number"),
        (lambda sigma, norm: np.tanh(sigma), {}, "cannot be traced"),
        (lambda sigma, norm: sigma if norm > 1 else 2 * sigma, {}, "cannot be traced"),
        (lambda sigma, norm: sigma / sigma[0], {}, "cannot be traced, on several singular values and on one alone"),
        (lambda sigma, norm: sigma / sigma.sum(), {}, "each singular value by itself"),
        (lambda sigma, norm, tau=0: sigma / (1 + tau * sigma.max()), {}, "each singular value by itself"),
        (lambda sigma, norm: 1.0 * (sigma > 1e-7 * sigma.max()), {}, "each singular value by itself"),
        (lambda sigma, norm, k=2: sum(sigma for _ in range(k)), {}, r"settings \['k'\] are traced too"),
        (lambda sigma, norm: jnp.sqrt(-sigma), {}, r"gives \[nan"),
        (lambda sigma, norm, rule=1: sigma, {}, "cannot call a parameter 'rule'"),
        (lambda sigma, norm, eta=1: sigma, {}, "cannot call a setting 'eta'"),
        (lambda sigma, norm, tau=1: sigma, {"tau": [1, 2]}, "give it to sweep"),
        (lambda sigma, norm: sigma, {"momentum": 1}, "from 0 to below 1"),
        (lambda sigma, norm: sigma, {"nesterov": True}, "without a momentum"),
    ],
)
def test_a_function_that_cannot_serve(function, more, message):
    with pytest.raises((ValueError, TypeError), match=message):
        md.sweep(spectral(function, **more), **RUN)


@pytest.mark.parametrize(
    ("algorithm", "more", "message"),
    [
        ("gd", {"nesterov": True}, "it is a setting of muon, muon-torch, polar-express, momentum-gd"),
        ("muon", {"power": 0.3}, "it is a setting of spectral-power"),
        ("muon", {"nesterov": "no"}, "must be True or False"),
        ("muon", {"nesterov": [True, True]}, "each only once"),
        ("muon", {"shape_scale": "rmss"}, "did you mean 'rms'"),
        ("muon", {"coefficients": [1, 2]}, "must be 3 numbers, or up to 30 rows"),
        ("muon", {"coefficients": [[1, 2, 3], [1, 2]]}, "must be 3 numbers"),
        ("muon", {"coefficients": [1, 2, np.nan]}, "contains nan"),
        ("muon", {"coefficients": ["jordan", OWN[0]]}, "mixes names and numbers"),
        ("muon", {"coefficients": [OWN, OWN]}, "holds several tables"),
        (Muon(nesterov=[True, False]), {}, "must be one value here"),
        (Muon(nesterov=False), {"nesterov": True}, "given twice: as a keyword, and as False"),
        ("shampoo", {"departure": True}, "predicted only at m = d"),
        ("shampoo", {"d": 1e6, "m": 2, "init": "gaussian", "batch": 9}, "needs about"),
    ],
)
def test_options_that_are_refused(algorithm, more, message):
    with pytest.raises((ValueError, TypeError), match=message):
        md.sweep(algorithm, **RUN | more)
