"""What the figure scripts share: their flags, their criteria, and saving."""

import argparse
from pathlib import Path
from typing import NamedTuple

from matplotlib import rcParams
from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parent.parent
# Alignment ignores scale, so the second asks for the signal too.
CRITERIA = {"aligned": "alignment >= 0.9", "learned": "alignment >= 0.9 and a > 0.5"}


class Options(NamedTuple):
    name: str
    quick: bool
    folder: Path
    mnist: Path | None

    def store(self, part: str) -> Path:
        """Where a long sweep keeps its chunks, so that the script can be stopped and run again."""
        folder = self.folder if self.quick else ROOT / "out"
        folder.mkdir(exist_ok=True)
        return folder / f"{self.name}-{part}.zarr"

    def save(self, figure: Figure) -> None:
        path = self.folder / f"{self.name}.png"
        figure.savefig(path, dpi=130)
        print(f"wrote {path}")


def options(script: str, description: str | None) -> Options:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--folder", type=Path, help="for the picture; default figures/, or out/quick/ with --quick")
    parser.add_argument("--mnist", type=Path, help="a folder of MNIST's IDX files, for the MNIST figure")
    given = parser.parse_args()
    rcParams.update({"font.size": 9, "axes.titlesize": 10, "figure.titlesize": 10})
    folder = given.folder or ROOT / ("out/quick" if given.quick else "figures")
    folder.mkdir(parents=True, exist_ok=True)
    return Options(Path(script).stem.removeprefix("figure_"), given.quick, folder, given.mnist)
