"""A small part of a sweep, whose time tells that of the whole."""

import math
from dataclasses import replace

import numpy as np

from .._experiment.parts import Steps
from .plan import Plan

_TRIAL_SECONDS = 1.0


def trial_of(plan: Plan) -> Plan:
    """The same study on thinned axes, and with fewer steps if that is still too long."""
    study, machine = plan.study, plan.machine
    widest = max(group.job.on(machine).layout(group.by_seed).lanes.width for group in plan.groups)
    cells = max(widest * machine.cores, plan.grid.cells * _TRIAL_SECONDS / plan.duration)
    cells = min(cells, (1 << 27) / plan.cell_bytes) / len(study.algorithms)

    sizes = {name: len(values) for name, values in study.axes.items() if name != "algorithm"}
    while math.prod(sizes.values()) > max(1, 2 * cells):
        # Thin the axes that split jobs first, then the leading ones: neighbours in a tile stay neighbours.
        name = next(n for n in sorted(sizes, key=lambda n: n not in plan.grid.split_axes) if sizes[n] > 1)
        roomy = [n for n in sizes if sizes[n] > 8]
        name = name if name in plan.grid.split_axes or not roomy else roomy[0]
        sizes[name] = -(-sizes[name] // 2)
    study = study.part({n: ((np.arange(k) + 0.5) * len(study.axes[n]) / k).astype(int) for n, k in sizes.items()})
    trial = Plan(study, machine=machine)
    if not isinstance(study.first.clock, Steps) or trial.duration <= 3 * _TRIAL_SECONDS:
        return trial
    longest = int(study.values("steps").max())
    steps = min(longest, max(10, int(longest * _TRIAL_SECONDS / trial.duration)))
    # Steps that vary become one number, and what is tied to their axis takes its first value.
    axes = {name: values for name, values in study.axes.items() if name != "steps"}
    tied = {name: table.isel({"steps": 0}, "ignore") for name, table in study.tied.items() if name != "steps"}
    first = replace(study.first, clock=replace(study.first.clock, steps=steps))
    tied = {name: table for name, table in tied.items() if table.ndim}
    return Plan(replace(study, axes=axes, tied=tied, first=first), machine=machine)
