"""Time the recursions and flows on the three coordinates (a, b, c).

Each public function is a section of run.py. A plain sweep is the 512×512 grid with no option turned on.
"""

from functools import partial

import baselines
import jax.numpy as jnp
import numpy as np
import optax
import xarray as xr
from jaxtyping import Float
from measure import Timed, against_best_c, best_times, in_new_process, report

import manifold_dyn as md

LAMS, ETAS = np.geomspace(1, 300, 512), np.geomspace(1e-4, 0.1, 512)
CELLS = [axis.ravel().copy() for axis in np.meshgrid(LAMS, ETAS, indexing="ij")]


def _coefficients(grid: xr.Dataset) -> Float[np.ndarray, "3 cells"]:
    return np.array([grid[name].values.ravel() for name in "abc"])


def _compare(label: str, steps: int, times: dict[str, Timed], targets: dict[str, float | None]) -> None:
    """Require each baseline in `targets` to agree with our result, and report the speed-up over it."""
    ours = _coefficients(times["ours"].result)
    for name, target in targets.items():
        theirs = times[name].result
        theirs = np.where(np.abs(theirs).sum(0) <= 1e12, theirs, np.nan)
        same = np.isclose(ours, theirs, rtol=1e-9, atol=1e-14, equal_nan=True).all(0).mean()
        # GD is chaotic near its edge, where any two orders of rounding drift apart.
        assert same > (0.97 if label == "gd" else 0.999), f"{label}: only {same:.2%} of cells equal {name}'s"
        rates = (ours.shape[1] * steps / times[who].seconds / 1e6 for who in ("ours", name))
        detail = "{:,.0f} against {:,.0f} million cell-steps/s; ".format(*rates) + f"{same:.1%} of cells equal"
        report(f"{label}, {steps:,} steps, against {name}", times[name].seconds / times["ours"].seconds, detail, target)


def recursions() -> None:
    """Time GD and SpecGD against C, plain JAX and NumPy."""
    builds = baselines.c_builds()
    if not builds:
        print("No C compiler with OpenMP: the C baselines are left out.")
    for algorithm in ("gd", "specgd"):
        sweep = partial(md.sweep, algorithm, d=300, lam=LAMS, eta=ETAS, progress=False)
        for steps, rounds in ((1000, 25), (100_000, 1)) if builds else ():
            runs = {
                name: partial(build.three_coordinates, algorithm, 300, steps, *CELLS) for name, build in builds.items()
            }
            times = best_times({"ours": partial(sweep, steps=steps)} | runs, rounds, warm=rounds > 1)
            _compare(algorithm, steps, against_best_c(times, builds), {"the best C": 1.2 if steps == 1000 else 1})
        ours = {"ours": partial(sweep, steps=1000)}
        times = best_times(ours | {"plain JAX": partial(baselines.jax_sweep, algorithm, 300, 1000, *CELLS)})
        times |= best_times(
            {"NumPy": partial(baselines.numpy_sweep, algorithm, 300, 1000, *CELLS)}, rounds=1, warm=False
        )
        _compare(algorithm, 1000, times, {"plain JAX": 1.5, "NumPy": 12})
        others = {"stages": partial(sweep, steps=1000, stages=True), "no steps": partial(sweep, steps=0)}
        times = best_times(ours | others, rounds=15)
        np.testing.assert_array_equal(times["stages"].result.a, times["ours"].result.a)
        for name, most in (("stages", 1.8), ("no steps", 0.08)):
            _report_cost(f"{algorithm} with {name}", times[name], times["ours"], most)


def _report_cost(what: str, timed: Timed, plain: Timed, most: float | None) -> None:
    """Report a time as a multiple of a plain sweep's, which should be at most `most`."""
    detail = f"{1e3 * timed.seconds:,.0f} against {1e3 * plain.seconds:,.0f} ms"
    report(f"{what}, in plain sweeps", timed.seconds / plain.seconds, detail, at_most=most)


def plane() -> None:
    """Report what a perturbation, an overlap and a predicted departure cost, in plain sweeps."""
    extras = {
        "perturbation=0": {"perturbation": 0},
        "perturbation": {"perturbation": 1e-16},
        "overlap": {"overlap": 0.3},
        "both": {"overlap": 0.3, "perturbation": 1e-16},
        "departure": {"departure": True},
    }
    for algorithm in ("gd", "specgd", "muon"):
        sweep = partial(md.sweep, algorithm, d=300, lam=LAMS, eta=ETAS, steps=1000, progress=False)
        times = best_times({"plain": sweep} | {name: partial(sweep, **more) for name, more in extras.items()}, rounds=5)
        plain = times.pop("plain")
        # Where no departure is predicted, so small a perturbation changes nothing.
        stays = times["departure"].result.departure.isnull().values
        perturbed = times["perturbation"].result.a.values[stays]
        unperturbed = plain.result.a.values[stays]
        assert np.isclose(perturbed, unperturbed, rtol=1e-6, equal_nan=True).mean() > 0.999
        for name, timed in times.items():
            target = {"departure": 30, "perturbation": 4}.get(name)
            _report_cost(f"{algorithm} with {name}", timed, plain, target)


