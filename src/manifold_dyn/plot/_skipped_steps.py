"""Shows what a run did between its records, where `every` could pass an oscillation off as a flat line.

`_trajectory` draws every step if the run is cheap to compute again. Otherwise it draws the range that `tail` has
recorded, if any, and says on the axis that steps are left out.
"""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, Real
from matplotlib.axes import Axes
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

# Together these keep the computation near a second. A plan's seconds are those of a full batch, so they are too few.
_MAX_RECORDS = 1_000_000
_MAX_PLANNED_SECONDS = 0.1
_NOT_FOR_A_HISTORY = ("departure", "observe", "targets")  # the first is slow, and the others may need the user's code
_VISIBLE_SWING = 0.01  # relative to the value
_HIDDEN_SWINGS = 4  # so many more than the records show make an oscillation


def skips_steps(run: xr.Dataset) -> bool:
    """Return whether a result has a history over steps that leaves some out."""
    return "step" in run.dims and bool((np.diff(run["step"]) > 1).any())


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
            if one.sizes != other.sizes or not np.allclose(one, other.transpose(*one.dims), eps**0.5, eps, True):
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
        if run["a"].size / run.sizes["step"] * np.max(settings["steps"]) > _MAX_RECORDS:
            return None
        if Plan(parse_sweep(algorithm, settings, stages=False, every=1, grid=True)).seconds > _MAX_PLANNED_SECONDS:
            return None
        dense = sweep(algorithm, every=1, progress=False, **settings)
    except (BadValue, BadType):
        return None
    steps = run["step"].values
    if not (np.isin(steps, dense["step"]).all() and agree(run, dense.sel(step=steps))):
        return None
    names = [name for name in (*OBSERVABLES, *BUILT_IN_OBSERVERS) if name in dense]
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
    stride, *others = np.diff(run["step"])
    if any(other != stride for other in others[:-1]) or stride == 1:  # the last step is always recorded
        return "only some steps are shown"
    suffix = "th" if stride % 100 in (11, 12, 13) else {1: "st", 2: "nd", 3: "rd"}.get(stride % 10, "th")
    return f"only every {stride:,}{suffix} step is shown"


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
    label = f"range over the last {count:,} steps"
    panel.plot([x[-1]] * 2, [low.item(), high.item()], marker="_", color=colour, linewidth=1, label=label)
