"""Decides whether cells that were computed earlier are those that a call would compute.

`RunSpec.diff` settles the settings, and within one release the user's code too. Where it cannot, some finished cells
are computed again: a difference is a refusal, and a doubt that remains is a warning. Resuming and `reuse` call this.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr

from .._analysis.agreement import TOLERANCES, run_error
from .._compat import results as earlier_releases
from .._config.code_record import COVARIANCE_KEY, OBSERVERS, SCHEDULES, CodeRecord
from .._config.experiment import Experiment, SweepSpec
from .._config.settings import Steps, Times
from .._config.spec import Difference, RunSpec
from .._errors import BadValue
from .._execution.grid import Region, region_shape
from .._execution.job import Arrays
from .._execution.plan import Plan
from .._files.formats import open_result, store_id
from .._files.urls import Location
from .._status import NUMERICS_REVISION, Status
from .metadata import spec_of

ADVICE = "choose another name, or pass --overwrite (overwrite=True) to start afresh"
_MOST_CELLS = 8  # that are computed again, for each algorithm
_MOST_SECONDS = 60  # for them, by our estimate; one is always computed
_SOLVER_TOLERANCE = 1e-6
_NUDGES = (16, -16, 12, -12, 8, -8, 4, -4)  # relative changes of the start or the rate, in machine epsilons


class EarlierCells(Protocol):
    """Cells of a plan's grid that were computed earlier: a `Store`, or a `Reuse`."""

    @property
    def path(self) -> Location | str: ...
    @property
    def regions(self) -> list[Region]: ...
    def is_written(self, region: Region) -> bool: ...
    def read_intact(self, region: Region) -> Arrays | None: ...


class Wording(NamedTuple):
    """The words of a message for what is done with the earlier cells, and for how to avoid it."""

    verb: str = "goes on"
    advice: str = ADVICE


class _Cell(NamedTuple):
    place: tuple[int, ...]
    values: Arrays


def describe(differences: list[Difference]) -> str:
    return "; ".join(difference.message for difference in differences)


def check_same_sweep(path: Location, wanted: RunSpec) -> xr.Dataset:
    """Return what a store holds, or refuse it unless it is a sweep with this spec and these dimensions."""
    found = open_result(path)
    if not store_id(path):
        raise BadValue(f"{path} exists already and is not a sweep that can be resumed; {ADVICE}")
    stored = spec_of(found)
    differences = stored.diff(wanted, by_digest=True)
    if not differences and list(stored.axes) != list(wanted.axes):
        differences = [Difference.of("the order of the axes", list(stored.axes), list(wanted.axes))]
    if differences:
        raise BadValue(f"{path} holds a different sweep: {describe(differences)}. Use its settings, {ADVICE}")
    return found


def check_same_values(plan: Plan, cells: EarlierCells, stored: RunSpec, wanted: RunSpec, wording: Wording) -> None:
    """Refuse earlier cells that this plan would compute otherwise, and warn if that cannot be ruled out."""

    def read_chunks() -> Iterator[Arrays]:
        return filter(None, (cells.read_intact(region) for region in cells.regions if cells.is_written(region)))

    doubts = [_doubt_about(plan, cells, label, stored, wanted, wording) for label in plan.sweep.algorithms]
    doubts.append(_doubt_about_observers(stored, wanted))
    for doubt in filter(None, [*doubts, *earlier_releases.known_faults(stored, plan, read_chunks)]):
        message = f"{cells.path} {wording.verb}, but may hold values that this call would not compute: {doubt}"
        warnings.warn(f"{message}. To be sure, {wording.advice}", RuntimeWarning, stacklevel=4)


def warn_unless_same_code(stored: RunSpec, wanted: RunSpec, what: str) -> None:
    """Warn if digests cannot show that a single run goes on with the code that began it."""
    (label,) = wanted.labels("algorithm")
    pairs = _code_pairs(stored, wanted, label)
    is_opaque = any(here is not None and here.digest is None for _, here in pairs)
    if is_opaque or not (_have_same_digests(pairs) or stored.is_same_release(wanted)):
        message = f"nothing shows that your optimizer or schedule is the code that began {what}"
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    if doubt := _doubt_about_observers(stored, wanted):
        warnings.warn(f"{what} goes on, but {doubt}", RuntimeWarning, stacklevel=4)


def _doubt_about_observers(stored: RunSpec, wanted: RunSpec) -> str | None:
    """Name a function of `observe` that is not shown to be the same. `RunSpec.diff` finds one that is shown not to."""
    for key, record in wanted.code.items():
        if key[0] == OBSERVERS and not record.compare_fingerprints(stored.code.get(key, CodeRecord(None))):
            return f"nothing shows that observe {key[1]!r} is the same function as before"
    return None


def _code_pairs(stored: RunSpec, wanted: RunSpec, label: str) -> list[tuple[CodeRecord | None, CodeRecord | None]]:
    """Return both records of all the user's code that this algorithm's cells run, with the algorithm's own first."""
    keys = [COVARIANCE_KEY, *(key for key in wanted.code if key[0] == SCHEDULES)]
    return [(stored.code_of(label), wanted.code_of(label)), *((stored.code.get(x), wanted.code.get(x)) for x in keys)]


def _have_same_digests(pairs: list[tuple[CodeRecord | None, CodeRecord | None]]) -> bool:
    return all(there is None if here is None else here.has_same_digest(there) for there, here in pairs)