def endings() -> None:
    """Report what a tail and the observables cost, in plain sweeps."""
    flat = {"observe": "gradient_norm", "targets": {"flat": "gradient_norm < 0.01"}}
    extras = {
        "a tail of 100": ({"tail": 100}, 1.5),
        "gradient_norm and nuclear_rank": ({"observe": ["gradient_norm", "nuclear_rank"]}, None),
        "a target on gradient_norm": (flat, None),
    }
    for algorithm in ("gd", "specgd", "muon"):
        sweep = partial(md.sweep, algorithm, d=300, lam=LAMS, eta=ETAS, steps=1000, progress=False)
        contenders = {"plain": sweep} | {name: partial(sweep, **more) for name, (more, _) in extras.items()}
        times = best_times(contenders, rounds=3 if algorithm == "muon" else 20)
        for name, (_, most) in extras.items():
            np.testing.assert_array_equal(times[name].result.a, times["plain"].result.a)
            _report_cost(f"{algorithm}, {name}", times[name], times["plain"], most)


def questions() -> None:
    """Report what schedules, targets and settings given as formulas cost, in plain sweeps."""
    learned = {"targets": {"learned": "alignment >= 0.9 and a > 0.5"}}
    extras = {
        name: ({"schedule": name, "warmup": 50}, 1.5) for name in ("constant", "linear", "cosine", "exponential", "wsd")
    }
    extras |= {
        "optax's cosine": ({"schedule": optax.cosine_decay_schedule(1.0, 1000)}, None),
        "a target on the alignment and a": (learned, 2.5),
        "a target on the loss": ({"targets": {"low": "loss < 0.01"}}, 2.5),
        "eta as a formula": ({"eta": "rate + 0*lam", "axes": {"rate": ETAS}}, None),
        "a cosine that ends at each cell's own step": ({"schedule": "cosine", "steps": "1000 + log(100*eta)"}, None),
    }
    for algorithm in ("gd", "specgd", "muon"):
        sweep = partial(md.sweep, algorithm, d=300, lam=LAMS, eta=ETAS, steps=1000, progress=False)
        contenders = {"plain": sweep} | {name: partial(sweep, **more) for name, (more, _) in extras.items()}
        # At these rates no cell diverges or reaches a cycle, so a plain sweep can skip nothing.
        slow = partial(sweep, eta=np.geomspace(1e-5, 1e-4, 512))
        contenders |= {"slow": slow, "slow cosine": partial(slow, **extras["cosine"][0])}
        times = best_times(contenders, rounds=2 if algorithm == "muon" else 12)
        for name in ("a target on the alignment and a", "eta as a formula"):
            np.testing.assert_array_equal(times[name].result.a, times["plain"].result.a)
        for name, (_, most) in extras.items():
            _report_cost(f"{algorithm}, {name}", times[name], times["plain"], most)
        _report_cost(f"{algorithm}, cosine where nothing is skipped", times["slow cosine"], times["slow"], None)
    flow = {"d": np.geomspace(100, 1e4, 64).round(), "lam": LAMS[::8], "times": 1.1}
    for what, settings in {
        "gf": flow | {"algorithm": "gf"},
        "specgf": flow | {"algorithm": "specgf", "lam": LAMS},
        "specgd, power law": {
            "algorithm": "specgd",
            "covariance": "power-law",
            "exponent": 1,
            "d": 300,
            "eta": ETAS[:64],
            "steps": 2000,
        },
        "gd, full matrix": {"algorithm": "gd", "engine": "ambient", "d": 100, "lam": 10, "eta": ETAS[:4], "steps": 500},
    }.items():
        sweep = partial(md.sweep, **settings, progress=False)
        times = best_times({"plain": sweep, "target": partial(sweep, **learned)})
        _report_cost(f"{what}, a target", times["target"], times["plain"], None)
    grid = f"d=300, lam=np.geomspace(1, 300, 512), eta=np.geomspace(1e-4, 0.1, 512), progress=False, **{learned}"
    short, long = (in_new_process("", f"md.sweep('gd', {grid}, steps={steps})")[1] for steps in (1000, 100_000))
    report("peak memory with a target, at 100 times the steps", long / short, f"{long:.2f} against {short:.2f} GB")


