"""The ambient engine against plain loops, and the reductions against the ambient engine."""

from functools import partial
from typing import Any

import numpy as np

import manifold_dyn as md

from . import baselines
from .measure import in_new_process, race, report


def ambient() -> None:
    lams, etas = [1, 10], [1e-3, 2e-3]
    for algorithm, steps in (("gd", 200), ("specgd", 30)):

        def loop(algorithm: str = algorithm, steps: int = steps) -> list[list[float]]:
            return [[baselines.numpy_ambient(algorithm, 300, lam, eta, steps) for eta in etas] for lam in lams]

        ours = partial(md.sweep, algorithm, d=300, lam=lams, eta=etas, steps=steps, engine="ambient", progress=False)
        times = race({"ours": ours, "NumPy": loop}, rounds=2)
        np.testing.assert_allclose(times["ours"].result.a, times["NumPy"].result, rtol=1e-9)
        detail = "{:.2f} against {:.2f} ms a cell-step".format(
            *(250 * timed.seconds / steps for timed in times.values())
        )
        report(f"{algorithm}, d = m = 300, against NumPy", times["NumPy"].seconds / times["ours"].seconds, detail, 1.8)


def sampled() -> None:
    """Figure 3's grid for 20 steps. All the time is charged to the cells that have not diverged."""
    steps, square = 20, np.ones((2500, 2500), np.float32)
    axes = {"lam": np.geomspace(1, 300, 10), "eta": np.geomspace(1e-4, 0.1, 10)}
    paper = {"d": 300, "m": 100, "batch": 5000, "init": "gaussian", "dtype": "float32", "progress": False}
    for algorithm in ("gd", "specgd"):
        sweep = partial(md.sweep, algorithm, **axes, **paper, engine="ambient")

        def plain(algorithm: str = algorithm) -> float:
            return float(baselines.jax_sampled(algorithm, 300, 100, 5000, steps, 1.0, 1e-3))

        sweep(steps=0), plain()
        times = race({"plain": plain, "product": lambda: square @ square}, warm=False)
        ours = race({"": partial(sweep, steps=steps)}, rounds=1, warm=False)[""]
        # The two draw different samples, so they agree only up to sampling error.
        np.testing.assert_allclose(
            ours.result.mass.sel(lam=1, eta=1e-3, method="nearest"), times["plain"].result, rtol=0.05
        )
        # Ours also takes the gradient at the last weights, for their sampled loss.
        each, theirs = ours.seconds / int((~ours.result.diverged).sum()) / (steps + 1), times["plain"].seconds / steps
        detail = f"{1e3 * each:.1f} against {1e3 * theirs:.1f} ms a cell-step"
        report(f"{algorithm}, minibatches, against a plain JAX loop", theirs / each, detail, 4)
        peak = 2 * len(square) ** 3 / times["product"].seconds
        share = 4 * 300 * 100 * 5000 / each / peak
        report(f"{algorithm}, minibatches, share of the product peak", share, f"peak {peak / 1e9:.0f} GFLOP/s", 0.7)
    lists = {name: values.tolist() for name, values in axes.items()}
    memory = in_new_process("", f"md.sweep('specgd', **{lists | paper}, steps=1, engine='ambient')")[1]
    report("minibatches, peak memory in GB", memory, "", at_most=2)


def _per_cell_step(algorithm: str, cells: int, steps: int, **settings: Any) -> tuple[float, float]:
    """Seconds, and the first cell's final mass."""
    etas = 1e-4 * (1 + np.arange(cells) / cells)
    timed = race({"": partial(md.sweep, algorithm, **settings, eta=etas, steps=steps, progress=False)}, rounds=1)[""]
    return timed.seconds / cells / steps, timed.result.mass[0].item()


def _against_ambient(
    label: str, target: float, algorithm: str, reduced: tuple[int, int], full: tuple[int, int], **settings: Any
) -> float:
    """Sizes are (cells, steps)."""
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
