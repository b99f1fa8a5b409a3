"""Time the full-matrix (ambient) engine against plain loops, and the reductions against that engine.

Each public function is a section of run.py.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import baselines
import jax
import jax.numpy as jnp
import numpy as np
from measure import best_times, in_new_process, report
from threadpoolctl import threadpool_limits

import manifold_dyn as md

_REPEATS = 400


def ambient() -> None:
    """Time the full matrix under the population gradient against a NumPy loop."""
    lams, etas = [1, 10], [1e-3, 2e-3]
    for algorithm, steps in (("gd", 200), ("specgd", 30)):

        def loop(algorithm: str = algorithm, steps: int = steps) -> list[list[float]]:
            return [[baselines.numpy_ambient(algorithm, 300, lam, eta, steps) for eta in etas] for lam in lams]

        ours = partial(md.sweep, algorithm, d=300, lam=lams, eta=etas, steps=steps, engine="ambient", progress=False)
        times = best_times({"ours": ours, "NumPy": loop}, rounds=2)
        np.testing.assert_allclose(times["ours"].result.a, times["NumPy"].result, rtol=1e-9)
        detail = "{:.2f} against {:.2f} ms a cell-step".format(
            *(250 * timed.seconds / steps for timed in times.values())
        )
        report(f"{algorithm}, d = m = 300, against NumPy", times["NumPy"].seconds / times["ours"].seconds, detail, 1.8)


def _parts_of_a_sampled_step() -> dict[str, Callable[[], object]]:
    """Return calls that do only the products, or only the SVD, of a minibatch step, with one cell on each core."""
    generator = np.random.default_rng(0)
    z, w = (jnp.asarray(generator.standard_normal(shape), "float32") for shape in ((300, 5000), (300, 100)))
    products = jax.jit(lambda z, w: (w.T @ z) @ z.T)
    svd = jax.jit(partial(jnp.linalg.svd, full_matrices=False))

    def on_each_core(work: Callable[[], object]) -> None:
        with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(lambda _: jax.block_until_ready(work()), range(_REPEATS)))

    return {
        "its two products": partial(on_each_core, partial(products, z, w)),
        "an SVD": partial(on_each_core, partial(svd, w)),
    }


def sampled() -> None:
    """Time minibatch training on the grid of figure 3. All the time is charged to cells that have not diverged."""
    steps = 200
    square = np.ones((2500, 2500), np.float32)
    axes = {"lam": np.geomspace(1, 300, 10), "eta": np.geomspace(1e-4, 0.1, 10)}
    paper = {"d": 300, "m": 100, "batch": 5000, "init": "gaussian", "dtype": "float32", "progress": False}
    parts = _parts_of_a_sampled_step()
    for algorithm in ("gd", "specgd"):
        sweep = partial(md.sweep, algorithm, **axes, **paper, engine="ambient")

        def plain(algorithm: str = algorithm) -> float:
            return float(baselines.jax_sampled(algorithm, 300, 100, 5000, steps, 1.0, 1e-3))

        sweep(steps=0)
        times = best_times({"plain": plain}, rounds=1)
        # Ours runs for a minute, so the peak too is a sustained one: the better of before and after.
        alone = {"peak": lambda: [square @ square for _ in range(10)]} | parts
        before = best_times(alone, rounds=1)
        ours = best_times({"": partial(sweep, steps=steps)}, rounds=1, warm=False)[""]
        seconds = {name: min(before[name].seconds, x.seconds) for name, x in best_times(alone, 1, warm=False).items()}
        # The two draw different samples, so they agree only up to sampling error.
        np.testing.assert_allclose(
            ours.result.mass.sel(lam=1, eta=1e-3, method="nearest"), times["plain"].result, rtol=0.05
        )
        # Ours also takes the gradient at the last weights, for their sampled loss.
        each = ours.seconds / int((~ours.result.diverged).sum()) / (steps + 1)
        theirs = times["plain"].seconds / steps
        detail = f"{1e3 * each:.1f} against {1e3 * theirs:.1f} ms a cell-step"
        report(f"{algorithm}, minibatches, against a plain JAX loop", theirs / each, detail, 4)
        peak = 10 * 2 * len(square) ** 3 / seconds["peak"]
        detail = "; ".join(f"{name} alone {1e3 * seconds[name] / _REPEATS:.1f} ms" for name in parts)
        share = 4 * 300 * 100 * 5000 / each / peak
        detail = f"peak {peak / 1e9:.0f} GFLOP/s; {detail}"
        report(f"{algorithm}, minibatches, share of the product peak", share, detail, 0.7)
    lists = {name: values.tolist() for name, values in axes.items()}
    memory = in_new_process("", f"md.sweep('specgd', **{lists | paper}, steps=1, engine='ambient')")[1]
    report("minibatches, peak memory in GB", memory, "", at_most=2)


def seeds() -> None:
    """Time 64 seeds in one sweep against 64 sweeps of one seed."""
    online = {"d": 400, "m": 4, "batch": 1, "lam": 3, "eta": 1e-5, "steps": 500}
    small = {"d": 8, "m": 4, "lam": 3, "eta": 1e-3, "steps": 5000}
    for label, settings in (("online, d = 400", online), ("d = 8", small)):
        sweep = partial(md.sweep, "gd", **settings, init="gaussian", engine="ambient", progress=False)
        one_by_one = partial(lambda sweep: [sweep(seed=seed).a.item() for seed in range(64)], sweep)
        times = best_times({"together": partial(sweep, seed=range(64)), "apart": one_by_one})
        np.testing.assert_array_equal(times["together"].result.a, times["apart"].result)
        together, apart = (timed.seconds for timed in times.values())
        detail = f"{1e6 * together / 64 / settings['steps']:.3g} µs a cell-step"
        report(f"gd, 64 seeds, {label}, against one by one", apart / together, detail)


def _per_cell_step(algorithm: str, cells: int, steps: int, **settings: object) -> tuple[float, float]:
    """Return the seconds that one step of one cell takes, and the first cell's final mass."""
    etas = 1e-4 * (1 + np.arange(cells) / cells)
    timed = best_times({"": partial(md.sweep, algorithm, **settings, eta=etas, steps=steps, progress=False)}, rounds=1)[
        ""
    ]
    return timed.seconds / cells / steps, timed.result.mass[0].item()


