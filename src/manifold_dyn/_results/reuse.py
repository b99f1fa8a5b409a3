"""Finds the cells of an earlier sweep that a new one need not compute again, for the argument `reuse`."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Int

from .._compat import results as earlier_releases
from .._config.keywords import all_fields
from .._config.settings import Ending
from .._config.spec import AXIS_TOLERANCE, Axis, Difference, RunSpec, Value, same_value
from .._errors import BadValue, RemoteError
from .._execution.grid import Region, region_shape, regions
from .._execution.job import Arrays
from .._execution.plan import Plan
from .._fields import fields_of
from .._status import DIRECTION, Status
from .compatibility import Wording, check_same_values
from .labelling import frame
from .metadata import spec_of, with_directions

Positions = Int[np.ndarray, " _"]

_WORDING = Wording("is reused", "leave out reuse")
_REGION_BYTES = 1 << 25
_NO_MATCH = -1
# `engine` and `reduction` are compared by the reduction that each cell took. The others only add variables.
_UNCOMPARED = ("engine", "reduction", "departure", "directions", "stages", "observe")


class _Match(NamedTuple):
    """A box of cells in the new grid, and where the earlier result has them."""

    along: dict[str, Positions]  # for each value of each new axis, its position there; 0 if there is no such axis
    picked: dict[str, int]  # the position on each further axis of the earlier result


class Reuse:
    """An earlier sweep, read as a store of the new grid in which the cells that it cannot supply are pending.

    Attributes:
        cells: how many cells it supplies.
    """

    def __init__(self, plan: Plan, earlier: xr.Dataset, name: str) -> None:
        """Refuse an earlier sweep that a fixed setting rules out altogether. Messages call it `name`."""
        if earlier.attrs.get("kind") != "sweep" or "status" not in earlier:
            raise BadValue(f"{name} is not the result of a sweep, with its attributes and its status")
        self.path = name
        self._plan = plan
        self._earlier = earlier
        self._frame = frame(plan, "sweep")
        self._dims = [str(dim) for dim in earlier["status"].dims if dim not in ("step", "time")]
        self._stored = self._stored_spec()
        wanted = spec_of(self._frame)
        self._check_variables()
        self._matches = self._find_matches(wanted)
        if plan.sweep.first.records_directions:
            self._earlier = with_directions(earlier, self._frame.sizes[DIRECTION], name)
        self.regions = regions(plan.grid.shape, plan.grid.chunk_shape(_REGION_BYTES // plan.cell_bytes))
        check_same_values(plan, self, self._stored, wanted, _WORDING)
        self.cells = sum(int(np.count_nonzero(~self.fill(region, {}))) for region in self.regions)

    @property
    def attrs(self) -> dict[str, int]:
        return {"reused_cells": self.cells}

    def fill(self, region: Region, arrays: Arrays) -> Bool[np.ndarray, "*region"]:
        """Copy reusable results into `arrays`, and return a mask of the cells still to compute."""
        left = np.ones(region_shape(region), bool)
        spans = dict(zip(self._plan.grid.axes, region, strict=True))
        for match, here in self._within(region):
            there = {dim: match.along[dim][spans[dim]][here[dim]] for dim in self._dims if dim not in match.picked}
            part = self._earlier.isel(match.picked | there)
            box = np.ix_(*here.values())
            new_part = self._frame.isel({dim: spans[dim].start + at for dim, at in here.items()})
            usable = left[box] & self._is_usable(part, new_part)
            if usable.any():
                for name, array in arrays.items():
                    mask = usable.reshape(usable.shape + (1,) * (array.ndim - left.ndim))
                    array[box] = np.where(mask, self._read(part.variables[name]), array[box])
            left[box] &= ~usable
        return left

    def is_written(self, region: Region) -> bool:
        return any(self._within(region))

    def read_intact(self, region: Region) -> Arrays:
        variables = self._plan.variables.items()
        arrays = {name: np.full(region_shape(region) + x.record, x.pending, x.dtype) for name, x in variables}
        self.fill(region, arrays)
        return arrays

    def _within(self, region: Region) -> Iterator[tuple[_Match, dict[str, Positions]]]:
        """Yield each match that has cells in a region, with their positions in it."""
        for match in self._matches:
            spans = zip(match.along.items(), region, strict=True)
            here = {dim: np.flatnonzero(places[span] != _NO_MATCH) for (dim, places), span in spans}
            if all(map(len, here.values())):
                yield match, here

    def _is_usable(self, part: xr.Dataset, new_part: xr.Dataset) -> Bool[np.ndarray, "*#box"]:
        """Flag the earlier cells that are computed, on the reduction that the new ones would take, and not outdated."""
        status = self._read(part.variables["status"].isel({"step": -1, "time": -1}, missing_dims="ignore"))
        there, here = (x.variables.get("reduction", xr.Variable((), x.attrs["reduction"])) for x in (part, new_part))
        outdated = earlier_releases.is_outdated(self._stored, self._plan.sweep, lambda x: self._read(part.variables[x]))
        return (status < int(Status.PENDING)) & (self._read(there) == self._read(here)) & ~outdated

    def _read(self, variable: xr.Variable) -> np.ndarray:
        """Return the values in the order of the new axes, with a length of 1 for those that the variable lacks."""
        own_dims = (dim for dim in variable.dims if dim in ("step", "time", DIRECTION) and dim not in self._dims)
        try:
            return variable.to_base_variable().load().set_dims([*self._plan.grid.axes, *own_dims]).values
        except RemoteError:
            raise
        except (OSError, ValueError, RuntimeError) as error:
            raise BadValue(f"{self.path} is damaged: {error}") from None

    def _stored_spec(self) -> RunSpec:
        """Return the earlier sweep's spec, with an axis for each of its dimensions, which xarray may have added."""
        spec = spec_of(self._earlier)
        for dim in self._dims:
            if dim not in self._earlier.coords or dim not in (*spec.settings, *all_fields()):
                raise BadValue(f"{self.path} has a dimension {dim!r} whose values are not those of a setting")
        return spec.with_settings({dim: Axis(self._earlier[dim].values) for dim in self._dims})

    def _check_variables(self) -> None:
        not_observed = set(self._plan.sweep.first.observed) - set(self._stored.observed)  # a target may have the name
        for name in self._plan.variables:
            if name not in self._earlier or name in not_observed:
                raise self._refusal(f"it lacks the variable {name!r}")
        for dim in ("step", "time"):
            there, here = (x[dim].values.tolist() if dim in x.dims else None for x in (self._earlier, self._frame))
            if not same_value(there, here):
                raise self._refusal(Difference.of(f"the record over {dim}", there, here).message)

    def _find_matches(self, wanted: RunSpec) -> list[_Match]:
        stored = self._stored
        users = {name for spec in (stored, wanted) for name in _UNCOMPARED if spec.is_users_setting(name)}
        ignored = set(_UNCOMPARED) - users
        ignored |= {f"target {name}" for name in stored.targets if name not in wanted.targets}
        if stored.has_group(Ending):  # a tail that is not asked for again changes no other variable
            ignored |= fields_of(Ending).keys() - wanted.settings.keys()
        matches: list[_Match] = []
        refusals: list[Difference] = []
        for algorithm, schedule in wanted.variants:
            if stored.is_users_label(algorithm) != wanted.is_users_label(algorithm):
                continue  # a label of the user's in one, and the name of a built-in in the other
            # Where an axis differs, some cells may still match. The user's code is judged by the values it computes.
            differences = stored.diff(wanted, [(algorithm, schedule)])
            fixed = [x for x in differences if not (x.involves_axis or x.is_in_code or x.name in ignored)]
            # An observer does not change the run, so the run's values cannot show that it is another function.
            fixed += [x for x in differences if x.is_in_code and x.name == "observe"]
            refusals += fixed
            pairs = {name: x for name, x in stored.paired(wanted, algorithm, schedule).items() if name not in ignored}
            if not fixed and (match := self._match(pairs, algorithm, schedule)):
                # Each engine of an earlier axis of engines may have the cells of another reduction.
                engines = range(self._earlier.sizes.get("engine", 0))
                matches += [match._replace(picked=match.picked | {"engine": at}) for at in engines] or [match]
        if refusals and not matches:
            raise self._refusal(refusals[0].message)
        return matches

    def _match(self, pairs: Mapping[str, tuple[Value, Value]], algorithm: str, schedule: str) -> _Match | None:
        """Return where the earlier result has the cells of one algorithm and schedule, or None if it has none.

        `pairs` has the earlier and the new value of each setting on which these cells depend. Along an axis of any
        other setting they are all equal, so the first will do.
        """
        axes = self._plan.grid.axes
        along = {dim: np.zeros(len(values), int) for dim, values in axes.items()}
        picked = dict.fromkeys(self._dims, 0)
        for name, (there, here) in pairs.items():
            if isinstance(here, Axis):
                along[name] = _positions(there, here)
                if isinstance(there, Axis):
                    del picked[name]
            elif isinstance(there, Axis):
                picked[name] = _positions(there, here).item()
        for name, label in (("algorithm", algorithm), ("schedule", schedule)):
            if name in axes and axes[name].dtype == object:
                along[name][axes[name] != label] = _NO_MATCH
        return None if _NO_MATCH in picked.values() else _Match(along, picked)

    def _refusal(self, cause: str) -> BadValue:
        return BadValue(f"no cell of {self.path} can be reused: {cause}")


def _positions(there: Value, here: Value) -> Positions:
    """Return the position of each new value among the earlier ones. A value that is no axis counts as one entry."""
    stored, asked = (x.values.tolist() if isinstance(x, Axis) else [x] for x in (there, here))
    if not all(isinstance(x, int | float) for x in (stored[0], asked[0])):
        return np.array([stored.index(x) if x in stored else _NO_MATCH for x in asked])
    order = np.argsort(np.array(stored, float))
    ranked, wanted = np.array(stored, float)[order], np.array(asked, float)
    above = np.searchsorted(ranked, wanted).clip(max=len(ranked) - 1)
    below = (above - 1).clip(0)
    nearest = np.where(abs(ranked[below] - wanted) < abs(ranked[above] - wanted), below, above)
    return np.where(np.isclose(ranked[nearest], wanted, rtol=AXIS_TOLERANCE, atol=0), order[nearest], _NO_MATCH)
