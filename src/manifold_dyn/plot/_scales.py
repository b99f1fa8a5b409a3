"""The scales of axes and of colours. None is logarithmic where a value is negative."""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Real
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, LogNorm, Normalize
from matplotlib.scale import get_scale_names

from .._errors import BadValue, unknown
from ._style import Colours, Norm, mapping
from ._words import is_derived

LOGARITHMIC = ("a", "b", "c", "mass", "loss", "sampled_loss")
_DIVERGING = "RdBu_r"


def set_scale(panel: Axes, which: str, scale: str, **options: Any) -> None:
    if isinstance(scale, str) and scale not in get_scale_names():
        raise BadValue(unknown(f"{which}scale", scale, ("linear", "log", "symlog", "logit", "asinh")))
    (panel.set_xscale if which == "x" else panel.set_yscale)(scale, **options)


def scale_axis(panel: Axes, which: str, values: Real[np.ndarray, " n"], asked: str | None) -> None:
    """For the sorted values of a setting: logarithmic if they are spread that way, with a linear stretch for a 0."""
    if asked is not None:
        return set_scale(panel, which, asked)
    positive = values[values > 0]
    even = len(values) > 2 and np.allclose(np.diff(values), values[1] - values[0], rtol=1e-3, atol=0)
    if even or len(positive) < 2 or values[0] < 0:
        return None
    ratios = np.diff(np.log(positive))
    if positive[-1] < 8 * positive[0] and not (len(ratios) > 1 and np.allclose(ratios, ratios[0], rtol=1e-6)):
        return None
    if values[0] > 0:
        return set_scale(panel, which, "log")
    return set_scale(panel, which, "symlog", linthresh=positive[0], linscale=0.5)


def scale_values(panel: Axes, which: str, variable: xr.DataArray, asked: str | None, decades: float = 14) -> None:
    """For a variable that has been drawn, and whatever the panel held before."""
    lines = (line.get_xydata() for line in panel.lines if line.get_transform() == panel.transData)
    values = np.hstack([variable.values.ravel(), *(np.asarray(xy)[:, "xy".index(which)] for xy in lines)]).astype(float)
    values = values[np.isfinite(values)]
    positive, limit = values[values > 0], panel.set_xlim if which == "x" else panel.set_ylim
    if asked is not None:
        set_scale(panel, which, asked)
    if asked not in (None, "log") or not positive.size or values.min() < 0:
        return
    if variable.name in LOGARITHMIC:
        set_scale(panel, which, "log", nonpositive="clip")
        # A spike that falls to 1e-300 would flatten everything else.
        limit(max(positive.min(), min(positive.max(), 10) * 10.0**-decades) / 2, positive.max() * 2)
    elif variable.name == "alignment" and not asked and values.max() < 1.04:
        limit(-0.04, 1.04)
    elif "condition" in variable.attrs:
        spread_scale(panel, which, values)


def spread_scale(panel: Axes, which: str, values: Real[np.ndarray, "..."]) -> None:
    """Logarithmic if the values are positive, and far apart."""
    values = values[np.isfinite(values)]
    if values.size and 0 < 8 * values.min() < values.max():
        set_scale(panel, which, "log")


def colours_for(variable: xr.DataArray, cmap: Colours, norm: Norm, is_signed: bool = False) -> ScalarMappable:
    """Values of both signs get two hues, which meet at 0."""
    finite = variable.values[np.isfinite(variable.values)].astype(float)
    is_signed = is_signed or bool(finite.size) and finite.min() < 0 < finite.max()
    if norm is None and is_signed:
        reach = abs(finite).max(initial=0) or 1.0
        return mapping(_DIVERGING if cmap is None else cmap, Normalize(-reach, reach))
    colours = mapping(cmap, _norm_of(variable, finite) if norm is None else norm)
    colours.norm.autoscale_None(finite if finite.size else np.array([0.1, 1]))
    return colours


def _norm_of(variable: xr.DataArray, finite: np.ndarray) -> Normalize:
    if has_codes(variable):
        return BoundaryNorm(np.arange(len(variable.attrs["flag_values"]) + 1) - 0.5, 256)
    if not finite.size or variable.name == "alignment" and not is_derived(variable):
        return Normalize(0, 1)
    positive = finite[finite > 0]
    if positive.size and finite.min() >= 0 and positive.max() > 50 * positive.min():
        return LogNorm(max(positive.min(), min(positive.max(), 10) * 1e-14), positive.max())
    return Normalize(finite.min(), finite.max())


def has_codes(variable: xr.DataArray) -> bool:
    codes = variable.attrs.get("flag_values")
    return codes is not None and bool((np.isin(variable.values, codes) | np.isnan(variable.values)).all())
