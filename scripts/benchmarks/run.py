"""Print every speed ratio that docs/benchmarks.md quotes, for `make benchmark`.

Each baseline is timed beside this package, and its result is checked against ours.
"""

import argparse
import os
import platform

import cluster
import jax
import matrices
import roots
import three_coordinates
import whole_process

SECTIONS = {
    "recursions": three_coordinates.recursions,
    "plane": three_coordinates.plane,
    "questions": three_coordinates.questions,
    "endings": three_coordinates.endings,
    "family": three_coordinates.family,
    "flows": three_coordinates.flows,
    "power-law": roots.power_law,
    "root-steps": roots.root_steps,
    "ambient": matrices.ambient,
    "sampled": matrices.sampled,
    "seeds": matrices.seeds,
    "reductions": matrices.reductions,
    "folded": matrices.folded,
    "any-teacher": matrices.any_teacher,
    "start": whole_process.start,
    "store": whole_process.store,
    "growth": whole_process.growth,
    "dask": cluster.dask,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
chosen = parser.parse_args().sections or list(SECTIONS)
unknown = [name for name in chosen if name not in SECTIONS]
if unknown:
    parser.error(f"unknown section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
print(f"JAX {jax.__version__} on {jax.devices()}, {os.cpu_count()} CPUs, {platform.machine()}")
for name in chosen:
    print(f"== {name}", flush=True)
    SECTIONS[name]()
