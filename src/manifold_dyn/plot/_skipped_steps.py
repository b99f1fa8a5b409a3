"""Shows what a run did between its records, where `every` could pass an oscillation off as a flat line.

Every plot over steps says on its axis that some are left out. `_trajectory` first tries to compute the run again, and
draws every step if the records mislead. If it cannot, it draws the range that `tail` has recorded.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Real
from matplotlib.axes import Axes
from matplotlib.path import Path
from matplotlib.typing import ColorType

from .._api.results import settings_of
from .._api.sweep import sweep
from .._config.parse import parse_sweep
from .._engines.view import BUILT_IN_OBSERVERS
from .._errors import BadType, BadValue
from .._execution.plan import Plan
from .._results.metadata import dims_of_cells, joined_along
from .._status import OBSERVABLES, TAIL_OBSERVABLES
from ._data import fixed_settings, observed_names, seed_range
from ._envelope import BAND_ALPHA
from ._labels import label_of

# These two limits keep the computation near a second.
_MAX_RECOMPUTED_STEPS = 1_000_000  # over all cells
# `Plan.seconds` counts a cell at its cost within a large sweep. It takes longer alone, so this is well below 1.
_MAX_PLANNED_SECONDS = 0.1
_NOT_FOR_A_HISTORY = ("departure", "observe", "targets")  # the first is slow, and the others may need the user's code
_VISIBLE_SWING = 0.01  # relative to the value
_HIDDEN_SWINGS = 4  # so many more than the records show make an oscillation
_RANGE_MARKER = Path([(-0.6, 1), (0.6, 1), (0, 1), (0, -1), (-0.6, -1), (0.6, -1)])  # a bar with two caps


class FilledIn(NamedTuple):
    """What is best drawn of a run."""

    history: xr.Dataset  # every step if the records mislead, and otherwise the run itself
    incomplete: list[str]  # the variables that may hide an oscillation even so


def skips_steps(run: xr.Dataset) -> bool:
    """Return whether a result has a history over steps that leaves some out."""
    if "step" not in run.dims or run["step"].dtype.kind not in "iu":  # fractions are means over steps, not records
        return False
    return bool((np.diff(np.sort(run["step"])) > 1).any())


def fill_in(run: xr.Dataset, names: Sequence[str]) -> FilledIn:
    """Return the history to draw for these variables of a run, whose steps must ascend."""
    if not skips_steps(run):
        return FilledIn(run, incomplete=[])
    dense = every_step(run)
    if dense is None:
        return FilledIn(run, incomplete=list(names))
    # The records of a run that diverges lack its last finite steps, which may be all but the first.
    if hides_oscillation(run, dense) or dense["a"].isnull().any():
        return FilledIn(dense, incomplete=[name for name in names if name not in dense])
    return FilledIn(run, incomplete=[])


def history_keywords(result: xr.Dataset) -> dict[str, Any]:
    """Return the keywords of `sweep` for a result's cells, without what a history does not need or cannot have."""
    keywords = {name: value for name, value in settings_of(result).items() if name not in _NOT_FOR_A_HISTORY}
    if observed := [name for name in observed_names(result) if name in BUILT_IN_OBSERVERS]:
        keywords["observe"] = observed
    return keywords


def agree(first: xr.Dataset, second: xr.Dataset) -> bool:
    """Return whether two results of the same cells and records have the same observables, but for rounding."""
    for name in (*OBSERVABLES, *BUILT_IN_OBSERVERS):
        if name in first and name in second:
            one, other = first[name].variable, second[name].variable
            eps = np.finfo(other.dtype).eps
            if one.sizes != other.sizes:
                return False
            if not np.allclose(one, other.transpose(*one.dims), rtol=eps**0.5, atol=eps, equal_nan=True):
                return False
    return True


