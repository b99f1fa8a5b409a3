"""Cells that share a program, and how one batch of them is run."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np
from jaxtyping import Bool, Real

from .._backends.backend import Arrays, Backend, Target
from .._backends.choice import backend_for
from .._integrate.program import Program
from .._model.cell import Cell, Shared
from .devices import Machine, numerics
from .layout import Index, Layout
from .pauses import Pauses, Reached, restored
from .sizing import Sizing


@dataclass(frozen=True)
class Job:
    program: Program
    dtype: str
    varies: frozenset[str]  # the axes along which its cells differ
    numbers: Callable[[Arrays], Cell]  # from a column of each of those axes but the seed
    shared: Callable[[int], Shared]  # from a seed; built on use, since it can be large
    seed: int  # unless it varies
    marks: Real[np.ndarray, " records"]  # the steps or times to record
    stage_unit: float = 1.0  # the time that one step stands for
    companions: tuple["Job", ...] = ()  # compute further variables of the same cells, in batches of their own

    @property
    def with_companions(self) -> tuple["Job", ...]:
        return self, *self.companions

    @property
    def total_seconds(self) -> float:
        return sum(job.seconds for job in self.with_companions)

    @property
    def seconds(self) -> float:
        """A guess at one cell on one CPU core."""
        return self.program.cost.seconds * self._turns

    def duration(self, cells: float, machine: Machine) -> float:
        """A guess at so many cells on this machine, with the companions."""
        return sum(job._turns * machine.seconds(job.program.cost, cells) for job in self.with_companions)

    def backend(self, machine: Machine) -> Backend:
        where = machine.devices, machine.platform
        if where not in self._backends:
            with numerics(self.dtype, machine):
                target = Target(self.program, jax.tree.map(lambda x: x.dtype, self.cell({}, ())), self.dtype, *where)
                self._backends[where] = backend_for(target).with_program(self.program)
        return self._backends[where]

    def on(self, machine: Machine) -> Sizing:
        return Sizing(self.program, self.dtype, self.marks, self.seconds, machine, self.backend(machine))

    def inputs(
        self, varying: Arrays, count: int, layout: Layout, machine: Machine
    ) -> tuple[Cell, Shared, Bool[np.ndarray, " lanes"], Index]:
        """The cell in each lane, what lanes share, which are active, and the lane of each cell."""
        devices, columns = self.on(machine).devices, dict(varying)
        seeds = columns.pop("seed", np.broadcast_to(self.seed, count))
        order, active, picked = layout.places(count, devices)
        cell = self.cell({name: column[order] for name, column in columns.items()}, (layout.cells,))
        if not layout.lanes.seeds:
            return cell, self.shared(self.seed), active, picked
        distinct, which = np.unique(seeds[order][:: layout.lanes.per_seed], return_inverse=True)
        drawn = [self.shared(int(seed)) for seed in distinct]
        return cell, jax.tree.map(lambda *each: np.stack(each)[which], *drawn), active, picked

    def cell(self, varying: Arrays, shape: tuple[int, ...]) -> Cell:
        """Every field is an array, swept or not, so that one compilation serves a run and any sweep.

        Counts of steps come as int32, and stay so. All else takes the precision of the run.
        """

        def spread(value: np.ndarray | float) -> np.ndarray:
            array = np.asarray(value, np.int32 if getattr(value, "dtype", None) == np.int32 else self.dtype)
            return array if array.ndim else np.ndarray(shape, array.dtype, array, strides=(0,) * len(shape))

        with np.errstate(over="ignore"):  # a target's level may lie beyond float32
            return jax.tree.map(spread, self.numbers(varying))

    def run(
        self, varying: Arrays, into: Arrays, layout: Layout, machine: Machine, pauses: Pauses | None = None
    ) -> Iterator[tuple[list[str], float]]:
        """Fills arrays over (cell, record), call by call. Yields the names written, and the share of the run done."""
        backend, since = self.backend(machine), pauses and pauses.since
        cell, shared, active, picked = self.inputs(varying, len(into["status"]), layout, machine)
        lane, position = 0 if isinstance(picked, slice) else int(picked[0]), since.position if since else 0
        with numerics(self.dtype, machine):
            carry = backend.begin(layout.lanes, cell, shared, active)
            carry = restored(carry, lane, since.leaves) if since else carry
        done = int(np.searchsorted(self.marks, position))
        if position:
            yield [], position / self.marks[-1]
        for marks, records, pace in self.on(machine).calls(layout, position):
            here = {name: array[:, done : done + records] for name, array in into.items()}
            with numerics(self.dtype, machine):
                lanes = replace(layout.lanes, pace=pace)
                carry, values, stages = backend.advance(lanes, cell, shared, carry, marks, here)
            for name, found in values.items() if records else ():
                if found is not here[name]:
                    _write(here[name], np.asarray(found)[picked, :records])
            done += records
            for name, found in stages.items() if done == len(self.marks) else ():
                time = np.asarray(found)[picked, None]
                into[name][:] = np.where(time < 0, np.nan, time * self.stage_unit)
            if pauses is not None:
                pauses.reached(Reached(marks[-1].item(), done, into, carry, lane))
            yield [*values, *stages], (marks[-1] - marks[0]) / self.marks[-1] if self.marks[-1] else 1

    @cached_property
    def _backends(self) -> dict[tuple, Backend]:
        return {}

    @property
    def _turns(self) -> float:
        return self.marks[-1] + 20 if self.program.discrete else 1


def _write(into: np.ndarray, found: np.ndarray) -> None:
    """A vector that is shorter than those of other jobs ends in NaN."""
    if found.shape == into.shape:
        into[:] = found
    else:
        into[..., : found.shape[-1]], into[..., found.shape[-1] :] = found, np.nan
