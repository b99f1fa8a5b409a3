"""The picture that suits a result, as a file."""

from pathlib import Path
from typing import TYPE_CHECKING

from .._files.destination import check_destination, staged

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_ENDINGS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg")


def check_picture(target: str, overwrite: bool) -> Path:
    return check_destination(target, _ENDINGS, overwrite)


def draw(
    result: "xr.Dataset",
    variable: str | None = None,
    x: str | None = None,
    y: str | None = None,
    over: "xr.Dataset | None" = None,
) -> "Figure":
    from .. import plot

    if "alignment" not in result:
        raise ValueError(f"a result of {result.attrs.get('kind')} has no picture; runs, sweeps and cross-checks do")
    if "agrees" in result and variable is None:
        return plot.crosscheck(result)
    sizes = {dim: size for dim, size in result["alignment"].sizes.items() if size > 1}
    axes = [dim for dim in sizes if dim not in ("algorithm", "engine", "step", "time")]
    recorded = len(axes) < len(sizes.keys() - {"algorithm", "engine"})
    plain_run = (recorded or result.attrs.get("kind") == "run") and not set(axes) - {"seed"}
    if over is not None or (plain_run and not (variable or x or y)):
        return plot.trajectory(result, over=over)
    if y or len(set(axes) - {"seed"}) > 1:
        return plot.heatmap(result, variable or "alignment", x=x, y=y)
    if recorded and x is None and axes and sizes[axes[0]] > 7 and axes[0] != "seed":
        return plot.heatmap(result, variable or "alignment", x="step" if "step" in sizes else "time", y=axes[0])
    if not axes and not recorded:
        raise ValueError("the result has no numeric axis to draw over; sweep one, as in --eta log:1e-4:0.1:32")
    return plot.curves(result, variable or ("loss", "alignment"), x=x)


def write_picture(figure: "Figure", path: Path, overwrite: bool) -> None:
    with staged(path, overwrite) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=200)