def every_step(run: xr.Dataset) -> xr.Dataset | None:
    """Compute a run again, and return each step from its first record to its last.

    It is None if that is slow or needs the user's code, or if the new values are not those of the records.
    """
    is_reduced = run.attrs.get("engine") == "reduced" and not fixed_settings(run).get("batch")
    if not is_reduced or "batch" in run.dims or joined_along(run, dims_of_cells(run)):  # minibatches compile slowly
        return None
    try:
        settings = history_keywords(run)
        algorithm = settings.pop("algorithm")
        settings = {name: value for name, value in settings.items() if name not in ("every", "stages")}
        if run["a"].size / run.sizes["step"] * np.max(settings["steps"]) > _MAX_RECOMPUTED_STEPS:
            return None
        if Plan(parse_sweep(algorithm, settings, stages=False, every=1, grid=True)).seconds > _MAX_PLANNED_SECONDS:
            return None
        dense = sweep(algorithm, every=1, progress=False, **settings)
    except (BadValue, BadType):
        return None
    steps = run["step"].values
    if not (np.isin(steps, dense["step"]).all() and agree(run, dense.sel(step=steps))):
        return None
    names = [name for name in (*OBSERVABLES, *BUILT_IN_OBSERVERS, "status", "diverged") if name in dense]
    between = dense[names].sel(step=slice(steps.min(), steps.max()))
    cells = {name: coord for name, coord in run.coords.items() if "step" not in coord.dims}
    return between.assign_coords(cells).drop_attrs(deep=False).assign_attrs(run.attrs)


def hides_oscillation(run: xr.Dataset, dense: xr.Dataset) -> bool:
    """Return whether any observable goes up and down more often over all steps than over the records."""
    for name in (name for name in (*OBSERVABLES, *BUILT_IN_OBSERVERS) if name in run and name in dense):
        both = dense[name], dense[name].sel(step=run["step"])
        rows = (values.transpose(..., "step").values.reshape(-1, values.sizes["step"]) for values in both)
        if any(_swings(steps) >= _swings(records) + _HIDDEN_SWINGS for steps, records in zip(*rows, strict=True)):
            return True
    return False


def _swings(values: Float[np.ndarray, " n"]) -> int:
    """Count the visible rises and falls between the turning points of a sequence. Rounding errors make none."""
    values = values[np.isfinite(values)]
    values = values[np.diff(values, prepend=np.nan) != 0]
    turns = values[1:-1][np.diff(np.diff(values) > 0)]
    least = np.maximum(_VISIBLE_SWING * abs(turns[1:]), 100 * np.finfo(values.dtype).eps)
    return int((abs(np.diff(turns)) > least).sum())


def skipped_note(run: xr.Dataset) -> str:
    """Return the words that say which steps a history shows, such as "only every 100th step is shown"."""
    stride, *others = np.diff(np.sort(run["step"]))
    # The last step is always recorded, so the last gap may be shorter.
    if stride == 1 or any(other != stride for other in others[:-1]) or max(others, default=0) > stride:
        return "only some steps are shown"
    suffix = "th" if stride % 100 in (11, 12, 13) else {1: "st", 2: "nd", 3: "rd"}.get(stride % 10, "th")
    return f"only every {stride:,}{suffix} step is shown"


def axis_label(result: xr.Dataset, dim: str) -> str:
    """Return the label of the axis for a dimension, with the `skipped_note` under steps that leave some out."""
    if dim == "step" and skips_steps(result):
        return f"{label_of(dim)}\n({skipped_note(result)})"
    return label_of(dim)


def draw_tail(
    panel: Axes, x: Real[np.ndarray, " records"], unit: float, run: xr.Dataset, name: str, colour: ColorType
) -> None:
    """Draw the range of a variable over the last steps, if the run has recorded it. One step is `unit` long."""
    settings = fixed_settings(run)
    names = f"{name}_min", f"{name}_max"
    has_tail = "tail" in settings and name in TAIL_OBSERVABLES and all(each in run for each in names)
    if not has_tail or run["step"][-1] != settings.get("steps"):
        return
    low, high = (run[each] for each in names)
    if "seed" in low.dims:
        low, high = seed_range(low)[0], seed_range(high)[1]
    if np.isnan(low.item()):
        return
    count = int(settings["tail"])
    start = max(x[0], x[-1] - (count - 1) * unit)
    panel.fill_between([start, x[-1]], low.item(), high.item(), color=colour, alpha=BAND_ALPHA, linewidth=0)
    # The band of a short tail is too narrow to see.
    panel.plot([x[-1]] * 2, [low.item(), high.item()], marker="_", color=colour, linewidth=1)
    label = f"range over the last {count:,} steps"
    panel.plot([], [], linestyle="", marker=_RANGE_MARKER, fillstyle="none", markersize=8, color="0.4", label=label)