def family() -> None:
    """Time Muon against C, its variants against Muon, and a user's SpecGD against the built-in one."""
    sweep = partial(md.sweep, d=300, lam=LAMS, eta=ETAS, steps=1000, progress=False)
    if builds := baselines.c_builds():
        # Muon is chaotic at most rates within 1,000 steps, so the values are compared early.
        early = _coefficients(sweep("muon", steps=3))
        for build in builds.values():
            theirs = build.three_coordinates("muon", 300, 3, *CELLS)
            assert np.isclose(theirs, early, rtol=1e-9, atol=1e-14).all(0).mean() > 0.999
        runs = {name: partial(build.three_coordinates, "muon", 300, 1000, *CELLS) for name, build in builds.items()}
        ours, theirs = against_best_c(best_times({"ours": partial(sweep, "muon")} | runs), builds).values()
        detail = f"{1e3 * ours.seconds:,.0f} against {1e3 * theirs.seconds:,.0f} ms"
        report("muon, 1,000 steps, against the best C", theirs.seconds / ours.seconds, detail, 1.2)
    names = ("muon", "muon-torch", "polar-express", "spectral-power", "shampoo", "momentum-gd")
    choices = {"nesterov": False, "bias_correction": False, "coefficients": "polar-express", "shape_scale": "rms"}
    variants = {name: partial(sweep, name) for name in names}
    variants |= {f"muon, {name}={value}": partial(sweep, "muon", **{name: value}) for name, value in choices.items()}
    times = best_times(variants)
    for name in list(variants)[1:]:
        _report_cost(f"{name}, against muon", times[name], times["muon"], 1.5)
    rules = {"ones": lambda sigma, norm: jnp.ones_like(sigma), "sign": lambda sigma, norm: jnp.sign(sigma)}
    rules |= {"sigma / sigma": lambda sigma, norm: sigma / sigma}
    own = {name: partial(sweep, md.algorithms.spectral(function)) for name, function in rules.items()}
    times = best_times({"specgd": partial(sweep, "specgd")} | own, rounds=12)
    for name in own:
        np.testing.assert_array_equal(times[name].result.a, times["specgd"].result.a)
        _report_cost(f"a user's SpecGD, as {name}", times[name], times["specgd"], 2)


def flows() -> None:
    """Time GF against SciPy's LSODA at matched accuracy, and the exact SpecGF against small steps of SpecGD."""
    axes = {"d": np.geomspace(100, 1e4, 64).round(), "lam": np.geomspace(1, 300, 64)}
    ours = best_times({"ours": partial(md.sweep, "gf", **axes, times=1.0, progress=False)})["ours"]
    sample = ours.result.isel(d=slice(2, None, 5), lam=slice(2, None, 5))
    cells = [(d, lam) for d in sample.d.values for lam in sample.lam.values]

    def loop(tolerance: float) -> np.ndarray:
        return np.transpose([baselines.lsoda(d, lam, tolerance) for d, lam in cells])

    truth = loop(1e-13)

    def error(found: np.ndarray) -> float:
        return np.max(np.abs(found - truth) / (truth + 1e-6))

    our_error = error(_coefficients(sample))
    assert our_error < 1e-6 and not ours.result.status.any()
    # The tightest tolerance at which LSODA is still less accurate than we are.
    tolerance = min((t for t in (1e-8, 1e-9, 1e-10, 1e-11) if error(loop(t)) >= our_error), default=1e-7)
    theirs = best_times({"": partial(loop, tolerance)}, rounds=1, warm=False)[""]
    seconds = theirs.seconds * 64**2 / len(cells)
    detail = f"{ours.seconds:.2f} s against {seconds:.0f} s (from {len(cells)} cells); "
    report(
        "gf, 64 x 64, against LSODA",
        seconds / ours.seconds,
        detail + f"errors {our_error:.0e}, {error(theirs.result):.0e}",
        30,
    )

    axes = {"d": np.geomspace(100, 1e4, 250).round(), "lam": np.geomspace(1, 300, 400), "progress": False}
    exact, stepped = (
        partial(md.sweep, "specgf", **axes, times=1.1),
        partial(md.sweep, "specgd", **axes, eta=1.1 / 2000, steps=2000),
    )
    times = best_times({"flow": exact, "steps": stepped}, rounds=7)
    assert np.abs(times["flow"].result.a - times["steps"].result.a).max() < 0.1
    detail = f"{times['flow'].seconds:.3f} s against {times['steps'].seconds:.3f} s"
    report(
        "specgf, 100,000 cells, against 2,000 SpecGD steps", times["steps"].seconds / times["flow"].seconds, detail, 1
    )
