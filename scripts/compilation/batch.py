"""Compiles one batch of a case for a described device, laid out and cut into calls as it would be there."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled
from jaxtyping import PyTree

from manifold_dyn._backends.base import Backend
from manifold_dyn._backends.batching import BatchPlan, Call, Machine
from manifold_dyn._backends.selection import fast_backend
from manifold_dyn._config.parse import parse_sweep
from manifold_dyn._execution.devices import numerics
from manifold_dyn._execution.grid import Group
from manifold_dyn._execution.job import Job
from manifold_dyn._execution.plan import Plan
from manifold_dyn._integrate.loop import BlockRunner

from .cases import CASES


class CompiledBatch(NamedTuple):
    """The compiled programs of one batch, and the plan that they follow."""

    job: Job
    cells: int  # of the whole job
    backend: Backend
    plan: BatchPlan
    calls: list[Call]
    init: Compiled
    advance: dict[BlockRunner | None, Compiled]  # by the block runner of a call
    tail: list[Compiled]  # the tail's program, if there is one
    stablehlo: str  # of all those programs, as JAX has lowered them

    @property
    def fell_back(self) -> bool:
        """Whether XLA has taken a program that is meant for a Pallas kernel."""
        return (
            self.backend.name == "xla" and fast_backend(self.job.program, self.plan.work.machine.platform) is not None
        )

    @property
    def device_bytes(self) -> int:
        """The most memory that the compiler allots to any of the programs."""
        analyses = (program.memory_analysis() for program in (self.init, *self.advance.values(), *self.tail))
        return max(x.argument_size_in_bytes + x.output_size_in_bytes + x.temp_size_in_bytes for x in analyses)


def compile_batch(name: str, machine: Machine, **changes: object) -> CompiledBatch:
    """Compile the largest job of the case `name`, with some of its settings changed."""
    algorithm, settings = CASES[name]
    settings = settings | changes
    stages, every = settings.pop("stages", False), settings.pop("every", None)
    sweep = parse_sweep(algorithm, settings, stages=stages, every=every, grid=True)
    largest = max(Plan(sweep, machine=machine).groups, key=lambda group: group.cells)
    return compile_group(largest.tasks[-1], machine)


def compile_group(group: Group, machine: Machine) -> CompiledBatch:
    """Compile the first batch of these cells, which share a job."""
    job = group.job
    backend = job.backend(machine)
    plan = job.batch_plan(group.by_seed, machine)
    lanes, width, calls = plan.layout.lanes, plan.layout.total_lanes, list(plan.calls())
    sharding = NamedSharding(Mesh(np.array(machine.devices), ("cells",)), PartitionSpec())

    def on_device(tree: PyTree, *leading: int) -> PyTree:
        """Return the shapes that these arrays have on the device, with further leading axes."""
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*leading, *x.shape), x.dtype, sharding=sharding), tree)

    params = on_device(job.params({}, ()), width)
    shared = on_device(job.shared(0), lanes.seeds) if lanes.seeds else on_device(job.shared(0))
    with numerics(job.dtype):
        init = backend.jitted("init", lanes).lower((params, on_device(np.True_, width)), shared, ())
        carry = on_device(init.out_info)
        advance = {}
        for call in calls:
            if call.block_runner not in advance:
                jitted = backend.jitted("advance", replace(lanes, block_runner=call.block_runner))
                advance[call.block_runner] = jitted.lower((params, carry), shared, (on_device(call.save_at),))
        tail = [
            of_tail.jitted("advance", lanes).lower((params, carry), shared, (on_device(job.tail_call.save_at),))
            for of_tail in job.backends(machine)[1:]
        ]
        stablehlo = "\n".join(program.as_text() for program in (init, *advance.values(), *tail))
        compiled = {block_runner: program.compile() for block_runner, program in advance.items()}
        tail = [program.compile() for program in tail]
        return CompiledBatch(job, group.cells, backend, plan, calls, init.compile(), compiled, tail, stablehlo)
