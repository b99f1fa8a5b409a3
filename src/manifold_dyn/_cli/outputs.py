"""The files that a command is asked to write."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from . import pictures

if TYPE_CHECKING:
    import xarray as xr


class Outputs(NamedTuple):
    result: str | None
    picture: Path | None
    overwrite: bool

    def write(self, result: "xr.Dataset") -> None:
        from .. import save

        if self.result is not None:
            save(result, self.result, overwrite=self.overwrite)
            click.echo(f"wrote {self.result}")
        if self.picture is not None:
            pictures.write_picture(pictures.draw(result), self.picture, self.overwrite)
            click.echo(f"wrote {self.picture}")


def take_outputs(settings: dict[str, Any]) -> Outputs:
    """Take the outputs out of the settings, and refuse those that cannot be written."""
    result, plot, overwrite = (
        settings.pop("output", None),
        settings.pop("plot", None),
        settings.pop("overwrite"),
    )
    outputs = Outputs(result, None if plot is None else pictures.check_picture(plot, overwrite), overwrite)
    if result is not None:
        from .._files.formats import check_result_destination

        check_result_destination(result, overwrite)
    return outputs
