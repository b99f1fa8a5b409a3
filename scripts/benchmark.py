"""Print every speed ratio. Each baseline runs beside the product, and its result is checked against ours."""

import argparse
import os
import platform

import jax
from benchmarks import matrices, three_coordinates, whole_process

SECTIONS = {
    "recursions": three_coordinates.recursions,
    "plane": three_coordinates.plane,
    "questions": three_coordinates.questions,
    "family": three_coordinates.family,
    "flows": three_coordinates.flows,
    "ambient": matrices.ambient,
    "sampled": matrices.sampled,
    "seeds": matrices.seeds,
    "reductions": matrices.reductions,
    "folded": matrices.folded,
    "teachers": matrices.teachers,
    "start": whole_process.start,
    "store": whole_process.store,
    "growth": whole_process.growth,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
chosen = parser.parse_args().sections or list(SECTIONS)
for name in set(chosen) - set(SECTIONS):
    parser.error(f"unknown section {name!r}; choose from {', '.join(SECTIONS)}")
print(f"JAX {jax.__version__} on {jax.devices()}, {os.cpu_count()} CPUs, {platform.machine()}")
for name in chosen:
    print(f"== {name}", flush=True)
    SECTIONS[name]()
