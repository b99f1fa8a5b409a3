"""The look of every figure, where the user's rcParams leave it open."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

import matplotlib as mpl
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, Normalize

from .._errors import BadValue, cause_of

Colours = Colormap | str | None
Norm = Normalize | str | None

# Okabe and Ito's, which all common kinds of colour vision tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_PLACES = {"gd": 1, "gf": 1, "specgd": 0, "specgf": 0, "muon": 2}
DASHES = ("-", "--", ":", "-.")
WARNING = "#D6283B"

_RC = {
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
_AS_TEXT = {"text.usetex": False}  # TeX would run users' labels, and fail on our Greek letters
_ONE_AT_A_TIME = threading.RLock()

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def is_default(key: Any) -> bool:
    return mpl.rcParams[key] == mpl.rcParamsDefault[key]


@contextmanager
def our_style(whole: bool = True) -> Iterator[None]:
    """Apply our look for a block. rcParams are global, so a second thread would restore what the first has set."""
    with _ONE_AT_A_TIME:
        ours: Any = {key: value for key, value in _RC.items() if whole and is_default(key)}
        with mpl.rc_context(ours | _AS_TEXT):
            yield


def styled(draw: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """On the user's own axes, all of the look is theirs."""

    @wraps(draw)
    def in_style(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with our_style(keywords.get("ax") is None):
            return draw(*arguments, **keywords)

    return in_style


def ink() -> Any:
    return mpl.rcParams["text.color"]


def palette() -> list[Any]:
    own = [] if is_default("axes.prop_cycle") else mpl.rcParams["axes.prop_cycle"].by_key().get("color", [])
    return own or [*_COLOURS, ink(), "#999999"]


def colour(place: int) -> Any:
    return palette()[place % len(palette())]


def usual_colour(algorithm: str) -> Any:
    """The same in every picture; None for most."""
    return colour(_PLACES[algorithm]) if algorithm in _PLACES and is_default("axes.prop_cycle") else None


def mapping(cmap: Colours, norm: Norm) -> ScalarMappable:
    try:
        return ScalarMappable(cast(Normalize, norm), cmap)
    except (ValueError, TypeError, KeyError) as error:
        raise BadValue(f"cmap={cmap!r} with norm={norm!r} is not known to matplotlib: {cause_of(error)}") from None