def _against_ambient(
    label: str, target: float, algorithm: str, reduced: tuple[int, int], full: tuple[int, int], **settings: object
) -> float:
    """Report a reduction's speed-up over the full matrix, and return its seconds for one step of one cell.

    `reduced` and `full` are the numbers of cells and steps that each engine is timed on.
    """
    ours = _per_cell_step(algorithm, *reduced, **settings, engine="reduced")[0]
    theirs, expected = _per_cell_step(algorithm, *full, **settings, engine="ambient")
    found = md.sweep(
        algorithm, **settings, eta=1e-4 + np.zeros(1), steps=full[1], engine="reduced", progress=False
    ).mass
    np.testing.assert_allclose(found, expected, rtol=1e-3 if "batch" in settings else 1e-9)
    report(
        f"{label}, against ambient",
        theirs / ours,
        f"{1e6 * ours:,.3f} against {1e6 * theirs:,.0f} µs a cell-step",
        target,
    )
    return ours


def reductions() -> None:
    """Time each exact reduction against the full matrix."""
    _against_ambient("muon, d = 300", 10_000, "muon", (1 << 16, 500), (2, 40), d=300, lam=10)
    power_law = {"d": 1000, "covariance": "power-law", "exponent": 1}
    _against_ambient("specgd, power law, d = 1,000", 1000, "specgd", (64, 1000), (2, 5), **power_law)
    gaussian = {"m": 100, "lam": 10, "init": "gaussian"}
    for algorithm, steps in (("gd", 2000), ("specgd", 300)):
        label = f"{algorithm}, Gaussian start, d = 10,000"
        near = _against_ambient(label, 20, algorithm, (4, steps), (2, steps // 15), d=10_000, **gaussian)
        far = _per_cell_step(algorithm, 4, steps, d=1e9, **gaussian)[0]
        report(f"{algorithm}, Gaussian start, time at d = 1e9 over 10,000", far / near, "")
    _against_ambient("gd, batch 5000, d = 10,000", 10, "gd", (2, 20), (2, 3), d=10_000, batch=5000, **gaussian)


def folded() -> None:
    """Time the reduction "folded-rows" against what the same calls would take without it."""
    gaussian = {"lam": 3, "init": "gaussian", "progress": False}
    sweep = partial(md.sweep, "gd", **gaussian, m=8, batch=256, eta=1e-6, seed=[0, 1])
    times = best_times(
        {
            "near": partial(sweep, d=1e3, steps=4000),
            "far": partial(sweep, d=1e9, steps=4000, eta=1e-10),
            "ours": partial(sweep, d=1e5, steps=4000),
            "sufficient": partial(sweep, d=1e5, steps=40, reduction="sufficient-components"),
            "its start": partial(sweep, d=1e5, steps=0, reduction="sufficient-components"),
        }
    )
    assert not times["far"].result.diverged.any()
    np.testing.assert_allclose(sweep(d=1e5, steps=40).mass, times["sufficient"].result.mass, rtol=1e-4)
    near, far, ours, theirs, start = (timed.seconds for timed in times.values())
    report("folded rows, time at d = 1e9 over 1,000", far / near, "", at_most=1.2)
    ours, theirs = ours / 8000, (theirs - start) / 80
    detail = f"{1e6 * ours:.0f} against {1e6 * theirs:,.0f} µs a cell-step"
    report("batch 256, d = 1e5, against sufficient components", theirs / ours, detail, 100)

    online = partial(md.sweep, "gd", **gaussian, d=400, m=4, batch=1, eta=1e-5, steps=5000, seed=range(64))
    times = best_times({"ours": online, "full": partial(online, engine="ambient")})
    np.testing.assert_allclose(*(timed.result.mass.mean() for timed in times.values()), rtol=0.02)
    ours, theirs = (timed.seconds / 64 / 5000 for timed in times.values())
    detail = f"{1e6 * ours:.2f} against {1e6 * theirs:.1f} µs a cell-step"
    report("batch 1, d = 400, 64 seeds, against the full matrix", theirs / ours, detail, 10)


def any_teacher() -> None:
    """Time a spread teacher on few eigenspaces against the full matrix, and at a far larger d."""

    def spectrum(d: float) -> dict[str, Any]:
        counts = np.array([1, d / 100 - 1, 9 * d / 100, 9 * d / 10])
        return {"spectrum": {"eigenvalues": [8, 4, 2, 1], "counts": counts}, "teacher_decay": 0.5}

    gaussian = {"m": 8, "init": "gaussian"}
    cases: dict[str, tuple[float, dict[str, Any]]] = {
        "Stiefel start": (300, {}),
        "Gaussian start": (1e5, gaussian),
        "batch 256": (1e5, gaussian | {"batch": 256, "rho0": 1e-4}),
    }
    for name, (d, settings) in cases.items():
        label = f"gd, four eigenvalues, {name}"
        ours = partial(md.sweep, "gd", **settings, eta=[1e-11, 2e-11], steps=2000, progress=False)
        full = partial(ours, **spectrum(d), engine="ambient")
        times = best_times(
            {
                "near": partial(ours, **spectrum(d)),
                "far": partial(ours, **spectrum(1e9)),
                "full": partial(full, steps=10),
                "its start": partial(full, steps=0),
            }
        )
        np.testing.assert_allclose(times["near"].result.mass, times["full"].result.mass, rtol=1e-4)
        near, far, whole, start = (timed.seconds for timed in times.values())
        step, full_step = near / 4000, (whole - start) / 20
        detail = f"{1e6 * step:.1f} against {1e6 * full_step:,.0f} µs a cell-step"
        report(f"{label}, d = {d:,.0f}, against ambient", full_step / step, detail)
        report(f"{label}, time at d = 1e9 over {d:,.0f}", far / near, "")
