"""Defines `combine`, which joins several sweeps into one grid whose attributes are true of all its cells."""

import warnings
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
import xarray as xr

from .._analysis.edge import beyond_edge, caution, cells_beyond, has_beyond_edge
from .._config.code_record import CODE_ATTRS, CodeRecord
from .._config.keywords import TEXT_AXES, all_fields
from .._config.settings import OPTIONAL_GROUPS
from .._config.spec import AXIS_TOLERANCE, Axis, Difference, RunSpec, Value, same_value
from .._config.variables import OUTPUTS
from .._errors import BadType, BadValue
from .._fields import NumberField, OptionField, fields_of
from .._results.backends import attrs_without_backends, backends_of, record_backends
from .._results.metadata import extents_of, joined_along, spec_of, with_directions
from .._status import BEYOND_EDGE, DIRECTION, FOLDED, Status, last_record
from .results import Result, as_result

# The variables that are not floats, and so have a value other than NaN for a missing cell.
_NOT_FLOATS = {name: output for name, output in OUTPUTS.items() if not np.isnan(output.pending)}


def combine(results: Iterable[Result]) -> xr.Dataset:
    """Join sweeps into one grid, whose settings are true of all its cells.

    A setting in which they differ becomes an axis, and each axis gets the values of all. A sweep that left a setting
    out counts as having its default. A cell that none of them has is pending, for
    `md.sweep(**md.settings_of(grid), reuse=grid)` to compute. One that several have comes from the first.

    Args:
        results: the sweeps, or their paths. All are read into memory.

    Returns:
        One sweep over all their cells.

    Raises:
        ValueError: if they record other variables, differ in what cannot be an axis, such as `init` or a formula, or
            give one label to two different optimizers or schedules of yours.

    Example:
        >>> run = {"lam": [1, 10], "eta": 1e-3, "steps": 100}
        >>> dict(md.combine([md.sweep("gd", d=100, **run), md.sweep(["specgd", "muon"], d=1e4, **run)]).sizes)
        {'algorithm': 3, 'd': 2, 'lam': 2}
    """
    if isinstance(results, xr.Dataset | str) or not isinstance(results, Iterable):
        raise BadType("results must be a list of sweeps, or of their paths")
    grids = [_as_sweep(f"results[{index}]", given) for index, given in enumerate(results)]
    if not grids:
        raise BadValue("results is empty; give at least one sweep")
    if all(DIRECTION in grid.coords for grid in grids):
        count = max(int(grid[DIRECTION].max()) for grid in grids)
        grids = [with_directions(grid, count, "a sweep") for grid in grids]
    specs = [spec_of(grid) for grid in grids]
    code = _merged_code(specs)
    specs = [spec.with_defaults_of(RunSpec({}, code=code)) for spec in specs]
    whole = replace(_merged_spec(specs), code=code)
    pieces = (piece for grid, spec in zip(grids, specs, strict=True) for piece in _placed(grid, spec, whole))
    joined = reduce(_filled, pieces)
    tied = [name for name in grids[0].coords if name not in whole.axes and name not in grids[0].dims]
    return _with_attrs(joined.set_coords([name for name in (*tied, "reduction") if name in joined]), grids, whole)


def _refusal(cause: str) -> BadValue:
    return BadValue(f"the sweeps cannot be combined: {cause}")


def _as_sweep(name: str, given: Result) -> xr.Dataset:
    grid = as_result(name, given)
    if grid.attrs.get("kind") != "sweep" or "status" not in grid:
        raise BadValue(f"{name} is not the result of a sweep, with its attributes and its status")
    if joined := joined_along(grid, grid["status"].dims):
        raise BadValue(f"{name} was joined or relabelled along {joined[0]!r} already; pass its parts")
    for dim in ("step", "time"):
        if dim in grid.coords and dim not in grid.dims:
            raise BadValue(f"{name} holds one {dim} of a history; select it after combining")
    # Cells that the user has masked are missing, as those are that were never computed.
    unmasked = {
        x: grid[x].fillna(output.pending).astype(output.dtype) for x, output in _NOT_FLOATS.items() if x in grid
    }
    if has_beyond_edge(spec_of(grid)):  # it is worked out anew, since a sweep of an earlier release lacks it
        grid = grid.drop_vars(BEYOND_EDGE, errors="ignore")
    return grid.load().assign(unmasked)


