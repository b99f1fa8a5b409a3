"""The grid of a sweep: its rectangular regions, and within each the groups of cells that share a job.

A grid is held as its axes, never cell by cell. `plan.py` builds it, a store cuts it into regions, and `runner.py`
computes the groups of each.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Int, Shaped

from .._backends.batching import Cells, ceil_div
from .._config.experiment import Point, point_of
from .job import Arrays, Job

Region = tuple[slice, ...]  # a rectangular region of a grid


class Group(NamedTuple):
    """The cells of a region that share a job: the product of these positions within the region."""

    job: Job
    positions: tuple[Int[np.ndarray, " _"], ...]
    seed_axis: int | None  # unless the cells have one seed
    paired: tuple[int, ...] = ()  # axes whose positions are not multiplied, but go together entry by entry
    work_fraction: float = 1.0  # this job's part of all the work on these cells

    @property
    def factors(self) -> list[tuple[int, ...]]:
        """The axes in the order in which cells are counted, the slowest first. The seed is the slowest."""
        unpaired = sorted(
            set(range(len(self.positions))) - set(self.paired), key=lambda axis: (axis != self.seed_axis, axis)
        )
        factors: list[tuple[int, ...]] = [(axis,) for axis in unpaired]
        return [*factors, self.paired] if self.paired else factors

    @property
    def cells(self) -> int:
        return math.prod(len(self.positions[axes[0]]) for axes in self.factors)

    @property
    def seeds(self) -> int:
        return 0 if self.seed_axis is None else len(self.positions[self.seed_axis])

    def among(self, wanted: Bool[np.ndarray, "*region"]) -> list["Group"]:
        """Return groups of only the wanted cells. Seeds stay together if they want the same ones."""
        factors = self.factors
        spread = {axis: [-1 if axes is own else 1 for own in factors] for axes in factors for axis in axes}
        index = np.broadcast_arrays(*(at.reshape(spread[axis]) for axis, at in enumerate(self.positions)))
        flags = wanted[tuple(index)].reshape(max(1, self.seeds), -1)
        if flags.all():
            return [self]
        paired = tuple(axis for axis in range(len(index)) if axis != self.seed_axis)
        groups = []
        # The dot keeps NumPy from dropping the zero bytes at the end of a row.
        for seeds in _by_kind(np.unique([row.tobytes() + b"." for row in flags], return_inverse=True)[1]):
            if (chosen := flags[seeds[0]]).any():
                positions = (
                    at.reshape(flags.shape)[0, chosen] if axis in paired else self.positions[axis][seeds]
                    for axis, at in enumerate(index)
                )
                groups.append(self._replace(positions=tuple(positions), paired=paired))
        return groups

    def column(self, axis: int, cells: range, values: np.ndarray | None = None) -> Shaped[np.ndarray, " cells"]:
        """Return the position of each of these cells along an axis of the region, or the entry of `values` there."""
        repeats = self.cells
        for factor in self.factors:
            repeats //= len(self.positions[factor[0]])
            if axis in factor:
                break
        return _column(values, self.positions[axis], repeats, cells)

    def flat_indices(self, shape: tuple[int, ...], cells: range) -> Int[np.ndarray, " cells"]:
        """Return the row-major index of each of these cells in a region of this shape."""
        indices = np.zeros(len(cells), np.intp)
        for axis in range(len(shape)):
            indices += math.prod(shape[axis + 1 :]) * self.column(axis, cells)
        return indices

    def first_flat_index(self, shape: tuple[int, ...]) -> int:
        """Return the row-major index of its first cell in a region of this shape."""
        return sum(math.prod(shape[axis + 1 :]) * int(at[0]) for axis, at in enumerate(self.positions))

    def is_contiguous(self, shape: tuple[int, ...]) -> bool:
        """Return whether its cells, as they are counted, are consecutive in a region of this shape."""
        if self.seeds or self.paired or any(at[-1] - at[0] != len(at) - 1 for at in self.positions):
            return False
        sizes = tuple(map(len, self.positions))
        first = next((axis for axis, size in enumerate(sizes) if size > 1), len(sizes))
        return sizes[first + 1 :] == shape[first + 1 :]

    @property
    def by_seed(self) -> Cells:
        """Its cells, as a batch plan counts them."""
        return Cells(self.cells, self.seeds, "seed" in self.job.varies)

    @property
    def tasks(self) -> list["Group"]:
        """The same cells under their job, and under each of its companions."""
        jobs = self.job.with_companions
        return [self._replace(job=job, work_fraction=job.seconds / self.job.total_seconds) for job in jobs]


@dataclass(frozen=True)
class Grid:
    """The axes of a sweep, and the way to the job of any cell."""

    axes: Mapping[str, Shaped[np.ndarray, " _"]]
    tied: Mapping[str, xr.Variable]  # further numbers of the cells, over some of the axes
    labels: Mapping[str, xr.Variable]  # of axes and tied numbers: only cells that are equal in all share a job
    job: Callable[[Point], Job]

    @cached_property
    def split_axes(self) -> set[str]:
        """The axes along which the job can change."""
        return {str(dim) for labels in self.labels.values() for dim in labels.dims}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def whole(self) -> Region:
        return tuple(slice(0, size) for size in self.shape)

    def groups(self, region: Region) -> Iterator[Group]:
        """Split the cells of a region by their job."""
        spans = dict(zip(self.axes, region, strict=True))
        choices = [
            _by_kind(self.labels[name].values[span]) if name in self.labels else [np.arange(span.stop - span.start)]
            for name, span in spans.items()
        ]
        for box in itertools.product(*choices):
            for positions, paired in self._split_by_tied(dict(zip(self.axes, box, strict=True)), spans):
                job = self.job(
                    point_of(self.axes, self.tied, {n: spans[n].start + at[0] for n, at in positions.items()})
                )
                seed_axis = list(self.axes).index("seed") if "seed" in self.axes and "seed" in job.varies else None
                yield Group(job, tuple(positions.values()), seed_axis, paired)

    def varying_columns(self, region: Region, group: Group, cells: range) -> Arrays:
        """Return, for these cells of a group, a column of each number that varies within its job."""
        varies = group.job.varies
        tied = {name: table for name, table in self.tied.items() if name in varies}
        columns, positions = {}, {}
        for axis, (name, values) in enumerate(self.axes.items()):
            if name in varies:
                columns[name] = group.column(axis, cells, values[region[axis]])
            if any(name in table.dims for table in tied.values()):
                positions[name] = region[axis].start + group.column(axis, cells)
        return {**columns, **point_of({}, tied, positions)}

    def _split_by_tied(
        self, box: dict[str, np.ndarray], spans: Mapping[str, slice]
    ) -> Iterator[tuple[dict[str, np.ndarray], tuple[int, ...]]]:
        """Split a box of positions where tied numbers need different jobs. Yield each part with its paired axes."""
        if (kinds := self._tied_kinds) is None:
            yield box, ()
            return
        dims = list(map(str, kinds.dims))
        here = kinds.values[np.ix_(*(spans[dim].start + box[dim] for dim in dims))]
        for cells in _by_kind(here.ravel()):
            picked = {dim: box[dim][at] for dim, at in zip(dims, np.unravel_index(cells, here.shape), strict=True)}
            yield box | picked, tuple(map(list(self.axes).index, dims))

    @cached_property
    def _tied_kinds(self) -> xr.Variable | None:
        """One integer code for all the tied labels that vary, or None if none does."""

        def coded(labels: xr.Variable) -> xr.Variable:
            return labels.copy(data=np.unique(labels.values, return_inverse=True)[1].reshape(labels.shape))

        codes = [code for name in self.tied if name in self.labels and (code := coded(self.labels[name])).any()]
        return reduce(lambda x, y: coded(x * (y.max() + 1) + y), codes) if codes else None

    def chunk_shape(self, cells: int) -> tuple[int, ...]:
        """Return the shape of even chunks of at most so many cells, long where cells share a job and a draw."""
        sizes = dict(zip(self.axes, self.shape, strict=True))
        last_first = list(reversed(sizes))
        for name in sorted(last_first, key=lambda name: (name in self.split_axes, name == "seed")):
            pieces = ceil_div(sizes[name], max(1, cells))
            sizes[name] = ceil_div(sizes[name], pieces)
            cells //= sizes[name]
        return tuple(sizes.values())


def _by_kind(labels: Shaped[np.ndarray, " n"]) -> list[Int[np.ndarray, " _"]]:
    """Return the positions of each distinct label."""
    kinds = np.unique(labels, return_inverse=True)[1]
    return np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])


def _column(values: np.ndarray | None, positions: np.ndarray, repeats: int, cells: range) -> np.ndarray:
    """Return `positions[cell // repeats % len(positions)]` for each cell, or the entries of `values` there.

    Consecutive cells are served without a division for each.
    """

    def looked_up(at: np.ndarray) -> np.ndarray:
        return at if values is None else values[at]

    if cells.step > 1:
        return looked_up(positions[np.array(cells) // repeats % len(positions)])
    first, skip = divmod(cells.start, repeats)
    last = (cells.stop - 1) // repeats
    start = first % len(positions)
    stop = start + last + 1 - first
    if stop <= len(positions):
        entries = looked_up(positions[start:stop])
    else:
        entries = np.tile(looked_up(positions), ceil_div(stop, len(positions)))[start:stop]
    if repeats == 1:
        return entries
    counts = np.full(len(entries), repeats)
    counts[0] -= skip
    counts[-1] -= (last + 1) * repeats - cells.stop
    return np.repeat(entries, counts)


def regions(shape: tuple[int, ...], chunk: tuple[int, ...]) -> list[Region]:
    """Cut a grid of this shape into regions of the shape `chunk`."""
    spans = [
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, chunk, strict=True)
    ]
    return list(itertools.product(*spans))


def region_shape(region: Region) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in region)
