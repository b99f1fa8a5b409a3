"""The look that all plots share: rcParams, colours, and the scales of axes and of colour bars.

The user's own rcParams and arguments always win over the choices made here. No scale is made logarithmic for values
of which some are negative.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, Literal, ParamSpec, TypeVar, cast

import matplotlib as mpl
import numpy as np
import xarray as xr
from jaxtyping import Float, Real
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Colormap, LogNorm, Normalize
from matplotlib.scale import get_scale_names
from matplotlib.typing import ColorType

from .._errors import BadValue, cause_of, unknown
from ._data import base_name, is_derived, is_period
from ._period import period_colours, scale_for_period

Cmap = Colormap | str | None
Norm = Normalize | str | None
ArtistKeywords = dict[str, Any]  # matplotlib's, such as {"linewidth": 1}
_AxisName = Literal["x", "y"]

DASHES = ("-", "--", ":", "-.")
WARNING_COLOUR = "#D6283B"
SMALLEST_FONT = 6  # points; journals accept no less
LOG_VARIABLES = ("a", "b", "c", "mass", "loss", "sampled_loss", "gradient_norm")

# This is Okabe and Ito's palette, whose colours all common kinds of colour vision tell apart.
_PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_PALETTE_INDEX = {"gd": 1, "gf": 1, "specgd": 0, "specgf": 0, "muon": 2}
_DIVERGING_CMAP = "RdBu_r"

_RC_PARAMS = {
    "font.size": 9,
    "figure.dpi": 150,
    "axes.titlesize": "medium",
    "figure.titlesize": "medium",
    "legend.fontsize": "small",
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.4,
    "hatch.linewidth": 0.6,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "ps.fonttype": 42,
}
_RC_LOCK = threading.RLock()

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def is_default(key: Any) -> bool:
    """Return whether the user has left an entry of rcParams as matplotlib sets it."""
    return mpl.rcParams[key] == mpl.rcParamsDefault[key]


@contextmanager
def our_style(own_figure: bool = True) -> Iterator[None]:
    """Apply our rcParams within a block. On a figure of the user's, only turn TeX off.

    One thread enters at a time: rcParams are global, so a second thread would restore what the first has set.
    """
    with _RC_LOCK:
        params: dict[Any, object] = {key: value for key, value in _RC_PARAMS.items() if own_figure and is_default(key)}
        params["text.usetex"] = False  # TeX would run users' labels, and fail on our Greek letters
        with mpl.rc_context(params):
            yield


def styled(draw: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a plot function run within `our_style`. The figure is the user's if they pass `ax`."""

    @wraps(draw)
    def in_style(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        with our_style(own_figure=kwargs.get("ax") is None):
            return draw(*args, **kwargs)

    return in_style


def foreground() -> ColorType:
    """Return the colour of text. Lines take it in the place of black, which a dark style would hide."""
    return mpl.rcParams["text.color"]


def palette() -> list[ColorType]:
    """Return the user's cycle of colours if they have set one, and else ours."""
    users = [] if is_default("axes.prop_cycle") else mpl.rcParams["axes.prop_cycle"].by_key().get("color", [])
    return users or [*_PALETTE, foreground(), "#999999"]


def palette_colour(index: int) -> ColorType:
    return palette()[index % len(palette())]


def algorithm_colour(algorithm: str) -> ColorType | None:
    """Return the colour that an algorithm has in every plot, or None if it has no fixed one."""
    if algorithm in _PALETTE_INDEX and is_default("axes.prop_cycle"):
        return palette_colour(_PALETTE_INDEX[algorithm])
    return None


def colour_scale(cmap: Cmap, norm: Norm) -> ScalarMappable:
    """Return the map from values to colours for the user's `cmap` and `norm`, or refuse them."""
    try:
        return ScalarMappable(cast(Normalize, norm), cmap)
    except (ValueError, TypeError, KeyError) as error:
        raise BadValue(f"cmap={cmap!r} with norm={norm!r} is not known to matplotlib: {cause_of(error)}") from None


def colour_scale_for(
    variable: xr.DataArray, cmap: Cmap, norm: Norm, is_signed: bool = False, is_beside_alignment: bool = False
) -> ScalarMappable:
    """Return a map from values to colours that suits a variable. Values of both signs get two hues, which meet at 0.

    `is_signed` asks for two hues whatever the values are. `is_beside_alignment` gives a loss the reversed colours,
    and only the decades that tell success from failure.
    """
    finite = variable.values[np.isfinite(variable.values)].astype(float)
    has_both_signs = finite.size > 0 and finite.min() < 0 < finite.max()
    if norm is None and (is_signed or has_both_signs):
        limit = abs(finite).max(initial=0) or 1.0
        return colour_scale(_DIVERGING_CMAP if cmap is None else cmap, Normalize(-limit, limit))
    if norm is None and is_period(variable):
        return colour_scale(*period_colours(variable, colour_scale(cmap, None).cmap))
    is_reversed = is_beside_alignment and base_name(variable) in ("loss", "sampled_loss")
    if is_reversed and cmap is None:
        cmap = colour_scale(None, None).cmap.reversed()
    scale = colour_scale(cmap, _default_norm(variable, finite, 6 if is_reversed else 14) if norm is None else norm)
    scale.norm.autoscale_None(finite if finite.size else np.array([0.1, 1]))
    return scale


def _default_norm(variable: xr.DataArray, finite: Float[np.ndarray, " n"], decades: float) -> Normalize:
    if has_codes(variable):
        return BoundaryNorm(np.arange(len(variable.attrs["flag_values"]) + 1) - 0.5, 256)
    if variable.dtype == bool:
        return Normalize(0, 1)
    if not finite.size or (base_name(variable) == "alignment" and not is_derived(variable)):
        return Normalize(0, 1)
    positive = finite[finite > 0]
    least_ratio = 1 if variable.name == "gradient_norm" else 50
    if positive.size and finite.min() >= 0 and positive.max() > least_ratio * positive.min():
        return LogNorm(_log_floor(positive, decades), positive.max())
    return Normalize(finite.min(), finite.max())


def has_codes(variable: xr.DataArray) -> bool:
    """Return whether a variable holds named codes, as `status` does, and no other values."""
    codes = variable.attrs.get("flag_values")
    return codes is not None and bool((np.isin(variable.values, codes) | np.isnan(variable.values)).all())


def _log_floor(positive: Float[np.ndarray, " n"], decades: float) -> float:
    """Return the lower end of a log scale. It is limited, since a b of 1e-300 would flatten everything else."""
    return max(positive.min(), min(positive.max(), 10) * 10.0**-decades)


def set_scale(panel: Axes, axis: _AxisName, scale: str, **options: object) -> None:
    """Set the scale of an axis, and refuse a name that matplotlib does not know."""
    if isinstance(scale, str) and scale not in get_scale_names():
        raise BadValue(unknown(f"{axis}scale", scale, ("linear", "log", "symlog", "logit", "asinh")))
    if axis == "x":
        panel.set_xscale(scale, **options)
    else:
        panel.set_yscale(scale, **options)


def scale_for_setting(panel: Axes, axis: _AxisName, values: Real[np.ndarray, " n"], requested: str | None) -> None:
    """Scale an axis for the sorted values of a setting.

    Unless a scale is requested, it is logarithmic if the values are spread that way, with a linear stretch for a 0.
    """
    if requested is not None:
        set_scale(panel, axis, requested)
    elif _suits_log_scale(values):
        if values[0] > 0:
            set_scale(panel, axis, "log")
        else:
            set_scale(panel, axis, "symlog", linthresh=values[values > 0][0], linscale=0.5)


def _suits_log_scale(values: Real[np.ndarray, " n"]) -> bool:
    """Return whether sorted values are not evenly spaced, and either span a wide range or have a constant ratio."""
    positive = values[values > 0]
    is_even = len(values) > 2 and np.allclose(np.diff(values), values[1] - values[0], rtol=1e-3, atol=0)
    if is_even or len(positive) < 2 or values[0] < 0:
        return False
    log_ratios = np.diff(np.log(positive))
    is_geometric = len(log_ratios) > 1 and np.allclose(log_ratios, log_ratios[0], rtol=1e-6)
    return is_geometric or positive[-1] >= 8 * positive[0]


def scale_for_records(panel: Axes, records: Real[np.ndarray, " n"], requested: str | None) -> None:
    """Scale the horizontal axis for sorted steps or times: logarithmically, if their ratios are what is steady."""
    positive = records[records > 0].astype(float)
    if requested is None and len(positive) < 3:
        return
    if requested is not None or _unevenness(np.log(positive)) < 0.5 * _unevenness(positive):
        scale_for_setting(panel, "x", records, requested)


def _unevenness(values: Float[np.ndarray, " n"]) -> float:
    gaps = np.diff(values)
    return float(gaps.std() / gaps.mean()) if gaps.any() else 0.0


def scale_for_variable(
    panel: Axes, axis: _AxisName, variable: xr.DataArray, requested: str | None, decades: float = 14
) -> None:
    """Set the scale and the limits of an axis for a variable that has been drawn, and for the panel's other lines.

    A log scale reaches at most `decades` below the largest value, or below 10 if that is less.
    """
    if requested is not None:
        set_scale(panel, axis, requested)
    elif axis == "y" and is_period(variable):
        scale_for_period(panel, variable)
        return
    lines = [np.asarray(line.get_xydata()) for line in panel.lines if line.get_transform() == panel.transData]
    column = 0 if axis == "x" else 1
    values = np.hstack([variable.values.ravel(), *(points[:, column] for points in lines)]).astype(float)
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if requested not in (None, "log") or not positive.size or values.min() < 0:
        return
    set_limits = panel.set_xlim if axis == "x" else panel.set_ylim
    if base_name(variable) in LOG_VARIABLES:
        set_scale(panel, axis, "log", nonpositive="clip")
        set_limits(_log_floor(positive, decades) / 2, positive.max() * 2)
    elif base_name(variable) == "alignment" and requested is None and values.max() < 1.04:
        set_limits(-0.04, 1.04)
    elif "condition" in variable.attrs or variable.name == "nuclear_rank":  # the first is the time of a target
        log_scale_if_wide(panel, axis, values)


def log_scale_if_wide(panel: Axes, axis: _AxisName, values: Real[np.ndarray, "..."]) -> None:
    """Make an axis logarithmic if the values are positive and span a wide range."""
    values = values[np.isfinite(values)]
    if values.size and 0 < 8 * values.min() < values.max():
        set_scale(panel, axis, "log")