def _merged_code(specs: list[RunSpec]) -> dict[tuple[str, str], CodeRecord]:
    """Return one record for each piece of the user's code. It keeps a digest only if all sweeps have the same."""
    merged: dict[tuple[str, str], CodeRecord] = {}
    for spec in specs:
        for key, record in spec.code_in_use.items():
            first = merged.setdefault(key, record)
            merged[key] = CodeRecord(
                first.digest if first.has_same_digest(record) else None,
                {**record.fingerprints, **first.fingerprints} if first.fingerprints and record.fingerprints else {},
                record.defaults if first.defaults is None else first.defaults,
            )
    return merged


def _differing_settings(specs: list[RunSpec]) -> set[str]:
    """Return the settings in which the sweeps differ, and refuse those that differ in their code, names or targets."""
    names = set()
    # To compare each sweep with the first that has one of its labels or settings is as good as to compare all pairs.
    first_with: dict[tuple[str, str], RunSpec] = {}
    for spec in specs:
        keys = [(kind, label) for kind in ("algorithm", "schedule") for label in spec.labels(kind)]
        groups = (fields_of(group) for group in OPTIONAL_GROUPS.values() if spec.has_group(group))
        keys += [("setting", name) for settings in (spec.settings, *groups) for name in settings]
        earlier = {id(x): x for x in (first_with.setdefault(key, spec) for key in keys)}
        for other in (x for x in earlier.values() if x is not spec):
            for difference in other.diff(spec):
                if not difference.is_in_a_value:
                    raise _refusal(difference.message)
                names.add(difference.name)
            _warn_of_unverified_code(other, spec)
        if set(spec.user_axes) != set(specs[0].user_axes):
            raise _refusal(Difference.of("axes", sorted(specs[0].user_axes) or None, sorted(spec.user_axes)).message)
    return names


def _warn_of_unverified_code(first: RunSpec, second: RunSpec) -> None:
    for key, record in second.code_in_use.items():
        other = first.code_in_use.get(key)
        if other is None or key[1] not in (*second.labels("algorithm"), *second.labels("schedule"), *second.observed):
            continue
        if not (record.has_same_digest(other) or record.compare_fingerprints(other)):
            message = f"nothing shows that {key[1]!r} is the same code in each sweep; it is combined as one"
            warnings.warn(message, RuntimeWarning, stacklevel=5)


def _settings_of_variant(spec: RunSpec, algorithm: str, schedule: str, users: Collection[str]) -> dict[str, Value]:
    """Return the settings that place the cells of one algorithm and schedule. Any other does not apply to them.

    `users` has the names that the user has taken in some sweep. Our defaults of those names place nothing.
    """
    ours = {name: value for name, value in spec.resolved(algorithm, schedule).items() if name not in users}
    return _own_defaults(spec, algorithm, users) | ours | dict(spec.settings)


def _own_defaults(spec: RunSpec, algorithm: str, users: Collection[str]) -> dict[str, Value]:
    """Return an algorithm's defaults, without the options whose names the user has taken for numbers."""
    defaults = spec.algorithm_defaults(algorithm)
    return {name: value for name, value in defaults.items() if not (name in users and isinstance(value, bool | str))}


def _users_names(specs: Iterable[RunSpec]) -> set[str]:
    return {name for spec in specs for name in spec.settings if spec.is_users_setting(name)}


def _tells_algorithms_apart(specs: list[RunSpec], name: str, users: Collection[str]) -> bool:
    """Return whether each algorithm holds its own value of a setting, which no one keyword or axis can stand for."""
    held: dict[str, Value] = {}
    is_always_a_keyword = True
    for spec in specs:
        for label in spec.labels("algorithm"):
            if name in (defaults := _own_defaults(spec, label, users)):
                value = spec.settings.get(name, defaults[name])
                if not (same_value(value, defaults[name]) and same_value(value, held.setdefault(label, value))):
                    return False
                is_always_a_keyword &= name in spec.settings and not isinstance(value, list)
    values = list(held.values())
    return not is_always_a_keyword and any(not same_value(values[0], value) for value in values)