def _doubt_about(
    plan: Plan, cells: EarlierCells, label: str, stored: RunSpec, wanted: RunSpec, wording: Wording
) -> str | None:
    """Return what doubt remains about one algorithm's cells, if any. Refuses them if they are shown to differ."""
    pairs = _code_pairs(stored, wanted, label)
    digests_suffice = stored.is_same_release(wanted) or earlier_releases.differs_only_in_rounding(stored, plan)
    if _have_same_digests(pairs) and digests_suffice:
        return None
    sample, is_complete = _sample_cells(plan, cells, label)
    reproduced = [_is_reproduced(plan, cells, label, cell, stored, wording) for cell in sample]
    if not all(reproduced):
        return f"the cells of {label!r} are too sensitive to rounding to show that the same code made them"
    if is_complete:
        return None
    if stored.numerics_revision > NUMERICS_REVISION:
        return "it was begun by a later release, which computes some runs differently"
    (there, here), *others = pairs
    is_same_algorithm = _have_same_digests([(there, here)])
    if there and here and not is_same_algorithm:
        has_same_fingerprints = stored.is_same_release(wanted) and there.compare_fingerprints(here) is True
        is_same_algorithm = has_same_fingerprints or earlier_releases.has_digest_of_0_1(plan, label, there, here)
    if is_same_algorithm and _have_same_digests(others):
        return None
    return (
        f"nothing shows that {label!r} is the code that began it, but that {len(sample)} of its cells "
        "came out the same again"
    )


def _sample_cells(plan: Plan, cells: EarlierCells, label: str) -> tuple[list[_Cell], bool]:
    """Return an even spread of one algorithm's computed cells, and whether they are all that it has."""
    sweep = plan.sweep
    seconds = max(entry.job.duration(1, plan.machine) for entry in plan.planned if entry.label == label)
    most = int(np.clip(_MOST_SECONDS / seconds, 1, _MOST_CELLS))
    row = list(sweep.algorithms).index(label) if "algorithm" in sweep.axes else None  # it is the first axis
    regions = [b for b in cells.regions if (row is None or b[0].start <= row < b[0].stop) and cells.is_written(b)]
    sample: list[_Cell] = []
    total = 0
    for region in (regions[at] for at in _spread(len(regions), most)):
        if (arrays := cells.read_intact(region)) is None:
            continue
        shape = region_shape(region)
        status = arrays["status"].reshape(*shape, -1)[..., -1]
        computed = np.array(status != int(Status.PENDING))
        if row is not None:
            computed[np.arange(shape[0]) != row - region[0].start] = False
        total += int(computed.sum())
        finished = computed & (status == int(Status.FINISHED))  # a run that diverged says little
        places = np.flatnonzero(finished if finished.any() and np.count_nonzero(computed) > most else computed)
        for at in (np.unravel_index(places[at], shape) for at in _spread(len(places), most)):
            index = tuple(int(span.start + offset) for span, offset in zip(region, at, strict=True))
            sample.append(_Cell(index, {name: array[at] for name, array in arrays.items()}))
    return [sample[at] for at in _spread(len(sample), most)], len(regions) <= most and total <= most


def _spread(count: int, most: int) -> np.ndarray:
    """Return at most `most` evenly spaced positions. The last is among them, as along `steps` it is the longest run."""
    return np.linspace(count - 1, 0, min(count, most)).round().astype(int)


def _is_reproduced(plan: Plan, cells: EarlierCells, label: str, cell: _Cell, stored: RunSpec, wording: Wording) -> bool:
    """Compute a cell again. Return False if rounding can explain how it differs, and refuse it if that cannot."""

    def compute(experiment: Experiment) -> xr.Dataset:
        return _as_run(Plan(SweepSpec.of(label, experiment), earlier_releases.router_of(stored)).compute(False))

    point = plan.sweep.point(cell.place)
    experiment = plan.sweep.at(point)
    again = compute(experiment)
    error = np.fmax.reduce(run_error(again, _as_run(cell.values)), initial=0)
    tolerance = max(TOLERANCES[plan.dtype].run, _SOLVER_TOLERANCE if isinstance(experiment.clock, Times) else 0)
    if error <= tolerance:
        return True
    for nudged in _nudged(experiment, plan.dtype):
        if np.fmax.reduce(run_error(again, compute(nudged)), initial=0) > 0.01 * min(error, 1):
            return False
    where = "".join(f", {name}={point[name]}" for name in plan.sweep.axes if name != "algorithm")
    raise BadValue(
        f"{cells.path} holds other values than this call computes: for {label!r}{where} they differ by {error:.1e}. "
        f"It was filled by another optimizer, covariance or release; use that, or {wording.advice}"
    )


def _nudged(experiment: Experiment, dtype: str) -> Iterator[Experiment]:
    """Yield copies of a run that differ by rounding. One is not enough, as a chaotic run can end in few places."""
    factors = [1 + nudge * np.finfo(dtype).eps.item() for nudge in _NUDGES]
    yield from (replace(experiment, start=experiment.start.scaled(factor)) for factor in factors)
    # A run can forget its start before it turns chaotic. The rate acts at every step, as another rounding does.
    if isinstance(clock := experiment.clock, Steps) and clock.eta is not None:
        yield from (replace(experiment, clock=replace(clock, eta=factor * clock.eta)) for factor in factors)


def _as_run(values: Arrays) -> xr.Dataset:
    """Return one cell's values that have a history as a Dataset, which `run_error` can compare."""
    shape = np.shape(values["status"])
    return xr.Dataset({name: ("record", np.atleast_1d(x)) for name, x in values.items() if np.shape(x) == shape})
