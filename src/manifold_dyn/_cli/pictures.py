"""Chooses the function of `plot` that suits a result, and saves its figure, for `--plot` and the `plot` command."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from .._config.keywords import TEXT_AXES, all_fields
from .._errors import BadValue
from .._fields import CompoundField
from .._files.atomic import staged
from .._files.paths import check_destination
from .._files.urls import Location

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MAX_HISTORY_LINES = 4  # more histories than this become a heatmap
# The predicted departure is the same on both engines, so there is no difference to draw.
_PREDICTIONS = ("departure", "departure_pair", "departure_q1", "departure_q2")
_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def check_picture(target: str, overwrite: bool) -> Location:
    """Return the path of a picture, and refuse one that could not be written."""
    return check_destination(target, _SUFFIXES, overwrite)


def write_picture(figure: "Figure", path: Location, overwrite: bool) -> None:
    """Save a figure atomically, in the format that the suffix names."""
    with staged(path, overwrite) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=200)


def draw(
    result: "xr.Dataset",
    variables: Sequence[str] = (),
    x: str | None = None,
    y: str | None = None,
    over: "xr.Dataset | None" = None,
    **options: Any,
) -> "Figure":
    """Draw the picture that suits a result and the flags. `options` go to the function that draws it."""
    from .. import plot
    from .._analysis.agreement import has_both_engines
    from ..plot._data import as_dataset

    variable = variables[0] if variables else None
    if x in result.data_vars and y in result.data_vars:
        return plot.phase(result, str(x), str(y), **options)
    if "best" in result.attrs and over is None and not (variable or y):
        return plot.best(result, x=x, **options)
    if result.attrs.get("kind") in ("verify", "doctor"):
        raise BadValue(f"a result of {result.attrs['kind']} has no picture; runs, sweeps and cross-checks do")
    if not variable and not {"alignment", "loss"} <= set(result):  # the default pictures need both
        variable = "alignment" if "alignment" in result else str(next(iter(result), "alignment"))
    name = variable or "alignment"
    is_single = len(variables) < 2  # the picture of a cross-check has room for one variable
    if "engine" in result.dims and over is None:
        if "fate_differs" in result and is_single and variable not in _PREDICTIONS:  # the cross-check of a grid
            return plot.crosscheck(result, name, x=x, y=y, **options)
        if "error" in result and result["error"].ndim and not (variable or x or y):  # that of one run
            return plot.crosscheck(result, **options)
    if over is not None and (variable or x or y):
        raise BadValue("--over draws a whole trajectory, so it cannot go with --variable, --x or --y")
    drawn, _ = as_dataset(result, variables or [name])
    values = min((drawn[each] for each in variables or [name]), key=lambda array: array.ndim)  # some lack a history
    sizes = {str(dim): size for dim, size in values.sizes.items() if size > 1 or result.attrs.get("kind") == "run"}
    numeric = [dim for dim in sizes if dim in result.coords and result[dim].dtype.kind in "fiu"]
    kind = "trajectory"
    if over is None:
        if not numeric and not {"step", "time", "seed"} & set(sizes):
            raise BadValue(_why_no_axis(result, values))
        kind, x, y = _choose_picture(sizes, numeric, variable, x, y)
    if kind == "trajectory":
        if "cmap" in options:
            raise BadValue("--cmap does not apply to a trajectory")
        return plot.trajectory(result, over=over, **options)
    if kind == "curves":
        return plot.curves(result, variables or variable or ("loss", "alignment"), x=x, **options)
    shows_final_values = not {x, y} & {"step", "time"} and variable not in _PREDICTIONS
    if shows_final_values and is_single and has_both_engines(result):
        return plot.crosscheck(result, name, x=x, y=y, **options)
    return plot.heatmap(result, variables or name, x=x, y=y, **options)


def _why_no_axis(result: "xr.Dataset", values: "xr.DataArray") -> str:
    """Return the reason why a variable of a result has no axis to be drawn over."""
    for record in ("step", "time"):
        if record in values.coords and values[record].size == 1 and record not in result.dims:
            return f"only {record} {values[record].item():g} is left, and a picture needs several; select a wider range"
    if values.size == 1:
        return f"{values.name} is the single value {values.item():g} here; draw it over several cells of a sweep"
    return f"{values.name} has no history and no numeric axis here; draw it over several values of a setting"


def _choose_picture(
    sizes: Mapping[str, int], numeric: Sequence[str], variable: str | None, x: str | None, y: str | None
) -> tuple[Literal["trajectory", "heatmap", "curves"], str | None, str | None]:
    """Return the kind of picture for dimensions of these sizes, and its x and y where they are not the defaults."""
    record = next((dim for dim in ("step", "time") if dim in sizes), None)
    axes = [dim for dim in numeric if dim not in ("seed", record)]
    if not (record or axes or "seed" in sizes):
        raise BadValue("a picture needs an axis to draw over, as in --eta log:1e-4:0.1:32")
    if record and not (axes or variable or x or y):
        return "trajectory", x, y
    if y or len(axes) > 1:
        return "heatmap", x, y
    if record and axes and x is None and sizes[axes[0]] > _MAX_HISTORY_LINES:
        return "heatmap", record, axes[0]
    return "curves", x, y


def axis_sizes(settings: Mapping[str, object]) -> dict[str, int]:
    """Predict the dimensions of a result from its keywords, as far as the choice of a picture needs them."""
    names = [name for name, field in all_fields().items() if not isinstance(field, CompoundField)]
    axes = {name: settings.get(name) for name in ("algorithm", *names)} | {"time": settings.get("times")}
    coefficients = axes["coefficients"]
    if isinstance(coefficients, list) and not all(isinstance(entry, str) for entry in coefficients):
        del axes["coefficients"]  # a table of numbers is one value
    users_axes = settings.get("axes")
    if isinstance(users_axes, dict):
        axes |= users_axes
    sizes = {name: len(values) for name, values in axes.items() if isinstance(values, list) and len(values) > 1}
    if "every" in settings:
        sizes["step"] = 2  # only its presence matters
    return sizes


def check_drawable(sizes: dict[str, int]) -> None:
    """Refuse a sweep whose picture would be too crowded, before it is computed."""
    from ..plot._curves import arrange_curves
    from ..plot._heatmap import arrange_heatmap

    if "engine" in sizes:
        sizes = sizes | {"engine": 3}  # their difference takes a panel too
    numeric = [dim for dim in sizes if dim not in TEXT_AXES]
    kind, x, y = _choose_picture(sizes, numeric, None, None, None)
    if kind == "heatmap":
        arrange_heatmap(sizes, numeric, x, y)
    elif kind == "curves":
        arrange_curves(sizes, numeric, x)