def _merged_spec(specs: list[RunSpec]) -> RunSpec:
    """Return the spec of the whole grid, with its axes in the order of a sweep's."""
    user_axes = specs[0].user_axes
    names = _differing_settings(specs).union(*(spec.settings for spec in specs))
    recorded = (name for spec in specs for name in spec.settings if name not in user_axes)
    ordered = dict.fromkeys(["algorithm", *(x for x in all_fields() if x not in user_axes), *recorded, *user_axes])
    users = _users_names(specs)
    variants = [_settings_of_variant(spec, *variant, users) for spec in specs for variant in spec.variants]
    settings: dict[str, Value] = {}
    for name in (*ordered, *sorted(names - ordered.keys())):
        if name in names and not _tells_algorithms_apart(specs, name, users):
            _check_known_to_apply(specs, name)
            settings[name] = _merged_value(name, [own[name] for own in variants if name in own], name in users)
    # Sweeps that differ in nothing but their engine would otherwise hide each other.
    engines = [str(spec.settings["engine"]) for spec in specs]
    axes = [name for name, value in settings.items() if isinstance(value, Axis)]
    have_same_axes = all(same_value(x.settings.get(name), specs[0].settings.get(name)) for x in specs for name in axes)
    if "engine" not in axes and len(set(engines)) > 1 and have_same_axes:
        settings["engine"] = Axis(_union(engines))
    return RunSpec(settings, user_axes, specs[0].targets)


def _check_known_to_apply(specs: list[RunSpec], name: str) -> None:
    """Refuse to guess an option of a user's algorithm from a result that does not record that algorithm's settings."""
    if not isinstance(all_fields().get(name), OptionField):
        return
    labels_with_it = {label for spec in specs if name in spec.settings for label in spec.labels("algorithm")}
    for spec in specs:
        for label in spec.labels("algorithm"):
            record = spec.code_of(label)
            if name in spec.settings or record is None or record.defaults is not None:
                continue
            doubt = f"one sweep does not record which {name} {label!r} had, if any"
            if label in labels_with_it:
                raise _refusal(f"{doubt}; compute it again with that keyword")
            warnings.warn(f"{doubt}; its cells are taken to hold for every {name}", RuntimeWarning, stacklevel=4)


def _merged_value(name: str, values: list[Value], is_users: bool) -> Value:
    """Return the one value that a setting has in all sweeps, or else an axis of all their values."""
    others = [value for value in values if not same_value(values[0], value)]
    has_axis = any(isinstance(value, Axis) for value in values)
    if not has_axis and not others:
        return values[0]
    if not has_axis and name in ("engine", "reduction"):
        return "auto"
    entries = [x for value in values for x in (value.values.tolist() if isinstance(value, Axis) else [value])]
    types = {float if type(entry) is int else type(entry) for entry in entries}
    field = all_fields().get(name)
    is_number = types == {float} and (is_users or field is None or isinstance(field, NumberField | OptionField))
    if not (is_number or name in TEXT_AXES and types in ({str}, {bool})):
        raise _refusal(Difference.of(name, values[0], others[0]).message)
    return Axis(_union(entries))


def _union(entries: list[object] | list[str]) -> np.ndarray:
    """Return the distinct entries: numbers sorted, and merged within rounding, and others as they first occur."""
    if isinstance(entries[0], bool | str):
        return np.array(list(dict.fromkeys(entries)), bool if isinstance(entries[0], bool) else object)
    values = np.unique(np.array(entries))
    return values[np.r_[True, np.diff(values) > AXIS_TOLERANCE * abs(values[1:])]]


