"""Time the recursions on a vector of roots: under a power law, and for a teacher of many strengths.

Each public function is a section of run.py.
"""

from functools import partial

import baselines
import numpy as np
from measure import against_best_c, best_times, report

import manifold_dyn as md

D, CELLS, STEPS = 300, 2048, 1000
POWER_LAW = {"covariance": "power-law", "exponent": 1}


def power_law() -> None:
    """Time GD and SpecGD against C, on grids of the same size with few and with many exponents."""
    builds = baselines.c_builds()
    for algorithm in ("gd", "specgd") if builds else ():
        for count in (1, 8, 32):
            # No cell diverges at these rates, so we can skip next to nothing.
            exponents, etas = np.linspace(1, 2, count), np.geomspace(1e-5, 1e-3, CELLS // count)
            decay = np.arange(1.0, D + 1) ** -exponents[:, None]
            eigenvalues = np.repeat(decay * D / decay.sum(axis=1, keepdims=True), len(etas), axis=0)
            settings = POWER_LAW | {"d": D, "exponent": exponents, "eta": etas, "steps": STEPS, "progress": False}
            runs = {"ours": partial(md.sweep, algorithm, **settings)}
            for name, build in builds.items():
                runs[name] = partial(build.spectrum, algorithm, STEPS, eigenvalues, np.tile(etas, count))
            ours, theirs = against_best_c(best_times(runs, rounds=15), builds).values()
            same = np.isclose(ours.result.a.values.ravel(), theirs.result, rtol=1e-9, atol=0).mean()
            assert same > 0.99, f"{algorithm}: only {same:.2%} of cells equal C's"
            detail = f"{1e3 * ours.seconds:.0f} against {1e3 * theirs.seconds:.0f} ms; {same:.1%} of cells equal"
            what = f"{algorithm}, {count} x {len(etas)} cells, against the best C"
            report(what, theirs.seconds / ours.seconds, detail, at_least=1)


def root_steps() -> None:
    """Report the time of a step of one root, as a multiple of that time on the three coordinates."""
    spiked = {"d": 1e6, "lam": 10}
    cases = {  # each with its number of roots
        "three coordinates": (3, spiked),
        "1e5 equal strengths": (3, spiked | {"rank": 1e5}),
        "10 strengths": (12, spiked | {"rank": 10, "teacher_exponent": 1}),
        "100 strengths": (102, spiked | {"rank": 100, "teacher_exponent": 1}),
        "100 strengths, d = 1e12": (102, spiked | {"rank": 100, "teacher_exponent": 1, "d": 1e12}),
        "power law, d = 300": (300, POWER_LAW | {"d": 300}),
        "power law, d = 10,000": (10_000, POWER_LAW | {"d": 10_000}),
    }
    work = 3 * 512**2  # roots in each sweep
    for algorithm in ("gd", "specgd", "muon"):
        # At these rates no cell diverges or reaches a cycle, so nothing is skipped.
        sweep = partial(md.sweep, algorithm, steps=STEPS, progress=False)
        rates = {name: np.geomspace(1e-7, 1e-6, work // roots) for name, (roots, _) in cases.items()}
        times = best_times({name: partial(sweep, **cases[name][1], eta=rates[name]) for name in cases}, rounds=7)
        each = {name: times[name].seconds / (roots * len(rates[name]) * STEPS) for name, (roots, _) in cases.items()}
        for name, seconds in each.items():
            assert not times[name].result.diverged.any()
            detail = f"{1e9 * seconds:.3f} ns a root-step"
            report(f"{algorithm}, {name}", seconds / each["three coordinates"], detail, at_most=1.5)