def _placed(grid: xr.Dataset, spec: RunSpec, whole: RunSpec) -> Iterator[xr.Dataset]:
    """Yield the cells of each algorithm and schedule of a sweep on the whole grid, in which all others are pending.

    Coordinates that are no axes become variables, so that they are filled like the values.
    """
    if "reduction" not in grid.coords:
        grid = grid.assign_coords(reduction=np.array(grid.attrs["reduction"], object))
    axes = whole.axes
    outdated = {*axes, *(name for name in spec.settings if name not in whole.settings)}
    grid = grid.drop_vars([name for name in outdated if name in grid.coords and name not in grid.dims]).reset_coords()
    grid = grid.assign(reduction=grid["reduction"].broadcast_like(last_record(grid["status"], drop=True)))
    missing = {name: output.pending for name, output in _NOT_FLOATS.items()}
    for algorithm, schedule in spec.variants:
        labels = {"algorithm": algorithm, "schedule": schedule}
        piece = grid.sel({dim: [x] for dim, x in labels.items() if dim in grid.dims and x in grid[dim].values.tolist()})
        settings = _settings_of_variant(spec, algorithm, schedule, _users_names([whole]))
        for name, values in axes.items():
            own = piece[name].values if name in piece.dims else settings.get(name, values)
            own = np.atleast_1d(np.array(own, values.dtype))
            if values.dtype.kind == "f":
                own = values[np.searchsorted(values, own + AXIS_TOLERANCE * abs(own), "right") - 1]
            piece = piece.assign_coords({name: own}) if name in piece.dims else piece.expand_dims({name: own})
        yield piece.reindex(axes, fill_value={**missing, "reduction": ""}).transpose(*axes, ...)


def _filled(first: xr.Dataset, second: xr.Dataset) -> xr.Dataset:
    """Return the first grid with its pending cells taken from the second."""
    if unshared := set(first.variables) ^ set(second.variables):
        raise _refusal(f"only some have {min(map(str, unshared))!r}")
    for dim in first.dims:
        if not first.variables[dim].equals(second.variables[dim]):
            raise _refusal(f"they are recorded at other values of {dim}")
    done = last_record(first["status"], drop=True) != int(Status.PENDING)

    def either(name: Hashable) -> xr.DataArray:
        if set(done.dims) <= set(first[name].dims):
            return first[name].where(done, second[name])
        return first[name].fillna(second[name])  # the values of a formula

    return first.assign({name: either(name).assign_attrs(first[name].attrs) for name in first})


def _with_attrs(joined: xr.Dataset, grids: list[xr.Dataset], whole: RunSpec) -> xr.Dataset:
    """Return the joined grid with the attributes on which the sweeps agree, and with its own spec."""
    attrs: dict[str, object] = {}
    dropped = {*whole.axes.keys() - {"engine"}, *CODE_ATTRS, "caution", "reused_cells"}
    for grid in grids:
        dropped |= spec_of(grid).settings.keys() - whole.settings.keys() - {"reduction"}
        dropped |= whole.formulas.keys() - grid.attrs.keys()  # a formula is an attribute only where it has one value
    if "d" in whole.axes and "m" not in whole.settings:
        dropped.add("m")
    given = [attrs_without_backends(grid) for grid in grids]
    for name in dict.fromkeys(name for attrs_of_one in given for name in attrs_of_one if name not in dropped):
        values = [attrs_of_one[name] for attrs_of_one in given if name in attrs_of_one]
        if all(np.array_equal(value, values[0]) for value in values):
            attrs[name] = values[0]
        elif isinstance(values[0], str):
            attrs[name] = "mixed"
    attrs["numerics_revision"] = min(grid.attrs.get("numerics_revision", 1) for grid in grids)
    if attrs["reduction"] != "mixed":
        joined = joined.drop_vars("reduction")
    elif not (joined["reduction"] == FOLDED).any():  # a recorded reduction says that some cell is folded
        whole = replace(whole, settings={name: x for name, x in whole.settings.items() if name != "reduction"})
    joined.attrs = attrs | whole.to_attrs() | {"extents": extents_of(whole.axes)}
    computed = (grid for grid in grids if (grid["status"] != int(Status.PENDING)).any())
    record_backends(joined, (name for grid in computed for name in backends_of(grid)))
    if cells_beyond(joined):
        joined.attrs["caution"] = caution(joined.attrs)
    if has_beyond_edge(whole):
        joined[BEYOND_EDGE] = beyond_edge(joined, joined.variables["status"])
    return joined
